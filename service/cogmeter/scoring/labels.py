"""Labels: markers that say what the load is known to be, and the blocks they make.

A label takes effect 1 s after its time, so that the daemon and `score` change the model at the same
estimate. No estimate depends on the label of its own block.
"""

import bisect
import contextlib
import math
import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from cogmeter.eeg import Floats
from cogmeter.errors import UserError
from cogmeter.scoring.events import (
    LATEST_TIME_S,
    MOST_UNLABELLED_PARTS,
    CollectorState,
    Numbers,
    OpenBlockState,
    RecentEstimate,
)
from cogmeter.scoring.levels import (
    LABEL_PREFIX,
    Label,
    Load,
    is_rating,
    level_text,
    load_of,
    read_label,
)

UNDONE = "its label was undone"

SHORTEST_BLOCK_S = 8.0
_LATEST_LABEL_S = 31.0
_FILTER_MEMORY_S = 0.5
_LEAST_COUNTED_S = 2.0
_SAME_INSTANT_S = 0.01
_MOST_WAITING_LABELS = 10_000
_PART_S = 10.0
"""Older estimates wait for a rating as sums over this long."""


def parse_label_rules(rules: Iterable[str]) -> dict[str, str]:
    """Reads the values of `--label`, each `MARKER=LEVEL`. The marker may itself hold `=`."""
    found: dict[str, str] = {}
    for rule in rules:
        marker, _, level = (part.strip() for part in rule.rpartition("="))
        if not marker:
            raise UserError(f"cannot read --label {rule[:60]!r}. Write it as in --label 11=high.")
        label = _label_for(marker, level)
        if found.setdefault(marker, label) != label:
            raise UserError(f"--label gives the marker {marker[:60]!r} two levels. Give it one.")
    return found


def _label_for(marker: str, level: str | float) -> Label:
    try:
        if (label := read_label(level)) == "undo":
            raise UserError("only the marker label/undo takes a block back.")
    except UserError as error:
        cause = str(error).replace(", none or undo", " or none")
        if re.fullmatch(r"[\d.]+ ?(-|to|,|:) ?[\d.]+", str(level)):
            cause += " For a column of --events, write its range as in --label isa=1..5."
        raise UserError(f"the marker {marker[:60]!r} cannot be labelled: {cause}") from None
    return label


class LabelRules:
    """Says which markers are labels: the user's own `levels`, and always `label/...`."""

    def __init__(self, levels: Mapping[str, str | float]) -> None:
        self.levels = {marker: _label_for(marker, level) for marker, level in levels.items()}

    def label_of(self, text: str) -> Label | None:
        """The label that a marker's text means, or None. Spaces around it are ignored."""
        if (text := text.strip()) not in self.levels and text.startswith(LABEL_PREFIX):
            with contextlib.suppress(UserError):
                return read_label(text.removeprefix(LABEL_PREFIX))
        return self.levels.get(text)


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

    level: float
    start_s: float
    seconds: float
    mean: ScoredWindow | str
    """The mean of the estimates that count, or why the block counts for nothing."""


@dataclass
class OpenBlock:
    """The sums of a block in progress, which take the same memory however long it lasts."""

    level: float
    start_s: float
    n_estimates: int = 0
    load: float = 0.0
    base_logit: float = 0.0
    features: Floats | None = None
    n_with_features: int = 0
    spoilt_by: str | None = None

    def add(self, window: ScoredWindow) -> None:
        """An estimate without features adds only its load."""
        self._add_sums(window, 1, 1)

    def merge(self, part: "OpenBlock") -> None:
        sums = ScoredWindow(part.load, part.base_logit, part.features)
        self._add_sums(sums, part.n_estimates, part.n_with_features)

    def _add_sums(self, sums: ScoredWindow, n_estimates: int, n_with_features: int) -> None:
        self.n_estimates += n_estimates
        self.load += sums.load
        if sums.features is not None:
            self.base_logit += sums.base_logit
            before = 0.0 if self.features is None else self.features
            self.features = before + sums.features.astype(float)
            self.n_with_features += n_with_features

    def mean(self) -> ScoredWindow:
        load, n = self.load / self.n_estimates, self.n_with_features
        if self.features is None:
            return ScoredWindow(load, 0.0, None)
        return ScoredWindow(load, self.base_logit / n, self.features / n)

    def state(self) -> OpenBlockState:
        return OpenBlockState(**vars(self) | {"features": _stored(self.features)})

    @classmethod
    def restored(cls, state: OpenBlockState, shift_s: float, n_features: int) -> "OpenBlock":
        if state.load > state.n_estimates or bool(state.features) != bool(state.n_with_features):
            raise ValueError("the sums of a labelled block do not fit its counts")
        block = cls(**dict(state))
        block.start_s += shift_s
        block.features = _loaded(state.features, n_features)
        return block


def _stored(features: Floats | None) -> Numbers | None:
    return None if features is None else Numbers.of(features)


def _loaded(features: Numbers | None, n_features: int) -> Floats | None:
    return None if features is None else features.finite(n_features)


class BlockCollector:
    """Sorts one model's estimates into labelled blocks, by time and not by order of arrival.

    An estimate counts once its window lies wholly in the block. A block too short for that counts
    with its last two seconds. A rating makes a block of the time before it, as far back as that has
    no label yet, so that no signal counts twice.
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
        self._unlabelled: deque[OpenBlock] = deque(maxlen=MOST_UNLABELLED_PARTS)
        """Older estimates, which a rating may yet label."""
        self._unlabelled_since_s: float | None = None

    def label(self, time_s: float, label: Label) -> None:
        """Takes a label on the estimates' clock, before its signal or up to 30 s after it."""
        if len(self._waiting) < _MOST_WAITING_LABELS:
            bisect.insort(self._waiting, (time_s, label), key=lambda entry: entry[0])

    @property
    def latest(self) -> tuple[float, Label] | None:
        """The newest label that still waits, or else that of the open block, with its time."""
        if waiting := [x for x in self._waiting if not is_rating(x[1])]:
            return waiting[-1]
        return (self.open.start_s, level_text(self.open.level)) if self.open else None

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
        self._start_unlabelled(None)
        if self.open:
            self.open.spoilt_by = reason

    def advance(self, time_s: float) -> Iterator[EndedBlock | Label]:
        """Applies the labels that are due. Yields each block that ends, or else the label."""
        if self._unlabelled_since_s is None and abs(time_s) < LATEST_TIME_S:
            self._unlabelled_since_s = time_s
        while self._waiting and self._waiting[0][0] + self.DELAY_S <= time_s:
            at_s, label = self._waiting.pop(0)
            at_s, load = max(at_s, self._sorted_until_s), load_of(label)
            if load and is_rating(label):
                yield self._rate(load, at_s)
                continue
            ended = self._close(at_s)
            if load:
                self.open = OpenBlock(load.level, at_s)
            if ended and label == "undo":
                ended.spoilt_by = UNDONE
            yield self._end(ended, at_s) if ended else label

    def _rate(self, rating: Load, at_s: float) -> EndedBlock:
        since_s = at_s if self._unlabelled_since_s is None else min(self._unlabelled_since_s, at_s)
        if self.open or 0 < at_s - since_s < _SAME_INSTANT_S:
            reason = "it is a rating of time that has a label already"
            return EndedBlock(rating.level, at_s, 0.0, reason)
        block = self.open = OpenBlock(rating.level, max(at_s - (rating.last_s or 0), since_s))
        for part in self._unlabelled:
            if part.start_s >= block.start_s + self.settling_s:
                block.merge(part)
        self._close(at_s)
        return self._end(block, at_s)

    def _close(self, at_s: float) -> OpenBlock | None:
        self._sort_until(at_s, at_s - _LEAST_COUNTED_S)
        ended, self.open = self.open, None
        if ended:
            self._start_unlabelled(at_s)
        return ended

    def _start_unlabelled(self, since_s: float | None) -> None:
        self._unlabelled.clear()
        self._unlabelled_since_s = since_s if abs(since_s or 0) < LATEST_TIME_S else None

    def state(self) -> CollectorState:
        """All that it holds, for a recording that starts here."""
        return CollectorState(
            open=self.open.state() if self.open else None,
            waiting=[x for x in self._waiting if abs(x[0]) < LATEST_TIME_S],
            recent=[
                RecentEstimate(
                    time_s=t, load=x.load, base_logit=x.base_logit, features=_stored(x.features)
                )
                for t, x in self._recent
            ],
            unlabelled=[x.state() for x in self._unlabelled],
            unlabelled_since_s=self._unlabelled_since_s,
        )

    def restore(self, state: CollectorState, shift_s: float, n_features: int) -> None:
        """Takes over an untrusted `state`, `shift_s` later. Raises `ValueError` if it is unfit."""
        self._sorted_until_s, since_s = -math.inf, state.unlabelled_since_s
        self.open = OpenBlock.restored(state.open, shift_s, n_features) if state.open else None
        self._start_unlabelled(None if since_s is None else since_s + shift_s)
        self._unlabelled += (OpenBlock.restored(x, shift_s, n_features) for x in state.unlabelled)
        self._waiting = [(t + shift_s, label) for t, label in state.waiting]
        self._recent = deque(
            (
                x.time_s + shift_s,
                ScoredWindow(x.load, x.base_logit, _loaded(x.features, n_features)),
            )
            for x in state.recent
        )

    def _sort_until(self, until_s: float, last_part_s: float) -> None:
        self._sorted_until_s = max(self._sorted_until_s, until_s)
        while self._recent and self._recent[0][0] < until_s:
            time_s, window = self._recent.popleft()
            if self.open is None:
                # Half a hop of slack, so that the jitter of times cannot move a part's end.
                if not self._unlabelled or time_s - self._unlabelled[-1].start_s > _PART_S - 0.125:
                    self._unlabelled.append(OpenBlock(0.0, time_s))
                self._unlabelled[-1].add(window)
            elif time_s >= min(self.open.start_s + self.settling_s, last_part_s):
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
        return EndedBlock(block.level, block.start_s, seconds, mean)
