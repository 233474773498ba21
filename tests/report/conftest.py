import functools
import warnings

import numpy as np
import pandas as pd
import pytest

import drdose

NASTY_DOSE = "_dose $a$ 50% β≤é 剂量"
NASTY_OUTCOME = "=Größe & <b>Δ</b> #1"


@functools.cache
def _fit(case="plain", n_boot=0, **options):
    rng = np.random.default_rng(3)
    n = 700
    x = rng.normal(size=n)
    d = 0.3 * x + rng.normal(size=n)
    data = pd.DataFrame({"x": x, "d": d, "y": 5 + d - 0.3 * d**2 + x + rng.normal(size=n)})
    data["g"] = rng.choice(["a", "a&b", "c_%"], n)
    data["id"] = np.arange(n) % 70
    data["time"] = rng.uniform(1, 3, n)
    outcome, treatment = "y ~ d + I(d ** 2) + x", "d ~ x"
    if case == "tiny":
        data[["d", "y"]] *= 1e-6
    elif case == "huge":
        data[["d", "y"]] *= 1e6
    elif case == "years":
        data["d"] += 2010
        outcome = "y ~ d + x"
    elif case in ("binary", "separated"):
        data["y"] = (rng.random(n) < 0.2) & ((d > -0.7) | (case == "binary"))
        outcome = "y ~ d + x"
        options["family"] = "binomial"
    elif case == "rates":
        data["y"] = rng.poisson(data["time"] * np.exp(0.2 * d))
        data.loc[:2, "x"] = np.nan
        options |= {"family": "poisson", "exposure": "time", "cluster": "id"}
    elif case == "nasty":
        data = data.rename(columns={"d": NASTY_DOSE, "y": NASTY_OUTCOME})
        data["wt82_71" * 20] = rng.normal(size=n)
        terms = f"x + I(x ** 2) + I(x < 1) + C(g) + {'wt82_71' * 20}"
        outcome = f"Q('{NASTY_OUTCOME}') ~ Q('{NASTY_DOSE}') + {terms}"
        treatment = f"Q('{NASTY_DOSE}') ~ {terms}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drdose.DoseResponseWarning)
        return drdose.DoseResponse(outcome, treatment, data, **options).fit(n_boot=n_boot, seed=7)


@pytest.fixture
def fit():
    """A cached fit to one of several kinds of data, with any options of the model."""
    return _fit
