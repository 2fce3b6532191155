"""Records one headset as XDF files, from a thread, so that the disk never delays scoring.

A file is named `cogmeter-<id>-<start in UTC>-<number>.xdf`. Its times are on this machine's LSL
clock, and a gap is a step in time. The streams' types are `EEG`, `Markers`, `Estimates` and
`Changes`. The EEG stream has the auxiliary channels after the electrodes. The header has:

- `cogmeter/format`: 3. Format 1 has no stream of changes, and format 2 has a fixed baseline.
- `cogmeter/source`: the LSL stream's name. `cogmeter/run`: a random id of this run and headset.
- `cogmeter/origin`: `amplifier`, `replay` or `simulated`.
- `cogmeter/unix_offset_s`: add it to a time to get Unix time.
- `cogmeter/wearer`: a code for the named wearer at the file's start. It is made with
  `wearer-secret-1` from the data folder, so no name can be tried on it elsewhere.

Each change is JSON: `sample`, the number of samples before it, and `change`, as `scoring/events.py`
defines it. The first ones give the settings and a lead-in: the raw signal of the baseline (up to 64
MiB), of the 20 s before a retaken one, and of the last 20 s. A model that is not shipped is
embedded without its card. Wearers appear as numbers, never by name.

A sample takes 9 bytes, and 4 per channel (8 in double precision). Up to 64 MiB wait for a slow
disk. Each piece is written as it arrives; a power cut also loses what the system had not yet put on
the disk.
"""

import asyncio
import contextlib
import hmac
import itertools
import logging
import queue
import secrets
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from cogmeter.eeg import Chunk, Marker, Message, SignalInfo
from cogmeter.errors import UserError
from cogmeter.folders import data_dir, make_private, write_private
from cogmeter.kinds import timing_of
from cogmeter.limits import MAX_MARKERS_PER_SECOND
from cogmeter.models.manifest import PersonRef
from cogmeter.process.liblsl import local_clock
from cogmeter.scoring.events import SPLIT_REASONS, Event, PlacedEvent, Split, SplitCause
from cogmeter.sinks.sink import Sink, to_json
from cogmeter.sinks.xdf import XdfWriter, elements

log = logging.getLogger(__name__)


FORMAT_VERSION = 3
# Files are limited, because readers load a file whole.
FILE_LIMIT_S = 3600.0
FILE_LIMIT_BYTES = 512 * 2**20

QUEUE_LIMIT_BYTES = 64 * 2**20
CLOSE_TIMEOUT_S = 10.0
_ENTRY_BYTES = 500

Describe = Callable[[SignalInfo], str]
"""Gives the `<desc>` element of an EEG stream's header."""
Opening = Sequence[Iterable[Event]]
"""The events with which a file starts, in parts."""
_SECRET_FILE = "wearer-secret-1"
_SECRET_LOCK = threading.Lock()


class Context(NamedTuple):
    """What ties a new file to the ones before it."""

    run_id: str
    person: str | None
    condition: Marker | None
    """The marker of the condition that is in force."""
    label: Marker | None = None
    """The label that is in force, unless the condition's marker gives it."""
    origin: str | None = None


class WrittenSignal(NamedTuple):
    """How much EEG is in the files, and the `time.monotonic` at which the last was written."""

    signal_s: float = 0.0
    at_s: float | None = None


def _wearer_code(person: str | None) -> str | None:
    """The same for each of a person's files. Without the secret, no name can be tried on it."""
    if person is None:
        return None
    path = data_dir() / _SECRET_FILE
    try:
        with _SECRET_LOCK:
            if not path.exists():
                make_private(path.parent)
                write_private(path, secrets.token_hex(32))
            secret = path.read_bytes()
    except (OSError, UserError) as error:
        log.warning("A report will not know this recording's wearer from the file: %s", error)
        return None
    return hmac.new(secret, PersonRef.digest(person).encode(), "sha256").hexdigest()[:16]


class RecordingFiles:
    """One headset's recording as a series of XDF files. Every call may block on the disk.

    A file starts with a sample, so none is without EEG. The methods mirror those of `Sink`. The
    folder must exist, and no file in it is ever overwritten. `describe` gives the `<desc>` element
    of the EEG stream's header.
    """

    def __init__(self, folder: Path, headset_id: str, describe: Describe) -> None:
        self.paths: list[Path] = []
        self.written = WrittenSignal()
        self._folder, self._id, self._describe = folder, headset_id, describe
        self._source: tuple[str, SignalInfo] | None = None
        self._file: XdfWriter | None = None
        self._context: Context | None = None
        self._early_markers: deque[Marker] = deque(maxlen=MAX_MARKERS_PER_SECOND)
        self._sample_type: type[np.float32 | np.float64] = np.float64
        self._opened_s = 0.0
        self._eeg = self._markers = self._estimates = self._changes = 0
        self._n_samples, self._newest_s = 0, 0.0
        self._n_openings = 0
        self.n_openings_used_up = 0
        """How many of the files that came with an opening are full. Any thread may read it."""
        self.split: SplitCause | None = None
        """Why the recording last went on in a new file."""

    def begin(self, name: str, info: SignalInfo) -> None:
        if (name, info) != self._source:
            is_montage = self._source and self._source[1].channels != info.channels
            self._end_file("montage" if is_montage else "stream")
            self._source = name, info

    def chunk(
        self, chunk: Chunk, opening: Opening | None = None, context: Context | None = None
    ) -> None:
        """Write samples. An `opening` starts a new file here, with its events and `context`."""
        self._context = context or self._context
        self._n_openings += opening is not None
        if self._source is None or not len(chunk.times_s):
            return
        # float32 would round to 0.016 µV beside an offset of 150 mV, so keep what came.
        sample_type = np.float32 if chunk.samples_uv.itemsize <= 4 else np.float64
        # A file that is full waits for the next one's opening, if there are openings.
        is_full = self._is_full(times=2 if self._n_openings else 1)
        if opening is not None or sample_type != self._sample_type or is_full:
            self._end_file("size" if sample_type == self._sample_type else "stream")
            self._sample_type = sample_type
        is_new = self._file is None
        file = self._file or self._open(*self._source, float(chunk.times_s[0]))
        for event in itertools.chain.from_iterable(opening or ()):
            self.change(event, 0)
        if is_new and self.split:
            self.change(Split(cause=self.split, side="start"), 0)
        file.write_numbers(self._eeg, np.asarray(chunk.samples_uv, sample_type), chunk.times_s)
        self._n_samples += len(chunk.times_s)
        self._newest_s = float(chunk.times_s[-1])
        signal_s = self.written.signal_s + len(chunk.times_s) / self._source[1].rate_hz
        self.written = WrittenSignal(signal_s, time.monotonic())
        if self._is_full():
            self.n_openings_used_up = self._n_openings
        if context:
            self._carry_over(context, float(chunk.times_s[0]))
        while self._early_markers:
            self.marker(self._early_markers.popleft())

    def marker(self, marker: Marker) -> None:
        if self._file is None:
            self._early_markers.append(marker)
        else:
            self._file.write_text(self._markers, marker.text, marker.time_s)
            self._close_if_far_too_full()

    def change(self, event: Event, n_later_samples: int) -> None:
        """Write an event, unless no file is open. The next file's opening covers that case.

        `n_later_samples` of the samples that are written already come after it.
        """
        if self._file is not None:
            placed = PlacedEvent(sample=max(self._n_samples - n_later_samples, 0), change=event)
            self._file.write_text(self._changes, placed.model_dump_json(), self._newest_s)

    def estimate(self, payload: str, time_s: float) -> None:
        """Write an estimate's JSON at its `t` on the samples' clock, unless no file is open."""
        if self._file is not None:
            self._file.write_text(self._estimates, payload, time_s)
            self._close_if_far_too_full()

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()

    def _carry_over(self, context: Context, first_s: float) -> None:
        """Marks again, at the file's first sample, what was marked before the file."""
        early_s = {x.time_s for x in self._early_markers}
        for n, marker in enumerate(filter(None, [context.condition, context.label])):
            if marker.time_s not in early_s:
                # Readers sort by time, and the label must have the last word.
                self.marker(Marker(max(marker.time_s, first_s) + n * 1e-6, marker.text))

    def _end_file(self, cause: SplitCause) -> None:
        if self._file is not None:
            self.split = cause
            self.change(Split(cause=cause, side="end"), 0)
            log.info("The recording goes on in a new file, because %s.", SPLIT_REASONS[cause])
            self.close()

    def _is_full(self, times: int = 1) -> bool:
        return self._file is not None and (
            self._file.size_bytes >= times * FILE_LIMIT_BYTES
            or time.monotonic() - self._opened_s >= times * FILE_LIMIT_S
        )

    def _close_if_far_too_full(self) -> None:
        """Samples end a file. Without any, markers and `no_signal` would grow it for ever."""
        if self._is_full(times=2):
            self.n_openings_used_up = self._n_openings
            self._end_file("size")

    def _open(self, name: str, info: SignalInfo, start_s: float) -> XdfWriter:
        unix_offset_s = time.time() - local_clock()
        started = datetime.fromtimestamp(start_s + unix_offset_s, UTC)
        ours = elements(format=FORMAT_VERSION, source=name, unix_offset_s=unix_offset_s)
        if self._context:
            code = _wearer_code(self._context.person)
            ours += elements(run=self._context.run_id) + (elements(wearer=code) if code else "")
            ours += elements(origin=self._context.origin) if self._context.origin else ""
        for number in itertools.count(len(self.paths) + 1):
            path = self._folder / f"cogmeter-{self._id}-{started:%Y%m%dT%H%M%SZ}-{number:04}.xdf"
            try:
                file = self._file = XdfWriter(path, started, f"<cogmeter>{ours}</cogmeter>")
                break
            except FileExistsError:
                continue
        self._opened_s = time.monotonic()
        self._n_samples, self._newest_s = 0, start_s
        self.paths.append(path)
        self._eeg = file.add_stream(
            start_s,
            self._describe(info),
            name=f"cogmeter-{self._id}-eeg",
            type="EEG",
            channel_count=info.n_columns,
            nominal_srate=info.rate_hz,
            channel_format="float32" if self._sample_type == np.float32 else "double64",
        )
        text = {"channel_count": "1", "nominal_srate": "0", "channel_format": "string"}
        self._markers = file.add_stream(
            start_s, name=f"cogmeter-{self._id}-events", type="Markers", **text
        )
        self._estimates = file.add_stream(
            start_s, name=f"cogmeter-{self._id}-estimates", type="Estimates", **text
        )
        self._changes = file.add_stream(
            start_s, name=f"cogmeter-{self._id}-changes", type="Changes", **text
        )
        log.info("Recording to %s", path)
        return file


def _opening_or_empty(opening: Callable[[], Opening]) -> Opening:
    """A fault in the events must never cost the signal."""
    try:
        return opening()
    except Exception:
        log.exception("The recording lacks its settings, so it may not reproduce the estimates")
        return ()


def prepare_folder(folder: Path) -> None:
    """Create the folder if need be, for its owner alone. Raise `UserError` if unwritable."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")
    except (OSError, ValueError) as error:
        is_file = isinstance(error, FileExistsError)
        cause = "it is a file" if is_file else getattr(error, "strerror", None) or error
        raise UserError(
            f"Cannot record to {folder}: {cause}. Give --record a folder that you can write to."
        ) from None


class Recorder(Sink):
    """Writes signal, markers, estimates and events as XDF. Any thread may call it.

    Without an event loop, `with recorder:` starts and stops it. The folder goes through
    `prepare_folder`, and the other arguments are as in `RecordingFiles`.
    """

    name = "recorder"

    def __init__(self, folder: Path, headset_id: str, describe: Describe) -> None:
        prepare_folder(folder)
        self.failure: str | None = None
        """Why the recording has stopped for good."""
        self.dropped = 0
        """Chunks, markers and estimates left out because the disk was too slow."""
        self.opening: Callable[[], Opening] | None = None
        """Describes the pipeline just before a chunk. With it, each file stands alone."""
        self.context: Callable[[], Context] | None = None
        """Is asked with each opening."""
        self._n_openings = 0
        self._source: tuple[str, SignalInfo] | None = None
        self._opened_for: bool | None = None
        """Whether the open file has single precision. None asks for a new file."""
        self._folder = folder
        self._files = RecordingFiles(folder, headset_id, describe)
        self._queue: queue.SimpleQueue[tuple[Callable[[], None], int] | None] = queue.SimpleQueue()
        self._queued_bytes = 0
        self._counting = threading.Lock()
        # A daemon thread, or a hung disk would keep the process from ending.
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)

    @property
    def paths(self) -> tuple[Path, ...]:
        """The files so far, oldest first."""
        return tuple(self._files.paths)

    @property
    def split_reason(self) -> str | None:
        """A clause on why the newest file began, or None if it is the first."""
        cause = self._files.split
        return SPLIT_REASONS[cause] if cause and len(self._files.paths) > 1 else None

    @property
    def written(self) -> WrittenSignal:
        return self._files.written

    async def start(self) -> None:
        self._thread.start()

    async def stop(self) -> None:
        self._queue.put(None)
        await asyncio.to_thread(self._wait_for_disk)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._queue.put(None)
        self._wait_for_disk()

    def _wait_for_disk(self) -> None:
        self._thread.join(CLOSE_TIMEOUT_S)
        if self._thread.is_alive():
            log.error("The disk of %s is not answering: the recording lacks its end", self._folder)

    def begin(self, name: str, info: SignalInfo) -> None:
        if (name, info) != self._source:
            self._source, self._opened_for = (name, info), None
        # Never dropped, or the samples that follow would get the wrong header.
        self._submit(partial(self._files.begin, name, info), 0)

    def chunk(self, chunk: Chunk) -> None:
        n_bytes = _ENTRY_BYTES + chunk.samples_uv.nbytes + chunk.times_s.nbytes
        is_single = chunk.samples_uv.itemsize <= 4
        is_new = is_single != self._opened_for or self._files.n_openings_used_up == self._n_openings
        if self.opening and is_new and len(chunk.times_s) and self.failure is None:
            context = self.context() if self.context else None
            write = partial(self._files.chunk, chunk, _opening_or_empty(self.opening), context)
            self._n_openings, self._opened_for = self._n_openings + 1, is_single
            self._submit(write, 0)
        else:
            self._submit(partial(self._files.chunk, chunk), n_bytes)

    def change(self, event: Event, n_later_samples: int) -> None:
        """Record an event. The parameters are those of `RecordingFiles.change`."""
        self._submit(partial(self._files.change, event, n_later_samples), _ENTRY_BYTES)

    def marker(self, marker: Marker) -> None:
        self._submit(partial(self._files.marker, marker), _ENTRY_BYTES + len(marker.text))

    def publish(self, message: Message) -> None:
        if timing_of(message) is not None:
            payload = to_json(message)
            write = partial(self._files.estimate, payload, message["t"])
            self._submit(write, _ENTRY_BYTES + len(payload))

    def _submit(self, write: Callable[[], None], n_bytes: int) -> None:
        if self.failure is not None:
            return
        with self._counting:
            if self._queued_bytes + n_bytes <= QUEUE_LIMIT_BYTES:
                self._queued_bytes += n_bytes
                self._queue.put((write, n_bytes))
                return
            dropped = self.dropped = self.dropped + 1
        if dropped.bit_count() == 1:
            log.error(
                "The disk of %s is too slow, so the recording has gaps (%d pieces left out so "
                "far). Record to a local disk.",
                *(self._folder, dropped),
            )

    def _work(self) -> None:
        while entry := self._queue.get():
            write, n_bytes = entry
            self._attempt(write)
            with self._counting:
                self._queued_bytes -= n_bytes
        self._attempt(self._files.close)

    def _attempt(self, write: Callable[[], None]) -> None:
        if self.failure is not None:
            return
        try:
            write()
        except Exception as error:
            with contextlib.suppress(OSError):
                self._files.close()
            self.failure = getattr(error, "strerror", None) or repr(error)
            log.error(
                "The recording in %s has STOPPED: %s. What was written is kept, and scoring goes "
                "on. Free some space, then start a recording in the console or restart cogmeter.",
                *(self._folder, self.failure),
                exc_info=not isinstance(error, OSError),
            )
