"""A limited-memory BFGS matrix, and the minimiser of its quadratic over a region.

The matrix is in the compact form of Byrd, Nocedal and Schnabel (Math. Program. 63, 1994; Nocedal
and Wright, section 7.2): a multiple of the metric M, plus a term of low rank. A new pair changes
two of its long rows, and one row and column of its small matrices.

The step is not L-BFGS-B's, which suits only a box. It is the exact proximal step in the metric B,
from an equation in as many unknowns as B's rank (Becker, Fadili and Ochs, SIAM J. Optim. 29, 2019).
The semismooth Newton method solves that, as in `quadratic_program.py`. Its matrix takes far
longer to form than a step does. So the first step uses one that is kept up to date with the pairs,
and is right as long as the same constraints stay active.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from rrmd_jax._util import trees
from rrmd_jax.backend.loops import only_if
from rrmd_jax.backend.products.primitive import combined, inner_products
from rrmd_jax.domains.region import Region, Scalar, Vector
from rrmd_jax.methods.newton.model import Step, better, no_step
from rrmd_jax.methods.newton.readings import Point

# The usual memory. More saves few passes, and each step takes longer.
PAIRS = 10
# Steps may be nearly parallel. Their Gram matrix is raised by so many roundings of its diagonal.
_RIDGE = 64
# The inner iteration ends once its gap is this share of sᵀBs, since B is far less exact than that.
# It rarely needs more than three steps.
_GAP, _MOST_STEPS = 1e-3, 12

# The derivative of a region's step by its force: M⁻¹, less what the active constraints block.
Face = Callable[[Vector], Vector]


class Pairs(NamedTuple):
    """The last few steps s and their changes of gradient y, scaled so that ⟨s, y⟩ = 1.

    Attributes:
        rows: Each y, and then each Ms. A new pair takes the places of the oldest.
        step_products: ⟨s_i, M s_j⟩, and 0 for a place that is empty.
        cross_products: ⟨s_i, y_j⟩ if pair j is older than pair i, and otherwise 0.
        face_products: The rows' products in M⁻¹, on the face where the newer of each two was made.
        stored: How many pairs have been, since they were last forgotten.
    """

    rows: Float[Array, "2*pairs d"]
    step_products: Float[Array, "pairs pairs"]
    cross_products: Float[Array, "pairs pairs"]
    face_products: Float[Array, "2*pairs 2*pairs"]
    stored: Int[Array, ""]

    @classmethod
    def none(cls, z: Vector) -> "Pairs":
        small = jnp.zeros((PAIRS, PAIRS), z.dtype)
        return cls(
            jnp.zeros((2 * PAIRS, z.size), z.dtype),
            small,
            small,
            jnp.tile(small, (2, 2)),
            jnp.int32(0),
        )

    @property
    def in_use(self) -> Bool[Array, " pairs"]:
        return jnp.arange(PAIRS) < self.stored

    def latest(self, metric: Vector) -> tuple[Vector, Vector]:
        """The newest s and y, or zeros."""
        place = (self.stored - 1) % PAIRS
        s, y = self.rows[PAIRS + place] / metric, self.rows[place]
        return jnp.where(self.stored > 0, s, 0), jnp.where(self.stored > 0, y, 0)

    def added(self, s: Vector, y: Vector, metric: Vector, face: Face, condition: Array) -> "Pairs":
        """With a new pair, on a condition that implies ⟨s, y⟩ > 0."""
        place, scale = self.stored % PAIRS, jnp.sqrt(s @ y)
        s, y = jnp.where(condition, s / scale, 0), jnp.where(condition, y / scale, 0)
        rows, new = self.rows, ((place, y), (PAIRS + place, metric * s))
        for index, row in new:
            rows = rows.at[index].set(jnp.where(condition, row, rows[index]))
        by_s, *on_face = inner_products(jnp.stack([s, *(face(row) for _, row in new)]), rows)

        is_new = jnp.arange(PAIRS) == place
        by_changes, by_steps = jnp.where((self.in_use | is_new)[None], by_s.reshape(2, PAIRS), 0)
        cross = jnp.where(
            is_new[None], 0, jnp.where(is_new[:, None], by_changes[None], self.cross_products)
        )
        faces = self.face_products
        for (index, _), products in zip(new, on_face, strict=True):
            faces = _with_row_and_column(faces, index, products)
        small = (
            _with_row_and_column(self.step_products, place, by_steps),
            cross,
            faces,
            self.stored + 1,
        )
        return Pairs(rows, *trees.select(condition, small, self[1:]))

    def forgotten(self, condition: Array) -> "Pairs":
        return Pairs(self.rows, *(jnp.where(condition, 0, part) for part in self[1:]))

    def in_metric(self, old: Vector, new: Vector, face: Face) -> "Pairs":
        steps = jnp.where(self.in_use[:, None], self.rows[PAIRS:] / old[None], 0)
        rows = self.rows.at[PAIRS:].set(weighted := steps * new[None])
        return self._replace(
            rows=rows,
            step_products=inner_products(weighted, steps),
            face_products=inner_products(rows, jax.vmap(face)(rows)),
        )


def face_at(region: Region, point: Point, metric: Vector) -> Face:
    return jax.linearize(lambda force: region.step(point.z, metric, force, 0), -point.reduced_grad)[
        1
    ]


def _with_row_and_column(matrix: Array, index: Array, entries: Array) -> Array:
    is_it = jnp.arange(len(matrix)) == index
    return jnp.where(
        is_it[:, None], entries[None], jnp.where(is_it[None], entries[:, None], matrix)
    )


class CompactMatrix(NamedTuple):
    """B = scale·M + Wᵀ diag(signs) W, where W = mixture @ pairs.rows is never formed."""

    scale: Scalar
    metric: Vector
    pairs: Pairs
    mixture: Float[Array, "2*pairs 2*pairs"]

    @classmethod
    def of(cls, pairs: Pairs, metric: Vector, scale: Scalar) -> "CompactMatrix":
        """The BFGS updates of scale·M by the pairs, from the oldest on."""
        cross, dtype = pairs.cross_products, metric.dtype
        gram = scale * pairs.step_products + cross @ cross.T
        lengths = jnp.diagonal(gram)
        ridge = jnp.where(lengths > 0, _RIDGE * jnp.finfo(dtype).eps * lengths, 1)
        factor, used = (
            jnp.linalg.cholesky(gram + jnp.diag(ridge)),
            jnp.diag(pairs.in_use.astype(dtype)),
        )
        removed = solve_triangular(factor, jnp.hstack([cross, scale * used]), lower=True)
        mixture = jnp.vstack([jnp.hstack([used, 0 * used]), removed])
        return cls(scale, metric, pairs, jnp.where(jnp.all(jnp.isfinite(factor)), mixture, 0))

    @property
    def signs(self) -> Float[Array, " 2*pairs"]:
        return jnp.repeat(jnp.array([1, -1], self.mixture.dtype), PAIRS)

    def scaled(self, factor: Scalar) -> "CompactMatrix":
        return self._replace(scale=factor * self.scale, mixture=jnp.sqrt(factor) * self.mixture)

    def step(self, region: Region, point: Point, damping: Scalar, margin: Scalar) -> Step:
        """`Model.step`. It solves u = W s(u), for the few unknowns u."""
        signs, mixture, rows, metric = self.signs, self.mixture, self.pairs.rows, self.metric
        kept = self.pairs.face_products / (self.scale + damping)

        def primal(force: Vector) -> Vector:
            return region.step(point.z, (self.scale + damping) * metric, force, margin)

        def iterate(search: _InnerSearch) -> _InnerSearch:
            s, face = jax.linearize(primal, search.force)
            image = mixture @ inner_products(s[None], rows)[0]
            curvature = self.scale * (metric * s) @ s + signs @ (image * image)
            gap = (miss := image - search.u) @ miss
            done = ~(gap > _GAP * curvature)
            exact = done & (curvature > 0) & (curvature < jnp.inf)
            best = better(search.best, region, point, s, curvature, damping * metric, exact)

            def newton_step() -> tuple[Array, Vector]:
                products = only_if(
                    search.steps > 0, lambda: inner_products(rows, jax.vmap(face)(rows)), kept
                )
                coupling = mixture @ products @ mixture.T * signs[None]
                u = search.u + jnp.linalg.solve(jnp.eye(len(miss), dtype=s.dtype) + coupling, miss)
                return u, -point.reduced_grad - combined(((signs * u) @ mixture)[None], rows)[0]

            u, force = only_if(~done, newton_step, (search.u, search.force))
            return _InnerSearch(u, force, best, search.steps + 1, done)

        u, force = jnp.zeros_like(signs), -point.reduced_grad
        start = _InnerSearch(u, force, no_step(point.z), jnp.int32(0), jnp.array(False))
        return lax.while_loop(lambda at: ~at.done & (at.steps < _MOST_STEPS), iterate, start).best


class _InnerSearch(NamedTuple):
    u: Float[Array, " 2*pairs"]
    force: Vector  # −g − Wᵀ diag(signs) u
    best: Step
    steps: Int[Array, ""]
    done: Bool[Array, ""]
