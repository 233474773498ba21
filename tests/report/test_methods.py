"""The methods paragraph says what a fit did, and nothing that it did not."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import drdose
from drdose._report.works import WORKS
from tests.support import bent, confounded, fit, panel

DATA = confounded(900).assign(s=np.arange(900) % 15, psu=np.arange(900) % 30 // 15)
PLAIN = "y ~ d + x1 + x2", "d ~ x1 + x2"
TIMED = "Surv(time, event) ~ d + x1", PLAIN[1]
DESIGN = drdose.Survey("w", "s", "psu")
# Each is said by the fits that are listed with it, and by no other.
CLAIMS = {
    "bootstrap": {"bootstrap", "survey bootstrap"},
    "40 replicates, seed 1": {"bootstrap", "survey bootstrap"},
    "Rao and Wu": {"survey bootstrap"},
    "Taylor linearisation": {"survey"},
    "30 primary sampling units in 15 design strata": {"survey", "survey bootstrap"},
    r"subpopulation \(x1 > -1": {"survey"},
    "super learner": {"flexible"},
    "Bayesian information criterion": {"flexible"},
    "proportional hazards": {"censored"},
    "Either way, the hazard model": {"censored"},
    "Rubin's rules": {"imputed"},
    "fixed effects for unit and year": {"panel"},
    "random intercept for unit": {"panel"},
    "not doubly robust": {"outcome"},
    "exactly 0": {"zeros"},
    "at their 0.9 quantile": {"fixed"},
    "without an outcome": {"missing"},
}
FITS = {
    "plain": lambda: fit(*PLAIN, DATA),
    "fixed": lambda: fit(*PLAIN, DATA, strata=[-1, 0, 0.5, 1], degree=1, delta=0.1, trim=0.9),
    "bootstrap": lambda: fit(*PLAIN, DATA, 40),
    "survey": lambda: fit(*PLAIN, DATA, survey=DESIGN, subset="x1 > -1"),
    "survey bootstrap": lambda: fit(*PLAIN, DATA, 40, survey=DESIGN),
    "flexible": lambda: fit(*PLAIN, DATA, flexible=True),
    "censored": lambda: fit(*TIMED, DATA, horizon=1.2),
    "uncensored": lambda: fit(
        *TIMED, DATA.assign(time=DATA.time + 2 * (1 - DATA.event)), horizon=1.5
    ),
    "missing": lambda: fit(*PLAIN, DATA.assign(y=DATA.y.mask(DATA.w == 1)), censoring=True),
    "imputed": lambda: fit(*PLAIN, [DATA, DATA.assign(x1=DATA.x1.round(1))]),
    "panel": lambda: fit("y ~ d + x1 | unit + year", "d ~ x1 + (1 | unit)", panel(100)),
    "outcome": lambda: fit(*PLAIN, DATA, method="outcome"),
    "zeros": lambda: fit(*PLAIN, DATA.assign(d=DATA.positive * (DATA.w > 1))),
}


@pytest.mark.parametrize("name", FITS)
def test_it_claims_only_what_was_done_and_lists_what_it_cites(name, tmp_path):
    results = FITS[name]()
    paragraph, references = results.methods(supplement=True).rsplit("\n\n", 1)
    for claim, fits in CLAIMS.items():
        assert bool(re.search(claim, paragraph)) == (name in fits), claim
    assert ("chose" in paragraph) == (name not in ("fixed", "outcome"))  # that is an exact line
    assert ("percentile" in paragraph) == (name != "fixed")
    assert ("treatment model" in paragraph) == (name != "outcome")
    assert f"{results.nobs:,} observations" in paragraph
    assert f"version {drdose.__version__}" in paragraph
    *keys, ours = re.findall(r"@\w+\{(\w+),", results.methods("bibtex", supplement=True))
    assert ours == "drdose"
    assert set(keys) == {key for key, work in WORKS.items() if work.citation in paragraph}
    assert references.split("\n")[1:] == [WORKS[key].text() for key in keys]
    brief, references = results.methods().split("\n\n")
    cited = [work.text() for work in WORKS.values() if work.citation in brief]
    assert len(brief.split()) <= 250 and sorted(references.split("\n")[1:]) == sorted(cited)
    assert ("doubly robust estimator" in brief) == (name != "outcome")
    results.save(tmp_path / "fit.json")
    assert drdose.load(tmp_path / "fit.json").methods(None, supplement=True) == paragraph
    assert drdose.load(tmp_path / "fit.json").methods(None) == brief


def test_a_policy_is_described_with_who_stays_and_how_many_move():
    data = DATA.assign(d=DATA.positive * (DATA.w > 1))
    model = drdose.DoseResponse(*PLAIN, data, treatment_family="gamma")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drdose.DoseResponseWarning)
        shift, ceiling = model.fit_shift(0.1, n_boot=0), model.fit_shift(at_most=1, n_boot=0)
    assert "d raised by 0.1. Units with a dose of 0 were not shifted." in shift.methods(
        supplement=True
    )
    assert "lowered to 1 wherever it is above that" in ceiling.methods(supplement=True)
    assert f"the dose of {(data.d > 1).mean():.0%} of units" in ceiling.methods(supplement=True)
    assert ["Silverman" in r.methods(supplement=True) for r in (shift, ceiling)] == [False, True]


@pytest.mark.filterwarnings("ignore::drdose.DoseResponseWarning")
def test_a_policy_that_moves_few_units_is_not_described_as_moving_none():
    model = drdose.DoseResponse("event ~ d + x1", PLAIN[1], DATA, family="binomial")
    ceiling = model.fit_shift(at_most=DATA.d.nlargest(4).min(), n_boot=0)
    assert "the dose of under 1% of units" in ceiling.methods(supplement=True)
    both = model.fit_shift([-0.2, 0.2], at_most=1, n_boot=0)
    assert "not towards that limit ends with no dose above it" in both.methods(supplement=True)
    sentences = [
        r.sensitivity(scale="ratio").sentence() for r in (ceiling, model.fit_shift(0.2, n_boot=0))
    ]
    assert ["errs on the low side" in text for text in sentences] == [True, False]


def test_each_group_has_its_own_curve_and_warnings_and_an_array_has_no_name():
    data = bent()
    results = fit(*PLAIN, data, by="g", subset=(data.x2 > -2).to_numpy(), weights=data.w.to_numpy())
    text = results.methods(supplement=True)
    for label, group in results.groups.items():
        assert f"{group.edf:.1f} for {label}" in text
        assert f'For g = {label}: "' in text
        assert f"in one group (g = {label})" in group.methods(supplement=True)
    assert not re.search(r"array|\.notes", text)


def test_it_quotes_every_warning():
    results = fit(*PLAIN, bent())
    raised = [note.text for note in results._record.notes if note.kind]
    assert raised
    assert all(text[:30] in results.methods(supplement=True) for text in raised)


def test_it_describes_no_interval_that_the_fit_cannot_give():
    with pytest.raises(drdose.DoseResponseError, match="needs bootstrap"):
        FITS["plain"]().methods(ci="percentile")
    assert "90% percentile confidence intervals" in FITS["bootstrap"]().methods(
        alpha=0.1, ci="percentile"
    )


def test_the_manual_and_the_citation_file_agree_with_the_package():
    root = Path(__file__).parents[2]
    page = (root / "docs" / "bibliography.md").read_text(encoding="utf-8")
    assert all(work.text() in page for work in WORKS.values())
    assert f"version: {drdose.__version__}\n" in (root / "CITATION.cff").read_text(encoding="utf-8")


def test_a_count_has_whole_ends_and_a_removed_intercept_is_no_term():
    data = DATA.assign(d=np.random.default_rng(0).poisson(2, len(DATA)))
    text = fit("y ~ d + C(g)-1", PLAIN[1], data, treatment_family="poisson").methods(
        supplement=True
    )
    assert re.search(r"for doses from 0 to \d\. ", text)
    assert "the terms d and C(g), less the intercept" in text
