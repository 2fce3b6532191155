"""Tells recordings of everything that changes a pipeline's estimates."""

import base64
import contextlib
import secrets
from collections.abc import Callable, Iterator
from functools import cache

from pydantic import JsonValue

from cogmeter.daemon.lead_in import LeadIn
from cogmeter.errors import UserError
from cogmeter.models.bundle import Model, is_built_in, load_model, shipped_models
from cogmeter.models.manifest import PersonRef
from cogmeter.models.validation import Validation, Verdict
from cogmeter.scoring import events
from cogmeter.scoring.events import Event, RecordedModel, wearer_alias
from cogmeter.scoring.pipeline import Pipeline


class Journal:
    """Listens to a pipeline, passes its events on, and describes it for the start of a file."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.listeners: tuple[Callable[[Event, int], None], ...] = ()
        """Each gets an event, and how many of the samples that have arrived come after it."""
        self.keeps_lead_in = False
        """Set it before the first sample, if a recording may be started."""
        self.run_id = secrets.token_hex(8)
        """Tells a report which files come from this run and this headset."""
        self._pipeline, self._lead_in = pipeline, LeadIn()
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
                self._lead_in = LeadIn()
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
