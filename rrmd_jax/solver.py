"""One epoch of mirror descent, as one `lax.scan`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Key, PyTree

from rrmd_jax import checks, closures, fusing, orders, schedules, trees
from rrmd_jax.finite_sum import FiniteSum, as_float
from rrmd_jax.kernels.base import Kernel


class State(eqx.Module):
    """Where a run stands between two epochs. Only `params` and `epoch` are public.

    `params` is derived from the stored dual point, so to move it, call `Solver.init` again.
    """

    params: PyTree
    dual: PyTree
    velocity: PyTree | None
    threshold: Float[Array, ""] | None
    transform: PyTree
    key: Key[Array, ""]
    epoch: Int[Array, ""]


class Solver(eqx.Module):
    """Mirror descent over a finite sum, one epoch at a time.

    Epoch k orders the rows and cuts them into batches. For each batch S it does

        g = (1/B) Σ_{i∈S} ∇f_i(x),    v ← βv + α_k g,    ∇h(x) ← ∇h(x) − v.

    A short last batch is divided by B too, so that every row weighs the same.

    Args:
        kernel: The geometry h, from `rr.kernels`.
        step_size: α_k: a number, or a function of the number of finished epochs. Leave it out
            for `tune` to fill in.
        order: The order of the rows; see `epoch_indices`.
        batch_size: B. More than the number of rows means all rows.
        momentum: β in [0, 1), or None. The velocity carries over between epochs.
        variance_reduction: Whether to use ∇f_i(x) − ∇f_i(z) + ∇f(z) for ∇f_i(x), with z the
            epoch's first point (SVRG). An epoch then costs three gradient passes.
        l1: λ, to minimise f(x) + λ‖x‖₁ by exact Bregman proximal steps.
        transform: An optax transformation that g goes through first. It must not negate:
            `optax.scale_by_adam()`, not `optax.adam(...)`.

    Examples:
        >>> import jax, jax.numpy as jnp, rrmd_jax as rr
        >>> f = rr.FiniteSum(lambda x, b: x - b * jnp.log(x), jnp.array([1.0, 2.0, 6.0]))
        >>> solver = rr.Solver(rr.kernels.Shannon(), rr.schedules.Polynomial(1.0))
        >>> state = solver.init(f, 1.0, jax.random.key(0))
        >>> for _ in range(200):
        ...     state = solver.epoch(f, state)
        >>> round(float(state.params), 1)
        3.0
    """

    kernel: Kernel
    step_size: Callable | ArrayLike | None
    order: orders.Order
    batch_size: int = eqx.field(static=True)
    momentum: ArrayLike | None
    variance_reduction: bool = eqx.field(static=True)
    l1: ArrayLike | None
    transform: optax.GradientTransformation | None = eqx.field(static=True)

    def __init__(
        self,
        kernel: Kernel,
        step_size: Callable | ArrayLike | None = None,
        order: orders.Order = "reshuffle",
        batch_size: int = 1,
        momentum: ArrayLike | None = None,
        *,
        variance_reduction: bool = False,
        l1: ArrayLike | None = None,
        transform: optax.GradientTransformation | None = None,
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be a kernel, such as rr.kernels.Burg(); got {kernel!r}.")
        if not isinstance(variance_reduction, bool | np.bool_):
            raise TypeError(f"variance_reduction must be a bool, got {variance_reduction!r}.")
        if not isinstance(transform, optax.GradientTransformation | None):
            raise TypeError(f"transform must be an optax transformation, got {transform!r}.")
        if l1 is not None and transform is not None:
            raise ValueError(
                "l1 cannot go with transform, which rescales the gradient but not the penalty "
                "and so moves the minimiser: drop one of them."
            )
        if momentum is not None:
            momentum = checks.number("momentum", momentum, zero=True, below=1)
        self.kernel = kernel
        self.step_size = _as_step_size(step_size)
        self.order = orders.as_order(order)
        self.batch_size = checks.count("batch_size", batch_size)
        self.momentum = momentum
        self.variance_reduction = bool(variance_reduction)
        self.l1 = None if l1 is None else checks.number("l1", l1, zero=True)
        self.transform = transform

    def init(self, f: FiniteSum, x0: PyTree, key: Key[Array, ""]) -> State:
        """The state before the first epoch.

        Args:
            f: The objective.
            x0: The start, strictly inside the kernel's domain. Integers become floats, and half
                precision becomes single.
            key: The random key of the whole run.
        """
        x0, key = as_start(f, x0), checks.random_keys("key", key)
        self._check(x0)
        self._steps(1)
        orders.check_order(self.order, key[None], np.arange(2, dtype=np.int32), f.size)
        # Tracing an epoch now refuses a bad loss or order.
        state = self._start(x0, key)
        jax.eval_shape(Solver.epoch, self, f, state)
        return state

    def epoch(self, f: FiniteSum, state: State) -> State:
        """The state after one more pass over the rows. It does not test for divergence."""
        verdict = self._vet(f, state.params) if fusing.is_possible() else None
        return _next_epoch(self, f, state, verdict=verdict)

    @jax.jit
    def _vet(self, f: FiniteSum, x0: PyTree) -> fusing.Verdict:
        """Whether a CPU should compile the scan of an epoch as one function."""
        state, rows = self._start(x0, jax.random.key(0)), jnp.arange(f.size)
        return fusing.Verdict(lambda: self._scan(f, state, 1.0, rows, x0))

    def _check(self, x0: PyTree) -> None:
        self.kernel._check(x0, "x0")
        if self.transform is not None and _negates(self.transform, x0):
            raise ValueError(
                "transform negates the gradient, so the solver would climb. Leave out the "
                "learning rate: optax.scale_by_adam() in place of optax.adam(...)."
            )

    def _steps(self, epochs: int) -> Float[ArrayLike, " epochs"]:
        """The steps of the first epochs, checked where they are not traced."""
        if isinstance(self.step_size, float):
            return np.full(epochs, self.step_size, jnp.result_type(float))
        try:
            steps = schedules.table(self.step_size, epochs)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "step_size must be traceable: use jnp and jnp.where in place of math and if."
            ) from error
        if checks.is_traced(steps):
            return steps
        steps = np.asarray(steps)
        bad = np.flatnonzero(~(np.isfinite(steps) & (steps >= 0)))
        if bad.size:
            raise ValueError(
                f"step_size must be finite and not negative, but is {steps[bad[0]]} "
                f"after {bad[0]} epochs."
            )
        return steps

    @jax.jit
    def _start(self, x0: PyTree, key: Key[Array, ""]) -> State:
        return State(
            params=jax.tree.map(jnp.copy, x0),
            dual=jax.tree.map(jnp.copy, self.kernel.mirror(x0)),
            velocity=None if self.momentum is None else optax.tree.zeros_like(x0),
            threshold=None if self.l1 is None else jnp.zeros(()),
            transform=None if self.transform is None else self.transform.init(x0),
            key=jnp.copy(key),
            epoch=jnp.zeros((), jnp.int32),
        )

    def _epoch(
        self,
        f: FiniteSum,
        state: State,
        step: ArrayLike,
        rows: Int[Array, " n"] | None,
        *,
        fuse: bool = False,
        **options: Any,
    ) -> tuple[State, PyTree]:
        """An epoch with a given step and rows. The options and the results are `_scan`'s."""
        anchor_grad = f.grad(state.params) if self.variance_reduction else None
        scan = functools.partial(Solver._scan, **options)
        scan = functools.partial(fusing.as_one_function, scan) if fuse else scan
        state, observed = scan(self, f, state, step, rows, anchor_grad)
        return dataclasses.replace(state, epoch=state.epoch + 1), observed

    def _scan(
        self,
        f: FiniteSum,
        state: State,
        step: ArrayLike,
        rows: Int[Array, " n"] | None,
        anchor_grad: PyTree,
        *,
        stacked: bool = False,
        observe: Callable[[State, Any], PyTree] = lambda state, rows: None,
    ) -> tuple[State, PyTree]:
        """The state after all batches, and `observe(state, batch's rows)` before each."""
        size = min(self.batch_size, f.size)
        anchor = state.params if self.variance_reduction else None

        def visit(state: State, batch: tuple[Array, Array | None]) -> tuple[State, PyTree]:
            where, count = batch
            batch_rows = slice(where, None, size) if rows is None else where
            keep = None if count is None else jnp.arange(size) < count
            share = 1.0 if count is None else count.astype(float) / size
            total = f._batch_grad(state.params, anchor, batch_rows, keep, stacked)
            grad = trees.scale(1 / size, total)
            if anchor is not None:
                grad = trees.add(grad, trees.scale(share, anchor_grad))
            return self._step(state, grad, step, share), observe(state, batch_rows)

        return lax.scan(visit, state, _cut(rows, f.size, size))

    def _step(self, state: State, grad: PyTree, step: Any, share: Any) -> State:
        """One mirror step, for a batch that holds `share` of a full batch's rows."""
        velocity, threshold, inner = None, None, state.transform
        if self.transform is not None:
            grad, inner = self.transform.update(grad, state.transform, state.params)
        update = trees.scale(-step, optax.tree.cast_like(grad, state.dual))
        if self.momentum is not None:
            update = velocity = trees.add(trees.scale(self.momentum, state.velocity), update)
        dual = self.kernel._advance(state.dual, update)
        if self.l1 is not None:
            # The penalty gathers momentum as the gradient does, or the minimiser would move.
            carried = 0.0 if self.momentum is None else self.momentum * state.threshold  # pyright: ignore[reportOperatorIssue]
            threshold = jnp.asarray(carried + step * self.l1 * share, float)
            dual = self.kernel._shrink(dual, threshold)
        params = self.kernel.inverse(dual)
        return State(params, dual, velocity, threshold, inner, state.key, state.epoch)


@fusing.jit
def _next_epoch(solver: Solver, f: FiniteSum, state: State, fuse: bool) -> State:
    step = schedules.step_at(solver.step_size, state.epoch)
    rows = epoch_rows(solver.order, solver.batch_size, state.key, state.epoch, f.size)
    return solver._epoch(f, state, step, rows, fuse=fuse)[0]


def epoch_rows(
    order: orders.Order, batch_size: int, key: Key[Array, ""], epoch: Array, n: int
) -> Int[Array, " n"] | None:
    """An epoch's rows, or None where they can be read as they lie."""
    if isinstance(order, str):
        one_batch = batch_size >= n and order != "replacement"
        if one_batch or (order == "incremental" and n % batch_size == 0):
            return None
    return orders.draw(order, key, epoch, n)


def as_start(f: FiniteSum, x0: PyTree) -> PyTree:
    """`x0` as a tree of floats, once `f` has been seen to be an objective."""
    if not isinstance(f, FiniteSum):
        raise TypeError(f"f must be an rr.FiniteSum(loss, data), got {type(f).__name__}.")
    if not jax.tree.leaves(x0):
        raise ValueError("x0 holds no arrays: there is nothing to optimise.")
    return as_float(x0, "x0")


def _as_step_size(step_size: Any) -> Callable | ArrayLike | None:
    if isinstance(step_size, schedules.Polynomial | schedules.LinearDecay | None):
        return step_size
    if callable(step_size):
        return closures.jittable("step_size", step_size, "finished_epochs")
    return checks.number("step_size", step_size)


def _cut(rows: Int[Array, " n"] | None, n: int, size: int) -> tuple[Array, Array | None]:
    """Each batch's rows (or its first row), and how many of them count if the last is short."""
    starts = jnp.arange(0, n, size, dtype=jnp.uint32)
    if rows is None:
        return starts, None
    # Unsigned indices spare every gather its wrap-around. Padding repeats a row of the same
    # batch, so it cannot bring in a NaN that the batch does not have.
    padded = jnp.pad(rows.astype(jnp.uint32), (0, -n % size), mode="edge").reshape(-1, size)
    return padded, jnp.minimum(n - starts, size).astype(jnp.int32) if n % size else None


def _negates(transform: optax.GradientTransformation, x0: PyTree) -> bool:
    """Whether a larger gradient gives a smaller update, over enough steps to pass a warm-up's 0."""

    def response(sign: float) -> Any:
        grad, state, total = optax.tree.full_like(x0, sign), transform.init(x0), 0.0
        for _ in range(3):
            update, state = transform.update(grad, state, x0)
            total += optax.tree.sum(update)
        return jnp.real(total)

    negates = response(1.0) < response(-1.0)
    return not checks.is_traced(negates) and bool(negates)
