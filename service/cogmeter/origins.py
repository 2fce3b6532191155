"""Which web pages may connect: one rule for the API and for MQTT over WebSocket."""

import ipaddress
import logging
import re
from collections.abc import Iterable
from urllib.parse import urlsplit

from cogmeter.errors import UserError

log = logging.getLogger(__name__)

_DEFAULT_PORTS = {"http": 80, "https": 443}
_EXAMPLE = "http://localhost:5173"
_MOST_LOGGED = 20
_LONGEST_QUOTED = 300


def parse_origin(text: str) -> str:
    """Read one value of `--allow-origin`, `http[s]://HOST[:PORT]`, or raise `UserError`.

    The result is as a browser sends it: in small letters, without a default port or a slash.
    """
    text = text.strip()
    if "*" in text:
        raise _not_an_origin(text, "a wildcard would let other sites read the wearer's EEG")
    if text.lower() == "null" or text.lower().startswith("file:"):
        raise _not_an_origin(
            text,
            "a page opened as a file has the origin null, and any site can take that origin too",
            "Serve the page, as with `python -m http.server 5173 --bind 127.0.0.1`, and give "
            "--allow-origin http://127.0.0.1:5173",
        )
    if not text.lower().startswith(("http://", "https://")):
        raise _not_an_origin(text, "it does not start with http:// or https://")
    try:
        url = urlsplit(text)
        host, port = _host_as_sent(url.hostname or ""), url.port
    except ValueError:
        raise _not_an_origin(text, "its host or port is not valid") from None
    origin = f"{url.scheme}://{host}"
    if port not in (None, _DEFAULT_PORTS[url.scheme]):
        origin += f":{port}"
    if "@" in url.netloc:  # The login is not quoted, since it may hold a password.
        raise _not_an_origin(origin, "it was given with a login", f"Give --allow-origin {origin}")
    if url.path.strip("/") or url.query or url.fragment:
        raise _not_an_origin(
            text,
            "it has a path, and a browser tells only which site a page is from",
            f"To allow that whole site, give --allow-origin {origin}",
        )
    return origin


def _host_as_sent(host: str) -> str:
    if ":" in host:
        return f"[{ipaddress.IPv6Address(host)}]"
    host = host.encode("idna").decode()
    if not re.fullmatch(r"[a-z0-9_.-]+", host):
        raise ValueError(host)
    return host


def _not_an_origin(
    text: str,
    cause: str,
    remedy: str = f"Name each site as its address bar does, such as --allow-origin {_EXAMPLE}",
) -> UserError:
    return UserError(f"{text!r} cannot be allowed as an origin: {cause}. {remedy}")


class AllowedOrigins:
    """The other sites whose pages may connect, each as `parse_origin` takes it."""

    def __init__(self, origins: Iterable[str] = ()) -> None:
        self._origins = frozenset(map(parse_origin, origins))
        self._logged: set[str] = set()

    def __contains__(self, origin: str | None) -> bool:
        return origin is not None and origin.lower() in self._origins

    def refusal(self, origin: str | None, host: str) -> str | None:
        """Why a request is refused and how to allow it, or None to serve it.

        The arguments are its headers. Programs send no `Origin`, or the address that they connect
        to. The caller has found `Host` to be its own. The first refusals are logged, as a browser
        hides them from pages.
        """
        own = (f"http://{host.lower()}", f"https://{host.lower()}")
        if origin is None or origin in self or origin.lower() in own:
            return None
        try:
            site = parse_origin(origin[:_LONGEST_QUOTED])
            reason = (
                f"Pages of {site} may not connect. If that site is yours, start cogmeter with "
                f"--allow-origin {site}"
            )
        except UserError:
            reason = (
                "A page with no http:// or https:// origin, such as a file, may not connect. "
                f"Serve it, and name its site, as in --allow-origin {_EXAMPLE}"
            )
        if reason not in self._logged and len(self._logged) < _MOST_LOGGED:
            self._logged.add(reason)
            log.warning("%s", reason)
        return reason
