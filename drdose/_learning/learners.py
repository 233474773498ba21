"""The learners that run one fold at a time: boosted trees, and the user's own."""

from __future__ import annotations

import contextlib
import inspect
import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from .._errors import DoseResponseError
from .._types import Array
from .task import Task

_BINS = 250
_TREES, _EVERY = 80, 8


@dataclass(frozen=True)
class BoostedTrees:
    name: str = "boosted trees"

    def predictions(self, task: Task, fold: int) -> Array:
        """(stages, rows of the fold): after every few trees, so that their number can be chosen."""
        from sklearn.ensemble import HistGradientBoostingRegressor

        (train, held), x = task.split(fold), np.floor(task.features.ranks.T * _BINS + 1e-7)
        # The copies of a row are one row, with their mean response.
        _, first, copy = np.unique(task.folds.copy[train], return_index=True, return_inverse=True)
        weights = np.bincount(copy, task.weights[train])
        response = np.bincount(copy, (task.weights * task.response)[train]) / weights
        trees = HistGradientBoostingRegressor(
            learning_rate=0.16,
            max_iter=_TREES,
            max_depth=max(3, int(math.log(len(first) / 4, 8))),  # 4 from 16,384 rows
            min_samples_leaf=15,
            early_stopping=False,
            random_state=0,
        )
        with _one_thread():
            given = weights / weights.mean() if np.ptp(weights) > 0 else None
            trees.fit(x[train[first]], response, sample_weight=given)
            return np.array(list(trees.staged_predict(x[held]))[_EVERY - 1 :: _EVERY])


@dataclass(frozen=True)
class UsersLearner:
    """``estimator`` is a clone, with any ``random_state`` set."""

    name: str
    estimator: Any

    def predictions(self, task: Task, fold: int) -> Array:
        (train, held), x = task.split(fold), task.features.values.T
        try:
            with _one_thread():
                fitted = _fitted(
                    self.estimator, x[train], task.response[train], task.weights[train]
                )
                found = np.asarray(fitted.predict(x[held]), dtype=float).reshape(1, len(held))
        except Exception as error:
            raise DoseResponseError(
                f"The learner {self.name} failed ({type(error).__name__}: {error}). It is given "
                f"{len(train):,} rows of {x.shape[1]} standardised columns without names, and must "
                "predict one number a row. Correct it, or leave it out of learner=."
            ) from error
        if not np.isfinite(found).all():
            raise DoseResponseError(
                f"The learner {self.name} predicted values that are missing or infinite. Correct "
                "it, or leave it out of learner=."
            )
        return found


def _fitted(estimator: Any, x: Array, y: Array, weights: Array) -> Any:
    """With the weights if it can take them, whatever the user's setting of metadata routing.

    Without them it still predicts the same mean, and the stack gives it a share by weighted error.
    """
    from sklearn import config_context
    from sklearn.base import clone

    for routed in (False, True) if np.ptp(weights) > 0 else ():
        # What it raises depends on the estimator. Any real fault shows again without the weights.
        with contextlib.suppress(Exception), config_context(enable_metadata_routing=routed):
            fitted = clone(estimator)
            argument = _request_weights(fitted) if routed else _weight_argument(fitted)
            fitted.fit(x, y, **{argument: weights})
            return fitted
    fitted = clone(estimator)
    with config_context(enable_metadata_routing=False):
        fitted.fit(x, y)
    return fitted


def _weight_argument(estimator: Any) -> str:
    """That which reaches a pipeline's last step, through any search."""
    prefix = ""
    while hasattr(estimator, "steps") or hasattr(estimator, "refit"):
        if hasattr(estimator, "steps"):
            step, estimator = estimator.steps[-1]
            prefix += f"{step}__"
        else:
            estimator = estimator.estimator
    return f"{prefix}sample_weight"


def _request_weights(estimator: Any) -> str:
    """Have each regressor within it ask for the weights, as a stack of pipelines needs."""
    for part in (estimator, *estimator.get_params().values()):
        for method in ("fit", "score"):
            request = getattr(part, f"set_{method}_request", None)
            if request and "sample_weight" in inspect.signature(getattr(part, method)).parameters:
                request(sample_weight=hasattr(type(part), "predict"))
    return "sample_weight"


def users_learners(option: object) -> tuple[UsersLearner, ...]:
    """From the ``learner`` option."""
    from sklearn.base import ClassifierMixin, clone

    given = list(option) if isinstance(option, list | tuple) else [option]
    found: list[UsersLearner] = []
    example = "such as RandomForestRegressor(min_samples_leaf=10)"
    if not given:
        raise DoseResponseError(f"learner is empty. Pass a scikit-learn regressor, {example}.")
    for estimator in given:
        if isinstance(estimator, type):
            raise DoseResponseError(
                f"learner needs an instance, not a class: pass {estimator.__name__}()."
            )
        name = type(getattr(estimator, "steps", [(0, estimator)])[-1][1]).__name__
        # A stack hides its predict() until it has a final estimator.
        if not all(
            hasattr(estimator, m) or hasattr(type(estimator), m) for m in ("fit", "predict")
        ):
            raise DoseResponseError(
                f"learner={estimator!r} has no fit() and predict(). Pass a scikit-learn regressor, "
                f"{example}, or a list of them."
            )
        classifies = hasattr(estimator, "predict_proba") or hasattr(estimator, "decision_function")
        if classifies or isinstance(estimator, ClassifierMixin):
            raise DoseResponseError(
                f"The learner {name} is a classifier. Pass a regressor, {example}, for a binary "
                "outcome too: it learns the dose as well, and risks on the scale of their link."
            )
        try:
            estimator = clone(estimator)
        except (TypeError, RuntimeError) as error:
            raise DoseResponseError(
                f"The learner {name} cannot be copied for each fold ({error}). Derive its class "
                "from sklearn.base.BaseEstimator."
            ) from None
        unset = [k for k, v in estimator.get_params().items() if v is None]
        estimator.set_params(**{k: 0 for k in unset if k.split("__")[-1] == "random_state"})
        same = sum(learner.name.split()[0] == name for learner in found)
        found.append(UsersLearner(f"{name} {same + 1}" if same else name, estimator))
    return tuple(found)


@cache
def _thread_pools() -> ThreadpoolController:
    """Sought only once scikit-learn has loaded its own."""
    return ThreadpoolController()


def _one_thread() -> Any:
    return _thread_pools().limit(limits=1)
