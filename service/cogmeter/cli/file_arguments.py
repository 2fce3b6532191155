"""`~` and wildcards in the arguments that name files, and in no others.

Windows' shells leave both to the program. Typer would expand every argument there, and so change
a marker, a topic or a name.
"""

import functools
import glob
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer

from cogmeter.errors import UserError

_INPUTS = ("file", "files", "manifest", "replay")
"""The parameters in which `*` and `?` look for files."""


def expand_file_arguments(app: typer.Typer) -> None:
    """Make the commands that an app has so far, and those of its groups, expand their paths."""
    for command in app.registered_commands:
        if command.callback:
            command.callback = _expanding(command.callback)
    for group in app.registered_groups:
        if group.typer_instance:
            expand_file_arguments(group.typer_instance)


def _expanding(command: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(command)
    def call(**arguments: Any) -> Any:
        return command(**{name: _expand(name, value) for name, value in arguments.items()})

    return call


def _expand(name: str, value: object) -> object:
    if isinstance(value, list):
        return [match for each in value for match in _matches(name, each)]
    first, *others = _matches(name, value)
    if others:
        raise UserError(f"{value} matches {len(others) + 1} files. Name one, such as {first}.")
    return first


def _matches(name: str, value: object) -> list[object]:
    if name == "model" and isinstance(value, str):  # A name, or a file.
        return [os.path.expanduser(value)]  # noqa: PTH111 (Path's can raise.)
    if not isinstance(value, Path) or os.path.lexists(value):
        return [value]
    path = os.path.expanduser(value)  # noqa: PTH111
    if name in _INPUTS and not os.path.lexists(path):
        # To Windows a bracket is an ordinary character, and recordings' names have them.
        found = glob.glob(path.replace("[", "[[]"), recursive=True)  # noqa: PTH207
        return [Path(each) for each in sorted(found) or [path]]
    return [Path(path)]
