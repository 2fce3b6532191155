"""The one check on every file that a command is asked to write.

A recording can have any name and almost any content, so the check does not try to know one. It
knows what the commands write, and lets them replace only that.
"""

import json
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from cogmeter.errors import UserError

_JSON_KEYS = {"conditions", "recipes"}
"""What `report` and `evaluate` write has one of these, and no stored file or sidecar does."""
_OWN_PAGE = (
    rb'<!doctype html>\s*<html lang="en">\s*<head>\s*(<meta [^>]*>\s*)*'
    rb'<meta http-equiv="Content-Security-Policy" content="default-src [^>]*>\s*'
    rb"<title>(Workload report:|Evaluation of|(Resting )?EEG at home:) "
)
"""How the pages of `report`, `evaluate` and `history report` begin, in every release."""


def check_output(path: Path, suffixes: tuple[str, ...], *inputs: str | Path | None) -> None:
    """Refuses an output path before any slow work is done.

    It must have one of the `suffixes`, of which the usual one is first, and a writable folder. An
    existing file must be an earlier output, and none of the command's `inputs`. A manifest among
    those stands for the files that it lists too. Whatever names no file is passed over.
    """
    if path.suffix.lower() not in suffixes:
        raise UserError(f"the name {path} must end in {suffixes[0]}: {path.stem}{suffixes[0]}")
    try:
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise UserError(f"cannot write {path}. Name a file in a folder that you can write to.")
        if not path.is_file():
            return
        if any(_is_same_file(path, each) for each in _with_listed_files(inputs)):
            raise UserError(
                f"{path} is an input of this command, and would be replaced. Name another file."
            )
        what, is_output = _OUTPUTS[suffixes[0]]
        if path.stat().st_size and not is_output(path):
            raise UserError(
                f"{path} exists and is not {what}. It may be a recording, a manifest or your "
                "own work, so it was left as it is. Name another file."
            )
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}. Name another file.") from None


def _is_same_file(path: Path, other: Path) -> bool:
    try:
        return path.samefile(other)
    except (OSError, ValueError):
        return False


def _with_listed_files(inputs: tuple[str | Path | None, ...]) -> Iterator[Path]:
    from cogmeter.training.datasets.manifest import read_manifest

    for name in filter(None, inputs):
        yield (path := Path(os.path.expanduser(name)))  # noqa: PTH111 (Path's can raise.)
        with suppress(UserError):  # It is no manifest, or the command will say what is wrong.
            if path.is_file():  # A pipe can be read only once.
                yield from (row.path for row in read_manifest(path))


def _begins(pattern: bytes) -> Callable[[Path], bool]:
    def matches(path: Path) -> bool:
        with path.open("rb") as file:
            return bool(re.match(rb"(?i)(\xef\xbb\xbf)?\s*" + pattern, file.read(1024)))

    return matches


def _is_figures(path: Path) -> bool:
    try:
        return _begins(rb"\{")(path) and bool(_JSON_KEYS & json.loads(path.read_bytes()).keys())
    except (ValueError, RecursionError):
        return False


def _is_bundle(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "manifest.json" in archive.namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return False


_OUTPUTS: dict[str, tuple[str, Callable[[Path], bool]]] = {
    ".html": ("a page that cogmeter wrote", _begins(_OWN_PAGE)),
    ".json": ("the figures of an earlier report or evaluation", _is_figures),
    ".csv": ("an export of a history", _begins(rb"person,time,kind,sitting_id,")),
    ".cogmodel": ("a bundle", _is_bundle),
}
