"""The quick ways to compute a replicate, against fitting it alone and averaging over every row."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from drdose._fast import replicates
from drdose._fast.blocks import LinearBlocks
from drdose._fast.sketch import Sketch, finer_cells
from tests.fast.cases import BINARY, CASES, simulate
from tests.support import fit, panel, use_exact_replicates

links = sm.families.links
PROBIT, ROOT = sm.families.Binomial(links.Probit()), sm.families.Poisson(links.Sqrt())
MORE = {
    "weights and clusters": (0.2, "y ~ d * x1", "d", {"weights": "time", "cluster": "place"}),
    "probit": (0.1, "event ~ d + x1", "d", {"family": PROBIT}),
    "square root": (0.1, "I(visits + 5) ~ d + x1", "d", {"family": ROOT}),
    "risks and a point mass": (0.1, "event ~ zeros + x1", "zeros", BINARY),
    "censored": (0.1, "Surv(time, event) ~ d + x1", "d", {"horizon": 1}),
}
# Which of the quick ways each must take, so that none passes by being computed exactly.
BLOCKS = {"good overlap", "poor overlap", "weights and clusters"}
SKETCHED = {"risks", "products with the dose", "weighted risks"}
SKETCHED |= set(MORE) - BLOCKS


def errors(monkeypatch, *arguments, n_boot=40, **options):
    """In standard errors: the largest error of a replicate, and that of a standard error.

    Few replicates also move a standard error by chance, so the second is less two of its Monte
    Carlo errors.
    """
    fast = fit(*arguments, n_boot=n_boot, **options)._record.estimates
    use_exact_replicates(monkeypatch)
    exact = fit(*arguments, n_boot=n_boot, **options)._record.estimates
    assert_allclose(fast.value, exact.value, rtol=1e-6, atol=1e-9)
    sandwich = fit(*arguments, **options)._record
    # A stratum without events has no standard error.
    std_err = np.sqrt(sandwich.estimates.cov.diagonal())
    std_err[sandwich.strata.separated] = np.inf
    error = (fast.draws - exact.draws) / std_err
    spreads = np.abs(fast.draws.std(axis=0) - exact.draws.std(axis=0)) / std_err
    return np.abs(error).max(), np.max(spreads - 2 * error.std(axis=0) / np.sqrt(n_boot))


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a: calls.append(1) or original(*a))
    return calls


@pytest.mark.parametrize("case", CASES | MORE)
def test_replicates_are_within_25_and_standard_errors_within_1_percent(case, monkeypatch):
    r2, outcome, dose, options = (CASES | MORE)[case]
    data = simulate(4000, r2).assign(place=np.arange(4000) % 200)
    blocks = counted(monkeypatch, LinearBlocks, "_apos")
    sketches = counted(monkeypatch, replicates, "sketched_apo")
    single, spread = errors(monkeypatch, outcome, f"{dose} ~ x1 + x2", data, **options)
    assert single < 0.25
    assert spread < 0.01
    assert blocks or case not in BLOCKS
    assert sketches or case not in SKETCHED


@pytest.mark.parametrize(
    ("y", "effects", "family"),
    [
        ("y", "| unit", "gaussian"),
        ("y", "+ (1 | unit)", "gaussian"),
        ("count", "| year", "poisson"),
    ],
)
def test_so_are_those_of_a_panel(y, effects, family, monkeypatch):
    formulas = f"{y} ~ d + x1 {effects}", f"d ~ x1 + x2 {effects}"
    single, spread = errors(monkeypatch, *formulas, panel(300), family=family, cluster="unit")
    assert single < 0.25
    assert spread < 0.01


@pytest.mark.parametrize("gauge_shows_it", [True, False])
def test_a_stratum_that_the_sketch_gets_wrong_is_averaged_over_every_row(
    gauge_shows_it, monkeypatch
):
    def spoilt(self, fitted, level):
        found, gauge = apos(self, fitted, level)
        found[3], gauge[3] = 5, 5 * gauge_shows_it
        return found, gauge

    apos = Sketch.apos
    monkeypatch.setattr(Sketch, "apos", spoilt)
    sketches = counted(monkeypatch, replicates, "sketched_apo")
    single, _ = errors(monkeypatch, "event ~ d + x1", "d ~ x1 + x2", simulate(4000, 0.05), **BINARY)
    assert len(sketches) == 40  # The other strata are still sketched.
    assert single < 0.25


def test_rare_events_keep_their_standard_errors(monkeypatch):
    data = simulate(6000, 0.1)
    data["rare"] = data.event * (np.arange(6000) % 30 == 0)
    single, spread = errors(monkeypatch, "rare ~ d + x1", "d ~ x1 + x2", data, **BINARY)
    assert single < 0.25
    assert spread < 0.01


def test_a_replicate_with_one_row_outside_the_links_domain_fails(monkeypatch):
    rng = np.random.default_rng(3)
    x, e = rng.normal(size=(2, 2000))
    d, z = 5 + 0.3 * x + e, np.append(-0.12, rng.uniform(size=2000)[1:])
    data = {"y": rng.poisson((0.5 + 3 * z + 0.02 * d) ** 2), "d": d, "x": x, "z": z}
    failed = fit("y ~ d + z", "d ~ x", data, 10, family=ROOT).n_failed
    use_exact_replicates(monkeypatch)
    assert failed == fit("y ~ d + z", "d ~ x", data, 10, family=ROOT).n_failed > 0


def test_cells_are_nested_and_hold_their_members():
    traits = np.random.default_rng(0).normal(size=(2, 500))
    coarse, fine = finer_cells(traits.copy(), np.ones(500), [8, 32])
    assert (len(coarse), len(fine)) == (8, 32)
    assert len(set(zip(coarse.code, fine.code, strict=True))) == 32
    assert (fine.code[fine.members] == np.arange(32)[:, None]).all()
