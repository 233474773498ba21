"""Runs in the peers' environment: a job as JSON in, one curve for each of its files out."""

from __future__ import annotations

import contextlib
import io
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import patsy

Curve = Callable[[pd.DataFrame, dict[str, Any]], Any]


def causal_curve() -> Curve:
    """All defaults. It takes covariates rather than formulas, and picks its own doses."""
    from causal_curve import GPS_Regressor

    def curve(data: pd.DataFrame, job: dict[str, Any]) -> Any:
        model = GPS_Regressor()
        model.fit(T=data.d, X=data.drop(columns=["y", "d"]), y=data.y)
        doses, *columns = model.calculate_CDRC(0.95).to_numpy().T
        return [np.interp(job["doses"], doses, column) for column in columns]

    return curve


def np_dose_response() -> Curve:
    """The doubly robust form, given the terms of both right formulas. The rest is default."""
    from npDoseResponse import DRCurve
    from sklearn.linear_model import LinearRegression, LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer

    class Risk(LogisticRegression):
        def predict(self, x: Any) -> Any:
            return self.predict_proba(x)[:, 1]

    def terms(formula: str, names: list[str]) -> Any:
        right = formula.split("~")[1]
        return FunctionTransformer(
            lambda x: np.asarray(patsy.dmatrix(right, dict(zip(names, x.T, strict=True))))[:, 1:]
        )

    def curve(data: pd.DataFrame, job: dict[str, Any]) -> Any:
        names = ["d", *data.columns.drop(["y", "d"])]
        last = Risk(C=1e6, max_iter=1000, solver="newton-cholesky") if job["binary"] else None
        estimate, std_err = DRCurve(
            data.y.to_numpy(),
            data[names].to_numpy(),
            t_eval=np.array(job["doses"]),
            est="DR",
            mu=make_pipeline(terms(job["outcome"], names), last or LinearRegression()),
            condTS_type="kde",
            condTS_mod=make_pipeline(terms(job["treatment"], names[1:]), LinearRegression()),
            print_bw=False,
        )
        return [estimate, estimate - 1.96 * std_err, estimate + 1.96 * std_err]

    return curve


def cleverly_shift() -> Curve:
    """The effect of adding the job's one dose, with scikit-learn's boosted trees as they come."""
    from cleverly.estimators import TMLE
    from cleverly.interventions import Shift
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    def effect(data: pd.DataFrame, job: dict[str, Any]) -> Any:
        model = TMLE(
            outcome_learner=HistGradientBoostingRegressor(random_state=0),
            treatment_learner=HistGradientBoostingClassifier(random_state=0),
            policies=[Shift(0.0, cap=None), Shift(job["doses"][0], cap=None)],
            n_folds=5,
            random_state=0,
            q_bounds=(-30, 30),
        )
        fit = model.fit(data, outcome="y", treatment="d", treatment_kind="continuous").single()
        found = next(own for name, own in fit.estimates.items() if name.startswith("ate"))
        return [[found.psi], [found.ci[0]], [found.ci[1]]]

    return effect


def double_ml() -> Curve:
    """The partially linear model in five folds, with scikit-learn's boosted trees as they come."""
    from doubleml import DoubleMLData, DoubleMLPLR
    from sklearn.ensemble import HistGradientBoostingRegressor

    def slope(data: pd.DataFrame, job: dict[str, Any]) -> Any:
        np.random.seed(0)  # noqa: NPY002 (its folds use the global generator)
        data.columns = [name if name in ("y", "d") else f"x{j}" for j, name in enumerate(data)]
        learners = (HistGradientBoostingRegressor(random_state=0) for _ in range(2))
        fit = DoubleMLPLR(DoubleMLData(data, "y", "d"), *learners, n_folds=5).fit()
        return [fit.coef, *fit.confint().to_numpy().T]

    return slope


def lifelines_cox() -> Curve:
    """All defaults, with every column as a linear term."""
    from lifelines import CoxPHFitter

    def slope(data: pd.DataFrame, job: dict[str, Any]) -> Any:
        fit = CoxPHFitter().fit(
            data, "stop", "event", entry_col="start" if "start" in data else None
        )
        return [[fit.params_.d], *fit.confidence_intervals_.loc[["d"]].to_numpy().T]

    return slope


def main() -> None:
    job, results = json.load(sys.stdin), []
    peers = {"causal-curve": causal_curve, "npDoseResponse": np_dose_response}
    others = {"cleverly": cleverly_shift, "DoubleML": double_ml, "lifelines": lifelines_cox}
    curve = (peers | others)[job["peer"]]()
    for file in job["files"]:
        data = pd.read_csv(file)
        began = time.perf_counter()
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                columns = [list(column) for column in curve(data, job)]
        except Exception as error:
            results.append({"error": repr(error)})
        else:
            found = dict(zip(["estimate", "ci_lower", "ci_upper"], columns, strict=True))
            results.append({**found, "seconds": time.perf_counter() - began})
    json.dump(results, sys.stdout)


if __name__ == "__main__":
    main()
