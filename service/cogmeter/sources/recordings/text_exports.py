"""Reads a text export: the rows of any program, their times, and what was left out.

Values are in µV unless the column says otherwise, as in `Fz (mV)`, and an empty cell is a lost
value. OpenBCI and Unicorn files get their device's usual cap, unless the columns name electrodes.
In a marker column, 0 is no marker, and a value held for several rows is one. Mind Monitor's blinks,
jaw clenches and connections are not markers. Timestamps may be seconds, have a unit in their name
(`time_ms`), or be Unix time in s, ms, µs or ns, dates or times of day. Other counts of ms, µs or ns
are known by the rate that they give. Where the timestamps have no date, one above the header is
used. A date such as 05/03/2024 is not guessed.
"""

import math
import re
from array import array
from collections import Counter, defaultdict
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cogmeter import limits
from cogmeter.dsp.clock import GAP_S, STEP_BACK_S
from cogmeter.dsp.rate import FIRST_MUSE_RATE_HZ, usual_rate_hz
from cogmeter.eeg import Floats
from cogmeter.electrodes import standard_name
from cogmeter.errors import UserError
from cogmeter.sources.profiles import StreamDescription
from cogmeter.sources.recordings.samples import (
    PIECE_ROWS,
    RESET_GAP_S,
    RawFile,
    Rows,
    Spool,
    Timeline,
    check_bounds,
    counted_times_s,
    is_unix_time,
    smoothed,
)
from cogmeter.sources.recordings.text_columns import ColumnRoles, find_roles
from cogmeter.sources.recordings.text_dates import NO_ZONE_NOTE, DateReader, is_time, stated_start
from cogmeter.sources.recordings.text_markers import MarkerColumns
from cogmeter.sources.recordings.text_rate import (
    FINER_UNITS,
    Measured,
    checked_rate_hz,
    finer_unit_s,
    keeps_pace,
    measure_rate,
)
from cogmeter.sources.recordings.text_table import TextTable, is_missing, is_number, number_in

TEXT_ENDINGS = (".csv", ".tsv", ".txt", ".easy", ".csv.gz", ".tsv.gz", ".txt.gz", ".easy.gz")
_INSPECTED_ROWS = 2**16
"""The rate is found from the first rows: four minutes of a Muse."""
_LARGEST = 1e15
_MUSE_RATE_HZ = 256.0
_MOST_OF_A_FAMILY = 4
_MOST_TURNED_ROWS = 150
# The columns that follow the channels in what `_read_rows` returns.
_COUNTER, _VALID, _INTERPOLATED, _STAMP = -4, -3, -2, -1


def read_text_export(path: Path, device: str | None, rate_hz: float | None = None) -> RawFile:
    """Tell which program wrote a text file, and read it.

    It has one of `TEXT_ENDINGS`, and a row for each sample. `device` is the profile or BrainFlow
    board that the user named, for a file without a header. `rate_hz` overrules the file. Raises
    `UserError` if the columns or the sampling rate cannot be told, or a row cannot be read.
    """
    table = TextTable(path)
    _check_orientation(table)
    roles = find_roles(table, device)
    count = len(roles.channels)
    if not count:
        raise UserError(f"{path} holds no signal: it has no column of EEG. Give the raw EEG.")
    check_bounds(path, count, rate_hz or limits.MIN_RATE_HZ)
    if roles.stamp is None and not (rate_hz or roles.declared_rate_hz):
        raise UserError(
            f"Cannot tell the sampling rate of {path}: it has no column of timestamps, and does "
            "not state a rate. Give it with --rate HZ, such as --rate 250."
            + ("" if table.header else " For Unicorn Recorder's file, give --profile unicorn.")
        )
    stamps, events = _StampReader(table, roles), MarkerColumns(table, roles.markers)
    values = _read_rows(table, roles, stamps, events)
    timing = _timing(path, roles, values, stamps, rate_hz)
    markers = events.markers(timing.times_s, timing.stamps_s, timing.stretch)

    zeros_uv = [roles.zero_uv * bool(standard_name(x)) for x in roles.labels] or roles.zero_uv

    def samples_uv(rows: Floats) -> Floats:
        return np.where(rows[:, [_VALID]] == 0, np.nan, rows[:, :count] - zeros_uv)

    description = StreamDescription(
        name=path.name,
        rate_hz=timing.rate_hz,
        channel_count=count,
        labels=tuple(roles.labels),
        units=tuple(roles.units or ("uV",) * count),
        channel_types=tuple(roles.types),
        is_calibrated=True,
    )
    unix_start_s, date_notes = stamps.start(values.select(_STAMP).at(0))
    notes = (*roles.notes, *timing.notes, *date_notes, *stamps.notes(), *table.notes, *events.notes)
    return RawFile(
        description,
        len(values),
        values.map(samples_uv).read,
        markers=markers,
        unix_start_s=unix_start_s,
        has_time_zone=NO_ZONE_NOTE not in date_notes,
        times_s=timing.times_s,
        device=roles.device,
        notes=(*notes, *_sample_notes(roles, values), *_column_notes(table, roles, events)),
        format_name=roles.format_name,
        declared_rate_hz=roles.declared_rate_hz,
        unknown_pauses=sorted({*timing.resets, *stamps.restarts}),
    )


def _check_orientation(table: TextTable) -> None:
    """NumPy and MATLAB save an array of channels by samples with a row for each channel."""
    n_rows, width = len(table.top_rows), len(table.first_row)
    if n_rows < _MOST_TURNED_ROWS and width > max(limits.MAX_CHANNELS / 4, 4 * n_rows):
        raise UserError(
            f"{table.path} has {n_rows} rows of {width} cells, so it seems to have a row for each "
            "channel. Transpose it, to have a row for each sample and a column for each channel."
        )


class _StampReader:
    """Gives each row's timestamp in seconds, and lays a file's epochs end to end."""

    def __init__(self, table: TextTable, roles: ColumnRoles) -> None:
        self._table, self._roles = table, roles
        top = [] if roles.stamp is None else table.top_cells(roles.stamp)
        first = next((cell for cell in top if is_number(cell) or is_time(cell)), "")
        self._dates = DateReader() if is_time(first) else None
        units_s = (x for x in (1.0, 1e-3, 1e-6, 1e-9) if is_unix_time(number_in(first) * x))
        unix_unit_s = next(units_s, None)
        self._unit_s = unix_unit_s or roles.stamp_unit_s or 1.0
        self.is_unit_known = bool(self._dates or unix_unit_s or roles.stamp_unit_s)
        self.is_clock = bool(self._dates or unix_unit_s)
        self.restarts: list[int] = []
        """The first sample of each epoch whose time starts again."""
        self._epoch, self._epoch_start_s = "", -math.inf
        self._latest_s, self._shift_s, self._repeats_until_s = -math.inf, 0.0, -math.inf
        self._n_repeated, self._guessed_unit = 0, ""

    def seconds(self, cells: list[str], line: int) -> float:
        if self._roles.stamp is None:
            return math.nan
        cell = cells[self._roles.stamp]
        if self._dates is None:
            return self._table.numbers([cell], line)[0] * self._unit_s
        if is_missing(cell):
            return math.nan
        if self._roles.date is not None:
            cell = f"{cells[self._roles.date]} {cell}"
        if (stamp_s := self._dates.seconds(cell)) is None:
            raise UserError(
                f"{self._table.path}, line {line}: {cell[:40]!r} is not a time like the others. "
                "Fix or delete that line."
            )
        return stamp_s

    def in_epochs(self, stamp_s: float, epoch: str, sample: int) -> float | None:
        """None for a row that overlaps the epoch before."""
        if epoch != self._epoch:
            if stamp_s <= self._epoch_start_s:
                self._shift_s += self._latest_s - stamp_s + RESET_GAP_S
                self._latest_s = -math.inf
                self.restarts.append(sample)
            self._epoch, self._epoch_start_s = epoch, stamp_s
            self._repeats_until_s = self._latest_s + 0.5 / limits.MAX_RATE_HZ
        if stamp_s <= self._repeats_until_s:
            self._n_repeated += 1
            return None
        self._latest_s = max(self._latest_s, stamp_s)
        return stamp_s + self._shift_s

    def settle_unit_s(self, top: Floats) -> float:
        """The seconds in one of what `seconds` gave for the first rows, (n_samples,)."""
        if self._dates or (self.is_unit_known and not self.is_clock):
            return 1.0
        # A device's count of microseconds may pass for Unix time, with an hour between samples.
        units_s = [x for x in FINER_UNITS if x < 1e-3 or not self.is_clock]
        units_s = [x for x in units_s if _unit_name(x * self._unit_s)]
        if not (unit_s := finer_unit_s(top, units_s, self._roles.declared_rate_hz)):
            return 1.0
        self._guessed_unit = _unit_name(unit_s * self._unit_s)
        self.is_clock, self.is_unit_known = False, True
        return unit_s

    def start(self, first_s: float) -> tuple[float | None, list[str]]:
        """The Unix time of the first sample, which has this stamp, and what was assumed."""
        if self._dates:
            zero_s, notes = self._dates.unix_zero_s(), self._dates.notes()
            start_s = None if zero_s is None else zero_s + first_s
        elif self.is_clock:
            start_s, notes = first_s, []
        else:
            start_s, notes = stated_start(self._table.preamble)
        return start_s if start_s and is_unix_time(start_s) else None, notes

    def notes(self) -> list[str]:
        notes = [f"Its timestamps are taken as {self._guessed_unit}."] if self._guessed_unit else []
        if self._n_repeated:
            notes.append(f"Its epochs overlap. Rows left out as repeats: {self._n_repeated}.")
        return notes


def _unit_name(unit_s: float) -> str:
    return next((name for x, name in FINER_UNITS.items() if math.isclose(x, unit_s)), "")


def _read_rows(
    table: TextTable, roles: ColumnRoles, stamps: _StampReader, events: MarkerColumns
) -> Rows:
    """The channels, then `_COUNTER`, `_VALID`, `_INTERPOLATED` and `_STAMP`, NaN where absent."""
    extras = (roles.counter, roles.valid, roles.interpolated)
    columns = [*roles.channels, *(column for column in extras if column is not None)]
    count, width = len(roles.channels), len(columns) + 1
    places = [*range(count), *(count + n for n, x in enumerate(extras) if x is not None), _STAMP]
    spool, numbers = Spool((count + len(extras) + 1,)), array("d")

    def flush() -> None:
        read = np.array(numbers).reshape(-1, width)
        piece = np.full((len(read), count + len(extras) + 1), np.nan)
        piece[:, places] = np.where(np.abs(read) < _LARGEST, read, np.nan)
        spool.append(piece)
        del numbers[:]

    sample = 0
    others = (roles.stamp or 0, roles.date or 0, roles.epoch or 0, *events.used)
    with closing(table.rows(max(*columns, *others) + 1)) as rows:
        for line, cells in rows:
            picked = [cells[column] for column in columns]
            stamp_s = stamps.seconds(cells, line)
            is_lost = is_missing(picked[0]) and all(map(is_missing, picked[:count]))
            is_stamped = roles.stamp is not None
            if is_lost and is_stamped and events.read_event_row(sample, cells, stamp_s):
                continue
            if roles.epoch is not None and not stamps.is_clock:
                if (placed_s := stamps.in_epochs(stamp_s, cells[roles.epoch], sample)) is None:
                    events.read_dated(sample, cells)
                    continue
                stamp_s = placed_s
            events.read_sample(sample, cells, is_lost)
            numbers.extend(table.numbers(picked, line))
            numbers.append(stamp_s)
            sample += 1
            if sample % PIECE_ROWS == 0:
                flush()
    flush()
    if not sample:
        raise UserError(f"{table.path} holds no signal: no row is complete. Export it again.")
    return spool.rows()


class _Timing(NamedTuple):
    rate_hz: float
    times_s: Rows
    stamps_s: Rows | None
    stretch: float
    """The seconds of `times_s` in one second of `stamps_s`."""
    resets: list[int]
    notes: list[str]


def _timing(
    path: Path, roles: ColumnRoles, values: Rows, stamps: _StampReader, given_hz: float | None
) -> _Timing:
    stamps_s, counter = values.select(_STAMP), values.select(_COUNTER)
    stretch = stamps.settle_unit_s(stamps_s[:_INSPECTED_ROWS])
    top_s = stamps_s[:_INSPECTED_ROWS] * stretch
    measured = measure_rate(top_s)
    own_hz, notes = _own_rate_hz(roles, measured, top_s, Rows.of(counter[:_INSPECTED_ROWS]))
    if 0 < own_hz < limits.MIN_RATE_HZ and (stamps.is_clock or not given_hz):
        raise _too_slow(path, roles, own_hz, stamps.is_unit_known)
    if not (rate_hz := given_hz or own_hz):
        raise UserError(
            f"Cannot tell the sampling rate of {path}: its timestamps are missing or do not rise. "
            "A spreadsheet may have rounded them. Use the file as it was first exported, or give "
            "the rate with --rate HZ."
        )
    check_bounds(path, len(roles.channels), rate_hz)
    if given_hz:
        overruled = f"The file gives {own_hz:g} Hz, and is read at {given_hz:g} Hz (--rate)."
        notes = [overruled] if own_hz and own_hz != given_hz else []
        if measured.rate_hz and given_hz not in (own_hz, measured.nominal_hz):
            stretch *= own_hz / given_hz
    if not measured.rate_hz:
        if roles.stamp is not None:
            notes.append("Its timestamps do not rise and are left out, so pauses cannot be seen.")
        times_s = counted_times_s(counter, rate_hz, roles.wraps_at)
        return _Timing(rate_hz, times_s, None, 1.0, [], notes)
    clock_s = stamps_s.map(lambda piece: piece * stretch)
    if roles.is_counted or measured.is_coarse:
        if measured.is_coarse:  # The last second is not whole, and would look like a pause.
            last_s = clock_s.at(-1)
            clock_s = clock_s.map(lambda piece: np.where(piece == last_s, np.nan, piece))
        times_s = counted_times_s(counter, rate_hz, roles.wraps_at, clock_s)
        return _Timing(rate_hz, times_s, stamps_s, stretch, [], notes)
    if not np.isfinite(top_s[0]):
        raise UserError(
            f"The first row of numbers in {path} has no timestamp, and times count from there. "
            "Delete that row."
        )
    timeline = Timeline(smoothed(_first_packet_on_time(clock_s, rate_hz), rate_hz))
    return _Timing(rate_hz, timeline.times_s, stamps_s, stretch, list(timeline.resets), notes)


def _first_packet_on_time(clock_s: Rows, rate_hz: float) -> Rows:
    """A packet is stamped when its last sample is in. Smoothing would squeeze the first seconds."""
    first_s = clock_s[: round(STEP_BACK_S * rate_hz)]
    start_s = np.nanmin(first_s - np.arange(len(first_s)) / rate_hz)
    least_s = 0.0 if np.all(first_s[:2] == first_s[0]) else GAP_S
    if not least_s < first_s[0] - start_s < STEP_BACK_S:
        return clock_s
    rest_s = Rows(len(clock_s) - 1, lambda start, stop: clock_s[start + 1 : stop + 1])
    return Rows.joined([Rows.of(np.array([start_s])), rest_s])


def _own_rate_hz(
    roles: ColumnRoles, measured: Measured, top_s: Floats, counter: Rows
) -> tuple[float, list[str]]:
    """The rate by the file alone, or zero."""
    rate_hz, declared_hz = measured.nominal_hz, roles.declared_rate_hz
    if roles.hides_loss and not declared_hz and 150 < rate_hz < 300:
        # A Muse loses packets, and the stamps then give a lower rate than it samples at.
        if measured.is_even and usual_rate_hz(measured.rate_hz, 0.001):
            return rate_hz, []
        if rate_hz == FIRST_MUSE_RATE_HZ and not measured.is_even and keeps_pace(top_s):
            return rate_hz, [
                "Its timestamps show the steady 220 Hz of the first Muse, which is used. "
                "For any later Muse, give --rate 256."
            ]
        declared_hz = _MUSE_RATE_HZ
    if not declared_hz:
        return rate_hz, []
    if rate_hz < limits.MIN_RATE_HZ:
        return (rate_hz if measured.is_even else declared_hz), []
    counts = counted_times_s(counter, 1.0, roles.wraps_at)[:]
    return checked_rate_hz(declared_hz, measured, top_s, counts, roles.hides_loss)


def _too_slow(path: Path, roles: ColumnRoles, rate_hz: float, is_unit_known: bool) -> UserError:
    pace = f"{rate_hz:.3g} rows a second" if rate_hz > 1.1 else f"one row every {1 / rate_hz:.3g} s"
    pace = "one row a second" if abs(rate_hz - 1) < 0.1 else pace
    remedy = "Give the raw EEG, with one row for each sample."
    if roles.format_name.startswith("Mind Monitor"):
        remedy = (
            "In Mind Monitor's settings, set the recording interval to Constant, and record again."
        )
    elif not is_unit_known:
        remedy += " If it has that, and its timestamps are not in seconds, give --rate HZ."
    return UserError(
        f"{path} has {pace}, and EEG needs at least {limits.MIN_RATE_HZ} samples a second. {remedy}"
    )


def _sample_notes(roles: ColumnRoles, values: Rows) -> list[str]:
    counts: Counter[str] = Counter()
    for piece in values.pieces():
        is_empty = np.isnan(piece[:, : len(roles.channels)]).all(axis=1)
        for what, rows in {
            "Rows without signal, which count as lost samples": is_empty,
            "Rows marked as not valid, which count as lost samples": piece[:, _VALID] == 0,
            "Lost samples that the program filled in, which are kept": piece[:, _INTERPOLATED] > 0,
        }.items():
            counts[what] += int(rows.sum())
    return [f"{what}: {count}." for what, count in counts.items() if count]


def _column_notes(table: TextTable, roles: ColumnRoles, events: MarkerColumns) -> list[str]:
    used = {*roles.channels, *events.used, roles.stamp, roles.date, roles.epoch}
    used |= {roles.counter, roles.valid, roles.interpolated}
    unused = [x for x in range(max(len(table.header), len(table.first_row))) if x not in used]
    families = defaultdict(list)
    for column in unused:
        name = "".join(table.header[column : column + 1])[:40] or str(column + 1)
        families[re.sub(r"(?<=\w\.).+", "*", name)].append(name)
    listed = [
        ", ".join(dict.fromkeys(names))
        if len(names) <= _MOST_OF_A_FAMILY
        else f"{family} ({len(names)})"
        for family, names in families.items()
    ]
    if not listed:
        return []
    texts = (cell for column in unused for cell in table.top_cells(column)[:1])
    has_text = table.header and not all(is_number(cell) or is_time(cell) for cell in texts)
    advice = " If one holds markers, name it Marker." if has_text else ""
    return [f"Columns left out: {', '.join(listed)}.{advice}"]
