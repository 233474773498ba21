"""What the results keep of the rows, for ``glm`` and the propensity scores."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from ..._apo.predict import Predictor
from ..._design import Design
from ..._outcome.families import OutcomeFamily
from ..._outcome.panel import SolvedPanel
from ..._record.rows import RowRecord


def row_record(
    design: Design, family: OutcomeFamily, fitted: Predictor, labels: list[str]
) -> RowRecord:
    """``labels`` are those of the first partition's strata."""
    estimator, fit = fitted.problem.estimator, fitted.fit.reported
    matrix, strata = design.outcome, fit.regression.strata
    names, to_raw, from_raw, whole = matrix.names, matrix.to_raw, matrix.from_raw, matrix.whole
    if estimator.column_names is not None:
        names = estimator.column_names
        to_raw, from_raw, whole = np.eye(len(names)), np.eye(len(names)), np.zeros(len(names), bool)
    if added := fitted.fit.added_names:
        to_raw, from_raw = (block_diag(part, np.eye(len(added))) for part in (to_raw, from_raw))
        names, whole = names + added, np.append(whole, np.zeros(len(added), dtype=bool))
    if strata is not None:
        names += tuple(estimator.stratum_prefix + label for label in labels)
    effects = None
    if isinstance(fit, SolvedPanel) and (units := fit.regression.effects) is not None:
        effects = {"codes": units.codes, "sizes": units.sizes, "random": units.random}
        effects |= {"values": fit.values, "ratio": fit.ratio, "dispersion": fit.dispersion}
    return RowRecord(
        family=family.at(fit).statsmodels,
        y=design.y / family.unit if family.unit != 1 else design.y,
        x=fit.regression.x,
        to_raw=to_raw,
        from_raw=from_raw,
        whole=whole,
        stratum_values=None if strata is None else strata.values,
        cuts=None if strata is None else strata.cuts,
        names=names,
        coef=fit.coef,
        weights=fit.regression.weights,
        offset=design.offset,
        exposure=design.exposure,
        clusters=list(design.sampling.factors),
        survey=design.sampling.saved(),
        effects=effects,
        kappa=fitted.kappa,
        position=design.position,
        index=design.index,
    )
