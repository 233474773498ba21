"""Trouble that shows in the data before anything is fitted."""

from __future__ import annotations

import numpy as np

from .._design import Design
from .._errors import FewClustersWarning, Note, PointMassWarning
from .._strata.doses import POINT_MASS, Doses

_FEW_CLUSTERS = 30


def data_notes(design: Design, doses: Doses) -> list[Note]:
    notes = []
    heaviest = int(doses.share.argmax())
    if doses.share[heaviest] >= POINT_MASS and not doses.discrete:
        notes.append(
            Note.warning(
                PointMassWarning,
                f"{doses.share[heaviest]:.0%} of rows have {design.dose_name} = "
                f"{doses.values[heaviest]:g}, which no continuous treatment model can describe, "
                "so the estimates lean on the outcome model. Refit without those rows to see "
                "whether the curve holds, and compare them with the rest separately. If the dose "
                "is a count, try treatment_family='negative_binomial'.",
            )
        )
    if design.cluster is not None:
        sizes = np.bincount(design.cluster, design.weights)
        effective = sizes.sum() ** 2 / (sizes @ sizes)
        if len(sizes) < _FEW_CLUSTERS or effective < _FEW_CLUSTERS / 2:
            notes.append(
                Note.warning(
                    FewClustersWarning,
                    f"{design.labels['cluster']} has only {len(sizes)} clusters, worth "
                    f"{effective:.0f} of equal size. Intervals may be too narrow and tests "
                    "unreliable. Use fewer strata, or a finer level of clustering if the design "
                    "allows it.",
                )
            )
    return notes
