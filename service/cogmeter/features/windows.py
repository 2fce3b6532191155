"""From hops to one feature vector per hop, relative to the baseline.

Each clean segment is summarised once. The window and the baseline are means of those summaries.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cogmeter.dsp.filters import HOP_SAMPLES, HOPS_PER_SECOND, CausalFilter, RingBuffer
from cogmeter.dsp.preprocessing import Hop
from cogmeter.eeg import Bools, Floats
from cogmeter.features.covariance import LogEuclideanExtractor, average_reference
from cogmeter.features.extractor import FeatureSettings

FIRST_WINDOW_HOPS = 14
"""A window starts this short and grows to its full length."""
_FEWEST_CLEAN_HOPS = 11
SEGMENT_SHARE = 0.15
"""How much of a window one segment replaces in `FeatureWindow.towards_newest`."""


class _Extracted(NamedTuple):
    window: Floats
    baseline: Floats
    usable: Bools
    fullness: float
    features: Floats


class FeatureWindow:
    """One sliding window and its baseline.

    For each electrode of the model, `columns` has the source's column, or None if it has none. A
    window shorter than `trained_window_s`, on which the model was fitted, is never full by that
    measure, and so gets the same correction for bias and noise as one with holes.
    """

    def __init__(
        self,
        settings: FeatureSettings,
        window_s: float,
        columns: Sequence[int | None],
        trained_window_s: float = 0.0,
    ) -> None:
        self._extractor = settings.extractor(len(columns))
        self.n_features, self.log_power = self._extractor.n_features, self._extractor.log_power
        self._columns = np.array([column or 0 for column in columns])
        self._present = np.array([column is not None for column in columns])
        segment_hops = self._extractor.segment_hops
        self._n_slots = round(window_s * HOPS_PER_SECOND) - segment_hops + 1
        self._n_when_full = (
            round(max(window_s, trained_window_s) * HOPS_PER_SECOND) - segment_hops + 1
        )
        self._fewest_segments = min(_FEWEST_CLEAN_HOPS - segment_hops + 1, self._n_slots)
        self._signal = RingBuffer(segment_hops * HOP_SAMPLES, len(columns))
        self._clean_hops: deque[Bools] = deque(maxlen=segment_hops)
        self._newest: tuple[Floats, Bools] | None = None
        self._blinking = BlinkRate(round(window_s * HOPS_PER_SECOND))
        self._baseline = GrowingPool()
        self._restart()

    def _restart(self) -> None:
        sections = self._extractor.prefilter
        self._prefilter = None if sections is None else CausalFilter(sections)
        self._window = SlidingPool(self._n_slots, len(self._columns))
        self._clean_hops.clear()
        self._last: _Extracted | None = None

    def retake_baseline(self) -> None:
        self._blinking.retake_baseline()
        self._baseline, self._last = GrowingPool(), None

    def push(self, hop: Hop) -> None:
        """Moves the window on, and summarises the segment that ends here if it is clean."""
        if hop.is_first:
            self._restart()
        self._blinking.push(hop)
        samples_uv = hop.samples_uv.take(self._columns, axis=1)
        self._signal.extend(self._prefilter.apply(samples_uv) if self._prefilter else samples_uv)
        if hop.quality.problem is None:
            usable = hop.quality.usable[self._columns] & self._present
            self._clean_hops.append(usable)
        else:
            self._clean_hops.clear()
        if len(self._clean_hops) < self._extractor.segment_hops:
            self._window.advance(None, self._present)
            self._newest = None
            return
        usable = np.logical_and.reduce(self._clean_hops)
        segment_uv = self._signal.newest(self._extractor.segment_hops * HOP_SAMPLES)
        if self._extractor.needs_average_reference and usable.any():
            segment_uv = segment_uv @ average_reference(usable).T
        summary = self._extractor.summarise(segment_uv)
        self._window.advance(summary, usable)
        self._newest = summary, usable
        # However short or scattered the baseline, it gets the first clean segment.
        if hop.in_baseline or self._baseline.is_empty:
            self._baseline.add(summary, usable)

    def features(self) -> Floats | str:
        """The feature vector, or why there is none."""
        window, baseline = self._window.pooled(self._extractor.n_frames), self._baseline.pooled()
        if window is None or baseline is None or window.n_segments < self._fewest_segments:
            return "gathering clean signal"
        usable = window.usable & baseline.usable
        if np.count_nonzero(usable) < 0.5 * np.count_nonzero(self._present):
            return "too few of the model's electrodes are good, both now and in the baseline"
        overlap = self._extractor.segment_hops / 2  # a run of segments reaches past its middles
        fullness = (window.n_segments + overlap) / (self._n_when_full + overlap)
        features = self._extractor.features(window.mean, baseline.mean, usable, fullness)
        self._last = _Extracted(window.mean, baseline.mean, usable, fullness, features)
        if self._extractor.appends_newest:
            newest = np.zeros_like(features)
            if self._newest:
                summary, usable_now = self._newest
                newest = self._extractor.features(summary, baseline.mean, usable & usable_now, 1.0)
            features = np.concatenate([features, newest])
        if isinstance(self._extractor, LogEuclideanExtractor):
            own = self._extractor.baseline_features(baseline.mean, baseline.usable)
            features = np.concatenate([features, own])
        if self._extractor.appends_blinking:
            features = np.concatenate((features, [self._blinking.feature()]))
        return features

    def towards_newest(self) -> Floats | None:
        """How the last `features` change if the newest segment replaces part of their window.

        One segment is too short for features of its own: its covariances are singular. But the
        change over `SEGMENT_SHARE` says what a window full of such signal would give, on the scale
        that the model was fitted on. None unless the segment is clean on the window's electrodes.
        """
        if not (self._last and self._newest) or (self._last.usable > self._newest[1]).any():
            return None
        window, before = self._last.window, self._last.features
        mixed = window + SEGMENT_SHARE * (self._newest[0] - window)
        change = np.zeros(self.n_features)
        change[: len(before)] = self._extractor.features(mixed, *self._last[1:4]) - before
        return change


# Means of segment summaries over a sliding window and over the baseline.


class Pooled(NamedTuple):
    """The mean of some segments' summaries."""

    mean: Floats
    usable: Bools
    """The electrodes that were usable in every segment that went into the mean."""
    n_segments: int


class SlidingPool:
    """The summaries of the clean segments in a sliding window of `n_slots`, one for each hop."""

    def __init__(self, n_slots: int, n_channels: int) -> None:
        self._summaries: Floats | None = None
        self._usable = np.ones((n_slots, n_channels), bool)
        self._counts = np.zeros(n_slots)
        self._slot = 0

    def advance(self, summary: Floats | None, usable: Bools) -> None:
        """Moves on a hop. `summary` is None unless it was clean. `usable` is (n_channels,)."""
        self._slot = (self._slot + 1) % len(self._counts)
        self._counts[self._slot] = summary is not None
        if summary is not None:
            if self._summaries is None:
                self._summaries = np.zeros((len(self._counts), *summary.shape))
            self._summaries[self._slot] = summary
            self._usable[self._slot] = usable

    def pooled(self, n_frames: int | None = None) -> Pooled | None:
        """With `n_frames`, the mean gains a first axis: equal parts of the window, oldest first.

        A part without a clean segment takes the mean of the whole window.
        """
        if self._summaries is None or not np.count_nonzero(self._counts):
            return None
        pooled = _pool(self._summaries, self._usable, self._counts, self._counts > 0)
        if n_frames is None:
            return pooled
        n_slots = len(self._counts)
        whole = (self._counts > 0) & self._usable[:, pooled.usable].all(axis=1)
        frames = (np.arange(n_slots) - self._slot - 1) % n_slots * n_frames // n_slots
        members = (frames == np.arange(n_frames)[:, None]) & whole
        members[~members.any(axis=1)] = whole
        shares = members / members.sum(axis=1, keepdims=True)
        return pooled._replace(mean=np.tensordot(shares, self._summaries, 1))


class GrowingPool:
    """Every segment added so far, as one sum for each set of usable electrodes."""

    def __init__(self) -> None:
        self._groups: dict[bytes, tuple[Floats, Bools, int]] = {}
        self._pooled: Pooled | None = None

    @property
    def is_empty(self) -> bool:
        return not self._groups

    def add(self, summary: Floats, usable: Bools) -> None:
        """Adds a clean segment's summary, always of one shape. `usable` is (n_channels,)."""
        total, _, count = self._groups.get(usable.tobytes(), (np.zeros(1), usable, 0))
        self._groups[usable.tobytes()] = (total + summary, usable, count + 1)
        self._pooled = None

    def pooled(self) -> Pooled | None:
        if self._pooled is None and self._groups:
            totals, usable, counts = map(np.array, zip(*self._groups.values(), strict=True))
            self._pooled = _pool(totals, usable, counts, counts > 0)
        return self._pooled


def _pool(totals: Floats, usable: Bools, counts: Floats, rows: Bools) -> Pooled:
    """A faulty electrode costs either itself or the segments that it spoilt. Gives up the worst
    electrodes until at least half of the segments are whole on the rest."""
    kept = np.ones(usable.shape[1], bool)
    whole = rows & usable.all(axis=1)
    half = counts.sum() / 2
    while (n_segments := int(counts @ whole)) < half:
        kept[np.argmax((counts @ ~usable) * kept)] = False
        whole = rows & usable[:, kept].all(axis=1)
    mean = (whole / n_segments) @ totals.reshape(len(totals), -1)
    return Pooled(mean.reshape(totals.shape[1:]), kept, n_segments)


# How much of the time the wearer blinks. It is no EEG, but in many people it follows the task.

_FLOOR = 0.1  # about one blink in a window, so that none at all is not infinitely few
_BASELINE_WEIGHT = 0.5  # a baseline holds only a handful of blinks


class BlinkRate:
    """The share of time spent in blinks, against the baseline."""

    def __init__(self, n_window_hops: int) -> None:
        self._window: deque[float] = deque(maxlen=n_window_hops)
        self.retake_baseline()

    def retake_baseline(self) -> None:
        self._baseline_sum, self._n_baseline_hops = 0.0, 0

    def push(self, hop: Hop) -> None:
        """Moves the window on."""
        if hop.is_first:
            self._window.clear()
        self._window.append(hop.blinking)
        self._baseline_sum += hop.blinking * hop.in_baseline
        self._n_baseline_hops += hop.in_baseline

    def feature(self) -> float:
        """The logarithm of the window's share of time in blinks, less part of the baseline's."""
        now = sum(self._window) / len(self._window)
        baseline = self._baseline_sum / max(self._n_baseline_hops, 1)
        return math.log1p(now / _FLOOR) - _BASELINE_WEIGHT * math.log1p(baseline / _FLOOR)
