"""One headset's MQTT connection: its messages and status, across outages of the broker.

Every reconnection to the broker is decided in `MqttSink._stay_connected`. Other sinks share the
connection as `MqttHandler`s.
"""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

import aiomqtt

from cogmeter.eeg import Message
from cogmeter.process.waiting import wait_until_set
from cogmeter.sinks.mqtt.address import DEFAULT_PREFIX, BrokerAddress
from cogmeter.sinks.mqtt.aiomqtt_adapter import Client
from cogmeter.sinks.mqtt.client import REPLY_TIMEOUT_S, connect, spare_client_id
from cogmeter.sinks.mqtt.diagnosis import Trouble, diagnose, dropped_repeatedly, symptom
from cogmeter.sinks.sink import Sink, to_json

log = logging.getLogger(__name__)

QUEUE_LIMIT = 1000
MAX_AGE_S = 1.0
"""A message that has waited longer than this is no longer live, and is dropped."""
FIRST_RETRY_S = 0.25
LONGEST_RETRY_S = 4.0
STEADY_S = 30.0
_MOST_BRIEF = 3
"""So many connections in a row that end within `STEADY_S` have a common cause."""
DIAGNOSE_EVERY_S = 60.0

LISTEN_S = 5.0
"""Long enough to notice another daemon, which reports quality every second in any case."""
_REMEMBERED = 256


class MqttHandler(Sink):
    """A sink that shares the headset's MQTT connection, to send or receive on topics of its own.

    Its MQTT methods are called on the event loop, if it was given to the `MqttSink`, as all those
    in `daemon.outputs.SINKS` are. An error in them ends the connection, which is then made again.
    """

    topics: Sequence[str] = ()
    """Subscribed to on every connection. No wildcards."""

    def receive(self, message: aiomqtt.Message) -> None:
        """Handle a message on one of `topics`, without blocking. Anyone may have sent it."""

    async def serve(self, client: Client) -> None:
        """Run on one connection, subscribed to `topics`. It is cancelled when that ends."""


class IdClashDetector:
    """Notices another daemon that publishes under this headset's id.

    Whenever anyone says `online` for the id, it listens for a while for quality reports that are
    not ours. That needs no topic of its own, and costs nothing in between.
    """

    def __init__(self, headset_id: str, prefix: str) -> None:
        self.is_clashing = False
        self.quality_topic = f"{prefix}/{headset_id}/quality"
        self._id = headset_id
        self._ours: deque[int] = deque(maxlen=_REMEMBERED)
        self._alert = asyncio.Event()

    def sent(self, topic: str, payload: bytes) -> None:
        """Remember a quality report as ours, exactly as it is sent. Other topics are ignored."""
        if topic == self.quality_topic:
            self._ours.append(hash(payload))

    def on_online(self) -> None:
        self._alert.set()

    def on_quality(self, payload: object) -> None:
        """Check a received quality report. If we did not send it lately, another daemon did."""
        if hash(payload) in self._ours:
            return
        self._alert.set()
        if not self.is_clashing:
            self.is_clashing = True
            log.error(
                "Clash of ids: another daemon also publishes as %r on this broker, so subscribers "
                "get the estimates of both. Give each headset its own --id.",
                self._id,
            )

    async def serve(self, client: aiomqtt.Client) -> None:
        """For the length of one connection."""
        while True:
            await self._alert.wait()
            await client.subscribe(self.quality_topic)
            with contextlib.suppress(TimeoutError):
                while True:
                    self._alert.clear()
                    async with asyncio.timeout(LISTEN_S):
                        await self._alert.wait()
            await client.unsubscribe(self.quality_topic)
            if self.is_clashing:
                self.is_clashing = False
                log.info("The clash of ids is over: no other daemon publishes as %r", self._id)


class _Queued(NamedTuple):
    topic: str
    payload: bytes
    queued_s: float


class MqttSink(Sink):
    """One connection per headset, because a connection has only one last will.

    Messages go to `<prefix>/<headset_id>/<kind>`, and the `handlers` share the connection.
    `before_retry` is awaited before each reconnection, so that an embedded broker can take over the
    port. The client id is random by default.
    """

    name = "mqtt"

    def __init__(
        self,
        address: BrokerAddress,
        headset_id: str,
        before_retry: Callable[[], Awaitable[None]] | None = None,
        handlers: Sequence[MqttHandler] = (),
        *,
        prefix: str = DEFAULT_PREFIX,
        client_id: str | None = None,
    ) -> None:
        self.connected = False
        self.dropped = 0
        """Messages that were not sent because the broker was away or slow."""
        self.clash = IdClashDetector(headset_id, prefix)
        self._address = address
        self._prefix = f"{prefix}/{headset_id}"
        self._status_topic = f"{self._prefix}/status"
        self._client_id = client_id or spare_client_id()
        self._has_chosen_id = client_id is not None
        self._before_retry = before_retry
        self._handlers = handlers
        self._queue: deque[_Queued] = deque(maxlen=QUEUE_LIMIT)
        self._client: Client | None = None
        """Set while the broker is known to keep up, so that messages go out at once."""
        self._answered_s = 0.0
        self._wake = asyncio.Event()
        self._tried = asyncio.Event()
        self._closing = asyncio.Event()
        self._status_echoed = asyncio.Event()
        self._trouble: Trouble | None = None
        self._accepted_s: float | None = None
        """When the broker accepted the present connection."""
        self._n_brief = 0
        self._diagnosed: tuple[object, float] = None, 0.0
        """The last symptom that was diagnosed, and when."""

    @property
    def trouble(self) -> Trouble | None:
        """Why the broker is not connected, or does not stay so."""
        return None if self._is_steady() else self._trouble

    def _is_steady(self) -> bool:
        return self._accepted_s is not None and time.monotonic() - self._accepted_s > STEADY_S

    async def start(self) -> None:
        self._task = asyncio.create_task(self._stay_connected())
        # A working broker should get the first messages; a slow one must not hold up scoring.
        await wait_until_set(self._tried, MAX_AGE_S)

    async def stop(self) -> None:
        # Asked, not cancelled: aiomqtt connects in a thread that cancelling would orphan.
        self._closing.set()
        self._wake.set()
        await self._task

    def publish(self, message: Message) -> None:
        if "sitting_id" in message:  # Not live: `Delivery` sends it, from the outbox.
            return
        if not self.connected:
            self.dropped += 1
            return
        if len(self._queue) == QUEUE_LIMIT:
            self.dropped += 1
        topic = f"{self._prefix}/{message['kind']}"
        payload = to_json(message).encode()
        self.clash.sent(topic, payload)
        self._queue.append(_Queued(topic, payload, time.monotonic()))
        self._send_queued()

    def _send_queued(self) -> None:
        while self._queue and self._client:
            queued, now_s = self._queue.popleft(), time.monotonic()
            if now_s - queued.queued_s > MAX_AGE_S:
                self.dropped += 1
                continue
            # QoS 0, or the broker would keep estimates for subscribers that are away.
            self._client.publish_now(queued.topic, queued.payload)
            if now_s - self._answered_s > MAX_AGE_S:
                self._client = None
                self._wake.set()

    async def _stay_connected(self) -> None:
        will = aiomqtt.Will(self._status_topic, "offline", qos=1, retain=True)
        retry_s = FIRST_RETRY_S
        while not self._closing.is_set():
            error = None
            try:
                async with connect(self._address, self._client_id, will) as client:
                    self._accepted_s = time.monotonic()
                    await self._serve(client)
            except* Exception as errors:
                error = errors.exceptions[0]
            retry_s = FIRST_RETRY_S if self.connected else min(2 * retry_s, LONGEST_RETRY_S)
            self.connected, self._client = False, None
            self.dropped += len(self._queue)
            self._queue.clear()
            self._tried.set()
            if error and not self._closing.is_set():
                await self._note_failure(error)
            await wait_until_set(self._closing, retry_s)
            if self._before_retry and not self._closing.is_set():
                await self._before_retry()

    async def _serve(self, client: Client) -> None:
        self._status_echoed.clear()
        for handler in self._handlers:  # First, so that no reply to `online` is missed.
            for topic in handler.topics:
                await client.subscribe(topic)
        await self._set_status(client, "online")
        await client.subscribe(self._status_topic)
        if self._n_brief < _MOST_BRIEF:
            log.info("Publishing %s/# to %s", self._prefix, self._address)
            self._trouble = None
        self.connected = True
        self._tried.set()
        async with asyncio.TaskGroup() as tasks:
            background = [tasks.create_task(handler.serve(client)) for handler in self._handlers]
            background += map(tasks.create_task, (self._listen(client), self.clash.serve(client)))
            background.append(tasks.create_task(self._warn_unless_echoed()))
            await self._send_until_closing(client)
            for task in background:
                task.cancel()
        self._client = None
        # A polite disconnection discards the will.
        await self._set_status(client, "offline")

    async def _send_until_closing(self, client: Client) -> None:
        while True:
            self._client, self._answered_s = client, time.monotonic()
            self._wake.clear()
            self._send_queued()
            if self._closing.is_set() and not self._queue:
                return
            await self._wake.wait()
            if self._client is None:
                # TCP would hoard what we send to a stalled broker and deliver it late. This
                # is the one request that changes nothing and must be answered.
                await client.unsubscribe(f"{self._prefix}/ping")

    async def _listen(self, client: aiomqtt.Client) -> None:
        """This also raises as soon as the connection is lost."""
        async for message in client.messages:
            topic = message.topic.value
            for handler in self._handlers:
                if topic in handler.topics:
                    handler.receive(message)
            if topic == self.clash.quality_topic:
                self.clash.on_quality(message.payload)
            elif topic == self._status_topic and message.payload == b"online":
                self._status_echoed.set()
                self.clash.on_online()
            # Undo the will of an earlier run, which can fire after we have said `online`.
            is_will = topic == self._status_topic and message.payload == b"offline"
            if is_will and not self._closing.is_set():
                await self._set_status(client, "online")

    async def _warn_unless_echoed(self) -> None:
        """Under MQTT 3.1.1, silence is the only sign that an access list refuses us."""
        if not await wait_until_set(self._status_echoed, REPLY_TIMEOUT_S):
            log.warning(
                "The MQTT broker did not send our status back, so it may be dropping all that we "
                "publish. Give --mqtt-user a user who may publish and read %s/#.",
                self._prefix,
            )

    async def _set_status(self, client: aiomqtt.Client, status: str) -> None:
        await client.publish(self._status_topic, status, qos=1, retain=True)

    async def _note_failure(self, error: Exception) -> None:
        """Say once what is wrong, however often we retry."""
        log.debug("The MQTT connection failed", exc_info=error)
        if self._is_steady():
            self._n_brief, self._trouble = 0, None
        if self._accepted_s is None:
            self._n_brief = 0
            last_symptom, last_s = self._diagnosed
            if symptom(error) == last_symptom and time.monotonic() - last_s < DIAGNOSE_EVERY_S:
                return
            self._diagnosed = symptom(error), time.monotonic()
            if not (trouble := await self._diagnose_unless_closing(error)):
                return
        else:
            self._n_brief += 1
            self._accepted_s, self._diagnosed = None, (None, 0.0)
            trouble = Trouble("unreachable", f"Lost the MQTT broker at {self._address}.")
            if self._n_brief >= _MOST_BRIEF:
                trouble = dropped_repeatedly(self._address, has_chosen_id=self._has_chosen_id)
        if self._trouble is None or trouble.cause != self._trouble.cause:
            log.warning("%s Scoring goes on, and cogmeter keeps trying to connect.", trouble.text)
        self._trouble = trouble

    async def _diagnose_unless_closing(self, error: Exception) -> Trouble | None:
        async with asyncio.TaskGroup() as tasks:
            diagnosis = tasks.create_task(diagnose(error, self._address))
            closing = tasks.create_task(self._closing.wait())
            await asyncio.wait([diagnosis, closing], return_when=asyncio.FIRST_COMPLETED)
            diagnosis.cancel()
            closing.cancel()
        return None if diagnosis.cancelled() else diagnosis.result()
