"""The text that Octave's `save` writes by default."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rrmd_jax.io.frame import Declared
from rrmd_jax.io.request import Request

_START = re.compile(
    r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n?((?:[#%] (?!name:).*\n)*)", re.M
)
_NUMERIC = re.compile(
    r"(?:(?:float|complex|sparse|bool|diagonal|permutation|u?int[0-9]+) )*(?:matrix|scalar)"
    r"|bool|(?:double_)?range"
)


class _Variable(NamedTuple):
    kind: str
    keys: dict[str, str]  # such as rows, columns and nnz
    body: str

    def sides(self) -> tuple[int, ...]:
        if "ndims" in self.keys:
            return tuple(map(int, self.body.partition("\n")[0].split()))
        return int(self.keys.get("rows", 1)), int(self.keys.get("columns", 1))


def is_octave(text: str) -> bool:
    return re.match(r"\s*+[#%]", text) is not None and _START.search(text[: 2**12]) is not None


def read(text: str, request: Request) -> Declared:
    found = dict(_outermost(text))
    numeric = [name for name, one in found.items() if _NUMERIC.fullmatch(one.kind)]
    name, request = request.choose(list(found), numeric)
    kind, keys, body = variable = found[name]
    shape = variable.sides()
    if kind.endswith("range"):
        base, limit, step = map(float, body.split()[:3])
        count = max(0, math.floor((limit - base) / step + 1e-10) + 1)
        return Declared(request, (1, count), lambda: base + step * np.arange(count)[None])
    stored = int(keys["nnz"]) if "sparse" in kind else None
    if "diagonal" in kind or "permutation" in kind:
        shape = (int(keys["size"]),) * 2 if "size" in keys else shape
        stored = min(shape)
    return Declared(request, shape, lambda: _array(variable, shape, stored), 120, stored)


def _outermost(text: str) -> Iterator[tuple[str, _Variable]]:
    """The members of cells and structs are written just like variables, after their owner."""
    pieces, members = _START.split(text)[1:], 0
    for name, kind, head, body in zip(*(pieces[i::4] for i in range(4)), strict=True):
        keys = dict(re.findall(r"^[#%] (\w+): (.*)", head + body[:200], re.M))
        variable = _Variable(kind.strip(), keys, body)
        if members:
            members -= 1
        else:
            yield name.strip(), variable
        if variable.kind == "cell":
            members += math.prod(variable.sides())
        elif variable.kind.endswith(("struct", "class", "function handle")):
            members += int(keys.get("length", 0))


def _array(variable: _Variable, shape: tuple[int, ...], stored: int | None) -> Any:
    kind, keys, body = variable
    words = (body.partition("\n")[2] if "ndims" in keys else body).replace("NA", "nan").split()
    expected = math.prod(shape) if stored is None else stored * (3 if "sparse" in kind else 1)
    if len(words) != expected:
        raise ValueError(f"it declares {expected} numbers, but {len(words)} follow")
    if "complex" in kind:
        values = np.array([complex(*map(float, word.strip("()").split(","))) for word in words])
    else:
        values = np.array(words, float)
    if stored is None:
        return values.reshape(shape, order="F" if "ndims" in keys else "C")
    places = rows = columns = np.arange(stored)
    if "sparse" in kind:
        rows, columns, values = *(np.array(words[i::3], int) - 1 for i in (0, 1)), values[2::3]
    elif "permutation" in kind:
        rows, columns = (np.array(words, int) - 1, places)[:: 1 if keys["orient"] == "c" else -1]
        values = np.ones(stored)
    return sparse.coo_array((values, (rows, columns)), shape)
