"""What the daemon can be told, and which values are valid."""

import math
import os
import re
import unicodedata
from collections import Counter
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from cogmeter.console.address import parse_http
from cogmeter.errors import UserError
from cogmeter.limits import MAX_HEADSETS, MIN_RATE_HZ
from cogmeter.origins import parse_origin
from cogmeter.people.person import clean_name
from cogmeter.scoring.feature_options import parse_bands, parse_extras
from cogmeter.scoring.labels import parse_label_rules
from cogmeter.scoring.levels import LONGEST_RATING_S
from cogmeter.sinks.mqtt.address import (
    DEFAULT_PREFIX,
    DEFAULT_WEBSOCKET_PORT,
    BrokerAddress,
    parse_broker,
)
from cogmeter.sinks.mqtt.client import with_login, with_tls
from cogmeter.sources.live import BoardOptions

ENV_PREFIX = "COGMETER_"


def integer_from_text(value: object) -> object:
    """Pydantic converts text for `int` but not for a `Literal` of integers."""
    return int(value) if isinstance(value, str) and value.isdecimal() else value


def _number_as_typed(value: object) -> object:
    """Takes a decimal comma, unless it could divide thousands. Pydantic would read true as 1."""
    if isinstance(value, bool):
        raise ValueError("give a number")
    if isinstance(value, str) and re.fullmatch(r"\s*\d+,\d\d?\s*", value):
        return value.replace(",", ".")
    return value


def _text_from_integer(value: object) -> object:
    return str(value) if type(value) is int else value


def _off_from_false(value: object) -> object:
    return "off" if value is False else value


def list_from_text(value: object) -> object:
    """Split text at its commas, as a variable gives a list. Any other value is left as it is."""
    if not isinstance(value, str):
        return value
    # A comma before a bare number is inside a name, as in assr:40,45.
    return [part.strip() for part in re.split(r",(?![\d.@ ]+(?:,|$))", value)]


def _not_empty(value: object) -> object:
    if value == "":  # As a path, that would be the current folder.
        raise ValueError("it is empty")
    return value


def expand_home(path: Path) -> Path:
    """Replace a leading `~` by the home folder. That of an unknown user is left as it is."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 (pathlib's raises for an unknown user)


_Text = Annotated[str, Field(min_length=1)]
_Path = Annotated[Path, BeforeValidator(_not_empty), AfterValidator(expand_home)]


_BOARD_KEYS = tuple(field.name for field in fields(BoardOptions) if field.name != "outlet_id")
_LONGEST_STEM = 57  # An id has 64 characters, and a suffix takes 7.


def id_from(text: str) -> str:
    """The nearest text that can be a headset's id, with room left for a suffix.

    Accents are dropped, and other signs become hyphens.
    """
    plain = "".join(x for x in unicodedata.normalize("NFKD", text) if not unicodedata.combining(x))
    return re.sub(r"[^A-Za-z0-9_.-]+", "-", plain).strip("_.-")[:_LONGEST_STEM] or "headset"


def demand_source(text: str) -> tuple[str, str]:
    """`lsl` or `mqtt`, and the name or topic. Without one as a prefix, a slash makes it a topic."""
    source, _, name = text.partition(":")
    if source in ("lsl", "mqtt"):
        return source, name
    return "mqtt" if "/" in text else "lsl", text


class HeadsetSettings(BaseModel):
    """What differs from one headset to the next."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    id: Annotated[str, BeforeValidator(_text_from_integer)] = "default"
    stream: Annotated[_Text | None, BeforeValidator(_text_from_integer)] = None
    device: Annotated[_Text | None, BeforeValidator(_text_from_integer)] = None
    """A BrainFlow board, in place of a stream. The next eight settings say how to reach it."""
    serial_port: _Text | None = None
    mac_address: _Text | None = None
    ip_address: _Text | None = None
    ip_port: Annotated[int | None, BeforeValidator(_number_as_typed)] = Field(None, ge=1, le=65535)
    serial_number: Annotated[_Text | None, BeforeValidator(_text_from_integer)] = None
    file: _Path | None = None
    master_board: Annotated[_Text | None, BeforeValidator(_text_from_integer)] = None
    other_info: _Text | None = None
    lsl_eeg: bool = True
    """Whether to offer a board's raw EEG on LSL. Unless it is given, it follows `lsl_out`."""
    rate_hz: Annotated[float | None, BeforeValidator(_number_as_typed)] = Field(
        None, ge=MIN_RATE_HZ, allow_inf_nan=False
    )
    """Overrules the rate that the source declares, and the one that is measured."""
    markers: Annotated[_Text | None, BeforeValidator(_off_from_false)] = None
    """A marker stream's name, or `off`."""
    profile: _Text | None = None
    montage: _Text | None = None
    models: Annotated[tuple[_Text, ...], BeforeValidator(list_from_text)] = ("workload",)
    baseline_seconds: Annotated[float, BeforeValidator(_number_as_typed)] = Field(
        60.0, gt=0, allow_inf_nan=False
    )
    window_seconds: Annotated[float | None, BeforeValidator(_number_as_typed)] = Field(
        None, ge=2, le=10, allow_inf_nan=False
    )
    """None leaves each workload model its own."""
    fixed_baseline: bool = False
    labels: tuple[str, ...] = ()
    """Each is `MARKER=LEVEL`."""
    demand: Annotated[_Text | None, BeforeValidator(_text_from_integer)] = None
    """An LSL stream or MQTT topic whose numbers label the session. `{id}` is the headset's."""
    demand_range: tuple[float, float] | None = None
    """Its values at the lowest load and at the highest."""
    demand_field: Annotated[_Text | None, BeforeValidator(_text_from_integer)] = None
    demand_timeout_seconds: Annotated[float | None, BeforeValidator(_number_as_typed)] = Field(
        None, ge=1, le=LONGEST_RATING_S
    )
    learn: bool = False
    features: bool | None = None
    """With None, any of the next three turns them on."""
    feature_bands: dict[str, tuple[float, float]] | None = None
    feature_window_seconds: Annotated[float | None, BeforeValidator(_number_as_typed)] = Field(
        None, ge=1, le=30, allow_inf_nan=False
    )
    feature_extras: tuple[str, ...] = ()
    mains_hz: Annotated[Literal[50, 60] | None, BeforeValidator(integer_from_text)] = None
    estimates_per_second: Annotated[Literal[1, 2, 4], BeforeValidator(integer_from_text)] = 4
    person: Annotated[str | None, BeforeValidator(_text_from_integer)] = None
    """The usual wearer, whose model runs and whose history the results go to (else the id's)."""
    screening: bool = False
    auto_sittings: bool = True
    count_replays: bool = False
    """Whether a replay or a simulation counts in the history, as in a demo or a test."""
    mqtt_commands: bool | None = None
    """None follows `home_assistant`."""
    home_assistant: bool = False
    mqtt_prefix: Annotated[str, BeforeValidator(_text_from_integer)] = DEFAULT_PREFIX
    mqtt_client_id: Annotated[str | None, BeforeValidator(_text_from_integer)] = None
    """As it was given. `Settings.client_id_of` keeps several headsets apart."""

    @property
    def topic_root(self) -> str:
        """What all of this headset's MQTT topics start with."""
        return f"{self.mqtt_prefix}/{self.id}"

    @property
    def board(self) -> BoardOptions | None:
        """None if the headset is read from a stream."""
        if self.device is None:
            return None
        outlet_id = self.id if self.lsl_eeg else None
        return BoardOptions(**self.model_dump(include=set(_BOARD_KEYS)), outlet_id=outlet_id)

    @property
    def names_models(self) -> bool:
        """Whether `models` was given. If not, the person's own model may replace its default."""
        return "models" in self.model_fields_set

    @property
    def label_levels(self) -> dict[str, str]:
        """From a marker's text to its label."""
        return parse_label_rules(self.labels)

    @property
    def takes_commands(self) -> bool:
        return self.home_assistant if self.mqtt_commands is None else self.mqtt_commands

    @field_validator("person")
    @classmethod
    def _a_name(cls, value: str | None) -> str | None:
        try:
            return None if value is None else clean_name(value)
        except UserError as error:
            raise ValueError(str(error).rstrip(".")) from None

    @field_validator("labels", mode="before")
    @classmethod
    def _as_rules(cls, value: object) -> object:
        if isinstance(value, dict):
            return [f"{marker}={level}" for marker, level in value.items()]
        return value.split(",") if isinstance(value, str) else value

    @field_validator("labels")
    @classmethod
    def _readable_rules(cls, value: tuple[str, ...]) -> tuple[str, ...]:
        try:
            parse_label_rules(value)
        except UserError as error:
            raise ValueError(str(error).rstrip(".")) from None
        return value

    @field_validator("demand")
    @classmethod
    def _a_stream_or_topic(cls, value: str | None) -> str | None:
        if value is None or value.lower() == "off":
            return None
        source, name = demand_source(value)
        if not (name.isprintable() and name.replace("{id}", "").strip()) or "://" in value:
            raise ValueError("give an LSL stream's name, or an MQTT topic such as sim/vehicles")
        if source == "mqtt" and re.search("[+#]", name):
            raise ValueError("give one topic, without + or #. {id} stands for the headset's id")
        return value

    @field_validator("demand_range", mode="before")
    @classmethod
    def _two_ends(cls, value: Any) -> object:
        if value is None:
            return None
        parts = value
        if isinstance(value, str):
            parts = re.split(r"\s*(?:,|\.\.|:|(?<=\d)-)\s*|\s+", value.strip("[]() "))
        try:
            low, high = (float(str(x)) for x in parts)
        except (TypeError, ValueError):
            low = high = math.nan
        if low == high or not math.isfinite(high - low):
            raise ValueError("give the values at the lowest and the highest load, as in 1,6")
        return low, high

    @field_validator("feature_bands", "feature_extras", mode="before")
    @classmethod
    def _readable_features(cls, value: Any, field: ValidationInfo) -> object:
        parse = parse_bands if field.field_name == "feature_bands" else parse_extras
        try:
            return None if value is None else parse(value)
        except UserError as error:
            raise ValueError(str(error).rstrip(".")) from None

    @field_validator("id")
    @classmethod
    def _fit_for_a_topic(cls, value: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", value):
            raise ValueError(
                "it goes into MQTT topics, so use up to 64 letters, digits, '.', '_' and '-', "
                "starting with a letter or digit"
            )
        return value

    @field_validator("mqtt_prefix")
    @classmethod
    def _topic_levels(cls, value: str) -> str:
        value = value.strip().rstrip("/")
        if not (value.isprintable() and re.fullmatch(r"[^$+#][^+#]{0,199}", value)):
            raise ValueError(
                "give the start of a topic, such as site/lab: up to 200 characters, without + or "
                "#, and not starting with $"
            )
        return value

    @field_validator("mqtt_client_id")
    @classmethod
    def _a_client_id(cls, value: str | None) -> str | None:
        if value is not None and not (value.isprintable() and 0 < len(value.strip()) <= 200):
            raise ValueError("give 1 to 200 printable characters")
        return value

    @field_validator("montage", mode="before")
    @classmethod
    def _one_line(cls, value: object) -> object:
        return ",".join(map(str, value)) if isinstance(value, list | tuple) else value

    @field_validator("models")
    @classmethod
    def _at_least_one(cls, value: tuple[str, ...]) -> tuple[str, ...]:
        if not value:
            raise ValueError("name at least one model, or 'none'")
        return value


def _check_one_source(headset: HeadsetSettings, where: str) -> None:
    if headset.device and headset.stream:
        raise UserError(
            f"Both a device ({headset.device!r}) and a stream ({headset.stream!r}) are given"
            f"{where}. --device reads a board directly, and --stream reads LSL. Leave one out."
        )
    if not headset.device and (given := [key for key in _BOARD_KEYS if getattr(headset, key)]):
        raise UserError(
            f"The setting '{given[0]}'{where} is for a board, but no 'device' is given. Name the "
            "board, as in --device cyton, or leave the setting out."
        )


def _check_demand(headset: HeadsetSettings, where: str) -> None:
    if headset.demand and not headset.demand_range:
        raise UserError(
            f"The demand {headset.demand!r}{where} has no range. Give its values at the lowest and "
            "the highest load, as in --demand-range 1,6."
        )
    if headset.demand and demand_source(headset.demand) == ("lsl", headset.stream):
        raise UserError(
            f"The stream {headset.stream!r}{where} cannot be both the EEG and the demand. Send "
            "the demand as a stream of its own."
        )


class Settings(HeadsetSettings, BaseSettings):
    """Holds exactly what it is given; `load_settings` adds the environment and a file."""

    model_config = SettingsConfigDict(
        env_prefix=ENV_PREFIX,
        env_ignore_empty=True,
        enable_decoding=False,
        hide_input_in_errors=True,
    )

    mqtt: str = Field("embedded", repr=False)  # It may hold a password.
    mqtt_user: _Text | None = Field(None, repr=False)
    mqtt_password: SecretStr | None = None
    mqtt_password_file: _Path | None = None
    mqtt_ca: _Path | None = None
    mqtt_cert: _Path | None = None
    mqtt_key: _Path | None = None
    mqtt_websocket: int | Literal["off"] | None = None
    """The embedded broker's port for MQTT over WebSocket. None is the default one."""
    http: Annotated[str | None, BeforeValidator(_off_from_false)] = None
    http_token: SecretStr | None = None
    http_token_file: _Path | None = None
    http_names: Annotated[tuple[_Text, ...], BeforeValidator(list_from_text)] = ()
    """Further host names that the console answers to, such as a proxy's."""
    allow_origins: Annotated[tuple[str, ...], BeforeValidator(list_from_text)] = ()
    """Other sites whose pages may use the API and MQTT over WebSocket."""
    lsl_out: bool = True
    record: _Path | None = None
    share_history: bool = False
    """Offer the history to a hub. The headsets have one between them, and the first names it."""
    all_streams: bool = False
    """Serve every stream that appears. `stream` is then a pattern, and `id` a prefix."""
    tables: tuple[HeadsetSettings, ...] = Field((), alias="headsets", max_length=MAX_HEADSETS)
    """Each holds only what differs from the settings above."""

    def broker(self) -> BrokerAddress:
        """With its certificates and login, which this reads from their files."""
        address = with_tls(parse_broker(self.mqtt), self.mqtt_ca, self.mqtt_cert, self.mqtt_key)
        password = self.mqtt_password.get_secret_value() if self.mqtt_password else None
        return with_login(address, self.mqtt_user, password, self.mqtt_password_file)

    def client_id_of(self, headset: HeadsetSettings) -> str | None:
        """A headset's MQTT client id, or None for a random one.

        A client id that several share gets the headset's id added, or they would drop each other.
        """
        chosen = headset.mqtt_client_id
        is_shared = chosen == self.mqtt_client_id and (self.all_streams or len(self.tables) > 1)
        return f"{chosen}-{headset.id}" if chosen and is_shared else chosen

    @property
    def websocket_port(self) -> int | None:
        """For the embedded broker: 0 is any free port, and None is off."""
        if self.mqtt_websocket is None:
            return DEFAULT_WEBSOCKET_PORT if parse_broker(self.mqtt).port else 0
        return None if self.mqtt_websocket == "off" else self.mqtt_websocket

    @property
    def defaults(self) -> HeadsetSettings:
        given = self.model_dump(include=set(HeadsetSettings.model_fields), exclude_unset=True)
        return HeadsetSettings(**(given if self.lsl_out else {"lsl_eeg": False, **given}))

    @property
    def headsets(self) -> tuple[HeadsetSettings, ...]:
        """Those that are known before any stream is seen."""
        if not self.tables:
            return () if self.all_streams else (self.defaults,)
        return tuple(
            self.defaults.model_copy(
                update={
                    "id": id_from(table.stream or table.device or ""),
                    **table.model_dump(exclude_unset=True),
                }
            )
            for table in self.tables
        )

    @model_validator(mode="after")
    def _headsets_apart(self) -> Self:
        if self.all_streams and self.person:
            raise UserError(
                "With all_streams, 'person' would put every wearer in one history. Leave it out, "
                "or give it in a [[headsets]] table."
            )
        if self.all_streams and self.device:
            raise UserError(
                "--device reads one board, and --all-streams reads LSL streams. Leave one out. "
                "For both, give 'device' in a [[headsets]] table."
            )
        if self.share_history and not self.headsets:
            raise UserError(
                "--share-history needs one fixed id, and with --all-streams each stream has its "
                "own. Leave one out, or add a [[headsets]] table, whose id then names the home."
            )
        if not self.tables:
            _check_one_source(self, "")
            return self
        for key in ("person", *_BOARD_KEYS, *(() if self.all_streams else ("id", "stream"))):
            if key in self.model_fields_set:
                raise UserError(
                    f"The setting '{key}' cannot be shared by the [[headsets]] tables. "
                    "Give it in each table."
                )
        for number, table in enumerate(self.tables, 1):
            if table.stream is None and table.device is None:
                raise UserError(
                    f"[[headsets]] table {number} has no 'stream'. Give it a name that "
                    "`cogmeter streams` lists, or a 'device'."
                )
            _check_one_source(table, f" in [[headsets]] table {number}")
        [(stream, count)] = Counter(x.board or x.stream for x in self.tables).most_common(1)
        if count > 1 and isinstance(stream, BoardOptions):
            raise UserError(
                f"{count} [[headsets]] tables have the device {stream.device!r}, and nothing tells "
                "them apart. Give each its own 'serial_port', 'mac_address' or 'serial_number'."
            )
        if count > 1:
            raise UserError(
                f"{count} [[headsets]] tables have the stream {stream!r}, so one wearer would pass "
                "for several. Give each its own: a source id, where streams share a name."
            )
        # Ids name files too, and some file systems ignore letter case.
        [(headset_id, count)] = Counter(x.id.lower() for x in self.headsets).most_common(1)
        if count > 1:
            raise UserError(
                f"{count} [[headsets]] tables have the id {headset_id!r}. Give each its own 'id'."
            )
        for client_id, count in Counter(map(self.client_id_of, self.headsets)).items():
            if client_id and count > 1:
                raise UserError(
                    f"{count} [[headsets]] tables have the MQTT client id {client_id!r}, so the "
                    "broker would drop one for the other. Give each its own 'mqtt_client_id'."
                )
        return self

    @model_validator(mode="after")
    def _demands_complete(self) -> Self:
        for headset in self.headsets if self.tables else ():
            _check_demand(headset, f" of the headset {headset.id!r}")
        if self.all_streams or not self.tables:
            _check_demand(self, "")
            if self.demand_range and "demand" not in self.model_fields_set and not self.tables:
                raise UserError("--demand-range needs a demand. Give --demand a stream or a topic.")
        return self

    @field_validator("mqtt")
    @classmethod
    def _a_broker(cls, value: str) -> str:
        parse_broker(value)
        return value

    @field_validator("mqtt_websocket", mode="before")
    @classmethod
    def _a_port_or_off(cls, value: object) -> object:
        if value is False or str(value).lower() == "off":
            return "off"
        port = integer_from_text(value)
        if port is None or (type(port) is int and 0 <= port <= 65535):
            return port
        raise ValueError(f"give a port up to 65535, such as {DEFAULT_WEBSOCKET_PORT}, or off")

    @field_validator("allow_origins")
    @classmethod
    def _as_browsers_send_them(cls, value: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(map(parse_origin, value))

    @field_validator("http")
    @classmethod
    def _a_listener(cls, value: str | None) -> str | None:
        parse_http(value)
        return value

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        # A variable meant for the real amplifier must not reach a daemon built in code.
        return (init_settings,)
