"""The one module that uses amqtt, set up to serve connections that we accept.

It overrides private methods, because no setting or plugin event controls what a client is sent.
amqtt 0.12 queues nothing for anonymous clients, would queue live QoS 0 messages for the others,
and forgets what was not acknowledged. tests/test_private_names.py fails if those methods change.
"""

import asyncio
import contextlib
import logging
from collections import deque
from typing import Any

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker

log = logging.getLogger(__name__)

QUEUE_LIMIT = 1000
"""Messages kept for one subscriber."""
_QUEUE, _QOS = "cogmeter.queue", "cogmeter.qos"
_OWN_BROKER = "For more, use a broker that stores its queues, such as Mosquitto."


class _Queue:
    """What a persistent session has yet to acknowledge, as topics and payloads."""

    def __init__(self) -> None:
        self.messages: deque[tuple[str, bytes]] = deque(maxlen=QUEUE_LIMIT)
        self.has_grown = asyncio.Event()


class _Reader(StreamReaderAdapter):  # type: ignore[misc]
    """Gives the bytes that were read already, and then the rest."""

    def __init__(self, first: bytes, reader: asyncio.StreamReader) -> None:
        super().__init__(reader)
        self._first = first

    async def read(self, n: int = -1) -> bytes:
        if not self._first:
            return bytes(await super().read(n))
        data, self._first = self._first[:n], self._first[n:]
        return data


class AmqttBroker(Broker):  # type: ignore[misc]
    """A broker without logins or a socket of its own: call `serve` for each client."""

    def __init__(self) -> None:
        for library in ("amqtt", "transitions"):
            logging.getLogger(library).setLevel(logging.CRITICAL)
        # We own the socket: amqtt neither reports the port it got nor binds exclusively on Windows.
        super().__init__(
            {
                "listeners": {"default": {"type": "external"}},
                "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {}},
            }
        )
        self._sending: set[asyncio.Task[None]] = set()
        self._said: set[str] = set()

    async def serve(
        self, connect: bytes, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        """Serve one client until it leaves. `connect` is its CONNECT packet, already read."""
        await self.external_connected(
            _Reader(connect, reader), StreamWriterAdapter(writer), "default"
        )

    async def shutdown(self) -> None:
        for client_id, (session, _) in self.sessions.items():
            queue = session.attributes.get(_QUEUE)
            if queue and (count := sum(_is_sitting(topic) for topic, _ in queue.messages)):
                log.warning(
                    "The embedded broker stops, so the hub %.64r will not get the sittings that "
                    "were kept for it (%d). They are in the history. %s",
                    *(client_id, count, _OWN_BROKER),
                )
        for task in self._sending:
            task.cancel()
        await super().shutdown()

    async def _client_message_loop(self, client_session: Any, handler: Any) -> None:
        client_session.is_anonymous = False  # Or amqtt forgets the session when its client leaves.
        queue = client_session.attributes.setdefault(_QUEUE, _Queue())
        sender = asyncio.create_task(_send_queue(queue, handler))
        try:
            await super()._client_message_loop(client_session, handler)
        finally:
            sender.cancel()
            client_session.transitions.disconnect()

    async def _handle_message_delivery(
        self, client_session: Any, handler: Any, wait_deliver: Any
    ) -> bool:
        if message := wait_deliver.result():  # amqtt does not pass the QoS on.
            client_session.attributes[_QOS] = message.qos
        return bool(await super()._handle_message_delivery(client_session, handler, wait_deliver))

    async def _broadcast_message(
        self, session: Any, topic: str, data: bytes, force_qos: int | None = None
    ) -> None:
        sent_qos = session.attributes[_QOS] if force_qos is None else force_qos
        qos_by_client: dict[str, int] = {}
        for topic_filter, subscribers in self.subscriptions.items():
            if self._matches(topic, topic_filter):
                for subscriber, qos in subscribers:
                    best = max(qos, qos_by_client.get(subscriber.client_id, 0))
                    qos_by_client[subscriber.client_id] = min(best, sent_qos)
        is_taken = False
        for client_id, qos in qos_by_client.items():
            subscriber, handler = self.sessions.get(client_id, (None, None))
            if subscriber is None:
                continue
            if qos and not subscriber.clean_session:
                self._keep(subscriber, topic, data)
            elif subscriber.transitions.is_connected():
                task = asyncio.create_task(_send_once(handler, topic, data, qos))
                self._sending.add(task)
                task.add_done_callback(self._sending.discard)
            else:
                continue
            is_taken |= subscriber is not session
        if not is_taken and _is_sitting(topic) and self._is_first("no hub"):
            log.info(
                "No hub gets this sitting: the embedded broker keeps one only for a hub that has "
                "subscribed since it started, with QoS 1 and no clean session. %s",
                _OWN_BROKER,
            )

    def _keep(self, subscriber: Any, topic: str, data: bytes) -> None:
        queue = subscriber.attributes.setdefault(_QUEUE, _Queue())
        if len(queue.messages) == QUEUE_LIMIT and self._is_first("full"):
            log.warning(
                "%d messages wait for the MQTT client %.64r, so the oldest are dropped. %s",
                *(QUEUE_LIMIT, subscriber.client_id, _OWN_BROKER),
            )
        queue.messages.append((topic, data))
        queue.has_grown.set()

    def _is_first(self, remark: str) -> bool:
        is_first = remark not in self._said
        self._said.add(remark)
        return is_first

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Any
    ) -> None:
        # amqtt 0.12 sends a new client the retained messages that *others* subscribe to, so a
        # reader of JSON estimates would be handed the plain text `online`.
        subscribers = self.subscriptions.get(subscription[0], [])
        if any(subscriber.client_id == session.client_id for subscriber, _ in subscribers):
            await super()._publish_retained_messages_for_subscription(subscription, session)


def _is_sitting(topic: str) -> bool:
    return topic.endswith("/rest")


async def _send_once(handler: Any, topic: str, data: bytes, qos: int) -> None:
    with contextlib.suppress(Exception):  # The client has left, or does not acknowledge.
        await handler.mqtt_publish(topic, data, qos, retain=False)


async def _send_queue(queue: _Queue, handler: Any) -> None:
    """Send in order for the length of a connection. A message stays until it is acknowledged."""
    with contextlib.suppress(Exception):  # The client has left.
        while True:
            queue.has_grown.clear()
            while queue.messages:
                message = queue.messages[0]
                with contextlib.suppress(TimeoutError):
                    await handler.mqtt_publish(*message, 1, retain=False)
                    if queue.messages[0] is message:  # A full queue may have dropped it meanwhile.
                        queue.messages.popleft()
            await queue.has_grown.wait()
