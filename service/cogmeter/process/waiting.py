"""Waiting for an event, but not for ever."""

import asyncio
import contextlib


async def wait_until_set(event: asyncio.Event, timeout_s: float) -> bool:
    """Wait for an event, and return whether it is set.

    Parameters
    ----------
    event : asyncio.Event
        It is not cleared afterwards.
    timeout_s : float
        The longest wait, in seconds. Reaching it is not an error.
    """
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()
    return event.is_set()
