"""Something for each part of a pytree, as `Blocks` has a kernel for each."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.tree_util import GetAttrKey, KeyPath, keystr
from jaxtyping import PyTree


class Subtree(NamedTuple):
    path: KeyPath
    member: Any  # None where the part holds no array
    tree: PyTree


class Partition(eqx.Module):
    """A member for each of some paths, and perhaps a default for all other arrays."""

    paths: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    named: tuple
    default: Any

    @property
    def members(self) -> tuple:
        return self.named if self.default is None else (*self.named, self.default)

    def with_members(self, change: Callable[[Any], Any]) -> "Partition":
        default = None if self.default is None else change(self.default)
        return Partition(self.paths, tuple(map(change, self.named)), default)

    def map(self, method: Callable[[Any], Callable], x: PyTree, *others: PyTree) -> PyTree:
        """x, with each part replaced by `method(its member)(part, *the others' parts)`."""
        parts, structure = self.split(x)
        rest = map(structure.flatten_up_to, others)
        return structure.unflatten(
            part if member is None else method(member)(part, *more)
            for (_, member, part), *more in zip(parts, *rest, strict=True)
        )

    def split(self, x: PyTree, name: str = "x") -> tuple[list[Subtree], Any]:
        """The parts of x, and the structure that puts them together again."""
        named = dict(zip(self.paths, self.named, strict=True))

        def is_part(path: KeyPath, node: Any) -> bool:
            return names_of(path) in named or not jax.tree.leaves(node)

        nodes, structure = jax.tree.flatten_with_path(x, is_part, is_leaf_takes_path=True)
        parts, unused = [], set(named)
        for path, node in nodes:
            names = names_of(path)
            if jax.tree.leaves(node):
                unused.discard(names)
                parts.append(Subtree(path, named.get(names, self.default), node))
            else:
                unused -= {other for other in unused if other[: len(names)] == names}
                parts.append(Subtree(path, None, node))
        if unused:
            raise ValueError(
                f"Blocks has a kernel for {spell(sorted(unused))}, but {name} has no such part, "
                f"only {spell(names_of(part.path) for part in parts)}. Lay the kernels out like it."
            )
        for path, member, part in parts:
            if member is None and jax.tree.leaves(part):
                raise ValueError(
                    f"Blocks has no kernel for {name}{keystr(path)}, only for "
                    f"{spell(self.paths)}. Give it one, or pass default=Euclidean()."
                )
        return parts, structure


def broadcast(prefix: PyTree, x: PyTree) -> PyTree:
    """`jax.tree.broadcast`, which goes by the parts' names where the containers differ in kind.

    A dict may so stand for a module. And flax's optimiser strips a state of the `Param`s around its
    arrays, which the user's `prefix` still has.
    """
    try:
        return jax.tree.broadcast(prefix, x)
    except ValueError:
        given = {_bare(path): leaf for path, leaf in jax.tree.leaves_with_path(prefix)}
        wanted = [_bare(path) for path, _ in jax.tree.leaves_with_path(x)]
        owners = [[names for names in given if names == path[: len(names)]] for path in wanted]
        if any(len(some) != 1 for some in owners) or {some[0] for some in owners} != set(given):
            raise
        return jax.tree.structure(x).unflatten(given[some[0]] for some in owners)


def children(node: PyTree) -> dict[str, PyTree]:
    """What a container holds, by name."""
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {keystr(path, simple=True): child for path, child in pairs}


def _bare(path: KeyPath) -> tuple[str, ...]:
    """The names of a path, without that of the array inside one of flax's variables."""
    return names_of(path[:-1] if path[-1:] == (GetAttrKey("value"),) else path)


def names_of(path: KeyPath) -> tuple[str, ...]:
    """A path without the kinds of its containers: `['a']` and `.a` are the same."""
    return tuple(keystr((key,), simple=True) for key in path)


def spell(paths: Iterable[tuple[str, ...]]) -> str:
    return ", ".join(repr(".".join(path)) if path else "the whole" for path in paths)
