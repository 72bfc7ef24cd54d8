"""What a run returns."""

import enum

import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree


class Status(enum.IntEnum):
    """How a run ended.

    Attributes:
        FINISHED: It ran all its epochs, or `solve` spent its passes.
        CONVERGED: The stationarity measure fell to `tol`, or `solve` found a minimiser to `tol`.
        DIVERGED: An iterate or the objective stopped being finite, or the objective ended more
            than 1000 · max(1, |f(x0)|) above its start. For `solve`, f falls without bound.
        STALLED: `solve` can get no further, and cannot tell that it is at a minimiser.
    """

    FINISHED = 0
    CONVERGED = 1
    DIVERGED = 2
    STALLED = 3


class History(eqx.Module):
    """A run's record: the start, every `record_every`-th epoch, and the last.

    Its length is fixed, so a run that has stopped repeats its last entry. For `solve`, an
    epoch is a Newton step, the entries thin out after the 64th, and all passes are counted.

    Attributes:
        epochs: The epochs finished at each entry.
        passes: The method's gradient passes over the data. Monitoring is not counted. They are
            floats if the step is measured.
        objective: f(x), with the ℓ1 term if there is one.
        record: The values of the caller's `record` function, or None.
    """

    epochs: Int[Array, "*runs entries"]
    passes: Int[Array, "*runs entries"]
    objective: Float[Array, "*runs entries"]
    record: PyTree


class Solution(eqx.Module):
    """The result of `solve` or `minimize`, or of `sweep` with leading axes (solvers, keys).

    Attributes:
        params: The last iterate; after a divergence, the last finite one.
        status: A `Status`, or an array of their values from a sweep or under `jit`.
        history: The `History`, whose last entry belongs to `params`.
    """

    params: PyTree
    status: Status | Int[Array, "*runs"]
    history: History
