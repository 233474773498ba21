"""From a finished fit to what is kept of it: the checks, the record and the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from .._apo.estimate import ApoFit
from .._curve.degree import CurveFit
from .._curve.regression import CurveRegression
from .._diagnostics.confounding import ConfounderShape, confounder_shape
from .._diagnostics.curve import CurveCheck, curve_notes
from .._diagnostics.models import ModelChecks, check_models
from .._diagnostics.replicates import extreme_replicate_notes, replicate_notes
from .._errors import Note
from .._inference.resampling import BootstrapOptions
from .._inference.sandwich import Sandwich, sandwich
from .._inference.uncertainty import Uncertainty
from .._outcome.families import OutcomeFamily
from .._outcome.methods.base import Phi
from .._outcome.panel import PanelFit
from .._record.rows import RowRecord
from .._record.schema import Record, StrataRecord
from .._types import Array
from .analysis import Analysis
from .remarks import describe_panel, method_notes


@dataclass(frozen=True)
class CheckedFit:
    """The APOs of one analysis, with their sandwich covariance and the checks of their models."""

    analysis: Analysis
    fitted: ApoFit
    variance: Sandwich
    checks: ModelChecks
    confounder: ConfounderShape

    @classmethod
    def of(cls, analysis: Analysis, fitted: ApoFit, options: BootstrapOptions) -> CheckedFit:
        design, problem, limits = analysis.design, analysis.problem, analysis.family.limits
        confounder = confounder_shape(
            design, problem, fitted, analysis.spec.treatment_family, analysis.spec.discrete
        )
        influence = fitted.treatment_influence(problem)
        variance = sandwich(
            problem, fitted, influence, design.clustering, options.n_boot > 0, confounder.change
        )
        resampled = options.n_boot and design.crossed is None
        if options.within is None or resampled or design.cluster is None:
            variance = replace(variance, influence=None)  # only groups that share clusters need it
        checks = check_models(
            design, analysis.strata, problem, fitted, limits, analysis.observed, influence
        )
        return cls(analysis, fitted, variance, checks, confounder)


def assemble(
    checked: CheckedFit, curve: CurveFit, uncertainty: Uncertainty, options: BootstrapOptions
) -> tuple[Record, RowRecord]:
    analysis, fitted, checks = checked.analysis, checked.fitted, checked.checks
    spec, strata, apo = analysis.spec, analysis.strata, uncertainty.apo
    usable, regression = ~checks.separated, curve.regression
    basis = next(basis for basis in analysis.bases if basis is regression.basis.smooth)
    design, family = analysis.design, analysis.family.at(fitted.outcome.reported)
    supported = usable if checks.allowance is None else usable & ~checks.allowance.unsupported
    on_curve = CurveCheck(
        curve, apo, uncertainty.curve, supported, strata, analysis.symmetric, spec.reference
    )
    counts = np.concatenate([np.diff(cuts) for cuts in analysis.problem.sample.cuts])
    panel, on_panel = describe_panel(analysis, fitted.outcome, fitted.treatment, for_curve=True)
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
        allowance=checks.allowance,
        balance=checks.balance,
        confounding=checked.confounder.record(
            regression.sensitivity(curve.theta) @ checked.variance.confounding
        ),
        groups=None,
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


def _inference_notes(
    analysis: Analysis, curve: CurveRegression, found: Uncertainty, usable: Array, n_boot: int
) -> list[Note]:
    apo, theta = found.apo.draws, found.curve.draws
    if found.replicates is None or found.stretch is None or apo is None or theta is None:
        return method_notes(analysis, n_boot)
    doses = ((analysis.strata.left + analysis.strata.right) / 2)[usable]
    along = theta @ curve.basis.at(doses).T
    return [
        *method_notes(analysis, n_boot),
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
    if added := fitted.outcome.added_names:
        to_raw, from_raw = (block_diag(own, np.eye(len(added))) for own in (to_raw, from_raw))
        names, whole = names + added, np.append(whole, np.zeros(len(added), dtype=bool))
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
