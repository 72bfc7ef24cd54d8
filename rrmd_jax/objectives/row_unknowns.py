"""Unknowns that belong to rows, as a row's factor does in a matrix factorisation."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from rrmd_jax._util import trees

# Up to this many rows, comparing all pairs is quicker than bisection.
_FEW = 256


class RowUnknowns(eqx.Module):
    """Which leaves of x have a slice for each row."""

    marks: tuple = eqx.field(static=True)
    size: int = eqx.field(static=True)

    def __init__(self, per_row: PyTree, size: int) -> None:
        marks, structure = jax.tree.flatten(per_row)
        if not all(isinstance(mark, bool | np.bool_) for mark in marks) or not any(marks):
            raise TypeError(
                "per_row must be laid out like x, with True for the parts that belong to rows and "
                f"False for the others, as in {{'W': True, 'H': False}}; got {per_row!r}."
            )
        self.marks, self.size = (structure, *map(bool, marks)), size

    def flags(self, x: PyTree) -> PyTree:
        """For each leaf of x, whether it belongs to the rows."""
        return trees.spread("per_row", self.marks[0].unflatten(self.marks[1:]), x, False)

    def of_row(self, x: PyTree, number: Int[Array, ""], window: Int[Array, " b"] | None) -> PyTree:
        """x as one row's loss sees it. Those leaves may hold only a `window` of sorted rows."""
        place, length = number, self.size
        if window is not None:
            length = len(window)
            method = "compare_all" if length <= _FEW else "scan"
            place = jnp.searchsorted(window, number, method=method)

        def own(path: Any, is_own: bool, leaf: Array) -> Array:
            if is_own and leaf.shape[:1] != (length,):
                raise ValueError(
                    f"x{jax.tree_util.keystr(path)} belongs to the rows, so its first axis must "
                    f"have length {self.size}, but its shape is {leaf.shape}."
                )
            return leaf.at[place].get(mode="clip") if is_own else leaf

        return jax.tree.map_with_path(own, self.flags(x), x)

    def shared(self, x: PyTree) -> PyTree:
        """x with None for the leaves that belong to the rows."""
        return jax.tree.map(lambda is_own, leaf: None if is_own else leaf, self.flags(x), x)
