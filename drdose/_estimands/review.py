"""What the models' faults do to the answer, once there is one to measure them against."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._diagnostics.follow_up import follow_up_notes
from .._diagnostics.models import ModelChecks
from .._diagnostics.ranking import sized
from .._inference.estimate import Estimate
from .._strata.bends import DoseBends
from .base import Estimand

# These faults of the weights can bias an estimate only through what the outcome model lacks.
_THROUGH_OUTCOME = ("calibration", "balance", "overlap")


def reviewed(estimand: Estimand, estimate: Estimate, checks: ModelChecks) -> ModelChecks:
    """With the specification check, and the size of each warning that it can measure."""
    view, where, name = estimand.view(estimate, checks)
    models, cov = estimand.models, estimate.values.cov
    found = checks.imbalance.check(view, cov, where) if checks.imbalance else None
    notes = found.notes(estimand.noun, name, models.learning is not None) if found else []
    for note in checks.notes:
        if found and note.topic in _THROUGH_OUTCOME and models.estimator.doubly_robust:
            note = sized(note, found.bias)
        notes.append(note)
    if (lost := models.outcomes.transformation) is not None and models.spec.follow_up:
        design, horizon = models.design, models.spec.follow_up.horizon
        slope = models.family.link.slope_at(np.average(design.y, weights=design.weights))
        std_err = np.sqrt(np.mean(np.diag(view @ cov @ view.T))) / np.abs(slope)
        of_dose = DoseBends.of(models.doses(), design.masses)
        notes += follow_up_notes(design, lost, horizon, of_dose, float(std_err))
    return replace(checks, notes=notes, imbalance=None, specification=found)
