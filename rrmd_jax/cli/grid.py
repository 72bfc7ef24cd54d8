"""The paper's six methods, and the grid of steps that a config gives each."""

import math
from typing import NamedTuple

from rrmd_jax.cli.config import Config, Method
from rrmd_jax.kernels import Kernel
from rrmd_jax.methods.solver import Solver
from rrmd_jax.schedules import Polynomial

ORDERS = {"SMD": "replacement", "IMD": "shuffle_once", "RRMD": "reshuffle"}


class Setting(NamedTuple):
    method: Method
    alpha: float
    cap: float


def settings(config: Config, method: Method) -> list[Setting]:
    """The method's grid, smallest steps first."""
    alphas, caps = _axes(config, method)
    return [Setting(method, alpha, cap) for cap in caps for alpha in alphas]


def solver(config: Config, kernel: Kernel, setting: Setting) -> Solver:
    plain = setting.method.removesuffix("-M")
    momentum = None if plain == setting.method else config.momentum
    factor = config.steps.factor if momentum is None else config.steps.momentum_factor
    schedule = Polynomial(factor * setting.alpha, config.steps.gamma, factor * setting.cap)
    return Solver(kernel, schedule, ORDERS[plain], config.batch_size, momentum)


def effective(config: Config, setting: Setting) -> Setting:
    """The smallest α and cap that give the same steps, so that equal schedules run only once."""
    method, alpha, cap = setting
    always_capped = float(f"{cap * config.epochs**config.steps.gamma:.12g}")
    return Setting(method, min(alpha, always_capped), min(cap, alpha))


def edge_note(config: Config, best: Setting) -> str:
    """Where the grid may have kept the method from a better step, or ""."""
    alphas, caps = _axes(config, best.method)

    def same(**change: float) -> bool:
        return effective(config, best._replace(**change)) == effective(config, best)

    notes = []
    if same(alpha=math.inf):
        notes += ["the cap sets every step"] * (len(caps) == 1)
    elif len(alphas) > 1 and best.alpha in (alphas[0], alphas[-1]):
        notes.append(f"alpha is the {'least' if best.alpha == alphas[0] else 'greatest'} tried")
    if len(caps) > 1 and best.cap == caps[0]:
        notes.append("cap is the least tried")
    elif len(caps) > 1 and same(cap=caps[-1]) and not same(cap=math.inf):
        notes.append("cap is the greatest tried")
    return "at the edge of its grid: " + ", and ".join(notes) if notes else ""


def _axes(config: Config, method: Method) -> tuple[list[float], list[float]]:
    override = config.overrides.get(method)
    alphas = (override and override.alpha) or config.steps.alpha
    return sorted(alphas), sorted((override and override.cap) or config.steps.cap or [math.inf])
