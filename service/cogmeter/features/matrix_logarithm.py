"""The matrix logarithm of a sliding window's covariances, in a third of the time of `eigh`.

A window's eigenvalues change little from hop to hop. Within their range the logarithm is a
polynomial, which takes only matrix products. It is written as one in Y = T8(M), the Chebyshev
polynomial of that range, whose coefficients are short polynomials in M. Y also shows when an
eigenvalue has left the range: its own are then beyond 1, and its powers grow.

References
----------
Paterson and Stockmeyer 1973, "On the number of nonscalar multiplications necessary to evaluate
polynomials".
"""

import math
import threading
from functools import cache

import numpy as np

from cogmeter.eeg import Floats

_SMALLEST_EIGENVALUE = 1e-12
_CHEBYSHEV_8 = (1, 0, -32, 0, 160, 0, -256, 0, 128)
_DEGREE = len(_CHEBYSHEV_8) - 1
_TOLERANCE = 1e-8
"""Below the rounding of the float32 that a graph takes. Just beyond the range, 2e-4."""
_MARGIN = 1.3
_FEWEST_PARTS, _MOST_PARTS = 3, 16
_MANY_PARTS = 12
"""A longer polynomial goes wrong sooner beyond its range, so a higher power of Y is tested."""
_MOST_USES = 100
"""Then the range is measured again, in case a shorter polynomial will do."""
_THREAD = threading.local()


class MatrixLogarithm:
    """For one series of symmetric positive definite matrices, each (n_bands, n, n)."""

    def __init__(self) -> None:
        self._coefficients: Floats = np.empty(0)
        """(n_bands, n_parts + 1, _DEGREE + 1), of the powers of M. The last row gives Y."""
        self._uses_left = 0

    def apply(self, matrices: Floats) -> Floats:
        if self._uses_left and (result := self._polynomial(matrices)) is not None:
            self._uses_left -= 1
            return result
        values, vectors = np.linalg.eigh(matrices)
        values = np.maximum(values, _SMALLEST_EIGENVALUE)
        self._fit(values[:, 0] / _MARGIN, values[:, -1] * _MARGIN)
        return np.asarray((vectors * np.log(values)[:, None]) @ vectors.swapaxes(1, 2))

    def _fit(self, lowest: Floats, highest: Floats) -> None:
        """Each band's range is widened to that of the widest, so that they share a polynomial."""
        spread = float((highest / lowest).max())
        n_parts = range(_FEWEST_PARTS, _MOST_PARTS + 1)
        enough = next((x for x in n_parts if spread <= _widest_spread(x)), None)
        self._uses_left = _MOST_USES if enough else 0
        if enough:
            top = np.sqrt(lowest * highest * _widest_spread(enough))[:, None, None]
            self._coefficients = _coefficients(enough) / top ** np.arange(_DEGREE + 1)
            self._coefficients[:, 0, 0] += np.log(top.ravel())

    def _polynomial(self, matrices: Floats) -> Floats | None:
        """None if an eigenvalue is out of range."""
        n_bands, size, _ = matrices.shape
        n_rows = _DEGREE + 1 + self._coefficients.shape[1]
        work = _workspace(n_rows * matrices.size).reshape(n_rows, *matrices.shape)
        powers, parts = work[: _DEGREE + 1], work[_DEGREE + 1 :]
        powers[0], powers[1] = identity(size), matrices
        for known in (1, 2, 4):
            np.matmul(powers[known], powers[1 : known + 1], out=powers[known + 1 : 2 * known + 1])
        by_band = [x.reshape(len(x), n_bands, -1).swapaxes(0, 1) for x in (powers, parts)]
        np.matmul(self._coefficients, by_band[0], out=by_band[1])
        parts, power = parts[:-1], parts[-1]
        is_long = len(parts) > _MANY_PARTS
        with np.errstate(over="ignore", invalid="ignore"):
            while len(parts) > 1:  # Estrin's scheme, which needs fewer calls than Horner's.
                parts[:-1:2] += np.matmul(power, parts[1::2], out=powers[: len(parts) // 2])
                parts, power = parts[::2], power @ power
            power = power @ power if is_long else power
            is_in_range = np.vdot(power, power) <= n_bands * size
        return np.array(parts[0]) if is_in_range else None


def _workspace(size: int) -> Floats:
    """This thread's. Fresh memory of this size would cost more in page faults than the products."""
    if len(getattr(_THREAD, "workspace", ())) < size:
        _THREAD.workspace = np.empty(size)
    return np.asarray(_THREAD.workspace[:size])


@cache
def identity(n_channels: int) -> Floats:
    """The identity matrix. It is cached, so it must not be changed."""
    return np.eye(n_channels)


@cache
def _widest_spread(n_parts: int) -> float:
    """The largest eigenvalue over the smallest. The series' term k is 2 ratio^k / k."""
    n_terms = _DEGREE * n_parts
    ratio = math.pow(_TOLERANCE * n_terms / 2, 1 / n_terms)
    return ((1 + ratio) / (1 - ratio)) ** 2


@cache
def _coefficients(n_parts: int) -> Floats:
    """For eigenvalues from 1 / `_widest_spread` to 1, by interpolation at Chebyshev's nodes."""
    n_terms, lowest = _DEGREE * n_parts, 1 / _widest_spread(n_parts)
    middle, half = (1 + lowest) / 2, (1 - lowest) / 2
    angles = np.pi * (np.arange(n_terms) + 0.5) / n_terms
    outer = np.vander(np.cos(_DEGREE * angles), n_parts, increasing=True)
    inner = np.vander(np.cos(angles), _DEGREE, increasing=True)
    basis = (outer[:, :, None] * inner[:, None]).reshape(n_terms, n_terms)
    fitted = np.linalg.solve(basis, np.log(middle + half * np.cos(angles)))
    centred = np.vstack([np.pad(fitted.reshape(n_parts, -1), ((0, 0), (0, 1))), _CHEBYSHEV_8])
    # Row k holds ((M - middle) / half)^k as powers of M.
    degrees = range(_DEGREE + 1)
    expanded = [
        [math.comb(k, j) * (-middle) ** (k - j) / half**k for j in degrees] for k in degrees
    ]
    return np.asarray(centred @ expanded)
