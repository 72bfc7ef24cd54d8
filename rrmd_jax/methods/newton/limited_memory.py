"""The model for many unknowns: a measured diagonal, with BFGS updates from the last few steps."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, Key, PyTree

from rrmd_jax._util import trees
from rrmd_jax.backend.loops import only_if
from rrmd_jax.backend.products.primitive import combined, inner_products
from rrmd_jax.methods.newton.landscape import Iterate, Landscape
from rrmd_jax.methods.newton.model import Doubts, Model, Step, Trust, as_metric, better, no_step
from rrmd_jax.methods.newton.regions import Scalar, Vector

_PAIRS = 10
_PROBES = 8
_MOST_STEPS = 12


class LimitedMemory(Model):
    """B is `level` times the metric, updated by each pair of a step and its change of gradient."""

    steps: Float[Array, "pairs d"]  # oldest first, and scaled so that ⟨step, change⟩ = 1
    changes: Float[Array, "pairs d"]
    level: Scalar
    flattest: Scalar  # the least curvature along a step so far, relative to the metric
    age: Int[Array, ""]  # the steps since the diagonal was measured
    due: Int[Array, ""]  # the age at which it is measured again
    drift: Vector  # how far z has gone since

    caution: ClassVar[float] = 1e4
    patience: ClassVar[int] = 40
    complete: ClassVar[bool] = False

    @classmethod
    def start(cls, land: Landscape, z: Vector) -> tuple[Iterate, Self]:
        point, found = land.point_and_curvature(z, jnp.zeros((0, z.size), z.dtype))
        zeros, pairs, one = (
            jnp.zeros_like(z),
            jnp.zeros((_PAIRS, z.size), z.dtype),
            jnp.ones_like(z[0]),
        )
        # The spread of the rows' gradients has the units of the root of the diagonal.
        guess = found.scatter / jnp.maximum(jnp.max(found.scatter), jnp.finfo(z.dtype).tiny)
        metric = as_metric(land.region, point._replace(grad=zeros), _denoise(guess**2, 0.65))
        never = jnp.int32(0)
        return point, cls(metric, zeros, zeros, zeros, pairs, pairs, one, one, never, never, zeros)

    def read(self, land: Landscape, z: Vector) -> tuple[Iterate, PyTree]:
        return land.point(z), None

    def refresh(
        self, land: Landscape, point: Iterate, key: Key, spare: Scalar
    ) -> tuple[Self, Scalar]:
        def measured() -> Self:
            root = jnp.sqrt(self.metric)
            ways = jax.random.rademacher(key, (_PROBES, root.size), jnp.int32) / root[None]
            products, scatter = land.curvature(point.z, ways)
            # One round of equilibration, which is exact for a diagonal Hessian.
            curved = _denoise(_root_mean_square(products) * root, 0.5 / _PROBES)
            curved = land.region.metric(point.z, curved)
            metric = as_metric(land.region, point, curved)
            values, vectors = jnp.linalg.eigh(ways @ products.T)
            way = vectors[:, 0] @ ways
            length = jnp.sqrt(metric @ (way * way))
            escape = jnp.where(values[0] < -(land.eps**0.4) * root.size, way / length, 0)
            shift = jnp.log(metric) - jnp.log(self.metric)
            steady = jnp.max(shift) - jnp.min(shift) < 4
            return trees.replace(
                self,
                metric=metric,
                scatter=scatter,
                curved=curved,
                escape=escape,
                level=_level(self.steps[-1], self.changes[-1], metric, jnp.ones_like(self.level)),
                flattest=jnp.minimum(self.flattest / jnp.exp(jnp.minimum(jnp.max(shift), 0)), 1),
                age=jnp.int32(0),
                due=jnp.where(steady, jnp.maximum(2 * self.due, 16), jnp.maximum(self.due, 2) + 1),
                drift=jnp.zeros_like(root),
            )

        wanted = (self.age >= self.due) & (spare >= 1)
        return only_if(wanted, measured, self), wanted.astype(spare.dtype)

    def learn(
        self,
        land: Landscape,
        old: Iterate,
        new: Iterate,
        extra: PyTree,
        ratio: Scalar,
        taken: Array,
    ) -> Self:
        s = new.z - old.z
        y = land.region.centre(new.z, new.raw_grad - old.raw_grad)
        bend, length = s @ y, (self.metric * s) @ s
        # A step that failed badly has seen a curvature that is not the one here.
        useful = (bend > land.eps**0.5 * jnp.sqrt(length) * jnp.sqrt(y @ (y / self.metric))) & (
            ratio > -50
        )

        def pushed(pairs: Array, pair: Vector) -> Array:
            return jnp.concatenate([pairs[1:], pair[None] / jnp.sqrt(bend)])

        learnt = trees.replace(
            self,
            steps=pushed(self.steps, s),
            changes=pushed(self.changes, y),
            level=_level(s, y, self.metric, self.level),
            flattest=jnp.minimum(self.flattest, bend / length),
        )
        # Where f bends no more than a line, the next step is to be longer.
        bolder = trees.replace(
            self, steps=0 * self.steps, changes=0 * self.changes, level=self.level / 4
        )
        model = trees.select(useful, learnt, trees.select(taken & (length > 0), bolder, self))
        return trees.replace(model, age=self.age + 1, drift=self.drift + jnp.where(taken, s, 0))

    def stiffened(self, factor: Scalar) -> Self:
        """The model with B multiplied by a factor."""
        root = jnp.sqrt(factor)
        return trees.replace(
            self, steps=self.steps / root, changes=self.changes * root, level=self.level * factor
        )

    def _factors(self) -> tuple[Float[Array, "k d"], Float[Array, " k"]]:
        """W and signs, with B = level·diag(metric) + Wᵀ diag(signs) W."""
        pulled = self.level * self.metric[None] * self.steps
        earlier = jnp.tril(inner_products(self.steps, self.changes), -1)
        gram = inner_products(pulled, self.steps) + earlier @ earlier.T
        diagonal = jnp.diagonal(gram)
        ridge = jnp.where(diagonal > 0, 64 * jnp.finfo(gram.dtype).eps * diagonal, 1)
        factor = jnp.linalg.cholesky(gram + jnp.diag(ridge))
        identity = jnp.eye(_PAIRS, dtype=gram.dtype)
        inverse = solve_triangular(factor, identity, lower=True)
        removed = combined(inverse, pulled + combined(earlier, self.changes))
        factors = jnp.concatenate([self.changes, removed])
        signs = jnp.repeat(jnp.array([1, -1], gram.dtype), _PAIRS)
        return jnp.where(jnp.all(jnp.isfinite(factor)), factors, 0), signs

    def step(self, land: Landscape, point: Iterate, damping: Scalar, keep: Scalar) -> Step:
        """Newton's method on the few unknowns u = Ws, as in `quadratic_program`."""
        factors, signs = self._factors()
        base, extra = self.level * self.metric, damping * self.metric
        region = land.region

        def respond(force: Vector) -> Vector:
            return region.step(point.z, base + extra, force, keep)

        def iterate(state: tuple) -> tuple:
            u, best, count, _ = state
            s, push = jax.linearize(respond, -point.grad - (signs * u) @ factors)
            seen = factors @ s
            bend = (base * s) @ s + signs @ (seen * seen)
            done = ~((seen - u) @ (seen - u) > 1e-3 * bend)
            best = better(best, region, point, s, bend, extra, done & (bend > 0) & (bend < jnp.inf))
            moved = only_if(~done, lambda: u + _newton(push, factors, signs, seen - u), u)
            return moved, best, count + 1, done

        start = jnp.zeros_like(signs), no_step(point.z), jnp.int32(0), jnp.array(False)
        end = lax.while_loop(lambda state: ~state[3] & (state[2] < _MOST_STEPS), iterate, start)
        return end[1]

    def reach(self, z: Vector) -> Vector:
        root = jnp.sqrt(self.metric)
        return _root_mean_square(root * z) / root

    def audit(self, land: Landscape, point: Iterate, doubts: Doubts) -> Trust:
        return Trust(jnp.maximum(0.1 / self.flattest, 1), jnp.array(False), jnp.array(False))

    def vouch(self, wanted: Array) -> tuple[Self, Bool[Array, ""]]:
        # Measured elsewhere, the scatter could be far too large.
        fresh = (self.due > 0) & jnp.all(jnp.abs(self.drift) * self.metric <= 1e-2 * self.scatter)
        fresh |= (self.due > 0) & (self.age <= 2)
        return trees.replace(self, age=jnp.where(wanted & ~fresh, self.due, self.age)), fresh


def _newton(push: Callable, factors: Array, signs: Array, residual: Array) -> Array:
    coupling = inner_products(factors, jax.vmap(push)(factors))
    matrix = jnp.eye(len(signs), dtype=signs.dtype) + coupling * signs[None]
    return jnp.linalg.solve(matrix, residual)


def _level(s: Vector, y: Vector, metric: Vector, otherwise: Scalar) -> Scalar:
    """The geometric mean of Barzilai and Borwein's two curvatures. Each alone has bad cases."""
    return jnp.where(s @ y > 0, jnp.sqrt(y @ (y / metric)) / jnp.sqrt((metric * s) @ s), otherwise)


def _root_mean_square(samples: Array) -> Array:
    largest = jnp.max(jnp.abs(samples), 0)
    return largest * jnp.sqrt(
        jnp.mean((samples / jnp.where(largest > 0, largest, 1)[None]) ** 2, 0)
    )


def _denoise(estimates: Vector, variance: float) -> Vector:
    """Estimates without the spread that their noise explains. `variance` is that of its log."""
    known = estimates > 0
    logs, count = jnp.log(jnp.where(known, estimates, 1)), jnp.maximum(known.sum(), 1)
    count = count.astype(logs.dtype)
    spread = jnp.where(known, logs - logs.sum() / count, 0)
    noise = jnp.clip(spread, -4 * variance**0.5, 4 * variance**0.5)
    share = jnp.minimum(1, 1.2 * variance * count / jnp.maximum(noise @ noise, 1e-30))
    return estimates * jnp.exp(-share * noise)
