"""A person's models, calibrated and learnt, ranked by evidence; and which model runs.

The text of a request is looked up among the offered names, and is never used as a path.
"""

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

from cogmeter.errors import UserError
from cogmeter.folders import data_dir
from cogmeter.kinds import KINDS
from cogmeter.models.bundle import BUILT_IN, SUFFIX, Model, is_built_in, load_model, shipped_models
from cogmeter.models.manifest import Manifest, PersonRef
from cogmeter.people import person as people
from cogmeter.people.calibrations import StoredCalibration, calibrations_of
from cogmeter.people.learnt import PROVENANCE_KEY, find_learnt, learnt_files, learnt_names
from cogmeter.scoring.evidence import TrustLevel, weigh
from cogmeter.scoring.learning import LEARNT_SUFFIX, graphs_of
from cogmeter.scoring.pipeline import rounded_window_s
from cogmeter.scoring.trust import LEVEL_OF_OUTCOME, earned_level, verdict_level

log = logging.getLogger(__name__)

NO_MODEL = "none"
"""As the only name of a model, it runs none."""
_SHIPPED = "workload"
_WORST_FIRST: tuple[TrustLevel, ...] = ("fails", "untested", "weak", "works")


@dataclass(frozen=True)
class PersonalModel:
    """One stored model. The counts are those of its layout with the most blocks."""

    name: str
    path: Path
    time: datetime
    """When it was calibrated or last saved. It is shown, and the file's time decides nothing."""
    blocks: int
    right: int
    level: TrustLevel
    """What its verdict and its blocks show. In a new session, `works` needs a check first."""
    window_s: float
    channels: tuple[str, ...]
    calibration: StoredCalibration | None
    """The calibration that it is the model of, or that it has gone on learning from."""

    @property
    def is_learnt(self) -> bool:
        return not (self.calibration and self.calibration.model == self.path)

    @property
    def record(self) -> str:
        return f"{self.right} of {self.blocks} blocks"

    def summary(self) -> dict[str, Any]:
        """The model as the HTTP API gives it."""
        return {
            "model": self.name,
            "time": self.time.isoformat(),
            "blocks": self.blocks,
            "right": self.right,
            "level": self.level,
            "calibration": self.calibration and self.calibration.id,
            "is_learnt": self.is_learnt,
        }


def models_of(name: str, window_s: float | None = None) -> list[PersonalModel]:
    """A person's models, the best first. A file that is not usable is logged once, and left out.

    A verdict holds only for the window that it was earned with, so `window_s` can change the order.
    """
    person = people.find(name)
    calibrations = calibrations_of(person) if person else []
    found = [_describe(x.model, x) for x in calibrations if x.is_usable]
    for path in learnt_files(name, with_set_aside=False):
        origin = next((x for x in calibrations if path.name.startswith(x.model.stem)), None)
        found.append(_describe(path, origin))
    models = list(filter(None, found))
    newest_cap = next((x.channels for x in models if not x.is_learnt), None)

    def rank(model: PersonalModel) -> tuple[int, bool, int, float, str]:
        level = model.level if window_s in (None, model.window_s) else "untested"
        # A calibration stops once its verdict is clear, so more blocks do not make it better.
        n_blocks = model.blocks if model.is_learnt else 0
        began_s = model.calibration.record.began.timestamp() if model.calibration else 0.0
        fits = model.channels == newest_cap
        return _WORST_FIRST.index(level), fits, n_blocks, began_s, model.name

    return sorted(models, key=rank, reverse=True)


def learnt_of(name: str) -> list[PersonalModel]:
    return [x for x in models_of(name) if x.is_learnt]


def best_model(
    name: str, window_s: float | None = None, *, learn: bool = False
) -> PersonalModel | None:
    """The model that a returning person gets. One that fails is taken only to go on learning."""
    suited = [x for x in models_of(name, window_s) if _suits_window(x, window_s)]
    usable = [x for x in suited if not x.is_learnt or (x.blocks and (learn or x.level != "fails"))]
    # What was learnt from a calibration holds that one's blocks too, so it knows more.
    continued = {x.calibration.model for x in usable if x.is_learnt and x.calibration}
    return next((x for x in usable if x.path not in continued), None)


def _suits_window(model: PersonalModel, window_s: float | None) -> bool:
    """What was learnt with `--window-seconds` has that window in its name."""
    if window_s is None:
        return not model.name.endswith(f"-{model.window_s:g}s{LEARNT_SUFFIX}")
    return model.window_s == window_s or not model.is_learnt


def _describe(path: Path, calibration: StoredCalibration | None) -> PersonalModel | None:
    try:
        status = path.stat()
    except OSError:
        return None  # It was erased meanwhile.
    if not (manifest := _manifest_of(path, status.st_mtime_ns, status.st_size, status.st_ino)):
        return None
    layout = max(manifest.layouts, key=lambda x: len(x.learnt.blocks) if x.learnt else -1)
    blocks, n_earlier = (
        (layout.learnt.blocks, layout.learnt.n_earlier) if layout.learnt else ((), 0)
    )
    time, verdict = datetime.fromtimestamp(status.st_mtime, UTC), verdict_level(manifest)
    level = earned_level(verdict or "untested", weigh(blocks, n_earlier))
    if calibration and calibration.model == path and calibration.record.result:
        time = calibration.record.began
        level = verdict or LEVEL_OF_OUTCOME[calibration.record.result.outcome]
    right = sum(block.is_right for block in blocks)
    return PersonalModel(
        *(manifest.name, path, time, len(blocks), right, level),
        *(manifest.window_s, layout.channels, calibration),
    )


@lru_cache(maxsize=256)
def _manifest_of(path: Path, *_version: int) -> Manifest | None:
    """Cached for each version of a file, because loading a bundle tries out its graphs."""
    try:
        manifest = load_model(path).manifest
    except UserError as error:
        log.warning("Skipping a stored model: %s", error)
        return None
    return manifest if KINDS[manifest.kind].measures_load else None


def load_with_person(name_or_path: str | Path) -> Model:
    """Loads a model, and gives a calibrated or learnt one, or a copy of it, its person's name.

    Such a file has no name in it, and in format 1 not even a digest. The name stays in memory.
    """
    model = load_model(name_or_path)
    owner = model.manifest.person
    if not KINDS[model.kind].measures_load or (owner and owner.name):
        return model
    for person in people.everyone():
        is_owner = owner is not None and owner.id == person.id
        if is_owner or any(x.model.stem == model.name for x in calibrations_of(person)):
            named = model.manifest.model_copy(update={"person": PersonRef.called(person.name)})
            return replace(model, manifest=named)
    return model


def choose_models(
    named: Sequence[str | Model], person: str | None, *, learn: bool, window_s: float | None
) -> list[Model]:
    """The models that `run` and `score` start with. The log says whose they are, and why.

    With none `named`, it is the person's best model, or else the shipped one. With `learn`, each
    goes on from what it has learnt from this person.
    """
    if NO_MODEL in named:
        if len(named) > 1:
            raise UserError(f"--model {NO_MODEL} runs no model. Give it alone, or leave it out.")
        return []
    models = [x if isinstance(x, Model) else load_with_person(x) for x in named]
    if person is None:
        return models or [load_model(_SHIPPED)]
    window_s = None if window_s is None else rounded_window_s(window_s)
    if not models and (best := best_model(person, window_s, learn=learn)):
        _log_choice(person, best)
        models = [load_with_person(best.path)]
    elif not models:
        cause = _why_none(person, window_s)
        log.warning("Using the shipped model '%s' for %s: %s", _SHIPPED, person, cause)
        models = [load_model(_SHIPPED)]
    if not learn:
        return models
    later = [as_learnt(model, person, window_s) for model in models]
    names = {model.name for model in models}
    return [a if b.name in names else b for a, b in zip(models, later, strict=True)]


def as_learnt(model: Model, person: str, window_s: float | None) -> Model:
    """The model with what it has learnt from a person so far, if anything is stored."""
    if KINDS[model.kind].measures_load and not model.name.endswith(LEARNT_SUFFIX):
        path, stored = find_learnt(person, model, window_s)
        if stored and (described := _describe(path, None)) and described.blocks:
            _log_choice(person, described)
            learnt = load_with_person(path)
            # What an earlier release stored has the same graphs, so it can be tracked as they are.
            if model.manifest.format > learnt.manifest.format and model.manifest.tracking:
                newer = {"format": model.manifest.format, "tracking": model.manifest.tracking}
                return replace(learnt, manifest=learnt.manifest.model_copy(update=newer))
            return learnt
    return model


def _log_choice(name: str, model: PersonalModel) -> None:
    day, result = (
        model.time.astimezone().date(),
        model.calibration and model.calibration.record.result,
    )
    if model.is_learnt or not result:
        history = f"learnt up to {day} and right on {model.record} ({model.level})"
    else:
        history = f"calibrated on {day} with the verdict '{result.outcome}'"
    log.info("Using the model of %s, %s: %s", name, history, model.path)


def _why_none(name: str, window_s: float | None) -> str:
    learnt = [x for x in learnt_of(name) if x.blocks]
    if any(_suits_window(x, window_s) for x in learnt):
        return "their learnt model fails. Give --learn to let it go on learning."
    if learnt:
        return f"their model learnt with --window-seconds {learnt[0].window_s:g}. Give that again."
    person = people.find(name)
    calibrations = calibrations_of(person) if person else []
    outcomes = {x.record.result.outcome for x in calibrations if x.record.result}
    if outcomes - {"does not work"}:
        cause = "the file of their calibrated model is missing or damaged"
    elif outcomes:
        cause = "their calibrated model does not work"
    elif calibrations:
        cause = "their calibration is unfinished"
    else:
        cause = "nobody of that name has been calibrated"
    return f"{cause}. Open Calibrate in the console."


def before_learning(model: Model, configured: Sequence[str]) -> Model:
    """The model that a learnt one grew from, among the `configured`, calibrated and shipped ones.

    It is always a new object, so that a pipeline forgets the blocks of the old one.
    """
    if not model.name.endswith(LEARNT_SUFFIX):
        return replace(model)
    manifest = model.manifest
    calibrated = [x.model for person in people.everyone() for x in calibrations_of(person)]
    candidates: list[str | Path] = [*configured]
    candidates += [path for path in calibrated if model.name.startswith(path.stem)]
    candidates += [name for name in shipped_models() if model.name.startswith(name)]
    for candidate in candidates:
        with contextlib.suppress(UserError):
            origin = load_with_person(candidate)
            is_same = graphs_of(origin) == graphs_of(model) and origin.name != model.name
            if is_same and model.name in learnt_names(origin, manifest.window_s):
                return origin
    # The original file is gone, but learning never changes the graphs.
    tables = {x.learnt.npy for x in manifest.layouts if x.learnt}
    changes = {
        "name": model.name.removesuffix(LEARNT_SUFFIX) or _SHIPPED,
        "layouts": tuple(x.model_copy(update={"learnt": None}) for x in manifest.layouts),
        "evaluation": {},
        "provenance": {k: v for k, v in manifest.provenance.items() if k != PROVENANCE_KEY},
    }
    members = {name: content for name, content in model.members.items() if name not in tables}
    return Model(manifest.model_copy(update=changes), members)


def model_choices(configured: Sequence[str]) -> dict[str, str | Path]:
    """From each name that a request may give to what `load_model` takes. It reads the disk.

    It has the built-in models, the configured ones and those in the data folder, less failed
    calibrations, and personal models that are damaged or were set aside.
    """
    names = [*shipped_models(), *BUILT_IN, *filter(is_built_in, configured)]
    choices: dict[str, str | Path] = {name: name for name in names}
    for path in [Path(entry) for entry in configured if entry not in choices]:
        name = f"configured/{path.name}"
        choices[f"{name}/{len(choices)}" if name in choices else name] = path
    unusable: set[Path] = set()
    for person in people.everyone():
        stored = {*learnt_files(person.name), *(x.model for x in calibrations_of(person))}
        unusable |= stored - {x.path for x in models_of(person.name)}
    folder = data_dir().resolve()
    for path in sorted(set(data_dir().rglob(f"*{SUFFIX}")) - unusable):
        if path.is_file() and path.resolve().is_relative_to(folder):
            choices[choice_name(path)] = path
    return choices


def choice_name(path: Path) -> str:
    """The key in `model_choices` of a file under the data folder."""
    return f"data/{path.relative_to(data_dir()).as_posix()}"


def model_labels() -> dict[str, str]:
    """What a menu calls the personal models. It reads the disk."""
    labels = {}
    for person in people.everyone():
        for x in models_of(person.name):
            what = f"{x.name}, right on {x.record}" if x.is_learnt else x.level
            labels[choice_name(x.path)] = (
                f"{person.name}, {x.time.astimezone():%Y-%m-%d %H:%M}: {what}"
            )
    return labels
