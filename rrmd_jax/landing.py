"""Updates that `optax.apply_updates` cannot round out of a kernel's domain.

It computes x + u, and the obvious u = target − x is not safe: in float32 the move from 1 to e⁻¹⁸
lands on 0. The dual point remembers the target, so the next step makes up for a landing cut short.
"""

import functools

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, PyTree

from rrmd_jax.kernels import Blocks, Kernel


def land(kernel: Kernel, x: PyTree, target: PyTree, incoming: PyTree) -> tuple[PyTree, PyTree]:
    """The update that takes x to `target` without leaving the domain, and the point it gives.

    Args:
        kernel: The kernel whose domain holds x and `target`.
        x: The parameters.
        target: Where they should go, in float32 or wider.
        incoming: The update before the mirror step. It sets the dtypes of the result.
    """
    target = saturate(target)
    updates = _inside(*jax.lax.stop_gradient((kernel, x, target, incoming)))
    updates = jax.tree.map(_with_derivative, updates, x, target)
    return updates, optax.apply_updates(x, updates)


def saturate(tree: PyTree) -> PyTree:
    """Replace each real infinity by the largest finite number of its sign."""

    def clip(x: Array) -> Array:
        largest = jnp.finfo(x.dtype).max
        return x if jnp.iscomplexobj(x) else jnp.where(jnp.isinf(x), jnp.sign(x) * largest, x)

    return jax.tree.map(clip, tree)


def _inside(kernel: Kernel, x: PyTree, target: PyTree, incoming: PyTree) -> PyTree:
    if isinstance(kernel, Blocks):
        return kernel._map(lambda h: functools.partial(_inside, h), x, target, incoming)

    def aim(point: PyTree) -> PyTree:
        return jax.tree.map(_short_of, x, saturate(kernel._cast(point, x)), incoming)

    if kernel._boxlike:
        return aim(target)

    # Rounding each entry can cross a slanted or curved boundary. Back off by a growing share
    # towards the kernel's centre, which has room to spare, and at the same time towards x, so that
    # the last resort is not to move.
    centre = kernel.inverse(optax.tree.zeros_like(target))

    def mix(share: Array, x: Array, target: Array, centre: Array) -> Array:
        centre = jnp.where(jnp.abs(centre) < jnp.finfo(centre.dtype).max, centre, target)
        point = share * x + (1 - share) * (share * centre + (1 - share) * target)
        return point.astype(target.dtype)

    def outside(carry: tuple[Float[Array, ""], PyTree]) -> Bool[Array, ""]:
        share, updates = carry
        landed = jax.tree.map(lambda x, u: _round(x + u, x.dtype), x, updates)
        finite = jnp.stack([jnp.isfinite(u).all() for u in jax.tree.leaves(updates)]).all()
        return finite & (share <= 1) & ~kernel.contains(landed)

    def back_off(carry: tuple[Float[Array, ""], PyTree]) -> tuple[Float[Array, ""], PyTree]:
        share, _ = carry
        return 2 * share, aim(jax.tree.map(lambda *leaves: mix(share, *leaves), x, target, centre))

    eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(x))
    return jax.lax.while_loop(outside, back_off, (jnp.asarray(eps, float), aim(target)))[1]


def _short_of(x: Array, target: Array, incoming: Array) -> Array:
    """The u for which the rounded x + u is nearest to `target` without passing it."""
    wide = jnp.promote_types(x.dtype, incoming.dtype)
    u = saturate(_round(target.astype(wide) - x.astype(wide), incoming.dtype))
    if not jnp.iscomplexobj(u):
        landed = _round(x + u, x.dtype)
        passed = jnp.where(u > 0, landed > target, landed < target)
        u = jnp.where(passed, jnp.nextafter(u, jnp.zeros_like(u)), u)
    # An update that is right as it came keeps its digits, so the Euclidean kernel changes nothing.
    # One that is not finite stays so, as under any other optimiser.
    keep = (_round(x + incoming, x.dtype) == target) | ~jnp.isfinite(incoming)
    return jnp.where(keep, incoming, u)


def _round(x: Array, dtype: jnp.dtype) -> Array:
    """A cast that XLA may not skip, as it otherwise may on an accelerator for the precision."""
    return jax.lax.optimization_barrier(x.astype(dtype))


@jax.custom_jvp
def _with_derivative(u: Array, x: Array, target: Array) -> Array:
    """u, differentiated as the target − x that it stands for."""
    return u


@_with_derivative.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    u, (_, dx, dtarget) = _with_derivative(*primals), tangents
    return u, (dtarget - dx).astype(u.dtype)
