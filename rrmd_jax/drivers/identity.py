"""What tells one call of `sweep` from another, as plain values that a checkpoint can keep."""

import functools
import importlib.metadata
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Key, PyTree

from rrmd_jax import trees
from rrmd_jax.drivers import devices
from rrmd_jax.drivers.loop import Job
from rrmd_jax.finite_sum import FiniteSum
from rrmd_jax.solver import Solver

_PIECE_BYTES = 64 << 20


def arguments(
    f: FiniteSum, x0: PyTree, solvers: Sequence[Solver], keys: Key[Array, " key"], job: Job
) -> dict[str, Any]:
    """The arguments that any release can compare, under the words that a refusal uses."""
    found = {
        "problem (the data)": _checksums(f.data),
        "problem (x0)": _checksums(x0),
        "key": _checksums(keys),
        "record_every": job.record_every,
        "record": job.record is not None,
        "tol": None if job.tol is None else float(np.asarray(job.tol)),
        "number of solvers": len(solvers),
    }
    for index, solver in enumerate(solvers):
        order = solver.order
        settings = {
            "kernel": type(solver.kernel).__name__,
            "order": str(order) if isinstance(order, str) else callable(order) or _checksums(order),
            "batch_size": solver.batch_size,
            "momentum": solver.momentum,
            "variance_reduction": solver.variance_reduction,
            "l1": solver.l1,
            "transform": solver.transform is not None,
        }
        found |= {solver_part(index, name): value for name, value in settings.items()}
    return found


def functions(
    f: FiniteSum, x0: PyTree, solvers: Sequence[Solver], keys: Key[Array, " key"], job: Job
) -> dict[str, int]:
    """Checksums of what the functions compute, which only the same `software` can compare."""
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), f.data)
    found = {"problem (the loss)": _traced_checksum(f.loss, x0, row)}
    if job.record is not None:
        found["record"] = _traced_checksum(job.record, x0)
    for index, solver in enumerate(solvers):
        found[solver_part(index, "kernel")] = _traced_checksum(solver.kernel.mirror, x0)
        if callable(order := solver.order):
            rows = functools.partial(lambda order, key: order(key, jnp.int32(0), f.size), order)
            found[solver_part(index, "order")] = _traced_checksum(rows, keys[0])
        if (tx := solver.transform) is not None:
            update = functools.partial(lambda tx, x: tx.update(x, tx.init(x), x), tx)
            found[solver_part(index, "transform")] = _traced_checksum(update, x0)
    return found


def solver_part(index: int, name: str) -> str:
    return f"solver (the {name} of solver {index})"


@functools.cache
def software() -> str:
    """The code that turns functions into traces: equal functions trace alike under it."""
    package = Path(__file__).parents[1]
    source = zlib.crc32(b"".join(file.read_bytes() for file in sorted(package.rglob("*.py"))))
    others = (f"{name} {importlib.metadata.version(name)}" for name in ("jax", "optax", "equinox"))
    return ", ".join([f"rrmd_jax source {source:08x}", *others])


def _checksums(tree: PyTree) -> list[str]:
    return [f"{leaf.dtype}{list(leaf.shape)} {_crc(leaf):08x}" for leaf in jax.tree.leaves(tree)]


def _crc(array: Any) -> int:
    pieces = [array]
    if isinstance(array, jax.Array) and not array.is_fully_replicated and array.ndim:
        # Data that is split over devices may be too large for one host.
        rows = max(1, len(array) * _PIECE_BYTES // max(1, trees.byte_size(array)))
        pieces = (array[start : start + rows] for start in range(0, len(array), rows))
    crc = 0
    for piece in pieces:
        crc = zlib.crc32(np.ravel(devices.to_host(trees.raw_keys(piece))).view(np.uint8).data, crc)
    return crc


def _traced_checksum(function: Callable, *arguments: Any) -> int:
    # A new function each time, since a cached trace would miss a global that has changed.
    trace = jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments)
    return zlib.crc32(" ".join(map(str, _tokens(trace))).encode())


def _tokens(part: Any) -> Iterator[Any]:
    """A trace's operations, wiring and constants, without the names and addresses in its text."""
    if hasattr(part, "eqns"):  # A closed jaxpr or an open one, which later JAXes do not tell apart.
        yield from map(_crc, getattr(part, "consts", ()))
        part = getattr(part, "jaxpr", part)
        made = (var for equation in part.eqns for var in equation.outvars)
        numbers = {var: i for i, var in enumerate([*part.constvars, *part.invars, *made])}

        def name(var: Any) -> int:
            return _crc(var.val) if isinstance(var, jax.extend.core.Literal) else numbers[var]

        for equation in part.eqns:
            yield from (equation.primitive.name, *map(name, equation.invars))
            yield from _tokens(tuple(value for _, value in sorted(equation.params.items())))
        yield from map(name, part.outvars)
    elif isinstance(part, tuple | list):
        for item in part:
            yield from _tokens(item)
    elif isinstance(part, int | float):
        yield part
