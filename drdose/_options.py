"""Validators for the options that users pass."""

from __future__ import annotations

import difflib
import functools
import inspect
import math
import reprlib
import sys
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np

from ._decimals import as_decimals
from ._errors import DoseResponseError
from ._types import Array

F = TypeVar("F", bound=Callable[..., Any])

_SYNONYMS = {
    "gaussian": "normal",
    "normal": "gaussian",
    "logit": "binomial",
    "logistic": "binomial",
    "ceiling": "at_most",
    "floor": "at_least",
    "labels": "names",
    "risk_ratio": "ratio",
    "rate_ratio": "ratio",
}


class Default(str):
    """An option's value if the user gave none. It equals the plain string, and prints as it."""


@dataclass(frozen=True)
class Choice:
    """What "auto" compared for an option: ``names``, the chosen one first, and their ``scores``.

    The scores are a criterion's, on which lower is better, less that of the first.
    """

    option: str
    names: tuple[str, ...]
    scores: Array

    @classmethod
    def of(cls, option: str, scores: dict[str, float], chosen: str) -> Choice:
        names = sorted(scores, key=lambda name: (name != chosen, scores[name]))
        return cls(
            option, tuple(names), np.array([scores[name] - scores[chosen] for name in names])
        )


def _synonym(word: object, valid: Container[str]) -> str:
    meant = _SYNONYMS.get(str(word).lower())
    return f" Did you mean {meant!r}?" if meant in valid else ""


def suggestion(word: object, valid: Iterable[str]) -> str:
    """' Did you mean ...?' if one of ``valid`` is close to ``word``, else ''."""
    by_lower = {name.lower(): name for name in valid}
    if meant := _synonym(word, by_lower):
        return meant
    close = difflib.get_close_matches(str(word).lower(), list(by_lower), n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def one_of(name: str, value: object, valid: Iterable[str]) -> str:
    valid = list(valid)
    if isinstance(value, str) and value in valid:
        return value
    listed = ", ".join(map(repr, valid))
    raise DoseResponseError(
        f"{name}={value!r} is not valid. Choose from {listed}.{suggestion(value, valid)}"
    )


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise DoseResponseError(f"{name}={value!r} is not valid. Pass True or False.")
    return bool(value)


def whole(name: str, value: object, least: int, most: float = math.inf) -> int:
    integer = isinstance(value, Integral) and not isinstance(value, bool | np.timedelta64)
    if not (integer and least <= cast(int, value) <= most):
        limits = f"from {least} to {most:,}" if most < math.inf else f"of at least {least}"
        raise DoseResponseError(
            f"{name}={reprlib.repr(value)} is not valid. Pass a whole number {limits}."
        )
    return int(cast(int, value))


def between(name: str, value: object, low: float, high: float = math.inf) -> float:
    """A number strictly between ``low`` and ``high``."""
    # A duration counts as a real number, and an integer may be too long for a float.
    real = isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)
    real = real and not (isinstance(value, int) and abs(value) > sys.float_info.max)
    if not (real and low < float(cast(float, value)) < high):
        limits = f"above {low:g}" + (f" and below {high:g}" if high < math.inf else "")
        raise DoseResponseError(
            f"{name}={reprlib.repr(value)} is not valid. Pass a number {limits}."
        )
    return float(as_decimals(value))


def is_label(value: object) -> bool:
    """Whether it is one number or text, which can be compared with a column's values."""
    return isinstance(value, str | bytes | Real | np.bool_) and not isinstance(
        value, np.timedelta64
    )


def numbers(name: str, value: object, most: int = 10_000_000) -> Array:
    """A number or a flat sequence of finite numbers, as a 1-D float array."""
    too_long = f"{name} has too many values: the limit is {most:,}."
    if isinstance(value, range) and value[most:]:
        raise DoseResponseError(too_long)
    try:
        given = np.atleast_1d(np.asarray(value))
        array = as_decimals(given) if given.dtype.kind in "iufO" else np.empty(0)
    except (TypeError, ValueError, OverflowError):
        array = np.empty(0)
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise DoseResponseError(
            f"{name}={reprlib.repr(value)} is not valid. Pass a finite number, or a list of them."
        )
    if len(array) > most:
        raise DoseResponseError(too_long)
    return array


def interval(name: str, value: object) -> tuple[float, float]:
    ends = numbers(name, value)
    if ends.size != 2 or ends[0] >= ends[1]:
        raise DoseResponseError(f"{name}={value!r} is not valid. Pass (low, high), low < high.")
    return float(ends[0]), float(ends[1])


def _sibling_with(option: str, args: tuple[Any, ...]) -> str:
    """Where an option goes, if it was given to ``fit`` for the constructor or the reverse."""
    owner: Any = type(args[0]) if args else object
    if hasattr(owner, "fit"):
        for method, call in ((owner.fit, "fit()"), (owner, f"{owner.__name__}()")):
            if option in inspect.signature(method).parameters:
                return f" It belongs in {call}."
    return ""


def known_options(function: F) -> F:
    """Turn an unknown keyword into an error that lists the valid ones."""
    valid = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        for name in kwargs:
            if name not in valid:
                hint = _synonym(name, valid) or _sibling_with(name, args) or suggestion(name, valid)
                raise DoseResponseError(
                    f"Unknown option {name!r}.{hint} The options are: {', '.join(valid)}."
                )
        return function(*args, **kwargs)

    return cast(F, checked)
