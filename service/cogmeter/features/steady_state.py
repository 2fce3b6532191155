"""Steady-state responses: inter-trial phase coherence and signal-to-noise ratio, with p-values.

Each trial is differenced and Fourier-transformed, and the gain of both mains notches is divided
out. So with only the 60 Hz notch on, an amplitude at 45 Hz reads about 8% high. The noise is the
mean of up to six pairs of neighbouring bins. `snr_p` compares each trial with its own neighbours,
so that one noisy trial cannot make a response.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from cogmeter.dsp.filters import WORKING_RATE_HZ, notches
from cogmeter.eeg import Bools, Floats
from cogmeter.electrodes import distances_deg
from cogmeter.errors import UserError
from cogmeter.features.extractor import Band
from cogmeter.features.trials import TrialSettings

# The shared settings, and the feature type `itpc`.

SETTABLE = ("start_s", "stop_s", "n_trials")
"""The settings that a user may change, as `Recipe.settable` lists them."""
_PAPER_ELECTRODES = tuple(
    f"{row}{column}" for row in ("F", "FC", "C") for column in ("3", "1", "z", "2", "4")
)
_LOWEST_HZ, _HIGHEST_HZ, _NARROWEST_HZ = 16, 47, 8
_MOST_ROWS = 48
_SHORTEST_WAVELET_S = 0.05


class AssrSettings(TrialSettings):
    """What the features of every `assr` model share."""

    kind: ClassVar[str] = "assr"
    needs_training: ClassVar[bool] = False
    start_s: float = Field(0.0, ge=-2, le=5)
    stop_s: float = Field(3.0, gt=0, le=10)
    n_trials: int = Field(15, ge=2, le=200)
    fewest_trials: int | None = Field(8, ge=2, le=200)

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if len(self.bands_hz) > 1 or not 1 <= len(self.frequencies_hz) <= _MOST_ROWS:
            raise ValueError(f"bands_hz must be one band of 1 to {_MOST_ROWS} whole frequencies")
        return self

    @property
    def frequencies_hz(self) -> Floats:
        """Every whole number in the band."""
        low_hz, high_hz = self.bands_hz[0]
        return np.arange(np.ceil(low_hz), np.floor(high_hz) + 1, dtype=float)


class ItpcSettings(AssrSettings):
    """Images of inter-trial phase coherence, (n_channels, n_frequencies, n_times), from 0 to 1.

    References
    ----------
    Montilla-Trochez et al. 2019, "Convolutional neural network for cognitive task prediction from
    EEG's auditory steady state responses".
    """

    type: Literal["itpc"] = "itpc"
    n_times: int = Field(16, ge=1, le=64)

    @property
    def times_s(self) -> Floats:
        """The samples at the middles of `n_times` equal parts of the trial."""
        samples = (np.arange(self.n_times) + 0.5) * self.n_samples // self.n_times
        return np.asarray(self.start_s + samples / WORKING_RATE_HZ)

    @property
    def wavelet_s(self) -> float:
        """The standard deviation of the Morlet wavelets: longer trials resolve more finely."""
        return max((self.stop_s - self.start_s) / 12, _SHORTEST_WAVELET_S)

    def shape(self, channels: Sequence[str]) -> tuple[int, ...]:
        return len(channels), len(self.frequencies_hz), self.n_times

    def transform(self, channels: Sequence[str]) -> Callable[[Floats], Floats]:
        samples_s = self.start_s + np.arange(self.n_samples) / WORKING_RATE_HZ
        envelopes = np.exp(-0.5 * ((samples_s[:, None] - self.times_s) / self.wavelet_s) ** 2)
        carriers = np.exp(-2j * np.pi * np.outer(samples_s, self.frequencies_hz))
        wavelets = (carriers[:, :, None] * envelopes[:, None, :]).reshape(self.n_samples, -1)
        # The trial's edges cut the outer wavelets short, which would let an offset through.
        wavelets = np.ascontiguousarray(wavelets - wavelets.mean(axis=0)).view(float)
        shape = self.shape(channels)

        def images(trials_uv: Floats) -> Floats:
            parts = trials_uv.reshape(-1, self.n_samples) @ wavelets
            return phase_coherence(parts.view(complex).reshape(-1, *shape))

        return images


def phase_coherence(coefficients: np.typing.NDArray[np.complex128]) -> Floats:
    """Inter-trial phase coherence: the length of the trials' mean unit vector, from 0 to 1.

    `coefficients` is (n_trials, ...), from a Fourier or wavelet transform.

    References
    ----------
    Tallon-Baudry et al. 1996, "Stimulus specificity of phase-locked and non-phase-locked 40 Hz
    visual responses in human".
    """
    return np.asarray(abs(np.mean(coefficients / np.maximum(abs(coefficients), 1e-30), axis=0)))


def steady_state_band(bandwidth_hz: float) -> Band:
    """The band from above the alpha rhythm to below the mains, as far as the device delivers.

    Raises `UserError` if that leaves less than 8 Hz.
    """
    if bandwidth_hz < _LOWEST_HZ + _NARROWEST_HZ:
        raise UserError(
            f"the recordings hold EEG only up to {bandwidth_hz:g} Hz, and this recipe needs "
            f"{_LOWEST_HZ + _NARROWEST_HZ} Hz or more. Record at a higher rate."
        )
    return _LOWEST_HZ, min(_HIGHEST_HZ, int(bandwidth_hz))


def itpc_settings(bandwidth_hz: float) -> ItpcSettings:
    """The default phase coherence images for a device, as `Recipe.features` asks for them."""
    return ItpcSettings(bands_hz=(steady_state_band(bandwidth_hz),))


def around_cz(channels: Sequence[str]) -> tuple[str, ...]:
    """The 15 `channels` nearest to those of Montilla-Trochez et al., F3 to C4, in their order."""
    distances = distances_deg(channels, _PAPER_ELECTRODES)
    nearest = np.lexsort((distances.mean(axis=1), distances.min(axis=1).round()))
    return tuple(channels[index] for index in sorted(nearest[: len(_PAPER_ELECTRODES)]))


# The response at given frequencies, and the feature type `steady-state`.

LOWEST_HZ, HIGHEST_HZ = 4.0, 100.0
MAINS_GUARD_HZ = 3.0
"""Nearer to the mains than this, the notch leaves too little to measure."""
_MAINS_HZ = (50.0, 60.0)
_MOST_PAIRS, _FARTHEST_HZ, _FARTHEST_SHARE = 6, 6.0, 0.2
_STEPS_PER_HZ = 3
_ONSET_SAMPLES = WORKING_RATE_HZ // 2
_TINY = 1e-20


class Response(NamedTuple):
    """Measures, each (n_channels, n_frequencies). A p-value is for one electrode and frequency."""

    phase_coherence: Floats
    phase_p: Floats
    snr: Floats
    """The trials' power over that of the neighbouring bins: 1 without a response."""
    snr_p: Floats
    coherent_snr: Floats
    """The coherent average's power over the same: 1 / n_trials without a response."""
    amplitude_uv: Floats
    """The amplitude of the coherent average."""


def is_measurable(frequencies_hz: Floats | float, bandwidth_hz: float = HIGHEST_HZ) -> Bools:
    """Whether each frequency, in any shape, is in the source's band and clear of the notches."""
    hz = np.asarray(frequencies_hz)
    from_mains_hz = abs(hz[..., None] - _MAINS_HZ).min(axis=-1)
    return np.asarray((hz > 0) & (hz <= bandwidth_hz) & (from_mains_hz >= MAINS_GUARD_HZ - 1e-6))


class ResponseEstimator:
    """Fourier bins at each frequency and on both sides of it, planned for one length of trial.

    There is no taper, so that the bins are independent. Differencing the samples keeps slow waves
    from leaking in instead, and neighbours come in pairs, so that the spectrum's slope cancels.
    `frequencies_hz` is (n_frequencies,), and `n_samples` is at the working rate.
    """

    def __init__(
        self, frequencies_hz: Floats, n_samples: int, bandwidth_hz: float = HIGHEST_HZ
    ) -> None:
        from scipy import signal

        steps = np.arange(-_MOST_PAIRS, _MOST_PAIRS + 1)
        offsets_hz = steps * WORKING_RATE_HZ / n_samples
        bins_hz = frequencies_hz[:, None] + offsets_hz
        farthest_hz = np.minimum(_FARTHEST_HZ, _FARTHEST_SHARE * frequencies_hz)[:, None]
        usable = is_measurable(bins_hz, bandwidth_hz) & (abs(offsets_hz) <= farthest_hz)
        neighbours = (usable & usable[:, ::-1] & (steps != 0)) | (abs(steps) == 1)
        self._n_neighbours = neighbours.sum(axis=1)
        self._weights = neighbours / self._n_neighbours[:, None]
        distinct_hz, index = np.unique(bins_hz.round(9), return_inverse=True)
        self._index = index.reshape(bins_hz.shape)
        notched = signal.sosfreqz(notches(_MAINS_HZ), distinct_hz, fs=WORKING_RATE_HZ)[1]
        turns = np.outer(np.arange(n_samples - 1), distinct_hz / WORKING_RATE_HZ)
        self._kernel = (np.exp(-2j * np.pi * turns) / np.maximum(abs(notched), 0.1)).view(float)
        self._gain = (n_samples - 1) * np.sin(np.pi * frequencies_hz / WORKING_RATE_HZ)

    def measure(self, trials_uv: Floats) -> Response:
        """Measures the response at each electrode and frequency. `phase_p` is Rayleigh's test.

        `trials_uv` is (n_trials, n_channels, n_samples or more). The trials must not overlap.
        """
        from scipy import special

        n_trials = len(trials_uv)
        differences = np.diff(trials_uv[..., : len(self._kernel) + 1])
        bins = (differences @ self._kernel).view(complex)
        centre = bins[..., self._index[:, _MOST_PAIRS]]
        power = abs(centre) ** 2
        noise = np.sum((abs(bins) ** 2)[..., self._index] * self._weights, axis=-1) + _TINY
        # Against its own neighbours, each trial's term is Exp(1) however noisy that trial is.
        evidence = self._n_neighbours * np.log1p(power / noise / self._n_neighbours)
        coherence, average = phase_coherence(centre), abs(centre.mean(axis=0))
        return Response(
            phase_coherence=coherence,
            phase_p=_rayleigh_p(coherence, n_trials),
            snr=power.mean(axis=0) / noise.mean(axis=0),
            snr_p=special.gammaincc(n_trials, evidence.sum(axis=0)),
            coherent_snr=average**2 / noise.mean(axis=0),
            amplitude_uv=average / self._gain,
        )


def _rayleigh_p(coherence: Floats, n: int) -> Floats:
    """An approximation. For few trials it is close near 0.05, and errs upwards below that."""
    return np.asarray(np.exp(np.sqrt(1 + 4 * n + 4 * n**2 * (1 - coherence**2)) - (1 + 2 * n)))


class SteadyStateSettings(AssrSettings):
    """The features are (n_spans, 2, n_channels, n_frequencies): the amplitudes over the noise of
    the trials and of their coherent average, compressed. The spans are the whole trial, and the
    first half second of a longer one, which is all that a train of clicks fills."""

    type: Literal["steady-state"] = "steady-state"

    @property
    def grid_hz(self) -> Floats:
        """Close enough for a 3 s trial's response not to fall between two."""
        whole_hz = self.frequencies_hz
        return np.linspace(whole_hz[0], whole_hz[-1], _STEPS_PER_HZ * (len(whole_hz) - 1) + 1)

    @property
    def _spans(self) -> list[int]:
        return sorted({min(_ONSET_SAMPLES, self.n_samples), self.n_samples})

    def shape(self, channels: Sequence[str]) -> tuple[int, ...]:
        return len(self._spans), 2, len(channels), len(self.grid_hz)

    def transform(self, channels: Sequence[str]) -> Callable[[Floats], Floats]:
        estimators = [ResponseEstimator(self.grid_hz, n_samples) for n_samples in self._spans]

        def features(trials_uv: Floats) -> Floats:
            responses = (estimator.measure(trials_uv) for estimator in estimators)
            return np.log1p(np.sqrt([(x.snr, x.coherent_snr) for x in responses]))

        return features
