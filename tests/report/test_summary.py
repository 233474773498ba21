import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import drdose
from drdose._report.to_text import display_width

CASES = ["plain", "tiny", "huge", "years", "binary", "rates", "nasty"]


def specification(res):
    return dict(res.summary()["specification"].to_frame().to_numpy())


def test_tables_hold_the_results_own_numbers(fit):
    res = fit(n_boot=99)
    options = {"alpha": 0.1, "ci": "percentile"}
    summary = res.summary(doses=[0, 1], **options)
    assert isinstance(summary, Summary)
    printed = ["question", "curve", "apo", "wald", "polynomial", "remarks"]
    assert summary.keys() == [*printed, "specification", "phi", "notes"]
    assert summary.tables == [summary[name] for name in printed]
    pd.testing.assert_frame_equal(summary["apo"].to_frame(), res.apo(**options))
    pd.testing.assert_frame_equal(summary["curve"].to_frame(), res.curve([0, 1], **options))
    polynomial = summary["polynomial"].to_frame()
    np.testing.assert_array_equal(polynomial["estimate"], res.params)
    np.testing.assert_array_equal(
        polynomial[["ci_lower", "ci_upper"]], res.conf_int(0.1, ci="percentile")
    )
    assert summary["wald"].to_frame()["pvalue"].item() == res.wald_test().pvalue
    assert "90% percentile bootstrap intervals" in str(summary)
    assert "not that the treatment model is correct" in str(summary)


@pytest.mark.parametrize("case", CASES)
def test_text_is_narrow_and_keeps_every_estimate_legible(fit, case):
    res = fit(case)
    summary = res.summary()
    text = summary.as_text()
    assert max(map(display_width, text.splitlines())) <= 100
    assert not re.search(r"-0\.0+(?!\d)", text)
    assert text.isascii() or case == "nasty"
    rows = [line for line in summary["apo"].as_text().splitlines() if line.lstrip()[:1] == "("]
    shown = np.array([[w.strip("(,]").replace(",", "") for w in r.split()] for r in rows], float)
    apo = res.apo()
    assert np.all(abs(shown[:, 0] - apo["left"]) < 0.06 * (apo["right"] - apo["left"]))
    assert np.all(abs(shown[:, 3] - apo["estimate"]) < 0.06 * apo["std_err"])
    np.testing.assert_allclose(shown[:, 4], apo["std_err"], rtol=0.05)


def test_specification_marks_what_came_from_the_data(fit):
    items = specification(fit(n_boot=99, strata=4))
    assert items["Strata"] == "4"
    assert items["Smoothing"].endswith("effective degrees of freedom (from the data)")
    assert items["Standard errors"] == "bootstrap; 99 replicates, 0 failed; seed 7"


def test_clusters_exposure_and_dropped_rows_are_reported(fit):
    res = fit("rates")
    items, text = specification(res), str(res.summary())
    assert items["Rows"] == "697 used; 3 dropped for missing values"
    assert items["Cluster"] == "id (70 clusters)"
    assert items["Standard errors"].startswith("cluster sandwich")
    assert "Rate of y per unit of time" in text
    assert "t(69)" in text
    assert "Polynomial in d, on the log scale" in text
    assert "formed on the log scale" in res.summary()["curve"].as_markdown()
    assert res.summary()["wald"].to_frame()["df_denom"].item() == res.wald_test().df_denom


def test_coefficients_that_would_mislead_get_a_caution(fit):
    years = fit("years", degree=2).summary()["polynomial"]
    assert "do not reproduce" in years.as_text()
    assert "do not reproduce" not in years.as_text(digits=13)
    assert "do not reproduce" not in str(fit().summary())


def test_a_separated_stratum_is_explained(fit):
    summary = fit("separated").summary()
    assert re.search(r" 0\.0+ +n/a", summary["apo"].as_text())
    assert "n/a: the stratum's outcomes" in summary["apo"].as_text()
    assert "is predicted perfectly" in summary["notes"].as_text()


@pytest.mark.parametrize("method", ["weighted", "outcome", "hirano_imbens"])
def test_each_method_shows_only_the_tables_it_has(fit, method):
    summary = fit(method=method).summary()
    assert ("phi" in summary) == ("wald" in summary) == (method == "weighted")
    assert ("Treatment model" in str(summary)) == (method != "outcome")
    with pytest.raises(
        drdose.DoseResponseError, match="Choose from 'question', .* Did you mean 'apo'"
    ):
        summary["apos"]


def test_rich_formats_use_greek_and_keep_names_as_text(fit):
    summary = fit("nasty").summary()
    assert "φ" in summary.as_markdown()
    assert r"$\phi$" in summary.as_latex()
    assert f"&#{ord('φ')};" in summary._repr_html_()
    assert "<b>" not in summary.as_html() + summary.as_markdown()
    assert summary._repr_latex_() is None


def test_csv_has_exact_numbers_and_no_formulas(fit):
    res = fit("nasty")
    cells = [c for row in csv.reader(io.StringIO(res.summary().as_csv(caption="=1"))) for c in row]
    assert {repr(value) for value in res.apo()["estimate"].tolist()} <= set(cells)
    risky = [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]
    assert np.isfinite(np.array(risky, dtype=float)).all()


@pytest.mark.parametrize("export", ["text", "latex", "html", "markdown", "csv"])
def test_every_export_takes_digits_a_caption_and_extra_text(fit, export):
    summary = fit().summary()
    summary.add_extra_txt(["Source: a survey."])
    render = getattr(summary, f"as_{export}")
    text = render(digits=8, caption="My fit")
    assert "My fit" in text
    assert "Source: a survey." in text
    assert f"{fit().apo()['estimate'].max():.7f}".rstrip("0") in text
    with pytest.raises(drdose.DoseResponseError, match="Unknown option"):
        render(title="My fit")


def test_results_work_in_summary_col(fit):
    text = summary_col([fit(), fit(method="weighted")], stars=True).as_text()
    assert f"{fit().params['d']:.4f}***" in text
