"""What the console accepts: who may use it, and the shape of a request's body.

Every route, HTTP or WebSocket, has three checks:

- `Host` must be `localhost`, a loopback address, the host of `--http` or one of `http_names`.
  Beyond loopback, any IP address and the machine's own name pass too. So a web page cannot point
  its own name at the daemon.
- `Origin` must be absent, match `Host` or be allowed. There is no wildcard, and `null` is refused,
  since any site can take that origin. No site can frame the console, and cookies are not used.
- The token, where there is one. Only the page's own files, the `status` of `/healthz` and an
  allowed site's preflight are open. The link that is shown at the start carries the token after
  `#`, which browsers do not send.

Requests are not logged, except the first 20 origins that are refused.
"""

import hmac
import ipaddress
import socket
from collections.abc import Iterable
from typing import TypeVar
from urllib.parse import urlsplit

from aiohttp import web
from pydantic import BaseModel, ValidationError

from cogmeter.errors import UserError
from cogmeter.loopback import is_loopback
from cogmeter.origins import AllowedOrigins

# Who may use the console: the checks on Host, Origin and the token.

SOCKET_PROTOCOL = "cogmeter"
_TOKEN_PROTOCOL_PREFIX = "bearer."
"""A browser can set no header on a WebSocket but its protocols, and a URL would be logged."""
_OPEN_ROUTES = ("/", "/static/{name}", "/healthz")
_PREFLIGHT_HEADERS = {
    "Access-Control-Allow-Methods": "GET, POST, PUT, PATCH, DELETE",
    # Browsers do not count Authorization among the headers that * stands for.
    "Access-Control-Allow-Headers": "Authorization, Content-Type, *",
    "Access-Control-Max-Age": "600",
}


class Access:
    """Checks each request's Host, Origin and token.

    It answers to `host` and to the further host `names`. With a `token` of None, requests need
    none. Pages of the other sites in `origins` may use the console, and need the token as programs
    do.
    """

    def __init__(
        self, host: str, token: str | None, names: Iterable[str], origins: Iterable[str] = ()
    ) -> None:
        self._origins = AllowedOrigins(origins)
        self._token = token
        self._is_local = is_loopback(host)
        self._names = {host.lower(), *(name.lower() for name in names)}
        if not self._is_local:
            own = socket.gethostname().lower()
            self._names |= {own, f"{own.partition('.')[0]}.local"}

    def refusal(self, request: web.Request) -> tuple[int, str] | None:
        """The HTTP status and the reason for refusing a routed request, or None to serve it."""
        host = request.headers.get("Host")
        # A web page can point its own name at our address, and then read our answers.
        if host is not None and not self._is_own_host(host):
            return 403, "This host name is not the console's. Use its address, or set http_names."
        if reason := self._origins.refusal(request.headers.get("Origin"), host or ""):
            return 403, reason
        if _is_embedded_by_another_site(request):
            return 403, (
                "Pages of other sites may not embed the console or link into it. Open it at its "
                "own address, or use fetch() from a site that --allow-origin names."
            )
        if self.is_preflight(request):  # A browser never sends the token with one.
            return None
        resource = request.match_info.route.resource
        if (resource and resource.canonical in _OPEN_ROUTES) or self.admits(request):
            return None
        return 401, "The token is missing or wrong. Send it as 'Authorization: Bearer TOKEN'."

    def is_preflight(self, request: web.Request) -> bool:
        """Whether a browser is asking what a page of an allowed site may send."""
        return (
            request.method == "OPTIONS"
            and "Access-Control-Request-Method" in request.headers
            and request.headers.get("Origin") in self._origins
        )

    def cors_headers(self, request: web.Request) -> dict[str, str]:
        """The headers that let a page of an allowed site read the answer, be it an error.

        A request from elsewhere gets only `Vary`.
        """
        headers = {"Vary": "Origin"}
        if request.headers.get("Origin") in self._origins:
            headers["Access-Control-Allow-Origin"] = request.headers["Origin"]
            headers["Access-Control-Expose-Headers"] = "Content-Disposition"
        if self.is_preflight(request):
            headers |= _PREFLIGHT_HEADERS
            # Chromium asks this before a public site may reach a private address.
            if request.headers.get("Access-Control-Request-Private-Network") == "true":
                headers["Access-Control-Allow-Private-Network"] = "true"
        return headers

    def admits(self, request: web.Request) -> bool:
        """Whether any token that is needed is in `Authorization` or a WebSocket's protocols."""
        if self._token is None:
            return True
        scheme, _, credentials = request.headers.get("Authorization", "").partition(" ")
        offered = [credentials.strip()] if scheme.lower() == "bearer" else []
        for protocol in request.headers.get("Sec-WebSocket-Protocol", "").split(","):
            offered.append(protocol.strip().removeprefix(_TOKEN_PROTOCOL_PREFIX))
        return any(text.isascii() and hmac.compare_digest(text, self._token) for text in offered)

    def _is_own_host(self, host_header: str) -> bool:
        """Whether the Host header is ours. Its port is ignored, since a tunnel changes it."""
        try:
            host = urlsplit(f"//{host_header}").hostname or ""
            if host in self._names or is_loopback(host):
                return True
            ipaddress.ip_address(host)  # Unlike a name, a number cannot be pointed elsewhere.
        except ValueError:
            return False
        return not self._is_local


ACCESS = web.AppKey("access", Access)


def _is_embedded_by_another_site(request: web.Request) -> bool:
    headers = request.headers
    if "Origin" in headers:
        return False
    # Images and scripts are fetched with no Origin. Only a link to the page may come from outside.
    is_foreign = headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
    return is_foreign and not (request.path == "/" and headers.get("Sec-Fetch-Dest") == "document")


_Body = TypeVar("_Body", bound=BaseModel)


class TooLarge(UserError):
    """A request's body is over its limit, by its declared length or by what has arrived."""


async def read_body(request: web.Request, shape: type[_Body]) -> _Body:
    """Parses a JSON body, or raises a `UserError` that names the field. An empty body is `{}`."""
    remedy = f"Send a JSON object with {', '.join(shape.model_fields)}."
    too_large = TooLarge(f"The body is over {request.client_max_size >> 20} MB. {remedy}")
    if (request.content_length or 0) > request.client_max_size:
        raise too_large
    try:
        return shape.model_validate_json(await request.read() or b"{}")
    except web.HTTPRequestEntityTooLarge:
        raise too_large from None
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(map(str, first["loc"]))
        raise UserError(
            f"{f'The field {field!r}' if field else 'The body'} is not valid: {first['msg']}. "
            + remedy
        ) from None
