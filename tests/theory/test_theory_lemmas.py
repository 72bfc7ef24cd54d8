"""The paper's lemmas on random points, and the evidence for our corrections to it."""

import itertools
import re
from pathlib import Path

import jax
import numpy as np
import pytest
import theory_cases as cases
from numpy.testing import assert_allclose
from numpy_reference import MAPS
from theory_cases import GEOMETRIES, QUARTIC, X0

import rrmd_jax as rr
from rrmd_jax import kernels, theory

both_geometries = pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)


def pairs(geometry, radius, count=60):
    """Random dual balls, each as two of its points and the library's μ_j and L_j."""
    rng = np.random.default_rng(0)
    for centre in rng.normal(size=(count, 2)) * 2:
        ways = rng.normal(size=(2, 2))
        ways *= radius / np.linalg.norm(ways, axis=1, keepdims=True)
        x, y = (geometry.inverse(geometry.mirror(centre) + way) for way in ways)
        yield x, y, *map(np.asarray, theory.curvatures(geometry.kernel, centre, radius))


@both_geometries
@pytest.mark.parametrize("radius", [0.0, 0.3, 5.0])
def test_curvatures(geometry, radius, dtype):
    found = theory.curvatures(geometry.kernel, X0, radius)
    for one, expected in zip(found, geometry.extremes(geometry.mirror(X0), radius), strict=True):
        assert one.dtype == dtype and one.size == geometry.blocks
        assert_allclose(one, expected[: geometry.blocks], rtol=20 * np.finfo(dtype).eps)


@both_geometries
def test_dual_lipschitz_continuity(geometry, x64):
    """It holds with √κ for several blocks too, where the paper has Γκ."""
    shares = []
    for x, y, least, greatest in pairs(geometry, 0.2):
        change = np.sum((cases.gradients(x) - cases.gradients(y)) ** 2 / least, axis=1).max()
        distance = np.sum((geometry.mirror(x) - geometry.mirror(y)) ** 2 / least)
        shares.append(change / (np.max(greatest / least) * distance))
    assert 0.1 < max(shares) <= 1


@both_geometries
def test_divergence_and_distance_against_the_dual_distance(geometry, x64):
    for x, y, least, greatest in pairs(geometry, 0.5):
        squares = (geometry.mirror(x) - geometry.mirror(y)) ** 2
        divergence = geometry.divergence(x, y)
        assert np.sum(squares / greatest) <= 2 * divergence <= np.sum(squares / least)
        assert np.sum((x - y) ** 2) <= np.sum(squares / least**2)


def test_variance_of_sampling_without_replacement():
    draw = jax.vmap(lambda k: rr.epoch_indices("reshuffle", jax.random.key(0), k, 4))
    drawn = np.asarray(draw(np.arange(20_000)))
    offsets, t = cases.A - cases.A.mean(0), np.arange(1, 4)
    expected = (4 - t) / (3 * t) * np.sum(offsets**2) / 4
    for orders, tolerance in ((list(itertools.permutations(range(4))), 1e-12), (drawn, 0.03)):
        sums = np.cumsum(offsets[np.array(orders)], axis=1)[:, :3]
        assert_allclose(np.sum(sums**2, axis=2).mean(0) / t**2, expected, rtol=tolerance)


def test_block_factor():
    assert theory.block_factor(np.array([3.0])) == 1
    assert_allclose(theory.block_factor(np.full(99, 3.0)) ** 2, 16 * np.e, rtol=1e-6)
    assert_allclose(theory.block_factor(np.arange(99.0)) ** 2, 8 * 99, rtol=1e-6)
    with pytest.raises(ValueError, match="0 or more"):
        theory.block_factor(np.array([-1.0]))


def test_gamma_exceeds_twice_the_root_of_m():
    assert 47.9 < theory.block_factor(np.geomspace(1, 1e15, 999)) < 48
    assert_allclose(theory.block_factor(np.geomspace(1, 1e15, 2)), 4)  # 2√m is 2.83.


def test_euclidean_stationarity_is_half_the_squared_gradient():
    found = theory.stationarity(cases.waves(), kernels.Euclidean(), X0, 0.1)
    assert_allclose(found, np.sum(cases.gradients(X0).mean(0) ** 2) / 2, rtol=1e-5)


def test_shannon_is_strongly_convex_only_on_a_bounded_set(x64):
    assert not theory.curvatures(kernels.Shannon(), X0, np.inf)[0].any()
    assert_allclose(theory.curvatures(kernels.Shannon(), X0, 3.0)[0], np.exp(-3) / X0)


def test_the_dual_ball_of_a_power_kernel_need_not_be_convex():
    centre = np.array([1000.0, 0.0])
    angles = np.pi + np.array([-0.3, 0.3])
    ends = centre + 900 * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    middle = np.mean([QUARTIC.inverse(end) for end in ends], axis=0)
    assert np.linalg.norm(QUARTIC.mirror(middle) - centre) > 950


def test_the_sketch_for_unbounded_gradients_leaves_its_region():
    """Both f_i are cos, h is Euclidean, and L = ν = δ = κ = 1: the sketch allows α = 1/4."""
    x = y = 0.1
    for _ in range(2):
        y += np.sin(y) / 4
    assert y - x > 1.1 * np.sin(x) / 2


def test_a_minimiser_on_the_boundary_has_a_gradient_and_no_dual_limit():
    """Counts (1, 0) of the rows (1, 1) and (0, 1) are fitted best at x = (1, 0)."""
    inverse, dual, duals = MAPS["burg"][1], np.ones(2), []
    for _ in range(4000):
        gradient = (1 - 1 / inverse(dual).sum() + np.array([0, 1])) / 2
        dual = dual - gradient / 2
        duals.append(dual[1])
    assert_allclose(inverse(dual), [1, 0], atol=2e-3)
    assert_allclose(gradient, [0, 0.5], atol=1e-3)
    assert_allclose(duals[3999] / duals[1999], 2, rtol=1e-2)


def test_the_docs_name_tests_that_exist():
    tests = Path(__file__).parents[1]
    named = re.findall(r"`(test_\w+)`", (tests.parent / "docs" / "theory.md").read_text("utf-8"))
    source = "".join(path.read_text("utf-8") for path in tests.rglob("test_*.py"))
    assert named and not [name for name in named if f"def {name}(" not in source]
