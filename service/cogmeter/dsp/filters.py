"""The working rate and its hops, and the causal filters and resampler that run on them.

Whatever the amplifier's rate, all processing is at 256 Hz, in hops of a quarter of a second.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from cogmeter.eeg import Chunk, Floats, SignalInfo

WORKING_RATE_HZ = 256
HOPS_PER_SECOND = 4
HOP_SAMPLES = WORKING_RATE_HZ // HOPS_PER_SECOND
HOP_S = 1 / HOPS_PER_SECOND


def passband_hz(rate_hz: float) -> float:
    """The highest frequency that resampling from `rate_hz` to the working rate leaves unchanged."""
    return min(0.42 * rate_hz, 100.0)


def bandwidth_hz(info: SignalInfo) -> float:
    """The highest frequency at which this source's working signal can be trusted."""
    return min(passband_hz(info.rate_hz), info.bandwidth_hz or info.rate_hz)


def raw_samples_before_hop(hop_index: int, rate_hz: int) -> int:
    """Where a hop starts in the raw signal. At 250 Hz, hops take 63 and 62 samples in turn.

    Hops count from 0 at the last break. `rate_hz` is the source's, rounded.
    """
    return -(-hop_index * rate_hz // HOPS_PER_SECOND)


class RingBuffer:
    """Keeps the latest rows as one contiguous array. Rows not yet written read as zero."""

    def __init__(self, capacity: int, n_columns: int) -> None:
        self._capacity = capacity
        # Each row is stored twice, one capacity apart, so that no read wraps or copies.
        self._rows = np.zeros((2 * capacity, n_columns))
        self._next = 0

    def extend(self, rows: Floats) -> None:
        """Appends (n_rows, n_columns), oldest first, and drops the oldest."""
        rows, halves = rows[-self._capacity :], self._rows.reshape(2, self._capacity, -1)
        before_wrap = min(len(rows), self._capacity - self._next)
        halves[:, self._next : self._next + before_wrap] = rows[:before_wrap]
        if before_wrap < len(rows):
            halves[:, : len(rows) - before_wrap] = rows[before_wrap:]
        self._next = (self._next + len(rows)) % self._capacity

    def newest(self, n_rows: int) -> Floats:
        """The latest rows, up to the capacity and oldest first: a view, valid until `extend`."""
        if n_rows > self._capacity:
            raise ValueError(f"asked for {n_rows} rows of a ring that keeps {self._capacity}")
        end = self._next + self._capacity
        return self._rows[end - n_rows : end]


# Filter coefficients and tapers.
#
# SciPy has all of these, and the tests compare with it. Importing `scipy.signal` for them would
# double the daemon's start-up time and add half to its memory.

Taper = Literal["hann", "hamming"]

_NOTCH_WIDTH_HZ = 4.0


def butterworth(order: int, low_hz: float, high_hz: float | None = None) -> Floats:
    """A Butterworth filter for the working rate, as SciPy's second-order sections (n_sections, 6).

    The edges are at −3 dB, and `order` is that of the low-pass prototype. Without `high_hz` it is a
    high-pass, which needs an even order.
    """
    prototype = -np.exp(1j * np.pi * np.arange(1 - order, order, 2) / (2 * order))
    low = _warped(low_hz)
    # Each analogue section is numerator / (s² + damping · s + stiffness).
    if high_hz is None:
        if order % 2:
            raise ValueError(f"a high-pass needs an even order, not {order}")
        numerator = np.array([1.0, -2.0, 1.0])
        denominators = [(-2 * low * pole.real, low**2) for pole in prototype[: order // 2]]
    else:
        width, centre_squared = _warped(high_hz) - low, _warped(high_hz) * low
        numerator = width * np.array([1.0, 0.0, -1.0])
        halves = prototype[: order // 2] * width / 2
        spreads = np.sqrt(halves**2 - centre_squared)
        denominators = [(-2 * x.real, abs(x) ** 2) for x in (*halves + spreads, *halves - spreads)]
        denominators += [(width, centre_squared)] * (order % 2)
    sections = np.array(
        [
            [*numerator, 1 + damping + stiffness, 2 * stiffness - 2, 1 - damping + stiffness]
            for damping, stiffness in denominators
        ]
    )
    return np.asarray(sections / sections[:, 3:4])


def notches(frequencies_hz: Sequence[float]) -> Floats:
    """Notches 4 Hz wide around each frequency, as second-order sections (n_frequencies, 6)."""
    gain = 1 / (1 + _warped(_NOTCH_WIDTH_HZ))
    middles = [-2 * gain * math.cos(2 * math.pi * hz / WORKING_RATE_HZ) for hz in frequencies_hz]
    return np.array([[gain, middle, gain, 1.0, middle, 2 * gain - 1] for middle in middles])


def low_pass_taps(n_taps: int, cutoff_hz: float) -> Floats:
    """Designs a Hamming-windowed FIR low-pass with unit gain, for the working rate.

    The amplitude is halved at `cutoff_hz`. An odd length delays by a whole number of samples.
    """
    offsets = np.arange(n_taps) - (n_taps - 1) / 2
    taps = np.sinc(2 * cutoff_hz / WORKING_RATE_HZ * offsets) * np.hamming(n_taps)
    return np.asarray(taps / taps.sum())


def kaiser_order(stopband_db: float, transition_of_nyquist: float) -> tuple[int, float]:
    """Kaiser's formulas for the number of taps and the window's beta.

    The attenuation must be above 50 dB. The transition's width is a share of half the rate.

    References
    ----------
    Kaiser 1974, "Nonrecursive digital filter design using the I0-sinh window function".
    """
    n_taps = (stopband_db - 7.95) / (2.285 * math.pi * transition_of_nyquist) + 1
    return math.ceil(n_taps), 0.1102 * (stopband_db - 8.7)


def taper(name: Taper, n_samples: int) -> Floats:
    """A window function in its periodic form, which suits spectra."""
    return {"hann": np.hanning, "hamming": np.hamming}[name](n_samples + 1)[:-1]


def _warped(hz: float) -> float:
    """The analogue frequency that the bilinear transform takes to `hz`."""
    return math.tan(math.pi * hz / WORKING_RATE_HZ)


# Causal filtering, with the state carried from hop to hop.


class CausalFilter:
    """Second-order sections over hops of (HOP_SAMPLES, n_channels), as one matrix product.

    It starts as if the first hop's mean had always been there, so that an offset does not ring.
    `sections` is (n_sections, 6), from `butterworth` or `notches`.
    """

    def __init__(self, sections: Floats) -> None:
        self._step, self._settled = _plan(np.asarray(sections, float).tobytes())
        self._state: Floats | None = None

    def apply(self, samples: Floats) -> Floats:
        """Filters the next hop, (HOP_SAMPLES, n_channels), and keeps its shape and unit."""
        if self._state is None:
            self._state = np.outer(self._settled, samples.mean(axis=0))
        result: Floats = self._step @ np.concatenate((samples, self._state))
        self._state = result[HOP_SAMPLES:]
        return result[:HOP_SAMPLES]


@lru_cache(maxsize=16)
def _plan(coefficients: bytes) -> tuple[Floats, Floats]:
    """The matrix from a hop and the state before it to the output and the state after it; and
    the state that a constant 1 leaves. The filter is linear, so running it on the identity, in
    transposed direct form II, gives that matrix."""
    sections = np.frombuffer(coefficients).reshape(-1, 6)
    step = np.eye(HOP_SAMPLES + 2 * len(sections))
    states = step[HOP_SAMPLES:].reshape(len(sections), 2, -1)
    for (b0, b1, b2, _, a1, a2), state in zip(sections, states, strict=True):
        for row in step[:HOP_SAMPLES]:
            output = b0 * row + state[0]
            state[0] = b1 * row - a1 * output + state[1]
            state[1] = b2 * row - a2 * output
            row[:] = output
    from_input, from_state = np.hsplit(step[HOP_SAMPLES:], [HOP_SAMPLES])
    return step, np.linalg.solve(np.eye(len(from_state)) - from_state, from_input.sum(axis=1))


# Causal, anti-aliased resampling from any whole rate to the working rate, one hop at a time.

_STOPBAND_DB = 70.0
_BLOCKS = 4


class _HopPlan(NamedTuple):
    blocks: list[tuple[Floats, slice]]
    """Weights for successive outputs, and the past and raw samples that they reach. One matrix
    for the whole hop would be mostly zeros."""
    places: Floats
    """The outputs' places among the hop's raw samples."""


class HopResampler:
    """A Kaiser-windowed sinc filter, laid out as a few matrix products per hop.

    The filter's delay is taken off the output's times, so that events keep their place.
    """

    def __init__(self, rate_hz: float) -> None:
        self._period_s = 1 / rate_hz
        self._n_past, self._plans = _resampling_plan(round(rate_hz))
        self._hop_index = 0
        self._past: Floats | None = None

    def apply(self, hop: Chunk) -> Chunk:
        """Resamples the next hop to (HOP_SAMPLES, n_channels).

        `hop` is the raw samples between two values of `raw_samples_before_hop`, without NaN.
        """
        if self._past is None:
            self._past = np.repeat(hop.samples_uv[:1], self._n_past, axis=0)
        blocks, places = self._plans[self._hop_index % HOPS_PER_SECOND]
        self._hop_index += 1
        samples = np.concatenate((self._past, hop.samples_uv))
        self._past = samples[len(samples) - self._n_past :]
        times_s = np.interp(places, np.arange(len(hop.times_s)), hop.times_s)
        resampled = np.concatenate([weights @ samples[reach] for weights, reach in blocks])
        return Chunk(resampled, times_s + np.minimum(places, 0) * self._period_s)


@lru_cache(maxsize=8)
def _resampling_plan(rate_hz: int) -> tuple[int, list[_HopPlan]]:
    """How many past samples are needed, and a plan for each hop of a second."""
    if rate_hz == WORKING_RATE_HZ:
        unchanged = _HopPlan(_in_blocks(np.eye(HOP_SAMPLES)), np.arange(float(HOP_SAMPLES)))
        return 0, [unchanged] * HOPS_PER_SECOND
    lower_rate_hz = min(rate_hz, WORKING_RATE_HZ)
    transition_hz = lower_rate_hz - 2 * passband_hz(lower_rate_hz)
    n_taps, beta = kaiser_order(_STOPBAND_DB, transition_hz / (rate_hz / 2))
    delay = n_taps // 2 + 1
    plans = []
    for hop_index in range(HOPS_PER_SECOND):
        start = raw_samples_before_hop(hop_index, rate_hz)
        n_raw = raw_samples_before_hop(hop_index + 1, rate_hz) - start
        outputs = hop_index * HOP_SAMPLES + np.arange(HOP_SAMPLES)
        places = outputs * rate_hz / WORKING_RATE_HZ - start - delay
        offsets = places[:, None] - np.arange(-2 * delay, n_raw)
        inside = np.clip(1 - (offsets / delay) ** 2, 0, None)
        window = np.i0(beta * np.sqrt(inside)) * (inside > 0)
        weights = np.sinc(offsets * lower_rate_hz / rate_hz) * window
        # Exactly unit gain, or an electrode offset of 150 mV would come out as ripple.
        plans.append(_HopPlan(_in_blocks(weights / weights.sum(axis=1, keepdims=True)), places))
    return 2 * delay, plans


def _in_blocks(weights: Floats) -> list[tuple[Floats, slice]]:
    blocks = []
    for rows in np.split(weights, _BLOCKS):
        first, last = np.flatnonzero(rows.any(axis=0))[[0, -1]]
        blocks.append((rows[:, first : last + 1].copy(), slice(first, last + 1)))
    return blocks
