"""Adds a recording to a person's history as one dated sitting, unless it is there already.

It is there if the history has the same samples or the same result under any name, or if the daemon
stored that sitting during the recording.
"""

import hashlib
import time
from datetime import UTC, date, datetime
from pathlib import Path
from typing import NamedTuple

from cogmeter.eeg import Message
from cogmeter.errors import UserError
from cogmeter.kinds import timing_of
from cogmeter.people.corrections import describe_sitting
from cogmeter.people.filing import NOT_A_WEARER, left_out, with_status
from cogmeter.people.history import Entry, History
from cogmeter.people.person import person_id
from cogmeter.people.trend import Device
from cogmeter.review.playback import Playback, PlaybackOptions
from cogmeter.review.wearers import origin_of
from cogmeter.sources.recordings import Recording

_SAME_SHARE = 0.0005
"""A copy in another format differs by rounding. No two sittings agree this well in every band."""
_LIKE_SHARE = 0.02
_CLOCK_SLACK_S = 10.0
_FUTURE_S = 86400.0
"""Some formats give local time as UTC, so a new file can seem to be hours ahead."""


class Imported(NamedTuple):
    """The sitting that a recording gave, or the one that the history had for it."""

    sitting: Message
    """As `describe_sitting` gives it."""
    is_new: bool


def import_recording(
    history: History,
    person: str,
    path: Path,
    options: PlaybackOptions,
    day: date | None = None,
    *,
    overrules: bool = False,
) -> Imported:
    """Scores a recording as `score --model rest` does, and stores it without publishing it.

    A new person is added. `day` dates a file that has no date, or with `overrules` any file, and
    the sitting is then put at noon. A replay, no date or no usable sitting is a `UserError`.
    """
    playback = Playback(path, options)
    recording = playback.recording
    origin = origin_of(recording)
    if origin == "replay":  # Stored as left out, it would make the original look like a copy.
        raise UserError(
            "It is a recording of a replay, so nobody sat at that time. Import the file that was "
            "replayed."
        )
    result = next(x for x in playback.messages() if timing_of(x) == "sitting")
    if result["state"] != "ok":
        raise UserError(f"It gives no usable sitting: {result['reason']}. Use another recording.")
    result = {**result, "source": "import", "recording_digest": _digest(recording)}
    for known in history.people():
        is_same_person = person_id(known.name) == person_id(person)
        for stored in history.sittings(known.name):
            if _is_copy(stored, result) or _was_live(stored, result, recording, is_same_person):
                return Imported(describe_sitting(stored), is_new=False)

    if day and (overrules or result["time"] is None):
        noon = datetime(day.year, day.month, day.day, 12).astimezone(UTC)
        result["time"] = noon.isoformat(timespec="milliseconds").replace("+00:00", "Z")
    elif result["time"] is None:
        raise UserError("It has no date. Give the day of the recording with --date YYYY-MM-DD.")
    moment = datetime.fromisoformat(result["time"])
    if moment.timestamp() > time.time() + _FUTURE_S:
        raise UserError(
            f"Its date, {moment:%Y-%m-%d}, is in the future. Import it alone, with the right day "
            "as --date YYYY-MM-DD."
        )
    if origin == "simulated":
        result = left_out(result, NOT_A_WEARER["simulated"])
    else:
        result = with_status(result, history.sittings(person))
    (kept,) = history.add_past_sittings(person, [result])
    return Imported(describe_sitting(Entry("rest", moment, kept)), is_new=True)


def _digest(recording: Recording) -> str:
    """Of the samples, so that it outlasts a new name, and a release that scores differently."""
    digest = hashlib.sha256()
    for chunk in recording.chunks():
        digest.update(chunk.samples_uv.tobytes())
    return digest.hexdigest()[:32]


def _is_copy(stored: Entry, result: Message) -> bool:
    if stored.fields.get("recording_digest") == result["recording_digest"]:
        return True
    # A replay that was left out is no reason to refuse the file that it played.
    is_replay = stored.status == "left_out" and stored.fields.get("source") in NOT_A_WEARER
    return not is_replay and _largest_difference(stored.fields, result) <= _SAME_SHARE


def _was_live(stored: Entry, result: Message, recording: Recording, is_same_person: bool) -> bool:
    """Whether a daemon stored a sitting while this recording was made, and from this headset."""
    start_s, fields = recording.unix_start_s, stored.fields
    if start_s is None or fields.get("source") == "import" or fields["state"] != "ok":
        return False
    if not 0 < stored.time.timestamp() - start_s <= recording.duration_s + _CLOCK_SLACK_S:
        return False
    # Two people may sit at the same time, each with a headset.
    is_same_device = Device.of(fields) == Device.of(result)
    return is_same_person or (is_same_device and _largest_difference(fields, result) <= _LIKE_SHARE)


def _largest_difference(stored: Message, result: Message) -> float:
    """Between two sittings' shares of power, over all regions and bands."""
    old, new = (
        (stored["features"] or {}).get("relative_power"),
        result["features"]["relative_power"],
    )
    if not old or old.keys() != new.keys():
        return 1.0
    return float(max(abs(old[x][band] - share) for x in new for band, share in new[x].items()))
