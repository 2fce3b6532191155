"""The `cogmeter` command: its subcommands, logging and exit status."""

import io
import logging
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from cogmeter.cli.demo import demo
from cogmeter.cli.doctor import doctor
from cogmeter.cli.export import export
from cogmeter.cli.file_arguments import expand_file_arguments
from cogmeter.cli.help_text import use_plain_help
from cogmeter.cli.history import history
from cogmeter.cli.history_care import add_care_commands
from cogmeter.cli.hub import hub
from cogmeter.cli.import_model import import_model
from cogmeter.cli.inspect import inspect
from cogmeter.cli.learnt import learnt
from cogmeter.cli.replay import replay
from cogmeter.cli.report import report
from cogmeter.cli.run import RunCommand, run
from cogmeter.cli.score import score
from cogmeter.cli.streams import streams
from cogmeter.cli.training import card, evaluate, train
from cogmeter.errors import UserError
from cogmeter.process.log_context import HeadsetFormatter
from cogmeter.process.native import is_loader_failure, load_error
from cogmeter.process.output_queue import queue_standard_error, queue_standard_output
from cogmeter.process.stopping import (
    LIVE_COMMANDS,
    command_name,
    exit_on_signal,
    interrupt_on_signal,
    stopped_status,
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(demo)
app.command()(doctor)
app.command()(streams)
app.command()(replay)
app.command(cls=RunCommand)(run)
app.command()(hub)
app.command()(inspect)
app.command()(score)
app.command()(report)
app.command()(export)
app.command()(train)
app.command()(import_model)
app.command()(evaluate)
app.command()(card)
add_care_commands(history)
app.add_typer(history, name="history")
app.add_typer(learnt, name="learnt")
expand_file_arguments(app)
use_plain_help(app)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cogmeter {version('cogmeter')}")
        raise typer.Exit


@app.callback()
def _common(
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log details.")] = False,
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Mental workload from live EEG: LSL in, MQTT and LSL out."""
    handler = logging.StreamHandler()
    handler.setFormatter(HeadsetFormatter("%(asctime)s %(levelname)s %(message)s", "%H:%M:%S"))
    logging.basicConfig(handlers=[handler])
    logging.getLogger("cogmeter").setLevel(logging.DEBUG if verbose else logging.INFO)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A Windows code page cannot show every name. Standard error does this by itself.
        sys.stdout.reconfigure(errors="backslashreplace")
    command = command_name(sys.argv[1:])
    exit_on_signal()
    signals: list[int] = []
    if command in LIVE_COMMANDS:
        queue_standard_error()
    if command == "demo":
        queue_standard_output()
    try:
        if command not in LIVE_COMMANDS:
            signals = interrupt_on_signal()
        app(prog_name="cogmeter", windows_expand_args=False)
    except BaseException as error:
        if signals:  # A library can turn the interruption into any error, and Typer into an exit.
            sys.exit(stopped_status(signals[0]))
        if isinstance(error, ImportError) and is_loader_failure(error):
            error = load_error(error, f"The module {error.name or 'of a library'}")
        if not isinstance(error, UserError):
            raise
        print(f"cogmeter: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        if command not in LIVE_COMMANDS:
            exit_on_signal()
