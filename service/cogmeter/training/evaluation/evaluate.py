"""Cross-validates recipes on a manifest, and tests finished models beside them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cogmeter.errors import UserError
from cogmeter.models.bundle import Model
from cogmeter.models.manifest import LONGEST_WINDOW_S
from cogmeter.models.validation import Split
from cogmeter.training import own_classifier
from cogmeter.training.datasets.amounts import scale_of
from cogmeter.training.datasets.dataset import Dataset
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.datasets.manifest import BASELINE, as_names, label_numbers, read_manifest
from cogmeter.training.datasets.sessions import ReadOptions
from cogmeter.training.evaluation.metrics import Predictions
from cogmeter.training.evaluation.models import (
    NO_SPLIT,
    ModelSource,
    ModelTest,
    WithModels,
    load_models,
)
from cogmeter.training.evaluation.results import (
    Evaluation,
    Result,
    assess,
    compare,
    usual_permutations,
)
from cogmeter.training.evaluation.splits import SPLITS, SplitStrategy, require_folds
from cogmeter.training.evaluation.validation import Target, Trainer
from cogmeter.training.evaluation.verdict import Units
from cogmeter.training.jobs import Workers, dask_cluster, run_jobs
from cogmeter.training.raw_windows import WindowSpec
from cogmeter.training.recipes import load_recipe
from cogmeter.training.recipes.recipe import Recipe
from cogmeter.training.report.plot_data import components
from cogmeter.training.report.plot_types import PlotData
from cogmeter.training.studies import feature_spec, open_study

_REFITTED_PERMUTATIONS = 99
_FEWEST_PERMUTATIONS, _MOST_PERMUTATIONS = 19, 100_000


def evaluate(
    manifest: str | Path,
    recipes: str | Sequence[str] | None = None,
    split: Split = "subject",
    *,
    models: ModelSource | Sequence[ModelSource] = (),
    classifier: Any = None,
    estimators: Mapping[str, Any] | None = None,
    windows: WindowSpec | None = None,
    pool: bool = False,
    classes: Sequence[str] | None = None,
    channels: Sequence[str] | None = None,
    profile: str | None = None,
    montage: str | None = None,
    stream: str | None = None,
    rate_hz: float | None = None,
    sensitivity: float | None = None,
    specificity: float | None = None,
    settings: Mapping[str, object] | None = None,
    permutations: int | None = None,
    refit: bool = False,
    exhibits: bool = False,
    seed: int = 0,
    n_jobs: int = -1,
    dask: str | None = None,
) -> Evaluation:
    """Measures recipes on whole people, sessions or blocks that were left out of fitting.

    It is `cogmeter evaluate`. The recordings go through the same signal path as live signal.

    Parameters
    ----------
    manifest
        A CSV file with the columns path, subject, session, label, start and stop.
    recipes
        Names, as a list or one string with commas. With neither recipes nor models, it is
        `workload`.
    split
        What is left out. `subject` measures a population model; `session` and `block` measure
        personal ones.
    models
        Finished models to test as they are. Each is a `Model`, a shipped model's name or a file.
        All recipes and models must be of one kind. A result goes by its model's name, or by the
        file as it was given if two models have the same name.
    classifier
        A scikit-learn classifier or pipeline, fitted on each recipe's features. Its results stand
        beside the recipe's own, under names such as `workload+SVC`.
    estimators
        Estimators by name that take raw windows, (n, n_channels, n_samples), such as pyRiemann
        pipelines. They get the same splits as the recipes, and need no export.
    windows
        The signal that `estimators` take. By default every electrode at 128 Hz: 4 s at 1 to 40 Hz,
        or beside ERP recipes the 0.8 s after each marker at 1 to 24 Hz.
    pool
        Whether personal models are also fitted on the other people, who get half of the weight.
    classes
        The labels to use, from the lowest load to the highest. By default all, in the order that
        their names imply. Without it, three or more numeric labels are an amount of load.
    channels
        Use only these electrodes, as if the device had no others.
    profile, montage, stream, rate_hz
        How to open the recordings, as in `open_recording`. `stream` applies to the XDF files.
    sensitivity, specificity
        Give one, between 0 and 1, to set a workload model's threshold for it on signal left out of
        fitting.
    settings
        Changes to the features, as with `--set`, such as `{"window_s": 4}`.
    permutations
        How often labels are permuted for the chance level, from 19 to 100000. By default 1000 or
        more, or 99 with `refit`.
    refit
        Whether every fold is fitted again for each permutation. This is exact, and slow.
    exhibits
        Whether to make the plots of the signal for `html_report`, such as scalp maps and atoms.
    seed
        For the permutations and the bootstrap.
    n_jobs
        The number of processes. -1 takes every core.
    dask
        The address of a Dask scheduler, whose workers then fit the folds.

    Returns
    -------
    Evaluation
        Figures, chance levels and verdicts for each recipe and model.

    Raises
    ------
    UserError
        If the manifest, a recording or an option cannot be used, or nothing can be left out.
    """
    names = _recipe_names(recipes, has_others=bool(models or estimators) and classifier is None)
    methods = {x: load_recipe(x).suited(is_personal=split != "subject") for x in names}
    if classifier is not None:
        methods |= _with_classifier(methods, classifier)
    estimators = _checked(estimators, windows, methods)
    named = load_models(models, [*methods, *estimators])
    ours: list[Recipe | Model] = [*methods.values(), *named.values()]
    windows = _windows_for(windows, ours) if estimators else None
    target = Target.of(sensitivity, specificity)
    if not (methods or estimators):
        _check_without_recipes(named, fitting_options=(pool, target, settings, refit, dask))
    if settings and not methods:
        raise UserError("settings are for recipes. Give an estimator's signal as windows=...")
    _check_options(split, pool, permutations)
    read_options = ReadOptions.of(profile, montage, channels, stream, rate_hz)
    kinds: list[Recipe | WindowSpec] = [*methods.values(), *([windows] if windows else [])]
    dataset = _open(manifest, kinds, list(named.values()), read_options, classes)
    specs = {name: feature_spec(x, dataset, settings) for name, x in methods.items()}
    for name, estimator in estimators.items():
        assert windows
        specs[name] = windows.feature_spec(dataset)
        methods[name] = own_classifier.on_raw_windows(estimator, specs[name])
    permutations = permutations or _usual_permutations(dataset, methods, split, refit)
    protocol = _Protocol(dataset, methods, split, pool, target, permutations, refit, seed)
    tests = {name: ModelTest.plan(name, model, dataset) for name, model in named.items()}
    protocol.check()
    with nullcontext(n_jobs) if dask is None else dask_cluster(dask) as workers:
        # Always here, so that a cluster needs no access to the recordings.
        examples, predictions, drawn = _extract(dataset, specs, tests, exhibits, n_jobs)
        results = {}
        for name, spec in specs.items():
            results[name], atoms = protocol.validate(name, spec, examples[spec], workers, exhibits)
            drawn += atoms
    results |= {name: protocol.assess_model(table) for name, table in predictions.items()}
    evaluation = Evaluation(
        str(Path(*Path(manifest).resolve().parts[-2:])),
        split if methods else NO_SPLIT,
        dataset.classes,
        results,
        compare(results),
        [*(x for test in tests.values() for x in test.warnings), *dataset.confounds().warnings],
        [*protocol.describe(tests.values()), *(_describe_windows(x, specs[x]) for x in estimators)],
        drawn,
    )
    if not named:
        return evaluation
    kind = next(iter(named.values())).kind
    return WithModels(**vars(evaluation), models=tuple(named), kind=kind)


@dataclass(frozen=True)
class _Protocol:
    """How a study's recipes are cross-validated, and how chance is found."""

    dataset: Dataset
    recipes: Mapping[str, Recipe]
    split: Split
    pool: bool
    target: Target | None
    n_permutations: int
    refit: bool
    seed: int

    def check(self) -> None:
        """Refuses a study that cannot be split in this way, before the long work starts."""
        if self.pool:
            self.dataset.require_others()
        if self.recipes:
            plan = SplitStrategy(self.split, self.pool).plan(self.dataset.outline())
            require_folds(plan, self.dataset.subjects)

    def validate(
        self, name: str, spec: FeatureSpec, examples: Examples, workers: Workers, exhibits: bool
    ) -> tuple[Result, list[PlotData]]:
        """A recipe's result, and with `exhibits` the plot of its atoms, if it has any."""
        dataset, recipe = self.dataset, self.recipes[name]
        trainer = Trainer(recipe, spec, dataset.classes, dataset.subjects, self.target)
        plan = SplitStrategy(self.split, self.pool or recipe.pools_people).plan(examples)
        require_folds(plan, dataset.subjects)
        validated = trainer.cross_validate(examples, plan, workers, title=f"Validating {name}")
        n_refits = self.n_permutations if self.refit else 0
        jobs = [(trainer, examples, plan.strategy, (self.seed, n)) for n in range(n_refits)]
        result = assess(
            validated.predictions,
            dataset.confounds(),
            is_personal=self.split != "subject",
            untested={dataset.subjects[x]: why for x, why in plan.untested.items()},
            n_permutations=self.n_permutations,
            refitted=run_jobs(f"Refitting {name} on permuted labels", _permuted, jobs, workers),
            seed=self.seed,
            amounts=dataset.amounts,
        )
        if exhibits and validated.has_atoms:
            return result, [components(name, trainer.fit(examples).atoms, dataset, examples)]
        return result, []

    def assess_model(self, table: Predictions) -> Result:
        return assess(
            table,
            self.dataset.confounds(),
            is_personal=False,
            n_permutations=self.n_permutations,
            seed=self.seed,
            amounts=self.dataset.amounts,
        )

    def describe(self, tests: Iterable[ModelTest]) -> list[str]:
        """The sentences of `Evaluation.method`."""
        dataset, split = self.dataset, self.split if self.recipes else "subject"
        pooled = [name for name, x in self.recipes.items() if self.pool or x.pools_people]
        return [
            *(_describe_split(dataset, split, pooled, self.target) if self.recipes else ()),
            *(line for test in tests for line in test.method),
            *dataset.describe_labels(),
            *dataset.describe_counting(),
            _describe_chance(dataset, split, self.n_permutations, self.refit),
        ]


def _recipe_names(recipes: str | Sequence[str] | None, has_others: bool) -> tuple[str, ...]:
    if recipes is None:
        return () if has_others else ("workload",)
    if not isinstance(recipes, Iterable) or not all(isinstance(x, str) for x in recipes):
        raise UserError(
            "recipes are given by name. Give an estimator as classifier=ESTIMATOR for a recipe's "
            "features, or as estimators={'name': ESTIMATOR} for raw windows."
        )
    return as_names(recipes)


def _with_classifier(recipes: Mapping[str, Recipe], classifier: Any) -> dict[str, Recipe]:
    own_classifier.check_estimator(classifier)
    suffix = own_classifier.name_of(classifier)
    return {
        f"{name}+{suffix}": own_classifier.with_classifier(recipe, classifier, exports=False)
        for name, recipe in recipes.items()
    }


def _checked(
    estimators: Mapping[str, Any] | None, windows: WindowSpec | None, taken: Iterable[str]
) -> Mapping[str, Any]:
    estimators = {} if estimators is None else estimators
    if not isinstance(estimators, Mapping) or (windows and not estimators):
        raise UserError("give the estimators for raw windows as estimators={'name': ESTIMATOR}.")
    for name, estimator in estimators.items():
        own_classifier.check_estimator(estimator)
        if name in taken:
            raise UserError(f"'{name}' names a recipe too. Give the estimator another name.")
    return estimators


def _windows_for(windows: WindowSpec | None, others: Sequence[Recipe | Model]) -> WindowSpec:
    """The windows for estimators, which must be of the kind of the recipes and models."""
    epochs = WindowSpec(window_seconds=0.8, band_hz=(1, 24), start_seconds=0)
    kind = others[0].kind if others else None
    windows = windows or (epochs if kind == epochs.kind else WindowSpec())
    if kind not in (None, windows.kind):
        raise UserError(
            f"these windows are for the kind {windows.kind}, and not {kind}. Beside workload "
            "recipes leave out start_seconds, and beside ERP recipes give it."
        )
    if windows.window_seconds > (longest_s := math.ceil(LONGEST_WINDOW_S)):
        raise UserError(f"windows over {longest_s} s could leak between folds. Use shorter ones.")
    return windows


def _describe_windows(name: str, spec: FeatureSpec) -> str:
    (low_hz, high_hz), shape = spec.settings.bands_hz[0], spec.settings.shape(spec.channels)
    how_many = "one a second" if spec.settings.kind == "workload" else "one for each marker"
    return (
        f"The estimator {name} got raw windows of {spec.window_s:g} s, {how_many}: {shape[0]} "
        f"electrodes by {shape[1]} samples, at {low_hz:g} to {high_hz:g} Hz."
    )


def _usual_permutations(
    dataset: Dataset, recipes: Mapping[str, Recipe], split: Split, refit: bool
) -> int:
    if refit:
        return _REFITTED_PERMUTATIONS
    n_units = sum(len(block.markers) or 1 for block in dataset.blocks)
    return usual_permutations(bool(recipes) and split != "subject", n_units)


def _open(
    manifest: str | Path,
    recipes: Sequence[Recipe | WindowSpec],
    models: Sequence[Model],
    read_options: ReadOptions,
    classes: Sequence[str] | None,
) -> Dataset:
    """Without `classes`, a model's own are taken if the manifest has them all."""
    if models and not classes and not _has_amounts(manifest):
        with suppress(UserError):  # any other mistake is raised again below
            return open_study(
                manifest, [*recipes, *models], read_options, models[0].manifest.classes
            )
    return open_study(manifest, [*recipes, *models], read_options, classes)


def _has_amounts(manifest: str | Path) -> bool:
    labels = {row.label for row in read_manifest(manifest)} - {BASELINE}
    return scale_of(label_numbers(labels)) is not None


def _extract(
    dataset: Dataset,
    recipe_specs: Mapping[str, FeatureSpec],
    tests: Mapping[str, ModelTest],
    exhibits: bool,
    n_jobs: int,
) -> tuple[dict[FeatureSpec, Examples], dict[str, Predictions], list[PlotData]]:
    """The recipes' examples, what each model says, and the plots: one pass over the files."""
    first = [*recipe_specs.values(), *(test.specs[0] for test in tests.values())][0]
    plots = dataset.plots(first) if exhibits else []
    specs = list(dict.fromkeys([*recipe_specs.values(), *(spec for spec, _ in plots)]))
    wanted = [
        list(dict.fromkeys([*specs, *(test.specs[index] for test in tests.values())]))
        for index in range(len(dataset.sessions))
    ]
    parts = dataset.examples_by_session(wanted, n_jobs)
    found = [dict(zip(*pair, strict=True)) for pair in zip(wanted, parts, strict=True)]
    examples = {spec: found[0][spec].join([own[spec] for own in found]) for spec in specs}
    predictions = {name: test.predict(found, dataset) for name, test in tests.items()}
    return examples, predictions, [x for spec, draw in plots for x in draw(dataset, examples[spec])]


def _check_without_recipes(models: Mapping[str, Model], fitting_options: Iterable[object]) -> None:
    if not models:
        raise UserError("no recipe is named. Give one, such as --recipe workload, or a --model.")
    if any(fitting_options):
        raise UserError(
            "a model is tested as it is, so --pool, --set, --refit, --dask, --sensitivity and "
            "--specificity do nothing to it. Leave them out, or add a --recipe."
        )


def _check_options(split: str, pool: bool, permutations: int | None) -> None:
    if split not in SPLITS:
        raise UserError(f"unknown split '{split}'. Choose from {', '.join(SPLITS)}.")
    if pool and split == "subject":
        raise UserError("--pool is for personal models. Use it with --split session or block.")
    if permutations is not None and not _FEWEST_PERMUTATIONS <= permutations <= _MOST_PERMUTATIONS:
        raise UserError(
            f"--permutations is {permutations}. Give from {_FEWEST_PERMUTATIONS}, the fewest that "
            f"can show p = 0.05, to {_MOST_PERMUTATIONS}."
        )


def _permuted(
    trainer: Trainer, examples: Examples, strategy: SplitStrategy, seed: tuple[int, int]
) -> Predictions:
    rng = np.random.default_rng(seed)
    # An amount moves together with its class.
    pairs = np.column_stack([examples.level, examples.loads])
    _, first, labels = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
    units = Units.find(labels, examples.subject, examples.session, examples.independent_units())
    rows = first[units.permuted(1, rng)[0, units.of_row]]
    amount = None if examples.amount is None else examples.amount[rows]
    examples = replace(examples, level=examples.level[rows], amount=amount)
    return trainer.cross_validate(examples, strategy.plan(examples), workers=1).predictions


def _describe_split(
    dataset: Dataset, split: Split, pooled: Sequence[str], target: Target | None
) -> list[str]:
    if split == "subject":
        lines = ["Each person was scored by a model fitted on the other people."]
    else:
        lines = [f"Each {split} was scored by a model fitted on that person's other {split}s."]
        if pooled and len(dataset.subjects) > 1:
            lines.append(f"Other people's recordings had half the weight in {', '.join(pooled)}.")
    if target:
        lines.append(f"The threshold was set inside each fold, for a {target}.")
    return lines


def _describe_chance(dataset: Dataset, split: Split, permutations: int, refit: bool) -> str:
    exchanged = "each person's blocks' labels"
    if not all(block.label for block in dataset.blocks):
        exchanged = "each person's trials' labels"
    elif dataset.outline().has_one_level_per_subject:
        exchanged = "the people's labels"
    chance = f"Chance is from up to {permutations} permutations of {exchanged}, "
    if refit:
        chance += "with every fold refitted. The p-value is of the AUC."
    else:
        chance += "with the predictions kept. The p-value is of the AUC"
        chance += "." if split == "subject" else ", and somewhat low, as folds train on each other."
    return chance
