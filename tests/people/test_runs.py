"""Runs of `oddball` and `assr` in the history, and their trends. Every person is simulated."""

import csv
from datetime import date, timedelta

import numpy as np
import pytest
import trend as simulation
from scipy.stats import combine_pvalues

from cogmeter.people import backup, corrections
from cogmeter.people.evoked import evoked_trend, latest_finding
from cogmeter.people.report import export_csv, report_html
from cogmeter.people.trend_text import describe_trend, dismiss_flags
from support.home import fill
from support.runs import DEVICE, assr_message, oddball_message

NOON = "2026-09-01T12:00:00.000Z"


def test_the_groups_of_a_run_are_one_row_and_other_sounds_are_no_40_hz_response(history):
    failed = assr_message(NOON) | {"state": "poor_signal", "reason": "loose", "frequencies": None}
    groups = [assr_message(NOON), assr_message(NOON, coherence=0.3, p=0.2, trials=30), failed]
    history.add_run("Ann", [*groups, assr_message(NOON, "standard", 0.0, 1.0)], DEVICE)
    history.add_run("Ann", [assr_message(NOON, "standard")], DEVICE)
    history.add_run("Ann", [failed], DEVICE)
    clicks, tones, lost = (x.fields for x in history.sittings("Ann", "assr"))
    assert (clicks["trials"], clicks["phase_coherence"], clicks["withheld"]) == (45, 0.4, 1)
    assert clicks["p"] == pytest.approx(2 * combine_pvalues([0.05, 0.2]).pvalue, rel=0.01)
    assert "p" not in tones
    assert (lost["state"], lost["reason"]) == ("poor_signal", "loose")
    assert (history.sittings("Ann"), history.last_sitting("Ann")) == ([], None)
    assert history.people() == [("Ann", 0, 3, None)]
    assert history.undelivered("den") == []


def test_a_run_is_held_with_its_sitting_and_is_corrected_and_restored_like_one(history, tmp_path):
    history.add_sitting("Ann", {"id": "den", "time": NOON, "history_status": "held"})
    soon = history.add_run("Ann", [oddball_message("2026-09-01T12:04:00Z")], DEVICE)
    later = history.add_run("Ann", [oddball_message("2026-09-01T13:00:00Z")], DEVICE)
    assert (soon["history_status"], later["history_status"]) == ("held", "counted")
    moved = corrections.move(history, soon["sitting_id"], "Bo")
    assert corrections.describe_sitting(moved)["kind"] == "oddball"
    backup.back_up(history, tmp_path / "copy.sqlite3")
    history.erase("Bo")
    backup.restore(history, tmp_path / "copy.sqlite3")
    assert history.sittings("Bo", None) == [moved]


@pytest.mark.parametrize(
    ("decide", "person", "status"),
    [
        (corrections.confirm, "Ann", "confirmed"),
        (corrections.delete, "Ann", "left_out"),
        (lambda *named: corrections.move(*named, "Bo"), "Bo", "confirmed"),
    ],
)
def test_held_runs_follow_what_is_decided_about_their_sitting(history, decide, person, status):
    held = history.add_sitting("Ann", {"id": "den", "time": NOON, "history_status": "held"})
    history.add_run("Ann", [oddball_message("2026-09-01T12:04:00Z")], DEVICE)
    decide(history, held["sitting_id"])
    (run,) = history.sittings(person, "oddball")
    assert (run.status, run.fields["person"]) == (status, person)


def test_a_moved_sitting_takes_the_runs_of_its_routine_and_no_others(history):
    visit = history.add_sitting("Ann", {"id": "den", "time": NOON})
    history.add_sitting("Ann", {"id": "den", "time": "2026-09-01T12:10:00Z"})
    for minute in ("04", "14"):
        history.add_run("Ann", [oddball_message(f"2026-09-01T12:{minute}:00Z")], DEVICE)
    history.add_run("Ann", [assr_message("2026-09-01T12:06:00Z")], DEVICE, "replay", "a replay")
    corrections.move(history, visit["sitting_id"], "Bo")
    assert [(x.kind, x.fields["person"], x.status) for x in history.sittings("Bo", None)] == [
        ("rest", "Bo", "counted"),
        ("oddball", "Bo", "counted"),
        ("assr", "Bo", "left_out"),
    ]
    assert [x.time.minute for x in history.sittings("Ann", None)] == [10, 14]


def test_one_run_of_each_kind_is_in_the_trend_the_report_and_the_export(history):
    history.add_run("Ann", [oddball_message(NOON)], DEVICE)
    history.add_run("Ann", [assr_message(NOON)], DEVICE)
    description = describe_trend(history, "Ann")
    p300, clicks = description["evoked"]
    assert p300["words"].startswith("A response in the last run: 6.0 ± 1.0 µV at 375 ms")
    measures = [(x["recent"], x["reliable"]) for x in p300["indicators"]]
    assert measures == [("6.0 µV", False), ("375 ms", False)]
    assert (clicks["response"], clicks["indicators"]) == (False, [])
    assert "may be the earphones" in clicks["advice"]
    assert description["responses"] == []
    assert all(x in report_html(description) for x in (p300["words"], clicks["advice"]))
    rows = csv.DictReader(export_csv(history, "Ann").decode("utf-8-sig").splitlines())
    assert [(x["kind"], x["amplitude_uv"], x["latency_s"], x["response"]) for x in rows] == [
        ("oddball", "6.0", "0.375", "1"),
        ("assr", "0.2", "", "0"),
    ]


def runs(n_days, strength, seed=0, **scenario):
    rng, changed = np.random.default_rng(seed), simulation.Scenario(**scenario)
    return simulation.simulate_runs(rng, list(range(n_days)), changed, strength)


def tracks(entries):
    return [x for kind in ("oddball", "assr") for x in evoked_trend(entries, kind).current]


def test_a_weaker_response_is_pooled_over_more_days_and_noise_is_never_reliable():
    strong, weak = (tracks(runs(130, strength))[1].pooling for strength in (5, 1.3))
    assert (strong.is_reliable, weak.is_reliable, strong.days < weak.days) == (True, True, True)
    assert not any(x.pooling.is_reliable for n in range(5) for x in tracks(runs(400, 0, n)))
    found = [latest_finding(runs(10, 0, seed), "oddball").has_response for seed in range(200)]
    assert sum(found) <= 4
    assert latest_finding(runs(10, 1), "oddball").has_response


def test_an_unreliable_measure_is_not_flagged_even_when_its_response_goes():
    size = tracks(runs(400, 0.4, response_share=0))[0]
    assert (bool(size.values), size.pooling.is_reliable, size.flags) == (True, False, ())


def test_a_later_p300_is_flagged_by_its_latency_alone(history):
    size, latency, clicks = tracks(played := runs(260, 3, p300_delay_s=0.08))
    assert (size.flag, latency.flag.side, clicks.flag) == (None, "above", None)
    assert np.median(latency.values[-30:]) - latency.reference.usual == pytest.approx(80, abs=15)
    fill(history, "Ann", played)
    assert describe_trend(history, "Ann")["detail"].endswith("delay the sound and so the P300.")


def test_runs_that_report_opposite_peaks_pool_into_one_wave(history):
    for day, (first_uv, second_uv) in enumerate([(-6, 4), (-4, 5), (-5, 3)], 1):
        run = oddball_message(f"2026-09-0{day}T12:00:00Z")
        wave_uv = [0.0] * 32
        wave_uv[16], wave_uv[23] = first_uv, second_uv
        run["difference"]["uv"]["TP9"] = wave_uv
        history.add_run("Ann", [run | {"amplitude_uv": max(wave_uv, key=abs)}], DEVICE)
    (p300,) = describe_trend(history, "Ann")["evoked"]
    assert "5.0 ± 0.6 µV at 312 ms, negative at TP9" in p300["words"]
    size, latency = evoked_trend(history.sittings("Ann", None), "oddball").current
    assert (size.values, latency.values) == ([6, 4, 5], [312.5] * 3)
    rows = csv.DictReader(export_csv(history, "Ann").decode("utf-8-sig").splitlines())
    names = ("amplitude_uv", "pooled_p300_amplitude_uv", "pooled_p300_amplitude_uv_reliable")
    assert [[float(x[name]) for name in names] for x in rows] == [[-6, 6, 0], [5, 4, 0], [-5, 5, 0]]


def test_a_response_that_goes_is_never_green_and_may_be_the_earphones(history):
    def described(n_silent_days, runs_end_days_ago=0):
        history.erase("Ann")
        rest = [simulation.sitting(x, [0.2] * 5, 10) for x in range(40)]
        fill(history, "Ann", rest)
        played = runs(80 + n_silent_days, 3, response_share=0, onset_day=80)
        fill(history, "Ann", played, runs_end_days_ago)
        return describe_trend(history, "Ann")

    assert described(0)["state"] == "steady"
    assert "may be the earphones" in described(1)["evoked"][1]["advice"]
    for n_days, state in [(12, "unclear"), (50, "flagged")]:
        description = described(n_days)
        assert (description["state"], "earphones" in description["detail"]) == (state, True)
        assert "slower rhythms" not in description["headline"]

    stopped = described(50, runs_end_days_ago=60)
    assert {x["date"] for x in stopped["earlier_flags"]} == {str(date.today() - timedelta(60))}
    assert (stopped["state"], len(dismiss_flags(history, "Ann"))) == ("flagged", 2)
    assert describe_trend(history, "Ann")["state"] == "steady"
