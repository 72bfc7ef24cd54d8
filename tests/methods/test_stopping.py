"""The stopping rule of `solve`, without a solve."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

from rrmd_jax._util import trees
from rrmd_jax.domains.box import BoxRegion
from rrmd_jax.methods.newton import stopping
from rrmd_jax.methods.newton.dense import DenseModel
from rrmd_jax.methods.newton.fading import Fading
from rrmd_jax.methods.newton.readings import Curvature, Point
from rrmd_jax.methods.newton.setting import RunSetting
from rrmd_jax.methods.status import Reason, Status

TOL = 1e-6


def tolerance(z, errors, curvatures):
    """That of a diagonal Hessian, for the standard errors of the entries."""
    z, errors, curvatures = (jnp.asarray(v, float) for v in (z, errors, curvatures))
    region = BoxRegion(z - np.inf, z + np.inf, None)
    setting = RunSetting(region, jnp.int32(9), TOL, 9.0, None, z.size, np.finfo(float).eps, True)
    found = Curvature(jnp.diag(curvatures), errors * curvatures)
    point = Point(z, 0.0, z, z, 1, 0.0)
    model = DenseModel.start(setting, point, found)
    model = trees.replace(model, metric=curvatures, standard_error=found.standard_error)
    return stopping.tolerance(setting, trees.replace(model, hessian=jnp.eye(z.size)), point)


def test_the_tolerance_is_the_manuals_and_follows_the_units(x64):
    z, errors = np.array([0, 2, 1e3]), np.array([0.5, 9, 0.1])
    plain = tolerance(z, errors, np.ones(3))
    promised = TOL * np.minimum(np.abs(z) + errors / 1000, errors)
    assert np.all((promised / 20 < plain.tight) & (plain.tight <= promised))
    np.testing.assert_allclose(plain.loose, TOL * (z + (errors + z) / 10))
    units = np.array([1e-9, 3, 1e7])
    scaled = tolerance(z * units, errors * units, 1e5 / units**2)
    np.testing.assert_allclose(np.array(scaled), np.array(plain) * units)


def test_an_exact_fit_is_held_to_rounding_and_no_further(x64):
    tight = tolerance([1.0], [0.0], [1.0]).tight
    assert np.finfo(float).eps < tight < 1e-9


def test_every_combination_of_evidence():
    flags = np.array(list(itertools.product([False, True], repeat=len(stopping.Evidence._fields))))
    outcomes = zip(*map(np.asarray, stopping.verdict(stopping.Evidence(*flags.T))), strict=True)
    for (tight, loose, exhausted, confirmed, faded, unbounded), found in zip(
        flags, outcomes, strict=True
    ):
        arrived = confirmed and (tight or (exhausted and loose))
        if unbounded:
            assert found == (Status.DIVERGED, Reason.UNBOUNDED)
        elif not arrived and not exhausted:
            assert found == (Status.FINISHED, Reason.NONE)
        elif faded:
            assert found == (Status.STALLED, Reason.FADED)
        else:
            assert found == (
                (Status.CONVERGED, 0) if arrived else (Status.STALLED, Reason.UNRESOLVED)
            )


@pytest.mark.parametrize(
    ("objective", "grad", "move", "is_excused", "idle"),
    [
        (1.0, 1.0, 1.0, False, 6),  # nothing new
        (0.99, 0.95, 1.4, False, 6),  # within noise
        (0.9, 1.0, 1.0, False, 0),  # lower
        (1.0, 0.5, 1.0, False, 0),  # nearer
        (1.0, 2.0, 2.0, False, 5),  # leaving a saddle
        (1.0, 1.0, 1.0, True, 5),
    ],
)
def test_what_counts_as_progress(objective, grad, move, is_excused, idle):
    one = jnp.ones(1)
    best = stopping.Progress(one[0], one, one[0], jnp.int32(5))
    after = best.after(one, move * one, objective, 0.01, grad * one, jnp.array(is_excused))
    assert after.idle_steps == idle


@pytest.mark.parametrize(
    ("curvatures", "has_faded"),
    [([1, 1e-5, 1e-20, 0], True), ([1, 1, 0], False), ([0, 0], False), ([1, 1e-20], False)],
    ids=["exponential", "hinge", "line", "still measurable"],
)
def test_only_a_gradual_loss_of_curvature_is_fading(curvatures, has_faded):
    fading = Fading(*jnp.zeros((3, 1)))
    for curvature in curvatures:
        fading = fading.after(jnp.ones(1), diagonal := jnp.full(1, curvature, float))
    assert fading.has_vanished(diagonal, np.finfo(np.float32).eps).any() == has_faded


def test_a_huge_start_has_not_run_off():
    huge = jnp.full(2, 1e20)
    assert stopping.has_run_off(huge, 1.0) and not stopping.has_run_off(huge, 1e20)
    assert not stopping.has_run_off(huge * 1e-10, 1.0)
