"""Reads XDF, as LabRecorder and `cogmeter run --record` write it.

`read_xdf` loads all streams through pyxdf, chooses the one with the EEG, and puts the events of the
marker streams on its timeline.

Streams are recognised, smoothed and decoded as they are live, and cogmeter's own estimates are not
markers. Streams that one amplifier made by restarting are joined. The daemon's own files are taken
as they are, since their profile has been applied.
"""

import io
import logging
import mmap
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from cogmeter.dsp.rate import corrected_rate_hz, differs, mean_rate_hz, rate_note, respaced
from cogmeter.eeg import Floats, Marker, SignalInfo
from cogmeter.errors import UserError
from cogmeter.limits import MAX_XDF_HEADER_BYTES, MIN_RATE_HZ
from cogmeter.sources.profiles import (
    MarkerRules,
    Profile,
    StreamDescription,
    is_eeg,
    match_profile,
    matches_any,
    positive_number,
)
from cogmeter.sources.recordings.marker_streams import MarkerStream, joined_markers
from cogmeter.sources.recordings.samples import (
    RawFile,
    Rows,
    Spool,
    Timeline,
    check_bounds,
    is_unix_time,
    smoothed,
)
from cogmeter.sources.stream_header import describe_header
from cogmeter.sources.triggers import (
    HELD_NOTE,
    RELEASE_NOTE,
    HeldCodeFilter,
    ReleaseFilter,
    TriggerDecoder,
    code_column,
    number_text,
)

_MAGIC = b"XDF:"
_XML_TAGS = (b"\1\0", b"\2\0", b"\6\0")
"""The chunks of the file's header, and of a stream's header and footer."""
_BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
_SPOOL_KEY = "cogmeter spool"
_NO_VALUES = np.empty((0, 0))
_OTHER_CLOCK_S = 3600.0
"""A marker that lies this far outside the signal is stamped on another clock."""
_MOST_LISTED = 12
_MARKER_TYPES = ("*marker*", "*event*", "*trigger*", "stim*")


@dataclass(frozen=True, eq=False)
class XdfStream:
    """One stream of an XDF file, with its samples."""

    number: int
    """Its place in the file, from 1."""
    description: StreamDescription
    prepared: SignalInfo | None
    """Set if cogmeter wrote it."""
    stamps_s: Floats
    """The timestamps on the recorder's clock, with their jitter."""
    values: Any
    """(n_samples, n_channels): `Rows` of numbers, or lists of strings."""

    def __str__(self) -> str:
        about = self.description
        return (
            f"#{self.number} {about.name[:80]!r} (type {about.type[:40]!r}, {about.channel_count} "
            f"channels at {about.rate_hz:g} Hz, {len(self.stamps_s)} samples)"
        )


class XdfContent(NamedTuple):
    """A file's streams, its header, and notes on any damage."""

    streams: list[XdfStream]
    header: dict[str, Any]
    notes: tuple[str, ...]


def read_xdf(
    path: Path, profile: Profile | None, stream: str | None, rate_hz: float | None = None
) -> RawFile:
    """Read the EEG stream of an XDF file, and the events of its marker streams.

    Values are as stored, and streams that one amplifier made by restarting are joined. If the file
    is cut short or damaged, what can be read is used, with a note.

    `profile` says which marker streams are the bridge's own; None means the profile that matches.
    `stream` is a name, a source id or a number from 1; without it, the file must have one EEG
    source. `rate_hz` overrules both the declared rate and the one that the timestamps show. Raises
    `UserError` if the file cannot be read, or has no EEG stream or several.
    """
    content = _load_streams(path)
    parts = _choose(path, content.streams, stream)
    first = parts[0]
    declared_hz, notes = first.description.rate_hz, list(content.notes)
    stamped_hz = _stamped_rate_hz(path, max(parts, key=lambda x: len(x.stamps_s)), rate_hz)
    notes += _rate_notes(declared_hz, stamped_hz, rate_hz)
    rate_hz = rate_hz or stamped_hz
    description = replace(
        first.description, rate_hz=rate_hz, is_calibrated=first.prepared is not None
    )
    check_bounds(path, description.channel_count, rate_hz)
    timeline = Timeline(chain.from_iterable(_clock_s(path, x, stamped_hz) for x in parts))
    values = first.values if len(parts) == 1 else _joined_values(parts)
    if len(parts) > 1 and not first.prepared:
        notes.append(f"Joined {len(parts)} streams that one amplifier made by restarting.")

    others = [each for each in content.streams if each not in parts]
    sources = _marker_streams(others, (profile or match_profile(description)).markers)
    markers = _placed_markers(sources, timeline, notes)
    if unused := [x for x in others if x not in sources and len(x.stamps_s) and not _is_ours(x)]:
        notes.append(f"Streams that are not used: {_listed(unused)}.")
    stretch = stamped_hz / rate_hz
    return RawFile(
        description,
        len(values),
        values.read,
        [Marker(marker.time_s * stretch, marker.text) for marker in markers],
        _unix_start_s(content, timeline.first_clock_s),
        times_s=timeline.times_s.map(lambda times_s: times_s * stretch),
        prepared=first.prepared and replace(first.prepared, rate_hz=rate_hz),
        notes=tuple(notes),
        changes=_changes(content, timeline) if first.prepared and stretch == 1 else (),
        format_1_estimates=_format_1_estimates(content, timeline) if first.prepared else None,
        format_name="XDF",
        declared_rate_hz=declared_hz or None,
        unknown_pauses=timeline.resets,
        are_markers_late=True,
    )


def _stamped_rate_hz(path: Path, stream: XdfStream, given_hz: float | None) -> float:
    """The rate at which the timestamps advance between losses."""
    declared_hz, stamps_s = stream.description.rate_hz, stream.stamps_s
    if stream.prepared or not 0 <= declared_hz < np.inf:
        return declared_hz
    found_hz = corrected_rate_hz(stamps_s, declared_hz)
    if given_hz and not found_hz:
        # Stamps that are too unsteady to measure still lie nearer to one of the two rates.
        size = min(round(10 * given_hz), len(stamps_s))
        with np.errstate(all="ignore"):
            spans = np.array_split(stamps_s, len(stamps_s) // size)
            rough_hz = np.median([mean_rate_hz(span) for span in spans])
        is_declared = declared_hz and abs(rough_hz - declared_hz) < abs(rough_hz - given_hz)
        found_hz = declared_hz if is_declared else given_hz
    if not (found_hz := found_hz or declared_hz):
        raise UserError(
            f"{path}: {stream} declares no sampling rate, and its timestamps show no steady one. "
            "If it is raw EEG, give its rate with --rate HZ."
        )
    return given_hz if given_hz and not differs(found_hz, given_hz) else found_hz


def _rate_notes(declared_hz: float, stamped_hz: float, given_hz: float | None) -> list[str]:
    if not given_hz:
        return [rate_note(declared_hz, stamped_hz)] if stamped_hz != declared_hz else []
    if given_hz != stamped_hz:
        return [
            f"Its timestamps show {stamped_hz:g} Hz, and it is read at {given_hz:g} Hz (--rate). "
            "Markers stay with their samples, so times are not clock times."
        ]
    declared = f"{declared_hz:g} Hz" if declared_hz else "no rate"
    note = f"It declares {declared}, and is read at {given_hz:g} Hz (--rate)."
    return [note] if given_hz != declared_hz else []


def _changes(content: XdfContent, timeline: Timeline) -> list[tuple[str, float]]:
    return [
        (row[0], time_s - float(stamp_s))
        for stream in filter(_holds_changes, content.streams)
        for row, stamp_s, time_s in zip(
            stream.values,
            stream.stamps_s,
            timeline.place(map(float, stream.stamps_s)),
            strict=False,
        )
    ]


def _format_1_estimates(content: XdfContent, timeline: Timeline) -> list[tuple[str, float]] | None:
    if _text_of(content.header, "cogmeter", "format") != "1":
        return None
    return [
        (row[0], time_s)
        for stream in content.streams
        if stream.description.type == "Estimates" and not stream.description.is_numeric
        for row, time_s in zip(
            stream.values, timeline.place(map(float, stream.stamps_s)), strict=False
        )
        if row
    ]


def _holds_changes(stream: XdfStream) -> bool:
    about = stream.description
    is_text = not about.is_numeric and about.channel_count == 1
    return is_text and about.type == "Changes" and matches_any(about.name, ["cogmeter-*-changes"])


def _choose(path: Path, streams: list[XdfStream], wanted: str | None) -> list[XdfStream]:
    """One stream, or the several that one amplifier made by stopping and starting."""
    named = streams if wanted is None else _named(path, streams, wanted)
    filled = [each for each in named if len(each.stamps_s) and each.description.is_numeric]
    found = [each for each in filled if each.prepared or is_eeg(each.description)]
    # Beside EEG with a rate, a stream without one holds something else, such as impedances.
    found = [each for each in found if each.description.rate_hz] or found
    found = found or _unlabelled_without_rate(filled)
    if wanted is not None and not found:
        found = filled  # The user knows better than the stream's declared type.
    if not found:
        raise UserError(
            f"{path} holds no signal: no stream has samples of EEG at {MIN_RATE_HZ} Hz or more. "
            f"It holds {_listed(named)}. Record again with the amplifier's stream selected; if one "
            "of these is raw EEG under another type, choose it with --stream."
        )
    if not all(_continues(before, after) for before, after in pairwise(found)):
        raise UserError(
            f"{path} has {len(found)} EEG streams: {_listed(found)}. "
            "Choose one by its name or number, with --stream."
        )
    return found


def _unlabelled_without_rate(streams: list[XdfStream]) -> list[XdfStream]:
    """Only its type says that such a stream is EEG, so those as fast as EEG come first."""
    typed = [
        each
        for each in streams
        if each.description.rate_hz == 0 and matches_any(each.description.type, ("eeg", "exg"))
    ]
    with np.errstate(all="ignore"):
        return [each for each in typed if mean_rate_hz(each.stamps_s) >= MIN_RATE_HZ] or typed


def _named(path: Path, streams: list[XdfStream], wanted: str) -> list[XdfStream]:
    found = (
        [each for each in streams if each.description.name == wanted]
        or [each for each in streams if each.description.source_id == wanted]
        or [each for each in streams if str(each.number) == wanted.removeprefix("#")]
    )
    if not found:
        raise UserError(f"{path} has no stream {wanted!r}. Choose one of {_listed(streams)}.")
    return found


def _continues(before: XdfStream, after: XdfStream) -> bool:
    follows = bool(after.stamps_s[0] >= before.stamps_s[-1])
    if before.prepared is None or after.prepared is None:
        return follows and before.description == after.description
    # The daemon's times for one attachment may run ahead of those for the next.
    follows |= before.description.name == after.description.name
    is_alike = set(before.prepared.channels) == set(after.prepared.channels)
    return follows and is_alike and before.prepared.rate_hz == after.prepared.rate_hz


def _joined_values(parts: Sequence[XdfStream]) -> Rows:
    if parts[0].prepared is None:
        return Rows.joined([part.values for part in parts])
    order = parts[0].description.labels
    return Rows.joined(
        [part.values.select([*map(part.description.labels.index, order)]) for part in parts]
    )


def _clock_s(path: Path, stream: XdfStream, rate_hz: float) -> Iterator[Floats]:
    sent_s, declared_hz = stream.stamps_s, stream.description.rate_hz
    if differs(rate_hz, declared_hz):
        with np.errstate(all="ignore"):
            sent_s = respaced(sent_s, declared_hz, rate_hz)
    stamps_s = Rows.of(sent_s).map(lambda x: np.where(np.abs(x) < 1e12, x, np.nan))
    if np.isnan(stamps_s.at(0)):
        raise UserError(f"{path} is damaged: {stream} has no valid timestamps. Copy it again.")
    # What the daemon recorded is what it scored; smoothing twice would move the samples.
    if stream.prepared is not None and not any(np.isnan(x).any() for x in stamps_s.pieces()):
        return stamps_s.pieces()
    return smoothed(stamps_s, rate_hz)


def _unix_start_s(content: XdfContent, first_stamp_s: float) -> float | None:
    if is_unix_time(first_stamp_s):
        return first_stamp_s
    try:
        if offset := _text_of(content.header, "cogmeter", "unix_offset_s"):
            start_s = first_stamp_s + float(offset)
            return start_s if is_unix_time(start_s) else None
        began = datetime.fromisoformat(_text_of(content.header, "datetime"))
    except ValueError:
        return None
    if began.tzinfo is None or not is_unix_time(began.timestamp()):
        return None
    # The header is written as recording starts, and the EEG may have joined later.
    firsts_s = [float(each.stamps_s[0]) for each in content.streams if len(each.stamps_s)]
    same_clock_s = [each for each in firsts_s if 0 < first_stamp_s - each < _OTHER_CLOCK_S]
    return began.timestamp() + first_stamp_s - min(same_clock_s, default=first_stamp_s)


def _listed(streams: Sequence[XdfStream]) -> str:
    more = f" and {len(streams) - _MOST_LISTED} more" if len(streams) > _MOST_LISTED else ""
    return (", ".join(map(str, streams[:_MOST_LISTED])) or "no stream") + more


# Loading the streams through pyxdf, as far as the file is whole.


def _load_streams(path: Path) -> XdfContent:
    import pyxdf

    notes, spooler = [], _Spooler()
    try:
        with path.open("rb") as file, _damage_reports() as damage, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if file.read(len(_MAGIC)) != _MAGIC:
                raise ValueError("it does not begin as XDF does")
            size_bytes = path.stat().st_size
            whole_bytes = _whole_bytes(path, file, size_bytes)
            # pyxdf fails on half a chunk, or completes its last sample from the one before.
            if whole_bytes < size_bytes:
                notes.append("The file is cut short, and is read as far as it goes.")
            with io.BufferedReader(_TruncatedFile(path, whole_bytes)) as source:
                # Its dejittering draws one line through short gaps, which moves every sample.
                loaded, header = pyxdf.load_xdf(source, on_chunk=spooler, dejitter_timestamps=False)
        streams = [_stream(number, each) for number, each in enumerate(loaded, start=1)]
    except UserError:
        raise
    except Exception as error:  # pyxdf raises every kind of error on a damaged file.
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise UserError(
            f"Cannot read {path} as an XDF recording: it is damaged or of another kind "
            f"({detail}). Copy it again."
        ) from error
    if spooler.failure:
        raise spooler.failure
    if damage:
        notes.append("Damaged parts of the file were skipped.")
    return XdfContent(streams, _child(header, "info"), tuple(notes))


class _TruncatedFile(io.FileIO):
    """A file that seems to end after `size_bytes`."""

    def __init__(self, path: Path, size_bytes: int) -> None:
        super().__init__(path)
        self._size_bytes = size_bytes

    def readinto(self, buffer: Any, /) -> int | None:
        return super().readinto(memoryview(buffer)[: max(self._size_bytes - self.tell(), 0)])


class _Spooler:
    """Takes each chunk's numbers from pyxdf, which would hold them all, and twice."""

    failure: UserError | None = None
    """Kept for later, since pyxdf takes any exception for damage to the file."""

    def __call__(
        self, values: Any, stamps_s: Floats, stream: dict[str, Any], _number: int
    ) -> tuple[Any, Floats, dict[str, Any]]:
        if not isinstance(values, np.ndarray):
            return values, stamps_s, stream
        if _SPOOL_KEY not in stream:
            stream[_SPOOL_KEY] = Spool(values.shape[1:], values.dtype)
        try:
            stream[_SPOOL_KEY].append(values)
        except UserError as error:
            self.failure = error
        return _NO_VALUES, stamps_s, stream


def _child(element: Any, *tags: str) -> Any:
    """The first element down this path of pyxdf's nested XML; empty if there is none."""
    for tag in tags:
        element = element.get(tag) if isinstance(element, dict) else None
        element = element[0] if isinstance(element, list) and element else element
    return element or {}


def _text_of(element: Any, *tags: str) -> str:
    found = _child(element, *tags)
    return found.strip() if isinstance(found, str) else ""


def _whole_bytes(path: Path, file: BinaryIO, size_bytes: int) -> int:
    """Where the last complete chunk ends, or the file if it is damaged.

    Raises `UserError` if there is too much XML, which takes 15 times its size in memory to parse.
    """
    xml_bytes, most_bytes = 0, max(MAX_XDF_HEADER_BYTES, size_bytes // 20)
    is_damaged = False
    while (start := file.tell()) < size_bytes:
        width = file.read(1)[0]
        if width not in (1, 4, 8):  # Past damage, pyxdf goes on from the next boundary.
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
                boundary = content.find(_BOUNDARY, start)
            file.seek(size_bytes if boundary < 0 else boundary + len(_BOUNDARY))
            is_damaged = True
            continue
        end = start + 1 + width + int.from_bytes(file.read(width), "little")
        if end > size_bytes and not is_damaged:
            return start
        end = min(end, size_bytes)
        xml_bytes += end - start if file.read(2) in _XML_TAGS else 0
        if xml_bytes > most_bytes:
            raise UserError(
                f"{path} has over {most_bytes / 2**20:.0f} MiB of headers, which is the limit. "
                "Copy it again, in case it is damaged. If a stream does describe itself at such "
                "length, record without that stream."
            )
        file.seek(end)
    return size_bytes


@contextmanager
def _damage_reports() -> Iterator[list[str]]:
    """Collects pyxdf's errors, and keeps its tracebacks and asides out of the log."""
    reports: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            reports.append(record.getMessage())
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(collect)
    try:
        yield reports
    finally:
        logger.removeFilter(collect)


def _stream(number: int, loaded: dict[str, Any]) -> XdfStream:
    info = loaded["info"]
    description = describe_header(info)
    prepared = _prepared(_child(info, "desc", "cogmeter"), description)
    stamps_s, values = loaded["time_stamps"], loaded["time_series"]
    if _SPOOL_KEY in loaded:
        # pyxdf may have dropped the last stamps, as spurious.
        values = replace(loaded[_SPOOL_KEY].rows(), n_rows=len(stamps_s))
    return XdfStream(number, description, prepared, stamps_s, values)


def _prepared(ours: Any, description: StreamDescription) -> SignalInfo | None:
    labels = description.labels
    if not _text_of(ours, "device") or not description.is_numeric:
        return None
    if not len(set(labels)) == len(labels) == description.channel_count:
        return None
    rail_uv = positive_number(_text_of(ours, "rail_uv"))
    bandwidth_hz = positive_number(_text_of(ours, "bandwidth_hz"))
    return SignalInfo(labels, description.rate_hz, _text_of(ours, "device"), rail_uv, bandwidth_hz)


# Finding the events among the streams.


def _marker_streams(streams: Sequence[XdfStream], rules: MarkerRules) -> list[XdfStream]:
    """Of the bridge's own streams, which repeat each other, only the most exact is taken."""
    found = [stream for stream in streams if len(stream.stamps_s) and _holds_markers(stream)]
    foreign = [each for each in found if not matches_any(each.description.name, rules.streams)]
    for pattern in rules.streams:
        if own := [each for each in found if matches_any(each.description.name, [pattern])]:
            return own + foreign
    return foreign


def _placed_markers(
    streams: Sequence[XdfStream], timeline: Timeline, notes: list[str]
) -> list[Marker]:
    """The events of all marker streams on the EEG's timeline, each once."""
    end_s, placed = timeline.times_s.at(-1), []
    for stream in streams:
        about, releases = stream.description, ReleaseFilter()
        column = code_column(about.labels, stream.values[:1][0])
        if about.channel_count > 1:
            label = "".join(about.labels[column : column + 1])[:40] or f"channel {column + 1}"
            notes.append(f"The markers of {stream} are taken from {label}.")
        repeated, held_codes = list(_events(stream, column)), HeldCodeFilter(about.name)
        sent = [x for x in repeated if not held_codes.is_repeat(x.time_s, x.text)]
        notes += [HELD_NOTE] if len(sent) < len(repeated) else []
        found = [x for x in sent if not releases.is_release(x.time_s, x.text)]
        notes += [RELEASE_NOTE] if len(found) < len(sent) else []
        near = [
            Marker(time_s, marker.text)
            for time_s, marker in zip(timeline.place(x.time_s for x in found), found, strict=True)
            if -_OTHER_CLOCK_S < time_s < end_s + _OTHER_CLOCK_S
        ]
        placed.append(MarkerStream(about.name, near))
        if lost := len(found) - len(near):
            notes.append(f"Left out {lost} markers of {stream}: their clock is not the EEG's.")
    markers, changes = joined_markers(placed)
    notes += changes
    return markers


def _events(stream: XdfStream, column: int) -> Iterator[Marker]:
    """Events on the stream's own clock. A sampled stream gives one only where it changes."""
    is_sampled = stream.description.rate_hz > 0
    if stream.description.is_numeric and is_sampled:
        decoder, stamps_s = TriggerDecoder(), Rows.of(stream.stamps_s)
        for values, piece_s in zip(stream.values.pieces(), stamps_s.pieces(), strict=True):
            yield from decoder.push(values[:, column], piece_s)
        return
    previous = None
    for stamp_s, sample in zip(stream.stamps_s, stream.values[:], strict=False):
        text = sample[column] if isinstance(sample[column], str) else number_text(sample[column])
        is_held, previous = is_sampled and text == previous, text
        if text and not is_held and np.isfinite(stamp_s):
            yield Marker(float(stamp_s), text)


def _is_ours(stream: XdfStream) -> bool:
    return _holds_changes(stream) or (
        stream.description.channel_count > 0 and _holds_estimates(stream)
    )


def _holds_markers(stream: XdfStream) -> bool:
    about = stream.description
    if about.channel_count < 1 or _is_ours(stream):
        return False
    is_lone_irregular = about.rate_hz == 0 and about.channel_count == 1
    return matches_any(about.type, _MARKER_TYPES) or (is_lone_irregular and not about.is_numeric)


def _holds_estimates(stream: XdfStream) -> bool:
    """Decided by content, since a replay of a file named cogmeter-x has `cogmeter-x-markers`."""
    if stream.description.is_numeric:
        return matches_any(stream.description.name, ["cogmeter-*-load", "cogmeter-*-features"])
    first = stream.values[0][0]
    return all(re.search(rf'[{{,]\s*"{key}"\s*:', first) for key in ("v", "id", "kind"))
