"""Intervals and tests of conditions. The unit is the person or the block, never the estimate.

Conditions are compared on the fixed baseline, whether or not the model tracks its zero point.
Each condition is compared with `rest`, or else with the first. Up to six conditions are also
compared with each other. Holm's method corrects each of the two tables.

References
----------
Holm 1979, "A Simple Sequentially Rejective Multiple Test Procedure", Scand. J. Statistics 6, 65-70.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from statistics import fmean, variance
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from cogmeter.eeg import Message
from cogmeter.models.manifest import BlockScore
from cogmeter.review.summary import LEAST_TESTED_S, RecordingSummary
from cogmeter.scoring.labels import ScoredWindow
from cogmeter.scoring.levels import GRADES, grade_of

ALPHA = 0.05
_FEWEST_PEOPLE = 3
_MOST_FOR_ALL_PAIRS = 6
_CONFOUNDED_SHARE = 0.85
"""Of all pairs of two conditions' blocks, this share in one order makes time a rival cause."""
_LEAST_ERROR = 1e-3
"""A load that is all but constant proves nothing by its last digits."""


class _Block(NamedTuple):
    order: int
    load: float


class Comparisons:
    """Compares conditions by their blocks' mean loads: across people, or within one person.

    A block counts with the scored estimates whose window lies within it, if they make
    `LEAST_TESTED_S`. Earlier ones hold the block before, so that a condition which always follows
    rest would seem easier than it is. The baseline is left out too: it is low load by definition.

    Each person's recordings must be in order of time. `unit` is `people` or `blocks`. `conditions`
    are those with a block that counts, in order of first appearance. `reference` is `rest`, or else
    the first of them.
    """

    def __init__(self, recordings: Sequence[RecordingSummary]) -> None:
        self._people: dict[str, defaultdict[str, list[_Block]]] = {}
        self._first_seen: dict[str, list[str]] = {}
        n_blocks = 0
        for recording in recordings:
            blocks = self._people.setdefault(recording.person, defaultdict(list))
            self._first_seen.setdefault(recording.person, []).extend(recording.conditions)
            for block in recording.blocks:
                tally, n_blocks = block.tested, n_blocks + 1
                if tally.n_scored * recording.step_s >= LEAST_TESTED_S:
                    load = tally.load_sum / tally.n_scored
                    blocks[str(block.condition)].append(_Block(n_blocks, load))
        self.unit = "people" if len(self._people) > 1 else "blocks"
        counted = {name for blocks in self._people.values() for name in blocks}
        seen = dict.fromkeys(name for x in recordings for name in x.conditions)
        self.conditions = [name for name in seen if name in counted]
        rest = (name for name in self.conditions if name.strip().casefold() == "rest")
        self.reference = next(rest, self.conditions[0] if self.conditions else None)

    def loads(self, condition: str) -> dict[str, float]:
        """The condition's mean load in each unit, by the person's name or the block's number."""
        found = {who: x[condition] for who, x in self._people.items() if condition in x}
        if self.unit == "people":
            return {who: fmean(x.load for x in blocks) for who, blocks in found.items()}
        return {str(x.order): x.load for blocks in found.values() for x in blocks}

    def with_reference(self) -> list[Message]:
        """Each other condition against the reference, corrected as one family."""
        others = (x for x in self.conditions if x != self.reference)
        return _corrected([self._compare(x, str(self.reference)) for x in others])

    def among_others(self) -> list[Message]:
        """The remaining pairs as a second family, if the conditions are few."""
        others = [x for x in self.conditions if x != self.reference]
        pairs = combinations(others, 2) if len(others) < _MOST_FOR_ALL_PAIRS else ()
        return _corrected([self._compare(later, earlier) for earlier, later in pairs])

    def has_fixed_order(self) -> bool:
        """Whether several people all met the conditions in the same order."""
        known = set(self.conditions)
        orders = {
            tuple(x for x in dict.fromkeys(seen) if x in known)
            for seen in self._first_seen.values()
        }
        return self.unit == "people" and len(known) > 1 and len(orders) == 1

    def _compare(self, condition: str, reference: str) -> Message:
        ours, theirs = self.loads(condition), self.loads(reference)
        row: Message = {"condition": condition, "reference": reference}
        row |= {"difference": None, "interval": None, "p": None}
        row["confounded_with_time"] = self._is_confounded(condition, reference)
        if self.unit == "people":
            steps = [load - theirs[who] for who, load in ours.items() if who in theirs]
            row |= {"n": len(steps), "n_higher": sum(x > 0 for x in steps)}
            row["difference"] = fmean(steps) if steps else None
            if len(steps) >= _FEWEST_PEOPLE:
                row |= _t_test(fmean(steps), variance(steps) / len(steps), len(steps) - 1)
            return row
        row |= {"n": len(ours), "n_reference": len(theirs)}
        row["difference"] = fmean(ours.values()) - fmean(theirs.values())
        if min(len(ours), len(theirs)) >= 2:  # Welch's test
            a, b = (max(variance(x.values()) / len(x), 1e-18) for x in (ours, theirs))
            df = (a + b) ** 2 / (a**2 / (len(ours) - 1) + b**2 / (len(theirs) - 1))
            row |= _t_test(row["difference"], a + b, df)
        return row

    def _is_confounded(self, condition: str, reference: str) -> bool:
        shares = [
            _share_above([x.order for x in blocks[condition]], [x.order for x in blocks[reference]])
            for blocks in self._people.values()
            if condition in blocks and reference in blocks
        ]
        return bool(shares) and not 1 - _CONFOUNDED_SHARE < fmean(shares) < _CONFOUNDED_SHARE


def mean_and_interval(values: Sequence[float]) -> Message:
    """The `n`, `mean` and 95% t `interval` of independent values from 0 to 1.

    Unless some differ, their spread is unknown and there is no interval.
    """
    n, interval = len(values), None
    if len(set(values)) >= 2:
        low, high = _t_test(fmean(values), variance(values) / n, n - 1)["interval"]
        interval = [max(low, 0.0), min(high, 1.0)]
    return {"n": n, "mean": fmean(values) if values else None, "interval": interval}


def label_figures(recordings: Sequence[RecordingSummary]) -> Message | None:
    """How well the model told one person's labelled blocks apart, or None if none has ended.

    Whether a block is right is decided as for the trust. Its label counts as the nearest grade, and
    accuracy and AUC are of low against high.
    """
    ended = [block for recording in recordings for block in recording.labelled]
    if not ended:
        return None
    counted = [
        BlockScore(level=x.level, load=min(x.mean.load, 1.0), session=0)
        for x in ended
        if isinstance(x.mean, ScoredWindow)
    ]
    grades = {name: [x for x in counted if GRADES[grade_of(x.level)] == name] for name in GRADES}
    loads = {name: [x.load for x in blocks] for name, blocks in grades.items()}
    low, high = loads["low"], loads["high"]
    has_both = bool(high and low)
    recalls = (fmean(x.is_right for x in grades[name]) for name in ("low", "high"))
    return {
        **{f"{name}_blocks": len(x) for name, x in loads.items()},
        "not_counted": len(ended) - len(counted),
        "right": sum(x.is_right for x in counted),
        **{f"mean_load_{name}": fmean(x) if x else None for name, x in loads.items()},
        "balanced_accuracy": fmean(recalls) if has_both else None,
        "auc": _share_above(high, low) if has_both else None,
    }


def _share_above(first: Sequence[float], second: Sequence[float]) -> float:
    """The share of pairs in which the first is the larger. A tie counts half."""
    ordered = np.sort(second)
    ranks = np.searchsorted(ordered, first, "left") + np.searchsorted(ordered, first, "right")
    return float(ranks.mean() / 2 / len(second))


def _t_test(mean: float, squared_error: float, df: float) -> Message:
    error = max(math.sqrt(squared_error), _LEAST_ERROR)
    margin = float(stdtrit(df, 1 - ALPHA / 2)) * error
    p = 2 * float(stdtr(df, -abs(mean) / error))
    return {"interval": [max(mean - margin, -1.0), min(mean + margin, 1.0)], "p": p}


def _corrected(rows: list[Message]) -> list[Message]:
    """Adds Holm's corrected p-value, and whether the two `differ`. Both are None with no test."""
    for row in rows:
        row |= {"p_corrected": None, "differs": None}
    tested, largest = sorted((x for x in rows if x["p"] is not None), key=lambda x: x["p"]), 0.0
    for rank, row in enumerate(tested):
        largest = max(largest, min((len(tested) - rank) * row["p"], 1.0))
        row |= {"p_corrected": largest, "differs": largest < ALPHA}
    return rows
