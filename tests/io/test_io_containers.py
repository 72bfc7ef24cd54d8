"""Workbooks, compressed files, Parquet, HDF5, Octave's text and TIFFs of numbers."""

import bz2
import gzip
import lzma
import sys
import tracemalloc
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import saved_files
import tifffile
from saved_files import FORMATS, OCTAVE, dense, save_hdf5, written, zipped
from scipy import sparse

from rrmd_jax.io import limits, read_image, read_table, read_together, read_vector

saved = saved_files.saved

MATRIX = np.array([[1 / 3, 0, -2e-30], [0, 4, 5e17]])
FRAME = pd.DataFrame(MATRIX, columns=["a", "b", "c"])
PACKERS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "zip": zipped}


@pytest.mark.parametrize("suffix", PACKERS)
def test_compressed_files(saved, tmp_path, suffix):
    for name in ("savetxt.txt", "sparse.mtx", "a.npy", "v4.mat", "v7.3.mat"):
        path = saved(PACKERS[suffix](FORMATS[name](MATRIX)), f"{name}.{suffix}")
        np.testing.assert_array_equal(dense(read_table(path)), MATRIX)
    FRAME.to_csv(path := tmp_path / f"t.csv.{suffix}")
    assert read_vector(f"{path}:b").values.tolist() == [[0], [4]]
    with pytest.raises(ValueError, match="damaged or cut short"):
        read_table(saved(path.read_bytes()[:-9], path.name))


@pytest.mark.parametrize("suffix", [*PACKERS, "xlsx"])
def test_a_small_file_may_not_unpack_to_a_huge_one(saved, monkeypatch, suffix):
    monkeypatch.setattr(limits, "ANY_RATIO_BELOW", 10**5)
    pack = PACKERS.get(suffix, lambda content: zipped(content, "[Content_Types].xml"))
    with pytest.raises(ValueError, match=r"unpacks to 1 MB or more.*unpack it first"):
        read_table(saved(pack(b"0" * 10**6), f"a.{suffix}"))


def test_unpacking_stops_at_the_limit(saved):
    path = saved(bz2.compress(b"0" * 10**6) * 10**4, "a.bz2")
    with pytest.raises(ValueError, match=r"unpacks to 101 MB or more"):
        read_table(path)


def test_archives_of_several_files_or_layers_are_refused(saved):
    with pytest.raises(ValueError, match="compressed twice"):
        read_table(saved(gzip.compress(gzip.compress(b"1")), "a.gz"))
    with zipfile.ZipFile(path := saved(zipped(b"1"), "a.zip"), "a") as archive:
        archive.writestr("b.csv", "2")
    with pytest.raises(ValueError, match="archive of 2 files"):
        read_table(path)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for place, value in cells.items():
            sheet[place] = value
    return written(book.save)


def test_sheets_are_picked_like_variables(saved):
    A = {"B1": "Title", "B3": "u", "C3": "v", "B4": 0.1, "C4": 2, "B5": 1.234, "C5": 1e-20}
    table = read_table(saved(workbook(About={"A1": "Notes"}, A=A), "a.xlsx"))
    assert (table.values.tolist(), table.names) == ([[0.1, 2], [1.234, 1e-20]], ("u", "v"))
    assert table.place(1, 1).endswith("a.xlsx:A, row 5, column 3 ('v')")
    path = saved(workbook(A=A, b={"A1": 3, "A2": 4}), "a.xlsx")
    found = read_together(f"{path}:A:v", f"{path}:b")
    assert [table.values.tolist() for table in found] == [[[2], [1e-20]], [[3], [4]]]
    with pytest.raises(ValueError, match=r"several sheets: A, b\. Name one"):
        read_table(path)


@pytest.mark.parametrize(
    ("cells", "said"),
    [
        ({"A1": 1, "B1": 2, "A2": 3, "B2": "#DIV/0!"}, "row 2, column 2"),
        ({"A1": 1, "B1": "=2*A1", "A2": 3, "B2": "=2*A2"}, "formula.*never been computed"),
        ({"A1": 1, "XFD1048576": 2}, "declares 1048576 × 16384"),
        ({}, "holds no"),
    ],
)
def test_faults_in_a_workbook(saved, cells, said):
    with pytest.raises(ValueError, match=said):
        read_table(saved(workbook(A=cells), "a.xlsx"))


@pytest.mark.parametrize("compression", ["snappy", "gzip", "zstd", None])
def test_parquet(saved, compression):
    frame = FRAME.assign(d=np.float32([0.1, 2]), e=pd.array([1, 2], "Int8"), f=[True, False])
    table = read_table(saved(frame.to_parquet(compression=compression, row_group_size=1), "t"))
    np.testing.assert_array_equal(table.values, frame.to_numpy(float))
    with pytest.raises(ValueError, match=r"row 2, column 5 \('e'\): nan is not a finite"):
        read_table(saved(frame.assign(e=pd.array([1, None], "Int8")).to_parquet(), "t"))


def test_parquet_names_its_extra(saved, monkeypatch):
    path = saved(FRAME.to_parquet(), "t.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match=r"rrmd-jax\[parquet\]"):
        read_table(path)


def test_hdf5_datasets_go_by_their_paths(saved):
    records = np.array([(b"x", 1, 2.5), (b"y", 3, 4.5)], [("site", "S1"), ("a", int), ("b", float)])
    path = saved(written(save_hdf5, **{"run/A": MATRIX, "run/t": records, "note": "text"}), "d.h5")
    with h5py.File(path, "r+") as file:
        file["run/again"] = file["run"]
    for name in ("run/A", "/run/A"):
        np.testing.assert_array_equal(read_table(f"{path}:{name}").values, MATRIX)
    assert read_table(f"{path}:run/t").names == ("a", "b")
    assert read_vector(f"{path}:/run/t:b").values.tolist() == [[2.5], [4.5]]
    with pytest.raises(ValueError, match="several variables: run/A, run/t"):
        read_table(path)


@pytest.mark.parametrize(
    ("attribute", "said"), [("scale_factor", "encoded"), ("_FillValue", "row 2, column 2: nan")]
)
def test_hdf5_attributes_that_change_the_numbers(saved, attribute, said):
    with h5py.File(path := saved(written(save_hdf5, A=MATRIX), "d.nc"), "r+") as file:
        file["A"].attrs[attribute] = 4
    with pytest.raises(ValueError, match=said):
        read_table(path)


def test_octaves_hdf5_is_stored_by_columns(saved):
    content = written(save_hdf5, **{"A/value": MATRIX.T, "A/type": np.bytes_("matrix")})
    with h5py.File(path := saved(content, "d.h5"), "r+") as file:
        file["A"].attrs["OCTAVE_NEW_FORMAT"] = 1
    np.testing.assert_array_equal(read_table(f"{path}:A").values, MATRIX)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("A", [[1, 0.5], [0, 1], [1, 1]]),
        ("b", [[2], [3], [5]]),
        ("x", [[3.5]]),
        ("z", [[1 + 2j, -3j]]),
        ("n", [[1, 3, 5], [2, 4, 6]]),
        ("S", [[0, 7], [2, 0]]),
        ("D", [[2, 0], [0, 3]]),
        ("r", [[1, 3, 5]]),
    ],
)
def test_octaves_text(saved, name, values):
    assert dense(read_table(f"{saved(OCTAVE, 'd.mat')}:{name}")).tolist() == values


@pytest.mark.parametrize(
    ("text", "part", "said"),
    [
        (OCTAVE, "", r"several variables: A, b, x, z, n, S, D, r\. Name one"),
        (OCTAVE, "s", "holds no array of numbers"),
        (OCTAVE.replace(" 5\n", "", 1), "b", "declares 3 numbers, but 2 follow"),
        (OCTAVE.replace(" 5\n", " NA\n", 1), "b", "row 3, column 1: nan"),
    ],
    ids=["several", "struct", "short", "gap"],
)
def test_faults_in_octaves_text(saved, text, part, said):
    with pytest.raises(ValueError, match=said):
        read_table(f"{saved(text, 'd.mat')}:{part}")


@pytest.mark.parametrize("kind", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize("options", [{}, {"compression": "zlib", "byteorder": ">"}], ids=str)
def test_a_float_tiff_keeps_its_numbers(saved, kind, options):
    pixels = np.array([[1 / 3, -2, 700], [0, 1, 5]], kind)
    path = saved(written(tifffile.imwrite, pixels, **options), "a.tif")
    np.testing.assert_array_equal(read_table(path).values, pixels)
    with pytest.raises(ValueError, match="row 1, column 2: -2 is not a grey level"):
        read_image(path)


@pytest.mark.parametrize("kind", ["int8", "int16", "int32", "uint32", "int64"])
@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_tiff_of_whole_numbers_keeps_signs_and_order(saved, kind, byteorder, compression):
    pixels = np.array([[np.iinfo(kind).min, 5, np.iinfo(kind).max - 5]], kind)
    content = written(tifffile.imwrite, pixels, byteorder=byteorder, compression=compression)
    white = 255 if kind == "int8" else 65535
    np.testing.assert_array_equal(read_table(saved(content, "a.tif")).values, pixels / white)


def test_a_signed_tiff_may_be_turned_or_in_colour(saved):
    pixels = np.int8([[-5, 51]])
    path = saved(written(tifffile.imwrite, pixels, extratags=[(274, "H", 1, 3)]), "a.tif")
    np.testing.assert_array_equal(read_table(path).values, pixels[:, ::-1] / 255)
    path = saved(written(tifffile.imwrite, np.dstack([pixels] * 3), photometric="rgb"), "a.tif")
    np.testing.assert_allclose(read_table(path).values, pixels / 255, rtol=1e-15)


def test_float_tiffs_in_colour_and_in_frames(saved):
    path = saved(written(tifffile.imwrite, np.eye(3)[None], photometric="rgb"), "a.tif")
    assert read_image(path).tolist() == [[0.299, 0.587, 0.114]]
    path = saved(written(tifffile.imwrite, np.stack([MATRIX, 2 * MATRIX]), photometric=1), "a.tif")
    np.testing.assert_array_equal(read_table(f"{path}:2").values, 2 * MATRIX)


def tall(name, columns):
    """A small file that declares 50 million rows."""
    shape = (5 * 10**7, columns)

    def unwritten(file):
        with h5py.File(file, "w") as store:
            store.create_dataset("A", shape, float)

    return {
        "mtx": f"%%MatrixMarket matrix coordinate real general\n{shape[0]} {columns} 1\n1 1 1\n",
        "npz": written(sparse.save_npz, sparse.coo_array(shape)),
        "h5": written(unwritten),
        "mat": f"# name: A\n# type: sparse matrix\n# nnz: 0\n# rows: {shape[0]}\n# columns: 1\n",
    }[name]


@pytest.mark.parametrize("name", ["mtx", "npz", "h5", "mat"])
def test_shapes_are_compared_before_memory_is_spent(saved, name):
    A, b = saved("1,2\n3,4\n", "A.csv"), saved("1\n2\n", "b.csv")
    tall_A, tall_b = (saved(tall(name, columns), f"{columns}.{name}") for columns in (2, 1))
    tracemalloc.start()
    try:
        for files in ((tall_A, b), (A, tall_b), (b, tall_A)):
            with pytest.raises(ValueError, match=r"50000000.*Give one value a row"):
                read_together(*files)
        with pytest.raises(ValueError, match="50000000 numbers, where 2 are expected"):
            read_vector(tall_b, 2)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("vector", ["1\n2\n", "y,1,2\n", written(np.save, [[1, 2]])], ids="crn")
def test_large_files_that_match_are_read(saved, vector):
    A = saved(written(sparse.save_npz, sparse.eye_array(2, 2**20)), "A.npz")
    assert read_together(A, saved(vector))[1].values.tolist() == [[1], [2]]
