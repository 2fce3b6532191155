"""A new live source and a new sink, each one class and one line, through the real daemon."""

import time

import numpy as np
import pytest

from cogmeter.daemon import headset, outputs
from cogmeter.eeg import Chunk, Marker, SignalInfo
from cogmeter.process.liblsl import local_clock
from cogmeter.sinks.mqtt.publisher import MqttHandler
from cogmeter.sources.live import LIVE_SOURCES, LiveReader, LiveSource, StreamLost
from cogmeter.sources.simulator import SimulatedWearer
from support.console import running_console
from support.rig import ELECTRODES, wait_for


class Board(LiveSource):
    """Has no discovery, and is out of reach at the first attempt."""

    def start(self):
        self.attempts, self.started_s = 0, time.monotonic()

    def open(self, stream, montage):
        self.attempts += 1
        if self.attempts == 1:
            raise StreamLost("The board is off.")
        # Hasty attempts fail, so that a daemon that does not pause reaches other numbers.
        if time.monotonic() - self.started_s < headset.RETRY_S / 2:
            raise StreamLost("The board is still starting.")
        return BoardReader(self.attempts)


class BoardReader(LiveReader):
    """Sends a marker and 12 s of signal. Then it fails, or falls silent, by turns."""

    info = SignalInfo(ELECTRODES, 250.0)

    def __init__(self, attempt):
        start_s = local_clock() + 12 * attempt
        samples_uv = SimulatedWearer(ELECTRODES, 250.0).read(3000)
        self._chunks = [Chunk(samples_uv, start_s + np.arange(3000) / 250)]
        self._markers = [Marker(start_s, f"attempt {attempt}")]
        self._fails = attempt % 2 == 0

    def read(self, min_samples, timeout_s):
        if self._chunks:
            return self._chunks.pop()
        if self._fails:
            raise StreamLost("The board has gone.")
        time.sleep(timeout_s)
        return None

    def take_markers(self):
        markers, self._markers = self._markers, []
        return markers

    def close(self):
        pass


class Log(MqttHandler):
    name = "log"
    topics = ("test/echo",)

    def __init__(self):
        self.events, self.messages, self.echoes, self.n_samples = [], [], [], 0

    async def start(self):
        self.events.append("start")

    async def stop(self):
        self.events.append("stop")

    def begin(self, name, info):
        self.events.append(name)

    def chunk(self, chunk):
        self.n_samples += len(chunk.times_s)

    def marker(self, marker):
        self.events.append(marker.text)

    def publish(self, message):
        self.messages.append(message)

    async def serve(self, client):
        await client.publish("test/echo", "hello")

    def receive(self, message):
        self.echoes.append(message.payload)


@pytest.fixture
def log(monkeypatch, tmp_path):
    sink = Log()
    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path))
    monkeypatch.setitem(LIVE_SOURCES, "board:", f"{__name__}:Board")
    monkeypatch.setattr(outputs, "SINKS", [*outputs.SINKS, lambda _: sink])
    monkeypatch.setattr(headset, "LOOK_AGAIN_AFTER_S", 0.1)
    return sink


def test_a_new_source_is_scored_and_reconnected_and_a_new_sink_gets_everything(log):
    with running_console("board:cyton", lsl_out=False) as console:
        wait_for(lambda: log.echoes and log.n_samples >= 9000)
        status = console.control.status()
    connections = [x for attempt in (2, 3, 4) for x in ("cyton", f"attempt {attempt}")]
    assert log.events[:7] == ["start", *connections]
    assert log.events[-1] == "stop"
    assert log.echoes == [b"hello"]
    estimates = [x for x in log.messages if x["kind"] == "workload"]
    assert any(x["state"] == "ok" for x in estimates)
    reasons = [x["reason"] for x in estimates if x["state"] == "no_signal"]
    assert {"The board is off.", "The board has gone."} <= set(reasons)
    assert status.input.markers >= 3
    assert status.sink_failures["log"] == 0
