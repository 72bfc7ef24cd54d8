"""Entropy on couplings."""

import numpy as np
from jaxtyping import ArrayLike

from rrmd_jax._util import checks, parameters
from rrmd_jax.domains.equations import TOTALS_TOLERANCE, Marginals
from rrmd_jax.kernels.box import Box
from rrmd_jax.kernels.restricted import Restricted
from rrmd_jax.kernels.shannon import Shannon


class Transport(Restricted):
    """Entropy on positive matrices with given row and column sums.

    h(X) = Σ X log X, over the last two axes. The inverse map of −C/ε is the entropic transport plan
    for the cost C, which Sinkhorn's scaling converges to. It is found by Newton's method, which is
    accurate for small ε too, in memory linear in the entries. It has no κ_δ.

    Args:
        row_sums: The sum of each row, or one number for all. Leading axes broadcast to those of x.
            A row whose sum is 0 stays 0, unless the sums are traced.
        column_sums: Likewise. Both have the same total.

    Examples:
        >>> import jax.numpy as jnp
        >>> from rrmd_jax.kernels import Transport
        >>> plan = Transport([0.5, 0.5], [0.25, 0.75]).inverse(-1000 * (1 - jnp.eye(2)))
        >>> print(*(f"{x:.3f}" for x in plan.ravel()))
        0.250 0.250 0.000 0.500
    """

    def __init__(self, row_sums: ArrayLike, column_sums: ArrayLike) -> None:
        given = {"row_sums": row_sums, "column_sums": column_sums}
        rows, columns = (parameters.as_floats(name, sums) for name, sums in given.items())
        self.kernel, self.equations = Shannon(), Marginals(rows, columns)
        if checks.is_traced((rows, columns)):
            return
        for name, sums in zip(given, (rows, columns), strict=True):
            parameters.require(sums, lambda entries: entries >= 0, name, "0 or more, and finite")
        if rows.ndim and columns.ndim:
            totals = np.sum(rows, -1), np.sum(columns, -1)
            if not np.allclose(*totals, rtol=TOTALS_TOLERANCE, atol=0) or not np.all(totals[0]):
                raise ValueError(
                    f"row_sums add up to {totals[0]} and column_sums to {totals[1]}, but those of "
                    "a plan have one positive total. Divide each by its own."
                )
        is_used = np.atleast_1d(rows > 0)[..., :, None] & np.atleast_1d(columns > 0)[..., None, :]
        if not is_used.all():
            self.kernel = Box(0.0, np.where(is_used, np.inf, 0))

    @property
    def rule(self) -> str:
        return "the rows and the columns must have their sums"
