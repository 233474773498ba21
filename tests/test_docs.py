"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import drdose
from drdose._treatment import families

ROOT = Path(__file__).parent.parent
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"(?s)```python\n(.*?)```", page.read_text(encoding="utf-8"))


def run_examples(page, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(families, "FAMILIES", dict(families.FAMILIES))
    namespace = {"__name__": "__main__"}
    for code in examples(page):
        if "dask" in code:
            pytest.importorskip("distributed")
        exec(compile(code, page.name, "exec"), namespace)
    return namespace


@pytest.mark.filterwarnings("ignore::drdose.DoseResponseWarning")
@pytest.mark.parametrize("page", list(filter(examples, MANUAL)), ids=lambda page: page.name)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples(page, monkeypatch)["results"].n_failed == 0


@pytest.mark.filterwarnings("ignore::drdose.DoseResponseWarning")
def test_the_recipe_for_a_new_family_gives_its_maximum_likelihood(monkeypatch):
    made = run_examples(ROOT / "docs" / "development.md", monkeypatch)
    model = drdose.DoseResponse("y ~ d + x", "d ~ 1", made["data"], treatment_family="weibull")
    found = model.fit(n_boot=0).treatment_results
    shape, _, scale = stats.weibull_min.fit(made["d"], floc=0)
    assert found.spread_params["shape"] == pytest.approx(shape, rel=1e-4)
    assert found.llf == pytest.approx(stats.weibull_min.logpdf(made["d"], shape, 0, scale).sum())
    assert np.isfinite(model.fit_shift(factor=0.9, n_boot=0).effects().std_err[0])


@pytest.mark.parametrize(
    "page", [*MANUAL, *sorted(ROOT.glob("vignettes/*.md"))], ids=lambda p: p.name
)
def test_links_lead_to_pages_and_headings(page):
    for path, anchor in re.findall(
        r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    kinds = (
        drdose.DoseResponseResults,
        drdose.ShiftResults,
        drdose.SlopeResults,
        drdose.CategoryResults,
    )
    members = [name for kind in kinds for name in dir(kind) if not name.startswith("_")]
    names = {*drdose.__all__, *drdose.datasets.__all__, *members} - {"__version__"}
    assert [name for name in names if f"`{name}" not in text] == []


def public_callables():
    """Functions, constructors that users call, and the methods that drdose defines."""
    for module in (drdose, drdose.datasets):
        for name in module.__all__:
            found = getattr(module, name)
            if inspect.isfunction(found) or name in ("DoseResponse", "Table"):
                yield pytest.param(found, id=name)
            for member, method in inspect.getmembers(found, inspect.isfunction):
                ours = inspect.isclass(found) and method.__module__.startswith("drdose")
                if ours and not member.startswith("_"):
                    yield pytest.param(method, id=f"{name}.{member}")


@pytest.mark.parametrize("function", list(public_callables()))
def test_a_docstring_lists_its_parameters_and_what_it_returns(function):
    parts = re.split(r"(?m)^(\w+)\n-+$", inspect.getdoc(function))
    sections, signature = (
        dict(zip(parts[1::2], parts[2::2], strict=True)),
        inspect.signature(function),
    )
    heads = re.findall(r"(?m)^(\w.*) : ", sections.get("Parameters", ""))
    listed = sorted(name for head in heads for name in head.split(", "))
    assert listed == sorted(set(signature.parameters) - {"self"})
    assert ("Returns" in sections) == (signature.return_annotation != "None")


@pytest.mark.parametrize("script", sorted(ROOT.glob("vignettes/*.py")), ids=lambda p: p.name)
def test_no_vignette_hides_a_warning(script):
    filters = re.findall(r'"ignore".*', script.read_text(encoding="utf-8"))
    assert [line for line in filters if "non-interactive" not in line] == []
