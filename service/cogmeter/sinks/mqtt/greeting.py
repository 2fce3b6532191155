"""Reads the first packet of a client of the embedded broker, to say why one is refused."""

import asyncio
from typing import NamedTuple

_CONNECT, _TLS_HANDSHAKE = b"\x10", b"\x16"
_LONGEST_CONNECT = 5 * 65_537 + 1024
"""Five fields of the longest length, and the header."""


class Greeting(NamedTuple):
    packet: bytes
    client_id: str = ""
    refusal: str | None = None
    """What the client did, and the remedy, if it cannot be served."""
    answer: bytes = b""
    """The refusal as that client's protocol spells it."""


async def read_greeting(reader: asyncio.StreamReader) -> Greeting:
    """Read a CONNECT packet of any version of MQTT.

    Raises
    ------
    EOFError, IndexError, ValueError
        If the client leaves, or sends something unknown.
    """
    header = await reader.readexactly(1)
    if header == _TLS_HANDSHAKE:
        return Greeting(header, refusal="it asks for TLS. Turn TLS off in that client")
    if header == b"G":
        return Greeting(header, refusal="it speaks HTTP. Give it the port for MQTT over WebSocket")
    if header != _CONNECT:
        raise ValueError("not MQTT")
    header += await reader.readexactly(1)
    while header[-1] & 0x80 and len(header) < 5:
        header += await reader.readexactly(1)
    if (length := _variable_integer(header, 1)[0]) > _LONGEST_CONNECT:
        raise ValueError("too long")
    body = await reader.readexactly(length)
    at = 2 + int.from_bytes(body[:2])  # After the protocol's name: level, flags and keep-alive.
    level = body[at] & 0x7F  # A Mosquitto bridge sets the top bit.
    at += 4
    if level == 5:
        at = sum(_variable_integer(body, at))  # Past the properties.
    client_id = body[at + 2 : at + 2 + int.from_bytes(body[at : at + 2])].decode(errors="replace")
    if level == 4:
        return Greeting(header + body, client_id)
    version = {3: "3.1", 5: "5"}.get(level, f"of level {level}")
    refusal = (
        f"it speaks MQTT {version}, and this broker only 3.1.1. Run a broker such as Mosquitto, "
        "and give cogmeter --mqtt mqtt://HOST. Or set that client to MQTT 3.1.1, if it has that "
        "setting: Home Assistant plans to drop it in 2027.1"
    )
    answer = b"\x20\x03\x00\x84\x00" if level == 5 else b"\x20\x02\x00\x01"
    return Greeting(header + body, client_id, refusal, answer)


def _variable_integer(data: bytes, at: int) -> tuple[int, int]:
    """MQTT's integer of seven bits a byte, and the position after it."""
    value = 0
    for index in range(4):
        value |= (data[at + index] & 0x7F) << 7 * index
        if data[at + index] < 0x80:
            return value, at + index + 1
    raise ValueError("too long")
