"""Our coefficients against SciPy's."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from cogmeter.dsp.filters import butterworth, kaiser_order, low_pass_taps, notches, taper
from cogmeter.dsp.preprocessing import LossMask


def response(sections):
    return signal.sosfreqz(sections, 2048)[1]


@pytest.mark.parametrize(
    ("order", "edges_hz"), [(2, [0.5]), (4, [3]), (3, [1, 90]), (3, [28, 90]), (4, [8, 13])]
)
def test_butterworth(order, edges_hz):
    kind = "bandpass" if edges_hz[1:] else "highpass"
    expected = signal.butter(order, np.squeeze(edges_hz), kind, fs=256, output="sos")
    ours = butterworth(order, *edges_hz)
    assert response(ours) == pytest.approx(response(expected), abs=1e-9)


def test_notches_tapers_and_taps():
    expected = [np.concatenate(signal.iirnotch(hz, hz / 4, fs=256)) for hz in (50, 60)]
    assert notches([50, 60]) == pytest.approx(np.array(expected))
    assert low_pass_taps(97, 13) == pytest.approx(signal.firwin(97, 13, fs=256))
    for name in ("hann", "hamming"):
        assert taper(name, 64) == pytest.approx(signal.get_window(name, 64))
    for width in (0.007, 0.11, 0.32):
        assert kaiser_order(70, width) == pytest.approx(signal.kaiserord(70, width))


@given(st.lists(st.integers(1, 12), min_size=3, max_size=10))
def test_runs_of_zeros_are_those_that_an_opening_keeps(lengths):
    zeros = np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)
    _, lost = LossMask(2).apply(np.column_stack([1.0 - zeros, np.ones(len(zeros))]))
    found = np.zeros_like(zeros) if lost is None else lost[:, 0]
    assert np.array_equal(found, ndimage.binary_opening(zeros, np.ones(8)))


def test_the_usual_daemon_imports_no_heavy_library():
    program = """
import sys
import cogmeter.cli.main, cogmeter.daemon.service, numpy as np
from cogmeter import Pipeline, SignalInfo, load_model
pipeline = Pipeline([load_model("workload")])
channels = "Fp1 Fp2 F3 F4 F7 F8 T7 T8 C3 C4 P7 P8 P3 P4 O1 O2 Fz Cz Pz".split()
pipeline.begin(SignalInfo(tuple(channels), 500))
samples_uv = np.random.default_rng(0).normal(size=(3000, 19)).cumsum(axis=0)
messages = pipeline.push(samples_uv, np.arange(3000) / 500)
assert messages[-1]["state"] == "ok"
print(*{"scipy", "mne", "sklearn", "torch", "onnx", "matplotlib"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip()) == (0, ""), done.stderr
