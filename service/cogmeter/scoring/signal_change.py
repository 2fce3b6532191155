"""Tells whether the signal is still like that on which a model was tested.

The signal is cut into segments of 8 s. A segment's *pattern* is the log power, in five bands, of
each electrode and of the difference between each two. It depends on the head and on where the
electrodes lie, and little on the task. No value rests on more than two electrodes, so one that
fails costs only its own.

The median pattern of the last 24 usable segments is compared with the *reference*: the patterns of
the blocks that tested the model. The difference is measured against the reference's own spread, and
counts less in the directions in which those blocks differed, as from rest to work.

Signal that arrives but stays unusable for four minutes is unlike the reference too. Another wearer
can be far over the limits for artefacts, which the baseline set.
"""

import math
from collections import deque
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from cogmeter.dsp.filters import HOPS_PER_SECOND, WORKING_RATE_HZ
from cogmeter.dsp.preprocessing import Hop
from cogmeter.dsp.quality import FLAT, MISSING, MUSCLE
from cogmeter.eeg import Floats
from cogmeter.scoring.events import MOST_PATTERNS, Numbers, SignalState

_SEGMENT_S = 8
_SEGMENT_HOPS = _SEGMENT_S * HOPS_PER_SECOND
_WINDOW_HOPS = np.arange(0, _SEGMENT_HOPS - 3, 2)[:, None] + np.arange(HOPS_PER_SECOND)
"""Windows of 1 s that overlap by half."""
_FEWEST_WINDOWS = 8
_BAND_EDGES_HZ = (4, 8, 11, 14, 20, 30)
_N_BANDS, _N_SLOW_BANDS = len(_BAND_EDGES_HZ) - 1, 3
_MILD_MUSCLE_UV = 8.0
_CYCLES = np.outer(
    range(_BAND_EDGES_HZ[0], _BAND_EDGES_HZ[-1]), np.arange(0, 1, 1 / WORKING_RATE_HZ)
)
_TAPER = np.hanning(WORKING_RATE_HZ) * 4 / math.sqrt(3) / WORKING_RATE_HZ
_WAVES = np.array([f(2 * np.pi * x) * _TAPER for x in _CYCLES for f in (np.cos, np.sin)], "f4")
"""A cosine and a sine for each hertz, which for so few is quicker than an FFT. The squares of their
products with a window add up to its power in µV²."""
_BAND_ROWS = [slice(*x) for x in pairwise(2 * (np.array(_BAND_EDGES_HZ) - _BAND_EDGES_HZ[0]))]
_FEWEST_ELECTRODES, _MOST_ELECTRODES = 3, 16
_COMPARED_SEGMENTS = 24
_FEWEST_SEGMENTS = 3
_MOST_SEGMENTS_OF_A_BLOCK = 6
_MOST_SPOILT_SEGMENTS = 30

# These and the limit in `distance` were chosen on screen-tasks.
_LEAST_VARIANCE = 0.05
"""Is added to each value's variance, which a short reference may understate."""
_LEVEL_WEIGHT_TRACKED, _LEVEL_WEIGHT_FIXED = 0.3, 0.5
"""How much a change counts that a band's power makes on all electrodes alike, as with fatigue."""


class SignalComparison:
    """Keeps the patterns of one wearer's session. `is_tracked` is about the model's zero point."""

    def __init__(self, n_electrodes: int, *, is_tracked: bool) -> None:
        n_used = min(n_electrodes, _MOST_ELECTRODES)
        self._columns = np.linspace(0, n_electrodes - 1, n_used).round().astype(int)
        self._level_weight = _LEVEL_WEIGHT_TRACKED if is_tracked else _LEVEL_WEIGHT_FIXED
        self._hops: deque[Hop] = deque(maxlen=_SEGMENT_HOPS)
        self._n_hops = 0
        self._latest: deque[tuple[float, Floats]] = deque(maxlen=_COMPARED_SEGMENTS)
        """Each usable segment's middle in seconds, and its pattern."""
        self._reference: deque[Floats] = deque(maxlen=MOST_PATTERNS)
        self._n_compared: int | None = None
        """The segments since `start`. None while the reference is being gathered."""
        self._n_spoilt = 0
        """Rises with each segment that is mostly artefact, and falls faster with each other one."""

    def start(self) -> None:
        """The blocks so far have shown that the model works. Comparing begins."""
        if self._n_compared is None:
            self._n_compared = 0

    def forget(self) -> None:
        """Drops the reference, and gathers another from the blocks to come."""
        self._reference.clear()
        self._n_compared, self._n_spoilt = None, 0

    def add_block(self, start_s: float, stop_s: float, *, is_right: bool) -> None:
        """After `start`, only a right block on like signal renews the reference."""
        patterns = [x for t, x in self._latest if start_s <= t < stop_s]
        patterns = patterns[-_MOST_SEGMENTS_OF_A_BLOCK:]
        if self._n_compared is None or (is_right and patterns and self._is_like(patterns)):
            self._reference.extend(patterns)

    def push(self, hop: Hop) -> bool:
        """Whether this hop ends a segment with which the signal is unlike the reference."""
        if hop.is_first:
            self._hops.clear()
            self._n_hops = 0
        self._hops.append(hop)
        self._n_hops = (self._n_hops + 1) % _SEGMENT_HOPS
        if self._n_hops or len(self._hops) < _SEGMENT_HOPS:
            return False
        if self._n_compared is not None:
            self._n_spoilt = (
                self._n_spoilt + 1 if _is_spoilt(self._hops) else max(self._n_spoilt - 3, 0)
            )
        return (
            self._add(hop.newest_time_s - _SEGMENT_S / 2) or self._n_spoilt >= _MOST_SPOILT_SEGMENTS
        )

    def _add(self, time_s: float) -> bool:
        pattern = pattern_of(self._hops, self._columns)
        if np.isnan(pattern).all():
            return False
        self._latest.append((time_s, pattern))
        if self._n_compared is None:
            return False
        self._n_compared += 1
        if self._n_compared % _FEWEST_SEGMENTS:  # Comparing at every segment would cost too much.
            return False
        latest = [x for _, x in self._latest]
        if self._n_compared >= _COMPARED_SEGMENTS:
            return not self._is_like(latest)
        # One minute shows too little of how a wearer varies, so like signal just after it is added.
        is_short = len(self._reference) < _COMPARED_SEGMENTS
        newest = latest[-_FEWEST_SEGMENTS:]
        if is_short and self._is_like(newest):
            self._reference.extend(newest)
        return False

    def _is_like(self, patterns: Sequence[Floats]) -> bool:
        if len(self._reference) < _FEWEST_SEGMENTS:
            return True
        return distance(np.array(self._reference), np.array(patterns), self._level_weight) < 1

    def state(self) -> SignalState:
        """The hops are left out, as a recording's lead-in holds them."""
        return SignalState(
            n_hops=self._n_hops,
            latest=[(t, Numbers.of(x)) for t, x in self._latest],
            reference=[Numbers.of(x) for x in self._reference],
            n_compared=self._n_compared,
            n_spoilt=self._n_spoilt,
        )

    def restore(self, state: SignalState, shift_s: float) -> None:
        """Takes over an untrusted `state`, `shift_s` later. Raises `ValueError` if it is unfit."""

        def loaded(stored: Numbers) -> Floats:
            pattern = stored.array(_N_BANDS, math.comb(len(self._columns) + 1, 2))
            if np.any(abs(pattern) > 100):
                raise ValueError("a pattern of the signal holds impossible values")
            return pattern

        self._n_hops, self._n_compared, self._n_spoilt = (
            state.n_hops,
            state.n_compared,
            state.n_spoilt,
        )
        self._reference = deque(map(loaded, state.reference), MOST_PATTERNS)
        self._latest = deque(
            ((t + shift_s, loaded(x)) for t, x in state.latest), _COMPARED_SEGMENTS
        )


def _is_spoilt(hops: Sequence[Hop]) -> bool:
    """Lost samples and a silent amplifier are a gap, which says nothing of the wearer."""
    faults = (x.quality.faults for x in hops if x.quality.problem)
    return sum(not (x[MISSING] | x[FLAT]).all() for x in faults) > len(hops) / 2


def pattern_of(hops: Sequence[Hop], columns: np.ndarray) -> Floats:
    """A segment's pattern on the electrodes in `columns`: (n_bands, n_pairs).

    The pairs are the upper triangle, whose diagonal stands for the electrodes themselves. A pair
    that was unusable for half of the segment is NaN.
    """
    samples_uv = np.array([x.samples_uv for x in hops], np.float32).take(columns, axis=2)
    windows_uv = samples_uv[_WINDOW_HOPS].reshape(len(_WINDOW_HOPS), WORKING_RATE_HZ, -1)
    spectra = (_WAVES @ windows_uv).astype(float)
    usable = _usable(hops, columns, np.sqrt((spectra[:, _BAND_ROWS[-1]] ** 2).sum(axis=1)))
    bands = [spectra[:, rows] * x[:, None] for rows, x in zip(_BAND_ROWS, usable, strict=True)]
    # Each electrode's power, in the windows in which each other one is usable too.
    own = np.array([np.einsum("wfe,wfe->ew", x, x) for x in bands]) @ usable
    shared = np.array([x.T @ x for x in (x.reshape(-1, len(columns)) for x in bands)])
    powers = own + own.transpose(0, 2, 1) - shared * (2 - np.eye(len(columns)))
    n_windows = usable.transpose(0, 2, 1) @ usable
    n_windows[n_windows < _FEWEST_WINDOWS] = np.nan
    first, second = _pairs(len(columns))
    pattern: Floats = np.log(np.maximum(powers, 1e-6) / n_windows).astype(np.float32)
    return pattern[:, first, second]


def _usable(hops: Sequence[Hop], columns: np.ndarray, beta_uv: Floats) -> Floats:
    """(n_bands, n_windows, n_electrodes), 1 or 0. `beta_uv` is the last band's amplitude.

    Another wearer's ordinary tension can be over the limits that the baseline set for muscle. So
    that they do not go unnoticed, muscle as mild as that leaves the slow bands usable.
    """
    faults = np.array([x.quality.faults for x in hops]).take(columns, axis=2)
    is_spoilt = np.array([[x.quality.problem is not None] for x in hops])
    is_clean = ~(faults.any(axis=1) | is_spoilt)[_WINDOW_HOPS].any(axis=1)
    usable = np.tile(is_clean, (_N_BANDS, 1, 1))
    if is_spoilt.any():
        is_mild = np.median(beta_uv, axis=1, keepdims=True) < _MILD_MUSCLE_UV
        is_lost = np.delete(faults, MUSCLE, axis=1).any(axis=1)
        is_lost |= is_spoilt & (is_lost.mean(axis=1, keepdims=True) > 1 / 4)
        usable[:_N_SLOW_BANDS] |= is_mild & ~is_lost[_WINDOW_HOPS].any(axis=1)
    return usable.astype(float)


def distance(reference: Floats, latest: Floats, level_weight: float) -> float:
    """How far the `latest` patterns are from the `reference`, where 1 is the limit.

    Both are (n_segments, n_bands, n_pairs). It is 0 if too few electrodes are usable in both.
    """
    pairs = _pairs(math.isqrt(2 * reference.shape[2]))
    is_known = np.all([np.isfinite(x[:, 0]).mean(axis=0) > 0.5 for x in (reference, latest)], 0)
    reference, latest, pairs = reference[..., is_known], latest[..., is_known], pairs[:, is_known]
    electrodes = np.unique(pairs)
    if len(electrodes) < _FEWEST_ELECTRODES:
        return 0.0
    bands = np.all([np.isfinite(x).mean(axis=(0, 2)) > 0.5 for x in (reference, latest)], 0)
    reference, latest = reference[:, bands], latest[:, bands]
    centre = np.nansum(reference, axis=0) / np.isfinite(reference).sum(axis=0).clip(1)
    centre[np.isnan(reference).all(axis=0)] = np.nan
    changes = np.vstack([reference, _median(latest)[None]]) - centre
    changes[np.isnan(changes)] = 0
    if len(electrodes) > _FEWEST_ELECTRODES + 1:
        # One electrode may have gone bad in a way that the quality check does not see.
        sizes = abs(changes[-1] - _median(changes[-1].T)[:, None]).mean(axis=0)
        has = (pairs[..., None] == electrodes).any(axis=0)
        is_kept = ~has[:, np.argmax(sizes @ has / has.sum(axis=0))]
        changes, pairs = changes[..., is_kept], pairs[:, is_kept]
    # The single electrodes together weigh as much as all the pairs.
    is_single = (pairs[0] == pairs[1]).astype(int)
    weights = 1 / np.bincount(is_single)[is_single]
    weights /= weights.sum()
    changes = changes - (1 - level_weight) * (changes @ weights)[..., None]
    changes /= np.sqrt((changes[:-1] ** 2).sum(axis=0) / (len(reference) - 1) + _LEAST_VARIANCE)
    table = (changes * np.sqrt(weights)).reshape(len(changes), -1)
    usual, change = table[:-1], table[-1]
    gram = usual @ usual.T
    ridge = (np.trace(gram) / len(gram) + 1e-9) * np.eye(len(gram))
    unexplained = change - np.linalg.solve(gram + ridge, usual @ change) @ usual
    size = (abs(unexplained).reshape(-1, len(weights)) @ np.sqrt(weights)).mean()
    # A short reference explains less of the wearer's own changes, and so does one of a large cap.
    limit = (0.4 + 0.85 / len(reference)) * max(len(electrodes) / 8, 1) ** (1 / 6)
    return float(size / limit)


@cache
def _pairs(n_electrodes: int) -> np.ndarray:
    return np.array(np.triu_indices(n_electrodes))


def _median(values: Floats) -> Floats:
    """As `np.nanmedian` along the first axis, which is much slower."""
    ordered, n = np.sort(values, axis=0), np.isfinite(values).sum(axis=0, keepdims=True)
    middle = np.take_along_axis(ordered, np.vstack([(n - 1) // 2, n // 2]), axis=0)
    return np.asarray(middle.mean(axis=0))
