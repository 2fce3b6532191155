"""A broker on loopback: the one that is already there, or else amqtt in this process."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Iterable
from typing import TYPE_CHECKING, Any, Self

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from cogmeter.errors import UserError
from cogmeter.origins import AllowedOrigins
from cogmeter.process.deferred_server import DeferredServer
from cogmeter.sinks.mqtt.address import LOOPBACK, BrokerAddress
from cogmeter.sinks.mqtt.client import connect, spare_client_id
from cogmeter.sinks.mqtt.greeting import Greeting, read_greeting

if TYPE_CHECKING:
    from aiohttp import web

log = logging.getLogger(__name__)

PORT_REMEDY = (
    "Choose another port with --mqtt embedded:PORT, or name a broker with --mqtt mqtt://HOST."
)
_MOST_REFUSALS_LOGGED = 8


class EmbeddedBroker:
    """Provides a broker on 127.0.0.1 for the length of an `async with` block.

    A broker that already listens on `port` is used as it is, and 0 means any free port. Our own
    broker also takes MQTT over WebSocket on `websocket_port`, unless that is None; with 0, or a
    port that cannot be opened, it uses a free one. Pages of the sites in `origins` may connect
    there. Raises `UserError` on entry, if the port is taken by another kind of program or cannot be
    opened.
    """

    def __init__(
        self, port: int, websocket_port: int | None = None, origins: Iterable[str] = ()
    ) -> None:
        self.address = BrokerAddress(LOOPBACK, port)
        """Once entered, this has the port in use."""
        self.websocket_port = websocket_port
        """Once our own broker runs, the port in use."""
        self._origins = AllowedOrigins(origins)
        self._websockets: DeferredServer | None = None
        self._server: asyncio.Server | None = None
        self._broker: Any = None
        self._clients: dict[asyncio.Task[None], asyncio.StreamWriter] = {}
        self._by_client_id: dict[str, asyncio.Task[Any]] = {}
        self._refused: set[tuple[str, str | None]] = set()
        self._starting = asyncio.Lock()

    async def __aenter__(self) -> Self:
        # Look first: on Windows and macOS, binding succeeds beside a listener on 0.0.0.0.
        if self.address.port and await listens(self.address):
            if not await speaks_mqtt(self.address):
                raise UserError(
                    f"Port {self.address.port} is taken by a program that is not an MQTT broker. "
                    + PORT_REMEDY
                )
            log.info("A broker already listens at %s: using it", self.address)
            if self.websocket_port is not None:
                log.info("MQTT over WebSocket, and its origins, are left to that broker")
            return self
        try:
            await self._start()
        except OSError as error:
            raise UserError(
                f"The embedded broker cannot listen on port {self.address.port} "
                f"({error.strerror}). {PORT_REMEDY}"
            ) from error
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._server is None:
            return
        if self._websockets:  # First, so that a daemon that takes over finds this port free too.
            await self._websockets.stop_listening()
        self._server.close()
        # Hanging up lets amqtt end each session as it would for a client that left.
        for writer in self._clients.values():
            writer.close()
        if self._clients:
            await asyncio.wait(self._clients, timeout=1.0)
        for task, writer in self._clients.items():
            writer.transport.abort()
            task.cancel()
        if self._websockets:
            await self._websockets.close()
        await self._broker.shutdown()

    async def take_over(self) -> None:
        """Start our own broker if we were using another and it has gone."""
        async with self._starting:
            if self._server is None and not await listens(self.address):
                # Another daemon may win the port, and then we use its broker.
                with contextlib.suppress(OSError):
                    await self._start()

    async def _start(self) -> None:
        # Slow to import, and not needed beside another broker.
        from cogmeter.sinks.mqtt.amqtt_adapter import AmqttBroker

        broker = AmqttBroker()
        await broker.start()
        self._broker = broker
        try:
            self._server = await asyncio.start_server(self._accept, LOOPBACK, self.address.port)
        except OSError:
            await broker.shutdown()
            raise
        self.address = BrokerAddress(LOOPBACK, self._server.sockets[0].getsockname()[1])
        log.info("Embedded broker at %s", self.address)
        if self.websocket_port is not None:
            await self._start_websockets(self.websocket_port)

    async def _start_websockets(self, wanted: int) -> None:
        def make_runner() -> "web.AppRunner":
            from cogmeter.sinks.mqtt.websocket import WebSocketRelay

            return WebSocketRelay(self.address.port, self._origins).runner()

        self._websockets = DeferredServer(make_runner)
        port = None
        if wanted and not await listens(BrokerAddress(LOOPBACK, wanted)):
            with contextlib.suppress(OSError):
                port = await self._websockets.listen(LOOPBACK, wanted)
        self.websocket_port = port or await self._websockets.listen(LOOPBACK, 0)
        if wanted and not port:
            log.warning(
                "Port %d is taken or not permitted, so MQTT over WebSocket gets a free one. "
                "Choose another with --mqtt-websocket PORT.",
                wanted,
            )
        log.info("MQTT over WebSocket at ws://%s:%d", LOOPBACK, self.websocket_port)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.create_task(self._serve(reader, writer))
        self._clients[task] = writer
        task.add_done_callback(self._clients.pop)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            greeting = await read_greeting(reader)
            if greeting.refusal:
                self._log_refusal(greeting)
                writer.write(greeting.answer)
                return
            async with self._sole_use_of(greeting.client_id):
                await self._broker.serve(greeting.packet, reader, writer)
        except Exception:
            log.debug("The embedded broker dropped a client", exc_info=True)
        finally:
            writer.close()

    @contextlib.asynccontextmanager
    async def _sole_use_of(self, client_id: str) -> AsyncIterator[None]:
        """End any earlier connection with this id first, since amqtt would mix the two up."""
        while earlier := self._by_client_id.get(client_id):
            self._clients[earlier].transport.abort()
            await asyncio.wait([earlier])
        if client_id and (task := asyncio.current_task()):
            self._by_client_id[client_id] = task
        try:
            yield
        finally:
            self._by_client_id.pop(client_id, None)

    def _log_refusal(self, greeting: Greeting) -> None:
        """Once for each client, however often it tries."""
        key = greeting.client_id, greeting.refusal
        count = sum(refusal == greeting.refusal for _, refusal in self._refused)
        if key not in self._refused and count < _MOST_REFUSALS_LOGGED:
            self._refused.add(key)
            who = f"the client {greeting.client_id[:64]!r}" if greeting.client_id else "a client"
            log.warning("The embedded broker refused %s: %s.", who, greeting.refusal)


async def listens(address: BrokerAddress) -> bool:
    """Whether any program takes connections at an address of this machine."""
    try:
        async with asyncio.timeout(0.5):  # Windows takes 2 s to refuse.
            _, writer = await asyncio.open_connection(address.host, address.port)
    except OSError:
        return False
    writer.close()
    return True


async def speaks_mqtt(address: BrokerAddress) -> bool:
    """Whether a broker answers there, even if it refuses us."""
    try:
        async with connect(address, spare_client_id()):
            return True
    except aiomqtt.MqttError as error:
        return isinstance(error, MqttConnectError)  # Only a broker refuses in MQTT.
