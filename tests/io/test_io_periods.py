"""Prices as vendors and pandas lay them out: time runs forwards, and only assets are bought."""

import numpy as np
import pandas as pd
import pytest
import saved_files
from saved_files import written

from rrmd_jax.io import price_relatives, read_together

saved = saved_files.saved

PRICES = ["10,10", "12,9", "14,8"]
RELATIVES = [[12 / 10, 9 / 10], [14 / 12, 8 / 9]]
DAYS = pd.DatetimeIndex(["2023-12-29", "2024-01-02", "2024-01-03"], name="Date")
WIDE = pd.DataFrame({"A": [10.0, 12, 14], "B": [10.0, 9, 8]}, DAYS)
FIELDS = pd.concat(
    {"Close": WIDE, "High": WIDE + 1, "Open": WIDE - 1, "Volume": (WIDE**2).astype(int)},
    axis=1,
    names=["Price", "Ticker"],
)
LONG = FIELDS.stack().reset_index()
both_ways = pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])


def relatives(spec, **options):
    return price_relatives(read_together(spec, use="periods")[0], **(options or {"prices": True}))


def dated(heading, labels, order=1):
    rows = [f"{label},{row}\n" for label, row in zip(labels.split("|"), PRICES, strict=True)]
    return f"{heading},A,B\n" + "".join(rows[::order])


def assert_right(table):
    assert (table.values.tolist(), table.names) == (RELATIVES, ("A", "B")), table.describe()


@both_ways
@pytest.mark.parametrize(
    ("heading", "labels"),
    [
        ("Date", "02Jan2024|03Jan2024|04Jan2024"),
        ("Date", "29DEC2023:09:30:00|02JAN2024:09:30:00|02JAN2024:16:00:00"),
        ("Date", "29-Dec-23|02-Jan-24|03-Jan-24"),
        ("Date", "31/12/99|03/01/00|04/01/00"),
        ("Date", "2019Q4|2020Q1|2020Q2"),
        ("when", "Q4 2019|Q1 2020|Q2 2020"),
        ("when", "4Q19|1Q20|2Q20"),
        ("when", "Q4'19|Q1'20|Q2'20"),
        ("when", "H2 2019|H1 2020|H2 2020"),
        ("when", "2019:4|2020:1|2020:2"),
        ("when", "FY2019|FY2020|FY2021"),
        ("when", "2023/24|2024/25|2025/26"),
        ("when", "2024m9|2024m10|2024m11"),
        ("when", "2023-W52|2024-W01|2024-W02"),
        ("when", "KW 52/2023|KW 1/2024|KW 2/2024"),
        ("when", "2023-12-25/2023-12-31|2024-01-01/2024-01-07|2024-01-08/2024-01-14"),
        ("when", "Dec-23|Jan-24|Feb-24"),
        ("when", "November|December|January"),
        ("when", "30-Dec|31-Dec|2-Jan"),
        (
            "when",
            '"Friday, Dec 29th, 2023"|"Monday, Jan 1st, 2024"|"Tuesday, Jan 2nd, 2024"',
        ),
        ("when", "Fri Dec 29 16:00:00 2023|Tue Jan  2 09:30:00 2024|Tue Jan  2 16:00:00 2024"),
        ("Datum", "29. Dezember 2023|2. Januar 2024|1. März 2024"),
        ("mois", "déc. 2023|janv. 2024|févr. 2024"),
        ("Fecha", "29 de diciembre de 2023|2 de enero de 2024|1 de abril de 2024"),
        ("Дата", "29 декабря 2023 г.|2 января 2024 г.|1 февраля 2024 г."),
        ("दिन", "२९ दिसंबर २०२३|२ जनवरी २०२४|३ जनवरी २०२४"),
        ("日付", "2024年1月9日|2024年1月10日|2024年2月1日"),
        ("日付", "令和5年12月29日|令和6年1月4日|令和6年1月5日"),
        ("날짜", "2024. 1. 9.|2024. 1. 10.|2024. 2. 1."),
        ("تاريخ", "٢٩/١٢/٢٠٢٣|٠٢/٠١/٢٠٢٤|٠٣/٠١/٢٠٢٤"),
        ("when", "1/2/2024 11:00 AM|1/2/2024 12:00 PM|1/2/2024 1:00 PM"),
        ("when", "2024-10-27T02:30+02:00|2024-10-27T02:00+01:00|2024-10-27T02:30+01:00"),
        ("when", "23:00|00:00|01:00"),
        ("Date,Time", "2024-01-02,10:00|2024-01-02,11:00|2024-01-02,12:00"),
        ("Time,Date", "16:00,02.01.2024|09:00,03.01.2024|16:00,03.01.2024"),
        ("<DATE>,<TIME>", "20240102,93000|20240102,100000|20240103,93000"),
        ("Date,Hour", "2024-01-02,9|2024-01-02,10|2024-01-02,11"),
        ("Year,Month", "2023,12|2024,1|2024,2"),
        ("Month,Year", "Dec,2023|Jan,2024|Feb,2024"),
        ("Year,Qtr", "2023,Q4|2024,Q1|2024,Q2"),
        ("day,month,year", "29,12,2023|2,1,2024|3,1,2024"),
        ("Date,Weekday", "2024-01-05,Fri|2024-01-08,Mon|2024-01-09,Tue"),
        (",Date", "2,2024-01-02|1,2024-01-03|0,2024-01-04"),
        ("vuosi,kk", "2023,12|2024,1|2024,2"),
        ("vuosi,kk", "2024,1|2024,2|2024,3"),
        ("n,Date", "3,2024-01-02|2,2024-01-03|1,2024-01-04"),
        ("Date,ts", "2024-01-02,1704153600|2024-01-03,1704240000|2024-01-04,1704326400"),
        ("when", "12/30|12/31|1/2"),
        ("yyyymm", "202401|202402|202403"),
        ("when", "202401020930|202401021000|202401030930"),
        ("Date", "29122023|2012024|3012024"),
        ("Date", "991231|000103|000104"),
        ("ts", "1704153600|1704240000|1704326400"),
        ("ns", "1704153600000000000|1704240000000000000|1704326400000000000"),
        ("vuosi", "2019|2020|2021"),
        ("time", "2020|2020.25|2020.5"),
        ("", "2020|2021|2022"),
    ],
)
def test_the_order_of_time_is_established(saved, heading, labels, order):
    table = relatives(saved(dated(heading, labels, order)))
    assert_right(table)
    assert ("newest first" in table.describe()) == (order < 0)


@pytest.mark.parametrize(("heading", "labels"), [("", "0|1|2"), ("t", "1|2|3"), ("x", "d8|d9|d10")])
def test_a_count_tells_the_order_only_if_it_rises(saved, heading, labels):
    assert_right(relatives(saved(dated(heading, labels))))
    with pytest.raises(ValueError, match="--newest-first"):
        relatives(saved(dated(heading, labels, -1)))


@both_ways
@pytest.mark.parametrize(
    "labels",
    [
        "spring|summer|autumn",
        "3 days ago|2 days ago|1 day ago",
        "1月|2月|3月",
        "T-3|T-2|T-1",
        "01/03/2024|02/02/2024|03/01/2024",
        "2024-01-02|2024-01-02|2024-01-03",
        "2024-01-02|2024-01-04|2024-01-03",
        "2024-01-02 午前11:00|2024-01-02 午後1:00|2024-01-02 午後2:00",
    ],
)
def test_an_unknown_order_is_quoted_and_a_flag_settles_it(saved, labels, order):
    path = saved(dated("when", labels, order))
    with pytest.raises(ValueError, match=f"'{labels.split('|')[1]}'.*--oldest-first or --newest"):
        relatives(path)
    assert_right(relatives(path, prices=True, newest_first=order < 0))


def test_a_turn_of_the_year_without_the_year_is_not_guessed(saved):
    with pytest.raises(ValueError, match="ambiguous"):
        relatives(saved("when,A,B\nDec 31,10,10\nJan 2,12,9\n"))


def flat(frame, form):
    return frame.set_axis([form.format(*pair) for pair in frame.columns], axis=1)


LAYOUTS = {
    "wide": lambda rows: WIDE[rows],
    "periods": lambda rows: WIDE.set_axis(pd.period_range("2019-12-29", periods=3, freq="W"))[rows],
    "years": lambda rows: WIDE.set_axis(pd.RangeIndex(2020, 2023))[rows],
    "dates last": lambda rows: WIDE.reset_index()[["A", "B", "Date"]][rows],
    "a volume": lambda rows: WIDE.assign(Volume=[100, 300, 200])[rows],
    "fields over tickers": lambda rows: FIELDS[rows],
    "tickers over fields": lambda rows: FIELDS.swaplevel(axis=1).sort_index(axis=1)[rows],
    "long": lambda rows: LONG[["Date", "Ticker", "Close"]][rows],
    "long, by ticker": lambda rows: LONG.sort_values("Ticker")[rows].set_index(["Ticker", "Date"]),
    "melted": lambda rows: WIDE[rows].reset_index().melt("Date")[["value", "variable", "Date"]],
    "transposed": lambda rows: WIDE[rows].T,
    "transposed years": lambda rows: WIDE.set_axis([2020, 2021, 2022])[rows].T.rename_axis("fund"),
}
WRITERS = {
    "csv": lambda frame: frame.to_csv(),
    "European csv": lambda frame: frame.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
    "xlsx": lambda frame: written(frame.to_excel),
    "parquet": lambda frame: frame.rename(columns=str).to_parquet(),
}


@both_ways
@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_that_pandas_writes(saved, layout, writer, order):
    table = relatives(saved(WRITERS[writer](LAYOUTS[layout](slice(None, None, order))), "p"))
    found = dict(zip(table.names, table.values.T.tolist(), strict=True))
    assert found == {"A": [1.2, 14 / 12], "B": [0.9, 8 / 9]}, table.describe()


@pytest.mark.parametrize("form", ["{1}.{0}", "{0}_{1}", "{1} {0}", "{1}{0}"])
def test_fields_in_flat_names(saved, form):
    table = relatives(saved(flat(FIELDS.rename(columns={"A": "Aa", "B": "Bb"}), form).to_csv()))
    assert table.values.tolist() == RELATIVES
    assert "set aside the volumes" in table.describe()


@pytest.mark.parametrize("names", ["A_close,A_cap,B_close,B_cap", "A,A_vol,B,B_vol"])
def test_a_field_that_every_asset_has_is_no_asset(saved, names):
    path = saved(f"{names}\n10,1.5,10,2.5\n12,2.5,9,1.5\n14,1.5,8,3.5\n")
    assert relatives(path).values.tolist() == RELATIVES


@pytest.mark.parametrize(
    "tickers", [("MAR", "JAN"), ("7203.T", "6758.T"), ("A", "NA"), ("S1", "S2")]
)
def test_any_word_may_be_a_ticker(saved, tickers):
    long = LONG[["Date", "Ticker", "Close"]].assign(Ticker=tickers * 3)
    table = relatives(saved(long.to_csv(index=False)))
    assert (table.values.tolist(), table.names) == (RELATIVES, tickers)


@pytest.mark.parametrize("first", [[2000, 2000, 2000], [1000, 1200, 1400], [2000, 2001, 2000]])
def test_whole_prices_are_prices(saved, first):
    assert relatives(saved(WIDE.assign(A=first).to_csv(index=False))).names == ("A", "B")


def test_an_adjusted_close_comes_first(saved):
    fields = {"Adj Close": WIDE, "Adj High": WIDE + 2, "Close": WIDE + 1, "Dividends": 0 * WIDE}
    assert_right(relatives(saved(pd.concat(fields, axis=1).to_csv())))


@pytest.mark.parametrize("names", ["LOW,OPEN", "T,VOL", "High Yield,Low Vol", "Close Brothers,LOW"])
def test_assets_may_be_named_like_fields(saved, names):
    assert relatives(saved(f"{names}\n10.5,3.5\n21,7\n10.5,1.75\n")).shape == (2, 2)


def vendor(rows=20):
    """An asset's open, high, low, close and volume."""
    rng = np.random.default_rng(0)
    path = 50 * np.exp(0.01 * rng.standard_normal(8 * rows).cumsum()).reshape(rows, 8)
    return np.c_[path[:, 0], path.max(1), path.min(1), path[:, -1], rng.integers(1e5, 1e6, rows)]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (LONG.drop(index=3).to_csv(), "long format.*Give 'B' a price for '2024-01-02'"),
        (FIELDS.rename(columns={"Close": "Low"}).to_csv(), "one of several prices of an asset"),
        (LONG[["Date", "Ticker", "Close"]].assign(cap=5.5).to_csv(), "long format.*Pick its one"),
        (LONG[["Date", "Close"]].assign(no=[7, 9] * 3).to_csv(index=False), "long format.*7, 9"),
        ("ticker,close\nA,10\nA,12\nB,10\nB,9\n", "long format"),
        (WIDE.T.to_csv(index=False), "may be transposed"),
        ("A,10,12,14\nB,10,9,8\n", "'A', 'B' do not tell the order.*transpose=yes"),
        (pd.concat({"Cours": WIDE, "Titres": WIDE}, axis=1).to_csv(), "Cours, Titres over A, B"),
        (written(np.savetxt, vendor()), "column 5: .* look like volumes"),
        (written(np.savetxt, vendor()[:, :4]), "open, high, low and close"),
        (dated("n", "45293|45294|45296"), "counts the periods.*:-1 .*:1-"),
        ("A,B,vuosi\n14,8,2010\n12,9,2000\n10,10,1990\n", "column 3.*counts the periods"),
        ("ticker,k,close\nA,5,10\nA,7,12\nB,5,10\nB,7,9\n", "long format"),
        (
            "Date,A,Date,B\n2024-01-02,1,2024-01-03,8\n2024-01-03,2,2024-01-02,9\n",
            "different dates",
        ),
        (dated("n", "1|2|3"), "counts the periods"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_layout_that_is_not_read_is_named(saved, text, said):
    with pytest.raises(ValueError, match=said):
        relatives(saved(text))


@pytest.mark.parametrize(
    ("text", "part"),
    [
        (dated("n", "45293|45294|45296", -1), "-1"),
        (dated("year", "2020|2021|2022", -1), "A,B"),
        (pd.concat({"Cours": WIDE, "Titres": WIDE + 1}, axis=1).to_csv(), "Cours"),
        (LONG.assign(cap=5.5).to_csv(), "Close"),
        ("A,10,12,14\nB,10,9,8\n", "transpose=yes"),
    ],
    ids=["left out", "picked", "heading", "long", "transposed"],
)
def test_the_user_settles_a_layout(saved, text, part):
    assert_right(relatives(f"{saved(text)}:{part}"))


def test_the_user_overrides_each_guess(saved):
    path = saved("year,Volume\n2022,5\n2021,10\n2020,20\n")
    assert relatives(f"{path}:1-").values[:, 1].tolist() == [2, 2]
    assert relatives(f"{path}:2", prices=True, newest_first=False).values.tolist() == [[2], [2]]
    table = relatives(f"{saved(WIDE.T.to_csv())}:transpose=no", prices=True, newest_first=False)
    assert table.values.tolist() == [[1, 9 / 12, 8 / 14]]


@pytest.mark.parametrize(
    "write",
    [
        *WRITERS.values(),
        lambda frame: frame.to_csv(na_rep="NA"),
        lambda frame: frame.to_csv(index=False),
        lambda frame: frame.reset_index(drop=True).to_csv(),
        lambda frame: written(np.save, frame.to_numpy()),
    ],
)
def test_the_empty_row_of_pct_change(saved, write):
    path = saved(write(WIDE.pct_change()), "r")
    with pytest.raises(ValueError, match="pass --returns"):
        relatives(path, prices=False)
    np.testing.assert_allclose(relatives(path, returns=True).values, RELATIVES, rtol=1e-14)
    table = relatives(saved(write(WIDE / WIDE.shift()), "r"), prices=False)
    np.testing.assert_allclose(table.values, RELATIVES, rtol=1e-14)
    assert "row" in table.describe().partition("\n")[2]


def test_changes_that_were_taken_backwards_are_refused(saved):
    with pytest.raises(ValueError, match="newest row is empty"):
        relatives(saved(WIDE[::-1].pct_change().to_csv()), returns=True)


@both_ways
def test_an_array_may_start_with_dates(saved, order):
    for stamps in ([202401, 202402, 202403], 1704153600 + 86400 * np.arange(3)):
        path = saved(written(np.save, np.c_[stamps, WIDE][::order]), "p.npy")
        assert relatives(path).values.tolist() == RELATIVES
    assert_right(relatives(saved(written(np.save, WIDE[::order].to_records()), "p.npy")))
