import contextlib
import io
import re
import signal
import sys

import pytest

from cogmeter.cli.demo import demo
from cogmeter.demo.meter import open_meter
from cogmeter.errors import UserError
from support.lsl import simulated_recording
from support.processes import cogmeter, free_port

FREE_PORTS = ("--mqtt", "embedded:0", "--http", "127.0.0.1:0")


def readings(run):
    """(measured, scripted) for each line of the meter."""
    found = (re.match(r"load (\S+) .* scripted (\S+)", line) for line in run.out)
    return [(float(match[1]), float(match[2])) for match in found if match]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send SIGINT to one child")
@pytest.mark.full
def test_the_load_follows_the_script_beside_another_demo(tmp_path):
    path = simulated_recording(tmp_path / "short_raw.fif", 8)
    options = "--baseline-seconds", 2, "--profile", "generic"
    options += "--montage", "Fp1,Fp2,Fz,C3,C4,-,O1,O2"
    with (
        cogmeter("demo", *FREE_PORTS) as run,
        cogmeter("demo", "--replay", path, *options, *FREE_PORTS) as other,
    ):
        run.until(lambda: any(load > 0.5 and scripted == 1 for load, scripted in readings(run)))
        run.until(lambda: any("(label high" in line for line in run.out))
        run.process.send_signal(signal.SIGINT)
        assert run.finish() == 0
        assert other.finish() == 0, "a replay ends with its file"

    assert readings(run)[0][0] < 0.5
    text = "\n".join(run.out)
    assert "nothing about accuracy" in text
    assert "cogmeter/demo/workload" in text
    assert re.search(r"mqtt://127\.0\.0\.1:[1-9].*http://127\.0\.0\.1:[1-9]", text, re.DOTALL)
    assert all(" INFO " in line for line in run.err), run.log
    assert "Reading 'cogmeter-simulated-" in run.log
    assert re.search(r"Reading 'cogmeter-replay-\w+': 7 electrodes", other.log)
    assert "The first 2 s are the baseline" in "".join(other.out)
    assert "baseline" not in other.out[-1], "2 s are soon gathered, unlike the usual 6"
    assert any(line.startswith("load ") for line in other.out)
    assert readings(other) == []
    assert not any("label" in line for line in other.out)
    assert "The recording has ended" in other.log
    assert "sending no samples" not in other.log + "".join(other.out)


def test_it_ends_by_itself():
    port = free_port()
    with cogmeter("demo", "--seconds", 0.5, "--mqtt-websocket", port, *FREE_PORTS) as run:
        assert run.finish() == 0
    assert f"ws://127.0.0.1:{port}" in run.log
    assert "Traceback" not in run.log


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(("--seconds", "nan"), "--seconds"), (("--replay", "gone.edf"), "gone.edf")],
)
def test_a_mistake_gives_one_message(arguments, cause):
    with cogmeter("demo", *arguments, *FREE_PORTS) as run:
        assert run.finish() == 2
    assert len(run.err) == 1
    assert cause in run.log


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mqtt_websocket": "99999"}, "'mqtt_websocket' is not valid: give a port"),
        ({"montage": "Fz"}, "--montage is for a recording"),
        ({"replay": True, "baseline_seconds": 0}, "--baseline-seconds 0"),
        ({"replay": True, "profile": "no-such-profile"}, "no-such-profile"),
        ({"replay": True, "model": ["no-such-model"]}, "no-such-model"),
    ],
)
def test_the_options_of_a_replay_are_checked(tmp_path, monkeypatch, options, cause):
    # An earlier test may have loaded liblsl, with the loopback configuration of all the tests.
    monkeypatch.setattr("cogmeter.process.liblsl.lsl_on_this_machine", contextlib.nullcontext)
    if "replay" in options:
        options = {**options, "replay": simulated_recording(tmp_path / "short_raw.fif", 2)}
    with pytest.raises(UserError, match=cause):
        demo(**options, seconds=0.1, mqtt="embedded:0", http="off")


@pytest.mark.parametrize("is_terminal", [True, False])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "ascii"])
def test_the_meter_draws_in_any_encoding(monkeypatch, is_terminal, encoding):
    screen = io.TextIOWrapper(io.BytesIO(), encoding=encoding, errors="backslashreplace")
    monkeypatch.setattr(sys, "stdout", screen)
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(is_terminal)))
    monkeypatch.setenv("TERM", "xterm")
    ok = {"t": 1, "state": "ok", "load": 0.73, "level": "high", "baseline": 0.5, "quality": 1}
    poor = {"t": 2, "state": "poor_signal", "load": None, "level": None, "reason": "[b] ≥ 9 µV"}
    with open_meter() as show:
        show({**ok, "trust": "weak"}, 1.0, {"label": "high", "blocks": 4, "right": 3})
        show({**poor, "trust": "fails"}, 1.0, None)
    screen.flush()
    text = screen.buffer.getvalue().decode(encoding)
    assert all(
        part in text for part in ("0.73", "baseline 50%", "poor_signal: [b]", "weak", "fails")
    )
    assert "label high, 3 of 4 blocks right" in text
    assert ("Measured load" in text) == is_terminal
