"""The `Scorer` that each kind of estimate implements, and the `ModelRunner` that calls it.

To add a kind, subclass `Scorer`, or `TrialScorer` if markers start its trials, and name the class
in a row of `cogmeter.kinds.KINDS`.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

from cogmeter.dsp.filters import bandwidth_hz
from cogmeter.dsp.preprocessing import Hop
from cogmeter.eeg import Marker, Message, SignalInfo
from cogmeter.errors import UserError
from cogmeter.features.trials import Group, Lost, TrialGroups
from cogmeter.kinds import KINDS, resolve
from cogmeter.models.bundle import Model
from cogmeter.models.layouts import Placement, best_layout
from cogmeter.models.manifest import Layout
from cogmeter.scoring.events import State
from cogmeter.scoring.feature_options import FeatureOptions
from cogmeter.scoring.trust import TrustTracker

log = logging.getLogger(__name__)

SittingStart = Literal["wearing", "request", "once"]
"""A sitting starts whenever the headset is put on, only when asked for, or at the first signal."""

_FEWEST_ELECTRODES = 4


@dataclass(frozen=True)
class ScoringOptions:
    """The keywords of `Pipeline` that never change. Each kind reads those that it needs."""

    estimates_per_second: int = 4
    sittings: SittingStart = "wearing"
    screening: bool = False
    window_s: float | None = None
    """The length of the sliding window. None leaves each model its own."""
    baseline_seconds: float = 60.0
    mains_hz: int | None = None
    fixed_baseline: bool = False
    """The zero point stays at the baseline, even in a model that would track it."""
    features: FeatureOptions | None = None


class Estimate(NamedTuple):
    """A scorer's result: its time in seconds, and its message's fields without the headers."""

    t: float
    fields: Message


class Scorer(ABC):
    """Turns hops and markers into estimates, for one model in one session.

    Making one raises `UserError` if the model cannot use the source.
    """

    SCORES: ClassVar[tuple[str, ...]]
    """The fields, beside `probabilities`, that are null while an estimate is withheld."""
    note: str
    """A sentence for the log, on how the model uses this source."""

    @abstractmethod
    def __init__(self, model: Model, info: SignalInfo, options: ScoringOptions) -> None: ...

    @abstractmethod
    def push(self, hop: Hop) -> list[Estimate]:
        """Takes the next hop, and returns the estimates that it completes."""

    def mark(self, marker: Marker) -> list[Estimate]:
        """Takes a marker, and returns the estimates whose signal has already arrived."""
        return []

    def give_up(self, t: float, reason: str) -> list[Estimate]:
        """An estimate for whatever waits for signal up to `t`, which is infinite at the end."""
        return []

    def after_sleep(self, slept_s: float) -> list[Estimate]:
        """An estimate for whatever cannot go on after the computer has slept."""
        return []

    def report_to(self, tracker: TrustTracker) -> None:
        """Starts a session in the tracker of a kind that measures load, before the first hop."""
        return

    def retake_baseline(self) -> None:
        """Drops what was learnt about the wearer."""
        return

    def state(self, model_name: str) -> State | None:
        """What it remembers beyond the baseline and the window, for a recording that starts now."""
        return None

    def restore(self, state: State, shift_s: float) -> None:
        """Takes over an untrusted `state`, `shift_s` later. Raises `ValueError` if it is unfit."""
        return

    def start_sitting(self) -> None:
        """Begins a sitting in place of any in progress, if this kind has sittings."""
        return

    def cancel_sitting(self) -> None:
        """Drops the sitting in progress without a message, if there is one."""
        return

    @property
    def sitting_progress(self) -> float | None:
        """0 to 1 while a sitting runs, and otherwise None."""
        return None

    @classmethod
    def withheld(cls, state: str, reason: str, quality: float = 0.0) -> Message:
        """The fields of an estimate in the state `poor_signal` or `no_signal`."""
        scores = dict.fromkeys(("probabilities", *cls.SCORES))
        return {"state": state, "reason": reason, "quality": round(quality, 3), **scores}


def scored(quality: float, probabilities: dict[str, float] | None) -> Message:
    """The fields of every `ok` estimate. A model that only measures has no probabilities."""
    return {
        "state": "ok",
        "reason": None,
        "quality": round(quality, 3),
        "probabilities": probabilities and {x: round(p, 6) for x, p in probabilities.items()},
    }


def choose_layout(model: Model, info: SignalInfo) -> tuple[Layout, Placement, str]:
    """The layout that suits a source best, its stand-in electrodes, and a note for the log.

    Raises `UserError` if the source has too few electrodes, or too little bandwidth.
    """
    manifest = model.manifest
    if bandwidth_hz(info) < manifest.features.highest_hz:
        raise UserError(
            f"the model '{model.name}' needs EEG up to {manifest.features.highest_hz:g} Hz, "
            f"and this source delivers {bandwidth_hz(info):.0f} Hz at {info.rate_hz:g} samples "
            "a second. Raise the amplifier's rate, or train a model on this device."
        )
    fewest = min(_FEWEST_ELECTRODES, *(len(layout.channels) for layout in manifest.layouts))
    if len(info.channels) < fewest:
        raise UserError(
            f"the model '{model.name}' needs at least {fewest} electrodes, and this source "
            f"has {', '.join(info.channels)}. Name more with --montage, or train a model on "
            "this device."
        )
    index, placement = best_layout([x.channels for x in manifest.layouts], info.channels)
    layout = manifest.layouts[index]
    note = f"model '{model.name}' uses its layout '{layout.name}'"
    placement = placement.suited(manifest.features)
    if not manifest.features.takes_stand_ins and (missing := placement.missing):
        if len(missing) > manifest.features.most_filled_share * len(layout.channels):
            raise UserError(
                f"the model '{model.name}' needs {', '.join(missing)}, and this source has "
                f"{', '.join(info.channels)}. Name them with --montage, or use a network that "
                "was trained on these electrodes."
            )
        note += f". This source lacks {', '.join(missing)}: it gets the neighbours' signal there"
    if not placement.is_close:
        note += (
            f" ({' '.join(layout.channels)}), which is far from these electrodes: its "
            "measured accuracy does not hold. Train a model on this device."
        )
    return layout, placement, note


class TrialScorer(Scorer):
    """The base of marker-locked kinds. It gives one estimate for each group of trials."""

    def __init__(self, groups: TrialGroups) -> None:
        self._groups = groups
        self._has_failed = False

    @abstractmethod
    def starts_trial(self, text: str) -> bool:
        """Whether the model scores the signal after such a marker."""

    @abstractmethod
    def score(self, group: Group) -> Message:
        """The fields of one estimate, from clean trials whose markers have the same text."""

    def time_s(self, group: Group | Lost) -> float:
        """The estimate's `t`, which is the marker's time unless a kind overrides this."""
        return group.marker.time_s

    def mark(self, marker: Marker) -> list[Estimate]:
        return self._estimates(self._groups.mark(marker)) if self.starts_trial(marker.text) else []

    def push(self, hop: Hop) -> list[Estimate]:
        return self._estimates(self._groups.push(hop))

    def give_up(self, t: float, reason: str) -> list[Estimate]:
        return self._estimates(self._groups.give_up(t, reason))

    def _estimates(self, groups: Sequence[Group | Lost]) -> list[Estimate]:
        return [
            Estimate(self.time_s(x), {"event": x.marker.text, **self._score_or_withhold(x)})
            for x in groups
        ]

    def _score_or_withhold(self, group: Group | Lost) -> Message:
        """A failure costs one marker its score, and never its message."""
        if isinstance(group, Lost):
            return self.withheld(group.state, group.reason)
        try:
            return self.score(group)
        except Exception as error:
            if not self._has_failed:
                log.exception("A model failed on a trial, and is tried on the next")
            self._has_failed = True
            return self.withheld("poor_signal", f"the model failed: {type(error).__name__}")


def scorer_class(model: Model) -> type[Scorer]:
    """Imports the scorer that `KINDS` names for a model."""
    scorer: type[Scorer] = resolve(KINDS[model.kind].scorer)
    return scorer


def withheld_window(model: Model, state: str, reason: str, baseline_progress: float) -> Message:
    """The fields of a sliding-window estimate that its scorer could not be asked for."""
    return {**scorer_class(model).withheld(state, reason), "baseline": round(baseline_progress, 4)}


class ModelRunner:
    """Runs one model's scorer in one session, so that its failure cannot stop the other models.

    A sliding-window model that cannot score says why at every hop.
    """

    def __init__(self, model: Model, info: SignalInfo, options: ScoringOptions) -> None:
        self.model = model
        self.refusal: str | None = None
        """Why the model cannot work with this source at all."""
        self.scorer: Scorer | None = None
        self._has_failed = False
        try:
            self.scorer = scorer_class(model)(model, info, options)
        except UserError as error:
            self.refusal = str(error)

    def log_start(self) -> None:
        """Logs how the model uses the source, or why it cannot."""
        if self.scorer:
            log.info("%s", self.scorer.note)
        else:
            log.warning("The model '%s' is not running: %s", self.model.name, self.refusal)

    def push(self, hop: Hop) -> list[Estimate]:
        """`Scorer.push`, with an exception turned into a withheld estimate."""
        if self.scorer is None:
            return self._withhold(hop, str(self.refusal))
        try:
            return self.scorer.push(hop)
        except Exception as error:  # from NumPy or ONNX Runtime, on signal that nobody foresaw
            if not self._has_failed:
                log.exception("The model '%s' failed, and is tried at every hop", self.model.name)
            self._has_failed = True
            return self._withhold(hop, f"the model failed: {type(error).__name__}")

    def _withhold(self, hop: Hop, reason: str) -> list[Estimate]:
        if KINDS[self.model.kind].timing != "window":
            return []
        fields = withheld_window(self.model, "poor_signal", reason, hop.baseline_progress)
        return [Estimate(hop.newest_time_s, fields)]


def runners_for(
    models: Sequence[Model], info: SignalInfo, options: ScoringOptions
) -> list[ModelRunner]:
    """A runner for each model. Raises `UserError` only if the source would give nothing."""
    runners = [ModelRunner(model, info, options) for model in models]
    if runners and not options.features and all(runner.refusal for runner in runners):
        raise UserError(runners[0].refusal)
    return runners
