import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import drdose
from tests import reference
from tests.support import EDGES, FIXED, confounded, fit, most_rejections, said, warned

DATA = confounded(2000)
PGPS = reference.normal_pgps(DATA, "d ~ x1 + x2", FIXED["delta"], DATA.w)


def test_overlap_by_hand():
    table = fit("y ~ d", "d ~ x1 + x2", DATA, weights="w", **FIXED).overlap()
    for row, (_, left, right, inside) in zip(
        table.itertuples(), reference.strata_of(DATA, EDGES), strict=True
    ):
        kappa = 1 / PGPS(DATA.d)[inside]
        weights = DATA.w[inside] * kappa

        def binds(d, largest=kappa.max()):  # noqa: B008
            return np.average(1 / PGPS(d) > largest, weights=DATA.w)

        assert row.n == inside.sum()
        assert_allclose(row.ess, weights.sum() ** 2 / (weights**2).sum())
        assert_allclose(row.max_share, weights.max() / weights.sum())
        assert_allclose(row.cap_share, reference.stratum_mean(binds, left, right))


def test_balance_by_hand():
    table = fit("y ~ d * time", "d ~ x1 + x2", DATA, weights="w", **FIXED).balance()
    assert table.covariate.tolist() == ["x1", "x2", "time"]
    stabilised = np.zeros(len(DATA))
    for *_, inside in reference.strata_of(DATA, EDGES):
        weights = (DATA.w / PGPS(DATA.d))[inside]
        stabilised[inside] = weights * DATA.w[inside].sum() / weights.sum()
    for column, weights in (("before", DATA.w * (stabilised > 0)), ("after", stabilised)):
        cov = np.cov(DATA[["d", "x1", "x2", "time"]].T, aweights=weights)
        assert_allclose(table[column], cov[0, 1:] / np.sqrt(cov[0, 0] * cov.diagonal()[1:]))


def test_calibration_by_hand():
    treatment = fit("y ~ positive", "positive ~ 1", DATA).treatment_results
    pit = stats.norm.cdf(stats.zscore(DATA.positive))
    assert_allclose(treatment.calibration().share, np.histogram(pit, 20, (0, 1))[0] / len(pit))
    assert abs(treatment.pit_distance - stats.kstest(pit, "uniform").statistic) < 0.01


@pytest.mark.parametrize(
    ("dose", "family"),
    [
        ("d", "normal"),
        ("rounded", "normal"),
        ("heavy", "kernel"),
        ("positive", "gamma"),
        ("share", "beta"),
        ("visits", "negative_binomial"),
    ],
)
@pytest.mark.parametrize("n", [400, 3000])
def test_a_healthy_fit_raises_no_warning(dose, family, n):
    runs, alarms = 15, 0
    for seed in range(runs):
        data = confounded(n, seed).assign(rounded=lambda rows: np.round(3 * rows.d))
        alarms += bool(
            warned(fit(f"y ~ {dose} + x1", f"{dose} ~ x1 + x2", data, treatment_family=family))
            - {"SpecificationWarning"}  # The outcome formula does lack a confounder.
        )
    assert alarms <= most_rejections(runs, 0.01)


def test_poor_overlap_names_the_strata():
    data = drdose.datasets.simulate_confounded(r2=0.6, seed=0).data
    results = fit("y ~ d", "d ~ x1 + x2", data, strata=[-1.6, -1, -0.2, 0.2], slides=1)
    text = said(results, "overlap")
    assert "(-1.6, -1]" in text
    assert "(-0.2, 0.2]" not in text


def test_a_confounder_missing_from_the_treatment_model_is_named():
    assert "correlated with x2" in said(fit("y ~ d + x2", "d ~ x1", DATA), "balance")


def test_the_wrong_family_is_miscalibrated_and_less_likely():
    wrong, right = (
        fit("y ~ positive", "positive ~ x1 + x2", DATA, treatment_family=family)
        for family in ("normal", "gamma")
    )
    assert said(wrong, "calibration")
    assert not said(right, "calibration")
    assert right.treatment_results.aic < wrong.treatment_results.aic


def test_a_point_mass_that_is_not_modelled_is_reported_and_left_out_of_the_default_strata():
    data = DATA.assign(d=DATA.positive * (np.arange(len(DATA)) % 5 >= 2))
    results = fit("y ~ d", "d ~ x1", data, point_mass=None)
    assert "PointMassWarning: 40% of rows have d = 0" in " ".join(results.notes)
    assert results.support[0] > 0


def test_high_leverage_widens_the_bootstrap_and_says_so():
    data = drdose.datasets.simulate_confounded(r2=0.5, seed=0).data
    assert "widened by the HC2" in " ".join(fit("y ~ d + x1", "d ~ x1 + x2", data, 20).notes)
    assert "widened by the HC2" not in " ".join(fit("y ~ d + x1", "d ~ x1", DATA, 20).notes)


@pytest.mark.parametrize("method", ["flores_mitnik", "zhang"])
def test_a_dominant_weight_outside_the_strata_is_reported(method):
    data = DATA.copy()
    data.loc[0, ["x1", "x2", "d"]] = -10, -10, 3
    assert "weights every row" in " ".join(fit("y ~ d", "d ~ x1 + x2", data, method=method).notes)
    assert "OverlapWarning" not in warned(fit("y ~ d", "d ~ x1 + x2", DATA, method=method))


def test_a_rounded_dose_without_confounding_has_no_overlap_warning():
    data = confounded(5000).assign(d=lambda rows: np.round(10 * rows.d))
    assert not warned(fit("y ~ d", "d ~ 1", data))


def test_a_gross_imbalance_is_reported_even_if_one_weight_causes_it():
    data = DATA.copy()
    data.loc[0, ["x1", "x2", "d"]] = 10, 10, -1.6
    results = fit("y ~ d", "d ~ x1 + x2", data, trim=None)
    assert said(results, "few rows")
    assert said(results, "balance")


def test_clusters_of_unrelated_rows_do_not_hide_miscalibration():
    results = fit("y ~ positive", "positive ~ x1 + x2", DATA, cluster=np.arange(2000) % 40)
    assert said(results, "calibration")


def test_the_balance_warning_asks_only_for_what_the_treatment_formula_lacks():
    def warning(outcome, treatment, data):
        return said(fit(outcome, treatment, data, trim=None), "balance")

    strong = DATA.assign(d=DATA.d + DATA.x2)
    assert "Add x2 to the treatment formula" in warning("y ~ d + x2", "d ~ x1", strong)
    strong.loc[0, ["x1", "x2", "d"]] = 10, 10, -1.6
    for outcome in ("y ~ d + x2", "y ~ d + center(x2)"):
        text = warning(outcome, "d ~ x1 + x2", strong)
        assert "Add" not in text
        assert "already has" in text
