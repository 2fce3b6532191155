"""Turns trigger channels and the samples of marker streams into events, each counted once.

Live streams and files share all of it, so that a recording gives the markers that its stream gave.

Every trigger channel is read, less its status bits and idle level. A 0 within 0.9 s after a code is
its release, and a code that comes in two ways within 0.15 s counts once. Of a marker stream with
several channels, the one labelled `value`, `code` or `marker` is read.
"""

import re
from collections import deque
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from cogmeter.eeg import Floats, Marker

_TRIGGER_LINES = 0xFFFF
_UPPER_LINES = 0xFF00
_NO_CHANGE = -1
_LONGEST_PULSE_S = 0.25


class TriggerDecoder:
    """Gives a marker wherever the channel changes to a code, however it is chunked.

    The first sample shows the idle level, which may have any sign. `has_status_bits` says that the
    bits above the lowest 16 report on the amplifier, as BioSemi's do. This is also assumed of a
    channel that idles beyond those 16 bits.
    """

    def __init__(self, has_status_bits: bool = False) -> None:
        self._has_status_bits = has_status_bits
        self._value: float | None = None
        self._negative_idle = 0
        self._unconnected = 0
        """The upper lines that have been high all along."""
        self._idle = self._code = 0
        self._changed_s = 0.0

    def push(self, codes: Floats, times_s: Floats) -> list[Marker]:
        """One marker for each change to a positive code, with the code as its text.

        Both arrays are (n_samples,). Codes are rounded to integers, and NaN is a lost sample.
        """
        if self._value is not None and (codes == self._value).all():
            return []
        # A lost sample says nothing, so a code that is held across it does not fire twice.
        is_known = np.isfinite(codes)
        values, times_s = np.rint(codes[is_known].astype(np.float64)), times_s[is_known]
        if not len(values):
            return []
        if self._value is None:
            self._value = float(values[0])
            self._learn_idle(int(values[0]))
        changes = np.flatnonzero(values != np.append(self._value, values[:-1]))
        self._value = float(values[-1])
        found = (self._change(int(values[index]), float(times_s[index])) for index in changes)
        return [marker for marker in found if marker]

    def _learn_idle(self, value: int) -> None:
        self._has_status_bits |= abs(value) > _TRIGGER_LINES
        if value < _NO_CHANGE and not self._has_status_bits:
            self._negative_idle = value
        elif value != _NO_CHANGE and (self._has_status_bits or value % 256 == 0):
            self._unconnected = value & _UPPER_LINES
        self._idle = self._code = self._code_of(value)

    def _code_of(self, value: int) -> int:
        if value == _NO_CHANGE and not self._negative_idle:
            return 0
        value = value & _TRIGGER_LINES if self._has_status_bits else value - self._negative_idle
        self._unconnected &= max(value, 0)
        return max(value - self._unconnected, 0)

    def _change(self, value: int, time_s: float) -> Marker | None:
        code = self._code_of(value)
        if code == self._code:
            return None
        # Some ports hold each code until the next, so only a quick return is the end of a pulse.
        is_release = code == self._idle and time_s - self._changed_s < _LONGEST_PULSE_S
        self._code, self._changed_s = code, time_s
        if code == 0:
            self._idle = 0
        return Marker(time_s, str(code)) if code and not is_release else None


# Marker streams.

_TIME_LABEL = re.compile("time|stamp|onset|latency|duration|index|count", re.IGNORECASE)
_CODE_LABELS = ("value", "code", "marker", "event", "trig", "stim")
_SMALLEST_UNIX_TIME_S = 1e9


def code_column(labels: Sequence[str], sample: Sequence[Any]) -> int:
    """Find the channel that holds the event, in a marker stream that may have several.

    `sample` is its first, (n_channels,). Where the labels are missing or do not tell, the first
    whole number that is no Unix time is taken.
    """
    named = [x.lower() for x in labels[: len(sample)]]
    columns = [n for n in range(len(sample)) if n >= len(named) or not _TIME_LABEL.search(named[n])]
    for word in _CODE_LABELS:
        if found := [n for n in columns if n < len(named) and word in named[n]]:
            return found[0]
    if not isinstance(sample[0], str | bytes):
        small = [n for n in columns if abs(float(sample[n])) < _SMALLEST_UNIX_TIME_S]
        columns = [n for n in small if float(sample[n]).is_integer()] or small or columns
    return columns[0] if columns else 0


def number_text(value: float) -> str:
    """The text of a marker that was sent as a number; empty if it is not finite."""
    if not np.isfinite(value):
        return ""
    return str(int(value)) if value == int(value) else str(value)


_CODE = re.compile(r"(?:Stimulus/|Response/)?(?:[SR] *)?0*(\d{1,12})(?:\.0*)?")


def code_in(text: str) -> str | None:
    """`7`, `7.0` and BrainVision's `S  7` are one code."""
    found = _CODE.fullmatch(text.strip())
    return found[1] if found else None


RELEASE_NOTE = "A marker 0 that follows a code is taken as its release, and left out."
_LONGEST_RELEASE_S = 0.9
_EVERY_CHANGE = re.compile("actiCHamp|LiveAmpSN|BrainAmpSeries", re.IGNORECASE)


class ReleaseFilter:
    """Knows the `0` that a bridge sends when a trigger ends, from a `0` that is an event.

    Use one for each marker stream. A release comes soon after a code, and never twice in a row. The
    stream's name matters because Brain Products' connectors send every change of their lines,
    however long a code is held.
    """

    def __init__(self, stream_name: str = "") -> None:
        self._sends_every_change = _EVERY_CHANGE.match(stream_name) is not None
        self._previous: tuple[float, str | None] = (0.0, None)
        self._sends_releases: bool | None = None

    def is_release(self, time_s: float, text: str) -> bool:
        """Judge the stream's next marker, which was sent at `time_s`, in seconds."""
        (previous_s, previous), code = self._previous, code_in(text)
        self._previous = time_s, code
        if code != "0" or previous is None or self._sends_every_change:
            return code == "0" and self._sends_every_change
        if previous == "0":
            self._sends_releases = False
        elif self._sends_releases is None and time_s - previous_s < _LONGEST_RELEASE_S:
            self._sends_releases = True
        return bool(self._sends_releases)


HELD_NOTE = "A code that is sent again while its trigger is held counts once."
_HELD_CODE_S = 0.1
_REPEATS_HELD_CODES = re.compile(r"g\.?(USB|HI)amp", re.IGNORECASE)


class HeldCodeFilter:
    """Knows a code that a bridge sends again with every chunk, for as long as its trigger lasts.

    Use one for each marker stream, and give it every sample, releases too. g.tec's bridges are
    known by the stream's name. Set `is_on` for any other stream that reports trigger lines.
    """

    def __init__(self, stream_name: str = "") -> None:
        self.is_on = _REPEATS_HELD_CODES.match(stream_name) is not None
        self._previous: tuple[float, str | None] = (0.0, None)

    def is_repeat(self, time_s: float, text: str) -> bool:
        (previous_s, previous), self._previous = self._previous, (time_s, text)
        return self.is_on and text == previous and abs(time_s - previous_s) < _HELD_CODE_S


DUPLICATE_NOTE = "The same codes arrive in two ways. Each is counted once."
SAME_EVENT_S = 0.15
"""A bridge may stamp a marker at the end of the chunk that holds its trigger."""
_REMEMBERED = 256
_MOST_CODES = 4096


class DuplicateFilter:
    """Knows a code that has already come another way, such as in a channel and in a stream."""

    def __init__(self) -> None:
        self._recent: dict[str, deque[tuple[float, set[Hashable]]]] = {}

    def is_duplicate(self, marker: Marker, way: Hashable) -> bool:
        """Judge the next marker. Give them roughly in order of time, on the clock of the samples.

        `way` names the channel or stream that it came by. Repeats within one are all kept.
        """
        if (code := code_in(marker.text)) is None:
            return False
        if len(self._recent) > _MOST_CODES:
            self._recent.clear()
        recent = self._recent.setdefault(code, deque(maxlen=_REMEMBERED))
        for time_s, ways in recent:
            if way not in ways and abs(time_s - marker.time_s) <= SAME_EVENT_S:
                ways.add(way)
                return True
        recent.append((marker.time_s, {way}))
        return False
