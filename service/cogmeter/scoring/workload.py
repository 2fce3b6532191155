"""The kind `workload`: a load from 0 to 1 over a sliding window, several times a second."""

from collections import deque
from typing import Literal

import numpy as np

from cogmeter.dsp.filters import HOPS_PER_SECOND
from cogmeter.dsp.preprocessing import Hop
from cogmeter.eeg import Floats, Message, SignalInfo
from cogmeter.features.extractor import FeatureSettings
from cogmeter.features.windows import FIRST_WINDOW_HOPS, FeatureWindow
from cogmeter.models.bundle import Model
from cogmeter.models.layouts import Placement
from cogmeter.scoring.events import State
from cogmeter.scoring.scorer import Estimate, Scorer, ScoringOptions, choose_layout, scored
from cogmeter.scoring.trust import TrustTracker

_HYSTERESIS = 0.1
_TOLERATED_BAD_HOPS = 2
"""A disturbance this brief is left out of the window, and the estimate stands on the rest."""
_RECOVERY_HOPS = 2 * HOPS_PER_SECOND
"""A disturbance is over after this many clean hops: the lull between two clenches is not clean."""
_FALLBACK_WINDOW_S = 4.0
"""A brief disturbance leaves too little of a shorter window, which then reaches back this far."""


class WorkloadFeatures:
    """The feature vector at each hop, or why the estimate is withheld. Training uses it too.

    `trained_window_s` is the length that the model was fitted on, if that is over `window_s`.
    """

    def __init__(
        self,
        settings: FeatureSettings,
        window_s: float,
        placement: Placement,
        trained_window_s: float = 0.0,
    ) -> None:
        columns = [placement.columns[index] for index in settings.select(placement.wanted)]
        self._windows = [
            FeatureWindow(settings, length_s, columns, trained_window_s)
            for length_s in sorted({window_s, max(window_s, _FALLBACK_WINDOW_S)})
        ]
        self.n_features = self._windows[0].n_features
        self._hop_quality: deque[float] = deque(maxlen=2 * HOPS_PER_SECOND)
        self._problems: deque[str] = deque(maxlen=_TOLERATED_BAD_HOPS + 1)
        """The latest problems of the disturbance in progress."""
        self._clean_hops = 0
        self.n_hops = 0
        """How many hops have come since the last break."""

    def retake_baseline(self) -> None:
        for window in self._windows:
            window.retake_baseline()

    def push(self, hop: Hop) -> None:
        if hop.is_first:
            self.n_hops = 0
            self._hop_quality.clear()
        self.n_hops += 1
        for window in self._windows:
            window.push(hop)
        self._clean_hops = 0 if hop.quality.problem else self._clean_hops + 1
        if hop.is_first or self._clean_hops >= _RECOVERY_HOPS:
            self._problems.clear()
        if hop.quality.problem:
            self._problems.append(hop.quality.problem)
        self._hop_quality.append(hop.quality.score)

    @property
    def quality(self) -> float:
        """The mean share of usable electrodes over the last 2 s."""
        return sum(self._hop_quality) / len(self._hop_quality)

    @property
    def is_disturbed(self) -> bool:
        """Whether an artefact has lasted too long for the window to do without those hops."""
        return len(self._problems) > _TOLERATED_BAD_HOPS

    def features(self) -> Floats | str:
        """The window's features, (n_features,), or the reason why there are none."""
        if self.is_disturbed:
            return self._problems[-1]
        for window in self._windows:
            if not isinstance(features := window.features(), str):
                break
        return features


def load_from(probabilities: Floats, threshold: float = 0.5) -> Floats:
    """Turns probabilities, (..., n_classes) from the lowest level up, into loads from 0 to 1.

    `threshold` is the expected level that becomes a load of 0.5, by scaling the odds.
    """
    n_classes = probabilities.shape[-1]
    level = np.minimum(probabilities @ np.arange(float(n_classes)) / (n_classes - 1), 1)
    high, low = level * (1 - threshold), (1 - level) * threshold
    return np.asarray(high / (high + low))


class WorkloadScorer(Scorer):
    """Classifies the sliding window. `level` has hysteresis, so that it does not flicker."""

    SCORES = ("load", "level", "grade", "drift")

    def __init__(self, model: Model, info: SignalInfo, options: ScoringOptions) -> None:
        manifest = model.manifest
        assert isinstance(manifest.features, FeatureSettings)
        layout, placement, self.note = choose_layout(model, info)
        self._layout, self._fits_electrodes = layout, placement.is_close
        self._n_electrodes = len(info.channels)
        self._tracker: TrustTracker | None = None
        self._classes, self._threshold = manifest.classes, manifest.threshold
        self._classifier = model.classifier(layout, as_learnt=False)
        window_s = options.window_s or manifest.window_s
        self._features = WorkloadFeatures(manifest.features, window_s, placement, manifest.window_s)
        self._first_window_hops = min(FIRST_WINDOW_HOPS, round(window_s * HOPS_PER_SECOND))
        self._hops_per_estimate = HOPS_PER_SECOND // options.estimates_per_second
        self._has_estimated = False
        self._level: Literal["low", "high"] | None = None

    def report_to(self, tracker: TrustTracker) -> None:
        self._tracker = tracker
        tracker.start_session(
            self._layout,
            fits_electrodes=self._fits_electrodes,
            n_electrodes=self._n_electrodes,
            is_tracked=False,
        )

    def retake_baseline(self) -> None:
        self._features.retake_baseline()
        self._level = None
        if self._tracker:
            self.report_to(self._tracker)

    def state(self, model_name: str) -> State | None:
        if self._tracker is None:
            return None
        collector, history, trust = self._tracker.state()
        return State(
            model=model_name,
            level=self._level,
            n_hops=self._features.n_hops,
            collector=collector,
            history=history,
            trust=trust,
        )

    def restore(self, state: State, shift_s: float) -> None:
        self._level, self._features.n_hops = state.level, state.n_hops
        if self._tracker:
            self._tracker.restore(state, shift_s)

    def push(self, hop: Hop) -> list[Estimate]:
        self._features.push(hop)
        if self._tracker:
            self._tracker.push(hop)
        n_hops = self._features.n_hops
        starting = not self._has_estimated and n_hops < self._first_window_hops
        if n_hops % self._hops_per_estimate or (starting and not self._features.is_disturbed):
            return []
        self._has_estimated = True
        fields = {**self._score(hop), "baseline": round(hop.baseline_progress, 4)}
        return [Estimate(hop.newest_time_s, fields)]

    def _score(self, hop: Hop) -> Message:
        features, quality = self._features.features(), self._features.quality
        if isinstance(features, str):
            if hop.baseline_progress < 1 and hop.quality.problem:
                features += " (the baseline waits for clean signal)"
            return self.withheld("poor_signal", features, quality)
        tracker, base = self._tracker, self._classifier.probabilities(features[None])
        adaptation = tracker.adaptation if tracker else None
        probabilities = (adaptation.apply(base, features[None]) if adaptation else base)[0]
        load = float(load_from(probabilities, self._threshold))
        if tracker:
            tracker.observe(hop.newest_time_s, load, base[0], features)
        if self._level is None or abs(load - 0.5) > _HYSTERESIS:
            self._level = "high" if load > 0.5 else "low"
        return {
            **scored(quality, dict(zip(self._classes, probabilities.tolist(), strict=True))),
            "load": round(load, 6),
            "level": self._level,
            "grade": None,
            "drift": 0.0,
        }
