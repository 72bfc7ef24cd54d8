"""Measure the time and memory of reading a file at a usual size and at ten times that.

    python benchmarks/reading.py [--rows N]

prints the figures of docs/files.md. Time is the best of three readings, in CPU seconds. Memory is
the peak that `tracemalloc` sees: Python's and NumPy's, without the buffers of C libraries.
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from PIL import Image
from scipy import sparse
from scipy.io import mmwrite, savemat

from rrmd_jax.io import read_table

COLUMNS = 40


def clean_csv(path: Path, values: np.ndarray) -> None:
    np.savetxt(path, values, "%.6f", ",")


def messy_csv(path: Path, values: np.ndarray) -> None:
    lines = ["Kurse", "", ";".join(["Datum", *(f"Aktie {j}" for j in range(COLUMNS))])]
    for day, row in enumerate(values):
        numbers = ";".join(f"{value:.6f}" for value in row).replace(".", ",")
        lines.append(f"{np.datetime64('1900-01-01') + day};{numbers}")
    path.write_text("\n".join(lines), "utf-16", newline="\r\n")


def libsvm(path: Path, values: np.ndarray) -> None:
    np.savetxt(path, values, "1 " + " ".join(f"{j + 1}:%.6f" for j in range(COLUMNS)))


def matlab_hdf5(path: Path, values: np.ndarray) -> None:
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("A", data=values.T).attrs["MATLAB_class"] = "double"


WRITERS: dict[str, tuple[str, Callable[[Path, np.ndarray], object]]] = {
    "CSV": (".csv", clean_csv),
    "CSV: UTF-16, title, dates, decimal commas": (".csv", messy_csv),
    "CSV, gzip": (".csv.gz", clean_csv),
    "Parquet": (".parquet", lambda path, a: pd.DataFrame(a).rename(columns=str).to_parquet(path)),
    "LIBSVM": (".txt", libsvm),
    "Matrix Market": (".mtx", lambda path, a: mmwrite(path, sparse.coo_array(a), precision=7)),
    "`.npy`": (".npy", np.save),
    "`.npz`, compressed": (".npz", np.savez_compressed),
    "`.mat` v7": (".mat", lambda path, a: savemat(path, {"A": a}, do_compression=True)),
    "`.mat` v7.3": (".mat", matlab_hdf5),
    "PNG": (".png", lambda path, a: Image.fromarray((255 * a).astype(np.uint8)).save(path)),
}


def measure(read: Callable[[Path], object], path: Path) -> tuple[float, float]:
    """Milliseconds and megabytes."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        read(path)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return 1e3 * min(seconds), peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure how reading grows with a file's size.")
    parser.add_argument("--rows", type=int, default=5000, help="the usual number of rows")
    rows = parser.parse_args().rows
    values = np.random.default_rng(0).random((10 * rows, COLUMNS))
    cases = [
        *((name, *writer, read_table) for name, writer in WRITERS.items()),
        ("CSV by `numpy.loadtxt`", ".csv", clean_csv, lambda path: np.loadtxt(path, delimiter=",")),
    ]
    print(f"{rows} × {COLUMNS} numbers, then {10 * rows} × {COLUMNS}\n")
    print("| file | ms | ms at 10× | ratio | MB | MB at 10× | ratio |\n|---|" + "--:|" * 6)
    with tempfile.TemporaryDirectory() as folder:
        for name, suffix, write, read in cases:
            path, figures = Path(folder, "data" + suffix), []
            for part in (values[:rows], values):
                write(path, part)
                figures.append(measure(read, path))
            cells = (f"{a:.1f} | {b:.1f} | {b / a:.1f}" for a, b in zip(*figures, strict=True))
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
