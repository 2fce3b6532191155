"""Which MQTT broker to use, as the `mqtt` setting spells it.

An address may hold the login, as `mqtts://USER:PASSWORD@HOST` with `/`, `?`, `#` and `%`
percent-encoded; the separate settings override it. A WebSocket's query is sent, and never logged. A
client certificate and its key are PEM without a passphrase, and one file may hold both.
"""

import re
import ssl
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from cogmeter.errors import UserError

DEFAULT_PORT = 1883
DEFAULT_WEBSOCKET_PORT = 9001
DEFAULT_WEBSOCKET_PATH = "/mqtt"
DEFAULT_PREFIX = "cogmeter"
_PORTS = {"mqtt": DEFAULT_PORT, "mqtts": 8883, "ws": 80, "wss": 443}
LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class BrokerAddress:
    """Where a broker listens and how to log in. Its `str` and `repr` leave out the login."""

    host: str
    port: int
    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)
    embedded: bool = False
    """Whether cogmeter is to provide this broker. Port 0 then means any free one."""
    tls: bool = False
    tls_context: ssl.SSLContext | None = field(default=None, repr=False)
    """Without one, TLS trusts the system's authorities."""
    websocket_path: str | None = field(default=None, repr=False)
    """With any query, which may hold a token. None is MQTT without WebSocket."""

    def __str__(self) -> str:
        """The URL without credentials, fit for a log."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        scheme = ("mqtt" if self.websocket_path is None else "ws") + ("s" if self.tls else "")
        return f"{scheme}://{host}:{self.port}{(self.websocket_path or '').partition('?')[0]}"


def parse_broker(text: str) -> BrokerAddress:
    """Read the `mqtt` setting, or raise a `UserError` that does not quote it.

    It is `mqtt[s]://[USER[:PASSWORD]@]HOST[:PORT]`, the same with `ws[s]://` and perhaps a path,
    `embedded` or `embedded:PORT`.
    """
    embedded = text.partition(":")[0].lower() == "embedded"
    try:
        url = urlsplit(f"mqtt://{text}" if embedded else text)
        port = _PORTS.get(url.scheme, 0) if url.port is None else url.port
        # What the resolver would otherwise raise at each attempt to connect.
        (url.hostname or "").encode("idna")
    except ValueError:
        raise _malformed("its host or port is not valid") from None
    if url.scheme not in _PORTS:
        raise _malformed("it does not start with mqtt://, mqtts://, ws:// or wss://")
    if not url.hostname or " " in url.hostname:
        raise _malformed("it names no host")
    path = None
    if url.scheme in ("ws", "wss"):
        path = (url.path or DEFAULT_WEBSOCKET_PATH) + (f"?{url.query}" if url.query else "")
        # An @ there is the end of a password that has a slash in it.
        if "@" in path or url.fragment or not re.fullmatch(r"[!-~]+", path):
            raise _malformed("its path is not valid (percent-encode it, and / ? # in a password)")
    elif url.path.strip("/") or url.query or url.fragment:
        raise _malformed("something follows the port (percent-encode / ? # in a password)")
    if embedded and url.username is None:
        return BrokerAddress(LOOPBACK, port, embedded=True)
    if embedded or port == 0:
        raise _malformed("its host or port is not valid")
    return BrokerAddress(
        url.hostname,
        port,
        username=unquote(url.username) if url.username else None,
        password=unquote(url.password) if url.password else None,
        tls=url.scheme in ("mqtts", "wss"),
        websocket_path=path,
    )


def _malformed(cause: str) -> UserError:
    # The text itself is left out: it may hold a password.
    return UserError(
        f"The MQTT broker's address cannot be used: {cause}. "
        "Write mqtt://HOST[:PORT], mqtts://HOST[:PORT] for TLS, ws[s]://HOST[:PORT][/PATH] for "
        "WebSockets, or embedded[:PORT] for cogmeter's own broker."
    )
