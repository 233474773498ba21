"""What the studies share: their command line, their parallel loop, and their place in the docs."""

from __future__ import annotations

import argparse
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import drdose

DOCS = Path(__file__).resolve().parent.parent / "docs"
T = TypeVar("T")


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument(
        "--quick", action="store_true", help="a small version that leaves the docs alone"
    )
    return arguments


def fit(
    outcome: str, treatment: str, data: pd.DataFrame, n_boot: int, seed: int, **options: Any
) -> drdose.DoseResponseResults:
    """Fit without raising warnings: a study counts them from ``results.notes``."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drdose.DoseResponseWarning)
        model = drdose.DoseResponse(outcome, treatment, data, **options)
        return model.fit(n_boot=n_boot, seed=seed, n_jobs=1, progress=False)


def repeat(run: Callable[[int], T], runs: int | Sequence[int], name: str) -> list[T]:
    """``run(seed)`` for these seeds, or for 0 to runs − 1, on every core."""
    seeds = range(runs) if isinstance(runs, int) else runs
    finished = Parallel(n_jobs=-1, return_as="generator")(delayed(_quiet)(run, s) for s in seeds)
    return list(tqdm(finished, total=len(seeds), desc=name, disable=None))


def _quiet(run: Callable[[int], T], seed: int) -> T:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drdose.DoseResponseWarning)
        return run(seed)


def marked_curve(results: drdose.DoseResponseResults, doses: Any) -> pd.DataFrame:
    """The curve, and which of its doses the results would warn about."""
    return results.curve(doses).assign(marked=~results.supported(doses))


def covers(table: pd.DataFrame, truth: Any) -> Any:
    return ((table.ci_lower <= truth) & (truth <= table.ci_upper)).to_numpy()


def percent(values: Any) -> str:
    """The mean of one value a run, in percent, with its Monte Carlo error in brackets."""
    values = 100 * np.asarray(values, dtype=float)
    return f"{values.mean():.1f} ({values.std(ddof=1) / len(values) ** 0.5:.1f})"


def percent_among(covered: Any, among: Any) -> str:
    """Of the (runs, doses) that ``among`` selects; blank if they are under 1% of all."""
    hits, counts = np.sum(np.logical_and(covered, among), axis=1), np.sum(among, axis=1)
    if np.mean(among) < 0.01:
        return ""
    share = hits.sum() / counts.sum()
    return f"{100 * share:.1f} ({100 * np.linalg.norm(hits - share * counts) / counts.sum():.1f})"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def validate(description: str | None, studies: Mapping[str, Callable[[bool], str]]) -> None:
    """Run those that the command line asks for. Each takes ``quick``, and gives a table."""
    options = parser(description)
    options.add_argument("--only", choices=studies, nargs="+", help="these tables alone")
    arguments = options.parse_args()
    for name in arguments.only or studies:
        publish("validation.md", {name: studies[name](arguments.quick)}, arguments.quick)


def publish(page: str | None, blocks: dict[str, str], quick: bool) -> None:
    """Print each block, and put it between its markers on a page of the docs, if it has one."""
    for name, block in blocks.items():
        print(f"\n{name}\n\n{block}", flush=True)
    if page is None:
        return
    path = DOCS / page
    text = path.read_text(encoding="utf-8")
    for name, block in blocks.items():
        found = re.search(rf"(?s)<!-- {name} -->\n(.*?)<!-- /{name} -->", text)
        if found is None:
            raise SystemExit(f"{page} has no block named {name}")
        text = f"{text[: found.start(1)]}\n{block}\n\n{text[found.end(1) :]}"
    if not quick:
        path.write_text(text, encoding="utf-8")
