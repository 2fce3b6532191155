"""Numeric labels as an amount, on simulated signal."""

import json

import numpy as np
import pytest
from scipy import stats

import cogmeter
from cogmeter.errors import UserError
from cogmeter.models.card import card
from cogmeter.training.datasets.manifest import order_levels, read_manifest
from cogmeter.training.datasets.sessions import ReadOptions
from cogmeter.training.datasets.workload import WorkloadDataset
from cogmeter.training.report.page import html_report
from cogmeter.training.report.tables import print_evaluation
from support.signals import simulate, write_edf

TLX = (15, 70, 40, 85, 25, 55, 30, 80, 62)
FEW = {"channels": ["Fp1", "C3", "O1", "O2"], "n_jobs": 1}


def write_manifest(folder, **people):
    rows = ["path,subject,session,label,start,stop,room"]
    for who, labels in people.items():
        rows.append(f"{who}.edf,{who},1,baseline,0,12,")
        rows += [
            f"{who}.edf,{who},1,{x},{12 + 20 * i},{32 + 20 * i},a" for i, x in enumerate(labels)
        ]
    (folder / "manifest.csv").write_text("\n".join(rows))
    return folder / "manifest.csv"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, script = tmp_path_factory.mktemp("tlx"), (0, *((x - 15) / 70 for x in TLX), 0)
    for seed, who in enumerate("ab"):
        samples_uv = simulate(192, seed=seed, load=lambda t: script[int((t + 8) // 20)])
        write_edf(folder / f"{who}.edf", samples_uv)
    return folder


@pytest.mark.parametrize(
    ("labels", "classes", "amounts"),
    [
        ((20, 100, 40, 60), ("low", "high", "low", "high"), (0, 1, 0.25, 0.5)),
        ((0.2, 0.4, 0.3), ("low", "high", "low"), (0.2, 0.4, 0.3)),
        (("low", 0.8, "n/a", "high"), ("low", "low", "high"), (0, 0.8, 1)),
        ((0.75, 0.25), ("0.75", "0.25"), (0.75, 0.25)),
    ],
)
def test_numbers_become_amounts(folder, labels, classes, amounts, caplog):
    dataset = WorkloadDataset.open(write_manifest(folder, a=labels), ReadOptions())
    assert tuple(x.label for x in dataset.blocks) == classes
    assert dataset.amounts == pytest.approx(amounts)
    assert "are not used: room" in caplog.text
    assert ("left out: 5." in caplog.text) == ("n/a" in labels)


def test_each_person_has_both_halves_on_one_scale(folder):
    manifest = write_manifest(folder, a=(10, 20), b=(90, 60))
    dataset = WorkloadDataset.open(manifest, ReadOptions())
    assert [x.label for x in dataset.blocks] == ["low", "high", "high", "low"]
    assert dataset.amounts == pytest.approx([0, 0.125, 1, 0.625])
    as_classes = WorkloadDataset.open(manifest, ReadOptions(), ["10", "20", "60", "90"])
    assert as_classes.classes == ("10", "20", "60", "90")
    assert order_levels(["0.5", "0.25", "1"]) == ("0.25", "0.5", "1")


def test_short_blocks_in_one_class_get_a_warning(folder):
    manifest = write_manifest(folder, a=(3, 9, 5, 7), b=(3, 9, 5, 7))
    manifest.write_text(manifest.read_text().replace("a,1,3,12,32", "a,1,3,12,20"))
    warnings = WorkloadDataset.open(manifest, ReadOptions()).confounds().warnings
    assert [x.split(":")[0] for x in warnings] == ["Labels are confounded with block length for a"]


def test_a_word_among_numbers_is_named():
    with pytest.raises(UserError, match="cannot be ordered with 4o"):
        order_levels(["15", "4o", "85", "4"])


def test_a_subject_as_it_may_be_typed(folder):
    rows = read_manifest(write_manifest(folder, **dict.fromkeys(("a", "A.", "\uff41"), ())))
    assert {x.subject for x in rows} == {"a"}


def test_a_label_as_it_may_be_typed(folder):
    rows = read_manifest(write_manifest(folder, a=("High.", "\uff4c\uff4f\uff57", "40.0")))
    assert [x.label for x in rows[1:]] == ["high", "low", "40"]


@pytest.mark.full
@pytest.mark.parametrize("people", ["a", "ab"])
def test_a_model_of_nine_scores_gives_an_amount_in_score(folder, people, tmp_path):
    model = cogmeter.train(write_manifest(folder, **dict.fromkeys(people, TLX)), **FEW)
    assert model.manifest.classes == ("low", "high")
    assert model.manifest.validation().correlation > 0.8
    assert "15 is a load of 0, and 85 a load of 1" in card(model.manifest)
    assert "rank correlation +" in card(model.manifest)
    model.save(tmp_path / "m.cogmodel")
    rows = cogmeter.score(
        folder / "b.edf", model=tmp_path / "m.cogmodel", baseline_seconds=12, fixed_baseline=True
    ).to_data_frame()
    loads = [rows.load[rows.t.between(22 + 20 * i, 32 + 20 * i)].mean() for i in range(9)]
    assert stats.spearmanr(TLX, loads).statistic > 0.8
    assert np.abs(np.subtract(loads, np.subtract(TLX, 15) / 70)).mean() < 0.15


@pytest.mark.full
def test_evaluate_gives_the_correlation_of_its_predictions(folder, capsys):
    evaluation = cogmeter.evaluate(
        write_manifest(folder, a=TLX),
        "workload,plain",
        "block",
        models="workload-eyes-closed",
        refit=True,
        permutations=19,
        **FEW,
    )
    figures = json.loads(json.dumps(evaluation.as_json(), allow_nan=False))["recipes"]
    for name, result in evaluation.results.items():
        table = result.predictions[result.predictions.is_scored]
        loads = [table.score[table.block == x].mean() for x in range(9)]
        assert figures[name]["correlation"] == pytest.approx(stats.spearmanr(TLX, loads).statistic)
        assert figures[name]["correlation"] > 0.7
    print_evaluation(evaluation)
    assert "rank correlation +" in capsys.readouterr().out
    assert "rank correlation +" in html_report(evaluation)
