# %% [markdown]
# # A whole analysis: smoking and weight in NHEFS
#
# From the diagnostics to a table for a paper, on the data of the [quickstart](quickstart.md). The
# data are from the US National Center for Health Statistics, for statistical use only, as prepared
# by Hernán and Robins.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import drdose

data = drdose.datasets.load_nhefs().query("smokeintensity <= 25")
data = data.rename(columns={"smkintensity82_71": "change", "wt82_71": "gain"})
confounders = (
    "sex + race + C(education) + C(exercise) + C(active) + age + I(age**2) + wt71 + I(wt71**2)"
    " + smokeintensity + I(smokeintensity**2) + smokeyrs + I(smokeyrs**2)"
)
outcome, treatment = f"gain ~ change + I(change**2) + {confounders}", f"change ~ {confounders}"


def fit(rows=data, n_boot=0, **options):
    """Fit quietly; the warnings stay in results.notes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drdose.DoseResponseWarning)
        return drdose.DoseResponse(outcome, treatment, rows, **options).fit(n_boot=n_boot, seed=1)


# %% [markdown]
# ## 1. Choose the treatment model, before looking at the curve
#
# `n_boot=0` is quick enough to try several. Log-likelihoods are on the dose's own scale, so they
# can be compared.

# %%
candidates = {
    "normal": fit(),
    "normal, varying spread": fit(treatment_scale="~ smokeintensity"),
    "t": fit(treatment_family="t"),
    "kernel": fit(treatment_family="kernel"),
}
checks = {
    name: {
        "AIC": results.treatment_results.aic,
        "PIT distance": results.treatment_results.pit_distance,
        "worst balance": results.balance().after.abs().max(),
        "fewest effective rows": results.overlap().ess.min(),
    }
    for name, results in candidates.items()
}
print(pd.DataFrame(checks).T.round(2).to_string())
candidates["normal"].plot_diagnostics()
plt.show()

# %% [markdown]
# No family balances `smokeintensity`, and no family could: a person who smoked 10 a day cannot cut
# down by 20. That is a failure of positivity, and at the low doses the estimate for such people
# comes from the outcome model alone. Section 4 checks how much this matters. The kernel fits
# best; we go on with the normal model, to match Hernán and Robins'.
#
# ## 2. The curve
#
# Hernán and Robins fit a quadratic by inverse probability weighting, and get
# 2.005 − 0.109a + 0.0027a². Setting the two side by side:

# %%
results = fit(n_boot=999)
doses = np.linspace(*results.support, 50)
ax = results.plot(band="simultaneous")
ax.plot(doses, 2.005 - 0.109 * doses + 0.0027 * doses**2, "k--", label="Hernán and Robins")
ax.legend(frameon=False, fontsize="small")
plt.show()

table = results.curve([-20, -10, 0, 10])
print(table.assign(hernan_robins=lambda t: 2.005 - 0.109 * t.dose + 0.0027 * t.dose**2).round(2))

# %% [markdown]
# Their curve lies inside our band throughout.
#
# ## 3. Questions on the curve
#
# These reuse the replicates, with no refit.

# %%
print(drdose.Table(results.contrast([-20, -10, 10], reference=0), title="Against no change"))
print(results.shape_test("flat"))
print(results.shape_test("linear"))
print(results.wald_test())

# %% [markdown]
# Weight does respond to smoking, and the data do not rule out a straight line. The Wald test finds
# no sign that the quadratic outcome model needs correcting.
#
# ## 4. Does the answer depend on the method, or on positivity?
#
# Those who smoked 20 to 25 a day could all have had every dose shown. They are another population,
# so the estimates need not agree, but a very different curve would be a warning.

# %%
fits = {
    "augmented": results,
    "weighted": fit(n_boot=999, method="weighted"),
    "outcome model alone": fit(n_boot=999, method="outcome"),
}
comparison = drdose.compare(fits, doses=[-20, -10, 0, 10])
print(comparison)
comparison.plot()
plt.show()

heavy = fit(data.query("smokeintensity >= 20"), n_boot=999)
print(drdose.Table(heavy.contrast([-20, -10, 10], reference=0), title="20 to 25 a day in 1971"))

# %% [markdown]
# The methods agree from −10 to 10, and differ at −20, where positivity fails and a heap of quitters
# sits at the edge of the support. Among heavier smokers the contrasts point the same way but are
# smaller and too imprecise to confirm the effect. A paper should say both.
#
# ## 5. Into the paper
#
# Every table exports as LaTeX (booktabs), HTML, Markdown and CSV. `results.save("nhefs.json")`
# keeps all of them, and the plots, in a file with no row of the data.

# %%
summary = results.summary(doses=[-20, -10, 0, 10])
print(summary["curve"].as_latex(digits=3, caption="Mean weight gain, kg", label="tab:gain"))
