"""The Bregman proximal step of an ℓ1 term, which is soft thresholding of the dual point."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from rrmd_jax.kernels.vectors import cast


def shrink(p: Array, kink: ArrayLike, threshold: ArrayLike) -> Array:
    """Move p towards `kink` by at most `threshold`. For complex p the kink is 0."""
    threshold = cast(threshold, p)
    if jnp.iscomplexobj(p):
        stays = (jnp.abs(p) <= threshold) & (threshold > 0)
        return jnp.where(stays, 0, p - threshold * _phase(p))
    return jnp.clip(cast(kink, p), p - threshold, p + threshold)


def direction(p: Array, kink: ArrayLike, grad: Array, step: ArrayLike, l1: ArrayLike) -> Array:
    """(shrink(p − step·grad, kink, step·l1) − p)/step, without that subtraction."""
    step, l1 = cast(step, p), cast(l1, p)
    if jnp.iscomplexobj(p):
        target = p - step * grad
        return jnp.where(jnp.abs(target) < step * l1, -p / step, -grad - l1 * _phase(target))
    kink = cast(kink, p)
    reachable = jnp.isfinite(kink)
    to_kink = jnp.where(reachable, (jnp.where(reachable, kink, 0) - p) / step, kink)
    return jnp.clip(to_kink, -grad - l1, -grad + l1)


def _phase(z: Array) -> Array:
    return z * (1 / jnp.abs(jnp.where(z == 0, 1, z)))
