"""patsy has no public way to these. A release that changes one should fail here, by name."""

import numpy as np
import patsy
from patsy.parse_formula import ParseNode, parse_formula


def test_the_parse_tree_keeps_operators_code_and_source():
    tree = parse_formula("y ~ (a + f(b))**2")
    left, right = tree.args
    assert isinstance(tree, ParseNode)
    assert (tree.type, left.type, left.token.extra) == ("~", "PYTHON_EXPR", "y")
    assert [node.type for node in (right, *right.args)] == ["**", "+", "NUMBER"]
    assert right.args[0].args[1].origin.relevant_code() == "f(b)"


def test_c_returns_a_box_with_the_data_the_contrast_and_the_levels():
    box = patsy.builtins.C(["b", "a"], patsy.Sum, ["b", "a"])
    assert (box.data, box.contrast, box.levels) == (["b", "a"], patsy.Sum, ["b", "a"])


def test_a_b_spline_is_a_stateful_transform_that_keeps_its_outer_knots():
    state = patsy.bs.__patsy_stateful_transform__()
    state.memorize_chunk(np.arange(2.0, 10), df=4)
    state.memorize_finish()
    assert state._all_knots[[0, -1]].tolist() == [2, 9]
