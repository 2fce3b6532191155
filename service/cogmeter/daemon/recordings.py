"""Starts, stops and lists one headset's recordings."""

import asyncio
import contextlib
import math
import re
import time
from collections import deque
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from pathlib import Path

from cogmeter.control import PastRecording, RecordingStatus
from cogmeter.daemon.headset import Headset
from cogmeter.eeg import Marker
from cogmeter.errors import UserError
from cogmeter.review.conditions import ConditionTimeline
from cogmeter.scoring.labels import LabelRules
from cogmeter.scoring.levels import LABEL_PREFIX
from cogmeter.sinks.recorder import Context, Recorder
from cogmeter.sinks.sink import Sink

_JUST_BEFORE_S = 60.0
"""A condition that was marked this long before a recording starts still holds in it."""
_MOST_MARKERS = 10_000
_OWN_PREFIXES = ("calibration/", "oddball/")


class RecentMarkers(Sink):
    """Knows the condition in force, so that a new file can begin with its marker."""

    name = "conditions"

    def __init__(self) -> None:
        self._arrivals: deque[tuple[float, Marker]] = deque(maxlen=_MOST_MARKERS)
        self.since_s = 0.0
        """Markers that arrived before this `time.monotonic` are passed over."""

    def marker(self, marker: Marker) -> None:
        if not marker.text.startswith(_OWN_PREFIXES):
            self._arrivals.append((time.monotonic(), marker))

    def condition(self, rules: LabelRules, label_s: float | None) -> Marker | None:
        """The marker that gave the label in force, at `label_s`, counts however old it is."""
        arrivals = self._arrivals.copy()
        markers = sorted(x for at_s, x in arrivals if at_s >= self.since_s or x.time_s == label_s)
        timeline = ConditionTimeline(markers, rules=rules)
        is_in_force = timeline.has_own_markers and timeline.at(markers[-1].time_s)
        return timeline.markers[-1] if is_in_force else None


def _context(headset: Headset, markers: RecentMarkers | None) -> Context:
    with headset.pipeline as pipeline:
        person, rules = pipeline.person, pipeline.wearer.label_rules
        latest = next((x.latest_label for x in pipeline.wearer.trackers.values()), None)
    condition = label = None
    if markers:
        label_s, level = latest if latest and latest[1] != "undo" else (None, "none")
        condition = markers.condition(rules, label_s)
        if level != (rules.label_of(condition.text if condition else "") or "none"):
            label = Marker(-math.inf if label_s is None else label_s, LABEL_PREFIX + level)
    return Context(headset.journal.run_id, person, condition, label, headset.stream_status.source)


@contextlib.asynccontextmanager
async def recording(
    headset: Headset, recorder: Recorder, markers: RecentMarkers | None = None
) -> AsyncIterator[None]:
    """Record a headset, with the events that change its estimates, for the length of a block.

    With `markers`, each file begins with the condition and the label in force.
    """
    journal = headset.journal
    recorder.opening = journal.opening
    recorder.context = lambda: _context(headset, markers)
    journal.listeners += (recorder.change,)
    try:
        async with headset.sinks.running(recorder):
            yield
    finally:
        journal.listeners = tuple(x for x in journal.listeners if x != recorder.change)


class Recordings:
    """The one recording of a headset that the user starts and stops. Call it on the event loop."""

    def __init__(self, headset: Headset, folder: Path) -> None:
        self.folder = folder
        self._headset = headset
        self._recorder: Recorder | None = None
        self._started_s = 0.0
        self._stack = contextlib.AsyncExitStack()
        self._changing = asyncio.Lock()
        self._markers = RecentMarkers()
        headset.sinks.add(self._markers)

    @property
    def status(self) -> RecordingStatus | None:
        if (recorder := self._recorder) is None:
            return None
        names = tuple(path.name for path in recorder.paths)
        (signal_s, written_s), now_s = recorder.written, time.monotonic()
        return RecordingStatus(
            recorder.failure,
            recorder.dropped,
            names,
            seconds=round(now_s - self._started_s, 1),
            split=recorder.split_reason,
            signal_s=round(signal_s, 1),
            silent_s=None if written_s is None else round(now_s - written_s, 1),
        )

    async def start(self, recorder: Recorder) -> None:
        """Record until `stop` or `close`. A recording that has failed is replaced."""
        async with self._changing:
            if self._recorder and not self._recorder.failure:
                raise UserError("A recording is running already. Stop it first.")
            await self._stack.aclose()
            self._markers.since_s = max(self._markers.since_s, time.monotonic() - _JUST_BEFORE_S)
            await self._stack.enter_async_context(recording(self._headset, recorder, self._markers))
            self._recorder, self._started_s = recorder, time.monotonic()

    async def stop(self) -> tuple[Path, ...]:
        if (recorder := await self.close()) is None:
            raise UserError("No recording is running. Start one first.")
        return recorder.paths

    async def close(self) -> Recorder | None:
        """Finish the recording, if there is one, and return its recorder."""
        async with self._changing:
            await self._stack.aclose()
            recorder, self._recorder = self._recorder, None
            self._markers.since_s = time.monotonic()  # Its last condition ends with it.
            return recorder

    def past(self) -> list[PastRecording]:
        """The headset's finished files, newest first. It reads the disk, so call it in a thread."""
        pattern = rf"cogmeter-{re.escape(self._headset.id)}-(\d{{8}}T\d{{6}}Z)-\d+\.xdf"
        paths = sorted(self.folder.glob("cogmeter-*.xdf"), reverse=True)
        recorder = self._recorder
        unfinished = recorder.paths[-1:] if recorder and not recorder.failure else ()
        found = []
        for path in paths:
            if (name := re.fullmatch(pattern, path.name)) and path not in unfinished:
                with contextlib.suppress(OSError, ValueError):  # It has gone, or has no real date.
                    started = datetime.strptime(name[1], "%Y%m%dT%H%M%SZ").replace(tzinfo=UTC)
                    if path.is_file():
                        size_bytes = path.stat().st_size
                        found.append(PastRecording(path, f"{started:%FT%TZ}", size_bytes))
        return found
