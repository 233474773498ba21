"""Estimates in one cell, models side by side, a summary of a screen or two, and brief methods."""

import numpy as np
import pandas as pd
import pytest

import drdose
from tests.support import bent, confounded

pytestmark = pytest.mark.filterwarnings("ignore::drdose.DoseResponseWarning")
DATA = confounded(800)
MODELS = {"Crude": "1", "Model 1": "x1", "Model 2": "x1 + x2"}


def model(terms="x1 + x2", left="event", **options):
    return drdose.DoseResponse(f"{left} ~ d + {terms}", f"d ~ {terms}", DATA, **options)


def cell(row):
    return f"{row.estimate:.2f} ({row.ci_lower:.2f}, {row.ci_upper:.2f})"


@pytest.mark.parametrize(
    ("rows", "scale", "cells"),
    [
        ([[1.2183, 0.9611, 1.5442], [1, 1, 1]], "ratio", ["1.22 (0.96, 1.54)", "1.00 (reference)"]),
        (
            [[0.5, 0.25, 0.999], [12.3, 4, 38]],
            "ratio",
            ["0.50 (0.25, 1.00)", "12.30 (4.00, 38.00)"],
        ),
        ([[1.0021, 1.0004, 1.0038]], "ratio", ["1.002 (1.000, 1.004)"]),
        ([[-0.0123, -0.0301, 0.0055]], "difference", ["-0.0123 (-0.0301, 0.0055)"]),
        ([[1e-9, -2.5, 2.5]], "difference", ["0.00 (-2.50, 2.50)"]),
        ([[25310, 19004, 31616]], "difference", ["25,310 (19,004; 31,616)"]),
        (
            [[np.nan, np.nan, np.nan], [2, 1, np.inf]],
            "ratio",
            ["n/a (n/a, n/a)", "2.00 (1.00, inf)"],
        ),
    ],
)
def test_one_cell_rounds_as_a_paper_would(rows, scale, cells):
    frame = pd.DataFrame(rows, columns=["estimate", "ci_lower", "ci_upper"]).assign(scale=scale)
    text = str(drdose.Table(frame).one_cell())
    assert [own for own in cells if own not in text] == []


def test_a_slopes_p_value_follows_its_cell():
    table = drdose.Table(model().fit_slope(n_boot=0).effects()).one_cell()
    assert str(table).index("Estimate (95% CI)") < str(table).index("p-value")


def test_any_table_of_estimates_has_one_cell_in_every_format():
    results = model(family="binomial").fit(n_boot=0)
    frame = results.contrast([-1, 1], 0, "ratio")
    plain = drdose.Table(frame)
    table = plain.one_cell()
    for form in ("text", "latex", "html", "markdown", "csv"):
        assert cell(frame.iloc[1]) in getattr(table, f"as_{form}")()
        assert cell(frame.iloc[1]) not in getattr(plain, f"as_{form}")()
    assert table.to_frame().equals(plain.to_frame())
    for key in ("curve", "apo", "phi", "polynomial"):
        assert "Estimate (95% CI)" in str(results.summary()[key].one_cell())
    with pytest.raises(drdose.DoseResponseError, match="needs the numerical columns"):
        drdose.Table(results.balance()).one_cell()


@pytest.mark.parametrize(
    ("ask", "options", "own"),
    [
        (
            lambda m: m.fit(n_boot=0),
            {"doses": [-1, 1], "reference": 0, "scale": "ratio"},
            lambda r: r.contrast([-1, 1], 0, "ratio"),
        ),
        (
            lambda m: m.fit_categories(3, n_boot=0),
            {"reference": "Q2"},
            lambda r: r.effects("ratio", "Q2"),
        ),
        (lambda m: m.fit_slope("ratio", n_boot=0), {}, lambda r: r.effects()),
        (lambda m: m.fit_shift([0.5], n_boot=0), {"scale": "ratio"}, lambda r: r.effects("ratio")),
    ],
)
def test_the_contrasts_of_several_models_stand_side_by_side(ask, options, own):
    fits = {name: ask(model(terms, family="binomial")) for name, terms in MODELS.items()}
    found, cells = drdose.compare(fits, **options), [cell(own(r).iloc[-1]) for r in fits.values()]
    assert len(set(cells)) == 3
    for text in (str(found), found.as_csv(), found.as_markdown()):
        assert [line for line in text.splitlines() if all(each in line for each in cells)]
    np.testing.assert_array_equal(
        found.to_frame().estimate, np.concatenate([own(r).estimate for r in fits.values()])
    )


def test_a_comparison_refuses_what_does_not_line_up():
    curve, thirds = model().fit(n_boot=0), model().fit_categories(3, n_boot=0)
    for fits, options, words in [
        ({"a": curve, "b": thirds}, {}, "of one kind"),
        ({"a": thirds, "b": model().fit_categories([0], n_boot=0)}, {}, "same edges"),
        ({"a": thirds}, {"doses": [1]}, "doses is for curves"),
        ({"a": curve}, {"scale": "ratio"}, "pass reference="),
    ]:
        with pytest.raises(drdose.DoseResponseError, match=words):
            drdose.compare(fits, **options)
    ax = drdose.compare({"a": curve}, reference=0, scale="ratio").plot()
    assert ax.get_yscale() == "log"


@pytest.mark.parametrize("measure", ["risk", "survival"])
def test_the_figure_of_horizons_can_show_the_risk(measure):
    results = model(left="Surv(time, event)", horizon=[1, 1.5], measure=measure).fit(n_boot=0)
    survival, risk = (results.plot_horizons([0], risk=own) for own in (False, True))
    np.testing.assert_allclose(
        risk.lines[0].get_ydata(), 1 - survival.lines[0].get_ydata(), atol=1e-12
    )
    assert risk.lines[0].get_ydata()[0] == 0 and risk.get_ylabel().startswith("Risk")


@pytest.fixture(scope="module")
def survey():
    data, terms = drdose.datasets.load_nhanes(), "age + sex + race"
    formulas = f"Surv(time, event) ~ bmi + {terms}", f"bmi ~ {terms}"
    design = drdose.Survey("weight", "strata", "psu")
    return drdose.DoseResponse(*formulas, data, horizon=12, survey=design, flexible=True).fit(
        n_boot=0
    )


def test_a_flexible_survey_fit_takes_at_most_80_lines_and_its_details_stay_reachable(survey):
    brief, full = survey.summary(), survey.summary(details=True)
    assert len(str(brief).splitlines()) <= 80
    assert sorted(brief.keys()) == sorted(full.keys())
    for key in ("learning", "phi", "polynomial"):
        assert brief[key].title not in str(brief) and brief[key].title in str(full)
    assert "Slides" not in str(brief) and "Slides" in str(full)
    assert f"F(3, 29) = {survey.shape_test().statistic:.2f}" in str(brief["curve"])


def test_warnings_come_before_the_curve_and_a_polynomial_comes_last():
    summary = drdose.DoseResponse("y ~ d + x1", "d ~ x1", bent()).fit(n_boot=0).summary()
    titles = [table.title.split()[0] for table in summary.tables]
    assert titles[:6] == [
        "Specification",
        "Warnings",
        "Dose-response",
        "Average",
        "Wald",
        "Polynomial",
    ]


def test_the_methods_take_at_most_250_words_however_much_was_asked(survey):
    assert "adjusted for age, sex and race" in survey.methods()
    assert "BIC" not in survey.methods() and "information criterion" in survey.methods(
        supplement=True
    )
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(800, 25))).add_prefix("z")
    labels = {name: f"the {name} score at the first visit" for name in wide}
    data = DATA.join(wide).assign(cause=DATA.event * (1 + DATA.index % 2), psu=DATA.index % 40)
    frames, terms = [data.assign(z0=rng.normal(size=800)) for _ in range(2)], " + ".join(wide)
    options = {"horizon": [1, 1.5], "cause": 1, "by": "g", "subset": "x1 > -2", "labels": labels}
    options["survey"] = drdose.Survey("w", psu="psu")
    many = drdose.DoseResponse(f"Surv(time, cause) ~ d + {terms}", "d ~ z0 + z1", frames, **options)
    for results in (
        survey,
        many.fit(n_boot=0),
        many.fit_slope(n_boot=0),
        many.fit_shift(1, n_boot=0),
    ):
        assert len(results.methods(None).split()) <= 250
    assert "25 covariates" in results.methods()
    assert "the z24 score" in results.methods(supplement=True)
