"""Which schedules `tune` races, and in what order.

A short race starts from the measured step. It favours steps that are too small, so it only sets the
range of the first race of full length. Later races vary the shape and the peak around the leaders.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Key

from rrmd_jax.drivers.tuning.race import End, Track, Tuned, slopes
from rrmd_jax.methods import traits
from rrmd_jax.methods.curvature import REACH


class Shape(NamedTuple):
    """A schedule without its scale and length. `cooldown` is a share of the epochs."""

    cooldown: float
    power: float
    warm: bool
    gamma: float = 0.0


class Entry(NamedTuple):
    """A shape, with its peak as a power of two."""

    shape: Shape
    octave: float

    def schedule(self, epochs: int) -> Tuned:
        cooldown, power, warm, gamma = self.shape
        # A lone epoch would never reach its peak, which a longer run would then meet untried.
        start, warmup = 1 / 32 if warm and epochs > 1 else 1, min(max(epochs // 12, 1), 16)
        numbers = (2.0**self.octave, start, warmup, max(1, cooldown * epochs), power, gamma, epochs)
        return Tuned(*map(np.float64, numbers))


_CONSTANT, _WARM_CONSTANT = Shape(0, 0, False), Shape(0, 0, True)
_HOLD, _WARM_HOLD = Shape(0.1, 1, False), Shape(0.25, 1, True)
_HALF, _WARM_HALF = Shape(0.5, 2, False), Shape(0.5, 2, True)
_LINEAR, _WARM_LINEAR = Shape(1, 1, False), Shape(1, 1, True)
_SQUARE, _WARM_SQUARE = Shape(1, 2, False), Shape(1, 2, True)
_STEEP, _HARMONIC = Shape(1, 4, True), Shape(0, 0, False, gamma=1)
_SHAPES = (
    *(_CONSTANT, _WARM_CONSTANT, _HOLD, _WARM_HOLD, _HALF, _WARM_HALF),
    *(_LINEAR, _WARM_LINEAR, _SQUARE, _WARM_SQUARE, _STEEP, _HARMONIC),
)


class RacePlan(NamedTuple):
    """The first two races.

    Attributes:
        opening: The shape of the first race's ladder of peaks.
        fallback: The shape of a second ladder, should an end of the first one lead.
        second: The second race otherwise: shapes, with offsets from the leader in rungs of the
            ladder. A narrow race has room for the first four.
    """

    opening: Shape
    fallback: Shape
    second: tuple[tuple[Shape, tuple[float, float]], ...]


# Noise in the gradients has to be cooled down, and the best peak may lie on either side.
_WITH_NOISE = RacePlan(
    _WARM_HALF,
    _WARM_SQUARE,
    (
        (_WARM_HALF, (-0.35, 0.4)),
        (_WARM_HOLD, (0, 0.5)),
        (_WARM_SQUARE, (-0.3, 0.3)),
        (_LINEAR, (-0.2, 0.4)),
        (_SQUARE, (-0.5, 0.1)),
        (_CONSTANT, (0, 0.5)),
        (_STEEP, (-0.4, 0.2)),
        (_HARMONIC, (-0.6, 0.2)),
    ),
)
# Without noise, the best step lies just short of the rung that failed, and serves to the end.
_WITHOUT_NOISE = RacePlan(
    _WARM_CONSTANT,
    _WARM_HOLD,
    (
        (_WARM_CONSTANT, (0.25, 0.5)),
        (_WARM_CONSTANT, (-0.25, 0.75)),
        (_CONSTANT, (0, 0.4)),
        (_WARM_HOLD, (0.3, 0.7)),
        (_CONSTANT, (-0.4, 0.7)),
        (_HOLD, (0.2, 0.6)),
        (_WARM_HALF, (0, 0.7)),
        (_LINEAR, (-0.3, 0.5)),
    ),
)
# Further rounds: how many leading shapes, how many peaks for each, within how many octaves.
_ROUNDS = ((12, 8, 2.5), (8, 4, 0.6), (4, 4, 0.3), (2, 8, 0.25), (1, 16, 0.12))
_LADDER = 16
_OTHER_KEYS_WEIGHT = 1e-3


class Standings:
    """The entries that have run for some number of epochs under one key, and their ranking."""

    def __init__(self, track: Track, epochs: int, key: Key[Array, ""]) -> None:
        self.track, self.epochs, self.key = track, epochs, key
        self.entries: list[Entry] = []
        self.ends: list[End] = []
        self.mark = track.origin
        self.excess: Float[np.ndarray, " entries"] = np.empty(0)

    def race(self, entries: Iterable[Entry]) -> None:
        entries = [Entry(shape, min(max(octave, -REACH), REACH)) for shape, octave in entries]
        schedules = [entry.schedule(self.epochs) for entry in entries]
        self.entries += entries
        self.ends += self.track.race(schedules, self.epochs, self.key)
        self.excess = self.track.excess(self.ends, self.mark)

    def settle(self) -> None:
        """Measure from the leader, since differences are sharpest near the mark."""
        # Seen from a far higher mark, the leader may be mistaken, so look again from there.
        for again in range(4):
            if not self.excess.min() < (-2 * self.mark.rounding if again else 0):
                break
            self.mark = self.track.mark(self.ends[self.excess.argmin()].x)
            self.excess = self.track.excess(self.ends, self.mark)
        if self.excess.min() < 0:
            self.mark = self.mark._replace(end=self.ends[self.excess.argmin()])
            self.excess = self.track.excess(self.ends, self.mark)

    @property
    def gains(self) -> Float[np.ndarray, " entries"]:
        """How far below the start each entry ended."""
        return -self.track.excess(self.ends, self.track.origin)

    @property
    def progressed(self) -> bool:
        origin, gains = self.track.origin, self.gains
        best, gain = self.ends[gains.argmax()], gains.max()
        if not gain > origin.resolution:
            return False
        # A gain that the values cannot confirm counts if the slope has flattened too. Under a
        # wrong gradient it has not.
        before, after = np.add(slopes(origin.end, best), self.track.penalty(origin.end, best))
        return bool(gain > 2 * origin.rounding or abs(after) < abs(before) / 2)

    @property
    def tied(self) -> list[Entry]:
        """The entries that only rounding tells from the best."""
        close = self.excess <= self.excess.min() + self.mark.resolution
        return [self.entries[index] for index in np.flatnonzero(close)]

    @property
    def decided(self) -> bool:
        """Whether so many entries have reached rounding error that a search is pointless."""
        return len(self.tied) >= 4

    @property
    def leader(self) -> Entry:
        """The best entry; of several, the middle one, which has room on both sides."""
        shapes = [entry.shape for entry in self.tied]
        shape = max(shapes, key=shapes.count)
        peers = sorted(entry for entry in self.tied if entry.shape == shape)
        return peers[(len(peers) - 1) // 2]

    @property
    def ranking(self) -> list[Entry]:
        return [self.leader, *(self.entries[i] for i in np.argsort(self.excess, kind="stable"))]


def search(track: Track, epochs: int, key: Key[Array, ""], spare: int) -> Tuned | None:
    """The best schedule of two races and up to `spare` more, or None if none descends."""
    size, solver = max(track.width, _LADDER // 2), track.solver
    # The short race costs a tenth of a long one.
    short, step = min(epochs, max(3, epochs * size // (10 * _LADDER))), track.measured_step(key)
    window = None if step is None else _window(track, short, key, math.log2(step) - 4)
    if window is None:
        if (scale := _scale(track, epochs, key)) is None:
            return None
        window = _window(track, short, key, scale) or (scale - 8, scale + 2)
    low, high = window
    plan = _WITH_NOISE if traits.of(solver).is_noisy(track.f.size) else _WITHOUT_NOISE
    standings = Standings(track, epochs, key)
    if not _bracket(standings, plan.opening, plan.fallback, np.linspace(low, high, size)):
        return None
    if not standings.decided and (spare or len(standings.entries) == size):
        leader, rung = standings.leader, (high - low) / (size - 1)
        standings.race(
            Entry(shape, _like(leader, shape, epochs).octave + rung * offset)
            for shape, offsets in plan.second[: size // 2]
            for offset in offsets
        )
        standings.settle()
    if spare < 2:
        return standings.leader.schedule(epochs)
    random = traits.of(solver).is_random(track.f.size)
    other_keys = min(max(spare // 3, 2), 6) if random else 0
    costs = np.cumsum([count * peaks // _LADDER for count, peaks, _ in reversed(_ROUNDS)])[::-1]
    for (count, peaks, radius), cost in zip(_ROUNDS, costs, strict=True):
        if cost <= spare - other_keys and not standings.decided:
            centres = _best_of_each_shape(standings)[:count]
            standings.race(entry for centre in centres for entry in _around(centre, peaks, radius))
            standings.settle()
    return (_dependable(standings, other_keys) if random else standings.leader).schedule(epochs)


def _scale(track: Track, epochs: int, key: Key[Array, ""]) -> float | None:
    """The octave at which a step's gain would stop growing, where no curvature tells it."""
    # One epoch and the usual range nearly always do. The rest is for the benefit of the doubt.
    for length, reach, ladders in ((1, 50, 1), (1, REACH, 4), (epochs, 50, 2)):
        count = ladders * _LADDER
        standings, octaves = Standings(track, length, key), np.linspace(-reach, reach, count)
        standings.race(Entry(_LINEAR, octave) for octave in octaves)
        if standings.progressed:
            # Not the best step: on a bounded domain, a wild one can land well by luck.
            gains = standings.gains
            # A method that also shrinks x, say, gains something without any step.
            if math.isclose(gains[0], gains[1], rel_tol=1e-3) and gains.max() > gains[0] > 0:
                gains = gains - gains[0]
            first = np.argmax(gains > max(gains.max() / 300, track.origin.resolution))
            if 0 < first < count - 1 or ladders > 1:
                return octaves[first] + math.log2(gains.max() / gains[first])
    return None


def _window(
    track: Track, epochs: int, key: Key[Array, ""], scale: float
) -> tuple[float, float] | None:
    """The octaves between which a long run's best peak lies, if a short one descends."""
    standings = Standings(track, epochs, key)
    if not _bracket(standings, _LINEAR, _LINEAR, scale + np.linspace(-5, 15, _LADDER)):
        return None
    best = standings.leader.octave
    pairs = zip(standings.entries, standings.gains, strict=True)
    failed = [entry.octave for entry, gain in pairs if entry.octave > best and gain <= 0]
    return best - 2, min(min(failed, default=math.inf) + 0.5, best + 7)


def _bracket(standings: Standings, shape: Shape, fallback: Shape, octaves: np.ndarray) -> bool:
    """Race a ladder of peaks, and move it while its end leads. Tell whether any entry descends."""
    for span in (3, 16, 32, 0):
        standings.race(Entry(shape, octave) for octave in octaves)
        standings.settle()
        tried = sorted(entry.octave for entry in standings.entries)
        if not standings.progressed or standings.leader.octave == tried[0]:
            octaves = tried[0] + np.linspace(-span, 1.5, len(octaves))
        elif standings.leader.octave == tried[-1]:
            octaves = tried[-1] + np.linspace(0.5, span + 1.5, len(octaves))
        else:
            break
        shape = fallback
    return standings.progressed


def _around(centre: Entry, count: int, radius: float) -> list[Entry]:
    """An even number of entries, spread evenly within `radius` octaves of `centre`."""
    offsets = radius * (np.arange(1 - count, count, 2) / count)
    return [Entry(centre.shape, centre.octave + offset) for offset in offsets]


def _like(entry: Entry, shape: Shape, epochs: int) -> Entry:
    """The least entry of another shape that matches both the peak and the sum of the steps."""
    old, new = (Entry(s, 0).schedule(epochs).steps().sum() for s in (entry.shape, shape))
    return Entry(shape, entry.octave + max(math.log2(old / new), 0))


def _best_of_each_shape(standings: Standings) -> list[Entry]:
    """Best first. A shape that has not run takes after the leader."""
    best: dict[Shape, Entry] = {}
    leader = standings.leader
    for entry in (*standings.ranking, *(_like(leader, s, standings.epochs) for s in _SHAPES)):
        best.setdefault(entry.shape, entry)
    return list(best.values())


def _dependable(standings: Standings, other_keys: int) -> Entry:
    """An entry that does about as well as any, and does not owe that to this key's luck."""
    track, epochs, leader = standings.track, standings.epochs, standings.leader
    gentler = [leader]
    for entry in standings.ranking:
        if entry.octave < gentler[-1].octave - 0.1:
            gentler.append(entry)
    shapes = [entry for entry in _best_of_each_shape(standings) if entry in standings.entries]
    finalists = list(dict.fromkeys(gentler[:8] + shapes + standings.ranking))[:_LADDER]
    own = standings.excess[[standings.entries.index(entry) for entry in finalists]]
    schedules = [entry.schedule(epochs) for entry in finalists]
    others = [
        track.excess(track.race(schedules, epochs, key), standings.mark)
        for key in jax.random.split(standings.key, other_keys)
    ]
    # The leader's error is at least what some run beat it by. Letting it grow 2.5-fold is done
    # freely; giving up more takes a bad end under another key.
    slack = 1.5 * max(-np.min(others), 0) + standings.mark.resolution
    mean = np.minimum([own, *others], standings.gains.max() / _OTHER_KEYS_WEIGHT).mean(axis=0)
    mean[np.abs(mean) <= standings.mark.resolution] = 0
    return finalists[np.argmin(np.maximum(own - slack, 0) + _OTHER_KEYS_WEIGHT * mean)]
