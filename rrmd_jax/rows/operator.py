"""Rows that are the views of a linear operator, whose matrix is never formed."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from rrmd_jax._util.precision import widened
from rrmd_jax.rows.matrix import Matrix, same, squared

# The squares of an operator's entries can only be estimated, from so many random signs.
_PROBES = 32


class Views(Matrix):
    """An operator as a matrix, in which a view stands for all the rows of its measurements."""

    @property
    def dtype(self) -> np.dtype:
        return self.layout.dtype

    @property
    def measured(self) -> jax.ShapeDtypeStruct:
        """The shape and dtype of Ax."""
        return jax.eval_shape(self.times, jax.ShapeDtypeStruct(self.layout.shape, self.dtype))

    def times(self, x: Array) -> Array:
        # One view at a time, and with nothing kept for the adjoint, whatever their number.
        one = jax.checkpoint(lambda view: self.layout.dot(view, x))  # pyright: ignore[reportPrivateImportUsage]
        with jax.default_matmul_precision("highest"):
            return lax.map(one, self.rows)

    def column_sums(self, factors: Array, of: Callable) -> Array:
        origin = widened(jnp.zeros(self.layout.shape, self.dtype), factors)
        image, transpose = jax.vjp(self.times, origin)

        def back(image_like: Array) -> Array:
            return transpose(image_like.astype(image.dtype))[0]

        if of is squared:
            return _sum_of_squares(back, jnp.sqrt(factors))
        return _above_rounding(back, factors)

    def row_sums(self, factors: Array, of: Callable = same) -> Array:
        if of is squared:
            return _sum_of_squares(self.times, jnp.sqrt(factors))
        return _above_rounding(self.times, factors)

    def row_maxima(self, factors: Array) -> Array:
        return self.times(factors)


def _above_rounding(linear: Callable[[Array], Array], given: Array) -> Array:
    """`linear(given)`, with 0 for what is only rounding, such as an FFT leaves in place of 0.

    No size tells that from a faint entry. But only a true entry scales with the input.
    """
    scales = jnp.array([1, 0.83, 0.71, 0.59], given.dtype)
    found = lax.map(lambda scale: linear(scale * given) / scale, scales)
    return jnp.where(jnp.ptp(found, 0) < 0.05 * jnp.abs(found[0]), found[0], 0)


def _sum_of_squares(linear: Callable[[Array], Array], scale: Array) -> Array:
    """Σ_j |linear(scale_j e_j)|²: exactly for a few j, and otherwise without bias."""
    count = min(scale.size, _PROBES)

    def add(index: Array, total: Array) -> Array:
        if count == scale.size:
            probe = (jnp.arange(count) == index).reshape(scale.shape)
        else:
            key = jax.random.fold_in(jax.random.key(0), index)
            probe = jax.random.rademacher(key, scale.shape, scale.dtype) / count**0.5
        return total + squared(linear(scale * probe))

    like = jax.eval_shape(lambda: squared(linear(scale)))
    return lax.fori_loop(0, count, add, jnp.zeros(like.shape, like.dtype))


class Operator(eqx.Module):
    """The layout of views, each of which is an argument of a user's linear function."""

    function: Callable
    shape: tuple[int, ...] = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    seen: Array | None = None  # which unknowns any view sees, if some are not

    def dot(self, view: PyTree, x: Array) -> Array:
        x = x if self.seen is None else jnp.where(self.seen, x, 0)
        return jnp.asarray(self.function(x.astype(jnp.result_type(x, self.dtype)), view))

    def matrix(self, views: PyTree, weights: Array | None = None) -> Views:
        return Views(self, views, weights)
