"""What the columns of Neuroelectrics' .easy file hold, by the .info file beside it.

A row has the EEG in nanovolts, perhaps three axes of acceleration and another sensor, then a marker
and Unix time in milliseconds.
"""

import re
from pathlib import Path
from typing import NamedTuple

from cogmeter.errors import UserError
from cogmeter.limits import MAX_TEXT_FILE_BYTES
from cogmeter.sources.recordings.samples import is_unix_time
from cogmeter.sources.recordings.text_table import TextTable, number_in
from cogmeter.textfile import encoding_of

_CHANNEL_COUNTS = (8, 20, 32)
_MOST_OTHER_SENSORS = 4
_MARKER_AND_TIME = 2


class EasyLayout(NamedTuple):
    n_channels: int
    labels: list[str]
    """Empty without an .info file."""
    unit: str
    rate_hz: float | None
    notes: list[str]


def is_easy(table: TextTable) -> bool:
    """By its ending or, if it was renamed, by its .info file."""
    if table.header:
        return False
    if table.path.name.lower().endswith((".easy", ".easy.gz")):
        return True
    is_stamped = is_unix_time(number_in("".join(table.first_row[-1:])) / 1000)
    return is_stamped and bool(_entry(_read_info(table.path), "EEG sampling rate"))


def easy_layout(table: TextTable) -> EasyLayout:
    """Raises `UserError` if the columns fit neither the .info file nor any of these devices."""
    info, room = _read_info(table.path), len(table.first_row) - _MARKER_AND_TIME
    names = dict(re.findall(r"(?im)^[ \t]*Channel (\d{1,4}):[ \t]*(\S*)", info))
    stated = _entry(info, "Number of EEG channels")
    usual = (n for n in _CHANNEL_COUNTS if 0 <= room - n <= _MOST_OTHER_SENSORS)
    count = int(stated) if re.fullmatch(r"\d{1,4}", stated) else len(names) or next(usual, 0)
    if not 0 < count <= room:
        raise UserError(
            f"{table.path} has {len(table.first_row)} columns, which do not fit "
            f"{f'the {count} channels of its .info file' if count else 'a Neuroelectrics device'}. "
            f"Keep the {_info_name(table.path)} that was recorded with it in the same folder."
        )
    # Channels keep their numbers on the device, even where only some are recorded.
    labels = [*names.values()]
    if names and len(names) != count:
        labels = [names.get(str(n + 1), "") for n in range(count)]
    rate_hz = number_in(_entry(info, "EEG sampling rate"))
    missing = (
        f"{_info_name(table.path)}, which names the electrodes, is not beside it. Its first "
        f"{count} columns are taken for EEG in nanovolts."
    )
    unit = _entry(info, "EEG units") or "nV"
    return EasyLayout(
        count, labels, unit, rate_hz if rate_hz > 0 else None, [] if info else [missing]
    )


def _info_name(path: Path) -> str:
    return re.sub(r"(?i)\.\w+(\.gz)?$", ".info", path.name)


def _read_info(path: Path) -> str:
    """Empty if there is none. A patient's name in it may be in any code page."""
    info = path.with_name(_info_name(path))
    for each in (info, info.with_suffix(".INFO")):
        try:
            with each.open("rb") as file:
                content = file.read(MAX_TEXT_FILE_BYTES)
        except OSError:
            continue
        return content.decode(encoding_of(content[:4096]), "replace")
    return ""


def _entry(info: str, key: str) -> str:
    """The first word after a key."""
    found = re.search(rf"(?im)^[ \t\ufeff]*{key}:[ \t]*(\S+)", info)
    return found[1] if found else ""
