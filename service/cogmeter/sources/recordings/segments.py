"""Reads when each segment of a BrainVision, ANT or EDF+D file began, which MNE does not tell.

Each function gives what `with_pauses` takes: the first sample of each segment, with its time.
"""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import accumulate
from pathlib import Path

from cogmeter.eeg import Marker
from cogmeter.errors import UserError

Stamps = dict[int, float | None]

_NEAR_S = 0.1
_ANT_INTERRUPTIONS = ("impedance", "BAD_disconnection", "Amplifier reconnected")
_NUMBER = r"\d+(?:\.\d*)?(?:[eE][+-]?\d+)?"


def brainvision_entry(header: str, key: str) -> str:
    """The value of a key, in any letter case, in a BrainVision header; or an empty text."""
    found = re.search(rf"(?im)^{key}[ \t]*=(.*)", header)
    return found[1].strip() if found else ""


def brainvision_stamps(path: Path, n_samples: int, notes: list[str]) -> Stamps:
    """The `New Segment` markers, and the segments of an export of epochs.

    `path` is the header. `notes` gains a sentence if the marker file is missing.
    """
    header = _decoded(path.read_bytes())
    stamps_s: Stamps = {}
    length = brainvision_entry(header, "SegmentDataPoints")
    is_segmented = brainvision_entry(header, "SegmentationType").upper() not in ("", "NOTSEGMENTED")
    if is_segmented and length.isdecimal() and int(length):
        stamps_s = dict.fromkeys(range(0, n_samples, int(length)))
    if not (name := brainvision_entry(header, "MarkerFile")):
        return stamps_s
    # Like MNE, try the header's own name too: renaming the files leaves the old one inside.
    found = [each for each in (path.parent / name, path.with_suffix(".vmrk")) if each.is_file()]
    if not found:
        notes.append(f"The marker file {name} is missing, so its markers and pauses are not known.")
        return stamps_s
    for line in re.findall(r"(?m)^Mk\d+=New Segment,(.*)", found[0].read_text("latin-1")):
        fields = line.strip().split(",")  # description, position, length, channel, time
        stamps_s[max(int(fields[1]) - 1, 0)] = _brainvision_time_s("".join(fields[4:5]))
    return stamps_s


def _brainvision_time_s(stamp: str) -> float | None:
    try:
        began = datetime.strptime(stamp.ljust(20, "0"), "%Y%m%d%H%M%S%f")
    except ValueError:
        return None
    return began.replace(tzinfo=UTC).timestamp()


def ant_segments(path: Path) -> list[tuple[float, int]]:
    """The Unix time and the number of samples of each segment after the first.

    Call it before ANT's reader, which is C and trusts the list. The list is the .seg file beside
    the .cnt file, if the recording was ever paused. Raises `UserError` if the list is damaged.
    """
    listing = path.with_suffix(".seg")
    if not listing.is_file():
        return []
    first, *lines = listing.read_text("latin-1").strip().splitlines() or [""]
    count = re.fullmatch(r"NumberSegments=\s*(\d{1,9})\s*", first)
    rows = [re.fullmatch(rf"\s*({_NUMBER})\s+({_NUMBER})\s+(\d{{1,10}})\s*", x) for x in lines]
    if not count or int(count[1]) != len(rows) + 1 or not all(rows):
        raise UserError(
            f"{listing}, which lists the pauses of {path.name}, is damaged. Copy it again, or "
            "move it away to read the recording without the lengths of its pauses."
        )
    # The date is in days from 30 December 1899 and whole seconds, and the fraction in seconds.
    return [
        (round((float(row[1]) - 25569) * 86400, 0) + float(row[2]), int(row[3]))
        for row in filter(None, rows)
    ]


def ant_stamps(
    segments: Sequence[tuple[float, int]],
    unix_start_s: float | None,
    markers: Sequence[Marker],
    n_samples: int,
    rate_hz: float,
) -> Stamps:
    """The listed segments, and any other place where the amplifier stopped recording.

    `segments` come from `ant_segments`, and `unix_start_s` is when the first one began. The
    `markers` show an impedance check or a lost amplifier, but not for how long.
    """
    stamps_s: Stamps = {0: unix_start_s}
    first = n_samples
    for began_s, length in reversed(segments):
        if (first := first - length) > 0:
            stamps_s[first] = began_s
    ends_s = (x.time_s + x.duration_s for x in markers if x.text in _ANT_INTERRUPTIONS)
    for index in sorted((round(end_s * rate_hz) for end_s in ends_s), reverse=True):
        if all(abs(index - known) > _NEAR_S * rate_hz for known in (*stamps_s, n_samples)):
            stamps_s[index] = None
    return stamps_s


# EDF+ and BDF+ begin each record with its time. MNE and edfio keep those times to themselves, and
# MNE drops the annotations that lie beyond the length of the signal without its pauses.

_ONSET = rb"[+-]\d+(?:\.\d*)?"
_ANNOTATION_LIST = re.compile(rb"(%s)(?:\x15(\d+(?:\.\d*)?))?\x14([^\0]*)" % _ONSET)
_UNENDED_TIME = re.compile(rb"(?<=\x14\x14)(?=%s(?:\x15[\d.]+)?\x14)" % _ONSET)
"""Nihon Kohden leaves out the zero after a record's time, so the next onset looks like a text."""


def has_own_clock(path: Path, markers: Sequence[Marker]) -> bool:
    """Whether an EDF or BDF file, with these annotations from MNE, needs `edf_annotations`."""
    with path.open("rb") as file:
        is_discontinuous = file.read(256)[193:197] == b"DF+D"
    return is_discontinuous or any(re.fullmatch(_ONSET, x.text.encode()) for x in markers)


def edf_annotations(path: Path, n_samples: int) -> tuple[Stamps, list[Marker]]:
    """The time of each record, and the annotations, in seconds from the first record.

    The file is EDF+ or BDF+, and MNE has accepted its header.
    """
    records = list(_annotation_bytes(path))
    stamps_s: Stamps = {}
    markers = []
    for number, record in enumerate(records):
        lists = _ANNOTATION_LIST.findall(_UNENDED_TIME.sub(b"\0", record))
        # A record without a time is taken to follow the one before it.
        if lists and not lists[0][2].split(b"\x14")[0]:
            stamps_s[number * n_samples // len(records)] = float(lists[0][0])
        markers += [
            Marker(float(onset) - (stamps_s.get(0) or 0), _decoded(text), float(duration or 0))
            for onset, duration, texts in lists
            for text in texts.split(b"\x14")
            if text
        ]
    return stamps_s, markers


def _annotation_bytes(path: Path) -> Iterator[bytes]:
    """What the annotation signals hold in each whole record."""
    with path.open("rb") as file:
        head = file.read(256)
        count = int(head[252:256].strip(b" \0"))
        fields = file.read(256 * count).replace(b"\0", b" ")
        labels = [fields[16 * i :][:16].strip() for i in range(count)]
        width = 3 if path.suffix.lower() == ".bdf" else 2
        sizes = [width * int(fields[216 * count + 8 * i :][:8]) for i in range(count)]
        *offsets, record_bytes = 0, *accumulate(sizes)
        wanted = [i for i, label in enumerate(labels) if label[1:] == b"DF Annotations"]
        last = path.stat().st_size - record_bytes
        for start in range(256 * (count + 1), last + 1, record_bytes):
            parts = []
            for i in wanted:
                file.seek(start + offsets[i])
                parts.append(file.read(sizes[i]))
            yield b"\0".join(parts)


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")
