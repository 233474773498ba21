"""Fit a study at each of its horizons, with the same strata and the same replicates."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from ._combine import fit_study
from ._diagnostics.ranking import ranked
from ._errors import EstimationError
from ._estimands.base import Estimand
from ._inference.resampling import BootstrapOptions
from ._record.in_time import in_order_of_time
from ._record.rows import RowRecord
from ._study.study import Study


def fit_horizons(study: Study[Any], run: BootstrapOptions) -> tuple[Any, RowRecord | None]:
    """The record at the last horizon, which holds the others; and that fit's rows."""

    def at(horizon: float, estimands: list[Estimand], _: object) -> list[Estimand]:
        return [estimand.under(estimand.models.at_horizon(horizon)) for estimand in estimands]

    if plan := study.whole[0].design.sampling.given_replicates:
        run = replace(run, n_boot=len(plan.scales), seed=0)
    horizons = study.whole[0].models.options.follow_up.horizons[:-1]
    record, rows = fit_study(study, run)
    records = []
    for horizon in horizons:
        try:
            records.append(fit_study(study.then(partial(at, horizon)), run)[0])
        except EstimationError as error:
            raise EstimationError(
                f"horizon={horizon:g} cannot be fitted, although the last horizon can. Leave it "
                f"out, since it may have too few events. The reason was: {error}"
            ) from None
    if not records:
        return record, rows
    *records, record = in_order_of_time([*records, record])
    # An earlier horizon's warning is repeated, unless a later one has its like.
    notes, seen = list(record.notes), {(note.kind, note.topic) for note in record.notes}
    for horizon, earlier in zip(horizons[::-1], records[::-1], strict=True):
        for note in earlier.notes:
            if note.kind and (note.kind, note.topic) not in seen:
                seen.add((note.kind, note.topic))
                notes.append(replace(note, text=f"At horizon={horizon:g}: {note.text}"))
    return replace(record, earlier=tuple(records), notes=ranked(notes)), rows
