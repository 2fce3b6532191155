"""Tells which program wrote a text export, and what each of its columns holds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cogmeter.electrodes import standard_name
from cogmeter.errors import UserError
from cogmeter.sources.channel_plan import reported_contact
from cogmeter.sources.recordings.neuroelectrics import easy_layout, is_easy
from cogmeter.sources.recordings.samples import is_unix_time
from cogmeter.sources.recordings.text_boards import board_of_file, has_board_shape, named_board
from cogmeter.sources.recordings.text_dates import is_date, is_time
from cogmeter.sources.recordings.text_markers import marker_columns
from cogmeter.sources.recordings.text_table import TextTable, is_number, number_in, plain_name

_TIME_UNITS = {
    1.0: "s|secs?|seconds?",
    1e-3: "ms|msecs?|millis|milliseconds?",
    1e-6: "[uµμ]s|usecs?|microseconds?",
    1e-9: "ns|nanoseconds?",
}
_STAMP_STEMS = (
    r"(unix|lsl|utc|local|system|elapsed|relative|sample|eeg)?(time(stamps?)?|datetime|date|ts|t)"
    r"(unix|utc|iso|lsl)?(in)?"
)
_STAMP_NAMES = rf"{_STAMP_STEMS}({'|'.join(_TIME_UNITS.values())}|\d+hz)?|(unix|epoch)ms"
_COUNT_NAMES = r"(sample|packet|package|serial)?(index|count(er)?|num(ber)?|id|no)|samples?|epoch"
_DEVICE_NAMES = (
    r"(adc|packet|frame)?(seq(uence)?(num(ber)?|no|id)?|flags?)|adcstatus|batt(ery)?.*|rssi"
    r"|temp(erature)?|timeoffset|(acc(el(erometer)?)?|gyro?(scope)?|mag(netometer)?)[xyz]"
)
"""What a device reports beside its EEG."""
_NUMBERED_EEG = r"(eeg|(eeg)?(ch|chan|channel))\d+([numµμ]?v)?"
_RATE_NAMES = r"sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|sampling|srate|sfreq|fs"
_UNIT = re.compile(r"(.+?)[\s_]*[\s_(\[]([numµμ]?V)[)\]]?", re.IGNORECASE)

_OPENBCI_WRAP = 256
_GANGLION_CHANNELS = 4
_UNICORN_RATE_HZ, _UNICORN_CHANNELS = 250.0, 8
_UNICORN_COUNTER, _UNICORN_VALID = 15, 16
_MIND_MONITOR_ZERO_UV = 1682.815 / 2
"""It writes from 0 to twice this, where the Muse's other programs centre on zero."""
_CROWN = ("CP3", "C3", "F5", "PO3", "PO4", "F6", "C4", "CP4")


@dataclass(frozen=True)
class ColumnRoles:
    """What the columns of a table hold. Columns are given by their indices from zero."""

    format_name: str
    channels: Sequence[int]
    labels: Sequence[str] = ()
    """Empty where the columns have only the program's numbers."""
    units: Sequence[str] = ()
    """Empty for microvolts."""
    types: Sequence[str] = ()
    zero_uv: float = 0.0
    """It is taken off the electrodes alone."""
    declared_rate_hz: float | None = None
    hides_loss: bool = False
    """Packets may be missing with nothing to show it but a lower rate."""
    stamp: int | None = None
    stamp_unit_s: float | None = None
    """None unless the column's name gives the unit."""
    date: int | None = None
    """The date, where the column `stamp` has only the time of day."""
    is_counted: bool = False
    """Samples are evenly spaced but for skips of `counter`; stamps show only pauses."""
    counter: int | None = None
    wraps_at: int | None = None
    epoch: int | None = None
    valid: int | None = None
    """Zero marks a sample as lost."""
    interpolated: int | None = None
    markers: Sequence[int] = ()
    device: str | None = None
    """As `RawFile.device`."""
    notes: Sequence[str] = ()


def find_roles(table: TextTable, device: str | None) -> ColumnRoles:
    """Recognise an export by its content. Any other table is read by the names of its columns.

    `device` is the profile or BrainFlow board that the user named. Raises `UserError` if the file
    lacks what its program always writes, or does not fit the named board.
    """
    if is_easy(table):
        return _neuroelectrics(table)
    if has_board_shape(table, device):
        return _brainflow(table, device)
    name = table.path.name.lower()
    is_named_unicorn = device == "unicorn" or name.startswith("unicorn")
    stamp = _stamp_column(table)
    is_unstamped = stamp is None or not table.header
    if re.search(r"%\s*(OpenBCI|OBCI)", table.preamble, re.I) or table.find("exgchannel0"):
        return _openbci(table)
    if _has_unicorn_columns(table, stamp) or (is_named_unicorn and is_unstamped):
        return _unicorn(table)
    if not table.header and _has_neurosity_shape(table):
        return _neurosity(table, device)
    roles = _named(table, stamp) if table.header else _unnamed(table, stamp)
    if board := named_board(device):
        note = f"It is not laid out as BrainFlow's files are; {board.name} gives only the rate."
        rate_hz = roles.declared_rate_hz or board.rate_hz
        roles = replace(roles, declared_rate_hz=rate_hz, notes=[*roles.notes, note])
    if table.find("raw(tp9|af7|af8|tp10)"):
        return _mind_monitor(table, roles)
    if table.find("(eeg)?interpolated") and table.find("(eeg)?counter"):
        return _emotiv(table, roles)
    if table.find(r"time\d+hz") or (table.find("times") and table.find("samplingrate")):
        return replace(roles, format_name="OpenViBE CSV")
    if re.fullmatch(r"time:[\dx:]+", "".join(table.header[:1]), re.I):
        raise UserError(
            f"{table.path} holds OpenViBE's spectra or features, and not its signal. "
            "Record again, with the CSV File Writer connected to the raw signal."
        )
    return roles


def _first(columns: Sequence[int]) -> int | None:
    return columns[0] if columns else None


# Any table.


def _stamp_column(table: TextTable) -> int | None:
    """Of several, the first that changes from row to row."""
    columns = range(len(table.first_row))
    dated = [column for column in columns if is_time(table.first_row[column])]
    named = table.find(_STAMP_NAMES)
    if not table.header:
        named = [column for column in columns if _holds_stamps(table, column)]
    cells = {column: table.top_cells(column) for column in (*named, *dated)}
    usable = [
        column for column, top in cells.items() if any(is_number(x) or is_time(x) for x in top[:9])
    ]
    finest = max((len(set(cells[column])) for column in usable), default=0)
    return _first([column for column in usable if 2 * len(set(cells[column])) > finest])


def _holds_stamps(table: TextTable, column: int) -> bool:
    """In a table without names: Unix time, or a first column that rises by fractions."""
    values = np.array([number_in(cell) for cell in table.top_cells(column)])
    values = values[np.abs(values) < 1e20]
    if len(values) < 2:
        return False
    if any(is_unix_time(values[0] * unit_s) for unit_s in _TIME_UNITS):
        return True
    steps = np.diff(values)
    return column == 0 and bool(np.all(steps >= 0) and 0 < np.median(steps) < 0.5)


def _named(table: TextTable, stamp: int | None) -> ColumnRoles:
    """muse-lsl's columns, which other scripts use too: stamps, labelled channels, markers."""
    markers, rate = marker_columns(table), table.find(f"({_RATE_NAMES})(hz)?")
    other = {*table.find(_STAMP_NAMES), stamp, *markers, *rate}
    # A column of that name may hold Unix time instead.
    epochs = [x for x in table.find("epoch") if len(set(table.top_cells(x)[:4])) == 1]
    epoch = None if stamp is None else _first(epochs)
    other.add(epoch)
    other.update(table.find("event(date|duration)"))
    labels, units, channels = [], [], []
    for column, name in enumerate(table.header):
        label, unit = found.groups() if (found := _UNIT.fullmatch(name)) else (name, "uV")
        is_numeric = is_number("".join(table.top_cells(column)[:1]))
        if name and column not in other and (standard_name(label) or is_numeric):
            labels.append(label)
            units.append(unit)
            channels.append(column)
    not_eeg = {*table.find(_COUNT_NAMES), *table.find(_DEVICE_NAMES)}
    if len(numbered := table.find(_NUMBERED_EEG)) > 1 and not any(map(standard_name, labels)):
        not_eeg = set(channels) - set(numbered)
    stamp_name = "" if stamp is None else "".join(table.header[stamp : stamp + 1])
    stamp_units_s = (
        unit_s
        for unit_s, spelt in _TIME_UNITS.items()
        # In `timestamps`, the last letter is a plural.
        if re.fullmatch(rf"({_STAMP_STEMS}|unix|epoch)({spelt})", plain_name(stamp_name))
        and plain_name(stamp_name) != "timestamps"
    )
    dates = (column for column, cell in enumerate(table.first_row) if is_date(cell))
    is_muse = {"TP9", "AF7", "AF8", "TP10"} <= {standard_name(label) for label in labels}
    return ColumnRoles(
        "muse-lsl CSV" if is_muse and stamp_name == "timestamps" else "Text table",
        channels,
        labels,
        units,
        ["aux" if column in not_eeg else "" for column in channels],
        declared_rate_hz=_declared_rate_hz(table, stamp_name, rate),
        hides_loss=is_muse,
        stamp=stamp,
        stamp_unit_s=next(stamp_units_s, None),
        date=next((column for column in dates if column in table.find("date|day")), None),
        epoch=epoch,
        markers=markers,
    )


def _declared_rate_hz(table: TextTable, stamp_name: str, rate_columns: list[int]) -> float | None:
    """From OpenViBE's `Time:256Hz`, a column of rates, or a line above the header."""
    number = r"(\d{1,9}(?:\.\d+)?)(?!\d|\s*khz)"
    above = re.search(
        rf"\b(?:{_RATE_NAMES})[\s_]*(?:hz|[(\[]hz[)\]])?[\s\"]{{0,9}}[:=,;\t][\s\",;]{{0,9}}(?:eeg_)?{number}",
        "\n".join(table.preamble.split("\n")[: -1 if rate_columns else None]),
        re.IGNORECASE,
    )
    in_name = re.search(rf"{number}\s*hz", stamp_name, re.IGNORECASE)
    texts = [
        *(found[1] for found in (in_name, above) if found),
        *(cell for column in rate_columns for cell in table.top_cells(column)[:1]),
    ]
    return next((rate_hz for rate_hz in map(number_in, texts) if 0 < rate_hz < 1e10), None)


def _unnamed(table: TextTable, stamp: int | None) -> ColumnRoles:
    numeric = [column for column, cell in enumerate(table.first_row) if is_number(cell)]
    return ColumnRoles(
        "Text table",
        [column for column in numeric if column != stamp],
        declared_rate_hz=_declared_rate_hz(table, "", []),
        stamp=stamp,
        notes=[] if stamp is None else [f"Column {stamp + 1} is taken for the timestamps."],
    )


# Programs whose columns have names.


def _contact_columns(table: TextTable) -> list[int]:
    """A script may have put words in the place of the grades, and those are left out."""
    return [
        column
        for column, name in enumerate(table.header)
        if reported_contact(name) and any(map(is_number, table.top_cells(column)))
    ]


def _mind_monitor(table: TextTable, roles: ColumnRoles) -> ColumnRoles:
    channels = table.find("raw(tp9|af7|af8|tp10|fp1|fp2)")
    contacts = _contact_columns(table)
    return replace(
        roles,
        format_name="Mind Monitor CSV",
        channels=channels + contacts,
        labels=[plain_name(table.header[column])[3:].upper() for column in channels]
        + [table.header[column] for column in contacts],
        units=(),
        types=(),
        zero_uv=_MIND_MONITOR_ZERO_UV,
        hides_loss=True,
        device="muse",
        notes=[f"Mind Monitor's offset of {_MIND_MONITOR_ZERO_UV:.1f} µV is subtracted."],
    )


def _emotiv(table: TextTable, roles: ColumnRoles) -> ColumnRoles:
    """An export may have 150 columns of quality, band power and motion beside the EEG."""
    channels = [column for column, name in enumerate(table.header) if standard_name(name)]
    # The older programs split the time into seconds and milliseconds.
    is_split = table.find("timestamps") and table.find("timestampms")
    roles = replace(
        roles,
        format_name="EmotivPRO CSV",
        stamp=None if is_split else roles.stamp,
        interpolated=table.find("(eeg)?interpolated")[0],
    )
    if not channels:
        return roles
    channels += _contact_columns(table)
    labels = [table.header[column] for column in channels]
    # Without its first line, the file has been through a script that may have changed the unit.
    device = "emotiv" if "title:" in table.preamble.lower() else None
    return replace(roles, channels=channels, labels=labels, units=(), types=(), device=device)


def _openbci(table: TextTable) -> ColumnRoles:
    rate = re.search(r"Sample\s+Rate\s*=\s*(\d{1,9}(?:[.,]\d+)?)", table.preamble, re.I)
    channels = table.find(r"exgchannel(?P<n>\d{1,4})") or list(
        range(1, 1 + _openbci_channel_count(table))
    )
    # Before version 5 there are no names, and the last column may be Unix time in milliseconds.
    is_stamped = not table.header and re.fullmatch(r"\d{13}", table.first_row[-1])
    stamps = [len(table.first_row) - 1] if is_stamped else table.find("timestamp")
    # Where there is none, the time of day serves.
    stamps = [x for x in stamps if is_number("".join(table.first_row[x : x + 1]))]
    stamps += [column for column, cell in enumerate(table.first_row) if is_time(cell)]
    # The Ganglion's index counts packets and not samples.
    is_ganglion = len(channels) == _GANGLION_CHANNELS
    return ColumnRoles(
        "OpenBCI GUI text",
        channels,
        _labels(table, channels),
        declared_rate_hz=number_in(rate[1]) if rate else None,
        hides_loss=is_ganglion,
        stamp=_first(stamps),
        is_counted=True,
        counter=None if is_ganglion else (table.find("sampleindex") or [0])[0],
        wraps_at=_OPENBCI_WRAP,
        markers=marker_columns(table),
        device="openbci",
    )


def _openbci_channel_count(table: TextTable) -> int:
    stated = re.search(r"Number\s+of\s+channels\s*=\s*(\d{1,9})", table.preamble, re.I)
    room = sum(is_number(cell) for cell in table.first_row[1:])
    # The oldest headers do not say. At most seven other numbers follow the EEG.
    count = int(stated[1]) if stated else 16 if room >= 16 else 8 if room >= 8 else 4
    if not 0 < count <= room:
        raise UserError(
            f"{table.path} should have {count} channels after the sample index, but its first row "
            f"has {room} numbers there. Export it again."
        )
    return count


def _has_unicorn_columns(table: TextTable, stamp: int | None) -> bool:
    if table.header:
        is_numbered = len(table.find(r"eeg\d+")) == _UNICORN_CHANNELS
        has_status = bool(table.find("validationindicator|valid") and table.find("counter|cnt"))
        return has_status or (is_numbered and stamp is None)
    if len(table.first_row) not in (_UNICORN_VALID + 1, _UNICORN_VALID + 2):
        return False
    valid = [number_in(cell) for cell in table.top_cells(_UNICORN_VALID)]
    return _counts_rows(table, _UNICORN_COUNTER) and 2 * valid.count(1) > len(valid)


def _counts_rows(table: TextTable, column: int) -> bool:
    values = [number_in(cell) for cell in table.top_cells(column)]
    steps = [later - earlier for earlier, later in pairwise(values)]
    return 2 * steps.count(1) > len(steps)


def _unicorn(table: TextTable) -> ColumnRoles:
    width = len(table.header or table.first_row)
    if table.header:
        named = [column for column, name in enumerate(table.header) if standard_name(name)]
        channels = [*table.find(r"eeg(?P<n>\d{1,4})"), *named]
        counter, valid = table.find("counter|cnt"), table.find("validationindicator|valid")
        markers = marker_columns(table)
    else:
        channels = list(range(min(width, _UNICORN_CHANNELS)))
        counter, valid = ([_UNICORN_COUNTER], [_UNICORN_VALID]) if width in (17, 18) else ([], [])
        markers = [width - 1] if width in (9, 18) else []
    if not channels:
        raise UserError(
            f"{table.path} has no EEG columns. Name them EEG 1 to EEG 8, or Fz, C3, ..."
        )
    return ColumnRoles(
        "Unicorn Recorder CSV",
        channels,
        _labels(table, channels),
        declared_rate_hz=_UNICORN_RATE_HZ,
        is_counted=True,
        counter=_first(counter),
        valid=_first(valid),
        markers=markers,
        device="unicorn",
    )


def _labels(table: TextTable, columns: Sequence[int]) -> list[str]:
    """The names that a person gave the columns; none where they are just the program's numbers."""
    names = [table.header[column] for column in columns if column < len(table.header)]
    return names if any(map(standard_name, names)) else []


# Programs whose columns have none.


def _has_neurosity_shape(table: TextTable) -> bool:
    """A count, eight channels, a marker that is mostly empty, and Unix time in milliseconds."""
    row = table.first_row
    if len(row) != len(_CROWN) + 3 or not is_unix_time(number_in(row[-1]) / 1000):
        return False
    codes = [cell for cell in table.top_cells(len(row) - 2) if number_in(cell) != 0]
    return _counts_rows(table, 0) and 2 * len(codes) < len(table.top_rows)


def _neurosity(table: TextTable, device: str | None) -> ColumnRoles:
    last, board = len(table.first_row) - 1, named_board(device)
    names = board.eeg_names if board and len(board.eeg_names) == len(_CROWN) else ()
    assumed = (
        f"It names no electrodes, so the Neurosity Crown's are assumed ({', '.join(_CROWN)}). "
        "For another headset, give --montage."
    )
    return ColumnRoles(
        "Neurosity CSV",
        range(1, last - 1),
        names or _CROWN,
        stamp=last,
        markers=[last - 1],
        device="generic",
        notes=[] if names else [assumed],
    )


def _neuroelectrics(table: TextTable) -> ColumnRoles:
    layout, last = easy_layout(table), len(table.first_row) - 1
    return ColumnRoles(
        "Neuroelectrics .easy",
        range(layout.n_channels),
        layout.labels,
        [layout.unit] * layout.n_channels,
        declared_rate_hz=layout.rate_hz,
        stamp=last,
        markers=[last - 1],
        device="generic",
        notes=layout.notes,
    )


def _brainflow(table: TextTable, device: str | None) -> ColumnRoles:
    board, notes = board_of_file(table, device)
    width = len(table.first_row)
    family = board.name.split("-")[0]
    roles = ColumnRoles(
        f"BrainFlow file ({board.name})",
        board.eeg_rows,
        # OpenBCI's places are only the usual ones, which its profile assumes with a note.
        () if board.profile == "openbci" else board.eeg_names,
        units=(board.unit,) * len(board.eeg_rows),
        declared_rate_hz=board.rate_hz,
        hides_loss=family in ("ganglion", "muse"),
        device="openbci" if family == "ganglion" else board.profile,
        notes=notes,
    )
    if width == len(board.eeg_rows):
        return replace(roles, channels=range(width))
    has_counter = family in ("cyton", "synthetic", "unicorn")  # Others count packets.
    return replace(
        roles,
        stamp=board.timestamp_row,
        is_counted=has_counter or family == "ganglion",
        counter=board.counter_row if has_counter else None,
        wraps_at=None if family == "unicorn" else _OPENBCI_WRAP,
        markers=[x for x in (board.trigger_row, board.marker_row) if x and x < width],
    )
