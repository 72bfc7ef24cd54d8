"""The conditions on the steps under which the last iterate converges."""

from typing import NamedTuple

from rrmd_jax.schedules import Polynomial


class StepConditions(NamedTuple):
    gradient_vanishes: bool
    iterates_converge: bool


def step_conditions(schedule: Polynomial) -> StepConditions:
    """Whether a schedule meets the conditions of the theorem on the last iterate.

    The first holds for ⅓ < gamma ≤ 1, and the second for ½ < gamma ≤ 1. Neither alpha nor the cap
    matters. The theorem also assumes that the dual iterates stay bounded, as they need not if the
    first steps are too long.

    Returns:
        A named tuple of two booleans. `gradient_vanishes` is whether Σ α_k = ∞ and Σ α_k³ < ∞,
            under which ∇f(x_k) → 0. `iterates_converge` is whether also
            Σ α_k (Σ_{i≥k} α_i³)^θ < ∞ for some θ in (0, 1), under which x_k converges.

    Examples:
        >>> import rrmd_jax as rr
        >>> rr.theory.step_conditions(rr.schedules.Polynomial(1.0, gamma=0.5))
        StepConditions(gradient_vanishes=True, iterates_converge=False)
    """
    if not isinstance(schedule, Polynomial):
        raise TypeError(
            "The conditions are on infinite sums, which only the formula of an "
            f"rr.schedules.Polynomial can decide; got {schedule!r}."
        )
    gamma = float(schedule.gamma)  # pyright: ignore[reportArgumentType]
    return StepConditions(1 / 3 < gamma <= 1, 1 / 2 < gamma <= 1)
