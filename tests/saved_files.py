"""Files for the readers' tests."""

import io
import zipfile

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy import sparse
from scipy.io import mmwrite, savemat


@pytest.fixture
def saved(tmp_path):
    def save(content, name="t.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def written(write, *args, **options):
    """The bytes that a library's writer puts in a file."""
    file = io.BytesIO()
    write(file, *args, **options)
    return file.getvalue()


def picture(pixels, kind="PNG", **options):
    return written(Image.fromarray(pixels).save, kind, **options)


def save_v73(file, **variables):
    """MATLAB's layout within HDF5."""
    with h5py.File(file, "w", userblock_size=512) as store:
        for name, matrix in variables.items():
            if sparse.issparse(matrix):
                node, columns = store.create_group(name), sparse.csc_array(matrix)
                node.update(data=columns.data, ir=columns.indices, jc=columns.indptr)
                node.attrs["MATLAB_sparse"] = matrix.shape[0]
            else:
                node = store.create_dataset(name, data=matrix.T)
            node.attrs["MATLAB_class"] = np.bytes_("double")
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_hdf5(file, **datasets):
    with h5py.File(file, "w") as store:
        store.update(datasets)


def zipped(content, name="a.csv"):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def dense(table):
    return table.values.toarray() if sparse.issparse(table.values) else table.values


FORMATS = {
    "a.npy": lambda a: written(np.save, a),
    "by columns.npy": lambda a: written(np.save, np.asfortranarray(a)),
    "big-endian.npy": lambda a: written(np.save, a.astype(a.dtype.newbyteorder(">"))),
    "a.npz": lambda a: written(np.savez, A=a),
    "compressed.npz": lambda a: written(np.savez_compressed, A=a),
    "csr.npz": lambda a: written(sparse.save_npz, sparse.csr_array(a), compressed=False),
    "coo.npz": lambda a: written(sparse.save_npz, sparse.coo_array(a)),
    "v4.mat": lambda a: written(savemat, {"A": a}, format="4"),
    "v5.mat": lambda a: written(savemat, {"note": "text", "A": a}),
    "v7.mat": lambda a: written(savemat, {"note": "text", "A": a}, do_compression=True),
    "sparse v5.mat": lambda a: written(savemat, {"A": sparse.csc_array(a)}),
    "v7.3.mat": lambda a: written(save_v73, A=a),
    "sparse v7.3.mat": lambda a: written(save_v73, A=sparse.csc_array(a)),
    "a.h5": lambda a: written(save_hdf5, A=a),
    "dense.mtx": lambda a: written(mmwrite, a, precision=17),
    "sparse.mtx": lambda a: written(mmwrite, sparse.coo_array(a), precision=17),
    "savetxt.txt": lambda a: written(np.savetxt, a),
}

OCTAVE = """\
# Created by Octave 9.2.0, Tue Jan 02 10:00:00 2024 UTC <user@host>
# name: A
# type: matrix
# rows: 3
# columns: 2
 1 0.5
 0 1
 1 1


# name: b
# type: global matrix
# rows: 3
# columns: 1
 2
 3
 5


# name: s
# type: scalar struct
# ndims: 2
 1 1
# length: 2
# name: A
# type: scalar
9


# name: c
# type: cell
# rows: 1
# columns: 1
# name: <cell-element>
# type: sq_string
# elements: 1
# length: 4
text


# name: x
# type: scalar
3.5


# name: z
# type: complex matrix
# rows: 1
# columns: 2
 (1,2) (0,-3)


# name: n
# type: int32 matrix
# ndims: 2
 2 3
  1
  2
  3
  4
  5
  6


# name: S
# type: sparse matrix
# nnz: 2
# rows: 2
# columns: 2
2 1 2
1 2 7


# name: D
# type: diagonal matrix
# rows: 2
# columns: 2
2
3


# name: r
# type: double_range
# base, limit, increment
1 6 2
"""
