"""Measures the P300 with no training: the difference between targets and standards in one run.

The wave that is reported is the usual one: below 10 Hz, against the 0.2 s before the marker. The
test looks at 1.5 to 8 Hz, because slow drift and so short a baseline add much noise and little
response. It compares the largest difference from 0.25 to 0.6 s, on any electrode and of either
sign, with those of shuffled markers. So `p` allows for that choice, and assumes nothing about the
noise. A trial that is louder than most counts for less, whatever its marker.

The peak of a noisy wave is too large on average: trust the amplitude only where `p` is small.
The bands were chosen on the public oddball recordings.

References
----------
Nichols and Holmes 2002, "Nonparametric permutation tests for functional neuroimaging".
"""

from collections.abc import Sequence
from functools import cache
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from cogmeter.dsp.filters import WORKING_RATE_HZ
from cogmeter.eeg import Bools, Floats
from cogmeter.electrodes import distances_deg
from cogmeter.features.extractor import Bands, Features
from cogmeter.features.trials import low_pass_matrix

START_S, N_SAMPLES = -0.1875, WORKING_RATE_HZ
_STEP = 8
TIMES_S = START_S + np.arange(0, N_SAMPLES, _STEP) / WORKING_RATE_HZ
P300_S = (0.25, 0.6)
NEAR_PZ_DEG = 45.0
"""Further from Pz, as on a headband, the reference decides the P300's sign."""
FEWEST_TRIALS = 8
"""Of targets, and of standards."""
_WAVE_HZ, _TESTED_HZ = 10.0, (1.5, 8.0)
_N_SHUFFLES, _SHUFFLES_AT_ONCE = 4999, 250
_CLEAR_P = 0.01


class OddballSettings(Features):
    """The built-in model `oddball`. Its manifest's `events` are the target and the standard."""

    kind: ClassVar[str] = "oddball"
    needs_training: ClassVar[bool] = False
    type: Literal["difference-wave"] = "difference-wave"
    bands_hz: Bands = ((0.5, _WAVE_HZ),)

    def shape(self, channels: Sequence[str]) -> tuple[int, ...]:
        return len(channels), len(TIMES_S)


class Difference(NamedTuple):
    """Targets less standards, on the electrodes that had enough of both."""

    electrodes: list[str]
    wave_uv: Floats
    """(n_electrodes, n_times), at `TIMES_S`."""
    error_uv: Floats
    """Its standard error."""
    electrode: str
    amplitude_uv: float
    latency_s: float
    p: float


def filter_trial(epoch_uv: Floats) -> Floats:
    """From (N_SAMPLES, n_channels) to (2, n_channels, n_times): as reported, and as tested."""
    return np.asarray(epoch_uv.T @ _filters(), np.float32)


@cache
def _filters() -> Floats:
    wave = low_pass_matrix(N_SAMPLES, _WAVE_HZ)
    wave -= wave[:, : round(-START_S * WORKING_RATE_HZ)].mean(axis=1, keepdims=True)
    slow, tested = (low_pass_matrix(N_SAMPLES, x) for x in _TESTED_HZ)
    return np.stack([wave, tested - tested @ slow])[..., ::_STEP]


def measure(
    trials_uv: Floats, usable: Bools, is_target: Bools, channels: Sequence[str]
) -> Difference | None:
    """None if no electrode has `FEWEST_TRIALS` of each kind.

    `trials_uv` is (n_trials, 2, n_channels, n_times) from `filter_trial`, and `usable` is
    (n_trials, n_channels).
    """
    from scipy.interpolate import CubicSpline

    kept = np.minimum(usable[is_target].sum(0), usable[~is_target].sum(0)) >= FEWEST_TRIALS
    if not kept.any():
        return None
    electrodes = [name for name, is_kept in zip(channels, kept, strict=True) if is_kept]
    reported, tested = np.moveaxis(trials_uv[:, :, kept], 1, 0)
    power = np.where(usable[:, kept], tested.var(axis=-1) + 1e-9, np.nan)
    weights = np.nan_to_num(1 / np.maximum(power / np.nanmedian(power, axis=0), 1))[..., None]
    in_range = np.flatnonzero((P300_S[0] <= TIMES_S) & (P300_S[1] >= TIMES_S))
    scores, p_values = _permutation_test(tested[..., in_range], weights, is_target)
    # Seen from the top of the head, a P300 is positive. A negative peak is then something else.
    is_clear_p300 = (scores > 0) & (p_values < _CLEAR_P)
    is_clear_p300 &= distances_deg(["Pz"], electrodes).min() <= NEAR_PZ_DEG
    ranked = abs(scores) * is_clear_p300 if is_clear_p300.any() else abs(scores)
    row, column = np.unravel_index(ranked.argmax(), ranked.shape)
    near_s = TIMES_S[in_range[column]] + np.arange(-_STEP, _STEP + 1) / WORKING_RATE_HZ
    near_s = np.clip(near_s, *P300_S)
    peak = CubicSpline(TIMES_S, _difference(tested, weights, is_target)[0][row])(near_s)
    latency_s = float(near_s[np.argmax(peak * np.sign(scores[row, column]))])
    wave_uv, error_uv = _difference(reported, weights, is_target)
    amplitude_uv = float(CubicSpline(TIMES_S, wave_uv[row])(latency_s))
    p = float(p_values[row, column])
    return Difference(electrodes, wave_uv, error_uv, electrodes[row], amplitude_uv, latency_s, p)


def _difference(trials_uv: Floats, weights: Floats, is_target: Bools) -> tuple[Floats, Floats]:
    means, variances = [], []
    for rows in (is_target, ~is_target):
        shares = weights[rows] / weights[rows].sum(axis=0)
        means.append(np.sum(shares * trials_uv[rows], axis=0))
        squares = np.sum((shares * (trials_uv[rows] - means[-1])) ** 2, axis=0)
        variances.append(squares / (1 - np.sum(shares**2, axis=0) + 1e-9))
    return means[0] - means[1], np.sqrt(variances[0] + variances[1])


def _permutation_test(values: Floats, weights: Floats, is_target: Bools) -> tuple[Floats, Floats]:
    """Each electrode's and time's standardised difference, and its p among all of them."""
    centred = weights * (values - np.sum(weights * values, axis=0) / weights.sum(axis=0))
    columns = centred.reshape(len(values), -1).astype(np.float32)
    columns /= np.linalg.norm(columns, axis=0) + 1e-12
    marks = is_target.astype(np.float32)
    rng = np.random.default_rng(0)  # The same run always gives the same p.
    largest = np.concatenate(
        [
            abs(rng.permuted(np.tile(marks, (_SHUFFLES_AT_ONCE, 1)), axis=1) @ columns).max(axis=1)
            for _ in range(0, _N_SHUFFLES, _SHUFFLES_AT_ONCE)
        ]
    )[:_N_SHUFFLES]
    scores = (marks @ columns).reshape(values.shape[1:])
    n_as_large = _N_SHUFFLES - np.searchsorted(np.sort(largest), abs(scores) - 1e-6)
    return scores, (n_as_large + 1) / (_N_SHUFFLES + 1)
