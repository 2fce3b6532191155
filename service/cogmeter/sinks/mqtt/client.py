"""Connects to an MQTT broker, with TLS and a login, and leaves no socket open after a failure.

No error or log message in this module repeats a secret.
"""

import asyncio
import contextlib
import logging
import secrets
import ssl
from collections.abc import AsyncIterator
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

import aiomqtt

from cogmeter.errors import UserError
from cogmeter.loopback import is_loopback
from cogmeter.sinks.mqtt.address import BrokerAddress
from cogmeter.sinks.mqtt.aiomqtt_adapter import Client
from cogmeter.textfile import read_text

log = logging.getLogger(__name__)

KEEPALIVE_S = 5
REPLY_TIMEOUT_S = 3.0

# Failures reach us as exceptions and are reported once; paho would log them at every attempt.
_library_log = logging.getLogger("aiomqtt.cogmeter")
_library_log.setLevel(logging.CRITICAL)


def spare_client_id(chosen: str | None = None) -> str:
    """A client id that no other client has.

    It starts with the user's `chosen` one, since a broker may allow ids by how they start.
    """
    return f"{chosen or 'cogmeter'}-{secrets.token_hex(6)}"


@contextlib.asynccontextmanager
async def connect(
    address: BrokerAddress, client_id: str, will: aiomqtt.Will | None = None
) -> AsyncIterator[Client]:
    """Connect with MQTT 3.1.1, for the length of an `async with` block.

    Only a block that ends without an error sends DISCONNECT. Otherwise the connection is reset, so
    that the broker publishes the will. The broker drops any other client that has the same id.
    Raises `aiomqtt.MqttError` if the broker cannot be reached, refuses, or does not answer within
    `REPLY_TIMEOUT_S`.
    """
    client = Client(
        address.host,
        address.port,
        username=address.username,
        password=address.password,
        tls_context=(address.tls_context or tls_context()) if address.tls else None,
        identifier=client_id,
        protocol=aiomqtt.ProtocolVersion.V311,
        will=will,
        keepalive=KEEPALIVE_S,
        timeout=REPLY_TIMEOUT_S,
        logger=_library_log,
        transport="tcp" if address.websocket_path is None else "websockets",
        websocket_path=address.websocket_path,
    )
    try:
        yield await client.__aenter__()
        await client.__aexit__(None, None, None)
    finally:
        await asyncio.sleep(0)  # aiomqtt may have queued a callback that needs the socket open.
        client.abort()


# TLS and the login.


class _TlsSocket(ssl.SSLSocket):
    """A TLS socket that closes itself when its handshake fails."""

    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except OSError:
            self.close()  # paho leaves it open, and out of our reach.
            raise


def tls_context(ca: Path | None = None) -> ssl.SSLContext:
    """Make a context that verifies the broker's certificate and host name.

    `ca` is the authority's certificate, as PEM. Without it, the system's authorities are trusted.
    """
    context = ssl.create_default_context(cafile=ca)
    context.sslsocket_class = _TlsSocket
    return context


def with_tls(
    address: BrokerAddress, ca: Path | None, cert: Path | None, key: Path | None
) -> BrokerAddress:
    """Return the address with its certificates loaded.

    The files are PEM. `ca` is as in `tls_context`, and the client's `cert` may hold its `key` too.
    Raises `UserError` if a file cannot be used, or files are given for an address without TLS.
    """
    if not address.tls:
        if ca or cert or key:
            raise UserError(
                "Certificates are set, but the MQTT broker's address does not ask for TLS. "
                "Write --mqtt mqtts://HOST, or wss://HOST."
            )
        return address
    if key and not cert:
        raise UserError("A client key is set without its certificate. Add --mqtt-cert.")
    for path, option in ((ca, "--mqtt-ca"), (cert, "--mqtt-cert"), (key, "--mqtt-key")):
        if path:
            _check_readable(path, option)
    try:
        context = tls_context(ca)
    except ssl.SSLError:
        raise UserError(
            f"{ca} holds no certificate. Give --mqtt-ca the authority's certificate as PEM."
        ) from None
    if cert:
        try:
            context.load_cert_chain(cert, key, password=_refuse_passphrase)
        except ssl.SSLError:
            raise UserError(
                f"{cert} and {key or 'the key in it'} are not a certificate and its key. "
                "Give --mqtt-cert and --mqtt-key a matching pair, as PEM."
            ) from None
    return replace(address, tls_context=context)


def with_login(
    address: BrokerAddress, user: str | None, password: str | None, password_file: Path | None
) -> BrokerAddress:
    """Return the address with a login, which overrules any login in its URL.

    A `user` or `password` of None keeps the URL's own. `password_file` holds the password on one
    line. Raises `UserError` if the login is incomplete, is given twice, or is for the embedded
    broker.
    """
    if password and password_file:
        raise UserError("Both mqtt_password and mqtt_password_file are set. Keep one.")
    if password_file:
        password = _read_password(password_file)
    user, password = user or address.username, password or address.password
    if address.embedded and (user or password):
        raise UserError(
            "An MQTT login is set, but the embedded broker has none. "
            "Name your broker with --mqtt mqtts://HOST."
        )
    if password and not user:
        raise UserError("An MQTT password is set without a user. Add --mqtt-user.")
    if password and not address.tls and not is_loopback(address.host):
        log.warning(
            "The password for %s crosses the network in the clear. Use mqtts:// or wss://.", address
        )
    return replace(address, username=user, password=password)


def _check_readable(path: Path, option: str) -> None:
    # The ssl module's own error does not say which file it means.
    try:
        path.open("rb").close()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise UserError(f"Cannot read {path}: {cause}. Check {option}.") from None


def _refuse_passphrase() -> NoReturn:
    # OpenSSL would otherwise ask at the terminal, where nobody may be.
    raise UserError(
        "The client key has a passphrase. Give --mqtt-key a copy without one, readable only by "
        "you: openssl pkey -in KEY -out COPY."
    )


def _read_password(path: Path) -> str:
    _check_readable(path, "--mqtt-password-file")
    try:
        password = read_text(path, "password file").strip("\n")
    except UserError:  # Its text may quote a byte of the password.
        password = ""
    if not password or "\n" in password:
        raise UserError(f"{path} must hold the MQTT password alone, on one line, in UTF-8.")
    return password
