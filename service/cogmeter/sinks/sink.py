"""`Sink`, the base of every output of a headset, and `Fanout`, which calls them all.

To add an output, subclass `Sink` (or `MqttHandler`, to share the MQTT connection), give it a
setting, and add a line to `daemon.outputs.SINKS`.
"""

import contextlib
import json
import logging
import threading
from collections.abc import AsyncIterator, Callable
from typing import Self

from cogmeter.eeg import Chunk, Marker, Message, SignalInfo

log = logging.getLogger(__name__)

_ENCODER = json.JSONEncoder(allow_nan=False, check_circular=False, separators=(",", ":"))


def to_json(message: Message) -> str:
    """A message as compact, strict JSON. A NaN in it raises `ValueError`."""
    return _ENCODER.encode(message)


class Sink:
    """An output of one headset. Override the methods that you need: none of them may block.

    `start`, `stop` and `publish` are called on the event loop. `begin`, `chunk`, `marker` and
    `stimulus` are called from any thread, one at a time, but perhaps while `publish` runs.
    Times are on this machine's LSL clock. `async with sink:` starts and stops it.
    """

    name = "unnamed"
    """Its label in the log, and in the metric of failures."""

    async def start(self) -> None:
        """Open what it needs, before any other call. An error here stops the headset."""

    async def stop(self) -> None:
        """Finish and close, after the last call."""

    def publish(self, message: Message) -> None:
        """Receive an estimate or a quality report. Other sinks share it, so do not change it."""

    def begin(self, name: str, info: SignalInfo) -> None:
        """Learn which stream the next chunks are from. Called again at every reconnection.

        The stream's name may hold any character.
        """

    def chunk(self, chunk: Chunk) -> None:
        """Receive unfiltered signal, even what is too late to be scored.

        It is in µV, of shape (n_samples, n_channels), followed by any auxiliary channels. The
        pipeline reads the same arrays: keep them if you like, but do not change them.
        """

    def marker(self, marker: Marker) -> None:
        """Receive an event. It may come before its samples, or after them."""

    def stimulus(self, marker: Marker) -> None:
        """Receive an event that cogmeter has presented itself. By default it goes to `marker`."""
        self.marker(marker)

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()


class Fanout(Sink):
    """Passes every call to its sinks. One that fails stops neither the others nor scoring.

    Add and remove sinks on the event loop, at any time.
    """

    def __init__(self) -> None:
        self.failures: dict[str, int] = {}
        """For the name of each sink that takes messages, how many it has failed on."""
        # Messages take no lock, so that the event loop never waits for the headset's thread.
        self._message_sinks: tuple[Sink, ...] = ()
        self._signal_sinks: tuple[Sink, ...] = ()
        self._signal_lock = threading.RLock()
        self._failed_on_signal: set[int] = set()
        self._stream: tuple[str, SignalInfo] | None = None

    @contextlib.asynccontextmanager
    async def running(self, sink: Sink) -> AsyncIterator[None]:
        """Start and add a new sink for the length of a block, then remove and stop it."""
        async with sink:
            self.add(sink)
            try:
                yield
            finally:
                self.remove(sink)

    def add(self, sink: Sink) -> None:
        """Call a sink from here on, for messages or signal only if its class takes them.

        It must have been started. If a stream has begun, its `begin` is called at once.
        """
        if _overrides(sink, "publish"):
            self.failures.setdefault(sink.name, 0)
            self._message_sinks += (sink,)
        if _overrides(sink, "begin", "chunk", "marker", "stimulus"):
            with self._signal_lock:
                if stream := self._stream:
                    self._call_isolated(sink, lambda sink: sink.begin(*stream))
                self._signal_sinks += (sink,)

    def remove(self, sink: Sink) -> None:
        """Stop calling a sink. Once this returns, no thread is in it, so it can be stopped."""
        self._message_sinks = tuple(x for x in self._message_sinks if x is not sink)
        with self._signal_lock:
            self._signal_sinks = tuple(x for x in self._signal_sinks if x is not sink)
            self._failed_on_signal.discard(id(sink))

    def publish(self, message: Message) -> None:
        for sink in self._message_sinks:
            try:
                sink.publish(message)
            except Exception:
                name = sink.name
                count = self.failures[name] = self.failures[name] + 1
                # At 1, 2, 4, 8...: a lasting fault neither floods the log nor drops out of it.
                if count.bit_count() == 1:
                    log.exception("The %s output failed (%d so far); the others go on", name, count)

    def begin(self, name: str, info: SignalInfo) -> None:
        with self._signal_lock:
            self._stream = name, info
            self._call_signal_sinks(lambda sink: sink.begin(name, info))

    def chunk(self, chunk: Chunk) -> None:
        self._call_signal_sinks(lambda sink: sink.chunk(chunk))

    def marker(self, marker: Marker) -> None:
        self._call_signal_sinks(lambda sink: sink.marker(marker))

    def stimulus(self, marker: Marker) -> None:
        self._call_signal_sinks(lambda sink: sink.stimulus(marker))

    def _call_signal_sinks(self, call: Callable[[Sink], None]) -> None:
        with self._signal_lock:
            for sink in self._signal_sinks:
                self._call_isolated(sink, call)

    def _call_isolated(self, sink: Sink, call: Callable[[Sink], None]) -> None:
        try:
            call(sink)
        except Exception:
            if id(sink) not in self._failed_on_signal:
                self._failed_on_signal.add(id(sink))
                log.exception("%s failed; scoring goes on", type(sink).__name__)


def _overrides(sink: Sink, *methods: str) -> bool:
    return any(getattr(type(sink), method) is not getattr(Sink, method) for method in methods)
