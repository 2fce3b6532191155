"""One home as the hub sees it: bringing its copy up to date, and whether it needs attention."""

import asyncio
import logging
import time
from collections.abc import Callable
from datetime import date

from cogmeter.eeg import Message
from cogmeter.errors import UserError
from cogmeter.hub.copies import Copy, standing
from cogmeter.hub.messages import (
    LARGEST_HISTORY_BYTES,
    LARGEST_MESSAGE_BYTES,
    Index,
    Refused,
    read_index,
    read_refusal,
)
from cogmeter.people.history import DamagedHistory
from cogmeter.people.sharing import change_mark, digest_of
from cogmeter.process.waiting import wait_until_set
from cogmeter.sinks.mqtt.sharing import ASK_FOR_INDEX, REPEAT_S, REQUEST

log = logging.getLogger(__name__)

ANSWER_S = 15.0
"""How long a home may take over one part, or over a command."""
TURN_S = 600.0
"""How long a home may keep the others waiting."""

ATTENTION = (
    "lasting",
    "change",
    "stale",
    "held",
    "unclear",
    "not_copied",
    "offline",
    "not_sharing",
)
"""Why a home needs attention, the most urgent first."""
_NOT_UNCLEAR = ("steady", "learning", "flagged", "stale", "empty", "held")
"""Any other state of a trend needs attention, so a new one cannot pass as calm."""

_TROUBLES = {
    "id_clash": "Two daemons use this id, so nothing is taken from either. Give each its own --id.",
    "unreadable": "The home cannot read its own history. Its log says why.",
}


class _Interrupted(Exception):
    """The home has gone, or its history has changed."""


def _cause_of(error: UserError) -> str:
    if isinstance(error, DamagedHistory):
        return "The hub's copy is damaged. Remove it, and the home sends its history again."
    return str(error)


class RemoteHome:
    """`send` publishes on a topic under the home's own. A transfer needs one of the `turns`."""

    def __init__(
        self, copy: Copy, send: Callable[[str, bytes], None], turns: asyncio.Semaphore
    ) -> None:
        self.id, self.copy, self.history = copy.home, copy, copy.history
        self.sitting_person = self.id
        """Whose trend is shown if nobody is named, as in a daemon without `--person`."""
        self.is_online = False
        self._send, self._turns = send, turns
        self._changing = asyncio.Lock()
        self._index: bytes | None = None
        """The newest that is not yet dealt with. An older one is of no use."""
        self._has_index = asyncio.Event()
        self._wanted: str | None = None
        self._part: bytes | None = None
        self._answered = asyncio.Event()
        self._replies: list[asyncio.Queue[bytes]] = []
        self._silent_from_s = 0.0
        """From when, without a new index, it counts as not sharing."""
        self._is_copying = self._takes_commands = False
        self._problem: str | None = None
        self._people: list[Message] = []
        self._people_for: object = None
        self._unreadable: str | None = None

    def on_status(self, is_online: bool) -> None:
        self.is_online = is_online
        self._silent_from_s = time.monotonic() + ANSWER_S
        if not is_online:
            self._answered.set()

    def on_index(self, payload: bytes) -> None:
        self.is_online = True
        self._silent_from_s = time.monotonic() + 2 * REPEAT_S + ANSWER_S
        self._index = payload[: LARGEST_MESSAGE_BYTES + 1]
        self._has_index.set()
        self._answered.set()

    def on_part(self, payload: bytes) -> None:
        if self._wanted and digest_of(payload) == self._wanted:
            self._part = payload
            self._answered.set()

    def on_reply(self, payload: bytes) -> None:
        for replies in self._replies:
            if not replies.full() and len(payload) <= LARGEST_MESSAGE_BYTES:
                replies.put_nowait(payload)

    async def follow(self) -> None:
        """Runs until it is cancelled, whatever the home sends."""
        while True:
            await self._has_index.wait()
            self._has_index.clear()
            try:
                async with self._turns, self._changing:
                    if await self._copy_newest():
                        self._set_problem(None)
            except TimeoutError:
                self._set_problem(
                    "The home did not send its history in time, and is asked again. Check its "
                    f"connection, and that the broker lets the hub publish to {REQUEST}."
                )
                self._send(REQUEST, ASK_FOR_INDEX)
            except UserError as error:
                self._set_problem(_cause_of(error))
            except Exception:
                log.exception("Copying the history of %s failed", self.id)
                self._set_problem("Copying failed. See the hub's log.")
            finally:
                self._is_copying = False

    async def _copy_newest(self) -> bool:
        """Whether the copy is equal now. What was fetched for an outdated index is used again."""
        fetched: dict[str, bytes] = {}
        deadline_s = time.monotonic() + TURN_S
        while (payload := self._index) is not None:
            self._index = None
            if time.monotonic() > deadline_s:
                raise TimeoutError
            index = read_index(payload)
            self._takes_commands = index.takes_commands
            if index.trouble or not index.history_id:
                raise Refused(_TROUBLES[index.trouble or "unreadable"])
            if (parts := await asyncio.to_thread(self.copy.prepare, index)) is None:
                return True
            self._is_copying = True
            fetched = parts | {x: fetched[x] for x in index.parts if x in fetched}
            try:
                await self._fetch_missing(index, fetched, deadline_s)
            except _Interrupted:
                continue
            today = date.today()
            self._people, lacks = await asyncio.to_thread(self.copy.replace, index, fetched)
            self._people_for, self._unreadable = (today, change_mark(self.history)), None
            if lacks:
                raise Refused(lacks)
            log.info("The copy of %s is up to date", self.id)
            return True
        return False

    async def _fetch_missing(
        self, index: Index, parts: dict[str, bytes], deadline_s: float
    ) -> None:
        n_bytes = sum(map(len, parts.values()))
        for digest in (x for x in index.parts if x not in parts):
            if self._index is not None or not self.is_online:
                raise _Interrupted
            self._wanted, self._part = digest, None
            self._answered.clear()
            self._send(REQUEST, digest.encode())
            wait_s = min(ANSWER_S, deadline_s - time.monotonic())
            is_answered = await wait_until_set(self._answered, wait_s)
            part, self._wanted, self._part = self._part, None, None
            if part is None:
                raise _Interrupted if is_answered else TimeoutError
            n_bytes += len(part)
            if len(part) > LARGEST_MESSAGE_BYTES or n_bytes > LARGEST_HISTORY_BYTES:
                raise Refused(
                    f"Its history is over {LARGEST_HISTORY_BYTES >> 20} MB, or has a row of over "
                    f"{LARGEST_MESSAGE_BYTES >> 20} MB. Delete what is not needed, at the home."
                )
            parts[digest] = part

    def _set_problem(self, text: str | None) -> None:
        if text and text != self._problem:
            log.warning("The copy of %s is not up to date. %s", self.id, text)
        self._problem = text

    async def remove_copy(self) -> None:
        self._answered.set()
        async with self._changing:
            await asyncio.to_thread(self.copy.remove)

    async def command(self, name: str) -> None:
        """Returns once the home has accepted a command, or raises `UserError`."""
        if not self.is_online:
            raise UserError(f"{self.id} is not connected, so it was not asked.")
        self._replies.append(replies := asyncio.Queue[bytes](maxsize=16))
        try:
            self._send("command", name.encode())
            async with asyncio.timeout(ANSWER_S):
                while True:
                    try:
                        refusal = read_refusal(await replies.get(), name)
                        break
                    except ValueError:
                        continue
        except TimeoutError:
            raise UserError(
                f"{self.id} did not answer. Check that it runs with --mqtt-commands."
            ) from None
        finally:
            self._replies.remove(replies)
        if refusal is not None:
            raise UserError(f"{self.id} refused. It says: {refusal}")

    async def check_people(self) -> None:
        """Works out each person's trend again, if the day or the copy has changed since."""
        wanted = date.today(), change_mark(self.history)
        if wanted == self._people_for:
            return
        try:
            people, unreadable = await asyncio.to_thread(standing, self.history), None
        except UserError as error:
            people, unreadable = [], _cause_of(error)
        except Exception:
            log.exception("The copy of %s cannot be shown", self.id)
            people, unreadable = [], "The hub's copy cannot be shown. See the hub's log."
        if wanted == (date.today(), change_mark(self.history)):
            self._people, self._people_for, self._unreadable = people, wanted, unreadable

    def describe(self, has_broker: bool) -> Message:
        """Its entry in the list. `people` is None until `check_people` has run for today."""
        is_checked = self._people_for == (date.today(), change_mark(self.history))
        people = [x for x in self._people if is_checked and not x["past_visitor"]]
        problem, compared = self._problem or self._unreadable, self.copy.compared()
        is_silent = self.is_online and time.monotonic() > self._silent_from_s
        applies = {
            "lasting": any(x["level"] == "lasting" for x in people),
            "change": any(x["state"] == "flagged" for x in people),
            "stale": any(x["stale"] or x["state"] in ("stale", "empty") for x in people)
            or (is_checked and compared is not None and not people),
            "held": any(x["held"] for x in people),
            "unclear": any(x["state"] not in _NOT_UNCLEAR for x in people),
            "not_copied": problem is not None,
            "offline": has_broker and not self.is_online,
            "not_sharing": is_silent,
        }
        return {
            "id": self.id,
            "attention": [why for why in ATTENTION if applies[why]],
            "online": self.is_online if has_broker else None,
            "copying": self._is_copying,
            "compared": compared and compared.isoformat(timespec="seconds"),
            "problem": problem,
            "takes_commands": self._takes_commands and self.is_online and not is_silent,
            "people": self._people if is_checked else None,
        }
