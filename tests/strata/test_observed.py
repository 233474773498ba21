import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import reference
from tests.support import EDGES, FIXED, confounded, fit

DATA = confounded(1500)
COARSE = np.random.default_rng(1).random(len(DATA)) < 0.5
DOSES = {
    "a few values": np.round(DATA.d * 4) / 4 + 0.01,
    "many values": np.round(DATA.d, 2) + 0.001,
    "heaps among exact values": np.where(COARSE, np.round(DATA.d * 2) / 2 + 0.25, DATA.d),
}


@pytest.mark.parametrize("outcome", ["y ~ d + I(d**3) + x1", "y ~ I(d > 0.25) + x1"])
@pytest.mark.parametrize("name", DOSES)
def test_tied_doses_are_averaged_with_their_weights(name, outcome):
    data = DATA.assign(d=DOSES[name])
    results = fit(outcome, "d ~ x1 + x2", data, weights=np.ones(len(data)), cap=False, **FIXED)
    pgps = reference.normal_pgps(data, "d ~ x1 + x2", FIXED["delta"])
    average = reference.observed_mean(data.d, 1 / pgps(data.d))
    _, glm = reference.augmented(data, outcome, pgps, EDGES)
    shape = glm.params.iloc[1:-4]

    def prediction(q):
        def at(d):
            terms = np.dot([d, d**3] if len(shape) == 2 else [d > 0.25], shape)
            rest = glm.params.iloc[0] + glm.params["x1"] * data.x1.mean()
            return rest + terms + glm.params.iloc[q - 3] * np.mean(1 / pgps(d))

        return at

    table = results.apo(mean_dose=True)
    expected = [average(prediction(q), *EDGES[q : q + 2]) for q in range(3)]
    # Where a stratum has many values, predictions are interpolated between a few.
    assert (np.abs(table.estimate - expected) < 1e-3 * table.std_err).all()
    assert_allclose(table.mean_dose, [average(lambda d: d, *EDGES[q : q + 2]) for q in range(3)])
    powers = [average(lambda d: d ** np.arange(3), *EDGES[q : q + 2]) for q in range(3)]
    assert_allclose(results.params, np.linalg.solve(powers, table.estimate), rtol=1e-7)


def test_copies_of_a_row_are_no_ties():
    table = fit("y ~ d", "d ~ x1", DATA.loc[DATA.index.repeat(DATA.w)]).apo(mean_dose=True)
    assert_allclose(table.mean_dose, (table.left + table.right) / 2)


@pytest.mark.parametrize("method", ["augmented", "weighted"])
def test_heaps_off_the_strata_s_middles_do_not_bend_the_curve(method):
    """A randomised dose, no noise, and an outcome formula without the dose."""
    data = DATA.assign(d=np.resize([0, 1, 1, 1, 4, 5, 5, 5, 5, 9, 10, 10, 13, 14], len(DATA)))
    data["y"] = 3 * data.d
    options = {"method": method, "strata": [-0.5, 4.5, 9.5, 14.5], "point_mass": None}
    results = fit("y ~ 1", "d ~ 1", data, degree=1, **options)
    assert_allclose(results.params, [0, 3], atol=1e-8)
