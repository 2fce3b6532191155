"""The lines of a long text file in any Unicode encoding, which may be packed with gzip."""

import gzip
import io
import re
import zlib
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path

from cogmeter import limits
from cogmeter.errors import UserError
from cogmeter.textfile import encoding_of

_LONGEST_LINE = 2**16
_MOST_LINES_IN_A_CELL = 100
_OPENING_QUOTE = re.compile(r'(^|[,;\t|]) ?"')
_BETWEEN_NUMBERS = re.compile(r"\d[,;\t|] ?[-+]?(?=\d)")


def is_gzip(path: Path) -> bool:
    """Whether a file is packed. Its ending does not tell: browsers unpack what they download."""
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def check_gzip(path: Path) -> None:
    """Unpack a file without keeping anything, which is many times quicker than reading its rows.

    Raises `UserError` if it is cut short or damaged, or unpacks to more than the limits allow.
    """
    size, is_too_large = 0, False
    try:
        with path.open("rb") as packed, gzip.open(packed) as file:
            while not is_too_large and (piece := file.read(2**20)):
                size += len(piece)
                by_ratio = max(limits.MAX_GZIP_RATIO * packed.tell(), limits.MAX_TEXT_FILE_BYTES)
                is_too_large = size > min(by_ratio, limits.MAX_UNPACKED_TEXT_BYTES)
    except EOFError:
        raise UserError(
            f"{path} is cut short: its gzip data stops before the end. Copy or download it again."
        ) from None
    except (OSError, zlib.error) as error:
        raise UserError(
            f"{path} is a damaged gzip file ({error}). Copy or download it again."
        ) from None
    if is_too_large:
        raise UserError(
            f"{path} unpacks to more than the limit, which is "
            f"{limits.MAX_UNPACKED_TEXT_BYTES / 2**30:g} GiB or {limits.MAX_GZIP_RATIO} times its "
            "packed size. If you trust it, unpack it and give the unpacked file."
        )


def read_records(path: Path) -> Generator[tuple[int, str], None, None]:
    """Yield each line with its number, from a text file or a gzip that passed `check_gzip`.

    The lines of a quoted cell stay together. A quote that is not closed before the next row of
    numbers is an ordinary character, so that it cannot swallow samples. Raises `UserError` if a
    line is too long to be a row of samples.
    """
    with closing(_read_lines(path)) as lines:
        numbered = enumerate(lines, start=1)
        ahead: deque[tuple[int, str]] = deque()
        while record := ahead.popleft() if ahead else next(numbered, None):
            number, line = record
            if line.count('"') % 2 and _OPENING_QUOTE.search(line):
                rest = [ahead.popleft()[1] for _ in range(_lines_to_closing_quote(ahead, numbered))]
                line = "\n".join([line, *rest])
            yield number, line


def _lines_to_closing_quote(ahead: deque[tuple[int, str]], more: Iterator[tuple[int, str]]) -> int:
    """Zero if there is none. The lines that it takes from `more` are left in `ahead`."""
    for index in range(_MOST_LINES_IN_A_CELL):
        if index == len(ahead):
            if not (record := next(more, None)):
                break
            ahead.append(record)
        line = ahead[index][1]
        if len(_BETWEEN_NUMBERS.findall(line.partition('"')[0])) >= 2:
            break
        if line.count('"') % 2:
            return index + 1
    return 0


def _read_lines(path: Path) -> Generator[str, None, None]:
    with gzip.open(path) if is_gzip(path) else path.open("rb") as binary:
        encoding = encoding_of(binary.read(4096))
        binary.seek(0)
        # Numbers and the names that matter are ASCII, so a legacy code page does no harm.
        with io.TextIOWrapper(binary, encoding, errors="replace") as file:
            while line := file.readline(_LONGEST_LINE):
                if len(line) == _LONGEST_LINE and line.strip("\0"):
                    raise UserError(
                        f"{path} has a line of over {_LONGEST_LINE} characters. "
                        "Export it with one row for each sample."
                    )
                yield line.strip("\n\0\x1a\ufeff").replace("\u2212", "-")
