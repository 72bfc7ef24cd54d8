"""Every format gives back the numbers that its own library wrote."""

import os
import pickle

import h5py
import numpy as np
import pytest
import saved_files
from PIL import Image
from saved_files import FORMATS, dense, picture, save_v73, written
from scipy import sparse
from scipy.io import loadmat, mmread, savemat

from rrmd_jax.io import read_image, read_table, read_vector

saved = saved_files.saved

MATRIX = np.array([[1 / 3, 0, -2e-300], [0, 4, 5e17], [np.pi, 0, 0], [0, 7, 8]])
GREY = np.arange(0, 240, 20, dtype=np.uint8).reshape(3, 4)
BANNER = "%%MatrixMarket matrix coordinate "


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("matrix", [MATRIX, MATRIX * (1 - 2j)], ids=["real", "complex"])
def test_matrices_keep_every_digit(saved, name, matrix):
    table = read_table(saved(FORMATS[name](matrix), name))
    np.testing.assert_array_equal(dense(table), matrix, strict=True)
    assert sparse.issparse(table.values) == name.startswith(("sparse", "csr", "coo"))


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("shape", [(1, 3), (3, 1)])
def test_vectors_lie_either_way(saved, name, shape):
    content = FORMATS[name](np.reshape([3, 0, 0.5], shape))
    assert read_vector(saved(content, name)).values.tolist() == [[3], [0], [0.5]]


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "v7.mat", "v7.3.mat", "sparse.mtx"])
def test_the_content_tells_the_format(saved, name):
    np.testing.assert_array_equal(dense(read_table(saved(FORMATS[name](MATRIX), "data"))), MATRIX)


@pytest.mark.parametrize("kind", [bool, np.uint8, np.int64, np.float16, np.float32])
def test_any_number_type_becomes_float64(saved, kind):
    table = read_table(saved(written(np.save, np.eye(2, dtype=kind)), "a.npy"))
    np.testing.assert_array_equal(table.values, np.eye(2), strict=True)


def test_records_have_names(saved):
    records = np.array([(1, 2.5), (3, 4.5)], [("a", int), ("b", float)])
    table = read_table(saved(written(np.save, records), "a.npy"))
    assert (table.values.tolist(), table.names) == ([[1, 2.5], [3, 4.5]], ("a", "b"))


@pytest.mark.parametrize(
    ("name", "write"),
    [("d.npz", np.savez), ("d.mat", lambda file, **both: savemat(file, both)), ("d.mat", save_v73)],
)
def test_one_of_several_variables_is_named(saved, name, write):
    path = saved(written(write, A=MATRIX, y=MATRIX[:, :1]), name)
    np.testing.assert_array_equal(read_table(f"{path}:A").values, MATRIX)
    np.testing.assert_array_equal(read_table(f"{path}:y").values, MATRIX[:, :1])
    with pytest.raises(ValueError, match=rf"several variables: A, y\. Name one, as in .*{name}:A"):
        read_table(path)
    with pytest.raises(ValueError, match=r"no variable 'b'\. Name one of A, y"):
        read_table(f"{path}:b")


def test_a_large_logical_matrix_is_not_taken_for_dense(saved):
    content = written(savemat, {"A": sparse.eye_array(200_000, dtype=bool, format="csc")})
    assert read_table(saved(content, "a.mat")).values.sum() == 200_000


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("real symmetric\n% note\n\n2 2 2\n1 1 +1.5\n2 1 3\n", [[1.5, 3], [3, 0]]),
        ("real skew-symmetric\n2 2 1\n2 1 3\n", [[0, -3], [3, 0]]),
        ("complex hermitian\n2 2 1\n2 1 3 4\n", [[0, 3 - 4j], [3 + 4j, 0]]),
        ("pattern general\r\n2 2 1\r\n1 2", [[0, 1], [0, 0]]),
    ],
)
def test_matrix_market_kinds(saved, text, values):
    assert dense(read_table(saved((BANNER + text).encode("utf-16"), "a.mtx"))).tolist() == values


@pytest.mark.parametrize("field", ["real", "integer"])
def test_repeated_entries_are_added_and_said(saved, field):
    table = read_table(saved(f"{BANNER}{field} general\n1 1 2\n1 1 2\n1 1 3\n", "a.mtx"))
    assert dense(table).tolist() == [[5]]
    assert "1 value added to an earlier one" in table.describe()


@pytest.mark.parametrize(
    "text",
    [
        "+1 1:0.5 3:2\n-1\n-1 2:1e-3\n",
        "1 2:2 0:0.5\n-1\n-1 1:1e-3",
        "# from a ranker\n1 qid:7 1:.5 3:2 # first\n\n-1 qid:7\n-1 qid:8\t2:0.001\n",
    ],
)
def test_libsvm(saved, text):
    table = read_table(saved(text, "data"))
    assert dense(table).tolist() == [[0.5, 0, 2], [0, 0, 0], [0, 0.001, 0]]
    assert table.targets.values.tolist() == [[1], [-1], [-1]]


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "BMP", "GIF", "WEBP", "PPM"])
def test_lossless_images(saved, kind):
    path = saved(picture(GREY, kind, lossless=True), f"a.{kind}")
    np.testing.assert_array_equal(read_image(path), GREY / 255)
    np.testing.assert_array_equal(read_table(path).values, GREY / 255)


@pytest.mark.parametrize("kind", ["PNG", "TIFF"])
def test_sixteen_bits_are_kept(saved, kind):
    levels = np.array([[0, 1, 257, 65535]], np.uint16)
    np.testing.assert_array_equal(read_image(saved(picture(levels, kind), "a")), levels / 65535)


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
def test_a_tiff_in_strips(saved, compression):
    content = picture(GREY, "TIFF", compression=compression, strip_size=8, tiffinfo={278: 2})
    np.testing.assert_array_equal(read_image(saved(content, "a.tif")), GREY / 255)


def test_colour_and_transparency(saved):
    pixels = np.uint8([[[255, 0, 0, 255], [0, 255, 0, 255], [0, 0, 255, 255], [0, 0, 0, 51]]])
    table = read_table(saved(picture(pixels), "a.png"))
    np.testing.assert_allclose(table.values, [[0.299, 0.587, 0.114, 0.8]], rtol=1e-15)
    assert "colours turned to grey" in table.describe()
    assert "laid over white" in table.describe()


def test_a_photograph_is_turned_upright(saved):
    pixels, exif = np.kron([[0, 255]], np.ones((8, 8))).astype(np.uint8), Image.Exif()
    exif[0x0112] = 6  # To be shown a quarter turn clockwise.
    grey = read_image(saved(picture(pixels, "JPEG", exif=exif, quality=100), "a.jpg"))
    np.testing.assert_allclose(grey, np.rot90(pixels, -1) / 255, atol=1 / 255)


def test_one_of_several_frames_is_named(saved):
    second = Image.fromarray(255 - GREY)
    path = saved(picture(GREY, "TIFF", save_all=True, append_images=[second]), "a.tif")
    np.testing.assert_array_equal(read_image(f"{path}:2"), (255 - GREY) / 255)
    with pytest.raises(ValueError, match=r"frames 1 to 2\. Name one"):
        read_image(path)


class LeavesATrace:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pkl", "renamed.npy", "renamed.csv"])
def test_nothing_is_unpickled(saved, tmp_path, name):
    objects = np.array([LeavesATrace(tmp_path / "trace")])
    write = {"a.npy": np.save, "a.npz": np.savez}.get(name)
    path = saved(written(write, objects) if write else pickle.dumps(objects), name)
    with pytest.raises(ValueError, match=name):
        read_table(path)
    assert not (tmp_path / "trace").exists()


def test_links_out_of_a_matlab_file_are_not_followed(saved):
    other = saved(written(save_v73, A=MATRIX), "other.mat")
    path = saved(written(save_v73), "a.mat")
    with h5py.File(path, "r+") as file:
        file["A"] = h5py.ExternalLink(str(other), "A")
    with pytest.raises(ValueError, match="link to data elsewhere"):
        read_table(path)


@pytest.mark.parametrize(
    ("name", "shape"), [("heart_scale", (270, 13)), ("breast-cancer", (683, 10))]
)
def test_real_libsvm(public_data, name, shape):
    path = public_data / "formats" / name
    expected, labels = np.zeros(shape), []
    for row, line in zip(expected, path.read_text().splitlines(), strict=True):
        label, *pairs = line.split()
        labels.append([float(label)])
        for index, value in (pair.split(":") for pair in pairs):
            row[int(index) - 1] = float(value)
    table = read_table(path)
    np.testing.assert_array_equal(dense(table), expected)
    assert table.targets.values.tolist() == labels


def test_real_matlab(public_data):
    old, new = (public_data / "formats" / name for name in ("sp500.mat", "nyse-n.mat"))
    np.testing.assert_array_equal(read_table(old).values, loadmat(old)["data"])
    with h5py.File(new) as file:
        stored = file["data"][()]
    np.testing.assert_array_equal(read_table(new).values, stored.T)
    assert (read_table(old).shape, read_table(new).shape) == ((1276, 25), (6431, 23))


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_real_matlab_versions_read_alike(public_data, version):
    def spec(version, name):
        kind = "sparse" if name.startswith("sparse") else "array"
        return public_data / "formats" / f"matjl_{version}_{kind}.mat"

    kinds = ("complex", "eye", "logical", "random", "zeros")
    for name in ("a1x2", "a2x1", "a2x2", *(f"sparse_{kind}" for kind in kinds)):
        expected = sparse.coo_array(loadmat(spec("v7", name), spmatrix=False)[name]).toarray()
        np.testing.assert_array_equal(dense(read_table(f"{spec(version, name)}:{name}")), expected)
    refusals = {"a2x2x2": "2 × 2 × 2", "empty": "empty", "sparse_empty": "empty", "string": "text"}
    for name, cause in refusals.items():
        with pytest.raises(ValueError, match=f"{name} .*{cause}"):
            read_table(f"{spec(version, name)}:{name}")


@pytest.mark.parametrize(("name", "stored"), [("jgl009.mtx", 50), ("lund_a.mtx", 2449)])
def test_real_matrix_market(public_data, name, stored):
    table = read_table(public_data / "formats" / name)
    assert table.values.nnz == stored
    np.testing.assert_array_equal(dense(table), mmread(table.source, spmatrix=False).toarray())


@pytest.mark.parametrize(
    "name", ["portfolio/djia", "design/housing", "mixture/tacks_L", "poisson/crabs_rep1_A"]
)
def test_real_clean_tables_need_no_note(public_data, name):
    table = read_table(public_data / f"{name}.csv")
    np.testing.assert_array_equal(table.values, np.loadtxt(table.source, delimiter=","))
    assert table.notes == ()


def test_real_image(public_data):
    path = public_data / "images" / "baboon.png"
    with Image.open(path) as image:
        rounded = np.asarray(image.convert("L"))
    np.testing.assert_allclose(255 * read_image(path), rounded, atol=0.51, rtol=0)
