"""Subpopulations, messages, and what a survey works with."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import hadamard
from sklearn.linear_model import Ridge

import drdose
from benchmarks.population import POPULATIONS
from drdose import Survey
from tests.support import fit, most_rejections, said, warned

pytestmark = pytest.mark.filterwarnings("ignore::drdose.DoseResponseWarning")
DATA = POPULATIONS[1.0].sample(0)
DATA = DATA.assign(g=np.where(DATA.x1 > 0, "high", "low"), both=DATA.stratum * 2 + DATA.psu)
SIGNS = hadamard(32)[DATA.stratum + 1] * (2 * DATA[["psu"]].to_numpy() - 3)
DATA = DATA.join(pd.DataFrame((1 + SIGNS / 2) * DATA[["weight"]].to_numpy()).add_prefix("rep"))
FORMULAS, FIXED = ("y ~ d + x1", "d ~ x1 + x2"), {"strata": [-1.5, -0.5, 0.5, 1.5], "delta": 0.02}
DESIGN = Survey("weight", "stratum", "psu")
FAY = Survey("weight", replicate_weights=r"^rep\d+$", fay=0.5)
BOTH = pytest.mark.parametrize("survey", [DESIGN, FAY], ids=["PSUs", "replicates"])


def run(survey=DESIGN, data=DATA, n_boot=0, **options):
    return fit(*FORMULAS, data, n_boot, survey=survey, **FIXED | options)


def test_the_design_changes_no_estimate_and_sets_the_degrees_of_freedom():
    results, plain = run(), run(None, weights="weight")
    apo = results.apo()
    np.testing.assert_allclose(apo.estimate, plain.apo().estimate)
    np.testing.assert_allclose(apo.ci_upper - apo.estimate, stats.t.isf(0.025, 30) * apo.std_err)
    assert (results.wald_test().df_denom, results.shape_test().df_denom) == (28, 29)
    assert results.glm.bse.iloc[-1] == pytest.approx(results.phi.std_err.iloc[-1])
    shown = results.summary()["specification"].to_frame().set_index("item").value
    assert shown["Survey design"] == "60 PSUs (psu) in 30 strata (stratum)"
    assert shown["Design degrees of freedom"] == "30"
    assert shown["Standard errors"].startswith("Taylor linearisation")


def test_the_design_effect_is_one_for_a_simple_random_sample_and_grows_with_copies():
    simple = run(Survey(psu=np.arange(len(DATA))))._record.spec.survey.design_effect
    assert simple == pytest.approx(1, abs=1e-3)
    tripled = run(Survey(psu="index"), pd.concat([DATA.reset_index()] * 3))
    assert "Design effect" in tripled.summary(details=True).as_text()
    assert tripled._record.spec.survey.design_effect == pytest.approx(3, abs=3e-3)


def test_replicate_weights_agree_with_the_design_that_made_them():
    linear, replicated = run(degree=2), run(FAY, degree=2)
    # Linearisation has HC2 residuals, and a replicate's caps move.
    np.testing.assert_allclose(replicated.curve().std_err, linear.curve().std_err, rtol=0.1)
    np.testing.assert_allclose(replicated.phi.std_err, linear.phi.std_err, rtol=0.15)
    assert (replicated.n_boot, replicated.seed) == (32, None)
    assert run(FAY, n_boot=999, degree=2).curve().equals(replicated.curve())
    with pytest.raises(drdose.DoseResponseError, match="replicate weights give none"):
        replicated.curve(ci="percentile")


def test_a_replicate_that_empties_a_stratum_keeps_its_part_in_the_variance():
    weights = DATA.filter(regex="^rep").copy()
    weights.loc[DATA.d > 1.3, "rep3"] = 0
    survey = Survey("weight", replicate_weights=weights, fay=0.5)
    results = run(survey, strata=[-1.5, 0, 1.3, 1.6], slides=1)
    assert results.n_failed == 1
    assert "first-order values stand in" in said(results, "failed replicates")
    assert np.isfinite(results.curve().std_err).all()


@BOTH
@pytest.mark.parametrize("n_boot", [0, 30])
def test_a_subset_keeps_the_design_as_zero_weights_and_missing_values_do(survey, n_boot):
    inside = (DATA.x2 > -1) & ~DATA.both.isin([1, 5, 6])
    expected = run(survey, n_boot=n_boot, subset=inside).apo()
    pd.testing.assert_frame_equal(
        run(survey, DATA.assign(y=DATA.y.where(inside)), n_boot).apo(), expected
    )
    weightless = DATA.assign(**{c: DATA[c] * inside for c in DATA.filter(regex="weight|rep")})
    pd.testing.assert_frame_equal(run(survey, weightless, n_boot).apo(), expected)
    if not n_boot:
        group = run(survey, DATA.assign(g=inside), by="g").groups[True]
        pd.testing.assert_frame_equal(group.apo(), expected, rtol=1e-4)


@pytest.mark.parametrize(
    "subset",
    [
        "x2 > 0 and g == 'low'",
        "x2 > 0 & g == 'low'",
        "(x2 > 0) & ~g.isin(['high'])",
        "keep",
        "0 < x2 < 99 and not x1 > 0",
    ],
)
def test_a_subset_without_a_survey_is_a_filter(subset):
    data = DATA.assign(keep=1 * ((DATA.x2 > 0) & (DATA.g == "low")))
    results = run(None, data, 10, subset=subset)
    pd.testing.assert_frame_equal(results.curve(), run(None, data[data.keep == 1], 10).curve())
    assert f"{(data.keep == 0).sum():,} outside the subset" in results.summary().as_text()


def test_a_row_whose_condition_is_unknown_is_outside():
    results = run(data=DATA.assign(age=DATA.x1.mask(DATA.index < 7)), subset="age > -99")
    assert results.nobs == len(DATA) - 7
    assert "not known whether 7 rows" in " ".join(results.notes)


@pytest.mark.parametrize("condition", ["(x1 > 0) | (a > 0)", "~((x1 > 0) & (a > 0))"])
def test_one_known_side_can_settle_a_condition(condition):
    """pandas' nullable columns have the logic of R."""
    data = DATA.assign(a=DATA.x2.mask(DATA.index % 3 == 0))
    expected = data[["x1", "a"]].astype("Float64").eval(condition, engine="python")
    results = run(data=data, subset=condition)
    assert results.nobs == expected.sum()
    assert f"not known whether {expected.isna().sum()} rows" in " ".join(results.notes)


@BOTH
def test_a_comparison_of_groups_names_the_covariance_of_the_design(survey):
    model = drdose.DoseResponse(*FORMULAS, DATA, survey=survey, by="g", **FIXED)
    for results in (model.fit(n_boot=0), model.fit_shift(0.2, n_boot=0)):
        assert results.heterogeneity_test().cov_type == "survey"


def test_row_order_and_labels_do_not_change_the_bootstrap():
    other = DATA.sample(frac=1, random_state=0).assign(psu=lambda rows: "p" + rows.both.astype(str))
    pd.testing.assert_frame_equal(run(n_boot=20).curve(), run(data=other, n_boot=20).curve())


@BOTH
def test_groups_covary_through_the_design(survey):
    results = run(survey, by="g", degree=1, method="outcome")

    # The difference is a function of the weights, so refits with Fay's weights give its variance.
    def difference(weights):
        found = run(None, weights=weights, by="g", degree=1, method="outcome")
        return found.group_contrast("high", "low", [0]).estimate[0]

    changes = np.array([difference(f"rep{r}") for r in range(32)]) - difference("weight")
    found = results.group_contrast("high", "low", [0]).std_err[0]
    assert found == pytest.approx(
        np.sqrt(np.mean(changes**2)) / 0.5, rel=1e-6 if survey is FAY else 0.02
    )


@BOTH
def test_imputations_are_pooled_with_the_designs_degrees_of_freedom(survey):
    frames = [DATA.assign(x1=DATA.x1 + 0.2 * np.sin(k * DATA.index)) for k in (1, 2, 3)]
    pooled, each = (
        run(survey, frames, subset="x2 > -1"),
        [run(survey, f, subset="x2 > -1").apo() for f in frames],
    )
    between = np.var([apo.estimate for apo in each], axis=0, ddof=1)
    total = np.mean([apo.std_err**2 for apo in each], axis=0) + 4 / 3 * between
    np.testing.assert_allclose(pooled.apo().std_err, np.sqrt(total), rtol=1e-3)
    assert pooled.missing_information([0]).df[0] < 31


def test_imputations_of_a_design_without_psus_and_with_arrays():
    survey = Survey(DATA.weight.to_numpy(), "stratum", fpc=np.full(len(DATA), 200))
    pooled, alone = run(survey, [DATA, DATA]), run(survey)
    np.testing.assert_allclose(pooled.apo().std_err, alone.apo().std_err)


@BOTH
def test_a_flexible_censored_shift_is_saved_whole(survey, tmp_path):
    end = np.random.default_rng(0).exponential(3, len(DATA))
    data = DATA.assign(time=np.minimum(np.exp(-DATA.y), end), died=np.exp(-DATA.y) <= end)
    options = {"horizon": [0.5, 1], "learner": Ridge(), "survey": survey}
    model = drdose.DoseResponse("Surv(time, died) ~ d + x1 + x2", FORMULAS[1], data, **options)
    shift, curve = model.fit_shift(0.2, n_boot=20, seed=1), model.fit(n_boot=0)
    assert shift.effects().ci_lower[0] > 0
    for results in (shift, curve):
        results.save(tmp_path / "fit.json")
        for copy in (drdose.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(results))):
            assert copy.summary().as_text() == results.summary().as_text()
    assert pickle.loads(pickle.dumps(curve)).glm.bse.equals(curve.glm.bse)


def test_a_test_with_too_many_restrictions_says_so():
    results = run(subset="stratum < 4", strata=7)
    assert "leaves these rows 4 degrees of freedom" in said(results, "clusters")
    with pytest.warns(drdose.InferenceWarning, match="in a survey as many degrees of freedom"):
        assert np.isnan(results.wald_test().pvalue)


def test_two_columns_make_one_cluster():
    expected = run(None, cluster="both", n_boot=10).curve()
    assert run(None, cluster="stratum:psu", n_boot=10).curve().equals(expected)


@pytest.mark.parametrize("cluster", ["psu", ["stratum", "psu"]])
def test_nested_psus_given_as_clusters_point_to_the_survey(cluster):
    results = run(None, cluster=cluster)
    assert "FewClustersWarning" in warned(results)
    assert "numbered anew in each stratum" in said(results, "clusters")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survey": None, "strata": "stratum"}, r"survey=drdose.Survey\("),
        ({"survey": None, "strata": DATA.stratum}, r"survey=drdose.Survey\("),
        ({"weights": "weight"}, "cannot go with weights or cluster"),
        ({"cluster": "psu"}, "cannot go with weights or cluster"),
        ({"survey": {"psu": "psu"}}, "must be a drdose.Survey"),
        (
            {"data": DATA.assign(psu=DATA.psu.mask(DATA.index == 3))},
            r"psu \(psu\) is missing in 1 row",
        ),
        ({"data": DATA.assign(weight=DATA.weight.mask(DATA.index == 3))}, "subsample, takes 0"),
        (
            {"survey": FAY, "data": DATA.assign(rep4=np.nan)},
            r"replicate_weights \(rep4\) is missing",
        ),
        ({"survey": Survey("weight", "strat")}, "Did you mean 'stratum'"),
        ({"survey": Survey("weight", "stratum", "psu", fpc="weight")}, "differs within a stratum"),
        (
            {"survey": Survey(psu="both", fpc=np.full(len(DATA), 50))},
            "less than the number of PSUs",
        ),
        ({"survey": Survey("weight", replicate_weights="wt*", fay=0.5)}, "names 0 columns"),
        (
            {"survey": Survey("weight", replicate_weights=1 + SIGNS, fay=0.5)},
            "combined_weights=False",
        ),
        ({"subset": "psu == 1"}, "no degrees of freedom"),
        ({"subset": "x1"}, "not True or False"),
        ({"subset": "x1 > 99"}, "holds no row"),
        ({"subset": "x1 >"}, "cannot be read"),
        ({"subset": "agee > 3"}, "agee"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        run(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "is empty"),
        ({"weights": "w", "fay": 0.5}, "Pass replicate_weights= too"),
        ({"weights": "w", "psu": "p", "replicate_weights": "r*"}, "one description"),
        ({"weights": "w", "replicate_weights": "r*"}, "need replicate_type"),
        ({"weights": "w", "replicate_weights": "r*", "replicate_type": "fay"}, "Fay's factor"),
        ({"weights": "w", "replicate_weights": "r*", "replicate_type": "jkn"}, "replicate_scales"),
        ({"ids": "p"}, "Unknown option 'ids'"),
    ],
)
def test_a_design_that_is_not_whole(options, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        Survey(**options)


def test_unit_effects_need_psus():
    formulas = "y ~ d + x1 | both", "d ~ x1 + x2"
    assert fit(*formulas, DATA, survey=DESIGN)._record.spec.df == 30
    with pytest.raises(drdose.DoseResponseError, match="pass psu='both'"):
        fit(*formulas, DATA, survey=Survey("weight"))


@pytest.mark.slow
def test_coverage():
    population, runs, doses, misses = POPULATIONS[1.0], 200, np.array([-1.0, 0, 1]), np.zeros(3)
    for seed in range(runs):
        curve = fit(*FORMULAS, population.sample(seed), survey=DESIGN).curve(doses)
        misses += (curve.ci_lower > population.curve(doses)) | (
            curve.ci_upper < population.curve(doses)
        )
    assert misses.max() <= most_rejections(runs, 0.05)


def test_a_label_without_its_quotes_in_a_subset_is_explained():
    data = drdose.datasets.load_nhanes()
    with pytest.raises(drdose.DoseResponseError, match="value of 'sex': put it in quotes"):
        drdose.DoseResponse("hdl ~ bmi", "bmi ~ age", data, subset="sex == Female")


@pytest.mark.parametrize(("column", "code"), [("psu", "."), ("stratum", "NA")])
def test_a_missing_code_is_no_psu_or_stratum(column, code):
    data = DATA.assign(**{column: DATA[column].astype(str).mask(DATA.index % 7 == 0, code)})
    with pytest.raises(drdose.DoseResponseError, match=f"'{column}' holds '{code}'"):
        run(data=data)


def test_a_count_of_replicates_is_not_their_weights():
    with pytest.raises(drdose.DoseResponseError, match="must name the columns"):
        Survey("weight", replicate_weights=20, replicate_type="jk1")
