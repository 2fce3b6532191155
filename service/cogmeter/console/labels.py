"""Routes for labels and learning, and for the models that have been learnt.

`GET /api/learnt` gives the `learnt` and the `calibrated` models, each person's best first. Each has
`person`, `model`, `time`, `blocks`, `right`, the `level` of trust that it has earned, the id of its
`calibration` or null, and `is_next`: whether that person would get it now. Erasing a learnt one
first resets a headset that runs it for that person. One that runs it for anybody else changes to
that wearer's best model. During a person's check, their blocks cannot be reset or erased.

Labels and markers share one limit on their rate.
"""

import asyncio
import re
from typing import Literal

from aiohttp import web
from pydantic import BaseModel, ConfigDict, JsonValue, StrictBool, ValidationError

from cogmeter.console.access import read_body
from cogmeter.console.api import status_message
from cogmeter.console.calibration import is_worn_by, refuse_during_check, replace_erased
from cogmeter.console.stimuli import MARKER_GATES
from cogmeter.control import HeadsetControl, Headsets, NotFound, headset_of
from cogmeter.eeg import Marker, Message
from cogmeter.errors import UserError
from cogmeter.models.bundle import SUFFIX, Model, load_model
from cogmeter.people.catalogue import PersonalModel, best_model, learnt_of, models_of
from cogmeter.people.learnt import erase_learnt, learnt_names
from cogmeter.people.person import everyone
from cogmeter.process.liblsl import local_clock
from cogmeter.scoring.learning import LEARNT_SUFFIX
from cogmeter.scoring.levels import LABEL_CHOICES, LABEL_PREFIX, Label, read_label


class _LabelBody(BaseModel):
    # A time that was sent and silently ignored would put the block in the wrong place.
    model_config = ConfigDict(extra="forbid")

    label: JsonValue
    """Of any type, so that `read_label` says what is wrong with it."""
    last_s: JsonValue = None
    """Makes it a rating of so many seconds before it."""

    def read(self) -> Label:
        return read_label(self.label, self.last_s)


class _LabelMessage(_LabelBody):
    kind: Literal["label"] = "label"


class _LearningBody(BaseModel):
    learn: StrictBool


def answer_socket(app: web.Application, headset: HeadsetControl, text: str | bytes) -> Message:
    """Takes a label from the estimates' WebSocket: the label route's body, or a marker's text.

    The answer is of the kind `label` if it was taken, and otherwise of the kind `error`.
    """
    try:
        if isinstance(text, str) and text.strip().startswith(LABEL_PREFIX):
            label = read_label(text.strip().removeprefix(LABEL_PREFIX))
        else:
            label = _LabelMessage.model_validate_json(text).read()
        _send_label(app, headset, label)
    except ValidationError:
        remedy = f'Send {{"label": "low"}} or label/low, with {LABEL_CHOICES}.'
        remedy += " The only other field is last_s, for a rating."
        return {"kind": "error", "error": f"That is not a label. {remedy}"}
    except UserError as error:
        return {"kind": "error", "error": str(error)}
    return {"kind": "label", "label": label}


def _send_label(app: web.Application, headset: HeadsetControl, label: Label) -> None:
    now_s = local_clock()
    app[MARKER_GATES][headset.id].check(Marker(now_s, LABEL_PREFIX + label), now_s)
    headset.label(label)


def add_label_routes(app: web.Application, headsets: Headsets) -> None:
    """Adds `/api/learnt`, and a headset's `label` and `learning` routes."""
    routes = web.RouteTableDef()

    @routes.post("/api/headsets/{id}/label")
    async def label(request: web.Request) -> web.Response:
        body = await read_body(request, _LabelBody)
        headset = headset_of(request, headsets)
        _send_label(app, headset, body.read())
        return web.json_response(status_message(headset))

    @routes.post("/api/headsets/{id}/learning")
    async def set_learning(request: web.Request) -> web.Response:
        body = await read_body(request, _LearningBody)
        headset = headset_of(request, headsets)
        await headset.set_learning(body.learn)
        return web.json_response(status_message(headset))

    @routes.post("/api/headsets/{id}/learning/reset")
    async def reset(request: web.Request) -> web.Response:
        headset = headset_of(request, headsets)
        name = request.query.get("model")
        if name is not None and name not in headset.label_status():
            raise _not_running(name)
        if headset.wearer:
            refuse_during_check(app, headset.wearer)
        await headset.reset_learning(name)
        return web.json_response(status_message(headset))

    @routes.get("/api/headsets/{id}/learning/export")
    async def export_running(request: web.Request) -> web.Response:
        headset = headset_of(request, headsets)
        running = dict(zip(headset.label_status(), await headset.learnt_models(), strict=False))
        name = request.query.get("model", next(iter(running), "workload"))
        if name not in running:
            raise _not_running(name)
        return await asyncio.to_thread(_as_download, running[name])

    @routes.get("/api/learnt")
    async def list_stored(_: web.Request) -> web.Response:
        return web.json_response(await asyncio.to_thread(_list_stored))

    @routes.get("/api/learnt/export")
    async def export_stored(request: web.Request) -> web.Response:
        _, stored = await _find_stored(request)
        return await asyncio.to_thread(lambda: _as_download(load_model(stored.path)))

    @routes.delete("/api/learnt")
    async def erase(request: web.Request) -> web.StreamResponse:
        person, stored = await _find_stored(request)
        refuse_during_check(app, person)
        # A headset that still ran it would store it again after the next block.
        for headset in list(headsets.values()):
            if is_worn_by(headset, person):
                for model in [x for x in headset.models if x.name in headset.label_status()]:
                    if stored.name in learnt_names(model, stored.window_s):
                        await headset.reset_learning(model.name)
        await asyncio.to_thread(erase_learnt, person, stored.name)
        await replace_erased(headsets, person, lambda name: name == stored.name)
        return await list_stored(request)

    app.add_routes(routes)


def _not_running(name: str) -> NotFound:
    return NotFound(f"No workload model {name!r} runs. The status lists those that do.")


def _list_stored() -> dict[str, list[Message]]:
    listed: dict[str, list[Message]] = {"learnt": [], "calibrated": []}
    for person in everyone():
        best = best_model(person.name)
        for x in models_of(person.name):
            is_next = best is not None and x.path == best.path
            row = {"person": person.name, **x.summary(), "is_next": is_next}
            listed["learnt" if x.is_learnt else "calibrated"].append(row)
    return listed


async def _find_stored(request: web.Request) -> tuple[str, PersonalModel]:
    person, model = request.query.get("person"), request.query.get("model")
    if not (person and model):
        raise UserError(f"Say which model, as in ?person=Ann&model=workload{LEARNT_SUFFIX}.")
    for stored in await asyncio.to_thread(learnt_of, person):
        if stored.name == model:
            return person, stored
    raise NotFound(f"{person!r} has no learnt model {model!r}. /api/learnt lists them.")


def _as_download(model: Model) -> web.Response:
    file_name = re.sub(r"[^A-Za-z0-9_.-]+", "_", model.name) + SUFFIX
    headers = {"Content-Disposition": f'attachment; filename="{file_name}"'}
    return web.Response(body=model.as_bytes(), content_type="application/zip", headers=headers)
