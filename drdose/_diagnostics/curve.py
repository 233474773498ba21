"""Whether the fitted curve follows the stratum APOs, and stays in the outcome's range."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .._curve.basis import PolynomialBasis, WithMasses
from .._curve.choices import AnyBasis, of_degree
from .._curve.information import StratumInformation
from .._curve.smoothing import SolvedCurve
from .._errors import LackOfFitWarning, Note
from .._inference.intervals import DerivedEstimate, JointEstimate, ReferenceDistribution
from .._inference.shape import goodness_of_fit, variance_apart
from .._strata import Strata
from .._types import Array
from .ranking import FALSE_ALARMS

_GROSS = 10  # standard errors of a stratum with that many rows


@dataclass(frozen=True)
class CurveCheck:
    """The fit, its ``theta`` with their uncertainty, and the strata ``usable`` in tests of it.

    ``values`` are all that the dose takes in the support, if it is a count or has few.
    """

    fit: SolvedCurve
    apo: JointEstimate
    theta: JointEstimate
    usable: Array
    strata: Strata
    information: StratumInformation
    reference: ReferenceDistribution
    values: Array | None

    def doses(self, grid: Array) -> Array:
        """The curve is judged only where a unit could be."""
        return grid if self.values is None else self.values


def curve_notes(check: CurveCheck, y: Array, outcome: str, dose: str, rate: bool) -> list[Note]:
    """With ``rate``, the curve is the outcome per unit of exposure."""
    basis = check.fit.regression.basis.smooth
    plain = isinstance(basis, PolynomialBasis) and basis.scale.origin is None
    other = "curve_basis='spline'" + (" or 'log'" if check.strata.support[0] > 0 else "")
    notes = _wild_notes(check, dose)
    if fault := _misses(check) or _misses_one(check, dose):
        more = (
            "raise strata" if check.fit.regression.penalty is not None else "raise degree or strata"
        )
        remedy = f"Pass {other}, {more}" if plain else "Use more terms or strata"
        if len(masses := check.strata.masses) > len(check.fit.regression.basis.masses):
            remedy += f", let the curve jump with point_mass={masses.tolist()}"
        text = (
            f"The {basis.describe(dose)} {fault}. Its intervals do not allow for that. "
            f"{remedy}, narrow the support, or report apo() instead."
        )
        notes.append(Note(text, LackOfFitWarning.__name__, "lack of fit", _misfit(check)))
    doses = check.doses(basis.grid(101))
    curve = check.fit.regression.link.inverse(_linear(check, doses).value)
    binary = bool(np.isin(y, (0, 1)).all()) and not rate
    beyond = np.maximum(-curve, curve - 1 if binary else -np.inf)
    if y.min() >= 0 and beyond.max() > 1e-9 * y.max():
        worst = int(beyond.argmax())
        family = "'binomial'" if binary else "'poisson', which suits any outcome that is 0 or more,"
        text = (
            f"The curve is {curve[worst]:.3g} at {dose} = {doses[worst]:.6g}, but {outcome} is "
            f"{'only ever 0 or 1' if binary else 'never negative'}. To keep it in range, use "
            f"family={family} with its default curve_link"
            + (f"; for a skewed dose, try {other}." if plain else ".")
        )
        notes.append(Note.warning(LackOfFitWarning, text, "curve out of range"))
    return notes


def _misfit(check: CurveCheck) -> float:
    """The root mean square distance of the APOs from the curve, in standard errors."""
    variance = variance_apart(check.apo.cov)
    usable, miss = (
        check.usable & (variance > 0),
        check.apo.value - check.fit.regression.means(check.fit.theta),
    )
    return float(np.sqrt(np.sum(miss[usable] ** 2 / variance[usable]) / max(usable.sum(), 1)))


def _linear(check: CurveCheck, doses: Array) -> DerivedEstimate:
    basis, theta = check.fit.regression.basis, check.theta
    design = basis.padded(basis.smooth.at(doses))
    return DerivedEstimate.of(design @ theta.value, design, theta, None)


def _misses(check: CurveCheck) -> str:
    regression, strata, fit = check.fit.regression, check.strata, check.fit
    basis, penalised = cast(AnyBasis, regression.basis.smooth), regression.penalty is not None
    basis = of_degree(basis, round(fit.edf) - 1) if penalised else basis
    shape = replace(regression, basis=WithMasses(basis, strata.masses[:0]), penalty=None)
    start = None if penalised else fit.theta[: basis.degree + 1]
    smoothed = regression.means(fit.theta) if penalised else None
    test, misfit = goodness_of_fit(
        shape, start, check.apo, check.usable, strata.slide, check.reference, "", smoothed
    )
    if not (test.pvalue < FALSE_ALARMS and np.mean(misfit**2) > 2):
        return ""
    return f"misses the stratum APOs by up to {np.abs(misfit).max():.1f} standard errors"


def _misses_one(check: CurveCheck, dose: str) -> str:
    """Sliding leaves short strata at the ends, which show what a long one hides. So does a heap."""
    regression, theta, apo, strata = check.fit.regression, check.fit.theta, check.apo, check.strata
    variance, (low, high) = variance_apart(apo.cov), strata.support
    centre = regression.rule.mean(regression.rule.nodes)
    used = check.usable & (variance > 0) & (low <= centre) & (centre <= high)
    jacobian, means, link = regression.jacobian(theta), regression.means(theta), regression.link
    away = np.eye(len(used)) - jacobian @ check.fit.gradient
    residual = DerivedEstimate.of((apo.value - means)[used], away[used], apo, None)
    # Without events a stratum's own variance vanishes, which makes any miss look certain.
    miss = np.abs(link(apo.value) - link(means)) * np.abs(link.slope(link(apo.value), apo.value))
    miss = np.minimum(np.nan_to_num(miss[used]), np.abs(residual.value))
    reference = check.reference
    if apo.draws is not None:  # a standard error from a few replicates can be small by chance
        reference = replace(reference, df=min(reference.df or np.inf, len(apo.draws) - 1))
    critical = reference.critical(FALSE_ALARMS / max(used.sum(), 1))
    off = (miss > critical * residual.std_err) & (miss**2 > 4 * variance[used])
    if not off.any():
        return ""
    size = off * miss / np.sqrt(variance[used])
    where = _where(strata, np.flatnonzero(used)[size.argmax()], dose)
    return f"misses the APO for {where} by {size.max():.1f} standard errors"


def _wild_notes(check: CurveCheck, dose: str) -> list[Note]:
    """A stratum whose predictions ran off has so large a standard error that no test rejects it."""
    regression, apo = check.fit.regression, check.apo.value
    means, variances = regression.means(check.fit.theta), np.abs(regression.slopes(check.fit.theta))
    typical = np.sqrt(check.information.working(variances))
    size = np.abs(apo - means) / typical * (check.strata.slide == 0)
    size *= np.abs(apo - means) > np.ptp(means) + 1e-6 * np.sqrt(check.apo.cov.diagonal())
    if not size.max() > _GROSS:
        return []
    s = int(size.argmax())
    text = (
        f"The APO for {_where(check.strata, s, dose)} is {apo[s]:.3g}, and the curve's mean there "
        f"{means[s]:.3g}. A few rows with large weights may have sent that stratum's predictions "
        "far off. Do not report that APO, and check the curve against method='weighted'."
    )
    return [Note.warning(LackOfFitWarning, text, "wild stratum")]


def _where(strata: Strata, s: int, dose: str) -> str:
    left, right = strata.left[s], strata.right[s]
    return f"{dose} from {left:.4g} to {right:.4g}" if left < right else f"{dose} = {left:.12g}"
