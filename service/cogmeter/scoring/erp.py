"""The kind `erp`: the class of each event-related potential, and a running average of them.

Epochs are cut by timestamp, between samples where necessary, and may overlap. Bad electrodes are
filled in from their neighbours. A trial that the quality gate rejects is `poor_signal`. A marker
without unbroken signal around it, or over 30 s late, is `no_signal`.
"""

from collections import defaultdict, deque
from collections.abc import Sequence

import numpy as np

from cogmeter.dsp.filters import WORKING_RATE_HZ
from cogmeter.eeg import Floats, Message, SignalInfo
from cogmeter.electrodes import distances_deg
from cogmeter.features.oddball import NEAR_PZ_DEG, P300_S
from cogmeter.features.trials import Group, TrialGroups, TrialSettings, low_pass_matrix
from cogmeter.models.bundle import Model
from cogmeter.scoring.scorer import ScoringOptions, TrialScorer, choose_layout, scored

RUNNING_TRIALS = 20
_WAVEFORM_HZ, _WAVEFORM_STEP = 10.0, 8


class ErpScorer(TrialScorer):
    """Classifies the one trial after each marker that is among the model's `events`."""

    SCORES = ("running",)

    def __init__(self, model: Model, info: SignalInfo, options: ScoringOptions) -> None:
        manifest, settings = model.manifest, model.manifest.features
        assert isinstance(settings, TrialSettings)
        layout, placement, self.note = choose_layout(model, info)
        super().__init__(TrialGroups(settings, layout.channels, placement.columns))
        self._events, self._classes = manifest.events, manifest.classes
        self._transform = settings.transform(layout.channels)
        self._classifier = model.classifier(layout)
        self._running: dict[str, _RunningAverage] = defaultdict(
            lambda: _RunningAverage(settings, layout.channels)
        )

    def starts_trial(self, text: str) -> bool:
        return text in self._events

    def retake_baseline(self) -> None:
        self._running.clear()

    def score(self, group: Group) -> Message:
        probabilities = self._classifier.probabilities(self._transform(group.trials_uv)[None])[0]
        running = self._running[group.marker.text]
        running.add(group.trials_uv[0], probabilities)
        return {
            **scored(group.quality, dict(zip(self._classes, probabilities.tolist(), strict=True))),
            "running": running.summary(self._classes),
        }


class _RunningAverage:
    """The last trials of one event, at the electrode nearest to Pz."""

    def __init__(self, settings: TrialSettings, channels: Sequence[str]) -> None:
        from_pz_deg = distances_deg(["Pz"], channels)[0]
        self._row = int(from_pz_deg.argmin())
        self._electrode = channels[self._row]
        self._is_positive = from_pz_deg[self._row] <= NEAR_PZ_DEG
        self._times_s = settings.start_s + np.arange(settings.n_samples) / WORKING_RATE_HZ
        self._low_pass = low_pass_matrix(settings.n_samples, _WAVEFORM_HZ)
        self._epoch = slice(settings.margin_samples, settings.margin_samples + settings.n_samples)
        self._waveforms_uv: deque[Floats] = deque(maxlen=RUNNING_TRIALS)
        self._probabilities: deque[Floats] = deque(maxlen=RUNNING_TRIALS)

    def add(self, trial_uv: Floats, probabilities: Floats) -> None:
        self._waveforms_uv.append(trial_uv[self._row, self._epoch] @ self._low_pass)
        self._probabilities.append(probabilities)

    def summary(self, classes: Sequence[str]) -> Message:
        mean_uv = np.mean(self._waveforms_uv, axis=0)
        mean_uv -= mean_uv[self._times_s < max(self._times_s[0], 0) + 0.05].mean()
        in_range = np.flatnonzero((self._times_s >= P300_S[0]) & (self._times_s <= P300_S[1]))
        amplitude_uv = latency_s = None
        if len(in_range):
            peak = in_range[(mean_uv if self._is_positive else abs(mean_uv))[in_range].argmax()]
            amplitude_uv, latency_s = (
                round(float(mean_uv[peak]), 2),
                round(float(self._times_s[peak]), 3),
            )
        probabilities = np.mean(self._probabilities, axis=0).round(6).tolist()
        return {
            "trials": len(self._waveforms_uv),
            "probabilities": dict(zip(classes, probabilities, strict=True)),
            "electrode": self._electrode,
            "p300_amplitude_uv": amplitude_uv,
            "p300_latency_s": latency_s,
            "start_s": float(self._times_s[0]),
            "step_s": _WAVEFORM_STEP / WORKING_RATE_HZ,
            "waveform_uv": mean_uv[::_WAVEFORM_STEP].round(2).tolist(),
        }
