"""`solve`."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Key, PyTree

from rrmd_jax._util import checks, tracing
from rrmd_jax.drivers.solution import Solution, Status
from rrmd_jax.drivers.solving.implicit import differentiable_run
from rrmd_jax.drivers.solving.run import Goal, Result, Task, run
from rrmd_jax.kernels import Kernel
from rrmd_jax.kernels import l1 as l1_term
from rrmd_jax.kernels.geometry import as_geometry
from rrmd_jax.methods.newton.coordinates import Packing
from rrmd_jax.methods.newton.landscape import landscape
from rrmd_jax.methods.newton.stopping import Ending
from rrmd_jax.objectives.finite_sum import FiniteSum
from rrmd_jax.objectives.objective import as_start, overridden

DEFAULT_PASSES = 10_000
_STATUS = {
    Ending.RUNNING: Status.FINISHED,
    Ending.CONVERGED: Status.CONVERGED,
    Ending.UNRESOLVED: Status.STALLED,
    Ending.FADED: Status.STALLED,
    Ending.UNBOUNDED: Status.DIVERGED,
    Ending.BAD_START: Status.DIVERGED,
}


def solve(
    f: FiniteSum,
    x0: PyTree,
    kernel: Kernel,
    l1: PyTree = None,
    tol: ArrayLike | None = None,
    passes: int | None = None,
    key: Key[Array, ""] | None = None,
    progress: bool | str = False,
) -> Solution:
    """Find a minimiser of a smooth f over the kernel's domain and its boundary.

    There is nothing to tune. It works under `jit` and `vmap`, and `jax.grad` of `params` or of the
    last objective is that of the exact minimiser. If f is not convex, the minimiser is a local one.

    Args:
        f: The objective.
        x0: The start: any pytree strictly inside the kernel's domain, such as an earlier answer.
        kernel: The kernel, whose domain holds the constraints.
        l1: λ, to minimise f(x) + λ‖x‖₁. A pytree laid out like x gives each part its own λ.
        tol: The relative error that each entry of x may have. The default is 10⁻⁶ in float64 and
            10⁻³ in float32.
        passes: The most passes over the data, whatever they are for. The default is 10,000.
        key: The random key of the samples of rows and of the curvature's probes.
        progress: Whether to show a progress bar, or its label. Not under `jit`, `vmap` or `grad`.

    Returns:
        The `Solution`. Outside `jit`, a `RuntimeWarning` explains a status of STALLED or DIVERGED.

    Examples:
        >>> import jax.numpy as jnp, rrmd_jax as rr
        >>> rows = jnp.array([[1.0, 3.0], [1.0, 0.25]])
        >>> f = rr.FiniteSum(lambda x, row: -jnp.log(row @ x), rows)
        >>> sol = rr.solve(f, jnp.full(2, 0.5), rr.kernels.Simplex())
        >>> print(*(f"{x:.3f}" for x in sol.params), sol.status.name)
        0.583 0.417 CONVERGED
    """
    task = _as_task(f, x0, kernel, l1, tol, passes, key)
    if not tracing.is_transformed():
        result = run(task, progress)
        status = _STATUS[Ending(int(result.ending))]
        if advice := explain(result):
            warnings.warn(advice, RuntimeWarning, stacklevel=2)
    elif progress:
        raise ValueError("progress cannot work under jit, vmap or grad.")
    else:
        result = differentiable_run(task)
        status = jnp.array([_STATUS[ending] for ending in Ending], jnp.int32)[result.ending]
    x = result.params
    # A leaf that is less precise than the others may have been rounded onto the boundary.
    x = as_geometry(kernel).cast(x, x) if Packing(x).is_mixed else x
    return Solution(x, status, result.history)


def _as_task(
    f: FiniteSum,
    x0: PyTree,
    kernel: Kernel,
    l1: PyTree,
    tol: ArrayLike | None,
    passes: int | None,
    key: Key[Array, ""] | None,
) -> Task:
    """The arguments of `solve`, checked and with their defaults."""
    x0, geometry = as_start(f, x0), as_geometry(kernel)
    f.require_exact("solve")
    if names := overridden(f):
        raise TypeError(
            f"{type(f).__name__} overrides {names[0]}, which solve cannot honour, since it "
            "differentiates the loss itself. Put the change into the loss, or use minimize."
        )
    geometry.check(x0, "x0")
    layout = Packing(x0)
    if not sum(layout.sizes):
        raise ValueError("x0 holds no entries: there is nothing to optimise.")
    if (l1 := l1_term.as_weights(l1)) is not None:
        jax.eval_shape(geometry.kink, x0)  # It refuses a kernel that has no proximal step.
    if tol is None:
        tol = 1e-6 if layout.eps < 1e-10 else 1e-3
    budget = DEFAULT_PASSES if passes is None else checks.count("passes", passes)
    key = jax.random.key(0) if key is None else checks.random_keys("key", key)
    digits = checks.number("tol", tol, zero=True)
    return Task(*landscape(f, geometry, x0, l1), digits, float(budget), key, Goal())


def explain(result: Result) -> str | None:
    """What went wrong and what to do about it. It raises if the run could not start."""
    ending = Ending(int(result.ending))
    if ending == Ending.BAD_START:
        value = float(result.point.value)
        fault = "The gradient at x0 is not finite" if np.isfinite(value) else ""
        raise ValueError(
            f"{fault or f'The objective at x0 is {value}'}: start where the loss is finite and "
            "smooth for every row, and look for infinities in the data."
        )
    single = Packing(result.params).eps > 1e-10
    remedy = "use float64 (jax_enable_x64), " if single else ""
    return {
        Ending.UNRESOLVED: (
            f"solve stalled: {'float32' if single else 'float64'} cannot resolve a minimiser to "
            f"tol. If f has one and is smooth there, {remedy}centre the data, or raise tol. If f "
            "only levels off, add a penalty or a bound."
        ),
        Ending.FADED: (
            "solve stalled: f seems to have no minimiser, since its slope faded away while x kept "
            "moving. Add a penalty or a bound, or start nearer if f is merely flat here."
        ),
        Ending.UNBOUNDED: (
            "solve diverged: f has no minimiser, since it keeps falling as x grows. Add a penalty, "
            "or choose a kernel with a bounded domain."
        ),
    }.get(ending)
