"""The errors and warnings that users see, and the notes that carry warnings into a summary."""

from __future__ import annotations

import math
import os
import sys
import warnings
from dataclasses import dataclass, field


class DoseResponseError(ValueError):
    """The input or the request cannot give a trustworthy answer."""


class EstimationError(DoseResponseError):
    """A model could not be fitted to these rows."""


class DoseResponseWarning(UserWarning):
    """Base class of every warning from drdose."""


class OverlapWarning(DoseResponseWarning):
    """Some kinds of units are rarely or never seen at some doses."""


class BalanceWarning(DoseResponseWarning):
    """A covariate is still correlated with the dose after weighting."""


class CalibrationWarning(DoseResponseWarning):
    """The treatment model's distribution does not fit the doses."""


class PointMassWarning(DoseResponseWarning):
    """A large share of the units has one and the same dose."""


class SeparationWarning(DoseResponseWarning):
    """Some rows' outcomes are predicted perfectly, as in a stratum without events."""


class CollinearityWarning(DoseResponseWarning):
    """Columns that repeat other columns, up to rounding, were dropped."""


class CensoringWarning(DoseResponseWarning):
    """Some kinds of units are rarely followed to the horizon, or rarely have a known outcome."""


class FormulaWarning(DoseResponseWarning):
    """A formula or column probably does not mean what was intended."""


class FewClustersWarning(DoseResponseWarning):
    """There are too few clusters for reliable intervals and tests."""


class InferenceWarning(DoseResponseWarning):
    """Standard errors or intervals are less reliable than they look."""


class SpecificationWarning(DoseResponseWarning):
    """The estimates move if bends and interactions are added to the outcome formula."""


class LackOfFitWarning(DoseResponseWarning):
    """The curve does not follow the stratum estimates."""


class BoundaryWarning(DoseResponseWarning):
    """The curve's optimum lies at an end of the range that the strata cover."""


class ExtrapolationWarning(DoseResponseWarning):
    """A dose lies outside the range that the strata cover."""


class PolicyWarning(DoseResponseWarning):
    """Many units keep their dose under a shift, for a reason that was not asked for."""


class GroupWarning(DoseResponseWarning):
    """A group of ``by`` could not be fitted, or has warnings of its own."""


class DisclosureWarning(DoseResponseWarning):
    """A saved file gives away a value of a single row."""


@dataclass(frozen=True)
class Note:
    """A remark for the summary. ``kind`` is a warning class's name, or "" for plain information.

    ``topic`` says what a note is about, if its figures can differ between imputations. ``size``
    is how far a warning's cause may move the estimates, in standard errors, if that was measured.
    """

    text: str
    kind: str = ""
    topic: str = ""
    size: float = field(default=math.nan, compare=False)

    @classmethod
    def warning(cls, category: type[DoseResponseWarning], text: str, topic: str = "") -> Note:
        return cls(text, category.__name__, topic)

    def emit(self) -> None:
        """Raise the warning, if this note is one."""
        if self.kind:
            warn(globals()[self.kind], self.text)


def warn(category: type[DoseResponseWarning], text: str) -> None:
    """Warn at the first caller outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)
