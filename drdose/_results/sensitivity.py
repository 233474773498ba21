"""How far unmeasured confounding of a given strength could move the curve and its contrasts."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._diagnostics.confounding import Confounding, confounder_factors
from .._errors import DoseResponseError, InferenceWarning, warn
from .._inference.intervals import DerivedEstimate, check_level, mapped
from .._options import known_options, numbers, suggestion
from .._record.records import CurveRecord, ShiftRecord, SlopeRecord, WithSensitivity
from .._report import Table, robustness
from .._report.confounding import plot_bounds, plot_contours
from .._types import Array
from .base import at_level, with_dose_label
from .contrast import comparison, difference_on_scale
from .curve import FittedCurve
from .effects import chosen_shifts, combined

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_DEFAULT_SHARES = np.array([0.01, 0.05, 0.1])
_MULTIPLES = (1, 2, 3)


def confounding_of(record: WithSensitivity) -> Confounding:
    if record.spec.hazard is not None:
        raise DoseResponseError(
            "sensitivity() bounds a confounder by its share of the outcome's variance, and a "
            "hazard has none. Use it on a risk: write Surv(time, event), with horizon=."
        )
    if record.confounding is None:
        version = "0.1.0" if isinstance(record, CurveRecord) else "0.2.0"
        raise DoseResponseError(
            f"These results were saved by drdose {version}, which kept nothing for sensitivity(). "
            "Refit the model to get it."
        )
    return record.confounding


def strengths(
    record: WithSensitivity, r2_dose: object, r2_outcome: object, benchmark: object
) -> pd.DataFrame:
    """A row for each confounder that the options describe."""
    if (r2_dose is None) != (r2_outcome is None):
        raise DoseResponseError("Pass both r2_dose and r2_outcome, or neither.")
    rows: list[tuple[str, float, float]] = []
    if r2_dose is not None or benchmark is None:
        given = {"r2_dose": r2_dose, "r2_outcome": r2_outcome}
        dose, outcome = (
            _DEFAULT_SHARES if shares is None else numbers(name, shares)
            for name, shares in given.items()
        )
        if min(dose.min(), outcome.min()) < 0 or dose.max() >= 1 or outcome.max() > 1:
            raise DoseResponseError(
                "r2_dose and r2_outcome are shares, from 0 to below 1. For 5%, pass 0.05."
            )
        if len(dose) != len(outcome) and 1 not in (len(dose), len(outcome)):
            raise DoseResponseError(
                "r2_dose and r2_outcome go in pairs. Pass as many of each, or a single number for "
                "one of them."
            )
        rows += [("given", a, b) for a, b in zip(*np.broadcast_arrays(dose, outcome), strict=True)]
    if isinstance(benchmark, str | list | tuple):
        benchmark = dict.fromkeys(
            [benchmark] if isinstance(benchmark, str) else map(str, benchmark)
        )
    if benchmark is not None and not (isinstance(benchmark, Mapping) and benchmark):
        raise DoseResponseError(
            "benchmark takes a covariate's name, a list, or a dict such as {'age': 2}."
        )
    for name, multiples in (benchmark or {}).items():
        rows += _benchmarked(
            confounding_of(record), str(name), record.spec.shown(str(name)), multiples
        )
    if benchmark is not None and confounding_of(record).outdated:
        warn(
            InferenceWarning,
            "These results were fitted by drdose 0.2.0, whose benchmarks can understate the bias "
            "severalfold under a link. Refit the model before you report one.",
        )
    return pd.DataFrame(rows, columns=["confounder", "r2_dose", "r2_outcome"])


def _benchmarked(
    found: Confounding, name: str, label: str, multiples: object
) -> list[tuple[str, float, float]]:
    """Cinelli and Hazlett's bounds on a confounder that is k times as strong as a covariate."""
    if not found.variables:
        raise DoseResponseError(
            "A benchmark needs a method that fits the outcome formula, and covariates in that. "
            "Pass r2_dose and r2_outcome instead."
        )
    if name not in found.variables:
        raise DoseResponseError(
            f"benchmark {name!r} is not a covariate with a term of its own in the outcome formula. "
            f"Choose from {list(found.variables)}.{suggestion(name, found.variables)}"
        )
    j, rows = found.variables.index(name), []
    dose, outcome = float(found.r2_dose[j]), float(found.r2_outcome[j])
    for k in _MULTIPLES if multiples is None else numbers("benchmark", multiples).tolist():
        if k <= 0:
            raise DoseResponseError(
                f"benchmark's multiple of {name!r} is {k:g}. Pass one above 0, such as 1."
            )
        if k * dose >= 1 - dose:
            if multiples is None and k > 1:
                break
            most = _just_below((1 - dose) / dose)
            raise DoseResponseError(
                f"No confounder can be {k:g} times as strong as {name!r}, which explains "
                f"{dose:.0%} of the dose's residual variance. Pass a multiple of at most {most:g}, "
                f"as in benchmark={{{name!r}: {most:g}}}."
            )
        shared = k * dose**2 / ((1 - k * dose) * (1 - dose))
        r2_outcome = (k**0.5 + shared**0.5) ** 2 / (1 - shared) * outcome / max(1 - outcome, 1e-300)
        rows.append((f"{k:g} x {label}", k * dose / (1 - dose), min(r2_outcome, 1.0)))
    return rows


def _just_below(limit: float) -> float:
    """The largest number of two significant digits that is under this positive one."""
    unit = 10.0 ** (math.floor(math.log10(max(limit, 1e-300))) - 1)
    return (math.ceil(limit / unit - 1e-9) - 1) * unit


class Sensitivity:
    """What ``sensitivity()`` returns, for a curve, a policy or a slope. It prints as its summary.

    The bounds and robustness values assume a confounder that is linear in the dose's normal score,
    and has the same effect at every dose and in every unit. Another kind could do more harm.

    Examples
    --------
    >>> import drdose
    >>> data = drdose.datasets.simulate_confounded(r2=0.1, seed=1).data
    >>> results = drdose.DoseResponse("y ~ d + x1 + x2", "d ~ x1 + x2", data).fit(n_boot=0)
    >>> bounds = results.sensitivity(0, -1, benchmark={"x1": 1}).bounds()
    >>> bool(bounds.ci_lower[0] > 0)  # even with a confounder as strong as x1
    True
    """

    def __init__(
        self,
        curve: FittedCurve | ShiftRecord | SlopeRecord,
        dose: object,
        reference: object,
        strengths: pd.DataFrame,
        scale: str,
        alpha: float,
    ) -> None:
        check_level(alpha, "normal")
        self._record = record = curve.record if isinstance(curve, FittedCurve) else curve
        self._strengths, self._scale, self._alpha = strengths, scale, alpha
        self._link, distribution = comparison(scale, record.spec), record.spec.reference
        some: Array | slice = slice(None)
        if isinstance(curve, ShiftRecord):
            effect, gradient, _ = combined(curve, curve.estimates, np.ones(1), scale, self._link)
            some, distribution = chosen_shifts(curve, dose), curve.reference
            self._rows = pd.DataFrame({"shift": curve.sizes[some]})
        elif isinstance(curve, SlopeRecord):  # of one dose
            effect, gradient, distribution = curve.estimates.each(), np.eye(1), curve.reference
            self._rows = pd.DataFrame({"slope": [curve.doses[0].name]})
        elif reference is None:
            if scale != "difference":
                raise DoseResponseError(f"scale={scale!r} compares two doses: pass reference= too.")
            doses = curve.doses("dose", dose)
            gradient, self._link = curve.basis.at(doses), curve.link
            self._rows, effect = pd.DataFrame({"dose": doses}), curve.linear(gradient)
        else:
            first, second, effect, gradient, _ = difference_on_scale(curve, dose, reference, scale)
            self._rows = pd.DataFrame({"dose": first, "reference": second})
        self._effect = DerivedEstimate(effect.value[some], effect.std_err[some], None)
        self._bias = np.abs(gradient @ confounding_of(record).scale)[some]
        self._margin = (distribution.given(effect.missing).critical(alpha) * effect.std_err)[some]

    @property
    def _is_contrast(self) -> bool:
        return "reference" in self._rows or "dose" not in self._rows

    def _shown(self, values: Array) -> Array:
        """From the scale on which the bias adds."""
        if not self._is_contrast:
            return self._link.inverse(values)
        return values if self._link.identity else np.exp(values)

    def bounds(self) -> pd.DataFrame:
        """For each confounder and dose, the range of estimates that it leaves.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper`` are the estimate less and plus the bias. ``ci_lower`` and
            ``ci_upper`` allow for sampling error as well.
        """
        parts, value = [], self._effect.value
        for name, r2_dose, r2_outcome in self._strengths.itertuples(index=False):
            strength, widening = confounder_factors(r2_dose, r2_outcome)
            bias, margin = self._bias * strength, self._margin * widening
            sides = np.array([[-1], [1]])
            near, far = (
                mapped(value + sides * size, self._shown) for size in (bias, bias + margin)
            )
            named = {"confounder": name, "r2_dose": r2_dose, "r2_outcome": r2_outcome}
            found = {"lower": near[0], "upper": near[1], "ci_lower": far[0], "ci_upper": far[1]}
            parts.append(self._rows.assign(**named, estimate=self._shown(value), **found))
        table = at_level(pd.concat(parts, ignore_index=True), self._alpha)
        return with_dose_label(table, self._record.spec)

    def robustness(self) -> pd.DataFrame:
        r"""For each contrast, how strong a confounder must be to explain it away.

        Returns
        -------
        DataFrame
            ``robustness_value`` is the share of both residual variances at which the bound
            reaches no effect, and ``robustness_value_ci`` that at which its interval does. A
            larger share of one can make up for a smaller share of the other. A ratio also gets
            VanderWeele and Ding's ``e_value``, RR + √(RR(RR − 1)), and ``e_value_ci``, for the end
            of the interval that is nearer to 1. They are NaN if any outcome is negative.

        Notes
        -----
        For an estimate at the distance :math:`t` from no effect, whose bias is
        :math:`b \sqrt{r_Y r_D / (1 - r_D)}`, the robustness value is
        :math:`2 / (1 + \sqrt{1 + 4 b^2 / t^2})`.

        References
        ----------
        Cinelli and Hazlett, "Making sense of sensitivity: extending omitted variable bias", 2020.

        VanderWeele and Ding, "Sensitivity analysis in observational research: introducing the
        E-value", 2017.
        """
        if not self._is_contrast:
            raise DoseResponseError(
                "A robustness value is that of a contrast. Pass reference= to sensitivity()."
            )
        size = np.abs(self._effect.value)
        table = self._rows.assign(estimate=self._shown(self._effect.value))
        distances = {"": size, "_ci": np.maximum(size - self._margin, 0)}
        for suffix, distance in distances.items():
            with np.errstate(all="ignore"):
                share = 2 / (1 + np.sqrt(1 + 4 * (self._bias / distance) ** 2))
            table[f"robustness_value{suffix}"] = np.where(distance == 0, 0.0, share)
        for suffix, distance in distances.items() if self._scale == "ratio" else ():
            e_value = np.exp(distance) + np.sqrt(np.exp(distance) * np.expm1(distance))
            table[f"e_value{suffix}"] = np.nan if confounding_of(self._record).signed else e_value
        return with_dose_label(table, self._record.spec)

    @property
    def robustness_value(self) -> float:
        """The share of both residual variances at which the contrast's bound reaches no effect.

        For several contrasts, see :meth:`robustness`.
        """
        return float(self._only("robustness_value")["robustness_value"])

    def _only(self, member: str) -> Any:
        if not self._is_contrast or len(self._rows) > 1:
            one = "one shift" if "shift" in self._rows else "one dose and one reference"
            raise DoseResponseError(f"{member} is for one contrast. Pass {one} to sensitivity().")
        return self.robustness().iloc[0]

    def sentence(self) -> str:
        """The one contrast's robustness and what it assumes, in words for a paper.

        Returns
        -------
        str
        """
        row = self._only("sentence()")
        if not isinstance(self._record, CurveRecord):
            return robustness.sentence(self._record, row, self._scale, self._alpha)
        doses, strata = np.array([[row.dose], [row.reference]]), self._record.strata
        inside = (strata.left <= doses) & (doses <= strata.right) & (strata.slide == 0)
        if (separated := inside.any(axis=0) & strata.separated).any():
            left, right = strata.left[separated][0], strata.right[separated][0]
            raise DoseResponseError(
                f"A dose of this contrast is in the stratum from {left:g} to {right:g}, where the "
                "outcome is predicted perfectly, so the estimate has no meaning. Choose doses in "
                "strata where the outcome varies, or refit with strata= so wide that it does."
            )
        return robustness.sentence(self._record, row, self._scale, self._alpha)

    @known_options
    def summary(self, *, digits: int = 4) -> Table:
        """The bounds as a table for print or export, with the sentence for one contrast.

        Parameters
        ----------
        digits : int, default 4
            Significant digits.

        Returns
        -------
        Table
        """
        sentence, refusal = None, []
        if self._is_contrast and len(self._rows) == 1:
            try:
                sentence = self.sentence()
            except DoseResponseError as error:
                refusal = [str(error)]
        benchmarked = bool((self._strengths["confounder"] != "given").any())
        notes = robustness.notes(self._record, benchmarked, sentence) + refusal
        title = f"Sensitivity of {self._record.spec.outcome_label} to unmeasured confounding"
        return Table(self.bounds(), title=title, notes=notes, digits=digits)

    @known_options
    def plot(self, ax: Axes | None = None) -> Axes:
        """For one contrast, contours of the bound nearer to no effect; otherwise, bounds by dose.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        record = self._record
        if len(self._rows) > 1 or not self._is_contrast:
            return plot_bounds(record, self.bounds(), self._scale, ax)
        value, bias, margin = self._effect.value[0], self._bias[0], self._margin[0]
        return plot_contours(
            record, value, bias, margin, self._shown, self._strengths, self.robustness_value, ax
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
