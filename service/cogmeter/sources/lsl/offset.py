"""Bringing a sender's stamps onto this machine's LSL clock."""

import logging
import math
import time
from itertools import pairwise
from typing import Any

import numpy as np

from cogmeter.eeg import Floats
from cogmeter.process.liblsl import load_pylsl, local_clock

log = logging.getLogger(__name__)

FOREIGN_BASE_S = 600.0
"""Stamps further than this from now are on some other clock."""

_FIRST_ESTIMATE_TIMEOUT_S = 2.0
_NOISE_S = 0.0005
_JUMP_S = 0.5
_UNIX_MATCH_S = 2.0
_RECHECK_STEP_S = 5.0
_STUCK_S = 2.0


class ClockOffset:
    """What to add to stamps on a sender's LSL clock. Only the constructor waits for liblsl.

    The `pylsl.StreamInlet` is kept until `release`.
    """

    def __init__(self, inlet: Any) -> None:
        self._inlet = inlet
        measured_s = self._measure(_FIRST_ESTIMATE_TIMEOUT_S)
        self.measured = measured_s is not None
        """Whether the sender answered the first round of time probes."""
        self.offset_s = measured_s if measured_s and abs(measured_s) > _NOISE_S else 0.0

    def follow(self, largest_step_s: float) -> float:
        """The offset, moved toward liblsl's latest estimate gently enough to reorder nothing.

        It moves by at most `largest_step_s`, unless a clock has jumped.
        """
        measured_s = self._measure(0.0)
        if measured_s is not None:
            change_s = measured_s - self.offset_s
            if abs(change_s) > _JUMP_S:  # The first answer came late, or a machine slept.
                self.offset_s = measured_s
            elif abs(change_s) > _NOISE_S:
                self.offset_s += min(max(change_s, -largest_step_s), largest_step_s)
        return self.offset_s

    def release(self) -> None:
        """Let go of the inlet, so that it can be destroyed."""
        self._inlet = None

    def _measure(self, timeout_s: float) -> float | None:
        inlet, errors = self._inlet, load_pylsl().util
        try:
            return None if inlet is None else float(inlet.time_correction(timeout_s))
        except (errors.TimeoutError, errors.LostError):  # The next pull reports a loss.
            return None


class ClockBase:
    """Moves stamps that are in Unix time, on a device's clock or useless onto the sender's clock.

    The base is found at the first stamp, and again wherever the stamps leap. Samples that are timed
    by arrival are spaced at `rate_hz`.
    """

    def __init__(self, rate_hz: float) -> None:
        self.shift_s = 0.0
        """What is being added to the stamps; zero while they are on an LSL clock."""
        self._period_s = 1 / rate_hz
        self._last_raw_s = math.nan
        self._last_s = -math.inf
        self._unchanged_samples = 0
        self._useless = False
        self._warned: set[str] = set()

    def move(self, stamps_s: Floats, offset_s: float) -> Floats:
        """Put stamps that have just arrived, (n_samples,), on the sender's LSL clock.

        `offset_s` leads from that clock to ours. A single stamp that was not a number gives NaN.
        """
        if self._runs_on(stamps_s):
            self._unchanged_samples, self._last_raw_s = 0, float(stamps_s[-1])
            self._last_s = self._last_raw_s + self.shift_s
            return stamps_s + self.shift_s
        now_s = local_clock() - offset_s
        finite = np.flatnonzero(np.isfinite(stamps_s))
        # Clipped, so that no difference between two of them overflows.
        raw_s = np.clip(stamps_s[finite], -1e30, 1e30)
        steps_s = np.diff(raw_s, prepend=self._last_raw_s)
        self._unchanged_samples = 0 if steps_s.any() else self._unchanged_samples + len(stamps_s)
        if len(finite):
            self._last_raw_s = float(raw_s[-1])
        if math.isnan(self._last_raw_s) or self._unchanged_samples * self._period_s > _STUCK_S:
            self._useless = True
            self._warn_once(
                "The stream's stamps stand still or are not numbers; timing it by arrival."
            )
        if self._useless:
            first_s = self._arrival_s(now_s, len(stamps_s) - 1)
            self._last_s = first_s + (len(stamps_s) - 1) * self._period_s
            return np.linspace(first_s, self._last_s, len(stamps_s))

        moved_s = np.full(len(stamps_s), np.nan)
        leaps = ~(np.abs(steps_s) <= _RECHECK_STEP_S)
        for start, stop in pairwise(sorted({0, *np.flatnonzero(leaps).tolist(), len(finite)})):
            if leaps[start]:
                later_samples = len(stamps_s) - 1 - int(finite[start])
                self.shift_s = self._find_shift_s(raw_s[start:stop], offset_s, later_samples)
            moved_s[finite[start:stop]] = raw_s[start:stop] + self.shift_s
            self._last_s = float(raw_s[stop - 1]) + self.shift_s
        return moved_s

    def _runs_on(self, stamps_s: Floats) -> bool:
        """The usual case, told cheaply: the stamps are numbers, advance, and do not leap."""
        back_s = self._last_raw_s - float(stamps_s.min())
        ahead_s = float(stamps_s.max()) - self._last_raw_s
        reach_s = _RECHECK_STEP_S / 2
        return back_s < reach_s and 0 < ahead_s < reach_s and not self._useless

    def _find_shift_s(self, run_s: Floats, offset_s: float, later_samples: int) -> float:
        # Both clocks are read together, since any wait between them would shift the whole stream.
        now_s, unix_s = local_clock() - offset_s, time.time()
        first_s = float(run_s[0])
        if first_s - _UNIX_MATCH_S < unix_s < run_s[-1] + _UNIX_MATCH_S:
            self._warn_once("The stream is stamped in Unix time; converting it to the LSL clock.")
            return now_s - unix_s
        for shift_s in (self.shift_s, 0.0):
            # A sender that plays faster than real time is near its last stamp, and not near now.
            if any(abs(first_s + shift_s - x) < FOREIGN_BASE_S for x in (now_s, self._last_s)):
                return shift_s
        self._warn_once("The stream is stamped on an unknown clock; aligning it by arrival.")
        return self._arrival_s(now_s, later_samples) - first_s

    def _arrival_s(self, now_s: float, later_samples: int) -> float:
        return max(now_s - later_samples * self._period_s, self._last_s + self._period_s)

    def _warn_once(self, warning: str) -> None:
        if warning not in self._warned:
            self._warned.add(warning)
            log.warning("%s", warning)
