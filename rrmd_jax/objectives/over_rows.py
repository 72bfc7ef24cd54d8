"""What `FiniteSum` and `BatchSum` have in common: a loss, and the data that it is called on."""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from rrmd_jax._util import trees
from rrmd_jax.objectives import data, streaming
from rrmd_jax.objectives.batch import Batch
from rrmd_jax.objectives.objective import Objective


class OverRows(Objective):
    loss: Callable[..., Any]
    data: PyTree
    _floor: Float[Array, ""] | None = eqx.field(default=None, init=False, repr=False)

    @property
    def size(self) -> int:
        """The number of rows, n."""
        return jax.tree.leaves(self.table_shapes)[0].shape[0]

    @property
    def row_table(self) -> PyTree:
        """All that has n rows."""
        return data.rows_of(self.data)

    def with_table(self, table: PyTree) -> Self:
        return trees.replace(self, data=data.with_rows(self.data, table))

    @property
    def table_shapes(self) -> PyTree:
        return streaming.shapes(self.row_table)

    @property
    def is_fetched(self) -> bool:
        """Whether some rows lie where the device cannot read them."""
        return bool(streaming.host_arrays(self.row_table))

    def scan_batches(self, step: Callable, state: PyTree, batches: Batch) -> PyTree:
        return streaming.scan(step, state, batches, self.data)

    def with_floor(self, power: Float[Array, ""]) -> Self:
        return trees.replace(self, _floor=power)

    def above_floor(self, x: PyTree) -> PyTree:
        power = self._floor
        return x if power is None else jax.tree.map(lambda leaf: _lift(leaf, power), x)

    @abc.abstractmethod
    def loss_calls(self, x: PyTree, batch_size: int | None) -> dict[str, tuple]:
        """The user's functions, each with arguments to trace it at."""

    @abc.abstractmethod
    def fixed_arrays(self) -> dict[str, PyTree]:
        """The arrays besides the data that make this problem what it is."""


def _lift(leaf: Array, power: Array) -> Array:
    """`leaf`, with its least entries moved away from 0. The derivative stays 1."""
    if jnp.iscomplexobj(leaf):
        return leaf
    floor, fixed = jnp.finfo(leaf.dtype).tiny ** power.astype(leaf.dtype), lax.stop_gradient(leaf)
    return jnp.where(jnp.abs(leaf) < floor, jnp.copysign(floor, fixed) + (leaf - fixed), leaf)


def real_scalar(value: Any, name: str, of: str) -> Float[Array, ""]:
    """What the user's function `name` has returned for a row, a batch or x."""
    if not eqx.is_array_like(value):
        raise TypeError(f"{name} must return one scalar for {of}, got a {type(value).__name__}.")
    value = jnp.asarray(value)
    if value.shape:
        raise ValueError(
            f"{name} must return a scalar for {of}, got shape {value.shape}: sum or squeeze it."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"{name} must return a real floating scalar, got {value.dtype}.")
    return value.astype(jnp.promote_types(value.dtype, jnp.float32))
