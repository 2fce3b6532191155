"""Simulated signal at each amplifier's full rate, shaped as its LSL bridge sends it."""

from statistics import mean

import pytest

from cogmeter.process.liblsl import local_clock
from cogmeter.sources.simulator import SimulatedWearer
from support.bridges import bridge
from support.lsl import outlet
from support.processes import PATIENCE_S

BASELINE_S, REST_S, TASK_S = 10, 20, 20
PACKET_S = 0.04


@pytest.mark.parametrize("device", ["vamp", "unicorn", "eego"])
@pytest.mark.full
def test_load_follows_the_wearer(device, broker, subscriber, start_daemon, name):
    shape = bridge(device)
    description, rate_hz = shape.description, shape.description.rate_hz
    # The bridge's own name picks the profile, so the source id tells this test's stream apart.
    amplifier = outlet(
        description.name,
        description.labels,
        channel_count=description.channel_count,
        rate_hz=rate_hz,
        stream_type=description.type,
        source_id=name,
    )
    montage = ["--montage", shape.montage] if shape.montage else []
    daemon = start_daemon(
        "--baseline-seconds", BASELINE_S, "--fixed-baseline", *montage, mqtt=broker.url
    )
    assert f"{len(shape.electrodes)} electrodes at {rate_hz:g} Hz" in daemon.until_logged("Reading")
    assert amplifier.wait_for_consumers(PATIENCE_S)

    wearer = SimulatedWearer(shape.electrodes, rate_hz, load=lambda t: float(t >= REST_S))
    start_s, packet = local_clock(), round(PACKET_S * rate_hz)
    for sent in range(packet, round((REST_S + TASK_S + 1) * rate_hz), packet):
        amplifier.push_chunk(shape.raw(wearer.read(packet)), start_s + sent / rate_hz)

    def scored():
        return [m for m in subscriber.messages() if m["state"] != "no_signal"]

    subscriber.until(lambda: any(m["t"] > start_s + REST_S + TASK_S for m in scored()))
    good = [m for m in scored() if m["state"] == "ok"]
    assert len(good) > 0.8 * 4 * (REST_S + TASK_S - 4)
    rest = [m["load"] for m in good if BASELINE_S < m["t"] - start_s < REST_S]
    task = [m["load"] for m in good if m["t"] - start_s > REST_S + 10]
    assert mean(rest) < 0.5 < mean(task)
    assert set(subscriber.messages("quality", state="ok")[-1]["channels"]) == set(shape.electrodes)
