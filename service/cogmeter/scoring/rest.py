"""The kind `rest`: starts and ends resting sittings, and gives one message for each.

A sitting ends at 180 s of usable signal, after 5 minutes, after 60 s of unusable signal, or 8 s
after the stream stops. With under 30 s, its state is `poor_signal` or `no_signal`, and its `reason`
is the most common fault. Its `quality` is the share of good electrodes times the share of time
used. Screening uses the largest layout whose electrodes the device has by name, and at most 15% of
them may be bad.

Stimuli, or a computer that sleeps, interrupt a sitting. It then fails unless it was half done. One
that nobody asked for is dropped when stimuli come, since the headset was put on for those.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence

from cogmeter.dsp.filters import HOP_S, bandwidth_hz
from cogmeter.dsp.preprocessing import Hop
from cogmeter.eeg import Marker, Message, SignalInfo
from cogmeter.errors import UserError
from cogmeter.features.resting import (
    HIGHEST_HZ,
    LONGEST_S,
    TEN_TWENTY,
    WANTED_CLEAN_S,
    RestSettings,
    SittingSpectra,
    indicators,
)
from cogmeter.models.bundle import Model
from cogmeter.models.layouts import place
from cogmeter.models.manifest import Layout
from cogmeter.scoring.scorer import Estimate, Scorer, ScoringOptions, scored
from cogmeter.scoring.stimuli import StimulusWatch

_ENDING_SILENCE_S = 8.0
_TAKEN_OFF_S = 60.0
"""After this long without usable signal, the next starts a new session."""
_LONGEST_SLEEP_S = 300.0
"""After a shorter sleep of the computer, the headset is taken to have stayed on."""
_FEWEST_INTERRUPTED_S = WANTED_CLEAN_S // 2
_FEWEST_ELECTRODES = 4
MOST_LOST_SHARE = 0.15
"""A layout's accuracy holds while no more than this share of its electrodes is bad."""
_CAVEAT = "a research indicator, not a diagnosis"
_TOO_MUCH_DELTA = (
    "over {:.0%} of the power lies under 4 Hz, which is unlike the recordings that the model "
    "learnt from; poor contact, sweat or a pulse can cause this, so adjust the electrodes and "
    "repeat the sitting, and show the recording to a clinician if it stays so"
)
_ADVICE = {
    "eyes_open_s": "{} seconds were left out because your eyes seemed to be open. "
    "Keep them closed, and stay awake, until the sitting ends.",
    "drowsy_s": "{} seconds were left out because you seemed to be drowsy. "
    "Sit upright, at a time of day when you are wide awake.",
}
# Open eyes that do not blink look like weak alpha, and only the wearer knows which it was.
_NO_ALPHA = (
    "The recording does not show whether your eyes were closed. "
    "If they were open, repeat the sitting with them closed."
)


def sitting_channels(channels: Sequence[str], wanted: Iterable[str] = ()) -> list[int]:
    """Chooses the columns that a sitting keeps.

    A device with 19 electrodes or fewer keeps them all. A larger cap keeps those nearest to the
    10-20 positions, and the `wanted` ones.
    """
    if len(channels) <= len(TEN_TWENTY):
        return list(range(len(channels)))
    nearest = {x for x in place(TEN_TWENTY, channels).columns if x is not None}
    return sorted(nearest | {channels.index(name) for name in wanted if name in channels})


def _advice(sitting: SittingSpectra, features: Message | None) -> str | None:
    """What the wearer is told about open eyes and drowsiness."""
    left_out = sitting.left_out
    sentences = [x.format(left_out[key]) for key, x in _ADVICE.items() if left_out[key]]
    if not sentences and features and features["peak_alpha_hz"] is None:
        return _NO_ALPHA
    return " ".join(sentences) or None


class RestScorer(Scorer):
    """Reports a sitting's spectral indicators, and with `screening` its class probabilities."""

    SCORES = ("features", "screening")

    def __init__(self, model: Model, info: SignalInfo, options: ScoringOptions) -> None:
        if len(info.channels) < _FEWEST_ELECTRODES or bandwidth_hz(info) < HIGHEST_HZ:
            raise UserError(
                f"a resting sitting needs {_FEWEST_ELECTRODES} electrodes and EEG up to "
                f"{HIGHEST_HZ:g} Hz, and this source has {', '.join(info.channels)} up to "
                f"{bandwidth_hz(info):.0f} Hz. Name more with --montage, or raise the rate."
            )
        start, screening = options.sittings, options.screening
        self._model, self._info, self._start, self._screening = model, info, start, screening
        suitable = [x for x in model.manifest.layouts if set(x.channels) <= set(info.channels)]
        self._layout: Layout | None = max(suitable, key=lambda x: len(x.channels), default=None)
        self._classifier = model.classifier(self._layout) if self._layout and screening else None
        wanted = self._layout.channels if self._layout else ()
        self._columns = sitting_channels(info.channels, wanted)
        self.note = f"model '{model.name}' measures resting sittings"
        if screening and not self._layout:
            self.note += ", without probabilities: it was not validated on these electrodes"
        self._most_used_s = 0
        """Progress never steps back, even when earlier seconds come to be left out."""
        self._sitting = None if start == "request" else self._new_sitting()
        self._was_requested = False
        self._silent_since_s: float | None = None
        self._unusable_s = 0.0
        self._last_time_s: float | None = None
        """The newest sample's time; or, with none since a request, when silence was reported."""
        self._awake_at_s = math.inf
        """The last time at which signal or silence was reported. Nobody reports during a sleep."""
        self._stimulus_watch = StimulusWatch()
        self._stimuli_s: deque[float] = deque(maxlen=1000)
        """The times of the stimuli whose signal has not come yet."""

    def start_sitting(self) -> None:
        self._sitting, self._was_requested = self._new_sitting(), True
        self._unusable_s = 0.0
        self._stimuli_s.clear()
        if self._silent_since_s is not None:
            self._last_time_s = None

    def cancel_sitting(self) -> None:
        self._sitting, self._was_requested = None, False

    @property
    def sitting_progress(self) -> float | None:
        sitting = self._sitting
        if sitting is None or not (sitting.clean_s or self._was_requested):
            return None
        return max(self._most_used_s / WANTED_CLEAN_S, sitting.elapsed_s / LONGEST_S)

    def mark(self, marker: Marker) -> list[Estimate]:
        if self._stimulus_watch.is_stimulus(marker):
            self._stimuli_s.append(marker.time_s)
        return []

    def after_sleep(self, slept_s: float) -> list[Estimate]:
        estimates = []
        if self.sitting_progress is not None:
            estimates = self._interrupt(
                f"for {slept_s:.0f} s, as when the computer sleeps. Keep the computer awake"
            )
        if slept_s > _LONGEST_SLEEP_S:
            self._restart_after_absence(slept_s)
        return estimates

    def push(self, hop: Hop) -> list[Estimate]:
        estimates = []
        if hop.is_first and self._start != "once":
            estimates = self.give_up(float(hop.times_s[0]), "the signal stopped")
        self._last_time_s = self._awake_at_s = hop.newest_time_s
        self._silent_since_s = None
        while self._stimuli_s and self._stimuli_s[0] <= hop.times_s[-1]:
            self._stimuli_s.popleft()
            if self._was_requested or (self._sitting and self._start == "once"):
                estimates += self._interrupt("by sounds or other stimuli. Rest without them")
            self.cancel_sitting()
        self._unusable_s = self._unusable_s + HOP_S if hop.quality.problem else 0.0
        if self._sitting:
            self._sitting.push(hop, is_timed=self._was_requested)
            self._most_used_s = max(self._most_used_s, self._sitting.used_s)
            is_off = self._start != "once" and self._unusable_s >= _TAKEN_OFF_S
            if self._sitting.is_over or (is_off and self.sitting_progress is not None):
                estimates += self._end("poor_signal")
        self._restart_after_absence(self._unusable_s)
        return estimates

    def give_up(self, t: float, reason: str) -> list[Estimate]:
        if t == math.inf:
            # A file always gets its answer; a headset that lay idle has had no sitting.
            if self._start == "once" and self._sitting:
                return self._end("poor_signal")
            has_begun = self.sitting_progress is not None and self._last_time_s is not None
            return self._end("poor_signal") if has_begun else []
        if self._last_time_s is None:
            self._last_time_s = self._silent_since_s = t
        if self._silent_since_s is None:  # a fast replay's stamps run ahead of the clock
            self._silent_since_s = min(self._last_time_s, t)
        estimates = []
        if (slept_s := t - self._awake_at_s) >= _ENDING_SILENCE_S:
            estimates = self.after_sleep(slept_s)
            self._silent_since_s += slept_s
        self._awake_at_s = max(self._awake_at_s, t)
        silent_s = t - self._silent_since_s
        if silent_s >= _ENDING_SILENCE_S and self.sitting_progress is not None:
            # A carer reads this, and `reason` is about streams and the network.
            estimates += self._end("no_signal", "the headset stopped sending: ")
        self._restart_after_absence(self._unusable_s + silent_s)
        return estimates

    def _restart_after_absence(self, absent_s: float) -> None:
        if self._sitting is None and self._start == "wearing" and absent_s >= _TAKEN_OFF_S:
            self._sitting = self._new_sitting()

    def _new_sitting(self) -> SittingSpectra:
        self._most_used_s = 0
        return SittingSpectra([self._info.channels[x] for x in self._columns], self._columns)

    def _interrupt(self, how: str) -> list[Estimate]:
        is_enough = self._sitting and self._sitting.used_s >= _FEWEST_INTERRUPTED_S
        return self._end("poor_signal", failure=None if is_enough else f"it was interrupted {how}")

    def _end(
        self, state_if_failed: str, cause: str = "", failure: str | None = None
    ) -> list[Estimate]:
        sitting = self._sitting
        assert sitting is not None
        self.cancel_sitting()
        spectra = failure or sitting.result()
        if isinstance(spectra, str):
            fields = self.withheld(state_if_failed, cause + spectra)
        else:
            probabilities, screening = self._screen(sitting)
            fields = scored(spectra.quality, probabilities)
            fields |= {"features": indicators(spectra), "screening": screening}
        fields |= {"left_out": sitting.left_out, "advice": _advice(sitting, fields["features"])}
        return [Estimate(self._last_time_s or 0.0, {**fields, "device": self._device()})]

    def _screen(self, sitting: SittingSpectra) -> tuple[dict[str, float] | None, str]:
        """Probabilities or None, and a sentence on them."""
        if not self._screening:
            return None, "off"
        if self._layout is None or self._classifier is None:
            return None, "the model was not validated on these electrodes"
        manifest, channels = self._model.manifest, self._layout.channels
        spectra = sitting.result(channels)
        if isinstance(spectra, str) or len(spectra.channels) < (1 - MOST_LOST_SHARE) * len(
            channels
        ):
            return None, "too many of the model's electrodes were bad"
        assert isinstance(manifest.features, RestSettings)
        if manifest.features.has_too_much_delta(spectra):
            return None, _TOO_MUCH_DELTA.format(manifest.features.most_delta_share)
        result = self._classifier.probabilities(manifest.features.features(spectra, channels)[None])
        probabilities = dict(zip(manifest.classes, result[0].tolist(), strict=True))
        caveat = _CAVEAT
        if manifest.validation(self._layout).measured_on:
            caveat += "; it may be far off: it was tested on a gel cap, never on this headset"
        return probabilities, caveat

    def _device(self) -> Message:
        return {"profile": self._info.device, "electrodes": list(self._info.channels)}
