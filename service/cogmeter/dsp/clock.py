"""Turning the stamps that arrive with samples into the times at which they were taken.

A stamp is the true time plus a delay, which is never negative. So the clock is a line through
the least delayed stamp of each block of samples. Stamps that leave the line and come back were
a burst; stamps that stay away mean that samples were lost. Every array is (n_samples,).
"""

import numpy as np

from cogmeter.eeg import Floats

GAP_S = 0.030
"""A step that exceeds the sample period by more than this may be lost samples."""
STEP_BACK_S = 0.5
"""A step back by more than this is a new clock, not jitter."""
CONFIRM_S = 0.5
"""How long late stamps are given to come back to the line."""

_LONGEST_BURST_S = 10.0
_BLOCK_S = 0.5
_FIT_BLOCKS = 240
_LEVEL_BLOCKS = 7
_TRUSTED_SPAN_S = 2.0
_LARGEST_JITTER_S = 0.15
_JITTER_MARGIN = 10.0
_JITTER_KEPT_PER_BLOCK = 0.995
_MAX_SLEW = 0.1
_REGULAR_WITHIN = 0.01


class ClockSmoother:
    """Causal timestamp smoothing. The result does not depend on how the stamps are chunked.

    It reads no clock, so it works at any speed of replay. The true rate is measured.
    """

    def __init__(self, nominal_rate_hz: float) -> None:
        self._nominal_period_s = 1 / nominal_rate_hz
        self._block_samples = max(2, round(_BLOCK_S * nominal_rate_hz))
        self._line: _ClockLine | None = None
        self._held_s: Floats = np.empty(0)

    @property
    def rate_hz(self) -> float:
        """The measured sampling rate; the nominal one until there is a measurement."""
        return 1 / (self._line.period_s if self._line else self._nominal_period_s)

    def push(self, stamps_s: Floats) -> Floats:
        """Takes stamps, and gives the times of the oldest samples that have none yet.

        There is one time for each stamp, except after a jump forward. Only later stamps tell a
        burst from a gap, so times are then held for up to `CONFIRM_S` and come with a later call.
        """
        self._held_s = np.concatenate([self._held_s, self._finite(stamps_s)])
        return self._release(final=False)

    def flush(self) -> Floats:
        """The times still held back, for when no more stamps are coming."""
        return self._release(final=True)

    def _release(self, final: bool) -> Floats:
        released: list[Floats] = [np.empty(0)]
        while len(self._held_s):
            if self._line is None:
                self._line = self._start(self._held_s[0])
            count = self._line.count_before_jump(self._held_s)
            if count == 0:
                count = self._resolve_jump(self._line, final)
            if count == 0:
                break
            released.append(self._line.extend(self._held_s[:count]))
            self._held_s = self._held_s[count:]
        return np.concatenate(released)

    def _resolve_jump(self, line: "_ClockLine", final: bool) -> int:
        """How many held stamps can go out, given that the first one jumps; 0 if too soon to say."""
        held_s = self._held_s[: round(_LONGEST_BURST_S / self._nominal_period_s) + 1]
        if held_s[0] < line.last_stamp_s:
            self._line = self._start(held_s[0])
            return 1

        # Waiting is measured on the stamps, which stand still while a long burst catches up.
        expired = np.flatnonzero(held_s - held_s[0] > CONFIRM_S)
        complete = len(expired) > 0 or len(held_s) < len(self._held_s)
        if len(expired):
            held_s = held_s[: expired[0]]
        back = np.flatnonzero(line.delays_s(held_s) <= line.allowance_s(held_s))
        if len(back):
            line.expect_burst(int(back[0]))
            return int(back[0]) + 1
        if not (complete or final):
            return 0

        start_s = float(np.min(held_s - np.arange(len(held_s)) * line.period_s))
        if held_s[0] - start_s < _REGULAR_WITHIN * CONFIRM_S:
            start_s = held_s[0]
        self._line = self._start(max(start_s, line.next_time_s))
        return 1

    def _start(self, time_s: float) -> "_ClockLine":
        line = _ClockLine(time_s, 1 / self.rate_hz, self._nominal_period_s, self._block_samples)
        if self._line:
            line.jitter_s = self._line.jitter_s
        return line

    def _finite(self, stamps_s: Floats) -> Floats:
        """The stamps, with each that is not a number put one period after the one before."""
        stamps_s = np.array(stamps_s, dtype=np.float64)
        for index in (~np.isfinite(stamps_s)).nonzero()[0]:
            if index:
                before_s = stamps_s[index - 1]
            elif len(self._held_s):
                before_s = self._held_s[-1]
            else:
                before_s = self._line.last_stamp_s if self._line else 0.0
            stamps_s[index] = before_s + self._nominal_period_s
        return stamps_s


class _ClockLine:
    """A run of samples with none lost: the line fitted to it, and the times given out so far."""

    def __init__(
        self, start_s: float, period_s: float, nominal_period_s: float, block_samples: int
    ) -> None:
        self.period_s = period_s
        self.tolerance_s = GAP_S
        self.jitter_s = 0.0
        """The largest recent step back. Lost samples never make one, so it is all jitter."""
        self.last_stamp_s = start_s - nominal_period_s
        self._prior_period_s = period_s
        self._nominal_period_s = nominal_period_s
        self._count = 0
        self._burst = range(0)
        self._block_s = np.empty(block_samples)
        self._least_delayed = np.empty((0, 2))
        """Each recent block's sample index and stamp."""
        self._line_start_s = start_s
        self._regular = True
        # Times follow a ramp of their own, steered toward the line, so that a refit is no step.
        self._ramp_index, self._ramp_start_s, self._ramp_step_s = 0, start_s, period_s

    @property
    def next_time_s(self) -> float:
        return self._ramp_start_s + (self._count - self._ramp_index) * self._ramp_step_s

    def delays_s(self, stamps_s: Floats) -> Floats:
        """How far these stamps, taken as the next ones, lie after the line; negative if before."""
        indices = np.arange(self._count, self._count + len(stamps_s))
        return stamps_s - (self._line_start_s + indices * self.period_s)

    def allowance_s(self, stamps_s: Floats) -> Floats:
        """How near the line each of these stamps, the first a jump, must be if none was lost."""
        # A line that has not yet learnt a slow clock lags, so the last stamp counts too.
        last_delay_s = self.last_stamp_s - self._line_start_s - (self._count - 1) * self.period_s
        # Less than a packet cannot be lost. Its stamps are all alike, or counted back from one.
        steps = np.diff(stamps_s, prepend=stamps_s[0]) / self._nominal_period_s
        counted_back = np.abs(steps - 1) < _REGULAR_WITHIN
        counted_back[0] = True
        half_period_s = self.period_s / 2
        shared_s = np.cumprod(steps == 0).cumsum() * half_period_s
        counted_s = np.cumprod(counted_back).cumsum() * half_period_s
        slack_s = np.maximum(shared_s, np.minimum(counted_s, _JITTER_MARGIN * self.jitter_s))
        allowance_s: Floats = max(last_delay_s, 0.0) + np.maximum(slack_s, GAP_S)
        return np.maximum(allowance_s, self.tolerance_s)

    def count_before_jump(self, stamps_s: Floats) -> int:
        """How many of the next stamps, one or more, come before the first jump and next refit."""
        stamps_s = stamps_s[: self._room()]
        excess_s = self._steps_s(stamps_s) - self._nominal_period_s
        if np.abs(excess_s).max() <= GAP_S:
            return len(stamps_s)
        delays_s = self.delays_s(stamps_s)
        forward = (excess_s > GAP_S) & (delays_s > self.tolerance_s)
        on_line = np.flatnonzero(delays_s <= self.tolerance_s)
        if len(on_line) and np.ptp(stamps_s) <= CONFIRM_S:
            forward[: on_line[-1]] = False  # Whole packets, settled here rather than one by one.
        backward = (excess_s < -STEP_BACK_S) & (delays_s < -STEP_BACK_S)
        jumps = np.flatnonzero(forward | backward)
        return int(jumps[0]) if len(jumps) else len(stamps_s)

    def expect_burst(self, n_samples: int) -> None:
        """Marks the next stamps as late, so that they say nothing about the clock."""
        self._burst = range(self._count, self._count + n_samples)

    def extend(self, stamps_s: Floats) -> Floats:
        """Take in the next stamps, with no gap among them, and give their times without jitter."""
        times_s = np.empty(len(stamps_s))
        done = 0
        while done < len(stamps_s):
            part_s = stamps_s[done : done + self._room()]
            steps_s = self._steps_s(part_s)
            times_s[done : done + len(part_s)] = self._times_s(part_s, steps_s)
            filled = self._count % len(self._block_s)
            self._block_s[filled : filled + len(part_s)] = part_s
            self._note_jitter(steps_s)
            self.last_stamp_s = float(part_s[-1])
            self._count += len(part_s)
            done += len(part_s)
            if self._count % len(self._block_s) == 0:
                self._refit()
                self._steer()
        return times_s

    def _note_jitter(self, steps_s: Floats) -> None:
        if -steps_s.min() > self.jitter_s:
            back_s = -steps_s[steps_s > -_LARGEST_JITTER_S]
            self.jitter_s = float(back_s.max(initial=self.jitter_s))

    def _room(self) -> int:
        return len(self._block_s) - self._count % len(self._block_s)

    def _steps_s(self, stamps_s: Floats) -> Floats:
        before_s = np.empty(len(stamps_s))
        before_s[0], before_s[1:] = self.last_stamp_s, stamps_s[:-1]
        return stamps_s - before_s

    def _times_s(self, stamps_s: Floats, steps_s: Floats) -> Floats:
        """The stamps themselves for as long as all have been regular; after that, the ramp."""
        kept = 0
        if self._regular:
            errors = np.abs(steps_s / self._nominal_period_s - 1)
            (irregular,) = (errors > _REGULAR_WITHIN).nonzero()
            self._regular = len(irregular) == 0
            kept = len(stamps_s) if self._regular else int(irregular[0])
            if kept:
                self._ramp_index = self._count + kept - 1
                self._ramp_start_s = float(stamps_s[kept - 1])
            if self._regular:
                return stamps_s
        along = np.arange(kept, len(stamps_s)) + (self._count - self._ramp_index)
        return np.concatenate([stamps_s[:kept], self._ramp_start_s + along * self._ramp_step_s])

    def _refit(self) -> None:
        """Fit the line with medians, so that a stray stamp or a shift in delay does not tilt it."""
        size = len(self._block_s)
        self.jitter_s *= _JITTER_KEPT_PER_BLOCK
        best = int((self._block_s - np.arange(size) * self.period_s).argmin())
        if self._count - size + best in self._burst:
            return
        earlier, newest = self._least_delayed, (self._count - size + best, self._block_s[best])
        if len(earlier) and earlier[-1, 1] == self._block_s[best]:
            earlier = earlier[:-1]  # A packet longer than a block: only its end is on time.
        self._least_delayed = np.concatenate((earlier[1 - _FIT_BLOCKS :], [newest]))
        indices, stamps_s = self._least_delayed.T

        lag = max(2, len(indices) // 4)
        if len(indices) > lag:
            periods_s = (stamps_s[lag:] - stamps_s[:-lag]) / (indices[lag:] - indices[:-lag])
            trust = min(1.0, lag * _BLOCK_S / _TRUSTED_SPAN_S, len(periods_s) / _LEVEL_BLOCKS)
            period_s = trust * _median(periods_s.tolist()) + (1 - trust) * self._prior_period_s
            nominal_s = self._nominal_period_s
            self.period_s = min(max(period_s, nominal_s / 4), nominal_s * 4)

        recent = self._least_delayed[-_LEVEL_BLOCKS:].tolist()
        starts_s = [stamp_s - index * self.period_s for index, stamp_s in recent]
        self._line_start_s = _median(starts_s)
        # A gap must stand out from the line's own scatter, and from its lag behind the stamps.
        scatter_s = _median([abs(start_s - self._line_start_s) for start_s in starts_s])
        self.tolerance_s = GAP_S + max(3 * scatter_s, starts_s[-1] - self._line_start_s)

    def _steer(self) -> None:
        """Aim the ramp to meet the line two blocks from now."""
        time_s = self.next_time_s
        error_s = self._line_start_s + self._count * self.period_s - time_s
        limit_s = _MAX_SLEW * self.period_s
        slew_s = min(max(error_s / (2 * len(self._block_s)), -limit_s), limit_s)
        self._ramp_index, self._ramp_start_s = self._count, time_s
        self._ramp_step_s = self.period_s + slew_s


def _median(values: list[float]) -> float:
    """The lower median: several times quicker than `np.median` on so few values."""
    return sorted(values)[(len(values) - 1) // 2]
