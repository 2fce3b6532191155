"""Estimates as CSV, and recordings as BIDS."""

import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import mne_bids
import numpy as np
import pytest
from typer.testing import CliRunner

from cogmeter.cli.main import app
from cogmeter.eeg import Chunk, Marker, SignalInfo
from cogmeter.errors import UserError
from cogmeter.models.bundle import Model
from cogmeter.review.bids import BidsTarget, write_bids
from cogmeter.review.export import csv_table, estimate_rows, write_csv
from cogmeter.scoring.labels import LabelRules
from cogmeter.scoring.pipeline import Pipeline
from cogmeter.sources.recordings import open_recording
from support.signals import EIGHT, shipped, simulate, write_edf

EVENTS = [(2.0, 0, "Rüst, “a”"), (5.0, 1.5, "=1+1"), (6.0, 0, "BAD luck"), (7.0, 0, 'a\t"b')]
EVENTS += [(7.3, 0, '"open'), (7.6, 0, "-1")]
WRITTEN = ["Rüst, “a”", "'=1+1", "BAD luck", 'a "b', "'\"open", "-1"]


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def table(content, delimiter=","):
    quoting = csv.QUOTE_NONE if delimiter == "\t" else csv.QUOTE_MINIMAL
    text = io.StringIO(content.decode("utf-8-sig"))
    return list(csv.DictReader(text, delimiter=delimiter, quoting=quoting))


def csv_of(times_s, markers, levels=()):
    messages = [{"kind": kind, "t": t} for t in times_s for kind in ("workload", "quality")]
    playback = SimpleNamespace(
        recording=SimpleNamespace(markers=[Marker(*x) for x in markers]),
        pipeline=Pipeline([shipped()]),
        conditions=(),
        label_rules=LabelRules(dict(levels)),
    )
    write_csv(csv_table(playback, messages, ()), out := io.BytesIO())
    return out.getvalue()


def files_in(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


def read_back(root, **labels):
    path = mne_bids.BIDSPath(root=root, datatype="eeg", **{"task": "workload"} | labels)
    return mne_bids.read_raw_bids(path, verbose="error")


@pytest.fixture(scope="module")
def edf(tmp_path_factory):
    path = tmp_path_factory.mktemp("edf") / "Wilhelmina.edf"
    return write_edf(path, simulate(8), annotations=EVENTS)


@pytest.fixture(scope="module")
def paused(tmp_path_factory):
    """Five seconds, a pause of three, and five more with a marker one second into them."""
    times_s = np.r_[0:1250, 2000:3250] / 250
    columns = np.c_[1.7e9 + times_s, simulate(10), 7 * (times_s == 9)]
    path = tmp_path_factory.mktemp("csv") / "paused.csv"
    header = ",".join(("timestamps", *EIGHT, "Marker"))
    np.savetxt(path, columns, ["%.4f"] * 9 + ["%d"], ",", header=header, comments="")
    return path


@pytest.fixture(scope="module")
def dataset(tmp_path_factory, edf, paused):
    root, model = tmp_path_factory.mktemp("bids") / "new", edf.with_suffix(".cogmodel")
    manifest = shipped().manifest.model_copy(update={"name": "Wilhelmina"})
    Model(manifest, shipped().members).save(model)
    command("export", edf, "--bids", root, "--model", model, "--person", "Wilhelmina")
    command("export", paused, "--bids", root, "--subject", "sub-02", "--mains-hz", 50)
    return root


def test_a_row_has_the_latest_marker_and_the_label_in_force():
    markers = [(1, "hard"), (2, "beep"), (3, "label/none"), (4, "label/low"), (5, "label/undo")]
    rows = table(csv_of([0.5, 1, 2.5, 3, 4.5, 6], markers, {"hard": "high"}))
    assert [x["marker"] for x in rows] == ["", *(text for _, text in markers)]
    assert [x["label"] for x in rows] == ["", "high", "high", "", "", ""]
    assert [x["condition"] for x in rows] == ["", "hard", *["beep"] * 4]


def test_an_undone_block_of_a_marker_of_ones_own_has_no_condition():
    markers = [(0, "easy"), (20, "hard"), (40, "label/undo"), (50, "easy")]
    rows = table(csv_of([10, 30, 45, 60], markers, {"easy": "low", "hard": "high"}))
    low, neither = ("easy", "low"), ("", "")
    assert [(x["condition"], x["label"]) for x in rows] == [low, neither, neither, low]


def test_a_marker_is_never_a_formula_and_never_a_second_row():
    texts = ["=1+1", "+1", "-1+1", "@SUM(1)", "\t=1", "a\r\n=1", 'a;=1;"=2', "a,=1", "\uff1d1"]
    content = csv_of(range(len(texts)), list(enumerate(texts)))
    lines = content.decode("utf-8-sig").splitlines()
    assert len(lines) == 1 + len(texts)
    for delimiter in ",;":
        cells = {x.lstrip() for row in csv.reader(lines, delimiter=delimiter) for x in row}
        assert not [x for x in cells if x.startswith(tuple("=+-@\uff1d"))]


def test_only_text_that_needs_it_gets_a_byte_order_mark():
    assert csv_of([1], [(0, "rest")]).startswith(b"seq,")
    assert csv_of([1], [(0, "Rüst")]).startswith(b"\xef\xbb\xbfseq,")


def test_the_table_and_the_derivative_hold_the_estimates_of_score(edf, dataset):
    estimates = [json.loads(line) for line in command("score", edf).stdout.splitlines()]
    rows = table(command("score", edf, "--format", "csv").stdout_bytes)
    (path,) = dataset.glob("derivatives/cogmeter/sub-01/eeg/*.tsv")
    derived = table(path.read_bytes(), "\t")
    for each in (rows, derived):
        assert [(float(x["t"]), float(x["load"]), x["level"]) for x in each] == [
            (x["t"], x["load"], x["level"]) for x in estimates
        ]
        assert each[0]["marker"] == "Rüst, “a”"
    assert list(json.loads(path.with_suffix(".json").read_text())) == list(derived[0])


def test_mne_bids_reads_the_same_samples_and_events(edf, dataset):
    raw = read_back(dataset, subject="01")
    (chunk,) = open_recording(edf).chunks()
    assert (tuple(raw.ch_names), raw.info["sfreq"]) == (EIGHT, 250)
    np.testing.assert_allclose(raw.get_data(units="uV").T, chunk.samples_uv, rtol=1e-6)
    events = [(x["onset"], x["duration"], x["description"]) for x in raw.annotations]
    assert events == [(*event[:2], text) for event, text in zip(EVENTS, WRITTEN, strict=True)]


def test_both_tables_read_alike_with_and_without_quoting_and_hold_no_formula(dataset):
    for folder, column in [("", "trial_type"), ("derivatives/cogmeter/", "marker")]:
        (path,) = dataset.glob(f"{folder}sub-01/eeg/*_events.tsv")
        with path.open(encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file, delimiter="\t"))  # It unquotes as pandas does.
        assert rows == table(path.read_bytes(), "\t")
        assert list(dict.fromkeys(x[column] for x in rows)) == WRITTEN


def test_a_pause_keeps_its_length_and_is_named(paused, dataset):
    raw = read_back(dataset, subject="02")
    assert list(raw.annotations.description) == ["BAD_ACQ_SKIP", "7"]
    assert (list(raw.annotations.onset), list(raw.annotations.duration)) == ([5, 9], [3, 0])
    assert raw.info["meas_date"].timestamp() == pytest.approx(1.7e9, abs=0.01, rel=0)
    recorded_uv = raw.get_data(units="uV", reject_by_annotation="omit", verbose="error").T
    (chunk,) = open_recording(paused).chunks()
    np.testing.assert_allclose(recorded_uv, chunk.samples_uv, rtol=1e-6)


def test_events_and_estimates_stay_with_their_samples_when_the_clock_drifts(tmp_path, caplog):
    times_s = np.arange(1000) / 200
    recording = SimpleNamespace(
        info=SignalInfo(EIGHT, 250),
        chunks=lambda: [Chunk(simulate(4), times_s)],
        markers=[Marker(times_s[500], "go"), Marker(9, "too late")],
        duration_s=5,
        unix_start_s=None,
    )
    estimate = {"kind": "workload", "t": times_s[750], "model": "workload"}
    rows = estimate_rows([estimate], [], LabelRules({}))
    write_bids(BidsTarget(tmp_path, "01", None, "workload"), recording, rows)
    assert list(read_back(tmp_path, subject="01").annotations.onset * 250) == [500]
    (row,) = table(next(tmp_path.rglob("*workload_desc*.tsv")).read_bytes(), "\t")
    assert float(row["onset"]) * 250 == 750
    assert "Check the rate" in caplog.text
    assert "outside the signal or without text: 1" in caplog.text


def test_no_name_is_written(dataset):
    for path, content in files_in(dataset).items():
        assert b"wilhelmina" not in (os.fsencode(path) + content).lower()


@pytest.mark.slow
def test_the_dataset_and_its_derivative_pass_the_bids_validator(dataset, tmp_path):
    validator = Path(sys.executable).with_name("bids-validator-deno")
    environment = os.environ | {"DENO_DIR": str(tmp_path), "DENO_NO_UPDATE_CHECK": "1"}
    done = subprocess.run(
        [validator, dataset, "--recursive", "--json"], capture_output=True, env=environment
    )
    result = json.loads(done.stdout)
    (derivative,) = result["derivativesSummary"].values()
    for each in (result, derivative):
        assert sorted(each["summary"]["subjects"]) == ["01", "02"]
        assert not [x for x in each["issues"]["issues"] if x["severity"] == "error"]
    assert done.returncode == 0


def test_adding_to_a_dataset_changes_nothing_that_is_there(edf, tmp_path):
    command("export", edf, "--bids", tmp_path, "--session", "a")
    people, scans = tmp_path / "participants.tsv", next(tmp_path.rglob("*_scans.tsv"))
    people.write_text("participant_id\tage\tgroup\nsub-01\t31\tpilot")
    before = files_in(tmp_path)
    with pytest.raises(UserError, match="already has sub-01_ses-a_task-workload"):
        command("export", edf, "--bids", tmp_path, "--session", "a")
    assert files_in(tmp_path) == before

    command("export", edf, "--bids", tmp_path, "--session", "a", "--task", "b")
    command("export", edf, "--bids", tmp_path, "--session", "a", "--subject", "02")
    after = files_in(tmp_path)
    assert {path for path in before if after[path] != before[path]} == {people, scans}
    assert people.read_text().splitlines()[1:] == ["sub-01\t31\tpilot", "sub-02\tn/a\tn/a"]
    assert len(table(after[scans], "\t")) == 2


@pytest.mark.parametrize(
    ("folder", "options", "cause"),
    [
        (".", (), "not a BIDS dataset"),
        ("Wilhelmina.edf", (), "cannot write"),
        ("new", ("--subject", "../a"), "not a BIDS label"),
        ("new", ("--session", ""), "not a BIDS label"),
    ],
)
def test_a_wrong_target_is_refused_and_nothing_is_written(edf, folder, options, cause):
    before = files_in(edf.parent)
    with pytest.raises(UserError, match=cause):
        command("export", edf, "--bids", edf.parent / folder, *options)
    assert files_in(edf.parent) == before


@pytest.mark.parametrize("option", ["subject", "session", "task"])
def test_a_label_in_another_letter_case_is_refused(tmp_path, option):
    (tmp_path / "dataset_description.json").write_text("{}")
    (folder := tmp_path / "sub-S1/ses-S1/eeg").mkdir(parents=True)
    (folder / "sub-S1_ses-S1_task-S1_eeg.vhdr").touch()
    labels = {"subject": "02", "session": "b", "task": "c"}
    with pytest.raises(UserError, match=f"only in letter case. Give --{option} S1 if"):
        BidsTarget(tmp_path, **labels | {option: "s1"}).check()
    for label in ("S1", "s2"):
        BidsTarget(tmp_path, **labels | {option: label}).check()
