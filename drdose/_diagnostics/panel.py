"""What a panel's units hold, and whether that is enough for a curve."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._apo.predict import Predictor
from .._design import Design
from .._design.units import varies_within
from .._effects import HendersonStep
from .._errors import InferenceWarning, Note, OverlapWarning
from .._moments import moments
from .._outcome.panel import SolvedPanel
from .._treatment.panel_masses import panel_fit
from .unit_effects import weight_notes

_LEAST_WITHIN = 0.3
_MOST_DROPPED = 0.1
_FEW_PERIODS = 20


@dataclass(frozen=True)
class VarianceComponents:
    """Of the random intercept of ``unit`` in the "outcome" or "treatment" ``model``."""

    model: str
    unit: str
    between: float
    residual: float
    method: str


@dataclass(frozen=True)
class PanelRecord:
    """The units used, and the rows that fixed effects dropped.

    Attributes
    ----------
    periods
        The fewest and the most rows of a unit.
    within_share
        Of the dose's variance.
    """

    unit: str
    n_units: int
    periods: tuple[int, int]
    within_share: float
    n_singletons: int
    n_unchanging_rows: int
    components: tuple[VarianceComponents, ...]


def described(
    design: Design, solutions: Mapping[str, tuple[SolvedPanel | HendersonStep, str]]
) -> tuple[PanelRecord | None, list[Note]]:
    """``solutions`` are the fits with unit effects, and how they were estimated, by their role."""
    panel, units, weights = design.panel, design.units, design.weights
    if panel is None or units is None:
        return None, []
    components = tuple(
        VarianceComponents(role, terms.names[0], fit.ratio * fit.dispersion, fit.dispersion, how)
        for role, (fit, how) in solutions.items()
        if (terms := panel.terms[role]).random
    )
    periods = np.bincount(units)
    means = np.bincount(units, weights * design.dose) / np.bincount(units, weights)
    within = moments(design.dose - means[units], weights)[1] / moments(design.dose, weights)[1]
    notes = [
        Note(f"Absorbed by the {role} model's fixed effects, and dropped: {', '.join(names)}.")
        for role, names in panel.absorbed.items()
    ]
    counts, dropped = (int(periods.min()), int(periods.max())), panel.n_unchanging_rows
    return PanelRecord(
        panel.unit, len(periods), counts, within, panel.n_singletons, dropped, components
    ), notes


def panel_record(
    design: Design, binomial: bool, fitted: Predictor, for_curve: bool
) -> tuple[PanelRecord | None, list[Note]]:
    panel, units, dose = design.panel, design.units, design.dose_name
    if panel is None or units is None:
        return None, []
    solutions: dict[str, tuple[SolvedPanel | HendersonStep, str]] = {}
    if isinstance(reported := fitted.fit.reported, SolvedPanel):
        solutions["outcome"] = reported, "REML" if fitted.problem.link.identity else "PQL"
    if (doses := panel_fit(fitted.treatment)) is not None:
        solutions["treatment"] = doses.location, "REML"
    record, notes = described(design, solutions)
    assert record is not None
    periods, within = np.bincount(units), record.within_share
    effects = design.treatment_effects
    if panel.baseline is not None and effects is not None and not effects.random:
        controls = f", and drop the {panel.n_unchanging:,} controls" * bool(panel.n_unchanging)
        text = (
            f"Fixed effects in the treatment formula leave each unit no dose to compare its own "
            f"with{controls}. {panel.first_differences}"
        )
        notes.append(Note(text, OverlapWarning.__name__, "constant doses", math.inf))
    elif panel.n_unchanging_rows:
        text = (
            f"Units whose {dose} never changes ({panel.n_unchanging:,}) were dropped: with fixed "
            "effects they could have had no other dose. The estimates are for the other units."
        )
        if design.masses.size:
            at = " and ".join(f"{mass:.12g}" for mass in design.masses)
            text = (
                f"Units, and levels of any other fixed effects, that lack a row at {dose} = {at} "
                f"or two other doses were dropped ({panel.n_unchanging_rows:,} rows, with "
                f"{panel.n_unchanging:,} whole units): they could not have had every dose. The "
                "estimates are for the other rows. To keep all, have the effects in the outcome "
                "formula alone, which must then be correct."
            )
        many = panel.n_unchanging_rows > _MOST_DROPPED * (len(units) + panel.n_unchanging_rows)
        notes.append(Note(text, OverlapWarning.__name__ * many, "constant doses"))
    for name, values in ((dose, design.dose), (design.outcome_name, design.y)):
        if constant := int((~varies_within(values, units) & (periods > 1)).sum()):
            text = f"Units whose {name} never changes ({constant:,}) stay in the average."
            notes.append(Note(text, topic=f"constant {name}"))
    if alone := int((periods == 1).sum()):
        text = f"Units with one row ({alone:,}) are kept, as a random intercept allows."
        notes.append(Note(text, topic="lone rows"))
    notes += [
        Note(f"The {c.model} model's random intercept has variance 0: its fit is the pooled one.")
        for c in record.components
        if c.between == 0
    ]
    outcome = design.outcome_effects
    compares_within = design.treatment_effects is not None or not (
        outcome is None or outcome.random
    )
    if for_curve and within < _LEAST_WITHIN and compares_within:
        text = (
            f"Only {within:.0%} of the variance of {dose} lies within units of {panel.unit}, so "
            "no unit could get most doses, and the curve rests on the outcome model. Ask what a "
            "change in each unit's own dose would do, with fit_shift(); or keep units with like "
            "doses, and narrow the support to those."
        )
        notes.append(Note.warning(OverlapWarning, text, "variance within units"))
    if binomial and outcome is not None and outcome.periods.mean() < _FEW_PERIODS:
        how = "PQL shrinks" if outcome.random else "fixed effects inflate"
        text = (
            f"With a binary outcome and {outcome.periods.mean():.3g} rows a unit, {how} the "
            "outcome model's coefficients, by a share of the order of 1 over that number. The "
            "curve may be biased too. Compare it with that of family='gaussian', which has no "
            "such bias."
        )
        notes.append(Note.warning(InferenceWarning, text, "few periods"))
    notes += weight_notes(design, fitted.treatment)
    return record, notes
