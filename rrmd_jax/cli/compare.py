"""Run a config's methods over their grids."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from rrmd_jax import io, problems
from rrmd_jax.cli import grid
from rrmd_jax.cli.config import Config, Source
from rrmd_jax.cli.instances import Instance, Plan
from rrmd_jax.drivers.minimize import sweep
from rrmd_jax.drivers.solution import Status
from rrmd_jax.experiments.results import Results, Trials

MAX_RUNS = 100_000


def require_room(source: Source, plan: Plan) -> None:
    """Refuse a comparison that is too large, before any of it is allocated."""
    config = source.config
    count = sum(len(grid.settings(config, method)) for method in config.methods)
    runs = count * len(config.tuning_seeds or config.seeds)
    if runs > MAX_RUNS:
        raise ValueError(
            f"{source.name} asks for {runs:,} runs, and the limit is {MAX_RUNS:,}: "
            "use a coarser grid or fewer seeds."
        )
    runs = max(runs, len(config.methods) * len(config.seeds))
    # The data is drawn on the host and then copied. A run keeps a dozen vectors and its history.
    numbers = 2 * plan.entries_to_draw + runs * (
        12 * plan.unknowns + 2 * config.epochs + 16 * (config.epochs // config.record_every)
    )
    what = f"{source.name}, with {plan.unknowns:,} unknowns and {runs:,} runs,"
    io.require_memory(numbers * np.dtype(config.precision).itemsize, what)


def compare(source: Source, instance: Instance, checkpoints: tuple[Path, Path]) -> Results:
    """Each method at its best step. `checkpoints` keep the reported runs and the tuning runs."""
    config, tuning = source.config, None
    settings = [one for method in config.methods for one in grid.settings(config, method)]
    if config.tuning_seeds:
        only_last = config.model_copy(
            update={"seeds": config.tuning_seeds, "record_every": config.epochs}
        )
        tuning, _ = _try(only_last, instance, settings, f"{source.name}, tuning", checkpoints[1])
        settings = [settings[tuning.best(method, margin=True)] for method in config.methods]
    runs, points = _try(config, instance, settings, source.name, checkpoints[0])
    best = [runs.best(method) for method in config.methods]
    notes = [
        "diverged: lower its steps"
        if runs.diverged[index].any()
        else grid.edge_note(config, settings[index])
        for index in best
    ]

    final = runs.objective[..., -1]
    lowest = points[np.unravel_index(np.argmin(final), final.shape)]
    start = lowest if instance.truth is None else instance.truth.ravel()
    reference = problems.reference(instance.problem, start)
    if reference.objective > final.min():  # A run has found a better local minimum.
        reference = problems.reference(instance.problem, lowest)
    # An optimum of 0, as without noise, gives no scale to be relative to.
    descent = runs.objective[0, 0, 0] - reference.objective
    scale = abs(reference.objective) if abs(reference.objective) > 1e-9 * descent else descent
    return Results(
        runs=runs,
        tuning=tuning,
        method=np.array(config.methods),
        note=np.array(notes),
        solution=points[best, 0],
        truth=instance.truth,
        optimum=reference.objective,
        certificate=reference.certificate,
        scale=float(scale) or 1.0,
    )


def _try(
    config: Config, instance: Instance, settings: list[grid.Setting], label: str, checkpoint: Path
) -> tuple[Trials, np.ndarray]:
    """The trials of these settings, and their last points."""
    distinct: dict[grid.Setting, int] = {}
    index = [distinct.setdefault(grid.effective(config, one), len(distinct)) for one in settings]
    found = sweep(
        instance.problem.objective,
        instance.x0,
        [grid.solver(config, instance.kernel, setting) for setting in distinct],
        epochs=config.epochs,
        keys=jnp.stack([jax.random.key(seed) for seed in config.seeds]),
        record_every=config.record_every,
        progress=io.printable(label),
        checkpoint=checkpoint,
        mesh=jax.make_mesh((jax.device_count(),), ("runs",)),
    )
    found = jax.device_get(found)
    objective = found.history.objective.astype(np.float64)
    # The figure that is reported and compared deserves all its digits.
    objective[..., -1] = problems.evaluate(instance.problem, found.params)
    trials = Trials(
        *map(np.array, zip(*settings, strict=True)),
        seed=np.array(config.seeds),
        passes=found.history.passes[index],
        objective=objective[index],
        diverged=np.asarray(found.status)[index] == Status.DIVERGED,
    )
    return trials, found.params[index]
