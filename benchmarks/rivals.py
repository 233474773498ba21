"""causal-curve and npDoseResponse beside drdose, on the same simulated data."""

from __future__ import annotations

from functools import partial

import pandas as pd
from joblib import Parallel, delayed

from . import defaults, harness, peers
from .designs import DESIGNS, SCORES, scores


def main() -> None:
    quick = harness.parser(__doc__).parse_args().quick
    count, n_boot = (2, 5) if quick else (25, 200)
    peers.python()
    rows = []
    for name, design in DESIGNS.items():
        one = partial(defaults.run, design=design, method="augmented", right="both", n_boot=n_boot)
        ours = [found["curve"] for found in harness.repeat(one, count, name)]
        rows.append([name, "drdose", *scores(design, ours), 0])
        simulations = [design.simulate(seed=seed) for seed in range(count)]
        # For a binary outcome causal-curve gives odds ratios, not a curve of risks.
        able = peers.PEERS["family" in simulations[0].options :]
        theirs = Parallel(n_jobs=-1, backend="threading")(
            delayed(peers.run)(peer, simulations, design.doses) for peer in able
        )
        for peer, runs in zip(able, theirs, strict=True):
            curves = [pd.DataFrame(found) for found in runs if "error" not in found]
            curves = [curve for curve in curves if curve.notna().all(axis=None)]
            found = scores(design, curves) if len(curves) > 1 else [""] * len(SCORES)
            rows.append(["", peer, *found, count - len(curves)])
    block = harness.table(["design", "package", *SCORES, "failed runs"], rows)
    harness.publish("validation.md", {"peers": block}, quick)


if __name__ == "__main__":
    main()
