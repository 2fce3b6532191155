"""A table of events beside a recording: its text gives markers, and its numbers give measures.

A row lasts for its `duration`, or until its `stop` or `end`. With none of these, or under 1 s, it
lasts until the next onset. In PsychoPy's table a row runs from the earliest `.started` to the
latest `.stopped`, of the columns that most rows fill. In a table that has only ends, as a log of
ratings does, a row begins where the one before it ended.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cogmeter.eeg import Bools, Floats, Ints, Marker
from cogmeter.errors import UserError
from cogmeter.limits import MAX_MARKER_CHARACTERS
from cogmeter.review.conditions import SHORTEST_DURATION_S
from cogmeter.scoring.labels import LabelRules
from cogmeter.scoring.levels import LABEL_PREFIX, is_rating, level_text
from cogmeter.sources.recordings import Recording
from cogmeter.sources.recordings.bids_sidecars import events_sidecar
from cogmeter.sources.recordings.event_columns import (
    ONSET,
    OTHER_ONSETS,
    STOP,
    UNIT,
    Column,
    Columns,
    read_columns,
)
from cogmeter.sources.recordings.event_times import check_onsets, spans_s, times_s
from cogmeter.sources.recordings.recording import rate_stretch
from cogmeter.sources.recordings.text_dates import is_date, is_time
from cogmeter.sources.recordings.text_table import is_number, number_in, plain_name

_DURATION = rf"(?:durations?|dur){UNIT}"
_WHOSE = re.compile("(participant|subject|session)(id)?")
_CONDITIONS = ("trialtype", "conditions?|cond", "stimtype|eventtype|event|marker|description")
_BOOKKEEPING = re.compile(
    r".*\.(this\w+|started|stopped|ran|order|keys)|thisrow\.t|exp(name|start|version)|date"
    r"|psychopyversion|framerate|participant(_id)?|subject|session|notes?|comments?|remarks?"
    r"|corr(ect)?_?ans(wer)?|stim_file|hed|sample|unnamed: \d+|",
    re.IGNORECASE,
)
_LABEL_RANGE = re.compile(r"(.+)=\s*(\S+?)\s*\.\.\s*(\S+)\s*")
_MOST_NAMES = 30
_JUST_S = 0.001


class ValuedSpan(NamedTuple):
    """One block of a measure, in seconds from the start of its recording."""

    start_s: float
    stop_s: float
    value: float


@dataclass
class Events:
    """What a table says of one recording."""

    markers: list[Marker] = field(default_factory=list)
    measures: dict[str, list[ValuedSpan]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    """What was taken, assumed and left out."""
    plain_notes: list[str] = field(default_factory=list)
    """Those of the notes that are no warning."""

    @property
    def has_labels(self) -> bool:
        return any(x.text.startswith(LABEL_PREFIX) for x in self.markers)

    def conditions(self, rules: LabelRules) -> list[str]:
        """The texts that begin a condition, in the place of the recording's own markers."""
        texts = dict.fromkeys(x.text for x in self.markers if not x.text.startswith(LABEL_PREFIX))
        return [x for x in texts if not is_rating(rules.label_of(x) or "")]

    def label_markers(self, rules: LabelRules, ranges: Iterable[str]) -> list[Marker]:
        """Labels for each `COLUMN=LOW..HIGH` in `ranges`, and ends for rows with a duration."""
        labels = [x for rule in ranges for x in self._scaled(rule)]
        own = (x for x in self.markers if (y := rules.label_of(x.text)) and not is_rating(y))
        begun = sorted([*own, *labels])
        next_s = [*(x.time_s for x in begun[1:]), math.inf]
        return labels + [
            Marker(x.time_s + x.duration_s - _JUST_S, f"{LABEL_PREFIX}none")
            for x, following_s in zip(begun, next_s, strict=False)
            if SHORTEST_DURATION_S <= x.duration_s < following_s - x.time_s - SHORTEST_DURATION_S
        ]

    def _scaled(self, rule: str) -> list[Marker]:
        name, *ends = (x.strip() for x in _LABEL_RANGE.findall(rule)[0])
        low, high = map(number_in, ends)
        found = [spans for x, spans in self.measures.items() if x.casefold() == name.casefold()]
        if not found:
            raise UserError(
                f"--label {rule[:60]} needs a column of numbers called {name[:60]} in --events. "
                f"Those columns are: {_names(self.measures) or 'none'}."
            )
        if not abs(high - low) > 0:
            raise UserError(f"cannot read --label {rule[:60]}. Write it as in --label isa=1..5.")
        if beyond := [x.value for x in found[0] if not 0 <= (x.value - low) / (high - low) <= 1]:
            raise UserError(f"{name} has the value {beyond[0]:g}. Widen --label {rule[:60]}.")
        return [
            Marker(a, LABEL_PREFIX + level_text(abs((value - low) / (high - low))), b - a)
            for a, b, value in found[0]
        ]


def is_label_range(rule: str) -> bool:
    """Whether a value of `--label` is `COLUMN=LOW..HIGH`."""
    return bool(_LABEL_RANGE.fullmatch(rule))


def events_beside(path: Path) -> Path | None:
    """The table `NAME-events.csv` beside a recording, also with `_` or as `.tsv`."""
    names = (f"{path.stem}{join}events.{end}" for join in "-_" for end in ("csv", "tsv"))
    return next((found for x in names if (found := path.parent / x).is_file()), None)


def read_events(source: Any, recording: Recording, *, is_sidecar: bool = False) -> Events:
    """Reads a path or a DataFrame. Raises `UserError` if its times do not fit the recording.

    A BIDS sidecar gives only measures, since its events are the recording's markers already.
    """
    table = read_columns(source)
    starts_s, lengths_s = _times(table, recording)
    following_s = np.append(np.unique(starts_s[np.isfinite(starts_s)]), math.inf)
    next_s = following_s[np.searchsorted(following_s[:-1], starts_s, "right")]
    lengths_s = np.where(lengths_s > 0, lengths_s, 0.0)
    stops_s = np.where(lengths_s >= SHORTEST_DURATION_S, starts_s + lengths_s, next_s)
    stops_s = np.minimum(stops_s, recording.duration_s)
    rows = np.flatnonzero(_usable(table, starts_s, stops_s, recording))
    _check_one_session(table, rows, starts_s)
    naming, measures, unused = _roles(table, is_sidecar)
    events = Events()
    for name, values in measures.items():
        spans = (ValuedSpan(*map(float, (starts_s[i], stops_s[i], values[i]))) for i in rows)
        events.measures[name] = sorted(x for x in spans if not math.isnan(x.value))
    if naming and not is_sidecar:
        texts = _with_one_spelling(naming, table)
        events.markers = sorted(
            Marker(float(starts_s[i]), texts[i][:MAX_MARKER_CHARACTERS], float(lengths_s[i]))
            for i in rows
            if texts[i]
        )
    parts = [
        f"The conditions are the column {naming.name}." if events.markers and naming else "",
        f"The measures are {_names(measures)}." if measures else "",
        f"These columns are not used: {_names(unused)}." if unused else "",
    ]
    if np.all(lengths_s[rows] < SHORTEST_DURATION_S) and (measures or events.markers):
        parts.append("Each row lasts until the next onset.")
        if measures and not (events.markers or is_sidecar):
            parts.append("For ratings of the time before them, call the column of times end.")
    if not is_sidecar:
        events.notes.append(f"The events are the rows of {table.name}.")
    if not is_sidecar or measures or unused:
        about = " ".join(filter(None, parts)) or "They have no text and no numbers, and do nothing."
        events.notes += [f"In events.tsv: {about}" if is_sidecar else about, *table.notes]
    events.notes = list(dict.fromkeys(events.notes))
    events.plain_notes = [x for x in events.notes if x not in table.notes and "not used" not in x]
    return events


def sidecar_events(recording: Recording) -> Events:
    """The measures in the events.tsv of a recording in a BIDS dataset, if it is in one."""
    if not (sidecar := events_sidecar(recording.path)):
        return Events()
    try:
        found, k = read_events(sidecar, recording, is_sidecar=True), rate_stretch(recording)
    except UserError as error:
        return Events(notes=[f"events.tsv gives no measures: {error}"])
    for spans in found.measures.values():
        spans[:] = [ValuedSpan(a * k, b * k, x) for a, b, x in spans]
    return found


def _check_one_session(table: Columns, rows: Ints, starts_s: Floats) -> None:
    """Refuses a whole study's table, in which each person's times start again."""
    for column in (x for x in table.columns if _WHOSE.fullmatch(plain_name(x.name))):
        times_s: defaultdict[str, list[float]] = defaultdict(list)
        for i in (i for i in rows if column.cells[i]):
            times_s[column.cells[i]].append(starts_s[i])
        limits_s = sorted((min(x), max(x)) for x in times_s.values())
        if any(later[0] <= earlier[1] for earlier, later in pairwise(limits_s)):
            raise UserError(
                f"{table.name} has rows for the same time under more than one {column.name}: "
                f"{_names(times_s)}. Save one table for each recording, as NAME-events.csv. If "
                "the rows are all of this recording, give that column another name."
            )


def _with_one_spelling(column: Column, table: Columns) -> list[str]:
    """`Easy` and `easy.` count as `easy`. Short codes, such as `A` and `a`, stay apart."""
    usual: dict[str, str] = {}
    spellings = {
        x: usual.setdefault(x.casefold().removesuffix(".") if len(x) > 2 else x, x)
        for x, _ in Counter(column.cells).most_common()
    }
    if changed := [f"{x!r} as {y!r}" for x, y in spellings.items() if x != y]:
        table.notes.append(f"The column {column.name} is read with {_names(changed)}.")
    return [spellings[x] for x in column.cells]


def _times(table: Columns, recording: Recording) -> tuple[Floats, Floats]:
    """Each row's onset and duration in seconds, or NaN."""
    onset, duration = table.take(ONSET), table.take(_DURATION)
    if onset is None and (found := _psychopy_times(table, recording)):
        check_onsets(table, found[0], recording)
        return found
    onset = onset or table.take(OTHER_ONSETS)
    if onset is None and (ends := table.take(STOP)):
        stops_s = _moments_s(table, ends, recording)
        given_s = _durations_s(table, duration, stops_s, recording) if duration else None
        lengths_s = _since_the_last(table, stops_s) if given_s is None else given_s
        return stops_s - lengths_s, lengths_s
    if onset is None:
        raise UserError(f"The onsets in {table.name} are empty. Give each row's time in seconds.")
    starts_s = _moments_s(table, onset, recording)
    if duration:
        return starts_s, _durations_s(table, duration, starts_s, recording)
    if not (stop := table.take(STOP)):
        return starts_s, np.full(len(starts_s), math.nan)
    lengths_s = times_s(table, stop, stop.unit_s(STOP), recording) - starts_s
    _check_lengths(table, stop, "ends", starts_s, lengths_s, recording)
    return starts_s, lengths_s


def _since_the_last(table: Columns, stops_s: Floats) -> Floats:
    """Each row's length. The first is as long as the usual one."""
    ends_s = np.unique(stops_s[np.isfinite(stops_s)])
    first_s = min(ends_s[0], np.median(np.diff(ends_s))) if len(ends_s) > 1 else ends_s[0]
    table.notes.append(
        f"{table.name} has only ends, so each row begins at the end of the one before. The first "
        f"is taken to last {first_s:.0f} s."
    )
    before_s = np.append(ends_s[0] - first_s, ends_s)
    return np.asarray(stops_s - before_s[np.searchsorted(ends_s, stops_s)])


def _moments_s(table: Columns, onset: Column, recording: Recording) -> Floats:
    unit_s = math.prod(onset.unit_s(x) for x in (ONSET, OTHER_ONSETS, STOP))
    starts_s = times_s(table, onset, unit_s, recording)
    odd = [i for i, x in enumerate(onset.cells) if x and math.isnan(starts_s[i])]
    # A row of units or totals has no digit here, and is left out as having no onset.
    if odd := [i for i in odd if re.search(r"\d", onset.cells[i]) or np.isnan(starts_s).all()]:
        raise UserError(
            f"{table.name}, line {table.lines[odd[0]]}: cannot read the onset "
            f"{onset.cells[odd[0]][:40]!r}. Write all as seconds, such as 12.5, or all as clock "
            "times, such as 14:05:30."
        )
    check_onsets(table, starts_s, recording)
    return starts_s


def _durations_s(table: Columns, column: Column, starts_s: Floats, recording: Recording) -> Floats:
    lengths_s = spans_s(table, column, column.unit_s(_DURATION))
    _check_lengths(table, column, "durations", starts_s, lengths_s, recording)
    return lengths_s


def _check_lengths(
    table: Columns,
    column: Column,
    what: str,
    starts_s: Floats,
    lengths_s: Floats,
    recording: Recording,
) -> None:
    is_odd = np.isfinite(starts_s) & ~(lengths_s >= 0)
    if odd := [i for i in np.flatnonzero(is_odd) if column.cells[i]]:
        table.notes.append(
            f"Cells of {column.name} in {table.name} that give no length are left out: {len(odd)}, "
            f"such as {column.cells[odd[0]][:30]!r} in line {table.lines[odd[0]]}."
        )
    given_s, steps_s = lengths_s[lengths_s > 0], np.diff(np.unique(starts_s[np.isfinite(starts_s)]))
    if not 0 < len(steps_s) < 2 * len(given_s):
        return
    usual_s, step_s = float(np.median(given_s)), float(np.median(steps_s))
    if usual_s > max(100 * step_s, recording.duration_s / 2):
        raise UserError(
            f"The rows of {table.name} would last about {usual_s:g} s, and they are {step_s:g} s "
            f"apart, so the {what} seem to be milliseconds. Give seconds, or name the column "
            f"{what.removesuffix('s')}_ms."
        )


def _psychopy_times(table: Columns, recording: Recording) -> tuple[Floats, Floats] | None:
    def filled(ending: str) -> list[Floats]:
        return [table.numbers(x) for x in table.columns if x.name.lower().endswith(ending)]

    started = filled(".started") or filled("thisrow.t")
    if not (most := max((np.isfinite(x).sum() for x in started), default=0)):
        return None
    started, stopped = (
        [x for x in each if 2 * np.isfinite(x).sum() > most]
        for each in (started, filled(".stopped"))
    )
    starts_s = np.fmin.reduce(started)
    stops_s = np.fmax.reduce([np.full(len(starts_s), math.nan), *stopped])
    lengths_s = np.where(stops_s > np.fmax.reduce(started), stops_s - starts_s, math.nan)
    began = table.take("expstart")
    lead_s = _lead_s(next(filter(None, began.cells)), recording) if began else None
    if lead_s is not None and -np.nanmax(starts_s) < lead_s < recording.duration_s:
        table.notes.append(
            f"By its expStart, PsychoPy began {abs(lead_s):.1f} s "
            f"{'after' if lead_s >= 0 else 'before'} the recording, and its times are moved so."
        )
        return starts_s + lead_s, lengths_s
    table.notes.append(
        f"PsychoPy's times in {table.name} count from the start of the experiment, which is taken "
        "to be the start of the recording. If it was not, add a column onset."
    )
    return starts_s, lengths_s


def _lead_s(began: str, recording: Recording) -> float | None:
    """From the recording's start to PsychoPy's, which it writes `2024-03-05 14h22.45.123456 +0100`.

    Most formats store the wall clock as if it were UTC, so the nearer reading counts.
    """
    try:
        moment = datetime.strptime(began, "%Y-%m-%d %Hh%M.%S.%f %z")
    except ValueError:
        return None
    if recording.unix_start_s is None or (offset := moment.utcoffset()) is None:
        return None
    lead_s = moment.timestamp() - recording.unix_start_s
    return min(lead_s, lead_s + offset.total_seconds(), key=abs)


def _usable(table: Columns, starts_s: Floats, stops_s: Floats, recording: Recording) -> Bools:
    is_outside = (starts_s >= recording.duration_s) | (np.isfinite(starts_s) & (stops_s <= 0))
    for rows, why in (
        (np.isnan(starts_s), "have no onset"),
        (is_outside, f"lie outside the recording, which lasts {recording.duration_s:.0f} s"),
    ):
        if rows.any():
            table.notes.append(
                f"Left out {rows.sum()} of the {len(rows)} rows of {table.name}, the first in line "
                f"{table.lines[int(rows.argmax())]}: they {why}."
            )
    return np.asarray(np.isfinite(starts_s) & ~is_outside)


def _roles(table: Columns, is_sidecar: bool) -> tuple[Column | None, dict[str, Floats], list[str]]:
    """The column of conditions, the measures, and the names of the other columns."""
    columns = [x for x in table.columns if any(x.cells)]
    named = [x for name in _CONDITIONS for x in columns if re.fullmatch(name, plain_name(x.name))]
    # In BIDS, `value` is the trigger's code.
    is_bids = is_sidecar or any(plain_name(x.name) == "trialtype" for x in named)
    own = {"value", "sample"} if is_bids else set()
    measures, texts = {}, []
    for column in columns:
        first = next(filter(None, column.cells))
        is_stamp = is_time(first) or (is_date(first) and not is_number(first))
        if is_stamp or _BOOKKEEPING.fullmatch(column.name) or plain_name(column.name) in own:
            continue
        if (values := table.measure(column)) is None:
            texts.append(column)
        elif not (is_bids and column in named):
            measures[column.name] = values
    # Conditions come again, where a stimulus or a remark differs in every row.
    texts.sort(key=lambda x: not 1 < len({*x.cells} - {""}) < sum(map(bool, x.cells)))
    naming = next(iter([*named, *texts]), None)
    used = {*measures, naming.name if naming else None}
    unused = [
        x.name or "one without a name"
        for x in table.columns
        if (x.name or any(x.cells)) and x.name not in used and not (is_sidecar and x.name in own)
    ]
    return naming, measures, [x for x in unused if plain_name(x) not in ("duration", "trialtype")]


def _names(names: Iterable[str]) -> str:
    some: Sequence[str] = [x[:60] for x in names]
    more = f" and {len(some) - _MOST_NAMES} more" if len(some) > _MOST_NAMES else ""
    return ", ".join(some[:_MOST_NAMES]) + more
