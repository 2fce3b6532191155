"""Which examples train and which test: `SplitStrategy` to measure, `inner_folds` to choose.

Folds keep whole people, sessions or blocks apart. Windows are never shuffled.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np

from cogmeter.eeg import Bools, Ints
from cogmeter.errors import UserError
from cogmeter.models.validation import Split
from cogmeter.training.datasets.examples import Examples
from cogmeter.training.evaluation.confounds import name_some

# Inner folds, for a recipe's own choices.

_LONGEST_WINDOW_S = 10.0


class Fold(NamedTuple):
    """Two masks over the rows of some examples."""

    train: Bools
    test: Bools


def assign_folds(groups: Ints, most: int | None) -> Ints:
    """Each row's fold, (n,), from its group, (n,). The groups go in turn into `most` folds.

    Folds are numbered from 0. None gives each group its own.
    """
    numbers = np.unique(groups, return_inverse=True)[1]
    return numbers % most if most else numbers


def block_rounds(examples: Examples, rows: Bools) -> Ints:
    """The round of each row in the mask `rows`. Every round has its share of every level.

    Leaving out one level alone would tilt training the other way, and bias the result below chance.
    The examples' blocks must be numbered in order of time.
    """
    level, block = examples.level[rows], examples.block[rows]
    if examples.mixes_classes:
        return assign_folds(block, None)  # blocks of trials mix the classes already
    ranks = {x: assign_folds(block[level == x], None) for x in np.unique(level)}
    n_rounds = min(rank.max() + 1 for rank in ranks.values())
    rounds = np.zeros(len(level), int)
    for x, rank in ranks.items():
        rounds[level == x] = rank * n_rounds // (rank.max() + 1)
    return rounds


def can_train(examples: Examples, rows: Bools) -> bool:
    """Whether the mask `rows`, (n_examples,), has two or more usable examples of every class."""
    levels = examples.level[rows & examples.is_for_fitting]
    return all(np.sum(levels == level) >= 2 for level in np.unique(examples.level))


def inner_folds(examples: Examples, most: int = 6) -> list[Fold]:
    """Folds for a recipe's own choices, by the strictest split that tests every example.

    With one block per level, they are the halves of each block, a window apart: good enough to
    choose by, and too kind to report. There are none if no split leaves every level to train on.
    """
    for groups in _groupings(examples, most):
        folds = [Fold(groups != number, groups == number) for number in np.unique(groups)]
        if all(_has_every_level(examples, fold.train) for fold in folds):
            return folds
    past_middle_s = np.zeros(len(examples))
    for block in np.unique(examples.block):
        rows = examples.block == block
        past_middle_s[rows] = examples.elapsed_s[rows] - np.median(examples.elapsed_s[rows])
    early, late = past_middle_s <= -_LONGEST_WINDOW_S / 2, past_middle_s >= _LONGEST_WINDOW_S / 2
    if _has_every_level(examples, early) and _has_every_level(examples, late):
        return [Fold(early, late), Fold(late, early)]
    return []


def _groupings(examples: Examples, most: int) -> Iterator[Ints]:
    own = examples.subject == examples.person
    if own.any() and not own.all():
        # A pooled personal model will have seen its person, so each fold keeps some of them.
        for units in (examples.session[own], block_rounds(examples, own)):
            groups = np.zeros(len(examples), int)
            groups[own] = assign_folds(units, most)
            if groups.any():
                groups[~own] = assign_folds(examples.subject[~own], int(groups.max()) + 1)
                yield groups
    yield assign_folds(examples.subject, most)
    yield assign_folds(examples.session, most)
    yield assign_folds(block_rounds(examples, np.ones(len(examples), bool)), most)


def _has_every_level(examples: Examples, rows: Bools) -> bool:
    return set(examples.level[rows & examples.is_scored]) == set(examples.level)


# Outer folds, for the figures that are reported.

SPLITS: tuple[Split, ...] = get_args(Split)
_LACKS = {
    "subject": "no other people have usable signal at every level",
    "session": "no session can be left out with usable signal at every level in the others",
    "block": "some level has fewer than two usable blocks",
}
_REMEDIES = {
    "subject": "Record two or more people at every level, or use --split session or block.",
    "session": "Record every level in two or more sessions, or use --split block.",
    "block": "Record three or more blocks of each level, in turn: with one, drift passes for load.",
}
_FOR_TRIALS = "Use --split block, with each person's recording in two or more rows of the manifest."
_FOR_GROUPS = "Each person has one class: use --split subject, with three or more people in each."


@dataclass(frozen=True)
class FoldPlan:
    strategy: "SplitStrategy"
    folds: list[Fold]
    untested: dict[int, str]
    """The subjects who cannot be tested, and why."""
    remedy: str = ""
    """What to tell the user if nobody can be tested."""


@dataclass(frozen=True)
class SplitStrategy:
    """Leaves out subjects, or else each person's sessions or blocks, in turn."""

    split: Split
    pools_people: bool = False
    """Whether a personal model is trained on the other people too."""
    most_folds: int | None = None
    """The limit is on all folds for `subject`, and otherwise on each person's."""
    person: int | None = None
    """The only subject to test in a personal split."""

    def plan(self, examples: Examples) -> FoldPlan:
        """Makes the folds: none, if nobody can be tested.

        Only the examples' classes and origin are read, so `Dataset.outline` will do.
        """
        folds, untested = [], {}
        subjects = np.unique(examples.subject).tolist() if self.person is None else [self.person]
        groups = assign_folds(examples.subject, self.most_folds)
        # Where the classes are groups of people, nobody has more than one.
        is_between_people = self.split == "subject" and examples.has_one_level_per_subject
        for subject in subjects:
            own = examples.subject == subject
            if (
                not is_between_people
                and len(np.unique(examples.level[own])) <= examples.level.max()
            ):
                untested[subject] = "not every level was recorded"
            elif self.split == "subject":
                if not can_train(examples, groups != groups[own][0]):
                    untested[subject] = _LACKS["subject"]
            elif own_folds := self._personal_folds(examples, own):
                folds += own_folds
            else:
                untested[subject] = _LACKS[self.split]
        if self.split == "subject":
            tested = ~np.isin(examples.subject, list(untested))
            folds = [Fold(groups != x, tested & (groups == x)) for x in np.unique(groups[tested])]
        return FoldPlan(self, folds, untested, self._remedy(examples))

    def _remedy(self, examples: Examples) -> str:
        if examples.has_one_level_per_subject:
            return _FOR_GROUPS
        return _FOR_TRIALS if examples.mixes_classes else _REMEDIES[self.split]

    def _personal_folds(self, examples: Examples, own: Bools) -> list[Fold]:
        groups = np.full(len(examples), -1)
        units = examples.session[own] if self.split == "session" else block_rounds(examples, own)
        groups[own] = assign_folds(units, self.most_folds)
        tests = [groups == number for number in np.unique(groups[own])]
        tests = [test for test in tests if can_train(examples, own & ~test)]
        if {x for test in tests for x in np.unique(examples.level[test])} != set(examples.level):
            return []
        return [Fold(~test if self.pools_people else own & ~test, test) for test in tests]


def quarters(examples: Examples, epoch_s: float) -> FoldPlan:
    """Folds for a person's only block of trials: its quarters in time.

    Classes that are mixed within a block cannot follow drift, and no epoch that overlaps a tested
    one is trained on. `examples.person` must be set.
    """
    own, times_s = examples.subject == examples.person, examples.elapsed_s
    folds = []
    for rows in np.array_split(np.flatnonzero(own)[np.argsort(times_s[own])], 4):
        is_near = (times_s > times_s[rows[0]] - epoch_s) & (times_s < times_s[rows[-1]] + epoch_s)
        folds.append(Fold(~(own & is_near), np.isin(np.arange(len(examples)), rows)))
    is_sound = all(can_train(examples, own & fold.train) for fold in folds)
    return FoldPlan(SplitStrategy("block"), folds if is_sound else [], {})


def require_folds(plan: FoldPlan, subjects: Sequence[str]) -> None:
    """Refuses a plan without folds, with each person's cause. `subjects` names their numbers."""
    if plan.folds:
        return
    split = plan.strategy.split
    causes = [
        f"for {name_some([subjects[x] for x in plan.untested if plan.untested[x] == why])}, {why}"
        for why in dict.fromkeys(plan.untested.values())
    ]
    raise UserError(f"cannot split by {split}: {'; '.join(causes)}. {plan.remedy}")
