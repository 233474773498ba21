"""Reads the old pickles that name private classes and hold their attributes.

Those are all of drdose 0.1.0's, and the summaries and sensitivity analyses of 0.2.0; and
``results.model`` up to 0.3.0.

A name that the package no longer has is supplied by a stand-in, which only holds attributes. One
that it still has is used as such a holder.
"""

from __future__ import annotations

import dataclasses
import importlib
import math
import sys
from collections.abc import Callable
from functools import cache, cached_property, partial
from itertools import pairwise
from types import ModuleType
from typing import Any

import numpy as np

from .migrations import Plain, migrate
from .plain import from_plain, to_plain

_CLASSES = {
    "_curve.polynomial": "Basis",
    "_design.arrays": "Basis Design",
    "_estimators.augmented": "Augmented",
    "_estimators.flores_mitnik": "FloresMitnik",
    "_estimators.hirano_imbens": "HiranoImbens",
    "_estimators.outcome": "Outcome",
    "_estimators.weighted": "Weighted",
    "_estimators.zhang": "Zhang",
    "_inference.intervals": "Quantity Reference",
    "_outcome.families": "OutcomeFamily",
    "_outcome.links": "Link WrappedLink",
    "_outcome.regression": "Regression RegressionFit StratumColumns",
    "_results.curve": "Curve",
    "_results.glm": "RowLevel",
}
# Modules whose classes are now in another.
_MOVED = {
    "_curve.polynomial": "_curve.basis",
    "_curve.spline": "_curve.basis",
    "_diagnostics.allowance": "_diagnostics.overlap",
    "_diagnostics.shift": "_record.records",
    "_report.compare": "_results.compare",
    "_results.members": "_results.results",
    "_results.members.coefficients": "_results.results",
}
_RECORD_PARTS = (
    "BalanceRecord Estimates Histogram OverlapRecord PhiRecord Specification StrataRecord "
    "TreatmentRecord"
)
_HIRANO_IMBENS = ("Intercept", "z(dose)", "z(dose)^2", "gps", "gps^2", "z(dose):gps")


class _OldObject:
    """Holds the attributes of an object whose class is gone."""


class _SlopeVariance:
    """The variance function |dμ/dη| of 0.1.0's ``glm``, in the form that statsmodels calls."""

    link: Any

    def __call__(self, mu: Any) -> Any:
        return np.maximum(np.abs(self.link.slope(self.link(mu), mu)), 1e-300)

    def deriv(self, mu: Any) -> Any:
        step = 1e-6 * np.minimum(np.abs(mu), np.abs(1 - mu))
        return (self(mu + step) - self(mu - step)) / (2 * step)


class _OldRecord:
    """Turns into today's Record as it is read, since summaries hold one as well as results."""

    def __setstate__(self, state: Plain) -> None:
        content = _plain(state)
        migrate(2 if "panel" in content else 1, content)
        record = from_plain(content)
        vars(self).update(vars(record), _as_pickled=_plain(state))
        self.__class__ = type(record)  # type: ignore[assignment]


def _plain(value: Any) -> Any:
    """With the attributes that each object had then, whatever fields its class has today."""
    if dataclasses.is_dataclass(value) or type(value) is _OldObject:
        kind, held = type(value), vars(value).get("_as_pickled", vars(value))
        cached = [k for k in held if k[0] == "_" or type(vars(kind).get(k)) is cached_property]
        value = {k: v for k, v in held.items() if k not in cached}
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return [*map(_plain, value)] if isinstance(value, tuple | list) else to_plain(value)


def register() -> None:
    """Supply the lost modules that an old pickle can ask for."""
    for module in ("_results.record", "_record.schema", *_MOVED):
        _new_module(module).__getattr__ = partial(_look_up, module)  # type: ignore[method-assign]


def _look_up(module: str, name: str) -> Any:
    if module in _MOVED and not name.startswith("__"):
        return getattr(importlib.import_module(f"drdose.{_MOVED[module]}"), name)
    if module == "_results.record" and name in ["Record", *_RECORD_PARTS.split()]:
        _supply_classes()
        return _OldRecord if name == "Record" else _OldObject
    if module == "_record.schema" and name.endswith(("Record", "Specification")):
        return _OldRecord if name in ("Record", "ShiftRecord") else _OldObject
    raise AttributeError(name)


@cache
def _supply_classes() -> None:
    for name, classes in _CLASSES.items():
        try:
            module = importlib.import_module(f"drdose.{name}")
        except ModuleNotFoundError:
            module = _new_module(name)
        for missing in set(classes.split()) - set(vars(module)):
            setattr(module, missing, _OldObject)


def _new_module(name: str) -> ModuleType:
    return sys.modules.setdefault(f"drdose.{name}", ModuleType(f"drdose.{name}"))


def as_format_1(state: Plain) -> Plain:
    """The attributes of 0.1.0's results, as the state that results pickle through today."""
    record = to_plain(vars(state["_record"])["_as_pickled"])
    rows = state["_row_level"] and _rows(state["_row_level"], record["spec"]["method"])
    own = ("_record", "_row_level", "_curve", "glm")
    attributes = {name: value for name, value in state.items() if name not in own}
    return {"format_version": 1, "record": record, "rows": rows, "attributes": attributes}


def results_behind(state: Plain) -> Any:
    """The results that 0.1.0's TreatmentResults came from."""
    method: Callable[..., Any] = state["_rows"]
    return method.__self__  # type: ignore[attr-defined]


def _rows(row_level: object, method: str) -> Plain:
    old = vars(row_level)
    design, fit = vars(old["design"]), vars(old["shown"])
    matrix, regression = vars(design["outcome"]), vars(fit["regression"])
    if method == "hirano_imbens":
        same = np.eye(len(_HIRANO_IMBENS))
        whole = np.zeros(len(same), dtype=bool)
        matrix = {"names": _HIRANO_IMBENS, "to_raw": same, "from_raw": same, "whole": whole}
    names, strata = matrix["names"], {"values": None, "cuts": None}
    if regression["strata"] is not None:
        strata, edges = vars(regression["strata"]), old["edges"]
        decimals = 2 - math.floor(math.log10(np.diff(edges).min()))
        texts = [f"{round(edge, decimals) + 0.0:.12g}" for edge in edges.tolist()]
        prefix = "kappa" if method == "augmented" else "stratum"
        names += tuple(f"{prefix}({left}, {right}]" for left, right in pairwise(texts))
    return {
        "family": vars(old["family"])["statsmodels"],
        "stratum_values": strata["values"],
        "cuts": strata["cuts"],
        "names": names,
        "coef": fit["coef"],
        "kappa": old["kappa"],
        **{key: regression[key] for key in ("x", "weights")},
        **{key: matrix[key] for key in ("to_raw", "from_raw", "whole")},
        **{key: design[key] for key in ("y", "offset", "exposure", "cluster", "position", "index")},
    }
