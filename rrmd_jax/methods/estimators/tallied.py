"""An estimator that also adds up the losses of the batches that it sees."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key, PyTree

from rrmd_jax._util import checks
from rrmd_jax.kernels import l1 as l1_term
from rrmd_jax.methods import windows
from rrmd_jax.methods.estimators.base import AbstractEstimator
from rrmd_jax.objectives.objective import Objective
from rrmd_jax.rows.batch import Batch


class Tally(NamedTuple):
    inner: PyTree
    loss: Float[Array, ""]  # over all rows, each at the point where the epoch visited it


class Tallied(AbstractEstimator):
    """`estimator`, and the epoch's mean loss with its ℓ1 term. The gradient's pass yields it."""

    estimator: AbstractEstimator
    l1: PyTree

    def init(self, f: Objective, x: PyTree, key: Key[Array, ""]) -> Tally:
        loss = jax.eval_shape(lambda: f.value(x, [0]))
        return Tally(self.estimator.init(f, x, key), jnp.zeros((), loss.dtype))

    def start_epoch(self, f: Objective, x: PyTree, state: Tally) -> Tally:
        return Tally(self.estimator.start_epoch(f, x, state.inner), jnp.zeros_like(state.loss))

    def estimate(self, f: Objective, x: PyTree, batch: Batch, state: Tally) -> tuple[PyTree, Tally]:
        estimated = self.estimator.estimate(f, x, batch, state.inner)
        grad, inner = checks.pair(self.estimator, "estimate", "gradient", estimated)
        penalty = l1_term.value(windows.l1_of_step(self.l1, f, x, batch), x)
        loss = (f.value(x, batch) + penalty) * (batch.size / f.size)
        return grad, Tally(inner, state.loss + jax.lax.stop_gradient(loss).astype(state.loss.dtype))
