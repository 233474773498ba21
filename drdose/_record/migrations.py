"""The format's version, and the steps that bring older records up to it.

A step changes, in place, the plain form of a record and of the rows that only a pickle has. It
must not use the schema or the estimator, which will have moved on by the time that it runs. From
format 2 on, a record is either a curve's or, if it has "sizes", a shift's.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import DoseResponseError
from .._version import __version__

Plain = dict[str, Any]


def _to_format_2(record: Plain, rows: Plain | None) -> None:
    spec, strata = record["spec"], record["strata"]
    spec.update(
        curve_basis="polynomial", point_masses=[], two_way=False, trim=None, n_imputations=1
    )
    spec["release"] = "0.1.0"
    record.update(panel=None, allowance=None, confounding=None, groups=None)
    for part in filter(None, (record["apo"], record["curve"], record["phi"])):
        part["between"] = None
    if (overlap := record["overlap"]) is not None:
        overlap.update(n_trimmed=np.zeros(len(overlap["ess"]), int), ess_trimmed=overlap["ess"])
    if rows is not None:
        rows.update(effects=None, groups=[])
    scale = {"origin": None, "side": 1.0}
    record["basis"] = {"support": spec["support"], "degree": spec.pop("degree"), "scale": scale}
    levels = strata.pop("levels")
    strata.update(closed=False, rule=None)
    if levels is not None:
        ends = zip(strata["left"], strata["right"], strict=True)
        inside = [levels[(left < levels) & (levels <= right)] for left, right in ends]
        sizes = np.array([len(own) for own in inside])
        strata["rule"] = {
            "nodes": np.concatenate(inside),
            "weights": np.repeat(1 / sizes, sizes),
            "starts": np.cumsum([0, *sizes]),
        }
    if record["treatment"] is not None:
        record["treatment"].update(n_mass=0, lone_terms=[], missing=None)


def _to_format_3(record: Plain, rows: Plain | None) -> None:
    spec, is_shift = record["spec"], "sizes" in record
    spec.update(follow_up=None, survey=None, n_outside=0, display={})
    spec.setdefault("release", "0.2.0")
    spec["df"] = spec["n_clusters"] and spec["n_clusters"] - 1
    names = ("support", "slides", "delta", "curve_basis", "curve_link", "curve_link_parameter")
    of_curve = {name: spec.pop(name) for name in names}
    record.update({"groups": None} if is_shift else of_curve)
    if is_shift:
        counted = not {"weights", "exposure"} & set(spec["labels"])
        record.update(others={}, stay=[], ends=spec["point_masses"], confounding=None, tail_df=None)
        record.update(population=float(spec["nobs"]) if counted else np.nan, population_cov=None)
        record["population_between"] = None
        record["overlap"]["ess_at_limit"] = np.full(len(record["sizes"]), np.nan)
    else:
        (low, high), slack = record["support"], 1e-3 * float(np.ptp(record["support"]))
        reach = [low - min(slack, abs(low) / 10), high + min(slack, abs(high) / 10)]
        record["doses"].update(reach=reach, heaps=np.zeros(0), heap_rows=np.zeros(0, int))
        record["doses"]["median"] = np.nan
        record["jumps"] = spec["point_masses"]
        if record["allowance"] is not None:
            record["allowance"]["bias"] = record["allowance"].pop("in_intervals")
    record.update(earlier=[], specification=None, learning=None, choices=[])
    record["estimates"] = record.pop("effects" if is_shift else "apo")
    for note in record["notes"]:
        note.update(topic="", size=np.nan)
    if record.get("confounding") is not None:
        record["confounding"].update(signed=False, outdated=spec["link"].lower() != "identity")
    if rows is not None:
        rows["survey"] = None
        codes = rows.pop("cluster")  # with two-way clustering, both factors' and their pairs'
        rows["clusters"] = [] if codes is None else list(np.atleast_2d(codes)[:2])
    if (groups := record["groups"]) is not None:
        groups["estimates"] = groups.pop("apo")
        for j, group in enumerate(groups["records"]):
            _to_format_3(group, rows and rows["groups"][j])


def _to_format_4(record: Plain, rows: Plain | None) -> None:
    if record["phi"] is not None:
        record["phi"]["df"] = None
    record["spec"].update(hazard=None, covariates={})
    if (follow_up := record["spec"]["follow_up"]) is not None:
        follow_up["all_terms"] = False
    if "sizes" not in record:
        basis = record["basis"]
        record["edf"] = float(len(basis["terms"]) if "terms" in basis else basis["degree"] + 1)
        if "terms" not in basis:
            basis.update({"tamed": False} if "scale" in basis else {"span": None})
        record["strata"].update(information=None, tied=record["strata"]["rule"] is not None)
        record["doses"]["counted"] = False
    for other in [*record["earlier"], *(record["groups"] or {"records": []})["records"]]:
        _to_format_4(other, None)


# The first step leads from format 1 to format 2, and so on.
STEPS: list[Callable[[Plain, Plain | None], None]] = [_to_format_2, _to_format_3, _to_format_4]


def current_version() -> int:
    return len(STEPS) + 1


def check_version(version: int, source: str) -> None:
    if version > current_version():
        raise DoseResponseError(
            f"{source} has format version {version}, from a newer drdose; this one "
            f"({__version__}) reads up to version {current_version()}. Upgrade drdose to load it."
        )


def migrate(version: int, record: Plain, rows: Plain | None = None) -> None:
    for step in STEPS[version - 1 :]:
        step(record, rows)
