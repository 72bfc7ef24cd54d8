"""Locks between processes. The system frees one when its holder ends, however that comes about."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl


@contextlib.contextmanager
def holding(lock: Path, refusal: str) -> Iterator[None]:
    """Hold the file `lock`, or raise `ValueError(refusal)` at once. No file is left afterwards."""
    lock = lock.absolute()
    lock.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(lock.parent, os.W_OK):  # Finished work may be read where none can be saved.
        yield
        return
    while True:
        with contextlib.ExitStack() as stack:
            descriptor = _open(lock)
            stack.callback(os.close, descriptor)
            if not _take(descriptor, lock):
                raise ValueError(refusal)
            # The last holder may have deleted the file since we opened it.
            if _is_at(descriptor, lock):
                try:
                    yield
                finally:
                    # Windows deletes no open file. Elsewhere it must go while it is still held.
                    if sys.platform == "win32":
                        stack.close()
                    with contextlib.suppress(OSError):
                        lock.unlink()
                return


def _open(lock: Path) -> int:
    try:
        return os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
    except PermissionError:  # It is another user's.
        return os.open(lock, os.O_RDONLY)


def _take(descriptor: int, lock: Path) -> bool:
    try:
        if sys.platform == "win32":
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError as error:
        warnings.warn(
            f"{lock.parent} does not support locks ({error.strerror}), so nothing keeps a second "
            "run from writing there at the same time.",
            RuntimeWarning,
            stacklevel=2,
        )
    return True


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
