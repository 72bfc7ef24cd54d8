import jax
import numpy as np
import pytest

from rrmd_jax.backend.bundles import Bundle

TREE = {
    "flags": np.array([True, False]),
    "count": np.int32(7),
    "short": np.arange(1024, dtype=np.float32).reshape(2, -1),
    "long": np.arange(1025, dtype=np.float32),
    "more": (np.float32(0.5), None, np.zeros((0, 3), np.float32)),
}


@pytest.mark.parametrize(("packed", "arrays"), [(True, 4), (False, 6)])
def test_a_tree_passes_through_programs_unchanged(packed, arrays):
    again = jax.jit(lambda bundle: Bundle.of(bundle.opened(), packed=packed))
    bundle = again(Bundle.of(TREE, packed=packed))
    assert len(jax.tree.leaves(bundle)) == arrays
    assert bundle.get(lambda tree: tree["count"]) == 7
    same = jax.tree.map(
        lambda a, b: a.dtype == b.dtype and np.array_equal(a, b), bundle.opened(), TREE
    )
    assert jax.tree.all(same)
