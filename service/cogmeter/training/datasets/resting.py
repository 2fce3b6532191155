"""A manifest's recordings as resting examples: each row is one sitting."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from cogmeter.dsp.preprocessing import Hop
from cogmeter.errors import UserError
from cogmeter.features.resting import RestSettings, SittingSpectra
from cogmeter.models.bundle import Model
from cogmeter.models.manifest import Layout
from cogmeter.scoring.rest import MOST_LOST_SHARE, sitting_channels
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
from cogmeter.training.datasets.trials import Trials
from cogmeter.training.evaluation.confounds import Confounds

log = logging.getLogger(__name__)

_CONTROL = "control"


@dataclass(frozen=True)
class SittingDataset(Dataset):
    """Sittings labelled with their person's group. `control`, if it occurs, is the first class."""

    is_screening = True

    @classmethod
    def open(
        cls, manifest: str | Path, read_options: ReadOptions, classes: Sequence[str] | None = None
    ) -> Self:
        rows = [row for row in read_manifest(manifest) if row.label != BASELINE]
        if unlabelled := [row.line for row in rows if not row.label]:
            raise UserError(f"line {unlabelled[0]} of the manifest has no label. Give its group.")
        labels = sorted({row.label for row in rows}, key=lambda label: (label != _CONTROL, label))
        if len(labels) < 2:
            raise UserError(
                "a resting model needs two groups or more, and the manifest has "
                f"{', '.join(labels) or 'none'}. Add rows of another, such as {_CONTROL}."
            )
        levels = order_levels(labels, classes or labels)
        grouped: dict[tuple[str, str], list[Row]] = defaultdict(list)
        for row in rows:
            if row.label in levels:
                grouped[row.subject, row.session].append(row)
        noted: set[str] = set()
        sessions = []
        for key, own in grouped.items():
            files = open_all(own, read_options, noted)
            blocks = [
                LabelledSpan(x.path, x.label, *limits_s(x, files[x.path]), x.line) for x in own
            ]
            sessions.append(session_of(*key, files, blocks, read_options))
        refuse_overlap([block for session in sessions for block in session.blocks])
        return cls(tuple(sessions), levels, read_options)

    def confounds(self) -> Confounds:
        return Confounds()

    def layout_for(self, model: Model, session: Session) -> tuple[Layout, bool]:
        """The largest layout whose every electrode is there: a resting model takes no stand-ins."""
        suitable = [x for x in model.manifest.layouts if set(x.channels) <= set(session.channels)]
        if not suitable:
            fewest = min((x.channels for x in model.manifest.layouts), key=len)
            raise UserError(
                f"the model '{model.name}' needs every electrode of one of its layouts, such as "
                f"{' '.join(fewest)}, and subject {session.subject} lacks some. Leave that subject "
                "out, or train a model on this device."
            )
        return max(suitable, key=lambda x: len(x.channels)), True

    def plots(self, recipe_spec: FeatureSpec) -> list[Plotter]:
        from cogmeter.training.report.plot_data import filters_and_dendrograms, regional_spec

        spec = regional_spec(self, recipe_spec)
        return [(spec, partial(filters_and_dendrograms, spec))]

    def _extract(
        self, session: Session, numbering: Numbering, specs: Sequence[FeatureSpec]
    ) -> list[Examples]:
        wanted = {name for spec in specs for name in spec.channels}
        sittings = [
            sitting_spectra(self.hops(session, x), session.channels, wanted) for x in session.blocks
        ]
        places = (numbering.subject, numbering.session)
        levels = np.array([self.classes.index(block.label) for block in session.blocks])
        blocks = numbering.first_block + np.arange(len(levels))
        found: list[Examples] = []
        for spec in specs:
            assert isinstance(spec.settings, RestSettings)
            features = np.zeros((len(levels), *spec.settings.shape(spec.channels)), np.float32)
            is_scored = np.zeros(len(levels), bool)
            for row, sitting in enumerate(sittings):
                spectra = sitting.result(spec.channels)
                if isinstance(spectra, str):
                    log.warning("Subject %s counts as withheld: %s", session.subject, spectra)
                elif len(spectra.channels) >= (1 - MOST_LOST_SHARE) * len(spec.channels):
                    features[row] = spec.settings.features(spectra, spec.channels)
                    is_scored[row] = not spec.settings.has_too_much_delta(spectra)
            subject, number = (np.full(len(levels), x) for x in places)
            found.append(Trials(features, is_scored, levels, subject, number, blocks, 0.0 * levels))
        return found

    def hops(self, session: Session, block: LabelledSpan) -> Iterator[Hop]:
        """Reads one sitting through the live preprocessing."""
        recording = self.read_options.open(block.path)
        return preprocess(recording, session.channels, block.start_s, block.stop_s)


def sitting_spectra(
    hops: Iterable[Hop], channels: Sequence[str], wanted: Iterable[str] = ()
) -> SittingSpectra:
    """Gathers one sitting's spectra, as the live scorer does.

    `channels` name the hops' columns, and `wanted` the electrodes that the models take. The hops
    are read only until the sitting is over.
    """
    columns = sitting_channels(channels, wanted)
    sitting = SittingSpectra([channels[x] for x in columns], columns)
    for hop in hops:
        sitting.push(hop)
        if sitting.is_over:
            break
    return sitting
