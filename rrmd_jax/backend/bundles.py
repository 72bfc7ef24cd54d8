"""A pytree in a few arrays, as it passes from one program to the next through the host.

A call costs some microseconds for each array that it takes or gives. For a state of fifty numbers
and short vectors, that is more than the arithmetic. So those are laid end to end, by dtype.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from rrmd_jax._util import checks, trees

# A longer leaf keeps an array of its own, since copying it would cost more than passing it.
_LONGEST = 1024

Tree = TypeVar("Tree")
Part = TypeVar("Part")


@dataclasses.dataclass(frozen=True)
class _Place:
    array: int
    span: tuple[int, int] | None  # None for the whole array
    shape: tuple[int, ...]


class _Layout:
    """The tree with a `_Place` for each leaf. There is one for each, so it is quick to compare."""

    def __init__(self, structure: Any, places: tuple[_Place, ...]) -> None:
        self.places = structure.unflatten(places)


_layout = functools.cache(_Layout)


@trees.struct
class Bundle(Generic[Tree]):
    arrays: list
    layout: _Layout = trees.static()

    @classmethod
    def of(cls, tree: Tree, *, packed: bool) -> "Bundle[Tree]":
        """Inside one program nothing is gained, and the leaves need not be `packed`."""
        leaves, structure = jax.tree.flatten(tree)
        groups: dict[Any, list] = {}
        places = []
        for number, leaf in enumerate(leaves):
            is_short = packed and leaf.size <= _LONGEST
            group = groups.setdefault(name := leaf.dtype.name if is_short else number, [])
            start = sum(other.size for other in group)
            span = (start, start + math.prod(leaf.shape)) if is_short else None
            places.append(_Place(list(groups).index(name), span, leaf.shape))
            group.append(leaf)
        xp = jnp if checks.is_traced(leaves) else np
        arrays = [
            xp.concatenate([xp.ravel(leaf) for leaf in group])
            if isinstance(name, str)
            else group[0]
            for name, group in groups.items()
        ]
        return cls(arrays, _layout(structure, tuple(places)))

    @property
    def outline(self) -> Tree:
        """The tree without its values."""
        return self.layout.places

    def get(self, part: Callable[[Tree], Part]) -> Part:
        """Some part of the tree. On the host, its short leaves come as NumPy arrays."""
        places = part(self.outline)
        return self._leaf(places) if type(places) is _Place else jax.tree.map(self._leaf, places)

    def opened(self) -> Tree:
        return self.get(lambda tree: tree)

    def _leaf(self, place: _Place) -> Any:
        if place.span is None:
            return self.arrays[place.array]
        array = self.arrays[place.array]
        array = array if isinstance(array, jax.core.Tracer) else np.asarray(array)
        return array[slice(*place.span)].reshape(place.shape)
