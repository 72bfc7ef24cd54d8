"""Call a loss that is written for dense rows on sparse ones.

The loss is traced with dense rows, and the trace is run again with sparse ones. They stay sparse
through conversions, scalings, sums and matrix products. Any other operation gets them dense.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from rrmd_jax._util import replay
from rrmd_jax.objectives.sparse_rows import SparseMatrix

# Filling in more zeros than this in each row is worth a warning.
_MANY_ZEROS = 10_000


@dataclasses.dataclass(frozen=True)
class _Scaled:
    """One sparse row or a batch of them, times a factor for each row and one for each column."""

    matrix: SparseMatrix
    dtype: Any
    by_row: Any = None
    by_column: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.matrix.rows[2].shape, self.matrix.layout.width)

    def times(self, x: Array) -> Array:
        x = x.astype(jnp.promote_types(x.dtype, self.dtype))
        if self.by_column is not None:
            x = x * jnp.expand_dims(self.by_column, range(1, x.ndim))
        return self._each(lambda row: self.matrix.layout.dot(row, x))

    def dense(self) -> Array:
        rows = self._each(self.matrix.layout.dense).astype(self.dtype)
        return (
            rows if self.by_column is None else rows * jnp.broadcast_to(self.by_column, self.shape)
        )

    def scaled(self, factor: Array) -> "_Scaled | None":
        *rows, columns = (1,) * (len(self.shape) - factor.ndim) + factor.shape
        if np.broadcast_shapes(self.shape, factor.shape) != self.shape:
            return None
        if columns == 1:
            name, factor = "by_row", jnp.broadcast_to(factor.reshape(rows), self.shape[:-1])
        elif math.prod(rows) == 1:
            name, factor = "by_column", factor.ravel()
        else:
            return None
        old = getattr(self, name)
        return dataclasses.replace(self, **{name: factor if old is None else old * factor})

    def _each(self, function: Callable) -> Array:
        result = (jax.vmap(function) if self.shape[1:] else function)(self.matrix.rows)
        if self.by_row is None:
            return result
        return result * jnp.expand_dims(self.by_row, range(self.by_row.ndim, result.ndim))


def call(loss: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`loss(rows)`, where some leaves may be one row of a `SparseMatrix`, or a batch of them."""
    leaves, structure = jax.tree.flatten(rows, lambda leaf: isinstance(leaf, SparseMatrix))
    sparse = {
        place: _Scaled(leaf, leaf.layout.values.dtype)
        for place, leaf in enumerate(leaves)
        if isinstance(leaf, SparseMatrix)
    }
    if not sparse:
        return loss(rows)

    def of_dense(dense: dict[int, Array]) -> PyTree:
        return loss(structure.unflatten(dense.get(*pair) for pair in enumerate(leaves)))

    like = {place: jax.ShapeDtypeStruct(one.shape, one.dtype) for place, one in sparse.items()}
    trace, shapes = jax.make_jaxpr(of_dense, return_shape=True)(like)
    results = replay.run(_rule, trace, *sparse.values())
    return jax.tree.structure(shapes).unflatten(_filled("returning", one) for one in results)


def _rule(equation: Any) -> Callable:
    def apply(*operands: Any) -> Any:
        name, sparse = equation.primitive.name, [isinstance(a, _Scaled) for a in operands]
        if name == "jit" and any(sparse):
            return replay.run(_rule, equation.params["jaxpr"], *operands)
        if sum(sparse) == 1 and name in _RULES:
            out = equation.outvars[0].aval
            result = (
                None if out.dtype == bool else _RULES[name](equation.params, out.dtype, *operands)
            )
            if result is not None:
                return result
        return replay.operation(equation)(*map(functools.partial(_filled, name), operands))

    return apply


def _filled(operation: str, value: Any) -> Any:
    if not isinstance(value, _Scaled):
        return value
    if value.shape[-1] > _MANY_ZEROS + 10 * value.matrix.rows[1].shape[-1]:
        warnings.warn(
            f"The loss needs a sparse row's zeros for {operation}, so each row costs as much as a "
            f"dense one of {value.shape[-1]:,} entries. Use it only in products and sums, and "
            "apply other functions to the matrix beforehand.",
            RuntimeWarning,
            stacklevel=2,
        )
    return value.dense()


def _convert(_: dict, dtype: Any, rows: _Scaled) -> Any:
    is_exact = jnp.promote_types(rows.dtype, dtype) == dtype
    return dataclasses.replace(rows, dtype=dtype) if is_exact else None


def _multiply(_: dict, dtype: Any, left: Any, right: Any) -> Any:
    rows, factor = (left, right) if isinstance(left, _Scaled) else (right, left)
    if not jnp.issubdtype(dtype, jnp.inexact):  # Integers may wrap around.
        return None
    return dataclasses.replace(rows, dtype=dtype).scaled(jnp.asarray(factor, dtype))


def _divide(params: dict, dtype: Any, left: Any, right: Any) -> Any:
    can = isinstance(left, _Scaled) and jnp.issubdtype(dtype, jnp.inexact)
    return _multiply(params, dtype, left, 1 / jnp.asarray(right, dtype)) if can else None


def _sum(params: dict, dtype: Any, rows: _Scaled) -> Any:
    *others, last = sorted(params["axes"]) or [None]
    if last != len(rows.shape) - 1:
        return None
    return rows.times(jnp.ones(rows.shape[-1], dtype)).sum(others).astype(dtype)


def _product(params: dict, dtype: Any, *operands: Any) -> Any:
    side = int(isinstance(operands[1], _Scaled))
    rows, x = operands[side], jnp.asarray(operands[1 - side])
    contracted, batched = params["dimension_numbers"]
    if batched[0] or tuple(contracted[side]) != (len(rows.shape) - 1,):
        return None
    x = jnp.moveaxis(x, contracted[1 - side][0], 0).astype(jnp.promote_types(x.dtype, dtype))
    result = rows.times(x).astype(dtype)
    return jnp.moveaxis(result, 0, -1) if side and rows.shape[1:] else result


_RULES: dict[str, Callable] = {
    "convert_element_type": _convert,
    "mul": _multiply,
    "div": _divide,
    "reduce_sum": _sum,
    "dot_general": _product,
}
