"""A kernel after a change of variables."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from rrmd_jax._util import checks, trees
from rrmd_jax.kernels import parameters, vectors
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

    # The map and its relatives.

    def _linear(self, x: PyTree, *, inverse: bool = False, transpose: bool = False) -> PyTree:
        if self.matrix is None:
            return jax.tree.map(jnp.divide if inverse else jnp.multiply, x, self._diagonals(x))

        def apply(leaf: Array, matrix: Array) -> Array:
            matrix = jnp.linalg.inv(matrix) if inverse else matrix
            return _times(matrix.mT if transpose else matrix, leaf)

        return jax.tree.map(apply, x, self._matrices(x))

    def _diagonals(self, x: PyTree) -> PyTree:
        return parameters.spread(1.0 if self.diagonal is None else self.diagonal, x, "diagonal")

    def _matrices(self, x: PyTree) -> PyTree:
        return jax.tree.map(vectors.cast, parameters.match(self.matrix, x, "matrix"), x)

    def _shift(self, y: PyTree, operation: Callable[[Array, Array], Array]) -> PyTree:
        if self.offset is None:
            return y
        return jax.tree.map(operation, y, parameters.spread(self.offset, y, "offset"))

    def forward(self, x: PyTree) -> PyTree:
        return self._shift(self._linear(x), jnp.add)

    def backward(self, y: PyTree) -> PyTree:
        return self._linear(self._shift(y, jnp.subtract), inverse=True)

    def _pull(self, p: PyTree) -> PyTree:
        """Our dual point as the inner kernel's; `_push` goes the other way."""
        return self._linear(p, inverse=True, transpose=True)

    def _push(self, q: PyTree) -> PyTree:
        return self._linear(q, transpose=True)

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
    def boxlike(self) -> bool:
        return self.matrix is None and self.kernel.boxlike

    @property
    def slanted(self) -> bool:
        return self.kernel.slanted if self.matrix is None else not self.kernel.radial

    @property
    def radial(self) -> bool:
        plain = self.matrix is None and self.offset is None
        return plain and self.kernel.radial and _is_number(self.diagonal)

    @property
    def uniform(self) -> bool:
        return self.radial and self.kernel.uniform

    def of_entries(self, entries: parameters.SomeEntries) -> Geometry | None:
        if self.matrix is not None or (inner := self.kernel.of_entries(entries)) is None:
            return None
        return entries.narrow(trees.replace(self, kernel=inner), "diagonal", "offset")

    def gain(self, norm: Array) -> Array:
        size = jnp.abs(self._diagonals(norm))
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
        return self.kernel.value(self.forward(x))

    @point_map
    def mirror(self, x: PyTree) -> PyTree:
        return self._push(self.kernel.mirror(self.forward(x)))

    @point_map
    def inverse(self, p: PyTree) -> PyTree:
        return self.backward_inside(self.kernel.inverse(self._pull(p)))

    def backward_inside(self, y: PyTree) -> PyTree:
        """`backward`, inside the domain in spite of rounding."""
        if self.matrix is None:
            return self.interior(self.backward(y))
        reach = jax.tree.map(_round_trip, self._matrices(y), self._shift(y, jnp.subtract))
        return self.backward(jax.tree.map(_keep_off, y, *self.kernel.box(y), reach))

    def block_divergence(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        inner = self.forward(x), self.forward(y), self._linear(difference)
        return self._merge(self.kernel.block_divergence(*inner))

    def mirror_difference(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        inner = self.forward(x), self.forward(y), self._linear(difference)
        return self._push(self.kernel.mirror_difference(*inner))

    def gap(self, p: PyTree, direction: PyTree, step: Array) -> PyTree:
        return self._merge(self.kernel.gap(self._pull(p), self._pull(direction), step))

    def advance(self, p: PyTree, update: PyTree) -> PyTree:
        # The round trip costs time and a rounding, so it is made only to re-centre.
        if not self.kernel.restricted:
            return super().advance(p, update)
        return self._push(self.kernel.advance(self._pull(p), self._pull(update)))

    def kink(self, p: PyTree) -> PyTree:
        if self.matrix is not None or self.offset is not None:
            return super().kink(p)
        return jax.tree.map(jnp.multiply, self.kernel.kink(p), self._diagonals(p))

    def dual_of(self, x: PyTree) -> PyTree:
        if self.block_axes != ():
            return super().dual_of(x)
        return self._push(self.kernel.dual_of(self.forward(x)))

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
            sizes = jax.tree.map(jnp.abs, self._diagonals(p))
        else:
            singular = jax.tree.map(jnp.linalg.svdvals, self._matrices(p))
            sizes = parameters.spread(singular, p, "matrix")
        blocks = self.sum_blocks(sizes)
        least, greatest = (vectors.block_extremes(blocks, sizes, f) for f in (jnp.min, jnp.max))
        reach = vectors.map_blocks(jnp.divide, radius, least)
        inner = self.kernel.curvatures(self._pull(p), reach)
        if not self._keeps_blocks:
            inner = [vectors.block_extremes(blocks, side, jnp.max) for side in inner]
        low = jax.tree.map(lambda size, bound: size * size * bound, least, inner[0])
        return low, jax.tree.map(lambda size, bound: size * size * bound, greatest, inner[1])

    # The domain.

    def domain(self) -> str:
        image = "diagonal * x" if self.matrix is None else "matrix @ x"
        return f"in {image}{'' if self.offset is None else ' + offset'}, {self.kernel.domain()}"

    def inside(self, x: PyTree) -> PyTree:
        return self.kernel.inside(self.forward(vectors.widen(x)))

    def interior(self, x: PyTree) -> PyTree:
        if self.matrix is not None:
            return x

        def clip(leaf: Array, one: Array, other: Array) -> Array:
            low, high = jnp.minimum(one, other), jnp.maximum(one, other)
            # The margin covers the roundings on the way from an edge of h's domain and back.
            info = jnp.finfo(leaf.dtype)
            share = max(3 * float(jnp.finfo(low.dtype).eps), float(info.eps))
            margins = (share * jnp.abs(edge) + float(info.tiny) for edge in (low, high))
            return _keep_off(leaf, low, high, *margins)

        return jax.tree.map(clip, x, *map(self.backward, self.kernel.box(vectors.widen(x))))

    def check_layout(self, x: PyTree, name: str) -> None:
        self.kernel.check_layout(x, name)
        if self.matrix is None:
            return
        for (path, leaf), matrix in zip(
            jax.tree.leaves_with_path(x), jax.tree.leaves(self._matrices(x)), strict=True
        ):
            pairs = zip(matrix.shape[-3::-1], leaf.shape[-2::-1], strict=False)
            stacks = matrix.ndim <= leaf.ndim + 1 and all(m in (1, n) for m, n in pairs)
            if not stacks or matrix.shape[-1:] != leaf.shape[-1:]:
                raise ValueError(
                    f"matrix has shape {matrix.shape}, which does not suit the shape {leaf.shape} "
                    f"of {name}{jax.tree_util.keystr(path)}. It acts along the last axis."
                )


def _times(matrix: Array, x: Array) -> Array:
    return jnp.einsum("...ij,...j->...i", matrix, x, precision="highest")


def _round_trip(matrix: Array, y: Array) -> Array:
    """How far rounding may take A(A⁻¹y) from y."""
    matrix, y = jax.lax.stop_gradient((matrix, y))
    info = jnp.finfo(y.dtype)
    size = _times(jnp.abs(jnp.linalg.inv(matrix)), jnp.abs(y))
    error = (2 + y.shape[-1] ** 0.5) * (float(info.eps) * size + float(info.tiny))
    return _times(jnp.abs(matrix), error) + 2 * float(info.tiny)


def _keep_off(x: Array, low: Array, high: Array, *margins: Array) -> Array:
    """x, at least a margin (or one for each) inside those of its edges that are finite."""
    if jnp.iscomplexobj(x):
        return x
    low = jnp.where(jnp.isfinite(low), low + margins[0], -jnp.inf)
    high = jnp.where(jnp.isfinite(high), high - margins[-1], jnp.inf)
    return jnp.clip(x, *jax.lax.stop_gradient((low.astype(x.dtype), high.astype(x.dtype))))


def _is_number(value: Any) -> bool:
    return value is None or (jax.tree_util.all_leaves([value]) and jnp.ndim(value) == 0)


def _check_matrix(matrix: Any) -> None:
    shape = jnp.shape(matrix)
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"matrix must be square, got shape {shape}. A vector goes in diagonal.")
    parameters.require(matrix, np.isfinite, "matrix", "finite")
    if not checks.is_traced(matrix) and np.any(np.linalg.matrix_rank(matrix) < shape[-1]):
        raise ValueError("matrix must be invertible, but it is singular to working precision.")
