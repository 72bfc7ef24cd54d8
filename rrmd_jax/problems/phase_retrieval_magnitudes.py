"""Phase retrieval: a signal from the magnitudes of its linear measurements."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from rrmd_jax._util import indexes, precision, programs, trees
from rrmd_jax._util.precision import widened
from rrmd_jax.kernels import Affine, Power
from rrmd_jax.objectives.finite_sum import FiniteSum
from rrmd_jax.problems import inputs, operators
from rrmd_jax.problems.base import Problem, Reformulation, ratio
from rrmd_jax.rows import weights as row_weights
from rrmd_jax.rows.matrix import Matrix, as_matrix, row_term, squared
from rrmd_jax.rows.operator import Views

_LANCZOS_STEPS = 32


def phase_retrieval(
    A: Any,
    b: Any,
    *,
    x0: ArrayLike | None = None,
    weights: Any = None,
    shape: Any = None,
    views: Any = None,
) -> Problem:
    """Recover x, up to a sign or a phase, from magnitudes b ≈ |Ax|.

    f_i = (|⟨a, x⟩|² − b²)², with ⟨a, x⟩ = Σ a_j x_j. The kernel is `Power(2)` of x/t, where
    t_j² = mean(b²)/mean(|a_j|²), so the units of a column change only those of its unknown. With
    ã = t·a, L is the largest max(4.5‖ã‖⁴, 4b²‖ã‖²). f is not convex, so the certificate is the
    residual ‖t·∇f(x)‖/mean(b⁴), which vanishes at every stationary point.

    Args:
        A: An n × d matrix, real or complex, dense or sparse. Or an [operator](operators.md), as for
            `poisson`, in which case t is one number and L an estimate. If A is complex, so is x.
        b: The n magnitudes, or an array of them for each view, not their squares. Noise may have
            made some negative.
        x0: A start, in place of the spectral one, which costs 32 gradient passes. Give a complex
            one to find a complex x with a real A.
        weights: As for `poisson`, and likewise `shape` and `views`.

    Examples:
        >>> import numpy as np, rrmd_jax as rr
        >>> A, b, truth = rr.problems.phase_retrieval_data(np.ones(10), rows=200, seed=0)
        >>> x0 = rr.problems.phase_retrieval(A, b).x0
        >>> bool(abs(x0 @ truth) > 0.9 * np.linalg.norm(x0) * np.linalg.norm(truth))
        True
    """
    inputs.require_same_rows(A=A, b=b, weights=weights)
    inputs.require_same_rows(**{"A.T": indexes.columns(A)}, x0=x0)
    if operators.is_operator(A, shape, views):
        matrix = operators.read(A, b, shape, views, complex_ok=True)
        measured = matrix.measured.shape
    else:
        A = precision.fit_data("A", inputs.matrix("A", A, complex_ok=True))
        matrix, measured = as_matrix("A", A), A.shape[:1]
    weights = inputs.weights(weights, measured)
    b = precision.fit_data("b", inputs.measured("b", b, measured, weights))
    if inputs.first_row((b == 0).all()) is not None:
        raise ValueError("b is all zeros, so x = 0 is the answer: there is nothing to recover.")
    data = matrix.rows, b, *row_weights.column(weights)
    objective = FiniteSum(_MagnitudeLoss(matrix.layout), data)
    scale, smoothness = _scales(objective)
    inputs.require_in_range(scale, "A and b")
    if x0 is None:
        start = _spectral_start(objective, scale)
    else:
        x0 = inputs.shaped("x0", x0, scale.shape, complex_ok=True)
        start = jnp.asarray(precision.fit("x0", x0))
        start = start.astype(jnp.result_type(start, matrix.dtype))
    return PhaseRetrieval(objective, Affine(Power(2.0), 1 / scale), start, smoothness, scale)


class _MagnitudeLoss(eqx.Module):
    layout: Any

    def __call__(self, x: Array, row: tuple) -> Float[Array, ""]:
        a, b, *weight = row
        return row_term((squared(self.layout.dot(a, x)) - widened(b, x) ** 2) ** 2, *weight)


def _parts(objective: Any) -> tuple[Matrix, Array]:
    rows, b, *weights = objective.data
    return objective.loss.layout.matrix(rows, *weights), b


@programs.jit
def _scales(objective: FiniteSum) -> tuple[Array, Array]:
    """t and L."""
    matrix, b = _parts(objective)
    power = matrix.column_means(jnp.ones_like(b), squared)
    if isinstance(matrix, Views):  # Its columns' powers are only estimates.
        power = jnp.full_like(power, power.mean())
    scale = jnp.sqrt(matrix.mean(b**2) / jnp.where(power > 0, power, jnp.max(power)))
    norms = matrix.row_sums(scale**2, squared)
    # The ratio of the Hessians peaks where the cosine between a and x is √3/2.
    return scale, matrix.largest(jnp.maximum(4.5 * norms**2, 4 * b**2 * norms))


@programs.jit
def _spectral_start(objective: FiniteSum, scale: Array) -> Array:
    """The leading eigenvector of Σ T(b²) aaᴴ, with rows and columns brought to one length.

    T(y) = (y − 1)/(y + ½) is of the kind that Mondelli and Montanari (arXiv:1708.05932) propose:
    it is bounded, and it counts the rows that are nearly orthogonal to x as evidence too.
    """
    matrix, b = _parts(objective)
    inverse_norms = ratio(1, matrix.row_sums(scale**2, squared))
    y = b**2 * inverse_norms
    y = y / matrix.mean(y)
    weights = matrix.weighted((y - 1) / (y + 0.5) * inverse_norms)

    def operator(v: Array) -> Array:
        image, transpose = jax.vjp(matrix.times, scale * v.reshape(scale.shape))
        return jnp.ravel(scale * transpose(jnp.conj(weights * image))[0].conj())

    seen = matrix.column_means(jnp.ones_like(b), squared) > 0
    guess = jax.random.normal(jax.random.key(0), scale.shape, jnp.float32) * seen
    with jax.default_matmul_precision("highest"):
        leading = _leading_vector(operator, guess.ravel().astype(jnp.result_type(b, matrix.dtype)))
    direction = scale * leading.reshape(scale.shape)
    return direction * jnp.sqrt(matrix.mean(b**2) / matrix.mean(squared(matrix.times(direction))))


def _leading_vector(operator: Callable[[Array], Array], guess: Array) -> Array:
    """The eigenvector of a Hermitian operator's greatest eigenvalue, by Lanczos' method."""
    steps = min(len(guess), _LANCZOS_STEPS)

    def extend(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        basis, v = carry
        basis, image = basis.at[k].set(v), operator(v)
        once = image - (basis.conj() @ image) @ basis
        twice = once - (basis.conj() @ once) @ basis
        # What a second projection still shortens is rounding noise: the space is exhausted.
        length = jnp.linalg.norm(twice)
        return (basis, ratio(twice, length * (length > jnp.linalg.norm(once) / 2))), image

    first = jnp.zeros((steps, len(guess)), guess.dtype), guess / jnp.linalg.norm(guess)
    (basis, _), images = lax.scan(extend, first, jnp.arange(steps))
    projected = basis.conj() @ images.T
    unused = jnp.diag(jnp.all(basis == 0, axis=1)) * 2 * jnp.linalg.norm(projected)
    leading = jnp.linalg.eigh(projected - unused)[1][:, -1]
    return (leading * jnp.where(leading[0] == 0, 1, jnp.sign(leading[0]).conj())) @ basis


@programs.jit
def _unit(b: Array) -> tuple[Array, Array]:
    """A power of two near the largest magnitude, and its exponent."""
    exponent = jnp.frexp(jnp.max(jnp.abs(lax.stop_gradient(b))))[1]
    return jnp.ldexp(jnp.ones((), b.dtype), exponent), exponent


class PhaseRetrieval(Problem):
    _scale: Float[Array, "..."]

    @property
    def certifies(self) -> str:
        return "residual"

    def reformulation(self) -> Reformulation:
        # f goes with the fourth power of the units. A power of two changes them without rounding.
        rows, b, *weights = self.objective.data
        unit, exponent = _unit(b)
        objective = trees.replace(self.objective, data=(rows, b / unit, *weights))
        other = trees.replace(self, objective=objective, _scale=self._scale / unit)
        return Reformulation(other, lambda x: x / unit, lambda x: x * unit, 4 * exponent)

    def raw_certificate(self, x: Array, value: Array, grad: Array) -> Float[Array, ""]:
        matrix, b = _parts(self.objective)
        return jnp.linalg.norm(grad / matrix.mean(b**4) * self._scale)

    def curvature(self, x: Array) -> Float[Array, " d"]:
        matrix, b = _parts(self.objective)
        return matrix.column_means(4 * (squared(matrix.times(x)) + b**2), squared)
