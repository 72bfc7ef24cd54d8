"""Pytrees as vectors cut into blocks."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from rrmd_jax._util import points

Axes = int | tuple[int, ...] | None


def as_inexact(x: PyTree) -> PyTree:
    """Make every leaf a floating or complex array, keeping its precision."""
    return jax.tree.map(jnp.asarray, points.read("x", x))


def widen(x: PyTree) -> PyTree:
    """Make every leaf a floating or complex array, in single precision or wider."""
    return jax.tree.map(
        lambda leaf: leaf.astype(jnp.float32) if leaf.dtype.itemsize < 4 else leaf, as_inexact(x)
    )


def cast(number: ArrayLike, like: Array) -> Array:
    """`number` in the real dtype of `like`, so that it cannot change a result's precision."""
    return jnp.asarray(number).astype(jnp.finfo(like.dtype).dtype)


def total(tree: PyTree) -> Float[Array, ""]:
    """The sum of every entry of every leaf."""
    sums = [jnp.sum(leaf) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.add, sums) if sums else jnp.zeros(())


def everywhere(tree: PyTree) -> Bool[Array, ""]:
    """Whether every entry of every leaf is true."""
    return jnp.array([jnp.all(leaf) for leaf in jax.tree.leaves(tree)], bool).all()


def dot(a: Array, b: Array) -> Array:
    """Each entry's share of the real inner product ⟨a, b⟩."""
    return a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b.real


def inner(a: PyTree, b: PyTree) -> Float[Array, ""]:
    """The real inner product ⟨a, b⟩."""
    return total(jax.tree.map(dot, a, b))


def block_sums(tree: PyTree, axis: Axes) -> PyTree:
    """Sums along `axis` of each leaf, or one sum over the whole tree if it is None."""
    if axis is None:
        return total(tree)
    return jax.tree.map(lambda leaf: jnp.sum(leaf, axis, keepdims=True), tree)


def map_blocks(function: Callable[[Array, Array], Array], blocks: PyTree, tree: PyTree) -> PyTree:
    """Apply function(number, leaf) to each leaf and the per-block numbers that belong to it."""
    numbers = jax.tree.broadcast(blocks, tree)
    return jax.tree.map(lambda number, leaf: function(cast(number, leaf), leaf), numbers, tree)


def block_extremes(blocks: PyTree, tree: PyTree, extreme: Callable[..., Array]) -> PyTree:
    """`jnp.min` or `jnp.max` of a tree shaped like x over each block, laid out as `blocks`."""

    def reduce(block: Array, part: PyTree) -> Array:
        if block.ndim == 0:
            return extreme(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(part)]))
        return extreme(part, [i for i, size in enumerate(block.shape) if size == 1], keepdims=True)

    return jax.tree.map(reduce, blocks, tree)


def block_norms(tree: PyTree, axis: Axes = None, *, divisor: float = 1.0) -> PyTree:
    """Euclidean norms over `divisor`, laid out as `block_sums`, with derivative 0 at 0.

    Nothing overflows unless the result does.
    """
    if axis is not None:
        return jax.tree.map(lambda leaf: _norm([leaf], axis, divisor), tree)
    leaves = jax.tree.leaves(tree)
    return _norm(leaves, None, divisor) if leaves else jnp.zeros(())


def _norm(leaves: list[Array], axis: Axes, divisor: float) -> Array:
    along = {"axis": axis, "keepdims": axis is not None}
    peaks = [jnp.max(jnp.abs(leaf), initial=0, **along) for leaf in jax.lax.stop_gradient(leaves)]
    peak = functools.reduce(jnp.maximum, peaks)
    # Within these limits the reciprocal is a normal number too.
    tiny = jnp.finfo(peak.dtype).tiny
    unit = jnp.clip(peak, tiny, 1 / tiny)
    scaled = [leaf * (1 / unit) for leaf in leaves]
    square = functools.reduce(jnp.add, [jnp.sum(dot(leaf, leaf), **along) for leaf in scaled])
    root = jnp.sqrt(jnp.where(square == 0, 1, square))
    return jnp.where(square == 0, 0, unit / divisor * root)
