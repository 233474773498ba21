import sys

import numpy as np
import pandas as pd
import patsy
import pytest

from drdose._design import DesignBuilder
from drdose._errors import DoseResponseError


@pytest.fixture(autouse=True)
def no_figure_stays_open():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    n = 300
    frame = pd.DataFrame(
        {
            "x1": rng.normal(size=n),
            "x2": rng.uniform(1, 3, n),
            "k": rng.integers(1, 5, n),
            "g": rng.choice(["a", "b", "c"], n),
            "b": rng.random(n) < 0.4,
            "w": rng.uniform(0.5, 2, n),
        }
    )
    frame["d"] = np.exp(1 + 0.1 * frame.x1 + 0.3 * rng.normal(size=n))
    frame["y"] = frame.d + frame.x1 + rng.normal(size=n)
    return frame


@pytest.fixture
def build():
    def call(data, outcome="y ~ d + x1", treatment="d ~ x1", **options):
        formulas = {"outcome": outcome, "treatment": treatment}
        if "scale" in options:
            formulas["treatment_scale"] = options.pop("scale")
        missing, env = options.pop("missing", "drop"), patsy.EvalEnvironment.capture(1)
        env = options.pop("eval_env", env)
        design, terms = DesignBuilder(
            formulas, data, {"cluster": None, **options}, missing, env
        ).build()
        return design, terms.beside_masses(design)

    return call


@pytest.fixture
def assert_same():
    """Two builds have the same rows in the same order, and the same named columns."""

    def check(first, second):
        first, second = first[0], second[0]
        for name in ("y", "dose", "weights", "offset", "exposure"):
            a, b = getattr(first, name), getattr(second, name)
            assert (a is None) == (b is None)
            if a is not None:
                np.testing.assert_allclose(a, b, rtol=1e-12)
        np.testing.assert_array_equal(first.sampling.factors, second.sampling.factors)
        for name in ("outcome", "treatment"):
            a, b = getattr(first, name).raw(), getattr(second, name).raw()
            np.testing.assert_allclose(a, b, atol=1e-10)

    return check


@pytest.fixture
def refusal(build):
    """The message with which a build is refused."""

    def message(*args, **options):
        with pytest.raises(DoseResponseError) as caught:
            build(*args, **options)
        return str(caught.value)

    return message
