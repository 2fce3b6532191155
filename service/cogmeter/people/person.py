"""People: their names, their folders under the data folder, and erasing what is theirs.

A name is untrusted text, so a folder is named by its digest::

    people/v1/<id>/person.json
    people/v1/<id>/calibrations/<calibration id>/
    people/v1/<id>/learnt/
"""

import csv
import json
import logging
import shutil
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from cogmeter.errors import UserError
from cogmeter.folders import data_dir, make_private, write_private
from cogmeter.models.manifest import PersonRef

log = logging.getLogger(__name__)

LONGEST_NAME = 60
_DIRECTION_CODES = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


_LAYOUT = "v1"
_FILE = "person.json"


def clean_name(typed: str) -> str:
    """Normalises a name's Unicode form and spacing. Raises `UserError` if it cannot be one."""
    name = " ".join(unicodedata.normalize("NFC", typed).split())
    has_codes = any(
        unicodedata.category(each) in ("Cc", "Cs")
        or unicodedata.bidirectional(each) in _DIRECTION_CODES
        for each in name
    )
    if has_codes or len(name) > LONGEST_NAME or not any(map(str.isalnum, name)):
        raise UserError(
            f"That cannot be a name. Give up to {LONGEST_NAME} printable characters, "
            "with at least one letter or digit."
        )
    return name


def person_id(name: str) -> str:
    """The 16 hexadecimal digits under which a person is stored, in folders, history and models.

    It is a digest, so that no name is a path, and `Ann` and `ann` are one person on every system.
    """
    return PersonRef.digest(clean_name(name))


@dataclass(frozen=True)
class Person:
    """Somebody who has a folder, for their calibrations and learnt models."""

    name: str
    folder: Path

    @property
    def id(self) -> str:
        return self.folder.name


def folder_of(name: str) -> Path:
    """Where a person's calibrations and learnt models are kept. It may not exist."""
    return _root() / person_id(name)


def find(name: str) -> Person | None:
    """None if the person is unknown, or their file cannot be read."""
    return _read(folder_of(name))


def enrol(name: str) -> Person:
    """Finds a person, or makes their folder. The spelling of the first call is kept."""
    if known := find(name):
        return known
    person = Person(clean_name(name), make_private(folder_of(name)))
    write_private(person.folder / _FILE, json.dumps({"name": person.name}))
    return person


def everyone() -> list[Person]:
    """All people whose folder can be read, sorted by name."""
    found = (_read(path.parent) for path in _root().glob(f"*/{_FILE}"))
    return sorted(filter(None, found), key=lambda person: person.name.casefold())


def _root() -> Path:
    return data_dir() / "people" / _LAYOUT


def _read(folder: Path) -> Person | None:
    try:
        return Person(clean_name(json.loads((folder / _FILE).read_bytes())["name"]), folder)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, KeyError, TypeError, UserError) as error:
        log.warning("Skipping %s, which cannot be read: %r", folder / _FILE, error)
        return None


# Erasure: finding and removing the files that belong to one person.

OUT_OF_REACH = (
    "messages already delivered, which the broker may have queued and other programs may keep",
    "recordings and models outside the data folder, such as those of --record and train",
    "reports, exports and backups",
    "blocks that the disk has freed but not overwritten; disk encryption protects those",
)
"""What erasing a person cannot remove. The command lists it."""


def recorded_runs(person: str) -> list[Path]:
    """The folders of the stimulus runs whose manifests name a person. They are outside theirs."""
    return [run for run in _runs() if person_id(person) in _subjects(run)]


def unattributed_files() -> list[Path]:
    """Runs that name nobody, and models that were copied in: they may be anybody's."""
    homes = {data_dir() / "people", *_runs()}
    models = [x for x in data_dir().rglob("*.cogmodel") if homes.isdisjoint(x.parents)]
    return [run for run in _runs() if not _subjects(run)] + sorted(models)


def remove_folders(folders: Iterable[Path]) -> None:
    """Deletes folders for good, in order. Raises `UserError` at a file that cannot be removed.

    A symbolic link is removed without its target, which is not cogmeter's.
    """
    for folder in folders:
        try:
            if folder.is_symlink():
                folder.unlink()
            else:
                shutil.rmtree(folder)
        except OSError as error:
            raise UserError(
                f"Cannot remove {error.filename or folder}: {error.strerror}. Stop cogmeter and "
                "any program that has it open, and erase again."
            ) from None


def _runs() -> list[Path]:
    return sorted(path for path in (data_dir() / "oddball").glob("*") if path.is_dir())


def _subjects(run: Path) -> set[str]:
    found = set()
    for manifest in run.glob("*.csv"):
        try:
            with manifest.open(encoding="utf-8-sig", newline="") as file:
                found |= {person_id(row.get("subject") or "") for row in csv.DictReader(file)}
        except (OSError, ValueError, csv.Error, UserError):
            continue  # If no other manifest names anybody, the run is listed as unattributed.
    return found
