"""The effects' solver on graphs of every shape, and columns that the effects all but absorb."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import drdose
from drdose._effects import EffectSolver, UnitEffects
from tests.support import FIXED, fit, panel

DATA = panel()
LEVEL = DATA.unit % 7 - 3.0


def movers(firms, shape):
    """Workers of two rows: a stayer in each firm, and movers who link the firms."""
    rng, home = np.random.default_rng(0), np.arange(1, firms)
    start, end = home, home - 1
    if shape == "tree":
        end = (home * rng.random(firms - 1)).astype(int)
    if shape == "islands":
        start, end = home[home % 50 > 0], end[home % 50 > 0]
    if shape == "core and tail":
        more = rng.integers(firms // 2, size=(2, 3 * firms))
        start, end = np.append(start, more[0]), np.append(end, more[1])
    firm = np.r_[np.column_stack([start, end]).ravel(), np.repeat(np.arange(firms), 2)]
    return np.arange(len(firm)) // 2, firm


@pytest.mark.parametrize("shape", ["chain", "tree", "islands", "core and tail"])
@pytest.mark.parametrize("years", [False, True])
@pytest.mark.parametrize("merged", [False, True])
def test_weak_links_give_the_fit_of_dummies(shape, years, merged, monkeypatch):
    monkeypatch.setattr("drdose._effects.solver._MOST_DIRECT", 0)
    if merged:
        monkeypatch.setattr("drdose._effects.solver._WORK", 50)
        monkeypatch.setattr("drdose._effects.solver._WORK_AN_ENTRY", 0)
    rng, factors = np.random.default_rng(1), list(movers(120, shape))
    n = len(factors[0])
    factors += [rng.integers(4, size=n)] * years
    weights = rng.uniform(0.5, 2, n) * (factors[0] % 37 > 0)  # as a resample loses workers
    effects, y, root = UnitEffects.of(factors, False), rng.normal(size=n), np.sqrt(weights)
    found = effects.spread(EffectSolver(effects, weights, weights)(effects.sums(weights * y)))
    dummies = np.hstack([np.eye(codes.max() + 1)[codes] for codes in factors]) * root[:, None]
    expected = dummies @ np.linalg.lstsq(dummies, root * y, rcond=1e-10)[0]
    assert_allclose(root * found, expected, atol=1e-7)


@pytest.mark.parametrize(("shape", "most"), [("chain", 40), ("core and tail", 150)])
def test_a_long_graph_takes_few_steps_and_keeps_its_slow_trend(shape, most, monkeypatch):
    monkeypatch.setattr("drdose._effects.solver._MAX_ITERATIONS", most)
    worker, firm = movers(20_000, shape)
    effects, ones = UnitEffects.of([worker, firm], False), np.ones(len(firm))
    y = firm / 20_000 - firm[2 * worker] / 20_000  # the effects fit it exactly
    found = effects.spread(EffectSolver(effects, ones, ones)(effects.sums(y)))
    assert np.abs(found - y).max() < 1e-3 / 20_000


@pytest.mark.parametrize("size", [1e4, 1e7, 1e9])
@pytest.mark.parametrize("tail", ["unit", "unit + year + firm"])
@pytest.mark.parametrize("most_direct", [400, 0])
def test_a_confounder_with_huge_unit_levels_is_kept(size, tail, most_direct, monkeypatch):
    monkeypatch.setattr("drdose._effects.solver._MOST_DIRECT", most_direct)
    data = DATA.assign(x1=DATA.x1 + size * LEVEL, twin=DATA.x1 + size * (DATA.unit % 5))
    formulas = f"y ~ d + x2 + x1 + size + twin | {tail}", f"d ~ x1 + x2 | {tail}"
    found = fit(*formulas, data, **FIXED)
    expected = fit(f"y ~ d + x2 + x1 | {tail}", formulas[1], DATA, **FIXED)
    assert_allclose(found.apo(), expected.apo(), atol=1e-5)
    assert "dropped: size, twin" in " ".join(str(found.summary()).split())
    dummies = smf.ols(f"y ~ d + x2 + x1 + C({tail.replace(' + ', ') + C(')})", DATA).fit()
    params = fit(*formulas, data, method="outcome").glm.params
    assert_allclose(params, dummies.params[["d", "x2", "x1"]], atol=1e-5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_rounding_error_is_no_variation_within_units(dtype):
    data = DATA.assign(age=(DATA.year / 3 - 650 + 5 * DATA["size"]).astype(dtype))
    found = fit("y ~ d + age | unit + year", "d ~ x1", data, method="outcome")
    assert list(found.glm.params.index) == ["d"]


def test_a_dose_with_huge_unit_levels_is_refused_and_then_centred():
    data, formulas = DATA.assign(d=DATA.d + 1e7 * LEVEL), ("y ~ d + x1 | unit", "d ~ x1 | unit")
    with pytest.raises(drdose.DoseResponseError, match="subtract each level's mean"):
        fit(*formulas, data)
    centred = data.assign(d=data.d - data.groupby("unit").d.transform("mean"))
    found = fit(*formulas, centred, method="outcome").glm.params["d"]
    assert found == pytest.approx(smf.ols("y ~ d + x1 + C(unit)", DATA).fit().params["d"])


def test_unit_levels_neither_feign_nor_hide_a_function_of_the_dose(build, refusal):
    shared = DATA.assign(d=DATA.d + 1e4 * LEVEL, x1=DATA.x1 + 1e4 * LEVEL)
    assert not build(shared, "y ~ d + x1 | unit", "d ~ x1 | unit")[0].notes
    hidden = DATA.assign(x1=DATA.d**2 + 100 * LEVEL)
    assert "I(d**2))" in refusal(hidden, "y ~ d + x1 | unit", "d ~ x2")
