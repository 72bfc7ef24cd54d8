"""Settings shared by the tests and the docstrings' examples."""

import collections
import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from jax._src import compiler

from rrmd_jax.backend import compiling
from rrmd_jax.backend.products import native

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The command would otherwise keep its programs in the home folder.
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
jax.config.update("jax_enable_compilation_cache", False)


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Run a test in both precisions, each under the setting that its users have."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["dense", "limited"])
def model(request, monkeypatch):
    """Each of the models of `solve`, whatever the size."""
    if request.param == "limited":
        monkeypatch.setattr("rrmd_jax.drivers.solving.task._FEW", 0)
        monkeypatch.setattr("rrmd_jax.drivers.solving.task._MOST_FOR_DENSE", 0)
    return request.param


def pytest_addoption(parser):
    parser.addoption("--kernels", help="another build of the CPU's row products, to test instead")


def pytest_configure(config):
    if library := config.getoption("--kernels"):
        native.LIBRARY = Path(library).resolve()
        assert native.are_in_use(), native.kernels()


def using(register_bytes, monkeypatch):
    """The row products in XLA's form for 0, or else compiled for registers of this size."""
    if register_bytes > native.kernels().register_bytes:
        pytest.skip(f"this machine has {native.kernels()}")
    monkeypatch.setattr(native, "kernels", lambda: native.Kernels(register_bytes, "of a test"))
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture(params=["xla", "compiled"])
def back_end(request, monkeypatch):
    """Each back end of the row products."""
    widest = max(native.kernels().register_bytes, min(native.INSTRUCTION_SETS))
    yield from using(0 if request.param == "xla" else widest, monkeypatch)


@pytest.fixture(
    params=[0, *native.INSTRUCTION_SETS], ids=["xla", *native.INSTRUCTION_SETS.values()]
)
def instruction_set(request, monkeypatch):
    """Likewise, with the compiled one in each of its forms."""
    yield from using(request.param, monkeypatch)


# Most of the suite's time goes into compiling small programs, which takes a third as long so.
HASTY = {"xla_backend_optimization_level": 0} | compiling.QUICKLY
# These depend on the machine code, or run for long, and are compiled as for users.
OPTIMISED = ("tests/backend/", "tests/kernels/", "tests/release/", "quantum_tomography.py")


@pytest.fixture(scope="session")
def last_way():
    jax.jit(lambda: 0)()  # XLA reads its flags now, before they are set for child processes.
    return {}


@pytest.fixture(autouse=True)
def hasty(request, monkeypatch, last_way):
    """JAX has no public way to set XLA's options for a while."""
    usual, wanted = compiler.get_compile_options, not is_among(request.node, OPTIMISED)

    def options(*arguments, env_options_overrides, **rest):
        overrides = HASTY | (env_options_overrides or {})
        return usual(*arguments, env_options_overrides=overrides, **rest)

    if last_way.get("hasty", wanted) != wanted:
        jax.clear_caches()
    last_way["hasty"] = wanted
    if wanted:
        monkeypatch.setattr(compiler, "get_compile_options", options)
        flags = (f"--{name}={value}".lower() for name, value in HASTY.items())
        monkeypatch.setenv("XLA_FLAGS", " ".join(flags))


def is_among(item, names):
    return any(name in item.nodeid for name in names)


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled kernel maps memory, and Linux allows a process about 65,000 maps."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compiled():
    """A list that grows whenever JAX lowers or compiles a program."""
    events = []
    jax.clear_caches()  # Otherwise what earlier tests have left would decide.

    def listen(event, duration, **_):
        events.extend([event] * ("compile" in event and "trace" not in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def public_data():
    """The folder of public data sets, which are not ours to ship."""
    if not os.environ.get("RRMD_DATA"):
        pytest.skip("RRMD_DATA does not name a folder of public data sets")
    return Path(os.environ["RRMD_DATA"])


# These run under `make test ALL=1` only, which keeps `make test` below ten minutes.
SLOW = (
    "_run_shrunk",
    "_runs_shrunk",
    "test_a_large_model_deals_the_rows",
    "test_a_mixed_sweep_resumes",
    "test_a_stack_on_a_mesh",
    "test_answers.py",
    "test_batch_sum.py::test_a_resumed_run",
    "test_benchmarks.py",
    "test_changed_loss.py::test_whatever",
    "test_constraints.py::test_solve_f",
    "test_constraints.py::test_solve_m",
    "test_constraints.py::test_the_derivative",
    "test_distributed.py",
    "test_docs.py",
    "test_each_kernel_takes_it_only_if",
    "test_each_run_of_a_sweep_has_its_own_keys",
    "test_every_way_to_run_gives_the_iterates_of_a_numpy_loop[xla",
    "test_export.py",
    "test_it_comes_within_ten_times_a_grid",
    "test_it_runs_alone_stacked_and_inside_other_kernels",
    "test_kernel_conditioning.py::test_bounds_hold",
    "test_l1_by_leaf.py::test_minimize",
    "test_l1_by_leaf.py::test_solve",
    "test_measured_step.py::test_sweep",
    "test_methods_of_several_kinds_mix",
    "test_native.py::test_a_",
    "test_one_stranded_entry",
    "test_operators.py::test_p",
    "test_optax_contract.py",
    "test_own_configs.py::test_each_table",
    "test_own_configs.py::test_l1",
    "test_own_configs.py::test_only_run_runs_code",
    "test_rates.py",
    "test_several_leaves_get_the_steps",
    "test_row_unknowns.py::test_plain_steps",
    "test_row_unknowns.py::test_s",
    "test_row_unknowns.py::test_what_needs_all_rows",
    "test_saga_with_a_constant_step",
    "test_solve.py::test_a_",
    "test_solve.py::test_blocks",
    "test_solve.py::test_each_size",
    "test_solve.py::test_every_kernel",
    "test_solve.py::test_l1",
    "test_solve_degenerate.py",
    "test_solve_is_differentiable_in_weights",
    "test_solve_nist.py",
    "test_solve_on_the_host.py::test_a_working",
    "test_solve_on_the_host.py::test_working",
    "test_solve_status.py",
    "test_solve_transforms.py",
    "test_sparse_rows.py::test_drivers",
    "test_sparse_steps.py::test_sweeps",
    "test_sparse_steps.py::test_whatever",
    "test_stationarity_however_small_the_step",
    "test_streaming.py::test_solve",
    "test_the_budget_covers_every_row",
    "test_the_state_goes_on_where_the_run_ended",
    "test_theory_audit.py",
    "test_three_point_identity",
    "test_true_answers.py",
    "test_tune",
    "test_variance_reduction_finds_the_exact_minimiser",
    "test_vmap_over_any_of_the_operands[xla",
    "test_weighted_problems.py::test_all",
)


# Each case of these compiles for seconds, so their cases take turns in the two precisions.
IN_TURNS = (
    "test_an_unknown_that_belongs_at_0_may_underflow",
    "test_any_parts",
    "test_each_kind_of_kernel_finds_the_mean_of_its_points",
    "test_tol_tells_an_inward_gradient_from_an_outward_one",
)


def is_its_turn(item, counts):
    if getattr(item, "originalname", None) not in IN_TURNS:
        return True
    kind = item.originalname, item.callspec.params["dtype"]
    counts[kind] += 1
    return counts[kind] % 2 == (kind[1] is np.float32)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    counts = collections.Counter()
    items[:] = [item for item in items if is_its_turn(item, counts)]
    for item in items:
        if is_among(item, SLOW) and "README" not in item.nodeid:
            item.add_marker(pytest.mark.slow)
