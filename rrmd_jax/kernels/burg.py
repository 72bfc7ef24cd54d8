"""The logarithmic barrier on the positive orthant."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from rrmd_jax._util import parameters, vectors
from rrmd_jax.domains import floats
from rrmd_jax.kernels import special
from rrmd_jax.kernels.geometry import entrywise
from rrmd_jax.kernels.shannon import Positive


class Burg(Positive):
    """The regularised logarithmic barrier, which suits Poisson likelihoods.

    h(x) = −Σ log x + (σ/2)‖x‖² for x > 0. With t = δ/√σ,
    κ_δ = min{exp(2t/3), ((t + √(t² + 4))/2)²}, which is within a factor 2 of the best bound.

    Args:
        sigma: σ ≥ 0, the modulus of strong convexity. At 0 there is no κ_δ, and a step that takes
            a dual coordinate to 0 or beyond makes x infinite.

    Examples:
        >>> from rrmd_jax.kernels import Burg
        >>> kernel = Burg(sigma=1.0)
        >>> print(f"{kernel.inverse(2.0):.5f} {kernel.inverse(-1e8):.1e}")
        2.41421 1.0e-08
    """

    sigma: Any = 1.0

    def __check_init__(self) -> None:
        parameters.settle(self, "sigma")
        parameters.require(self.sigma, lambda sigma: sigma >= 0, "sigma", "finite and at least 0")

    def leaf_value(self, x: Array) -> Array:
        return self.sigma * x * x / 2 - jnp.log(x)

    def leaf_mirror(self, x: Array) -> Array:
        return jnp.where(x < 0, jnp.nan, self.sigma * x - 1 / jnp.abs(x))

    def leaf_inverse(self, p: Array) -> Array:
        return positive_root(p, self.sigma)

    def leaf_divergence(self, x: Array, y: Array, difference: Array) -> Array:
        barrier = special.log_remainder(x, y, difference / y, 1.0)
        return barrier + self.sigma * difference * difference / 2

    def leaf_mirror_difference(self, x: Array, y: Array, difference: Array) -> Array:
        return self.sigma * difference + difference / jnp.maximum(x, y) * (1 / jnp.minimum(x, y))

    def leaf_gap(self, p: Array, direction: Array, step: Array) -> Array:
        x, y = (floats.positive(self.leaf_inverse(q)) for q in (p, p + step * direction))
        # The dual displacement is exactly (y − x)(σ + 1/xy), which gives (x/y − 1)/step.
        relative = -direction / (self.sigma * y + 1 / x)
        slope = relative * y
        return special.log_remainder(x, y, relative, step) + self.sigma * slope * slope / 2

    def leaf_curvature(self, p: Array) -> Array:
        return self.sigma + (1 / self.leaf_inverse(p)) ** 2

    @entrywise
    def condition_bound(self, delta: Array) -> Array:
        # For σ = 1, h″ = 1 + y² with y = 1/x. Along the dual, y has slope at most 1, and
        # log h″ has slope 2y³/(1 + y²)² ≤ 3√3/8 < 2/3. Each fact gives one of the two bounds.
        least = jnp.min(jnp.array([jnp.min(leaf) for leaf in jax.tree.leaves(self.sigma)]))
        sigma = vectors.cast(least, delta)
        t = delta / jnp.sqrt(sigma)
        # The two cross near t = 4.86, so the cap only keeps the exponential finite.
        gentle = jnp.where(t < 5, jnp.exp(2 * jnp.minimum(t, 5) / 3), jnp.inf)
        return jnp.where(sigma > 0, jnp.minimum(gentle, special.stretch(t) ** 2), jnp.inf)


@jax.custom_jvp
def positive_root(p: Array, sigma: Array) -> Array:
    """The positive root of σx² − px − 1, by the formula that does not cancel for p's sign."""
    half = jnp.abs(p) / 2
    # The limits take over where the square overflows or underflows.
    larger = half + jnp.clip(jnp.sqrt(half * half + sigma), half, half + jnp.sqrt(sigma))
    return jnp.where(p > 0, larger, 1) / jnp.where(p > 0, sigma, larger)


@positive_root.defjvp
def _positive_root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (p, sigma), (dp, dsigma) = primals, tangents
    x = positive_root(p, sigma)
    return x, (dp - x * dsigma) * (x / (sigma * x + 1 / x))
