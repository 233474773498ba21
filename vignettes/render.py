"""Run every vignette and write its Markdown page, with the real output and figures.

A vignette is a script in cells: ``# %% [markdown]`` starts prose in comments, ``# %%`` code.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import re
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

HERE = Path(__file__).resolve().parent


def run_cell(code: str, script: Path, namespace: dict[str, Any]) -> str:
    """What the code prints, with its warnings in place."""
    output = io.StringIO()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        print(textwrap.fill(f"{category.__name__}: {message}", 100, subsequent_indent="    "))

    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(io.StringIO()):
        warnings.showwarning = show
        exec(compile(code, script.name, "exec"), namespace)
    return output.getvalue().rstrip()


def render(script: Path, folder: Path) -> None:
    cells = re.split(r"(?m)^# %%( \[markdown\])?\n", script.read_text(encoding="utf-8"))[1:]
    namespace: dict[str, Any] = {"__name__": "__main__"}
    page, figures = [], 0
    for prose, body in zip(cells[::2], cells[1::2], strict=True):
        if prose:
            page.append(re.sub(r"(?m)^# ?", "", body).strip())
            continue
        page.append(f"```python\n{body.strip()}\n```")
        if output := run_cell(body, script, namespace):
            page.append(f"```text\n{output}\n```")
        for number in plt.get_fignums():
            figures += 1
            name = f"figures/{script.stem}-{figures}.png"
            plt.figure(number).savefig(folder / name, dpi=110)
            page.append(f"![Figure {figures}]({name})")
        plt.close("all")
    page.append(f"*This page is the output of [{script.name}]({script.name}).*")
    (folder / f"{script.stem}.md").write_text("\n\n".join(page) + "\n", encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="run them, but keep the pages as is")
    parser.add_argument("names", nargs="*", help="only these vignettes, such as quickstart")
    arguments = parser.parse_args()
    check, names = arguments.check, arguments.names
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) if check else HERE
        (folder / "figures").mkdir(exist_ok=True)
        for script in sorted(set(HERE.glob("*.py")) - {Path(__file__).resolve()}):
            if names and script.stem not in names:
                continue
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*non-interactive|.*non-GUI")
                render(script, folder)
            print(f"ran {script.name}")


if __name__ == "__main__":
    main()
