"""`cogmeter run --record`, killed and starved of disk."""

import json
import logging
import sys
import urllib.request

import numpy as np
import psutil
import pytest
import pyxdf

from cogmeter.process.liblsl import local_clock
from cogmeter.sources.simulator import SimulatedWearer
from support.lsl import outlet
from support.processes import PATIENCE_S, cogmeter

ELECTRODES = ("F3", "Fz", "F4", "Cz", "P3", "Pz", "P4", "Oz")
RATE_HZ = 250


def signal_uv(seconds):
    wearer = SimulatedWearer(ELECTRODES, RATE_HZ, load=lambda time_s: float(time_s > 9))
    return wearer.read(seconds * RATE_HZ).astype(float) + 150_000


def stream_of(path, stream_type):
    streams, _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
    (stream,) = [stream for stream in streams if stream["info"]["type"] == [stream_type]]
    return stream


def send_as_if_live(amplifier, samples_uv, subscriber, start_s):
    """A second at a time, each once the one before is scored, so that no backlog is dropped."""
    assert amplifier.wait_for_consumers(PATIENCE_S)
    for index, piece in enumerate(samples_uv.reshape(-1, RATE_HZ, len(ELECTRODES))):
        end_s = start_s + index + 1
        amplifier.push_chunk(piece, end_s - 1 / RATE_HZ)
        if index >= 4:
            subscriber.until(
                lambda end_s=end_s: any(
                    m["t"] > end_s - 0.6 for m in subscriber.messages(state="ok")
                )
            )


def test_a_killed_daemons_recording_scores_as_it_did_live(
    name, broker, subscriber, start_daemon, tmp_path, caplog
):
    amplifier = outlet(name, ELECTRODES, channel_format="double64")
    daemon = start_daemon("--record", tmp_path / "eeg", "--baseline-seconds", 6, mqtt=broker.url)
    daemon.until_logged("Reading")
    sent_uv = signal_uv(16)
    send_as_if_live(amplifier, sent_uv, subscriber, local_clock() - 16)
    subscriber.until(lambda: subscriber.messages()[-1]["state"] == "no_signal")
    daemon.process.kill()
    daemon.finish()

    (path,) = (tmp_path / "eeg").iterdir()
    recorded_uv = stream_of(path, "EEG")["time_series"]
    assert len(recorded_uv) >= len(sent_uv) - 2 * RATE_HZ
    np.testing.assert_allclose(recorded_uv, sent_uv[: len(recorded_uv)], rtol=0, atol=0.01)
    live = subscriber.messages(state="ok")
    recorded = [json.loads(text) for (text,) in stream_of(path, "Estimates")["time_series"]]
    assert [m for m in recorded if m["state"] == "ok"] == live
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]

    with cogmeter("score", path, "--baseline-seconds", 6) as scoring:
        assert scoring.finish() == 0, scoring.log
    again = [m["load"] for m in map(json.loads, scoring.out) if m["state"] == "ok"]
    assert again == pytest.approx([m["load"] for m in live], abs=1e-4)
    assert np.ptp(again) > 0.05


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process's file size")
def test_a_full_disk_stops_the_recording_and_not_the_scoring(
    name, broker, subscriber, start_daemon, tmp_path, caplog
):
    amplifier = outlet(name, ELECTRODES, channel_format="double64")
    daemon = start_daemon("--record", tmp_path / "eeg", mqtt=broker.url, http="127.0.0.1:0")
    daemon.until_logged("Reading")
    psutil.Process(daemon.process.pid).rlimit(psutil.RLIMIT_FSIZE, (110_000, 110_000))
    send_as_if_live(amplifier, signal_uv(10), subscriber, local_clock() - 10)
    assert "File too large" in daemon.until_logged("has STOPPED")

    url = daemon.until_logged("Console at").split()[-1]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"{url}/healthz") as health, direct.open(f"{url}/metrics") as metrics:
        assert f'cogmeter_recording{{id="{name}"}} 0.0' in metrics.read().decode()
        body = json.load(health)
    assert body["status"] == "degraded"
    assert body["headsets"][name]["recording"]["failure"] == "File too large"
    daemon.process.terminate()
    assert daemon.finish() == 0
    assert daemon.log.count("STOPPED") == 1
    assert "Traceback" not in daemon.log

    (path,) = (tmp_path / "eeg").iterdir()
    # How much fits depends on how the chunks arrived. What was written must open.
    assert 0 < len(stream_of(path, "EEG")["time_stamps"]) < 8 * RATE_HZ
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]
