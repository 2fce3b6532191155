"""What the trend flags and what it lets pass. Every person here is simulated."""

import asyncio
from datetime import date, timedelta
from types import SimpleNamespace

import numpy as np
import pytest
import trend as simulation

from cogmeter.daemon import home
from cogmeter.daemon.home import HistoryWriter, UsualWearer
from cogmeter.errors import UserError
from cogmeter.people import corrections, trend_text
from cogmeter.people.filing import with_status
from cogmeter.people.history import History
from cogmeter.people.notes import add_note
from cogmeter.people.report import report_html
from cogmeter.people.trend import trend_of
from cogmeter.people.trend_text import describe_trend, dismiss_flags
from cogmeter.sinks.home_assistant import sitting_state
from support.home import fill

USUAL, SLOW = ([0.25, 0.15, 0.25, 0.15, 0.2], 10.0), ([0.35, 0.3, 0.15, 0.08, 0.12], 8.5)
OTHER_DEVICE = {"profile": "other", "electrodes": ["O1", "O2", "C3", "C4"]}


def days(start, stop, rhythm=USUAL, step=1, **options):
    moments = np.arange(start, stop, step).tolist()
    return [simulation.sitting(day, *rhythm, **options) for day in moments]


def flags(sittings):
    return [flag for track in trend_of(sittings).current for flag in track.flags]


@pytest.mark.parametrize(
    "sittings",
    [
        pytest.param(days(0, 90) + days(90, 114, SLOW) + days(114, 160), id="an illness"),
        pytest.param(days(0, 90) + days(120, 120.3, SLOW, step=0.01), id="30 sittings in a day"),
        pytest.param(days(0, 90) + days(150, 174, SLOW), id="ill after two months away"),
        pytest.param(days(0, 5, SLOW) + days(5, 140), id="ill at the start"),
        pytest.param(days(0, 90) + days(90, 200, SLOW, device=OTHER_DEVICE), id="a new device"),
    ],
)
def test_what_does_not_last_or_comes_with_a_device_is_not_flagged(sittings):
    assert not flags(sittings)


def test_a_lasting_change_is_flagged_from_its_first_day_and_never_becomes_the_range():
    sittings = days(0, 60) + days(60, 400, SLOW)
    first = simulation.START.astimezone().date()
    assert {((x.since - first).days, x.ended) for x in flags(sittings)} == {(60, None)}
    assert simulation.flag_days(sittings, slowing_only=True) == ([91] * 6, [151] * 6)
    assert all(x.ended for x in flags(sittings + days(400, 440)))


def test_a_change_of_two_months_is_worth_a_look_and_never_called_lasting():
    found = flags(days(0, 60) + days(60, 120, SLOW) + days(120, 200))
    assert [(x.lasting, bool(x.ended)) for x in found] == [(None, True)] * 6


def test_a_new_device_starts_a_reference_and_the_old_one_takes_its_own_up_again(history):
    fill(history, "Ann", days(0, 70) + days(70, 75, SLOW, device=OTHER_DEVICE), ends_days_ago=1)
    description = describe_trend(history, "Ann")
    assert description["headline"] == "Learning the usual range on this device"
    assert description["indicators"][0]["words"] == "Learning: day 5 of 14"

    reordered = {**simulation.DEVICE, "electrodes": simulation.DEVICE["electrodes"][::-1]}
    fill(history, "Ann", days(75, 76, device=reordered))
    description = describe_trend(history, "Ann")
    assert (description["state"], len(description["devices"])) == ("steady", 3)


def test_the_words_follow_a_change_from_its_start_until_it_is_lasting(history):
    def words():
        description = describe_trend(history, "Ann")
        assert description["headline"] in report_html(description)
        return description["level"], description["headline"], description["indicators"][0]["words"]

    for n_days, level, headline, end in [
        (25, None, "No lasting change", "Often higher, but not flagged"),
        (40, "worth_a_look", "A change worth a look in 6 of 6", ": worth a look"),
        (95, "lasting", "A lasting change in 6 of 6", ": lasting"),
    ]:
        history.erase("Ann")
        fill(history, "Ann", days(0, 70) + days(70, 70 + n_days, SLOW))
        found = words()
        assert (found[0], found[1].startswith(headline), found[2].endswith(end)) == (level, 1, 1)


def test_a_flag_outlasts_its_device_until_it_is_dismissed(history):
    new_device = days(110, 150, device=OTHER_DEVICE)
    fill(history, "Ann", days(0, 70) + days(70, 110, SLOW) + new_device, ends_days_ago=2)
    description = describe_trend(history, "Ann")
    assert (description["state"], description["level"]) == ("flagged", "worth_a_look")
    (flag,) = description["earlier_flags"]
    assert flag["date"] == str(date.today() - timedelta(42))
    assert flag["text"] in report_html(description)

    assert dismiss_flags(history, "Ann", flag["id"]) == [flag["text"]]
    assert describe_trend(History(), "Ann")["state"] == "steady"
    fill(history, "Ann", days(0, 1, SLOW), ends_days_ago=1)  # The old device again.
    assert describe_trend(history, "Ann")["state"] == "flagged"
    with pytest.raises(UserError, match="current device cannot be dismissed"):
        dismiss_flags(history, "Ann")
    fill(history, "Ann", new_device[:1])
    assert len(describe_trend(history, "Ann")["earlier_flags"]) == 1


def test_a_history_that_stopped_is_steady_nowhere_and_keeps_its_flag(history):
    fill(history, "Ann", days(0, 70), ends_days_ago=8)
    fill(history, "Ann", days(0, 5, (None, 0)))  # Failed sittings are not recent ones.
    fill(history, "Ann", days(0, 1), ends_days_ago=-400)  # Nor is one from a wrong clock.
    description = describe_trend(history, "Ann")
    assert (description["state"], description["headline"]) == ("stale", "No recent sittings")
    assert not {"steady"} & {x["state"] for x in description["indicators"]}
    page = report_html(description)
    assert "8 days ago" in page
    assert "No lasting change" not in page
    History().set_stale_after_days(8)
    assert not describe_trend(history, "Ann")["stale"]

    fill(history, "Bob", days(0, 70) + days(70, 170, SLOW), ends_days_ago=100)
    description = describe_trend(history, "Bob")
    assert (description["state"], description["stale"]) == ("flagged", True)
    assert description["headline"].startswith("No recent sittings. A lasting change in 6")


def test_a_sudden_change_is_held_in_plain_view_and_one_confirmation_lets_it_in(history):
    def sit(rhythm, days_ago, **options):
        time = simulation.START.now().astimezone() - timedelta(days_ago)
        message = {**days(0, 1, rhythm, **options)[0].fields, "time": str(time), "reason": None}
        filed = with_status(message, history.sittings("Ann"))
        return history.add_past_sittings("Ann", [filed])[0]

    def state():
        return describe_trend(history, "Ann")["state"]

    fill(history, "Ann", days(0, 70), ends_days_ago=6)
    first = sit(SLOW, 5)
    assert (first["history_status"], state()) == ("held", "held")
    assert (sit(USUAL, 4)["history_status"], state()) == ("counted", "steady")
    second, _ = sit(SLOW, 3), sit(USUAL, 2)
    description = describe_trend(history, "Ann")
    assert {description["state"], *(x["state"] for x in description["indicators"])} == {"held"}
    assert description["extent"].startswith("72 sittings")
    assert len(description["indicators"][0]["chart"]["held"]) == description["held"]["count"] == 2
    assert "may have changed suddenly" in report_html(description)

    corrections.leave_out(history, first["sitting_id"])
    corrections.confirm(history, second["sitting_id"])
    assert sit(SLOW, 1)["history_status"] == "counted"
    assert describe_trend(history, "Ann")["extent"].startswith("74 sittings")
    assert sit(([0.05, 0.05, 0.1, 0.1, 0.7], 12), 0, device=OTHER_DEVICE)["history_reason"] is None


def test_an_alpha_peak_that_is_gone_is_not_called_steady(history):
    fill(history, "Ann", days(0, 70) + days(70, 120, (USUAL[0], 0)))
    description = describe_trend(history, "Ann")
    peak = description["indicators"][1]
    assert (peak["name"], peak["state"], peak["recent"]) == ("peak_alpha_hz", "absent", None)
    assert description["headline"] == "Peak alpha frequency can no longer be followed"
    fill(history, "Bob", days(0, 70, (USUAL[0], 0)))  # He never had one.
    assert describe_trend(history, "Bob")["state"] == "steady"


def test_a_fall_of_the_peak_stays_flagged_when_the_peak_is_lost(history):
    fall = days(0, 70) + days(70, 170, (USUAL[0], 8.5))
    fill(history, "Ann", fall + days(170, 230, (USUAL[0], 0)))
    description = describe_trend(history, "Ann")
    assert (description["state"], description["level"]) == ("flagged", "lasting")
    assert description["indicators"][1]["words"].endswith("lasting, and no longer found")


@pytest.mark.parametrize(
    ("rhythm", "n_days", "state", "recent"),
    [
        (USUAL, 1, "unclear", "10.0 Hz"),
        (SLOW, 1, "unclear", "8.5 Hz"),
        (USUAL, 13, "unclear", "10.0 Hz"),
        (USUAL, 14, "steady", "10.0 Hz"),
        (SLOW, 20, "unclear", "8.5 Hz"),
        (SLOW, 30, "flagged", "8.5 Hz"),
    ],
)
def test_after_a_break_only_the_days_since_are_recent(history, rhythm, n_days, state, recent):
    fill(history, "Ann", days(0, 100) + days(300, 300 + n_days, rhythm))
    description = describe_trend(history, "Ann")
    assert (description["state"], description["indicators"][1]["recent"]) == (state, recent)
    assert ("No lasting change" in report_html(description)) == (state == "steady")


def test_one_sitting_a_week_is_enough_and_a_wrong_clock_ends_no_flag(history):
    fill(history, "Ann", days(0, 300, step=7))
    assert describe_trend(history, "Ann")["state"] == "steady"
    fill(history, "Bob", days(0, 70) + days(70, 110, SLOW))
    fill(history, "Bob", days(0, 50), ends_days_ago=-400)
    assert describe_trend(history, "Bob")["state"] == "flagged"


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.full) for n in (1, 2, 3))])
def test_green_needs_enough_recent_usable_days_and_no_flag_that_has_not_recovered(history, seed):
    """Over random stretches of good, slow, peakless and failed sittings, breaks and devices."""
    rng, states = np.random.default_rng(seed), set()
    rhythms = [USUAL] * 2 + [SLOW, (USUAL[0], 8.5), (USUAL[0], 0), (None, 0)]
    for person in map(str, range(50)):
        entries, day, device = days(0, 30), 30, simulation.DEVICE
        for _ in range(rng.integers(1, 5)):
            day += int(rng.choice([0, 0, 0, 0, 15, 30, 200]))
            n_days, step = int(rng.choice([1, 10, 45, 70, 70])), int(rng.choice([1, 1, 3, 10]))
            device = [device, device, OTHER_DEVICE, simulation.DEVICE][rng.integers(4)]
            rhythm = rhythms[rng.integers(len(rhythms))]
            entries += days(day, day := day + n_days, rhythm, step, device=device)
        fill(history, person, entries, int(rng.choice([0, 0, 0, 5, 20])))
        description = describe_trend(history, person)
        states.add(state := description["state"])
        usable = [x for x in history.sittings(person) if x.is_usable]
        own = [x for x in usable if x.fields["device"] == usable[-1].fields["device"]]
        breaks = np.flatnonzero(np.diff([x.day.toordinal() for x in own], prepend=0) > 21)
        if recent := description["indicators"][1]["recent"]:
            since = [hz for x in own[breaks[-1] :] if (hz := x.fields["features"]["peak_alpha_hz"])]
            assert min(since) <= float(recent.removesuffix(" Hz")) <= max(since), person
        if state != "steady":
            continue
        ages = sorted({(date.today() - x.day).days for x in own})[:14]
        assert (len(ages), ages[0] <= 7, ages[-1] < 112) == (14, True, True), person
        assert np.diff(ages).max() <= 21, person
        tracks = [x for each in trend_of(usable).tracks.values() for x in each]
        assert all(flag.ended for x in tracks for flag in x.flags), person
        # Apart from the flags' own rule: the peak was not low whenever it was last found.
        peaks = [hz for x in own if (hz := x.fields["features"]["peak_alpha_hz"])]
        assert not (min(peaks[:30], default=0) == 10 and max(peaks[-45:]) < 9), person
    assert states >= {"steady", "flagged", "unclear", "stale"}


def test_the_report_has_every_note(history):
    fill(history, "Ann", days(0, 40))
    for n in range(30):
        add_note(history, "Ann", f"note {n} of thirty", date.today() - timedelta(n))
    page = report_html(describe_trend(history, "Ann"))
    assert all(f"note {n} of thirty" in page for n in range(30))


def test_home_assistant_is_told_the_verdict_and_forgets_the_erased(history):
    wearer = UsualWearer(SimpleNamespace(usual_person="Ann"), HistoryWriter(history, "den"))
    told = []
    for n_usual, n_slow in [(10, 0), (70, 0), (70, 40), (70, 100)]:
        fill(history, "Ann", days(0, n_usual) + days(70, 70 + n_slow, SLOW))
        told.append(asyncio.run(wearer.trend_summary()))
        history.erase("Ann")
    assert [x.changed for x in told] == [None, False, None, True]
    assert [x.flagged for x in told] == [None, False, True, True]
    assert [x.trend for x in told] == ["learning", "steady", "worth_a_look", "lasting"]
    assert asyncio.run(wearer.trend_summary())[:3] == (None, None, None)


def test_home_assistant_sees_a_history_go_stale_with_no_new_sitting(history, monkeypatch):
    class NextMonth(date):
        @classmethod
        def today(cls):
            return date.today() + timedelta(30)

    wearer = UsualWearer(SimpleNamespace(usual_person="Ann"), HistoryWriter(history, "den"))
    fill(history, "Ann", days(0, 70))
    assert asyncio.run(wearer.trend_summary()).changed is False
    for module in (home, trend_text):
        monkeypatch.setattr(module, "date", NextMonth)
    state = sitting_state(asyncio.run(wearer.trend_summary()))
    assert (state["changed"], state["flagged"]) == (None, None)
    assert (state["trend"], state["days_since_sitting"]) == ("no_recent_sittings", 30)


@pytest.mark.slow
def test_over_years_few_stable_people_are_flagged_and_a_gradual_slowing_is():
    """A small run of the benchmark."""
    hard = simulation.Scenario(day_to_day_correlation=0.8, season_hz=0.15)
    assert np.isfinite(simulation.delays_days(hard, 30, 3 * 365, seed=3)).mean() < 0.05
    slowing = simulation.Scenario(slowing_hz_per_year=1.0)
    delays_days = simulation.delays_days(slowing, 10, 2 * 365, seed=3)
    assert np.isfinite(delays_days).all()
    assert np.median(delays_days[:, 0]) < 365
