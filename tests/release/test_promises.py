"""Programs and files from release b4dc8f9 keep working."""

import json
import shutil
from pathlib import Path

import numpy as np
import promises
import pytest
from least_squares import assert_close

import rrmd_jax as rr
from rrmd_jax.drivers import loop

SAMPLES = Path(__file__).parents[1] / "samples" / "release_b4dc8f9"
INTERFACE = json.loads((SAMPLES / "interface.json").read_text())


@pytest.mark.parametrize("name", promises.CALLS)
def test_a_released_checkpoint_resumes_to_the_released_result(name, tmp_path, monkeypatch):
    advance, begun = loop.advance, []

    def watched(*arguments, **options):
        begun.append(int(arguments[-1][0]))
        return advance(*arguments, **options)

    monkeypatch.setattr(loop, "advance", watched)
    path = shutil.copy(SAMPLES / f"{name}.checkpoint", tmp_path)
    # The second call reads what the first one wrote over the sample.
    promises.CALLS[name](epochs=promises.SAVED + 1, checkpoint=path)
    found = promises.arrays(promises.CALLS[name](epochs=promises.EPOCHS, checkpoint=path))
    assert min(begun) == promises.SAVED
    with np.load(SAMPLES / f"{name}.npz") as expected:
        assert {k: v.dtype for k, v in found.items()} == {k: v.dtype for k, v in expected.items()}
        assert_close(found, dict(expected), found[".history.objective"].dtype)


@pytest.mark.parametrize("name", INTERFACE)
def test_a_released_name_takes_the_released_arguments(name):
    released, found = INTERFACE[name], promises.find(name)
    if not released:
        return
    now = promises.describe(name)[name]
    assert released.get("members", {}).items() <= now.get("members", {}).items()
    assert now.get("fields", [])[: len(released.get("fields", []))] == released.get("fields", [])
    old, new = released.get("parameters", []), now.get("parameters", [])
    by_position = [one for one in old if one[1] != "KEYWORD_ONLY"]
    assert new[: len(by_position)] == by_position, found
    assert all(one in new for one in old)
    assert all(one[2] is not None or "VAR" in one[1] for one in new if one not in old)


def test_a_tuned_schedule_has_its_peak_and_steps():
    solver = rr.Solver(rr.kernels.Euclidean(), batch_size=5)
    schedule = rr.tune(*promises.problem(), solver, epochs=4, key=promises.KEY).step_size
    assert schedule.steps().shape == (4,)
    assert 0 < schedule.steps().max() <= schedule.peak
