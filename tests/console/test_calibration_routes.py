"""The routes and the runner, on a headset that only notes what it is asked."""

import asyncio
import contextlib
import copy
from types import SimpleNamespace

import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer

from cogmeter.calibration import runner
from cogmeter.console import calibration as routes
from cogmeter.control import StreamStatus
from cogmeter.eeg import SignalInfo
from cogmeter.errors import UserError
from cogmeter.people import person as people
from cogmeter.people.calibrations import (
    CalibrationPlan,
    CalibrationResult,
    RecordedSpan,
    StoredCalibration,
)
from cogmeter.people.catalogue import model_choices, model_labels
from cogmeter.sinks.broadcast import Broadcast
from support.clocks import StoppedClock
from support.processes import eventually
from support.signals import shipped


class Headset:
    id, info, window_seconds = "a", SignalInfo(("Fz",), 250.0), None

    def __init__(self):
        self.clock, self.markers, self.used, self.recording = StoppedClock(), [], [], None
        self.broadcast, self.latest = Broadcast(), {}
        self.subscribe = self.broadcast.subscribe

    def status(self):
        return SimpleNamespace(input=StreamStatus(), latest=self.latest)

    def mark(self, marker):
        self.markers.append(marker.text)

    async def retake_baseline(self):
        self.used.append("baseline")

    async def set_wearer(self, name):
        self.used.append(name)

    async def set_candidate(self, model):
        if model:
            raise UserError("It cannot use one electrode.")

    async def wait_until_saved(self):
        pass

    async def use_model(self, path):
        self.used.append(path)

    @contextlib.asynccontextmanager
    async def record(self, folder):
        self.recording = SimpleNamespace(paths=(), failure=None)
        yield self.recording
        self.recording = None

    def send(self, state):
        message = {"kind": "workload", "state": state, "t": 0, "load": None, "model": "m"}
        self.broadcast.publish({**message, "baseline": 1})


@pytest.fixture
def play(tmp_path, monkeypatch):
    """Runs `scene(headset, ask, reach)`. `ask` gives the state, or a refusal's `error`."""
    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path))
    headset = Headset()
    headset.served = {"a": headset}

    @web.middleware
    async def explain(request, handler):
        try:
            return await handler(request)
        except UserError as error:
            return web.json_response({"error": str(error)})

    async def run(scene):
        app = web.Application(middlewares=[explain])
        routes.add_calibration_routes(app, headset.served, headset.clock)
        async with TestClient(TestServer(app)) as client:

            async def ask(route="", method="POST", **body):
                path = f"/api/headsets/a/calibration{route}"
                return await (await client.request(method, path, json=body)).json()

            async def reach(step):
                async with asyncio.timeout(60):
                    while (state := await ask(method="GET"))["step"] != step:
                        pass
                return state

            await scene(headset, ask, reach)

    return lambda scene: asyncio.run(run(scene))


def saved(n_blocks):
    stored = StoredCalibration.begin(
        people.enrol("Ann"), CalibrationPlan(), ["Fz"], is_simulated=True
    )
    for label in ["baseline", *["low", "high"] * (n_blocks // 2)]:
        stored.add(RecordedSpan(label=label, file="a.xdf", start_s=0, stop_s=9))
    return stored


def test_mistakes_are_refused_with_their_cause(play):
    async def scene(headset, ask, reach):
        assert "no calibration" in (await ask("/live"))["error"]
        assert "plan.blocks" in (await ask(name="Ann", plan={"blocks": 6}))["error"]
        assert "cannot be a name" in (await ask(name="\0"))["error"]
        assert "Nobody" in (await ask("/returning", name="Ann"))["error"]
        assert "3 easy" in (await ask("/train", name="Ann", calibration=saved(6).id))["error"]
        assert "no such" in (await ask("/train", name="Ann", calibration="../x"))["error"]
        assert "no model" in (await ask("/returning", name="Ann"))["error"]
        await ask(name="Ann")
        assert "being calibrated" in (await ask(name="Bo"))["error"]
        assert "moved on" in (await ask("/next", page="p", turn=5))["error"]
        assert "no new model" in (await ask("/live"))["error"]

    play(scene)


def test_a_baseline_cannot_start_on_a_signal_that_was_lost_before_the_calibration(play):
    async def scene(headset, ask, reach):
        headset.latest["workload"] = {"state": "no_signal"}
        await ask(name="Ann")
        assert "no signal" in (await ask("/next", page="p", turn=0))["error"]

    play(scene)


def test_a_lost_signal_pauses_and_a_full_disk_stops(play):
    async def scene(headset, ask, reach):
        await ask(name="Ann")
        await ask("/next", page="p", turn=0)
        assert (await ask("/pause", page="onlooker"))["step"] == "baseline"
        await eventually(lambda: headset.markers)
        headset.send("no_signal")
        turn = (await reach("paused"))["turn"]
        assert "no signal" in (await ask("/next", page="p", turn=turn))["error"]
        headset.send("ok")
        assert (await ask("/next", page="p", turn=turn))["step"] == "baseline"
        await eventually(lambda: len(headset.markers) == 3)
        headset.recording.failure = "No space left"
        assert "No space left" in (await reach("stopped"))["notice"]
        assert headset.markers[-2:] == ["calibration/void", "calibration/end"]

    play(scene)


def test_an_interrupted_calibration_is_trained_and_goes_live_after_a_baseline(play, monkeypatch):
    async def train(stored):
        shipped().save(stored.model)
        return CalibrationResult(outcome="works", reason="", advice="")

    async def scene(headset, ask, reach):
        stored = saved(8)
        await ask("/train", name="ann", calibration=stored.id)
        await reach("verdict")
        assert "new baseline" in (await ask("/live"))["error"]
        await ask("/returning", name="Ann", plan={"baseline_s": 5})
        turn = (await ask("/next", page="p", turn=0))["turn"]
        headset.clock.time_s = 5
        await ask("/watch", page="p", turn=turn)
        await reach("live")
        assert headset.used == ["Ann", "baseline", stored.model]
        assert headset.recording is None
        headset.served["a"] = copy.copy(headset)  # It left and came back, without the model.
        assert (await ask(method="GET"))["step"] is None

    monkeypatch.setattr(runner, "train", train)
    play(scene)


def test_a_headset_that_left_and_came_back_ends_its_calibration_and_can_begin_another(play):
    async def scene(headset, ask, reach):
        await ask(name="Ann")
        await ask("/next", page="p", turn=0)
        await eventually(lambda: headset.recording)
        headset.served["a"] = copy.copy(headset)
        assert "away" in (await reach("stopped"))["notice"]
        await eventually(lambda: headset.recording is None)
        assert (await ask(name="Ann"))["step"] == "fit"

    play(scene)


def test_only_models_that_may_go_live_are_on_offer_and_under_their_persons_name(play):
    for outcome in ("weak", "does not work", None):
        stored = saved(8)
        shipped().save(stored.model)
        if outcome:
            stored.conclude(CalibrationResult(outcome=outcome, reason="", advice=""))
    [(name, label)] = model_labels().items()
    assert [each for each in model_choices([]) if each.startswith("data/")] == [name]
    assert label.startswith("Ann, ")
    assert label.endswith(": weak")
