"""A web server that listens at once, but is imported and built only when somebody connects.

aiohttp and the console take a sixth of the daemon's memory and a third of its time to start, and
many daemons never get a visitor.
"""

import asyncio
import contextlib
import errno
import logging
import socket
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from aiohttp import web

log = logging.getLogger(__name__)

_IMPORTING = threading.Lock()
"""Threads that import the same package at once can each get half of it."""
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)
_RETRY_S = 5.0


class DeferredServer:
    """`make_runner` is called in a thread. The first client waits for it."""

    def __init__(self, make_runner: Callable[[], "web.AppRunner"]) -> None:
        self._make_runner = make_runner
        self._runner: web.AppRunner | None = None
        self._sockets: list[socket.socket] = []
        self._starting: asyncio.Task[None] | None = None

    async def listen(self, host: str, port: int) -> int:
        """Opens the port, or a free one for 0, and returns its number. Raises `OSError`."""
        loop = asyncio.get_running_loop()
        bound = await loop.create_server(asyncio.Protocol, host, port, start_serving=False)
        self._sockets = [x.dup() for x in bound.sockets]
        bound.close()
        try:
            for listener in self._sockets:
                listener.listen()
        except OSError:  # Another program bound the port at the same moment.
            await self.stop_listening()
            raise
        self._starting = asyncio.create_task(self._start_when_wanted())
        return int(self._sockets[0].getsockname()[1])

    async def stop_listening(self) -> None:
        """Gives up the port. Connected clients stay."""
        if self._starting:
            self._starting.cancel()
            await asyncio.wait([self._starting])
        for site in self._runner.sites if self._runner else ():
            await site.stop()
        self._close_sockets()

    async def close(self) -> None:
        await self.stop_listening()
        if self._runner:
            await self._runner.cleanup()

    async def _start_when_wanted(self) -> None:
        loop, wanted = asyncio.get_running_loop(), asyncio.Event()
        with contextlib.ExitStack() as watching:
            for listener in self._sockets:
                loop.add_reader(listener, wanted.set)
                watching.callback(loop.remove_reader, listener)
            await wanted.wait()
        try:
            runner = await self._load_when_possible()
        except Exception:
            log.exception(
                "A web server could not be loaded. If cogmeter has been updated since it started, "
                "restart it. Otherwise install it again."
            )
            self._close_sockets()
            return
        from aiohttp import web

        await runner.setup()
        self._runner = runner
        for listener in self._sockets:
            await web.SockSite(runner, listener).start()

    async def _load_when_possible(self) -> "web.AppRunner":
        while True:
            try:
                return await asyncio.to_thread(self._load)
            except OSError as error:
                if error.errno not in _SHORTAGES:
                    raise
                log.warning("A web server cannot be loaded yet: %s", error.strerror)
            await asyncio.sleep(_RETRY_S)

    def _load(self) -> "web.AppRunner":
        with _IMPORTING:
            return self._make_runner()

    def _close_sockets(self) -> None:
        for listener in self._sockets:
            listener.close()
