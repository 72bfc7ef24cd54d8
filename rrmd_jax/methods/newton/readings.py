"""All the ways in which `solve` reads its data. Only these programs are compiled for each loss.

They see f as a function of a flat real vector z. Products with the Hessian come from
differentiating the gradient (Nocedal and Wright, section 8.2), in reverse mode both times, which a
loss with a `custom_vjp` also allows.
"""

import abc
import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Key, PyTree

from rrmd_jax._util import parameters, trees, vectors
from rrmd_jax.backend import compiling, platform, shuffle
from rrmd_jax.domains.base import Domain
from rrmd_jax.domains.packing import Packing
from rrmd_jax.domains.product import joined
from rrmd_jax.domains.region import Region, Scalar, Vector
from rrmd_jax.kernels import l1 as l1_term
from rrmd_jax.objectives.finite_sum import FiniteSum
from rrmd_jax.rows import chunks
from rrmd_jax.rows.batch import Batch

# The random sums of the rows' gradients from which their spread is estimated, to within a half.
_SPREAD_PROBES = 4
# A number that is uniform on [−1, 1] has the variance 1/3.
_TO_UNIT_VARIANCE = 3**0.5
# Below this share of its weight, the slope that the ℓ1 term has left is only rounding.
_NEGLIGIBLE_SLOPE = 1e-5


class Proof(enum.IntEnum):
    """What a caller's own certificate says of a point."""

    AGAINST = 0  # It is not optimal, so a run goes on while it can.
    NONE = 1
    OPTIMAL = 2  # A run then goes on at most as long again, for x to settle.


class Certificate(eqx.Module):
    """A caller's own test of optimality, from what a step has read anyway."""

    @abc.abstractmethod
    def proof(self, x: PyTree, value: Scalar, grad: PyTree) -> Int[Array, ""]: ...


class Point(NamedTuple):
    """f and its gradient at z, without the region's penalty."""

    z: Vector
    value: Scalar
    grad: Vector
    reduced_grad: Vector  # without the part that equality constraints cancel
    proof: Int[Array, ""]
    excess: Scalar  # by which the gradient outside a working set exceeds the ℓ1 weights, as a norm


class Curvature(NamedTuple):
    """The Hessian's products with some directions, and the standard error of the gradient."""

    products: Float[Array, "k d"]
    standard_error: Vector


class Probed(NamedTuple):
    """f at the ends of some moves, and its reduced gradient there."""

    values: Float[Array, " k"]
    grads: Float[Array, "k d"]


class RowSlopes(NamedTuple):
    """Where each row's own slopes are wanted. They count as 0 if its loss is below the least."""

    z: Vector
    directions: Float[Array, "j d"]
    least_loss: Scalar


def _reading(method: Callable) -> Callable:
    @functools.wraps(method)
    def precise(*arguments: PyTree, **static: Any) -> PyTree:
        with platform.full_precision():
            return method(*arguments, **static)

    return compiling.jit_quickly(precise)


class Subset(NamedTuple):
    """A working set: the flat coordinates that z stands for. All others are 0."""

    entries: Int[Array, " k"]
    others_l1: Vector  # the weight of each coordinate, and infinity for those in the set


class Ingredients(NamedTuple):
    """What a `FlatObjective` is made of.

    Attributes:
        chart: The domain, if its regions are in other coordinates than x.
        slope: The ℓ1 term where it is linear, as it is on a simplex.
    """

    f: FiniteSum
    packing: Packing
    chart: Domain | None
    region: Region
    slope: Vector | None
    certificate: Certificate | None
    subset: Subset | None = None


@trees.struct
class FlatObjective:
    """What is minimised. Each of its readings goes through the rows that it needs once."""

    flattened: trees.Flattened[Ingredients]
    rows: int = trees.static()

    @property
    def parts(self) -> Ingredients:
        return self.flattened.tree

    def with_parts(self, **changes: Any) -> "FlatObjective":
        return FlatObjective(trees.Flattened.of(self.parts._replace(**changes)), self.rows)

    def unflatten(self, z: Vector) -> PyTree:
        z = z if self.parts.subset is None else self._with_zeros(z)
        return unflatten(self.parts.packing, self.parts.chart, z)

    @_reading
    def point(self, z: Vector) -> Point:
        if (subset := self.parts.subset) is not None:
            # The rows give the whole gradient in any case.
            whole = self.with_parts(subset=None)._flat  # noqa: SLF001
            value, grad = self.parts.f.summed(
                lambda total, z: jax.value_and_grad(whole(total))(z), self._with_zeros(z)
            )
            excess = jnp.linalg.norm(jnp.maximum(jnp.abs(grad) - self.rows * subset.others_l1, 0))
            return self._point(z, value, grad[subset.entries], excess)
        sums = self.parts.f.summed(lambda total, z: jax.value_and_grad(self._flat(total))(z), z)
        return self._point(z, *sums)

    @_reading
    def point_and_curvature(
        self, z: Vector, directions: Float[Array, "k d"] | None
    ) -> tuple[Point, Curvature]:
        """Without `directions`, the products are the whole Hessian."""
        value, grad, products, squares = self.parts.f.summed(self._second_order(z, directions), z)
        return self._point(z, value, grad), self._curvature(z, products, squares, self.rows)

    @_reading
    def sampled_hessian(self, z: Vector, count: Int[Array, ""], key: Key, step: Array) -> Curvature:
        """From a stratified sample: one row at random in each of `count` stretches of the data."""
        n, chunk, quantity = self.rows, chunks.of_sample(z.size), self._second_order(z, None)
        width, longer, key = n // count, n % count, jax.random.fold_in(key, step)

        def part(index: Array) -> PyTree:
            strata = jnp.minimum(index * chunk + jnp.arange(chunk, dtype=jnp.int32), count - 1)
            lengths = width + (strata < longer)
            draws = jax.random.bits(jax.random.fold_in(key, index), (chunk,), jnp.uint32)
            rows = strata * width + jnp.minimum(strata, longer) + (draws % lengths.astype("uint32"))
            weights = lengths.astype(z.dtype)
            batch = Batch(rows.astype(jnp.uint32), count - index * chunk, weights, 1.0, chunk)
            return self.parts.f.summed(quantity, z, batch)[2:]

        zeros = jnp.zeros((z.size, z.size), z.dtype), jnp.zeros_like(z)
        sums = lax.fori_loop(0, -(-count // chunk), lambda i, s: trees.add(s, part(i)), zeros)
        return self._curvature(z, sums[0], sums[1], count)

    @_reading
    def products_at(self, points: Float[Array, "k d"], direction: Vector) -> Float[Array, "k d"]:
        """The Hessian at each point times a direction. Where that is small, so is its rounding."""

        def times(total: Callable, z: Vector) -> Vector:
            return self.parts.region.reduced(
                z, jax.vjp(jax.grad(self._flat(total)), z)[1](direction)[0]
            )

        sums = self.parts.f.summed(
            lambda total, _: jax.vmap(lambda z: times(total, z))(points), direction
        )
        return sums / self.rows

    @_reading
    def probed(
        self,
        z: Vector,
        moves: Float[Array, "k d"],
        row_slopes: RowSlopes,
        *,
        count: Callable,
    ) -> tuple[Probed, Array]:
        """Also the sum of `count` of each row's slopes."""

        def quantity(total: Callable, z: Vector) -> tuple[tuple[Array, Array], Array]:
            losses, pull_back = jax.vjp(lambda z: self._flat(total)(z, axis=()), row_slopes.z)
            push = jax.vjp(lambda weights: pull_back(weights)[0], losses)[1]
            slopes = jax.vmap(push)(row_slopes.directions)[0]
            slopes = jnp.where((jnp.abs(losses) > row_slopes.least_loss)[None], slopes, 0)
            counts = count(slopes).sum(-1, dtype=z.dtype)
            return lax.map(jax.value_and_grad(self._flat(total)), z[None] + moves), counts

        (values, grads), counts = self.parts.f.summed(quantity, z)
        values, grads, ends = values / self.rows, grads / self.rows, z[None] + moves
        grads = jax.vmap(self._where_movable)(ends, grads)
        if (slope := self.parts.slope) is not None:
            values, grads = values + ends @ slope, grads + slope[None]
        return Probed(values, jax.vmap(self.parts.region.reduced)(ends, grads)), counts

    @_reading
    def shuffled_batches(self, key: Key, step: Array, *, size: int) -> Batch:
        return self.parts.f.batches(
            shuffle.permutation(jax.random.fold_in(key, step), self.rows), size
        )

    @_reading
    def grad_change(self, z: Vector, anchor: Vector, batches: Batch, index: Array) -> Vector:
        """One batch's estimate of the gradient at z less that at the anchor."""

        def change(total: Callable, z: Vector) -> Vector:
            return jax.grad(self._flat(total))(z) - jax.grad(self._flat(total))(anchor)

        batch = jax.tree.map(lambda leaf: leaf[index], batches)
        return trees.scale(batch.scale, self.parts.f.summed(change, z, batch))

    def _with_zeros(self, z: Vector) -> Vector:
        subset = self.parts.subset
        assert subset is not None
        zeros = jnp.zeros_like(subset.others_l1)
        return zeros.at[subset.entries].set(z, unique_indices=True, indices_are_sorted=True)

    def _flat(self, total: Callable) -> Callable:
        return lambda z, **options: total(self.unflatten(z), **options).astype(z.dtype)

    def _second_order(self, z: Vector, directions: Float[Array, "k d"] | None) -> Callable:
        directions = jnp.eye(z.size, dtype=z.dtype) if directions is None else directions
        # Reduced on the way in and on the way out, what an equation cancels costs no digits.
        tangents = jax.vmap(lambda direction: self.parts.region.tangent(z, direction))(directions)

        def quantity(total: Callable, z: Vector) -> tuple[Array, ...]:
            def first_order(z: Vector) -> tuple[Vector, tuple[Scalar, Vector]]:
                losses, pull_back = jax.vjp(lambda z: self._flat(total)(z, axis=()), z)
                # The square of a randomly weighted sum of the rows' gradients has the mean Σ g².
                weights = _TO_UNIT_VARIANCE * shuffle.noise((_SPREAD_PROBES, len(losses)), z.dtype)
                sums = jax.vmap(lambda some: self.parts.region.reduced(z, pull_back(some)[0]))(
                    weights
                )
                return pull_back(jnp.ones_like(losses))[0], (losses.sum(), jnp.mean(sums**2, 0))

            grad, second, (value, squares) = jax.vjp(first_order, z, has_aux=True)
            return value, grad, jax.vmap(second)(tangents)[0], squares

        return quantity

    def _where_movable(self, z: Vector, grad: Vector) -> Vector:
        """An entry that is held at 0 may well have an infinite slope, as x log x has."""
        return jnp.where(jnp.isfinite(grad) | (self.parts.region.width(z) > 0), grad, 0)

    def _point(self, z: Vector, value: Scalar, grad: Vector, excess: Scalar | None = None) -> Point:
        excess = jnp.zeros_like(value) if excess is None else excess / self.rows
        value, grad = value / self.rows, self._where_movable(z, grad / self.rows)
        if self.parts.slope is not None:
            value, grad = value + self.parts.slope @ z, grad + self.parts.slope
        proof = jnp.int32(Proof.NONE)
        if (certificate := self.parts.certificate) is not None:
            proof = certificate.proof(self.unflatten(z), value, self.parts.packing.unflatten(grad))
        return Point(z, value, grad, self.parts.region.reduced(z, grad), proof, excess)

    def _curvature(self, z: Vector, products: Array, squares: Vector, count: Any) -> Curvature:
        n = self.rows
        products = jax.vmap(lambda product: self.parts.region.reduced(z, product))(products / n)
        found = Curvature(products, jnp.sqrt(squares * (count / n)) / n)
        # A loss such as a norm has no second derivative at 0, and the steps can do without.
        return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0).astype(z.dtype), found)


def flat_objective(
    f: FiniteSum, domain: Domain, x0: PyTree, l1: PyTree, certificate: Certificate | None
) -> tuple[FlatObjective, Vector]:
    """What is to be minimised, and x0 in its coordinates."""
    z, region, slope = _flatten(domain, x0, l1)
    # Without a chart, all kernels with one kind of region share their programs.
    chart = domain if domain.has_chart else None
    ingredients = Ingredients(f, Packing(x0), chart, region, slope, certificate)
    return FlatObjective(trees.Flattened.of(ingredients), f.size), z


def unflatten(packing: Packing, chart: Domain | None, z: Vector) -> PyTree:
    return packing.unflatten(z) if chart is None else chart.from_chart(packing.unflatten(z))


@compiling.jit_hastily
def _flatten(domain: Domain, x0: PyTree, l1: PyTree) -> tuple[Vector, Region, Vector | None]:
    packing, l1 = Packing(x0), l1_term.by_leaf(l1, x0)
    z, region = packing.flatten(domain.to_chart(x0)), joined(domain.regions(x0, l1))
    if l1 is None:
        return z, region, None
    weights = jax.tree.map(lambda weight, leaf: parameters.fit(weight, leaf, "l1"), l1, x0)

    def rest(z: Vector) -> Any:
        sizes = jax.tree.map(lambda x: (jnp.sign(x).conj() * x).real, unflatten(packing, domain, z))
        return vectors.total(jax.tree.map(jnp.multiply, weights, sizes)) - region.penalty(z)

    def in_both_parts(weight: Array, leaf: Array) -> Array:
        return weight * (1 + 1j) if jnp.iscomplexobj(leaf) else weight

    # What the region's own penalty leaves out lies on simplices, where no entry changes sign.
    slope = jax.grad(rest)(lax.stop_gradient(z))
    least = _NEGLIGIBLE_SLOPE * packing.flatten(jax.tree.map(in_both_parts, weights, x0))
    return z, region, jnp.where(jnp.abs(slope) > least, slope, 0)
