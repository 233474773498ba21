"""Slopes as users meet them: elasticities, new rows, figures, files and mistakes."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drdose
from tests.support import confounded, panel, slope

DATA = confounded(400)
BOTH, TWO = "d ~ x1 + x2", ["d ~ x1 + x2", "heavy ~ x1"]
VARYING = slope("y ~ d + x1", BOTH, DATA, modifier="~ cr(x1, df=4) + g", n_boot=60)
SEVERAL = slope("cost ~ x1", TWO, DATA, "ratio", "sd", "~ time", by="g", labels={"d": "Dose $"})


def test_tables_end_as_all_others_do():
    tables = [SEVERAL.effects(), SEVERAL.combine(), SEVERAL.predict(DATA), SEVERAL.by_modifier()]
    for table in [*tables, SEVERAL.group_contrast("a", "b")]:
        assert list(table)[-4:] == ["estimate", "std_err", "ci_lower", "ci_upper"]
    assert_allclose(SEVERAL.combine().estimate, SEVERAL.effects().estimate.prod())


def test_an_elasticity_is_the_same_in_any_base_and_per_any_amount():
    natural = slope("np.log(cost) ~ x1", "np.log(positive) ~ x1", DATA)
    assert natural.summary()["effects"].title == "Elasticity of cost"
    assert "elasticity" in natural.methods(supplement=True)
    other = slope("np.log10(cost) ~ x1", "np.log2(positive) ~ x1", DATA, per="sd")
    assert_allclose(
        other.effects("elasticity").iloc[0, 2:].tolist(), natural.effects().iloc[0, 3:].tolist()
    )
    ratio = slope("cost ~ x1", "np.log(positive) ~ x1", DATA, "ratio")
    shown = ratio.summary()["elasticities"].to_frame()
    assert_allclose(shown.estimate, np.log(ratio.effects().estimate))
    for y, d in [
        ("cost", "np.log(positive)"),
        ("np.log(cost + 1)", "np.log(positive)"),
        ("np.log(cost)", "d"),
    ]:
        results = slope(f"{y} ~ x1", f"{d} ~ x1", DATA)
        assert "lasticity" not in str(results.summary())
        with pytest.raises(drdose.DoseResponseError, match="needs a logarithm"):
            results.effects("elasticity")


def test_new_rows_may_lack_a_value_or_lie_beyond_the_data():
    found = VARYING.predict({"x1": [0.3, None, 0.3], "g": ["a", "b", None]})
    assert found.estimate.isna().tolist() == [False, True, True]
    assert VARYING.predict({"x1": 0.3, "g": "a"}).estimate[0] == pytest.approx(found.estimate[0])
    straight = slope("y ~ d + x1", BOTH, DATA, modifier="x1")
    with pytest.warns(drdose.ExtrapolationWarning, match="'x1' is outside"):
        far = straight.predict({"x1": [50]}).estimate[0]
    assert far == pytest.approx(straight.params["d:Intercept"] + 50 * straight.params["d:x1"])
    for frame, message in [
        ({"x1": 0}, "'g' is not a column"),
        ({"x1": 0, "g": "z"}, "no row of the fit"),
        ({"x1": "low", "g": "a"}, "holds labels"),
    ]:
        with pytest.raises(drdose.DoseResponseError, match=message):
            VARYING.predict(frame)


def test_a_simultaneous_band_is_wider():
    bands = (VARYING.by_modifier(band=band) for band in ("pointwise", "simultaneous"))
    narrow, wide = (table.ci_upper - table.ci_lower for table in bands)
    assert (wide > 1.1 * narrow).all()


@pytest.mark.parametrize("results", [VARYING, SEVERAL])
def test_files_and_pickles_answer_alike(results, tmp_path):
    results.save(path := tmp_path / "fit.json")
    for other in (drdose.load(path), pickle.loads(pickle.dumps(results))):
        assert isinstance(other, drdose.SlopeResults)
        assert other.summary().as_latex() == results.summary().as_latex()
        assert other.methods(supplement=True) == results.methods(supplement=True)
        pd.testing.assert_frame_equal(other.predict(DATA), results.predict(DATA))
        pd.testing.assert_frame_equal(
            other.sensitivity("d").bounds(), results.sensitivity("d").bounds()
        )
    text = path.read_text(encoding="utf-8")
    assert not [value for value in [*DATA.x1, *DATA.time, *DATA.d] if f"{value:.11f}"[:-1] in text]


def test_figures_show_the_tables():
    pytest.importorskip("matplotlib.pyplot")
    ax = VARYING.plot()
    x, y = ax.lines[0].get_data()
    assert_allclose(y, VARYING.by_modifier("x1", x).estimate)
    ax = VARYING.plot_modifier("g")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b", "c"]
    ax = SEVERAL.plot()
    assert ax.get_xscale() == "log"
    assert_allclose(ax.lines[1].get_xdata(), SEVERAL.effects().estimate)
    assert_allclose(
        SEVERAL.plot_groups().lines[2].get_xdata(), SEVERAL.groups["b"].effects().estimate
    )
    SEVERAL.plot_modifier(dose="d").figure.canvas.draw()
    SEVERAL.sensitivity("heavy").plot().figure.canvas.draw()


def test_a_modifier_takes_a_label_and_loses_its_incomplete_rows():
    data = DATA.assign(time=DATA.time.mask(DATA.index < 30))
    results = slope("y ~ x1", BOTH, data, modifier="time", labels={"d": "Dose", "time": "Years"})
    assert results.nobs == 370
    assert results.summary()["modifiers"].to_frame().modifier[0] == "Years"


def test_other_fits_refuse_a_list_with_a_remedy_that_works():
    model = drdose.DoseResponse("y ~ d + x1", TWO, DATA)
    for call in (model.fit, lambda: model.fit_shift(1)):
        with pytest.raises(drdose.DoseResponseError, match="for 'd', add heavy"):
            call()
    alone = drdose.DoseResponse("y ~ d + x1 + x2 + heavy", [f"{BOTH} + heavy"], DATA)
    assert alone.fit_shift(0.1, n_boot=0).nobs == 400


def test_doses_that_sum_to_a_constant_say_what_to_leave_out():
    shares = (100 * np.random.default_rng(0).dirichlet([3, 4, 5], 400)).round(1)
    data = DATA.assign(**dict(zip("abc", shares.T, strict=True)))
    with pytest.raises(drdose.DoseResponseError, match=r"'a', 'b', 'c' sum to 100 .* such as 'c'"):
        slope("y ~ a + b + c + x1", ["a ~ x1", "d ~ x1", "np.log(b) ~ x1", "c ~ x1"], data)
    assert len(slope("y ~ x1", ["a ~ x1", "b ~ x1"], data).effects()) == 2
    with pytest.raises(drdose.DoseResponseError, match="add up to a covariate"):
        slope("y ~ total", ["a ~ 1", "b ~ 1"], data.eval("total = a + b"))


ODD = DATA.assign(
    square=DATA.heavy**2, one=1.0, some=DATA.positive * (DATA.x1 > 0), level=DATA.index < 1
)


@pytest.mark.parametrize(
    ("outcome", "treatment", "options", "message"),
    [
        ("y ~ x1", BOTH, {"scale": "ratio"}, "never negative"),
        ("y ~ x1", BOTH, {"scale": "odds_ratio"}, "Choose from"),
        ("cost ~ x1", BOTH, {"scale": "ratio", "offset": "x2"}, "family='poisson'"),
        ("y ~ x1", BOTH, {"per": 0}, "above 0"),
        ("y ~ x1", BOTH, {"per": "SD"}, "Did you mean 'sd'"),
        ("y ~ x1", BOTH, {"per": {"x1": 2}}, "not a dose"),
        ("y ~ x1", BOTH, {"method": "zhang"}, "no form for a slope"),
        ("y ~ x1", BOTH, {"modifier": "~ d"}, "cannot be a modifier"),
        ("y ~ x1", BOTH, {"modifier": "~ y"}, "outcome"),
        ("y ~ x1", BOTH, {"modifier": "~ one"}, "same in every row"),
        ("y ~ x1", BOTH, {"modifier": "~ level"}, "Merge rare levels"),
        ("y ~ x1", BOTH, {"modifier": "~ I(x1 * x2)"}, "several variables"),
        ("y ~ x1", BOTH, {"modifier": "~ I(x1 - x1.mean())"}, "center"),
        ("y ~ x1", BOTH, {"modifier": ["x1"]}, "formula in a string"),
        ("y ~ x1", [BOTH, "heavy ~ d"], {}, "holds the other doses fixed already"),
        ("y ~ x1", [BOTH, "np.exp(d) ~ x1"], {}, "one formula"),
        ("y ~ square", TWO, {}, "computed from the dose 'heavy'"),
        ("y ~ x1", TWO, {"by": "heavy"}, "by="),
        ("y ~ x1", [], {}, "formula in a string"),
        ("y ~ x1", ["positive ~ x1", BOTH], {"treatment_family": "gamma"}, "outside its range"),
        ("y ~ x1", "np.log(some) ~ x2", {}, "np.log1p"),
    ],
)
def test_mistakes_are_named(outcome, treatment, options, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        slope(outcome, treatment, ODD, **options)


def test_members_that_do_not_apply_say_so():
    plain = slope("y ~ x1", BOTH, DATA)
    for call, message in [
        (lambda: plain.predict(DATA), "Pass modifier="),
        (lambda: plain.effects("ratio"), "another model"),
        (lambda: plain.treatment_results, "only its mean"),
        (lambda: SEVERAL.sensitivity(), "several doses"),
        (lambda: SEVERAL.combine({"x1": 1}), "not a dose"),
        (lambda: SEVERAL.combine([1, -1]), "Pass a dict"),
        (lambda: drdose.compare({"a": plain, "b": plain}).plot(), "draws curves"),
    ]:
        with pytest.raises(drdose.DoseResponseError, match=message):
            call()


def test_data_that_changed_or_were_left_behind_are_not_read_again():
    data = panel().assign(d=lambda rows: rows.d.where(rows.unit > 3, 0.5))
    model = drdose.DoseResponse("y ~ d + x1 + x2 | unit", "d ~ x1 + x2 | unit", data)
    expected = model.fit_slope(n_boot=0).effects()
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        pd.testing.assert_frame_equal(other.fit_slope(n_boot=0).effects(), expected)
        with pytest.raises(drdose.DoseResponseError, match="pickled model"):
            other.fit_slope(modifier="size")
    data["x1"] *= 2
    with pytest.raises(drdose.DoseResponseError, match="'x1' has changed"):
        model.fit_slope(modifier="size")
