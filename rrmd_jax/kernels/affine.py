"""A kernel after a change of variables."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from rrmd_jax._util import checks, parameters, trees, vectors
from rrmd_jax.domains.mapped import AffineMap, Mapped
from rrmd_jax.kernels.geometry import Geometry, Layout, as_geometry, entrywise, point_map


class Affine(Geometry):
    """A kernel in other coordinates, for a change of units, a shifted domain or a preconditioner.

    φ(x) = h(Ax + b), with κ_δ(φ) = max_j cond(A_j)²·κ_{δ/σ_min(A_j)}(h) over h's blocks. A matrix
    that mixes h's blocks still gives a kernel, but one with no κ_δ.

    Args:
        kernel: The kernel h.
        diagonal: A diagonal A, with no zero: a number, an array, or a pytree laid out like x.
        offset: b, likewise.
        matrix: In place of `diagonal`, an invertible real matrix that acts along the last axis of
            x. A stack of matrices gives each row of x its own, and a pytree each leaf.

    Examples:
        >>> from rrmd_jax.kernels import Affine, Shannon
        >>> below_five = Affine(Shannon(), diagonal=-1.0, offset=5.0)
        >>> print(below_five.contains(4.0), below_five.contains(6.0))
        True False
    """

    kernel: Geometry = eqx.field(converter=as_geometry)
    diagonal: Any = None
    offset: Any = None
    matrix: Any = eqx.field(default=None, kw_only=True, converter=parameters.as_matrices)

    def __check_init__(self) -> None:
        parameters.settle(self, "diagonal", "offset")
        if self.diagonal is not None and self.matrix is not None:
            raise ValueError("Affine takes diagonal or matrix, not both: multiply them together.")
        if self.diagonal is not None:
            parameters.require(self.diagonal, lambda d: d != 0, "diagonal", "finite and not 0")
        if self.offset is not None:
            parameters.require(self.offset, np.isfinite, "offset", "finite")
        for matrix in jax.tree.leaves(self.matrix):
            _check_matrix(matrix)

    @property
    def _map(self) -> AffineMap:
        return AffineMap(self.diagonal, self.offset, self.matrix)

    @property
    def domain(self) -> Mapped:
        return Mapped(self.kernel.domain, self._map)

    def _pull(self, p: PyTree) -> PyTree:
        """Our dual point as the inner kernel's; `_push` goes the other way."""
        return self._map.linear(p, inverse=True, transpose=True)

    def _push(self, q: PyTree) -> PyTree:
        return self._map.linear(q, transpose=True)

    # Blocks.

    @property
    def _keeps_blocks(self) -> bool:
        return self.matrix is None or self.kernel.block_axes in ("whole", (-1,))

    @property
    def block_axes(self) -> Layout:
        if self._keeps_blocks:
            return self.kernel.block_axes
        return (-1,) if self.kernel.block_axes == () else "whole"

    @property
    def radial(self) -> bool:
        plain = self.matrix is None and self.offset is None
        return plain and self.kernel.radial and parameters.is_number(self.diagonal)

    @property
    def uniform(self) -> bool:
        return self.radial and self.kernel.uniform

    def of_entries(self, entries: parameters.SomeEntries) -> Geometry | None:
        if self.matrix is not None or (inner := self.kernel.of_entries(entries)) is None:
            return None
        return entries.narrow(trees.replace(self, kernel=inner), "diagonal", "offset")

    def spacing(self, like: PyTree) -> PyTree:
        def pulled_back(leaf: Any, inner: Any, offset: Any, diagonal: Any, matrix: Any) -> Any:
            found = inner + np.finfo(leaf.dtype).eps * np.abs(np.asarray(offset, float))
            stretch = diagonal if self.matrix is None else np.abs(matrix).max()
            return found / np.abs(np.asarray(stretch, float))

        absent = {"offset": 0.0, "diagonal": 1.0, "matrix": 1.0}
        fields = (
            parameters.match(value if (given := getattr(self, name)) is None else given, like, name)
            for name, value in absent.items()
        )
        return jax.tree.map(pulled_back, like, self.kernel.spacing(like), *fields)

    def gain(self, norm: Array) -> Array:
        size = jnp.abs(self._map.diagonals(norm))
        return size * size * self.kernel.gain(size * norm)

    def _merge(self, blocks: PyTree) -> PyTree:
        """The inner kernel's sums per block as ours."""
        if self._keeps_blocks:
            return blocks
        return vectors.block_sums(blocks, None if self.block_axes == "whole" else -1)

    def sum_blocks(self, tree: PyTree) -> PyTree:
        return self._merge(self.kernel.sum_blocks(tree))

    # Values.

    @point_map
    def value(self, x: PyTree) -> Array:
        return self.kernel.value(self._map.forward(x))

    @point_map
    def mirror(self, x: PyTree) -> PyTree:
        return self._push(self.kernel.mirror(self._map.forward(x)))

    @point_map
    def inverse(self, p: PyTree) -> PyTree:
        return self.domain.preimage(self.kernel.inverse(self._pull(p)))

    def block_divergence(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        inner = self._map.forward(x), self._map.forward(y), self._map.linear(difference)
        return self._merge(self.kernel.block_divergence(*inner))

    def mirror_difference(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        inner = self._map.forward(x), self._map.forward(y), self._map.linear(difference)
        return self._push(self.kernel.mirror_difference(*inner))

    def gap(self, p: PyTree, direction: PyTree, step: Array) -> PyTree:
        return self._merge(self.kernel.gap(self._pull(p), self._pull(direction), step))

    def advance(self, p: PyTree, update: PyTree) -> PyTree:
        # The round trip costs time and a rounding, so it is made only to re-centre.
        if not self.domain.restricted:
            return super().advance(p, update)
        return self._push(self.kernel.advance(self._pull(p), self._pull(update)))

    def kink(self, p: PyTree) -> PyTree:
        if self.matrix is not None or self.offset is not None:
            return super().kink(p)
        return jax.tree.map(jnp.multiply, self.kernel.kink(p), self._map.diagonals(p))

    def dual_of(self, x: PyTree) -> PyTree:
        if self.block_axes != ():
            return super().dual_of(x)
        return self._push(self.kernel.dual_of(self._map.forward(x)))

    # Curvature.

    @entrywise
    def condition_bound(self, delta: Array) -> Array:
        if not (self._keeps_blocks or self.kernel.uniform):
            return super().condition_bound(delta)
        if self.matrix is None:
            leaves = jax.tree.leaves(1.0 if self.diagonal is None else self.diagonal)
            sizes, axes = [jnp.abs(vectors.cast(d, delta)) for d in leaves], self.block_axes
        else:
            matrices = [vectors.cast(matrix, delta) for matrix in jax.tree.leaves(self.matrix)]
            sizes, axes = [jnp.linalg.svdvals(matrix) for matrix in matrices], self.block_axes
        # Without x, only axes counted from the end can be found in A. Merged blocks bound more.
        listed = isinstance(self.diagonal, list | tuple) and axes != ()
        if listed or not isinstance(axes, tuple) or any(axis >= 0 for axis in axes):
            sizes, axes = [jnp.concatenate([size.ravel() for size in sizes])], (-1,)

        def worst(size: Array) -> Array:
            along = [axis for axis in axes if axis >= -size.ndim]
            least, greatest = jnp.min(size, along), jnp.max(size, along)
            inner = jnp.vectorize(self.kernel.condition_bound)(delta / least)
            return jnp.max((greatest / least) ** 2 * inner)

        return functools.reduce(jnp.maximum, map(worst, sizes))

    def curvatures(self, p: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        if not (self._keeps_blocks or self.kernel.uniform):
            return super().curvatures(p, radius)
        if self.matrix is None:
            sizes = jax.tree.map(jnp.abs, self._map.diagonals(p))
        else:
            singular = jax.tree.map(jnp.linalg.svdvals, self._map.matrices(p))
            sizes = parameters.spread(singular, p, "matrix")
        blocks = self.sum_blocks(sizes)
        least, greatest = (vectors.block_extremes(blocks, sizes, f) for f in (jnp.min, jnp.max))
        reach = vectors.map_blocks(jnp.divide, radius, least)
        inner = self.kernel.curvatures(self._pull(p), reach)
        if not self._keeps_blocks:
            inner = [vectors.block_extremes(blocks, side, jnp.max) for side in inner]
        low = jax.tree.map(lambda size, bound: size * size * bound, least, inner[0])
        return low, jax.tree.map(lambda size, bound: size * size * bound, greatest, inner[1])

    def check_layout(self, x: PyTree, name: str) -> None:
        self.kernel.check_layout(x, name)
        if self.matrix is None:
            return
        for (path, leaf), matrix in zip(
            jax.tree.leaves_with_path(x), jax.tree.leaves(self._map.matrices(x)), strict=True
        ):
            pairs = zip(matrix.shape[-3::-1], leaf.shape[-2::-1], strict=False)
            stacks = matrix.ndim <= leaf.ndim + 1 and all(m in (1, n) for m, n in pairs)
            if not stacks or matrix.shape[-1:] != leaf.shape[-1:]:
                raise ValueError(
                    f"matrix has shape {matrix.shape}, which does not suit the shape {leaf.shape} "
                    f"of {name}{jax.tree_util.keystr(path)}. It acts along the last axis."
                )


def _check_matrix(matrix: Any) -> None:
    shape = jnp.shape(matrix)
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"matrix must be square, got shape {shape}. A vector goes in diagonal.")
    parameters.require(matrix, np.isfinite, "matrix", "finite")
    if not checks.is_traced(matrix) and np.any(np.linalg.matrix_rank(matrix) < shape[-1]):
        raise ValueError("matrix must be invertible, but it is singular to working precision.")
