"""An index, or a column that is read as a vector, never becomes an unknown."""

import csv

import numpy as np
import pandas as pd
import pytest
import saved_files
from saved_files import written

from rrmd_jax.io import read_table, read_together, read_vector

saved = saved_files.saved

VALUES, COUNTS = [[1, 0], [0, 1], [1, 1]], [[2], [3], [5]]
A = pd.DataFrame(VALUES, columns=["u", "v"])
INDICES = {
    "counting": pd.RangeIndex(3),
    "repeated": pd.Index([0, 1, 0]),
    "shuffled": pd.Index([17, 4, 9]),
    "floats": pd.Index([0.5, -1.5, 2.0]),
    "words": pd.Index(["a", "b", "a"]),
    "named": pd.Index([17, 4, 9], name="patient_id"),
    "dates": pd.date_range("2024-01-01", periods=3, tz="UTC"),
    "two levels": pd.MultiIndex.from_tuples([(1, 1), (1, 2), (2, 1)]),
}
WRITERS = {
    "csv": lambda data: data.to_csv(),
    "tabs": lambda data: data.to_csv(sep="\t"),
    "European": lambda data: data.to_csv(sep=";", decimal=",", float_format="%.2f"),
    "quoted": lambda data: data.to_csv(quoting=csv.QUOTE_ALL),
    "parquet": lambda data: pd.DataFrame(data).rename(columns=str).to_parquet(),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("index", INDICES)
@pytest.mark.parametrize("names", [["u", "v"], None], ids=["named", "unnamed"])
def test_any_index_of_pandas(saved, names, index, writer):
    frame, series = (
        pd.DataFrame(VALUES, INDICES[index], names),
        pd.Series([2, 3, 5], INDICES[index]),
    )
    matrix, vector = read_together(
        *(saved(WRITERS[writer](d), str(d.ndim)) for d in (frame, series))
    )
    assert (matrix.values.tolist(), vector.values.tolist()) == (VALUES, COUNTS)


@pytest.mark.parametrize(
    "content",
    [
        "u\tv\n1\t1\t0\n2\t0\t1\n3\t1\t1\n",
        "u\tv\n7\t1\t0\n2\t0\t1\n9\t1\t1\n",
        "u v\n1 1 0\n2 0 1\n3 1 1\n",
        '"u" "v"\n"7" 1 0\n"2" 0 1\n"9" 1 1\n',
        '"u";"v"\n"a";1;0\n"b";0;1\n"c";1;1\n',
        "u,v\na,1,0\nb,0,1\nc,1,1\n",
        "id,u,v\n7.0,1,0\n2.0,0,1\n9.0,1,1\n",
        "u,v,ID\n1,0,7\n0,1,2\n1,1,9\n",
        "u,date,v\n1,20240102,0\n0,20240102,1\n1,20240103,1\n",
        "yyyymm,u,v\n202401,1,0\n202402,0,1\n202403,1,1\n",
        "u,v\nTRUE,FALSE\nFALSE,TRUE\nTRUE,TRUE\n",
        A.to_csv(index_label=False),
        A.to_string(),
        A.rename_axis("k").to_string(),
        A.rename_axis("sample").to_csv(),
        pd.concat({"g": A.rename_axis("k")}, axis=1, names=["group", "name"]).to_csv(),
        A.set_axis([0, 1, 0]).reset_index().to_csv(),
        A.astype(bool).to_csv(),
        written(A.set_axis([0, 1, 0]).to_excel, startrow=2, startcol=1),
        written(np.save, A.to_records()),
    ],
    ids=lambda content: content if isinstance(content, str) else "bytes",
)
def test_other_ways_to_name_the_rows(saved, content):
    table = read_table(saved(content, "A"))
    assert (table.values.tolist(), table.names) == (VALUES, ("u", "v"))


@pytest.mark.parametrize(
    "text", ["x\n1\t2\n2\t3\n3\t5\n", '"x"\n"1" 2\n"2" 3\n"3" 5\n', "0\n2.0\n3.0\n5.0\n"]
)
def test_vectors_of_r_and_pandas(saved, text):
    assert read_vector(saved(text)).values.tolist() == COUNTS


def test_numbered_columns_of_pandas_are_not_taken_for_a_row(saved):
    A = saved(pd.DataFrame(VALUES).to_csv(index=False), "A.csv")
    b = saved(pd.Series([2, 3, 5]).to_csv(index=False), "b.csv")
    with pytest.raises(ValueError, match="could be the headers that pandas writes"):
        read_together(A, b)
    matrix, vector = read_together(f"{A}:rows=2-", f"{b}:rows=2-")
    assert (matrix.values.tolist(), vector.values.tolist()) == (VALUES, COUNTS)
    assert read_together(f"{A}:rows=1-", f"{b}:rows=1-")[0].shape == (4, 2)


@pytest.mark.parametrize(
    ("part", "values"),
    [
        ("", [[1, 2], [3, 4]]),
        ("1-", [[7, 1, 2], [8, 3, 4]]),
        ("-a", [[2], [4]]),
        ("B", [[2], [4]]),
        ("1-3,-2", [[7, 2], [8, 4]]),
        ("a,b:rows=2-", [[1, 2], [3, 4], [4, 6]]),
        ("rows=3-3", [[3, 4]]),
        ("transpose=yes", [[1, 3], [2, 4]]),
    ],
)
def test_the_user_overrides_each_guess(saved, part, values):
    path = saved("id,a,b\n7,1,2\n8,3,4\nTotal,4,6\n")
    assert read_table(f"{path}:{part}").values.tolist() == values


@pytest.mark.parametrize("part", ["rows=0-", "rows=3-2", "rows=9-", "transpose=1", "2-9", "-u,-v"])
def test_a_part_that_makes_no_sense_is_refused(saved, part):
    with pytest.raises(ValueError, match=r"t\.csv"):
        read_table(f"{saved(A.to_csv(index=False))}:{part}")


BOTH = A.assign(y=[2, 3, 5])


@pytest.mark.parametrize(
    ("content", "matrix", "vector"),
    [
        (BOTH.to_csv(), "", "y"),
        (BOTH.to_csv(), "u,v,y", "4"),
        (BOTH[["y", "u", "v"]].to_csv(index=False, header=False), "", "1"),
        (written(BOTH.to_excel), "", "Sheet1:y"),
        (BOTH.to_parquet(), "", "y"),
        (written(np.save, BOTH.to_numpy()), "", "3"),
        (written(np.savez, D=BOTH.to_numpy(), other=[1]), "D", "D:3"),
    ],
    ids=["csv", "picked", "no header", "xlsx", "parquet", "npy", "npz"],
)
def test_a_vector_is_left_out_of_its_matrix(saved, content, matrix, vector):
    path = saved(content, "t")
    found = read_together(f"{path}:{matrix}", f"{path.parent}/./t:{vector}")
    assert [table.values.tolist() for table in found] == [VALUES, COUNTS]
    assert "already read as a vector" in found[0].describe()


def test_a_copy_of_a_vector_is_left_out_but_a_coincidence_is_not(saved):
    A = saved(BOTH.to_csv(), "A.csv")
    assert read_together(A, saved(BOTH.y.to_csv()))[0].values.tolist() == VALUES
    assert read_together(A, saved(BOTH.y.rename("z").to_csv()))[0].shape == (3, 3)
    assert read_together(f"{A}:u,v,y", saved(BOTH.y.to_csv()))[0].shape == (3, 3)


@pytest.mark.parametrize(
    "labels",
    [
        [False, True, True],
        ["no", "yes", "Yes"],
        ["benign", "malignant", "malignant"],
        ["not spam", "spam", "spam"],
        ["<=50K", ">50K", ">50K"],
        ["F", "T", "T"],
    ],
    ids=str,
)
def test_classes_may_be_words(saved, labels):
    y = pd.Series(labels, name="y")
    both = A.assign(y=y)
    tables = [both.to_csv(), both[["y", "u", "v"]].to_csv(index=False), written(both.to_excel)]
    tables += [both.astype({"y": "category"}).to_parquet()]
    alone = [y.to_csv(), y.to_csv(index=False), y.to_csv(index=False, header=False)]
    alone += [y.rename(None).to_csv(), ",".join(map(str, labels)), written(np.save, labels)]
    alone += [y.rename("y1").to_csv(index=False), y.set_axis(list("abc")).to_csv()]
    for content in tables + alone:
        path = saved(content, "t")
        files = (path, f"{path}:y") if content in tables else (saved(A.to_csv(), "A"), path)
        matrix, vector = read_together(*files, use="classes")
        assert (matrix.values.tolist(), vector.values.tolist()) == (VALUES, [[0], [1], [1]]), (
            content
        )


def test_a_heading_may_be_a_class_too(saved):
    path = saved("u,spam\n1,ham\n2,spam\n3,spam\n")
    assert read_together(path, f"{path}:spam", use="classes")[1].classes == ("ham", "spam")


@pytest.mark.parametrize(
    ("last", "said"), [("bird", "row 6.*'bird' is a third label"), ("NA", "row 6.*'NA' is not")]
)
def test_a_wrong_class_is_placed(saved, last, said):
    path = saved(f"u,y\n1,cat\n2,dog\n3,cat\n4,dog\n5,{last}\n")
    with pytest.raises(ValueError, match=said):
        read_together(path, f"{path}:y", use="classes")
