"""The one place where bytes become text."""

import codecs
import os
import re
from pathlib import Path

from rrmd_jax.io.limits import require_memory
from rrmd_jax.io.messages import InputError
from rrmd_jax.io.request import Request

_MARKS = {  # UTF-32's little-endian mark starts with UTF-16's, so it comes first.
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030"]
_BINARY = re.compile(r"[\x00-\x06]")


def read_text(path: str | os.PathLike[str]) -> str:
    """Reads a text file in UTF-8, UTF-16, UTF-32 or a Windows code page.

    Returns:
        The text without a byte-order mark, and with LF for every kind of line end.
    """
    return decode(Request(Path(path)))[0]


def decode(request: Request) -> tuple[str, list[str]]:
    """A file's text, and a note if its encoding had to be inferred."""
    path, notes = request.path, []
    require_memory(4 * request.size(), f"{path}: reading this text")
    with request.open() as file:
        raw = file.read()
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    encoding = marked or _wide_encoding(raw[:4096]) or "utf-8"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if marked or encoding != "utf-8":
            line = raw[: error.start].decode(encoding).count("\n") + 1
            raise InputError(
                f"{path}, line {line}: this is not valid {encoding.upper()}, so the file is "
                "damaged or cut short. Save it again as UTF-8."
            ) from None
        encoding = _code_page(raw)
        text = raw.decode(encoding, errors="replace")
        notes.append(f"not UTF-8: read as {encoding} (save as UTF-8 if names look wrong)")
    if _BINARY.search(text):
        raise InputError(
            f"{path} is neither text nor of a known format, or it is damaged. Save it again; "
            "text is best saved as UTF-8."
        )
    text = text.lstrip("\ufeff").removesuffix("\x1a")  # DOS ends a file with Ctrl-Z.
    # Python's csv module writes CR CR LF on Windows, unless told not to.
    return re.sub(r"\r(?:\r?\n)?", "\n", text), notes


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, told by where the zero bytes of digits and commas fall."""
    zeros = [head[start::4].count(0) / max(1, len(head[start::4])) for start in range(4)]
    if min(zeros[2:]) > 0.9 > zeros[0]:
        return "utf-32-le"
    if min(zeros[:2]) > 0.9 > zeros[3]:
        return "utf-32-be"
    even, odd = zeros[0] + zeros[2], zeros[1] + zeros[3]
    if abs(even - odd) > 0.5:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    # Detection is unreliable on a few accents, and digits only dilute the evidence.
    if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", raw):
        return "cp1252"
    words = [word for word in re.split(rb"[\s,;\"]+", raw[: 2**20]) if not word.isascii()]
    best = from_bytes(b" ".join(words[:1000]), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
