"""An ℓ1 term, and its Bregman proximal step, which is soft thresholding of the dual point."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from rrmd_jax._util import arrays, checks, parameters, trees
from rrmd_jax._util.vectors import cast


def as_weights(l1: Any) -> PyTree:
    """A user's `l1`: None, a number, an array, or a pytree of those."""

    def read(path: tuple, weight: Any) -> Any:
        name = f"l1{jax.tree_util.keystr(path)}"
        if not arrays.is_array(weight) or not np.shape(weight):
            return checks.number(name, weight, zero=True)
        if checks.is_traced(weight):
            return weight
        weights = np.asarray(arrays.read(name, weight))
        parameters.require(weights, lambda entries: entries >= 0, name, "0 or more, and finite")
        return weights.astype(float)

    return jax.tree.map_with_path(read, l1)


def by_leaf(l1: PyTree, x: PyTree) -> PyTree:
    """For each leaf of x, a number or an array that broadcasts to it."""
    if l1 is None:
        return None
    if jax.tree_util.all_leaves([x]) and isinstance(l1, list | tuple) and np.ndim(x):
        l1 = jnp.asarray(l1)
    weights = trees.spread("l1", l1, x, 0.0)
    for (path, leaf), weight in zip(
        jax.tree.leaves_with_path(x), jax.tree.leaves(weights), strict=True
    ):
        given, needed = np.shape(weight), np.shape(leaf)
        pairs = zip(given[::-1], needed[::-1], strict=False)
        if len(given) > len(needed) or any(size not in (1, own) for size, own in pairs):
            raise ValueError(
                f"l1 has the shape {given}, which does not broadcast to that of "
                f"x{jax.tree_util.keystr(path)}, {needed}. Pass one number, or one for each entry."
            )
    return weights


def value(l1: PyTree, x: PyTree) -> Any:
    """Σ λ|x| over the entries of x."""
    if l1 is None:
        return 0.0

    def of_leaf(weight: Any, leaf: Array) -> Array:
        if np.ndim(weight):
            return jnp.sum(_fitted(weight, leaf) * jnp.abs(leaf))
        return weight * jnp.abs(leaf).sum()

    return sum(jax.tree.leaves(jax.tree.map(of_leaf, by_leaf(l1, x), x)))


def shrink(p: Array, kink: ArrayLike, threshold: ArrayLike) -> Array:
    """Move p towards `kink` by at most `threshold`."""
    kink, threshold = cast(kink, p), _fitted(threshold, p)
    if jnp.iscomplexobj(p):
        stays = (jnp.abs(p - kink) <= threshold) & (threshold > 0)
        return jnp.where(stays, kink, p - threshold * _phase(p - kink))
    return jnp.clip(kink, p - threshold, p + threshold)


def direction(p: Array, kink: ArrayLike, grad: Array, step: ArrayLike, l1: ArrayLike) -> Array:
    """(shrink(p − step·grad, kink, step·l1) − p)/step, without that subtraction."""
    kink, step, l1 = cast(kink, p), cast(step, p), _fitted(l1, p)
    if jnp.iscomplexobj(p):
        target = p - kink - step * grad
        stays = jnp.abs(target) < step * l1
        return jnp.where(stays, (kink - p) / step, -grad - l1 * _phase(target))
    reachable = jnp.isfinite(kink)
    to_kink = jnp.where(reachable, (jnp.where(reachable, kink, 0) - p) / step, kink)
    return jnp.clip(to_kink, -grad - l1, -grad + l1)


def _fitted(weight: ArrayLike, leaf: Array) -> Array:
    return (
        jnp.broadcast_to(cast(weight, leaf), leaf.shape) if np.ndim(weight) else cast(weight, leaf)
    )


def _phase(z: Array) -> Array:
    return z * (1 / jnp.abs(jnp.where(z == 0, 1, z)))
