"""Tells recordings of everything that changes a pipeline's estimates.

A file may start at any moment of a session. So the journal also keeps a lead-in: the raw signal of
the baseline and of the last seconds, from which playback reaches the same state.
"""

import base64
import contextlib
import itertools
import secrets
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from pydantic import JsonValue

from cogmeter.eeg import Chunk
from cogmeter.errors import UserError
from cogmeter.models.bundle import Model, is_built_in, load_model, shipped_models
from cogmeter.models.manifest import PersonRef
from cogmeter.models.validation import Validation, Verdict
from cogmeter.scoring import events
from cogmeter.scoring.events import Event, Numbers, RecordedModel, wearer_alias
from cogmeter.scoring.pipeline import Pipeline

LEAD_IN_S = 20.0
"""The longest window, and as long again for the filters to settle."""
LEAD_IN_LIMIT_BYTES = 64 * 2**20


class _Piece(NamedTuple):
    number: int
    """Counts the chunks that were scored, so that a missing one shows."""
    chunk: Chunk
    rate_hz: float
    samples_into_second: int


class _LeadIn:
    """The chunks that made the present baseline, the newest ones, and the events among them."""

    def __init__(self) -> None:
        self.has_whole_baseline = True
        self._baseline: list[_Piece | Event] = []
        self._baseline_bytes = 0
        self._recent: deque[_Piece | Event] = deque()
        self._recent_s = 0.0
        self._numbers = itertools.count()

    def note(self, change: events.Change) -> None:
        match change:
            case events.Pushed(chunk, rate_hz, place, is_baseline):
                piece = _Piece(next(self._numbers), chunk, rate_hz, place)
                self._add(piece, is_baseline=is_baseline)
            case events.Resume() | events.Joined():
                self._recent.append(change)
            case events.NewBaseline():
                self._retake_baseline()

    def _add(self, piece: _Piece, *, is_baseline: bool) -> None:
        self._recent.append(piece)
        self._recent_s += _seconds(piece)
        if is_baseline:
            self._keep_recent()
        while self._recent and self._recent_s - _seconds(self._recent[0]) > LEAD_IN_S:
            oldest = self._recent.popleft()
            self._recent_s -= _seconds(oldest)
            if isinstance(oldest, events.Joined):
                self._baseline.append(oldest)

    def _retake_baseline(self) -> None:
        """Of the earlier baseline, which may be another person's, only the last seconds stay."""
        while self._baseline and self._recent_s < LEAD_IN_S:
            newest = self._baseline[-1]
            first = next((x for x in self._recent if isinstance(x, _Piece)), None)
            if isinstance(newest, _Piece) and first and newest.number + 1 != first.number:
                break
            self._recent.appendleft(self._baseline.pop())
            self._recent_s += _seconds(newest)
        self._baseline, self._baseline_bytes, self.has_whole_baseline = [], 0, True
        self._recent.append(events.NewBaseline())
        self._keep_recent()

    def _keep_recent(self) -> None:
        pieces = [x.chunk for x in self._recent if isinstance(x, _Piece)]
        n_bytes = sum(x.samples_uv.nbytes + x.times_s.nbytes for x in pieces)
        if self._baseline and self._baseline_bytes + n_bytes > LEAD_IN_LIMIT_BYTES:
            self.has_whole_baseline = False
            return
        self._baseline += self._recent
        self._baseline_bytes += n_bytes
        self._recent, self._recent_s = deque(), 0.0

    def as_events(self) -> Iterator[Event]:
        """What is kept at this moment. The slow encoding is left to whoever reads the result."""
        return _encoded([*self._baseline, *self._recent])


def _seconds(entry: _Piece | Event) -> float:
    return len(entry.chunk.times_s) / entry.rate_hz if isinstance(entry, _Piece) else 0.0


def _encoded(entries: Sequence[_Piece | Event]) -> Iterator[Event]:
    expected = 0
    for entry in entries:
        if not isinstance(entry, _Piece):
            yield entry
            continue
        samples_uv, times_s = entry.chunk
        if entry.number != expected:
            # After a part that was left out, a flat stretch puts the hops where they were live.
            n_samples = entry.samples_into_second or round(entry.rate_hz)
            samples_uv = np.repeat(samples_uv[-1:], n_samples, axis=0)
            times_s = times_s[-1] + np.arange(1 - n_samples, 1) / entry.rate_hz
            yield events.Resume(rate_hz=entry.rate_hz)
        expected = entry.number + 1
        yield events.LeadIn(samples_uv=Numbers.of(samples_uv), times_s=Numbers.of(times_s))


class Journal:
    """Listens to a pipeline, passes its events on, and describes it for the start of a file."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.listeners: tuple[Callable[[Event, int], None], ...] = ()
        """Each gets an event, and how many of the samples that have arrived come after it."""
        self.keeps_lead_in = False
        """Set it before the first sample, if a recording may be started."""
        self.run_id = secrets.token_hex(8)
        """Tells a report which files come from this run and this headset."""
        self._pipeline, self._lead_in = pipeline, _LeadIn()
        self._n_unscored = 0
        pipeline.listeners += (self._on_change,)

    def opening(self) -> list[Iterator[Event]]:
        """The events with which a file starts, in parts that any thread may read later."""
        options, wearer = self._pipeline.options, self._pipeline.wearer
        start = events.Start.model_validate(
            {
                "models": [self._recorded(x) for x in self._pipeline.models],
                "baseline_seconds": options.baseline_seconds,
                "estimates_per_second": options.estimates_per_second,
                "mains_hz": options.mains_hz,
                "window_seconds": options.window_s,
                "fixed_baseline": options.fixed_baseline,
                "labels": wearer.label_rules.levels,
                "learn": wearer.is_learning,
                "wearer": wearer.number,
                "has_whole_baseline": self._lead_in.has_whole_baseline,
            }
        )
        return [iter([start]), self._lead_in.as_events(), iter(self._pipeline.states())]

    @contextlib.contextmanager
    def arrived(self, n_samples: int) -> Iterator[None]:
        """Places the block's events among `n_samples` that the recordings already have.

        Those that the block does not push are noted as skipped.
        """
        self._n_unscored = n_samples
        try:
            yield
        finally:
            if self._n_unscored > 0:
                self._tell(events.Skip(n_samples=self._n_unscored))
            self._n_unscored = 0

    def _on_change(self, change: events.Change) -> None:
        if self.keeps_lead_in:
            self._lead_in.note(change)
        match change:
            case events.NewSession():
                self._lead_in = _LeadIn()
            case events.Pushed(chunk=chunk):
                self._n_unscored = max(self._n_unscored - len(chunk.times_s), 0)
            case events.Joined(names=joining):
                if self.listeners:
                    recorded = [
                        self._recorded(x)
                        if x.name in joining
                        else RecordedModel(name=x.name, is_running=True)
                        for x in self._pipeline.models
                    ]
                    self._tell(events.Models(models=recorded))
            case events.Learnt() | events.Preprocessed() | events.Restored():
                pass  # Playback reaches these by itself.
            case _:
                self._tell(change)

    def _tell(self, event: Event) -> None:
        for listener in self.listeners:
            listener(event, self._n_unscored)

    def _recorded(self, model: Model) -> RecordedModel:
        if _shipped(model.name) == model:
            return RecordedModel(name=model.name, digest=events.model_digest(model))
        owner = model.manifest.made_for
        alias = wearer_alias(self._pipeline.wearer.number_of(owner.id) if owner else None)
        return RecordedModel(name=model.name, bundle=_nameless_bundle(model, alias))


@cache
def _shipped(name: str) -> Model | None:
    try:
        return load_model(name) if is_built_in(name) or name in shipped_models() else None
    except UserError:
        return None


def _nameless_bundle(model: Model, alias: str | None) -> str:
    """The bundle in base64, less its card, which may name people and their files."""
    evaluation: dict[str, JsonValue] = {}
    if verdict := model.manifest.verdict:
        tested = model.manifest.validation()
        nameless = Validation(
            split=tested.split, verdict=Verdict(verdict.outcome), p_value=tested.p_value
        )
        evaluation[model.manifest.layouts[0].name] = nameless.as_entry()
    changes = {
        "format": max(model.manifest.format, 2),  # The first that can name a person.
        "person": PersonRef(id=PersonRef.digest(alias)) if alias else None,
        "evaluation": evaluation,
        "provenance": {},
        "notes": (),
    }
    bundle = Model(model.manifest.model_copy(update=changes), model.members)
    return base64.b64encode(bundle.as_bytes()).decode()
