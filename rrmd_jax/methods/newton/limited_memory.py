"""The model for many unknowns: L-BFGS (Nocedal and Wright, section 7.2), from a measured diagonal.

The textbook starts its updates from a multiple of the identity. Here they start from a multiple of
the metric, which is measured now and then by a few products of the Hessian with random signs. That
is matrix-free equilibration (Bradley and Murray, arXiv:1110.2805). `bfgs.py` has the algebra.
"""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rrmd_jax._util import trees
from rrmd_jax.domains.packing import irregular
from rrmd_jax.domains.region import Region, Scalar, Vector
from rrmd_jax.methods.newton import bfgs
from rrmd_jax.methods.newton.model import (
    Conditioning,
    CurvatureRequest,
    Model,
    Splitting,
    Step,
    as_metric,
    negligible_curvature,
)
from rrmd_jax.methods.newton.readings import Curvature, FlatObjective, Point
from rrmd_jax.methods.newton.setting import RunSetting, program

# So many products take little longer than one, and give each weight to about a quarter.
_PROBES = 8
# The variances of the logarithms of the two estimates of the diagonal: the probes' root mean
# square, and the square of the standard error, which is χ² with four degrees of freedom.
_PROBE_VARIANCE, _FIRST_GUESS_VARIANCE = 0.5 / _PROBES, 0.65
# Noise explains at most so many standard deviations. Its variance is overstated a little, so that
# equal weights come out equal.
_MOST_DEVIATIONS, _OVERSTATEMENT = 4, 1.2
# The metric is steady if the logarithms of its weights have all changed alike, to within this. The
# steps between measurements then double, and are at least so many.
_STEADY_SPREAD, _STEADY_INTERVAL = 4, 16
# Otherwise they grow by this factor, since a measurement takes as long as several steps.
_UNSTEADY_GROWTH = 1.5
# The standard error still holds after so many steps, or after a move of this share of itself.
_CURRENT_AGE, _CURRENT_DRIFT = 2, 1e-2
# A step with a lower gain ratio has seen a curvature that is not the one here.
_WORST_USEFUL_RATIO = -50
# After a step along which f is straight or concave, the next one is so many times as long.
_GROWTH = 4
# The safety factor covers curvatures down to this share of the metric.
_COVERED_CURVATURE = 0.1


@trees.struct
class LimitedMemory(Model):
    """B is `scale` times the metric, updated by the pairs.

    Attributes:
        flattest: The least curvature along a step so far, relative to the metric.
        age: The steps since the diagonal was measured.
        interval: The age at which it is measured again. It is 0 before the first time.
        drift: How far z has gone since.
    """

    pairs: bfgs.Pairs
    scale: Scalar
    flattest: Scalar
    age: Int[Array, ""]
    interval: Int[Array, ""]
    drift: Vector

    # B knows no curvature that it has not met, and that may be far lower. Its progress is uneven,
    # so it gets four times as many idle steps as it has pairs.
    safety_factor: ClassVar[float] = 1e4
    patience: ClassVar[int] = 40
    is_complete: ClassVar[bool] = False

    @classmethod
    def read_start(cls, objective: FlatObjective, z: Vector) -> tuple[Point, Curvature | None]:
        return objective.point_and_curvature(z, np.zeros((0, z.size), z.dtype))

    @classmethod
    def read(cls, objective: FlatObjective, z: Vector) -> tuple[Point, None]:
        return objective.point(z), None

    def measure(
        self,
        objective: FlatObjective,
        setting: RunSetting,
        z: Vector,
        request: CurvatureRequest,
        step: Array,
    ) -> tuple[Curvature, Array]:
        probes = _probes(setting, self.metric, step)
        return objective.point_and_curvature(z, probes)[1], probes

    @classmethod
    def start(cls, setting: RunSetting, point: Point, curvature: Curvature | None) -> Self:
        assert curvature is not None
        z, error = point.z, curvature.standard_error
        zeros, one, never = jnp.zeros_like(z), jnp.ones((), z.dtype), jnp.int32(0)
        # The spread of the rows' gradients has the units of the root of the diagonal.
        guess = (error / jnp.maximum(jnp.max(error), jnp.finfo(z.dtype).tiny)) ** 2
        metric = as_metric(setting.region, z, zeros, _denoised(guess, _FIRST_GUESS_VARIANCE))
        return cls(metric, zeros, zeros, zeros, bfgs.Pairs.none(z), one, one, never, never, zeros)

    def request(self, setting: RunSetting, spare: Float[Array, ""]) -> CurvatureRequest:
        return CurvatureRequest((self.age >= self.interval) & (spare >= 1), setting.rows)

    def absorbed(
        self,
        setting: RunSetting,
        point: Point,
        curvature: Curvature | None,
        directions: Array | None,
    ) -> Self:
        assert curvature is not None and directions is not None
        region, products = setting.region, curvature.products
        # One round of equilibration, which is exact for a diagonal Hessian.
        diagonal = _denoised(_root_mean_square(products) * jnp.sqrt(self.metric), _PROBE_VARIANCE)
        diagonal = region.metric(point.z, diagonal)
        metric = as_metric(region, point.z, point.reduced_grad, diagonal)

        # The least Ritz value of the probes, each of which has the squared length d.
        values, basis = jnp.linalg.eigh(directions @ products.T)
        ritz = basis[:, 0] @ directions
        is_negative = values[0] < -negligible_curvature(setting.eps) * setting.unknowns

        change = jnp.log(metric) - jnp.log(self.metric)
        is_steady = jnp.max(change) - jnp.min(change) < _STEADY_SPREAD
        grown = (_UNSTEADY_GROWTH * jnp.maximum(self.interval, _CURRENT_AGE)).astype(jnp.int32)
        doubled = jnp.maximum(2 * self.interval, _STEADY_INTERVAL)
        return trees.replace(
            self,
            metric=metric,
            standard_error=curvature.standard_error,
            diagonal=diagonal,
            negative_direction=jnp.where(is_negative, ritz, 0),
            pairs=self.pairs.in_metric(self.metric, metric, bfgs.face_at(region, point, metric)),
            scale=_scale(*self.pairs.latest(self.metric), metric, jnp.ones_like(self.scale)),
            flattest=jnp.minimum(self.flattest / jnp.exp(jnp.minimum(jnp.max(change), 0)), 1),
            age=jnp.int32(0),
            interval=jnp.where(is_steady, doubled, grown),
            drift=jnp.zeros_like(metric),
        )

    def matrix(self) -> bfgs.CompactMatrix:
        return bfgs.CompactMatrix.of(self.pairs, self.metric, self.scale)

    def step(self, region: Region, point: Point, damping: Scalar, margin: Scalar) -> Step:
        return self.matrix().step(region, point, damping, margin)

    def updated(
        self,
        setting: RunSetting,
        old: Point,
        new: Point,
        curvature: Curvature | None,
        gain_ratio: Scalar,
        accepted: Bool[Array, ""],
    ) -> Self:
        s, y, metric = (
            new.z - old.z,
            setting.region.reduced(new.z, new.grad - old.grad),
            self.metric,
        )
        along, length = s @ y, (metric * s) @ s
        # The curvature condition, by a margin that rounding cannot explain.
        is_convex = along > setting.eps**0.5 * jnp.sqrt(length) * jnp.sqrt(y @ (y / metric))
        is_useful = is_convex & (gain_ratio > _WORST_USEFUL_RATIO)
        is_straight = ~is_useful & accepted & (length > 0)
        face = bfgs.face_at(setting.region, new, metric)
        otherwise = jnp.where(is_straight, self.scale / _GROWTH, self.scale)
        return trees.replace(
            self,
            pairs=self.pairs.added(s, y, metric, face, is_useful).forgotten(is_straight),
            scale=jnp.where(is_useful, _scale(s, y, metric, self.scale), otherwise),
            flattest=jnp.where(
                is_useful, jnp.minimum(self.flattest, along / length), self.flattest
            ),
            age=self.age + 1,
            drift=self.drift + jnp.where(accepted, s, 0),
        )

    def coupled_size(self, z: Vector) -> Vector:
        root = jnp.sqrt(self.metric)
        return _root_mean_square(root * z) / root

    def is_current(self) -> Bool[Array, ""]:
        # Measured elsewhere, the standard error could be far too large, and the tolerance with it.
        is_near = jnp.all(jnp.abs(self.drift) * self.metric <= _CURRENT_DRIFT * self.standard_error)
        return (self.interval > 0) & (is_near | (self.age <= _CURRENT_AGE))

    def conditioning(self, setting: RunSetting, point: Point, wanted: Array) -> Conditioning:
        return Conditioning(jnp.maximum(_COVERED_CURVATURE / self.flattest, 1))

    def has_flat_directions(
        self, setting: RunSetting, point: Point, conditioning: Conditioning, peak: Vector
    ) -> Bool[Array, ""]:
        return jnp.any(self.split(setting, point, peak).flat(irregular(peak)) != 0)

    def split(self, setting: RunSetting, point: Point, peak: Vector) -> Splitting:
        """It knows only of entries that have lost their curvature, or have none beside others."""
        least = jnp.maximum(setting.eps**0.5 * peak, setting.eps**2 * jnp.max(self.diagonal))
        is_flat = self.diagonal <= least
        face, root = bfgs.face_at(setting.region, point, self.metric), jnp.sqrt(self.metric)

        def mixture(weights: Vector) -> Callable[[Vector], Vector]:
            return lambda noise: face(jnp.where(is_flat, weights * noise, 0))

        left = root / jnp.sqrt(jnp.maximum(peak, self.metric))
        return Splitting(mixture(root), mixture(root * left), None)

    def expired(self, condition: Bool[Array, ""]) -> Self:
        return trees.replace(self, age=jnp.where(condition, self.interval, self.age))


@program
def _probes(setting: RunSetting, metric: Vector, step: Array) -> Float[Array, "probes d"]:
    signs = jax.random.rademacher(
        jax.random.fold_in(setting.key, step), (_PROBES, metric.size), jnp.int32
    )
    return signs / jnp.sqrt(metric)[None]


def _scale(s: Vector, y: Vector, metric: Vector, otherwise: Scalar) -> Scalar:
    """The geometric mean of Barzilai and Borwein's two curvatures. Each alone has bad cases."""
    return jnp.where(s @ y > 0, jnp.sqrt(y @ (y / metric)) / jnp.sqrt((metric * s) @ s), otherwise)


def _root_mean_square(samples: Array) -> Array:
    """Along the first axis, without overflow."""
    largest = jnp.max(jnp.abs(samples), 0)
    scaled = samples / jnp.where(largest > 0, largest, 1)[None]
    return largest * jnp.sqrt(jnp.mean(scaled**2, 0))


def _denoised(estimates: Vector, variance: float) -> Vector:
    """Estimates whose logarithms are shrunk to their mean, as by James and Stein.

    That takes off the spread that their noise explains. `variance` is that of one logarithm.
    """
    known = estimates > 0
    logs = jnp.log(jnp.where(known, estimates, 1))
    count = jnp.maximum(known.sum(), 1).astype(logs.dtype)
    limit = _MOST_DEVIATIONS * variance**0.5
    noise = jnp.clip(jnp.where(known, logs - logs.sum() / count, 0), -limit, limit)
    expected = _OVERSTATEMENT * variance * count
    return estimates * jnp.exp(-expected / jnp.maximum(noise @ noise, expected) * noise)
