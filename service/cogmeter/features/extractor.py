"""The base classes of features: frozen settings in a manifest, and the extractors they make.

A new sliding-window feature is a `FeatureSettings` and an `Extractor` in a module of their own, and
a line in `FEATURE_TYPES` in `models/manifest.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Annotated, ClassVar

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from cogmeter.dsp.filters import WORKING_RATE_HZ, Taper, taper
from cogmeter.eeg import Bools, Floats

Band = tuple[float, float]
"""From the lower edge in Hz up to, and without, the upper one."""


def _check_band(band: Band) -> Band:
    if not 0 < band[0] < band[1] <= WORKING_RATE_HZ / 2:
        raise ValueError(f"a band must rise within 0 to {WORKING_RATE_HZ // 2} Hz, not {band}")
    return band


Bands = Annotated[
    tuple[Annotated[Band, AfterValidator(_check_band)], ...], Field(min_length=1, max_length=16)
]


class Extractor(ABC):
    """Summarises each segment once; a window and the baseline are means of those summaries.

    Nothing in an extractor is fitted to labels, so features can be computed ahead of the folds.
    """

    segment_hops: int
    n_features: int
    prefilter: Floats | None = None
    """Second-order sections that the signal passes through first, restarted at each break."""
    needs_average_reference = False
    """Whether each segment is first set against the mean of its usable electrodes. A summary that
    is not a covariance cannot be re-referenced later."""
    n_frames: int | None = None
    """If set, `features` gets the mean of each of so many parts of the window, oldest first."""
    appends_newest = False
    """Whether the window's features are followed by those of the segment that has just ended, or
    by zeros if it was not clean. `n_features` then counts both."""
    log_power = slice(None)
    """Which features are changes in log power, from which drift is judged."""
    appends_blinking = False
    """Whether the last feature is how much the wearer blinks. `n_features` then counts it."""

    @abstractmethod
    def summarise(self, segment_uv: Floats) -> Floats:
        """Reduces one clean segment to an array of fixed shape that can be averaged.

        The segment is (n_samples, n_channels) in µV, at the working rate.
        """

    @abstractmethod
    def features(self, window: Floats, baseline: Floats, usable: Bools, fullness: float) -> Floats:
        """Compares the window with the baseline, each the mean of its segments' summaries.

        An electrode that is False in `usable`, (n_channels,), must not affect the result.
        `fullness` is the share of a whole window's signal that went into `window`, up to 1. The
        result has one dimension, without what `appends_newest` and `appends_blinking` add.
        """


class Features(BaseModel, ABC):
    """The part of a model's manifest that says which features it takes."""

    kind: ClassVar[str]
    """The row of `KINDS` whose models take these features."""
    needs_training: ClassVar[bool] = True
    """False if a model without classes or layouts can still report what it measures."""
    needs_anchors: ClassVar[bool] = False
    """Whether each layout holds fitted covariances, from which the features are measured."""
    weighs_time: ClassVar[bool] = False
    """Whether the model weighs the parts of its window itself, so that its load rests on that."""
    takes_stand_ins: ClassVar[bool] = True
    """Whether a nearby electrode may take the place of one that a device lacks."""
    most_filled_share: ClassVar[float] = 1.0
    """A further limit on the share of a layout's electrodes that may be bad or absent."""
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    bands_hz: Bands
    if TYPE_CHECKING:
        type: str
        """The name in a manifest. Each subclass declares it as a `Literal`."""

    def check_layout(self, channels: Sequence[str]) -> None:
        """Raises `ValueError` if a model may not take these features from so many electrodes."""
        return

    @property
    def highest_hz(self) -> float:
        """A device must deliver frequencies up to this."""
        return max(high for _, high in self.bands_hz)

    @abstractmethod
    def shape(self, channels: Sequence[str]) -> tuple[int, ...]:
        """The shape of one estimate's features, on a layout's electrodes."""


class FeatureSettings(Features):
    """Features of a sliding window."""

    kind: ClassVar[str] = "workload"

    def shape(self, channels: Sequence[str]) -> tuple[int, ...]:
        return (self.extractor(len(self.select(channels))).n_features,)

    def select(self, channels: Sequence[str]) -> list[int]:
        """The indices of those of a layout's electrodes that the extractor gets."""
        return list(range(len(channels)))

    @abstractmethod
    def extractor(self, n_channels: int) -> Extractor:
        """Makes the extractor for one sliding window, on the electrodes that `select` kept."""


# Mathematics that several extractors share.


class BandSpectra:
    """Band power and covariance of one segment. Their mean over segments is Welch's method.

    Removing the mean, tapering and the Fourier transform of the wanted bins are one matrix. A
    segment is (n_samples, n_channels) in µV, at the working rate. A band includes its lower edge,
    but not its upper edge.

    References
    ----------
    Welch 1967, "The use of fast Fourier transform for the estimation of power spectra".
    """

    def __init__(self, bands_hz: Sequence[Band], n_samples: int, window: Taper = "hann") -> None:
        frequencies_hz = np.fft.rfftfreq(n_samples, 1 / WORKING_RATE_HZ)
        in_band = np.array([(lo <= frequencies_hz) & (frequencies_hz < hi) for lo, hi in bands_hz])
        wanted = in_band.any(axis=0)
        weights = taper(window, n_samples)
        weights *= np.sqrt(2 / (n_samples * np.sum(weights**2)))
        basis = np.fft.rfft(np.diag(weights), axis=0)[wanted]
        basis -= basis.mean(axis=1, keepdims=True)
        self._basis = np.vstack([basis.real, basis.imag])
        self._in_band = np.tile(in_band[:, wanted], 2).astype(float)
        # Each band's rows of the basis, filled up with the row of zeros that follows the last.
        self._padded_basis = np.vstack([self._basis, np.zeros(n_samples)])
        self._rows = np.full((len(bands_hz), 2 * in_band.sum(axis=1).max()), len(self._basis))
        for rows, band in zip(self._rows, self._in_band, strict=True):
            rows[: np.count_nonzero(band)] = np.flatnonzero(band)

    def power(self, segment_uv: Floats) -> Floats:
        """The power in µV², (n_bands, n_channels)."""
        return np.asarray(self._in_band @ (self._basis @ segment_uv) ** 2)

    def covariance(self, segment_uv: Floats) -> Floats:
        """The covariance in µV², (n_bands, n_channels, n_channels), with power on the diagonal."""
        coefficients = (self._padded_basis @ segment_uv).take(self._rows, axis=0)
        return np.asarray(coefficients.swapaxes(1, 2).copy() @ coefficients)


@lru_cache(maxsize=16)
def band_spectra(bands_hz: tuple[Band, ...], n_samples: int) -> BandSpectra:
    """One for all headsets, so that its matrix stays in the processor's cache."""
    return BandSpectra(bands_hz, n_samples)


def log_ratio(power: Floats, baseline_power: Floats, usable: Bools) -> Floats:
    """The change in log power. An electrode that is left out takes the mean of the others.

    Powers are (..., n_channels) in µV², and `usable` is (n_channels,).
    """
    change = np.log((power + 1e-9) / (baseline_power + 1e-9))
    if np.count_nonzero(usable) < len(usable):
        change[..., ~usable] = change[..., usable].mean(axis=-1, keepdims=True)
    return np.asarray(change)


def fill_left_out(changes: Floats, usable: Bools) -> Floats:
    """Gives what is left out the mean of the others, or zero if there are no others.

    `changes` is (..., n) and `usable` is (n,), for n electrodes or pairs of them.
    """
    if usable.all():
        return changes
    others = changes[..., usable].sum(axis=-1, keepdims=True) / max(usable.sum(), 1)
    return np.where(usable, changes, others)
