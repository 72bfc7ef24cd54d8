"""A plain function of x, as a sum of one term."""

from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from rrmd_jax._util import functions
from rrmd_jax.objectives.finite_sum import FiniteSum
from rrmd_jax.objectives.objective import Objective, real_scalar


class _WithoutRows(eqx.Module):
    function: Callable

    def __call__(self, x: PyTree, _: Array) -> Array:
        return real_scalar(self.function(x), "f", "x")


def as_objective(f: Any) -> FiniteSum:
    """`f` as a `FiniteSum` if it is a plain function, and otherwise as it is."""
    if isinstance(f, Objective) or not callable(f):
        return cast(FiniteSum, f)  # The caller's checks name anything else.
    functions.require_signature("f", f, "x")
    return FiniteSum(_WithoutRows(f), np.zeros(1, np.float32))
