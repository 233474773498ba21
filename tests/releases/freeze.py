"""Store what a release saves, pickles and answers, for later releases to be held to.

Run it once a release, with that release's drdose: ``python freeze.py 0.1.0.tar.xz``. Use the oldest
supported libraries, since newer ones read their pickles but not the reverse.
"""

import inspect
import io
import json
import pickle
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import drdose

METHODS = ["augmented", "weighted", "outcome", "hirano_imbens", "flores_mitnik", "zhang"]
PROBIT = sm.families.Binomial(sm.families.links.Probit())
# name: outcome, dose, replicates, options
CASES = {
    **{f"{m}-{b}": ("y", "d", b, {"method": m}) for m in METHODS for b in (0, 20)},
    "logit-clusters": ("event", "d", 20, {"family": "binomial", "cluster": "site"}),
    "probit-weights": ("event", "d", 0, {"family": PROBIT, "weights": "w"}),
    "rate": ("count", "d", 0, {"family": "poisson", "exposure": "w", "offset": "x2"}),
    "gamma-clusters": ("cost", "d", 0, {"family": "gamma", "cluster": "site"}),
    "kernel": ("y", "d", 20, {"treatment_family": "kernel", "treatment_scale": "~ x1"}),
    "count-dose": ("y", "visits", 0, {"treatment_family": "poisson"}),
    "few-doses": ("y", "rounded", 20, {}),
}


def rows(n=160):
    rng = np.random.default_rng(0)
    x1, x2, e, u = rng.normal(size=(4, n))
    d = 0.3 * x1 + 0.2 * x2 + e
    eta = 0.4 * d - 0.15 * d**2 + 0.3 * x1
    columns = {
        "y": eta + u,
        "event": rng.binomial(1, 1 / (1 + np.exp(-eta))),
        "count": rng.poisson(np.exp(eta + 1)),
        "cost": rng.gamma(3, np.exp(eta)),
        "visits": rng.poisson(np.exp(1.8 + 0.1 * x1)),
        "w": rng.uniform(0.5, 2, n),
        "site": np.arange(n) % 32,
    }
    return pd.DataFrame(
        {"d": d, "rounded": np.round(2 * d), "x1": x1, "x2": x2, **columns},
        index=rng.permutation(n) + 100,
    )


def fit(name):
    y, d, n_boot, options = CASES[name]
    model = drdose.DoseResponse(f"{y} ~ {d} + x1", f"{d} ~ x1 + x2", rows(), strata=4, **options)
    return model.fit(n_boot=n_boot, seed=1)


def _test(test):
    return pd.Series({"statistic": test.statistic, "df": test.df, "pvalue": test.pvalue})


QUESTIONS = {
    "apo": lambda r: r.apo(all_slides=True),
    "curve": lambda r: r.curve()[::20],
    "band": lambda r: r.curve(band="simultaneous")[::20],
    "percentile": lambda r: r.curve(alpha=0.2, ci="percentile")[::20],
    "contrast": lambda r: r.contrast(r.support[1], r.support[0]),
    "slope": lambda r: r.slope()[::20],
    "optimum": lambda r: r.optimum(alpha=0.2),
    "flat": lambda r: _test(r.shape_test("flat")),
    "linear": lambda r: _test(r.shape_test("linear")),
    "wald": lambda r: _test(r.wald_test()),
    "nonrobust": lambda r: _test(r.wald_test("nonrobust")),
    "phi": lambda r: r.phi,
    "params": lambda r: r.params,
    "cov_params": lambda r: r.cov_params(),
    "overlap": lambda r: r.overlap(),
    "balance": lambda r: r.balance(),
    "treatment": lambda r: r.treatment_results.to_frame(),
    "calibration": lambda r: r.treatment_results.calibration(),
    "facts": lambda r: pd.Series([r.nobs, r.degree, r.delta, *r.support, r.n_boot, r.n_failed]),
    "notes": lambda r: pd.Series(r.notes, dtype=object),
    "summary": lambda r: r.summary()["curve"].to_frame(),
}
ROW_QUESTIONS = {
    "glm": lambda r: pd.DataFrame({"params": r.glm.params, "bse": r.glm.bse}),
    "fitted": lambda r: r.glm.fittedvalues[::10],
    "pgps": lambda r: r.treatment_results.pgps[::10],
}


def answers(results, questions):
    """Each question's table as plain lists, or None where it has no meaning for the fit."""
    found = {}
    for name, ask in questions.items():
        try:
            table = pd.DataFrame(ask(results))
        except drdose.DoseResponseError:
            found[name] = None
        else:
            columns = {str(key): table[key].tolist() for key in table}
            found[name] = {"index": table.index.tolist(), **columns}
    return found


def interface():
    """Every public name, with the arguments of those that take any."""

    def arguments(value):
        if not (inspect.isfunction(value) or inspect.isclass(value)):
            return None
        try:
            found = inspect.signature(value).parameters.values()
        except ValueError:
            return None
        return [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found
        ]

    names = {}
    for prefix, module in [("", drdose), ("datasets.", drdose.datasets)]:
        for name in module.__all__:
            value = getattr(module, name)
            names[prefix + name] = arguments(value)
            if inspect.isclass(value) and not issubclass(value, Exception):
                for member in dir(value):
                    own = any(member in vars(c) for c in value.__mro__ if "drdose" in c.__module__)
                    if own and not member.startswith("_"):
                        names[f"{prefix}{name}.{member}"] = arguments(getattr(value, member))
    return names


def main(path):
    warnings.simplefilter("ignore")
    files, expected = {}, {}
    for name in CASES:
        results = fit(name)
        files[f"{name}.pickle"] = pickle.dumps(results)
        with tempfile.TemporaryDirectory() as folder:
            results.save(Path(folder, "fit.json"))
            files[f"{name}.json"] = Path(folder, "fit.json").read_bytes()
        expected[name] = answers(results, QUESTIONS | ROW_QUESTIONS)
        # Results that have been asked questions hold more than fresh ones.
        files[f"{name}.used.pickle"] = pickle.dumps(results)
    results = fit("augmented-20")
    parts = {
        "test": results.wald_test(),
        "treatment": results.treatment_results,
        "summary": results.summary(),
        "table": drdose.Table(results.apo(), title="Means"),
        "comparison": drdose.compare({"a": results, "b": fit("outcome-0")}),
    }
    files |= {f"{name}.pickle": pickle.dumps(part) for name, part in parts.items()}
    expected["printed"] = {name: repr(part) for name, part in parts.items()}
    files["answers.json"] = json.dumps(expected).encode()
    files["interface.json"] = json.dumps(interface()).encode()
    with tarfile.open(path, "x:xz") as archive:
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))


if __name__ == "__main__":
    main(sys.argv[1])
