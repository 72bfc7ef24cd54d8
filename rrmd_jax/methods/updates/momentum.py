"""Heavy-ball and Nesterov momentum, in the dual space."""

from typing import Any

import optax
from jaxtyping import Array, ArrayLike, PyTree

from rrmd_jax._util import checks, trees
from rrmd_jax.methods.updates.base import AbstractUpdate


class HeavyBall(AbstractUpdate):
    """v ← βv + αg, and ∇h(x) ← ∇h(x) − v. The velocity v carries over between epochs.

    Args:
        momentum: β in [0, 1).
    """

    momentum: ArrayLike

    def __init__(self, momentum: ArrayLike) -> None:
        self.momentum = checks.number("momentum", momentum, zero=True, below=1)

    def init(self, x: PyTree) -> PyTree:
        return optax.tree.zeros_like(x)

    def move(self, x: PyTree, grad: PyTree, step_size: Array, state: PyTree) -> tuple:
        return self._gather(trees.scale(-step_size, grad), state)

    @property
    def gains(self) -> tuple[Any, Any]:
        return 1 / (1 - self.momentum), 1 / (1 + self.momentum)

    def threshold(self, fresh: Array, carried: Array) -> tuple[Array, Array]:
        return self._gather(fresh, carried)

    def _gather(self, fresh: PyTree, velocity: PyTree) -> tuple[PyTree, PyTree]:
        velocity = trees.add(trees.scale(self.momentum, velocity), fresh)
        return velocity, velocity


class Nesterov(HeavyBall):
    """v ← βv + αg, and ∇h(x) ← ∇h(x) − (βv + αg), as in `optax.sgd(..., nesterov=True)`.

    Args:
        momentum: β in [0, 1).
    """

    @property
    def gains(self) -> tuple[Any, Any]:
        steady, alternating = super().gains
        return steady, 1 + self.momentum * alternating

    def _gather(self, fresh: PyTree, velocity: PyTree) -> tuple[PyTree, PyTree]:
        _, velocity = super()._gather(fresh, velocity)
        ahead, _ = super()._gather(fresh, velocity)
        return ahead, velocity
