"""Clocks for a `CalibrationRunner`, on which time passes only when the test says so."""

import asyncio

from cogmeter.calibration.runner import Clock


class StoppedClock(Clock):
    """The runner ticks by itself, and reads whatever `time_s` has been set to."""

    time_s = 0.0

    def now_s(self):
        return self.time_s


class SteppedClock(StoppedClock):
    """The runner ticks once for each `step`, so every run is the same on any machine."""

    def __init__(self):
        self._stepped = None

    @property
    def is_awaited(self):
        """Whether the runner has done all that it can at this time."""
        return self._stepped is not None

    async def sleep(self, duration_s):
        self._stepped = asyncio.Event()
        await self._stepped.wait()

    def step(self):
        self._stepped.set()
        self._stepped = None
