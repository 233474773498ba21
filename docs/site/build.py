"""Build the manual as a site, from the pages, the vignettes and the docstrings.

Any warning is an error, a broken link included. Open index.html in the folder that it prints.
"""

from __future__ import annotations

import argparse
import inspect
import shutil
import tempfile
from pathlib import Path
from types import ModuleType

from sphinx.cmd.build import build_main

import drdose

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
CONTENTS = {
    "Start": ["vignettes/quickstart", "docs/guide", "docs/reporting", "docs/from-r-and-stata"],
    "Worked examples": [
        f"vignettes/{name}"
        for name in (
            "nhefs",
            "nhanes",
            "survival",
            "risks_and_rates",
            "panels",
            "elasticity",
            "tuning",
            "paper",
        )
    ],
    "Method": [
        f"docs/{name}"
        for name in [
            "method",
            "curve",
            "uncertainty",
            "overlap",
            "slopes",
            "categories",
            "policies",
            "flexible",
            "survival",
            "hazards",
            "surveys",
            "panels",
            "groups",
            "sensitivity",
        ]
    ],
    "Look up": [
        "docs/inputs",
        "docs/reference",
        "docs/constants",
        "docs/glossary",
        "docs/bibliography",
        "api/index",
    ],
    "Evidence": ["docs/replication", "docs/validation", "docs/performance"],
    "Project": ["CHANGELOG", "docs/development", "docs/fast-paths"],
}
# Other classes come from these, so their constructors' arguments are left out.
MADE_BY_USERS = ("DoseResponse", "Survey", "Table")


def gather(source: Path) -> None:
    """The pages keep their places, so that their links work here and in the repository alike."""
    for folder in ("docs", "vignettes"):
        ignored = shutil.ignore_patterns("site", "__pycache__", "render.py")
        shutil.copytree(ROOT / folder, source / folder, ignore=ignored)
    shutil.copy(ROOT / "CHANGELOG.md", source)
    front = [(ROOT / "README.md").read_text(encoding="utf-8")]
    for caption, pages in CONTENTS.items():
        front.append("\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]))
    (source / "index.md").write_text("\n\n".join(front), encoding="utf-8")


def entry(module: ModuleType, name: str) -> str:
    found, directive = getattr(module, name), "autofunction"
    options = []
    if inspect.isclass(found) and issubclass(found, Exception):
        directive, options = "autoexception", [":show-inheritance:"]
    elif inspect.isclass(found):
        directive = "autoclass"
        ours = [own for own in found.__mro__ if own.__module__.startswith("drdose")]
        members = {key for own in ours for key in vars(own) if not key.startswith("_")}
        members -= set(getattr(found, "__dataclass_fields__", ()))
        options = [f":members: {', '.join(sorted(members))}"] * bool(members)
        name += "" if name in MADE_BY_USERS else "()"
    return "\n   ".join([f".. {directive}:: {name}", *options])


def write_reference(folder: Path) -> None:
    """A page for each public class and function; one for the data sets; one for the warnings."""
    named = {name: getattr(drdose, name) for name in drdose.__all__}
    errors = [n for n, own in named.items() if inspect.isclass(own) and issubclass(own, Exception)]
    first = ["DoseResponse", "DoseResponseResults", "SlopeResults", "ShiftResults"]
    others = [name for name, own in named.items() if callable(own) and name not in first + errors]
    pages = {name: (drdose, [name]) for name in first + others}
    pages["Data sets"] = drdose.datasets, drdose.datasets.__all__
    pages["Errors and warnings"] = drdose, errors
    folder.mkdir()
    index = [
        "API reference",
        "=============",
        "",
        "From the docstrings, which ``help()`` shows too.",
    ]
    index += ["", ".. toctree::", "   :maxdepth: 1", ""]
    for title, (module, names) in pages.items():
        text = [f"{title}\n{'=' * len(title)}", f".. currentmodule:: {module.__name__}"]
        text += [entry(module, name) for name in names]
        stem = title.replace(" ", "-")
        (folder / f"{stem}.rst").write_text("\n\n".join(text) + "\n", encoding="utf-8")
        index.append(f"   {stem}")
    (folder / "index.rst").write_text("\n".join(index) + "\n", encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "build" / "site")
    target = parser.parse_args().folder
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch) / "source"
        gather(source)
        write_reference(source / "api")
        options = ["-q", "-n", "-W", "--keep-going", "-c", str(HERE), "-d", f"{scratch}/doctrees"]
        if build_main([*options, str(source), str(target)]):
            raise SystemExit("The site has the faults above.")
    print(target / "index.html")


if __name__ == "__main__":
    main()
