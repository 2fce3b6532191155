"""The shallow ERP recipes, and the ensemble `erp`.

A recipe is a `chain` of steps. Each step is a `Fitter`: it takes training inputs and their classes
(n,), and gives an `EpochTransform` that applies it in NumPy and writes it as ONNX. The first step
takes epochs (n, n_channels, n_times), and the last gives scores (n, n_classes).

The list of classifiers follows the paper. It takes covariances of the bare epoch; ours stack the
classes' mean responses on it, to keep the waveform.

The paper's epochs are `--set stop_s=1.5 --set filter=wsst`; ours are 0 to 0.8 s, with a Butterworth
filter. Probabilities are calibrated on trials left out.

References
----------
Rutkowski et al. 2019, "Brain correlates of task-load and dementia elucidation with tensor machine
learning using oddball BCI paradigm".
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from pyriemann.classification import MDM
from pyriemann.estimation import Shrinkage, XdawnCovariances
from pyriemann.spatialfilters import Xdawn
from pyriemann.tangentspace import TangentSpace
from scipy import signal
from scipy.linalg import eigh
from scipy.special import softmax
from sklearn.covariance import ledoit_wolf
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.svm import SVC, LinearSVC

from cogmeter.dsp.filters import WORKING_RATE_HZ
from cogmeter.eeg import Floats, Ints
from cogmeter.electrodes import distances_deg
from cogmeter.features.covariance import inverse_root, shrink, upper_triangle
from cogmeter.features.trials import ErpSettings
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.evaluation.splits import inner_folds
from cogmeter.training.export import Graph, class_logits, logarithm, trace
from cogmeter.training.recipes.recipe import Fitted, Recipe, calibrate_scores
from cogmeter.training.recipes.regression import logistic_regression

# Steps from epochs, (n, n_channels, n_times), to vectors.

_SHRINKAGE = 0.03


class EpochTransform(NamedTuple):
    apply: Callable[[Floats], Floats]
    """Through the library's estimator."""
    export: Callable[[Graph, str], str]


Fitter = Callable[[Floats, Ints], EpochTransform]
"""Fits a step to its inputs and their classes."""


def chain(*fitters: Fitter) -> Fitter:
    """One step that fits each of `fitters` to the output of the one before."""

    def fit(inputs: Floats, classes: Ints) -> EpochTransform:
        steps: list[EpochTransform] = []
        for fitter in fitters:
            inputs = steps[-1].apply(inputs) if steps else inputs
            steps.append(fitter(inputs, classes))
        return EpochTransform(
            lambda x: reduce(lambda value, step: step.apply(value), steps, x),
            lambda graph, x: reduce(lambda value, step: step.export(graph, value), steps, x),
        )

    return fit


def band_pass(rate_hz: float, low_hz: float | None, high_hz: float, step: int = 1) -> Fitter:
    """A zero-phase Butterworth filter within each epoch, which keeps every `step`th sample.

    Without `low_hz` it is a low-pass filter.
    """
    sections = signal.butter(4, high_hz, fs=rate_hz, output="sos")
    if low_hz:
        sections = np.vstack([sections, signal.butter(1, low_hz, "high", fs=rate_hz, output="sos")])

    def fit(epochs: Floats, _: Ints) -> EpochTransform:
        n_times = epochs.shape[-1]
        matrix = signal.sosfiltfilt(sections, np.eye(n_times), padtype="even", padlen=n_times - 1)
        matrix = matrix[:, ::step]
        return EpochTransform(
            lambda x: x @ matrix, lambda g, x: g.apply("MatMul", x, g.constant(matrix))
        )

    return fit


def whiten(epochs: Floats, _: Ints) -> EpochTransform:
    """Decorrelates the electrodes, so that later shrinkage treats every spatial direction alike.

    Input and result are (n, n_channels, n_times).
    """
    covariance = np.einsum("nct,ndt->cd", epochs, epochs) / epochs[:, 0].size
    return _spatial(inverse_root(shrink(covariance, 0.01)))


def level_amplitude(epochs: Floats, classes: Ints) -> EpochTransform:
    """Scales each trial to unit whitened power, so that a noisy one does not dominate.

    Input and result are (n, n_channels, n_times).
    """
    whitening = whiten(epochs, classes)

    def apply(x: Floats) -> Floats:
        power = np.mean(whitening.apply(x) ** 2, axis=(1, 2), keepdims=True)
        return np.asarray(x / np.sqrt(power + 1e-6))

    def export(graph: Graph, x: str) -> str:
        white = whitening.export(graph, x)
        power = graph.apply("ReduceMean", graph.apply("Mul", white, white), axes=[1, 2])
        return graph.apply(
            "Div", x, graph.apply("Sqrt", graph.apply("Add", power, graph.constant(1e-6)))
        )

    return EpochTransform(apply, export)


def xdawn(epochs: Floats, classes: Ints) -> EpochTransform:
    """pyRiemann's xDAWN: the two spatial filters for each class that best bring out its response.

    From (n, n_channels, n_times) to (n, n_components, n_times).
    """
    fitted = Xdawn(2, baseline_cov=_noise(epochs)).fit(epochs, classes)
    return _spatial(fitted.filters_)._replace(apply=fitted.transform)


def flatten(epochs: Floats, _: Ints) -> EpochTransform:
    """From (n, n_channels, n_times) to (n, n_channels * n_times). It learns nothing."""
    return EpochTransform(
        lambda x: x.reshape(len(x), -1), lambda graph, x: graph.apply("Flatten", x)
    )


def xdawn_covariances(n_filters: int) -> Fitter:
    """Covariances of each trial's xDAWN components, stacked under the classes' mean responses.

    `n_filters` is for each of two classes. With more classes or few electrodes, each gets fewer.
    The matrices are shrunk, and (n, size, size), where size is twice the number of all filters.
    """

    def fit(epochs: Floats, classes: Ints) -> EpochTransform:
        n_each = max(min(n_filters, 2 * n_filters // len(np.unique(classes)), epochs.shape[1]), 1)
        fitted = XdawnCovariances(n_each, estimator="scm", baseline_cov=_noise(epochs))
        fitted.fit(epochs, classes)
        filters, means = fitted.Xd_.filters_, fitted.P_
        size, n_times = len(means) + len(filters), epochs.shape[-1]
        mixing = np.vstack([np.zeros((len(means), epochs.shape[1])), filters])
        above = np.vstack([means, np.zeros((len(filters), n_times))])
        centring = (np.eye(n_times) - 1 / n_times) / np.sqrt(n_times)

        def export(graph: Graph, x: str) -> str:
            stack = graph.apply("Add", _spatial(mixing).export(graph, x), graph.constant(above))
            stack = graph.apply("MatMul", stack, graph.constant(centring))
            product = graph.apply("MatMul", stack, graph.apply("Transpose", stack, perm=[0, 2, 1]))
            ridge = graph.constant(_SHRINKAGE / size * np.eye(size))
            ridge = graph.apply("Mul", trace(graph, product, size), ridge)
            return graph.apply(
                "Add", graph.apply("Mul", product, graph.constant(1 - _SHRINKAGE)), ridge
            )

        return EpochTransform(
            lambda x: Shrinkage(_SHRINKAGE).transform(fitted.transform(x)), export
        )

    return fit


def tangent_space(covariances: Floats, _: Ints) -> EpochTransform:
    """Maps covariances to the tangent space at their Riemannian mean.

    From positive definite (n, size, size) to (n, size * (size + 1) / 2). After Barachant et al.
    2012, "Multiclass brain-computer interface classification by Riemannian geometry".
    """
    fitted, size = TangentSpace().fit(covariances), covariances.shape[-1]
    rows, columns = np.triu_indices(size)

    def export(graph: Graph, x: str) -> str:
        flat = graph.apply("Flatten", logarithm_at(graph, x, fitted.reference_))
        upper = graph.apply("Gather", flat, graph.constant(rows * size + columns), axis=1)
        return graph.apply("Mul", upper, graph.constant(upper_triangle(np.ones((size, size)))))

    return EpochTransform(fitted.transform, export)


def logarithm_at(graph: Graph, covariances: str, reference: Floats) -> str:
    """Adds the matrix logarithms of covariances, (n, size, size), once whitened by a reference.

    `reference`, (size, size) and positive definite, is where the tangent space is taken.
    """
    root = graph.constant(inverse_root(reference))
    whitened = graph.apply("MatMul", graph.apply("MatMul", root, covariances), root)
    return logarithm(graph, whitened, len(reference))


def _spatial(filters: Floats) -> EpochTransform:
    return EpochTransform(
        lambda x: filters @ x, lambda g, x: g.apply("MatMul", g.constant(filters), x)
    )


def _noise(epochs: Floats) -> Floats:
    """Shrunk, since an average reference or a filled-in electrode leaves it singular."""
    return shrink(np.cov(np.hstack(list(epochs))).reshape(epochs.shape[1], -1), 1e-3)


# Last steps, which give a score for each class: (n, n_classes). Every class weighs the same.

_RESPONSE_SIZES = np.geomspace(0.002, 50, 30)
"""Variances to try for a response, against one trial's noise."""


def logistic(vectors: Floats, classes: Ints) -> EpochTransform:
    """Logistic regression with an L2 penalty, on (n, n_features)."""
    regression = logistic_regression(0.1, class_weight="balanced", max_iter=1000)
    return _linear(regression.fit(vectors, classes))


def shrinkage_lda(vectors: Floats, classes: Ints) -> EpochTransform:
    """Linear discriminant analysis with Ledoit-Wolf shrinkage, on (n, n_features)."""
    priors = np.full(classes.max() + 1, 1 / (classes.max() + 1))
    lda = LinearDiscriminantAnalysis("lsqr", shrinkage="auto", priors=priors)
    return _linear(lda.fit(vectors, classes))


def linear_svm(vectors: Floats, classes: Ints) -> EpochTransform:
    """A linear support vector machine, on (n, n_features)."""
    svm = LinearSVC(C=0.01, class_weight="balanced", dual=False)
    return _linear(svm.fit(vectors, classes))


def sigmoid_svm(vectors: Floats, classes: Ints) -> EpochTransform:
    """A sigmoid-kernel support vector machine on (n, n_features), each class against the rest.

    After Rutkowski et al. 2019, "Brain correlates of task-load and dementia elucidation with tensor
    machine learning using oddball BCI paradigm".
    """
    gamma = 0.5 / np.sum(vectors.var(axis=0))
    machines = [
        SVC(kernel="sigmoid", gamma=gamma, class_weight="balanced").fit(vectors, classes == x)
        for x in np.unique(classes)
    ]

    def export(graph: Graph, x: str) -> str:
        scores = []
        for svm in machines:
            products = graph.apply("MatMul", x, graph.constant(gamma * svm.support_vectors_.T))
            kernel = graph.apply("Tanh", products)
            scores.append(graph.affine(kernel, svm.dual_coef_.T, svm.intercept_))
        return graph.apply("Concat", *scores, axis=1)

    return EpochTransform(
        lambda x: np.column_stack([svm.decision_function(x) for svm in machines]), export
    )


def minimum_distance(covariances: Floats, classes: Ints) -> EpochTransform:
    """Minimum distance to the classes' Riemannian means (MDM).

    From positive definite (n, size, size) to (n, n_classes): minus the squared distance to each
    mean. After Barachant et al. 2012, "Multiclass brain-computer interface classification by
    Riemannian geometry".
    """
    fitted = MDM().fit(covariances, classes)

    def export(graph: Graph, x: str) -> str:
        squares = []
        for mean in fitted.covmeans_:
            flat = graph.apply("Flatten", logarithm_at(graph, x, mean))
            squares.append(
                graph.apply("ReduceSum", graph.apply("Mul", flat, flat), graph.constant([1]))
            )
        return graph.apply("Neg", graph.apply("Concat", *squares, axis=1))

    return EpochTransform(lambda x: -(fitted.transform(x) ** 2), export)


def toeplitz_lda(epochs: Floats, classes: Ints, *, prior: Floats) -> EpochTransform:
    """LDA on whole epochs whose noise is taken to be stationary.

    The covariance of two samples then depends only on their lag, so the matrix is block-Toeplitz
    and each block is estimated from every time at once. Long lags are tapered to zero.

    The mean of a few trials is mostly noise, and plain LDA trusts it most where the EEG is weakest.
    So each class's response is its posterior mean under `prior`, whose size is fitted by marginal
    likelihood. With many trials, that is the plain mean.

    `prior` is the covariance, on any scale, that responses are expected to have over the flattened
    epoch. From (n, n_channels, n_times) to scores (n, n_classes).
    """
    counts = np.bincount(classes)
    means = np.array([epochs[classes == x].mean(axis=0) for x in range(len(counts))])
    covariance = shrink(block_toeplitz_covariance(epochs - means[classes]), 1e-6)
    centre = means.mean(axis=0).ravel()
    # Along these axes the noise has unit variance, and the prior is diagonal.
    expected, axes = eigh(prior, covariance)
    offsets = (means.reshape(len(means), -1) - centre) @ axes
    error = np.mean(1 / counts) * (1 - 1 / len(counts))
    signals = np.outer(_RESPONSE_SIZES, np.maximum(expected, 0) / expected.max())
    neg_log_likelihood = np.log(signals + error) + np.mean(offsets**2, axis=0) / (signals + error)
    signal = signals[neg_log_likelihood.sum(axis=1).argmin()]
    responses = offsets * signal / (signal + error)
    weights = axes @ responses.T
    bias = -centre @ weights - np.sum(responses**2, axis=1) / 2
    return EpochTransform(
        lambda x: x.reshape(len(x), -1) @ weights + bias,
        lambda graph, x: graph.affine(graph.apply("Flatten", x), weights, bias),
    )


def block_toeplitz_covariance(noise: Floats) -> Floats:
    """The covariance of stationary noise, with a linear taper over the lags.

    `noise` is (n, n_channels, n_times): epochs less their class's mean. The result is square, with
    n_channels * n_times rows in the order of the flattened epoch.
    """
    _, n_channels, n_times = noise.shape
    shrunk = ledoit_wolf(noise.reshape(len(noise), -1), assume_centered=True)[0]
    shrunk = shrunk.reshape(n_channels, n_times, n_channels, n_times)
    lags = range(1 - n_times, n_times)
    # Dividing every lag's sum by the same number is the linear taper.
    blocks = np.array([np.trace(shrunk, lag, axis1=1, axis2=3) / n_times for lag in lags])
    by_times = blocks[np.arange(n_times) - np.arange(n_times)[:, None] + n_times - 1]
    return np.asarray(by_times.transpose(2, 0, 3, 1).reshape(n_channels * n_times, -1))


def ensemble(*members: tuple[float, Fitter]) -> Fitter:
    """A weighted sum of the members' scores, (n, n_classes), each scaled by its own spread."""

    def fit(inputs: Floats, classes: Ints) -> EpochTransform:
        steps = [fitter(inputs, classes) for _, fitter in members]
        gains = []
        for (weight, _), step in zip(members, steps, strict=True):
            scores = step.apply(inputs)
            gains.append(
                weight
                / (np.std(scores - scores.mean(axis=1, keepdims=True), axis=0).mean() + 1e-12)
            )
        pairs = list(zip(gains, steps, strict=True))
        return EpochTransform(
            lambda x: np.sum([gain * step.apply(x) for gain, step in pairs], axis=0),
            lambda g, x: g.apply(
                "Sum", *(g.apply("Mul", y.export(g, x), g.constant(k)) for k, y in pairs)
            ),
        )

    return fit


def _linear(estimator: Any) -> EpochTransform:
    def apply(vectors: Floats) -> Floats:
        scores = estimator.decision_function(vectors)
        return np.asarray(scores if scores.ndim == 2 else np.outer(scores, [-0.5, 0.5]))

    return EpochTransform(apply, lambda graph, x: graph.affine(x, *class_logits(estimator)))


# The recipes.

_STEP = 4
_RATE_HZ = WORKING_RATE_HZ / _STEP
_FEWEST_PER_CLASS = 3
_SLOW_STEP = 2
# What is expected of a response before any trial: how far it stays alike, and when it is large.
_ALIKE_DEG, _ALIKE_S = 70.0, 0.025
_LARGEST_AT_S, _LARGE_WITHIN_S, _SHARE_ELSEWHERE = 0.35, 0.2, 0.1


def _features(bandwidth_hz: float) -> ErpSettings:
    return ErpSettings(bands_hz=[(0.5, min(24, bandwidth_hz))], start_s=0, stop_s=0.8, step=_STEP)


def _fit(
    fitter_for: Callable[[FeatureSpec], Fitter], examples: Examples, spec: FeatureSpec
) -> Fitted:
    fitter, epochs = fitter_for(spec), examples.features.astype(float)
    step = fitter(epochs, examples.level)
    scores = step.apply(epochs)
    for train, test in inner_folds(examples, 3):
        if np.bincount(examples.level[train]).min() >= _FEWEST_PER_CLASS:
            scores[test] = fitter(epochs[train], examples.level[train]).apply(epochs[test])
    gain, bias, _ = calibrate_scores(scores, examples)
    graph = Graph(*epochs.shape[1:])
    logits = graph.apply("Mul", step.export(graph, Graph.INPUT), graph.constant(gain))
    return Fitted(
        graph.finish(graph.apply("Add", logits, graph.constant(bias)), len(bias)),
        lambda features: softmax(gain * step.apply(features.astype(float)) + bias, axis=1),
    )


def _recipe(*fitters: Fitter) -> Recipe:
    return _recipe_by_spec(lambda _: chain(*fitters))


def _recipe_by_spec(fitter_for: Callable[[FeatureSpec], Fitter]) -> Recipe:
    fit = partial(_fit, fitter_for)
    return Recipe(_features, fit, kind="erp", settable=("start_s", "stop_s", "filter"))


def _covariances(n_filters: int) -> Fitter:
    return chain(band_pass(_RATE_HZ, 1, 20), whiten, xdawn_covariances(n_filters))


def _waveform_lda(spec: FeatureSpec) -> Fitter:
    """LDA that expects a response to be broad on the scalp, and largest near the P300's time."""
    assert isinstance(spec.settings, ErpSettings)
    times_s = spec.settings.times_s[::_SLOW_STEP]
    size = np.exp(-(((times_s - _LARGEST_AT_S) / _LARGE_WITHIN_S) ** 2) / 2)
    size = np.maximum(size, _SHARE_ELSEWHERE)
    in_time = np.outer(size, size) * np.exp(-(((times_s[:, None] - times_s) / _ALIKE_S) ** 2) / 2)
    on_scalp = np.exp(-distances_deg(spec.channels, spec.channels) / _ALIKE_DEG)
    lda = partial(toeplitz_lda, prior=np.kron(on_scalp, in_time))
    return chain(_SLOW_BAND, level_amplitude, lda)


def _ensemble(spec: FeatureSpec, epochs: Floats, classes: Ints) -> EpochTransform:
    """The covariances have no prior, so the fewer the trials, the more the waveform weighs."""
    waveform_weight = 0.5 + 8 / np.bincount(classes).min()
    return ensemble(
        (waveform_weight, _waveform_lda(spec)),
        (1.0, chain(_TANGENT, logistic)),
    )(epochs, classes)


_SLOW_BAND = band_pass(_RATE_HZ, 1, 13, step=_SLOW_STEP)
_SLOW = chain(_SLOW_BAND, whiten)
_TANGENT = chain(_covariances(4), tangent_space)

VECTORISED = _recipe(_SLOW, flatten, shrinkage_lda)
XDAWN = _recipe(_SLOW, xdawn, flatten, shrinkage_lda)
MINIMUM_DISTANCE = _recipe(_covariances(2), minimum_distance)
TANGENT_LOGISTIC = _recipe(_TANGENT, logistic)
TANGENT_LDA = _recipe(_TANGENT, shrinkage_lda)
TANGENT_SVM = _recipe(_TANGENT, linear_svm)
TANGENT_SIGMOID = _recipe(_TANGENT, sigmoid_svm)
BEST = _recipe_by_spec(lambda spec: partial(_ensemble, spec))
