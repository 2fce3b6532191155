"""The hub's console: the list of homes, and for each home the daemon's routes that read a history.

A home's id stands where a headset's does, as in `/api/headsets/<id>/trend`. No route changes a
copy, since the next comparison with the home would undo that.
"""

import asyncio
import contextlib
from collections.abc import Sequence

from aiohttp import web

from cogmeter.console.address import HttpAddress
from cogmeter.console.application import add_page_routes
from cogmeter.console.home import add_reading_routes
from cogmeter.console.server import serve_routes
from cogmeter.control import NotFound
from cogmeter.hub.copies import export_everybody
from cogmeter.hub.home import RemoteHome
from cogmeter.hub.service import Hub


def serve_hub_console(
    address: HttpAddress, hub: Hub, token: str | None = None, names: Sequence[str] = ()
) -> contextlib.AbstractAsyncContextManager[HttpAddress]:
    """The other arguments are those of `serve_routes`."""
    return serve_routes(address, lambda app: add_hub_routes(app, hub), token, names)


def add_hub_routes(app: web.Application, hub: Hub) -> None:
    routes = web.RouteTableDef()

    def home_of(request: web.Request) -> RemoteHome:
        if (wanted := request.match_info["id"]) not in hub.homes:
            raise NotFound(f"There is no home {wanted!r}. /api/homes lists them.")
        return hub.homes[wanted]

    @routes.get("/healthz")
    async def health(_: web.Request) -> web.Response:
        # A restart would not bring the broker back, so the hub is not called unhealthy.
        return web.json_response({"status": "ok" if hub.has_broker else "degraded"})

    @routes.get("/api/homes")
    async def homes(_: web.Request) -> web.Response:
        return web.json_response(hub.describe())

    @routes.get("/api/export")
    async def export(_: web.Request) -> web.Response:
        table = await asyncio.to_thread(lambda: b"".join(export_everybody()))
        headers = {"Content-Disposition": 'attachment; filename="cogmeter-homes.csv"'}
        return web.Response(body=table, content_type="text/csv", charset="utf-8", headers=headers)

    @routes.post("/api/homes/{id}/routine")
    async def ask_for_routine(request: web.Request) -> web.Response:
        await (home := home_of(request)).command("start_routine")
        return web.json_response({"asked": home.id})

    @routes.delete("/api/homes/{id}")
    async def remove(request: web.Request) -> web.Response:
        await hub.remove(home := home_of(request))
        return web.json_response({"removed": home.id})

    app.add_routes(routes)
    add_page_routes(app, "hub.html")
    add_reading_routes(app, hub.homes)
