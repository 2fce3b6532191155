"""Between a hub and a headset: commands and labels come in, and sittings are delivered."""

import asyncio
import json
import logging
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import aiomqtt

from cogmeter.eeg import Message
from cogmeter.errors import UserError
from cogmeter.marker_rate import MarkerRate
from cogmeter.process.waiting import wait_until_set
from cogmeter.scoring.levels import LABEL_CHOICES, LABEL_PREFIX, Label, read_label
from cogmeter.sinks.mqtt.aiomqtt_adapter import Client
from cogmeter.sinks.mqtt.client import REPLY_TIMEOUT_S
from cogmeter.sinks.mqtt.publisher import MqttHandler
from cogmeter.sinks.sink import to_json

log = logging.getLogger(__name__)

LOOK_AGAIN_S = 60.0
"""An outbox that could not be read may be readable later."""


START, ROUTINE, CANCEL = "start_sitting", "start_routine", "cancel_sitting"
_LONGEST_BYTES = 1024
_MOST_WAITING = 8
_REMEDY = (
    f'Send {START}, {ROUTINE}, {CANCEL}, {{"command": "{START}", "person": "NAME"}}, or '
    f"{LABEL_PREFIX} and then {LABEL_CHOICES}."
)


class Command(NamedTuple):
    name: str
    person: str | None = None


class _Reply(NamedTuple):
    command: str | None
    reason: str | None = None
    """Why it was refused."""


class SittingControl(Protocol):
    """Starts and cancels sittings and routines. A refusal is a `UserError`."""

    async def start_sitting(self, person: str | None = None) -> None: ...

    async def start_routine(self, person: str | None = None) -> None: ...

    async def cancel(self) -> None: ...


def command_topic(topic_root: str) -> str:
    """The topic on which the headset at `<prefix>/<id>` takes commands."""
    return f"{topic_root}/command"


def parse_command(payload: bytes) -> Command:
    """Read a command from the broker, or raise a `UserError` that says what to send.

    It is a command's name, or a JSON object with `command` and perhaps `person`. The command
    `label/high` may also be written `{"command": "label", "label": "high"}`, where `last_s`
    makes it a rating.
    """
    if len(payload) > _LONGEST_BYTES:
        raise UserError(f"It is longer than {_LONGEST_BYTES} bytes. {_REMEDY}")
    try:
        text = payload.decode().strip()
        fields = json.loads(text) if text.startswith("{") else {"command": text}
    except (ValueError, RecursionError):
        raise UserError(f"It is neither text nor JSON. {_REMEDY}") from None
    name, person = fields.pop("command", None), fields.pop("person", None)
    if name in ("label", None) and "label" in fields:
        name = LABEL_PREFIX + read_label(fields.pop("label"), fields.pop("last_s", None))
    elif isinstance(name, str) and name.startswith(LABEL_PREFIX):
        name = LABEL_PREFIX + read_label(name.removeprefix(LABEL_PREFIX))
    elif name not in (START, ROUTINE, CANCEL):
        raise UserError(f"It names no known command. {_REMEDY}")
    # A misspelt `person` would file the sitting under someone else.
    if fields or not (person is None or (name in (START, ROUTINE) and isinstance(person, str))):
        raise UserError(f"It has a field that {name} does not take. {_REMEDY}")
    return Command(name, person)


class Commands(MqttHandler):
    """Runs a hub's commands, and answers each on `<topic>/reply`, in order.

    The topic is `<topic_root>/command`, where the root is `<prefix>/<id>`. `label` stamps each
    label as it arrives. The commands for sittings take time, and run one after another.
    """

    name = "commands"

    def __init__(
        self, topic_root: str, sittings: SittingControl, label: Callable[[Label], None]
    ) -> None:
        self.topics = (command_topic(topic_root),)
        self._sittings, self._label = sittings, label
        self._label_rate = MarkerRate()
        self._waiting: asyncio.Queue[Command | _Reply] = asyncio.Queue()
        self._n_to_run = self._n_refused = 0

    def receive(self, message: aiomqtt.Message) -> None:
        if not message.payload:  # Someone has cleared a retained command.
            return
        if message.retain:  # It would start a sitting at every reconnection.
            self._refuse(None, "It is retained. Send commands without the retain flag.")
        else:
            self._waiting.put_nowait(self._take(message.payload))

    async def serve(self, client: Client) -> None:
        try:
            while True:
                if isinstance(reply := await self._waiting.get(), Command):
                    # Shielded: losing the broker must not part a sitting from its person's name.
                    reply = await asyncio.shield(self._run(reply))
                    self._n_to_run -= 1
                fields = {"command": reply.command, "ok": not reply.reason, "reason": reply.reason}
                client.publish_now(f"{self.topics[0]}/reply", to_json(fields).encode())
        finally:
            # Nobody expects them after an outage.
            self._waiting, self._n_to_run = asyncio.Queue(), 0

    def _take(self, payload: bytes) -> Command | _Reply:
        """The reply to what needs no waiting, or else the command to run."""
        name = None
        try:
            name = (command := parse_command(payload)).name
            if name.startswith(LABEL_PREFIX):
                self._label_rate.count(time.monotonic())
                self._label(name.removeprefix(LABEL_PREFIX))
                return _Reply(name)
        except UserError as error:
            return self._refuse(name, str(error))
        if self._n_to_run == _MOST_WAITING:
            return self._refuse(name, "Too many are waiting. Wait for each reply.")
        self._n_to_run += 1
        return command

    async def _run(self, command: Command) -> _Reply:
        try:
            if command.name == START:
                await self._sittings.start_sitting(command.person)
            elif command.name == ROUTINE:
                await self._sittings.start_routine(command.person)
            else:
                await self._sittings.cancel()
        except UserError as error:
            return self._refuse(command.name, str(error))
        return _Reply(command.name)

    def _refuse(self, name: str | None, why: str) -> _Reply:
        self._n_refused = count = self._n_refused + 1
        if count <= 8 or count.bit_count() == 1:
            what = f"Refused the command {name}" if name else "Ignored a command"
            log.warning("%s on %s (%d so far). %s", what, *self.topics, count, why)
        return _Reply(name, why)


class Outbox(Protocol):
    """Holds sittings until they are delivered. Neither method raises."""

    async def undelivered(self) -> Sequence[Message]:
        """The sittings that are still to be delivered, oldest first."""

    async def mark_delivered(self, sitting_id: str) -> None: ...


class Delivery(MqttHandler):
    """Delivers finished sittings at least once and in order, however long the broker is away.

    Under MQTT 3.1.1 a broker acknowledges even what its access list refuses, so a sitting counts as
    delivered only once the broker has sent it back. The topic is `<topic_root>/rest`, where the
    root is `<prefix>/<id>`.
    """

    name = "delivery"

    def __init__(self, outbox: Outbox, topic_root: str) -> None:
        self._topic = f"{topic_root}/rest"
        self.topics = (self._topic,)
        self._outbox = outbox
        self._in_flight: bytes | None = None
        self._echoed = asyncio.Event()
        self._outbox_changed = asyncio.Event()
        self._idle = asyncio.Event()
        self._idle.set()
        self._is_connected = False

    def receive(self, message: aiomqtt.Message) -> None:
        if message.payload == self._in_flight:
            self._echoed.set()

    def wake(self) -> None:
        """The outbox has grown."""
        self._outbox_changed.set()
        if self._is_connected:
            self._idle.clear()

    async def stop(self) -> None:
        """Give a broker that is there the time to take what is left."""
        await wait_until_set(self._idle, REPLY_TIMEOUT_S)

    async def serve(self, client: aiomqtt.Client) -> None:
        self._is_connected = True
        unconfirmed: set[str] = set()  # Tried again on the next connection.
        try:
            while True:
                self._outbox_changed.clear()
                self._idle.clear()
                for message in await self._outbox.undelivered():
                    if (sitting_id := message["sitting_id"]) in unconfirmed:
                        continue
                    if await self._send(client, message):
                        await self._outbox.mark_delivered(sitting_id)
                    else:
                        unconfirmed.add(sitting_id)
                if not self._outbox_changed.is_set():
                    self._idle.set()
                    await wait_until_set(self._outbox_changed, LOOK_AGAIN_S)
        finally:
            self._is_connected = False
            self._idle.set()

    async def _send(self, client: aiomqtt.Client, message: Message) -> bool:
        self._in_flight = to_json(message).encode()
        self._echoed.clear()
        # This returns on the broker's acknowledgement, and raises without one.
        await client.publish(self._topic, self._in_flight, qos=1)
        if not await wait_until_set(self._echoed, REPLY_TIMEOUT_S):
            log.error(
                "The broker did not send sitting %s back, so it may have refused it. It is kept "
                "for the next connection. Give --mqtt-user a user who may publish and read %s.",
                message["sitting_id"],
                self._topic,
            )
            return False
        return True
