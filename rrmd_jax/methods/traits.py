"""What the drivers need to know of a solver besides its epochs. Only here do kinds differ."""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Key, PyTree

from rrmd_jax import schedules
from rrmd_jax._util import checks, trees
from rrmd_jax.kernels import Euclidean, Kernel
from rrmd_jax.kernels.geometry import Geometry, as_geometry
from rrmd_jax.methods import measured_step
from rrmd_jax.methods.batching import is_fixed
from rrmd_jax.methods.measured_step import MeasuredState
from rrmd_jax.methods.optax_solver import OptaxSolver, OptaxState
from rrmd_jax.methods.solver import Solver, State, check_start, has_noise
from rrmd_jax.methods.training import TrainedState
from rrmd_jax.objectives.objective import Objective
from rrmd_jax.orders.epochs import check_order


def require_solver(name: str, solver: Any) -> None:
    if isinstance(solver, type) or not all(
        callable(getattr(solver, method, None)) for method in ("init", "epoch")
    ):
        hint = " Wrap it in rr.OptaxSolver." if hasattr(solver, "update") else ""
        raise TypeError(
            f"{name} must be an rr.Solver, or another object with the methods init and epoch "
            f"(see rr.AbstractSolver); got {solver!r}.{hint}"
        )


def check_run(
    f: Objective, x0: PyTree, solvers: Sequence[Any], keys: Key[Array, " keys"], epochs: int
) -> None:
    """The checks that need values, each made once for all the solvers that share its subject."""
    for solver in _distinct(solvers, "kernel", "transform"):
        if isinstance(solver, Solver):
            check_start(solver, x0)
        elif isinstance(own := getattr(solver, "kernel", None), Kernel):
            kernel(solver).check(x0, "x0")
        elif isinstance(own, type) and issubclass(own, Kernel):
            raise TypeError(f"kernel must be an instance: write {own.__name__}(), with brackets.")
    for solver in _distinct([s for s in solvers if isinstance(s, Solver | OptaxSolver)], "order"):
        check_order(solver.order, keys, np.arange(epochs, dtype=np.int32), f.size)


def _distinct(solvers: Sequence[Any], *names: str) -> list[Any]:
    return list({tuple(id(getattr(s, name, None)) for name in names): s for s in solvers}.values())


def is_plain(solver: Any) -> bool:
    """Whether the solver is a `Solver`, with neither of its methods overridden."""
    return all(
        getattr(type(solver), name, None) is getattr(Solver, name) for name in ("init", "epoch")
    )


def can_measure_step(solver: Any) -> bool:
    """Whether the curvature tells the solver's step, as it does not for a rescaled gradient."""
    return is_plain(solver) and solver.transform is None


def measures_step(solver: Any) -> bool:
    return can_measure_step(solver) and solver.step_size is None


class _Object(eqx.Module):
    """A solver that is no pytree, as one."""

    kind: type = eqx.field(static=True)
    attributes: dict[str, Any]


def freeze(solver: Any, traced: Callable = trees.is_number) -> trees.Frozen:
    is_tree = not jax.tree_util.all_leaves([solver])
    return trees.Frozen(solver if is_tree else _Object(type(solver), _attributes(solver)), traced)


def thaw(frozen: trees.Frozen) -> Any:
    tree = frozen.thaw()
    if not isinstance(tree, _Object):
        return tree
    solver = tree.kind.__new__(tree.kind)  # pyright: ignore[reportCallIssue]
    for name, value in tree.attributes.items():
        object.__setattr__(solver, name, value)
    return solver


def signature(solver: Any) -> Hashable:
    """What solvers must have in common to be stacked. Checkpoints record the outcome."""
    if not is_plain(solver):
        frozen = freeze(solver)
        return frozen.rest, *((np.shape(x), jax.typeof(x).dtype) for x in jax.tree.leaves(frozen))
    bare = trees.replace(solver, step_size=None, momentum=None, l1=None)
    frozen, order = freeze(bare), jax.tree.leaves(solver.order)
    rows = (
        id(x) if checks.is_traced(x) else trees.raw_keys(x).tobytes()
        for x in order
        if eqx.is_array(x)
    )
    weights = jax.tree.structure(0.0 if solver.l1 is None else solver.l1)
    shapes = map(np.shape, jax.tree.leaves(frozen))
    return measures_step(solver), frozen.rest, weights, *shapes, *rows


def aligned(solvers: list[Any]) -> list[Any]:
    """Solvers of one signature, with one structure: no momentum is momentum 0, and likewise l1."""
    if not is_plain(solvers[0]):
        return solvers
    used = [
        name for name in ("momentum", "l1") if any(getattr(s, name) is not None for s in solvers)
    ]
    return [
        trees.replace(s, step_size=None, **{name: 0.0 for name in used if getattr(s, name) is None})
        for s in solvers
    ]


def steps(solver: Any, epochs: int, *, required: bool) -> Float[ArrayLike, " epochs"]:
    """Each epoch's step. Unless it is `required`, it is 1 for a solver that has no such thing.

    A solver that measures its step is told instead how many epochs remain.
    """
    if measures_step(solver):
        return np.arange(epochs, 0, -1, dtype=jnp.result_type(float))
    step_size = getattr(solver, "step_size", None)
    with contextlib.suppress(*(() if required else (TypeError, ValueError))):
        return schedules.table(step_size, epochs)
    return schedules.table(1.0, epochs)


def passes_per_epoch(solver: Any) -> Any:
    passes = getattr(solver, "passes_per_epoch", 1)
    checks.number("passes_per_epoch", passes, zero=True)
    return passes


def passes(solver: Any, n: int) -> tuple[Any, Any]:
    """The passes before the first epoch, and those of each."""
    first, each = measured_step.extra_passes(solver, n) if measures_step(solver) else (0, 0)
    return first, passes_per_epoch(solver) + each


def step_taken(state: Any, step: Array) -> Array:
    """The step of the epoch that led to `state`, given its entry in `steps`."""
    return state.step if isinstance(state, MeasuredState) else step


def steps_per_epoch(solver: Any, n: int) -> float:
    size = getattr(solver, "batch_size", None)
    return n / min(size, n) if isinstance(size, int | np.integer) else 1


def kernel(solver: Any) -> Geometry:
    found = getattr(solver, "kernel", None)
    return as_geometry(found) if isinstance(found, Kernel) else Euclidean()


def l1(solver: Any) -> Any:
    weights = getattr(solver, "l1", None)
    are_numbers = (eqx.is_array_like(w) and not jnp.ndim(w) for w in jax.tree.leaves(weights))
    return weights if all(are_numbers) else None


def carries_training(solver: Any) -> bool:
    """Whether the solver's own state has room for what a `BatchSum` needs carried."""
    return is_plain(solver) or type(solver) is OptaxSolver


def training(state: Any) -> Any:
    """What the state carries for a `BatchSum`, or None."""
    return state.training if isinstance(state, State | OptaxState | TrainedState) else None


def own_state(state: Any) -> Any:
    """The state as the user's solver knows it."""
    if isinstance(state, MeasuredState):
        return trees.replace(state.inner, estimator=state.inner.estimator.inner)
    if not isinstance(state, TrainedState):
        return state
    has_room = isinstance(state.inner, State | OptaxState)  # as that of a subclass does
    return trees.replace(state.inner, training=state.training) if has_room else state.inner


def stored_dual(state: Any) -> PyTree:
    """The dual point of `state.params` if it is kept, for it remembers what has underflowed."""
    state = own_state(state)
    return state.dual if isinstance(state, State) and state.iterate is None else None


def is_random(solver: Any, n: int) -> bool:
    """Whether a run may depend on its key."""
    return not is_plain(solver) or not is_fixed(solver.order, solver.batch_size, n)


def is_noisy(solver: Any, n: int) -> bool:
    """Whether the gradients may stay noisy at a minimiser."""
    return not isinstance(solver, Solver) or has_noise(solver, n)


def settings(solver: Any) -> dict[str, Any]:
    """What tells the solver from others, but for a `Solver`'s step. None stands for a default."""
    if not isinstance(solver, Solver):
        return {"class": type(solver).__name__} | _attributes(solver)
    order, extra = solver.order, set(_attributes(solver)) - set(Solver.__dataclass_fields__)
    return {
        "class": None if is_plain(solver) else type(solver).__name__,
        "kernel": type(solver.kernel).__name__,
        "step_size": "measured" if measures_step(solver) else None,
        "order": str(order) if isinstance(order, str) else callable(order) or order,
        "batch_size": solver.batch_size,
        "momentum": solver.momentum,
        "nesterov": solver.nesterov or None,
        "update": solver.update,
        "estimator": solver.estimator,
        "variance_reduction": solver.variance_reduction,
        "l1": solver.l1,
        "transform": solver.transform is not None,
    } | {name: getattr(solver, name) for name in extra if not is_plain(solver)}


def functions(solver: Any, x0: PyTree, key: Array, n: int) -> dict[str, tuple[Callable, PyTree]]:
    """The functions among a `Solver`'s settings, each with an argument to trace it at."""
    if not isinstance(solver, Solver):
        return {}
    found: dict[str, tuple[Callable, PyTree]] = {"kernel": (solver.kernel.mirror, x0)}
    if callable(order := solver.order):
        found["order"] = (lambda key: order(key, jnp.int32(0), n)), key
    if (tx := solver.transform) is not None:
        found["transform"] = (lambda x: tx.update(x, tx.init(x), x)), x0
    return found


def _attributes(solver: Any) -> dict[str, Any]:
    if isinstance(solver, tuple):
        return solver._asdict()  # pyright: ignore[reportAttributeAccessIssue]
    slots = getattr(type(solver), "__slots__", ())
    return getattr(solver, "__dict__", {}) | {s: getattr(solver, s) for s in slots if s[:2] != "__"}
