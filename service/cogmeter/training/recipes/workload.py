"""The default workload recipes: ridge regression on tangent vectors and band power.

The regression gives a score that rises with load. Scores of examples that it had not seen then
calibrate its probabilities. Population, eyes-closed and personal models each have their own fit.

A model of several people uses the average reference, and affine-invariant tangent vectors at the
baseline. The features of a window that is not full are shrunk, so that the noise after an artefact
does not read as load. It has no physiological prior: a fixed weight on frontal theta and posterior
alpha did not help on people left out. Narrower bands, bands under 4 Hz or over 30 Hz, phase,
bipolar power, shorter segments, means of logarithms and a lighter baseline did not help clearly
either. With few electrodes, up to a third of the errors come from an offset of the whole session.
`workload-eyes-closed` has that prior and the amplifier's reference, and is fitted to the features
as they are.

A model of one person uses the amplifier's reference, and log-Euclidean tangent vectors with each
electrode scaled by its power in the baseline, so electrode gains have no effect. It measures from a
blend of the session's baseline and the person's usual one. If an electrode is bad or missing
throughout the baseline, the session's gets all the weight. Its constants were chosen on nback-runs
and screen-tasks. Fitting within sessions, treating the differences between baselines as noise, and
other penalties did not help there.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import log_softmax, softmax
from sklearn.linear_model import Ridge

from cogmeter.eeg import Floats, Ints
from cogmeter.electrodes import distances_deg, positions
from cogmeter.features.covariance import TangentSettings, upper_triangle
from cogmeter.features.extractor import FeatureSettings
from cogmeter.models.inference import level_logit
from cogmeter.scoring.learning import FEATURES_VARIANCE
from cogmeter.scoring.workload import load_from
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.evaluation.splits import inner_folds
from cogmeter.training.export import Graph, class_logits
from cogmeter.training.recipes.recipe import Fitted, Recipe, bands_within, thin
from cogmeter.training.recipes.regression import logistic_regression

# What is known about load and muscle before any data, in terms of the tangent features.

_MUSCLE_ELECTRODES = (("T7",), ("T8",), ("F7",), ("F8",), ("Fp1", "Fp2"), ("O1", "O2"))


def load_weights(spec: FeatureSpec) -> Floats:
    """(n_features,): frontal theta rises with load, and posterior alpha falls.

    Fitted weights alone hang on fine spatial contrasts, and can miss a plain change of this kind.
    """
    frontal, posterior = np.exp(
        -((distances_deg(("Fz", "POz"), spec.channels).T / [35, 60]) ** 2)
    ).T
    middles_hz = np.mean(spec.settings.bands_hz, axis=1)
    theta, alpha = (middles_hz > 4) & (middles_hz < 8), (middles_hz > 8) & (middles_hz < 13)
    power = 0.5 * np.outer(theta / max(theta.sum(), 1), frontal / frontal.sum())
    power -= np.outer(alpha / max(alpha.sum(), 1), posterior / posterior.sum())
    return _as_features(spec, np.zeros_like(power), power)


def muscle_changes(spec: FeatureSpec) -> Floats:
    """(n_muscles, n_features): tension too slight for the quality gate, at the jaw, temples,
    forehead and neck. It comes with effort, and a model must not read it as load."""
    growth = np.minimum((np.mean(spec.settings.bands_hz, axis=1) / 25) ** 2, 1)
    spreads = [
        np.exp(-distances_deg(spec.channels, x).min(axis=1) / 30) for x in _MUSCLE_ELECTRODES
    ]
    return np.array(
        [_as_features(spec, np.outer(growth, x), 0.4 * np.outer(growth, x)) for x in spreads]
    )


def mirrored_electrodes(channels: Sequence[str]) -> Ints | None:
    """(n_channels,): the order that swaps left and right. None unless the layout is symmetric."""
    places = positions(channels)
    similarity = (places * [-1, 1, 1]) @ places.T
    return similarity.argmax(axis=1) if similarity.max(axis=1).min() >= 0.9999 else None


def mirrored_columns(spec: FeatureSpec) -> Ints | None:
    """`mirrored_electrodes` for the tangent features, (n_features,)."""
    if (mirrored := mirrored_electrodes(spec.channels)) is None:
        return None
    n_channels, n_bands = len(mirrored), len(spec.settings.bands_hz)
    rows, columns = np.triu_indices(n_channels)
    entry = np.empty((n_channels, n_channels), int)
    entry[rows, columns] = entry[columns, rows] = np.arange(len(rows))
    bands = np.arange(n_bands)[:, None]
    tangent = bands * len(rows) + entry[mirrored[rows], mirrored[columns]]
    power = tangent.size + bands * n_channels + mirrored
    others = np.arange(tangent.size + power.size, spec.settings.shape(spec.channels)[0])
    return np.concatenate([tangent.ravel(), power.ravel(), others])


def _as_features(spec: FeatureSpec, diagonals: Floats, power: Floats) -> Floats:
    """A feature vector from tangent diagonals and band power, both (n_bands, n_channels)."""
    tangent = upper_triangle(diagonals[:, :, None] * np.eye(diagonals.shape[1]))
    vector = np.concatenate([tangent.ravel(), power.ravel()])
    return np.pad(vector, (0, spec.settings.shape(spec.channels)[0] - len(vector)))


# The fits.

# Below 4 Hz lie the eyes and above 30 Hz mostly the muscles, which differ too much between people.
_POPULATION_BANDS_HZ = ((4, 8), (8, 10), (10, 13), (13, 20), (20, 30))
_PERSONAL_BANDS_HZ = ((4, 8), (8, 13), (13, 20), (20, 30), (30, 40))
_POPULATION_PENALTY, _EYES_CLOSED_PENALTY, _PERSONAL_PENALTY = 0.11, 0.15, 1.0
_PRIOR_WEIGHT = 0.2
_MUSCLE_WEIGHT = 2.0
_MIRRORED_SHARE = 1 / 3
_AVERAGED_S = 5.0
# Held-out people did the same tasks, and so make a model surer than a new task bears out.
_GAIN_ON_OTHER_TASKS = 0.75
# The baseline is low load by definition, so signal like it must read clearly under 0.5.
_MOST_BASELINE_LOAD = 0.43
_SHARPNESS_BOUNDS = (0.2, 8.0)  # a level's typical window gets from 52% to 98%

Line = tuple[Floats, float]
"""Weights and an offset: a score that rises with load."""


class Score(NamedTuple):
    """A fitted score that rises with load."""

    of: Callable[[Floats], Floats]
    """From features (n, n_features) to (n,)."""
    export: Callable[[Graph, Floats, Floats], str]
    """Adds `score * slopes + bias`, with slopes (1, n_classes), and returns its name."""

    @classmethod
    def along(cls, line: Line) -> "Score":
        weights, offset = line
        return cls(
            lambda features: features @ weights + offset,
            lambda graph, slopes, bias: graph.affine(
                Graph.INPUT, np.outer(weights, slopes), offset * slopes[0] + bias
            ),
        )


FitScore = Callable[[Examples, FeatureSpec], Score]


class Differences(NamedTuple):
    """Means over a few seconds, less their session's mean. A short baseline is noisy, and shifts
    all of a session's features together: a fit to the features themselves would learn that shift.
    """

    features: Floats
    targets: Floats
    shares: Floats
    session_means: Floats
    """What was taken from each row of `features`."""

    def with_mirror_images(self, columns: Ints | None) -> "Differences":
        """Load is much the same on both sides, so each example also counts as its mirror image."""
        if columns is None:
            return self
        features, means = (np.vstack([x, x[:, columns]]) for x in (self[0], self.session_means))
        shares = np.outer([1 - _MIRRORED_SHARE, _MIRRORED_SHARE], self.shares).ravel()
        return Differences(features, np.tile(self.targets, 2), shares, means)


def _ridge(
    penalty: float, features: Floats, muscle: Floats, targets: Floats, shares: Floats
) -> Floats:
    ridge = Ridge(penalty, fit_intercept=False).fit(
        np.vstack([features, muscle]),
        np.concatenate([targets, np.zeros(len(muscle))]),
        np.concatenate([shares, np.full(len(muscle), _MUSCLE_WEIGHT)]),
    )
    return np.asarray(ridge.coef_)


def _population_score(examples: Examples, spec: FeatureSpec) -> Score:
    data = within_sessions(examples, spec).with_mirror_images(mirrored_columns(spec))
    muscle = muscle_changes(spec)
    weights = _ridge(_POPULATION_PENALTY, data.features, muscle, data.targets, data.shares)
    return Score.along((weights, 0.0))


def within_sessions(examples: Examples, spec: FeatureSpec) -> Differences:
    """Features and levels less their session's mean, and their weights."""
    features, targets, shares, session = _averaged(examples)
    if _uses_blinking(spec):
        features[:, -1] = 0  # The blink rate is there only for learning from a person's labels.
    means = np.zeros_like(features)
    for rows in (session == x for x in np.unique(session)):
        # With one level there is only the baseline, the origin, to set it against.
        if np.ptp(targets[rows]) > 0:
            means[rows] = np.average(features[rows], axis=0, weights=shares[rows])
            targets[rows] -= np.average(targets[rows], weights=shares[rows])
    return Differences(features - means, targets, shares, means)


def _averaged(examples: Examples) -> tuple[Floats, Floats, Floats, Ints]:
    """Features, levels from 0 to 1, weights and sessions of means over a few seconds. Neighbouring
    windows share most of their signal, so this loses little and makes the fit small."""
    keys = np.column_stack([examples.block, examples.elapsed_s // _AVERAGED_S])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    features = [examples.features[group == x].mean(axis=0, dtype=float) for x in range(len(first))]
    levels = examples.loads[first]
    return (
        np.array(features),
        levels,
        np.bincount(group, examples.weights()).astype(float),
        examples.session[first],
    )


def _eyes_closed_score(examples: Examples, spec: FeatureSpec) -> Score:
    # The baseline is the origin and is low load, so the line needs no offset.
    targets = examples.loads
    muscle = muscle_changes(spec)
    weights = _ridge(_EYES_CLOSED_PENALTY, examples.features, muscle, targets, examples.weights())
    return Score.along((weights + _PRIOR_WEIGHT * load_weights(spec), 0.0))


def _uses_blinking(spec: FeatureSpec) -> bool:
    assert isinstance(spec.settings, FeatureSettings)
    return spec.settings.extractor(len(spec.channels)).appends_blinking


def _calibrated(
    fit_score: FitScore, examples: Examples, spec: FeatureSpec
) -> tuple[Score, Floats, Floats, Floats]:
    """The score, the slopes and bias that turn it into logits, and the held-out scores."""
    score = fit_score(examples, spec)
    scores = score.of(examples.features)
    for train, test in inner_folds(examples):
        scores[test] = fit_score(examples[train], spec).of(examples.features[test])
    calibration = logistic_regression(1000)
    # An amount counts for both classes, so that the probability of high comes near it.
    shares = examples.class_shares
    rows, levels = np.nonzero(shares)
    calibration.fit(scores[rows, None], levels, examples.weights()[rows] * shares[rows, levels])
    return score, *class_logits(calibration), scores


def _scores_at_ends(scores: Floats, examples: Examples) -> tuple[float, float]:
    """The score at a load of 0 and of 1, on the line through the means of the outer classes."""
    (low, high), (least, most) = map(examples.class_means, (scores, examples.loads))
    slope = (high - low) / max(most - least, 1e-3)
    return low - slope * least, high + slope * (1 - most)


def _gap(scores: Floats, slopes: Floats, bias: Floats, examples: Examples) -> float:
    """The log odds of the score at a load of 1, less those at a load of 0."""
    means = _scores_at_ends(scores, examples)
    low, high = (level_logit(softmax(x * slopes[0] + bias).tolist()) for x in means)
    return high - low


def fit_population(fit_score: FitScore, examples: Examples, spec: FeatureSpec) -> Fitted:
    """Makes a model that can be tracked and can learn, from a score that is 0 at the baseline."""
    # A window that is still growing is noisier than those that the model will be given.
    full = examples[examples.is_counted]
    has_every_level = set(full.level) == set(examples.level)
    examples = full if has_every_level else examples
    score, slopes, bias, scores = _calibrated(fit_score, examples, spec)
    slopes, bias = _GAIN_ON_OTHER_TASKS * slopes, _GAIN_ON_OTHER_TASKS * bias

    def excess(shift: float) -> float:
        return float(load_from(softmax(bias - shift * np.arange(len(bias))))) - _MOST_BASELINE_LOAD

    if excess(0) > 0:
        bias = bias - brentq(excess, 0, 100) * np.arange(len(bias))
    features, _, shares, _ = within_sessions(examples, spec)
    spread = float(shares @ np.sum(features**2, axis=1))
    precision = round(max(spread / FEATURES_VARIANCE, 1e-3), 4)
    gap = _gap(scores, slopes, bias, examples)
    return replace(_export(spec, score, slopes, bias), prior_precision=precision, gap=gap)


def _fit_eyes_closed(examples: Examples, spec: FeatureSpec) -> Fitted:
    return _export(spec, *_calibrated(_eyes_closed_score, examples, spec)[:3])


# A model of one person. Sessions that are left out choose from each tuple.

# A short baseline is noisy, and the person's usual one knows nothing of today: each gets a share.
_BASELINE_WEIGHTS = (0.6, 0.3, 0.9)
_ONE_SESSION_BASELINE_WEIGHT = 0.75  # The usual baseline is then a single short one too.
# Unscaled, one feature can drown among hundreds. The first is for a model from one session.
_BLINKING_SCALES = (3.0, 1.0, 9.0)
# Power that changes at all electrodes alike drifts most between runs, yet would lead the fit.
_COMMON_POWER_SCALE = 0.25
_MOST_PERSONAL_EXAMPLES = 600


class _PersonalRidge:
    """Ridge regression on the features of `LogEuclideanExtractor`: changes from the baseline, the
    baseline's own features, a 1 if it has them, and perhaps the blink rate."""

    def __init__(self, spec: FeatureSpec) -> None:
        n_bands, n_channels = len(spec.settings.bands_hz), len(spec.channels)
        n = self._n_changes = n_bands * n_channels * (n_channels + 3) // 2
        self._columns = np.r_[:n, 2 * n + 1 : spec.settings.shape(spec.channels)[0]]
        self._muscle = muscle_changes(spec)[:, self._columns]
        bands = np.eye(n_bands)[:, :, None] * np.ones(n_channels)
        common = np.array([_as_features(spec, x, x)[self._columns] for x in bands])
        self._common = common / np.linalg.norm(common, axis=1, keepdims=True)

    def fit(self, examples: Examples, baseline_weight: float, blinking_scale: float) -> Line:
        """Weights for the changes and the blink rate, which `line` completes. Scores are -0.5 and
        0.5 at a load of 0 and of 1, so that folds can be compared."""
        n, shares = self._n_changes, examples.weights()
        levels = examples.loads
        features = examples.features[:, self._columns].astype(float)
        baselines, has_baseline = np.hsplit(examples.features[:, n : 2 * n + 1], [n])
        unusual = baselines - has_baseline * self._usual_baseline(examples)
        features[:, :n] += (1 - baseline_weight) * unusual
        scaled = partial(self._scaled, blinking_scale=blinking_scale)
        inputs = scaled(features - shares @ features), scaled(self._muscle)
        weights = scaled(_ridge(_PERSONAL_PENALTY, *inputs, levels - shares @ levels, shares))
        low, high = _scores_at_ends(features @ weights, examples)
        span = max(high - low, 1e-9)
        return weights / span, -(low + high) / 2 / span

    def line(self, fitted: Line, examples: Examples, baseline_weight: float) -> Line:
        """The line over all features. It measures changes from a blend of the session's baseline
        and the usual one of `examples`."""
        changes, blinking = np.split(fitted[0], [self._n_changes])
        baseline = (1 - baseline_weight) * changes
        usual = baseline @ self._usual_baseline(examples)
        return np.concatenate([changes, baseline, [-usual], blinking]), fitted[1]

    def _usual_baseline(self, examples: Examples) -> Floats:
        n, shares = self._n_changes, examples.weights()
        total = shares @ examples.features[:, n : 2 * n + 1]
        return np.asarray(total[:n] / max(total[n], 1e-9))

    def _scaled(self, vectors: Floats, blinking_scale: float) -> Floats:
        scaled = vectors - (1 - _COMMON_POWER_SCALE) * vectors @ self._common.T @ self._common
        scaled[..., self._n_changes :] *= blinking_scale
        return np.asarray(scaled)


def _personal_line(examples: Examples, spec: FeatureSpec) -> tuple[Line, Floats]:
    """The line and its held-out scores, with the settings whose scores lie nearest their levels."""
    ridge = _PersonalRidge(spec)
    folds = [(examples[train], test) for train, test in inner_folds(examples)]
    # One session can choose neither: it has one baseline, and its drift passes for load.
    is_by_session = any(set(examples.session[test]) - set(x.session) for x, test in folds)
    baseline_weights = _BASELINE_WEIGHTS if is_by_session else (_ONE_SESSION_BASELINE_WEIGHT,)
    held_out = {}
    for scale in (
        _BLINKING_SCALES if is_by_session and _uses_blinking(spec) else _BLINKING_SCALES[:1]
    ):
        # The weights hardly depend on the baseline's share, so one fit serves every choice of it.
        fits = [ridge.fit(train, baseline_weights[0], scale) for train, _ in folds]
        for weight in baseline_weights:
            scores = held_out[weight, scale] = np.full(len(examples), np.nan)
            for fitted, (train, test) in zip(fits, folds, strict=True):
                weights, offset = ridge.line(fitted, train, weight)
                scores[test] = examples.features[test] @ weights + offset
    targets, shares = examples.loads - 0.5, examples.weights()
    weight, scale = min(held_out, key=lambda x: np.nansum(shares * (held_out[x] - targets) ** 2))
    line = ridge.line(ridge.fit(examples, weight, scale), examples, weight)
    scores = held_out[weight, scale]
    return line, np.where(np.isnan(scores), examples.features @ line[0] + line[1], scores)


def _fit_personal(examples: Examples, spec: FeatureSpec) -> Fitted:
    """A few blocks cannot place a boundary, which therefore stays half-way between the levels.
    They do tell how sure the model may be: held-out scores set the one temperature."""
    examples = thin(examples, _MOST_PERSONAL_EXAMPLES)
    line, scores = _personal_line(examples, spec)
    places = np.linspace(-0.5, 0.5, examples.level.max() + 1)
    closeness = scores[:, None] * places - places**2 / 2
    shares = examples.weights()[:, None] * examples.class_shares
    sharpness = minimize_scalar(
        lambda x: -np.sum(shares * log_softmax(x * closeness, axis=1)),
        bounds=np.multiply(_SHARPNESS_BOUNDS, len(places) - 1),
    ).x
    slopes, bias = sharpness * places[None], -sharpness * places**2 / 2
    fitted = _export(spec, Score.along(line), slopes, bias)
    fitted = replace(fitted, gap=_gap(scores, slopes, bias, examples))
    if not _uses_blinking(spec):
        return fitted
    low, high = _scores_at_ends(examples.features[:, -1], examples)
    note = (
        f"{max(line[0][-1] * (high - low), 0):.0%} of the difference that it finds between low "
        "and high load is how much the wearer blinks, which dry air or another display can "
        "change. The recipe workload-eeg leaves blinking out."
    )
    return replace(fitted, notes=(note,))


# The graph, the features and the recipes.


def _export(spec: FeatureSpec, score: Score, slopes: Floats, bias: Floats) -> Fitted:
    graph = Graph(*spec.settings.shape(spec.channels))
    return Fitted(
        graph.finish(score.export(graph, slopes, bias), len(bias)),
        lambda features: softmax(score.of(features)[:, None] @ slopes + bias, axis=1),
    )


def _eyes_closed_features(bandwidth_hz: float) -> TangentSettings:
    bands_hz = bands_within(_POPULATION_BANDS_HZ, bandwidth_hz)
    return TangentSettings(bands_hz=bands_hz, shrinkage=0.02)


def _population_features(bandwidth_hz: float, *, blinking: bool) -> TangentSettings:
    changes = {"average_reference": True, "equal_noise": True, "blinking": blinking}
    return _eyes_closed_features(bandwidth_hz).model_copy(update=changes)


def _personal_features(bandwidth_hz: float, *, blinking: bool) -> TangentSettings:
    bands_hz = bands_within(_PERSONAL_BANDS_HZ, bandwidth_hz)
    return TangentSettings(bands_hz=bands_hz, shrinkage=0.01, blinking=blinking, log_euclidean=True)


def _recipe(*, blinking: bool) -> Recipe:
    personal = Recipe(partial(_personal_features, blinking=blinking), _fit_personal)
    features = partial(_population_features, blinking=blinking)
    fit = partial(fit_population, _population_score)
    return Recipe(features, fit, has_small_layouts=True, personal=personal)


RECIPE = _recipe(blinking=True)
WITHOUT_BLINKING = _recipe(blinking=False)
EYES_CLOSED = replace(RECIPE, features=_eyes_closed_features, fit=_fit_eyes_closed)
