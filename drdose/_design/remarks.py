"""Tell the user about columns that add little or nothing to a model."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from .._errors import CollinearityWarning, FormulaWarning, Note
from .._formula.factors import Factor
from .._wording import listed
from .basis import Alias, Decomposition


def on_aliases(parts: Mapping[str, Decomposition], by: str | None) -> list[Note]:
    """Exact aliasing changes no prediction, so it gets a plain note; rounding gets a warning.

    Within a group, the terms in the column ``by`` are bound to be constant, and get no note.
    """
    notes = []
    for role, part in parts.items():
        aliases = [alias for alias in part.aliases if by not in alias.product.variables]
        lost = [alias.product.name for alias in aliases if _may_be_rounding(alias)]
        exact = [alias.product.name for alias in aliases if alias.product.name not in lost]
        if exact and role != "modifier":  # It is given an intercept, which a spline may span.
            text = (
                f"Dropped from the {role} model, as constant or a combination of other columns: "
                f"{listed(exact, 10)}. This changes no prediction."
            )
            notes.append(Note(text, topic=f"aliases in the {role} model"))
        if lost:
            text = (
                f"Dropped from the {role} model: {listed(lost, 10)}, which cannot be told from "
                "other columns within rounding error. Its variable is far from 0 for its spread: "
                "centre it, as in I(center(x)**2)."
            )
            notes.append(Note.warning(CollinearityWarning, text, f"the {role} model"))
    return notes


def _may_be_rounding(alias: Alias) -> bool:
    """Whether a computed column barely varies beside its size, as a year's fifth power does."""
    if all(piece.factor.bare for piece in alias.product.pieces):
        return False
    return any(
        0 < np.ptp(values) < 0.2 * np.abs(values).max()
        for piece in alias.product.pieces
        if piece.factor.levels is None
        for values in [piece.of(piece.factor.values)]
    )


def on_constants(factors: list[Factor], by: str | None) -> list[Note]:
    """A condition with one value, such as a comparison with a misspelt label."""
    return [
        Note.warning(
            FormulaWarning,
            f"The term {factor.code} has the same value in every row used, so it adjusts for "
            f"nothing. Check it against the values of {listed(factor.names)}, or remove it.",
        )
        for factor in factors
        if not factor.bare and factor.is_boolean and np.ptp(factor.values) == 0
        if factor.names != [by]
    ]


def on_thresholds(factors: list[Factor]) -> list[Note]:
    """A float32 column that was widened before it came here, so that its 0.3 is above 0.3."""
    notes = []
    for factor in factors:
        if not re.search(r"[<>]|[=!]=|isin|cut|between|digitize", factor.code):
            continue
        numbers = np.array([v for v in factor.constants.values() if isinstance(v, float)])
        with np.errstate(over="ignore"):
            single = numbers.astype(np.float32).astype(float)
            near = single[single != numbers]
            for name, column in factor.columns.items():
                hit = column.values[np.isin(np.abs(column.values), np.abs(near))]
                if hit.size and (column.values.astype(np.float32) == column.values).all():
                    text = (
                        f"Column {name!r} was widened from float32, so it holds {float(hit[0])!r} "
                        f"for {np.float32(hit[0])!s}, and the term {factor.code} tells the two "
                        "apart. Convert the column back with .astype('float32')."
                    )
                    notes.append(Note.warning(FormulaWarning, text))
    return notes


def on_lone_labels(factors: list[Factor]) -> list[Note]:
    """A text label that one row alone has is often a typing slip."""
    notes = []
    for factor in factors:
        if factor.levels is not None:
            counts = np.bincount(factor.values, minlength=factor.width)
            lone = [
                level
                for level, count in zip(factor.levels, counts, strict=True)
                if count == 1 and isinstance(level, str)
            ]
            if lone:
                text = (
                    f"Labels of {factor.code} that one row alone has: {listed(lone)}. The models "
                    "fit such a row exactly; check the spelling, or merge rare labels."
                )
                notes.append(Note(text, topic=f"lone labels of {factor.code}"))
    return notes
