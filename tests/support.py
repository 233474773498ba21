"""Data and shortcuts that many test files share."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import drdose
from drdose._fast import replicates
from drdose._fast.averages import exact_apo
from drdose._inference.sandwich import influences
from drdose._sampling import Sampling

EDGES = [-1.5, -0.5, 0.3, 1.5]
FIXED = {"strata": EDGES, "slides": 1, "delta": 0.1, "degree": 2}


def confounded(n=600, seed=0):
    """Outcomes of each kind, and doses of each kind, all tied to x1 and x2."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.normal(size=(2, n))
    index = 0.25 * x1 + 0.25 * x2
    d = index + rng.normal(size=n)
    eta = 0.4 * d - 0.15 * d**2 + 0.3 * x1 + 0.4 * x2
    mean = expit(index)
    return pd.DataFrame(
        {
            "d": d,
            "x1": x1,
            "x2": x2,
            "g": rng.choice(list("abc"), n),
            "y": eta + rng.normal(size=n),
            "event": rng.binomial(1, expit(eta)),
            "count": rng.poisson(np.exp(eta + 0.5)),
            "cost": rng.gamma(2, np.exp(eta) / 2),
            "w": rng.integers(1, 4, n),
            "time": rng.uniform(0.5, 2, n),
            "positive": rng.gamma(4, np.exp(index / 2) / 4),
            "share": rng.beta(6 * mean, 6 * (1 - mean)),
            "visits": rng.negative_binomial(8, 8 / (8 + np.exp(1.8 + index / 2))),
            "heavy": index + rng.standard_t(4, n),
        }
    )


def bent(n=1500, seed=0):
    """Main effects miss both models. The mean of y at the dose d is d / 2."""
    rng = np.random.default_rng(seed)
    x1, x2, e, u = rng.normal(size=(4, n))
    kink = np.abs(x1) - np.sqrt(2 / np.pi)
    d = kink + 0.2 * x2 + e
    y = d / 2 + 2 * kink + x2 / 2 + u
    more = {"g": rng.choice(list("ab"), n), "w": rng.integers(1, 4, n)}
    return pd.DataFrame({"y": y, "d": d, "x1": x1, "x2": x2, **more})


def fit(outcome, treatment, data, n_boot=0, seed=1, **options):
    """Fit without raising the warnings, which stay in ``results.notes``."""
    model = drdose.DoseResponse(outcome, treatment, data, eval_env=1, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drdose.DoseResponseWarning)
        return model.fit(n_boot=n_boot, seed=seed)


def use_exact_replicates(monkeypatch):
    """Each replicate is fitted alone, to rounding error, and averaged over every row."""

    def exact(solution, *_):
        return partial(replicates._replicate, solution, exact_apo), None

    monkeypatch.setattr("drdose._inference.bootstrap.statistic", exact)
    monkeypatch.setattr("drdose._outcome.methods.augmented.newton_fits", lambda *_: None)
    monkeypatch.setattr("drdose._censoring.cox._REPLICATES_TOLERANCE", 1e-12)
    monkeypatch.setattr("drdose._censoring.times.rough_exp", np.exp)


def curve_of(model):
    """The model's curve, laid out but not fitted."""
    return model._plan.curves().whole[0]


def influence_of(solution):
    """Each value's derivative by each row's log weight."""
    influence = np.empty((len(solution.values), len(solution.first.sample.y)))
    with np.errstate(all="ignore"):
        for place, outcome in influences(solution, solution.treatment_influence(), influence):
            influence[place] += outcome.influence(0, Sampling(influence.shape[1]))
    return influence


def warned(results):
    """The names of the warnings that a fit raised."""
    return {note.kind for note in results._record.notes if note.kind}


def said(results, topic):
    """The text of the note or warning on this topic; "" without one."""
    return "".join(note.text for note in results._record.notes if note.topic == topic)


def bias_in_mc_errors(errors):
    """Each column's mean over its Monte Carlo standard error."""
    errors = np.asarray(errors)
    return errors.mean(axis=0) / stats.sem(errors, axis=0)


def mc_limit(runs, comparisons):
    """The |t| that chance exceeds, in any of the comparisons, once in a thousand tries."""
    return stats.t.isf(0.0005 / comparisons, runs - 1)


def most_rejections(runs, rate):
    """The count that a true ``rate`` exceeds once in a thousand tries."""
    return stats.binom.isf(0.001, runs, rate)


def panel(units=40, periods=6, seed=0, balanced=True):
    """Unit and year effects in the dose and in outcomes of each kind."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * periods), periods)
    own, trend = rng.normal(size=units)[unit], 0.3 * rng.normal(size=periods)[year]
    x1, x2, e, u = rng.normal(size=(4, len(unit)))
    d = 0.4 * own + trend + 0.2 * x1 + 0.2 * x2 + e
    eta = 0.4 * d - 0.1 * d**2 + 0.3 * x1 + 0.3 * x2 + 0.7 * own + trend
    columns = {
        "unit": unit,
        "year": 2000 + year,
        "d": d,
        "positive": np.exp(d / 2),
        "x1": x1,
        "x2": x2,
        "size": own + rng.normal(size=units)[unit],
        "y": eta + u,
        "count": rng.poisson(np.exp(eta)),
        "event": rng.binomial(1, expit(eta)),
        "w": rng.uniform(0.5, 2, len(unit)),
        "firm": rng.integers(0, 12, len(unit)),
    }
    data = pd.DataFrame(columns)
    return data if balanced else data[(year < 2) | (rng.random(len(unit)) < 0.7)]


def slope(outcome, treatment, data, scale="difference", per=1, modifier=None, n_boot=0, **options):
    """Like ``fit``, for ``fit_slope``."""
    model = drdose.DoseResponse(outcome, treatment, data, eval_env=1, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drdose.DoseResponseWarning)
        return model.fit_slope(scale, per, modifier, n_boot=n_boot, seed=1)
