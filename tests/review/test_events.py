"""Tables of events and their measures, on simulated signal unless a test says otherwise."""

import csv
import io
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import cogmeter
from cogmeter.cli.main import app
from cogmeter.errors import UserError
from cogmeter.review.events import read_events, sidecar_events
from cogmeter.review.page import write_report
from cogmeter.review.playback import PlaybackOptions
from cogmeter.sources.recordings import open_recording
from cogmeter.training.evaluation.correlation import Blocks, correlate
from support.signals import simulate, write_edf

# It began on 2024-03-05 at 14:00:00 UTC.
RECORDING = SimpleNamespace(duration_s=400.0, unix_start_s=1709647200.0, path=Path("a.edf"))
LOADS = (0.0, 1.0, 0.25, 0.75, 0.0, 0.5, 1.0, 0.25)
OPTIONS = ("--model", "workload-eyes-closed", "--baseline-seconds", 8)


def read(folder, text, encoding="utf-8"):
    (folder / "e.csv").write_text(text, encoding)
    return read_events(folder / "e.csv", RECORDING)


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def report(folder, *arguments):
    run("report", *arguments, "-o", folder / "r.html", "--json", folder / "r.json")
    return json.loads((folder / "r.json").read_text()), (folder / "r.html").read_text("utf-8")


def spearman_from_csv(text, events, column):
    rows = pd.read_csv(io.StringIO(text))
    spans = zip(events.onset, events.onset + events.duration, strict=True)
    loads = [rows.load[(a <= rows.t) & (rows.t < b)].mean() for a, b in spans]
    return stats.spearmanr(events[column], loads, nan_policy="omit").statistic


def write_session(folder, name, seed):
    samples_uv = simulate(130, seed=seed, load=lambda t: (0, *LOADS, 0)[int((t + 5) // 15)])
    rows = [
        (10 + 15 * i, 15, "hard" if x > 0.5 else "easy", 1 + 4 * x, "x")
        for i, x in enumerate(LOADS)
    ]
    table = pd.DataFrame(rows, columns=["onset", "duration", "task", "isa", "notes"])
    table.to_csv(folder / f"{name}-events.csv", index=False)
    path = write_edf(folder / f"{name}.edf", samples_uv)
    return SimpleNamespace(path=path, table=table, events=folder / f"{name}-events.csv")


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    return write_session(tmp_path_factory.mktemp("events"), "a", 0)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("onset,duration,task,rt\n10.5,20,easy,0.5\n70,30,hard,1.25\n", "utf-8-sig"),
        ("Log\n\nOnset (s);Duration;Task;rt\n10,5;20;easy;0,5\n;;;\n70;30;hard;1,25\n", "cp1252"),
        ("onset\tduration\ttrial_type\trt\n10.5\t20\teasy\t0.5\n70\t30\thard\t1.25\n", "utf-16"),
        ("onset_ms,duration_ms,task,rt\n10500,20000,easy,.5\n70000,30000,hard,1.25\n", "utf-8"),
        ("start,end,task,rt\n14:00:10.5,14:00:30.5,easy,.5\n14:01:10,14:01:40,hard,1.25", "utf-8"),
        ("onset,duration,task,rt\n0:10.5,0:20,easy,0.5\n1:10,0:30,hard,1.25\n", "utf-8"),
        ("onset,duration,task,rt\n1709647210.5,20,easy,.5\n1709647270,30,hard,1.25\n", "utf-8"),
        ("onset,duration,task,rt\n.583454861,20,easy,.5 ms\n.584143519,30,hard,1.25 ms", "utf-8"),
        ("onset,dur,task,rt\n45356.583454861,20,easy,.5\n45356.584143519,30,hard,1.25", "utf-8"),
        ("end,duration,corrAns,task,rt\n30.5,20,a,easy,0.5\n100,30,a,hard,1.25\n", "utf-8"),
        ("onset,duration,task,rt\n\uff11\uff10.5,20,easy,0.5\n70,30,hard,1.25\n", "utf-8"),
        (
            "onset,duration,task,rt\n2024-03-05T15:00:10.5+01:00,20,easy,0.5\n"
            "2024-03-05T15:01:10+01:00,30,hard,1.25\n",
            "utf-8",
        ),
        (
            "task,trials.thisN,text.started,text.stopped,rt,expStart,\n"
            "easy,0,5.5,25.5,[0.5],2024-03-05 15h00.05.000000 +0100,\n"
            "hard,1,65,95,[1.25],2024-03-05 15h00.05.000000 +0100,\n",
            "utf-8-sig",
        ),
    ],
)
def test_however_the_table_was_saved(tmp_path, text, encoding):
    events = read(tmp_path, text, encoding)
    assert [tuple(x) for x in events.markers] == [(10.5, "easy", 20), (70, "hard", 30)]
    assert events.measures == {"rt": [(10.5, 30.5, 0.5), (70, 100, 1.25)]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("onset,x\n10000,1\n70000,2\n", "seem to be milliseconds"),
        ("onset,x\n0,1\n70000,2\n", "seem to be milliseconds"),
        ("onset,duration\n10,20000\n40,20000\n", "durations seem to be milliseconds"),
        ("onset,stop\n10,30000\n40,60000\n", "ends seem to be milliseconds.*end_ms"),
        ("onset,x\n0.25,1\n0.251,2\n", "from 06:00:00.000 to 06:01:26.400, all lie outside"),
        ("subject,onset\na,10\na,40\nb,12\nb,42\n", "more than one subject: a, b"),
        ("onset,x\n500,1\n600,2\n", "all lie outside the recording"),
        ("onset,x\n19:30:10,1\n19:31:10,2\n", "5.5 h earlier"),
        ("onset,x\n10,1\nabout 20,2\n", "line 3: cannot read the onset"),
        ("when,x\n10,1\n", "no column onset"),
        ("onset,x\n", "lists no events"),
        ("onset,x\n10,5,1\n", "line 2: it has 3 cells"),
    ],
)
def test_a_table_that_does_not_fit_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(UserError, match=cause):
        read(tmp_path, text)


def test_whatever_is_left_out_or_assumed_is_named(tmp_path):
    rows = ("10,easy,1,a", "20,Easy.,slow,b", "30,easy,3,c", ",hard,4,d", "900,hard,5,e")
    events = read(tmp_path, "\n".join(["onset,task,rt,picture", *rows]))
    assert [x.text for x in events.markers] == ["easy"] * 3
    assert events.measures == {"rt": [(10, 20, 1), (30, 400, 3)]}
    notes = " ".join(events.notes)
    for part in (
        "not used: picture",
        "'slow' in line 3",
        "'Easy.' as 'easy'",
        "line 5: they have no onset",
        "line 6: they lie outside the recording",
        "until the next onset",
    ):
        assert part in notes


def test_a_log_of_ratings_is_about_the_time_before_each(tmp_path):
    assert "call the column of times end" in read(tmp_path, "time,isa\n150,2\n250,4").notes[1]
    events = read(tmp_path, "end,isa\n14:02:30,2\n14:04:10,4\n14:05:50,3\n")
    assert events.measures == {"isa": [(50, 150, 2), (150, 250, 4), (250, 350, 3)]}


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("onset,duration,x\n1,1,1\n2,1,2\n", "If they are minutes"),
        ("onset,duration,x\n10,-20,1\n40,long,2\n", "left out: 2, such as '-20' in line 2"),
        ("onset,stop,x\n10,20,1\n70,20,2\n", "left out: 1, such as '20' in line 3"),
    ],
)
def test_doubtful_times_are_a_warning(tmp_path, text, note):
    events = read(tmp_path, text)
    [warning] = (x for x in events.notes if x not in events.plain_notes)
    assert note in warning


def test_a_range_of_labels_that_is_written_wrongly_gets_the_remedy():
    with pytest.raises(UserError, match=r"--label isa=1\.\.5"):
        PlaybackOptions(labels=["isa=1-5"]).levels  # noqa: B018


def test_measures_within_the_baseline_are_a_warning_and_labels_show_once(session, tmp_path):
    session.table.drop(columns="task").to_csv(events := tmp_path / "e.csv", index=False)
    arguments = (session.path, "--events", events, *OPTIONS[:2], "--baseline-seconds", 25)
    warnings = report(tmp_path, *arguments)[0]["warnings"]
    assert any("and the measures begin at 0:10" in x for x in warnings)
    figures, page = report(tmp_path, *arguments, "--label", "isa=1..5")
    assert [x["same_as"] for x in figures["measures"].values()] == ["isa", None]
    assert not any("“label”" in x for x in figures["findings"])
    assert page.count('aria-label="Load against') == 1
    assert "The labels say the same as “isa”" in page


def test_a_baseline_that_outlasts_its_row_is_not_told_to_get_one(session, tmp_path):
    rows = ("baseline,0,10", "a,10,20", "b,20,60")
    lines = ["path,subject,session,label,start,stop", *(f"b.edf,b,1,{x}" for x in rows)]
    (tmp_path / "manifest.csv").write_text("\n".join(lines))
    (tmp_path / "b.edf").write_bytes(session.path.read_bytes())
    warnings = report(tmp_path, tmp_path, *OPTIONS[:2], "--baseline-seconds", 30)[0]["warnings"]
    [warning] = (x for x in warnings if "lay in “a” and “b”" in x)
    assert "Give a shorter --baseline-seconds" in warning


def test_a_table_is_not_taken_for_a_recording(session):
    with pytest.raises(UserError, match=r"is a table of events.*--events a-events\.csv"):
        open_recording(session.events)


def test_a_report_has_the_correlation_of_its_csv(session, tmp_path):
    arguments = (session.path, "--events", session.events, *OPTIONS)
    figures, page = report(tmp_path, *arguments)
    expected = spearman_from_csv(run("score", *arguments, "--format", "csv"), session.table, "isa")
    [(name, found)] = figures["measures"].items()
    assert (name, found["blocks"], found["correlation"]) == ("isa", 8, pytest.approx(expected))
    assert expected > 0.7
    assert found["p"] < 0.05
    assert list(figures["conditions"]) == ["easy", "hard"]
    assert 'aria-label="Load against isa"' in page
    assert "not used: notes" in page


@pytest.mark.full
def test_a_real_log_has_the_correlations_of_its_csv(tmp_path, shared_data):
    events = shared_data / "sequences" / "u43-1-events.csv"
    arguments = (events.with_name("u43-1.edf"), "--events", events)
    measures = report(tmp_path, *arguments)[0]["measures"]
    text, table = run("score", *arguments, "--format", "csv"), pd.read_csv(events)
    assert {name: x["correlation"] for name, x in measures.items()} == pytest.approx(
        {x: spearman_from_csv(text, table, x) for x in ("letters", "correct", "reaction_s")}
    )


def test_python_takes_a_data_frame_and_labels_by_a_column(session):
    rows = cogmeter.score(
        session.path, events=session.table, label="isa=1..5", model="workload-eyes-closed"
    ).to_data_frame()
    middles = rows.iloc[np.searchsorted(rows.t, session.table.onset + 7)]
    assert list(middles.label) == ["low", "high", "0.25", "0.75", "low", "medium", "high", "0.25"]
    assert list(middles.condition) == list(session.table.task)


def test_grades_and_ratings_reach_the_conditions_the_csv_and_bids(tmp_path):
    texts = {10: "0.25", 25: "medium", 40: "none", 60: "0.9/last/15"}
    markers = [(t, None, f"label/{x}") for t, x in texts.items()]
    path = write_edf(tmp_path / "a.edf", simulate(65), annotations=markers)
    conditions = report(tmp_path, path, *OPTIONS)[0]["conditions"]
    assert {name: x["seconds"] for name, x in conditions.items()} == {
        f"label/{x}": 15 for x in ("0.25", "medium", "0.9")
    }
    run("export", path, "--bids", tmp_path / "bids", "--subject", 1, "--task", "a", *OPTIONS)
    [exported] = (tmp_path / "bids" / "derivatives").rglob("*_events.tsv")
    for text, delimiter, absent in (
        (run("score", path, "--format", "csv", *OPTIONS), ",", ""),
        (exported.read_text("utf-8"), "\t", "n/a"),
    ):
        rows = list(csv.DictReader(io.StringIO(text), delimiter=delimiter))
        at = [next(x for x in rows if float(x["t"]) > t) for t in (15, 30, 42, 50, 62)]
        assert [x["label"] for x in at] == ["0.25", "medium", absent, "0.9", absent]
        assert {x["grade"] for x in rows} == {absent}


@pytest.mark.full
def test_events_go_into_bids_and_a_sidecar_gives_measures(session, tmp_path):
    where = ("--bids", tmp_path / "bids", "--subject", 1, "--task", "a")
    run("export", session.path, "--events", session.events, *where, *OPTIONS)
    [sidecar] = (tmp_path / "bids" / "sub-1").rglob("*_events.tsv")
    table = pd.read_csv(sidecar, sep="\t")
    assert list(table.trial_type) == list(session.table.task)
    assert list(table.isa) == list(session.table.isa)
    table.assign(hand="left").to_csv(sidecar, sep="\t", index=False)
    figures, page = report(tmp_path, next(sidecar.parent.glob("*.vhdr")), *OPTIONS)
    assert {name: x["blocks"] for name, x in figures["measures"].items()} == {"isa": 8}
    assert "not used: hand" in page


@pytest.mark.full
@pytest.mark.parametrize("markers", [[], [(3, None, "cough")]])
def test_measures_without_a_condition_survive_two_exports(session, tmp_path, markers):
    path = write_edf(tmp_path / "a.edf", simulate(130), annotations=markers)
    table = session.table[["onset", "isa"]].assign(value=range(8))
    table.to_csv(tmp_path / "e.csv", index=False)
    run("export", path, "--events", tmp_path / "e.csv", "--bids", tmp_path / "one", *OPTIONS)
    run("export", next(tmp_path.glob("one/**/*.vhdr")), "--bids", tmp_path / "two", *OPTIONS)
    recording = open_recording(next(tmp_path.glob("two/**/*.vhdr")))
    assert [x.text for x in recording.markers if x.text != "event"] == [x[2] for x in markers]
    expected = read_events(table, recording).measures
    found = sidecar_events(recording).measures
    assert list(found) == ["isa", "value_measure"]
    np.testing.assert_allclose([*found.values()], [*expected.values()], atol=0.01)


@pytest.mark.full
def test_a_study_counts_people_through_a_folder_or_a_manifest(tmp_path):
    people = {name: write_session(tmp_path, name, seed) for seed, name in enumerate("abc")}
    options = PlaybackOptions(models=["workload-eyes-closed"], baseline_seconds=8)
    by_folder = write_report([tmp_path], options, tmp_path / "r.html")["measures"]["isa"]
    assert (tmp_path / "r.html").read_text("utf-8").count("rows of NAME-events.csv") == 1
    own = [x["correlation"] for x in by_folder["people"].values()]
    assert (by_folder["unit"], by_folder["n"], by_folder["blocks"]) == ("people", 3, 24)
    assert by_folder["correlation"] == pytest.approx(np.mean(own))
    rows = [
        f"{name}.edf,{name},1,{x},{10 + 15 * i},{25 + 15 * i},{-x if name < 'c' else 1},lab"
        for name in people
        for i, x in enumerate(LOADS)
    ]
    (tmp_path / "manifest.csv").write_text(
        "\n".join(["path,subject,session,label,start,stop,ease,room", *rows])
    )
    for x in people.values():
        x.events.unlink()
    figures, page = report(tmp_path, tmp_path, *OPTIONS)
    assert figures["measures"]["label"] == by_folder
    assert figures["measures"]["ease"]["correlation"] == pytest.approx(-np.mean(own[:2]))
    assert "For “ease”, “c” is left out" in page
    assert "are not used: room" in page
    assert not any("cut short" in x for x in figures["warnings"])


@pytest.mark.parametrize("shape", [np.asarray, np.cumsum])
def test_luck_is_significant_about_one_time_in_twenty_though_the_load_drifts(shape):
    rng, p_values = np.random.default_rng(0), []
    for _ in range(400):
        loads = np.cumsum(rng.normal(size=25)) + rng.normal(size=25)
        p_values.append(correlate({"a": Blocks(shape(rng.normal(size=25)), loads, loads)}).p)
    assert 0.02 <= np.mean(np.less(p_values, 0.05)) <= 0.08


def test_a_measure_that_only_follows_time_is_not_significant():
    loads = np.arange(20) + np.random.default_rng(0).normal(size=20)
    found = correlate({"a": Blocks(np.arange(20.0), loads, loads)})
    assert found.correlation > 0.9
    assert found.p == 1
    assert "only follows time" in found.describe("trial")
