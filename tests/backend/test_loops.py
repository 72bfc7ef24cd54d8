"""A branch that only some runs take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rrmd_jax.backend.loops import only_if


def spectrum_if(needed, matrix):
    return only_if(needed, lambda: jnp.linalg.eigvalsh(matrix), matrix[0])


@pytest.mark.parametrize("needed", [[[0, 0], [0, 0]], [[0, 0], [1, 0]], [[1, 1], [1, 1]]])
def test_each_run_gets_its_own_branch(needed):
    needed, half = np.array(needed, bool), np.random.default_rng(0).normal(size=(2, 2, 3, 3))
    matrices = half + half.mT
    found = jax.vmap(jax.vmap(spectrum_if))(needed, matrices)
    expected = np.where(needed[..., None], np.linalg.eigvalsh(matrices), matrices[:, :, 0])
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_compiler_leaves_the_work_inside_the_branch():
    lowered = jax.jit(jax.vmap(spectrum_if)).lower(np.zeros(4, bool), np.zeros((4, 3, 3)))
    branches, always = lowered.compile().as_text().split("ENTRY")
    assert "syevd" in branches
    assert "syevd" not in always
