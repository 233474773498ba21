"""From formulas and options to everything that is fixed before any model is fitted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from .._apo.problem import EstimationProblem, NodeDesign
from .._curve.degree import candidates
from .._curve.regression import MOST_DEGREE, CurveRegression, LegendreBasis, stratum_rule
from .._design import Design, build_design
from .._diagnostics.data import DoseHistogram, data_notes, histogram
from .._errors import DoseResponseError, Note
from .._options import flag, one_of, whole
from .._outcome.families import OutcomeFamily, outcome_family
from .._outcome.links import Link
from .._outcome.methods import METHODS
from .._outcome.sample import Sample
from .._record.schema import Specification
from .._strata import Strata, choose_strata, quadrature
from .._strata.count import SampleInformation
from .._strata.doses import DoseDistribution
from .._treatment.pgps import ObservedDoses, TreatmentSpec
from .._types import Array


@dataclass(frozen=True)
class Analysis:
    """Plain arrays and options, without patsy's state, so that a model can be pickled.

    Attributes
    ----------
    spec
        What the record will say was fitted, but for the degree.
    candidates
        The polynomials to choose from, by degree from 0; or the one that was asked for.
    observed
        None for a method without a treatment model.
    """

    spec: Specification
    design: Design
    family: OutcomeFamily
    levels: Array | None
    strata: Strata
    problem: EstimationProblem
    candidates: list[CurveRegression]
    observed: ObservedDoses | None
    histogram: DoseHistogram
    notes: tuple[Note, ...]


def prepare(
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
) -> Analysis:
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
    dosing = TreatmentSpec(treatment_family, treatment_bounds, design, formulas.transform)
    doses = DoseDistribution(design.dose, design.weights, dosing.discrete)
    information = SampleInformation(
        design.n_independent, design.dose, design.y, design.weights, design.cluster
    )
    strata = choose_strata(doses, design.dose_name, information, **layout)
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
    nodes = NodeDesign(rule, strata.slide, window, counterfactual.fixed, counterfactual.moving)
    model = dosing.model if estimator.uses_treatment else None
    spec = Specification(
        outcome_formula=outcome,
        treatment_formula=treatment,
        scale_formula=treatment_scale,
        outcome_name=design.outcome_name,
        dose_name=design.dose_name,
        method=method,
        method_label=estimator.label,
        family=response.name,
        link=response.link.label,
        treatment_family=None if model is None else dosing.name,
        curve_link=link.name,
        curve_link_parameter=link.parameter,
        cap=estimator.cap if estimator.has_cap else None,
        delta=strata.delta,
        support=strata.support,
        slides=len(strata.partitions),
        degree=0,
        chosen=(*strata.chosen, *(["degree"] if isinstance(degree, str) else [])),
        discrete=dosing.discrete,
        labels=design.labels,
        outcome_range=response.limits,
        binary=bool(((design.y == 0) | (design.y == 1)).all()),
        nobs=len(design.y),
        n_missing=design.n_missing,
        n_zero_weight=design.n_zero_weight,
        n_clusters=None if design.cluster is None else int(design.cluster.max()) + 1,
    )
    return Analysis(
        spec=spec,
        design=design,
        family=response,
        levels=doses.levels,
        strata=strata,
        problem=EstimationProblem(sample, nodes, response.link, model, estimator),
        candidates=_polynomials(strata, doses, link, degree),
        observed=None
        if model is None
        else dosing.observed(sample.treatment.response, strata.support),
        histogram=histogram(doses, strata.support),
        notes=(
            *design.notes,
            *strata.notes,
            *response.notes(),
            *([Note(estimator.remark)] if estimator.remark else []),
            *data_notes(
                design, doses, information.clusters(strata.partitions[0]), model is not None
            ),
        ),
    )


def _check_enough_rows(design: Design, strata: Strata) -> None:
    needed = len(design.outcome.names) + len(strata.partitions[0]) - 1
    if len(design.y) <= needed + 1:
        raise DoseResponseError(
            f"Too few rows: {len(design.y)} for an outcome model with {needed} coefficients, one "
            "for each stratum included. Use fewer strata or a simpler outcome formula."
        )


def _polynomials(
    strata: Strata, doses: DoseDistribution, link: Link, degree: object
) -> list[CurveRegression]:
    rule = stratum_rule(strata.left, strata.right, doses.discrete, doses.levels)
    if isinstance(degree, str):
        one_of("degree", degree, ["auto"])
        return candidates(strata.support, link, rule, len(strata.partitions[0]) - 1)
    asked = whole("degree", degree, 0)
    if asked > MOST_DEGREE:
        raise DoseResponseError(f"degree={asked} is too high: the limit is {MOST_DEGREE}.")
    polynomial = CurveRegression(LegendreBasis(strata.support, asked), link, rule)
    if not polynomial.identified:
        raise DoseResponseError(
            f"degree={asked} has {asked + 1} coefficients, more than the {len(strata.left)} "
            "stratum APOs can determine. Lower the degree, or raise strata or slides."
        )
    return [polynomial]
