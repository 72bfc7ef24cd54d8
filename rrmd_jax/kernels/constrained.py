"""Linear equalities and inequalities, in SciPy's form."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from rrmd_jax._util import checks, parameters
from rrmd_jax.domains import feasibility
from rrmd_jax.domains.box import Between, Everywhere, Orthant
from rrmd_jax.domains.equations import Rows
from rrmd_jax.kernels.base import Kernel
from rrmd_jax.kernels.box import Box
from rrmd_jax.kernels.euclidean import Euclidean
from rrmd_jax.kernels.fermi_dirac import FermiDirac
from rrmd_jax.kernels.geometry import Geometry, as_geometry
from rrmd_jax.kernels.restricted import Restricted
from rrmd_jax.kernels.shannon import Shannon
from rrmd_jax.kernels.simplex import Simplex

# These are cases of `Box`, so that further bounds can join theirs.
_BOXES = (Euclidean, Shannon, FermiDirac, Box)


class Constrained(Restricted):
    """A kernel on the points with `A_eq @ x == b_eq` and `A_ub @ x <= b_ub`, along the last axis.

    Every iterate meets them to rounding. h is the given kernel's, plus the entropy of each slack.
    A step solves for m multipliers in O(m²d). It has no κ_δ.

    Under `Euclidean`, `Shannon`, `FermiDirac`, `Box` or `Simplex`, an inequality on a single entry
    becomes a bound of a `Box`, and does not count in m. For that, `A_ub` must not be traced.

    Args:
        kernel: A separable kernel, a `Box`, or a `Simplex` along the last axis.
        A_eq: A matrix with a row for each equality, or one row. They may be redundant.
        b_eq: Their right-hand sides. Leading axes broadcast to those of x.
        A_ub: Likewise for the inequalities.
        b_ub: Their right-hand sides.

    Raises:
        ValueError: If no point lies strictly inside. With traced numbers, the maps give NaN.

    Examples:
        >>> import jax.numpy as jnp, rrmd_jax as rr
        >>> capped = rr.kernels.Constrained(rr.kernels.Simplex(), A_ub=jnp.eye(3), b_ub=0.4)
        >>> sol = rr.solve(lambda x: x @ jnp.array([1.0, 2.0, 3.0]), jnp.ones(3), capped)
        >>> print(*(f"{x:.3f}" for x in sol.params))
        0.400 0.400 0.200
    """

    def __init__(
        self,
        kernel: Kernel,
        A_eq: ArrayLike | None = None,
        b_eq: ArrayLike | None = None,
        A_ub: ArrayLike | None = None,
        b_ub: ArrayLike | None = None,
    ) -> None:
        equal, below = _read("eq", A_eq, b_eq), _read("ub", A_ub, b_ub)
        widths = {side.matrix.shape[1] for side in (equal, below) if side is not None}
        if len(widths) != 1:
            raise ValueError(
                f"A_eq and A_ub must have as many columns, got {sorted(widths)}."
                if widths
                else "Give A_eq and b_eq, or A_ub and b_ub, or use the kernel by itself."
            )
        length = widths.pop()
        none = _Side(np.zeros((0, length)), np.zeros(0))
        self.kernel, sums = _separable(as_geometry(kernel), length)
        self.kernel, below = _with_bounds(self.kernel, below or none)
        # A row that always holds stands in if none is left, since no array may be empty.
        sides = [*sums, equal or none, below]
        sides = (
            sides
            if any(len(side.matrix) for side in sides)
            else [_Side(np.zeros((1, length)), np.zeros(1))]
        )
        self.equations = Rows(*_stacked(sides), len(below.matrix))
        _require_room(self.kernel, self.equations)

    @property
    def rule(self) -> str:
        return "A_eq @ x == b_eq and A_ub @ x <= b_ub must hold, and a simplex's sum"


class _Side(NamedTuple):
    matrix: Any
    right: Any


def _numpy_for(*values: Any) -> Any:
    """Known numbers are not rounded, since the kernel may be used in either precision."""
    return jnp if checks.is_traced(values) else np


def _read(suffix: str, matrix: Any, right: Any) -> _Side | None:
    names = f"A_{suffix}", f"b_{suffix}"
    if matrix is None and right is None:
        return None
    if matrix is None or right is None:
        raise ValueError(f"{names[0]} and {names[1]} must be given together.")
    matrix, right = map(parameters.as_floats, names, (matrix, right))
    matrix = matrix[None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or right.shape[-1:] not in ((), (1,), (len(matrix),)):
        raise ValueError(
            f"{names[0]} must be a matrix with a row for each entry along the last axis of "
            f"{names[1]}, got the shapes {matrix.shape} and {right.shape}."
        )
    parameters.require(matrix, np.isfinite, names[0], "finite")
    may_be_huge = suffix == "ub"
    parameters.require(right, lambda b: b > -np.inf, names[1], "finite", finite=not may_be_huge)
    return _Side(matrix, _numpy_for(right).broadcast_to(right, (*right.shape[:-1], len(matrix))))


def _separable(kernel: Geometry, length: int) -> tuple[Geometry, list[_Side]]:
    """The kernel without its own equation, and that."""
    if kernel.block_axes == ():
        return kernel, []
    if type(kernel) is not Simplex or kernel.axis not in (-1, (-1,)):
        raise TypeError(
            "Constrained takes a separable kernel, a Box, or a Simplex along the last axis; got "
            f"{kernel.class_name}. To constrain one part of x, put Constrained inside Blocks."
        )
    total = _Side(np.ones((1, length)), np.ones(1))
    if kernel.where is None:
        return Shannon(), [total]
    mask = parameters.as_floats("where", kernel.where)
    return Box(0.0, _numpy_for(mask).where(mask != 0, np.inf, 0)), [total]


def _bounds(kernel: Geometry) -> tuple[Any, Any] | None:
    """Those of a kernel that states them as numbers or arrays."""
    domain = kernel.domain
    if isinstance(domain, Between):
        sides = domain.lower, domain.upper
        if any(isinstance(side, dict) for side in sides):
            return None
        return parameters.as_floats("lower", sides[0]), parameters.as_floats("upper", sides[1])
    return {Everywhere: (-np.inf, np.inf), Orthant: (0.0, np.inf)}.get(type(domain))


def _with_bounds(kernel: Geometry, below: _Side) -> tuple[Geometry, _Side]:
    """The kernel with the inequalities on single entries as its bounds, and the others."""
    matrix, right = below
    if checks.is_traced(matrix):
        return kernel, below
    counts, bounds = np.count_nonzero(matrix, 1), _bounds(kernel)
    stays = np.ones(len(matrix), bool)
    if not checks.is_traced(right):  # An inequality that always holds is dropped.
        holds = (right == np.inf) | (counts == 0) & (right >= 0)
        stays = ~np.all(holds, tuple(range(right.ndim - 1)))
    is_single = stays & (counts == 1) & (type(kernel) in _BOXES and bounds is not None)
    if bounds is not None and is_single.any():
        xp, single = _numpy_for(right, *bounds), matrix[is_single]
        limits = (right[..., is_single] / single.sum(1))[..., None]
        lower = xp.maximum(bounds[0], xp.where(single < 0, limits, -np.inf).max(-2))
        upper = xp.minimum(bounds[1], xp.where(single > 0, limits, np.inf).min(-2))
        if xp is np and np.any(lower > upper):
            entry = np.nonzero(lower > upper)[-1][0]
            raise ValueError(
                f"The constraints are infeasible: A_ub leaves entry {entry} "
                "a lower bound above its upper one."
            )
        kernel = Box(lower, upper)
    stays &= ~is_single
    return kernel, _Side(matrix[stays], right[..., stays])


def _stacked(sides: list[_Side]) -> _Side:
    """All rows, each with the greatest entry 1, so that a slack has the units of x."""
    matrices, rights = zip(*sides, strict=True)
    xp, outer = _numpy_for(*matrices), np.broadcast_shapes(*(b.shape[:-1] for b in rights))
    matrix = xp.concatenate(matrices)
    sizes = xp.max(xp.abs(matrix), 1)
    sizes, yp = xp.where(sizes > 0, sizes, 1), _numpy_for(*matrices, *rights)
    right = yp.concatenate([yp.broadcast_to(b, (*outer, b.shape[-1])) for b in rights], -1)
    return _Side(matrix / sizes[:, None], right / yp.broadcast_to(sizes, right.shape))


def _require_room(kernel: Geometry, rows: Rows) -> None:
    if checks.is_traced((kernel, rows)) or (bounds := _bounds(kernel)) is None:
        return
    matrix, right = np.asarray(rows.matrix), np.asarray(rows.right)
    if any(np.shape(side)[-1:] not in ((), (1,), matrix.shape[1:]) for side in bounds):
        raise ValueError(
            f"The kernel's bounds must suit the constraints' {matrix.shape[1]} columns."
        )
    outer = np.broadcast_shapes(right.shape[:-1], *(np.shape(side)[:-1] for side in bounds))
    parts = (right, len(matrix)), *((side, matrix.shape[1]) for side in bounds)
    table = np.concatenate([np.broadcast_to(part, (*outer, size)) for part, size in parts], -1)
    for block in np.unique(table.reshape(-1, table.shape[-1]), axis=0):
        own, lower, upper = np.split(block, [len(matrix), sum(matrix.shape)])
        feasibility.require_room(matrix, own, rows.inequalities, lower, upper)
