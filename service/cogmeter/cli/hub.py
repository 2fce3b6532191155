"""`cogmeter hub`: follows the histories of many homes."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from cogmeter.cli import run


def hub(
    mqtt: run.Mqtt = None,
    mqtt_prefix: run.MqttPrefix = None,
    mqtt_client_id: run.MqttClientId = None,
    mqtt_user: run.MqttUser = None,
    mqtt_password_file: run.MqttPasswordFile = None,
    mqtt_ca: run.MqttCa = None,
    mqtt_cert: run.MqttCert = None,
    mqtt_key: run.MqttKey = None,
    http: run.Http = None,
    http_token_file: run.HttpTokenFile = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Its settings for MQTT and HTTP are used.")
    ] = None,
) -> None:
    """Keep and show the history of every home that runs with --share-history."""
    from cogmeter.daemon.config import load_settings
    from cogmeter.daemon.service import run_until_signalled

    async def serve() -> None:
        from cogmeter.console.address import parse_http, read_token
        from cogmeter.hub.console import serve_hub_console
        from cogmeter.hub.service import Hub

        given = settings.http_token.get_secret_value() if settings.http_token else None
        access = (read_token(given, settings.http_token_file), settings.http_names)
        homes = Hub(settings.broker(), settings.mqtt_prefix, settings.mqtt_client_id)
        async with homes, contextlib.AsyncExitStack() as stack:
            if address := parse_http(settings.http):
                await stack.enter_async_context(serve_hub_console(address, homes, *access))
            await homes.wait()

    settings = load_settings(
        config,
        mqtt=mqtt,
        mqtt_prefix=mqtt_prefix,
        mqtt_client_id=mqtt_client_id,
        mqtt_user=mqtt_user,
        mqtt_password_file=mqtt_password_file,
        mqtt_ca=mqtt_ca,
        mqtt_cert=mqtt_cert,
        mqtt_key=mqtt_key,
        http=http,
        http_token_file=http_token_file,
    )
    run_until_signalled(serve())
