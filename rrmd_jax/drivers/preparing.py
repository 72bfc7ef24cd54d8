"""What every driver does with its objective and its solvers before it compiles anything."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Key, PyTree

from rrmd_jax._util import functions, trees
from rrmd_jax._util.traces import Call
from rrmd_jax.kernels import resolution
from rrmd_jax.kernels.geometry import Geometry
from rrmd_jax.methods import traits
from rrmd_jax.objectives.objective import AnObjective, overridden
from rrmd_jax.orders.epochs import check_order


def prepared(
    f: AnObjective, x0: PyTree, solvers: Sequence[Any], keys: Key[Array, " keys"], epochs: int
) -> tuple[AnObjective, list[Any]]:
    """The objective and the solvers, checked, and with their functions known by their traces."""
    key, n = functools.partial(keys.__getitem__, 0), f.size

    def rehearse(solvers: list[Any]) -> None:
        for one in _distinct(solvers, "kernel", "order"):
            _rehearse_kernel(one.kernel, x0)
            if callable(one.order):
                one.order(key(), jnp.int32(0), n)

    solvers = functions.known_by_trace(list(solvers), rehearse)
    for one in _distinct(solvers, "kernel", "transform"):
        one.check_start(x0)
    for one in _distinct(solvers, "order"):
        if one.order is not None:
            check_order(one.order, keys, np.arange(epochs, dtype=np.int32), n)
    sizes = sorted({size for solver in solvers if (size := traits.of(solver).batch_size)})
    return known_objective(f, x0, sizes, keys), solvers


def known_objective(
    f: AnObjective, x0: PyTree, batch_sizes: Sequence[int] = (), keys: Array | None = None
) -> AnObjective:
    if overridden(f):  # It may call its loss in any way, or not at all.
        return f
    occasion = Call.of(trees.Frozen(()), [x0])[0], *batch_sizes
    f = functions.known_by_trace(f, lambda f: f.rehearse(x0, batch_sizes, keys), occasion)
    f.check_integers()
    return f


def known_kernel(kernel: Geometry, x0: PyTree) -> Geometry:
    resolution.warn_of_overflow(kernel, x0)
    return functions.known_by_trace(kernel, lambda kernel: _rehearse_kernel(kernel, x0))


def _rehearse_kernel(kernel: Geometry, x0: PyTree) -> None:
    kernel.mirror(kernel.prepare(x0, "x0"))


def _distinct(solvers: Sequence[Any], *names: str) -> list[traits.Traits]:
    """The traits of one solver for each combination of these attributes, as a grid shares them."""
    kinds = {(type(s), *(id(getattr(s, name, None)) for name in names)): s for s in solvers}
    return list(map(traits.of, kinds.values()))
