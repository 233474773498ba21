import sys

import numpy as np
import pytest

import drdose

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")


def test_curve_band_and_strata_are_the_results_own(fit):
    res = fit()
    before = dict(matplotlib.rcParams)
    ax = res.plot(band="simultaneous", alpha=0.1)
    ax.figure.canvas.draw()
    curve = res.curve(band="simultaneous", alpha=0.1)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), curve[["dose", "estimate"]])
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), res.apo()["estimate"])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (curve["ci_lower"].min(), curve["ci_upper"].max())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("d", "Mean y")
    assert ax.get_legend().get_texts()[0].get_text() == "Curve, 90% simultaneous band"
    assert dict(matplotlib.rcParams) == before


def test_it_draws_on_the_given_axes(fit):
    figure, (left, right) = plt.subplots(1, 2)
    assert fit().plot(ax=right) is right
    assert not left.lines
    assert plt.get_fignums() == [figure.number]
    with pytest.raises(drdose.DoseResponseError, match="one matplotlib Axes"):
        fit().plot(ax=figure)


def test_a_separated_stratum_is_marked_and_no_tick_is_a_negative_risk(fit):
    ax = fit("separated").plot()
    assert "Stratum without an interval" in [t.get_text() for t in ax.get_legend().get_texts()]
    assert ax.get_ylim()[0] < 0 <= ax.get_yticks().min()


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_are_drawn_literally(fit):
    res = fit("nasty")
    ax = drdose.compare({"_first": res, r"$\oops$": res}).plot()
    for figure in (ax.figure, res.plot().figure, res.plot_diagnostics()):
        figure.canvas.draw()
    assert [t.get_text() for t in ax.get_legend().get_texts()] == ["_first", r"\$\oops\$"]
    assert ax.get_xlabel().startswith(r"_dose \$a\$ 50%")


def test_diagnostics_show_overlap_calibration_and_balance(fit):
    res = fit()
    overlap, calibration, balance = res.plot_diagnostics().axes
    heights = [bar.get_height() for bar in overlap.patches]
    np.testing.assert_allclose(sorted(heights), np.sort(res.overlap()[["n", "ess"]], axis=None))
    assert np.mean([bar.get_height() for bar in calibration.patches]) == pytest.approx(1)
    np.testing.assert_allclose(balance.lines[1].get_xdata(), res.balance()["after"].abs())
    with pytest.raises(drdose.DoseResponseError, match="no meaning for method='outcome'"):
        fit(method="outcome").plot_diagnostics()


def test_figures_work_from_a_saved_file(fit, tmp_path):
    fit("binary").save(tmp_path / "fit.json")
    loaded = drdose.load(tmp_path / "fit.json")
    ax = loaded.plot()
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), fit("binary").curve()["estimate"])
    assert ax.get_ylabel() == "Probability of y"
    assert len(loaded.plot_diagnostics().axes) == 3


def test_a_missing_matplotlib_is_explained(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    for draw in (fit().plot, fit().plot_diagnostics):
        with pytest.raises(ImportError, match="pip install matplotlib"):
            draw()


def test_entries_survive_when_the_user_redraws_the_legend():
    data = drdose.datasets.simulate_paper(1000, seed=1).data
    results = drdose.DoseResponse("y ~ d", "d ~ x1 + x2", data).fit(n_boot=0)
    for ax in (results.plot(), drdose.compare({"a": results, "b": results}).plot()):
        before = {text.get_text() for text in ax.get_legend().get_texts()}
        ax.plot([12, 20], [16, 16], label="mine")
        assert {text.get_text() for text in ax.legend().get_texts()} == before | {"mine"}
