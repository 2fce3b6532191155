import inspect
import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pytest
from typer.testing import CliRunner

import cogmeter
from cogmeter.cli import score as command
from cogmeter.cli.main import app
from cogmeter.review.playback import PlaybackOptions
from support.processes import PATIENCE_S
from support.signals import EIGHT, of_kind, shipped, simulate, write_edf

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    blocks = [(0, None, "easy"), (8, None, "hard")]
    return write_edf(tmp_path_factory.mktemp("a") / "a.edf", simulate(16), annotations=blocks)


def test_a_raw_and_a_path_give_the_commands_messages(path):
    options = ["--baseline-seconds", "5", "--features", "--label", "hard=high"]
    lines = CliRunner().invoke(app, ["score", str(path), *options]).stdout.splitlines()
    for source in (path, mne.io.read_raw(path, verbose="error")):
        scores = cogmeter.score(source, baseline_seconds=5, features=True, label={"hard": "high"})
        assert list(scores) == [json.loads(line) for line in lines]
    table = scores.to_data_frame()
    assert len(table) == len(lines) > 90
    workload, features = table[table.kind == "workload"], table[table.kind == "features"]
    assert workload.load.tolist() == [x["load"] for x in of_kind(scores)]
    assert workload.iloc[-1][["marker", "label"]].tolist() == ["hard", "high"]
    assert features.O2_alpha.iloc[-1] == scores[-1]["power_uv2"]["alpha"][-1]
    assert not table.map(lambda x: isinstance(x, dict | list)).any(axis=None)
    wide = cogmeter.score(path, model=shipped(), features=True, format="csv").to_data_frame()
    assert wide[["load", "O2_alpha"]].notna().all(axis=None)


HOST_PROGRAM = """
import gc, os, sys, threading
from concurrent.futures import ThreadPoolExecutor
import numpy, scipy.linalg
from threadpoolctl import threadpool_info

def state():
    blas = {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}
    return blas, dict(os.environ), gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()

before = state()
import cogmeter
cogmeter.score(sys.argv[1])
assert state() == before

# Two calls that overlap, of which the first to begin is the first to end.
begun, may_end = threading.Semaphore(0), [threading.Event(), threading.Event()]
waiting, calls = iter(may_end), []

def messages(_):
    own = next(waiting)
    begun.release()
    own.wait()
    return []

sys.modules["cogmeter.review.playback"].Playback.messages = messages
with ThreadPoolExecutor(2) as pool:
    for _ in may_end:
        calls.append(pool.submit(cogmeter.score, sys.argv[1]))
        begun.acquire()
    for event, call in zip(may_end, calls):
        event.set()
        call.result()
assert state() == before
"""


def test_scoring_leaves_a_programs_blas_threads_environment_and_garbage_collector_alone(path):
    unlimited = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    command = [sys.executable, "-c", HOST_PROGRAM, path]
    assert subprocess.run(command, env=unlimited, timeout=PATIENCE_S).returncode == 0


def test_every_option_of_the_command_is_known():
    own = inspect.signature(cogmeter.score).parameters
    names = inspect.signature(command.score).parameters.keys() - {"file", "output_format", *own}
    assert PlaybackOptions.by_option_names(**dict.fromkeys(names)) == PlaybackOptions()
    with pytest.raises(cogmeter.UserError, match="Did you mean 'baseline_seconds'"):
        cogmeter.score("a.edf", baseline_second=3)
    with pytest.raises(cogmeter.UserError, match="RawArray"):
        cogmeter.score(np.zeros((8, 100)))


@pytest.mark.parametrize("date", [None, 1_700_000_000])
def test_a_raw_is_read_as_it_stands_and_is_left_alone(date):
    samples_uv, trigger = simulate(10), np.zeros(2500)
    trigger[1500:1510] = 7
    info = mne.create_info([*EIGHT, "Fz", "STI"], 250, ["eeg"] * 8 + ["eog", "stim"])
    volts = np.vstack([samples_uv.T * 1e-6, samples_uv[:, 0] * 1e-6, trigger])
    raw = mne.io.RawArray(volts, info, first_samp=1000, verbose="error").set_meas_date(date)
    raw.set_annotations(mne.Annotations([5], [2], ["task"])).crop(2)
    raw.info["bads"] = ["C3"]
    before = raw.get_data()
    recording = cogmeter.open_recording(raw)
    assert recording.markers == [(3, "task", 2), (4, "7", 0)]
    assert recording.info.channels == tuple(x for x in EIGHT if x != "C3")
    assert recording.unix_start_s == (date and date + 6)
    assert np.array_equal(raw.get_data(), before)
    raw.apply_function(lambda x: 0 * x)
    np.testing.assert_allclose(next(recording.chunks())[0][:, 0], samples_uv[500:, 0], atol=1e-3)


def test_electrodes_may_be_spelt_as_in_files():
    pipeline = cogmeter.Pipeline([shipped()])
    pipeline.begin(cogmeter.SignalInfo(["EEG Cz", "FP1-REF", "T3", "o1"], 250))
    assert pipeline.info.channels == ("Cz", "Fp1", "T7", "O1")
    for wrong, cause in ((("Cz", "ECG"), "'ECG' is not"), (("T3", "T7"), "two channels")):
        with pytest.raises(cogmeter.UserError, match=cause):
            pipeline.begin(cogmeter.SignalInfo(wrong, 250))


@pytest.mark.parametrize(("gain", "offset", "hint"), [(1e-6, 0.01, "volts"), (0, 2e5, "add gel")])
def test_volts_get_a_hint_about_scale(gain, offset, hint):
    pipeline = cogmeter.Pipeline([shipped()])
    pipeline.begin(cogmeter.SignalInfo(EIGHT, 250))
    messages = pipeline.push(gain * simulate(5) + offset, np.arange(1250) / 250)
    assert messages
    assert all(hint in x["reason"] for x in messages)


def test_the_example(path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["notebook.py", str(path)])
    runpy.run_path(Path(__file__).resolve().parents[2] / "examples" / "notebook.py")
    condition, load, engagement, _ = capsys.readouterr().out.splitlines()[-1].split()
    assert (condition, 0 < float(load) < 1, float(engagement) > 0) == ("hard", True, True)
