"""Read and check the linear function that a user gives in place of a problem's matrix."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from rrmd_jax._util import arrays, checks, functions, programs, trees
from rrmd_jax.problems import inputs
from rrmd_jax.rows import storing
from rrmd_jax.rows.matrix import same
from rrmd_jax.rows.operator import Operator, Views

_SPIKES = 4


class _OneOf(eqx.Module):
    functions: tuple[Callable, ...]

    def __call__(self, x: Array, view: Array) -> Array:
        return lax.switch(view, [lambda x, one=one: one(x) for one in self.functions], x)


def is_operator(A: Any, shape: Any, views: Any) -> bool:
    functions = A if isinstance(A, list | tuple) else [A]
    found = bool(functions) and all(callable(a) and not arrays.is_array(a) for a in functions)
    if not found and (shape is not None or views is not None):
        raise TypeError("shape and views go with a function for A. A matrix needs neither.")
    return found


def read(A: Any, b: Any, shape: Any, views: PyTree, *, complex_ok: bool) -> Views:
    """A user's operator with as many views as b has, once it has been seen to be linear."""
    if not (count := len(b) if isinstance(b, list | tuple) else (*np.shape(b), 0)[0]):
        raise ValueError("b must have an entry for each view along its first axis.")
    if shape is None:
        raise TypeError("A is a function, so give the shape of x too, as in shape=(256, 256).")
    sides = shape if isinstance(shape, Sequence) else [shape]
    shape = tuple(checks.count("Each entry of shape", side) for side in sides)
    if not callable(A):
        if views is not None or len(A) != count:
            raise ValueError(
                f"A list for A takes no views, and needs a function for each of b's {count}."
            )
        A = _OneOf(tuple(A))
    views = jnp.arange(count) if views is None else storing.on_device("views", views)
    if any(np.shape(leaf)[:1] != (count,) for leaf in jax.tree.leaves(views)):
        raise ValueError(
            f"views must be an array or a pytree of arrays, with one entry for each of b's {count} "
            f"views along the first axis; got shapes {jax.tree.map(np.shape, views)}."
        )
    function = functions.jittable("A", A, "x, view")
    matrix = Views(Operator(function, shape, jnp.result_type(float)), views)
    if jnp.iscomplexobj(matrix.measured):
        if not complex_ok:
            raise TypeError("A gives complex numbers, but must be real: take the real part.")
        matrix = Views(Operator(function, shape, jnp.result_type(complex)), views)
    remedy = "Give a constant as background, and leave out any clipping or absolute value."
    _require(_is_linear, matrix, f"is not linear in x, or not finite. {remedy}")
    return matrix


def for_counts(matrix: Views) -> Views:
    """The operator, once it has been seen to keep signs, with no rounding for unseen unknowns."""
    _require(_keeps_sign, matrix, "turns some x ≥ 0 negative: a mean count can only grow with x.")
    sums = _column_totals(matrix)
    inputs.require("The total count for a unit of x", sums, lambda s: s >= 0, "is negative")
    if not checks.is_traced(sums) and np.all(sums):
        return matrix
    return trees.replace(matrix, layout=trees.replace(matrix.layout, seen=sums != 0))


def _require(test: Callable, matrix: Views, fault: str) -> None:
    if not checks.is_traced(passed := test(matrix)) and not np.all(passed):
        raise ValueError(f"In view {np.argmin(passed)}, A {fault}")


def _by_view(image: Array) -> Array:
    return image.reshape(len(image), -1)


def _slack(images: Array) -> Array:
    # A function may compute in single precision, whatever it is given.
    return 1e-4 * jnp.abs(images).max()


@programs.jit
def _column_totals(matrix: Views) -> Array:
    return matrix.column_sums(jnp.ones(matrix.measured.shape), same)


@programs.jit
def _is_linear(matrix: Views) -> Array:
    x, y = jax.random.normal(jax.random.key(0), (2, *matrix.layout.shape), matrix.dtype)
    factor = -2j if jnp.iscomplexobj(x) else -2
    images = lax.map(matrix.times, jnp.stack([x, y, x + factor * y, 0 * x]))
    misses = jnp.abs(images[0] + factor * images[1] - images[2])
    slack = _slack(jnp.nan_to_num(images, posinf=0, neginf=0))
    return _by_view((misses <= slack) & (images[3] == 0)).all(1)


@programs.jit
def _keeps_sign(matrix: Views) -> Array:
    """Tried on points with ever fewer entries, in which negative ones are ever less hidden."""
    shape = matrix.layout.shape
    # The image of a point that no view sees is nothing but rounding.
    rounding = 1e-2 * _slack(matrix.times(jnp.ones(shape)))

    def passes(octaves: Array) -> Array:
        draws = jax.random.uniform(jax.random.key(octaves), shape)
        image = matrix.times(draws <= jnp.maximum(0.5**octaves, draws.min()))
        return _by_view(image >= -_slack(image) - rounding).all(1)

    return lax.map(passes, 5 * jnp.arange(_SPIKES)).all(0)
