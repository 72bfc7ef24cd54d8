"""When a step that has failed is corrected before it is given up.

In a curved valley a long step climbs the side, though it has come well along. Another Newton step
from its end leads down again, and the two together gain what the first had promised. That is the
second-order correction, or the watchdog (Nocedal and Wright, sections 15.5 and 15.6), which was
made for curved constraints. Without it the steps stay as short as the valley is straight.

These tests are plain arithmetic on a few numbers, so the host needs no program for them.
"""

import math
from typing import Any, NamedTuple

from jaxtyping import Array, Bool

from rrmd_jax._util import tracing
from rrmd_jax.backend.bundles import Bundle
from rrmd_jax.domains.region import Scalar
from rrmd_jax.methods.newton.proposal import Outlook, Proposal
from rrmd_jax.methods.newton.readings import Curvature, Point
from rrmd_jax.methods.newton.state import NewtonState
from rrmd_jax.methods.newton.trial import ACCEPTED_RATIO

# Newton's method reaches the floor of a valley in so many steps, if it does so at all.
_MOST_CORRECTIONS = 3
# A correction is worth its pass if the model expects it to make up this share of what is missing.
_WORTHWHILE_SHARE = 0.5


class Attempt(NamedTuple):
    """A step from `state`, and what was read at its end if it `was_worthwhile`."""

    state: Bundle[NewtonState]
    proposal: Bundle[Proposal]
    new: Point
    curvature: Curvature | None
    was_worthwhile: Bool[Array, ""]

    @property
    def outlook(self) -> Outlook:
        return outlook_of(self.proposal)

    @property
    def goal(self) -> Scalar:
        """The objective below which the step is accepted."""
        outlook = self.outlook
        return outlook.objective - ACCEPTED_RATIO * outlook.decrease

    @property
    def reached(self) -> Scalar:
        return tracing.numpy_like().asarray(self.new.value) + self.outlook.penalty

    @property
    def passes(self) -> Scalar:
        return self.state.get(lambda state: state.record.passes) + self.was_worthwhile


def outlook_of(proposal: Bundle[Proposal]) -> Outlook:
    outlook = proposal.get(lambda proposal: proposal.outlook)
    assert outlook is not None
    return outlook


def is_worthwhile(outlook: Outlook, goal: Scalar) -> Bool[Array, ""]:
    return outlook.decrease > _WORTHWHILE_SHARE * (outlook.objective - goal)


def is_wanted(first: Attempt, last: Attempt, count: Any) -> Bool[Array, ""]:
    """Whether to correct the last of so many attempts."""
    outlook, reached = last.outlook, last.reached
    is_nearer = (count == 1) | last.was_worthwhile & (reached < outlook.objective)
    is_short = (reached > first.goal) & (reached < math.inf)
    return outlook.may_be_corrected & is_short & is_nearer & (count <= _MOST_CORRECTIONS)


def has_succeeded(first: Attempt, last: Attempt) -> Bool[Array, ""]:
    return last.was_worthwhile & (last.reached <= first.goal)
