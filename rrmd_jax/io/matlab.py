"""MATLAB's `.mat` up to v7, through SciPy."""

import os
import struct
import zlib
from io import BytesIO
from typing import IO, Any

from rrmd_jax.io.arrays import checked
from rrmd_jax.io.frame import Declared
from rrmd_jax.io.limits import require_memory, require_shape
from rrmd_jax.io.request import Request

NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# The v5 format's codes: a compressed element, a sparse array, and elements of numbers or a name.
_COMPRESSED, _SPARSE, _ELEMENTS = 15, 5, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}


def has_header(head: bytes) -> bool:
    return head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")


def read(request: Request) -> Declared:
    from scipy.io import loadmat, whosmat

    with request.open() as file:
        entries = whosmat(file)
    found = {name: rest for name, *rest in entries if not name.startswith("__")}
    numeric = [name for name, (_, kind) in found.items() if kind in NUMERIC]
    name, request = request.choose(list(found), numeric)
    index, (shape, kind) = [entry[0] for entry in entries].index(name), found[name]

    def load() -> Any:
        with request.open() as file:
            stream, is_sparse = file, kind == "sparse"
            if has_header(head := file.read(128)):
                stream, is_sparse = _checked_variable(file, head, index, request.source)
            if not is_sparse:
                require_shape(request.source, shape, entry_bytes=25)
            return checked(loadmat(stream, variable_names=[name])[name])

    # SciPy lists a sparse logical matrix as logical, so only loading tells.
    return Declared(request, shape, load, 25, stored=0 if kind in ("sparse", "logical") else None)


def _checked_variable(
    file: IO[bytes], head: bytes, index: int, source: str
) -> tuple[BytesIO, bool]:
    """One variable as a v5 file of its own, and whether it is sparse.

    SciPy trusts the tags inside a variable: a wrong type crashes the process, and a wrong size
    is allocated.
    """
    tag = struct.Struct("<II" if head.endswith(b"IM") else ">II")
    for _ in range(index):
        file.seek(tag.unpack(file.read(8))[1], os.SEEK_CUR)
    kind, size = tag.unpack(file.read(8))
    require_memory(4 * size, f"{source}: reading this variable")
    body = file.read(size)
    if kind == _COMPRESSED:
        packed = zlib.decompressobj()
        kind, size = tag.unpack(packed.decompress(body, 8))
        require_memory(4 * size, f"{source}: unpacking this variable")
        body = packed.decompress(packed.unconsumed_tail, size + 1)
    start = 16  # After the flags.
    while start < len(body):
        element, length = tag.unpack_from(body, start)
        length = 0 if element >> 16 else length  # A small element fits inside its tag.
        if element & 0xFFFF not in _ELEMENTS or start + 8 + length > len(body):
            raise ValueError("a part of the variable has a wrong type or size")
        start += 8 + length + -length % 8
    is_sparse = tag.unpack_from(body, 8)[0] & 0xFF == _SPARSE
    return BytesIO(b"".join([head, tag.pack(kind, size), body])), is_sparse
