"""Speed and memory, each as a ratio to a baseline measured in the same run."""

from __future__ import annotations

import os
import platform
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit
from threadpoolctl import threadpool_limits

import drdose

from . import calls, harness, panels, peers, shortcuts
from .calls import bent_data, paper_data
from .hazard_designs import wide_cohort
from .survival import Cohort
from .timing import HEADER, megabytes, paired, row, seconds

EDGES = np.arange(10.5, 21, 2)
DR1 = {"strata": EDGES, "slides": 1, "delta": 0.5, "degree": 2}
FAMILIES = {
    "gaussian": ("y", sm.families.Gaussian()),
    "binomial": ("event", sm.families.Binomial()),
    "poisson": ("visits", sm.families.Poisson()),
}


def plain_replicate(data: pd.DataFrame, y: str, family: Any) -> list[float]:
    """One replicate as a user would write it."""
    rows = data.sample(frac=1, replace=True, ignore_index=True)
    treatment = smf.ols("d ~ x1 + x2", rows).fit()
    mean, sigma = treatment.fittedvalues.to_numpy(), np.sqrt(treatment.scale)

    def kappa(d: Any) -> Any:
        return 1 / (stats.norm.cdf(d + 0.5, mean, sigma) - stats.norm.cdf(d - 0.5, mean, sigma))

    observed, names = kappa(rows.d.to_numpy()), [f"k{q}" for q in range(5)]
    for name, left in zip(names, EDGES, strict=False):
        rows[name] = rows.d.between(left, left + 2, inclusive="right") * observed
    glm = smf.glm(f"{y} ~ d + x1 + {' + '.join(names)}", rows, family=family).fit()
    nodes, weights = np.polynomial.legendre.leggauss(5)
    zeros, apo = dict.fromkeys(names, 0.0), []
    for name, left in zip(names, EDGES, strict=False):
        frames = (rows.assign(d=d, **{**zeros, name: kappa(d)}) for d in left + 1 + nodes)
        apo.append(weights / 2 @ [glm.predict(frame).mean() for frame in frames])
    return apo


def replicates(n_boot: int) -> str:
    data = paper_data()

    def ours(y: str, **options: Any) -> float:
        """Milliseconds a replicate, with the cost of setting up spread over them."""
        call = partial(
            harness.fit, f"{y} ~ d + x1", "d ~ x1 + x2", data, n_boot, 1, **DR1, **options
        )
        return 1e3 * seconds(call) / n_boot

    rows, cost = [], {}
    for name, (y, family) in FAMILIES.items():
        baseline = 1e3 * seconds(partial(plain_replicate, data, y, family), repeats=10)
        cost[name] = ours(y, family=family)
        rows.append(row(f"{name} outcome", cost[name], baseline, "ms"))
    for family in ("gamma", "kernel"):
        name = f"{family} treatment model, against the normal"
        rows.append(row(name, ours("y", treatment_family=family), cost["gaussian"], "ms"))
    return harness.table(HEADER, rows)


def wide_data(n: int) -> tuple[pd.DataFrame, str]:
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(n, 20))).add_prefix("x")
    covariates, index = " + ".join(data.columns), data.sum(axis=1) / np.sqrt(20)
    data["d"] = 0.3 * index + rng.normal(size=n)
    eta = 0.5 * data.d - 0.2 * data.d**2 + 0.5 * index
    return data.assign(y=eta + rng.normal(size=n), event=rng.binomial(1, expit(eta))), covariates


def large_samples(n: int) -> str:
    rows = []
    for name in ("gaussian", "binomial"):
        y, family = FAMILIES[name]
        found = []
        for size in (n // 10, n):
            data, x = wide_data(size)
            ours = partial(harness.fit, f"{y} ~ d + {x}", f"d ~ {x}", data, 0, 1, family=family)
            found.append((seconds(ours, 2), megabytes(ours)))

        def glm(formula: str = f"{y} ~ d + {x}", data: Any = data, family: Any = family) -> Any:
            return smf.glm(formula, data, family=family).fit()

        (small_time, small_peak), (took, peak) = found
        rows += [
            row(f"{name}: time", took, seconds(glm, 2), "s"),
            row(f"{name}: peak memory", peak, megabytes(glm), "MB"),
            row(f"{name}: time, against 10 × a tenth of the rows", took, 10 * small_time, "s"),
            row(f"{name}: memory, likewise", peak, 10 * small_peak, "MB"),
        ]
    data, x = wide_data(n // 50)
    few, many = (
        megabytes(partial(harness.fit, f"y ~ d + {x}", f"d ~ {x}", data, n_boot, 1))
        for n_boot in (20, 999)
    )
    rows.append(row("peak memory, 999 replicates against 20", many, few, "MB"))
    return harness.table(HEADER, rows)


def slopes(n: int, n_boot: int, rounds: int) -> str:
    def call(member: str, *parts: Any, n_boot: int, **options: Any) -> Callable[[], float]:
        def fit() -> None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", drdose.DoseResponseWarning)
                getattr(drdose.DoseResponse(*parts, **options), member)(
                    n_boot=n_boot, seed=1, progress=False
                )

        return partial(seconds, fit, 1)

    def regressions(formulas: tuple[str, str]) -> None:
        for formula in formulas:
            smf.ols(formula, data).fit()

    (data, x), rows = wide_data(n), []
    for count, terms in ((20, x), (2, "x0 + x1")):
        formulas = f"y ~ d + {terms}", f"d ~ {terms}"
        name = f"{n:,} rows, {count} covariates, `n_boot=0`: against `smf.ols` of both formulas"
        both = partial(seconds, partial(regressions, formulas), 1)
        rows.append(paired(name, call("fit_slope", *formulas, data, n_boot=0), both, rounds))
    for family in ("gaussian", "binomial"):
        parts = f"{FAMILIES[family][0]} ~ d + x1", "d ~ x1 + x2", paper_data()
        timers = (
            call(member, *parts, n_boot=n_boot, family=family) for member in ("fit_slope", "fit")
        )
        rows.append(paired(f"{family} outcome, against the curve", *timers, rounds))
    return harness.table(["", "ratio", "range"], rows)


def flexible_growth(n: int) -> str:
    large, small = (
        partial(harness.fit, *formulas, data, 0, 1, flexible=True)
        for formulas, data in map(bent_data, (n, n // 10))
    )
    times, peaks = (
        (seconds(large, 1), 10 * seconds(small, 2)),
        (megabytes(large), 10 * megabytes(small)),
    )
    return harness.table(HEADER, [row("time", *times, "s"), row("peak memory", *peaks, "MB")])


def large_cohort(n: int) -> str:
    data = Cohort(n, other=-1.2, lost=-0.6).sample(1)
    ours, plain = (
        partial(harness.fit, f"{left} ~ d + x1 + x2", "d ~ x1 + x2", data, 0, 1, **options)
        for left, options in [
            ("Surv(time, status)", {"horizon": 5, "cause": 1}),
            ("I(status == 1)", {"family": "binomial"}),
        ]
    )
    times, peaks = (seconds(ours, 1), seconds(plain, 1)), (megabytes(ours), megabytes(plain))
    return harness.table(HEADER, [row("time", *times, "s"), row("peak memory", *peaks, "MB")])


def large_hazards(n: int, alone: bool) -> str:
    """``alone`` leaves out the peer, and takes our own time for it."""
    rows = []
    for scale, by_age in (("time on study", False), ("age", True)):
        data, left = wide_cohort(n, by_age), f"Surv({'start, ' * by_age}stop, event)"
        x = " + ".join(data.filter(like="x"))
        large, small = (
            partial(harness.fit, f"{left} ~ d + {x}", f"d ~ {x}", own, 0, 1, measure="hazard")
            for own in (data, data[: n // 10])
        )
        took, peak = seconds(large, 1), megabytes(large)
        cox = took if alone else peers.run_on("lifelines", [data], {})[0]["seconds"]
        rows.append(row(f"{scale}: the curve, against lifelines", took, cox, "s"))
        rows.append(
            row(f"{scale}: against 10 × a tenth of the people", took, 10 * seconds(small, 2), "s")
        )
        rows.append(row(f"{scale}: peak memory, likewise", peak, 10 * megabytes(small), "MB"))
    return harness.table(HEADER, rows)


def panel_fits(units: int) -> str:
    import pyfixest

    data, fixed = panels.simulate(1, units, 10), panels.MODELS["both correct"]
    cases = {
        "fixed effects": (fixed, data),
        "fixed effects, unbalanced": (fixed, data.sample(frac=0.9, random_state=1)),
        "random intercepts": (panels.MODELS["random intercepts in both"], data),
    }

    def call(
        formulas: tuple[str, str], rows: pd.DataFrame, n_boot: int = 0
    ) -> Callable[[], object]:
        return partial(harness.fit, *formulas, rows, n_boot, 1, cluster="unit")

    def replicate(formulas: tuple[str, str], rows: pd.DataFrame) -> float:
        return 1e3 * (seconds(call(formulas, rows, 62)) - seconds(call(formulas, rows, 2))) / 60

    table = []
    for name, (formulas, rows) in cases.items():
        feols = seconds(partial(pyfixest.feols, fixed[0], rows, vcov={"CRV1": "unit"}), 5)
        took, pooled = seconds(call(formulas, rows), 5), panels.MODELS["no unit effects"]
        table.append(row(f"{name}: `n_boot=0`, against `feols`", took, feols, "s"))
        costs = replicate(formulas, rows), replicate(pooled, rows)
        table.append(row(f"{name}: a replicate, against no unit effects", *costs, "ms"))
    peak, small = (megabytes(call(fixed, panels.simulate(1, g, 10))) for g in (units, units // 10))
    table.append(row("memory, against 10 × a tenth of the units", peak, 10 * small, "MB"))
    return harness.table(HEADER, table)


def linked_firms(n: int, chain: bool) -> pd.DataFrame:
    """Workers of four rows. A fifth of them move to the next firm, or most move to any firm."""
    rng, (worker, period) = np.random.default_rng(1), np.divmod(np.arange(n), 4)
    home = np.arange(n // 4) // 5
    moves = np.arange(n // 4) % 5 < (1 if chain else 4)
    other = home + 1 if chain else rng.integers(home.max(), size=len(home))
    firm = np.where(moves[worker] & (period >= 2), other[worker], home[worker])
    level = rng.normal(size=len(home))[worker] + rng.normal(size=firm.max() + 1)[firm]
    x, e, u = rng.normal(size=(3, n))
    d = 0.3 * level + 0.3 * x + e
    return pd.DataFrame({"worker": worker, "firm": firm, "x": x, "d": d, "y": d + level + x + u})


def growth(n: int, m: int) -> str:
    def firms(n: int, chain: bool) -> Callable[[], object]:
        formulas = "y ~ d + x | worker + firm", "d ~ x | worker + firm"
        return partial(harness.fit, *formulas, linked_firms(n, chain), 0, 1)

    def imputed(m: int, by: str | None) -> Callable[[], object]:
        rng, data = np.random.default_rng(1), paper_data()[:2000].assign(g=np.arange(2000) % 2)
        noise = rng.normal(size=(m, 2000)) * (rng.random(2000) < 0.3)
        frames: Any = [data.assign(x1=data.x1 + each) for each in noise]
        return partial(harness.fit, "y ~ d + x1", "d ~ x1 + x2", frames, 0, 1, by=by)

    cases = {
        f"{n:,} rows, firms in a chain": (partial(firms, chain=True), n),
        f"{n:,} rows, firms well linked": (partial(firms, chain=False), n),
        f"{m} imputations": (partial(imputed, by=None), m),
        f"{m} imputations, two groups": (partial(imputed, by="g"), m),
    }
    rows = []
    for name, (call, size) in cases.items():
        large, small = call(size), call(size // 10)
        rows.append(row(f"{name}: time", seconds(large, 2), 10 * seconds(small), "s"))
        rows.append(row(f"{name}: memory", megabytes(large), 10 * megabytes(small), "MB"))
    return harness.table(HEADER, rows)


def workers(least_seconds: float) -> str:
    model = drdose.DoseResponse("y ~ d + x1", "d ~ x1 + x2", paper_data(), **DR1)
    call = partial(model.fit, seed=1, progress=False)
    n_boot = int(1.5 * least_seconds * 2000 / seconds(partial(call, n_boot=2000)))
    one, two = (seconds(partial(call, n_boot=n_boot, n_jobs=jobs), 1) for jobs in (1, 2))
    return harness.table(HEADER, [row("two workers, their start included", two, one, "s")])


# The tables that are not on the page of performance. Those without a page are only printed.
PAGES = {"shortcuts": "fast-paths.md", "replicates": None, "growth": None, "flexible-growth": None}


def machine() -> str:
    info, processor = Path("/proc/cpuinfo"), platform.processor()
    if info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].split(":")[1].strip() if names else processor
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "statsmodels")
    )
    system = f"{platform.system()}, Python {platform.python_version()}"
    return f"{processor}, {os.cpu_count()} cores; {system}, {packages}."


def main() -> None:
    studies: dict[str, Callable[[], str]] = {
        "machine": machine,
        "default-call": lambda: calls.default_calls(*((5, 1) if quick else (999, 5)), quick),
        "peers": lambda: "" if quick else calls.against_causal_curve(5),
        "shift-peer": lambda: "" if quick else calls.against_cleverly(30),
        "replicates": lambda: replicates(50 if quick else 999),
        "large-samples": lambda: large_samples(20_000 if quick else 1_000_000),
        "slopes": lambda: slopes(*((5000, 5, 1) if quick else (1_000_000, 999, 5))),
        "flexible": lambda: calls.flexible_calls(*((5, 1) if quick else (999, 5))),
        "flexible-growth": lambda: flexible_growth(5000 if quick else 1_000_000),
        "cohorts": lambda: calls.cohorts_and_surveys(*((5, 1) if quick else (999, 5))),
        "large-cohort": lambda: large_cohort(5000 if quick else 1_000_000),
        "hazards": lambda: large_hazards(5000 if quick else 500_000, quick),
        "panels": lambda: panel_fits(200 if quick else 10_000),
        "growth": lambda: growth(*((10_000, 20) if quick else (200_000, 80))),
        "shortcuts": lambda: shortcuts.table(*((5, 5000, 1) if quick else (999, 200_000, 3))),
        "workers": lambda: workers(0.5 if quick else 10),
    }
    parser = harness.parser(__doc__)
    parser.add_argument("--only", choices=studies, nargs="+", help="these tables alone")
    arguments = parser.parse_args()
    quick = arguments.quick
    with threadpool_limits(limits=1):
        for name in arguments.only or studies:
            harness.publish(PAGES.get(name, "performance.md"), {name: studies[name]()}, quick)


if __name__ == "__main__":
    main()
