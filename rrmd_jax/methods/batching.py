"""The batches of an epoch, which `Solver` and `OptaxSolver` have in common."""

from jaxtyping import Array, Key, PyTree

from rrmd_jax.objectives.objective import Objective
from rrmd_jax.orders.epochs import Order, as_part, draw
from rrmd_jax.orders.named import Named
from rrmd_jax.rows.batch import Batch


def epoch_batches(
    f: Objective, order: Order, batch_size: int, key: Key[Array, ""], epoch: Array, state: PyTree
) -> tuple[Batch, PyTree]:
    """The epoch's batches, stacked, and the order's new state."""
    if is_fixed(order, batch_size, f.size):
        return f.batches(None, batch_size), state
    rows, state = draw(order, key, epoch, f.size, state)
    return f.batches(rows, batch_size, as_part(order).weights(rows, state)), state


def is_fixed(order: Order, batch_size: int, n: int) -> bool:
    """Whether the batches are those of the rows as they lie, so that none need be drawn."""
    one_batch = batch_size >= n and isinstance(order, Named) and as_part(order).permutes
    return one_batch or order is Named.INCREMENTAL
