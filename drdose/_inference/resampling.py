"""Runs replicates on any joblib backend. It knows nothing of the statistic or the design."""

from __future__ import annotations

import contextlib
import math
import sys
import time
from collections import Counter
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Protocol

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController

from .._errors import EstimationError
from .._linalg import chunks
from .._sampling import Sampling
from .._types import Array

REMEDY = "Use simpler formulas or, for a curve, fewer strata; or pass n_boot=0."
_TASK_SECONDS = 1.0
_LARGE_BLOCK = 16 * 2**20  # bytes, which are never touched
_BAR_DELAY_SECONDS = 2.0


@dataclass(frozen=True)
class BootstrapOptions:
    """``fit``'s arguments, checked. ``seed`` is None only if ``n_boot`` is 0."""

    n_boot: int
    seed: int | None
    n_jobs: int | None
    progress: bool | None


QUIETLY = BootstrapOptions(0, None, None, None)


class Blocks(Protocol):
    """The statistic for ``size`` replicates at once, or NaN for those that it leaves."""

    @property
    def size(self) -> int: ...

    def __call__(self, counts: Array) -> Array: ...


def resample(
    statistic: Callable[[Array], Array],
    sampling: Sampling,
    options: BootstrapOptions,
    blocks: Blocks | None = None,
) -> tuple[Array, Array, tuple[str, ...]]:
    """The (B, k) draws, which replicates they are, and the reason why each other one failed.

    Raises EstimationError if most fail.
    """
    assert options.seed is not None
    run, n_boot = partial(_run, statistic, blocks, sampling, options.seed), options.n_boot
    first = min(blocks.size if blocks else 1, n_boot)
    with one_thread(), progress_bar(n_boot, options.progress, "Bootstrap", "replicates") as bar:
        # The first block sizes the tasks. Their size has no effect on the results.
        began = time.perf_counter()
        results = run(range(first))
        seconds = max(time.perf_counter() - began, 1e-5)
        bar.update(first)
        each = n_boot / (4 * effective_n_jobs(options.n_jobs))  # so that workers end together
        size = first * math.ceil(min(_TASK_SECONDS / seconds, each / first))
        tasks = [delayed(run)(range(b, min(b + size, n_boot))) for b in range(first, n_boot, size)]
        # Closing the generator on an interrupt is what stops the workers.
        with contextlib.closing(in_order(tasks, options.n_jobs)) as finished:
            for part in finished:
                results += part
                bar.update(len(part))
    kept = [b for b, result in enumerate(results) if not isinstance(result, str)]
    failures = tuple(result for result in results if isinstance(result, str))
    check_enough(failures, n_boot)
    return np.array([results[b] for b in kept]), np.array(kept), failures


def check_enough(failures: tuple[str, ...], n_boot: int) -> None:
    if n_boot - len(failures) < max(2, n_boot / 2):
        raise EstimationError(f"{describe_failures(failures, n_boot)} {REMEDY}")


def describe_failures(failures: tuple[str, ...], n_boot: int) -> str:
    return (
        f"{len(failures)} of {n_boot} bootstrap replicates could not be estimated. "
        f"The most common reason: {Counter(failures).most_common(1)[0][0]}"
    )


def _run(
    statistic: Callable[[Array], Array],
    blocks: Blocks | None,
    sampling: Sampling,
    seed: int,
    replicates: range,
) -> list[Array | str]:
    """Each replicate's statistic, or the reason that it has none."""
    results: list[Array | str] = []
    # glibc hands freed memory back to the system at once, unless it has freed a larger block before
    # (see mallopt(3)). Without this one, a third of the time goes to fetching the same pages again.
    np.empty(_LARGE_BLOCK, dtype=np.uint8)
    with one_thread():
        for some in chunks(len(replicates), blocks.size if blocks else 1):
            counts = [sampling.replicate_weights(seed, b) for b in replicates[some]]
            for own, found in zip(
                counts, blocks(np.array(counts)) if blocks else [None], strict=True
            ):
                try:
                    results.append(
                        statistic(own) if found is None or np.isnan(found.sum()) else found
                    )
                except EstimationError as error:
                    results.append(str(error))
    return results


def in_order(tasks: list[Any], n_jobs: int | None) -> Generator[Any, None, None]:
    """Each task's result as it comes, or from a backend that cannot stream, a few at a time."""
    try:
        streaming = Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1)
    except ValueError:
        pass
    else:
        yield from streaming(tasks)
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


def progress_bar(total: int, progress: bool | None, title: str, unit: str) -> Any:
    from tqdm import tqdm

    notebook = "ipykernel" in sys.modules
    watched = notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
    return tqdm(
        total=total,
        desc=title,
        unit=f" {unit}",
        disable=not (watched if progress is None else progress),
        delay=_BAR_DELAY_SECONDS if progress is None else 0,
        leave=bool(progress),
    )
