"""Seeded simulations whose dose-response curve is known."""

from __future__ import annotations

import contextlib
import reprlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial import hermite_e
from numpy.typing import ArrayLike
from scipy.special import expit

from .._errors import DoseResponseError
from .._options import between, known_options, whole
from .._strata import quadrature
from .._types import Array

_MOST_ROWS = 100_000_000
Seed = int | np.random.Generator | None


@dataclass(frozen=True)
class Simulation:
    """Simulated data, their true curve, and two correctly specified formulas.

    Attributes
    ----------
    data : pandas.DataFrame
        The outcome ``y``, the dose ``d``, and covariates ``x1``, ``x2``, ...
    outcome, treatment : str
        The formulas.
    options : dict
        What else ``DoseResponse`` needs for both to be correct, such as the families.

    Examples
    --------
    >>> import drdose
    >>> sim = drdose.datasets.simulate_paper(1000, seed=1)
    >>> model = drdose.DoseResponse(sim.outcome, sim.treatment, sim.data, **sim.options)
    >>> sim.true_curve([12, 16]).tolist()
    [16.0, 18.0]
    """

    data: pd.DataFrame
    outcome: str
    treatment: str
    options: dict[str, object]
    _curve: Callable[[Array], Array]

    def true_curve(self, doses: ArrayLike) -> Array:
        """The mean outcome if every unit were given each dose.

        Parameters
        ----------
        doses : float or list of float
            Any doses.

        Returns
        -------
        numpy.ndarray
        """
        return self._curve(np.asarray(doses, dtype=float))

    def true_apo(self, left: ArrayLike, right: ArrayLike) -> Array:
        """The true curve's uniform average over each stratum (left, right].

        Parameters
        ----------
        left, right : float or list of float
            The strata's edges.

        Returns
        -------
        numpy.ndarray
        """
        ends = (np.atleast_1d(np.asarray(end, dtype=float)) for end in (left, right))
        rule = quadrature(next(ends), next(ends), discrete=False, order=20)
        return rule.mean(self._curve(rule.nodes))


@known_options
def simulate_paper(n: int = 10_000, *, seed: Seed = None) -> Simulation:
    """The design of Graham, McCoy and Stephens, whose true curve is 4d − 0.125d² − 14.

    The paper omits two variances. The dose's is 10 and the outcome's 16 here, the values that
    reproduce its Table 1. Its misspecified models are ``y ~ d + x1`` and ``d ~ x1``.

    Parameters
    ----------
    n : int, default 10000
        The number of units.
    seed : int or numpy.random.Generator, optional
        By default each call gives other data.

    Returns
    -------
    Simulation

    References
    ----------
    Graham, McCoy and Stephens, "Doubly robust dose-response estimation for continuous
    treatments via generalized propensity score augmented outcome regression".

    Examples
    --------
    >>> import drdose
    >>> drdose.datasets.simulate_paper(100, seed=1).true_apo(10.5, 12.5).round(3).tolist()
    [15.427]
    """
    a, b, z, e, u = _generator(seed).standard_normal((5, whole("n", n, 1, _MOST_ROWS)))
    x1 = 4 + a
    x2 = 8 + np.sqrt(2) * (-0.5 * a + np.sqrt(0.75) * b)
    d = 2 + 0.5 * x1 + 0.25 * x2 + (10 + 2 * z) + np.sqrt(10) * e
    y = 1 + 4 * d - 0.125 * d**2 + 0.5 * x1 + 2 * x2 - 0.5 * x2**2 + 4 * u
    data = pd.DataFrame({"y": y, "d": d, "x1": x1, "x2": x2})
    return Simulation(data, "y ~ d + I(d**2) + x1 + x2 + I(x2**2)", "d ~ x1 + x2", {}, _paper)


@known_options
def simulate_confounded(n: int = 2000, *, r2: float = 0.3, seed: Seed = None) -> Simulation:
    """A quadratic curve, d − 0.3d², where two confounders explain ``r2`` of the dose's variance.

    With x1, x2, e and u standard normal, d = √(r2 / 2)(x1 + x2) + √(1 − r2) e and
    y = d − 0.3d² + x1 + x2 + u. Overlap worsens as ``r2`` grows.

    Parameters
    ----------
    n : int, default 2000
        The number of units.
    r2 : float, default 0.3
        The share of the dose's variance that the confounders explain.
    seed : int or numpy.random.Generator, optional
        By default each call gives other data.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import drdose
    >>> drdose.datasets.simulate_confounded(100, r2=0.5, seed=1).data.shape
    (100, 4)
    """
    return _two_confounders(n, r2, seed, _quadratic, "d + I(d**2)")


@known_options
def simulate_sine(n: int = 2000, *, r2: float = 0.1, seed: Seed = None) -> Simulation:
    """As :func:`simulate_confounded`, with the curve sin(2d), which no low degree can follow.

    Parameters
    ----------
    n : int, default 2000
        The number of units.
    r2 : float, default 0.1
        The share of the dose's variance that the confounders explain.
    seed : int or numpy.random.Generator, optional
        By default each call gives other data.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import drdose
    >>> drdose.datasets.simulate_sine(100, seed=1).outcome
    'y ~ np.sin(2 * d) + x1 + x2'
    """
    return _two_confounders(n, r2, seed, _sine, "np.sin(2 * d)")


@known_options
def simulate_hirano_imbens(n: int = 2000, *, seed: Seed = None) -> Simulation:
    """Hirano and Imbens' (2004) design: a very skewed dose, and the curve d + 2 / (1 + d)³.

    x1 and x2 are unit exponential. With s = x1 + x2, the dose is exponential with rate s, and
    y is normal with mean d + s exp(−ds) and variance 1.

    Parameters
    ----------
    n : int, default 2000
        The number of units.
    seed : int or numpy.random.Generator, optional
        By default each call gives other data.

    Returns
    -------
    Simulation

    References
    ----------
    Hirano and Imbens, "The propensity score with continuous treatments", 2004.

    Examples
    --------
    >>> import drdose
    >>> drdose.datasets.simulate_hirano_imbens(100, seed=1).true_curve([0, 1]).tolist()
    [2.0, 1.25]
    """
    generator = _generator(seed)
    x1, x2, e = generator.standard_exponential((3, whole("n", n, 1, _MOST_ROWS)))
    rate = x1 + x2
    d = e / rate
    y = d + rate * np.exp(-d * rate) + generator.standard_normal(n)
    return Simulation(
        pd.DataFrame({"y": y, "d": d, "x1": x1, "x2": x2}),
        "y ~ d + I((x1 + x2) * np.exp(-d * (x1 + x2)))",
        "d ~ np.log(x1 + x2)",
        {"treatment_family": "gamma"},
        _hirano_imbens,
    )


@known_options
def simulate_kennedy(n: int = 2000, *, seed: Seed = None) -> Simulation:
    """After Kennedy, Ma, McHugh and Small (2017): a binary outcome, and a beta dose on (0, 20).

    With x1 to x4 standard normal and logit λ = −0.8 + 0.1x1 + 0.1x2 − 0.1x3 + 0.2x4, d / 20 is
    Beta(λ, 1 − λ). The logit of the risk is
    1 + 0.2x1 + 0.2x2 + 0.3x3 − 0.1x4 + d (0.1 − 0.1x1 + 0.1x3 − 0.13³d²).

    Parameters
    ----------
    n : int, default 2000
        The number of units.
    seed : int or numpy.random.Generator, optional
        By default each call gives other data.

    Returns
    -------
    Simulation

    References
    ----------
    Kennedy, Ma, McHugh and Small, "Non-parametric methods for doubly robust estimation of
    continuous treatment effects", 2017. This design is in the style of theirs. Its constants may
    differ from the article's, so do not set its results beside the article's tables.

    Examples
    --------
    >>> import drdose
    >>> drdose.datasets.simulate_kennedy(100, seed=1).true_curve([0, 10]).round(2).tolist()
    [0.72, 0.47]
    """
    generator = _generator(seed)
    x = generator.standard_normal((whole("n", n, 1, _MOST_ROWS), 4))
    mean = expit(-0.8 + x @ [0.1, 0.1, -0.1, 0.2])
    d = 20 * np.clip(generator.beta(mean, 1 - mean), 1e-300, 1 - 1e-15)
    level, loadings = _kennedy_logit(d)
    y = (generator.random(n) < expit(level + (x * loadings).sum(axis=-1))).astype(float)
    return Simulation(
        pd.DataFrame({"y": y, "d": d, **{f"x{j + 1}": x[:, j] for j in range(4)}}),
        "y ~ d + I(d**3) + x1 + x2 + x3 + x4 + d:x1 + d:x3",
        "d ~ x1 + x2 + x3 + x4",
        {"family": "binomial", "treatment_family": "beta", "treatment_bounds": (0, 20)},
        _kennedy,
    )


def _generator(seed: Seed) -> np.random.Generator:
    with contextlib.suppress(TypeError, ValueError):
        if not isinstance(seed, range):
            return np.random.default_rng(seed)
    raise DoseResponseError(
        f"seed={reprlib.repr(seed)} is not valid. Pass a whole number from 0, or a Generator."
    )


def _two_confounders(
    n: int, r2: float, seed: Seed, curve: Callable[[Array], Array], terms: str
) -> Simulation:
    r2 = between("r2", r2, 0, 1)
    x1, x2, e, u = _generator(seed).standard_normal((4, whole("n", n, 1, _MOST_ROWS)))
    d = np.sqrt(r2 / 2) * (x1 + x2) + np.sqrt(1 - r2) * e
    data = pd.DataFrame({"y": curve(d) + x1 + x2 + u, "d": d, "x1": x1, "x2": x2})
    return Simulation(data, f"y ~ {terms} + x1 + x2", "d ~ x1 + x2", {}, curve)


def _paper(d: Array) -> Array:
    return 4 * d - 0.125 * d**2 - 14


def _quadratic(d: Array) -> Array:
    return d - 0.3 * d**2


def _sine(d: Array) -> Array:
    return np.sin(2 * d)


def _hirano_imbens(d: Array) -> Array:
    return d + 2 / (1 + d) ** 3


def _kennedy_logit(d: Array) -> tuple[Array, Array]:
    """The logit at x = 0, and its coefficients on x1 to x4."""
    loadings = np.array([0.2, 0.2, 0.3, -0.1]) + d[..., None] * [-0.1, 0, 0.1, 0]
    return 1 + d * (0.1 - 0.13**3 * d**2), loadings


def _kennedy(d: Array) -> Array:
    # At each dose the logit is normal across the population.
    level, loadings = _kennedy_logit(d)
    nodes, weights = hermite_e.hermegauss(120)
    spread = np.linalg.norm(loadings, axis=-1)
    return expit(level[..., None] + spread[..., None] * nodes) @ weights / weights.sum()
