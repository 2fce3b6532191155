import json
import sys
import threading
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest
import pyxdf

from cogmeter.daemon.outputs import build_recorder, describe_signal
from cogmeter.eeg import Chunk, Marker, SignalInfo
from cogmeter.errors import UserError
from cogmeter.sinks import recorder as recorder_module
from cogmeter.sinks import recorder as recording_files
from cogmeter.sinks.recorder import Recorder

INFO = SignalInfo(("Fz", "Cz"), 250.0, "unicorn", rail_uv=750_000.0)


def second(start_s, info=INFO, dtype=np.float64):
    n_samples = int(info.rate_hz)
    noise = np.random.default_rng(start_s).normal(size=(n_samples, len(info.channels)))
    return Chunk((150_000 + noise).astype(dtype), start_s + np.arange(n_samples) / info.rate_hz)


def load(path):
    streams, header = pyxdf.load_xdf(path, dejitter_timestamps=False)
    return {stream["info"]["type"][0]: stream for stream in streams}, header["info"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_everything_comes_back_exactly(tmp_path, dtype):
    chunks = [second(10, dtype=dtype), second(15, dtype=dtype)]
    chunks[0].samples_uv[3, 1] = np.nan
    estimate = {"kind": "workload", "t": 10.5, "load": 0.25}
    with build_recorder(tmp_path / "new", "ann") as recorder:
        recorder.begin("amplifier", INFO)
        recorder.marker(Marker(10.1, "early"))
        recorder.chunk(chunks[0])
        recorder.publish(estimate)
        recorder.begin("amplifier", INFO)
        recorder.chunk(chunks[1])
        recorder.marker(Marker(15.2, "ü" * 300))
    (path,) = (tmp_path / "new").iterdir()
    streams, header = load(path)
    eeg = streams["EEG"]
    samples_uv, times_s = map(np.concatenate, zip(*chunks, strict=True))
    np.testing.assert_array_equal(eeg["time_series"], samples_uv, strict=True)
    np.testing.assert_array_equal(eeg["time_stamps"], times_s)
    assert eeg["footer"]["info"]["sample_count"] == ["500"]
    assert eeg["info"]["desc"][0]["cogmeter"][0]["rail_uv"] == ["750000.0"]
    assert streams["Markers"]["time_series"] == [["early"], ["ü" * 300]]
    assert streams["Markers"]["time_stamps"].tolist() == [10.1, 15.2]
    assert json.loads(streams["Estimates"]["time_series"][0][0]) == estimate
    assert (header["version"], header["cogmeter"][0]["format"]) == (["1.0"], ["3"])
    if sys.platform != "win32":
        assert (path.stat().st_mode & 0o777, path.parent.stat().st_mode & 0o777) == (0o600, 0o700)


def test_another_signal_gets_another_file_whatever_it_is_called(tmp_path):
    other = SignalInfo(("O1", "O2", "Pz"), 500.0, device="</desc>\x01")
    with build_recorder(tmp_path, "ann") as recorder:
        for name, info in (("amplifier", INFO), ("../</info>\x00", other)):
            recorder.begin(name, info)
            recorder.chunk(second(10, info))
    assert tuple(sorted(tmp_path.iterdir(), key=lambda path: path.name[-8:])) == recorder.paths
    shapes = [load(path)[0]["EEG"]["time_series"].shape for path in recorder.paths]
    assert shapes == [(250, 2), (500, 3)]


@pytest.mark.parametrize(("limit", "value"), [("FILE_LIMIT_BYTES", 10_000), ("FILE_LIMIT_S", 0)])
def test_files_rotate_without_losing_a_sample(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(recording_files, limit, value)
    with build_recorder(tmp_path, "ann") as recorder:
        recorder.begin("amplifier", INFO)
        for start_s in range(6):
            recorder.chunk(second(start_s))
    assert len(recorder.paths) >= 3
    times_s = np.concatenate([load(path)[0]["EEG"]["time_stamps"] for path in recorder.paths])
    np.testing.assert_allclose(times_s, np.arange(1500) / 250)


def test_nothing_is_overwritten(tmp_path, monkeypatch):
    stopped_clock = SimpleNamespace(fromtimestamp=lambda *_: datetime(2020, 1, 1, tzinfo=UTC))
    monkeypatch.setattr(recording_files, "datetime", stopped_clock)
    for start_s in (1, 2):
        with build_recorder(tmp_path, "ann") as recorder:
            recorder.begin("amplifier", INFO)
            recorder.chunk(second(start_s))
    assert [load(path)[0]["EEG"]["time_stamps"][0] for path in sorted(tmp_path.iterdir())] == [1, 2]


def test_a_stalled_writer_holds_nobody_up_and_its_losses_are_counted(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(recorder_module, "QUEUE_LIMIT_BYTES", 20_000)
    released = threading.Event()
    with Recorder(tmp_path, "ann", lambda i: released.wait() and describe_signal(i)) as recorder:
        recorder.begin("amplifier", INFO)
        for start_s in range(10):
            recorder.chunk(second(start_s))
        released.set()
    assert recorder.dropped == 7
    assert len(load(recorder.paths[0])[0]["EEG"]["time_stamps"]) == 3 * 250
    assert "too slow" in caplog.text


@pytest.mark.parametrize("folder", ["file", "file/below"])
def test_an_unusable_folder_is_refused(tmp_path, folder):
    (tmp_path / "file").touch()
    with pytest.raises(UserError, match=r"Cannot record to .*--record"):
        build_recorder(tmp_path / folder, "ann")
