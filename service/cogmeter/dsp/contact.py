"""Finds electrodes that are off the head, from their spectra or from the device's own report.

An electrode without contact need not be flat or loud: some amplifiers then give their own noise.
That has about the same power at every frequency, but so has real EEG under tense muscles or beside
the reference. What sets EEG apart is that it spreads through the head, so that each electrode
shares its slow waves with another. An electrode holds noise if its spectrum is level, and

- it shares little with any other electrode, or
- most electrodes are white, or are quieter than EEG, as when they all have the reference's noise.

The forehead electrodes of a Muse often pass for noise one by one. So on a headset with fewer than
six, the spectrum has to be white, unless most electrodes fail together.

Noise on most of a cap is found in about 3 s, and other noise in up to 8 s. Until then it is scored,
and may enter the baseline. Noise that falls with frequency as steeply as EEG does is not found.
"""

from collections import deque
from functools import cache

import numpy as np

from cogmeter.dsp.filters import HOPS_PER_SECOND, WORKING_RATE_HZ, RingBuffer, taper
from cogmeter.eeg import Bools, Floats, SignalInfo

# Spectra are of 1 s, twice a second. Devices' own filters pass all bands but the first.
_HOPS_PER_STEP = 2
_BAND_EDGES_HZ = np.array([1, 3, 7, 12, 17, 22, 29])
_THETA_AND_ALPHA = slice(1, 3)
_SHARED_HZ = range(2, 13)
_SHORT_SEGMENTS, _LONG_SEGMENTS = 5, 15
_LOG_BIAS = 0.85
"""Over the number of bins: how much the log of a band's power is too low on average."""

# Limits on the strongest band over the weakest. EEG usually has 5 to 50.
_LEVEL_SPREAD, _FLAT_SPREAD, _WHITE_SPREAD = 5.0, 3.5, 2.0
_WHITE_DELTA_RATIO = 1.7
_QUIET_UV2_PER_HZ = 0.2
# Limits on the correlation. By chance it is about 0.25 in the short span, and 0.15 in the long.
_SHORT_UNRELATED, _LONG_UNRELATED = 0.45, 0.3
_FEWEST_OF_A_CAP = 6


class _Span:
    """Measures of the latest segments, each (n_channels,). All weigh alike, however loud.

    `sums` has the total of their logs of µV²/Hz in each band, and then their count, with the faulty
    ones left out. `spread` is infinite for an electrode that lacks over a third of `n_wanted`.
    """

    def __init__(self, sums: Floats, n_wanted: int) -> None:
        self._n_wanted = n_wanted
        self._density = np.exp(sums[:-1] / np.maximum(sums[-1], 1))
        passed = self._density[1:]
        self.spread: Floats = np.maximum.reduce(passed) / np.minimum.reduce(passed)
        self.spread[sums[-1] < 2 * n_wanted / 3] = np.inf

    def is_white(self) -> Bools:
        # Muscle can level all the rest, but leaves the delta waves standing.
        has_delta = self._density[0] > _WHITE_DELTA_RATIO * self._density[1:].mean(axis=0)
        limit = _WHITE_SPREAD ** ((_LONG_SEGMENTS / self._n_wanted) ** 0.4)  # Fewer scatter more.
        return np.asarray((self.spread < limit) & ~has_delta)

    def is_quiet(self) -> Bools:
        return np.asarray(self._density[_THETA_AND_ALPHA].max(axis=0) < _QUIET_UV2_PER_HZ)


class NoiseDetector:
    """Finds the electrodes that hold noise and no EEG, in an unbroken run of hops."""

    def __init__(self, n_channels: int) -> None:
        self._recent_uv = RingBuffer(WORKING_RATE_HZ, n_channels)
        self._recent_faults: deque[Bools] = deque(maxlen=HOPS_PER_SECOND)
        # A row for each segment: what `_Span` sums, and its spectrum in `_SHARED_HZ`.
        self._levels = RingBuffer(_LONG_SEGMENTS, len(_BAND_EDGES_HZ) * n_channels)
        self._slow_waves = RingBuffer(_LONG_SEGMENTS, 2 * len(_SHARED_HZ) * n_channels)
        self._n_hops = self._n_segments = 0
        self._is_noise: Bools = np.zeros(n_channels, bool)

    def push(self, filtered_uv: Floats, has_fault: Bools) -> Bools:
        """Takes a hop, (HOP_SAMPLES, n_channels), and tells which electrodes hold noise now.

        `has_fault`, (n_channels,), marks those whose spectrum in this hop is that of another fault.
        """
        self._recent_uv.extend(filtered_uv)
        self._recent_faults.append(has_fault)
        self._n_hops += 1
        if self._n_hops % _HOPS_PER_STEP == 0 and self._n_hops >= HOPS_PER_SECOND:
            self._add_segment()
            self._is_noise = self._decide()
        return self._is_noise & ~has_fault

    def _add_segment(self) -> None:
        fourier, band_means, bias = _spectrum_matrices()
        spectrum = fourier @ self._recent_uv.newest(WORKING_RATE_HZ)
        levels = np.log(band_means @ (spectrum * spectrum) + 1e-20) + bias
        levels[-1] = 1
        levels *= ~np.logical_or.reduce(self._recent_faults)
        self._levels.extend(levels.reshape(1, -1))
        self._slow_waves.extend(spectrum[: 2 * len(_SHARED_HZ)].reshape(1, -1))
        self._n_segments = min(self._n_segments + 1, _LONG_SEGMENTS)

    def _span(self, n_segments: int) -> _Span:
        sums = np.add.reduce(self._levels.newest(n_segments))
        return _Span(sums.reshape(len(_BAND_EDGES_HZ), -1), n_segments)

    def _is_unrelated(self, suspects: Bools, n_segments: int, limit: float) -> Bools:
        """The suspects whose slow waves correlate with no other electrode's by `limit`."""
        n_channels = len(suspects)
        if n_channels < 3 or not np.count_nonzero(suspects):
            return np.zeros(n_channels, bool)
        is_valid = self._levels.newest(n_segments)[:, -n_channels:]
        waves = self._slow_waves.newest(n_segments).reshape(n_segments, -1, n_channels)
        power = (np.add.reduce(waves**2, axis=1) + 1e-19) * np.maximum(is_valid.sum(axis=0), 1)
        waves = (waves * (is_valid / np.sqrt(power))[:, None]).reshape(-1, n_channels)
        correlations = np.abs(waves.T @ waves)
        correlations.flat[:: n_channels + 1] = 0
        return np.asarray(suspects & (np.maximum.reduce(correlations) < limit))

    def _decide(self) -> Bools:
        short = self._span(_SHORT_SEGMENTS)
        # Every verdict needs the short span, so that it ends soon after the EEG is back.
        is_level = short.spread < _LEVEL_SPREAD
        if not np.count_nonzero(is_level):
            return is_level
        n_long, n_channels = max(self._n_segments, _SHORT_SEGMENTS), len(is_level)
        long, is_small = self._span(n_long), n_channels < _FEWEST_OF_A_CAP
        is_flat = long.spread < _FLAT_SPREAD
        alone = self._is_unrelated(is_flat, n_long, _LONG_UNRELATED)
        together = [alone, long.is_white(), is_flat & long.is_quiet()] if _is_most(is_flat) else []
        if is_small:
            alone = alone & long.is_white()
        if _is_most(is_level):
            is_sudden = self._is_unrelated(is_level, _SHORT_SEGMENTS, _SHORT_UNRELATED)
            if is_small:
                is_sudden &= short.is_white() & is_sudden.all()
            together.append(is_sudden)
        found = [alone & (self._n_segments == _LONG_SEGMENTS), *filter(_is_most, together)]
        return np.asarray(np.logical_or.reduce(found) & is_level)


def _is_most(electrodes: Bools) -> bool:
    return bool(2 * np.count_nonzero(electrodes) > len(electrodes))


@cache
def _spectrum_matrices() -> tuple[Floats, Floats, Floats]:
    """From a segment to its cosine and sine terms, with `_SHARED_HZ` first; from their squares to
    each band's µV²/Hz; and the bias of its log. The last two end with a spare row."""
    others_hz = [x for x in range(_BAND_EDGES_HZ[0], _BAND_EDGES_HZ[-1]) if x not in _SHARED_HZ]
    rows_hz = np.repeat([*_SHARED_HZ, *others_hz], 2)
    turns = np.outer(rows_hz, np.arange(WORKING_RATE_HZ)) / WORKING_RATE_HZ
    turns[1::2] += 0.25
    hann = taper("hann", WORKING_RATE_HZ)
    fourier = np.cos(2 * np.pi * turns) * hann * np.sqrt(2 / (WORKING_RATE_HZ * hann @ hann))
    n_bins = np.diff(_BAND_EDGES_HZ, append=np.inf)[:, None]
    in_band = np.digitize(rows_hz, _BAND_EDGES_HZ) - 1 == np.arange(len(n_bins))[:, None]
    return fourier, in_band / n_bins, _LOG_BIAS / n_bins


CONTACT_RANGES = {
    "CQ": (0.5, np.inf),  # Emotiv's contact quality, from 0 (none) to 4 (good)
    "HSI": (-np.inf, 3.5),  # the Muse's horseshoe: 1 is good, 2 is medium and 4 is bad
    "Impedance": (-np.inf, 1000.0),  # in kΩ; dry electrodes work at some hundreds
}
"""For each measure of contact, the values between which an electrode is on the head."""


class ReportedContact:
    """Follows the auxiliary channels in which a device reports each electrode's contact."""

    def __init__(self, info: SignalInfo) -> None:
        reports = [
            (column, info.channels.index(x.electrode), CONTACT_RANGES[x.type])
            for column, x in enumerate(info.auxiliary)
            if x.electrode in info.channels
        ]
        self._columns = [column for column, _, _ in reports]
        self._electrodes = np.array([electrode for _, electrode, _ in reports], int)
        self._lowest, self._highest = np.reshape([limits for _, _, limits in reports], (-1, 2)).T
        self._latest = np.full(len(reports), np.nan)
        self._n_channels = len(info.channels)

    def push(self, auxiliary: Floats) -> Bools:
        """Which electrodes have no contact at the end of a hop, (n_samples, n_auxiliary).

        A report holds through NaN, since some files have one only twice a second.
        """
        is_off = np.zeros(self._n_channels, bool)
        if self._columns:
            values = np.vstack([self._latest, auxiliary[:, self._columns]])[::-1]
            self._latest = values[np.isnan(values).argmin(axis=0), np.arange(values.shape[1])]
            is_outside = (self._latest < self._lowest) | (self._latest >= self._highest)
            is_off[self._electrodes[is_outside]] = True
        return is_off
