"""Shifts within groups and over imputations, against separate fits that are combined by hand."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import drdose
from tests.support import confounded, most_rejections

pytestmark = pytest.mark.filterwarnings("ignore::drdose.DoseResponseWarning")

DATA = confounded(900).assign(site=np.arange(900) % 60, firm=np.arange(900) // 20)
FORMULAS, SIZES = ("y ~ d + x1", "d ~ x1 + x2"), [0.3, -0.5]
FILLS = np.random.default_rng(2).normal(size=(4, 900))
FRAMES = [DATA.assign(x2=DATA.x2.mask(DATA.site < 20, fill)) for fill in FILLS]


def shift(data=DATA, n_boot=0, formulas=FORMULAS, sizes=SIZES, **options):
    return drdose.DoseResponse(*formulas, data, **options).fit_shift(sizes, n_boot=n_boot, seed=1)


def test_a_group_is_fitted_as_its_rows_alone_would_be():
    results, alone = shift(by="g"), {g: shift(rows).effects() for g, rows in DATA.groupby("g")}
    assert results.effects().equals(shift().effects())
    for label, expected in alone.items():
        assert results.groups[label].effects().equals(expected)
    found = results.group_contrast("b", "a")
    assert_allclose(found.estimate, alone["b"].estimate - alone["a"].estimate)
    assert_allclose(found.std_err, np.hypot(alone["b"].std_err, alone["a"].std_err))

    # Cochran's Q, for each shift.
    effects, weights = (np.array([t[c] for t in alone.values()]) for c in ("estimate", "std_err"))
    weights = weights**-2
    q = (weights * (effects - np.average(effects, 0, weights)) ** 2).sum(axis=0)
    assert_allclose([results.heterogeneity_test(shift=s).statistic for s in SIZES], q)
    assert_allclose(results.heterogeneity_test().pvalue, min(2 * stats.chi2.sf(q.max(), 2), 1))


@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
def test_ratios_are_compared_as_a_ratio(scale):
    results = shift(formulas=("event ~ d + x1", FORMULAS[1]), by="g", family="binomial")
    a, b = (results.groups[label].effects(scale) for label in "ab")
    found = results.group_contrast("a", "b", scale)
    assert_allclose(found.estimate, a.estimate / b.estimate)
    relative = np.hypot(a.std_err / a.estimate, b.std_err / b.estimate)
    assert_allclose(found.std_err / found.estimate, relative)


def test_groups_that_share_clusters_covary():
    """Two copies of the same people differ by nothing, in any sample."""
    twins = DATA.loc[DATA.index.repeat(2)].assign(twin=np.tile([0, 1], 900))
    for n_boot in (0, 30):
        results = shift(twins, n_boot, by="twin", cluster="site")
        assert (results.group_contrast(0, 1).std_err < 1e-6 * results.effects().std_err).all()


def test_imputations_are_pooled_by_rubins_rules():
    results, each = shift(FRAMES), [shift(frame) for frame in FRAMES]
    effects = drdose.ShiftResults.effects
    for table in (effects, lambda r: r.effects("mean"), lambda r: r.phi):
        estimates, errors = (np.array([table(r)[c] for r in each]) for c in ("estimate", "std_err"))
        between = 1.25 * estimates.var(axis=0, ddof=1)
        total = (errors**2).mean(axis=0) + between
        margin = stats.t.isf(0.025, 3 * (total / between) ** 2) * np.sqrt(total)
        assert_allclose(table(results).estimate, estimates.mean(axis=0))
        found = table(results).ci_upper - estimates.mean(axis=0)
        if table is effects:  # Barnard and Rubin's, from the degrees of freedom of each imputation
            own = 1 / np.mean([1 / r._record.tail_df for r in each], axis=0)
            observed = (1 - between / total) * own * (own + 1) / (own + 3)
            df = 1 / ((between / total) ** 2 / 3 + 1 / observed)
            margin = stats.t.isf(0.025, df) * np.sqrt(total)
        assert_allclose(found, margin)
    assert_allclose(results.wald_test(shift=0.3).pvalue, results.phi.pvalue[0])
    assert results.n_imputations == 4
    assert results.missing_information().fmi.between(0.001, 0.5).all()
    assert_allclose(results.overlap().ess, np.mean([r.overlap().ess for r in each], axis=0))


@pytest.mark.parametrize("n_boot", [0, 30])
@pytest.mark.parametrize("cluster", [None, "site", ["site", "firm"]])
@pytest.mark.parametrize("data", [DATA, FRAMES[:2]], ids=["complete", "imputed"])
def test_groups_print_plot_save_and_pickle(data, cluster, n_boot, tmp_path):
    results = shift(data, n_boot, by="g", cluster=cluster)
    results.save(tmp_path / "fit.json")
    for again in (drdose.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(results))):
        assert again.summary().as_latex() == results.summary().as_latex()
        assert again.groups["c"].summary().as_html() == results.groups["c"].summary().as_html()
    shown = results.summary()["group_contrasts"].to_frame()
    assert_allclose(shown.std_err[2:], results.group_contrast("c", "a").std_err)
    pytest.importorskip("matplotlib").use("Agg")
    ax = results.plot_groups()
    assert_allclose(ax.lines[3].get_ydata(), results.groups["c"].effects().estimate[::-1])
    pytest.importorskip("matplotlib.pyplot").close(ax.figure)


def test_a_group_that_cannot_be_fitted_is_named_and_the_others_kept():
    results = shift(DATA.assign(g=DATA.g.mask(DATA.index < 4, "tiny")), by="g")
    assert list(results.groups) == ["a", "b", "c"]
    assert "g = 'tiny' has no estimate. Too few rows" in " ".join(results.notes)
    with pytest.raises(KeyError, match="could not be fitted"):
        results.group_contrast("a", "tiny")
    with pytest.raises(drdose.DoseResponseError, match="Pass by="):
        shift().heterogeneity_test()


def test_a_shift_builds_no_strata(monkeypatch):
    monkeypatch.setattr("drdose._estimands.curve.plan.choose_strata", pytest.fail)
    assert shift(FRAMES, by="g").nobs == 900


def test_a_curves_options_do_not_change_a_shift():
    counts = np.random.default_rng(1).poisson(0.35 * np.exp(0.2 * DATA.x1))
    data, options = DATA.assign(d=counts), {"treatment_family": "poisson", "sizes": 1}
    plain, curved = (shift(data, 20, **options, **more) for more in ({}, {"degree": 2}))
    assert plain.point_masses == curved.point_masses
    assert plain.effects().equals(curved.effects())


def test_a_function_is_run_before_the_variable_that_it_reads_changes():
    def bend(d):
        return np.abs(d) ** power

    power = 2
    model = drdose.DoseResponse("y ~ bend(d) + x1", FORMULAS[1], DATA)
    expected = drdose.DoseResponse("y ~ I(d**2) + x1", FORMULAS[1], DATA).fit(n_boot=0)
    power = 3
    assert_allclose(model.fit(n_boot=0).apo(), expected.apo())


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [None, "site"])
def test_the_difference_between_groups_covers_with_a_wrong_outcome_model(cluster):
    runs, missed, rejected = 300, 0, 0
    for seed in range(runs):
        rng, site = np.random.default_rng(seed), np.arange(1500) % 50
        x, e, u = rng.normal(size=(3, 1500))
        g, shock = rng.integers(0, 2, 1500), rng.normal(size=50)[site] * (cluster is not None)
        d = 0.5 * x + e
        data = {"x": x, "d": d, "g": g, "site": site, "same": d * (1 + 0.3 * shock) + x + u}
        data["y"] = data["same"] + 0.5 * g * d
        apart, alike = (
            shift(data, formulas=(f"{y} ~ d", "d ~ x"), sizes=0.4, by="g", cluster=cluster)
            for y in ("y", "same")
        )
        row = apart.group_contrast(1, 0).iloc[0]
        missed += not row.ci_lower < 0.2 < row.ci_upper
        rejected += alike.heterogeneity_test().pvalue < 0.05
    assert max(missed, rejected) <= most_rejections(runs, 0.05), (missed, rejected)


def test_a_total_is_pooled_when_the_imputations_disagree_on_who_is_in_a_group():
    draws = np.random.default_rng(3).random((3, 900))
    frames = [DATA.assign(g=u < p) for u, p in zip(draws, (0.45, 0.5, 0.55), strict=True)]
    each = [shift(frame, by="g").groups[True].effects("total") for frame in frames]
    values, errors = (np.array([table[c] for table in each]) for c in ("estimate", "std_err"))
    between = (1 + 1 / 3) * values.var(axis=0, ddof=1)
    group = shift(frames, by="g").groups[True]
    found = group.effects("total")
    assert group.population == pytest.approx(np.mean([frame.g.sum() for frame in frames]))
    # The product of the two means differs from the mean product in second order.
    assert_allclose(found.estimate, values.mean(axis=0), rtol=0.01)
    assert_allclose(found.std_err**2, (errors**2).mean(axis=0) + between, rtol=0.05)
    reverse = shift(frames[::-1], by="g").groups[True].effects("total")
    assert_allclose(reverse.ci_upper, found.ci_upper)


def test_an_outcome_with_negative_values_has_no_attributable_fraction():
    with pytest.raises(drdose.DoseResponseError, match="y has negative values"):
        shift(DATA.assign(y=DATA.y + 2)).effects("attributable_fraction")
