"""What an order offers a solver."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int, Key, PyTree


class AbstractOrder(eqx.Module):
    """The rows of each epoch. A subclass defines `draw`, and `init` if it keeps a state.

    Attributes:
        permutes: Whether every epoch visits each row once. The theory covers only such orders.
    """

    permutes = False

    def init(self, f: Any, x: PyTree, key: Key[Array, ""]) -> PyTree:
        """The state before the first epoch: any pytree of arrays. The default is None."""
        return None

    @abc.abstractmethod
    def draw(
        self, key: Key[Array, ""], epoch: Int[Array, ""], n: int, state: Any
    ) -> tuple[Int[Array, " n"], PyTree]:
        """The n row indices of the epoch after `epoch` finished ones, and the new state.

        The key is the same in every epoch: for a fresh one, use `jax.random.fold_in(key, epoch)`.
        """

    def weights(self, rows: Int[Array, " m"], state: Any = None) -> Float[Array, " m"] | None:
        """The factors for the gradients of the rows drawn. The default, None, means 1."""
        return None

    def observe(self, f: Any, x: PyTree, batch: Any, state: Any) -> PyTree:
        """The state once a batch has been visited at x. It may ask for `f.row_grads(x, batch)`."""
        return state
