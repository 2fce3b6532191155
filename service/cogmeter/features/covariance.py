"""Filter-bank covariance features, and the affine-invariant Riemannian geometry behind them.

Both feature types re-centre a window's covariances at the wearer's baseline. `tangent` then takes
the matrix logarithm, for linear models. `recentred` keeps the matrices, for classifiers that
measure them from fitted points.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from cogmeter.dsp.filters import HOP_SAMPLES
from cogmeter.eeg import Bools, Floats, Ints
from cogmeter.features.extractor import Extractor, FeatureSettings, band_spectra, log_ratio
from cogmeter.features.matrix_logarithm import MatrixLogarithm, identity

# The geometry of covariance matrices. pyRiemann, which the tests compare with, is too heavy to
# import in the daemon.

_FLOOR_UV2 = 1e-9


def shrink(covariances: Floats, shrinkage: float) -> Floats:
    """Blends in the identity, so that an average reference leaves no matrix singular.

    `covariances` is (..., n_channels, n_channels) in µV². `shrinkage`, from 0 to 1, is the weight
    of the identity, which is scaled to the mean power.
    """
    n_channels = covariances.shape[-1]
    total_power = covariances.trace(axis1=-2, axis2=-1)[..., None, None]
    ridge = (shrinkage / n_channels * total_power + _FLOOR_UV2) * identity(n_channels)
    return np.asarray((1 - shrinkage) * covariances + ridge)


def average_reference(usable: Bools) -> Floats:
    """The matrix, (n_channels, n_channels), that subtracts the mean of the usable electrodes.

    `usable` is (n_channels,). A single usable electrode is left as it is, or nothing would remain.
    """
    n_usable = np.count_nonzero(usable)
    return np.asarray(identity(len(usable)) - usable / n_usable * (n_usable > 1))


def inverse_root(covariances: Floats) -> Floats:
    """C^-1/2, which whitens C, of symmetric positive definite matrices (..., n, n)."""
    return _map_eigenvalues(covariances, lambda values: values**-0.5)


def logarithm(covariances: Floats) -> Floats:
    """The matrix logarithm, which maps to the tangent space at the identity.

    `covariances` is (..., n, n), symmetric and positive definite.
    """
    return _map_eigenvalues(covariances, lambda values: np.log(np.maximum(values, 1e-12)))


def upper_triangle(symmetric: Floats) -> Floats:
    """Flattens (..., n, n) to (..., n (n + 1) / 2), weighted so that the Frobenius norm is kept."""
    places, weights = triangle(symmetric.shape[-1])
    flat = symmetric.reshape(*symmetric.shape[:-2], symmetric.shape[-1] ** 2)
    return np.asarray(flat.take(places, axis=-1) * weights)


@cache
def triangle(n_channels: int) -> tuple[Ints, Floats]:
    """The upper triangle's places in a flattened matrix, and their weights."""
    rows, columns = np.triu_indices(n_channels)
    return rows * n_channels + columns, np.where(rows == columns, 1.0, np.sqrt(2))


def squared_distances(matrices: Floats, inverse_roots: Floats) -> Floats:
    """Squared affine-invariant Riemannian distances, of shape (...).

    Both arguments are (..., n, n): positive definite matrices, and the inverse square roots of
    their references.

    References
    ----------
    Barachant et al. 2012, "Multiclass brain-computer interface classification by Riemannian
    geometry".
    """
    values = np.linalg.eigvalsh(inverse_roots @ matrices @ inverse_roots)
    return np.asarray(np.sum(np.log(np.maximum(values, 1e-12)) ** 2, axis=-1))


def tangent_vectors(matrices: Floats, inverse_roots: Floats) -> Floats:
    """Maps covariances to the tangent space at a reference, as (..., n (n + 1) / 2).

    The arguments are as in `squared_distances`.

    References
    ----------
    Barachant et al. 2012, "Multiclass brain-computer interface classification by Riemannian
    geometry".
    """
    return upper_triangle(logarithm(inverse_roots @ matrices @ inverse_roots))


def _map_eigenvalues(symmetric: Floats, function: Callable[[Floats], Floats]) -> Floats:
    values, vectors = np.linalg.eigh(symmetric)
    return np.asarray((vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2))


# Re-centring a window's covariances at the baseline.


class _Centre(NamedTuple):
    """What is worked out once for a baseline and a set of usable electrodes."""

    baseline: Floats
    usable: bytes
    left: Floats
    """(n_bands, n_usable, n_channels): re-references, picks the usable electrodes, and whitens."""
    right: Floats
    """Its transpose, times what shrinking keeps."""
    ridge: Floats
    """(n_bands, n_usable, n_usable): what a ridge of 1 µV² becomes."""
    ridge_weights: Floats
    """(n_channels²,): from a covariance to the size of its ridge."""
    reference: Floats
    """(n_channels, n_channels)"""
    power_uv2: Floats


class Whitener:
    """Re-centres covariances at the baseline. Both the window and the baseline go through `shrink`.

    With `is_averaged`, they are first set against the average reference. Only when they are pooled
    is it known which electrodes were good throughout, and so may go into the average.

    References
    ----------
    Zanini et al. 2018, "Transfer learning: a Riemannian geometry framework with applications to
    brain-computer interfaces".
    """

    def __init__(self, shrinkage: float, *, is_averaged: bool = False) -> None:
        self._shrinkage, self._is_averaged = shrinkage, is_averaged
        self._centre: _Centre | None = None

    def apply(self, window: Floats, baseline: Floats, usable: Bools, fullness: float) -> Floats:
        """B^-1/2 C B^-1/2 of the usable electrodes, (n_bands, n_usable, n_usable).

        The logarithm of a covariance is biased by 1 / its samples, which would make a window with
        holes read as high load. So it is topped up with the baseline, which keeps the bias
        constant; the caller scales the logarithm back by 1 / `fullness`.

        Parameters
        ----------
        window, baseline
            C and B, each (n_bands, n_channels, n_channels) in µV².
        usable
            (n_channels,): True for each electrode that is not left out.
        fullness
            The share of a whole window's signal that went into `window`, up to 1.
        """
        centre = self._centre_at(baseline, usable)
        whole = window if fullness == 1 else fullness * window + (1 - fullness) * baseline
        ridge_uv2 = whole.reshape(len(whole), 1, -1) @ centre.ridge_weights + _FLOOR_UV2
        whitened: Floats = centre.left @ whole @ centre.right
        whitened += ridge_uv2[..., None] * centre.ridge
        return whitened

    def power_change(self, window: Floats, baseline: Floats, usable: Bools) -> Floats:
        """The change in log power, (n_bands, n_channels), in the same reference."""
        centre = self._centre_at(baseline, usable)
        return log_ratio(_power(window, centre.reference), centre.power_uv2, usable)

    def _centre_at(self, baseline: Floats, usable: Bools) -> _Centre:
        centre = self._centre
        if centre and centre.baseline is baseline and centre.usable == usable.tobytes():
            return centre
        reference = average_reference(usable) if self._is_averaged else identity(len(usable))
        picked = reference[usable]
        root = inverse_root(shrink(picked @ baseline @ picked.T, self._shrinkage))
        left = root @ picked
        self._centre = _Centre(
            baseline,
            usable.tobytes(),
            left,
            right=np.multiply(left.swapaxes(1, 2), 1 - self._shrinkage, order="C"),
            ridge=root @ root,
            ridge_weights=(picked.T @ picked).ravel() * self._shrinkage / len(picked),
            reference=reference,
            power_uv2=_power(baseline, reference),
        )
        return self._centre


def _power(covariances: Floats, reference: Floats) -> Floats:
    """The diagonals of R C Rᵀ, (n_bands, n_channels)."""
    return np.asarray(np.vecdot(reference @ covariances, reference))


def with_left_out(matrices: Floats, usable: Bools, diagonals: Floats) -> Floats:
    """Pads (n_bands, n_usable, n_usable) to (n_bands, n_channels, n_channels).

    An electrode that is False in `usable`, (n_channels,), gets `diagonals`, (n_bands,), on the
    diagonal and zeros elsewhere.
    """
    kept = np.flatnonzero(usable)
    full = diagonals[:, None, None] * identity(len(usable))
    full[:, kept[:, None], kept] = matrices
    return np.asarray(full)


def _of_usable(matrices: Floats, usable: Bools) -> Floats:
    if np.count_nonzero(usable) == len(usable):
        return matrices
    kept = np.flatnonzero(usable)
    return matrices[:, kept[:, None], kept]


# The feature type `tangent`.


class TangentSettings(FeatureSettings):
    """Tangent vectors at the baseline. With `blinking`, the time spent in blinks follows them."""

    type: Literal["tangent"] = "tangent"
    shrinkage: float = Field(gt=0, lt=1)
    blinking: bool = False
    average_reference: bool = False
    """Makes the features the same wherever the amplifier has its reference."""
    equal_noise: bool = False
    """Shrinks the features of a window that is not full, so that its noise cannot pass for load."""
    log_euclidean: bool = False
    """Takes the features of `LogEuclideanExtractor`, for a model of one person."""

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        if self.log_euclidean and (self.average_reference or self.equal_noise):
            raise ValueError("log_euclidean goes with neither average_reference nor equal_noise")
        return self

    def extractor(self, n_channels: int) -> Extractor:
        if self.log_euclidean:
            return LogEuclideanExtractor(self, n_channels)
        return TangentExtractor(self, n_channels)


class TangentExtractor(Extractor):
    """Tangent vectors at the baseline, and then the change in log power, (n_bands, n_channels).

    A band's vector is log(B^-1/2 C B^-1/2), for window C and baseline B. Both parts have a sign: a
    linear model of them tells more load from less, and cannot merely measure distance from the
    baseline.

    References
    ----------
    Barachant et al. 2012, "Multiclass brain-computer interface classification by Riemannian
    geometry".

    Zanini et al. 2018, "Transfer learning: a Riemannian geometry framework with applications to
    brain-computer interfaces".
    """

    segment_hops = 4

    def __init__(self, settings: TangentSettings, n_channels: int) -> None:
        self._whitener = Whitener(settings.shrinkage, is_averaged=settings.average_reference)
        self._logarithm = MatrixLogarithm()
        self._equal_noise = settings.equal_noise
        self._spectra = band_spectra(settings.bands_hz, self.segment_hops * HOP_SAMPLES)
        self.n_features = len(settings.bands_hz) * n_channels * (n_channels + 3) // 2
        self.log_power = slice(
            self.n_features - len(settings.bands_hz) * n_channels, self.n_features
        )
        self.appends_blinking = settings.blinking
        self.n_features += settings.blinking

    def summarise(self, segment_uv: Floats) -> Floats:
        return self._spectra.covariance(segment_uv)

    def features(self, window: Floats, baseline: Floats, usable: Bools, fullness: float) -> Floats:
        tangent = self._logarithm.apply(self._whitener.apply(window, baseline, usable, fullness))
        if (n_kept := tangent.shape[-1]) < len(usable):
            # An electrode that is left out follows the others' mean, so that no contrast appears.
            tangent = with_left_out(tangent, usable, tangent.trace(axis1=1, axis2=2) / n_kept)
        power_change = self._whitener.power_change(window, baseline, usable)
        features = np.concatenate((upper_triangle(tangent), power_change), axis=None)
        if fullness != 1:
            features[: self.log_power.start] /= fullness
            features *= math.sqrt(fullness) if self._equal_noise else 1.0
        return features


class LogEuclideanExtractor(Extractor):
    """Changes from the baseline, in the order of `TangentExtractor`, and then the baseline itself.

    A band's change is log C - log B, for window C and baseline B. As that is a plain difference, a
    linear model that is also given log B can trust the baseline as much or as little as it likes.
    Each electrode is first scaled by its power in the baseline, so that its gain has no effect.

    References
    ----------
    Arsigny et al. 2007, "Geometric means in a novel vector space structure on symmetric
    positive-definite matrices".
    """

    segment_hops = 4

    def __init__(self, settings: TangentSettings, n_channels: int) -> None:
        self._shrinkage = settings.shrinkage
        self._spectra = band_spectra(settings.bands_hz, self.segment_hops * HOP_SAMPLES)
        self._n_changes = len(settings.bands_hz) * n_channels * (n_channels + 3) // 2
        self.log_power = slice(
            self._n_changes - len(settings.bands_hz) * n_channels, self._n_changes
        )
        self.appends_blinking = settings.blinking
        self.n_features = 2 * self._n_changes + 1 + settings.blinking
        self._kept: tuple[Floats, bytes, Floats, Floats] | None = None
        self._described: tuple[Floats, Floats] | None = None
        self._window_logarithm = MatrixLogarithm()

    def summarise(self, segment_uv: Floats) -> Floats:
        return self._spectra.covariance(segment_uv)

    def features(self, window: Floats, baseline: Floats, usable: Bools, fullness: float) -> Floats:
        if not (self._kept and self._kept[0] is baseline and self._kept[1] == usable.tobytes()):
            scale = _unit_gain(baseline)
            origin = self._logarithm(_of_usable(baseline * scale, usable))
            self._kept = (baseline, usable.tobytes(), scale, origin)
        _, _, scale, origin = self._kept
        # A window with holes is topped up, for the reason that `Whitener.apply` gives.
        whole = window if fullness == 1 else fullness * window + (1 - fullness) * baseline
        shrunk = shrink(_of_usable(whole * scale, usable), self._shrinkage)
        change: Floats = (self._window_logarithm.apply(shrunk) - origin) / fullness
        if (n_kept := change.shape[-1]) < len(usable):
            change = with_left_out(change, usable, change.trace(axis1=1, axis2=2) / n_kept)
        power_change = log_ratio(window.diagonal(0, 1, 2), baseline.diagonal(0, 1, 2), usable)
        return np.concatenate([upper_triangle(change).ravel(), power_change.ravel()])

    def baseline_features(self, baseline: Floats, usable: Bools) -> Floats:
        """What `features` subtracts, and then a 1.

        `baseline` is (n_bands, n_channels, n_channels) in µV², and `usable`, (n_channels,), marks
        its good electrodes. All are zero if it lacks one, since it then cannot be compared with
        other baselines.
        """
        if not usable.all():
            return np.zeros(self._n_changes + 1)
        if not (self._described and self._described[0] is baseline):
            scaled = baseline * _unit_gain(baseline)
            parts = upper_triangle(self._logarithm(scaled)), _log_power(scaled), np.ones(1)
            self._described = (baseline, np.concatenate(parts, axis=None))
        return self._described[1]

    def _logarithm(self, covariances: Floats) -> Floats:
        return logarithm(shrink(covariances, self._shrinkage))


def _log_power(covariances: Floats) -> Floats:
    return np.asarray(np.log(covariances.diagonal(0, 1, 2) + _FLOOR_UV2))


def _unit_gain(baseline: Floats) -> Floats:
    """(n_channels, n_channels): the factors that give each electrode a power of 1 in the baseline,
    as the geometric mean over the bands."""
    gains = np.exp(-_log_power(baseline).mean(axis=0) / 2)
    return np.outer(gains, gains)


# The feature type `recentred`.

_LARGEST_LOG_CHANGE = 5.0  # keeps a matrix positive definite in float32


class RecentredSettings(FeatureSettings):
    """Covariances re-centred at the baseline, which a layout's `Anchors` then measure."""

    needs_anchors: ClassVar[bool] = True
    type: Literal["recentred"] = "recentred"
    shrinkage: float = Field(ge=1e-6, lt=1)

    def extractor(self, n_channels: int) -> Extractor:
        return RecentredExtractor(self, n_channels)


class RecentredExtractor(Extractor):
    """B^-1/2 C B^-1/2 for window C and baseline B, as upper triangles (n_bands, n_entries).

    References
    ----------
    Zanini et al. 2018, "Transfer learning: a Riemannian geometry framework with applications to
    brain-computer interfaces".
    """

    segment_hops = 4

    def __init__(self, settings: RecentredSettings, n_channels: int) -> None:
        self._whitener = Whitener(settings.shrinkage)
        self._spectra = band_spectra(settings.bands_hz, self.segment_hops * HOP_SAMPLES)
        self._upper, _ = triangle(n_channels)
        self.n_features = len(settings.bands_hz) * len(self._upper)

    def summarise(self, segment_uv: Floats) -> Floats:
        return self._spectra.covariance(segment_uv)

    def features(self, window: Floats, baseline: Floats, usable: Bools, fullness: float) -> Floats:
        matrices = self._whitener.apply(window, baseline, usable, fullness)
        is_whole = matrices.shape[-1] == len(usable)
        if not (is_whole and fullness == 1 and _is_within_limits(matrices)):
            values, vectors = np.linalg.eigh(matrices)
            changes = np.log(np.maximum(values, 1e-12)) / fullness
            changes = np.clip(changes, -_LARGEST_LOG_CHANGE, _LARGEST_LOG_CHANGE)
            matrices = (vectors * np.exp(changes)[:, None, :]) @ vectors.swapaxes(1, 2)
            # An electrode that is left out follows the others' mean, so that no contrast appears.
            matrices = with_left_out(matrices, usable, np.exp(changes.mean(axis=1)))
        return matrices.reshape(len(matrices), -1).take(self._upper, axis=1).ravel()


def _is_within_limits(matrices: Floats) -> bool:
    """Whether no eigenvalue needs clipping, at a tenth of the cost of finding them."""
    limit = math.exp(_LARGEST_LOG_CHANGE)
    try:
        np.linalg.cholesky(matrices - identity(matrices.shape[-1]) / limit)
    except np.linalg.LinAlgError:
        return False
    return bool(np.abs(matrices).sum(axis=-1).max() < limit)


def as_matrices(features: Floats, n_channels: int) -> Floats:
    """Unpacks `RecentredExtractor`'s (n, n_features) to (n, n_bands, n_channels, n_channels)."""
    n_entries = n_channels * (n_channels + 1) // 2
    triangles = features.reshape(len(features), features.shape[1] // n_entries, n_entries)
    return np.asarray(triangles, float).take(_entry_at(n_channels), axis=-1)


@cache
def _entry_at(n_channels: int) -> Ints:
    rows, columns = np.triu_indices(n_channels)
    entries = np.empty((n_channels, n_channels), int)
    entries[rows, columns] = entries[columns, rows] = np.arange(len(rows))
    return entries
