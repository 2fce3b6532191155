"""Cross-validates recipes on a manifest, and tests finished models beside them."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from cogmeter.errors import UserError
from cogmeter.models.bundle import Model
from cogmeter.models.validation import Split
from cogmeter.training.datasets.dataset import Dataset
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.datasets.manifest import as_names
from cogmeter.training.datasets.sessions import ReadOptions
from cogmeter.training.evaluation.metrics import Predictions
from cogmeter.training.evaluation.models import (
    NO_SPLIT,
    ModelSource,
    ModelTest,
    WithModels,
    load_models,
)
from cogmeter.training.evaluation.results import Evaluation, assess, compare, usual_permutations
from cogmeter.training.evaluation.splits import SPLITS, SplitStrategy, require_folds
from cogmeter.training.evaluation.validation import Target, Trainer
from cogmeter.training.evaluation.verdict import Units
from cogmeter.training.jobs import dask_cluster, run_jobs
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
    pool
        Whether personal models are also fitted on the other people, who get half of the weight.
    classes
        The labels to use, from the lowest load to the highest. By default all, in the order that
        their names imply.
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
    if recipes is None:
        recipes = () if models else "workload"
    named = load_models(models, as_names(recipes))
    finished = list(named.values())
    methods = {x: load_recipe(x).suited(is_personal=split != "subject") for x in as_names(recipes)}
    target = Target.of(sensitivity, specificity)
    if finished and not methods and (pool or target or settings or refit or dask):
        raise UserError(
            "a model is tested as it is, so --pool, --set, --refit, --dask, --sensitivity and "
            "--specificity do nothing to it. Leave them out, or add a --recipe."
        )
    _check_options(len(methods) + len(finished), split, pool, permutations)
    read_options = ReadOptions.of(profile, montage, channels, stream, rate_hz)
    dataset = _open(manifest, list(methods.values()), finished, read_options, classes)
    if permutations is None:
        n_units = sum(len(block.markers) or 1 for block in dataset.blocks)
        usual = usual_permutations(bool(methods) and split != "subject", n_units)
        permutations = _REFITTED_PERMUTATIONS if refit else usual
    tests = [ModelTest.plan(name, model, dataset) for name, model in named.items()]
    kind = finished[0].kind if finished else next(iter(methods.values())).kind
    if pool:
        dataset.require_others()
    if methods:
        require_folds(SplitStrategy(split, pool).plan(dataset.outline()), dataset.subjects)
    specs = {name: feature_spec(x, dataset, settings) for name, x in methods.items()}
    first = [*specs.values(), *(test.specs[0] for test in tests)][0]
    plots = dataset.plots(first) if exhibits else []
    wanted = list(dict.fromkeys([*specs.values(), *(spec for spec, _ in plots)]))
    with nullcontext(n_jobs) if dask is None else dask_cluster(dask) as workers:
        # Always here, so that a cluster needs no access to the recordings.
        extracted, tables = _extract(dataset, wanted, tests, n_jobs)
        drawn: list[PlotData] = [x for spec, draw in plots for x in draw(dataset, extracted[spec])]
        results, confounds = {}, dataset.confounds()
        for name, method in methods.items():
            examples = extracted[specs[name]]
            trainer = Trainer(method, specs[name], dataset.classes, dataset.subjects, target)
            plan = SplitStrategy(split, pool or method.pools_people).plan(examples)
            require_folds(plan, dataset.subjects)
            validated = trainer.cross_validate(examples, plan, workers, title=f"Validating {name}")
            seeds = [(seed, n) for n in range(permutations * refit)]
            jobs = [(trainer, examples, plan.strategy, x) for x in seeds]
            results[name] = assess(
                validated.predictions,
                confounds,
                is_personal=split != "subject",
                untested={dataset.subjects[x]: why for x, why in plan.untested.items()},
                n_permutations=permutations,
                refitted=run_jobs(f"Refitting {name} on permuted labels", _permuted, jobs, workers),
                seed=seed,
            )
            if exhibits and validated.has_atoms:
                drawn.append(components(name, trainer.fit(examples).atoms, dataset, examples))
    pooled = [name for name, x in methods.items() if pool or x.pools_people]
    for name, table in zip(named, tables, strict=True):
        results[name] = assess(
            table, confounds, is_personal=False, n_permutations=permutations, seed=seed
        )
    evaluation = Evaluation(
        str(Path(*Path(manifest).resolve().parts[-2:])),
        split if methods else NO_SPLIT,
        dataset.classes,
        results,
        compare(results),
        [*(x for test in tests for x in test.warnings), *confounds.warnings],
        [
            *(_describe_split(dataset, split, pooled, target) if methods else ()),
            *(line for test in tests for line in test.method),
            *dataset.describe_counting(),
            _describe_chance(dataset, split if methods else "subject", permutations, refit),
        ],
        drawn,
    )
    return WithModels(**vars(evaluation), models=tuple(named), kind=kind) if tests else evaluation


def _open(
    manifest: str | Path,
    recipes: Sequence[Recipe],
    models: Sequence[Model],
    read_options: ReadOptions,
    classes: Sequence[str] | None,
) -> Dataset:
    """Without `classes`, a model's own are taken if the manifest has them all."""
    if models and not classes:
        with suppress(UserError):  # any other mistake is raised again below
            return open_study(
                manifest, [*recipes, *models], read_options, models[0].manifest.classes
            )
    return open_study(manifest, [*recipes, *models], read_options, classes)


def _extract(
    dataset: Dataset, specs: Sequence[FeatureSpec], tests: Sequence[ModelTest], n_jobs: int
) -> tuple[dict[FeatureSpec, Examples], list[Predictions]]:
    """The examples in each of `specs`, and what each model says, from one pass over the files."""
    wanted = [
        list(dict.fromkeys([*specs, *(test.specs[index] for test in tests)]))
        for index in range(len(dataset.sessions))
    ]
    parts = dataset.examples_by_session(wanted, n_jobs)
    found = [dict(zip(*pair, strict=True)) for pair in zip(wanted, parts, strict=True)]
    extracted = {spec: found[0][spec].join([own[spec] for own in found]) for spec in specs}
    return extracted, [test.predict(found, dataset) for test in tests]


def _check_options(n_recipes: int, split: str, pool: bool, permutations: int | None) -> None:
    if not n_recipes:
        raise UserError("no recipe is named. Give one, such as --recipe workload, or a --model.")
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
    units = Units.find(
        examples.level, examples.subject, examples.session, examples.independent_units()
    )
    examples = replace(examples, level=units.permuted(1, rng)[0, units.of_row])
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
