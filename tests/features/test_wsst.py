import numpy as np
import pytest
from pydantic import ValidationError

from cogmeter.features.wsst import MORSE_BETA, MORSE_GAMMA, Wsst, WsstSettings
from support.signals import simulate

RATE_HZ = 256
TIMES_S = np.arange(4 * RATE_HZ) / RATE_HZ
MIDDLE = slice(RATE_HZ, -RATE_HZ)


def chirp(from_hz, hz_per_s):
    return np.cos(2 * np.pi * (from_hz + hz_per_s * TIMES_S / 2) * TIMES_S)


def error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


@pytest.mark.full
def test_the_transform_agrees_with_ssqueezepy(monkeypatch):
    monkeypatch.setenv("SSQ_PARALLEL", "0")
    from ssqueezepy import Wavelet, issq_cwt, ssq_cwt

    epoch, plan = simulate(1.5, rate_hz=RATE_HZ)[:, 0], Wsst(384)
    wavelet = Wavelet(("gmw", {"gamma": MORSE_GAMMA, "beta": MORSE_BETA}))
    peak = (MORSE_BETA / MORSE_GAMMA) ** (1 / MORSE_GAMMA)
    theirs = ssq_cwt(
        np.r_[epoch, epoch[::-1]],
        wavelet,
        scales=peak * RATE_HZ / (2 * np.pi * plan.frequencies_hz[::-1]),
        fs=RATE_HZ,
        ssq_freqs=plan.frequencies_hz,
        padtype=None,
        flipud=False,
    )[0][:, :384]
    assert error(plan.transform(epoch), theirs * issq_cwt(np.ones((1, 1)), wavelet)) < 0.01
    inside = (plan.frequencies_hz >= 1) & (plan.frequencies_hz < 20)
    assert error(plan.band_pass(epoch, 1, 20), issq_cwt(theirs[inside], wavelet)) < 1e-3


def test_a_chirp_is_squeezed_onto_its_frequency_at_its_amplitude():
    plan = Wsst(len(TIMES_S))
    squeezed = plan.transform(3 * chirp(10, 5))[:, MIDDLE]
    ridge_hz = plan.frequencies_hz[abs(squeezed).argmax(axis=0)]
    np.testing.assert_allclose(ridge_hz, 10 + 5 * TIMES_S[MIDDLE], rtol=0.025)
    np.testing.assert_allclose(np.sort(abs(squeezed), axis=0)[-2:].sum(axis=0), 3, rtol=0.05)


def test_two_chirps_are_parted():
    plan, slow, fast = Wsst(len(TIMES_S)), chirp(5, 1), chirp(18, 4)
    assert error(plan.band_pass(slow + fast, 3, 13)[MIDDLE], slow[MIDDLE]) < 0.01
    assert error(plan.band_pass(slow + fast, 13, 50)[MIDDLE], fast[MIDDLE]) < 0.01


@pytest.mark.parametrize(("tone_hz", "gain"), [(19.0, 1.0), (21.0, 0.0)])
def test_the_edge_of_a_band_is_sharper_than_a_wavelet(tone_hz, gain):
    passed = Wsst(len(TIMES_S)).band_pass(chirp(tone_hz, 0), 1, 20)
    assert abs(passed[MIDDLE]).max() == pytest.approx(gain, abs=0.01)


def test_each_row_is_filtered_alone_whatever_its_offset_and_a_flat_one_stays_flat():
    plan, epochs = Wsst(205), np.random.default_rng(0).normal(size=(4, 5, 205))
    epochs[0, 0] = 0
    passed = plan.band_pass(epochs + 1e5, 1, 20)
    inside = (plan.frequencies_hz >= 1) & (plan.frequencies_hz < 20)
    assert error(passed, plan.transform(epochs)[..., inside, :].real.sum(axis=-2)) < 1e-3
    assert error(passed[3, 4], plan.band_pass(epochs[3, 4], 1, 20)) < 1e-3
    assert abs(passed[0, 0]).max() < 1e-6


def test_a_wrong_length_or_band_is_refused():
    with pytest.raises(ValueError, match="64 samples, got 128"):
        Wsst(64).band_pass(np.zeros(128), 1, 20)
    with pytest.raises(ValueError, match="within 0 to 64 Hz"):
        Wsst(64).band_pass(np.zeros(64), 1, 80)
    with pytest.raises(ValidationError, match="within 2 to 64 Hz"):
        WsstSettings(bands_hz=((1e-300, 4),))


def test_a_segments_power_falls_in_the_band_of_its_tone():
    extractor = WsstSettings(bands_hz=((4, 8), (8, 13), (13, 30))).extractor(2)
    segment = np.column_stack([4 * chirp(10.3, 0), 2 * chirp(25, 0)])[:RATE_HZ]
    np.testing.assert_allclose(extractor.summarise(segment), [[0, 0], [8, 0], [0, 2]], atol=0.15)
