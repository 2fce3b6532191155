"""`cogmeter score`: a recording through the live pipeline, with its estimates as JSON or CSV."""

import json
import logging
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cogmeter.cli import options
from cogmeter.errors import UserError
from cogmeter.kinds import KINDS, timing_of

if TYPE_CHECKING:
    from cogmeter.review.playback import PlaybackOptions

log = logging.getLogger(__name__)


class Format(StrEnum):
    JSON = "json"
    CSV = "csv"


@options.with_playback_options
def score(
    file: Annotated[Path, typer.Argument(help="A recording.", show_default=False)],
    *,
    chosen: "PlaybackOptions",
    quality: Annotated[
        bool, typer.Option("--quality", help="Print the per-electrode quality reports too.")
    ] = False,
    output_format: Annotated[
        Format,
        typer.Option("--format", help="JSON Lines, or a CSV row for each workload estimate."),
    ] = Format.JSON,
    condition: options.Condition = None,
) -> None:
    """Run a recording through the daemon's pipeline, and print its estimates as JSON or CSV."""
    from cogmeter.review.conditions import absent_warning
    from cogmeter.review.export import write_csv
    from cogmeter.review.playback import Playback

    if quality and output_format == Format.CSV:
        raise UserError("--quality has no place in CSV. Leave it out, or give --format json.")
    if condition and output_format != Format.CSV:
        raise UserError("--condition fills a column of the CSV. Add --format csv, or leave it out.")
    playback = Playback(file, chosen)
    # On a terminal, the estimates themselves show the progress.
    messages = playback.messages(progress=not sys.stdout.isatty())
    if output_format == Format.CSV:
        if not any(KINDS[x.kind].measures_load for x in playback.pipeline.models):
            raise UserError(
                "CSV holds workload estimates, and no workload model runs. Add --model workload, "
                "or give --format json."
            )
        markers = playback.recording.markers
        if warning := absent_warning(condition or (), (x.text for x in markers)):
            log.warning("%s", warning)
        write_csv(messages, markers, playback.label_rules, sys.stdout.buffer, condition or ())
        return
    for message in messages:
        if quality or timing_of(message):
            print(json.dumps(message, allow_nan=False))
