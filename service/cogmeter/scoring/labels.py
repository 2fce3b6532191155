"""Labels: markers that say when the load is known to be low or high, and the blocks they make.

A label takes effect 1 s after its time, so that the daemon and `score` change the model at the same
estimate. No estimate depends on the label of its own block.
"""

import bisect
import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, cast, get_args

from cogmeter.eeg import Floats
from cogmeter.errors import UserError
from cogmeter.scoring.events import (
    LATEST_TIME_S,
    CollectorState,
    Numbers,
    OpenBlockState,
    RecentEstimate,
)

Label = Literal["low", "high", "none", "undo"]
LABELS: tuple[Label, ...] = get_args(Label)
LABEL_PREFIX = "label/"
UNDONE = "its label was undone"

SHORTEST_BLOCK_S = 8.0
_LATEST_LABEL_S = 31.0
_FILTER_MEMORY_S = 0.5
_LEAST_COUNTED_S = 2.0
_MOST_WAITING_LABELS = 10_000


def parse_label_rules(rules: Iterable[str]) -> dict[str, str]:
    """Reads the values of `--label`, each `MARKER=LEVEL`. The marker may itself hold `=`."""
    found: dict[str, str] = {}
    for rule in rules:
        marker, _, level = (part.strip() for part in rule.rpartition("="))
        if not marker:
            raise UserError(f"cannot read --label {rule[:60]!r}. Write it as in --label 11=high.")
        if found.setdefault(marker, level.lower()) != level.lower():
            raise UserError(f"--label gives the marker {marker[:60]!r} two levels. Give it one.")
    LabelRules(found)
    return found


class LabelRules:
    """Says which markers are labels: the user's own `levels`, and always `label/...`."""

    def __init__(self, levels: Mapping[str, str]) -> None:
        self.levels = dict(levels)
        self._labels = {LABEL_PREFIX + label: label for label in LABELS}
        for marker, level in levels.items():
            if level not in ("low", "high", "none"):
                raise UserError(
                    f"the marker {marker[:60]!r} cannot be labelled {level[:20]!r}. "
                    "Give low, high or none."
                )
            self._labels[marker] = cast(Label, level)

    def label_of(self, text: str) -> Label | None:
        """The label that a marker's text means, or None. Spaces around it are ignored."""
        return self._labels.get(text.strip())


class ScoredWindow(NamedTuple):
    """One estimate that was not withheld, or the mean of several."""

    load: float
    """As it was published."""
    base_logit: float
    """The log odds of the load before anything learnt was applied."""
    features: Floats | None
    """(n_features,). They are kept only while the model learns."""


class EndedBlock(NamedTuple):
    """A labelled block that is over."""

    is_high: bool
    start_s: float
    seconds: float
    mean: ScoredWindow | str
    """The mean of the estimates that count, or why the block counts for nothing."""


@dataclass
class OpenBlock:
    """The sums of a block in progress, which take the same memory however long it lasts."""

    is_high: bool
    start_s: float
    n_estimates: int = 0
    load: float = 0.0
    base_logit: float = 0.0
    features: Floats | None = None
    n_with_features: int = 0
    spoilt_by: str | None = None

    def add(self, window: ScoredWindow) -> None:
        """An estimate without features adds only its load."""
        self.n_estimates += 1
        self.load += window.load
        if window.features is not None:
            self.base_logit += window.base_logit
            before = 0.0 if self.features is None else self.features
            self.features = before + window.features.astype(float)
            self.n_with_features += 1

    def mean(self) -> ScoredWindow:
        load, n = self.load / self.n_estimates, self.n_with_features
        if self.features is None:
            return ScoredWindow(load, 0.0, None)
        return ScoredWindow(load, self.base_logit / n, self.features / n)


class BlockCollector:
    """Sorts one model's estimates into labelled blocks, by time and not by order of arrival.

    An estimate counts once its window lies wholly in the block. A block too short for that counts
    with its last two seconds.
    """

    DELAY_S = 1.0
    """A label takes effect this long after its time. Live it has arrived by then, so that the
    daemon and `score` change the model at the same estimate."""

    def __init__(self, window_s: float, estimates_per_second: int) -> None:
        self.open: OpenBlock | None = None
        self.settling_s = window_s + _FILTER_MEMORY_S
        self._shortest_s = min(SHORTEST_BLOCK_S, self.settling_s + _LEAST_COUNTED_S)
        self.estimates_per_second = estimates_per_second
        self._waiting: list[tuple[float, Label]] = []
        self._recent: deque[tuple[float, ScoredWindow]] = deque()
        """Estimates that a late label may yet put in another block."""
        self._sorted_until_s = -math.inf

    def label(self, time_s: float, label: Label) -> None:
        """Takes a label on the estimates' clock, before its signal or up to 30 s after it."""
        if len(self._waiting) < _MOST_WAITING_LABELS:
            bisect.insort(self._waiting, (time_s, label), key=lambda entry: entry[0])

    @property
    def latest(self) -> tuple[float, Label] | None:
        """The newest label that still waits, or else that of the open block, with its time."""
        if self._waiting:
            return self._waiting[-1]
        if self.open is None:
            return None
        return self.open.start_s, "high" if self.open.is_high else "low"

    def add(self, time_s: float, window: ScoredWindow) -> None:
        """Takes an estimate that was not withheld. Call `advance` for its time first."""
        if self._recent and time_s < self._recent[-1][0]:
            self.spoil("the clock went back during it")
            self._sorted_until_s = -math.inf
        self._recent.append((time_s, window))
        self._sort_until(time_s - _LATEST_LABEL_S, math.inf)

    def spoil(self, reason: str) -> None:
        """Discards the estimates so far, since they cannot be compared with those to come.

        The reason is a clause, such as "the clock went back during it".
        """
        self._recent.clear()
        if self.open:
            self.open.spoilt_by = reason

    def advance(self, time_s: float) -> Iterator[EndedBlock | Label]:
        """Applies the labels that are due. Yields each block that ends, or else the label."""
        while self._waiting and self._waiting[0][0] + self.DELAY_S <= time_s:
            at_s, label = self._waiting.pop(0)
            at_s = max(at_s, self._sorted_until_s)
            self._sort_until(at_s, at_s - _LEAST_COUNTED_S)
            ended, self.open = self.open, None
            if label in ("low", "high"):
                self.open = OpenBlock(label == "high", at_s)
            if ended and label == "undo":
                ended.spoilt_by = UNDONE
            yield self._end(ended, at_s) if ended else label

    def state(self) -> CollectorState:
        """All that it holds, for a recording that starts here."""

        def stored(features: Floats | None) -> Numbers | None:
            return None if features is None else Numbers.of(features)

        block = self.open
        return CollectorState(
            open=block and OpenBlockState(**vars(block) | {"features": stored(block.features)}),
            waiting=[x for x in self._waiting if abs(x[0]) < LATEST_TIME_S],
            recent=[
                RecentEstimate(
                    time_s=t, load=x.load, base_logit=x.base_logit, features=stored(x.features)
                )
                for t, x in self._recent
            ],
        )

    def restore(self, state: CollectorState, shift_s: float, n_features: int) -> None:
        """Takes over an untrusted `state`, `shift_s` later. Raises `ValueError` if it is unfit."""

        def loaded(features: Numbers | None) -> Floats | None:
            return None if features is None else features.finite(n_features)

        self.open, self._sorted_until_s = None, -math.inf
        if block := state.open:
            if block.load > block.n_estimates or bool(block.features) != bool(
                block.n_with_features
            ):
                raise ValueError("the sums of a labelled block do not fit its counts")
            self.open = OpenBlock(**dict(block))
            self.open.start_s += shift_s
            self.open.features = loaded(block.features)
        self._waiting = [(t + shift_s, label) for t, label in state.waiting]
        self._recent = deque(
            (x.time_s + shift_s, ScoredWindow(x.load, x.base_logit, loaded(x.features)))
            for x in state.recent
        )

    def _sort_until(self, until_s: float, last_part_s: float) -> None:
        self._sorted_until_s = max(self._sorted_until_s, until_s)
        while self._recent and self._recent[0][0] < until_s:
            time_s, window = self._recent.popleft()
            if self.open and time_s >= min(self.open.start_s + self.settling_s, last_part_s):
                self.open.add(window)

    def _end(self, block: OpenBlock, stop_s: float) -> EndedBlock:
        seconds = stop_s - block.start_s
        expected = max(seconds - self.settling_s, _LEAST_COUNTED_S) * self.estimates_per_second
        mean: ScoredWindow | str
        if block.spoilt_by:
            mean = block.spoilt_by
        elif seconds < self._shortest_s - 0.05:  # Stamps jitter.
            mean = f"it lasted {seconds:.1f} s, and a block needs {self._shortest_s:g} s"
        elif block.n_estimates < expected / 2:
            mean = f"{1 - block.n_estimates / expected:.0%} of its estimates were withheld"
        else:
            mean = block.mean()
        return EndedBlock(block.is_high, block.start_s, seconds, mean)
