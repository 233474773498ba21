"""Formulas of main effects, as written and with flexible=True, beside two plain regressions."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from . import harness
from .plasmodes import CASES, HELD_OUT, Case, truth

_BOOSTING = {"max_depth": 3, "max_iter": 200, "learning_rate": 0.05, "early_stopping": False}
_FAMILIES = {"gaussian": sm.families.Gaussian, "binomial": sm.families.Binomial}


def spline_regression(case: Case, data: pd.DataFrame, doses: Any) -> Any:
    """A GLM with natural splines of the dose (4 df) and of each continuous covariate (3 df)."""

    def spline(name: str, df: int) -> str:
        values = data[name][data[name] != 0] if name == "d" else data[name]
        knots = np.unique(np.quantile(values, np.linspace(0, 1, df + 1)[1:-1]))
        knots = knots[(data[name].min() < knots) & (knots < data[name].max())].tolist()
        return f"cr({name}, knots={knots}, constraints='center')"

    x = data.drop(columns=["d", "y"])
    terms = [spline(v, 3) if x[v].dtype.kind in "if" and x[v].nunique() > 10 else v for v in x]
    dose = patsy.dmatrix(spline("d", 4) + " + I(d > 0)" * bool(doses[0] == 0), data)
    (at_doses,) = patsy.build_design_matrices([dose.design_info], {"d": doses})
    rest = np.asarray(patsy.dmatrix(" + ".join(terms), data))[:, 1:]
    family = _FAMILIES.get(case.family, sm.families.Poisson)()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a label that a resample holds once
        coef = sm.GLM(data.y.to_numpy(), np.hstack([dose, rest]), family).fit().params
    of_dose, of_rest = np.split(coef, [dose.shape[1]])
    return case.mean((np.asarray(at_doses) @ of_dose)[:, None] + rest @ of_rest).mean(axis=1)


def boosted_g_computation(case: Case, data: pd.DataFrame, doses: Any) -> Any:
    x = pd.get_dummies(data.drop(columns="y")).astype(float)
    moved = pd.concat([x.assign(d=dose) for dose in doses])
    if case.family == "binomial":
        found = (
            HistGradientBoostingClassifier(**_BOOSTING).fit(x, data.y).predict_proba(moved)[:, 1]
        )
    else:
        loss = "squared_error" if case.family == "gaussian" else "poisson"
        found = HistGradientBoostingRegressor(loss=loss, **_BOOSTING).fit(x, data.y).predict(moved)
    return found.reshape(len(doses), -1).mean(axis=1)


def run(seed: int, name: str) -> dict[str, Any]:
    case, (doses, true) = CASES[name], truth(name)
    data, found = case.sample(seed), {}
    for flexible in (False, True):
        options = {"family": case.family, "flexible": flexible}
        fit = harness.fit(*case.formulas(data), data, 0, seed, **options)
        curve = fit.curve(doses)
        found["flexible" if flexible else "written"] = {
            "error": curve.estimate.to_numpy() - true,
            "std_err": curve.std_err.to_numpy(),
            "covers": harness.covers(curve, true),
        }
    found["spline"] = {"error": spline_regression(case, data, doses) - true}
    found["boosted"] = {"error": boosted_g_computation(case, data, doses) - true}
    return found


def rows(name: str, runs: list[dict[str, Any]]) -> tuple[list[object], list[object]]:
    def of(fit: str, what: str) -> Any:
        return np.array([found[fit][what] for found in runs])

    def coverage(fit: str) -> list[str]:
        covers = of(fit, "covers")
        return [harness.percent(covers.mean(axis=1)), f"{100 * covers.mean(axis=0).min():.0f}"]

    rmse = {fit: np.sqrt(np.mean(of(fit, "error") ** 2)) for fit in runs[0]}
    label, best = name + " (held out)" * (name in HELD_OUT), min(rmse["spline"], rmse["boosted"])
    intervals = [label, CASES[name].n, *coverage("written"), *coverage("flexible")]
    intervals += [f"{of('flexible', 'std_err').mean() / rmse['flexible']:.2f}"]
    ratios = (f"{rmse['flexible'] / other:.2f}" for other in (rmse["written"], best))
    return intervals, [label, *(f"{value:.3f}" for value in rmse.values()), *ratios]


def main() -> None:
    quick = harness.parser(__doc__).parse_args().quick
    found = []
    for name in list(CASES)[:: 4 if quick else 1]:
        found.append(rows(name, harness.repeat(partial(run, name=name), 2 if quick else 200, name)))
        print(*found[-1], flush=True)
    header = ["design", "rows", "as written: coverage, %", "worst dose, %"]
    header += ["flexible: coverage, %", "worst dose, %", "mean SE / RMSE"]
    errors = ["design", "as written", "flexible", "spline regression", "boosted g-computation"]
    errors += ["flexible / as written", "flexible / better regression"]
    blocks = {
        "flexible coverage": harness.table(header, [row for row, _ in found]),
        "flexible error": harness.table(errors, [row for _, row in found]),
    }
    harness.publish("validation.md", blocks, quick)


if __name__ == "__main__":
    main()
