"""Linear discriminant analysis of a few band powers and cross terms, chosen by Gram-Schmidt.

A third-order Butterworth filter passes 1-90 Hz. Welch's method with half-overlapping 0.5 s Hamming
windows gives absolute and relative power in each band that the device delivers. The standardised
features and every product of two are ranked, and the best go to the discriminant: as many as give
the fewest errors in inner validation, or the paper's six where the recordings are too short.

Differences from the paper:

- A sliding window replaces separate 10 s epochs.
- The pipeline's blink filter and gate replace ICA and rejection by eye, since it has to run live.
- Features are log power less the baseline's, since headsets and sessions differ in gain.
- The number of terms is chosen inside each fold. Choosing it on the reported folds would flatter.
- Terms are ranked against the level's number, which extends to more than two levels.

A product of two features is the same when both change sign, so it can respond to change of any
kind. The gamma bands also carry muscle. The card names the terms, so that they can be checked.

References
----------
Mora Sánchez et al., "A cognitive brain-computer interface prototype for the continuous monitoring
of visual working memory load".
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.preprocessing import StandardScaler

from cogmeter.eeg import Floats, Ints
from cogmeter.features.band_power import BandPowerSettings
from cogmeter.features.extractor import Band
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.evaluation.splits import Fold
from cogmeter.training.export import Graph, class_logits
from cogmeter.training.recipes.recipe import Fitted, Recipe, bands_within, choose, errors

# The ranking of terms.

_DEPENDENT_SHARE = 1e-8
"""A term with less than this share of its energy left is a mix of those already chosen."""


def with_constant(features: Floats) -> Floats:
    """Puts ones before standardised (n, n_features), so that a single feature is a product too."""
    return np.hstack([np.ones((len(features), 1)), features])


def term_values(factors: Floats, terms: Ints) -> Floats:
    """The products, (n, n_terms), of the pairs `terms`, (n_terms, 2), of (n, n_factors)."""
    return np.asarray(factors[:, terms[:, 0]] * factors[:, terms[:, 1]])


def rank_terms(factors: Floats, target: Floats, weights: Floats, most: int) -> Ints:
    """Ranks features and their products by Gram-Schmidt orthogonalisation.

    Each term is the product most collinear with the target, once the mean and the earlier products
    are taken out of both. The products are never formed: their inner products with a vector v are
    the entries of F' diag(v) F, and each step only subtracts from those.

    `factors` is (n, n_factors), from `with_constant`. The `target` levels and the `weights` are
    (n,). Returns (n_terms, 2): at most `most` pairs of different columns, the best first.

    After Chen, Billings and Luo 1989, "Orthogonal least squares methods and their application to
    non-linear system identification".
    """

    def inner_products(vector: Floats) -> Floats:
        return np.asarray((factors.T * (weights * vector)) @ factors)

    energy = (factors.T**2 * weights) @ factors**2
    least_energy = _DEPENDENT_SHARE * energy
    alignment = inner_products(target)
    is_open = np.triu(np.ones(energy.shape, bool), 1)
    basis = np.ones((1, len(factors))) / np.sqrt(weights.sum())
    terms: list[tuple[int, int]] = []
    while len(terms) < most:
        along = inner_products(basis[-1])
        energy -= along**2
        alignment -= along * (basis[-1] @ (weights * target))
        is_open &= energy > least_energy
        if not is_open.any():
            break
        gain = np.divide(alignment**2, energy, out=np.full(energy.shape, -1.0), where=is_open)
        first, second = divmod(int(gain.argmax()), len(gain))
        terms.append((first, second))
        rest = factors[:, first] * factors[:, second]
        for _ in range(2):  # the second pass removes the rounding of the first
            rest = rest - (basis @ (weights * rest)) @ basis
        basis = np.vstack([basis, rest / np.sqrt(weights @ rest**2)])
    return np.array(terms, int).reshape(-1, 2)


# The recipe.

_BAND_NAMES: dict[Band, str] = {
    (1, 4): "delta",
    (4, 8): "theta",
    (8, 12): "alpha",
    (12, 20): "lower beta",
    (20, 30): "upper beta",
    (30, 45): "lower gamma",
    (55, 90): "upper gamma",
}
_TERM_COUNTS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20)
_PAPERS_TERM_COUNT = 6
_SHRINKAGE = 1e-3  # a short calibration can leave the terms' covariance singular
_COPIES_PER_EXAMPLE = 4


class _Ranking:
    """The scaling and the best terms of one set of training examples."""

    def __init__(self, examples: Examples, most: int) -> None:
        self._level, weights = examples.level, examples.weights()
        self.scaler = StandardScaler().fit(examples.features.astype(float), sample_weight=weights)
        factors = self._factors(examples.features)
        self.terms = rank_terms(factors, self._level.astype(float), weights, most)
        self._values = term_values(factors, self.terms)
        # scikit-learn's LDA takes no weights, so each example is repeated in proportion to its own.
        copies = np.diff(np.round(np.cumsum([0, *weights]) * _COPIES_PER_EXAMPLE * len(weights)))
        self._rows = np.repeat(np.arange(len(weights)), copies.astype(int))

    def values(self, features: Floats) -> Floats:
        """From unscaled (n, n_features) to the ranked terms, (n, n_terms), the best first."""
        return term_values(self._factors(features), self.terms)

    def discriminant(self, n_terms: int) -> Any:
        """A discriminant, fitted to the training examples' first `n_terms` columns of `values`."""
        analysis = LinearDiscriminantAnalysis("lsqr", _SHRINKAGE)
        return analysis.fit(self._values[self._rows, :n_terms], self._level[self._rows])

    def _factors(self, features: Floats) -> Floats:
        return with_constant(self.scaler.transform(features.astype(float)))


def _features(bandwidth_hz: float) -> BandPowerSettings:
    return BandPowerSettings(bands_hz=bands_within(list(_BAND_NAMES), bandwidth_hz))


def _fit(examples: Examples, spec: FeatureSpec) -> Fitted:
    """Chooses the number of terms by inner folds, and fits the discriminant on the best ones."""

    def held_out(fold: Fold) -> Iterator[Floats]:
        inner = _Ranking(examples[fold.train], max(_TERM_COUNTS))
        values = inner.values(examples.features[fold.test])
        return (inner.discriminant(n).predict_proba(values[:, :n]) for n in _TERM_COUNTS)

    n_terms = choose(examples, _TERM_COUNTS, _PAPERS_TERM_COUNT, held_out, errors)
    ranking = _Ranking(examples, n_terms)
    analysis = ranking.discriminant(n_terms)
    return Fitted(
        _export(ranking, analysis),
        lambda features: analysis.predict_proba(ranking.values(features)),
        notes=tuple(_notes(ranking.terms, spec)),
    )


def _export(ranking: _Ranking, analysis: Any) -> bytes:
    mean, scale = ranking.scaler.mean_, ranking.scaler.scale_
    # Factor 0 is the constant: any feature times zero, plus one.
    gain, offset = np.r_[0, 1 / scale], np.r_[1, -mean / scale]
    graph = Graph(len(mean))
    sides = []
    for factors in ranking.terms.T:
        side = graph.apply("Gather", Graph.INPUT, graph.constant((factors - 1).clip(0)), axis=1)
        side = graph.apply("Mul", side, graph.constant(gain[factors]))
        sides.append(graph.apply("Add", side, graph.constant(offset[factors])))
    weights, bias = class_logits(analysis)
    return graph.finish(graph.affine(graph.apply("Mul", *sides), weights, bias), len(bias))


def _notes(terms: Ints, spec: FeatureSpec) -> Iterator[str]:
    bands_hz = spec.settings.bands_hz
    dropped = [f"{x} ({b[0]:g}-{b[1]:g} Hz)" for b, x in _BAND_NAMES.items() if b not in bands_hz]
    if dropped:
        yield f"Bands dropped because the device does not deliver them: {', '.join(dropped)}."
    names = [
        f"{kind} {_BAND_NAMES[band]} at {channel}"
        for kind in ("absolute", "relative")
        for band in bands_hz
        for channel in spec.channels
    ]
    chosen = (" × ".join(names[factor - 1] for factor in term if factor) for term in terms)
    yield f"Chosen features, the best first: {'; '.join(chosen)}."


# With the blink remover's look ahead, 9.75 s is the longest that `load` may depend on.
RECIPE = Recipe(window_s=9.75, features=_features, fit=_fit, pools_people=True)
