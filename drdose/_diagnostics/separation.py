"""Outcomes that the model predicts perfectly, so that a coefficient runs off to infinity."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np

from .._design import Design
from .._errors import InferenceWarning, Note, SeparationWarning
from .._linalg import gram
from .._outcome.fitted import SolvedRegression
from .._outcome.links import Link
from .._strata import Strata
from .._types import Array

# The fit stops once such rows' means are within about 1e-7 of the limit.
_VANISHED = 1e-5


def range_notes(apo: Array, limits: tuple[float, float], name: str, link: Link) -> list[Note]:
    if not ((apo < limits[0]) | (apo > limits[1])).any():
        return []
    text = (
        f"Some stratum APOs are outside the range of {name}, which the {link.label} link does "
        "not respect. Use the logit link for a risk, and otherwise the log link."
    )
    return [Note.warning(InferenceWarning, text)]


def perfectly_predicted(design: Design, fit: SolvedRegression) -> Array:
    """Marks the rows that are left without a residual, and so add nothing to a variance."""
    return np.asarray(np.abs(fit.residual_and_slope()[0]) < _VANISHED * design.y.std())


def separated_strata(
    design: Design,
    strata: Strata,
    parts: Sequence[SolvedRegression],
    y: Array,
    on_limit: Array,
    borrows: bool,
) -> tuple[Array, list[Note]]:
    """Which of all strata are separated, given each partition's regression.

    ``y`` are the outcomes as recorded, with NaN for any that are not known.
    """
    found = []
    for part in parts:
        assert part.regression.strata is not None
        perfect = perfectly_predicted(design, part)
        for rows in part.regression.strata.rows():
            known = ~np.isnan(y[rows])
            alike = not known.any() or np.ptp(y[rows][known]) == 0
            found.append(on_limit[rows][known].all() and (alike or perfect[rows].all()))
    separated = np.array(found)
    if not separated.any():
        return separated, []
    listed = _listed(strata, separated)
    text = (
        f"{design.outcome_name} is predicted perfectly, as when there are no events, for "
        f"{design.dose_name} in {listed}."
    )
    return separated, [
        _note(text, "Use fewer strata, or narrow the support.", strata, separated, borrows)
    ]


def strata_out_of_range(
    design: Design,
    strata: Strata,
    parts: Sequence[SolvedRegression],
    separated: Array,
    borrows: bool,
) -> tuple[Array, list[Note]]:
    """Adds to ``separated`` the strata whose outcomes average beyond what the link can reach."""
    regressions = [part.regression for part in parts]
    link, means = regressions[0].link, []
    for r in regressions:
        means.append(r.project(r.weights * r.y)[len(r.x) :] / r.project(r.weights)[len(r.x) :])
    below, above = np.concatenate(means) <= link.ends[0], np.concatenate(means) >= link.ends[1]
    if not (found := (below | above) & ~separated).any():
        return separated, []
    side = f"above {link.ends[1]:g}" if above[found].all() else "below 0"
    text = (
        f"The weighted mean of {design.outcome_name} is {side} for {design.dose_name} in "
        f"{_listed(strata, found)}, which the {link.name} link cannot reach."
    )
    remedy = f"Use fewer strata{', or the identity link' * (design.recorded is None)}."
    # A censored outcome's transformation leaves the range by chance, where events are few.
    borrows &= design.recorded is not None
    return separated | found, [_note(text, remedy, strata, found, borrows)]


def _note(finding: str, remedy: str, strata: Strata, found: Array, borrows: bool) -> Note:
    """A smoothed curve ``borrows`` from a stratum's neighbours, unless that is a point mass or
    most are alike.
    """
    first = strata.slide == 0
    if borrows and not found[strata.left == strata.right].any() and found[first].mean() < 0.5:
        text = (
            "Such a stratum has no standard error of its own. The curve's intervals allow for it."
        )
        return Note(f"{finding} {text}", topic="strata")
    text = "Such a stratum has no standard error, and the curve's intervals near it are unreliable."
    return Note.warning(SeparationWarning, f"{finding} {text} {remedy}", "strata")


def _listed(strata: Strata, found: Array) -> str:
    """Those of the first partition that has any."""
    first = strata.slide[found].min()
    return ", ".join(compress(strata.labels(first), found[strata.slide == first]))


def separating_term_notes(design: Design, fit: SolvedRegression) -> list[Note]:
    """Names the column that does most to set apart rows whose variance has vanished, if any do."""
    matrix, link, mean = design.outcome, fit.regression.link, np.asarray(design.known_y.mean())
    slope, typical = fit.residual_and_slope()[1], abs(link.slope(link(mean), mean))
    values, vectors = np.linalg.eigh(gram(matrix.rows, np.abs(slope)) / (typical * len(slope)))
    if values[0] > _VANISHED:
        return []
    spread = matrix.raw().std(axis=1)
    column = matrix.names[int(np.argmax(np.abs(matrix.to_raw @ vectors[:, 0]) * spread))]
    text = (
        f"The term {column} predicts {design.outcome_name} perfectly in some rows, so its "
        "coefficient is infinite. Those rows' predictions sit at the limit for every dose. If it "
        "is a factor level without events, merge it with another."
    )
    return [Note.warning(SeparationWarning, text, "term")]
