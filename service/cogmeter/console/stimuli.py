"""Routes for a page that presents stimuli: the clock, its markers, and recording its run.

`GET /api/clock` gives `{"t": seconds}` on the daemon's LSL clock. Under `/api/headsets/<id>`:

- `POST /markers` takes `{"text": "target", "t": seconds}`: up to 4096 printable characters, within
  60 s of now, and at most 1000 a second. Without `t`, it is stamped on arrival.
- `POST /stimuli/recording` starts recording, with an optional `subject`. It ends by itself after 30
  s without a marker.
- `DELETE /stimuli/recording` ends it, and gives the run: its id `run`, `began`, `subject`,
  `folder`, `fault` and `manifests`. Each of those has `is_training`, the last `training`'s answer
  or its `failure`, and `is_live`: whether that very model runs now.
- `GET /stimuli/runs` gives the finished `runs` since the daemon started, newest first.
- `POST /stimuli/training` takes `{"manifest": "targets"}` or `"load"`, and a `run` if it is not the
  last. It answers when training ends, with `result` and the `model`'s name for `/model`.
- `POST /stimuli/assr` switches on `assr@0.5`, in place of any other steady-state model.
"""

import asyncio
from collections import defaultdict
from typing import Self

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field, model_validator

from cogmeter.calibration.stimuli import RecordedRun
from cogmeter.console.access import read_body
from cogmeter.control import Headsets, headset_of
from cogmeter.eeg import Marker, Message
from cogmeter.errors import UserError
from cogmeter.limits import MAX_MARKER_CHARACTERS
from cogmeter.marker_rate import MarkerRate
from cogmeter.people.person import clean_name
from cogmeter.process.liblsl import local_clock
from cogmeter.scoring.levels import LABEL_PREFIX, read_label

MAX_MARKER_SKEW_S = 60.0
"""How far a marker's time may be from the clock. Markers from LSL have the same limit."""
_CLICK_MODEL = "assr@0.5"
"""The built-in model, with trials as long as the page's trains."""


class _MarkerBody(BaseModel):
    model_config = ConfigDict(extra="allow")

    text: str = Field(min_length=1, max_length=MAX_MARKER_CHARACTERS)
    t: float | None = Field(None, allow_inf_nan=False, strict=True)
    """Without it, the marker is stamped on arrival."""

    @model_validator(mode="after")
    def _time_is_not_lost(self) -> Self:
        """A time under another name, or a NaN that became null, must not pass for "now"."""
        if self.t is None and (self.model_extra or "t" in self.model_fields_set):
            raise ValueError("give the time as a number in 't', or send 'text' alone")
        return self


class _RecordingBody(BaseModel):
    subject: str = Field("wearer", max_length=1024)


class _TrainingBody(BaseModel):
    manifest: str = Field(max_length=64)
    run: str | None = Field(None, max_length=64)


class MarkerGate:
    """Refuses the markers of one headset that are blank, unprintable, mistimed or too many."""

    def __init__(self) -> None:
        self._rate = MarkerRate()

    def check(self, marker: Marker, now_s: float) -> None:
        """Counts a marker towards the rate limit, or raises `UserError`. Times are LSL's."""
        if not marker.text.isprintable():
            raise UserError("A marker holds a control character. Send one line of plain text.")
        if not (text := marker.text.strip()):
            raise UserError("A marker is blank. Send the name of a condition or a stimulus.")
        if text.startswith(LABEL_PREFIX):
            read_label(text.removeprefix(LABEL_PREFIX))
        if abs(marker.time_s - now_s) > MAX_MARKER_SKEW_S:
            raise UserError(
                f"A marker's time, {marker.time_s:g}, is over {MAX_MARKER_SKEW_S:g} s from now, "
                f"{now_s:g}. Give seconds on the clock that /api/clock reads."
            )
        self._rate.count(now_s)


MARKER_GATES = web.AppKey("marker_gates", defaultdict[str, MarkerGate])
"""By headset. Markers and labels share one limit, whichever way they come."""


def add_stimulus_routes(app: web.Application, headsets: Headsets) -> None:
    """Adds `/api/clock`, and the `markers` and `stimuli` routes. Shutdown ends recorded runs."""
    routes = web.RouteTableDef()
    gates = app[MARKER_GATES] = defaultdict(MarkerGate)
    runs: defaultdict[str, list[RecordedRun]] = defaultdict(list)

    @routes.get("/api/clock")
    async def clock(_: web.Request) -> web.Response:
        return web.json_response({"t": local_clock()})

    @routes.post("/api/headsets/{id}/markers")
    async def mark(request: web.Request) -> web.Response:
        body = await read_body(request, _MarkerBody)
        headset, now_s = headset_of(request, headsets), local_clock()
        marker = Marker(now_s if body.t is None else body.t, body.text)
        gates[headset.id].check(marker, now_s)
        if body.t is None:
            headset.mark_now(body.text)
        else:
            headset.mark(marker)
        if runs[headset.id]:
            runs[headset.id][-1].on_marker(body.text)
        return web.json_response({})

    @routes.post("/api/headsets/{id}/stimuli/assr")
    async def measure_clicks(request: web.Request) -> web.Response:
        await headset_of(request, headsets).use_model(_CLICK_MODEL)
        return web.json_response({"model": _CLICK_MODEL})

    @routes.post("/api/headsets/{id}/stimuli/recording")
    async def start_recording(request: web.Request) -> web.Response:
        subject = clean_name((await read_body(request, _RecordingBody)).subject)
        headset = headset_of(request, headsets)
        if headset.info is None:
            raise UserError("There is no EEG to record. Connect the amplifier, then start again.")
        if not all(run.is_over for run in runs[headset.id]):
            raise UserError("Another page is recording a run of this headset. Stop that first.")
        runs[headset.id].append(run := RecordedRun(headset, subject))
        await run.begun()
        return web.json_response({"folder": str(run.folder)})

    def run_of(request: web.Request, run_id: str | None = None) -> RecordedRun:
        """Without an id, the last one."""
        for run in reversed(runs.get(request.match_info["id"], [])):
            if run_id in (None, run.id):
                return run
        raise UserError("No such run of this headset has been recorded. Start one first.")

    def describe(request: web.Request, run: RecordedRun) -> Message:
        headset = headsets.get(request.match_info["id"])  # It may have left during the run.
        return run.describe(headset.models if headset else ())

    @routes.get("/api/headsets/{id}/stimuli/runs")
    async def list_runs(request: web.Request) -> web.Response:
        finished = [run for run in runs[headset_of(request, headsets).id] if run.is_finished]
        kept = await asyncio.to_thread(lambda: [run for run in finished if run.folder.is_dir()])
        return web.json_response({"runs": [describe(request, run) for run in reversed(kept)]})

    @routes.delete("/api/headsets/{id}/stimuli/recording")
    async def finish_recording(request: web.Request) -> web.Response:
        await (run := run_of(request)).finish()
        return web.json_response(describe(request, run))

    @routes.post("/api/headsets/{id}/stimuli/training")
    async def train(request: web.Request) -> web.Response:
        body = await read_body(request, _TrainingBody)
        return web.json_response(await run_of(request, body.run).train(body.manifest))

    async def finish_all(_: web.Application) -> None:
        for run in [run for each in runs.values() for run in each]:
            await run.close()

    app.add_routes(routes)
    app.on_shutdown.append(finish_all)
