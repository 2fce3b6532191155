"""The hub: one MQTT connection for all homes. A home is known by its topic alone."""

import asyncio
import contextlib
import functools
import logging
from collections.abc import Awaitable, Callable
from typing import Self

import aiomqtt

from cogmeter.eeg import Message
from cogmeter.hub.copies import Copy, stored_copies
from cogmeter.hub.home import ATTENTION, RemoteHome
from cogmeter.hub.messages import HOME_ID
from cogmeter.process.waiting import wait_until_set
from cogmeter.sinks.mqtt.address import DEFAULT_PREFIX, BrokerAddress
from cogmeter.sinks.mqtt.aiomqtt_adapter import Client
from cogmeter.sinks.mqtt.broker import EmbeddedBroker
from cogmeter.sinks.mqtt.client import connect, spare_client_id
from cogmeter.sinks.mqtt.diagnosis import diagnose, symptom
from cogmeter.sinks.mqtt.publisher import FIRST_RETRY_S, LONGEST_RETRY_S
from cogmeter.sinks.mqtt.sharing import ASK_FOR_INDEX, INDEX, PART, REQUEST

log = logging.getLogger(__name__)

MOST_HOMES = 1000
TRANSFERS = 4
"""A transfer holds one history in memory, so only this many run at once."""
_CHECK_EVERY_S = 1.0
_REPLY = "command/reply"


class Hub:
    """Follows the homes on a broker, for the length of an `async with` block."""

    def __init__(
        self, broker: BrokerAddress, prefix: str = DEFAULT_PREFIX, client_id: str | None = None
    ) -> None:
        self.broker = broker
        """Once entered, the broker in use."""
        self.homes: dict[str, RemoteHome] = {}
        self._prefix, self._client_id = prefix, client_id or spare_client_id()
        self._client: Client | None = None
        self._failure: str | None = None
        self._turns = asyncio.Semaphore(TRANSFERS)
        self._followers: dict[str, asyncio.Task[None]] = {}
        self._closing = asyncio.Event()
        self._is_full = False

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            take_over = None
            if self.broker.embedded:
                embedded = await stack.enter_async_context(EmbeddedBroker(self.broker.port))
                self.broker, take_over = embedded.address, embedded.take_over
            for copy in await asyncio.to_thread(stored_copies):
                self._add(copy)
            self._checking = asyncio.create_task(self._check_people())
            self._connection = asyncio.create_task(self._stay_connected(take_over))
            stack.push_async_callback(self._stop)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def wait(self) -> None:
        """Waits until it is cancelled."""
        done, _ = await asyncio.wait(
            [self._connection, self._checking], return_when=asyncio.FIRST_COMPLETED
        )
        done.pop().result()

    @property
    def has_broker(self) -> bool:
        return self._client is not None

    def describe(self) -> Message:
        """The body of `/api/homes`, with the homes that need attention first."""
        homes = [home.describe(self.has_broker) for home in self.homes.values()]

        def urgency(home: Message) -> tuple[list[bool], str]:
            return [why not in home["attention"] for why in ATTENTION], home["id"].casefold()

        return {
            "broker": str(self.broker),
            "broker_connected": self.has_broker,
            "broker_failure": self._failure,
            "is_full": self._is_full,
            "homes": sorted(homes, key=urgency),
        }

    async def remove(self, home: RemoteHome) -> None:
        """Deletes a home's copy. If the home still shares, it comes back as it is now."""
        await home.remove_copy()
        if self.homes.pop(home.id, None):
            self._followers.pop(home.id).cancel()
        self._is_full = False
        log.info("Removed the copy of %s", home.id)
        self._send(home.id, REQUEST, ASK_FOR_INDEX)

    def _add(self, copy: Copy) -> None:
        send = functools.partial(self._send, copy.home)
        self.homes[copy.home] = home = RemoteHome(copy, send, self._turns)
        self._followers[home.id] = asyncio.create_task(home.follow())

    def _send(self, home: str, topic: str, payload: bytes) -> None:
        if self._client:
            self._client.publish_now(f"{self._prefix}/{home}/{topic}", payload)

    def _receive(self, message: aiomqtt.Message) -> None:
        home_id, _, topic = message.topic.value.removeprefix(f"{self._prefix}/").partition("/")
        # A retained index is an old one, and would bring back the past.
        if not HOME_ID.fullmatch(home_id) or (message.retain and topic != "status"):
            return
        if topic == INDEX and home_id not in self.homes and message.payload:
            if len(self.homes) < MOST_HOMES:
                self._add(Copy(home_id))
            elif not self._is_full:
                self._is_full = True
                log.error("%s is left out: a hub follows %d homes at most", home_id, MOST_HOMES)
        if topic == "status" and message.payload == b"online":
            self._send(home_id, REQUEST, ASK_FOR_INDEX)
        if not (home := self.homes.get(home_id)) or not message.payload:
            return
        if topic == "status":
            home.on_status(message.payload == b"online")
        elif topic == INDEX:
            home.on_index(message.payload)
        elif topic == PART:
            home.on_part(message.payload)
        elif topic == _REPLY:
            home.on_reply(message.payload)

    async def _check_people(self) -> None:
        while True:
            for home in list(self.homes.values()):
                await home.check_people()
            await asyncio.sleep(_CHECK_EVERY_S)

    async def _stay_connected(self, before_retry: Callable[[], Awaitable[None]] | None) -> None:
        retry_s, diagnosed = FIRST_RETRY_S, None
        while not self._closing.is_set():
            error = None
            try:
                async with connect(self.broker, self._client_id) as client:
                    await self._serve(client)
            except* Exception as errors:
                error = errors.exceptions[0]
            was_connected, self._client = self._client is not None, None
            for home in self.homes.values():
                home.on_status(False)
            if error is None or self._closing.is_set():
                return
            log.debug("The MQTT connection failed", exc_info=error)
            if was_connected:
                retry_s, diagnosed = FIRST_RETRY_S, None
                self._note_failure(f"Lost the MQTT broker at {self.broker}.")
            elif symptom(error) != diagnosed:
                diagnosed = symptom(error)
                self._note_failure((await diagnose(error, self.broker)).text)
            await wait_until_set(self._closing, retry_s)
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)
            if before_retry:
                await before_retry()

    def _note_failure(self, text: str) -> None:
        self._failure = text
        log.warning("%s The hub keeps trying to connect.", text)

    async def _serve(self, client: Client) -> None:
        # The statuses come last, since each one that says `online` is answered with a request.
        for topic in (INDEX, PART, _REPLY, "status"):
            await client.subscribe(f"{self._prefix}/+/{topic}")
        self._client, self._failure = client, None
        log.info("Following the homes under %s/ at %s", self._prefix, self.broker)

        async def listen() -> None:
            async for message in client.messages:
                self._receive(message)

        async with asyncio.TaskGroup() as tasks:
            listening = tasks.create_task(listen())
            await self._closing.wait()
            listening.cancel()

    async def _stop(self) -> None:
        # Asked, not cancelled: aiomqtt connects in a thread that cancelling would orphan.
        self._closing.set()
        await asyncio.gather(self._connection, return_exceptions=True)
        tasks = [self._checking, *self._followers.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
