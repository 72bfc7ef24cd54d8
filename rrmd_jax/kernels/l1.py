"""An ℓ1 term, and its Bregman proximal step, which is soft thresholding of the dual point."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from rrmd_jax._util import checks, trees
from rrmd_jax._util.vectors import cast


def as_weights(l1: Any) -> PyTree:
    """A user's `l1`: None, a number, or a pytree of numbers."""
    return jax.tree.map_with_path(
        lambda path, weight: checks.number(f"l1{jax.tree_util.keystr(path)}", weight, zero=True), l1
    )


def by_leaf(l1: PyTree, x: PyTree) -> PyTree:
    return None if l1 is None else trees.spread("l1", l1, x, 0.0)


def value(l1: PyTree, x: PyTree) -> Any:
    """Σ λ‖leaf‖₁ over the leaves of x."""
    if l1 is None:
        return 0.0
    terms = jax.tree.map(lambda weight, leaf: weight * jnp.abs(leaf).sum(), by_leaf(l1, x), x)
    return sum(jax.tree.leaves(terms))


def shrink(p: Array, kink: ArrayLike, threshold: ArrayLike) -> Array:
    """Move p towards `kink` by at most `threshold`."""
    kink, threshold = cast(kink, p), cast(threshold, p)
    if jnp.iscomplexobj(p):
        stays = (jnp.abs(p - kink) <= threshold) & (threshold > 0)
        return jnp.where(stays, kink, p - threshold * _phase(p - kink))
    return jnp.clip(kink, p - threshold, p + threshold)


def direction(p: Array, kink: ArrayLike, grad: Array, step: ArrayLike, l1: ArrayLike) -> Array:
    """(shrink(p − step·grad, kink, step·l1) − p)/step, without that subtraction."""
    kink, step, l1 = cast(kink, p), cast(step, p), cast(l1, p)
    if jnp.iscomplexobj(p):
        target = p - kink - step * grad
        stays = jnp.abs(target) < step * l1
        return jnp.where(stays, (kink - p) / step, -grad - l1 * _phase(target))
    reachable = jnp.isfinite(kink)
    to_kink = jnp.where(reachable, (jnp.where(reachable, kink, 0) - p) / step, kink)
    return jnp.clip(to_kink, -grad - l1, -grad + l1)


def _phase(z: Array) -> Array:
    return z * (1 / jnp.abs(jnp.where(z == 0, 1, z)))
