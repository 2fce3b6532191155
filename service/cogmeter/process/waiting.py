"""Waiting for an event, but not for ever."""

import asyncio
import contextlib


async def wait_until_set(event: asyncio.Event, timeout_s: float) -> bool:
    """Wait for an event or the timeout, and return whether it is set. It is not cleared."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()
    return event.is_set()
