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

from rrmd_jax.drivers.tune_race import End, Track, Tuned, slopes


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
_LADDER = 16
_OTHER_KEYS_WEIGHT = 1e-3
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
    scale = _scale(track, epochs, key)
    if scale is None:
        return None
    size, solver = max(track.width, _LADDER // 2), track.solver
    low, high = _window(track, min(epochs, max(3, epochs * size // 160)), key, scale)
    full_batch = solver.batch_size >= track.f.size and str(solver.order) != "replacement"
    shapes = _OPENING_WITHOUT if solver.variance_reduction or full_batch else _OPENING_WITH_NOISE
    standings = Standings(track, epochs, key)
    if not _bracket(standings, shapes, np.linspace(low, high, size)):
        return None
    if not standings.decided and (spare or len(standings.entries) == size):
        radius = min((high - low) / (size - 1) * 2, 1.25)
        standings.race(_variations(standings.leader, size, radius, epochs))
        standings.settle()
    if spare < 2:
        return standings.leader.schedule(epochs)
    random = not full_batch and str(solver.order) != "incremental"
    other_keys = min(max(spare // 3, 2), 6) if random else 0
    costs = np.cumsum([count * peaks // _LADDER for count, peaks, _ in reversed(_ROUNDS)])[::-1]
    for (count, peaks, radius), cost in zip(_ROUNDS, costs, strict=True):
        if cost <= spare - other_keys and not standings.decided:
            centres = _best_of_each_shape(standings)[:count]
            standings.race(entry for centre in centres for entry in _around(centre, peaks, radius))
            standings.settle()
    return (_dependable(standings, other_keys) if random else standings.leader).schedule(epochs)


def _scale(track: Track, epochs: int, key: Key[Array, ""]) -> float | None:
    """The octave at which a step's gain would stop growing with its length."""
    # One epoch and the usual range nearly always do. The rest is for the benefit of the doubt.
    for length, reach, count in (
        (1, 50, _LADDER),
        (1, _REACH, 4 * _LADDER),
        (epochs, 50, 2 * _LADDER),
    ):
        standings, octaves = Standings(track, length, key), np.linspace(-reach, reach, count)
        standings.race(Entry(_LINEAR, octave) for octave in octaves)
        if standings.progressed:
            # Not the best step: on a bounded domain, a wild one can land well by luck.
            gains = standings.gains
            first = np.argmax(gains > max(gains.max() / 300, track.origin.resolution))
            if 0 < first < count - 1 or count > _LADDER:
                return octaves[first] + math.log2(gains.max() / gains[first])
    return None


def _window(track: Track, epochs: int, key: Key[Array, ""], scale: float) -> tuple[float, float]:
    """The octaves between which a long run's best peak lies, judged by a short one."""
    standings = Standings(track, epochs, key)
    if not _bracket(standings, (_LINEAR,), scale + np.linspace(-5, 15, _LADDER)):
        return scale - 8, scale + 2
    best = standings.leader.octave
    pairs = zip(standings.entries, standings.gains, strict=True)
    failed = [entry.octave for entry, gain in pairs if entry.octave > best and gain <= 0]
    return best - 2, min(min(failed, default=math.inf) + 0.5, best + 7)


def _bracket(standings: Standings, shapes: Sequence[Shape], octaves: np.ndarray) -> bool:
    """Race a ladder of peaks, and move it while its end leads. Tell whether any entry descends."""
    rungs = np.arange(1, len(octaves) + 1) / len(octaves)
    for span in (4, 16, 32, 0):
        standings.race(Entry(shapes[i % len(shapes)], octave) for i, octave in enumerate(octaves))
        standings.settle()
        tried = sorted(entry.octave for entry in standings.entries)
        if not standings.progressed or standings.leader.octave == tried[0]:
            octaves = tried[0] - span * rungs[::-1]
        elif standings.leader.octave == tried[-1]:
            octaves = tried[-1] + span * rungs
        else:
            break
    return standings.progressed


def _variations(leader: Entry, count: int, radius: float, epochs: int) -> list[Entry]:
    """Other peaks for the leader, and the nearest other shapes."""
    place = _SHAPES.index(leader.shape)
    nearest = sorted(_SHAPES, key=lambda shape: abs(_SHAPES.index(shape) - place))
    nearest = nearest[1 : 1 + count // 3]
    entries = _around(leader, count - 2 * len(nearest), radius)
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
