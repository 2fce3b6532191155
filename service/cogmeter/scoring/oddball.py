"""The kind `oddball`: one measurement of the P300 for each run of targets and standards.

Live, a run ends at the marker `oddball/finish`, or after 30 s without a stimulus, and
`oddball/cancel` drops it. A recording is one run.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cogmeter.dsp.preprocessing import Hop
from cogmeter.eeg import Bools, Floats, Marker, Message, SignalInfo
from cogmeter.features.oddball import (
    FEWEST_TRIALS,
    N_SAMPLES,
    START_S,
    TIMES_S,
    filter_trial,
    measure,
)
from cogmeter.features.trials import Epoch, EpochCutter, Lost
from cogmeter.models.bundle import Model
from cogmeter.scoring.scorer import Estimate, Scorer, ScoringOptions, scored

FINISH, CANCEL = "oddball/finish", "oddball/cancel"
LONGEST_PAUSE_S = 30.0
_LAST_EPOCH_S = 1.0
"""This long after a run's end, its last response has been cut."""
_MOST_LIVE_TRIALS = 5000


@dataclass
class _Run:
    last_marker_s: float
    newest_time_s: float
    trials_uv: list[Floats] = field(default_factory=list)
    usable: list[Bools] = field(default_factory=list)
    is_target: list[bool] = field(default_factory=list)
    lost: Counter[tuple[str, str]] = field(default_factory=Counter)
    """By state and reason."""


class OddballScorer(Scorer):
    """Gathers a run's clean trials, and measures their difference when it ends."""

    SCORES = (
        *("amplitude_uv", "latency_s", "electrode", "p"),
        *("targets", "standards", "difference"),
    )

    def __init__(self, model: Model, info: SignalInfo, options: ScoringOptions) -> None:
        self._events = [x.casefold() for x in model.manifest.events]
        self._channels, self._is_one_run = info.channels, options.sittings == "once"
        self._cutter = EpochCutter(START_S, N_SAMPLES)
        self._run: _Run | None = None
        self._end: Marker | None = None
        target, standard = model.manifest.events
        self.note = f"model '{model.name}' compares the markers '{target}' and '{standard}'"

    def mark(self, marker: Marker) -> list[Estimate]:
        text = marker.text.strip().casefold()
        if text in (FINISH, CANCEL) and not self._is_one_run:
            self._end = self._end or marker._replace(text=text)
        if text not in self._events:
            return []
        return self._take(self._cutter.mark(marker._replace(text=text)))

    def push(self, hop: Hop) -> list[Estimate]:
        return self._take(self._cutter.push(hop)) + self._close_by(hop.times_s[-1] - _LAST_EPOCH_S)

    def give_up(self, t: float, reason: str) -> list[Estimate]:
        return self._take(self._cutter.give_up(t, reason)) + self._close_by(t)

    def _take(self, epochs: Sequence[Epoch | Lost]) -> list[Estimate]:
        estimates = []
        for epoch in epochs:
            time_s = epoch.marker.time_s
            estimates += self._close_by(time_s)
            run = self._run = self._run or _Run(time_s, time_s)
            run.last_marker_s = time_s
            if isinstance(epoch, Lost):
                run.lost[epoch.state, epoch.reason] += 1
                continue
            run.newest_time_s = epoch.newest_time_s
            run.trials_uv.append(filter_trial(epoch.samples_uv))
            run.usable.append(epoch.usable)
            run.is_target.append(epoch.marker.text == self._events[0])
        return estimates

    def _close_by(self, time_s: float) -> list[Estimate]:
        """Ends the run if it is over, once every stimulus before this time has been taken."""
        run, end = self._run, self._end if self._end and self._end.time_s < time_s else None
        if end:
            self._end = None
        if run is None:
            return []
        is_over = abs(time_s - run.last_marker_s) > LONGEST_PAUSE_S
        is_over |= len(run.trials_uv) >= _MOST_LIVE_TRIALS
        if not (end or time_s == math.inf or (is_over and not self._is_one_run)):
            return []
        self._run = None
        return [] if end and end.text == CANCEL else [Estimate(run.newest_time_s, self._score(run))]

    def _score(self, run: _Run) -> Message:
        is_target, usable = np.array(run.is_target, bool), np.array(run.usable, bool)
        n_targets, n_standards = int(is_target.sum()), int((~is_target).sum())
        found = None
        if min(n_targets, n_standards) >= FEWEST_TRIALS:
            found = measure(np.array(run.trials_uv), usable, is_target, self._channels)
        if found is None:
            return self.withheld(*_shortage(run, n_targets, n_standards))

        def by_electrode(values: Floats) -> dict[str, list[float]]:
            return dict(zip(found.electrodes, values.astype(float).round(2).tolist(), strict=True))

        return {
            **scored(
                float(usable.sum() / usable.shape[1] / (len(usable) + run.lost.total())), None
            ),
            "amplitude_uv": round(found.amplitude_uv, 2),
            "latency_s": round(found.latency_s, 3),
            "electrode": found.electrode,
            "p": round(found.p, 4),
            "targets": n_targets,
            "standards": n_standards,
            "difference": {
                "times_s": TIMES_S.tolist(),
                "uv": by_electrode(found.wave_uv),
                "error_uv": by_electrode(found.error_uv),
            },
        }


def _shortage(run: _Run, n_targets: int, n_standards: int) -> tuple[str, str]:
    """The state and the reason of a run with too few clean trials."""
    reason = (
        f"the run has {n_targets} clean targets and {n_standards} clean standards, and needs "
        f"{FEWEST_TRIALS} of each on one electrode"
    )
    if not run.lost:
        return "poor_signal", reason
    [((state, cause), _)] = run.lost.most_common(1)
    reason += f". {run.lost.total()} trials were lost, most of them so: {cause}"
    return ("poor_signal" if run.trials_uv else state), reason
