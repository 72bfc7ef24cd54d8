"""The objective in flat coordinates, and all the ways in which `solve` reads its data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Key, PyTree

from rrmd_jax._util import trees
from rrmd_jax.kernels import l1 as l1_term
from rrmd_jax.kernels.geometry import Geometry
from rrmd_jax.methods.newton.coordinates import Chart, region_of
from rrmd_jax.methods.newton.regions import ConvexSet, Scalar, Vector
from rrmd_jax.objectives.finite_sum import FiniteSum
from rrmd_jax.rows.batch import Batch

_SCATTER_PROBES = 4


class Iterate(NamedTuple):
    """f and its gradient at z, without the region's penalty."""

    z: Vector
    value: Scalar
    raw_grad: Vector
    grad: Vector  # centred by the region


class Curvature(NamedTuple):
    """The Hessian's products with some directions, and the standard error of the gradient."""

    products: Float[Array, "k d"]
    scatter: Vector


class Landscape(eqx.Module):
    """What is minimised. Each method that reads data reads it once."""

    f: FiniteSum
    chart: Chart
    region: ConvexSet
    tilt: Vector | None  # the ℓ1 term where it is linear, as it is on a simplex

    @property
    def eps(self) -> float:
        return self.chart.layout.eps

    def point(self, z: Vector) -> Iterate:
        sums = self.f.summed(lambda total, z: jax.value_and_grad(self._flat(total))(z), z)
        return self._point(z, *sums)

    def point_and_curvature(
        self, z: Vector, ways: Float[Array, "k d"]
    ) -> tuple[Iterate, Curvature]:
        value, grad, products, squares = self.f.summed(self._second_order(z, ways), z)
        return self._point(z, value, grad), self._curvature(z, products, squares, self.f.size)

    def curvature(self, z: Vector, ways: Float[Array, "k d"]) -> Curvature:
        return self.point_and_curvature(z, ways)[1]

    def sampled_curvature(
        self, z: Vector, ways: Float[Array, "k d"], count: Int[Array, ""], key: Key, chunk: int
    ) -> Curvature:
        """From one row at random in each of `count` stretches of the data."""
        n, quantity = self.f.size, self._second_order(z, ways)
        width, longer = n // count, n % count

        def part(index: Array) -> PyTree:
            strata = jnp.minimum(index * chunk + jnp.arange(chunk, dtype=jnp.int32), count - 1)
            lengths = width + (strata < longer)
            draws = jax.random.bits(jax.random.fold_in(key, index), (chunk,), jnp.uint32)
            rows = strata * width + jnp.minimum(strata, longer) + (draws % lengths.astype("uint32"))
            weights = lengths.astype(z.dtype)
            batch = Batch(rows.astype(jnp.uint32), count - index * chunk, weights, 1.0, chunk)
            return self.f.summed(quantity, z, batch)[2:]

        zeros = jnp.zeros_like(ways), jnp.zeros_like(z)
        sums = lax.fori_loop(0, -(-count // chunk), lambda i, s: trees.add(s, part(i)), zeros)
        return self._curvature(z, sums[0], sums[1], count)

    def products(self, points: Float[Array, "k d"], way: Vector) -> Float[Array, "k d"]:
        """The Hessian at each point times `way`. Where that is small, so is its rounding."""

        def times(total: Callable, z: Vector) -> Vector:
            return self.region.centre(z, jax.vjp(jax.grad(self._flat(total)), z)[1](way)[0])

        sums = self.f.summed(lambda total, _: jax.vmap(lambda z: times(total, z))(points), way)
        return sums / self.f.size

    def grad_change(self, z: Vector, anchor: Vector, batch: Batch) -> Vector:
        """A batch's estimate of the gradient at z less that at the anchor."""

        def change(total: Callable, z: Vector) -> Vector:
            return jax.grad(self._flat(total))(z) - jax.grad(self._flat(total))(anchor)

        return trees.scale(batch.scale, self.f.summed(change, z, batch))

    def _flat(self, total: Callable) -> Callable:
        return lambda z, **options: total(self.chart.unflatten(z), **options).astype(z.dtype)

    def _second_order(self, z: Vector, ways: Float[Array, "k d"]) -> Callable:
        # Centred on the way in and on the way out, what an equation cancels costs no digits.
        tangents = jax.vmap(lambda way: self.region.tangent(z, way))(ways)

        def quantity(total: Callable, z: Vector) -> tuple[Array, ...]:
            def first_order(z: Vector) -> tuple[Vector, tuple[Scalar, Vector]]:
                losses, pull_back = jax.vjp(lambda z: self._flat(total)(z, axis=()), z)
                mixes = jax.random.normal(jax.random.key(0), (_SCATTER_PROBES, len(losses)), "f4")
                mixed = jax.vmap(lambda mix: self.region.centre(z, pull_back(mix)[0]))
                squares = jnp.mean(mixed(mixes.astype(z.dtype)) ** 2, 0)
                return pull_back(jnp.ones_like(losses))[0], (losses.sum(), squares)

            # Reverse over reverse, which a loss with a `custom_vjp` also allows.
            grad, second, (value, squares) = jax.vjp(first_order, z, has_aux=True)
            return value, grad, jax.vmap(second)(tangents)[0], squares

        return quantity

    def _point(self, z: Vector, value: Scalar, grad: Vector) -> Iterate:
        value, grad = value / self.f.size, grad / self.f.size
        if self.tilt is not None:
            value, grad = value + self.tilt @ z, grad + self.tilt
        return Iterate(z, value, grad, self.region.centre(z, grad))

    def _curvature(
        self, z: Vector, products: Array, squares: Vector, count: Array | int
    ) -> Curvature:
        n = self.f.size
        products = jax.vmap(lambda v: self.region.centre(z, v))(products / n)
        found = Curvature(products, jnp.sqrt(squares * (count / n)) / n)
        # A loss such as a norm has no second derivative at 0, and the steps can do without.
        return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0).astype(z.dtype), found)


def landscape(f: FiniteSum, kernel: Geometry, x0: PyTree, l1: PyTree) -> tuple[Landscape, Vector]:
    """What is to be minimised, and x0 in its coordinates."""
    z, region, tilt = _flatten(kernel, x0, l1)
    return Landscape(f, Chart(kernel, x0), region, tilt), z


@jax.jit
def _flatten(kernel: Geometry, x0: PyTree, l1: Any) -> tuple[Vector, ConvexSet, Vector | None]:
    chart, region = Chart(kernel, x0), region_of(kernel, x0, l1)
    z = chart.flatten(x0)
    if l1 is None:
        return z, region, None
    weights = jax.tree.leaves(l1_term.by_leaf(l1, x0))

    def rest(z: Vector) -> Any:
        pairs = zip(weights, jax.tree.leaves(chart.unflatten(z)), strict=True)
        return sum(w * jnp.sum((jnp.sign(x).conj() * x).real) for w, x in pairs) - region.penalty(z)

    # What the region's own penalty leaves out lies on simplices, where no entry changes sign.
    tilt = jax.grad(rest)(lax.stop_gradient(z))
    sizes = [jnp.full(size, w) for w, size in zip(weights, chart.layout.sizes, strict=True)]
    return z, region, jnp.where(jnp.abs(tilt) > 1e-5 * jnp.concatenate(sizes), tilt, 0)
