"""Gives pauses their length again, where a format stores the signal around them end to end.

A reader says where each segment begins, `with_pauses` times the samples and the markers, and
`find_pauses` lists the pauses of any file.

Pauses are known from the record times of EDF+D and BDF+D, BrainVision's `New Segment` stamps, ANT's
.seg file (or else its impedance checks), EEGLAB's `boundary` events and epochs, FIF's
`BAD_ACQ_SKIP`, epochs and joins, and elsewhere from timestamps and packet counters. Where the
length is unknown, or a clock steps back, a gap of 2 s stands for the pause. Up to 1 s counts as
lost samples; after a longer pause, the window starts again.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cogmeter.dsp.clock import GAP_S
from cogmeter.eeg import Floats, Marker
from cogmeter.sources.recordings.samples import RESET_GAP_S, RawFile, Rows

SKIPPED = "BAD_ACQ_SKIP"
"""MNE's name for a span that was not recorded, and is filled with zeros."""
_JOINS = ("boundary", "BAD boundary", "EDGE boundary")
"""EEGLAB's and MNE's names for a place where signal was cut out, or two files were joined."""
_LONGEST_PAUSE_S = 366 * 86400.0
_MOST_LISTED = 3


class Pause(NamedTuple):
    """A span without samples, in seconds from the first sample."""

    start_s: float
    duration_s: float
    is_known: bool
    """If not, `duration_s` only stands for a length that the file does not give."""


def marks_pause(marker: Marker) -> bool:
    """Whether an annotation, as MNE words it, describes the file's layout and is not an event."""
    return marker.text in (SKIPPED, *_JOINS) or marker.text.startswith("New Segment/")


def with_pauses(
    file: RawFile, stamps_s: Mapping[int, float | None], layout: Sequence[Marker]
) -> RawFile:
    """Move the samples and markers after each pause to their true time.

    `file` has evenly spaced samples, and markers that are timed by counting them. `stamps_s` maps
    each segment's first sample to its time on any one clock, or to None. `layout` has the
    annotations for which `marks_pause` holds.

    Samples that only fill a pause are dropped. A pause is `RESET_GAP_S` long where a stamp is
    missing or goes backward.
    """
    rate_hz, n_samples = file.description.rate_hz, file.n_samples
    gaps_s = _gaps_between_stamps(stamps_s, rate_hz, n_samples)
    for time_s, text, duration_s in layout:
        # EEGLAB puts a boundary half-way between two samples.
        index = math.ceil(time_s * rate_hz - 0.25)
        is_stamped = any(near in stamps_s for near in (index - 1, index, index + 1))
        if text != SKIPPED and 0 < index < n_samples and not is_stamped:
            # Only EEGLAB's boundary has a duration: that of the signal that was cut out.
            is_known = text == "boundary" and GAP_S < duration_s < _LONGEST_PAUSE_S
            gaps_s[index] = duration_s if is_known else gaps_s.get(index)
    skipped = [
        (first, min(round((time_s + duration_s) * rate_hz), n_samples))
        for time_s, text, duration_s in layout
        if text == SKIPPED and duration_s and 0 < (first := round(time_s * rate_hz)) < n_samples
    ]
    if not gaps_s and not skipped:
        return file

    firsts = np.array([0, *sorted(gaps_s)])
    delays_s = np.cumsum([0.0, *(gaps_s[first] or RESET_GAP_S for first in firsts[1:])])

    def delay_s(indices: Floats | float) -> Floats:
        found: Floats = delays_s[np.maximum(np.searchsorted(firsts, indices, "right") - 1, 0)]
        return found

    def moved(marker: Marker) -> Marker:
        first = marker.time_s * rate_hz + 0.25
        last = max(first, (marker.time_s + marker.duration_s) * rate_hz - 0.25)
        before_s, by_end_s = float(delay_s(first)), float(delay_s(last))
        return Marker(
            marker.time_s + before_s, marker.text, marker.duration_s + by_end_s - before_s
        )

    def read_times_s(start: int, stop: int) -> Floats:
        indices = np.arange(start, stop, dtype=float)
        return indices / rate_hz + delay_s(indices)

    kept = _kept_spans(skipped, n_samples)
    samples = _spans_of(Rows(n_samples, file.read), kept)
    unknown = [first for first in sorted(gaps_s) if gaps_s[first] is None]
    return replace(
        file,
        n_samples=len(samples),
        read=samples.read,
        times_s=_spans_of(Rows(n_samples, read_times_s), kept),
        markers=[*map(moved, file.markers)],
        unknown_pauses=[sum(max(min(b, first) - a, 0) for a, b in kept) for first in unknown],
    )


def _gaps_between_stamps(
    stamps_s: Mapping[int, float | None], rate_hz: float, n_samples: int
) -> dict[int, float | None]:
    """The length of the pause before each segment that has one, or None if it is not known."""
    gaps_s: dict[int, float | None] = {}
    origin_s = None  # The stamp of the first sample, if there had been no pause so far.
    for first in sorted(index for index in stamps_s if 0 <= index < n_samples):
        stamp_s = stamps_s[first]
        implied_s = None if stamp_s is None else stamp_s - first / rate_hz
        gap_s = math.nan if implied_s is None or origin_s is None else implied_s - origin_s
        if abs(gap_s) <= GAP_S:
            continue
        if first:
            gaps_s[first] = round(gap_s, 6) if 0 < gap_s < _LONGEST_PAUSE_S else None
        if implied_s is not None:
            origin_s = implied_s
        elif origin_s is not None:
            origin_s += RESET_GAP_S
    return gaps_s


def _kept_spans(skipped: list[tuple[int, int]], n_samples: int) -> list[tuple[int, int]]:
    kept, start = [], 0
    for first, stop in [*sorted(skipped), (n_samples, n_samples)]:
        if first > start:
            kept.append((start, first))
        start = max(start, stop)
    return kept


def _spans_of(rows: Rows, spans: list[tuple[int, int]]) -> Rows:
    starts = np.cumsum([0, *(stop - start for start, stop in spans)])

    def read(start: int, stop: int) -> Floats:
        first, last = np.searchsorted(starts, [start, max(start, stop - 1)], "right") - 1
        parts = [
            rows.read(int(a + max(start - at, 0)), int(min(a + stop - at, b)))
            for (a, b), at in zip(spans[first : last + 1], starts[first:], strict=False)
        ]
        return np.concatenate(parts) if parts else np.empty(0)

    return Rows(int(starts[-1]), read)


def find_pauses(file: RawFile) -> list[Pause]:
    """Where the next sample comes late, as the pipeline will find it. Reads all the times once."""
    if file.times_s is None:
        return []
    period_s, unknown = 1 / file.description.rate_hz, set(file.unknown_pauses)
    pauses, first, last_s = [], 0, 0.0
    for times_s in file.times_s.pieces():
        lost_s = np.diff(times_s, prepend=last_s) - period_s
        pauses += [
            Pause(float(times_s[i] - lost_s[i]), float(lost_s[i]), first + i not in unknown)
            for i in np.flatnonzero(lost_s > GAP_S)
        ]
        first, last_s = first + len(times_s), times_s[-1]
    return pauses


def pause_notes(pauses: Sequence[Pause]) -> list[str]:
    """Up to two sentences for the user: on the pauses of known length, and on the others."""

    def places(some: list[Pause]) -> str:
        listed = ", ".join(f"{round(pause.start_s, 2):g}" for pause in some[:_MOST_LISTED])
        return f"at {listed} s{' and later' if len(some) > _MOST_LISTED else ''}"

    def count(some: list[Pause]) -> str:
        return f"{len(some)} pauses" if len(some) > 1 else "1 pause"

    notes = []
    if known := [pause for pause in pauses if pause.is_known]:
        total_s = round(sum(pause.duration_s for pause in known), 2)
        notes.append(
            f"The signal has {count(known)}, {places(known)}, with {total_s:g} s missing in all. "
            "Later samples and markers keep their time."
        )
    if unknown := [pause for pause in pauses if not pause.is_known]:
        notes.append(
            f"The signal has {count(unknown)} of unknown length, {places(unknown)}. A gap of "
            f"{RESET_GAP_S:g} s stands for each, so later times are not clock times."
        )
    return notes
