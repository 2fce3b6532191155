"""BrainFlow's synthetic and playback boards. No other board is opened: several use the network."""

import json
import os
import sys
from types import SimpleNamespace

import mne
import numpy as np
import pytest
from typer.testing import CliRunner

from cogmeter import open_recording
from cogmeter.cli.main import app
from cogmeter.daemon import headset
from cogmeter.eeg import SignalInfo
from cogmeter.electrodes import standard_name
from cogmeter.errors import UserError
from cogmeter.process.liblsl import load_pylsl, local_clock
from cogmeter.sources.boards import session
from cogmeter.sources.boards.catalog import board_ids, board_name, find_board, load_brainflow
from cogmeter.sources.boards.clock import BoardClock
from cogmeter.sources.boards.session import BoardSession, check_serial_port
from cogmeter.sources.boards.source import _Outlets
from cogmeter.sources.channel_plan import MontageNeeded
from cogmeter.sources.live import BoardOptions, StreamLost, create_source
from cogmeter.sources.lsl.discovery import describe, from_resolved, read_description, watching
from support.lsl import unique_name
from support.processes import PATIENCE_S
from support.rig import Rig, marker_outlet, wait_for
from support.signals import EIGHT, messages_for, of_kind, simulate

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
        ("ant-neuro-ee-225", None, "BOARD_NOT_READY_ERROR", UserError, "apt install libusb-1.0-0"),
    ],
)
def test_only_a_board_that_may_be_off_is_waited_for(
    device, port, code, kind, expected, monkeypatch
):
    monkeypatch.setattr(sys, "platform", "linux")
    absent = [(x, "absent.so", y) for x, _, y in session._LINUX_LIBRARIES if "dbus" not in y]
    monkeypatch.setattr(session, "_LINUX_LIBRARIES", absent)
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


@pytest.mark.parametrize(("name", "packet"), [("explore-8-chan", 16), ("explore-4-chan", 33)])
def test_a_loss_that_brainflow_spreads_over_the_next_packet_is_a_gap(name, packet, tmp_path):
    numbers = np.arange(200)
    numbers = numbers[numbers % 20 != 19]
    board, rows = board_rows(name, len(numbers) * packet)
    true_s = (numbers[:, None] * packet + np.arange(packet)).ravel() / 250
    arrivals_s = (np.append(0, numbers + 1) * packet - 1) / 250 + AT_ONCE_S
    arrivals_s += np.random.default_rng(0).uniform(0, 0.01, len(arrivals_s))
    places = np.arange(1, len(rows) + 1) / packet
    rows[:, board.timestamp_row] = np.interp(places, np.arange(len(arrivals_s)), arrivals_s)
    rows[:, board.counter_row] = np.repeat(numbers * 7 // 3 % 256, packet)
    clock = BoardClock(board, 250, is_playback=True)
    parts = [clock.push(part) for part in np.array_split(rows, 301)]
    timed, times_s = map(np.concatenate, zip(*parts, strict=True))
    assert np.array_equal(timed, rows)
    assert np.count_nonzero(np.diff(times_s) > 0.04) == 9
    assert times_s - times_s[0] == pytest.approx(true_s, abs=0.015)
    assert clock.rate_hz == pytest.approx(250, abs=1)
    assert BoardSession(BoardOptions(**playback(tmp_path / "a.csv", name, rows))).prepare() == 250


@pytest.fixture
def mock_board(monkeypatch):
    """Stands in for every call that would reach a board. `read` passes rows through a source."""
    brainflow = load_brainflow()
    mock = SimpleNamespace(calls=[], waiting=[])

    def config_board(_, text):
        if text == "get_info":
            return '{"sampling_rates": [500, 512, 16000]}'
        if text != "sampling_rate:500":
            raise brainflow.BrainFlowError("", brainflow.BrainFlowExitCodes.INVALID_ARGUMENTS_ERROR)
        return mock.calls.append(text)

    def get_board_data(shim):
        width = shim.get_num_rows(shim.board_id)
        return mock.waiting.pop(0).T if mock.waiting else np.empty((width, 0))

    def open_board(name, montage=None, rate_hz=None):
        source = create_source(None, None, "absent", rate_hz=rate_hz, board=BoardOptions(name))
        return source.open(source.find(), montage)

    def read(reader, rows):
        mock.waiting += np.array_split(rows, 40)
        chunks = []
        while mock.waiting or reader.backlog_s:
            chunks.append(reader.read(1, 0))
        return map(np.concatenate, zip(*filter(None, chunks), strict=True))

    for call in ("prepare_session", "start_stream", "release_session"):
        monkeypatch.setattr(brainflow.BoardShim, call, lambda *_, x=call: mock.calls.append(x))
    monkeypatch.setattr(brainflow.BoardShim, "config_board", config_board)
    monkeypatch.setattr(brainflow.BoardShim, "get_board_data", get_board_data)
    mock.open, mock.read = open_board, read
    return mock


EEGO_MONTAGE = ",".join([*EIGHT, *"-" * 8])


@pytest.mark.parametrize("loose_from_s", [0, 4])
def test_an_eego_gives_volts_and_triggers_and_a_loose_cap_is_never_ok(loose_from_s, mock_board):
    reader = mock_board.open("ant-neuro-ee-221", EEGO_MONTAGE, 500)
    true_uv = np.repeat(simulate(10), 2, axis=0)
    true_uv[loose_from_s * 500 :] *= 400
    board, rows = board_rows("ant-neuro-ee-221", len(true_uv))
    rows[:, board.timestamp_row] = 1.7e9 + np.arange(len(rows)) / 500
    rows[:, 1:9] = true_uv / 1e6
    for start, code in ((600, 7), (1240, 7), (3000, 200)):
        rows[start : start + 50, board.trigger_row] = code
    samples_uv, times_s = mock_board.read(reader, rows)
    np.testing.assert_allclose(samples_uv, true_uv)
    assert reader.rescaling is None
    found = [(marker.time_s, marker.text) for marker in reader.take_markers()]
    assert found == list(zip(times_s[[600, 1240, 3000]], ["7", "7", "200"], strict=True))
    loose = of_kind(messages_for(samples_uv[::2]), start_s=loose_from_s + 1)
    assert {message["state"] for message in loose} == {"poor_signal"}


def test_the_rate_that_is_given_is_set_on_an_eego_before_it_starts(mock_board):
    untouched = mock_board.open("ant-neuro-ee-221", EEGO_MONTAGE)
    assert untouched.info.rate_hz == 16_000
    assert "--rate 500" in untouched.notes[-1]
    with pytest.raises(UserError, match=r"250 Hz. Give --rate one of 500, 512, 16000"):
        mock_board.open("ant-neuro-ee-221", EEGO_MONTAGE, 250)
    assert mock_board.calls[-1] == "release_session"
    reader = mock_board.open("ant-neuro-ee-221", EEGO_MONTAGE, 500)
    assert mock_board.calls[-3:] == ["prepare_session", "sampling_rate:500", "start_stream"]
    assert reader.info.rate_hz == 500
    assert not any("Hz" in note for note in reader.notes)


def test_brainflows_file_of_an_eego_has_volts_and_triggers_too(tmp_path):
    board, rows = board_rows("ant-neuro-ee-411", 4000, start_s=1.7e9)
    rows[:, board.eeg_rows] *= 250e-6
    rows[1000:1100, board.trigger_row] = 7
    np.savetxt(tmp_path / "a.csv", rows, "%.6f", "\t")
    recording = open_recording(tmp_path / "a.csv", board.name, ",".join(EIGHT))
    assert next(recording.chunks()).samples_uv.std() == pytest.approx(2500, rel=0.1)
    assert [(round(x.time_s, 2), x.text) for x in recording.markers] == [(0.5, "7")]


def test_the_row_of_triggers_is_where_brainflow_says():
    for name in board_ids().keys() - {"ant-neuro-ee-410"}:  # That one records no EEG.
        if name.startswith(("ant-neuro", "crown", "notion")):
            board = find_board(name)
            assert load_brainflow().BoardShim.get_other_channels(board.id) == [board.trigger_row]


@pytest.mark.parametrize("per_second", [1, 1000])
def test_a_crowns_markers_are_read_and_its_stamps_may_be_milliseconds(per_second, mock_board):
    reader = mock_board.open("crown")
    board, rows = board_rows("crown", 1024, start_s=1.7e9)
    rows[:, board.timestamp_row] *= per_second
    rows[300:, board.trigger_row] = 5  # BrainFlow repeats a marker until the next.
    rows[700:, board.trigger_row] = 6
    _, times_s = mock_board.read(reader, rows)
    assert np.diff(times_s) == pytest.approx(1 / 256, abs=1e-4)
    found = [(marker.time_s, marker.text) for marker in reader.take_markers()]
    assert found == [(times_s[300], "5"), (times_s[700], "6")]


def test_a_file_in_milliseconds_is_not_played_until_its_stamps_are_divided(tmp_path):
    board, rows = board_rows("crown", 600, start_s=1.7e9)
    rows[:, board.timestamp_row] *= 1000
    with pytest.raises(UserError, match="Divide its column 11 by 1000"):
        BoardSession(BoardOptions(**playback(tmp_path / "a.csv", "crown", rows))).prepare()
    rows[:, 10] /= 1000
    divided = BoardOptions(**playback(tmp_path / "a.csv", "crown", rows))
    assert BoardSession(divided).prepare() == 256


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
    assert opened("muse-s-athena").info.rail_uv == 725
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


def test_a_board_brings_its_other_sensors_after_the_electrodes(tmp_path):
    board, rows = board_rows("synchroni-trio-3-channels", 1000)
    ((_, ecg_row),) = board.sensor_rows
    rows[:, ecg_row] = np.arange(1000)
    options = BoardOptions(**playback(tmp_path / "a.csv", board.name, rows))
    source = create_source(None, None, "off", board=options)
    try:
        reader = source.open(source.find(), "EOG,Cz")
        samples = reader.read(100, PATIENCE_S).samples_uv
    finally:
        source.stop()
    assert [x.type for x in reader.info.auxiliary] == ["EOG", "ECG"]
    wanted = rows[: len(samples), [*board.eeg_rows[::-1], ecg_row]]
    np.testing.assert_allclose(samples, wanted, atol=1e-5)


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
