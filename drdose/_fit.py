"""A fit from start to finish: estimate, infer, diagnose, record."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ._curve.degree import choose_degree
from ._curve.polynomial import Polynomial
from ._diagnostics.balance import balance
from ._diagnostics.calibration import treatment_record
from ._diagnostics.overlap import overlap, weight_notes
from ._diagnostics.replicates import replicate_notes
from ._diagnostics.separation import separation
from ._errors import Note
from ._estimate import Estimate, estimate, full_sample_grid
from ._inference.replicate import Replicate, coarsest_grid, half_an_event_inside
from ._inference.resampling import Resampler, bootstrap, one_thread
from ._inference.sandwich import apo_covariance, leverage_stretch
from ._plan import Plan
from ._results.curve import Curve
from ._results.glm import RowLevel
from ._results.record import Estimates, PhiRecord, Record, Specification, StrataRecord
from ._results.results import DoseResponseResults
from ._results.shape import lack_of_fit_notes
from ._types import Array


def fit_plan(
    plan: Plan, n_boot: int, seed: int | None, n_jobs: int | None, progress: bool | None
) -> DoseResponseResults:
    problem, design, strata = plan.problem, plan.design, plan.strata
    notes = list(plan.notes)
    treatment = overlap_record = balance_record = parameters = replicate = None
    # One thread, so that a seed's results do not depend on the machine's number of cores.
    with one_thread(), np.errstate(all="ignore"):
        fitted = estimate(problem, grid_size=full_sample_grid(problem))
        separated = separation(plan, fitted, notes)
        if problem.treatment is not None and fitted.treatment is not None:
            rows = problem.sample.treatment
            parameters = problem.treatment.linearise(rows, design.weights, fitted.treatment)
            treatment = treatment_record(plan, fitted.treatment, parameters, notes)
            overlap_record = overlap(plan, fitted.treatment.distribution, fitted.kappa, notes)
            notes += weight_notes(plan, fitted.outcome.shown.regression.weights)
            balance_record = balance(plan, fitted.kappa, notes)
        sandwich = apo_covariance(problem, fitted, parameters, design.cluster)
        phi = _phi(plan, fitted, separated)
        polynomial = choose_degree(plan.candidates, fitted.apo, sandwich)
        theta = polynomial.fit(fitted.apo)
        if n_boot:
            stretch = leverage_stretch(problem, fitted, parameters, design.cluster, sandwich)
            grid_size = coarsest_grid(problem, fitted, np.sqrt(sandwich.diagonal()) / stretch)
            room = half_an_event_inside(plan.family.limits, fitted.apo, sandwich.diagonal())
            replicate = Replicate(problem, fitted, polynomial, theta, grid_size, stretch, room)
        del parameters

    if replicate is not None and seed is not None:
        resampler = Resampler(replicate, len(design.y), design.cluster, seed)
        replicates = bootstrap(resampler, n_boot, n_jobs, progress)
        notes += replicate_notes(plan, replicates, n_boot, replicate.stretch, separated, polynomial)
        apo_draws, theta_draws = np.hsplit(replicates.draws, [len(fitted.apo)])
        apo, curve = _from_draws(fitted.apo, apo_draws), _from_draws(theta, theta_draws)
    else:
        sensitivity = polynomial.sensitivity(theta)
        apo = Estimates(fitted.apo, sandwich, None)
        curve = Estimates(theta, sensitivity @ sandwich @ sensitivity.T, None)
        notes += _omissions(plan)

    counts = np.concatenate([np.diff(cuts) for cuts in problem.sample.cuts])
    record = Record(
        spec=_specification(plan, polynomial),
        strata=StrataRecord(
            strata.left, strata.right, strata.slide, counts, separated, plan.levels
        ),
        apo=apo,
        curve=_without_rounding_error(curve),
        phi=phi,
        treatment=treatment,
        overlap=overlap_record,
        balance=balance_record,
        doses=plan.histogram,
        seed=seed,
        n_boot=n_boot,
        n_failed=0 if apo.draws is None else n_boot - len(apo.draws),
        notes=tuple(notes),
    )
    record = replace(record, notes=(*notes, *lack_of_fit_notes(Curve(record))))
    return DoseResponseResults(record, RowLevel.of(plan, fitted))


def _omissions(plan: Plan) -> list[Note]:
    model = plan.problem.treatment
    if model is None or not model.omits:
        return []
    text = f"These sandwich standard errors leave out {model.omits}."
    return [Note(f"{text} The bootstrap (n_boot=999) refits that too.")]


def _without_rounding_error(curve: Estimates) -> Estimates:
    """Zero the coefficients that vanish by construction, so that none looks significant."""
    std_err = np.sqrt(np.abs(curve.cov.diagonal()))
    noise = 1e-6 * std_err.max() + 1e-12 * np.abs(curve.value).max()
    real = (np.abs(curve.value) > noise) | (std_err > noise)
    draws = None if curve.draws is None else curve.draws * real + 0.0
    return Estimates(curve.value * real + 0.0, curve.cov * np.outer(real, real), draws)


def _from_draws(value: Array, draws: Array) -> Estimates:
    draws = np.ascontiguousarray(draws)
    return Estimates(value, np.atleast_2d(np.cov(draws, rowvar=False)), draws)


def _phi(plan: Plan, fitted: Estimate, separated: Array) -> PhiRecord | None:
    problem = plan.problem
    scale = 1.0 if plan.family.known_scale else None
    phi = problem.estimator.phi(problem.sample, fitted.outcome, plan.design.cluster, scale)
    if phi is None:
        return None
    # A separated stratum's coefficient is infinite, whatever the last iteration held.
    keep = np.where(separated[: len(phi.value)], np.nan, 1.0)
    residual, _ = fitted.outcome.shown.residual_and_slope()
    if np.abs(residual).max() < 1e-10 * np.abs(plan.design.y).max():
        keep *= 0  # the outcome is fitted exactly, and all that is left is rounding error
    cov = {name: matrix * np.outer(keep, keep) for name, matrix in phi.cov.items()}
    return PhiRecord(phi.value * keep, cov)


def _specification(plan: Plan, polynomial: Polynomial) -> Specification:
    design, estimator = plan.design, plan.problem.estimator
    return Specification(
        outcome_formula=plan.formulas[0],
        treatment_formula=plan.formulas[1],
        scale_formula=plan.formulas[2],
        outcome_name=design.outcome_name,
        dose_name=design.dose_name,
        method=plan.method,
        method_label=estimator.label,
        family=plan.family.name,
        link=plan.family.link.label,
        treatment_family=plan.treatment_name if estimator.uses_treatment else None,
        curve_link=polynomial.link.name,
        curve_link_parameter=polynomial.link.parameter,
        cap=estimator.cap if estimator.has_cap else None,
        delta=plan.strata.delta,
        support=plan.strata.support,
        slides=len(plan.strata.partitions),
        degree=polynomial.basis.degree,
        chosen=(*plan.strata.chosen, *(["degree"] if plan.auto_degree else [])),
        discrete=plan.discrete,
        labels=design.labels,
        outcome_range=plan.family.limits,
        binary=bool(((design.y == 0) | (design.y == 1)).all()),
        nobs=len(design.y),
        n_missing=design.n_missing,
        n_zero_weight=design.n_zero_weight,
        n_clusters=None if design.cluster is None else int(design.cluster.max()) + 1,
    )
