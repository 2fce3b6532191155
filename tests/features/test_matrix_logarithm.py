import numpy as np
import pytest
import scipy.linalg

from cogmeter.features.matrix_logarithm import MatrixLogarithm


def with_spectrum(rng, eigenvalues):
    vectors = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2))[0]
    return (vectors * eigenvalues) @ vectors.T


def expected(matrices):
    values, vectors = scipy.linalg.eigh(matrices)
    return (vectors * np.log(values)[:, None]) @ vectors.swapaxes(1, 2)


@pytest.mark.parametrize("size", [1, 4, 32])
@pytest.mark.parametrize("spread", [1.5, 30, 100, 1e6])
def test_a_steady_series_is_right_and_mostly_needs_no_eigh(size, spread, monkeypatch):
    rng, logarithm, calls = np.random.default_rng(1), MatrixLogarithm(), []
    eigh = np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda x: calls.append(1) or eigh(x))
    for _ in range(10):
        spectrum = np.geomspace(1, spread, size) * rng.uniform(0.95, 1.05, size)
        matrices = np.array([with_spectrum(rng, spectrum * scale) for scale in (0.01, 1, 50)])
        np.testing.assert_allclose(logarithm.apply(matrices), expected(matrices), atol=1e-6)
    assert len(calls) == (10 if spread == 1e6 and size > 1 else 1)


def test_jumps_of_any_size_are_right():
    rng, logarithm = np.random.default_rng(2), MatrixLogarithm()
    for _ in range(400):
        size = rng.choice([8, 8, 8, 7])
        spectrum = np.geomspace(0.3, 3, size)
        spectrum[rng.choice([0, -1])] *= np.exp(rng.normal() * rng.choice([0.1, 0.5, 4]))
        matrices = np.array([with_spectrum(rng, spectrum), np.eye(size)])
        np.testing.assert_allclose(logarithm.apply(matrices), expected(matrices), atol=2e-5)


def test_a_result_is_not_changed_by_the_next():
    matrices, logarithm = np.array([np.diag([1.0, 2.0])]), MatrixLogarithm()
    results = [logarithm.apply(matrices * scale) for scale in (1, 1.01, 1.02)]
    np.testing.assert_allclose(results[1], expected(matrices * 1.01), atol=1e-6)


@pytest.mark.parametrize("end", [0, -1])
@pytest.mark.parametrize("spread", [5, 40, 100, 150, 180])
def test_one_eigenvalue_that_creeps_out_of_the_range_is_right(spread, end):
    logarithm = MatrixLogarithm()
    for factor in np.geomspace(1, 2.5, 90):
        spectra = np.tile([1, *[spread**0.5] * 30, spread], (4, 1))
        spectra[0, end] *= factor if end else 1 / factor
        found = logarithm.apply(spectra[:, None] * np.eye(32)).diagonal(0, 1, 2)
        np.testing.assert_allclose(found, np.log(spectra), rtol=0, atol=2e-4)
