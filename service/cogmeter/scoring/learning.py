"""Adapts a workload model to one person's labelled blocks, and keeps those blocks.

The model's log odds get a linear correction. Its prior has the model itself as its mean, so a few
blocks move it a little and many move it far. With a few dozen blocks and thousands of features,
the posterior is cheapest in its kernel form, with one row for each block.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cogmeter.eeg import Floats
from cogmeter.features.extractor import FeatureSettings
from cogmeter.models.bundle import Model, read_learnt
from cogmeter.models.inference import Adaptation, as_npy
from cogmeter.models.manifest import (
    MOST_LABELLED_BLOCKS,
    BlockScore,
    Layout,
    LearntEntry,
    Manifest,
    PersonRef,
)
from cogmeter.scoring.events import HistoryState, Numbers
from cogmeter.scoring.evidence import LEAST_CHANGE
from cogmeter.scoring.labels import ScoredWindow
from cogmeter.scoring.levels import grade_of

LEARNT_SUFFIX = "-learnt"

# Variances of the prior, in units of one block's noise. They were chosen on screen-tasks, where a
# factor of two either way moves the accuracy by 0.01 or less.
FEATURES_VARIANCE = 8.0
"""What all the features together may add to the log odds of a typical block."""
_BLINK_VARIANCE = 3.0
_GAIN_VARIANCE = 0.1
_PERSON_OFFSET_VARIANCE, _SESSION_OFFSET_VARIANCE = 1.0, 2.0
_TARGET_LOGIT = 2.2
"""A block labelled 0 or 1 should read 0.1 or 0.9, and others lie between these in log odds."""
_GRADED_GAIN, _GRADED_GAIN_VARIANCE, _GRADED_FREEDOM = 0.5, 1.0, 4.0
"""A model of other people knows rest from work, and no grades. So with graded labels its log odds
count for less, and the features' variances are so many times larger. Chosen on nback-runs."""
_ENOUGH_LOGIT = 0.5
_GAP_ON_NEW_BLOCKS = 0.8
"""Against the gap between the blocks that the correction was fitted to."""
_OUTLIER_LOGIT = 1.25 * _TARGET_LOGIT
_LEARNT_NOTE = (
    "It has learnt from one person's labelled blocks, and holds the mean features of each. It may "
    "use how much they blink."
)
_RESCALED_NOTE = (
    "It has learnt a gain and an offset for its log odds from one person's labelled blocks. The "
    "network itself is unchanged."
)


@dataclass(frozen=True)
class KeptBlock:
    """A labelled block that counts: what the model said, and what there is to learn from."""

    score: BlockScore
    row: Floats | None
    """(n_features + 1,): the mean features and base log odds. None if the model did not learn."""

    @property
    def key(self) -> tuple[float, float, bytes]:
        """Tells it from any other block, whatever number its session has."""
        row = b"" if self.row is None else self.row.astype(np.float32).tobytes()
        return self.score.level, self.score.load, row


class LabelHistory:
    """One person's latest labelled blocks on one layout of one model, and what they taught it.

    `is_own` says whether the blocks that the model holds, if any, are this person's.
    """

    def __init__(
        self, model: Model, layout: Layout, *, is_own: bool, fixed_baseline: bool = False
    ) -> None:
        settings = model.manifest.features
        self.layout = layout
        self.blocks: list[KeptBlock] = []
        self.n_earlier = 0
        """How many blocks have been dropped for their age."""
        self.adaptation: Adaptation | None = None
        """For the session in progress."""
        self.n_fits = 0
        """Counts the changes to what has been learnt."""
        self._for_new_session: Adaptation | None = None
        self._threshold_logit = math.log(model.manifest.threshold / (1 - model.manifest.threshold))
        # A model that was trained on its wearer knows more than the two noisy blocks of a check.
        knows_wearer = layout.prior_precision is None and (
            model.manifest.verdict or getattr(settings, "log_euclidean", False)
        )
        is_careful = knows_wearer and model.manifest.format > 2 and not fixed_baseline
        self._enough_logit = _ENOUGH_LOGIT if is_careful else None
        self._has_blink_rate = (
            isinstance(settings, FeatureSettings)
            and settings.extractor(len(settings.select(layout.channels))).appends_blinking
        )
        if layout.learnt:
            self._for_new_session, rows = read_learnt(model, layout)
            if is_own:
                self.n_earlier = layout.learnt.n_earlier
                self.blocks = [
                    KeptBlock(score, row if row.any() else None)
                    for score, row in zip(layout.learnt.blocks, rows, strict=True)
                ]
        self.session = 0
        self.start_session()

    @property
    def scores(self) -> list[BlockScore]:
        """Of the kept blocks, oldest first."""
        return [block.score for block in self.blocks]

    @property
    def n_learnt(self) -> int:
        """How many of the kept blocks the correction is fitted to."""
        return len(self._learnable())

    @property
    def is_recentred(self) -> bool:
        """Whether the correction is fitted to blocks of the session in progress."""
        return any(x.score.session == self.session for x in self._learnable())

    @property
    def session_offset(self) -> float:
        """What the labels of this session add to its log odds, beyond what holds for any."""
        now, later = self.adaptation, self._for_new_session
        return now.offset - later.offset if now and later else 0.0

    @property
    def is_graded(self) -> bool:
        """Whether it has learnt from labels between 0 and 1."""
        return any(x.score.is_graded for x in self._learnable())

    def last_logits(self, adaptation: Adaptation | None) -> dict[float, float]:
        """The log odds of this session's last learnt block of each grade, by its label."""
        own = {grade_of(x.score.level): x for x in self.blocks if x.score.session == self.session}
        return {
            x.score.level: _logit_of(x.row, adaptation) for x in own.values() if x.row is not None
        }

    def gap(self, untaught_gap: float) -> float:
        """The distance from low to high, in log odds, that the model has now."""
        if not (blocks := self._learnable()):
            return untaught_gap
        logits = [_logit_of(x.row, self.adaptation) for x in blocks if x.row is not None]
        levels = np.array([x.score.level for x in blocks])
        levels -= levels.mean()
        fitted = float(levels @ logits / (levels @ levels))
        return max(_GAP_ON_NEW_BLOCKS * fitted, untaught_gap / 2)

    def start_session(self) -> None:
        """There is a new baseline, which moves every feature by an unknown amount."""
        self.session = max((x.session for x in self.scores), default=-1) + 1
        self.adaptation = self._for_new_session

    def add(self, level: float, mean: ScoredWindow) -> None:
        """Keeps a block that has ended, and learns from it if it comes with features."""
        score = BlockScore(level=level, load=round(mean.load, 6), session=self.session)
        row = None
        if mean.features is not None:
            # In the precision of the bundle, so that a restart changes nothing.
            row = np.append(mean.features, mean.base_logit).astype(np.float32)
        self._keep([*self.blocks, KeptBlock(score, row)])
        if row is not None:
            self._fit()

    def take_changes(self, before: Sequence[KeptBlock], after: Sequence[KeptBlock]) -> None:
        """Adds and removes the blocks that another run did, whose sessions have other numbers."""
        had, has = {x.key for x in before}, {x.key for x in after}
        own = {x.key: x.score.session for x in self.blocks}
        sessions = {x.score.session: own[x.key] for x in after if x.key in own}
        undone = {x.key for x in itertools.takewhile(lambda x: x.key not in has, before[::-1])}
        blocks, unused = (
            [x for x in self.blocks if x.key not in undone],
            itertools.count(self.session),
        )
        for block in (x for x in after if x.key not in had and x.key not in own):
            if block.score.session not in sessions:
                sessions[block.score.session] = next(unused)
            score = block.score.model_copy(update={"session": sessions[block.score.session]})
            blocks.append(KeptBlock(score, block.row))
        self._keep(blocks)
        self._fit()

    def _keep(self, blocks: list[KeptBlock]) -> None:
        self.blocks = blocks[-MOST_LABELLED_BLOCKS:]
        self.n_earlier += len(blocks) - len(self.blocks)

    def undo(self) -> BlockScore | None:
        """Forgets this session's last block, and what it taught. Returns its score, if any."""
        if not self.blocks or self.blocks[-1].score.session != self.session:
            return None
        *self.blocks, last = self.blocks
        if last.row is not None:
            self._fit()
        return last.score

    def state(self) -> HistoryState:
        """All that it holds, for a recording that starts here."""
        now, later = self.adaptation, self._for_new_session
        return HistoryState(
            blocks=[(x.score, None if x.row is None else Numbers.of(x.row)) for x in self.blocks],
            n_earlier=self.n_earlier,
            session=self.session,
            adaptation=Numbers.of(now.as_row()) if now else None,
            for_new_session=Numbers.of(later.as_row()) if later else None,
        )

    def restore(self, state: HistoryState, n_features: int) -> None:
        """Takes over an untrusted `state`. Raises `ValueError` if it does not fit."""
        self.blocks = [
            KeptBlock(score, row.finite(n_features + 1) if row else None)
            for score, row in state.blocks
        ]
        self.n_earlier, self.session = state.n_earlier, state.session
        self.adaptation, self._for_new_session = (
            Adaptation.from_row(x.finite(n_features + 2)) if x else None
            for x in (state.adaptation, state.for_new_session)
        )

    def _learnable(self) -> list[KeptBlock]:
        """One level alone cannot tell load from a session's offset, so it waits for another."""
        blocks = [x for x in self.blocks if x.row is not None]
        levels = defaultdict(list)
        for block in blocks:
            levels[block.score.session].append(block.score.level)
        varied = {session for session, x in levels.items() if max(x) - min(x) >= LEAST_CHANGE}
        return [x for x in blocks if x.score.session in varied]

    def _fit(self) -> None:
        self.n_fits += 1
        if blocks := self._learnable():
            self._for_new_session, session_offsets = fit_correction(
                np.array([x.row for x in blocks], float),
                [x.score for x in blocks],
                self.layout.prior_precision,
                has_blink_rate=self._has_blink_rate,
                threshold_logit=self._threshold_logit,
                enough_logit=self._enough_logit,
            )
            offset = self._for_new_session.offset + session_offsets.get(self.session, 0.0)
            self.adaptation = self._for_new_session._replace(offset=offset)
        elif not self.n_earlier:
            self.adaptation = self._for_new_session = None

    def as_layout(self, n_features: int) -> tuple[Layout, dict[str, bytes]]:
        """The layout with its `learnt` entry, and the `.npy` member that this names.

        That is (1 + n_blocks, n_features + 2) in float32: the adaptation, and then each block.
        """
        entry = LearntEntry(
            npy=f"{self.layout.name[:80]}.learnt.npy", blocks=self.scores, n_earlier=self.n_earlier
        )
        adaptation = self._for_new_session or Adaptation(np.zeros(n_features), 1.0, 0.0)
        table = np.zeros((1 + len(self.blocks), n_features + 2), np.float32)
        table[0] = adaptation.as_row()
        for target, block in zip(table[1:], self.blocks, strict=True):
            if block.row is not None:
                target[:-1] = block.row
        return self.layout.model_copy(update={"learnt": entry}), {entry.npy: as_npy(table)}


def _logit_of(row: Floats, adaptation: Adaptation | None) -> float:
    return adaptation.logit(float(row[-1]), row[:-1]) if adaptation else float(row[-1])


def fit_correction(
    rows: Floats,
    scores: Sequence[BlockScore],
    prior_precision: float | None,
    *,
    has_blink_rate: bool,
    threshold_logit: float = 0.0,
    enough_logit: float | None = None,
) -> tuple[Adaptation, dict[int, float]]:
    """Bayesian linear regression of what the model's log odds lack.

    Every grade weighs the same. A block that the others contradict is given less weight, so that
    one wrong label cannot turn the model round.

    Parameters
    ----------
    rows
        (n_blocks, n_features + 1): each block's mean features, and then its mean base log odds.
    scores
        Each block's label and session. Every session has two levels or more.
    prior_precision
        Of each feature's weight, from the bundle. With None, the blocks' own spread sets it.
    has_blink_rate
        Whether the last feature is the blink rate, which has a prior of its own.
    threshold_logit
        The log odds that are published as a load of 0.5.
    enough_logit
        For a model that knows its wearer: a block that is right by this much lacks nothing, unless
        the labels are graded.

    Returns
    -------
    Adaptation
        For a session that has no labelled blocks.
    dict
        What to add to its offset in each of these sessions.
    """
    features, base = rows[:, :-1], rows[:, -1] - threshold_logit
    sign = np.array([2 * x.level - 1 for x in scores])
    grades, is_graded = np.array([grade_of(x.level) for x in scores]), any(abs(sign) < 1)
    gain, gain_variance, freedom = 1.0, _GAIN_VARIANCE, 1.0
    if is_graded and enough_logit is None:
        gain, gain_variance, freedom = _GRADED_GAIN, _GRADED_GAIN_VARIANCE, _GRADED_FREEDOM
    sessions = np.array([x.session for x in scores])
    same_session = sessions[:, None] == sessions
    spread = np.mean((features - same_session @ features / same_session.sum(1)[:, None]) ** 2, 0)
    n_eeg = len(spread) - has_blink_rate
    precision = prior_precision or (spread[:n_eeg].sum() + 1e-9) / FEATURES_VARIANCE
    # A feature that is constant within each session says nothing about load.
    variances = (spread > 1e-12) / precision
    variances[n_eeg:] = _BLINK_VARIANCE
    variances *= freedom
    kernel = (features * variances) @ features.T + gain_variance * np.outer(base, base)
    kernel += _PERSON_OFFSET_VARIANCE + _SESSION_OFFSET_VARIANCE * same_session
    noise = 2 * np.mean(grades[:, None] == grades, axis=1)
    lacking = _TARGET_LOGIT * sign - gain * base
    if enough_logit is not None and not is_graded:
        lacking = sign * np.maximum(enough_logit - sign * base, 0)
    inverse = np.linalg.inv(kernel + np.diag(noise))
    if min(np.sum(sign > 0), np.sum(sign < 0)) >= 2:
        left_out = (inverse @ lacking) / np.diag(inverse)
        # The lowest and the highest level cannot be overshot.
        missed = np.where(abs(sign) == 1, sign * left_out, abs(left_out))
        noise = noise * np.maximum(missed / _OUTLIER_LOGIT, 1) ** 4
        inverse = np.linalg.inv(kernel + np.diag(noise))
    dual = inverse @ lacking
    gain_change = gain - 1 + gain_variance * float(dual @ base)
    offset = _PERSON_OFFSET_VARIANCE * float(dual.sum()) - gain_change * threshold_logit
    weights = variances * (dual @ features)
    session_offsets = {
        int(x): _SESSION_OFFSET_VARIANCE * float(dual[sessions == x].sum()) for x in set(sessions)
    }
    return Adaptation(weights, 1 + gain_change, offset), session_offsets


def with_histories(
    model: Model,
    histories: Mapping[str, LabelHistory],
    person: PersonRef | None,
    window_s: float,
    conclusion: str,
    *,
    keeps_tests: bool,
) -> Model:
    """Puts what a model has learnt into a model of its own, which can be saved like any other.

    `histories` are by layout name, and `conclusion` is for the card. `keeps_tests` says whether the
    model's earlier tests and blocks are about this person and this window.
    """
    manifest, members, layouts = model.manifest, dict(model.members), []
    for layout in manifest.layouts:
        if history := histories.get(layout.name):
            layout, learnt = history.as_layout(manifest.features.shape(layout.channels)[0])
            members.update(learnt)
        elif layout.learnt and not keeps_tests:
            del members[layout.learnt.npy]
            layout = layout.model_copy(update={"learnt": None})
        layouts.append(layout)
    # The population's figures are not this model's. A calibration's verdict is still evidence.
    keeps_verdict = keeps_tests and manifest.verdict is not None
    kept = {manifest.layouts[0].name: manifest.validation().as_entry()} if keeps_verdict else {}
    evaluation = {**kept, "conclusion": conclusion}
    note = _LEARNT_NOTE if isinstance(manifest.features, FeatureSettings) else _RESCALED_NOTE
    is_graded = any(x.is_graded for history in histories.values() for x in history.scores)
    changes = {
        # Each format keeps its own way of learning, but only format 3 has graded labels.
        "format": max(manifest.format, 3 if is_graded else 2),
        "name": learnt_name(manifest, window_s),
        "window_s": window_s,
        "layouts": tuple(layouts),
        "person": person,
        "evaluation": evaluation,
        "notes": tuple(dict.fromkeys((*manifest.notes, note))),
    }
    return replace(model, manifest=manifest.model_copy(update=changes), members=members)


def learnt_name(manifest: Manifest, window_s: float | None) -> str:
    """What is learnt with another window than the model's own is kept apart by its name."""
    window = "" if window_s in (None, manifest.window_s) else f"-{window_s:g}s"
    return manifest.name.removesuffix(LEARNT_SUFFIX)[:80] + window + LEARNT_SUFFIX


def graphs_of(model: Model) -> list[bytes]:
    """Learning never changes these, so they tell which model a learnt one grew from."""
    return [model.members[layout.onnx] for layout in model.manifest.layouts]


def merged(stored: Model, base: Model, learnt: Model) -> Model:
    """`learnt`, which went on from `base`, with the blocks that `stored` has gained from others.

    All three have the same graphs. Each block was scored before any model learnt from it, so it
    stays evidence whichever run it came from.
    """
    histories = {}
    for index, layout in enumerate(learnt.manifest.layouts):
        theirs, before, after = (
            LabelHistory(x, x.manifest.layouts[index], is_own=True) for x in (stored, base, learnt)
        )
        if theirs.blocks and [x.key for x in theirs.blocks] != [x.key for x in before.blocks]:
            theirs.take_changes(before.blocks, after.blocks)
            histories[layout.name] = theirs
    if not histories:
        return learnt
    manifest = learnt.manifest
    scores = max((x.scores for x in histories.values()), key=len)
    return with_histories(
        learnt, histories, manifest.person, manifest.window_s, record_of(scores), keeps_tests=True
    )


def record_of(scores: Sequence[BlockScore]) -> str:
    """A sentence for a learnt model's card."""
    return (
        f"Before it learnt from them, it was right on {sum(x.is_right for x in scores)} of its "
        f"last {len(scores)} labelled blocks."
    )
