"""A plain regression's slope against R's survey package, version 4.1-1."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import drdose
from drdose import Survey
from tests.support import fit

DATA = drdose.datasets.load_nhanes()
DATA = DATA.assign(pop=np.where(DATA.strata % 2, 10, 4), rows=np.where(DATA.strata % 2, 1000, 800))
DESIGN = {"weights": "weight", "strata": "strata", "psu": "psu"}
LINE = {"method": "outcome", "degree": 1}

STRATUM, SIDE = DATA.strata.to_numpy()[:, None] - 43, 2 * DATA.psu.to_numpy()[:, None] - 3
PSU, EACH, FIFTY = 2 * STRATUM - 1 + (SIDE > 0), np.arange(1, 63), np.arange(1, 51)
HALVES = hadamard(32)[STRATUM[:, 0]] * SIDE
STRATIFIED = np.where(STRATUM == (EACH + 1) // 2, 2 * (PSU != EACH), 1)


def slope(survey, data=DATA, outcome="hdl ~ bmi + age + sex", n_boot=0, **options):
    results = fit(outcome, "bmi ~ 1", data, n_boot, survey=survey, **LINE, **options)
    return results.params["bmi"], results.bse["bmi"], results._record.spec.df


@pytest.mark.parametrize(
    ("design", "options", "expected"),
    [
        (DESIGN, {}, (-0.741051217488, 0.0370475561026, 31)),
        # R's standard errors with these are 0.0288, but a census would leave a slope as uncertain.
        (DESIGN | {"fpc": "pop"}, {}, (-0.741051217488, 0.0370475561026, 31)),
        (DESIGN | {"fpc": 2 / DATA["pop"]}, {}, (-0.741051217488, 0.0370475561026, 31)),
        (
            DESIGN,
            {"subset": "race == 'Other' and age >= 60"},
            (-0.508978741118, 0.209654193643, 14),
        ),
    ],
)
def test_linearisation(design, options, expected):
    np.testing.assert_allclose(slope(Survey(**design), **options), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("remedy", "std_err"),
    [("adjust", 0.03267872092), ("average", 0.0336216271017), ("certainty", 0.032518977318)],
)
def test_strata_with_one_psu(remedy, std_err):
    data = DATA.query("not (strata in (44, 50) and psu == 2)")
    with pytest.raises(drdose.DoseResponseError, match=f"Stratum 44, 50 of strata.*'{remedy}'"):
        slope(Survey(**DESIGN), data)
    survey = Survey(**DESIGN, lonely_psu=remedy)
    np.testing.assert_allclose(slope(survey, data), (-0.764336653113, std_err, 29), rtol=1e-8)


@pytest.mark.parametrize(
    ("design", "data"),
    [
        (DESIGN | {"fpc": "pop"}, DATA),
        (DESIGN | {"psu": None, "fpc": "rows"}, DATA),
        (DESIGN | {"lonely_psu": "adjust"}, DATA.query("strata > 60 or psu == 1")),
        (DESIGN | {"lonely_psu": "average"}, DATA.query("strata > 60 or psu == 1")),
    ],
)
def test_rao_and_wus_bootstrap_agrees_with_linearisation(design, data):
    linear, resampled = (
        slope(Survey(**design), data, n_boot=n, subset="age > 50")[1] for n in (0, 600)
    )
    assert resampled == pytest.approx(linear, rel=3.3 / np.sqrt(2 * 600))


@pytest.mark.parametrize(
    ("multipliers", "options", "std_err", "df"),
    [
        (1 + HALVES, {"replicate_type": "brr"}, 0.037406418909, 31),
        (1 + HALVES, {"replicate_type": "BRR", "mse": False}, 0.0373695460673, 31),
        (1 + 0.7 * HALVES, {"fay": 0.3}, 0.0372314099363, 31),
        (1 + HALVES / 2, {"replicate_type": "sdr"}, 0.0371470584284, 31),
        ((PSU != EACH) * 62 / 61, {"replicate_type": "jackknife"}, 0.0371329300451, 61),
        (STRATIFIED, {"replicate_type": "jkn", "replicate_scales": [0.5] * 62}, 0.037080107324, 31),
        (STRATIFIED[:, ::2], {"replicate_type": "jk2"}, 0.036475053776, 30),
        (
            1 + SIDE * np.sign(np.sin(FIFTY**2 * STRATUM + STRATUM**2)),
            {"replicate_type": "bootstrap"},
            0.0406983494729,
            31,
        ),
    ],
)
def test_replicate_weights(multipliers, options, std_err, df):
    columns = pd.DataFrame(multipliers * DATA[["weight"]].to_numpy()).add_prefix("weight")
    survey = Survey("weight", replicate_weights="weight*", **options)
    found = slope(survey, DATA.join(columns))
    np.testing.assert_allclose(found, (-0.741051217488, std_err, df), rtol=1e-8)


def test_negative_replicate_weights_and_the_curves_level():
    options = {"replicate_type": "brr", "scale": 1 / (32 * 1.44), "combined_weights": False}
    survey = Survey("weight", replicate_weights=1 + 1.2 * HALVES, **options)
    results = fit("hdl ~ bmi + age + sex", "bmi ~ 1", DATA, survey=survey, **LINE)
    level = results.curve(30).iloc[0]
    found = results.bse["bmi"], level.estimate, level.std_err
    np.testing.assert_allclose(found, (0.03756, 51.879270989, 0.29165), atol=5e-6, rtol=0)


def test_a_prediction_and_a_logistic_regression():
    options = {"survey": Survey(**DESIGN), **LINE}
    level = fit("hdl ~ bmi", "bmi ~ 1", DATA, **options).curve(30).iloc[0]
    np.testing.assert_allclose([level.estimate, level.std_err], [51.90431663, 0.29306], atol=5e-6)
    results = fit("Surv(time, event) ~ bmi", "bmi ~ 1", DATA, horizon=10, **options)
    np.testing.assert_allclose(results.params, [-1.94540982071, -0.0100658909062], rtol=1e-6)
    np.testing.assert_allclose(results.bse, [0.174032689833, 0.00551551792718], rtol=1e-6)
