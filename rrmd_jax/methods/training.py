"""Carry a `BatchSum`'s key and state for a solver whose own state has no room for them."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Key, PyTree

from rrmd_jax.methods.base import AbstractSolver
from rrmd_jax.objectives.batch_sum import BatchSum, Training


class TrainedState(eqx.Module):
    """The fields' names are part of the checkpoint format."""

    inner: Any
    training: Training | None

    @property
    def params(self) -> PyTree:
        return self.inner.params


class Trained(AbstractSolver):
    solver: Any

    def init(self, f: BatchSum, x0: PyTree, key: Key[Array, ""]) -> TrainedState:
        size = f.batch_size_in(lambda f: self.solver.epoch(f, self.solver.init(f, x0, key)), key)
        training = f.start_training(x0, key, size)
        return TrainedState(self.solver.init(f.holding(training), x0, key), training)

    def epoch(self, f: BatchSum, state: TrainedState) -> TrainedState:
        return TrainedState(*f.train(lambda f: self.solver.epoch(f, state.inner), state.training))
