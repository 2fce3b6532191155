"""One headset's supervision: connect to its source, score, reconnect, and report `no_signal`.

Every reconnection is decided in `Headset._reconnect_until_cancelled`. `daemon.watchdog` decides
when an open stream counts as silent, and how much of a backlog is scored. How a stream is found
and read is the business of its `LiveSource`.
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
from cogmeter.daemon.journal import JournalPipeline
from cogmeter.daemon.settings import HeadsetSettings
from cogmeter.daemon.shared_pipeline import SharedPipeline
from cogmeter.daemon.watchdog import SILENT_AFTER_S, BacklogPolicy, StreamWatchdog
from cogmeter.dsp.quality import SCALE_ADVICE
from cogmeter.eeg import Marker, Message, SignalInfo
from cogmeter.errors import UserError
from cogmeter.kinds import KINDS
from cogmeter.limits import MAX_MARKER_CHARACTERS
from cogmeter.models.bundle import Model, load_model
from cogmeter.people.personal_models import choose_models
from cogmeter.process.liblsl import local_clock
from cogmeter.process.log_context import HEADSET
from cogmeter.scoring.labels import LABEL_PREFIX, LABELS, Label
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
from cogmeter.sources.lsl.rate_watch import RateWatch
from cogmeter.sources.lsl.reader import EegReader
from cogmeter.sources.scale import Rescaling

log = logging.getLogger(__name__)

NO_SIGNAL_EVERY_S = 0.5
LOOK_AGAIN_AFTER_S = 5.0
"""A pulled cable closes no connection, so a silent sender may be back as a new stream."""
RETRY_S = 1.0
"""The shortest time between two attempts to connect."""
_READ_TIMEOUT_S = 0.3
"""A little longer than a hop, so that a healthy stream never meets it."""
_HARMLESS_S = 2.0
"""Less signal than this at a wrong rate does not spoil a baseline."""

Publish = Callable[[Sequence[Message]], None]
_T = TypeVar("_T")


def has_sitting_model(models: Sequence[Model]) -> bool:
    """Whether any of `models` scores whole sittings."""
    return any(KINDS[model.kind].timing == "sitting" for model in models)


def build_pipeline(settings: HeadsetSettings) -> JournalPipeline:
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
    return JournalPipeline(
        models,
        headset_id=settings.id,
        baseline_seconds=settings.baseline_seconds,
        estimates_per_second=settings.estimates_per_second,
        mains_hz=settings.mains_hz,
        sittings="wearing" if is_automatic else "request",
        screening=settings.screening,
        window_seconds=settings.window_seconds,
        person=settings.person,
        labels=settings.label_levels,
        learn=settings.learn,
    )


def _rate_watch(reader: LiveReader | None) -> RateWatch | None:
    """Only an LSL stream has a declared rate that may be wrong."""
    return reader.rate_watch if isinstance(reader, EegReader) else None


class MontageChoice:
    """A headset's montage, which the console can change while the daemon runs.

    Parameters
    ----------
    source : LiveSource
        Says what a montage would make of its stream.
    text : str or None
        The montage from the settings, if any.
    """

    def __init__(self, source: LiveSource, text: str | None) -> None:
        check_choices(source.options.profile, text)
        self.text = text
        self.stream: LiveStream | None = None
        """The stream that was last opened, or tried."""
        self.is_needed = False
        """Whether that stream cannot be read without a montage."""
        self._source = source

    @property
    def unlabelled_channels(self) -> int | None:
        stream = self.stream
        return stream.channel_count if stream and self.is_needed else None

    def choose(self, text: str, models: Sequence[Model]) -> None:
        """Set another montage. The headset then opens its stream again.

        Parameters
        ----------
        text : str
            Electrode names, as `--montage` takes them.
        models : Sequence[Model]
            At least one of them must be able to use those electrodes.

        Raises
        ------
        UserError
            If it does not suit the stream or the models. Nothing is changed then.
        """
        text = " ".join(text.split())
        check_choices(self._source.options.profile, text)
        if stream := self.stream:
            runners_for(models, self._source.preview_montage(stream, text), ScoringOptions())
        self.text, self.is_needed = text, False


class Headset:
    """Keeps one source connected and scored. Whatever blocks runs in the headset's one thread.

    Connecting can block for seconds, so meanwhile the event loop publishes `no_signal`.

    Parameters
    ----------
    settings : HeadsetSettings
        The stream and the models. A wrong model, profile or montage raises `UserError`.
    in_fleet : bool
        Whether the daemon has other headsets. If so, log lines carry the id, and an unusable
        stream does not stop the daemon.
    source : LiveSource, optional
        Takes the place of the source that the settings select.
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
        self.montage = MontageChoice(self._source, settings.montage)
        self.console_url: str | None = None
        """Where a montage can be given. With none, an unlabelled first stream is an error."""
        pipeline = build_pipeline(settings)
        self._thread = ThreadPoolExecutor(1, f"headset-{self.id}", HEADSET.set, (self.log_label,))
        self._stopping = threading.Event()
        self.pipeline = SharedPipeline(pipeline)
        self.journal = pipeline
        """The same pipeline, for recordings to listen to."""
        self.sinks = Fanout()
        """Gets the raw signal and the markers from here, and the messages through `Outputs`."""
        self._backlog_policy = BacklogPolicy(pipeline)
        self._montage_in_use = settings.montage
        self._marker_count = 0
        self._newest_sample_s = -math.inf
        self._overflowed_samples = 0
        self._rescaling: Rescaling | None = None
        self._watchdog: StreamWatchdog | None = None
        self._reader: LiveReader | None = None
        self._attached: LiveStream | None = None
        """The stream that was attached last; None until there has been one."""
        self._begun: SignalInfo | None = None
        """What the pipeline and the sinks were last told of the signal."""
        self._n_notes_logged = self._n_samples_read = 0
        self._is_scale_doubted = False
        self._trouble: str | None = None
        self._end_reason: str | None = None
        self._logged: deque[str] = deque(maxlen=4)
        self._no_signal_due_s = time.monotonic()

    @property
    def stream(self) -> str | None:
        """The name of the stream that is attached now."""
        return self._attached.name if self._reader and self._attached else None

    @property
    def info(self) -> SignalInfo | None:
        reader = self._reader
        return reader.info if reader else None

    @property
    def stream_status(self) -> StreamStatus:
        """The measured rate, and what has been received and dropped since the start."""
        reader = self._reader
        overflowed = self._overflowed_samples + (reader.overflowed_samples if reader else 0)
        watch = _rate_watch(reader)
        is_corrected = watch and watch.rate_hz != watch.declared_hz
        return StreamStatus(
            measured_rate_hz=reader.measured_rate_hz if reader else None,
            declared_rate_hz=watch.declared_hz if watch and is_corrected else None,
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

        Parameters
        ----------
        marker : Marker
            On the clock of the samples. One that cannot be sent raises `UserError`.
        """
        if not math.isfinite(marker.time_s):
            raise UserError("A marker's time is not a number. Stamp it with the LSL clock.")
        if not 0 < len(marker.text) <= MAX_MARKER_CHARACTERS:
            raise UserError(f"Give a marker from 1 to {MAX_MARKER_CHARACTERS} characters.")
        self.pipeline.post(marker)
        self.sinks.stimulus(marker)

    def label(self, label: Label) -> None:
        """Send a label as `mark` does, stamped now.

        Parameters
        ----------
        label : {"low", "high", "none", "undo"}
            It is stamped as `mark_now` stamps.
        """
        if label not in LABELS:
            raise UserError(f"That is not a label. Give one of {', '.join(LABELS)}.")
        self.mark_now(LABEL_PREFIX + label)

    def mark_now(self, text: str) -> None:
        """Send a marker as `mark` does, stamped now.

        Parameters
        ----------
        text : str
            In a fast replay, whose stamps run ahead of the clock, now is the newest sample.
        """
        self.mark(Marker(max(local_clock(), self._newest_sample_s), text))

    def expect_silence(self, reason: str) -> None:
        """Stop warning of silence, because the sender has finished on purpose.

        Parameters
        ----------
        reason : str
            What `no_signal` gives as its reason from here on.
        """
        self._end_reason = reason

    async def run(self, publish: Publish) -> None:
        """Score until cancelled.

        Parameters
        ----------
        publish : callable
            Called on the event loop with each batch of messages.

        Raises
        ------
        UserError
            Only if the headset is not in a fleet, and its first stream is unusable.
        """
        self._source.start()
        try:
            await self._reconnect_until_cancelled(publish)
        finally:
            self._stopping.set()
            await asyncio.to_thread(self._thread.shutdown)
            await asyncio.to_thread(self._source.stop)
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
                self._report(str(error))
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
            self._report(f"Scoring failed and will start again: {error!r}", error)
            return True
        self.montage.is_needed = isinstance(error, MontageNeeded)
        if self.montage.is_needed and self.console_url:
            self._report(f"{error} Or give it in the console: {self.console_url}")
        elif self._is_first_try and not self._in_fleet:
            return False
        else:
            self._report(str(error))
        return True

    @property
    def _is_first_try(self) -> bool:
        return self._attached is None and self.montage.text == self.settings.montage

    async def _attach_and_score(self, publish: Publish) -> None:
        try:
            stream = await self._without_signal(publish, self._source.find)
        except StreamNotFound as absence:
            if self._reader is None:
                self.montage.is_needed = False
                self._report(str(absence))
        else:
            if not self._is_reading(stream):
                self._detach()
                await self._without_signal(publish, lambda: self._open(stream))
        if self._reader is None or self._watchdog is None:
            return
        loop = asyncio.get_running_loop()

        def publish_on_loop(messages: Sequence[Message]) -> None:
            loop.call_soon_threadsafe(publish, messages)

        await loop.run_in_executor(
            self._thread, self._score, self._reader, self._watchdog, publish_on_loop
        )

    def _open(self, stream: LiveStream) -> None:
        self.montage.stream = stream
        montage = self._montage_in_use = self.montage.text
        reader = self._source.open(stream, montage)
        try:
            self._begin(stream, reader)
        except BaseException:
            reader.close()
            raise
        self._reader = reader

    def _is_reading(self, stream: LiveStream) -> bool:
        attached = self._attached if self._reader else None
        is_same = attached is not None and attached.uid == stream.uid
        return is_same and self.montage.text == self._montage_in_use

    def _begin(self, stream: LiveStream, reader: LiveReader) -> None:
        self.montage.is_needed = False
        self._n_notes_logged, self._is_scale_doubted = 0, False
        self._announce(stream, reader)
        before = self._attached or stream
        if (before.name, before.device_key) != (stream.name, stream.device_key):
            log.info("This is another stream, so perhaps another wearer: taking a new baseline")
            with self.pipeline as pipeline:
                pipeline.retake_baseline()
        self._attached, self._trouble, self._rescaling = stream, None, None
        self._logged.clear()

    def _announce(self, stream: LiveStream, reader: LiveReader) -> None:
        info = self._begun = reader.info
        with self.pipeline as pipeline:
            pipeline.begin(info)
        self.sinks.begin(stream.name, info)
        log.info(
            "Reading %r: %d electrodes at %g Hz, profile %s",
            *(stream.name, len(info.channels), info.rate_hz, info.device),
        )
        for note in reader.notes[self._n_notes_logged :]:
            log.warning("%s", note)
        self._n_notes_logged, self._n_samples_read = len(reader.notes), 0
        self._watchdog = StreamWatchdog(
            stream.name, info.rate_hz, time.monotonic(), is_replay=stream.origin != "amplifier"
        )

    def _detach(self) -> None:
        if self._reader is not None:
            self._overflowed_samples += self._reader.overflowed_samples
            self._reader.close()
            self._reader, self._newest_sample_s = None, -math.inf

    def _score(self, reader: LiveReader, watchdog: StreamWatchdog, publish: Publish) -> None:
        """In the thread: score until told to stop, or until the stream has long been silent."""
        look_again_s = time.monotonic() + LOOK_AGAIN_AFTER_S
        watch = _rate_watch(reader)
        while not self._stopping.is_set() and self.montage.text == self._montage_in_use:
            with self.pipeline as pipeline:
                n_wanted = pipeline.samples_wanted
            chunk = reader.read(n_wanted, _READ_TIMEOUT_S)
            self._follow_wall_clock()
            watchdog = self._follow_rate(reader) or watchdog
            self._follow_scale(reader)
            messages = self.pipeline.score_posted_markers()
            for marker in reader.take_markers():
                self._marker_count += 1
                self.sinks.marker(marker)
                with self.pipeline as pipeline:
                    messages += pipeline.mark(marker)
            now_s = time.monotonic()
            if chunk is not None:
                watchdog.on_samples(len(chunk.times_s), now_s)
            is_given = self._source.options.rate_hz is not None
            wrong_rate = None if is_given else watchdog.wrong_rate(reader.measured_rate_hz)
            if watch and watch.is_holding:
                look_again_s = now_s + LOOK_AGAIN_AFTER_S
                watchdog.on_samples(0, now_s)
                watchdog.on_output(now_s)
                if watch.is_in_doubt and now_s >= self._no_signal_due_s - _READ_TIMEOUT_S:
                    self._trouble = f"Measuring the rate: it declares {watch.declared_hz:g} Hz."
                    publish(self._no_signal())
            if chunk is not None:
                look_again_s = now_s + LOOK_AGAIN_AFTER_S
                self._newest_sample_s = float(chunk.times_s[-1]) + reader.backlog_s
                self._n_samples_read += len(chunk.times_s)
                # Under one lock, so that a recording has samples and events in the order scored.
                with self.pipeline, self.journal.arrived(len(chunk.times_s)):
                    self.sinks.chunk(chunk)
                    scored = (
                        [] if wrong_rate else self._backlog_policy.push(chunk, reader.backlog_s)
                    )
                if scored:
                    messages += scored
                    watchdog.on_output(now_s)
                    self._recover()
                    self._warn_of_scale(scored)
            if messages:
                publish(messages)
            trouble = watchdog.trouble(now_s)
            if watchdog.silent_s(now_s) < SILENT_AFTER_S:
                trouble = wrong_rate or (None if reader.backlog_s else trouble)
            if trouble:
                self._report(trouble)
                if now_s >= self._no_signal_due_s - _READ_TIMEOUT_S:
                    publish(self._no_signal())
            if now_s >= look_again_s:
                return

    def _follow_rate(self, reader: LiveReader) -> StreamWatchdog | None:
        """Begin again if the reader has changed its rate, and give the new watchdog."""
        if self._attached is None or self._begun is None:
            return None
        if reader.info.rate_hz == self._begun.rate_hz:
            return None
        if self._n_samples_read > _HARMLESS_S * self._begun.rate_hz:
            log.info("The baseline was taken at another rate: taking a new one")
            with self.pipeline as pipeline:
                pipeline.retake_baseline()
        self._announce(self._attached, reader)
        return self._watchdog

    def _warn_of_scale(self, messages: Sequence[Message]) -> None:
        for message in messages:
            if not self._is_scale_doubted and SCALE_ADVICE in (message["reason"] or ""):
                self._is_scale_doubted = True
                log.warning("%r: %s.", self.stream, message["reason"])

    def _follow_scale(self, reader: LiveReader) -> None:
        if reader.rescaling != self._rescaling:
            self._rescaling = found = reader.rescaling
            log.warning("%s", found.note if found else "Amplitudes now fit the declared unit.")
            with self.pipeline as pipeline:
                pipeline.begin(reader.info)  # The filters would ring with the step.

    def _recover(self) -> None:
        if self._trouble is not None:
            log.info("%r is sending samples", self.stream)
        self._trouble = None
        self._logged.clear()

    async def _without_signal(self, publish: Publish, blocking: Callable[[], _T]) -> _T:
        """Run `blocking` in the thread, and publish `no_signal` for as long as it takes."""
        work = asyncio.get_running_loop().run_in_executor(self._thread, blocking)
        try:
            while not work.done():
                if time.monotonic() >= self._no_signal_due_s:
                    publish(self._no_signal())
                await asyncio.wait([work], timeout=self._no_signal_due_s - time.monotonic())
            return work.result()
        finally:
            work.cancel()  # If we are stopping, nobody will look at its outcome.

    def _no_signal(self) -> list[Message]:
        self._no_signal_due_s = time.monotonic() + NO_SIGNAL_EVERY_S
        self._follow_wall_clock()
        reason = self._end_reason or self._trouble or "Looking for the stream."
        with self.pipeline as pipeline:
            return self.pipeline.score_posted_markers() + pipeline.no_signal(local_clock(), reason)

    def _follow_wall_clock(self) -> None:
        # The wall clock can be set at any time, and LSL's stands still while the machine sleeps.
        with self.pipeline as pipeline:
            pipeline.unix_offset_s = time.time() - local_clock()

    def _report(self, trouble: str, cause: Exception | None = None) -> None:
        """Make this the reason given with `no_signal`, and log it unless it was logged lately."""
        self._trouble = trouble = printable(trouble)
        if self._end_reason and cause is None:
            return
        if trouble not in self._logged:  # Two faults may take turns for hours.
            self._logged.append(trouble)
            log.warning("%s", trouble, exc_info=cause)
