"""A different kernel for each part of a pytree."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath, keystr
from jaxtyping import Array, ArrayLike, Float, PyTree

from rrmd_jax.kernels.base import Kernel


class _Part(NamedTuple):
    path: KeyPath
    kernel: Kernel | None  # None where the part holds no array
    tree: PyTree


class Blocks(Kernel):
    """A sum of kernels, each over its own part of x.

    h(x) = Σ_j h_j(x_j), the paper's multi-block kernel. Its κ_δ is the greatest of its parts'.

    Args:
        kernels: A prefix of x's pytree, with a kernel at each leaf. A kernel sees the whole subtree
            under it as one point. Parts are matched by key, so a dict can also name the fields of
            an equinox module or a flax model. A part of x that holds no array (`None`, or what
            `optax.masked` hides) needs no kernel, and may have one.
        default: The kernel of each array that `kernels` leaves out. Without it, that is an error.

    Examples:
        >>> import jax.numpy as jnp
        >>> from rrmd_jax.kernels import Blocks, Euclidean, Simplex
        >>> kernel = Blocks({"mixture": Simplex()}, default=Euclidean())
        >>> x = kernel.inverse({"layers": [jnp.zeros(1), jnp.ones(1)], "mixture": jnp.zeros(4)})
        >>> print(*x["layers"], x["mixture"])
        [0.] [1.] [0.25 0.25 0.25 0.25]
    """

    paths: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    kernels: tuple[Kernel, ...]
    default: Kernel | None

    def __init__(self, kernels: PyTree[Kernel], *, default: Kernel | None = None) -> None:
        leaves = jax.tree.leaves_with_path(kernels, is_leaf=lambda node: isinstance(node, Kernel))
        if not leaves:
            raise ValueError(f"kernels must hold at least one kernel, got {kernels!r}.")
        for path, leaf in leaves:
            if not isinstance(leaf, Kernel):
                raise TypeError(
                    f"kernels{keystr(path)} must be a kernel, such as Shannon(); got {leaf!r}."
                )
        if not isinstance(default, Kernel | None):
            raise TypeError(f"default must be a kernel, such as Euclidean(); got {default!r}.")
        self.paths = tuple(_names(path) for path, _ in leaves)
        self.kernels = tuple(leaf for _, leaf in leaves)
        self.default = default

    def _value(self, x: PyTree) -> PyTree:
        return self._map(lambda h: h._value, x)

    def _mirror(self, x: PyTree) -> PyTree:
        return self._map(lambda h: h._mirror, x)

    def _inverse(self, p: PyTree) -> PyTree:
        return self._map(lambda h: h._inverse, p)

    def _divergence(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        return self._map(lambda h: h._divergence, x, y, difference)

    def _mirror_difference(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        return self._map(lambda h: h._mirror_difference, x, y, difference)

    def _sum_blocks(self, tree: PyTree) -> PyTree:
        return self._map(lambda h: h._sum_blocks, tree)

    def _inside(self, x: PyTree) -> PyTree:
        return self._map(lambda h: h._inside, x)

    def _interior(self, x: PyTree) -> PyTree:
        return self._map(lambda h: h._interior, x)

    def _cast(self, x: PyTree, like: PyTree) -> PyTree:
        return self._map(lambda h: h._cast, x, like)

    def _spread(self, flags: PyTree) -> PyTree:
        return self._map(lambda h: h._spread, flags)

    def _kink(self, p: PyTree) -> PyTree:
        return self._map(lambda h: h._kink, p)

    def _advance(self, p: PyTree, update: PyTree) -> PyTree:
        return self._map(lambda h: h._advance, p, update)

    def _shrink(self, p: PyTree, threshold: ArrayLike) -> PyTree:
        return self._map(lambda h: lambda q: h._shrink(q, threshold), p)

    def _direction(self, p: PyTree, grad: PyTree, step: Array, l1: ArrayLike | None) -> PyTree:
        return self._map(lambda h: lambda q, g: h._direction(q, g, step, l1), p, grad)

    def _gap(self, p: PyTree, direction: PyTree, step: Array) -> PyTree:
        return self._map(lambda h: lambda q, v: h._gap(q, v, step), p, direction)

    def _curvatures(self, p: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        radii = jax.tree.broadcast(radius, jax.eval_shape(self._sum_blocks, p))
        parts, structure = self._split(p)
        pairs = [
            (q, q) if h is None else h._curvatures(q, reach)
            for (_, h, q), reach in zip(parts, structure.flatten_up_to(radii), strict=True)
        ]
        least, greatest = zip(*pairs, strict=True)
        return structure.unflatten(least), structure.unflatten(greatest)

    def _condition_bound(self, delta: Float[Array, ""]) -> Float[Array, ""]:
        return functools.reduce(jnp.maximum, [h._condition_bound(delta) for h in self._members()])

    @property
    def _boxlike(self) -> bool:
        return all(h._boxlike for h in self._members())

    def _domain(self) -> str:
        named = zip(self.paths, self.kernels, strict=True)
        rules = [f"in {_spell([path])}, {h._domain()}" for path, h in named]
        return "; ".join(rules + ([f"elsewhere, {self.default._domain()}"] if self.default else []))

    def _check_layout(self, x: PyTree, name: str) -> None:
        for path, h, part in self._split(x, name)[0]:
            if h is not None:
                h._check_layout(part, name + keystr(path))

    def _check(self, x: PyTree, name: str) -> None:
        for path, h, part in self._split(x, name)[0]:
            if h is not None:
                h._check(part, name + keystr(path))

    def _members(self) -> tuple[Kernel, ...]:
        return self.kernels if self.default is None else (*self.kernels, self.default)

    def _map(self, method: Callable[[Kernel], Callable], x: PyTree, *others: PyTree) -> PyTree:
        """x, with each part replaced by `method(its kernel)(part, *the others' parts)`."""
        parts, structure = self._split(x)
        rest = map(structure.flatten_up_to, others)
        return structure.unflatten(
            part if h is None else method(h)(part, *more)
            for (_, h, part), *more in zip(parts, *rest, strict=True)
        )

    def _split(self, x: PyTree, name: str = "x") -> tuple[list[_Part], Any]:
        """The parts of x, and the structure that puts them together again."""
        named = dict(zip(self.paths, self.kernels, strict=True))

        def is_part(path: KeyPath, node: Any) -> bool:
            return _names(path) in named or not jax.tree.leaves(node)

        nodes, structure = jax.tree.flatten_with_path(x, is_part, is_leaf_takes_path=True)
        parts, unused = [], set(named)
        for path, node in nodes:
            names = _names(path)
            if jax.tree.leaves(node):
                unused.discard(names)
                parts.append(_Part(path, named.get(names, self.default), node))
            else:
                unused -= {other for other in unused if other[: len(names)] == names}
                parts.append(_Part(path, None, node))
        if unused:
            raise ValueError(
                f"Blocks has a kernel for {_spell(sorted(unused))}, but {name} has no such part, "
                f"only {_spell(_names(part.path) for part in parts)}. Lay the kernels out like it."
            )
        for path, h, part in parts:
            if h is None and jax.tree.leaves(part):
                raise ValueError(
                    f"Blocks has no kernel for {name}{keystr(path)}, only for "
                    f"{_spell(self.paths)}. Give it one, or pass default=Euclidean()."
                )
        return parts, structure


def _names(path: KeyPath) -> tuple[str, ...]:
    """A path without the kinds of its containers: `['a']` and `.a` are the same."""
    return tuple(keystr((key,), simple=True) for key in path)


def _spell(paths: Iterable[tuple[str, ...]]) -> str:
    return ", ".join(repr(".".join(path)) if path else "the whole" for path in paths)
