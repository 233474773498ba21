import numpy as np
import pytest

from drdose._report import numbers


def printed(cells):
    return [cell.plain for cell in cells]


def rows(estimate, error, digits=4, by_row=False):
    values = np.array(estimate, dtype=float)[:, None]
    table = numbers.estimates(values, np.array(error, dtype=float), digits, by_row=by_row)
    return [printed(row) for row in table]


@pytest.mark.parametrize(
    ("estimate", "error", "expected"),
    [
        (15.4312, 0.268, ["15.43", "0.27"]),
        (9.99996, 0.5, ["10.00", "0.50"]),
        (1.23456e-6, 5.6e-8, ["1.235e-06", "0.056e-06"]),
        (1234567.8, 4321.0, ["1,234,568", "4,321"]),
        (1234567.8, 0.0123, ["1,234,567.800", "0.012"]),
        (-3.2e12, 1.1e11, ["-3.200e+12", "0.110e+12"]),
        (2.0, 3e-16, ["2.000", "3.0e-16"]),
        (0.5, np.nan, ["0.5000", "n/a"]),
        (0.0, 0.0, ["0.000", "0.000"]),
    ],
)
def test_an_estimate_and_its_error_share_their_decimals(estimate, error, expected):
    assert rows([estimate], [error]) == [expected]


def test_zero_has_no_sign():
    assert numbers.Style(-2)(-0.001).plain == "0.00"
    assert numbers.Style(-2)(-0.0).rich == "0.00"
    assert numbers.Style(-9, -6)(-1e-12).plain == "0.000e-06"


def test_rows_of_very_different_size_each_keep_their_digits():
    assert rows([1e5, 2e-3], [1e3, 1e-4]) == [["100,000", "1,000"], ["0.002000", "0.000100"]]


@pytest.mark.parametrize("digits", [1, 2, 4, 8])
def test_no_standard_error_prints_as_zero_at_any_scale(digits):
    rng = np.random.default_rng(digits)
    for _ in range(200):
        estimate = rng.normal(size=3) * 10.0 ** rng.integers(-12, 12)
        error = np.abs(estimate) * 10.0 ** rng.uniform(-9, 0, 3)
        shown = np.char.replace(np.array(rows(estimate, error, digits)), ",", "").astype(float)
        np.testing.assert_allclose(shown[:, 1], error, rtol=0.34 if digits == 1 else 0.05)
        assert np.all(np.abs(shown[:, 0] - estimate) <= 0.5 * error)


@pytest.mark.parametrize(
    ("doses", "expected"),
    [
        ([2000, 2010], ["2000", "2010"]),
        ([2010.5], ["2010.5"]),
        ([2010.01234, 2010.05678], ["2010.012", "2010.057"]),
        ([0.1 + 0.2, -1e-17, 0.6], ["0.3", "0.0", "0.6"]),
        ([1.5e-6, 2e-6], ["1.5e-06", "2.0e-06"]),
        ([1 / 3, 2 / 3], ["0.3333", "0.6667"]),
    ],
)
def test_doses_are_short_but_distinct(doses, expected):
    assert printed(map(numbers.dose_style(np.array(doses), 4), doses)) == expected


def test_small_p_values_are_bounded():
    cells = [numbers.pvalue(p, 4) for p in (0.0, 0.00099, 0.0432, np.nan)]
    assert printed(cells) == ["<0.001", "<0.001", "0.043", "n/a"]


@pytest.mark.parametrize(
    ("support", "discrete", "expected"),
    [
        ((-20, 25), False, [-20, -10, 0, 10, 20]),
        ((2010.07, 2010.52), False, [2010.1, 2010.2, 2010.3, 2010.4, 2010.5]),
        ((0.9e-6, 5.2e-6), False, [1e-6, 2e-6, 3e-6, 4e-6, 5e-6]),
        ((-0.5, 2.5), True, [0, 1, 2]),
    ],
)
def test_round_doses_lie_in_the_support(support, discrete, expected):
    assert numbers.round_doses(support, discrete).tolist() == expected
