"""MQTT over WebSocket, for web pages: each socket is relayed to the broker's TCP port.

It takes any path, with the subprotocol `mqtt`, and shares all topics with the TCP port. `Origin` is
checked as for the console; a client that sends none is a program. `Host` must be `localhost` or a
loopback address. The console's token does not apply.
"""

import asyncio
import contextlib
from urllib.parse import urlsplit

from aiohttp import web

from cogmeter.loopback import is_loopback
from cogmeter.origins import AllowedOrigins
from cogmeter.sinks.mqtt.address import LOOPBACK

_PROTOCOL = "mqtt"
_READ_BYTES = 65_536


class WebSocketRelay:
    """Passes WebSockets, at any path, from programs and allowed pages to the broker's TCP port."""

    def __init__(self, broker_port: int, origins: AllowedOrigins) -> None:
        self._broker_port = broker_port
        self._origins = origins

    def runner(self) -> web.AppRunner:
        app = web.Application()
        app.router.add_get("/{path:.*}", self._serve)
        return web.AppRunner(app, access_log=None, shutdown_timeout=0.5)

    async def _serve(self, request: web.Request) -> web.WebSocketResponse:
        host = request.headers.get("Host", "")
        # A web page can point its own name at our address, and would then be of our origin.
        if not _names_loopback(host):
            raise web.HTTPForbidden(text="This host name is not the broker's. Use 127.0.0.1.")
        if reason := self._origins.refusal(request.headers.get("Origin"), host):
            raise web.HTTPForbidden(text=reason)
        offered = request.headers.get("Sec-WebSocket-Protocol", "").split(",")
        if _PROTOCOL not in map(str.strip, offered):
            raise web.HTTPBadRequest(
                text="This port is for MQTT 3.1.1. Open a WebSocket with the subprotocol mqtt."
            )
        try:
            reader, writer = await asyncio.open_connection(LOOPBACK, self._broker_port)
        except OSError:
            raise web.HTTPServiceUnavailable(text="The broker is away. Try again.") from None
        socket = web.WebSocketResponse(protocols=[_PROTOCOL], compress=False, timeout=0.5)
        with contextlib.closing(writer):
            await socket.prepare(request)
            sender = asyncio.create_task(_to_client(reader, socket))
            try:
                await _to_broker(socket, writer)
            finally:
                sender.cancel()
        return socket


def _names_loopback(host_header: str) -> bool:
    try:
        return is_loopback(urlsplit(f"//{host_header}").hostname or "")
    except ValueError:
        return False


async def _to_broker(socket: web.WebSocketResponse, writer: asyncio.StreamWriter) -> None:
    with contextlib.suppress(ConnectionError):
        async for message in socket:
            if message.type is not web.WSMsgType.BINARY:  # MQTT says to hang up on any other.
                return
            writer.write(message.data)
            await writer.drain()


async def _to_client(reader: asyncio.StreamReader, socket: web.WebSocketResponse) -> None:
    with contextlib.suppress(ConnectionError):
        while data := await reader.read(_READ_BYTES):
            await socket.send_bytes(data)
    await socket.close()
