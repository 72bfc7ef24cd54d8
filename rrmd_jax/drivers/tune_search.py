"""Which schedules `tune` races, and in what order.

Short races find the scale. They favour steps that are too small, so they only set the range of
the first race of full length. Later races vary the shape and the peak around the leaders.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Key

from rrmd_jax.drivers.tune_race import LANES, End, Track, Tuned, slopes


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
        start, warmup = 1 / 32 if warm else 1, min(max(epochs // 12, 1), 16)
        numbers = (2.0**self.octave, start, warmup, max(1, cooldown * epochs), power, gamma, epochs)
        return Tuned(*map(np.float64, numbers))


_CONSTANT, _LINEAR = Shape(0, 0, False), Shape(1, 1, False)
# From flat to steep, so that neighbours behave alike.
_SHAPES = (
    _CONSTANT,
    Shape(0, 0, True),
    Shape(0.1, 1, False),
    Shape(0.25, 1, True),
    Shape(0.5, 2, False),
    Shape(0.5, 2, True),
    _LINEAR,
    Shape(1, 1, True),
    Shape(1, 2, False),
    Shape(1, 2, True),
    Shape(1, 4, True),
    Shape(0, 0, False, gamma=1),
)
# Noise in the gradients has to be cooled down; without it, long steps serve to the end.
_OPENING_WITH_NOISE, _OPENING_WITHOUT = (_SHAPES[5], _SHAPES[9]), (_SHAPES[1], _SHAPES[3])
# Further rounds: how many leading shapes, how many peaks for each, within how many octaves.
_ROUNDS = ((12, 8, 2.5), (8, 4, 0.6), (4, 4, 0.3), (2, 8, 0.25), (1, 16, 0.12))
_OTHER_KEYS = 2
# The octaves within which single precision holds a step, with room to warm up and cool down.
_REACH = 116.0


class Standings:
    """The entries that have run for some number of epochs under one key, and their ranking."""

    def __init__(self, track: Track, epochs: int, key: Key[Array, ""]) -> None:
        self.track, self.epochs, self.key = track, epochs, key
        self.entries: list[Entry] = []
        self.ends: list[End] = []
        self.mark = track.origin
        self.excess: Float[np.ndarray, " entries"] = np.empty(0)

    def race(self, entries: Iterable[Entry]) -> None:
        entries = [Entry(shape, min(max(octave, -_REACH), _REACH)) for shape, octave in entries]
        schedules = [entry.schedule(self.epochs) for entry in entries]
        self.entries += entries
        self.ends += self.track.race(schedules, self.epochs, self.key)
        self.excess = self.track.excess(self.ends, self.mark)

    def settle(self) -> None:
        """Measure from the leader, since differences are sharpest near the mark."""
        if self.excess.min() < 0:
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
    """The best schedule found with two races and up to `spare` more, or None if none descends."""
    scale = _scale(track, epochs, key)
    if scale is None:
        return None
    low, high = _window(track, min(epochs, max(3, epochs // 10)), key, scale)
    solver, standings = track.solver, Standings(track, epochs, key)
    full_batch = solver.batch_size >= track.f.size and str(solver.order) != "replacement"
    shapes = _OPENING_WITHOUT if solver.variance_reduction or full_batch else _OPENING_WITH_NOISE
    spacing = (high - low) / (LANES - 1)
    if not _bracket(standings, shapes, low, high):
        return None
    if len(standings.tied) < 4:
        standings.race(_variations(standings.leader, 2 * spacing, epochs))
        standings.settle()
    if spare < _OTHER_KEYS:
        return standings.leader.schedule(epochs)
    costs = np.cumsum([count * peaks // LANES for count, peaks, _ in reversed(_ROUNDS)])[::-1]
    for (count, peaks, radius), cost in zip(_ROUNDS, costs, strict=True):
        if cost <= spare - _OTHER_KEYS and len(standings.tied) < 4:
            centres = _best_of_each_shape(standings)[:count]
            standings.race(entry for centre in centres for entry in _around(centre, peaks, radius))
            standings.settle()
    return _dependable(standings).schedule(epochs)


def _scale(track: Track, epochs: int, key: Key[Array, ""]) -> float | None:
    """The octave at which a step's gain would stop growing with its length."""
    # One epoch and the usual range nearly always do. The rest is for the benefit of the doubt.
    for length, reach, count in ((1, 50, LANES), (1, _REACH, 4 * LANES), (epochs, 50, 2 * LANES)):
        standings, octaves = Standings(track, length, key), np.linspace(-reach, reach, count)
        standings.race(Entry(_LINEAR, octave) for octave in octaves)
        if standings.progressed:
            # Not the best step: on a bounded domain, a wild one can land well by luck.
            gains = standings.gains
            first = np.argmax(gains > max(gains.max() / 300, track.origin.resolution))
            if 0 < first < count - 1 or count > LANES:
                return octaves[first] + math.log2(gains.max() / gains[first])
    return None


def _window(track: Track, epochs: int, key: Key[Array, ""], scale: float) -> tuple[float, float]:
    """The octaves between which a long run's best peak lies, judged by a short one."""
    standings = Standings(track, epochs, key)
    if not _bracket(standings, (_LINEAR,), scale - 5, scale + 15):
        return scale - 8, scale + 2
    best = standings.leader.octave
    pairs = zip(standings.entries, standings.gains, strict=True)
    failed = [entry.octave for entry, gain in pairs if entry.octave > best and gain <= 0]
    return best - 2, min(min(failed, default=math.inf) + 0.5, best + 7)


def _bracket(standings: Standings, shapes: Sequence[Shape], low: float, high: float) -> bool:
    """Race a ladder of peaks, and move it while its end leads. Tell whether any entry descends."""
    octaves = np.linspace(low, high, LANES)
    for _ in range(4):
        standings.race(Entry(shapes[i % len(shapes)], octave) for i, octave in enumerate(octaves))
        standings.settle()
        tried = sorted(entry.octave for entry in standings.entries)
        span = max(octaves[-1] - octaves[0], 8)
        if not standings.progressed or standings.leader.octave == tried[0]:
            octaves = tried[0] - np.linspace(span, span / LANES, LANES)
        elif standings.leader.octave == tried[-1]:
            octaves = tried[-1] + np.linspace(span / LANES, span, LANES)
        else:
            break
    return standings.progressed


def _variations(leader: Entry, radius: float, epochs: int) -> list[Entry]:
    """One race's worth of other peaks, and of the nearest other shapes."""
    place = _SHAPES.index(leader.shape)
    nearest = sorted(_SHAPES, key=lambda shape: abs(_SHAPES.index(shape) - place))[1:6]
    entries = _around(leader, LANES - 2 * len(nearest), radius)
    for shape in nearest:
        # What limits a run may be its peak or the sum of its steps.
        shift = _equal_sum(leader, shape, epochs).octave - leader.octave
        entries += _around(Entry(shape, leader.octave + shift / 2), 2, max(abs(shift), radius))
    return entries


def _around(centre: Entry, count: int, radius: float) -> list[Entry]:
    """An even number of entries, spread evenly within `radius` octaves of `centre`."""
    offsets = radius * (np.arange(1 - count, count, 2) / count)
    return [Entry(centre.shape, centre.octave + offset) for offset in offsets]


def _equal_sum(entry: Entry, shape: Shape, epochs: int) -> Entry:
    """The entry of another shape whose steps add up to the same."""
    old, new = (Entry(s, 0).schedule(epochs).steps().sum() for s in (entry.shape, shape))
    return Entry(shape, entry.octave + math.log2(old / new))


def _best_of_each_shape(standings: Standings) -> list[Entry]:
    """Best first. A shape that has not run takes after the leader."""
    best: dict[Shape, Entry] = {}
    leader = standings.leader
    for entry in (*standings.ranking, *(_equal_sum(leader, s, standings.epochs) for s in _SHAPES)):
        best.setdefault(entry.shape, entry)
    return list(best.values())


def _dependable(standings: Standings) -> Entry:
    """The best entry that does not owe its stability to this key's luck."""
    finalists: list[Entry] = []
    for entry in standings.ranking:
        if len(finalists) < LANES and (not finalists or entry.octave < finalists[-1].octave - 0.05):
            finalists.append(entry)
    failures, allowance = np.zeros(len(finalists)), standings.gains.max() / 100
    for key in jax.random.split(standings.key, _OTHER_KEYS):
        other = Standings(standings.track, standings.epochs, key)
        other.race(finalists)
        failures += other.excess > other.excess.min() + allowance
    return finalists[failures.argmin()]
