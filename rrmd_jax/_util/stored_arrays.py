"""Rows of arrays that may be larger than the memory: memory maps, HDF5 data sets and the like."""

from typing import Any

import jax
import numpy as np

from rrmd_jax._util import arrays, indexes


def is_lazy(value: Any) -> bool:
    """Whether `value` is no array in memory, but reads a part of itself when it is indexed."""
    known = isinstance(value, np.ndarray | jax.Array) or indexes.is_pandas(value)
    has_rows = isinstance(getattr(value, "dtype", None), np.dtype) and hasattr(value, "__getitem__")
    return has_rows and not known and not arrays.is_sparse(value)


def is_hdf5(value: Any) -> bool:
    return hasattr(getattr(value, "id", None), "get_offset")


def unread(name: str, value: Any) -> Any:
    """`value` as something that `take` accepts, with none of its rows read."""
    if not is_lazy(value):
        return arrays.read(name, value)
    mapped = _hdf5_map(value)
    return value if mapped is None else mapped


def take(source: Any, rows: np.ndarray) -> Any:
    """Rows in any order, and perhaps repeated."""
    if not len(rows) or (np.diff(rows) == 1).all():
        return source[int(rows[0]) : int(rows[-1]) + 1] if len(rows) else source[:0]
    if isinstance(source, np.ndarray):
        # `take` would first copy the whole of an array that is not in C order.
        return (
            source.take(rows, 0)
            if source.flags.c_contiguous and source.flags.aligned
            else source[rows]
        )
    distinct, places = np.unique(rows, return_inverse=True)  # As h5py needs them.
    return np.asanyarray(source[distinct])[places]


def _hdf5_map(dataset: Any) -> np.ndarray | None:
    """A map of an HDF5 data set that lies in one piece, from which rows come much quicker."""
    if not is_hdf5(dataset) or dataset.dtype.kind not in "fiu":
        return None
    from h5py import h5t

    file, offset = dataset.file, dataset.id.get_offset()
    is_plain = dataset.id.get_type() == h5t.py_create(dataset.dtype) and not file.userblock_size
    if offset is None or file.driver != "sec2" or file.mode != "r" or not is_plain:
        return None
    # By its descriptor, since its name may by now mean another file.
    with open(file.id.get_vfd_handle(), "rb", closefd=False) as opened:
        return np.asarray(np.memmap(opened, dataset.dtype, "r", offset, dataset.shape))
