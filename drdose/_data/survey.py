"""The description of a survey's design, as users give it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._errors import DoseResponseError
from .._options import between, flag, is_label, known_options, numbers, one_of, whole
from .._types import Array

ReplicateType = Literal["jackknife", "jk1", "jk2", "jkn", "brr", "fay", "sdr", "bootstrap"]
REPLICATE_NAMES = {
    "jackknife": "jackknife",
    "jk1": "jackknife (JK1)",
    "jk2": "paired jackknife (JK2)",
    "jkn": "stratified jackknife (JKn)",
    "brr": "balanced repeated replication",
    "fay": "Fay's balanced repeated replication",
    "sdr": "successive difference replication",
    "bootstrap": "bootstrap",
}
LONELY = ("error", "adjust", "average", "certainty", "remove")


@dataclass(frozen=True)
class ReplicateOptions:
    """``each`` is ``replicate_scales``; the others are as in ``Survey``."""

    weights: Any
    kind: str
    fay: float
    scale: float | None
    each: Array | None
    mse: bool
    combined: bool
    df: int | None

    @property
    def description(self) -> str:
        return REPLICATE_NAMES[self.kind] + f", with the factor {self.fay:g}" * bool(self.fay)

    def scales(self, count: int) -> Array:
        """What multiplies each replicate's squared deviation."""
        each = np.ones(1) if self.each is None else self.each
        if len(each) not in (1, count) or each.min() < 0 or not each.any():
            raise DoseResponseError(
                f"replicate_scales must be one number, or one for each of the {count} replicates, "
                "and 0 or more."
            )
        jackknife = (count - 1) / count if self.each is None else 1.0
        balanced = 1 / (count * (1 - self.fay) ** 2)
        usual = {"jackknife": jackknife, "jk1": jackknife, "brr": balanced, "fay": balanced}
        usual |= {"sdr": 4 / count, "bootstrap": 1 / (count - 1)}
        return np.full(count, self.scale or usual.get(self.kind, 1.0)) * each


@dataclass(frozen=True)
class SurveyOptions:
    """A ``Survey``'s arguments, checked. ``columns`` has those of the first four that are given."""

    columns: dict[str, Any]
    lonely_psu: str
    replicates: ReplicateOptions | None = None

    @staticmethod
    def of(survey: Survey) -> SurveyOptions:
        return survey._options


class Survey:
    """A survey's design: strata and primary sampling units (PSUs), or replicate weights.

    Pass it as ``survey=`` to :class:`DoseResponse`, with all the survey's rows as the data. Choose
    a subpopulation with ``subset=``, and not by dropping rows.

    Parameters
    ----------
    weights : str or array, optional
        The sampling weights: a column's name or its values, like the next three.
    strata, psu : str or array, optional
        The design's strata, and the PSUs, whose labels need differ only within a stratum. Without
        ``psu`` each row is one.
    fpc : str or array, optional
        The finite population correction: the number of PSUs in the population of each row's
        stratum; or, if no value is over 1, the share of them that was sampled. Without ``weights``,
        it sets them. It narrows the intervals of a curve's level, but hardly those of an effect,
        since even a census sees each unit at one dose alone.
    lonely_psu : {"error", "adjust", "average", "certainty", "remove"}, default "error"
        For a stratum with one PSU. ``"adjust"`` compares it with the mean of all strata, which is
        cautious. ``"average"`` gives it the other strata's mean variance, and ``"certainty"`` or
        ``"remove"`` none.
    replicate_weights : str, list of str or 2-D array, optional
        In place of ``strata`` and ``psu``: their columns; or a pattern for those, such as
        ``"repwt*"`` or the regular expression ``"^PWGTP[0-9]+$"``.
    replicate_type : str, optional
        ``"jackknife"`` (or ``"jk1"``), ``"jk2"``, ``"jkn"``, ``"brr"``, ``"fay"``, ``"sdr"`` or
        ``"bootstrap"``, as the survey's documentation says.
    fay : float, optional
        Fay's factor for balanced repeated replication, such as 0.5.
    scale, replicate_scales : float and list of float, optional
        What multiplies the sum of the replicates' squared deviations, in place of the type's
        factor; and what multiplies each one, which ``"jkn"`` needs.
    mse : bool, optional
        Whether deviations are from the estimate, or from the replicates' mean. By default the
        first, except for a bootstrap.
    combined_weights : bool, default True
        False if the replicate weights must still be multiplied by ``weights``.
    df : int, optional
        The replicates' degrees of freedom; by default their rank less 1.

    Examples
    --------
    >>> import drdose
    >>> design = drdose.Survey(weights="weight", strata="strata", psu="psu")
    >>> data = drdose.datasets.load_nhanes()
    >>> model = drdose.DoseResponse("hdl ~ bmi + age", "np.log(bmi) ~ age", data, survey=design)
    >>> model.fit(n_boot=0).shape_test().df_denom < 31  # 62 PSUs in 31 strata
    True
    """

    @known_options
    def __init__(
        self,
        weights: str | ArrayLike | None = None,
        strata: str | ArrayLike | None = None,
        psu: str | ArrayLike | None = None,
        fpc: str | ArrayLike | None = None,
        *,
        lonely_psu: Literal["error", "adjust", "average", "certainty", "remove"] = "error",
        replicate_weights: str | Sequence[str] | ArrayLike | None = None,
        replicate_type: ReplicateType | None = None,
        fay: float | None = None,
        scale: float | None = None,
        replicate_scales: float | ArrayLike | None = None,
        mse: bool | None = None,
        combined_weights: bool = True,
        df: int | None = None,
    ) -> None:
        given = {"weights": weights, "strata": strata, "psu": psu, "fpc": fpc}
        columns = {option: value for option, value in given.items() if value is not None}
        self._options = SurveyOptions(columns, one_of("lonely_psu", lonely_psu, LONELY))
        of_replicates = replicate_type, fay, scale, replicate_scales, mse, df
        if replicate_weights is None:
            if any(option is not None for option in of_replicates):
                raise DoseResponseError(
                    "replicate_type, fay, scale, replicate_scales, mse and df describe replicate "
                    "weights. Pass replicate_weights= too, or leave them out."
                )
            if not columns:
                raise DoseResponseError("This Survey is empty. Pass its weights, strata or psu.")
            return
        if isinstance(replicate_weights, int | float | np.number):
            raise DoseResponseError(
                f"replicate_weights={replicate_weights!r} is a number, and must name the columns. "
                "Pass their names, or a pattern such as 'repwt*'."
            )
        if columns.keys() != {"weights"}:
            raise DoseResponseError(
                "replicate_weights need weights, and take the place of strata, psu and fpc. Pass "
                "one description of the design or the other."
            )
        kind = "fay" if replicate_type is None and fay is not None else replicate_type
        if kind is None:
            raise DoseResponseError(
                "replicate_weights need replicate_type, which sets their scale. Take it from the "
                f"survey's documentation: {', '.join(map(repr, REPLICATE_NAMES))}."
            )
        name = one_of("replicate_type", str(kind).lower(), REPLICATE_NAMES)
        replicates = ReplicateOptions(
            replicate_weights,
            name,
            0.0 if fay is None or (is_label(fay) and not fay) else between("fay", fay, 0, 1),
            None if scale is None else between("scale", scale, 0, 1e6),
            None if replicate_scales is None else numbers("replicate_scales", replicate_scales),
            name != "bootstrap" if mse is None else flag("mse", mse),
            flag("combined_weights", combined_weights),
            None if df is None else whole("df", df, 1, 10**12),
        )
        self._options = replace(self._options, replicates=replicates)
        if fay is not None and name not in ("brr", "fay"):
            raise DoseResponseError("fay is for replicate_type='brr' or 'fay'. Leave it out.")
        if name == "fay" and fay is None and scale is None:
            raise DoseResponseError("replicate_type='fay' needs Fay's factor, such as fay=0.5.")
        if name == "jkn" and replicate_scales is None and scale is None:
            raise DoseResponseError(
                "replicate_type='jkn' needs replicate_scales: for each replicate (n - 1) / n, "
                "where its stratum has n PSUs."
            )

    def __repr__(self) -> str:
        replicates = self._options.replicates
        given = self._options.columns | {"replicate_weights": replicates and replicates.weights}
        shown = (
            f"{k}={v!r}" if isinstance(v, str) else f"{k}=..."
            for k, v in given.items()
            if v is not None
        )
        return f"Survey({', '.join(shown)})"
