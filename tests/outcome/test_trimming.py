import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import drdose
from benchmarks.overlap import panel_null
from drdose._diagnostics.overlap import Allowance
from tests import reference
from tests.support import EDGES, FIXED, confounded, curve_of, fit, said, warned

POOR = drdose.datasets.simulate_confounded(800, r2=0.6, seed=0).data
FORMULAS = "y ~ d + x1", "d ~ x1 + x2"


def test_a_quantile_lowers_the_weights_in_the_fit_and_in_prediction():
    pgps, columns, ceilings = reference.normal_pgps(POOR, FORMULAS[1], 0.1), {}, {}
    kappa = 1 / pgps(POOR.d)
    for name, *_, inside in reference.strata_of(POOR, EDGES):
        ceilings[name] = np.quantile(kappa[inside], 0.9, method="inverted_cdf")
        columns[name] = inside * np.minimum(kappa, ceilings[name])
    ols, expected = smf.ols("y ~ d + x1 + k0 + k1 + k2", POOR.assign(**columns)).fit(), []
    for name, left, right, _ in reference.strata_of(POOR, EDGES):

        def at(d, name=name):
            own = {**dict.fromkeys(columns, 0), name: np.minimum(1 / pgps(d), ceilings[name])}
            return ols.predict(POOR.assign(d=d, **own)).mean()

        expected.append(reference.stratum_mean(at, left, right))
    for slides in (1, 3):
        results = fit(*FORMULAS, POOR, trim=0.9, **{**FIXED, "slides": slides})
        assert_allclose(results.apo().estimate, expected, rtol=1e-6)
    lowered = [int(np.sum((own > 0) & (own < kappa * (1 - 1e-9)))) for own in columns.values()]
    assert results.overlap().n_trimmed.tolist() == lowered
    assert f"at the 0.9 quantile; {sum(lowered)} weights truncated" in str(
        results.summary(details=True)
    )


@pytest.mark.parametrize("method", ["augmented", "weighted"])
def test_the_default_acts_only_where_a_few_rows_dominate(method):
    good = confounded(2000)
    trimmed, plain = (fit(*FORMULAS, good, 10, method=method, trim=t) for t in ("auto", None))
    assert trimmed.curve().equals(plain.curve())
    good.loc[0, ["x1", "x2", "d"]] = 8, 8, -2
    good.loc[0, "y"] += 30
    trimmed, plain = (fit(*FORMULAS, good, method=method, trim=t) for t in ("auto", None))
    table = trimmed.overlap()
    assert table.ess[0] < 1.1
    assert table.n_trimmed.tolist() == [1] + [0] * (len(table) - 1)
    assert_allclose(table.ess_trimmed[0], min(table.n[0] / 4, 4 * np.sqrt(table.n[0])))
    assert plain.overlap().allowance[0] > 1
    assert plain.apo().std_err[0] > 1
    assert fit(*FORMULAS, good, method=method, cap=False).overlap().n_trimmed.sum() == 0


@pytest.mark.filterwarnings("ignore::drdose.OverlapWarning")
def test_trimming_treats_weights_as_repeated_rows():
    data = POOR.assign(w=1 + POOR.index % 3)
    data.loc[0, ["x1", "x2", "d"]] = 3, 3, 0
    weighted = fit(*FORMULAS, data, weights="w", degree=2)
    repeated = fit(*FORMULAS, data.loc[data.index.repeat(data.w)], degree=2)
    assert weighted.overlap().n_trimmed.any()
    assert_allclose(weighted.curve().estimate, repeated.curve().estimate, rtol=1e-6)


@pytest.mark.parametrize("n_boot", [0, 100])
def test_an_unsupported_stratum_is_marked_and_leaves_the_tests(n_boot, tmp_path):
    fit("y ~ d + I(d**2) + x1 + x2", FORMULAS[1], POOR, n_boot).save(tmp_path / "fit.json")
    results = drdose.load(tmp_path / "fit.json")
    supported, table = results.overlap().allowance == 0, results.apo()
    assert 2 <= supported.sum() < len(supported)
    # Over a tenth of the predictions are out of reach, and the residuals' SD is about 1.
    assert (results.overlap().allowance[~supported] > 0.1).all()
    summary, middles = results.summary(), (table.left + table.right) / 2
    middles = middles.clip(*results.support)
    assert summary["apo"].to_frame().supported.eq("yes").equals(supported)
    assert "may be biased by more than its interval shows" in " ".join(str(summary).split())
    assert not results.supported(middles[~supported]).any()
    assert results.supported([0, 99]).tolist() == [True, False]
    pytest.importorskip("matplotlib").use("Agg")
    for ax in (results.plot(), drdose.compare({"a": results}, doses=0).plot()):
        assert "Not supported by the data" in [text.get_text() for text in ax.get_legend().texts]
        pytest.importorskip("matplotlib.pyplot").close(ax.figure)
    assert results.wald_test().df == supported.sum()
    with pytest.warns(drdose.InferenceWarning, match="leaves them out"):
        test = results.shape_test()
    assert test.df == min(supported.sum() - 1, 3)
    assert "that the data support" in test.null
    for remedy in ("fit_shift()", "method='propensity_spline'", "trim"):
        assert remedy in said(results, "overlap")


def test_tests_decline_if_no_stratum_is_supported():
    results = fit(*panel_null(0, heavy=False)[:3])
    assert "OverlapWarning" in warned(results)
    for test in (results.shape_test, results.wald_test):
        with pytest.warns(drdose.InferenceWarning, match="fit_shift"):
            assert np.isnan(test().pvalue)
    assert "cannot support d in any stratum" in " ".join(results.summary().as_text().split())
    assert "cannot be computed" in results.summary()["wald"].as_text()
    with pytest.warns(drdose.OverlapWarning, match="cannot support"):
        results.contrast([-1, 1], 0)


def test_a_standard_error_holds_no_allowance(monkeypatch):
    marked = fit(*FORMULAS, POOR, degree=2)
    monkeypatch.setattr("drdose._diagnostics.overlap.MOST_UNREACHED", 2)
    plain = fit(*FORMULAS, POOR, degree=2)
    assert marked.overlap().allowance.any()
    assert not plain.overlap().allowance.any()
    assert marked.apo().equals(plain.apo())
    assert marked.bse.equals(plain.bse)


@pytest.mark.parametrize("n_boot", [0, 200])
@pytest.mark.parametrize("rows", [2, 3])
def test_a_stratum_of_a_few_rows_that_agree_by_chance_gets_no_small_error(rows, n_boot):
    data = confounded(400).assign(y=lambda t: t.d + np.random.default_rng(1).normal(size=400))
    top = data.d.nlargest(rows)
    for column in ("d", "y"):
        data.loc[top.index, column] = 3 + np.arange(rows) / 100
    edges = [-1, 0, 1, 2.99, 3.05]
    results = fit(
        "y ~ d",
        "d ~ 1",
        data[(data.d < 2.9) | data.index.isin(top.index)],
        n_boot,
        strata=edges,
        slides=1,
    )
    # The residuals' SD is 1, to within 10%.
    assert results.apo().std_err.iloc[-1] > 0.9 / np.sqrt(rows)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trim": 0.01}, "typically 0.99"),
        ({"trim": 99}, "typically 0.99"),
        ({"trim": True}, "typically 0.99"),
        ({"trim": "ess"}, "Choose from 'auto'"),
        ({"trim": 0.99, "cap": False}, "the paper's formula"),
        ({"trim": 0.99, "method": "zhang"}, "takes no trim"),
    ],
)
def test_an_impossible_trim_is_explained(options, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        drdose.DoseResponse(*FORMULAS, POOR, **options)


def test_the_overlap_warning_does_not_recommend_the_method_in_use():
    data = drdose.datasets.simulate_confounded(r2=0.5, seed=1).data
    results = fit("y ~ d + x1", "d ~ x1 + x2", data, method="propensity_spline")
    note = said(results, "overlap")
    assert "fit_shift()" in note
    assert "propensity_spline" not in note


def test_an_unsupported_stratum_of_a_later_partition_is_named():
    data = drdose.datasets.simulate_confounded(r2=0.1, seed=1).data
    strata = curve_of(drdose.DoseResponse("y ~ d", "d ~ x1", data)).strata
    last = np.arange(len(strata.slide)) == len(strata.slide) - 1
    (note,) = Allowance(last, 1.0 * last, 0.0 * last).notes(strata, "d")
    assert f"d in {strata.labels(3)[-1]}, of the shifted partitions" in note.text
