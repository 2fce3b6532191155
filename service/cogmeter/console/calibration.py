"""The calibration's HTTP routes."""

import asyncio
from typing import Any

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field

from cogmeter.calibration.runner import LSL_CLOCK, CalibrationRunner, Clock, Purpose
from cogmeter.console.access import read_body
from cogmeter.control import Headsets, NotFound, headset_of
from cogmeter.errors import UserError
from cogmeter.people import person as people
from cogmeter.people.calibrations import (
    CalibrationPlan,
    Event,
    StoredCalibration,
    best_calibration,
    calibrations_of,
)
from cogmeter.scoring.labels import SHORTEST_BLOCK_S

_BASE = "/api/headsets/{id}/calibration"


class _StartBody(BaseModel):
    model_config = ConfigDict(extra="forbid")
    name: str
    plan: CalibrationPlan = Field(default_factory=CalibrationPlan)


class _ReturningBody(_StartBody):
    check: bool = False


class _TrainBody(BaseModel):
    name: str
    calibration: str


class _PageBody(BaseModel):
    page: str = Field(min_length=1, max_length=64)


class _TurnBody(_PageBody):
    turn: int


class _HeartbeatBody(_TurnBody):
    events: list[Event] = Field([], max_length=32)


def add_calibration_routes(
    app: web.Application, headsets: Headsets, clock: Clock = LSL_CLOCK
) -> None:
    """Adds `/api/people`, and the routes that drive one calibration for each headset.

    Parameters
    ----------
    app
        The console's application. Its shutdown stops the calibrations.
    headsets
        The daemon's headsets by id.
    """
    routes = web.RouteTableDef()
    runners: dict[str, CalibrationRunner] = {}

    def find(request: web.Request) -> CalibrationRunner | None:
        headset = headset_of(request, headsets)
        runner = runners.get(headset.id)
        return runner if runner and runner.survives(headset) else None

    def current(request: web.Request) -> CalibrationRunner:
        if runner := find(request):
            return runner
        raise NotFound("This headset has no calibration. Start one first.")

    async def begin(
        request: web.Request,
        name: str,
        plan: CalibrationPlan,
        purpose: Purpose,
        stored: StoredCalibration | None,
        *,
        with_check: bool = False,
    ) -> None:
        headset = headset_of(request, headsets)
        if (other := find(request)) and not other.is_over:
            raise UserError("This headset is being calibrated. Finish or stop that first.")
        runners[headset.id] = CalibrationRunner(
            headset,
            people.clean_name(name),
            plan,
            purpose,
            stored,
            with_check=with_check,
            clock=clock,
        )
        if other:
            await other.stop()

    @routes.get("/api/people")
    async def everyone(_: web.Request) -> web.StreamResponse:
        return web.json_response({"people": await asyncio.to_thread(_list_people)})

    @routes.get(_BASE)
    async def state(request: web.Request) -> web.StreamResponse:
        runner = find(request)
        return web.json_response(runner.state() if runner else {"step": None})

    @routes.post(_BASE)
    async def start(request: web.Request) -> web.StreamResponse:
        body = await read_body(request, _StartBody)
        await begin(request, body.name, body.plan, "new", None)
        return await state(request)

    @routes.post(f"{_BASE}/returning")
    async def returning(request: web.Request) -> web.StreamResponse:
        body = await read_body(request, _ReturningBody)
        best = best_calibration(await asyncio.to_thread(_calibrations_named, body.name))
        if best is None:
            raise UserError(f"{body.name} has no model that works. Calibrate first.")
        plan = _returning_plan(body, best.record.plan)
        await begin(request, body.name, plan, "returning", best, with_check=body.check)
        return await state(request)

    @routes.post(f"{_BASE}/train")
    async def train(request: web.Request) -> web.StreamResponse:
        body = await read_body(request, _TrainBody)
        calibrations = await asyncio.to_thread(_calibrations_named, body.name)
        stored = next((each for each in calibrations if each.id == body.calibration), None)
        if stored is None:
            raise NotFound(f"{body.name} has no such calibration. /api/people lists them.")
        in_use = [x.stored.id for x in runners.values() if x.stored and not x.is_over]
        if stored.record.result or stored.id in in_use:
            raise UserError("That calibration has its verdict, or is under way. Choose another.")
        if reason := stored.why_not_trainable():
            raise UserError(reason)
        await begin(request, body.name, stored.record.plan, "train", stored)
        return await state(request)

    @routes.post(f"{_BASE}/next")
    async def proceed(request: web.Request) -> web.StreamResponse:
        body = await read_body(request, _TurnBody)
        current(request).proceed(body.page, body.turn)
        return await state(request)

    @routes.post(f"{_BASE}/watch")
    async def heartbeat(request: web.Request) -> web.StreamResponse:
        body = await read_body(request, _HeartbeatBody)
        current(request).heartbeat(body.page, body.turn, body.events)
        return await state(request)

    @routes.post(f"{_BASE}/pause")
    async def pause(request: web.Request) -> web.StreamResponse:
        body = await read_body(request, _PageBody)
        current(request).pause(body.page)
        return await state(request)

    @routes.post(f"{_BASE}/skip")
    async def skip(request: web.Request) -> web.StreamResponse:
        current(request).skip_check()
        return await state(request)

    @routes.post(f"{_BASE}/live")
    async def go_live(request: web.Request) -> web.StreamResponse:
        await current(request).go_live()
        return await state(request)

    @routes.delete(_BASE)
    async def stop(request: web.Request) -> web.StreamResponse:
        runner = current(request)
        if runner.is_over:
            del runners[request.match_info["id"]]
        await runner.stop()
        return await state(request)

    async def stop_all(_: web.Application) -> None:
        await asyncio.gather(*(runner.stop() for runner in runners.values()))

    app.add_routes(routes)
    app.on_shutdown.append(stop_all)


def _returning_plan(body: _ReturningBody, calibrated: CalibrationPlan) -> CalibrationPlan:
    """The task is the one that the model was calibrated on, unless the request names another."""
    plan = body.plan
    if body.check and not plan.has_labelled_blocks:
        raise UserError(f"A check needs a block_s of {SHORTEST_BLOCK_S:g} or more.")
    unset = {"task", "span"} - plan.model_fields_set
    return plan.model_copy(update=calibrated.model_dump(include=unset))


def _calibrations_named(name: str) -> list[StoredCalibration]:
    if person := people.find(name):
        return calibrations_of(person)
    raise NotFound(f"Nobody is named {name!r}. /api/people lists who is.")


def _list_people() -> list[dict[str, Any]]:
    listed = []
    for person in people.everyone():
        calibrations = calibrations_of(person)
        best = best_calibration(calibrations)
        summaries = [stored.summary() for stored in calibrations]
        listed.append({"name": person.name, "kept": best and best.id, "calibrations": summaries})
    return listed
