"""Which methods the theory covers: plain mirror descent, over a permutation in every epoch."""

from typing import Any

import jax
import numpy as np

from rrmd_jax._util import checks
from rrmd_jax.methods import traits
from rrmd_jax.methods.estimators import SVRG, Minibatch
from rrmd_jax.methods.solver import estimator_of, update_of
from rrmd_jax.methods.updates import Descent, HeavyBall
from rrmd_jax.orders.epochs import Order, as_part
from rrmd_jax.orders.named import Named


def require_order(order: Order) -> None:
    if not as_part(order).permutes:
        name = repr(order) if isinstance(order, str) else type(order).__name__
        raise ValueError(
            f"order {name} does not visit every row once, so no guarantee here covers it. "
            "Use 'reshuffle' or another permutation."
        )


def departures(solver: Any) -> tuple[str, ...]:
    """The options that void the guarantees, but can still be audited. Other parts are refused."""
    if not traits.of(solver).is_mirror_descent:
        raise TypeError(
            "The theory covers only rr.Solver, with its own init and epoch; "
            f"got {type(solver).__name__}."
        )
    estimator, update = estimator_of(solver), update_of(solver)
    for part, known in ((estimator, (Minibatch, SVRG)), (update, (Descent, HeavyBall))):
        if type(part) not in known:
            raise ValueError(
                f"The theory does not cover {type(part).__name__}, only plain mirror descent over "
                "permutations. Leave that part out of the solver."
            )
    if solver.order is not Named.REPLACEMENT:
        require_order(solver.order)
    present = {
        "replacement": solver.order is Named.REPLACEMENT,
        "momentum": getattr(update, "momentum", 0),
        "variance_reduction": type(estimator) is SVRG,
        "l1": sum(w if np.ndim(w) == 0 else w.sum() for w in jax.tree.leaves(solver.l1)),
        "transform": solver.transform is not None,
    }
    return tuple(name for name, value in present.items() if checks.is_traced(value) or value)
