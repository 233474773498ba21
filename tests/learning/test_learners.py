"""The folds, the stack, and the user's own learners."""

import subprocess
import sys
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy.optimize import minimize
from scipy.stats import chisquare, norm, rankdata
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    ExtraTreesRegressor,
    RandomForestClassifier,
    StackingClassifier,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler

import drdose
from drdose._design.design import Covariate
from drdose._learning.folds import Folds
from drdose._learning.smooth import _Basis
from drdose._learning.stack import _best_mixture
from drdose._learning.task import Features, Task
from tests.support import bent, confounded, fit

FORMULAS = "y ~ d + x1 + x2", "d ~ x1 + x2"
DATA, SPLINES = bent(600), make_pipeline(SplineTransformer(), Ridge(alpha=0.1))


def folds_of(data, formulas=FORMULAS, **options):
    design = drdose.DoseResponse(*formulas, data, **options)._study.specified.whole.stacked.design
    return pd.Series(Folds.of(design).fold[design.position])


def test_folds_are_even_and_keep_clusters_together():
    assert chisquare(folds_of(DATA).value_counts()).pvalue > 0.001
    cluster = np.arange(600) % 37
    folds = folds_of(DATA, cluster=cluster)
    assert folds.groupby(cluster).nunique().max() == 1
    assert sorted(folds.groupby(cluster).first().value_counts()) == [7, 7, 7, 8, 8]


@pytest.mark.parametrize("dose", [DATA.d, DATA.d.round(), DATA.d.clip(lower=0)])
def test_a_row_keeps_its_fold_when_another_is_deleted_or_the_units_change(dose):
    data = DATA.assign(d=dose)
    folds = folds_of(data)
    assert chisquare(folds.value_counts()).pvalue > 0.001
    assert folds_of(data[1:]).tolist() == folds[1:].tolist()
    assert folds_of(data.assign(d=3.7 * data.d + 11, x1=-data.x1 / 9)).equals(folds)


@pytest.mark.parametrize("clustered", [False, True])
def test_copies_share_a_fold_even_with_other_outcomes_or_clusters(clustered):
    source = np.random.default_rng(0).integers(600, size=300)
    data = DATA.iloc[source].reset_index(drop=True).assign(y=DATA.y[:300])
    folds = folds_of(data, cluster=np.arange(300) if clustered else None)
    assert folds.groupby(source).nunique().max() == 1
    assert folds.nunique() == 5


def test_rows_that_agree_by_chance_are_spread_over_the_folds():
    data = confounded().assign(d=lambda rows: rows.visits.clip(3, 9))
    folds = folds_of(data, ("event ~ d + g", "d ~ g"))
    assert folds.groupby([data.d, data.g]).nunique().min() > 1


def test_a_learner_that_memorises_gains_nothing_from_copies():
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.normal(size=(200, 4)), columns=["y", "d", "x1", "x2"])
    results = fit(*FORMULAS, pd.concat([noise] * 4), learner=KNeighborsRegressor(1))
    assert results.learning.gain.max() < 0.05


def test_the_shares_minimise_the_error_among_mixtures():
    errors = np.random.default_rng(0).normal(size=(4, 50)) * [[1], [2], [1], [3]]
    errors[3] += 3 * errors[0]
    cross = errors @ errors.T / 50
    total = {"type": "eq", "fun": lambda s: s.sum() - 1}
    best = minimize(
        lambda s: s @ cross @ s, np.full(4, 0.25), bounds=[(0, 1)] * 4, constraints=total, tol=1e-12
    )
    assert best.x.min() < 1e-8
    np.testing.assert_allclose(_best_mixture(cross), best.x, atol=1e-4)


def test_the_gain_is_that_of_cross_validation_by_hand():
    t, folds = norm.ppf((rankdata(DATA.d) - 0.5) / 600), folds_of(DATA)
    x = DATA[["x1", "x2"]].to_numpy()
    errors = np.empty((2, 600))
    for fold in range(5):
        for row, learner in zip(errors, (LinearRegression(), SPLINES), strict=True):
            held = folds == fold
            row[held] = learner.fit(x[~held], t[~held]).predict(x[held]) - t[held]
    share = np.clip(
        errors[0] @ (errors[0] - errors[1]) / np.sum((errors[0] - errors[1]) ** 2), 0, 1
    )
    gain = 1 - np.sum(((1 - share) * errors[0] + share * errors[1]) ** 2) / np.sum(errors[0] ** 2)
    found = fit(*FORMULAS, DATA, learner=SPLINES).learning.set_index("score").loc["dose score"]
    assert gain > 0.1
    np.testing.assert_allclose(found, [1 - share, share, gain], atol=1e-4)


def test_a_learner_that_repeats_the_formula_has_no_share():
    results = fit(*FORMULAS, DATA, learner=[LinearRegression(), LinearRegression()])
    assert list(results.learning)[1:4] == ["formula", "LinearRegression", "LinearRegression 2"]
    assert (results.learning.formula == 1).all()


def test_a_random_learner_gives_the_same_fit_each_time_and_is_left_alone():
    forest = ExtraTreesRegressor(10, min_samples_leaf=10)
    first, second = (fit(*FORMULAS, DATA, learner=forest).curve() for _ in range(2))
    assert first.equals(second)
    assert forest.random_state is None
    assert not hasattr(forest, "estimators_")


class Recorder(Ridge):
    given: ClassVar[list] = []

    def fit(self, X, y, sample_weight=None):
        self.given.append(sample_weight)
        return super().fit(X, y, sample_weight)


@pytest.mark.parametrize("searched", [False, True])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_weights_reach_a_pipelines_last_step(searched):
    Recorder.given.clear()
    learner = make_pipeline(SplineTransformer(), Recorder())
    if searched:
        learner = GridSearchCV(learner, {"recorder__alpha": [1]}, cv=2)
    fit(*FORMULAS, DATA, learner=learner, weights="w")
    assert len(Recorder.given) >= 10
    for weights in Recorder.given:
        np.testing.assert_allclose(np.unique(weights) * DATA.w.mean(), [1, 2, 3], 1e-5)


def stack(inner):
    return StackingRegressor([("inner", inner)], cv=2)


NESTED = {
    "alone": Recorder(),
    "pipeline": make_pipeline(StandardScaler(), Recorder()),
    "stack": stack(Recorder()),
    "stack in a pipeline": make_pipeline(StandardScaler(), stack(Recorder())),
    "pipeline in a stack": stack(make_pipeline(StandardScaler(), Recorder())),
    "vote": VotingRegressor([("a", make_pipeline(StandardScaler(), Recorder()))]),
    "target": TransformedTargetRegressor(Recorder(), transformer=StandardScaler()),
}


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", NESTED)
def test_stacks_and_pipelines_get_the_weights_with_routing_on_or_off(name, routing):
    Recorder.given.clear()
    with sklearn.config_context(enable_metadata_routing=routing):
        results = fit(*FORMULAS, DATA[:200], learner=NESTED[name], weights="w")
        assert sklearn.get_config()["enable_metadata_routing"] is routing
    assert np.isfinite(results.curve().estimate).all()
    # Before 1.6, scikit-learn cannot route weights to a pipeline within an ensemble.
    old = tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 6)
    unreachable = old and name in ("pipeline in a stack", "vote")
    assert {weights is None for weights in Recorder.given} == {unreachable}


@pytest.mark.parametrize(
    "learner", [KNeighborsRegressor(30), make_pipeline(KNeighborsRegressor(30))]
)
def test_a_learner_that_takes_no_weights_is_fitted_without(learner):
    results = fit(*FORMULAS, DATA, learner=learner, weights="w")
    effect = results.contrast(1, 0).iloc[0]
    assert results.learning.gain.min() > 0.1
    assert abs(effect.estimate - 0.5) < 3.3 * effect.std_err


class Broken(RegressorMixin, BaseEstimator):
    def __init__(self, answer=None):
        self.answer = answer

    def fit(self, X, y):
        if self.answer is None:
            raise ZeroDivisionError("no luck")
        return self

    def predict(self, X):
        return np.full(len(X), self.answer)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learner": Broken()}, r"Broken failed \(ZeroDivisionError: no luck\)"),
        ({"learner": Broken(np.nan)}, "Broken predicted values that are missing"),
        ({"learner": Broken(), "weights": "w"}, "no luck"),
        ({"learner": StackingClassifier([("a", RandomForestClassifier())])}, "is a classifier"),
        ({"learner": RandomForestClassifier()}, "is a classifier. Pass a regressor"),
        ({"learner": Ridge}, r"pass Ridge\(\)"),
        ({"learner": "forest"}, "has no fit"),
        ({"learner": []}, "learner is empty"),
        ({"flexible": "yes"}, "Pass True or False"),
        ({"flexible": True, "method": "hirano_imbens"}, "ignores the outcome formula"),
    ],
)
def test_a_bad_learner_is_explained(options, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        fit(*FORMULAS, DATA, **options)


def test_scikit_learn_is_imported_only_when_it_is_used():
    code = """if True:
        import sys, drdose
        data = drdose.datasets.simulate_paper(500, seed=1).data
        drdose.DoseResponse("y ~ d", "d ~ x1", data, treatment_family="auto").fit(n_boot=0)
        print("sklearn" in sys.modules)
        drdose.DoseResponse("y ~ d", "d ~ x1", data, flexible=True).fit(n_boot=0)
        print("sklearn" in sys.modules)
    """
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert found.stdout.split() == ["False", "True"]


def test_learning_shows_its_progress_and_is_done_once(capsys):
    model = drdose.DoseResponse(*FORMULAS, DATA, learner=SPLINES)
    with pytest.warns(drdose.DoseResponseWarning):
        model.fit_shift(5, n_boot=0, progress=True)
        assert "Learning: 100%" in capsys.readouterr().err
        model.fit(n_boot=0, progress=True)
    assert "Learning" not in capsys.readouterr().err


def test_a_product_with_one_label_of_a_factor_brings_in_the_others():
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=(12, 2000)), rng.integers(4, size=2000)
    covariates = {f"x{j}": Covariate(column, False) for j, column in enumerate(x)}
    features = Features.of(covariates | {"g": Covariate(g, True)}, np.ones(2000))
    y = x[1:].sum(axis=0) + 2 * x[0] * ((g == 0) - 0.25) + rng.normal(size=2000)
    folds = Folds.of(
        drdose.DoseResponse(*FORMULAS, confounded(2000))._study.specified.whole.stacked.design
    )
    task = Task.of(features, x, y, np.ones(2000), folds)
    assert _Basis.of(task, 1.0).plain == ((0, 12), (0, 13), (0, 14), (0, 15))
