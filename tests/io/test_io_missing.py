"""What a workbook or an HDF5 file marks as missing is never read as data, and never vanishes."""

import io
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import saved_files
from openpyxl.worksheet.formula import ArrayFormula
from saved_files import written

from rrmd_jax.io import read_table, read_together

saved = saved_files.saved
NA = "#N/A"
NETCDF_FILL = 9.969209968386869e36


def xlsx(rows, **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    return written(book.save)


def with_cell(xml):
    """A sheet of 1, 2 over 3 and this cell, as another program would write it."""
    content = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(xlsx([[1, 2], [3, 4]]))) as old,
        zipfile.ZipFile(content, "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<c r="B2" t="n"><v>4</v></c>', xml))
    return content.getvalue()


def ods(middle):
    number = '<table:table-cell office:value-type="float" office:value="1.5"/>'
    rows = (f"<table:table-row>{cell * 2}</table:table-row>" for cell in (number, middle, number))
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml", f'<table:table table:name="A">{"".join(rows)}</table:table>'
        )
    return content.getvalue()


def outcome(path, use):
    try:
        return read_together(path, use=use)[0].values.tolist()
    except ValueError as error:
        return str(error).partition(", ")[2]


@pytest.mark.parametrize("use", ["matrix", "periods"])
@pytest.mark.parametrize(
    "rows",
    [
        [["a", "b"], [1.5, 2], [NA, NA], [5, 6]],
        [["a", "b"], [1.5, 2], [5, 6], ["#DIV/0!", "#REF!"]],
        [[NA, NA], [1.5, 2], [5, 6]],
        [[1.5, 2, NA], [5, 6, NA]],
        [["#VALUE!", 1.5, 2], ["#NUM!", 5, 6]],
        [[1.5], [NA], [5]],
    ],
    ids=["row", "last row", "first row", "last column", "first column", "vector"],
)
def test_errors_in_a_workbook_are_read_as_in_a_csv(saved, rows, use):
    text = "\n".join(",".join(map(str, row)) for row in rows)
    found = outcome(saved(xlsx(rows), "a.xlsx"), use)
    assert found == outcome(saved(text, "a.csv"), use)
    assert use == "periods" or "is not a finite number" in found


def test_each_cell_of_an_uncomputed_array_formula_is_missing(saved):
    rows = [[1.5, 2], [3, 4], [5, 6]]
    path = saved(xlsx(rows, C1=ArrayFormula("C1:D3", "=2*A1:B3")), "a.xlsx")
    for part, place in (("", "row 1, column 3"), (":-3:rows=2-", "row 2, column 4")):
        with pytest.raises(ValueError, match=f"{place}.*: this formula has never been"):
            read_table(f"{path}{part}")
    assert read_table(f"{path}:1-2").values.tolist() == rows
    with pytest.raises(ValueError, match="row 4, column 1: this formula has never"):
        read_table(saved(xlsx(rows, A4=ArrayFormula("A4:B5", "=A1:B2")), "b.xlsx"))
    with pytest.raises(ValueError, match="declares 1048576 × 16384"):
        read_table(saved(xlsx(rows, C1=ArrayFormula("C1:XFD1048576", "=1")), "c.xlsx"))


@pytest.mark.parametrize(
    ("xml", "said"),
    [
        (b'<c r="B2" t="e" vm="1"><f>A1:A9</f><v>#SPILL!</v></c>', "'#N/A' is not a finite"),
        (b"<c t='e' r='B2'>\n <v>#NAME?</v>\n</c>", "'#NAME?' is not a finite"),
        (b'<c r="B2" t="n"><f t="shared" si="0"/></c>', "this formula has never"),
        (b'<c r="B2" t="str"><f>A1</f></c>', "this formula has never"),
        (b'<c r="B2" t="str"><f>""</f><v></v></c>', "the cell is empty"),
    ],
)
def test_other_writers_cells_without_a_value(saved, xml, said):
    assert outcome(saved(with_cell(xml), "a.xlsx"), "matrix").startswith(f"row 2, column 2: {said}")


def test_a_computed_formula_gives_its_value(saved):
    xml = b'<c r="B2"><f t="array" ref="B2:B2">A2+4</f><v>7</v></c>'
    assert read_table(saved(with_cell(xml), "a.xlsx")).values.tolist() == [[1, 2], [3, 7]]


def test_a_row_without_values_in_ods(saved):
    error = (
        '<table:table-cell table:formula="of:=1/([.A1]&gt;2)" office:value-type="string" '
        'office:string-value="" calcext:value-type="error"><text:p>#DIV/0!</text:p>'
        "</table:table-cell>"
    )
    with pytest.raises(ValueError, match="row 2, column 1: '#N/A' is not a finite"):
        read_table(saved(ods(error), "a.ods"))
    with pytest.raises(ValueError, match="row 2, column 1: this formula has never"):
        read_table(saved(ods('<table:table-cell table:formula="of:=1/2"/>'), "a.ods"))
    half = '<table:table-cell table:formula="of:=1/2" office:value-type="float" office:value=".5"/>'
    assert read_table(saved(ods(half), "a.ods")).values[:, 0].tolist() == [1.5, 0.5, 1.5]


def test_a_row_of_errors_in_xls():
    path = Path(__file__).parents[1] / "samples" / "errors.xls"
    for sheet in ("constants", "formulas"):
        with pytest.raises(ValueError, match="row 2, column 1: '#N/A' is not a finite"):
            read_table(f"{path}:{sheet}")
    assert read_table(f"{path}:truths").values.tolist() == [[0.5, 0], [2.5, 1]]


def hdf5(saved, kind, value, attributes, **options):
    with h5py.File(path := saved(b"", "a.nc"), "w") as file:
        file.create_dataset("A", data=np.array([[1, 2], [3, value]], kind), **options)
        file["A"].attrs.update(attributes)
    return path


@pytest.mark.parametrize(
    ("kind", "value", "attributes", "options"),
    [
        ("f8", -9999, {"missing_value": -9999}, {}),
        (">i2", -99, {"missing_value": [-9999, -99], "_FillValue": [-1]}, {}),
        ("f4", -99.9, {"missing_value": np.float64(-99.9)}, {}),
        ("f8", np.float32(1e20), {"missing_value": np.float32(1e20)}, {}),
        ("f4", -9999, {"missing_value": "-9999."}, {}),
        ("f4", -9999, {"missing_value": np.bytes_("-9999")}, {}),
        ("f4", NETCDF_FILL, {}, {}),
        ("f8", NETCDF_FILL, {"missing_value": -1}, {}),
        ("i2", -32767, {"_Netcdf4Coordinates": [0, 1]}, {}),
        ("i8", 2 - 2**63, {}, {"fillvalue": 2 - 2**63}),
        ("i4", 101, {"valid_range": [0, 100]}, {}),
        ("f4", -1, {"valid_min": 0}, {}),
        ("u1", 4, {"valid_max": 3}, {}),
    ],
)
def test_what_hdf5_marks_as_missing(saved, kind, value, attributes, options):
    path = hdf5(saved, kind, value, attributes, **options)
    with pytest.raises(ValueError, match="row 2, column 2: nan is not a finite"):
        read_table(path)
    assert read_table(f"{path}:1").values.tolist() == [[1], [3]]


@pytest.mark.parametrize(
    ("kind", "value", "attributes"),
    [
        ("u2", 65535, {}),
        ("u1", 255, {"_Netcdf4Coordinates": [0, 1]}),
        ("u1", 241, {"missing_value": -9999}),  # The same modulo 256.
        ("i2", -32767, {"_Netcdf4Coordinates": [0, 1], "_FillValue": 7}),
        ("f4", -9999, {"missing_value": "none"}),
        ("f4", 3.1, {"valid_range": [1, 3.1]}),
    ],
)
def test_what_hdf5_leaves_as_data(saved, kind, value, attributes):
    assert read_table(hdf5(saved, kind, value, attributes)).values[1, 1] == np.array(value, kind)
