"""The Lagrange multipliers of linear equations, under a map that acts on each entry by itself.

Both a Bregman projection and a Euclidean one onto a polyhedron have the form v = φ(q − Aᵀλ), where
φ never falls and λ solves A v = b. That λ minimises a convex function, which is done by Newton's
method with a line search (Boyd and Vandenberghe, Convex Optimization, 2004, section 10.2). A step
costs O(m²n) for m equations in n entries.

If q is huge, the problem is nearly a linear program, and Newton's method crawls. It then starts
again from a small multiple of q, and doubles that in stages. The multipliers are absorbed into q as
they are found, so that no large numbers cancel. Both devices are those of Schmitzer (SIAM J. Sci.
Comput. 41, 2019) for Sinkhorn's scaling.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from rrmd_jax._util import trees
from rrmd_jax.domains.equations import Block, Equations, PerEquation

PerBlock = Float[Array, "... 1"]

# Newton's method needs a handful of steps near a solution. After so many, it was not near.
_MOST_STEPS = 30
# The line search ends once the slope is this share of the first: the strong Wolfe condition.
_SLOPE_SHARE = 0.3
# It widens its bracket by this factor, and then by its squares. That and the bisection of all
# floats take at most so many trials.
_FIRST_FACTOR, _MOST_TRIALS = 4, 80


class Projection(NamedTuple):
    """A problem, apart from its q.

    Attributes:
        primal: φ. It is a pytree, so that its numbers have derivatives.
        equations: A.
        rhs: b.
        least_slope: That which φ is taken to have where it is flat.
        share: The residual that will do, relative to the size of its terms.
        floor: One that will do in any case.
        size: About how many times too large q is for a start from λ = 0.
    """

    primal: Callable[[Block], Block]
    equations: Equations
    rhs: PerEquation
    least_slope: Block
    share: Float[Array, ""]
    floor: PerEquation
    size: PerBlock

    def residual(self, q: Block) -> PerEquation:
        return self.equations.times(self.primal(q)) - self.rhs

    def linearised(self, q: Block) -> tuple[Block, Block]:
        """φ and its slope."""
        v, slope = jax.jvp(self.primal, (q,), (jnp.ones_like(q),))
        return v, jnp.maximum(slope, self.least_slope)

    def is_met(self, v: Block, share: Array | float) -> Bool[Array, "... 1"]:
        allowed = share * (self.equations.magnitude(v) + jnp.abs(self.rhs)) + self.floor
        error = jnp.abs(self.equations.times(v) - self.rhs)
        return jnp.all((error <= allowed) & jnp.isfinite(error), -1, keepdims=True)


class Solved(NamedTuple):
    """q − Aᵀλ, and λ. They are NaN for a block that has no solution."""

    dual: Block
    multipliers: PerEquation


@jax.custom_jvp
@jax.jit
def solve(problem: Projection, q: Block) -> Solved:
    """Its derivatives are implicit, to any order."""
    given = Solved(q, jnp.zeros_like(problem.equations.times(q)))
    octaves = jnp.ceil(jnp.log2(jnp.maximum(problem.size, 1)))

    def stage(carry: tuple) -> tuple:
        start, left, is_first, _, _ = carry
        found, is_met = _newton(problem, start)
        is_exact = problem.is_met(problem.primal(found.dual), problem.share)
        restarts = is_first & ~is_exact & (octaves > 0) & jnp.isfinite(octaves)
        doubles = ~is_first & (left > 0)
        small = jax.tree.map(lambda part: jnp.ldexp(part, -octaves.astype(int)), given)
        found = trees.select(restarts, small, trees.select(doubles, trees.scale(2, found), found))
        left = jnp.where(restarts, octaves, left - doubles)
        return found, left, jnp.array(False), restarts | doubles, is_met

    yes = jnp.ones_like(octaves, bool)
    start = given, jnp.zeros_like(octaves), jnp.array(True), yes, yes
    found, *_, is_met = lax.while_loop(lambda carry: jnp.any(carry[3]), stage, start)
    # It is added, since XLA may fold a constant NaN through later formulas and lose it.
    failure = jnp.sqrt(is_met.astype(q.dtype) - 1)
    return jax.tree.map(lambda part: part + failure, found)


@solve.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Solved, Solved]:
    (problem, q), found = primals, solve(*primals)

    def shifted(problem: Projection, q: Block) -> Block:
        return q - problem.equations.transposed(found.multipliers)

    at_fixed_multipliers = jax.jvp(shifted, (problem, q), tangents)[1]
    miss = jax.jvp(Projection.residual, (problem, found.dual), (tangents[0], at_fixed_multipliers))[
        1
    ]
    change = problem.equations.solve(problem.linearised(found.dual)[1], miss)
    return found, Solved(at_fixed_multipliers - problem.equations.transposed(change), change)


def polished(problem: Projection, dual: Block) -> Block:
    """φ(dual), with what is left of the residual taken off by a linear step."""
    constant = lax.stop_gradient(problem)
    v, slope = constant.linearised(lax.stop_gradient(dual))
    change = least_change(constant.equations, slope, constant.rhs - constant.equations.times(v))
    change = jnp.where(slope > constant.least_slope, change, 0)
    return problem.primal(dual) + jnp.where(jnp.isfinite(change), change, 0)


def least_change(equations: Equations, weights: Block, right: PerEquation) -> Block:
    """The v with A v = right that has the least Σ v²/weights."""
    return weights * equations.transposed(equations.solve(weights, right))


def _newton(problem: Projection, start: Solved) -> tuple[Solved, Bool[Array, "... 1"]]:
    """Where the steps end, and whether the equations are met there to at least half the digits."""
    equations = problem.equations

    def step(carry: tuple) -> tuple:
        (dual, multipliers), count, goes_on = carry
        v, slope = problem.linearised(dual)
        residual = equations.times(v) - problem.rhs
        way = equations.solve(slope, residual)
        pull = equations.transposed(way)
        # The direction is scaled, since its product with the residual may overflow.
        unit = way / jnp.max(jnp.abs(way), -1, keepdims=True)
        goes_on &= ~problem.is_met(v, problem.share) & jnp.all(
            jnp.isfinite(pull), -1, keepdims=True
        )
        length = _line_search(
            lambda t: jnp.sum(unit * problem.residual(dual - t * pull), -1, keepdims=True),
            jnp.sum(unit * residual, -1, keepdims=True),
            goes_on,
        )
        moved = Solved(dual - length * pull, multipliers + length * way)
        return trees.select(goes_on, moved, carry[0]), count + 1, goes_on & (length > 0)

    def has_work(carry: tuple) -> Bool[Array, ""]:
        return jnp.any(carry[2]) & (carry[1] < _MOST_STEPS)

    end, *_ = lax.while_loop(has_work, step, (start, 0, jnp.ones_like(problem.size, bool)))
    half = float(jnp.finfo(end.dual.dtype).eps) ** 0.5
    return end, problem.is_met(problem.primal(end.dual), half)


def _line_search(slope: Callable[[PerBlock], PerBlock], first: PerBlock, wanted: Array) -> PerBlock:
    """A length near which a slope that falls from `first` reaches 0. NaN counts as beyond that."""

    def trial(carry: tuple) -> tuple:
        length, short, long, factor, count, searches = carry
        here = slope(length)
        is_found, is_short = jnp.abs(here) <= _SLOPE_SHARE * first, here > 0
        short = jnp.where(searches & (is_short | is_found), length, short)
        long = jnp.where(searches & ~is_short, length, long)
        middle = jnp.where(long > _FIRST_FACTOR * short, short**0.5 * long**0.5, (short + long) / 2)
        wider = jnp.where(
            short > 0,
            jnp.minimum(short * factor, limits.max),
            jnp.maximum(long / factor, limits.tiny),
        )
        length = jnp.where((short > 0) & (long < jnp.inf), middle, wider)
        searches &= ~is_found & (short < length) & (length < long)
        return length, short, long, factor * factor, count + 1, searches

    one, limits = jnp.ones_like(first), jnp.finfo(first.dtype)
    start = one, 0 * one, jnp.inf * one, jnp.asarray(_FIRST_FACTOR, first.dtype), 0, wanted
    return lax.while_loop(lambda at: jnp.any(at[5]) & (at[4] < _MOST_TRIALS), trial, start)[1]
