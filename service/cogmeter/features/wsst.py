"""The wavelet synchrosqueezing transform, and a band-pass filter made of it.

A wavelet smears a tone over neighbouring scales. Synchrosqueezing moves each coefficient to the
frequency at which its phase turns, so that a band can be cut out sharply and added up again.

`planned(384).band_pass(epochs_uv, 1, 20)` filters epochs of 1.5 s at 256 Hz. It passes a steady
19 Hz tone and stops one at 21 Hz, each to within 1%. It is not linear, so a filtered average
differs from the average of filtered trials. A band's edge moves to a bin's border, by up to 2.2%.
The cost grows with the square of the length, so it suits epochs of a few seconds.

Rutkowski et al. 2019 (doi:10.1109/ICASSP.2019.8682387) filter their epochs this way, and name no
wavelet or band. Ours is a short generalised Morse wavelet, to suit transient responses.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import ClassVar, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from cogmeter.dsp.filters import HOP_SAMPLES, WORKING_RATE_HZ, taper
from cogmeter.eeg import Bools, Floats
from cogmeter.features.extractor import Band, Extractor, FeatureSettings, fill_left_out

Singles: TypeAlias = NDArray[np.float32]

MORSE_GAMMA, MORSE_BETA = 3.0, 20.0
VOICES = 16
"""Wavelets per octave."""
_NEGLIGIBLE = 1e-6  # of a wavelet's peak: about the rounding of single precision
_ROWS_AT_ONCE = 8  # so that a bank's coefficients stay in the processor's cache
_INSTANTS_AT_ONCE = 512  # the same for the coefficients of all banks


def morse(relative: Floats) -> Floats:
    """The generalised Morse wavelet's spectrum (peak 1), at multiples of its peak frequency.

    References
    ----------
    Lilly and Olhede 2012, "Generalized Morse wavelets as a superfamily of analytic wavelets".
    """
    return np.asarray(
        relative**MORSE_BETA * np.exp(MORSE_BETA / MORSE_GAMMA * (1 - relative**MORSE_GAMMA))
    )


def _sum_over_scales() -> float:
    """The sum of the wavelets' spectra at any frequency: ∫ morse(r) dr / r per step in log r."""
    shape = MORSE_BETA / MORSE_GAMMA
    integral = math.gamma(shape) * math.pow(math.e / shape, shape) / MORSE_GAMMA
    return integral * VOICES / math.log(2)


class _Bank(NamedTuple):
    """Half an octave of wavelets."""

    cosines: slice
    """The range of cosines that its wavelets respond to."""
    gains: Singles
    """(2, 1, n_scales, n_cosines): the wavelets' spectra, and the same times frequency."""


class Wsst:
    """A plan for epochs of one length, with wavelets from `lowest_hz` to `highest_hz`.

    An epoch is mirrored at its ends, which makes it a sum of cosines with real weights. Wavelets of
    like scale respond to few of them, so their coefficients are one small real matrix product.
    The mean is lost, and so is part of whatever lies within half an octave of the range's ends.

    `lowest_hz` and `highest_hz` bound the wavelets' peaks, up to half of the rate. Epochs are
    (..., n_samples), in any unit. A band includes its lower edge, but not its upper edge. Results
    hold every `step`th sample, which divides the cost: power changes more slowly than the signal.

    References
    ----------
    Daubechies, Lu and Wu 2011, "Synchrosqueezed wavelet transforms: an empirical mode
    decomposition-like tool".
    """

    def __init__(
        self,
        n_samples: int,
        rate_hz: float = WORKING_RATE_HZ,
        lowest_hz: float = 0.25,
        highest_hz: float = 64.0,
        step: int = 1,
    ) -> None:
        if n_samples < 2 or not 0 < lowest_hz < highest_hz <= rate_hz / 2:
            raise ValueError(
                f"expected 2 samples or more and a range that rises within 0 to {rate_hz / 2:g} "
                f"Hz, got {n_samples} and {lowest_hz:g} to {highest_hz:g} Hz"
            )
        self.n_samples = n_samples
        n_scales = math.ceil(VOICES * math.log2(highest_hz / lowest_hz)) + 1
        self.frequencies_hz: Floats = lowest_hz * 2 ** (np.arange(n_scales) / VOICES)
        """The wavelets' peaks, which are also the middles of the transform's bins."""
        self._borders_hz = self.frequencies_hz[:-1] * 2 ** (0.5 / VOICES)
        cosines_hz = np.arange(n_samples) * rate_hz / (2 * n_samples)
        self._banks = []
        for peaks_hz in np.array_split(self.frequencies_hz, max(2 * n_scales // VOICES, 1)):
            spectra = morse(cosines_hz / peaks_hz[:, None])
            spectra[spectra < _NEGLIGIBLE] = 0  # denormal numbers are slow
            if len(used := np.flatnonzero(spectra.any(axis=0))):
                cosines = slice(int(used[0]), int(used[-1]) + 1)
                gains = np.stack([spectra, spectra * cosines_hz])[:, None, :, cosines]
                gains /= n_samples * _sum_over_scales()
                self._banks.append(_Bank(cosines, gains.astype(np.float32)))
        n_cosines = max((bank.cosines.stop for bank in self._banks), default=0)
        instants = np.arange(0, n_samples, step)
        self._n_instants = len(instants)
        phases = np.outer(np.arange(n_cosines), instants + 0.5) * np.pi / n_samples
        self._waves = np.array([np.cos(phases), np.sin(phases)], np.float32)

    def transform(self, epochs: Floats) -> NDArray[np.complex128]:
        """The synchrosqueezed transform, (..., n_frequencies, n_samples), in the signal's unit.

        The sum over frequencies is the analytic signal, whose real part is the epoch.
        """
        weights, n_bins = self._cosine_weights(epochs), len(self.frequencies_hz)
        squeezed = np.zeros((len(weights), n_bins, self._n_instants), complex)
        for rows, real, imaginary, turning_hz in self._coefficients(weights):
            first_bins = n_bins * np.arange(len(real))[:, None, None]
            bins = first_bins + np.searchsorted(self._borders_hz, turning_hz, "right")
            cells = bins * self._n_instants + np.arange(self._n_instants)
            np.add.at(squeezed[rows].reshape(-1), cells.ravel(), (real + 1j * imaginary).ravel())
        return squeezed.reshape(*epochs.shape[:-1], n_bins, self._n_instants)

    def band_pass(self, epochs: Floats, low_hz: float, high_hz: float) -> Floats:
        """Rebuilds epochs from one band.

        It equals the real part of the sum of those bins of `transform`, which it never forms.
        """
        weights, (from_hz, to_hz) = self._cosine_weights(epochs), self._edges_hz(low_hz, high_hz)
        passed = np.zeros((len(weights), self._n_instants))
        for rows, real, _, turning_hz in self._coefficients(weights):
            real *= (turning_hz >= from_hz) & (turning_hz < to_hz)
            passed[rows] += real.sum(axis=1)
        return passed.reshape(*epochs.shape[:-1], self._n_instants)

    def band_power(self, epochs: Floats, bands_hz: Sequence[Band]) -> Floats:
        """Each band's power at each instant, (n_bands, ..., n_samples), in the unit squared."""
        weights, n_instants = self._cosine_weights(epochs), self._n_instants
        edges_hz = np.array([self._edges_hz(*x) for x in bands_hz], np.float32)
        # Bands may overlap, so the coefficients are first added up between neighbouring edges.
        borders_hz = np.unique(edges_hz)
        lowest_hz = np.r_[-1, borders_hz]
        in_band = (edges_hz[:, :1] <= lowest_hz) & (lowest_hz < edges_hz[:, 1:])
        power = np.zeros((len(bands_hz), len(weights), n_instants))
        coefficients = self._coefficients(weights, max(_INSTANTS_AT_ONCE // n_instants, 1))
        for rows, banks in groupby(coefficients, key=lambda x: x[0]):
            *parts, turning_hz = np.concatenate([x[1:] for x in banks], axis=2)
            n_cells = len(turning_hz) * n_instants
            cells = (turning_hz >= borders_hz[:, None, None, None]).sum(axis=0, dtype=np.uint8)
            cells = cells * np.intp(n_cells) + np.arange(n_cells).reshape(-1, 1, n_instants)
            for part in parts:
                sums = np.bincount(cells.ravel(), part.ravel(), len(lowest_hz) * n_cells)
                in_bands = in_band @ sums.reshape(-1, n_cells)
                power[:, rows] += in_bands.reshape(len(bands_hz), -1, n_instants) ** 2 / 2
        return power.reshape(len(bands_hz), *epochs.shape[:-1], n_instants)

    def _edges_hz(self, low_hz: float, high_hz: float) -> tuple[float, float]:
        """The borders of a band's outer bins. The first and last bins take all beyond them."""
        if not 0 <= low_hz < high_hz <= self.frequencies_hz[-1]:
            raise ValueError(
                f"expected a band that rises within 0 to {self.frequencies_hz[-1]:g} Hz, got "
                f"{low_hz:g} to {high_hz:g} Hz"
            )
        first, stop = np.searchsorted(self.frequencies_hz, (low_hz, high_hz))
        borders_hz = np.r_[0.0, self._borders_hz]
        return float(borders_hz[first]), float(borders_hz[stop])

    def _cosine_weights(self, epochs: Floats) -> Singles:
        if epochs.shape[-1] != self.n_samples:
            raise ValueError(f"expected epochs of {self.n_samples} samples, got {epochs.shape[-1]}")
        from scipy import fft

        return np.asarray(fft.dct(epochs.reshape(-1, self.n_samples)), np.float32)

    def _coefficients(
        self, weights: Singles, n_rows: int = _ROWS_AT_ONCE
    ) -> Iterator[tuple[slice, Singles, Singles, Singles]]:
        """For some rows and one bank at a time: the coefficients' real and imaginary parts, and
        the frequency at which their phase turns, each (n_rows, n_scales, n_samples)."""
        for first in range(0, len(weights), n_rows):
            rows = slice(first, first + n_rows)
            for cosines, gains in self._banks:
                spectra = gains * weights[rows, None, cosines]
                parts = spectra.reshape(-1, spectra.shape[-1]) @ self._waves[:, cosines]
                (real, turning_hz), (imaginary, spare) = parts.reshape(2, *spectra.shape[:-1], -1)
                # With V from the spectra times frequency, the phase of W turns at Re(V / W).
                turning_hz *= real
                turning_hz += np.multiply(spare, imaginary, out=spare)
                power = real * real
                power += np.multiply(imaginary, imaginary, out=spare)
                power += np.finfo(np.float32).tiny  # a flat electrode has no phase
                turning_hz /= power
                yield rows, real, imaginary, np.abs(turning_hz, out=turning_hz)


planned = lru_cache(maxsize=8)(Wsst)
"""`Wsst`, made once for each shape."""


# The feature types `wsst` and `wsst-tensor`: band power from the transform, against the baseline.

_LOWEST_HZ, _HIGHEST_HZ = 2.0, 64.0  # a segment holds too few cycles of anything slower
_FLOOR_UV2 = 1e-9


class _WsstBands(FeatureSettings):
    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if min(self.bands_hz)[0] < _LOWEST_HZ or self.highest_hz > _HIGHEST_HZ:
            raise ValueError(f"bands must lie within {_LOWEST_HZ:g} to {_HIGHEST_HZ:g} Hz")
        return self


class WsstSettings(_WsstBands):
    """Synchrosqueezed band power over a sliding window."""

    type: Literal["wsst"] = "wsst"

    def extractor(self, n_channels: int) -> Extractor:
        return WsstExtractor(self, n_channels)


class WsstTensorSettings(_WsstBands):
    """The same in each of `n_frames` parts of the window, against the average reference."""

    weighs_time: ClassVar[bool] = True

    type: Literal["wsst-tensor"] = "wsst-tensor"
    n_frames: int = Field(ge=1, le=8)

    def extractor(self, n_channels: int) -> Extractor:
        return WsstTensorExtractor(self, n_channels)


class WsstExtractor(Extractor):
    """The change in log power, (n_bands, n_channels)."""

    segment_hops = 4
    _step = 1

    def __init__(self, settings: _WsstBands, n_channels: int) -> None:
        n_samples, self._bands_hz = self.segment_hops * HOP_SAMPLES, settings.bands_hz
        # Wavelets that peak outside a band still hold part of it.
        range_hz = min(settings.bands_hz)[0] / 2, 1.5 * settings.highest_hz
        self._wsst = planned(n_samples, WORKING_RATE_HZ, *range_hz, self._step)
        # Mirroring distorts a segment's ends. These weights add up to a constant across hops.
        self._weights = taper("hann", n_samples)[:: self._step] / (n_samples / self._step / 2)
        self.n_features = len(settings.bands_hz) * n_channels

    def summarise(self, segment_uv: Floats) -> Floats:
        power_uv2 = self._wsst.band_power(segment_uv.T, self._bands_hz)
        return np.asarray(power_uv2 @ self._weights + _FLOOR_UV2)

    def features(self, window: Floats, baseline: Floats, usable: Bools, fullness: float) -> Floats:
        return fill_left_out(np.log(window / baseline), usable).ravel()


class WsstTensorExtractor(WsstExtractor):
    """The change in log power, (n_channels, n_bands, n_frames), and then the blink rate."""

    _step = 16
    needs_average_reference = True
    appends_blinking = True

    def __init__(self, settings: WsstTensorSettings, n_channels: int) -> None:
        super().__init__(settings, n_channels)
        self.n_frames = settings.n_frames
        self.log_power = slice(self.n_features * settings.n_frames)
        self.n_features = self.n_features * settings.n_frames + 1

    def features(self, window: Floats, baseline: Floats, usable: Bools, fullness: float) -> Floats:
        # A window with holes is noisier, and that noise must not pass for load.
        return fill_left_out(np.log(window / baseline), usable).T.ravel() * math.sqrt(fullness)
