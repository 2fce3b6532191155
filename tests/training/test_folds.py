"""Nothing of what is tested may reach training."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from cogmeter.errors import UserError
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.datasets.sessions import ReadOptions
from cogmeter.training.datasets.trials import Trials
from cogmeter.training.datasets.workload import WorkloadDataset
from cogmeter.training.evaluation.metrics import measure
from cogmeter.training.evaluation.splits import (
    Fold,
    SplitStrategy,
    inner_folds,
    quarters,
    require_folds,
)
from cogmeter.training.evaluation.validation import Target, Trainer
from cogmeter.training.recipes import RECIPES, load_recipe, parafac
from support.recipes import MAIN_RECIPES, by_tier
from support.signals import write_study

# The networks are for other kinds, and loading them would import PyTorch.
WORKLOAD = [
    name
    for name, place in RECIPES.items()
    if not place.startswith("networks:") and load_recipe(name).kind == "workload"
]
MAIN = (*(name for name in WORKLOAD if name in MAIN_RECIPES), "population")
COMPARED = tuple(name for name in WORKLOAD if name not in MAIN_RECIPES)


def outline(*people):
    """Each person is a list of sessions, and each session a string of levels."""
    numbered = [(n, levels) for n, sessions in enumerate(people) for levels in sessions]
    rows = [(int(x), n, session) for session, (n, levels) in enumerate(numbered) for x in levels]
    level, subject, session = np.repeat(rows, 2, axis=0).T
    n = len(level)
    return Examples(
        np.zeros((n, 1)), level >= 0, level, subject, session, np.arange(n) // 2, np.full(n, 3.5)
    )


@pytest.mark.parametrize("pools", [False, True])
@pytest.mark.parametrize(
    ("split", "unit", "untested"),
    [("subject", "subject", {3}), ("session", "session", {2, 3}), ("block", "block", {2, 3})],
)
def test_folds_keep_units_apart(split, unit, untested, pools):
    examples = outline(["0101", "0110"], ["00010", "01"], ["01"], ["00", "0"])
    plan, units = SplitStrategy(split, pools).plan(examples), getattr(examples, unit)
    assert set(plan.untested) == untested
    times_tested = np.sum([fold.test for fold in plan.folds], axis=0)
    assert (times_tested == ~np.isin(examples.subject, list(untested))).all()
    for train, test in plan.folds:
        assert not set(units[train]) & set(units[test])
        assert set(examples.level[test]) == set(examples.level[train]) == {0, 1}
        if split != "subject":
            assert len(set(examples.subject[train])) == (4 if pools else 1)


def one_block_of_trials():
    level, zeros = (np.arange(200) % 5 == 0).astype(int), np.zeros(200, int)
    return Trials(zeros, zeros == 0, level, zeros, zeros, zeros, 0.176 * np.arange(200), 0)


def test_the_quarters_of_one_block_share_no_signal_with_training():
    examples = one_block_of_trials()
    folds = quarters(examples, 0.8).folds
    assert (np.sum([fold.test for fold in folds], axis=0) == 1).all()
    for train, test in folds:
        assert 0.8 <= abs(examples.elapsed_s[train, None] - examples.elapsed_s[test]).min() < 1


@pytest.mark.parametrize(
    ("examples", "remedy"),
    [
        (outline(["01"]), "three or more blocks"),
        (outline(["0"], ["1"]), "--split subject"),
        (one_block_of_trials(), "two or more rows"),
    ],
)
def test_a_refused_split_has_a_remedy_that_suits_the_study(examples, remedy):
    with pytest.raises(UserError, match=remedy):
        require_folds(SplitStrategy("block").plan(examples), ["ann", "bob"])


def test_a_pooled_person_weighs_half_and_is_in_every_inner_fold():
    examples = replace(outline(["01"], ["0101"], ["011"], ["01"]), person=1)
    assert np.bincount(examples.subject, examples.weights()) * 6 == pytest.approx([1, 3, 1, 1])
    for train, test in inner_folds(examples):
        assert 1 in examples[train].subject
        assert not set(examples.block[train]) & set(examples.block[test])


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """Gives a recipe's trainer and examples. The recipes of a tier share one pass of the signal."""
    manifest = write_study(tmp_path_factory.mktemp("study"), 2, 1, ("low", "high") * 8)
    dataset = WorkloadDataset.open(manifest, ReadOptions())

    def trainer(name):
        if name == "population":
            recipe = load_recipe("workload")
        else:
            recipe = load_recipe(name).suited(is_personal=True)
        # The wavelet transform takes longer than all other features together, and is per electrode.
        cap = ("Fp1", "O1") if name == "wsst" else dataset.channels
        spec = FeatureSpec(recipe.features(dataset.bandwidth_hz), recipe.window_s, cap, 1)
        return Trainer(recipe, spec, dataset.classes, dataset.subjects)

    @cache
    def tier(names):
        trainers = [trainer(name) for name in names]
        examples = dataset.examples([x.spec for x in trainers], 1)
        return dict(zip(names, zip(trainers, examples, strict=True), strict=True))

    return lambda name: tier(MAIN if name in MAIN else COMPARED)[name]


def permuted(examples):
    """Half of each level's blocks change label, so that no trace of the true ones is left."""
    return replace(examples, level=examples.block // 2 % 2)


def auc(trainer, examples, leak=False):
    plan = SplitStrategy("block", most_folds=2).plan(examples)
    if leak:
        plan = replace(plan, folds=[Fold(train | test, test) for train, test in plan.folds])
    return measure(trainer.cross_validate(examples, plan, 1).predictions).auc


@pytest.mark.parametrize("name", [*MAIN, *by_tier(COMPARED)])
def test_with_labels_permuted_by_block_each_workload_recipe_falls_to_chance(
    prepared, name, monkeypatch
):
    monkeypatch.setattr(parafac, "_ATOM_COUNTS", (2, 4))  # Still a choice, and far quicker.
    trainer, examples = prepared(name)
    assert auc(trainer, examples) > 0.85
    assert 0.3 < auc(trainer, permuted(examples)) < 0.67


@pytest.mark.parametrize("name", by_tier(["workload", "spectral-lda", "tangent"]))
def test_a_leak_would_be_caught(prepared, name):
    trainer, examples = prepared(name)
    assert auc(trainer, permuted(examples), leak=True) > 0.67


def test_a_folds_threshold_owes_nothing_to_its_test_signal(prepared):
    trainer, examples = prepared("workload")
    trainer = replace(trainer, target=Target("sensitivity", 0.7))
    plan = SplitStrategy("block", most_folds=2).plan(examples)
    table, thresholds, _ = trainer.cross_validate(examples, plan, 1)
    assert measure(table).sensitivity == pytest.approx(0.7, abs=0.2)
    changed = replace(examples, features=examples.features * (1 + plan.folds[0].test[:, None]))
    after = trainer.cross_validate(changed, plan, 1).thresholds
    assert after[0] == pytest.approx(thresholds[0], abs=1e-5)
    assert after[1] != pytest.approx(thresholds[1], abs=1e-5)
