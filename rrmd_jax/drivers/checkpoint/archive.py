"""Save a sweep and go on from it. `docs/formats.md` describes the format."""

import contextlib
import io
import json
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np
from jaxtyping import Array, Key, PyTree

from rrmd_jax._util import atomic, locks, trees
from rrmd_jax.drivers import devices
from rrmd_jax.drivers.checkpoint import identity
from rrmd_jax.drivers.groups import Group
from rrmd_jax.drivers.loop import Job, Run
from rrmd_jax.methods import traits
from rrmd_jax.objectives.objective import Objective

FORMAT, VERSION = "rrmd_jax checkpoint", 1
_HEADER = "header.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, TypeError, ValueError)


class Checkpoint:
    """The file that keeps one call's runs."""

    def __init__(
        self,
        path: str | os.PathLike,
        f: Objective,
        x0: PyTree,
        solvers: Sequence[Any],
        keys: Key[Array, " key"],
        job: Job,
        groups: Sequence[Group],
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, got {path!r}.")
        self.path, self.job, self.groups, self.data = Path(path), job, groups, f.data
        if self.path.is_dir():
            raise ValueError(f"checkpoint {self.path} is a folder: name a file in it.")
        self.header = {
            "format": FORMAT,
            "version": VERSION,
            "epochs": job.epochs,
            "groups": [group.members.tolist() for group in groups],
            "arguments": identity.arguments(f, x0, solvers, keys, job),
            "software": identity.software(),
            "functions": identity.functions(f, x0, solvers, job, groups),
            "whole_state": True,
        }

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep every other run from the file."""
        refusal = (
            f"checkpoint {self.path} is in use by another run, and has been left untouched. "
            "Wait for that run to end, or name another file."
        )
        with contextlib.ExitStack() as stack:
            held = False
            try:
                if self._writes():
                    lock = self.path.with_name(f".{self.path.name}.lock")
                    stack.enter_context(locks.holding(lock, refusal))
                    atomic.discard_abandoned(self.path)
                    held = True
            finally:
                # The other processes of a mesh would wait for ever for one that was refused.
                held = devices.agree(np.int32(held), self.job.mesh)
            if not held:
                raise ValueError(refusal)
            yield

    def resume(self, fresh: list[Run]) -> tuple[int, list[Run]]:
        """The epochs done and the runs after them: those saved, or else the `fresh` ones."""
        # Numbers stand in for the functions where other software has traced them differently.
        self.probes = {}
        for number, (group, runs) in enumerate(zip(self.groups, fresh, strict=True)):
            dual = traits.stored_dual(runs.state)
            point = runs.state.params if dual is None else dual
            steps, dual = group.collect(devices.to_host((group.tasks.steps, point)))
            self.probes[f"{number}/steps"] = steps[:, 0]
            first = [leaf[:, 0].reshape(len(steps), -1)[:, :64] for leaf in jax.tree.leaves(dual)]
            self.probes[f"{number}/first_dual"] = np.concatenate(first, axis=1)
        done, runs = self._load(fresh) if self.path.exists() else (0, fresh)
        if devices.agree(np.int32(done), self.job.mesh) != done:
            raise ValueError(f"checkpoint {self.path} must lie where every process can read it.")
        if not done:
            # Better to learn now than after hours that the place cannot be written.
            self._write(done, runs)
        return done, runs

    def save(self, done: int, runs: Sequence[Run]) -> None:
        try:
            self._write(done, runs)
        except OSError as error:
            message = f"checkpoint {self.path} keeps an earlier save, since writing failed: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _arrays(self, runs: Sequence[Run]) -> dict[str, np.ndarray]:
        arrays = dict(self.probes)
        for number, (group, lanes) in enumerate(zip(self.groups, runs, strict=True)):
            collected = group.collect(devices.to_host(trees.raw_keys(lanes)))
            leaves = jax.tree.leaves_with_path(collected)
            arrays |= {_name(number, path): leaf for path, leaf in leaves}
        return arrays

    def _writes(self) -> bool:
        return not devices.spans_processes(self.job.mesh) or jax.process_index() == 0

    def _write(self, done: int, runs: Sequence[Run]) -> None:
        arrays = self._arrays(runs)
        if not self._writes():
            return
        with atomic.replacing(self.path) as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr(_HEADER, json.dumps(self.header | {"done": done}, indent=1))
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)

    def _load(self, fresh: list[Run]) -> tuple[int, list[Run]]:
        header, arrays = self._read()
        self._compare(header, arrays)
        if not header.get("whole_state"):
            arrays = self._implied(header["done"], fresh) | arrays
        try:
            runs = [self._restore(number, lanes, arrays) for number, lanes in enumerate(fresh)]
        except _DAMAGE as error:
            self._refuse(
                f"is damaged, or its record or its solver's state has another shape ({error})"
            )
        for old, new in zip(runs, fresh, strict=True):
            if not _close(*devices.to_host((old.history.objective, new.history.objective)), used=1):
                self._refuse("is from a different problem (the loss)")
        return header["done"], runs

    def _read(self) -> tuple[dict, dict[str, np.ndarray]]:
        with self.path.open("rb") as file:
            try:
                with zipfile.ZipFile(file) as archive:
                    header = json.loads(archive.read(_HEADER))
                    if header["format"] != FORMAT:
                        raise ValueError("another format")
                    if header["version"] <= VERSION:
                        # Reading a member whole is what checks its CRC.
                        return header, {
                            name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                            for name in archive.namelist()
                            if name != _HEADER
                        }
            except (*_DAMAGE, OSError) as error:
                self._refuse(f"is damaged, or is not a checkpoint ({error})")
        self._refuse(
            f"has the newer format {header['version']}; this release reads up to {VERSION}",
            "Upgrade rrmd-jax",
        )

    def _compare(self, header: dict, arrays: dict[str, np.ndarray]) -> None:
        same_software = header["software"] == self.header["software"]
        moved = False
        for section in ("arguments", "functions")[: 1 + same_software]:
            for name in self.header[section] | header[section]:
                if header[section].get(name) == self.header[section].get(name):
                    continue
                stored = header[section].get(name)
                if name == identity.DATA and stored in identity.earlier_checksums(self.data):
                    continue
                # Other software may round a computed start differently, so its values decide.
                if same_software or name != identity.START:
                    self._refuse(f"is from a different {name}")
                moved = True
        if header["groups"] != self.header["groups"]:
            self._refuse("is from a different list of solvers")
        if header["epochs"] > self.job.epochs:
            self._refuse(f"is from a run of {header['epochs']} epochs", "Ask for as many or more")
        for number, group in enumerate(self.groups):
            for probe, part, used in (
                (f"{number}/steps", "step_size", header["done"]),
                (f"{number}/first_dual", "kernel", None),
            ):
                if len(arrays.get(probe, ())) != len(group.members):
                    self._refuse(f"is damaged ({probe} is missing)")
                for index, *pair in zip(
                    group.members, arrays[probe], self.probes[probe], strict=True
                ):
                    if not _close(*pair, used=used, steps=part == "step_size"):
                        is_start = moved and part == "kernel"
                        name = identity.START if is_start else identity.solver_part(index, part)
                        self._refuse(f"is from a different {name}")

    def _implied(self, done: int, fresh: list[Run]) -> dict[str, np.ndarray]:
        """What a file without `whole_state` leaves out of a `Solver`'s state."""
        arrays = self._arrays(fresh)
        # The key never changes, and SVRG sets its anchor anew in every epoch.
        implied = {k: v for k, v in arrays.items() if re.match(r"\d+/state\.(key|estimator)", k)}
        epochs = (name for name in arrays if name.endswith("/state.epoch"))
        return implied | {name: arrays[name] + np.int32(done) for name in epochs}

    def _restore(self, number: int, fresh: Run, arrays: dict[str, np.ndarray]) -> Run:
        def restore(path: tuple, like: Array) -> np.ndarray:
            name = _name(number, path)
            saved = self.groups[number].spread(arrays[name])
            if saved.dtype.kind == "V":  # How NumPy stores bfloat16 and its kin.
                saved = saved.view(like.dtype)
            if name.startswith(f"{number}/history"):
                more = (0, like.shape[2] - saved.shape[2])
                saved = np.pad(saved, [(0, 0), (0, 0), more] + [(0, 0)] * (saved.ndim - 3), "edge")
            if (saved.shape, saved.dtype) != (like.shape, like.dtype):
                raise ValueError(name)
            return saved

        raw = jax.tree.map_with_path(restore, trees.raw_keys(fresh))
        return devices.place_tasks(trees.wrap_keys(raw, like=fresh), self.job.mesh)

    def _refuse(self, reason: str, remedy: str = "Move it away, or name another file") -> NoReturn:
        raise ValueError(
            f"checkpoint {self.path} {reason}, and has been left untouched. {remedy}."
        ) from None


def _name(group: int, path: tuple) -> str:
    return f"{group}/{jax.tree_util.keystr(path).lstrip('.')}"


def _close(old: Any, new: Any, *, used: int | None, steps: bool = False) -> bool:
    """Whether the first `used` entries agree as far as they would on two platforms."""
    old, new = old[..., :used], new[..., :used]
    slack = np.finfo(new.dtype).eps * (8 if steps else 1000)
    floor = 0 if steps else slack * max(1, np.abs(new).max(initial=0))
    return old.shape == new.shape and np.allclose(old, new, slack, floor)
