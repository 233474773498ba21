"""A panel in which everyone starts at one dose, and the controls stay there."""

import numpy as np
import pandas as pd
import pytest

import drdose
from tests.support import fit, panel

RNG, N = np.random.default_rng(0), 500
LEVEL = RNG.normal(size=N)
DOSE = (RNG.random(N) < 0.6) * np.exp(0.3 * LEVEL + 0.5 * RNG.normal(size=N))
DATA = pd.DataFrame({"id": [*range(N)] * 2, "year": [0] * N + [1] * N, "d": [0] * N + [*DOSE]})
DATA["y"] = LEVEL[DATA.id] + DATA.year + (DATA.d > 0) + 2 * DATA.d - 0.2 * DATA.d**2
DATA["y"] += RNG.normal(size=2 * N)


@pytest.mark.parametrize("treatment", ["d ~ 1 | id + year", "d ~ C(year) | id", "d ~ 1"])
def test_the_first_warning_advises_first_differences_and_none_leads_in_a_circle(treatment):
    notes = fit("y ~ d | id + year", treatment, DATA).notes
    assert "Take first differences" in notes[0]
    assert not any("effects out of the" in note for note in notes)


def test_so_does_the_error_beside_a_point_mass():
    with pytest.raises(drdose.DoseResponseError, match="Take first differences"):
        fit("y ~ d | id + year", "d ~ 1 | id + year", DATA, point_mass=0)


def test_the_advice_gives_the_effect():
    changes = DATA.assign(y=DATA.groupby("id").y.diff()).query("year == 1")
    effect = fit("y ~ d", "d ~ 1", changes).contrast(1, 0).iloc[0]
    assert abs(effect.estimate - 2.8) < 3.3 * effect.std_err < 0.7


def test_other_panels_get_no_such_advice():
    notes = fit("y ~ d | unit", "d ~ 1 | unit", panel(100, 2)).notes
    assert not any("first differences" in note for note in notes)
