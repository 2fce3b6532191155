"""Which of the visible streams holds the markers that go with an EEG stream."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from cogmeter.sources.lsl.discovery import FoundStream, listing
from cogmeter.sources.profiles import matches_any

_MARKER_TYPES = ("*marker*", "*event*", "*trigger*", "stim*")
_OWN = "the device's own"


class MarkerChoice(NamedTuple):
    stream: FoundStream | None
    why: str
    """With a stream, how it was chosen. With none, what the user should know, if anything."""
    is_devices_own: bool = False
    """Whether the profile knows it as the bridge's report of the trigger lines."""
    is_for_labels: bool = False
    """Whether its other markers are left out."""
    unread: Sequence[FoundStream] = ()
    """Marker streams that may go with this EEG too, and were not chosen."""


def choose_marker_stream(
    visible: Sequence[FoundStream],
    name: str | None,
    eeg: FoundStream | None,
    patterns: Sequence[str] = (),
) -> MarkerChoice:
    """Choose the stream whose markers go with an EEG stream.

    `name` is a name or source id. None takes the device's own stream, or else the only one there
    is. Without `eeg`, only a named stream is chosen. `patterns` are the profile's names for the
    device's marker streams, the most exact first.
    """
    streams = [each for each in visible if not each.is_our_output]
    if name is not None:
        named = [each for each in streams if each.name == name]
        named = named or [each for each in streams if each.description.source_id == name]
        if not named:
            return MarkerChoice(None, f"Waiting for the marker stream {name!r}.")
        return _only(named, "as asked", matches_any(named[0].name, patterns))
    if eeg is None:
        return MarkerChoice(None, "")

    streams = [each for each in streams if each.uid != eeg.uid and not each.is_demand]
    free = _not_claimed_by_others(streams, eeg)
    companions = [each for each in free if each.name.lower() == f"{eeg.name}-markers".lower()]
    by_pattern = [[each for each in free if matches_any(each.name, [x])] for x in patterns]
    for own in (*by_pattern, companions):
        if own:
            source_id = eeg.description.source_id
            own = [each for each in own if each.host == eeg.host] or own
            own = [each for each in own if each.description.source_id.startswith(source_id)] or own
            return _only(own, _OWN, matches_any(own[0].name, patterns))
    foreign = _holding_markers(free)
    return _only(foreign, "the only marker stream there is") if foreign else MarkerChoice(None, "")


def choose_second_stream(
    visible: Sequence[FoundStream],
    taken: FoundStream | None,
    eeg: FoundStream | None,
    patterns: Sequence[str] = (),
) -> MarkerChoice:
    """Choose a task's stream, to be read beside `taken`.

    It is the only other marker stream, or else the only one with `label` in its name. Only labels
    are read from one that is so named, or that is not beside the amplifier's own.
    """
    if eeg is None:
        return MarkerChoice(None, "")
    first = choose_marker_stream(visible, None, eeg, patterns)
    used = {each.uid for each in (eeg, first.stream, taken) if each}
    # A replay's markers belong to its own EEG, even for the moment in which that is not seen.
    foreign = [
        each
        for each in _not_claimed_by_others(visible, eeg)
        if not (each.is_our_output or matches_any(each.name, patterns) or _is_replayed(each))
    ]
    others = _holding_markers([each for each in foreign if each.uid not in used])
    for_labels = [each for each in others if "label" in each.name.lower()]
    # With no first stream at all, the first choice has named every one.
    unread = others if first.stream or taken else []
    if len(candidates := for_labels or others) != 1:
        return MarkerChoice(None, "", unread=unread)
    is_for_labels = bool(for_labels) or first.why != _OWN
    why = "labels only" if is_for_labels else "beside the device's own"
    unread = [each for each in unread if each.uid != candidates[0].uid]
    return MarkerChoice(candidates[0], why, is_for_labels=is_for_labels, unread=unread)


def unread_note(names: Sequence[str]) -> str:
    return f"Markers are not read from {listing(names)}. To read one, give its name to --markers."


def _holding_markers(streams: Sequence[FoundStream]) -> list[FoundStream]:
    """Those whose type says so; or else those of any type that send one text now and then."""
    streams = [each for each in streams if not (each.is_demo or each.is_demand)]
    return [x for x in streams if matches_any(x.description.type, _MARKER_TYPES)] or [
        x
        for x in streams
        if (x.description.rate_hz, x.description.channel_count) == (0, 1)
        and not x.description.is_numeric
    ]


def _is_replayed(stream: FoundStream) -> bool:
    return stream.description.source_id.startswith("cogmeter-replay:")


def _only(streams: Sequence[FoundStream], why: str, is_devices_own: bool = False) -> MarkerChoice:
    if len(streams) == 1:
        return MarkerChoice(streams[0], why, is_devices_own)
    return MarkerChoice(
        None,
        f"There are {len(streams)} marker streams: {listing(sorted(map(str, streams)))}. "
        "Choose one by giving its name or source id to --markers.",
    )


def _not_claimed_by_others(streams: Sequence[FoundStream], eeg: FoundStream) -> list[FoundStream]:
    """Bridges start a marker stream's name as they start their EEG's. The longest start wins.

    Every headset asks this again and again, so no stream is compared with each of the others.
    """
    own_stem = _stem(eeg)
    other_stems = {_stem(each) for each in streams if each.description.type.lower() == "eeg"}
    lengths = {len(stem) for stem in other_stems}

    def is_claimed(letters: str) -> bool:
        own_length = len(own_stem) if letters.startswith(own_stem) else 0
        return any(own_length < n <= len(letters) and letters[:n] in other_stems for n in lengths)

    return [each for each in streams if not is_claimed(_letters(each.name))]


def _stem(eeg: FoundStream) -> str:
    return _letters(eeg.name).removesuffix("eeg")


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())
