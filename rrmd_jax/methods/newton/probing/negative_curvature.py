"""A search for negative curvature that a limited memory or a sample of rows may have missed.

Conjugate gradients on a random right-hand side either solve the system or meet a direction of
negative curvature (Royer, O'Neill and Wright, Math. Program. 180, 2020, appendix B). Each of their
steps takes a pass.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rrmd_jax._util import trees
from rrmd_jax.backend.bundles import Bundle
from rrmd_jax.backend.loops import chain
from rrmd_jax.domains.packing import irregular
from rrmd_jax.domains.region import Vector
from rrmd_jax.methods.newton import degeneracy
from rrmd_jax.methods.newton.readings import FlatObjective
from rrmd_jax.methods.newton.setting import RunSetting, program
from rrmd_jax.methods.newton.state import NewtonState

# Each step takes a pass, so the search is cut off. A fainter saddle can then go unseen.
_MOST_STEPS = 30
# Each eigenvector has a part of about 1 in the first residual, and one of negative curvature keeps
# it. So there is none once the squared length is below this.
_SOLVED = 1e-4


class _Progress(NamedTuple):
    state: Bundle[NewtonState]
    residual: Vector
    direction: Vector
    goes_on: Bool[Array, ""]


def searched(
    objective: FlatObjective, setting: RunSetting, state: Bundle[NewtonState]
) -> Bundle[NewtonState]:
    """The state with the passes that it took, and with any negative curvature that it found."""
    points = state.get(lambda state: state.point.z)[None]

    def step(search: _Progress) -> _Progress:
        product = objective.products_at(points, search.direction)
        return _advanced(setting, *search[:3], product)

    _, last = chain(
        step,
        lambda _, last, count: last.goes_on & (count < _MOST_STEPS),
        lambda _, last: last,
        _first(setting, state),
    )
    return last.state


@program
def _first(setting: RunSetting, state: NewtonState) -> _Progress:
    inverse, metric = degeneracy.unexplored(setting, state.model, state.point), state.model.metric
    direction = inverse(jnp.sqrt(metric) * irregular(metric))
    state = state._replace(degeneracy=state.degeneracy._replace(is_unexplored=jnp.array(False)))
    return _Progress(setting.bundled(state), metric * direction, direction, jnp.array(True))


@program
def _advanced(
    setting: RunSetting,
    state: NewtonState,
    residual: Vector,
    direction: Vector,
    product: Float[Array, "1 d"],
) -> _Progress:
    model, passes = state.model, state.record.passes + 1
    inverse = degeneracy.unexplored(setting, model, state.point)
    curvature, size = direction @ product[0], residual @ inverse(residual)
    residual = residual - size / curvature * product[0]
    left, is_indefinite = residual @ inverse(residual), curvature <= 0
    found = jnp.where(is_indefinite, direction, model.negative_direction)
    state = state._replace(
        model=trees.replace(model, negative_direction=found),
        record=state.record._replace(passes=passes).after(setting, state.point),
        degeneracy=state.degeneracy._replace(
            is_indefinite=state.degeneracy.is_indefinite | is_indefinite
        ),
    )
    # One pass is kept for the probes.
    goes_on = ~is_indefinite & (left > _SOLVED) & setting.affords(passes + 2)
    return _Progress(
        setting.bundled(state), residual, inverse(residual) + left / size * direction, goes_on
    )
