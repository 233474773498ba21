"""What the results of every question have in common."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, Literal, TypeVar

import pandas as pd

from .._errors import DisclosureWarning, DoseResponseError, warn
from .._inference.intervals import CI, DerivedEstimate, missing_information
from .._options import flag, known_options, one_of
from .._record.files import write_record
from .._record.labels import checked_labels, in_use, labelled
from .._record.pickles import from_state, to_state
from .._record.records import (
    CategoryRecord,
    CurveRecord,
    GroupsRecord,
    Record,
    ShiftRecord,
    SlopeRecord,
    Specification,
)
from .._record.rows import RowRecord
from .._report.methods import methods
from .._types import Array
from .groups import GroupMap, group_record
from .horizons import HorizonMap, by_horizon
from .summary import components_table, learning_table
from .treatment import TreatmentResults

R = TypeVar("R", CurveRecord, ShiftRecord, SlopeRecord, CategoryRecord)
T = TypeVar("T")
S = TypeVar("S", bound="FitResults[Any]")
References = Literal["text", "bibtex"] | None


class FitResults(Generic[R]):
    def __init__(self, record: R, rows: RowRecord | None = None) -> None:
        self._record: R = record
        self._row_level = rows

    @property
    def treatment_results(self) -> TreatmentResults:
        """The fitted treatment model: its coefficients, likelihood and calibration."""
        return TreatmentResults(self)

    @property
    def variance_components(self) -> pd.DataFrame:
        """For each random intercept, its variance and standard deviation, and the residual's."""
        table = components_table(self._record)
        if table.empty:
            raise DoseResponseError(
                "variance_components needs a random intercept. Add (1 | unit) to a formula."
            )
        return table

    @property
    def learning(self) -> pd.DataFrame:
        """For each learned ``score``: each learner's share, and the ``gain`` over the formula.

        The gain is the share of the formula's squared error that the score removes, out of fold.
        """
        if self._record.learning is None:
            raise DoseResponseError("Nothing was learned. Pass flexible=True to DoseResponse().")
        return learning_table(self._record.learning, self._record.spec)

    @property
    def choices(self) -> pd.DataFrame:
        """What "auto" compared for each ``option``: its ``candidate`` values, the chosen one first.

        ``worse_by`` is in units of BIC for the treatment family, and of Cp for the curve's basis.
        """
        rows = [
            (choice.option, name, score)
            for choice in self._record.choices
            for name, score in zip(choice.names, choice.scores, strict=True)
        ]
        return pd.DataFrame(rows, columns=["option", "candidate", "worse_by"])

    def specification_check(self) -> pd.DataFrame:
        r"""How far the estimates would move if the outcome formula could bend.

        The terms tried are splines of the dose and of each covariate that either formula names,
        and the products of the main covariates with the dose, with its spline and with each other.
        For a slope they are those without the dose.

        Returns
        -------
        DataFrame
            A row for each of the eight terms that the residuals ask for most, as you would write
            it, and a last for all of them together:

            - ``change``, where it is largest beside the standard error, and the ``dose`` or
              ``shift`` at which that is.
            - ``std_errors``, the root mean square of the changes, in standard errors.
            - ``pvalue``, of a test that the outcome model needs the term. That of the last row is
              the smallest, times the number of terms tried.

        Notes
        -----
        With :math:`w_i` an estimate's derivative by :math:`y_i`, a term :math:`b` with the
        coefficient :math:`\gamma` changes it by
        :math:`\gamma \, (\mathrm{E}[b(d, X)] - \sum_i w_i b(D_i, X_i))`, to first order. A wrong
        treatment model does its harm through that imbalance, so this checks both formulas.
        """
        record, found = self._record, self._record.specification
        if found is None:
            raise DoseResponseError(
                "These results have no specification check. Either they were saved by drdose 0.2.0 "
                "or earlier, and need a refit; or there was nothing to check, as with "
                "method='hirano_imbens', very few rows, or an outcome that is fitted exactly."
            )
        where: Any = found.where
        if isinstance(record, SlopeRecord):
            where = [record.doses[round(k)].name for k in where]
        name = "shift" if isinstance(record, ShiftRecord) else "dose"
        columns = {"term": list(found.terms), "change": found.change, name: where}
        return pd.DataFrame(columns | {"std_errors": found.size, "pvalue": found.pvalue})

    @cached_property
    def groups(self) -> dict[Any, Any]:
        """The results within each group of ``by``, by its label."""
        groups, rows = self._groups("groups"), self._row_level
        each = rows.groups if rows else (None,) * len(groups.records)
        kind: Any = type(self)
        records = [group_record(self._record, label) for label in groups.labels]
        return GroupMap(groups, list(map(kind, records, each)))

    @cached_property
    def horizons(self) -> dict[float, Any]:
        """The results at each horizon, by its time. All other members are of the last."""
        kind: Any = type(self)
        *earlier, last = (records := by_horizon(self._record)).values()
        each = [*map(kind, earlier), kind(replace(last, earlier=()), self._row_level)]
        return HorizonMap(zip(records, each, strict=True))

    def _groups(self, member: str) -> GroupsRecord:
        if self._record.groups is None:
            raise DoseResponseError(f"{member} needs groups. Pass by= to DoseResponse().")
        return self._record.groups

    def _drawn_groups(self) -> dict[str, Any]:
        """By their names in a legend."""
        name = self._record.spec.shown(self._groups("plot_groups()").name)
        if not self.groups:
            raise DoseResponseError(f"No group of {name} could be fitted. The notes say why.")
        return {f"{name} = {label}": group for label, group in self.groups.items()}

    @property
    def n_imputations(self) -> int:
        """The number of imputations pooled; 1 if the data were not imputed."""
        return self._record.spec.n_imputations

    def _missing_information(self, estimate: DerivedEstimate) -> dict[str, Array]:
        if self.n_imputations == 1:
            raise DoseResponseError(
                "missing_information() needs imputations. Pass a list of frames."
            )
        fmi, df = missing_information(estimate, self._record.spec.reference)
        return {"fmi": fmi, "df": df}

    def with_labels(self: S, labels: Mapping[str, str]) -> S:
        """These results with further labels for their tables and figures, without a refit.

        Parameters
        ----------
        labels : dict
            As in :class:`DoseResponse`. They replace any earlier labels of the same columns.

        Returns
        -------
        results
            A copy, of the same class.
        """
        record = self._record
        modifier = (
            record.modifier.formula if isinstance(record, SlopeRecord) and record.modifier else ""
        )
        by = record.groups and record.groups.name
        used = in_use(checked_labels(labels), record.spec, by, modifier)
        return type(self)(labelled(record, used), self._row_level)

    @known_options
    def methods(
        self,
        references: References = "text",
        *,
        supplement: bool = False,
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> str:
        """A paragraph of at most 250 words on how this fit was made, as a draft for a paper.

        It gives the estimand, both models, how uncertainty was measured, the assumptions, any
        kinds of warning and the version. It does not cover what you ask of the results afterwards,
        such as a contrast or a sensitivity analysis.

        Parameters
        ----------
        references : {"text", "bibtex", None}, default "text"
            How to list the works cited, after the text.
        supplement : bool, default False
            Whether to give the full account instead, for a paper's supplement. It has each
            formula's terms, every choice made from the data, and what each warning found.
        alpha, ci : optional
            Those of the intervals that you report.

        Returns
        -------
        str
        """
        # Intervals that this fit cannot give are an error here too.
        self._record.estimates.each().interval(alpha, ci, self._record.spec.reference)
        if references is not None:
            one_of("references", references, ["text", "bibtex"])
        return methods(self._record, references, alpha, ci, flag("supplement", supplement))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one JSON file, without row-level data, for :func:`drdose.load`.

        Parameters
        ----------
        path : str or path
            An existing file is replaced, once the new one is complete.
        """
        records: list[Record] = [self._record]
        records += records[0].groups.records if records[0].groups else ()
        fits = [record.treatment for record in records]
        lone = list(dict.fromkeys(term for fit in fits if fit for term in fit.lone_terms))
        if lone:
            warn(
                DisclosureWarning,
                f"The treatment formula fits a single row exactly through "
                f"{', '.join(lone[:5])}, as when one row alone has a factor's "
                f"level. That row's {self._record.spec.dose_name} can be worked out from the saved "
                "coefficients and its covariates. Merge rare levels before sharing the file.",
            )
        write_record(self._record, path)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.spec.nobs

    @property
    def point_masses(self) -> tuple[float, ...]:
        """The doses that are strata of their own."""
        return self._record.spec.point_masses

    @property
    def seed(self) -> int | None:
        """The seed that reproduces the bootstrap."""
        return self._record.seed

    @property
    def n_boot(self) -> int:
        """The number of replicates asked for."""
        return self._record.n_boot

    @property
    def n_failed(self) -> int:
        """The number of replicates that could not be estimated."""
        return self._record.n_failed

    @property
    def notes(self) -> list[str]:
        """The summary's notes; a warning starts with the name of its class."""
        return [f"{n.kind}: {n.text}" if n.kind else n.text for n in self._record.notes]

    def __getstate__(self) -> dict[str, Any]:
        derived = ("_record", "_row_level", "_curve", "glm", "groups", "horizons")
        attributes = {name: value for name, value in vars(self).items() if name not in derived}
        return to_state(self._record, self._row_level, attributes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        record, rows, attributes = from_state(state)
        type(self).__init__(self, record, rows)
        vars(self).update(attributes)

    def _part(self, part: T | None, member: str) -> T:
        if part is None:
            spec = self._record.spec
            raise DoseResponseError(
                f"{member} has no meaning for method={spec.method!r} ({spec.method_label}). Fit "
                "with method='augmented' to get it."
            )
        return part

    def _rows(self, member: str) -> RowRecord:
        if self._record.spec.n_imputations > 1:
            raise DoseResponseError(
                f"{member} describes one data set's rows, and these results pool imputations. Fit "
                "the model to one imputation to get it."
            )
        if self._row_level is None:
            raise DoseResponseError(
                f"{member} needs the rows of the data, which neither a saved file nor a shift's "
                "results hold, nor those at an earlier horizon. Call fit() for one curve to get it."
            )
        return self._row_level


def at_level(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Record the intervals' level, for the headers of ``drdose.Table``."""
    table.attrs["alpha"] = alpha
    return table


def with_dose_label(table: pd.DataFrame, spec: Specification) -> pd.DataFrame:
    """Record any label of the dose, likewise."""
    if spec.dose_name in spec.display:
        table.attrs["dose_label"] = spec.dose_label
    return table
