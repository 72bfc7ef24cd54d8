"""Updates that `optax.apply_updates` cannot round out of a kernel's domain.

It computes x + u, and the obvious u = target − x is not safe: in float32 the move from 1 to e⁻¹⁸
lands on 0. The dual point remembers the target, so the next step makes up for a landing cut short.

Nor is it safe to land on the least normal number, where an unknown that belongs at 0 would end up.
A third of that is 0, and 0 · log 0 is NaN. A loop that the user writes cannot try a step again, as
`minimize` does, so here such an entry stops at a floor while its dual point goes on.
"""

import functools

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, PyTree

from rrmd_jax._util import vectors
from rrmd_jax.backend import platform
from rrmd_jax.domains import floats
from rrmd_jax.kernels import Blocks
from rrmd_jax.kernels.geometry import Geometry

# In tiny units the floor is the least normal number to this power, which has room for a factor.
_LOW_FLOOR_POWER = 3 / 4


def land(kernel: Geometry, x: PyTree, target: PyTree, incoming: PyTree) -> tuple[PyTree, PyTree]:
    """The update that takes x to `target` without leaving the domain, and the point it gives.

    Args:
        kernel: The kernel whose domain holds x and `target`.
        x: The parameters.
        target: Where they should go, in float32 or wider.
        incoming: The update before the mirror step. It sets the dtypes of the result.
    """
    target = saturate(target)
    updates = _updates(*jax.lax.stop_gradient((kernel, x, target, incoming)))
    updates = jax.tree.map(_with_derivative, updates, x, target)
    return updates, optax.apply_updates(x, updates)


def saturate(tree: PyTree) -> PyTree:
    """Replace each infinity by the largest finite number of its sign."""

    def clip(x: Array) -> Array:
        if jnp.iscomplexobj(x):
            return jax.lax.complex(clip(x.real), clip(x.imag))
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        largest = float(jnp.finfo(x.dtype).max)
        return jnp.clip(x, -largest, largest)

    return jax.tree.map(clip, tree)


def anywhere(flags: PyTree) -> Bool[Array, ""]:
    """Whether any entry of any leaf is true."""
    return functools.reduce(jnp.logical_or, map(jnp.any, jax.tree.leaves(flags)))


def _updates(kernel: Geometry, x: PyTree, target: PyTree, incoming: PyTree) -> PyTree:
    if isinstance(kernel, Blocks):
        return kernel.parts.map(lambda part: functools.partial(_updates, part), x, target, incoming)
    if not kernel.domain.is_everywhere:
        target = _above_floor(x, target)
    # Updates that are coarser than the parameters can miss even a simplex's sum.
    coarse = _eps(incoming) > _eps(x)
    if not kernel.domain.slanted and not (coarse and kernel.domain.restricted):
        # The inverse map has left the target inside, in its own precision.
        same = jax.tree.all(jax.tree.map(lambda a, b: a.dtype == b.dtype, target, x))
        return _aim(
            kernel, x, target if same else saturate(kernel.domain.cast(target, x)), incoming
        )
    return _back_off(kernel, x, target, incoming)


def _above_floor(x: PyTree, target: PyTree) -> PyTree:
    """`target`, with its entries no nearer 0 than the highest floor that x is not already under."""
    # A sum takes less time than a maximum, and it does no harm if it overflows.
    total = vectors.total(jax.tree.map(jnp.abs, vectors.widen(x)))

    def lift(x: Array, target: Array) -> Array:
        if jnp.iscomplexobj(x):
            return target
        limits, x = jnp.finfo(target.dtype), x.astype(target.dtype)
        low = float(limits.tiny) ** _LOW_FLOOR_POWER
        negligible = float(limits.eps) ** 2 * total.astype(target.dtype)
        high = jnp.clip(negligible, low, floats.floor(target.dtype))
        # A landing may fall short of its floor, but not by half.
        size = 2 * jnp.abs(x)
        floor = jnp.where(size >= high, high, jnp.where(size >= low, low, 0))
        return jnp.where(jnp.abs(target) < floor, jnp.copysign(floor, x), target)

    return jax.tree.map(lift, x, target)


def _aim(kernel: Geometry, x: PyTree, target: PyTree, incoming: PyTree) -> PyTree:
    """target − x, moved by one float wherever the rounded sum would leave the domain's box."""

    def difference(x: Array, target: Array, incoming: Array) -> Array:
        wide = jnp.promote_types(x.dtype, incoming.dtype)
        return saturate(platform.rounded(target.astype(wide) - x.astype(wide), incoming.dtype))

    def correct(u: Array, landed: Array, allowed: Array) -> Array:
        if jnp.iscomplexobj(u):
            return u
        # This is `jnp.nextafter` for a finite u other than 0, at a fraction of its cost.
        bits = jax.lax.bitcast_convert_type(u, f"int{8 * u.dtype.itemsize}")
        bits = jnp.where((allowed > landed) == (u > 0), bits + 1, bits - 1)
        missed = ((allowed > landed) | (allowed < landed)) & (u != 0)
        return jnp.where(missed, jax.lax.bitcast_convert_type(bits, u.dtype), u)

    def choose(u: Array, x: Array, target: Array, incoming: Array) -> Array:
        # An update that is right as it came keeps its digits, so the Euclidean kernel changes
        # nothing. One that is not finite stays so, as under any other optimiser.
        return jnp.where((_apply(x, incoming) == target) | ~jnp.isfinite(incoming), incoming, u)

    updates = jax.tree.map(difference, x, target, incoming)
    landed = jax.tree.map(_apply, x, updates)
    updates = jax.tree.map(correct, updates, landed, saturate(kernel.domain.interior(landed)))
    return jax.tree.map(choose, updates, x, target, incoming)


def _back_off(kernel: Geometry, x: PyTree, target: PyTree, incoming: PyTree) -> PyTree:
    """`_aim`, but more modest in each block where rounding crosses a slanted boundary.

    A block's caution starts at 0 and grows with each miss. While small, it mixes in the kernel's
    centre, which has room to spare. Once large, it shortens the move, at last to nothing.
    """
    centre, limit = kernel.inverse(optax.tree.zeros_like(target)), 1 / _eps(incoming)

    def mix(caution: Array, x: Array, target: Array, centre: Array) -> Array:
        centre = jnp.where(jnp.abs(centre) < jnp.finfo(centre.dtype).max, centre, target)
        reach = jnp.where(caution > limit, 0, 1 / (1 + caution))
        inward = caution * reach**3
        return (1 - reach) * x.astype(target.dtype) + (reach - inward) * target + inward * centre

    def missed(inside: Array, u: Array, caution: Array) -> Array:
        inside = jnp.expand_dims(inside, range(inside.ndim, u.ndim))  # One flag a matrix.
        return ~inside & jnp.isfinite(u) & (caution <= limit)

    def attempt(carry: tuple[PyTree, PyTree, PyTree]) -> tuple[PyTree, PyTree, PyTree]:
        caution, _, _ = carry
        modest = kernel.domain.cast(jax.tree.map(mix, caution, x, target, centre), x)
        updates = _aim(kernel, x, saturate(modest), incoming)
        inside = kernel.domain.inside(jax.tree.map(_apply, x, updates))
        misses = kernel.spread(jax.tree.map(missed, inside, updates, caution))
        # Not doubled: half of a move would be rounded just as the whole was.
        raised = jax.tree.map(lambda c, miss: jnp.where(miss, 3 * c + _eps(x), c), caution, misses)
        return raised, misses, updates

    start = (
        jax.tree.map(lambda t: jnp.zeros_like(t.real), target),
        jax.tree.map(lambda t: jnp.ones_like(t, bool), target),
        incoming,
    )
    return jax.lax.while_loop(lambda carry: anywhere(carry[1]), attempt, start)[2]


def _apply(x: Array, u: Array) -> Array:
    return platform.rounded(x + u, x.dtype)


def _eps(tree: PyTree) -> float:
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree))


@jax.custom_jvp
def _with_derivative(u: Array, x: Array, target: Array) -> Array:
    """u, differentiated as the target − x that it stands for."""
    return u


@_with_derivative.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    u, (_, dx, dtarget) = _with_derivative(*primals), tangents
    return u, (dtarget - dx).astype(u.dtype)
