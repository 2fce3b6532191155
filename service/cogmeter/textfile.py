"""The one place that turns a file that a person saved into text, or into a TOML table."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from cogmeter.errors import UserError
from cogmeter.limits import MAX_TEXT_FILE_BYTES

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_TOML_TOKEN = re.compile(
    r"""(?P<comment>\#.*)
    | (?P<space>[\u00a0\u202f])
    | '''[\s\S]*?''' | '[^'\n]*'
    | \"\"\"(?P<long>[\s\S]*?)\"\"\"
    | "(?P<folder>[^"\n]*\\)"(?=[ \t]*(?:\#[^"\n]*)?$)
    | "(?P<short>(?:[^"\\\n]|\\.)*)"
    """,
    re.VERBOSE | re.MULTILINE,
)
_MEANT_ESCAPE = re.compile(r'\\(?:[\\"\n]|u[0-9a-fA-F]{4}|U000[0-9a-fA-F]{5})')
_TOML_MISTAKES = (
    (
        r"[\u201c\u201d\u201e\u2018\u2019\u00ab\u00bb]",
        'Replace the curly quotes with plain ones, ".',
    ),
    (r"=\s*[-+]?\d+,\d+", "Write a decimal point, not a comma, and no thousands separator."),
    (r"(?i)=\s*(true|false|yes|no)\s*(#|$)", "Write true or false, in lower case."),
    (r"\\", "Put text with backslashes in single quotes, as in 'C:\\data'."),
    (r"=\s*[^\s\d\"'\[{+-]", 'Put text in quotes, as in name = "value".'),
)


def read_text(path: str | Path, what: str) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with lines ending in a line feed.

    `what` is what errors call the file, such as "manifest". Raises `UserError` if the file cannot
    be read, is over `MAX_TEXT_FILE_BYTES`, is not text or is in a legacy code page.
    """
    text = _read(path, what)
    _refuse_undecoded(text, path, what)
    return text


def read_toml(path: str | Path, what: str) -> dict[str, Any]:
    """Return a TOML file's table. Backslashes in a double-quoted Windows path stay as typed.

    It is read as by `read_text`. If it is not TOML, a `UserError` names the line and a remedy.
    """
    typed = _read(path, what)
    text = _TOML_TOKEN.sub(_as_meant, typed)
    _refuse_undecoded(text, path, what)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        lines = typed.rstrip().split("\n")
        number = min(int(place[1]), len(lines)) if place else len(lines)
        line = lines[number - 1]
        fixes = (fix for pattern, fix in _TOML_MISTAKES if re.search(pattern, line[:1000]))
        # The line is not quoted, because it may hold a password.
        key = re.match(r"\s*([\w.-]{1,40})\s*=", line)
        raise UserError(
            f"The {what} {path} is not valid TOML at line {number}{f' ({key[1]})' if key else ''}: "
            f"{str(error).partition(' (at ')[0][:120]}. {next(fixes, 'Fix that line.')}"
        ) from None


def encoding_of(head: bytes) -> str:
    """Tell the encoding of a file from its byte order mark, or from where zero bytes fall.

    Up to 4096 bytes are used. The result names a Python codec: "utf-8" unless they show another.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    head = head[:4096]
    zeros = tuple(0 < len(head[i::4]) < 2 * head[i::4].count(0) for i in range(4))
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]), "utf-8")


def _read(path: str | Path, what: str) -> str:
    """Bytes that are not UTF-8 are kept as lone surrogates, for the caller to check."""
    try:
        if Path(path).is_dir():
            raise UserError(f"The {what} {path} is a folder. Give a file.")
        with Path(path).open("rb") as file:
            content = file.read(MAX_TEXT_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise UserError(f"Cannot read the {what} {path}: {cause}. Check the path.") from error
    if len(content) > MAX_TEXT_FILE_BYTES:
        raise UserError(
            f"The {what} {path} is larger than the limit of {MAX_TEXT_FILE_BYTES // 2**20} MiB. "
            "Check that it is the right file."
        )
    encoding = encoding_of(content)
    try:
        text = content.decode(encoding, "surrogateescape" if "8" in encoding else "strict")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text or content.startswith(b"PK\x03\x04"):
        raise UserError(
            f"The {what} {path} is not a text file, or is damaged. "
            "Save it as plain text in UTF-8 (from a spreadsheet, as CSV UTF-8)."
        )
    return re.sub("\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def _refuse_undecoded(text: str, path: str | Path, what: str) -> None:
    if found := _UNDECODED.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise UserError(
            f"The {what} {path} is in a legacy code page: line {line} has the byte "
            f"0x{ord(found[0]) & 0xFF:02X}, which is another letter in each of them. "
            "Save the file as UTF-8 (from a spreadsheet, as CSV UTF-8)."
        )


def _as_meant(token: re.Match[str]) -> str:
    """Drops comments, and keeps backslashes: no setting wants the tab in `"C:\\test"`."""
    if token["comment"]:
        return ""
    if token["space"]:  # A no-break space comes with text pasted from a web page.
        return " "
    body = token["long"] or token["folder"] or token["short"] or ""
    if "\\" not in _MEANT_ESCAPE.sub("", body) and not re.match(r"[A-Za-z]:\\[^\\]", body):
        return token[0]
    quotes = '"""' if token["long"] else '"'
    return quotes + body.replace("\\", "\\\\").replace('"', '\\"') + quotes
