"""How the rows' gradients grow with the objective, where they have no bound."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from rrmd_jax._util import checks, programs, vectors
from rrmd_jax.backend import platform
from rrmd_jax.objectives.finite_sum import FiniteSum
from rrmd_jax.objectives.objective import as_start
from rrmd_jax.rows import chunks
from rrmd_jax.theory.blocks import doubled

# The bytes that the rows' gradients may take at once.
_BINS = 8


class Growth(NamedTuple):
    """The constants of (1/n) Σ‖∇f_i‖² ≤ a(f − f_low)^τ + b², which the paper calls A, B and τ."""

    a: float
    b: float
    tau: float


def estimate_growth(
    f: FiniteSum, points: PyTree, *, lower: float = 0.0, tau: float | None = None
) -> Growth:
    """Constants with which the growth condition holds at some points. Elsewhere it may fail.

    τ is the slope of the greatest mean squares against f − f_low, on logarithmic axes, over the
    upper half of the range of the latter. b² is twice the mean square at the lowest point, and a
    is then the least that will do. They are what `effective_gradient_bound` takes.

    Args:
        f: The objective.
        points: Points like x, stacked along a first axis. To tell τ, they have to reach far out in
            many directions. For a run's own a and b, give its `history.record` of x, and τ.
        lower: f_low, a number below which no f_i ever falls.
        tau: τ, if it is known.

    Examples:
        >>> import jax.numpy as jnp, rrmd_jax as rr
        >>> f = rr.FiniteSum(lambda x, b: (x**2 - b) ** 2 / 4, jnp.array([1.0, 2.0]))
        >>> round(rr.theory.estimate_growth(f, jnp.geomspace(1, 1e4, 50)).tau, 2)
        1.5
    """
    gaps, squares = _measure(f, points, lower)
    power = _exponent(gaps, squares) if tau is None else checks.number("tau", tau, zero=True)
    offset = 2 * squares[gaps == gaps.min()].max()
    above = squares > offset
    a = np.max((squares[above] - offset) / gaps[above] ** power, initial=0)
    return Growth(float(a), float(np.sqrt(offset)), power)


def check_growth(
    f: FiniteSum, points: PyTree, growth: Growth, *, lower: float = 0.0
) -> Float[np.ndarray, " points"]:
    """The growth condition's left side over its right, at each point. Above 1, it is false there.

    Args:
        f: The objective.
        points: As for `estimate_growth`, and likewise `lower`.
        growth: The constants, as a `Growth` or the tuple (a, b, τ).

    Examples:
        >>> import jax.numpy as jnp, rrmd_jax as rr
        >>> f = rr.FiniteSum(lambda x, b: (x - b) ** 2 / 2, jnp.array([1.0, 3.0]))
        >>> rr.theory.check_growth(f, jnp.array([0.0, 9.0]), rr.theory.Growth(a=4, b=0, tau=1))
        array([0.5, 0.5])
    """
    a, b, tau = (checks.number(*pair, zero=True) for pair in Growth(*growth)._asdict().items())
    gaps, squares = _measure(f, points, lower)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(squares == 0, 0, squares / (a * gaps**tau + b**2))


def _measure(f: FiniteSum, points: PyTree, lower: float) -> tuple[np.ndarray, np.ndarray]:
    """f − f_low and the mean square of the rows' gradients at each point, in double precision."""
    lower = float(lower)
    with platform.double_precision((f, points)) as (f, points):
        f, points = doubled((f, as_start(f, points)))
        f.require_exact("The growth condition")
        if len({leaf.shape[:1] for leaf in jax.tree.leaves(points)} - {()}) != 1:
            raise ValueError("points must be stacked along a first axis that all leaves share.")
        values, least, squares = map(np.asarray, _moments(f, points))
    if not (finite := np.isfinite(values + squares)).all():
        raise ValueError(f"f or a row's gradient is not finite at point {np.argmin(finite)}.")
    if not lower <= least.min() + 1e-12 * np.abs(least).min():
        raise ValueError(
            f"lower is {lower:g}, but a row's loss is {least.min():g} at point {least.argmin()}: "
            "give a number below which no row's loss falls."
        )
    return np.maximum(values - lower, 0), squares


@programs.jit
def _moments(f: FiniteSum, points: PyTree) -> tuple[Array, Array, Array]:
    def at(x: PyTree) -> tuple[Array, Array, Array]:
        def of_row(row: Array) -> tuple[Array, Array]:
            value, grad = f.value_and_grad(x, row[None])
            return value, vectors.inner(grad, grad)

        group = chunks.of_row_points(x)
        values, squares = lax.map(of_row, jnp.arange(f.size), batch_size=group)
        return values.mean(), values.min(), squares.mean()

    return lax.map(at, points)


def _exponent(gaps: np.ndarray, squares: np.ndarray) -> float:
    seen = (gaps > 0) & (squares > 0)
    across, up = np.log(gaps[seen]), np.log(squares[seen])
    peaks = []
    if seen.any():
        edges = np.linspace((across.min() + across.max()) / 2, across.max(), _BINS, endpoint=False)
        bins = np.digitize(across, edges)
        peaks = [np.argmax(np.where(bins == b, up, -np.inf)) for b in np.unique(bins[bins > 0])]
    if len(peaks) < 2:
        raise ValueError("The points are too few or too close to tell tau: add some, or give tau.")
    return max(0.0, float(np.polyfit(across[peaks], up[peaks], 1)[0]))
