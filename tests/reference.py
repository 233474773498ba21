"""The paper's estimator, slowly and plainly, with statsmodels and nothing from drdose."""

from itertools import pairwise

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(5)


def normal_pgps(data, treatment, delta, weights=None):
    """The function π(d) for all rows, under a normal model fitted by maximum likelihood."""
    weights = np.ones(len(data)) if weights is None else weights
    fit = smf.wls(treatment, data, weights=weights).fit()
    sigma = np.sqrt(np.average(fit.resid**2, weights=weights))
    return window(stats.norm(fit.fittedvalues.to_numpy(), sigma), delta)


def window(law, delta):
    return lambda d: law.cdf(np.asarray(d) + delta) - law.cdf(np.asarray(d) - delta)


def strata_of(data, edges):
    """Each stratum's column name, ends, and membership."""
    for q, (left, right) in enumerate(pairwise(edges)):
        yield f"k{q}", left, right, ((data.d > left) & (data.d <= right)).to_numpy()


def stratum_mean(at, left, right):
    """The uniform average of at(d) over (left, right]."""
    doses = (left + right) / 2 + (right - left) / 2 * NODES
    return sum(weight / 2 * at(d) for d, weight in zip(doses, NODE_WEIGHTS, strict=True))


def observed_mean(doses, weights):
    """The average of at(d) over the doses in (left, right], each with its rows' total weight."""
    totals = pd.Series(np.asarray(weights)).groupby(np.asarray(doses)).sum()

    def average(at, left, right):
        own = totals[(totals.index > left) & (totals.index <= right)]
        return sum(weight * at(dose) for dose, weight in own.items()) / own.sum()

    return average


def augmented(data, outcome, pgps, edges, family=None, cap=False, offset=None, average=None):
    """The stratum APOs, and the augmented GLM with φ last."""
    family, average = family or sm.families.Gaussian(), average or stratum_mean
    kappas = {name: inside / pgps(data.d) for name, _, _, inside in strata_of(data, edges)}
    fit = smf.glm(
        " + ".join([outcome, *kappas]), data.assign(**kappas), family=family, offset=offset
    ).fit(tol=1e-13)
    apo = []
    for name, left, right, _ in strata_of(data, edges):

        def at(d, name=name):
            kappa = np.minimum(1 / pgps(d), kappas[name].max() if cap else np.inf)
            rows = data.assign(d=d, **{**dict.fromkeys(kappas, 0.0), name: kappa})
            return fit.predict(rows, offset=offset).mean()

        apo.append(average(at, left, right))
    return np.array(apo), fit


def classical_wald(fit, count):
    phi, cov = fit.params.to_numpy()[-count:], fit.cov_params().to_numpy()[-count:, -count:]
    return phi @ np.linalg.solve(cov, phi)
