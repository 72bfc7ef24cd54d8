"""From a config's `[problem]` to an objective, a kernel and a start."""

import hashlib
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse

from rrmd_jax import io, kernels, problems
from rrmd_jax.cli.config import Counts, Files, Picture, Source


class Instance(NamedTuple):
    problem: problems.Problem
    kernel: kernels.Kernel
    x0: Array
    truth: np.ndarray | None  # a matrix if it is a picture


class Plan(NamedTuple):
    """What is known of an instance before its large arrays are drawn."""

    build: Callable[[], Instance]
    unknowns: int
    entries_to_draw: int
    checksum: str | None = None  # of what was read from the user's files
    notes: tuple[str, ...] = ()


class MissingImageError(ValueError):
    """The config leaves its picture to the user, who gave none."""


def prepare(source: Source, image: str | None = None) -> Plan:
    """Read the files that the config names. `image` takes the place of its picture."""
    match problem := source.config.problem:
        case Picture():
            return _picture(problem, source, image)
        case Counts():
            return Plan(lambda: _counts(problem), problem.unknowns, problem.unknowns * problem.rows)
        case Files():
            return _files(problem, source)


def _picture(problem: Picture, source: Source, image: str | None) -> Plan:
    from skimage import data, transform

    if image is None and problem.image is None:
        raise MissingImageError(
            f"{source.name} needs a picture that is not ours to ship: add --image FILE."
        )
    checksum, notes = None, ()
    if image is None and problem.image in ("camera", "phantom"):
        pixels = data.camera() / 255 if problem.image == "camera" else data.shepp_logan_phantom()
    else:
        file = image or str(source.folder / str(problem.image))
        pixels = io.read_image(file)
        checksum = _checksum([pixels])
        notes = (f"{file}: {len(pixels)} × {pixels.shape[1]} pixels, taken as grey and resized",)

    def build() -> Instance:
        truth = np.asarray(transform.resize(pixels, (problem.size,) * 2, anti_aliasing=True))
        A, b, _ = problems.phase_retrieval_data(
            truth, rows=rows, noise_variance=problem.noise_variance, seed=problem.seed
        )
        x0 = jnp.asarray(np.random.default_rng(problem.seed).random(unknowns), float)
        made = problems.phase_retrieval(jnp.asarray(A, float), jnp.asarray(b, float), x0=x0)
        return Instance(made, kernels.Power(2.0), x0, truth)

    unknowns = problem.size**2
    rows = problem.oversampling * unknowns
    return Plan(build, unknowns, rows * unknowns, checksum, tuple(map(io.printable, notes)))


def _counts(problem: Counts) -> Instance:
    A, b, truth = problems.poisson_data(
        unknowns=problem.unknowns, rows=problem.rows, seed=problem.seed
    )
    made = problems.poisson(jnp.asarray(A, float), jnp.asarray(b, float), form=problem.form)
    return Instance(made, kernels.Burg(problem.sigma), jnp.ones(problem.unknowns), truth)


def _files(problem: Files, source: Source) -> Plan:
    from rrmd_jax.cli import solve_files

    files = [str(source.folder / file) for file in problem.files]
    loaded = solve_files.load(problem.name, files, **problem.model_dump(exclude={"name", "files"}))
    made = loaded.problem
    return Plan(
        lambda: Instance(made, made.kernel, made.x0, None),
        unknowns=made.x0.size,
        entries_to_draw=0,
        checksum=_checksum([table.values for table in loaded.tables]),
        notes=tuple(table.describe() for table in loaded.tables),
    )


def _checksum(matrices: list) -> str:
    digest = hashlib.sha256()
    for matrix in matrices:
        digest.update(str(matrix.shape).encode())
        parts = (
            (matrix.data, matrix.indices, matrix.indptr) if sparse.issparse(matrix) else [matrix]
        )
        for part in parts:
            digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()
