"""A sum of kernels over the same point."""

import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from rrmd_jax import trees
from rrmd_jax.kernels import roots, vectors
from rrmd_jax.kernels.base import Kernel, Layout, as_kernel


class Sum(Kernel):
    """A sum of kernels, on the intersection of their domains. `Scaled` gives a term its weight.

    φ(x) = h(x) + g(x) + …, with κ_δ(φ) = max{κ_δ(h), κ_δ(g), …} if the terms are compatible: apart
    from Euclidean ones, there is only one, or all are separable, or all are `Power` kernels over
    the same blocks. Other sums are kernels too, but claim no κ_δ. The inverse is found numerically.

    Args:
        *terms: The kernels. None may lie on the simplex or on density matrices.

    Examples:
        >>> from rrmd_jax.kernels import Euclidean, Scaled, Shannon, Sum
        >>> kernel = Sum(Shannon(), Scaled(Euclidean(), 2.0))
        >>> print(f"{kernel.inverse(3.0):.3f} {kernel.condition_bound(1.0):.3f}")
        1.000 2.718
    """

    terms: tuple[Kernel, ...]

    def __init__(self, *terms: Kernel) -> None:
        if not terms:
            raise ValueError("Sum needs at least one kernel, as in Sum(Shannon(), Euclidean()).")
        if any(as_kernel(term)._restricted for term in terms):
            raise ValueError(
                "Sum cannot take a kernel on the simplex or on density matrices. "
                "To give each part of x its own kernel, use Blocks."
            )
        self.terms = tuple(
            part for term in terms for part in (term.terms if isinstance(term, Sum) else [term])
        )

    # Blocks.

    @property
    def _leaders(self) -> list[Kernel]:
        """The terms that have a say in the blocks."""
        return [h for h in self.terms if not h._uniform] or [self.terms[0]]

    @property
    def _aligned(self) -> bool:
        layouts = {h._blocks for h in self._leaders}
        return len(self._leaders) == 1 or (len(layouts) == 1 and None not in layouts)

    @property
    def _compatible(self) -> bool:
        """Whether ⟨∇h(x) − ∇h(y), ∇g(x) − ∇g(y)⟩ ≥ 0 is sure to hold in each block."""
        return len(self._leaders) == 1 or self._blocks == () or self._radial

    @property
    def _blocks(self) -> Layout:
        return self._leaders[0]._blocks if self._aligned else "whole"

    @property
    def _boxlike(self) -> bool:
        return all(h._boxlike for h in self.terms)

    @property
    def _radial(self) -> bool:
        return self._aligned and all(h._radial for h in self.terms)

    @property
    def _uniform(self) -> bool:
        return all(h._uniform for h in self.terms)

    def _sum_blocks(self, tree: PyTree) -> PyTree:
        return self._leaders[0]._sum_blocks(tree) if self._aligned else vectors.total(tree)

    # Values.

    def _add(self, method: Callable[[Kernel], PyTree]) -> PyTree:
        return _add(map(method, self.terms))

    def _value(self, x: PyTree) -> PyTree:
        return self._add(lambda h: vectors.total(h._value(x)))

    def _mirror(self, x: PyTree) -> PyTree:
        return self._add(lambda h: h._mirror(x))

    def _gain(self, norm: Array) -> Array:
        return self._add(lambda h: h._gain(norm))

    def _divergence(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        def blocks(h: Kernel) -> PyTree:
            own = h._divergence(x, y, difference)
            if not self._aligned:
                return vectors.total(own)
            return self._sum_blocks(own) if h._uniform and h._blocks == () else own

        return self._add(blocks)

    def _mirror_difference(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        return self._add(lambda h: h._mirror_difference(x, y, difference))

    def _kink(self, p: PyTree) -> PyTree:
        return self._add(lambda h: jax.tree.broadcast(h._kink(p), p))

    def _dual_of(self, x: PyTree) -> PyTree:
        return self._add(lambda h: h._dual_of(x))

    # The inverse.

    def _inverse(self, p: PyTree) -> PyTree:
        return roots.any_sharding(Sum._solve, self, p)

    def _solve(self, p: PyTree) -> PyTree:
        low, high = jax.lax.stop_gradient(self._box(p))
        start = jax.tree.map(roots.middle, low, high)
        radial = [h for h in self.terms if h._radial]
        others = [h for h in self.terms if not h._radial]
        layouts = {h._blocks for h in radial if not h._uniform}
        if len(layouts) > 1 or any(h._blocks != () for h in others):
            origin = jax.tree.map(jnp.zeros_like, p)
            starts = [start, *(h._inverse(origin) for h in others if not h._boxlike)]
            return self._interior(roots.solve_all(self._mirror, p, starts, low, high))

        # Once the norms are given, each entry has an equation of its own.
        def point(norms: PyTree) -> PyTree:
            gains = _add([jax.tree.map(h._gain, norms) for h in radial] or [0.0])
            if not others:
                return vectors.map_blocks(lambda gain, leaf: leaf / gain, gains, p)

            def mirror(x: PyTree) -> PyTree:
                linear = [vectors.map_blocks(jnp.multiply, gains, x)] if radial else []
                return _add([*linear, *(h._mirror(x) for h in others)])

            return roots.solve_each(mirror, p, start, low, high)

        if not layouts:
            return self._interior(point(jnp.zeros(())))
        axes = None if "whole" in layouts else layouts.pop()
        assert not isinstance(axes, str)

        def excess(norms: PyTree) -> PyTree:
            return vectors.subtract(norms, vectors.block_norms(point(norms), axes))

        zero = jax.tree.map(jnp.zeros_like, vectors.block_norms(p, axes))
        endless = jax.tree.map(lambda norm: norm + jnp.inf, zero)
        return self._interior(point(roots.solve_each(excess, zero, zero, zero, endless)))

    # Curvature.

    def _condition_bound(self, delta: Array) -> Array:
        if not self._compatible:
            return super()._condition_bound(delta)
        return functools.reduce(jnp.maximum, [h._condition_bound(delta) for h in self.terms])

    def _curvatures(self, p: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        if not self._compatible:
            return super()._curvatures(p, radius)
        x = self._inverse(p)
        blocks = self._sum_blocks(jax.tree.map(jnp.abs, p))

        def bounds(h: Kernel) -> tuple[PyTree, PyTree]:
            if h._uniform:
                return (jax.tree.map(h._gain, blocks),) * 2
            # No compatible term's dual point moves farther than the sum's.
            return h._curvatures(h._mirror(x), radius)

        return self._add(bounds)

    # The domain.

    def _domain(self) -> str:
        return ", and ".join(dict.fromkeys(h._domain() for h in self._leaders))

    def _inside(self, x: PyTree) -> PyTree:
        def both(a: Array, b: Array) -> Array:
            return a & b if a.ndim == b.ndim else a.all() & b.all()

        flags = (h._inside(x) for h in self.terms)
        return functools.reduce(lambda a, b: jax.tree.map(both, a, b), flags)

    def _interior(self, x: PyTree) -> PyTree:
        return functools.reduce(lambda point, h: h._interior(point), self.terms, x)

    def _check_layout(self, x: PyTree, name: str) -> None:
        for h in self.terms:
            h._check_layout(x, name)
        if not self._radial and any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
            raise TypeError(
                f"{name} is complex, which a Sum allows only if its terms are Euclidean kernels "
                "and Power kernels along one axis. Split it into real and imaginary parts."
            )

    def _check(self, x: PyTree, name: str) -> None:
        for h in self.terms:
            h._check(x, name)
        jax.eval_shape(lambda point: self._prepare(point, name), x)


def _add(terms: Iterable[PyTree]) -> PyTree:
    return functools.reduce(trees.add, terms)
