"""Axis ticks that stay within an outcome's range."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.ticker import AutoLocator


class BoundedLocator(AutoLocator):
    """The usual ticks, without those outside [least, most]."""

    def __init__(self, least: float, most: float) -> None:
        super().__init__()
        self._bounds = least, most

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        slack = 1e-9 * abs(vmax - vmin)
        return ticks[(ticks >= self._bounds[0] - slack) & (ticks <= self._bounds[1] + slack)]
