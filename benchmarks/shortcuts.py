"""What each quick way earns: a call without it, against the same call with it."""

from __future__ import annotations

from functools import partial
from typing import Any
from unittest import mock

from drdose import datasets
from drdose._outcome.methods.base import solved_by_partition

from . import calls, harness
from .timing import Timer, paired


def _nothing(*_: Any) -> None:
    return None


def _one_by_one(sample: Any, regressions: Any, kappa: Any, start: Any) -> Any:
    return solved_by_partition(regressions, mock.Mock(parts=start))


def _without(name: str, plain: Any, timer: Timer) -> float:
    with mock.patch(f"drdose.{name}", plain):
        return timer()


def table(n_boot: int, n: int, rounds: int) -> str:
    cases, panel = calls.default_cases(n_boot), "fixed effects for 1,000 units"
    large = f"Gaussian outcome, {n:,} rows, `n_boot=0`"
    cases[large] = calls.default_call(datasets.simulate_paper(n, seed=1).data, n_boot=0)
    counts = datasets.simulate_paper(n, seed=1).data.eval("y = 1 * (y > 16)")
    rates = large.replace("Gaussian", "Poisson")
    cases[rates] = calls.default_call(counts, n_boot=0, family="poisson")
    gaussian, binomial, mass = "Gaussian outcome", "binomial outcome", "a point mass: 28% zeros"
    fits = "_outcome.methods.augmented"
    ways = [
        ("the sketch", "_fast.replicates._can_be_sketched", _nothing, binomial),
        ("a lattice for replicates", "_fast.replicates.for_replicates", _nothing, panel),
        ("a lattice for the fit itself", "_fast.averages.axes", lambda _: 0, large),
        ("likewise", "_fast.averages.factorises", _nothing, rates),
        ("several replicates at once", "_fast.blocks.LinearBlocks.of", _nothing, gaussian),
        ("all partitions at once", f"{fits}.newton_fits", _nothing, binomial),
        ("likewise", f"{fits}.linear_fits", _nothing, mass),
        ("likewise", f"{fits}.linear_panel_fits", _one_by_one, panel),
        ("a series for the normal's 1/π", "_treatment.normal.Normal._series", _nothing, gaussian),
    ]
    rows = [
        [way, *paired(case, partial(_without, name, plain, cases[case]), cases[case], rounds)]
        for way, name, plain, case in ways
    ]
    return harness.table(["without", "call", "ratio", "range"], rows)
