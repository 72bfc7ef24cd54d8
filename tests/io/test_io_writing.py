"""What is written keeps its digits, stays text, and is whole or absent."""

import csv

import numpy as np
import pytest

from rrmd_jax.io import read_table, write_csv


@pytest.mark.parametrize("factor", [1, 1 - 2j])
def test_numbers_come_back_exactly(tmp_path, factor):
    values = factor * np.random.default_rng(0).standard_normal((5, 2))
    write_csv(tmp_path / "x.csv", ["Größe", 'b, "c"'], values)
    table = read_table(tmp_path / "x.csv")
    assert (table.values.tolist(), table.names) == (values.tolist(), ("Größe", 'b, "c"'))


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        *((name, f"'{name}") for name in ("=1+1", "+A1", "-A1", "@SUM(A1)", " =A1", "＝A1")),
        ("a;=A1", "a;'=A1"),
        ("\t=A1", r"\t=A1"),
        ("a\r\n=A1", r"a\r\n=A1"),
        ("a-b", "a-b"),
    ],
)
def test_a_name_is_never_a_formula(tmp_path, name, cell):
    write_csv(tmp_path / "x.csv", [name, "x"], [[name, -1.5], [None, 2]])
    with (tmp_path / "x.csv").open(encoding="utf-8", newline="") as file:
        assert list(csv.reader(file)) == [[cell, "x"], [cell, "-1.5"], ["", "2"]]


def test_a_failed_write_leaves_the_last_file(tmp_path):
    def until_the_disk_is_full():
        yield [2]
        raise OSError(28, "No space left on device")

    path = tmp_path / "x.csv"
    write_csv(path, ["x"], [[1]])
    with pytest.raises(ValueError, match=r"x.csv cannot be written \(No space left"):
        write_csv(path, ["x"], until_the_disk_is_full())
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "x\n1\n"


def test_a_missing_folder_is_explained(tmp_path):
    with pytest.raises(ValueError, match="cannot be written"):
        write_csv(tmp_path / "absent" / "x.csv", ["x"], [])
