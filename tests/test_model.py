import copy
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest

import drdose
from tests.support import confounded, fit

DATA = confounded()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stratas": 5}, "Did you mean 'strata'"),
        ({"method": "augmentd"}, "Did you mean 'augmented'"),
        ({"missing": "omit"}, "'drop', 'raise'"),
        ({"n_boot": 5}, "belongs in fit"),
        ({"treatment_family": "gaussian"}, "Did you mean 'normal'"),
        ({"strata": "g"}, "not of a survey's design"),
        ({"cap": "no"}, "True or False"),
        ({"degree": "cubic"}, "'auto'"),
        ({"degree": -1}, "at least 0"),
        ({"degree": 2.5}, "whole number"),
        ({"degree": 16}, "limit is 15"),
        ({"degree": 3, "strata": 3, "slides": 1}, "4 coefficients, more than the 3"),
        ({"eval_env": 10_000}, "deeper than the call stack"),
    ],
)
def test_a_bad_option_is_an_error_that_says_what_is_valid(options, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        drdose.DoseResponse("y ~ d", "d ~ x1", DATA, **options)


@pytest.mark.parametrize(
    "options",
    [{"nboot": 5}, {"n_boot": 1}, {"n_boot": -1}, {"n_boot": 10**9}, {"seed": 0.5}, {"n_jobs": 0}],
)
def test_a_bad_option_of_fit_is_an_error(options):
    with pytest.raises(drdose.DoseResponseError, match=next(iter(options))):
        drdose.DoseResponse("y ~ d", "d ~ x1", DATA).fit(**options)


def test_too_few_rows_for_the_strata_is_an_error():
    with pytest.raises(drdose.DoseResponseError, match="Too few rows"):
        drdose.DoseResponse("y ~ d + x1 + x2", "d ~ 1", DATA.head(12), strata=8, slides=1)


def test_a_generator_may_be_the_seed():
    model = drdose.DoseResponse("y ~ d", "d ~ x1 + x2", DATA)
    first, second = (model.fit(n_boot=5, seed=np.random.default_rng(1)) for _ in range(2))
    assert first.bse.equals(second.bse)
    assert first.bse.equals(model.fit(n_boot=5, seed=first.seed).bse)


def test_a_warning_points_at_the_callers_line_and_stands_in_the_summary():
    model = drdose.DoseResponse("y ~ d", "d ~ x1 + x2", DATA, cluster=np.arange(600) % 12)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model.fit(n_boot=0)
    assert [(w.category, w.filename) for w in caught] == [(drdose.FewClustersWarning, __file__)]
    assert "FewClustersWarning" in results.summary().as_text()


def test_models_and_results_survive_copies_and_a_fresh_process(tmp_path):
    def local(x):
        return np.abs(x)

    formulas = ("event ~ bs(d, df=4) + local(x1)", "d ~ x1 + x2")
    model = drdose.DoseResponse(*formulas, DATA, family="binomial")
    results = fit(*formulas, DATA, 10, family="binomial")
    text = results.summary().as_text()
    assert copy.deepcopy(results).summary().as_text() == text
    assert results.glm.nobs == 600
    path = tmp_path / "fit.pickle"
    path.write_bytes(pickle.dumps((model, results)))
    code = (
        "import pickle, sys; model, results = pickle.load(open(sys.argv[1], 'rb'));"
        "assert model.fit(n_boot=10, seed=1).curve().equals(results.curve());"
        "print(results.glm.params.size); print(results.summary())"
    )
    child = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert child.stdout.strip() == f"{results.glm.params.size}\n{text}".strip(), child.stderr


def test_every_public_name_exists_and_is_documented():
    for name in set(drdose.__all__) - {"__version__"}:
        assert getattr(drdose, name).__doc__, name
    assert callable(drdose.compare)
    assert issubclass(drdose.DoseResponseError, ValueError)
    assert not hasattr(drdose, "nothing")


def test_float32_options_mean_the_decimals_that_they_print_as():
    data = confounded().assign(d=lambda rows: rows.d.round(1))
    edges = np.array([-1.1, -0.3, 0.7, 1.3])
    expected = fit("y ~ d", "d ~ x1", data, strata=edges, delta=0.1).apo()
    narrow = {"strata": edges.astype("float32"), "delta": np.float32(0.1)}
    assert fit("y ~ d", "d ~ x1", data.astype({"d": "float32"}), **narrow).apo().equals(expected)
