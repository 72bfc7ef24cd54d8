"""The numbers that the guarantees assume."""

import dataclasses
import math
from typing import Self

from jaxtyping import PyTree

from rrmd_jax._util import checks
from rrmd_jax.backend import platform
from rrmd_jax.kernels import Kernel
from rrmd_jax.kernels.geometry import as_geometry
from rrmd_jax.theory.blocks import as_point, curvatures, doubled, flatten


@dataclasses.dataclass(frozen=True, kw_only=True)
class Constants:
    """What is assumed of a problem and its kernel. `Constants.of` fills in the kernel's part.

    Attributes:
        smoothness: L, such that Lh ± f_i is convex for every row.
        gradient_bound: G, such that ‖∇f_i‖ ≤ G wherever the run goes.
        convexity: μ, the kernel's least curvature wherever the run goes, or 0 if it has none.
        condition: κ_δ, the kernel's condition bound.
        delta: δ, the dual diameter of the region to which an epoch keeps.
        blocks: m, the kernel's number of blocks. The bounds for one block are sharper than the
            paper's for several and hold for any number, so 1 is always valid.

    Examples:
        >>> import jax.numpy as jnp, rrmd_jax as rr
        >>> kernel = rr.kernels.Power(2.0)
        >>> rr.theory.Constants.of(kernel, jnp.ones(3), smoothness=2.0, gradient_bound=5.0)
        Constants(smoothness=2.0, gradient_bound=5.0, convexity=1.0, condition=13.0, delta=1.0,
                  blocks=1)
    """

    smoothness: float
    gradient_bound: float
    convexity: float
    condition: float
    delta: float
    blocks: int

    def __post_init__(self) -> None:
        for name in ("smoothness", "gradient_bound", "convexity", "condition", "delta"):
            value = checks.number(name, getattr(self, name), zero=name == "convexity")
            object.__setattr__(self, name, value)
        object.__setattr__(self, "blocks", checks.count("blocks", self.blocks))
        if self.condition < 1:
            raise ValueError(f"condition must be at least 1, got {self.condition}.")

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        x: PyTree,
        *,
        smoothness: float,
        gradient_bound: float,
        delta: float = 1.0,
        radius: float = math.inf,
        condition: float | None = None,
        convexity: float | None = None,
    ) -> Self:
        """The constants, with μ, κ_δ and m taken from a kernel.

        Args:
            kernel: The kernel h.
            x: The start, whose shape decides m.
            smoothness: L.
            gradient_bound: G.
            delta: δ. A larger one loosens the step limit δ/2G and raises κ_δ.
            radius: The dual distance from x within which the iterates stay. μ is taken within
                radius + δ/2, which matters for `Shannon`: it has no μ on its whole domain.
            condition: κ_δ, for a kernel that has no `condition_bound` of its own.
            convexity: μ, where you know a better one than the kernel does, as for `Custom`.
        """
        delta = checks.number("delta", delta)
        radius = checks.number("radius", radius, zero=True, below=None)
        x = as_point(kernel, x)
        with platform.double_precision(kernel) as kernel:
            if condition is None:
                condition = float(kernel.condition_bound(delta))
                if not math.isfinite(condition):
                    raise ValueError(
                        f"This {type(kernel).__name__} kernel has no finite κ_δ at delta={delta}, "
                        "so no guarantee applies. Use another kernel, or pass condition= if you "
                        "know one (theory.estimate_condition looks for it)."
                    )
            least = flatten(curvatures(kernel, doubled(x), radius + delta / 2)[0])
            return cls(
                smoothness=smoothness,
                gradient_bound=gradient_bound,
                convexity=float(least.min()) if convexity is None else convexity,
                condition=condition,
                delta=delta,
                blocks=1 if as_geometry(kernel).uniform else least.size,
            )


def as_constants(constants: Constants, *, convex: bool = False) -> Constants:
    """`constants`, checked; `convex` says that the caller divides by μ."""
    if not isinstance(constants, Constants):
        raise TypeError(f"constants must come from theory.Constants.of(...), got {constants!r}.")
    if convex and constants.convexity == 0:
        raise ValueError(
            "constants.convexity is 0: the kernel is not known to be strongly convex everywhere. "
            "Give Constants.of the radius= of a dual ball that holds the run, or convexity=."
        )
    return constants


def effective_gradient_bound(
    gap: float, *, a: float, b: float = 0.0, tau: float = 1.0, c: float = 2.0
) -> float:
    """ν, which takes G's place when gradients are unbounded but grow with the objective.

    If (1/n) Σ‖∇f_i‖² ≤ a(f − f_low)^τ + b², then ν = √(a(c·gap)^τ + b²) bounds their root mean
    square while f − f_low ≤ c·gap. The paper only sketches this case, so audit the run.

    Args:
        gap: f(x0) − f_low, where f_low bounds every f_i from below.
        a: The factor of the growth condition.
        b: Its offset.
        tau: Its exponent: 1 for smooth f_i, and 3/2 for quadratic inverse problems.
        c: The factor, above 1, by which the gap may grow.

    Examples:
        >>> import rrmd_jax as rr
        >>> rr.theory.effective_gradient_bound(4.0, a=2.0, b=3.0)
        5.0
    """
    named = {"gap": gap, "a": a, "b": b, "tau": tau}
    gap, a, b, tau = (checks.number(name, value, zero=True) for name, value in named.items())
    c = checks.number("c", c)
    if c <= 1:
        raise ValueError(f"c must be above 1, to leave the objective room to rise; got {c}.")
    return math.sqrt(a * (c * gap) ** tau + b**2)
