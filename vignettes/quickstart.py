# %% [markdown]
# # Quickstart
#
# How does weight respond to a change in smoking? NHEFS followed smokers from 1971 to 1982. The
# dose is the change in cigarettes a day, and the outcome is the change in weight, in kg. As in
# Hernán and Robins' *Causal Inference: What If*, we keep those who smoked at most 25 a day.
#
# Write one formula for the outcome and one for the dose. Both hold the confounders, and the
# estimate is consistent if either is right.

# %%
import drdose

data = drdose.datasets.load_nhefs().query("smokeintensity <= 25")
confounders = (
    "sex + race + C(education) + C(exercise) + C(active) + age + I(age**2) + wt71 + I(wt71**2)"
    " + smokeintensity + I(smokeintensity**2) + smokeyrs + I(smokeyrs**2)"
)
model = drdose.DoseResponse(
    outcome=f"wt82_71 ~ smkintensity82_71 + {confounders}",
    treatment=f"smkintensity82_71 ~ {confounders}",
    data=data,
)
results = model.fit(seed=1)
print(results.summary())

# %% [markdown]
# ## Reading the summary
#
# - **Average potential outcomes** are the doubly robust estimates: the mean weight change had
#   everyone's dose been in that stratum.
# - **phi** corrects the outcome model in each stratum, and the **Wald test** asks whether any
#   correction was needed.
# - **The polynomial** smooths the strata into a curve. Report the curve, not its coefficients.
# - **The notes** repeat the warnings, and these are real: a quarter of the smokers report no
#   change at all, and nobody can give up more cigarettes than they smoke. The
#   [whole analysis](nhefs.md) follows them up.
