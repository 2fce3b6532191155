"""Notices amplitudes that do not fit the declared unit, such as volts declared as microvolts.

`check_scale` checks one block of samples, and `ScaleMonitor` applies it to a live stream. Samples
are unfiltered, (n_samples, n_electrodes), and in µV if the declared unit is right.

The amplitude is the median standard deviation within 0.1 s, which offsets and drift do not affect.
Under 0.1 µV, it is multiplied by a thousand or a million, whichever comes nearer to 10 µV. Over 2
mV it is divided likewise, but only if over a tenth of the power above 2 Hz lies at 4 to 30 Hz.
"""

from typing import NamedTuple

import numpy as np

from cogmeter.dsp.quality import SCALE_ADVICE
from cogmeter.eeg import Floats

# EEG moves by 2 to 50 µV within a tenth of a second, and a loose electrode by some millivolts.
# The bounds leave both alone, so that bad contact is never scaled into plausible EEG.
_TYPICAL_UV = 10.0
_TOO_SMALL_UV = 0.1
_TOO_LARGE_UV = 2_000.0
_PLAUSIBLE_UV = (1.0, 200.0)
_USUAL_UV = (0.5, 70.0)
_FACTORS = {
    1e6: "a million times too small",
    1e3: "a thousand times too small",
    1e-3: "a thousand times too large",
    1e-6: "a million times too large",
}
_PIECE_S = 0.1
SCALE_CHECK_S = 1.0
_SURELY_EEG_UV = (1.0, 200.0)


class Rescaling(NamedTuple):
    """A correction of the unit, and the note that tells the user about it."""

    factor: float
    """Multiplies the samples into true microvolts."""
    note: str


def check_scale(samples_uv: Floats, rate_hz: float) -> Rescaling | None:
    """Find the power of a thousand by which samples are too large or too small.

    Give a second or more. None means that the samples are plausible, or that nothing can be told:
    `amplitude_uv` tells these apart.
    """
    found_uv = amplitude_uv(samples_uv, rate_hz)
    if found_uv is None or _TOO_SMALL_UV <= found_uv <= _TOO_LARGE_UV:
        return None
    factor = min(_FACTORS, key=lambda each: abs(np.log(found_uv * each / _TYPICAL_UV)))
    if not _PLAUSIBLE_UV[0] / 5 <= found_uv * factor <= _PLAUSIBLE_UV[1] * 5:
        return None
    if factor < 1 and not _is_like_eeg(samples_uv, rate_hz):
        return None
    return Rescaling(
        factor,
        f"Amplitudes of {found_uv:.2g} µV are {_FACTORS[factor]} for the declared unit, so they "
        f"are multiplied by {factor:g}. Nothing more is needed.",
    )


def doubt_scale(samples_uv: Floats, rate_hz: float) -> str | None:
    """Say so if every electrode is too large or too small alike, as raw counts are.

    Give a second or more, after any `Rescaling`.
    """
    each_uv = [amplitude_uv(column[:, None], rate_hz) for column in samples_uv.T]
    found_uv = np.array([amplitude for amplitude in each_uv if amplitude])
    if not len(found_uv) or not _is_like_eeg(samples_uv, rate_hz):
        return None
    lowest_uv, highest_uv = _USUAL_UV
    if max(np.mean(found_uv < lowest_uv), np.mean(found_uv > highest_uv)) < 0.8:
        return None
    return (
        f"The electrodes all move by about {np.median(found_uv):.3g} µV, where EEG moves by 2 to "
        f"50: {SCALE_ADVICE}."
    )


def amplitude_uv(samples_uv: Floats, rate_hz: float) -> float | None:
    """The median standard deviation within 0.1 s; None if all is constant or missing."""
    length = max(round(_PIECE_S * rate_hz), 2)
    count, n_electrodes = len(samples_uv) // length, samples_uv.shape[1]
    pieces = samples_uv[: count * length].reshape(count, length, n_electrodes)
    with np.errstate(invalid="ignore", over="ignore"):
        spreads_uv = (pieces - pieces[:, :1]).std(axis=1)
    moving_uv = spreads_uv[np.isfinite(spreads_uv) & (spreads_uv > 0)]
    return float(np.median(moving_uv)) if len(moving_uv) else None


def _is_like_eeg(samples_uv: Floats, rate_hz: float) -> bool:
    """Electrodes that hang in the air are large too, but with mains hum or one slow swing."""
    samples_uv = samples_uv[np.isfinite(samples_uv).any(axis=1)]
    samples_uv = samples_uv[:, np.isfinite(samples_uv).all(axis=0)]
    if len(samples_uv) < rate_hz / 2 or not samples_uv.size:
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        tapered = (samples_uv - samples_uv.mean(axis=0)) * np.hanning(len(samples_uv))[:, None]
        power = np.median(np.abs(np.fft.rfft(tapered, axis=0)) ** 2, axis=1)
        frequencies_hz = np.fft.rfftfreq(len(samples_uv), 1 / rate_hz)
        in_band = power[(frequencies_hz >= 4) & (frequencies_hz <= 30)].sum()
        return bool(in_band > 0.1 * power[frequencies_hz >= 2].sum())


class ScaleMonitor:
    """Checks each second until the declared unit has given plausible EEG, and then never again.

    So a correction made before the cap was on is undone, and later bad contact is never scaled.
    """

    def __init__(self, rate_hz: float) -> None:
        self.rescaling: Rescaling | None = None
        self._rate_hz = rate_hz
        self._gathered: list[Floats] = []
        self._settled = False

    def correct(self, samples_uv: Floats) -> Floats:
        """Check the next chunk, and apply `rescaling`. With none, the same array is returned."""
        if not self._settled:
            self._gathered.append(samples_uv)
            if sum(map(len, self._gathered)) >= SCALE_CHECK_S * self._rate_hz:
                self._check(np.concatenate(self._gathered, dtype=float))
                self._gathered = []
        return samples_uv * self.rescaling.factor if self.rescaling else samples_uv

    def _check(self, samples_uv: Floats) -> None:
        found_uv = amplitude_uv(samples_uv, self._rate_hz)
        if found_uv is None:
            return
        lowest_uv, highest_uv = _SURELY_EEG_UV
        if lowest_uv <= found_uv <= highest_uv:
            self.rescaling, self._settled = None, True
            return
        found = check_scale(samples_uv, self._rate_hz)
        if found is None or (self.rescaling and self.rescaling.factor == found.factor):
            return
        if self.rescaling is None or lowest_uv <= found_uv * found.factor <= highest_uv:
            self.rescaling = found
