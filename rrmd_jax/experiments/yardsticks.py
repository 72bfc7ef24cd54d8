"""The optimum that a comparison's errors are measured from."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from rrmd_jax import problems
from rrmd_jax._util import arrays
from rrmd_jax.drivers.solution import Status
from rrmd_jax.drivers.solving.solve import solve
from rrmd_jax.experiments.results import Trials
from rrmd_jax.kernels import Euclidean, Kernel
from rrmd_jax.methods import traits
from rrmd_jax.objectives.finite_sum import FiniteSum

# `solve` may read the data as often as all the runs did, within these limits.
_FEWEST_PASSES, _MOST_PASSES = 200, 10_000


class Optimum(NamedTuple):
    value: float
    source: str
    certificate: float = math.nan
    resolution: float = 1e-6  # Below this share of the descent, the value counts as 0.


def by(way: Any, f: Any, x0: PyTree, solvers: Sequence[Any]) -> Callable[[Trials, PyTree], Optimum]:
    """The function that finds f* from the runs and their last points."""
    if isinstance(way, str) and way in ("solve", "best"):
        return functools.partial(_solved, f, x0, solvers) if way == "solve" else _best_seen
    if not arrays.is_array(way) or np.shape(way) or not np.isfinite(way):
        raise ValueError(f"optimum must be a finite number, 'solve' or 'best'; got {way!r}.")
    return lambda *_: Optimum(float(way), "given", resolution=0)


def _best_seen(runs: Trials, _: PyTree = None) -> Optimum:
    sound = runs.objective[~runs.diverged]
    return Optimum(float(sound.min() if sound.size else runs.objective[0, 0, 0]), "best")


def _solved(f: Any, x0: PyTree, solvers: Sequence[Any], runs: Trials, points: PyTree) -> Optimum:
    """What `solve` finds from the best run's end, in the first kernel's domain, if it converges."""
    seen = _best_seen(runs)
    if not isinstance(f, FiniteSum) or f.overridden():
        return seen
    owner = next((s for s in solvers if isinstance(getattr(s, "kernel", None), Kernel)), None)
    kernel, start = Euclidean() if owner is None else owner.kernel, _lowest(runs, points)
    passes = int(np.clip(runs.passes[..., -1].sum(), _FEWEST_PASSES, _MOST_PASSES))
    start = start if kernel.contains(start) else x0
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        try:
            found = solve(f, start, kernel, traits.l1(solvers[0]), passes=passes)
        except ValueError:  # The gradient is not finite there, or the kernel has no step for l1.
            return seen
    value, eps = float(found.history.objective[-1]), np.finfo(found.history.objective.dtype).eps
    if found.status == Status.CONVERGED and value <= seen.value + 100 * eps * abs(value):
        return Optimum(value, "solve", resolution=10 * float(eps))
    return seen if found.status == Status.DIVERGED else seen._replace(value=min(value, seen.value))


def reference(problem: problems.Problem, truth: Any, runs: Trials, points: PyTree) -> Optimum:
    lowest, least = _lowest(runs, points), runs.objective[..., -1].min()
    if problem.nonnegative and np.min(lowest) < 0:  # A method without the constraint has left it.
        lowest = problem.x0
    found = problems.reference(problem, lowest if truth is None else truth.ravel())
    if found.objective > least:  # A run has found a better local minimum.
        found = problems.reference(problem, lowest)
    return Optimum(found.objective, "reference", found.certificate, 1e-9)


def _lowest(runs: Trials, points: PyTree) -> PyTree:
    final = runs.objective[..., -1]
    index = np.unravel_index(np.argmin(np.nan_to_num(final, nan=np.inf)), final.shape)
    return jax.tree.map(lambda leaf: leaf[index], points)
