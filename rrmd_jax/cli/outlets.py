"""Standard streams whose failure never costs a command its work."""

import contextlib
import io
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, TextIO


class Outlet:
    """A text stream that keeps its first `failure` to itself, and then drops what it is given."""

    def __init__(self, stream: TextIO | None) -> None:
        # Python has None for a stream that was closed before it started.
        self._stream = io.StringIO() if stream is None else stream
        self.failure: OSError | None = None
        # A Windows console or a pipe may lack the characters of a name.
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def require_written(self) -> None:
        """Raise if output was lost, unless its reader has left, as `head` does."""
        self.flush()
        if self.failure is not None and not isinstance(self.failure, BrokenPipeError):
            raise OSError(f"The work is done, but its report could not be printed: {self.failure}")

    def _attempt(self, action: Callable, *arguments: str) -> None:
        if self.failure is not None:
            return
        try:
            action(*arguments)
        except OSError as error:
            self.failure = error
            # Python flushes the stream again as it exits, and would end with status 120.
            with contextlib.suppress(OSError, AttributeError), io.FileIO(os.devnull, "w") as null:
                os.dup2(null.fileno(), self._stream.fileno())


@contextlib.contextmanager
def standard() -> Iterator[Outlet]:
    """Put outlets in the place of both standard streams, and give that of the output."""
    out, err = Outlet(sys.stdout), Outlet(sys.stderr)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            yield out
        finally:
            out.flush()
            err.flush()
