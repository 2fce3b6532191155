"""`cogmeter run`: the daemon."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cogmeter.cli.help_text import PlainCommand
from cogmeter.cli.options import (
    FeatureBands,
    FeatureExtras,
    Features,
    FeatureWindowSeconds,
    Label,
    Montage,
    Profile,
    Rate,
    WindowSeconds,
)
from cogmeter.errors import UserError

_PANELS = {
    "stream": "Signal",
    "device": "A headset without LSL",
    "markers": "Signal",
    "model": "Scoring",
    "headset_id": "Outputs",
    "mqtt": "MQTT",
    "http": "Console",
    "baseline_seconds": "Scoring",
    "features": "Features",
    "lsl_out": "Outputs",
    "person": "Wearer and home",
    "help": None,
}
"""Each of these parameters begins a panel of the help, or goes on with one."""


class RunCommand(PlainCommand):
    """Shows the options in panels, those that other commands share too."""

    def get_params(self, ctx: Any) -> list[Any]:
        options: list[Any] = super().get_params(ctx)
        panel = None
        for option in options:
            option.rich_help_panel = panel = _PANELS.get(option.name, panel)
        return options


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def _switch(name: str, text: str) -> Any:
    return typer.Option(f"--{name}/--no-{name}", help=text, show_default=False)


# `cogmeter hub` takes these too.
Mqtt = Annotated[
    str | None,
    _option("URL", "mqtt://, mqtts://, ws:// or wss://HOST:PORT. Default: embedded:1883."),
]
MqttPrefix = Annotated[
    str | None, _option("TOPIC", "What every topic starts with. Default: cogmeter.")
]
MqttClientId = Annotated[
    str | None, _option("TEXT", "The client id at the broker. Default: a random one.")
]
MqttUser = Annotated[str | None, _option("USER", "The user at the broker.")]
MqttPasswordFile = Annotated[
    str | None, _option("FILE", "Holds the password. Or set COGMETER_MQTT_PASSWORD.")
]
MqttCa = Annotated[
    str | None, _option("FILE", "Who signed the broker's certificate. Default: the system's.")
]
MqttCert = Annotated[str | None, _option("FILE", "A client certificate, for TLS.")]
MqttKey = Annotated[str | None, _option("FILE", "The client certificate's key.")]
Http = Annotated[str | None, _option("HOST:PORT|off", "The console. Default: 127.0.0.1:8750.")]
HttpTokenFile = Annotated[
    str | None, _option("FILE", "Holds the console's token. Or set COGMETER_HTTP_TOKEN.")
]


def run(
    config: Annotated[Path | None, _option("FILE", "A TOML file of settings.")] = None,
    stream: Annotated[
        str | None, _option("NAME", "The LSL stream. Default: the one EEG stream found.")
    ] = None,
    all_streams: Annotated[
        bool | None,
        _switch("all-streams", "Serve every EEG stream that appears, or those like --stream 'A*'."),
    ] = None,
    device: Annotated[
        str | None,
        _option("BOARD", "Read a headset directly: cyton, muse-2, unicorn, crown, synthetic..."),
    ] = None,
    serial_port: Annotated[
        str | None, _option("PORT", "The device's port, such as /dev/ttyUSB0 or COM3.")
    ] = None,
    mac_address: Annotated[str | None, _option("MAC", "The device's Bluetooth address.")] = None,
    ip_address: Annotated[str | None, _option("IP", "The device's network address.")] = None,
    ip_port: Annotated[int | None, _option("PORT", "The device's network port.")] = None,
    serial_number: Annotated[
        str | None, _option("TEXT", "The device's serial number or Bluetooth name.")
    ] = None,
    file: Annotated[
        str | None,
        typer.Option("--file", metavar="FILE", help="The BrainFlow file for --device playback."),
    ] = None,
    master_board: Annotated[
        str | None, _option("BOARD", "The board that recorded what --device playback plays.")
    ] = None,
    other_info: Annotated[
        str | None, _option("TEXT", "BrainFlow's other_info, such as fw:2 for an old Ganglion.")
    ] = None,
    markers: Annotated[
        str | None, _option("NAME|off", "The LSL marker stream. Default: the amplifier's own.")
    ] = None,
    profile: Profile = None,
    montage: Montage = None,
    rate: Rate = None,
    model: Annotated[
        list[str] | None,
        _option("NAME_OR_FILE", "Repeatable, or none. Default: the person's, or workload."),
    ] = None,
    headset_id: Annotated[
        str | None,
        typer.Option("--id", metavar="ID", help="Names the topics and outlets. Default: default."),
    ] = None,
    mqtt: Mqtt = None,
    mqtt_prefix: MqttPrefix = None,
    mqtt_client_id: MqttClientId = None,
    mqtt_user: MqttUser = None,
    mqtt_password_file: MqttPasswordFile = None,
    mqtt_ca: MqttCa = None,
    mqtt_cert: MqttCert = None,
    mqtt_key: MqttKey = None,
    mqtt_websocket: Annotated[
        str | None, _option("PORT|off", "The embedded broker's WebSocket port. Default: 9001.")
    ] = None,
    http: Http = None,
    http_token_file: HttpTokenFile = None,
    allow_origin: Annotated[
        list[str] | None,
        _option("URL", "Let pages of this site connect, as in http://localhost:5173. Repeatable."),
    ] = None,
    baseline_seconds: Annotated[
        float | None, _option("N", "Usable signal to take as low load. Default: 60.")
    ] = None,
    window_seconds: WindowSeconds = None,
    fixed_baseline: Annotated[
        bool | None,
        _switch("fixed-baseline", "Keep the zero point at the baseline. Default: track it."),
    ] = None,
    label: Label = None,
    demand: Annotated[
        str | None,
        _option("NAME_OR_TOPIC", "An LSL stream or MQTT topic whose numbers label the session."),
    ] = None,
    demand_range: Annotated[
        str | None, _option("LOW,HIGH", "The demand at the lowest and highest load, such as 1,6.")
    ] = None,
    demand_field: Annotated[
        str | None, _option("NAME", "The demand's channel or JSON key, if there are several.")
    ] = None,
    demand_timeout_seconds: Annotated[
        float | None, _option("N", "How long the demand's sender may be silent. For MQTT: 120.")
    ] = None,
    learn: Annotated[
        bool | None, _switch("learn", "Adapt the workload model as each labelled block ends.")
    ] = None,
    mains_hz: Annotated[
        int | None, _option("50|60", "The mains frequency. Default: notch both.")
    ] = None,
    estimates_per_second: Annotated[
        int | None, _option("4|2|1", "How often to score. Default: 4.")
    ] = None,
    features: Features = None,
    feature_bands: FeatureBands = None,
    feature_window_seconds: FeatureWindowSeconds = None,
    feature_extras: FeatureExtras = None,
    lsl_out: Annotated[
        bool | None,
        typer.Option("--lsl-out/--no-lsl-out", help="Offer estimates on LSL too. Default: on."),
    ] = None,
    lsl_eeg: Annotated[
        bool | None, _switch("lsl-eeg", "Offer a device's raw EEG on LSL. Default: as --lsl-out.")
    ] = None,
    record: Annotated[
        str | None, _option("DIR", "Save EEG, markers and estimates there, as XDF.")
    ] = None,
    person: Annotated[
        str | None, _option("NAME", "The wearer: runs their model, and keeps their history.")
    ] = None,
    screening: Annotated[
        bool | None,
        _switch("screening", "Give a sitting's probabilities: research, not a diagnosis."),
    ] = None,
    auto_sittings: Annotated[
        bool | None,
        _switch(
            "auto-sittings", "With the model rest, start a sitting in each session. Default: on."
        ),
    ] = None,
    count_replays: Annotated[
        bool | None,
        _switch("count-replays", "Count replays and simulations in the history. Default: off."),
    ] = None,
    share_history: Annotated[
        bool | None,
        _switch("share-history", "Let `cogmeter hub` copy the whole history. Default: off."),
    ] = None,
    mqtt_commands: Annotated[
        bool | None, _switch("mqtt-commands", "Take labels and sittings over MQTT. Default: off.")
    ] = None,
    home_assistant: Annotated[
        bool | None,
        _switch("home-assistant", "Appear in Home Assistant, with commands and the model rest."),
    ] = None,
    remove_from_home_assistant: Annotated[
        bool, typer.Option("--remove-from-home-assistant", help="Remove the device, and exit.")
    ] = False,
) -> None:
    """Score a live EEG stream and publish the estimates over MQTT and LSL."""
    from cogmeter.daemon.config import load_settings
    from cogmeter.daemon.service import run_until_signalled

    async def serve() -> None:
        # Imported here, so that Ctrl-C during the slow imports is a clean stop too.
        from cogmeter.daemon.service import Daemon

        async with Daemon(settings) as daemon:
            await daemon.wait()

    async def remove() -> None:
        from cogmeter.sinks.home_assistant import remove_device

        if settings.all_streams:
            raise UserError(
                "With all_streams the ids are not known, so no device was removed. Remove each "
                "with its --id and the broker's options, without --all-streams or --config."
            )
        for headset in settings.headsets:
            await remove_device(settings.broker(), headset.id, settings.client_id_of(headset))

    settings = load_settings(
        config,
        stream=stream,
        all_streams=all_streams,
        device=device,
        serial_port=serial_port,
        mac_address=mac_address,
        ip_address=ip_address,
        ip_port=ip_port,
        serial_number=serial_number,
        file=file,
        master_board=master_board,
        other_info=other_info,
        rate_hz=rate,
        markers=markers,
        profile=profile,
        montage=montage,
        models=model or None,
        id=headset_id,
        mqtt=mqtt,
        mqtt_prefix=mqtt_prefix,
        mqtt_client_id=mqtt_client_id,
        mqtt_user=mqtt_user,
        mqtt_password_file=mqtt_password_file,
        mqtt_ca=mqtt_ca,
        mqtt_cert=mqtt_cert,
        mqtt_key=mqtt_key,
        mqtt_websocket=mqtt_websocket,
        http=http,
        http_token_file=http_token_file,
        allow_origins=allow_origin or None,
        record=record,
        baseline_seconds=baseline_seconds,
        window_seconds=window_seconds,
        fixed_baseline=fixed_baseline,
        labels=label or None,
        demand=demand,
        demand_range=demand_range,
        demand_field=demand_field,
        demand_timeout_seconds=demand_timeout_seconds,
        learn=learn,
        mains_hz=mains_hz,
        estimates_per_second=estimates_per_second,
        features=features,
        feature_bands=feature_bands,
        feature_window_seconds=feature_window_seconds,
        feature_extras=feature_extras,
        lsl_out=lsl_out,
        lsl_eeg=lsl_eeg,
        person=person,
        screening=screening,
        auto_sittings=auto_sittings,
        count_replays=count_replays,
        share_history=share_history,
        mqtt_commands=mqtt_commands,
        home_assistant=home_assistant,
    )
    run_until_signalled(remove() if remove_from_home_assistant else serve())
