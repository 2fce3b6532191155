"""How `cogmeter run` starts, waits, recovers and stops."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import urllib.request

import pytest

from cogmeter.process.liblsl import load_pylsl, local_clock
from cogmeter.sources.simulator import SimulatedWearer
from support.lsl import outlet, own_session
from support.mosquitto import Mosquitto, Subscriber
from support.processes import PATIENCE_S, Child, cogmeter

ELECTRODES = ("F3", "Fz", "F4", "Cz", "P3", "Pz", "P4", "Oz")
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")


def send(amplifier, seconds):
    """Send this much signal at once, starting now."""
    assert amplifier.wait_for_consumers(PATIENCE_S)
    samples_uv = SimulatedWearer(ELECTRODES, 250.0, load=lambda _: 0.0).read(seconds * 250)
    amplifier.push_chunk(samples_uv.astype("float32"), local_clock() + seconds)


def until_no_signal(subscriber, cause):
    def found():
        return [m for m in subscriber.messages(state="no_signal") if cause in m["reason"]]

    return subscriber.until(found)[0]


@posix_only
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_clean_exit_on_a_signal_publishes_offline(number, name, broker, subscriber, start_daemon):
    amplifier = outlet(name, ELECTRODES)
    daemon = start_daemon(mqtt=broker.url)
    send(amplifier, 8)
    subscriber.until(lambda: subscriber.messages(state="ok"))
    daemon.process.send_signal(number)
    assert daemon.finish() == 0
    assert daemon.out == []
    assert "Traceback" not in daemon.log
    subscriber.until(lambda: subscriber.statuses() == ["online", "offline"])


@posix_only
def test_estimates_keep_coming_when_standard_error_is_full_from_the_start(name, broker, subscriber):
    unread, full = os.pipe()
    os.set_blocking(full, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(full, b"x")
    os.set_blocking(full, True)
    amplifier = outlet(name, ELECTRODES)
    options = ["--stream", name, "--id", name, "--mqtt", broker.url, "--http", "off"]
    daemon = subprocess.Popen(
        [sys.executable, "-m", "cogmeter", "-v", "run", *options], stderr=full
    )
    try:
        send(amplifier, 10)
        subscriber.until(lambda: len(subscriber.messages(state="ok")) >= 8)
        daemon.terminate()
        assert daemon.wait(PATIENCE_S) == 0
    finally:
        daemon.kill()
        daemon.wait()
        os.close(unread)
        os.close(full)
    subscriber.until(lambda: subscriber.statuses() == ["online", "offline"])


# The process signals itself as it imports a module or logs a line, so the moment is exact.
SIGNALLED_AT = """
import logging, signal, sys
moment, number = sys.argv.pop(1), int(sys.argv.pop(1))
class Trigger(logging.Handler):
    def find_spec(self, name, *_):
        if name == moment:
            signal.raise_signal(number)
    def emit(self, record):
        if moment in record.getMessage():
            signal.raise_signal(number)
sys.meta_path.insert(0, Trigger())
logging.getLogger("cogmeter").addHandler(Trigger())
from cogmeter.__main__ import main
main()
"""
FREE_PORTS = ("--mqtt", "embedded:0", "--http", "127.0.0.1:0")


@pytest.mark.parametrize(
    ("arguments", "moment", "number", "status"),
    [
        (("run", *FREE_PORTS), "typer", signal.SIGINT, 0),
        (("run", *FREE_PORTS), "pydantic", signal.SIGTERM, 0),
        (("run", *FREE_PORTS), "Embedded broker at", signal.SIGINT, 0),
        (("-v", "demo", *FREE_PORTS), "numpy", signal.SIGINT, 0),
        (("replay", "a.edf"), "numpy", signal.SIGTERM, 0),
        (("score", "a.edf"), "typer", signal.SIGINT, 130),
        (("score", "a.edf"), "numpy._core", signal.SIGTERM, 143),
    ],
)
def test_a_signal_during_start_up_is_a_clean_stop(arguments, moment, number, status):
    with Child(sys.executable, "-c", SIGNALLED_AT, moment, int(number), *arguments) as child:
        assert child.finish() == status, child.log
    assert all(" INFO " in line for line in child.err), child.log


def test_a_killed_daemon_leaves_its_will(name, broker, subscriber, start_daemon):
    daemon = start_daemon(mqtt=broker.url)
    subscriber.until(subscriber.messages)
    daemon.process.kill()
    subscriber.until(lambda: subscriber.statuses() == ["online", "offline"])
    with Subscriber(broker.port) as late:
        assert late.received("status") == [(f"cogmeter/{name}/status", True, "offline")]


@posix_only
def test_with_no_streams_as_in_a_container_it_waits_and_advises_once(name, tmp_path):
    config = tmp_path / "cogmeter.toml"
    config.write_text(f'stream = "{name}"\nid = "{name}"\nmqtt = "embedded:0"')
    # In a session of its own, what the daemon sees does not change with other tests' streams.
    with cogmeter(
        "run", "--config", config, "--http", "127.0.0.1:0", env=own_session(tmp_path)
    ) as daemon:
        port = daemon.until_logged("Embedded broker at").rpartition(":")[2]
        url = daemon.until_logged("Console at").split()[-1]
        with Subscriber(port) as subscriber:
            until_no_signal(subscriber, "No LSL streams are visible")
            subscriber.until(lambda: len(subscriber.messages(state="no_signal")) >= 10)
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(f"{url}/healthz") as response:
                health = json.load(response)["headsets"][name]
            assert (health["stream"], health["mqtt_connected"]) == (None, True)
            assert (health["measured_rate_hz"], health["dropped_samples"]) == (None, 0)
            daemon.process.terminate()
            assert daemon.finish() == 0
            subscriber.until(lambda: subscriber.statuses() == ["online", "offline"])
    assert len(daemon.err) == 5, daemon.log
    assert "KnownPeers" in daemon.log


def test_it_outlives_silence_loss_and_a_bad_return(name, broker, subscriber, start_daemon):
    amplifier = outlet(name, ELECTRODES, source_id=name)
    daemon = start_daemon("--baseline-seconds", 8, mqtt=broker.url)
    send(amplifier, 16)
    subscriber.until(lambda: subscriber.messages(state="ok", baseline=1))
    until_no_signal(subscriber, "sending no samples")

    del amplifier
    until_no_signal(subscriber, "has gone")
    amplifier = outlet(name, (), channel_count=5)
    last = until_no_signal(subscriber, "--montage")
    del amplifier

    amplifier = outlet(name, ELECTRODES, source_id=name)
    daemon.until_logged("Reading", times=2)
    send(amplifier, 6)
    resumed = subscriber.until(
        lambda: [m for m in subscriber.messages(state="ok") if m["seq"] > last["seq"]]
    )
    assert resumed[0]["baseline"] == 1
    assert daemon.log.count("Cannot tell where the electrodes") == 1


def test_publishing_resumes_after_a_broker_restart(name, tmp_path, start_daemon):
    amplifier = outlet(name, ELECTRODES)
    with Mosquitto(tmp_path) as first, Subscriber(first.port) as before:
        start_daemon(mqtt=first.url)
        before.until(before.messages)
    with Mosquitto(tmp_path, first.port), Subscriber(first.port) as after:
        after.until(lambda: after.statuses()[-1:] == ["online"])
        send(amplifier, 8)
        after.until(lambda: after.messages(state="ok"))


def test_lsl_output_can_be_turned_off(name, broker, subscriber, start_daemon):
    start_daemon("--no-lsl-out", mqtt=broker.url)
    subscriber.until(subscriber.messages)
    assert load_pylsl().resolve_byprop("name", f"cogmeter-{name}-load", timeout=1.5) == []
