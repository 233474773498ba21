"""Each variable's role, and whether the dose and the outcome are fit for theirs."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._data.columns import Variable
from .._errors import DoseResponseError, FormulaWarning, Note
from .._formula.factors import Factor
from .._formula.names import Expression
from .._formula.surv import left_codes, surv_call
from .._formula.syntax import Formula
from .._types import Array
from .._wording import VALUE_LABELS, listed, written

NO_COVARIATE = "only what precedes the dose can be a covariate"
NO_DROPOUT = "censoring= takes what predicts who is lost, and not the column that records it"


@dataclass(frozen=True)
class Roles:
    """The variables by their role, from which each model takes its own.

    Attributes
    ----------
    doses
        By the role of each treatment formula. Only slopes have more than one.
    outcome
        Those of the outcome formula's left side.
    confounders
        Those on the right of the outcome's or the treatment's formulas, but for the doses.
    dropout
        Those that ``censoring`` alone names. They may follow from the dose, so nothing but the
        models of censoring and of the events may adjust for them.
    """

    doses: dict[str, str]
    outcome: tuple[str, ...]
    confounders: frozenset[str]
    dropout: frozenset[str]

    @classmethod
    def of(
        cls,
        formulas: Mapping[str, Formula],
        expressions: Mapping[str, Expression],
        notes: list[Note],
    ) -> Roles:
        doses, left = _find_doses(formulas, expressions), formulas["outcome"].left
        parts = [expressions[code] for code in left_codes(left)]
        outcome = tuple(dict.fromkeys(name for part in parts for name in part.names))
        if len(outcome) == 1 and outcome[0] in doses.values():
            raise DoseResponseError(
                f"The outcome, {left}, is the dose {outcome[0]!r} or a function of it alone. "
                "Write the formulas like outcome='y ~ d + x1', treatment='d ~ x1'."
            )
        predictors = {
            role: {name for code in formula.codes for name in expressions[code].names}
            for role, formula in formulas.items()
        }
        _check_places(_outcomes(left, parts), doses, predictors)
        dropout, names = predictors.pop("censoring", set()), set(doses.values())
        confounders = frozenset().union(*predictors.values()) - names
        found = cls(doses, outcome, confounders, frozenset(dropout - confounders - names))
        if len(parts) > 1:
            notes += [
                Note.warning(
                    FormulaWarning,
                    f"{name!r} is part of the event, {parts[1].code}, and a predictor too. Remove "
                    "it from the right sides, unless it was known before follow-up began.",
                )
                for name in parts[1].names
                if name in found.predictors and name not in parts[0].names
            ]
        return found

    @property
    def predictors(self) -> frozenset[str]:
        return self.confounders | self.dropout


def treatment_roles(count: int) -> list[str]:
    """What messages call each of so many treatment formulas. The last word is their kind."""
    ends = {1: "st", 2: "nd", 3: "rd"}
    ordinals = (
        f"{k}{'th' if 10 < k % 100 < 14 else ends.get(k % 10, 'th')}" for k in range(count + 1)
    )
    return ["treatment", *(f"{ordinal} treatment" for ordinal in list(ordinals)[2:])]


def _find_doses(
    formulas: Mapping[str, Formula], expressions: Mapping[str, Expression]
) -> dict[str, str]:
    found: dict[str, str] = {}
    for role in (role for role in formulas if role.endswith("treatment")):
        left = expressions[formulas[role].left]
        if len(left.names) != 1:
            raise DoseResponseError(
                f"The {role} formula's left side, {left.code}, uses {listed(left.names)}, but it "
                "must name one column, the dose. Compute the dose as a column of the data."
            )
        if left.names[0] in found.values():
            raise DoseResponseError(
                f"Two treatment formulas have the dose {left.names[0]!r}. Give each dose one "
                "formula. For an effect that bends, fit its curve."
            )
        found[role] = left.names[0]
    return found


def _outcomes(left: str, parts: list[Expression]) -> dict[str, list[str]]:
    """By its name in a message, each set of variables that together give the outcome away."""
    if surv_call(left) is None:
        return {"outcome": parts[0].names}
    time, nodes = parts[0].names, ast.walk(ast.parse(parts[0].code, mode="eval"))
    # In exit - entry, the entry precedes follow-up, and is often a confounder.
    if len(time) > 1 and any(isinstance(node, ast.Sub) for node in nodes):
        time = time[:-1]
    if len(parts) > 2:
        time = [name for name in parts[0].names if name not in parts[2].names]
    return {"end of follow-up": time, "event": parts[1].names if len(parts) > 1 else []}


def _check_places(
    outcomes: dict[str, list[str]], doses: dict[str, str], predictors: dict[str, set[str]]
) -> None:
    for role, names in predictors.items():
        for dose in sorted(names & set(doses.values())):
            if role == "modifier":
                raise DoseResponseError(
                    f"The dose {dose!r} cannot be a modifier, which must be set before the dose. "
                    "For a slope that changes with the dose itself, fit the curve."
                )
            if role in doses and doses[role] != dose:
                raise DoseResponseError(
                    f"The dose {dose!r} is among the predictors of {doses[role]!r}. Keep only "
                    "covariates on the right side: each slope holds the other doses fixed already."
                )
            if role not in ("outcome", "censoring"):
                raise DoseResponseError(
                    f"The dose {dose!r} is among its own predictors in the {role} formula. "
                    "Keep only covariates on its right side."
                )
        names = names | predictors["treatment"] if role == "treatment_scale" else names
        for what, variables in outcomes.items():
            if (own := set(variables) - set(doses.values())) and own <= names:
                raise DoseResponseError(
                    f"The {what} ({listed(sorted(own))}) is on the right side of the {role} "
                    f"formula. Remove it: {NO_DROPOUT if role == 'censoring' else NO_COVARIATE}."
                )


def dose_values(name: str, column: Variable) -> Array:
    if column.holds_times:
        raise DoseResponseError(
            f"The dose {name!r} holds dates or times. Convert it to a column of numbers, as with "
            "(t - t.min()).dt.days for dates, or t.dt.days for durations, after pandas.to_datetime "
            "or pandas.to_timedelta if they are Python objects."
        )
    if column.levels is not None:
        raise DoseResponseError(
            f"The dose {name!r} holds labels or categories ({listed(column.levels)}), not "
            f"numbers. Replace them with amounts. {VALUE_LABELS}"
        )
    values = column.values
    low, high = values.min(), values.max()
    if low == high:
        raise DoseResponseError(
            f"The dose {name!r} is constant: {low:g} in every row used. A curve needs doses "
            "that vary; check the column and any filter on the rows."
        )
    if ((values == low) | (values == high)).all():
        raise DoseResponseError(
            f"The dose {name!r} is binary: it is only ever {low:g} or {high:g}. drdose is for "
            "continuous doses; use a method for binary treatments, such as AIPW. Beside another "
            "dose, make it a covariate."
        )
    return values


def outcome_values(left: Factor) -> Array:
    if left.is_boolean:
        return left.values.astype(float)
    if left.levels is not None:
        bare = re.sub(r"^(?:C|factor)\(([^,]*).*\)$", r"\1", left.code)
        # Every label is offered or none, since the wrong one would reverse the curve.
        labels = map(repr, left.levels) if len(left.levels) <= 5 else ["<the event's label>"]
        choices = " or ".join(f"I({bare} == {label})" for label in labels)
        raise DoseResponseError(
            f"The outcome {left.code} holds labels or categories ({listed(left.levels)}), not "
            f"numbers. Say which is the event, by writing {choices} on the left side; or "
            f"replace the labels with amounts. {VALUE_LABELS}"
        )
    if left.width != 1:
        raise DoseResponseError(
            f"The outcome {left.code} has {left.width} columns, and must have one. For successes "
            "and failures, use the proportion as the outcome and the number of trials as weights."
        )
    return left.values[:, 0]


def check_transform(left: Factor, dose: Array, order: Array) -> None:
    """The treatment model's left side must be a strictly increasing function of the dose."""
    if left.bare:
        return
    what = f"The treatment formula's left side, {left.code},"
    remedy = f"Write the dose {left.dose!r} itself, or a transform such as its logarithm."
    if left.levels is not None or left.width != 1:
        raise DoseResponseError(f"{what} is not one column of numbers. {remedy}")
    check_rowwise(left, dose, order)
    doses, values = dose[order], left.values[order, 0]
    # Doses that differ by rounding alone may share a value.
    apart = np.diff(doses) > 1e-9 * np.maximum(np.abs(doses[1:]), doses.std())
    flat = apart & (np.diff(values) <= 0)
    if flat.any():
        i = flat.argmax()
        raise DoseResponseError(
            f"{what} must be strictly increasing in the dose, but does not rise from "
            f"{doses[i]:g} to {doses[i + 1]:g}. {remedy}"
        )


def check_rowwise(factor: Factor, dose: Array, order: Array) -> None:
    """A row's value must not change with the doses of other rows, since all will be set."""
    if factor.bare or not factor.moves:
        return
    ranked = order if factor.mixed else order[np.linspace(0, len(order) - 1, 41).astype(int)]
    rows = np.arange(len(order)) if factor.mixed else ranked
    doses, expected = dose[rows], factor.values[rows]
    low, high = dose[order[0]], dose[order[-1]]
    lower = doses <= dose[ranked[len(ranked) // 2]]
    trials = [np.where(lower, doses, low), np.where(lower, high, doses)]
    trials += [np.full_like(doses, low), np.full_like(doses, high)]
    for trial in trials if factor.mixed else [doses, *trials]:
        same = trial == doses
        try:
            found = factor.evaluate(trial)
        except DoseResponseError:
            if factor.mixed:  # Such pairs of dose and covariate may never be asked for.
                continue
            found = None
        if found is None or found.shape != expected.shape or not _agree(found, expected, same):
            d = written(factor.dose)
            raise DoseResponseError(
                f"The term {factor.code} depends on the doses of other rows, so it would change "
                f"its meaning when every row is given the same dose. Write center({d}) or "
                f"standardize({d}), which remember the data's mean and spread, or put in fixed "
                f"numbers, as in I({d} > 2.5)."
            )


def _agree(found: Array, expected: Array, rows: Array) -> bool:
    tolerance = 1e-9 * np.ptp(expected, axis=0) + 1e-13 * np.abs(expected[rows])
    return bool((np.abs(found[rows] - expected[rows]) <= tolerance).all())
