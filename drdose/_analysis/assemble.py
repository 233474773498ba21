"""From a finished fit to what is kept of it: the checks, the record and the rows."""

from __future__ import annotations

import numpy as np

from .._apo.estimate import ApoFit
from .._apo.problem import EstimationProblem
from .._curve.degree import CurveFit
from .._curve.regression import CurveRegression
from .._diagnostics.curve import CurveCheck, curve_notes
from .._diagnostics.models import ModelChecks, check_models
from .._diagnostics.replicates import extreme_replicate_notes, replicate_notes
from .._errors import Note
from .._inference.resampling import BootstrapOptions
from .._inference.uncertainty import Uncertainty
from .._outcome.families import OutcomeFamily
from .._outcome.methods.base import Phi
from .._record.rows import RowRecord
from .._record.schema import Record, StrataRecord
from .._treatment.base import TreatmentInfluence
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
        doses=analysis.histogram,
        seed=options.seed,
        n_boot=options.n_boot,
        n_failed=0 if apo.draws is None else options.n_boot - len(apo.draws),
        notes=(
            *analysis.notes,
            *checks.notes,
            *_inference_notes(analysis, regression, uncertainty, usable, options.n_boot),
            *curve_notes(on_curve, design.y, design.outcome_name, design.dose_name),
        ),
    )
    return record, _rows(analysis, family, fitted)


def _inference_notes(
    analysis: Analysis, curve: CurveRegression, found: Uncertainty, usable: Array, n_boot: int
) -> list[Note]:
    model, apo, theta = analysis.problem.treatment, found.apo.draws, found.curve.draws
    if found.replicates is None or found.stretch is None or apo is None or theta is None:
        if model is None or not model.omits:
            return []
        text = f"These sandwich standard errors leave out {model.omits}."
        return [Note(f"{text} The bootstrap (n_boot=999) refits that too.")]
    doses = ((analysis.strata.left + analysis.strata.right) / 2)[usable]
    along = theta @ curve.basis.at(doses).T
    return [
        *replicate_notes(found.replicates, n_boot, found.stretch[usable]),
        *extreme_replicate_notes(apo[:, usable], along, doses, analysis.spec.dose_name, n_boot),
    ]


def _phi(analysis: Analysis, family: OutcomeFamily, fitted: ApoFit, separated: Array) -> Phi | None:
    problem = analysis.problem
    variance = family.variance(fitted.outcome.reported)
    phi = problem.estimator.phi(problem.sample, fitted.outcome, analysis.design.cluster, variance)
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
        cluster=design.cluster,
        kappa=fitted.kappa,
        position=design.position,
        index=design.index,
    )
