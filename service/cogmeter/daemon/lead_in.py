"""The raw signal of the baseline and of the last seconds, with which a recording begins.

A file may start at any moment of a session, and from this lead-in playback reaches the same state.
"""

import hashlib
import itertools
import logging
import secrets
import tempfile
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from cogmeter.eeg import Chunk
from cogmeter.scoring import events
from cogmeter.scoring.events import Event, Numbers

log = logging.getLogger(__name__)

LEAD_IN_S = 20.0
"""The longest window, and as long again for the filters to settle."""
LEAD_IN_LIMIT_BYTES = 64 * 2**20
_IN_MEMORY_BYTES = 2**20
"""Of a baseline. A minute of eight electrodes fits; one of 64 at 1024 Hz takes 16 MB."""


class _Spool:
    """Keeps chunks in memory, and beyond `_IN_MEMORY_BYTES` in a temporary file with no name.

    Nobody has asked to store this signal, so it is encrypted with a key that is only in memory. The
    file goes with the last reference to a chunk in it.
    """

    def __init__(self) -> None:
        self.n_bytes = 0
        self._key, self._lock = secrets.token_bytes(32), threading.Lock()
        self._file: IO[bytes] | None = None
        self._has_failed = False

    def keep(self, chunk: Chunk) -> Callable[[], Chunk]:
        """Returns what gives the chunk back, in any thread."""
        self.n_bytes += chunk.samples_uv.nbytes + chunk.times_s.nbytes
        if self.n_bytes > _IN_MEMORY_BYTES and not self._has_failed:
            try:
                return self._write(chunk)
            except OSError as error:
                self._has_failed = True
                log.info("The baseline stays in memory, as a temporary file failed: %s", error)
        return lambda: chunk

    def _write(self, chunk: Chunk) -> Callable[[], Chunk]:
        sample_type = chunk.samples_uv.dtype, chunk.samples_uv.shape[1:]
        rows = np.empty(len(chunk.times_s), [("samples_uv", *sample_type), ("times_s", float)])
        rows["samples_uv"], rows["times_s"] = chunk
        with self._lock:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0, prefix="cogmeter-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            start = self._file.seek(0, 2)
            if self._file.write(self._masked(rows.tobytes(), start)) != rows.nbytes:
                raise OSError("the disk is full")
        return partial(self._read, start, rows.nbytes, rows.dtype)

    def _read(self, start: int, n_bytes: int, row_type: np.dtype[Any]) -> Chunk:
        assert self._file
        with self._lock:
            self._file.seek(start)
            content = self._file.read(n_bytes)
        rows = np.frombuffer(self._masked(content, start), row_type)
        return Chunk(rows["samples_uv"].copy(), rows["times_s"].copy())

    def _masked(self, content: bytes, start: int) -> bytes:
        """Encrypts or decrypts, with a key stream of its own for each place in the file."""
        stream = hashlib.shake_128(self._key + start.to_bytes(8)).digest(len(content))
        return (np.frombuffer(content, np.uint8) ^ np.frombuffer(stream, np.uint8)).tobytes()


class _Piece(NamedTuple):
    number: int
    """Counts the chunks that were scored, so that a missing one shows."""
    chunk: Callable[[], Chunk]
    n_samples: int
    n_bytes: int
    rate_hz: float
    samples_into_second: int


class LeadIn:
    """The chunks that made the present baseline, the newest ones, and the events among them."""

    def __init__(self) -> None:
        self.has_whole_baseline = True
        self._baseline: list[_Piece | Event] = []
        self._spool = _Spool()
        self._recent: deque[_Piece | Event] = deque()
        self._recent_s = 0.0
        self._numbers = itertools.count()

    def note(self, change: events.Change) -> None:
        match change:
            case events.Pushed(chunk, rate_hz, place, is_baseline):
                sizes = len(chunk.times_s), chunk.samples_uv.nbytes + chunk.times_s.nbytes
                piece = _Piece(next(self._numbers), lambda: chunk, *sizes, rate_hz, place)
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
        self._baseline, self._spool, self.has_whole_baseline = [], _Spool(), True
        self._recent.append(events.NewBaseline())
        self._keep_recent()

    def _keep_recent(self) -> None:
        n_bytes = sum(x.n_bytes for x in self._recent if isinstance(x, _Piece))
        if self._baseline and self._spool.n_bytes + n_bytes > LEAD_IN_LIMIT_BYTES:
            self.has_whole_baseline = False
            return
        self._baseline += (
            x._replace(chunk=self._spool.keep(x.chunk())) if isinstance(x, _Piece) else x
            for x in self._recent
        )
        self._recent, self._recent_s = deque(), 0.0

    def as_events(self) -> Iterator[Event]:
        """What is kept at this moment. The slow encoding is left to whoever reads the result."""
        return _encoded([*self._baseline, *self._recent])


def _seconds(entry: _Piece | Event) -> float:
    return entry.n_samples / entry.rate_hz if isinstance(entry, _Piece) else 0.0


def _encoded(entries: Sequence[_Piece | Event]) -> Iterator[Event]:
    expected = 0
    for entry in entries:
        if not isinstance(entry, _Piece):
            yield entry
            continue
        samples_uv, times_s = entry.chunk()
        if entry.number != expected:
            # After a part that was left out, a flat stretch puts the hops where they were live.
            n_samples = entry.samples_into_second or round(entry.rate_hz)
            samples_uv = np.repeat(samples_uv[-1:], n_samples, axis=0)
            times_s = times_s[-1] + np.arange(1 - n_samples, 1) / entry.rate_hz
            yield events.Resume(rate_hz=entry.rate_hz)
        expected = entry.number + 1
        yield events.LeadIn(samples_uv=Numbers.of(samples_uv), times_s=Numbers.of(times_s))
