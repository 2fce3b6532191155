"""Lays out an indicator's chart, in percent of its width and height, for console and report."""

import math
from collections.abc import Sequence
from datetime import date, timedelta
from itertools import groupby

from cogmeter.eeg import Message
from cogmeter.people.history import Entry
from cogmeter.people.trend import INDICATORS, Trend, local_day

_MOST_TICKS = 5
_SHORTEST_DAYS = 14
_INSET_PERCENT = 1.5


def chart_of(
    trend: Trend, index: int, held: Sequence[Entry], notes: Sequence[Message], until: date
) -> Message | None:
    """Lays out the chart of `INDICATORS[index]` across all devices. None if it has no value.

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
    read = INDICATORS[index].read
    waiting = [(local_day(x), v) for x in held if (v := read(x.fields["features"])) is not None]
    shown += [value for _, value in waiting]
    margin = 0.08 * max(max(shown) - min(shown), 0.1 * max(shown), 0.01)
    bottom, top = max(min(shown) - margin, 0), max(shown) + margin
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
        "ranges": ranges,
        "flags": flags,
        "changes": [x(period.first) for period in trend.periods[1:]],
        "x_ticks": [{"at": x(day), "text": text} for day, text in _dates(first, span_days)],
        "y_ticks": [{"at": y(value), "text": f"{value:g}"} for value in _round_values(bottom, top)],
    }


def _round_values(bottom: float, top: float) -> list[float]:
    least = (top - bottom) / _MOST_TICKS
    decade = 10 ** math.floor(math.log10(least))
    step = next(decade * n for n in (1, 2, 5, 10) if decade * n >= least)
    return [n * step for n in range(math.ceil(bottom / step), math.floor(top / step) + 1)]


def _dates(first: date, span_days: int) -> list[tuple[date, str]]:
    days = [first + timedelta(n) for n in range(span_days + 1)]
    if span_days < 90:
        return [(day, f"{day.day} {day:%b}") for day in days[:: span_days // _MOST_TICKS + 1]]
    months = [day for day in days if day.day == 1]
    for step in (1, 2, 3, 6):
        if len(months) <= step * _MOST_TICKS:
            return [(day, f"{day:%b %Y}") for day in months if (day.month - 1) % step == 0]
    years = [day for day in months if day.month == 1]
    return [(day, str(day.year)) for day in years[:: math.ceil(len(years) / _MOST_TICKS)]]
