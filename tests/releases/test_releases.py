"""What a release saved, pickled and offered must work in every later one. Never refreeze it."""

import json
import pickle
import re
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import drdose
from tests.releases import freeze

pytestmark = pytest.mark.filterwarnings("ignore::drdose.DoseResponseWarning")

NEW_LIBRARIES = int(np.__version__.split(".")[0]) >= 2 and int(pd.__version__.split(".")[0]) >= 3
NEEDS_NEW = pytest.mark.skipif(not NEW_LIBRARIES, reason="pickled with numpy 2 and pandas 3")
CASES = {"0.1.0": list(freeze.CASES), "0.2.0": [*freeze.CASES, *freeze.LATER_CASES]}
CASES["0.3.0"] = [*CASES["0.2.0"], *freeze.CASES_OF_0_3]
CASES["0.4.0"] = [*CASES["0.3.0"], *freeze.CASES_OF_0_4]
PARTS = {"0.1.0": ["test", "treatment", "summary", "table", "comparison"]}
PARTS["0.2.0"] = [*PARTS["0.1.0"], "sensitivity", "group-results", "shift-treatment"]
PARTS["0.2.0"] += [f"{name}-summary" for name in freeze.SUMMARIES]
PARTS["0.3.0"] = PARTS["0.2.0"]
PARTS["0.4.0"] = [*PARTS["0.3.0"], *(f"{name}-summary" for name in freeze.SUMMARIES_OF_0_4)]
PARTS["0.4.0"] += ["one-cell", "category-table", "slope-comparison", "slope-sensitivity"]


def in_each_archive(names):
    return [
        pytest.param(version + libraries, name, marks=marks)
        for version in names
        for libraries, marks in [("", ()), ("-pandas3", NEEDS_NEW)]
        for name in names[version]
    ]


@cache
def contents(archive):
    with tarfile.open(Path(__file__).with_name(f"{archive}.tar.xz")) as files:
        return {entry.name: files.extractfile(entry).read() for entry in files}


@cache
def frozen_answers(archive):
    return json.loads(contents(archive)["answers.json"])


def assert_same_answers(results, expected, with_rows):
    questions = freeze.questions_for(results, with_rows)
    assert set(expected) - set(questions) <= set(freeze.ROW_QUESTIONS)
    asked = {name: ask for name, ask in questions.items() if name in expected}
    for question, found in freeze.answers(results, asked).items():
        assert (found is None) == (expected[question] is None), question
        for column, values in (expected[question] or {}).items():
            if not any(isinstance(value, str | bool) for value in values):
                values = pytest.approx(values, rel=1e-6, abs=1e-9, nan_ok=True)
            assert found[column] == values, (question, column)


@pytest.mark.parametrize(("archive", "case"), in_each_archive(CASES))
def test_a_saved_file_gives_the_same_tables(archive, case, tmp_path):
    (tmp_path / "fit.json").write_bytes(contents(archive)[f"{case}.json"])
    results = drdose.load(tmp_path / "fit.json")
    assert_same_answers(results, frozen_answers(archive)[case], with_rows=False)
    results.save(tmp_path / "again.json")
    assert drdose.load(tmp_path / "again.json").summary().as_csv() == results.summary().as_csv()


@pytest.mark.parametrize("kind", ["pickle", "used.pickle"])
@pytest.mark.parametrize(("archive", "case"), in_each_archive(CASES))
def test_a_pickle_gives_the_same_tables_and_glm(archive, case, kind):
    results = pickle.loads(contents(archive)[f"{case}.{kind}"])
    if kind == "pickle":
        results = pickle.loads(pickle.dumps(results))
    assert_same_answers(results, frozen_answers(archive)[case], with_rows=True)


def numbers_in(text):
    return re.findall(r"-?\d+\.\d+", text)


@pytest.mark.parametrize(("archive", "part"), in_each_archive(PARTS))
def test_a_pickled_part_prints_the_same_numbers(archive, part):
    again = pickle.loads(pickle.dumps(pickle.loads(contents(archive)[f"{part}.pickle"])))
    printed = frozen_answers(archive)["printed"][part]
    assert numbers_in(repr(again)) == numbers_in(printed)
    assert len(repr(again)) > len(printed) / 2


@pytest.mark.parametrize(
    ("archive", "part"),
    [
        *(("0.1.0", part) for part in PARTS["0.1.0"]),
        *(("0.2.0", part) for part in ["summary", "sensitivity", "shift-panel-summary"]),
    ],
)
def test_a_pickled_part_opens_in_a_process_that_has_imported_nothing(archive, part):
    script = "import pickle, sys; print(repr(pickle.loads(sys.stdin.buffer.read())))"
    pickled = contents(archive)[f"{part}.pickle"]
    done = subprocess.run([sys.executable, "-c", script], input=pickled, capture_output=True)
    printed = frozen_answers(archive)["printed"][part]
    assert numbers_in(done.stdout.decode()) == numbers_in(printed), done.stderr


@pytest.mark.parametrize("archive", CASES)
def test_every_public_name_and_argument_is_still_there(archive):
    today = freeze.interface()
    for name, arguments in json.loads(contents(archive)["interface.json"]).items():
        assert name in today
        if name == "TreatmentResults":
            continue  # only results make one, from private parts
        old, new = arguments or [], today[name] or []
        positional = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
        assert new[: len(positional)] == positional, name
        assert [argument for argument in old if argument not in new] == [], name
        assert all(default is not None for *_, default in (a for a in new if a not in old)), name


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("_curve.polynomial", "PolynomialBasis"),
        ("_curve.spline", "SplineBasis"),
        ("_diagnostics.allowance", "Allowance"),
        ("_diagnostics.shift", "ShiftOverlap"),
        ("_results.members.coefficients", "ModelNames"),
    ],
)
def test_a_class_that_old_pickles_name_is_found_where_it_was(module, name):
    assert pickle.loads(f"cdrdose.{module}\n{name}\n.".encode()).__name__ == name
