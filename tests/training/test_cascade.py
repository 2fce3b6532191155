"""The resting recipes, their exports and their report."""

import json
from dataclasses import replace

import numpy as np
import pytest

from cogmeter.cli.output_files import check_output
from cogmeter.cli.score import score
from cogmeter.errors import UserError
from cogmeter.features.resting import TEN_TWENTY
from cogmeter.models.graph_check import check_graph
from cogmeter.training.datasets.examples import FeatureSpec
from cogmeter.training.datasets.trials import Trials
from cogmeter.training.evaluation.evaluate import evaluate
from cogmeter.training.recipes import RECIPES, load_recipe
from cogmeter.training.recipes.cascade import (
    characteristic_filters,
    core_consistency,
    decompose,
    similarity,
)
from cogmeter.training.report.page import html_report
from cogmeter.training.report.tables import print_evaluation
from cogmeter.training.train import train
from support.recipes import by_tier
from support.resting import resting
from support.signals import write_edf

CASCADES = [name for name in RECIPES if "cascade" in name]


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_planted_filters_come_first_at_the_last_consistent_rank(rank):
    rng = np.random.default_rng(rank)
    planted = np.einsum("rb,rg->rbg", *rng.normal(size=(2, rank, 5)))
    tensor = np.tensordot(rng.normal(size=(60, rank)), planted, 1)
    tensor += 0.05 * rng.normal(size=tensor.shape)
    found = characteristic_filters(tensor)
    assert abs(similarity(planted, found[:rank])).max(axis=1).min() > 0.99
    # Core consistency lets a faint component of noise pass, so the rank can be above the planted.
    kept, dropped = (core_consistency(tensor, decompose(tensor, len(found) + x)) for x in (0, 1))
    assert kept >= 90 > dropped


def test_core_consistency_is_that_of_the_least_squares_core():
    tensor = np.random.default_rng(0).normal(size=(9, 5, 4))
    a, b, c = factors = decompose(tensor, 3)
    core = np.linalg.lstsq(np.kron(np.kron(a, b), c), tensor.ravel(), rcond=None)[0]
    identity = np.einsum("pq,qr->pqr", np.eye(3), np.eye(3)).ravel()
    expected = 100 * (1 - np.sum((core - identity) ** 2) / 3)
    assert core_consistency(tensor, factors) == pytest.approx(expected)


def test_likeness_is_the_trace_over_the_norms():
    a, b = np.random.default_rng(0).normal(size=(2, 5, 5))
    expected = np.trace(a.T @ b) / np.sqrt(np.trace(a.T @ a) * np.trace(b.T @ b))
    assert similarity(a[None], 7 * b[None]).item() == pytest.approx(expected)


def people(name, counts, seed):
    """Groups whose slow pattern grows at the cost of their fast one."""
    rng, level = np.random.default_rng(seed), np.repeat(np.arange(len(counts)), counts)
    spec = FeatureSpec(
        load_recipe(name).features(30), 0, TEN_TWENTY if name in CASCADES else ("O1", "O2")
    )
    shape, ramp = spec.settings.shape(spec.channels), np.linspace(1, 0.1, 5)
    slow, fast = (np.resize(np.outer(x, x), shape) for x in (ramp, ramp[::-1]))
    share = 0.15 + 0.2 * level + 0.02 * rng.normal(size=len(level))
    features = np.tensordot(np.column_stack([share, 1 - share]), [slow, fast], 1)
    features = (features + 0.003 * rng.normal(size=features.shape)).astype(np.float32)
    number = np.arange(len(level))
    return Trials(features, level >= 0, level, number, number, number, 0.0 * number), spec


@pytest.mark.parametrize("n_classes", [2, 3, 4])
@pytest.mark.parametrize("name", by_tier([*CASCADES, "rest"]))
def test_the_export_equals_the_estimators_and_knows_new_people(name, n_classes):
    fitted = load_recipe(name).fit(*people(name, [12] * n_classes, 0))
    unseen, _ = people(name, [10] * n_classes, 1)
    check_graph(fitted.graph, unseen.features.shape[1:])
    assert fitted.classifier().probabilities(0 * unseen.features[:1]).sum() == pytest.approx(1)
    found = fitted.classifier().probabilities(unseen.features)
    assert found == pytest.approx(fitted.predict(unseen.features), abs=2e-4)
    if name in CASCADES or n_classes == 2:  # a line cannot single out a middle group
        assert np.mean(found.argmax(axis=1) == unseen.level) > 0.85


@pytest.mark.full
@pytest.mark.parametrize("name", ["reference-cascade", "reference-cascade-ann"])
def test_a_large_group_is_not_favoured(name):
    examples, spec = people(name, [80, 20, 10], 0)
    same_ten = np.resize(examples.features[:10], examples.features.shape)
    fitted = load_recipe(name).fit(replace(examples, features=same_ten), spec)
    assert fitted.predict(same_ten) == pytest.approx(1 / 3, abs=0.01)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("groups")
    rows, channels = ["path,subject,session,label,start,stop"], ("Fz", "Cz", "O1", "O2")
    for seed, (label, hz) in enumerate([("mild", 9), ("control", 11), ("severe", 6)] * 3):
        write_edf(folder / f"{seed}.edf", resting(33, channels, hz, seed), channels, 256)
        rows.append(f"{seed}.edf,p{seed},1,{label},,")
    (folder / "manifest.csv").write_text("\n".join(rows))
    return folder / "manifest.csv"


@pytest.mark.full
def test_a_trained_cascade_loads_and_screens(study, tmp_path, capsys):
    train(study, "parafac-cascade", validate=False, n_jobs=1).save(tmp_path / "a.cogmodel")
    score(study.with_name("2.edf"), [str(tmp_path / "a.cogmodel")], screening=True)
    assert json.loads(capsys.readouterr().out)["probabilities"]["severe"] > 0.5


@pytest.mark.full
def test_the_report_has_both_steps_and_says_once_that_it_is_not_a_diagnosis(
    study, capsys, tmp_path
):
    evaluation = evaluate(study, "reference-cascade", exhibits=True, permutations=19, n_jobs=1)
    assert evaluation.results["reference-cascade"].figures.balanced_accuracy > 0.75
    first, second, trees = evaluation.exhibits
    assert list(first.references) == ["control", "the others"]
    strongest = {x: second.bands[y[:, -1].argmax()] for x, y in second.references.items()}
    assert strongest == {"mild": "alpha1", "severe": "theta"}
    assert list(trees.trees) == ["control", "mild", "severe"]
    page = html_report(evaluation)
    (written := tmp_path / "report.html").write_text(page, "utf-8")
    check_output(written, (".html",))
    written.write_text(page.replace("<title>", "<title>My "), "utf-8")
    with pytest.raises(UserError, match="not a page that cogmeter wrote"):
        check_output(written, (".html",))
    assert (page.count("not a diagnosis"), page.count("<img")) == (1, 5)
    print_evaluation(evaluation)
    assert capsys.readouterr().out.count("not a diagnosis") == 1


def test_one_group_is_refused_in_its_own_terms(tmp_path):
    write_edf(tmp_path / "a.edf", resting(3), rate_hz=256)
    (tmp_path / "one.csv").write_text("path,subject,session,label,start,stop\na.edf,ann,1,mild,,")
    with pytest.raises(UserError, match="two groups or more, and the manifest has mild"):
        evaluate(tmp_path / "one.csv", "rest")
