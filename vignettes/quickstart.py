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
# - **The specification** says what was estimated, in whom, and with which models. Two doses are
#   point masses: many people quit, and many report exactly a pack. Any warnings would come next.
# - **The curve** is the mean weight change had everyone smoked that much. Under it is the test
#   that smoking makes no difference. The curve may jump at 0, and runs through 20.
# - **Average potential outcomes** are the doubly robust estimates that the curve is drawn through:
#   the mean weight change had everyone's dose been in that stratum.
# - **The Wald test** asks whether the outcome model needed any correction (phi) from the model of
#   the dose. The estimates include that correction either way.
#
# `summary(details=True)` adds the tuning, and what the learners found.
#
# The question that most readers ask is a contrast. The [whole analysis](nhefs.md) goes further.

# %%
print(drdose.Table(results.contrast([0, 10, 30], reference=20), title="Against a pack a day"))
