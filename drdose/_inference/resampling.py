"""Bootstrap resampling as counts, on any joblib backend. It knows nothing of the statistic."""

from __future__ import annotations

import contextlib
import math
import sys
import time
from collections import Counter
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

from .._errors import EstimationError
from .._types import Array

_TASK_SECONDS = 0.2
_BAR_DELAY_SECONDS = 2.0


@dataclass(frozen=True)
class GroupRows:
    """The ``rows`` of group ``number``, among all n, whose clusters are ``cluster``."""

    number: int
    rows: Array
    n: int
    cluster: Array | None


@dataclass(frozen=True)
class BootstrapOptions:
    """``fit``'s arguments, checked. ``seed`` is None only if ``n_boot`` is 0.

    For a group, ``within`` says where its rows lie among all those that are resampled.
    """

    n_boot: int
    seed: int | None
    n_jobs: int | None
    progress: bool | None
    within: GroupRows | None = None


@dataclass(frozen=True)
class Resampler:
    """Replicate b draws rows, or clusters, with the b-th child of one seed.

    The statistic is given the counts of all rows, or of the ``rows`` of its group.
    """

    statistic: Callable[[Array], Array]
    n: int
    cluster: Array | None
    seed: int
    rows: Array | None = None

    def counts(self, b: int) -> Array:
        generator = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(b,)))
        units = self.n if self.cluster is None else int(self.cluster.max()) + 1
        counts = np.bincount(generator.integers(units, size=units), minlength=units)
        counts = counts if self.cluster is None else counts[self.cluster]
        return counts if self.rows is None else counts[self.rows]

    def run(self, replicates: range) -> list[Array | str]:
        """Each replicate's statistic, or the reason that it has none."""
        results: list[Array | str] = []
        with one_thread():
            for b in replicates:
                try:
                    results.append(self.statistic(self.counts(b)))
                except EstimationError as error:
                    results.append(str(error))
        return results


@dataclass(frozen=True)
class BootstrapDraws:
    """The (B, k) statistics that could be computed, and the count of each reason for the rest.

    ``numbers`` says which replicates the draws are.
    """

    draws: Array
    failures: Counter[str]
    numbers: Array

    REMEDY: ClassVar[str] = "Use fewer strata or simpler formulas, or pass n_boot=0."

    def describe_failures(self) -> str:
        failed = self.failures.total()
        return (
            f"{failed} of {failed + len(self.draws)} bootstrap replicates could not be estimated. "
            f"The most common reason: {self.failures.most_common(1)[0][0]}"
        )


def resample(
    statistic: Callable[[Array], Array], n: int, cluster: Array | None, options: BootstrapOptions
) -> BootstrapDraws:
    """Of rows, or of the first cluster factor. Raises EstimationError if most replicates fail."""
    assert options.seed is not None
    first, group = cluster if cluster is None or cluster.ndim == 1 else cluster[0], options.within
    resampler = Resampler(statistic, n, first, options.seed)
    if group is not None:
        resampler = Resampler(statistic, group.n, group.cluster, options.seed, group.rows)
    replicates = bootstrap(resampler, options.n_boot, options.n_jobs, options.progress)
    if len(replicates.draws) < max(2, options.n_boot / 2):
        raise EstimationError(f"{replicates.describe_failures()} {replicates.REMEDY}")
    return replicates


def bootstrap(
    resampler: Resampler, n_boot: int, n_jobs: int | None, progress: bool | None
) -> BootstrapDraws:
    with one_thread(), _progress_bar(n_boot, progress) as bar:
        # The first replicate sizes the tasks. Their size has no effect on the results.
        began = time.perf_counter()
        results = resampler.run(range(1))
        seconds = max(time.perf_counter() - began, 1e-5)
        bar.update(1)
        size = math.ceil(min(_TASK_SECONDS / seconds, n_boot / effective_n_jobs(n_jobs)))
        tasks = [
            delayed(resampler.run)(range(first, min(first + size, n_boot)))
            for first in range(1, n_boot, size)
        ]
        # Closing the generator on an interrupt is what stops the workers.
        with contextlib.closing(_in_order(tasks, n_jobs)) as finished:
            for part in finished:
                results += part
                bar.update(len(part))
    draws = np.array([result for result in results if not isinstance(result, str)])
    failures = Counter(result for result in results if isinstance(result, str))
    return BootstrapDraws(
        draws, failures, np.flatnonzero([not isinstance(r, str) for r in results])
    )


def _in_order(tasks: list[Any], n_jobs: int | None) -> Generator[Any, None, None]:
    """Each task's result as it comes, or from a backend that cannot stream, a few at a time."""
    if getattr(get_active_backend()[0], "supports_return_generator", False):
        yield from Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1)(tasks)
        return
    step = 8 * effective_n_jobs(n_jobs)
    with Parallel(n_jobs=n_jobs, batch_size=1) as parallel:
        for first in range(0, len(tasks), step):
            yield from parallel(tasks[first : first + step])


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> Any:
    """Hold BLAS to one thread: workers do not compete, and sums are the same everywhere."""
    return _thread_pools().limit(limits=1)


def _progress_bar(total: int, progress: bool | None) -> Any:
    from tqdm import tqdm

    notebook = "ipykernel" in sys.modules
    watched = notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
    return tqdm(
        total=total,
        desc="Bootstrap",
        unit=" replicates",
        disable=not (watched if progress is None else progress),
        delay=_BAR_DELAY_SECONDS if progress is None else 0,
        leave=bool(progress),
    )
