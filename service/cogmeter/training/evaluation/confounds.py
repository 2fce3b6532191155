"""Finds what else, apart from the label, tells a study's blocks apart.

Labels follow time when one class comes first in 90% of a person's pairs of blocks within sessions,
with files taken in the manifest's order. They follow files when no file holds two classes.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import NamedTuple

_ONE_SIDED = 0.9
_MOST_NAMES = 6
_TOUCHING_S = 2.0
_FEWEST_SPANS = 3


class LabelledBlock(NamedTuple):
    person: str
    session: str
    file: str
    label: int
    span_s: tuple[float, float] | None = None
    amount: float | None = None


@dataclass(frozen=True)
class Confounds:
    with_time: tuple[str, ...] = ()
    """The people whose classes come in one order."""
    with_file: tuple[str, ...] = ()
    """The people none of whose files holds two classes."""
    with_few_spans: tuple[str, ...] = ()
    """The people whose blocks are mostly pieces of a few unbroken spans."""
    with_length: tuple[str, ...] = ()
    """The people who have blocks shorter than a window mostly in one class."""

    @property
    def warnings(self) -> list[str]:
        found = []
        if self.with_time:
            found.append(
                f"Labels are confounded with time for {name_some(self.with_time)}: the classes "
                "come in one order, so drift or fatigue could pass for them. Record several "
                "blocks of each class, in turn."
            )
        if self.with_file:
            found.append(
                f"Labels are confounded with file for {name_some(self.with_file)}: no file holds "
                "two classes, so whatever differs between files, such as their cleaning, could "
                "pass for them. Record all classes in one file."
            )
        if self.with_few_spans:
            found.append(
                f"The blocks of {name_some(self.with_few_spans)} are pieces of a few unbroken "
                "spans. A piece resembles its neighbours whatever its label, so the figures "
                "and p-values flatter. Record separate blocks of each class, in turn."
            )
        if self.with_length:
            found.append(
                f"Labels are confounded with block length for {name_some(self.with_length)}: one "
                "class has most of the short blocks. Their windows are not full, which can move "
                "the load, and make a difference or a correlation of either sign. Record blocks "
                "of 20 s or more."
            )
        return found


def find_confounds(blocks: Sequence[LabelledBlock]) -> Confounds:
    """Finds the people whose labels follow time or files, or whose blocks are not separate.

    Each person's blocks must be in order of time.
    """
    people: dict[str, list[LabelledBlock]] = defaultdict(list)
    for block in blocks:
        people[block.person].append(block)
    varied = {name: own for name, own in people.items() if len({x.label for x in own}) > 1}
    return Confounds(
        tuple(name for name, own in varied.items() if _follows_time(own)),
        tuple(name for name, own in varied.items() if _follows_file(own)),
        tuple(name for name, own in varied.items() if _has_few_spans(own)),
    )


def name_some(names: Sequence[str]) -> str:
    """The first few of `names` for a message, and how many more there are."""
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")


def _follows_time(blocks: Sequence[LabelledBlock]) -> bool:
    """Whether, of any two classes, one nearly always comes first."""
    pairs = [(a, b) for a, b in combinations(blocks, 2) if a.label != b.label]
    # Each session has its own baseline, so it is the order within sessions that counts.
    pairs = [(a, b) for a, b in pairs if a.session == b.session] or pairs
    rises: dict[frozenset[int], list[bool]] = defaultdict(list)
    for earlier, later in pairs:
        rises[frozenset((earlier.label, later.label))].append(later.label > earlier.label)
    return all(max(sum(x), len(x) - sum(x)) >= _ONE_SIDED * len(x) for x in rises.values())


def _follows_file(blocks: Sequence[LabelledBlock]) -> bool:
    return len({(x.file, x.label) for x in blocks}) == len({x.file for x in blocks})


def _has_few_spans(blocks: Sequence[LabelledBlock]) -> bool:
    def continues(a: LabelledBlock, b: LabelledBlock) -> bool:
        is_alike = (a.file, a.label, a.amount) == (b.file, b.label, b.amount)
        if not is_alike or a.span_s is None or b.span_s is None:
            return False
        return b.span_s[0] - a.span_s[1] < _TOUCHING_S

    spans = Counter(
        [blocks[0].label, *(b.label for a, b in pairwise(blocks) if not continues(a, b))]
    )
    is_few = min(spans.values()) < _FEWEST_SPANS or spans.total() <= len(blocks) / 2
    return is_few and spans.total() < len(blocks)
