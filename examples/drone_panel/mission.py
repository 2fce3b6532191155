"""The flight. Its number of vehicles goes to cogmeter as the demand, and so tests the model."""

import asyncio
import contextlib
import itertools
import time
from typing import Any

import aiohttp
import aiomqtt

TICK_S = 0.5
VEHICLES = (1, 6, 3)
"""In the air, phase by phase."""
DEMAND_RANGE = f"{min(VEHICLES)},{max(VEHICLES)}"


class Mission:
    """Flies made-up phases while an operator watches. Replace `fly` with your simulator's count.

    Parameters
    ----------
    topic
        Where the number of vehicles is published. cogmeter's `--demand` names it too.
    phase_s
        How long each phase lasts.
    """

    def __init__(self, topic: str, phase_s: float) -> None:
        self.vehicles: int | None = None
        self.evidence = ""
        self.n_watching = 0
        """Open pages. With none, nobody is doing the task, and a demand would be false."""
        self._topic, self._phase_s = topic, phase_s

    async def fly(self) -> None:
        """Sets `vehicles`, until it is cancelled."""
        while True:
            for vehicles in itertools.cycle(VEHICLES):
                end_s = time.monotonic() + self._phase_s
                while self.n_watching and time.monotonic() < end_s:
                    self.vehicles = vehicles
                    await asyncio.sleep(min(TICK_S, end_s - time.monotonic()))
                if not self.n_watching:
                    break
            self.vehicles = None
            await asyncio.sleep(TICK_S)

    async def send(self, client: aiomqtt.Client) -> None:
        """Repeats the number, so that cogmeter knows that it holds. Empty means "not known"."""
        try:
            while True:
                await client.publish(self._topic, self.vehicles)
                await asyncio.sleep(TICK_S)
        finally:
            with contextlib.suppress(aiomqtt.MqttError):
                await client.publish(self._topic, None, timeout=TICK_S)

    async def follow_evidence(
        self, session: aiohttp.ClientSession, url: str, model: str | None
    ) -> None:
        """Keeps `evidence` up to date from the headset's status at `url`, until it is cancelled."""
        while True:
            try:
                async with session.get(url) as response:
                    answer = await response.json()
                self.evidence = self._describe(answer, model) if response.ok else answer["error"]
            except (aiohttp.ClientError, TimeoutError) as error:
                self.evidence = f"cogmeter's console is away: {str(error) or 'no answer.'}"
            await asyncio.sleep(TICK_S)

    def _describe(self, status: Any, model: str | None) -> str:
        if (status["demand"] or {}).get("name") != self._topic:
            options = f"--demand {self._topic} --demand-range {DEMAND_RANGE}"
            return f"The flight labels nothing. Start cogmeter with {options}."
        if not (found := status["labels"].get(model or next(iter(status["labels"]), None))):
            return f"cogmeter does not run the model {model or 'for workload'}."
        steps = "three" if found["grade_borders"] else "two"
        return (
            f"Trust: {found['trust']}. Right on {found['right']} of {found['blocks']} phases. "
            + (
                f"Still needed: {found['needed']}"
                if found["needed"]
                else f"It tells {steps} levels apart."
            )
        )
