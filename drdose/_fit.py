"""The paper's six steps, in order, for any estimand: in one data set, or in each imputation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ._apo.estimate import fit_outcome, fit_treatment
from ._errors import EstimationError
from ._estimands.base import Estimand
from ._estimands.review import reviewed
from ._estimands.slope.estimand import Slopes
from ._fast.averages import exact_apo
from ._inference.bootstrap import bootstrap
from ._inference.estimate import Estimate
from ._inference.resampling import BootstrapOptions, one_thread
from ._inference.sandwich import sandwich
from ._record.records import AnyRecord
from ._sampling import ReplicateWeights, Sampling


def fit(
    planned: Sequence[Estimand], samplings: list[Sampling], run: BootstrapOptions
) -> tuple[list[AnyRecord], list[Estimate]]:
    """Each one's record, and the estimate by which it is compared with other groups."""
    estimands, checks, estimates, records = [], [], [], []
    # One thread, so that a seed's results do not depend on the machine's number of cores.
    with one_thread(), _overflow_explained():
        for estimand, sampling in zip(planned, samplings, strict=True):
            # 1. The treatment model, and each row's 1/π, trimmed.
            treatment, kappas = fit_treatment(estimand.problems)
            estimands.append(estimand := estimand.weighted_by(kappas))

            # 2 to 4. The outcome regression with its correction columns, and its mean predictions.
            solution = fit_outcome(estimand.problems, treatment, kappas, average=exact_apo)
            influence = solution.treatment_influence()
            checks.append(check := estimand.check(solution, influence))
            probes = check.change, check.imbalance
            draws = run.n_boot > 0 and not isinstance(sampling, ReplicateWeights)
            estimates.append(sandwich(solution, influence, sampling, draws, *probes))

        # 5. Any curve through those means. Their sandwich covariance sets its smoothness.
        estimates = estimands[0].smooth(estimands, checks, estimates)

        # 6. The bootstrap of steps 1 to 5, in the sandwich's place.
        for j, (estimand, estimate) in enumerate(zip(estimands, estimates, strict=True)):
            check = reviewed(estimand, estimate, checks[j])
            if run.n_boot:
                estimate = bootstrap(estimate, estimand.models.family.limits, run)
            records.append(estimand.record(estimate, check, run))
            if estimate.influence is None:
                estimates[j] = estimate
    return records, estimates


def fit_slopes(
    planned: Sequence[Slopes], samplings: list[Sampling], run: BootstrapOptions
) -> tuple[list[AnyRecord], list[Estimate]]:
    """The like for slopes, whose equations stand in the place of steps 1 to 5."""
    records: list[AnyRecord] = []
    estimates = []
    with one_thread(), _overflow_explained():
        for slopes, sampling in zip(planned, samplings, strict=True):
            draws = run.n_boot > 0 and not isinstance(sampling, ReplicateWeights)
            linear, checks = slopes.estimate(sampling, draws)
            estimate = bootstrap(linear, (-np.inf, np.inf), run) if run.n_boot else linear
            records.append(slopes.record(estimate, checks, run))
            estimates.append(estimate if linear.influence is None else linear)
    return records, estimates


@contextmanager
def _overflow_explained() -> Iterator[None]:
    """NumPy's linear algebra fails only on values that are no longer finite."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise EstimationError(
            "The fit overflowed, as it may with very few rows or events, or with a link that lets "
            "a mean leave its range. Simplify the formulas, or use the family's default link."
        ) from error
