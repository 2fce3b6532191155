"""Announces a headset to Home Assistant by MQTT device discovery, and sends it a summary.

The summary is slow, because Home Assistant stores every change.

The device is announced, retained, on `homeassistant/device/cogmeter-<id>/config`, whatever
`--mqtt-prefix` is, and again when `homeassistant/status` says `online`. In an id with a dot, that
becomes `_` and a checksum is added. States go to `cogmeter/<id>/home-assistant/state` every 10 s
and after each sitting, and events to `.../sitting`; neither is retained. The entities are
unavailable while `cogmeter/<id>/status` is `offline`.

Load and quality are means since the last update. The trend `no_recent_sittings` wins over the other
states, and comes by time alone. The two change sensors are on while such a flag stands, off only
while the trend is steady, and otherwise unknown.
"""

import asyncio
import logging
import time
import zlib
from collections import deque
from importlib.metadata import version
from statistics import fmean
from typing import NamedTuple, Protocol

import aiomqtt

from cogmeter.eeg import Message
from cogmeter.errors import UserError
from cogmeter.features.resting import BANDS_HZ
from cogmeter.kinds import has_load, timing_of
from cogmeter.process.waiting import wait_until_set
from cogmeter.scoring.levels import GRADES
from cogmeter.scoring.trust import TRUST_LEVELS
from cogmeter.sinks.mqtt.address import DEFAULT_PREFIX, BrokerAddress
from cogmeter.sinks.mqtt.client import connect, spare_client_id
from cogmeter.sinks.mqtt.diagnosis import diagnose
from cogmeter.sinks.mqtt.hub import CANCEL, START, command_topic
from cogmeter.sinks.mqtt.publisher import MqttHandler
from cogmeter.sinks.sink import to_json

log = logging.getLogger(__name__)


BIRTH_TOPIC = "homeassistant/status"
STATE_EVERY_S = 10.0
_EXPIRE_AFTER_S = round(3.5 * STATE_EVERY_S)

_LONGEST_STATE = 255
"""Home Assistant refuses a longer text."""
_SHORTEST_PAUSE_S = 0.5
LATEST_EVENT_S = 60.0
"""An automation acts at once, so a sitting that ended longer ago than this gives no event."""

_LIVE = {"expire_after": _EXPIRE_AFTER_S}
_NUMBER = {"state_class": "measurement"}
_PERCENT = {**_NUMBER, "unit_of_measurement": "%"}
_TRENDS = (
    *("empty", "learning", "steady", "unclear", "worth_a_look", "lasting"),
    *("held", "no_recent_sittings"),
)
_SENSORS: dict[str, Message] = {
    "load_percent": {"name": "Load", **_PERCENT, **_LIVE},
    "grade": {"name": "Load grade", "device_class": "enum", "options": GRADES, **_LIVE},
    "trust": {"name": "Load trust", "device_class": "enum", "options": TRUST_LEVELS, **_LIVE},
    "trust_reason": {"name": "Load trust reason", **_LIVE},
    "drift": {"name": "Load drift", "suggested_display_precision": 2, **_NUMBER, **_LIVE},
    "quality_percent": {"name": "Signal quality", **_PERCENT, **_LIVE},
    "sitting_percent": {"name": "Sitting progress", "unit_of_measurement": "%", **_LIVE},
    "last_sitting": {"name": "Last sitting", "device_class": "timestamp"},
    "last_result": {"name": "Last sitting result"},
    "trend": {"name": "Trend", "device_class": "enum", "options": _TRENDS},
    "days_since_sitting": {"name": "Days since a usable sitting", "unit_of_measurement": "d"},
    "held_sittings": {"name": "Sittings to confirm"},
    "theta_alpha_ratio": {
        "name": "Theta to alpha ratio",
        "suggested_display_precision": 2,
        **_NUMBER,
    },
    "peak_alpha_hz": {"name": "Peak alpha frequency", "unit_of_measurement": "Hz", **_NUMBER},
    **{f"{x}_percent": {"name": f"Relative {x} power", **_PERCENT} for x in BANDS_HZ},
}
_BINARY_SENSORS = {"changed": "Lasting change", "flagged": "Change worth a look"}
_BUTTONS = {START: "Start a sitting", CANCEL: "Cancel the sitting"}


def state_topic(topic_root: str) -> str:
    """The topic of the JSON object from which all of a headset's sensors read."""
    return f"{topic_root}/home-assistant/state"


def event_topic(topic_root: str) -> str:
    """The topic that has one message for each finished sitting."""
    return f"{topic_root}/home-assistant/sitting"


def discovery_topic(headset_id: str) -> str:
    """The topic of a headset's retained announcement."""
    return f"homeassistant/device/{_object_id(headset_id)}/config"


def announcements(
    headset_id: str, *, has_commands: bool, prefix: str = DEFAULT_PREFIX
) -> list[Message]:
    """The messages that announce a device, to be published in order.

    A platform alone removes a button that an earlier run offered, and Home Assistant then wants the
    device again without it. Without `has_commands`, the buttons are withdrawn in this way.
    """
    device = _discovery(headset_id, f"{prefix}/{headset_id}")
    if has_commands:
        return [device]
    sensors = {key: x for key, x in device["components"].items() if key not in _BUTTONS}
    withdrawn = {key: {"platform": "button"} for key in _BUTTONS}
    return [{**device, "components": sensors | withdrawn}, {**device, "components": sensors}]


def _discovery(headset_id: str, topic_root: str) -> Message:
    """A template renders null as `None`, which Home Assistant reads as unknown."""
    device_id = _object_id(headset_id)

    def entity(platform: str, key: str, **options: object) -> Message:
        return {"platform": platform, "unique_id": f"{device_id}.{key}", **options}

    def sensor(platform: str, key: str, expression: str, options: Message) -> Message:
        template = f"{{{{ {expression} }}}}"
        topic = state_topic(topic_root)
        return entity(platform, key, state_topic=topic, value_template=template, **options)

    components = {
        key: sensor("sensor", key, f"value_json.{key}", options)
        for key, options in _SENSORS.items()
    }
    for key, name in _BINARY_SENSORS.items():
        expression = f"None if value_json.{key} is none else 'ON' if value_json.{key} else 'OFF'"
        options = {"name": f"{name} (research indicator, not a diagnosis)"}
        components[key] = sensor("binary_sensor", key, expression, options)
    components["sitting_finished"] = entity(
        "event",
        "sitting_finished",
        name="Sitting finished",
        state_topic=event_topic(topic_root),
        event_types=["ok", "failed", "held"],
    )
    for key, name in _BUTTONS.items():
        topic = command_topic(topic_root)
        components[key] = entity("button", key, name=name, command_topic=topic, payload_press=key)
    release = version("cogmeter")
    return {
        "device": {
            "identifiers": [device_id],
            "name": f"cogmeter {headset_id}",
            "model": "EEG headset",
            "sw_version": release,
        },
        "origin": {"name": "cogmeter", "sw_version": release},
        "availability_topic": f"{topic_root}/status",
        "components": components,
    }


def _object_id(headset_id: str) -> str:
    """Home Assistant ignores a discovery topic with a dot. The sum keeps `a.b` from `a_b`."""
    if "." not in headset_id:
        return f"cogmeter-{headset_id}"
    return f"cogmeter-{headset_id.replace('.', '_')}-{zlib.crc32(headset_id.encode()):08x}"


class TrendSummary(NamedTuple):
    """Where a person's sittings stand."""

    last: Message | None = None
    last_measured: Message | None = None
    changed: bool | None = None
    """True for a lasting change, and False only while the trend is steady."""
    flagged: bool | None = None
    """The same for any change, lasting or only worth a look."""
    trend: str | None = None
    days_since_sitting: int | None = None
    held_sittings: int | None = None


class SensorSource(Protocol):
    @property
    def progress(self) -> float | None: ...

    def is_named(self, person: str) -> bool:
        """Whether a sitting under this name is the wearer's."""

    async def trend_summary(self) -> TrendSummary:
        """Where the wearer's sittings stand. A failure gives an empty summary."""


class HomeAssistant(MqttHandler):
    """Announces the device and sends its state: repeated, not retained, so no broker keeps it.

    With `has_commands`, it offers buttons that start and cancel a sitting.
    """

    name = "home_assistant"
    topics = (BIRTH_TOPIC,)

    def __init__(
        self,
        headset_id: str,
        wearer: SensorSource,
        *,
        has_commands: bool,
        prefix: str = DEFAULT_PREFIX,
    ) -> None:
        self._id, self._wearer = headset_id, wearer
        self._announcements = announcements(headset_id, has_commands=has_commands, prefix=prefix)
        self._topic_root = f"{prefix}/{headset_id}"
        self._events: deque[tuple[float, Message]] = deque(maxlen=8)
        """Those still to be sent, each with the time when it was made."""
        self._last_sitting_s: float | None = None
        # Bounded, so that what follows an outage is no mean over the whole of it.
        self._loads: deque[float | None] = deque(maxlen=round(4 * STATE_EVERY_S))
        self._qualities: deque[float] = deque(maxlen=round(STATE_EVERY_S))
        self._load_model: str | None = None
        self._newest: Message = {}
        """That model's last estimate since the last update."""
        self._is_announced = False
        self._update_due = asyncio.Event()

    def publish(self, message: Message) -> None:
        if has_load(message):
            self._load_model = self._load_model or message["model"]
            if message["model"] == self._load_model:
                # A mean must not span two wearers.
                if message["trust"] != self._newest.get("trust"):
                    self._loads.clear()
                self._newest = message
                self._loads.append(message["load"] if message["baseline"] == 1 else None)
        elif message["kind"] == "quality":
            self._qualities.append(message["quality"])
        elif timing_of(message) == "sitting":
            # Each model gives a result for the same sitting, and the first one counts.
            is_theirs = self._wearer.is_named(message["person"])
            counts = message.get("history_status") != "left_out"
            if is_theirs and counts and message["t"] != self._last_sitting_s:
                self._last_sitting_s = message["t"]
                self._events.append((time.monotonic(), sitting_event(message)))
            self._update_due.set()

    def receive(self, message: aiomqtt.Message) -> None:
        if message.payload == b"online":
            self._is_announced = False
            self._update_due.set()

    async def serve(self, client: aiomqtt.Client) -> None:
        self._is_announced = False
        while True:
            self._update_due.clear()
            if not self._is_announced:
                self._is_announced = True
                for device in map(to_json, self._announcements):
                    await client.publish(discovery_topic(self._id), device, qos=1, retain=True)
            n_events = len(self._events)
            state = {**sitting_state(await self._wearer.trend_summary()), **self._take_live_state()}
            await client.publish(state_topic(self._topic_root), to_json(state))
            # After the state, so that an automation reads that sitting's sensors. With QoS 0 and
            # not retained, so that no broker repeats it.
            for _ in range(n_events):
                made_s, event = self._events.popleft()
                if time.monotonic() - made_s < LATEST_EVENT_S:
                    await client.publish(event_topic(self._topic_root), to_json(event))
            await asyncio.sleep(_SHORTEST_PAUSE_S)
            await wait_until_set(self._update_due, STATE_EVERY_S - _SHORTEST_PAUSE_S)

    def _take_live_state(self) -> Message:
        loads = [x for x in self._loads if x is not None]
        # As everywhere, no load is better than one from a signal that is mostly bad, or gone.
        is_usable = 2 * len(loads) > len(self._loads) and self._loads[-1] is not None
        drift = self._newest["drift"] if is_usable else None
        state = {
            "load_percent": _percent(fmean(loads) if is_usable else None),
            "grade": self._newest.get("grade") if is_usable else None,
            "trust": self._newest.get("trust"),
            "trust_reason": self._newest.get("trust_reason"),
            "drift": None if drift is None else round(drift, 2),
            "quality_percent": _percent(fmean(self._qualities) if self._qualities else None),
            "sitting_percent": _percent(self._wearer.progress),
        }
        self._loads.clear()
        self._qualities.clear()
        self._load_model, self._newest = None, {}
        return state


def sitting_event(result: Message) -> Message:
    """The event for a stored sitting, with no probability or name in it."""
    fields = {key: result[key] for key in ("sitting_id", "time", "reason")}
    if result.get("history_status") == "held":
        return {"event_type": "held", **fields, "reason": _outcome(result)}
    return {"event_type": "ok" if result["state"] == "ok" else "failed", **fields}


def sitting_state(trend_summary: TrendSummary) -> Message:
    """The sensors of the last sitting, field by field, so that no probability or name gets in.

    They are about the usual wearer. What the summary lacks becomes None.
    """
    last, measured = trend_summary.last, trend_summary.last_measured
    features = measured["features"] if measured else {}
    shares = features["relative_power"]["all"] if measured else {}
    return {
        "last_sitting": last["time"] if last else None,
        "last_result": _outcome(last)[:_LONGEST_STATE] if last else None,
        "theta_alpha_ratio": features.get("theta_alpha_ratio"),
        "peak_alpha_hz": features.get("peak_alpha_hz"),
        **{f"{x}_percent": round(100 * shares[x], 1) if shares else None for x in BANDS_HZ},
        "changed": trend_summary.changed,
        "flagged": trend_summary.flagged,
        "trend": trend_summary.trend,
        "days_since_sitting": trend_summary.days_since_sitting,
        "held_sittings": trend_summary.held_sittings,
    }


def _outcome(result: Message) -> str:
    if result.get("history_status") == "held":
        return f"held for confirmation: {result['history_reason']}"
    return str(result["reason"] or "ok")


async def remove_device(
    address: BrokerAddress, headset_id: str, client_id: str | None = None
) -> None:
    """Make Home Assistant forget a headset, by clearing its retained announcement.

    The client id is random by default. Raises `UserError` if the broker does not answer.
    """
    try:
        async with connect(address, client_id or spare_client_id()) as client:
            await client.publish(discovery_topic(headset_id), b"", qos=1, retain=True)
    except aiomqtt.MqttError as error:
        trouble = await diagnose(error, address)
        raise UserError(
            f"The device was not removed. {trouble.text} "
            "Give the --mqtt address and the login that the daemon ran with."
        ) from None
    log.info("Asked Home Assistant at %s to remove %r", address, headset_id)


def _percent(share: float | None) -> int | None:
    return None if share is None else round(100 * share)
