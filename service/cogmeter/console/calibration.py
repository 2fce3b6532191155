"""The calibration's HTTP routes."""

import asyncio
from collections.abc import Callable
from pathlib import Path
from typing import Any

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field

from cogmeter.calibration.runner import LSL_CLOCK, CalibrationRunner, Clock, Purpose
from cogmeter.console.access import read_body
from cogmeter.control import HeadsetControl, Headsets, NotFound, headset_of
from cogmeter.errors import UserError
from cogmeter.people import person as people
from cogmeter.people.calibrations import (
    CalibrationPlan,
    Event,
    StoredCalibration,
    calibrations_of,
)
from cogmeter.people.catalogue import PersonalModel, best_model
from cogmeter.people.learnt import erase_learnt_from
from cogmeter.scoring.labels import SHORTEST_BLOCK_S

_BASE = "/api/headsets/{id}/calibration"
_RUNNERS = web.AppKey("calibration runners", dict[str, CalibrationRunner])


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
    """Adds `/api/people`, and the routes that drive one calibration for each headset."""
    routes = web.RouteTableDef()
    runners: dict[str, CalibrationRunner] = {}
    app[_RUNNERS] = runners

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
        model: Path | None = None,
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
            model=model,
            with_check=with_check,
            clock=clock,
        )
        if other:
            await other.stop()

    @routes.get("/api/people")
    async def everyone(_: web.Request) -> web.StreamResponse:
        return web.json_response({"people": await asyncio.to_thread(_list_people)})

    @routes.delete("/api/people/calibration")
    async def erase(request: web.Request) -> web.StreamResponse:
        name, wanted = request.query.get("person"), request.query.get("calibration")
        if not (name and wanted):
            raise UserError("Say which calibration, as in ?person=Ann&calibration=ID.")
        stored = await _find_calibration(name, wanted)
        if any(x.stored and x.stored.id == wanted and not x.is_over for x in runners.values()):
            raise UserError("That calibration is under way. Finish or stop it first.")
        for headset_id, runner in list(runners.items()):
            if runner.stored and runner.stored.id == wanted:
                await runners.pop(headset_id).stop()
        await _erase_calibration(name, stored, headsets)
        return await everyone(request)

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
        headset = headset_of(request, headsets)
        await asyncio.to_thread(_calibrations_named, body.name)
        await headset.wait_until_saved()
        best = await asyncio.to_thread(_returning_model, body.name, headset.window_seconds)
        if best is None:
            raise UserError(f"{body.name} has no model that works. Calibrate first.")
        stored = best.calibration
        plan = _returning_plan(body, stored.record.plan if stored else body.plan)
        await begin(
            request, body.name, plan, "returning", stored, model=best.path, with_check=body.check
        )
        return await state(request)

    @routes.post(f"{_BASE}/train")
    async def train(request: web.Request) -> web.StreamResponse:
        body = await read_body(request, _TrainBody)
        stored = await _find_calibration(body.name, body.calibration)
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


async def _find_calibration(name: str, calibration_id: str) -> StoredCalibration:
    for stored in await asyncio.to_thread(_calibrations_named, name):
        if stored.id == calibration_id:
            return stored
    raise NotFound(f"{name} has no such calibration. /api/people lists them.")


def _returning_model(name: str, window_s: float | None = None) -> PersonalModel | None:
    """A check cannot make up for a model that has shown nothing yet."""
    best = best_model(name, window_s)
    return best if best and (best.calibration or best.level != "untested") else None


def refuse_during_check(app: web.Application, name: str) -> None:
    """A check holds a copy of the person's model, which would go live and be stored again."""
    for runner in app[_RUNNERS].values():
        is_theirs = people.person_id(runner.name) == people.person_id(name)
        if is_theirs and not runner.is_over and runner.state()["purpose"] == "returning":
            raise UserError(
                f"Calibrate is taking a new baseline for {runner.name}. Finish or stop it first."
            )


def is_worn_by(headset: HeadsetControl, name: str) -> bool:
    return bool(headset.wearer and people.person_id(headset.wearer) == people.person_id(name))


async def replace_erased(headsets: Headsets, name: str, is_erased: Callable[[str], bool]) -> None:
    """A headset that still runs an erased model of this person gets its wearer's best one.

    `is_erased` takes a model's name. Another person's learnt model can have the same name.
    """
    for headset in list(headsets.values()):
        owners = [x.manifest.made_for for x in headset.models if is_erased(x.name)]
        if not any(x is None or x.id == people.person_id(name) for x in owners):
            continue
        await headset.wait_until_saved()
        wearer, window_s = headset.wearer, headset.window_seconds
        best = await asyncio.to_thread(best_model, wearer, window_s) if wearer else None
        try:
            await headset.use_model(best.path if best else "workload")
        except UserError as error:
            raise UserError(f"It is erased, but its model still runs, because {error}") from None


async def _erase_calibration(name: str, stored: StoredCalibration, headsets: Headsets) -> None:
    """What it has learnt from this person goes too, as that holds its blocks."""
    stem = stored.model.stem
    for headset in [x for x in headsets.values() if is_worn_by(x, name)]:
        for model in [x for x in headset.models if x.name.startswith(stem)]:
            await headset.reset_learning(model.name)
    await asyncio.to_thread(erase_learnt_from, name, stem)
    await asyncio.to_thread(people.remove_folders, [stored.folder])
    await replace_erased(headsets, name, lambda model_name: model_name.startswith(stem))


def _list_people() -> list[dict[str, Any]]:
    listed = []
    for person in people.everyone():
        best = _returning_model(person.name)
        listed.append(
            {
                "name": person.name,
                "kept": best and best.calibration and best.calibration.id,
                "model": best and best.summary(),
                "calibrations": [stored.summary() for stored in calibrations_of(person)],
            }
        )
    return listed
