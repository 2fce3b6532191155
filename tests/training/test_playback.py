"""`evaluate` says what playback through `score` says, of recipes and of finished models."""

import json
from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score
from typer.testing import CliRunner

import cogmeter
from cogmeter.cli.main import app
from cogmeter.models.card import card
from cogmeter.training.datasets.sessions import ReadOptions, play
from cogmeter.training.datasets.workload import WorkloadDataset
from cogmeter.training.evaluation.models import load_models
from cogmeter.training.recipes import load_recipe
from cogmeter.training.studies import feature_spec
from support.signals import loads, simulate, write_edf, write_study
from support.studies import write_assr, write_oddball

HEADER = "path,subject,session,label,start,stop"
QUICK = {"permutations": 19, "n_jobs": 1}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"), 2, 1)


@pytest.fixture(scope="module")
def trained(study):
    return cogmeter.train(study, "plain", sensitivity=0.7, validate=False, n_jobs=1)


def write_manifest(path, file, rows):
    path.write_text("\n".join([HEADER, *(f"{file},ann,1,{x},{a},{b}" for x, a, b in rows)]))
    return path


def run(*arguments):
    result = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def scored(file, model, *options):
    return [json.loads(x) for x in run("score", file, "--model", model, *options).splitlines()]


def gathered_s(manifest):
    """`score` takes so many usable seconds, where a manifest takes what is usable in its row."""
    baseline = next(play(WorkloadDataset.open(manifest, ReadOptions()).sessions[0], ReadOptions()))
    return sum(hop.in_baseline for hop in baseline.hops) / 4


def test_a_model_gets_the_loads_and_figures_of_score_on_a_real_file(shared_data, tmp_path):
    file = shared_data / "screen-tasks" / "p01.edf"
    blocks = [("high", 25, 50), ("high", 50.1, 75), ("low", 100, 125), ("high", 175, 200)]
    manifest = write_manifest(tmp_path / "m.csv", file, [("baseline", 0, 20), *blocks])
    [result] = cogmeter.evaluate(manifest, models="workload", **QUICK).results.values()
    messages = scored(
        file, "workload", "--fixed-baseline", "--baseline-seconds", gathered_s(manifest)
    )
    by_block = [loads(messages, start_s + 10, stop_s) for _, start_s, stop_s in blocks]
    table, live = result.predictions, np.concatenate(by_block)
    assert np.where(table.is_scored, table.score, np.nan) == pytest.approx(
        live, abs=1e-5, nan_ok=True
    )
    is_high = np.repeat([x == "high" for x, _, _ in blocks], [len(x) for x in by_block])
    live = np.nan_to_num(live, nan=0.5)
    accuracy = (
        0.5 + (np.sign(live[is_high] - 0.5).mean() - np.sign(live[~is_high] - 0.5).mean()) / 4
    )
    assert result.figures[:2] == pytest.approx([accuracy, roc_auc_score(is_high, live)], abs=1e-3)


@pytest.mark.parametrize("recipe", ["workload", "spectral-lda"])
def test_a_recipe_gets_the_loads_of_its_model_through_score(tmp_path, recipe):
    study = write_study(tmp_path, 3, 1, ("low", "high"))
    others, settings = tmp_path / "others.csv", {"window_s": 4} if recipe == "workload" else {}
    others.write_text("\n".join(x for x in study.read_text().splitlines() if "p0" not in x))
    model = cogmeter.train(others, recipe, settings=settings, validate=False, n_jobs=1)
    assert model.manifest.window_s == settings.get("window_s", 9.75)
    model.save(tmp_path / "m.cogmodel")
    table = cogmeter.evaluate(study, recipe, settings=settings, **QUICK).results[recipe].predictions
    options = ("--fixed-baseline", "--baseline-seconds", gathered_s(study))
    messages = scored(tmp_path / "p0-0.edf", tmp_path / "m.cogmodel", *options)
    live = np.concatenate([loads(messages, 22, 32), loads(messages, 42, 52)])
    assert table.by_person()["p0"].score == pytest.approx(live, abs=1e-4)


def plain_examples(manifest):
    dataset = WorkloadDataset.open(manifest, ReadOptions())
    return dataset.examples([feature_spec(load_recipe("plain"), dataset, None)], 1)[0]


def test_no_window_holds_signal_of_another_block(tmp_path):
    rows, found = [("baseline", 0, 12), ("low", 12, 32), ("high", 32, 52)], []
    for gain in (1, 2):
        samples_uv = simulate(52)
        samples_uv[14 * 250 : 31 * 250, :4] *= gain
        file = write_edf(tmp_path / f"{gain}.edf", samples_uv)
        found.append(plain_examples(write_manifest(tmp_path / "m.csv", file, rows)))
    change, block = abs(found[0].features - found[1].features).max(axis=1), found[0].block
    assert found[0].is_scored[block == 1].all()
    assert change[block == 1].max() < 0.02 < 0.3 < change[block == 0].min()


def test_early_windows_are_fitted_on_and_count_only_in_a_short_block(study):
    rows = [("baseline", 0, 12), ("low", 12, 20), ("high", 32, 52)]
    manifest = write_manifest(study.with_name("short.csv"), "p0-0.edf", rows)
    examples = plain_examples(manifest)
    short, long = (examples[examples.block == x] for x in (0, 1))
    assert short.is_counted.all()
    assert short.elapsed_s[0] == long.elapsed_s[long.is_for_fitting][0] == 3.5
    assert long.elapsed_s[long.is_counted][0] == pytest.approx(10, abs=0.3)
    method = cogmeter.evaluate(manifest, models="workload", **QUICK).method
    assert any("1 of 2 blocks last under 14 s" in line for line in method)


def test_only_baseline_rows_fill_the_baseline(study):
    rows = [("low", 12, 32), ("baseline", 52, 57), ("baseline", 62, 72), ("high", 72, 92)]
    manifest = write_manifest(study.with_name("late.csv"), "p0-0.edf", rows)
    played = list(play(WorkloadDataset.open(manifest, ReadOptions()).sessions[0], ReadOptions()))
    times_s = [y.times_s[-1] for x in played for y in (*x.lead_in, *x.hops) if y.in_baseline]
    assert len(times_s) > 13 * 4
    assert all(52 < t < 57 or 62 < t < 72 for t in times_s)


def test_the_command_tests_a_model_beside_a_recipe(study, trained, tmp_path):
    trained.save(bundle := tmp_path / "mine.cogmodel")
    outputs = ("--json", tmp_path / "r.json", "--report", tmp_path / "r.html")
    options = ("--recipe", "plain", "--model", bundle, "--channels", "C3,C4,O1,O2", "--jobs", 1)
    text = run("evaluate", study, *options, *outputs)
    assert "plain, split by subject" in text
    assert "plain (model), tested as it is" in text
    assert "plain (model) was trained on these very recordings of p0, p1" in text
    figures = json.loads((tmp_path / "r.json").read_text())
    assert figures["models"] == ["plain (model)"]
    assert f"{figures['recipes']['plain (model)']['brier']:.3f}" in text
    assert "<h2>Model plain (model)</h2>" in (tmp_path / "r.html").read_text("utf-8")


def test_models_of_one_name_go_by_their_source_everywhere(study, trained, tmp_path):
    changes = {"name": "workload", "tracking": None}
    twin = replace(trained, manifest=trained.manifest.model_copy(update=changes))
    twin.save(bundle := tmp_path / "workload.cogmodel")
    options = ("--model", "workload", "--model", bundle, "--permutations", 19, "--jobs", 1)
    text = run("evaluate", study, *options, "--json", tmp_path / "r.json")
    figures = json.loads((tmp_path / "r.json").read_text())
    assert figures["models"] == list(figures["recipes"]) == ["workload", str(bundle)]
    for name in figures["models"]:
        assert f"\n{name}, tested as it is" in f"\n{text}"
        assert text.count(f"The model {name} was tested as it is") == 1
    assert f"The model {bundle} was trained on these very recordings" in text
    assert "The model workload was trained on these very" not in text
    assert "The model workload tracks its zero point" in text
    assert text.count("These figures are on the fixed baseline") == 1
    assert list(load_models(["workload", bundle], ["workload"])) == [
        "workload (model)",
        str(bundle),
    ]
    assert list(load_models([trained, trained], [])) == ["plain (model 1)", "plain (model 2)"]


def test_a_model_keeps_its_threshold_and_says_what_is_known_of_its_people(trained, tmp_path):
    file = write_edf(tmp_path / "new.edf", simulate(52, seed=7, load=lambda t: t > 32))
    rows = [("baseline", 0, 12), ("0-back", 12, 32), ("3-back", 32, 52)]
    manifest = write_manifest(tmp_path / "m.csv", file, rows)
    changes = {"name": "old", "provenance": {}, "threshold": 0.5}
    old = replace(trained, manifest=trained.manifest.model_copy(update=changes))
    evaluation = cogmeter.evaluate(manifest, models=[trained, old], **QUICK)
    method = " ".join(evaluation.method)
    assert "levels low, high stand for 0-back, 3-back" in method
    assert "plain was trained on none of these files" in method
    assert "old does not say which recordings" in method
    assert not any("very recordings" in x for x in evaluation.warnings)
    moved, kept = (x.predictions for x in evaluation.results.values())
    assert kept.score == pytest.approx(kept.probabilities[:, 1], abs=1e-6)
    assert ((moved.score > 0.5) == (kept.score > trained.manifest.threshold)).all()
    assert moved.score != pytest.approx(kept.score, abs=1e-3)


def test_a_model_of_three_levels_is_tested_on_two_by_its_load(study, tmp_path):
    three = write_study(tmp_path, 1, 1, ("low", "medium", "high"))
    model = cogmeter.train(three, "plain", validate=False, n_jobs=1)
    assert cogmeter.evaluate(study, models=model, **QUICK).results["plain"].figures.auc > 0.9
    with pytest.raises(cogmeter.UserError, match="--classes low,high"):
        cogmeter.evaluate(three, models="workload", classes="low,medium,high")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"models": "assr"}, "only measures"),
        ({"models": "rest", "recipes": "plain"}, "one kind's"),
        ({"models": "rest"}, "knows control, alzheimer"),
        ({"models": "workload", "sensitivity": 0.9}, "as it is"),
        ({"models": "workload", "channels": "O1,O2"}, "at least 4 electrodes"),
        ({"settings": {"window_s": "10"}}, "from 2 to 9.75"),
        ({"settings": {"lowest_hz": "high"}}, "Give a number"),
    ],
)
def test_a_mistake_is_named(study, options, cause):
    with pytest.raises(cogmeter.UserError, match=cause):
        cogmeter.evaluate(study, **options)


def test_bands_can_be_cut_off_below(study):
    spec = feature_spec(
        load_recipe("plain"), WorkloadDataset.open(study, ReadOptions()), {"lowest_hz": "10"}
    )
    assert spec.settings.bands_hz == ((10, 13), (13, 20), (20, 30))


@pytest.mark.parametrize("kind", ["erp", "assr"])
def test_a_marker_locked_model_gets_the_probabilities_of_score(tmp_path, kind):
    if kind == "erp":
        manifest = write_oddball(tmp_path, sessions=1, trials=60)
    else:
        manifest = write_assr(tmp_path, sessions=1, tasks=("count", "rest"))
    model = cogmeter.train(manifest, kind, validate=False, n_jobs=1)
    model.save(bundle := tmp_path / "m.cogmodel")
    table = cogmeter.evaluate(manifest, models=bundle, **QUICK).results[kind].predictions
    answers = [x["probabilities"] for x in scored(tmp_path / "p0-0.edf", bundle)]
    live = [x[table.classes[1]] for x in answers if x]
    assert sorted(table.probabilities[table.is_scored, 1]) == pytest.approx(sorted(live), abs=1e-4)


def test_a_resting_model_gets_the_probabilities_of_score(shared_data, tmp_path):
    folder = shared_data / "dementia"
    rows = [x.split(",") for x in (folder / "manifest.csv").read_text().splitlines()[1:]]
    picked = {x[3]: x for x in rows}
    lines = [f"{folder / x[0]},{x[1]},1,{label},," for label, x in picked.items()]
    (manifest := tmp_path / "m.csv").write_text("\n".join([HEADER, *lines]))
    table = cogmeter.evaluate(manifest, models="rest", **QUICK).results["rest"].predictions
    [message] = scored(folder / picked["control"][0], "rest", "--screening")
    assert table.classes == ("control", "alzheimer")
    assert table.probabilities[table.truth == 0, 0] == pytest.approx(
        [message["probabilities"]["control"]], abs=1e-4
    )


def test_the_card_names_the_rule_and_shows_failures_on_other_tasks(study):
    manifest = cogmeter.train(study, "plain", channels="C3,C4,O1,O2", n_jobs=1).manifest
    figures = {"balanced_accuracy": 0.45, "auc": 0.4, "brier": 0.38, "withheld": 0}
    row = {"name": "n-back", "people": 2, "tested": "as it is", **figures}
    tables = {"other_tasks": [{**row, "plain": {**figures, "auc": 0.5}}], "checks": [row, 7]}
    text = card(manifest.model_copy(update={"evaluation": manifest.evaluation | tables}))
    checks, other_tasks = text.split("## Checks")[1].split("## On other tasks")
    cells = "| n-back | 2 | as it is | 0.450 | 0.400 | 0.380 | 0.000 |"
    assert f"{cells} - |" in checks
    assert f"{cells} 0.450 / 0.500 / 0.380 |" in other_tasks
    assert text.count("count from 10 s into") == text.count("not a diagnosis") == 1
    assert manifest.provenance["fingerprints"][0] not in text
