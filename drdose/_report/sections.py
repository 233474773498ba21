"""The tables of a summary."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._curve.basis import PolynomialBasis
from .._errors import Note
from .._inference.wald import WaldTest, too_few_clusters
from .._record.records import AnyRecord, CurveRecord, GroupsRecord
from .._types import Array
from . import columns, describe, numbers, specification
from .grid import BLANK, Cell, Column, Grid, literal, words
from .table import Table


class SpecificationTable(Table):
    """What was fitted, as names and values."""

    _brief = False

    def __init__(self, record: AnyRecord, digits: int, brief: bool = False) -> None:
        self._record, self._brief = record, brief
        items = [(name.plain, text.plain) for name, text in self._items(digits)]
        frame = pd.DataFrame(items, columns=["item", "value"])
        super().__init__(frame, title="Specification", digits=digits)

    def _items(self, digits: int) -> list[specification.Item]:
        listing = specification.in_brief if self._brief else specification.specification
        return listing(self._record, digits)

    def _lay_out(self, digits: int) -> Grid:
        sides = zip(*self._items(digits), strict=True)
        return Grid(self._title, [Column(BLANK, cells, "l") for cells in sides])


class NotesTable(Table):
    """A fit's remarks, with each warning under its class's name."""

    def __init__(self, notes: Sequence[Note], title: str = "Notes") -> None:
        rows = [(note.kind, note.text) for note in notes]
        super().__init__(pd.DataFrame(rows, columns=["kind", "text"]), title=title)

    def _lay_out(self, digits: int) -> Grid:
        texts = [literal(f"{kind}: {text}" if kind else text) for kind, text in self._frame.values]
        marks = [literal(f"{i}.") for i in range(1, len(texts) + 1)]
        return Grid(self._title, [Column(BLANK, marks, "r"), Column(BLANK, texts, "l")])


class PolynomialTable(Table):
    """The coefficients, with a caution whenever their printed digits do not give the curve."""

    def __init__(self, record: CurveRecord, frame: pd.DataFrame, alpha: float, digits: int) -> None:
        self._record, spec = record, record.spec
        titles = {
            "polynomial": f"Polynomial in {spec.dose_label}",
            "log": f"Polynomial in log({spec.dose_label})",
            "spline": f"Natural cubic spline in {spec.dose_label}, by its knots",
        }
        title = titles.get(record.curve_basis, f"Coefficients of {record.curve_basis}")
        title += f", on the {describe.scale(record)}"
        super().__init__(frame, title=title, alpha=alpha, digits=digits)

    def _lay_out(self, digits: int) -> Grid:
        grid = super()._lay_out(digits)
        if isinstance(self._record.basis, PolynomialBasis):
            terms, *rest = grid.columns
            cells = [*terms.cells[:2]] + [
                Cell(cell.plain, cell.rich.removesuffix(f"^{k}") + numbers.raised(k))
                for k, cell in enumerate(terms.cells[2:], start=2)
            ]
            grid = replace(grid, columns=[replace(terms, cells=cells), *rest])
        if self._reproduces_curve(digits):
            return grid
        caution = (
            "As rounded here, these coefficients do not reproduce the curve, because their terms "
            "nearly cancel. Take values from curve(), or centre the dose before fitting."
        )
        return replace(grid, notes=[literal(caution)])

    def _reproduces_curve(self, digits: int) -> bool:
        """To within 2% of its range, or the rounding that its own values would get."""
        cells = columns.estimates_and_doses(self._frame, digits)["estimate"]
        basis = self._record.basis
        design = basis.at(basis.grid(41))
        exact = design @ self._record.curve.value[: basis.degree + 1]
        with np.errstate(all="ignore"):
            rounding = np.array([numbers.as_printed(cell) for cell in cells])
            rounding -= self._frame["estimate"].to_numpy()
            printed = exact + design @ np.linalg.solve(basis.to_params(), rounding)
        tolerance = max(0.02 * np.ptp(exact), 10.0 ** (1 - digits) * np.abs(exact).max())
        return bool(np.abs(printed - exact).max() <= tolerance)


def _separated(record: CurveRecord) -> list[str]:
    if record.strata.separated[record.strata.slide == 0].any():
        return ["n/a: the stratum's outcomes are at a limit of the range that the link allows."]
    return []


def _marked(frame: pd.DataFrame, unsupported: Array, notes: list[str]) -> pd.DataFrame:
    if not unsupported.any():
        return frame
    notes.append(
        "Where the data give no support, too many kinds of unit never get such a dose. The "
        "estimate rests on the outcome model, and may be biased by more than its interval shows."
    )
    return frame.assign(supported=np.where(unsupported, "no", "yes"))


def apo(record: CurveRecord, frame: pd.DataFrame, alpha: float, ci: str, digits: int) -> Table:
    spec = record.spec
    notes = [
        f"{describe.with_unit(spec)} if {describe.everyone(spec)} had a dose in the stratum; "
        f"{describe.intervals(record, alpha, ci)}."
    ]
    if record.strata.tied:
        weighting = "alike" if spec.treatment_family is None else "by their total 1/PGPS"
        notes.append(
            f"Some doses repeat, so a stratum averages its observed doses, weighted {weighting}."
        )
    notes += _separated(record)
    first = record.strata.slide == 0
    order = np.lexsort((record.strata.left[first], record.strata.right[first]))
    frame = _marked(frame, record.unsupported[first][order], notes)
    title = f"Average potential outcomes by stratum of {spec.dose_label}"
    return Table(frame, title=title, notes=notes, alpha=alpha, digits=digits)


def phi(
    record: CurveRecord, frame: pd.DataFrame, alpha: float, cov_type: str, digits: int
) -> Table:
    spec = record.spec
    what = "Stratum intercepts" if spec.method == "weighted" else "Coefficients of 1/PGPS"
    link = "" if spec.link.lower() == "identity" else f", on the {spec.link.lower()} scale"
    return Table(
        frame,
        title=words("Bias corrections φ"),
        notes=[
            f"{what} in the outcome model{link}; {cov_type} standard errors.",
            *_separated(record),
        ],
        alpha=alpha,
        digits=digits,
    )


def wald(test: WaldTest, partial: bool, digits: int) -> Table:
    row = {"covariance": test.cov_type, "statistic": test.statistic, "df": test.df}
    if test.df_denom is not None:
        row["df_denom"] = round(test.df_denom)
    statistic = Cell("Chi-squared", "χ²") if test.df_denom is None else "F"
    note = "Rejection says the outcome model alone is inadequate, "
    note += "not that the treatment model is correct."
    if np.isnan(test.pvalue):
        why = too_few_clusters(test) if test.df else "no stratum has the overlap and events for it."
        note = f"The test cannot be computed: {why}"
    return Table(
        pd.DataFrame([{**row, "pvalue": test.pvalue}]),
        title=words("Wald test of φ = 0 in every stratum" + " that the data support" * partial),
        headers={"covariance": "Covariance", "statistic": statistic},
        notes=note,
        digits=digits,
    )


def tests(found: Sequence[WaldTest], digits: int, missing: str = "too few clusters") -> Table:
    """``missing`` says why a test may have no p-value."""
    rows = [(t.null, t.statistic, t.df, round(t.df_denom or 0), t.pvalue) for t in found]
    frame = pd.DataFrame(rows, columns=["null", "statistic", "df", "df_denom", "pvalue"])
    notes = [f"n/a: {missing}."] * bool(np.isnan(frame["pvalue"]).any())
    headers: dict[str, str | Cell] = {"null": "Null hypothesis", "statistic": "F"}
    if all(test.df_denom is None for test in found):
        frame, headers["statistic"] = frame.drop(columns="df_denom"), Cell("Chi-squared", "χ²")
    return Table(frame, title="Tests", headers=headers, notes=notes, digits=digits)


def contrasts(frame: pd.DataFrame) -> pd.DataFrame:
    """Without the columns that a title gives."""
    found = frame.drop(columns=["reference", "scale"], errors="ignore")
    found.attrs["ratios"] = columns.holds_ratios(frame)
    return found


def _no_effect(test: WaldTest | None, partial: bool) -> Cell:
    if test is None or np.isnan(test.pvalue):
        return words("No effect cannot be tested; shape_test() says why.")
    law = f"χ²({test.df})" if test.df_denom is None else f"F({test.df}, {test.df_denom:.0f})"
    p = numbers.pvalue(test.pvalue, 4).plain
    p = f"p < {p[1:]}" if p[0] == "<" else f"p = {p}"
    where = ", where the data give support" * partial
    return words(f"Test of no effect{where}: {law} = {test.statistic:.2f}, {p}.")


def curve(
    record: CurveRecord,
    frame: pd.DataFrame,
    flat: WaldTest | None,
    alpha: float,
    ci: str,
    digits: int,
) -> Table:
    """``flat`` is the test of no effect, if there is one."""
    spec = record.spec
    notes = [
        f"{describe.with_unit(spec)} if {describe.everyone(spec)} had this dose; "
        f"pointwise {describe.intervals(record, alpha, ci)}."
    ]
    if record.outside(frame["dose"].to_numpy()).any():
        notes.append("Values at doses outside the support are extrapolated.")
    frame = _marked(frame, record.unsupported_at(frame["dose"].to_numpy()), notes)
    return Table(
        frame,
        title="Dose-response curve",
        headers={"dose": spec.dose_label},
        notes=[*notes, _no_effect(flat, bool(record.unsupported.any()))],
        alpha=alpha,
        digits=digits,
    )


def ratios_title(record: CurveRecord) -> str:
    spec = record.spec
    return (
        f"{describe.effect(spec, 'ratio')}, against {spec.dose_label} = {record.doses.median:.6g}"
    )


def ratios(record: CurveRecord, frame: pd.DataFrame, alpha: float, digits: int) -> Table:
    notes = [
        "The reference is the median dose over the person-time. A hazard ratio compares those who "
        "are still at risk, and is no ratio of risks."
    ]
    frame = _marked(frame, record.unsupported_at(frame["dose"].to_numpy()), notes)
    headers = {"dose": record.spec.dose_label}
    return Table(
        frame, title=ratios_title(record), headers=headers, notes=notes, alpha=alpha, digits=digits
    )


def groups(
    record: GroupsRecord,
    title: str,
    parts: list[pd.DataFrame],
    test: WaldTest | None,
    alpha: float,
    digits: int,
    unsupported: Sequence[Array] = (),
    headers: Mapping[str, str] | None = None,
    counts: Sequence[pd.DataFrame] = (),
) -> Table:
    """Each group's table, and the test that their effects are the same.

    ``counts`` are each group's for each of its rows; by default the group's own are shown.
    """
    for j, (part, label, group) in enumerate(
        zip(parts, record.labels, record.records, strict=True)
    ):
        if counts:
            for place, (name, values) in enumerate(counts[j].items(), start=1):
                part.insert(place, name, values)
        elif (hazard := group.spec.hazard) is None:
            part.insert(0, "n", group.spec.nobs)
        else:
            part.insert(0, "person_time", round(hazard.person_time))
            part.insert(0, "events", hazard.n_events)
        part.insert(0, "group", str(json.loads(label)))
    notes = [] if test is None else [repr(test).replace("\n", ". ") + "."]
    if test is not None and np.isnan(test.pvalue):
        notes = ["Too few strata or clusters support a test that the groups' effects are the same."]
    frame = _marked(pd.concat(parts, ignore_index=True), np.ravel(unsupported), notes)
    spec = record.records[0].spec
    headers = {"group": spec.shown(record.name), "dose": spec.dose_label, **(headers or {})}
    if spec.hazard is not None:
        headers |= {"person_time": describe.time_unit(spec).capitalize()}
    return Table(
        frame,
        title=f"{title} by {headers['group']}",
        headers={name: text for name, text in headers.items() if name in parts[0]},
        notes=notes,
        alpha=alpha,
        digits=digits,
    )


def variance(record: AnyRecord, frame: pd.DataFrame, digits: int) -> Table:
    assert record.panel is not None
    methods = "; ".join(f"the {own.model} model by {own.method}" for own in record.panel.components)
    notes = [f"Estimated in {methods}."]
    if "PQL" in methods:
        notes.append(
            "Under PQL the residual variance is the dispersion; the other is on the link scale."
        )
    return Table(frame, title="Variance components", notes=notes, digits=digits)


def learning(frame: pd.DataFrame, digits: int) -> Table:
    frame.attrs["shares"] = list(frame.columns.drop("score"))
    note = (
        "Each learner's share in the score. The gain is the share of the formula's squared error "
        "that the score removes, in rows that it was not fitted to."
    )
    return Table(frame, title="What was learned", notes=note, digits=digits)


def horizons(record: AnyRecord, frame: pd.DataFrame, alpha: float, digits: int) -> Table:
    follow_ups = [r.spec.follow_up for r in (*record.earlier, record) if r.spec.follow_up]
    title = describe.measure(follow_ups[-1].measure, record.spec)
    title += ", less that observed," * ("shift" in frame)
    counts = "; ".join(f"{f.n_events:,} and {f.n_censored:,} by {f.horizon:g}" for f in follow_ups)
    return Table(
        frame,
        title=f"{title} at each horizon",
        headers={"dose": record.spec.dose_label} if "dose" in frame else {},
        notes=f"Events and censored rows: {counts}. The other tables are for the last horizon.",
        alpha=alpha,
        digits=digits,
    )
