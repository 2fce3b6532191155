"""Notices amplitudes that do not fit the declared unit, such as volts declared as microvolts.

`check_scale` checks one block of samples, and `ScaleMonitor` applies it to a live stream. Samples
are unfiltered, (n_samples, n_electrodes), and in µV if the declared unit is right.

The amplitude is the median standard deviation within 0.1 s, which offsets and drift do not affect.
Under 0.1 µV, it is multiplied by a thousand or a million, whichever comes nearer to 10 µV. Over 2
mV it is divided likewise, but only if over a tenth of the power above 2 Hz lies at 4 to 30 Hz.
"""

import math
from typing import NamedTuple

import numpy as np

from cogmeter.dsp.quality import SCALE_ADVICE
from cogmeter.eeg import Floats

# EEG moves by 2 to 50 µV within a tenth of a second, and a loose electrode by some millivolts.
# The bounds leave both alone, so that bad contact is never scaled into plausible EEG.
_TYPICAL_UV = 10.0
_UNCORRECTED_UV = (0.1, 2_000.0)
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
_CLEAN_EEG_UV = (1.0, 50.0)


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
    if found_uv is None or _is_within(found_uv, _UNCORRECTED_UV):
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
    frequencies_hz, power = _spectrum(samples_uv, rate_hz)
    in_band = power[(frequencies_hz >= 4) & (frequencies_hz <= 30)].sum()
    return bool(in_band > 0.1 * power[frequencies_hz >= 2].sum())


def _is_more_than_noise(samples_uv: Floats, rate_hz: float) -> bool:
    """EEG is far stronger at 2 to 13 Hz than at 30 to 45, and an amplifier's own noise is not."""
    # Where noise begins or ends, the spectrum is of the larger part, and the amplitude may not be.
    swings_uv = [np.nansum(np.abs(np.diff(x, axis=0))) for x in np.array_split(samples_uv, 10)]
    if max(swings_uv) > 10 * min(swings_uv):
        return False
    frequencies_hz, power = _spectrum(samples_uv, rate_hz)
    slow = power[(frequencies_hz >= 2) & (frequencies_hz <= 13)]
    fast = power[(frequencies_hz >= 30) & (frequencies_hz <= 45)]
    return bool(len(fast) and slow.mean() > 5 * np.median(fast))


def _spectrum(samples_uv: Floats, rate_hz: float) -> tuple[Floats, Floats]:
    """Frequencies, and the median power over electrodes. Both are empty for under 0.5 s."""
    samples_uv = samples_uv[np.isfinite(samples_uv).any(axis=1)]
    samples_uv = samples_uv[:, np.isfinite(samples_uv).all(axis=0)]
    if len(samples_uv) < rate_hz / 2 or not samples_uv.size:
        return np.empty(0), np.empty(0)
    with np.errstate(invalid="ignore", over="ignore"):
        tapered = (samples_uv - samples_uv.mean(axis=0)) * np.hanning(len(samples_uv))[:, None]
        power = np.median(np.abs(np.fft.rfft(tapered, axis=0)) ** 2, axis=1)
    return np.fft.rfftfreq(len(samples_uv), 1 / rate_hz).astype(float), power


class ScaleMonitor:
    """Checks each second of a stream, until the declared unit has given plausible EEG.

    A scale is settled once it has given amplitudes like EEG's. A loose cap then never changes it,
    nor does an amplifier's own noise. But a scale that was guessed before the cap was on gives way
    to the far smaller EEG that follows.

    With `is_unit_known`, only a factor of a million is believed, as bad contact cannot mimic it.
    `last` watched this sender's previous connection, and passes on what it had settled.
    """

    def __init__(
        self, rate_hz: float, *, is_unit_known: bool = False, last: "ScaleMonitor | None" = None
    ) -> None:
        self.rescaling: Rescaling | None = last.rescaling if last else None
        self.is_holding = False
        """Whether the first samples look wrong, and should wait for the first check."""
        self._rate_hz, self._is_unit_known = rate_hz, is_unit_known
        self.is_settled: bool = last.is_settled if last else False
        self._is_starting = not (self.is_settled or self.rescaling)
        self._is_finished = False
        self._gathered: list[Floats] = []

    def observe(self, samples_uv: Floats) -> None:
        """Take the next chunk, in the declared unit."""
        if self._is_finished:
            return
        self._gathered.append(samples_uv)
        if sum(map(len, self._gathered)) >= SCALE_CHECK_S * self._rate_hz:
            self._check(np.concatenate(self._gathered, dtype=float))
            self._gathered, self.is_holding = [], False
        elif self._is_starting:
            found_uv = amplitude_uv(np.concatenate(self._gathered, dtype=float), self._rate_hz)
            self.is_holding = found_uv is not None and not _is_within(found_uv, _UNCORRECTED_UV)

    def correct(self, samples_uv: Floats) -> Floats:
        """Apply `rescaling`. With none, the same array is returned."""
        return samples_uv * self.rescaling.factor if self.rescaling else samples_uv

    @property
    def _factor(self) -> float:
        return self.rescaling.factor if self.rescaling else 1.0

    def _check(self, samples_uv: Floats) -> None:
        found_uv = amplitude_uv(samples_uv, self._rate_hz)
        if found_uv is None:
            return
        self._is_starting = False
        if not _is_within(found_uv * self._factor, _SURELY_EEG_UV):
            found = check_scale(samples_uv, self._rate_hz)
            factor = found.factor if found else 1.0
            if factor != self._factor and self._believes(factor, found_uv, samples_uv):
                self.rescaling, self.is_settled = found, False
        # A thousand times an amplifier's own noise can be as large as EEG.
        may_be_noise = self._factor == 1e3 and not _is_more_than_noise(samples_uv, self._rate_hz)
        if _is_within(found_uv * self._factor, _SURELY_EEG_UV) and not may_be_noise:
            self.is_settled, self._is_finished = True, self.rescaling is None

    def _believes(self, factor: float, found_uv: float, samples_uv: Floats) -> bool:
        """Whether this factor should take the place of the one in force."""
        if self._is_unit_known and factor in (1e3, 1e-3):
            return False
        if not self.is_settled:
            return self.rescaling is None or _is_within(found_uv * factor, _SURELY_EEG_UV)
        may_be_loose = math.isclose(self._factor / factor, 1e3)
        return (
            not may_be_loose
            and _is_within(found_uv * factor, _CLEAN_EEG_UV)
            and _is_more_than_noise(samples_uv, self._rate_hz)
        )


def _is_within(found_uv: float, bounds_uv: tuple[float, float]) -> bool:
    return bounds_uv[0] <= found_uv <= bounds_uv[1]
