"""`cogmeter score`: a recording through the live pipeline, with its estimates as JSON or CSV."""

import json
import sys
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cogmeter.cli import options
from cogmeter.errors import UserError
from cogmeter.kinds import timing_of

if TYPE_CHECKING:
    from cogmeter.review.playback import PlaybackOptions


class Format(StrEnum):
    JSON = "json"
    CSV = "csv"


@options.with_playback_options
def score(
    file: Annotated[Path, typer.Argument(help="A recording.", show_default=False)],
    *,
    chosen: "PlaybackOptions",
    features: options.Features = None,
    feature_bands: options.FeatureBands = None,
    feature_window_seconds: options.FeatureWindowSeconds = None,
    feature_extras: options.FeatureExtras = None,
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
    from cogmeter.review.export import csv_table, write_csv
    from cogmeter.review.playback import Playback

    if quality and output_format == Format.CSV:
        raise UserError("--quality has no place in CSV. Leave it out, or give --format json.")
    if condition and output_format != Format.CSV:
        raise UserError("--condition fills a column of the CSV. Add --format csv, or leave it out.")
    chosen = replace(
        chosen,
        features=features,
        feature_bands=feature_bands,
        feature_window_seconds=feature_window_seconds,
        feature_extras=feature_extras or (),
    )
    playback = Playback(file, chosen)
    # On a terminal, the estimates themselves show the progress.
    messages = playback.messages(progress=not sys.stdout.isatty())
    if output_format == Format.CSV:
        playback.warn_of_absent(condition or ())
        write_csv(csv_table(playback, messages, condition or ()), sys.stdout.buffer)
        return
    for message in messages:
        if quality or timing_of(message):
            print(json.dumps(message, allow_nan=False))
