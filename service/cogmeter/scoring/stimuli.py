"""What markers say about the sounds or other stimuli that a wearer is being given."""

import re
from collections import Counter, deque

from cogmeter.eeg import Marker

_NAMED_HZ = re.compile(r"(?<![\d.,])(\d{1,4}(?:[.,]\d{1,6})?)[ _]?hz(?![a-z])", re.IGNORECASE)
_ODDBALL = re.compile(r"(non[-_ ]?)?target|standard|deviant|oddball/.*", re.IGNORECASE)
_RUN_MARKERS, _RUN_S = 10, 20.0


def frequency_of(text: str) -> float | None:
    """The frequency in Hz that a marker names, such as `40Hz` or `tone 37.5 Hz`, or None."""
    match = _NAMED_HZ.search(text)
    return float(match[1].replace(",", ".")) if match else None


def is_of_oddball(text: str) -> bool:
    return _ODDBALL.fullmatch(text.strip()) is not None


class StimulusWatch:
    """Tells a run of stimuli from a technician's notes, and from a pulse that synchronises clocks.

    A run shows by its markers' names. With other names, such as an amplifier's codes, it shows by
    their pattern: they come quickly, one is at least half of them, and not all are the same.
    """

    def __init__(self) -> None:
        self._recent: deque[Marker] = deque(maxlen=_RUN_MARKERS)

    def is_stimulus(self, marker: Marker) -> bool:
        self._recent.append(marker)
        near = Counter(x.text for x in self._recent if abs(marker.time_s - x.time_s) <= _RUN_S)
        if is_of_oddball(marker.text):
            return True
        if frequency_of(marker.text):  # Once, it may be a note of a filter's setting.
            return near[marker.text] > 1
        is_quick = near.total() == _RUN_MARKERS
        return is_quick and _RUN_MARKERS / 2 <= max(near.values()) < _RUN_MARKERS
