"""What every way of keeping an array offers, and the plainest one."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from rrmd_jax.backend.products.form import Csr


class Store(eqx.Module):
    """One array of the data, with a row for each term. It is on the device, the host, or both."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abc.abstractmethod
    def dtype(self) -> Any:
        """That of a row as the loss sees it."""

    @property
    @abc.abstractmethod
    def on_device(self) -> Array | Csr | None: ...

    @property
    def is_sparse(self) -> bool:
        return False

    @property
    def entries(self) -> int:
        """How many numbers it stores."""
        return math.prod(self.shape)

    @abc.abstractmethod
    def given(self) -> Any:
        """The array as a user might have passed it."""


class Dense(Store):
    """A JAX array. An objective's `data` holds the array itself, for users to read."""

    array: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> Any:
        return self.array.dtype

    @property
    def on_device(self) -> Array:
        return self.array

    def given(self) -> Array:
        return self.array


def is_store(leaf: Any) -> bool:
    return isinstance(leaf, Store)


def stores_of(data: PyTree) -> PyTree:
    return jax.tree.map(
        lambda leaf: leaf if is_store(leaf) else Dense(leaf), data, is_leaf=is_store
    )


def listed(data: PyTree) -> list[Store]:
    return jax.tree.leaves(stores_of(data), is_store)


def row_shapes(data: PyTree, leading: tuple[int, ...] = ()) -> PyTree:
    """A row as the loss sees it, or several along `leading` axes."""

    def describe(store: Store) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*leading, *store.shape[1:]), store.dtype)

    return jax.tree.map(describe, stores_of(data), is_leaf=is_store)
