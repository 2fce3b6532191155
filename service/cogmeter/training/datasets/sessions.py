"""Groups a manifest's rows into sessions, and plays their files through the live signal path."""

import logging
import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple, Self

from cogmeter.dsp.filters import HOP_S, HOPS_PER_SECOND, bandwidth_hz
from cogmeter.dsp.preprocessing import Hop, Preprocessor
from cogmeter.eeg import Marker
from cogmeter.electrodes import standard_name
from cogmeter.errors import UserError
from cogmeter.scoring.pipeline import BASELINE_SECONDS
from cogmeter.sources.live import printable
from cogmeter.sources.recordings import Recording, open_recording
from cogmeter.training.datasets.manifest import BASELINE, Row, as_names

log = logging.getLogger(__name__)


# From rows to sessions.

_ROUNDING_S = 1.0  # people write down whole seconds


@dataclass(frozen=True)
class ReadOptions:
    """How the manifest's files are to be opened."""

    profile: str | None = None
    montage: str | None = None
    channels: tuple[str, ...] | None = None
    """Use only these electrodes, as if the device had no others."""
    stream: str | None = None
    rate_hz: float | None = None

    @classmethod
    def of(
        cls,
        profile: str | None,
        montage: str | None,
        channels: Sequence[str] | None,
        stream: str | None = None,
        rate_hz: float | None = None,
    ) -> Self:
        """Checks `open_recording`'s options, and `channels` in any spelling. None keeps all."""
        if channels is None:
            return cls(profile, montage, None, stream, rate_hz)
        channels = as_names(channels)
        names = [name for label in channels if (name := standard_name(label))]
        if not names or len(set(names)) < len(channels):
            raise UserError(
                f"--channels names {', '.join(channels) or 'nothing'}. Give standard electrodes, "
                "once each, such as Fz,Cz,Pz,Oz."
            )
        return cls(profile, montage, tuple(names), stream, rate_hz)

    def open(self, path: Path) -> Recording:
        """Opens a recording with these options. A study may mix XDF files with others."""
        stream = self.stream if _is_xdf(path) else None
        return open_recording(path, self.profile, self.montage, stream=stream, rate_hz=self.rate_hz)


def _is_xdf(path: Path) -> bool:
    return path.suffix.lower() == ".xdf"


@dataclass(frozen=True)
class LabelledSpan:
    """A baseline or a block, in seconds from its file's start. `line` is the manifest's."""

    path: Path
    label: str
    start_s: float
    stop_s: float
    line: int
    markers: tuple[Marker, ...] = ()
    """The markers that start trials. If the span has no label, their texts are the classes."""
    amount: float | None = None
    """The load from 0 to 1, where the manifest's labels are an amount."""

    @property
    def labels(self) -> set[str]:
        return {self.label} if self.label else {marker.text for marker in self.markers}


@dataclass(frozen=True)
class Session:
    """One subject in one session: a baseline, and labelled blocks."""

    subject: str
    name: str
    channels: tuple[str, ...]
    """The electrodes that all of its files have."""
    bandwidth_hz: float
    baseline: tuple[LabelledSpan, ...]
    blocks: tuple[LabelledSpan, ...]
    """In order of time, with files in the manifest's order."""


def plan_sessions(rows: Sequence[Row], read_options: ReadOptions) -> list[Session]:
    """Groups rows into sessions. Each must have a baseline, and no two rows may overlap.

    It opens every file once, so that a mistake shows before the long work starts.
    """
    grouped: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in rows:
        grouped[row.subject, row.session].append(row)
    noted: set[str] = set()
    sessions = [_plan(*key, its_rows, read_options, noted) for key, its_rows in grouped.items()]
    refuse_overlap([block for session in sessions for block in session.blocks])
    return sessions


def open_all(
    rows: Sequence[Row], read_options: ReadOptions, noted: set[str]
) -> dict[Path, Recording]:
    """Opens each file once. What was assumed about it is logged, unless it is in `noted`.

    New notes are added to `noted`.
    """
    if (unused := _unused_columns(rows)) and unused not in noted:
        noted.add(unused)
        log.warning("%s", printable(unused))
    recordings = {path: read_options.open(path) for path in dict.fromkeys(row.path for row in rows)}
    for path, recording in recordings.items():
        is_unused = read_options.stream is not None and not _is_xdf(path)
        no_stream = ["It is not an XDF file, so --stream does not apply."] if is_unused else []
        for note in (*no_stream, *recording.notes):
            if note not in noted:
                noted.add(note)
                log.warning("%s", printable(f"{path.name}: {note}"))
    return recordings


def _unused_columns(rows: Sequence[Row]) -> str | None:
    names = [*dict.fromkeys(name for row in rows for name in row.others)]
    if not (names := names + ["events"] * any(row.events for row in rows)):
        return None
    return (
        f"These columns of the manifest are not used: {', '.join(names)}. A model learns the "
        "column label. `cogmeter report` relates other numbers to the load."
    )


def _plan(
    subject: str, name: str, rows: Sequence[Row], read_options: ReadOptions, noted: set[str]
) -> Session:
    recordings = open_all(rows, read_options, noted)
    spans = [span for row in rows for span in _spans(row, recordings[row.path])]
    refuse_overlap(spans)
    session = session_of(subject, name, recordings, spans, read_options)
    if not session.baseline:
        raise UserError(
            f"subject {subject}, session {name} has no baseline, and load is measured against "
            f"it. Add a row with the label '{BASELINE}' for 20 to 60 s of low load that no other "
            "row covers."
        )
    if any(
        x.path == y.path and x.start_s > y.start_s for x in session.baseline for y in session.blocks
    ):
        log.warning(
            "The baseline of subject %s, session %s comes after one of its blocks. Live it comes "
            "first, so the figures may not hold there.",
            *(subject, name),
        )
    return session


def session_of(
    subject: str,
    name: str,
    recordings: dict[Path, Recording],
    spans: Sequence[LabelledSpan],
    read_options: ReadOptions,
) -> Session:
    """Puts a session together, on the electrodes that all of its files have.

    `recordings` are in the manifest's order, and `spans` in any. The `channels` of `read_options`,
    if given, must be in every file.
    """
    infos = [recording.info for recording in recordings.values()]
    channels = read_options.channels or infos[0].channels
    shared = tuple(x for x in channels if all(x in info.channels for info in infos))
    who = f"subject {subject}, session {name}"
    if not shared or (read_options.channels and shared != read_options.channels):
        raise UserError(
            f"not every file of {who} has {', '.join(x for x in channels if x not in shared)}. "
            "Use electrodes that they all have."
        )
    baseline = tuple(span for span in spans if span.label == BASELINE)
    files = list(recordings)
    in_time = sorted(spans, key=lambda span: (files.index(span.path), span.start_s))
    blocks = tuple(span for span in in_time if span.label != BASELINE)
    return Session(subject, name, shared, min(map(bandwidth_hz, infos)), baseline, blocks)


def limits_s(row: Row, recording: Recording) -> tuple[float, float]:
    """A row's start and stop, which must lie in its file. An empty one is the file's edge."""
    start_s = row.start_s or 0.0
    stop_s = recording.duration_s if row.stop_s is None else min(row.stop_s, recording.duration_s)
    if start_s >= stop_s:
        raise UserError(
            f"line {row.line} of the manifest runs from {start_s:g} to {row.stop_s or stop_s:g} s; "
            f"{row.path.name} lasts {recording.duration_s:g} s. Give seconds within the file."
        )
    if (row.stop_s or 0) > stop_s + _ROUNDING_S:
        log.warning(
            "Line %d of the manifest stops at %g s, but %s ends at %g s. Using what there is.",
            *(row.line, row.stop_s, row.path.name, stop_s),
        )
    return start_s, stop_s


def _spans(row: Row, recording: Recording) -> list[LabelledSpan]:
    start_s, stop_s = limits_s(row, recording)
    if row.label:
        return [LabelledSpan(row.path, row.label, start_s, stop_s, row.line)]
    annotations = [
        (marker.text, max(marker.time_s, start_s), min(marker.time_s + marker.duration_s, stop_s))
        for marker in recording.markers
    ]
    spans = [
        LabelledSpan(row.path, text.lower(), a, b, row.line)
        for text, a, b in annotations
        if b - a >= 4
    ]
    if not spans:
        raise UserError(
            f"line {row.line} of the manifest has no label, and {row.path.name} has no annotation "
            "that lasts 4 s or more. Give each part a row with its label, start and stop. For "
            "epochs at markers, use the recipe erp, or windows with start_seconds."
        )
    return spans


def refuse_overlap(spans: Sequence[LabelledSpan]) -> None:
    """Refuses spans that share over a second of a file, which could be in training and test."""
    # One file can be reached by many paths.
    spans = [replace(span, path=span.path.resolve()) for span in spans]
    ordered = sorted(spans, key=lambda span: (span.path, span.start_s))
    for first, second in pairwise(ordered):
        if first.path == second.path and second.start_s < first.stop_s - _ROUNDING_S:
            raise UserError(
                f"'{first.label}' (line {first.line} of the manifest) and '{second.label}' (line "
                f"{second.line}) both cover {first.path.name} at {second.start_s:g} s, which would "
                "leak between training and test. Give them starts and stops that do not overlap."
            )


# From sessions to hops.

_LEAD_IN_HOPS = 30 * HOPS_PER_SECOND  # far more than a window remembers
_LOOK_AHEAD_S = 1.0  # a hop comes out only once the next has gone in
_TIME_TOLERANCE_S = 1e-6


class PlayedSpan(NamedTuple):
    span: LabelledSpan
    lead_in: list[Hop]
    """The hops between the span before and this one: the last 30 s of them at most."""
    hops: list[Hop]
    """The hops that lie wholly in the span."""


def preprocess(
    recording: Recording,
    channels: tuple[str, ...],
    start_s: float | None = None,
    stop_s: float | None = None,
    preprocessor: Preprocessor | None = None,
) -> Iterator[Hop]:
    """Runs a recording through the `Preprocessor` of the live `Pipeline`.

    Every kind of dataset gets its hops here and nowhere else, so that a model is trained and
    measured on the signal that it will be given live.

    `channels` become the hops' columns, and the times count from the start of the file. The first
    hop after a gap has `is_first` set. A given `preprocessor` goes on from an earlier part of the
    session, with its baseline. A new one takes its baseline from the first usable signal, as
    `score` does.
    """
    columns = [recording.info.channels.index(name) for name in channels]
    columns += range(len(recording.info.channels), recording.info.n_columns)
    info = replace(recording.info, channels=channels)
    if preprocessor is None:
        preprocessor = Preprocessor(info, BASELINE_SECONDS, mains_hz=None)
    else:
        preprocessor.resume(info)
    for samples_uv, times_s in recording.chunks(start_s, stop_s, contact=True):
        for piece in preprocessor.push(samples_uv[:, columns], times_s):
            if isinstance(piece, Hop):
                yield piece


def play(session: Session, read_options: ReadOptions) -> Iterator[PlayedSpan]:
    """Plays a workload session unbroken, as `score` does: its baseline, and then its blocks.

    Only the baseline's spans fill the baseline. The signal runs on from the last of them to the
    blocks that follow it in its file. Other blocks' files are played from their start.
    """
    preprocessor: Preprocessor | None = None
    *earlier, last = _joined(session.baseline)
    runs = [*([span] for span in earlier), [last]]
    for path, blocks in groupby(session.blocks, key=lambda block: block.path):
        runs.append(list(blocks))
        if runs[-2] == [last] and path == last.path and runs[-1][0].start_s >= last.start_s:
            runs[-2:] = [[last, *runs[-1]]]
    for run in runs:
        recording = read_options.open(run[0].path)
        if preprocessor is None:
            info = replace(recording.info, channels=session.channels)
            preprocessor = Preprocessor(info, baseline_seconds=math.inf, mains_hz=None)
        start_s = run[0].start_s if run[0].label == BASELINE else None
        stop_s = run[-1].stop_s + _LOOK_AHEAD_S * (run[-1].label != BASELINE)
        hops = preprocess(recording, session.channels, start_s, stop_s, preprocessor)
        if run[0] == last:
            hops = _closing_baseline(hops, preprocessor, last.stop_s)
        yield from _divide(hops, run)


def _joined(spans: Sequence[LabelledSpan]) -> list[LabelledSpan]:
    """Rows that follow each other without a gap are one span."""
    joined = [spans[0]]
    for span in spans[1:]:
        if (span.path, span.start_s) == (joined[-1].path, joined[-1].stop_s):
            joined[-1] = replace(joined[-1], stop_s=span.stop_s)
        else:
            joined.append(span)
    return joined


def _closing_baseline(
    hops: Iterator[Hop], preprocessor: Preprocessor, stop_s: float
) -> Iterator[Hop]:
    """Closes the baseline before the first hop that would reach past `stop_s` is processed."""
    for hop in hops:
        if hop.times_s[-1] + HOP_S >= stop_s:
            preprocessor.close_baseline()
        yield hop
    preprocessor.close_baseline()


def _divide(hops: Iterator[Hop], run: Sequence[LabelledSpan]) -> Iterator[PlayedSpan]:
    hop = next(hops, None)
    for span in run:
        lead_in: deque[Hop] = deque(maxlen=_LEAD_IN_HOPS)
        own: list[Hop] = []
        is_baseline = span.label == BASELINE
        while hop and hop.times_s[-1] < span.stop_s:
            is_inside = is_baseline or hop.times_s[0] >= span.start_s - _TIME_TOLERANCE_S
            if is_inside:
                own.append(hop)
            else:
                lead_in.append(hop)
            hop = next(hops, None)
        if len(lead_in) == _LEAD_IN_HOPS:
            lead_in[0] = replace(lead_in[0], is_first=True)
        yield PlayedSpan(span, list(lead_in), own)
