"""`cogmeter import-model`."""

import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from cogmeter.cli.options import comma_separated
from cogmeter.cli.output_files import check_output
from cogmeter.errors import UserError

log = logging.getLogger(__name__)


class Scale(StrEnum):
    microvolts = "microvolts"
    volts = "volts"
    standardised = "standardised"


class Outputs(StrEnum):
    auto = "auto"
    logits = "logits"
    probabilities = "probabilities"


def import_model(
    file: Annotated[
        Path, typer.Argument(metavar="NET.onnx", help="It takes (batch, channels, samples).")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE.cogmodel")],
    channels: Annotated[str, typer.Option(metavar="A,B", help="Its electrodes, in its order.")],
    rate: Annotated[float, typer.Option(metavar="HZ", help="Its rate. The signal is resampled.")],
    window_seconds: Annotated[float, typer.Option(metavar="N", help="The length of its input.")],
    band: Annotated[str, typer.Option(metavar="LOW,HIGH", help="A causal band-pass, in Hz.")],
    classes: Annotated[
        str, typer.Option(metavar="low,high", help="Its outputs in order, the lowest load first.")
    ],
    scale: Annotated[
        Scale, typer.Option(help="Standardised is for each electrode in each window.")
    ] = Scale.microvolts,
    start_seconds: Annotated[
        float | None,
        typer.Option(metavar="N", help="For ERPs: the window starts this long after a marker."),
    ] = None,
    events: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="For ERPs: the markers.", show_default="the classes"),
    ] = None,
    outputs: Annotated[Outputs, typer.Option(help="What the network gives.")] = Outputs.auto,
    name: Annotated[
        str | None, typer.Option(help="`model` in its messages.", show_default="the bundle's")
    ] = None,
    note: Annotated[
        list[str] | None, typer.Option(help="Credit or a known limit, for the card. Repeatable.")
    ] = None,
) -> None:
    """Make a model of your own ONNX network, and print its card."""
    from cogmeter.models.bundle import SUFFIX
    from cogmeter.models.card import card
    from cogmeter.training.import_model import import_model as wrap
    from cogmeter.training.raw_windows import WindowSpec

    check_output(output, (SUFFIX,), file)
    try:
        low_hz, high_hz = map(float, band.split(","))
    except ValueError:
        raise UserError(f"cannot read --band {band[:40]!r}. Write it as in --band 1,40.") from None
    electrodes, band_hz = comma_separated(channels) or (), (low_hz, high_hz)
    model = wrap(
        file,
        WindowSpec(electrodes, rate, window_seconds, band_hz, scale.value, start_seconds),
        comma_separated(classes) or (),
        events=comma_separated(events),
        outputs=outputs.value,
        name=name or output.stem,
        notes=note or (),
    )
    model.save(output)
    print(card(model.manifest), end="")
    log.info("Wrote %s.", output)
