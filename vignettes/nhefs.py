# %% [markdown]
# # A whole analysis: smoking and weight in NHEFS
#
# From the diagnostics to a table for a paper, on the data of the [quickstart](quickstart.md). The
# data are from the US National Center for Health Statistics, for statistical use only, as prepared
# by Hernán and Robins. The quickstart lets the data choose both models. Here we write them out, as
# a registered analysis must, and let the fit check them.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from statsmodels.imputation.mice import MICEData

import drdose

everyone = drdose.datasets.load_nhefs().rename(columns={"wt82_71": "gain"})
everyone = everyone.assign(cigs82=everyone.smokeintensity + everyone.smkintensity82_71)
data = everyone.query("15 <= smokeintensity <= 25")
confounders = (
    "sex + race + C(education) + C(exercise) + C(active) + age + I(age**2) + wt71 + I(wt71**2)"
    " + smokeintensity + smokeyrs + I(smokeyrs**2)"
)
outcome, treatment = f"gain ~ I(cigs82 > 0) + cigs82 + {confounders}", f"cigs82 ~ {confounders}"


labels = {"gain": "weight gain (kg)", "cigs82": "Cigarettes a day in 1982"}


def fit(rows=data, n_boot=0, treatment_family="gamma", **options):
    options |= {"treatment_family": treatment_family, "labels": labels}
    return drdose.DoseResponse(outcome, treatment, rows, **options).fit(n_boot=n_boot, seed=1)


# %% [markdown]
# ## 1. Choose the treatment model, before looking at the curve
#
# `n_boot=0` is quick enough to try several. Each has a logistic part for the two point masses, at
# 0 and 20 a day. Log-likelihoods are on the dose's own scale, so they can be compared.

# %%
candidates = {name: fit(treatment_family=name) for name in ("normal", "gamma", "kernel")}
checks = {
    name: {
        "AIC": results.treatment_results.aic,
        "PIT distance": results.treatment_results.pit_distance,
        "worst balance": results.balance().after.abs().max(),
        "least effective sample size": results.overlap().ess.min(),
    }
    for name, results in candidates.items()
}
print(pd.DataFrame(checks).T.round(2).to_string())
candidates["gamma"].plot_diagnostics()
plt.show()

# %% [markdown]
# All three pass the checks, so we go on with the one of lowest AIC, the gamma.
#
# ## 2. The curve

# %%
results = fit(n_boot=999)
results.plot(band="simultaneous")
plt.show()

# %% [markdown]
# ## 3. Questions on the curve
#
# These reuse the replicates, with no refit.

# %%
print(drdose.Table(results.contrast([0, 10, 30], reference=20), title="Against a pack a day"))
print(results.shape_test("flat"))
print(results.shape_test("linear"))
print(results.wald_test())

# %% [markdown]
# Quitting adds about 4 kg, and among those who go on smoking the amount makes no clear difference.
# The Wald test finds no sign that the outcome model needs correcting.
#
# ## 4. Does the answer depend on the method?

# %%
fits = {
    "augmented": results,
    "weighted": fit(n_boot=999, method="weighted"),
    "outcome model alone": fit(n_boot=999, method="outcome"),
}
comparison = drdose.compare(fits, doses=[0, 10, 20, 30])
print(comparison)
comparison.plot()
plt.show()

# %% [markdown]
# ## 5. Why these people, and this dose
#
# Hernán and Robins' *Causal Inference: What If* takes the *change* in cigarettes as the dose, among
# all who smoked up to 25 a day. But someone who smoked 10 a day cannot cut down by 20. That is a
# failure of positivity, which no treatment model can mend. The fit notes that the amount first
# smoked stays correlated with the dose after weighting.

# %%
light = everyone.query("smokeintensity <= 25").rename(columns={"smkintensity82_71": "change"})
change = drdose.DoseResponse(f"gain ~ change + {confounders}", f"change ~ {confounders}", light)
change = change.fit(n_boot=0)
print(change.summary()["notes"])
print(change.balance().query("covariate == 'smokeintensity'").round(2))

# %% [markdown]
# ## 6. Is it the same for men and women?
#
# `by` fits both models within each group. In NHEFS, `sex` is 1 for women.

# %%
by_sex = fit(by="sex")
print(by_sex.summary(doses=[0, 10, 20, 30])["groups"])
print(drdose.Table(by_sex.group_contrast(1, 0, [0, 10, 20, 30], band="simultaneous")))
by_sex.plot_groups()
plt.show()

# %% [markdown]
# The test finds no sign that the effect differs, though with groups this small it could miss a
# difference of a few kilograms.
#
# ## 7. What if a confounder is missing?

# %%
sensitivity = results.sensitivity(0, 20, benchmark="age")
print(sensitivity)
sensitivity.plot()
plt.show()

# %% [markdown]
# Under those assumptions, even a confounder three times as strong as age would leave most of the
# effect of quitting.
#
# ## 8. What if values are missing?
#
# These rows are complete, so to show the method we blank the baseline weight of half of those who
# gained over 3 kg. Dropping them biases the curve downwards, and imputation repairs that.

# %%
rng = np.random.default_rng(1)
incomplete = data.drop(columns=["smkintensity82_71", "qsmk", "death"])
incomplete["wt71"] = data.wt71.mask((data.gain > 3) & (rng.random(len(data)) < 0.5))
imputer, frames = MICEData(incomplete, rng=rng), []
for _ in range(20):
    imputer.update_all(3)
    frames.append(imputer.data.copy())
pooled = fit(frames)
fits = {"all rows": fit(), "complete cases": fit(incomplete), "imputed": pooled}
print(drdose.compare(fits, doses=[0, 20]))
print(pooled.missing_information([0, 20]).round(3))

# %% [markdown]
# ## 9. Into the paper
#
# Every table exports as LaTeX (booktabs), HTML, Markdown and CSV. `results.save("nhefs.json")`
# keeps all of them, and the plots, in a file with no row of the data.

# %%
summary = results.summary(doses=[0, 10, 20, 30])
print(summary["curve"].as_latex(digits=3, caption="Mean weight gain, kg", label="tab:gain"))
