"""The daemon (a broker, the console and a worker for each headset), and stopping it by signal."""

import asyncio
import contextlib
import gc
import logging
import signal
import socket
import sys
from collections.abc import Coroutine, Iterator
from typing import Any, Self

from cogmeter.console.address import HttpAddress, parse_http, read_token
from cogmeter.console.server import serve_console
from cogmeter.control import HeadsetControl, HeadsetStatus
from cogmeter.daemon.fleet import FleetManager
from cogmeter.daemon.headset import Headset
from cogmeter.daemon.outputs import DaemonContext
from cogmeter.daemon.settings import Settings
from cogmeter.daemon.worker import HeadsetWorker
from cogmeter.process.stopping import STOP_SIGNALS
from cogmeter.sinks.mqtt.address import BrokerAddress
from cogmeter.sinks.mqtt.broker import EmbeddedBroker

log = logging.getLogger(__name__)

_OPEN_FILES = 10_000


class Daemon:
    """Scores and publishes for the length of an `async with` block.

    A wrong model, profile or folder raises `UserError` when it is made, before anything listens.

    Examples
    --------
    ::

        async with Daemon(Settings(mqtt="embedded:0")) as daemon:
            print(daemon.broker.host, daemon.broker.port, daemon.http)
            await daemon.wait()
    """

    def __init__(self, settings: Settings) -> None:
        self.broker: BrokerAddress = settings.broker()
        """Once entered, the broker in use. `str()` gives its URL."""
        self.http: HttpAddress | None = parse_http(settings.http)
        """Once entered, the console's address in use, or None if off. `str()` gives its URL."""
        self.controls: dict[str, HeadsetControl] = {}
        """Once entered, each headset by its id."""
        given = settings.http_token.get_secret_value() if settings.http_token else None
        self._token = read_token(given, settings.http_token_file)
        self._http_names = settings.http_names
        self._settings = settings
        is_fleet = settings.all_streams or len(settings.headsets) > 1
        if is_fleet:
            _allow_open_files()
        # Built first, so that a wrong model or profile is refused before anything listens.
        self._workers = [
            HeadsetWorker(Headset(headset, in_fleet=is_fleet), settings.record)
            for headset in settings.headsets
        ]
        self._fleet = FleetManager(settings) if settings.all_streams else None
        self._tasks: list[asyncio.Task[None]] = []

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            take_over, origins = None, self._settings.allow_origins
            if self.broker.embedded:
                embedded = EmbeddedBroker(self.broker.port, self._settings.websocket_port, origins)
                await stack.enter_async_context(embedded)
                self.broker, take_over = embedded.address, embedded.take_over
            elif isinstance(self._settings.mqtt_websocket, int):
                log.warning(
                    "mqtt_websocket is ignored, since it is for the embedded broker. "
                    "Turn on WebSockets in the configuration of %s.",
                    self.broker,
                )
            if self.http:
                console = serve_console(
                    self.http, self.controls, self._token, self._http_names, origins
                )
                self.http = await stack.enter_async_context(console)
            console_url = str(self.http) if self.http else None
            context = DaemonContext(
                self._settings, self.broker, take_over, console_url, self.controls
            )
            servers: list[HeadsetWorker | FleetManager] = [
                *self._workers,
                *([self._fleet] if self._fleet else []),
            ]
            self._tasks = [asyncio.create_task(server.serve(context)) for server in servers]
            stack.push_async_callback(self._stop_headsets)
            for worker in self._workers:
                await worker.ready.wait()
                if control := self.controls.pop(worker.headset.id, None):
                    self.controls[control.id] = control  # in the order of the configuration
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def wait(self) -> None:
        """Wait until cancelled. Raises `UserError` if a lone headset's first stream is unusable."""
        done, _ = await asyncio.wait(self._tasks, return_when=asyncio.FIRST_EXCEPTION)
        for task in done:
            task.result()

    def expect_silence(self, reason: str) -> None:
        """Stop warning of silence, for a caller that sends the signal too and has finished.

        From here on, `no_signal` gives this `reason`.
        """
        for worker in self._workers:
            worker.headset.expect_silence(reason)

    def status(self) -> list[HeadsetStatus]:
        return [control.status() for control in self.controls.values()]

    async def _stop_headsets(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)


def _allow_open_files() -> None:
    """Each LSL outlet and inlet holds many sockets, and the usual soft limit is 256 or 1024."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
        if 0 <= soft < wanted:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def run_until_signalled(main: Coroutine[Any, Any, object]) -> None:
    """Run a coroutine on a new event loop, until it ends or the process is told to stop.

    SIGINT or SIGTERM cancels it once, and this returns when it has cleaned up.
    """
    # A full collection would walk all that has been imported, and delay a hop by tens of ms.
    gc.collect()
    gc.freeze()
    # aiomqtt needs add_reader, which Windows' default loop lacks.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        loop = runner.get_loop()
        task = loop.create_task(main)

        def cancel_once() -> None:
            # A second cancellation would cut short the clean-up that says `offline`.
            if not task.cancelling():
                task.cancel()

        def on_signal(*_: object) -> None:
            loop.call_soon_threadsafe(cancel_once)

        # signal.signal, because Windows has no loop.add_signal_handler.
        previous = {number: signal.signal(number, on_signal) for number in STOP_SIGNALS}
        try:
            with _woken_by_signals(loop), contextlib.suppress(asyncio.CancelledError):
                loop.run_until_complete(task)
        finally:
            gc.unfreeze()
            for number, handler in previous.items():
                signal.signal(number, handler)


@contextlib.contextmanager
def _woken_by_signals(loop: asyncio.AbstractEventLoop) -> Iterator[None]:
    """On Windows a signal does not end `select`, so an idle loop would never run its handler."""
    reading, writing = socket.socketpair()
    with reading, writing:
        writing.setblocking(False)
        loop.add_reader(reading, reading.recv, 4096)
        previous = signal.set_wakeup_fd(writing.fileno(), warn_on_full_buffer=False)
        try:
            yield
        finally:
            signal.set_wakeup_fd(previous)
            loop.remove_reader(reading)
