"""Whether every kind of row is seen in every stratum, and what it costs where some are not."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress

import numpy as np

from .._apo.predict import Predictor
from .._apo.problem import Problem
from .._errors import Note, OverlapWarning
from .._moments import effective_size
from .._outcome.regression import StratumColumns
from .._strata import Strata
from .._types import Array
from .._wording import with_less_overlap
from .ranking import MOST_CHECKED_ROWS, MOST_NAMED

LEAST_ROWS = 10
LEAST_ESS = 3
LEAST_EFFICIENCY = 0.1
MOST_CAP_SHARE = 0.1
# With perfect overlap, 1/(m + 1) of all rows exceed the largest of a stratum's m. Allow for luck.
CAP_LUCK = 12
MOST_UNREACHED = 0.1
# Luck alone leaves about this many rows' share of a stratum unreached; twice as many are no luck.
_LUCK = 2
_NEGLIGIBLE = 0.015
# A test takes in errors of this many standard deviations, since biases add up across strata.
_IN_TESTS = 2.5
# So few rows' residuals can all be small by chance, and say little of their variance.
_FEW_ROWS = 5


@dataclass(frozen=True)
class Overlap:
    """For each of the first partition's Q strata; ``flagged`` ones raised an OverlapWarning.

    ``ess`` and ``max_share`` are of the weights 1/π before any trimming.
    """

    ess: Array
    max_share: Array
    cap_share: Array
    flagged: Array
    n_trimmed: Array
    ess_trimmed: Array

    @classmethod
    def of(cls, strata: list[StratumWeights], judged: Array | bool = True) -> Overlap:
        """Only the strata that are ``judged`` can be flagged."""
        names = "ess", "max_share", "cap_share", "n_trimmed", "ess_trimmed"
        found = {name: np.array([getattr(own, name) for own in strata]) for name in names}
        return cls(**found, flagged=np.array([bool(own.faults()) for own in strata]) & judged)


@dataclass(frozen=True)
class StratumWeights:
    """One stratum's weights, and how far they reach.

    Attributes
    ----------
    cap_share, inner_cap_share
        The share of predictions whose 1/π exceeds the largest weight; and of those between the
        stratum's observed doses. Past its last dose that can be all of them, whatever the overlap.
    unreached
        Of the inner predictions, the share that the weights leave to the outcome model: the mean
        of 1 − largest weight × π, where that is positive.
    in_support, unreached_in_support
        The stratum's share that lies in the support, and the part of ``unreached`` that does.
    """

    n: int
    design_ess: float
    ess: float
    max_share: float
    n_trimmed: int
    ess_trimmed: float
    cap_share: float
    inner_cap_share: float
    unreached: float
    in_support: float
    unreached_in_support: float

    @property
    def few_rows(self) -> bool:
        return self.ess_trimmed < LEAST_ESS * self.in_support

    def faults(self) -> list[str]:
        found = []
        if self.ess < max(LEAST_ROWS, LEAST_EFFICIENCY * self.design_ess):
            found.append(f"its {self.n} rows have an effective sample size of {self.ess:.1f}")
        if self.inner_cap_share > max(MOST_CAP_SHARE, CAP_LUCK / self.n):
            found.append(
                f"{self.cap_share:.0%} of predictions need a larger weight than any observed"
            )
        return found


def stratum_weights(
    fitted: Predictor,
    columns: StratumColumns,
    slide: int,
    reach: Array,
    support: tuple[float, float],
    owners: Array | None = None,
) -> list[StratumWeights]:
    """For one partition, whose trimmed weights are ``columns``.

    Pieces of person-time count as one with the others of their ``owners``.
    """
    assert fitted.treatment is not None
    problem, sample, kappa = fitted.problem, fitted.sample, fitted.kappa
    distribution = fitted.treatment.distribution
    # Rows are sorted by dose, so every k-th row of a large sample is a fine stand-in for all.
    most = (
        MOST_CHECKED_ROWS // 3 if slide else MOST_CHECKED_ROWS
    )  # Only the first partition's are printed.
    some = slice(None, None, -(-len(kappa) // most) if distribution.splittable else 1)
    share, found = sample.weights[some] / sample.weights[some].sum(), []
    for s, rows in zip(
        np.flatnonzero(problem.slide == slide).tolist(), columns.rows(), strict=True
    ):
        nodes, prior, trimmed = problem.rule.of(s), sample.weights[rows], columns.values[rows]
        reached = reach[s] * (1 + 1e-9) / sample.target.new_column(distribution.take(some), nodes)
        beyond = problem.rule.weights[nodes] * ((reached < 1) @ share)
        short = problem.rule.weights[nodes] * (np.maximum(1 - reached, 0) @ share)
        doses, seen = problem.rule.nodes[nodes], sample.dose[rows]
        inner = (seen[0] <= doses) & (doses <= seen[-1])
        shown = ((support[0] <= doses) & (doses <= support[1])) | (len(doses) == 1)
        weights, kept = prior * kappa[rows], prior * trimmed
        cut: Array = trimmed < kappa[rows]
        if owners is not None:
            codes = np.unique(owners[rows], return_inverse=True)[1]
            prior, weights, kept, cut = (np.bincount(codes, v) for v in (prior, weights, kept, cut))
        found.append(
            StratumWeights(
                n=len(prior),
                design_ess=effective_size(prior),
                ess=effective_size(weights),
                max_share=weights.max() / weights.sum(),
                n_trimmed=int(np.count_nonzero(cut)),
                ess_trimmed=effective_size(kept),
                cap_share=float(np.clip(beyond.sum(), 0, 1)),
                inner_cap_share=beyond[inner & shown].sum(),
                unreached=float(np.clip(short[inner].sum(), 0, 1)),
                in_support=float(problem.rule.weights[nodes] @ shown),
                unreached_in_support=float(np.clip(short[inner & shown].sum(), 0, 1)),
            )
        )
    return found


def overlap(
    strata: list[StratumWeights], judged: Array, dose: str, labels: list[str], problem: Problem
) -> tuple[Overlap, list[Note]]:
    found, notes = Overlap.of(strata, judged), []
    flagged, trimmed = found.flagged, found.n_trimmed
    if trimmed.any():
        where = ", ".join(f"{trimmed[q]} in {labels[q]}" for q in np.flatnonzero(trimmed))
        if np.count_nonzero(trimmed) > MOST_NAMED + 1:
            where = f"{trimmed.sum():,} in {np.count_nonzero(trimmed)} strata"
        text = f"The largest weights 1/PGPS were trimmed: {where}. See overlap()."
        notes.append(Note(text, topic="trimming"))
    if flagged.any():
        worst = sorted(np.flatnonzero(flagged), key=lambda q: strata[q].ess)[:MOST_NAMED]
        named = [f"{labels[q]}, where {' and '.join(strata[q].faults())}" for q in sorted(worst)]
        more = int(flagged.sum()) - len(worst)
        named += [f"{more} more"] * (more > 0)
        text = (
            f"Poor overlap for {dose} in {'; and '.join(named)}. "
            "These estimates, and the curve near them, rest on a few observations or on the "
            f"outcome model. {_remedies(problem)} See overlap()."
        )
        # So few rows can wreck an estimate, however good the outcome model is.
        few = any(strata[q].few_rows for q in np.flatnonzero(flagged))
        notes.append(Note.warning(OverlapWarning, text, "few rows" if few else "overlap"))
    return found, notes


def _remedies(problem: Problem) -> str:
    estimator, others = problem.estimator, "a narrower support, or another treatment_family."
    if not estimator.doubly_robust:
        return f"Try method='augmented', {others}"
    spline = not estimator.needs_index and problem.sample.treatment.named is None
    options = "method='propensity_spline', " * spline + "a lower trim, " * estimator.cap
    return f"Ask {with_less_overlap(problem.sample.clock is not None)}; or try {options}{others}"


def weight_notes(weights: Array, sampling_weights: Array) -> list[Note]:
    """For an outcome regression that weights all rows, those outside the strata too."""
    ess = effective_size(weights)
    if ess >= LEAST_EFFICIENCY * effective_size(sampling_weights):
        return []
    text = (
        f"This method weights every row, inside the strata or not. Its {len(weights)} rows have an "
        f"effective sample size of {ess:.0f}, and one carries {weights.max() / weights.sum():.0%} "
        "of the weight. Try a treatment_family with heavier tails, or method='augmented'."
    )
    return [Note.warning(OverlapWarning, text, "weights of all rows")]


@dataclass(frozen=True)
class Allowance:
    """For each of all strata.

    Attributes
    ----------
    unsupported
        Such a stratum leaves the tests and is marked, and ``bias`` is how far off it may be.
    in_tests
        The standard deviation that shape tests add to each of the others.
    """

    unsupported: Array
    bias: Array
    in_tests: Array

    @classmethod
    def of(cls, strata: list[StratumWeights], spread: Array) -> Allowance:
        """``spread`` is the residuals' SD for all strata, of which ``strata`` may be the first."""
        n, ess, unreached = np.array([(s.n, s.ess_trimmed, s.unreached) for s in strata]).T
        part = np.array([s.unreached_in_support for s in strata])
        unsupported = part > np.maximum(MOST_UNREACHED, 2 * _LUCK / n)
        unsupported |= [s.few_rows for s in strata]
        bias = unsupported * np.maximum(unreached, (ess < LEAST_ESS) / np.sqrt(ess))
        in_tests = _IN_TESTS * np.maximum(unreached - np.maximum(_LUCK / n, _NEGLIGIBLE), 0)
        rest = (0, len(spread) - len(strata))
        return cls(
            np.pad(unsupported, rest),
            np.pad(bias, rest) * spread,
            np.pad(in_tests, rest) * spread,
        )

    def notes(self, strata: Strata, dose: str) -> list[Note]:
        if not self.unsupported.any():
            return []
        first = self.unsupported[strata.slide == 0]
        where = ", ".join(strata.labels()[q] for q in np.flatnonzero(first))
        if not where:
            where = ", ".join(compress(strata.all_labels, self.unsupported))
            where += ", of the shifted partitions, which overlap() does not list"
        return [
            Note(
                f"The data cannot support {dose} in {'any stratum' if first.all() else where}. "
                "Estimates there rest on the outcome model, and may be biased by more than their "
                "intervals show; overlap() gives a guess at how much, as the allowance. Such "
                "strata are left out of the tests.",
                topic="unsupported strata",
            )
        ]


def least_variance(strata: list[StratumWeights], spread: Array) -> Array:
    """For a stratum of a few effective rows, that of their mean with residuals of this spread."""
    ess = np.array([stratum.ess_trimmed for stratum in strata])
    return np.pad((ess < _FEW_ROWS) / ess, (0, len(spread) - len(strata))) * spread**2
