"""A curve's options, and its basis."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._design.dose_terms import CurveTerms
from .._errors import DoseResponseError
from .._options import Default, one_of, suggestion, whole
from .._strata import Strata
from .._strata.count import FEWEST_STRATA
from .._strata.doses import DoseDistribution
from .._strata.scale import DoseScale
from .basis import PolynomialBasis, SplineBasis
from .formula import FormulaBasis, tabulate
from .regression import MOST_DEGREE

AnyBasis = PolynomialBasis | SplineBasis | FormulaBasis

_NAMES = ("polynomial", "log", "spline", "auto")
_MOST_CHECKED = 5000
# The penalty sets the smoothness. This need only be high enough to follow a sharp bend.
_SMOOTHED_DEGREE = 12


@dataclass(frozen=True)
class CurveOptions:
    """``kind`` is a basis's name or a formula, and ``degree`` None for a smoothed curve.

    ``link`` is the option ``curve_link``, and ``layout`` holds those of ``choose_strata``.
    """

    kind: str
    degree: int | None
    link: object
    layout: dict[str, object]

    @classmethod
    def checked(cls, basis: object, degree: object, link: object, **layout: object) -> CurveOptions:
        if not isinstance(basis, str) or (basis not in _NAMES and "~" not in basis):
            raise DoseResponseError(
                f"curve_basis={basis!r} is not valid. Choose from 'polynomial', 'log', 'spline' "
                "and 'auto', or write a formula in the dose such as '~ d + np.maximum(d - 5, 0)'."
                + suggestion(basis, _NAMES)
            )
        if isinstance(degree, str):
            one_of("degree", degree, ["auto"])
            return cls(basis, None, link, layout)
        asked = whole("degree", degree, 0)
        if asked > MOST_DEGREE:
            raise DoseResponseError(f"degree={asked} is too high: the limit is {MOST_DEGREE}.")
        if basis not in _NAMES:
            raise DoseResponseError(
                "degree has no meaning when curve_basis is a formula, whose terms are the whole "
                "curve. Leave degree out."
            )
        return cls(basis, asked, link, layout)

    @property
    def given(self) -> bool:
        """Whether any differs from its default."""
        others = (self.degree, self.link, *self.layout.values())
        return not isinstance(self.kind, Default) or any(value is not None for value in others)

    @property
    def formula(self) -> str | None:
        return None if self.kind in _NAMES else self.kind

    @property
    def smoothed(self) -> bool:
        return self.degree is None and self.formula is None

    def spacing(
        self, doses: DoseDistribution, support: tuple[float, float], tails: bool
    ) -> DoseScale:
        """The scale on which strata suit this basis. With ``tails`` they go far out."""
        if self.kind != "log" and tails:
            return doses.evening(support)
        if self.kind == "polynomial":
            return DoseScale()
        if self.kind != "log":
            return DoseScale.centring(support, doses.median(support))
        if support[0] <= 0:
            raise DoseResponseError(
                f"curve_basis='log' needs doses above 0, but the strata start at {support[0]:g}. "
                "If many rows have no dose, pass point_mass=0; otherwise start support above 0, "
                "or use curve_basis='spline'."
            )
        return DoseScale(0.0)

    def basis(self, strata: Strata, doses: DoseDistribution, terms: CurveTerms | None) -> AnyBasis:
        support, spacing = strata.support, strata.spacing
        if terms is not None:
            # Short of the extreme doses, which a saved file should not give away.
            low, high = doses.support(0.01, skip_mass=False)
            low, high = max(low, doses.values[0]), min(high, doses.values[-1])
            span = float(min(low, support[0])), float(max(high, support[1]))
            some = np.union1d(
                doses.values[:: -(-len(doses.values) // _MOST_CHECKED)],
                doses.values[doses.share > 1 / _MOST_CHECKED],
            )
            return tabulate(self.kind, terms.names, terms.at, support, spacing, span, some)
        degree = self.degree
        if degree is None:  # no higher than the strata could determine
            cells = np.unique(doses.share_up_to(np.unique(np.concatenate(strata.partitions))))
            degree = min(len(cells) - 2, _SMOOTHED_DEGREE)
            if (count := len(strata.partitions[0]) - 1) < FEWEST_STRATA:
                degree = min(degree, count - 1)
        if self.kind in ("spline", "auto"):
            return SplineBasis(support, degree, spacing, strata.span if self.smoothed else None)
        scale = DoseScale(0.0) if self.kind == "log" else DoseScale()
        return PolynomialBasis(support, degree, scale, tamed=self.smoothed)


def of_degree(basis: AnyBasis, degree: int) -> AnyBasis:
    """The plain basis of the same kind, as ``degree=`` would give it; never a higher one."""
    degree = min(degree, basis.degree)
    if isinstance(basis, PolynomialBasis):
        return replace(basis, degree=degree, tamed=False)
    return replace(basis, degree=degree, span=None) if isinstance(basis, SplineBasis) else basis
