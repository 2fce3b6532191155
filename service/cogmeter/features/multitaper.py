"""Multitaper power and coherence of 2 s epochs, against the wearer's baseline.

After Thomson 1982, "Spectrum estimation and harmonic analysis", as used by Rosipal, Trejo and Nunez
2009, "Application of multi-way EEG decomposition for cognitive workload monitoring".
"""

from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cogmeter.dsp.filters import HOP_SAMPLES, WORKING_RATE_HZ
from cogmeter.eeg import Bools, Floats
from cogmeter.electrodes import distances_deg
from cogmeter.errors import UserError
from cogmeter.features.extractor import Extractor, FeatureSettings, fill_left_out

EPOCH_HOPS = 8
_FLOOR_UV2_PER_HZ = 1e-9
_MOST_BANDS = 64
_TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"


class Multitaper:
    """Spectra from Slepian tapers, planned once for a length of epoch.

    An epoch is (n_samples, n_channels) in µV, at the working rate. Each result is a mean over the
    Fourier bins between two of `edges_hz`, (n_bands + 1,). `time_bandwidth` is NW: there are
    2 NW − 1 tapers, and more of them smooth the spectrum further.

    References
    ----------
    Thomson 1982, "Spectrum estimation and harmonic analysis".
    """

    def __init__(self, edges_hz: Floats, n_samples: int, time_bandwidth: int) -> None:
        from scipy.signal.windows import dpss

        tapers, concentrations = dpss(
            n_samples, time_bandwidth, 2 * time_bandwidth - 1, sym=False, return_ratios=True
        )
        scale = 2 * concentrations / (concentrations.sum() * WORKING_RATE_HZ)
        self._tapers = tapers * np.sqrt(scale)[:, None]
        frequencies_hz = np.fft.rfftfreq(n_samples, 1 / WORKING_RATE_HZ)
        in_band = (edges_hz[:-1, None] <= frequencies_hz) & (frequencies_hz < edges_hz[1:, None])
        self._wanted = in_band.any(axis=0)
        self._averages = in_band[:, self._wanted] / in_band.sum(axis=1, keepdims=True)

    def density(self, epoch_uv: Floats) -> Floats:
        """The power spectral density in µV²/Hz, (n_bands, n_channels)."""
        return np.asarray(self._averages @ np.sum(abs(self._transform(epoch_uv)) ** 2, axis=2))

    def coherence(self, epoch_uv: Floats) -> Floats:
        """Magnitude squared, (n_bands, n_pairs), with pairs in the order of `np.triu_indices`."""
        spectra = self._transform(epoch_uv)
        cross = spectra @ spectra.conj().swapaxes(1, 2)
        power = cross.diagonal(0, 1, 2).real + _FLOOR_UV2_PER_HZ
        first, second = np.triu_indices(epoch_uv.shape[1], 1)
        coherence = abs(cross[:, first, second]) ** 2 / (power[:, first] * power[:, second])
        return np.asarray(self._averages @ coherence)

    def _transform(self, epoch_uv: Floats) -> np.typing.NDArray[np.complex128]:
        """(n_bins, n_channels, n_tapers)"""
        tapered = (epoch_uv - epoch_uv.mean(axis=0)).T[:, None, :] * self._tapers
        return np.asarray(np.fft.rfft(tapered).transpose(2, 0, 1)[self._wanted])


class MultitaperSettings(FeatureSettings):
    """`bands_hz` holds one range, which is cut into steps of `step_hz`."""

    type: Literal["multitaper-power", "multitaper-coherence"]
    step_hz: int = Field(ge=1, le=16)
    time_bandwidth: int = Field(ge=2, le=8)

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        if len(self.bands_hz) > 1 or not 1 <= len(self.edges_hz) - 1 <= _MOST_BANDS:
            raise ValueError(f"there must be one band, of 1 to {_MOST_BANDS} steps")
        return self

    @property
    def edges_hz(self) -> Floats:
        low_hz, high_hz = self.bands_hz[0]
        return low_hz + self.step_hz * np.arange((high_hz - low_hz) // self.step_hz + 1)

    @property
    def is_coherence(self) -> bool:
        return self.type == "multitaper-coherence"

    def select(self, channels: Sequence[str]) -> list[int]:
        """Indices into `channels`, in order: all of them for power, and fewer for coherence.

        Pairs grow as the square of the electrodes, so coherence keeps to those nearest to the 10-20
        positions. It raises `UserError` if there is only one.
        """
        if not self.is_coherence:
            return super().select(channels)
        if len(channels) < 2:
            raise UserError(
                f"coherence needs two electrodes or more, and there is only {channels[0]}. "
                "Use the recipe parafac-psd."
            )
        from scipy.optimize import linear_sum_assignment

        _, nearest = linear_sum_assignment(distances_deg(_TEN_TWENTY.split(), channels) ** 0.5)
        return sorted(nearest.tolist())

    def extractor(self, n_channels: int) -> Extractor:
        return MultitaperExtractor(self, n_channels)


class MultitaperExtractor(Extractor):
    """The change in log density or in coherence, (n_bands, n_channels or n_pairs).

    A window is the mean of its epochs' values. Its bias therefore does not depend on how full it
    is, and its projection on an atom is the mean of theirs.
    """

    segment_hops = EPOCH_HOPS
    appends_newest = True

    def __init__(self, settings: MultitaperSettings, n_channels: int) -> None:
        edges_hz = settings.edges_hz
        self._spectra = Multitaper(edges_hz, EPOCH_HOPS * HOP_SAMPLES, settings.time_bandwidth)
        self._pairs = np.triu_indices(n_channels, 1) if settings.is_coherence else None
        n_columns = len(self._pairs[0]) if self._pairs else n_channels
        self.n_features = 2 * (len(edges_hz) - 1) * n_columns

    def summarise(self, segment_uv: Floats) -> Floats:
        if self._pairs:
            return self._spectra.coherence(segment_uv)
        return np.asarray(np.log(self._spectra.density(segment_uv) + _FLOOR_UV2_PER_HZ))

    def features(self, window: Floats, baseline: Floats, usable: Bools, fullness: float) -> Floats:
        if self._pairs:
            usable = usable[self._pairs[0]] & usable[self._pairs[1]]
        return fill_left_out(window - baseline, usable).ravel()
