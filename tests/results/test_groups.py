import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import drdose
from tests.support import FIXED, confounded, fit, most_rejections, panel, warned

DATA = confounded(1500)
FORMULAS = "y ~ d + x1", "d ~ x1 + x2"


@pytest.fixture(scope="module")
def results():
    return fit(*FORMULAS, DATA, by="g", n_boot=30, **FIXED)


@pytest.mark.parametrize(
    ("formulas", "data", "options"),
    [
        (FORMULAS, DATA, {"weights": "w"}),
        (("count ~ d + x1", FORMULAS[1]), DATA, {"family": "poisson", "exposure": "time"}),
        (FORMULAS, DATA.assign(d=DATA.d.clip(upper=1.2)), {"method": "weighted"}),
        (("y ~ d + x1 | unit", "d ~ x2 | unit"), panel(120).eval("g = unit % 2"), {}),
    ],
)
@pytest.mark.filterwarnings("ignore::drdose.OverlapWarning")
def test_each_group_is_a_fit_to_its_rows_on_the_shared_strata(formulas, data, options):
    grouped, whole = (fit(*formulas, data, by=by, strata=5, **options) for by in ("g", None))
    assert grouped.curve().equals(whole.curve())
    strata = whole.apo().query("left < right")
    shared = {"strata": [*strata.left, strata.right.iloc[-1]], "delta": whole.delta}
    assert list(grouped.groups) == sorted(set(data.g))
    for label, own in grouped.groups.items():
        alone = fit(*formulas, data[data.g == label], **shared, **options)
        assert own.apo().left.equals(whole.apo().left)
        assert_allclose(own.curve(), alone.curve(), atol=1e-9)
        assert_allclose(own.phi.estimate, alone.phi.estimate)


def test_groups_share_the_default_strata_and_average_over_doses_that_they_have():
    data = DATA.assign(d=np.where(DATA.g == "a", DATA.d.clip(lower=-2.1) + DATA.y / 1e3, DATA.d))
    grouped = fit(*FORMULAS, data, by="g", point_mass=None)
    for own in grouped.groups.values():
        assert own.apo().left.equals(grouped.apo().left)
        assert own.support == grouped.support
    assert grouped.groups["a"].apo(mean_dose=True).mean_dose[0] > -2.1
    assert "doses repeat" not in grouped.groups["a"].summary().as_text()


def test_a_group_without_rows_in_a_tail_gets_a_narrower_curve_and_is_still_compared(tmp_path):
    data = DATA.query("g != 'a' or d > -1.55")
    fit(*FORMULAS, data, 20, by="g").save(tmp_path / "fit.json")
    grouped = drdose.load(tmp_path / "fit.json")
    count, low = len(grouped.apo()), grouped.groups["a"].support[0]
    assert [len(own.apo()) for own in grouped.groups.values()] == [count - 1, count, count]
    assert grouped.support[0] < -2 < -1.55 < low
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drdose.OverlapWarning)
        assert grouped.group_contrast("a", "b").dose.min() >= low - 0.01
        with pytest.warns(drdose.ExtrapolationWarning):
            grouped.group_contrast("a", "b", -2)
    # The two lowest strata are not the same in every group, but the others determine three terms.
    assert grouped.heterogeneity_test().df == 2 * 3


def test_independent_groups_variances_add():
    grouped = fit(*FORMULAS, DATA, by="g", **FIXED)
    a, b = (grouped.groups[label].curve([-1, 1]) for label in "ab")
    table = grouped.group_contrast("a", "b", [-1, 1])
    assert_allclose(table.estimate, a.estimate - b.estimate)
    assert_allclose(table.std_err, np.hypot(a.std_err, b.std_err))
    band = grouped.group_contrast("a", "b", [-1, 1], band="simultaneous")
    # Between the pointwise multiplier and Scheffé's for three coefficients.
    multiplier = (band.ci_upper - band.estimate) / band.std_err
    assert multiplier.between(2.2, stats.chi2.isf(0.05, 3) ** 0.5).all()


def test_the_test_by_hand():
    grouped = fit(*FORMULAS, DATA, by="g", **FIXED)
    steps = np.diff(np.eye(3), axis=0)
    records = [own._record.estimates for own in grouped.groups.values()]
    rises = [steps @ apo.value for apo in records]
    precisions = [np.linalg.inv(steps @ apo.cov @ steps.T) for apo in records]
    common = np.linalg.solve(sum(precisions), sum(map(np.matmul, precisions, rises)))
    pairs = zip(rises, precisions, strict=True)
    cochran = sum((rise - common) @ weight @ (rise - common) for rise, weight in pairs)
    test = grouped.heterogeneity_test()
    assert (test.statistic, test.df) == (pytest.approx(cochran), 4)


# Every group's rows reach the ends of both supports, so all average over the same doses.
@pytest.mark.parametrize("options", [FIXED, {"support": (-1.5, 1.5)}])
def test_levels_may_differ_but_effects_may_not(options):
    def test(y):
        return fit(*FORMULAS, DATA.assign(y=y), by="g", **options).heterogeneity_test()

    assert test(DATA.y + 5 * (DATA.g == "a")).statistic == pytest.approx(test(DATA.y).statistic)
    assert test(DATA.y + DATA.d * (DATA.g == "a")).pvalue < 1e-6


def test_smoothed_curves_are_compared_in_a_few_terms_and_in_their_jumps():
    data = confounded(4000).assign(d=lambda t: t.d.clip(lower=-0.8))

    def test(y):
        return fit(*FORMULAS, data.assign(y=y), by="g").heterogeneity_test()

    assert test(data.y).df == 2 * (3 + 1)
    assert test(data.y + (data.d == -0.8) * (data.g == "a")).pvalue < 1e-4 < test(data.y).pvalue


@pytest.mark.slow
def test_the_test_of_smoothed_curves_holds_its_size_for_skewed_costs():
    runs, rejected = 150, 0
    for seed in range(runs):
        x, e, u = np.random.default_rng(seed).normal(size=(3, 2000))
        d, g = 0.4 * x + 0.9 * e, np.arange(2000) % 2
        data = {"y": np.exp(0.25 * g + 0.3 * d + 0.5 * x + 1.2 * u), "d": d, "x": x, "g": g}
        test = fit("y ~ d + x", "d ~ x", data, by="g", family="gamma").heterogeneity_test()
        rejected += test.pvalue < 0.05
    assert rejected <= most_rejections(runs, 0.05)


@pytest.mark.slow
def test_the_test_holds_its_size():
    fits = (fit(*FORMULAS, confounded(1500, seed), by="g", **FIXED) for seed in range(40))
    assert sum(own.heterogeneity_test().pvalue < 0.05 for own in fits) <= most_rejections(40, 0.05)


def test_shared_clusters_cancel_in_a_difference():
    rng, cluster = np.random.default_rng(0), np.arange(1500) // 25
    data = DATA.assign(
        y=DATA.y + 3 * rng.normal(size=60)[cluster], c=cluster, g=np.arange(1500) % 2
    )
    options = {"by": "g", "cluster": "c", "method": "outcome", **FIXED, "degree": 1}
    ols = smf.ols("y ~ g * d", data).fit(cov_type="cluster", cov_kwds={"groups": cluster})
    for n_boot in (0, 200):
        grouped = fit("y ~ d", "d ~ x1", data, n_boot, **options)
        found = grouped.group_contrast(1, 0, 0).std_err[0]
        assert found < grouped.groups[0].curve(0).std_err[0] / 2
        # 200 replicates give a standard error to 5%; the sandwich differs by its leverage.
        assert found == pytest.approx(ols.bse["g"], rel=0.165 if n_boot else 0.01)


def test_groups_share_the_whole_populations_replicates():
    options = {"by": "g", "method": "outcome", "n_boot": 30, **FIXED}
    grouped = fit("y ~ d", "d ~ x1", DATA, **options)
    parts = sum(own._record.estimates.draws[:, 1] for own in grouped.groups.values())
    assert np.corrcoef(parts, grouped._record.estimates.draws[:, 1])[0, 1] > 0.95


@pytest.mark.parametrize("rare", [DATA.index < 6, (DATA.d > 0.5) & (DATA.x1 > 0)])
def test_a_group_without_the_rows_is_named_and_the_others_are_kept(rare):
    grouped = fit(*FORMULAS, DATA.assign(g=DATA.g.mask(rare, "rare")), by="g", **FIXED)
    assert list(grouped.groups) == ["a", "b", "c"]
    assert any(note.startswith("GroupWarning: The group g = 'rare'") for note in grouped.notes)
    assert grouped.heterogeneity_test().df == 4
    with pytest.raises(drdose.DoseResponseError, match="'rare' could not be fitted"):
        grouped.group_contrast("a", "rare")


def test_rows_without_a_group_stay_in_the_whole():
    grouped = fit(*FORMULAS, DATA.assign(g=DATA.g.mask(DATA.index < 100)), by="g", **FIXED)
    assert (grouped.nobs, sum(own.nobs for own in grouped.groups.values())) == (1500, 1400)
    assert any("100 rows lack 'g'" in note for note in grouped.notes)


def test_the_grouping_variable_may_be_a_covariate():
    grouped = fit("y ~ d * C(g) + x1", "d ~ x1 + x2 + g", DATA, by="g", **FIXED)
    plain = fit(*FORMULAS, DATA, by="g", **FIXED)
    assert_allclose(grouped.groups["b"].curve(), plain.groups["b"].curve(), atol=1e-9)
    assert "GroupWarning" not in warned(grouped)


def test_groups_survive_saving_and_pickling(results, tmp_path):
    results.save(tmp_path / "fit.json")
    pickled = pickle.loads(pickle.dumps(results))
    for copy in (drdose.load(tmp_path / "fit.json"), pickled):
        assert str(copy.summary()) == str(results.summary())
        assert str(copy.groups["c"].summary()) == str(results.groups["c"].summary())
        asked = {"band": "simultaneous", "ci": "normal"}
        assert copy.group_contrast("a", "c", **asked).equals(
            results.group_contrast("a", "c", **asked)
        )
    assert pickled.groups["a"].glm.nobs == (DATA.g == "a").sum()


def test_the_table_and_the_figure_show_every_group():
    labels = DATA.g.map({"a": "<b>", "b": "$5_&", "c": "=1"})
    grouped = fit(*FORMULAS, DATA.assign(g=labels), by="g", **FIXED)
    table = grouped.summary()["groups"]
    assert "&lt;b&gt;" in table.as_html()
    assert r"{\char36}5\_\&" in table.as_latex()
    pytest.importorskip("matplotlib").use("agg")
    ax = grouped.plot_groups()
    ax.figure.canvas.draw()
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == [r"g = \$5_&", "g = <b>", "g = =1", "Observed doses"]


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("gg", "not a column"),
        ("x1", "1,500 values"),
        ("one", "needs from 2"),
        (["g"], "one column"),
    ],
)
def test_bad_groups_are_errors(by, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        drdose.DoseResponse(*FORMULAS, DATA.assign(one=1), by=by)


def test_what_groups_do_not_go_with(results):
    with pytest.raises(drdose.DoseResponseError, match="Pass by="):
        results.groups["a"].heterogeneity_test()
    with pytest.raises(KeyError, match="The groups are"):
        results.groups["z"]


def test_a_categorical_keeps_its_order_without_its_unused_levels():
    data = DATA.assign(g=pd.Categorical(DATA.g, ["c", "z", "a", "b"]))
    assert list(fit(*FORMULAS, data, by="g", **FIXED).groups) == ["c", "a", "b"]


def test_groups_of_whole_clusters_take_welchs_degrees_of_freedom():
    data = DATA.assign(c=DATA.index // 30, g=DATA.index < 240)
    grouped = fit(*FORMULAS, data, by="g", cluster="c", **{**FIXED, "degree": 0})
    few, many = (grouped.groups[label].curve(0).std_err[0] ** 2 for label in (True, False))
    df = round((few + many) ** 2 / (few**2 / 7 + many**2 / 41))
    row = grouped.group_contrast(True, False, 0).iloc[0]
    assert row.ci_upper == pytest.approx(row.estimate + stats.t.isf(0.025, df) * row.std_err)
    assert 6 <= grouped.heterogeneity_test().df_denom < 20


def test_a_second_cluster_factor_cancels_in_a_difference_with_a_bootstrap_too():
    data = DATA.assign(c=DATA.index // 15, t=DATA.index % 15)
    options = {"by": "g", "cluster": ["c", "t"], **FIXED}
    fits = (fit(*FORMULAS, data.eval("y = y + t"), n_boot, **options) for n_boot in (0, 10))
    assert_allclose(*(own.group_contrast("a", "b").std_err for own in fits))


@pytest.mark.parametrize(
    "labels",
    [
        pd.cut(DATA.x2, [-9, 0, 9]),
        pd.to_datetime(DATA.w, unit="D"),
        (DATA.w / 10).astype("float32"),
    ],
)
def test_the_columns_own_values_find_their_groups(labels):
    grouped = fit(*FORMULAS, DATA.assign(g=labels), by="g", **FIXED)
    for label in labels.unique():
        assert grouped.groups[label].nobs == (labels == label).sum()


def test_another_covariate_that_is_constant_in_a_group_is_noted():
    data = DATA.assign(age=DATA.w, wage=DATA.x2 * (DATA.w > 1))
    grouped = fit("y ~ d + age + wage", FORMULAS[1], data, by="age", **FIXED)
    assert [any("as constant" in n for n in own.notes) for own in grouped.groups.values()] == [
        True,
        False,
        False,
    ]
