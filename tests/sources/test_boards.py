"""BrainFlow's synthetic and playback boards. No other board is opened: several use the network."""

import json
import os
import sys

import mne
import numpy as np
import pytest
from typer.testing import CliRunner

from cogmeter.cli.main import app
from cogmeter.daemon import headset
from cogmeter.eeg import SignalInfo
from cogmeter.electrodes import standard_name
from cogmeter.errors import UserError
from cogmeter.process.liblsl import load_pylsl, local_clock
from cogmeter.sources.boards import session
from cogmeter.sources.boards.catalog import board_name, find_board, load_brainflow
from cogmeter.sources.boards.session import BoardSession, check_serial_port
from cogmeter.sources.boards.source import BoardClock, _Outlets
from cogmeter.sources.channel_plan import MontageNeeded
from cogmeter.sources.live import BoardOptions, StreamLost, create_source
from cogmeter.sources.lsl.discovery import describe, from_resolved, read_description, watching
from support.lsl import unique_name
from support.processes import PATIENCE_S
from support.rig import Rig, marker_outlet, wait_for

AT_ONCE_S = -1000.0
"""The playback board does not wait between stamps that are negative."""


def board_rows(name, n_samples, start_s=AT_ONCE_S):
    board = find_board(name)
    rows = np.zeros((n_samples, board.row_count))
    rows[:, board.counter_row] = np.arange(n_samples) % 256
    rows[:, board.timestamp_row] = start_s + np.arange(n_samples) / board.rate_hz
    rows[:, board.eeg_rows] = np.random.default_rng(0).normal(0, 10, (n_samples, 1))
    return board, rows


def playback(path, name, rows):
    np.savetxt(path, rows, "%.6f", "\t")
    return {"device": "playback", "file": path, "master_board": name}


@pytest.mark.parametrize(
    ("name", "spellings"),
    [
        ("cyton", ["CYTON_BOARD", "Cyton", "0", 0, "BoardIds.CYTON_BOARD", "OpenBCI Cyton"]),
        ("cyton-daisy", ["cyton_daisy", "Cyton+Daisy", 2]),
        ("muse-2", ["muse2", "Muse 2", "MUSE_2_BOARD"]),
        ("synthetic", ["-1", " SYNTHETIC_BOARD "]),
        ("playback", ["PLAYBACK_FILE_BOARD", "playback-file", -3]),
    ],
)
def test_a_board_is_known_in_any_usual_spelling(name, spellings):
    assert {board_name(x) for x in [name, *spellings]} == {name}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (BoardOptions("cyten"), r"no board 'cyten'. Did you mean cyton\b"),
        (BoardOptions("muse"), "Did you mean muse-2, .*muse-s"),
        (BoardOptions("999"), "The boards are .*crown.*unicorn"),
        (BoardOptions("emotibit"), "records no EEG"),
        (BoardOptions("cyton"), "needs --serial-port"),
        (BoardOptions("cyton-wifi"), "needs --ip-port"),
        (BoardOptions("playback", master_board="cyton"), "needs --file"),
        (BoardOptions("playback", file="a.csv"), "needs --master-board"),
        (BoardOptions("crown", file="a.csv"), "--device playback --master-board crown --file"),
    ],
)
def test_a_wrong_board_or_a_missing_option_is_refused_before_connecting(options, expected):
    with pytest.raises(UserError, match=expected):
        create_source(None, None, "off", board=options)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "brainflow", None)
    with pytest.raises(UserError, match=r'pip install "\.\[boards\]"'):
        load_brainflow.__wrapped__()


@pytest.mark.skipif(os.name == "nt", reason="a port has no path on Windows")
def test_a_missing_port_is_told_from_a_forbidden_one(tmp_path, monkeypatch):
    port = tmp_path / "ttyUSB0"
    with pytest.raises(UserError, match="Plug in the dongle"):
        check_serial_port(str(port))
    port.touch()
    check_serial_port(str(port))
    monkeypatch.setattr(os, "access", lambda *_: False)  # Nothing is forbidden to root.
    with pytest.raises(UserError, match="dialout"):
        check_serial_port(str(port))


@pytest.mark.parametrize(
    ("device", "port", "code", "kind", "expected"),
    [
        ("cyton", "COM3", "BOARD_NOT_READY_ERROR", StreamLost, "Turn it on"),
        ("cyton", "COM3", "UNABLE_TO_OPEN_PORT_ERROR", UserError, "close any other program"),
        ("muse-2", None, "BOARD_NOT_READY_ERROR", StreamLost, "Turn it on"),
        ("muse-2", None, "UNABLE_TO_OPEN_PORT_ERROR", UserError, "Turn Bluetooth on"),
        ("crown", None, "SYNC_TIMEOUT_ERROR", StreamLost, "enable OSC"),
        ("brainbit", None, "UNSUPPORTED_BOARD_ERROR", UserError, "on this system"),
        ("unicorn", None, "GENERAL_ERROR", UserError, "apt install libbluetooth3"),
    ],
)
def test_only_a_board_that_may_be_off_is_waited_for(
    device, port, code, kind, expected, monkeypatch
):
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(session, "_LINUX_LIBRARIES", [(["unicorn"], "absent.so", "libbluetooth3")])
    error = BoardSession(BoardOptions(device, port)).explain(code)
    assert type(error) is kind
    assert expected in str(error)


@pytest.mark.parametrize(
    ("name", "numbers", "packet", "lost"),
    [
        ("cyton", np.arange(3000) % 256, 1, slice(1023, 1026)),
        ("cyton-daisy", (2 * np.arange(3000) + 1) % 256, 1, slice(1024, 1025)),
        ("muse-2", (np.arange(3000) // 12 + 65450) % 65536, 12, slice(1032, 1044)),
        ("crown", np.zeros(3000), 1, slice(1000, 1200)),
    ],
)
def test_lost_packets_leave_a_gap_of_their_length(name, numbers, packet, lost):
    board, rows = board_rows(name, 3000)
    rows[:, board.counter_row] = numbers
    rows[:, board.timestamp_row] += np.random.default_rng(0).uniform(0, 0.002, 3000)
    rows[:, board.marker_row] = np.arange(3000)
    rows = np.delete(rows, lost, axis=0)
    if packet > 1:  # BrainFlow spreads a Muse's packet over the time since the one before.
        stamps_s = rows[lost.start - 1 : lost.start + packet, board.timestamp_row]
        stamps_s[:] = np.linspace(stamps_s[0], stamps_s[-1], packet + 1)
    clock = BoardClock(board, board.rate_hz, is_playback=True)
    parts = [clock.push(part) for part in np.array_split(rows, 97)]
    timed, times_s = map(np.concatenate, zip(*parts, strict=True))
    assert np.array_equal(timed, rows)
    true_s = rows[:, board.marker_row] / board.rate_hz
    assert times_s - times_s[0] == pytest.approx(true_s, abs=0.003)


def test_a_headset_with_a_clock_of_its_own_is_timed_by_arrival():
    board, rows = board_rows("crown", 10, start_s=5e8)
    before_s = local_clock()
    _, times_s = BoardClock(board, board.rate_hz).push(rows)
    assert before_s - 0.001 < times_s[-1] < local_clock() + 0.001


def test_names_rails_and_rate_come_from_the_board_unless_they_are_given(tmp_path):
    def opened(name, montage=None, rate_hz=None, written_by=None):
        _, rows = board_rows(written_by or name, 1000)
        board = BoardOptions(**playback(tmp_path / "a.csv", name, rows))
        made = create_source(None, None, "off", rate_hz=rate_hz, board=board)
        try:
            return made.open(made.find(), montage)
        finally:
            made.stop()

    muse = opened("muse-2").info
    assert (muse.channels, muse.rate_hz, muse.rail_uv) == (("TP9", "AF7", "AF8", "TP10"), 256, 1000)
    for name in ("cyton", "cyton-wifi"):
        reader = opened(name)
        assert (reader.info.channels[:3], reader.info.rail_uv) == (("Fp1", "Fp2", "C3"), 187_500)
        assert sum("give --montage" in note for note in reader.notes) == 1
    with pytest.raises(MontageNeeded):
        opened("ganglion")
    given = opened("ganglion", "Fz,Cz,-,Oz", 250).info
    assert (given.channels, given.rate_hz) == (("Fz", "Cz", "Oz"), 250)
    slower = opened("cyton-daisy-wifi", written_by="cyton-daisy")
    assert slower.info.rate_hz == 125
    assert "declares 1000 Hz" in slower.notes[-1]
    with pytest.raises(UserError, match="has 32 columns, and BrainFlow writes 24"):
        opened("cyton", written_by="cyton-daisy")


def test_another_daemon_takes_the_outlet_of_a_real_board_for_an_amplifier():
    name = unique_name()
    outlets = _Outlets(name, "amplifier")
    outlets.offer(SignalInfo(("Fz", "Cz"), 250.0))
    (handle,) = load_pylsl().resolve_byprop("name", f"cogmeter-{name}-eeg", 1, PATIENCE_S)
    found = describe(from_resolved(handle))
    outlets.close()
    assert (found.is_eeg, found.is_our_output, found.prepared) == (True, False, None)
    assert found.description.labels == ("Fz", "Cz")
    assert found.description.units == ("microvolts", "microvolts")


def test_real_eeg_played_back_gives_the_loads_of_score(shared_data, tmp_path):
    electrodes = list(find_board("cyton").eeg_names)
    raw = mne.io.read_raw_edf(shared_data / "arithmetic" / "s00-rest.edf", verbose="error")
    raw.rename_channels(standard_name)
    raw.pick(electrodes).crop(0, 40, include_tmax=False).save(tmp_path / "a_raw.fif", fmt="double")
    arguments = ["score", str(tmp_path / "a_raw.fif"), "--baseline-seconds", "5"]
    scored = map(json.loads, CliRunner().invoke(app, arguments).stdout.splitlines())
    expected = [x["load"] for x in scored if x["kind"] == "workload" and x["state"] == "ok"]
    assert len(expected) > 80
    assert np.ptp(expected) > 0.05

    board, rows = board_rows("cyton", raw.n_times)
    rows[:, board.eeg_rows] = raw.get_data(units="uV").T
    rows[[500, 501, 7000], board.marker_row] = [7, 7, 2.5]
    options = playback(tmp_path / "a.csv", "cyton", rows)
    # With no name it could take a stream left by an earlier test, and "off" drops the board's own.
    with Rig(None, **options, markers=unique_name("absent"), lsl_eeg=False) as rig:
        rig.until_no_signal("has ended")
        assert rig.headset.stream_status.source == "replay"
    assert [x["load"] for x in rig.estimates(state="ok")] == pytest.approx(expected, abs=1e-4)
    assert [x.text for x in rig.markers] == ["7", "7", "2.5"]
    assert [x.time_s for x in rig.markers] == list(rig.times_s[[500, 501, 7000]])


def test_the_synthetic_board_is_scored_offered_on_lsl_and_reconnected(monkeypatch, capfd):
    monkeypatch.setattr(headset, "LOOK_AGAIN_AFTER_S", 1.0)
    pylsl, name = load_pylsl(), unique_name()
    task = marker_outlet(f"{name}-task")

    def inlet(suffix):
        (found,) = pylsl.resolve_byprop("source_id", f"cogmeter-{name}-{suffix}", 1, PATIENCE_S)
        opened = pylsl.StreamInlet(found, recover=False)
        opened.open_stream(PATIENCE_S)
        return opened

    other = Rig(None, device="synthetic", serial_number="2", markers="off", lsl_eeg=False)
    with other, Rig(None, device="synthetic", markers=f"{name}-task", id=name) as rig:
        eeg, events = inlet("eeg"), inlet("events")
        described = read_description(eeg.info(PATIENCE_S))
        assert (described.labels, described.rate_hz) == (find_board("synthetic").eeg_names, 250)
        assert set(described.units) == {"microvolts"}
        wait_for(lambda: rig.headset.stream_status.marker_stream and rig.n_samples)
        assert rig.headset.stream_status.source == "simulated"
        assert abs(rig.times_s[-1] - local_clock()) < 2

        assert task.wait_for_consumers(PATIENCE_S)
        task.push_sample(["go"], sent_s := local_clock())
        assert rig.until_markers(1) == ["go"]
        assert rig.markers[0].time_s == pytest.approx(sent_s, abs=0.005)
        rig.headset._source._session._shim.insert_marker(3)
        assert rig.until_markers(2) == ["go", "3"]
        assert events.pull_sample(PATIENCE_S) == (["3"], rig.markers[1].time_s)
        seen = []
        with watching(seen.extend):  # What --all-streams and --markers choose from.
            assert {x.name for x in seen if name in x.name} == {f"{name}-task"}

        # A board that is turned off falls silent, and one that is unplugged gives an error.
        for cut in ("stop_stream", "release_session"):
            n_begun = len(rig.begun)
            getattr(rig.headset._source._session._shim, cut)()
            wait_for(lambda n=n_begun: len(rig.begun) > n)
            wait_for(lambda n=rig.n_samples: rig.n_samples > n)
        other.until_ok()
        assert len(other.begun) == 1
        back_s = local_clock()
        wait_for(lambda: rig.times_s[-1] > back_s)
        shim = rig.headset._source._session._shim
        samples, stamps_s = eeg.pull_chunk(0.5, 100_000)
    assert not shim.is_prepared()
    assert np.all(np.diff(rig.times_s) > 0)
    assert stamps_s[-1] > back_s
    (first,) = np.flatnonzero(rig.times_s == stamps_s[0])
    assert samples[0][:4] == list(np.concatenate([x.samples_uv for x in rig.chunks])[first])
    assert rig.begun[0].channels == ("Fz", "C3", "Cz", "C4")
    assert capfd.readouterr().out == ""
