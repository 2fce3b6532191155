"""The wearer of a headset, and what labels show and teach about them."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from cogmeter.eeg import Marker, Message, SignalInfo
from cogmeter.errors import UserError
from cogmeter.kinds import KINDS
from cogmeter.models.bundle import Model
from cogmeter.models.manifest import PersonRef
from cogmeter.scoring import events
from cogmeter.scoring.check import Check
from cogmeter.scoring.labels import LabelRules
from cogmeter.scoring.levels import LABEL_PREFIX, read_label
from cogmeter.scoring.scorer import ModelRunner, ScoringOptions
from cogmeter.scoring.trust import TrustTracker

log = logging.getLogger(__name__)

_MOST_REFUSALS_LOGGED = 10


class Candidate(NamedTuple):
    """A workload model that is scored unpublished, until it goes live or is dropped.

    It shares the pipeline's signal and baseline, so what it learns holds once it is live. The
    pipeline's labels do not reach it, and its own reach no other model.
    """

    runner: ModelRunner
    tracker: TrustTracker


class Wearer:
    """Owns the wearer's name, the label rules, a tracker for each workload model and the candidate.

    Any thread may read its attributes. Only the pipeline's thread may call its methods.
    """

    def __init__(
        self,
        name: str | None,
        label_rules: LabelRules,
        options: ScoringOptions,
        announce: Callable[[events.Change], None],
        *,
        is_learning: bool,
    ) -> None:
        self.name, self.label_rules, self.is_learning = name, label_rules, is_learning
        self.trackers: Mapping[str, TrustTracker] = {}
        """By model name. It is replaced, and never changed in place."""
        self.candidate: Candidate | None = None
        self._options, self._announce = options, announce
        self._numbers: dict[str, int] = {}
        self._changed: set[str] = set()
        self._refused: set[str] = set()

    @property
    def number(self) -> int | None:
        """What stands for the wearer's name in a recording."""
        return None if self.name is None else self.number_of(PersonRef.digest(self.name))

    def number_of(self, person_id: str) -> int:
        """People are numbered as they appear."""
        return self._numbers.setdefault(person_id, len(self._numbers) + 1)

    def set_name(self, name: str | None) -> None:
        # A block that ends here is announced first, under the name of whoever did it.
        for tracker in self._all_trackers():
            tracker.set_wearer(name)
        self.name = name
        self._announce(events.WearerChanged(wearer=self.number))

    def set_learning(self, learn: bool) -> None:
        self.is_learning = learn
        for tracker in self.trackers.values():
            tracker.is_learning = learn
        self._announce(events.Learning(learn=learn))

    def track(self, models: Sequence[Model], promoted: TrustTracker | None = None) -> None:
        """Gives each workload model a tracker. One that is running already keeps its own."""
        known = [*filter(None, [promoted]), *self.trackers.values()]
        trackers = {
            model.name: next((x for x in known if x.model is model), None)
            or self._new_tracker(model, is_learning=self.is_learning)
            for model in models
            if KINDS[model.kind].measures_load
        }
        for leaving in set(self.trackers.values()) - set(trackers.values()):
            leaving.apply_waiting_labels()
        self.trackers = trackers

    def start_session(self, runner: ModelRunner) -> None:
        """Lets a new runner report to its model's tracker, if it has one."""
        if runner.scorer and (tracker := self.trackers.get(runner.model.name)):
            runner.scorer.report_to(tracker)

    def trust_fields(self, model: Model) -> Message:
        """What the next estimate of a running workload model says of trust."""
        tracker = self.trackers[model.name]
        return {"trust": tracker.trust.level, "trust_reason": tracker.short_reason}

    def mark(self, marker: Marker) -> None:
        if label := self.label_rules.label_of(marker.text):
            for tracker in self.trackers.values():
                tracker.label(marker.time_s, label)
            if abs(marker.time_s) < events.LATEST_TIME_S:
                self._announce(events.Labelled(time_s=marker.time_s, label=label))
        elif (text := marker.text.strip()).startswith(LABEL_PREFIX):
            self._explain_refusal(text)

    def _explain_refusal(self, text: str) -> None:
        try:
            read_label(text.removeprefix(LABEL_PREFIX))
        except UserError as error:
            if text not in self._refused and len(self._refused) < _MOST_REFUSALS_LOGGED:
                self._refused.add(text)
                log.warning("The marker %r is left out: %s", text[:60], error)

    def advance(self, time_s: float) -> None:
        """Applies the labels that are due before an estimate at this time."""
        for tracker in self._all_trackers():
            tracker.advance(time_s)

    def apply_waiting_labels(self) -> None:
        """Counts a block that ended in the last second, as no more signal will come."""
        for tracker in self.trackers.values():
            tracker.apply_waiting_labels()

    def learnt_models(self, *, only_changed: bool) -> list[Model]:
        names = [x for x in self.trackers if x in self._changed or not only_changed]
        if only_changed:
            self._changed.clear()
        return [self.trackers[name].learnt_model() for name in names]

    def start_candidate(self, model: Model, info: SignalInfo) -> ModelRunner:
        """Raises `UserError` if the model cannot use the source."""
        runner = ModelRunner(model, info, self._options)
        if runner.scorer is None:
            raise UserError(str(runner.refusal))
        self.candidate = Candidate(runner, self._new_tracker(model, is_learning=True))
        if running := self.trackers.get(model.name):
            self.candidate.tracker.check = Check(running.check.n_tries)
        runner.scorer.report_to(self.candidate.tracker)
        return runner

    def require_candidate(self) -> Candidate:
        if self.candidate is None:
            raise UserError("The headset's electrodes have changed. Start again.")
        return self.candidate

    def release_candidate(self, model: Model) -> Candidate:
        """Makes it an ordinary model: the one that it began as, or one that was saved from it."""
        candidate, self.candidate = self.require_candidate(), None
        candidate.runner.model = candidate.tracker.model = model
        candidate.tracker.is_learning = self.is_learning
        return candidate

    def _new_tracker(self, model: Model, *, is_learning: bool) -> TrustTracker:
        rate, window_s = self._options.estimates_per_second, self._options.window_s
        return TrustTracker(
            model,
            self.name,
            window_s,
            rate,
            is_learning=is_learning,
            fixed_baseline=self._options.fixed_baseline,
            on_learnt=self._on_learnt,
        )

    def _on_learnt(self, tracker: TrustTracker) -> None:
        if self.trackers.get(name := tracker.model.name) is tracker:
            self._changed.add(name)
            self._announce(events.Learnt(name))

    def _all_trackers(self) -> list[TrustTracker]:
        return [*self.trackers.values(), *([self.candidate.tracker] if self.candidate else [])]
