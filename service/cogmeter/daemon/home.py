"""What a headset does for a home: it runs sittings, and keeps their results in the history.

`Home` joins the parts. A failing database never stops scoring, nor the delivery of a sitting.
"""

import asyncio
import logging
import time
import uuid
from collections import deque
from collections.abc import Callable, Coroutine, Sequence
from datetime import date
from typing import Any, NamedTuple, TypeVar

from cogmeter.daemon.headset import Headset, has_sitting_model
from cogmeter.eeg import Message
from cogmeter.errors import UserError
from cogmeter.kinds import timing_of
from cogmeter.models.bundle import load_model
from cogmeter.people.filing import NOT_A_WEARER, left_out, with_status
from cogmeter.people.history import RUN_KINDS, History
from cogmeter.people.person import LONGEST_NAME, clean_name, person_id
from cogmeter.people.scratch import remove_abandoned
from cogmeter.people.summaries import RunSummary, pooled_run
from cogmeter.people.trend_text import describe_trend
from cogmeter.scoring.messages import iso_time
from cogmeter.scoring.pipeline import Pipeline
from cogmeter.sinks.home_assistant import TrendSummary
from cogmeter.sinks.mqtt.hub import Delivery
from cogmeter.sinks.sink import Sink

log = logging.getLogger(__name__)

RUN_ENDS_AFTER_S = 120.0
LONGEST_RUN_S = 3600.0
"""Without a limit, a task that never pauses would never reach the history."""
_MOST_RUN_MESSAGES = 10_000
RETRY_S = 5.0
_READ_AGAIN_S = 600.0
"""Some file systems keep times too coarsely to show every change of the history."""

_T = TypeVar("_T")


class Wearing(NamedTuple):
    """Whose a run is, and what it was measured on."""

    person: str
    device: Message
    source: str
    left_out_reason: str | None


class _Write(NamedTuple):
    run: Callable[[], object]
    """It blocks, so it runs in a thread, under the writer's lock."""
    failure: str
    """What is so until it succeeds, as a sentence."""


class HistoryWriter:
    """One headset's use of the history: in order, off the event loop, and never fatal.

    It is also the `Outbox` of `Delivery`. A write that fails waits in memory and is tried again
    until `close`, and its sitting is delivered meanwhile. Other headsets and processes may share
    the database.
    """

    def __init__(self, history: History, headset_id: str) -> None:
        self.history = history
        self.failures = self.runs_stored = 0
        self._id = headset_id
        self._write_failure: str | None = None
        self._read_failure: str | None = None
        self._lock = asyncio.Lock()
        self._waiting: dict[str, Message] = {}
        """This run's undelivered sittings, oldest first."""
        self._unstored: set[str] = set()
        self._unmarked: set[str] = set()
        """The sittings that were delivered, though the database failed to note it."""
        self._unwritten: deque[_Write] = deque()
        self._retrying: asyncio.Task[None] | None = None

    @property
    def failure(self) -> str | None:
        """What is wrong with the database, until the same kind of use succeeds."""
        return self._write_failure or self._read_failure

    async def add_sitting(self, person: str, message: Message) -> Message:
        """Store one model's result of a sitting, and queue it for delivery.

        Unless it is left out, it is compared with the person's own sittings. Returns a copy with
        `sitting_id`, `person` and `history_status`, and `stored: false` if it is not stored yet.
        """
        sitting_id, was_known = str(uuid.uuid4()), False

        def filed(history: History) -> Message:
            if "history_status" in message:
                return message
            return with_status(message, history.sittings(person))

        def store() -> None:
            is_due = sitting_id in self._waiting or sitting_id not in self._unstored
            if was_known and self.history.find(person) is None:
                log.warning("Sitting %s is dropped, since its person was erased", sitting_id)
            else:
                kept = self.history.add_sitting(
                    person, filed(self.history), sitting_id, queue=is_due
                )
                if is_due:
                    self._waiting[sitting_id] = kept
            self._unstored.discard(sitting_id)

        async with self._lock:
            if not await self._write(store, f"Sitting {sitting_id} is NOT in the history."):
                was_known = bool(await self.read(lambda history: history.find(person)))
                # A full disk can still be read, so a visitor's sitting is held as ever.
                kept = await self.read(filed) or with_status(message, ())
                named = {"sitting_id": sitting_id, "person": person}
                self._waiting[sitting_id] = {**kept, **named, "stored": False}
                self._unstored.add(sitting_id)
            return self._waiting[sitting_id]

    async def add_run(self, wearing: Wearing, messages: Sequence[Message]) -> Message:
        """Store one model's run of markers: as a sitting if its kind has a trend, else a summary.

        Returns the run's `state` and `reason`, and its `history_status` if it is a stored sitting.
        """
        kind, (person, device, source, reason) = messages[0]["kind"], wearing
        kept = dict(pooled_run(messages))

        def store() -> None:
            if kind in RUN_KINDS:
                kept.update(self.history.add_run(person, messages, device, source, reason))
            else:
                summary = RunSummary(kind)
                for message in messages:
                    summary.add(message)
                if fields := summary.fields():
                    self.history.add_summary(person, kind, summary.time, fields)
            self.runs_stored += 1

        async with self._lock:
            await self._write(store, f"A run of {kind} is NOT in the history.")
        return kept

    async def undelivered(self) -> list[Message]:
        async with self._lock:
            rows = await self.read(lambda history: history.undelivered(self._id))
            if rows is None:
                return list(self._waiting.values())
            stored = {x["sitting_id"]: x for x in rows if x["sitting_id"] not in self._unmarked}
            # One that was stored and is gone has been deleted. One that was moved has a new name.
            self._waiting = {
                key: stored.get(key, x)
                for key, x in self._waiting.items()
                if key in stored or key in self._unstored
            }
            earlier = [x for key, x in stored.items() if key not in self._waiting]
            return [*earlier, *self._waiting.values()]

    async def mark_delivered(self, sitting_id: str) -> None:
        async with self._lock:
            self._waiting.pop(sitting_id, None)
            if sitting_id not in self._unstored and not await self._write(
                lambda: self.history.mark_delivered(sitting_id),
                f"Sitting {sitting_id} is not noted as delivered, so a restart sends it again.",
            ):
                self._unmarked.add(sitting_id)

    async def close(self) -> None:
        """The last attempt at the writes that wait. The log says what is lost."""
        async with self._lock:
            if self._retrying:
                self._retrying.cancel()
                self._retrying = None
            await self._catch_up()
            while self._unwritten:
                failure = self._unwritten.popleft().failure
                log.error("%s That was the last attempt. %s", failure, self._write_failure)

    async def read(self, query: Callable[[History], _T]) -> _T | None:
        """Query the history in a thread, as it may block. A failure is logged, and gives None."""
        try:
            result = await asyncio.to_thread(query, self.history)
        except Exception as error:
            if self._read_failure is None:  # Reads are repeated for as long as we run.
                self._log_failure("The history cannot be read.", error)
            self._read_failure = str(error)
            return None
        self._read_failure = None
        return result

    async def _write(self, run: Callable[[], object], failure: str) -> bool:
        """Whether it was written, after all that waited before it."""
        self._unwritten.append(write := _Write(run, failure))
        error = await self._catch_up()
        if error and write in self._unwritten:
            self._log_failure(f"{failure} It is tried again every {RETRY_S:g} s.", error)
            self._retrying = self._retrying or asyncio.create_task(self._retry())
        return write not in self._unwritten

    async def _catch_up(self) -> Exception | None:
        """Writes all that waits, oldest first, and returns the last error, if any."""
        error: Exception | None = None
        for write in list(self._unwritten):
            try:
                await asyncio.to_thread(write.run)
                self._unwritten.remove(write)
            except Exception as raised:
                error = raised
                if isinstance(error, UserError):  # The file's trouble, which the rest would meet.
                    break
        self._write_failure = str(error) if error else None
        return error

    async def _retry(self) -> None:
        while self._unwritten:
            await asyncio.sleep(RETRY_S)
            async with self._lock:
                await self._catch_up()
        self._retrying = None
        log.info("The history can be written again, and has all that waited")

    def _log_failure(self, consequence: str, error: Exception) -> None:
        self.failures += 1
        unforeseen = None if isinstance(error, UserError) else error
        log.error("%s %s Scoring goes on.", consequence, error, exc_info=unforeseen)


class _Run(NamedTuple):
    wearing: Wearing
    messages: list[Message]
    deadline_s: float
    timer: asyncio.TimerHandle


class Runs(Sink):
    """Divides the estimates that follow markers into runs, which end at a long pause.

    `on_run_end` is called on the event loop. A replay's runs are ignored, and so are those that a
    routine stores itself.
    """

    name = "summaries"

    def __init__(
        self, sittings: "Sittings", on_run_end: Callable[[Wearing, Sequence[Message]], None]
    ) -> None:
        self._sittings, self._on_run_end = sittings, on_run_end
        self._runs: dict[tuple[str, str], _Run] = {}

    def publish(self, message: Message) -> None:
        if timing_of(message) not in ("marker", "run") or self._sittings.left_out_reason:
            return
        if self._sittings.guided_person and message["kind"] in RUN_KINDS:
            return
        loop = asyncio.get_running_loop()
        key = message["kind"], message["model"]
        if run := self._runs.get(key):
            run.timer.cancel()
        wearing, messages = (run.wearing, run.messages) if run else (self._sittings.wearing(), [])
        deadline_s = run.deadline_s if run else loop.time() + LONGEST_RUN_S
        timer = loop.call_at(min(deadline_s, loop.time() + RUN_ENDS_AFTER_S), self._end, key)
        self._runs[key] = _Run(wearing, messages, deadline_s, timer)
        messages.append(message)
        if timing_of(message) == "run" or len(messages) == _MOST_RUN_MESSAGES:
            self._end(key)

    async def stop(self) -> None:
        for key in list(self._runs):
            self._end(key)

    def _end(self, key: tuple[str, str]) -> None:
        run = self._runs.pop(key)
        run.timer.cancel()
        if any(x["state"] == "ok" for x in run.messages):
            self._on_run_end(run.wearing, run.messages)


class Sittings:
    """Starts and cancels a headset's sittings, and knows whose they are.

    The usual wearer is the headset's `person` setting, or else its id.
    """

    def __init__(self, headset: Headset) -> None:
        self.usual_person = headset.settings.person or headset.id[:LONGEST_NAME]
        self.person = self.usual_person
        """A visitor is named for one sitting, so that the next is not filed under them."""
        self.guided_person: str | None = None
        """Whose routine is running."""
        self.may_start_unasked = True
        """If not, one that starts by itself is never shown, and is dropped."""
        self._headset = headset
        self._is_wanted = False
        """Whether a sitting was asked for, or began while it was allowed to."""
        self._replaced_wearer: tuple[str | None, str] | None = None
        """The wearer before a sitting that names its person, and that person."""
        self._source: str | None = None
        """Where the running sitting's signal is from. Another stream may be attached by its end."""
        self._lock = asyncio.Lock()

    @property
    def progress(self) -> float | None:
        is_shown = self._is_wanted or self.may_start_unasked
        return self._headset.pipeline.sitting_progress if is_shown else None

    @property
    def source(self) -> str:
        """Where the signal of the running or next sitting comes from."""
        return self._source or self._headset.stream_status.source or "amplifier"

    @property
    def left_out_reason(self) -> str | None:
        """Why that sitting will not count, if it will not."""
        return None if self._headset.settings.count_replays else NOT_A_WEARER.get(self.source)

    def wearing(self) -> Wearing:
        with self._headset.pipeline as pipeline:
            info = pipeline.info
        device = {
            "profile": info and info.device,
            "electrodes": list(info.channels if info else ()),
        }
        return Wearing(self.guided_person or self.person, device, self.source, self.left_out_reason)

    def require_signal(self) -> None:
        if self._headset.info is None:
            raise UserError(
                "A sitting needs signal, and no EEG stream is attached. Switch the headset "
                "on and put it on, then start again."
            )

    def follow(self) -> None:
        """Notes a running sitting's source, and logs whose it is once it has begun."""
        if self._headset.pipeline.sitting_progress is None:
            return
        if not (self._is_wanted or self.may_start_unasked):
            if not self._lock.locked():  # Or else it may be the one that is being asked for.
                with self._headset.pipeline as pipeline:
                    pipeline.cancel_sitting()
            return
        has_begun, self._is_wanted = self._source is not None, True
        if self._source not in NOT_A_WEARER:  # Any replayed part spoils the whole.
            self._source = self._headset.stream_status.source or "amplifier"
        if not has_begun:
            reason = self.left_out_reason
            outlook = (
                f". It is {reason}, so it will not count without --count-replays" if reason else ""
            )
            log.info("A sitting has started, for %s%s", self.person, outlook)

    async def start(self, person: str | None = None) -> None:
        """Start a sitting in place of any in progress, loading the `rest` model if need be.

        `person` sits this once; None is the usual wearer. Raises `UserError` if no stream is
        attached, or the name cannot be used.
        """
        name = self.usual_person if person is None else clean_name(person)
        async with self._lock:
            self.require_signal()
            pipeline = self._headset.pipeline
            has_model = has_sitting_model(pipeline.models)
            added = [] if has_model else [await asyncio.to_thread(load_model, "rest")]

            def begin(pipeline: Pipeline) -> None:
                if added:
                    pipeline.set_models([*pipeline.models, *added])
                pipeline.start_sitting()
                self._restore_wearer()
                if person is not None:
                    self._replaced_wearer = pipeline.person, name
                    pipeline.set_person(name)

            await pipeline.change(begin)
            self.person, self._source, self._is_wanted = name, None, True
            self.follow()

    async def cancel(self) -> None:
        async with self._lock:
            await self._headset.pipeline.change(Pipeline.cancel_sitting)
            self.finish()
        log.info("The sitting is cancelled")

    def finish(self) -> str:
        """Whose sitting has just ended."""
        person, self.person, self._source = self.person, self.usual_person, None
        self._is_wanted = False
        self._restore_wearer()
        return person

    def _restore_wearer(self) -> None:
        """Names the earlier wearer again, unless a calibration has named another meanwhile."""
        with self._headset.pipeline as pipeline:
            if self._replaced_wearer and pipeline.person == self._replaced_wearer[1]:
                pipeline.set_person(self._replaced_wearer[0])
            self._replaced_wearer = None


class UsualWearer:
    """What Home Assistant is told about the headset's usual wearer."""

    def __init__(self, sittings: Sittings, writer: HistoryWriter) -> None:
        self._sittings, self._writer = sittings, writer
        self._trend_summary = TrendSummary()
        self._read_at: object = None
        """The state of the file and the calendar that the summary was made from."""

    @property
    def progress(self) -> float | None:
        return self._sittings.progress

    def is_named(self, person: str) -> bool:
        return person_id(person) == person_id(self._sittings.usual_person)

    async def trend_summary(self) -> TrendSummary:
        """Follows the calendar, and what other processes do to the history."""
        return await self._writer.read(self._look_up) or TrendSummary()

    def _look_up(self, history: History) -> TrendSummary:
        file = history.path.stat() if history.path.exists() else None
        version = file and (file.st_ino, file.st_mtime_ns, file.st_size)
        now = version, date.today(), time.monotonic() // _READ_AGAIN_S
        if now != self._read_at:  # The trend reads years of sittings.
            self._trend_summary = _trend_summary(history, self._sittings.usual_person)
            self._read_at = now
        return self._trend_summary


def _trend_summary(history: History, person: str) -> TrendSummary:
    description = describe_trend(history, person)
    newest_first = [x for x in reversed(history.sittings(person)) if x.status != "left_out"]
    is_steady = description["state"] == "steady"
    return TrendSummary(
        last=next((x.fields for x in newest_first), None),
        last_measured=next((x.fields for x in newest_first if x.is_usable), None),
        changed=True if description["level"] == "lasting" else False if is_steady else None,
        trend="no_recent_sittings"
        if description["stale"]
        else description["level"] or description["state"],
        flagged=True if description["level"] else False if is_steady else None,
        days_since_sitting=description["last_sitting"] and description["last_sitting"]["days_ago"],
        held_sittings=description["held"]["count"] if description["held"] else 0,
    )


class Home(Sink):
    """Joins a headset's sittings to the history, and finishes the writes before it stops."""

    name = "history"

    def __init__(self, headset: Headset, history: History) -> None:
        self.sittings = Sittings(headset)
        self.writer = HistoryWriter(history, headset.id)
        self.wearer = UsualWearer(self.sittings, self.writer)
        self.delivery = Delivery(self.writer, headset.settings.topic_root)
        self.summaries = Runs(self.sittings, self._store_run)
        self._writes: set[asyncio.Task[object]] = set()

    async def start(self) -> None:
        await asyncio.to_thread(remove_abandoned, self.writer.history.path.parent)

    def publish(self, message: Message) -> None:
        if message["kind"] == "quality":
            self.sittings.follow()

    def store_sitting(self, results: Sequence[Message], then: Callable[[Message], None]) -> None:
        """Store a sitting that has ended, before any subscriber can see it.

        `results` has one message from each model. `then` is called on the event loop with each
        stored message, even if the database failed.
        """
        source, reason = self.sittings.source, self.sittings.left_out_reason
        person = self.sittings.finish()

        async def store(result: Message) -> None:
            result = {**result, "source": source}
            if source == "simulated" and result["time"] and (now := iso_time(time.time())):
                # The demo plays a rest fast, which would date it after the sounds that follow.
                result["time"] = min(result["time"], now)
            kept = await self.writer.add_sitting(
                person, left_out(result, reason) if reason else result
            )
            _log_end(kept)
            self.delivery.wake()
            then(kept)

        for result in results:
            self._start_write(store(result))

    async def stop(self) -> None:
        await asyncio.gather(*self._writes)
        await self.writer.close()

    def _store_run(self, wearing: Wearing, messages: Sequence[Message]) -> None:
        self._start_write(self.writer.add_run(wearing, messages))

    def _start_write(self, write: Coroutine[Any, Any, object]) -> None:
        task = asyncio.create_task(write)
        self._writes.add(task)
        task.add_done_callback(self._writes.discard)


def _log_end(kept: Message) -> None:
    sitting_id, person, reason = kept["sitting_id"], kept["person"], kept["history_reason"]
    filed = f"It is left out of {person}'s trend: {reason}" if reason else f"It is {person}'s"
    level = logging.INFO
    if kept["history_status"] == "held":
        level = logging.WARNING
        filed = f"It is held, as it is very unlike {person}'s own. See: cogmeter history show"
    if not kept.get("stored", True):
        filed += " (not stored yet)"
    log.log(level, "Sitting %s has ended: %s. %s", sitting_id, kept["reason"] or "ok", filed)
