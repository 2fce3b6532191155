"""From the files of a report to their summaries: whose each file is, and where its baseline is.

The daemon's files are grouped by their wearer, or else by the daemon's run. In a manifest, a
`baseline` row holds for the session's other files too. The files' markers are then the conditions
if there are two kinds or more, and otherwise the manifest's labels are. The text of a table of
events wins over both. A session that cannot be scored is left out, and named.

A file's table is `--events`, or else the one that the manifest's column `events` names. Failing
those, each file of a study takes the table beside it.
"""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from cogmeter.eeg import Marker
from cogmeter.errors import UserError
from cogmeter.kinds import KINDS
from cogmeter.models.manifest import Manifest
from cogmeter.review.conditions import ConditionTimeline, absent_warning
from cogmeter.review.events import Events, ValuedSpan, events_beside, sidecar_events
from cogmeter.review.fixed_baseline import FixedBaseline
from cogmeter.review.playback import Playback, PlaybackOptions
from cogmeter.review.summary import RecordingSummary
from cogmeter.review.wearers import group_by_wearer
from cogmeter.scoring.pipeline import rounded_window_s
from cogmeter.sources.recordings import Recording
from cogmeter.sources.recordings.event_columns import Column, Columns
from cogmeter.sources.recordings.mne_formats import MNE_ENDINGS
from cogmeter.sources.recordings.text_table import is_missing, is_number
from cogmeter.textfile import encoding_of
from cogmeter.training.datasets.manifest import BASELINE, Row, label_numbers, read_manifest

log = logging.getLogger(__name__)

_MOST_NUMERIC_CONDITIONS = 6
"""Numeric labels with more values than this are only a measure."""


@dataclass
class Study:
    """The recordings of one report."""

    recordings: list[RecordingSummary] = field(default_factory=list)
    models: dict[str, Manifest] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    """A sentence for each session that could not be scored, and for a `--condition` not found."""
    grouping: str | None = None
    """Says how several files were given to people."""


@dataclass
class _Session:
    """The files that share one baseline, which is in the first of them."""

    person: str
    paths: list[Path]
    rows: list[Row] = field(default_factory=list)
    values: dict[str, dict[int, float]] = field(default_factory=dict)
    """The manifest's numbers, by column and line."""
    has_condition_labels: bool = True
    notes: list[str] = field(default_factory=list)
    tables: dict[Path, Path] = field(default_factory=dict)
    """The table of events that was found for each file."""

    @property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(x.label for x in self.rows if x.label not in ("", BASELINE)))

    @property
    def baseline(self) -> Row | None:
        return next((row for row in self.rows if row.label == BASELINE), None)


def read_study(
    files: Sequence[Path], options: PlaybackOptions, chosen: Sequence[str] = ()
) -> Study:
    """Scores the recordings or manifests in `files`. `chosen` are the texts of `--condition`.

    A recording that cannot be scored is left out, and named. If none can, that is a `UserError`.
    """
    sessions, grouping = _sessions(files, options.person)
    study, errors = Study(grouping=grouping), []
    paths = [path for session in sessions for path in session.paths]
    if options.events is None:
        _find_tables(sessions, is_study=len(paths) > 1 or bool(sessions[0].rows))
    elif len(paths) > 1 and "{name}" not in str(options.events):
        study.warnings.append(
            f"All {len(paths)} recordings get the same events. If each has its own, write {{name}} "
            "for the recording's name, as in --events 'logs/{name}.csv'."
        )
    for number, session in enumerate(sessions, start=1):
        if len(sessions) > 1:
            log.info("Scoring %s (%d of %d).", session.paths[0].name, number, len(sessions))
        try:
            study.recordings += list(_summaries(session, options, chosen, study.models))
        except UserError as error:
            errors.append(error)
            names = ", ".join(path.name for path in session.paths)
            study.warnings.append(f"Left out {names}: {error}")
    if not study.recordings:
        raise errors[0]
    texts = dict.fromkeys(
        text
        for x in study.recordings
        for text in (
            *(marker.text for marker in (*x.timeline.markers, *x.timeline.undone)),
            *x.timeline.passed_over,
        )
    )
    study.warnings += filter(None, [absent_warning(chosen, texts)])
    return study


def _sessions(files: Sequence[Path], person: str | None) -> tuple[list[_Session], str | None]:
    paths = [found for x in files for found in _files_in(Path(x).expanduser())]
    manifests = [x for x in paths if _is_manifest(x)]
    tables = {events_beside(x) for x in paths if x.name}
    recordings = [x for x in paths if x not in manifests and x not in tables]
    groups, grouping = group_by_wearer(recordings)
    stems = [group[0].stem for group in groups]
    sessions = [
        _Session(person or (str(group[0]) if stems.count(stem) > 1 else stem), [path])
        for group, stem in zip(groups, stems, strict=True)
        for path in group
    ]
    if person:
        grouping = "--person makes all the files one person’s."
    for path in manifests:
        listed: dict[tuple[str, str], _Session] = {}
        for row in (all_rows := read_manifest(path)):
            session = listed.setdefault((row.subject, row.session), _Session(row.subject, []))
            session.rows.append(row)
        values, has_condition_labels, notes = _manifest_measures(path, all_rows)
        for session in listed.values():
            session.values, session.notes = values, [*notes]
            session.has_condition_labels = has_condition_labels
            rows = [*filter(None, [session.baseline]), *session.rows]
            session.paths = list(dict.fromkeys(row.path for row in rows))
        sessions += listed.values()
    if person and len({x.person for x in sessions}) > 1:
        raise UserError("--person names one wearer, and the manifest has others. Leave it out.")
    seen: set[Path] = set()
    for path in (path for session in sessions for path in session.paths):
        if path.resolve() in seen:
            raise UserError(
                f"{path} is given twice, or under two sessions, and would count twice. "
                "Give each recording once."
            )
        seen.add(path.resolve())
    return sessions, grouping if recordings and len(seen) > 1 else None


def _files_in(path: Path) -> list[Path]:
    """A folder stands for its manifest.csv, or else its recordings, unless it is BIDS or EGI's."""
    if not path.is_dir() or path.suffix.lower() == ".mff":
        return [path]
    if _is_manifest(manifest := path / "manifest.csv"):
        return [manifest]
    endings = (*MNE_ENDINGS, ".xdf")
    return sorted(x for x in path.glob("[!.]*") if x.name.lower().endswith(endings)) or [path]


def _find_tables(sessions: Sequence[_Session], *, is_study: bool) -> None:
    for session in sessions:
        for path in session.paths:
            named = list(
                dict.fromkeys(x.events for x in session.rows if x.path == path and x.events)
            )
            if len(named) > 1:
                raise UserError(f"the manifest gives {path.name} two tables of events. Give one.")
            beside = None if named or not path.name else events_beside(path)
            if beside and not is_study:
                session.notes.append(
                    f"{beside.name} is not used. To use it, add --events {beside}."
                )
                log.warning("%s", session.notes[-1])
            elif table := beside or next(iter(named), None):
                session.tables[path] = table


def _manifest_measures(
    path: Path, rows: Sequence[Row]
) -> tuple[dict[str, dict[int, float]], bool, list[str]]:
    """Its numbers by column and line, whether its labels can be conditions, and notes."""
    rows = [x for x in rows if x.label != BASELINE]
    lines, values = [x.line for x in rows], {}
    labels = {x.label for x in rows if not is_missing(x.label)}
    numbers = label_numbers(labels)
    if numbers:
        values["label"] = {x.line: numbers[x.label] for x in rows if x.label in numbers}
    names = dict.fromkeys(name for x in rows for name in x.others)
    cells = {name: [x.others.get(name, "") for x in rows] for name in names}
    columns = [Column(name, ["" if is_missing(x) else x for x in cells[name]]) for name in names]
    table = Columns(path.name, columns, lines, [])
    for column in columns:
        if (found := table.measure(column)) is not None:
            pairs = zip(lines, found.tolist(), strict=True)
            values[column.name] = {line: x for line, x in pairs if not math.isnan(x)}
    if unused := [x for x in names if x not in values]:
        table.notes.append(f"These columns of {path.name} are not used: {', '.join(unused)}.")
    return values, not numbers or len(labels) <= _MOST_NUMERIC_CONDITIONS, table.notes


def _is_manifest(path: Path) -> bool:
    """A recording can be a CSV file too, so the columns decide."""
    if path.suffix.lower() not in (".csv", ".tsv", ".txt") or not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            head = file.read(8192)
    except OSError:
        return False  # Opening it as a recording says why.
    lines = head.decode(encoding_of(head), "replace").lower().splitlines()
    cells = ({x.strip(" \"'#\ufeff") for x in re.split(r"[,;\t|]", line)} for line in lines)
    return any("path" in names and names & {"subject", "session", "label"} for names in cells)


def _summaries(
    session: _Session, options: PlaybackOptions, chosen: Sequence[str], models: dict[str, Manifest]
) -> Iterator[RecordingSummary]:
    baseline, start_s, notes = session.baseline, 0.0, [*session.notes]
    if baseline:
        start_s = baseline.start_s or 0.0
        if options.baseline_seconds is None:
            stop_s = baseline.stop_s or options.open(baseline.path).duration_s
            options = replace(options, baseline_seconds=stop_s - start_s)
            notes.append("--baseline-seconds is the length of the manifest’s baseline.")
    own = [replace(options, events=session.tables.get(x, options.events)) for x in session.paths]
    playback = Playback(session.paths[0], own[0])
    pipeline, fixed = playback.pipeline, FixedBaseline(playback.pipeline)
    workload = [x for x in pipeline.models if KINDS[x.kind].measures_load]
    if not workload:
        raise UserError("a report is about workload, and no model gives it. Add --model workload.")
    if others := [x.name for x in pipeline.models if x is not workload[0]]:
        notes.append(f"Only the first workload model is reported, and not {', '.join(others)}.")
    window_s = workload[0].manifest.window_s
    if playback.window_seconds:
        window_s = rounded_window_s(playback.window_seconds)
    models[workload[0].name] = workload[0].manifest

    recordings = [playback.recording, *map(options.open, session.paths[1:])]
    tables = [playback.table, *map(PlaybackOptions.add_events, own[1:], recordings[1:])]
    chosen = chosen or [text for x in tables for text in x.conditions(playback.label_rules)]
    timelines = [ConditionTimeline(x.markers, chosen) for x in recordings]
    texts = {marker.text for x in timelines if x.has_own_markers for marker in x.markers}
    has_markers = len(texts) >= (1 if chosen else 2)
    uses_rows = not has_markers and session.has_condition_labels and bool(session.labels)
    notes += _conditions_note(session, tables, uses_rows)
    for recording, table in zip(recordings, tables, strict=True):
        markers = _labelled_spans(session, recording) if uses_rows else recording.markers
        summary = RecordingSummary(
            recording,
            session.person,
            # A manifest's rows are conditions beyond doubt, however short or frequent they are.
            ConditionTimeline(markers, chosen or session.labels * uses_rows, playback.label_rules),
            playback.label_rules,
            window_s,
            is_window_fixed=bool(playback.window_seconds),
        )
        summary.has_named_baseline = baseline is not None
        summary.notes += notes
        _add_measures(summary, session, recording, table, uses_rows)
        summary.splits = playback.splits if recording is playback.recording else ()
        if recording is playback.recording and not start_s:
            summary.read(playback.messages(), pipeline, fixed)
            summary.notes += filter(None, [playback.followed])
        else:
            # With the same pipeline, the baseline of the session's first file stays in force.
            is_first = recording is playback.recording
            summary.notes.append(
                f"Scoring starts with the manifest's baseline, at {start_s:g} s."
                if is_first
                else "A file that follows another of its session keeps that one's baseline."
            )
            if playback.has_events:
                summary.notes.append("Recorded events, such as a new baseline, are not followed.")
            else:
                summary.notes += filter(None, [playback.followed])
            pipeline.begin(recording.info)
            chunks = recording.chunks(start_s if is_first else None, contact=True)
            summary.read(pipeline.play(chunks, recording.markers), pipeline, fixed)
            playback.finish_saving()
        if not summary.whole.n_estimates:
            raise UserError(
                f"{recording.path} gives no estimate: it lasts {recording.duration_s:.1f} s, and "
                "one takes 4 s of unbroken signal. Give a longer recording."
            )
        models.update({x.name: x.manifest for x in pipeline.models if x.name in summary.models})
        yield summary


def _conditions_note(session: _Session, tables: Sequence[Events], uses_rows: bool) -> list[str]:
    if uses_rows:
        return ["The conditions are the manifest's labels."]
    has_text = any(x.markers for x in tables)
    notes = ["The conditions are the file's markers."] if session.rows and not has_text else []
    if session.labels and "label" not in session.values:
        notes.append(
            "The manifest's labels are not used. To make them the conditions, give --condition "
            "for each."
        )
    return notes


def _add_measures(
    summary: RecordingSummary,
    session: _Session,
    recording: Recording,
    table: Events,
    uses_rows: bool,
) -> None:
    """From the manifest, a BIDS sidecar and the table of events. Of one name, the last counts."""
    rows = [x for x in session.rows if recording.path.is_relative_to(x.path)]
    for name, values in session.values.items():
        # Low and high as conditions have their own test.
        is_graded = len(set(values.values())) > 2 or any(map(is_number, session.labels))
        if name != "label" or is_graded or not uses_rows:
            summary.measures[name] = sorted(
                ValuedSpan(x.start_s or 0.0, x.stop_s or recording.duration_s, values[x.line])
                for x in rows
                if x.line in values
            )
    sidecar = sidecar_events(recording)
    summary.notes += sidecar.notes
    summary.measures |= sidecar.measures
    if twice := [x for x in table.measures if x in session.values]:
        summary.notes.append(f"The manifest's {', '.join(twice)} gives way to that of the events.")
    summary.measures |= table.measures


def _labelled_spans(session: _Session, recording: Recording) -> list[Marker]:
    rows = (
        x
        for x in session.rows
        if recording.path.is_relative_to(x.path) and x.label not in ("", BASELINE)
    )
    spans = ((x.start_s or 0.0, x.stop_s or recording.duration_s, x.label) for x in rows)
    return sorted(Marker(start_s, label, stop_s - start_s) for start_s, stop_s, label in spans)
