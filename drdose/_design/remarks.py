"""Tell the user about columns that add little or nothing to a model."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .._errors import CollinearityWarning, FormulaWarning, Note
from .basis import Alias, Decomposition
from .factors import Factor
from .wording import listed


def on_aliases(parts: Mapping[str, Decomposition]) -> list[Note]:
    """Exact aliasing changes no prediction, so it gets a plain note; rounding gets a warning."""
    notes = []
    for role, part in parts.items():
        lost = [alias.product.name for alias in part.aliases if _may_be_rounding(alias)]
        exact = [alias.product.name for alias in part.aliases if alias.product.name not in lost]
        if exact:
            text = (
                f"Dropped from the {role} model, as constant or a combination of other columns: "
                f"{listed(exact, 10)}. This changes no prediction."
            )
            notes.append(Note(text))
        if lost:
            text = (
                f"Dropped from the {role} model: {listed(lost, 10)}, which cannot be told from "
                "other columns within rounding error. Its variable is far from 0 for its spread: "
                "centre it, as in I(center(x)**2)."
            )
            notes.append(Note.warning(CollinearityWarning, text))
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


def on_constants(factors: list[Factor]) -> list[Note]:
    """A condition with one value, such as a comparison with a misspelt label."""
    return [
        Note.warning(
            FormulaWarning,
            f"The term {factor.code} has the same value in every row used, so it adjusts for "
            f"nothing. Check it against the values of {listed(factor.names)}, or remove it.",
        )
        for factor in factors
        if not factor.bare and factor.is_boolean and np.ptp(factor.values) == 0
    ]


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
                notes.append(Note(text))
    return notes
