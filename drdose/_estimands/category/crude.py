"""The categories' means without any covariate, as a paper prints them beside the adjusted ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._apo.estimate import estimate
from ..._apo.problem import Problem
from ..._design import Design
from ..._inference.intervals import JointEstimate
from ..._inference.sandwich import sandwich
from ..._outcome.methods.comparators import OutcomeRegression
from ..._sampling import Sampling
from ..._study.hazard import on_clock
from ..._types import Array


def crude_means(design: Design, codes: Array, like: Problem, sampling: Sampling) -> JointEstimate:
    """With sandwich errors. A hazard keeps its time scale, so that its ratios are a crude Cox's."""
    count, sample = len(like.rule.nodes), like.sample
    x, bands = 1.0 * (codes == np.arange(count)[:, None]), np.empty((0, len(codes)))
    if (pieces := design.person_time) is not None:
        bands = 1.0 * (pieces.band == np.arange(1, pieces.band.max() + 1)[:, None])
        clock, y, weights = on_clock(pieces, x)
        sample = replace(sample, clock=clock, y=y, weights=weights)
    x, ones = np.vstack([bands, x]), np.ones((1, len(codes)))
    sample = replace(sample, x=x, factors=ones, effects=None, ceilings=None)
    fixed, moving = np.split(np.eye(len(x)), [len(bands)])
    alone = Problem(
        sample, like.link, None, OutcomeRegression(False), like.rule, fixed, moving[:, None]
    )
    return sandwich(estimate([alone]), None, sampling, False).values
