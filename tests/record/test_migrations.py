import dataclasses
import json
import pickle
import pickletools
import typing
from pathlib import Path

import pytest

import drdose
from drdose._record import migrations
from drdose._record.records import CategoryRecord, CurveRecord, ShiftRecord, SlopeRecord
from drdose._record.rows import RowRecord
from tests.support import confounded, fit


@pytest.fixture(scope="module")
def results():
    return fit("y ~ d + x1", "d ~ x1 + x2", confounded(), n_boot=20)


def fields(kind, above=()):
    """Every field under a dataclass, as dotted paths. A group's record is not listed again."""
    for name, hint in typing.get_type_hints(kind).items():
        yield name
        for part in filter(dataclasses.is_dataclass, [hint, *typing.get_args(hint)]):
            if part not in (*above, kind, CurveRecord, ShiftRecord, SlopeRecord):
                yield from (f"{name}.{inner}" for inner in fields(part, (*above, kind)))


def test_the_fields_are_those_of_the_current_format():
    """To change a field, add a migration, and list the new format's fields in this file."""
    listed = json.loads(Path(__file__).with_name("fields.json").read_text(encoding="utf-8"))
    assert listed["version"] == migrations.current_version()
    assert listed["record"].split() == list(fields(CurveRecord))
    assert listed["shift"].split() == list(fields(ShiftRecord))
    assert listed["slope"].split() == list(fields(SlopeRecord))
    assert listed["categories"].split() == list(fields(CategoryRecord))
    assert listed["rows"].split() == list(fields(RowRecord))


def test_files_and_pickles_pass_through_every_later_step_in_order(results, tmp_path, monkeypatch):
    def double(record, rows):
        record["seed"] *= 2

    def add_three(record, rows):
        record["seed"] += 3
        if rows is not None:
            rows["kappa"] = 2 * rows["kappa"]

    results.save(tmp_path / "fit.json")
    pickled = pickle.dumps(results)
    monkeypatch.setattr(migrations, "STEPS", [*migrations.STEPS, double, add_three])
    loaded, unpickled = drdose.load(tmp_path / "fit.json"), pickle.loads(pickled)
    assert (results.seed, loaded.seed, unpickled.seed) == (1, 5, 5)
    assert unpickled.treatment_results.pgps.equals(results.treatment_results.pgps / 2)
    assert pickle.loads(pickle.dumps(unpickled)).seed == 5


def test_a_pickle_from_a_newer_release_says_so(results, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(migrations, "STEPS", [*migrations.STEPS, None])
        pickled = pickle.dumps(results)
    with pytest.raises(drdose.DoseResponseError, match="Upgrade drdose"):
        pickle.loads(pickled)


def test_a_pickle_names_no_private_class_and_keeps_the_users_attributes(results):
    results.label = "main analysis"
    glm = results.glm
    pickled = pickle.dumps([results, results.treatment_results], protocol=2)
    named = {arg for op, arg, _ in pickletools.genops(pickled) if op.name == "GLOBAL"}
    ours = {name.split()[1] for name in named if name.startswith("drdose")}
    assert ours == {"DoseResponseResults", "TreatmentResults"}
    again, treatment = pickle.loads(pickled)
    assert again.label == "main analysis"
    assert again.glm.bse.equals(glm.bse)
    assert treatment.pgps.equals(results.treatment_results.pgps)
