"""Device profiles: TOML files that say how an amplifier's bridge presents its EEG.

A `StreamDescription` holds what a stream claims, and a `Profile` holds what we know of the device.
`match_profile` finds the profile for a stream, among those shipped and the user's own.

The keys of a file are the fields of `Profile` and of its tables. Only `format` is required, and an
unknown key is an error. Keys and patterns ignore case, and patterns use `*` and `?`. A user's
profile replaces a shipped one of the same name. When several rules hold, the user's comes first,
then one with a `name` or `source_id`, then the one with more conditions.

`signal.rail_uv` is the magnitude at which the amplifier clips, and `signal.bandwidth_hz` the
highest frequency that it passes. A file with its own calibration is multiplied by
`signal.uv_per_unit` only if the profile has no `[[match]]`.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, Self

from platformdirs import user_config_path
from pydantic import (
    BaseModel,
    ConfigDict,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    model_validator,
)

from cogmeter.electrodes import standard_name
from cogmeter.errors import UserError
from cogmeter.folders import shipped_folder
from cogmeter.limits import MAX_TEXT_FILE_BYTES, MIN_RATE_HZ
from cogmeter.textfile import read_toml


@dataclass(frozen=True)
class StreamDescription:
    """What a stream or a file says about itself, before any profile has interpreted it.

    Any of the per-channel tuples may be empty, too short or too long.
    """

    name: str
    type: str = "EEG"
    source_id: str = ""
    rate_hz: float = 0.0
    """Zero for a stream with no regular rate."""
    channel_count: int = 0
    labels: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    channel_types: tuple[str, ...] = ()
    is_numeric: bool = True
    is_calibrated: bool = False
    """A file reader has already scaled the values, so a bridge's wrong unit does not apply."""
    bad_labels: tuple[str, ...] = ()
    """Channels that the metadata marks as bad, and that are to be left out."""
    scaling_factors: tuple[float, ...] = ()
    """What each channel's values are multiplied by, to be in its unit."""
    code_factors: tuple[float, ...] = ()
    """Turns each channel back into the numbers that a file stores, should it hold event codes."""


def positive_number(text: str) -> float | None:
    """Read a finite number above zero from text that may hold anything, or return None."""
    try:
        value = float(text)
    except ValueError:
        return None
    return value if 0 < value < math.inf else None


# Lists of electrodes, as a person types them.

SKIP = "-"
_OTHER_SENSOR = re.compile(r"([VHLR]?EOG|ECG|EKG|EMG|EXG|GSR|RESP|BIP|AUX).*|.* AUX", re.IGNORECASE)


def is_other_sensor(label: str) -> bool:
    """Whether a label, in any letter case, is plainly not EEG, like `VEOG`, `aux_1` or `BIP3`."""
    return _OTHER_SENSOR.fullmatch(label.strip()) is not None


def split_names(montage: str | Sequence[str]) -> list[str]:
    """The entries of a list, or of a line divided by commas, semicolons or else spaces."""
    if isinstance(montage, str):
        line = montage.strip().rstrip(",;")
        montage = re.split("[,;]", line) if re.search("[,;]", line) else line.split()
    return [name.strip() for name in montage]


def parse_electrodes(montage: str | Sequence[str]) -> tuple[str | None, ...]:
    """The standard name of each entry of a montage; None for `-` or a sensor that is not EEG.

    Raises `ValueError` if a name is unknown or repeated, or no electrode is named.
    """
    electrodes: list[str | None] = []
    for number, entry in enumerate(split_names(montage), start=1):
        electrode = standard_name(entry)
        if electrode is None and entry != SKIP and not is_other_sensor(entry):
            raise ValueError(
                f"entry {number}, {entry!r}, is not a standard electrode name (such as Fz or PO7); "
                f"write {SKIP} for a channel to leave out"
            )
        if electrode is not None and electrode in electrodes:
            raise ValueError(f"{electrode} is named twice; give each channel its own electrode")
        electrodes.append(electrode)
    if not any(electrodes):
        raise ValueError("it names no electrode; list them in channel order, as in Fz,Cz,Pz")
    return tuple(electrodes)


# The format of a profile. Each class is one TOML table.


def matches_any(text: str, patterns: Iterable[str]) -> bool:
    """Whether all of a text fits a shell-style pattern, whatever its letter case and spacing."""
    text = " ".join(text.lower().split())
    return any(fnmatchcase(text, " ".join(pattern.lower().split())) for pattern in patterns)


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        known = list(cls.model_fields)
        lowered = {key.lower(): value for key, value in table.items()}
        if len(lowered) < len(table):
            raise ValueError("a key is there twice, in different letter case; delete one")
        for key in table:
            if key.lower() not in known:
                near = get_close_matches(key.lower(), known, n=1)
                hint = f"did you mean '{near[0]}'?" if near else f"the keys are {', '.join(known)}"
                raise ValueError(f"unknown key '{key}'; {hint}")
        return lowered


class Rule(_Table):
    """Recognises a stream. Every condition that is given must hold."""

    name: str | None = None
    type: str | None = None
    source_id: str | None = None
    rates_hz: tuple[PositiveFloat, ...] = ()
    channel_counts: tuple[PositiveInt, ...] = ()
    has_label: str | None = None
    electrodes: str | None = None
    """The labels name exactly these electrodes, in any order."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.model_dump(exclude_defaults=True):
            raise ValueError("a rule needs at least one condition, such as name")
        if self.electrodes is not None:
            parse_electrodes(self.electrodes)
        return self

    @property
    def specificity(self) -> tuple[bool, int]:
        """Orders competing rules: one that names the sender beats one that knows only its shape."""
        names_sender = self.name is not None or self.source_id is not None
        return names_sender, len(self.model_dump(exclude_defaults=True))

    def holds_for(self, stream: StreamDescription) -> bool:
        """Whether a stream meets every condition of this rule."""
        texts = (
            (self.name, [stream.name]),
            (self.type, [stream.type]),
            (self.source_id, [stream.source_id]),
            (self.has_label, stream.labels),
        )
        for pattern, candidates in texts:
            if pattern is not None and not any(matches_any(text, [pattern]) for text in candidates):
                return False
        if self.rates_hz and stream.rate_hz not in self.rates_hz:
            return False
        if self.channel_counts and stream.channel_count not in self.channel_counts:
            return False
        if self.electrodes is None:
            return True
        labelled = {standard_name(label) for label in stream.labels}
        return labelled - {None} == set(parse_electrodes(self.electrodes)) - {None}


class Cap(_Table):
    """A named layout, which `--montage NAME` selects on any device."""

    name: str
    electrodes: str
    usual_for_channel_counts: tuple[PositiveInt, ...] = ()
    """Assumed, with a note, when this device sends so many channels and names no electrode."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        parse_electrodes(self.electrodes)
        return self


class Signal(_Table):
    """Which channels hold EEG, and what their numbers mean."""

    uv_per_unit: PositiveFloat | None = None
    """Overrules the unit that the stream declares."""
    max_eeg_channels: PositiveInt | None = None
    """Channels after this many are never EEG."""
    other_labels: tuple[str, ...] = ()
    """Patterns for the labels of channels that are not EEG."""
    rail_uv: PositiveFloat | None = None
    bandwidth_hz: PositiveFloat | None = None
    ignore_contact: bool = False
    """For a source whose channels of contact quality or impedance are not filled in truly."""


class MarkerRules(_Table):
    """How the bridge reports events."""

    trigger_labels: tuple[str, ...] = ()
    """Patterns for the label of a channel that carries event codes."""
    streams: tuple[str, ...] = ()
    """Patterns for the names of the bridge's own marker streams, the most exact first."""
    ignore: tuple[str, ...] = ()
    """Texts that are not events."""
    strip: re.Pattern[str] | None = None
    """A regular expression for the part of a text to remove."""
    latency_s: float = 0.0
    """Added to a marker's time: how much later the same instant appears in the EEG."""

    def clean(self, text: str) -> str | None:
        """The event that a marker's text stands for, if any. `strip` applies before `ignore`."""
        text = (self.strip.sub("", text) if self.strip else text).strip()
        return text if text and text not in self.ignore else None


class Profile(_Table):
    """One amplifier, as one bridge presents it."""

    format: Literal[1]
    name: str
    """The file's name without `.toml`, unless the file says otherwise."""
    title: str = ""
    checked: str = ""
    """How these facts were established."""
    match: tuple[Rule, ...] = ()
    """Any one of these recognises the EEG stream."""
    side_streams: tuple[Rule, ...] = ()
    """Streams that are not EEG whatever their type says, unless a `match` rule holds."""
    signal: Signal = Signal()
    caps: tuple[Cap, ...] = ()
    markers: MarkerRules = MarkerRules()


# Finding profiles.

_VAGUE_TYPES = ("", "data", "signal*", "exg*", "raw*", "*eeg", "eeg?raw", "eeg?data", "bio*")


def user_profile_folder() -> Path:
    """The folder for the user's own profiles, which may not exist."""
    return user_config_path("cogmeter", appauthor=False) / "profiles"


def all_profiles() -> dict[str, Profile]:
    """Every profile by its name. A user's profile replaces a shipped one of the same name."""
    return _read_folder(shipped_folder("device_profiles")) | _read_folder(user_profile_folder())


def load_profile(name_or_path: str) -> Profile:
    """Load a profile by its name, in any letter case, or its path; or raise `UserError`."""
    path = Path(name_or_path).expanduser()
    if path.suffix.lower() == ".toml" or path.name != name_or_path:
        return _read_file(path)
    known = {name.lower(): profile for name, profile in all_profiles().items()}
    if name_or_path.lower() in known:
        return known[name_or_path.lower()]
    near = get_close_matches(name_or_path.lower(), known, n=1)
    hint = f" Did you mean '{near[0]}'?" if near else ""
    raise UserError(
        f"There is no device profile named {name_or_path!r}.{hint} "
        f"Give one of {', '.join(sorted(known))}, or the path of a .toml file."
    )


def match_profile(description: StreamDescription) -> Profile:
    """The profile with the most specific rule that holds, a user's first; or else `generic`."""
    return _best_match(description) or load_profile("generic")


def is_eeg(description: StreamDescription) -> bool:
    """Whether a stream holds raw EEG. Its declared type alone is wrong in both directions."""
    # Slower streams hold band powers, impedances or motion.
    if not description.is_numeric or 0 < description.rate_hz < MIN_RATE_HZ:
        return False
    has_electrodes = any(standard_name(label) for label in description.labels)
    if not description.rate_hz > 0:  # Scripts leave the rate out. It is then measured.
        return has_electrodes and matches_any(description.type, ("eeg", "exg"))
    if _best_match(description) is not None:
        return True
    side_streams = (rule for profile in all_profiles().values() for rule in profile.side_streams)
    if any(rule.holds_for(description) for rule in side_streams):
        return False
    declared = description.type.strip().lower()
    return declared == "eeg" or (matches_any(declared, _VAGUE_TYPES) and has_electrodes)


def _best_match(description: StreamDescription) -> Profile | None:
    own = _read_folder(user_profile_folder())
    ranked = [
        ((name in own, rule.specificity), profile)
        for name, profile in all_profiles().items()
        for rule in profile.match
        if rule.holds_for(description)
    ]
    return max(ranked, key=lambda pair: pair[0])[1] if ranked else None


def _read_folder(folder: Path) -> dict[str, Profile]:
    # Editors and macOS leave hidden files with the same ending.
    profiles = (_read_file(path) for path in sorted(folder.glob("[!.]*.[tT][oO][mM][lL]")))
    return {profile.name: profile for profile in profiles}


def _read_file(path: Path) -> Profile:
    try:
        with path.open("rb") as file:
            content = file.read(min(path.stat().st_size, MAX_TEXT_FILE_BYTES))
    except OSError as error:
        raise UserError(
            f"Cannot read the device profile {path}: {error.strerror}. Check the path."
        ) from error
    return _parse(path, content)


# Keyed by content: discovery asks again and again, and an edited file must count at once.
@lru_cache(maxsize=128)
def _parse(path: Path, _content: bytes) -> Profile:
    table = {key.lower(): value for key, value in read_toml(path, "device profile").items()}
    if table.get("format") != 1:
        raise UserError(
            f"The device profile {path} needs the line `format = 1`, "
            "the only profile format that this version of cogmeter reads."
        )
    try:
        return Profile.model_validate({"name": path.stem} | table)
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(str(key) for key in problem["loc"] if isinstance(key, str))
        reason = problem["msg"].removeprefix("Value error, ")
        where = f" at '{place}'" if place else ""
        raise UserError(f"The device profile {path} is wrong{where}: {reason}") from error
