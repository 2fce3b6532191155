"""What `--help` shows beside each option: a word for its value, and never a Python type."""

from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

_VALUE_WORDS = {"<str>": "TEXT", "<list[str]>": "TEXT", "<path>": "PATH"}
_NUMBER_TYPES = ("<int>", "<int range>", "<float>", "<float range>")


def _name_values(parameters: list[Any], ctx: Any) -> list[Any]:
    """Typer would show `<str>`, and `<bool>` as if a switch took a value."""
    for parameter in parameters:
        if not hasattr(parameter, "display_type_rich"):  # Older releases show words already.
            continue
        if parameter.param_type_name == "argument":  # Its name says what it is.
            parameter.display_type_rich = lambda ctx: None
        elif parameter.is_flag:
            parameter.metavar = " "
        elif parameter.metavar is None and (shown := parameter.display_type_rich(ctx)):
            word = "N" if shown in _NUMBER_TYPES else _VALUE_WORDS.get(shown)
            parameter.metavar = word or shown.strip("<>")
    return parameters


class PlainCommand(TyperCommand):
    """A command whose help shows no Python types."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _name_values(super().get_params(ctx), ctx)


class _PlainGroup(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _name_values(super().get_params(ctx), ctx)


def use_plain_help(app: typer.Typer) -> None:
    """Keep Python's types out of the help of an app, and of the commands that it has so far.

    Its groups are included. A command with a class of its own keeps that.
    """
    app.info.cls = _PlainGroup
    for command in app.registered_commands:
        if command.cls in (None, TyperCommand):
            command.cls = PlainCommand
    for group in app.registered_groups:
        if group.typer_instance:
            use_plain_help(group.typer_instance)
