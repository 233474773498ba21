import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import drdose
from drdose._apo.estimate import estimate
from drdose._outcome.methods import METHODS
from tests.support import confounded, curve_of, fit, influence_of

DATA = confounded(400)
EXPOSED = np.random.default_rng(1).normal(size=400) < 0.4 + 0.3 * DATA.x1
DATA = DATA.assign(
    some=DATA.positive * EXPOSED,
    both=np.minimum(DATA.positive, 1.5) * EXPOSED,
    hurdle=DATA.visits // 2 * EXPOSED,
)
PROBIT = sm.families.Binomial(sm.families.links.Probit())
CASES = [
    *[("y", "d", {"method": method}) for method in METHODS],
    *[("event", "d", {"method": m, "family": "binomial"}) for m in METHODS],
    ("y", "d", {"cap": False, "weights": "w", "offset": "x2"}),
    ("count", "d", {"family": "poisson", "exposure": "time"}),
    ("event", "d", {"family": PROBIT}),
    ("cost", "d", {"family": sm.families.Tweedie(sm.families.links.Power(-0.25), var_power=1.5)}),
    ("y", "d", {"treatment_scale": "~ x1"}),
    ("y", "heavy", {"treatment_family": "t"}),
    ("y", "positive", {"treatment_family": "gamma", "treatment_scale": "~ x2"}),
    ("y", "positive", {"treatment_family": "lognormal"}),
    ("y", "share", {"treatment_family": "beta"}),
    ("y", "visits", {"treatment_family": "poisson"}),
    ("y", "visits", {"treatment_family": "negative_binomial"}),
    ("y", "some", {"treatment_family": "gamma", "treatment_scale": "~ x2"}),
    ("event", "some", {"family": "binomial", "method": "weighted"}),
    ("y", "d", {"trim": 0.9}),
    ("event", "d", {"trim": 0.9, "family": "binomial", "method": "weighted"}),
    ("y", "some", {"method": "propensity_spline", "treatment_scale": "~ x2"}),
    ("y", "both", {"weights": "w"}),
    ("y", "hurdle", {"treatment_family": "poisson"}),
    ("y", "hurdle", {"treatment_family": "negative_binomial", "point_mass": [0, 3]}),
]


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(("y", "d", "options"), CASES)
def test_influence_is_the_derivative_by_the_row_weights(y, d, options, monkeypatch):
    # The replicates' shortcut is in single precision, whose rounding a small step would magnify.
    monkeypatch.setattr("drdose._outcome.methods.augmented.newton_fits", lambda *_: None)
    model = drdose.DoseResponse(f"{y} ~ {d} * x1", f"{d} ~ x1 + x2", DATA, strata=3, **options)
    curve = curve_of(model)
    # A ceiling that is exactly some row's weight would put a kink there.
    problems = curve.weighted_by([1.001 * estimate(curve.problems).first.kappa]).problems
    direction, step = np.random.default_rng(0).normal(size=len(DATA)), 1e-3
    start = estimate(problems)
    influence = influence_of(start)
    up, down = (estimate(problems, 1 + side * step * direction, start).values for side in (1, -1))
    # The treatment model's Hessian is a finite difference, good to about 1e-4.
    error = (up - down) / (2 * step) - influence @ direction
    assert (np.abs(error) < 1e-3 * np.linalg.norm(influence, axis=1)).all()


@pytest.mark.parametrize("r2", [0.1, 0.6])
def test_the_grid_of_large_samples_gives_the_same_standard_errors(r2, monkeypatch):
    data = drdose.datasets.simulate_confounded(8000, r2=r2, seed=0).data
    gridded = fit("y ~ d + x1", "d ~ x1 + x2", data).apo(True).std_err
    monkeypatch.setattr("drdose._fast.averages.for_derivatives", lambda *_: None)
    exact = fit("y ~ d + x1", "d ~ x1 + x2", data).apo(True).std_err
    assert not gridded.equals(exact)
    assert_allclose(gridded, exact, rtol=0.01)


@pytest.mark.parametrize("outcome", ["y ~ d + x1", "y ~ d + I(d**2) + x1 + x2 + I(x2**2)"])
def test_sandwich_and_bootstrap_agree_on_the_papers_design(outcome):
    data, edges = drdose.datasets.simulate_paper(seed=1).data, np.arange(10.5, 21, 2)
    sandwich, bootstrap = (
        fit(outcome, "d ~ x1 + x2", data, n_boot, strata=edges, delta=0.5, slides=1)
        for n_boot in (0, 1500)
    )
    assert_allclose(sandwich.apo().std_err, bootstrap.apo().std_err, rtol=0.1)
    assert_allclose(sandwich.bse, bootstrap.bse, rtol=0.1)
