"""Policies on heaped doses, and at limits that move."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import drdose
from benchmarks.policies import DESIGNS
from drdose._inference import sandwich
from tests.estimands.test_shift import shift
from tests.support import bias_in_mc_errors, mc_limit, panel, warned

FORMULAS = "y ~ d + x1", "d ~ x1 + x2"
LADDER = DESIGNS["a ladder of prices"].sample(0)


def jittered(data):
    return data.assign(d=data.d + 1e-6 * np.random.default_rng(0).random(len(data)))


@pytest.mark.parametrize("asked", [{"factor": 1.05}, {"by": 0.1}, {"by": 2}])
def test_a_ladder_gives_what_its_jittered_prices_give(asked):
    heaped, smooth = (shift(*FORMULAS, data, **asked) for data in (LADDER, jittered(LADDER)))
    assert "PointMassWarning" not in warned(heaped)
    pd.testing.assert_frame_equal(heaped.effects(), smooth.effects(), rtol=1e-3)


def test_so_do_price_points_beside_fixed_effects():
    data = panel(200, 10)
    data["d"] = data.d.where(data.index % 4 == 0, (2 * data.d).round() / 2)
    formulas = "y ~ d + x1 | unit + year", "d ~ x1 + x2 | unit + year"
    heaped, smooth = (shift(*formulas, rows, by=0.05) for rows in (data, jittered(data)))
    pd.testing.assert_frame_equal(heaped.effects(), smooth.effects(), rtol=1e-3)


def test_a_heap_keeps_its_own_probability_if_it_is_alone_or_named_or_stays():
    def masses(data, model=None, **asked):
        return shift(*FORMULAS, data, model=model, by=1, **asked)._record.spec.point_masses

    assert masses(DESIGNS["a heap at 10"].sample(0)) == (10,)
    assert masses(LADDER) == ()
    assert masses(LADDER, stay=8) == masses(LADDER, {"point_mass": ["auto", 8]}) == (8,)


@pytest.mark.parametrize(
    ("asked", "policy"),
    [
        ({"at_most": 2, "at_least": 2}, lambda d: 2),
        ({"at_most": 2, "stay": 4}, lambda d: np.where(d == 4, 4, np.minimum(d, 2))),
    ],
)
def test_units_that_stay_between_movers_are_no_movers_in_a_whole_population(asked, policy):
    x, d = (a.ravel() for a in np.meshgrid(np.linspace(-1, 1, 60), np.arange(30)))
    weights = stats.poisson.pmf(d, np.exp(1.3 + 0.5 * x))
    people = pd.DataFrame({"x": x, "d": d, "y": 0.3 * d + 2 * x, "w": weights}).query("w > 1e-12")
    options = {"treatment_family": "poisson", "point_mass": None, "weights": "w", "cap": False}
    found = shift("y ~ d", "d ~ x", people, model=options, **asked).effects().estimate[0]
    assert found == pytest.approx(0.3 * np.average(policy(people.d) - people.d, weights=people.w))


@pytest.mark.parametrize("name", ["a mean", "a ladder of prices"])
def test_an_effect_is_smooth_in_its_limit(name):
    """All that may jump is the part of the rows that stop moving: their residuals, over n."""
    data, limits = DESIGNS[name].sample(0), np.linspace(10.2, 11.8, 81)
    effects = shift(*FORMULAS, data, at_most=limits).effects()
    crossing = data.d.between(10.2, 11.8).sum() / 80
    noise = np.sqrt(2 * crossing) * smf.ols(FORMULAS[0], data).fit().resid.std() / len(data)
    assert np.abs(np.diff(effects.estimate, 2)).max() < 4 * noise


@pytest.mark.slow
def test_the_treatment_model_suffices_for_a_shift_on_a_ladder():
    design = DESIGNS["a ladder of prices"]
    doses = design.sample(10**6, 1_000_000).d
    truth = np.mean(design.curve(1.05 * doses) - design.curve(doses))
    found = [shift(*FORMULAS, design.sample(s), factor=1.05).effects() for s in range(30)]
    assert abs(bias_in_mc_errors([f.estimate[0] - truth for f in found])) < mc_limit(30, 1)


def test_a_standard_error_that_overflows_is_an_error_that_says_so(monkeypatch):
    monkeypatch.setattr(sandwich, "_log_kappa_moves", lambda fit: [np.inf * fit.kappa] * 2)
    with pytest.raises(drdose.EstimationError, match="standard errors overflow.*smaller shift"):
        shift(*FORMULAS, LADDER, by=1)


def test_a_figure_of_groups_that_all_failed_says_so():
    results = shift(*FORMULAS, LADDER[:16].eval("g = index % 2"), model={"by": "g"}, by=0.2)
    with pytest.raises(drdose.DoseResponseError, match="No group of g could be fitted"):
        results.plot_groups()


def test_a_ceiling_allows_for_a_confounder_that_decides_who_rounds():
    rng = np.random.default_rng(20)
    z, (x, e, u) = rng.integers(2, size=3000), rng.normal(size=(3, 3000))
    d = 5 + 0.4 * x + 0.5 * z + e
    d = np.where(rng.random(3000) < 0.1 + 0.7 * z, d.round(), d)
    data = pd.DataFrame({"x": x, "z": z, "d": d, "y": d + 2 * x + 3 * z + u})
    effects = shift("y ~ d + x", "d ~ x + z", data, at_most=[5, 5.5]).effects()
    truth = [np.mean(np.minimum(d, limit) - d) for limit in (5, 5.5)]
    assert (np.abs(effects.estimate - truth) < 3.3 * effects.std_err).all()
    assert effects.std_err.max() < 0.1
