"""Store what a release saves, pickles and answers, for later releases to be held to.

Run it once a release, with that release's drdose: ``python freeze.py 0.2.0.tar.xz``. Use the oldest
supported libraries, since newer ones read their pickles but not the reverse.
"""

import inspect
import io
import json
import pickle
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import drdose

METHODS = ["augmented", "weighted", "outcome", "hirano_imbens", "flores_mitnik", "zhang"]
PROBIT = sm.families.Binomial(sm.families.links.Probit())
# name: outcome, dose, replicates, options
CASES = {
    **{f"{m}-{b}": ("y", "d", b, {"method": m}) for m in METHODS for b in (0, 20)},
    "logit-clusters": ("event", "d", 20, {"family": "binomial", "cluster": "site"}),
    "probit-weights": ("event", "d", 0, {"family": PROBIT, "weights": "w"}),
    "rate": ("count", "d", 0, {"family": "poisson", "exposure": "w", "offset": "x2"}),
    "gamma-clusters": ("cost", "d", 0, {"family": "gamma", "cluster": "site"}),
    "kernel": ("y", "d", 20, {"treatment_family": "kernel", "treatment_scale": "~ x1"}),
    "count-dose": ("y", "visits", 0, {"treatment_family": "poisson"}),
    "few-doses": ("y", "rounded", 20, {}),
}
LOGNORMAL = {"treatment_family": "lognormal"}
# From 0.2.0 on. "tail" ends both formulas, "frames" counts imputations, "shift" asks for shifts.
LATER_CASES = {
    "groups": ("y", "d", 20, {"by": "sex"}),
    "groups-clusters": ("event", "d", 0, {"by": "sex", "family": "binomial", "cluster": "site"}),
    "groups-left-out": ("y", "d", 0, {"by": "region"}),
    "imputations": ("y", "d", 0, {"frames": 3}),
    "imputations-groups": ("y", "rounded", 20, {"frames": 2, "by": "sex"}),
    "zeros": ("y", "some", 20, LOGNORMAL),
    "zeros-top-code": ("y", "coded", 0, {}),
    "fixed-effects": ("y", "d", 20, {"tail": "| site + year"}),
    "fixed-effects-rate": ("count", "d", 0, {"tail": "| site", "family": "poisson"}),
    "random-intercept": ("y", "d", 0, {"tail": "+ (1 | site)"}),
    "two-way-0": ("y", "d", 0, {"cluster": ["site", "firm"]}),
    "two-way-20": ("y", "d", 20, {"cluster": ["site", "firm"], "by": "sex"}),
    "log": ("y", "amount", 20, {"curve_basis": "log", **LOGNORMAL}),
    "spline": ("y", "amount", 0, {"curve_basis": "spline", **LOGNORMAL}),
    "formula": ("y", "d", 20, {"curve_basis": "~ d + np.maximum(d, 0)"}),
    "propensity-spline": ("y", "d", 0, {"method": "propensity_spline", "trim": 0.9}),
    "poor-overlap": ("y", "sticky", 20, {}),
    "shift": ("y", "d", 20, {"shift": {"by": [-0.3, 0.5]}}),
    "shift-risk": ("event", "d", 0, {"shift": {"by": 0.5}, "family": "binomial", "weights": "w"}),
    "shift-zeros": ("y", "some", 20, {"shift": {"factor": 0.8, "limits": (0.5, 9)}, **LOGNORMAL}),
    "shift-panel": ("y", "d", 0, {"shift": {"by": 0.5}, "tail": "+ (1 | site)"}),
    "shift-two-way": ("y", "d", 20, {"shift": {"by": 0.5}, "cluster": ["site", "firm"]}),
    "shift-outcome": ("y", "d", 0, {"shift": {"by": 0.5}, "method": "outcome"}),
}
TIMED, SURVEY = "Surv(years, died)", {"weights": "w", "strata": "zone", "psu": "site"}
# From 0.3.0 on. "survey" holds the arguments of a Survey.
CASES_OF_0_3 = {
    "default-strata": ("y", "d", 20, {"strata": None}),
    "flexible": ("y", "amount", 20, {"flexible": True, "strata": None}),
    "flexible-groups": ("event", "d", 0, {"flexible": True, "family": "binomial", "by": "sex"}),
    "auto": ("y", "amount", 0, {"treatment_family": "auto", "curve_basis": "auto"}),
    "horizons": (TIMED, "d", 20, {"horizon": [0.5, 1], "labels": {"d": "Dose", "years": "years"}}),
    "restricted-mean": (TIMED, "d", 0, {"horizon": 1, "measure": "rmst"}),
    "competing": ("Surv(years, cause)", "d", 0, {"horizon": 1, "cause": 1}),
    "missing-outcome": ("partial", "d", 0, {"censoring": True}),
    "survey": ("y", "d", 0, {"survey": SURVEY, "subset": "year < 4"}),
    "survey-20": ("event", "d", 20, {"survey": SURVEY, "family": "binomial"}),
    "ceiling": ("event", "d", 20, {"shift": {"at_most": [0.5, 1]}, "family": "binomial"}),
    "shift-groups": ("y", "d", 0, {"shift": {"by": 0.5}, "by": "sex", "frames": 2}),
    "shift-horizons": (TIMED, "d", 0, {"shift": {"by": 0.5}, "horizon": [0.5, 1]}),
    "shift-survey": ("y", "d", 0, {"shift": {"at_least": -1}, "survey": SURVEY, "flexible": True}),
}
ENTERED, RATIO = "Surv(age, age + years, died)", {"scale": "ratio"}
# From 0.4.0 on. "slope" and "categories" hold the arguments of those fits, "also" a second dose.
CASES_OF_0_4 = {
    "slope": ("y", "d", 20, {"slope": {"per": "sd"}}),
    "slope-modifier": ("y", "d", 0, {"slope": {"modifier": "~ x1"}, "frames": 2}),
    "slope-doses": ("y", "d", 0, {"slope": {}, "also": "visits", "tail": "| site", "strata": None}),
    "slope-groups": ("count", "d", 0, {"slope": RATIO, "family": "poisson", "by": "sex"}),
    "slope-flexible": ("y", "d", 0, {"slope": {"per": "iqr"}, "flexible": True, "survey": SURVEY}),
    "hazard": (ENTERED, "d", 20, {"strata": None}),
    "hazard-survey": (TIMED, "d", 0, {"measure": "hazard", "survey": SURVEY, "support": (-2, 1.5)}),
    "hazard-bands": (TIMED, "d", 0, {"measure": "hazard", "slope": RATIO, "by": [0.5]}),
    "categories": ("y", "d", 20, {"categories": {"categories": 4}}),
    "categories-zeros": ("y", "some", 0, {"categories": {"categories": 2}, "frames": 2}),
    "categories-groups": ("y", "d", 0, {"categories": {"categories": [0]}, "by": "sex"}),
    "categories-horizons": (TIMED, "d", 0, {"categories": {"categories": 3}, "horizon": [0.5, 1]}),
    "categories-hazard": (ENTERED, "d", 0, {"categories": {"categories": [-0.5, 0.5]}}),
}
EVERY_CASE = CASES | LATER_CASES | CASES_OF_0_3 | CASES_OF_0_4
SUMMARIES = ["imputations-groups", "zeros", "random-intercept", "spline", "formula", "shift-panel"]
SUMMARIES_OF_0_4 = ["slope-modifier", "hazard", "categories-hazard"]


def rows(n=160):
    rng = np.random.default_rng(0)
    x1, x2, e, u = rng.normal(size=(4, n))
    d = 0.3 * x1 + 0.2 * x2 + e
    eta = 0.4 * d - 0.15 * d**2 + 0.3 * x1
    columns = {
        "y": eta + u,
        "event": rng.binomial(1, 1 / (1 + np.exp(-eta))),
        "count": rng.poisson(np.exp(eta + 1)),
        "cost": rng.gamma(3, np.exp(eta)),
        "visits": rng.poisson(np.exp(1.8 + 0.1 * x1)),
        "w": rng.uniform(0.5, 2, n),
        "site": np.arange(n) % 32,
    }
    data = pd.DataFrame(
        {"d": d, "rounded": np.round(2 * d), "x1": x1, "x2": x2, **columns},
        index=rng.permutation(n) + 100,
    )
    some = np.exp(d / 2) * (rng.random(n) < 0.7)
    later = np.random.default_rng(2)
    dies, lost = later.exponential(np.exp(-eta)), later.exponential(4, n)
    return data.assign(
        years=np.minimum(dies, lost),
        died=1 * (dies <= lost),
        cause=(dies <= lost) * later.choice([1, 1, 2], n),
        partial=data.y.where(later.random(n) < 0.85),
        zone=data.site // 2,
        amount=np.exp(d),
        some=some,
        coded=np.minimum(some, 1.6),
        sticky=x1 + 0.4 * e,
        sex=rng.choice(["f", "m"], n),
        region=np.minimum(np.arange(n) // 78, 2),
        firm=rng.integers(0, 20, n),
        year=np.arange(n) // 32,
        age=later.uniform(0, 2, n),
    )


def imputed(data, count):
    fills = np.random.default_rng(1).normal(size=(count, len(data)))
    return [data.assign(x2=np.where(data.site < 6, fill, data.x2)) for fill in fills]


def fit(name):
    y, d, n_boot, options = EVERY_CASE[name]
    options = {"strata": 4, **options}
    if "survey" in options:
        options["survey"] = drdose.Survey(**options["survey"])
    tail, frames, also = (options.pop(key, "") for key in ("tail", "frames", "also"))
    kind = next((key for key in ("shift", "slope", "categories") if key in options), None)
    asked = options.pop(kind, {})
    data = imputed(rows(), frames) if frames else rows()
    formulas = f"{y} ~ {d} + x1 {tail}".strip(), f"{d} ~ x1 + x2 {tail}".strip()
    if also:
        formulas = f"{y} ~ {d} + {also} + x1 {tail}", [formulas[1], f"{also} ~ x1 + x2 {tail}"]
    model = drdose.DoseResponse(*formulas, data, **options)
    return getattr(model, f"fit_{kind}" if kind else "fit")(**asked, n_boot=n_boot, seed=1)


def _test(test):
    return pd.Series({"statistic": test.statistic, "df": test.df, "pvalue": test.pvalue})


QUESTIONS = {
    "apo": lambda r: r.apo(all_slides=True),
    "curve": lambda r: r.curve()[::20],
    "band": lambda r: r.curve(band="simultaneous")[::20],
    "percentile": lambda r: r.curve(alpha=0.2, ci="percentile")[::20],
    "contrast": lambda r: r.contrast(r.support[1], r.support[0]),
    "slope": lambda r: r.slope()[::20],
    "optimum": lambda r: r.optimum(alpha=0.2),
    "flat": lambda r: _test(r.shape_test("flat")),
    "linear": lambda r: _test(r.shape_test("linear")),
    "wald": lambda r: _test(r.wald_test()),
    "nonrobust": lambda r: _test(r.wald_test("nonrobust")),
    "phi": lambda r: r.phi,
    "params": lambda r: r.params,
    "cov_params": lambda r: r.cov_params(),
    "overlap": lambda r: r.overlap(),
    "balance": lambda r: r.balance(),
    "treatment": lambda r: r.treatment_results.to_frame(),
    "calibration": lambda r: r.treatment_results.calibration(),
    "facts": lambda r: pd.Series([r.nobs, r.degree, r.delta, *r.support, r.n_boot, r.n_failed]),
    "notes": lambda r: pd.Series(r.notes, dtype=object),
    "summary": lambda r: r.summary()["curve"].to_frame(),
}
LATER_QUESTIONS = {
    "masses": lambda r: r.curve(list(r.point_masses)),
    "mean_dose": lambda r: r.apo(mean_dose=True),
    "fitted_shape": lambda r: _test(r.shape_test("fitted")),
    "components": lambda r: r.variance_components,
    "bounds": lambda r: r.sensitivity(r.support[1], r.support[0], benchmark="x1").bounds(),
    "robustness": lambda r: r.sensitivity(r.support[1], r.support[0]).robustness(),
    "missing": lambda r: r.missing_information()[::20],
    "groups": lambda r: pd.concat([g.apo() for g in r.groups.values()], ignore_index=True),
    "group_contrast": lambda r: r.group_contrast(*r.groups, band="simultaneous")[::20],
    "heterogeneity": lambda r: _test(r.heterogeneity_test()),
    "contrast_band": lambda r: r.contrast(None, np.mean(r.support), band="simultaneous")[::20],
    "slope_band": lambda r: r.slope(band="simultaneous")[::20],
    "horizons": lambda r: r.horizon_table(np.mean(r.support)),
    "specification": lambda r: r.specification_check(),
    "learning": lambda r: r.learning,
    "choices": lambda r: r.choices,
    "edf": lambda r: pd.Series([r.edf]),
}
SHIFT_QUESTIONS = {
    **{scale: lambda r, scale=scale: r.effects(scale) for scale in ("difference", "ratio", "mean")},
    "percentile": lambda r: r.effects(alpha=0.2, ci="percentile"),
    "facts": lambda r: pd.Series([r.nobs, r.observed_mean, r.n_boot, r.n_failed, *r.point_masses]),
    "summary": lambda r: r.summary()["effects"].to_frame(),
    **{name: LATER_QUESTIONS[name] for name in ("components", "specification", "learning")},
    "total": lambda r: r.effects("total"),
    "heterogeneity": LATER_QUESTIONS["heterogeneity"],
    **{
        name: QUESTIONS[name]
        for name in ("wald", "nonrobust", "phi", "overlap", "treatment", "calibration", "notes")
    },
}
OF_SLOPES_AND_CATEGORIES = {
    **{
        name: SHIFT_QUESTIONS[name] for name in ("percentile", "specification", "learning", "notes")
    },
    **{name: LATER_QUESTIONS[name] for name in ("components", "missing", "heterogeneity")},
    "effects": lambda r: r.effects(),
    "joint": lambda r: _test(r.joint_test()),
    "group_contrast": lambda r: r.group_contrast(*r.groups),
    "facts": lambda r: pd.Series([r.nobs, r.n_boot, r.n_failed, r.n_imputations]),
}
SLOPE_QUESTIONS = OF_SLOPES_AND_CATEGORIES | {
    "params": QUESTIONS["params"],
    "cov_params": QUESTIONS["cov_params"],
    "combine": lambda r: r.combine(),
    "linearity": lambda r: _test(r.linearity_test("d")),
    "modifier": lambda r: _test(r.modifier_test()),
    "predict": lambda r: r.predict({"x1": [-1, 1]}),
    "by_modifier": lambda r: r.by_modifier(band="simultaneous")[::20],
    "bounds": lambda r: r.sensitivity("d", benchmark="x1").bounds(),
}
CATEGORY_QUESTIONS = OF_SLOPES_AND_CATEGORIES | {
    **{name: QUESTIONS[name] for name in ("overlap", "balance", "treatment")},
    "means": lambda r: r.means(),
    "crude": lambda r: r.effects(reference="highest", crude=True),
    "table": lambda r: r.table().to_frame(),
    "trend": lambda r: _test(r.trend_test()),
    "horizons": lambda r: pd.concat([h.means() for h in r.horizons.values()], ignore_index=True),
}
ROW_QUESTIONS = {
    "glm": lambda r: pd.DataFrame({"params": r.glm.params, "bse": r.glm.bse}),
    "fitted": lambda r: r.glm.fittedvalues[::10],
    "pgps": lambda r: r.treatment_results.pgps[::10],
}


def questions_for(results, with_rows):
    if isinstance(results, drdose.ShiftResults):
        return SHIFT_QUESTIONS
    if isinstance(results, drdose.SlopeResults):
        return SLOPE_QUESTIONS
    if isinstance(results, drdose.CategoryResults):
        return CATEGORY_QUESTIONS
    return QUESTIONS | LATER_QUESTIONS | (ROW_QUESTIONS if with_rows else {})


def answers(results, questions):
    """Each question's table as plain lists, or None where it has no meaning for the fit."""
    found = {}
    for name, ask in questions.items():
        try:
            table = pd.DataFrame(ask(results))
        except drdose.DoseResponseError:
            found[name] = None
        else:
            columns = {str(key): table[key].tolist() for key in table}
            found[name] = {"index": table.index.tolist(), **columns}
    return found


def interface():
    """Every public name, with the arguments of those that take any."""

    def arguments(value):
        if not (inspect.isfunction(value) or inspect.isclass(value)):
            return None
        try:
            found = inspect.signature(value).parameters.values()
        except ValueError:
            return None
        return [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found
        ]

    names = {}
    for prefix, module in [("", drdose), ("datasets.", drdose.datasets)]:
        for name in module.__all__:
            value = getattr(module, name)
            names[prefix + name] = arguments(value)
            if inspect.isclass(value) and not issubclass(value, Exception):
                for member in dir(value):
                    own = any(member in vars(c) for c in value.__mro__ if "drdose" in c.__module__)
                    if own and not member.startswith("_"):
                        names[f"{prefix}{name}.{member}"] = arguments(getattr(value, member))
    return names


def main(path):
    warnings.simplefilter("ignore")
    files, expected = {}, {}
    for name in EVERY_CASE:
        results = fit(name)
        files[f"{name}.pickle"] = pickle.dumps(results)
        with tempfile.TemporaryDirectory() as folder:
            results.save(Path(folder, "fit.json"))
            files[f"{name}.json"] = Path(folder, "fit.json").read_bytes()
        expected[name] = answers(results, questions_for(results, with_rows=True))
        # Results that have been asked questions hold more than fresh ones.
        files[f"{name}.used.pickle"] = pickle.dumps(results)
    results = fit("augmented-20")
    parts = {
        "test": results.wald_test(),
        "treatment": results.treatment_results,
        "summary": results.summary(),
        "table": drdose.Table(results.apo(), title="Means"),
        "comparison": drdose.compare({"a": results, "b": fit("outcome-0")}),
        "sensitivity": results.sensitivity(1, 0, benchmark="x1"),
        "group-results": fit("groups").groups,
        "shift-treatment": fit("shift").treatment_results,
        **{f"{name}-summary": fit(name).summary() for name in SUMMARIES + SUMMARIES_OF_0_4},
        "one-cell": drdose.Table(results.contrast([-1, 1], 0)).one_cell(),
        "category-table": fit("categories-hazard").table(),
        "slope-comparison": drdose.compare({"a": fit("slope"), "b": fit("slope")}),
        "slope-sensitivity": fit("slope").sensitivity(benchmark="x1"),
    }
    files |= {f"{name}.pickle": pickle.dumps(part) for name, part in parts.items()}
    expected["printed"] = {name: repr(part) for name, part in parts.items()}
    files["answers.json"] = json.dumps(expected).encode()
    files["interface.json"] = json.dumps(interface()).encode()
    with tarfile.open(path, "x:xz") as archive:
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))


if __name__ == "__main__":
    main(sys.argv[1])
