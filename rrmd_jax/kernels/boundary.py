"""Whether the stationarity measure 𝒢 is small only because x lies near the boundary.

There the kernel's metric shrinks every gradient. So x counts as *stranded* if there is a witness: a
point where x's own gradient would give a 𝒢 several times as large, and towards which f still
falls on arriving. Near a minimiser there is none, on the boundary or off it, for f rises before the
metric has changed much. The search needs only the kernel's maps, and so serves every kernel.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from rrmd_jax._util import trees, vectors
from rrmd_jax.kernels.geometry import Geometry

# At a witness, 𝒢 has grown by this factor, and to more than this share of the tolerance.
_MARGIN, _NEGLIGIBLE = 8, 1e-2
_SHORT = 2.0**-20
_TARGETS, _BISECTIONS = 48, 12


def is_stranded(
    kernel: Geometry,
    x: PyTree,
    dual: PyTree,
    grad: PyTree,
    grad_at: Callable[[PyTree], PyTree],
    step: Array,
    l1: PyTree,
    tol: ArrayLike,
) -> Bool[Array, ""]:
    """Whether x has a witness. It takes one more gradient, at the likeliest candidate."""
    down, centre = kernel.direction(dual, grad, step, l1), _centre(kernel, x, dual)
    if l1 is not None:  # An entry that the ℓ1 term holds at 0 stays there.
        centre = jax.tree.map(lambda v, p, c: jnp.where(v == 0, p, c), down, dual, centre)
    inward, real = kernel.inverse(centre), jnp.finfo(jnp.result_type(*jax.tree.leaves(x))).dtype

    def frozen_gap(p: PyTree) -> Float[Array, ""]:
        return vectors.total(jax.tree.map(jnp.nansum, kernel.gap(p, down, step * _SHORT)))

    level = jnp.maximum(_MARGIN * frozen_gap(dual), _NEGLIGIBLE * tol)

    def towards(way: PyTree, octave: Array) -> PyTree:
        point = trees.add(x, trees.scale(2**octave, way))
        return jax.tree.map(_off_zero, kernel.domain.interior(point), inward)

    def candidate(way: PyTree) -> Array:
        """The least share of `way`, as an octave, at which 𝒢 revives, or 0 if it never does."""

        def bisect(octave: Array, width: Array) -> tuple[Array, None]:
            revived = frozen_gap(kernel.mirror(towards(way, octave - width))) > level
            return jnp.where(revived, octave - width, octave), None

        widths = -jnp.finfo(real).minexp / 2 ** jnp.arange(1, _BISECTIONS + 1, dtype=real)
        return lax.scan(bisect, jnp.zeros((), real), widths)[0]

    def explore(search: tuple, _: None) -> tuple[tuple, None]:
        # A step from the centre ends far inside where the gradient points inward, and by the
        # boundary where it points outward. Its length grows, or closes in on the longest there is.
        length, factor, best = search
        target = kernel.inverse(kernel.advance(centre, trees.scale(length * factor, unit)))
        way = trees.subtract(target, x)
        valid, octave = kernel.domain.contains(towards(way, -jnp.ones((), real))), candidate(way)
        found, norm = valid & (octave < 0), vectors.block_norms(way)
        way, octave = trees.scale(1 / norm, way), octave + jnp.log2(norm)
        # The curvature that f would need to stop falling before the candidate.
        needed = jnp.where(found, jnp.log2(vectors.inner(down, way)) - octave, -jnp.inf)
        best = trees.select(needed > best[0], (needed, way, octave), best)
        length, factor = trees.select(valid, (length * factor, factor), (length, factor**0.5))
        return (length, factor, best), None

    unit = trees.scale(1 / vectors.block_norms(down), down)
    none = jnp.full((), -jnp.inf, real), trees.scale(0, x), jnp.zeros((), real)
    start = jnp.full((), _SHORT, real), jnp.full((), 4, real), none
    (_, _, (needed, way, octave)), _ = lax.scan(explore, start, length=_TARGETS)
    witness = towards(way, octave)
    still = kernel.direction(kernel.mirror(witness), grad_at(witness), step * _SHORT, l1)
    return (needed > -jnp.inf) & (vectors.inner(still, way) > 0)


def _centre(kernel: Geometry, x: PyTree, dual: PyTree) -> PyTree:
    """The dual point of some point well inside the domain."""
    # Under a barrier on a cone, such as −log x, the dual domain is a cone too, and lacks 0.
    signs = jax.tree.map(jnp.sign, dual)
    beyond = kernel.domain.inside(kernel.inverse(trees.scale(-_SHORT, signs)))
    centre = jax.tree.map(lambda has_zero, sign: jnp.where(has_zero.all(), 0, sign), beyond, signs)
    if kernel.domain.boxlike:
        return centre

    def descend(search: tuple[PyTree, Array], _: None) -> tuple[tuple[PyTree, Array], None]:
        point, length = search
        normal = kernel.mirror(point)
        trial = trees.subtract(point, trees.scale(length / vectors.block_norms(normal), normal))
        fell = kernel.domain.contains(trial) & (kernel.value(trial) < kernel.value(point))
        return (trees.select(fell, trial, point), jnp.where(fell, length, length / 2)), None

    # Where that cone is askew, h itself leads away from the boundary.
    (point, _), _ = lax.scan(descend, (x, vectors.block_norms(x)), length=_TARGETS)
    return trees.select(
        kernel.domain.contains(kernel.inverse(centre)), centre, kernel.mirror(point)
    )


def _off_zero(leaf: Array, inward: Array) -> Float[Array, "..."]:
    """A user's kernel may let an entry underflow to 0, where it has no mirror map."""
    return jnp.where(leaf == 0, jnp.finfo(leaf.dtype).tiny * jnp.sign(inward), leaf)
