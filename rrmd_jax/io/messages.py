"""The wording that all readers share."""

import contextlib
import unicodedata
import warnings
from collections.abc import Iterator, Sequence


def printable(name: object) -> str:
    r"""Spells out the characters of a name that a terminal would obey rather than show.

    Examples:
        >>> from rrmd_jax.io import printable
        >>> print(printable("Größe\x1b[2J"))
        Größe\x1b[2J
    """
    return "".join(
        char if char.isprintable() or unicodedata.category(char) == "Zs" else ascii(char)[1:-1]
        for char in str(name)
    )


class InputError(ValueError):
    """A mistake of the user's, as opposed to a library's complaint. Its message is one line."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


@contextlib.contextmanager
def opening(source: object, kind: str) -> Iterator[None]:
    """Turns whatever a format's library raises on a bad file into an `InputError`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # They raise a dozen unrelated classes, and Rust's panic.
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"{source}: this {kind} is damaged or cut short ({cause}). Copy or save it again."
        ) from error


def quoted(text: str) -> str:
    """A cell or a name, cut to fit in a message."""
    return f"'{text}'" if len(text) <= 40 else f"'{text[:37]}...'"


def listed(items: Sequence[object], most: int = 8) -> str:
    shown = ", ".join(str(item)[:40] for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def numbered(noun: str, numbers: Sequence[int]) -> str:
    """As in 'row 3' or 'rows 3, 7'."""
    return f"{noun}{'' if len(numbers) == 1 else 's'} {listed(numbers)}"
