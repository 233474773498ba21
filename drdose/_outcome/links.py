"""Link functions on plain arrays, named so that a saved fit can rebuild them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit, ndtr, ndtri

from .._linalg import rough_exp
from .._types import Array

_Function = Callable[..., Array]


def _positive(eta: Array) -> Array:
    return np.where(eta > 0, eta, np.nan)


def _expit(eta: Array) -> Array:
    """In place, which makes it several times faster than scipy's."""
    found = np.asarray(np.negative(eta, dtype=float))
    np.exp(np.minimum(found, 700, out=found), out=found)
    found += 1
    return np.reciprocal(found, out=found)[()]


# name: (η from μ, μ from η, dμ/dη from η and μ); the last argument is the link's parameter.
_LINKS: dict[str, tuple[_Function, _Function, _Function]] = {
    "identity": (lambda m, _: m, lambda e, _: e, lambda e, m, _: np.ones_like(e)),
    "log": (lambda m, _: np.log(m), lambda e, _: np.exp(e), lambda e, m, _: m),
    "logit": (  # with a parameter, of the share of that
        lambda m, top: logit(m / top if top else m),
        lambda e, top: top * _expit(e) if top else _expit(e),
        lambda e, m, top: m * (1 - (m / top if top else m)),
    ),
    "probit": (
        lambda m, _: ndtri(m),
        lambda e, _: ndtr(e),
        lambda e, m, _: np.exp(-0.5 * e * e) / math.sqrt(2 * math.pi),
    ),
    "cloglog": (
        lambda m, _: np.log(-np.log1p(-m)),
        lambda e, _: -np.expm1(-np.exp(np.minimum(e, 700))),
        lambda e, m, _: np.exp(e - np.exp(np.minimum(e, 700))),
    ),
    "loglog": (
        lambda m, _: -np.log(-np.log(m)),
        lambda e, _: np.exp(-np.exp(np.minimum(-e, 700))),
        lambda e, m, _: np.exp(-e - np.exp(np.minimum(-e, 700))),
    ),
    "log_hazard": (  # of survival
        lambda m, _: np.log(-np.log(m)),
        lambda e, _: np.exp(-np.exp(np.minimum(e, 700))),
        lambda e, m, _: -np.exp(e - np.exp(np.minimum(e, 700))),
    ),
    "cauchy": (
        lambda m, _: np.tan(np.pi * (m - 0.5)),
        lambda e, _: np.arctan2(1, -e) / np.pi,
        lambda e, m, _: 1 / (np.pi * (1 + e * e)),
    ),
    "logc": (lambda m, _: np.log1p(-m), lambda e, _: -np.expm1(e), lambda e, m, _: m - 1),
    "power": (
        lambda m, power: m**power,
        lambda e, power: _positive(e) ** (1 / power),
        lambda e, m, power: m / (power * e),
    ),
    "negative_binomial": (
        lambda m, alpha: -np.log1p(1 / (alpha * m)),
        lambda e, alpha: 1 / (alpha * np.expm1(_positive(-e))),
        lambda e, m, alpha: m * (1 + alpha * m),
    ),
}


@dataclass(frozen=True)
class Link:
    """η = g(μ). Outside the link's domain, ``inverse`` gives NaN."""

    name: str
    parameter: float | None = None

    def __call__(self, mu: Array) -> Array:
        return _LINKS[self.name][0](mu, self.parameter)

    def inverse(self, eta: Array) -> Array:
        return _LINKS[self.name][1](eta, self.parameter)

    def rough_inverse(self, eta: Array) -> Array:
        """In single precision, if that is faster. It may overflow where ``inverse`` would not."""
        if self.name == "log":
            return rough_exp(eta)
        if self.name != "logit":
            return self.inverse(eta)
        found = rough_exp(-eta)
        found += 1
        return np.divide(self.parameter or 1.0, found, out=found)

    def slope(self, eta: Array, mu: Array) -> Array:
        """dμ/dη, given ``mu = inverse(eta)``."""
        return _LINKS[self.name][2](eta, mu, self.parameter)

    def slope_at(self, mu: Array) -> Array:
        """dμ/dη from μ alone; 0 where rounding has taken that to an end of its range."""
        return np.nan_to_num(self.slope(self(mu), mu), posinf=0, neginf=0)

    @property
    def identity(self) -> bool:
        return self.name == "identity"

    @property
    def ends(self) -> tuple[float, float]:
        """The means that η approaches as it runs off."""
        if self.name in ("logit", "probit", "cloglog", "loglog", "cauchy"):
            return 0.0, self.parameter or 1.0
        return 0.0 if self.name == "log" else -math.inf, math.inf

    @property
    def everywhere(self) -> bool:
        """Whether every η is known to have a mean."""
        return self.name in _LINKS and self.name not in ("power", "negative_binomial")

    @property
    def label(self) -> str:
        return self.name if self.parameter is None else f"{self.name}({self.parameter:g})"


@dataclass(frozen=True)
class WrappedLink(Link):
    """Any other statsmodels link, such as a ``CDFLink``."""

    link: Any = None

    def __call__(self, mu: Array) -> Array:
        return self.link(mu)

    def inverse(self, eta: Array) -> Array:
        return self.link.inverse(eta)

    def slope(self, eta: Array, mu: Array) -> Array:
        return self.link.inverse_deriv(eta)
