"""What a curve and a shift both have to say of their models."""

from __future__ import annotations

from .._diagnostics.panel import PanelRecord, VarianceComponents, panel_record
from .._effects import HendersonStep
from .._errors import Note
from .._outcome.methods.base import OutcomeFit
from .._outcome.panel import PanelFit
from .._treatment.base import TreatmentFit
from .._treatment.panel import PanelTreatmentFit
from .analysis import Analysis


def describe_panel(
    analysis: Analysis, outcome: OutcomeFit, treatment: TreatmentFit | None, for_curve: bool
) -> tuple[PanelRecord | None, list[Note]]:
    design, spec = analysis.design, analysis.spec
    solutions: dict[str, tuple[PanelFit | HendersonStep, str]] = {}
    if isinstance(outcome.reported, PanelFit):
        solutions["outcome"] = outcome.reported, "REML" if analysis.problem.link.identity else "PQL"
    if isinstance(treatment, PanelTreatmentFit):
        solutions["treatment"] = treatment.location, "REML"
    terms = {} if design.panel is None else design.panel.terms
    components = tuple(
        VarianceComponents(
            role, terms[role].names[0], own.ratio * own.dispersion, own.dispersion, how
        )
        for role, (own, how) in solutions.items()
        if terms[role].random
    )
    return panel_record(design, spec.binary and spec.outcome_range == (0, 1), components, for_curve)


def method_notes(analysis: Analysis, n_boot: int) -> list[Note]:
    """Where the standard errors are not simply those of the bootstrap or of the sandwich."""
    model = analysis.problem.treatment
    if n_boot and analysis.spec.two_way:
        text = (
            "The bootstrap resamples the first cluster factor. What the second adds to the "
            "covariance comes from the sandwich, as normal noise, which tends to widen intervals."
        )
        return [Note(text)]
    if n_boot or model is None or not model.omits:
        return []
    text = f"These sandwich standard errors leave out {model.omits}."
    return [Note(f"{text} The bootstrap (n_boot=999) refits that too.")]
