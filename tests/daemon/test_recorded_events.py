"""Scoring a recording gives what the daemon published, on simulated signal."""

import asyncio
import base64
import csv
import io
import json
import math
import queue
import re
from dataclasses import replace
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import pyxdf
from typer.testing import CliRunner

import cogmeter
from cogmeter.cli.main import app
from cogmeter.daemon import journal, lead_in, recordings, watchdog
from cogmeter.daemon.headset import Headset
from cogmeter.daemon.home import Home
from cogmeter.daemon.outputs import DaemonContext, Outputs
from cogmeter.daemon.settings import HeadsetSettings, Settings
from cogmeter.daemon.worker import Control
from cogmeter.eeg import AuxiliaryChannel, Chunk, Marker, SignalInfo
from cogmeter.errors import UserError
from cogmeter.models.manifest import PersonRef
from cogmeter.people.history import History
from cogmeter.process.liblsl import local_clock
from cogmeter.review.fixed_baseline import FixedBaseline
from cogmeter.review.page import write_report
from cogmeter.review.playback import Playback, PlaybackOptions
from cogmeter.sinks import recorder
from cogmeter.sinks.mqtt.address import parse_broker
from cogmeter.sources.channel_plan import contact_channel
from cogmeter.sources.live import LIVE_SOURCES, LiveReader, LiveSource
from cogmeter.sources.simulator import SimulatedWearer
from support.mosquitto import Mosquitto, Subscriber
from support.processes import eventually

STORED = Path(__file__).parents[1] / "stored"
INFO = SignalInfo(("F3", "F4", "P3", "P4"), 125.0)
SCHEMA = json.loads((Path(cogmeter.__file__).parent / "scoring/message.schema.json").read_text())


class Feed(LiveSource, LiveReader):
    """A source that gives what the test puts in, and says when that has been scored."""

    info = INFO
    chunks = None

    def open(self, stream, montage):
        self.info = Feed.info
        return self

    def read(self, min_samples, timeout_s):
        try:
            item = Feed.chunks.get(timeout=0.01)
        except queue.Empty:
            return None
        return item() if callable(item) else item

    def take_markers(self):
        return []

    def close(self):
        pass


class Session:
    def __init__(self, control, outputs):
        self.control, self.published, self.n_samples = control, [], 0
        self.start_s = local_clock()
        self.auxiliary = []
        self._outputs = outputs
        self._wearer = SimulatedWearer(INFO.channels, 125.0, load=lambda t: float(t % 20 > 10))

    def publish(self, messages):
        self.published += [x for x in messages if x["kind"] == "workload" and x["load"] is not None]
        self._outputs.publish(messages)

    @property
    def now_s(self):
        return self.start_s + self.n_samples / 125

    async def play(self, seconds, marker=None, late_s=0):
        if marker:
            self.control.mark(Marker(self.now_s - late_s, marker))
        for _ in range(round(seconds * 125 / 47)):  # Chunks that never fit the hops.
            times_s = self.now_s + np.arange(47) / 125
            samples = np.hstack([self._wearer.read(47), np.tile(self.auxiliary, (47, 1))])
            Feed.chunks.put(Chunk(samples.astype(np.float32), times_s))
            self.n_samples += 47
        loop, done = asyncio.get_running_loop(), asyncio.Event()
        Feed.chunks.put(lambda: loop.call_soon_threadsafe(done.set) and None)
        await asyncio.wait_for(done.wait(), 60)


@pytest.fixture
def live(tmp_path, monkeypatch):
    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path / "data"))
    monkeypatch.setitem(LIVE_SOURCES, "feed:", f"{__name__}:Feed")
    monkeypatch.setattr(Feed, "chunks", queue.SimpleQueue())

    async def serve(scenario, broker, settings):
        headset = Headset(HeadsetSettings(stream="feed:x", baseline_seconds=4, **settings))
        context = DaemonContext(Settings(lsl_out=False), parse_broker(broker.url), None, "url", {})
        async with Outputs(headset, context, Home(headset, History())) as outputs:
            session = Session(Control(headset, outputs), outputs)
            session.broker = broker
            task = asyncio.create_task(headset.run(session.publish))
            try:
                return session, await scenario(session, session.control)
            finally:
                task.cancel()
                await asyncio.wait([task])

    def run(scenario, **settings):
        with Mosquitto(tmp_path) as broker:
            return asyncio.run(serve(scenario, broker, settings))

    return run


def scored(path, **options):
    messages = Playback(path, PlaybackOptions(**options)).messages()
    return [x for x in messages if x["kind"] == "workload" and x["load"] is not None]


def streams(path):
    return {x["info"]["type"][0]: x for x in pyxdf.load_xdf(path, dejitter_timestamps=False)[0]}


def assert_reproduces(path, published):
    first_s, *_, last_s = streams(path)["EEG"]["time_stamps"]
    wanted = [x for x in published if first_s - 1e-5 <= x["t"] <= last_s + 1e-5]
    again = scored(path)
    assert wanted
    assert [x["t"] + first_s for x in again] == pytest.approx([x["t"] for x in wanted], abs=1e-5)
    for field in ("level", "model", "trust", "baseline"):
        assert [x[field] for x in again] == [x[field] for x in wanted]
    assert [x["load"] for x in again] == pytest.approx([x["load"] for x in wanted], abs=1e-4)
    return again


def assert_has_its_fixed_baseline(path):
    """A report's second scoring follows every event too."""
    playback = Playback(path, PlaybackOptions())
    beside = FixedBaseline(playback.pipeline)
    found = [beside.take(x) for x in playback.messages() if x["kind"] == "workload" and x["load"]]
    wanted = [x for x in scored(path, fixed_baseline=True) if x["load"]]
    assert [(x["load"], x["level"]) for x in found] == [(x["load"], x["level"]) for x in wanted]


def reported(path, **options):
    return write_report([path], PlaybackOptions(), path.with_suffix(".html"), **options)


def personal_model(tmp_path):
    model = cogmeter.load_model("workload-eyes-closed")
    changes = {"name": "own", "format": 2, "person": PersonRef.called("Annabel")}
    replace(model, manifest=model.manifest.model_copy(update=changes)).save(
        tmp_path / "own.cogmodel"
    )
    return tmp_path / "own.cogmodel"


def test_every_change_is_followed_unless_an_option_is_given(live, tmp_path, caplog):
    async def scenario(session, control):
        await control.start_recording()
        await session.play(6)
        await control.set_learning(True)
        await control.set_wearer("Annabel")
        await control.retake_baseline()
        await session.play(5)
        await control.use_model(personal_model(tmp_path))
        await session.play(6, "easy")
        await session.play(9, "label/high")
        await session.play(3, "label/none", late_s=3)
        await control.reset_learning()
        await session.play(2)
        return await control.stop_recording()

    session, (path,) = live(scenario, window_seconds=2, labels=["easy=low"])
    (tmp_path / "own.cogmodel").unlink()
    stored = set((tmp_path / "data").rglob("*"))
    caplog.clear()
    caplog.set_level("INFO")
    again = assert_reproduces(path, session.published)
    assert caplog.text.count("Following the recording") == 1
    assert caplog.text.count("A block labelled ") == 2
    assert set((tmp_path / "data").rglob("*")) == stored
    assert {x["model"] for x in again} == {"workload", "own"}
    assert [x["load"] for x in scored(path, learn=False)] != [x["load"] for x in again]
    assert {x["model"] for x in scored(path, models=["workload"])} == {"workload"}
    assert max(x["baseline"] for x in scored(path, ignore_events=True)) < 1
    assert_has_its_fixed_baseline(path)
    markers = cogmeter.open_recording(path).markers
    assert [x.text for x in markers] == ["easy", "label/high", "label/none"]
    changes = [json.loads(x)["change"] for (x,) in streams(path)["Changes"]["time_series"]]
    bundle = next(x["models"][0]["bundle"] for x in changes if x["event"] == "models")
    (tmp_path / "embedded").write_bytes(base64.b64decode(bundle))
    text = (
        path.read_bytes()
        + cogmeter.load_model(tmp_path / "embedded").manifest.model_dump_json().encode()
    )
    assert b"Annabel" not in text
    assert PersonRef.digest("Annabel").encode() not in text


def test_each_file_stands_alone_when_it_starts_in_the_middle_of_a_session(live, monkeypatch):
    async def scenario(session, control):
        await session.play(5)
        await control.retake_baseline()
        await session.play(5)
        await control.use_model("workload-eyes-closed")
        await session.play(10, "label/low")
        await session.play(10, "label/high")
        await session.play(7, "label/low")
        await control.start_recording()
        with pytest.raises(UserError, match="running already"):
            await control.start_recording()
        await session.play(3)
        writer = control._outputs.recordings._recorder
        # A chunk that is written under the patch below fills its file, so none may be waiting.
        await eventually(lambda: control.status().recording.files and not writer._queued_bytes)
        assert await control.past_recordings() == []
        with monkeypatch.context() as patch:
            patch.setattr(recorder.RecordingFiles, "_is_full", lambda _, times=1: times == 1)
            await session.play(0.4)
            await eventually(lambda: writer._files.n_openings_used_up and not writer._queued_bytes)
        await session.play(4, "label/none")
        paths = await control.stop_recording()
        assert control.status().recording is None
        assert [x.path for x in await control.past_recordings()] == list(paths[::-1])
        with pytest.raises(UserError, match="No recording"):
            await control.stop_recording()
        return paths

    session, paths = live(scenario, learn=True, estimates_per_second=2)
    assert len(paths) == 2
    for path in paths:
        assert assert_reproduces(path, session.published)[0]["seq"] == 0


def test_a_retaken_baseline_in_a_temporary_file_is_reproduced_long_after(live, monkeypatch):
    monkeypatch.setattr(lead_in, "_IN_MEMORY_BYTES", 5000)

    async def scenario(session, control):
        await session.play(6)
        await control.retake_baseline()
        await session.play(30)
        await control.start_recording()
        await session.play(3)
        await control.retake_baseline()
        await session.play(6)
        return await control.stop_recording()

    session, (path,) = live(scenario)
    assert_reproduces(path, session.published)


def test_a_calibrated_model_skipped_samples_and_other_electrodes(live, tmp_path, monkeypatch):
    async def scenario(session, control):
        await control.start_recording()
        await session.play(5)
        model = cogmeter.load_model(personal_model(tmp_path))
        await control.set_candidate(model)
        for label in ("low", "high", "none"):
            await control.with_candidate(lambda x, label=label: x.label(session.now_s, label))
            await session.play(5)
        await control.promote_candidate(model)
        await session.play(2)
        assert control.label_status()["own"]["learnt_blocks"] == 2
        with monkeypatch.context() as patch:
            patch.setattr(watchdog, "SKIP_S", -math.inf)
            await session.play(2)
        await session.play(4, "label/low")
        monkeypatch.setattr(Feed, "info", replace(INFO, channels=("Fz", "Cz", "Pz", "Oz")))
        control._headset.montage.text = "Fz,Cz,Pz,Oz"
        await eventually(lambda: control.info == Feed.info)
        await session.play(6)
        await session.play(1, "label/none")
        await eventually(lambda: control.status().recording.split == "the montage changed")
        return await control.stop_recording()

    session, paths = live(scenario, window_seconds=2)
    for path, word in zip(paths, ("ended", "began"), strict=True):
        figures = reported(path)
        assert figures["warnings"][0].startswith(f"This file {word} because the montage")
    assert list(figures["conditions"]) == ["label/low"]
    assert figures["labels"]["not_counted"] == 1, "the new baseline spoilt it, as for the trust"
    assert session.control.status().input.dropped_samples == 5 * 47
    assert [cogmeter.open_recording(x).info.channels[0] for x in paths] == ["F3", "Fz"]
    for path in paths:
        assert_reproduces(path, session.published)


@pytest.mark.parametrize("easy", ["label/low", "easy"])
def test_a_block_that_is_open_at_the_start_is_in_the_report(live, monkeypatch, easy):
    async def scenario(session, control):
        await session.play(5)
        await session.play(2, easy)
        await control.start_recording()
        await session.play(6)
        await session.play(6, "label/high")
        await session.play(2, "label/none")
        paths = await control.stop_recording()
        await control.start_recording()
        await session.play(1)
        return *paths, *await control.stop_recording()

    monkeypatch.setattr(recordings, "_JUST_BEFORE_S", 0)  # A label holds however old it is.
    session, (path, later) = live(scenario, window_seconds=2, labels=["easy=low"])
    assert_reproduces(path, session.published)
    figures = reported(path, for_console=True)
    assert list(figures["conditions"]) == ([easy] if easy == "easy" else [easy, "label/high"])
    assert [figures["labels"][x] for x in ("low_blocks", "high_blocks", "not_counted")] == [1, 1, 0]
    text = path.with_suffix(".html").read_text("utf-8").partition("</style>")[2]
    assert "The trust rests on" not in text
    assert not [x for x in figures["warnings"] if "baseline" in x], "it was finished before"
    assert not re.findall(r"[ >]--[a-z]+", text)
    assert cogmeter.open_recording(later).markers == []


@pytest.mark.parametrize("origin", ["amplifier", "replay", "simulated"])
def test_a_report_says_where_the_signal_came_from(live, monkeypatch, origin):
    async def scenario(session, control):
        await control.start_recording()
        await session.play(5)
        return await control.stop_recording()

    find = Feed.find
    monkeypatch.setattr(Feed, "find", lambda self: replace(find(self), origin=origin))
    _, (path,) = live(scenario)
    figures = reported(path)
    assert figures["recordings"][0]["source"] == origin
    assert ("is a replay" in figures["warnings"][0]) == (origin == "replay")
    assert ("is simulated" in figures["warnings"][0]) == (origin == "simulated")


def test_markers_are_published_and_a_damaged_model_is_refused(live, tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_nameless_bundle", lambda *_: "AAAA")

    async def scenario(session, control):
        await eventually(lambda: control.status().broker_connected)
        await control.start_recording()
        with (
            Subscriber(session.broker.port, "cogmeter/+/marker") as mqtt,
            control.subscribe() as ws,
        ):
            await session.play(1, "Tür")
            message = await anext(x async for x in ws if x["kind"] == "marker")
            await eventually(lambda: mqtt.messages("marker"))
        return message, mqtt.messages("marker"), await control.stop_recording()

    session, (message, received, (path,)) = live(scenario, models=[str(personal_model(tmp_path))])
    jsonschema.validate(message, SCHEMA)
    assert (message["text"], message["t"]) == ("Tür", round(session.start_s, 6))
    assert received == [message]
    with pytest.raises(UserError, match=r"not a usable model bundle.*--ignore-events"):
        scored(path)


def test_a_fixed_baseline_is_recorded_and_is_what_format_2_means(live):
    async def scenario(session, control):
        await control.start_recording()
        await session.play(50)
        return await control.stop_recording()

    session, (path,) = live(scenario, fixed_baseline=True)
    assert {x["drift"] for x in assert_reproduces(path, session.published)} == {0}
    field = b'"fixed_baseline":true,'
    assert field in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(field, b" " * len(field)))
    assert_reproduces(path, session.published)
    assert any(x["drift"] for x in scored(path, fixed_baseline=False))


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_sample_gives_its_published_levels_as_csv(version):
    path = STORED / f"format-{version}" / "simulated.xdf"
    published = [json.loads(x) for (x,) in streams(path)["Estimates"]["time_series"]]
    published = [x for x in published if x["load"] is not None]
    result = CliRunner().invoke(app, ["score", str(path), "--format", "csv"])
    rows = [x for x in csv.DictReader(io.StringIO(result.stdout)) if x["load"]]
    assert len(rows) > 20
    assert [(x["model"], x["level"]) for x in rows] == [(x["model"], x["level"]) for x in published]
    assert [float(x["load"]) for x in rows] == pytest.approx(
        [x["load"] for x in published], abs=1e-3
    )


def test_a_recording_keeps_the_auxiliary_channels_and_still_reproduces(live, monkeypatch):
    auxiliary = contact_channel("CQ", "F4"), AuxiliaryChannel("Heart <1>", "ECG", "mV")
    monkeypatch.setattr(Feed, "info", replace(INFO, auxiliary=auxiliary))

    async def scenario(session, control):
        session.auxiliary = [0, 1.5]
        await session.play(2)
        session.auxiliary = [4, 1.5]
        await session.play(5)
        await control.start_recording()
        await session.play(3)
        session.auxiliary = [0, 1.5]
        await session.play(4)
        return await control.stop_recording()

    session, (path,) = live(scenario)
    assert assert_reproduces(path, session.published)[-1]["quality"] < 0.9
    eeg = streams(path)["EEG"]
    last = eeg["info"]["desc"][0]["channels"][0]["channel"][-1]
    assert [last[x] for x in ("label", "type", "unit")] == [["Heart <1>"], ["ECG"], ["mV"]]
    assert set(eeg["time_series"][:, -1]) == {1.5}
    assert cogmeter.open_recording(path).info.channels == INFO.channels
