"""The kind `workload`: a load from 0 to 1 over a sliding window, several times a second."""

from collections import deque
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from cogmeter.dsp.filters import HOPS_PER_SECOND
from cogmeter.dsp.preprocessing import Hop
from cogmeter.eeg import Floats, Message, SignalInfo
from cogmeter.errors import UserError
from cogmeter.features.extractor import Features, FeatureSettings
from cogmeter.features.raw import RawWindow, RawWindowSettings
from cogmeter.features.windows import FIRST_WINDOW_HOPS, SEGMENT_SHARE, FeatureWindow
from cogmeter.models.bundle import Model
from cogmeter.models.inference import Adaptation, learnable, level_logit, with_logit
from cogmeter.models.layouts import Placement
from cogmeter.scoring.events import State, TrackingState
from cogmeter.scoring.learning import LabelHistory
from cogmeter.scoring.levels import GRADES, Grade
from cogmeter.scoring.scorer import Estimate, Scorer, ScoringOptions, choose_layout, scored
from cogmeter.scoring.tracking import TrackedLoad, labelled_zero
from cogmeter.scoring.trust import LearningChange, TrustTracker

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
        settings: Features,
        window_s: float,
        placement: Placement,
        trained_window_s: float = 0.0,
    ) -> None:
        self._windows: Sequence[FeatureWindow | RawWindow]
        if isinstance(settings, RawWindowSettings):
            raw = RawWindow(settings, placement.wanted, placement.suited(settings).columns)
            self._windows, self.first_window_hops = [raw], raw.n_hops
        else:
            assert isinstance(settings, FeatureSettings)
            columns = [placement.columns[index] for index in settings.select(placement.wanted)]
            self._windows = [
                FeatureWindow(settings, length_s, columns, trained_window_s)
                for length_s in sorted({window_s, max(window_s, _FALLBACK_WINDOW_S)})
            ]
            self.first_window_hops = min(FIRST_WINDOW_HOPS, round(window_s * HOPS_PER_SECOND))
        self._used = self._windows[0]
        self.n_features, self.log_power = self._used.n_features, self._used.log_power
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
        quality = sum(self._hop_quality) / len(self._hop_quality)
        return min(quality, self._used.good_share) if isinstance(self._used, RawWindow) else quality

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
                self._used = window
                break
        return features

    def towards_newest(self) -> Floats | None:
        """`FeatureWindow.towards_newest` of the window that gave the last `features`."""
        return self._used.towards_newest()


def load_from(probabilities: Floats, threshold: float = 0.5) -> Floats:
    """Turns probabilities, (..., n_classes) from the lowest level up, into loads from 0 to 1.

    `threshold` is the expected level that becomes a load of 0.5, by scaling the odds.
    """
    n_classes = probabilities.shape[-1]
    level = np.minimum(probabilities @ np.arange(float(n_classes)) / (n_classes - 1), 1)
    high, low = level * (1 - threshold), (1 - level) * threshold
    return np.asarray(high / (high + low))


def next_grade(grade: Grade | None, load: float, borders: tuple[float, float]) -> Grade:
    """The grade of a load. The one before holds until the load is clearly past its borders."""
    lower, upper = borders
    margin = min(_HYSTERESIS / 2, (upper - lower) / 4, lower / 2, (1 - upper) / 2)
    near = [GRADES[(x > lower) + (x > upper)] for x in (load, load - margin, load + margin)]
    return grade if grade and grade in near else near[0]


class _Window(NamedTuple):
    """The features of the sliding window, and the graph's probabilities for them."""

    features: Floats
    probabilities: Floats


class WorkloadScorer(Scorer):
    """Classifies the sliding window. `level` has hysteresis, so that it does not flicker.

    A tracked model classifies the window once a second, and the newest signal at every hop. Its
    load rests on the evidence of those hops, unless the user has asked for a window, or the model
    has learnt grades.
    """

    SCORES = ("load", "level", "grade", "drift")

    def __init__(self, model: Model, info: SignalInfo, options: ScoringOptions) -> None:
        manifest = model.manifest
        is_raw = isinstance(manifest.features, RawWindowSettings)
        if is_raw and options.window_s not in (None, manifest.window_s):
            raise UserError(
                f"the model '{model.name}' is a network for windows of {manifest.window_s:g} s, "
                "and takes no others. Leave out --window-seconds."
            )
        layout, placement, self.note = choose_layout(model, info)
        self._layout, self._fits_electrodes = layout, placement.is_close
        self._n_electrodes = len(info.channels)
        self._tracker: TrustTracker | None = None
        self._classes, self._threshold = manifest.classes, manifest.threshold
        self._classifier = model.classifier(layout, as_learnt=False)
        window_s = options.window_s or manifest.window_s
        self._features = WorkloadFeatures(manifest.features, window_s, placement, manifest.window_s)
        self._hops_per_estimate = HOPS_PER_SECOND // options.estimates_per_second
        self._has_estimated = False
        self._gap: float | None = None
        if manifest.tracking and not options.fixed_baseline:
            self._gap = manifest.tracking.gaps[layout.name]
        self._asks_for_window = bool(options.window_s or manifest.features.weighs_time)
        self._tracked = TrackedLoad(self._gap) if self._gap else None
        self._before_label: TrackingState | None = None
        """What an undo goes back to."""
        self._n_powers = len(range(self._features.n_features)[self._features.log_power])
        self._window: _Window | str | None = None
        self._level: Literal["low", "high"] | None = None
        self._grade: Grade | None = None

    @property
    def _is_flat(self) -> bool:
        """Evidence for high against low says which side the load is on, and not how far."""
        return self._asks_for_window or self._tracked is None or self._tracked.is_graded

    def report_to(self, tracker: TrustTracker) -> None:
        self._tracker = tracker
        tracker.start_session(
            self._layout,
            fits_electrodes=self._fits_electrodes,
            n_electrodes=self._n_electrodes,
            is_tracked=self._gap is not None,
            on_change=self._follow_learning,
        )

    def _follow_learning(
        self, history: LabelHistory, before: Adaptation | None, change: LearningChange
    ) -> None:
        """The adaptation was `before`, and has changed: by a block, an undo, or another session."""
        if not (self._tracked and self._gap):
            return
        old, new = history.last_logits(before), history.last_logits(history.adaptation)
        gap = history.gap(self._gap)
        shift = sum(new[x] - old[x] for x in new) / max(len(new), 1)
        before_label, self._before_label = self._before_label, None
        if isinstance(change, float):
            self._before_label = self._tracked.state()
        self._tracked.is_graded = history.is_graded
        if change == "undo" and before_label:
            self._tracked.unpin(before_label, self._n_powers)
        elif isinstance(change, float):
            self._tracked.pin(change, new, shift, gap)
        else:
            self._tracked.move(labelled_zero(new, gap) if len(new) > 1 else 0.0, gap)

    def retake_baseline(self) -> None:
        self._features.retake_baseline()
        self._level = self._grade = self._window = None
        self._tracked = TrackedLoad(self._gap) if self._gap else None
        if self._tracker:
            self.report_to(self._tracker)

    def state(self, model_name: str) -> State | None:
        if self._tracker is None:
            return None
        collector, history, trust = self._tracker.state()
        return State(
            model=model_name,
            level=self._level,
            grade=self._grade,
            n_hops=self._features.n_hops,
            collector=collector,
            history=history,
            trust=trust,
            tracking=self._tracked and self._tracked.state(),
            tracking_before_label=self._before_label,
        )

    def restore(self, state: State, shift_s: float) -> None:
        self._level, self._grade, self._features.n_hops = state.level, state.grade, state.n_hops
        if self._tracker:
            self._tracker.restore(state, shift_s)
        if self._tracked and state.tracking:
            self._before_label = state.tracking_before_label
            for each in filter(None, (self._before_label, state.tracking)):  # Both are checked.
                self._tracked.restore(each, self._n_powers)

    def push(self, hop: Hop) -> list[Estimate]:
        self._features.push(hop)
        if self._tracker:
            self._tracker.push(hop)
        if self._tracked:
            self._track(self._tracked, hop)
        n_hops = self._features.n_hops
        starting = not self._has_estimated and n_hops < self._features.first_window_hops
        if n_hops % self._hops_per_estimate or (starting and not self._features.is_disturbed):
            return []
        self._has_estimated = True
        fields = {**self._score(hop), "baseline": round(hop.baseline_progress, 4)}
        return [Estimate(hop.newest_time_s, fields)]

    def _classify_window(self) -> _Window | str:
        if isinstance(features := self._features.features(), str):
            return features
        batch = features[None]
        return _Window(learnable(batch)[0], self._classifier.probabilities(batch)[0])

    def _logit(self, features: Floats, probabilities: Floats) -> float:
        """With what has been learnt."""
        logit = level_logit(probabilities.tolist())
        adaptation = self._tracker.adaptation if self._tracker else None
        return adaptation.logit(logit, features) if adaptation else logit

    def _track(self, tracked: TrackedLoad, hop: Hop) -> None:
        is_due = self._features.n_hops % HOPS_PER_SECOND == 0
        is_usable = isinstance(self._window, _Window) and not self._features.is_disturbed
        if is_due or self._is_flat or hop.is_first or not is_usable:
            self._window = self._classify_window()
        if not isinstance(window := self._window, _Window):
            tracked.restart()
            return
        logit, newest = self._logit(*window), None
        if (change := self._features.towards_newest()) is not None:
            features = window.features + change
            moved = self._logit(features, self._classifier.probabilities(features[None])[0])
            newest = logit + (moved - logit) / SEGMENT_SHARE
        has_baseline = hop.baseline_progress == 1
        tracked.push(logit, newest, has_baseline=has_baseline)
        if is_due and has_baseline:
            tracked.follow_spectrum(window.features[self._features.log_power])
        if self._tracker and tracked.is_lost(is_trusted=self._tracker.trust.level == "works"):
            self._tracker.doubt("zero_point_lost")

    def _score(self, hop: Hop) -> Message:
        window = (self._tracked and self._window) or self._classify_window()
        quality, tracker, tracked = self._features.quality, self._tracker, self._tracked
        if isinstance(window, str):
            if hop.baseline_progress < 1 and hop.quality.problem:
                window += " (the baseline waits for clean signal)"
            return self.withheld("poor_signal", window, quality)
        features, probabilities = window
        if tracked:
            logit = self._logit(*window) - tracked.zero if self._is_flat else tracked.logit
            probabilities = np.array(with_logit(probabilities.tolist(), logit))
        elif tracker and tracker.adaptation:
            probabilities = tracker.adaptation.apply(probabilities[None], features[None])[0]
        load = float(load_from(probabilities, self._threshold))
        if tracker:
            tracker.observe(hop.newest_time_s, load, window.probabilities, features)
        if self._level is None or abs(load - 0.5) > _HYSTERESIS:
            self._level = "high" if load > 0.5 else "low"
        borders = tracker.grade_borders if tracker else None
        self._grade = next_grade(self._grade, load, borders) if borders else None
        offset = tracker.session_offset if tracker else 0.0
        return {
            **scored(quality, dict(zip(self._classes, probabilities.tolist(), strict=True))),
            "load": round(load, 6),
            "level": self._level,
            "grade": self._grade,
            "drift": round(tracked.drift(offset), 3) if tracked else 0.0,
        }
