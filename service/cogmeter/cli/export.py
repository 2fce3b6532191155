"""`cogmeter export`: a recording and its estimates as BIDS."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cogmeter.cli import options

if TYPE_CHECKING:
    from cogmeter.review.playback import PlaybackOptions

log = logging.getLogger(__name__)


@options.with_playback_options
def export(
    file: Annotated[Path, typer.Argument(help="A recording.", show_default=False)],
    bids: Annotated[
        Path, typer.Option(metavar="DIR", help="A new folder, or a dataset to add to.")
    ],
    subject: Annotated[str, typer.Option(metavar="LABEL", help="A code, not a name.")] = "01",
    session: Annotated[str | None, typer.Option(metavar="LABEL", show_default="none")] = None,
    task: Annotated[str, typer.Option(metavar="LABEL")] = "workload",
    *,
    chosen: "PlaybackOptions",
) -> None:
    """Write a recording as BIDS, with its markers as events and its load as a derivative."""
    from cogmeter.review.bids import BidsTarget, write_bids
    from cogmeter.review.events import sidecar_events
    from cogmeter.review.export import estimate_rows
    from cogmeter.review.playback import Playback
    from cogmeter.sources.live import printable

    target = BidsTarget(
        bids,
        subject.removeprefix("sub-"),
        session and session.removeprefix("ses-"),
        task.removeprefix("task-"),
    )
    target.check()
    playback = Playback(file, chosen)
    markers, rules = playback.recording.markers, playback.label_rules
    rows = estimate_rows(playback.messages(), markers, rules, playback.conditions)
    mains_hz = chosen.mains_hz or playback.recording.mains_hz
    sidecar = sidecar_events(playback.recording)
    for note in (x for x in sidecar.notes if x not in sidecar.plain_notes):
        log.warning("%s", printable(note))
    measures = sidecar.measures | playback.table.measures
    log.info("Wrote %s.", write_bids(target, playback.recording, rows, mains_hz, measures))
