"""The two text formats of sparse matrices: Matrix Market and LIBSVM."""

import io
import re
from array import array
from dataclasses import replace

import numpy as np
from scipy import sparse

from rrmd_jax.io.frame import Declared
from rrmd_jax.io.limits import require_memory, require_shape
from rrmd_jax.io.messages import InputError, counted, numbered, quoted
from rrmd_jax.io.request import Request
from rrmd_jax.io.table import Table, from_array

_REAL = r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+"
_INDEX = r"[0-9]{1,18}+"
_FIELDS = {
    "real": [_REAL],
    "double": [_REAL],
    "complex": [_REAL, _REAL],
    "integer": [r"[-+]?+[0-9]++"],
    "unsigned-integer": [r"[0-9]++"],
    "pattern": [],
}
_BANNER = re.compile(
    rf"\s*+%%?MatrixMarket[ \t]+matrix[ \t]+(coordinate|array)[ \t]+({'|'.join(_FIELDS)})[ \t]+"
    r"(general|symmetric|skew-symmetric|hermitian)[ \t]*\n(?:[ \t]*+(?:%.*+)?+\n)*+(.*)\n?",
    re.IGNORECASE,
)
_PAIR = re.compile(rf"{_INDEX}:{_REAL}")
_EXAMPLE = re.compile(rf"({_REAL})(\s++qid:[0-9]++)?+((?:\s++{_PAIR.pattern})*+)")


def is_matrix_market(text: str) -> bool:
    return re.match(r"\s*+%%?MatrixMarket", text, re.IGNORECASE) is not None


def read_matrix_market(text: str, request: Request) -> Declared:
    banner, source = _BANNER.match(text), request.source
    if banner is None:
        raise InputError(
            f"{source}, line 1: a Matrix Market file starts with a line like '%%MatrixMarket "
            "matrix coordinate real general', then one of sizes. Correct it, or save it again."
        )
    layout, _, symmetry, sizes = (group.lower() for group in banner.groups())
    is_sparse = layout == "coordinate"
    size_line = text.count("\n", 0, banner.start(4)) + 1
    if not re.fullmatch(rf"(?:\s*+{_INDEX}\b){{{2 + is_sparse}}}\s*", sizes):
        raise InputError(
            f"{source}, line {size_line}: {quoted(sizes)} should give the numbers of rows, "
            f"columns{' and entries' if is_sparse else ''}. Correct it."
        )
    rows, columns, *stored = map(int, sizes.split())
    if 0 in (rows, columns) or (symmetry != "general" and rows != columns):
        raise InputError(
            f"{source}, line {size_line}: a {symmetry} matrix cannot be {rows} × {columns}. "
            "Correct the sizes."
        )
    return Declared(
        request, (rows, columns), lambda: _entries(banner, size_line, request), 80, *stored
    )


def _entries(banner: re.Match[str], size_line: int, request: Request) -> Table:
    from scipy.io import mmread

    layout, field, symmetry, sizes = (group.lower() for group in banner.groups())
    rows, columns, *stored = map(int, sizes.split())
    is_sparse, body, source = bool(stored), banner.string[banner.end() :], request.source
    # SciPy would read 1,5 or 1.5D3 up to the first odd character, and ignore the rest.
    parts = [_INDEX, _INDEX] * is_sparse + _FIELDS[field]
    entry = r"[ \t]++".join(parts)
    if bad := re.search(rf"^(?![ \t]*+(?:{entry}[ \t]*+)?$).*", body, re.MULTILINE):
        line = size_line + 1 + body.count("\n", 0, bad.start())
        raise InputError(
            f"{source}, line {line}: {quoted(bad[0])} is not an entry of this {field} matrix, "
            f"which has {counted(len(parts), 'plain number')} a line. Correct it."
        )
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    declared = stored[0] if stored else rows * columns if symmetry == "general" else triangle
    found = sum(1 for _ in re.finditer(r"\S.*", body))
    if found != declared:
        raise InputError(
            f"{source}, line {size_line}: this declares {declared} entries, but {found} follow. "
            "Correct it, or copy the file again if it was cut short."
        )

    # The blank lines keep the line numbers in SciPy's messages right.
    head = f"%%MatrixMarket matrix {layout} {field} {symmetry}" + "\n" * (size_line - 1)
    body = re.sub(r"\+(?<![eE]\+)", "", body)
    matrix = mmread(io.BytesIO(f"{head}{sizes}\n{body}\n".encode()))
    listed = matrix.size  # Converting the matrix adds up its repeats in place.
    table = from_array(source, matrix, request.notes)
    if is_sparse and (repeats := listed - table.values.nnz):
        if symmetry != "general":
            raise InputError(
                f"{source} is declared {symmetry} but gives some entries twice. Keep one "
                "triangle, or declare it general."
            )
        return table.noting(
            f"{counted(repeats, 'value')} added to an earlier one at the same place"
        )
    return table


def is_libsvm(text: str) -> bool:
    """Whether one of the first lines is a label and then index:value."""
    start = rf"^[ \t]*+{_REAL}[ \t]++(?:qid|[0-9]++):[^\s:,;]++(?:[ \t]++[0-9]++:|[ \t]*+(?:#|$))"
    return re.search(start, text[: 2**16], re.MULTILINE) is not None


def read_libsvm(text: str, request: Request) -> Declared:
    source = request.source
    require_memory(len(text) + 200 * text.count("\n") + 48 * text.count(":"), source)
    lines, comments, ranked = [], [], False
    targets, numbers, starts = array("d"), array("d"), array("q", [0])
    for number, line in enumerate(text.split("\n"), 1):
        content, hash_, _ = line.partition("#")
        if hash_:
            comments.append(number)
        if not (content := content.strip()):
            continue
        example = _EXAMPLE.fullmatch(content)
        if example is None:
            raise InputError(f"{source}, row {number}, {_libsvm_fault(content)}. Correct it.")
        lines.append(number)
        ranked = ranked or example[2] is not None
        targets.append(float(example[1]))
        numbers.extend(map(float, example[3].replace(":", " ").split()))
        starts.append(len(numbers) // 2)
    if not numbers:
        raise InputError(f"{source} has labels but no index:value pairs. Save it again.")

    indices, data = np.asarray(numbers).reshape(-1, 2).T
    first = min(1, int(indices.min()))
    shape = (len(lines), int(indices.max()) + 1 - first)
    require_shape(source, shape, stored=len(data), entry_bytes=32)
    values = sparse.csr_array((data.copy(), indices.astype(np.int64) - first, starts), shape)
    values.sort_indices()
    notes = ["LIBSVM: each row starts with its label"]
    notes += ["columns count from 0"] * (first == 0) + ["set aside the qid of each row"] * ranked
    notes += [f"set aside comments in {numbered('row', comments)}"] * bool(comments)
    labels = Table(source, np.asarray(targets)[:, None], names=("label",), rows=lines)
    table = Table(source, values, rows=lines, columns=range(first, first + shape[1]))
    if not values.has_canonical_format:
        owners = np.repeat(np.arange(shape[0]), np.diff(values.indptr))
        twice = np.argmax((np.diff(values.indices) == 0) & (np.diff(owners) == 0))
        table.reject(owners[twice], values.indices[twice], "this is given twice. Keep one value.")
    for part in (labels, table):
        part.require(np.isfinite, "is too large for float64. Correct it.")
    table = replace(table, targets=labels).noting(*request.notes, *notes)
    return Declared(request, shape, lambda: table, 0, table.values.nnz)


def _libsvm_fault(line: str) -> str:
    label, *pairs = line.split()
    if not re.fullmatch(_REAL, label):
        return f"item 1: the label {quoted(label)} is not one number"
    start = 1 if pairs and re.fullmatch("qid:[0-9]+", pairs[0]) else 0
    bad = next(i for i in range(start, len(pairs)) if not _PAIR.fullmatch(pairs[i]))
    return f"item {bad + 2}: {quoted(pairs[bad])} is not of the form index:number"
