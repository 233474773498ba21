"""Small cohorts with start-stop rows."""

import numpy as np
import pandas as pd

RIGHT = "x + C(site)"
FORMULAS = f"Surv(start, stop, event) ~ d + {RIGHT}", f"d ~ {RIGHT}"


def visits(n=400, seed=0):
    """Up to three visits four years apart, from an age of 50 to 70. The dose rises with age."""
    rng = np.random.default_rng(seed)
    person = np.arange(n).repeat(3)
    x, own, z = rng.normal(size=(3, n))[:, person]
    start = rng.uniform(50, 70, n)[person] + 4 * (np.arange(3 * n) % 3)
    d = 0.5 * x + 0.3 * np.abs(z) + 0.7 * own + (start - 64) / 20 + 0.6 * rng.normal(size=3 * n)
    needed = 0.08 * rng.exponential(size=3 * n) / np.exp(0.4 * d + 0.4 * x + 0.3 * np.abs(z) - 8.6)
    age = np.log(np.exp(0.08 * start) + needed) / 0.08
    data = pd.DataFrame({"id": person, "x": x, "z": z, "site": person % 3, "d": d, "start": start})
    data = data.assign(stop=np.minimum(age, start + 4), event=1 * (age < start + 4))
    data["w"] = rng.uniform(0.5, 2, n)[person]
    data["cause"] = data.event * rng.integers(1, 3, 3 * n)
    return data[data.groupby("id").event.cumsum() == data.event].reset_index(drop=True)


def in_whole_years(data):
    """With heavily tied times."""
    start = np.floor(data.start)
    return data.assign(start=start, stop=start + np.ceil((data.stop - data.start).round(9)))


def first_visits(n=600, seed=0):
    """One row for each person, with the time since entry."""
    return visits(n, seed).groupby("id").head(1).eval("time = stop - start")
