"""Reads a training manifest, a CSV file of labelled spans, and orders its labels.

Labels are put in lower case, without a final full stop, and `event` keeps its case. Subjects or
sessions that differ only in case are the same. A path may have backslashes, and another case if
only one file fits. Rows that start with `#` are notes. Other columns are for a report, but a near
miss such as `subjcet` is an error, and so is a column `events` that names no tables. So is `1,250`
among decimal points, or `1.250` among decimal commas, since it can be read two ways.
"""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path, PureWindowsPath

from cogmeter.errors import UserError
from cogmeter.scoring.levels import NAMED_LEVELS
from cogmeter.sources.recordings.text_table import number_in
from cogmeter.textfile import read_text

BASELINE = "baseline"
_COLUMNS = ("path", "subject", "session", "label", "start", "stop")
_EVENT, _EVENTS = "event", "events"
_TABLE = re.compile(r"\.(csv|tsv|txt)\b", re.IGNORECASE)
_DELIMITERS = ",;\t|"
_MOST_TITLE_LINES = 50
_SECONDS = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(?:s|secs?|seconds)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")


@dataclass(frozen=True)
class Row:
    """One line of a manifest. Times are seconds from the start of the file; None is its edge."""

    path: Path
    subject: str
    session: str
    label: str
    """In lower case. Empty where the file's markers are the classes."""
    start_s: float | None
    stop_s: float | None
    event: str
    """A marker's text, in its own case."""
    line: int
    events: Path | None = None
    """The recording's table of events."""
    others: dict[str, str] = field(default_factory=dict, compare=False)
    """The cells of the other columns, by their names as typed."""


def read_manifest(path: str | Path) -> list[Row]:
    """Reads a manifest, with any usual delimiter, decimal mark and encoding.

    Paths are relative to its folder. Rows keep their order, and get one spelling for each subject
    and session. An error names the line.
    """
    path = Path(path)
    lines = read_text(path, "manifest").split("\n")
    header_line, delimiter, names = _find_header(path, lines)
    records = _records(path, lines, header_line, delimiter, names)
    if not records:
        raise UserError(f"{path} lists no recordings. Add one row for each labelled part.")
    times = [cells[key] for cells in records.values() for key in ("start", "stop")]
    mark = _decimal_mark(times, delimiter)
    rows = []
    for line, cells in records.items():
        try:
            rows.append(_row(cells, path.parent, line, mark))
        except ValueError as error:
            raise UserError(f"{path}, line {line}: {error}.") from None
    return _with_one_spelling(rows)


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    """The line, delimiter and names of the row that has the most of the expected columns."""
    candidates = [
        (number, delimiter, [_column_name(cell) for cell in line[:10_000].split(delimiter)])
        for number, line in enumerate(lines[:_MOST_TITLE_LINES], start=1)
        for delimiter in _DELIMITERS
    ]
    number, delimiter, names = max(candidates, key=lambda each: len({*each[2]} & {*_COLUMNS}))
    known = (*_COLUMNS, _EVENT)
    absent = [name for name in known if name not in names]
    # Other columns are the user's notes, unless they look like a slip for one that is absent.
    place = names.index(_EVENTS) if _EVENTS in names else len(names)
    below = (x for line in lines[number:] for x in line.split(delimiter)[place:])
    has_tables = any(map(_TABLE.search, below))
    for name in (x for x in names if x not in known and not (x == _EVENTS and has_tables)):
        if near := get_close_matches(name, absent, n=1, cutoff=0.75):
            raise UserError(
                f"{path}, line {number}: there is a column {name!r} and no column {near[0]}. "
                f"Rename it to {near[0]}, or, if it holds something else, to notes."
            )
    if missing := [name for name in _COLUMNS if name in absent]:
        raise UserError(
            f"{path} has no column {', '.join(missing)}. Its first row must be "
            f"{','.join(_COLUMNS)}; the cells of session, label, start and stop may be empty."
        )
    if twice := [name for name in known if names.count(name) > 1]:
        raise UserError(f"{path}, line {number}: two columns are named {twice[0]}. Delete one.")
    return number, delimiter, names


def _column_name(cell: str) -> str:
    name = cell.strip().strip("\"'#").strip().lower()
    return re.sub(r"^(start|stop)[\s_]*[(\[]?(s|sec|seconds)[)\]]?$", r"\1", name)


def _records(
    path: Path, lines: list[str], header_line: int, delimiter: str, names: list[str]
) -> dict[int, dict[str, str]]:
    """Each row's cells by name, under the number of its line."""
    body = io.StringIO("\n".join(lines[header_line:]))
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    header = next(csv.reader([lines[header_line - 1]], delimiter=delimiter, skipinitialspace=True))
    typed_names = {_column_name(x): x.strip() for x in header}
    keys = [x if x in (*_COLUMNS, _EVENT, _EVENTS) else typed_names.get(x, x) for x in names]
    width = max(index for index, name in enumerate(names) if name) + 1
    records, line = {}, header_line + 1
    try:
        for typed in reader:
            cells = [cell.strip() for cell in typed]
            is_header = [_column_name(cell) for cell in cells[:width]] == names[:width]
            if any(cells) and not is_header and not cells[0].startswith("#"):
                if any(cells[width:]):
                    raise csv.Error(f"it has {len(cells)} cells and there are {width} columns")
                record = dict(zip(keys, cells + [""] * width, strict=False))
                if any("\n" in record.get(name, "") for name in (*_COLUMNS, _EVENT)):
                    raise csv.Error("a cell runs on to the next line")
                records[line] = record
            line = header_line + reader.line_num + 1
    except csv.Error as error:
        raise UserError(
            f"{path}, line {line}: {error}. Write times with a decimal point, and put a cell "
            f"that holds {delimiter!r} between two double quotes."
        ) from None
    return records


def _decimal_mark(times: list[str], delimiter: str) -> str:
    """The mark that the file's unambiguous times use; failing those, what its delimiter implies."""
    plain = "".join(time for time in times if not _GROUPED.fullmatch(time))
    if ("," in plain) != ("." in plain):
        return "," if "," in plain else "."
    return "," if delimiter == ";" else "."


def _row(cells: dict[str, str], folder: Path, line: int, mark: str) -> Row:
    if not cells["path"]:
        raise ValueError("the path is empty. Name the recording in every row, or delete the row")
    if not cells["subject"]:
        raise ValueError("the subject is empty. Name the person in every row, as in s01")
    start_s, stop_s = (_seconds(key, cells[key], mark) for key in ("start", "stop"))
    if stop_s is not None and stop_s <= (start_s or 0):
        raise ValueError(
            f"it starts at {start_s or 0:g} s and stops at {stop_s:g} s. Give a stop after the "
            "start, both in seconds from the beginning of the file"
        )
    return Row(
        path=_locate(folder, cells["path"]),
        subject=_name(cells["subject"]),
        session=_name(cells["session"]),
        label=_label(cells["label"]),
        start_s=start_s,
        stop_s=stop_s,
        event=cells.get(_EVENT, ""),
        line=line,
        events=_locate(folder, cells[_EVENTS]) if cells.get(_EVENTS) else None,
        others={k: x for k, x in cells.items() if k and k not in (*_COLUMNS, _EVENT, _EVENTS)},
    )


def _seconds(column: str, cell: str, mark: str) -> float | None:
    if not cell:
        return None
    if (grouped := _GROUPED.fullmatch(cell)) and grouped[1] != mark:
        whole, decimal = cell.replace(grouped[1], ""), cell.replace(grouped[1], mark)
        raise ValueError(f"the {column} {cell!r} can be read two ways. Write {whole} or {decimal}")
    found = _SECONDS.fullmatch(cell.lower()) if len(cell) < 50 else None
    seconds = float(found[1].replace(",", ".")) if found else math.nan
    if not 0 <= seconds < math.inf:
        raise ValueError(
            f"the {column} {cell[:50]!r} is not a time in the file. Give seconds from its "
            f"beginning, as in 1290{mark}5, or leave the cell empty"
        )
    return seconds


def _locate(folder: Path, typed: str) -> Path:
    """The file that is meant, also where the manifest was written on another system."""
    try:
        path = folder / Path(typed.replace("\\", "/")).expanduser()
        if path.exists():
            return path
        if PureWindowsPath(typed).drive and not Path(typed).drive and typed[0] != "/":
            raise ValueError(
                f"{typed} is a path on a Windows machine. Give it relative to the manifest"
            )
        return _in_any_case(path)
    except (OSError, RuntimeError) as error:
        raise ValueError(f"the path {typed[:200]!r} cannot be used ({error}). Fix it") from None


def _in_any_case(path: Path) -> Path:
    """Windows and macOS find `S01.EDF` as `s01.edf`, so a manifest from there may say either."""
    if path.exists() or path.parent == path:
        return path
    folder, name = _in_any_case(path.parent), _plain(path.name).casefold()
    entries = folder.iterdir() if folder.is_dir() else ()
    found = [entry for entry in entries if _plain(entry.name).casefold() == name]
    return found[0] if len(found) == 1 else folder / path.name


def _name(cell: str) -> str:
    """A table that has been through pandas or a spreadsheet may say 1.0 for 1."""
    return re.sub(r"^(\d+)[.,]0$", r"\1", _plain(cell))


def _label(cell: str) -> str:
    return re.sub(r"(?<=\w)\.$", "", _name(unicodedata.normalize("NFKC", cell)).lower())


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())


def _with_one_spelling(rows: list[Row]) -> list[Row]:
    """`S01`, `s01` and `s01.` are one person; as two, they would leak between training and test."""
    subjects: dict[str, str] = {}
    sessions: dict[str, str] = {}
    return [
        replace(
            row,
            subject=subjects.setdefault(_label(row.subject).casefold(), row.subject),
            session=sessions.setdefault(_label(row.session).casefold(), row.session),
        )
        for row in rows
    ]


# The order of the labels.

_RANKS = {
    "rest": 0, "idle": 0, "low": 1, "easy": 1, "medium": 2, "mid": 2, "moderate": 2,
    "task": 3, "high": 3, "hard": 3, "difficult": 3, "overload": 4,
}  # fmt: skip


def as_names(names: Sequence[str]) -> tuple[str, ...]:
    """Reads an option that holds several names: a list, or one string with commas."""
    return tuple(x.strip() for x in names.split(",")) if isinstance(names, str) else tuple(names)


def label_numbers(labels: Iterable[str]) -> dict[str, float]:
    """Each label's number, or nothing unless all have one.

    Among numbers from 0 to 1, `low`, `medium` and `high` are 0, 0.5 and 1.
    """
    numbers = {x: NAMED_LEVELS.get(x, number_in(x[:50])) for x in labels}
    if any(x in NAMED_LEVELS for x in numbers):
        return numbers if all(0 <= x <= 1 for x in numbers.values()) else {}
    return numbers if all(map(math.isfinite, numbers.values())) else {}


def order_levels(labels: Iterable[str], given: Sequence[str] | None = None) -> tuple[str, ...]:
    """Orders two or more labels, which may repeat, from the lowest load to the highest.

    The user's `given` order wins, and may leave labels out. Otherwise they go by words such as low
    and high, or by a number as in `2-back`. If neither tells, that is a `UserError`.
    """
    found = sorted(set(labels))
    if given:
        given = [x.lower() if x.lower() in found else _label(x) for x in given]
        if len(set(given)) < max(len(given), 2) or not set(given) <= set(found):
            raise UserError(
                f"--classes names {', '.join(given)}, and the manifest has {', '.join(found)}. "
                "Name two or more of those, once each."
            )
        return tuple(given)
    if len(found) < 2:
        raise UserError(
            f"a model needs two levels of load or more, and the manifest has "
            f"{', '.join(found) or 'none'} beside the baseline. Add rows labelled low and high."
        )
    for rank in (_rank_by_word, label_numbers(found).get, _rank_by_number):
        ranks = {rank(label): label for label in found}
        known = sorted(key for key in ranks if key is not None)
        if len(known) == len(found):
            return tuple(ranks[key] for key in known)
    words = [x for x in found if not label_numbers([x]) or x in NAMED_LEVELS]
    if 0 < 2 * len(words) < len(found):
        raise UserError(
            f"most labels are numbers, which cannot be ordered with {', '.join(words)}. Give "
            "those rows a number or delete them, or list the labels from the lowest in --classes."
        )
    raise UserError(
        f"cannot tell which of the labels {', '.join(found)} means more load. "
        f"List them from lowest to highest: --classes {','.join(found)}"
    )


def _rank_by_word(label: str) -> int | None:
    return _RANKS.get(label)


def _rank_by_number(label: str) -> int | None:
    numbers = re.findall(r"\d+", label)
    return int(numbers[0]) if len(numbers) == 1 else None
