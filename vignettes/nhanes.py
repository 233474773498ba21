# %% [markdown]
# # A survey: BMI and ten-year mortality
#
# NHANES examined a sample of US adults in 2005 to 2008, and linked them to death records. How does
# the ten-year risk of death change with body mass index (BMI), among those aged 40 or more?
#
# ## The design
#
# The sample has 31 strata, each with two primary sampling units (PSUs) that are numbered 1 and 2.
# Describe that once. Keep all the rows, and choose the ages with `subset`, so that the design stays
# whole.

# %%
import textwrap

import matplotlib.pyplot as plt

import drdose

data = drdose.datasets.load_nhanes()
design = drdose.Survey(weights="weight", strata="strata", psu="psu")

x = "age + sex + race"
model = drdose.DoseResponse(
    outcome=f"Surv(time, event) ~ bmi + {x}",
    treatment=f"bmi ~ {x}",
    data=data,
    horizon=10,
    survey=design,
    subset="age >= 40",
    flexible=True,
    labels={"bmi": "BMI (kg/m²)", "event": "death", "time": "years"},
)
results = model.fit(seed=1)
print(results.summary()["specification"])

# %% [markdown]
# The design leaves 31 degrees of freedom, however many people were examined, and the intervals and
# tests use those. Everyone was followed for ten years, so nobody is censored by this horizon.
#
# ## The curve

# %%
results.plot()
plt.show()

# %% [markdown]
# Most papers show the ratio to a reference dose, on a log axis. A simultaneous band holds at all
# doses at once, so you can read off where the risk is raised: below a BMI of about 22, and above
# about 43.

# %%
results.plot(reference="median", scale="ratio", band="simultaneous")
plt.show()
print(drdose.Table(results.contrast([22, 30, 35, 40], 27, "ratio"), title="Against a BMI of 27"))
print(results.shape_test("flat"))

# %% [markdown]
# ## A ceiling
#
# How many deaths would there be if nobody's BMI were above a limit? Those above it are brought down
# to it, and everyone else stays as they are. The totals are for the US population of that age.

# %%
ceilings = model.fit_shift(at_most=[30, 35, 40], seed=1)
summary = ceilings.summary()
print(summary["effects"], summary["totals"], summary["fractions"], sep="\n\n")
ceilings.plot(scale="prevented")
plt.show()

# %% [markdown]
# No ceiling shows a clear effect. The curve rises only slowly from 30 to 40, and few people are
# above that. Note how wide the intervals are: the data leave room for a few hundred thousand deaths
# either way.
#
# ## What is left confounded
#
# This curve is adjusted for age, sex and race alone, so it is not the effect of gaining or losing
# weight. Smokers are leaner and die sooner. Cancer, lung disease and frailty take off weight in the
# years before death. Both raise the risk at a low BMI, and may well make all of that rise. Income,
# diet and exercise are missing too. No model, however flexible, makes up for a confounder that was
# not measured.
#
# The extract does hold cholesterol, glucose and the use of statins. They follow from BMI, so
# adjusting for them would hide part of its effect.
#
# The E-value says how strongly a confounder would have to be tied to both BMI and death, as a risk
# ratio, to explain the excess at a BMI of 22. Smoking about doubles or triples mortality.

# %%
print(drdose.Table(results.sensitivity(22, 27, scale="ratio").robustness()))

# %% [markdown]
# ## The methods paragraph

# %%
print(textwrap.fill(results.methods(references=None), 100))
