"""The polynomial's degree, chosen from the stratum APOs and their covariance."""

from __future__ import annotations

import numpy as np

from .._errors import EstimationError
from .._types import Array
from .polynomial import Polynomial


def choose_degree(candidates: list[Polynomial], apo: Array, cov: Array) -> Polynomial:
    """Mallows' Cp, plus one degree. ``candidates`` have degrees 0, 1, 2, ..."""
    risks: list[float] = []
    for polynomial in candidates:
        try:
            theta = polynomial.fit(apo)
        except EstimationError:
            if not risks:
                raise
            break
        residual = apo - polynomial.means(theta)
        hat = polynomial.jacobian(theta) @ polynomial.sensitivity(theta)
        risks.append(residual @ residual + 2 * np.sum(hat * cov))
    rounding = 1e-9 * min(risks) + 1e-24 * (apo @ apo)
    best = int(np.argmax(np.array(risks) <= min(risks) + rounding))
    return candidates[min(best + 1, len(risks) - 1)]
