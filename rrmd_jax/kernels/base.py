"""What every kernel offers.

The public methods turn their arguments into arrays of single precision or wider and hand them to
hooks. A hook that answers *per block* returns a prefix of its argument's pytree whose leaves
broadcast against the argument's: an array like x where coordinates are blocks, a scalar where
all of x is one.
"""

import abc
from typing import Any, Literal

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from rrmd_jax import checks
from rrmd_jax.kernels import l1 as l1_term
from rrmd_jax.kernels import vectors

# What a block spans: these axes of one leaf (none for a coordinate), all of x, or neither.
Layout = tuple[int, ...] | Literal["whole"] | None


class Kernel(eqx.Module):
    """A strictly convex function h, whose gradient sets the geometry of a step.

    Kernels are immutable pytrees whose numeric parameters are leaves. Their methods are pure and
    jitted, and take any pytree of arrays. To make a kernel of your own h, use `Custom`.
    """

    @jax.jit
    def value(self, x: PyTree) -> Float[Array, ""]:
        """h(x)."""
        return vectors.total(self._value(self._prepare(x, "x")))

    @jax.jit
    def mirror(self, x: PyTree) -> PyTree:
        """The dual point ∇h(x), in single precision or wider."""
        return self._mirror(self._prepare(x, "x"))

    @jax.jit
    def inverse(self, p: PyTree) -> PyTree:
        """The point ∇h*(p) whose dual point is p, rounded to lie strictly inside the domain.

        A point too large for its dtype comes back infinite, and a NaN stays NaN.
        """
        return self._inverse(self._prepare(p, "p"))

    @jax.jit
    def divergence(self, x: PyTree, y: PyTree) -> Float[Array, ""]:
        """The Bregman divergence h(x) − h(y) − ⟨∇h(y), x − y⟩, accurate for close points too."""
        x, y = self._prepare_pair(x, y)
        return vectors.total(self._divergence(x, y, vectors.subtract(x, y)))

    @jax.jit
    def dual_distance(self, x: PyTree, y: PyTree) -> Float[Array, ""]:
        """‖∇h(x) − ∇h(y)‖."""
        x, y = self._prepare_pair(x, y)
        return vectors.block_norms(self._mirror_difference(x, y, vectors.subtract(x, y)))

    @jax.jit
    def contains(self, x: PyTree) -> Bool[Array, ""]:
        """Whether x lies strictly inside the domain."""
        self._prepare(x, "x")
        return vectors.everywhere(self._inside(vectors.as_inexact(x)))

    @jax.jit
    def condition_bound(self, delta: ArrayLike) -> Float[Array, ""]:
        """A bound κ_δ on each block's condition number over a set of dual diameter δ ≥ 0.

        It is infinite if the kernel has none, or none is known, and NaN for a negative δ.
        """
        size = vectors.widen(jnp.asarray(delta))
        return jnp.where(size >= 0, jnp.vectorize(self._condition_bound)(size), jnp.nan)

    def __hash__(self) -> int:
        # `jax.jit(kernel.inverse)` hashes the kernel, which equinox refuses if it holds an array.
        leaves, structure = jax.tree.flatten(self)
        return hash((structure, *(id(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)))

    # Hooks that every kernel defines.

    @abc.abstractmethod
    def _value(self, x: PyTree) -> PyTree:
        """Terms that add up to h(x)."""

    @abc.abstractmethod
    def _mirror(self, x: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def _inverse(self, p: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def _divergence(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        """D_h(x, y) per block. `difference` is x − y, perhaps more accurate than x and y are."""

    @abc.abstractmethod
    def _mirror_difference(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        """∇h(x) − ∇h(y), likewise."""

    @abc.abstractmethod
    def _sum_blocks(self, tree: PyTree) -> PyTree:
        """Sums per block of a real tree shaped like x."""

    # Hooks with a default.

    @property
    def _boxlike(self) -> bool:
        """Whether a point that lies, entry by entry, between two interior points is interior."""
        return True

    @property
    def _blocks(self) -> Layout:
        return None

    @property
    def _radial(self) -> bool:
        """Whether h depends on nothing but the norm of each block."""
        return False

    @property
    def _uniform(self) -> bool:
        """Whether the Hessian is one multiple of the identity, so that any blocks will do."""
        return False

    @property
    def _restricted(self) -> bool:
        """Whether x obeys a linear equation, which leaves its dual point a free direction."""
        children = jax.tree.leaves(self, lambda node: isinstance(node, Kernel) and node is not self)
        return any(isinstance(child, Kernel) and child._restricted for child in children)

    def _gain(self, norm: Array) -> Array:
        """For a radial kernel, the c in ∇h(x) = c·x on a block of this norm. It never falls."""
        raise NotImplementedError

    def _domain(self) -> str:
        """The domain in words, for error messages."""
        return "every entry must be finite"

    def _inside(self, x: PyTree) -> PyTree:
        """For each leaf of x, of any precision, flags that are all true inside the domain."""
        return jax.tree.map(jnp.isfinite, x)

    def _interior(self, x: PyTree) -> PyTree:
        """Move entries that rounding put on or past the boundary inside, in x's own dtype."""
        return x

    def _condition_bound(self, delta: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.full_like(delta, jnp.inf)

    def _curvatures(self, p: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        """Bounds per block on the Hessian's eigenvalues within dual distance `radius` of p."""
        raise ValueError(
            f"{type(self).__name__} lies outside the theory: it has no bounds on its curvature. "
            "Use a kernel whose condition_bound is finite."
        )

    def _kink(self, p: PyTree) -> PyTree:
        """The dual value at which each entry of x changes sign: ∓∞ if it is always ≷ 0."""
        return self._dual_of(jax.tree.map(lambda q: jnp.zeros_like(q.real), p))

    def _dual_of(self, x: PyTree) -> PyTree:
        """The mirror map of a separable kernel, continued by ∓∞ below and above the domain."""
        raise ValueError(
            f"l1 has no exact proximal step under {type(self).__name__}. "
            "Drop l1, or use a kernel such as Euclidean, Power or Burg."
        )

    def _advance(self, p: PyTree, update: PyTree) -> PyTree:
        """The dual point after a step. `Solver` and `mirror_step` both go through here."""
        return jax.tree.map(jnp.add, p, update)

    def _shrink(self, p: PyTree, threshold: ArrayLike) -> PyTree:
        """The dual point of argmin_x threshold·‖x‖₁ + D_h(x, ∇h*(p))."""
        return jax.tree.map(lambda q, kink: l1_term.shrink(q, kink, threshold), p, self._kink(p))

    def _direction(self, p: PyTree, grad: PyTree, step: Array, l1: ArrayLike | None) -> PyTree:
        """The dual displacement of a proximal gradient step, divided by its length `step`."""
        if l1 is None:
            return jax.tree.map(jnp.negative, grad)
        return jax.tree.map(
            lambda q, kink, g: l1_term.direction(q, kink, g, step, l1), p, self._kink(p), grad
        )

    def _gap(self, p: PyTree, direction: PyTree, step: Array) -> PyTree:
        """D_h(∇h*(p), ∇h*(p + step·direction))/step² per block, however small the step.

        This is ∫ (1 − t) ⟨v, ∇²h*(p + t·step·v) v⟩ dt over [0, 1]. Quadrature is exact to rounding
        where the integrand hardly varies, and elsewhere the two points are well apart.
        """

        def moved(t: ArrayLike) -> PyTree:
            return jax.tree.map(lambda q, v: q + vectors.cast(t * step, q) * v, p, direction)

        def sample(t: Array) -> tuple[PyTree, PyTree]:
            x, velocity = jax.jvp(self._inverse, (moved(t),), (direction,))
            return x, self._sum_blocks(jax.tree.map(vectors.dot, direction, velocity))

        nodes, weights = gauss_rule()
        points, forms = jax.vmap(sample)(jnp.asarray([0, *nodes, 1], step.dtype))
        x, y = (jax.tree.map(lambda leaf, i=i: leaf[i], points) for i in (0, -1))

        apart = jax.tree.map(jnp.logical_and, self._apart(x, y), self._apart(p, moved(1)))

        def choose(form: Array, far: Array, apart: Array) -> Array:
            close = jnp.tensordot(
                vectors.cast(weights * (1 - nodes), form), form[1:-1], 1, precision="highest"
            )
            steady = (jnp.max(form, 0) <= 1.5 * jnp.min(form, 0)) & ~apart | (far == 0)
            divisor = jnp.where(steady, 1, vectors.cast(step, far))
            return jnp.where(steady, jnp.maximum(close, 0), far / divisor**2)

        return jax.tree.map(choose, forms, self._divergence(x, y, vectors.subtract(x, y)), apart)

    def _check_leaf(self, leaf: Array, label: str) -> None:
        """Raise if the shape or dtype of a leaf does not suit this kernel."""
        if jnp.iscomplexobj(leaf):
            raise TypeError(
                f"{label} is complex, but {type(self).__name__} takes real points only. "
                "Use Euclidean or Power for complex unknowns."
            )

    def _check_layout(self, x: PyTree, name: str) -> None:
        """Raise if the structure, shapes or dtypes of x do not suit this kernel."""
        for path, leaf in jax.tree.leaves_with_path(x):
            self._check_leaf(leaf, name + jax.tree_util.keystr(path))

    # Built on the hooks, for the library's own use.

    def _apart(self, x: PyTree, y: PyTree) -> PyTree:
        """Whether each block of x − y is large enough to have lost at most a digit."""
        excess = jax.tree.map(lambda a, b: 10 * jnp.abs(a - b) - jnp.abs(a), x, y)
        return jax.tree.map(lambda total: total > 0, self._sum_blocks(excess))

    def _box(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """The least and greatest value, perhaps infinite, that `_interior` leaves each entry."""
        lowest = jax.tree.map(lambda leaf: jnp.full_like(leaf.real, -jnp.inf), x)
        return self._interior(lowest), self._interior(jax.tree.map(jnp.negative, lowest))

    def _spread(self, flags: PyTree) -> PyTree:
        """Spread boolean flags, shaped like x, to every coordinate that shares a block with one."""
        counts = self._sum_blocks(jax.tree.map(lambda flag: flag.astype(jnp.float32), flags))
        spread = jax.tree.broadcast(counts, flags)
        return jax.tree.map(lambda count, flag: flag | (count > 0), spread, flags)

    def _cast(self, x: PyTree, like: PyTree) -> PyTree:
        """x in the dtypes of `like`, and still inside the domain if that is boxlike."""
        return self._interior(jax.tree.map(lambda leaf, other: leaf.astype(other.dtype), x, like))

    def _check(self, x: PyTree, name: str) -> None:
        """Raise if x, the argument called `name`, cannot be a point of this kernel.

        Shapes and dtypes are always checked, and values where they are not traced.
        """
        jax.eval_shape(lambda point: self._prepare(point, name), x)
        if checks.is_traced((self, x)):
            return
        # Inside a caller's jit, even a function of known values would be traced.
        with jax.core.eval_context():
            verdicts = jax.device_get(_leaves_inside(self, x))
        for path, inside in jax.tree.leaves_with_path(verdicts):
            if not inside:
                raise ValueError(
                    f"{name}{jax.tree_util.keystr(path)} lies outside the domain of the "
                    f"{type(self).__name__} kernel: {self._domain()}. "
                    "Choose a point strictly inside, or another kernel."
                )

    def _prepare(self, x: PyTree, name: str) -> PyTree:
        x = vectors.widen(x)
        self._check_layout(x, name)
        return x

    def _prepare_pair(self, x: PyTree, y: PyTree) -> tuple[PyTree, PyTree]:
        x, y = self._prepare(x, "x"), self._prepare(y, "y")
        shapes = [jax.tree.map(jnp.shape, point) for point in (x, y)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"x and y must have the same shapes, got {shapes[0]} and {shapes[1]}.")

        def promote(a: Array, b: Array) -> Array:
            return a.astype(jnp.result_type(a, b))

        return jax.tree.map(promote, x, y), jax.tree.map(promote, y, x)


@jax.jit
def _leaves_inside(kernel: Kernel, x: PyTree) -> PyTree:
    return jax.tree.map(jnp.all, kernel._inside(vectors.as_inexact(x)))


def gauss_rule() -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of Gauss–Legendre quadrature on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    return (nodes + 1) / 2, weights / 2


def check_axis(kernel: Kernel, axis: int, leaf: Array, label: str) -> None:
    """Raise unless `leaf` has the axis along which `kernel` forms its blocks."""
    if not -leaf.ndim <= axis < leaf.ndim:
        raise ValueError(
            f"{type(kernel).__name__} works along axis {axis}, but {label} has shape "
            f"{leaf.shape}. Choose another axis, or give this leaf its own kernel with Blocks."
        )


def as_kernel(kernel: Any) -> Kernel:
    """`kernel`, once it has been seen to be one."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be an instance such as Shannon(), got {kernel!r}.")
    return kernel


def as_axis(axis: Any) -> int:
    """`axis` as a Python integer."""
    if not isinstance(axis, int | np.integer):
        raise TypeError(f"axis must be an integer, got {axis!r}.")
    return int(axis)
