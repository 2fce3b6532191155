"""The lock around a headset's pipeline, and what may be read without it."""

import asyncio
import logging
import threading
from collections import deque
from collections.abc import Callable
from typing import TypeVar

from cogmeter.dsp.preprocessing import Hop
from cogmeter.eeg import Marker, Message
from cogmeter.limits import MAX_MARKERS_PER_SECOND
from cogmeter.models.bundle import Model
from cogmeter.people.saving import LearntSaver
from cogmeter.scoring.pipeline import Pipeline
from cogmeter.scoring.trust import Trust

log = logging.getLogger(__name__)

_T = TypeVar("_T")


class SharedPipeline:
    """A pipeline that both the headset's thread and the console can reach.

    `with shared as pipeline:` gives sole use. Never wait for signal inside the block.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self.saver = LearntSaver(pipeline)
        self._lock = threading.RLock()
        self._posted: deque[Marker] = deque(maxlen=MAX_MARKERS_PER_SECOND)

    def __enter__(self) -> Pipeline:
        self._lock.acquire()
        return self._pipeline

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    @property
    def models(self) -> tuple[Model, ...]:
        return self._pipeline.models

    @property
    def sitting_progress(self) -> float | None:
        return self._pipeline.sitting_progress

    @property
    def person(self) -> str | None:
        return self._pipeline.person

    def trust_in(self, model: Model) -> Trust:
        return self._pipeline.trust_in(model)

    def label_status(self) -> dict[str, Message]:
        evidence = self._pipeline.label_status()
        return {name: {**x, **self.saver.status(name)} for name, x in evidence.items()}

    def recent_hops(self) -> list[Hop]:
        return self._pipeline.recent_hops()

    async def change(self, action: Callable[[Pipeline], _T]) -> _T:
        """Change the pipeline between two hops, off the event loop."""

        def locked() -> _T:
            with self as pipeline:
                return action(pipeline)

        return await asyncio.to_thread(locked)

    def post(self, marker: Marker) -> None:
        """Leave a marker for `score_posted_markers`. If too many wait, the oldest is dropped."""
        self._posted.append(marker)

    def score_posted_markers(self) -> list[Message]:
        messages = []
        with self as pipeline:
            while self._posted:
                messages += pipeline.mark(self._posted.popleft())
        return messages

    def close(self) -> None:
        """Count and store a block that ended in the last second. It blocks on the disk."""
        self.score_posted_markers()
        with self:
            self._pipeline.wearer.apply_waiting_labels()
        for loss in self.saver.close():
            log.error("%s", loss)
