"""A manifest's recordings as workload examples.

Only the rows labelled `baseline` fill the baseline. `score` goes on until it has enough usable
signal, so the two differ a little when part of such a row is unusable. A block under 14 s counts
from 3.5 s, on windows that start with the block, which `score` cannot equal.
"""

import logging
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from cogmeter.dsp.filters import HOP_S, HOPS_PER_SECOND
from cogmeter.eeg import Bools, Floats
from cogmeter.errors import UserError
from cogmeter.features.extractor import Features, FeatureSettings
from cogmeter.features.windows import FIRST_WINDOW_HOPS
from cogmeter.models.layouts import place
from cogmeter.models.manifest import LONGEST_WINDOW_S, SHORTEST_WINDOW_S
from cogmeter.scoring.workload import WorkloadFeatures
from cogmeter.sources.recordings.text_table import is_missing, is_number, number_in
from cogmeter.training.datasets.amounts import HALVES, Scale, scale_of, with_amounts
from cogmeter.training.datasets.dataset import Dataset, Plotter
from cogmeter.training.datasets.examples import Examples, FeatureSpec, Numbering
from cogmeter.training.datasets.manifest import (
    BASELINE,
    label_numbers,
    order_levels,
    read_manifest,
)
from cogmeter.training.datasets.sessions import (
    PlayedSpan,
    ReadOptions,
    Session,
    plan_sessions,
    play,
)
from cogmeter.training.evaluation.confounds import Confounds

log = logging.getLogger(__name__)

COUNTED_FROM_S = 10.0
"""From this far into a block, the live window lies wholly in it."""
SHORT_BLOCK_S = 14.0
"""A shorter block would have hardly any such estimates, and so is counted on a growing window."""
_SHORTEST_BASELINE_S, _SHORTEST_BLOCK_S = 3.0, 4.0


@dataclass(frozen=True)
class Windows(Examples):
    """Workload examples, none of which holds signal of two blocks.

    From `COUNTED_FROM_S` into a block they are what unbroken playback gives. Before that the window
    starts with the block and grows, so that a short calibration keeps its windows for fitting.
    """

    is_only_for_fitting: Bools = field(kw_only=True)

    @property
    def is_counted(self) -> Bools:
        return ~self.is_only_for_fitting


@dataclass(frozen=True)
class WorkloadDataset(Dataset):
    """Sessions with a baseline, whose blocks are labelled with levels of load."""

    scale: Scale | None = None
    """Where the labels are an amount."""

    settable = ("window_s", "lowest_hz")

    @classmethod
    def open(
        cls, manifest: str | Path, read_options: ReadOptions, classes: Sequence[str] | None = None
    ) -> Self:
        """Reads a manifest. `classes` go from low to high load, by default as their names imply.

        Without `classes`, three or more numbers are an amount.
        """
        sessions = plan_sessions(read_manifest(manifest), read_options)
        blocks = [block for x in sessions for block in x.blocks]
        numbers = label_numbers(x.label for x in blocks if not is_missing(x.label))
        if classes or not (scale := scale_of(numbers)):
            levels = order_levels((x.label for x in blocks), classes)
            return cls(tuple(_labelled(sessions, levels)), levels, read_options)
        if lines := [str(x.line) for x in blocks if x.label not in numbers]:
            log.warning("These lines have no number, and are left out: %s.", ", ".join(lines))
        sessions = with_amounts(_labelled(sessions, numbers), numbers, scale)
        return cls(tuple(sessions), HALVES, read_options, scale)

    @property
    def amounts(self) -> Floats | None:
        if self.scale:
            return np.array([x.amount for x in self.blocks], float)
        if not all(map(is_number, self.classes)):
            return None
        return np.array([number_in(x.label) for x in self.blocks])

    def confounds(self) -> Confounds:
        is_short: dict[str, dict[str, list[bool]]] = {x: {} for x in self.subjects}
        for session in self.sessions:
            for x in session.blocks:
                own = is_short[session.subject].setdefault(x.label, [])
                own.append(x.stop_s - x.start_s < SHORT_BLOCK_S)
        shares = {who: [np.mean(x) for x in own.values()] for who, own in is_short.items()}
        uneven = tuple(who for who, x in shares.items() if np.ptp(x) >= 0.5)
        return replace(super().confounds(), with_length=uneven)

    def describe_labels(self) -> list[str]:
        return [self.scale.describe()] if self.scale else []

    def resolve_settings(
        self, features: Features, window_s: float, changes: Mapping[str, object]
    ) -> tuple[float, Mapping[str, object]]:
        """Applies `window_s`, and `lowest_hz`, which cuts off the bands under it.

        Every workload recipe takes these two keys. Others pass through.
        """
        assert isinstance(features, FeatureSettings)
        changes = dict(changes)
        if "window_s" in changes:
            segment_s = features.extractor(len(self.channels)).segment_hops * HOP_S
            shortest_s = max(SHORTEST_WINDOW_S, segment_s)
            window_s = _pop_number(changes, "window_s", shortest_s, LONGEST_WINDOW_S)
        if "lowest_hz" in changes:
            hz = _pop_number(changes, "lowest_hz", 0, features.bands_hz[-1][0])
            changes["bands_hz"] = [(max(a, hz), b) for a, b in features.bands_hz if b >= hz + 1]
        return window_s, changes

    def describe_counting(self) -> list[str]:
        counted = (
            "Each file was played unbroken, as by `score --fixed-baseline`. Every estimate counts "
            f"from {COUNTED_FROM_S:g} s into its block"
        )
        lines = [self._counting_sentence(counted)]
        if n_short := sum(x.stop_s - x.start_s < SHORT_BLOCK_S for x in self.blocks):
            lines.append(
                f"{n_short} of {len(self.blocks)} blocks last under {SHORT_BLOCK_S:g} s. They "
                "count from 3.5 s, on a window that starts with the block. Live, it holds earlier "
                "signal too."
            )
        return lines

    def plots(self, recipe_spec: FeatureSpec) -> list[Plotter]:
        from cogmeter.training.report.plot_data import band_changes, power_spec

        return [(power_spec(self), band_changes)]

    def _extract(
        self, session: Session, numbering: Numbering, specs: Sequence[FeatureSpec]
    ) -> list[Examples]:
        return _session_windows(session, numbering, self.read_options, specs, self.classes)


def _labelled(sessions: Sequence[Session], labels: Collection[str]) -> list[Session]:
    kept = (replace(x, blocks=tuple(y for y in x.blocks if y.label in labels)) for x in sessions)
    return [x for x in kept if x.blocks]


def _session_windows(
    session: Session,
    numbering: Numbering,
    read_options: ReadOptions,
    specs: Sequence[FeatureSpec],
    classes: Sequence[str],
) -> list[Examples]:
    """One session's examples, for each of `specs`."""
    trackers = [_live_features(spec, session) for spec in specs]
    blocks: list[list[Windows]] = []
    baseline_s, last_problem = 0.0, "it is too short"
    for played in play(session, read_options):
        span, _, hops = played
        if span.label == BASELINE:
            for hop in hops:
                baseline_s += HOP_S * hop.in_baseline
                last_problem = hop.quality.problem or last_problem
                for tracker in trackers:
                    tracker.push(hop)
            continue
        has_baseline = baseline_s >= _SHORTEST_BASELINE_S
        if not has_baseline and not blocks:
            log.warning(
                "The baseline of subject %s, session %s has only %g s of usable signal (%s). "
                "The whole session counts as withheld.",
                *(session.subject, session.name, baseline_s, last_problem),
            )
        # The shortest block can lose two hops at its edges, and is then without examples.
        leeway = 2 * (span.stop_s - span.start_s >= _SHORTEST_BLOCK_S)
        if len(hops) + leeway < FIRST_WINDOW_HOPS:
            raise UserError(
                f"line {span.line} of the manifest holds {len(hops) * HOP_S:g} s of signal, "
                "too little for one window. Give rows of 10 s or more."
            )
        place_in_dataset = (
            classes.index(span.label),
            numbering.subject,
            numbering.session,
            numbering.first_block + len(blocks),
        )
        blocks.append(
            [
                _block_windows(*x, played, place_in_dataset)
                for x in zip(specs, trackers, strict=True)
            ]
        )
    joined = [Windows.join(parts) for parts in zip(*blocks, strict=True)]
    return [replace(x, is_scored=x.is_scored & has_baseline) for x in joined]


def _live_features(spec: FeatureSpec, session: Session) -> WorkloadFeatures:
    return WorkloadFeatures(spec.settings, spec.window_s, place(spec.channels, session.channels))


def _settling_s(spec: FeatureSpec) -> float:
    """Only a user's network can have a window that is too long for `COUNTED_FROM_S`."""
    return COUNTED_FROM_S if spec.window_s <= LONGEST_WINDOW_S else spec.window_s + 2 * HOP_S


def _block_windows(
    spec: FeatureSpec,
    tracker: WorkloadFeatures,
    played: PlayedSpan,
    place_in_dataset: tuple[int, ...],
) -> Windows:
    block, lead_in, hops = played
    for hop in lead_in:
        tracker.push(hop)
    growing = deepcopy(tracker)
    times_s = np.array([hop.newest_time_s for hop in hops])
    is_settled = times_s >= block.start_s + _settling_s(spec)
    is_counted = is_settled & (times_s < block.stop_s)
    if block.stop_s - block.start_s < SHORT_BLOCK_S or is_counted.sum() < HOPS_PER_SECOND:
        is_counted[:] = True
    due = range(FIRST_WINDOW_HOPS - 1, len(hops), HOPS_PER_SECOND // spec.estimates_per_second)
    features = np.zeros((len(due), *spec.settings.shape(spec.channels)), np.float32)
    is_scored = np.zeros(len(due), bool)
    for index, hop in enumerate(hops):
        tracker.push(hop)
        if not is_settled[index]:
            growing.push(hop if index else replace(hop, is_first=True))
        source = tracker if is_settled[index] else growing
        if index in due and not isinstance(vector := source.features(), str):
            features[due.index(index)], is_scored[due.index(index)] = vector, True
    level, subject, session, number = (np.full(len(due), x) for x in place_in_dataset)
    rows = np.array(due, int)
    return Windows(
        *(features, is_scored, level, subject, session, number, (rows + 1) * HOP_S),
        is_only_for_fitting=~is_counted[rows],
        amount=None if block.amount is None else np.full(len(due), block.amount),
    )


def _pop_number(settings: dict[str, object], key: str, least: float, most: float) -> float:
    typed = settings.pop(key)
    with suppress(ValueError):
        if least <= (number := float(str(typed))) <= most:
            return number
    raise UserError(f"--set {key} is {typed}. Give a number from {least:g} to {most:g}.")
