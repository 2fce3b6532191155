"""From raw chunks to hops of filtered, blink-free signal at the working rate, with their quality.

`Preprocessor` is the one signal path, of the live `Pipeline` and of all training. It cuts the
signal into hops (`HopCutter`), replaces lost values (`LossMask`), resamples and filters
(`dsp.filters`), removes blinks (`dsp.blinks`) and finds artefacts (`dsp.quality`) and
electrodes that are off the head (`dsp.contact`).
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cogmeter.dsp.blinks import BlinkRemover
from cogmeter.dsp.contact import NoiseDetector, ReportedContact
from cogmeter.dsp.filters import (
    HOP_S,
    HOP_SAMPLES,
    HOPS_PER_SECOND,
    CausalFilter,
    HopResampler,
    butterworth,
    notches,
    raw_samples_before_hop,
)
from cogmeter.dsp.quality import (
    CONTACT,
    MOVEMENT,
    NOISE,
    ArtefactDetector,
    HopQuality,
    contact_faults,
)
from cogmeter.eeg import Bools, Chunk, Floats, SignalInfo

JITTER_S = 0.03
"""A step between samples that is off by more than this is a gap."""
LONGEST_BRIDGED_GAP_S = 1.0

LARGEST_REAL_UV = 1e7
_SHORTEST_ZERO_RUN = 8  # muse-lsl fills a lost packet with 12 zeros
_HIGH_PASS_HZ = 0.5
_MUSCLE_BAND_HZ = (28.0, 90.0)
_UNNOTICED_NOISE_S = 3.0
_HOP_MEAN = np.full(HOP_SAMPLES, 1 / HOP_SAMPLES)


class Break(NamedTuple):
    """The signal does not continue: a long gap, or a clock that stepped back."""

    last_time_s: float
    next_time_s: float


class HopCutter:
    """Cuts chunks of any size into fixed hops, so that chunk sizes cannot change a result.

    Short gaps are filled with NaN, so that the grid of hops and the filters' state survive them.
    """

    def __init__(self, rate_hz: float, n_channels: int) -> None:
        self._period_s = 1 / rate_hz
        self._whole_rate_hz = round(rate_hz)
        longest_hop = self._whole_rate_hz // HOPS_PER_SECOND + 1
        self._samples = np.empty((longest_hop, n_channels))
        self._times_s = np.empty(longest_hop)
        self.restart()

    def restart(self) -> None:
        self._hop_index = 0
        self._filled = 0
        self._last_time_s: float | None = None

    @property
    def samples_wanted(self) -> int:
        """How many more samples complete the hop."""
        start = raw_samples_before_hop(self._hop_index, self._whole_rate_hz)
        stop = raw_samples_before_hop(self._hop_index + 1, self._whole_rate_hz)
        return stop - start - self._filled

    @property
    def samples_into_second(self) -> int:
        """How many samples have come since the last whole second on the grid of hops."""
        hop_index = self._hop_index % HOPS_PER_SECOND
        return raw_samples_before_hop(hop_index, self._whole_rate_hz) + self._filled

    def cut(self, samples: Floats, times_s: Floats) -> Iterator[Chunk | Break]:
        """Adds (n_samples, n_channels) at the source's rate, with times of shape (n_samples,).

        Yields each hop of raw signal that it completes, as a view that is valid until the next one,
        and a `Break` at a gap that is too long to fill.
        """
        if len(times_s) == 0:
            return
        previous_s = np.empty(len(times_s))
        previous_s[1:] = times_s[:-1]
        previous_s[0] = (
            times_s[0] - self._period_s if self._last_time_s is None else self._last_time_s
        )
        excess_s = times_s - previous_s - self._period_s
        start = 0
        for index in (np.abs(excess_s) > JITTER_S).nonzero()[0]:
            yield from self._fill(samples[start:index], times_s[start:index])
            start = int(index)
            if 0 < excess_s[index] <= LONGEST_BRIDGED_GAP_S:
                n_lost = round(excess_s[index] / self._period_s)
                lost_times_s = np.linspace(previous_s[index], times_s[index], n_lost + 2)[1:-1]
                yield from self._fill(np.full((n_lost, samples.shape[1]), np.nan), lost_times_s)
            else:
                self.restart()
                yield Break(float(previous_s[index]), float(times_s[index]))
        yield from self._fill(samples[start:], times_s[start:])
        self._last_time_s = float(times_s[-1])

    def _fill(self, samples: Floats, times_s: Floats) -> Iterator[Chunk]:
        while len(times_s):
            wanted = self.samples_wanted
            taken = min(wanted, len(times_s))
            stop = self._filled + taken
            self._samples[self._filled : stop] = samples[:taken]
            self._times_s[self._filled : stop] = times_s[:taken]
            samples, times_s, self._filled = samples[taken:], times_s[taken:], stop
            if taken == wanted:
                self._hop_index += 1
                self._filled = 0
                yield Chunk(self._samples[:stop], self._times_s[:stop])


class LossMask:
    """Replaces lost values before filtering: one NaN would stay in a filter's state for ever.

    Each channel's last good value is held through NaN, absurd values and runs of zeros.
    """

    def __init__(self, n_channels: int) -> None:
        self._last_good_uv = np.full(n_channels, np.nan)
        self._no_zeros: Bools = np.zeros((_SHORTEST_ZERO_RUN - 1, n_channels), bool)
        self._recent_zeros = self._no_zeros

    def apply(self, samples_uv: Floats) -> tuple[Floats, Bools | None]:
        """Repairs the next hop of raw signal, (n_samples, n_channels).

        Also returns a mask of that shape, true where a value was lost, or None if none was.
        """
        sizes_uv, lost = np.abs(samples_uv), None
        if sizes_uv.min() > 0 and sizes_uv.max() < LARGEST_REAL_UV:
            self._recent_zeros = self._no_zeros
        else:
            lost = ~(sizes_uv < LARGEST_REAL_UV) | self._zero_runs(samples_uv == 0)
        if lost is None or not lost.any():
            self._last_good_uv = samples_uv[-1].copy()
            return samples_uv, None
        columns = np.arange(samples_uv.shape[1])
        first_good_uv = np.where(lost.all(axis=0), np.nan, samples_uv[lost.argmin(axis=0), columns])
        before_uv = np.where(np.isnan(self._last_good_uv), first_good_uv, self._last_good_uv)
        rows = np.where(lost, 0, np.arange(1, len(lost) + 1)[:, None])
        held_uv = np.vstack([before_uv, samples_uv])[np.maximum.accumulate(rows), columns]
        self._last_good_uv = held_uv[-1].copy()
        return np.nan_to_num(held_uv), lost

    def _zero_runs(self, zeros: Bools) -> Bools:
        history = np.vstack([self._recent_zeros, zeros])
        self._recent_zeros = history[1 - _SHORTEST_ZERO_RUN :]
        if not zeros.any():
            return zeros
        run_ends = np.logical_and.reduce(_shifts(history))
        runs = np.logical_or.reduce(_shifts(np.vstack([run_ends, self._no_zeros])))
        # Zeros that never end, beside working electrodes, are a flat electrode and no lost packet.
        is_dead = history.all(axis=0) & ~zeros.all()
        return np.asarray((runs & ~is_dead) | zeros.all(axis=1, keepdims=True))


def _shifts(rows: Bools) -> list[Bools]:
    """Row i of the views together is the run that starts at row i."""
    n_runs = len(rows) - _SHORTEST_ZERO_RUN + 1
    return [rows[start : start + n_runs] for start in range(_SHORTEST_ZERO_RUN)]


@dataclass(frozen=True)
class Hop:
    """A quarter of a second of signal, as every model gets it."""

    samples_uv: Floats
    """(HOP_SAMPLES, n_channels)"""
    times_s: Floats
    newest_time_s: float
    """The time of the newest raw sample that went into it."""
    quality: HopQuality
    blinking: float
    """The share of it from which a blink was removed."""
    is_first: bool
    """Nothing continuous comes before it."""
    in_baseline: bool
    baseline_progress: float
    n_blinks: int | None = None
    """How many blinks have ended since the hop before. None if none could be seen."""


class _PendingHop(NamedTuple):
    """A hop that waits for the blink remover to look past it."""

    times_s: Floats
    contact_faults: Bools
    out_of_contact: Bools
    fast_uv: Floats


class Preprocessor:
    """The signal path of one session on one headset. It outlasts breaks, and owns the baseline.

    It learns blinks and artefact thresholds from the baseline alone, so later hops have no long
    memory. `baseline_seconds` counts usable signal; with `math.inf`, the baseline lasts until
    `close_baseline`. `mains_hz` is 50 or 60, and None notches both.
    """

    def __init__(self, info: SignalInfo, baseline_seconds: float, mains_hz: int | None) -> None:
        self._baseline_seconds = baseline_seconds
        self._sections = np.vstack(
            [butterworth(2, _HIGH_PASS_HZ), notches([mains_hz] if mains_hz else [50, 60])]
        )
        self._blinks = BlinkRemover(info.channels)
        self._artefacts = ArtefactDetector(info.channels)
        self._gathered_s = 0.0
        self.resume(info)

    def resume(self, info: SignalInfo) -> None:
        """Goes on after a break with the same electrodes, at any rate, and keeps the baseline."""
        self._info = info
        self._cutter = HopCutter(info.rate_hz, info.n_columns)
        self._restart_filters()

    def retake_baseline(self) -> None:
        self._gathered_s = 0.0
        self._blinks.forget()
        self._artefacts.forget()

    def close_baseline(self) -> None:
        """Takes what has been gathered as the whole baseline."""
        self._baseline_seconds = self._gathered_s

    @property
    def baseline_progress(self) -> float:
        if self._gathered_s >= self._baseline_seconds:
            return 1.0
        return self._gathered_s / self._baseline_seconds

    @property
    def samples_wanted(self) -> int:
        return self._cutter.samples_wanted

    @property
    def samples_into_second(self) -> int:
        return self._cutter.samples_into_second

    def push(self, samples_uv: Floats, times_s: Floats) -> Iterator[Hop | Break]:
        """Adds a chunk of any size. A hop comes out one hop late, since blink removal looks ahead.

        The raw samples are (n_samples, n_channels), with or without the auxiliary channels, and
        their times (n_samples,). A `Break` comes out wherever the filters had to start again.
        """
        if len(times_s) and (n_absent := self._info.n_columns - samples_uv.shape[1]):
            samples_uv = np.hstack([samples_uv, np.full((len(times_s), n_absent), np.nan)])
        for piece in self._cutter.cut(samples_uv, times_s):
            if isinstance(piece, Break):
                self._restart_filters()
                yield piece
            elif hop := self._preprocess(piece):
                yield hop

    def _restart_filters(self) -> None:
        self._mask = LossMask(len(self._info.channels))
        self._resampler = HopResampler(self._info.rate_hz)
        self._filter = CausalFilter(self._sections)
        self._muscle_filter = CausalFilter(butterworth(3, *_MUSCLE_BAND_HZ))
        self._contact = ReportedContact(self._info)
        self._noise = NoiseDetector(len(self._info.channels))
        self._blinks.restart()
        self._waiting: _PendingHop | None = None
        self._recent_movement: deque[Bools | None] = deque(maxlen=2 * HOPS_PER_SECOND)
        self._n_hops = 0

    def _preprocess(self, raw: Chunk) -> Hop | None:
        n_channels = len(self._info.channels)
        repaired_uv, lost = self._mask.apply(raw.samples_uv[:, :n_channels])
        resampled_uv, times_s = self._resampler.apply(Chunk(repaired_uv, raw.times_s))
        filtered_uv = self._filter.apply(resampled_uv)
        fast_uv = np.sqrt(_HOP_MEAN @ self._muscle_filter.apply(filtered_uv) ** 2)
        has_muscle = self._artefacts.has_muscle(fast_uv)
        faults = contact_faults(
            repaired_uv, lost, resampled_uv, has_muscle, self._info.rail_uv, filtered_uv
        )
        faults[CONTACT] = self._contact.push(raw.samples_uv[:, n_channels:])
        faults[NOISE] = self._noise.push(filtered_uv, np.logical_or.reduce(faults) | has_muscle)
        out_of_contact = np.logical_or.reduce(faults)
        waiting, self._waiting = (
            self._waiting,
            _PendingHop(times_s, faults, out_of_contact, fast_uv),
        )
        # The spatial filter would spread one electrode's fault to all the others.
        doubtful = out_of_contact | has_muscle
        movement = [moved for moved in self._recent_movement if moved is not None]
        if len(movement) > HOPS_PER_SECOND:
            doubtful |= np.sum(movement, axis=0) > HOPS_PER_SECOND
        if waiting:
            doubtful |= waiting.out_of_contact
        samples_uv, blinking = self._blinks.apply(filtered_uv, ~doubtful)
        return waiting and self._finish_hop(waiting, samples_uv, blinking, float(raw.times_s[-1]))

    def _finish_hop(
        self, measured: _PendingHop, samples_uv: Floats, blinking: float, newest_time_s: float
    ) -> Hop:
        swing_uv = np.maximum.reduce(samples_uv) - np.minimum.reduce(samples_uv)
        quality = self._artefacts.assess(measured.contact_faults, measured.fast_uv, swing_uv)
        self._recent_movement.append(quality.faults[MOVEMENT] if quality.score < 1 else None)
        in_baseline = quality.problem is None and self.baseline_progress < 1
        if in_baseline:
            self._gathered_s += HOP_S
            self._artefacts.learn(quality, measured.fast_uv, swing_uv)
            self._blinks.learn()
        elif 0 < self._gathered_s <= _UNNOTICED_NOISE_S and quality.faults[NOISE].any():
            self._artefacts.forget()  # Limits learnt from quiet noise would take EEG for muscle.
        self._n_hops += 1
        return Hop(
            samples_uv=samples_uv,
            times_s=measured.times_s,
            newest_time_s=newest_time_s,
            quality=quality,
            blinking=blinking,
            is_first=self._n_hops == 1,
            in_baseline=in_baseline,
            baseline_progress=self.baseline_progress,
            n_blinks=self._blinks.n_blinks,
        )
