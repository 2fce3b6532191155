"""Runs of `oddball` and `assr` in the history."""

import pytest
from scipy.stats import combine_pvalues

from cogmeter.people import backup, corrections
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
