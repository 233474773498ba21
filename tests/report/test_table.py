import csv
import io
import re
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from drdose import DoseResponseError
from drdose._report import Table
from drdose._report.to_text import display_width

NAMES = ["I(x < 1)", "C(g)[T.a&b]", "<b>x</b>", "a|b*c*_d_", "$x$ 剂量", "=1+1", "-x", "@x", "+x"]


@pytest.fixture
def frame():
    estimate = np.array([-1 / 3, 12.3456789])
    return pd.DataFrame(
        {
            "left": [2010.0, 2010.5],
            "right": [2010.5, 2011.0],
            "n": [1200, 35],
            "estimate": estimate,
            "std_err": [0.25, np.nan],
            "ci_lower": [-0.8, np.nan],
            "ci_upper": [0.2, np.nan],
        }
    )


@pytest.fixture
def named():
    frame = pd.DataFrame({"covariate": NAMES, "before": -0.25})
    return Table(frame, title="<i>T</i> & co", notes="1. <script>")


def test_text_layout(frame):
    assert Table(frame, alpha=0.1).as_text().splitlines()[1:5] == [
        "         Stratum   Rows  Estimate  Std. error  Lower 90%  Upper 90%",
        "-------------------------------------------------------------------",
        "(2010.0, 2010.5]  1,200     -0.33        0.25      -0.80       0.20",
        "(2010.5, 2011.0]     35     12.35         n/a        n/a        n/a",
    ]


def test_the_level_is_named_only_when_known(frame):
    assert "CI lower" in Table(frame).as_text()
    frame.attrs["alpha"] = 0.025
    assert "Lower 97.5%" in Table(frame).as_text()


def test_decimal_points_line_up_across_sizes():
    frame = pd.DataFrame({"term": list("abc"), "estimate": [1234.5, -0.01234, 3.2e-9]})
    lines = Table(frame).as_text(digits=5).splitlines()[3:6]
    assert len({line.index(".") for line in lines}) == 1


def test_wide_tables_and_long_names_stay_within_100_columns():
    frame = pd.DataFrame(np.arange(60).reshape(2, 30) + 1000.5).add_prefix("column_")
    frame.index = ["剂量" * 80, "x" * 300]
    text = Table(frame, title="long " * 60, notes="注" * 200).as_text(digits=5)
    assert max(map(display_width, text.splitlines())) <= 100
    assert all(f"{value}" in text for value in frame.to_numpy().ravel())
    assert text.count("注") == 200


def test_a_header_wraps_at_its_hyphen_before_the_table_is_split():
    frame = pd.DataFrame(np.ones((1, 9), int), columns=[f"Person-years{j}" for j in range(9)])
    table = Table(frame)
    header = table.as_text().splitlines()[1:3]
    assert [line.count("Person-") for line in header] == [9, 0] and header[1].count("years") == 9
    assert Table(frame.iloc[:, :8]).as_latex().count(r"\toprule") == 1


def test_print_survives_a_windows_code_page(named, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    print(named, flush=True)
    assert b"$x$ ????" in console.buffer.getvalue()
    assert "剂量" in named.as_text()


def test_names_stay_text_in_html(named):
    tags, texts = set(), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attrs: tags.add(tag)
    parser.handle_data = texts.append
    parser.feed(named.as_html(label="tab:a"))
    assert tags == {"div", "table", "caption", "thead", "tbody", "tfoot", "tr", "th", "td"}
    assert {*NAMES, "<i>T</i> & co", "1. <script>", "−0.250"} <= set(texts)


def test_names_stay_text_in_markdown(named):
    text = named.as_markdown()
    rows = [re.split(r"(?<!\\)\|", line) for line in text.splitlines() if line.startswith("|")]
    assert {len(row) for row in rows} == {4}
    assert r"a\|b\*c\*\_d\_" in text
    assert r"\$x\$" in text
    assert text.endswith("1\\. &lt;script&gt;\n")
    assert "<" not in text


def test_csv_protects_text_but_not_numbers(named):
    rows = list(csv.reader(io.StringIO(named.as_csv(caption="=A1"))))
    assert rows[0] == ["'=A1"]
    assert [row[0] for row in rows[2:]] == [*NAMES[:5], "'=1+1", "'-x", "'@x", "'+x"]
    assert {row[1] for row in rows[2:]} == {"-0.25"}


def test_csv_is_exact_unless_digits_is_given(frame):
    exact = np.genfromtxt(io.StringIO(Table(frame).as_csv()), delimiter=",", skip_header=1)
    np.testing.assert_array_equal(exact, frame.to_numpy())
    assert Table(frame).as_csv(digits=3).splitlines()[1] == "2010.0,2010.5,1200,-0.33,0.25,-0.8,0.2"


def test_the_frame_is_copied_both_ways(frame):
    table, original = Table(frame), frame.copy()
    frame.loc[0, "estimate"] = 99
    given = table.to_frame()
    given.iloc[0, 0] = 99
    pd.testing.assert_frame_equal(table.to_frame(), original)


@pytest.mark.parametrize("export", ["text", "latex", "html", "markdown", "csv"])
def test_series_empty_frames_and_nullable_columns(export, frame):
    def render(data):
        return getattr(Table(data), f"as_{export}")(digits=3)

    assert "Intercept" in render(pd.Series({"Intercept": 1.5}))
    assert "stimate" in render(frame.iloc[:0])
    assert "2010.5" in render(frame.convert_dtypes())
    assert "True" in render(pd.DataFrame({"on_boundary": [True], "dose": [np.inf]}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: Table(f, titel="x"), "Did you mean 'title'"),
        (lambda f: Table(f).as_latex(digit=3), "Did you mean 'digits'"),
        (lambda f: Table(f).as_text(digits=0), "at least 1"),
        (lambda f: Table(f).as_csv(digits=40), "1 to 15"),
        (lambda f: Table(f).as_latex(label="a}b"), "label="),
        (lambda f: Table(f, headers={"estimat": "E"}), "Did you mean 'estimate'"),
        (lambda f: Table(f.to_numpy()), "needs a pandas DataFrame"),
        (lambda f: Table(f[["n", "n"]]), "distinct names"),
    ],
)
def test_mistakes_are_explained(frame, call, message):
    with pytest.raises(DoseResponseError, match=message):
        call(frame)
