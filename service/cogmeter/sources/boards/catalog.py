"""Loads BrainFlow, and looks up its boards by name. Nothing here connects to a board."""

import difflib
import importlib.resources
import re
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache
from typing import Any

from cogmeter.errors import UserError

SYNTHETIC, PLAYBACK, STREAMING = "synthetic", "playback", "streaming"

_OTHER_NAMES = {"playbackfile": PLAYBACK, "daisy": "cytondaisy", "unicornhybridblack": "unicorn"}
_MAKERS = ("openbci", "neurosity", "interaxon", "gtec")
_PROFILES = {
    "cyton*": "openbci",
    "muse-s-athena": "muse-athena",
    "muse-*": "muse",
    "unicorn": "unicorn",
}
"""Device profiles, by the first pattern that fits a board's name. Others would bring the wrong
rails, or the scale of a bridge."""
EEGO = ("ant-neuro-*",)
NEUROSITY = ("crown", "notion-*")


@dataclass(frozen=True)
class Board:
    """What BrainFlow says of a board. A row of its data is a column of its files."""

    name: str
    """As `--device` takes it, such as `cyton-daisy`."""
    id: int
    rate_hz: float
    row_count: int
    eeg_rows: tuple[int, ...]
    eeg_names: tuple[str, ...]
    """One for each EEG row, or empty. For OpenBCI they are only the usual places."""
    timestamp_row: int
    """Unix time. For most boards, it is when the computer received the sample."""
    marker_row: int
    """What a program has inserted through BrainFlow; 0 where there is no marker."""
    counter_row: int | None
    """The packet's number."""
    sensor_rows: tuple[tuple[str, int], ...] = ()
    """The type and the row of each input for ECG, EOG or EMG that is not among `eeg_rows`."""

    @property
    def profile(self) -> str:
        """The name of the device profile that has its rails and bandwidth."""
        return next((x for name, x in _PROFILES.items() if self.is_among([name])), "generic")

    @property
    def unit(self) -> str:
        """Of the EEG rows. BrainFlow promises microvolts, but passes on an eego's values as is."""
        return "volts" if self.is_among(EEGO) else "microvolts"

    @property
    def is_unit_known(self) -> bool:
        """Whether `unit` has been checked against BrainFlow's source."""
        return self.is_among([*_PROFILES, *EEGO])

    @property
    def trigger_row(self) -> int | None:
        """The device's own codes, in its one `other_channels` row. A code may be held."""
        return self.timestamp_row - 1 if self.is_among([*EEGO, *NEUROSITY]) else None

    def is_among(self, patterns: Iterable[str]) -> bool:
        return any(fnmatchcase(self.name, pattern) for pattern in patterns)


@cache
def load_brainflow() -> Any:
    """BrainFlow's module `board_shim`, with its library loaded and its own log turned off.

    Raises `UserError` if BrainFlow is not installed, or does not run on this computer.
    """
    try:
        from brainflow import board_shim
    except ImportError:
        raise UserError(
            "This needs BrainFlow, which is not installed. "
            'In the clone of cogmeter, run: pip install ".[boards]"'
        ) from None
    # It asks for the files of a module, which Python 3.11 gives only for a package. It then falls
    # back on pkg_resources, which setuptools no longer has.
    board_shim.files = lambda _: importlib.resources.files("brainflow")
    try:
        board_shim.BoardShim.disable_board_logger()
    except OSError as error:
        raise UserError(
            f"BrainFlow's library does not load on this computer ({error}). On Linux its package "
            "is for x86-64 only. Build BrainFlow from source, as its manual describes."
        ) from None
    return board_shim


def board_name(typed: str | int) -> str:
    """Our name for a board that is typed as `cyton`, `CYTON_BOARD`, `0` or the like.

    If there is no such board, a `UserError` lists the near names.
    """
    ids = board_ids()
    known = {_letters(name): name for name in ids}
    text = str(typed).strip()
    if re.fullmatch(r"-?\d+", text):
        known, key = {str(number): name for name, number in ids.items()}, text
    else:
        key = _letters(text)
        key = _OTHER_NAMES.get(key, key)
    if key in known:
        return known[key]
    near = [x for x in known if key and key in x] or difflib.get_close_matches(key, known, n=5)
    if near and not key.lstrip("-").isdecimal():
        remedy = f"Did you mean {', '.join(sorted(known[x] for x in near))}?"
    else:
        remedy = f"The boards are {', '.join(sorted(ids))}."
    raise UserError(f"BrainFlow has no board {text!r}. {remedy}")


@cache
def board_ids() -> dict[str, int]:
    """BrainFlow's number for each board, by cogmeter's name for it."""
    return {
        member.name.lower().replace("_board", "").replace("_file", "").replace("_", "-"): int(
            member
        )
        for member in load_brainflow().BoardIds
        if member.name != "NO_BOARD"
    }


def find_board(typed: str | int) -> Board:
    """Describe a board's rows. Raises `UserError` if it is unknown, or has no EEG of its own."""
    name = board_name(typed)
    number = board_ids()[name]
    if name in (PLAYBACK, STREAMING):
        raise UserError(
            f"The board {name!r} only passes on the signal of another. Name the board that "
            "recorded it, such as cyton."
        )
    rows = load_brainflow().BoardShim.get_board_descr(number)
    if not (eeg_rows := tuple(rows.get("eeg_channels", ()))):
        raise UserError(f"The board {name!r} records no EEG. Choose another.")
    names = tuple(rows.get("eeg_names", "").split(","))
    kinds = ("EMG", "EOG", "ECG")
    sensors = {row: kind for kind in kinds for row in rows.get(f"{kind.lower()}_channels", ())}
    return Board(
        name,
        number,
        float(rows["sampling_rate"]),
        rows["num_rows"],
        eeg_rows,
        names if len(names) == len(eeg_rows) and all(names) else (),
        rows["timestamp_channel"],
        rows["marker_channel"],
        rows.get("package_num_channel"),
        tuple((kind, row) for row, kind in sorted(sensors.items()) if row not in eeg_rows),
    )


def _letters(name: str) -> str:
    letters = re.sub(r"[^a-z0-9]|board(ids)?", "", name.lower())
    return re.sub(f"^({'|'.join(_MAKERS)})(?=.)", "", letters)
