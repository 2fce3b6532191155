"""A home's side of `--share-history`: it offers its history, and sends the parts that a hub lacks.

| `<prefix>/<id>/history/` | From | Holds |
|---|---|---|
| `index` | Home | The digests of all parts, at each connection, change and request |
| `request` | Hub | A part's digest, or `index` |
| `part` | Home | The part |

All go at QoS 0 and none is retained, so a broker keeps nothing that an erasure would have to reach.
What is lost is asked for again.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable

import aiomqtt

from cogmeter.errors import UserError
from cogmeter.people.history import MIGRATIONS, History
from cogmeter.people.sharing import Snapshot, begin_sharing, change_mark, snapshot_of
from cogmeter.process.waiting import wait_until_set
from cogmeter.sinks.mqtt.aiomqtt_adapter import Client
from cogmeter.sinks.mqtt.publisher import MqttHandler
from cogmeter.sinks.sink import to_json

log = logging.getLogger(__name__)

INDEX, REQUEST, PART = "history/index", "history/request", "history/part"
ASK_FOR_INDEX = b"index"
REPEAT_S = 600.0
"""The index is sent this often even without a change, which shows that the home still shares."""
LOOK_S = 1.0
"""How often the file is looked at, since commands in other processes write to it too."""
_MOST_REQUESTS = 16
_LONGEST_REQUEST_BYTES = 64


class HistorySharing(MqttHandler):
    """`has_clash` tells whether another daemon uses this id. A hub then takes from neither."""

    name = "sharing"

    def __init__(
        self,
        history: History,
        home: str,
        prefix: str,
        *,
        takes_commands: bool,
        has_clash: Callable[[], bool],
    ) -> None:
        self._root = f"{prefix}/{home}"
        self.topics = (f"{self._root}/{REQUEST}",)
        self._history, self._home = history, home
        self._takes_commands, self._has_clash = takes_commands, has_clash
        self._requests: deque[bytes] = deque(maxlen=_MOST_REQUESTS)
        self._requested = asyncio.Event()
        self._snapshot = Snapshot([], {})
        self._history_id: str | None = None
        """None while the history cannot be read."""
        self._mark: object = None
        self._failure: str | None = None

    async def start(self) -> None:
        log.info("Sharing all of %s with any hub that reads %s/#", self._history.path, self._root)

    def receive(self, message: aiomqtt.Message) -> None:
        if len(message.payload) <= _LONGEST_REQUEST_BYTES:
            self._requests.append(message.payload)
            self._requested.set()

    async def serve(self, client: Client) -> None:
        sent, sent_s = None, time.monotonic()
        while True:
            self._requested.clear()
            requests = dict.fromkeys(self._requests)
            self._requests.clear()
            is_due = ASK_FOR_INDEX in requests or time.monotonic() - sent_s > REPEAT_S
            # Before any part goes, so that none is sent after its person was erased.
            if is_due or not self._history_id or change_mark(self._history) != self._mark:
                await self._read()
            if (index := self._index()) != sent or is_due:
                client.publish_now(f"{self._root}/{INDEX}", index)
                sent, sent_s = index, time.monotonic()
            for digest in requests:
                if part := self._snapshot.parts.get(digest.decode("latin-1")):
                    client.publish_now(f"{self._root}/{PART}", part)
            await wait_until_set(self._requested, LOOK_S)

    def _index(self) -> bytes:
        trouble = "id_clash" if self._has_clash() else None if self._history_id else "unreadable"
        fields = {
            "format": len(MIGRATIONS),
            "history_id": self._history_id,
            "trouble": trouble,
            "takes_commands": self._takes_commands,
            "people": self._snapshot.people,
            "parts": list(self._snapshot.parts),
        }
        return to_json(fields).encode()

    async def _read(self) -> None:
        mark = change_mark(self._history)
        try:
            identity = await asyncio.to_thread(begin_sharing, self._history, self._home)
            snapshot = await asyncio.to_thread(snapshot_of, self._history)
        except UserError as error:
            if str(error) != self._failure:
                log.error("The history is not being shared. %s", error)
            self._snapshot, self._history_id, self._failure = Snapshot([], {}), None, str(error)
        else:
            self._snapshot, self._history_id, self._failure = snapshot, identity.history_id, None
            self._mark = mark
