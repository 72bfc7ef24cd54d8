"""What the user typed for a file: `FILE[:PART][:rows=A-B][:transpose=yes]`."""

import io
import os
import re
import stat
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Literal

from rrmd_jax.io.messages import InputError, listed, quoted

# What the numbers are for. Classes are a vector that may hold words; periods are rows in time.
Use = Literal["matrix", "vector", "classes", "periods"]

_SETTING = re.compile(r"(?:(.*):)?(rows|transpose)=([^:]*)", re.DOTALL)


def span(text: str) -> range:
    """The numbers that 2-5 or 2- stands for; none for any other text."""
    ends = re.fullmatch(r"([1-9][0-9]{0,17})-([1-9][0-9]{0,17})?", text)
    return range(int(ends[1]), int(ends[2]) + 1 if ends[2] else sys.maxsize) if ends else range(0)


@dataclass(frozen=True)
class Request:
    """A file, and what is wanted of it.

    Attributes:
        path: The file.
        use: What its numbers are for.
        variable: The variable or sheet, once it is chosen.
        part: What follows the file's name; after a variable is chosen, the columns.
        rows: The rows that hold the numbers, if the user says.
        transpose: Whether rows and columns change places, if the user says.
        unpacked: The contents, if the file is compressed.
        notes: What has been inferred so far.
    """

    path: Path
    use: Use = "matrix"
    variable: str | None = None
    part: str | None = None
    rows: range | None = None
    transpose: bool | None = None
    unpacked: bytes | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, spec: str | os.PathLike[str], use: Use = "matrix") -> "Request":
        """The longest prefix that is a file is the path, so a name or a drive may hold a colon."""
        text = os.fspath(spec)
        if not text or "\0" in text:
            raise InputError(f"{quoted(text)} is not a file's name. Give the path of a file.")
        colons = [] if os.path.exists(text) else [m.start() for m in re.finditer(":", text)]
        end = next((end for end in reversed(colons) if os.path.isfile(text[:end])), len(text))
        request = cls(Path(text[:end]), use, part=text[end + 1 :] or None)
        while setting := _SETTING.fullmatch(request.part or ""):
            request = replace(request, part=setting[1] or None)
            if setting[2] == "transpose" and setting[3] in ("yes", "no"):
                request = replace(request, transpose=setting[3] == "yes")
            elif setting[2] == "rows" and (rows := span(setting[3])):
                request = replace(request, rows=rows)
            else:
                raise InputError(
                    f"{text} has a setting that is not understood. Write rows=2-, rows=2-50, "
                    "transpose=yes or transpose=no."
                )
        return request

    @property
    def source(self) -> str:
        return f"{self.path}:{self.variable}" if self.variable else str(self.path)

    @property
    def is_vector(self) -> bool:
        return self.use in ("vector", "classes")

    def noting(self, *notes: str) -> "Request":
        return replace(self, notes=(*self.notes, *notes))

    def open(self) -> IO[bytes]:
        if self.unpacked is not None:
            return io.BytesIO(self.unpacked)
        try:
            mode = self.path.stat().st_mode
            if stat.S_ISDIR(mode):
                raise InputError(f"{self.path} is a folder. Name a file in it.")
            if not stat.S_ISREG(mode):
                raise InputError(
                    f"{self.path} is a pipe or a device. Save its contents to a file first."
                )
            return self.path.open("rb")
        except FileNotFoundError:
            raise InputError(f"{self.path}: no such file. Check its name and folder.") from None
        except OSError as error:
            raise InputError(
                f"{self.path} cannot be opened ({error.strerror}). Check its name and "
                "permissions, and close it in other programs."
            ) from None

    def size(self) -> int:
        with self.open() as file:
            return file.seek(0, os.SEEK_END)

    def choose(
        self, names: Sequence[str], numeric: Sequence[str], noun: str = "variable"
    ) -> tuple[str, "Request"]:
        """The variable that was asked for, or else the only numeric one; and the request for it."""
        part = self.part or ""
        name, _, columns = (part, "", "") if part in names else part.partition(":")
        if not numeric or (name in names and name not in numeric):
            raise InputError(
                f"{self.path}{f':{name}' if name else ''} holds no array of numbers; text, "
                "objects, cells, structs and tables are not read. Save a plain matrix."
            )
        if part and name in names:
            return name, replace(self, variable=name, part=columns or None)
        is_columns = len(numeric) == 1 and (noun == "sheet" or re.fullmatch(r"[-, 0-9]+", part))
        if part and not is_columns:
            raise InputError(
                f"{self.path} has no {noun} {quoted(name)}. Name one of {listed(numeric, 20)}."
            )
        if len(numeric) > 1:
            raise InputError(
                f"{self.path} holds several {noun}s: {listed(numeric, 20)}. Name one, as in "
                f"{self.path}:{numeric[0][:80]}."
            )
        others = [name for name in names if name != numeric[0]]
        rest = f"; set aside what is not numbers: {listed(others)}" if others else ""
        chosen = replace(self, variable=numeric[0] if others else None)
        return numeric[0], chosen.noting(f"read the {noun} {quoted(numeric[0])}{rest}")
