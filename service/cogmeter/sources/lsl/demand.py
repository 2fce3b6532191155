"""Follows the LSL stream that carries a task's demand, in a thread of its own."""

import contextvars
import math
import threading
from collections.abc import Sequence
from typing import Protocol

from cogmeter.errors import UserError
from cogmeter.process.liblsl import load_pylsl
from cogmeter.sources.live import StreamLost
from cogmeter.sources.lsl.discovery import (
    FoundStream,
    describe,
    listing,
    open_inlet,
    watching,
)
from cogmeter.sources.lsl.offset import ClockOffset

_READ_TIMEOUT_S = 0.25
_RETRY_S = 1.0
_LARGEST_PULL = 1024
_BACKLOG = 100
"""The inlet's buffer: in seconds at a regular rate, and otherwise in hundreds of samples."""
_MOST_VALUES_PER_SECOND = 10
_SHORTEST_TIMEOUT_S = 5.0


class DemandReceiver(Protocol):
    def take(self, value: object, timeout_s: float, stamp_s: float | None = None) -> None:
        """A value as it was sent, how long it may stand alone, and its time on our LSL clock."""

    def lose(self, reason: str) -> None:
        """The demand is unknown from now on."""


class DemandListener:
    """`name` is a stream's name or source id, and `field` a channel's label or number from 1."""

    def __init__(self, name: str, field: str | None, receiver: DemandReceiver) -> None:
        self._name, self._field, self._receiver = name, field, receiver
        self._visible: Sequence[FoundStream] = ()
        self._gone: set[str] = set()
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        load_pylsl()  # Here, so that a missing library is the caller's error and not the thread's.
        self._thread = threading.Thread(
            target=contextvars.copy_context().run, args=[self._run], name="demand", daemon=True
        )
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread:
            self._thread.join()

    def _run(self) -> None:
        with watching(self._on_streams_changed):
            pause_s = 0.0
            while not self._stopping.wait(pause_s):
                pause_s = _RETRY_S
                try:
                    if stream := self._choose():
                        self._read(stream)
                    pause_s = _READ_TIMEOUT_S
                except (StreamLost, UserError) as error:
                    self._receiver.lose(str(error))
                except Exception as error:
                    self._receiver.lose(f"Reading the demand failed, and starts again: {error!r}")

    def _on_streams_changed(self, visible: Sequence[FoundStream]) -> None:
        self._visible = visible

    def _choose(self) -> FoundStream | None:
        # The resolver remembers a sender for some seconds after it has quit.
        visible = self._visible
        self._gone &= {x.uid for x in visible}
        alive = [x for x in visible if x.uid not in self._gone]
        named = [x for x in alive if x.name == self._name]
        named = named or [x for x in alive if x.description.source_id == self._name]
        if len(named) > 1:
            raise UserError(
                f"There are {len(named)} demand streams: {listing(sorted(map(str, named)))}. "
                "Give the source id of one to --demand."
            )
        return named[0] if named else None

    def _read(self, stream: FoundStream) -> None:
        """Returns only to stop."""
        if stream.size_error:
            raise UserError(stream.size_error)
        pylsl, column = load_pylsl(), self._column(stream)
        inlet = pylsl.StreamInlet(stream.handle, max_buflen=_BACKLOG, recover=False)
        open_inlet(inlet, stream.name)
        offset, rate_hz = ClockOffset(inlet), stream.description.rate_hz
        # A stream without a rate may send only changes, and its connection shows that it is there.
        timeout_s = max(_SHORTEST_TIMEOUT_S, 3 / rate_hz) if rate_hz else math.inf
        step = min(max(int(rate_hz / _MOST_VALUES_PER_SECOND), 1), _LARGEST_PULL)
        while not self._stopping.is_set():
            try:
                samples, stamps_s = inlet.pull_chunk(
                    _READ_TIMEOUT_S, _LARGEST_PULL, min_samples=step, as_numpy=True
                )
            except pylsl.util.LostError:
                self._gone.add(stream.uid)
                raise StreamLost(f"The sender of {stream.name!r} has gone.") from None
            offset_s = offset.follow(math.inf)
            for index in range(0, len(stamps_s), step):
                stamp_s = float(stamps_s[index]) + offset_s
                self._receiver.take(samples[index][column], timeout_s, stamp_s)
            # A pulled cable closes no connection.
            if not len(stamps_s) and all(x.uid != stream.uid for x in self._visible):
                raise StreamLost(f"The sender of {stream.name!r} does not answer.")

    def _column(self, stream: FoundStream) -> int:
        if (count := stream.description.channel_count) == 1:
            return 0
        labels = describe(stream).description.labels[:count]
        wanted = (self._field or "demand").lower()
        if wanted in (lowered := [x.lower() for x in labels]):
            return lowered.index(wanted)
        if wanted.isdecimal() and 1 <= int(wanted) <= count:
            return int(wanted) - 1
        named = f", or one of {listing([repr(x) for x in labels])}" if any(labels) else ""
        raise UserError(
            f"The stream {stream.name!r} has {count} channels, and none is called {wanted!r}. "
            f"Give --demand-field a number from 1 to {count}{named}."
        )
