"""A null effect, confounded by a product of two covariates that have no main effects."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import drdose

from . import harness

N = 2000
# The number of numerical covariates and of factors, and the two whose product confounds.
DESIGNS = {
    "two numbers": [(6, 0, "x0", "x1"), (12, 0, "x0", "x1"), (32, 8, "x0", "x1")],
    "a number and a factor": [(3, 3, "x0", "g0"), (32, 8, "x0", "g0")],
    "two factors": [(3, 3, "g0", "g1"), (32, 8, "g0", "g1")],
}
_LEVELS = np.array([-1.34, -0.45, 0.45, 1.34])  # with mean 0 and variance 1


def sample(seed: int, numbers: int, factors: int, first: str, second: str) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    codes = {f"g{j}": rng.integers(4, size=N) for j in range(factors)}
    values = {f"x{j}": rng.normal(size=N) for j in range(numbers)}
    data = pd.DataFrame(values | {name: np.array([*"cadb"])[own] for name, own in codes.items()})
    values |= {name: _LEVELS[own] for name, own in codes.items()}
    product = values.pop(first) * values.pop(second)
    shared = sum(values.values()) / np.sqrt(len(values)) + product
    return data.assign(d=0.7 * shared + rng.normal(size=N), y=shared + rng.normal(size=N))


def rejects(seed: int, design: tuple[int, int, str, str]) -> list[bool]:
    """Whether a contrast, and a shift, seem to have an effect."""
    data = sample(seed, *design)
    x = " + ".join(data.columns[:-2])
    model = drdose.DoseResponse(f"y ~ d + {x}", f"d ~ {x}", data, flexible=True)
    options = {"n_boot": 0, "n_jobs": 1, "progress": False}
    tables = model.fit(**options).contrast(1, -1), model.fit_shift(0.5, **options).effects()
    return [not harness.covers(table, 0)[0] for table in tables]


def main() -> None:
    quick, rows = harness.parser(__doc__).parse_args().quick, []
    for name, designs in DESIGNS.items():
        for design in designs[: 1 if quick else None]:
            runs = harness.repeat(partial(rejects, design=design), 2 if quick else 200, name)
            rows.append(
                [name, sum(design[:2]), design[1], *map(harness.percent, np.transpose(runs))]
            )
            print(rows[-1], flush=True)
    header = ["the product of", "covariates", "factors among them"]
    header += ["a contrast is significant, %", "a shift is significant, %"]
    harness.publish("validation.md", {"products": harness.table(header, rows)}, quick)


if __name__ == "__main__":
    main()
