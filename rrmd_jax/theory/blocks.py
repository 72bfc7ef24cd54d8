"""A kernel's blocks: their curvatures, and norms taken block by block."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Key, PyTree

from rrmd_jax._util import checks, programs, vectors
from rrmd_jax.kernels import Kernel
from rrmd_jax.kernels.geometry import as_geometry
from rrmd_jax.objectives.objective import as_float


def curvatures(kernel: Kernel, x: PyTree, radius: ArrayLike = 0.0) -> tuple[PyTree, PyTree]:
    """Each block's least and greatest Hessian eigenvalue, μ_j and L_j, on a dual ball.

    They are exact for the basic kernels. For sums and affine compositions they are outer bounds,
    and for `Custom` they are exact at x and widened from there by its κ_δ.

    Args:
        kernel: The kernel h.
        x: The centre of the ball.
        radius: Its radius in the dual distance; infinity means the whole domain.

    Returns:
        `(least, greatest)`, each with one number a block, laid out to broadcast against x.

    Examples:
        >>> import jax.numpy as jnp, rrmd_jax as rr
        >>> least, greatest = rr.theory.curvatures(rr.kernels.Power(2.0), jnp.array([3.0, 4.0]))
        >>> print(f"{least:.1f} {greatest:.1f}")
        26.0 76.0
    """
    x = as_point(kernel, x)
    radius = checks.number("radius", radius, zero=True, below=None)
    return extremes(kernel, kernel.mirror(x), radius)


def block_factor(least: PyTree) -> Float[Array, ""]:
    """Γ, the factor by which the paper's bounds grow when the kernel has m > 1 blocks.

    Γ² = min{8m, 8e(2 + 3 ln(max μ_j / min μ_j))}, and Γ = 1 for one block.

    Args:
        least: Each block's least curvature μ_j, as `curvatures` returns it.

    Examples:
        >>> import jax.numpy as jnp, rrmd_jax as rr
        >>> print(rr.theory.block_factor(jnp.array([1.0, 5.0])))
        4.0
    """
    least = flatten(as_float(least, "least"))
    if not least.size or not (checks.is_traced(least) or (least >= 0).all()):
        raise ValueError(f"least must hold one curvature, 0 or more, for each block; got {least}.")
    return gamma(least, least.size)


def gamma(least: Float[Array, " m"], blocks: ArrayLike) -> Float[Array, ""]:
    """Γ for a given count of blocks."""
    spread = jnp.log(least.max()) - jnp.log(least.min())
    return jnp.where(blocks == 1, 1, jnp.sqrt(8 * jnp.fmin(blocks, jnp.e * (2 + 3 * spread))))


@programs.jit
def extremes(kernel: Kernel, dual: PyTree, radius: ArrayLike) -> tuple[PyTree, PyTree]:
    """`curvatures` around a dual point."""
    layout = block_dots(kernel, dual, dual)

    def fill(bound: PyTree) -> PyTree:
        return vectors.map_blocks(lambda c, like: jnp.broadcast_to(c, like.shape), bound, layout)

    least, greatest = as_geometry(kernel).curvatures(dual, jnp.asarray(radius))
    return fill(least), fill(greatest)


def block_dots(kernel: Kernel, a: PyTree, b: PyTree) -> PyTree:
    """⟨a_j, b_j⟩ for each block j."""
    return as_geometry(kernel).sum_blocks(jax.tree.map(vectors.dot, a, b))


def block_lengths(kernel: Kernel, vector: PyTree) -> PyTree:
    return jax.tree.map(jnp.sqrt, block_dots(kernel, vector, vector))


def block_units(kernel: Kernel, vector: PyTree) -> PyTree:
    """`vector` with each block that is not 0 scaled to length 1."""
    lengths = block_lengths(kernel, vector)
    return vectors.map_blocks(lambda n, v: v / jnp.where(n == 0, 1, n), lengths, vector)


def flatten(tree: PyTree) -> Float[Array, " m"]:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)] or [jnp.zeros(0)])


def normal_like(key: Key[Array, ""], x: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(x)
    keys = jax.random.split(key, len(leaves))
    pairs = zip(keys, leaves, strict=True)
    return structure.unflatten(jax.random.normal(k, leaf.shape, leaf.dtype) for k, leaf in pairs)


def as_point(kernel: Kernel, x: PyTree) -> PyTree:
    """`x` as a tree of floats that lies in the kernel's domain."""
    geometry, x = as_geometry(kernel), as_float(x)
    if not any(leaf.size for leaf in jax.tree.leaves(x)):
        raise ValueError("x holds no numbers: give a point of the kernel's domain.")
    geometry.check(x, "x")
    return x


def doubled(tree: PyTree) -> PyTree:
    """`tree` with its floating arrays in double precision. Call it under `double_precision`."""

    def convert(leaf: Array) -> Array:
        floating = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.asarray(leaf, complex if jnp.iscomplexobj(leaf) else float) if floating else leaf

    return jax.tree.map(convert, tree)
