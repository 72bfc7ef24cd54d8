"""The stationarity measure at a user's point."""

from jaxtyping import Array, ArrayLike, Float, PyTree

from rrmd_jax._util import checks, vectors
from rrmd_jax.kernels import Kernel
from rrmd_jax.kernels import l1 as l1_term
from rrmd_jax.kernels.geometry import as_geometry
from rrmd_jax.kernels.stationarity import measure
from rrmd_jax.objectives.finite_sum import FiniteSum


def stationarity(
    f: FiniteSum, kernel: Kernel, x: PyTree, step: ArrayLike, *, l1: PyTree = None
) -> Float[Array, ""]:
    """The stationarity measure 𝒢, which the guarantees bound and `tol` tests.

    𝒢(x) = D_h(x, x̂)/s², where ∇h(x̂) = ∇h(x) − s∇f(x). For the Euclidean kernel it is ½‖∇f(x)‖².
    It stays accurate when s is so small that x̂ rounds to x.

    Args:
        f: The objective.
        kernel: The kernel h.
        x: A point of its domain.
        step: s > 0, the length of a whole epoch: step_size · rows / batch_size.
        l1: As for `Solver`. With it, x̂ is the proximal step.

    Returns:
        𝒢(x), which is 0 only at a stationary point.

    Examples:
        >>> import jax.numpy as jnp
        >>> import rrmd_jax as rr
        >>> f = rr.FiniteSum(lambda x, b: (x - b) ** 2 / 2, jnp.array([1.0, 3.0]))
        >>> print(rr.theory.stationarity(f, rr.kernels.Euclidean(), 5.0, step=0.1))
        4.5
    """
    f.require_exact("The stationarity measure")
    step = checks.number("step", step)
    l1 = l1_term.as_weights(l1)
    kernel, x = as_geometry(kernel), vectors.as_inexact(x)
    kernel.check(x, "x")
    return measure(kernel, kernel.mirror(x), f.grad(x), step, l1)
