"""The guided routine: rest, the oddball and the 40 Hz clicks, in turn and for one person.

The daemon keeps the order and the time, and stores each part as it ends. One page guides: it gives
the instructions and plays the sounds. A part goes through three steps:

- `instruct`, until the page says `begin`;
- `measure`, until the sitting ends, or the page says `finish` after its last sound;
- `store`, for the moment until the result is in the history.

The page says `hold` every second. If it says `leave` or falls silent, another may take its place.
Rest goes on meanwhile, and a part with sounds starts again.
"""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Literal

from cogmeter.control import Pace, PageSays
from cogmeter.daemon.headset import Headset
from cogmeter.daemon.home import Home
from cogmeter.eeg import Message
from cogmeter.errors import UserError
from cogmeter.features.resting import WANTED_CLEAN_S
from cogmeter.models.bundle import Model, load_model
from cogmeter.people.history import History, connect
from cogmeter.people.person import clean_name
from cogmeter.sinks.sink import Sink

log = logging.getLogger(__name__)

REST = "rest"
MODELS = {"oddball": "oddball", "assr": "assr@0.5"}
PARTS = (REST, *MODELS)
LONGEST_S = 600.0
PAGE_SILENCE_S = 8.0
START_WAIT_S, CONTINUE_WAIT_S = 900.0, 120.0
"""How long a routine waits for those buttons. Before Start, the headset may still be off."""
SIGNAL_WAIT_S = {"no_signal": 8.0, "poor_signal": 30.0}
_AROUND_SOUNDS_S = 5.0
_POLL_S = 0.1

_Step = Literal["instruct", "measure", "store", "over"]
_Cause = Literal["stopped", "no_page", "no_signal", "poor_signal", "no_time", "error"]


def _length_s(part: str, pace: Pace) -> float:
    """Rest takes longer where some of its signal is poor."""
    if part == REST:
        return WANTED_CLEAN_S
    tones_s = pace.tones * pace.tone_interval_s
    trains_s = pace.trains * (pace.train_interval_s + pace.train_jitter_s / 2)
    return (tones_s if part == "oddball" else trains_s) + _AROUND_SOUNDS_S


@dataclass
class _Progress:
    """One routine, as the status gives it."""

    person: str
    parts: tuple[str, ...]
    part: str
    id: str = field(default_factory=lambda: secrets.token_hex(4))
    step: _Step = "instruct"
    turn: int = 0
    """Counts the steps, so that a late word from a page cannot end a later one."""
    page: str | None = None
    has_begun: bool = False
    """Whether a page has guided it yet. A hub's request waits for one."""
    results: dict[str, Message] = field(default_factory=dict)
    """By finished part, its `state`, `reason` and `history_status`."""
    cut_short: _Cause | None = None


class _CutShort(Exception):
    """The routine cannot go on, and its progress says why."""


class Routine(Sink):
    """Starts and stops a headset's routines and single sittings, one at a time.

    Its times are of the wall clock, which goes on while the computer sleeps.
    """

    name = "routine"

    def __init__(self, headset: Headset, home: Home) -> None:
        self.pace = Pace()
        self.parts: tuple[str, ...] = (REST,)
        """What the carer chose for this headset, as it was last read."""
        self._headset, self._home, self._sittings = headset, home, home.sittings
        self._setting = f"routine/{headset.id}"
        self._progress: _Progress | None = None
        self._task: asyncio.Task[None] | None = None
        self._said: PageSays | None = None
        self._messages: list[Message] = []
        self._n_reports = 0
        self._deadline_s = self._page_heard_s = 0.0
        self._last_better_s = dict.fromkeys(SIGNAL_WAIT_S, 0.0)
        """By state, when the signal was last better than that."""

    @property
    def status(self) -> Message | None:
        return {**asdict(self._progress), "pace": asdict(self.pace)} if self._progress else None

    @property
    def _running(self) -> _Progress | None:
        return self._progress if self._progress and self._progress.step != "over" else None

    async def start(self) -> None:
        await self.read_parts()

    async def stop(self) -> None:
        await self._stop_routine()

    async def read_parts(self) -> tuple[str, ...]:
        """A restore may have changed them."""
        query = "SELECT value FROM settings WHERE name = ?"
        rows = await self._home.writer.read(lambda history: history.rows(query, self._setting))
        if rows is not None:
            stored = str(rows[0][0]).split(",") if rows else []
            self.parts = tuple(x for x in PARTS if x in stored) or (REST,)
        # Before sounds, such a sitting would hide Start, and measure somebody who waits for it.
        self._sittings.may_start_unasked = self.parts == (REST,)
        return self.parts

    async def choose_parts(self, parts: Sequence[str]) -> None:
        if not parts or set(parts) - set(PARTS):
            raise UserError(f"Choose one or more of {', '.join(PARTS)} for the routine.")

        def store(history: History) -> None:
            with connect(history.path) as db:
                row = self._setting, ",".join(x for x in PARTS if x in parts)
                db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", row)

        await asyncio.to_thread(store, self._home.writer.history)
        await self.read_parts()

    async def start_sitting(self, person: str | None = None) -> None:
        self._refuse_if_running()
        await self._sittings.start(person)

    async def start_routine(self, person: str | None = None, page: str | None = None) -> None:
        name = self._sittings.usual_person if person is None else clean_name(person)
        if await self.read_parts() == (REST,):  # It needs no page.
            await self.start_sitting(person)
            return
        self._refuse_if_running()
        if page:
            self._sittings.require_signal()
        self._progress = progress = _Progress(name, self.parts, self.parts[0])
        self._sittings.guided_person, self._said = name, None
        self._deadline_s, self._page_heard_s = math.inf, time.time()
        self._task = asyncio.create_task(self._run(progress))
        if page:
            self.hear(page, "hold", 0)

    async def cancel(self) -> None:
        await self._stop_routine()
        await self._sittings.cancel()

    def hear(self, page: str, says: PageSays, turn: int) -> None:
        progress = self._running
        if progress is None or progress.page not in (None, page):
            return
        now_s = self._page_heard_s = time.time()
        if says == "leave":
            progress.page = None
        elif says == "hold":
            if progress.page is None:
                self._last_better_s = dict.fromkeys(SIGNAL_WAIT_S, now_s)
            progress.page, progress.has_begun = page, True
            self._deadline_s = min(self._deadline_s, now_s + LONGEST_S)
        elif progress.page and turn == progress.turn:
            self._said = says

    def publish(self, message: Message) -> None:
        if self._running and message["kind"] == self._running.part:
            self._messages.append(message)
        if message["kind"] != "quality":
            return
        self._n_reports += 1
        for state in SIGNAL_WAIT_S:
            if message["state"] not in (state, "no_signal"):
                self._last_better_s[state] = time.time()

    def _refuse_if_running(self) -> None:
        if progress := self._running:
            raise UserError(
                f"A routine is running for {progress.person}. Wait for its end, or stop it first."
            )

    async def _stop_routine(self) -> None:
        if self._task and (progress := self._running):
            progress.cut_short = progress.cut_short or "stopped"
            await asyncio.wait([self._task])

    async def _run(self, progress: _Progress) -> None:
        log.info("A routine has started, for %s: %s", progress.person, ", ".join(progress.parts))
        try:
            if self._sittings.progress is not None:
                await self._sittings.cancel()
            for part in progress.parts:
                progress.part = part
                while part not in progress.results:
                    await self._take_part(progress)
        except _CutShort:
            pass
        except Exception as error:
            progress.cut_short = "error"
            log.error("The routine failed: %s", error, exc_info=not isinstance(error, UserError))
        finally:
            self._sittings.guided_person = None
            self._enter(progress, "over")
        done = ", ".join(progress.results) or "none"
        log.info("The routine has ended (%s). Finished parts: %s", progress.cut_short or "ok", done)

    async def _take_part(self, progress: _Progress) -> None:
        if progress.step != "instruct":  # A new turn would make the page repeat itself.
            self._enter(progress, "instruct")
        await self._until(progress, lambda: self._said == "begin")
        self._messages = []
        result = await (self._rest if progress.part == REST else self._sounds)(progress)
        if result:
            progress.results[progress.part] = {
                name: result.get(name) for name in ("state", "reason", "history_status")
            }

    async def _rest(self, progress: _Progress) -> Message:
        is_usual = progress.person == self._sittings.usual_person
        await self._sittings.start(None if is_usual else progress.person)
        self._enter(progress, "measure")
        try:
            await self._until(progress, lambda: bool(self._messages))
        finally:
            if self._sittings.progress is not None:
                await self._sittings.cancel()
        return self._messages[0]

    async def _sounds(self, progress: _Progress) -> Message | None:
        """None if the page has gone. The part has a model of its own, so no other run mixes in."""
        kind, page, wearing = progress.part, progress.page, self._sittings.wearing()
        model = await asyncio.to_thread(load_model, MODELS[kind])
        set_aside = await self._swap(kind, [model])
        try:
            await self._until_flushed()
            self._messages = []
            self._enter(progress, "measure")
            await self._until(progress, lambda: self._said == "finish" or progress.page != page)
        finally:
            is_finished = self._said == "finish"
            self._enter(progress, "store")
            await self._swap(kind, set_aside)
            await self._until_flushed()
        if not is_finished:
            return None
        if not self._messages:
            return {"state": "no_signal", "reason": "there was no EEG for most of the sounds"}
        return await self._home.writer.add_run(wearing, self._messages)

    async def _swap(self, kind: str, models: Sequence[Model]) -> list[Model]:
        """Returns the models of that kind that ran before."""
        before = self._headset.pipeline.models
        await self._headset.pipeline.change(
            lambda pipeline: pipeline.set_models(
                [*(x for x in pipeline.models if x.kind != kind), *models]
            )
        )
        return [x for x in before if x.kind == kind]

    async def _until_flushed(self) -> None:
        """A model that leaves gives its last messages before the next report but one."""
        n_wanted, latest_s = self._n_reports + 2, time.monotonic() + 3.0
        while self._n_reports < n_wanted and time.monotonic() < latest_s:  # noqa: ASYNC110
            await asyncio.sleep(_POLL_S)

    def _enter(self, progress: _Progress, step: _Step) -> None:
        progress.step, self._said = step, None
        progress.turn += 1

    async def _until(self, progress: _Progress, is_done: Callable[[], bool]) -> None:
        """Raises `_CutShort` if the routine must end first."""
        while not is_done():
            self._check(progress, time.time())
            if progress.cut_short:
                raise _CutShort
            await asyncio.sleep(_POLL_S)

    def _check(self, progress: _Progress, now_s: float) -> None:
        if now_s - self._page_heard_s > PAGE_SILENCE_S:
            progress.page = None
        is_resting = (progress.part, progress.step) == (REST, "measure")
        needed_s = _length_s(progress.part, self.pace) if progress.step == "instruct" else 0.0
        # A sitting judges its own signal, and a wearer who is awaited may still adjust the headset.
        lost = [x for x, s in SIGNAL_WAIT_S.items() if now_s - self._last_better_s[x] > s]
        wait_s = CONTINUE_WAIT_S if progress.has_begun else START_WAIT_S
        if progress.cut_short:
            return
        if not is_resting and progress.page and lost:
            progress.cut_short = "no_signal" if "no_signal" in lost else "poor_signal"
        elif not is_resting and now_s - self._page_heard_s > wait_s:
            progress.cut_short = "no_page"
        elif now_s + needed_s > self._deadline_s:
            progress.cut_short = "no_time"
