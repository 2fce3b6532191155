"""The console's HTTP server. Its application is loaded only when somebody first connects."""

import contextlib
import logging
import secrets
import sys
from collections.abc import AsyncIterator, Callable, Sequence
from typing import TYPE_CHECKING

from cogmeter.console.address import HttpAddress
from cogmeter.control import Headsets
from cogmeter.errors import UserError
from cogmeter.loopback import is_loopback
from cogmeter.process.deferred_server import DeferredServer

if TYPE_CHECKING:
    from aiohttp import web

log = logging.getLogger(__name__)


def serve_console(
    address: HttpAddress,
    headsets: Headsets,
    token: str | None = None,
    names: Sequence[str] = (),
    origins: Sequence[str] = (),
) -> contextlib.AbstractAsyncContextManager[HttpAddress]:
    """Serves a daemon's console, as `serve_routes` does. `headsets` may come and go meanwhile."""

    def add_routes(app: "web.Application") -> None:
        from cogmeter.console.application import add_console_routes

        add_console_routes(app, headsets)

    return serve_routes(address, add_routes, token, names, origins)


@contextlib.asynccontextmanager
async def serve_routes(
    address: HttpAddress,
    add_routes: Callable[["web.Application"], None],
    token: str | None = None,
    names: Sequence[str] = (),
    origins: Sequence[str] = (),
) -> AsyncIterator[HttpAddress]:
    """Serves guarded routes for the length of the block, and yields the address in use.

    Port 0 takes a free one. `names` and `origins` are as in `Access`. Beyond loopback, or with
    `names`, a token is needed, and one is generated and printed if none is given. Raises
    `UserError` if it cannot listen there, and the address is not `movable`.
    """
    is_local = is_loopback(address.host)
    generated = secrets.token_urlsafe(24) if token is None and (names or not is_local) else None

    def make_runner() -> "web.AppRunner":
        from cogmeter.console.application import guarded_runner

        return guarded_runner(add_routes, address.host, token or generated, names, origins)

    server = DeferredServer(make_runner)
    try:
        in_use = HttpAddress(address.host, await _listen(server, address))
        log.info("Console at %s", in_use)
        if generated:  # It is not logged, since a log may be kept.
            print(f"Open the console with its token: {in_use}/#token={generated}", file=sys.stderr)
        if not is_local:
            log.warning(
                "%s has no TLS, so its token and the wearer's EEG can be overheard. "
                "Use it on a network that you trust, or behind a proxy.",
                in_use,
            )
        yield in_use
    finally:
        await server.close()


async def _listen(server: DeferredServer, address: HttpAddress) -> int:
    try:
        return await server.listen(address.host, address.port)
    except OSError as error:
        if not address.movable:
            raise UserError(
                f"Cannot serve {address}: {error.strerror}. "
                "Choose another address with --http HOST:PORT, or use --http off."
            ) from error
        log.info("Port %d is taken, so the console gets a free one", address.port)
        return await _listen(server, HttpAddress(address.host, 0))
