"""The kind `assr`: measures the steady-state response in each group of trials.

A group has 15 clean trials with one text, or 8 with the recipe `assr`. When the signal stops, 8 (or
5) are enough. A new baseline drops an unfinished group. Each time that a group's worth of trials is
lost, a `poor_signal` or `no_signal` message says why, with the last one's marker as its `t`.

The built-in model follows the first 16 texts that name a frequency, and the first 16 that do not.
It also reports, as controls, the frequencies that earlier markers named. Markers of one text less
than 0.25 s apart are not measured. The warning needs `snr_p` below 0.001, `phase_p` above 0.05, and
a coherent average that has lost over half of the response's power. It ignores an oddball's markers,
whose sounds are no trains of clicks.
"""

import logging
import math
from collections import defaultdict, deque

import numpy as np

from cogmeter.dsp.filters import WORKING_RATE_HZ, bandwidth_hz
from cogmeter.eeg import Floats, Marker, Message, SignalInfo
from cogmeter.errors import UserError
from cogmeter.features.steady_state import (
    LOWEST_HZ,
    AssrSettings,
    Response,
    ResponseEstimator,
    around_cz,
    is_measurable,
)
from cogmeter.features.trials import Group, Lost, TrialGroups
from cogmeter.models.bundle import Model
from cogmeter.models.layouts import place
from cogmeter.models.manifest import MOST_FREQUENCIES
from cogmeter.scoring.scorer import Estimate, ScoringOptions, TrialScorer, choose_layout, scored
from cogmeter.scoring.stimuli import frequency_of, is_of_oddball

log = logging.getLogger(__name__)

USUAL_HZ = 40.0
MOST_TEXTS = 16
"""The limit on different marker texts that name a frequency, and again on those that do not."""
_SHORTEST_TRIAL_S = 0.25
_MOST_ONSETS = 20_000
_POWER_P, _PHASE_P, _LOCKED_SHARE = 0.001, 0.05, 0.5


class AssrScorer(TrialScorer):
    """Reports each frequency at its best electrode. A trained model also classifies the group."""

    SCORES = ("trials", "trial_s", "frequencies", "warning")

    def __init__(self, model: Model, info: SignalInfo, options: ScoringOptions) -> None:
        manifest, settings = model.manifest, model.manifest.features
        assert isinstance(settings, AssrSettings)
        self._manifest, self._n_samples = manifest, settings.n_samples
        self._bandwidth_hz = bandwidth_hz(info)
        if too_high := [hz for hz in manifest.frequencies_hz if hz > self._bandwidth_hz]:
            raise UserError(
                f"the model '{model.name}' measures {too_high[0]:g} Hz, and this source delivers "
                f"{self._bandwidth_hz:.0f} Hz. Raise the amplifier's rate, or leave that one out."
            )
        self._classifier = None
        if manifest.layouts:
            layout, placement, self.note = choose_layout(model, info)
            self._transform = settings.transform(layout.channels)
            self._classifier = model.classifier(layout)
        else:
            placement = place(around_cz(info.channels), info.channels)
            self.note = f"model '{model.name}' measures at {' '.join(placement.wanted)}"
        super().__init__(TrialGroups(settings, placement.wanted, placement.columns))
        self._rows = [row for row, x in enumerate(placement.columns) if x is not None]
        self._electrodes = [info.channels[x] for x in placement.columns if x is not None]
        self._first_s: dict[str, float] = dict.fromkeys(manifest.events, -math.inf)
        self._onsets_s: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_MOST_ONSETS))
        self._logged: set[str] = set()

    def starts_trial(self, text: str) -> bool:
        return text in self._first_s

    def time_s(self, group: Group | Lost) -> float:
        return group.newest_time_s if isinstance(group, Group) else group.marker.time_s

    def retake_baseline(self) -> None:
        self._groups.forget()  # the next trials may be another wearer's

    def mark(self, marker: Marker) -> list[Estimate]:
        if not (self._classifier or self.starts_trial(marker.text) or is_of_oddball(marker.text)):
            self._register_text(marker)
        if self.starts_trial(marker.text):
            self._onsets_s[marker.text].append(marker.time_s)
        return super().mark(marker)

    def _register_text(self, marker: Marker) -> None:
        is_plain = frequency_of(marker.text) is None
        if sum((frequency_of(text) is None) == is_plain for text in self._first_s) < MOST_TEXTS:
            self._first_s[marker.text] = marker.time_s
        else:
            self._log_once(
                "texts",
                f"Markers have over {MOST_TEXTS} different texts, and new ones are ignored. "
                "Give every trial of a condition the same text.",
            )

    def score(self, group: Group) -> Message:
        # Trials that shared samples would not be independent, and the p-values would be too small.
        gap_s = self._shortest_gap_s(group.marker)
        if gap_s < _SHORTEST_TRIAL_S:
            reason = f"these markers come less than {_SHORTEST_TRIAL_S:g} s apart"
            return self.withheld("poor_signal", reason, group.quality)
        n_samples = round(min(self._n_samples, gap_s * WORKING_RATE_HZ))
        frequencies_hz = self._frequencies_hz(group.marker)
        if not (len(frequencies_hz) or self._classifier):
            reason = "the marker's frequency is near the mains, or outside the source's band"
            return self.withheld("poor_signal", reason, group.quality)
        estimator = ResponseEstimator(frequencies_hz, n_samples, self._bandwidth_hz)
        response = estimator.measure(group.trials_uv[:, self._rows])
        entries, unlocked_hz = [], []
        for column, hz in enumerate(frequencies_hz.tolist()):
            row = int((response.phase_p * response.snr_p)[:, column].argmin())
            best = self._corrected(Response(*(x[row, column] for x in response)))
            entries.append({"frequency_hz": hz, "electrode": self._electrodes[row], **_entry(best)})
            if _is_unlocked(best):
                unlocked_hz.append(hz)
        return {
            **scored(group.quality, self._probabilities(group.trials_uv)),
            "trials": len(group.trials_uv),
            "trial_s": round(n_samples / WORKING_RATE_HZ, 3),
            "frequencies": entries,
            "warning": self._warn(unlocked_hz) if unlocked_hz else None,
        }

    def _shortest_gap_s(self, last: Marker) -> float:
        """The least time between markers of the group that `last` closes. It drops them."""
        onsets_s = self._onsets_s[last.text]
        due_s = sorted(x for x in onsets_s if x <= last.time_s)
        self._onsets_s[last.text] = deque((x for x in onsets_s if x > last.time_s), _MOST_ONSETS)
        return float(np.diff(due_s).min(initial=math.inf))

    def _frequencies_hz(self, marker: Marker) -> Floats:
        """The marker's own, and the other markers' as controls. Later markers, which may or may
        not have arrived, do not count."""
        if self._manifest.frequencies_hz:
            return np.array(self._manifest.frequencies_hz)
        known = (text for text, first_s in self._first_s.items() if first_s <= marker.time_s)
        own_hz = frequency_of(marker.text) or USUAL_HZ
        named_hz = dict.fromkeys([own_hz, *filter(None, map(frequency_of, known))])
        kept_hz = [x for x in named_hz if x >= LOWEST_HZ and is_measurable(x, self._bandwidth_hz)]
        return np.sort(kept_hz[:MOST_FREQUENCIES] if own_hz in kept_hz else [])

    def _corrected(self, best: Response) -> Response:
        """Bonferroni, for having picked the best electrode. It holds however they correlate."""
        phase_p, snr_p = np.minimum(len(self._rows) * np.array([best.phase_p, best.snr_p]), 1)
        return best._replace(phase_p=phase_p, snr_p=snr_p)

    def _probabilities(self, trials_uv: Floats) -> dict[str, float] | None:
        if not self._classifier:
            return None
        probabilities = self._classifier.probabilities(self._transform(trials_uv)[None])[0]
        return dict(zip(self._manifest.classes, probabilities.tolist(), strict=True))

    def _warn(self, unlocked_hz: list[float]) -> str:
        warning = (
            f"There is power at {', '.join(f'{hz:g}' for hz in unlocked_hz)} Hz, but its phase "
            "differs from trial to trial: the stimulus probably jitters against its marker. Rely "
            "on snr, and take markers from the stimulus itself."
        )
        self._log_once("jitter", warning)
        return warning

    def _log_once(self, topic: str, warning: str) -> None:
        if topic not in self._logged:
            self._logged.add(topic)
            log.warning("%s", warning)


def _entry(best: Response) -> Message:
    return {
        "phase_coherence": round(float(best.phase_coherence), 3),
        "phase_p": float(f"{best.phase_p:.3g}"),
        "snr": round(float(best.snr), 3),
        "snr_p": float(f"{best.snr_p:.3g}"),
        "amplitude_uv": round(float(best.amplitude_uv), 3),
    }


def _is_unlocked(best: Response) -> bool:
    """A few trials cannot show locking by their p-value, so averaging must cost power too."""
    is_cancelled = best.coherent_snr < _LOCKED_SHARE * (best.snr - 1)
    return bool(best.snr_p < _POWER_P and best.phase_p > _PHASE_P and is_cancelled)
