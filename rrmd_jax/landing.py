"""Updates that `optax.apply_updates` cannot round out of a kernel's domain.

It computes x + u, and the obvious u = target − x is not safe: in float32 the move from 1 to e⁻¹⁸
lands on 0. The dual point remembers the target, so the next step makes up for a landing cut short.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, PyTree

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


def anywhere(flags: PyTree) -> Bool[Array, ""]:
    """Whether any entry of any leaf is true."""
    return functools.reduce(jnp.logical_or, map(jnp.any, jax.tree.leaves(flags)))


def _inside(kernel: Kernel, x: PyTree, target: PyTree, incoming: PyTree) -> PyTree:
    if isinstance(kernel, Blocks):
        return kernel._map(lambda part: functools.partial(_inside, part), x, target, incoming)

    def aim(point: PyTree) -> PyTree:
        return jax.tree.map(_short_of, x, saturate(kernel._cast(point, x)), incoming)

    # Updates that are coarser than the parameters can miss even a simplex's sum.
    if kernel._boxlike and _eps(incoming) <= _eps(x):
        return aim(target)
    return _back_off(kernel, x, target, aim, limit=1 / _eps(incoming))


def _back_off(
    kernel: Kernel, x: PyTree, target: PyTree, aim: Callable[[PyTree], PyTree], limit: float
) -> PyTree:
    """`aim(target)`, but more modest in each block where rounding crosses a slanted boundary.

    A block's caution starts at 0 and grows with each miss. While small, it mixes in the kernel's
    centre, which has room to spare. Once large, it shortens the move, at last to nothing.
    """
    centre = kernel.inverse(optax.tree.zeros_like(target))

    def mix(caution: Array, x: Array, target: Array, centre: Array) -> Array:
        centre = jnp.where(jnp.abs(centre) < jnp.finfo(centre.dtype).max, centre, target)
        reach = jnp.where(caution > limit, 0, 1 / (1 + caution))
        inward = caution * reach**3
        return (1 - reach) * x.astype(target.dtype) + (reach - inward) * target + inward * centre

    def missed(inside: Array, u: Array, caution: Array) -> Array:
        inside = inside if inside.ndim == u.ndim else inside.all()
        return ~inside & jnp.isfinite(u) & (caution <= limit)

    def attempt(carry: tuple[PyTree, PyTree, PyTree]) -> tuple[PyTree, PyTree, PyTree]:
        caution, _, _ = carry
        updates = aim(jax.tree.map(mix, caution, x, target, centre))
        landed = jax.tree.map(lambda x, u: _round(x + u, x.dtype), x, updates)
        misses = kernel._spread(jax.tree.map(missed, kernel._inside(landed), updates, caution))
        # Not doubled: half of a move would be rounded just as the whole was.
        raised = jax.tree.map(lambda c, miss: jnp.where(miss, 3 * c + _eps(x), c), caution, misses)
        return raised, misses, updates

    start = (
        jax.tree.map(lambda t: jnp.zeros_like(t.real), target),
        jax.tree.map(lambda t: jnp.ones_like(t, bool), target),
        incoming,
    )
    return jax.lax.while_loop(lambda carry: anywhere(carry[1]), attempt, start)[2]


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


def _eps(tree: PyTree) -> float:
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree))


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
