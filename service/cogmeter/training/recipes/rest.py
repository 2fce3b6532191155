"""Two ridge regressions, on log band power and on coherence, whose scores are added."""

import numpy as np
from scipy.special import softmax
from sklearn.linear_model import Ridge

from cogmeter.eeg import Floats
from cogmeter.features.resting import PowerAndCoherence
from cogmeter.scoring.rest import sitting_channels
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.evaluation.splits import inner_folds
from cogmeter.training.export import Graph
from cogmeter.training.recipes.recipe import Fitted, Recipe, bands_within, calibrate_scores

_BANDS_HZ = ((1, 4), (4, 6), (6, 8), (8, 10), (10, 12), (12, 16), (16, 22), (22, 30))
_PENALTIES = (0.05, 0.02)  # of each part's total variance


def _features(bandwidth_hz: float) -> PowerAndCoherence:
    return PowerAndCoherence(bands_hz=bands_within(_BANDS_HZ, bandwidth_hz))


def _line(examples: Examples, spec: FeatureSpec) -> tuple[Floats, Floats]:
    """Weights (n_features, n_classes) and bias."""
    n_powers = len(spec.settings.bands_hz) * len(spec.channels)
    targets, weights = np.eye(examples.level.max() + 1)[examples.level], examples.weights()
    parts = np.split(examples.features.astype(float), [n_powers], axis=1)
    ridges = [
        Ridge(penalty * part.var(axis=0).sum()).fit(part, targets, weights)
        for part, penalty in zip(parts, _PENALTIES, strict=True)
    ]
    return np.vstack([x.coef_.T for x in ridges]), np.sum([x.intercept_ for x in ridges], axis=0)


def _fit(examples: Examples, spec: FeatureSpec) -> Fitted:
    weights, offsets = _line(examples, spec)
    scores = examples.features @ weights + offsets
    for train, test in inner_folds(examples, 10):
        fold_weights, fold_offsets = _line(examples[train], spec)
        scores[test] = examples.features[test] @ fold_weights + fold_offsets
    # A few dozen people cannot place a boundary better than the regression has.
    gain, bias, _ = calibrate_scores(scores, examples, with_bias=False)
    graph = Graph(len(weights))
    logits = graph.affine(Graph.INPUT, gain * weights, gain * offsets + bias)
    return Fitted(
        graph.finish(logits, len(bias)),
        lambda features: softmax(gain * (features @ weights + offsets) + bias, axis=1),
    )


def ten_twenty(channels: tuple[str, ...]) -> tuple[str, ...]:
    """Keeps the electrodes that a sitting measures."""
    return tuple(channels[index] for index in sitting_channels(channels))


RECIPE = Recipe(_features, _fit, kind="rest", channels=ten_twenty, has_small_layouts=True)
