import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import drdose
from tests.reference import normal_pgps, strata_of, stratum_mean
from tests.support import EDGES, FIXED, confounded, fit

DATA = confounded()
PGPS = normal_pgps(DATA, "d ~ x1 + x2", FIXED["delta"])
STRATA = list(strata_of(DATA, EDGES))


def averaged(at):
    return [stratum_mean(at, left, right) for _, left, right, _ in STRATA]


def outcome(formula, family):
    glm = smf.glm(formula, DATA, family=family).fit()
    return averaged(lambda d: glm.predict(DATA.assign(d=d)).mean())


def weighted(formula, family):
    glm = smf.glm(formula, DATA, family=family).fit()
    apo = []
    for _, left, right, inside in STRATA:
        rows = DATA[inside]
        intercept = sm.GLM(
            glm.model.endog[inside],
            np.ones(len(rows)),
            family=family,
            offset=np.asarray(glm.predict(rows, which="linear")),
            var_weights=1 / PGPS(DATA.d)[inside],
        ).fit(tol=1e-12)

        def at(d, shift=intercept.params[0]):
            return family.link.inverse(glm.predict(DATA.assign(d=d), which="linear") + shift).mean()

        apo.append(stratum_mean(at, left, right))
    return apo


def hirano_imbens(formula, family):
    formula = formula.split("~")[0] + "~ d + I(d**2) + r + I(r**2) + d:r"
    glm = smf.glm(formula, DATA.assign(r=PGPS(DATA.d)), family=family).fit()
    return averaged(lambda d: glm.predict(DATA.assign(d=d, r=PGPS(d))).mean())


def flores_mitnik(formula, family):
    dummies, weights = {name: 1.0 * inside for name, *_, inside in STRATA}, PGPS(DATA.d) ** -0.5
    glm = smf.glm(
        " + ".join([formula, *dummies]), DATA.assign(**dummies), family=family, var_weights=weights
    ).fit()

    def at(d):
        own = {name: float(left < d <= right) for name, left, right, _ in STRATA}
        return glm.predict(DATA.assign(d=d, **own)).mean()

    return averaged(at)


def zhang(formula, family):
    weights = stats.norm.pdf(DATA.d, DATA.d.mean(), DATA.d.std(ddof=0)) / PGPS(DATA.d)
    glm = smf.glm(formula, DATA, family=family, var_weights=weights).fit()
    return averaged(lambda d: glm.predict(DATA.assign(d=d)).mean())


@pytest.mark.parametrize("by_hand", [outcome, weighted, hirano_imbens, flores_mitnik, zhang])
@pytest.mark.parametrize(
    ("y", "family"), [("y", sm.families.Gaussian()), ("event", sm.families.Binomial())]
)
def test_each_method_equals_statsmodels(by_hand, y, family):
    formula = f"{y} ~ d + x1"
    results = fit(formula, "d ~ x1 + x2", DATA, 5, family=family, method=by_hand.__name__, **FIXED)
    assert_allclose(results.apo().estimate, by_hand(formula, family), rtol=1e-6)
    assert results.n_failed == 0
    assert results.glm.nobs == len(DATA)
    assert "Polynomial" in results.summary().as_text()


@pytest.mark.parametrize("method", ["outcome", "hirano_imbens", "flores_mitnik", "zhang"])
def test_comparators_have_no_phi(method):
    results = fit("y ~ d + x1", "d ~ x1 + x2", DATA, method=method)
    for member in (results.wald_test, lambda: results.phi):
        with pytest.raises(drdose.DoseResponseError, match=f"no meaning for method='{method}'"):
            member()


def test_the_outcome_model_alone_has_no_treatment_diagnostics():
    results = fit("y ~ d + x1", "d ~ x1 + x2", DATA, method="outcome")
    for member in (results.overlap, results.balance, lambda: results.treatment_results):
        with pytest.raises(drdose.DoseResponseError, match="no meaning"):
            member()


def test_flores_mitnik_with_every_row_in_a_stratum():
    edges = [DATA.d.min() - 0.01, 0, DATA.d.max()]
    results = fit("y ~ 1", "d ~ 1", DATA, method="flores_mitnik", strata=edges, delta=0.1, slides=1)
    weights = normal_pgps(DATA, "d ~ 1", 0.1)(DATA.d) ** -0.5
    means = [np.average(DATA.y[rows], weights=weights[rows]) for *_, rows in strata_of(DATA, edges)]
    assert_allclose(results.apo().estimate, means, rtol=1e-6)
