"""Whatever an argument holds, the call works or is refused in our own words, and at once."""

import contextlib
import inspect
import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import drdose
from tests.support import confounded, fit

pytestmark = pytest.mark.filterwarnings("ignore::drdose.DoseResponseWarning")
DATA = confounded(120)
PLAIN = {"outcome": "y ~ d", "treatment": "d ~ x1", "data": DATA}
TIMED = PLAIN | {"outcome": "Surv(time, event) ~ d", "horizon": 1.5}
REPLICATES = np.random.default_rng(0).choice([0.5, 1.5], (120, 8)) * DATA[["w"]].to_numpy()


def odd():
    huge = [10**400, 1e308, 1e-320, range(10**15), itertools.count(), (1, 10**400)]
    shapes = [[[1, 2], [3]], np.zeros((2, 2)), np.array(3.0), {1: 2}, object()]
    return [*huge, *shapes, pd.NA, np.nan, np.timedelta64(1, "Y")]


def try_each(function, given, then=lambda _: None, only=None):
    """Returns the number of calls that were refused."""
    refused = 0
    for name in only or set(inspect.signature(function).parameters) - {"n_jobs", "ax", "path"}:
        for value in odd():
            refused += 1
            with contextlib.suppress(drdose.DoseResponseError):
                then(function(**given | {name: value}))
                refused -= 1
    return refused


def fitted(model):
    return model.fit(n_boot=0)


def test_the_model():
    assert try_each(drdose.DoseResponse, PLAIN, fitted) > 400
    assert try_each(drdose.DoseResponse, TIMED, fitted, ["horizon", "cause", "censoring"]) > 35


def test_a_survey():
    def used(survey):
        return fitted(drdose.DoseResponse(**PLAIN, survey=survey))

    given = {"weights": "w", "replicate_weights": REPLICATES, "replicate_type": "brr"}
    assert try_each(drdose.Survey, given, used) > 150


def test_the_fits_and_a_simulator():
    model = drdose.DoseResponse(**PLAIN)
    assert try_each(model.fit, {"n_boot": 0}) > 35
    assert try_each(model.fit_shift, {"by": 0.1, "n_boot": 0}) > 90
    assert try_each(model.fit_categories, {"n_boot": 0}) > 70
    assert try_each(model.fit_categories(n_boot=0).table, {}) > 55
    assert try_each(drdose.datasets.simulate_confounded, {"n": 10}) > 35


def test_the_results():
    results = fit("Surv(time, event) ~ d", "d ~ x1", confounded(400), horizon=[1, 1.5])
    calls = [(name, {}) for name in ("curve", "apo", "summary", "wald_test", "horizon_table")]
    for name, given in [*calls, ("contrast", {"dose": 1, "reference": 0})]:
        assert try_each(getattr(results, name), given) > 10
    assert try_each(drdose.DoseResponse(**PLAIN).fit_shift(0.1, n_boot=0).summary, {}) > 35


def test_a_prediction_that_rounds_to_one_does_not_stop_the_bootstrap():
    data = confounded(400).assign(common=lambda t: t.y > -1.5, psu=np.arange(400) % 20)
    family = sm.families.Binomial(sm.families.links.CLogLog())
    options = {"family": family, "survey": drdose.Survey("w", psu="psu")}
    results = fit("common ~ d + x1 + x2", "d ~ x1 + x2", data, 6, **options)
    assert np.isfinite(results.curve().std_err).all()
