"""Lays out an indicator's chart, in percent of its width and height, for console and report."""

import math
from collections.abc import Sequence
from datetime import date, timedelta
from itertools import groupby

from cogmeter.eeg import Message
from cogmeter.people.history import Entry
from cogmeter.people.trend import Trend, local_day

_MOST_TICKS = 5
_SHORTEST_DAYS = 14
_INSET_PERCENT = 1.5
_CHARACTER_PERCENT = 3.8
"""The width of a label's character on the narrowest chart, which is a phone's."""


def chart_of(
    trend: Trend, index: int, held: Sequence[Entry], notes: Sequence[Message], until: date
) -> Message | None:
    """Lays out the chart of one indicator across all devices. None if it has no value.

    Positions are in percent of the width and height, from the top left. `held` are the sittings
    that wait for confirmation. Notes before the first sitting or after today are not drawn. The
    chart runs at least to `until`.
    """
    tracks = {device: each[index] for device, each in trend.tracks.items()}
    shown = [
        value for track in tracks.values() for value in (*track.values, *(track.reference or ()))
    ]
    if not shown:
        return None
    read = trend.current[index].indicator.read
    waiting = [(local_day(x), v) for x in held if (v := read(x.fields["features"])) is not None]
    shown += [value for _, value in waiting]
    margin = 0.08 * max(max(shown) - min(shown), 0.1 * max(shown), 0.01)
    bottom, top = min(shown) - margin, max(shown) + margin
    bottom = max(bottom, 0) if min(shown) >= 0 else bottom
    days = [trend.periods[0].first, trend.periods[-1].last, until, *map(local_day, held)]
    first = min(days)
    noted = [
        (day, list(same_day))
        for day, same_day in groupby(notes, lambda note: date.fromisoformat(note["date"]))
        if first <= day <= date.today()
    ]
    span_days = max((max(days + [day for day, _ in noted]) - first).days, _SHORTEST_DAYS)

    def x(day: date) -> float:
        share = (day - first).days / span_days
        return round(_INSET_PERCENT + (100 - 2 * _INSET_PERCENT) * share, 2)

    def y(value: float) -> float:
        return round(100 * (top - value) / (top - bottom), 2)

    def across(start: date, stop: date) -> Message:
        return {"x": x(start), "width": round(x(stop) - x(start), 2)}

    ranges, flags = [], []
    for device, start, stop in trend.periods:
        track = tracks[device]
        if reference := track.reference:
            height = round(y(reference.low) - y(reference.high), 2)
            ranges.append({**across(start, stop), "y": y(reference.high), "height": height})
        for flag in track.flags:
            span = max(flag.since, start), min(flag.ended or stop, stop)
            if span[0] < span[1]:
                flags.append({**across(*span), "level": flag.level})
    return {
        "points": [
            {
                "x": x(day),
                "y": y(value),
                "outside": bool(track.reference and track.reference.side_of(value)),
            }
            for track in tracks.values()
            for day, value in zip(track.days, track.values, strict=True)
        ],
        "held": [{"x": x(day), "y": y(value)} for day, value in waiting],
        "notes": [
            {
                "x": x(day),
                "number": same_day[0]["number"],
                "day": same_day[0]["day"],
                "text": "; ".join(note["text"] for note in same_day),
            }
            for day, same_day in noted
        ],
        "note_labels": _note_labels([(x(day), same_day[0]["number"]) for day, same_day in noted]),
        "ranges": ranges,
        "flags": flags,
        "changes": [x(period.first) for period in trend.periods[1:]],
        "x_ticks": [{"at": x(day), "text": text} for day, text in _dates(first, span_days)],
        "y_ticks": [{"at": y(value), "text": f"{value:g}"} for value in _round_values(bottom, top)],
    }


def _note_labels(notes: Sequence[tuple[float, int]]) -> list[Message]:
    """From each note's position and number. Those that would touch share a label, such as "3–5"."""

    def label(group: Sequence[tuple[float, int]]) -> Message:
        (left, first), (right, last) = group[0], group[-1]
        text = str(first) if first == last else f"{first}–{last}"
        half = _CHARACTER_PERCENT * len(text) / 2
        return {"at": round(min((left + right) / 2, 103 - half), 2), "text": text}

    def touch(left: Message, right: Message) -> bool:
        n_characters = len(left["text"] + right["text"]) / 2 + 1
        return bool(right["at"] - left["at"] < _CHARACTER_PERCENT * n_characters)

    groups: list[list[tuple[float, int]]] = []
    for note in notes:
        groups.append([note])
        while len(groups) > 1 and touch(label(groups[-2]), label(groups[-1])):
            groups[-2:] = [groups[-2] + groups[-1]]
    return list(map(label, groups))


def _round_values(bottom: float, top: float) -> list[float]:
    least = (top - bottom) / _MOST_TICKS
    decade = 10 ** math.floor(math.log10(least))
    step = next(decade * n for n in (1, 2, 5, 10) if decade * n >= least)
    return [n * step for n in range(math.ceil(bottom / step), math.floor(top / step) + 1)]


def _dates(first: date, span_days: int) -> list[tuple[date, str]]:
    """Ticks as close as the width of their text allows."""
    days = [first + timedelta(n) for n in range(span_days + 1)]
    days_per_character = span_days * _CHARACTER_PERCENT / 100
    if span_days < 90:
        step = math.ceil(len("30 Sep ") * days_per_character)
        return [(day, f"{day.day} {day:%b}") for day in days[::step]]
    months = [day for day in days if day.day == 1]
    for step in (1, 2, 3, 4, 6):
        if 30 * step >= len("Sep 2026") * days_per_character:
            return [(day, f"{day:%b %Y}") for day in months if (day.month - 1) % step == 0]
    years = [day for day in months if day.month == 1]
    step = math.ceil(len("2026 ") * days_per_character / 365)
    return [(day, str(day.year)) for day in years[::step]]
