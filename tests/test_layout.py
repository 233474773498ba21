import ast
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
