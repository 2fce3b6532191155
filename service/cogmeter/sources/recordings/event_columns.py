"""The columns of a table of events, as a spreadsheet, PsychoPy, BIDS or pandas gives it."""

import csv
import io
import math
import re
import string
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cogmeter.eeg import Floats
from cogmeter.electrodes import standard_name
from cogmeter.errors import UserError
from cogmeter.sources.recordings.text_table import is_missing, number_in, plain_name
from cogmeter.textfile import encoding_of, read_text

UNITS_S = {"ms": 1e-3, "msec": 1e-3, "milliseconds": 1e-3, "min": 60.0, "minutes": 60.0}
UNIT = rf"(?:in)?(?P<unit>s|secs?|seconds|utc|hhmmss|mmss|{'|'.join(UNITS_S)})?"
ONSET = rf"onsets?(?:time)?{UNIT}"
OTHER_ONSETS = rf"(?:start(?:time)?|begin|(?:clock)?time|timestamp|datetime){UNIT}"
STOP = rf"(?:stop|end|offset)(?:time)?{UNIT}"
_PSYCHOPY_TIME = re.compile(r".+\.started|thisrow\.t", re.IGNORECASE)
_HEAD_LINES = 50
_TRUTHS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_LONGEST_SAMPLE_S = 0.02
_PLAIN_CHARACTERS = {0x2212: "-", 0xA0: " "} | {
    ord(x) + 0xFEE0: x for x in string.ascii_letters + string.digits + ".:-"
}
"""For a typeset minus, a space that does not break, and the full-width forms of East Asia."""


class Column(NamedTuple):
    name: str
    """As it was typed."""
    cells: list[str]
    """Empty where there is no value."""

    def unit_s(self, pattern: str) -> float:
        """The unit of time that ends its name, which matches `pattern`."""
        found = re.fullmatch(pattern, plain_name(self.name))
        return UNITS_S.get(found["unit"] if found else "", 1.0)


@dataclass
class Columns:
    """A table by column. `notes` gathers what was assumed or left out while it is read."""

    name: str
    columns: list[Column]
    lines: list[int]
    """Each row's line in the file."""
    notes: list[str]
    delimiter: str = ","

    def take(self, pattern: str) -> Column | None:
        """Removes the first column with a value whose `plain_name` matches."""
        found = [x for x in self.columns if re.fullmatch(pattern, plain_name(x.name))]
        column = next((x for x in found if any(x.cells)), None)
        self.columns = [x for x in self.columns if x is not column]
        return column

    def numbers(self, column: Column) -> Floats:
        """(n_rows,), with NaN where a cell is no number. Yes and no are 1 and 0."""
        cells = [_bare(x) for x in column.cells]
        others = (_bare(x) for each in self.columns for x in each.cells)
        if grouped := [x for x in cells if _GROUPED.fullmatch(x)]:
            mark = _decimal_mark(cells) or _decimal_mark(others) or "." * (self.delimiter == ",")
            if thousands := {x for x in grouped if mark and mark not in x}:
                cells = [re.sub("[.,]", "", x) if x in thousands else x for x in cells]
                example = min(thousands)
                self.notes.append(
                    f"In {column.name} of {self.name}, {example} is read as "
                    f"{re.sub('[.,]', '', example)}. If it is a fraction, write it with '{mark}'."
                )
        numbers = np.array([number_in(x) if len(x) < 50 else math.nan for x in cells], float)
        return np.where(np.isfinite(numbers), numbers, math.nan)

    def measure(self, column: Column) -> Floats | None:
        """Its `numbers`, or None if most of its cells are text."""
        if all(x.endswith("ms") for x in column.cells if x):  # Mixed units would not compare.
            column = column._replace(cells=[x.removesuffix("ms").strip() for x in column.cells])
        numbers = self.numbers(column)
        odd = [(i, x) for i, x in enumerate(column.cells) if x and math.isnan(numbers[i])]
        if len(odd) >= np.isfinite(numbers).sum():
            return None
        if odd:
            self.notes.append(
                f"Cells of {column.name} in {self.name} that are no number are left out: "
                f"{len(odd)}, such as {odd[0][1][:30]!r} in line {self.lines[odd[0][0]]}."
            )
        return numbers


def read_columns(source: Any) -> Columns:
    """From a path or a pandas DataFrame. Raises `UserError` if it has no column of onsets."""
    if isinstance(source, str | Path):
        name, text = Path(source).name, read_text(Path(source).expanduser(), "events file")
    elif hasattr(source, "to_csv") and hasattr(source, "columns"):
        frame = source.reset_index(drop=not any(source.index.names))
        spans = {x: frame[x].dt.total_seconds() for x in frame.select_dtypes("timedelta")}
        name, text = "the table of events", frame.assign(**spans).to_csv(index=False)
    else:
        raise UserError(f"events is a {type(source).__name__}. Give a path or a DataFrame.")
    lines = text.translate(_PLAIN_CHARACTERS).split("\n")
    headers = (_find_header(lines, x) for x in (ONSET, OTHER_ONSETS, STOP))
    if not (header := next(filter(None, headers), None)):
        first = next((x for x in lines if x.strip()), "")[:80]
        raise UserError(
            f"{name} has no column onset: it begins with {first!r}. Put the names of the columns "
            "above the rows, and call the time at which each event begins onset."
        )
    number, delimiter, names = header
    rows = _rows(name, lines[number + 1 :], number + 2, delimiter, names)
    if not rows:
        raise UserError(f"{name} lists no events. Add a row for each block or trial.")
    columns: list[Column] = []
    for index, typed in enumerate(names):
        n_before = names[:index].count(typed)
        cells = [row[index] if index < len(row) else "" for row in rows.values()]
        # "none" is a usual name for a condition, and "None" is how PsychoPy writes no response.
        cells = ["" if is_missing(x) and x != "none" else x for x in cells]
        columns.append(Column(f"{typed} ({n_before + 1})" if typed and n_before else typed, cells))
    return Columns(name, columns, list(rows), [], delimiter)


def is_events_table(path: Path) -> bool:
    """Whether a text file has onsets and no electrodes, and its rows are too far apart for EEG."""
    try:
        with path.open("rb") as file:
            head = file.read(2**15)
    except OSError:
        return False
    lines = head.decode(encoding_of(head), "replace").splitlines()
    if not (header := _find_header(lines, ONSET)):
        return False
    number, delimiter, names = header
    if sum(bool(standard_name(x)) for x in names) >= 2:
        return False
    place = next(i for i, x in enumerate(names) if _is_onset(x, ONSET))
    rows = (_cells(x, delimiter) for x in lines[number + 1 : number + _HEAD_LINES])
    steps_s = np.abs(np.diff([number_in(x[place]) for x in rows if len(x) > place]))
    return bool(np.sum(steps_s < _LONGEST_SAMPLE_S) <= 0.9 * len(steps_s))


def _is_onset(name: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, plain_name(name)) or _PSYCHOPY_TIME.fullmatch(name))


def _find_header(lines: Sequence[str], pattern: str) -> tuple[int, str, list[str]] | None:
    """The index, delimiter and names of the fullest line that names the onsets."""
    found = []
    for (number, line), delimiter in product(enumerate(lines[:_HEAD_LINES]), "\t;,|"):
        names = [x.lstrip("#\ufeff ") for x in _cells(line, delimiter)]
        whole = [x for x in names if not re.search(r"[\t;|]|,.*\.started", x)]
        if any(_is_onset(x, pattern) for x in whole):
            found.append((number, delimiter, names))
    return max(found, key=lambda x: sum(map(bool, x[2])), default=None)


def _cells(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        return [x.strip() for x in cells]
    return []


def _rows(
    name: str, lines: Sequence[str], line: int, delimiter: str, names: list[str]
) -> dict[int, list[str]]:
    """By the number of their line, without blank rows, comments and repeated headers."""
    body = io.StringIO("\n".join(lines) + "\n")
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    rows, first = {}, line
    try:
        for typed in reader:
            cells = [" ".join(x.split()) for x in typed]
            is_comment = cells and cells[0].startswith("#") and not is_missing(cells[0])
            if any(x.count("\n") > 1 and x.count(delimiter) >= len(names) for x in typed):
                raise csv.Error("a double quote is not closed")
            if any(cells) and not is_comment and cells != names:
                if any(cells[len(names) :]):
                    raise csv.Error(f"it has {len(cells)} cells and there are {len(names)} columns")
                rows[line] = cells
            line = first + reader.line_num
    except csv.Error as error:
        raise UserError(
            f"{name}, line {line}: {error}. Put a cell that holds {delimiter!r} between two "
            "double quotes. With decimal commas, divide the cells by semicolons."
        ) from None
    return rows


def _bare(cell: str) -> str:
    """Without a unit, or the brackets in which PsychoPy writes a list of one response."""
    cell = re.sub(r"^\[(.*)\]$|^'", r"\1", cell)
    cell = re.sub(r"(?<=\d) ?(s|secs?|seconds|%)$", "", cell, flags=re.IGNORECASE)
    if re.fullmatch(r"[-+]?\d{1,3}(?:([.,])\d{3}(?:\1\d{3})+|(?:[' \u202f]\d{3})+)", cell):
        return re.sub(r"[.,'\s]", "", cell)
    return _TRUTHS.get(cell.lower(), cell)


def _decimal_mark(cells: Iterable[str]) -> str:
    """The one that the numbers show beyond doubt, if there is one."""
    plain = (x for x in cells if not _GROUPED.fullmatch(x))
    marks = {found[1] for x in plain if (found := re.fullmatch(r"[-+]?[\d.,]*([.,])\d+", x))}
    return marks.pop() if len(marks) == 1 else ""
