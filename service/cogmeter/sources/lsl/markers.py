"""A headset's markers over LSL: following their stream, reading it, and timing them by the EEG.

`MarkerListener` does the first two in a thread of its own, and `LiveMarkers` the last.

In an irregular stream, a marker is each sample's first channel as text, so `7.0` reads `7`. Over 20
Hz, it is each change to a value other than empty or `0`. The profile's marker rules then apply,
except to a replay, which has been through them. In a replay faster than real time, samples are held
for 0.1 s so that their labels arrive first.
"""

import contextlib
import contextvars
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from cogmeter.eeg import Marker
from cogmeter.errors import UserError
from cogmeter.limits import MAX_MARKER_CHARACTERS, MAX_MARKERS_PER_SECOND
from cogmeter.process.liblsl import load_pylsl, local_clock
from cogmeter.scoring.labels import LabelRules
from cogmeter.sources.live import StreamLost, printable
from cogmeter.sources.lsl.discovery import (
    FoundStream,
    decode,
    describe,
    open_inlet,
    watching,
)
from cogmeter.sources.lsl.marker_choice import (
    MarkerChoice,
    choose_marker_stream,
    choose_second_stream,
    unread_note,
)
from cogmeter.sources.lsl.offset import FOREIGN_BASE_S, ClockOffset
from cogmeter.sources.lsl.reader import StreamPlan
from cogmeter.sources.triggers import (
    DUPLICATE_NOTE,
    HELD_NOTE,
    RELEASE_NOTE,
    DuplicateFilter,
    HeldCodeFilter,
    ReleaseFilter,
    code_column,
    number_text,
)

log = logging.getLogger(__name__)


# Reading one marker stream: strings or numbers, sent as they happen or at the EEG's rate.

_LARGEST_PULL = 1024
_BACKLOG = 100
"""The inlet's buffer: in seconds at a regular rate, and otherwise in hundreds of markers."""
_SAMPLED_ABOVE_HZ = 20.0
"""Some stimulus programs declare a low rate, and send only when something happens."""
_SAMPLED_PULL_S = 0.1


class RawMarker(NamedTuple):
    stamp_s: float
    """The timestamp as it was sent, on whatever clock that was."""
    text: str
    """Cut one character past the limit, so that too long a text still shows as such."""
    offset_s: float
    """What to add to a time on the sender's LSL clock, to put it on ours."""
    arrival_s: float


class MarkerInlet:
    """Reads strings or numbers, sent as they happen or at a regular rate. Every call blocks.

    Of several channels, the one that holds the event is read.
    """

    def __init__(self, stream: FoundStream) -> None:
        """Raises `UserError` if the stream cannot be used, and `StreamLost` if it has gone."""
        if stream.size_error:
            raise UserError(stream.size_error)
        self.stream = stream
        self.held_codes = HeldCodeFilter(stream.name)
        rate_hz = stream.description.rate_hz
        self._sampled = rate_hz > _SAMPLED_ABOVE_HZ
        self._min_samples = min(max(1, round(_SAMPLED_PULL_S * rate_hz)), _LARGEST_PULL)
        self._previous_text = ""
        # Subscribed before the clocks are compared: what is sent before subscribing is lost.
        self._inlet = load_pylsl().StreamInlet(stream.handle, max_buflen=_BACKLOG, recover=False)
        open_inlet(self._inlet, stream.name)
        self._offset = ClockOffset(self._inlet)
        has_several = stream.description.channel_count > 1
        self._labels = describe(stream).description.labels if has_several else ()
        self._column = None if has_several else 0
        self._releases = ReleaseFilter(stream.name)
        self._logged: set[str] = set()

    def read(self, timeout_s: float) -> list[RawMarker]:
        """The markers that have come, after a wait for the first. May raise `StreamLost`."""
        try:
            samples, stamps_s = self._inlet.pull_chunk(
                timeout=timeout_s,
                max_samples=_LARGEST_PULL,
                min_samples=self._min_samples if self._sampled else 1,
                as_numpy=True,
            )
        except load_pylsl().util.LostError:
            raise StreamLost(f"The sender of {self.stream.name!r} has gone.") from None
        if len(stamps_s) == 0:
            return []
        arrival_s, offset_s = local_clock(), self._offset.follow(math.inf)
        if self._column is None:
            self._column = code_column(self._labels, samples[0])
            log.info("Markers are read from channel %d of %r", self._column + 1, self.stream.name)
        values = samples[:, self._column]
        indices: Any = range(len(values))
        if self._sampled:
            indices = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1)]
        markers = []
        for index in indices:
            stamp_s, text = float(stamps_s[index]), _text(values[index])
            if self._is_event(stamp_s, text):
                markers.append(RawMarker(stamp_s, text, offset_s, arrival_s))
            self._previous_text = text
        return markers

    def _is_event(self, stamp_s: float, text: str) -> bool:
        if self._sampled:
            return text not in ("", "0", self._previous_text)
        is_repeat = self.held_codes.is_repeat(stamp_s, text)
        is_release = self._releases.is_release(stamp_s, text)
        note = RELEASE_NOTE if is_release else HELD_NOTE if is_repeat else None
        if note and note not in self._logged:
            self._logged.add(note)
            log.info("%r: %s", self.stream.name, note)
        return bool(text) and not note


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        # A character is at most four bytes.
        return decode(value[: 4 * (MAX_MARKER_CHARACTERS + 1)])[: MAX_MARKER_CHARACTERS + 1]
    return number_text(value)


# Staying attached to the chosen stream.

_READ_TIMEOUT_S = 0.25
_LOOK_AGAIN_S = 1.0
"""While reading: a better stream may appear, and a pulled cable closes no connection."""
_HINT_LASTS_S = 3.0
_MOST_WAITING = 10_000
_FULL_PAUSE_S = 0.05


class _Device(NamedTuple):
    eeg: FoundStream | None = None
    patterns: Sequence[str] = ()


class MarkerListener:
    """Finds a marker stream and reconnects to it, in a thread, so that EEG never waits for it.

    The thread ends when there is nothing to read, and starts again when the streams change.

    `name` is a stream's name or source id, or None to choose one. `beside` is the headset's first
    listener, and makes this one look for a second stream, such as a task's.
    """

    def __init__(self, name: str | None, beside: "MarkerListener | None" = None) -> None:
        self.subscribing = False
        """Whether a stream is being opened, so that its markers may be waiting in liblsl."""
        self._beside = beside
        self.on_change: Callable[[], None] = lambda: None
        """Called when it attaches or loses a stream."""
        if beside:
            beside.on_change = self._look_again
        self.overflowed = 0
        """Markers lost because nobody took them."""
        self.attached: MarkerChoice | None = None
        self.last_attached: MarkerChoice | None = None
        """It outlasts its sender, as markers that are waiting may do."""
        self.gone: set[str] = set()
        """The uids of senders that have quit, but which the resolver still lists."""
        self._name = name
        self._device = _Device()
        self._hints: deque[Sequence[FoundStream]] = deque(maxlen=1)
        self._hinted: Sequence[FoundStream] = ()
        self._hinted_until_s = 0.0
        self._waiting: deque[RawMarker] = deque(maxlen=_MOST_WAITING)
        self._reader: MarkerInlet | None = None
        self._unread: set[str] = set()
        self._warned = ""
        self._stopping = True
        self._context = contextvars.Context()
        self._watching = contextlib.ExitStack()
        self._thread_lock = threading.Lock()
        self._wake = threading.Event()
        self._visible: Sequence[FoundStream] = ()
        self._thread: threading.Thread | None = None

    @property
    def stream(self) -> FoundStream | None:
        """The stream that is attached now."""
        attached = self.attached
        return attached.stream if attached else None

    def start(self) -> None:
        load_pylsl()  # Here, so that a missing library is the caller's error and not the thread's.
        self._context, self._stopping = contextvars.copy_context(), False
        self._watching.enter_context(watching(self._on_streams_changed))

    def stop(self) -> None:
        with self._thread_lock:
            self._stopping, thread = True, self._thread
        self._wake.set()
        self._watching.close()
        if thread:
            thread.join()

    def follow(
        self, eeg: FoundStream, patterns: Sequence[str], visible: Sequence[FoundStream]
    ) -> None:
        """Say which EEG is about to be read, so that `choose_marker_stream` can choose for it.

        `visible` was seen beside it, and the shared resolver may not have found those yet.
        """
        self._device = _Device(eeg, patterns)
        self._hints.append(visible)
        self._look_again()

    def take(self) -> list[RawMarker]:
        return [self._waiting.popleft() for _ in range(len(self._waiting))]

    def _on_streams_changed(self, visible: Sequence[FoundStream]) -> None:
        self._visible = visible
        self._look_again()

    def _look_again(self) -> None:
        with self._thread_lock:
            self._wake.set()
            if self._thread is None and not self._stopping:
                run = self._context.copy().run
                self._thread = threading.Thread(
                    target=run, args=[self._stay_attached], name="markers", daemon=True
                )
                self._thread.start()

    def _end_if_idle(self) -> bool:
        with self._thread_lock:
            if is_idle := not (self._reader or self._hinted or self._wake.is_set()):
                self._thread = None
        return is_idle

    def _stay_attached(self) -> None:
        look_s = 0.0
        while not self._stopping:
            try:
                if self._reader is None or self._hints or time.monotonic() >= look_s:
                    look_s = time.monotonic() + _LOOK_AGAIN_S
                    before = self.stream
                    self._choose(self._visible)
                    if self.stream is not before:
                        self.on_change()
                if self._end_if_idle():
                    return
                self._listen()
                continue
            except StreamLost as error:
                self._warn_once(f"{error} Markers resume when it is back.")
            except UserError as error:
                self._warn_once(str(error))
            except Exception as error:
                self._warn_once(f"Reading markers failed and will start again: {error!r}")
            self._reader = self.attached = None
            self.on_change()
            self._pause(_READ_TIMEOUT_S)
        self._reader = self.attached = None

    def _choose(self, resolved: Sequence[FoundStream]) -> None:
        hinted = self._hints.pop() if self._hints else ()
        if hinted:
            # Kept for a while, as the resolver may not have found all of them yet.
            self._hinted, self._hinted_until_s = hinted, time.monotonic() + _HINT_LASTS_S
        elif time.monotonic() >= self._hinted_until_s:
            self._hinted = ()
        visible = {each.uid: each for each in (*self._hinted, *resolved)}
        gone = self.gone | self._beside.gone if self._beside else self.gone
        self.gone = gone & visible.keys()
        alive = [each for uid, each in visible.items() if uid not in self.gone]
        if self._beside is None:
            choice = choose_marker_stream(alive, self._name, *self._device)
        else:
            taken = self._beside.stream
            choice = choose_second_stream(alive, taken, *self._device)
            if taken and self._reader and self._reader.stream.uid == taken.uid:
                self._reader = self.attached = None
        self._name_unread(choice)
        if choice.stream is None:
            # A second stream does not take away the one that is already being read.
            if self._reader is None or hinted:
                self._reader = self.attached = None
                self._warn_once(choice.why)
            return
        if self._reader is None or self._reader.stream.uid != choice.stream.uid:
            self.subscribing = True
            try:
                self._reader, self.attached = MarkerInlet(choice.stream), choice
            finally:
                self.subscribing = False
            self._warned = ""
            name = printable(repr(choice.stream.name))
            if choice.is_for_labels:
                log.info("Ready for labels from %s", name)
            else:
                log.info("Ready for markers from %s (%s)", name, choice.why)
        self._reader.held_codes.is_on |= choice.is_devices_own
        self.attached = self.last_attached = choice

    def _name_unread(self, choice: MarkerChoice) -> None:
        """Warn once of each stream, except one that is still read since it was the only one."""
        reading = choice.stream or self.stream
        names = {repr(x.name) for x in choice.unread if not reading or x.uid != reading.uid}
        if names - self._unread:
            log.warning("%s", printable(unread_note(sorted(names))))
        self._unread = names

    def _listen(self) -> None:
        if self._reader is None:
            self._pause(_HINT_LASTS_S)
            return
        try:
            markers = self._reader.read(_READ_TIMEOUT_S)
        except StreamLost:
            self.gone.add(self._reader.stream.uid)
            raise
        excess = len(self._waiting) + len(markers) - _MOST_WAITING
        self._waiting.extend(markers)
        if excess > 0:
            self.overflowed += excess
            self._pause(_FULL_PAUSE_S)  # A flood must not take the processor from the EEG.

    def _pause(self, seconds: float) -> None:
        if self._wake.wait(seconds):
            self._wake.clear()

    def _warn_once(self, trouble: str) -> None:
        if trouble and trouble != self._warned:
            self._warned = trouble
            log.warning("%s", printable(trouble))


# Timing, cleaning and limiting the markers.

OFF = "off"
EARLIEST_S = 60.0
"""A marker may be sent this long before its samples. Further ahead, its stamp is wrong."""


class MarkedEeg(Protocol):
    """What `LiveMarkers` needs of an open source. `EegReader` documents each."""

    name: str
    is_replay: bool
    plan: StreamPlan

    @property
    def shift_s(self) -> float: ...

    @property
    def lead_s(self) -> float: ...

    def take_triggers(self) -> list[Marker]: ...


class LiveMarkers:
    """A headset's markers, from a stream and a trigger channel, on the clock of its EEG.

    `name` and `labels` are as `markers` and `labels` in `SourceOptions`. With no name, a second
    stream is read too.
    """

    def __init__(self, name: str | None, labels: Mapping[str, str] | None = None) -> None:
        self.listener = None if name and name.lower() == OFF else MarkerListener(name)
        self._second = None if name else MarkerListener(None, beside=self.listener)
        self.listeners = [x for x in (self.listener, self._second) if x]
        self._label_rules = LabelRules(labels or {})
        self._duplicates = DuplicateFilter()
        self._refused = 0
        self._allowed = float(MAX_MARKERS_PER_SECOND)
        self._allowed_at_s = 0.0
        self._warned: set[str] = set()

    def start(self) -> None:
        for listener in self.listeners:
            listener.start()

    def stop(self) -> None:
        for listener in self.listeners:
            listener.stop()

    @property
    def stream(self) -> str | None:
        """The name of the marker stream that is attached now."""
        stream = self.listener.stream if self.listener else None
        return stream.name if stream else None

    @property
    def dropped(self) -> int:
        """How many markers were too long, or came too fast."""
        return self._refused + sum(listener.overflowed for listener in self.listeners)

    def take(self, eeg: MarkedEeg) -> list[Marker]:
        """The markers that have come since the last call, after the profile's rules."""
        triggers = eeg.take_triggers()
        if self.listener is None:
            return []
        attached = self.listener.attached
        if attached and attached.is_devices_own:
            triggers = []  # The bridge makes that stream out of the same trigger lines.
        arrived = [(marker.time_s, marker.text, "trigger") for marker in triggers]
        for way, sent in (("first", self.listener.take()), ("second", self._take_second())):
            arrived += [(self._time_s(raw, eeg), raw.text, way) for raw in sent]

        # By the signal's time, so that an accelerated replay is not taken for a flood.
        now_s = local_clock() + max(eeg.lead_s, 0.0)
        earned = MAX_MARKERS_PER_SECOND * min(max(now_s - self._allowed_at_s, 0.0), FOREIGN_BASE_S)
        self._allowed = min(self._allowed, MAX_MARKERS_PER_SECOND)
        self._allowed += earned if self._allowed_at_s else 0.0
        self._allowed_at_s = now_s

        # A fast replay's markers can come long before their samples. Its file was within the limit.
        is_replayed = eeg.is_replay and self.stream == f"{eeg.name}-markers"
        rules, markers = eeg.plan.marker_rules, []
        for time_s, text, way in arrived:
            if len(text) > MAX_MARKER_CHARACTERS:
                self._refuse(f"are longer than {MAX_MARKER_CHARACTERS} characters")
            elif (event := rules.clean(text)) is None:
                continue
            elif self._allowed < 1 and not is_replayed:
                self._refuse(f"exceed {MAX_MARKERS_PER_SECOND} a second")
            elif self._duplicates.is_duplicate(Marker(time_s, event), way):
                self._warn_once(DUPLICATE_NOTE)
            else:
                self._allowed = max(self._allowed - 1, 0.0)
                markers.append(Marker(time_s + rules.latency_s, event))
        return markers

    def _take_second(self) -> list[RawMarker]:
        if not (self.listener and self._second):
            return []
        taken, choice, first = self._second.take(), self._second.last_attached, self.listener.stream
        if not (choice and choice.stream):
            return []
        if first and first.uid == choice.stream.uid:  # The first has just taken it over.
            return []
        if not choice.is_for_labels:
            return taken
        labels = [raw for raw in taken if self._label_rules.label_of(raw.text)]
        if len(labels) < len(taken):
            self._warn_once(
                f"Only labels are read from {printable(repr(choice.stream.name))}. For its other "
                "markers, give its name to --markers."
            )
        return labels

    def _time_s(self, raw: RawMarker, eeg: MarkedEeg) -> float:
        """The stamp on the first clock that puts it near the EEG; failing that, its arrival."""
        as_eeg_s, as_lsl_s = raw.stamp_s + eeg.shift_s, raw.stamp_s + raw.offset_s
        as_unix_s = raw.stamp_s + local_clock() - time.time()
        # Where the EEG's stamps had to be moved far, markers on the same clock move with them.
        shared = [as_eeg_s] if abs(as_eeg_s - as_lsl_s) > FOREIGN_BASE_S else []
        eeg_then_s = raw.arrival_s + eeg.lead_s
        earliest_s = min(raw.arrival_s, eeg_then_s) - FOREIGN_BASE_S
        # A fast replay's markers can be any way ahead of the samples that we have seen.
        ahead_s = float("inf") if eeg.is_replay else EARLIEST_S
        latest_s = max(raw.arrival_s, eeg_then_s) + EARLIEST_S
        for time_s in (*shared, as_lsl_s, as_unix_s):
            if earliest_s < time_s < latest_s:
                return time_s
        if earliest_s < as_lsl_s < latest_s + ahead_s and self.stream == f"{eeg.name}-markers":
            return as_lsl_s
        self._warn_once(
            "Markers are stamped far from the EEG, so they are timed by their arrival, which is "
            "less exact. Stamp them with the LSL clock, or use the amplifier's trigger channel."
        )
        return raw.arrival_s + max(eeg.lead_s, 0.0)

    def _refuse(self, how: str) -> None:
        self._refused += 1
        self._warn_once(f"Dropping markers that {how}. Fix their sender, or give --markers off.")

    def _warn_once(self, warning: str) -> None:
        if warning not in self._warned:
            self._warned.add(warning)
            log.warning("%s", warning)
