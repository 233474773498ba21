"""Cross-fitted scores for the means that a slope needs: of each dose, and of the outcome."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._design.added import widened
from ..._learning.scores import DOSE, OUTCOME, Scorer
from ..._learning.stack import Library
from ..._outcome.methods.base import solved
from ..._study.models import Models
from .columns import covariate_matrix, unsolved
from .question import SlopeQuestion


def with_scores(models: Models, question: SlopeQuestion, library: Library) -> Models:
    """Every model takes the outcome's score, and each treatment model its own dose's too."""
    design = models.design
    score, x = Scorer(design, library), covariate_matrix(design).rows
    equations, of_doses = unsolved(models, question, x), {}
    for dose, mean in zip(design.doses, equations.doses, strict=True):
        name = f"score for {dose.name}" if design.other_doses else DOSE
        pilot, own = solved(mean.regression, None), mean.regression.x
        of_doses[name] = score(name, pilot, pilot.coef @ own, own)
    # Beside the doses' scores, the pilot's slopes are nearly right, and leave the covariates' part.
    wholes = {name: found.whole for name, found in of_doses.items()}
    covariates = np.vstack([x, *wholes.values()])
    pilot = solved(replace(equations.outcome, x=np.vstack([covariates, equations.s])), None)
    outcome = score(OUTCOME, pilot, pilot.coef[: len(covariates)] @ covariates, x)

    design = score.with_censoring(design, x, wholes | {OUTCOME: outcome.whole})
    first, *others = (
        replace(
            dose,
            matrix=widened(
                design, dose.matrix, dose.effects, {OUTCOME: outcome.added, name: found.added}
            ).basis,
        )
        for dose, (name, found) in zip(design.doses, of_doses.items(), strict=True)
    )
    design = replace(
        design, treatment=first.matrix, other_doses=tuple(others), scores={OUTCOME: outcome.added}
    )
    models = replace(models, design=design, learning=score.learning)
    return models.at_horizon() if models.outcomes.has_models else models
