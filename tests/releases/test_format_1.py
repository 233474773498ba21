"""A file in format 1 must open, whole, in every later release. Never regenerate it."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drdose

PATH = Path(__file__).with_name("format-1.json")


def test_it_gives_the_numbers_that_it_gave_when_it_was_saved():
    assert json.loads(PATH.read_text(encoding="utf-8"))["version"] == 1
    results = drdose.load(PATH)
    expected = [
        [4.0, 0.7774254157, 0.0172478989, 0.7398134054, 0.8109894109],
        [12.0, 0.2632822682, 0.0309080114, 0.204588734, 0.3317903456],
    ]
    assert_allclose(results.curve([4, 12]), expected, atol=1e-9)
    assert results.wald_test().statistic == pytest.approx(13.97893801)
    assert results.apo(ci="percentile", alpha=0.1).ci_upper[1] == pytest.approx(0.80257827)
    assert (results.nobs, results.n_boot, results.seed) == (1500, 40, 1)


def test_every_part_is_there():
    results = drdose.load(PATH)
    text = results.summary().as_text()
    assert all(word in text for word in ["site (25 clusters)", "FewClustersWarning", "beta"])
    assert len(results.apo(all_slides=True)) == 9
    assert results.balance().covariate.tolist() == ["x1", "x2", "x3", "x4"]
    assert np.isfinite(results.overlap()).all(axis=None)
    assert list(results.treatment_results.spread_params.index) == ["precision"]
    assert results.shape_test().pvalue < 0.001
