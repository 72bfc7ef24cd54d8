"""The model for few unknowns: the Hessian itself, from all rows or from a sample of them."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float, Int, Key, PyTree

from rrmd_jax._util import trees
from rrmd_jax.backend.loops import only_if
from rrmd_jax.methods.newton import quadratic_program
from rrmd_jax.methods.newton.landscape import Curvature, Iterate, Landscape
from rrmd_jax.methods.newton.model import Doubts, Model, Step, Trust, as_metric
from rrmd_jax.methods.newton.regions import ConvexSet, Scalar, Vector, irregular
from rrmd_jax.rows import chunks

# A sample of m rows gives the Hessian to about √(d/m).
_ROWS_PER_UNKNOWN = 40


class DenseModel(Model):
    """B is the Hessian, with its negative eigenvalues turned round."""

    hessian: Float[Array, "d d"]
    seen: Bool[Array, " d"]  # whether f has ever bent along an entry
    stale: Bool[Array, ""]
    sample: Int[Array, ""] | None  # None where each gradient comes with the whole Hessian
    whole: Curvature | None

    caution: ClassVar[float] = 10.0
    patience: ClassVar[int] = 8
    complete: ClassVar[bool] = True

    @classmethod
    def start(cls, land: Landscape, z: Vector) -> tuple[Iterate, Self]:
        rows = _sample_size(land.f.size, z.size)
        sample = None if rows == land.f.size else jnp.int32(rows)
        zeros = jnp.zeros_like(z)
        model = cls(
            zeros + 1,
            zeros,
            zeros,
            zeros,
            jnp.diag(zeros),
            zeros > 0,
            jnp.array(True),
            sample,
            None,
        )
        point, whole = model.read(land, z)
        return point, trees.replace(model, whole=whole)

    def read(self, land: Landscape, z: Vector) -> tuple[Iterate, PyTree]:
        if self.sample is None:
            return land.point_and_curvature(z, jnp.eye(z.size, dtype=z.dtype))
        return land.point(z), None

    def learn(
        self,
        land: Landscape,
        old: Iterate,
        new: Iterate,
        extra: PyTree,
        ratio: Scalar,
        taken: Array,
    ) -> Self:
        if self.sample is None:
            return trees.replace(self, stale=taken, whole=trees.select(taken, extra, self.whole))
        poor = ~(jnp.abs(ratio - 1) < 0.4)
        sample = self.sample + poor * jnp.minimum(self.sample, land.f.size - self.sample)
        return trees.replace(self, stale=taken | (sample > self.sample), sample=sample)

    def refresh(
        self, land: Landscape, point: Iterate, key: Key, spare: Scalar
    ) -> tuple[Self, Scalar]:
        n, d = land.f.size, point.z.size
        if (whole := self.whole) is not None:
            cost = jnp.zeros_like(spare)
            return only_if(self.stale, lambda: self._with(land, point, whole), self), cost
        assert self.sample is not None
        rows = jnp.where(spare * n < self.sample, (spare * n).astype(jnp.int32), self.sample)
        # Short of passes, an older Hessian is better than a small sample.
        wanted = self.stale & (rows > 0) & ((2 * rows >= self.sample) | ~jnp.any(self.seen))

        def measured() -> Self:
            ways = jnp.eye(d, dtype=point.z.dtype)
            found = land.sampled_curvature(point.z, ways, rows, key, chunks.of_sample(d))
            return self._with(land, point, found)

        return only_if(wanted, measured, self), wanted * rows.astype(spare.dtype) / n

    def _with(self, land: Landscape, point: Iterate, found: Curvature) -> Self:
        hessian = (found.products + found.products.T) / 2
        curved = land.region.metric(point.z, jnp.abs(jnp.diagonal(hessian)))
        # Where a loss saturates, the diagonal collapses, and is no guide to a safe step.
        remembered = jnp.where(self.seen, self.metric / 10, 0)
        metric = as_metric(land.region, point, jnp.maximum(curved, remembered))
        root = jnp.sqrt(metric)
        convex, escape = _convexify(
            land.region, point, hessian / root[None] / root[:, None], root, land.eps
        )
        return trees.replace(
            self,
            metric=metric,
            scatter=found.scatter,
            curved=curved,
            seen=self.seen | (curved > 0),
            escape=escape / root,
            hessian=convex,
            stale=jnp.array(False),
        )

    def step(self, land: Landscape, point: Iterate, damping: Scalar, keep: Scalar) -> Step:
        return quadratic_program.solve(land.region, point, self.hessian, self.metric, damping, keep)

    def reach(self, z: Vector) -> Vector:
        root = jnp.sqrt(self.metric)
        return jnp.minimum(jnp.abs(self.hessian), 1) @ (root * jnp.abs(z)) / root

    def vouch(self, wanted: Array) -> tuple[Self, Bool[Array, ""]]:
        return self, ~self.stale

    def audit(self, land: Landscape, point: Iterate, doubts: Doubts) -> Trust:
        """Find the direction of least curvature. If rounding drowns that, measure it in the data.

        It is 0 where there are many minimisers. If they lie on a curved surface, it is no larger
        than its own change within the tolerance. Any other value is one that B cannot resolve.
        """
        region, z, root = land.region, point.z, jnp.sqrt(self.metric)
        shift, no = 32 * land.eps, jnp.array(False)

        def examine() -> Trust:
            face = _face(region, point, root)
            identity = jnp.eye(z.size, dtype=z.dtype)
            factors = lu_factor(face @ self.hessian + (identity - face) + shift * identity)
            signs = irregular(z)
            once = shift * lu_solve(factors, face @ signs)
            way = lu_solve(factors, face @ once)
            least = jnp.where(jnp.any(way != 0), jnp.linalg.norm(once) / jnp.linalg.norm(way), 1)
            way = way / jnp.linalg.norm(way)

            def is_flat() -> Bool[Array, ""]:
                nudges = (
                    jnp.stack([0 * z, jnp.sign(z), signs]) * (self.metric * doubts.tolerance)[None]
                )
                points = jax.vmap(lambda force: z + region.step(z, self.metric, force, 0.99))(
                    nudges
                )
                products = land.products(points, way / root) / root[None]
                bends = products @ way
                # This takes off what the direction's own error has added.
                bend = bends[0] - products[0] @ lu_solve(factors, face @ products[0])
                blur = 30 * land.eps**2 + 0.1 * jnp.abs(bends[0] - bend)
                return jnp.abs(bend) <= blur + jnp.max(jnp.abs(bends - bends[0]))

            singular = ~(least > 2 * shift)
            read = (singular | doubts.wandering) & doubts.affordable
            flat = only_if(read, is_flat, no)
            factor = jnp.where(singular, jnp.inf, 1 + region.least_damping(land.eps) / least)
            return Trust(jnp.where(flat, 1, factor), flat, read)

        return only_if(doubts.wanted, examine, Trust(jnp.ones_like(point.value), no, no))


def _sample_size(n: int, d: int) -> int:
    # On very tall data, a larger sample still costs less than the gradient does.
    rows = max(_ROWS_PER_UNKNOWN * d, 4 * n // max(d, 32), 2000)
    return n if 2 * rows > n else rows


def cost_in_passes(n: int, d: int) -> float:
    """Roughly how many gradients take as long as one step, for rows of d numbers on a CPU."""
    return 1 + _sample_size(n, d) / n * d / 13 + d * d / (2 * n)


def _face(region: ConvexSet, point: Iterate, root: Vector) -> Float[Array, "d d"]:
    """In the metric's units, the projection onto the directions that no bound holds."""
    _, push = jax.linearize(lambda force: region.step(point.z, root**2, force, 0), -point.grad)
    return jax.vmap(push)(jnp.diag(root)) * root[None]


def _convexify(
    region: ConvexSet, point: Iterate, hessian: Array, root: Vector, eps: float
) -> tuple[Array, Vector]:
    """A scaled Hessian made positive semidefinite, and a direction of negative curvature."""
    identity = jnp.eye(len(root), dtype=root.dtype)
    # Beside a whole surface of minimisers, the curvature along it is slightly negative.
    slight = eps**0.4

    def exceeds(least: float) -> Bool[Array, ""]:
        return jnp.all(jnp.isfinite(jnp.linalg.cholesky(hessian - least * identity)))

    def turned() -> tuple[Array, Vector]:
        # Negative curvature across a bound that holds must not distort the model along it.
        face = jnp.where(exceeds(-slight), identity, _face(region, point, root))
        values, vectors = jnp.linalg.eigh(face @ hessian @ face + (identity - face))
        escape = jnp.where(values[0] < -slight, vectors[:, 0], 0)
        return (vectors * jnp.abs(values)[None]) @ vectors.T, escape

    definite = exceeds(-region.least_damping(eps) / 2)
    return only_if(~definite, turned, (hessian, jnp.zeros_like(root)))
