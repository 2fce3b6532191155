"""From a manifest to a model bundle, with what validation found for its card."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import JsonValue, TypeAdapter, ValidationError

from cogmeter.errors import UserError
from cogmeter.features.trials import ErpSettings
from cogmeter.kinds import KINDS
from cogmeter.models.bundle import Model
from cogmeter.models.card import printable
from cogmeter.models.layouts import ALL, population_layouts
from cogmeter.models.manifest import Layout, Manifest, Name, PersonRef, Tracking
from cogmeter.models.validation import Validation
from cogmeter.training import own_classifier
from cogmeter.training.datasets.dataset import Dataset
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.datasets.sessions import ReadOptions
from cogmeter.training.datasets.workload import COUNTED_FROM_S
from cogmeter.training.evaluation.confounds import name_some
from cogmeter.training.evaluation.results import Result, assess
from cogmeter.training.evaluation.splits import FoldPlan, SplitStrategy, quarters
from cogmeter.training.evaluation.tracking import tracking_helps
from cogmeter.training.evaluation.validation import Target, Trainer
from cogmeter.training.evaluation.verdict import USEFUL_AUC
from cogmeter.training.recipes import load_recipe
from cogmeter.training.recipes.recipe import Fitted, Recipe
from cogmeter.training.studies import feature_spec, open_study

# The sentences and figures of a model's card.

NOT_VALIDATED = "This model was not validated, so nothing shows that it works."


def cannot_validate(examples: Examples) -> str:
    """The card's sentence on why nothing can be left out of `examples`, and what to record."""
    if examples.has_one_level_per_subject:
        cause = "nobody can be left out. Record three or more people in each class."
    elif examples.mixes_classes:
        cause = "no row of the manifest can be left out. Record more runs, and give each a row."
    else:
        cause = (
            "no block can be left out, and it may have learnt drift. Record three or more blocks "
            "of each level, in turn."
        )
    return f"This model could not be validated, so nothing shows that it works: {cause}"


def _validation(plan: FoldPlan, result: Result) -> Validation:
    verdicts = [person.verdict for person in result.people.values()]
    correlation = result.correlation.correlation if result.correlation else None
    return Validation(
        split=plan.strategy.split,
        folds=len(plan.folds),
        people=len(set(result.predictions.person)),
        **{name: round(value, 3) for name, value in result.figures._asdict().items()},
        p_value=round(result.chance.p_value, 4),
        correlation=None if correlation is None else round(correlation, 3),
        counted_from_s=COUNTED_FROM_S if result.predictions.is_ordered else None,
        verdict=verdicts[0] if len(verdicts) == 1 else None,
    )


def conclusion(result: Result) -> str:
    """The card's sentences: how the load follows numeric labels, and the verdict."""
    correlation = [result.correlation.describe("the label")] if result.correlation else []
    return " ".join([*correlation, _verdict_sentence(result)])


def _verdict_sentence(result: Result) -> str:
    """One person's verdict, or for which of several the model failed."""
    figures = f"balanced accuracy {result.figures.balanced_accuracy:.2f}, "
    figures += f"AUC {result.figures.auc:.2f}"
    if len(result.people) == 1:
        [(name, person)] = result.people.items()
        verdict = person.verdict
        outcome = "is weak" if verdict.outcome == "weak" else verdict.outcome
        return f"This model {outcome} for {name} ({figures}). {verdict.reason} {verdict.advice}"
    if result.figures.auc < USEFUL_AUC:
        return (
            f"This model does not work on people left out ({figures})."
            + " Train personal models." * bool(result.people)
        )
    if not result.people:
        return f"It told the groups apart in people left out ({figures})."
    failed = [x for x, person in result.people.items() if person.verdict.outcome == "does not work"]
    if not failed:
        return f"Its AUC was {USEFUL_AUC} or more for each of {len(result.people)} people left out."
    return (
        f"It did not work for {len(failed)} of {len(result.people)} people left out "
        f"({name_some(failed)}), whose AUC was under {USEFUL_AUC} or could be luck."
    )


# Training.

_MOST_FOLDS = 8


def train(
    manifest: str | Path,
    recipe: str = "workload",
    *,
    classifier: Any = None,
    name: str | None = None,
    person: str | None = None,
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
    notes: Sequence[str] = (),
    validate: bool = True,
    n_jobs: int = -1,
) -> Model:
    """Fits a model to the recordings in a manifest, as `cogmeter train` does.

    Parameters
    ----------
    manifest
        A CSV file with the columns path, subject, session, label, start and stop.
    recipe
        The features and the classifier, by name. It also sets the kind of the model.
    classifier
        A scikit-learn classifier or pipeline, to fit on the recipe's features in the place of its
        own. It is cloned, and exported with skl2onnx. The model then has one layout, and its zero
        point stays at the baseline.
    name
        The `model` field of its messages. By default, the recipe's name.
    person
        Makes a personal model for this subject. A manifest of one subject always gives one.
    pool
        Whether a personal model is also fitted on the other people, who get half of the weight.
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
    notes
        Sentences for the card, such as credit or a known limit.
    validate
        Whether to cross-validate for the card: by subject for a population model, and by session or
        else by block for a personal one.
    n_jobs
        The number of processes. -1 takes every core.

    Returns
    -------
    Model
        Fitted on all of the examples. `Model.save` writes it, and a `Pipeline` runs it.

    Raises
    ------
    UserError
        If the manifest, a recording or an option cannot be used, or a class has too little usable
        signal.
    """
    method, target = load_recipe(recipe), Target.of(sensitivity, specificity)
    _check_options(method, target, person, pool)
    if classifier is not None:
        own_classifier.check_estimator(classifier)
        own_classifier.require_skl2onnx()
    read_options = ReadOptions.of(profile, montage, channels, stream, rate_hz)
    study = open_study(manifest, [method], read_options, classes)
    name = name or recipe
    _check_names([name, *study.classes, *study.events])
    people = _choose_people(study, method, person, pool)
    dataset, method = people.dataset, method.suited(is_personal=people.subject is not None)
    whole, in_folds = feature_spec(method, dataset, settings), method
    if classifier is not None:
        own_classifier.try_export(classifier, whole, len(dataset.classes))
        method, in_folds = (
            own_classifier.with_classifier(method, classifier, exports=x) for x in (True, False)
        )
    layouts = _layouts(method, people)
    specs = [replace(whole, channels=x, estimates_per_second=1) for x in layouts.values()]
    trainers = [Trainer(method, x, dataset.classes, dataset.subjects, target) for x in specs]
    examples = [replace(x, person=people.subject) for x in dataset.examples(specs, n_jobs)]
    fitted = [trainer.fit(x) for trainer, x in zip(trainers, examples, strict=True)]
    entries, members = _export(fitted, layouts)
    trainers = [replace(trainer, recipe=in_folds) for trainer in trainers]
    evaluation: dict[str, JsonValue] = {"conclusion": NOT_VALIDATED}
    if validate:
        evaluation = _validate(dataset, list(layouts), trainers, examples, n_jobs)
    described = Manifest(
        name=name,
        kind=method.kind,
        events=dataset.events,
        recipe=recipe,
        classes=dataset.classes,
        window_s=whole.window_s,
        features=whole.settings,
        threshold=trainers[0].threshold(examples[0]),
        layouts=entries,
        person=people.made_for if KINDS[method.kind].measures_load else None,
        provenance=_provenance(dataset, classifier),
        evaluation=evaluation,
        notes=_notes(notes, fitted[0], people, target),
    )
    # Tracking seeks the middle between the levels, which would undo a threshold that was asked for.
    tracking = (
        None if target else Tracking.of({x: y.gap for x, y in zip(layouts, fitted, strict=True)})
    )
    card_notes = described.notes
    if tracking and people.subject is not None:
        helps, note = tracking_helps(described, dataset, trainers[0], examples[0])
        tracking, card_notes = tracking if helps else None, (*card_notes, note)
    return Model(described.model_copy(update={"tracking": tracking, "notes": card_notes}), members)


class _People(NamedTuple):
    """Whom a model is fitted on, and whom it is for."""

    dataset: Dataset
    """The sessions that it is fitted on."""
    own: Dataset
    """Those of the people whom it is for."""
    subject: int | None
    """The index of a personal model's person in `dataset.subjects`."""

    @property
    def made_for(self) -> PersonRef | None:
        return None if self.subject is None else PersonRef.called(self.own.subjects[0])


def _choose_people(study: Dataset, method: Recipe, person: str | None, pool: bool) -> _People:
    if pool:
        study.require_others()
    own = study if person is None else study.of_person(person)
    dataset = study if pool or method.pools_people else own
    subject = dataset.subjects.index(own.subjects[0]) if len(own.subjects) == 1 else None
    return _People(dataset, own, subject)


def _layouts(method: Recipe, people: _People) -> dict[str, tuple[str, ...]]:
    if people.subject is None and method.has_small_layouts:
        return population_layouts(method.channels(people.dataset.channels))
    return {ALL: method.channels(people.own.channels)}


def _export(
    fitted: Sequence[Fitted], layouts: Mapping[str, tuple[str, ...]]
) -> tuple[list[Layout], dict[str, bytes]]:
    exported = [x.as_layout(*layout) for x, layout in zip(fitted, layouts.items(), strict=True)]
    members = {name: content for _, own in exported for name, content in own.items()}
    return [entry for entry, _ in exported], members


def _provenance(dataset: Dataset, classifier: Any) -> dict[str, JsonValue]:
    return {
        "cogmeter": version("cogmeter"),
        **({} if classifier is None else {"classifier": own_classifier.name_of(classifier)}),
        "people": len(dataset.subjects),
        "sessions": len(dataset.sessions),
        "blocks": len(dataset.blocks),
        "minutes": round(sum(x.stop_s - x.start_s for x in dataset.blocks) / 60, 1),
        "fingerprints": [*sorted(dataset.fingerprints())],
    }


def _notes(
    given: Sequence[str], fitted: Fitted, people: _People, target: Target | None
) -> list[str]:
    notes = [given] if isinstance(given, str) else [*given]
    notes += [*people.dataset.describe_labels(), *fitted.notes, *people.own.confounds().warnings]
    if people.subject is not None and len(people.dataset.subjects) > 1:
        notes.append(f"The recordings of {people.own.subjects[0]} weigh as much as all the others.")
    if target:
        notes.append(f"The threshold was set for a {target}, on signal left out of fitting.")
    return [printable(note) for note in notes]


def _check_options(method: Recipe, target: Target | None, person: str | None, pool: bool) -> None:
    if target and not KINDS[method.kind].measures_load:
        raise UserError(
            "only a workload model has a threshold. Leave out the sensitivity or specificity."
        )
    if pool and person is None:
        raise UserError("--pool is for a personal model. Say whose it is with --person.")


def _check_names(names: Sequence[str]) -> None:
    for name in names:
        try:
            TypeAdapter(Name).validate_python(name if printable(name) == name else "")
        except ValidationError:
            raise UserError(
                f"{name[:40]!r} cannot name a model or a class. Use up to 100 printable characters."
            ) from None


def _validate(
    dataset: Dataset,
    layouts: Sequence[str],
    trainers: Sequence[Trainer],
    examples: Sequence[Examples],
    n_jobs: int,
) -> dict[str, JsonValue]:
    plan = _strictest_plan(examples[0], trainers[0].spec)
    if plan is None:
        return {"conclusion": cannot_validate(examples[0])}
    entries: dict[str, JsonValue] = {}
    thresholds = None  # a bundle has one threshold, which is the first layout's
    for layout, trainer, own in zip(layouts, trainers, examples, strict=True):
        title = f"Validating the layout {layout}"
        table, thresholds, _ = trainer.cross_validate(own, plan, n_jobs, thresholds, title)
        is_personal = own.person is not None
        result = assess(
            table, dataset.confounds(), is_personal=is_personal, amounts=dataset.amounts
        )
        entries[layout] = _validation(plan, result).as_entry()
        entries.setdefault("conclusion", printable(conclusion(result)).strip())
    return entries


def _strictest_plan(examples: Examples, spec: FeatureSpec) -> FoldPlan | None:
    strategies = [SplitStrategy("subject", most_folds=_MOST_FOLDS)]
    if examples.person is not None:
        personal = SplitStrategy("session", True, _MOST_FOLDS, examples.person)
        strategies = [personal, replace(personal, split="block")]
    plans = [strategy.plan(examples) for strategy in strategies]
    own_blocks = np.unique(examples.block[examples.subject == examples.person])
    if isinstance(spec.settings, ErpSettings) and len(own_blocks) == 1:
        plans.append(quarters(examples, spec.settings.stop_s - spec.settings.start_s))
    return next((plan for plan in plans if plan.folds), None)
