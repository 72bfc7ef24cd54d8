"""Locks between processes. The system frees one when its holder ends, however that comes about."""

import contextlib
import errno
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

# Whatever the umask, so that another user can take over from a killed run. The file is empty.
_FOR_ALL = 0o666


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
            try:
                descriptor = _open(lock)
            except PermissionError:
                raise _foreign(lock) from None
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
    """A descriptor for writing if possible, since NFS grants a lock to no other."""
    with contextlib.suppress(FileExistsError, PermissionError):
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_EXCL, _FOR_ALL)
        if sys.platform != "win32":
            with contextlib.suppress(OSError):  # Some file systems have no permissions.
                os.fchmod(descriptor, _FOR_ALL)
        return descriptor
    # In a folder such as /tmp, Linux refuses O_CREAT for another user's file, whatever its mode.
    for flags in (os.O_RDWR | os.O_CREAT, os.O_RDWR):
        with contextlib.suppress(PermissionError):
            return os.open(lock, flags, _FOR_ALL)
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
        if error.errno == errno.EBADF:  # The file system has locks, but not for a reader.
            raise _foreign(lock) from None
        warnings.warn(
            f"{lock.parent} does not support locks ({error.strerror}), so nothing keeps a second "
            "run from writing there at the same time.",
            RuntimeWarning,
            stacklevel=2,
        )
    return True


def _foreign(lock: Path) -> ValueError:
    return ValueError(
        f"{lock} is the lock of another user's run, and you lack the permission to take it. Wait "
        "for that run to end, or if it has ended, delete the lock."
    )


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
