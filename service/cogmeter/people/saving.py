"""Stores what a pipeline learns under its wearer's name, for `run` and `score` alike."""

import contextvars
import logging
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

from cogmeter.eeg import Message
from cogmeter.errors import UserError
from cogmeter.models.bundle import Model
from cogmeter.people.calibrations import calibrations_of
from cogmeter.people.learnt import (
    LearntFrom,
    erase_learnt,
    find_learnt,
    learnt_names,
    learnt_path,
    save_learnt,
)
from cogmeter.people.person import find, person_id
from cogmeter.scoring import events
from cogmeter.scoring.learning import learnt_name
from cogmeter.scoring.pipeline import Pipeline
from cogmeter.scoring.trust import TrustTracker

log = logging.getLogger(__name__)

RETRY_S = 5.0
_DISK_TIMEOUT_S = 10.0
_LABEL_MARGIN_S = 1.0
"""A recording's Unix times differ a little from the daemon's."""


@dataclass(eq=False)
class _Stored:
    """How far the disk has followed one running model, for one person."""

    person: str
    base: Model
    """The model as it was loaded, or as it was last written."""
    path: Path | None
    """The person's file that holds `base`, if any. If that is erased, it is not brought back."""
    n_new_blocks: int = 0
    failure: str | None = None
    n_sent_blocks: int = 0
    """As `n_new_blocks`, with those that still wait for the disk."""


class _Save(NamedTuple):
    learnt: Model
    n_new_blocks: int
    source: LearntFrom


def _file_of(person: str, model_name: str) -> Path | None:
    """The person's learnt or calibrated model of this name, if it is on the disk."""
    paths = [learnt_path(person, model_name)]
    if known := find(person):
        paths += [x.model for x in calibrations_of(known) if x.model.stem == model_name]
    return next(filter(Path.is_file, paths), None)


class LearntSaver:
    """Listens to a pipeline, and writes from a thread of its own, so that scoring never waits.

    `recording_digest` stands for the file that is scored. None means a live signal.
    """

    def __init__(self, pipeline: Pipeline, recording_digest: str | None = None) -> None:
        self._pipeline, self._wearer, self._digest = pipeline, pipeline.wearer, recording_digest
        self._stored: WeakKeyDictionary[TrustTracker, dict[str, _Stored]] = WeakKeyDictionary()
        self._labels_unix_s: tuple[float, float] | None = None
        self._changed = threading.Condition()
        self._waiting: dict[_Stored, _Save] = {}
        self._failed: dict[_Stored, _Save] = {}
        self._is_writing = self._has_thread = False
        pipeline.listeners += (self._on_change,)
        self._on_change(events.Learning(learn=self._wearer.is_learning))

    def status(self, model_name: str) -> Message:
        """How many of a running model's blocks are not on the disk, and why. For any thread."""
        tracker, name = self._wearer.trackers.get(model_name), self._wearer.name
        stored = self._stored.get(tracker, {}).get(person_id(name)) if tracker and name else None
        n_new = tracker.status["new_blocks"] if tracker else 0
        return {
            "unsaved_blocks": max(n_new - (stored.n_new_blocks if stored else 0), 0),
            "save_failure": (stored and stored.failure) or self.failure,
        }

    @property
    def failure(self) -> str | None:
        """Why blocks are waiting for the disk, also those of an earlier model or wearer."""
        return next((x.failure for x in list(self._failed)), None)

    def wait_until_saved(self) -> None:
        """Tries failed writes once more, and blocks until all are done. For any thread."""
        with self._changed:
            self._waiting = {**self._failed, **self._waiting}
            self._changed.notify_all()
            if not self._changed.wait_for(
                lambda: not (self._waiting or self._is_writing), _DISK_TIMEOUT_S
            ):
                log.error("The disk is not answering: the latest learning is not stored")

    def erase(self, person: str, model: Model) -> None:
        """Removes what a model has learnt from a person, and the writes that would restore it."""
        self.wait_until_saved()
        window_s = self._pipeline.options.window_s
        names = learnt_names(model, window_s)
        with self._changed:
            for stored, save in list(self._failed.items()):
                if person_id(stored.person) == person_id(person) and save.learnt.name in names:
                    del self._failed[stored]
        path, found = find_learnt(person, model, window_s)
        if found:
            erase_learnt(person, next(x for x in names if learnt_path(person, x) == path))

    def close(self) -> list[str]:
        """The last attempt. Returns a sentence for each model whose blocks are lost."""
        self.wait_until_saved()
        with self._changed:
            lost, self._failed = self._failed, {}
            self._changed.notify_all()
        return [f"The latest blocks of {x.person} are lost: {x.failure}" for x in lost]

    def _on_change(self, change: events.Change) -> None:
        match change:
            case events.Labelled(time_s=time_s) if self._pipeline.unix_offset_s is not None:
                unix_s = time_s + self._pipeline.unix_offset_s
                first_s, last_s = self._labels_unix_s or (unix_s - _LABEL_MARGIN_S, unix_s)
                self._labels_unix_s = first_s, max(last_s, unix_s + _LABEL_MARGIN_S)
            case events.Learnt(model=name):
                stored = self._stored_of(tracker := self._wearer.trackers[name])
                # Without learning this is an undo, which matters only to a block that is stored.
                is_stored = stored and tracker.status["new_blocks"] < stored.n_sent_blocks
                if self._wearer.is_learning or is_stored:
                    self._put(tracker)
            case events.Learning() | events.Joined() | events.WearerChanged():
                # A check's blocks, or those from before learning was on, are kept from here on.
                for name, tracker in self._wearer.trackers.items():
                    self._stored_of(tracker)
                    if self._wearer.is_learning and self.status(name)["unsaved_blocks"]:
                        self._put(tracker)
        if isinstance(change, events.Learning) and change.learn:
            if not self._wearer.trackers:
                log.warning("--learn does nothing without a workload model. Add --model workload.")
            elif self._wearer.name is None:
                log.warning("What is learnt will not be stored. To keep it, give --person NAME.")

    def _stored_of(self, tracker: TrustTracker) -> _Stored | None:
        if (person := self._wearer.name) is None:
            return None
        by_person = self._stored.setdefault(tracker, {})
        if person_id(person) not in by_person:
            path = _file_of(person, tracker.model.name)
            by_person[person_id(person)] = _Stored(person, tracker.model, path)
        return by_person[person_id(person)]

    def _put(self, tracker: TrustTracker) -> None:
        if not (stored := self._stored_of(tracker)):
            return
        origin, n_new = tracker.model, tracker.status["new_blocks"]
        name = learnt_name(origin.manifest, self._pipeline.options.window_s)
        if name != origin.name and name in self._wearer.trackers:
            stored.n_new_blocks = n_new  # Its own learnt copy runs too, and stores these blocks.
            return
        owner = origin.manifest.person
        is_own = owner and owner.id == person_id(stored.person)
        source = LearntFrom.of(origin) if is_own else LearntFrom()
        if self._digest:
            source |= LearntFrom(recordings=[self._digest])
        elif self._labels_unix_s:
            source |= LearntFrom(live=[self._labels_unix_s])
        save, stored.n_sent_blocks = _Save(tracker.learnt_model(), n_new, source), n_new
        with self._changed:
            self._waiting[stored] = save
            if stored in self._failed:
                self._failed[stored] = save
            self._changed.notify_all()
            if not self._has_thread:
                self._has_thread, run = True, contextvars.copy_context().run
                # A daemon thread, or a hung disk would keep the process from ending.
                threading.Thread(target=run, args=[self._work], name="learnt", daemon=True).start()

    def _work(self) -> None:
        while True:
            with self._changed:
                self._is_writing = False
                self._changed.notify_all()
                if not self._changed.wait_for(lambda: self._waiting or not self._failed, RETRY_S):
                    self._waiting = dict(self._failed)
                if not self._waiting:
                    self._has_thread = False
                    return
                stored = next(iter(self._waiting))
                save, self._is_writing = self._waiting.pop(stored), True
            self._write(stored, save)

    def _write(self, stored: _Stored, save: _Save) -> None:
        if stored.path and not stored.path.exists():
            stored.failure = f"{stored.path} was erased. To store again, press Reset in People."
            log.warning("What is learnt from %s is not stored: %s", stored.person, stored.failure)
            self._failed.pop(stored, None)
            return
        try:
            path = save_learnt(stored.person, save.learnt, stored.base, save.source)
        except Exception as error:
            if str(error) != stored.failure:
                log.error(
                    "What was learnt from %s is not stored: %s It is tried again every %g s.",
                    *(stored.person, error, RETRY_S),
                    exc_info=not isinstance(error, UserError),
                )
            with self._changed:
                stored.failure, self._failed[stored] = str(error), self._waiting.get(stored, save)
            return
        level = logging.DEBUG if stored.n_new_blocks and not stored.failure else logging.INFO
        log.log(level, "What is learnt from %s is stored in %s", stored.person, path)
        stored.base, stored.path, stored.n_new_blocks = save.learnt, path, save.n_new_blocks
        stored.failure = None
        self._failed.pop(stored, None)
