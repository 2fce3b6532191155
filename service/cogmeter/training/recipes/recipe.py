"""What a recipe provides, and the steps that several recipes share."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from cogmeter.eeg import Floats
from cogmeter.errors import UserError
from cogmeter.features.extractor import Band, Features
from cogmeter.models.inference import Anchors, Classifier
from cogmeter.models.manifest import AnchorsEntry, Layout
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.evaluation.splits import Fold, inner_folds
from cogmeter.training.recipes.regression import logistic_regression


@dataclass(frozen=True)
class Atom:
    """One component of a decomposition, for the report to draw."""

    scalp: Floats
    """(n_channels,), in the order of `FeatureSpec.channels`; an electrode's pairs add up."""
    frequencies_hz: Floats
    spectrum: Floats
    loading: Callable[[Floats], Floats]
    """From features (n, n_features) to its time course (n,)."""


@dataclass(frozen=True)
class Fitted:
    """A classifier fitted on one set of electrodes."""

    graph: bytes
    """ONNX, from features to probabilities. Every reported figure comes from this. It is empty for
    a user's estimator in a fold, which then answers through `predict`."""
    predict: Callable[[Floats], Floats]
    """The same through the fitted library estimators, to check the export against."""
    notes: tuple[str, ...] = ()
    """Sentences for the card, such as which features were chosen."""
    atoms: tuple[Atom, ...] = ()
    anchors: Anchors | None = None
    """A step between the features and the graph, for what ONNX cannot compute."""
    prior_precision: float | None = None
    """For learning from labelled blocks, as in the bundle's `Layout`."""
    gap: float | None = None
    """As in the bundle's `Tracking`. Without one, the zero point is not tracked."""

    def classifier(self) -> Classifier:
        return Classifier(self.graph, self.anchors)

    def as_layout(self, name: str, channels: tuple[str, ...]) -> tuple[Layout, dict[str, bytes]]:
        """Its entry in a bundle's manifest, and the members, which are named after `name`."""
        members, entry = {f"{name}.onnx": self.graph}, None
        if self.anchors:
            entry = AnchorsEntry(measure=self.anchors.measure, npy=f"{name}.npy")
            members[entry.npy] = self.anchors.as_npy()
        layout = Layout(
            name=name,
            channels=channels,
            onnx=f"{name}.onnx",
            anchors=entry,
            prior_precision=self.prior_precision,
        )
        return layout, members


@dataclass(frozen=True)
class Recipe:
    """A way to make a model: which features to extract, and how to fit a classifier to them."""

    features: Callable[[float], Features]
    """Takes the highest frequency that the recordings deliver, in Hz."""
    fit: Callable[[Examples, FeatureSpec], Fitted]
    """Gets scored examples only, with every level among them."""
    kind: str = "workload"
    """A key of `cogmeter.kinds.KINDS`, whose row names the dataset that makes its examples."""
    window_s: float = 9.5
    """How much signal an estimate rests on, for a kind with a sliding window."""
    settable: tuple[str, ...] = ()
    """The fields of its features that `--set` may change."""
    channels: Callable[[tuple[str, ...]], tuple[str, ...]] = tuple
    """Which of the recordings' electrodes it uses."""
    pools_people: bool = False
    """Whether a person's model is trained on the other people's recordings too."""
    has_small_layouts: bool = False
    """Whether a population model is also fitted on smaller sets of electrodes, for headsets."""
    personal: "Recipe | None" = None
    """What to use in its place for one person's model, where that differs."""

    def suited(self, is_personal: bool) -> "Recipe":
        """The variant `personal`, if there is one and the model is fitted on its own wearer."""
        return self.personal if is_personal and self.personal else self


# Steps that several recipes share.

Choice = TypeVar("Choice")

_INNER_FOLDS = 3


def bands_within(bands_hz: Sequence[Band], bandwidth_hz: float) -> tuple[Band, ...]:
    """Those of the rising (low, high) bands that a device delivers whole. It needs two."""
    kept = tuple(band for band in bands_hz if band[1] <= bandwidth_hz)
    if len(kept) < 2:
        raise UserError(
            f"the recordings hold EEG only up to {bandwidth_hz:g} Hz, and this recipe needs "
            f"{bands_hz[1][1]:g} Hz or more. Record at a higher rate."
        )
    return kept


def thin(examples: Examples, most: int) -> Examples:
    """About `most` examples, evenly spaced in each block. Neighbours share most of their signal.

    They must be in order of time within each block.
    """
    step = -(-len(examples) // most)
    blocks = [np.flatnonzero(examples.block == block) for block in np.unique(examples.block)]
    return examples[np.concatenate([rows[::-step][::-1] for rows in blocks])]


def choose(
    examples: Examples,
    choices: Sequence[Choice],
    default: Choice,
    held_out: Callable[[Fold], Iterable[Floats]],
    loss: Callable[[Floats, Examples], Floats],
) -> Choice:
    """The first choice with the least weighted loss, in folds within the training examples.

    `held_out` fits on a fold's training rows, and gives its test rows' result for each choice.
    `loss` takes such a result to each row's loss, as `log_loss` does. With too few examples for
    folds, the answer is `default`.
    """
    folds, weights = inner_folds(examples, _INNER_FOLDS), examples.weights()
    totals = np.zeros(len(choices))
    for fold in folds:
        tested = examples[fold.test]
        totals += [weights[fold.test] @ loss(result, tested) for result in held_out(fold)]
    return choices[int(np.argmin(totals))] if folds else default


def log_loss(probabilities: Floats, examples: Examples) -> Floats:
    """A loss that also rewards being as sure as is right.

    From (n, n_classes) to (n,): minus the natural log of the true class's probability, which counts
    as 1e-6 at least.
    """
    right = probabilities[np.arange(len(examples)), examples.level]
    return np.asarray(-np.log(np.maximum(right, 1e-6)))


def errors(probabilities: Floats, examples: Examples) -> Floats:
    """From (n, n_classes) to a loss (n,): 1 where the most probable class is wrong, or else 0."""
    return np.asarray(probabilities.argmax(axis=1) != examples.level, float)


def logistic(inputs: Floats, examples: Examples, penalty: float) -> Any:
    """Fits scikit-learn's logistic regression to (n, n_inputs), with the examples' weights.

    The weights add up to one, so the L2 `penalty` means the same for any n.
    """
    weights = examples.weights()
    regression = logistic_regression(1 / penalty, max_iter=2000)
    return regression.fit(inputs, examples.level, weights)


# Calibration of probabilities.

_GAINS = (0.05, 3.0)  # above zero, or bad luck could turn a weak model upside down


class ProbabilityScaling(NamedTuple):
    gain: float
    bias: Floats
    """(n_classes,). A model learns a rare class by heart, and then sees too little of it."""
    loss: float = math.inf


def calibrate(logits: Floats, examples: Examples, *, with_bias: bool = True) -> ProbabilityScaling:
    """Finds the gain and bias that make a model as sure as its held-out examples bear out.

    By the rule of succession, n examples of the rarest class support a probability of (n + 1) / (n
    + n_classes) at most: a few easy ones cannot make a model certain. They cannot move its bias far
    either.

    `logits` are (n, n_classes), from fits that had not seen these rows. `softmax(gain * logits +
    bias)` are then probabilities for equally likely classes.
    """
    n_classes, n_rarest = logits.shape[1], np.bincount(examples.level).min()
    targets = (n_rarest * np.eye(n_classes)[examples.level] + 1) / (n_rarest + n_classes)
    weighted = targets * examples.weights()[:, None]

    def loss(parameters: Floats) -> float:
        gain, bias = parameters[0], parameters[1:]
        neg_log_likelihood = -log_softmax(gain * logits + bias, axis=1)
        return float(np.sum(weighted * neg_log_likelihood) + bias @ bias / (2 * n_rarest))

    bounds = [_GAINS, *[(None, None) if with_bias else (0, 0)] * n_classes]
    best = minimize(loss, [1.0, *np.zeros(n_classes)], bounds=bounds)
    return ProbabilityScaling(float(best.x[0]), best.x[1:], float(best.fun))


def calibrate_scores(
    scores: Floats, examples: Examples, *, with_bias: bool = True
) -> ProbabilityScaling:
    """As `calibrate`, for scores (n, n_classes) on any scale. Higher is more likely."""
    spread = float(np.std(scores - scores.mean(axis=1, keepdims=True))) + 1e-12
    found = calibrate(scores / spread, examples, with_bias=with_bias)
    return found._replace(gain=found.gain / spread)
