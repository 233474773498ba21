"""Labels, given once, in every table and figure."""

import re

import pytest

import drdose
from drdose._record.labels import with_labels
from tests.support import confounded, fit

plt = pytest.importorskip("matplotlib.pyplot")
NAMES = {"d": "pm25", "event": "died", "time": "fu", "x1": "agey", "g": "grp"}
DATA = confounded(1500).rename(columns=NAMES)
LABELS = {"pm25": "PM $2.5$ <b>", "died": "death", "fu": "years", "agey": "Age", "grp": "Region"}
FORMULAS = "Surv(fu, died) ~ pm25 + agey", "pm25 ~ agey + x2"
RAW = re.compile("|".join(rf"\b{name}\b" for name in LABELS))


@pytest.fixture(scope="module")
def model():
    options = {
        "horizon": [1, 1.4],
        "by": "grp",
        "strata": 3,
        "labels": LABELS | {"other": "Unused"},
    }
    return drdose.DoseResponse(*FORMULAS, DATA, **options)


@pytest.mark.filterwarnings("ignore::drdose.DoseResponseWarning")
def test_no_table_or_figure_shows_a_labelled_columns_name(model, tmp_path):
    for name, results in {"a": model.fit(n_boot=0), "b": model.fit_shift(0.2, n_boot=0)}.items():
        results.save(tmp_path / name)
    curve, shift = drdose.load(tmp_path / "a"), drdose.load(tmp_path / "b")
    bounds = curve.sensitivity(1, 0, benchmark="agey")
    tables = [drdose.Table(curve.contrast(1, 0)), drdose.Table(curve.balance()), bounds.summary()]
    tables += [curve.summary()[key] for key in ("apo", "curve", "horizons", "groups")]
    tables += [shift.summary()[key] for key in ("effects", "totals", "groups", "group_contrasts")]
    texts = [*map(str, tables), curve.groups["a"].methods(supplement=True), shift.methods()]
    figures = [curve.plot_diagnostics(), bounds.plot().figure, curve.plot_horizons().figure]
    figures += [draw().figure for r in (curve, shift) for draw in (r.plot, r.plot_groups)]
    texts += [text.get_text() for figure in figures for text in figure.findobj(plt.Text)]
    assert not RAW.search("\n".join(texts))
    assert "Risk of death by 1.4 years" in texts
    assert r"PM \$2.5\$ <b>" in texts
    assert "PM $2.5$ &lt;b&gt;" in tables[0].as_html()
    assert "Unused" not in (tmp_path / "a").read_text()


def test_labels_can_be_added_later_and_change_no_number():
    plain = fit("y ~ pm25 + agey", "pm25 ~ agey", DATA)
    named = plain.with_labels({"pm25": "Dust"}).with_labels({"y": "cost"})
    assert "Dose-response of cost to Dust" in named.summary().as_text()
    assert "Dust" not in plain.summary().as_text()
    assert named.params.equals(plain.params)
    assert named.glm.params.equals(plain.glm.params)


@pytest.mark.parametrize(
    ("term", "shown"),
    [
        ("C(race, Treatment('a'))[T.age]", "Race: age"),
        ("np.log(age)", "log(Age)"),
        ("age:race[T.2]", "Age × Race: 2"),
        ("Q('PM 2.5')", "Dust"),
        ("C(stage)[T.2]", "C(stage)[T.2]"),
        ("I(age ** 2)", "I(age ** 2)"),
        ("I(age - 40):race", "I(age - 40):race"),
        ("I(race == 'non-white')", "(Race == 'non-white')"),
    ],
)
def test_a_term_takes_the_labels_of_its_columns(term, shown):
    assert with_labels(term, {"age": "Age", "race": "Race", "PM 2.5": "Dust", "log": "x"}) == shown


@pytest.mark.parametrize(
    ("labels", "message"),
    [(["Dust"], "must be a dict"), ({"pm25": 1}, "must be text"), ({"dose": "Dust"}, "uses none")],
)
def test_labels_that_cannot_be_meant_are_errors(labels, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        drdose.DoseResponse("y ~ pm25", "pm25 ~ agey", DATA, labels=labels)
