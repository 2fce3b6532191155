"""Headsets that are due together are scored one after another.

Threads that run at once hand Python's lock back and forth at every NumPy call. They then all finish
late, and at twice the cost.
"""

import contextlib
import threading
from collections.abc import Iterator

LONGEST_TURN_S = 0.005
"""Then the next headset begins anyway, so that a slow or stuck one cannot hold up the others."""


class _Turn:
    """Each lock is held until its moment, and only the next turn waits for it."""

    def __init__(self) -> None:
        self.begun, self.ended = threading.Lock(), threading.Lock()
        self.begun.acquire()
        self.ended.acquire()


class Turns:
    """Lets threads run in the order in which they ask."""

    def __init__(self, longest_s: float = LONGEST_TURN_S) -> None:
        self._longest_s = longest_s
        self._lock = threading.Lock()
        self._last: _Turn | None = None

    @contextlib.contextmanager
    def take(self) -> Iterator[None]:
        turn = _Turn()
        with self._lock:
            before, self._last = self._last, turn
        if before:
            before.begun.acquire()
            before.ended.acquire(timeout=self._longest_s)
        turn.begun.release()
        try:
            yield
        finally:
            turn.ended.release()
