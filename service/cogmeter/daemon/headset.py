"""One headset's supervision: connect to its source, score, reconnect, and report `no_signal`.

Every reconnection is decided in `Headset._reconnect_until_cancelled`. `daemon.connection` checks
an open stream, and `daemon.watchdog` decides how much of a backlog is scored. How a stream is
found and read is the business of its `LiveSource`.
"""

import asyncio
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from cogmeter.control import StreamStatus
from cogmeter.daemon.connection import Connection
from cogmeter.daemon.demand import DemandLabels
from cogmeter.daemon.journal import Journal
from cogmeter.daemon.settings import HeadsetSettings
from cogmeter.daemon.shared_pipeline import SharedPipeline
from cogmeter.daemon.turns import Turn, Turns
from cogmeter.daemon.watchdog import BacklogPolicy
from cogmeter.eeg import Chunk, Marker, Message, SignalInfo
from cogmeter.errors import UserError
from cogmeter.kinds import KINDS
from cogmeter.limits import MAX_MARKER_CHARACTERS
from cogmeter.models.bundle import Model, load_model
from cogmeter.people.catalogue import choose_models
from cogmeter.process.liblsl import local_clock
from cogmeter.process.log_context import HEADSET
from cogmeter.scoring.levels import LABEL_PREFIX, Label, read_label
from cogmeter.scoring.pipeline import Pipeline, check_has_output
from cogmeter.scoring.scorer import ScoringOptions, runners_for
from cogmeter.sinks.sink import Fanout
from cogmeter.sources.channel_plan import MontageNeeded, check_choices
from cogmeter.sources.live import (
    LiveReader,
    LiveSource,
    LiveStream,
    StreamLost,
    StreamNotFound,
    create_source,
    printable,
)

log = logging.getLogger(__name__)

NO_SIGNAL_EVERY_S = 0.5
LOOK_AGAIN_AFTER_S = 5.0
"""A pulled cable closes no connection, so a silent sender may be back as a new stream."""
RETRY_S = 1.0
"""The shortest time between two attempts to connect."""
_SHORTEST_SLEEP_S = 8.0
_READ_TIMEOUT_S = 0.3
"""A little longer than a hop, so that a healthy stream never meets it."""

Publish = Callable[[Sequence[Message]], None]
_T = TypeVar("_T")
_TURNS = Turns()


def has_sitting_model(models: Sequence[Model]) -> bool:
    """Whether any of `models` scores whole sittings."""
    return any(KINDS[model.kind].timing == "sitting" for model in models)


def build_pipeline(settings: HeadsetSettings) -> Pipeline:
    """Load a headset's models, and build the pipeline that runs them.

    Parameters
    ----------
    settings : HeadsetSettings
        If they name no models, the person's own model may replace the default.

    Raises
    ------
    UserError
        If a model cannot be loaded, or does not suit the settings.
    """
    named = settings.models if settings.names_models else ()
    models = choose_models(
        named, settings.person, learn=settings.learn, window_s=settings.window_seconds
    )
    if settings.home_assistant and not has_sitting_model(models):
        models.append(load_model("rest"))
    if settings.screening and not has_sitting_model(models):
        log.warning(
            "--screening does nothing without a resting model, until you start a sitting by hand. "
            "Add --model rest."
        )
    # One sitting asked for at a workstation must not make every later session a sitting.
    is_automatic = settings.auto_sittings and has_sitting_model(models)
    pipeline = Pipeline(
        models,
        headset_id=settings.id,
        baseline_seconds=settings.baseline_seconds,
        estimates_per_second=settings.estimates_per_second,
        mains_hz=settings.mains_hz,
        sittings="wearing" if is_automatic else "request",
        screening=settings.screening,
        window_seconds=settings.window_seconds,
        fixed_baseline=settings.fixed_baseline,
        person=settings.person,
        labels=settings.label_levels,
        learn=settings.learn,
        features=settings.features,
        feature_bands=settings.feature_bands,
        feature_window_seconds=settings.feature_window_seconds,
        feature_extras=settings.feature_extras,
    )
    check_has_output(pipeline)
    return pipeline


class MontageChoice:
    """A headset's montage, which the console can change while the daemon runs."""

    def __init__(self, source: LiveSource, text: str | None, options: ScoringOptions) -> None:
        check_choices(source.options.profile, text)
        self.text = text
        self.stream: LiveStream | None = None
        """The stream that was last opened, or tried."""
        self.is_needed = False
        """Whether that stream cannot be read without a montage."""
        self._source, self._options = source, options

    @property
    def unlabelled_channels(self) -> int | None:
        stream = self.stream
        return stream.channel_count if stream and self.is_needed else None

    def choose(self, text: str, models: Sequence[Model]) -> None:
        """Set another montage. The headset then opens its stream again.

        `text` is as `--montage` takes it. If it does not suit the stream, or none of the models
        can use it, `UserError` is raised and nothing is changed.
        """
        text = " ".join(text.split())
        check_choices(self._source.options.profile, text)
        if stream := self.stream:
            runners_for(models, self._source.preview_montage(stream, text), self._options)
        self.text, self.is_needed = text, False


class _NoSignal:
    """The reason that `no_signal` gives, and when the next such message is due."""

    def __init__(self) -> None:
        self.trouble: str | None = None
        self.end_reason: str | None = None
        """Set when the sender has finished on purpose, so that silence is no fault."""
        self.due_s = time.monotonic()
        self._logged: deque[str] = deque(maxlen=4)

    @property
    def reason(self) -> str:
        return self.end_reason or self.trouble or "Looking for the stream."

    def is_due_before_next_read(self, now_s: float) -> bool:
        return now_s >= self.due_s - _READ_TIMEOUT_S

    def report(self, trouble: str, cause: Exception | None = None) -> None:
        """Make this the reason, and log it unless it was logged lately."""
        self.trouble = trouble = printable(trouble)
        if self.end_reason and cause is None:
            return
        if trouble not in self._logged:  # Two faults may take turns for hours.
            self._logged.append(trouble)
            log.warning("%s", trouble, exc_info=cause)

    def clear(self) -> None:
        self.trouble = None
        self._logged.clear()


class Headset:
    """Keeps one source connected and scored. Whatever blocks runs in the headset's one thread.

    Connecting can block for seconds, so meanwhile the event loop publishes `no_signal`.

    A wrong model, profile or montage raises `UserError`. `in_fleet` says that the daemon has other
    headsets: log lines then carry the id, and an unusable stream does not stop the daemon. A
    `source` takes the place of the one that the settings select.
    """

    def __init__(
        self, settings: HeadsetSettings, *, in_fleet: bool = False, source: LiveSource | None = None
    ) -> None:
        self.id = settings.id
        self.log_label = settings.id if in_fleet else None
        self._source = source or create_source(
            settings.stream,
            settings.profile,
            settings.markers,
            settings.label_levels,
            rate_hz=settings.rate_hz,
            board=settings.board,
        )
        self._in_fleet = in_fleet
        self.settings = settings
        pipeline = build_pipeline(settings)
        self.montage = MontageChoice(self._source, settings.montage, pipeline.options)
        self.console_url: str | None = None
        """Where a montage can be given. With none, an unlabelled first stream is an error."""
        self._thread = ThreadPoolExecutor(1, f"headset-{self.id}", HEADSET.set, (self.log_label,))
        self._stopping = threading.Event()
        self.pipeline = SharedPipeline(pipeline)
        self.feature_options = pipeline.options.features
        self.journal = Journal(pipeline)
        self.sinks = Fanout()
        """Gets the raw signal and the markers from here, and the messages through `Outputs`."""
        self._backlog_policy = BacklogPolicy(pipeline)
        self._no_signal = _NoSignal()
        self._connection: Connection | None = None
        self._attached: LiveStream | None = None
        """The stream that was attached last; None until there has been one."""
        self._marker_count = self._overflowed_samples = 0
        self.demand = DemandLabels(settings, pipeline, self._now_s) if settings.demand else None

    @property
    def stream(self) -> str | None:
        """The name of the stream that is attached now."""
        connection = self._connection
        return connection.stream.name if connection else None

    @property
    def info(self) -> SignalInfo | None:
        connection = self._connection
        return connection.reader.info if connection else None

    @property
    def stream_status(self) -> StreamStatus:
        """The measured rate, and what has been received and dropped since the start."""
        connection = self._connection
        reader = connection.reader if connection else None
        overflowed = self._overflowed_samples + (reader.overflowed_samples if reader else 0)
        return StreamStatus(
            measured_rate_hz=reader.measured_rate_hz if reader else None,
            declared_rate_hz=connection.rate.overruled_hz if connection else None,
            dropped_samples=self._backlog_policy.skipped_samples + overflowed,
            stale_messages=self._backlog_policy.stale_messages,
            marker_stream=self._source.marker_stream,
            markers=self._marker_count,
            dropped_markers=self._source.dropped_markers,
            source=self._attached.origin if self._attached else None,
            montage=self.montage.text,
            unlabelled_channels=self.montage.unlabelled_channels,
        )

    def mark(self, marker: Marker) -> None:
        """Send a marker of our own to the pipeline, the recordings and LSL.

        It is on the clock of the samples. One that cannot be sent raises `UserError`.
        """
        if not math.isfinite(marker.time_s):
            raise UserError("A marker's time is not a number. Stamp it with the LSL clock.")
        if not 0 < len(marker.text) <= MAX_MARKER_CHARACTERS:
            raise UserError(f"Give a marker from 1 to {MAX_MARKER_CHARACTERS} characters.")
        self.pipeline.post(marker)
        self.sinks.stimulus(marker)
        if self.demand:
            self.demand.on_own_marker(marker)

    def label(self, label: Label) -> None:
        """Send a label as `mark_now` does."""
        self.mark_now(LABEL_PREFIX + read_label(label))

    def mark_now(self, text: str) -> None:
        """Send a marker as `mark` does, stamped now."""
        self.mark(Marker(self._now_s(), text))

    def _now_s(self) -> float:
        """In a fast replay, whose stamps run ahead of the clock, now is the newest sample."""
        connection = self._connection
        return max(local_clock(), connection.newest_sample_s if connection else -math.inf)

    def expect_silence(self, reason: str) -> None:
        """Give this reason with `no_signal`, and stop warning: the sender has finished."""
        self._no_signal.end_reason = reason

    async def run(self, publish: Publish) -> None:
        """Score until cancelled. `publish` is called on the event loop.

        Raises `UserError` only if the headset is not in a fleet, and its first stream is unusable.
        """
        self._source.start()
        if self.demand:
            self.demand.start()
        try:
            await self._reconnect_until_cancelled(publish)
        finally:
            self._stopping.set()
            await asyncio.to_thread(self._thread.shutdown)
            await asyncio.to_thread(self._source.stop)
            if self.demand:
                await asyncio.to_thread(self.demand.stop)
            self._detach()
            await asyncio.to_thread(self.pipeline.close)

    async def _reconnect_until_cancelled(self, publish: Publish) -> None:
        """Each turn connects, scores for as long as it can, and decides what follows.

        - A long silence, or a new montage: look again, and reopen unless all is the same.
        - The stream is lost: close it and look again.
        - Any other error: close it, pause and look again. Only a mistake in the settings that
          shows at the very first attempt stops the daemon.
        """
        while True:
            # A source that fails at once must not be asked in a busy loop.
            retry_at_s = time.monotonic() + RETRY_S
            try:
                await self._attach_and_score(publish)
            except StreamLost as error:
                self._no_signal.report(str(error))
                self._detach()
            except Exception as error:
                if not self._report_if_recoverable(error):
                    raise
                self._detach()
                retry_at_s = time.monotonic() + RETRY_S
            if (pause_s := retry_at_s - time.monotonic()) > 0:
                await self._without_signal(publish, partial(self._stopping.wait, pause_s))

    def _report_if_recoverable(self, error: Exception) -> bool:
        if not isinstance(error, UserError):
            self._no_signal.report(f"Scoring failed and will start again: {error!r}", error)
            return True
        self.montage.is_needed = isinstance(error, MontageNeeded)
        if self.montage.is_needed and self.console_url:
            self._no_signal.report(f"{error} Or give it in the console: {self.console_url}")
        elif self._is_first_try and not self._in_fleet:
            return False
        else:
            self._no_signal.report(str(error))
        return True

    @property
    def _is_first_try(self) -> bool:
        return self._attached is None and self.montage.text == self.settings.montage

    async def _attach_and_score(self, publish: Publish) -> None:
        try:
            stream = await self._without_signal(publish, self._source.find)
        except StreamNotFound as absence:
            if self._connection is None:
                self.montage.is_needed = False
                self._no_signal.report(str(absence))
        else:
            if not self._is_reading(stream):
                self._detach()
                await self._without_signal(publish, lambda: self._open(stream))
        if self._connection is None:
            return
        loop = asyncio.get_running_loop()

        def publish_and_end(messages: Sequence[Message], turn: Turn) -> None:
            try:
                publish(messages)
            finally:
                turn.end()

        def finish(messages: Sequence[Message], turn: Turn) -> None:
            # The turn lasts until they are sent, or the loop would run beside the next.
            if messages:
                loop.call_soon_threadsafe(publish_and_end, messages, turn)
            else:
                turn.end()

        await loop.run_in_executor(self._thread, self._score, self._connection, finish)

    def _is_reading(self, stream: LiveStream) -> bool:
        if (connection := self._connection) is None:
            return False
        return (connection.stream.uid, connection.montage) == (stream.uid, self.montage.text)

    def _open(self, stream: LiveStream) -> None:
        self.montage.stream, montage = stream, self.montage.text
        reader = self._source.open(stream, montage)
        try:
            self.montage.is_needed = False
            is_rate_given = self._source.options.rate_hz is not None
            connection = Connection(stream, reader, montage, is_rate_given=is_rate_given)
            self._begin(connection)
            before = self._attached or stream
            if (before.name, before.device_key) != (stream.name, stream.device_key):
                self._retake_baseline("This is another stream, so perhaps another wearer")
        except BaseException:
            reader.close()
            raise
        self._no_signal.clear()
        self._attached, self._connection = stream, connection

    def _begin(self, connection: Connection) -> None:
        """Tell the pipeline and the sinks what the signal is from here on."""
        with self.pipeline as pipeline:
            pipeline.begin(connection.reader.info)
        self.sinks.begin(connection.stream.name, connection.reader.info)
        connection.log_signal()
        connection.restart_checks()  # The time that all this took is no silence of the stream.

    def _retake_baseline(self, cause: str) -> None:
        log.info("%s: taking a new baseline", cause)
        with self.pipeline as pipeline:
            pipeline.retake_baseline()

    def _detach(self) -> None:
        if self._connection is not None:
            self._overflowed_samples += self._connection.reader.overflowed_samples
            self._connection.reader.close()
            self._connection = None

    def _score(
        self, connection: Connection, finish: Callable[[Sequence[Message], Turn], None]
    ) -> None:
        """In the thread: score until told to stop, or until the stream has long been silent."""
        look_again_s = time.monotonic() + LOOK_AGAIN_AFTER_S
        while not self._stopping.is_set() and self.montage.text == connection.montage:
            with self.pipeline as pipeline:
                n_wanted = pipeline.samples_wanted
            turn, messages = Turn(_TURNS), list[Message]()
            connection.reader.on_arrival = turn.begin
            try:
                chunk = connection.reader.read(n_wanted, _READ_TIMEOUT_S)
                turn.begin()
                now_s = self._after_read(connection, chunk, messages.extend)
            finally:
                finish(messages, turn)
            if chunk is not None or connection.rate.is_holding:
                look_again_s = now_s + LOOK_AGAIN_AFTER_S
            if now_s >= look_again_s:
                return

    def _after_read(self, connection: Connection, chunk: Chunk | None, publish: Publish) -> float:
        """Scores and publishes what has come. Returns the monotonic time of its arrival."""
        self._follow_wall_clock()
        self._follow_rate(connection)
        self._follow_scale(connection)
        messages = self._score_markers(connection.reader)
        now_s = time.monotonic()
        connection.on_read(chunk, now_s)
        if (doubt := connection.rate.doubt) and self._no_signal.is_due_before_next_read(now_s):
            self._no_signal.trouble = doubt  # It is no fault, so it is not logged.
            publish(self._no_signal_messages())
        if chunk is not None:
            messages += self._label_by_demand(chunk)
            messages += self._score_chunk(connection, chunk, now_s)
        if messages:
            publish(messages)
        if trouble := connection.trouble(now_s):
            self._no_signal.report(trouble)
            if self._no_signal.is_due_before_next_read(now_s):
                publish(self._no_signal_messages())
        return now_s

    def _follow_rate(self, connection: Connection) -> None:
        if connection.rate.has_changed:
            if connection.rate.has_shaped_baseline:
                self._retake_baseline("The baseline was taken at another rate")
            self._begin(connection)

    def _follow_scale(self, connection: Connection) -> None:
        if connection.scale.follow():
            if connection.scale.has_shaped_baseline:
                self._retake_baseline("The baseline was taken at another scale")
            with self.pipeline as pipeline:
                pipeline.begin(connection.reader.info)  # The filters would ring with the step.

    def _score_markers(self, reader: LiveReader) -> list[Message]:
        messages = self.pipeline.score_posted_markers()
        for marker in reader.take_markers():
            self._marker_count += 1
            self.sinks.marker(marker)
            with self.pipeline as pipeline:
                messages += pipeline.mark(marker)
        return messages

    def _label_by_demand(self, chunk: Chunk) -> list[Message]:
        messages: list[Message] = []
        if self.demand and len(chunk.times_s):
            with self.pipeline as pipeline:
                for marker in self.demand.labels_until(*chunk.times_s[[0, -1]].tolist()):
                    self.sinks.stimulus(marker)
                    messages += pipeline.mark(marker)
        return messages

    def _score_chunk(self, connection: Connection, chunk: Chunk, now_s: float) -> list[Message]:
        # Under one lock, so that a recording has samples and events in the order scored.
        with self.pipeline, self.journal.arrived(len(chunk.times_s)):
            self.sinks.chunk(chunk)
            if connection.rate.refusal:
                return []
            messages = self._backlog_policy.push(chunk, connection.reader.backlog_s)
        if messages:
            if self._no_signal.trouble is not None:
                log.info("%r is sending samples", self.stream)
            self._no_signal.clear()
            connection.on_output(messages, now_s)
        return messages

    async def _without_signal(self, publish: Publish, blocking: Callable[[], _T]) -> _T:
        """Run `blocking` in the thread, and publish `no_signal` for as long as it takes."""
        work = asyncio.get_running_loop().run_in_executor(self._thread, blocking)
        try:
            while not work.done():
                if time.monotonic() >= self._no_signal.due_s:
                    publish(self._no_signal_messages())
                await asyncio.wait([work], timeout=self._no_signal.due_s - time.monotonic())
            return work.result()
        finally:
            work.cancel()  # If we are stopping, nobody will look at its outcome.

    def _no_signal_messages(self) -> list[Message]:
        self._no_signal.due_s = time.monotonic() + NO_SIGNAL_EVERY_S
        self._follow_wall_clock()
        reason = self._no_signal.reason
        with self.pipeline as pipeline:
            return self.pipeline.score_posted_markers() + pipeline.no_signal(local_clock(), reason)

    def _follow_wall_clock(self) -> None:
        # The wall clock can be set at any time, and LSL's stands still while the machine sleeps.
        with self.pipeline as pipeline:
            before_s, pipeline.unix_offset_s = pipeline.unix_offset_s, time.time() - local_clock()
            if before_s is not None and pipeline.unix_offset_s - before_s >= _SHORTEST_SLEEP_S:
                pipeline.after_sleep(pipeline.unix_offset_s - before_s)
