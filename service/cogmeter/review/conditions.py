"""Which markers name conditions, and which condition holds at each instant.

A stimulus is a marker that occurs five times or more, is mostly followed by another within 8 s, and
mostly comes again within 20 s or six such steps. A duration counts if it is 1 s or more.
"""

import math
import re
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from itertools import groupby, pairwise
from statistics import median
from typing import NamedTuple

from cogmeter.eeg import Marker
from cogmeter.scoring.labels import SHORTEST_BLOCK_S, LabelRules
from cogmeter.scoring.levels import LABEL_PREFIX, is_rating, level_text, load_of

SHORTEST_DURATION_S = 1.0
"""Some formats give every marker the duration of one sample, which is no span."""
_FEWEST_STIMULI = 5
_STIMULUS_LASTS_S = 8.0
_STIMULUS_RETURNS_S = 20.0
_MOST_STIMULUS_KINDS = 6
"""Slow stimuli of a few kinds take this many steps to come again."""
_SLOW_STIMULUS_RETURNS_S = 30.0
_CUT_SHARE = 0.75
"""Under this share of its condition's usual length, a block is cut short."""
_ARTEFACT_MARK = re.compile("BAD[_ ]")
"""In capitals only, since `bad weather` may well be a condition."""
_ENDING_LABELS = (f"{LABEL_PREFIX}none", f"{LABEL_PREFIX}undo")


class LabelledSpan(NamedTuple):
    """The time that a label or a rating covers."""

    marker: Marker
    level: float
    start_s: float
    stop_s: float
    is_undone: bool = False


def labelled_spans(markers: Sequence[Marker], rules: LabelRules) -> list[LabelledSpan]:
    """The labelled blocks in order of time, by the rules of `BlockCollector`.

    A rating reaches back as far as the time has no label, and is void within an open block. An undo
    takes the open block, or else the last. As it does for the trust, it passes over an earlier
    block that was too short to count.
    """
    spans: list[LabelledSpan] = []
    standing: list[int] = []
    for marker in markers:
        if not (label := rules.label_of(marker.text)):
            continue
        at_s, load = marker.time_s, load_of(label)
        if spans and spans[-1].stop_s == math.inf:
            if is_rating(label):
                continue
            spans[-1] = spans[-1]._replace(stop_s=at_s)
        if load is None:
            if label == "undo" and standing:
                index = standing.pop()
                spans[index] = spans[index]._replace(is_undone=True)
            continue
        is_last_standing = standing and standing[-1] == len(spans) - 1
        if is_last_standing and spans[-1].stop_s - spans[-1].start_s < SHORTEST_BLOCK_S:
            standing.pop()
        standing.append(len(spans))
        if load.last_s is None:
            spans.append(LabelledSpan(marker, load.level, at_s, math.inf))
        else:
            start_s = max(at_s - load.last_s, spans[-1].stop_s if spans else min(at_s, 0.0))
            spans.append(LabelledSpan(marker, load.level, start_s, at_s))
    return spans


def ratings_of_labelled_time(markers: Sequence[Marker], rules: LabelRules) -> list[LabelledSpan]:
    """The ratings that label nothing, as when a demand runs. Each reaches back to the last one."""
    spans = labelled_spans(markers, rules)
    labelling = {x.marker for x in spans if x.stop_s - x.start_s >= SHORTEST_DURATION_S}
    found: list[LabelledSpan] = []
    for marker in (x for x in markers if x not in labelling):
        if (load := load_of(rules.label_of(marker.text) or "none")) and load.last_s:
            start_s = max(marker.time_s - load.last_s, found[-1].stop_s if found else 0.0)
            if marker.time_s - start_s >= SHORTEST_DURATION_S:
                found.append(LabelledSpan(marker, load.level, start_s, marker.time_s))
    return found


class ConditionTimeline:
    """A condition holds from its marker to the next one, or until its duration is over.

    MNE's marks of artefacts, such as `BAD_blink`, begin no condition.
    Labels and stimuli do not interrupt a condition. A recording with no other marker has its
    labelled blocks as conditions, and failing those its stimuli. If there are `chosen` texts, from
    `--condition`, these and no others begin a condition. A block that was undone is in none, also
    if `rules` made a label of the user's own marker. Markers must be in order of time; of several
    at one instant, the last is the latest. A rating counts as a label of the time that it rates.

    The attribute `markers` has those that begin a condition, `undone` those that would have, and
    `passed_over` counts the others. `has_own_markers` says that the conditions are neither labels
    nor stimuli.
    """

    def __init__(
        self,
        markers: Sequence[Marker],
        chosen: Collection[str] = (),
        rules: LabelRules | None = None,
    ) -> None:
        self._is_chosen, rules = bool(chosen), rules or LabelRules({})
        spans = labelled_spans(markers, rules)
        undone = {x.marker for x in spans if x.is_undone}
        ratings = {x for x in markers if is_rating(rules.label_of(x.text) or "")}
        rated = {
            Marker(x.start_s, LABEL_PREFIX + level_text(x.level), x.stop_s - x.start_s): x.marker
            for x in spans
            if x.marker in ratings and x.stop_s - x.start_s >= SHORTEST_DURATION_S
        }
        undone |= {x for x, rating in rated.items() if rating in undone}
        # A rated block may begin at the very instant at which a label ends the one before.
        markers = sorted(
            [*(x for x in markers if x not in ratings), *rated], key=lambda x: x.time_s
        )
        if chosen:
            texts = {text.strip() for text in chosen}
            own = starts = [x for x in markers if x.text.strip() in texts]
        else:
            labels = [x for x in markers if _is_label(x) and x.text.strip() not in _ENDING_LABELS]
            others = [x for x in markers if not (_is_label(x) or _ARTEFACT_MARK.match(x.text))]
            stimuli = _stimulus_texts(others)
            own = [x for x in others if x.text not in stimuli]
            starts = own or labels or others
        self.has_own_markers = bool(own)
        self.markers = [x for x in starts if x not in undone]
        self.undone = [x for x in starts if x in undone]
        self.passed_over = Counter(x.text for x in markers) - Counter(x.text for x in starts)
        self._times_s = [x.time_s for x in starts]
        self._label_times_s = [*(x.time_s for x in markers if _is_label(x)), math.inf]
        self._spans = [(x.text, x.time_s if x in undone else self._stop_s(x)) for x in starts]

    def _stop_s(self, marker: Marker) -> float:
        """When its condition ends, unless another begins before that."""
        has_duration = marker.duration_s >= SHORTEST_DURATION_S
        stop_s = marker.time_s + marker.duration_s if has_duration else math.inf
        if not _is_label(marker):
            return stop_s
        return min(stop_s, self._label_times_s[bisect_right(self._label_times_s, marker.time_s)])

    def at(self, time_s: float) -> str | None:
        """The text of the condition at this time in seconds, or None if there is none."""
        if not (index := bisect_right(self._times_s, time_s)):
            return None
        text, stop_s = self._spans[index - 1]
        return text if time_s < stop_s else None

    def marked_at(self, time_s: float) -> float:
        """When the condition that holds at this time was last marked, in seconds."""
        return self._times_s[bisect_right(self._times_s, time_s) - 1]

    def interruptions(self, shortest_s: float) -> list[tuple[str, str]]:
        """Each condition that seems cut short, with the marker that may be only an event.

        A block under `shortest_s` is of no use.
        """
        if self._is_chosen or not self.has_own_markers:
            return []
        runs = [list(run) for _, run in groupby(self.markers, lambda x: x.text)]
        n_runs = Counter(run[0].text for run in runs)
        lengths_s = [b[0].time_s - a[0].time_s for a, b in pairwise(runs)] + [math.inf]
        by_text: defaultdict[str, list[float]] = defaultdict(list)
        for run, length_s in zip(runs[:-1], lengths_s, strict=False):
            by_text[run[0].text].append(length_s)
        usual_s = {text: median(x) for text, x in by_text.items()}
        found = []
        for index, (run, following) in enumerate(pairwise(runs)):
            text, other, length_s = run[0].text, following[0].text, lengths_s[index]
            if self.at(following[0].time_s - 1e-6) != text:
                continue
            takes_over = n_runs[text] > 1 and length_s < shortest_s <= lengths_s[index + 1]
            is_rare = n_runs[other] < n_runs[text] and length_s < _CUT_SHARE * usual_s[text]
            if takes_over or is_rare or (_is_repeated(following) and len(run) == 1):
                found.append((text, other))
        return list(dict.fromkeys(found))


def absent_warning(chosen: Collection[str], texts: Iterable[str]) -> str | None:
    """A sentence on the texts of `--condition` that no marker has, or None if all occur."""
    found = dict.fromkeys(text.strip() for text in texts)
    if not (absent := [repr(x) for x in chosen if x.strip() not in found]):
        return None
    known = ", ".join(repr(x[:60]) for x in list(found)[:8]) or "none"
    return f"--condition {', '.join(absent)} never occurs. The markers are: {known}."


def _is_repeated(run: Sequence[Marker]) -> bool:
    steps_s = [b.time_s - a.time_s for a, b in pairwise(run)]
    return len(steps_s) >= 2 and median(steps_s) < _SLOW_STIMULUS_RETURNS_S


def _is_label(marker: Marker) -> bool:
    return marker.text.strip().startswith(LABEL_PREFIX)


def _stimulus_texts(markers: Sequence[Marker]) -> set[str]:
    """A stimulus is soon followed by another marker, and soon comes again.

    The first test alone would also catch the marker of a block that is full of stimuli.
    """
    counts = Counter(x.text for x in markers)
    next_times_s = [*(x.time_s for x in markers[1:]), math.inf]
    groups: defaultdict[tuple[bool, str], list[tuple[Marker, float]]] = defaultdict(list)
    for marker, next_s in zip(markers, next_times_s, strict=False):
        # Texts such as "trial 17" occur once each, and are one kind of marker.
        is_once = counts[marker.text] == 1
        name = re.sub(r"\d+", "0", marker.text) if is_once else marker.text
        groups[is_once, name].append((marker, next_s - marker.time_s))
    return {marker.text for group in groups.values() if _are_stimuli(group) for marker, _ in group}


def _are_stimuli(group: Sequence[tuple[Marker, float]]) -> bool:
    if len(group) < _FEWEST_STIMULI:
        return False
    lasts_s = median(seconds for _, seconds in group)
    returns_s = median(b.time_s - a.time_s for (a, _), (b, _) in pairwise(group))
    soon_s = max(_STIMULUS_RETURNS_S, _MOST_STIMULUS_KINDS * lasts_s)
    return lasts_s < _STIMULUS_LASTS_S and returns_s < soon_s
