"""A kernel from the user's own function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, PyTree

from rrmd_jax import checks, closures, trees
from rrmd_jax.kernels import parameters, roots, special, vectors
from rrmd_jax.kernels.base import Kernel, Layout, gauss_rule


class Custom(Kernel):
    """The kernel of any smooth, strictly convex function of real arrays.

    The mirror map comes from autodiff. Its inverse comes from a safeguarded Newton method and is
    differentiated implicitly; it is NaN where the method fails, which a solver reports.

    Args:
        h: The function, from x to a number. Its gradient must grow without bound towards the edge
            of its domain. Outside, unless `lower` and `upper` say so, h must be NaN, as `log` is.
        separable: If True, h acts on an array entry by entry, and the kernel is the sum of its
            values over all of x. The inverse is then much quicker, and `l1` works.
        lower: A bound that x stays strictly above: a number, an array, or a pytree laid out like x.
        upper: A bound that x stays strictly below, likewise.
        center: A point of the domain, likewise, from which to search for the inverse. It is needed
            only if the domain is no box and does not hold 0.
        condition_bound: A function from δ to κ_δ, if you have proved one. It is taken on trust.

    Examples:
        >>> import jax.numpy as jnp
        >>> from rrmd_jax.kernels import Custom
        >>> kernel = Custom(lambda x: x**2 / 2 - 2 * jnp.sqrt(x), separable=True, lower=0.0)
        >>> print(f"{kernel.mirror(4.0):.3f} {kernel.inverse(3.5):.3f}")
        3.500 4.000
    """

    h: Callable
    separable: bool = eqx.field(static=True)
    lower: Any
    upper: Any
    center: Any
    bound: Callable | None

    def __init__(
        self,
        h: Callable[[PyTree], ArrayLike],
        *,
        separable: bool = False,
        lower: PyTree = -np.inf,
        upper: PyTree = np.inf,
        center: PyTree | None = None,
        condition_bound: Callable[[Array], ArrayLike] | None = None,
    ) -> None:
        if not isinstance(separable, bool | np.bool_):
            raise TypeError(f"separable must be a bool, got {separable!r}.")
        for name, edge in (("lower", lower), ("upper", upper)):
            parameters.require(edge, lambda e: e == e, name, "a number", finite=False)
        parameters.require_order(lower, upper)
        if center is not None:
            parameters.require(center, np.isfinite, "center", "finite")
        self.h = closures.jittable("h", h, "x")
        self.separable = bool(separable)
        self.lower, self.upper, self.center = parameters.as_parameter((lower, upper, center))
        known = condition_bound is not None
        self.bound = (
            closures.jittable("condition_bound", condition_bound, "delta") if known else None
        )

    @property
    def _blocks(self) -> Layout:
        return () if self.separable else "whole"

    @property
    def _boxlike(self) -> bool:
        return self.separable

    def _sum_blocks(self, tree: PyTree) -> PyTree:
        return tree if self.separable else vectors.total(tree)

    def _dots(self, a: PyTree, b: PyTree) -> PyTree:
        return self._sum_blocks(jax.tree.map(jnp.multiply, a, b))

    # Values.

    def _value(self, x: PyTree) -> PyTree:
        with jax.default_matmul_precision("highest"):
            if self.separable:
                return jax.tree.map(lambda leaf: vectors.cast(self.h(leaf), leaf), x)
            return jnp.asarray(self.h(x), jnp.result_type(float, *jax.tree.leaves(x)))

    def _mirror(self, x: PyTree) -> PyTree:
        values, pull_back = jax.vjp(self._value, x)
        (gradient,) = pull_back(jax.tree.map(jnp.ones_like, values))
        # The formula for a gradient often goes on where the function does not, as 1/x does.
        outside = jax.tree.map(jnp.isnan, jax.tree.broadcast(values, x))
        return jax.tree.map(lambda no, leaf: leaf * jnp.where(no, jnp.nan, 1), outside, gradient)

    def _starts(self, like: PyTree) -> list[PyTree]:
        if self.center is not None:
            return [parameters.spread(self.center, like, "center")]
        low, high = self._box(like)
        middle = jax.tree.map(roots.middle, low, high)
        # Autodiff of a norm is NaN at 0, so a second start lies beside the first.
        return [
            middle,
            jax.tree.map(lambda m, top: m + jnp.minimum(top - m, 1) / 1024, middle, high),
        ]

    def _inverse(self, p: PyTree) -> PyTree:
        return roots.any_sharding(Custom._solve, self, p)

    def _solve(self, p: PyTree) -> PyTree:
        starts, box = jax.lax.stop_gradient((self._starts(p), self._box(p)))
        if self.separable:
            return self._interior(roots.solve_each(self._mirror, p, starts[0], *box))
        return self._interior(roots.solve_all(self._mirror, p, starts, *box))

    def _segment(self, y: PyTree, difference: PyTree) -> tuple[PyTree, PyTree, PyTree]:
        """∇h(x) − ∇h(y) and D_h(x, y) by quadrature, and the blocks in which that is sound."""

        def sample(t: ArrayLike) -> tuple[PyTree, PyTree]:
            point = trees.add(y, trees.scale(t, difference))
            product = jax.jvp(self._mirror, (point,), (difference,))[1]
            return product, self._dots(product, difference)

        def integral(weights: np.ndarray, samples: Array) -> Array:
            return jnp.tensordot(vectors.cast(weights, samples), samples, 1, precision="highest")

        def resolved(form: Array) -> Array:
            # The rule's error is about the square of the last Legendre coefficients that it sees.
            last = np.polynomial.legendre.legvander(2 * nodes - 1, nodes.size - 1).T[-2:]
            tail = jnp.sum(jnp.abs(integral(last * weights, form)), 0)
            limit = jnp.finfo(form.dtype).eps ** 0.5 / 8 * integral(weights, form)
            return (tail <= limit) & jnp.isfinite(limit)

        nodes, weights = gauss_rule()
        products, forms = jax.vmap(sample)(nodes)
        return (
            jax.tree.map(lambda product: integral(weights, product), products),
            jax.tree.map(lambda form: integral(weights * (1 - nodes), form), forms),
            jax.tree.map(resolved, forms),
        )

    def _divergence(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        def choose(
            a: Array, b: Array, rise: Array, close: Array, fine: Array, size: Array
        ) -> Array:
            far = a - b - rise
            noise = 8 * jnp.finfo(a.dtype).eps * (jnp.abs(a) + jnp.abs(b) + jnp.abs(rise))
            # Over a long way, the nodes may all miss a narrow peak of the curvature.
            missed = (size > 1) & (jnp.abs(far - close) > noise)
            return jnp.maximum(jnp.where(fine & ~missed, close, far), 0)

        terms = self._value(x), self._value(y), self._dots(self._mirror(y), difference)
        _, close, fine = self._segment(y, difference)
        return jax.tree.map(choose, *terms, close, fine, self._dots(difference, difference))

    def _mirror_difference(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        close, _, fine = self._segment(y, difference)
        p, q = self._mirror(x), self._mirror(y)
        near = jax.tree.map(lambda ok, apart: ok & ~apart, fine, self._apart(p, q))
        return jax.tree.map(jnp.where, jax.tree.broadcast(near, x), close, vectors.subtract(p, q))

    def _dual_of(self, x: PyTree) -> PyTree:
        if not self.separable:
            return super()._dual_of(x)

        def extend(leaf: Array, inner: Array, dual: Array) -> Array:
            return jnp.where(leaf == inner, dual, jnp.where(leaf > inner, jnp.inf, -jnp.inf))

        inner = self._interior(x)
        safe = jax.tree.map(lambda a, b, c: jnp.where(a == b, a, c), x, inner, self._starts(x)[0])
        return jax.tree.map(extend, x, inner, self._mirror(safe))

    # Curvature.

    def _condition_bound(self, delta: Array) -> Array:
        if self.bound is None:
            return super()._condition_bound(delta)
        return vectors.cast(self.bound(delta), delta)

    def _curvatures(self, p: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        x = self._inverse(p)
        if self.separable:
            least = greatest = jax.jvp(self._mirror, (x,), (jax.tree.map(jnp.ones_like, x),))[1]
        else:
            flat, unravel = ravel_pytree(x)
            hessian = jax.jacfwd(lambda v: ravel_pytree(self._mirror(unravel(v)))[0])(flat)
            least, greatest = jnp.linalg.eigvalsh(hessian)[np.array([0, -1])]

        # Away from x nothing is known but κ, which ties every eigenvalue to those at x.
        def widen(own: PyTree, other: PyTree, power: int) -> PyTree:
            def block(here: Array, opposite: Array, reach: Array) -> Array:
                bound = self.condition_bound(vectors.cast(reach, here))
                return jnp.where(reach == 0, here, opposite * bound**power)

            return jax.tree.map(block, own, other, jax.tree.broadcast(radius, own))

        return widen(least, greatest, -1), widen(greatest, least, 1)

    # The domain.

    def _edges(self, x: PyTree) -> tuple[PyTree, PyTree]:
        return parameters.spread(self.lower, x, "lower"), parameters.spread(self.upper, x, "upper")

    def _domain(self) -> str:
        return (
            f"every entry must lie strictly between {self.lower} and {self.upper}, "
            "and the gradient of h must be finite"
        )

    def _inside(self, x: PyTree) -> PyTree:
        def inside(leaf: Array, low: Array, high: Array, dual: Array) -> Array:
            return (low < leaf) & (leaf < high) & jnp.isfinite(dual)

        x = vectors.widen(x)
        return jax.tree.map(inside, x, *self._edges(x), self._mirror(x))

    def _interior(self, x: PyTree) -> PyTree:
        return jax.tree.map(special.between, x, *self._edges(x))

    def _check_layout(self, x: PyTree, name: str) -> None:
        super()._check_layout(x, name)
        for part in jax.tree.leaves(x) if self.separable else [x]:
            shape = getattr(jax.eval_shape(lambda v: self.h(v), part), "shape", "no array")
            if self.separable and shape != part.shape:
                raise ValueError(
                    f"With separable=True, h must return one term for each entry, but it maps the "
                    f"shape {part.shape} to {shape}. Leave out its sum, or drop separable."
                )
            if not self.separable and shape != ():
                raise ValueError(
                    f"h must return one number, but its result has shape {shape}. "
                    "Sum it, or pass separable=True if it acts entry by entry."
                )

    def _check(self, x: PyTree, name: str) -> None:
        super()._check(x, name)
        if checks.is_traced((self, x)):
            return
        with jax.core.eval_context():
            verdicts = self._probe(x)
        if checks.is_traced(verdicts):
            return
        faults = (
            "h has no finite gradient at the point from which its inverse is sought. "
            "Give its domain with lower and upper, or a point of it with center.",
            f"h is not convex at {name}. A kernel must be strictly convex.",
            "h couples the entries of x, so it is not separable. Sum it and drop separable.",
        )
        for fault, found in zip(faults, jax.device_get(verdicts), strict=True):
            if found:
                raise ValueError(fault)

    @jax.jit
    def _probe(self, x: PyTree) -> Bool[Array, " 3"]:
        """Whether h shows each of the faults that `_check` names."""
        x = vectors.widen(x)
        starts = self._starts(x)[: 1 if self.separable else None]
        stranded = ~jnp.array([vectors.everywhere(self._inside(start)) for start in starts]).any()

        flat, unravel = ravel_pytree(x)
        way = jnp.cos(1 + jnp.arange(flat.size, dtype=flat.dtype))
        hessian = jax.linearize(self._mirror, x)[1]
        bends = jax.tree.leaves(self._dots(hessian(unravel(way)), unravel(way)))
        concave = jnp.array([jnp.any(jnp.isfinite(bend) & (bend < 0)) for bend in bends], bool)

        product, diagonal = (ravel_pytree(hessian(unravel(v)))[0] for v in (way, way * 0 + 1))
        coupled = jnp.any(jnp.abs(product - way * diagonal) > 1e-2 * jnp.abs(diagonal))
        return jnp.array([stranded, concave.any(), coupled & self.separable])
