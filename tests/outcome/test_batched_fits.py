"""All partitions fitted at once, against one statsmodels fit each."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import drdose
from drdose._apo.estimate import estimate
from drdose._outcome.batched_fits import linear_fits, newton_fits
from drdose._outcome.sample import Partitions
from tests.support import confounded, curve_of

DATA = confounded(1500)


@pytest.mark.parametrize(
    ("y", "family", "options"),
    [
        ("y", sm.families.Gaussian(), {"trim": 0.9}),
        ("event", sm.families.Binomial(), {"weights": "w"}),
        ("count", sm.families.Poisson(), {"exposure": "time", "trim": 0.9}),
    ],
)
def test_each_partition_gets_its_own_maximum_likelihood(y, family, options, monkeypatch):
    monkeypatch.setattr("drdose._outcome.batched_fits._ENOUGH", 1e-9)  # a replicate stops sooner
    curve = curve_of(
        drdose.DoseResponse(f"{y} ~ d + x1 + g", "d ~ x1 + x2", DATA, family=family, **options)
    )
    (problem,) = curve.weighted_by([estimate(curve.problems).first.kappa]).problems
    full, counts = estimate([problem]).first, curve.design.sampling.replicate_weights(1, 0)
    sample, kappa = problem.sample.resampled(counts, {}), estimate([problem], counts).first.kappa
    regressions = [sample.regression(problem.link, own) for own in sample.columns(kappa)]
    if problem.link.identity:
        beta, phi = linear_fits(sample, kappa)
    else:
        beta, phi = newton_fits(sample, kappa, full.fit.parts)
    for own, found, strata in zip(regressions, beta, sample.partitions.strata, strict=True):
        glm = sm.GLM(own.y, own.dense().T, family, offset=own.offset, freq_weights=own.weights).fit(
            tol=1e-12
        )
        assert_allclose((np.append(found, phi[strata]) - glm.params) / glm.bse, 0, atol=1e-4)


def test_sums_and_maxima_skip_cells_that_a_resample_leaves_empty():
    cuts = (np.array([2, 6, 12]), np.array([2, 4, 9, 12]))
    kept, values = np.array([0, 2, 3, 6, 7, 9, 13]), np.array([9.0, 1, 2, 5, 3, 4, 8])
    partitions = Partitions(cuts).among(kept)
    assert partitions.sums(values[partitions.span]).tolist() == [3, 12, 3, 8, 4]
    assert partitions.largest(values).tolist() == [2, 5, 2, 5, 4]
    assert not partitions.has_empty_stratum
    assert Partitions(cuts).among(np.delete(kept, 5)).has_empty_stratum
