"""The functions of the dose in the formulas, kept to be evaluated at each row's own new dose."""

from __future__ import annotations

import numpy as np

from .._types import Array
from .basis import Decomposition
from .factors import Factor
from .matrix import multiply


class DoseFunctions:
    """The outcome formula's columns that involve the dose, and the treatment formula's left side.

    It holds copies of the columns that those need, and no others.
    """

    def __init__(self, outcome: Decomposition, left: Factor) -> None:
        self._left = left
        self._products = [product for product in outcome.kept if product.moves]
        self._factors = {piece.factor for product in self._products for piece in product.pieces}
        for factor in self._factors:
            factor.detach()
        self.to_basis = outcome.basis.to_raw[outcome.basis.moves]

    def transform(self, doses: Array) -> Array:
        """The treatment formula's left side at these doses; nan or inf where it is undefined."""
        doses = np.asarray(doses, dtype=float)
        if self._left.bare or not doses.size:
            return doses
        return self._left.evaluate(doses.ravel()).reshape(doses.shape)

    def change(self, doses: Array, remedy: str) -> Array:
        """(m, n): how those columns change when the rows, in the caller's order, get these doses.

        ``to_basis.T`` times that is the change in the design's rows.
        """
        values = {f: f.at(doses, remedy) if f.moves else f.values for f in self._factors}
        changes = [multiply(p.pieces, values) - multiply(p.pieces) for p in self._products]
        return np.array(changes).reshape(-1, len(doses))
