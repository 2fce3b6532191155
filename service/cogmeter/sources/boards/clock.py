"""The times of a board's samples, from BrainFlow's stamps and the board's packet counter."""

import math
import time

import numpy as np

from cogmeter.dsp.clock import CONFIRM_S, ClockSmoother
from cogmeter.eeg import Floats, Ints
from cogmeter.process.liblsl import local_clock
from cogmeter.sources.boards.catalog import SYNTHETIC, Board

_COUNTERS = {
    # The counter's step for each packet, the samples in a packet, and where it starts again.
    SYNTHETIC: (1, 1, 2**8),
    "cyton": (1, 1, 2**8),
    "cyton-daisy": (2, 1, 2**8),
    "unicorn": (1, 1, 2**24),
    **dict.fromkeys(("muse-2", "muse-s", "muse-2016"), (1, 12, 2**16)),
}
_LONGEST_COUNTED_S = 0.5
"""A longer loss shows clearly in the stamps, and a counter may have gone round in it."""
_SAME_CLOCK_S = 1.0
_CLOCK_SET_S = 0.05
SMALLEST_UNIX_TIME_MS = 1e11
_SPREAD_STAMPS = ("explore-*",)
"""BrainFlow spreads each packet over the time since the last, which hides a loss. Their counter is
not used to count losses, as it may number the packets of their other sensors too."""
_LONGEST_PACKET = 64


def stamps_in_seconds(board: Board, rows: Floats, rate_hz: float) -> Floats:
    """The stamps (n_samples,) of whole packets (n_samples, n_rows), with a jump at each loss."""
    stamps = rows[:, board.timestamp_row]
    # A Neurosity headset sends its own stamps, and some have been seen in milliseconds.
    stamps_s = np.where(np.abs(stamps) > SMALLEST_UNIX_TIME_MS, stamps / 1000, stamps)
    if not board.is_among(_SPREAD_STAMPS):
        return stamps_s
    # Only a packet's last stamp is the time of its arrival.
    sizes = _packet_sizes(board, rows)
    own_ends = np.repeat(np.cumsum(sizes) - 1, sizes)
    counted_back_s = stamps_s[own_ends] - (own_ends - np.arange(len(rows))) / rate_hz
    return np.where(np.repeat(sizes, sizes) <= _LONGEST_PACKET, counted_back_s, stamps_s)


def _packet_sizes(board: Board, rows: Floats) -> Ints:
    (starts,) = np.nonzero(np.diff(rows[:, board.counter_row], prepend=np.nan) != 0)
    return np.diff(starts, append=len(rows))


class BoardClock:
    """Times a board's samples on the LSL clock, and leaves a gap for each lost packet.

    With `is_playback`, the stamps are those of a file, whose first sample is played now.
    """

    def __init__(self, board: Board, rate_hz: float, *, is_playback: bool = False) -> None:
        self._board, self._period_s, self._is_playback = board, 1 / rate_hz, is_playback
        self._smoother = ClockSmoother(rate_hz)
        self._started_s = self._arrival_s = local_clock()
        self._shift_s = math.nan
        self._last_row: Floats | None = None
        self._packet: Floats = np.empty((0, board.row_count))
        """The newest packet, while more of it may come."""
        self._packet_size = 0
        self._held: Floats = np.empty((0, board.row_count))
        self._is_received = np.empty(0, bool)
        """For each stamp that the smoother holds, whether it has a sample."""

    @property
    def rate_hz(self) -> float:
        """The measured sampling rate."""
        return self._smoother.rate_hz

    def push(self, rows: Floats) -> tuple[Floats, Floats]:
        """Take what has just come, and give the oldest samples whose times are settled.

        `rows` is (n_samples, n_rows), and may be empty. The result is rows (n_timed, n_rows) and
        their times (n_timed,).
        """
        if self._board.is_among(_SPREAD_STAMPS):
            rows = self._whole_packets(rows)
        if len(rows):
            self._arrival_s = local_clock()
            stamps_s = stamps_in_seconds(self._board, rows, 1 / self._period_s)
            self._follow_clock(stamps_s[np.isfinite(stamps_s)])
            # Lost samples get stamps too, or the smoother would take the loss for a slow clock.
            counts = self._count_lost(rows) + 1
            steps_back = np.repeat(np.cumsum(counts), counts) - np.arange(1, counts.sum() + 1)
            all_s = np.repeat(stamps_s, counts) - steps_back * self._period_s + self._shift_s
            self._held = np.concatenate([self._held, rows])
            self._is_received = np.concatenate([self._is_received, steps_back == 0])
            times_s = self._smoother.push(all_s)
        elif len(self._held) and local_clock() - self._arrival_s > CONFIRM_S:
            times_s = self._smoother.flush()
        else:
            return rows, np.empty(0)
        is_received, self._is_received = np.split(self._is_received, [len(times_s)])
        timed, self._held = np.split(self._held, [is_received.sum()])
        return timed, times_s[is_received]

    def _whole_packets(self, rows: Floats) -> Floats:
        """Keep back the last packet, until it is as long as the one before it."""
        rows = np.concatenate([self._packet, rows])
        if not len(rows):
            return rows
        sizes = np.append(self._packet_size, _packet_sizes(self._board, rows))
        self._packet_size, last = int(sizes[-2]), int(sizes[-1])
        is_whole = last == self._packet_size or last > _LONGEST_PACKET
        rows, self._packet = np.split(rows, [len(rows) if is_whole else len(rows) - last])
        return rows

    def _follow_clock(self, stamps_s: Floats) -> None:
        if not len(stamps_s):
            return
        now_s, unix_s, newest_s = local_clock(), time.time(), float(stamps_s[-1])
        if self._is_playback:
            if math.isnan(self._shift_s):
                self._shift_s = self._started_s - float(stamps_s[0])
        elif abs(newest_s - unix_s) < _SAME_CLOCK_S:
            if not abs(now_s - unix_s - self._shift_s) < _CLOCK_SET_S:
                self._shift_s = now_s - unix_s
        elif not abs(newest_s + self._shift_s - now_s) < 10 * _SAME_CLOCK_S:
            self._shift_s = now_s - newest_s  # A Neurosity headset stamps by a clock of its own.

    def _count_lost(self, rows: Floats) -> Ints:
        """How many samples the packet counter shows to be missing before each of these."""
        board, before = self._board, rows[0] if self._last_row is None else self._last_row
        self._last_row = rows[-1]
        if board.name not in _COUNTERS or board.counter_row is None:
            return np.zeros(len(rows), np.int64)
        step, packet_samples, modulus = _COUNTERS[board.name]
        numbers = rows[:, board.counter_row]
        with np.errstate(invalid="ignore"):
            steps = np.diff(numbers, prepend=before[board.counter_row]) % modulus
            lost = (steps // step - 1) * packet_samples
            waits_s = np.diff(rows[:, board.timestamp_row], prepend=before[board.timestamp_row])
        is_believed = (lost > 0) & (lost * self._period_s <= _LONGEST_COUNTED_S)
        # A file that another program wrote may count in another way, and has regular stamps.
        is_believed &= np.abs(waits_s / self._period_s - 1) > 0.01
        is_believed &= numbers < 2**24  # Beyond it, the Unicorn's float32 skips numbers.
        return np.where(is_believed, lost, 0).astype(np.int64)
