"""Seeded properties: messy tables read as clean ones, and a bad cell is refused."""

import random

import pytest
import saved_files

from rrmd_jax.io import read_table

saved = saved_files.saved

TRIALS = 1000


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
