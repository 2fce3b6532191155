"""`cogmeter report`, on simulated signal unless a test says otherwise."""

import csv
import io
import json
import re
from dataclasses import replace
from datetime import UTC, datetime
from html.parser import HTMLParser
from itertools import groupby
from statistics import fmean
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

from cogmeter.cli.main import app
from cogmeter.daemon.outputs import describe_signal
from cogmeter.eeg import Chunk, Marker, SignalInfo
from cogmeter.errors import UserError
from cogmeter.review.comparisons import Comparisons
from cogmeter.review.conditions import ConditionTimeline
from cogmeter.review.page import _signed, write_report
from cogmeter.review.playback import Playback, PlaybackOptions
from cogmeter.review.summary import Run, Tally, fault_of
from cogmeter.review.wearers import group_by_wearer
from cogmeter.sinks.recorder import Context, RecordingFiles
from cogmeter.sinks.xdf import XdfWriter
from support.signals import simulate, write_edf

EYES_CLOSED = PlaybackOptions(models=["workload-eyes-closed"], baseline_seconds=8)
KEYS = ("blocks", "seconds", "mean_load", "share_high", "share_withheld")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.size = path.stat().st_size
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes |= {name for name, _ in attrs}

    def handle_data(self, data):
        self.text += data


def report(folder, *files, options=EYES_CLOSED):
    write_report(files, options, folder / "page.html", folder / "page.json")
    return json.loads((folder / "page.json").read_text()), Page(folder / "page.html")


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def assert_equals_csv(folder, path, column, *options):
    """Works the figures out as the page tells its reader to. Returns the report's."""
    run("report", path, "-o", folder / "a.html", "--json", folder / "a.json", *options)
    figures = json.loads((folder / "a.json").read_text())
    rows = list(csv.DictReader(io.StringIO(run("score", path, "--format", "csv", *options))))
    runs = [name for name, _ in groupby(row[column] for row in rows)]
    assert list(figures["conditions"]) == list(dict.fromkeys(filter(None, runs)))
    for name, found in figures["conditions"].items():
        own = [row for row in rows if row[column] == name]
        scored = [row for row in own if row["state"] == "ok"]
        assert [found[key] for key in KEYS] == pytest.approx(
            [
                runs.count(name),
                len(own) / 4,
                fmean(float(row["load"]) for row in scored),
                fmean(row["level"] == "high" for row in scored),
                1 - len(scored) / len(own),
            ]
        )
    return figures, rows


@pytest.mark.full
def test_a_real_recording_has_the_figures_of_its_csv(tmp_path, shared_data):
    path = shared_data / "screen-tasks" / "p01.edf"
    figures, _ = assert_equals_csv(tmp_path, path, "marker")
    blocks = {name: x["blocks"] for name, x in figures["conditions"].items()}
    assert blocks == {"rest": 3, "stroop": 3, "mirror": 3, "arithmetic": 3}
    assert figures["reference"] == "rest"
    assert "ran through “rest”, “stroop” and “mirror”" in figures["warnings"][0]


def test_labels_stimuli_and_bad_signal_leave_the_conditions_whole(tmp_path):
    samples_uv = simulate(80, load=lambda t: float(20 <= t < 40 or t >= 60))
    samples_uv[250 * 45 : 250 * 47] = 0
    markers = [(0, None, "easy"), (20, None, "hard"), (40, None, "easy"), (60, 18, "hard")]
    markers += [(t + 0.1, None, f"label/{x}") for t, x in [(0, "low"), (20, "high"), (40, "none")]]
    markers += [(t, None, "beep") for t in range(21, 39)]
    path = write_edf(tmp_path / "a.edf", samples_uv, annotations=markers)
    options = ("--model", "workload-eyes-closed", "--baseline-seconds", 8)
    figures, rows = assert_equals_csv(tmp_path, path, "condition", *options)
    easy, hard = figures["conditions"]["easy"], figures["conditions"]["hard"]
    assert (easy["blocks"], hard["blocks"], hard["seconds"]) == (2, 2, 38)
    assert easy["share_withheld"] > 0 == hard["share_withheld"]
    assert easy["band_power_uv2"]["alpha"] > 1.5 * hard["band_power_uv2"]["alpha"]
    assert (figures["labels"]["right"], figures["labels"]["auc"]) == (2, 1)
    runs = groupby(row["level"] for row in rows)
    longest = max(len(list(x)) for level, x in runs if level == "high")
    assert figures["recordings"][0]["high_stretches"][0]["seconds"] == longest / 4
    for name, spans_s in {"easy": [(0, 20), (40, 60)], "hard": [(20, 40), (60, 78)]}.items():
        kept = [x for x in rows if x["state"] == "ok" and float(x["baseline"]) >= 1]
        means = [
            fmean(float(x["load"]) for x in kept if start_s + 10 <= float(x["t"]) < stop_s)
            for start_s, stop_s in spans_s
        ]
        assert figures["conditions"][name]["tested"]["mean"] == pytest.approx(fmean(means))
    assert figures["warnings"] == []
    assert "trust: untested" in Page(tmp_path / "a.html").text


def test_a_cough_cuts_a_block_short_until_the_conditions_are_named(tmp_path, caplog):
    markers = [(0, None, "work"), (14, None, "rest"), (28, None, "work"), (31, None, "cough")]
    path = write_edf(tmp_path / "a.edf", simulate(45), annotations=markers)
    figures, _ = report(tmp_path, path)
    in_work, cut, short = figures["warnings"][:3]
    assert "but it lay in “work”" in in_work
    assert "Blocks of “work” seem cut short by “cough”" in cut
    assert "Too short to be tested: 1 of 4 blocks, of “work”" in short

    options = ["--model", "workload-eyes-closed", "--baseline-seconds", 8, "--label", "work=low"]
    options += [f"--condition={x}" for x in ("work", "rest", "slep")]
    figures, _ = assert_equals_csv(tmp_path, path, "condition", *options)
    assert list(figures["conditions"]) == ["work", "rest"]
    (absent,) = figures["warnings"]
    assert absent.startswith("--condition 'slep' never occurs")
    assert caplog.text.count(absent) == 2
    assert figures["labels"]["low_blocks"] == 2, "the end of the file ends the last block"
    with pytest.raises(UserError, match="Add --format csv"):
        run("score", path, "--condition", "work")


def test_short_blocks_are_tested_with_a_shorter_window(tmp_path):
    markers = [(9 * n, None, ["rest", "task"][n % 2]) for n in range(5)]
    path = write_edf(tmp_path / "a.edf", simulate(45), annotations=markers)
    figures, page = report(tmp_path, path)
    assert "Too short to be tested: 5 of 5 blocks" in page.text
    assert figures["comparisons"] == []
    figures, page = report(tmp_path, path, options=replace(EYES_CLOSED, window_seconds=4))
    assert "Too short" not in page.text
    assert figures["comparisons"][0]["p"] is not None


def test_a_retaken_baseline_is_named_with_its_condition(tmp_path, monkeypatch):
    def play(self, chunks):
        for number, chunk in enumerate(chunks):
            if number == 2:
                self.pipeline.retake_baseline()
            yield from self.pipeline.push(*chunk)

    monkeypatch.setattr(Playback, "_play", play)
    markers = [(0, None, "rest"), (15, None, "hard")]
    figures, _ = report(tmp_path, write_edf(tmp_path / "a.edf", simulate(32), annotations=markers))
    assert "retaken at 0:20 (during “hard”)" in figures["warnings"][0]
    assert [x["conditions"] for x in figures["recordings"][0]["baselines"]] == [["rest"], ["hard"]]


def test_a_changed_scale_or_rate_is_a_warning_and_is_said_once(tmp_path):
    path = write_edf(tmp_path / "a.edf", simulate(10) * 1000)
    figures, page = report(tmp_path, path, options=replace(EYES_CLOSED, rate_hz=256))
    for words in ("read at 256 Hz", "multiplied by 0.001"):
        assert words in " ".join(figures["warnings"])
        assert page.text.count(words) == 1


def test_reasons_are_grouped_by_fault_and_zero_has_no_sign():
    where = ("32 electrodes", "Fz, Cz")
    tails = ("", " (the baseline waits for clean signal)")
    assert {fault_of(f"muscle on {x}: relax{y}") for x in where for y in tails} == {"muscle: relax"}
    assert [_signed(x, 1) for x in (-0.04, 0.04, -0.06)] == ["0.0", "0.0", "−0.1"]


@pytest.mark.parametrize("device", ["simulated", "generic"])
def test_a_recording_of_the_demo_is_called_simulated(tmp_path, device):
    files = RecordingFiles(tmp_path, "demo", describe_signal)
    files.begin("eeg", SignalInfo(("Fz", "Cz", "Pz", "Oz", "C3", "C4", "P3", "P4"), 250, device))
    files.chunk(Chunk(simulate(6), 100 + np.arange(1500) / 250), (), None)
    files.close()
    _, page = report(tmp_path, *files.paths)
    assert ("The signal is simulated" in page.text) == (device == "simulated")


def test_another_programs_recording_of_a_replay_is_called_a_replay(tmp_path):
    info = SignalInfo(("Fz", "Cz", "Pz", "Oz", "C3", "C4", "P3", "P4"), 250)
    file = XdfWriter(path := tmp_path / "a.xdf", datetime.now(UTC), "")
    fields = {"name": "a", "type": "EEG", "channel_count": 8, "nominal_srate": 250}
    fields |= {"channel_format": "double64", "source_id": "cogmeter-replay:1"}
    stream = file.add_stream(100, describe_signal(info), **fields)
    file.write_numbers(stream, simulate(6).astype(float), 100 + np.arange(1500) / 250)
    file.close()
    assert "is a replay of an earlier recording" in report(tmp_path, path)[1].text


def test_the_files_of_one_wearer_or_one_run_are_one_person(tmp_path, monkeypatch):
    def record(headset, run_id, person, n_files=1, start_s=100):
        files = RecordingFiles(tmp_path, headset, describe_signal)
        files.begin("eeg", SignalInfo(("Fz", "Cz", "Pz", "Oz", "C3", "C4", "P3", "P4"), 250))
        for n in range(n_files):
            chunk = Chunk(simulate(5), start_s + 5 * n + np.arange(1250) / 250)
            files.chunk(chunk, (), run_id and Context(run_id, person, Marker(0, "task")))
        files.close()
        return files.paths

    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path / "data"))
    ann = [*record("b", "1", "Ann"), *record("a", "2", "ann", start_s=200)]
    bob, nameless = record("c", "1", "Bob"), record("d", "3", None, 2)
    older, other = record("e", None, None, 2), record("f", None, None)
    groups, _ = group_by_wearer([*ann[::-1], *bob, *nameless[::-1], *older, *other])
    assert groups == [ann, bob, nameless, older, other]
    figures, page = report(tmp_path, *nameless)
    assert (figures["people"], figures["conditions"]["task"]["blocks"]) == (1, 2)
    assert "one run of the daemon" in page.text

    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path / "elsewhere"))
    assert len(group_by_wearer([*ann, *record("g", "4", "Ann")])[0]) == 2, "a name cannot be tried"


def test_band_power_is_in_square_microvolts_and_a_dead_electrode_is_named(tmp_path):
    times_s = np.arange(12 * 250) / 250
    samples_uv = np.random.default_rng(0).normal(0, 1, (len(times_s), 8))
    samples_uv += 20 * np.sin(2 * np.pi * 10 * times_s)[:, None]
    samples_uv[:, 3] = np.linspace(1, 1.1, len(times_s))
    path = write_edf(tmp_path / "a.edf", samples_uv, annotations=[(0, None, "a")])
    figures, _ = report(tmp_path, path)
    assert figures["conditions"]["a"]["band_power_uv2"]["alpha"] == pytest.approx(200, rel=0.05)
    electrodes = list(figures["recordings"][0]["electrodes"].values())
    assert electrodes.pop(3) == {"share_usable": 0, "faults": {"flat": 1}}
    assert all(x["share_usable"] > 0.9 for x in electrodes)


def test_no_markers(tmp_path):
    figures, page = report(tmp_path, write_edf(tmp_path / "a.edf", simulate(10)))
    assert figures["conditions"] == {}
    assert "There are no markers" in page.text
    assert "Whole recording" in page.text


def test_a_thousand_different_markers(tmp_path):
    markers = [(n / 50, None, f"event {n}") for n in range(1000)]
    path = write_edf(tmp_path / "a.edf", simulate(20), annotations=markers)
    figures, page = report(tmp_path, path)
    assert f"the 24 longest of {len(figures['conditions'])} conditions" in page.text
    assert "so none is compared" in page.text
    assert page.size < 50_000


def test_markup_stays_text(tmp_path):
    texts = ["<script>alert(1)</script>", '"><img src=x onerror=alert(1)>{{ 7 * 7 }}']
    markers = [(0, None, texts[0]), (17, None, texts[1])]
    path = write_edf(tmp_path / "a&amp;b.edf", simulate(31), annotations=markers)
    figures, page = report(tmp_path, path)
    assert list(figures["conditions"]) == texts
    assert all(text in page.text for text in [*texts, path.name])
    assert not {"script", "img", "link"} & page.tags
    assert not {"src", "href", "onerror"} & page.attributes
    assert "confounded with time" in page.text


def test_no_usable_signal(tmp_path):
    noise_uv = np.random.default_rng(0).normal(0, 1, (2500, 8)) * 1000
    path = write_edf(tmp_path / "a.edf", noise_uv, annotations=[(0, None, "a")])
    figures, page = report(tmp_path, path)
    found = figures["conditions"]["a"]
    assert (found["mean_load"], found["share_high"], found["share_withheld"]) == (None, None, 1)
    assert "There is no usable signal" in page.text


def test_what_cannot_be_reported_is_refused_or_named(tmp_path):
    short = write_edf(tmp_path / "short.edf", simulate(2))
    good = write_edf(tmp_path / "good.edf", simulate(6))
    with pytest.raises(UserError, match="gives no estimate"):
        report(tmp_path, short)
    with pytest.raises(UserError, match="given twice"):
        report(tmp_path, good, good)
    with pytest.raises(UserError, match="Add --model workload"):
        report(tmp_path, good, options=PlaybackOptions(models=["rest"]))
    assert "Left out short.edf" in report(tmp_path, short, good)[1].text


def test_a_manifest_shares_a_baseline_between_the_files_of_a_session(tmp_path):
    rows = ["path,subject,session,label,start,stop"]
    for n in range(3):
        write_edf(tmp_path / f"{n}a.edf", simulate(23, seed=n))
        write_edf(tmp_path / f"{n}b.edf", simulate(20, seed=n, load=lambda t: 1.0))
        rows += [f"{n}b.edf,s{n},1,task,,", f"{n}a.edf,s{n},1,baseline,{n},{n + 7}"]
        rows += [f"{n}a.edf,s{n},1,rest,{n + 7},"]
    (tmp_path / "study.csv").write_text("\n".join(rows))
    options = PlaybackOptions(models=EYES_CLOSED.models)
    figures, page = report(tmp_path, tmp_path / "study.csv", options=options)
    (found,) = figures["comparisons"]
    assert (figures["unit"], found["reference"], found["n_higher"]) == ("people", "rest", 3)
    assert found["difference"] > 0.3
    assert found["confounded_with_time"]
    assert [len(x["baselines"]) for x in figures["recordings"]] == [1, 0] * 3
    assert figures["conditions"]["task"]["band_power_uv2"]
    assert figures["findings"] == ["The load was higher in “task” than in “rest”."]
    assert "Paired t-tests across people" in page.text


def conditions_at(times_s, *markers):
    timeline = ConditionTimeline(sorted(Marker(*x) for x in markers))
    return [timeline.at(t) for t in times_s]


def test_which_markers_are_conditions():
    assert conditions_at([0, 1, 5.9, 6], (1, "a", 5)) == [None, "a", "a", None]
    assert conditions_at([9], (1, "a", 0.004)) == ["a"]
    marks = (1, "a", 20), (5, "BAD_blink", 1), (9, "bad weather")
    assert conditions_at([5.5, 8, 10], *marks) == ["a", "a", "bad weather"]
    beeps = [(t + 0.5, "beep") for t in range(180)]
    assert conditions_at([9], (0, "label/low"), *beeps) == ["label/low"]
    assert conditions_at([9], *beeps) == ["beep"]
    assert conditions_at([9], (0, "a"), *((t + 0.5, f"trial {t}") for t in range(20))) == ["a"]
    assert conditions_at([9, 169], *((30 * n, "ab"[n % 2]) for n in range(12)), *beeps) == [*"ab"]


@pytest.mark.parametrize(
    ("labels", "wanted"),
    [
        ("0:low 20:none 40:high", ["low", None, "high"]),
        ("0:low 20:high 40:undo", ["low", None, None]),
        ("0:low 20:high 40:none 45:undo 48:low", ["low", None, "low"]),
        ("0:low 20:high 40:undo 41:undo", [None, None, None]),
        ("0:low 20:high 21:high 40:undo 41:undo", [None, None, None]),
        ("0:low 20:high 21:undo 25:high", ["low", "high", "high"]),
        ("0:undo 20:none", [None, None, None]),
    ],
)
def test_labels_that_end_or_undo_a_block_are_no_conditions(labels, wanted):
    markers = [(int(t), f"label/{x}") for t, x in (each.split(":") for each in labels.split())]
    assert conditions_at([10, 30, 50], *markers) == [x and f"label/{x}" for x in wanted]


def test_undone_blocks_count_nowhere(tmp_path):
    labels = {0: "low", 9: "high", 18: "low", 27: "none", 28: "undo", 29: "undo"}
    markers = [(t, None, f"label/{x}") for t, x in labels.items()]
    path = write_edf(tmp_path / "a.edf", simulate(31), annotations=markers)
    figures, _ = assert_equals_csv(tmp_path, path, "condition", "--baseline-seconds", 4)
    assert {name: x["blocks"] for name, x in figures["conditions"].items()} == {"label/low": 1}
    assert [figures["labels"][x] for x in ("low_blocks", "high_blocks", "not_counted")] == [1, 0, 2]
    assert "2 blocks were undone" in Page(tmp_path / "a.html").text


def test_a_page_for_the_console_advises_no_option(tmp_path):
    markers = [(0, None, "rest"), (6, None, "--x"), (7, None, "label/none")]
    path = write_edf(tmp_path / "a.edf", simulate(10), annotations=markers)
    run("report", path, "-o", tmp_path / "a.html", "--for-console")
    text = Page(tmp_path / "a.html").text.rpartition("@media print")[2]
    assert set(re.findall(r"--[a-z-]+", text)) == {"--x"}
    assert "let the baseline finish" in text
    assert "Next time, mark longer blocks" in text


def test_slow_stimuli_are_told_from_conditions_or_are_suspected():
    def timeline(step_s, kinds):
        markers = [Marker(60 * n, ["rest", "task"][n % 2]) for n in range(12)]
        times_s = [t for t in range(1, 720, step_s) if t // 60 % 2]
        markers += [Marker(t + 0.5, kinds[n % len(kinds)]) for n, t in enumerate(times_s)]
        return ConditionTimeline(sorted(markers))

    for found in (timeline(5, "s"), timeline(6, "wxyz")):
        assert {x.text for x in found.markers} == {"rest", "task"}
        assert found.interruptions(12) == []
    assert timeline(12, "s").interruptions(12) == [("task", "s")]
    assert conditions_at([15], (0, "start"), *((1 + 10 * n, "ab"[n % 2]) for n in range(12))) == [
        "b"
    ]


def wearer(person, *blocks, n_estimates=100):
    """Blocks of (condition, load), which all come after the baseline."""
    runs = [
        Run(name, 0, 0, tested=Tally(n_estimates, n_estimates, 0, n_estimates * load))
        for name, load in blocks
    ]
    return SimpleNamespace(person=person, step_s=0.25, blocks=runs, conditions=dict(blocks))


@pytest.mark.parametrize("n_estimates", [40, 40_000])
def test_blocks_are_the_unit_however_many_estimates_they_hold(n_estimates):
    a, b = [0.2, 0.35, 0.3], [0.5, 0.9, 0.6]
    blocks = [x for pair in zip(a, b, strict=True) for x in zip("ab", pair, strict=True)]
    (found,) = Comparisons([wearer("p", *blocks, n_estimates=n_estimates)]).with_reference()
    expected = stats.ttest_ind(b, a, equal_var=False)
    assert found["p"] == pytest.approx(expected.pvalue)
    assert found["interval"] == pytest.approx(list(expected.confidence_interval()))
    assert not found["confounded_with_time"]
    assert Comparisons([wearer("p", *sorted(blocks))]).with_reference()[0]["confounded_with_time"]


def test_people_are_paired_and_holm_corrects():
    names = ("a", "rest", "b", "c")
    rng = np.random.default_rng(1)
    loads = rng.uniform(0.2, 0.5, (8, 1)) + rng.normal([0.3, 0, 0.05, 0], 0.03, (8, 4))
    people = [wearer(str(n), *zip(names, x, strict=True)) for n, x in enumerate(loads.tolist())]
    comparisons = Comparisons(people)
    found = comparisons.with_reference()
    p = stats.ttest_rel(loads[:, [0, 2, 3]], loads[:, [1]]).pvalue
    assert [x["p"] for x in found] == pytest.approx(p)
    assert [x["p_corrected"] for x in found] == pytest.approx(p * [3, 2, 1])
    assert (found[0]["differs"], found[2]["differs"]) == (True, False)
    assert comparisons.has_fixed_order()
    assert Comparisons(people[:2]).with_reference()[0]["differs"] is None
