"""Finds the recordings of a BIDS dataset, and what the sidecar files say about each.

Sidecars are inherited as BIDS says: the nearest table counts alone, and JSON files are merged from
the dataset's top down. MNE-BIDS only names the events. Its `read_raw_bids` merges nothing, and one
broken sidecar makes it refuse the whole recording.

`channels.tsv` gives channel types, bad channels and any unit that the file lacks.
`PowerLineFrequency` is the default of `--mains-hz`. A broken sidecar is named, and not used.
"""

import csv
import json
import math
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain, product, repeat
from pathlib import Path

from cogmeter.eeg import Marker
from cogmeter.errors import UserError
from cogmeter.sources.profiles import StreamDescription
from cogmeter.sources.recordings.text_table import number_in
from cogmeter.textfile import encoding_of

_RECORDING = re.compile(r"sub-[^_]+(_.+)?_eeg\.(edf|bdf|vhdr|set|fif)", re.IGNORECASE)
_FOLDERS = (".", "eeg", "ses-*/eeg", "sub-*/eeg", "sub-*/ses-*/eeg")
_TYPES = {"EEG": "eeg", "TRIG": "stim"}
_EVENT_NAMES = ("trial_type", "stim_type", "value", "event_type", "type", "event", "label")
_MOST_LISTED = 8
_HEAD_LINES = 20


@dataclass
class Sidecars:
    """What a dataset adds to one of its recordings."""

    description: StreamDescription
    events: list[Marker] = field(default_factory=list)
    """Their times are in seconds from the first sample."""
    mains_hz: int | None = None
    notes: list[str] = field(default_factory=list)


def recording_in(folder: Path) -> Path:
    """The one recording of a dataset, or of the folder of a subject or session.

    Raises `UserError` if the folder has no BIDS recording, or has several, which it lists.
    """
    found = sorted(
        path
        for within in _FOLDERS
        for path in folder.glob(f"{within}/sub-*")
        if _RECORDING.fullmatch(path.name)
    )
    if not found:
        raise UserError(f"{folder} is a folder. Give one recording in it.")
    if len(found) > 1:
        more = f" and {len(found) - _MOST_LISTED} more" if len(found) > _MOST_LISTED else ""
        raise UserError(
            f"{folder} is a BIDS folder with {len(found)} recordings. Give one of them: "
            f"{', '.join(map(str, found[:_MOST_LISTED]))}{more}"
        )
    return found[0]


def read_sidecars(path: Path, description: StreamDescription) -> Sidecars:
    """Read events.tsv, channels.tsv and eeg.json. One that is broken gives a note.

    `description` is from the recording's own header. A file without a BIDS name has no sidecars.
    """
    sidecars = Sidecars(description)
    if not _RECORDING.fullmatch(path.name):
        return sidecars
    readers = {"events.tsv": _read_events, "channels.tsv": _read_channels, "eeg.json": _read_mains}
    for ending, read in readers.items():
        found = _applicable(path, ending)
        for each in found if ending.endswith(".json") else found[-1:]:
            with _noting_failure(each.name if len(found) > 1 else ending, sidecars.notes):
                read(each, sidecars)
    return sidecars


def events_sidecar(path: Path) -> Path | None:
    """The events.tsv of a recording in a BIDS dataset."""
    found = _applicable(path, "events.tsv") if _RECORDING.fullmatch(path.name) else []
    return found[-1] if found else None


@contextmanager
def _noting_failure(name: str, notes: list[str]) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except KeyError as error:
        notes.append(f"The BIDS {name} is not used: it has no column {error}.")
    except Exception as error:  # MNE-BIDS raises every kind of error on a damaged table.
        detail = " ".join(str(error).split()).partition(";")[0][:120] or type(error).__name__
        notes.append(f"The BIDS {name} is not used: it cannot be read ({detail}).")


def _applicable(path: Path, ending: str) -> list[Path]:
    """The sidecars whose entities, such as `task-rest`, the recording all has. The nearest is last.

    A recording that was copied out of its dataset has only those beside it.
    """
    folders = [path.absolute().parent]
    if folders[0].name == "eeg":
        folders.append(folders[0].parent)
        for prefix in ("ses-", "sub-"):
            if folders[-1].name.startswith(prefix):
                folders.append(folders[-1].parent)
    parts = {*path.name.split("_")[:-1], ending}
    return [
        each
        for folder in reversed(folders)
        for each in sorted(folder.glob(f"*{ending}"), key=lambda x: (x.name.count("_"), x.name))
        if parts.issuperset(each.name.split("_")) and each.is_file()
    ]


def _rows(path: Path, key: str) -> list[dict[str, str]]:
    """The rows below the header that has the column `key`, however a spreadsheet saved them."""
    content = path.read_bytes()
    lines = content.decode(encoding_of(content), "replace").lstrip("\ufeff").splitlines()

    def cells(line: str, delimiter: str) -> list[str]:
        found = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        return [cell.replace("\t", " ").strip() for cell in found]

    for (number, line), delimiter in product(enumerate(lines[:_HEAD_LINES]), "\t;,|"):
        names = [name.lower().replace(" ", "_") for name in cells(line, delimiter)]
        if key in names:
            rows = filter(any, (cells(line, delimiter) for line in lines[number + 1 :]))
            return [
                {
                    name: "" if cell.lower() in ("n/a", "nan") else cell
                    for name, cell in zip(names, chain(row, repeat("")), strict=False)
                }
                for row in rows
            ]
    raise KeyError(key)


def _read_events(path: Path, sidecars: Sidecars) -> None:
    import mne_bids

    rows = _rows(path, "onset")
    has_points = {x: any("." in row.get(x, "") for row in rows) for x in ("onset", "duration")}

    def seconds(row: dict[str, str], column: str) -> float:
        cell = row.get(column, "")
        # Among decimal points, a comma could also group thousands.
        return math.nan if has_points[column] and "," in cell else number_in(cell)

    naming = next((x for x in _EVENT_NAMES if any(row.get(x) for row in rows)), "")
    table = [["onset", "duration", "trial_type", "value"]]
    for row in rows:
        onset_s, duration_s = seconds(row, "onset"), seconds(row, "duration")
        text = (row.get(naming) or row.get("value")) if naming else "event"
        if text and math.isfinite(onset_s):
            duration_s = duration_s if 0 < duration_s < math.inf else 0.0
            value = row.get("value") or "n/a"
            table.append([f"{onset_s!r}", f"{duration_s!r}", text, value])
    if len(table) > 1:
        # MNE-BIDS names the events as its users know them, but needs a faultless table.
        with tempfile.TemporaryDirectory(prefix="cogmeter-") as folder:
            tidy = Path(folder, "events.tsv")
            tidy.write_text("".join("\t".join(row) + "\n" for row in table), "utf-8")
            found = mne_bids.events_file_to_annotation_kwargs(tidy, verbose="critical")
        sidecars.events = [
            Marker(float(onset_s), str(text), float(duration_s))
            for onset_s, duration_s, text in zip(
                found["onset"], found["duration"], found["description"], strict=True
            )
        ]
        if naming not in ("trial_type", "value"):
            source = f"are named by its column {naming}" if naming else "are all named 'event'"
            sidecars.notes.append(f"events.tsv has no trial_type or value, so its events {source}.")
    if n_left_out := len(rows) - len(sidecars.events):
        sidecars.notes.append(
            f"Left out {n_left_out} of the {len(rows)} rows of events.tsv: they have no name, or "
            "no onset in seconds."
        )


def _read_channels(path: Path, sidecars: Sidecars) -> None:
    about, rows = sidecars.description, _rows(path, "name")
    by_name = {row["name"].lower(): row for row in rows}
    labels = about.labels
    if len(by_name) == len(labels) and not any(label.lower() in by_name for label in labels):
        labels = tuple(row["name"] for row in by_name.values())
        sidecars.notes.append("The channels are named as in channels.tsv, and not as in the file.")
    matched = [by_name.get(label.lower(), {}) for label in labels]
    if absent := [label for label, row in zip(labels, matched, strict=True) if not row]:
        more = f" and {len(absent) - _MOST_LISTED} more" if len(absent) > _MOST_LISTED else ""
        sidecars.notes.append(
            f"channels.tsv does not list {', '.join(absent[:_MOST_LISTED])}{more}, so only the "
            "file's own header describes them."
        )

    types = [row.get("type", "").upper() for row in matched]
    if "EEG" not in types:  # Some converters call every channel MISC.
        types = [kind if kind == "TRIG" else "" for kind in types]
    sidecars.description = replace(
        about,
        labels=labels,
        channel_types=tuple(
            _TYPES.get(kind, "aux") if kind else own
            for kind, own in zip(types, about.channel_types, strict=True)
        ),
        # MNE has already scaled each channel whose header has a unit.
        units=tuple(
            own or row.get("units", "") for own, row in zip(about.units, matched, strict=True)
        ),
        bad_labels=about.bad_labels
        + tuple(
            label
            for label, row in zip(labels, matched, strict=True)
            if row.get("status", "").lower() == "bad"
        ),
    )


def _read_mains(path: Path, sidecars: Sidecars) -> None:
    stated = json.loads(path.read_bytes()).get("PowerLineFrequency", sidecars.mains_hz)
    sidecars.mains_hz = int(stated) if stated in (50, 60, "50", "60") else None
