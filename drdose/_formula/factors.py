"""Evaluate a formula's factors: once on the data, and again at other doses."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MethodWrapperType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._data.columns import Variable, are_times, factorize, plain_level
from .._data.text import on_dates
from .._decimals import as_decimals
from .._errors import DoseResponseError
from .._types import Array
from .._wording import VALUE_LABELS, as_amounts, listed, n_rows
from . import dialects
from .constants import matched
from .limits import bounded
from .names import Expression

_Box = type(patsy.builtins.C([]))
_LIBRARIES = {"builtins", "drdose", "functools", "numpy", "pandas", "patsy", "scipy"}


class Factor:
    """One factor, with the knots and levels that the kept rows gave it.

    Attributes
    ----------
    values : (n, k) floats, or (n,) positions in ``levels``
        In the caller's order.
    levels : tuple or None
        None for a numerical factor.
    moves, mixed : bool
        Whether it involves the dose, and whether a covariate as well.
    """

    def __init__(
        self,
        expression: Expression,
        columns: Mapping[str, Variable],
        dose: str,
        like: Factor | None = None,
        convert: Callable[[Any], Any] | None = None,
    ) -> None:
        """``like`` is the same factor on other rows, whose knots and levels this one takes.

        ``convert`` makes numbers of what the code gives, such as durations.
        """
        self._convert = convert
        self._learnt = None if like is None else like.constants
        self.code, self.names, self.dose = expression.code, expression.names, dose
        self.bare = expression.compiled is None
        self.moves = dose in self.names
        self.mixed = self.moves and len(self.names) > 1
        self.columns = {name: columns[name] for name in self.names}
        self.levels: tuple[Any, ...] | None = None
        self.contrast = None
        self._expression = expression

        n = len(columns[dose].values)
        try:
            result = self._first_run(n)
        except DoseResponseError:
            if not any(c.categorical or c.holds_times for c in self.columns.values()):
                raise
            self.columns = {name: c.unwrapped() for name, c in self.columns.items()}
            result = self._first_run(n)
        self.levels = self._find_levels(result)
        if like is not None and None not in (like.levels, self.levels):
            self.levels = like.levels
        if self.levels is not None and len(self.levels) == 1:
            self.contrast = None  # as within a group, which need not hold the reference level
        self.values = self._encode(result, n)
        bad = self.undefined(self.values)
        if bad.any():
            raise DoseResponseError(self._explain(bad))

    @property
    def width(self) -> int:
        return self.values.shape[1] if self.levels is None else len(self.levels)

    @property
    def is_boolean(self) -> bool:
        return self.levels is not None and [*map(repr, self.levels)] == ["False", "True"]

    @property
    def calls_users_code(self) -> bool:
        """Whether it moves with the dose through a function that could later answer otherwise."""
        called = filter(callable, self._expression.constants.values())
        homes = {(getattr(f, "__module__", None) or type(f).__module__) for f in called}
        return self.moves and bool({home.partition(".")[0] for home in homes} - _LIBRARIES)

    def evaluate(self, doses: Array, where: str = "at other doses") -> Array:
        """Like ``values``, with these doses: one for each row if the factor is mixed."""
        result = self._run({**self.columns, self.dose: Variable(doses)}, where)
        return self._encode(result, len(doses))

    def at(self, doses: Array, remedy: str = "narrow support=") -> Array:
        """``evaluate``, but an error wherever the factor has no value."""
        low, high = doses.min(), doses.max()
        where = f"at dose {low:g}" if low == high else f"at doses from {low:g} to {high:g}"
        values = self.evaluate(doses, where)
        bad = self.undefined(values)
        if bad.any():
            fault = "is not finite" if self.levels is None else "has a level that no row has"
            raise DoseResponseError(
                f"The term {self.code} {fault} when {self.dose!r} is set to {doses[bad][0]:g}. "
                "Every row needs a prediction at every dose asked about: use a term that is "
                f"defined there, such as a polynomial or cr(), or {remedy}."
            )
        return values

    def in_its_variable(self) -> Factor:
        """Of a factor with one covariate: the same, which ``evaluate`` takes at other values."""
        found = copy.copy(self)
        (found.dose,) = self.names
        return found

    def take(self, rows: Array) -> Factor:
        """With these rows, which keep the values that they had among all."""
        found = copy.copy(self)
        found.columns = {name: column.take(rows) for name, column in self.columns.items()}
        found.values = self.values.take(rows, axis=0)
        return found

    def detach(self) -> None:
        """Copy what may be a view of the caller's data, which may change after this."""
        self.values = self.values.copy()
        self.columns = {k: replace(v, values=v.values.copy()) for k, v in self.columns.items()}

    def undefined(self, values: Array) -> Array:
        return np.asarray(~np.isfinite(values).all(axis=1) if self.levels is None else values < 0)

    def _first_run(self, n: int) -> Any:
        column = self.columns[self.names[0]]
        if self.bare and column.holds_times and not self._convert:
            raise DoseResponseError(
                f"Column {self.names[0]!r} holds dates or times, which would get a dummy for "
                f"every value. {self._for_times(self.names[0])} For the dummies, write "
                f"C({self.code})."
            )
        self.constants: dict[str, Any] = dict(self._learnt or {})
        for key, value in () if self._learnt else self._expression.constants.items():
            ready = remembering(matched(value, self.columns.values()))
            basis = value.__self__ if isinstance(value, MethodWrapperType) else value
            self.constants[key] = bounded(ready, basis, self.code, n)
        result = self._run(self.columns, "on the data")
        return self._convert(result) if self._convert else result

    def _for_times(self, name: str) -> str:
        levels = self.columns[name].levels
        if levels is not None and levels.dtype.kind in "mM":
            return as_amounts(name)
        return "Convert it to a number, such as the days since a start date."

    def _run(self, columns: Mapping[str, Variable], where: str) -> Any:
        compiled = self._expression.compiled
        if compiled is None:
            column = columns[self.names[0]]
            if column.levels is None:
                return column.values
            return pd.Categorical.from_codes(column.values, column.levels)
        variables = {key: columns[v].series() for key, v in self._expression.variables.items()}
        try:
            with np.errstate(all="ignore"):
                return eval(compiled, {**self.constants, **variables})
        except DoseResponseError:
            raise
        except Exception as error:
            raise DoseResponseError(
                f"The term {self.code} cannot be evaluated {where} "
                f"({type(error).__name__}: {error}). {self._remedy(error)}"
            ) from error

    def _remedy(self, error: Exception) -> str:
        if "outermost knots" in str(error):
            return "Widen bs() with lower_bound= and upper_bound=, or leave those out."
        logic = re.search(
            r"\b(and|or|not)\b|[<>=][^(),]+[<>=]", dialects.without_strings(self.code)
        )
        if dialects.has_loose_comparison(self.code) or (logic and "truth value" in str(error)):
            return dialects.bracket_advice(self.code)
        if "|" in self.code:
            return "End with '| unit' for unit effects; for 'or', write I((a > 0) | (b > 0))."
        for name, column in self.columns.items():
            text = column.levels is not None and not column.holds_times
            if text and (dates := on_dates(column.series().unique(), name)):
                return dates
        for name, column in self.columns.items():
            if column.holds_times:
                return f"Note that {name!r} holds dates or times. {self._for_times(name)}"
        labels = [name for name, column in self.columns.items() if column.levels is not None]
        if labels:
            stata = any(column.categorical for column in self.columns.values())
            return (
                f"Note that {listed(labels)} holds labels, not numbers."
                + stata * f" {VALUE_LABELS}"
            )
        return "Check its arguments, and that its functions take whole columns, as numpy's do."

    def _find_levels(self, result: Any) -> tuple[Any, ...] | None:
        boxed = isinstance(result, _Box)
        if boxed:
            self.contrast = result.contrast
            if result.levels is not None:
                return tuple(result.levels)
            result = result.data
        if isinstance(getattr(result, "dtype", None), pd.CategoricalDtype):
            labels = pd.Categorical(result)
            used = np.bincount(labels.codes + 1, minlength=len(labels.categories) + 1)[1:] > 0
            return tuple(map(plain_level, labels.categories[used]))
        array = np.asarray(result)
        if not boxed and (array.dtype.kind in "mMc" or self._gives_time_objects(array)):
            raise DoseResponseError(
                f"The term {self.code} gives dates, times or complex numbers. Convert it to real "
                "numbers, as in I((t - t.min()).dt.days)."
            )
        if array.ndim != 1 or (array.dtype.kind in "iuf" and not boxed):
            return None
        if array.dtype.kind == "b":
            return (False, True)
        levels = factorize(pd.Series(array), self.code)[1]
        if not boxed and levels.inferred_type in ("integer", "floating", "mixed-integer-float"):
            return None
        return tuple(map(plain_level, levels))

    def _gives_time_objects(self, array: Array) -> bool:
        """Except where labels were asked for, as with ``t.dt.to_period("Y")``."""
        asked = re.search(r"\.(dt\.\w+|map|replace)\b", self.code)
        return array.dtype == object and not asked and are_times(pd.Index(array.flat[:100]))

    def _encode(self, result: Any, n: int) -> Array:
        result = result.data if isinstance(result, _Box) else result
        shape = np.shape(result)
        if shape[:1] != (n,) or len(shape) > (2 if self.levels is None else 1) or 0 in shape:
            raise DoseResponseError(
                f"The term {self.code} gives shape {shape} for {n:,} rows. "
                "It must give one value for each row."
            )
        if isinstance(result, pd.Series | pd.DataFrame) and not result.index.equals(
            pd.RangeIndex(n)
        ):
            raise DoseResponseError(
                f"The term {self.code} reorders or relabels the rows. "
                "Compute it as a column of the data, or make it return an array in their order."
            )
        if self.levels is None:
            return self._floats(result).reshape(n, -1)
        if self.is_boolean and getattr(result, "dtype", None) == np.dtype(bool):
            return np.asarray(result).astype(np.intp)
        codes, found = factorize(pd.Series(result), self.code)
        place = {level: k for k, level in enumerate(self.levels)}
        return np.array([place.get(level, -1) for level in found] + [-1])[codes]

    def _floats(self, result: Any) -> Array:
        try:
            return as_decimals(result)
        except (TypeError, ValueError):
            raise DoseResponseError(
                f"The term {self.code} gives values that are neither numbers nor one label "
                "for each row. Compute it as a column of the data."
            ) from None

    def _explain(self, bad: Array) -> str:
        row = int(bad.argmax())
        example = ", ".join(
            f"{name} = {listed([column.series()[row]])}" for name, column in self.columns.items()
        )
        fault = "is not finite" if self.levels is None else "is missing or outside its levels"
        return (
            f"The term {self.code} {fault} in {n_rows(bad.sum())}, as where {example}. "
            "Use a term that is defined in every row (np.log1p allows zeros), or compute it as a "
            "column of the data, with NaN in the rows to drop."
        )


class _Standardize:
    """patsy's ``standardize`` without its Python loop over the rows."""

    def memorize_chunk(
        self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
    ) -> None:
        values = np.asarray(x, dtype=float)
        self.shift = values.mean(axis=0) if center else 0.0
        self.spread = values.std(axis=0, ddof=ddof) if rescale else 1.0

    def memorize_finish(self) -> None:
        """There is one chunk only."""

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        return (x - self.shift) / self.spread


def remembering(function: Any) -> Any:
    """A stateful transform, such as ``bs``, as a function that learns from its first call."""
    make = getattr(function, "__patsy_stateful_transform__", None)
    if make is None:
        return function
    state = _Standardize() if function is patsy.builtins.standardize else make()
    learnt = False

    def call(*args: Any, **kwargs: Any) -> Any:
        nonlocal learnt
        if first := not learnt:
            state.memorize_chunk(*args, **kwargs)
            state.memorize_finish()
            learnt = True
        if function is patsy.builtins.bs and args and not first:
            return _continued(state, *args, **kwargs)
        return state.transform(*args, **kwargs)

    return call


def _continued(spline: Any, x: Any, *args: Any, **kwargs: Any) -> Any:
    """patsy's B-splines, which end at their outer knots, continued from there as straight lines."""
    low, high = spline._all_knots[[0, -1]]
    found = np.array(spline.transform(np.clip(x, low, high), *args, **kwargs))
    for end, inner in ((low, high), (high, low)):
        step, beyond = 1e-7 * (inner - end), (np.ravel(x) - end) * (end - inner) > 0
        if beyond.any():
            at, beside = spline.transform(np.array([end, end + step]), *args, **kwargs)
            found[beyond] += np.outer(np.ravel(x)[beyond] - end, (beside - at) / step)
    return found
