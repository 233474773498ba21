"""How far the estimates would move if the outcome formula could bend.

An estimate is, to first order, a weighted sum of the outcomes. A term that the formula lacks biases
it by the term's coefficient times its imbalance: its sum under those weights, less its mean over
all units at the doses in question. Whatever is wrong with the treatment model acts through that.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._apo.estimate import Solution
from .._apo.predict import Predictor
from .._design import Design
from .._errors import Note, SpecificationWarning
from .._linalg import chunks
from .._outcome.methods.base import Linearisation
from .._types import Array
from .bends import LEVEL, Bends
from .ranking import MATTERS, MOST_NAMED

TOGETHER = "all of them"


@dataclass(frozen=True)
class SpecificationCheck:
    """For each of the ``terms`` alone, and last for all together.

    Attributes
    ----------
    change, where
        The change in the estimates that is largest in standard errors, and its dose or shift.
    size
        The root mean square of the changes, in standard errors.
    pvalue
        Of the test that the outcome model needs the term. For all together it is the smallest,
        times the number of terms that were tried.
    chance
        The ``size`` that all together would have by chance under a correct treatment model.
    """

    terms: tuple[str, ...]
    change: Array
    where: Array
    size: Array
    pvalue: Array
    chance: float

    @classmethod
    def of(
        cls, bends: Bends, changes: Array, std_err: Array, where: Array, chance: float
    ) -> SpecificationCheck:
        """From the (terms + 1, estimates) changes."""
        z = changes / std_err
        size, worst = np.sqrt(np.mean(z**2, axis=1)), np.abs(z).argmax(axis=1)
        order = np.append(np.argsort(-size[:-1], kind="stable"), -1)
        return cls(
            (*(bends.terms[j].text for j in order[:-1]), TOGETHER),
            changes[np.arange(len(z)), worst][order],
            where[worst][order],
            size[order],
            np.append(bends.pvalue, bends.overall_pvalue)[order],
            chance,
        )

    @property
    def bias(self) -> float:
        """The ``size`` of all together beyond chance; or 0, if no term is significant."""
        beyond = np.sqrt(max(self.size[-1] ** 2 - self.chance**2, 0))
        return float(beyond) if self.pvalue[-1] < LEVEL else 0.0

    def notes(self, noun: str, dose: str, flexible: bool) -> list[Note]:
        """``noun`` is what is estimated, and ``dose`` the name of ``where``, if it has one."""
        if self.bias <= MATTERS:
            return []
        most = self.size[:-1].max()
        blamed = [
            t for t, size in zip(self.terms[:-1], self.size, strict=False) if size >= most / 2
        ]
        detail = f" on average, and by {self.change[-1]:+.3g} at {dose} = {self.where[-1]:.4g}"
        text = (
            "If the outcome model is given more bends and interactions, the "
            f"{noun} moves by {self.size[-1]:.1f} standard errors{detail if dose else ''}. The "
            "intervals do not allow for that. "
            f"The missing term most to blame is {self.terms[0]}, which alone moves it by "
            f"{most:.1f}. Add {' + '.join(blamed[:MOST_NAMED])} to the outcome formula"
            f"{'' if flexible else ', or pass flexible=True'}. See specification_check()."
        )
        return [Note(text, SpecificationWarning.__name__, "specification", float(self.size[-1]))]


class Imbalance:
    """Collects that of the terms' columns in each of the values, while the sandwich is summed.

    The formula's own columns are balanced exactly. With a link the slopes used here are only
    nearly right, so what those columns explain of a term is taken out: a term that they all but
    reproduce has a huge coefficient, which would magnify the slopes' error.
    """

    def __init__(self, design: Design, solution: Solution, bends: Bends) -> None:
        self._design, self._bends = design, bends
        self._x = None if solution.first.problem.link.identity else solution.first.sample.x
        self._slope = solution.first.fit.reported.residual_and_slope()[1]
        # The last column is a constant, which any estimator reproduces.
        self._observed, self._target = np.zeros((2, len(solution.values), bends.coef.shape[1] + 1))
        self._chance = np.zeros(len(solution.values))

    def add_predictions(self, fitted: Predictor, place: slice, means: Array) -> None:
        """``means`` are each row's mean predictions in these values, (values, n)."""
        problem, sample, link = fitted.problem, fitted.sample, fitted.problem.link
        doses, terms = sample.target.new_doses(slice(None)).ravel(), self._bends.terms
        for rows in chunks(len(sample.y)):
            weights = sample.share[None, rows]
            if not link.identity:
                weights = weights * link.slope_at(means[:, rows])
            parts = [term.of_rows(rows) for term in terms]
            if sample.target.common_doses:
                at_doses = (problem.rule.mean(t.of_dose(doses).T) for t in terms)
                sums = [f * (weights @ part.T) for f, part in zip(at_doses, parts, strict=True)]
            else:
                sums = [
                    weights @ (t.of_dose(doses[rows]) * x).T
                    for t, x in zip(terms, parts, strict=True)
                ]
            self._target[place, :-1] += np.hstack(sums)
            self._target[place, -1] += weights.sum(axis=1)
            if self._x is not None:
                own = weights @ self._x[: len(problem.fixed), rows].T @ problem.fixed
                own += ((weights @ sample.factors[:, rows].T)[:, None] @ problem.mean_moving)[:, 0]
                self._target[place, :-1] -= own @ self._bends.taken.T

    def add_weights(self, place: slice, outcome: Linearisation) -> None:
        for rows in chunks(len(self._slope)):
            weights = outcome.implied_weights[:, rows] * self._slope[rows]
            columns = np.concatenate([t.at(self._design.dose, rows) for t in self._bends.terms])
            if self._x is not None:
                columns -= self._bends.taken @ self._x[:, rows]
            self._observed[place, :-1] += weights @ columns.T
            self._observed[place, -1] += weights.sum(axis=1)
        some = self._bends.rows
        noise = outcome.implied_weights[:, some] * (self._slope[some] * self._bends.rest)
        self._chance[place] = (
            some.step * self._design.sampling.take(some).covariance(noise).diagonal()
        )

    def check(self, view: Array, cov: Array, where: Array) -> SpecificationCheck | None:
        """``view`` takes the values, which have this covariance, to the estimates at ``where``."""
        bends, observed, target = self._bends, self._observed, self._target
        ratio = np.divide(
            observed[:, -1], target[:, -1], out=np.zeros(len(cov)), where=target[:, -1] != 0
        )
        changes = bends.coef @ (view @ (target * ratio[:, None] - observed)[:, :-1]).T
        std_err = np.sqrt(np.maximum((view @ cov @ view.T).diagonal(), 0))
        if not (usable := std_err > 1e-6 * std_err.max(initial=0)).any():
            return None
        # Where there are hardly any events, any change is large beside the standard error.
        std_err = np.maximum(std_err[usable], np.median(std_err[usable]) / 3)
        shown = view.any(axis=0) & (cov.diagonal() > 0)
        chance = np.sqrt(np.mean(np.minimum(self._chance[shown] / cov.diagonal()[shown], 1)))
        return SpecificationCheck.of(
            bends, changes[:, usable], std_err, where[usable], float(chance)
        )
