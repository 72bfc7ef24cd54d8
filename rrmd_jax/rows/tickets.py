"""Objects on the host that compiled programs get as arguments.

JAX keeps whatever a program's key or callbacks refer to, and compiles again for each new one. So a
program gets only a number, by which its callback finds the object. The object lives for as long as
any array that holds its number, like the memory of an array on the device.
"""

import mmap
import secrets
import weakref
from typing import Any

import jax
import jax.core
import numpy as np

from rrmd_jax.backend import fetching

# A number is random, so that one from another process finds nothing, and has 64 bits.
_WORDS = 2
_OBJECTS: weakref.WeakValueDictionary[bytes, Any] = weakref.WeakValueDictionary()
# The objects, by the `id` of each array that keeps one alive.
_KEPT: dict[int, Any] = {}


@jax.tree_util.register_pytree_node_class
class Ticket:
    """A pytree whose one leaf is the number of an object."""

    def __init__(self, number: Any) -> None:
        self.number = number
        # The leaf may be a copy, as from `jax.device_put`, that outlives the first.
        if id(number) not in _KEPT and (held := self.held()) is not None:
            _keep(held, number)

    @classmethod
    def of(cls, held: Any) -> "Ticket":
        # A CPU uses a page in place, and holds on to it until the programs in its queue have run.
        page = np.frombuffer(mmap.mmap(-1, mmap.PAGESIZE), np.uint32, _WORDS)
        page[:] = [secrets.randbits(32) for _ in range(_WORDS)]
        _OBJECTS[page.tobytes()] = held
        _keep(held, page)
        with jax.core.eval_context():
            shared = fetching.in_place(page)
            return cls(jax.device_put(page) if shared is None else shared)

    def held(self) -> Any:
        """The object, or None if the number is not known, as in a trace."""
        number = self.number
        if isinstance(number, jax.Array) and not isinstance(number, jax.core.Tracer):
            number = None if number.is_deleted() else np.asarray(number.addressable_data(0))
        return find(number) if isinstance(number, np.ndarray) else None

    def __hash__(self) -> int:
        # As for an array in its place. JAX's caches would otherwise compare two traced numbers.
        if isinstance(self.number, jax.core.Tracer):
            raise TypeError("A traced objective has no hash.")
        return id(self)

    def tree_flatten(self) -> tuple[tuple, None]:
        return (self.number,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple) -> "Ticket":
        return cls(*leaves)

    def __reduce__(self) -> tuple:
        held = self.held()
        return (Ticket, (self.number,)) if held is None else (Ticket.of, (held,))


def find(number: np.ndarray) -> Any:
    """The object with this number, or None if it has been freed."""
    return _OBJECTS.get(number.tobytes())


def _keep(held: Any, array: Any) -> None:
    _KEPT[id(array)] = held
    weakref.finalize(array, _KEPT.pop, id(array), None)
