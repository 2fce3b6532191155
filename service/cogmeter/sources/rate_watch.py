"""Follows a live stream's true rate, and holds its first samples back while that is in doubt."""

import numpy as np

from cogmeter.dsp.rate import WINDOW_S, corrected_rate_hz, differs, mean_rate_hz
from cogmeter.eeg import Floats

_FIRST_LOOK_S = 1.0
_FIRST_VERDICT_S = 3.0
"""Before the first window is full, so that an honest stream's first estimate does not wait."""
_NEXT_VERDICT_S = 1.5
_LAST_VERDICT_S = 9.0
_NEARLY_STEADY = 2.0
_LONGEST_PAUSE_S = 1.5
_BETWEEN_BURSTS_S = 0.1
_MOST_STAMPS = 500_000


class RateWatch:
    """Decides the rate of one connection. Every `now_s` is in seconds on one steady clock.

    `declared_hz` is 0 if there is none. `rate_hz` is the rate to begin with: the declared one, or
    what was measured at the last connection. It `is_fixed` if the user gave it, or the stream is
    cogmeter's own.
    """

    def __init__(self, declared_hz: float, rate_hz: float, *, is_fixed: bool = False) -> None:
        self.declared_hz, self.rate_hz, self.is_fixed = declared_hz, rate_hz, is_fixed
        self.is_in_doubt = False
        """Whether the first samples disagree with the declared rate, for a cause not yet known."""
        self.is_starting = not is_fixed
        """Whether the first verdict is still to come."""
        self._is_early = True
        self._first_arrival_s: float | None = None
        self._last_arrival_s = 0.0
        self._verdict_due_s = _FIRST_VERDICT_S
        self._stamps: list[Floats] = []
        self._count = 0
        self._proposed_hz: float | None = None

    @property
    def is_holding(self) -> bool:
        """Whether samples must wait, because they might be scored at a wrong rate."""
        return self.is_starting and bool(self._count) and (self._is_early or self.is_in_doubt)

    def push(self, stamps_s: Floats, now_s: float) -> None:
        """Take the newest stamps, shape (n_samples,), in seconds. There may be none."""
        if self.is_fixed:
            return
        if len(stamps_s):
            self._stamps.append(stamps_s)
            self._count += len(stamps_s)
            self._last_arrival_s = now_s
        if self.is_starting:
            if self._count:
                self._judge_start(now_s)
        elif self._count >= WINDOW_S * self.rate_hz > 0:
            # Scoring is under way, so a change needs two windows that agree.
            before_hz, found_hz = self._proposed_hz, self._measure(np.concatenate(self._stamps))
            if before_hz and found_hz and not differs(found_hz, before_hz):
                self._adopt(found_hz)
            self._proposed_hz, self._stamps, self._count = found_hz, [], 0

    def _judge_start(self, now_s: float) -> None:
        if self._first_arrival_s is None:
            self._first_arrival_s = now_s
        stamps_s = np.concatenate(self._stamps)
        self._stamps = [stamps_s]
        stamps_s = _to_start_of_last_burst(stamps_s)
        span_s = abs(float(stamps_s[-1] - stamps_s[0]))
        self._is_early = max(span_s, now_s - self._first_arrival_s) < _FIRST_LOOK_S
        is_off = len(stamps_s) > 1 and differs(mean_rate_hz(stamps_s), self.declared_hz)
        is_off |= not self.declared_hz
        is_paused = now_s - self._last_arrival_s > _LONGEST_PAUSE_S
        self.is_in_doubt = is_off and not self._is_early and not is_paused
        is_overdue = now_s - self._first_arrival_s > _LAST_VERDICT_S or self._count > _MOST_STAMPS
        if span_s < self._verdict_due_s and not is_overdue:
            return
        found_hz = self._measure(stamps_s)
        if found_hz is None and span_s < _LAST_VERDICT_S and not is_overdue:
            is_nearly_steady = corrected_rate_hz(stamps_s, self.declared_hz, _NEARLY_STEADY)
            if is_nearly_steady or not self.rate_hz or self._needs_more(stamps_s):
                self._verdict_due_s = span_s + _NEXT_VERDICT_S
                return
        if found_hz:
            self._adopt(found_hz)
        self.is_starting = self.is_in_doubt = False
        self._stamps, self._count = [], 0

    def _needs_more(self, stamps_s: Floats) -> bool:
        """If so many samples were lost, nothing would be `ok`, so waiting costs no estimate."""
        is_far_short = mean_rate_hz(stamps_s) < 0.6 * self.declared_hz
        return _has_long_chunks(stamps_s) or bool(is_far_short and np.diff(stamps_s).max() < 0.3)

    def _measure(self, stamps_s: Floats) -> float | None:
        if self.declared_hz and not differs(mean_rate_hz(stamps_s), self.declared_hz):
            return self.declared_hz
        return corrected_rate_hz(stamps_s, self.declared_hz)

    def _adopt(self, rate_hz: float) -> None:
        if rate_hz == self.declared_hz or differs(rate_hz, self.rate_hz):
            self.rate_hz = rate_hz


def _to_start_of_last_burst(stamps_s: Floats) -> Floats:
    """Where samples are stamped as their burst arrives, a rate must count whole bursts."""
    steps_s = np.diff(stamps_s)
    starts = np.flatnonzero(steps_s > _BETWEEN_BURSTS_S) + 1
    if len(starts) and steps_s[starts - 1].sum() > 0.75 * steps_s.sum():
        return stamps_s[: starts[-1] + 1]
    return stamps_s


def _has_long_chunks(stamps_s: Floats) -> bool:
    """Whether the stamps jump a few times at even intervals, which is too few to measure by."""
    steps_s = np.diff(stamps_s)
    jumps = np.flatnonzero(np.abs(steps_s - np.median(steps_s)) > np.median(steps_s) / 2)
    sizes = np.diff(jumps, prepend=-1)
    return 2 <= len(jumps) <= 6 and bool(np.ptp(sizes) <= 0.1 * sizes.mean())
