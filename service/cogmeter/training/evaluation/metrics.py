"""The table of predictions that all statistics work on, and its figures.

A row is one estimate, trial or sitting. In every figure, each class weighs the same.

- A withheld row earns the chance share of a right answer, and has equal probabilities.
- AUC, sensitivity and specificity are for the upper half of the classes against the rest.
- Brier is half the squared error of the probabilities, so a coin scores 0.25.
- ECE, the expected calibration error, is the gap between probability and outcome, in ten bins.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from cogmeter.eeg import Bools, Floats, Ints

_CALIBRATION_BINS = 10


@dataclass(frozen=True)
class Predictions:
    """What a model said about signal that it was not fitted on."""

    classes: tuple[str, ...]
    truth: Ints
    probabilities: Floats
    """The probability given to each class, (n, n_classes)."""
    score: Floats
    """0 to 1. Above 0.5 means the upper half of the classes."""
    is_scored: Bools
    """False where the model withheld its answer; `probabilities` and `score` are then ignored."""
    person: NDArray[np.str_]
    session: Ints
    """A session with one label counts as one block, and so does a person with one label."""
    block: Ints
    """Rows that share one label and are not independent. No two people share a number."""
    is_ordered: bool = True
    """Whether the classes are levels. If not, AUC is of each against the rest."""

    def __getitem__(self, rows: Bools | Ints) -> Self:
        return replace(self, **{x.name: getattr(self, x.name)[rows] for x in fields(self)[1:-1]})

    def by_person(self) -> dict[str, Self]:
        return {name: self[self.person == name] for name in dict.fromkeys(self.person.tolist())}

    @property
    def has_every_class(self) -> bool:
        return len(np.unique(self.truth)) == len(self.classes)

    @property
    def is_positive(self) -> Bools:
        return is_upper(self.truth, len(self.classes))

    @property
    def contrasts(self) -> list[tuple[Bools, Floats]]:
        """What AUC is the mean over: which classes are positive, and the score that should be
        high for them. No threshold is in it, since each fold may have its own."""
        n_classes, probabilities = len(self.classes), self.probabilities_or_chance
        if self.is_ordered or n_classes == 2:
            level = probabilities @ np.linspace(0, 1, n_classes)
            return [(is_upper(np.arange(n_classes), n_classes), level)]
        return list(zip(np.eye(n_classes, dtype=bool), probabilities.T, strict=True))

    @property
    def probabilities_or_chance(self) -> Floats:
        """(n, n_classes), with equal probabilities where the answer was withheld."""
        return np.where(self.is_scored[:, None], self.probabilities, 1 / len(self.classes))

    @property
    def votes(self) -> Floats:
        """(n, n_classes): 1 for the class answered, or equal shares where withheld."""
        n_classes = len(self.classes)
        # With two classes the score decides, since it carries the threshold.
        answer = self.score > 0.5 if n_classes == 2 else self.probabilities.argmax(axis=1)
        chosen = np.eye(n_classes)[answer.astype(int)]
        return np.where(self.is_scored[:, None], chosen, 1 / n_classes)


def is_upper(classes: Ints, n_classes: int) -> Bools:
    """The positive side for AUC, sensitivity and specificity. A middle class is not on it."""
    return np.asarray(classes >= n_classes / 2)


class Figures(NamedTuple):
    """Each is from 0 to 1. `withheld` is the share of rows without an answer."""

    balanced_accuracy: float
    auc: float
    sensitivity: float
    specificity: float
    brier: float
    calibration_error: float
    withheld: float


class Reliability(NamedTuple):
    """One entry for each tenth of the range of probabilities that occurs."""

    stated: Floats
    observed: Floats
    share: Floats


def measure(table: Predictions) -> Figures:
    """All figures of a table that has every class. A withheld row counts as a coin toss."""
    positive, weights = table.is_positive, _weights(table)
    says_positive = np.where(table.is_scored, table.score > 0.5, 0.5)
    if len(table.contrasts) > 1:  # each class in turn is the positive one
        recall = balanced_accuracy(table)
        sensitivity, specificity = recall, 1 - (1 - recall) / (len(table.classes) - 1)
    else:
        sensitivity, specificity = (
            says_positive[positive].mean(),
            1 - says_positive[~positive].mean(),
        )
    errors = table.probabilities_or_chance - np.eye(len(table.classes))[table.truth]
    bins = reliability(table)
    return Figures(
        balanced_accuracy=balanced_accuracy(table),
        auc=float(np.mean([_auc(x[table.truth], y) for x, y in table.contrasts])),
        sensitivity=float(sensitivity),
        specificity=float(specificity),
        brier=float(weights @ np.sum(errors**2, axis=1) / 2),
        calibration_error=float(bins.share @ abs(bins.stated - bins.observed)),
        withheld=float(1 - table.is_scored.mean()),
    )


def balanced_accuracy(table: Predictions) -> float:
    """The mean recall over the n classes that occur. Chance is 1 / n.

    A withheld row counts as a coin toss.
    """
    return float(_weights(table) @ table.votes[np.arange(len(table.truth)), table.truth])


def confusion(table: Predictions) -> Floats:
    """(true class, answer): shares that add up to one in each row. `table` needs every class."""
    votes = table.votes
    return np.array([votes[table.truth == x].mean(axis=0) for x in range(len(table.classes))])


def reliability(table: Predictions) -> Reliability:
    """How often the upper half of the classes is true, against its stated probability.

    A withheld row states chance. Each bin has its mean stated probability, observed share and
    weight: each (n_bins,), from 0 to 1.
    """
    stated = table.probabilities_or_chance[:, (len(table.classes) + 1) // 2 :].sum(axis=1)
    bins = np.minimum(stated * _CALIBRATION_BINS, _CALIBRATION_BINS - 1).astype(int)
    weights = _weights(table)
    sums = [np.bincount(bins, weights * x) for x in (1, stated, table.is_positive)]
    share, said, seen = np.array(sums, float)
    used = share > 0
    return Reliability(said[used] / share[used], seen[used] / share[used], share[used])


def _auc(is_positive: Bools, score: Floats) -> float:
    """From ranks, since scikit-learn's checks of its input would be most of a bootstrap's time."""
    n_positive = int(is_positive.sum())
    wins = rankdata(score)[is_positive].sum() - n_positive * (n_positive + 1) / 2
    return float(wins / (n_positive * (len(score) - n_positive)))


def _weights(table: Predictions) -> Floats:
    counts = np.bincount(table.truth)
    return np.asarray(1 / (counts[table.truth] * np.count_nonzero(counts)))
