"""How long a step a solver can take at a point, judged by the gradients of a few rows.

A trial step moves x by Δx and a batch's gradient by Δg. The next step shrinks that difference
most, in the mean square, if α·E‖Δg‖² = E⟨Δx, Δg⟩, and enlarges it if α is twice as long. The
*load* of α is the ratio of the two sides. ‖·‖ is the kernel's dual norm, taken through its inverse
map, and the trial is as long as a real step. So neither f nor h needs a second derivative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key, PyTree

from rrmd_jax._util import trees, vectors
from rrmd_jax.backend import compiling
from rrmd_jax.kernels.geometry import as_geometry
from rrmd_jax.methods.solver import Solver, update_of
from rrmd_jax.objectives.objective import Objective
from rrmd_jax.orders.epochs import as_part

# The octaves within which single precision holds a step, with room to warm up and cool down.
REACH = 116.0
# The scatter between the parts of a sample tells the noise of a batch from its mean.
_PARTS = 8
_SHARE = 1 / 20
_BISECTIONS = 9
# A start is often where the curvature changes fastest, so a run sets out gently.
_FIRST_LOAD = 1 / 4
# How often `first_step` reads a sample.
FIRST_READINGS = _BISECTIONS + 2


class Reading(NamedTuple):
    """The mean loss and gradient of each part of a sample."""

    values: Float[Array, " part"]
    grads: PyTree


def sample_shape(solver: Solver, n: int) -> tuple[int, int]:
    """The parts of a sample, and the rows of each: a few batches, or a twentieth of the data."""
    return min(_PARTS, n), max(1, min(int(_SHARE * n) // _PARTS, max(solver.batch_size, 64)))


def sample(
    solver: Solver, n: int, key: Key[Array, ""], number: Array | int
) -> Int[Array, "part b"]:
    """A run's sample of this number: one row from each of some equal stretches of the data."""
    parts, size = sample_shape(solver, n)
    edges = (np.arange(parts * size + 1) * n // (parts * size)).astype(np.int32)
    # Orders fold in epoch numbers, none of which is this large.
    key = jax.random.fold_in(jax.random.fold_in(key, np.uint32(2**32 - 4)), number)
    rows = jax.random.randint(key, (parts * size,), edges[:-1], edges[1:], jnp.int32)
    return rows.reshape(size, parts).T


def read(f: Objective, x: PyTree, rows: Int[Array, "part b"]) -> Reading:
    return Reading(*lax.map(lambda part: f.value_and_grad(x, part), rows))


def batch_grad(solver: Solver, n: int, reading: Reading) -> PyTree:
    """The sample's gradient, with as much noise as that of a batch if a batch has fewer rows."""
    parts, size = sample_shape(solver, n)
    signs = np.resize([1, -1], parts) * max(parts * size / solver.batch_size - 1, 0) ** 0.5
    return _mean(jax.vmap(trees.scale)(1 + signs - signs.mean(), reading.grads))


def load(
    solver: Solver,
    f: Objective,
    dual: PyTree,
    rows: Array,
    here: Reading,
    grad: PyTree,
    step: Array,
) -> Float[Array, ""]:
    """The load of `step` along a gradient from other rows, or NaN if rounding hides the trial."""
    kernel, (parts, size), n = as_geometry(solver.kernel), rows.shape, f.size
    batch, (steady, alternating) = min(solver.batch_size, n), update_of(solver).gains

    def point(start: PyTree, move: PyTree) -> PyTree:
        return kernel.inverse(kernel.advance(start, move))

    def centred(move: PyTree) -> PyTree:
        # On a simplex, the free constant would turn the rounding of Σx into a length.
        return kernel.advance(trees.scale(0, dual), move)

    move = centred(trees.scale(-step, grad))
    x, halfway, y = (point(dual, trees.scale(share, move)) for share in (0, 0.5, 1))
    ahead, shift = kernel.advance(dual, move), trees.subtract(y, x)
    changes = trees.scale(step, trees.subtract(here.grads, read(f, y, rows).grads))
    mean = _mean(changes)

    def square(change: PyTree) -> Array:
        return jnp.abs(vectors.inner(centred(change), trees.subtract(point(ahead, change), y)))

    def deviation(change: PyTree) -> PyTree:
        return trees.scale((size / batch) ** 0.5, trees.subtract(change, mean))

    def variance(count: int, distinct: bool) -> Array:
        return of_a_row / count * (1 - count / n if distinct else 1)

    of_a_row = batch * lax.map(lambda c: square(deviation(c)), changes).sum() / max(parts - 1, 1)
    signal = jnp.maximum(square(mean) - variance(parts * size, True), 0)
    noise = variance(batch, as_part(solver.order).permutes)
    slope = jnp.abs(jax.vmap(vectors.inner, (0, None))(changes, shift)).mean()
    # Momentum adds up the noise of many steps, but damps the zigzag that curvature causes.
    stability = jnp.where(slope == 0, 0, (alternating * signal + steady * noise) / slope)

    # A trial may also run past the minimum, or so far that the kernel's own curvature changes.
    first, second = (vectors.inner(move, trees.subtract(*p)) for p in ((halfway, x), (y, halfway)))
    overshoot = jnp.abs(vectors.inner(mean, shift)) / (first + second)
    bend = 2 * steady * jnp.abs(jnp.log(second / first))
    found = jnp.max(jnp.array([stability, overshoot, bend], step.dtype))
    hidden = _is_rounding(shift, x, move) | _is_rounding(move, dual, shift)
    return jnp.where(hidden, jnp.nan, jnp.where(jnp.isnan(found), jnp.inf, found))


def _is_rounding(change: PyTree, whole: PyTree, weights: PyTree) -> Bool[Array, ""]:
    def excess(change: Array, whole: Array, weight: Array) -> Array:
        return jnp.abs(weight) * (
            jnp.abs(change) - 64 * jnp.finfo(whole.dtype).eps * jnp.abs(whole)
        )

    return vectors.total(jax.tree.map(excess, change, whole, weights)) <= 0


@compiling.jit_quickly
def first_step(
    frozen: trees.Frozen, f: Objective, x: PyTree, key: Key[Array, ""]
) -> tuple[Float[Array, ""], PyTree]:
    """A `Solver`'s longest step whose load at x is light, and the gradient it was tried along."""
    solver = frozen.thaw()
    other, rows = (sample(solver, f.size, key, number) for number in (0, 1))
    grad = batch_grad(solver, f.size, read(f, x, other))
    dual, here = solver.kernel.mirror(x), read(f, x, rows)

    def bisect(octave: Array, width: Array) -> tuple[Array, None]:
        too_long = load(solver, f, dual, rows, here, grad, 2 ** (octave + width)) > _FIRST_LOAD
        return jnp.where(too_long, octave, octave + width), None

    widths = jnp.asarray(REACH / 2.0 ** np.arange(_BISECTIONS), float)
    return 2 ** lax.scan(bisect, jnp.asarray(-REACH, float), widths)[0], grad


def _mean(stacked: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.mean(0), stacked)
