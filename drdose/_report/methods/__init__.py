"""A paragraph for a paper's methods section. Each sentence follows from the record alone."""

from __future__ import annotations

from ..._record.records import AnyRecord, SlopeRecord
from ..works import Citations
from . import estimator, models, question, slope, uncertainty


def methods(record: AnyRecord, references: str | None, alpha: float, ci: str) -> str:
    cite = Citations()
    if isinstance(record, SlopeRecord):
        asked, how = slope.estimand(record), [*slope.method(record, cite)]
    else:
        asked = question.estimand(record)
        how = [
            *estimator.method(record, cite),
            *models.sentences(record, cite),
            *estimator.settings(record, cite),
        ]
    sentences = [
        *asked,
        *question.repetitions(record),
        *question.sample(record),
        *how,
        *uncertainty.sentences(record, alpha, ci, cite),
        *question.assumptions(record),
        *uncertainty.warnings(record),
        f"The analysis used the Python package drdose, version {record.spec.release}.",
    ]
    paragraph = " ".join(" ".join(sentences).split())
    if references is None:
        return paragraph
    return f"{paragraph}\n\n{cite.listing(references, record.spec.release)}"
