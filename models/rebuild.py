"""Rebuilds a shipped model and its card: `python models/rebuild.py MODEL DATA`.

DATA is the folder with screen-tasks/, arithmetic/, nback-runs/, nback-long/ and dementia/.
"""

import argparse
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import JsonValue

from cogmeter import Model, evaluate, load_model, train
from cogmeter.models.card import card
from cogmeter.models.layouts import place
from cogmeter.training.datasets.dataset import Dataset
from cogmeter.training.datasets.sessions import ReadOptions
from cogmeter.training.datasets.workload import WorkloadDataset
from cogmeter.training.evaluation.metrics import Figures, measure
from cogmeter.training.evaluation.splits import SplitStrategy
from cogmeter.training.evaluation.validation import Trainer
from cogmeter.training.recipes import load_recipe
from cogmeter.training.studies import feature_spec

Row = dict[str, JsonValue]


class Shipped(NamedTuple):
    data: str
    """The folder of the set that it is trained on."""
    notes: tuple[str, ...]
    classes: tuple[str, ...] | None = None


_SMALL_LAYOUTS_NOTE = (
    "The small layouts were measured on subsets of a gel cap, not on the headsets that they "
    "resemble. Other references, dry electrodes, children, older people and patients are untested."
)
_WORKLOAD_NOTES = (
    "Trained on 27 people of SAM 40 (Ghosh et al. 2022, doi:10.1016/j.dib.2021.107772; data "
    "doi:10.6084/m9.figshare.14562090, CC BY 4.0), at a screen: rest as low load; Stroop, mirror "
    "images and arithmetic as high; 32 electrodes. Its trials were joined and rescaled.",
    "It tells work at a screen from rest. It has learnt no grades of difficulty, and it is near "
    "chance on n-back. Its `trust` is `untested` until it has been tested on the wearer.",
    "Its settings were chosen with these 27 people in view, so expect somewhat less on others. "
    "Take the baseline with the eyes open, in the working posture.",
    _SMALL_LAYOUTS_NOTE,
)
_EYES_CLOSED_NOTES = (
    "Trained on 24 people of 'EEG During Mental Arithmetic Tasks' (Zyma et al. 2019, "
    "doi:10.3390/data4010014, PhysioNet, ODC-By 1.0): rest as low load, serial subtraction as "
    "high; 19 electrodes, cleaned by its authors with ICA.",
    "It is a starting point: what mental arithmetic does to EEG does not carry over to every "
    "task, and it is near chance on n-back. Train a personal model before you act on it.",
    "Rest in its data is eyes closed and always comes first, so it cannot tell load from opening "
    "the eyes or from time passing. Take the baseline in the working posture.",
    _SMALL_LAYOUTS_NOTE,
)
_MOST_DELTA_SHARE = 0.8
_REST_NOTES = (
    "This is a research indicator, not a diagnosis.",
    "Trained on 24 people with Alzheimer's disease and 20 controls of OpenNeuro ds004504 "
    "(Miltiadous et al. 2023, doi:10.3390/data8060095, CC0): 3 minutes each, with eyes closed.",
    "They all came from one clinic and wore one kind of gel cap, and their recordings had been "
    "cleaned. Other clinics, raw signal and dry electrodes are untested.",
    "The small layouts were measured on subsets of that cap, not on the headsets that they "
    "resemble. `muse` is `headband-4` and `unicorn` is `midline-8`, each under the names of the "
    "headset's own electrodes. No Muse or Unicorn recording of a patient was tested. Do not "
    "rely on these two layouts.",
    f"It gives no probabilities for a sitting with over {_MOST_DELTA_SHARE:.0%} of its power under "
    "4 Hz. Nobody in its training data has that much, and a volunteer's raw Unicorn rest, which "
    "has, would read as `alzheimer`. Less drift than that can still mislead it.",
    "Its bands and penalties were chosen on these same people, so expect less on others.",
    "It knows two groups only. Another illness, drowsiness or medication may read as either, and "
    "its data has nobody with mild cognitive impairment.",
)
SHIPPED = {
    "workload": Shipped("screen-tasks", _WORKLOAD_NOTES),
    "workload-tt": Shipped("screen-tasks", _WORKLOAD_NOTES),
    "workload-eyes-closed": Shipped("arithmetic", _EYES_CLOSED_NOTES),
    "rest": Shipped("dementia", _REST_NOTES, ("control", "alzheimer")),
}
_WORKLOAD_SETS = {
    "screen-tasks": "rest against three tasks at a screen",
    "arithmetic": "rest with eyes closed against subtraction",
    "nback-runs": "0-back against 3-back",
    "nback-long": "1-back against dual 2-back",
}
_HOME_HEADSETS = {
    "muse": ("headband-4", ("TP9", "AF7", "AF8", "TP10")),
    "unicorn": ("midline-8", ("Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8")),
}
"""The layout that is nearest to each, and the headset's own electrodes."""
_BEATS_CHANCE_P = 0.05
_NEAR_THE_EYES = ("Fp1", "Fp2", "F7", "F8")
_FOLDS = 8  # as `train` has for the card's first table
_LEFT_OUT = f"each person left out, in {_FOLDS} folds"


def rebuild(name: str, data: Path, n_jobs: int, keep_graphs: bool) -> None:
    shipped, bundle = SHIPPED[name], Path(__file__).with_name(f"{name}.cogmodel")
    manifest = data / shipped.data / "manifest.csv"
    if keep_graphs:
        model = load_model(bundle)
    else:
        model = train(manifest, name, classes=shipped.classes, notes=shipped.notes, n_jobs=n_jobs)
        if model.kind == "rest":
            model = _with_home_headsets(model)
    if model.kind == "rest":
        features = model.manifest.features.model_copy(
            update={"most_delta_share": _MOST_DELTA_SHARE}
        )
        model = replace(model, manifest=model.manifest.model_copy(update={"features": features}))
    if model.kind == "workload":
        evaluation = {
            **model.manifest.evaluation,
            "checks": [_without_eyes(name, manifest, n_jobs)],
            "other_tasks": _on_every_set(model, manifest, data, n_jobs),
        }
        model = replace(
            model, manifest=model.manifest.model_copy(update={"evaluation": evaluation})
        )
    model.save(bundle)
    write_card(bundle)


def write_card(bundle: Path) -> None:
    again = f"\nRebuild it with `python models/rebuild.py {bundle.stem} DATA`.\n"
    bundle.with_suffix(".md").write_text(card(load_model(bundle).manifest) + again, "utf-8")


def _with_home_headsets(model: Model) -> Model:
    """Screening needs a layout's electrodes by name, so each headset gets a renamed copy of one."""
    layouts, evaluation = {x.name: x for x in model.manifest.layouts}, {**model.manifest.evaluation}
    for name, (nearest, electrodes) in _HOME_HEADSETS.items():
        layout = layouts[nearest]
        validation = model.manifest.validation(layout)
        if validation.p_value is None or validation.p_value >= _BEATS_CHANCE_P:
            raise SystemExit(f"{nearest} no longer beats chance, so take {name} out of the model.")
        columns = place(layout.channels, electrodes).columns
        own = tuple(electrodes[x] for x in columns if x is not None)
        layouts[name] = layout.model_copy(update={"name": name, "channels": own})
        evaluation[name] = {**validation.as_entry(), "measured_on": [*layout.channels]}
    changes = {"layouts": tuple(layouts.values()), "evaluation": evaluation}
    return replace(model, manifest=model.manifest.model_copy(update=changes))


def _without_eyes(recipe: str, manifest: Path, n_jobs: int) -> Row:
    whole = WorkloadDataset.open(manifest, ReadOptions())
    kept = tuple(x for x in whole.channels if x not in _NEAR_THE_EYES)
    dataset = WorkloadDataset.open(manifest, ReadOptions(channels=kept))
    title = f"Without {' '.join(_NEAR_THE_EYES)} and anything under 8 Hz"
    figures = _cross_validate(dataset, [recipe, "plain"], {"lowest_hz": 8}, n_jobs)
    return _row(title, len(dataset.subjects), _LEFT_OUT, *figures)


def _on_every_set(model: Model, trained_on: Path, data: Path, n_jobs: int) -> list[JsonValue]:
    """On its own set a model would flatter itself, so that row is its recipe's, cross-validated."""
    plain = train(trained_on, "plain", validate=False, n_jobs=n_jobs)
    rows: list[JsonValue] = []
    for folder, task in _WORKLOAD_SETS.items():
        manifest, title = data / folder / "manifest.csv", f"{folder}: {task}"
        dataset = WorkloadDataset.open(manifest, ReadOptions())
        if manifest == trained_on:
            tested = f"its training set; {_LEFT_OUT}"
            figures = _cross_validate(dataset, [model.manifest.recipe, "plain"], None, n_jobs)
        else:
            tested = "as it is"
            evaluation = evaluate(manifest, models=[model, plain], permutations=19, n_jobs=n_jobs)
            figures = [result.figures for result in evaluation.results.values()]
        rows.append(_row(title, len(dataset.subjects), tested, *figures))
    return rows


def _cross_validate(
    dataset: Dataset, names: Sequence[str], settings: Mapping[str, object] | None, n_jobs: int
) -> list[Figures]:
    """Means over people, of one estimate a second."""
    recipes = [load_recipe(name) for name in names]
    specs = [replace(feature_spec(x, dataset, settings), estimates_per_second=1) for x in recipes]
    figures = []
    for recipe, spec, examples in zip(recipes, specs, dataset.examples(specs, n_jobs), strict=True):
        plan = SplitStrategy("subject", most_folds=_FOLDS).plan(examples)
        trainer = Trainer(recipe, spec, dataset.classes, dataset.subjects)
        people = trainer.cross_validate(examples, plan, n_jobs).predictions.by_person()
        figures.append(Figures(*np.mean([measure(x) for x in people.values()], axis=0).tolist()))
    return figures


def _row(name: str, n_people: int, tested: str, *figures: Figures) -> Row:
    """`figures` are the model's and then plain code's."""
    rounded: list[Row] = [{k: round(v, 3) for k, v in x._asdict().items()} for x in figures]
    return {"name": name, "people": n_people, "tested": tested, **rounded[0], "plain": rounded[1]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=SHIPPED)
    parser.add_argument("data", type=Path)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument(
        "--keep-graphs", action="store_true", help="Only measure the further tables of the card."
    )
    arguments = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    rebuild(arguments.model, arguments.data, arguments.jobs, arguments.keep_graphs)
