"""Absolute and relative band power by Welch's method, against the wearer's baseline.

After Mora Sánchez et al., "A cognitive brain-computer interface prototype for the continuous
monitoring of visual working memory load".
"""

from typing import Literal

import numpy as np

from cogmeter.dsp.filters import HOP_SAMPLES, butterworth
from cogmeter.eeg import Bools, Floats
from cogmeter.features.covariance import average_reference
from cogmeter.features.extractor import (
    BandSpectra,
    Extractor,
    FeatureSettings,
    fill_left_out,
    log_ratio,
)

_FLOOR_UV2 = 1e-9


class BandPowerSettings(FeatureSettings):
    """Band power over a sliding window."""

    type: Literal["band-power"] = "band-power"
    plain: bool = False
    """Only the change in log power, and against the average reference."""

    def extractor(self, n_channels: int) -> Extractor:
        return (PlainPowerExtractor if self.plain else BandPowerExtractor)(self, n_channels)


class BandPowerExtractor(Extractor):
    """The change in log power and in log share of power, (2, n_bands, n_channels).

    References
    ----------
    Mora Sánchez et al., "A cognitive brain-computer interface prototype for the continuous
    monitoring of visual working memory load".
    """

    segment_hops = 2  # 0.5 s, so that segments overlap by half

    def __init__(self, settings: BandPowerSettings, n_channels: int) -> None:
        self.prefilter = butterworth(3, 1.0, 90.0)
        self._spectra = BandSpectra(settings.bands_hz, self.segment_hops * HOP_SAMPLES, "hamming")
        self.n_features = 2 * len(settings.bands_hz) * n_channels

    def summarise(self, segment_uv: Floats) -> Floats:
        return self._spectra.power(segment_uv) + _FLOOR_UV2

    def features(self, window: Floats, baseline: Floats, usable: Bools, fullness: float) -> Floats:
        absolute = np.log(window / baseline)
        relative = absolute - np.log(window.sum(axis=0) / baseline.sum(axis=0))
        return fill_left_out(np.stack([absolute, relative]), usable).ravel()


class PlainPowerExtractor(Extractor):
    """The change in log power against the average reference, (n_bands, n_channels)."""

    segment_hops = 4

    def __init__(self, settings: BandPowerSettings, n_channels: int) -> None:
        self._spectra = BandSpectra(settings.bands_hz, self.segment_hops * HOP_SAMPLES)
        self.n_features = len(settings.bands_hz) * n_channels

    def summarise(self, segment_uv: Floats) -> Floats:
        # Covariances, since only later is it known which electrodes may go into the average.
        return self._spectra.covariance(segment_uv)

    def features(self, window: Floats, baseline: Floats, usable: Bools, fullness: float) -> Floats:
        reference = average_reference(usable)
        now, before = (np.sum(reference @ x * reference, axis=-1) for x in (window, baseline))
        return log_ratio(now, before, usable).ravel()
