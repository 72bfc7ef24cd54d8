"""A table as people save it reads as the clean one does, and what is set aside is said."""

import codecs

import numpy as np
import pytest
import saved_files

from rrmd_jax.io import read_table, read_text, read_vector

saved = saved_files.saved

VALUES = [[1.5, -2.25, 30.0], [0.125, 4.0, 6.5], [7.75, 8.5, 0.001], [2.0, 0.5, 9.25]]
BODY = "1.5,-2.25,30\n0.125,4,6.5\n7.75,8.5,1e-3\n2,0.5,9.25\n"
HEADED = "a,b,c\n" + BODY
DATES = ("2024-01-30", "2024-01-31", "2024-02-01", "2024-02-02")
WORDS = ("north", "east", "south", "west")


def labelled(labels, corner=None):
    rows = [f"{label},{row}\n" for label, row in zip(labels, BODY.split(), strict=True)]
    return ("" if corner is None else f"{corner},a,b,c\n") + "".join(rows)


def european(text, delimiter=";"):
    return text.replace(",", delimiter).replace(".", ",")


def each_cell(text, form):
    return "".join(",".join(map(form.format, row.split(","))) + "\n" for row in text.split())


SPELLINGS = {
    "clean": lambda text: text,
    "no last line end": str.rstrip,
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "CR CR LF": lambda text: text.replace("\n", "\r\r\n"),
    "Ctrl-Z": lambda text: text + "\x1a",
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", " "),
    "aligned": lambda text: each_cell(text, "{:>12}").replace(",", ""),
    "comma and space": lambda text: text.replace(",", ", "),
    "comma and tab": lambda text: text.replace(",", ",\t"),
    "bars": lambda text: text.replace(",", "|"),
    "semicolons": lambda text: text.replace(",", ";"),
    "semicolons, decimal commas": european,
    "tabs, decimal commas": lambda text: european(text, "\t"),
    "spaces, decimal commas": lambda text: european(text, " "),
    "quoted": lambda text: each_cell(text, '"{}"'),
    "quoted decimal commas": lambda text: each_cell(text, '"{}"').replace(".", ","),
    "Excel's hint": lambda text: "sep=;\n" + european(text),
    "trailing commas": lambda text: text.replace("\n", ",,\n"),
    "trailing spaces": lambda text: text.replace("\n", " \t\n"),
    "empty first column": lambda text: "".join(f",{row}\n" for row in text.split()),
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\n"),
    "rows of commas": lambda text: text.replace("\n", "\n,,\n"),
    "typeset minus": lambda text: text.replace("-2", "−2"),
    "Fortran exponent": lambda text: text.replace("1e-3", "1.0D-03"),
    "no leading zero": lambda text: text.replace("0.", "."),
    "plus sign": lambda text: text.replace("30", "+30"),
    "hard spaces": lambda text: each_cell(text, "\u00a0{}\u00a0"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("text", "names"), [(BODY, None), (HEADED, ("a", "b", "c"))], ids="BH")
def test_spellings(saved, spelling, text, names):
    table = read_table(saved(SPELLINGS[spelling](text)))
    assert table.values.dtype == np.float64
    assert (table.values.tolist(), table.names) == (VALUES, names)


@pytest.mark.parametrize("mark", ["\ufeff", ""], ids=["marked", "unmarked"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode(saved, encoding, mark):
    table = read_table(saved(f"{mark}Größe,цена,价格\n{BODY}".encode(encoding)))
    assert (table.values.tolist(), table.names) == (VALUES, ("Größe", "цена", "价格"))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ("Größe", "Prix €", "Año")),
        ("cp1251", ("Количество", "Стоимость", "Температура")),
        ("cp932", ("データの数", "ひらがなの表", "ソフトウェア")),
    ],
)
def test_code_pages(saved, encoding, names):
    table = read_table(saved(f"{','.join(names)}\n{BODY}".encode(encoding)))
    assert (table.values.tolist(), table.names) == (VALUES, names)
    assert f"read as {encoding}" in table.describe()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_configs_from_windows_editors(saved, encoding):
    path = saved('name = "Größe"\r\nepochs = 3\r\n'.encode(encoding), "c.toml")
    assert read_text(path) == 'name = "Größe"\nepochs = 3\n'


LAYOUTS = {
    "header": (HEADED, "the header in row 1: a, b, c"),
    "title": ("Weekly figures\n" + HEADED, "the text in row 1: Weekly figures"),
    "title alone": ("Weekly figures\n" + BODY, "the text in row 1: Weekly figures"),
    "padded title": ("Report 2024,,\n,,\n" + HEADED, "the text in row 1: Report 2024"),
    "title with commas": ("Sales, by region\n\n" + HEADED, "the text in row 1: Sales, by region"),
    "title in spaces": ("Counts for 2024\n" + BODY.replace(",", " "), "text in row 1: Counts"),
    "title with a comma": ("Sales, daily\n" + BODY, "the text in row 1: Sales, daily"),
    "settings": ("Device,X1\nGain,2\n\n" + HEADED, "the text in rows 1, 2"),
    "units": ("a,b,c\n(m),(s),(kg)\n" + BODY, "the text in row 2: (m), (s), (kg)"),
    "numpy's header": ("# a,b,c\n" + BODY, "the header in row 1: a, b, c"),
    "comment": (BODY.replace("7.75", "# 1,2,3\n7.75"), "comments in row 3"),
    "header on two lines": ('a,"b\n(m)",c\n' + BODY, "the header in row 1"),
    "empty row": (BODY.replace("7.75", "\n7.75"), "the empty row 3"),
    "source": (HEADED + "\nSource: survey\n", "the footer in row 7: Source: survey"),
    "total": (labelled(WORDS, "site") + "Total,11.375,10.75,45.751\n", "the footer in row 6"),
    "labels": (labelled(WORDS), "the labels in column 1: north, east and 2 more"),
    "quoted labels": (labelled(['"a, b"', '"c ""d"""', "e;f", "g h"]), "labels in column 1"),
    "dates": (labelled(DATES, "date"), "the dates in column 1: 2024-01-30"),
    "dates, no header": (labelled(DATES), "the dates in column 1"),
    "American dates": (labelled([f"1/{day}/24" for day in range(9, 13)]), "the dates"),
    "German dates": (european(labelled(["#"] * 4)).replace("#", "31.01.2024"), "the dates"),
    "spelt dates": (labelled([f'"Jan {day}, 2024"' for day in range(1, 5)]), "the dates"),
    "times": (labelled([f"{date} 09:30:00" for date in DATES], "time"), "the dates"),
    "compact dates": (labelled([date.replace("-", "") for date in DATES]), "the dates"),
    "serial dates": (labelled(range(45000, 45004), "Date"), "the dates in column 1"),
    "dates and spaces": (labelled(DATES, "date").replace(",", " "), "the dates in column 1"),
    "pandas": (labelled(range(4), ""), "the index in column 1: 0, 1"),
    "pandas, twice": (labelled(range(4), "Unnamed: 0"), "the index in column 1"),
    "pandas, no names": (labelled(range(4), "").replace("a,b,c", "0,1,2"), "header in row 1"),
    "pandas, no index": ("0,1,2\n" + "\n".join(str(row)[1:-1] for row in VALUES), "header"),
    "write.csv": (each_cell(",a,b,c", '"{}"') + labelled(f'"{i}"' for i in range(1, 5)), "index"),
    "write.table": ('"a" "b" "c"\n' + labelled(range(1, 5)).replace(",", " "), "the index"),
    "years as names": (labelled(DATES, "date").replace("a,b,c", "2021,2022,2023"), "header"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_is_set_aside_is_said(saved, layout):
    text, said = LAYOUTS[layout]
    table = read_table(saved(text))
    assert table.values.tolist() == VALUES
    assert said in table.describe()


def test_the_description_of_a_clean_table_is_its_shape(saved):
    path = saved(BODY)
    assert read_table(path).describe() == f"{path}: 4 rows × 3 columns"


@pytest.mark.parametrize(
    ("text", "values", "said"),
    [
        ('"1,234.5",2\n"12,000",3\n', [[1234.5, 2], [12000, 3]], "'1,234.5' is 1234.5"),
        ("1.234,5;2\n12.000;3\n", [[1234.5, 2], [12000, 3]], "'1.234,5' is 1234.5"),
        ("1 234,5;2\n12 000;3\n", [[1234.5, 2], [12000, 3]], "thousands separators"),
        ("1'234.5;2\n7;3\n", [[1234.5, 2], [7, 3]], "thousands separators"),
        ("$1.50,$2\n-$3,$4\n", [[1.5, 2], [-3, 4]], "the currency sign $"),
        ("1,50 €;2 €\n3 €;4 €\n", [[1.5, 2], [3, 4]], "the currency sign €"),
        ("1+2i,3\n-0.5i,1-1i\n", [[1 + 2j, 3], [-0.5j, 1 - 1j]], "complex"),
        (" (1e+00+2e+00j) (3e+00-4e+00j)\n" * 2, [[1 + 2j, 3 - 4j]] * 2, "complex"),
        ("1,5\n2,25\n0,05\n", [[1.5], [2.25], [0.05]], "decimal commas"),
        ("1,5\n2,25\n", [[1, 5], [2, 25]], "the commas separate two columns"),
        ("1,2,3\n7,0,4\n", [[1, 2, 3], [7, 0, 4]], "could be a header"),
        ("1,.5\n2,.5\n3,.5\n4,.5\n", [[i, 0.5] for i in range(1, 5)], "counts up like an index"),
        ("1,.5\n1,.5\n1,.5\n3,1.5\n", [[1, 0.5]] * 3 + [[3, 1.5]], "row 4 as numbers, though"),
    ],
)
def test_what_is_inferred_is_said(saved, text, values, said):
    table = read_table(saved(text))
    assert table.values.tolist() == values
    assert said in table.describe()


@pytest.mark.parametrize(
    "text",
    [
        "3\n0.5\n12\n",
        "3,0.5,12",
        "3 0.5 12\n",
        "3;0,5;12\n",
        "3\n0,5\n12\n",
        "counts\n3\n0.5\n12\n",
        "Photon counts\n\n3\n\n0.5\n12\n",
        'Photon counts\n""\ny\n3\n0.5\n12\n',
        "a,b,c\n3,0.5,12\n",
        "counts,3,0.5,12\n",
        ",y\n0,3\n1,0.5\n2,12\n",
        "site,y\nA,3\nB,0.5\nC,12\n",
        codecs.BOM_UTF16_LE + "y\r\n3\r\n0,5\r\n12\r\n".encode("utf-16-le"),
    ],
)
def test_a_vector_is_a_row_or_a_column(saved, text):
    assert read_vector(saved(text)).values.tolist() == [[3], [0.5], [12]]


def test_a_column_of_long_decimal_commas_is_a_vector(saved):
    assert read_vector(saved("1,5625\n12,3125\n")).values.tolist() == [[1.5625], [12.3125]]


@pytest.mark.parametrize(("part", "columns"), [("b", [1]), ("c,a", [2, 0]), ("2, 4", [0, 2])])
def test_columns_are_picked_by_name_or_by_number(saved, part, columns):
    table = read_table(f"{saved(labelled(DATES, 'date'))}:{part}")
    assert table.values.tolist() == np.array(VALUES)[:, columns].tolist()
    assert table.labels == DATES


def test_faults_outside_the_picked_columns_do_not_matter(saved):
    path = saved("a,b,c\n1,,x\n2,5,6\n3,7,8\n")
    assert read_vector(f"{path}:a").values.tolist() == [[1], [2], [3]]


def test_every_digit_is_kept(saved):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((40, 5)) * 10.0 ** rng.integers(-320, 300, (40, 5))
    text = "\n".join(",".join(map(repr, row)) for row in values.tolist())
    for spelt in (text, european(text), text.replace("-", "−")):
        np.testing.assert_array_equal(read_table(saved(spelt)).values, values)
