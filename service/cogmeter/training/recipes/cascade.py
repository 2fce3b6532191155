"""The resting cascade: control or patient, and then which kind of patient.

Each step classifies a person by how similar their relative power, by band and region, is to a few
filters. The filters are PARAFAC components, or the groups' means. The first class is the control
group.

The person x band x region tensor is decomposed at the last rank with a core consistency of 90% or
more. Similarity is the normalised Frobenius product. With more than two classes, a second step with
its own filters separates the patients. The classifier is quadratic naive Bayes or, with `-ann`, a
network with one hidden neuron.

References
----------
Latchoumane, Vialatte, Jeong and Cichocki, "EEG classification of mild and severe Alzheimer's
disease using parallel factor analysis method".
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.naive_bayes import GaussianNB
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import StandardScaler
from tensorly.decomposition import parafac

from cogmeter.eeg import Floats, Ints
from cogmeter.features.resting import BANDS_HZ, RegionalPower
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.export import Graph
from cogmeter.training.recipes.recipe import Fitted, Recipe, bands_within
from cogmeter.training.recipes.rest import ten_twenty

# The filters.

LEAST_CONSISTENCY = 90.0
_RIDGE = 1e-9  # keeps the equations solvable at a rank that the data lacks


def decompose(tensor: Floats, rank: int) -> list[Floats]:
    """PARAFAC of relative power, (n_people, n_bands, n_regions): each mode's factors, (n, rank).

    The strongest component comes first. Each has the same norm in every mode, and its band and
    region factors add up to more than zero.
    """
    size = np.linalg.norm(tensor)
    _, factors = parafac(tensor / size, rank, n_iter_max=500, tol=1e-7, l2_reg=_RIDGE)
    norms = np.maximum([np.linalg.norm(factor, axis=0) for factor in factors], 1e-100)
    strengths = size * norms.prod(axis=0)
    signs = np.array([np.where(factor.sum(axis=0) < 0, -1, 1) for factor in factors])
    signs[0] = signs[1] * signs[2]
    scales, order = signs * np.cbrt(strengths) / norms, np.argsort(-strengths)
    return [(factor * scale)[:, order] for factor, scale in zip(factors, scales, strict=True)]


def core_consistency(tensor: Floats, factors: Sequence[Floats]) -> float:
    """How well the `factors` from `decompose` suit a tensor, (n_people, n_bands, n_regions).

    In percent: 100 where the least-squares core for these factors is the identity that PARAFAC
    assumes, and far less where components are made of noise.
    """
    rank = factors[0].shape[1]
    core = np.einsum("pi,qj,rk,ijk->pqr", *map(np.linalg.pinv, factors), tensor, optimize=True)
    core[np.diag_indices(rank, 3)] -= 1
    return float(100 * (1 - np.sum(core**2) / rank))


def characteristic_filters(tensor: Floats) -> Floats:
    """PARAFAC's band by region patterns, at the last rank before core consistency falls below 90%.

    From relative power, (n_people, n_bands, n_regions), to (rank, n_bands, n_regions). No labels
    are used.
    """
    return _characteristic_filters(tensor.astype(float).tobytes(), tensor.shape).copy()


@lru_cache(256)  # they know no labels, so another classifier or permutation can share a fold's
def _characteristic_filters(values: bytes, shape: tuple[int, ...]) -> Floats:
    tensor = np.frombuffer(values).reshape(shape)
    chosen = decompose(tensor, 1)
    for rank in range(2, min(tensor.shape) + 1):
        factors = decompose(tensor, rank)
        if core_consistency(tensor, factors) < LEAST_CONSISTENCY:
            break
        chosen = factors
    return np.asarray(np.einsum("br,gr->rbg", chosen[1], chosen[2]))


def reference_filters(tensor: Floats, sides: Ints) -> Floats:
    """The mean pattern of each side of a step, (n_sides, n_bands, n_regions).

    `tensor` is relative power, (n_people, n_bands, n_regions). `sides`, (n_people,), count from 0.
    """
    return np.array([tensor[sides == side].mean(axis=0) for side in np.unique(sides)])


def unit_rows(matrices: Floats) -> Floats:
    """From (n, n_bands, n_regions), none all zero, to (n, n_bands * n_regions) of unit norm."""
    rows = matrices.reshape(len(matrices), -1).astype(float)
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def similarity(tensor: Floats, filters: Floats) -> Floats:
    """The normalised Frobenius product of each person's pattern with each filter.

    From (n_people, n_bands, n_regions) and (n_filters, n_bands, n_regions) to (n_people,
    n_filters), from -1 to 1.
    """
    return unit_rows(tensor) @ unit_rows(filters).T


# The two steps and their classifiers.

_LEAST_VARIANCE = 1e-3  # of a standardised input, or two similar people would make a spike
_NETWORK_PENALTY = 0.1

MakeFilters = Callable[[Floats, Ints], Floats]


class _Method(NamedTuple):
    fit: Callable[[Floats, Ints, Floats], Any]
    """From inputs, their sides and their weights to a scikit-learn classifier."""
    logits: Callable[[Any, Graph, str], str]
    """Adds that classifier to a graph."""


def _fit_bayes(inputs: Floats, sides: Ints, weights: Floats) -> Any:
    return GaussianNB(var_smoothing=_LEAST_VARIANCE).fit(inputs, sides, weights)


def _bayes_logits(bayes: Any, graph: Graph, inputs: str) -> str:
    n_sides, n_inputs = bayes.theta_.shape
    # Subtracting before squaring keeps float32 exact enough for a narrow class.
    offsets = graph.affine(inputs, np.tile(np.eye(n_inputs), n_sides), -bayes.theta_.ravel())
    weights = np.repeat(np.eye(n_sides), n_inputs, axis=0) / (-2 * bayes.var_.reshape(-1, 1))
    bias = np.log(bayes.class_prior_) - np.log(bayes.var_).sum(axis=1) / 2
    return graph.affine(graph.apply("Mul", offsets, offsets), weights, bias)


def _fit_network(inputs: Floats, sides: Ints, weights: Floats) -> Any:
    network = MLPClassifier(
        (1,), "tanh", solver="lbfgs", alpha=_NETWORK_PENALTY, max_iter=500, random_state=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        network.fit(inputs, sides)
    # It takes no weights before scikit-learn 1.7, so its prior is set afterwards.
    shift = np.log(np.bincount(sides, weights) / np.bincount(sides))
    network.intercepts_[1] += np.diff(shift) if len(shift) == 2 else shift
    return network


def _network_logits(network: Any, graph: Graph, inputs: str) -> str:
    hidden = graph.apply("Tanh", graph.affine(inputs, network.coefs_[0], network.intercepts_[0]))
    weights, bias = network.coefs_[1], network.intercepts_[1]
    if len(bias) == 1:
        weights, bias = weights * [0, 1], bias * [0, 1]
    return graph.affine(hidden, weights, bias)


@dataclass(frozen=True)
class _Step:
    filters: Floats
    scaler: Any
    classifier: Any
    method: _Method

    def probabilities(self, tensor: Floats) -> Floats:
        """From relative power, (n_people, n_bands, n_regions), to (n_people, n_sides)."""
        inputs = self.scaler.transform(similarity(tensor, self.filters))
        return np.asarray(self.classifier.predict_proba(inputs))

    def log_probabilities(self, graph: Graph, unit_features: str) -> str:
        """Adds the logarithm of `probabilities`, (n, n_sides), to a graph.

        The input is (n, n_bands * n_regions), with rows of unit length.
        """
        mean, scale = self.scaler.mean_, self.scaler.scale_
        inputs = graph.affine(unit_features, unit_rows(self.filters).T / scale, -mean / scale)
        return graph.apply("LogSoftmax", self.method.logits(self.classifier, graph, inputs), axis=1)


def questions(level: Ints) -> list[tuple[Ints, Ints]]:
    """For each step of the cascade, the indices of the people that it is about, and their sides.

    `level` is (n_people,), with 0 for control. Two classes need one step.
    """
    patients = np.flatnonzero(level > 0)
    first = (np.arange(len(level)), np.minimum(level, 1))
    return [first, (patients, level[patients] - 1)] if level.max() > 1 else [first]


def _export(steps: list[_Step], n_classes: int) -> bytes:
    graph = Graph(*steps[0].filters.shape[1:])
    flat = graph.apply("Flatten", Graph.INPUT)
    # Loading a bundle tries its graph on zeros.
    norm = graph.apply("Max", graph.apply("ReduceL2", flat, axes=[1]), graph.constant(1e-12))
    unit = graph.apply("Div", flat, norm)
    logs = graph.apply("Concat", *(step.log_probabilities(graph, unit) for step in steps), axis=1)
    # A class's log probability is the sum of those on its way through the steps.
    ways = np.eye(2)[:, np.minimum(np.arange(n_classes), 1)]
    if len(steps) > 1:
        ways = np.vstack([ways, np.eye(n_classes)[1:]])
    return graph.finish(graph.apply("MatMul", logs, graph.constant(ways)), n_classes)


def _predict(steps: list[_Step], tensor: Floats) -> Floats:
    first = steps[0].probabilities(tensor)
    if len(steps) == 1:
        return first
    return np.hstack([first[:, :1], first[:, 1:] * steps[1].probabilities(tensor)])


def _fit(
    make_filters: MakeFilters, method: _Method, examples: Examples, spec: FeatureSpec
) -> Fitted:
    steps, weights = [], examples.weights()
    for rows, sides in questions(examples.level):
        tensor = examples.features[rows].astype(float)
        filters = make_filters(tensor, sides)
        scaler = StandardScaler()
        inputs = scaler.fit_transform(similarity(tensor, filters))
        steps.append(_Step(filters, scaler, method.fit(inputs, sides, weights[rows]), method))
    counts = " and ".join(str(len(step.filters)) for step in steps)
    return Fitted(
        _export(steps, int(examples.level.max()) + 1),
        partial(_predict, steps),
        notes=(f"Band by region filters in each step: {counts}.",),
    )


def features(bandwidth_hz: float) -> RegionalPower:
    """The cascade's features: relative power by region, in the bands that the device delivers."""
    return RegionalPower(bands_hz=bands_within(list(BANDS_HZ.values()), bandwidth_hz))


def _unsupervised(tensor: Floats, sides: Ints) -> Floats:
    return characteristic_filters(tensor)


def _recipe(make_filters: MakeFilters, method: _Method) -> Recipe:
    return Recipe(features, partial(_fit, make_filters, method), kind="rest", channels=ten_twenty)


_BAYES, _NETWORK = _Method(_fit_bayes, _bayes_logits), _Method(_fit_network, _network_logits)
PARAFAC_BAYES = _recipe(_unsupervised, _BAYES)
PARAFAC_NETWORK = _recipe(_unsupervised, _NETWORK)
REFERENCE_BAYES = _recipe(reference_filters, _BAYES)
REFERENCE_NETWORK = _recipe(reference_filters, _NETWORK)
