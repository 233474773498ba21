# %% [markdown]
# # Quickstart
#
# How does weight respond to smoking? NHEFS followed smokers from 1971 to 1982. The dose is
# cigarettes a day in 1982, and the outcome is the change in weight, in kg. Everyone must have been
# able to get every dose, so we keep those who smoked about a pack a day in 1971.
#
# Write one formula for the outcome and one for the dose. Both list the confounders. The estimate
# is consistent if either model is correctly specified, which a list of main effects seldom is. So
# pass `flexible=True`, and let the data say how the confounders act.

# %%
import drdose

data = drdose.datasets.load_nhefs().query("15 <= smokeintensity <= 25")
data = data.assign(cigs82=data.smokeintensity + data.smkintensity82_71)
x = "sex + race + age + C(education) + smokeintensity + smokeyrs + C(exercise) + wt71"
model = drdose.DoseResponse(f"wt82_71 ~ cigs82 + {x}", f"cigs82 ~ {x}", data, flexible=True)
results = model.fit(seed=1)
print(results.summary())

# %% [markdown]
# ## Reading the summary
#
# - **What was learned** shows how far the learners improve on the formulas. Here they gain a few
#   percent for the outcome, and next to nothing for the dose.
# - **Average potential outcomes** are the doubly robust estimates: the mean weight change had
#   everyone's dose been in that stratum.
# - **PGPS** is the propensity score, the probability of a dose within delta of a given one.
#   **Slides** are copies of the strata with shifted edges, which steady the curve.
# - **phi** corrects the outcome model in each stratum, and the **Wald test** asks whether any
#   correction was needed.
# - **The spline** joins the strata into a curve, and a penalty keeps it smooth: its 13 knots are
#   worth about five terms. Report the curve, not its coefficients.
# - **The notes** hold any warnings, the weightiest first. Here they say that two doses are point
#   masses: many people quit, and many report exactly a pack. The curve may jump at 0, and runs
#   through 20.
#
# The question that most readers ask is a contrast. The [whole analysis](nhefs.md) goes further.

# %%
print(drdose.Table(results.contrast([0, 10, 30], reference=20), title="Against a pack a day"))
