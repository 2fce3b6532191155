"""Removes blinks with a spatial filter learnt from the baseline, only while the eyes move.

A blink is one source with a fixed scalp pattern. A minimum-variance beamformer recovers its time
course with as little EEG as possible, and pattern times course is subtracted. A permanent
projection, as with ICA, would cost a four-electrode headset a quarter of its signal all the time.

The course is estimated below 13 Hz. If the baseline had no blink, each gives its own pattern.
"""

from collections import deque
from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np

from cogmeter.dsp.filters import HOP_SAMPLES, RingBuffer, low_pass_taps
from cogmeter.eeg import Bools, Floats
from cogmeter.electrodes import distances_deg

_KEPT = 4 * HOP_SAMPLES
_OUTPUT = slice(2 * HOP_SAMPLES, 3 * HOP_SAMPLES)  # the hop before the newest
_SMALLEST_BLINK_UV = 25.0
_BLINK_OVER_USUAL_RISE = 3.0
_LEAST_CORRELATION = (
    0.75  # the correlation with the expected pattern that tells a blink from a knock
)
_HOPS_TO_LEARN = 6  # about two blinks
_HIGHEST_BLINK_HZ = 13.0
# The gate opens a hop ahead of a blink, and closes slowly over the high-pass filter's undershoot.
_GATE_OFFSETS, _GATE_SHAPE = (-HOP_SAMPLES, -32, 16, 112), (0, 1, 1, 0)
_NEAR_EYES_DEG = 20.0  # from Fp1 or Fp2. From F3 and Fz, most of some people's blinks are missed.
_LONGEST_BLINK_SAMPLES = 2 * HOP_SAMPLES
_FALL_OVER_RISE = 0.65  # After a step, as from a glance, the high-pass filter alone gives 0.6.

_CLOSED_GATE = np.zeros(HOP_SAMPLES)
_FADE_OUT = np.linspace(1, 0, HOP_SAMPLES)[:, None]


class BlinkCounter:
    """A blink is a rise and, within half a second, a fall of like size. Either sign may be up."""

    def __init__(self) -> None:
        self._n_samples = 0
        self._peak_uv, self._peak_at = 0.0, 0
        """Of the rise that waits for its fall, with its sign. 0 if none does."""
        self._fall_sign = 0.0
        """Of the fall in progress, which must not pass for a rise."""

    def push(self, rise_uv: Floats, threshold_uv: float, is_like_blink: bool) -> int:
        """Takes a hop of the eyes' signal, as its change over 150 ms. Counts blinks that end."""
        first, count = self._n_samples, 0
        self._n_samples += len(rise_uv)
        if not (is_like_blink or self._peak_uv):
            self._fall_sign = 0.0
            return 0
        for at, value_uv in enumerate(rise_uv.tolist(), first):
            if value_uv * self._fall_sign > 0:
                continue
            self._fall_sign = 0.0
            if at - self._peak_at > _LONGEST_BLINK_SAMPLES:
                self._peak_uv = 0.0
            if self._peak_uv and value_uv / self._peak_uv < -_FALL_OVER_RISE:
                count, self._peak_uv, self._fall_sign = count + 1, 0.0, value_uv
            elif is_like_blink and abs(value_uv) >= max(threshold_uv, abs(self._peak_uv)):
                self._peak_uv, self._peak_at = value_uv, at
        return count


class BlinkRemover:
    """Subtracts blinks from hops. Its output is one hop late, because it must see a blink coming.

    `channels` are standard electrode names, in the order of the data.

    References
    ----------
    Van Veen et al. 1997, "Localization of brain electrical activity via linearly constrained
    minimum variance spatial filtering".
    """

    def __init__(self, channels: Sequence[str]) -> None:
        from_eyes_deg = distances_deg(channels, ("Fp1", "Fp2")).min(axis=1)
        self._usual_pattern = np.exp(-(from_eyes_deg - from_eyes_deg.min()) / 36)
        self._is_near_eyes = from_eyes_deg <= _NEAR_EYES_DEG
        self.forget()
        self.restart()

    def forget(self) -> None:
        """Drops what was learnt from the baseline."""
        n_channels = len(self._usual_pattern)
        self._pattern_sum, self._pattern_weight = np.zeros(n_channels), np.zeros(n_channels)
        self._n_blink_hops = 0
        self._solved: dict[bytes, tuple[Floats, Floats]] = {}
        """The last filters that were made, by what they were made from."""
        self._background = np.zeros((n_channels, n_channels))
        self._quiet_rises_uv: deque[float] = deque(maxlen=240)
        self._threshold_uv = 2 * _SMALLEST_BLINK_UV

    def restart(self) -> None:
        """Drops the buffered signal after a break, and keeps what was learnt."""
        n_channels = len(self._usual_pattern)
        self._signal = RingBuffer(_KEPT, n_channels)
        self._gate = np.zeros(_KEPT)  # from the start of the output hop on
        self._filters: tuple[Floats, Floats] | None = None
        self._detected: tuple[Floats, Floats] | None = None
        self._trusted: Bools = np.ones(n_channels, bool)
        self._rise_uv = 0.0
        self._latest_pattern = self._usual_pattern
        self._counter = BlinkCounter()
        self.n_blinks: int | None = None
        """How many ended in the newest hop. None if the trusted electrodes cannot show one."""

    def apply(self, newest_uv: Floats, trusted: Bools) -> tuple[Floats, float]:
        """Takes a filtered hop, and returns the one before it without blinks.

        Both are (HOP_SAMPLES, n_channels) in µV. `trusted`, (n_channels,), marks the electrodes
        that are good enough to estimate a blink from. Also returns the share of the hop from which
        a blink was removed.
        """
        self._signal.extend(newest_uv)
        signal_uv = self._signal.newest(_KEPT)
        self._gate = np.concatenate((self._gate[HOP_SAMPLES:], _CLOSED_GATE))
        self._trusted = trusted
        self._detected = self.n_blinks = None
        if (contrast := _contrast(self._usual_pattern.tobytes(), trusted.tobytes())) is not None:
            rise_uv = _rise() @ (signal_uv @ contrast)
            self._detected = self._detect(signal_uv, rise_uv, contrast)
            is_like_blink = self._detected is not None
            count = self._counter.push(rise_uv[-HOP_SAMPLES:], self._threshold_uv, is_like_blink)
            self.n_blinks = count if self._is_near_eyes @ trusted else None
        gate = self._gate[:HOP_SAMPLES]
        if not np.count_nonzero(gate):
            self._filters = None
            return signal_uv[_OUTPUT].copy(), 0.0
        before, self._filters = self._filters, self._spatial_filters(trusted)
        blink_uv = _blink_uv(signal_uv, *self._filters)
        if before is not None and before is not self._filters:
            blink_uv += _FADE_OUT * (_blink_uv(signal_uv, *before) - blink_uv)
        return signal_uv[_OUTPUT] - gate[:, None] * blink_uv, float(gate.sum()) / HOP_SAMPLES

    def learn(self) -> None:
        """Adds the hop just returned, which was fit for the baseline, to what is known."""
        self._solved.clear()
        if self._detected is not None:
            self._pattern_sum += self._detected[0]
            self._pattern_weight += self._detected[1]
            self._n_blink_hops += 1
        elif self._filters is None:
            # Differences stress the bands that the models use over the slow ones.
            steps_uv = np.diff(_low_pass() @ self._signal.newest(_KEPT), axis=0) * self._trusted
            self._background += steps_uv.T @ steps_uv
            self._quiet_rises_uv.append(self._rise_uv)
            if len(self._quiet_rises_uv) % 4 == 0:
                usual_uv = float(np.median(self._quiet_rises_uv))
                self._threshold_uv = max(_SMALLEST_BLINK_UV, _BLINK_OVER_USUAL_RISE * usual_uv)

    def _detect(
        self, signal_uv: Floats, rise_uv: Floats, contrast: Floats
    ) -> tuple[Floats, Floats] | None:
        """Opens the gate on a blink in the newest hop. Returns its pattern, times a weight for
        each electrode, and those weights."""
        trusted, newest_uv = self._trusted, np.abs(rise_uv[-HOP_SAMPLES:])
        self._rise_uv = float(newest_uv.max())
        if self._rise_uv < self._threshold_uv:
            return None
        pattern = (rise_uv @ _rise()) @ signal_uv / (rise_uv @ rise_uv)
        shape = _centred(pattern, trusted)
        if shape @ contrast < _LEAST_CORRELATION * np.linalg.norm(shape) * np.linalg.norm(contrast):
            return None
        first, last = HOP_SAMPLES + np.flatnonzero(newest_uv >= self._threshold_uv)[[0, -1]]
        corners = np.add(_GATE_OFFSETS, (first, first, last, last))
        ramp = np.interp(np.arange(_KEPT), corners, _GATE_SHAPE)
        self._gate = np.maximum(self._gate, np.sin(ramp * np.pi / 2) ** 2)
        weights = trusted * min(self._rise_uv, 200.0) ** 2
        self._latest_pattern = pattern
        return pattern * weights, weights

    def _spatial_filters(self, trusted: Bools) -> tuple[Floats, Floats]:
        """The beamformer and the pattern. Until blinks have been learnt, the pattern is that of
        the blink in progress."""
        pattern = self._latest_pattern
        if self._n_blink_hops >= _HOPS_TO_LEARN:
            known = self._pattern_weight > 0
            pattern = np.divide(
                self._pattern_sum, self._pattern_weight, pattern.copy(), where=known
            )
        key = pattern.tobytes() + trusted.tobytes()
        if key not in self._solved:
            self._solved = {key: (self._beamformer(pattern, trusted), pattern)}
        return self._solved[key]

    def _beamformer(self, pattern: Floats, trusted: Bools) -> Floats:
        power = np.diag(self._background)
        used = trusted & (power > 0) if np.any(trusted & (power > 0)) else trusted
        background = self._background[np.ix_(used, used)]
        ridge = 0.02 * np.trace(background) / max(used.sum(), 1) + 1e-9
        weights = np.zeros(len(pattern))
        weights[used] = np.linalg.solve(background + ridge * np.eye(used.sum()), pattern[used])
        gain = weights @ pattern
        return weights / gain if gain > 0 else weights


def _blink_uv(signal_uv: Floats, beamformer: Floats, pattern: Floats) -> Floats:
    blink_uv: Floats = (_low_pass() @ (signal_uv @ beamformer))[:, None] * pattern
    return blink_uv


@lru_cache(maxsize=512)
def _contrast(usual_pattern: bytes, trusted: bytes) -> Floats | None:
    """The weights that measure a blink of the usual pattern, if these electrodes can."""
    if sum(trusted) < 3:
        return None
    contrast = _centred(np.frombuffer(usual_pattern), np.frombuffer(trusted, bool))
    power = float(contrast @ contrast)
    return contrast / power if power >= 0.02 else None  # all equally far from the eyes


def _centred(values: Floats, trusted: Bools) -> Floats:
    """Free of the reference, and zero where not trusted."""
    return np.asarray((values - values[trusted].mean()) * trusted)


@cache
def _low_pass() -> Floats:
    """(HOP_SAMPLES, _KEPT): the output hop, low-passed without delay."""
    taps = low_pass_taps(97, _HIGHEST_BLINK_HZ)
    return _sliding(taps, range(_OUTPUT.start + 48, _OUTPUT.stop + 48))


@cache
def _rise() -> Floats:
    """(2 * HOP_SAMPLES, _KEPT): the change over 150 ms, of means over 100 ms that null alpha."""
    mean = np.full(26, 1 / 26)
    return _sliding(np.concatenate([-mean, np.zeros(12), mean]), range(_OUTPUT.start, _KEPT))


def _sliding(taps: Floats, last_samples: range) -> Floats:
    matrix = np.zeros((len(last_samples), _KEPT))
    for row, last in zip(matrix, last_samples, strict=True):
        row[last + 1 - len(taps) : last + 1] = taps
    return matrix
