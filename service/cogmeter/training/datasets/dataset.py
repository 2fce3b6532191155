"""What the datasets of all kinds share: a manifest's sessions and classes, and their examples."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from cogmeter.dsp.filters import HOP_S, bandwidth_hz
from cogmeter.eeg import Floats
from cogmeter.errors import UserError
from cogmeter.features.extractor import Features
from cogmeter.features.windows import FIRST_WINDOW_HOPS
from cogmeter.models.bundle import Model
from cogmeter.models.manifest import Layout
from cogmeter.scoring.scorer import choose_layout
from cogmeter.training.datasets.examples import Examples, FeatureSpec, Numbering
from cogmeter.training.datasets.sessions import LabelledSpan, ReadOptions, Session
from cogmeter.training.evaluation.confounds import (
    Confounds,
    LabelledBlock,
    find_confounds,
    name_some,
)
from cogmeter.training.jobs import run_jobs
from cogmeter.training.report.plot_types import PlotData

Plotter = tuple[FeatureSpec, Callable[["Dataset", Examples], Sequence[PlotData]]]
"""The features that some plots need, and the function that makes the plots' data from them."""


@dataclass(frozen=True)
class Dataset(ABC):
    """A manifest's recordings, as one kind of model takes them. `cogmeter.kinds` names each kind's.

    A subclass gives `open` and `_extract`, and gets its hops from `sessions.preprocess`. Whatever
    else differs by kind in training is an attribute or a method here, with a default.
    """

    sessions: tuple[Session, ...]
    classes: tuple[str, ...]
    read_options: ReadOptions

    settable: ClassVar[tuple[str, ...]] = ()
    """The keys of `--set` that every recipe of this kind takes, beside its own."""
    is_screening: ClassVar[bool] = False
    """Whether the classes are groups of people. Reports then say that this is not a diagnosis."""

    @classmethod
    @abstractmethod
    def open(
        cls, manifest: str | Path, read_options: ReadOptions, classes: Sequence[str] | None = None
    ) -> Self:
        """Reads a manifest and checks its files, without extracting features yet.

        `classes` are the labels to keep, in order. Blocks with other labels are left out.
        """

    @property
    def subjects(self) -> list[str]:
        return list(dict.fromkeys(session.subject for session in self.sessions))

    @property
    def blocks(self) -> list[LabelledSpan]:
        return [block for session in self.sessions for block in session.blocks]

    @property
    def amounts(self) -> Floats | None:
        """(n_blocks,): each block's label on any rising scale, where the labels are numbers."""
        return None

    def describe_labels(self) -> list[str]:
        """Sentences for a card or a method, if the labels are not simply the classes."""
        return []

    @property
    def events(self) -> tuple[str, ...]:
        """The markers that start a trial."""
        return ()

    @property
    def bandwidth_hz(self) -> float:
        return min(session.bandwidth_hz for session in self.sessions)

    @property
    def channels(self) -> tuple[str, ...]:
        """The electrodes that most sessions have."""
        counts = Counter(name for session in self.sessions for name in session.channels)
        common = tuple(name for name, n in counts.items() if n > len(self.sessions) / 2)
        if not common:
            raise UserError(
                "the manifest's recordings have no electrodes in common. Train on one device."
            )
        return common

    def of_person(self, name: str) -> Self:
        """Keeps one subject's sessions, named in any letter case. Their blocks need every class."""
        own = tuple(x for x in self.sessions if x.subject.casefold() == name.casefold())
        if not own:
            raise UserError(
                f"the manifest has no subject '{name}'. Choose from {name_some(self.subjects)}."
            )
        if lacking := set(self.classes) - {
            y for x in own for block in x.blocks for y in block.labels
        }:
            raise UserError(
                f"{name} has no block labelled {', '.join(sorted(lacking))}. Record every level, "
                "or name the levels to use with --classes."
            )
        return replace(self, sessions=own)

    def require_others(self) -> None:
        if len(self.subjects) < 2:
            raise UserError("the manifest has one person. Add others to it, or leave out --pool.")

    def confounds(self) -> Confounds:
        """What else, apart from the label, tells the blocks apart."""
        return find_confounds(
            [
                LabelledBlock(
                    x.subject,
                    x.name,
                    str(block.path),
                    self.classes.index(block.label),
                    (block.start_s, block.stop_s),
                    block.amount,
                )
                for x in self.sessions
                for block in x.blocks
            ]
        )

    def outline(self) -> Examples:
        """Two rows without features for each block and class: enough to try out a split."""
        subjects = self.subjects
        blocks = [(n, x, block) for n, x in enumerate(self.sessions) for block in x.blocks]
        places = [
            (self.classes.index(label), subjects.index(session.subject), number, index)
            for index, (number, session, block) in enumerate(blocks)
            for label in sorted(block.labels)
        ]
        level, subject, session, block = np.repeat(places, 2, axis=0).T
        n_rows = len(level)
        elapsed_s = np.full(n_rows, FIRST_WINDOW_HOPS * HOP_S)
        features, is_scored = np.empty((n_rows, 0)), np.ones(n_rows, bool)
        return Examples(features, is_scored, level, subject, session, block, elapsed_s)

    def examples(self, specs: Sequence[FeatureSpec], n_jobs: int) -> list[Examples]:
        """Extracts each spec's features of all sessions, in one pass. -1 jobs take every core."""
        by_session = self.examples_by_session([specs] * len(self.sessions), n_jobs)
        return [parts[0].join(parts) for parts in zip(*by_session, strict=True)]

    def examples_by_session(
        self, specs: Sequence[Sequence[FeatureSpec]], n_jobs: int
    ) -> list[list[Examples]]:
        """Extracts features that may differ by session. Both lists go by session, then by spec."""
        jobs, first_block = [], 0
        for index, (session, own) in enumerate(zip(self.sessions, specs, strict=True)):
            numbering = Numbering(self.subjects.index(session.subject), index, first_block)
            jobs.append((session, numbering, own))
            first_block += len(session.blocks)
        return run_jobs("Extracting features", self._extract, jobs, n_jobs)

    def fingerprints(self) -> dict[str, str]:
        """The subject of each file, by a hash of a few seconds from its middle. A model keeps the
        hashes, so that a test on its own training recordings can be told."""
        found = {}
        for path, subject in {y.path: x.subject for x in self.sessions for y in x.blocks}.items():
            recording = self.read_options.open(path)
            samples_uv, _ = next(recording.chunks(recording.duration_s // 2))
            # Sorted, so that the order of the electrodes does not matter.
            whole_uv = np.sort(np.nan_to_num(samples_uv).round(), axis=1) + 0.0
            found[sha256(whole_uv.astype("<f8").tobytes()).hexdigest()[:12]] = subject
        return found

    def resolve_settings(
        self, features: Features, window_s: float, changes: Mapping[str, object]
    ) -> tuple[float, Mapping[str, object]]:
        """Applies the keys of `--set` that are in `settable` to a recipe's defaults.

        Returns the window in seconds, and the fields of `features` to replace.
        """
        return window_s, changes

    def layout_for(self, model: Model, session: Session) -> tuple[Layout, bool]:
        """The layout that `score` would choose, and whether the session's electrodes are close.

        Near electrodes may stand in for the layout's own.
        """
        paths = dict.fromkeys(span.path for span in (*session.baseline, *session.blocks))
        infos = [replace(self.read_options.open(x).info, channels=session.channels) for x in paths]
        layout, placement, _ = choose_layout(model, min(infos, key=bandwidth_hz))
        return layout, placement.is_close

    def describe_counting(self) -> list[str]:
        """Sentences for a report's method, on which estimates the figures are made from."""
        return [self._counting_sentence("Every estimate counts")]

    def plots(self, recipe_spec: FeatureSpec) -> list[Plotter]:
        """What a report draws of the signal itself; by default nothing.

        Overrides import `report.plot_data` when called, since `train` needs none of it.
        `recipe_spec` is the first recipe's or model's, whose epoch or electrodes a plot may share.
        """
        return []

    def _counting_sentence(self, counted: str) -> str:
        return f"{counted}, on {' '.join(self.channels)}. A withheld one counts as a coin toss."

    @abstractmethod
    def _extract(
        self, session: Session, numbering: Numbering, specs: Sequence[FeatureSpec]
    ) -> list[Examples]:
        """One session's examples for each of `specs`, made as the kind's scorer makes them."""
