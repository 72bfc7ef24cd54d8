"""The answer of `rrmd solve`: as text, as JSON, and in a file."""

import json
import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rrmd_jax._util import atomic
from rrmd_jax.cli.solve_files import Posed
from rrmd_jax.io import printable, write_csv
from rrmd_jax.problems import Answer

_MOST_LINES = 50
_VERDICTS = {
    "converged": "Converged: the certificate is met.",
    "budget spent": "Budget spent: the certificate is not met. Raise --passes to go further.",
    "stalled": "Stalled: no step makes progress, and x is not known to be a minimiser.",
}


def check_destination(path: Path, *, overwrite: bool) -> None:
    """Refuse, before any work, a file that could not or should not be written."""
    name = printable(path)
    if path.is_dir() or path.suffix.lower() not in (".csv", ".json", ".npy"):
        raise ValueError(f"--out {name}: give a file whose name ends in .csv, .json or .npy.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"--out {name}: its folder is missing or read-only. Choose another.")
    if os.path.lexists(path) and not overwrite:
        raise ValueError(f"--out {name} exists. Choose another name, or pass --overwrite.")


@dataclass(frozen=True)
class Report:
    name: str
    posed: Posed
    answer: Answer

    def as_text(self) -> str:
        answer, certifies = self.answer, self.posed.problem.certifies
        meaning = "f is at most this far above its minimum"
        if certifies == "residual":
            meaning = "0 at a stationary point, which need not be the best one"
        facts = [
            ("objective", f"{answer.objective:.12g} (the mean, f)"),
            *((name.replace("_", " "), f"{value:.12g}") for name, value in self._extras().items()),
            (certifies, f"{answer.certificate:.2g} ({meaning})"),
            ("passes", f"{answer.passes}, and {answer.overhead} for curvature and checks"),
        ]
        shown = np.sort(np.argsort(-np.abs(answer.x), kind="stable")[:_MOST_LINES])
        # x never reaches the boundary, but what is left reads better as 0.
        x = np.where(np.abs(answer.x) < 1e-9 * np.abs(self.posed.problem.x0), 0, answer.x)
        entries = [(printable(self.posed.label(j)), f"{x[j]: .6g}") for j in shown]
        lines = ["", *_aligned(entries)]
        if len(shown) < len(answer.x):
            lines.append(f"These are the {len(shown)} largest of {len(answer.x)}; --out saves all.")
        return "\n".join([*lines, "", *_aligned(facts), _VERDICTS[answer.status]])

    def as_json(self) -> str:
        answer = self.answer
        numbers = {"objective": answer.objective, "certificate": answer.certificate}
        fields = {
            "problem": self.name,
            "status": answer.status,
            **{
                name: value if math.isfinite(value) else None
                for name, value in (numbers | self._extras()).items()
            },
            "certifies": self.posed.problem.certifies,
            "passes": answer.passes,
            "overhead": answer.overhead,
            "names": self._labels(),
            "x": np.real(answer.x).tolist(),
        }
        if np.iscomplexobj(answer.x):
            fields["x_imag"] = np.imag(answer.x).tolist()
        return json.dumps(fields, allow_nan=False)

    def save(self, path: Path) -> None:
        if path.suffix.lower() == ".csv":
            write_csv(path, ["name", "x"], zip(self._labels(), self.answer.x, strict=True))
            return
        with atomic.replacing(path) as file:
            if path.suffix.lower() == ".npy":
                np.save(file, self.answer.x)
            else:
                file.write(f"{self.as_json()}\n".encode())

    def _labels(self) -> list[str]:
        return [self.posed.label(index) for index in range(len(self.answer.x))]

    def _extras(self) -> dict[str, float]:
        """The objective as people in the problem's field quote it."""
        total = self.answer.objective * self.posed.problem.objective.size
        if self.name == "portfolio":
            with np.errstate(over="ignore"):
                return {"wealth": float(np.exp(-total))}
        return {"summed_objective": total} if self.name in ("poisson", "logistic") else {}


def _aligned(pairs: list[tuple[str, str]]) -> list[str]:
    width = min(40, max(len(name) for name, _ in pairs))
    return [f"{name:<{width}}  {value}" for name, value in pairs]
