"""A person's history in words: the state of their trend, and what needs somebody's attention.

The terminal, the console, the page and Home Assistant all show what `describe_trend` gives, so
they always agree.

The trend is "steady", which is shown in green, only if all of these hold. `_verdict` decides it.

- There are enough recent, usable days: the last is not stale, and `FEWEST_WINDOW_DAYS` of them are
  among `recent_days` and have been compared with the range.
- Every flag has recovered, or has been dismissed because its measure is no longer taken. A flag
  does not recover because its measure cannot be found.
- Nothing is in doubt: held sittings, a usual measure that is now missing, or one that has come back
  from a break outside its range.
"""

import hashlib
from bisect import bisect_left
from collections.abc import Sequence
from datetime import date, timedelta
from statistics import median
from typing import NamedTuple

from cogmeter.eeg import Message
from cogmeter.people.charts import chart_of
from cogmeter.people.corrections import describe_sitting, dismissals_of, store_dismissal
from cogmeter.people.evoked import LATENCY, TRIAL_DAYS, evoked_trend, latest_finding, measured_runs
from cogmeter.people.filing import NOT_A_WEARER
from cogmeter.people.history import RUN_KINDS, Entry, History, NotInHistory
from cogmeter.people.notes import notes_of
from cogmeter.people.trend import (
    FEWEST_REFERENCE_DAYS,
    FEWEST_WINDOW_DAYS,
    LASTING_CHANGE_DAYS,
    LONGEST_BREAK_DAYS,
    NOT_A_DIAGNOSIS,
    RECENT_DAYS,
    WINDOW_DAYS,
    Track,
    Trend,
    day_text,
    local_day,
    not_in_future,
    recent_days,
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
_RESPONSES = {"oddball": "P300", "assr": "40 Hz response"}
_EARPHONES = (
    "A missing or weak response may be the earphones: check that they are worn, connected and loud "
    "enough. Poor hearing and sleep can also cause it."
)
_SOUND_DELAY = "Other earphones, above all wireless ones, can delay the sound and so the P300."
_USUALLY_FOUND_SHARE = 3 / 4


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
    past = not_in_future(usable)
    if not past:
        return Recency(None, None, bool(usable))
    days_ago = max((today - local_day(past[-1])).days, 0)
    return Recency(past[-1], days_ago, days_ago > stale_after_days)


def _trends(sittings: Sequence[Entry]) -> dict[str, Trend]:
    """By kind."""
    past = not_in_future(sittings)
    resting = trend_of([each for each in past if each.kind == "rest"])
    return {"rest": resting} | {kind: evoked_trend(past, kind) for kind in RUN_KINDS}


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
    resting indicator, evoked response, note and device period. An unknown person gets the state
    "empty".
    """
    known, everything = history.find(person), history.sittings(person, None)
    name, trends = known.name if known else person, _trends(everything)
    sittings, trend = [each for each in everything if each.kind == "rest"], trends["rest"]
    stale_after_days = history.stale_after_days()
    recency, notes = recency_of(sittings, stale_after_days), notes_of(history, person)
    held = [each for each in sittings if each.status == "held"]
    doubt = _doubt(held, recency, stale_after_days)
    indicators = _indicators(trend, doubt, held, notes)
    evoked = [
        _evoked(kind, trends[kind], runs, notes, stale_after_days)
        for kind in RUN_KINDS
        if (runs := not_in_future(measured_runs(everything, kind)))
    ]
    earlier = _earlier_flags(trends, dismissals_of(history, person))
    others = history.summaries(person) + [x for x in everything if x.kind == "assr" and x.is_usable]
    return {
        "person": name,
        "caveat": NOT_A_DIAGNOSIS,
        **_verdict(trends, indicators, evoked, earlier, doubt, stale_after_days),
        "stale": recency.is_stale,
        "stale_after_days": stale_after_days,
        **_last_sitting(recency),
        "simulated": _simulated(everything),
        "held": _held(name, held) if held else None,
        "earlier_flags": earlier,
        "extent": _extent(trend, sittings),
        "indicators": indicators,
        "evoked": evoked,
        "notes": notes,
        "devices": [
            {"period": _period(x.first, x.last), "text": str(x.device)} for x in trend.periods
        ],
        "responses": _responses(sorted(others, key=lambda each: each.time)),
    }


def dismiss_flags(history: History, person: str, flag_id: str | None = None) -> list[str]:
    """Hides the flags of earlier devices and of runs that have stopped, until they are used again.

    `flag_id` is an `id` in `earlier_flags`, or None for all. Returns the text of each that it hid.
    """
    standing = _earlier_flags(
        _trends(history.sittings(person, None)), dismissals_of(history, person)
    )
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


def _indicators(
    trend: Trend, doubt: str | None, held: Sequence[Entry], notes: Sequence[Message]
) -> list[Message]:
    described = []
    for index, track in enumerate(trend.current):
        until = date.today() if doubt == "stale" else trend.periods[-1].last
        chart = chart_of(trend, index, held, notes, until)
        described.append({**_indicator(track, trend.current_days, doubt), "chart": chart})
    return described


def _indicator(track: Track, sat: Sequence[date], doubt: str | None) -> Message:
    """`sat` has the days with a usable sitting, whether or not the indicator was found in it."""
    indicator, reference, pooling = track.indicator, track.reference, track.pooling
    is_current = bool(track.days) and (sat[-1] - track.days[-1]).days <= LONGEST_BREAK_DAYS
    recent = None
    if is_current:
        window_start = sat[-1] - timedelta(WINDOW_DAYS - 1)
        first_day = max(recent_days(track.days, sat[-1])[0], window_start)
        recent = median(track.values[bisect_left(track.days, first_day) :])
    state, words = _state(track, sat, recent, doubt)
    return {
        "name": indicator.name,
        "title": indicator.title,
        "state": state,
        "level": track.flag and track.flag.level,
        "words": words,
        "recent": None if recent is None else indicator.text(recent),
        "range": reference
        and f"{reference.low:.{indicator.decimals}f} to {indicator.text(reference.high)}",
        **(
            {"reliable": pooling.is_reliable, "reliability": _reliability(track)} if pooling else {}
        ),
    }


def _state(
    track: Track, sat: Sequence[date], recent: float | None, doubt: str | None
) -> tuple[str, str]:
    """An indicator's state and its words. `recent` is None if it is no longer found."""
    if flag := track.flag:
        words = f"{_SIDES[flag.side]} since {day_text(flag.since)}: {flag.level.replace('_', ' ')}"
        return "flagged", words + (", and no longer found" if recent is None else "")
    if track.pooling and not track.pooling.is_reliable:
        return "unreliable", "Not reliable yet, so not compared"
    days = recent_days(track.days, date.today())
    has_few_days = len(days) < FEWEST_WINDOW_DAYS
    has_sat_enough = len(recent_days(sat, date.today())) >= FEWEST_WINDOW_DAYS
    is_compared = track.window_days >= FEWEST_WINDOW_DAYS
    if recent is None or (is_compared and has_few_days and has_sat_enough and not track.pooling):
        return "absent", f"{'Not' if recent is None else 'Seldom'} found in recent sittings"
    if doubt:
        return doubt, _NOT_STEADY[doubt]
    if track.reference is None:
        return "learning", f"Learning: day {len(track.days)} of {FEWEST_REFERENCE_DAYS}"
    if not is_compared:
        return "learning", "Too early to compare"
    if has_few_days:
        return "few_days", f"Too few recent days: {len(days)} of {FEWEST_WINDOW_DAYS}"
    if side := track.reference.side_of(recent):
        before = track.days[: -len(days)]
        is_after_break = before and (days[0] - before[-1]).days > LONGEST_BREAK_DAYS
        if is_after_break and (days[-1] - days[0]).days < WINDOW_DAYS:
            return "unclear", f"{_SIDES[side]} since the break"
        return "steady", f"Often {_SIDES[side].lower()}, but not flagged"
    if track.flags and (ended := track.flags[-1].ended):
        return "steady", f"A change ended on {day_text(ended)}"
    return "steady", "No lasting change"


def _was_usually_found(track: Track, sat: Sequence[date]) -> bool:
    """Some people never have a clear alpha peak. To lose one that was there is another matter."""
    if track.reference is None:
        return False
    n_sat = sat.index(track.days[FEWEST_REFERENCE_DAYS - 1]) + 1
    return _USUALLY_FOUND_SHARE * n_sat <= FEWEST_REFERENCE_DAYS


def _reliability(track: Track) -> str:
    pooling = track.pooling
    assert pooling
    if pooling.error is None:
        return "There are too few days with a response to say how exact this is."
    return (
        f"{'Reliable. ' if pooling.is_reliable else ''}Each dot pools the runs of "
        f"{count_text(pooling.days, 'day')}, and has a standard error of "
        f"{track.indicator.text(pooling.error)}."
    )


def _evoked(
    kind: str, trend: Trend, runs: Sequence[Entry], notes: Sequence[Message], stale_after_days: int
) -> Message:
    """One kind of response: whether its latest runs show it, and the trend of its measures."""
    finding, recency = latest_finding(runs, kind), recency_of(runs, stale_after_days)
    indicators = _indicators(trend, "stale" if recency.is_stale else None, (), notes)
    advice = []
    if finding is None:
        words = "No usable run yet"
    else:
        n_runs = len(finding.own_p)
        basis = "the last run" if n_runs == 1 else f"the last {n_runs} runs, pooled"
        p = "p < 0.001" if finding.p < 0.001 else f"p = {finding.p:.2g}"
        words = f"No clear response in {basis} ({p})"
        if finding.has_response:
            words = f"A response in {basis}: {finding.text} ({p})"
            advice += ["The last run alone did not show it."] * finding.has_dropped_out
        elif n_runs < FEWEST_WINDOW_DAYS // 2:
            advice.append("A few runs are often too noisy to show it.")
    is_missing = finding and (finding.has_dropped_out or not finding.has_response)
    advice += _earphone_advice(trend.current, is_missing=bool(is_missing))
    if any(x["state"] == "unreliable" for x in indicators):
        advice.append(
            f"A measure is never flagged until runs on {TRIAL_DAYS} days have shown it reliable."
        )
    n_held = sum(each.status == "held" for each in runs)
    extent = [
        _extent(trend, runs, "run"),
        n_held and f"{count_text(n_held, 'run')} held.",
        recency.is_stale and recency.ago and f"The last usable run was {recency.ago}.",
    ]
    return {
        "kind": kind,
        "title": _RESPONSES[kind],
        "response": finding and finding.has_response,
        "words": f"{words}.",
        "advice": " ".join(advice),
        "stale": recency.is_stale,
        "extent": " ".join(x for x in extent if isinstance(x, str)).strip(),
        "indicators": indicators if any(x["chart"] for x in indicators) else [],
    }


def _earphone_advice(tracks: Sequence[Track], *, is_missing: bool = False) -> list[str]:
    """How the earphones may have caused the flags on responses to sounds."""
    names = {track.indicator.name for track in tracks if track.flag and track.pooling}
    is_weak = is_missing or bool(names - {LATENCY})
    return [_EARPHONES] * is_weak + [_SOUND_DELAY] * (LATENCY in names)


def _change(tracks: Sequence[Track]) -> tuple[str, str]:
    """The highest level among the flagged tracks, and the words for those that have it."""
    flags = [(track.flag, track.indicator) for track in tracks if track.flag]
    level = "lasting" if any(flag.lasting for flag, _ in flags) else "worth_a_look"
    n = sum(flag.level == level for flag, _ in flags)
    n_followed = sum(not track.pooling or track.pooling.is_reliable for track in tracks)
    is_slowing = all(flag.side == indicator.slowing for flag, indicator in flags)
    direction = ", towards slower rhythms" if is_slowing else ""
    return level, f"{_CHANGES[level]} in {n} of {count_text(n_followed, 'indicator')}{direction}"


def _is_in_use(kind: str, trend: Trend) -> bool:
    """A carer may stop playing a sound for good. Its flag could then never recover."""
    return kind == "rest" or any((date.today() - x).days < WINDOW_DAYS for x in trend.current_days)


def _earlier_flags(trends: dict[str, Trend], dismissed: dict[str, date]) -> list[Message]:
    """An entry for each device or kind of run that was given up with a flag, unless dismissed."""
    entries = []
    for kind, trend in trends.items():
        for device, last_day in {period.device: period.last for period in trend.periods}.items():
            tracks, key = trend.tracks[device], device.id
            since = min((track.flag.since for track in tracks if track.flag), default=None)
            is_replaced = device != trend.periods[-1].device
            end = f"with the earlier device: {device}" if is_replaced else "with such a run"
            if kind != "rest":
                key = hashlib.sha256(f"{kind} {key}".encode()).hexdigest()[: len(key)]
            is_given_up = is_replaced or not _is_in_use(kind, trend)
            if since and is_given_up and last_day > dismissed.get(key, date.min):
                level, words = _change(tracks)
                text = (
                    f"{_RESPONSES[kind] + ': ' if kind in _RESPONSES else ''}{words}, from "
                    f"{day_text(since)}. It was still there on {day_text(last_day)}, the last day "
                    f"{end}."
                )
                entries.append(
                    {"id": key, "kind": kind, "level": level, "date": str(last_day), "text": text}
                )
    return entries


def _verdict(
    trends: dict[str, Trend],
    indicators: Sequence[Message],
    evoked: Sequence[Message],
    earlier: Sequence[Message],
    doubt: str | None,
    stale_after_days: int,
) -> Message:
    def verdict(state: str, headline: str, detail: str, level: str | None = None) -> Message:
        return {"state": state, "level": level, "headline": headline, "detail": detail}

    states = [each["state"] for each in indicators]
    tracks = [x for kind, each in trends.items() if _is_in_use(kind, each) for x in each.current]
    flagged = [track for track in tracks if track.flag]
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
            level, headline = _change(tracks)
            detail = " ".join([_ADVICE[level], *_earphone_advice(flagged)])
        else:
            level = "lasting" if "lasting" in levels else "worth_a_look"
            is_resting = any(each["kind"] == "rest" for each in earlier)
            where = "with an earlier device" if is_resting else "in earlier runs of sounds"
            headline = f"{_CHANGES[level]} was found {where}"
            cause = "A new device starts a new range, which" if is_resting else "The trend"
            detail = (
                f"{cause} cannot show whether the change continues. Tell a clinician. The flag "
                "stays here until you dismiss it."
            )
        if doubt:
            headline = f"{_NOT_STEADY[doubt]}. {headline}"
        return verdict("flagged", headline, detail, "lasting" if "lasting" in levels else level)
    if doubt:
        return verdict(doubt, _NOT_STEADY[doubt], why[doubt])
    if unclear := _unclear(trends["rest"], indicators, evoked):
        return verdict("unclear", *unclear)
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
        return verdict("empty", f"No usable {'resting ' if evoked else ''}sitting yet", detail)
    where = " on this device" if len(trends["rest"].tracks) > 1 else ""
    return verdict("learning", f"Learning the usual range{where}", detail)


def _unclear(
    trend: Trend, indicators: Sequence[Message], evoked: Sequence[Message]
) -> tuple[str, str] | None:
    """The headline and the detail, if something keeps a trend without a flag from being steady."""
    current = [each for each in evoked if not each["stale"]]
    states = [each["state"] for each in indicators]
    if "few_days" in states:
        return "Too few recent sittings to compare", (
            f"It takes sittings on {FEWEST_WINDOW_DAYS} days of the last {RECENT_DAYS // 7} weeks, "
            f"with no break of over {LONGEST_BREAK_DAYS // 7} weeks since the first of them. "
            "Continue the sittings, at least once a week."
        )
    if "unclear" in {*states, *(x["state"] for each in current for x in each["indicators"])}:
        return "Outside the usual range since the break", (
            f"It is not known when this began. {_CAUSES} Continue the sittings."
        )
    for track, state in zip(trend.current, states, strict=True):
        if state == "absent" and _was_usually_found(track, trend.current_days):
            return f"{track.indicator.title} can no longer be followed", (
                f"It used to be found in most sittings, and now it is not. {_CAUSES} Check the "
                "headset's fit, and tell a clinician if it stays so."
            )
    for each in current:
        if not each["response"] and any(x["reliable"] for x in each["indicators"]):
            return f"The usual {each['title']} is missing", _EARPHONES
    return None


def _extent(trend: Trend, sittings: Sequence[Entry], noun: str = "sitting") -> str:
    parts = []
    if trend.periods:
        period = _period(trend.periods[0].first, trend.periods[-1].last)
        parts.append(
            f"{count_text(trend.sittings, noun)} on {count_text(trend.days, 'day')}, {period}."
        )
    if trend.failed_sittings:
        parts.append(f"{count_text(trend.failed_sittings, 'failed ' + noun)} left out.")
    if n_left_out := sum(each.status == "left_out" for each in sittings):
        parts.append(
            f"{count_text(n_left_out, noun)} left out by hand, or as a replay or simulation."
        )
    if n_future := len(sittings) - len(not_in_future(sittings)):
        parts.append(f"{count_text(n_future, noun)} left out as dated in the future.")
    return " ".join(parts)


def _period(first: date, last: date) -> str:
    return day_text(first) if first == last else f"{day_text(first)} to {day_text(last)}"


def _responses(summaries: Sequence[Entry]) -> list[Message]:
    """Describes the two responses with the most evidence, for the newest run of each kind."""
    lines = []
    for entry in {each.kind: each for each in summaries}.values():
        # The 40 Hz response has a section of its own, with other figures.
        hz = entry.fields.get("frequency_hz")
        measured = [
            x for x in entry.fields.get("responses", ()) if not hz or x["frequency_hz"] != hz
        ]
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
