"""The steps of a calibration as a state machine, and the markers that it sends.

It has no clock and does no I/O: times are passed in, as seconds on the LSL clock, and whatever must
be done goes out through `Effects`.

The markers are `calibration/` and then:

- `baseline`, `block/low`, `block/high`: one begins. `done` or `void`: it is complete or cut short.
- `trial/` and `target`, `distractor`, `hit`, `miss` or `false_alarm`. These are stamped on arrival,
  which is too coarse for ERPs.
- `end`: no more blocks follow.

The task `sequence` is after Mora Sánchez et al. As there, the wearer first names the figures, and
half the blocks hold a distractor, which here differs from the sequence in one figure. Unlike there,
a block has a fixed length and the sequence may come twice, so it must be held to the end. Signal
during distractors is kept, and no ratings are asked for.
"""

import math
from collections import Counter
from enum import StrEnum
from typing import Protocol

from cogmeter.errors import UserError
from cogmeter.people.calibrations import CalibrationPlan, Event, TaskBlock, check_blocks, lay_out
from cogmeter.scoring.levels import Label

# The texts of the markers that a calibration puts in its recording.

PREFIX = "calibration/"
BASELINE = f"{PREFIX}baseline"
BLOCK = {"low": f"{PREFIX}block/low", "high": f"{PREFIX}block/high"}
DONE = f"{PREFIX}done"
"""The baseline or block is complete."""
VOID = f"{PREFIX}void"
"""The baseline or block was cut short, and is not used."""
END = f"{PREFIX}end"
TRIAL = f"{PREFIX}trial/"
"""This prefix is followed by the event, such as `hit`."""

PAGE_TIMEOUT_S = 6.0
"""A timed step pauses if its page sends no heartbeat for this long."""
ABANDONED_S = 900.0
"""A step that waits for the wearer gives up after this long."""
_PAGE_PRESENT_S = 1.5
_BASELINE_LOST = (
    "The baseline no longer holds: the signal was away for too long, it has changed, or somebody "
    "has retaken the baseline."
)


class Step(StrEnum):
    """Where a calibration is. The values are sent to the page as `step`."""

    FIT = "fit"
    BASELINE = "baseline"
    BRIEFING = "briefing"
    PREPARE = "prepare"
    BLOCK = "block"
    PAUSED = "paused"
    TRAINING = "training"
    VERDICT = "verdict"
    SWITCHING = "switching"
    LIVE = "live"
    STOPPED = "stopped"


TIMED = {Step.BASELINE, Step.PREPARE, Step.BLOCK}
WAITING = {Step.FIT, Step.BRIEFING, Step.PAUSED}
OVER = {Step.VERDICT, Step.LIVE, Step.STOPPED}


class Effects(Protocol):
    """What the procedure asks of the code that runs it."""

    def mark(self, text: str, time_s: float) -> None:
        """Sends a marker. `time_s` is on the LSL clock."""

    def label(self, label: Label, time_s: float) -> None:
        """Begins, ends or undoes a block of the model that learns. `time_s` is on the LSL clock."""

    def retake_baseline(self) -> None:
        """Makes the live pipeline start a new baseline."""

    def keep(
        self, block: TaskBlock | None, start_s: float, stop_s: float, events: Counter[Event]
    ) -> None:
        """Stores a block that has run to its end, or the baseline if `block` is None.

        Times are on the LSL clock. `events` counts each event of the task in that span.
        """


class Procedure:
    """The order and the timing of a calibration's steps.

    They are `fit`, `baseline`, and then for each set of figures a `briefing` and four pairs of
    `prepare` and `block`. A timed step that is cut short is void: it leads to `paused`, and is then
    repeated from its start. The last step is `training`, in which the verdict is reached.

    A person who has a model already `is_returning`. They get no blocks, except those of a check
    if `with_check` is set, and their last step is `switching`.
    """

    def __init__(
        self,
        plan: CalibrationPlan,
        effects: Effects,
        now_s: float,
        *,
        is_returning: bool,
        with_check: bool = False,
    ) -> None:
        self.plan = plan
        self.blocks = check_blocks(plan) if with_check else [] if is_returning else lay_out(plan)
        self._last_step = Step.SWITCHING if is_returning else Step.TRAINING
        self._is_check = with_check
        self.blocks_done = 0
        self.step = Step.FIT
        self.notice: str | None = None
        """Why it has paused or stopped."""
        self.turn = 0
        """Counts the steps, so that a late request cannot act on the next one."""
        self.since_s = self.page_seen_s = now_s
        self._effects = effects
        self.has_baseline = False
        self._events: Counter[Event] = Counter()

    @property
    def block(self) -> TaskBlock | None:
        """The block that is under way, or else the next one."""
        return self.blocks[self.blocks_done] if self.blocks_done < len(self.blocks) else None

    @property
    def duration_s(self) -> float:
        """How long the present step lasts. It is infinite for a step that is not timed."""
        plan = self.plan
        timed = {Step.BASELINE: plan.baseline_s, Step.PREPARE: plan.prepare_s}
        return {**timed, Step.BLOCK: plan.block_s}.get(self.step, math.inf)

    def proceed(self, now_s: float) -> None:
        """Leaves a waiting step, because the wearer is ready.

        Raises `UserError` if the present step does not wait for the wearer.
        """
        if self.step not in WAITING:
            raise UserError(f"The calibration is at the step '{self.step}', and needs no answer.")
        self.page_seen_s = now_s
        if self.has_baseline:
            self.enter(Step.PREPARE, now_s)
        else:
            self._effects.retake_baseline()
            self._effects.mark(BASELINE, now_s)
            self.enter(Step.BASELINE, now_s)

    def note(self, event: Event, now_s: float) -> None:
        """Counts and marks an event of the task. Outside a block it is ignored."""
        if self.step is Step.BLOCK:
            self._events[event] += 1
            self._effects.mark(TRIAL + event, now_s)

    def tick(self, now_s: float, *, baseline_is_complete: bool) -> None:
        """Ends the present step if its time is up, or its page has gone. Call it often.

        No block starts until the live pipeline has its whole baseline, which must hold no task.
        """
        unseen_s = now_s - self.page_seen_s
        if self.step in WAITING and unseen_s > ABANDONED_S:
            self.stop("Nobody came back to it.", now_s)
        elif self.step in TIMED and unseen_s > PAGE_TIMEOUT_S:
            self.pause("The page was closed, or lost its connection.", now_s)
        # A step counts only if its page was still showing it at the end.
        elif now_s - self.since_s >= self.duration_s and unseen_s <= _PAGE_PRESENT_S:
            if self.step is Step.PREPARE:
                self._begin_block(now_s)
            elif self.step is Step.BLOCK or baseline_is_complete:
                self._complete(now_s)

    def pause(self, reason: str, now_s: float) -> None:
        """Voids a timed step, and waits for the wearer. It does nothing in other steps.

        `reason` is a sentence for the page.
        """
        if self.step in TIMED:
            self._void(now_s)
            self.enter(Step.PAUSED, now_s, reason)

    def lose_baseline(self, now_s: float) -> None:
        """Goes back to the baseline, because the live pipeline has dropped the one that was taken.

        The pipeline would otherwise take its new one from the blocks, hard ones included. Finished
        blocks stay, except those of a check, which holds for one baseline only.
        """
        if self.has_baseline and self.step in TIMED | WAITING:
            self._void(now_s)
            self.has_baseline = False
            if self._is_check:
                self.blocks_done = 0
            self.enter(Step.PAUSED, now_s, _BASELINE_LOST)

    def finish(self, now_s: float) -> None:
        """Goes to the last step, and leaves out any blocks that remain."""
        self._void(now_s)
        del self.blocks[self.blocks_done :]
        self._effects.mark(END, now_s)
        self.enter(self._last_step, now_s)

    def stop(self, reason: str, now_s: float) -> None:
        """Ends the calibration for good. The page shows `reason`; finished blocks stay stored."""
        self._void(now_s)
        if self.step in TIMED | WAITING:
            self._effects.mark(END, now_s)
        self.enter(Step.STOPPED, now_s, reason)

    def enter(self, step: Step, now_s: float, notice: str | None = None) -> None:
        """Moves to a step without any check or marker. `notice` tells the page why."""
        self.step, self.since_s, self.notice = step, now_s, notice
        self.turn += 1

    def _void(self, now_s: float) -> None:
        if self.step in (Step.BASELINE, Step.BLOCK):
            self._effects.mark(VOID, now_s)
        if self.step is Step.BLOCK:
            self._effects.label("undo", now_s)

    def _begin_block(self, now_s: float) -> None:
        self._events = Counter()
        level = self.blocks[self.blocks_done].level
        self._effects.mark(BLOCK[level], now_s)
        self._effects.label(level, now_s)
        self.enter(Step.BLOCK, now_s)

    def _complete(self, now_s: float) -> None:
        finished = self.block if self.step is Step.BLOCK else None
        stop_s = self.since_s + self.duration_s if finished else now_s
        self._effects.keep(finished, self.since_s, stop_s, self._events)
        self._effects.mark(DONE, stop_s)
        self.has_baseline = True
        if finished:
            self._effects.label("none", stop_s)
            self.blocks_done += 1
        if (coming := self.block) is None:
            self._effects.mark(END, now_s)
            self.enter(self._last_step, now_s)
        elif finished is None or coming.figure_set != finished.figure_set:
            self.enter(Step.BRIEFING, now_s)
        else:
            self.enter(Step.PREPARE, now_s)
