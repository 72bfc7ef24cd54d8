"""CSV files that are safe to open in a spreadsheet."""

import codecs
import csv
import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from rrmd_jax._util.atomic import replacing
from rrmd_jax.io.messages import InputError, printable

# Also after a semicolon, where the spreadsheets of many countries start a new cell.
_FORMULA = re.compile(r"""(^|;)(?=[\s"]*[-=+@＝＋－＠])""")


def write_csv(
    path: str | os.PathLike[str], header: Iterable[object], rows: Iterable[Iterable[object]]
) -> None:
    """Writes a table as UTF-8, completely or not at all.

    Numbers keep every digit, and None leaves a cell empty. A string stays text: one that a
    spreadsheet would run as a formula gets an apostrophe in front.
    """
    try:
        with replacing(Path(path)) as file:
            writer = csv.writer(codecs.getwriter("utf-8")(file), lineterminator="\n")
            writer.writerow(map(_cell, header))
            writer.writerows(map(_cell, row) for row in rows)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror}). Choose another place, or close it in "
            "other programs."
        ) from None


def _cell(value: object) -> str:
    if value is None:
        return ""
    scalar = value if isinstance(value, str) else np.asarray(value).item()
    if isinstance(scalar, int | float):
        return repr(scalar)
    if isinstance(scalar, complex):  # In brackets, since -1+2j would start a formula.
        return f"({scalar.real!r}{scalar.imag:+}j)"
    return _FORMULA.sub(r"\1'", printable(scalar))
