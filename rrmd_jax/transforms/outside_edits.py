"""Parameters that were changed between two updates by other means, such as a projection."""

import functools

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree

from rrmd_jax._util import vectors
from rrmd_jax.backend import loops
from rrmd_jax.kernels import Blocks
from rrmd_jax.kernels.geometry import Geometry
from rrmd_jax.transforms.safe_updates import anywhere


def follow(kernel: Geometry, params: PyTree, expected: PyTree, dual: PyTree) -> PyTree:
    """The dual point, mapped afresh in each block where the parameters are not as expected."""
    if isinstance(kernel, Blocks):
        return kernel.parts.map(lambda h: functools.partial(follow, h), params, expected, dual)
    edited = jax.tree.map(jnp.not_equal, params, expected)

    def remap() -> PyTree:
        wanted, x = kernel.spread(edited), vectors.widen(params)
        # Where the mirror map is not wanted, its derivative may be infinite.
        x = jax.tree.map(jnp.where, wanted, x, jax.lax.stop_gradient(x))
        fresh = optax.tree.cast_like(kernel.mirror(_off_the_boundary(kernel, x)), dual)
        return jax.tree.map(jnp.where, wanted, fresh, dual)

    if kernel.block_axes == ():  # Finding out whether any entry needs it would cost as much.
        return remap()
    if not kernel.domain.slanted:
        return loops.skippable(anywhere(edited), remap, dual)
    return jax.lax.cond(anywhere(edited), remap, lambda: dual)


def _off_the_boundary(kernel: Geometry, x: PyTree) -> PyTree:
    if kernel.block_axes == ():
        return kernel.domain.interior(x)
    # The other entries stay as they are, so that weights which do not sum to 1 keep their ratios.
    usable = jax.tree.map(jnp.isfinite, kernel.mirror(x))
    return jax.tree.map(jnp.where, usable, x, kernel.domain.interior(x))
