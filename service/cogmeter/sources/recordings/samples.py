"""What the readers of all formats share: limits, long arrays on disk, and sample times.

A reader keeps its samples in `Rows`, times them with a `Timeline` (from timestamps) or with
`counted_times_s` (from a packet counter), and returns a `RawFile`.
"""

import math
import tempfile
import threading
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from cogmeter import limits
from cogmeter.dsp.clock import GAP_S, ClockSmoother
from cogmeter.eeg import Floats, Marker, SignalInfo
from cogmeter.errors import UserError
from cogmeter.sources.profiles import StreamDescription

# Limits on untrusted input.


def check_bounds(path: Path, channel_count: int, rate_hz: float) -> None:
    """Raise `UserError` if the channel count or the nominal rate is outside `cogmeter.limits`."""
    if channel_count > limits.MAX_CHANNELS:
        raise UserError(
            f"{path} has {channel_count} channels, and the limit is {limits.MAX_CHANNELS}. "
            "Export the EEG channels alone."
        )
    if not limits.MIN_RATE_HZ <= rate_hz <= limits.MAX_RATE_HZ:
        raise UserError(
            f"{path} is sampled at {rate_hz:g} Hz, and EEG must be at {limits.MIN_RATE_HZ} to "
            f"{limits.MAX_RATE_HZ} Hz. Give the raw EEG, resampled if it is faster than that."
        )


def check_marker_rate(path: Path, markers: Sequence[Marker]) -> None:
    """Raise `UserError` if markers, in order of time, exceed `MAX_MARKERS_PER_SECOND`."""
    for first, last in zip(markers, markers[limits.MAX_MARKERS_PER_SECOND :], strict=False):
        if last.time_s - first.time_s < 1:
            raise UserError(
                f"{path} has over {limits.MAX_MARKERS_PER_SECOND} markers in the second after "
                f"{first.time_s:.1f} s, which is the limit. If its trigger channel holds noise, "
                "export it without that channel."
            )


# Arrays as long as a recording, of which only a piece is in memory at a time.

PIECE_ROWS = 8192
_IN_MEMORY_BYTES = 2**21


@dataclass(frozen=True, eq=False)
class Rows:
    """An array that is read on demand: `rows[start:stop]` gives an ndarray."""

    n_rows: int
    read: Callable[[int, int], Floats]
    """`read(start, stop)` gives those rows. Both indices must be within the array."""

    @staticmethod
    def of(array: Floats) -> "Rows":
        """Wrap an array in memory, (n_rows, ...), without copying it."""
        return Rows(len(array), lambda start, stop: array[start:stop])

    @staticmethod
    def joined(parts: Sequence["Rows"]) -> "Rows":
        """Put arrays end to end without reading them. Their rows must have the same shape."""
        firsts = [0, *accumulate(len(part) for part in parts)]

        def read(start: int, stop: int) -> Floats:
            placed = zip(parts, firsts, strict=False)
            return np.concatenate([x[max(start - n, 0) : max(stop - n, 0)] for x, n in placed])

        return Rows(firsts[-1], read)

    def __len__(self) -> int:
        return self.n_rows

    def __getitem__(self, span: slice) -> Floats:
        start, stop, _ = span.indices(self.n_rows)
        return self.read(start, max(start, stop))

    def at(self, index: int) -> float:
        """Read one value of a one-dimensional array. A negative index counts from the end."""
        index = range(self.n_rows)[index]
        return float(self.read(index, index + 1)[0])

    def pieces(self) -> Iterator[Floats]:
        """Read the whole array, `PIECE_ROWS` rows at a time."""
        return (self[start : start + PIECE_ROWS] for start in range(0, self.n_rows, PIECE_ROWS))

    def map(self, convert: Callable[[Floats], Floats]) -> "Rows":
        """Convert rows as they are read. `convert` must make one row from each, by itself."""
        return Rows(self.n_rows, lambda start, stop: convert(self.read(start, stop)))

    def select(self, columns: int | slice | list[int]) -> "Rows":
        """Some columns of a two-dimensional array. A single integer gives one dimension."""
        return self.map(lambda rows: rows[:, columns])


class Spool:
    """Gathers rows in a private temporary file, which goes with the last `Rows` that reads it.

    Values are stored and read back as `dtype`. The default `row_shape` makes one dimension.
    """

    def __init__(self, row_shape: tuple[int, ...] = (), dtype: DTypeLike = np.float64) -> None:
        self._row_shape, self._dtype, self._n_rows = row_shape, np.dtype(dtype), 0
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._reading = threading.Lock()
        weakref.finalize(self, _discard, self._file)

    def append(self, rows: Floats) -> None:
        """Add (n_rows, *row_shape) at the end, converted to the type of the spool.

        Raises `UserError` if the temporary folder is full or cannot be written.
        """
        try:
            self._file.write(rows.astype(self._dtype, copy=False).tobytes())
            self._file.flush()
        except OSError as error:
            raise UserError(
                f"Cannot unpack the recording into {tempfile.gettempdir()}: {error.strerror}. "
                "Free some space there, or set TMPDIR to another folder."
            ) from None
        self._n_rows += len(rows)

    def rows(self) -> Rows:
        """Return all the rows. Call this after the last `append`."""
        return Rows(self._n_rows, self._read)

    def _read(self, start: int, stop: int) -> Floats:
        row_bytes = math.prod(self._row_shape) * self._dtype.itemsize
        with self._reading:
            self._file.seek(start * row_bytes)
            content = bytearray(self._file.read((stop - start) * row_bytes))
        return np.frombuffer(content, self._dtype).reshape(stop - start, *self._row_shape)


def _discard(file: "tempfile.SpooledTemporaryFile[bytes]") -> None:
    with suppress(OSError):  # On a full disk, closing fails as the last write did.
        file.close()


# Sample times in seconds from the start of a file, from its stamps or its packet counter.

RESET_GAP_S = 2.0
"""Stands for the unknown pause where a clock steps back; long enough to restart the filters."""
_PAUSE_S = 0.5
_SMOOTHED_AT_ONCE = 1024
_UNIX_SPAN_S = (1e9, 4e9)


def is_unix_time(stamp_s: float) -> bool:
    """Whether a timestamp, taken as Unix time, falls between the years 2001 and 2096."""
    return _UNIX_SPAN_S[0] < stamp_s < _UNIX_SPAN_S[1]


def smoothed(stamps_s: Rows, rate_hz: float) -> Iterator[Floats]:
    """Remove jitter from timestamps, (n_samples,), as the daemon would at this nominal rate.

    Yields pieces, (n_piece,), on the same clock. A piece may be empty.
    """
    smoother = ClockSmoother(rate_hz)
    for start in range(0, len(stamps_s), _SMOOTHED_AT_ONCE):
        yield smoother.push(stamps_s[start : start + _SMOOTHED_AT_ONCE])
    yield smoother.flush()


class Timeline:
    """Lays the spans between resets of a clock end to end. Samples are never sorted.

    It takes the timestamps of all samples, in the file's order. `times_s`, (n_samples,), counts
    from the first sample and never falls; a reset adds `RESET_GAP_S`. `first_clock_s` is the first
    timestamp, and `resets` has the index of the first sample after each reset.
    """

    def __init__(self, clock_pieces_s: Iterable[Floats]) -> None:
        self._spans: list[tuple[float, float, float]] = []
        """The first and last timestamp of each span, and the time at which it begins."""
        self.resets: list[int] = []
        spool, latest_s, n_samples = Spool(), 0.0, 0
        for clock_s in filter(len, clock_pieces_s):
            resets = np.flatnonzero(np.diff(clock_s) < -GAP_S) + 1
            for start, stop in pairwise([0, *resets, len(clock_s)]):
                times_s = np.maximum(self._extend(clock_s[start:stop]), latest_s)
                spool.append(np.maximum.accumulate(times_s))
                latest_s = times_s.max()
                if len(self._spans) > len(self.resets) + 1:
                    self.resets.append(n_samples + int(start))
            n_samples += len(clock_s)
        self.times_s = spool.rows()
        self.first_clock_s = self._spans[0][0]

    def _extend(self, clock_s: Floats) -> Floats:
        """Times for timestamps that have no reset among them."""
        first_s, begin_s = float(clock_s[0]), 0.0
        if self._spans:
            earlier_first_s, earlier_last_s, begin_s = self._spans[-1]
            if first_s - earlier_last_s < -GAP_S:
                begin_s = earlier_last_s - earlier_first_s + begin_s + RESET_GAP_S
            else:
                first_s = self._spans.pop()[0]
        self._spans.append((first_s, float(clock_s[-1]), begin_s))
        return clock_s - first_s + begin_s

    def place(self, stamps_s: Iterable[float]) -> Iterator[float]:
        """Put one stream's markers on this timeline, in seconds from the first sample.

        Their timestamps must be in the file's order, and meet the same resets as the samples.
        """
        current, previous_s = 0, -np.inf
        for stamp_s in stamps_s:
            if stamp_s < previous_s - RESET_GAP_S and current + 1 < len(self._spans):
                current += 1
            later = enumerate(self._spans[current:], current)
            holding = (index for index, (a, b, _) in later if a - _PAUSE_S <= stamp_s <= b)
            current, previous_s = next(holding, current), stamp_s
            first_s, _, begin_s = self._spans[current]
            yield stamp_s - first_s + begin_s


def counted_times_s(
    counter: Rows, rate_hz: float, wraps_at: int | None = None, stamps_s: Rows | None = None
) -> Rows:
    """Space samples evenly, except where the counter skips or the timestamps show a pause.

    `counter` is the device's sample or packet counter, which returns to zero at `wraps_at`. One
    without a usual step is ignored. `stamps_s` are arrival times, and `rate_hz` is the nominal
    rate. All arrays are (n_samples,), and the result is in seconds from the first sample.
    """

    def read_steps(start: int, stop: int) -> Floats:
        steps = np.diff(counter[start : stop + 1])
        return steps if wraps_at is None else steps % wraps_at

    all_steps = Rows(len(counter) - 1, read_steps)
    usual, spool, elapsed = _usual_step(all_steps), Spool(), 0.0
    spool.append(np.zeros(1))
    for steps in all_steps.pieces():
        periods = np.ones(len(steps))
        if usual:
            periods = np.fmax(np.rint(steps / usual), 1)
            periods[steps < 0] = RESET_GAP_S * rate_hz
        spool.append((elapsed + np.cumsum(periods)) / rate_hz)
        elapsed += periods.sum()
    return spool.rows() if stamps_s is None else _with_pauses(spool.rows(), stamps_s, rate_hz)


def _usual_step(steps: Rows) -> float | None:
    """Some boards count packets of several samples, and converters write what they like."""
    votes: Counter[float] = Counter()
    for piece in steps.pieces():
        if len(known := piece[np.isfinite(piece)]):
            votes[float(np.median(known))] += len(known)
    usual = max(votes, key=votes.__getitem__, default=0.0)
    n_usual = sum(np.sum(piece == usual) for piece in steps.pieces())
    return usual if usual >= 1 and n_usual > 0.8 * len(steps) else None


def _with_pauses(times_s: Rows, stamps_s: Rows, rate_hz: float) -> Rows:
    delays_s = Rows(len(times_s), lambda start, stop: stamps_s[start:stop] - times_s[start:stop])
    spool, paused_s, near = Spool(), 0.0, round(2 * rate_hz)
    for start in range(0, len(times_s), PIECE_ROWS):
        piece_s = times_s[start : start + PIECE_ROWS]
        pauses_s, first = np.zeros(len(piece_s)), max(start - near, 0)
        around_s, offset = delays_s[first : start + PIECE_ROWS + near], start - first
        for index in np.flatnonzero(np.diff(around_s) > _PAUSE_S) + 1:
            if offset <= index < offset + len(piece_s):
                # After a mere burst the stamps catch up.
                before_s = around_s[max(index - near, 0) : index].min()
                rise_s = around_s[index : index + near].min() - before_s
                pauses_s[index - offset] = rise_s if rise_s > _PAUSE_S else 0.0
        spool.append(piece_s + paused_s + np.cumsum(pauses_s))
        paused_s += pauses_s.sum()
    return spool.rows()


@dataclass(frozen=True)
class RawFile:
    """A file's channels as they are stored, before a profile has picked and scaled them."""

    description: StreamDescription
    n_samples: int
    read: Callable[[int, int], Floats]
    """`read(start, stop)` gives those samples, (n_samples, n_raw_channels)."""
    markers: Sequence[Marker] = ()
    """Their times are in seconds from the first sample."""
    unix_start_s: float | None = None
    times_s: Rows | None = None
    """The time of each sample, rising from zero. None if they are evenly spaced."""
    device: str | None = None
    """The name of a profile, where the format itself shows the device."""
    prepared: SignalInfo | None = None
    """Set for a stream that cogmeter wrote, to which a profile has already been applied."""
    notes: tuple[str, ...] = ()
    changes: Sequence[tuple[str, float]] = ()
    """The daemon's events as JSON, each with the seconds that take its clock to the file's."""
    format_1_estimates: Sequence[tuple[str, float]] | None = None
    """If the daemon wrote it in format 1: its estimates as JSON, each with its time in the file."""
    format_name: str = ""
    """What users call the format or the program that wrote it, such as `EDF+D`."""
    has_time_zone: bool = True
    """Whether the start has one. Without, `unix_start_s` takes it as UTC."""
    declared_rate_hz: float | None = None
    """The rate that the file states, or None if it states none. `description` has the one used."""
    unknown_pauses: Sequence[int] = ()
    """The index of the first sample after each pause whose length the file does not give."""
    stored_rates_hz: Sequence[float] = ()
    """The rate of each channel in the file, where slower ones have been resampled to the rest."""
    has_all_markers: bool = False
    """Whether `markers` already stand for the codes of the trigger channels."""
    are_markers_late: bool = False
    """Whether `markers` were stamped by software, so that a trigger channel is more exact."""
    mains_hz: int | None = None
    is_simulated: bool = False
    """Whether the file says that no person wore the device."""

    @property
    def duration_s(self) -> float:
        """The time from the first sample to the end of the last, with the pauses."""
        if self.times_s is None:
            return self.n_samples / self.description.rate_hz
        return round(self.times_s.at(-1) + 1 / self.description.rate_hz, 9)
