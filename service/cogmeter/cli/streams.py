"""`cogmeter streams`: what is on LSL, and whether it can be scored."""

import sys
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from cogmeter.cli.options import Montage, Profile, Rate
from cogmeter.errors import UserError

if TYPE_CHECKING:
    from cogmeter.eeg import Chunk
    from cogmeter.sources.lsl.discovery import FoundStream
    from cogmeter.sources.lsl.reader import StreamPlan

_UNWRAPPED_WIDTH = 10_000
_NOTABLE_LOSS = 0.03
_SILENT_S = 2.5
_PROBE_S = 5.5
"""Long enough to measure the rate of a stream that sends once a second."""


def streams(
    wait: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long to look. Raise it on a slow network.")
    ] = 1.5,
    profile: Profile = None,
    montage: Montage = None,
    rate: Rate = None,
) -> None:
    """List LSL streams, how each is read, and what is wrong with any."""
    from concurrent.futures import ThreadPoolExecutor

    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    from cogmeter.sources.channel_plan import check_choices
    from cogmeter.sources.live import printable
    from cogmeter.sources.lsl.discovery import explain_absence, list_streams

    if not 0 < wait <= 60:
        raise UserError(f"--wait {wait:g} is out of range. Give up to 60 seconds, and more than 0.")
    check_choices(profile, montage)
    found = list_streams(wait)
    if not found:
        print(explain_absence())
        return

    headings = ("Name", "Type", "Channels", "Rate", "Host", "Profile", "State")
    table = Table(*(Column(each, overflow="fold") for each in headings), box=None, pad_edge=False)
    advice = []
    with ThreadPoolExecutor(max_workers=16) as pool:
        assessments = list(
            pool.map(lambda stream: _assess(stream, found, profile, montage, rate), found)
        )
    for stream, (device, state, remarks) in zip(found, assessments, strict=True):
        description = stream.description
        if state in ("ready", "silent") and sum(other.name == stream.name for other in found) > 1:
            remarks += (f"Its name is shared. Its source id is {description.source_id!r}.",)
        declared = f"{description.rate_hz:g} Hz" if description.rate_hz else "irregular"
        cells = (
            stream.name,
            description.type,
            str(description.channel_count),
            declared,
            stream.host,
        )
        table.add_row(*(Text(printable(cell)) for cell in (*cells, device, state)))
        advice += [printable(f"{stream.name}: {remark}") for remark in remarks]

    console = Console(width=None if sys.stdout.isatty() else _UNWRAPPED_WIDTH)
    console.print(table)
    if advice:
        print("", *advice, sep="\n")


def _assess(
    stream: "FoundStream",
    visible: Sequence["FoundStream"],
    profile: str | None,
    montage: str | None,
    rate_hz: float | None,
) -> tuple[str, str, tuple[str, ...]]:
    """The profile's name, the state in a word or two, and how the stream is read."""
    from cogmeter.sources.lsl.discovery import NO_ANSWER
    from cogmeter.sources.lsl.reader import plan_stream
    from cogmeter.sources.profiles import load_profile, match_profile

    if stream.size_error:
        return "-", "not usable", (stream.size_error,)
    if not stream.answered:
        return "-", "no answer", (f"It {NO_ANSWER}",)
    if not stream.is_eeg:
        return "-", "not EEG", ()
    device = "-"
    try:
        device = (load_profile(profile) if profile else match_profile(stream.description)).name
        plan = plan_stream(stream, profile, montage, rate_hz)
    except UserError as error:
        return device, "not usable", (str(error),)
    electrodes = plan.info.channels
    facts = (
        f"{len(electrodes)} electrodes: {' '.join(electrodes)}.",
        _markers(stream, visible, plan),
    )
    if stream.is_replay:  # Its scale is known, and `replay --wait` would take us for its consumer.
        return plan.info.device, "ready", facts + plan.notes
    state, remarks = _probe(stream, plan, profile, montage, rate_hz)
    return plan.info.device, state, facts + remarks


def _markers(stream: "FoundStream", visible: Sequence["FoundStream"], plan: "StreamPlan") -> str:
    from cogmeter.sources.lsl import marker_choice

    patterns = plan.marker_rules.streams
    first = marker_choice.choose_marker_stream(visible, None, stream, patterns)
    second = marker_choice.choose_second_stream(visible, first.stream, stream, patterns)
    triggers = plan.channels.triggers if plan.channels else ()
    facts = [f"Trigger channels: {', '.join(label for _, label in triggers) or 'none'}."]
    if first.stream is None:
        facts.append(first.why or "Marker stream: none.")
    facts += [f"Marker stream: {x.stream.name!r} ({x.why})." for x in (first, second) if x.stream]
    if second.unread:
        facts.append(marker_choice.unread_note([repr(each.name) for each in second.unread]))
    return " ".join(facts)


def _probe(
    stream: "FoundStream",
    plan: "StreamPlan",
    profile: str | None,
    montage: str | None,
    rate_hz: float | None,
) -> tuple[str, tuple[str, ...]]:
    """What only the samples can tell: whether there are any, and their true rate and scale."""
    import numpy as np

    from cogmeter.sources.live import StreamLost
    from cogmeter.sources.lsl.reader import EegReader
    from cogmeter.sources.scale import SCALE_CHECK_S, amplitude_uv, doubt_scale

    chunks: list[Chunk] = []
    n_received = 0
    try:
        with EegReader(stream, profile, montage, rate_hz) as reader:
            # Opening takes seconds where no rate is declared, and that is not silence.
            watch, began_s = reader.rate_watch, time.monotonic()
            # The second of two seconds has been through the check of the scale.
            while watch.is_starting or n_received <= 2 * SCALE_CHECK_S * reader.info.rate_hz:
                limit_s = _PROBE_S if chunks or watch.is_holding else _SILENT_S
                if time.monotonic() > began_s + limit_s:
                    break
                if chunk := reader.read(round(reader.info.rate_hz / 4), 0.3):
                    chunks.append(chunk)
                    n_received += len(chunk.times_s)
    except StreamLost as error:
        return "no answer" if stream.description.rate_hz else "no rate", (*plan.notes, str(error))
    unsteady = "Its timestamps do not show a steady rate. Check the amplifier's radio link."
    if not chunks and watch.is_holding:
        return "unsteady", (*reader.notes, unsteady)
    if not chunks:
        silent = "It sends no samples. Check that the amplifier is on and acquiring."
        return "silent", (*reader.notes, silent)

    used_hz, declared_hz = reader.info.rate_hz, stream.description.rate_hz
    samples_uv, times_s = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
    samples_uv = samples_uv[-round(SCALE_CHECK_S * used_hz) :, : len(reader.info.channels)]
    declared = f"{declared_hz:g} Hz" if declared_hz else "none"
    rate = f"Rate: {declared} declared, {reader.measured_rate_hz:.1f} Hz measured."
    if (lost := 1 - (len(times_s) - 1) / max(np.ptp(times_s) * used_hz, 1)) > _NOTABLE_LOSS:
        rate += f" About {lost:.0%} of its samples are lost. Check the amplifier's radio link."
    found_uv = amplitude_uv(samples_uv, used_hz)
    factors = np.unique(plan.channels.uv_per_unit if plan.channels else 1.0)
    factors = factors * (reader.rescaling.factor if reader.rescaling else 1.0)
    scale = f"Scale: one unit is {' or '.join(f'{x:g}' for x in factors)} µV, and the electrodes "
    scale += f"move by about {found_uv:.3g} µV." if found_uv else "are constant."
    doubt = reader.rescaling.note if reader.rescaling else doubt_scale(samples_uv, used_hz)
    return "ready", (rate, scale, *reader.notes, *([doubt] if doubt else []))
