"""Small tools for pytrees and tracing."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Bool, PyTree


def scale(factor: ArrayLike, tree: PyTree) -> PyTree:
    """factor · tree, in each leaf's own precision."""
    return jax.tree.map(lambda leaf: jnp.asarray(factor, leaf.real.dtype) * leaf, tree)


def add(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, left, right)


def select(condition: ArrayLike, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def byte_size(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def raw_keys(tree: PyTree) -> PyTree:
    """`tree` with its random keys as integers, which NumPy can hold."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, tree)


def wrap_keys(tree: PyTree, *, like: PyTree) -> PyTree:
    """The inverse of `raw_keys(like)`."""

    def wrap(leaf: Array, other: Array) -> Array:
        if not is_key(other):
            return leaf
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(other))

    return jax.tree.map(wrap, tree, like)


@custom_vmap
def any_run(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`jnp.any`, taken over the axes of every enclosing `vmap` too.

    A `cond` on a batched flag would run both branches and copy the data for each run.
    """
    return jnp.any(flags)


@any_run.def_vmap
def _any_run_batched(_size: int, _batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_run(flags), False
