"""Recipes that fit a user's scikit-learn estimator: on a recipe's features, or on raw windows.

The estimator is cloned for each fit. Every level weighs the same: through `sample_weight` where the
estimator takes it, and otherwise by dividing its probabilities by the levels' shares. Its own
`class_weight` or `priors` replace both. Scores without probabilities are calibrated in inner folds.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.base import clone, is_regressor
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from cogmeter.eeg import Floats
from cogmeter.errors import UserError
from cogmeter.models.card import printable
from cogmeter.models.graph_check import check_graph
from cogmeter.models.inference import Classifier
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.evaluation.splits import inner_folds
from cogmeter.training.foreign_graph import ForeignGraph
from cogmeter.training.recipes.recipe import Fitted, ProbabilityScaling, Recipe, calibrate_scores

_OPSETS = {"": 17, "ai.onnx.ml": 3}
_INNER_FOLDS = 3
_MOST_CHECKED = 1000
_TOLERANCE, _SHARE_BEYOND = 0.01, 0.01
"""In float32, a value that lies on a tree's threshold can take the other branch. So one example
in a hundred may differ by more."""
_ROWS_PER_CLASS_IN_TRIAL = 20


def name_of(estimator: Any) -> str:
    """Such as `SVC`, or `StandardScaler+SVC` for a pipeline."""
    if isinstance(estimator, Pipeline):
        return "+".join(name_of(x) for _, x in estimator.steps if x not in (None, "passthrough"))
    return type(estimator).__name__


def check_estimator(estimator: Any) -> None:
    """Refuses what is no scikit-learn classifier."""
    try:
        copied = clone(estimator)
        can_score = any(hasattr(copied, x) for x in ("predict_proba", "decision_function"))
        is_usable = can_score and hasattr(copied, "fit")
    except (TypeError, RuntimeError):
        is_usable = False
    with suppress(AttributeError):  # It has no tags, unless it inherits them.
        is_usable = is_usable and not is_regressor(estimator)
    if not is_usable:
        raise UserError(
            f"{_shown(estimator)} is not a scikit-learn classifier with predict_proba or "
            "decision_function. Give one such as RandomForestClassifier(), or a Pipeline."
        )


def require_skl2onnx() -> None:
    if find_spec("skl2onnx") is None:
        raise UserError(
            "a model with your own classifier needs skl2onnx, which is not installed. In the "
            'clone of cogmeter, run: pip install ".[skl2onnx]"'
        )


def with_classifier(recipe: Recipe, estimator: Any, *, exports: bool) -> Recipe:
    """A recipe that has been `suited`, with `estimator` in the place of its classifier.

    Unless it `exports`, its fits have no graph and are only for validation.
    """
    fit = partial(_fit_on_features, recipe.fit, estimator, exports)
    return replace(recipe, fit=fit, has_small_layouts=False, personal=None)


def on_raw_windows(estimator: Any, spec: FeatureSpec) -> Recipe:
    """A recipe for validation whose estimator takes (n, n_channels, n_samples)."""
    fit = partial(_fit_on_windows, estimator)
    return Recipe(lambda _: spec.settings, fit, kind=spec.settings.kind)


def try_export(estimator: Any, spec: FeatureSpec, n_classes: int) -> None:
    """Fits and exports on made-up features, to refuse an estimator before the long work starts."""
    level = np.arange(_ROWS_PER_CLASS_IN_TRIAL * n_classes) % n_classes
    shape = len(level), int(np.prod(spec.settings.shape(spec.channels)))
    inputs = np.random.default_rng(0).standard_normal(shape) + level[:, None] / 4
    zeros = np.zeros(len(level), int)
    examples = Examples(inputs, zeros == 0, level, zeros, zeros, zeros, zeros * 0.0)
    with warnings.catch_warnings(action="ignore"):
        try:
            fitted = _Fit.of(estimator, examples)
        except UserError:  # It may need more examples than these.
            return
    fitted.export(inputs.shape[1:], inputs)


def _fit_on_windows(estimator: Any, examples: Examples, spec: FeatureSpec) -> Fitted:
    return Fitted(b"", _Fit.of(estimator, examples).probabilities)


def _fit_on_features(
    own_fit: Callable[[Examples, FeatureSpec], Fitted],
    estimator: Any,
    exports: bool,
    examples: Examples,
    spec: FeatureSpec,
) -> Fitted:
    anchors = own_fit(examples, spec).anchors if spec.settings.needs_anchors else None

    def as_inputs(features: Floats) -> Floats:
        measured = anchors.apply(features) if anchors else features
        return measured.reshape(len(features), -1).astype(np.float32)

    inputs = as_inputs(examples.features)
    fitted = _Fit.of(estimator, replace(examples, features=inputs))
    graph, notes = b"", []
    if exports:
        shape = inputs.shape[1:] if anchors else examples.features.shape[1:]
        graph, largest = fitted.export(shape, inputs[:: -(-len(inputs) // _MOST_CHECKED)])
        notes = [
            f"Its classifier is {_shown(estimator)}. On training examples, the graph's "
            f"probabilities are within {largest:.1g} of scikit-learn's.",
            *fitted.notes(),
        ]
    return Fitted(
        graph, lambda x: fitted.probabilities(as_inputs(x)), tuple(notes), anchors=anchors
    )


@dataclass(frozen=True)
class _Fit:
    """A fitted clone, and the steps from what it gives to probabilities."""

    estimator: Any
    n_classes: int
    shares: Floats | None
    """(n_classes,), if the fit left the levels with unequal weights."""
    scaling: ProbabilityScaling | None
    """For an estimator without probabilities."""

    @classmethod
    def of(cls, estimator: Any, examples: Examples) -> "_Fit":
        fitted, is_balanced = _fit_clone(estimator, examples)
        counts = np.bincount(examples.level)
        if hasattr(fitted, "predict_proba"):
            return cls(fitted, len(counts), None if is_balanced else counts / counts.sum(), None)
        scores = _scores(fitted, examples.features)
        for train, test in inner_folds(examples, _INNER_FOLDS):
            inner, _ = _fit_clone(estimator, examples[train])
            scores[test] = _scores(inner, examples.features[test])
        return cls(fitted, len(counts), None, calibrate_scores(scores, examples))

    def probabilities(self, inputs: Floats) -> Floats:
        if self.scaling:
            scores = _scores(self.estimator, inputs)
            return np.asarray(softmax(self.scaling.gain * scores + self.scaling.bias, axis=1))
        found = np.asarray(self.estimator.predict_proba(inputs.astype(float)), float)
        found = found if self.shares is None else found / self.shares
        return np.asarray(found / found.sum(axis=1, keepdims=True))

    def notes(self) -> list[str]:
        if self.scaling:
            return ["The classifier gives only scores, which were calibrated to probabilities."]
        if self.shares is not None:
            return ["It takes no weights, so its probabilities are divided by the classes' shares."]
        return []

    def export(self, shape: tuple[int, ...], inputs: Floats) -> tuple[bytes, float]:
        """The graph for features of `shape`, and how far it is off on flat `inputs` at most."""
        try:
            graph = self._graph(shape, inputs)
            check_graph(graph, shape)
            found = Classifier(graph).probabilities(inputs.reshape(-1, *shape))
        except Exception as error:  # Neither skl2onnx's errors nor ONNX Runtime's share a base.
            cause = printable(str(error).strip().split("\n")[0].split(". ")[0][:200].rstrip("."))
            raise self._refusal(cause or type(error).__name__) from None
        errors = abs(found - self.probabilities(inputs)).max(axis=1)
        if np.sum(~(errors <= _TOLERANCE)) > max(_SHARE_BEYOND * len(errors), 1):
            raise self._refusal(f"its probabilities would be off by up to {errors.max():.2f}")
        return graph, float(errors.max())

    def _refusal(self, cause: str) -> UserError:
        return UserError(
            f"{name_of(self.estimator)} cannot be converted to ONNX for a bundle: {cause}. "
            "Linear models, SVMs, forests, gradient boosting and MLPs can. `evaluate` takes any."
        )

    def _graph(self, shape: tuple[int, ...], inputs: Floats) -> bytes:
        from skl2onnx import to_onnx

        last = _last_step(self.estimator)
        is_raw = self.scaling is not None and not hasattr(last, "support_vectors_")
        options = {id(last): {"raw_scores": True}} if is_raw else None
        with warnings.catch_warnings(action="ignore"):
            row = inputs[:1].astype(np.float32)
            model = to_onnx(self.estimator, row, options=options, target_opset=_OPSETS)
        for node in model.graph.node:
            if node.op_type == "ZipMap":  # It would turn the probabilities into dictionaries.
                node.op_type, node.domain = "Identity", ""
                del node.attribute[:]
            if node.op_type == "LinearClassifier" and _is_binary_lda(last):
                # skl2onnx writes a softmax of the score and its negative, which doubles the logit.
                next(x for x in node.attribute if x.name == "post_transform").s = b"LOGISTIC"
        graph = ForeignGraph(model, model.graph.input[0].name, shape, row.shape)
        result = graph.as_row(graph.outputs[-1])
        if self.scaling:
            # The sign and the number of the converters' scores differ from one to the next.
            check_graph(bare := graph.finish(result), shape)
            given = Classifier(bare).outputs(inputs.reshape(-1, *shape))
            mapping = np.linalg.lstsq(given, _scores(self.estimator, inputs), rcond=1e-5)[0]
            logits = graph.affine(result, self.scaling.gain * mapping, self.scaling.bias)
            return graph.finish(graph.apply("Softmax", logits, axis=1))
        if self.shares is not None:
            result = graph.apply("Div", result, graph.constant(self.shares))
        return graph.finish(graph.normalised(result, self.n_classes))


def _shown(estimator: Any) -> str:
    return printable(" ".join(repr(estimator).split()))[:400]


def _is_binary_lda(fitted: Any) -> bool:
    return isinstance(fitted, LinearDiscriminantAnalysis) and len(fitted.classes_) == 2


def _last_step(estimator: Any) -> Any:
    return _last_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def _fit_clone(estimator: Any, examples: Examples) -> tuple[Any, bool]:
    """The fitted clone, and whether the levels' weights were seen to."""
    last = fitted = clone(estimator)
    route = ""
    while isinstance(last, Pipeline):
        route, last = f"{route}{last.steps[-1][0]}__", last[-1]
    has_own = any(getattr(last, x, None) is not None for x in ("class_weight", "priors"))
    takes_weights = not has_own and has_fit_parameter(last, "sample_weight")
    weights = {f"{route}sample_weight": examples.weights() * len(examples)} if takes_weights else {}
    try:
        fitted.fit(examples.features.astype(float), examples.level, **weights)
    except Exception as error:  # It is the user's code.
        remedy = "Change the estimator or its settings"
        if examples.features.ndim == 2:
            remedy += (
                ". `classifier` gets a row of features. One for raw windows, such as pyRiemann's, "
                "can be tested with evaluate(..., estimators={'name': ESTIMATOR}), but not exported"
            )
        raise UserError(
            f"{name_of(estimator)} could not be fitted on inputs of the shape "
            f"{examples.features.shape}: {printable(str(error))[:300].rstrip('.')}. {remedy}."
        ) from error
    return getattr(fitted, "best_estimator_", fitted), has_own or takes_weights


def _scores(fitted: Any, inputs: Floats) -> Floats:
    """(n, n_classes). An SVM's classes get the sum of their pairs' margins, which is smooth."""
    last, inputs = _last_step(fitted), inputs.astype(float)
    n_classes = len(getattr(last, "classes_", ()))
    if hasattr(last, "decision_function_shape") and n_classes > 2:
        last.decision_function_shape = "ovo"
        first, second = np.triu_indices(n_classes, 1)
        signs = np.eye(n_classes)[first] - np.eye(n_classes)[second]
        return np.asarray(fitted.decision_function(inputs) @ signs)
    scores = np.asarray(fitted.decision_function(inputs), float)
    return scores if scores.ndim == 2 else np.outer(scores, [-0.5, 0.5])
