# %% [markdown]
# # Strata, δ, degree and poor overlap
#
# The defaults come from the data and are [tested](../docs/validation.md). This page shows what each
# setting does, on simulated data whose curve is sin(2d), with a misspecified outcome model.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import drdose

doses = np.linspace(-1.4, 1.4, 15)


def scores(simulate, settings):
    """For each setting, the curve's error, intervals and warnings over 40 data sets."""
    rows = []
    for seed in range(40):
        sim = simulate(seed=seed)
        for name, options in settings.items():
            with warnings.catch_warnings(record=True) as raised:
                warnings.simplefilter("always")
                model = drdose.DoseResponse("y ~ d + x1", sim.treatment, sim.data, **options)
                curve, truth = model.fit(n_boot=0).curve(doses), sim.true_curve(doses)
            rows.append(
                {
                    "setting": name,
                    "error": (curve.estimate - truth).abs().mean(),
                    "width": (curve.ci_upper - curve.ci_lower).mean(),
                    "coverage": ((curve.ci_lower < truth) & (truth < curve.ci_upper)).mean(),
                    **{warning.category.__name__: 1 for warning in raised},
                }
            )
    return pd.DataFrame(rows).fillna(0).groupby("setting", sort=False).mean().round(2).to_string()


# %% [markdown]
# ## A fixed degree can mislead
#
# The default curve is smoothed as far as the data suggest. With `degree=`, intervals describe that
# polynomial, so one that cannot follow the curve has narrow intervals in the wrong place. A
# `LackOfFitWarning` catches a gross misfit, but not the milder one of degree 3. Fix the degree only
# if theory gives it to you.

# %%
sine = drdose.datasets.simulate_sine
print(scores(sine, {"default": {}, **{f"degree={k}": {"degree": k} for k in (2, 3, 5, 8)}}))

# %% [markdown]
# ## A skewed dose
#
# Here the dose is lognormal and the true curve is log d, which is −1.90 at 0.15. The three bases
# agree. On a dose that is more skewed still, or in a larger sample, a polynomial in the dose can
# miss the steep start, where the other two follow it.

# %%
x, e, u = np.random.default_rng(1).normal(size=(3, 2000))
skewed = pd.DataFrame({"x": x, "d": np.exp(0.3 * x + 1.2 * e)})
skewed["y"] = np.log(skewed.d) + x + u
fits = {
    basis: drdose.DoseResponse("y ~ d + x", "np.log(d) ~ x", skewed, curve_basis=basis).fit(
        n_boot=0
    )
    for basis in ("polynomial", "log", "spline")
}
print(drdose.compare(fits, doses=[0.15, 0.5, 1, 2, 5]))
fits["log"].plot()
plt.show()

# %% [markdown]
# ## Strata and slides
#
# The penalty sets the curve's smoothness, so the number of strata matters little. Too few give
# wider intervals. Many do no harm here, but under poor overlap they lower the cap and add bias.
# Slides let the curve bend within a stratum, at the cost of computing time.

# %%
print(scores(sine, {"default": {}, **{f"strata={q}": {"strata": q} for q in (4, 16, 40)}}))
print(scores(sine, {f"slides={count}": {"slides": count} for count in (1, 4, 8)}))

# %% [markdown]
# ## δ should be small
#
# The propensity score is the probability of a dose within δ. A wide window blurs the treatment
# model and leaves confounding behind, and nothing is gained by it. The dose's SD here is 1.

# %%
print(scores(sine, {"default": {}, **{f"delta={h}": {"delta": h} for h in (0.001, 0.5, 1.5)}}))

# %% [markdown]
# ## Poor overlap
#
# Now the covariates explain half of the dose's variance, so some units would almost never get the
# outer doses. `overlap()` shows where.

# %%
sim = drdose.datasets.simulate_confounded(r2=0.5, seed=1)
results = drdose.DoseResponse("y ~ d + x1", sim.treatment, sim.data).fit(seed=1)
print(drdose.Table(results.overlap()))
results.plot_diagnostics()
plt.show()

# %% [markdown]
# The paper's literal formula, `cap=False`, extrapolates 1/π to those units and breaks down. The
# default caps the weights, and trims them where a few units would dominate. The propensity spline
# has the least error, since its outcome model takes up most of the confounding, and the
# narrowest intervals.

# %%
settings = {
    "default": {},
    "propensity_spline": {"method": "propensity_spline"},
    "weighted": {"method": "weighted"},
    "trim=0.8": {"trim": 0.8},
    "trim=None": {"trim": None},
    "cap=False": {"cap": False},
}
print(scores(lambda seed: drdose.datasets.simulate_confounded(r2=0.5, seed=seed), settings))

# %% [markdown]
# ## When no unit could get most doses: shifts
#
# With 80% of the dose explained, the curve rests on the outcome model, and the tests say little or
# nothing. But each unit could have had a little more or less. The true effect of adding s is
# s − 0.3s².

# %%
sim = drdose.datasets.simulate_confounded(r2=0.8, seed=1)
model = drdose.DoseResponse("y ~ d + x1", sim.treatment, sim.data)
shifts = model.fit_shift(by=[-0.2, -0.1, 0.1, 0.2], seed=1)
print(shifts.summary())
shifts.plot()
plt.show()

# %% [markdown]
# ## Which remedy
#
# No estimator can supply units that are not there.
#
# | what `overlap()` shows | take |
# | --- | --- |
# | A few huge weights | The default trimming, or a `treatment_family` with heavier tails |
# | An allowance in the outer strata | `method="propensity_spline"`, or a narrower `support` |
# | An allowance in most strata | `fit_shift()`, by up to about the residual SD of the dose |
#
# A quantile in `trim` is a check: an estimate that moves much with it depends on few units. Two
# more things help any of these. Keep only the units that could get all the doses, by a rule on
# their covariates. And drop from the treatment formula covariates that predict the dose but not the
# outcome, which worsen overlap and remove no confounding.
