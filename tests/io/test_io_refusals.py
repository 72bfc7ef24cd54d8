"""A wrong, ambiguous or oversized file is refused with its place and a remedy."""

import os
import struct
import tracemalloc
import zipfile
import zlib
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import saved_files
from numpy.lib import format as npy
from saved_files import FORMATS, picture, save_v73, written
from scipy import sparse

from rrmd_jax.backend import memory
from rrmd_jax.io import read_table, read_vector, require_memory, require_same_rows

saved = saved_files.saved

REAL = "%%MatrixMarket matrix coordinate real general\n"
SPECTRA = "".join(f"{name},.5,.25,.75\n" for name in "abcdef")


def refusal(read, path):
    with pytest.raises(ValueError) as caught:
        read(path)
    assert str(caught.value).startswith(str(path))
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("1,2\n3,\n5,6\n", "row 2, column 2: the cell is empty. Fill it in"),
        ("\t2\n3\t4\n5\t6\n", "row 1, column 1: the cell is empty"),
        ('1\n""\n3\n', "row 2, column 1: the cell is empty"),
        ("Title\n\nday,a,b\nMon,1,2\nTue,3,x\n", "row 5 ('Tue'), column 3 ('b'): 'x' is not a"),
        ("x,2,3\n4,5,6\n7,8,9\n", "row 1, column 1: 'x' is not a number"),
        ("1,2,3\n4,5,6\nx,y,z\n", "row 3, column 1: 'x' is not a number"),
        ("a,b\n1,2\n3,4\na,b\n5,6\n", "row 4, column 1 ('a'): 'a' is not a number"),
        ("a,1,n/a\n\nb,3,4\nc,5,6\n", "row 1 ('a'), column 3: 'n/a' is not a finite"),
        ("a,n/a,n/a\nb,3,4\nc,5,6\n", "row 1 ('a'), column 2: 'n/a' is not a finite"),
        ("about 3\n4\n5\n", "row 1, column 1: 'about 3' is not a number"),
        ("NaN\n4\n5\n", "row 1, column 1: 'NaN' is not a finite number"),
        ("1,2\n#DIV/0!,4\n", "row 2, column 1: '#DIV/0!' is not a finite number"),
        ("1,2\n3,1e999\n", "row 2, column 2: '1e999' is too large"),
        ("1,2\n3,1_000\n", "row 2, column 2: '1_000' is not a number"),
        ("1,2\n3,=1+1\n", "row 2, column 2: '=1+1' is not a number"),
        ("5%,2\n6%,4\n", "row 1, column 1: '5%' is a percentage"),
        ("a,b\n1,no\n2,yes\n", "row 2, column 2 ('b'): 'no' is not a number"),
        ("1,2,3\n4,5\n6,7,8\n", "row 2, column 3: this row has 2 cells, where 3"),
        ("1,2\n3,4\n5,6,7\n8,9\n", "row 3, column 3: this row has 3 cells, where 2"),
        ("a,b\n1,5,2,5\n4,5,6,25\n", "row 1: this header has 2 names, but the rows have 4"),
        ("a,b,c\n1.5,2\n4,5\n", "row 1: this header has 3 names, but the rows have 2"),
        ("1,5;2,5\n3.5;4,5\n", "row 2, column 1: '3.5' has another decimal mark"),
        ("1,234\t2\n3\t4\n", "row 1, column 1: '1,234' could be 1.234 or 1234"),
        ("1.234;2\n3;4\n", "row 1, column 1: '1.234' could be 1.234 or 1234"),
        ("2021,2022,2023\n5,0,2\n1,1,7\n", "row 1: '2021, 2022, 2023' could be a header"),
        ("0,1,2,3\n5,0,2,1\n3,3,0,1\n", "row 1: '0, 1, 2, 3' could be a header"),
        ("My data\n1 5 3\n2 0 1\n", "row 1: 'My data' could be a title, or name the columns"),
        ("nm,400,450,500\n" + SPECTRA, "row 1: '400, 450, 500' could be a header"),
        ('1,2\n3,"4\n5,6\n', "row 2: a quotation mark is never closed"),
        ("a,b\n", "holds no numbers"),
        ("", "is empty"),
        ("1,2\n3,4\n".encode("utf-16")[:-1], "line 2: this is not valid UTF-16"),
        (bytes(range(200)), "neither text nor of a known format"),
        (REAL + "2 2 1\n1 1 1,5\n", "line 3: '1 1 1,5' is not an entry"),
        (REAL + "2 2 2\n1 1 1\n", "line 2: this declares 2 entries, but 1 follow"),
        (REAL + "% note\n2 2 1\n3 1 1\n", "Line 4"),
        (REAL + "2 2 1\n2 1 1e999\n", "row 2, column 1: inf is not a finite number"),
        (REAL.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "some entries twice"),
        ("1 1:2\n\n1 1:2 2:x\n", "row 3, item 3: '2:x' is not of the form index:number"),
        ("1 1:2\n1 4:2 4:3\n", "row 2, column 4: this is given twice"),
        (written(np.save, np.array([[1, 2], [np.nan, 4]])), "row 2, column 1: nan is not a"),
        (written(np.save, np.ones((2, 3, 4))), "is 2 × 3 × 4. Save a matrix"),
        (written(np.save, np.ones((0, 3))), "is empty (0 × 3)"),
        (written(np.save, np.ones(3)) * 2, "several arrays in a row"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_the_place_and_the_cause_are_named(saved, text, said):
    assert said in refusal(read_table, saved(text))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a,b\n1,2\n3,4\n", "t.csv:b"),
        ("1,5\n2,25\n", "if they are decimal commas, use points"),
        ("3,x,5\n", "row 1, column 2: 'x' is not a number"),
    ],
)
def test_what_is_no_vector(saved, text, said):
    assert said in refusal(read_vector, saved(text))


@pytest.mark.parametrize("name", ["a.xlsx", "a.csv.zst", "a.parquet", "a.json"])
def test_other_formats_get_a_remedy(saved, name):
    assert "Save the numbers as CSV" in refusal(read_table, saved("1", name))


def test_what_is_no_file(tmp_path):
    assert "no such file" in refusal(read_table, tmp_path / "absent.csv")
    assert "is a folder" in refusal(read_table, tmp_path)
    if hasattr(os, "mkfifo"):  # Opening one would wait for ever.
        os.mkfifo(tmp_path / "pipe")
        assert "is a pipe" in refusal(read_table, tmp_path / "pipe")


def test_rows_that_a_tiff_lacks_are_not_made_up(saved):
    height = struct.pack("<HHI", 257, 4, 1)
    content = picture(np.uint8([[1, 2]]), "TIFF").replace(height + b"\1", height + b"\7")
    assert "too small for 7 × 2 pixels" in refusal(read_table, saved(content, "a.tif"))


def test_a_wrong_type_in_a_matlab_file_does_not_crash_scipy(saved):
    content = FORMATS["v5.mat"](np.ones((2, 2)))
    broken = content.replace(struct.pack("<II", 9, 32), struct.pack("<II", 0, 32))
    assert "wrong type or size" in refusal(read_table, saved(broken, "a.mat"))


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("Counts\ny\n3\n\n-2\n", "row 5, column 1 ('y')"),
        ("a,b\n3,-2\n", "row 2, column 2 ('b')"),
        (REAL + "3 1 1\n3 1 -2\n", "row 3, column 1"),
    ],
)
def test_a_negative_count_is_placed_as_in_the_file(saved, text, place):
    def read_counts(path):
        read_vector(path).require(lambda count: count >= 0, "is negative.")

    assert refusal(read_counts, saved(text)).endswith(f"{place}: -2 is negative.")


@pytest.mark.parametrize(
    ("vector", "said"),
    [
        ("1\n2\n", r"A.csv has 3 rows but .*y.csv has 2 values\. Transpose"),
        ("7\n", r"A.csv, row 2 \('b'\) is the first without a match"),
        ("0\n5\n6\n7\n", r"y.csv, row 1 is the header that pandas writes"),
        ("a,5\nc,6\nb,7\n", r"y.csv, row 2 \('c'\): this does not match .*A.csv, row 2 \('b'\)"),
    ],
)
def test_rows_that_disagree(saved, vector, said):
    matrix = read_table(saved("a,1,5\nb,3,4\nc,5,6\n", "A.csv"))
    require_same_rows(matrix, read_vector(saved("a,5\nb,6\nc,7\n", "y.csv")))
    with pytest.raises(ValueError, match=said):
        require_same_rows(matrix, read_vector(saved(vector, "y.csv")))


def declaring(side):
    """Small files that declare side × side numbers."""
    layout = {"descr": "<f8", "fortran_order": False, "shape": (side, side)}
    header = written(npy.write_array_header_1_0, layout)

    def npz(file):
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("A.npy", header)

    def v73(file):
        save_v73(file)
        with h5py.File(file, "r+") as store:
            store.create_dataset("A", (side, side), float).attrs["MATLAB_class"] = "double"

    chunk = b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0)
    png, v5 = picture(np.uint8([[0]])), FORMATS["v5.mat"](np.ones((7, 3)))
    return {
        "a.npy": header,
        "a.npz": written(npz),
        "v5.mat": v5.replace(struct.pack("<II", 7, 3), struct.pack("<II", side, side)),
        "v7.3.mat": written(v73),
        "dense.mtx": REAL.replace("coordinate", "array") + f"{side} {side}\n1\n",
        "sparse.mtx": f"{REAL}{side} {side} {side**2}\n1 1 1\n",
        "sparse.npz": written(sparse.save_npz, sparse.coo_array((side**2, 2))),
        "libsvm": f"1 {side**2}:1\n",
        "a.png": png[:12] + chunk + struct.pack(">I", zlib.crc32(chunk)) + png[33:],
    }


@pytest.fixture
def ten_megabytes(monkeypatch):
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(available=10**7))


@pytest.mark.parametrize(("side", "said"), [(10**6, "limit"), (10**4, "GB of memory, and 10 MB")])
@pytest.mark.parametrize("name", declaring(2))
def test_a_declared_shape_is_refused_before_it_is_allocated(saved, ten_megabytes, name, side, said):
    path = saved(declaring(side)[name], name)
    tracemalloc.start()
    try:
        assert said in refusal(read_table, path)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_text_that_would_not_fit_is_refused(saved, ten_megabytes):
    assert "needs about" in refusal(read_table, saved(("1," * 99 + "1\n") * 2000))


@pytest.mark.parametrize(
    ("membership", "folder", "files"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/job",
            "memory/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_a_container_limits_memory(saved, tmp_path, monkeypatch, membership, folder, files):
    (tmp_path / folder).mkdir(parents=True)
    saved("9000000", f"{folder}/{files[0]}")
    saved("5000000", f"{folder}/{files[1]}")
    saved(f"{files[2]} 1000000", f"{folder}/memory.stat")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", saved(membership, "cgroup"))
    require_memory(5e6, "this")
    with pytest.raises(ValueError, match="this needs about 6 MB of memory, and 5 MB is free"):
        require_memory(6e6, "this")
