"""The chance level, and the verdict on whether a model works for a person: `decide_verdict`.

Chance is what the figures would be if the labels meant nothing. It comes from permuting the labels
of whole units. A unit is the largest thing that has one label: a person, a session, or else a
block. Its rows resemble each other whatever the label, so they count as one piece of evidence.

Where markers are the classes, the unit is the trial. Blocks, sessions and trials are exchanged
within each person. If some people have every class, only they are tested. The p-value is the share
of permutations whose AUC is as high. One unit of each of two classes cannot give less than 0.5,
two 0.17, three 0.05, and four 0.014.

The predictions are kept unless `--refit` is given. That is exact for one person in a split by
subject, whose labels the model never saw. In a personal split, and where each person has one
class, it is somewhat optimistic, since the folds train on each other.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import NamedTuple, Self

import numpy as np
from scipy.stats import rankdata

from cogmeter.eeg import Bools, Floats, Ints
from cogmeter.models.validation import Verdict
from cogmeter.training.evaluation.metrics import Figures, Predictions


@dataclass(frozen=True)
class Chance:
    """What a permutation test found."""

    balanced_accuracy: float
    """The mean under permuted labels."""
    balanced_accuracy_95: float
    """Permuted labels do better than this one time in twenty at most."""
    auc_95: float
    p_value: float
    """The one-sided p-value of the AUC."""
    smallest_p_value: float
    """The least that so many units and permutations allow."""


@dataclass(frozen=True)
class Null:
    """The figures under permuted labels: the null distribution."""

    draws: Floats
    """(n, 2): balanced accuracy and AUC."""
    n_arrangements: int
    is_exact: bool
    """Whether `draws` has every arrangement once, the true one included."""

    def chance(self, auc: float) -> Chance:
        """What permuted labels score, and the one-sided p-value of the true labels' `auc`."""
        unseen = 0 if self.is_exact else 1  # the true labels count as a draw
        n_draws = len(self.draws) + unseen
        smallest = 1 / min(n_draws, self.n_arrangements)
        p_value = (int(np.sum(self.draws[:, 1] >= auc - 1e-9)) + unseen) / n_draws
        accuracy_95, auc_95 = np.quantile(self.draws, 0.95, axis=0, method="inverted_cdf").tolist()
        mean = float(self.draws[:, 0].mean())
        return Chance(mean, accuracy_95, auc_95, max(p_value, smallest), smallest)


@dataclass(frozen=True)
class Units:
    """What a permutation may exchange."""

    of_row: Ints
    """(n_rows,), numbered from 0."""
    labels: Ints
    """Each unit's class, (n_units,)."""
    pools: list[Ints]
    """The units that exchange labels with each other: the people who have one class are a pool,
    and so are the sessions and blocks of each other person."""

    @classmethod
    def find(cls, labels: Ints, person: Ints, session: Ints, block: Ints) -> Self:
        """Finds the units, from each row's class and the numbers of its origin: (n_rows,) each."""
        is_whole_person = _has_one_label(person, labels)
        session = _number(person, session)
        keys = np.select([is_whole_person, _has_one_label(session, labels)], [-1, -2], block)
        of_row = _number(person, np.where(is_whole_person, -1, session), keys)
        first = np.unique(of_row, return_index=True)[1]
        pool = np.where(is_whole_person, -1, person)[first]
        return cls(of_row, labels[first], [np.flatnonzero(pool == x) for x in np.unique(pool)])

    @property
    def n_arrangements(self) -> int:
        return math.prod(
            math.factorial(len(pool))
            // math.prod(map(math.factorial, np.bincount(self.labels[pool]).tolist()))
            for pool in self.pools
        )

    def every_arrangement(self) -> Ints:
        """Every distinct order of the labels, (n_arrangements, n_units)."""
        arranged = self.labels[None]
        for pool in self.pools:
            orders = _arrangements(self.labels[pool])
            arranged = np.repeat(arranged, len(orders), axis=0)
            arranged[:, pool] = np.tile(orders, (len(arranged) // len(orders), 1))
        return arranged

    def permuted(self, n_permutations: int, rng: np.random.Generator) -> Ints:
        """(n_permutations, n_units): the labels, shuffled within each pool. Rows may repeat."""
        arranged = np.tile(self.labels, (n_permutations, 1))
        for pool in self.pools:
            arranged[:, pool] = rng.permuted(arranged[:, pool], axis=1)
        return arranged


def relabelled_null(table: Predictions, n_permutations: int, rng: np.random.Generator) -> Null:
    """One group's figures with its predictions kept and its units' labels exchanged.

    A group is one person, or everybody where each person has one class. If there are no more
    arrangements than `n_permutations`, each is tried once.
    """
    units, n_classes = _units_of(table), len(table.classes)
    n_arrangements = units.n_arrangements
    is_exact = n_arrangements <= n_permutations
    arranged = units.every_arrangement() if is_exact else units.permuted(n_permutations, rng)
    # Both figures are sums over units, so no permutation has to visit the rows.
    sizes, votes = np.bincount(units.of_row), table.votes
    recalls = [
        ((arranged == x) @ np.bincount(units.of_row, votes[:, x])) / ((arranged == x) @ sizes)
        for x in range(n_classes)
    ]
    aucs = []
    for positive_classes, score in table.contrasts:
        positive = positive_classes[arranged]
        n_positive = positive @ sizes
        wins = (
            positive @ np.bincount(units.of_row, rankdata(score))
            - n_positive * (n_positive + 1) / 2
        )
        aucs.append(wins / (n_positive * (~positive @ sizes)))
    draws = np.column_stack([np.mean(recalls, axis=0), np.mean(aucs, axis=0)])
    return Null(draws, n_arrangements, is_exact)


def null_of_mean(nulls: Sequence[Null], n_permutations: int, rng: np.random.Generator) -> Null:
    """The null distribution of the mean over groups that are permuted independently.

    `n_permutations` must be the number that `nulls` were made with.
    """
    if len(nulls) == 1:
        return nulls[0]
    n_arrangements = math.prod(null.n_arrangements for null in nulls)
    if n_arrangements <= n_permutations:
        every = np.array(list(product(*(null.draws for null in nulls))))
        return Null(every.mean(axis=1), n_arrangements, is_exact=True)
    draws = [rng.choice(x.draws, n_permutations) if x.is_exact else x.draws for x in nulls]
    return Null(np.mean(draws, axis=0), n_arrangements, is_exact=False)


def count_arrangements(table: Predictions) -> int:
    """In how many orders the labels can be put. A p-value cannot fall below one over this."""
    return _units_of(table).n_arrangements


def _units_of(table: Predictions) -> Units:
    person = np.unique(table.person, return_inverse=True)[1]
    return Units.find(table.truth, person, table.session, table.block)


def _number(*keys: Ints) -> Ints:
    """Numbers the distinct combinations of `keys` from 0."""
    numbers = np.zeros(len(keys[0]), int)
    for key in keys:
        values, index = np.unique(key, return_inverse=True)
        numbers = np.unique(numbers * len(values) + index, return_inverse=True)[1]
    return numbers


def _has_one_label(group: Ints, labels: Ints) -> Bools:
    """For each row, whether all the rows of its group have its label."""
    group, with_label = _number(group), _number(group, labels)
    return np.asarray(np.bincount(group)[group] == np.bincount(with_label)[with_label])


def _arrangements(labels: Ints) -> Ints:
    """(n_arrangements, n_labels): every distinct order."""
    is_lowest = labels == labels.min()
    if is_lowest.all():
        return labels[None]
    places = np.array(list(combinations(range(len(labels)), int(np.sum(~is_lowest)))))
    others = _arrangements(labels[~is_lowest])
    arranged = np.full((len(places), len(others), len(labels)), labels.min())
    np.put_along_axis(arranged, places[:, None], others[None], axis=2)
    return arranged.reshape(-1, len(labels))


# The verdict.

USEFUL_AUC, _GOOD_AUC = 0.65, 0.8
_GOOD_SKILL = 0.5  # of the way from chance to perfect: an accuracy of 0.75 for two classes
_SIGNIFICANT = 0.05
# A personal split's folds train on each other, which flatters p. So ask more where blocks allow.
_STRICTLY_SIGNIFICANT, _MANY_BLOCKS_P = 0.01, 0.002
_MUCH_WITHHELD = 0.25


class Requirement(NamedTuple):
    """What "works" takes. The aim is that luck earns it once in a hundred times at most."""

    p_value: float
    blocks_per_class: int
    """The fewest that can give that p-value, with two classes."""


EXACT = Requirement(0.01, 5)
FLATTERED = Requirement(0.0002, 8)
"""For predictions kept from folds that train on each other. See benchmarks/verdicts.py."""


def decide_verdict(
    figures: Figures,
    chance: Chance,
    n_classes: int,
    *,
    follows_time: bool,
    is_personal: bool,
    is_refitted: bool = False,
    n_arrangements: int | None = None,
) -> Verdict:
    """Decides whether a model works for one person, is weak, or does not work.

    It does not work if its AUC is under 0.65 or could be luck. It works if its AUC is 0.8 or more,
    its accuracy is half-way from chance to perfect, and neither drift nor luck can explain that.
    Anything between is weak. The first reason that applies is given.

    `figures` and `chance` are the person's own, on signal left out of fitting. `is_personal` says
    that the models were fitted on their other blocks, and `is_refitted` that they were fitted again
    for each permutation. `n_arrangements` may be more orders than were tried.
    """
    needed = FLATTERED if is_personal and not is_refitted else EXACT
    skill = (figures.balanced_accuracy * n_classes - 1) / (n_classes - 1)
    if figures.withheld > _MUCH_WITHHELD:
        remedy = (
            "Much of the signal was unusable: improve the electrodes' contact and record again."
        )
    elif is_personal:
        remedy = "Make the conditions differ more, check the electrodes, and record more blocks."
    else:
        remedy = "Train a personal model."
    if figures.auc < USEFUL_AUC:
        return Verdict("does not work", "It does not tell the classes apart.", remedy)
    is_strict = is_personal and chance.smallest_p_value <= _MANY_BLOCKS_P
    significant = _STRICTLY_SIGNIFICANT if is_strict else _SIGNIFICANT
    if chance.smallest_p_value <= significant < chance.p_value:
        return Verdict("does not work", "Luck could explain its figure.", remedy)
    if figures.auc < _GOOD_AUC or (skill < _GOOD_SKILL and figures.withheld > _MUCH_WITHHELD):
        return Verdict("weak", "It is wrong or silent too often to act on.", remedy)
    if skill < _GOOD_SKILL:
        remedy = (
            "Record more sessions, and give a workload model a longer baseline."
            if is_personal
            else remedy
        )
        return Verdict("weak", "It ranks the classes, but divides them in the wrong place.", remedy)
    more_blocks = f"Record {needed.blocks_per_class} or more blocks of each class, in turn."
    if follows_time:
        return Verdict("weak", "The figure is good, but drift could explain it.", more_blocks)
    if chance.smallest_p_value > needed.p_value:
        if n_arrangements and 1 / n_arrangements <= needed.p_value:
            remedy = f"Give --permutations {round(1 / needed.p_value)} or more."
            return Verdict("weak", "The figure is good, but rests on too few permutations.", remedy)
        return Verdict("weak", "The figure is good, but rests on too few blocks.", more_blocks)
    if chance.p_value > needed.p_value:
        remedy = "To confirm it, record more blocks."
        return Verdict("weak", "The figure is good, but luck is not ruled out.", remedy)
    return Verdict("works", "It tells the classes apart on signal that it had not seen.", "")
