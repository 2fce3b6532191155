"""One headset's messages for any number of readers, none of which can hold up the sender."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple, Self

from cogmeter.dsp.filters import HOPS_PER_SECOND
from cogmeter.eeg import Message
from cogmeter.kinds import has_load, timing_of
from cogmeter.sinks.sink import Sink

HISTORY_S = 600
BACKLOG_MESSAGES = 256
_MOST_POINTS = 4 * HISTORY_S * HOPS_PER_SECOND  # A fast replay, or several models, stay bounded.
_MOST_RESULTS = 32
_MOST_MARKERS = 2000


class LoadPoint(NamedTuple):
    t: float
    load: float | None
    provisional: bool
    model: str


class Subscription:
    """An endless `async for` over messages, which are shared and must not be changed."""

    def __init__(self) -> None:
        self.dropped = 0
        self._waiting: deque[Message] = deque(maxlen=BACKLOG_MESSAGES)
        self._arrived = asyncio.Event()

    def put(self, message: Message) -> None:
        """Queue a message. A full backlog loses its oldest, which is counted in `dropped`."""
        self.dropped += len(self._waiting) == BACKLOG_MESSAGES
        self._waiting.append(message)
        self._arrived.set()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        while not self._waiting:
            self._arrived.clear()
            await self._arrived.wait()
        return self._waiting.popleft()


class Broadcast(Sink):
    """Serves the console's WebSockets, and keeps what a page needs to carry on after a reload."""

    name = "console"

    def __init__(self) -> None:
        self.history: deque[LoadPoint] = deque(maxlen=_MOST_POINTS)
        self.markers: deque[tuple[float, str]] = deque(maxlen=_MOST_MARKERS)
        self.results: dict[tuple[object, ...], Message] = {}
        self._subscriptions: set[Subscription] = set()

    @contextlib.contextmanager
    def subscribe(self) -> Iterator[Subscription]:
        subscription = Subscription()
        self._subscriptions.add(subscription)
        try:
            yield subscription
        finally:
            self._subscriptions.remove(subscription)

    def publish(self, message: Message) -> None:
        for subscription in self._subscriptions:
            subscription.put(message)
        if has_load(message):
            t = message["t"]
            self.history.append(
                LoadPoint(t, message["load"], message["baseline"] < 1, message["model"])
            )
            while self.history[0].t < t - HISTORY_S:
                self.history.popleft()
            while self.markers and self.markers[0][0] < t - HISTORY_S:
                self.markers.popleft()
        elif message["kind"] == "marker":
            self.markers.append((message["t"], message["text"]))
        elif timing_of(message) is None or message["state"] == "ok":
            key = message["kind"], message.get("model"), message.get("event")
            self.results.pop(key, None)
            self.results[key] = message
            if len(self.results) > _MOST_RESULTS:
                del self.results[next(iter(self.results))]
