"""The bootstrap: every model refitted, from the treatment model to any curve."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._apo.estimate import Solution
from .._curve.smoothing import SolvedCurve
from .._errors import EstimationError
from .._fast.replicates import TRIALS, statistic
from .._linalg import chunks, positive_part, psd_root
from .._sampling import ReplicateWeights, Sampling
from .._types import Array
from .estimate import Estimate
from .intervals import JointEstimate
from .resampling import BootstrapOptions, check_enough, resample

# In standard errors. A normal draw goes this far less than once in a million.
FURTHEST = 5


def bootstrap(found: Estimate, limits: tuple[float, float], options: BootstrapOptions) -> Estimate:
    """With draws in place of the sandwich. ``limits`` are those of the outcome's mean.

    A solution other than the paper's takes a replicate's counts to its values by ``refitted``.
    """
    if isinstance(plan := found.sampling, ReplicateWeights):
        return _with_given_replicates(found, plan, limits, options)
    value, variance = found.values.value, found.values.cov.diagonal()
    std_err = np.sqrt(np.maximum((found.shape_cov - found.unresampled_cov).diagonal(), 0))
    draws, replicates, failures = _resampled(found, std_err / found.hc2_ratio, options)
    if found.removed is not None:
        counts = (found.sampling.replicate_weights(options.seed or 0, b) for b in replicates)
        draws = draws - [found.removed @ (each - 1) for each in counts]

    # A draw can be off by any amount where a resample leaves predictions to run off, and the
    # variance of such draws need not exist. Truncating them is Shao's remedy.
    level = 0.0 if found.centred_cov is None else (draws - value).mean(axis=1, keepdims=True)
    deviations = found.hc2_ratio * (draws - value - level)
    quartiles = np.percentile(deviations, [25, 75], axis=0)
    furthest = FURTHEST * np.maximum(std_err, (quartiles[1] - quartiles[0]) / 1.349)
    furthest += 1e-6 * std_err.max()  # a stratum without events has rounding error alone
    truncated = (np.abs(deviations) > furthest).sum(axis=0)
    draws = value + level + np.clip(deviations, -furthest, furthest)

    if (curve := found.curve) is not None:
        bounds = half_an_event_inside(limits, value, variance)
        theta, kept, more = _curves(curve, draws, bounds)
        draws, replicates, failures = draws[kept], replicates[kept], failures + more
        check_enough(failures, options.n_boot)
        unresampled_cov = curve.gradient @ found.unresampled_cov @ curve.gradient.T
        theta += _smoothing_errors(curve, found.sampling, options)[replicates]
        found = found.with_coefficients(_joint(curve.theta, theta, unresampled_cov, together=True))
    values = _joint(value, draws, found.unresampled_cov, together=curve is None)
    return replace(
        found, values=values, replicates=replicates, failures=failures, truncated=truncated
    )


def _with_given_replicates(
    found: Estimate, plan: ReplicateWeights, limits: tuple[float, float], options: BootstrapOptions
) -> Estimate:
    """Those are no draws from the estimates' distribution, so only their covariance is kept.

    Every replicate has its part in the variance. One that cannot be refitted, or that runs off,
    keeps its first-order value.
    """
    assert found.deviations is not None
    value, variance, changes = found.values.value, found.values.cov.diagonal(), found.deviations
    typical = np.sqrt(variance / plan.scales.sum())  # a jackknife's replicates lie close together
    draws, done, failures = _resampled(found, typical, options)
    beyond = np.abs(draws - value - changes.T[done]) * np.sqrt(plan.scales[done, None])
    wild = (beyond > np.sqrt(variance) + 1e-6 * np.sqrt(variance.max())).any(axis=1)
    failures += ("Its estimates ran off.",) * int(wild.sum())
    changes = changes.copy()
    changes[:, done[~wild]] = (draws[~wild] - value).T
    if (curve := found.curve) is not None:
        moved, bounds = curve.gradient @ changes, half_an_event_inside(limits, value, variance)
        theta, kept, _ = _curves(curve, value + changes.T, bounds)
        moved[:, kept] = (theta - curve.theta).T
        moved, unresampled_cov = (
            plan.scaled(moved),
            curve.gradient @ found.unresampled_cov @ curve.gradient.T,
        )
        found = found.with_coefficients(
            JointEstimate(
                curve.theta, moved @ moved.T + unresampled_cov + curve.unresampled_cov, None
            )
        )
    scaled = plan.scaled(changes)
    values = JointEstimate(value, scaled @ scaled.T + found.unresampled_cov, None)
    return replace(found, values=values, deviations=scaled, failures=failures)


def _smoothing_errors(curve: SolvedCurve, sampling: Sampling, options: BootstrapOptions) -> Array:
    """For each replicate, a normal draw of the error that no resample shows, since the penalty and
    the weights stay fixed. Each group has draws of its own.
    """
    size, rows = len(curve.theta), () if sampling.rows is None else (int(sampling.rows.min()),)
    cov = np.broadcast_to(curve.unresampled_cov, (size, size))
    generator = np.random.default_rng(
        np.random.SeedSequence(options.seed or 0, spawn_key=(0, 0, *rows))
    )
    root = psd_root(cov, np.full(size, np.sqrt(np.abs(cov).max())))
    return generator.standard_normal((options.n_boot, size)) @ root


def _resampled(
    found: Estimate, spread: Array, options: BootstrapOptions
) -> tuple[Array, Array, tuple[str, ...]]:
    """``spread`` is about that of the replicates, beside which their errors must be small."""
    seed, sampling = options.seed or 0, found.sampling
    if not isinstance(found.solution, Solution):
        return resample(found.solution.refitted, sampling, options)
    # A stratum without events has no spread, and need be no more exact than the others.
    spread = np.where(spread > 1e-4 * np.median(spread), spread, np.median(spread))
    first = range(min(TRIALS, options.n_boot))
    with np.errstate(all="ignore"):
        trials = (sampling.replicate_weights(seed, b) for b in first)
        one, blocks = statistic(found.solution, spread, trials)
    return resample(one, sampling, options, blocks)


def _curves(
    curve: SolvedCurve, draws: Array, bounds: tuple[Array, Array]
) -> tuple[Array, Array, tuple[str, ...]]:
    """The draws' coefficients, which draws have any, and why the others have none.

    With a link, they are those of APOs that are kept within ``bounds``. A penalised curve that
    then has no finite solution keeps its first-order value.
    """
    if curve.regression.link.identity:
        return draws @ curve.regression.projection.T, np.arange(len(draws)), ()
    apos, failures = np.clip(draws, *bounds), []
    found = np.vstack(
        [curve.regression.fit_each(apos[b], curve.theta) for b in chunks(len(apos), 250)]
    )
    for b in np.flatnonzero(np.isnan(found[:, 0])):
        try:
            found[b] = curve.regression.fit(apos[b], curve.theta)
        except EstimationError as error:
            if curve.regression.penalty is None:
                failures.append(str(error))
            else:  # The user chose no degree, and has none to lower.
                found[b] = curve.theta + curve.gradient @ (apos[b] - apos.mean(axis=0))
    kept = np.flatnonzero(~np.isnan(found[:, 0]))
    return found[kept], kept, tuple(failures)


def _joint(value: Array, draws: Array, unresampled_cov: Array, together: bool) -> JointEstimate:
    """With the draws' covariance plus ``unresampled_cov``, and the draws rescaled to that.

    They are rescaled ``together``, so that their combinations are right too, or each by itself.
    """
    joint = JointEstimate.from_draws(value, draws)
    if not unresampled_cov.any():
        return joint
    seen = np.sqrt(joint.cov.diagonal())
    scale = np.sqrt(np.maximum(seen**2 + np.abs(unresampled_cov.diagonal()), 1e-300))
    cov, centre = positive_part(joint.cov + unresampled_cov, scale), draws.mean(axis=0)
    if together:
        before, after = (psd_root(each, scale) / scale[:, None] for each in (joint.cov, cov))
        change = np.linalg.pinv(before, 1e-7, hermitian=True) @ after
        return JointEstimate(value, cov, centre + ((draws - centre) / scale) @ change * scale)
    ratio = np.divide(np.sqrt(cov.diagonal()), seen, out=np.ones(len(seen)), where=seen > 0)
    return JointEstimate(value, cov, centre + (draws - centre) * ratio)


def half_an_event_inside(
    limits: tuple[float, float], apo: Array, variance: Array
) -> tuple[Array, Array]:
    """For each stratum, the APOs that stop half an event short of the outcome's limits.

    A resample that loses all of a stratum's events would send a polynomial on the link scale to
    infinity. An APO at a distance m from the limit rests on about m² / variance events.
    """

    def margin(distance: Array) -> Array:
        half = np.minimum(distance, variance / np.maximum(distance, 1e-300)) / 2
        return np.where(distance < 0, -np.inf, half)

    return limits[0] + margin(apo - limits[0]), limits[1] - margin(limits[1] - apo)
