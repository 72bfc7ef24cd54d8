"""Any object with `init` and `epoch`, in the one form that the drivers run."""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Key, PyTree

from rrmd_jax._util import checks, tracing, trees
from rrmd_jax.backend import fusing, stacking
from rrmd_jax.kernels import boundary, stationarity
from rrmd_jax.kernels import l1 as l1_term
from rrmd_jax.methods import traits, underflow
from rrmd_jax.methods.measured_step import MeasuredStep
from rrmd_jax.methods.training import Trained
from rrmd_jax.objectives.batch_sum import BatchSum
from rrmd_jax.objectives.objective import Objective


class ContractError(TypeError):
    """A solver does not do what `AbstractSolver` asks."""


class Method(eqx.Module):
    """A solver whose numbers are leaves, held to the contract whenever it is traced.

    Attributes:
        frozen: The solver.
        weak: For each leaf, whether it was a Python number, which never widens an array.
        takes_steps: Whether `step_size` is set afresh for each epoch, to the step that is passed.
        measures: Whether the run measures its steps, and is passed the epochs that remain instead.
        guards: Whether what fails by underflow is tried again, which takes a little time.
        code: A digest of what a user's code traces to, so that no stale program is used for it.
    """

    frozen: trees.Frozen
    weak: tuple[bool, ...] = eqx.field(static=True)
    takes_steps: bool = eqx.field(static=True)
    measures: bool = eqx.field(static=True, default=False)
    guards: bool = eqx.field(static=True, default=True)
    code: str = eqx.field(static=True, default="")

    def solver(self, step: ArrayLike = 0.0) -> Any:
        pairs = zip(self.frozen.leaves, self.weak, strict=True)
        leaves = [_weakly(leaf) if weak else leaf for leaf, weak in pairs]
        solver = traits.thaw(trees.replace(self.frozen, leaves=leaves))
        return trees.replace(solver, step_size=_weakly(step)) if self.takes_steps else solver

    def stepping(self, f: Objective, step: ArrayLike) -> Any:
        """What runs the epochs."""
        if self.measures:
            return MeasuredStep(self.solver(), step)
        solver = self.solver(step)
        needs_help = isinstance(f, BatchSum) and not traits.carries_training(solver)
        return Trained(solver) if needs_help else solver

    def unguarded(self) -> "Method":
        """A quicker method that gives the same results for as long as no run diverges."""
        same = self.measures or traits.kernel(traits.thaw(self.frozen)).radial
        return self if same else trees.replace(self, guards=False)

    def init(self, f: Objective, x0: PyTree, key: Key[Array, ""], step: ArrayLike) -> Any:
        solver = self.stepping(f, step)
        state = _as_arrays(solver, "init", solver.init(f, x0, key))
        what = f"{type(solver).__name__}.init must give params the shapes of x0"
        _require_same(what, "params", state.params, x0, dtypes=False)
        if not any(leaf.weak_type for leaf in jax.tree.leaves(tracing.abstract(state))):
            return state
        # A Python number in a state takes the type that an epoch gives it, or else that of x.
        after = jax.eval_shape(lambda state: _next(solver, f, state, dtypes=False), state)
        real = jnp.finfo(jnp.result_type(*jax.tree.leaves(x0))).dtype

        def settle(leaf: Array, later: Array) -> Array:
            if not jax.typeof(leaf).weak_type:
                return leaf
            undecided = later.weak_type and jnp.issubdtype(later.dtype, jnp.floating)
            return lax.convert_element_type(leaf, real if undecided else later.dtype)

        return jax.tree.map(settle, state, after)

    @jax.jit
    def epoch(self, f: Objective, state: Any, step: ArrayLike) -> Any:
        solver = self.stepping(f, step)

        def attempt(f: Objective) -> Any:
            return _next(solver, f, state, dtypes=True)

        if self.measures or not self.guards:  # The former guards an epoch before it judges it.
            return attempt(f)
        kernel, alive = traits.kernel(self.solver()), self.is_finite(state)
        return underflow.guarded(attempt, f, kernel, self.is_finite, alive)

    def first_training(self, f: Objective, state: Any) -> Any:
        """What a fresh state carries for a `BatchSum`, with the loss at the start."""
        if not isinstance(f, BatchSum):
            return None
        training = traits.training(state)
        return trees.replace(training, loss=f.mean_loss(state.params, training))

    def objective(self, f: Objective, x: PyTree, training: Any) -> Float[Array, ""]:
        kernel, l1 = traits.kernel(self.solver()), traits.l1(self.solver())
        if training is not None:
            value = training.loss
        elif self.guards:
            value = underflow.guarded(lambda f: f.value(x), f, kernel)
        else:
            value = f.value(x)
        return value if l1 is None else value + jnp.asarray(l1_term.value(l1, x), value.dtype)

    def is_finite(self, state: Any) -> Bool[Array, ""]:
        # The rest of a state may be infinite for a reason, as a best value so far is at first.
        loss = getattr(traits.training(state), "loss", None)
        return trees.all_finite((state.params, traits.stored_dual(state), loss))

    def is_stationary(self, f: Objective, state: Any, step: Array, tol: Any) -> Bool[Array, ""]:
        """Whether 𝒢 ≤ tol, and not merely because x is stranded near the boundary."""
        method, f, state, step, tol = trees.held((self, f, state, step, tol))
        solver, dual, x = method.solver(), traits.stored_dual(state), state.params
        kernel, l1 = traits.kernel(solver), traits.l1(solver)
        dual = kernel.mirror(x) if dual is None else dual
        length = traits.step_taken(state, step) * traits.steps_per_epoch(solver, f.size)

        def grad_at(x: PyTree) -> PyTree:
            return underflow.guarded(lambda f: f.grad(x), f, kernel, worthwhile=trees.all_finite(x))

        def is_stranded() -> Bool[Array, ""]:
            return boundary.is_stranded(kernel, x, dual, grad, grad_at, length, l1, tol)

        grad = grad_at(x)
        met = (step > 0) & (stationarity.measure(kernel, dual, grad, length, l1) <= tol)
        if not traits.is_plain(solver):
            # An adaptive method's true step may be far shorter, and 𝒢 over a long one is smaller.
            met &= stationarity.measure(kernel, dual, grad, length * 2.0**-20, l1) <= 2 * tol
        if kernel.uniform:
            return met
        return met & ~lax.cond(stacking.any_run(met), is_stranded, lambda: jnp.array(False))


def families(
    f: Objective, x0: PyTree, solvers: Sequence[Any], key: Key[Array, ""]
) -> list[dict[int, Method]]:
    """The solvers, by their indices, sorted into families whose `Method`s can be stacked."""
    sorted_: dict[Hashable, dict[int, Any]] = {}
    for index, solver in enumerate(solvers):
        sorted_.setdefault(traits.signature(solver), {})[index] = solver
    return [family for alike in sorted_.values() for family in _adapt(f, x0, alike, key)]


def reads_step_size(f: Objective, x0: PyTree, solver: Any, key: Key[Array, ""]) -> bool:
    """Whether a schedule in a solver's `step_size` has any effect on it."""

    def digest(step: float) -> str:
        scheduled = trees.replace(solver, step_size=lambda finished: jnp.asarray(step))
        (method,) = families(f, x0, [scheduled], key)[0].values()
        return _digest(functools.partial(_first_epoch, method, step=step), f, x0, key)

    return traits.is_plain(solver) or digest(1.0) != digest(2.0)


def _adapt(f: Objective, x0: PyTree, alike: dict[int, Any], key: Array) -> list[dict[int, Method]]:
    measures = traits.measures_step(next(iter(alike.values())))
    alike = dict(zip(alike, traits.aligned(list(alike.values())), strict=True))
    first = next(iter(alike.values()))
    plain, scheduled = traits.is_plain(first), callable(getattr(first, "step_size", None))
    if plain and trees.is_ours(first):
        return [_methods(alike, True, measures, trees.is_number)]

    # A solver is run as it was built if that can be traced. It may instead need its schedule
    # evaluated for it, or its floats as Python numbers, which then have to agree to be stacked.
    errors: list[Exception] = []
    ways = (True,) if plain else (False, True) if scheduled else (False,)
    for traced, takes_steps in itertools.product((trees.is_number, eqx.is_array), ways):
        parts: dict[Hashable, dict[int, Method]] = {}
        for index, method in _methods(alike, takes_steps, measures, traced).items():
            parts.setdefault(method.frozen.rest, {})[index] = method
        try:
            return [_with_code(f, x0, part, key) for part in parts.values()]
        except (TypeError, AttributeError, ValueError) as error:
            # A state that holds the schedule itself may be sound once that is a number.
            if isinstance(error, ContractError) and takes_steps == ways[-1]:
                raise
            errors.append(error)
    if len(ways) > 1 and str(errors[-1]) != str(errors[0]):
        errors[0].add_note(f"With a number for step_size, it fails thus: {errors[-1]}")
    raise errors[0]


def _methods(
    alike: dict[int, Any], takes_steps: bool, measures: bool, traced: Callable
) -> dict[int, Method]:
    bare = (trees.replace(one, step_size=None) if takes_steps else one for one in alike.values())
    frozen = [traits.freeze(solver, traced) for solver in bare]
    columns = zip(*(one.leaves for one in frozen), strict=True)
    weak = tuple(all(map(_is_weak, column)) for column in columns)
    return {
        i: Method(one, weak, takes_steps, measures) for i, one in zip(alike, frozen, strict=True)
    }


def _with_code(
    f: Objective, x0: PyTree, family: dict[int, Method], key: Array
) -> dict[int, Method]:
    code = _digest(_first_epoch, next(iter(family.values())), f, x0, key, 1.0)
    return {index: trees.replace(method, code=code) for index, method in family.items()}


def _first_epoch(method: Method, f: Objective, x0: PyTree, key: Array, step: ArrayLike) -> Any:
    return _next(method.stepping(f, step), f, method.init(f, x0, key, step), dtypes=True)


def _digest(function: Callable, *arguments: PyTree) -> str:
    with fusing.inlined():
        return tracing.fingerprint(function, *tracing.abstract(arguments), rules=False).digest


def _next(solver: Any, f: Objective, state: Any, *, dtypes: bool) -> Any:
    with fusing.inlined():
        after = _as_arrays(solver, "epoch", solver.epoch(f, state))
    what = f"{type(solver).__name__}.epoch must return a state like the one that it was given"
    _require_same(what, "state", after, state, dtypes=False)
    if not dtypes:
        return after

    def settle(leaf: Array, before: Array) -> Array:
        fits = jax.typeof(leaf).weak_type and jnp.result_type(leaf, before) == before.dtype
        return lax.convert_element_type(leaf, before.dtype) if fits else leaf

    after = jax.tree.map(settle, after, state)
    _require_same(what, "state", after, state, dtypes=True)
    return after


def _as_arrays(solver: Any, method: str, state: Any) -> Any:
    owner = f"{type(solver).__name__}.{method}"
    if not hasattr(state, "params"):
        raise ContractError(
            f"{owner} must return a state with an attribute `params`, such as a NamedTuple or an "
            f"equinox module; got {type(state).__name__}."
        )
    for path, leaf in jax.tree.leaves_with_path(state):
        if not eqx.is_array_like(leaf):
            raise ContractError(
                f"{owner} must return a pytree of arrays and keys, such as a NamedTuple or an "
                f"equinox module, but state{jax.tree_util.keystr(path)} is a {type(leaf).__name__}."
            )
    return jax.tree.map(jnp.asarray, state)


def _require_same(*arguments: Any, dtypes: bool) -> None:
    try:
        checks.same_types(*arguments, dtypes=dtypes)
    except TypeError as error:
        raise ContractError(*error.args) from None


def _is_weak(leaf: Any) -> bool:
    return leaf is not None and jax.typeof(leaf).weak_type and not np.ndim(leaf)


def _weakly(number: ArrayLike) -> Array:
    return lax.full_like(jnp.asarray(1j if jnp.iscomplexobj(number) else 1.0), number)
