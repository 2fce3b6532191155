"""Headsets that are due together are scored one after another.

Threads that run at once hand Python's lock back and forth at every NumPy call. They then all finish
late, and at twice the cost.
"""

import threading
import time

LONGEST_TURN_S = 0.005
"""Then the next headset begins anyway, so that a slow or stuck one cannot hold up the others."""
_MOST_STRETCH = 8
"""After each slow turn in a row, the next may take twice as long. If all are slow, the daemon is
behind, and it would never catch up with all of its threads running at once."""


class Turns:
    """Lets threads run in the order in which they ask."""

    def __init__(self, longest_s: float = LONGEST_TURN_S) -> None:
        self.longest_s = longest_s
        self._lock = threading.Lock()
        self._last: Turn | None = None

    def join(self, turn: "Turn") -> "Turn | None":
        """Returns the turn before."""
        with self._lock:
            before, self._last = self._last, turn
        return before


class Turn:
    def __init__(self, turns: Turns) -> None:
        self._turns: Turns | None = turns
        # Each is held until its moment, and only the next turn waits for it.
        self.begun, self.ended = threading.Lock(), threading.Lock()
        self.begun.acquire()
        self.ended.acquire()
        self.stretch = 1

    def begin(self) -> None:
        """Waits for the turn before. A second call does nothing."""
        turns, self._turns = self._turns, None
        if turns is None:
            return
        if before := turns.join(self):
            before.begun.acquire()
            since_s = time.monotonic()
            has_ended = before.ended.acquire(timeout=before.stretch * turns.longest_s)
            if not has_ended or time.monotonic() - since_s > turns.longest_s:
                self.stretch = min(2 * before.stretch, _MOST_STRETCH)
        self.begun.release()

    def end(self) -> None:
        """Any thread may call it, once."""
        self.ended.release()
