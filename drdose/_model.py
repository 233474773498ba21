"""The model: two formulas, the data and the options, turned into arrays once."""

from __future__ import annotations

import secrets
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any, Literal

import numpy as np
import patsy
from numpy.typing import ArrayLike

from ._combine import Steps, fit_study
from ._curve.choices import CurveOptions
from ._data.survey import Survey
from ._design.roles import treatment_roles
from ._errors import DoseResponseError
from ._estimands.category.estimand import plan_categories
from ._estimands.curve.plan import CurvePlan
from ._estimands.policy.estimand import plan_shifts
from ._estimands.slope.estimand import plan_slopes
from ._fit import fit as fit_averages
from ._fit import fit_slopes
from ._inference.resampling import BootstrapOptions, one_thread
from ._learning.learners import users_learners
from ._options import Default, flag, known_options, one_of, whole
from ._outcome.families import outcome_family
from ._outcome.methods import METHODS
from ._record.labels import checked_labels, in_use, labelled
from ._record.rows import RowRecord
from ._results.category.results import CategoryResults
from ._results.results import DoseResponseResults
from ._results.shift import ShiftResults
from ._results.slope.results import SlopeResults
from ._strata.masses import MassOption
from ._study.models import ModelOptions
from ._study.outcome_options import FollowUpOptions
from ._study.prepared import PreparedStudy
from ._study.study import Study, read_study
from ._treatment.custom import TreatmentFamily

Method = Literal[
    "augmented",
    "weighted",
    "propensity_spline",
    "outcome",
    "hirano_imbens",
    "flores_mitnik",
    "zhang",
]
TreatmentName = Literal[
    "auto",
    "normal",
    "lognormal",
    "gamma",
    "t",
    "beta",
    "poisson",
    "negative_binomial",
    "kernel",
    "log_kernel",
]
Per = float | Literal["sd", "iqr"]
_MOST_REPLICATES = 1_000_000
_NORMAL: Any = Default("normal")
_RISK: Any = Default("risk")
_POLYNOMIAL = Default("polynomial")


class DoseResponse:
    r"""The doubly robust dose-response estimator of Graham, McCoy and Stephens.

    The curve is the mean outcome if every unit were given the same dose. The estimate is
    consistent if the covariates hold all confounders and either model is correctly specified.

    Parameters
    ----------
    outcome : str
        A patsy formula such as ``"y ~ d + x1"``. The dose may stand anywhere on the right
        (``I(d**2)``, ``bs(d, df=4)``, ``d:x1``), or not at all. Either formula may end in
        ``| unit + year`` for absorbed fixed effects, or have a random intercept ``(1 | unit)``.
        For a time to an event, the left side is ``Surv(time, event)``; or with delayed entry
        or a dose that changes, ``Surv(start, stop, event)``.
    treatment : str or list of str
        A formula such as ``"d ~ x1 + x2"``. Its left side names the dose, or an increasing
        function of it such as ``np.log(d)``. A list, with a formula for each of several doses, is
        for :meth:`fit_slope`.
    data : DataFrame or dict of arrays
        It is never changed. A list of frames is taken as multiple imputations, and pooled.

    The question:

    horizon : float or list of float, optional
        For an outcome ``Surv(time, event)``: the time by which the risk is wanted, in the unit of
        ``time``, or in days for durations. With a list, see ``results.horizons``.
    measure : {"risk", "survival", "rmst", "time_lost", "hazard"}, default "risk"
        By the horizon. ``"rmst"`` is the restricted mean survival time, and ``"time_lost"`` the
        horizon less that. With competing risks, both are the time lost to ``cause``.
        ``"hazard"`` takes all of follow-up and no horizon, and gives hazard ratios. It is the
        default for ``Surv(start, stop, event)``.
    cause : number or str, optional
        The value of the event that is of interest. Any other events compete with it.
    support : (float, float), optional
        The doses over which the curve is estimated, and which the strata then cover. By default it
        is the 1st to the 99th percentile, or less where rows or events are few, and the strata go
        on beyond it.
    subset : str or array, optional
        A subpopulation: a condition such as ``"age >= 40"``, or True or False for each row. In a
        survey the other rows stay in the design.
    by : str or list, optional
        A column of groups. Each gets estimates of its own, in ``results.groups``. For a hazard,
        a list of times such as ``[60, 70]`` cuts the time scale into bands, which are the groups.
    labels : dict, optional
        What tables, figures and ``methods()`` call each column, as in ``{"bmi": "BMI (kg/m²)"}``.
        Label the time of ``Surv`` with its unit, such as ``"years"``.

    The data:

    weights, cluster, offset, exposure : str or array, optional
        A column's name or its values. ``weights`` are sampling weights. With ``exposure``,
        estimates are rates: expected events over total exposure. ``cluster`` may be a list of
        two, for two-way clustering; with unit effects it defaults to their first factor.
        ``"a:b"`` makes a cluster of each combination.
    survey : Survey, optional
        A survey's design, in place of ``weights`` and ``cluster``.
    imputation : str, optional
        The column that numbers the imputations of a long frame, where 0 is the unimputed data.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that lack a value that the model needs.
    eval_env : int or patsy.EvalEnvironment, default 0
        Where formulas look up names that are not columns: 0 is the caller, as in patsy.

    The models:

    family : str or statsmodels family, default Gaussian
        ``"gaussian"``, ``"binomial"``, ``"poisson"``, or with a log link ``"gamma"``,
        ``"negative_binomial"``, ``"inverse_gaussian"`` and ``"tweedie"``.
    flexible : bool, default False
        Learn the form of both models from the covariates that the formulas name, so that a list
        of main effects will do. ``treatment_family`` and ``curve_basis`` then default to
        ``"auto"``. Without it, the formulas mean what they say.
    learner : scikit-learn regressor or list of them, optional
        In place of the default learners, for the outcome and the dose. It implies ``flexible``.
    treatment_family : str or TreatmentFamily, default "normal"
        ``"lognormal"``, ``"gamma"``, ``"t"``, ``"beta"``, ``"poisson"``,
        ``"negative_binomial"``, ``"kernel"``, ``"log_kernel"``, or your own model. ``"auto"``
        takes the one that fits best.
    treatment_scale : str, optional
        A formula for the dose's log spread, such as ``"~ x1"``.
    treatment_bounds : (float, float), default (0, 1)
        The range of a beta dose.
    point_mass : float, list of float, "auto" or None, default "auto"
        Doses that many units share, such as 0 for the unexposed. Each gets a probability of its
        own from a logistic model, and is a stratum of its own. The curve may jump at those that
        you name. ``["auto", 0]`` names 0, and looks for others.
    censoring : str or True, optional
        A formula such as ``"~ d + x1"`` for the hazard of censoring; by default the terms of the
        other formulas. With an ordinary outcome it is for the chance that the outcome is known,
        and keeps the rows where it is not; True takes the default terms. A variable that is
        named only here is no confounder, and may have been measured after the dose.
    curve_basis : str, default "polynomial"
        The form of the curve through the stratum estimates. ``"log"`` is a polynomial in log dose
        and ``"spline"`` a natural cubic spline; either suits a skewed dose. Or a formula in the
        dose, such as ``"~ d + np.maximum(d - 5, 0)"``. ``"auto"`` is the spline.
    curve_link : str, optional
        ``"identity"`` for a curve on the response scale rather than the link's.
    method : str, default "augmented"
        ``"weighted"`` is another doubly robust form, and ``"propensity_spline"`` a third, which
        is steadier under poor overlap. ``"outcome"``, ``"hirano_imbens"``,
        ``"flores_mitnik"`` and ``"zhang"`` are comparators.

    Tuning:

    degree : int or "auto", default "auto"
        The polynomial's degree, or the spline's degrees of freedom besides the intercept. With
        ``"auto"`` there are many terms, and a penalty that the data choose keeps the curve smooth.
    strata : int or sequence of float, optional
        The number of strata, or their edges. Strata are (left, right], and the first includes
        its left edge too.
    slides : int, optional
        The number of partitions, each with its edges shifted a little further; 1 is no sliding.
    delta : float, optional
        The half-width of the window whose probability is the propensity score, in dose units.
    cap : bool, default True
        When predicting, limit 1/π to the largest value among the stratum's rows; for a policy
        on a count, to twice that. False is the paper's literal formula, which is unstable when
        covariates predict the dose well.
    trim : float, "auto" or None, default "auto"
        Truncates the largest weights 1/π of a stratum; no unit is dropped. ``"auto"`` acts only
        where a few would dominate; a number is the quantile at which to cut them off.

    Notes
    -----
    The treatment model :math:`F` gives the probabilistic generalized propensity score
    :math:`\pi(d \mid x) = F(d + \delta \mid x) - F(d - \delta \mid x)`. For the strata
    :math:`I_1, \ldots, I_Q`, the outcome regression is

    .. math::

        g(\mathrm{E}[Y \mid D, X]) = x(D)^\top \beta
        + \sum_{q=1}^Q \varphi_q \frac{1\{D \in I_q\}}{\pi(D \mid X)}.

    Its predictions, averaged over all units and over a stratum's doses, are that stratum's average
    potential outcome. The curve is a regression through those.

    References
    ----------
    Graham, McCoy and Stephens, "Doubly robust dose-response estimation for continuous
    treatments via generalized propensity score augmented outcome regression".

    Examples
    --------
    >>> import drdose
    >>> data = drdose.datasets.simulate_paper(5000, seed=1).data
    >>> model = drdose.DoseResponse("y ~ d + x1", "d ~ x1 + x2", data)
    >>> results = model.fit(n_boot=199, seed=1)
    >>> list(results.curve([12, 16, 20]).columns)
    ['dose', 'estimate', 'std_err', 'ci_lower', 'ci_upper']
    >>> results.wald_test().pvalue < 0.001  # the outcome formula lacks the curvature
    True
    """

    @known_options
    def __init__(
        self,
        outcome: str,
        treatment: str | Sequence[str],
        data: Any,
        *,
        family: Any = None,
        flexible: bool = False,
        learner: Any = None,
        horizon: float | Sequence[float] | ArrayLike | None = None,
        measure: Literal["risk", "survival", "rmst", "time_lost", "hazard"] = _RISK,
        cause: Any = None,
        censoring: str | bool | None = None,
        treatment_family: TreatmentName | TreatmentFamily = _NORMAL,
        treatment_scale: str | None = None,
        treatment_bounds: tuple[float, float] | None = None,
        point_mass: float | Sequence[float | Literal["auto"]] | Literal["auto"] | None = "auto",
        strata: int | Sequence[float] | ArrayLike | None = None,
        slides: int | None = None,
        delta: float | None = None,
        support: tuple[float, float] | None = None,
        curve_basis: str = _POLYNOMIAL,
        degree: int | Literal["auto"] = "auto",
        curve_link: str | None = None,
        method: Method = "augmented",
        cap: bool = True,
        trim: float | Literal["auto"] | None = "auto",
        weights: str | ArrayLike | None = None,
        cluster: str | Sequence[str] | ArrayLike | None = None,
        offset: str | ArrayLike | None = None,
        exposure: str | ArrayLike | None = None,
        survey: Survey | None = None,
        subset: str | ArrayLike | None = None,
        by: str | Sequence[Any] | None = None,
        labels: Mapping[str, str] | None = None,
        imputation: str | None = None,
        missing: Literal["drop", "raise"] = "drop",
        eval_env: int | patsy.EvalEnvironment = 0,
    ) -> None:
        if not isinstance(eval_env, patsy.EvalEnvironment):
            depth = whole("eval_env", eval_env, 0)
            try:
                # Two frames up: this one, and the wrapper that checks the options.
                eval_env = patsy.EvalEnvironment.capture(depth, reference=2)
            except ValueError:
                raise DoseResponseError(
                    f"eval_env={depth} is deeper than the call stack. 0 is the caller."
                ) from None
        estimator = METHODS[one_of("method", method, METHODS)](cap=flag("cap", cap))
        learners = None if learner is None else users_learners(learner)
        if flag("flexible", flexible) or learners:
            learners = learners or ()
            treatment_family, curve_basis = map(_auto_by_default, (treatment_family, curve_basis))
        layout = {"strata": strata, "slides": slides, "support": support, "delta": delta}
        curve = CurveOptions.checked(curve_basis, degree, curve_link, **layout)
        optional: dict[str, Any] = {
            "treatment_scale": treatment_scale,
            "curve_basis": curve.formula,
        }
        optional["censoring"] = None if isinstance(censoring, bool) else censoring
        several = isinstance(treatment, list | tuple) and len(treatment) > 0
        treatments: list[Any] = list(treatment) if several else [treatment]
        formulas = {"outcome": outcome} | dict(
            zip(treatment_roles(len(treatments)), treatments, strict=True)
        )
        formulas |= {role: text for role, text in optional.items() if text is not None}
        dose = treatment_family, treatment_bounds, MassOption.checked(point_mass)
        follow_up = FollowUpOptions.checked(horizon, measure, cause, family, censoring)
        options = ModelOptions(
            formulas,
            outcome_family(family),
            method,
            estimator,
            *dose,
            trim,
            cluster is None,
            follow_up,
            learners,
        )
        columns = {"weights": weights, "cluster": cluster, "offset": offset, "exposure": exposure}
        columns["subset"] = subset
        _check_survey(survey, weights, cluster)
        more = {"cause": cause, "survey": survey, "hazard": follow_up.measure == "hazard"}
        more["keep_lost"] = follow_up.has_censoring
        read = partial(
            read_study, formulas, data, columns, by, imputation, missing, eval_env, **more
        )
        self._study = PreparedStudy(options, read)
        self._labels = checked_labels({} if labels is None else labels)
        self._by = self._study.specified.by
        in_use(self._labels, self._study.specified.whole.first.spec, self._by)
        self._plan = CurvePlan(self._study, curve)

    def __getstate__(self) -> dict[str, Any]:
        if self._study.options.learners is None:
            self._plan.try_now()  # The formulas' functions may not survive pickling.
        return vars(self)

    @known_options
    def fit(
        self,
        *,
        n_boot: int = 999,
        seed: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> DoseResponseResults:
        """Estimate the curve and its uncertainty.

        Parameters
        ----------
        n_boot : int, default 999
            Bootstrap replicates, each of which refits every model. 0 gives sandwich standard
            errors that allow for the estimated treatment model. A survey's bootstrap is Rao and
            Wu's; its replicate weights, if it has any, are used whatever ``n_boot`` is.
        seed : int or numpy.random.Generator, optional
            By default one is drawn, and kept as ``results.seed``. Estimates never depend on it;
            standard errors are the same for one seed on any number of workers.
        n_jobs : int, optional
            joblib's number of workers, for replicates and learners; -1 uses every core.
        progress : bool, optional
            By default, a bar appears in a terminal or notebook once a run is long.

        Returns
        -------
        DoseResponseResults
            Any warning that the fit raises stays in its ``notes`` and its summary.
        """
        run = _bootstrap_options(n_boot, seed, n_jobs, progress)
        return DoseResponseResults(*self._fit(self._plan.curves(run), run))

    @known_options
    def fit_shift(
        self,
        by: float | Sequence[float] | ArrayLike | None = None,
        *,
        factor: float | Sequence[float] | ArrayLike | None = None,
        at_most: float | Sequence[float] | ArrayLike | None = None,
        at_least: float | Sequence[float] | ArrayLike | None = None,
        stay: float | Sequence[float] | ArrayLike | None = None,
        limits: tuple[float | None, float | None] | None = None,
        n_boot: int = 999,
        seed: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> ShiftResults:
        r"""Estimate the effect of a policy g that moves each unit's own dose, E[Y(g(D))] − E[Y].

        The policy is a shift, a ceiling, a floor, or a shift with either. It needs overlap only
        between each unit's dose and its new one, so it can answer where a curve cannot. It is
        consistent if either formula is correctly specified. One option may be a list.

        Parameters
        ----------
        by, factor : float or list of float
            An amount to add to each dose, or a number to multiply it by. This ``by`` is not the
            model's: with that one, each group gets its effects in ``results.groups``.
        at_most, at_least : float or list of float
            A ceiling, to which every higher dose is brought down; or a floor. Against a shift it
            only stops the shift: ``factor=0.9, at_least=5`` is "10% less, but not below 5", and
            leaves a dose of 3 as it is.
        stay : float or list of float, optional
            Doses whose units keep them. No shift moves the units at a mass that ends the range of
            a continuous dose, such as its zeros, unless you pass ``stay=[]``. If doses are counts
            or coarsely rounded, everyone moves.
        limits : (float, float), optional
            A unit whose new dose would be outside them keeps its own; either may be None. So does
            a unit whose dose would become negative when none is, or leave the family's range.
        n_boot, seed, n_jobs, progress : optional
            As in :meth:`fit`.

        Returns
        -------
        ShiftResults
            A row for each policy, in ``effects()`` and ``summary()``.

        Notes
        -----
        For the shift :math:`g`, the outcome regression gets the further column
        :math:`H = f_g(D \mid X) / f(D \mid X)`: the density of the shifted dose over that of the
        dose. The estimate is the mean of its predictions at :math:`g(D)`, less the observed mean.
        Units that land on a limit have no density, so the rows near it stand in for them.

        References
        ----------
        Díaz and van der Laan, "Population intervention causal effects based on stochastic
        interventions", Biometrics, 2012.
        """
        run = _bootstrap_options(n_boot, seed, n_jobs, progress)
        sizes = {"by": by, "factor": factor, "at_most": at_most, "at_least": at_least}
        return ShiftResults(*self._fit(plan_shifts(self._study, run, limits, stay, **sizes), run))

    @known_options
    def fit_slope(
        self,
        scale: Literal["difference", "ratio"] = "difference",
        per: Per | Mapping[str, Per] = 1,
        modifier: str | None = None,
        *,
        n_boot: int = 999,
        seed: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> SlopeResults:
        r"""Estimate one effect for each unit of dose: a slope, a ratio or an elasticity.

        It needs the dose's mean given the covariates, and neither its density nor overlap, so it
        suits panels and heaped doses. It is consistent if either formula is correctly specified.
        With a list of treatment formulas, each dose gets its slope with the others held fixed.

        Parameters
        ----------
        scale : {"difference", "ratio"}, default "difference"
            The change in the mean outcome, or the factor on it. A ratio is one of means, risks or
            rates, and not of odds. For a hazard it is the hazard ratio.
        per : float, "sd", "iqr" or dict, default 1
            The change in the treatment formula's left side that the effect is for: an amount, a
            standard deviation or an interquartile range. A dict gives each dose its own.
        modifier : str, optional
            A formula in covariates, such as ``"~ cr(income, df=4) + sex"``, with which the slope
            may vary. Its terms join those of both models.
        n_boot, seed, n_jobs, progress : optional
            As in :meth:`fit`.

        Returns
        -------
        SlopeResults
            A row for each dose, in ``effects()`` and ``summary()``.

        Notes
        -----
        Let :math:`R` be the treatment formula's left side :math:`T`, less its fitted mean. The
        slope :math:`\beta` solves :math:`\sum R \, (Y - \beta T - h(X)) = 0`. The logarithm of a
        ratio solves :math:`\sum R \, (Y e^{-\beta R} - m(X)) = 0`. Both :math:`h` and :math:`m`
        come from the outcome formula's covariates; its terms in the dose give way to :math:`T`.
        If the response is not straight, the slope is a weighted average of its derivatives.

        References
        ----------
        Robins, Mark and Newey, "Estimating exposure effects by modelling the expectation of
        exposure conditional on confounders", Biometrics, 1992.
        """
        run = _bootstrap_options(n_boot, seed, n_jobs, progress)
        with one_thread(), np.errstate(all="ignore"):
            planned = plan_slopes(self._study, run, scale, per, modifier)
        return SlopeResults(*self._fit(planned, run, fit_slopes, modifier or ""))

    @known_options
    def fit_categories(
        self,
        categories: int | Sequence[float] | ArrayLike = 4,
        reference: float | str | None = None,
        *,
        closed: Literal["left", "right"] = "left",
        names: Sequence[str] | None = None,
        n_boot: int = 999,
        seed: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CategoryResults:
        r"""Estimate the adjusted mean outcome in each category of the dose, for a paper's table.

        The category takes the dose's place in the outcome formula. The estimate is consistent if
        that formula is then correctly specified, or if the treatment model is.

        Parameters
        ----------
        categories : int or list of float, default 4
            A number of quantile groups, beside which each point mass is a category of its own.
            Or the edges between the categories, such as ``[18.5, 25, 30]``, which makes four.
        reference : str or float, optional
            The category that the others are compared with: its name, a dose in it, ``"median"``
            for the one that holds the median dose, or ``"highest"``. By default the lowest.
        closed : {"left", "right"}, default "left"
            Which of its edges a category includes. With ``"left"``, a dose of 25 belongs to
            "25 to <30". ``pandas.cut`` and R's ``cut`` default to the right.
        names : list of str, optional
            One for each category. By default they are Q1, Q2 and so on, or the ranges.
        n_boot, seed, n_jobs, progress : optional
            As in :meth:`fit`.

        Returns
        -------
        CategoryResults
            Its ``table()`` is the one for a paper.

        Notes
        -----
        For a category :math:`C` the estimand is :math:`\mathrm{E}[\mathrm{E}[Y \mid D \in C, X]]`:
        the mean outcome if every unit had one of the doses that units like it have in :math:`C`.
        The outcome regression gets the column :math:`1\{D \in C\} / \Pr(D \in C \mid X)`,
        whose probability comes from the treatment model's distribution function.

        References
        ----------
        Bang and Robins, "Doubly robust estimation in missing data and causal inference models",
        Biometrics, 2005.
        """
        run = _bootstrap_options(n_boot, seed, n_jobs, progress)
        planned = plan_categories(self._study, run, categories, reference, closed, names)
        return CategoryResults(*self._fit(planned, run))

    def _fit(
        self,
        planned: Study[Any],
        run: BootstrapOptions,
        steps: Steps = fit_averages,
        modifier: str = "",
    ) -> tuple[Any, RowRecord | None]:
        record, rows = fit_study(planned, run, steps)
        for note in record.notes:
            note.emit()
        return labelled(record, in_use(self._labels, record.spec, self._by, modifier)), rows

    def __repr__(self) -> str:
        spec = self._study.specified.whole.first.spec
        return (
            f"<DoseResponse: outcome={spec.outcome_formula!r}, "
            f"treatment={spec.treatment_formula!r}, method={spec.method!r}, {spec.nobs} rows>"
        )


def _check_survey(survey: object, weights: object, cluster: object) -> None:
    if survey is not None and not isinstance(survey, Survey):
        raise DoseResponseError(
            f"survey must be a drdose.Survey, not a {type(survey).__name__}. Pass "
            "survey=drdose.Survey(weights=..., strata=..., psu=...)."
        )
    if survey is not None and (weights is not None or cluster is not None):
        raise DoseResponseError(
            "survey cannot go with weights or cluster, since the design holds both. Give them to "
            "the Survey, as its weights and its psu."
        )


def _auto_by_default(option: Any) -> Any:
    return Default("auto") if isinstance(option, Default) else option


def _bootstrap_options(
    n_boot: int, seed: int | np.random.Generator | None, n_jobs: int | None, progress: bool | None
) -> BootstrapOptions:
    n_boot = whole("n_boot", n_boot, 0)
    if n_boot == 1 or n_boot > _MOST_REPLICATES:
        raise DoseResponseError(
            f"n_boot={n_boot} is not valid. Pass 0 for sandwich standard errors, or from 2 to "
            f"{_MOST_REPLICATES:,} replicates."
        )
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise DoseResponseError(
            f"n_jobs={n_jobs!r} is not valid. Pass a number of workers, or -1 for every core."
        )
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**32))
    elif seed is not None:
        seed = whole("seed", seed, 0)
    elif n_boot:
        seed = secrets.randbits(32)
    progress = None if progress is None else flag("progress", progress)
    return BootstrapOptions(n_boot, seed, n_jobs, progress)
