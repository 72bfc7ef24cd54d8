"""From a problem to its answer, with nothing to choose."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Key

from rrmd_jax._util import checks, trees
from rrmd_jax.drivers.stepping import Stepper
from rrmd_jax.drivers.tuning.tune import tune_with_cost
from rrmd_jax.methods.solver import Solver
from rrmd_jax.problems.base import Problem
from rrmd_jax.problems.matrix import Sparse

# The first round's passes. Each new tuning doubles them.
_FIRST_ROUND = 100
_PASSES_BETWEEN_CHECKS = 10
# With fewer batches than the least, variance reduction costs more than it gains.
_LEAST_BATCH, _LEAST_BATCHES, _MOST_BATCHES = 128, 16, 64


class Answer(NamedTuple):
    """What `solve` found.

    Attributes:
        x: The best point, as a NumPy array.
        objective: f(x).
        certificate: `Problem.certificate` at x.
        status: "converged" if the certificate met the tolerance, "budget spent" if the passes
            ran out first, or "stalled" if no step lowered f any further.
        passes: The method's passes over the data.
        overhead: The passes that tuning and certificates took besides. Tuning makes many at once.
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
) -> Answer:
    """Run tuned mirror descent until the certificate is met or the budget is spent.

    It works in rounds from the best point so far, and tunes a longer one whenever they slow down.
    Tall data gets reshuffled batches with variance reduction, and the rest whole batches with
    momentum. As f settles sooner than x, a certified run goes on while x moves, for at most as
    long again. It runs on the host, in the problem's precision: for all the digits, enable
    `jax_enable_x64` before you build the problem.

    Args:
        problem: The problem.
        tol: The residual to reach, or the duality gap as a share of |f| (of at most 0.001 where f
            is nearer 0 than that). Rounding level will always do.
        passes: The budget. The default is 10,000, and less, down to 500, for large data.
        key: The random key of the order of the rows.
        progress: Whether to show a progress bar.

    Examples:
        >>> import rrmd_jax as rr
        >>> answer = rr.problems.solve(rr.problems.portfolio([[1, 3], [1, 0.25]]))
        >>> answer.x.round(2), answer.status
        (array([0.58, 0.42], dtype=float32), 'converged')
    """
    from tqdm import tqdm

    if not isinstance(problem, Problem):
        raise TypeError(f"problem must come from rr.problems, got {type(problem).__name__}.")
    if checks.is_traced(problem) or problem.x0.ndim != 1:
        raise ValueError("solve takes one problem, outside jit and vmap: use minimize in them.")
    passes = _budget(problem) if passes is None else checks.count("passes", passes)
    key = jax.random.key(0) if key is None else checks.random_keys("key", key)
    with tqdm(total=passes, unit="pass", leave=False, disable=not progress) as bar:
        run = _Run(problem, checks.number("tol", tol, zero=True), bar.update)
        batch_size, length = _batch_size(problem), _FIRST_ROUND
        while not run.done and (left := passes - run.passes):
            key = jax.random.fold_in(key, 1)
            # A remainder too short for a round of its own lengthens this one.
            now = left if left < 2 * length else length
            whole = batch_size == problem.objective.size or now < 3
            tuned = run.tune(_method(problem, None if whole else batch_size, now), now, key)
            # Once f has no digits left to tune by, the last schedule can still close the gap.
            gain = repeated = run.round(left, key)
            if whole and not tuned and gain < 1.1:
                return run.answer("stalled")
            # Batches that barely help are held back by a few heavy rows, or by bad conditioning.
            if gain < 3:
                batch_size = problem.objective.size
            # Tuning costs many rounds, so a schedule is kept for as long as it serves.
            while repeated > 30 and not run.done:
                repeated = run.round(passes - run.passes, key)
            length *= 2
    return run.answer("budget spent")


def _budget(problem: Problem) -> int:
    # An entry that has to be gathered and scattered costs about ten of a dense matrix.
    is_sparse = isinstance(getattr(problem.objective.loss, "layout", None), Sparse)
    work = trees.byte_size(problem.objective.data) * (10 if is_sparse else 1)
    return int(np.clip(16e10 / work, 500, 10_000))


def _batch_size(problem: Problem) -> int:
    n = problem.objective.size
    batches = min(n // max(_LEAST_BATCH, problem.x0.size // 4), _MOST_BATCHES)
    return -(-n // batches) if batches >= _LEAST_BATCHES else n


def _method(problem: Problem, batch_size: int | None, passes: int) -> Solver:
    """A round's solver, without its step."""
    kernel = problem.quick_kernel
    if batch_size is not None:
        return Solver(kernel, batch_size=batch_size, momentum=0.9, variance_reduction=True)
    # The most momentum whose oscillations die down within the round, by a factor e^10.
    return Solver(kernel, batch_size=problem.objective.size, momentum=max(0.0, 1 - 10 / passes))


class _Point(NamedTuple):
    x: np.ndarray
    objective: float
    certificate: float
    certified: bool


class _Run:
    """The best point so far, and what it has cost."""

    def __init__(self, problem: Problem, tol: float, report: Callable[[int], object]) -> None:
        self.problem, self.tol, self.report = problem, tol, report
        self.has_gap = problem.certifies == "duality gap"
        self.precision = 32 * float(jnp.finfo(problem.x0.dtype).eps)
        self.rounding = problem.rounding(problem.x0.dtype)
        # An exact fit has f = 0, to which no gap is small.
        self.least = 1e-3 * min(1, float(problem.magnitude))
        self.passes = self.overhead = self.uncertified_passes = 0
        self.schedule: tuple[Solver, int] | None = None
        self.first = self.best = self.last = self._judge(problem.x0)
        self.done = self.best.certified

    def answer(self, otherwise: Literal["budget spent", "stalled"]) -> Answer:
        x, objective, certificate, certified = self.best
        status = "converged" if certified else otherwise
        return Answer(x, objective, certificate, status, self.passes, self.overhead)

    def tune(self, solver: Solver, passes: int, key: Key[Array, ""]) -> bool:
        """Find a schedule of so many passes from the best point. Tell whether there is one."""
        f, epochs = self.problem.objective, passes // int(solver.passes_per_epoch)
        tuned, cost = tune_with_cost(f, self._restart(), solver, epochs, key, thorough=False)
        self.overhead += cost
        if tuned is not None:
            self.schedule = tuned, epochs
        return tuned is not None

    def round(self, most_passes: int, key: Key[Array, ""]) -> float:
        """Follow the schedule from the best point. Return by what factor the certificate fell."""
        if self.schedule is None:
            return 1
        (solver, epochs), before = self.schedule, self.best.certificate
        run = Stepper(self.problem.objective, self._restart(), [solver], key)
        cost = int(solver.passes_per_epoch)
        epochs, stretch = min(epochs, most_passes // cost), _PASSES_BETWEEN_CHECKS // cost
        for first in range(0, epochs, stretch):
            count = min(stretch, epochs - first)
            run.advance(first + count)
            self.passes += cost * count
            self.report(cost * count)
            self._note(self._judge(run.state().params))
            if self.done:
                break
        return before / self.best.certificate if self.best.certificate else 1

    def _restart(self) -> Array:
        """The best point, with a trace of x0 to revive unknowns that fell to 0 too early."""
        x = jnp.asarray(self.best.x)
        if not self.problem.nonnegative:
            return x
        trace = 1e-3 * min(1, self.best.certificate / self.first.certificate) ** 2
        return x + trace * (self.problem.x0 - x)

    def _judge(self, x: Array) -> _Point:
        self.overhead += 3  # A value, and at most two passes for the certificate.
        value, certificate = (
            float(self.problem.objective.value(x)),
            float(self.problem.certificate(x)),
        )
        enough = max(self.tol * (max(abs(value), self.least) if self.has_gap else 1), self.rounding)
        return _Point(
            np.array(x), value, certificate, math.isfinite(value) and certificate <= enough
        )

    def _note(self, new: _Point) -> None:
        best, last, self.last = self.best, self.last, new
        if not best.certified:
            self.uncertified_passes = self.passes
        blur = max(self.tol, self.precision) * abs(best.objective) + self.has_gap * self.rounding
        if abs(new.objective - best.objective) <= blur:
            self.best = min(best, new, key=lambda point: (not point.certified, point.certificate))
        elif new.objective < best.objective:
            self.best = new
        if self.best.certified:
            reach = max(100 * self.tol, self.precision) * np.abs(self.best.x).max()
            settled = new.certified and np.abs(new.x - last.x).max() <= reach
            self.done = settled or self.passes >= 2 * self.uncertified_passes
