"""A running average of the iterates."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Int, PyTree

from rrmd_jax._util import checks, trees
from rrmd_jax.methods.updates.base import AbstractUpdate, Descent


class Average(NamedTuple):
    inner: PyTree
    mean: PyTree  # of the iterates before the present one
    remainder: PyTree  # what rounding has kept out of the mean
    steps: Int[Array, ""]


class Averaged(AbstractUpdate):
    """Step as another update does, but report the average of the iterates x_1, …, x_t.

    Step t blends its iterate in with the weight (power + 1)/(t + power).

    Args:
        update: The update that moves x.
        power: 0 gives the plain mean (Polyak and Ruppert). Otherwise x_t weighs about t^power,
            which forgets the start sooner.

    References:
        Shamir and Zhang, "Stochastic Gradient Descent for Non-smooth Optimization: Convergence
        Results and Optimal Averaging Schemes", arXiv:1212.1824.
    """

    update: AbstractUpdate = eqx.field(default_factory=Descent)
    power: ArrayLike = eqx.field(
        default=0.0, converter=lambda power: checks.number("power", power, zero=True)
    )

    def __check_init__(self) -> None:
        checks.instance("update", self.update, AbstractUpdate, "rr.updates.HeavyBall(0.9)")

    def init(self, x: PyTree) -> Average:
        zeros = optax.tree.zeros_like
        return Average(self.update.init(x), zeros(x), zeros(x), jnp.int32(0))

    def move(self, x: PyTree, grad: PyTree, step_size: Array, state: Average) -> tuple:
        mean, remainder = self._blend(x, state)
        move, inner = self.update.move(x, grad, step_size, state.inner)
        return move, Average(inner, mean, remainder, optax.safe_increment(state.steps))  # pyright: ignore[reportArgumentType]

    def output(self, x: PyTree, state: Average) -> PyTree:
        return self._blend(x, state)[0]

    @property
    def gains(self) -> tuple[Any, Any]:
        return self.update.gains

    def threshold(self, fresh: Array, carried: Array) -> tuple[Array, Array]:
        return self.update.threshold(fresh, carried)

    def _blend(self, x: PyTree, state: Average) -> tuple[PyTree, PyTree]:
        x, first = self.update.output(x, state.inner), state.steps <= 1
        weight = (self.power + 1) / (jnp.maximum(state.steps, 1) + self.power)
        # Kahan's sum: in float32, the millionth iterate would otherwise be rounded away.
        change = trees.add(trees.scale(weight, trees.subtract(x, state.mean)), state.remainder)
        mean = trees.add(state.mean, change)
        remainder = trees.subtract(change, trees.subtract(mean, state.mean))
        return trees.select(first, (x, optax.tree.zeros_like(x)), (mean, remainder))
