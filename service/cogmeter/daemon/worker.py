"""One headset with its outputs: the task that serves it, and what the console may do with it."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TypeVar

from cogmeter.control import HeadsetStatus, PastRecording
from cogmeter.daemon.headset import Headset
from cogmeter.daemon.home import Home
from cogmeter.daemon.outputs import DaemonContext, Outputs, build_recorder
from cogmeter.daemon.recordings import recording
from cogmeter.dsp.preprocessing import Hop
from cogmeter.eeg import Marker, Message, SignalInfo
from cogmeter.folders import make_private
from cogmeter.models.bundle import Model
from cogmeter.people.catalogue import NO_MODEL, as_learnt, before_learning, load_with_person
from cogmeter.people.history import History
from cogmeter.process.log_context import HEADSET
from cogmeter.scoring.levels import Label
from cogmeter.scoring.pipeline import Pipeline
from cogmeter.scoring.trust import Trust, TrustTracker
from cogmeter.sinks.broadcast import LoadPoint, Subscription
from cogmeter.sinks.recorder import Recorder

log = logging.getLogger(__name__)

_T = TypeVar("_T")


class Control:
    """The daemon's `HeadsetControl`, which documents the methods."""

    def __init__(self, headset: Headset, outputs: Outputs) -> None:
        self.id = headset.id
        self.configured_models = tuple(x for x in headset.settings.models if x != NO_MODEL)
        self.baseline_seconds = headset.settings.baseline_seconds
        self.window_seconds = headset.settings.window_seconds
        self.fixed_baseline = headset.settings.fixed_baseline
        self._headset = headset
        self._outputs = outputs
        self._sittings = outputs.home.sittings
        self.routine = outputs.routine
        self.history = outputs.home.writer.history

    @property
    def info(self) -> SignalInfo | None:
        return self._headset.info

    @property
    def models(self) -> tuple[Model, ...]:
        return self._headset.pipeline.models

    def status(self) -> HeadsetStatus:
        return self._outputs.status()

    async def retake_baseline(self) -> None:
        await self._headset.pipeline.change(lambda pipeline: pipeline.retake_baseline())
        self._outputs.broadcast.results.clear()
        log.info("Taking a new baseline, as the console asks")

    async def use_model(self, name_or_path: str | Path) -> Model:
        await self.wait_until_saved()
        model = await asyncio.to_thread(load_with_person, name_or_path)
        learner, window_s = await self._headset.pipeline.change(
            lambda x: (x.person if x.wearer.is_learning else None, x.options.window_s)
        )
        if learner:
            model = await asyncio.to_thread(as_learnt, model, learner, window_s)

        def swap(pipeline: Pipeline) -> None:
            pipeline.set_models([*(x for x in pipeline.models if x.kind != model.kind), model])

        await self._headset.pipeline.change(swap)
        log.info("The %s model is now %r", model.kind, model.name)
        return model

    async def set_candidate(self, model: Model | None) -> None:
        await self._headset.pipeline.change(lambda pipeline: pipeline.set_candidate(model))

    async def with_candidate(self, action: Callable[[TrustTracker], _T]) -> _T:
        return await self._headset.pipeline.change(
            lambda pipeline: action(pipeline.wearer.require_candidate().tracker)
        )

    async def promote_candidate(self, model: Model) -> None:
        await self._headset.pipeline.change(lambda pipeline: pipeline.promote_candidate(model))
        log.info("The %s model is now %r", model.kind, model.name)

    def trust_in(self, model: Model) -> Trust:
        return self._headset.pipeline.trust_in(model)

    def label(self, label: Label) -> None:
        self._headset.label(label)

    def label_status(self) -> dict[str, Message]:
        return self._headset.pipeline.label_status()

    async def set_learning(self, learn: bool) -> None:
        await self._headset.pipeline.change(lambda pipeline: pipeline.set_learning(learn))

    async def learnt_models(self) -> list[Model]:
        return await self._headset.pipeline.change(Pipeline.learnt_models)

    async def wait_until_saved(self) -> None:
        await asyncio.to_thread(self._headset.pipeline.saver.wait_until_saved)

    async def reset_learning(self, model_name: str | None = None) -> None:
        shared, wearer, evidence = self._headset.pipeline, self.wearer, self.label_status()
        chosen = [x for x in self.models if x.name in evidence and model_name in (None, x.name)]
        origins = {}
        for model in chosen:
            origin = await asyncio.to_thread(before_learning, model, self.configured_models)
            # A model with nothing to forget runs on, and so keeps its session and its trust.
            status = evidence[model.name]
            if origin.name != model.name or status["new_blocks"] or status["label"]:
                origins[model.name] = origin

        def reset(pipeline: Pipeline) -> None:
            models = (origins.get(x.name, x) for x in pipeline.models)
            pipeline.set_models(list({x.name: x for x in models}.values()))

        await shared.change(reset)
        for model in chosen:
            if wearer:
                await asyncio.to_thread(shared.saver.erase, wearer, model)
        log.info("What was learnt from labels is forgotten, as the console asks")

    @property
    def wearer(self) -> str | None:
        return self._headset.pipeline.person

    async def set_wearer(self, name: str) -> None:
        await self._headset.pipeline.change(lambda pipeline: pipeline.set_person(name))

    async def set_montage(self, text: str) -> None:
        await asyncio.to_thread(self._headset.montage.choose, text, self.models)

    @property
    def sitting_person(self) -> str:
        return self._sittings.guided_person or self._sittings.person

    @property
    def sitting_progress(self) -> float | None:
        return self._sittings.progress

    @property
    def sitting_left_out(self) -> str | None:
        return self._sittings.left_out_reason

    async def start_sitting(self, person: str | None = None) -> None:
        await self.routine.start_sitting(person)

    async def cancel_sitting(self) -> None:
        await self.routine.cancel()

    def recent_hops(self) -> list[Hop]:
        return self._headset.pipeline.recent_hops()

    def subscribe(self) -> AbstractContextManager[Subscription]:
        return self._outputs.broadcast.subscribe()

    def load_history(self) -> list[LoadPoint]:
        return list(self._outputs.broadcast.history)

    def marker_history(self) -> list[tuple[float, str]]:
        return list(self._outputs.broadcast.markers)

    def last_results(self) -> list[Message]:
        return list(self._outputs.broadcast.results.values())

    def mark(self, marker: Marker) -> None:
        self._headset.mark(marker)

    def mark_now(self, text: str) -> None:
        self._headset.mark_now(text)

    async def start_recording(self) -> None:
        recordings = self._outputs.recordings
        if self._outputs.daemon.settings.record is None:
            await asyncio.to_thread(make_private, recordings.folder)
        await recordings.start(await asyncio.to_thread(build_recorder, recordings.folder, self.id))

    async def stop_recording(self) -> tuple[Path, ...]:
        return await self._outputs.recordings.stop()

    async def past_recordings(self) -> list[PastRecording]:
        return await asyncio.to_thread(self._outputs.recordings.past)

    @contextlib.asynccontextmanager
    async def record(self, folder: Path) -> AsyncIterator[Recorder]:
        recorder = await asyncio.to_thread(build_recorder, folder, self.id)
        async with recording(self._headset, recorder):
            yield recorder


class HeadsetWorker:
    """One headset with its outputs, from opening them to closing them.

    A `record` folder that cannot be used raises `UserError`.
    """

    def __init__(self, headset: Headset, record: Path | None) -> None:
        self.headset = headset
        self.ready = asyncio.Event()
        """Set once the console can reach it, or it has failed."""
        self._recorder = build_recorder(record, headset.id) if record else None

    async def serve(self, context: DaemonContext) -> None:
        """Run until cancelled. Meanwhile the headset is among the context's `controls`."""
        headset = self.headset
        HEADSET.set(headset.log_label)
        headset.console_url = context.console_url
        try:
            async with Outputs(
                headset, context, Home(headset, History()), self._recorder
            ) as outputs:
                context.controls[headset.id] = Control(headset, outputs)
                self.ready.set()
                await headset.run(outputs.publish)
        finally:
            context.controls.pop(headset.id, None)
            self.ready.set()
