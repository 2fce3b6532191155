"""The signal itself, (n_channels, n_samples), for a user's own network or estimator.

After the pipeline's cleaning, the continuous signal passes a causal Butterworth band-pass. Each
window is then resampled with a Kaiser-windowed sinc, and scaled. Bad and absent electrodes are
filled in from the others, up to a quarter of them.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cogmeter.dsp.filters import (
    HOP_SAMPLES,
    WORKING_RATE_HZ,
    CausalFilter,
    RingBuffer,
    butterworth,
    passband_hz,
)
from cogmeter.dsp.preprocessing import Hop
from cogmeter.eeg import Bools, Floats
from cogmeter.features.extractor import Features
from cogmeter.features.trials import TrialSettings, fill_from_neighbours, nearness

Scale = Literal["microvolts", "volts", "standardised"]

SHORTEST_RAW_WINDOW_S, LONGEST_RAW_WINDOW_S = 0.25, 30.0
LOWEST_RATE_HZ, HIGHEST_RATE_HZ = 16, 2048
LOWEST_EDGE_HZ, HIGHEST_EDGE_HZ = 0.1, passband_hz(WORKING_RATE_HZ)
FILTER_ORDER = 4
_MOST_VALUES = 2**20
# The sinc's reach to each side, at the lower rate. With this beta it passes 0.42 of that rate.
_SINC_SAMPLES, _KAISER_BETA = 12, 6.0
_BLOCK_SAMPLES = 64


class RawSignal(Features):
    """What a sliding window and an epoch of samples share."""

    takes_stand_ins: ClassVar[bool] = False
    most_filled_share: ClassVar[float] = 0.25

    rate_hz: float = Field(ge=LOWEST_RATE_HZ, le=HIGHEST_RATE_HZ)
    scale: Scale = "microvolts"
    """`standardised` gives each electrode a mean of 0 and a deviation of 1 in each window."""

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        (low_hz, high_hz), *others = self.bands_hz
        if others or low_hz < LOWEST_EDGE_HZ or high_hz > min(self.rate_hz / 2, HIGHEST_EDGE_HZ):
            raise ValueError("it needs one band, within half of its rate and 0.1 to 100 Hz")
        return self

    @property
    def length_s(self) -> float:
        raise NotImplementedError

    @property
    def highest_hz(self) -> float:
        """A source at the network's own rate always delivers enough."""
        return min(self.bands_hz[0][1], passband_hz(self.rate_hz))

    @property
    def prefilter(self) -> Floats:
        return butterworth(FILTER_ORDER, *self.bands_hz[0])

    @property
    def margin_samples(self) -> int:
        """How far the resampler reaches past each end, at the working rate."""
        if self.rate_hz == WORKING_RATE_HZ:
            return 0
        return math.ceil(_SINC_SAMPLES * max(WORKING_RATE_HZ / self.rate_hz, 1))

    def shape(self, channels: Sequence[str]) -> tuple[int, ...]:
        return len(channels), round(self.length_s * self.rate_hz)

    def check_layout(self, channels: Sequence[str]) -> None:
        if math.prod(self.shape(channels)) > _MOST_VALUES:
            raise ValueError(f"a window has more than {_MOST_VALUES:,} values")

    def resampler(self, first_place: float) -> Callable[[Floats], Floats]:
        """Plans the step from filtered (n, n_channels) at the working rate to the network's input.

        `first_place` is where the first sample of the result lies among those n.
        """
        step, reach = WORKING_RATE_HZ / self.rate_hz, self.margin_samples
        places = first_place + step * np.arange(self.shape(())[1])
        blocks = []
        for own in np.array_split(places, math.ceil(len(places) / _BLOCK_SAMPLES)):
            start, stop = math.ceil(own[0] - reach - 1e-6), math.floor(own[-1] + reach + 1e-6) + 1
            offsets = own - np.arange(start, stop)[:, None]
            inside = np.clip(1 - (offsets / max(reach, 1)) ** 2, 0, None)
            weights = np.sinc(offsets / max(step, 1)) * np.i0(_KAISER_BETA * np.sqrt(inside))
            weights *= inside > 0
            blocks.append((slice(start, stop), weights / weights.sum(axis=0)))
        return lambda x_uv: self._scaled(np.hstack([x_uv[rows].T @ w for rows, w in blocks]))

    def _scaled(self, window_uv: Floats) -> Floats:
        if self.scale == "standardised":
            centred_uv = window_uv - window_uv.mean(axis=1, keepdims=True)
            return np.asarray(centred_uv / (centred_uv.std(axis=1, keepdims=True) + 1e-9))
        return window_uv * 1e-6 if self.scale == "volts" else window_uv


class RawWindowSettings(RawSignal):
    """A sliding window. It is not compared with the baseline."""

    kind: ClassVar[str] = "workload"
    type: Literal["raw-window"] = "raw-window"
    window_s: float = Field(ge=SHORTEST_RAW_WINDOW_S, le=LONGEST_RAW_WINDOW_S)

    @property
    def length_s(self) -> float:
        return self.window_s


class RawEpochSettings(RawSignal, TrialSettings):
    """One epoch about a marker. Its first sample is at `start_s`."""

    kind: ClassVar[str] = "erp"
    type: Literal["raw-epoch"] = "raw-epoch"
    n_trials: Literal[1] = 1

    @property
    def length_s(self) -> float:
        return self.stop_s - self.start_s

    @property
    def margin_samples(self) -> int:
        """One more than the resampler's reach, since the epoch's length is rounded."""
        return super().margin_samples + (self.rate_hz != WORKING_RATE_HZ)

    def transform(self, channels: Sequence[str]) -> Callable[[Floats], Floats]:
        resample = self.resampler(self.margin_samples)
        # The sinc's last taps, which are next to zero, can lie past the epoch.
        return lambda trials_uv: resample(np.pad(trials_uv[0].T, ((0, 2), (0, 0)), "edge"))


class RawWindow:
    """The newest window, in the place of a `FeatureWindow`. Every hop of it must be clean.

    For each of `channels`, `columns` has the source's column, or None if it has none.
    """

    log_power = slice(0)

    def __init__(
        self, settings: RawWindowSettings, channels: Sequence[str], columns: Sequence[int | None]
    ) -> None:
        self._settings, self._channels, self._nearness = settings, channels, nearness(channels)
        self._columns = np.array([column or 0 for column in columns])
        self._present = np.array([column is not None for column in columns])
        self.n_features, n_samples = settings.shape(channels)
        span = (n_samples - 1) * WORKING_RATE_HZ / settings.rate_hz
        self._n_rows = math.ceil(span) + 2 * settings.margin_samples + 1
        self._resample = settings.resampler(self._n_rows - 1 - settings.margin_samples - span)
        self.n_hops = math.ceil(self._n_rows / HOP_SAMPLES)
        """How many hops one window needs."""
        self._signal = RingBuffer(self._n_rows, len(columns))
        self._filter = CausalFilter(settings.prefilter)
        self._clean_hops: deque[Bools] = deque(maxlen=self.n_hops)
        self._problem: str | None = None
        self.good_share = 1.0
        """The share of the electrodes that the last `features` did not have to fill in."""

    def retake_baseline(self) -> None:
        return

    def push(self, hop: Hop) -> None:
        if hop.is_first:
            self._filter, self._problem = CausalFilter(self._settings.prefilter), None
        if hop.is_first or hop.quality.problem:
            self._clean_hops.clear()
        self._signal.extend(self._filter.apply(hop.samples_uv.take(self._columns, axis=1)))
        if hop.quality.problem:
            self._problem = hop.quality.problem
        else:
            self._clean_hops.append(hop.quality.usable[self._columns] & self._present)

    def features(self) -> Floats | str:
        """(n_channels, n_samples), or why there is no window."""
        if len(self._clean_hops) < self.n_hops:
            return self._problem or "gathering clean signal"
        usable = np.logical_and.reduce(self._clean_hops)
        self.good_share = float(usable.mean())
        if self.good_share < 1 - self._settings.most_filled_share:
            bad = [name for name, good in zip(self._channels, usable, strict=True) if not good]
            return f"too few of the model's electrodes are good (not {', '.join(bad)})"
        samples_uv = self._signal.newest(self._n_rows).copy()
        return self._resample(fill_from_neighbours(samples_uv, usable, self._nearness))

    def towards_newest(self) -> None:
        return None
