"""A person's history in words: the state of their trend, and what needs somebody's attention.

The terminal, the console, the page and Home Assistant all show what `describe_trend` gives, so
they always agree.
"""

from collections.abc import Sequence
from datetime import date, timedelta
from statistics import median
from typing import NamedTuple

from cogmeter.eeg import Message
from cogmeter.people.charts import chart_of
from cogmeter.people.corrections import describe_sitting, dismissals_of, store_dismissal
from cogmeter.people.filing import NOT_A_WEARER
from cogmeter.people.history import Entry, History, NotInHistory
from cogmeter.people.notes import notes_of
from cogmeter.people.trend import (
    FEWEST_REFERENCE_DAYS,
    FEWEST_WINDOW_DAYS,
    LASTING_CHANGE_DAYS,
    NOT_A_DIAGNOSIS,
    WINDOW_DAYS,
    Track,
    Trend,
    day_text,
    local_day,
    trend_of,
)

_CAUSES = "Sleep, medicines, illness and the fit of the headset can all cause this."
_ADVICE = {
    "worth_a_look": (
        f"It is called lasting if it continues for {LASTING_CHANGE_DAYS // 7} weeks. {_CAUSES} "
        "Continue the sittings, and tell a clinician."
    ),
    "lasting": f"{_CAUSES} Ask a clinician what it means.",
}
_CHANGES = {"worth_a_look": "A change worth a look", "lasting": "A lasting change"}
_SIDES = {"above": "Higher", "below": "Lower"}
_NOT_STEADY = {"stale": "No recent sittings", "held": "Sittings need confirmation"}


class Recency(NamedTuple):
    """How long ago a person's last usable sitting was."""

    last: Entry | None
    days_ago: int | None
    """In days of the calendar."""
    is_stale: bool

    @property
    def ago(self) -> str | None:
        if self.days_ago is None:
            return None
        return {0: "today", 1: "yesterday"}.get(self.days_ago, f"{self.days_ago} days ago")


def recency_of(sittings: Sequence[Entry], stale_after_days: int) -> Recency:
    """Finds the last sitting that the trend uses. Failed, held and left-out ones are not recent.

    `sittings` has the oldest first. An age of exactly `stale_after_days` is still recent.
    """
    today = date.today()
    usable = [each for each in sittings if each.is_usable]
    # A sitting that a wrong clock put in the future would stay recent until then.
    past = [each for each in usable if local_day(each) <= today + timedelta(1)]
    if not past:
        return Recency(None, None, bool(usable))
    days_ago = max((today - local_day(past[-1])).days, 0)
    return Recency(past[-1], days_ago, days_ago > stale_after_days)


def people_of(history: History) -> list[Message]:
    """The entries of `/sitters`: everybody, with the age of their last usable sitting."""
    rows, stale_after_days = [], history.stale_after_days()
    for known in history.people():
        sittings = history.sittings(known.name)
        recency = recency_of(sittings, stale_after_days)
        rows.append(
            known._asdict()
            | {
                "last_sitting": known.last_sitting and known.last_sitting.isoformat(),
                "last_usable": recency.last and recency.last.time.isoformat(),
                "ago": recency.ago,
                "stale": recency.is_stale,
                "held": sum(each.status == "held" for each in sittings),
            }
        )
    return rows


def describe_trend(history: History, person: str) -> Message:
    """Puts a person's trend into words and charts, as it stands today.

    This is the body of `/trend`: a verdict, what waits for a decision, and an entry for each
    indicator, note, device period and recent evoked response. An unknown person gets the state
    "empty".
    """
    known, sittings = history.find(person), history.sittings(person)
    name, trend = known.name if known else person, trend_of(sittings)
    stale_after_days = history.stale_after_days()
    recency, notes = recency_of(sittings, stale_after_days), notes_of(history, person)
    held = [each for each in sittings if each.status == "held"]
    doubt = _doubt(held, recency, stale_after_days)
    indicators = []
    for index, track in enumerate(trend.current):
        last_day = trend.periods[-1].last
        chart = chart_of(trend, index, held, notes, date.today() if recency.is_stale else last_day)
        indicators.append({**_indicator(track, last_day, doubt), "chart": chart})
    earlier = _earlier_flags(trend, dismissals_of(history, person))
    return {
        "person": name,
        "caveat": NOT_A_DIAGNOSIS,
        **_verdict(trend, indicators, earlier, doubt, stale_after_days),
        "stale": recency.is_stale,
        "stale_after_days": stale_after_days,
        **_last_sitting(recency),
        "simulated": _simulated(sittings),
        "held": _held(name, held) if held else None,
        "earlier_flags": earlier,
        "extent": _extent(trend, sittings),
        "indicators": indicators,
        "notes": notes,
        "devices": [
            {"period": _period(x.first, x.last), "text": str(x.device)} for x in trend.periods
        ],
        "responses": _responses(history.summaries(person)),
    }


def dismiss_flags(history: History, person: str, flag_id: str | None = None) -> list[str]:
    """Hides the flags of earlier devices. One comes back if its device is used again.

    `flag_id` is an `id` in `earlier_flags`, or None for all. Returns the text of each that it hid.
    """
    standing = _earlier_flags(trend_of(history.sittings(person)), dismissals_of(history, person))
    chosen = [each for each in standing if flag_id in (None, each["id"])]
    if not chosen:
        raise NotInHistory(
            f"{person} has no such flag from an earlier device, and a flag on the current device "
            "cannot be dismissed. See the flags with: cogmeter history show"
        )
    for each in chosen:
        store_dismissal(history, person, each["id"], date.fromisoformat(each["date"]))
    return [each["text"] for each in chosen]


def count_text(n: int, noun: str) -> str:
    """A number with its noun, such as "1 note" or "2 notes"."""
    return f"{n} {noun}{'' if n == 1 else 's'}"


def _doubt(held: Sequence[Entry], recency: Recency, stale_after_days: int) -> str | None:
    """Why the trend may not speak for today: "stale", "held" or None."""
    ages_days = [(date.today() - local_day(each)).days for each in held]
    if recency.is_stale:
        return "held" if held and ages_days[-1] <= stale_after_days else "stale"
    is_newest = bool(held) and (recency.last is None or held[-1].time > recency.last.time)
    return "held" if is_newest or sum(age < WINDOW_DAYS for age in ages_days) > 1 else None


def _last_sitting(recency: Recency) -> Message:
    if recency.last is None:
        wrong_clock = "The sittings are dated in the future. Check this machine's clock."
        words = wrong_clock if recency.is_stale else "There is no usable sitting yet."
        return {"last_sitting": None, "recency": words}
    time = recency.last.time.isoformat()
    return {
        "last_sitting": {"time": time, "days_ago": recency.days_ago, "ago": recency.ago},
        "recency": f"Last usable sitting: {day_text(local_day(recency.last))}, {recency.ago}.",
    }


def _simulated(sittings: Sequence[Entry]) -> str | None:
    sources = [each.fields.get("source") for each in sittings if each.is_usable]
    n = sum(source in NOT_A_WEARER for source in sources)
    if not n:
        return None
    if set(sources) == {"simulated"}:
        return "These sittings are simulated. They are not from a person."
    return (
        f"Simulated or replayed signal is counted in {n} of {count_text(len(sources), 'sitting')}."
    )


def _held(name: str, held: Sequence[Entry]) -> Message:
    period = _period(local_day(held[0]), local_day(held[-1]))
    text = (
        f"{count_text(len(held), 'sitting')} ({period}) looked very different from {name}'s usual "
        "ones. Held sittings are not in the trend until you confirm them. Somebody else may have "
        f"worn the headset, it may have fitted badly, or {name}'s EEG may have changed suddenly. "
        f"If {name} seems unwell, ask a clinician now."
    )
    return {"count": len(held), "text": text, "sittings": list(map(describe_sitting, held))}


def _indicator(track: Track, last_day: date, doubt: str | None) -> Message:
    indicator, reference, level = track.indicator, track.reference, None
    recent = track.values[-(track.window_days or FEWEST_WINDOW_DAYS) :]
    is_current = bool(track.days) and (last_day - track.days[-1]).days < WINDOW_DAYS
    if not is_current:
        state, words = "absent", "Not found in recent sittings"
    elif flag := track.flag:
        state, level = "flagged", flag.level
        words = f"{_SIDES[flag.side]} since {day_text(flag.since)}: {level.replace('_', ' ')}"
    elif doubt:
        state, words = doubt, _NOT_STEADY[doubt]
    elif reference is None:
        state, words = "learning", f"Learning: day {len(track.days)} of {FEWEST_REFERENCE_DAYS}"
    elif track.window_days < FEWEST_WINDOW_DAYS:
        state, words = "learning", "Too early to compare"
    elif side := reference.side_of(median(recent)):
        state, words = "steady", f"Often {_SIDES[side].lower()}, but not flagged"
    elif track.flags and (ended := track.flags[-1].ended):
        state, words = "steady", f"A change ended on {day_text(ended)}"
    else:
        state, words = "steady", "No lasting change"
    return {
        "name": indicator.name,
        "title": indicator.title,
        "state": state,
        "level": level,
        "words": words,
        "recent": indicator.text(median(recent)) if is_current else None,
        "range": reference
        and f"{reference.low:.{indicator.decimals}f} to {indicator.text(reference.high)}",
    }


def _change(tracks: Sequence[Track], n_indicators: int) -> tuple[str, str]:
    """The highest level among flagged tracks, and the words for those that have it."""
    flags = [(track.flag, track.indicator) for track in tracks if track.flag]
    level = "lasting" if any(flag.lasting for flag, _ in flags) else "worth_a_look"
    n = sum(flag.level == level for flag, _ in flags)
    is_slowing = all(flag.side == indicator.slowing for flag, indicator in flags)
    direction = ", towards slower rhythms" if is_slowing else ""
    return level, f"{_CHANGES[level]} in {n} of {n_indicators} indicators{direction}"


def _earlier_flags(trend: Trend, dismissed: dict[str, date]) -> list[Message]:
    """An entry for each device that was replaced while it had a flag, unless it is dismissed."""
    last_days = {period.device: period.last for period in trend.periods}
    entries = []
    for device, last_day in last_days.items():
        tracks = trend.tracks[device]
        since = min((track.flag.since for track in tracks if track.flag), default=None)
        is_dismissed = last_day <= dismissed.get(device.id, date.min)
        if since and device != trend.periods[-1].device and not is_dismissed:
            level, words = _change(tracks, len(tracks))
            text = (
                f"{words}, from {day_text(since)}. It was still there on {day_text(last_day)}, "
                f"the last day with the earlier device: {device}."
            )
            entries.append(
                {"id": device.id, "level": level, "date": last_day.isoformat(), "text": text}
            )
    return entries


def _verdict(
    trend: Trend,
    indicators: Sequence[Message],
    earlier: Sequence[Message],
    doubt: str | None,
    stale_after_days: int,
) -> Message:
    def verdict(state: str, headline: str, detail: str, level: str | None = None) -> Message:
        return {"state": state, "level": level, "headline": headline, "detail": detail}

    states = [each["state"] for each in indicators]
    flagged = [x for x, state in zip(trend.current, states, strict=True) if state == "flagged"]
    why = {
        "stale": (
            f"There has been no usable sitting for more than {count_text(stale_after_days, 'day')}"
            ", so the trend says nothing about today. Find out why, and take a sitting."
        ),
        "held": "They are not in the trend, so it says nothing about today until you decide.",
    }
    if flagged or earlier:
        levels = {each["level"] for each in earlier}
        if flagged:
            level, headline = _change(flagged, len(states))
            detail = _ADVICE[level]
        else:
            level = "lasting" if "lasting" in levels else "worth_a_look"
            headline = f"{_CHANGES[level]} was found with an earlier device"
            detail = (
                "A new device starts a new range, which cannot show whether the change continues. "
                "Tell a clinician. The flag stays here until you dismiss it."
            )
        if doubt:
            headline = f"{_NOT_STEADY[doubt]}. {headline}"
        return verdict("flagged", headline, detail, "lasting" if "lasting" in levels else level)
    if doubt:
        return verdict(doubt, _NOT_STEADY[doubt], why[doubt])
    if "steady" in states:
        detail = (
            "Single days outside the range are usual. A steady trend does not rule out illness."
        )
        return verdict("steady", "No lasting change", detail)
    detail = (
        f"It takes sittings on {FEWEST_REFERENCE_DAYS} different days, with one device, to learn "
        f"the usual range, and on {FEWEST_WINDOW_DAYS} more before a comparison."
    )
    if not states:
        return verdict("empty", "No usable sitting yet", detail)
    where = " on this device" if len(trend.tracks) > 1 else ""
    return verdict("learning", f"Learning the usual range{where}", detail)


def _extent(trend: Trend, sittings: Sequence[Entry]) -> str:
    parts = []
    if trend.periods:
        period = _period(trend.periods[0].first, trend.periods[-1].last)
        parts.append(
            f"{count_text(trend.sittings, 'sitting')} on {count_text(trend.days, 'day')}, {period}."
        )
    if trend.failed_sittings:
        parts.append(f"{count_text(trend.failed_sittings, 'failed sitting')} left out.")
    if n_left_out := sum(each.status == "left_out" for each in sittings):
        parts.append(
            f"{count_text(n_left_out, 'sitting')} left out by hand, or as a replay or simulation."
        )
    return " ".join(parts)


def _period(first: date, last: date) -> str:
    return day_text(first) if first == last else f"{day_text(first)} to {day_text(last)}"


def _responses(summaries: Sequence[Entry]) -> list[Message]:
    """Describes the two responses with the most evidence, for the newest run of each kind."""
    lines = []
    for entry in {each.kind: each for each in summaries}.values():
        measured = entry.fields.get("responses", ())
        for each in sorted(measured, key=lambda x: -x.get("snr", x["trials"]))[:2]:
            if "frequency_hz" in each:
                found = (
                    f"{each['frequency_hz']:g} Hz, phase coherence {each['phase_coherence']:.2f}, "
                    f"SNR {each['snr']:.1f}"
                )
            elif each["p300_latency_s"] is not None:
                found = (
                    f"peak {each['p300_amplitude_uv']:.1f} µV at "
                    f"{1000 * each['p300_latency_s']:.0f} ms"
                )
            else:
                continue
            event = "".join(filter(str.isprintable, each["event"]))[:24]
            basis = f"{each['electrode']}, {count_text(each['trials'], 'trial')}"
            text = f"{entry.kind.upper()} to “{event}”: {found} ({basis})"
            lines.append({"period": day_text(local_day(entry)), "text": text})
    return lines
