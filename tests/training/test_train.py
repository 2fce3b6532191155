import json

import numpy as np
import pytest

from cogmeter.errors import UserError
from cogmeter.models.bundle import load_model
from cogmeter.models.card import card
from cogmeter.training.datasets.examples import FeatureSpec
from cogmeter.training.datasets.manifest import order_levels
from cogmeter.training.datasets.sessions import ReadOptions
from cogmeter.training.datasets.workload import WorkloadDataset
from cogmeter.training.evaluation.metrics import balanced_accuracy
from cogmeter.training.evaluation.splits import SplitStrategy
from cogmeter.training.evaluation.validation import Trainer
from cogmeter.training.recipes import load_recipe
from cogmeter.training.train import train
from support.processes import cogmeter
from support.signals import loads, simulate, write_edf, write_study


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"))


@pytest.mark.full
def test_a_trained_model_scores_a_new_simulated_session(study, tmp_path):
    bundle = tmp_path / "ann.cogmodel"
    with cogmeter("train", study, "--recipe", "workload", "-o", bundle) as child:
        assert child.finish() == 0, child.log
    assert any("each session" in line for line in child.out)
    file = write_edf(tmp_path / "new.edf", simulate(50, seed=7, load=lambda t: t > 30))
    with cogmeter("score", file, "--model", bundle, "--baseline-seconds", 12) as child:
        assert child.finish() == 0, child.log
    messages = [json.loads(line) for line in child.out]
    assert {(m["kind"], m["model"]) for m in messages} == {("workload", "ann")}
    assert loads(messages, 20, 30).mean() < 0.3 < 0.7 < loads(messages, 40).mean()


@pytest.mark.full
def test_the_recipe_reaches_its_accuracy_on_people_left_out(shared_data):
    dataset = WorkloadDataset.open(shared_data / "arithmetic" / "manifest.csv", ReadOptions())
    recipe = load_recipe("workload")
    spec = FeatureSpec(recipe.features(dataset.bandwidth_hz), recipe.window_s, dataset.channels, 1)
    [examples] = dataset.examples([spec], 1)
    plan = SplitStrategy("subject", most_folds=6).plan(examples)
    trainer = Trainer(recipe, spec, dataset.classes, dataset.subjects)
    table = trainer.cross_validate(examples, plan, 1).predictions
    assert np.mean([balanced_accuracy(own) for own in table.by_person().values()]) >= 0.82


def test_the_card_says_when_nothing_could_be_left_out(tmp_path):
    manifest = write_study(tmp_path, sessions=1, levels=("low", "high"))
    train(manifest, notes=["red\x1b[31m"]).save(tmp_path / "one.cogmodel")
    text = card(load_model(tmp_path / "one.cogmodel").manifest)
    assert "could not be validated" in text
    assert "confounded with time" in text
    assert "red?[31m" in text


def test_the_card_says_when_the_model_does_not_work(tmp_path):
    manifest = write_study(tmp_path, levels=("low", "high") * 4, responds=False)
    assert "does not work for p0" in card(train(manifest).manifest)


def test_a_personal_model_takes_other_people_only_when_pooled(tmp_path):
    manifest = write_study(tmp_path, people=2, sessions=1)
    options = {"person": "P1", "channels": ["o1", "O2", "C3", "C4"]}
    alone = train(manifest, **options).manifest
    pooled = train(manifest, pool=True, specificity=0.7, **options).manifest
    assert (alone.provenance["people"], pooled.provenance["people"]) == (1, 2)
    assert [x.channels for x in pooled.layouts] == [("O1", "O2", "C3", "C4")]
    assert pooled.evaluation["all"]["split"] == "block"
    assert pooled.evaluation["all"]["people"] == 1
    assert pooled.threshold < alone.threshold == 0.5


@pytest.mark.parametrize(
    "ordered", [("low", "medium", "high"), ("easy", "hard"), ("0-back", "2-back", "10-back")]
)
def test_levels_are_ordered_by_load(ordered):
    assert order_levels(ordered[::-1]) == ordered


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("p0-1.edf,p0,1,baseline,0,12\n", "", "session 1 has no baseline"),
        ("baseline,0,12", "baseline,0,20", "both cover p0-0.edf at 12 s"),
        (",high,", ",flying,", "--classes flying,low"),
        (",high,", ",low,", "two levels"),
        ("72,92", "720,920", "lasts 92 s"),
        ("p0-1.edf", "gone.edf", "gone.edf"),
    ],
)
def test_a_mistake_in_the_manifest_is_named(study, old, new, cause):
    manifest = study.with_name("mistaken.csv")
    manifest.write_text(study.read_text().replace(old, new))
    with pytest.raises(UserError, match=cause):
        train(manifest)


def test_one_file_under_two_spellings_cannot_be_both_trained_and_tested_on(study):
    manifest = study.with_name("twice.csv")
    manifest.write_text(study.read_text().replace("p0-1.edf", f"../{study.parent.name}/p0-0.edf"))
    with pytest.raises(UserError, match="leak between training and test"):
        train(manifest)


def test_a_span_cut_into_rows_is_not_taken_for_many_blocks(study, caplog):
    labels = ["low"] * 2 + ["high"] * 4 + ["low"] * 2
    rows = [f"p0-0.edf,p0,0,{x},{10 * n},{10 * n + 10}" for n, x in enumerate(labels)]
    manifest = study.with_name("pieces.csv")
    header = "path,subject,session,label,start,stop"
    manifest.write_text("\n".join([header, *rows, "p0-0.edf,p0,0,baseline,80,92"]))
    model = train(manifest, classes="low, high", channels="C3,C4,O1,O2", notes="Mine.")
    assert model.manifest.notes[0] == "Mine."
    assert any("pieces of a few unbroken spans" in note for note in model.manifest.notes)
    assert "comes after one of its blocks" in caplog.text
