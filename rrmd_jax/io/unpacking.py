"""Compressed files: gzip, bzip2, xz, and a zip archive of one file."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from dataclasses import replace
from typing import IO

from rrmd_jax.io.limits import require_unpacked
from rrmd_jax.io.messages import InputError, listed
from rrmd_jax.io.request import Request

_STREAMS = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](?:1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
START = re.compile(b"|".join(_STREAMS))


def unpack_stream(request: Request, head: bytes) -> Request:
    opener = next(opener for start, opener in _STREAMS.items() if re.match(start, head))
    with request.open() as file, opener(file) as stream:
        return _unpacked(request, file, stream)


def _members(archive: zipfile.ZipFile) -> list[str]:
    """The files in an archive, without those that macOS adds."""
    return [
        name for name in archive.namelist() if not re.search(r"^__MACOSX/|/$|\.DS_Store$", name)
    ]


def unpack_zip(request: Request) -> Request:
    with request.open() as file, zipfile.ZipFile(file) as archive:
        names = _members(archive)
        if len(names) != 1:
            raise InputError(
                f"{request.path} is an archive of {len(names)} files: {listed(names)}. Unpack it, "
                "and name one."
            )
        with archive.open(names[0]) as stream:
            return _unpacked(request, file, stream)


def _unpacked(request: Request, file: IO[bytes], stream: IO[bytes]) -> Request:
    """A stream does not declare its size, so the limit is watched as it grows."""
    if request.unpacked is not None:
        raise InputError(
            f"{request.path} is compressed twice. Unpack it, and name the file inside."
        )
    contents = io.BytesIO()
    while chunk := stream.read(2**24):
        require_unpacked(request.source, file.tell(), contents.tell() + len(chunk))
        contents.write(chunk)
    return replace(request, unpacked=contents.getvalue())
