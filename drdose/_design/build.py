"""Turn formulas and data into a ``Design``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import patsy

from .._data.columns import Variable
from .._data.imputed import StackedFrames
from .._data.rows import FEWEST_ROWS, GROUP, Rows
from .._data.source import DataSource
from .._data.survey import Survey
from .._effects import UnitEffects
from .._errors import DoseResponseError, Note
from .._formula.comparisons import on_missing_codes
from .._formula.conditions import excuse_gaps
from .._formula.factors import Factor
from .._formula.names import Scope
from .._formula.surv import surv_call
from .._options import one_of
from .._sampling import SurveyRecord, clustered
from .._types import Array
from .._wording import n_rows
from . import remarks, roles
from .basis import decompose
from .binding import bind, check_brackets, dose_parts
from .derived import check_derived
from .design import Covariate, Design, Dose, PanelDesign, covariates
from .dose_terms import DoseTerms, check_dose_alone
from .dropped import on_blank_outcomes
from .events import EVENT, LOST
from .follow_up import FollowUp, SurvReader
from .leaks import on_leaks
from .matrix import lay_out
from .order import inverted, n_independent, sorted_by, then_by
from .people import Owners
from .person_time import BAND, PersonTime
from .subset import subset_rows
from .survey import SurveyReader
from .time_scale import ALWAYS, TimeScale, Window, with_bands
from .units import (
    beside_effects,
    cluster_options,
    combined,
    factor_codes,
    sampling_design,
    usable_rows,
)


class _UsedRows(NamedTuple):
    """In the caller's order, with their terms. For a hazard they are ``pieces`` of the caller's."""

    rows: Rows
    panel: PanelDesign | None
    factors: dict[str, Factor]
    dose: Array
    y: Array
    follow_up: FollowUp | None
    pieces: PersonTime | None
    n_outside: int


class DesignBuilder:
    """The formulas, by their roles, and the columns that they and the options use, read once."""

    def __init__(
        self,
        texts: Mapping[str, str],
        data: Any,
        columns: Mapping[str, Any],
        missing: str,
        eval_env: patsy.EvalEnvironment,
        masses: Array | None = None,
        *,
        cause: Any = None,
        survey: Survey | None = None,
        keep_lost: bool = False,
        sample: Array | None = None,
        for_slopes: bool = False,
        hazard: bool = False,
        by: object = None,
    ) -> None:
        """With ``keep_lost``, rows that lack an ordinary outcome are kept. ``sample`` is one
        imputation's rows, if the data hold several. ``for_slopes`` keeps the units whose dose never
        changes, and takes a treatment formula's random intercept as fixed. For a ``hazard``, rows
        are split in time, also where ``by`` asks.
        """
        self._masses, self._for_slopes = masses, for_slopes
        self._missing = one_of("missing", missing, ("drop", "raise"))
        self._scope = scope = Scope(DataSource(data), eval_env)
        self._notes: list[Note] = []
        self._formulas, self._expressions, self._effects = bind(
            texts, scope, self._notes, for_slopes
        )
        self._curve = self._formulas.pop("curve_basis", None)
        self._left = self._expressions[self._formulas["treatment"].left]
        self._outcome = self._formulas["outcome"].left
        call = surv_call(self._outcome)
        self.time_scale = TimeScale(by) if call and (hazard or call.start) else None
        if self.time_scale is not None and self._effects:
            raise DoseResponseError(
                "A hazard's formulas cannot have unit effects. Name the person with cluster=, and "
                "write C(centre) for a few centres."
            )
        self._roles = roles.Roles.of(self._formulas, self._expressions, self._notes)
        self._dose, outcome = self._roles.doses["treatment"], list(self._roles.outcome)
        if self._curve is not None:
            check_dose_alone(self._curve, self._expressions, self._dose)
        doses = list(self._roles.doses.values())
        scope.valued.update(doses)
        self._survey = self._subset = None
        repeated = data.repeated if isinstance(data, StackedFrames) else lambda given, _: given
        options = {k: repeated(given, k) for k, given in columns.items()}
        if (subset := options.pop("subset", None)) is not None:
            self._subset = subset_rows(subset, scope.table, eval_env, self._notes)
        options |= cluster_options(options.pop("cluster"), scope.table)
        if survey is not None:
            self._survey = SurveyReader(survey, scope.table, repeated, self._notes, sample)
            options["weights"] = self._survey.weights
        for terms in self._effects.values():
            options |= {GROUP + name: name for names in terms.factors for name in names}
        variables = scope.read(doses, [] if call else outcome, self._notes)
        fresh = partial(Scope, scope.table, eval_env)
        self._unneeded = excuse_gaps(variables, self._expressions.values(), self._dose, fresh)
        self.rows = Rows.read(scope.table, variables, options, self._notes)
        self._surv = SurvReader(call, self._expressions, cause, self.rows) if call else None
        needed = {*doses, *self.rows.labels.values(), *self._roles.predictors}
        self._may_lack = [] if call else [name for name in outcome if name not in needed]
        if keep_lost and call is None:
            self.rows = self.rows.keeping(self._may_lack)

    def build(
        self,
        among: Array | None = None,
        known: dict[str, Factor] | None = None,
        by: str | None = None,
        sample: Array | None = None,
        window: Window = ALWAYS,
    ) -> tuple[Design, DoseTerms]:
        """The arrays of these rows, or of all; and the means to evaluate terms at other doses.

        The first build fills ``known``, and later ones take their knots and levels from it. ``by``
        names the column that made the rows a group. Terms are computed on the kept rows in the
        caller's order, and sorted only afterwards. ``sample`` is one imputation's rows, all of
        which a survey's design holds. A hazard keeps the time within ``window``.
        """
        notes, name, left = list(self._notes), self._dose, self._left
        used = self._used(among, {} if known is None else known, sample, window, notes)
        rows, panel, factors, dose, y, follow_up, pieces, n_outside = used
        keys = [follow_up.status] if follow_up else [pieces.stop, pieces.happened] if pieces else []
        terms = list(dict.fromkeys(factors[c] for f in self._formulas.values() for c in f.codes))

        ordering = then_by(sorted_by(dose), [y, *keys])
        # The variables break ties, not the terms, whose order can change with the dose's units.
        variables = [column.values for column in rows.columns.values()]
        if rows.lost is not None or self._unneeded:
            variables = list(map(np.nan_to_num, variables))
        of_survey = [key[rows.source] for key in self._survey.keys] if self._survey else []
        order, _ = then_by(ordering, [*variables, *rows.extras.values(), *of_survey])
        extras = {option: values[order] for option, values in rows.extras.items()}
        effects = {
            role: UnitEffects.of(factor_codes(written, extras), written.random)
            for role, written in self._effects.items()
        }
        for factor in terms:
            roles.check_rowwise(factor, dose, order)
        layouts = {role: lay_out(f, factors, len(y)) for role, f in self._formulas.items()}
        whole, in_time = self._whole(rows), {}
        if pieces is not None:
            for role in (role for role in layouts if role.endswith(("outcome", "treatment"))):
                layouts[role] = with_bands(layouts[role], pieces.band, name, rows.columns[name])
            in_time[BAND] = Covariate(1.0 * pieces.band[order], False, False)
        named, dropout = (
            {key: column for key, column in whole.items() if key in role}
            for role in (self._roles.confounders, self._roles.dropout)
        )
        lefts = {role: self._left_side(role, rows) for role in list(self._roles.doses)[1:]}
        derived = self._on_derived(rows, named, terms, effects, order)
        # Without the controls of a before-and-after panel, the period does follow from the dose.
        if not (panel and panel.baseline is not None and panel.n_unchanging_rows):
            notes += derived
        notes += remarks.on_thresholds(list(factors.values()))

        parts = {role: decompose(role, products, order) for role, products in layouts.items()}
        explained = {note.topic for note in notes if note.kind}
        notes += remarks.on_constants([f for f in terms if f"term {f.code}" not in explained], by)
        notes += remarks.on_lone_labels(terms)
        notes += remarks.on_aliases(parts, by)
        for role, written in self._effects.items():
            if not written.random and panel is not None:
                parts[role], lost = beside_effects(
                    role, layouts[role], parts[role], order, effects[role], written
                )
                if lost:
                    panel.absorbed[role] = tuple(product.name for product in lost)
        sampling, labels = sampling_design(len(y), extras, rows.labels, panel)
        labels |= {"subset": self._subset[1]} if self._subset else {}
        survey = None
        if self._survey is not None:
            sampling, survey = self._survey.sampling(rows.source[order], sample, notes)
            _check_units(labels.pop("cluster", None), survey)
        if pieces is None:
            _, distinct = then_by(ordering, _covariate_columns(terms))
            count = n_independent(distinct, chain([y, dose], _covariate_columns(terms)))
        else:
            pieces = pieces.take(order)
            distinct, count = pieces.counted, int(pieces.counted.sum())
            if sampling.independent:
                sampling = clustered(len(y), combined(rows.source[order]))
        design = Design(
            y=y[order],
            dose=dose[order],
            masses=np.empty(0),
            weights=_mean_one(extras["weights"]) if "weights" in extras else np.ones(len(y)),
            mean_weight=float(np.sum(extras.get("weights", np.ones(len(y))) / len(y))),
            offset=extras.get("offset"),
            exposure=extras.get("exposure"),
            sampling=sampling,
            units=factor_codes(next(iter(self._effects.values())), extras)[0] if panel else None,
            panel=panel,
            outcome_effects=effects.get("outcome"),
            treatment_effects=effects.get("treatment"),
            outcome=parts["outcome"].basis,
            treatment=parts["treatment"].basis,
            scale=parts["treatment_scale"].basis if "treatment_scale" in parts else None,
            other_doses=tuple(
                Dose(
                    f.dose,
                    f.code,
                    rows.columns[f.dose].values[order],
                    parts[role].basis,
                    effects.get(role),
                )
                for role, f in lefts.items()
            ),
            modifier=parts["modifier"].basis if "modifier" in parts else None,
            follow_up=follow_up.take(order) if follow_up else None,
            censoring=parts["censoring"].basis if "censoring" in parts else None,
            recorded=None,
            person_time=pieces,
            covariates=covariates(named, self._scope.valued, order) | in_time,
            dropout=covariates(dropout, self._scope.valued, order),
            scores={},
            outcome_name=self._outcome_name,
            dose_name=name,
            dose_expression=None if left.compiled is None else left.code,
            labels=labels,
            position=inverted(order),
            index=rows.index,
            source=rows.source[order],
            distinct=distinct,
            n_independent=count,
            survey=survey,
            n_outside=n_outside,
            n_missing=rows.n_missing,
            n_zero_weight=rows.n_zero_weight,
            notes=tuple(notes),
        )
        terms = [factor for factor in terms if factor.code in self._formulas["outcome"].codes]
        shapes = [factor for factor in terms if factor.moves and not factor.mixed]
        for factor in terms:
            if factor.mixed:
                shapes += dose_parts(factor.code, self._scope, rows.columns, name)
        curve = (self._curve, self._expressions) if self._curve else None
        of_slopes = list(lefts.values()), parts["modifier"].kept if design.modifier else []
        return design, DoseTerms(parts["outcome"], shapes, left, curve, *of_slopes)

    def _used(
        self,
        among: Array | None,
        known: dict[str, Factor],
        sample: Array | None,
        window: Window,
        notes: list[Note],
    ) -> _UsedRows:
        name = self._dose
        rows = self.rows if among is None else self.rows.take(among)
        n_all = len(rows.source)
        rows = rows if self._subset is None else rows.take(self._subset[0][rows.source])
        n_outside = n_all - len(rows.source)
        asked, rows, panel = rows, rows.complete(self._missing, self._may_lack, notes), None
        dose = roles.dose_values(name, rows.columns[name])
        if self._effects:
            rows, panel = usable_rows(rows, self._effects, name, self._masses, self._for_slopes)
            dose = roles.dose_values(name, rows.columns[name])
        factors = self._factors(rows, known)
        y, follow_up = self._outcomes(rows, asked, factors, notes)
        notes += on_leaks(self._whole(rows), self._roles, y, follow_up)
        pieces = None
        if self.time_scale is not None and follow_up is not None:
            owners = self._owners(rows)
            row, pieces = self.time_scale.split(
                rows, follow_up, dose, owners, sample, window, notes
            )
            rows, dose, y, follow_up = rows.take(row), dose[row], y[row], None
            factors = {code: factor.take(row) for code, factor in factors.items()}
        return _UsedRows(rows, panel, factors, dose, y, follow_up, pieces, n_outside)

    def _on_derived(
        self,
        rows: Rows,
        named: dict[str, Variable],
        terms: list[Factor],
        effects: dict[str, UnitEffects],
        order: Array,
    ) -> list[Note]:
        """On the ``named`` covariates, or the offset, if they follow from a dose."""
        adjusted = dict(named)
        if "offset" in rows.extras:
            adjusted[f"{rows.labels['offset']} (the offset)"] = Variable(rows.extras["offset"])
        groups = {f.code: f.values for f in terms if f.levels is not None and not f.moves}
        units = next((found.codes[0] for found in effects.values() if not found.random), None)
        found = []
        for name in self._roles.doses.values():
            values = rows.columns[name].values
            places = slice(None) if name == self._dose else np.argsort(values[order], kind="stable")
            within = None if units is None else units[places]
            found += check_derived(adjusted, groups, name, values, order[places], within)
        return found

    def _whole(self, rows: Rows) -> dict[str, Variable]:
        """The columns that every row has."""
        return {key: column for key, column in rows.columns.items() if key not in self._unneeded}

    def _owners(self, rows: Rows) -> Owners:
        """The finest clusters that the options give."""
        if self._survey is not None:
            return self._survey.owners(rows.source)
        sampling, labels = sampling_design(len(rows.source), rows.extras, rows.labels, None)
        codes = combined(*sampling.factors) if sampling.factors else None
        return Owners(codes, f"cluster ({labels.get('cluster')})")

    def _left_side(self, role: str, rows: Rows) -> Factor:
        name = self._roles.doses[role]
        values = roles.dose_values(name, rows.columns[name])
        left = Factor(self._expressions[self._formulas[role].left], rows.columns, name)
        roles.check_transform(left, values, np.argsort(values))
        return left

    @property
    def _outcome_name(self) -> str:
        response = self._expressions.get(self._outcome)
        return response.names[0] if response and response.compiled is None else self._outcome

    def _outcomes(
        self, rows: Rows, asked: Rows, factors: dict[str, Factor], notes: list[Note]
    ) -> tuple[Array, FollowUp | None]:
        """Until they are transformed, a time stands for its outcome, and 0 for a missing one."""
        if self._surv is not None:
            follow_up = self._surv.read(rows, asked, self._dose, notes)
            return np.asarray(follow_up.time), follow_up
        if rows.lost is None:
            y = self._values(factor := factors[self._outcome], notes)
            if not factor.bare and np.isin(y, (0, 1)).all():
                notes += on_blank_outcomes(asked, self._expressions[self._outcome])
            return y, None
        if (count := np.sum(~rows.lost)) < FEWEST_ROWS:
            raise DoseResponseError(
                f"The outcome {self._outcome_name!r} is known in only {n_rows(count)}, and a fit "
                f"needs {FEWEST_ROWS}."
            )
        known = rows.take(~rows.lost).columns
        factor, y = Factor(self._expressions[self._outcome], known, self._dose), 0.0 * rows.lost
        check_brackets(factor, self._scope, known)
        y[~rows.lost] = self._values(factor, notes)
        return y, FollowUp(np.where(rows.lost, LOST, EVENT))

    def _values(self, outcome: Factor, notes: list[Note]) -> Array:
        y = roles.outcome_values(outcome)
        for name, column in outcome.columns.items() if np.isin(y, (0, 1)).all() else ():
            notes += on_missing_codes(outcome.code, name, column, "such rows have an outcome")
        return y

    def _factors(self, rows: Rows, known: dict[str, Factor]) -> dict[str, Factor]:
        """Every factor of a right side, and an outcome that every row has, by its code."""
        codes = [self._outcome] * (self._surv is None and rows.lost is None)
        codes += [code for formula in self._formulas.values() for code in formula.codes]
        factors = {
            code: Factor(self._expressions[code], rows.columns, self._dose, known.get(code))
            for code in dict.fromkeys(codes)
        }
        known.update(factors | known)
        for factor in factors.values():
            check_brackets(factor, self._scope, rows.columns)
        return factors


def _check_units(unit: str | None, survey: SurveyRecord) -> None:
    if unit is not None and ("psu" not in survey.names or survey.replicates):
        raise DoseResponseError(
            "Unit effects need a Survey with psu, so that a unit's rows are resampled together. "
            f"If the design has none, pass psu={unit!r}. They cannot go with replicate weights."
        )


def _covariate_columns(factors: list[Factor]) -> Iterator[Array]:
    for factor in factors:
        if factor.mixed or not factor.moves:
            yield from np.atleast_2d(factor.values.T)


def _mean_one(weights: Array) -> Array:
    weights = weights / weights.max()
    return weights / weights.mean()
