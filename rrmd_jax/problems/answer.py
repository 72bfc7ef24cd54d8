"""From a problem to its answer, with nothing to choose."""

import warnings
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Key

from rrmd_jax._util import checks
from rrmd_jax.drivers.solving.run import Goal, Task, run
from rrmd_jax.drivers.solving.solve import DEFAULT_PASSES, explain
from rrmd_jax.kernels.geometry import as_geometry
from rrmd_jax.methods.newton.landscape import landscape
from rrmd_jax.methods.newton.stopping import Ending
from rrmd_jax.problems import inputs
from rrmd_jax.problems.base import Problem, certify_reading
from rrmd_jax.rows import chunks, stores


class Answer(NamedTuple):
    """What `solve` found.

    Attributes:
        x: The best point, as a NumPy array.
        objective: f(x).
        certificate: `Problem.certificate` at x.
        status: "converged" if the certificate met the tolerance, "budget spent" if the passes
            ran out first, or "stalled" if there is no minimiser or rounding hides it.
        passes: The passes over the data for the method's gradients, or 0 if x never moved.
        overhead: All other passes: those for curvature, checks and the certificate.
    """

    x: np.ndarray
    objective: float
    certificate: float
    status: Literal["converged", "budget spent", "stalled"]
    passes: int
    overhead: int


def solve(
    problem: Problem,
    *,
    tol: float = 1e-9,
    passes: int | None = None,
    key: Key[Array, ""] | None = None,
    progress: bool = False,
    x0: Any = None,
) -> Answer:
    """Run `rr.solve` until the problem's certificate is met or the budget is spent.

    As f settles sooner than x, a certified run goes on while x moves, for at most as long again.
    It runs in the problem's precision: for all the digits, enable `jax_enable_x64` before you
    build the problem. A `RuntimeWarning` says why a run has stalled.

    Args:
        problem: The problem.
        tol: The residual to reach, or the duality gap as a share of |f| (of at most 0.001 where f
            is nearer 0 than that). Rounding level will do once x is resolved.
        passes: The budget for `passes` and `overhead` together. The default is 10,000, and less,
            down to 500, for large data.
        key: The random key of the samples of rows.
        progress: Whether to show a progress bar.
        x0: A start in place of the problem's, such as an earlier answer. It may hold zeros.

    Examples:
        >>> import rrmd_jax as rr
        >>> answer = rr.problems.solve(rr.problems.portfolio([[1, 3], [1, 0.25]]))
        >>> answer.x.round(2), answer.status
        (array([0.58, 0.42], dtype=float32), 'converged')
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must come from rr.problems, got {type(problem).__name__}.")
    if checks.is_traced(problem) or problem.smoothness.ndim:
        raise ValueError(
            "solve takes one problem, outside jit and vmap. In them, call "
            "rr.solve(problem.objective, problem.x0, problem.kernel)."
        )
    passes = _budget(problem) if passes is None else checks.count("passes", passes)
    key = jax.random.key(0) if key is None else checks.random_keys("key", key)
    tol = checks.number("tol", tol, zero=True)
    twin, into, back, doublings = problem.twin()
    start = into(problem.x0 if x0 is None else _warm_start(problem, x0))
    # An exact fit has f = 0, to which no gap is small.
    least = 1e-3 * min(1, float(problem.magnitude))
    goal = _Certified(twin, tol, least, problem.rounding(start.dtype))
    # f's error is about the square of x's.
    digits = max(min(tol ** (2 / 3), 1e-2), 1e-3 if jnp.finfo(start.dtype).bits < 64 else 1e-8)
    checking = min(twin.certificate_passes, passes - 1)
    land, z = landscape(twin.objective, as_geometry(problem.kernel), start, None)
    result = run(Task(land, z, digits, float(passes - checking), key, goal), progress)
    advice, ending = explain(result), Ending(int(result.ending))

    value, grad = result.point.value, land.chart.layout.unflatten(result.point.raw_grad)
    certificate = np.inf
    if checking == twin.certificate_passes:
        certificate = float(certify_reading(twin, result.params, value, grad))
    resolved = ending == Ending.CONVERGED and goal.allows(certificate, float(value))
    if resolved or goal.proves(certificate, float(value)):
        status = "converged"
    elif ending == Ending.RUNNING:
        status = "budget spent"
    else:
        status = "stalled"
        advice = advice or "solve stalled: rounding keeps the certificate above tol."
        warnings.warn(f"{advice} {problem.diagnosis() or ''}".strip(), RuntimeWarning, stacklevel=2)
    moves, spent = (int(np.asarray(a)[-1]) for a in (result.history.epochs, result.history.passes))
    own = int(result.steps) + 1 if moves else 0
    objective = float(np.ldexp(float(value), int(doublings)))  # pyright: ignore[reportArgumentType]
    x = np.array(back(result.params))
    return Answer(x, objective, certificate, status, own, spent + checking - own)


class _Certified(Goal):
    problem: Problem
    tol: float
    least: float
    rounding: float

    def target(self, value: Any) -> Any:
        size = jnp.maximum if checks.is_traced(value) else max
        return self.tol * (
            1 if self.problem.certifies == "residual" else size(abs(value), self.least)
        )

    def proves(self, certificate: Any, value: Any) -> Any:
        # A residual is small on the way to infinity too, and a gap may be 0 by rounding alone.
        target, is_gap = self.target(value), self.problem.certifies == "duality gap"
        return is_gap & (certificate <= target) & (self.rounding <= target)

    def allows(self, certificate: Any, value: Any) -> Any:
        return (certificate <= self.target(value)) | (certificate <= self.rounding)

    def verdicts(self, x: Array, value: Array, grad: Array) -> tuple[Array, Array]:
        if self.problem.certificate_passes:
            return super().verdicts(x, value, grad)
        certificate = certify_reading(self.problem, x, value, grad)
        return self.proves(certificate, value), self.allows(certificate, value)


def _budget(problem: Problem) -> int:
    # Entries that have to be gathered and scattered take about twice as long for their bytes.
    data = stores.listed(problem.objective.data)
    work = chunks.byte_size(data) * (2 if any(store.is_sparse for store in data) else 1)
    return int(np.clip(16e10 / work, 500, DEFAULT_PASSES))


def _warm_start(problem: Problem, x0: Any) -> Array:
    """A user's start, moved off the boundary."""
    own = np.asarray(problem.x0)
    x0 = inputs.shaped("x0", x0, own.shape, complex_ok=np.iscomplexobj(own)).astype(own.dtype)
    if not problem.nonnegative:
        return jnp.asarray(x0)
    inputs.require_nonnegative("x0", x0, "this problem needs x ≥ 0")
    if problem.multiplier and abs(x0.sum() - 1) > 1e-2:
        raise ValueError(f"x0 must sum to 1, but sums to {x0.sum():.6g}: divide it by that.")
    x0 = np.maximum(x0, np.finfo(own.dtype).eps ** 1.5 * own) if x0.any() else own
    return jnp.asarray(x0 / x0.sum() if problem.multiplier else x0)
