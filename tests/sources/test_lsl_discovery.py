import os
import sys
from pathlib import Path

import pytest

from cogmeter.errors import UserError
from cogmeter.process.liblsl import loopback_config
from cogmeter.sources.lsl.discovery import choose_eeg_stream, list_streams
from support.lsl import ELECTRODES, open_reader, outlet, own_session, unique_name, until
from support.processes import LSL_PORTS, Child

THE_ONLY_STREAM = """
from cogmeter.errors import UserError
from cogmeter.process.liblsl import loopback_config
from cogmeter.sources.lsl.discovery import choose_eeg_stream
from support.lsl import outlet, until

ours = outlet("cogmeter-ann-load", ["load"], rate_hz=0, source_id="cogmeter-ann-load")
print(choose_eeg_stream(None).seen)
others = [
    outlet("cues", ["text"], stream_type="Markers", channel_format="string", rate_hz=0),
    outlet("pretend", source_id="cogmeter-demo:1"),
]
print(until(lambda: (seen := choose_eeg_stream(None).seen).count("(type") == 2 and seen))
first = outlet("left")
print(until(lambda: choose_eeg_stream(None).stream).name)
second = outlet("right")
try:
    until(lambda: choose_eeg_stream(None) is None)
except UserError as error:
    print(error)
"""

# The daemon's outlet opens last, so that it is the one that answers on the port that they share.
IN_A_CROWD = """
import contextlib, socket, sys
from cogmeter.sources.lsl.discovery import choose_eeg_stream
from support.lsl import outlet, until

first_port, n_taken = map(int, sys.argv[1:3])
with contextlib.ExitStack() as others:
    for port in range(first_port, first_port + n_taken):
        with contextlib.suppress(OSError):  # It is taken already.
            others.enter_context(socket.socket(type=socket.SOCK_DGRAM)).bind(("127.0.0.1", port))
    amplifier = outlet("amp")
ours = outlet("cogmeter-ann-load", ["load"], rate_hz=0, source_id="cogmeter-ann-load")
"""


def test_labels_missing_from_the_resolved_stream_are_fetched():
    name = unique_name()
    _sender = outlet(name, rate_hz=500, source_id="serial 7")
    (found,) = until(lambda: [each for each in list_streams() if each.name == name])
    assert found.description.labels == ELECTRODES
    assert found.description.units == ("microvolts",) * 4
    assert (found.description.rate_hz, found.description.source_id) == (500, "serial 7")


def test_with_no_name_the_only_real_eeg_stream_is_taken(tmp_path):
    tests = Path(__file__).parents[1]
    with Child(sys.executable, "-c", THE_ONLY_STREAM, env=own_session(tmp_path), cwd=tests) as run:
        assert run.finish() == 0, run.log
    nothing, no_eeg, one, two = run.out
    assert nothing.startswith("No LSL streams are visible")
    assert "'cues' (type 'Markers')" in no_eeg
    assert one == "left"
    assert all(part in two for part in ("'left'", "'right'", "--stream"))
    assert run.err == []


def search_in_a_crowd(folder, config, first_port, n_taken, search):
    path = folder / "lsl_api.cfg"
    path.write_text(config)
    options = {"env": os.environ | {"LSLAPICFG": str(path)}, "cwd": Path(__file__).parents[1]}
    code = f"{IN_A_CROWD}print({search})"
    with Child(sys.executable, "-c", code, first_port, n_taken, **options) as run:
        assert run.finish() == 0, run.log
    return run.out[0]


@pytest.mark.parametrize("ports", [(), (LSL_PORTS,)], ids=["demo", "tests"])
def test_a_stream_that_opens_while_32_ports_are_taken_is_found(tmp_path, ports):
    config, first_port = loopback_config(unique_name(), *ports), ports[0][0] if ports else 16572
    search = "until(lambda: choose_eeg_stream('amp').stream).name"
    assert search_in_a_crowd(tmp_path, config, first_port, 32, search) == "amp"


@pytest.mark.skipif(sys.platform != "linux", reason="which outlet answers depends on the system")
def test_a_stream_that_a_full_port_range_hides_is_explained(tmp_path):
    ports = LSL_PORTS[-8:]
    config, search = loopback_config(unique_name(), ports), "choose_eeg_stream('amp').seen"
    seen = search_in_a_crowd(tmp_path, config, ports[0], len(ports), search)
    assert seen.startswith("No LSL streams are visible")
    assert f"UDP ports {ports[0]} to {ports[-1]} were all taken: raise PortRange" in seen


def test_a_shared_name_is_refused_and_a_source_id_settles_it():
    name = unique_name("it's")
    _senders = [outlet(name, source_id=f"{name}-{side}") for side in "ab"]
    with pytest.raises(UserError, match=f"{name}-a.*{name}-b.*source id"):
        until(lambda: choose_eeg_stream(name) is None)
    chosen = until(lambda: choose_eeg_stream(f"{name}-b").stream)
    assert chosen.description.source_id == f"{name}-b"


def test_a_name_that_is_not_there_gives_no_stream():
    _sender = outlet(unique_name())
    seen = until(lambda: "Visible" in (seen := choose_eeg_stream("absent").seen) and seen)
    assert seen.startswith("No stream is called 'absent'")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"channel_count": 1025}, "limit is 1024"),
        ({"rate_hz": 60_000}, "limit is 50000"),
        ({"rate_hz": 10}, "at least 50"),
    ],
)
def test_a_stream_past_a_limit_is_refused_unopened(options, cause):
    name = unique_name()
    sender = outlet(name, **options)
    with pytest.raises(UserError, match=cause):
        open_reader(name)
    assert not sender.have_consumers()


def test_a_label_cannot_command_a_terminal():
    name = unique_name()
    _sender = outlet(name, [*ELECTRODES, "x\u009b2J\nforged"])
    assert "Left out: x?2J?forged." in open_reader(name).notes
