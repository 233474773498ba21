import numpy as np
import pytest

import drdose


def test_fits_stand_side_by_side_within_the_shared_support(fit):
    fits = {"Narrow": fit(support=(-0.5, 1.0)), "Outcome": fit(method="outcome")}
    comparison = drdose.compare(fits, alpha=0.1)
    frame = comparison.to_frame()
    assert frame["dose"].between(-0.5, 1.0).all()
    for name, rows in frame.groupby("fit"):
        expected = fits[name].curve(rows["dose"], alpha=0.1)
        np.testing.assert_array_equal(rows[expected.columns], expected)
    lines = [line.split() for line in str(comparison).splitlines()]
    assert ["d", "Narrow", "Outcome"] in lines
    assert ["Method", "augmented", "outcome"] in lines
    first = frame.groupby("fit").first()
    np.testing.assert_allclose(np.array(lines[4][1:], float), first["estimate"], atol=1e-3)
    ends = [float(word.strip("[,]")) for word in lines[5]]
    np.testing.assert_allclose(ends, first[["ci_lower", "ci_upper"]].values.ravel(), atol=1e-3)
    assert "Support" in comparison.as_html()
    assert "Outcome family" not in comparison.as_markdown()


def test_many_fits_continue_below(fit):
    text = drdose.compare({f"Model {i}": fit("huge") for i in range(9)}).as_text()
    assert max(map(len, text.splitlines())) <= 100
    assert all(f"Model {i}" in text for i in range(9))


def test_extrapolation_warns_once_and_names_the_fit(fit):
    fits = {"Narrow": fit(support=(-0.5, 1.0)), "Wide": fit()}
    with pytest.warns(drdose.ExtrapolationWarning, match="support: Narrow. ") as caught:
        comparison = drdose.compare(fits, doses=[-1, 0])
    assert len(caught) == 1
    assert "Extrapolated" in str(comparison)


def test_rates_beside_means_warn(fit):
    with pytest.warns(drdose.DoseResponseWarning, match="different outcomes"):
        drdose.compare({"a": fit(), "b": fit("rates")})


def test_what_cannot_be_compared_is_explained(fit):
    for fits, options, message in [
        ([fit(), fit()], {}, "dict of results"),
        ({}, {}, "dict of results"),
        ({"a": fit(), "b": fit().summary()}, {}, "'b' is a Summary"),
        ({1: fit(), "1": fit()}, {}, "print differently"),
        ({"a": fit(), "b": fit("years")}, {}, "share no range"),
        ({"a": fit(n_boot=99), "b": fit()}, {"ci": "percentile"}, "In the fit 'b'"),
        ({"a": fit()}, {"dose": 1}, "Did you mean 'doses'"),
    ]:
        with pytest.raises(drdose.DoseResponseError, match=message):
            drdose.compare(fits, **options)
