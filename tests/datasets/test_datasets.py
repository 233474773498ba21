import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from drdose import datasets

SIMULATORS = [getattr(datasets, name) for name in datasets.__all__ if name.startswith("simulate")]


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_the_true_curve_is_the_standardised_outcome_model(simulate):
    sim = simulate(40_000, seed=0)
    family = sm.families.Binomial() if "family" in sim.options else None
    glm = smf.glm(sim.outcome, sim.data, family=family).fit()
    for dose in sim.data.d.quantile([0.2, 0.5, 0.8]):
        predicted = glm.get_prediction(sim.data.assign(d=dose))
        mean = np.asarray(predicted.predicted_mean)
        std_err = np.hypot(np.mean(predicted.se_mean), stats.sem(mean))
        assert abs(mean.mean() - sim.true_curve(dose)) < 4 * std_err
    assert simulate(50, seed=1).data.equals(simulate(50, seed=1).data)


def test_the_papers_truth_row():
    edges = np.arange(10.5, 21, 2)
    truth = datasets.simulate_paper(1).true_apo(edges[:-1], edges[1:])
    assert_allclose(truth, [15.426, 17.176, 17.926, 17.676, 16.426], atol=0.0015)


def test_nhefs_gives_hernan_and_robins_weighted_curve():
    data = (
        datasets.load_nhefs()
        .query("smokeintensity <= 25")
        .rename(columns={"smkintensity82_71": "a"})
    )
    squares = " + ".join(f"{x} + I({x}**2)" for x in ["age", "smokeintensity", "smokeyrs", "wt71"])
    densities = []
    for right in ("1", f"sex + race + C(education) + C(exercise) + C(active) + {squares}"):
        ols = smf.ols(f"a ~ {right}", data).fit()
        densities.append(stats.norm.pdf(ols.resid, scale=np.sqrt(ols.scale)))
    curve = smf.wls("wt82_71 ~ a + I(a**2)", data, weights=np.divide(*densities)).fit()
    assert_allclose(curve.params, [2.005, -0.109, 0.003], atol=0.0005)
