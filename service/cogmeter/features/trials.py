"""From hops and markers to groups of clean trials on a model's electrodes.

`EpochCutter` cuts an epoch at each marker, and `TrialGroups` gathers the epochs of each event. Live
scoring and training both use them.
"""

from abc import abstractmethod
from bisect import bisect_right, insort
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from cogmeter.dsp.filters import HOP_S, HOP_SAMPLES, HOPS_PER_SECOND, WORKING_RATE_HZ, CausalFilter
from cogmeter.dsp.preprocessing import Hop
from cogmeter.eeg import Bools, Floats, Marker
from cogmeter.electrodes import distances_deg
from cogmeter.features.extractor import Features
from cogmeter.features.wsst import Wsst

LATEST_MARKER_S = 30.0
"""A marker may come this long after its epoch."""
_MOST_WAITING = 10_000
_HALF_TAPS = 4


class Epoch(NamedTuple):
    """The clean signal around one marker, at the working rate."""

    marker: Marker
    samples_uv: Floats
    """(n_samples, n_channels)"""
    usable: Bools
    quality: float
    newest_time_s: float
    """The time of the newest raw sample that went into it."""


class Lost(NamedTuple):
    """A marker that has no epoch, and why."""

    marker: Marker
    state: str
    reason: str


class EpochCutter:
    """Cuts an epoch at each marker, by timestamp. Markers may be early or late.

    Epochs may overlap. Every marker comes out exactly once, as an `Epoch` or as `Lost`. Markers are
    on the samples' clock. An epoch starts `start_s` after its marker, which may be negative, and
    has `n_samples` at the working rate.
    """

    def __init__(self, start_s: float, n_samples: int) -> None:
        self._start_s, self._n_samples = start_s, n_samples
        self._stop_s = start_s + (n_samples + _HALF_TAPS + 1) / WORKING_RATE_HZ
        n_kept = round((LATEST_MARKER_S + self._stop_s - start_s) * HOPS_PER_SECOND)
        self._hops: deque[Hop] = deque(maxlen=n_kept)
        self._waiting: list[Marker] = []

    def mark(self, marker: Marker) -> list[Epoch | Lost]:
        """Takes a marker, and returns its epoch if the signal has already arrived."""
        insort(self._waiting, marker)
        if len(self._waiting) > _MOST_WAITING:
            return [Lost(self._waiting.pop(), "no_signal", "too many markers wait for signal")]
        return self._ready()

    def push(self, hop: Hop) -> list[Epoch | Lost]:
        """Takes signal, and returns the epochs that it completes."""
        if self._hops and hop.times_s[0] < self._hops[-1].times_s[-1]:
            self._hops.clear()  # another clock
        self._hops.append(hop)
        return self._ready()

    def give_up(self, t: float, reason: str) -> list[Lost]:
        """Returns the markers that will get no epoch, because the signal has stopped.

        Those up to `t` seconds are lost, as are those before the last sample. Their messages carry
        `reason`.
        """
        if self._hops:  # in a fast replay, the signal's time runs ahead of the clock
            t = max(t, self._hops[-1].newest_time_s + HOP_S)
        return [Lost(marker, "no_signal", reason) for marker in self._take_until(t)]

    def _take_until(self, t: float) -> list[Marker]:
        n_due = bisect_right(self._waiting, t, key=lambda marker: marker.time_s)
        due, self._waiting = self._waiting[:n_due], self._waiting[n_due:]
        return due

    def _ready(self) -> list[Epoch | Lost]:
        if not (self._hops and self._waiting):
            return []
        return [self._cut(x) for x in self._take_until(self._hops[-1].times_s[-1] - self._stop_s)]

    def _cut(self, marker: Marker) -> Epoch | Lost:
        start_s = marker.time_s + self._start_s
        margin_s = _HALF_TAPS / WORKING_RATE_HZ
        first = bisect_right(self._hops, start_s - margin_s, key=lambda hop: hop.times_s[0]) - 1
        if first < 0 and len(self._hops) == self._hops.maxlen:
            return Lost(marker, "no_signal", f"the marker came over {LATEST_MARKER_S:g} s late")
        no_signal = Lost(marker, "no_signal", "there is no unbroken signal around the marker")
        if first < 0:
            return no_signal
        n_most = (self._n_samples + 2 * _HALF_TAPS) // HOP_SAMPLES + 2
        hops = [self._hops[x] for x in range(first, min(first + n_most, len(self._hops)))]
        times_s = np.concatenate([hop.times_s for hop in hops])
        place = float(np.interp(start_s, times_s, np.arange(len(times_s))))
        begin = max(int(place) - _HALF_TAPS + 1, 0)
        end = begin + self._n_samples + 2 * _HALF_TAPS - 1
        hops = hops[: -(-end // HOP_SAMPLES)]
        if end > len(times_s) or any(hop.is_first for hop in hops[1:]):
            return no_signal
        if problem := next((hop.quality.problem for hop in hops if hop.quality.problem), None):
            return Lost(marker, "poor_signal", problem)
        samples_uv = np.vstack([hop.samples_uv for hop in hops])[begin:end]
        usable = np.logical_and.reduce([hop.quality.usable for hop in hops])
        shifted_uv = _shift(samples_uv, place % 1)
        return Epoch(marker, shifted_uv, usable, float(usable.mean()), hops[-1].newest_time_s)


def _shift(samples_uv: Floats, fraction: float) -> Floats:
    """Lanczos interpolation. Rounding to a sample would scatter a 40 Hz phase by 28 degrees."""
    offsets = np.arange(1 - _HALF_TAPS, _HALF_TAPS + 1) - fraction
    taps = np.sinc(offsets) * np.sinc(offsets / _HALF_TAPS)
    windows = np.lib.stride_tricks.sliding_window_view(samples_uv, len(taps), axis=0)
    return np.asarray(windows @ (taps / taps.sum()))


# Groups of trials.


class TrialSettings(Features):
    """Features of the signal after a marker."""

    start_s: float = Field(ge=-2, le=5)
    stop_s: float = Field(gt=0, le=10)
    n_trials: int = Field(1, ge=1, le=200)
    """How many trials of one event make an estimate. No trial is in two groups."""
    fewest_trials: int | None = Field(None, ge=1)
    """When the signal stops, a group this large is scored as it is."""

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        if self.stop_s - self.start_s < 0.25:
            raise ValueError("stop_s must be at least 0.25 s after start_s")
        return self

    @property
    def n_samples(self) -> int:
        return round((self.stop_s - self.start_s) * WORKING_RATE_HZ)

    @property
    def prefilter(self) -> Floats | None:
        """Second-order sections that the signal passes before it is cut."""
        return None

    @property
    def margin_samples(self) -> int:
        """How many samples a trial has before and after its `n_samples`."""
        return 0

    @abstractmethod
    def transform(self, channels: Sequence[str]) -> Callable[[Floats], Floats]:
        """Plans the function from trials, (n_trials, n_channels, n_samples) in µV, to features.

        The features have `shape(channels)`.
        """


class Group(NamedTuple):
    """The clean trials of one event that make one estimate."""

    marker: Marker
    """The marker of the last trial."""
    trials_uv: Floats
    """(n_trials, n_channels, n_samples)"""
    quality: float
    newest_time_s: float


class TrialGroups:
    """Gathers the clean epochs of each marker text into groups.

    For each of the model's `channels`, `columns` has the source's column, or None if it has none.
    Markers are on the samples' clock.
    """

    def __init__(
        self, settings: TrialSettings, channels: Sequence[str], columns: Sequence[int | None]
    ) -> None:
        self._n_trials = settings.n_trials
        self._fewest_trials = settings.fewest_trials or settings.n_trials
        margin = settings.margin_samples
        start_s = settings.start_s - margin / WORKING_RATE_HZ
        self._cutter = EpochCutter(start_s, settings.n_samples + 2 * margin)
        self._sections, self._most_filled_share = settings.prefilter, settings.most_filled_share
        self._filter: CausalFilter | None = None
        self._columns = np.array([column or 0 for column in columns])
        self._present = np.array([column is not None for column in columns])
        self._nearness = nearness(channels)
        self._clean: dict[str, list[Epoch]] = defaultdict(list)
        self._n_lost: dict[str, int] = defaultdict(int)

    def mark(self, marker: Marker) -> list[Group | Lost]:
        """Takes a marker, and returns its group if that is complete."""
        return self._gather(self._cutter.mark(marker))

    def push(self, hop: Hop) -> list[Group | Lost]:
        """Takes signal, and returns the groups that it completes."""
        if self._sections is not None:
            if hop.is_first or self._filter is None:
                self._filter = CausalFilter(self._sections)
            hop = replace(hop, samples_uv=self._filter.apply(hop.samples_uv))
        return self._gather(self._cutter.push(hop))

    def give_up(self, t: float, reason: str) -> list[Group | Lost]:
        """Closes the groups that are large enough, because the signal has stopped.

        `t` and `reason` are as in `EpochCutter.give_up`.
        """
        due = self._gather(self._cutter.give_up(t, reason))
        enough = [text for text, x in self._clean.items() if len(x) >= self._fewest_trials]
        return [*due, *map(self._close, enough)]

    def forget(self) -> None:
        """Drops the trials of unfinished groups."""
        self._clean.clear()
        self._n_lost.clear()

    def _gather(self, epochs: Sequence[Epoch | Lost]) -> list[Group | Lost]:
        """A group waits for clean trials. A loss is reported each time a group's worth is lost."""
        due: list[Group | Lost] = []
        for whole in epochs:
            epoch = whole if isinstance(whole, Lost) else self._interpolate_electrodes(whole)
            text = epoch.marker.text
            if isinstance(epoch, Lost):
                self._n_lost[text] += 1
                if self._n_lost[text] % self._n_trials == 0:
                    due.append(epoch)
                continue
            self._clean[text].append(epoch)
            if len(self._clean[text]) == self._n_trials:
                due.append(self._close(text))
        return due

    def _interpolate_electrodes(self, epoch: Epoch) -> Epoch | Lost:
        """Picks the model's electrodes, and fills bad or absent ones from their neighbours."""
        usable = epoch.usable[self._columns] & self._present
        if usable.sum() <= 0.5 * self._present.sum() or np.mean(~usable) > self._most_filled_share:
            return Lost(epoch.marker, "poor_signal", "too few of the model's electrodes are good")
        samples_uv = fill_from_neighbours(
            epoch.samples_uv[:, self._columns], usable, self._nearness
        )
        if self._most_filled_share < 1:
            epoch = epoch._replace(quality=min(epoch.quality, float(usable.mean())))
        return epoch._replace(samples_uv=samples_uv, usable=usable)

    def _close(self, text: str) -> Group:
        epochs = self._clean.pop(text)
        self._n_lost.pop(text, None)
        quality = sum(epoch.quality for epoch in epochs) / len(epochs)
        trials_uv = np.array([x.samples_uv.T for x in epochs])
        return Group(epochs[-1].marker, trials_uv, quality, max(x.newest_time_s for x in epochs))


def nearness(channels: Sequence[str]) -> Floats:
    """(n_channels, n_channels): how much each electrode counts in filling in another."""
    return 1 / (1 + distances_deg(channels, channels)) ** 3


def fill_from_neighbours(samples_uv: Floats, usable: Bools, nearness: Floats) -> Floats:
    """Replaces the columns of (n_samples, n_channels) that are not `usable`, in place."""
    if not usable.all():
        weights = nearness[usable][:, ~usable]
        samples_uv[:, ~usable] = samples_uv[:, usable] @ (weights / weights.sum(axis=0))
    return samples_uv


# The feature type `waveform`: one trial, filtered and brought down to a low rate.


class ErpSettings(TrialSettings):
    """The features are (n_channels, n_times) in µV, in the one band of `bands_hz`."""

    kind: ClassVar[str] = "erp"
    type: Literal["waveform"] = "waveform"
    n_trials: Literal[1] = 1
    step: int = Field(4, ge=1, le=16)
    """Every so many samples are kept."""
    filter: Literal["butterworth", "wsst"] = "butterworth"

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if self.highest_hz > min(WORKING_RATE_HZ / self.step / 2, 64):
            raise ValueError("the band reaches past half of the rate that is kept, or past 64 Hz")
        return self

    @property
    def times_s(self) -> Floats:
        return self.start_s + np.arange(0, self.n_samples, self.step) / WORKING_RATE_HZ

    def shape(self, channels: Sequence[str]) -> tuple[int, ...]:
        return len(channels), len(self.times_s)

    def transform(self, channels: Sequence[str]) -> Callable[[Floats], Floats]:
        if self.filter == "wsst":
            wsst, (low_hz, high_hz) = Wsst(self.n_samples), self.bands_hz[0]
            return lambda trials_uv: wsst.band_pass(trials_uv[0], low_hz, high_hz)[:, :: self.step]
        matrix = low_pass_matrix(self.n_samples, self.highest_hz)[:, :: self.step]
        return lambda trials_uv: trials_uv[0] @ matrix


def low_pass_matrix(n_samples: int, high_hz: float) -> Floats:
    """A matrix such that `epochs @ matrix` is a zero-phase, fourth-order Butterworth low-pass.

    Epochs are at the working rate. `high_hz` is the cut-off of each pass, forwards and backwards.
    """
    from scipy import signal

    sections = signal.butter(4, high_hz, fs=WORKING_RATE_HZ, output="sos")
    return np.asarray(signal.sosfiltfilt(sections, np.eye(n_samples), padtype="even"))
