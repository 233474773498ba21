"""The table of categories, and the summary around it."""

from __future__ import annotations

from itertools import compress
from typing import Any

import pandas as pd

from ..._inference.intervals import check_level
from ..._record.records import FEW_EVENTS, CategoryRecord
from ..._report import describe, sections
from ..._report.categories import CELLS, CategoryTable, headers
from ..._report.summary import Summary
from ..._report.table import Table, checked_digits
from ..horizons import stacked
from ..summary import summary_of
from . import tables


def paper_table(
    record: CategoryRecord, scale: str, base: int, alpha: float, ci: str, digits: int, alone: bool
) -> Table:
    """A table that stands ``alone`` says if an estimate rests on little; a summary has notes."""
    spec, frame = record.spec, pd.DataFrame(tables.described(record))
    parts = {
        "mean": tables.means_table(record, False, alpha, ci),
        "crude": tables.effects_table(record, scale, base, True, alpha, ci),
        "estimate": tables.effects_table(record, scale, base, False, alpha, ci),
    }
    for key, part in parts.items():
        frame[list(CELLS[key])] = part[list(CELLS["estimate"])]
    trend = [tables.trend_test(record, scale, crude, True).pvalue for crude in (True, False)]
    whom = "all person-time" if spec.hazard else "all rows"
    kind = "doubly robust, and " * (spec.treatment_family is not None)
    notes = [
        f"Adjusted estimates are {kind}standardised to the covariates of {whom}."
        + " Crude ones allow for the time scale alone." * bool(spec.hazard)
        + " Crude ones keep the offset." * ("offset" in spec.labels)
        + " The trend is in the categories' median doses."
        + " Medians are weighted, and counts are not." * ("weights" in spec.labels)
        + f" Counts are means over {spec.n_imputations} imputations." * (spec.n_imputations > 1)
        + f" Adjusted intervals are {ci} bootstrap ones." * (ci != "normal")
    ]
    if poor := record.unsupported_names:
        notes.append(
            f"The data cannot support {describe.listed(poor)}: too many kinds of unit are never in "
            "such a category. Its adjusted estimate rests on the outcome model, and may be biased."
        )
    notes += [note.text for note in record.notes if note.topic == "influence" and alone]
    if alone and (few := record.counts.events < FEW_EVENTS).any():
        names = describe.listed(list(compress(record.categories.names, few)))
        notes.append(f"With under {FEW_EVENTS} events, the intervals for {names} are unreliable.")
    return CategoryTable(record, frame, scale, trend, notes, alpha, digits)


def summarise_categories(
    record: CategoryRecord, alpha: float, ci: str, digits: int, details: bool
) -> Summary:
    check_level(alpha, ci)
    spec, scale, digits = record.spec, tables.usual_scale(record, None), checked_digits(digits)
    title = f"{describe.effect(spec, scale)}, against {record.categories.names[record.base]}"

    def table(frame: pd.DataFrame, title: str) -> Table:
        names = {key: name for key, name in headers(record).items() if key in frame}
        return Table(frame, title=title, headers=names, alpha=alpha, digits=digits)

    def effects(own: Any) -> pd.DataFrame:
        found = tables.effects_table(own, scale, record.base, False, alpha, ci)
        return sections.contrasts(found)

    fewer = max(digits - 1, 1)
    tests = [tables.joint_test(record, True), tables.trend_test(record, None, quiet=True)]
    main = {"categories": paper_table(record, scale, record.base, alpha, ci, fewer, alone=False)}
    main["tests"] = sections.tests(tests, digits)
    if record.earlier:
        main["horizons"] = table(stacked(record, effects), f"{title}, at each horizon").one_cell(
            fewer
        )
    if (groups := record.groups) is not None and groups.records:
        test = tables.heterogeneity_test(record, groups, None, True) if groups.estimates else None
        each: Any = groups.records
        parts = [effects(own) for own in each]
        counts = [pd.DataFrame(tables.described(own)).iloc[:, 3:] for own in each]
        names = headers(record)
        main["groups"] = sections.groups(
            groups, f"{title},", parts, test, alpha, digits, headers=names, counts=counts
        ).one_cell(fewer)
    more = {
        "means": table(tables.means_table(record, False, alpha, ci), describe.with_unit(spec)),
        "effects": table(effects(record), title),
    }
    if record.overlap is not None:
        more["overlap"] = table(tables.overlap_table(record), "Overlap")
    heading = f"{spec.outcome_label} by category of {spec.dose_label}"
    return summary_of(record, heading, main, more, digits, details)
