"""`cogmeter replay`: a recording as live LSL streams."""

import logging
import math
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from cogmeter.cli.options import Montage, Profile, Rate, XdfStream

log = logging.getLogger(__name__)

_DISCOVERY_S = 5.0
"""LSL does not deliver what was sent before a running daemon found the stream."""


def replay(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The recording.")],
    name: Annotated[
        str | None,
        typer.Option("--name", metavar="NAME", help="The stream's name. Default: the file's."),
    ] = None,
    speed: Annotated[float, typer.Option(metavar="X", help="Times real time.")] = 1.0,
    loop: Annotated[bool, typer.Option("--loop", help="Start again at the end.")] = False,
    wait: Annotated[
        bool,
        typer.Option("--wait", help=f"Wait for a consumer however long, not {_DISCOVERY_S:g} s."),
    ] = False,
    profile: Profile = None,
    montage: Montage = None,
    stream: XdfStream = None,
    rate: Rate = None,
) -> None:
    """Play a recording as the LSL streams NAME (microvolts) and NAME-markers."""
    from cogmeter.daemon.service import run_until_signalled
    from cogmeter.sources.channel_plan import UNNAMED, MontageNeeded
    from cogmeter.sources.live import printable
    from cogmeter.sources.lsl.player import Player
    from cogmeter.sources.recordings import open_recording

    # Outside the event loop, so that Ctrl-C need not wait for a long file to be read.
    try:
        recording = open_recording(file, profile, montage, stream=stream, rate_hz=rate)
    except MontageNeeded as error:
        log.warning("%s Or name them in the console's Fit check.", printable(str(error)))
        recording = open_recording(file, profile, UNNAMED, stream=stream, rate_hz=rate)
    for note in recording.notes:
        log.warning("%s", printable(note))
    offered = file.stem if name is None else name

    async def play() -> None:
        with Player(offered, recording.info, speed=speed) as player:
            log.info(
                "Offering %r: %d channels at %g Hz, %.0f s, %d markers",
                offered,
                len(recording.info.channels),
                recording.info.rate_hz,
                recording.duration_s,
                len(recording.markers),
            )
            if wait:
                log.info("Waiting for a consumer")
            longest_s = math.inf if wait else _DISCOVERY_S
            await player.in_thread(lambda: player.wait_for_consumer(longest_s))
            chunks = partial(recording.chunks, contact=True)
            await player.in_thread(lambda: player.play(chunks, recording.markers, loop=loop))
            log.info("The recording has ended.")

    run_until_signalled(play())
