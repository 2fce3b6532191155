"""Numeric labels as an amount of load, such as a NASA-TLX score, and not as a class each.

Numbers from 0 to 1 are loads as they are. Others are scaled from the least to the greatest. A
regression is fitted to the amounts. Folds, accuracy and classifiers need classes that come again,
so each block is also `low` or `high`: in the lower or the upper half of its person's numbers.
The halves are each person's own because people use a rating scale differently.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cogmeter.scoring.levels import NAMED_LEVELS
from cogmeter.training.datasets.sessions import LabelledSpan, Session

HALVES = ("low", "high")


@dataclass(frozen=True)
class Scale:
    """The labels that stand for a load of 0 and of 1."""

    lowest: float
    highest: float

    def describe(self) -> str:
        return (
            f"The labels are an amount: {self.lowest:g} is a load of 0, and {self.highest:g} a "
            "load of 1. For accuracy and AUC, low and high are the lower and the upper half of "
            "each person's labels. The recipes named workload regress on the amount. A recipe "
            "that can only classify, or a classifier of your own, learns the two halves."
        )


def scale_of(numbers: Mapping[str, float]) -> Scale | None:
    """None if the labels are classes: only two, or only the words low, medium and high."""
    values = set(numbers.values())
    if len(numbers) < 3 or len(values) < 2 or set(numbers) <= set(NAMED_LEVELS):
        return None
    return Scale(0, 1) if all(0 <= x <= 1 for x in values) else Scale(min(values), max(values))


def with_amounts(
    sessions: Sequence[Session], numbers: Mapping[str, float], scale: Scale
) -> list[Session]:
    """Gives each block its amount, and its half as its label."""
    people: dict[str, list[float]] = {}
    for session in sessions:
        people.setdefault(session.subject, []).extend(numbers[x.label] for x in session.blocks)
    everybody = [x for own in people.values() for x in own]
    tops = {who: _top_of_low(x if len(set(x)) > 1 else everybody) for who, x in people.items()}

    def relabelled(block: LabelledSpan, who: str) -> LabelledSpan:
        number = numbers[block.label]
        amount = (number - scale.lowest) / (scale.highest - scale.lowest)
        return replace(block, label=HALVES[number > tops[who]], amount=amount)

    return [replace(x, blocks=tuple(relabelled(y, x.subject) for y in x.blocks)) for x in sessions]


def _top_of_low(numbers: Sequence[float]) -> float:
    """The cut that divides them most evenly. A number in the very middle is low."""
    values, counts = np.unique(numbers, return_counts=True)
    unevenness = np.abs(2 * np.cumsum(counts)[:-1] - len(numbers))
    return float(values[np.flatnonzero(unevenness == unevenness.min())[-1]])
