"""Standard electrode names (10-20, 10-10 and 10-05) and their places on a spherical head."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import cache

import numpy as np

from cogmeter.eeg import Floats, SignalInfo
from cogmeter.errors import UserError

_ROWS = (
    "Fp", "AFp", "AF", "AFF", "F", "FFC", "FC", "FCC", "C",
    "CCP", "CP", "CPP", "P", "PPO", "PO", "POO", "O",
)  # fmt: skip
# Over the temporal lobe, these rows spell their C as T.
_TEMPORAL_ROWS = {
    "FFC": "FFT", "FC": "FT", "FCC": "FTT", "C": "T", "CCP": "TTP", "CP": "TP", "CPP": "TPP",
}  # fmt: skip
_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_STEP_DEG = 18.0  # 10% of the arc from nasion to inion
_RING_DEG = 4 * _STEP_DEG  # from Cz down to the ring Fpz, T7, Oz, T8
_PREFIX = re.compile(r"^EEG[\s._:-]*")
_EAR_TO_EAR = re.compile(r"\b[AM][12]\s*-\s*[AM][12]$")
_REFERENCE_SUFFIX = re.compile(
    r"\s*[-_:/]\s*(REF\d?|LE|RE|AVG?|AR|CAR|[AM][12]|A1A2|M1M2|A12|0)$|\s*\(.*\)$"
)


def standard_name(label: str) -> str | None:
    """The 10-05 name for a label such as `EEG FP1-REF`, `Fp1.` or `T3`.

    None for any other label, and for a bipolar pair such as `Fpz-Cz`.
    """
    if _EAR_TO_EAR.search(label.upper()):
        return None
    bare = _REFERENCE_SUFFIX.sub("", _PREFIX.sub("", label.strip().upper())).strip(". ")
    return _names_by_upper_case().get(_OLD_NAMES.get(bare, bare))


def with_standard_names(info: SignalInfo) -> SignalInfo:
    """Respells labels such as `EEG Cz`. Raises `UserError` for one that is no electrode."""
    names: dict[str, str] = {}
    for label in info.channels:
        name = label if label in _positions() else standard_name(label)
        if name is None:
            raise UserError(
                f"the channel {label!r} is not an electrode of the 10-05 system. Give it a name "
                "such as Cz, or leave it out of SignalInfo and of the samples."
            )
        if name in names.values():
            raise UserError(f"two channels are the electrode {name}. Rename or leave out one.")
        names[label] = name
    if not names:
        raise UserError("SignalInfo has no channels. Give the name of each electrode.")
    auxiliary = (
        x._replace(electrode=names.get(x.electrode or "", x.electrode)) for x in info.auxiliary
    )
    return replace(info, channels=tuple(names.values()), auxiliary=tuple(auxiliary))


def electrode_pair(label: str) -> tuple[str, str] | None:
    """The two electrodes of a label such as `Fp1-F7`. One against an ear, `C3-A2`, is no pair."""
    parts = re.split(r"[\s:/_\N{EN DASH}-]+", re.sub(r"EEG[\s._:]*", "", label.upper()).strip())
    if standard_name(label) or len(parts) < 2:
        return None
    first, second = standard_name(parts[0]), standard_name(parts[1])
    # `A1-Fp1` is a socket and the electrode in it.
    return (first, second) if first and second and first not in ("A1", "A2") else None


def positions(names: Iterable[str]) -> Floats:
    """Unit vectors, (n_electrodes, 3): x to the right ear, y to the nose, z through Cz.

    After Oostenveld and Praamstra 2001, "The five percent electrode system for high-resolution EEG
    and ERP measurements".
    """
    return np.array([_positions()[name] for name in names]).reshape(-1, 3)


def distances_deg(first: Iterable[str], second: Iterable[str]) -> Floats:
    """The arcs between two sets of electrodes, (n_first, n_second). Cz to C3 is 36 degrees."""
    cosines = np.clip(positions(first) @ positions(second).T, -1.0, 1.0)
    return np.asarray(np.degrees(np.arccos(cosines)))


@cache
def _names_by_upper_case() -> dict[str, str]:
    return {name.upper(): name for name in _positions()}


def _point(from_top_deg: float, from_nose_deg: float) -> Floats:
    down, around = np.radians(from_top_deg), np.radians(from_nose_deg)
    return np.array([np.sin(down) * np.sin(around), np.sin(down) * np.cos(around), np.cos(down)])


@cache
def _positions() -> dict[str, Floats]:
    table: dict[str, Floats] = {}

    def add_pair(row: str, left_number: int, suffix: str, right: Floats) -> None:
        table[f"{row}{left_number}{suffix}"] = right * [-1, 1, 1]
        table[f"{row}{left_number + 1}{suffix}"] = right

    for index, row in enumerate(_ROWS):
        forward_deg = _RING_DEG - index * _STEP_DEG / 2
        around_deg = _STEP_DEG + index * _STEP_DEG / 2
        middle, edge = _point(forward_deg, 0), _point(_RING_DEG, around_deg)
        table[f"{row}z"] = middle
        if row in ("Fp", "O"):
            add_pair(row, 1, "", edge)
            add_pair(row, 1, "h", _point(_RING_DEG, (around_deg + (row == "O") * 180) / 2))
            continue
        arc = np.arccos(middle @ edge)
        right: Floats
        for eighths in range(1, 11):
            left_number, suffix = eighths - 1 + eighths % 2, "h" * (eighths % 2)
            if eighths <= 8:
                share = eighths / 8
                right = np.sin((1 - share) * arc) * middle + np.sin(share * arc) * edge
                right = right / np.sin(arc)
            else:
                right = _point(_RING_DEG + (eighths - 8) * _STEP_DEG / 2, around_deg)
            spelling = _TEMPORAL_ROWS.get(row, row) if left_number >= 7 else row
            add_pair(spelling, left_number, suffix, right)
    table["Nz"], table["Iz"], table["OIz"] = _point(90, 0), _point(90, 180), _point(81, 180)
    add_pair("I", 1, "", _point(90, 162))
    add_pair("O", 9, "", _point(90, 162))
    add_pair("I", 1, "h", _point(90, 171))
    add_pair("OI", 1, "", _point(81, 162))
    add_pair("OI", 1, "h", _point(81, 171))
    add_pair("M", 1, "", _point(105, 110))
    add_pair("A", 1, "", _point(110, 95))
    return table
