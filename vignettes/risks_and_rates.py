# %% [markdown]
# # Risks and rates
#
# Simulated data, so that the truth is known: 120 roads, each with 50 sections. Traffic speed is the
# dose. Busy sections are slower and have more crashes, which hides part of the harm of speed.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import drdose

rng = np.random.default_rng(1)
road = np.repeat(np.arange(120), 50)
flow = rng.uniform(-1, 1, 6000)
speed = 60 - 5 * flow + 4 * rng.normal(size=120)[road] + 9 * rng.normal(size=6000)
km = rng.uniform(0.5, 3, 6000)
rate = np.exp(-1.5 + 0.03 * (speed - 60) + 0.8 * flow + 0.2 * rng.normal(size=120)[road])
crashes = rng.poisson(km * rate)
data = pd.DataFrame({"road": road, "flow": flow, "speed": speed, "km": km, "crashes": crashes})

# %% [markdown]
# ## A rate
#
# With `exposure`, estimates are expected events over total exposure: crashes per km. Sections of
# one road are alike, so `cluster` makes the bootstrap resample whole roads. The outcome formula
# below leaves out the confounder on purpose; the treatment model makes up for it.

# %%
rates = drdose.DoseResponse(
    "crashes ~ speed", "speed ~ flow", data, family="poisson", exposure="km", cluster="road"
).fit(seed=1)
print(rates.summary()["curve"])
print(drdose.Table(rates.contrast(70, reference=50, scale="ratio"), title="Rate ratio"))
print(f"True rate ratio: {np.exp(0.03 * 20):.2f}")
rates.plot()
plt.show()

# %% [markdown]
# The outcome model alone keeps the confounding:

# %%
naive = drdose.DoseResponse(
    "crashes ~ speed", "speed ~ flow", data, family="poisson", exposure="km", method="outcome"
).fit(n_boot=0)
print(drdose.Table(naive.contrast(70, reference=50, scale="ratio")))

# %% [markdown]
# ## A risk
#
# A binary outcome may be 0/1 or True/False. The polynomial is on the logit scale, so the curve and
# its intervals stay between 0 and 1. Contrasts compare the population's risks: this odds ratio is
# marginal, not the conditional one of a logistic regression.

# %%
risks = drdose.DoseResponse(
    "crashed ~ speed + flow + np.log(km)",
    "speed ~ flow",
    data.assign(crashed=data.crashes > 0),
    family="binomial",
    cluster="road",
).fit(seed=1)
scales = ["difference", "ratio", "odds_ratio"]
table = pd.concat([risks.contrast(70, 50, scale) for scale in scales], ignore_index=True)
print(drdose.Table(table))

# %% [markdown]
# ## Other outcomes
#
# | outcome | pass |
# | --- | --- |
# | costs, zeros included | `family="gamma"`, which has a log link |
# | overdispersed counts | `family="poisson"`: all standard errors are robust already |
# | a proportion | `family="binomial"`; each row counts once, unless you pass `weights` |
# | another link | `family=sm.families.Binomial(sm.families.links.Probit())` |
