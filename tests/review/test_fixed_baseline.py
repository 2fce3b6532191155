"""Tracking neither makes nor hides a difference in a report. All signal here is simulated."""

import csv
import io
import json
from statistics import fmean

import pytest
from typer.testing import CliRunner

from cogmeter.cli.main import app
from support.signals import simulate, write_edf

COMPARED = ("comparisons", "other_comparisons", "findings", "reference")
LOADS = ("mean_load", "share_high")


def run(*arguments):
    arguments = [*map(str, arguments), "--baseline-seconds", "20"]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def report(folder, *arguments):
    run("report", *arguments, "-o", folder / "a.html", "--json", folder / "a.json")
    return json.loads((folder / "a.json").read_text()), (folder / "a.html").read_text("utf-8")


def session(path, blocks, seed=0):
    """Each block is a condition and its load, for 25 s."""
    samples_uv = simulate(
        25 * len(blocks), seed=seed, load=lambda t: blocks[min(int(t // 25), len(blocks) - 1)][1]
    )
    markers = [(25 * n, None, name) for n, (name, _) in enumerate(blocks)]
    return write_edf(path, samples_uv, annotations=markers)


def assert_compares_as_fixed(folder, *arguments):
    fixed, fixed_page = report(folder, *arguments, "--fixed-baseline")
    tracked, page = report(folder, *arguments)
    assert (tracked["is_tracked"], fixed["is_tracked"]) == (True, False)
    assert [tracked[key] for key in COMPARED] == [fixed[key] for key in COMPARED]
    for name, row in tracked["conditions"].items():
        assert row["fixed_baseline"] == {key: fixed["conditions"][name][key] for key in LOADS}
        assert row["tested"] == fixed["conditions"][name]["tested"]
    assert any(
        x["mean_load"] != x["fixed_baseline"]["mean_load"] for x in tracked["conditions"].values()
    )
    for words in ("Conditions are compared on the fixed baseline", 'class="line drift"'):
        assert (words in page, words in fixed_page) == (True, False)
    return tracked


@pytest.mark.full
def test_a_lasting_difference_is_not_taken_for_drift(tmp_path):
    blocks = [("rest", 0), *[("first", 0), ("first again", 0)] * 3]
    path = session(tmp_path / "a.edf", blocks + [("late", 1), ("late again", 1)] * 3)
    figures = assert_compares_as_fixed(tmp_path, path)
    pairs = {(x["reference"], x["condition"]): x for x in figures["other_comparisons"]}
    assert pairs["first", "late"]["interval"][0] > 0
    assert abs(pairs["late", "late again"]["difference"]) < 0.05

    rows = list(csv.DictReader(io.StringIO(run("score", path, "--format", "csv"))))
    scored = [x for x in rows if x["state"] == "ok"]
    for name, found in figures["conditions"].items():
        own = [x for x in scored if x["condition"] == name]
        assert [found[key] for key in LOADS] == pytest.approx(
            [fmean(float(x["load"]) for x in own), fmean(x["level"] == "high" for x in own)]
        )
    drift = fmean(float(x["drift"]) for x in scored)
    assert figures["recordings"][0]["mean_drift"] == pytest.approx(drift)


@pytest.mark.full
def test_equal_conditions_do_not_differ_by_what_came_before_them(tmp_path):
    blocks = [("rest", 0), ("after rest", 0.5), ("hard", 1), ("after hard", 0.5)] * 2
    paths = [session(tmp_path / f"{seed}.edf", blocks, seed) for seed in range(3)]
    figures = assert_compares_as_fixed(tmp_path, *paths)
    differs = {(x["reference"], x["condition"]): x["differs"] for x in figures["other_comparisons"]}
    assert differs["after rest", "after hard"] is False


@pytest.mark.full
def test_labels_teach_the_fixed_baseline_too_and_are_logged_once(tmp_path, caplog):
    path = session(tmp_path / "a.edf", [("rest", 0), ("task", 1)] * 4)
    options = ("--learn", "--label", "rest=low", "--label", "task=high")
    assert_compares_as_fixed(tmp_path, path, *options)
    caplog.set_level("INFO")
    caplog.clear()
    report(tmp_path, path, *options)
    assert caplog.text.count("uses its layout") == 1
    assert caplog.text.count("A block labelled ") == 7


def test_a_session_of_several_files_keeps_its_baseline(tmp_path):
    session(tmp_path / "a.edf", [("rest", 0), ("task", 1)] * 2)
    session(tmp_path / "b.edf", [("rest", 0), ("task", 1)] * 2, seed=1)
    rows = ["path,subject,session,label,start,stop", "a.edf,p,1,baseline,2,22", "b.edf,p,1,,,"]
    (tmp_path / "manifest.csv").write_text("\n".join(rows))
    assert_compares_as_fixed(tmp_path, tmp_path / "manifest.csv")
