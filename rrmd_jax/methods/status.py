"""How a run has ended, and why."""

import enum


class Status(enum.IntEnum):
    """How a run ended.

    Attributes:
        FINISHED: It ran all its epochs, or `solve` spent its passes.
        CONVERGED: The stationarity measure fell to `tol`, or `solve` found a minimiser to `tol`.
        DIVERGED: An iterate or the objective stopped being finite, or the objective ended more
            than 1000 · max(1, |f(x0)|) above its start. For `solve`, f falls without bound.
        STALLED: `solve` can get no further, and cannot tell that it is at a minimiser.
        STOPPED: The `callback` ended it.
    """

    FINISHED = 0
    CONVERGED = 1
    DIVERGED = 2
    STALLED = 3
    STOPPED = 4


class Reason(enum.IntEnum):
    """Why `solve` has stalled or diverged. A run that is still going is FINISHED, for no reason."""

    NONE = 0
    UNRESOLVED = 1  # Rounding, or a kink, hides the minimiser.
    FADED = 2  # The slope has vanished in rounding while x was still on its way.
    UNBOUNDED = 3
    BAD_START = 4
    PLATEAU = 5  # f is flat around x, but not because it is least there.
    UNBOUNDED_AT_BOUNDARY = 6
