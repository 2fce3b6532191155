"""Why a connection to the broker failed, and what to do about it.

A broker that is spoken to in the wrong protocol just hangs up, so the port is then asked what it
speaks. No login is sent for that, and no text here holds a user, a password or a client id.

A `cause` is one of these:

- `unreachable`, `unavailable`: no connection, or the broker says that it is not in service.
- `no_login`, `no_password`, `login`: refused without a user, without a password, or with both. MQTT
  does not say which of the two is wrong.
- `client_id`, `protocol`: it rejects the client id, or MQTT 3.1.1.
- `tls_required`, `tls_not_offered`, `websocket_required`, `websocket_not_offered`: the address has
  the wrong scheme for that port.
- `http`: a web server answers, but not with MQTT on that path.
- `certificate`: the broker's certificate is not trusted.
- `no_answer`: the port is open, and gives no reason. With TLS, it may want a client certificate.
- `dropped`: three connections in a row ended within 30 s, as when another client takes the id.
"""

import asyncio
import contextlib
import secrets
import socket
import ssl
from dataclasses import replace
from typing import NamedTuple

from aiomqtt.exceptions import MqttConnectError

from cogmeter.sinks.mqtt.address import DEFAULT_WEBSOCKET_PATH, BrokerAddress
from cogmeter.sinks.mqtt.client import tls_context

PROBE_TIMEOUT_S = 2.5

_OLD_PROTOCOL, _NEW_PROTOCOL = 0x01, 0x84
"""How MQTT 3 and MQTT 5 say that they do not take a client's version."""
_LOGIN_OPTIONS = "--mqtt-user and --mqtt-password-file"
_RECIPE = 'Make new certificates as "Certificates" in docs/security.md shows.'

# By OpenSSL's X509_V_ERR numbers.
_STRICT_FAULTS = {
    79: "its authority's certificate is not marked as one (basicConstraints CA:TRUE)",
    85: "it has no authorityKeyIdentifier",
    86: "its authority's certificate has no subjectKeyIdentifier",
    89: "the basicConstraints of its authority's certificate are not marked critical",
    92: "its authority's certificate has no keyUsage",
}
_STRICT_CODES = range(78, 95)
_DATE_CODES, _NAME_CODES, _WEAK_CODES, _SELF_SIGNED = (9, 10), (62, 64), (66, 67, 68), 18


class Trouble(NamedTuple):
    cause: str
    """One word for programs, as this module's docstring lists them."""
    text: str
    """The cause and its remedy, in whole sentences."""


def symptom(error: BaseException) -> tuple[object, ...]:
    """What two failures share if they need not be diagnosed twice."""
    inner = error.__context__
    return type(inner), getattr(inner, "verify_code", None), str(getattr(error, "rc", ""))


async def diagnose(error: BaseException, address: BrokerAddress) -> Trouble:
    """Find the cause of an error from `connect`. It takes `PROBE_TIMEOUT_S` at most."""
    inner = error.__context__  # aiomqtt keeps only the text of a socket's error.
    if isinstance(error, MqttConnectError):
        return _refusal(getattr(error.rc, "value", error.rc), address)
    if isinstance(inner, ssl.SSLCertVerificationError):
        return _bad_certificate(inner, address)
    if not isinstance(inner, ConnectionRefusedError | socket.gaierror) and (
        trouble := await _wrong_protocol(address)
    ):
        return trouble
    return Trouble(
        "unreachable",
        f"Cannot reach the MQTT broker at {address} ({error}). Start it or correct the address, "
        "or leave out --mqtt to use the embedded broker.",
    )


def dropped_repeatedly(address: BrokerAddress, *, has_chosen_id: bool) -> Trouble:
    """The trouble of connections that end soon after they are accepted. MQTT 3.1.1 gives no cause.

    Only a chosen client id can be another client's too; a random one cannot.
    """
    fact = f"The MQTT broker at {address} accepts the connection, but it keeps ending."
    topics = "Some brokers hang up on a topic that the user may not use: check --mqtt-prefix."
    if has_chosen_id:
        return Trouble(
            "dropped",
            f"{fact} Most likely another client has the same client id and takes it over. "
            f"Give each its own --mqtt-client-id. {topics}",
        )
    return Trouble("dropped", f"{fact} Check the network and the broker's log. {topics}")


def _refusal(code: object, address: BrokerAddress) -> Trouble:
    """By paho's reason codes, which are those of MQTT 5."""
    refused = f"The MQTT broker at {address} refused the connection"
    if code == _NEW_PROTOCOL:
        return Trouble(
            "protocol",
            f"{refused}: it does not take MQTT 3.1.1, which cogmeter speaks. Allow that version "
            "in the broker's settings.",
        )
    if code == 0x85:
        return Trouble(
            "client_id",
            f"{refused}: it rejects the client id. Give --mqtt-client-id one that it allows.",
        )
    if code not in (0x86, 0x87):
        return Trouble("unavailable", f"{refused}: it is not in service. Look in its log.")
    # "Not authorised" is also how Mosquitto and others answer a client id that they do not allow.
    also = " If the broker allows only some client ids, check --mqtt-client-id." * (code == 0x87)
    if not address.username:
        return Trouble(
            "no_login", f"{refused}, and no login was given. Add {_LOGIN_OPTIONS}.{also}"
        )
    if not address.password:
        return Trouble(
            "no_password",
            f"{refused}, and the user has no password here. Add --mqtt-password-file, or set "
            f"COGMETER_MQTT_PASSWORD.{also}",
        )
    return Trouble(
        "login",
        f"{refused}: it does not accept this user and password, and does not say which is wrong. "
        f"Check {_LOGIN_OPTIONS}.{also}",
    )


def _bad_certificate(error: ssl.SSLCertVerificationError, address: BrokerAddress) -> Trouble:
    code, said = error.verify_code, error.verify_message.rstrip(".")
    remedy = "Give --mqtt-ca the authority that signed it."
    if code in _STRICT_CODES:
        said = _STRICT_FAULTS.get(code, said)
        remedy = f"From version 3.13, Python checks certificates strictly. {_RECIPE}"
    elif code in _NAME_CODES:
        remedy = f"Give --mqtt a name or address that its subjectAltName lists. Or: {_RECIPE}"
    elif code in _DATE_CODES:
        remedy = "Check this machine's clock, or renew the certificate."
    elif code in _WEAK_CODES:
        remedy = _RECIPE
    elif code == _SELF_SIGNED:
        remedy += f" If you did, the two may have the same name, which is not allowed. {_RECIPE}"
    return Trouble(
        "certificate",
        f"The certificate of the MQTT broker at {address} is not trusted: {said}. {remedy}",
    )


async def _wrong_protocol(address: BrokerAddress) -> Trouble | None:
    """None if nothing takes a connection."""
    answers = await _probe(address)
    if answers is None:
        return None
    has_tls, mqtt, http = answers
    broker = f"The MQTT broker at {address}"
    is_websocket = address.websocket_path is not None
    speaks_mqtt, speaks_http = mqtt.startswith(b"\x20"), http.startswith(b"HTTP/")
    path = (address.websocket_path or DEFAULT_WEBSOCKET_PATH) if speaks_http else None
    right = replace(address, tls=has_tls, websocket_path=None if speaks_mqtt else path)
    if has_tls and not address.tls:
        return Trouble(
            "tls_required",
            f"{broker} wants TLS on that port. Start the address with mqtts://, or with wss:// if "
            "the port is for WebSockets.",
        )
    if address.tls and not has_tls and (speaks_mqtt or speaks_http):
        return Trouble(
            "tls_not_offered",
            f"{broker} has no TLS on that port. Give the port that has, or write --mqtt {right} "
            "without the certificate options.",
        )
    if speaks_mqtt and is_websocket:
        return Trouble(
            "websocket_not_offered", f"{broker} has no WebSocket there. Write --mqtt {right}."
        )
    if speaks_http and not speaks_mqtt:
        status = http[9:12].decode() if http[9:12].isdigit() else "an error"
        if status != "101":
            return Trouble(
                "http",
                f"A web server at {address} answers a request for MQTT over WebSocket with "
                f"{status}. Check the port and the path, as in ws[s]://HOST:PORT/mqtt.",
            )
        if not is_websocket:
            return Trouble(
                "websocket_required", f"{broker} wants WebSockets there. Write --mqtt {right}."
            )
    if speaks_mqtt and mqtt[3:4] in (bytes([_OLD_PROTOCOL]), bytes([_NEW_PROTOCOL])):
        return _refusal(_NEW_PROTOCOL, address)
    if speaks_mqtt or speaks_http:
        return Trouble(
            "no_answer",
            f"{broker} did not answer the login, and gave no reason. Check {_LOGIN_OPTIONS}, "
            "--mqtt-client-id and the broker's log.",
        )
    if has_tls:  # Under TLS 1.3 a broker rejects our certificate after the handshake.
        return Trouble(
            "no_answer",
            f"{broker} has TLS, but then gives no answer. Check whether it wants a client "
            "certificate, or another one (--mqtt-cert and --mqtt-key), and look in its log.",
        )
    return Trouble(
        "no_answer",
        f"Cannot reach the MQTT broker at {address}: the port is open, but answers neither MQTT, "
        "TLS nor WebSocket. Check the port, and that the broker is not frozen.",
    )


async def _probe(address: BrokerAddress) -> tuple[bool, bytes, bytes] | None:
    """Whether the port has TLS, and its first bytes in answer to MQTT and to a WebSocket."""
    context = address.tls_context or await asyncio.to_thread(tls_context)
    is_open = has_tls = False

    async def ask(request: bytes, tls: bool) -> bytes:
        nonlocal is_open, has_tls
        with contextlib.suppress(OSError):
            async with asyncio.timeout(PROBE_TIMEOUT_S):
                reader, writer = await asyncio.open_connection(address.host, address.port)
                is_open = True
                try:
                    if tls:
                        await writer.start_tls(context, server_hostname=address.host)
                        has_tls = True
                    writer.write(request)
                    return await reader.read(64) if request else b""
                except ssl.SSLError as error:
                    is_alert = "ALERT" in (getattr(error, "reason", None) or "")
                    has_tls |= is_alert or isinstance(error, ssl.SSLCertVerificationError)
                finally:
                    writer.transport.abort()
        return b""

    requests = _mqtt_request(), _websocket_request(address)
    mqtt, http, *inside_tls = await asyncio.gather(
        *(ask(x, tls=False) for x in requests),
        *(ask(x, tls=True) for x in (requests if address.tls else [b""])),
    )
    if has_tls and address.tls:
        mqtt, http = inside_tls
    return (has_tls, mqtt, http) if is_open else None


def _mqtt_request() -> bytes:
    """A CONNECT of MQTT 3.1.1 with a clean session, a random id and no login."""
    client_id = f"cogmeter{secrets.token_hex(6)}".encode()
    body = b"\x00\x04MQTT\x04\x02\x00\x05" + len(client_id).to_bytes(2) + client_id
    return bytes([0x10, len(body)]) + body


def _websocket_request(address: BrokerAddress) -> bytes:
    host = f"[{address.host}]" if ":" in address.host else address.host.encode("idna").decode()
    return (
        f"GET {address.websocket_path or DEFAULT_WEBSOCKET_PATH} HTTP/1.1\r\n"
        f"Host: {host}:{address.port}\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
        f"Sec-WebSocket-Key: {'A' * 22}==\r\nSec-WebSocket-Version: 13\r\n"
        "Sec-WebSocket-Protocol: mqtt\r\n\r\n"
    ).encode()
