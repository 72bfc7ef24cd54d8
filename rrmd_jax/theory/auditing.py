"""Run a solver and hold each epoch against the theory."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Key, PyTree

from rrmd_jax._util import checks, programs
from rrmd_jax.backend import platform
from rrmd_jax.backend.shuffle import permutation
from rrmd_jax.drivers.stepping import Stepper
from rrmd_jax.methods.solver import Solver, State
from rrmd_jax.objectives.finite_sum import FiniteSum
from rrmd_jax.objectives.objective import as_start
from rrmd_jax.orders.epochs import draw
from rrmd_jax.orders.named import Named
from rrmd_jax.theory import bounds, coverage
from rrmd_jax.theory.blocks import doubled
from rrmd_jax.theory.constants import Constants, as_constants
from rrmd_jax.theory.measurements import OrderTrials, Survey, region_of, survey, try_orders
from rrmd_jax.theory.output import start_run
from rrmd_jax.theory.report import Audit, Claim, Inequality

# The chance that sampling alone makes a true inequality between expectations look false.
_FALSE_ALARM = 1e-6


def audit(
    f: FiniteSum,
    x0: PyTree,
    solver: Solver,
    constants: Constants,
    *,
    epochs: int,
    key: Key[Array, ""],
    samples: int = 32,
) -> Audit:
    """Run a solver, and check the theory's assumptions and inequalities in every epoch.

    The run is that of `minimize` under the same key, but in double precision, because safe steps
    are often too short for single. The assumptions are tested where the run goes: one that is
    reported broken is false, and one that is not may still be false elsewhere.

    Args:
        f: The objective.
        x0: The start.
        solver: The method. Its batch size must divide the number of rows.
        constants: What is assumed, from `Constants.of`.
        epochs: The number of epochs. Each costs about 100 + 4·samples gradient passes.
        key: The random key.
        samples: Under `"reshuffle"`, the further permutations that are tried from each epoch's
            start, to estimate the expectations.

    Returns:
        The `Audit`, which `rrmd_jax.experiments.audit_figure.plot_audit` draws.

    Examples:
        >>> import jax, jax.numpy as jnp, rrmd_jax as rr
        >>> f = rr.FiniteSum(lambda x, b: jnp.cos(x - b), jnp.arange(4.0))
        >>> kernel = rr.kernels.Euclidean()
        >>> constants = rr.theory.Constants.of(kernel, 0.0, smoothness=1.0, gradient_bound=1.0)
        >>> solver = rr.Solver(kernel, rr.theory.safe_step(constants, f.size))
        >>> rr.theory.audit(f, 0.0, solver, constants, epochs=9, key=jax.random.key(0)).verdict.name
        'HOLDS'
    """
    constants = as_constants(constants, convex=True)
    samples, x0 = checks.count("samples", samples, least=2), as_start(f, x0)
    with platform.double_precision((f, x0, solver, key)) as (f, x0, solver, key):
        f, start = doubled((f, x0))
        run, steps = start_run(f, start, solver, epochs, key)
        n, steps = bounds.count_steps(f.size, solver.batch_size), np.asarray(steps)
        if not np.isfinite(f.value(start)):
            raise ValueError("The objective at x0 is not finite: start where every loss is.")
        samples = samples if solver.order is Named.RESHUFFLE else 0
        state, surveys, trials = _run(f, solver, run, steps, constants, n, samples)

    numbers = np.flatnonzero(steps[: len(surveys.objective)])
    surveys, trials = jax.tree.map(lambda leaf: leaf[numbers], (surveys, trials))
    departures = coverage.departures(solver)
    with np.errstate(all="ignore"):
        length = n * steps[numbers]
        errors = constants.condition * steps[numbers, None] / 2 * trials.deviation
        assumptions = _assumptions(constants, length, surveys, trials)
        sides = _sides(constants, n, length, surveys, trials, errors)
        inequalities = {
            name: _judge(*side, applies=_applies(name, assumptions) & (not departures))
            for name, side in sides.items()
        }
    return Audit(
        params=jax.device_get(state.params),
        epochs=numbers + 1,
        objective=surveys.objective,
        stationarity=surveys.stationarity,
        error=errors[:, 0],
        dual_radius=trials.radius[:, 0],
        path_length=np.cumsum(surveys.distance),
        departures=departures,
        assumptions=assumptions,
        inequalities=inequalities,
    )


def _run(
    f: FiniteSum, solver: Solver, run: Stepper, steps: Any, c: Constants, n: int, samples: int
) -> tuple[State, Any, Any]:
    """The last finite state, and each epoch's `Survey` and `OrderTrials`, its own order first."""
    # Orders and steps go in as arrays, so that another choice of them compiles nothing.
    method = dataclasses.replace(solver, order="reshuffle", step_size=None)
    measured, state = [], run.state()
    for finished, step in enumerate(steps.tolist()):
        rows, _ = _draw(solver.order, state.key, state.epoch, f.size, state.order)
        tried = _with_samples(rows, state.key, state.epoch, jnp.arange(samples))
        run.advance(finished + 1)
        end, region = run.state(), region_of(f, method, state, c.delta, n)
        trials = jax.device_get(try_orders(f, method, state, step, tried, region))
        batches, after = rows.reshape(n, -1), trials.objective[0]
        seen = survey(f, method, state, end, n * step, batches, region, c.blocks, after)
        measured.append((jax.device_get(seen), trials))
        if not (np.isfinite(after) and np.isfinite(trials.radius[0])):
            break
        state = end
    return state, *jax.tree.map(lambda *leaves: np.stack(leaves), *measured)


_draw = eqx.filter_jit(draw)


@programs.jit
def _with_samples(rows: Array, key: Array, epoch: Array, samples: Array) -> Int[Array, "trials n"]:
    key = jax.random.fold_in(jax.random.fold_in(key, np.uint32(2**32 - 2)), epoch)
    fresh = jax.vmap(lambda i: permutation(jax.random.fold_in(key, i), len(rows)))(samples)
    return jnp.concatenate([rows[None], fresh])


def _assumptions(c: Constants, s: Any, seen: Survey, trials: OrderTrials) -> dict[str, Claim]:
    # No L fits an f that is not finite in X_k. Further out, an overflow says nothing of L.
    singular = ~np.isfinite(trials.objective) & (trials.radius <= c.delta / 2)
    smoothness = np.maximum(seen.smoothness, np.where(singular, np.inf, trials.smoothness).max(1))
    claims = {
        "smoothness": ("relative curvature met ≤ L", smoothness, c.smoothness),
        "gradient_bound": ("‖∇f_i‖ met ≤ G", trials.gradient.max(1), c.gradient_bound),
        "convexity": ("μ ≤ μ(X)", c.convexity, seen.convexity),
        "condition": ("κ(X) ≤ κ", seen.condition, c.condition),
        "step": ("s ≤ limit for any order", s, bounds.length_limit(c, False, seen.gamma)),
    }
    if trials.objective.shape[1] > 1:
        limit = bounds.length_limit(c, True, seen.gamma)
        claims["reshuffle_step"] = ("s ≤ limit for reshuffling", s, limit)

    def compare(statement: str, left: Any, right: Any) -> Claim:
        left, right = (side + np.zeros_like(s) for side in (left, right))
        return Claim(statement, left, right, left <= right * (1 + bounds.SLACK))

    return {name: compare(*claim) for name, claim in claims.items()}


def _applies(inequality: str, assumptions: dict[str, Claim]) -> np.ndarray:
    spared = None if inequality == "expected_progress" else "reshuffle_step"
    return np.all([one.satisfied for name, one in assumptions.items() if name != spared], axis=0)


def _sides(c: Constants, n: int, s: Any, seen: Survey, trials: OrderTrials, errors: Any) -> dict:
    """Each inequality's statement, left, right, and how far rounding may have moved them apart.

    A side with a second axis holds samples of an expectation. The objective stands on the right,
    as a decrease, so that its size does not hide the other terms.
    """
    kappa, measure, error = c.condition, seen.stationarity, errors[:, 0]
    decrease = seen.objective[:, None] - trials.objective
    noise = bounds.error_scale(c, seen.gamma) * s**3
    drift = 4 * bounds.amplification(c, seen.gamma) * c.smoothness**2 * (kappa * s) ** 3 * measure
    # Rounding moves the dual point by `blur`, and so D_h by blur², and E_k by no more.
    lost = kappa * seen.blur**2 / s
    sides = {
        "region": (
            "ρ(y, x) and ρ(x̂, x) ≤ δ/2",
            np.maximum(trials.radius[:, 0], s * seen.gradient_norm),
            c.delta / 2,
            seen.blur * np.sqrt(seen.convexity),
        ),
        "descent": (
            "D(x, x⁺)/2s ≤ f − f⁺ + E",
            seen.divergence / (2 * s),
            decrease[:, 0] + error,
            seen.noise + lost,
        ),
        "gradient": ("‖∇f‖²/μ(X) ≤ 2κ𝒢", seen.weighted_gradient, 2 * kappa * measure, 0),
        "stationarity": (
            "𝒢 ≤ 2κD(x, x⁺)/s² + 2E/s",
            measure,
            2 * kappa * seen.divergence / s**2 + 2 * error / s,
            4 * lost / s,
        ),
        "error": ("E ≤ Cs³/2", error, noise / 2, lost),
        "progress": (
            "s𝒢/4κ ≤ f − f⁺ + 3Cs³/4",
            s * measure / (4 * kappa),
            decrease[:, 0] + 3 * noise / 4,
            seen.noise + lost,
        ),
    }
    if errors.shape[1] > 1:
        statement = "𝔼E ≤ 4AL²(κs)³𝒢 + 4Cs³/n"
        sides["expected_error"] = (statement, errors[:, 1:], drift + 4 * noise / n, lost)
        sides["expected_progress"] = (
            "s𝒢/8κ ≤ f − 𝔼f⁺ + 6Cs³/n",
            s * measure / (8 * kappa),
            decrease[:, 1:] + 6 * noise[:, None] / n,
            seen.noise + lost,
        )
    return sides


def _judge(statement: str, left: Any, right: Any, rounding: Any, applies: Any) -> Inequality:
    left, right = np.broadcast_arrays(*(np.atleast_2d(np.transpose(v)) for v in (left, right)))
    count, error, chance = len(left), np.zeros(left.shape[1]), 0.0
    if count > 1:
        from scipy.special import stdtrit

        error = np.std(left - right, axis=0, ddof=1) / np.sqrt(count)
        chance = stdtrit(count - 1, 1 - _FALSE_ALARM) * error
    left, right = left.mean(0), right.mean(0)
    # The assumptions' own slack compounds, since the sides hold them to several powers.
    satisfied = left <= right + 10 * bounds.SLACK * np.abs(right) + rounding + chance
    return Inequality(statement, left, right, satisfied & np.isfinite(left), error, applies)
