"""From a finished fit to what is kept of it: the checks, the record and the rows."""

from __future__ import annotations

import numpy as np

from .._apo.estimate import ApoFit
from .._apo.problem import EstimationProblem
from .._curve.degree import CurveFit
from .._curve.regression import CurveRegression
from .._design import Design
from .._diagnostics.curve import CurveCheck, curve_notes
from .._diagnostics.models import ModelChecks, check_models
from .._diagnostics.panel import VarianceComponents, panel_record
from .._diagnostics.replicates import extreme_replicate_notes, replicate_notes
from .._effects import HendersonStep
from .._errors import Note
from .._inference.resampling import BootstrapOptions
from .._inference.uncertainty import Uncertainty
from .._outcome.families import OutcomeFamily
from .._outcome.methods.base import Phi
from .._outcome.panel import PanelFit
from .._record.rows import RowRecord
from .._record.schema import Record, StrataRecord
from .._treatment.base import TreatmentInfluence
from .._treatment.panel import PanelTreatmentFit
from .._types import Array
from .analysis import Analysis


def check(
    analysis: Analysis,
    problem: EstimationProblem,
    fitted: ApoFit,
    influence: TreatmentInfluence | None,
) -> ModelChecks:
    design, limits = analysis.design, analysis.family.limits
    return check_models(
        design, analysis.strata, problem, fitted, limits, analysis.observed, influence
    )


def assemble(
    analysis: Analysis,
    fitted: ApoFit,
    checks: ModelChecks,
    curve: CurveFit,
    uncertainty: Uncertainty,
    options: BootstrapOptions,
) -> tuple[Record, RowRecord]:
    spec, strata, apo = analysis.spec, analysis.strata, uncertainty.apo
    usable, regression = ~checks.separated, curve.regression
    basis = next(basis for basis in analysis.bases if basis is regression.basis.smooth)
    design, family = analysis.design, analysis.family.at(fitted.outcome.reported)
    on_curve = CurveCheck(
        curve, apo, uncertainty.curve, usable, strata, analysis.symmetric, spec.reference
    )
    counts = np.concatenate([np.diff(cuts) for cuts in analysis.problem.sample.cuts])
    panel, on_panel = panel_record(
        design, analysis.spec.outcome_range == (0, 1) and spec.binary, _components(design, fitted)
    )
    record = Record(
        spec=spec,
        strata=StrataRecord(
            left=strata.left,
            right=strata.right,
            slide=strata.slide,
            n=counts,
            separated=checks.separated,
            closed=strata.closed,
            rule=None if analysis.tied is None else analysis.curve_rule,
        ),
        basis=basis,
        apo=apo,
        curve=uncertainty.curve,
        phi=_phi(analysis, family, fitted, checks.separated),
        treatment=checks.treatment,
        overlap=checks.overlap,
        balance=checks.balance,
        panel=panel,
        doses=analysis.histogram,
        seed=options.seed,
        n_boot=options.n_boot,
        n_failed=0 if apo.draws is None else options.n_boot - len(apo.draws),
        notes=(
            *analysis.notes,
            *on_panel,
            *checks.notes,
            *_inference_notes(analysis, regression, uncertainty, usable, options.n_boot),
            *curve_notes(on_curve, design.y, design.outcome_name, design.dose_name),
        ),
    )
    return record, _rows(analysis, family, fitted)


def _components(design: Design, fitted: ApoFit) -> tuple[VarianceComponents, ...]:
    outcome, treatment = fitted.outcome.reported, fitted.treatment
    solutions: dict[str, tuple[PanelFit | HendersonStep, str]] = {}
    if isinstance(outcome, PanelFit):
        solutions["outcome"] = outcome, "REML" if outcome.regression.link.identity else "PQL"
    if isinstance(treatment, PanelTreatmentFit):
        solutions["treatment"] = treatment.location, "REML"
    terms = {} if design.panel is None else design.panel.terms
    return tuple(
        VarianceComponents(
            role, terms[role].names[0], own.ratio * own.dispersion, own.dispersion, how
        )
        for role, (own, how) in solutions.items()
        if terms[role].random
    )


def _inference_notes(
    analysis: Analysis, curve: CurveRegression, found: Uncertainty, usable: Array, n_boot: int
) -> list[Note]:
    model, apo, theta = analysis.problem.treatment, found.apo.draws, found.curve.draws
    if found.replicates is None or found.stretch is None or apo is None or theta is None:
        if model is None or not model.omits:
            return []
        text = f"These sandwich standard errors leave out {model.omits}."
        return [Note(f"{text} The bootstrap (n_boot=999) refits that too.")]
    crossed = Note(
        "The bootstrap resamples the first cluster factor. What the second adds to the covariance "
        "comes from the sandwich, as normal noise, which tends to widen the intervals."
    )
    doses = ((analysis.strata.left + analysis.strata.right) / 2)[usable]
    along = theta @ curve.basis.at(doses).T
    return [
        *[crossed] * analysis.spec.two_way,
        *replicate_notes(found.replicates, n_boot, found.stretch[usable]),
        *extreme_replicate_notes(apo[:, usable], along, doses, analysis.spec.dose_name, n_boot),
    ]


def _phi(analysis: Analysis, family: OutcomeFamily, fitted: ApoFit, separated: Array) -> Phi | None:
    problem = analysis.problem
    variance = family.variance(fitted.outcome.reported)
    phi = problem.estimator.phi(
        problem.sample, fitted.outcome, analysis.design.clustering, variance
    )
    if phi is None:
        return None
    # A separated stratum's coefficient is infinite, whatever the last iteration held.
    keep = np.where(separated[: len(phi.value)], np.nan, 1.0)
    residual, _ = fitted.outcome.reported.residual_and_slope()
    if np.abs(residual).max() < 1e-10 * np.abs(analysis.design.y).max():
        keep *= 0  # the outcome is fitted exactly, and all that is left is rounding error
    cov = {name: matrix * np.outer(keep, keep) for name, matrix in phi.cov.items()}
    return Phi(phi.value * keep, cov)


def _rows(analysis: Analysis, family: OutcomeFamily, fitted: ApoFit) -> RowRecord:
    design, estimator, fit = analysis.design, analysis.problem.estimator, fitted.outcome.reported
    matrix, strata = design.outcome, fit.regression.strata
    names, to_raw, from_raw, whole = matrix.names, matrix.to_raw, matrix.from_raw, matrix.whole
    if estimator.column_names is not None:
        names = estimator.column_names
        to_raw, from_raw, whole = np.eye(len(names)), np.eye(len(names)), np.zeros(len(names), bool)
    if strata is not None:
        names += tuple(estimator.stratum_prefix + label for label in analysis.strata.labels())
    effects = None
    if isinstance(fit, PanelFit) and (own := fit.regression.effects) is not None:
        effects = {"codes": own.codes, "sizes": own.sizes, "random": own.random}
        effects |= {"values": fit.values, "ratio": fit.ratio, "dispersion": fit.dispersion}
    return RowRecord(
        family=family.statsmodels,
        y=design.y,
        x=fit.regression.x,
        to_raw=to_raw,
        from_raw=from_raw,
        whole=whole,
        stratum_values=None if strata is None else strata.values,
        cuts=None if strata is None else strata.cuts,
        names=names,
        coef=fit.coef,
        weights=fit.regression.weights,
        offset=design.offset,
        exposure=design.exposure,
        cluster=design.clustering,
        effects=effects,
        kappa=fitted.kappa,
        position=design.position,
        index=design.index,
    )
