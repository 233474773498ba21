"""Axis ticks: within an outcome's range, and for ratios on a log axis."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.ticker import AutoLocator, Locator, MaxNLocator


class BoundedLocator(AutoLocator):
    """The usual ticks, without those outside [least, most]."""

    def __init__(self, least: float, most: float) -> None:
        super().__init__()
        self._bounds = least, most

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        slack = 1e-9 * abs(vmax - vmin)
        return ticks[(ticks >= self._bounds[0] - slack) & (ticks <= self._bounds[1] + slack)]


class RatioLocator(Locator):
    """Round ratios, 1 among them, as densely as the Axes have room for."""

    _STEPS = ((1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6.5, 8), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1,))

    def __call__(self) -> Any:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = np.log10(np.clip(sorted([vmin, vmax]), 1e-300, 1e300))
        if high - low < 0.45:
            return MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(10**low, 10**high)
        decades = 10.0 ** np.arange(np.floor(low), high + 1)
        for steps in self._STEPS:
            ticks = np.outer(decades, steps).ravel()
            ticks = ticks[(10**low <= ticks) & (ticks <= 10**high)]
            if len(ticks) <= 8:
                return ticks
        return ticks[np.log10(ticks).round() % (len(ticks) // 8 + 1) == 0]
