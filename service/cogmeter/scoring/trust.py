"""What is known of a workload model on its wearer. This is the one place that decides `trust`.

There are two sources: the verdict in the model's bundle, and labelled blocks, which `evidence.py`
weighs. Each block is scored by the model as it stood, and only then learnt from.

`works` also needs a check (`check.py`) in each session, unless that session's blocks earned it. It
falls when the signal changes (`signal_change.py`), and another check is then due.

A model's status has these fields:

- `trust`, `reason`, `needed`: the level, why, and what is still needed for `works`.
- `cause`: a key of `CAUSES` for why `works` fell, or null.
- `label`, `label_since`: the label in force, as text, and its time on the samples' clock, or null.
- `blocks`, `right`: how many blocks count, and how many were right. The last 48 are kept.
- `recent`: the last 12, each with `label`, `load` and `right`.
- `grade_borders`: the two loads that divide the grades while `grade` is published, or null.
- `e_value`, `e_value_needed`: see `evidence.py`.
- `not_counted`: how many blocks did not count.
- `last_block`: its `label`, its `seconds`, and the `reason` if it did not count.
- `learning`, `learnt_blocks`: whether it learns, and how many blocks the correction is fitted to.
- `new_blocks`: how many counted blocks the model did not have when it was loaded.
- `needs_check`: whether only a check is missing.
- `check`: if so, whether it is `due`, `doubtful` (it needs another pair of blocks) or `failed`.
"""

import logging
from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

import numpy as np

from cogmeter.dsp.preprocessing import Hop
from cogmeter.eeg import Floats, Message
from cogmeter.models.bundle import Model
from cogmeter.models.inference import Adaptation, level_logit
from cogmeter.models.manifest import BlockScore, Layout, Manifest, PersonRef
from cogmeter.models.validation import Outcome
from cogmeter.scoring.check import Check, CheckResult
from cogmeter.scoring.events import Cause, CollectorState, HistoryState, State, TrustState
from cogmeter.scoring.evidence import (
    E_VALUE_NEEDED,
    RECENT_BLOCKS,
    Evidence,
    TrustLevel,
    grade_borders,
    has_right_boundary,
    weigh,
)
from cogmeter.scoring.labels import UNDONE, BlockCollector, EndedBlock, ScoredWindow
from cogmeter.scoring.learning import LabelHistory, record_of, with_histories
from cogmeter.scoring.levels import Label, level_text
from cogmeter.scoring.signal_change import SignalComparison

log = logging.getLogger(__name__)

TRUST_LEVELS: tuple[TrustLevel, ...] = get_args(TrustLevel)

LEVEL_OF_OUTCOME: dict[Outcome, TrustLevel] = {
    "works": "works",
    "weak": "weak",
    "does not work": "fails",
}
_LARGEST_P_THAT_WORKS = 0.002
"""Format 1 could say "works" after a few blocks, which luck did too often. Those read `weak`."""
_MOST_HISTORIES = 8
_BLOCKS_TO_DOUBT = 6
"""A check whose boundary is still wrong after this many blocks has failed."""

CAUSES: dict[Cause, str] = {
    "signal_changed": "The signal has changed since the model was tested. Look at the cap, or name "
    "the new wearer. Then do a check.",
    "zero_point_lost": "The signal has drifted too far to tell low from high. Take a new "
    "baseline, then do a check.",
}
_CHECK_STEPS: dict[CheckResult, str] = {
    "due": "A check: one low and one high block, of about 30 s each.",
    "doubtful": "One more low and one more high block, of about 30 s each.",
    "failed": "A new baseline, and another check. If that fails too, calibrate.",
}
_CHECK_REASONS: dict[CheckResult, str] = {
    "due": "The model has not been checked in this session. Label a low and a high block.",
    "doubtful": "The check is not clear yet. Label one more low and one more high block.",
    "failed": "The model failed its check. Look at the cap, take a new baseline and check again.",
}
_SHORT_REASONS: dict[TrustLevel, str] = {
    "untested": "Too little is known of the model on this wearer. Calibrate, or label blocks.",
    "works": "The model has passed its test on this wearer.",
    "weak": "The model is not reliable on this wearer. Calibrate, or label more blocks.",
    "fails": "The model does not follow this wearer's load. Look at the cap, then calibrate.",
}


LearningChange = float | Literal["undo", "none"]
"""The level of a block that was learnt from, an undo, or `none` for another session."""
OnChange = Callable[[LabelHistory, Adaptation | None, LearningChange], None]
"""Gets the history, its adaptation before, and what has changed it."""


class Trust(NamedTuple):
    """How far a model's estimates can be relied on for this wearer, and why."""

    level: TrustLevel
    reason: str
    """A sentence for the log and the console. It may name people, so no estimate carries it."""


class TrustTracker:
    """Tests one workload model on labelled blocks, lets it learn from them, and keeps its trust.

    With no `wearer`, a personal model is taken to be theirs. `window_s` replaces the model's own.
    Any thread may read `status`, and `trust`, `short_reason` and `grade_borders`, from which the
    next estimate is made.
    """

    def __init__(
        self,
        model: Model,
        wearer: str | None,
        window_s: float | None,
        estimates_per_second: int,
        *,
        is_learning: bool,
        fixed_baseline: bool = False,
        on_learnt: Callable[["TrustTracker"], None] = lambda _: None,
    ) -> None:
        self.model, self._on_learnt, self._fixed_baseline = model, on_learnt, fixed_baseline
        self._on_change: OnChange = lambda *_: None
        self._wearer, self._is_learning = wearer, is_learning
        self._window_s = window_s or model.manifest.window_s
        self._collector = BlockCollector(self._window_s, estimates_per_second)
        self._histories: dict[tuple[str | None, str], LabelHistory] = {}
        """By wearer and layout, so that a guest or another cap costs nobody their blocks."""
        self._history: LabelHistory | None = None
        self._fits_electrodes = True
        self._newest_s = 0.0
        self._n_not_counted = 0
        self._is_last_uncounted = False
        self._last_block: Message | None = None
        self.check, self._signal = Check(), SignalComparison(1, is_tracked=False)
        self._cause: Cause | None = None
        self._has_fallen = False
        """`works` fell with no block against it, so it stands as a verdict would, for a check."""
        self.trust = Trust("untested", "")
        self._logged: TrustLevel | str | None = None
        self._review()

    @property
    def is_learning(self) -> bool:
        """Whether labelled blocks adapt the model. What it has learnt stays when this ends."""
        return self._is_learning

    @is_learning.setter
    def is_learning(self, value: bool) -> None:
        self._is_learning = value
        self._review()

    @property
    def adaptation(self) -> Adaptation | None:
        """What has been learnt, for the session in progress."""
        return self._history.adaptation if self._history else None

    @property
    def session_offset(self) -> float:
        return self._history.session_offset if self._history else 0.0

    def start_session(
        self,
        layout: Layout,
        *,
        fits_electrodes: bool,
        n_electrodes: int,
        is_tracked: bool,
        on_change: OnChange = lambda *_: None,
    ) -> None:
        """Follows a new source or a new baseline. The model's boundary may have moved with it.

        `n_electrodes` is the source's, and `is_tracked` is about the model's zero point.
        """
        if self._history:
            self._interrupt("a new baseline was taken during it")
        self._fits_electrodes = fits_electrodes
        (history := self._select_history(layout)).start_session()
        self._on_change = on_change
        on_change(history, None, "none")
        self._signal = SignalComparison(n_electrodes, is_tracked=is_tracked)
        self.check, self._cause = Check(self.check.n_tries), None
        self._review()

    def push(self, hop: Hop) -> None:
        """Takes every hop, before its estimate."""
        if self._signal.push(hop):
            self.doubt("signal_changed")

    def doubt(self, cause: Cause) -> None:
        """Turns `works` into `weak` until a check has passed. It is cheap to call at every hop."""
        if self.trust.level == "works":
            self.check, self._cause = Check(), cause
            self._has_fallen = True
            self._review()

    def set_wearer(self, wearer: str | None) -> None:
        """Goes on with the blocks of another person, or of an unnamed one with None."""
        is_same = _person_id(wearer) == _person_id(self._wearer)
        if self._history and not is_same:
            self._interrupt("the wearer changed during it")
        self._wearer = wearer
        if self._history and not is_same:
            before = self.adaptation
            self._select_history(self._history.layout).start_session()
            if self.adaptation is not before:
                self._on_change(self._history, before, "none")
            self.check, self._cause = Check(), None
            self._signal.forget()
        self._review()

    def label(self, time_s: float, label: Label) -> None:
        """Takes a label and its time on the samples' clock. `advance` applies it."""
        self._collector.label(time_s, label)

    @property
    def latest_label(self) -> tuple[float, Label] | None:
        """As `BlockCollector.latest`."""
        return self._collector.latest

    def advance(self, time_s: float) -> None:
        """Applies the labels that are due before an estimate at this time, in seconds."""
        self._newest_s = time_s
        for event in self._collector.advance(time_s):
            n_fits, n_new = self._history and self._history.n_fits, self._count_new_blocks()
            if isinstance(event, EndedBlock):
                self._end_block(event)
            elif event == "undo":
                self._undo()
            self._review()
            is_undone = self._count_new_blocks() < n_new
            if self._history and (self._history.n_fits != n_fits or is_undone):
                self._on_learnt(self)

    def apply_waiting_labels(self) -> None:
        """Ends the wait of the last second's labels, as the signal to come is not comparable."""
        newest_s = self._newest_s
        self.advance(newest_s + BlockCollector.DELAY_S)
        self._newest_s = newest_s

    def observe(self, time_s: float, load: float, base: Floats, features: Floats) -> None:
        """Takes a published estimate, with the graph's probabilities (n_classes,) and features."""
        base_logit, learnt = level_logit(base.tolist()), self.adaptation
        self.check.observe(time_s, learnt.logit(base_logit, features) if learnt else base_logit)
        if self._is_learning:
            window = ScoredWindow(load, base_logit, features.astype(np.float32))
        else:
            window = ScoredWindow(load, 0.0, None)
        self._collector.add(time_s, window)

    def learnt_model(self) -> Model:
        """The model with this wearer's blocks and what they taught it, ready to be saved."""
        wearer_id = _person_id(self._wearer)
        own = {name: x for (who, name), x in self._histories.items() if who == wearer_id}
        # Only the digest: a model may be passed on.
        owner = self.model.manifest.made_for
        person_id = wearer_id or (owner and owner.id)
        record = record_of(self._history.scores if self._history else [])
        conclusion = f"{record} Its trust was `{self.trust.level}`."
        person = PersonRef(id=person_id) if person_id else None
        return with_histories(
            self.model, own, person, self._window_s, conclusion, keeps_tests=self._tests_hold()
        )

    def state(self) -> tuple[CollectorState, HistoryState, TrustState]:
        """The present wearer's blocks, open and finished. Call `start_session` first."""
        assert self._history
        trust = TrustState(
            check=self.check.state(),
            signal=self._signal.state(),
            cause=self._cause,
            has_fallen=self._has_fallen,
        )
        return self._collector.state(), self._history.state(), trust

    def restore(self, state: State, shift_s: float) -> None:
        """Takes over an untrusted `state`, `shift_s` later. Raises `ValueError` if it is unfit."""
        assert self._history
        n_features = self.model.manifest.features.shape(self._history.layout.channels)[0]
        self._collector.restore(state.collector, shift_s, n_features)
        self._history.restore(state.history, n_features)
        self.check, self.trust = Check(), Trust("untested", "")
        if state.trust:
            self.check.restore(state.trust.check, shift_s)
            self._signal.restore(state.trust.signal, shift_s)
            self._cause, self._has_fallen = state.trust.cause, state.trust.has_fallen
        else:  # Such a file has only the loads of its check, and they alone decided then.
            self.check.n_blocks = len(self._scores_of_session())
            if has_right_boundary(
                self._scores_of_session(), is_recentred=self._history.is_recentred
            ):
                self.check.accept()
        self._review()

    def _interrupt(self, reason: str) -> None:
        self.apply_waiting_labels()
        self._collector.spoil(reason)

    def _select_history(self, layout: Layout) -> LabelHistory:
        key = _person_id(self._wearer), layout.name
        history = self._histories.pop(key, None)
        self._has_fallen &= history is self._history
        self._history = history or LabelHistory(
            self.model, layout, is_own=self._tests_hold(), fixed_baseline=self._fixed_baseline
        )
        self._histories[key] = self._history
        if len(self._histories) > _MOST_HISTORIES:
            del self._histories[next(iter(self._histories))]
        return self._history

    def _end_block(self, block: EndedBlock) -> None:
        label = level_text(block.level)
        # In a burst of labels, only the first block is logged. The status counts them all.
        is_burst = self._last_block and max(self._last_block["seconds"], block.seconds) < 1
        self._last_block = {"label": label, "seconds": round(block.seconds, 1), "reason": None}
        if isinstance(block.mean, str) or self._history is None:
            self._n_not_counted += 1
            self._is_last_uncounted = block.mean != UNDONE
            self._last_block["reason"] = reason = str(block.mean)
            level = logging.DEBUG if is_burst else logging.WARNING
            text = "A block labelled %s does not count for '%s': %s."
            log.log(level, text, label, self.model.name, reason)
            return
        self._is_last_uncounted = False
        before = self.adaptation
        self._history.add(block.level, block.mean)
        if block.mean.features is not None:
            self._on_change(self._history, before, block.level)
        stop_s = block.start_s + block.seconds
        self.check.add_block(block.level, block.start_s + self._collector.settling_s, stop_s)
        self._signal.add_block(block.start_s, stop_s, is_right=self._history.scores[-1].is_right)
        if self.check.result != "passed" and self._is_earned_without_check():
            self.check.accept()
        log.info(
            "A block labelled %s, of %.0f s, had a mean load of %.2f from '%s'.",
            *(label, block.seconds, block.mean.load, self.model.name),
        )

    def _undo(self) -> None:
        blocks = self._history.blocks if self._history else []
        was_learnt = bool(blocks) and blocks[-1].row is not None
        if self._is_last_uncounted:
            self._is_last_uncounted = False
            log.info("The last block did not count, so there is nothing of it to undo.")
        elif self._history and (score := self._history.undo()):
            self.check.undo()
            if was_learnt:
                self._on_change(self._history, None, "undo")
            label = level_text(score.level)
            self._last_block = {"label": label, "seconds": None, "reason": UNDONE}
            log.info(
                "The last block, labelled %s, was taken back from '%s'.", label, self.model.name
            )

    def _review(self) -> None:
        history = self._history
        scores = history.scores if history else []
        evidence = weigh(scores, history.n_earlier if history else 0)
        self._has_fallen &= not evidence.is_against
        did_work = self.trust.level == "works"
        self.trust, check = self._decide(evidence, scores)
        if self.trust.level == "works":
            self._cause, needed = None, ""
            self._signal.start()
        else:
            needed = _CHECK_STEPS[check] if check else evidence.needed
            if did_work:
                self._signal.forget()
        self.short_reason = _CHECK_REASONS[check] if check else _SHORT_REASONS[self.trust.level]
        """Why, and what to do. It names nobody."""
        if self._cause and check == "due":
            self.short_reason = CAUSES[self._cause]
        self.grade_borders = grade_borders(scores) if self.trust.level == "works" else None
        block = self._collector.open
        self.status: Message = {
            "trust": self.trust.level,
            "reason": self.trust.reason,
            "needed": needed,
            "cause": self._cause,
            "label": block and level_text(block.level),
            "label_since": block and round(block.start_s, 6),
            "blocks": len(scores),
            "right": sum(x.is_right for x in scores),
            "recent": [
                {"label": level_text(x.level), "load": x.load, "right": x.is_right}
                for x in scores[-RECENT_BLOCKS:]
            ],
            "grade_borders": self.grade_borders and [round(x, 3) for x in self.grade_borders],
            "e_value": float(f"{evidence.e_value:.3g}"),
            "e_value_needed": E_VALUE_NEEDED,
            "not_counted": self._n_not_counted,
            "last_block": self._last_block,
            "learning": self._is_learning,
            "learnt_blocks": history.n_learnt if history else 0,
            "new_blocks": self._count_new_blocks(),
            "needs_check": check is not None,
            "check": check,
        }
        # Each block is logged by itself, so with blocks only a new level is news.
        news = self.trust.level if scores else self.trust.reason
        if history and news != self._logged:
            self._logged = news
            was_tested = (
                verdict_level(self.model.manifest) is not None or evidence.level != "untested"
            )
            level = logging.WARNING if was_tested and self.trust.level != "works" else logging.INFO
            log.log(level, "Trust in the model '%s': %s. %s", self.model.name, *self.trust)

    def _count_new_blocks(self) -> int:
        if not (history := self._history):
            return 0
        layouts = self.model.manifest.layouts if self._tests_hold() else ()
        loaded = next((x.learnt for x in layouts if x.name == history.layout.name), None)
        n_loaded = loaded.n_earlier + len(loaded.blocks) if loaded else 0
        return history.n_earlier + len(history.blocks) - n_loaded

    def _decide(
        self, evidence: Evidence, scores: list[BlockScore]
    ) -> tuple[Trust, CheckResult | None]:
        """The trust, and how the check stands if nothing else is missing for `works`."""
        stored = self._from_verdict()
        n_right = sum(x.is_right for x in scores)
        record = f"It was right on {n_right} of {len(scores)} labelled blocks."
        level = earned_level("works" if self._has_fallen else stored.level, evidence)
        is_from_blocks = (level == evidence.level or level != stored.level) and bool(scores)
        trust = Trust(level, record if is_from_blocks else stored.reason)
        # A model keeps its ranking from one session to the next, and loses its boundary.
        if trust.level != "works" or (check := self._check_result()) == "passed":
            return trust, None
        if self._cause:
            reason = CAUSES[self._cause] if check == "due" else _CHECK_REASONS[check]
            return Trust("weak", reason), check
        caveat = "been checked" if check == "due" else "passed a check"
        reason = f"{trust.reason} It has not {caveat} in this session, so its boundary may be off."
        return Trust("weak", reason), check

    def _check_result(self) -> CheckResult:
        """A check passes if the model ranks its blocks clearly, and divides them rightly."""
        if self.check.result != "passed":
            return self.check.result
        assert self._history
        scores = [x for x in self._scores_of_check() if x.is_high is not None]
        # After a fall, the first pair has to move a boundary that the session's older blocks hold.
        is_recentred = self._history.is_recentred and not (self._cause and len(scores) < 4)
        if has_right_boundary(scores, is_recentred=is_recentred):
            return "passed"
        return "doubtful" if len(scores) < _BLOCKS_TO_DOUBT else "failed"

    def _scores_of_session(self) -> list[BlockScore]:
        history = self._history
        return [x for x in history.scores if x.session == history.session] if history else []

    def _scores_of_check(self) -> list[BlockScore]:
        return self._scores_of_session()[-self.check.n_blocks :] if self.check.n_blocks else []

    def _is_earned_without_check(self) -> bool:
        scores = self._scores_of_check()
        return weigh(scores, self.check.n_blocks - len(scores)).level == "works"

    def _tests_hold(self) -> bool:
        """Whether what the bundle says of earlier tests is about this wearer and this window."""
        return not self._is_for_another() and self._window_s == self.model.manifest.window_s

    def _is_for_another(self) -> bool:
        person = self.model.manifest.made_for
        return bool(self._wearer and person and person.id != _person_id(self._wearer))

    def _from_verdict(self) -> Trust:
        manifest, wearer = self.model.manifest, self._wearer
        verdict, person = verdict_level(manifest), manifest.made_for
        whom = person.name if person and person.name else "a person whom it does not name"
        if self._is_for_another():
            return Trust("untested", f"It was made for {whom}, and the wearer is {wearer}.")
        if verdict is None:
            return Trust("untested", "It has not been tested on this wearer.")
        if not self._fits_electrodes:
            return Trust("untested", "It was tested with electrodes in other places.")
        if self._window_s != manifest.window_s:
            return Trust(
                "untested",
                f"It was tested with a window of {manifest.window_s:g} s, and runs with "
                f"{self._window_s:g} s.",
            )
        if wearer and person:
            return Trust(verdict, f"It was tested on {wearer}.")
        return Trust(verdict, f"It was tested on {whom}, and that holds for nobody else.")


def _person_id(name: str | None) -> str | None:
    return None if name is None else PersonRef.digest(name)


def verdict_level(model: Manifest) -> TrustLevel | None:
    """The trust that a personal model's validation earns."""
    if model.verdict is None:
        return None
    could_be_luck = (model.validation().p_value or 0) > _LARGEST_P_THAT_WORKS
    level = LEVEL_OF_OUTCOME[model.verdict.outcome]
    return "weak" if level == "works" and could_be_luck else level


def earned_level(verdict: TrustLevel, evidence: Evidence) -> TrustLevel:
    """Labelled blocks outweigh a verdict, but "works" stands until they speak against it."""
    is_upheld = verdict == "works" and not evidence.is_against
    return verdict if is_upheld or evidence.level == "untested" else evidence.level
