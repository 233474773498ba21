"""Fits whose averages are hard to approximate."""

import numpy as np
from scipy.special import expit

import drdose

BINARY = {"family": "binomial"}


def simulate(n, r2, seed=0):
    data, rng = (
        drdose.datasets.simulate_confounded(n, r2=r2, seed=seed).data,
        np.random.default_rng([seed, 1]),
    )
    eta = 0.5 * (data.d - 0.3 * data.d**2 + data.x1 + data.x2)
    return data.assign(
        event=rng.binomial(1, expit(eta)),
        rare=rng.binomial(1, expit(eta - 4)),
        visits=rng.poisson(np.exp(eta)),
        male=rng.integers(2, size=n),
        time=rng.lognormal(size=n),
        spread=data.d * np.exp(0.2 * data.x1),
        zeros=np.exp(data.d / 2) * (rng.random(n) < expit(0.5 * data.x1 + 0.3 * data.x2)),
    )


CASES = {
    "good overlap": (0.02, "y ~ d + x1", "d", {}),
    "poor overlap": (0.6, "y ~ d + x1", "d", {}),
    "no cap": (0.4, "y ~ d + x1", "d", {"cap": False}),
    "kernel": (0.5, "y ~ d + x1", "d", {"treatment_family": "kernel"}),
    "risks": (0.1, "event ~ d + x1", "d", BINARY),
    # The outcome's predictor is nearly the dose's, until a replicate pulls them apart.
    "risks, poor overlap": (0.5, "event ~ d + x1 + x2", "d", BINARY),
    "rare events": (0.2, "rare ~ d + x1 + x2", "d", BINARY),
    "products with the dose": (0.1, "event ~ d * x1 + d * male + x2", "d", BINARY),
    "weighted risks": (0.3, "event ~ d + x1", "d", {**BINARY, "method": "weighted"}),
    "rates": (0.3, "visits ~ d + x1 + x2", "d", {"family": "poisson", "exposure": "time"}),
    "counts without a cap": (0.15, "visits ~ d + x1", "d", {"family": "poisson", "cap": False}),
    "scale": (0.1, "y ~ spread + x1", "spread", {"treatment_scale": "~ x1 + x2"}),
    "point mass": (0.1, "y ~ zeros + x1", "zeros", {"treatment_family": "lognormal"}),
    "spline": (0.2, "event ~ d + x1", "d", {**BINARY, "method": "propensity_spline"}),
}
