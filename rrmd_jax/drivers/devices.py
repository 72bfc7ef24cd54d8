"""Spread runs and rows over a mesh of devices."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxtyping import Array, Bool, Int, PyTree

from rrmd_jax._util import checks, trees
from rrmd_jax.backend import chunks, platform
from rrmd_jax.objectives import streaming
from rrmd_jax.objectives.batch import Batch
from rrmd_jax.objectives.batch_sum import BatchSum
from rrmd_jax.objectives.finite_sum import FiniteSum
from rrmd_jax.objectives.objective import Objective, Quantity
from rrmd_jax.objectives.over_rows import OverRows
from rrmd_jax.objectives.row_unknowns import RowUnknowns

RUNS, ROWS = "runs", "rows"


class SplitSum(Objective):
    """A `FiniteSum` of which each device along `rows` holds one stretch, inside `shard_map`.

    Every device draws the whole order, so the iterates are those of a single device. How a batch
    falls on the devices decides no branch, since an accelerator would wait for the host there.
    """

    local: FiniteSum  # padded at the end, so that all stretches are equally long
    rows: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.rows

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("local", "rows") or not hasattr(self.local, name):
            raise AttributeError(name)
        raise ValueError(
            f"This solver reads f.{name}, but on a mesh of rows no device holds all of f. Use only "
            "its size, value, grad, row_grads and batches, or a mesh of runs."
        )

    def sum_all(self, quantity: Quantity, x: PyTree) -> PyTree:
        return lax.psum(self.local.sum_all(quantity, x, self.size - self._first_row()), ROWS)

    def sum_batch(self, quantity: Quantity, x: PyTree, batch: Batch) -> PyTree:
        local, held = self._locate(batch)
        if chunks.is_small_model(x, self.local.row_table):
            # Computing on all B places costs less than sending rows would.
            held &= True if batch.mask is None else batch.mask != 0
            rows = jnp.where(held, local, local[held.argmax()])
            weights = held if batch.factors is None else held * batch.factors
            total = self.local.sum_batch(quantity, x, Batch(rows, None, weights, 1.0, batch.size))
            return lax.psum(trees.zero_unless(held.any(), total), ROWS)

        # The devices deal the rows out afresh, so that each has its share whatever the order.
        share = math.ceil(batch.size / lax.axis_size(ROWS))
        places = jnp.arange(share * lax.axis_size(ROWS)).reshape(-1, share)
        rows, mine = jnp.minimum(places, batch.size - 1), places[lax.axis_index(ROWS)]
        own = rows[lax.axis_index(ROWS)]
        holders = batch.rows[own] // self.local.size

        def deal(leaf: Array) -> Array:
            return lax.all_to_all(leaf[local[rows]], ROWS, 0, 0)[holders, jnp.arange(share)]

        dealt = self.local.with_table(jax.tree.map(deal, self.local.row_table))
        weights = (mine < batch.size) * (True if batch.mask is None else batch.mask[own])
        whole = Batch(jnp.uint32(0), None, weights, 1.0, share)
        return lax.psum(dealt.sum_batch(quantity, x, whole), ROWS)

    def for_each(self, quantity: Quantity, x: PyTree, batch: Batch) -> PyTree:
        local, held = self._locate(batch)
        found = self.local.for_each(quantity, x, Batch(local, None, None, 1.0, batch.size))
        own = jax.vmap(trees.zero_unless)(held, found)
        return lax.psum(own, ROWS)

    def for_stacked_runs(self) -> "SplitSum":
        return SplitSum(self.local.for_stacked_runs(), self.rows)

    def shared_by(self, runs: int) -> "SplitSum":
        return SplitSum(self.local.shared_by(runs), self.rows)

    def with_floor(self, power: Array) -> "SplitSum":
        return SplitSum(self.local.with_floor(power), self.rows)

    @property
    def row_unknowns(self) -> RowUnknowns | None:
        return self.local.row_unknowns

    def in_window(self, rows: Array) -> "SplitSum":
        return SplitSum(self.local.in_window(rows), self.rows)

    def _first_row(self) -> Int[Array, ""]:
        return lax.axis_index(ROWS) * self.local.size

    def _locate(self, batch: Batch) -> tuple[Int[Array, " b"], Bool[Array, " b"]]:
        """The place of each row on this device, and whether it is here at all."""
        local = batch.rows.astype(jnp.int32) - self._first_row()
        held = (local >= 0) & (local < self.local.size)
        return jnp.clip(local, 0, self.local.size - 1).astype(jnp.uint32), held


def as_mesh(mesh: Any) -> Mesh | None:
    """A user's mesh with automatic axes, on which the drivers' indexing needs no annotations."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must come from jax.make_mesh, got {type(mesh).__name__}.")
    if not set(mesh.axis_names) <= {RUNS, ROWS}:
        raise ValueError(f"mesh may have the axes {RUNS!r} and {ROWS!r}, got {mesh.axis_names}.")
    shape = (mesh.shape.get(RUNS, 1), mesh.shape.get(ROWS, 1))
    devices = mesh.devices.T if mesh.axis_names == (ROWS, RUNS) else mesh.devices
    return Mesh(devices.reshape(shape), (RUNS, ROWS), axis_types=(AxisType.Auto,) * 2)


def place_data(f: OverRows, mesh: Mesh | None) -> Any:
    """`f` with its data on the mesh: split along `rows`, and shared along `runs`."""
    if mesh is None:
        return f
    if mesh.shape[ROWS] > 1 and streaming.host_arrays(f.data):
        raise ValueError(
            "Streamed data lies on no device, so a mesh of rows has nothing to split. Use a mesh "
            "of runs, or leave out stream=True."
        )
    if mesh.shape[ROWS] > 1 and isinstance(f, FiniteSum) and (names := f.overridden()):
        raise ValueError(
            f"{type(f).__name__} overrides {names[0]}, which cannot be split over a mesh of rows. "
            "Put the change into the loss, or use a mesh of runs."
        )
    spare = -f.size % mesh.shape[ROWS]
    sharding = NamedSharding(mesh, P(ROWS))

    def place(leaf: Array) -> Array:
        if checks.is_traced(leaf) or len(leaf.sharding.device_set) > 1:
            return jax.device_put(_padded(leaf, spare), sharding)
        shape, stretches = (f.size + spare, *leaf.shape[1:]), {}
        whole = platform.shareable(leaf)
        for device, index in sharding.addressable_devices_indices_map(shape).items():
            assert index is not None
            start, stop, _ = index[0].indices(shape[0])
            part = whole if mesh.shape[ROWS] == 1 else whole[min(start, f.size - 1) : stop]
            stretches[device] = jax.device_put(_padded(part, stop - start - len(part)), device)
            # A stretch that was cut out on the first device is freed before the next is.
            stretches[device].block_until_ready()
        return jax.make_array_from_single_device_arrays(shape, sharding, [*stretches.values()])

    rest = replicate(f.with_table(jax.tree.map(lambda _: np.float32(0), f.row_table)), mesh)
    placed = rest.with_table(jax.tree.map(place, f.row_table))
    if mesh.shape[ROWS] == 1:
        return placed
    return placed.sharded(P(ROWS)) if isinstance(f, BatchSum) else SplitSum(placed, f.size)


def _padded(rows: Any, spare: int) -> Any:
    return jnp.concatenate([rows, rows[np.full(spare, -1)]]) if spare else rows


def replicate(tree: PyTree, mesh: Mesh | None) -> PyTree:
    return _put(tree, mesh, P())


def place_tasks(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Split the leading axis along `runs`."""
    return _put(tree, mesh, P(RUNS))


def _put(tree: PyTree, mesh: Mesh | None, spec: P) -> PyTree:
    if mesh is None:
        return tree
    sharding = NamedSharding(mesh, spec)
    if not mesh.is_multi_process or checks.is_traced(tree):
        return jax.device_put(tree, sharding)
    # Every process has the whole tree, and hands its own devices their parts.
    placed = jax.tree.map(
        lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__),
        to_host(trees.raw_keys(tree)),
    )
    return trees.wrap_keys(placed, like=tree)


def over_tasks(function: Callable, job: Any, shared: PyTree, tasks: PyTree, runs: int) -> PyTree:
    """`function(job, shared, tasks)`, with each device given its own tasks and rows."""
    runs //= 1 if job.mesh is None else job.mesh.shape[RUNS]

    def on_device(job: Any, shared: PyTree, tasks: PyTree) -> PyTree:
        return function(trees.replace(job, f=job.f.shared_by(runs)), shared, tasks)

    if job.mesh is None:
        return on_device(job, shared, tasks)
    specs = jax.tree.map(lambda _: P(), job)
    if isinstance(job.f, SplitSum):
        split = specs.f.local.with_table(jax.tree.map(lambda _: P(ROWS), job.f.local.row_table))
        specs = trees.replace(specs, f=SplitSum(split, job.f.size))
    # A loss that sees a whole batch is left to XLA to split, statistics over the batch and all.
    by_hand = {RUNS} if isinstance(job.f, BatchSum) and job.mesh.shape[ROWS] > 1 else {RUNS, ROWS}
    # With `check_vma`, a gradient at a point that the runs share would be summed over devices.
    return jax.shard_map(
        on_device,
        mesh=job.mesh,
        in_specs=(specs, P(), P(RUNS)),
        out_specs=P(RUNS),
        axis_names=by_hand,
        check_vma=False,
    )(job, shared, tasks)


def to_host(tree: PyTree) -> PyTree:
    """Whole NumPy arrays, on every process."""

    def fetch(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            return multihost_utils.process_allgather(leaf, tiled=True)
        return np.asarray(leaf)

    return jax.tree.map(fetch, tree)


def spans_processes(mesh: Mesh | None) -> bool:
    return mesh is not None and mesh.is_multi_process


def agree(value: Any, mesh: Mesh | None) -> Any:
    """The first process's `value`: processes that share a program must make the same choices."""
    return multihost_utils.broadcast_one_to_all(value) if spans_processes(mesh) else value
