import dataclasses
import io
import os
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import drdose
from drdose._fast import replicates
from drdose._inference import resampling
from drdose._inference.sandwich import sandwich
from drdose._sampling import Sampling
from tests.support import FIXED, confounded, curve_of, fit, use_exact_replicates, warned

DATA = confounded()


def unstretched(*args):
    found = sandwich(*args)
    return dataclasses.replace(found, hc2_ratio=np.ones_like(found.hc2_ratio))


def counts_by_row(model, b, seed=1):
    design = curve_of(model).design
    return design.sampling.replicate_weights(seed, b)[design.position]


@pytest.mark.parametrize(
    ("y", "d", "options"),
    [
        ("y", "d", {}),
        ("y", "d", {"cluster": np.arange(600) % 50, "weights": "w", "method": "weighted"}),
        ("event", "d", {"family": "binomial"}),
        ("count", "d", {"family": "poisson", "exposure": "time"}),
        ("y", "d", {"treatment_family": "t"}),
        ("y", "d", {"treatment_scale": "~ x1"}),
        ("y", "positive", {"treatment_family": "gamma", "strata": [0.4, 0.8, 1.2, 2]}),
        ("y", "share", {"treatment_family": "beta", "strata": [0.2, 0.4, 0.6, 0.8]}),
        ("y", "visits", {"treatment_family": "negative_binomial", "strata": np.arange(3.5, 7)}),
    ],
)
def test_a_replicate_equals_a_refit_on_the_resampled_rows(y, d, options, monkeypatch):
    use_exact_replicates(monkeypatch)
    monkeypatch.setattr("drdose._fit.sandwich", unstretched)
    formulas, options = (f"{y} ~ {d} + x1 + g", f"{d} ~ x1 + x2"), {**FIXED, **options}
    model = drdose.DoseResponse(*formulas, DATA, **options)
    record = fit(*formulas, DATA, n_boot=4, **options)._record
    options.pop("cluster", None)
    for b in range(4):
        rows = DATA.loc[DATA.index.repeat(counts_by_row(model, b))]
        refit = fit(*formulas, rows, **options)._record
        assert_allclose(record.estimates.draws[b], refit.estimates.value, rtol=1e-5, atol=1e-6)
        assert_allclose(record.curve.draws[b], refit.curve.value, rtol=1e-5, atol=1e-6)


def test_a_replicate_that_loses_a_rare_level_or_a_boundary_row_is_valid():
    data = DATA.assign(g=np.where(DATA.index == 0, "rare", DATA.g))
    results = fit("y ~ bs(d, df=4) + g", "d ~ x1 + g", data, n_boot=40, treatment_family="t")
    common = fit("y ~ bs(d, df=4) + g", "d ~ x1 + g", DATA, n_boot=40, treatment_family="t")
    assert results.n_failed == 0
    assert_allclose(results.apo().std_err, common.apo().std_err, rtol=0.2)


def test_failed_replicates_are_counted_and_reported():
    top = np.sort(DATA.d)[-3:]
    options = {"strata": [-1, 0, top[0], top[2]], "slides": 1}
    model = drdose.DoseResponse("y ~ d", "d ~ x1", DATA, **options)
    empty = sum(not counts_by_row(model, b)[DATA.d > top[0]].any() for b in range(60))
    results = fit("y ~ d", "d ~ x1", DATA, n_boot=60, **options)
    assert results.n_failed == empty > 0
    assert "InferenceWarning" in warned(results)
    assert f"{empty} of 60 bootstrap replicates" in " ".join(results.notes)


def test_a_replicate_that_loses_a_term_in_the_dose_fails():
    data = DATA.assign(d=np.where(DATA.index == 0, 0.0, np.abs(DATA.d) + 0.5))
    outcome, options = "y ~ I(d < 0.4)", {"strata": [-0.1, 1, 2], "slides": 1}
    model = drdose.DoseResponse(outcome, "d ~ x1", data, **options)
    lost = sum(counts_by_row(model, b)[0] == 0 for b in range(40))
    assert fit(outcome, "d ~ x1", data, n_boot=40, **options).n_failed == lost > 0


def test_the_seed_is_drawn_kept_and_reproduces_the_fit():
    model = drdose.DoseResponse("y ~ d + x1", "d ~ x1 + x2", DATA)
    first, other = model.fit(n_boot=20), model.fit(n_boot=20)
    assert first.seed != other.seed
    assert first.curve().equals(model.fit(n_boot=20, seed=first.seed).curve())
    assert_array_equal(first.params, other.params)
    assert not first.bse.equals(other.bse)
    assert str(first.seed) in first.summary().as_text()


def blas_threads(_):
    import threadpoolctl

    return np.array([max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())])


def test_replicates_run_with_one_blas_thread():
    options = resampling.BootstrapOptions(3, 1, None, False)
    draws, *_ = resampling.resample(blas_threads, Sampling(5), options)
    assert_array_equal(draws, 1)


@dataclasses.dataclass
class Stream(io.StringIO):
    terminal: bool

    def __post_init__(self):
        super().__init__()

    def isatty(self):
        return self.terminal


@pytest.mark.parametrize(
    ("terminal", "progress", "delay", "shown"),
    [
        (True, None, 0, True),
        (True, None, 60, False),
        (False, None, 0, False),
        (False, True, 60, True),
        (True, False, 0, False),
    ],
)
def test_the_bar_shows_on_long_runs_in_a_terminal(monkeypatch, terminal, progress, delay, shown):
    monkeypatch.setattr(sys, "stderr", Stream(terminal))
    monkeypatch.setattr(resampling, "_BAR_DELAY_SECONDS", delay)
    drdose.DoseResponse("y ~ d", "d ~ x1 + x2", DATA).fit(n_boot=5, seed=0, progress=progress)
    assert ("Bootstrap" in sys.stderr.getvalue()) == shown


def test_a_few_replicates_do_not_make_the_curve_seem_to_miss():
    model = drdose.DoseResponse("y ~ d", "d ~ x1 + x2", DATA)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drdose.DoseResponseWarning)
        notes = [note for seed in range(60) for note in model.fit(n_boot=4, seed=seed).notes]
    assert sum(note.startswith("LackOfFit") for note in notes) <= 1


INTERRUPTED = """
import multiprocessing, signal, drdose
signal.signal(signal.SIGINT, signal.default_int_handler)
data = drdose.datasets.simulate_paper(seed=1).data
try:
    drdose.DoseResponse("y ~ d", "d ~ x1 + x2", data).fit(n_boot=10**6, n_jobs=2, progress=True)
except KeyboardInterrupt:
    print("workers left:", len(multiprocessing.active_children()))
"""


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_an_interrupt_stops_the_run_and_its_workers():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], **pipes) as child:
        try:
            for _ in range(4):  # the bar moves once the workers report
                child.stderr.readline()
            time.sleep(0.1)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0].strip() == "workers left: 0"
        finally:
            child.kill()


def test_workers_need_neither_pandas_nor_statsmodels():
    code = (
        "import sys, drdose._inference.bootstrap, drdose._sampling, "
        "drdose._treatment.families; print([m in sys.modules for m in ('pandas', 'statsmodels')])"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert output.stdout.strip() == "[False, False]"


def test_one_unstable_stratum_does_not_spoil_the_curve(monkeypatch):
    def runs_off(start, averages, counts):
        values = replicate(start, averages, counts).copy()
        values[-1] *= 1e6 if counts[0] > 2 else 1  # in about 8% of replicates
        return values

    options = {"family": "poisson", "strata": 6, "slides": 1, "degree": 2}
    steady = fit("count ~ d + x1", "d ~ x1 + x2", DATA, 200, **options)
    replicate = replicates._replicate
    monkeypatch.setattr(replicates, "_replicate", runs_off)
    results = fit("count ~ d + x1", "d ~ x1 + x2", DATA, 200, **options)
    assert "unstable" not in " ".join(steady.notes)
    assert f"unstable for d in ({results.apo().left.iloc[-1]:.3f}" in " ".join(results.notes)
    assert results.n_failed == 0
    assert results.apo().std_err[:-1].equals(steady.apo().std_err[:-1])
    # At most, that stratum's variance is 1 + 0.08 × 5² = 3 times as large.
    assert (results.curve().std_err < np.sqrt(3) * steady.curve().std_err).all()
