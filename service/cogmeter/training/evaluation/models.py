"""Tests a finished model as it is, on the layout and with the threshold that `score` would use.

Workload levels with other names than the model's are matched in order, such as low and high with
0-back and 3-back. A model of more levels is tested on two by its load. Other kinds need the model's
own classes and markers. In the JSON, a model's figures are under `recipes`, and `models` names it.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from cogmeter.dsp.filters import HOPS_PER_SECOND
from cogmeter.eeg import Floats
from cogmeter.errors import UserError
from cogmeter.features.raw import RawWindowSettings
from cogmeter.kinds import KINDS
from cogmeter.models.bundle import Model, load_model
from cogmeter.models.manifest import Layout
from cogmeter.scoring.workload import load_from
from cogmeter.training.datasets.dataset import Dataset
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.evaluation.confounds import name_some
from cogmeter.training.evaluation.metrics import Predictions
from cogmeter.training.evaluation.results import Evaluation

ModelSource = Model | str | Path
NO_SPLIT = "none"


@dataclass(frozen=True)
class WithModels(Evaluation):
    """An evaluation in which some results are of finished models."""

    models: tuple[str, ...] = field(kw_only=True)
    """The keys of `results` that are finished models."""
    kind: str = field(kw_only=True)

    def as_json(self) -> dict[str, Any]:
        return {**super().as_json(), "models": list(self.models)}


def load_models(
    sources: ModelSource | Sequence[ModelSource], recipes: Collection[str]
) -> dict[str, Model]:
    """Loads the models to test, and gives each the one name that its results go by.

    That is the model's own name. Models that share one go by their source as it was given, and
    by their place in the list if that does not tell them apart. A recipe's name gets "(model)".
    """
    listed = [sources] if isinstance(sources, Model | str | Path) else sources
    models = [x if isinstance(x, Model) else load_model(x) for x in listed]
    n_called = Counter(model.name for model in models)
    names = [
        model.name if n_called[model.name] == 1 or isinstance(source, Model) else str(source)
        for source, model in zip(listed, models, strict=True)
    ]
    named: dict[str, Model] = {}
    for place, (name, model) in enumerate(zip(names, models, strict=True), 1):
        if not model.manifest.layouts:
            raise UserError(
                f"the model '{name}' only measures, and has no classes to be right about. "
                f"Run `cogmeter score FILE --model {name}` for its measures. To classify trials, "
                "use --recipe erp or --recipe assr."
            )
        distinct = f"{name} (model)" if name in recipes else name
        if names.count(name) > 1:
            distinct = f"{name} (model {place})"
        while distinct in named:  # A file can have any name, even one that is made here.
            distinct += f" (model {place})"
        named[distinct] = model
    return named


@dataclass(frozen=True)
class ModelTest:
    """One model on one dataset."""

    model: Model
    layouts: list[Layout]
    """The layout that each session is scored with."""
    warnings: list[str]
    method: list[str]

    @classmethod
    def plan(cls, name: str, model: Model, dataset: Dataset) -> Self:
        """Chooses each session's layout, and finds whether the model was trained on these files.

        Raises `UserError` if the model cannot be tested on these classes or devices.
        """
        matching = _match_classes(name, model, dataset)
        chosen = [dataset.layout_for(model, session) for session in dataset.sessions]
        used = ", ".join(dict.fromkeys(layout.name for layout, _ in chosen))
        method = [f"The model {name} was tested as it is, with its layout {used}.{matching}"]
        if model.manifest.tracking:
            method.append(
                f"The model {name} tracks its zero point in `run` and `score`. These figures are "
                "on the fixed baseline, so they leave out what tracking changes."
            )
        if isinstance(model.manifest.features, RawWindowSettings):
            method.append(
                f"The model {name} was tested on one window a second, wholly in its block."
            )
        warnings = []
        if far := [x.subject for x, y in zip(dataset.sessions, chosen, strict=True) if not y[1]]:
            warnings.append(
                f"The electrodes of {name_some(list(dict.fromkeys(far)))} are far from every "
                f"layout of the model {name}."
            )
        trained_on = model.manifest.provenance.get("fingerprints")
        if not isinstance(trained_on, list):
            method.append(
                f"The model {name} does not say which recordings it was trained on, so it "
                "cannot be known whether these people are new to it."
            )
        elif seen := [who for x, who in dataset.fingerprints().items() if x in trained_on]:
            warnings.append(
                f"The model {name} was trained on these very recordings of "
                f"{name_some(list(dict.fromkeys(seen)))}, so its figures flatter it. Test it on "
                "other recordings, or cross-validate its recipe with --recipe."
            )
        else:
            method.append(
                f"The model {name} was trained on none of these files. It cannot be known "
                "whether it was trained on other files of the same people."
            )
        return cls(model, [layout for layout, _ in chosen], warnings, method)

    @property
    def specs(self) -> list[FeatureSpec]:
        """The features that each session's layout takes."""
        manifest = self.model.manifest
        # Raw windows take much memory.
        rate = 1 if isinstance(manifest.features, RawWindowSettings) else HOPS_PER_SECOND
        return [
            FeatureSpec(manifest.features, manifest.window_s, x.channels, rate)
            for x in self.layouts
        ]

    def predict(
        self, by_session: Sequence[Mapping[FeatureSpec, Examples]], dataset: Dataset
    ) -> Predictions:
        """What the model says of every estimate that counts, in the dataset given to `plan`.

        Each session's examples must include those for its entry in `specs`.
        """
        manifest = self.model.manifest
        classifiers = {layout: self.model.classifier(layout) for layout in set(self.layouts)}
        parts, answers = [], []
        for found, spec, layout in zip(by_session, self.specs, self.layouts, strict=True):
            own = found[spec][found[spec].is_counted]
            answer = np.full((len(own), len(manifest.classes)), 1 / len(manifest.classes))
            if own.is_scored.any():
                features = own.features[own.is_scored]
                answer[own.is_scored] = classifiers[layout].probabilities(features)
            answers.append(answer)
            parts.append(replace(own, features=np.empty((len(own), 0))))  # layouts differ in size
        examples = parts[0].join(parts)
        probabilities = self._in_classes(np.concatenate(answers), dataset.classes)
        return Predictions(
            classes=dataset.classes,
            truth=examples.level,
            probabilities=probabilities,
            score=load_from(probabilities, manifest.threshold),
            is_scored=examples.is_scored,
            person=np.array(dataset.subjects)[examples.subject],
            session=examples.session,
            block=examples.independent_units(),
            is_ordered=KINDS[manifest.kind].measures_load,
        )

    def _in_classes(self, probabilities: Floats, classes: Sequence[str]) -> Floats:
        """From (n, the model's classes) to (n, the manifest's)."""
        own = self.model.manifest.classes
        if not KINDS[self.model.kind].measures_load:
            return probabilities[:, [own.index(name) for name in classes]]
        if len(own) == len(classes):
            return probabilities
        level = load_from(probabilities)
        return np.column_stack([1 - level, level])


def _match_classes(name: str, model: Model, dataset: Dataset) -> str:
    """A sentence on how the model's classes answer to the manifest's."""
    own, classes = model.manifest.classes, dataset.classes
    mine, theirs = ", ".join(own), ", ".join(classes)
    both = f"the model '{name}' knows {mine}, and the manifest has {theirs}."
    if unknown := [text for text in dataset.events if text not in model.manifest.events]:
        raise UserError(
            f"the model '{name}' answers the markers {name_some(model.manifest.events)}, and "
            f"not {name_some(unknown)}. Rename the markers with a device profile, or train a "
            "model on these."
        )
    has_levels = KINDS[model.kind].measures_load
    if not has_levels and set(own) != set(classes):
        raise UserError(f"{both} Give the rows the model's labels, and leave out --classes.")
    if not has_levels or own == classes:
        return f" Only its classes count: {mine}."
    if len(own) == len(classes):
        return f" Its levels {mine} stand for {theirs}."
    if len(classes) == 2:
        return f" Its load, over the levels {mine}, stands for the probability of {classes[1]}."
    raise UserError(f"{both} Test it on two levels, such as --classes {classes[0]},{classes[-1]}.")
