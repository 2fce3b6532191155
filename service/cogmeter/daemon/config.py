"""Reads the daemon's settings: options over the environment over a TOML file over defaults.

An empty variable counts as unset. In the file, keys may be in any letter case, paths may use
backslashes, and `false` means `off`. It may be UTF-8 or UTF-16.
"""

import difflib
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_settings import EnvSettingsSource

from cogmeter.daemon.settings import (
    ENV_PREFIX,
    HeadsetSettings,
    Settings,
    expand_home,
    integer_from_text,
    list_from_text,
)
from cogmeter.errors import UserError
from cogmeter.folders import DATA_DIR_VARIABLE
from cogmeter.textfile import read_toml

FILE_FORMAT = 1
_KEYS = [key for key in Settings.model_fields if key != "tables"]
_PATH_KEYS = (
    *("record", "file", "http_token_file"),
    *("mqtt_ca", "mqtt_cert", "mqtt_key", "mqtt_password_file"),
)
_RATE_VARIABLE = f"{ENV_PREFIX}RATE"
"""The option is --rate, so `rate` is taken for `rate_hz`, in a file and as a variable."""


def load_settings(config_file: Path | None = None, **options: object) -> Settings:
    """Merge the layers into valid settings.

    Relative paths in the TOML file start at its folder. `options` come from the command line, and
    one that is None was not given. Raises `UserError` if a setting is unknown or invalid. The text
    says in which layer it stands.
    """
    layers = {
        f"in {config_file}": _read_file(config_file) if config_file else {},
        "in the environment": _read_environment(),
        "on the command line": {key: value for key, value in options.items() if value is not None},
    }
    values = {key: value for layer in layers.values() for key, value in layer.items()}
    origins = {key: origin for origin, layer in layers.items() for key in layer}
    try:
        return Settings(**values)
    except ValidationError as error:
        first = error.errors()[0]
        key, *within = first["loc"]
        origin = origins[str(key)]
        if key == "headsets" and len(within) > 1:
            key, origin = within[1], f"in [[headsets]] table {int(within[0]) + 1} {origin}"
        cause = first["msg"].removeprefix("Value error, ")
        raise UserError(f"The setting '{key}' {origin} is not valid: {cause}.") from None


def _read_environment() -> dict[str, Any]:
    _refuse_unknown(
        (name.upper() for name in os.environ if name.upper().startswith(ENV_PREFIX)),
        [*(ENV_PREFIX + key.upper() for key in _KEYS), _RATE_VARIABLE, DATA_DIR_VARIABLE],
        "in the environment",
    )
    values = {key: value for key, value in EnvSettingsSource(Settings)().items() if key in _KEYS}
    if rate := os.environ.get(_RATE_VARIABLE):
        values.setdefault("rate_hz", rate)
    return values


def _read_file(path: Path) -> dict[str, Any]:
    values = _plain_keys(read_toml(path, "configuration file"), str(path))
    if (file_format := integer_from_text(values.pop("format", FILE_FORMAT))) != FILE_FORMAT:
        raise UserError(
            f"{path} has format = {file_format!r}, and this cogmeter reads format = {FILE_FORMAT}. "
            "Correct the line or upgrade cogmeter."
        )
    _refuse_unknown(values, ["format", *_KEYS, "headsets"], f"in {path}")
    if "headsets" in values:
        values["headsets"] = _read_tables(values["headsets"], path)
    return _with_paths_anchored(values, path)


def _read_tables(tables: object, path: Path) -> list[dict[str, Any]]:
    if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        raise UserError(
            f"'headsets' in {path} is not a list of tables. Start each headset with the line "
            "[[headsets]], in double brackets."
        )
    read = []
    for number, table in enumerate(tables, 1):
        where = f"[[headsets]] table {number} in {path}"
        values = _plain_keys(table, where)
        for key in values:
            if key in _KEYS and key not in HeadsetSettings.model_fields:
                raise UserError(
                    f"{where} sets {key!r}, which holds for the whole daemon. "
                    "Move it above the first [[headsets]]."
                )
        _refuse_unknown(values, list(HeadsetSettings.model_fields), f"in {where}")
        read.append(_with_paths_anchored(values, path))
    return read


def _plain_keys(table: dict[str, Any], where: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for typed, value in table.items():
        key = typed.strip().lower().replace("-", "_")
        key = "rate_hz" if key == "rate" else key
        if key in values:
            raise UserError(f"{where} sets {key!r} twice, in different spellings. Keep one.")
        values[key] = value
    return values


def _with_paths_anchored(values: dict[str, Any], path: Path) -> dict[str, Any]:
    for key in _PATH_KEYS:
        if isinstance(text := values.get(key), str) and text:
            values[key] = _anchored(path, text)
    if "profile" in values:
        values["profile"] = _beside(path, values["profile"])
    if isinstance(models := list_from_text(values.get("models")), list):
        values["models"] = [
            x if re.match("assr[:@]", str(x)) else _beside(path, x)  # assr:37.5 is no path
            for x in models
        ]
    return values


def _beside(config_file: Path, name_or_path: object) -> object:
    """Anchor a path to the file that holds it. A bare word is a shipped name, and stays."""
    if not isinstance(name_or_path, str) or not re.search(r"[./\\]", name_or_path):
        return name_or_path
    return _anchored(config_file, name_or_path)


def _anchored(config_file: Path, text: str) -> str:
    return str(config_file.absolute().parent / expand_home(Path(text.replace("\\", "/"))))


def _refuse_unknown(names: Iterable[str], known: list[str], where: str) -> None:
    def stem(name: str) -> str:
        return name.removeprefix(ENV_PREFIX).lower()  # With the prefix, all variables look alike.

    by_stem = {stem(name): name for name in known}
    for name in names:
        if name not in known:
            near = difflib.get_close_matches(stem(name), by_stem, n=1)
            remedy = (
                f"Did you mean '{by_stem[near[0]]}'?"
                if near
                else f"The settings are {', '.join(known)}."
            )
            raise UserError(f"Unknown setting {name!r} {where}. {remedy}")
