"""Runs one calibration on one headset.

`CalibrationRunner` gives a `Procedure` its clock and signal, and puts the model live. The model
learns from each block as a `Candidate`, or else is trained at the end by `cogmeter train`.
`CalibrationRecorder` notes where each finished block lies in the recorded files.

The page drives it through `/api/headsets/<id>/calibration`. Bodies are JSON, and each route answers
with the state. A `plan` is a `CalibrationPlan`. `GET /api/people` lists people and calibrations,
and `DELETE /api/people/calibration?person=&calibration=` erases one, with what was learnt from it.

- `GET`: the state. Its `step` is null if there is no calibration.
- `POST` (name, plan): starts one. A headset has one at a time.
- `POST /returning` (name, plan, check): takes a baseline and puts the person's model live. With
  `check`, it first waits at `briefing` to offer the check, which `POST /skip` leaves out.
- `POST /train` (name, calibration): trains an interrupted calibration.
- `POST /next` (page, turn): goes on from `fit`, `briefing` or `paused`. `page` is any text that
  names the caller, and `turn` is the state's.
- `POST /watch` (page, turn, events): says that the page still shows the task. Send it every second.
- `POST /pause` (page): discards the block in progress, and pauses.
- `POST /live`: puts the model live.
- `DELETE`: stops it, or dismisses one that is over. Nothing on disk is deleted.

The state's `evidence` is the status in `scoring/trust.py`, or null if the model does not learn from
the blocks. A result from such blocks has `evidence` too (`blocks`, `right`, `not_counted` and
`e_value`), and its `balanced_accuracy`, `auc`, `p_value` and `withheld` are null.
"""

import asyncio
import contextlib
import logging
import math
from collections import Counter, deque
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, Literal

from cogmeter.calibration import verdict
from cogmeter.calibration.procedure import BASELINE, BLOCK, OVER, TIMED, WAITING, Procedure, Step
from cogmeter.calibration.training_process import train
from cogmeter.control import ActiveRecording, HeadsetControl
from cogmeter.eeg import Marker, Message
from cogmeter.errors import UserError
from cogmeter.kinds import has_load
from cogmeter.models.bundle import Model
from cogmeter.people import person as people
from cogmeter.people.calibrations import (
    LEVELS,
    CalibrationPlan,
    Event,
    RecordedSpan,
    StoredCalibration,
    TaskBlock,
    check_blocks,
)
from cogmeter.people.catalogue import load_with_person
from cogmeter.process.liblsl import local_clock
from cogmeter.scoring.labels import BlockCollector
from cogmeter.scoring.levels import Label
from cogmeter.sources.recordings import open_recording

log = logging.getLogger(__name__)


Purpose = Literal["new", "returning", "train"]
_TICK_S = 0.05
_NO_SIGNAL = "There is no signal. Check the amplifier and its LSL program."
_SIGNAL_LOST = "The signal was lost."
_SIGNAL_BACK = "The signal was interrupted, and is back."


class Clock:
    """The LSL clock. A subclass can run a calibration in the time of a simulated signal."""

    def now_s(self) -> float:
        return local_clock()

    async def sleep(self, duration_s: float) -> None:
        await asyncio.sleep(duration_s)


LSL_CLOCK = Clock()


class CalibrationRecorder:
    """Converts the LSL times of finished blocks to times in a file, and stores them."""

    def __init__(self, stored: StoredCalibration, recording: ActiveRecording) -> None:
        self._stored, self._recording = stored, recording
        self._n_files = 1
        self._origins_s: dict[Path, float] = {}
        """The LSL time of each file's first sample."""

    def has_new_file(self) -> bool:
        """Whether a new file has begun since the last call. Raises if writing has stopped."""
        if failure := self._recording.failure:
            raise UserError(f"The recording has stopped: {failure}. Free some disk space.")
        before, self._n_files = self._n_files, max(len(self._recording.paths), 1)
        return self._n_files > before

    async def keep(
        self, block: TaskBlock | None, start_s: float, stop_s: float, events: Counter[Event]
    ) -> None:
        """Stores a span. Raises `UserError` if the recording has no signal, or lacks its marker."""
        if not self._recording.paths:
            raise UserError("No signal was recorded. Check the amplifier, and calibrate again.")
        path = self._recording.paths[-1]
        if path not in self._origins_s:
            opening = BLOCK[block.level] if block else BASELINE
            self._origins_s[path] = start_s - await asyncio.to_thread(_last_time_s, path, opening)
        origin_s = self._origins_s[path]
        span = RecordedSpan(
            label=block.level if block else "baseline",
            file=path.name,
            start_s=max(start_s - origin_s, 0),
            stop_s=stop_s - origin_s,
            events=events,
        )
        await asyncio.to_thread(self._stored.add, span)


def _last_time_s(path: Path, text: str) -> float:
    """Finds a marker with the reader that training uses, so both count from the same instant."""
    times_s = [marker.time_s for marker in open_recording(path).markers if marker.text == text]
    if not times_s:
        raise UserError(f"{path} lacks a marker. Its disk may be too slow: use a local one.")
    return times_s[-1]


class CalibrationRunner:
    """A calibration in progress. It starts a task of its own when it is made.

    The purpose "new" records and learns. "returning" takes a baseline for the stored `model`, and
    `with_check` offers a check after it. "train" trains on a `stored` calibration with no verdict.
    """

    def __init__(
        self,
        headset: HeadsetControl,
        name: str,
        plan: CalibrationPlan,
        purpose: Purpose = "new",
        stored: StoredCalibration | None = None,
        *,
        model: Path | None = None,
        with_check: bool = False,
        clock: Clock = LSL_CLOCK,
    ) -> None:
        self.name, self.stored = name, stored
        self._headset, self._purpose, self._clock = headset, purpose, clock
        self._procedure = Procedure(
            plan, self, clock.now_s(), is_returning=purpose == "returning", with_check=with_check
        )
        self._returning_model, self._with_check = model, with_check
        self._candidate: Model | None = None
        """The model that learns unpublished, as it began."""
        self._evidence: Message | None = None
        """The candidate's, as `Pipeline.label_status` gives it."""
        self._baseline_task = check_blocks(plan.model_copy(update={"seed": plan.seed ^ 1}))[0]
        self._page: str | None = None
        """The id of the page that shows the task. Other pages only display the state."""
        # The next `no_signal` may be half a second away, and a quick press must not beat it.
        self._has_signal = headset.status().latest.get("workload", {}).get("state") != "no_signal"
        self._baseline_progress = 1.0
        self._recorder: CalibrationRecorder | None = None
        self._resources = contextlib.AsyncExitStack()
        self._pending: deque[Callable[[], Awaitable[None]]] = deque()
        """What the procedure has asked for, to be done in its order."""
        if purpose == "train":
            self._procedure.enter(Step.TRAINING, self._clock.now_s())
        self._task = asyncio.create_task(self._run())

    @property
    def is_over(self) -> bool:
        return self._procedure.step in OVER

    def survives(self, headset: HeadsetControl) -> bool:
        """Stops recording if the headset has been replaced, and says whether anything is left.

        A headset that left and came back has lost its baseline, its recording and its model.
        """
        if headset is self._headset:
            return True
        if self._procedure.step in TIMED | WAITING:
            self._procedure.stop("The headset was away for too long.", self._clock.now_s())
        if self._purpose == "new":
            self._purpose = "train"
        return self._procedure.step is not Step.LIVE

    def state(self) -> dict[str, Any]:
        """The calibration's state as the HTTP API gives it."""
        procedure = self._procedure
        elapsed_s, duration_s = self._clock.now_s() - procedure.since_s, procedure.duration_s
        progress = min(elapsed_s / duration_s, 1.0)
        if procedure.step is Step.BASELINE:
            progress = min(progress, self._baseline_progress)
        return {
            "name": self.name,
            "purpose": self._purpose,
            "plan": procedure.plan.model_dump(),
            "step": procedure.step,
            "turn": procedure.turn,
            "page": self._page,
            "notice": procedure.notice,
            "elapsed_s": elapsed_s,
            "duration_s": duration_s if duration_s < math.inf else None,
            "progress": progress,
            "has_baseline": procedure.has_baseline,
            "block": asdict(procedure.block) if procedure.block else None,
            "blocks_done": procedure.blocks_done,
            "baseline_task": asdict(self._baseline_task),
            "check": self._with_check,
            "evidence": self._evidence,
            "calibration": self.stored.summary() if self.stored else None,
        }

    def proceed(self, page: str, turn: int) -> None:
        """Starts the next timed step, which `page` then shows. `turn` must be the state's."""
        if turn != self._procedure.turn:
            raise UserError("The calibration has moved on. Read its state, and send that turn.")
        if not self._has_signal or self._headset.info is None:
            raise UserError(_NO_SIGNAL)
        self._procedure.proceed(self._clock.now_s())
        self._page = page

    def heartbeat(self, page: str, turn: int, events: list[Event]) -> None:
        """Notes that the task is still shown. Other pages and earlier turns are ignored."""
        procedure = self._procedure
        if page == self._page and procedure.step in TIMED:
            procedure.page_seen_s = now_s = self._clock.now_s()
            for event in events if turn == procedure.turn else ():
                procedure.note(event, now_s)

    def pause(self, page: str) -> None:
        """Voids the timed step that is under way, if `page` is the one that shows it."""
        if page == self._page:
            self._procedure.pause("The task was paused, or its page was left.", self._clock.now_s())

    def skip_check(self) -> None:
        """Puts a returning person's model live without its check."""
        procedure = self._procedure
        if not (self._with_check and procedure.has_baseline and procedure.step in TIMED | WAITING):
            raise UserError("There is no check to skip. It follows a returning person's baseline.")
        procedure.finish(self._clock.now_s())

    async def go_live(self) -> None:
        """Puts the new model on the headset, if it is usable and its baseline is still in force."""
        if self._procedure.step is not Step.VERDICT or self.stored is None:
            raise UserError("There is no new model to put live. Finish a calibration first.")
        if not self.stored.is_usable:
            raise UserError("This model does not work, so it cannot go live. Calibrate again.")
        if self._purpose == "train":
            raise UserError("This model is from another session. Take a new baseline for it.")
        await self._switch(self.stored.model)

    async def stop(self) -> None:
        """Returns once the recording is closed, and training has ended."""
        if self._procedure.step is Step.TRAINING:
            self._task.cancel()
        if not self.is_over:
            self._procedure.stop("It was stopped before the end.", self._clock.now_s())
        await asyncio.wait([self._task])
        await self._drop_candidate()

    # These four methods implement `Effects`. They queue their work, as the procedure cannot wait.

    def mark(self, text: str, time_s: float) -> None:
        async def send() -> None:
            self._headset.mark(Marker(time_s, text))

        self._pending.append(send)

    def label(self, label: Label, time_s: float) -> None:
        async def send() -> None:
            if self._candidate:
                await self._headset.with_candidate(lambda tracker: tracker.label(time_s, label))

        self._pending.append(send)

    def retake_baseline(self) -> None:
        if self._purpose == "new":
            self._pending.append(self._begin_recording)
        # From here on, another person's model must not pass for tested, whatever the verdict.
        self._pending.append(partial(self._headset.set_wearer, self.name))
        self._pending.append(self._headset.retake_baseline)
        if not self._procedure.blocks_done:  # Or else it goes on with what it has learnt.
            self._pending.append(self._start_candidate)

    def keep(
        self, block: TaskBlock | None, start_s: float, stop_s: float, events: Counter[Event]
    ) -> None:
        if self._recorder:
            self._pending.append(partial(self._recorder.keep, block, start_s, stop_s, events))

    async def _run(self) -> None:
        procedure = self._procedure
        try:
            await self._run_procedure()
            if self._candidate and procedure.step is not Step.STOPPED:
                await self._weigh_last_block()
            if self._returning_model and procedure.step is Step.SWITCHING:
                await self._switch(self._returning_model)
            elif self.stored and procedure.step is Step.TRAINING:
                await self._conclude(self.stored)
        except Exception as error:
            is_known = isinstance(error, UserError)
            log.error("The calibration has stopped: %s", error, exc_info=not is_known)
            self._pending.clear()
            await self._drop_candidate()
            procedure.stop(
                str(error) if is_known else "It failed. See the log.", self._clock.now_s()
            )
            await self._run_pending()
        if not (procedure.step is Step.VERDICT and self.stored and self.stored.is_usable):
            await self._drop_candidate()

    async def _run_procedure(self) -> None:
        procedure = self._procedure
        async with self._resources:
            self._resources.callback(asyncio.create_task(self._follow_signal()).cancel)
            while procedure.step in TIMED | WAITING:
                if self._recorder and self._recorder.has_new_file():
                    procedure.pause("The recording went on in a new file.", self._clock.now_s())
                procedure.tick(
                    self._clock.now_s(), baseline_is_complete=self._baseline_progress >= 1
                )
                await self._run_pending()
                await self._follow_evidence()
                await self._clock.sleep(_TICK_S)
            await self._run_pending()

    async def _run_pending(self) -> None:
        while self._pending:
            await self._pending.popleft()()

    async def _follow_signal(self) -> None:
        procedure = self._procedure
        with self._headset.subscribe() as messages:
            async for message in messages:
                if message.get("kind") == "marker":
                    continue
                self._has_signal = message.get("state") != "no_signal"
                if not self._has_signal:
                    procedure.pause(_SIGNAL_LOST, self._clock.now_s())
                    if procedure.notice == _SIGNAL_BACK:
                        procedure.notice = _SIGNAL_LOST
                    continue
                if procedure.notice == _SIGNAL_LOST:
                    procedure.notice = _SIGNAL_BACK
                if has_load(message):
                    self._baseline_progress = message["baseline"]
                    if self._baseline_progress < 1:
                        procedure.lose_baseline(self._clock.now_s())

    async def _begin_recording(self) -> None:
        if self._recorder:
            return
        info = self._headset.info
        self.stored = StoredCalibration.begin(
            people.enrol(self.name),
            self._procedure.plan,
            list(info.channels) if info else [],
            is_simulated=self._headset.status().input.source == "simulated",
        )
        recording = await self._resources.enter_async_context(
            self._headset.record(self.stored.folder)
        )
        self._recorder = CalibrationRecorder(self.stored, recording)

    async def _start_candidate(self) -> None:
        await self._drop_candidate()
        if self._returning_model and self._with_check:
            await self._headset.wait_until_saved()
            model = await asyncio.to_thread(load_with_person, self._returning_model)
        elif self.stored and self._purpose == "new" and self._procedure.plan.has_labelled_blocks:
            model = await asyncio.to_thread(verdict.starting_model, self.stored)
        else:
            return
        try:
            await self._headset.set_candidate(model)
        except UserError as error:
            if self._with_check:
                raise
            log.warning("The calibration's model will be trained after its last block: %s", error)
        else:
            self._candidate = model

    async def _drop_candidate(self) -> None:
        if self._candidate:
            self._candidate = None
            await self._headset.set_candidate(None)

    async def _follow_evidence(self) -> None:
        if not self._candidate:
            return
        self._evidence = await self._headset.with_candidate(lambda tracker: tracker.status)
        if self._with_check:
            has_pair = self._procedure.blocks_done >= len(LEVELS)
            is_clear = has_pair and self._evidence["check"] in (None, "failed")
        else:
            is_clear = verdict.is_clear(self._evidence["trust"])
        if is_clear and self._procedure.step in TIMED | WAITING:
            self._procedure.finish(self._clock.now_s())

    async def _weigh_last_block(self) -> None:
        await self._clock.sleep(BlockCollector.DELAY_S)  # Its last signal is still on its way.
        await self._headset.with_candidate(lambda tracker: tracker.advance(math.inf))
        await self._follow_evidence()

    async def _conclude(self, stored: StoredCalibration) -> None:
        if self._candidate:
            status, learnt = await self._headset.with_candidate(
                lambda tracker: (tracker.status, tracker.learnt_model())
            )
            result = await asyncio.to_thread(verdict.save, stored, self._candidate, learnt, status)
        else:
            result = await train(stored)
        stored.conclude(result)
        self._procedure.enter(Step.VERDICT, self._clock.now_s())

    async def _switch(self, path: Path) -> None:
        if model := self._candidate:
            if not self._with_check:
                model = await asyncio.to_thread(load_with_person, path)
            await self._headset.promote_candidate(model)
            self._candidate = None
        else:
            await self._headset.use_model(path)
        self._procedure.enter(Step.LIVE, self._clock.now_s())
