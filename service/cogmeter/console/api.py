"""The HTTP API: a headset's state and estimates, and the commands to it.

The status has these fields. Those of the stream are null while none is attached.

- `t`: the daemon's LSL clock now. `latest`: the newest estimate of each kind; compare its `t`.
  `silent_s`: seconds since the headset's last message.
- `stream`, `profile`, `signal` (`channels`, `rate_hz`), `declared_rate_hz` and `marker_stream`.
  `source` is `amplifier`, `replay` or `simulated`, and null before the first stream.
- `montage`: as it was given. `unlabelled_channels`: the stream's count, while it waits for one.
- `models` (`name`, `kind`) and `baseline_seconds`. By workload model, `trust` (`level`, `reason`)
  and `labels` (see `scoring/trust.py`, and with `unsaved_blocks` and their `save_failure`).
  `wearer`: whom `trust` is about, or null. `demand`: null, or see `daemon/demand.py`.
  `label_rules`: the markers that `--label` makes labels.
- `broker`, `broker_connected`, `broker_failure` (`cause`, `text`; see `sinks/mqtt/diagnosis.py`),
  and `id_clash`: whether another daemon publishes under this id.
- `person`: whose sitting runs, or else the usual wearer. `sitting_progress`: 0 to 1, or null.
  `sitting_left_out`: why a sitting on this signal will not count. `history_failure`: what is wrong
  with the history's file. `runs_stored` counts the runs of stimuli as they reach the history.
- `routine_parts`: what the carer chose. `routine`: the running or last one (`daemon/routine.py`).
- `recording`: null, or its `files`, `seconds`, `failure` and the pieces that a slow disk `dropped`.
  `split` says why its newest file began, if it has several.
  `signal_s` is how much EEG it holds, and `silent_s` the seconds since any was written, or null.

`/history` gives `workload` as rows of `[t, load, provisional, model]`, with a null load where it
was withheld; `markers` as at most 2000 rows of `[t, text]`; and `results`, the newest quality
report and the newest scored answer to each marker.

`/models` gives the names on offer, and `labels` with each calibrated one's person, date and
verdict. A request never names a path. A name is a shipped model, `configured/<file name>`, or
`data/<path>` for a bundle in the data folder, except a calibration that does not work or has no
verdict. If a model cannot use the source, nothing changes.
"""

import asyncio
from dataclasses import asdict
from pathlib import Path

from aiohttp import web
from pydantic import BaseModel, Field

from cogmeter.console.access import read_body
from cogmeter.control import HeadsetControl, Headsets, headset_of
from cogmeter.eeg import Message
from cogmeter.errors import UserError
from cogmeter.kinds import KINDS
from cogmeter.people.catalogue import model_choices, model_labels
from cogmeter.process.liblsl import local_clock
from cogmeter.sources.profiles import all_profiles, split_names
from cogmeter.sources.standard_caps import STANDARD_CAPS


def status_message(headset: HeadsetControl) -> Message:
    """A headset's state, as the API and the WebSocket give it."""
    status, info = headset.status(), headset.info
    return {
        "id": headset.id,
        "kind": "status",
        "t": round(local_clock(), 6),
        "stream": status.stream,
        "source": status.input.source,
        "signal": info and {"channels": info.channels, "rate_hz": info.rate_hz},
        "declared_rate_hz": status.input.declared_rate_hz,
        "profile": info and info.device,
        "montage": status.input.montage,
        "unlabelled_channels": status.input.unlabelled_channels,
        "marker_stream": status.input.marker_stream,
        "broker": status.broker,
        "broker_connected": status.broker_connected,
        "broker_failure": status.broker_failure,
        "id_clash": status.id_clash,
        "recording": status.recording and asdict(status.recording),
        "baseline_seconds": headset.baseline_seconds,
        "models": [{"name": model.name, "kind": model.kind} for model in headset.models],
        "tracked_models": [
            x.name for x in headset.models if x.manifest.tracking and not headset.fixed_baseline
        ],
        "imported_models": [x.name for x in headset.models if x.manifest.recipe == "imported"],
        "trust": {
            model.name: headset.trust_in(model)._asdict()
            for model in headset.models
            if KINDS[model.kind].measures_load
        },
        "labels": headset.label_status(),
        "label_rules": status.label_rules,
        "demand": status.demand,
        "wearer": headset.wearer,
        "person": headset.sitting_person,
        "sitting_progress": headset.sitting_progress,
        "sitting_left_out": headset.sitting_left_out,
        "routine_parts": headset.routine.parts,
        "routine": headset.routine.status,
        "history_failure": status.history_failure,
        "runs_stored": status.runs_stored,
        "latest": dict(status.latest),
        "silent_s": round(status.silent_s, 3),
    }


class _ModelBody(BaseModel):
    model: str = Field(max_length=1024)


class _MontageBody(BaseModel):
    montage: str = Field(min_length=1, max_length=16384)


def add_api_routes(app: web.Application, headsets: Headsets) -> None:
    """Adds the routes for a headset's status, recent estimates, baseline, model and montage."""
    routes = web.RouteTableDef()

    async def choices_for(request: web.Request) -> dict[str, str | Path]:
        configured = headset_of(request, headsets).configured_models
        return await asyncio.to_thread(model_choices, configured)

    @routes.get("/api/headsets")
    async def list_headsets(_: web.Request) -> web.Response:
        return web.json_response({"headsets": [status_message(each) for each in headsets.values()]})

    @routes.get("/api/headsets/{id}")
    async def status(request: web.Request) -> web.Response:
        return web.json_response(status_message(headset_of(request, headsets)))

    @routes.get("/api/headsets/{id}/history")
    async def history(request: web.Request) -> web.Response:
        headset = headset_of(request, headsets)
        return web.json_response(
            {
                "workload": headset.load_history(),
                "markers": headset.marker_history(),
                "results": headset.last_results(),
            }
        )

    @routes.post("/api/headsets/{id}/baseline")
    async def retake_baseline(request: web.Request) -> web.StreamResponse:
        await headset_of(request, headsets).retake_baseline()
        return await status(request)

    @routes.get("/api/headsets/{id}/models")
    async def models(request: web.Request) -> web.Response:
        names, labels = list(await choices_for(request)), await asyncio.to_thread(model_labels)
        return web.json_response({"models": names, "labels": labels})

    @routes.post("/api/headsets/{id}/model")
    async def use_model(request: web.Request) -> web.StreamResponse:
        name = (await read_body(request, _ModelBody)).model
        choices = await choices_for(request)
        if name not in choices:
            raise UserError(
                f"{name!r} is not a model on offer. Choose from {', '.join(choices)}, "
                "or copy the file into cogmeter's data folder."
            )
        await headset_of(request, headsets).use_model(choices[name])
        return await status(request)

    @routes.get("/api/layouts")
    async def layouts(_: web.Request) -> web.Response:
        profiles = (await asyncio.to_thread(all_profiles)).values()
        caps = {cap.name: split_names(cap.electrodes) for each in profiles for cap in each.caps}
        standard = {name: cap.maker for name, cap in STANDARD_CAPS.items()}
        return web.json_response({"layouts": dict(sorted(caps.items())), "standard_caps": standard})

    @routes.post("/api/headsets/{id}/montage")
    async def set_montage(request: web.Request) -> web.StreamResponse:
        body = await read_body(request, _MontageBody)
        await headset_of(request, headsets).set_montage(body.montage)
        return await status(request)

    app.add_routes(routes)
