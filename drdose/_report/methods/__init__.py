"""Text for a paper's methods section. Each sentence follows from the record alone."""

from __future__ import annotations

from ..._record.records import AnyRecord, SlopeRecord
from ..works import Citations
from . import brief, estimator, models, question, slope, uncertainty


def methods(
    record: AnyRecord, references: str | None, alpha: float, ci: str, supplement: bool
) -> str:
    if supplement:
        paragraphs = _in_full(record, alpha, ci, cite := Citations())
    else:
        sentences, cite = brief.paragraph(record, alpha, ci)
        paragraphs = [sentences]
    text = "\n\n".join(" ".join(" ".join(sentences).split()) for sentences in paragraphs)
    if references is None:
        return text
    return f"{text}\n\n{cite.listing(references, record.spec.release)}"


def _in_full(record: AnyRecord, alpha: float, ci: str, cite: Citations) -> list[list[str]]:
    if isinstance(record, SlopeRecord):
        asked, how = slope.estimand(record), [*slope.method(record, cite)]
    else:
        asked = question.estimand(record)
        how = [
            *estimator.method(record, cite),
            *models.sentences(record, cite),
            *estimator.settings(record, cite),
        ]
    return [
        [*asked, *question.repetitions(record), *question.sample(record)],
        how,
        [
            *uncertainty.sentences(record, alpha, ci, cite),
            *question.assumptions(record),
            *uncertainty.warnings(record),
            f"The analysis used the Python package drdose, version {record.spec.release}.",
        ],
    ]
