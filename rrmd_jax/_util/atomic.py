"""Write a file completely or not at all."""

import contextlib
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import psutil


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block has ended and the disk holds it all."""
    # Threads share a process id, and so may containers.
    partial = path.with_name(f".{path.name}.{os.getpid()}-{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def discard_abandoned(path: Path) -> None:
    """Delete what killed writers of `path` have left. Only the holder of its lock may do so."""
    pattern = re.compile(rf"\.{re.escape(path.name)}\.(\d{{1,9}})(-\w+)?\.partial")
    for file in path.parent.glob(".*.partial"):
        match = pattern.fullmatch(file.name)
        # A container that is started again may give us the killed writer's id.
        if match and (int(match[1]) == os.getpid() or not psutil.pid_exists(int(match[1]))):
            with contextlib.suppress(OSError):
                file.unlink()
