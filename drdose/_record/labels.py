"""The labels that stand for columns in tables and figures."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._errors import DoseResponseError


def checked_labels(labels: object) -> dict[str, str]:
    if not isinstance(labels, Mapping):
        raise DoseResponseError(
            "labels must be a dict from a column's name to its label, such as {'bmi': 'BMI'}, "
            f"not a {type(labels).__name__}."
        )
    for name, label in labels.items():
        if not isinstance(name, str) or not isinstance(label, str):
            raise DoseResponseError(f"In labels, {name!r} and its label {label!r} must be text.")
    return {name: label.strip() for name, label in labels.items() if name and label.strip()}


def in_use(labels: dict[str, str], spec: Any, by: str | None, modifier: str = "") -> dict[str, str]:
    """Those of the fit's own columns, so that one dict can serve a whole data set."""
    texts = [spec.outcome_formula, spec.treatment_formula, spec.scale_formula, by, modifier]
    texts += spec.labels.values()
    if (follow_up := spec.follow_up) is not None:
        texts += [follow_up.formula, follow_up.event, follow_up.time]
    texts += [spec.hazard.event, spec.hazard.time] if spec.hazard else []
    text = "\n".join(filter(None, texts))
    found = {name: label for name, label in labels.items() if re.search(_whole([name]), text)}
    if labels and not found:
        raise DoseResponseError(
            f"labels has {list(labels)[:5]}, and the model uses none of those columns. Its keys "
            f"are columns' names, as in {{{spec.dose_name!r}: 'Dose (mg)'}}."
        )
    return found


def labelled(record: Any, labels: dict[str, str]) -> Any:
    """With these labels too, in its groups and at its earlier horizons as well."""
    if (groups := record.groups) is not None:
        groups = replace(groups, records=tuple(labelled(each, labels) for each in groups.records))
    spec = replace(record.spec, display=record.spec.display | labels)
    earlier = tuple(labelled(each, labels) for each in record.earlier)
    return replace(record, spec=spec, groups=groups, earlier=earlier)


def with_labels(term: str, labels: Mapping[str, str]) -> str:
    if term in labels or not labels:
        return labels.get(term, term)
    # A factor's level is no column, whatever it is called.
    parts = re.split(r"\[(?:T\.)?([^\]]*)\]", term)
    pattern = _whole(sorted(labels, key=len, reverse=True))
    if not any(re.search(pattern, part) for part in parts[::2]):
        return term
    for j in range(0, len(parts), 2):
        bare = re.sub(r"""\bQ\((["'])(.*?)\1\)""", r"\2", parts[j])
        # A label such as "BMI (kg/m²)" cannot stand in arithmetic, as in I(bmi**2).
        if re.search(r"[*/+]|[\w)] ?-", re.sub(rf"""{pattern}|(["']).*?\1""", "x", bare)):
            return term
        bare = re.sub(r"\b(?:C|factor)\(([^(),]*)(?:,[^()]*(?:\([^()]*\))?)?\)", r"\1", bare)
        bare = re.sub(r"\bnp\.|\bI(?=\()", "", bare).replace(":", " × ")
        parts[j] = re.sub(pattern, lambda name: labels[name[0]], bare)
    return "".join(f": {part}" if j % 2 else part for j, part in enumerate(parts))


def _whole(names: list[str]) -> str:
    """Matches any of them, but not within a longer name or as a function."""
    return rf"(?<![\w.])(?:{'|'.join(map(re.escape, names))})(?![\w.(])"
