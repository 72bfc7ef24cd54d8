"""How far a point is from stationary, in the kernel's own geometry."""

import jax
from jaxtyping import Array, ArrayLike, Float, PyTree

from rrmd_jax._util import tracing, vectors
from rrmd_jax.kernels.geometry import Geometry


@jax.jit
@tracing.with_standard_promotion
def measure(
    kernel: Geometry, dual: PyTree, grad: PyTree, step: ArrayLike, l1: PyTree = None
) -> Float[Array, ""]:
    """𝒢 at the point whose dual point and gradient are given."""
    dual, length = vectors.widen((dual, step))
    grad = jax.tree.map(lambda g, p: g.astype(p.dtype), vectors.widen(grad), dual)
    return vectors.total(kernel.gap(dual, kernel.direction(dual, grad, length, l1), length))
