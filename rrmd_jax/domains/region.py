"""The closure of a domain as a set of flat real vectors, in which `solve` takes its steps."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Vector = Float[Array, " d"]
Scalar = Float[Array, ""]

# A step's entries carry a few roundings, so a damping below this many eps changes nothing.
_LEAST_DAMPING = 8


class Region(eqx.Module):
    """A closed convex set, with the ℓ1 term if there is one.

    `step` is the projected, or proximal, gradient step in a diagonal metric (Nocedal and Wright,
    Numerical Optimization, 2006, section 16.7). Its derivative by `force` tells the Newton method
    which constraints are active, so JAX must be able to take it.
    """

    @abc.abstractmethod
    def step(self, z: Vector, weights: Vector, force: Vector, margin: Scalar | float) -> Vector:
        """The s that minimises ½ Σ weights·s² − ⟨force, s⟩ + penalty(z + s).

        Args:
            z: A point of the region.
            weights: Positive weights that `metric` has given, or a multiple of such.
            force: Minus a gradient.
            margin: A share in [0, 1). z + s has to lie in the region shrunk towards z by that
                share, so that it keeps this much of its distance from the boundary.
        """

    @abc.abstractmethod
    def metric(self, z: Vector, weights: Vector) -> Vector:
        """The nearest weights for which `step` is exact. A plain projection needs equal ones."""

    @abc.abstractmethod
    def move(self, z: Vector, s: Vector) -> Vector:
        """z + s, moved strictly inside if the step or its rounding has reached the boundary."""

    @abc.abstractmethod
    def inward(self, z: Vector, s: Vector) -> Vector:
        """A step that doubles z's distance from each part of the boundary that z + s is beyond."""

    def reduced(self, z: Vector, force: Vector) -> Vector:
        """A gradient less the part that equality constraints cancel. It is linear in `force`."""
        return force

    def tangent(self, z: Vector, s: Vector) -> Vector:
        """A step less the part that breaks the equality constraints."""
        return jax.linear_transpose(lambda force: self.reduced(z, force), z)(s)[0]

    def penalty(self, z: Vector) -> ArrayLike:
        return 0.0

    def penalty_change(self, z: Vector, s: Vector) -> ArrayLike:
        """penalty(z + s) − penalty(z), however small s is."""
        return 0.0

    def without_penalty(self) -> "Region":
        return self

    def width(self, z: Vector) -> Vector:
        """How far each entry can range."""
        return jnp.full_like(z, jnp.inf)

    def least_damping(self, eps: float) -> float:
        """The share of the metric below which rounding spoils `step`."""
        return _LEAST_DAMPING * eps

    def absolute_error(self, z: Vector, eps: float) -> ArrayLike:
        """The rounding error of a step's entries that is not relative to those of z."""
        return 0.0

    @property
    def magnifies_rounding(self) -> bool:
        """Whether `step` takes multipliers off a force that `reduced` has left large."""
        return False

    @property
    def projects(self) -> bool:
        """Whether `step` is as stated, and no stand-in with another quadratic term."""
        return True
