"""A slope that varies: its value for new rows and along one variable, and whether it does vary."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._data.columns import read
from ..._data.source import DataSource
from ..._data.subsets import labels_of
from ..._errors import DoseResponseError, ExtrapolationWarning, warn
from ..._inference.intervals import JointEstimate, band_alpha
from ..._inference.wald import WaldTest
from ..._options import one_of
from ..._record.modifier import Modifier, ModifierVariable
from ..._record.records import SlopeRecord
from ..._types import Array
from ..._wording import listed, n_rows
from ..curve import is_simultaneous
from .tables import linear, on_scale, place_of, tested

GRID = 201


def modifier_of(record: SlopeRecord, member: str) -> Modifier:
    if record.modifier is None:
        raise DoseResponseError(
            f"{member} needs a slope that varies. Pass modifier= to fit_slope(), as in '~ x1'."
        )
    return record.modifier


def variable_of(modifier: Modifier, name: object) -> ModifierVariable:
    """By default the first."""
    by_name = {variable.name: variable for variable in modifier.variables}
    return modifier.variables[0] if name is None else by_name[one_of("modifier", name, by_name)]


def coefficients(record: SlopeRecord, k: int) -> JointEstimate:
    """The k-th dose's."""
    count = len(record.doses)
    width = len(record.estimates.value) // count - 1
    return record.estimates.part(slice(count + k * width, count + (k + 1) * width))


def _read(variable: ModifierVariable, table: DataSource) -> Array:
    """Its values in new rows; NaN where they are missing."""
    if (name := table.find(variable.name)) is None:
        raise DoseResponseError(
            f"The modifier's {variable.name!r} is not a column of these rows. "
            f"{table.advice(variable.name)}"
        )
    if variable.labels:
        (codes, labels), known = labels_of(table, "modifier", name), variable.levels
        if new := [label for label in labels if label not in known]:
            raise DoseResponseError(
                f"{name!r} has the value {new[0]!r}, which no row of the fit had. The slope is "
                f"known at {listed(known, 12)}."
            )
        return np.array([*map(known.index, labels), np.nan])[codes]
    column, missing = read(table.column(name), name, "number", [])
    if column.levels is not None:
        raise DoseResponseError(
            f"{name!r} holds labels ({listed(column.levels)}), and in the fit it held numbers. "
            "Convert it to numbers."
        )
    values, low, high = (
        np.where(missing, np.nan, column.values),
        variable.starts[0],
        variable.ends[-1],
    )
    if beyond := int(np.sum((values < low) | (values > high))):
        warn(
            ExtrapolationWarning,
            f"{name!r} is outside the range of the fit, {low:g} to {high:g}, in {n_rows(beyond)}. "
            "There the slope is continued as a straight line.",
        )
    return values


def _source(frame: Any) -> DataSource:
    """A dict may hold single values."""
    if isinstance(frame, Mapping) and all(np.ndim(values) == 0 for values in frame.values()):
        frame = {name: [value] for name, value in frame.items()}
    elif isinstance(frame, Mapping) and any(np.ndim(values) == 0 for values in frame.values()):
        frame = pd.DataFrame(dict(frame))
    return DataSource(frame)


def _at(variable: ModifierVariable, values: Array) -> Array:
    known = ~np.isnan(values)
    return np.where(
        known[:, None], variable.at(np.where(known, values, variable.typical[0])), np.nan
    )


def _table(
    record: SlopeRecord,
    values: Mapping[str, Array],
    rows: Array,
    dose: object,
    scale: object,
    alpha: float,
    ci: str,
    along: Array | None = None,
) -> pd.DataFrame:
    """At the ``rows`` of these variables' ``values``, for one dose or for each in turn.

    The intervals hold together at the rows ``along``.
    """
    assert record.modifier is not None
    (name, factors), parts = on_scale(record, scale), []
    together = record.spec.reference.at_most(record.joint_df[1])
    for k in factors if dose is None else [place_of(record, dose, factors)]:
        joint = coefficients(record, k)
        own = alpha if along is None else band_alpha(along, joint, alpha, together)
        df = record.modifier.df_at(values, record.modifier_df[k])
        reference = record.spec.reference.at_most(df)
        found = linear(joint, rows * factors[k], name, own, ci, reference)
        del found["pvalue"]
        parts.append(pd.DataFrame({"dose": record.doses[k].name, "scale": name, **found}))
    return pd.concat(parts)


def predictions(
    record: SlopeRecord, frame: Any, dose: object, scale: object, alpha: float, ci: str
) -> pd.DataFrame:
    modifier, table = modifier_of(record, "predict()"), _source(frame)
    values = {own.name: _read(own, table) for own in modifier.variables}
    rows = np.prod([_at(own, values[own.name]) for own in modifier.variables], axis=0)
    found = _table(record, values, rows, dose, scale, alpha, ci)
    return found.set_axis(table.index[found.index])


def profile(
    record: SlopeRecord,
    variable: ModifierVariable,
    values: Any,
    dose: object,
    scale: object,
    band: str,
    alpha: float,
    ci: str,
) -> pd.DataFrame:
    """Along one variable, averaged over the rows' values of any others."""
    at = variable.typical
    if values is not None:
        if np.ndim(values) > 1 or not np.size(values) or isinstance(values, Mapping):
            raise DoseResponseError(
                f"values={reprlib.repr(values)} is not valid. Pass a list of values of "
                f"{variable.name!r}."
            )
        at = _read(
            variable, _source({variable.name: values if np.ndim(values) == 0 else list(values)})
        )
    along = None
    if is_simultaneous(band):
        grid = variable.typical if variable.labels else np.linspace(*variable.span, GRID)
        along = variable.at(np.union1d(grid, at[~np.isnan(at)])) * variable.others
    rows = _at(variable, at) * variable.others
    found = _table(record, {variable.name: at}, rows, dose, scale, alpha, ci, along)
    shown = (
        [None if np.isnan(j) else variable.levels[int(j)] for j in at] if variable.labels else at
    )
    found.insert(1, "modifier", variable.name)
    found.insert(2, "value", [shown[j] for j in found.index])
    return found.reset_index(drop=True)


def modifier_test(record: SlopeRecord, name: object, dose: object, quiet: bool = False) -> WaldTest:
    modifier, spec, count = modifier_of(record, "modifier_test()"), record.spec, len(record.doses)
    places = list(range(count)) if dose is None else [place_of(record, dose)]
    what = (
        "each slope"
        if len(places) > 1
        else f"the slope of {spec.shown(record.doses[places[0]].left)}"
    )
    varies, null = np.arange(len(modifier.names)) > 0, f"{what} is constant"
    if name is not None:
        variable = variable_of(modifier, name)
        values = (
            variable.typical
            if variable.labels
            else np.linspace(variable.starts[0], variable.ends[-1], GRID)
        )
        varies = np.abs(variable.at(values) - 1).max(axis=0) > 1e-9
        null = f"{what} does not depend on {spec.shown(variable.name)}"
    rows = np.kron(np.eye(count)[places], np.eye(len(varies))[varies])
    return tested(
        record, record.estimates.part(slice(count, None)), rows, record.joint_df[1], null, quiet
    )
