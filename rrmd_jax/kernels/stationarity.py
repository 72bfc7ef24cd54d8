"""How far a point is from stationary, in the kernel's own geometry."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from rrmd_jax._util import trees
from rrmd_jax.kernels import vectors
from rrmd_jax.kernels.geometry import Geometry


@jax.jit
def measure(
    kernel: Geometry, dual: PyTree, grad: PyTree, step: ArrayLike, l1: ArrayLike | None = None
) -> Float[Array, ""]:
    """𝒢 at the point whose dual point and gradient are given."""
    dual, length = vectors.widen((dual, step))
    grad = jax.tree.map(lambda g, p: g.astype(p.dtype), vectors.widen(grad), dual)
    return vectors.total(kernel.gap(dual, kernel.direction(dual, grad, length, l1), length))


def is_met(
    kernel: Geometry, x0: PyTree, dual: PyTree, grad: PyTree, step: Array, l1: Any, tol: ArrayLike
) -> Bool[Array, ""]:
    """Whether 𝒢 ≤ tol, and not merely because an overshoot has stranded x at the boundary.

    There 𝒢 is tiny whatever the gradient. So the entries that the gradient pulls back towards the
    start are followed, for a thousand epochs and then all the way, to see whether 𝒢 revives.
    """
    gap = measure(kernel, dual, grad, step, l1)
    if not kernel.boxlike:
        return gap <= tol
    direction = kernel.direction(dual, grad, step, l1)
    home = kernel.advance(kernel.mirror(x0), trees.scale(0, dual))

    def between(ahead: Array, here: Array, start: Array) -> Array:
        if jnp.iscomplexobj(here):  # No complex domain has a boundary.
            return here
        return jnp.clip(ahead, jnp.minimum(here, start), jnp.maximum(here, start))

    def revived(epochs: Array) -> Array:
        ahead = kernel.advance(dual, trees.scale(epochs * step, direction))
        return measure(kernel, jax.tree.map(between, ahead, dual, home), grad, step, l1)

    soon, ever = jax.vmap(revived)(jnp.array([1e3, 1e12]))
    # The margins leave room for the curvature to differ between the start and a true minimiser.
    stranded = (soon > 1e3 * tol) | (ever > jnp.maximum(1e3 * tol, 1e12 * gap))
    return (gap <= tol) & ~stranded
