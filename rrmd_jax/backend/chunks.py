"""Sums over many rows, cut up to fit the memory and the caches."""

import math
from collections.abc import Callable

import jax
import jax.core
import jax.extend
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from rrmd_jax._util import trees

# What the intermediate values of a full pass may take, for each run.
_CHUNK_BYTES = 4 << 20
# Gathered rows that stay in a CPU core's own cache from the forward to the backward pass.
_CACHE_BYTES = 512 << 10
_PIECES_AT_ONCE = 4
# Reading data beyond this size dwarfs the arithmetic of one more run on it.
LAST_CACHE_BYTES = 64 << 20


def sum_over(part: Callable, inputs: Array, *, like: PyTree) -> PyTree:
    """Σ part(input), one term at a time; `like` has the shapes of a term."""
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
    return lax.scan(lambda total, one: (trees.add(total, part(one)), None), zeros, inputs)[0]


def chunk_size(total: Callable, x: PyTree, data: PyTree) -> int:
    """As many rows as keep the intermediate values of `total(x, rows)` within the budget."""

    def footprint(size: int) -> int:
        rows = jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype), data)
        return _intermediate_bytes(jax.make_jaxpr(total)(x, rows).jaxpr)

    n = len(jax.tree.leaves(data)[0])
    if n <= 16:
        return n
    per_row = max(1, footprint(3) - footprint(2))
    budget = max(_CHUNK_BYTES, 4 * trees.byte_size(x))
    # A chunk, unlike the whole, is copied out of the data.
    return n if n * per_row <= budget else max(8, budget // (per_row + trees.byte_size(data) // n))


def is_small_model(x: PyTree, data: PyTree) -> bool:
    """Whether x is about as large as a row, so that reading the rows is most of the cost."""
    return trees.byte_size(x) <= 2 * trees.byte_size(data) // len(jax.tree.leaves(data)[0])


def in_pieces(
    whole: Callable[[], PyTree], part: Callable, size: int, row_bytes: int, x_bytes: int
) -> PyTree:
    """One run's sum over a batch: `whole()`, or that of `part(start, length)` over pieces of it.

    Pieces pay off on a CPU where reading the rows is the cost, which it is for a small model.
    """
    piece = math.gcd(size, 1 << (max(1, _CACHE_BYTES // row_bytes).bit_length() - 1))
    if x_bytes > 2 * row_bytes or piece < 4 or size * row_bytes <= _CACHE_BYTES:
        return whole()

    def side_by_side(starts: Array) -> PyTree:
        # XLA gives the pieces to its threads, which it does not do within one product.
        return jax.tree.map(lambda leaf: leaf.sum(0), jax.vmap(lambda s: part(s, piece))(starts))

    starts = jnp.arange(0, size, piece, dtype=jnp.uint32)
    starts = starts.reshape(-1, math.gcd(len(starts), _PIECES_AT_ONCE))
    return lax.platform_dependent(
        cpu=lambda: sum_over(side_by_side, starts, like=jax.eval_shape(whole)), default=whole
    )


def _intermediate_bytes(jaxpr: jax.extend.core.Jaxpr) -> int:
    shapes = (var.aval for equation in jaxpr.eqns for var in equation.outvars)
    own = trees.byte_size([shape for shape in shapes if isinstance(shape, jax.core.ShapedArray)])
    return own + sum(map(_intermediate_bytes, jax.extend.core.subjaxprs(jaxpr)))
