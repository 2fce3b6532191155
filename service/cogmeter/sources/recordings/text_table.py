"""A long table of numbers in a text file, as its program wrote it or a spreadsheet saved it."""

import csv
import math
import re
from collections.abc import Generator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from statistics import median_high

from cogmeter.errors import UserError
from cogmeter.sources.recordings.text_dates import is_date, is_time
from cogmeter.sources.recordings.text_lines import check_gzip, is_gzip, read_records

# A comma and a space divide the cells of an OpenBCI GUI that runs with decimal commas.
_DELIMITERS = (";", "\t", "|", ", ", ",", " ")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|nan", re.IGNORECASE)
_MISSING = ("", "na", "n/a", "null", "none", "-", "nan", "nat")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_HEAD_LINES = 200


class TextTable:
    """Opening reads only the head: what stands above the numbers, and how they are written.

    The file may be packed with gzip. Its encoding, delimiter and decimal mark are found from its
    content.

    `preamble` is the lines above the numbers, and `header` names the columns. `first_row` and
    `top_rows` are the cells of the first rows of numbers. Once `rows` has reached the end, `notes`
    names the lines that it left out. Raises `UserError` if no row of numbers is near the top.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []
        if is_gzip(path):
            check_gzip(path)
        with closing(read_records(path)) as records:
            head = [line for _, line in islice(records, _HEAD_LINES)]
        first, self._delimiter = self._find_numbers(head)
        split = [_split(line, self._delimiter) for line in head]
        # pandas numbers the columns of a table that has no names, and by default its rows too.
        self._first_column = 0
        numbered = split[first][not split[first][0] :]
        if numbered == [str(n) for n in range(len(numbered))] and any(map(any, split[first + 1 :])):
            self._first_column = len(split[first]) - len(numbered)
            split = [row[self._first_column :] for row in split]
            split[first] = []
            first = next((n for n in range(first, len(split)) if any(split[n])), first)
        self.preamble = "\n".join(head[:first])
        self.first_row = _trimmed(split[first])
        self.top_rows = rows = [row for row in split[first:] if any(row)]
        # Events may have rows of their own, even before the first sample.
        while first and len(above := split[first - 1]) > 2 and is_time(above[0]):
            first -= 1
        self._first_line = first
        self.header = self._find_header(split[:first])
        """Empty if the columns have no names."""
        self._usual_width = median_high([len(row) for row in rows] or [0])
        marks = [_decimal_mark(cell) for row in rows for cell in row]
        self._mark = "," if marks.count(",") > marks.count(".") else "."

    def find(self, pattern: str) -> list[int]:
        """Return the indices of the columns whose names match.

        `pattern` is a regular expression for a whole `plain_name`. If it has a group `n`, the
        columns come in the order of that number.
        """
        names = map(plain_name, self.header)
        matches = ((column, re.fullmatch(pattern, name)) for column, name in enumerate(names))
        numbers = {column: hit.groupdict().get("n", 0) for column, hit in matches if hit}
        return sorted(numbers, key=lambda column: int(numbers[column]))

    def top_cells(self, column: int) -> list[str]:
        """The cells near the top of a column, counted from zero, without the missing ones."""
        cells = (row[column] for row in self.top_rows if column < len(row))
        return [cell for cell in cells if not is_missing(cell)]

    def _find_numbers(self, head: list[str]) -> tuple[int, str]:
        for index, line in enumerate(head):
            if re.match(r'"?[#%](?![A-Z/0]+[!?]|N/A)', line):  # A comment may number the channels.
                continue
            for delimiter in _DELIMITERS:
                filled = [cell for cell in _split(line, delimiter) if cell]
                cells = [cell for cell in filled if not (is_time(cell) or _is_date(cell))]
                count = sum(is_number(cell) for cell in cells)
                is_mixed = delimiter == ", " and any(
                    "," in cell and not is_number(cell) for cell in cells
                )
                is_mixed |= delimiter in (", ", " ") and "," in line and "." in line
                if delimiter == ", " and len(re.findall(r"\d,\d+, ", line)) >= 3:
                    is_mixed = False
                is_enough = count + any(map(is_time, filled)) >= 2
                if is_enough and count > 0.6 * len(cells) and not is_mixed:
                    return index, delimiter
        raise UserError(
            f"{self.path} holds no signal: its first {_HEAD_LINES} lines have no row of numbers. "
            "Give the raw EEG as the recording program saved it."
        )

    def _find_header(self, above: list[list[str]]) -> list[str]:
        """The fullest line above the numbers, since a title or a row of units may be there too."""
        # Emotiv's older programs list the names inside their line of metadata.
        if labels := re.search(r"\blabels:\s*(COUNTER [\w ]+)", self.preamble, re.IGNORECASE):
            return labels[1].split()
        rows = [row for row in map(_trimmed, above) if row and not _is_metadata(row)]
        named = [row for row in rows if not _is_comment(row[0])]
        if not named and rows and len(rows[-1]) == len(self.first_row):
            # NumPy writes the names as a comment.
            names = [rows[-1][0].lstrip("# "), *rows[-1][1:]]
            named = [names] if self._delimiter != " " and not names[0].startswith("%") else []
        header = max(named, key=lambda row: len(set(row)), default=[])
        if self._delimiter == " " and [name.lower() for name in header[:2]] == ["date", "time"]:
            header = header[1:]
        return header if len(header) >= max(2, len(self.first_row) / 3) else []

    def rows(self, needed: int) -> Generator[tuple[int, list[str]], None, None]:
        """Yield the line number and the cells of each row, padded with empty cells to `needed`.

        Raises `UserError` if a row has too many cells, or too few and is not the last.
        """
        most = len(self.header) or max(len(self.first_row), self._usual_width)
        fewest = min(most, self._usual_width)
        cut_short: UserError | None = None
        cut_line = n_skipped = 0
        with closing(read_records(self.path)) as records:
            for number, line in islice(records, self._first_line, None):
                cells = _split(line, self._delimiter)[self._first_column :] if line else []
                if not any(cells):
                    continue
                if _is_comment(cells[0]) or _trimmed(cells) == self.header:
                    n_skipped += 1
                    continue
                if cut_short:  # Only the last row may be cut short, as after a crash.
                    raise cut_short
                if cells[-1].startswith("/") and not any(cells[1:-1]):
                    # A Mind Monitor event belongs in the last column, however long its row is.
                    cells = [cells[0], *[""] * (most - 2), cells[-1]]
                if len(cells) >= fewest and not any(cells[most:]):
                    yield number, cells + [""] * (needed - len(cells))
                    continue
                cut_line, cut_short = (
                    number,
                    UserError(
                        f"{self.path}, line {number}: it has {len(cells)} cells where {most} are "
                        "expected. Fix or delete that line. "
                        "With decimal commas, divide cells by semicolons."
                    ),
                )
                if len(cells) > most:
                    raise cut_short
        if n_skipped:
            self.notes.append(f"Lines left out as comments or repeated headers: {n_skipped}.")
        if cut_line:
            self.notes.append(f"The last row, line {cut_line}, is cut short and was left out.")

    def numbers(self, cells: list[str], line: int) -> list[float]:
        """Read cells as numbers, or NaN if missing. Anything else is a `UserError` with `line`."""
        if self._mark == ".":
            try:
                return [float(cell) for cell in cells]
            except ValueError:
                pass
        return [self._number(cell, line) for cell in cells]

    def _number(self, cell: str, line: int) -> float:
        if is_missing(cell):
            return math.nan
        other = "," if self._mark == "." else "."
        text = cell
        # Beside a decimal mark, the other sign can only group thousands.
        if re.fullmatch(rf"[-+]?\d{{1,3}}([{other}'\s]\d{{3}})+[{self._mark}]\d*", cell):
            text = re.sub(rf"[{other}'\s]", "", cell)
        try:
            if other not in text:
                return float(text.replace(",", "."))
        except ValueError:
            pass
        raise UserError(
            f"{self.path}, line {line}: {cell[:40]!r} is not a number like the others. Write it as "
            f"1234{self._mark}5, leave the cell empty, or use the file as it was first exported."
        )


def is_number(cell: str) -> bool:
    """Whether a stripped cell holds a number, with a decimal point or a decimal comma."""
    return len(cell) < 50 and bool(_NUMBER.fullmatch(cell) or _decimal_mark(cell))


def number_in(cell: str) -> float:
    """Read a stripped cell with either decimal mark, or return NaN."""
    if mark := _decimal_mark(cell):
        whole, _, fraction = cell.rpartition(mark)
        return float(re.sub(r"[.,'\s]", "", whole) + "." + fraction)
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan


def is_missing(cell: str) -> bool:
    """Whether a stripped cell is empty, or says that it has no value."""
    return cell.lower() in _MISSING or bool(_SPREADSHEET_ERROR.fullmatch(cell))


def plain_name(name: str) -> str:
    """Return a column's name in lower case, without spaces or punctuation."""
    return re.sub(r"[\W_]", "", name.lower())


def _is_date(cell: str) -> bool:
    return not is_number(cell) and is_date(cell)


def _is_metadata(row: list[str]) -> bool:
    """EmotivPRO's first line, of `key:value` pairs, may be longer than its header."""
    return row[0].lower().startswith("title:")


def _is_comment(first_cell: str) -> bool:
    return first_cell.startswith(("%", "#")) and not is_missing(first_cell)


def _decimal_mark(cell: str) -> str:
    found = re.fullmatch(r"[-+]?(?:\d{1,3}(?:[.,'\s]\d{3})+|\d*)([.,])\d+(?:[eE][-+]?\d+)?", cell)
    return found[1] if found else ""


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = line.split()
        if len(cells) > 1 and is_time(cells[1]) and is_date(cells[0]):
            cells[:2] = [" ".join(cells[:2])]
    else:
        cells = line.split(delimiter)
        if '"' in line and len(delimiter) == 1:
            with suppress(csv.Error):  # By another delimiter, a line break is outside the quotes.
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]
