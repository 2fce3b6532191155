"""Routes for a page that presents stimuli: the clock, its markers, and recording its run.

`GET /api/clock` gives `{"t": seconds}` on the daemon's LSL clock. Under `/api/headsets/<id>`:

- `POST /markers` takes `{"text": "target", "t": seconds}`: up to 4096 printable characters, within
  60 s of now, and at most 1000 a second. Without `t`, it is stamped on arrival.
- `POST /stimuli/recording` starts recording, with an optional `subject`. It ends by itself after 30
  s without a marker.
- `DELETE /stimuli/recording` ends it, and gives `folder`, `manifests` and `fault`.
- `POST /stimuli/training` takes `{"manifest": "targets"}` or `"load"`, of the last run. It answers
  when training ends, with `result` and the `model`'s name for `/model`.
- `POST /stimuli/assr` switches on `assr@0.5`, in place of any other steady-state model.
"""

from collections import defaultdict
from typing import Self

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field, model_validator

from cogmeter.calibration.stimuli import RecordedRun
from cogmeter.console.access import read_body
from cogmeter.control import Headsets, headset_of
from cogmeter.eeg import Marker
from cogmeter.errors import UserError
from cogmeter.limits import MAX_MARKER_CHARACTERS
from cogmeter.marker_rate import MarkerRate
from cogmeter.people.person import clean_name
from cogmeter.process.liblsl import local_clock
from cogmeter.scoring.labels import LABEL_PREFIX, LABELS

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
        if text.startswith(LABEL_PREFIX) and text.removeprefix(LABEL_PREFIX) not in LABELS:
            known = ", ".join(LABEL_PREFIX + label for label in LABELS)
            raise UserError(f"{text[:60]!r} is not a label. Send one of {known}.")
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
    runs: dict[str, RecordedRun] = {}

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
        if run := runs.get(headset.id):
            run.keep_alive()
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
        if headset.id in runs and not runs[headset.id].is_over:
            raise UserError("Another page is recording a run of this headset. Stop that first.")
        run = runs[headset.id] = RecordedRun(headset, subject)
        await run.begun()
        return web.json_response({"folder": str(run.folder)})

    def last_run(request: web.Request) -> RecordedRun:
        if (run := runs.get(request.match_info["id"])) is None:
            raise UserError("No run of this headset has been recorded. Start one first.")
        return run

    @routes.delete("/api/headsets/{id}/stimuli/recording")
    async def finish_recording(request: web.Request) -> web.Response:
        return web.json_response(await last_run(request).finish())

    @routes.post("/api/headsets/{id}/stimuli/training")
    async def train(request: web.Request) -> web.Response:
        body = await read_body(request, _TrainingBody)
        return web.json_response(await last_run(request).train(body.manifest))

    async def finish_all(_: web.Application) -> None:
        for run in list(runs.values()):
            await run.close()

    app.add_routes(routes)
    app.on_shutdown.append(finish_all)
