"""Prices are told from relatives, and converted only on request."""

import numpy as np
import pytest
import saved_files

from rrmd_jax.io import Table, price_relatives, read_table

saved = saved_files.saved

PRICES = ["10,40", "20,30", "15,60", "30,15"]
RELATIVES = [[2, 0.75], [0.75, 2], [2, 0.25]]
DAILY = np.exp(0.01 * np.random.default_rng(0).standard_normal((200, 3)))


def dated(heading, dates, order=1):
    rows = [f"{date},{row}\n" for date, row in zip(dates, PRICES, strict=True)]
    return f"{heading},a,b\n" + "".join(rows[::order])


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize(
    ("heading", "dates"),
    [
        ("date", ["2023-12-29", "2024-01-02", "2024-01-03", "2024-02-01"]),
        ("date", ["29.12.2023", "02.01.2024", "03.01.2024", "01.02.2024"]),
        ("date", ["12/29/23", "1/2/24", "1/3/24", "2/1/24"]),
        ("date", ["20231229", "20240102", "20240103", "20240201"]),
        ("date", [45289, 45293, 45294, 45323]),
        ("month", ["Nov 2023", "Dec 2023", "Jan 2024", "Feb 2024"]),
        ("year", range(2020, 2024)),
    ],
)
def test_prices_are_divided_forwards_in_time(saved, heading, dates, order):
    table = price_relatives(read_table(saved(dated(heading, dates, order))), prices=True)
    assert (table.values.tolist(), table.names) == (RELATIVES, ("a", "b"))
    assert ("newest first" in table.describe()) == (order < 0)


def test_prices_may_rise_by_one_a_day():
    table = price_relatives(Table("p", np.c_[100.0:104, 50.0:54]), prices=True)
    assert table.values[:, 0].tolist() == [101 / 100, 102 / 101, 103 / 102]


@pytest.mark.parametrize(
    "relatives", [DAILY, np.tile([[1, 2], [1, 0.5]], (40, 1)), np.tile(20 * np.eye(3), (20, 1))]
)
def test_relatives_pass_unchanged(relatives):
    np.testing.assert_array_equal(price_relatives(Table("R", relatives)).values, relatives)


@pytest.mark.parametrize(
    ("values", "prices", "said"),
    [
        (50 * DAILY.cumprod(axis=0), False, "row 1, column 1: .* Pass --prices"),
        (DAILY.cumprod(axis=0), False, "look like prices"),
        (DAILY - 1, False, "row 1, column 2: .* is negative.* add 1"),
        (abs(DAILY - 1), False, "every value is below 0.5"),
        (np.c_[1:201, DAILY], False, "column 1: this counts the periods"),
        (DAILY, True, "already holds price relatives"),
        (np.array([[3.0, 4], [5, 0]]), True, "row 2, column 2: 0 is not a positive price"),
        (np.array([[3.0, 4]]), True, "one row of prices"),
        (np.array([[1e-300], [1e300]]), True, "row 2, column 1: .* too large a rise"),
    ],
)
def test_refusals(values, prices, said):
    with pytest.raises(ValueError, match=said):
        price_relatives(Table("R", values), prices=prices)


@pytest.mark.parametrize(
    "text",
    [
        dated("date", ["2024-01-02", "2024-01-04", "2024-01-03", "2024-01-05"]),
        dated("date", ["01/04/2024", "02/03/2024", "03/02/2024", "04/01/2024"]),
        dated("index", range(4), -1),
    ],
)
def test_an_unknown_order_of_time_is_refused(saved, text):
    with pytest.raises(ValueError, match=r"row \d .*out of order, or their order is ambiguous"):
        price_relatives(read_table(saved(text)), prices=True)


@pytest.mark.parametrize(
    ("values", "said"), [(DAILY, "leave out --returns"), (100 * (DAILY - 1), "5% as 0.05")]
)
def test_relatives_and_percentages_are_no_returns(values, said):
    with pytest.raises(ValueError, match=said):
        price_relatives(Table("R", values), returns=True)


def test_real_prices(public_data):
    path = public_data / "formats" / "pypfopt_stock_prices.csv"
    with pytest.raises(ValueError, match=r"row 2 .*column 2 \('GOOG'\): the cell is empty"):
        read_table(path)
    table = read_table(f"{path}:AAPL,GE")
    with pytest.raises(ValueError, match="Pass --prices"):
        price_relatives(table)
    prices = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(2, 6))
    relatives = price_relatives(table, prices=True).values
    np.testing.assert_array_equal(relatives, prices[1:] / prices[:-1])


@pytest.mark.parametrize("name", ["portfolio/djia.csv", "formats/sp500.mat", "formats/nyse-n.mat"])
def test_real_relatives(public_data, name):
    table = read_table(public_data / name)
    np.testing.assert_array_equal(price_relatives(table).values, table.values)
    with pytest.raises(ValueError, match="Pass --prices"):
        price_relatives(Table(name, table.values.cumprod(axis=0)))
