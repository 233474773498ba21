"""The two ways in which unit effects can leave an estimate to the outcome model alone."""

from __future__ import annotations

import numpy as np

from .._apo.predict import Predictor
from .._design import Design
from .._errors import BalanceWarning, CalibrationWarning, Note
from .._inference.estimate import Estimate
from .._inference.wald import wald
from .._linalg import least_squares
from .._outcome.methods.base import Phi
from .._outcome.panel import SolvedPanel
from .._sampling import Sampling
from .._treatment.base import FittedDoses
from .._treatment.panel_masses import panel_fit
from .._treatment.two_part import TwoPartDistribution
from .._types import Array
from .ranking import FALSE_ALARMS, MATTERS


def absorbed_error_notes(
    design: Design, estimate: Estimate, phi: Phi | None, central: Array | bool
) -> list[Note]:
    """On an error of the outcome formula that its unit effects have taken up.

    An effect is estimated from its unit's outcomes, so it holds the formula's error at the unit's
    own doses. No residual shows that part, and the weights cannot correct it. If the treatment
    model is correct they balance all that is true of a unit, so what imbalance they leave in the
    fitted effects is the bias. Only the values that are ``central`` are looked at.
    """
    solution, treatment, sampling = estimate.solution, design.treatment_effects, design.sampling
    if design.outcome_effects is None or not solution.first.problem.estimator.doubly_robust:
        return []
    conditional = treatment is not None and not treatment.random
    # Other weights need not balance true effects either, which is harmless if the formula is right.
    if not conditional and (
        phi is None or not _rejects(phi.value, next(iter(phi.cov.values())), sampling)
    ):
        return []
    std_err, largest = np.sqrt(estimate.values.cov.diagonal()), 0.0
    for fitted, place in zip(solution.predictors, solution.places, strict=True):
        bias, influence = _imbalance(fitted, _effects_on_outcome(design, fitted, conditional))
        used = np.broadcast_to(central, std_err.shape)[place][: len(bias)]
        matters = np.abs(bias[used]) > MATTERS * std_err[place][: len(bias)][used]
        bias, influence = bias[used], influence[used]
        if matters.any() and _rejects(bias, sampling.covariance(influence), sampling):
            largest = max(largest, np.abs(bias[matters]).max())
    if not largest:
        return []
    unrelated = ", and its random intercept unrelated to the dose" * design.outcome_effects.random
    text = (
        "The outcome model's unit effects are still related to the dose after weighting. Each is "
        "estimated from its unit's few rows, so it takes up any error of the outcome formula, "
        f"where the treatment model cannot correct it. Unless that formula is correct{unrelated}, "
        f"{'a stratum' if estimate.curve else 'an effect'} may be off by about {largest:.2g}. "
    )
    if design.panel is not None and design.panel.baseline is not None:
        text += design.panel.first_differences
    else:
        text += (
            "Take the unit effects out of the outcome formula, have them as fixed effects in the "
            "treatment formula, and compare."
        )
    return [Note.warning(BalanceWarning, text, "absorbed error")]


def _effects_on_outcome(design: Design, fitted: Predictor, conditional: bool) -> Array:
    """The mean of a typical row, if it had each row's unit's effect.

    ``conditional`` weights balance the units' means by construction, so the part that those explain
    would only add noise.
    """
    fit, effects, weights = fitted.fit.reported, design.outcome_effects, design.weights
    assert isinstance(fit, SolvedPanel)
    assert effects is not None
    units = effects.codes[0]
    others = fit.eta() - fit.values[units]
    if design.exposure is not None:
        others -= np.log(design.exposure)
    values = fitted.problem.link.inverse(np.average(others, weights=weights) + fit.values[units])
    if not conditional:
        return values
    assert fitted.treatment is not None
    indices = [index for index in fitted.treatment.distribution.index if index.ndim]
    columns = [*design.treatment.rows, *((v - v.mean()) / (v.std() or 1) for v in indices)]
    means = np.array([np.bincount(units, column) / effects.periods for column in columns])[:, units]
    return values - least_squares(means, values, weights) @ means


def _imbalance(fitted: Predictor, values: Array) -> tuple[Array, Array]:
    """In the first partition's strata: the plain mean less the weighted, and its influence."""
    share = fitted.sample.share
    weighted = fitted.sample.columns(fitted.kappa)[0].dense() * share
    weighted /= weighted.sum(axis=1, keepdims=True)
    plain, means = share @ values, weighted @ values
    return plain - means, share * (values - plain) - weighted * (values - means[:, None])


def weight_notes(design: Design, fit: FittedDoses | None) -> list[Note]:
    """On sampling weights that move with the dose within units, which its model leaves out."""
    panel, effects, weights = panel_fit(fit), design.treatment_effects, design.weights
    if fit is None or panel is None or effects is None:
        return []
    if (effects := effects.sampled_with(weights)).relative is None:
        return []
    counted, residual = panel.error_weights > 0, panel.error_rows.response
    size = np.abs(residual * np.exp(-panel.errors.distribution.index[1]))
    terms = [residual * counted, (size - size[counted].mean()) * counted]
    if isinstance(fit.distribution, TwoPartDistribution):
        terms += list((design.dose == design.masses[:, None]) - fit.distribution.parts[1:])
    scores = np.array(terms) * (weights - effects.evened(weights))
    totals = scores.sum(axis=1)
    centred = scores - totals[:, None] / len(weights)
    if not _rejects(totals, design.sampling.covariance(centred), design.sampling):
        return []
    text = (
        f"Within units, the weights ({design.labels['weights']}) are related to "
        f"{design.dose_name} beyond the treatment formula's covariates. A treatment model with "
        "unit effects counts a unit's rows alike, so the estimates depend on the outcome model. "
        "Add what the weights are computed from to the treatment formula; or if that is the dose "
        "itself, and the units have many rows, write C(unit) there in place of the effects."
    )
    return [Note.warning(CalibrationWarning, text, "weights within units")]


def _rejects(value: Array, cov: Array, sampling: Sampling) -> bool:
    usable = np.isfinite(value) & (cov.diagonal() > 0)
    scale = np.sqrt(cov.diagonal()[usable])
    correlation = cov[np.ix_(usable, usable)] / np.outer(scale, scale)
    return wald(value[usable] / scale, correlation, "", "", sampling.df).pvalue < FALSE_ALARMS
