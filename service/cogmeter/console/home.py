"""Routes for resting sittings and the routine, and for a person's trend, report and export.

`sitters` gives each person's `name`, counts of `sittings`, `summaries` and `held`, `last_sitting`,
`last_usable`, `ago` and `stale`.

`trend` gives `state` (`empty`, `learning`, `steady`, `unclear`, `stale`, `held` or `flagged`, which
wins) with its wording; `level` (`worth_a_look` or `lasting`), `stale`, `last_sitting`, `held`,
`earlier_flags` and `notes`; and `indicators`, each with a `name`, a `state` and a laid-out `chart`.
Each entry of `evoked` has a `kind`, `response` and its own `indicators`. For numbers, use the
export.
"""

import asyncio
from collections.abc import Mapping

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field

from cogmeter.console.access import read_body
from cogmeter.console.api import status_message
from cogmeter.console.history import HasHistory, add_history_routes, history_and_person
from cogmeter.control import Headsets, PageSays, headset_of
from cogmeter.pages import CONTENT_SECURITY_POLICY
from cogmeter.people.corrections import describe_sitting
from cogmeter.people.notes import notes_of
from cogmeter.people.report import export_csv, report_html
from cogmeter.people.trend_text import describe_trend, people_of


class _SittingBody(BaseModel):
    # A misspelt `person` would file the sitting under someone else.
    model_config = ConfigDict(extra="forbid")

    person: str | None = None


class _RoutineBody(_SittingBody):
    page: str | None = Field(None, min_length=1, max_length=64)


class _PartsBody(BaseModel):
    parts: list[str] = Field(max_length=8)


class _PageBody(BaseModel):
    page: str = Field(min_length=1, max_length=64)
    says: PageSays
    turn: int = 0


def add_home_routes(app: web.Application, headsets: Headsets) -> None:
    """Adds the routes under `sitting`, `routine`, `sitters` and `trend`, and the history's."""
    routes = web.RouteTableDef()

    @routes.post("/api/headsets/{id}/sitting")
    async def start(request: web.Request) -> web.Response:
        headset = headset_of(request, headsets)
        await headset.start_sitting((await read_body(request, _SittingBody)).person)
        return web.json_response(status_message(headset))

    @routes.post("/api/headsets/{id}/routine")
    async def start_routine(request: web.Request) -> web.Response:
        headset, body = headset_of(request, headsets), await read_body(request, _RoutineBody)
        await headset.routine.start_routine(body.person, body.page)
        return web.json_response(status_message(headset))

    @routes.get("/api/headsets/{id}/routine/parts")
    async def parts(request: web.Request) -> web.Response:
        chosen = await headset_of(request, headsets).routine.read_parts()
        return web.json_response({"parts": chosen})

    @routes.put("/api/headsets/{id}/routine/parts")
    async def choose_parts(request: web.Request) -> web.StreamResponse:
        body = await read_body(request, _PartsBody)
        await headset_of(request, headsets).routine.choose_parts(body.parts)
        return await parts(request)

    @routes.post("/api/headsets/{id}/routine/page")
    async def hear_page(request: web.Request) -> web.Response:
        body = await read_body(request, _PageBody)
        headset_of(request, headsets).routine.hear(body.page, body.says, body.turn)
        return web.json_response({})

    @routes.delete("/api/headsets/{id}/routine")
    @routes.delete("/api/headsets/{id}/sitting")
    async def cancel(request: web.Request) -> web.Response:
        headset = headset_of(request, headsets)
        await headset.cancel_sitting()
        return web.json_response(status_message(headset))

    app.add_routes(routes)
    add_reading_routes(app, headsets)
    add_history_routes(app, headsets)


def add_reading_routes(app: web.Application, headsets: Mapping[str, HasHistory]) -> None:
    """Adds the routes that only read a history. The hub has these too, for each home."""
    routes = web.RouteTableDef()

    @routes.get("/api/headsets/{id}/sitters")
    async def sitters(request: web.Request) -> web.Response:
        rows = await asyncio.to_thread(people_of, headset_of(request, headsets).history)
        return web.json_response({"sitters": rows})

    @routes.get("/api/headsets/{id}/trend")
    async def trend(request: web.Request) -> web.Response:
        return web.json_response(
            await asyncio.to_thread(describe_trend, *await history_and_person(request, headsets))
        )

    @routes.get("/api/headsets/{id}/trend/report")
    async def report(request: web.Request) -> web.Response:
        description = await asyncio.to_thread(
            describe_trend, *await history_and_person(request, headsets)
        )
        page = await asyncio.to_thread(report_html, description)
        headers = {"Content-Security-Policy": f"{CONTENT_SECURITY_POLICY}; frame-ancestors 'none'"}
        return web.Response(text=page, content_type="text/html", headers=headers)

    @routes.get("/api/headsets/{id}/trend/export")
    async def export(request: web.Request) -> web.Response:
        table = await asyncio.to_thread(export_csv, *await history_and_person(request, headsets))
        headers = {"Content-Disposition": 'attachment; filename="cogmeter-history.csv"'}
        return web.Response(body=table, content_type="text/csv", charset="utf-8", headers=headers)

    @routes.get("/api/headsets/{id}/sittings")
    async def sittings(request: web.Request) -> web.Response:
        history, person = await history_and_person(request, headsets)
        rows = await asyncio.to_thread(
            lambda: list(map(describe_sitting, history.sittings(person, None)[::-1]))
        )
        return web.json_response(
            {"person": rows[0]["person"] if rows else person, "sittings": rows}
        )

    @routes.get("/api/headsets/{id}/notes")
    async def list_notes(request: web.Request) -> web.Response:
        about = await history_and_person(request, headsets)
        return web.json_response({"notes": await asyncio.to_thread(notes_of, *about)})

    app.add_routes(routes)
