"""Adds a recording to a person's history as dated sittings, unless they are there already.

A file with the markers of an oddball or of 40 Hz sounds gives a run of each, and any other a
resting sitting. One is there already if the history has some of the same signal or the same result
under any name, or if the daemon stored that sitting during the recording.
"""

import hashlib
import logging
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from cogmeter.eeg import Floats, Message
from cogmeter.errors import UserError
from cogmeter.features.oddball import FEWEST_TRIALS
from cogmeter.people.corrections import change_date, describe_sitting, find_sitting
from cogmeter.people.filing import NOT_A_WEARER, left_out, with_status
from cogmeter.people.history import Entry, History
from cogmeter.people.person import person_id
from cogmeter.people.summaries import pooled_run
from cogmeter.people.trend import Device, local_day
from cogmeter.review.playback import Playback, PlaybackOptions
from cogmeter.review.wearers import origin_of
from cogmeter.scoring.assr import USUAL_HZ
from cogmeter.scoring.stimuli import frequency_of
from cogmeter.sources.recordings import Recording

log = logging.getLogger(__name__)

_SAME_SHARE = 0.0005
"""A copy in another format differs by rounding. No two sittings agree this well in every band."""
_LIKE_SHARE = 0.02
_CLOCK_SLACK_S = 10.0
_SHORTEST_RUN_S = _SHORTEST_REST_S = 30.0
_FUTURE_S = 86400.0
"""A file from another time zone can seem to be hours ahead."""
_LANDMARKS_S, _LANDMARK_APART_S, _MATCHING_LANDMARKS = 1200.0, 1.0, 6


class Imported(NamedTuple):
    """A sitting that a recording gave, or the one that the history had for it."""

    sitting: Message
    """As `describe_sitting` gives it."""
    outcome: Literal["new", "redated", "skipped"]


def import_recording(
    history: History,
    person: str,
    path: Path,
    options: PlaybackOptions,
    day: date | None = None,
    *,
    overrules: bool = False,
) -> list[Imported]:
    """Scores a recording as `score` does, and stores each part without publishing it.

    A new person is added. `day` dates a file that has no date, or with `overrules` any file, even
    one that was imported before. The sitting is then put at noon. A replay, no date or no usable
    part is a `UserError`.
    """
    playback = Playback(path, replace(options, models=(kinds := _kinds_in(options.open(path)))))
    recording = playback.recording
    origin = origin_of(recording)
    if origin == "replay":  # Stored as left out, it would make the original look like a copy.
        raise UserError(
            "It is a recording of a replay, so nobody sat at that time. Import the file that was "
            "replayed."
        )
    start_s = playback.pipeline.unix_offset_s = _start_s(recording)
    results = _usable_results(playback, kinds)
    source = {"source": "import", "recording_start_s": start_s, **_identity(recording)}
    imported = []
    for result in ({**each, **source} for each in results):
        is_by_hand = day is not None and (overrules or result["time"] is None)
        if day and is_by_hand:
            noon = datetime(day.year, day.month, day.day, 12).astimezone(UTC)
            result["time"] = noon.isoformat(timespec="milliseconds").replace("+00:00", "Z")
        if stored := _stored_copy(history, person, result, recording):
            if _corrects_date(stored, result, person, is_overruled=is_by_hand and overrules):
                _check_date(result)
                dated = {name: result[name] for name in ("time", "recording_start_s")}
                stored = change_date(history, stored.fields["sitting_id"], dated)
                imported.append(Imported(describe_sitting(stored), "redated"))
            else:
                imported.append(Imported(describe_sitting(stored), "skipped"))
            continue
        _check_date(result)
        if origin == "simulated":
            result = left_out(result, NOT_A_WEARER["simulated"])
        else:
            result = with_status(result, history.sittings(person) if "rest" in kinds else ())
        (kept,) = history.add_past_sittings(person, [result])
        stored = find_sitting(history, kept["sitting_id"])
        imported.append(Imported(describe_sitting(stored), "new"))
    return imported


def _kinds_in(recording: Recording) -> list[str]:
    counts = Counter(marker.text.strip().casefold() for marker in recording.markers)
    n_markers = {
        "oddball": min(counts["target"], counts["standard"]),
        "assr": sum(n for text, n in counts.items() if frequency_of(text) == USUAL_HZ),
    }
    return [kind for kind, n in n_markers.items() if n >= FEWEST_TRIALS] or ["rest"]


def _start_s(recording: Recording) -> float | None:
    """A start with no time zone is what the clock on the wall said, here."""
    if recording.unix_start_s is None or recording.has_time_zone:
        return recording.unix_start_s
    return datetime.fromtimestamp(recording.unix_start_s, UTC).replace(tzinfo=None).timestamp()


def _usable_results(playback: Playback, kinds: Sequence[str]) -> list[Message]:
    messages = [each for each in playback.messages() if each["kind"] in kinds]
    info, usable, reasons = playback.recording.info, [], {}
    for kind in kinds:
        own = [each for each in messages if each["kind"] == kind]
        result = pooled_run(own) if own else {"state": "no_signal", "reason": None}
        if result["state"] == "ok" and (kind == "rest" or "p" in result):
            device = {"profile": info.device, "electrodes": list(info.channels)}
            usable.append({"device": device, **result})
        else:
            reasons[kind] = result["reason"] or "it has too few clean trials"
    if not usable:
        what = "sitting" if "rest" in kinds else "run"
        why = "; ".join(reasons.values())
        raise UserError(f"It gives no usable {what}: {why}. Use another recording.")
    for kind, reason in reasons.items():
        log.warning("Its %s run is left out: %s.", kind, reason)
    if "rest" not in kinds and _longest_silence_s(playback.recording) >= _SHORTEST_REST_S:
        log.warning("Only its runs of sounds are imported, and not the time without sounds.")
    return usable


def _longest_silence_s(recording: Recording) -> float:
    times_s = [
        marker.time_s
        for marker in recording.markers
        if marker.text.strip().casefold() in ("target", "standard") or frequency_of(marker.text)
    ]
    return float(np.diff([0, *sorted(times_s), recording.duration_s]).max())


def _check_date(result: Message) -> None:
    if result["time"] is None:
        raise UserError("It has no date. Give the day of the recording with --date YYYY-MM-DD.")
    moment = datetime.fromisoformat(result["time"])
    if moment.timestamp() > time.time() + _FUTURE_S:
        raise UserError(
            f"Its date, {moment:%Y-%m-%d}, is in the future. Import it alone, with the right day "
            "as --date YYYY-MM-DD."
        )


def _corrects_date(stored: Entry, result: Message, person: str, *, is_overruled: bool) -> bool:
    """Whether the user, or the file's header, now gives an imported sitting another day."""
    fields = stored.fields
    is_own = fields.get("source") == "import" and person_id(fields["person"]) == person_id(person)
    if not (is_own and result["time"]):
        return False
    if datetime.fromisoformat(result["time"]).astimezone().date() == local_day(stored):
        return False
    start_s = result["recording_start_s"]
    is_same_signal = fields.get("recording_digest") == result["recording_digest"]
    # Before format 3 no start was kept, so a date that was given by hand cannot be told apart.
    has_new_start = start_s is not None and fields.get("recording_start_s", start_s) != start_s
    return is_overruled or (is_same_signal and has_new_start)


# Whether the history has a recording already.


def _identity(recording: Recording) -> Message:
    """A digest of the samples, and the numbers of samples between the signal's steepest steps.

    Both outlast a new name, and a release that scores differently. The second also outlasts
    cutting and rounding, and tells nothing of the wave.
    """
    from scipy.ndimage import maximum_filter1d

    digest, last_uv = hashlib.sha256(), None
    steps: list[Floats] = []
    for chunk in recording.chunks():
        digest.update(chunk.samples_uv.tobytes())
        if not steps or chunk.times_s[0] < _LANDMARKS_S:
            before_uv = chunk.samples_uv[:1] if last_uv is None else last_uv
            steps.append(np.nansum(np.diff(chunk.samples_uv, axis=0, prepend=before_uv) ** 2, 1))
            last_uv = chunk.samples_uv[-1:]
    sizes = np.concatenate(steps)
    nearby = maximum_filter1d(sizes, 2 * round(_LANDMARK_APART_S * recording.info.rate_hz) + 1)
    intervals = np.diff(np.flatnonzero((sizes == nearby) & (sizes > 0)))
    return {
        "recording_digest": digest.hexdigest()[:32],
        "recording_landmarks": intervals[: int(_LANDMARKS_S)].tolist(),
    }


def _landmark_sequences(fields: Message) -> Iterator[tuple[int, ...]]:
    """Regular ones are left out: a stimulus or a radio can put them into any recording."""
    intervals = fields.get("recording_landmarks", ())
    for first in range(len(intervals) - _MATCHING_LANDMARKS + 1):
        sequence = tuple(intervals[first : first + _MATCHING_LANDMARKS])
        if len({n // 4 for n in sequence}) >= _MATCHING_LANDMARKS - 1:
            yield sequence


def _stored_copy(
    history: History, person: str, result: Message, recording: Recording
) -> Entry | None:
    sequences = set(_landmark_sequences(result))
    for known in history.people():
        is_same_person = person_id(known.name) == person_id(person)
        for stored in history.sittings(known.name, result["kind"]):
            if (
                _is_copy(stored, result)
                or not sequences.isdisjoint(_landmark_sequences(stored.fields))
                or _is_at_same_time(stored, result, recording, is_same_person)
            ):
                return stored
    return None


def _is_copy(stored: Entry, result: Message) -> bool:
    if stored.fields.get("recording_digest") == result["recording_digest"]:
        return True
    # A replay that was left out is no reason to refuse the file that it played.
    is_replay = stored.status == "left_out" and stored.fields.get("source") in NOT_A_WEARER
    return not is_replay and _largest_difference(stored.fields, result) <= _SAME_SHARE


def _is_at_same_time(
    stored: Entry, result: Message, recording: Recording, is_same_person: bool
) -> bool:
    """Whether a sitting that has no landmarks overlaps this recording, and is from this headset."""
    fields = stored.fields
    # An import before format 3 took a start with no time zone as UTC.
    is_import = fields.get("source") == "import"
    start_s = recording.unix_start_s if is_import else result["recording_start_s"]
    if start_s is None or "recording_landmarks" in fields or fields["state"] != "ok":
        return False
    length_s = (fields.get("features") or {}).get("clean_s", _SHORTEST_RUN_S)
    ended_after_s = stored.time.timestamp() - start_s
    if not 0 < ended_after_s <= recording.duration_s + max(length_s, _CLOCK_SLACK_S):
        return False
    # Two people may sit at the same time, each with a headset.
    is_same_device = Device.of(fields) == Device.of(result)
    return is_same_person or (is_same_device and _largest_difference(fields, result) <= _LIKE_SHARE)


def _largest_difference(stored: Message, result: Message) -> float:
    """Between two resting sittings' shares of power, over all regions and bands."""
    old, new = ((x.get("features") or {}).get("relative_power") for x in (stored, result))
    if not (old and new) or old.keys() != new.keys():
        return 1.0
    return float(max(abs(old[x][band] - share) for x in new for band, share in new[x].items()))
