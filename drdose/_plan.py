"""From formulas and options to everything that is fixed before any model is fitted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from ._curve.degree import candidates
from ._curve.polynomial import MOST_DEGREE, Basis, Polynomial, stratum_rule
from ._design import Design, build_design
from ._diagnostics.data import data_notes
from ._errors import DoseResponseError, Note
from ._estimators import METHODS
from ._options import flag, one_of, whole
from ._outcome.families import OutcomeFamily, outcome_family
from ._outcome.links import Link
from ._problem import Nodes, Problem, Sample
from ._results.record import Histogram
from ._strata import Strata, choose_strata, quadrature
from ._strata.doses import Doses
from ._strata.evidence import Evidence
from ._treatment.base import Window
from ._treatment.families import Treatment
from ._types import Array

_HISTOGRAM_BINS = 40


@dataclass(frozen=True)
class Plan:
    """Plain arrays and options, without patsy's state, so that a model can be pickled.

    Attributes
    ----------
    formulas
        Of the outcome, the treatment and the treatment's scale.
    candidates
        The polynomials to choose from, by degree from 0; or the one that was asked for.
    log_jacobian : (n,)
        Puts the treatment model's likelihood on the dose's own scale.
    rounding
        Around each dose, the values that would have been recorded as that dose.
    """

    formulas: tuple[str, str, str | None]
    method: str
    design: Design
    family: OutcomeFamily
    treatment_name: str
    discrete: bool
    levels: Array | None
    strata: Strata
    problem: Problem
    candidates: list[Polynomial]
    auto_degree: bool
    log_jacobian: Array
    rounding: Window | None
    histogram: Histogram
    notes: tuple[Note, ...]


def make_plan(
    outcome: str,
    treatment: str,
    data: Any,
    *,
    family: object,
    treatment_family: object,
    treatment_scale: str | None,
    treatment_bounds: object,
    layout: dict[str, Any],
    degree: object,
    curve_link: object,
    method: str,
    cap: object,
    columns: dict[str, Any],
    missing: str,
    eval_env: patsy.EvalEnvironment,
) -> Plan:
    estimator = METHODS[one_of("method", method, METHODS)](cap=flag("cap", cap))
    response = outcome_family(family)
    link = response.curve_link(curve_link)
    one_of("missing", missing, ["drop", "raise"])
    design, formulas = build_design(
        outcome,
        treatment,
        data,
        scale=treatment_scale,
        missing=missing,
        eval_env=eval_env,
        **columns,
    )
    response.check(design.y, design.outcome_name, design.exposure is not None)
    dosing = Treatment(treatment_family, treatment_bounds, design, formulas.transform)
    doses = Doses(design.dose, design.weights, dosing.discrete)
    evidence = Evidence(design.n_independent, design.dose, design.y, design.weights, design.cluster)
    strata = choose_strata(doses, design.dose_name, evidence, **layout)
    _check_enough_rows(design, strata)

    rule = quadrature(
        strata.left, strata.right, doses.discrete, doses.levels, profile=formulas.dose_profile
    )
    dosing.check_nodes(rule.nodes)
    counterfactual = formulas.counterfactual(rule.nodes)
    sample = Sample(
        design.y,
        design.dose,
        design.weights,
        design.offset,
        design.exposure,
        design.outcome.rows,
        counterfactual.factors,
        dosing.rows(),
        dosing.window(design.dose, strata.delta),
        tuple(np.searchsorted(design.dose, edges, side="right") for edges in strata.partitions),
    )
    window = dosing.window(rule.nodes[:, None], strata.delta)
    nodes = Nodes(rule, strata.slide, window, counterfactual.fixed, counterfactual.moving)
    model = dosing.model if estimator.uses_treatment else None
    resolution = 1.0 if dosing.discrete else float(np.diff(doses.values).min())
    rounded = dosing.discrete or resolution > 1e-3 * np.ptp(strata.support)
    return Plan(
        formulas=(outcome, treatment, treatment_scale),
        method=method,
        design=design,
        family=response,
        treatment_name=dosing.name,
        discrete=dosing.discrete,
        levels=doses.levels,
        strata=strata,
        problem=Problem(sample, nodes, response.link, model, estimator),
        candidates=_polynomials(strata, doses, link, degree),
        auto_degree=isinstance(degree, str),
        log_jacobian=dosing.log_jacobian(),
        rounding=dosing.window(design.dose, resolution / 2) if rounded else None,
        histogram=_histogram(doses, strata.support),
        notes=(
            *design.notes,
            *strata.notes,
            *response.notes(),
            *([Note(estimator.remark)] if estimator.remark else []),
            *data_notes(design, doses, evidence.clusters(strata.partitions[0]), model is not None),
        ),
    )


def _check_enough_rows(design: Design, strata: Strata) -> None:
    needed = len(design.outcome.names) + len(strata.partitions[0]) - 1
    if len(design.y) <= needed + 1:
        raise DoseResponseError(
            f"Too few rows: {len(design.y)} for an outcome model with {needed} coefficients, one "
            "for each stratum included. Use fewer strata or a simpler outcome formula."
        )


def _polynomials(strata: Strata, doses: Doses, link: Link, degree: object) -> list[Polynomial]:
    rule = stratum_rule(strata.left, strata.right, doses.discrete, doses.levels)
    if isinstance(degree, str):
        one_of("degree", degree, ["auto"])
        return candidates(strata.support, link, rule, len(strata.partitions[0]) - 1)
    asked = whole("degree", degree, 0)
    if asked > MOST_DEGREE:
        raise DoseResponseError(f"degree={asked} is too high: the limit is {MOST_DEGREE}.")
    polynomial = Polynomial(Basis(strata.support, asked), link, rule)
    if not polynomial.identified:
        raise DoseResponseError(
            f"degree={asked} has {asked + 1} coefficients, more than the {len(strata.left)} "
            "stratum APOs can determine. Lower the degree, or raise strata or slides."
        )
    return [polynomial]


def _histogram(doses: Doses, support: tuple[float, float]) -> Histogram:
    cuts, _ = doses.scale(support, 0.0)
    few = len(cuts) <= _HISTOGRAM_BINS + 1 and doses.share.min() * len(doses.share) < 0.9
    edges = cuts if few or doses.discrete else np.linspace(*support, _HISTOGRAM_BINS + 1)
    edges = np.unique([*edges[:: -(-(len(edges) - 1) // _HISTOGRAM_BINS)], support[1]])
    return Histogram(edges, np.diff(doses.share_up_to(edges)))
