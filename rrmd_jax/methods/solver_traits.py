"""What a `Solver` declares of itself."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Key, PyTree

from rrmd_jax._util import checks, trees
from rrmd_jax.kernels import resolution
from rrmd_jax.methods import traits
from rrmd_jax.methods.batching import is_fixed
from rrmd_jax.methods.traits import Stepping, Traits
from rrmd_jax.orders.epochs import Order

# A transform's response is summed over so many steps, which pass a warm-up's first rate of 0.
_TRIAL_STEPS = 3


class PartsTraits(Traits):
    """Those of a solver that is built from the parts of a `Solver`, whatever its epoch does.

    Attributes:
        reduces_variance: What its estimator declares.
        fields: The names of `Solver`'s own fields.
    """

    def __init__(self, solver: Any, reduces_variance: bool, fields: set[str]) -> None:
        super().__init__(solver)
        self.reduces_variance, self.fields = reduces_variance, fields

    @property
    def order(self) -> Order:
        return self.solver.order

    def is_noisy(self, n: int) -> bool:
        size = self.solver.batch_size
        return not (size >= n and is_fixed(self.order, size, n)) and not self.reduces_variance

    def check_start(self, x0: PyTree) -> None:
        resolution.check_start(self.kernel, x0, "x0")
        if self.solver.transform is not None:
            _check_transform(self.solver.transform, x0)

    def settings(self) -> dict[str, Any]:
        solver, order = self.solver, self.solver.order
        added = {k: v for k, v in traits.attributes(solver).items() if k not in self.fields}
        return {
            "class": None if self.is_mirror_descent else type(solver).__name__,
            "kernel": type(solver.kernel).__name__,
            "step_size": "measured" if self.stepping is Stepping.MEASURED else None,
            "order": str(order) if isinstance(order, str) else callable(order) or order,
            "batch_size": solver.batch_size,
            "momentum": solver.momentum,
            "nesterov": solver.nesterov or None,
            "update": solver.update,
            "estimator": solver.estimator,
            "variance_reduction": solver.variance_reduction,
            "l1": solver.l1,
            "transform": solver.transform is not None,
        } | ({} if self.is_mirror_descent else added)

    @property
    def l1(self) -> PyTree:
        return self.solver.l1

    def functions(self, x0: PyTree, key: Key[Array, ""], n: int) -> dict[str, tuple]:
        found: dict[str, tuple] = {"kernel": (self.solver.kernel.mirror, x0)}
        if callable(order := self.solver.order):
            found["order"] = (lambda key: order(key, jnp.int32(0), n)), key
        if (tx := self.solver.transform) is not None:
            found["transform"] = (lambda x: tx.update(x, tx.init(x), x)), x0
        return found


class SolverTraits(PartsTraits):
    """Those of a `Solver` whose `init` and `epoch` have not been overridden."""

    carries_training = True
    is_mirror_descent = True

    @property
    def stepping(self) -> Stepping:
        measures = self.can_measure_step and self.solver.step_size is None
        return Stepping.MEASURED if measures else Stepping.GIVEN

    @property
    def can_measure_step(self) -> bool:
        # The curvature does not tell the step of a gradient that has been rescaled.
        return self.solver.transform is None

    @property
    def holds_users_code(self) -> bool:
        return self.solver.transform is not None or not trees.is_ours(self.solver)

    def is_random(self, n: int) -> bool:
        return not is_fixed(self.order, self.solver.batch_size, n)

    def signature(self) -> Hashable:
        solver = self.solver
        frozen = traits.freeze(trees.replace(solver, step_size=None, momentum=None, l1=None))
        # Solvers share their batches only if their orders hold the same rows.
        rows = (
            id(x) if checks.is_traced(x) else trees.raw_keys(x).tobytes()
            for x in jax.tree.leaves(solver.order)
            if eqx.is_array(x)
        )
        weights = jax.tree.structure(0.0 if solver.l1 is None else solver.l1)
        shapes = map(np.shape, jax.tree.leaves((frozen, 0.0 if solver.l1 is None else solver.l1)))
        return self.stepping, frozen.rest, weights, *shapes, *rows

    def aligned_with(self, others: list[Any]) -> Any:
        # No momentum is momentum 0, and likewise for l1.
        zeros = {
            name: 0.0
            for name in ("momentum", "l1")
            if getattr(self.solver, name) is None
            and any(getattr(other, name) is not None for other in others)
        }
        return trees.replace(self.solver, step_size=None, **zeros)


def _check_transform(transform: optax.GradientTransformation, x0: PyTree) -> None:
    try:
        negates = _negates(transform, x0)
    except TypeError as error:
        # A chain hides its members' signatures, so only a call tells what they ask for.
        if "required keyword-only argument" not in str(error):
            raise
        raise TypeError(
            f"transform gets only the gradient, its state and x, but {error}. rr.OptaxSolver also "
            "passes value, grad and value_fn: give it optax.chain(optax.sgd(step_size), "
            "transform, rr.mirror_step(kernel))."
        ) from None
    if negates:
        raise ValueError(
            "transform negates the gradient, so the solver would climb. Leave out the "
            "learning rate: optax.scale_by_adam() in place of optax.adam(...)."
        )


def _negates(transform: optax.GradientTransformation, x0: PyTree) -> bool:
    """Whether a larger gradient gives a smaller update."""

    def response(sign: float) -> Any:
        grad, state, total = optax.tree.full_like(x0, sign), transform.init(x0), 0.0
        for _ in range(_TRIAL_STEPS):
            update, state = transform.update(grad, state, x0)
            total += optax.tree.sum(update)
        return jnp.real(total)

    negates = response(1.0) < response(-1.0)
    return not checks.is_traced(negates) and bool(negates)
