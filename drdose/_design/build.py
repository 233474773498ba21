"""Turn formulas and data into a ``Design``."""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import patsy

from .._effects import UnitEffects
from .._errors import DoseResponseError, Note
from .._options import one_of
from .._types import Array
from . import dialects, remarks, roles
from .arrays import Design
from .bars import EffectTerms, split_effects
from .basis import decompose
from .clusters import cluster_codes, cluster_options
from .columns import Variable
from .curve import CurveTerms, check_dose_alone
from .derived import check_derived
from .factors import Factor
from .formulas import FormulaEvaluator
from .matrix import lay_out
from .names import Expression, Scope
from .order import Ordering
from .rows import GROUP, select
from .subsets import Subset
from .syntax import Formula, parse
from .table import DataSource
from .units import absorbed_columns, factor_codes, usable_rows

# From the sorted doses, their weights, the dose's name and whether its model has unit effects,
# to the point masses.
MassFinder = Callable[[Array, Array, str, bool], Array]


def build_design(
    outcome: str,
    treatment: str,
    data: Any,
    *,
    scale: str | None,
    weights: Any,
    cluster: Any,
    offset: Any,
    exposure: Any,
    missing: str,
    eval_env: patsy.EvalEnvironment,
    curve: str | None = None,
    find_masses: MassFinder | None = None,
    subset: Subset | None = None,
) -> tuple[Design, FormulaEvaluator]:
    """The arrays of a fit, and the means to evaluate its formulas at other doses.

    Terms are computed on the kept rows in the caller's order, and sorted only afterwards.
    """
    one_of("missing", missing, ("drop", "raise"))
    scope = Scope(DataSource(data), eval_env)
    texts = {"outcome": outcome, "treatment": treatment}
    if scale is not None:
        texts["treatment_scale"] = scale
    if curve is not None:
        texts["curve_basis"] = curve
    formulas, expressions, unit_terms = _bind(texts, scope)
    shape = formulas.pop("curve_basis", None)
    response, left = (expressions[formulas[role].left] for role in ("outcome", "treatment"))
    dose_name = roles.find_dose(left)
    if shape is not None:
        check_dose_alone(shape, expressions, dose_name)
    predictors = {
        role: {name for code in formula.codes for name in expressions[code].names}
        for role, formula in formulas.items()
    }
    roles.check_places(response, dose_name, predictors)

    notes: list[Note] = []
    scope.valued.add(dose_name)
    options = {"weights": weights, "offset": offset, "exposure": exposure}
    options |= cluster_options(cluster)
    options |= {GROUP + c: c for own in unit_terms.values() for names in own.factors for c in names}
    rows = select(
        scope, dose_name, response.names, options, missing, notes, subset.rows if subset else None
    )
    dose, panel = roles.dose_values(dose_name, rows.columns[dose_name]), None
    if unit_terms:
        rows, panel = usable_rows(rows, unit_terms, dose_name)
        dose = roles.dose_values(dose_name, rows.columns[dose_name])
    codes = dict.fromkeys([response.code, *(c for f in formulas.values() for c in f.codes)])
    known = subset.factors if subset else {}
    factors = {c: Factor(expressions[c], rows.columns, dose_name, known.get(c)) for c in codes}
    known.update(factors | known)
    for factor in factors.values():
        _check_brackets(factor, scope, rows.columns)
    y = roles.outcome_values(factors[response.code])
    terms = list(dict.fromkeys(factors[code] for f in formulas.values() for code in f.codes))

    ordering = Ordering.by(dose).then_by([y])
    # The variables break ties, not the terms, whose order can change with the dose's units.
    variables = [column.values for column in rows.columns.values()]
    order = ordering.then_by([*variables, *rows.extras.values()]).order
    extras = {option: values[order] for option, values in rows.extras.items()}
    weights = _mean_one(extras["weights"]) if "weights" in extras else np.ones(len(y))
    effects = {r: UnitEffects.of(factor_codes(t, extras), t.random) for r, t in unit_terms.items()}
    masses = np.empty(0)
    if find_masses is not None:
        masses = find_masses(dose[order], weights, dose_name, "treatment" in effects)
    # The treatment family and the curve describe the other doses, so log(d) may meet no zero.
    rest = dose[~np.isin(dose, masses)] if masses.size else dose
    transform = Factor(left, {dose_name: Variable(rest)}, dose_name)
    roles.check_transform(transform, rest, np.argsort(rest) if masses.size else order)
    for factor in terms:
        roles.check_rowwise(factor, dose, order)
    layouts = {role: lay_out(formula, factors, len(y)) for role, formula in formulas.items()}
    covariates = {name: rows.columns[name] for f in terms for name in f.names if name != dose_name}
    if "offset" in rows.extras:
        covariates[f"{rows.labels['offset']} (the offset)"] = Variable(rows.extras["offset"])
    groups = {f.code: f.values for f in terms if f.levels is not None and not f.moves}
    notes += check_derived(covariates, groups, dose_name, dose, order)
    notes += remarks.on_thresholds(list(factors.values()))

    parts = {role: decompose(role, products, order) for role, products in layouts.items()}
    notes += remarks.on_constants(terms) + remarks.on_lone_labels(terms) + remarks.on_aliases(parts)
    for role, own in unit_terms.items():
        lost = [] if own.random else absorbed_columns(parts[role], effects[role], own)
        if lost and panel is not None:
            panel.absorbed[role] = tuple(product.name for product in lost)
            lost += [alias.product for alias in parts[role].aliases if not alias.product.moves]
            parts[role] = decompose(role, [p for p in layouts[role] if p not in lost], order)
    first_cluster, crossed, labels = cluster_codes(extras, rows.labels, panel)
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    distinct = ordering.then_by(_covariate_columns(terms))
    design = Design(
        y=y[order],
        dose=dose[order],
        masses=masses,
        weights=weights,
        offset=extras.get("offset"),
        exposure=extras.get("exposure"),
        cluster=first_cluster,
        crossed=crossed,
        units=None if panel is None else factor_codes(next(iter(unit_terms.values())), extras)[0],
        panel=panel,
        outcome_effects=effects.get("outcome"),
        treatment_effects=effects.get("treatment"),
        outcome=parts["outcome"].basis,
        treatment=parts["treatment"].basis,
        scale=parts["treatment_scale"].basis if scale is not None else None,
        outcome_name=response.names[0] if response.compiled is None else response.code,
        dose_name=dose_name,
        dose_expression=None if left.compiled is None else left.code,
        labels=labels,
        position=position,
        index=rows.index,
        source=rows.source[order],
        distinct=distinct.starts,
        n_independent=distinct.n_independent(chain([y, dose], _covariate_columns(terms))),
        n_missing=rows.n_missing,
        n_zero_weight=rows.n_zero_weight,
        notes=tuple(notes),
    )
    shapes = [factor for factor in terms if factor.moves and not factor.mixed]
    for factor in terms:
        if factor.mixed:
            shapes += _dose_parts(factor.code, scope, rows.columns, dose_name)
    curve_terms = None if shape is None else CurveTerms(shape, expressions, dose_name, rest)
    return design, FormulaEvaluator(parts["outcome"], transform, shapes, order, curve_terms)


def _bind(
    texts: dict[str, str], scope: Scope
) -> tuple[dict[str, Formula], dict[str, Expression], dict[str, EffectTerms]]:
    unit_terms = {}
    formulas: dict[str, Formula] = {}
    expressions: dict[str, Expression] = {}
    for role, text in texts.items():
        try:
            plain, effects = split_effects(role, text, scope.table)
            formula = parse(role, plain)
            if effects is not None:
                unit_terms[role] = effects
                if not effects.random:  # They span the intercept, so factors are coded with one.
                    formula = replace(formula, terms=((), *filter(None, formula.terms)))
            formulas[role] = formula
            for code in [formula.left, *formula.codes]:
                if code and code not in expressions:
                    expressions[code] = scope.bind(code)
        except DoseResponseError as error:
            raise DoseResponseError(f"{error}{scope.table.quoting_advice(text)}") from None
        except RecursionError:
            raise DoseResponseError(
                f"A term of the {role} formula is too long or too deeply nested for Python. "
                "Compute it as a column of the data."
            ) from None
    return formulas, expressions, unit_terms


def _check_brackets(factor: Factor, scope: Scope, columns: Mapping[str, Variable]) -> None:
    """``b & x > 0`` runs, but as ``(b & x) > 0``. It may stand only if that comes to the same."""
    if not dialects.has_loose_comparison(factor.code):
        return
    with contextlib.suppress(DoseResponseError):
        expression = scope.bind(dialects.regrouped(factor.code))
        if np.array_equal(Factor(expression, columns, factor.dose).values, factor.values):
            return
    raise DoseResponseError(
        f"The term {factor.code} needs brackets. {dialects.bracket_advice(factor.code)}"
    )


def _dose_parts(
    code: str, scope: Scope, columns: Mapping[str, Variable], dose: str
) -> Iterator[Factor]:
    """The calls and comparisons of the dose alone, such as ``d > 3`` in ``I(x * (d > 3))``."""
    stack: list[ast.AST] = [ast.parse(code)]
    while stack:
        node = stack.pop()
        if isinstance(node, ast.Call | ast.Compare):
            # A part need not make sense by itself, as np.log(d) within np.where(d > 0, ...).
            with contextlib.suppress(DoseResponseError):
                expression = scope.bind(ast.get_source_segment(code, node) or "")
                if expression.names == [dose]:
                    yield Factor(expression, columns, dose)
                    continue
        stack += reversed(list(ast.iter_child_nodes(node)))


def _covariate_columns(factors: list[Factor]) -> Iterator[Array]:
    for factor in factors:
        if factor.mixed or not factor.moves:
            yield from np.atleast_2d(factor.values.T)


def _mean_one(weights: Array) -> Array:
    weights = weights / weights.max()
    return weights / weights.mean()
