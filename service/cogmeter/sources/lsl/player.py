"""Playing EEG and its markers as LSL streams, as an amplifier would send them."""

import asyncio
import math
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from cogmeter.eeg import Chunk, Marker, SignalInfo
from cogmeter.errors import UserError
from cogmeter.process.liblsl import load_pylsl, local_clock
from cogmeter.sources.lsl.discovery import REPLAY_SOURCE_PREFIX, write_signal_info

_PACKET_S = 0.02
_STOP_CHECK_S = 0.1


class Player:
    """An EEG outlet `name` and a marker outlet `<name>-markers`, open until `close`.

    Stamps are in signal time: at any speed they lie as far apart as in the recording, and so run
    ahead of the clock at speeds above 1. The signal is in µV. The source id is by default a new
    one, so that no reader takes this player for an earlier one.
    """

    def __init__(
        self,
        name: str,
        info: SignalInfo,
        *,
        speed: float = 1.0,
        source_id: str | None = None,
        stop: threading.Event | None = None,
    ) -> None:
        if not 0 < speed < math.inf:
            raise UserError(f"A speed of {speed} cannot be played. Give a number above 0.")
        if not name.strip():
            raise UserError("A stream cannot have an empty name. Give it one with --name.")
        self.stop = stop or threading.Event()
        """Set this, from any thread, to end `play` and `wait_for_consumer`."""
        self.started_s: float | None = None
        """The stamp of the first sample played."""
        self._speed = speed
        self._period_s = 1 / info.rate_hz
        self._packet_samples = max(1, round(_PACKET_S * speed * info.rate_hz))

        pylsl = load_pylsl()
        source_id = source_id or f"{REPLAY_SOURCE_PREFIX}{uuid.uuid4().hex[:8]}"
        # Doubles, since single precision would round a signal that rides on a large offset.
        eeg = pylsl.StreamInfo(
            name, "EEG", info.n_columns, info.rate_hz, pylsl.cf_double64, source_id
        )
        write_signal_info(eeg, info)
        markers = pylsl.StreamInfo(
            f"{name}-markers", "Markers", 1, 0.0, pylsl.cf_string, f"{source_id}-markers"
        )
        self._markers: Any = pylsl.StreamOutlet(markers)
        self._eeg: Any = pylsl.StreamOutlet(eeg)

    def wait_for_consumer(self, longest_s: float = math.inf) -> None:
        """Block until something subscribes to the EEG, until stopped, or for `longest_s`."""
        deadline_s = local_clock() + longest_s
        while not (self.stop.is_set() or self._eeg.wait_for_consumers(_STOP_CHECK_S)):
            if local_clock() >= deadline_s:
                return

    def play(
        self,
        chunks: Callable[[], Iterable[Chunk]],
        markers: Sequence[Marker] = (),
        *,
        loop: bool = False,
        linger_s: float = 2.0,
    ) -> None:
        """Send a signal in time, to its end or until stopped.

        `chunks` gives the signal from its start, and is called again for each loop, which leaves no
        gap. Markers are on the clock of the chunks. Consumers get `linger_s` to read the end.
        """
        self.started_s = next_stamp_s = due_s = local_clock()
        while not self.stop.is_set():
            pending = deque(sorted(markers))
            shift_s = None
            for samples_uv, times_s in self._packets(chunks()):
                if shift_s is None:
                    shift_s = next_stamp_s - float(times_s[0])
                stamps_s = times_s + shift_s
                # Where a recording's clock steps back, the samples still take their time.
                span_s = max(stamps_s[-1] - next_stamp_s, (len(stamps_s) - 1) * self._period_s)
                due_s += span_s / self._speed
                if self._sleep_until(due_s):
                    return
                self._eeg.push_chunk(samples_uv, stamps_s.tolist())
                self._send_markers(pending, float(times_s[-1]), shift_s)
                next_stamp_s = float(stamps_s[-1]) + self._period_s
                due_s += self._period_s / self._speed
            if shift_s is None:
                return
            self._send_markers(pending, math.inf, shift_s)
            if not loop:
                self._linger(linger_s)
                return

    def mark(self, marker: Marker) -> None:
        """Send a marker that was not known when `play` began. Any thread may call it.

        It is on the clock of the stamps, where the first sample is at `started_s`.
        """
        self._markers.push_sample([marker.text], marker.time_s)

    async def in_thread(self, call: Callable[[], None]) -> None:
        """Await one of this player's blocking methods. Cancelling it stops the player."""
        running = asyncio.ensure_future(asyncio.to_thread(call))
        try:
            await asyncio.shield(running)
        except asyncio.CancelledError:
            self.stop.set()
            await running  # The outlets must outlive the thread that uses them.
            raise

    def close(self) -> None:
        # pylsl destroys an outlet with its last reference, and has no other way to.
        self._eeg = self._markers = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _packets(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for samples_uv, times_s in chunks:
            for start in range(0, len(times_s), self._packet_samples):
                packet = slice(start, start + self._packet_samples)
                yield Chunk(samples_uv[packet], np.asarray(times_s[packet], dtype=np.float64))

    def _send_markers(self, pending: deque[Marker], until_s: float, shift_s: float) -> None:
        while pending and pending[0].time_s <= until_s:
            marker = pending.popleft()
            self._markers.push_sample([marker.text], marker.time_s + shift_s)

    def _sleep_until(self, due_s: float) -> bool:
        """True if stopped first. Short waits, as Windows holds Ctrl-C back until one ends."""
        while (left_s := due_s - local_clock()) > 0:
            if self.stop.wait(min(left_s, _STOP_CHECK_S)):
                break
        return self.stop.is_set()

    def _linger(self, linger_s: float) -> None:
        """Let consumers catch up: liblsl discards what they have not read once we close."""
        if self._eeg.have_consumers() or self._markers.have_consumers():
            self._sleep_until(local_clock() + linger_s)
