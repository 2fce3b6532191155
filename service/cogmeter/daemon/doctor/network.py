"""Checks the ports that the daemon would open, and the broker that it would use."""

import asyncio
import errno
import http.client
import os
import re
import socket
from collections.abc import Iterator
from contextlib import closing
from typing import Literal

from cogmeter.daemon.doctor.check import Line, Setup

_CONNECT_TIMEOUT_S = 0.5  # Windows takes 2 s to refuse.
_ANSWER_TIMEOUT_S = 2.0
_COGMETER_SAYS = re.compile(rb'\{"status": "(ok|degraded|stalled)"|This port is for MQTT 3\.1\.1')
"""The console's answer at /healthz, and that of the embedded broker's WebSocket."""

PortState = Literal["free", "cogmeter", "broker", "other", "forbidden", "foreign"]
_CAUSES = {
    "broker": "is held by an MQTT broker",
    "other": "is held by another program",
    "forbidden": "is reserved, or not permitted to this user",
    "foreign": "is on an address that this machine does not have",
}


def port_state(host: str, port: int) -> PortState:
    """Who holds a port of this machine. An address of another machine is not contacted.

    Port 0 stands for any free one.
    """
    try:
        family, _, _, _, (address, *_) = socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)[0]
        _bind(family, str(address), 0)
    except OSError:
        return "foreign"
    # Look first: on Windows and macOS, binding succeeds beside a listener on 0.0.0.0.
    local = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(str(address), str(address))
    if port and (holder := _holder(local, port)):
        return holder
    try:
        _bind(family, str(address), port)
    except OSError as error:
        return "other" if error.errno == errno.EADDRINUSE else "forbidden"
    return "free"


def _bind(family: int, address: str, port: int) -> None:
    # It does not listen, which would make Windows' firewall ask the user.
    with socket.socket(family) as trial:
        if os.name == "posix":  # As asyncio does, or a connection that just ended would count.
            trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        trial.bind((address, port))


def _holder(host: str, port: int) -> PortState | None:
    with closing(http.client.HTTPConnection(host, port, timeout=_CONNECT_TIMEOUT_S)) as connection:
        try:
            connection.connect()
        except OSError:
            return None
        connection.sock.settimeout(_ANSWER_TIMEOUT_S)
        try:
            connection.request("GET", "/healthz")
            with connection.getresponse() as response:
                if _COGMETER_SAYS.match(response.read(64)) and "aiohttp" in str(response.headers):
                    return "cogmeter"
        except (OSError, http.client.HTTPException):
            pass
    return "broker" if _speaks_mqtt(host, port, (None, "/mqtt")) else "other"


def _speaks_mqtt(host: str, port: int, websocket_paths: tuple[str | None, ...] = (None,)) -> bool:
    from cogmeter.sinks.mqtt.address import BrokerAddress
    from cogmeter.sinks.mqtt.broker import speaks_mqtt

    async def ask() -> bool:
        addresses = (BrokerAddress(host, port, websocket_path=path) for path in websocket_paths)
        return any(await asyncio.gather(*map(speaks_mqtt, addresses)))

    # aiomqtt needs add_reader, which Windows' default loop lacks.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(ask())


def check_console_port(setup: Setup) -> Iterator[Line]:
    """Whether the console can listen where it is told to."""
    settings = setup.settings()
    from cogmeter.console.address import parse_http

    if (address := parse_http(settings.http)) is None:
        yield Line("ok", "The console is off.")
        return
    state, port = port_state(address.host, address.port), f"Port {address.port}"
    remedy = "Choose another with --http 127.0.0.1:PORT."
    if state == "free":
        yield Line("ok", f"{port} is free." if address.port else "Any free port will be used.")
    elif state == "cogmeter":
        second = "takes a free one" if address.movable else "needs another --http"
        yield Line("ok", f"{port} is held by a running cogmeter. A second one {second}.")
    elif address.movable:
        yield Line("note", f"{port} {_CAUSES[state]}, so a free one will be used. {remedy}")
    else:
        yield Line("FAIL", f"{port} {_CAUSES[state]}. {remedy}")


def check_websocket_port(setup: Setup) -> Iterator[Line]:
    """Whether the embedded broker gets its port for WebSockets. If not, it takes a free one."""
    settings = setup.settings()
    from cogmeter.sinks.mqtt.address import LOOPBACK, parse_broker

    port = settings.websocket_port
    if not parse_broker(settings.mqtt).embedded:
        yield Line("ok", "None is opened, since the broker is not the embedded one.")
    elif not port:
        yield Line("ok", "It is off." if port is None else "Any free port will be used.")
    elif (state := port_state(LOOPBACK, port)) == "free":
        yield Line("ok", f"Port {port} is free.")
    elif state == "cogmeter":
        yield Line("ok", f"Port {port} is held by a running cogmeter.")
    else:
        yield Line(
            "note",
            f"Port {port} {_CAUSES[state]}, so the embedded broker would take a free one. "
            "Choose another with --mqtt-websocket PORT.",
        )


def check_mqtt(setup: Setup) -> Iterator[Line]:
    """The broker's port, its login and its permissions."""
    settings = setup.settings()
    from cogmeter.daemon.broker_check import check_broker

    findings = check_broker(settings)
    address = settings.broker()
    remedy = ""
    is_shared = address.embedded and address.port and findings[0].ok
    if is_shared and _speaks_mqtt(address.host, address.port):
        # The daemon would use that broker, which may want a login.
        findings += check_broker(settings.model_copy(update={"mqtt": str(address)}))
        remedy = f" A login needs --mqtt {address}. Or use --mqtt embedded:PORT with a free port."
    for is_ok, text in findings:
        yield Line("ok", setup.redact(text)) if is_ok else Line("FAIL", setup.redact(text) + remedy)
