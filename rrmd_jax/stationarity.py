"""How far a point is from stationary, in the kernel's own geometry."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from rrmd_jax import checks, trees
from rrmd_jax.kernels import Kernel, vectors
from rrmd_jax.kernels.base import as_kernel

if TYPE_CHECKING:
    from rrmd_jax.finite_sum import FiniteSum


def stationarity(
    f: "FiniteSum", kernel: Kernel, x: PyTree, step: ArrayLike, *, l1: ArrayLike | None = None
) -> Float[Array, ""]:
    """The stationarity measure 𝒢, which the guarantees bound and `tol` tests.

    𝒢(x) = D_h(x, x̂)/s², where ∇h(x̂) = ∇h(x) − s∇f(x). For the Euclidean kernel it is ½‖∇f(x)‖².
    It stays accurate when s is so small that x̂ rounds to x.

    Args:
        f: The objective.
        kernel: The kernel h.
        x: A point of its domain.
        step: s > 0, the length of a whole epoch: step_size · rows / batch_size.
        l1: The weight λ of a term λ‖x‖₁, in which case x̂ is the proximal step.

    Returns:
        𝒢(x), which is 0 only at a stationary point.

    Examples:
        >>> import jax.numpy as jnp
        >>> import rrmd_jax as rr
        >>> f = rr.FiniteSum(lambda x, b: (x - b) ** 2 / 2, jnp.array([1.0, 3.0]))
        >>> print(rr.theory.stationarity(f, rr.kernels.Euclidean(), 5.0, step=0.1))
        4.5
    """
    step = checks.number("step", step)
    if l1 is not None:
        l1 = checks.number("l1", l1, zero=True)
    as_kernel(kernel)._check(x, "x")
    return measure(kernel, kernel.mirror(x), f.grad(vectors.as_inexact(x)), step, l1)


@jax.jit
def measure(
    kernel: Kernel, dual: PyTree, grad: PyTree, step: ArrayLike, l1: ArrayLike | None = None
) -> Float[Array, ""]:
    """𝒢 at the point whose dual point and gradient are given."""
    dual, length = vectors.widen((dual, step))
    grad = jax.tree.map(lambda g, p: g.astype(p.dtype), vectors.widen(grad), dual)
    return vectors.total(kernel._gap(dual, kernel._direction(dual, grad, length, l1), length))


def is_met(
    kernel: Kernel, x0: PyTree, dual: PyTree, grad: PyTree, step: Array, l1: Any, tol: ArrayLike
) -> Bool[Array, ""]:
    """Whether 𝒢 ≤ tol, and not merely because an overshoot has stranded x at the boundary.

    There 𝒢 is tiny whatever the gradient. So the entries that the gradient pulls back towards the
    start are followed, for a thousand epochs and then all the way, to see whether 𝒢 revives.
    """
    gap = measure(kernel, dual, grad, step, l1)
    if not kernel._boxlike:
        return gap <= tol
    direction = kernel._direction(dual, grad, step, l1)
    home = kernel._advance(kernel.mirror(x0), trees.scale(0, dual))

    def between(ahead: Array, here: Array, start: Array) -> Array:
        if jnp.iscomplexobj(here):  # No complex domain has a boundary.
            return here
        return jnp.clip(ahead, jnp.minimum(here, start), jnp.maximum(here, start))

    def revived(epochs: Array) -> Array:
        ahead = kernel._advance(dual, trees.scale(epochs * step, direction))
        return measure(kernel, jax.tree.map(between, ahead, dual, home), grad, step, l1)

    soon, ever = jax.vmap(revived)(jnp.array([1e3, 1e12]))
    # The margins leave room for the curvature to differ between the start and a true minimiser.
    stranded = (soon > 1e3 * tol) | (ever > jnp.maximum(1e3 * tol, 1e12 * gap))
    return (gap <= tol) & ~stranded
