"""The one module that uses private names of aiomqtt and of paho, which aiomqtt wraps.

They are aiomqtt's `_client`, `_connected`, `_disconnected` and `_wait_for`, and paho's
`_sock_close`, `_create_socket_connection` and `_ssl_wrap_socket`, none of which has a public
equivalent. tests/test_private_names.py fails if one of them changes.
"""

import asyncio
import contextlib
import socket
import struct
import sys
from collections.abc import Awaitable, Callable
from typing import Any, Self, TypeVar

import aiomqtt

_T = TypeVar("_T")


class Client(aiomqtt.Client):
    """An aiomqtt client that can publish without waiting, and can abort its connection."""

    _is_writing_now = False
    _is_connecting = False
    _tcp_socket: socket.socket | None = None
    """paho hides it inside a WebSocket, and leaves it open if that handshake fails."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._deadlines: set[asyncio.Timeout] = set()
        queue_message: Any = self._client.on_message

        def on_message(*arguments: Any) -> None:
            # A broker that is still delivering a burst is busy, and its answer is behind that.
            for deadline in self._deadlines:
                if not deadline.expired():
                    deadline.reschedule(self._event_loop.time() + self.timeout)
            queue_message(*arguments)

        self._client.on_message = on_message

    async def __aenter__(self) -> Self:
        self._event_loop = asyncio.get_running_loop()
        paho: Any = self._client
        paho.on_socket_register_write = self._write_when_ready
        paho._create_socket_connection = self._noting_socket(paho._create_socket_connection)
        paho._ssl_wrap_socket = self._noting_socket(paho._ssl_wrap_socket)
        tell_aiomqtt = paho.on_disconnect

        def on_disconnect(*arguments: Any) -> None:
            # aiomqtt would wait for the broker's answer until the timeout.
            if self._is_connecting and not self._connected.done():
                self._connected.set_exception(aiomqtt.MqttError("it hung up"))
            elif not self._connected.cancelled():
                tell_aiomqtt(*arguments)

        paho.on_disconnect = on_disconnect
        self._is_connecting = True
        try:
            return await super().__aenter__()
        finally:
            self._is_connecting = False

    def _noting_socket(self, create: Callable[..., socket.socket]) -> Callable[..., socket.socket]:
        def create_and_note(*arguments: Any) -> socket.socket:
            self._tcp_socket = create(*arguments)
            self._tcp_socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return self._tcp_socket

        return create_and_note

    def publish_now(self, topic: str, payload: bytes) -> None:
        """Write a message straight to the socket, at QoS 0.

        The `publish` of aiomqtt takes four turns of the event loop to do the same. The topic has no
        wildcards. What the socket cannot accept at once is written later by the event loop.
        """
        paho = self._client
        self._is_writing_now = True
        try:
            paho.publish(topic, payload)
            paho.loop_write()
        finally:
            self._is_writing_now = False
        if paho.want_write() and (sock := paho.socket()):
            self._write_when_ready(paho, None, sock)

    def _write_when_ready(self, client: Any, userdata: Any, sock: Any) -> None:
        """Replace aiomqtt's callback by one that allows for a socket that has closed meanwhile.

        aiomqtt would watch a dead descriptor, or another socket that has taken its number.
        """
        if self._is_writing_now:
            return

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            if client.socket() is sock:
                self._event_loop.add_writer(sock.fileno(), write)

        # While it connects, paho calls this from another thread.
        self._event_loop.call_soon_threadsafe(watch)

    async def _wait_for(self, fut: Awaitable[_T], timeout: float | None) -> _T:  # noqa: ASYNC109
        """Python 3.11's `wait_for` swallows a cancellation that comes together with the answer."""
        try:
            async with asyncio.timeout(self.timeout if timeout is None else timeout) as deadline:
                self._deadlines.add(deadline)
                try:
                    return await fut
                finally:
                    self._deadlines.remove(deadline)
        except TimeoutError:
            raise aiomqtt.MqttError("Operation timed out") from None

    def abort(self) -> None:
        """Reset the connection, so that unsent bytes are discarded and the broker sends the will.

        aiomqtt has no such call, and leaves its socket open after a timeout or a refusal.
        """
        if connection := self._tcp_socket:
            no_linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
            with contextlib.suppress(OSError):
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_linger)
            self._client._sock_close()
            connection.close()
        if self._disconnected.done() and not self._disconnected.cancelled():
            self._disconnected.exception()  # Or asyncio logs that nobody retrieved it.
