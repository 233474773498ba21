"""The paper's six steps, in order."""

from __future__ import annotations

import numpy as np

from ._analysis.analysis import Analysis
from ._analysis.assemble import assemble, check
from ._apo.estimate import ApoFit, average_predictions, fit_treatment, full_sample_grid
from ._apo.predict import Predictor
from ._curve.degree import choose_degree
from ._inference.resampling import BootstrapOptions, one_thread
from ._inference.sandwich import sandwich
from ._inference.uncertainty import from_bootstrap, from_sandwich
from ._results.results import DoseResponseResults


def fit(analysis: Analysis, options: BootstrapOptions) -> DoseResponseResults:
    cluster = analysis.design.clustering
    # One thread, so that a seed's results do not depend on the machine's number of cores.
    with one_thread(), np.errstate(all="ignore"):
        # 1. The treatment model, and each row's 1/π.
        treatment, propensity = fit_treatment(analysis.problem, analysis.problem.sample)
        analysis = analysis.weighted_by(kappa := propensity.kappa)
        problem, sample = analysis.problem, analysis.problem.sample

        # 2. The outcome regression, with a column of 1/π for each stratum...
        outcome = problem.estimator.fit(sample, problem.link, propensity, None)

        # 3, 4. ...and its predictions averaged, in every partition that sliding gives.
        predictor = Predictor(problem, sample, outcome, treatment)
        apo = average_predictions(predictor, full_sample_grid(problem))
        fitted = ApoFit(treatment, kappa, outcome, apo)

        # 5. The curve through the APOs. Their sandwich covariance sets its degree.
        influence = fitted.treatment_influence(problem)
        variance = sandwich(problem, fitted, influence, cluster, options.n_boot > 0)
        checks = check(analysis, problem, fitted, influence)
        del influence
        curve = choose_degree(analysis.regressions(kappa), apo, checks.for_degree(variance.cov))

        # 6. The bootstrap of steps 1 to 5, or the sandwich in its place.
        variance = variance.plus(checks.unseen(analysis.strata))
        if options.n_boot:
            limits = analysis.family.limits
            uncertainty = from_bootstrap(problem, fitted, curve, variance, limits, cluster, options)
        else:
            uncertainty = from_sandwich(apo, variance.cov, curve)
        record, rows = assemble(analysis, fitted, checks, curve, uncertainty, options)
    return DoseResponseResults(record, rows)
