import re
import sys
from pathlib import Path

from support.lsl import own_session
from support.processes import Child, cogmeter

SENDERS = """
import itertools, time
import numpy as np
from cogmeter.process.liblsl import local_clock
from support.lsl import outlet

senders = [
    outlet("Muse", ["TP9", "AF7", "AF8", "TP10", "Right AUX"], rate_hz=256),
    outlet("bare", [], channel_count=6),
    outlet("[red]cues\\t\\u8133", ["x"], stream_type="Markers", channel_format="string", rate_hz=0),
]
others = ["ECG", "CQ_Fz", "CQ_Cz", "CQ_Pz", "CQ_Oz", "Trigger"]
volts = outlet("volts", ["Fz", "Cz", "Pz", "Oz", *others], rate_hz=256)
print("ready", flush=True)
volts.wait_for_consumers(90)
samples, start_s = np.random.default_rng(0).normal(0, 1e-5, (200, 10)), local_clock()
for second in itertools.count():
    volts.push_chunk(samples.astype("float32"), list(start_s + second + np.arange(200) / 200))
    time.sleep(0.2)
"""


def test_each_stream_is_listed_with_its_profile_and_its_trouble(tmp_path):
    env = own_session(tmp_path) | {"PYTHONIOENCODING": "cp1252"}
    with Child(sys.executable, "-c", SENDERS, env=env, cwd=Path(__file__).parents[1]) as senders:
        senders.until(lambda: senders.out)
        with cogmeter("streams", "--wait", 3, env=env) as run:
            assert (run.finish(), run.err) == (0, [])
        with cogmeter("streams", "--montage", "Fz,Cz,Pz,Oz,C3,C4", env=env) as named:
            assert (named.finish(), named.err) == (0, [])
    assert any(line.startswith("bare ") and "silent" in line for line in named.out)
    rows = {line.split()[0]: " ".join(line.split()) for line in run.out if line}
    assert rows["Muse"].startswith("Muse EEG 5 256 Hz")
    assert rows["Muse"].endswith("muse silent")
    assert rows["volts"].endswith("generic ready")
    said = " ".join(line for line in run.out if line.startswith("volts:"))
    for fact in (
        "4 electrodes: Fz Cz Pz Oz",
        "Trigger channels: Trigger. Marker stream: '[red]cues",
        "256 Hz declared, 200.0 Hz measured",
        "one unit is 1e+06",
        "Left out: ECG",
        "a million times too small",
    ):
        assert fact in said
    assert 8 < float(re.search(r"move by about (\S+)", said)[1]) < 11, "of the electrodes alone"
    assert rows["bare"].endswith("generic not usable")
    assert "--montage" in rows["bare:"]
    assert rows["[red]cues?\\u8133"].endswith("not EEG")


def test_with_no_streams_it_says_what_to_check(tmp_path):
    with cogmeter("streams", "--wait", 0.1, env=own_session(tmp_path)) as run:
        assert run.finish() == 0
    assert run.out[0].startswith("No LSL streams are visible")
