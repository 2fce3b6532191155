"""The limit on how fast a client of the console or the broker may send markers."""

import math
from collections import deque

from cogmeter.errors import UserError
from cogmeter.limits import MAX_MARKERS_PER_SECOND


class MarkerRate:
    """Counts the markers that were taken in the last second."""

    def __init__(self) -> None:
        self._taken_s = deque([-math.inf] * MAX_MARKERS_PER_SECOND, MAX_MARKERS_PER_SECOND)

    def count(self, now_s: float) -> None:
        """Takes one more, or raises `UserError`."""
        if now_s - self._taken_s[0] < 1:
            raise UserError(f"Too many markers. Send at most {MAX_MARKERS_PER_SECOND} a second.")
        self._taken_s.append(now_s)
