"""A comparison's figures, as PNG and PDF."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rrmd_jax import io
from rrmd_jax._util import atomic
from rrmd_jax.experiments.results import Results

FILES = ("convergence.png", "convergence.pdf", "recovered.png", "recovered.pdf")
# From Okabe and Ito's palette for colour-blind readers. The markers serve in black and white.
STYLES = {"SMD": ("#D55E00", "s"), "IMD": ("#009E73", "^"), "RRMD": ("#0072B2", "o")}


def draw(folder: Path, name: str, results: Results) -> None:
    save(convergence({name: results}), folder / "convergence")
    if results.truth is not None and results.truth.ndim == 2:
        save(_recovered(results, results.truth), folder / "recovered")


def convergence(panels: Mapping[str, Results]) -> Figure:
    """Error against passes: the mean over seeds, in a band from the least to the greatest."""
    columns = min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    figure = Figure((max(5.6, 3.9 * columns), 3.5 * rows + 0.5), layout="constrained")
    lines = {}
    for number, (name, results) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, columns, number + 1)
        _plot(axes, results)
        # A user's name for a config is text, even if it has dollar signs.
        axes.set_title(io.printable(name), parse_math=False, fontsize=11)
        axes.set(
            xlabel="passes over the data", ylabel=None if number % columns else "relative error"
        )
        lines |= {line.get_label(): line for line in axes.lines}
    # Legends fill by column, which puts each method above its twin with momentum.
    labels = sorted(lines, key=lambda label: list(STYLES).index(label.split()[0].split("-")[0]))
    figure.legend(
        [lines[label] for label in labels],
        labels,
        loc="outside upper center",
        ncols=6 if columns > 1 else 3,
        frameon=False,
        handlelength=3.5,
    )
    return figure


def save(figure: Figure, stem: Path) -> None:
    for suffix, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
        with atomic.replacing(stem.with_name(f"{stem.name}.{suffix}")) as file:
            figure.savefig(file, format=suffix, dpi=150, metadata=metadata)


def _plot(axes: Axes, results: Results) -> None:
    axes.set_yscale("log", nonpositive="mask")
    ends = []
    for number, (method, best, errors) in enumerate(results.best_curves()):
        colour, marker = STYLES[method.removesuffix("-M")]
        dashed = method.endswith("-M")
        style = {"color": colour, "marker": marker, "ms": 4.5, "ls": "--" if dashed else "-"}
        style |= {"mfc": "white" if dashed else colour, "lw": 1.4}
        if errors is None:
            axes.plot([], [], label=f"{method} (diverged)", **style)
            continue
        # Rounding can put a run below the optimum, where a logarithm cannot show it.
        errors = np.maximum(errors, np.finfo(float).eps)
        passes, mean = results.runs.passes[best, 0], errors.mean(axis=0)
        every = max(1, len(passes) // 5)
        axes.plot(passes, mean, label=method, markevery=((number + 1) * every // 7, every), **style)
        axes.fill_between(passes, errors.min(0), errors.max(0), color=colour, alpha=0.15, lw=0)
        ends.append(mean[0])
    if ends:
        axes.set_ylim(top=min(axes.get_ylim()[1], 3 * max(ends)))
    axes.margins(x=0)
    axes.grid(alpha=0.25, lw=0.5)


def _recovered(results: Results, truth: np.ndarray) -> Figure:
    panels = [("truth", truth)]
    for (method, _, errors), x in zip(results.best_curves(), results.solution, strict=True):
        if errors is not None:
            # Magnitudes cannot tell x from −x.
            panels.append((method, x.reshape(truth.shape) * (-1 if x @ truth.ravel() < 0 else 1)))
    figure = Figure((1.7 * len(panels), 2.2), layout="constrained")
    for number, (title, picture) in enumerate(panels):
        axes = figure.add_subplot(1, len(panels), number + 1, title=title)
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set_axis_off()
    return figure
