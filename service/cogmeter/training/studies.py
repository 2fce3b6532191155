"""Joins recipes to a manifest: which dataset to open, and which features to extract from it."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Protocol

from pydantic import ValidationError

from cogmeter.errors import UserError
from cogmeter.kinds import KINDS, resolve
from cogmeter.training.datasets.dataset import Dataset
from cogmeter.training.datasets.examples import FeatureSpec
from cogmeter.training.datasets.manifest import as_names
from cogmeter.training.datasets.sessions import ReadOptions
from cogmeter.training.recipes.recipe import Recipe


class HasKind(Protocol):
    """A recipe, a model, or the windows of an estimator."""

    @property
    def kind(self) -> str: ...


def dataset_class(kind: str) -> type[Dataset]:
    """Imports the `Dataset` that reads manifests for a kind of model."""
    found: type[Dataset] = resolve(KINDS[kind].dataset)
    return found


def open_study(
    manifest: str | Path,
    methods: Sequence[HasKind],
    read_options: ReadOptions,
    classes: Sequence[str] | None,
) -> Dataset:
    """Opens a manifest as the dataset that one or more recipes or models of one kind take.

    `classes` are the labels to keep, in order. None finds them in the manifest.
    """
    kinds = sorted({method.kind for method in methods})
    if len(kinds) > 1:
        raise UserError(
            f"these recipes or models are of the kinds {' and '.join(kinds)}. Name one kind's."
        )
    return dataset_class(kinds[0]).open(manifest, read_options, classes and as_names(classes))


def feature_spec(
    recipe: Recipe, dataset: Dataset, settings: Mapping[str, object] | None
) -> FeatureSpec:
    """The features that a recipe takes from a dataset's electrodes and bandwidth.

    `settings` are those of `--set`, with keys from `Recipe.settable` and `Dataset.settable`.
    """
    features, changes = recipe.features(dataset.bandwidth_hz), dict(settings or {})
    settable = (*recipe.settable, *dataset.settable)
    for key in changes:
        if key not in settable:
            near = get_close_matches(key, settable, 1) or settable
            remedy = f"Try {', '.join(near)}." if near else "It has none: leave out --set."
            raise UserError(f"the recipe has no setting '{key}'. {remedy}")
    window_s, fields = dataset.resolve_settings(features, recipe.window_s, changes)
    try:
        features = features.model_validate({**features.model_dump(), **fields})
    except ValidationError as error:
        first = error.errors()[0]
        raise UserError(f"--set {'.'.join(map(str, first['loc']))}: {first['msg']}.") from None
    return FeatureSpec(features, window_s, recipe.channels(dataset.channels))
