"""Options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from cogmeter.errors import UserError

Profile = Annotated[
    str | None,
    typer.Option(metavar="NAME_OR_FILE", help="Device profile.", show_default="matched"),
]
Montage = Annotated[
    str | None,
    typer.Option(help="Electrodes in channel order (Fz,Cz,-,Pz; - skips), or a named layout."),
]
Rate = Annotated[
    float | None,
    typer.Option(
        metavar="HZ",
        help="The sampling rate, for a source that gives none or a wrong one.",
        show_default="declared, or measured",
    ),
]
ManifestFile = Annotated[
    Path, typer.Argument(metavar="MANIFEST", help="CSV: path,subject,session,label,start,stop.")
]
Classes = Annotated[
    str | None, typer.Option(help="The labels to use: the lowest load, or the controls, first.")
]
Channels = Annotated[
    str | None, typer.Option(help="Use only these electrodes (Fz,Cz,Pz), as if there were no more.")
]
Pool = Annotated[
    bool, typer.Option("--pool", help="Train a personal model on the other people's data too.")
]
Sensitivity = Annotated[
    float | None, typer.Option(help="Set the threshold to catch this share of high load.")
]
Specificity = Annotated[
    float | None, typer.Option(help="Set the threshold to pass this share of low load.")
]
Setting = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="A recipe's setting, such as stop_s=1.5."),
]
Screening = Annotated[
    bool,
    typer.Option(
        "--screening", help="Give a resting model's probabilities: research, not a diagnosis."
    ),
]
Label = Annotated[
    list[str] | None,
    typer.Option(
        metavar="MARKER=LEVEL",
        help="This marker begins a block of this load: low, medium, high, or from 0 to 1. With "
        "none it ends one, and with LEVEL/last/60 it rates the last 60 s. Repeatable.",
        show_default=False,
    ),
]
Condition = Annotated[
    list[str] | None,
    typer.Option(
        metavar="MARKER",
        help="Only these markers begin a condition. Repeatable.",
        show_default="all but labels and stimuli",
    ),
]
Learn = Annotated[
    bool, typer.Option("--learn", help="Adapt the workload model as each labelled block ends.")
]
WindowSeconds = Annotated[
    float | None,
    typer.Option(
        metavar="N",
        help="A flat window for the load, 2 to 10. Shorter follows sooner, and errs more.",
        show_default="the model's",
    ),
]
Features = Annotated[
    bool | None,
    typer.Option(
        "--features/--no-features",
        help="Give band power by electrode, and indices. With --model none, nothing else.",
        show_default=False,
    ),
]
FeatureBands = Annotated[
    str | None,
    typer.Option(
        metavar="NAME=LOW-HIGH,...",
        help="The features' bands in Hz, as in theta,mu=8-12.",
        show_default="delta to gamma",
    ),
]
FeatureWindowSeconds = Annotated[
    float | None,
    typer.Option(
        metavar="N", help="The features' window, 1 to 30.", show_default="--window-seconds, or 4"
    ),
]
FeatureExtras = Annotated[
    str | None,
    typer.Option(metavar="wsst,covariance", help="Add WSST power or covariances to the features."),
]
XdfStream = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which EEG stream of an XDF file.")
]
MainsHz = Annotated[int | None, typer.Option(help="50 or 60.", show_default="as recorded, or both")]
Jobs = Annotated[int | None, typer.Option(min=1, help="Processes.", show_default="every core")]


def _playback_options(
    model: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME_OR_FILE",
            help="Repeatable.",
            show_default="as recorded, the person's, or workload",
        ),
    ] = None,
    person: Annotated[
        str | None, typer.Option(metavar="NAME", help="The wearer: runs and stores their model.")
    ] = None,
    profile: Profile = None,
    montage: Montage = None,
    stream: XdfStream = None,
    rate: Rate = None,
    baseline_seconds: Annotated[
        float | None,
        typer.Option(
            help="The first usable seconds are taken to be low load.",
            show_default="as recorded, or 60",
        ),
    ] = None,
    window_seconds: WindowSeconds = None,
    fixed_baseline: Annotated[
        bool | None,
        typer.Option(
            "--fixed-baseline/--no-fixed-baseline",
            help="Keep the zero point at the baseline, or track it.",
            show_default="as recorded, or tracked",
        ),
    ] = None,
    events: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A table with the column onset: text gives conditions, and numbers give measures. "
            "{name} stands for each recording's name. --label COLUMN=1..5 labels by a column.",
        ),
    ] = None,
    label: Label = None,
    learn: Annotated[
        bool | None,
        typer.Option(
            "--learn/--no-learn",
            help="Adapt the workload model as each labelled block ends.",
            show_default="as recorded, or off",
        ),
    ] = None,
    mains_hz: MainsHz = None,
    screening: Screening = False,
    ignore_events: Annotated[
        bool,
        typer.Option(
            "--ignore-events", help="Leave out the settings and changes that the daemon recorded."
        ),
    ] = False,
) -> None:
    """The options of `score`, `report` and `export`. Each sets a field of `PlaybackOptions`."""


def with_playback_options(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the playback options, in the place of its keyword parameter `chosen`."""
    group = inspect.signature(_playback_options).parameters
    signature = inspect.Signature(
        [
            each.replace(kind=each.POSITIONAL_OR_KEYWORD)
            for name, own in inspect.signature(command).parameters.items()
            for each in (group.values() if name == "chosen" else [own])
        ]
    )

    def call(*positional: Any, **named: Any) -> None:
        from cogmeter.review.playback import PlaybackOptions  # Slow, and `--help` needs none of it.

        bound = signature.bind(*positional, **named)
        bound.apply_defaults()
        given = {name: bound.arguments.pop(name) for name in group}
        command(**bound.arguments, chosen=PlaybackOptions.by_option_names(**given))

    # Typer reads a command's options from its signature and its annotations.
    functools.update_wrapper(call, command)
    call.__dict__["__signature__"] = signature
    call.__annotations__ = {name: x.annotation for name, x in signature.parameters.items()}
    return call


def comma_separated(text: str | None) -> tuple[str, ...] | None:
    """The items of an option such as `--channels`, without spaces. None if there is no text."""
    return tuple(part.strip() for part in text.split(",") if part.strip()) if text else None


def key_values(pairs: list[str] | None) -> dict[str, str]:
    """Reads the `KEY=VALUE` pairs of `--set`. The last value of a key counts."""
    if wrong := [pair for pair in pairs or () if "=" not in pair]:
        raise UserError(f"--set {wrong[0]} has no value. Write KEY=VALUE, such as stop_s=1.5.")
    return {key.strip(): value.strip() for key, value in (x.split("=", 1) for x in pairs or ())}
