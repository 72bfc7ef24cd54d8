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
from rrmd_jax.backend import memory

# What the intermediate values of a full pass may take: on a CPU for each run, and on an accelerator
# for all runs together, if it does not tell its memory.
_CPU_CHUNK_BYTES, _DEVICE_CHUNK_BYTES = 4 << 20, 512 << 20
_SHARE_OF_DEVICE = 1 / 16
# Gathered rows that stay in a CPU core's caches from the forward to the backward pass.
_CACHE_BYTES = 1 << 20
_PIECES_AT_ONCE = 4
_POINTS_AT_ONCE = 8
# Reading data beyond this size dwarfs the arithmetic of one more run on it.
LAST_CACHE_BYTES = 64 << 20


def sum_over(part: Callable, inputs: Array, *, like: PyTree) -> PyTree:
    """Σ part(input), one term at a time; `like` has the shapes of a term."""
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
    return lax.scan(lambda total, one: (trees.add(total, part(one)), None), zeros, inputs)[0]


def in_chunks(
    summed: Callable[[int], PyTree], row_cost: int, x: PyTree, data: PyTree, n: int, runs: int
) -> PyTree:
    """`summed(size)`, for as many of n rows a chunk as the platform has room for.

    Each row's intermediate values take `row_cost` bytes, for each of the `runs`.
    """
    least = max(_CPU_CHUNK_BYTES, 4 * trees.byte_size(x))

    def size(budget: int) -> int:
        # A chunk, unlike the whole, is copied out of the data that is on the device.
        fitting = max(8, budget // (row_cost + trees.byte_size(data) // n))
        return n if n * row_cost <= budget or n <= 16 else fitting

    capacity = memory.device_capacity()
    shared = _DEVICE_CHUNK_BYTES if capacity is None else int(_SHARE_OF_DEVICE * capacity)
    small, large = size(least), size(max(least, shared // runs))
    if small == large:
        return summed(small)
    return lax.platform_dependent(cpu=lambda: summed(small), default=lambda: summed(large))


def row_cost(total: Callable, x: PyTree, data: PyTree) -> int:
    """The bytes of intermediate values that each row adds to `total(x, rows)`."""

    def footprint(size: int) -> int:
        rows = jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype), data)
        return _intermediate_bytes(jax.make_jaxpr(total)(x, rows).jaxpr)

    return max(1, footprint(3) - footprint(2)) if _length(data) > 16 else 1


def points_at_once(total: Callable, x: PyTree, data: PyTree) -> int:
    """At how many points `total(x, rows)` can be had for little more than at one."""
    size = trees.byte_size(data)
    if size < LAST_CACHE_BYTES or not is_small_model(x, data) or _length(data) <= 16:
        return 1
    return _POINTS_AT_ONCE if 32 * row_cost(total, x, data) * _length(data) < size else 1


def _length(data: PyTree) -> int:
    return len(jax.tree.leaves(data)[0])


def is_small_model(x: PyTree, data: PyTree) -> bool:
    """Whether x is about as large as a row, so that reading the rows is most of the cost."""
    return trees.byte_size(x) <= 2 * trees.byte_size(data) // _length(data)


def in_pieces(
    whole: Callable[[], PyTree], part: Callable, size: int, x: PyTree, data: PyTree
) -> PyTree:
    """One run's sum over a batch: `whole()`, or that of `part(start, length)` over pieces of it.

    Pieces pay off on a CPU where reading the rows is the cost, which it is for a small model.
    """
    row_bytes = max(1, trees.byte_size(data) // _length(data))
    piece = math.gcd(size, 1 << (max(1, _CACHE_BYTES // row_bytes).bit_length() - 1))
    if not is_small_model(x, data) or piece < 4 or size * row_bytes <= _CACHE_BYTES:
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
