import numpy as np
import pytest
from pyriemann.geometry.tangentspace import tangent_space
from scipy import signal

from cogmeter.features.covariance import TangentSettings, shrink
from cogmeter.features.extractor import BandSpectra
from cogmeter.features.windows import GrowingPool, SlidingPool
from support.signals import simulate

BANDS = ((1, 4), (8, 13), (20, 30))
ALL = np.ones(8, bool)


def covariances(seed):
    samples = simulate(10, rate_hz=256, seed=seed) + 30
    spectra = BandSpectra(BANDS, 256)
    segments = [samples[start : start + 256] for start in range(0, len(samples) - 255, 64)]
    power = np.mean([spectra.power(segment) for segment in segments], axis=0)
    return samples, power, np.mean([spectra.covariance(x) for x in segments], axis=0)


def test_averaged_segments_equal_scipys_welch_and_cross_spectra():
    samples, power, covariance = covariances(0)
    _, cross = signal.csd(samples.T[:, None], samples.T, 256, nperseg=256, noverlap=192)
    expected = np.array([cross[..., low:high].real.sum(axis=-1) for low, high in BANDS])
    assert covariance == pytest.approx(expected)
    assert power == pytest.approx(np.diagonal(expected, axis1=1, axis2=2))


def test_tangent_vectors_equal_pyriemanns():
    window, baseline = covariances(0)[2], covariances(1)[2]
    extractor = TangentSettings(bands_hz=BANDS, shrinkage=0.01).extractor(8)
    pairs = zip(shrink(window, 0.01), shrink(baseline, 0.01), strict=True)
    expected = np.concatenate([tangent_space(c[None], b)[0] for c, b in pairs])
    power_change = np.log(window.diagonal(0, 1, 2) / baseline.diagonal(0, 1, 2)).ravel()
    features = extractor.features(window, baseline, ALL, 1.0)
    assert features == pytest.approx([*expected, *power_change])


def test_gain_and_an_average_reference_do_no_harm():
    centring = np.eye(8) - 1 / 8
    window, baseline = (centring @ covariances(seed)[2] @ centring for seed in (0, 1))
    extractor = TangentSettings(bands_hz=BANDS, shrinkage=0.01).extractor(8)
    features = extractor.features(window, baseline, ALL, 1.0)
    assert np.abs(features).max() < 2
    assert extractor.features(9 * window, 9 * baseline, ALL, 1.0) == pytest.approx(
        features, abs=1e-6
    )


def test_a_left_out_electrode_has_no_effect():
    window, baseline = covariances(0)[2], covariances(1)[2]
    usable = np.arange(8) != 2
    extractor = TangentSettings(bands_hz=BANDS, shrinkage=0.01).extractor(8)
    before = extractor.features(window, baseline, usable, 1.0)
    window[:, 2] = window[:, :, 2] = 1e9
    np.testing.assert_allclose(extractor.features(window, baseline, usable, 1.0), before, atol=1e-7)


@pytest.mark.parametrize(("spoilt", "mean", "kept"), [(2, 5.5, True), (7, 4.5, False)])
def test_a_fault_costs_its_segments_while_brief_and_its_electrode_when_long(spoilt, mean, kept):
    sliding, growing = SlidingPool(10, 2), GrowingPool()
    sliding.advance(np.array([1e6]), np.ones(2, bool))  # slides out again
    for index in range(10):
        usable = np.array([True, index >= spoilt])
        sliding.advance(np.array([float(index)]), usable)
        growing.add(np.array([float(index)]), usable)
    for pooled in (sliding.pooled(), growing.pooled()):
        assert pooled.mean == pytest.approx([mean])
        assert pooled.usable.tolist() == [True, kept]
