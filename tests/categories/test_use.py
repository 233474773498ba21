"""How categories are made, named, refused, printed and saved, and what they go with."""

import ast
import pickle
import re
from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import drdose
from tests.support import bent, confounded

pytestmark = pytest.mark.filterwarnings("ignore::drdose.DoseResponseWarning")
DATA = confounded(800)


def fit(data=DATA, outcome="y ~ d + x1", treatment="d ~ x1 + x2", ask=None, **options):
    model = drdose.DoseResponse(outcome, treatment, data, **options)
    return model.fit_categories(**{"n_boot": 0, "seed": 1, "n_jobs": 1} | (ask or {}))


def test_quantile_groups_are_those_of_pandas_and_follow_the_weights():
    means = fit(ask={"categories": 5}).means()
    groups = DATA.groupby(pd.qcut(DATA.d, 5), observed=True).d
    assert list(means.category) == ["Q1", "Q2", "Q3", "Q4", "Q5"]
    assert list(means.n) == list(groups.size())
    np.testing.assert_allclose(means["median"], groups.quantile(0.5, "lower"), atol=1e-3)
    weights = np.where(DATA.d > DATA.d.median(), 3, 1)
    assert list(fit(weights=weights).means().n) == [400, 133, 134, 133]


def test_ties_are_never_parted_and_a_note_says_what_that_cost():
    data = DATA.assign(d=np.digitize(DATA.d, [-1.5, -0.9, 0.9, 1.5]))
    results = fit(data, ask={"categories": 5}, point_mass=None)
    sizes = data.d.value_counts().sort_index().cumsum()
    assert set(results.means().n.cumsum()) <= set(sizes)
    assert "3 quantile groups in place of 5" in " ".join(results.notes)


@pytest.mark.parametrize(
    ("dose", "names"),
    [
        (np.maximum(DATA.d + 0.5, 0), ["0", "Q1", "Q2", "Q3", "Q4"]),
        (np.where(np.abs(DATA.d) < 0.4, 0, DATA.d), ["Q1", "Q2", "0", "Q3", "Q4"]),
    ],
)
def test_a_point_mass_is_a_category_of_its_own(dose, names):
    means = fit(DATA.assign(d=dose)).means().set_index("category")
    assert list(means.index) == names
    assert means.n["0"] == np.sum(dose == 0)
    assert np.ptp(means.n.drop("0").to_numpy()) < 0.2 * means.n.Q1


def test_a_few_rows_beyond_a_point_mass_join_it():
    dose = np.maximum(DATA.d + 0.5, 0) - (np.arange(800) < 2) * 9.0
    means = fit(DATA.assign(d=dose), point_mass=0).means()
    assert (means.category[0], means.n[0]) == ("<=0", np.sum(dose <= 0))


@pytest.mark.parametrize(
    ("closed", "ranges"), [("left", ["<4", "4 to <8", ">=8"]), ("right", ["<=4", ">4 to 8", ">8"])]
)
def test_either_side_may_be_closed(closed, ranges):
    bins = [-np.inf, 4, 8, np.inf]
    means = fit(DATA, "y ~ x1", "visits ~ x1", {"categories": bins, "closed": closed}).means()
    counts = pd.cut(DATA.visits, bins, right=closed == "right").value_counts(sort=False)
    assert (list(means.category), list(means.n)) == (ranges, list(counts))


def test_the_reference_is_a_name_a_dose_or_a_word():
    ask = {"categories": [-0.5, 0.5], "names": ["low", "usual", "high"]}
    for given, name in [(None, "low"), (0.5, "high"), ("median", "usual"), ("usual", "usual")]:
        assert set(fit(ask=ask | {"reference": given}).effects().reference) == {name}
    results = fit(ask=ask)
    estimates = results.effects().estimate
    for given in (0.7, 45, "high", "highest"):
        np.testing.assert_allclose(
            results.effects(reference=given).estimate, estimates - estimates[2]
        )
    with pytest.raises(drdose.DoseResponseError, match="a dose in the reference category"):
        fit(DATA.assign(d=DATA.d + 25), ask={"reference": 1})
    with pytest.raises(drdose.DoseResponseError, match="a dose in the reference category"):
        fit(DATA.assign(d=DATA.d + 25)).table(reference=1)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        ({"categories": 25}, r"one edge is a list, as in \[25\]"),
        ({"categories": 0.5}, "a whole number of quantile groups"),
        ({"categories": [1, 0]}, "must rise"),
        ({"categories": [0, 0, 1]}, "repeat a value"),
        ({"labels": list("abcd")}, "Did you mean 'names'"),
        ({"names": [1, 2, 3, 4]}, "names as text"),
        ({"names": ["a", "b"]}, "Pass 4 different names"),
        ({"closed": "both"}, "'left', 'right'"),
        ({"reference": "Q5"}, "Choose from 'Q1'"),
    ],
)
def test_a_bad_option_is_explained(ask, words):
    with pytest.raises(drdose.DoseResponseError, match=words):
        fit(ask=ask)


@pytest.mark.parametrize(
    ("edges", "outcome", "options", "words"),
    [
        ([-9, 0, 1], "y", {}, "d <-9 is empty"),
        ([DATA.d.min(), 0, 1, DATA.d.max()], "y", {}, "need no outer edge"),
        ([0, 1e-7, 1], "y", {}, "d of 0 to <1e-07 is empty"),
        ([-1, 0, 1], "early", {"family": "binomial"}, "d >=1 has no events"),
        ([-1, 0, 1], "late", {"family": "binomial"}, "of 1 in every row"),
        ([-1, 0, 1], "Surv(time, early)", {"measure": "hazard"}, "d >=1 has no events"),
        ([-1, 0, 1], "Surv(time, early)", {"horizon": 1.5}, "d >=1 has no events"),
    ],
)
def test_a_category_without_rows_or_events_is_refused_with_edges_that_work(
    edges, outcome, options, words
):
    data = DATA.assign(early=DATA.event * (DATA.d < 1), late=DATA.event | (DATA.d >= 1))
    with pytest.raises(drdose.DoseResponseError, match=re.escape(words)) as caught:
        fit(data, f"{outcome} ~ x1", ask={"categories": edges}, **options)
    merged = ast.literal_eval(re.search(r"pass the edges (\[.*?\])", str(caught.value))[1])
    assert len(fit(data, f"{outcome} ~ x1", ask={"categories": merged}, **options).means()) == 3


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_category_whose_weights_single_out_its_one_event_is_refused(family):
    """Its indicator and its weights would fit its rows exactly, and leave no variance."""
    top = DATA.d.rank(ascending=False) <= 7
    data = DATA.assign(event=DATA.event.mask(top, 1 * (DATA.index == DATA.x1[top].idxmin())))
    asked = data, "event ~ x1", "d ~ x1", {"categories": [0, DATA.d[top].min()]}
    with pytest.raises(drdose.DoseResponseError, match=r"every outcome in it.*edges \[0.0\]"):
        fit(*asked, family=family)


def test_the_table_names_a_category_with_few_events():
    results = fit(DATA, "event ~ x1", ask={"categories": [-1.6, 0]}, family="binomial")
    assert f"has only {results.means().events[0]} events." in " ".join(results.notes)
    assert "With under 10 events, the intervals for <-1.6 are" in str(results.table())
    assert "With under" not in str(fit(DATA, "event ~ x1", family="binomial").table())


def test_one_refusal_mends_all_edges_and_keeps_the_unexposed_apart():
    with pytest.raises(drdose.DoseResponseError, match=r"pass the edges \[0.0, 1.0\]\."):
        fit(ask={"categories": [-20, 0, 1, 20], "names": list("abc")})
    data = DATA.assign(d=np.maximum(DATA.d, 0))
    with pytest.raises(drdose.DoseResponseError, match="pass closed='right'"):
        fit(data, ask={"categories": [0, 1]})
    assert fit(data, ask={"categories": [0, 1], "closed": "right"}).means().category[0] == "0"
    data["event"] *= data.d > 0
    with pytest.raises(drdose.DoseResponseError, match="d of 0 has no events") as caught:
        fit(data, "event ~ x1", family="binomial")
    merged = ast.literal_eval(re.search(r"pass the edges (\[.*?\])\.", str(caught.value))[1])
    assert len(fit(data, "event ~ x1", ask={"categories": merged}, family="binomial").means()) == 4


def test_the_table_and_the_methods_name_a_category_that_the_data_cannot_support():
    poor = fit(DATA.assign(d=DATA.d / 3 + DATA.x1))
    assert not poor.overlap().supported[[0, 3]].any() and fit().overlap().supported.all()
    assert "The data cannot support Q1" in str(poor.table()) and "in doubt for Q1" in poor.methods()


def test_the_table_and_the_summary_each_say_once_that_a_few_rows_carry_an_estimate():
    results = fit(DATA.assign(y=DATA.y + 200 * (DATA.d.rank() == 700)))
    for text in (results.table().as_markdown(), results.summary().as_markdown()):
        assert text.count("A few rows carry the estimate of Q4") == 1


def test_a_count_with_an_offset_is_not_called_a_risk():
    results = fit(DATA, "event ~ x1", family="poisson", offset=np.log(DATA.time))
    assert not re.search("risk|robability", str(results.table()) + results.methods())
    assert "keep the offset" in str(results.table()) and "with an offset" in results.methods()


def test_few_events_and_poor_overlap_are_warned_of_and_good_fits_are_not():
    def kinds(results):
        return {note.partition(":")[0] for note in results.notes}

    options = {"outcome": "event ~ d + x1 + x2", "family": "binomial"}
    assert not kinds(fit(**options))
    assert "InferenceWarning" in kinds(fit(ask={"categories": [-1.6, 0]}, **options))
    assert "Poor overlap for d in the category" in str(
        fit(DATA.assign(d=DATA.d / 3 + DATA.x1)).notes
    )


def test_an_interaction_that_a_category_cannot_show_is_refused():
    data = DATA.assign(g=DATA.g.where(DATA.d < 0.5, "a"))
    with pytest.raises(drdose.DoseResponseError, match="cannot tell the categories of d apart"):
        fit(data, "y ~ d * g")
    assert len(fit(data, "y ~ d + g").means()) == 4


@pytest.mark.parametrize("method", ["propensity_spline", "hirano_imbens", "zhang"])
def test_a_method_that_needs_the_dose_itself_is_refused(method):
    with pytest.raises(drdose.DoseResponseError, match="no form for categories"):
        fit(method=method)


def test_the_check_finds_what_both_formulas_lack_and_flexible_mends_it():
    data = bent(3000)
    data["y"] -= data.d / 2
    plain, learned = (fit(data, "y ~ d + x1 + x2", flexible=own) for own in (False, True))
    assert any(note.startswith("SpecificationWarning") for note in plain.notes)
    assert "x1" in plain.specification_check().term[0]
    assert plain.joint_test().pvalue < 1e-6
    assert (np.abs(learned.effects().estimate[1:]) < 3 * learned.effects().std_err[1:]).all()


@pytest.mark.parametrize(
    "options",
    [
        {"treatment": "positive ~ x1", "treatment_family": "gamma"},
        {"treatment": "share ~ x1", "treatment_family": "beta"},
        {"treatment": "visits ~ x1", "treatment_family": "negative_binomial"},
        {"treatment": "np.log(positive) ~ x1", "treatment_scale": "~ x2"},
        {"treatment": "heavy ~ x1", "treatment_family": "t"},
        {"treatment": "heavy ~ x1", "treatment_family": "kernel"},
        {"treatment": "d ~ x1 | unit", "outcome": "y ~ d + x1 + (1 | unit)"},
        {"outcome": "cost ~ x1", "family": "gamma", "cluster": ["unit", "g2"]},
        {"outcome": "gaps ~ x1", "censoring": True},
        {"outcome": "Surv(time, event) ~ x1", "horizon": [1, 1.5], "measure": "rmst"},
        {"outcome": "Surv(time, event) ~ x1", "measure": "hazard", "by": [1.2]},
        {"survey": drdose.Survey("w", "g", "unit", fpc="n_psus"), "subset": "x1 > -1"},
    ],
)
def test_other_features_go_with_both_kinds_of_standard_error(options):
    data = DATA.assign(unit=np.arange(800) // 8, g2=np.arange(800) % 30, n_psus=400)
    data["gaps"] = data.y.where(data.index % 7 > 0)
    options = {"outcome": "y ~ x1"} | options
    plain, drawn = (fit(data, ask={"n_boot": b}, **options) for b in (0, 60))
    np.testing.assert_allclose(drawn.effects().std_err, plain.effects().std_err, rtol=0.4)
    for results in (plain, drawn):
        assert "p for trend" in str(results.summary(details=True))
        assert "4 quantile groups" in results.methods() and "Q4" in results.methods(supplement=True)


def test_groups_share_the_categories_and_are_compared():
    results = fit(by="g", ask={"categories": 3})
    edges = results._record.categories.edges
    alone = {g: fit(rows, ask={"categories": edges}).effects() for g, rows in DATA.groupby("g")}
    np.testing.assert_allclose(results.groups["b"].effects().estimate, alone["b"].estimate)
    found = results.group_contrast("b", "a")
    np.testing.assert_allclose(
        found.estimate, alone["b"].estimate - alone["a"].estimate, atol=1e-12
    )
    np.testing.assert_allclose(found.std_err, np.hypot(alone["b"].std_err, alone["a"].std_err))
    assert results.heterogeneity_test().df == 4
    assert len(results.summary()["groups"].to_frame()) == 9
    assert len(results.plot_groups().get_legend().get_texts()) == 4


def test_imputations_are_pooled_by_rubins_rules():
    rng, ask = np.random.default_rng(0), {"categories": [-0.5, 0.5]}
    frames = [DATA.assign(d=DATA.d.where(DATA.index > 80, rng.normal(size=800))) for _ in range(4)]
    pooled = fit(frames, ask=ask)
    for crude in (False, True):
        each = [fit(frame, ask=ask).effects(crude=crude) for frame in frames]
        values, errors = (
            np.array([table[name] for table in each]) for name in ("estimate", "std_err")
        )
        total = np.mean(errors**2, axis=0) + 1.25 * values.var(axis=0, ddof=1)
        np.testing.assert_allclose(pooled.effects(crude=crude).estimate, values.mean(axis=0))
        np.testing.assert_allclose(pooled.effects(crude=crude).std_err ** 2, total, atol=1e-15)
    assert (pooled.missing_information().fmi > 0).all()
    assert "means over 4 imputations" in str(pooled.table())


@pytest.fixture(scope="module")
def risks():
    ask = {"categories": [-0.5, 0.5], "names": ["=low & <b>", "50%_usual", "high|"], "n_boot": 40}
    return fit(DATA, "event ~ d + x1", ask=ask, family="binomial", labels={"d": "Dose"})


def test_the_table_has_the_cell_that_papers_print_in_every_format(risks):
    row, table = risks.effects("ratio").iloc[2], risks.table()
    cell = f"{row.estimate:.2f} ({row.ci_lower:.2f}, {row.ci_upper:.2f})"
    for text in (str(table), table.as_html(), table.as_markdown(), table.as_csv()):
        assert cell in text and "1.00 (reference)" in text and "p for trend" in text
    latex = table.as_latex(caption="Risks")
    assert all(part in latex for part in cell.split(" ", 1)) and latex.count(r"\toprule") == 1
    assert r"50\%\_usual" in latex and "&lt;b&gt;" in table.as_html() and "'=low" in table.as_csv()
    frame = table.to_frame()
    assert frame.estimate[2] == row.estimate
    assert frame.attrs["trend"]["adjusted"] == risks.trend_test().pvalue
    assert list(frame.events) == list(DATA.groupby(np.digitize(DATA.d, [-0.5, 0.5])).event.sum())


def test_a_saved_or_pickled_fit_prints_the_same_and_holds_no_rows(risks, tmp_path):
    risks.save(path := tmp_path / "fit.json")
    for again in (drdose.load(path), pickle.loads(pickle.dumps(risks))):
        assert str(again.summary(ci="percentile")) == str(risks.summary(ci="percentile"))
    assert str(pickle.loads(pickle.dumps(risks.table()))) == str(risks.table())
    fit().save(path)
    assert not [dose for dose in DATA.d if f"{dose:.10g}"[:10] in path.read_text()]


def test_the_figure_lies_over_the_ratio_curve(risks):
    curve = drdose.DoseResponse("event ~ d + x1", "d ~ x1 + x2", DATA, family="binomial").fit(
        n_boot=0
    )
    ax = curve.plot(reference=risks.reference_dose, scale="ratio")
    before, label = [text.get_text() for text in ax.get_legend().get_texts()], ax.get_ylabel()
    assert risks.plot(ax) is ax and ax.get_ylabel() == label
    assert [text.get_text() for text in ax.get_legend().get_texts()][: len(before)] == before
    (points,) = (line for line in ax.lines if line.get_marker() == "s")
    expected = np.c_[risks.means()["median"], risks.effects("ratio").estimate]
    np.testing.assert_allclose(points.get_xydata(), expected)
    scales = ["mean", "difference", "ratio", "odds_ratio"]
    for under, over in permutations(scales, 2):
        contrast = {"reference": risks.reference_dose, "scale": under}
        ax = curve.plot(**({} if under == "mean" else contrast))
        with pytest.raises(drdose.DoseResponseError, match=f"pass scale='{under}' here"):
            risks.plot(ax, scale=over)
        assert risks.plot(ax, scale=under) is ax
    with pytest.raises(drdose.DoseResponseError, match="not in the reference category") as caught:
        risks.plot(ax := curve.plot(reference=1, scale="ratio"))
    assert risks.plot(ax, reference=re.search("reference='(.*?)' here", str(caught.value))[1]) is ax


def test_a_figure_that_is_not_along_the_dose_is_left_as_it_is(risks):
    model = drdose.DoseResponse("event ~ d + x1", "d ~ x1 + x2", DATA, family="binomial")
    for under in (model.fit_shift(by=0.2, n_boot=0), model.fit_slope(n_boot=0)):
        ax = under.plot()
        drawn = len(ax.lines)
        with pytest.raises(drdose.DoseResponseError, match="leave out ax"):
            risks.plot(ax)
        assert len(ax.lines) == drawn
        ax.clear()
        assert risks.plot(ax) is ax


def test_a_comparison_has_each_fits_p_for_trend(risks):
    ask = {"categories": [-0.5, 0.5], "names": list(risks.means().category)}
    crude = fit(
        DATA.assign(event=DATA.event[::-1].to_numpy()), "event ~ 1", "d ~ 1", ask, family="binomial"
    )
    table = drdose.compare({"Crude": crude, "Adjusted": risks}, scale="odds_ratio")
    expected = [own.trend_test("odds_ratio").pvalue for own in (crude, risks)]
    assert list(table.to_frame().attrs["trend"].values()) == expected
    for text in (
        str(table),
        table.as_csv(),
        table.as_latex(),
        str(pickle.loads(pickle.dumps(table))),
    ):
        assert re.search(rf"p for trend\W+{expected[0]:.3f}", text)


def test_a_risk_ratio_is_not_taken_for_an_odds_ratio(risks):
    with pytest.raises(drdose.DoseResponseError, match="Did you mean 'ratio'"):
        risks.table("risk_ratio")
