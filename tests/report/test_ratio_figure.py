"""Figures of contrasts against a reference dose."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drdose
from tests.support import confounded, fit

plt = pytest.importorskip("matplotlib.pyplot")
DATA = confounded(1500)


@pytest.fixture(scope="module")
def risks():
    return fit("event ~ d + x1", "d ~ x1 + x2", DATA, family="binomial", by="g", strata=4)


def curves(ax):
    return [line.get_xydata().T for line in ax.lines if line.get_linewidth() == 2]


def test_the_ratio_figure_draws_the_contrasts_and_their_band_on_a_log_axis(risks):
    ax = risks.plot(reference="median", scale="ratio", band="simultaneous")
    ((doses, drawn),) = curves(ax)
    table = risks.contrast(doses, "median", "ratio", band="simultaneous")
    assert_allclose(drawn, table.estimate)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [table.ci_lower.min(), table.ci_upper.max()])
    assert drawn[doses == table.reference[0]] == [1]
    assert ax.get_yscale() == "log"
    ax.figure.canvas.draw()
    assert "1" in [tick.get_text() for tick in ax.get_yticklabels()]
    lowest = ax.transLimits.transform(ax.transScale.transform([0, band.min()]))[1]
    assert lowest > max(ax.patches[0].get_data().values)  # the doses lie beneath it


def test_groups_share_the_whole_populations_median(risks):
    ax = risks.plot_groups(reference="median", scale="odds_ratio")
    median = risks.curve("median").dose[0]
    for (doses, drawn), group in zip(curves(ax), risks.groups.values(), strict=True):
        assert_allclose(drawn, group.contrast(doses, median, "odds_ratio").estimate)


def test_each_horizon_gets_its_curve_of_ratios():
    results = fit("Surv(time, event) ~ d + x1", "d ~ x1 + x2", DATA, horizon=[1, 1.5])
    ax = results.plot_horizons(reference=0, scale="hazard_ratio")
    for (doses, drawn), each in zip(curves(ax), results.horizons.values(), strict=True):
        assert_allclose(drawn, each.contrast(doses, 0, "hazard_ratio").estimate)
    with pytest.raises(drdose.DoseResponseError, match="Pass doses for survival"):
        results.plot_horizons([0, 1], reference=0)


def test_a_point_mass_can_be_the_reference_and_shows_its_share():
    data = DATA.assign(d=DATA.positive * (DATA.index % 4 > 0))
    results = fit("y ~ d + x1", "d ~ x1 + x2", data, treatment_family="gamma")
    ax = results.plot(reference=0)
    ((doses, drawn),) = curves(ax)
    assert_allclose(drawn, results.contrast(doses, 0).estimate)
    assert [(text.get_position()[0], text.get_text()) for text in ax.texts] == [(0, "25%")]


@pytest.mark.parametrize("step", [0.1, 0.05])
def test_the_histogram_of_an_even_rounded_dose_is_even(step):
    doses = np.repeat(np.arange(0, 4.001, step).round(2), 20)
    rng = np.random.default_rng(0)
    data = {"d": doses, "x": rng.normal(size=len(doses)), "y": rng.normal(size=len(doses))}
    ax = fit("y ~ d", "d ~ x", data, support=(0.5, 3.5)).plot()
    heights = ax.patches[0].get_data().values
    assert_allclose(heights, heights[0])


def test_at_a_columns_width_the_legend_is_whole_and_clear_of_the_data(risks):
    sensitivity = risks.sensitivity(1, 0, benchmark="x1")
    for draw in (risks.plot, risks.plot_groups, sensitivity.plot):
        figure, ax = plt.subplots(figsize=(3.5, 3.3), layout="constrained")
        draw(ax)
        figure.canvas.draw()
        box = ax.get_legend().get_window_extent()
        assert box.y0 >= ax.bbox.y1
        assert box.x1 <= figure.bbox.x1
        assert box.y1 <= figure.bbox.y1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "ratio"}, "pass reference="),
        ({"reference": [0, 1]}, "one reference dose"),
        ({"reference": "mean"}, "finite number"),
    ],
)
def test_a_figure_needs_one_reference(risks, options, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        risks.plot(**options)
