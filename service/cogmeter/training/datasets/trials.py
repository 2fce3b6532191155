"""A manifest's recordings as marker-locked examples.

An epoch that would run on into the next row is not used. Given one row, `train` validates on its
quarters in time.
"""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from cogmeter.dsp.preprocessing import Hop
from cogmeter.eeg import Bools, Marker
from cogmeter.errors import UserError
from cogmeter.features.trials import Group, Lost, TrialGroups, TrialSettings
from cogmeter.models.layouts import place
from cogmeter.sources.recordings import Recording
from cogmeter.training.datasets.dataset import Dataset, Plotter
from cogmeter.training.datasets.examples import Examples, FeatureSpec, Numbering
from cogmeter.training.datasets.manifest import BASELINE, Row, order_levels, read_manifest
from cogmeter.training.datasets.sessions import (
    LabelledSpan,
    ReadOptions,
    Session,
    limits_s,
    open_all,
    preprocess,
    refuse_overlap,
    session_of,
)
from cogmeter.training.evaluation.confounds import Confounds, name_some

log = logging.getLogger(__name__)

_FEWEST_MARKERS = 10
_MOST_CLASSES = 32


@dataclass(frozen=True)
class Trials(Examples):
    """One row for each trial, or group of trials. A block is a row of the manifest."""

    @property
    def is_on_the_second(self) -> Bools:
        return np.ones(len(self), bool)


@dataclass(frozen=True)
class TrialDataset(Dataset):
    """Sessions with markers. The classes are the rows' labels, or else the markers' texts."""

    @classmethod
    def open(
        cls, manifest: str | Path, read_options: ReadOptions, classes: Sequence[str] | None = None
    ) -> Self:
        grouped: dict[tuple[str, str], list[Row]] = defaultdict(list)
        for row in read_manifest(manifest):
            if row.label != BASELINE:
                grouped[row.subject, row.session].append(row)
        noted: set[str] = set()
        sessions = []
        for key, rows in grouped.items():
            recordings = open_all(rows, read_options, noted)
            sessions.append(
                session_of(
                    *key, recordings, [_block(x, recordings[x.path]) for x in rows], read_options
                )
            )
        blocks = [block for session in sessions for block in session.blocks]
        for event in {marker.text for block in blocks for marker in block.markers}:
            refuse_overlap([x for x in blocks if any(m.text == event for m in x.markers)])
        levels = _classes(blocks, classes)
        sessions = [replace(x, blocks=_keep(x.blocks, levels)) for x in sessions]
        return cls(tuple(x for x in sessions if x.blocks), levels, read_options)

    @property
    def events(self) -> tuple[str, ...]:
        return tuple(sorted({marker.text for block in self.blocks for marker in block.markers}))

    def confounds(self) -> Confounds:
        """Where the markers are the classes, they are mixed within each block."""
        return super().confounds() if all(x.label for x in self.blocks) else Confounds()

    def _extract(
        self, session: Session, numbering: Numbering, specs: Sequence[FeatureSpec]
    ) -> list[Examples]:
        parts: list[list[Trials]] = [[] for _ in specs]
        hops: list[Hop] = []
        for index, block in enumerate(session.blocks):
            if index == 0 or block.path != session.blocks[index - 1].path:
                recording = self.read_options.open(block.path)
                hops = list(preprocess(recording, session.channels))
            # An epoch that ran on into the next row would share its signal with that row's.
            stop_s = block.stop_s if block.stop_s < recording.duration_s else math.inf
            for spec, found in zip(specs, parts, strict=True):
                groups = _groups(spec, session, block, hops, stop_s)
                found.append(self._rows(groups, spec, block, numbering, index))
        return [Trials.join(found) for found in parts]

    def _rows(
        self,
        groups: Sequence[Group | Lost],
        spec: FeatureSpec,
        block: LabelledSpan,
        numbering: Numbering,
        index: int,
    ) -> Trials:
        assert isinstance(spec.settings, TrialSettings)
        transform = spec.settings.transform(spec.channels)
        features = np.zeros((len(groups), *spec.settings.shape(spec.channels)), np.float32)
        for row, group in enumerate(groups):
            if isinstance(group, Group):
                features[row] = transform(group.trials_uv)
        return Trials(
            features,
            np.array([isinstance(group, Group) for group in groups], bool),
            np.array([self.classes.index(block.label or x.marker.text) for x in groups], int),
            np.full(len(groups), numbering.subject),
            np.full(len(groups), numbering.session),
            np.full(len(groups), numbering.first_block + index),
            np.array([group.marker.time_s - block.start_s for group in groups]),
        )


@dataclass(frozen=True)
class ErpDataset(TrialDataset):
    """Trials for an `erp` model. Its report shows the averaged responses."""

    def plots(self, recipe_spec: FeatureSpec) -> list[Plotter]:
        from cogmeter.training.report.plot_data import averaged_erps, erp_spec

        assert isinstance(recipe_spec.settings, TrialSettings)
        spec = erp_spec(self, recipe_spec.settings)
        return [(spec, partial(averaged_erps, spec))]


@dataclass(frozen=True)
class AssrDataset(TrialDataset):
    """Groups of trials for an `assr` model. Its report shows their phase coherence."""

    def plots(self, recipe_spec: FeatureSpec) -> list[Plotter]:
        from cogmeter.training.report.plot_data import coherence_images, coherence_spec

        assert isinstance(recipe_spec.settings, TrialSettings)
        spec = coherence_spec(self, recipe_spec.settings)
        return [(spec, partial(coherence_images, spec))]


def _groups(
    spec: FeatureSpec, session: Session, block: LabelledSpan, hops: Sequence[Hop], stop_s: float
) -> list[Group | Lost]:
    settings = spec.settings
    assert isinstance(settings, TrialSettings)
    placement = place(spec.channels, session.channels).suited(settings)
    tracker = TrialGroups(settings, spec.channels, placement.columns)
    markers = [x for x in block.markers if x.time_s + settings.stop_s <= stop_s]
    groups, n_marked = [], 0
    for hop in hops:
        while n_marked < len(markers) and markers[n_marked].time_s <= hop.newest_time_s:
            groups += tracker.mark(markers[n_marked])
            n_marked += 1
        groups += tracker.push(hop)
    for marker in markers[n_marked:]:
        groups += tracker.mark(marker)
    return [*groups, *tracker.give_up(math.inf, "the recording ended")]


def _block(row: Row, recording: Recording) -> LabelledSpan:
    start_s, stop_s = limits_s(row, recording)
    inside = [marker for marker in recording.markers if start_s <= marker.time_s < stop_s]
    markers = tuple(marker for marker in inside if row.event in ("", marker.text))
    if not markers:
        texts = list(dict.fromkeys(marker.text for marker in inside))
        raise UserError(
            f"line {row.line} of the manifest has no marker{f' {row.event!r}' if row.event else ''}"
            f" in {row.path.name}. "
            + (
                f"It has {name_some(texts)}."
                if texts
                else "This recipe needs one at each stimulus."
            )
        )
    return LabelledSpan(row.path, row.label, start_s, stop_s, row.line, markers)


def _classes(blocks: Sequence[LabelledSpan], given: Sequence[str] | None) -> tuple[str, ...]:
    """Rows' labels from the lowest load up; or markers' texts, the rarest (the target) last."""
    if all(block.label for block in blocks):
        labels = [block.label for block in blocks]
        try:
            return order_levels(labels, given)
        except UserError:  # conditions such as count, read and rest have no order
            return order_levels(labels, given or sorted(set(labels)))
    if labelled := [block.line for block in blocks if block.label]:
        raise UserError(
            f"line {labelled[0]} of the manifest has a label, and other lines have none. Label "
            "every row, or none so that the markers are the classes."
        )
    counts = Counter(marker.text for block in blocks for marker in block.markers)
    common = sorted(
        (x for x in counts if counts[x] >= _FEWEST_MARKERS), key=lambda x: (-counts[x], x)
    )
    classes = tuple(given or common)
    if not (
        2 <= len(set(classes)) == len(classes) <= _MOST_CLASSES and set(classes) <= set(common)
    ):
        found = name_some([f"{text!r} ({n})" for text, n in counts.most_common()])
        raise UserError(
            f"a model needs 2 to {_MOST_CLASSES} kinds of marker that occur {_FEWEST_MARKERS} "
            f"times or more, and the recordings have {found}. Name the kinds to use with --classes."
        )
    if ignored := [text for text in counts if text not in classes]:
        log.info("The classes are %s. Left out: %s.", ", ".join(classes), name_some(ignored))
    return classes


def _keep(blocks: Sequence[LabelledSpan], classes: Sequence[str]) -> tuple[LabelledSpan, ...]:
    def wanted(block: LabelledSpan) -> tuple[Marker, ...]:
        return tuple(x for x in block.markers if (block.label or x.text) in classes)

    return tuple(replace(block, markers=wanted(block)) for block in blocks if wanted(block))
