"""The files of what models have learnt from a person's labelled blocks. They are ordinary bundles.

::

    people/v1/<id>/learnt/<model>-learnt.cogmodel

Earlier releases set files aside in `learnt/kept/<model>-learnt/`. Those are only listed and erased.
"""

import glob
import hashlib
import logging
import os
import re
import sys
import tempfile
import threading
from dataclasses import replace
from pathlib import Path

from pydantic import BaseModel, ValidationError

from cogmeter.errors import UserError
from cogmeter.folders import make_private
from cogmeter.models.bundle import SUFFIX, Model, load_model, write_failure
from cogmeter.models.manifest import MOST_LABELLED_BLOCKS
from cogmeter.people.person import enrol, folder_of, remove_folders
from cogmeter.scoring.learning import LEARNT_SUFFIX, graphs_of, learnt_name, merged

log = logging.getLogger(__name__)

PROVENANCE_KEY = "learnt_from"
_WRITING = threading.Lock()
"""Two headsets may learn from one person, and each reads the file before it replaces it."""


class LearntFrom(BaseModel):
    """The signal that a model has learnt from. Its blocks must not count a second time."""

    recordings: list[str] = []
    """Digests of the samples of scored files."""
    live: list[tuple[float, float]] = []
    """The start and the end of each live run's labels, in Unix time."""

    @classmethod
    def of(cls, model: Model) -> "LearntFrom":
        """Reads it from a model's provenance, where an untrusted bundle may hold anything."""
        try:
            return cls.model_validate(model.manifest.provenance.get(PROVENANCE_KEY, {}))
        except ValidationError:
            return cls()

    def __or__(self, later: "LearntFrom") -> "LearntFrom":
        # Each brought at least one block, so any before these has no block left.
        recordings = list(dict.fromkeys([*self.recordings, *later.recordings]))
        live = list(dict([*self.live, *later.live]).items())
        kept = slice(-MOST_LABELLED_BLOCKS, None)
        return LearntFrom(recordings=recordings[kept], live=live[kept])


def learnt_path(person: str, model_name: str) -> Path:
    """The file, which may not exist. A model's name is untrusted, so an odd one gets a digest."""
    if not re.fullmatch(r"[a-z0-9][a-z0-9_.-]*-learnt", model_name):
        digest = hashlib.sha256(model_name.encode()).hexdigest()[:8]
        model_name = f"{re.sub(r'[^A-Za-z0-9_-]+', '_', model_name)}-{digest}"
    return folder_of(person) / "learnt" / f"{model_name}{SUFFIX}"


def learnt_names(model: Model, window_s: float | None) -> tuple[str, str]:
    """The name for what a model learns, and a second for when another model has the first."""
    name = learnt_name(model.manifest, window_s)
    digest = hashlib.sha256(b"".join(graphs_of(model))).hexdigest()[:6]
    return name, re.sub(rf"((-[\d.]+s)?{LEARNT_SUFFIX})$", rf"-{digest}\1", name, count=1)


def find_learnt(person: str, model: Model, window_s: float | None) -> tuple[Path, Model | None]:
    """Where this model's learning belongs, and what is there already.

    A file that is damaged, or that another model of the same name has learnt, is never replaced.
    """
    paths = [learnt_path(person, name) for name in learnt_names(model, window_s)]
    for path in filter(Path.exists, paths):
        try:
            if graphs_of(stored := load_model(path)) == graphs_of(model):
                return path, stored
        except UserError:
            continue  # The catalogue logs why.
    return next((path for path in paths if not path.exists()), paths[-1]), None


def save_learnt(person: str, model: Model, base: Model, source: LearntFrom) -> Path:
    """Stores the blocks that `model` has and `base` lacks, beside those that are stored already.

    It enrols a new person, and blocks on the disk. After a crash or a power cut, the file holds
    the old model or the new one. If it cannot be written, this raises `UserError`.
    """
    with _WRITING:
        names = learnt_names(model, None)
        path, stored = find_learnt(enrol(person).name, model, None)
        if stored:
            model, source = merged(stored, base, model), LearntFrom.of(stored) | source
        elif path.exists():
            raise UserError(f"{path} is damaged, or is from a newer cogmeter. Move it away.")
        changes = {
            "name": next(name for name in names if learnt_path(person, name) == path),
            "provenance": {
                **model.manifest.provenance,
                PROVENANCE_KEY: source.model_dump(mode="json"),
            },
        }
        make_private(path.parent)
        write_bundle(replace(model, manifest=model.manifest.model_copy(update=changes)), path)
    return path


def write_bundle(model: Model, path: Path) -> None:
    """Replaces a file in one step by a bundle that is on the disk, for its owner alone."""
    try:
        # A folder of its own is private from the start, and two writers cannot meet in it.
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=path.parent) as folder:
            new = Path(folder) / "partial"
            with open(new, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                file.write(model.as_bytes())
                file.flush()
                os.fsync(file.fileno())
            new.replace(path)
        if sys.platform != "win32":
            descriptor = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
    except OSError as error:
        raise write_failure(path, error) from None


def learnt_files(
    person: str, model_name: str | None = None, *, with_set_aside: bool = True
) -> list[Path]:
    """The bundles of one learnt model, or with None of all, also those that cannot be read."""
    path = learnt_path(person, model_name or "")
    stem = path.stem if model_name else "*"
    patterns = [f"{stem}{SUFFIX}", f"kept/{stem}/*{SUFFIX}"][: 1 + with_set_aside]
    return [found for pattern in patterns for found in sorted(path.parent.glob(pattern))]


def erase_learnt(person: str, model_name: str | None = None) -> None:
    """Removes for good what `learnt_files` lists. Raises `UserError` if a file stays."""
    path = learnt_path(person, model_name or "")
    folder = path.parent / "kept" / path.stem if model_name else path.parent
    _remove([folder] if folder.exists() else [], [path])


def erase_learnt_from(person: str, calibrated_name: str) -> None:
    """Removes all that a calibration's model has learnt, also files that cannot be read."""
    folder, pattern = folder_of(person) / "learnt", f"{glob.escape(calibrated_name)}-*"
    _remove(list(folder.glob(f"kept/{pattern}")), list(folder.glob(pattern)))


def _remove(folders: list[Path], files: list[Path]) -> None:
    with _WRITING:
        remove_folders(folders)
        for path in files:
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                raise UserError(
                    f"Cannot remove {path}: {error.strerror}. Remove it yourself."
                ) from None
