"""`cogmeter report`: recordings reviewed on one page."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cogmeter.cli import options
from cogmeter.cli.output_files import check_output

if TYPE_CHECKING:
    from cogmeter.review.playback import PlaybackOptions

log = logging.getLogger(__name__)


@options.with_playback_options
def report(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="One recording or several, a manifest, or a folder.",
            show_default=False,
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="PAGE.html", help="The page to write.")
    ],
    json_path: Annotated[
        Path | None, typer.Option("--json", metavar="FILE", help="Write the figures here too.")
    ] = None,
    *,
    chosen: "PlaybackOptions",
    condition: options.Condition = None,
    for_console: Annotated[bool, typer.Option("--for-console", hidden=True)] = False,
) -> None:
    """Review a session on one page: load over time, and how the conditions differ."""
    from cogmeter.review.page import write_report

    inputs = (*files, *map(str, chosen.models), chosen.profile, chosen.events)
    check_output(output, (".html", ".htm"), *inputs)
    if json_path:
        check_output(json_path, (".json",), *inputs)
    figures = write_report(
        files, chosen, output, json_path, condition or (), for_console=for_console
    )
    if figures["grouping"]:
        log.info("%s", figures["grouping"])
    for sentence in figures["findings"]:
        print(sentence)
    for sentence in figures["warnings"]:
        log.warning("%s", sentence)
    log.info("Wrote %s.", output)
