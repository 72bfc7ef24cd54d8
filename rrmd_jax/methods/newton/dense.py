"""The model for few unknowns: the Hessian itself, from all rows or from a sample of them."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Key, PyTree

from rrmd_jax._util import trees
from rrmd_jax.backend.platform import only_if
from rrmd_jax.methods.newton import quadratic_program
from rrmd_jax.methods.newton.landscape import Curvature, Landscape, Point
from rrmd_jax.methods.newton.model import Model, Step, as_metric
from rrmd_jax.methods.newton.regions import Region, Scalar, Vector

# A sample of m rows gives the Hessian to about √(d/m).
_ROWS_PER_UNKNOWN = 40
_CHUNK_ENTRIES = 1 << 17


class Dense(Model):
    """B is the Hessian, with its negative eigenvalues turned round."""

    hessian: Float[Array, "d d"]
    stale: Bool[Array, ""]
    sample: Int[Array, ""] | None  # None where each gradient comes with the whole Hessian
    whole: Curvature | None

    caution: ClassVar[float] = 10.0
    patience: ClassVar[int] = 8
    complete: ClassVar[bool] = True

    @classmethod
    def start(cls, land: Landscape, z: Vector) -> tuple[Point, Self]:
        n, d = land.f.size, z.size
        # On very tall data, a larger sample still costs less than the gradient does.
        rows = max(_ROWS_PER_UNKNOWN * d, 4 * n // max(d, 32), 2000)
        sample = None if 2 * rows > n else jnp.int32(rows)
        zeros = jnp.zeros_like(z)
        model = cls(zeros + 1, zeros, zeros, zeros, jnp.diag(zeros), jnp.array(True), sample, None)
        point, whole = model.read(land, z)
        return point, trees.replace(model, whole=whole)

    def read(self, land: Landscape, z: Vector) -> tuple[Point, PyTree]:
        if self.sample is None:
            return land.point_and_curvature(z, jnp.eye(z.size, dtype=z.dtype))
        return land.point(z), None

    def learn(
        self, land: Landscape, old: Point, new: Point, extra: PyTree, ratio: Scalar, taken: Array
    ) -> Self:
        if self.sample is None:
            return trees.replace(self, stale=taken, whole=trees.select(taken, extra, self.whole))
        poor = ~(jnp.abs(ratio - 1) < 0.4)
        sample = self.sample + poor * jnp.minimum(self.sample, land.f.size - self.sample)
        return trees.replace(self, stale=taken | (sample > self.sample), sample=sample)

    def refresh(
        self, land: Landscape, point: Point, key: Key, spare: Scalar
    ) -> tuple[Self, Scalar]:
        n, d = land.f.size, point.z.size
        if self.sample is None:
            cost = jnp.zeros_like(spare)
            return only_if(self.stale, lambda: self._with(land, point, self.whole), self), cost
        rows = jnp.where(spare * n < self.sample, (spare * n).astype(jnp.int32), self.sample)
        # Short of passes, an older Hessian is better than a small sample.
        wanted = self.stale & (rows > 0) & ((2 * rows >= self.sample) | ~jnp.any(self.curved > 0))

        def measured() -> Self:
            ways, chunk = jnp.eye(d, dtype=point.z.dtype), max(_CHUNK_ENTRIES // d, 2 * d)
            found = land.sampled_curvature(point.z, ways, rows, key, min(chunk, 2000))
            return self._with(land, point, found)

        return only_if(wanted, measured, self), wanted * rows.astype(spare.dtype) / n

    def _with(self, land: Landscape, point: Point, found: Curvature) -> Self:
        hessian = (found.products + found.products.T) / 2
        curved = jnp.abs(jnp.diagonal(hessian))
        metric = as_metric(land.region, point, curved)
        root = jnp.sqrt(metric)
        convex, escape = _convexify(
            land.region, point, hessian / root / root[:, None], root, land.eps
        )
        return trees.replace(
            self,
            metric=metric,
            scatter=found.scatter,
            curved=curved,
            escape=escape / root,
            hessian=convex,
            stale=jnp.array(False),
        )

    def step(self, land: Landscape, point: Point, damping: Scalar, keep: Scalar) -> Step:
        return quadratic_program.solve(land.region, point, self.hessian, self.metric, damping, keep)

    def reach(self, z: Vector) -> Vector:
        root = jnp.sqrt(self.metric)
        return jnp.minimum(jnp.abs(self.hessian), 1) @ (root * jnp.abs(z)) / root

    def vouch(self, wanted: Array) -> tuple[Self, Bool[Array, ""]]:
        return self, ~self.stale


def _convexify(
    region: Region, point: Point, hessian: Array, root: Vector, eps: float
) -> tuple[Array, Vector]:
    """A scaled Hessian made positive semidefinite, and a direction of negative curvature."""
    identity = jnp.eye(len(root), dtype=root.dtype)
    # Beside a whole surface of minimisers, the curvature along it is slightly negative.
    slight = eps**0.4

    def exceeds(least: float) -> Bool[Array, ""]:
        return jnp.all(jnp.isfinite(jnp.linalg.cholesky(hessian - least * identity)))

    def turned() -> tuple[Array, Vector]:
        # Negative curvature across a bound that holds must not distort the model along it.
        _, push = jax.linearize(lambda g: region.step(point.z, root**2, g, 0), -point.grad)
        face = jnp.where(exceeds(-slight), identity, jax.vmap(push)(jnp.diag(root)) * root)
        values, vectors = jnp.linalg.eigh(face @ hessian @ face + (identity - face))
        escape = jnp.where(values[0] < -slight, vectors[:, 0], 0)
        return (vectors * jnp.abs(values)) @ vectors.T, escape

    definite = exceeds(-region.least_damping(eps) / 2)
    return only_if(~definite, turned, (hessian, jnp.zeros_like(root)))
