"""What `--fixed-baseline` would give, beside a pipeline that tracks the zero point.

A tracked zero point takes a slow change for drift, so it could hide a difference between
conditions, or make one. A report therefore compares on the fixed baseline.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from cogmeter.eeg import Marker, Message
from cogmeter.errors import UserError
from cogmeter.kinds import KINDS, has_load
from cogmeter.models.bundle import Model
from cogmeter.scoring import events, scorer, trust
from cogmeter.scoring.levels import LABEL_PREFIX
from cogmeter.scoring.pipeline import Pipeline

_IS_MUTED: ContextVar[bool] = ContextVar("is_muted", default=False)
for _log in (scorer.log, trust.log):
    _log.addFilter(lambda record: record.levelno >= logging.ERROR or not _IS_MUTED.get())


@contextmanager
def _muted() -> Iterator[None]:
    """The log speaks of the published estimates alone."""
    token = _IS_MUTED.set(True)
    try:
        yield
    finally:
        _IS_MUTED.reset(token)


class FixedBaseline:
    """Runs a pipeline's tracked models a second time, on its hops and with its events.

    Make it before the pipeline's first sample. It stores nothing of what it learns.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self._followed = pipeline
        self._estimates: dict[float, Message] = {}
        options = pipeline.options
        with _muted():
            self._own = Pipeline(
                self._tracked_models(),
                estimates_per_second=options.estimates_per_second,
                window_seconds=options.window_s,
                baseline_seconds=options.baseline_seconds,
                fixed_baseline=True,
                person=pipeline.person,
                learn=pipeline.wearer.is_learning,
            )
            self._begin()
        pipeline.listeners += (self._on_change,)

    def is_tracked(self, model_name: str) -> bool:
        return any(x.name == model_name for x in self._own.models)

    def take(self, estimate: Message) -> Message | None:
        """The counterpart of one of the first workload model's estimates. Ask once for each."""
        if not self.is_tracked(estimate["model"]):
            return estimate
        return self._estimates.pop(estimate["t"], None)

    def _tracked_models(self) -> list[Model]:
        if self._followed.options.fixed_baseline:
            return []
        return [x for x in self._followed.models if x.manifest.tracking]

    def _begin(self) -> None:
        self._has_begun = False
        # If no model can use the source, the followed pipeline withholds their estimates too.
        with suppress(UserError):
            if info := self._followed.info:
                self._own.begin(info)
                self._has_begun = True

    def _on_change(self, change: events.Change) -> None:
        own = self._own
        with _muted():
            match change:
                case events.Preprocessed(hop) if self._has_begun:
                    self._keep(own.push_hop(hop))
                case events.Resume():
                    self._begin()
                case events.NewBaseline():
                    own.retake_baseline()
                case events.Joined():
                    own.set_models(self._tracked_models())
                case events.Restored(state, shift_s):
                    own.restore(state, shift_s)
                case events.WearerChanged():
                    own.set_person(self._followed.person)
                case events.Learning(learn=learn):
                    own.set_learning(learn)
                case events.Labelled(time_s=time_s, label=label):
                    own.mark(Marker(time_s, LABEL_PREFIX + label))

    def _keep(self, messages: list[Message]) -> None:
        first = next((x.name for x in self._followed.models if KINDS[x.kind].measures_load), None)
        self._estimates |= {x["t"]: x for x in messages if has_load(x) and x["model"] == first}
