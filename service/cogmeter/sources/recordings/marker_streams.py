"""Joins the marker streams of a file, which may repeat each other or merely share a code.

A task may send each code both to LSL and through the amplifier's port. But a headband may also
send a 1 for a blink in one stream, and a 1 for good contact in another. A single pair of markers
cannot tell these apart, so whole streams are compared.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cogmeter.eeg import Floats, Marker
from cogmeter.sources.triggers import DUPLICATE_NOTE, SAME_EVENT_S, DuplicateFilter, code_in

_MARGIN_S = 10.0
"""One stream may start late or end early, so two are compared this far around their overlap."""
_NEARLY_ALL = 0.9
_BY_CHANCE = 0.001
_LONGEST_NAME = 80


class MarkerStream(NamedTuple):
    name: str
    markers: Sequence[Marker]


def joined_markers(streams: Sequence[MarkerStream]) -> tuple[list[Marker], list[str]]:
    """The markers of all streams in order of time, and notes on what was changed.

    A code counts once among streams that repeat each other. A code that unrelated streams use over
    the same time gets the name of its stream, as in `blinks/1`.
    """
    times_s = [_times_by_code(stream.markers) for stream in streams]
    pairs = [x for x in combinations(range(len(streams)), 2) if times_s[x[0]] and times_s[x[1]]]
    origins = list(range(len(streams)))  # For each stream, the one whose events it repeats.
    for a, b in pairs:
        if _repeat(times_s[a], times_s[b]):
            origins = [origins[a] if each == origins[b] else each for each in origins]
    contested: defaultdict[int, set[str]] = defaultdict(set)
    for a, b in pairs:
        start_s, stop_s = _overlap_s(times_s[a], times_s[b])
        if origins[a] != origins[b] and streams[a].name != streams[b].name and start_s <= stop_s:
            for origin in (origins[a], origins[b]):
                contested[origin] |= times_s[a].keys() & times_s[b].keys()

    filters: defaultdict[int, DuplicateFilter] = defaultdict(DuplicateFilter)
    queue = sorted((x, n) for n, stream in enumerate(streams) for x in stream.markers)
    markers, example = [], ""
    for marker, n in queue:
        if filters[origins[n]].is_duplicate(marker, n):
            continue
        if code_in(marker.text) in contested[origins[n]]:
            example = f"{streams[origins[n]].name[:_LONGEST_NAME]}/{marker.text}"
            marker = marker._replace(text=example)
        markers.append(marker)
    notes = [DUPLICATE_NOTE] if len(markers) < len(queue) else []
    if example:
        notes.append(
            "Unrelated marker streams use the same codes, so each such code has its stream's name, "
            f"as in {example!r}."
        )
    return markers, notes


def _times_by_code(markers: Sequence[Marker]) -> dict[str, Floats]:
    found = defaultdict(list)
    for marker in markers:
        if (code := code_in(marker.text)) is not None:
            found[code].append(marker.time_s)
    return {code: np.sort(times_s) for code, times_s in found.items()}


def _overlap_s(*streams: dict[str, Floats]) -> tuple[float, float]:
    """The start is after the stop if the streams follow each other."""
    start_s = max(min(times_s[0] for times_s in each.values()) for each in streams)
    stop_s = min(max(times_s[-1] for times_s in each.values()) for each in streams)
    return float(start_s), float(stop_s)


def _repeat(first: dict[str, Floats], second: dict[str, Floats]) -> bool:
    """Whether the shared codes mostly come together, or one stream is a part of the other."""
    start_s, stop_s = _overlap_s(first, second)
    start_s, stop_s = start_s - _MARGIN_S, stop_s + _MARGIN_S
    n_paired = n_fewer = n_more = 0
    chance = 1.0
    for code in first.keys() & second.keys():
        within = (x[(start_s <= x) & (x <= stop_s)] for x in (first[code], second[code]))
        fewer_s, more_s = sorted(within, key=len)
        before, through = np.searchsorted(more_s, [fewer_s - SAME_EVENT_S, fewer_s + SAME_EVENT_S])
        n_near = int(np.count_nonzero(through > before))
        if n_near:
            covered_s = np.minimum(np.diff(more_s), 2 * SAME_EVENT_S).sum()
            chance *= (covered_s / span_s if (span_s := np.ptp(more_s)) else 1.0) ** n_near
        n_paired, n_fewer, n_more = n_paired + n_near, n_fewer + len(fewer_s), n_more + len(more_s)
    return 2 * n_paired > n_more or (n_paired > _NEARLY_ALL * n_fewer and chance < _BY_CHANCE)
