"""What a release saved, pickled and offered must work in every later one. Never refreeze it."""

import json
import pickle
import re
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import drdose
from tests.releases import freeze

pytestmark = pytest.mark.filterwarnings("ignore::drdose.DoseResponseWarning")

NEW_LIBRARIES = int(np.__version__.split(".")[0]) >= 2 and int(pd.__version__.split(".")[0]) >= 3
ARCHIVES = [
    "0.1.0.tar.xz",
    pytest.param(
        "0.1.0-pandas3.tar.xz",
        marks=pytest.mark.skipif(not NEW_LIBRARIES, reason="pickled with numpy 2 and pandas 3"),
    ),
]


@pytest.fixture(params=ARCHIVES, scope="module")
def release(request):
    with tarfile.open(Path(__file__).with_name(request.param)) as archive:
        return {entry.name: archive.extractfile(entry).read() for entry in archive}


def assert_same_answers(results, expected, questions):
    for question, found in freeze.answers(results, questions).items():
        assert (found is None) == (expected[question] is None), question
        for column, values in (expected[question] or {}).items():
            if not any(isinstance(value, str | bool) for value in values):
                values = pytest.approx(values, rel=1e-6, abs=1e-9, nan_ok=True)
            assert found[column] == values, (question, column)


@pytest.mark.parametrize("case", freeze.CASES)
def test_a_saved_file_gives_the_same_tables(release, case, tmp_path):
    (tmp_path / "fit.json").write_bytes(release[f"{case}.json"])
    expected = json.loads(release["answers.json"])[case]
    results = drdose.load(tmp_path / "fit.json")
    assert_same_answers(results, expected, freeze.QUESTIONS)
    results.save(tmp_path / "again.json")
    assert drdose.load(tmp_path / "again.json").summary().as_csv() == results.summary().as_csv()


@pytest.mark.parametrize("kind", ["pickle", "used.pickle"])
@pytest.mark.parametrize("case", freeze.CASES)
def test_a_pickle_gives_the_same_tables_and_glm(release, case, kind):
    results = pickle.loads(release[f"{case}.{kind}"])
    if kind == "pickle":
        results = pickle.loads(pickle.dumps(results))
    expected = json.loads(release["answers.json"])[case]
    assert_same_answers(results, expected, freeze.QUESTIONS | freeze.ROW_QUESTIONS)


@pytest.mark.parametrize("part", ["test", "treatment", "summary", "table", "comparison"])
def test_a_pickled_part_prints_the_same_numbers_in_a_new_process(release, part):
    script = "import pickle, sys; print(repr(pickle.loads(sys.stdin.buffer.read())))"
    done = subprocess.run(
        [sys.executable, "-c", script], input=release[f"{part}.pickle"], capture_output=True
    )
    printed = json.loads(release["answers.json"])["printed"][part]
    numbers = re.compile(r"-?\d+\.\d+")
    assert numbers.findall(done.stdout.decode()) == numbers.findall(printed), done.stderr


def test_every_public_name_and_argument_is_still_there(release):
    today = freeze.interface()
    for name, arguments in json.loads(release["interface.json"]).items():
        assert name in today
        if name == "TreatmentResults":
            continue  # only results make one, from private parts
        old, new = arguments or [], today[name] or []
        positional = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
        assert new[: len(positional)] == positional, name
        assert [argument for argument in old if argument not in new] == [], name
        assert all(default is not None for *_, default in (a for a in new if a not in old)), name
