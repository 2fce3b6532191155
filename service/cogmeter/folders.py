"""Finds the shipped files and the user's data folder, and writes files for their owner alone."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from platformdirs import user_data_path

from cogmeter.errors import UserError

DATA_DIR_VARIABLE = "COGMETER_DATA_DIR"
_PACKAGE = Path(__file__).resolve().parent


def shipped_folder(name: Literal["models", "device_profiles"]) -> Path:
    """Find files that come with cogmeter, in the installed package or at the top of a checkout."""
    installed = _PACKAGE / "data" / name
    return installed if installed.is_dir() else _PACKAGE.parents[1] / name


def data_dir() -> Path:
    """The user's data folder, which may not exist yet."""
    if named := os.environ.get(DATA_DIR_VARIABLE):
        return Path(named).expanduser().absolute()
    return user_data_path("cogmeter", appauthor=False)


def make_private(folder: Path) -> Path:
    """Create a folder and the parents that it lacks, each for its owner alone, and return it.

    A folder that exists keeps its permissions. Raises `UserError` if it cannot be created.
    """
    try:
        for each in (*reversed(folder.parents), folder):
            if not each.is_dir():
                each.mkdir(mode=0o700, exist_ok=True)
    except OSError as error:
        raise _unwritable(folder, error) from None
    return folder


def write_private(path: Path, text: str) -> None:
    """Replace a file in one step, so that a crash leaves the old text or the new.

    It is stored as UTF-8 for its owner alone, in a folder that exists. May raise `UserError`.
    """
    partial = path.with_name(f"{path.name}.partial")
    try:
        with open(partial, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(text.encode())
        partial.replace(path)
    except OSError as error:
        raise _unwritable(path, error) from None


@contextmanager
def temporary_data_dir() -> Iterator[Path]:
    """Point this process and its children at an empty folder, which is deleted afterwards."""
    previous = os.environ.get(DATA_DIR_VARIABLE)
    with tempfile.TemporaryDirectory(prefix="cogmeter-", ignore_cleanup_errors=True) as folder:
        os.environ[DATA_DIR_VARIABLE] = folder
        try:
            yield Path(folder)
        finally:
            if previous is None:
                del os.environ[DATA_DIR_VARIABLE]
            else:
                os.environ[DATA_DIR_VARIABLE] = previous


def _unwritable(path: Path, error: OSError) -> UserError:
    return UserError(
        f"Cannot write to {path}: {error.strerror}. Free some space, or set {DATA_DIR_VARIABLE} "
        "to a folder that you can write to."
    )
