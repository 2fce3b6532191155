"""The web application: it serves the page, guards every route, and turns refusals into JSON.

To add routes, write `console/<name>.py` with a function of `(app, headsets)`, and list it in
`ROUTE_GROUPS`. A `UserError` becomes a 400, unless it is `NotFound` or `TooLarge`.

The page is plain ES modules in `static/`, with no build step; `static/views.js` says how to add a
view. Build with `lib/dom.js` and `lib/components.js`, because the content security policy refuses
`innerHTML`, inline scripts and `style` attributes. In tests, `open_page` from
tests/support/browser.py gives real Chromium, and fails on any page error or request to another
origin. `assert_fits_a_phone(page)` checks the layout.
"""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from cogmeter.console import api, calibration, home, labels, recordings, sockets, stimuli
from cogmeter.console.access import ACCESS, Access, TooLarge
from cogmeter.console.metrics import add_health_routes
from cogmeter.control import Headsets, NotFound
from cogmeter.errors import UserError

_STATIC = Path(__file__).resolve().parent / "static"
# Not from `mimetypes`: Windows' registry often calls a script plain text, which browsers refuse.
_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".svg": "image/svg+xml",
    ".txt": "text/plain; charset=utf-8",
}


_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}

_request_log = logging.getLogger(f"{__name__}.requests")
# aiohttp quotes the line that it could not parse, which may hold the token.
_request_log.addFilter(
    lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
)


def add_page_routes(app: web.Application, page: str) -> None:
    """Adds a page at `/`, and the scripts. They hold no data, so they need no token."""
    files = {
        path.relative_to(_STATIC).as_posix(): path
        for path in _STATIC.rglob("*")
        if path.suffix in _TYPES
    }

    async def serve(request: web.Request) -> web.FileResponse:
        path = files.get(request.match_info.get("name", page))
        if path is None:
            raise web.HTTPNotFound
        headers = {"Content-Type": _TYPES[path.suffix], "Cache-Control": "no-cache"}
        return web.FileResponse(path, headers=headers)

    app.add_routes([web.get("/", serve), web.get("/static/{name:.+}", serve)])


ROUTE_GROUPS = (
    add_health_routes,
    api.add_api_routes,
    sockets.add_socket_routes,
    labels.add_label_routes,
    recordings.add_recording_routes,
    calibration.add_calibration_routes,
    stimuli.add_stimulus_routes,
    home.add_home_routes,
)
"""Each function adds one group of routes. A new group needs a line here."""


def add_console_routes(app: web.Application, headsets: Headsets) -> None:
    add_page_routes(app, "index.html")
    for add_group in ROUTE_GROUPS:
        add_group(app, headsets)


def guarded_runner(
    add_routes: Callable[[web.Application], None],
    host: str,
    token: str | None,
    names: Sequence[str],
    origins: Sequence[str],
) -> web.AppRunner:
    """The arguments after the first are those of `Access`."""
    app = web.Application(middlewares=[_guard])
    app[ACCESS] = Access(host, token, names, origins)
    app.on_response_prepare.append(_add_headers)
    add_routes(app)
    return web.AppRunner(app, access_log=None, logger=_request_log, shutdown_timeout=1.0)


@web.middleware
async def _guard(request: web.Request, handler: Handler) -> web.StreamResponse:
    if refusal := request.app[ACCESS].refusal(request):
        return _error(*refusal)
    if request.app[ACCESS].is_preflight(request):
        return web.Response(status=204)
    try:
        return await handler(request)
    except TooLarge as error:
        return _error(413, str(error))
    except UserError as error:
        return _error(404 if isinstance(error, NotFound) else 400, str(error))
    except web.HTTPClientError as error:  # aiohttp's own, such as for an unknown route, are text.
        answer = _error(error.status, f"{error.reason}. docs/integration.md lists the routes.")
        if allowed := error.headers.get("Allow"):
            answer.headers["Allow"] = allowed
        return answer


def _error(status: int, text: str) -> web.Response:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return web.json_response({"error": text}, status=status, headers=headers)


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)
    response.headers.extend(request.app[ACCESS].cors_headers(request))
