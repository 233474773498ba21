"""The ``cluster`` option: one factor, two, or by default the units of a panel."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from .._data.rows import FEWEST_ROWS, GROUP
from .._data.source import DataSource
from .._errors import DoseResponseError
from .._sampling import Sampling, clustered
from .._types import Array
from .design import PanelDesign
from .units import combined, factor_codes

_CLUSTER = GROUP + " cluster "


def cluster_options(cluster: Any, table: DataSource) -> dict[str, Any]:
    """The vectors to read, by their factor and their place in it.

    A list too short to be the rows' labels names the factors, and "a:b" combines two columns.
    """
    listed = isinstance(cluster, list | tuple) and 0 < len(cluster) < FEWEST_ROWS
    if listed and len(cluster) > 2:
        raise DoseResponseError(
            f"cluster has {len(cluster)} entries. Pass one column's name, two for two-way "
            "clustering, or a label for each row."
        )
    found: dict[str, Any] = {}
    for j, factor in enumerate(cluster if listed else [cluster]):
        joined = isinstance(factor, str) and table.find(factor) is None
        parts = [part.strip() for part in re.split("[:^]", factor)] if joined else [factor]
        found |= {f"{_CLUSTER}{j}.{k}": part for k, part in enumerate(parts)}
    return found


def sampling_design(
    n: int, extras: Mapping[str, Array], labels: Mapping[str, str], panel: PanelDesign | None
) -> tuple[Sampling, dict[str, str]]:
    """The design of n rows, and the names of the options in use."""
    names = {option: name for option, name in labels.items() if not option.startswith(GROUP)}
    keys = [[key for key in extras if key.startswith(f"{_CLUSTER}{j}.")] for j in range(2)]
    factors = tuple(combined(*(extras[key] for key in each)) for each in keys if each)
    if factors:
        names["cluster"] = " and ".join(":".join(labels[k] for k in each) for each in keys if each)
    elif panel is not None:
        factors = (factor_codes(next(iter(panel.terms.values())), extras)[0],)
        names["cluster"] = panel.unit
    if not all(codes.any() for codes in factors):
        raise DoseResponseError(
            f"cluster ({names['cluster']}) puts all rows in one cluster. At least 2 are needed: "
            "leave it out, or cluster at a finer level."
        )
    return clustered(n, *factors), names
