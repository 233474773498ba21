import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import drdose


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for path in Path(drdose.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert len(names) > 50
    assert [name for name, count in names.items() if count > 1] == []


def test_a_fit_and_its_summary_need_no_matplotlib():
    script = (
        "import sys; sys.modules['matplotlib'] = None; import drdose; "
        "data = drdose.datasets.simulate_paper(500, seed=1).data; "
        "print(drdose.DoseResponse('y ~ d', 'd ~ x1 + x2', data).fit(n_boot=0).summary())"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "Dose-response curve" in done.stdout, done.stderr
