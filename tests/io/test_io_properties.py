"""Seeded properties: messy tables read as clean ones; any bytes give a table or a clear error."""

import itertools
import random
import re

import numpy as np
import pytest
import saved_files
from saved_files import FORMATS, dense, picture

from rrmd_jax.io import price_relatives, read_table, read_vector

saved = saved_files.saved

TRIALS = 1000
PIECES = [
    *("0", "1", "2", "17", "2024", "-3", "0.5", "1,5", "1.234", "1,234", "1e5", "1e999", "1e"),
    *("1D3", "2i", "(1+2j)", "5%", "$3", "−", "٣", "²", "NaN"),
    *("a", "Größe", "Total", "date", "index", "2024-01-31", "1/2/24", "20240131", "3:4", "qid:1"),
    *("", " ", '"', '""', "#", "# ", ".", "-", "\x1b", "\ufeff", "\u2028", "\x0c", "sep=;"),
]
MATRIX = np.array([[1.5, 0, 3], [0, 4, 5]])
SAMPLES = {
    **{name: write(MATRIX) for name, write in FORMATS.items()},
    **{f"a.{kind}": picture(np.uint8(MATRIX), kind) for kind in ("png", "jpeg", "tiff", "gif")},
    "libsvm": b"+1 1:0.5 3:2\n-1 2:1e-3 # note\n",
    "utf-16.csv": "date;a\n2024-01-02;1,5\n2024-01-03;2\n".encode("utf-16"),
}


def messy(rng):
    """Numbers, and their cells with any mixture of what people put around them."""
    rows, columns = rng.randint(2, 9), rng.randint(2, 5)
    draw = rng.choice(
        [lambda: rng.gauss(0, 50), lambda: round(rng.gauss(1, 0.1), 2), lambda: rng.randint(5, 99)]
    )
    values = [[draw() for _ in range(columns)] for _ in range(rows)]
    delimiter, mark = rng.choice([",.", ";,", ";.", "\t.", "\t,", " .", " ,"])
    cells = [[str(value).replace(".", mark) for value in row] for row in values]
    label = rng.choice(["", "", "2024-03-{:02}", "{:02}.03.2024", "3/{}/2024", "Süd{}", "No_{}"])
    lines = [[label.format(i)] * bool(label) + row for i, row in enumerate(cells, 1)]
    top = []
    if rng.random() < 0.5:
        # Between spaces, two words and a number are also a labelled row with a bad cell.
        is_ambiguous = delimiter == " " and columns == 2 and label
        titles = ["Weekly figures", "Results", "Data for 2024", "Größen, Lauf 3"]
        top += [[rng.choice(titles[:2] if is_ambiguous else titles)]]
        top += [[]] * rng.randint(0, 1)
    if rng.random() < 0.5:
        top += [["when"] * bool(label) + [f"x{j}" for j in range(columns)]]
    lines = top + lines
    for _ in range(rng.randint(0, 2)):
        lines.insert(rng.randint(0, len(lines)), rng.choice([[], [""] * len(lines[-1])]))
    end, encoding = rng.choice(["\n", "\r\n", "\r"]), rng.choice(["utf-8-sig", "utf-16", "cp1252"])
    return values, lines, lambda: end.join(map(delimiter.join, lines)).encode(encoding)


def test_a_messy_table_reads_as_the_clean_one(saved):
    for seed in range(TRIALS):
        values, _, content = messy(random.Random(seed))
        assert read_table(saved(content())).values.tolist() == values, content()


def test_one_bad_cell_is_never_passed_over(saved):
    for seed in range(TRIALS):
        rng = random.Random(seed)
        values, lines, content = messy(rng)
        number = rng.choice([i for i, line in enumerate(lines, 1) if any(line)][-len(values) :])
        lines[number - 1][-rng.randint(1, len(values[0]))] = rng.choice(["n/a", "1.2.x", "oops"])
        # Of two rows, one flawed, neither outvotes the other on the delimiter.
        row = number if len(values) > 2 else r"\d"
        with pytest.raises(ValueError, match=rf"row {row}\b.*column \d"):
            pytest.fail(f"{content()} gave {read_table(saved(content())).describe()}")


def assert_table_or_clear_error(read, path):
    try:
        table = read(path)
    except ValueError as error:
        message = re.sub(r"[^\S\x00-\x1f\x85\u2028\u2029]", " ", str(error))  # Any width of space.
        assert message.startswith(str(path)), (message, path.read_bytes())
        assert message.isprintable() and message.endswith(".") and len(message) < 1000, message
    else:
        values = table.values if isinstance(table.values, np.ndarray) else table.values.data
        assert len(table.shape) == 2 and min(table.shape) > 0 and np.isfinite(values).all()
        assert all(line.isprintable() for line in table.describe().split("\n"))


def test_any_text_gives_a_table_or_a_clear_error(saved):
    readers = [read_table, read_vector, lambda path: price_relatives(read_table(path), prices=True)]
    for seed, read in zip(range(3 * TRIALS), itertools.cycle(readers), strict=False):
        rng = random.Random(seed)
        pieces, width = ["1", "2.5", *rng.sample(PIECES, rng.randint(1, 5))], rng.randint(1, 4)
        delimiter = rng.choice(",;\t |")
        lines = [
            delimiter.join(rng.choices(pieces, k=rng.choice([width] * 6 + [1, width + 1])))
            for _ in range(rng.randint(1, 6))
        ]
        assert_table_or_clear_error(read, saved("\n".join(lines)))


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_gives_a_table_or_a_clear_error(saved, name):
    assert dense(read_table(saved(SAMPLES[name], name))).any()
    for seed in range(TRIALS // 10):
        rng, content = random.Random(seed), bytearray(SAMPLES[name])
        for _ in range(rng.randint(1, 3)):
            content[rng.randrange(len(content))] = rng.choice([0, 255, rng.randrange(256)])
        if rng.random() < 0.2:
            del content[rng.randrange(len(content)) :]
        assert_table_or_clear_error(read_table, saved(bytes(content), name))
