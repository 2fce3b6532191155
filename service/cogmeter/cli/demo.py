"""`cogmeter demo`: the whole path from amplifier to subscriber, on this machine."""

import math
from pathlib import Path
from typing import Annotated

import typer

from cogmeter.cli.options import Montage, Profile
from cogmeter.errors import UserError


def demo(
    home: Annotated[
        bool,
        typer.Option("--home", help="Show the home monitor, with months of simulated sittings."),
    ] = False,
    replay: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Play a recording, not the simulator.")
    ] = None,
    profile: Profile = None,
    montage: Montage = None,
    model: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME_OR_FILE", help="Repeatable.", show_default="workload"),
    ] = None,
    baseline_seconds: Annotated[
        float | None,
        typer.Option(help="A replay's first usable seconds are taken to be low load. Default: 6."),
    ] = None,
    seconds: Annotated[
        float | None, typer.Option(metavar="N", help="End after this much signal.")
    ] = None,
    unresponsive: Annotated[
        bool,
        typer.Option(
            "--unresponsive", help="Simulate a wearer whose EEG does not follow the task."
        ),
    ] = False,
    features: Annotated[
        bool, typer.Option("--features", help="Publish and show band power and indices too.")
    ] = False,
    demand: Annotated[
        str | None,
        typer.Option(metavar="TOPIC", help="Numbers that set the wearer's load, and label it."),
    ] = None,
    demand_range: Annotated[
        str | None,
        typer.Option(metavar="LOW,HIGH", help="The demand at the lowest and highest load."),
    ] = None,
    mqtt: Annotated[
        str | None,
        typer.Option(
            metavar="URL", help="mqtt://HOST:PORT or embedded:PORT. Default: embedded:1883."
        ),
    ] = None,
    mqtt_websocket: Annotated[
        str | None,
        typer.Option(
            metavar="PORT|off", help="The embedded broker's WebSocket port. Default: 9001."
        ),
    ] = None,
    http: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT|off", help="The console. Default: 127.0.0.1:8750."),
    ] = None,
    allow_origin: Annotated[
        list[str] | None,
        typer.Option(metavar="URL", help="Let pages of this site connect. Repeatable."),
    ] = None,
) -> None:
    """See it work with no hardware: a simulated amplifier, real LSL, the daemon and real MQTT."""
    for option, length_s in {"--seconds": seconds, "--baseline-seconds": baseline_seconds}.items():
        if length_s is not None and not 0 < length_s < math.inf:
            raise UserError(f"{option} {length_s:g} is out of range. Give a number above 0.")
    if "" in (model or ()):
        raise UserError("--model is empty. Give a model's name or file, such as workload.")
    for_workload = {
        "--replay": replay,
        "--model": model,
        "--unresponsive": unresponsive,
        "--features": features,
        "--demand": demand,
        "--demand-range": demand_range,
    }
    for option, is_given in for_workload.items():
        if home and is_given:
            raise UserError(f"--home has its own simulated wearer and model. Leave out {option}.")
    if home and http == "off":
        raise UserError("--home is shown in the console. Leave out --http off.")
    if demand_range and not demand:
        raise UserError("--demand-range needs a demand. Give --demand a stream or a topic.")
    if replay and unresponsive:
        raise UserError("--unresponsive is for the simulated wearer. Leave it out of a replay.")
    for_replay = {
        "--profile": profile,
        "--montage": montage,
        "--baseline-seconds": baseline_seconds,
    }
    for option, value in for_replay.items():
        if value is not None and not replay:
            remedy = "Leave it out" if home else "Add --replay FILE, or leave it out"
            raise UserError(f"{option} is for a recording. {remedy}.")

    from cogmeter.daemon.service import run_until_signalled
    from cogmeter.demo.rig import recorded_amplifier, run_demo, run_home_demo, simulated_amplifier
    from cogmeter.process.liblsl import lsl_on_this_machine

    origins = allow_origin or ()

    async def show_home() -> None:
        with lsl_on_this_machine():
            await run_home_demo(seconds, mqtt, http, origins, mqtt_websocket)

    if home:
        run_until_signalled(show_home())
        return

    # Outside the event loop, so that Ctrl-C need not wait for a long file to be read.
    amplifier = (
        recorded_amplifier(replay, profile, montage)
        if replay
        else simulated_amplifier(responds=not unresponsive)
    )

    async def show() -> None:
        with lsl_on_this_machine():
            await run_demo(
                amplifier,
                seconds,
                mqtt,
                http,
                model or (),
                baseline_seconds,
                origins,
                mqtt_websocket,
                features,
                demand,
                demand_range,
            )

    run_until_signalled(show())
