"""The lines of a long text file in any Unicode encoding, which may be packed with gzip."""

import gzip
import io
import zlib
from collections.abc import Generator
from pathlib import Path

from cogmeter import limits
from cogmeter.errors import UserError
from cogmeter.textfile import encoding_of

_LONGEST_LINE = 2**16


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


def read_lines(path: Path) -> Generator[str, None, None]:
    """Yield each line, without its ending, of a text file or a gzip that passed `check_gzip`.

    Raises `UserError` if a line is too long to be a row of samples.
    """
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
