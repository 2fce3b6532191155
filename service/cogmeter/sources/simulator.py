"""A simulated wearer, for the demo and for tests. It proves nothing about accuracy.

Its theta rises and its alpha falls with load by construction, which is what the models look for.

It has a 1/f background of 10 µV rms and about 12 blinks a minute.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np
from scipy import signal

from cogmeter.eeg import Floats
from cogmeter.electrodes import distances_deg

# Signal is made in blocks of a fixed length, so that the sizes of reads cannot change it.
_BLOCK_S = 0.125
_BLOCKS_AHEAD = 16  # Noise is filtered ahead, since a call costs far more than a block's samples.
_SETTLING_S = 3.0  # This is longer than the impulse response of any filter here.
_RESPONSE_S = 0.4  # The rhythms follow the load with this time constant.
_BACKGROUND_UV = 10.0
_AMPLIFIER_NOISE_UV = 0.4
_BLINK_UV = 130.0
_BLINK_S = 0.4

Wakefulness = Literal["eyes_closed", "eyes_open", "drowsy"]
_ALPHA_GAINS: dict[Wakefulness, float] = {"eyes_closed": 1.0, "eyes_open": 0.2, "drowsy": 0.2}


@dataclass(frozen=True)
class Responses:
    """How a simulated wearer responds to stimuli."""

    gain: float = 1.0
    """Scales every response: 0 is a wearer who does not respond."""
    steady_s: float = 0.5
    """How long a train of clicks lasts."""
    onset_jitter_s: float = 0.0
    """The standard deviation of a stimulus's true onset about its marker."""


def demo_load(time_s: float) -> float:
    """Return a load of 0 for the first 7 s, and then 1 and 0 in turn for 15 s each."""
    return float(time_s >= 7 and (time_s - 7) % 30 < 15)


class SimulatedWearer:
    """Makes EEG whose alpha falls and whose theta rises with the load.

    The same `seed` gives the same signal, however it is divided among reads. `load` maps seconds
    since the first sample to a load from 0 to 1, and is asked at most an eighth of a second ahead
    of what has been read. `mains_uv` is the typical peak amplitude of the hum.

    `wakefulness` maps those seconds to `eyes_closed`, `eyes_open` or `drowsy`. Open eyes weaken
    alpha, and only they blink. Drowsiness weakens alpha and adds theta. Without it, the wearer both
    blinks and has full alpha.
    """

    def __init__(
        self,
        channels: Sequence[str],
        rate_hz: float,
        seed: int = 0,
        load: Callable[[float], float] = demo_load,
        *,
        blinks_per_minute: float = 12.0,
        mains_uv: float = 0.0,
        mains_hz: float = 50.0,
        responses: Responses | None = None,
        wakefulness: Callable[[float], Wakefulness] | None = None,
    ) -> None:
        self.channels = tuple(channels)
        self.rate_hz = rate_hz
        self._load = load
        # One generator each, so that turning blinks or mains on leaves the rest as it was.
        background, alpha, theta, blinks, mains, evoked, slow = np.random.default_rng(seed).spawn(7)

        def gated(component: _Component, gains: dict[Wakefulness, float]) -> _Component:
            return _Gated(component, gains, wakefulness) if wakefulness else component

        rear = ("PO3", "POz", "PO4")
        self._components: list[_Component] = [
            _Background(channels, rate_hz, background),
            gated(_Rhythm(channels, rate_hz, alpha, rear, (8.8, 11.6), (15.0, 4.5)), _ALPHA_GAINS),
            _Rhythm(channels, rate_hz, theta, ("AFz", "Fz", "FCz"), (4.8, 7.2), (2.5, 8.5)),
        ]
        if blinks_per_minute > 0:
            blinking = _Blinks(channels, blinks, 60 / blinks_per_minute)
            self._components.append(gated(blinking, {"eyes_open": 1.0}))
        if wakefulness:
            sources = ("T7", "Cz", "T8", "Oz")
            diffuse = _Rhythm(channels, rate_hz, slow, sources, (4.0, 7.0), (15.0, 15.0))
            self._components.append(gated(diffuse, {"drowsy": 1.0}))
        if mains_uv > 0:
            self._components.append(_Mains(len(channels), mains, mains_uv, mains_hz))
        self._evoked = EvokedResponses(channels, evoked, self._load_at, responses or Responses())
        self._samples_made = 0
        self._smoothed_load = self._load_at(0.0)
        self._unread: Floats = np.empty((0, len(channels)))

    def stimulate(self, time_s: float, text: str, duration_s: float | None = None) -> None:
        """Present a stimulus. Another thread may be reading meanwhile.

        `time_s` counts from the first sample, and what falls in samples already read is lost.
        `standard` evokes an N1 and a P2. `target` adds a P300, smaller and later under load.
        `count`, `rest` (or `40Hz`) and `read` evoke 40 Hz, from the strongest to the weakest, for
        `duration_s` or else `Responses.steady_s`. Other texts evoke nothing.
        """
        self._evoked.add(time_s, text, duration_s)

    def read(self, n_samples: int) -> Floats:
        """The next EEG in µV, (n_samples, n_channels), at once. `n_samples` may be 0."""
        blocks, available = [self._unread], len(self._unread)
        while available < n_samples:
            blocks.append(self._next_block())
            available += len(blocks[-1])
        samples_uv = np.concatenate(blocks) if len(blocks) > 1 else self._unread
        self._unread = samples_uv[n_samples:]
        if n_samples == 0:
            return samples_uv[:0]
        # Added here and not by the block, so that a live stimulus reaches every unread sample.
        times_s = (self._samples_made - available + np.arange(n_samples)) / self.rate_hz
        return self._evoked.add_to(samples_uv[:n_samples], times_s)

    def _load_at(self, time_s: float) -> float:
        return min(max(self._load(time_s), 0.0), 1.0)

    def _next_block(self) -> Floats:
        steps = np.arange(round(_BLOCK_S * self.rate_hz))
        times_s = (self._samples_made + steps) / self.rate_hz
        self._samples_made += len(steps)
        target = self._load_at(float(times_s[0]))
        remaining = np.exp(-(steps + 1) / (_RESPONSE_S * self.rate_hz))
        load = target + (self._smoothed_load - target) * remaining
        self._smoothed_load = float(load[-1])
        return np.asarray(sum(component.render(times_s, load) for component in self._components))


# The ongoing EEG and its artefacts.


class _Component(Protocol):
    """One thing that the electrodes pick up. The signal is the sum of all of them."""

    def render(self, times_s: Floats, load: Floats) -> Floats:
        """This component's part of the next block, (n_samples, n_channels) in µV.

        `times_s` follows on from the last call. It and `load`, from 0 to 1, are (n_samples,).
        """


def _noise_blocks(
    sos: Floats, shape: tuple[int, int], rate_hz: float, rng: np.random.Generator
) -> Iterator[Floats]:
    """Independent columns of noise, each with unit variance from its first sample.

    `shape` is (n_layers, n_columns), and each block is (n_layers, n_samples, n_columns). `sos`
    filters the first layer, and any others stay white.
    """
    (n_layers, n_columns), n_settling = shape, round(_SETTLING_S * rate_hz)
    gain = 1 / np.linalg.norm(signal.sosfilt(sos, signal.unit_impulse(n_settling)))
    white = rng.standard_normal((n_settling, n_columns))
    _, state = signal.sosfilt(sos, white, axis=0, zi=np.zeros((len(sos), 2, n_columns)))
    while True:
        ahead = rng.standard_normal((_BLOCKS_AHEAD, n_layers, round(_BLOCK_S * rate_hz), n_columns))
        coloured, state = signal.sosfilt(sos, ahead[:, 0].reshape(-1, n_columns), axis=0, zi=state)
        ahead[:, 0] = gain * coloured.reshape(_BLOCKS_AHEAD, -1, n_columns)
        yield from ahead


class _Background:
    """Activity whose power falls about as 1/f, alike at neighbouring electrodes."""

    def __init__(self, channels: Sequence[str], rate_hz: float, rng: np.random.Generator):
        # Poles and zeros in turn approximate a slope that no single filter order gives.
        zeros_hz, poles_hz = np.array([2.0, 11.0]), np.array([0.7, 3.5, 14.0])
        zeros, poles = (np.exp(-2 * np.pi * hz / rate_hz) for hz in (zeros_hz, poles_hz))
        self._noise = _noise_blocks(
            signal.zpk2sos(zeros, poles, 1), (2, len(channels)), rate_hz, rng
        )
        shared = np.exp(-distances_deg(channels, channels) / 70)
        correlation = 0.95 * shared + 0.05 * np.eye(len(channels))
        self._mixing_uv = _BACKGROUND_UV * np.linalg.cholesky(correlation).T

    def render(self, times_s: Floats, load: Floats) -> Floats:
        brain, amplifier = next(self._noise)
        return np.asarray(brain @ self._mixing_uv + _AMPLIFIER_NOISE_UV * amplifier)


class _Rhythm:
    """Narrow-band noise, which waxes and wanes by itself, from sources under a few electrodes."""

    def __init__(
        self,
        channels: Sequence[str],
        rate_hz: float,
        rng: np.random.Generator,
        sources: Sequence[str],
        band_hz: tuple[float, float],
        rms_at_low_and_high_load_uv: tuple[float, float],
    ):
        sos = signal.butter(2, band_hz, "bandpass", fs=rate_hz, output="sos")
        self._noise = _noise_blocks(sos, (1, len(sources)), rate_hz, rng)
        # A shared reference carries part of every rhythm to every electrode, however far.
        weights = 0.4 + 0.6 * np.exp(-((distances_deg(sources, channels) / 50) ** 2))
        self._mixing = weights / np.sqrt(len(sources))
        self._rms_uv = rms_at_low_and_high_load_uv

    def render(self, times_s: Floats, load: Floats) -> Floats:
        rms_uv = np.interp(load, (0, 1), self._rms_uv)
        return np.asarray((next(self._noise)[0] * rms_uv[:, None]) @ self._mixing)


class _Blinks:
    """Positive deflections at irregular intervals, which fade quickly behind the forehead."""

    def __init__(self, channels: Sequence[str], rng: np.random.Generator, mean_interval_s: float):
        from_eyes_deg = distances_deg(channels, ("Fp1", "Fp2")).min(axis=1)
        self._pattern_uv = _BLINK_UV * np.exp(-from_eyes_deg / 36)
        self._rng, self._mean_pause_s = rng, max(mean_interval_s - _BLINK_S, 0.0)
        self._schedule_after(0.0)

    def _schedule_after(self, time_s: float) -> None:
        self._onset_s = time_s + self._rng.gamma(4, self._mean_pause_s / 4)
        self._duration_s = _BLINK_S * self._rng.uniform(0.8, 1.2)
        self._size = self._rng.uniform(0.7, 1.3)

    def render(self, times_s: Floats, load: Floats) -> Floats:
        progress = np.clip((times_s - self._onset_s) / self._duration_s, 0, 1)
        # The lid closes faster than it opens.
        waveform = self._size * np.sin(np.pi * progress**0.7) ** 2
        if progress[-1] >= 1:
            self._schedule_after(float(times_s[-1]))
        return np.outer(waveform, self._pattern_uv)


class _Gated:
    """Another component, with a gain for each state of wakefulness. In any other it is silent."""

    def __init__(
        self,
        component: _Component,
        gains: dict[Wakefulness, float],
        wakefulness: Callable[[float], Wakefulness],
    ):
        self._component, self._gains, self._wakefulness = component, gains, wakefulness
        self._gain = gains.get(wakefulness(0.0), 0.0)

    def render(self, times_s: Floats, load: Floats) -> Floats:
        before, self._gain = self._gain, self._gains.get(self._wakefulness(float(times_s[0])), 0.0)
        ramp = np.linspace(before, self._gain, len(times_s))
        return np.asarray(ramp[:, None] * self._component.render(times_s, load))


class _Mains:
    """Hum, of a different size at each electrode as their impedances differ."""

    def __init__(self, n_channels: int, rng: np.random.Generator, peak_uv: float, hz: float):
        self._pattern_uv, self._hz = peak_uv * rng.uniform(0.5, 1.5, n_channels), hz

    def render(self, times_s: Floats, load: Floats) -> Floats:
        return np.outer(np.sin(2 * np.pi * self._hz * times_s), self._pattern_uv)


# The responses to stimuli.

_TRANSIENT_S = 1.0  # Every transient response has ended by then.
_STEADY_HZ = 40.0
_STEADY_DELAY_S = 0.04
_STEADY_RAMP_S = 0.06
# These are peak sizes at FCz. Attending to the clicks strengthens the response, and reading a
# text weakens it.
_STEADY_UV = {"count": 1.9, "rest": 1.1, "40Hz": 1.1, "read": 0.6}


class _Stimulus(NamedTuple):
    onset_s: float
    text: str
    duration_s: float
    size: float
    p300_delay_s: float


class EvokedResponses:
    """The sum of the responses to the stimuli so far. One thread may add while another renders."""

    def __init__(
        self,
        channels: Sequence[str],
        rng: np.random.Generator,
        load: Callable[[float], float],
        responses: Responses,
    ) -> None:
        self._rng, self._load, self._responses = rng, load, responses
        from_sources_deg = distances_deg(("FCz", "CPz", "Pz"), channels)
        weights = 0.15 + 0.85 * np.exp(-((from_sources_deg / 55) ** 2))
        self._auditory, self._parietal = weights[0], weights[1:].mean(axis=0)
        # People differ, which is what makes a model of others worse than one's own.
        self._gain = responses.gain * rng.uniform(0.85, 1.15)
        self._p300_s = rng.uniform(0.31, 0.35)
        self._added: deque[_Stimulus] = deque()
        self._waiting: list[_Stimulus] = []
        self._begun: list[tuple[_Stimulus, float]] = []

    def add(self, time_s: float, text: str, duration_s: float | None) -> None:
        """Schedules the response to a marker, as `SimulatedWearer.stimulate` describes."""
        if text in _STEADY_UV:
            duration_s = self._responses.steady_s if duration_s is None else duration_s
        elif text in ("standard", "target"):
            duration_s = _TRANSIENT_S
        else:
            return
        jitter, size, delay = self._rng.standard_normal(3)
        onset_s = time_s + jitter * self._responses.onset_jitter_s
        size = self._gain * max(1 + 0.25 * size, 0.0)
        self._added.append(_Stimulus(onset_s, text, duration_s, size, 0.025 * delay))

    def add_to(self, samples_uv: Floats, times_s: Floats) -> Floats:
        """The next samples, (n_samples, n_channels), with their responses. The input is kept."""
        while self._added:
            self._waiting.append(self._added.popleft())
        if due := [x for x in self._waiting if x.onset_s <= times_s[-1]]:
            self._waiting = [x for x in self._waiting if x.onset_s > times_s[-1]]
            self._begun += [(x, self._load(x.onset_s)) for x in due]
        if not self._begun:
            return samples_uv
        samples_uv = samples_uv.copy()
        for stimulus, load in self._begun:
            during = slice(*np.searchsorted(times_s, (stimulus.onset_s, _end_s(stimulus))))
            since_s = times_s[during] - stimulus.onset_s
            samples_uv[during] += stimulus.size * self._response_uv(stimulus, load, since_s)
        self._begun = [x for x in self._begun if _end_s(x[0]) > times_s[-1]]
        return samples_uv

    def _response_uv(self, stimulus: _Stimulus, load: float, since_s: Floats) -> Floats:
        if stimulus.text in _STEADY_UV:
            waveform = _steady_state(since_s - _STEADY_DELAY_S, stimulus.duration_s)
            return np.outer(_STEADY_UV[stimulus.text] * waveform, self._auditory)
        n1_p2_uv = -4.5 * _wave(since_s, 0.1, 0.022) + 3.5 * _wave(since_s, 0.185, 0.03)
        response_uv: Floats = np.outer(n1_p2_uv, self._auditory)
        if stimulus.text == "target":
            peak_s = self._p300_s + 0.07 * load + stimulus.p300_delay_s
            p300_uv = (12.0 - 7.0 * load) * _wave(since_s, peak_s, 0.07)
            response_uv += np.outer(p300_uv, self._parietal)
        return response_uv


def _end_s(stimulus: _Stimulus) -> float:
    return stimulus.onset_s + _STEADY_DELAY_S + stimulus.duration_s


def _wave(times_s: Floats, peak_s: float, width_s: float) -> Floats:
    return np.asarray(np.exp(-0.5 * ((times_s - peak_s) / width_s) ** 2))


def _steady_state(times_s: Floats, duration_s: float) -> Floats:
    envelope = np.clip(np.minimum(times_s, duration_s - times_s) / _STEADY_RAMP_S, 0, 1)
    return np.asarray(envelope * np.sin(2 * np.pi * _STEADY_HZ * times_s))
