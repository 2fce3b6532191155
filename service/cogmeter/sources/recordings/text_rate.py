"""The sampling rate of a text export: measured from its timestamps, for `dsp.rate` to judge.

`stamps_s` is the first timestamps of the file, shape (n_samples,), with NaN for missing ones.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cogmeter.dsp.rate import differs, nominal_rate_hz, overruling_rate_hz, usual_rate_hz
from cogmeter.eeg import Floats, Ints
from cogmeter.limits import MIN_RATE_HZ

_STEADY_WITHIN = 0.03
_SHORTEST_RUN_S = 0.2
_SHORTEST_SPAN_S = 1.0
_SHORTEST_PAUSE_S = 0.5
_BURST_S = 0.7
_ROUNDED_ROWS = 10
_FINEST_ROUNDING_S = 0.09
_COARSEST_STEP_S = 1.5
FINER_UNITS = {1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
_SURELY_SAMPLES_BELOW_HZ = 900
"""From here up, the rows may be a summary in a coarser unit, such as band powers once a second."""
_MILLISECOND_STEPS_S = 0.00101
_PACE_BLOCK_ROWS = 240
_PACE_WITHIN_S = 0.015


class Measured(NamedTuple):
    """The rate that timestamps show between their pauses."""

    rate_hz: float
    """Zero if they do not rise."""
    is_even: bool = False
    """Nearly every step is one period."""
    is_coarse: bool = False
    """They count whole seconds, so they show pauses but do not time a sample."""
    is_exact: bool = False
    """The steps differ by no more than rounding, so the rate is as sure as an LSL stream's."""

    @property
    def nominal_hz(self) -> float:
        return nominal_rate_hz(self.rate_hz, is_rough=not self.is_exact)


def measure_rate(stamps_s: Floats) -> Measured:
    """Measure the rate through jitter, packets, rounding and pauses."""
    steps_s = np.diff(stamps_s)
    changes = np.flatnonzero(steps_s > 0)
    is_shared = 0 < _ROUNDED_ROWS * len(changes) <= np.count_nonzero(steps_s == 0)
    if is_shared and np.median(steps_s[changes]) > _FINEST_ROUNDING_S:
        return _rounded_rate(changes, steps_s[changes])
    if even_hz := _even_rate_hz(steps_s[np.isfinite(steps_s)]):
        in_run_s = steps_s[steps_s * even_hz < 1.5]
        rounding_s = max(0.1 / even_hz, min(_MILLISECOND_STEPS_S, 0.4 / even_hz))
        is_exact = even_hz >= MIN_RATE_HZ and np.ptp(in_run_s[in_run_s >= 0]) <= rounding_s
        return Measured(even_hz, is_even=True, is_exact=bool(is_exact))
    # Long spans see past packets and rounding; short ones fit between frequent gaps.
    long_hz, short_hz = (_median_rate_hz(stamps_s, lag) for lag in (240, 48))
    is_short_better = 1.05 * long_hz < short_hz < 1.3 * long_hz and usual_rate_hz(short_hz, 0.02)
    return Measured(short_hz if is_short_better else long_hz)


def finer_unit_s(
    stamps: Floats, units_s: Iterable[float], declared_hz: float | None
) -> float | None:
    """The one of `FINER_UNITS` in which stamps that are too slow as seconds show a rate of EEG."""
    if measure_rate(stamps).rate_hz >= MIN_RATE_HZ:
        return None
    is_by_block = 2 * np.count_nonzero(np.diff(stamps) == 0) >= len(stamps) - 1
    for unit_s in units_s:
        rate_hz = measure_rate(stamps * unit_s).rate_hz
        if declared_hz and not differs(rate_hz, declared_hz):
            return unit_s
        if usual_hz := usual_rate_hz(rate_hz):
            is_no_summary = unit_s < 1e-3 and (is_by_block or usual_hz % 100)
            if usual_hz < _SURELY_SAMPLES_BELOW_HZ or is_no_summary:
                return unit_s
    return None


def keeps_pace(stamps_s: Floats) -> bool:
    """Whether packets arrive at a steady rate. Lost ones make the stamps stray from a line."""
    stamps_s = stamps_s[np.isfinite(stamps_s)]
    size = min(_PACE_BLOCK_ROWS, len(stamps_s) // 8)
    if not size or not (rate_hz := _median_rate_hz(stamps_s, 10 * size)):
        return False
    # Jitter only ever delays, so the earliest stamp of each block is the true one.
    late_s = stamps_s - np.arange(len(stamps_s)) / rate_hz
    steps_s = np.diff(late_s[: len(late_s) // size * size].reshape(-1, size).min(axis=1))
    return bool(np.median(np.abs(steps_s - np.median(steps_s))) < _PACE_WITHIN_S)


def checked_rate_hz(
    declared_hz: float, measured: Measured, stamps_s: Floats, counts: Floats, hides_loss: bool
) -> tuple[float, list[str]]:
    """Keep a declared rate, unless steady timestamps clearly show another.

    `counts` is the number of each sample, counting lost ones. `hides_loss` is for a device that
    loses packets without a trace, so that a somewhat lower rate proves nothing. A note names both
    rates if they differ.
    """
    shown_hz, is_steady = measured.rate_hz, measured.is_even or measured.is_coarse
    is_rough = hides_loss or not measured.is_exact
    if not shown_hz or not overruling_rate_hz(shown_hz, declared_hz, is_rough=is_rough):
        return declared_hz, []
    if not is_steady:
        lag = max(1, min(len(stamps_s) // 2, round(10 * shown_hz)))
        spans_s, spanned = stamps_s[lag:] - stamps_s[:-lag], counts[lag:] - counts[:-lag]
        if not np.any(rises := spans_s > _SHORTEST_SPAN_S):
            return declared_hz, []
        spans_s, spanned = spans_s[rises], spanned[rises]
        low_hz, shown_hz, high_hz = np.percentile(spanned / spans_s, [25, 50, 75])
        # A span holds a whole number of bursts, so only the mean of many is exact.
        is_near = np.abs(spanned / spans_s / shown_hz - 1) < _BURST_S / np.median(spans_s)
        if is_near.any():
            shown_hz = spanned[is_near].sum() / spans_s[is_near].sum()
        is_steady = high_hz - low_hz < _STEADY_WITHIN * shown_hz
        if not overruling_rate_hz(shown_hz, declared_hz, is_rough=True):
            return declared_hz, []
    rate_hz = nominal_rate_hz(float(shown_hz), is_rough=is_rough)
    may_be_loss = hides_loss and 0.58 < shown_hz / declared_hz < 1
    if is_steady and (not may_be_loss or usual_rate_hz(shown_hz, 0.003)):
        return rate_hz, [
            f"It should be sampled at {declared_hz:g} Hz, but its timestamps show a steady "
            f"{rate_hz:g} Hz, which is used. To overrule that, give --rate {declared_hz:g}."
        ]
    cause = ": samples may have been lost" if shown_hz < declared_hz else ", and not steadily"
    return declared_hz, [
        f"It is read at {declared_hz:g} Hz, though its timestamps show about {shown_hz:.0f} rows a "
        f"second{cause}. If that is the true rate, give --rate {rate_hz:g}."
    ]


def _rounded_rate(changes: Ints, steps_s: Floats) -> Measured:
    """Many rows share each stamp, so count the rows from one change to the next."""
    step_s = float(np.median(steps_s))
    if len(changes) < 2 or step_s > _COARSEST_STEP_S:
        return Measured(0.0)
    n_rows, spans_s = np.diff(changes), steps_s[1:]
    is_whole = spans_s - n_rows * np.median(spans_s / n_rows) < _SHORTEST_PAUSE_S
    return Measured(float(n_rows[is_whole].sum() / spans_s[is_whole].sum()), is_coarse=step_s > 0.5)


def _even_rate_hz(steps_s: Floats) -> float:
    """Zero unless the steps are alike, in runs too long to be packets that arrived at once."""
    step_s = float(np.median(steps_s)) if len(steps_s) else 0.0
    if step_s < 1e-9 or np.mean(np.abs(steps_s / step_s - 1) < 0.3) < 0.9:
        return 0.0
    # Stamps in whole milliseconds now and then step by two where the period is just over one.
    longest_s = step_s * (2.5 if abs(step_s - 0.001) < 1e-5 else 1.5)
    in_run_s = steps_s[(steps_s >= 0) & (steps_s < longest_s)]
    n_gaps = np.count_nonzero(steps_s > 10 * step_s)
    if in_run_s.sum() < _SHORTEST_RUN_S * n_gaps:
        return 0.0
    return float(1 / in_run_s.mean())


def _median_rate_hz(stamps_s: Floats, lag: int) -> float:
    """Zero if the stamps do not rise."""
    lag = min(len(stamps_s) // 2, lag)
    spans_s = stamps_s[lag:] - stamps_s[: len(stamps_s) - lag]
    spans_s = spans_s[np.isfinite(spans_s)]
    span_s = float(np.median(spans_s)) if len(spans_s) else 0.0
    return lag / span_s if span_s > 1e-9 else 0.0
