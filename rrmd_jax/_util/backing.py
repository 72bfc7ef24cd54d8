"""The files behind an array that is read in parts, and whether they are still what they were.

HDF5 reads zeros past the end of a file that has been cut, and a memory map ends the process there.
"""

import contextlib
import mmap
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rrmd_jax._util import stored_arrays


class Backing:
    """Files that are known by their paths. An array in memory, or of an unknown kind, has none.

    Attributes:
        description: The array as a message names it.
        is_shared: Whether the file is open for other parts of it to be written.
    """

    is_shared = False

    def __init__(self, name: str, paths: list[Path]) -> None:
        self.description = f"The file of {name} ({paths[0]})" if paths else name
        self._first = {path.absolute(): status for path in paths if (status := _status(path))}

    def require_whole(self) -> None:
        """Raise if a file has become too short for the array."""
        if self._is_cut():
            raise OSError(
                f"{self.description} has been cut short since it was opened. Restore the file "
                "and open it again, or stream a copy that nothing else writes to."
            )

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Around a read: a map must not be touched once it is cut, nor HDF5's zeros be used."""
        self.require_whole()
        try:
            yield
        finally:
            self.require_whole()

    def stamps(self) -> dict[Path, tuple[int, int]]:
        """Each file's size, and the time of its last change."""
        return {path: (now.st_size, now.st_mtime_ns) for path, now in self._statuses().items()}

    def _statuses(self) -> dict[Path, os.stat_result]:
        """A path that now means another file is left out, since the old one is still being read."""
        return {
            path: now
            for path, first in self._first.items()
            if (now := _status(path)) and os.path.samestat(now, first)
        }

    def _is_cut(self) -> bool:
        return False


class _Map(Backing):
    def __init__(self, name: str, paths: list[Path], mapping: mmap.mmap, offset: int) -> None:
        super().__init__(name, paths)
        start = offset - offset % mmap.ALLOCATIONGRANULARITY
        self._mapping, self._end = mapping, start + len(mapping)

    def stamps(self) -> dict[Path, tuple[int, int]]:
        # A write through a map moves the file's time only if its page is clean.
        self._mapping.flush()
        return super().stamps()

    def _is_cut(self) -> bool:
        try:
            return self._mapping.size() < self._end
        except (OSError, ValueError):  # The map is of no file.
            return False


class _Hdf5(Backing):
    """A data set's own file, and those that hold its parts."""

    def __init__(self, name: str, dataset: Any) -> None:
        self._file = file = dataset.file
        self._path = Path(file.filename).absolute()
        parts = [part[0] for part in dataset.external or ()]
        if dataset.is_virtual:
            parts += [part.file_name for part in dataset.virtual_sources() if part.file_name != "."]
        # HDF5 looks for those beside the file, or in the working folder.
        places = [folder / part for part in parts for folder in (self._path.parent, Path())]
        super().__init__(name, [self._path, *places])
        self._dataset, self._is_writable = dataset, file.mode != "r"
        self._descriptor = file.id.get_vfd_handle() if file.driver == "sec2" else None
        if self._descriptor is not None:  # Its name may by now mean another file.
            self._first[self._path] = os.fstat(self._descriptor)
        self.is_shared = self._is_writable or file.swmr_mode
        self._ends = {path: status.st_size for path, status in self._first.items()}
        self._ends[self._path] = 0 if file.swmr_mode else file.id.get_filesize()

    def stamps(self) -> dict[Path, tuple[int, int]]:
        if self._is_writable and self._file:
            self._dataset.flush()
        return super().stamps()

    def _statuses(self) -> dict[Path, os.stat_result]:
        found = super()._statuses()
        if self._descriptor is not None and self._file:  # A closed file is false.
            found[self._path] = os.fstat(self._descriptor)
        return found

    def _is_cut(self) -> bool:
        if self._is_writable and self._file and self._is_short():
            # HDF5 itself shortens such a file, and lengthens it only when it is flushed.
            self._file.flush()
            self._ends[self._path] = self._file.id.get_filesize()
        return self._is_short()

    def _is_short(self) -> bool:
        return any(now.st_size < self._ends[path] for path, now in self._statuses().items())


def of(name: str, given: Any, source: Any) -> Backing:
    """That of the user's array `given`, whose rows are taken from `source`."""
    if stored_arrays.is_hdf5(given) and given.file.driver != "core":
        return _Hdf5(name, given)
    owner, base = None, source
    while isinstance(base, np.ndarray | memoryview):
        owner, base = base, base.obj if isinstance(base, memoryview) else base.base
    if not isinstance(base, mmap.mmap):
        return Backing(name, [])
    path = getattr(owner, "filename", None)
    return _Map(name, [Path(path)] if path else [], base, getattr(owner, "offset", 0))


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except OSError:
        return None
