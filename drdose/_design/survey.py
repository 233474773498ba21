"""Read a survey's design from all of the table's rows, and lay it out for those that a fit uses."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import read
from .._data.rows import extra_column, named_column
from .._data.source import DataSource
from .._data.survey import ReplicateOptions, Survey, SurveyOptions
from .._data.text import on_gaps_in_ids
from .._errors import DoseResponseError, FormulaWarning, InferenceWarning, Note
from .._linalg import gram
from .._sampling import ReplicateWeights, Sampling, Stratified, SurveyRecord
from .._types import Array
from .._wording import listed, n_rows
from .people import Owners
from .units import combined

_MOST_AMISS = 0.1  # of a variance, which moves a standard error by 5%


class SurveyReader:
    """``repeated`` makes an array for one imputation into one for all.

    ``sample`` holds one imputation's rows, if the table has several. ``weights`` are for the
    model's option of that name.
    """

    def __init__(
        self,
        survey: Survey,
        table: DataSource,
        repeated: Callable[[Any, str], Any],
        notes: list[Note],
        sample: Array | None,
    ) -> None:
        self._options = options = SurveyOptions.of(survey)
        self._table, self._repeated, self._notes = table, repeated, notes
        self._names: dict[str, str] = {}
        self._series: dict[str, pd.Series] = {}
        self._values = {name: self._read(name, given) for name, given in options.columns.items()}
        ones = np.ones(len(table.index))
        self._weights = self._values.get("weights", ones)
        self._stratum = np.unique(self._values.get("strata", ones), return_inverse=True)[1]
        self._psu = (
            None if "psu" not in self._values else combined(self._stratum, self._values["psu"])
        )
        self.weights = repeated(options.columns.get("weights"), "weights")
        if self.weights is None and "fpc" in self._values:
            self._weights = self._from_sizes(np.arange(len(ones)) if sample is None else sample)
            self.weights = pd.Series(self._weights, table.index, name=f"from {self._names['fpc']}")
        self._ratios = (
            None if options.replicates is None else self._read_replicates(options.replicates)
        )

    @property
    def keys(self) -> list[Array]:
        """What tells apart rows that are otherwise alike, whatever their order."""
        return [self._values[name] for name in ("strata", "psu") if name in self._values]

    def _read(self, option: str, given: Any) -> Array:
        name, series = named_column(self._table, option, self._repeated(given, option))
        self._names[option], self._series[option] = name, series
        if option in ("strata", "psu"):
            column, gaps = read(series, name, "label", self._notes)
            values = column.values
            if column.levels is not None and not column.holds_times:
                noun = "PSU" if option == "psu" else "stratum"
                self._notes += on_gaps_in_ids(column.levels, name, noun, column.categorical)
        else:
            values, gaps = extra_column(series, option, name, self._notes)
            gaps = gaps | np.isinf(values)
        if gaps.any():
            zero = " A row that has no weight, as one outside a subsample, takes 0." * (
                "weights" in option
            )
            raise DoseResponseError(
                f"The survey's {option} ({name}) is missing in {n_rows(gaps.sum())} (index "
                f"{listed(self._table.index[gaps], 3)}). The design must be known for every row: "
                f"fill it in, or drop rows that were not sampled.{zero}"
            )
        return values

    def _read_replicates(self, replicates: ReplicateOptions) -> Array:
        given, option = replicates.weights, "replicate_weights"
        if isinstance(given, str):
            columns: list[Any] = [
                n for n in _matching(given, self._table.names) if n != self._names["weights"]
            ]
        elif isinstance(given, pd.DataFrame):
            columns = [column for _, column in given.items()]
        elif isinstance(given, list | tuple) and not all(isinstance(g, str) for g in given):
            rows = np.array(given, dtype=object)
            columns = list(rows.T) if rows.ndim == 2 else []
        elif len(getattr(given, "shape", ())) == 2:
            columns = list(np.asarray(given).T)
        else:
            names = isinstance(given, Iterable) and getattr(given, "ndim", 1) == 1
            columns = list(islice(given, len(self._table.names))) if names else []
        if len(columns) < 2:
            raise DoseResponseError(
                f"replicate_weights names {len(columns)} columns, and needs at least 2. Pass their "
                f"names, or a pattern such as 'repwt*'. {self._table.advice(str(given)[:50])}"
            )
        ratios, names = np.empty((len(columns), len(self._weights))), []
        for row, column in zip(ratios, columns, strict=True):
            row[:] = self._read(option, column)
            names.append(self._names[option])
        self._names[option] = " to ".join(dict.fromkeys([names[0], names[-1]]))
        if replicates.combined:
            np.divide(ratios, self._weights, out=ratios, where=self._weights != 0)
        totals = ratios @ self._weights / self._weights.sum()
        if (
            odd := np.abs(np.log(np.maximum(totals, 1e-9))) > np.log(10)
        ).any() or not 0.67 < np.median(totals) < 1.5:
            worst = int(np.abs(np.log(np.maximum(totals, 1e-9))).argmax() if odd.any() else 0)
            raise DoseResponseError(
                f"The replicate weight {names[worst]} gives {totals[worst]:.3g} times the total of "
                f"{self._names['weights']}. Check that the columns are those weights' replicates. "
                f"If they are {'not ' * (not replicates.combined)}multipliers of the weights, "
                f"pass combined_weights={not replicates.combined}."
            )
        if not _belong(ratios, self._weights):
            self._notes.append(self._on_other_replicates(ratios, replicates.combined))
        return ratios

    def _on_other_replicates(self, ratios: Array, whole: bool) -> Note:
        weights = self._weights
        remedy = "Check that they are the replicates of those very weights, and in the same order."
        if _belong(ratios * weights if whole else ratios / np.where(weights, weights, 1), weights):
            remedy = (
                f"They seem to be {'multipliers of the' if whole else 'whole'} weights: pass "
                f"combined_weights={not whole}."
            )
        text = (
            f"A row's replicate weights should average about its weight, but those of "
            f"{self._names['replicate_weights']} are far from {self._names['weights']}, so the "
            f"standard errors are probably wrong. {remedy}"
        )
        return Note.warning(FormulaWarning, text, "replicate weights")

    def sampling(
        self, used: Array, sample: Array | None, notes: list[Note]
    ) -> tuple[Sampling, SurveyRecord]:
        """For the ``used`` rows, within the ``sample``: one imputation's, or by default all."""
        found: tuple[Sampling, SurveyRecord]
        if (given := self._options.replicates) is not None and self._ratios is not None:
            scales, df = given.scales(len(self._ratios)), given.df or self._rank(used) - 1
            found = (
                ReplicateWeights(len(used), used, self._ratios, scales, given.mse, df),
                SurveyRecord(self._names, 0, 0, "", given.description, len(scales)),
            )
        else:
            found = self._stratified(
                used, np.arange(len(self._stratum)) if sample is None else sample, notes
            )
        if not found[0].df:
            cause = "no stratum has two PSUs among them. Widen the subset, or merge strata"
            if self._ratios is not None:
                cause = "their replicate weights are all alike. Check those, or widen the subset"
            raise DoseResponseError(
                f"The rows of this fit leave the survey's design no degrees of freedom: {cause}."
            )
        return found

    def owners(self, used: Array) -> Owners:
        codes = None if self._psu is None else self._psu[used]
        return Owners(codes, f"psu ({self._names.get('psu')})", True, self._ratios is None)

    def _rank(self, used: Array) -> int:
        assert self._ratios is not None
        ratios = self._ratios[:, used]
        ratios = ratios if len(ratios) <= len(used) else ratios.T
        values = np.linalg.eigvalsh(gram(ratios, np.ones(ratios.shape[1])))
        return int(np.sum(values > 1e-9 * values[-1]))

    def _stratified(
        self, used: Array, sample: Array, notes: list[Note]
    ) -> tuple[Sampling, SurveyRecord]:
        one_each, sizes = self._psus(sample)
        fractions = self._fractions(sample, sizes)
        lonely = (sizes == 1) & (fractions < 1)
        if lonely.any() and self._options.lonely_psu == "error":
            labels = self._series.get("strata", pd.Series(np.ones(len(self._stratum), dtype=int)))
            names = labels.iloc[one_each[lonely[self._stratum[one_each]]]].tolist()
            raise DoseResponseError(
                f"Stratum {listed(names)} of {self._names.get('strata', 'the survey')} has only "
                "one PSU, so its variance cannot be estimated. If you dropped rows, keep them all "
                "and pass subset= instead. Otherwise merge it with a like stratum, or give the "
                "Survey lonely_psu='adjust' (cautious), 'average', or 'certainty' if it was sure "
                "to be sampled."
            )
        inflation = 1.0 * (~lonely | (self._options.lonely_psu == "adjust"))
        weights = self._weights[used]
        left_out = weights @ lonely[self._stratum[used]] / weights.sum()
        if self._options.lonely_psu in ("certainty", "remove") and left_out > _MOST_AMISS:
            text = (
                f"With lonely_psu={self._options.lonely_psu!r}, the strata that hold "
                f"{left_out:.0%} of the weight add nothing to the variance. But an effect is "
                "uncertain even among units that were sure to be sampled, so its interval is too "
                "narrow. Pass lonely_psu='adjust', or take the next stage's units as those "
                "strata's PSUs."
            )
            notes.append(Note.warning(InferenceWarning, text, "lonely PSUs"))
        if self._options.lonely_psu == "average":
            inflation *= np.count_nonzero(sizes) / max(np.count_nonzero(sizes) - lonely.sum(), 1)
        units = combined(used if self._psu is None else self._psu[used])
        nested = self._psu is not None or units.max() + 1 < len(used)  # as a row's pieces are
        stratum = np.empty(units.max() + 1, dtype=int)
        stratum[units] = self._stratum[used]
        # Stacked imputations, which serve only to lay out the strata, hold more rows than that.
        most = np.maximum(sizes, np.bincount(stratum, minlength=len(sizes))).clip(1)
        strata = stratum, most, inflation, fractions if fractions.any() else None
        treated = f"{lonely.sum()} with one PSU, by {self._options.lonely_psu!r}" * bool(
            lonely.any()
        )
        record = SurveyRecord(
            self._names, int(np.count_nonzero(sizes)), len(one_each), treated, "", 0
        )
        return Stratified(len(used), units, nested, *strata), record

    def _psus(self, sample: Array) -> tuple[Array, Array]:
        """A row of each PSU, and each stratum's number of them."""
        if self._psu is not None:
            sample = sample[np.unique(self._psu[sample], return_index=True)[1]]
        return sample, np.bincount(self._stratum[sample], minlength=self._stratum.max() + 1)

    def _from_sizes(self, sample: Array) -> Array:
        """The weights that the strata's sampling fractions imply, as in R."""
        fractions = self._fractions(sample, self._psus(sample)[1])[self._stratum]
        if not fractions[sample].all():
            raise DoseResponseError(
                f"fpc ({self._names['fpc']}) is 0 in a stratum, so it implies no weights. Pass the "
                "survey's weights too."
            )
        text = f"The weights are those that fpc ({self._names['fpc']}) implies: in each stratum,"
        self._notes.append(Note(f"{text} 1 over the share that was sampled."))
        return 1 / np.where(fractions > 0, fractions, 1)

    def _fractions(self, sample: Array, sizes: Array) -> Array:
        """The share of each stratum's PSUs that was sampled."""
        if "fpc" not in self._values:
            return np.zeros(len(sizes))
        given, stratum, found = (
            self._values["fpc"][sample],
            self._stratum[sample],
            np.ones(len(sizes)),
        )
        found[stratum] = given
        name = f"fpc ({self._names['fpc']})"
        if (found[stratum] != given).any():
            raise DoseResponseError(
                f"{name} differs within a stratum. It must be the number of PSUs in the stratum's "
                "population, or the share of them that was sampled."
            )
        fractions = sizes / np.maximum(found, 1e-300) if given.max() > 1 else found
        if given.min() < 0 or fractions.max() > 1 + 1e-9:
            raise DoseResponseError(
                f"{name} is negative, or less than the number of PSUs that a stratum has in the "
                "sample. Give the population's number for every stratum, or the share for each."
            )
        return np.minimum(fractions, 1)


def _belong(ratios: Array, weights: Array) -> bool:
    """Whether little of the replicates' distance from the weights is common to them all.

    By chance alone, about one part in their number is.
    """
    common = weights**2 @ (ratios.mean(axis=0) - 1) ** 2
    whole = sum(weights**2 @ (row - 1) ** 2 for row in ratios) / len(ratios)
    return bool(common <= (_MOST_AMISS + 3 / len(ratios)) * whole)


def _matching(pattern: str, names: list[str]) -> list[str]:
    """A regular expression; or if it has only letters, digits, * and ?, the start of a name."""
    if re.fullmatch(r"[\w*?]+", pattern):
        return [name for name in names if fnmatch.fnmatchcase(name, f"{pattern}*")]
    try:
        return list(filter(re.compile(pattern).search, names))
    except re.error as error:
        raise DoseResponseError(
            f"replicate_weights={pattern!r} is not a regular expression ({error}). Pass a list of "
            "names, or a pattern such as 'repwt*'."
        ) from None
