"""Feature vectors with their labels, and where each came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np

from cogmeter.dsp.filters import HOP_S, HOPS_PER_SECOND
from cogmeter.eeg import Bools, Floats, Ints
from cogmeter.features.extractor import Features
from cogmeter.features.windows import FIRST_WINDOW_HOPS


@dataclass(frozen=True)
class Examples:
    """One row for each estimate that the daemon would have published, withheld ones included.

    `level` is the index of a row's class. `subject`, `session` and `block` number those within the
    dataset, from 0. Each of them is (n,).
    """

    features: Floats
    """(n, n_features); zeros where withheld."""
    is_scored: Bools
    level: Ints
    subject: Ints
    session: Ints
    block: Ints
    elapsed_s: Floats
    """(n,): the time since the start of the block."""
    person: int | None = None
    """The subject whom a personal model is for."""
    amount: Floats | None = field(default=None, kw_only=True)
    """(n,): the load from 0 to 1, where labels are an amount. `level` is then 0 or 1."""

    def __len__(self) -> int:
        return len(self.level)

    def __getitem__(self, rows: Bools | Ints) -> Self:
        return replace(self, **{name: getattr(self, name)[rows] for name in self._columns()})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The rows of one or more `parts`, in order, with the first one's `person`.

        Their features must have the same shape after the first axis.
        """
        names = parts[0]._columns()  # noqa: SLF001 (of this class)
        columns = {x: np.concatenate([getattr(part, x) for part in parts]) for x in names}
        return cls(**columns, person=parts[0].person)

    def _columns(self) -> list[str]:
        names = (x.name for x in fields(self) if x.name != "person")
        return [x for x in names if getattr(self, x) is not None]

    @property
    def loads(self) -> Floats:
        """(n,): what a regression aims at, from 0 to 1."""
        return self.level / self.level.max() if self.amount is None else self.amount

    @property
    def class_shares(self) -> Floats:
        """(n, n_classes): the probabilities that would give exactly these `loads`."""
        if self.amount is None:
            return np.asarray(np.eye(self.level.max() + 1)[self.level])
        return np.column_stack([1 - self.amount, self.amount])

    def class_means(self, values: Floats) -> tuple[float, float]:
        """The weighted means of `values`, (n,), in the lowest class and in the highest."""
        weights, rows = self.weights(), (self.level == x for x in (0, self.level.max()))
        low, high = (float(np.average(values[x], weights=weights[x])) for x in rows)
        return low, high

    @property
    def is_on_the_second(self) -> Bools:
        """Keeps one row a second, since closer windows are almost the same."""
        return np.asarray(self.elapsed_s % 1 == FIRST_WINDOW_HOPS * HOP_S % 1)

    @property
    def is_counted(self) -> Bools:
        """The rows that figures are made from."""
        return np.ones(len(self), bool)

    @property
    def is_for_fitting(self) -> Bools:
        return self.is_scored & self.is_on_the_second

    @property
    def has_one_level_per_subject(self) -> bool:
        pairs = np.unique(np.column_stack([self.subject, self.level]), axis=0)
        return len(pairs) == len(np.unique(self.subject))

    @property
    def mixes_classes(self) -> bool:
        """Whether a block holds several classes, as where markers are the classes."""
        pairs = np.unique(np.column_stack([self.block, self.level]), axis=0)
        return len(pairs) > len(np.unique(self.block))

    def independent_units(self) -> Ints:
        """What a permutation test may exchange: blocks, or the rows of blocks that mix classes."""
        return np.arange(len(self)) if self.mixes_classes else self.block

    def weights(self) -> Floats:
        """Each level weighs the same, and within it each subject; but `person` weighs as much as
        all the others together. They add up to one."""
        weights = np.zeros(len(self))
        for level in np.unique(self.level):
            rows = self.level == level
            subjects, index, counts = np.unique(
                self.subject[rows], return_inverse=True, return_counts=True
            )
            shares = np.where(subjects == self.person, max(len(subjects) - 1, 1), 1)
            weights[rows] = (shares / shares.sum() / counts)[index]
        return np.asarray(weights / weights.sum())


@dataclass(frozen=True)
class FeatureSpec:
    """Which features to extract: their settings, the window in seconds, and the electrodes."""

    settings: Features
    window_s: float
    channels: tuple[str, ...]
    estimates_per_second: int = HOPS_PER_SECOND


@dataclass(frozen=True)
class Numbering:
    """Where a session stands in its dataset."""

    subject: int
    session: int
    first_block: int
