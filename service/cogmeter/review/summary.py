"""Sums up one recording's messages as they come, and keeps none of them."""

import heapq
import math
import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cogmeter.dsp.filters import HOP_S, HOPS_PER_SECOND, WORKING_RATE_HZ, bandwidth_hz
from cogmeter.dsp.preprocessing import Hop
from cogmeter.eeg import Floats, Message
from cogmeter.kinds import KINDS, has_load
from cogmeter.review.conditions import ConditionTimeline, labelled_spans, ratings_of_labelled_time
from cogmeter.review.events import ValuedSpan
from cogmeter.review.fixed_baseline import FixedBaseline
from cogmeter.review.wearers import origin_of
from cogmeter.scoring import events
from cogmeter.scoring.labels import UNDONE, BlockCollector, EndedBlock, LabelRules, ScoredWindow
from cogmeter.scoring.levels import grade_of, load_of
from cogmeter.scoring.pipeline import Pipeline
from cogmeter.scoring.trust import Trust
from cogmeter.sources.recordings import Recording

BANDS_HZ = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30)}
CHART_POINTS = 600
_MOST_STRETCHES = 5
_LONGEST_STEP_S = 1.1
"""Estimates come at least once a second, so a longer step is a gap in the signal."""
_SHORTEST_KEPT_BLOCK_S = 2.0
_SHORTEST_POINT_S = 1.0
_FILTER_MEMORY_S = 0.5
LEAST_TESTED_S = 2.0
"""A block is tested if it has this much of scored estimates whose window lies within it."""
_RESTFUL = re.compile(
    r"(?<![a-z])(rest(ing)?|baseline|idle|relax(ed)?|easy|low|fixation|eyes.?(open|closed))(?![a-z])"
)


@dataclass
class Tally:
    """The sums of some estimates."""

    n_estimates: int = 0
    n_scored: int = 0
    n_high: int = 0
    load_sum: float = 0.0
    n_blocks: int = 0
    drift_sum: float = 0.0

    def add(self, estimate: Message | None) -> None:
        self.n_estimates += 1
        if estimate and estimate["state"] == "ok":
            self.n_scored += 1
            self.n_high += estimate["level"] == "high"
            self.load_sum += estimate["load"]
            self.drift_sum += estimate["drift"]

    @property
    def mean_drift(self) -> float | None:
        return self.drift_sum / self.n_scored if self.n_scored else None

    @property
    def mean_load(self) -> float | None:
        return self.load_sum / self.n_scored if self.n_scored else None

    @property
    def loads(self) -> Message:
        share_high = self.n_high / self.n_scored if self.n_scored else None
        return {"mean_load": self.mean_load, "share_high": share_high}

    def figures(self, step_s: float) -> Message:
        """The contract's figures of a condition, for estimates that are `step_s` seconds apart."""
        return {
            "blocks": self.n_blocks,
            "seconds": self.n_estimates * step_s,
            **self.loads,
            "share_withheld": 1 - self.n_scored / self.n_estimates,
        }


@dataclass
class Run:
    """Estimates in a row: a block of one condition, a stretch of high load, or a baseline."""

    condition: str | None
    start_s: float
    stop_s: float
    whole: Tally = field(default_factory=Tally)
    fixed: Tally = field(default_factory=Tally)
    """The same on the fixed baseline."""
    tested: Tally = field(default_factory=Tally)
    """Those of `fixed` after the baseline, from `settled_s` on."""
    settled_s: float = -math.inf
    """From this time on, an estimate's window lies within the run."""

    def add(self, estimate: Message, fixed: Message | None) -> None:
        self.stop_s = estimate["t"]
        self.whole.add(estimate)
        self.fixed.add(fixed)
        if estimate["baseline"] >= 1 and estimate["t"] >= self.settled_s:
            self.tested.add(fixed)


@dataclass
class Baseline(Run):
    """The estimates that came while one baseline was gathered."""

    is_retaken: bool = False
    conditions: Counter[str] = field(default_factory=Counter)
    """How many scored estimates each condition had in it."""


def fault_of(reason: str) -> str:
    """The reason for a withheld estimate, without the electrodes that it names or counts."""
    return re.sub(r" on [^:]*(?=: )| \(the baseline waits.*", "", reason)


class BandPower:
    """The geometric mean of band power over clean seconds and usable electrodes, by condition."""

    def __init__(self, timeline: ConditionTimeline, highest_hz: float) -> None:
        self._timeline = timeline
        self._bands_hz = {name: x for name, x in BANDS_HZ.items() if x[1] <= highest_hz}
        self._taper = np.hanning(WORKING_RATE_HZ + 1)[:-1, None]
        self._second: list[Hop] = []
        self._log_sums: dict[str | None, Floats] = {}
        self._n_seconds: Counter[str | None] = Counter()

    def add(self, hop: Hop) -> None:
        if hop.is_first or hop.quality.problem:
            self._second = []
        if not hop.quality.problem:
            self._second.append(hop)
        if len(self._second) < HOPS_PER_SECOND:
            return
        hops, self._second = self._second, []
        condition = self._timeline.at(hops[0].times_s[0])
        usable = np.logical_and.reduce([x.quality.usable for x in hops])
        if condition != self._timeline.at(hops[-1].times_s[-1]) or not usable.any():
            return
        samples_uv = np.concatenate([x.samples_uv for x in hops])[:, usable]
        spectrum = np.fft.rfft((samples_uv - samples_uv.mean(axis=0)) * self._taper, axis=0)
        # One second gives one row for each hertz.
        power_uv2 = 2 * np.abs(spectrum) ** 2 / (WORKING_RATE_HZ * np.sum(self._taper**2))
        bands_uv2 = np.array([power_uv2[a:b].sum(axis=0) for a, b in self._bands_hz.values()])
        if bands_uv2.size:
            logs = np.log(np.maximum(bands_uv2, 1e-12)).mean(axis=1)
            self._log_sums[condition] = self._log_sums.get(condition, 0.0) + logs
            self._n_seconds[condition] += 1

    def of(self, condition: str | None) -> dict[str, float]:
        """The power in µV² by band. It is empty for a condition with no clean second."""
        if condition not in self._log_sums:
            return {}
        power_uv2 = np.exp(self._log_sums[condition] / self._n_seconds[condition])
        return dict(zip(self._bands_hz, power_uv2.tolist(), strict=True))


class Electrode(NamedTuple):
    """One electrode's quality over a recording."""

    share_usable: float
    faults: dict[str, float]
    """The share of seconds in which each fault occurred, the commonest first."""


class RecordingSummary:
    """What the report says of one recording, for the first workload model that runs.

    Only its lists of blocks grow, with the markers, and the loads if there are `measures`.
    `window_s` is the model's: `read` follows a later model, unless `is_window_fixed`. What is named
    `fixed` is on the fixed baseline.
    """

    def __init__(
        self,
        recording: Recording,
        person: str,
        timeline: ConditionTimeline,
        rules: LabelRules,
        window_s: float,
        *,
        is_window_fixed: bool,
    ) -> None:
        self.name, self.person, self.info = recording.path.name, person, recording.info
        self.duration_s, self.unix_start_s = recording.duration_s, recording.unix_start_s
        self.notes, self.window_s = list(recording.notes), window_s
        self.origin = origin_of(recording)
        self.splits: Sequence[events.Split] = ()
        self.timeline, self._rules, self._is_window_fixed = timeline, rules, is_window_fixed
        self.has_named_baseline = False
        """Whether a manifest says where the baseline is."""
        self.band_power = BandPower(self.timeline, bandwidth_hz(recording.info))
        self.is_tracked = False
        """Whether a model tracked the zero point. If none did, what is `fixed` is the same."""
        self.whole, self.fixed = Tally(), Tally()
        self.conditions: defaultdict[str, Tally] = defaultdict(Tally)
        self.fixed_conditions: defaultdict[str, Tally] = defaultdict(Tally)
        self.blocks: list[Run] = []
        self.baselines: list[Baseline] = []
        self.too_short: Counter[str] = Counter()
        """How many blocks of each condition are shorter than `shortest_block_s`."""
        self.point_s = max(recording.duration_s / CHART_POINTS, _SHORTEST_POINT_S)
        self.points = [Tally() for _ in range(math.ceil(recording.duration_s / self.point_s))]
        self.fixed_points = [Tally() for _ in self.points]
        self.marked_points = {self._point_at(x.time_s) for x in recording.markers}
        self.reasons: Counter[str] = Counter()
        self.models: dict[str, Trust] = {}
        """Each model's last trust, in the order in which they ran."""
        self.trust_levels: Counter[str] = Counter()
        self.labelled: list[EndedBlock] = []
        self.label_status: Message = {}
        self._steps: Counter[int] = Counter()
        self._last: Message | None = None
        self._block: Run | None = None
        self._stretch: Run | None = None
        self._stretches: list[Run] = []
        self._n_reports: Counter[str] = Counter()
        self._usable: defaultdict[str, float] = defaultdict(float)
        self._faults: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._labels = [(x.time_s, y) for x in recording.markers if (y := rules.label_of(x.text))]
        spans = labelled_spans(recording.markers, rules)
        self._uncounted = {x.start_s: UNDONE for x in spans if x.is_undone}
        """Why some labelled blocks do not count, by the time at which each began."""
        self._undone_ratings_s = [
            x.stop_s for x in spans if x.is_undone and x.stop_s == x.marker[0]
        ]
        self.measures: dict[str, list[ValuedSpan]] = {}
        if len(ratings := ratings_of_labelled_time(recording.markers, rules)) > 1:
            self.measures["rating"] = [ValuedSpan(x.start_s, x.stop_s, x.level) for x in ratings]
            self.notes.append("The measure “rating” has the ratings of time that had a label.")
        kept = (x for x in spans if not x.is_undone and x.stop_s - x.start_s >= HOP_S)
        self.labels = [ValuedSpan(x.start_s, x.stop_s, x.level) for x in kept]
        self.scored_times_s, self.scored_loads = array("d"), array("d")
        self._collector = BlockCollector(window_s, HOPS_PER_SECOND)

    def read(self, messages: Iterable[Message], pipeline: Pipeline, fixed: FixedBaseline) -> None:
        """Takes all of the recording's messages, and band power from the pipeline's signal.

        The messages must be made as they are read, from chunks no longer than
        `Pipeline.recent_hops`.
        """
        starts_s = (x.start_s for spans in self.measures.values() for x in spans)
        self.marked_points |= set(map(self._point_at, starts_s))
        for time_s, label in self._labels:
            self._collector.label(time_s, label)
        pipeline.listeners += (self._on_change,)
        hops_until_s = 0.0  # A recording may bring signal from before its start.
        for message in messages:
            if message["t"] > hops_until_s + HOP_S / 2:
                hops_until_s = self._take_hops(pipeline.recent_hops(), hops_until_s)
            if message["kind"] == "quality":
                self._add_quality(message)
            elif has_load(message):
                model = next(x for x in pipeline.models if KINDS[x.kind].measures_load)
                if message["model"] == model.name:
                    if not self._is_window_fixed:
                        self.window_s = max(self.window_s, model.manifest.window_s)
                    self.is_tracked |= fixed.is_tracked(model.name)
                    self._add_estimate(message, fixed.take(message))
                    self.models[model.name] = pipeline.trust_in(model)
        pipeline.listeners = tuple(x for x in pipeline.listeners if x != self._on_change)
        self._end_block()
        self._end_stretch()
        self._collector.label(max([self.duration_s, *(t for t, _ in self._labels[-1:])]), "none")
        self._end_labelled_blocks(math.inf)
        for model in (x for x in pipeline.models if x.name in self.models):
            self.models[model.name] = pipeline.trust_in(model)
            self.label_status = pipeline.label_status()[model.name]

    @property
    def step_s(self) -> float:
        """The usual time between two estimates."""
        return HOP_S * (self._steps.most_common(1)[0][0] if self._steps else 1)

    @property
    def shortest_block_s(self) -> float:
        """A shorter block cannot be tested."""
        return self.window_s + _FILTER_MEMORY_S + LEAST_TESTED_S

    def is_restful(self, condition: str) -> bool:
        """Whether the condition's label, or else its name, says that it is low load."""
        if load := load_of(self._rules.label_of(condition) or "none"):
            return grade_of(load.level) == 0
        return bool(_RESTFUL.search(condition.casefold()))

    @property
    def high_stretches(self) -> list[Run]:
        """The longest runs of the level `high`, the longest first."""
        return self._stretches

    @property
    def electrodes(self) -> dict[str, Electrode]:
        return {
            name: Electrode(
                self._usable[name] / n, {x: k / n for x, k in self._faults[name].most_common()}
            )
            for name, n in self._n_reports.items()
        }

    def _on_change(self, change: events.Change) -> None:
        """A block that was spoilt before the file began does not count in it either."""
        if isinstance(change, events.Restored) and self._last is None:
            block, waiting = change.state.collector.open, change.state.collector.waiting
            if block and block.spoilt_by and not waiting:
                self._uncounted |= {t: block.spoilt_by for t, _ in self._labels if t < HOP_S}

    def _point_at(self, time_s: float) -> int:
        return min(max(int(time_s / self.point_s), 0), len(self.points) - 1)

    def _take_hops(self, hops: Sequence[Hop], after_s: float) -> float:
        # Hops of an earlier file of the session may still lie before this file's.
        earlier = (i for i in range(1, len(hops)) if hops[i].times_s[0] < hops[i - 1].times_s[0])
        for hop in hops[max(earlier, default=0) :]:
            if hop.newest_time_s > after_s:
                self.band_power.add(hop)
                after_s = hop.newest_time_s
        return after_s

    def _add_quality(self, report: Message) -> None:
        for name, electrode in report["channels"].items():
            self._n_reports[name] += 1
            self._usable[name] += electrode["quality"]
            if electrode["reasons"]:
                self._faults[name].update(electrode["reasons"])

    def _add_estimate(self, estimate: Message, fixed: Message | None) -> None:
        t, last, self._last = estimate["t"], self._last, estimate
        condition, is_scored = self.timeline.at(t), estimate["state"] == "ok"
        follows = last is not None and t - last["t"] < _LONGEST_STEP_S
        if last and follows:
            self._steps[max(round((t - last["t"]) / HOP_S), 1)] += 1
        self.whole.add(estimate)
        self.fixed.add(fixed)
        self.points[self._point_at(t)].add(estimate)
        self.fixed_points[self._point_at(t)].add(fixed)
        self.trust_levels[estimate["trust"]] += 1
        if not is_scored:
            self.reasons[fault_of(estimate["reason"])] += 1

        if self._block and self._block.condition != condition:
            self._end_block()
        if condition is not None:
            if self._block is None:
                settled_s = self.timeline.marked_at(t) + self.window_s + _FILTER_MEMORY_S
                self._block = Run(condition, t, t, settled_s=settled_s)
                self.conditions[condition].n_blocks += 1
            self._block.add(estimate, fixed)
            self.conditions[condition].add(estimate)
            self.fixed_conditions[condition].add(fixed)

        if estimate["level"] != "high" or not follows:
            self._end_stretch()
        if estimate["level"] == "high":
            self._stretch = self._stretch or Run(condition, t, t)
            self._stretch.add(estimate, fixed)

        self._end_labelled_blocks(t)
        if estimate["baseline"] < 1:
            is_retaken = last is not None and estimate["baseline"] < last["baseline"]
            if is_retaken:
                self._collector.spoil("a new baseline was taken during it")
            if is_retaken or not self.baselines:
                self.baselines.append(Baseline(condition, t, t, is_retaken=is_retaken))
            self.baselines[-1].add(estimate, fixed)
            if condition is not None and is_scored:
                self.baselines[-1].conditions[condition] += 1
        if is_scored:
            if self.measures or self.labels:
                self.scored_times_s.append(t)
                self.scored_loads.append(estimate["load"])
            self._collector.add(t, ScoredWindow(estimate["load"], 0.0, None))

    def _end_block(self) -> None:
        block, self._block = self._block, None
        if block and block.stop_s + self.step_s < block.settled_s + LEAST_TESTED_S:
            self.too_short[str(block.condition)] += 1
        if block and block.stop_s - block.start_s >= _SHORTEST_KEPT_BLOCK_S:
            self.blocks.append(block)

    def _end_stretch(self) -> None:
        if self._stretch:
            both = [*self._stretches, self._stretch]
            self._stretches = heapq.nlargest(_MOST_STRETCHES, both, lambda x: x.whole.n_estimates)
        self._stretch = None

    def _end_labelled_blocks(self, time_s: float) -> None:
        # The collector is told the rate of estimates, to know how many were withheld.
        self._collector.estimates_per_second = round(1 / self.step_s)
        for event in self._collector.advance(time_s):
            if isinstance(event, EndedBlock):
                mean = self._uncounted.get(event.start_s, event.mean)
                stop_s = event.start_s + event.seconds
                if any(math.isclose(stop_s, x) for x in self._undone_ratings_s):
                    mean = UNDONE
                self.labelled.append(event._replace(mean=mean))
