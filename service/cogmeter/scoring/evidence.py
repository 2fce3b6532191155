"""Decides from labelled blocks whether a workload model works. The unit is the block.

Each block's score is what the model published before it learnt from that block. The rule is looked
at after every block, so it rests on an e-value and not on a p-value: if the labels mean nothing,
the chance that an e-value *ever* reaches E is at most 1 / E, however long one goes on.

The e-value is a Bayes factor for "higher labels score higher" in a regression of the scores on the
labels. Offset, steady drift and scale are left free. The noise may be independent or may wander,
and the least favourable of these counts, so that drift cannot pass for load.

A model that works may still know only two levels. So `grade_borders` puts the same test to low
against medium blocks, and to medium against high ones.

References
----------
Grünwald, de Heide and Koolen 2024, "Safe Testing", doi:10.1093/jrsssb/qkae011.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from cogmeter.eeg import Floats
from cogmeter.models.manifest import BlockScore
from cogmeter.scoring.levels import grade_of

TrustLevel = Literal["untested", "works", "weak", "fails"]

E_VALUE_NEEDED = 100.0
CHANGES_NEEDED = 4
"""Changes between low and high. A step in the signal can pass for one change, but not for four."""
LEAST_CHANGE = 0.15
"""Between two labels. Less is no change of load."""
RECENT_BLOCKS = 12
_E_VALUE_FOR_GRADES, _RECENT_OF_A_GRADE, _GOOD_GRADE_ACCURACY = 10.0, 6, 2 / 3
_GOOD_ACCURACY, _CHANCE_ACCURACY = 0.75, 0.58
_FEWEST_BLOCKS_TO_FAIL = 10
_RESTART_EVERY = 4
_AUTOCORRELATIONS = (0.0, 0.5, 1.0)
_EFFECTS = np.array([1.0, 1.5, 2.25, 3.5, 5.0, 8.0])
"""The differences between the levels that are looked for, in standard deviations of the noise."""
_SCALES = np.exp(np.linspace(-3, 2, 120))
_LEAST_NOISE = 0.02
"""In a block's mean load. A load that is all but constant proves nothing by its last digits."""
_LEAST_CHECKED_GAP = 0.2


class Evidence(NamedTuple):
    """What the labelled blocks so far show."""

    level: TrustLevel
    e_value: float
    needed: str
    """A sentence on what is still needed for `works`; empty if nothing is."""
    is_against: bool = False
    """Whether the latest blocks speak against the model, and are not merely too few."""


def weigh(scores: Sequence[BlockScore], n_earlier: int = 0) -> Evidence:
    """The evidence in a run of labelled blocks.

    Parameters
    ----------
    scores
        The latest blocks in order of time, as many as are kept.
    n_earlier
        How many blocks came before those. Each fresh start of the test is another look, and the
        later it is, the more it has to show.
    """
    e_value = _e_value(scores, n_earlier)
    recent = _recent(scores)
    n_changes = _count_changes(scores)
    if n_changes < CHANGES_NEEDED:
        more = CHANGES_NEEDED - n_changes
        return Evidence(
            "untested",
            e_value,
            f"At least {more} more change{'s' * (more > 1)} between low and high blocks. With "
            "fewer, drift could pass for load.",
        )
    is_accurate = (accuracy := _balanced_accuracy(recent)) >= _GOOD_ACCURACY
    if e_value >= E_VALUE_NEEDED and is_accurate:
        return Evidence("works", e_value, "")
    ranking = _log_bayes_factor(recent)
    if not {x.is_high for x in scores} >= {False, True}:
        is_failing = len(scores) >= _FEWEST_BLOCKS_TO_FAIL and ranking < 0
        level: TrustLevel = "untested" if len(scores) < RECENT_BLOCKS else "weak"
        needed = "Blocks with labels under 0.5, and blocks with labels over it."
        return Evidence("fails" if is_failing else level, e_value, needed, is_against=is_failing)
    if not is_accurate and ranking > math.log(E_VALUE_NEEDED):
        needed = "It ranks the blocks well, but divides them in the wrong place. Let it learn."
        return Evidence("weak", e_value, needed, is_against=True)
    if len(scores) >= _FEWEST_BLOCKS_TO_FAIL and accuracy <= _CHANCE_ACCURACY and ranking < 0:
        needed = "Check the electrodes, make the conditions differ more, or let it learn."
        return Evidence("fails", e_value, needed, is_against=True)
    needed = "More low and high blocks in turn, to rule out luck."
    if len(scores) < RECENT_BLOCKS:
        return Evidence("untested", e_value, needed)
    if not is_accurate:
        needed = f"It has to be right on three in four of the last {RECENT_BLOCKS} blocks."
    return Evidence("weak", e_value, needed, is_against=not is_accurate)


def has_right_boundary(scores: Sequence[BlockScore], *, is_recentred: bool) -> bool:
    """Whether the loads of one session's blocks lie apart, and on the right sides of 0.5.

    If the boundary `is_recentred` on these blocks, those from before that need only be in order.
    """
    scores = [x for x in scores if x.is_high is not None]
    recent = _recent(scores)
    low, high = ([x.load for x in recent if x.is_high == y] for y in (False, True))
    if not (low and high) or np.mean(high) - np.mean(low) < _LEAST_CHECKED_GAP:
        return False
    if not is_recentred:
        return _balanced_accuracy(recent) >= _GOOD_ACCURACY
    n_before = 1 + next(n for n, x in enumerate(scores) if x.is_high != scores[0].is_high)
    since = scores[n_before:][-RECENT_BLOCKS:]
    return sum(not x.is_right for x in since) <= len(since) * (1 - _GOOD_ACCURACY)


def grade_borders(scores: Sequence[BlockScore]) -> tuple[float, float] | None:
    """The loads that divide low, medium and high, if the blocks show that all three differ.

    They lie half-way between the grades' latest loads, and on either side of 0.5.
    """
    loads = [
        [x.load for x in scores if grade_of(x.level) == grade][-_RECENT_OF_A_GRADE:]
        for grade in range(3)
    ]
    if min(map(len, loads)) < 3:
        return None
    for lower in (0, 1):
        steps = [(x, grade_of(x.level) - lower) for x in scores]
        pair = [x.model_copy(update={"level": float(n)}) for x, n in steps if n in (0, 1)]
        if _e_value(pair, 0) < _E_VALUE_FOR_GRADES:
            return None
    low, medium, high = (float(np.median(x)) for x in loads)
    borders = min((low + medium) / 2, 0.5), max((medium + high) / 2, 0.5)
    accuracy = np.mean([np.mean(np.searchsorted(borders, x) == n) for n, x in enumerate(loads)])
    return borders if low < medium < high and accuracy >= _GOOD_GRADE_ACCURACY else None


def _balanced_accuracy(scores: Sequence[BlockScore]) -> float:
    """Of the sides of 0.5. A block counts by how far its label is from that."""
    sides = [[x for x in scores if x.is_high == y] for y in (False, True)]
    if not all(sides):
        return 0.5
    shares = [
        np.average([x.is_on_its_side for x in side], weights=[abs(x.level - 0.5) for x in side])
        for side in sides
    ]
    return float(np.mean(shares))


def _count_changes(scores: Sequence[BlockScore]) -> int:
    """Small steps add up, as when the load climbs slowly."""
    n_changes, last = 0, scores[:1]
    for block in scores[1:]:
        is_same_session = block.session == last[0].session
        if not is_same_session or abs(block.level - last[0].level) >= LEAST_CHANGE:
            n_changes, last = n_changes + is_same_session, [block]
    return n_changes


def _recent(scores: Sequence[BlockScore]) -> Sequence[BlockScore]:
    """The last `RECENT_BLOCKS`, or as many more as it takes to have two on each side of 0.5."""
    for first in range(len(scores) - RECENT_BLOCKS, 0, -1):
        sides = [x.is_high for x in scores[first:]]
        if min(sides.count(False), sides.count(True)) >= 2:
            return scores[first:]
    return scores


def _e_value(scores: Sequence[BlockScore], n_earlier: int) -> float:
    """A mixture of tests that start at every fourth block, so that a model which has learnt is not
    held to its first mistakes. Their weights add up to one over all time."""
    total = 0.0
    for first in range(-n_earlier % _RESTART_EVERY, len(scores), _RESTART_EVERY):
        number = (n_earlier + first) // _RESTART_EVERY + 1
        total += math.exp(min(_log_bayes_factor(scores[first:]), 50)) / (number * (number + 1))
    return total


def _log_bayes_factor(scores: Sequence[BlockScore]) -> float:
    if _count_changes(scores) < CHANGES_NEEDED:
        return 0.0
    level, load, session = np.array([(x.level, x.load, x.session) for x in scores], float).T
    nuisance = np.column_stack([session[:, None] == np.unique(session), np.arange(len(load))])
    table = np.column_stack([load, level, nuisance])
    return min(_at_autocorrelation(table, x) for x in _AUTOCORRELATIONS)


def _at_autocorrelation(table: Floats, autocorrelation: float) -> float:
    """`table` has the columns load, label, and then those that are left free."""
    whitened = table - autocorrelation * np.vstack([np.zeros(table.shape[1]), table[:-1]])
    whitened[0] *= math.sqrt(1 - autocorrelation**2)
    fit, _, rank, _ = np.linalg.lstsq(whitened[:, 2:], whitened[:, :2], rcond=None)
    load, label = (whitened[:, :2] - whitened[:, 2:] @ fit).T
    n_free = len(load) - rank - (autocorrelation == 1)
    if n_free < 2:
        return 0.0
    load = load / math.sqrt(load @ load / n_free + _LEAST_NOISE**2)
    # The noise's unknown scale is integrated out on a grid of its logarithm.
    precision = 1 / _SCALES
    null = n_free * (np.log(precision) - precision**2 / 2)
    effects = _EFFECTS[:, None]
    gain = effects * precision * (load @ label) - effects**2 * (label @ label) / 2
    total = np.logaddexp.reduce
    return float(total((null + gain).ravel()) - math.log(len(_EFFECTS)) - total(null))
