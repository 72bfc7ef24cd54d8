"""What every kernel offers."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree


class Kernel(eqx.Module):
    """A strictly convex function h, whose gradient sets the geometry of a step."""

    @abc.abstractmethod
    def value(self, x: PyTree) -> Float[Array, ""]:
        """h(x)."""

    @abc.abstractmethod
    def mirror(self, x: PyTree) -> PyTree:
        """The dual point ∇h(x)."""

    @abc.abstractmethod
    def inverse(self, p: PyTree) -> PyTree:
        """The point ∇h*(p) whose dual point is p, rounded to lie strictly inside the domain."""

    @abc.abstractmethod
    def divergence(self, x: PyTree, y: PyTree) -> Float[Array, ""]:
        """The Bregman divergence h(x) − h(y) − ⟨∇h(y), x − y⟩."""

    @abc.abstractmethod
    def dual_distance(self, x: PyTree, y: PyTree) -> Float[Array, ""]:
        """‖∇h(x) − ∇h(y)‖."""

    @abc.abstractmethod
    def contains(self, x: PyTree) -> Bool[Array, ""]:
        """Whether x lies strictly inside the domain."""

    @abc.abstractmethod
    def condition_bound(self, delta: ArrayLike) -> Float[Array, ""]:
        """A bound κ_δ on each block's condition number over a set of dual diameter δ."""

    # The rest is for the library's own use.

    def _advance(self, p: PyTree, update: PyTree) -> PyTree:
        """The dual point after a step. `Solver` and `mirror_step` both go through here."""
        return jax.tree.map(jnp.add, p, update)

    def _shrink(self, p: PyTree, threshold: ArrayLike) -> PyTree:
        """The dual point of argmin_x threshold·‖x‖₁ + D_h(x, ∇h*(p))."""
        raise ValueError(f"l1 has no exact proximal step under {type(self).__name__}.")

    def _check(self, x: PyTree, name: str) -> None:
        """Raise if x, the argument called `name`, cannot be a point of this kernel.

        Shapes and dtypes are always checked, and values where they are not traced.
        """
