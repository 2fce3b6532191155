"""Puts the times of a table of events on a recording's clock, and says what that assumed."""

import math
import re
from datetime import UTC, datetime, timedelta

import numpy as np

from cogmeter.eeg import Floats
from cogmeter.errors import UserError
from cogmeter.sources.recordings.event_columns import Column, Columns
from cogmeter.sources.recordings.recording import Recording
from cogmeter.sources.recordings.text_dates import DateReader, is_time

_DAY_S = 86_400
_EARLIEST_UNIX_S = 5e8
_SPREADSHEET_DAY_0 = datetime(1899, 12, 30)
_SPREADSHEET_DAYS = (36_526, 73_051)
"""The years 2000 to 2099."""
_LEAST_SHARE = 1 / 60
"""Onsets that all lie in this first part of a recording would also fit it as minutes."""
_ELAPSED = re.compile(r"\d+(:\d\d?){1,2}([.,]\d+)?")
_IN_SECONDS = "Give the onsets in seconds from the start of the recording."


def spans_s(table: Columns, column: Column, unit_s: float) -> Floats:
    """(n_rows,): numbers in `unit_s`, or times such as 1:30 and 0:01:30. NaN for anything else."""
    seconds = table.numbers(column) * unit_s
    for index, cell in enumerate(column.cells):
        if len(cell) < 30 and _ELAPSED.fullmatch(cell):
            parts = reversed(cell.replace(",", ".").split(":"))
            seconds[index] = sum(float(x) * 60**n for n, x in enumerate(parts))
    return seconds


def times_s(table: Columns, column: Column, unit_s: float, recording: Recording) -> Floats:
    """(n_rows,): seconds from the first sample, from seconds, Unix times or clock times."""
    elapsed_s = spans_s(table, column, unit_s)
    if unit_s == 1 and (cells := _spreadsheet_times(elapsed_s)):
        table.notes.append(
            f"The numbers in {column.name} of {table.name} are read as days, which is how a "
            "spreadsheet keeps clock times."
        )
        column = column._replace(cells=cells)
        elapsed_s = spans_s(table, column, unit_s)
    filled = [x for x in column.cells if x]
    readings: dict[str, Floats]
    if 2 * sum(map(is_time, filled)) <= len(filled):
        if not np.any(elapsed_s > _EARLIEST_UNIX_S):
            return elapsed_s
        unix_s = elapsed_s / (1000 if np.nanmax(elapsed_s) > 1000 * _EARLIEST_UNIX_S else 1)
        readings = {"Unix times": unix_s - _start_s(table, recording)}
    elif recording.unix_start_s is None and _n_inside(elapsed_s, recording):
        readings = {}
    else:
        readings = _clock_readings(column, _start_s(table, recording))
    readings["times since the start of the recording"] = elapsed_s
    how = max(readings, key=lambda x: _n_inside(readings[x], recording))
    if not _n_inside(readings[how], recording):
        raise _outside(table, filled, readings[how], recording)
    began = "" if "since" in how else f" The recording began at {_date(recording.unix_start_s)}."
    table.notes.append(f"The times in {table.name} are read as {how}.{began}")
    return readings[how]


def _spreadsheet_times(numbers: Floats) -> list[str] | None:
    """As clock times, if they are fractions of a day or dates of one day, and not all the same."""
    days = numbers[np.isfinite(numbers)]
    if not (len(days) and 0 < np.ptp(days) < 1):
        return None
    has_date = _SPREADSHEET_DAYS[0] < days[0] < _SPREADSHEET_DAYS[1]
    if not (has_date or 0 <= days.min() < days.max() < 1):
        return None
    form = "%Y-%m-%d " * int(has_date) + "%H:%M:%S.%f"
    return [
        f"{_SPREADSHEET_DAY_0 + timedelta(seconds=round(x * _DAY_S, 3)):{form}}"[:-3]
        if math.isfinite(x)
        else ""
        for x in numbers.tolist()
    ]


def check_onsets(table: Columns, onsets_s: Floats, recording: Recording) -> None:
    """Refuses onsets that are in milliseconds, or that all lie outside the recording."""
    first_s, last_s = np.nanmin(onsets_s), np.nanmax(onsets_s)
    n_inside, length_s = _n_inside(onsets_s, recording), recording.duration_s
    found = (
        f"The onsets in {table.name} run from {first_s:.10g} to {last_s:.10g}, and "
        f"{recording.path.name} lasts {length_s:.0f} s"
    )
    is_too_long = last_s > 10 * length_s and (last_s - first_s > length_s or first_s == last_s)
    is_few = n_inside <= np.isfinite(onsets_s).sum() / 2
    if is_too_long and is_few and 2 * _n_inside(onsets_s / 1000, recording) > len(onsets_s) - 1:
        raise UserError(
            f"{found}, so they seem to be milliseconds. Give seconds, or name the columns "
            "onset_ms and duration_ms."
        )
    if not n_inside:
        raise UserError(
            f"{found}, so all lie outside the recording. Check that the two files belong "
            f"together. {_IN_SECONDS}"
        )
    if 0 <= first_s < last_s < _LEAST_SHARE * length_s:
        table.notes.append(
            f"{found}. If they are minutes, name the columns onset_min and duration_min."
        )


def _n_inside(onsets_s: Floats, recording: Recording) -> int:
    return int(np.sum((onsets_s > -1) & (onsets_s < recording.duration_s)))


def _start_s(table: Columns, recording: Recording) -> float:
    if recording.unix_start_s is None:
        raise UserError(
            f"{table.name} has clock times, and {recording.path.name} does not say when it began. "
            f"{_IN_SECONDS}"
        )
    return recording.unix_start_s


def _clock_readings(column: Column, start_s: float) -> dict[str, Floats]:
    """Each way to read clock times, the likeliest first, in seconds from the Unix `start_s`."""
    reader = DateReader()
    read = (reader.seconds(x) for x in column.cells)
    seconds = np.array([math.nan if x is None else x for x in read])
    zones = {"clock times in the zone that they give": 0.0}
    if not reader.has_zone:
        # Most formats store the wall clock as if it were UTC, and a few store true UTC.
        local = datetime.fromtimestamp(start_s, UTC).astimezone()
        zones = {"clock times on the recording's own clock, as they give no zone": 0.0}
        if offset := local.utcoffset():
            zones[f"clock times in this computer's zone (UTC{local:%z})"] = offset.total_seconds()
    today_s = start_s // _DAY_S * _DAY_S
    days = {f", from the day {_date(x)[:10]}": x for x in reader.possible_zeros_s()} or {
        ", on the day of the recording": today_s,
        ", from the day after the recording began": today_s + _DAY_S,
        ", from the day before the recording began": today_s - _DAY_S,
    }
    return {
        zone + day: zero_s - offset_s - start_s + seconds
        for zone, offset_s in zones.items()
        for day, zero_s in days.items()
    }


def _outside(table: Columns, cells: list[str], read_s: Floats, recording: Recording) -> UserError:
    hours = (x / 2 for x in sorted(range(-28, 29), key=abs))
    shift = next((x for x in hours if _n_inside(read_s - 3600 * x, recording)), None)
    remedy = f"Check that the two files belong together. {_IN_SECONDS}"
    if shift:
        remedy = (
            f"They would fit {abs(shift):g} h {'earlier' if shift > 0 else 'later'}, so one clock "
            f"may be in another time zone. Move the times by that much. Or: {_IN_SECONDS}"
        )
    return UserError(
        f"The times in {table.name}, from {cells[0][:40]} to {cells[-1][:40]}, all lie outside the "
        f"recording, which began at {_date(recording.unix_start_s)} and lasts "
        f"{recording.duration_s:.0f} s. {remedy}"
    )


def _date(unix_s: float | None) -> str:
    try:
        return f"{datetime.fromtimestamp(unix_s or 0, UTC):%Y-%m-%d %H:%M:%S} UTC"
    except (OverflowError, OSError, ValueError):
        return "no date"
