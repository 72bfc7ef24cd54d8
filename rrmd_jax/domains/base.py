"""What every domain offers."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from rrmd_jax._util import vectors
from rrmd_jax.domains.region import Region


class Piece(NamedTuple):
    """The region of so many adjacent flat coordinates."""

    region: Region
    size: int


class Domain(eqx.Module):
    """An open convex set of pytrees, on which a kernel is defined.

    Mirror descent needs to know only what is inside, and how to undo a rounding that is not.
    `solve` also goes to the boundary, for which it asks for the set's closure as `Region`s.
    """

    @abc.abstractmethod
    def describe(self) -> str:
        """The rule for a point, in words that fit into an error message."""

    @abc.abstractmethod
    def inside(self, x: PyTree) -> PyTree:
        """For each leaf of x, of any precision, flags that are all true inside the domain."""

    @abc.abstractmethod
    def regions(self, x: PyTree, l1: PyTree) -> list[Piece]:
        """The closure of the domain over the flat coordinates of `to_chart(x)`, in their order.

        Args:
            x: The start of a run, which lies inside.
            l1: None, or the weights of an ℓ1 term for each leaf. A region that does not include it
                must be one on which it is linear, or belong to a kernel that refuses `l1`.
        """

    def interior(self, x: PyTree) -> PyTree:
        """Move entries that rounding put on or past the boundary inside, in x's own dtype.

        `bounds` calls it with infinite entries.
        """
        return x

    def moved_inside(self, x: PyTree, *, from_beyond: bool) -> PyTree:
        """A point near x that is well inside, or x itself if that is inside or none is known.

        Args:
            x: Any point. NaN stays.
            from_beyond: Whether to move an entry that lies beyond a bound, and not only on it.
        """
        return x

    @property
    def boxlike(self) -> bool:
        """Whether a point that lies, entry by entry, between two interior points is interior."""
        return False

    @property
    def restricted(self) -> bool:
        """Whether x obeys a linear equation, which leaves a dual point a free direction."""
        return False

    @property
    def slanted(self) -> bool:
        """Whether rounding can cross a boundary from which `interior` does not bring x back."""
        return not self.boxlike

    @property
    def is_everywhere(self) -> bool:
        """Whether it has no boundary."""
        return False

    @property
    def has_declared_bounds(self) -> bool:
        """Whether `bounds` is as tight as a box around it can be."""
        return True

    @property
    def has_chart(self) -> bool:
        """Whether its regions are in other coordinates than x, which `to_chart` gives."""
        return False

    def to_chart(self, x: PyTree) -> PyTree:
        return x

    def from_chart(self, y: PyTree) -> PyTree:
        return y

    # The rest follows from the above.

    @property
    def is_box(self) -> bool:
        return self.boxlike and not self.restricted

    def contains(self, x: PyTree) -> Bool[Array, ""]:
        return vectors.everywhere(self.inside(x))

    def closure_contains(self, x: PyTree, inner: PyTree) -> Bool[Array, ""]:
        """Whether x is inside or on the boundary, given an `inner` point that is inside."""
        # The domain is convex, so a short move towards that takes a point of the boundary inside.
        moved = jax.tree.map(lambda a, b: a + jnp.finfo(a.dtype).eps ** 0.5 * (b - a), x, inner)
        return self.contains(x) | self.contains(moved)

    def bounds(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """The least and greatest value, perhaps infinite, that `interior` leaves each entry."""
        lowest = jax.tree.map(lambda leaf: jnp.full_like(leaf.real, -jnp.inf), x)
        return self.interior(lowest), self.interior(jax.tree.map(jnp.negative, lowest))

    def cast(self, x: PyTree, like: PyTree) -> PyTree:
        """x in the dtypes of `like`, and still inside if the domain is boxlike."""
        return self.interior(jax.tree.map(lambda leaf, other: leaf.astype(other.dtype), x, like))
