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
from typing import NamedTuple

import numpy as np

from cogmeter.dsp.filters import HOP_SAMPLES, HOPS_PER_SECOND, WORKING_RATE_HZ, RingBuffer, taper
from cogmeter.eeg import Bools, Floats, SignalInfo

# Spectra are of 1 s, twice a second. Devices' own filters pass all bands but the first.
_HOPS_PER_STEP = 2
_BAND_EDGES_HZ = np.array([1, 3, 7, 12, 17, 22, 29])
_THETA_AND_ALPHA = slice(1, 3)
_SHARED_HZ = slice(2, 13)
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


class _Segment(NamedTuple):
    is_valid: Bools
    """(n_channels,). The other two are zero where it is false."""
    log_density: Floats
    """(n_channels, n_bands), of µV²/Hz."""
    slow_waves: Floats
    """(n_channels, n_coefficients): the spectrum in `_SHARED_HZ`, with a norm of 1."""


class _Span:
    """Measures of some segments, each (n_channels,). All segments weigh alike, however loud.

    `spread` is infinite for an electrode that had another fault in over a third of `n_wanted`.
    """

    def __init__(self, segments: list[_Segment], n_wanted: int) -> None:
        self._segments = segments
        n_valid = np.add.reduce([x.is_valid for x in segments])
        self._n_valid = np.maximum(n_valid, 1)[:, None]
        density = np.exp(np.add.reduce([x.log_density for x in segments]) / self._n_valid)
        delta, passed = density[:, 0], density[:, 1:]
        spread = np.maximum.reduce(passed, axis=1) / np.minimum.reduce(passed, axis=1)
        self.spread: Floats = np.where(3 * n_valid >= 2 * n_wanted, spread, np.inf)
        # Muscle can level all the rest, but leaves the delta waves standing.
        has_delta = delta > _WHITE_DELTA_RATIO * passed.mean(axis=1)
        white_spread = _WHITE_SPREAD ** ((_LONG_SEGMENTS / n_wanted) ** 0.4)  # Fewer scatter more.
        self.is_white: Bools = (self.spread < white_spread) & ~has_delta
        self.is_quiet: Bools = density[:, _THETA_AND_ALPHA].max(axis=1) < _QUIET_UV2_PER_HZ

    def correlation(self) -> Floats:
        """Of each electrode's slow waves with the most similar; 1 if there are too few to tell."""
        if len(self.spread) < 3:
            return np.ones(len(self.spread))
        waves = np.hstack([x.slow_waves for x in self._segments]) / np.sqrt(self._n_valid)
        correlations = np.abs(waves @ waves.T)
        np.fill_diagonal(correlations, 0)
        return np.asarray(correlations.max(axis=1))


class NoiseDetector:
    """Finds the electrodes that hold noise and no EEG, in an unbroken run of hops."""

    def __init__(self, n_channels: int) -> None:
        self._recent_uv = RingBuffer(WORKING_RATE_HZ, n_channels)
        self._recent_faults: deque[Bools] = deque(maxlen=HOPS_PER_SECOND)
        self._segments: deque[_Segment] = deque(maxlen=_LONG_SEGMENTS)
        hann = taper("hann", WORKING_RATE_HZ)
        self._taper = hann * np.sqrt(2 / (WORKING_RATE_HZ * hann @ hann))
        self._n_samples = 0
        self._is_noise: Bools = np.zeros(n_channels, bool)

    def push(self, filtered_uv: Floats, has_fault: Bools) -> Bools:
        """Takes a hop, (HOP_SAMPLES, n_channels), and tells which electrodes hold noise now.

        `has_fault`, (n_channels,), marks those whose spectrum in this hop is that of another fault.
        """
        self._recent_uv.extend(filtered_uv)
        self._recent_faults.append(has_fault)
        self._n_samples += HOP_SAMPLES
        is_due = self._n_samples % (_HOPS_PER_STEP * HOP_SAMPLES) == 0
        if is_due and self._n_samples >= WORKING_RATE_HZ:
            self._segments.append(self._newest_segment())
            self._is_noise = self._decide()
        return self._is_noise & ~has_fault

    def _newest_segment(self) -> _Segment:
        spectra = np.fft.rfft(self._recent_uv.newest(WORKING_RATE_HZ).T * self._taper)
        density = np.abs(spectra[:, : _BAND_EDGES_HZ[-1]]) ** 2 + 1e-20
        n_bins = np.diff(_BAND_EDGES_HZ)
        bands = np.add.reduceat(density, _BAND_EDGES_HZ[:-1], axis=1) / n_bins
        waves = spectra[:, _SHARED_HZ] / np.sqrt(density[:, _SHARED_HZ].sum(axis=1, keepdims=True))
        is_valid = ~np.logical_or.reduce(self._recent_faults)
        return _Segment(
            is_valid,
            (np.log(bands) + _LOG_BIAS / n_bins) * is_valid[:, None],
            np.hstack([waves.real, waves.imag]) * is_valid[:, None],
        )

    def _decide(self) -> Bools:
        segments = list(self._segments)
        short = _Span(segments[-_SHORT_SEGMENTS:], _SHORT_SEGMENTS)
        # Every verdict needs the short span, so that it ends soon after the EEG is back.
        is_level = short.spread < _LEVEL_SPREAD
        if not is_level.any():
            return is_level
        long, n_channels = _Span(segments, max(len(segments), _SHORT_SEGMENTS)), len(is_level)
        is_flat = long.spread < _FLAT_SPREAD
        alone = is_flat & (long.correlation() < _LONG_UNRELATED)
        is_sudden = is_level & (short.correlation() < _SHORT_UNRELATED)
        suspects = [alone, long.is_white, is_flat & long.is_quiet]
        if n_channels < _FEWEST_OF_A_CAP:
            alone = alone & long.is_white
            is_sudden &= short.is_white & is_sudden.all()
        suspects.append(is_sudden)
        together = [x for x in suspects if 2 * np.count_nonzero(x) > n_channels]
        is_noise = np.logical_or.reduce([alone & (len(segments) == _LONG_SEGMENTS), *together])
        return np.asarray(is_noise & is_level)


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
