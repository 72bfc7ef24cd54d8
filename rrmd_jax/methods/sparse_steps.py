"""Mirror steps that touch only the columns of a batch's sparse rows.

If the move of the dual point is a combination of those rows, it is 0 in all other columns. Under a
kernel that acts on each entry by itself, x does not change there either. So the iterates are those
of steps on all of x, in time proportional to the batch's entries.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from rrmd_jax._util.parameters import SomeEntries
from rrmd_jax.backend.products import columns, primitive
from rrmd_jax.backend.products.form import Csr
from rrmd_jax.kernels.geometry import Geometry
from rrmd_jax.objectives.objective import Objective
from rrmd_jax.rows import combinations, stores
from rrmd_jax.rows.batch import Batch
from rrmd_jax.rows.combinations import Combination

# Stepping on an entry of a sparse row takes as long as on this many adjacent columns.
_COLUMNS_AN_ENTRY = 8


def advance(
    find_move: Callable[[], tuple[PyTree, PyTree]],
    f: Objective,
    batch: Batch,
    kernel: Geometry,
    dual: PyTree,
    x: PyTree,
) -> tuple[PyTree, PyTree, PyTree]:
    """The dual point and x after the move that `find_move` gives, and what else it gives."""
    is_worthwhile = any(_has_few_entries(store, batch) for store in stores.listed(f.data))
    moves, rest = combinations.traced(find_move) if is_worthwhile else find_move()
    # What is computed here for a leaf that gets a sparse step is never used, and XLA drops it.
    after = kernel.advance(dual, jax.tree.map(combinations.as_array, moves))
    (duals, structure), points = jax.tree.flatten(after), jax.tree.leaves(kernel.inverse(after))
    for leaf, move in enumerate(jax.tree.leaves(moves)):
        if (
            isinstance(move, Combination)
            and _narrowed(kernel, dual, leaf, move.axis, 0) is not None
        ):
            before = jax.tree.leaves(x)[leaf]
            duals[leaf], points[leaf] = _step(
                leaf, move.axis, kernel, dual, before, move.matrix, move.rows, move.factors
            )
    rest = jax.tree.map(combinations.as_array, rest)
    return structure.unflatten(duals), structure.unflatten(points), rest


def _has_few_entries(store: stores.Store, batch: Batch) -> bool:
    mean = store.entries / store.shape[0]
    return store.is_sparse and _COLUMNS_AN_ENTRY * batch.size * mean < store.shape[1]


def _narrowed(kernel: Geometry, x: PyTree, leaf: int, axis: int, some: Any) -> Geometry | None:
    take = functools.partial(jnp.take, indices=some, axis=axis, mode="clip")
    return kernel.of_entries(SomeEntries(x, leaf, take))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _step(
    leaf: int, axis: int, kernel: Any, dual: PyTree, x: Array, matrix: Csr, rows: Array, u: Array
) -> tuple[Array, Array]:
    """One leaf's dual point and x, after a move by the rows times their factors u."""

    def inverse(some: Array, p: Array) -> Array:
        h: Any = _narrowed(kernel, dual, leaf, axis, some)
        return h.inverse(p)

    return columns.add_and_map(inverse, matrix, rows, u, jax.tree.leaves(dual)[leaf], x, axis)


@_step.defjvp
def _step_jvp(leaf: int, axis: int, primals: tuple, tangents: tuple) -> tuple:
    """That of the step on all columns, since a loop of unknown length cannot be reversed."""

    def on_all_columns(
        kernel: Any, dual: PyTree, _: Array, matrix: Csr, rows: Array, u: Array
    ) -> Any:
        by_vector = jnp.moveaxis(u, axis, -1)
        move = primitive.transposed(matrix, rows, by_vector.reshape(-1, len(rows)), matrix.width)
        move = jnp.moveaxis(move.reshape(*by_vector.shape[:-1], -1), -1, axis)
        h = kernel.of_entries(SomeEntries(dual, leaf, lambda whole: whole))
        moved = jax.tree.leaves(dual)[leaf] + move
        return moved, h.inverse(moved)

    return jax.jvp(on_all_columns, primals, tangents)
