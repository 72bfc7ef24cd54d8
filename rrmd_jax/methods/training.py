"""Carry a `BatchSum`'s key and state for a solver whose own state has no room for them."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Key, PyTree

from rrmd_jax._util import trees
from rrmd_jax.methods import traits
from rrmd_jax.methods.base import AbstractSolver
from rrmd_jax.objectives.batch_sum import BatchSum, Training


class TrainedState(eqx.Module):
    """The fields' names are part of the checkpoint format."""

    inner: Any
    training: Training | None

    @property
    def params(self) -> PyTree:
        return self.inner.params

    def __parts__(self) -> traits.Parts:
        inner = traits.parts(self.inner)
        # A state that declares its parts, as that of a subclass of `Solver` does, has room for it.
        has_room = hasattr(type(self.inner), "__parts__")
        own = trees.replace(inner.own, training=self.training) if has_room else inner.own
        return inner._replace(own=own, training=self.training)


class Trained(AbstractSolver):
    solver: Any

    def init(self, f: BatchSum, x0: PyTree, key: Key[Array, ""]) -> TrainedState:
        size = f.batch_size_in(lambda f: self.solver.epoch(f, self.solver.init(f, x0, key)), key)
        training = f.start_training(x0, key, size)
        return TrainedState(self.solver.init(f.holding(training), x0, key), training)

    def epoch(self, f: BatchSum, state: TrainedState) -> TrainedState:
        return TrainedState(*f.train(lambda f: self.solver.epoch(f, state.inner), state.training))
