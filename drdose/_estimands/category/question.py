"""From the options of ``fit_categories`` to the categories, and the one that is the reference."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from ..._errors import DoseResponseError, Note
from ..._moments import quantiles
from ..._options import numbers, one_of, whole
from ..._strata.categories import Categories
from ..._strata.edges import LEAST_IN_GROUP
from ..._study.models import Models
from ..._types import Array
from .counts import checked_totals, counted_doses

MOST_CATEGORIES = 20


@dataclass(frozen=True)
class CategoryQuestion:
    """``base`` is the place of the reference."""

    categories: Categories
    base: int
    notes: tuple[Note, ...]

    @classmethod
    def checked(
        cls, stacked: Models, given: object, reference: object, closed: object, names: object
    ) -> CategoryQuestion:
        design, notes = stacked.design, []
        upward = one_of("closed", closed, ["left", "right"]) == "left"
        doses, weights = counted_doses(design)
        if isinstance(given, Integral):
            count, least = _count(given), LEAST_IN_GROUP * stacked.copies
            found = Categories.by_quantiles(count, upward, doses, weights, design.masses, least)
            if (made := len(found.names) - len(design.masses)) != count:
                text = (
                    f"Rows with the same {design.dose_name} are never parted, so there are {made} "
                    f"quantile groups in place of {count}."
                )
                notes.append(Note(text))
        else:
            found = Categories.at_edges(_edges(given), upward, doses)
        checked_totals(stacked, found)  # A category that cannot stand is the first thing to mend.
        if names is not None:
            found = found.named(_names(names, found))
        middle = found.codes(quantiles(doses, weights, np.asarray(0.5)))
        found = replace(found, middle=int(middle))
        return cls(found, _base(reference, found, doses, design.dose_name), tuple(notes))


def _count(given: object) -> int:
    try:
        return whole("categories", given, 2, MOST_CATEGORIES)
    except DoseResponseError as error:
        raise DoseResponseError(
            f"{error} That is a number of quantile groups; one edge is a list, as in [{given}]."
        ) from None


def _edges(given: Any) -> Array:
    """Infinite ends, as ``pandas.cut`` needs them, say nothing more."""
    if not is_list_like(given, allow_sets=False) or isinstance(given, Mapping):
        raise DoseResponseError(
            f"categories={reprlib.repr(given)} is not valid. Pass a whole number of quantile "
            "groups, such as 4, or a list of the edges between categories, such as [18.5, 25, 30]."
        )
    given = [e for e in islice(given, 1000) if not (isinstance(e, float) and np.isinf(e))]
    edges = numbers("categories", given, MOST_CATEGORIES - 1)
    if (np.diff(edges) < 0).any():
        raise DoseResponseError(f"The edges {edges.tolist()} must rise. Sort them.")
    if (np.diff(edges) == 0).any():
        raise DoseResponseError(
            f"The edges {edges.tolist()} repeat a value. Give each once. To give the unexposed a "
            "category of their own, start with 0 and pass closed='right'."
        )
    return edges


def _names(given: Any, categories: Categories) -> list[str]:
    names = list(islice(given, 1000)) if is_list_like(given, allow_sets=False) else []
    count = len(categories.names)
    if not (all(isinstance(n, str) for n in names) and len(names) == len(set(names)) == count):
        raise DoseResponseError(
            f"names={reprlib.repr(given)} is not valid. Pass {count} different names as text, one "
            f"for each of these categories: {categories.ranges()}."
        )
    return list(map(str, names))


def _base(given: object, categories: Categories, doses: Array, dose: str) -> int:
    if isinstance(given, str) or given is None:
        return categories.place("lowest" if given is None else given)
    (at, *others) = numbers("reference", given)
    if others or not doses.min() <= at <= doses.max():
        raise DoseResponseError(
            f"reference={reprlib.repr(given)} is not one dose within the range of {dose}. Pass a "
            f"dose in the reference category, or its name: one of {list(categories.names)}."
        )
    return int(categories.codes(at))
