"""Offer one headset's estimates, and the console's stimuli, as LSL streams."""

import logging
import math
import os
from collections.abc import Callable
from typing import Any

from cogmeter.eeg import Marker, Message
from cogmeter.kinds import has_load, timing_of
from cogmeter.process.liblsl import load_pylsl
from cogmeter.sinks.sink import Sink, to_json

log = logging.getLogger(__name__)


def outlet_names(headset_id: str) -> tuple[str, str]:
    """The names, and also the source ids, of the marker stream and the numeric stream."""
    return f"cogmeter-{headset_id}-markers", f"cogmeter-{headset_id}-load"


class LslSink(Sink):
    """Outlets for every estimate as JSON, for each model's load, and for the console's stimuli.

    `load_models` gives the names of the running workload models. The first has the stream
    `cogmeter-<id>-load`, the second `cogmeter-<id>-load-2`, and so on.
    """

    name = "lsl"

    def __init__(
        self,
        headset_id: str,
        load_models: Callable[[], list[str]] = list,
        *,
        with_stimuli: bool = False,
    ) -> None:
        self._load_models = load_models
        self._headset_id, self._with_stimuli = headset_id, with_stimuli
        self._markers: Any = None
        self._loads: list[Any] = []
        self._places: dict[str, int] = {}
        """By model. One that has just been replaced keeps its place for its last messages."""
        self._stimuli: Any = None

    async def start(self) -> None:
        try:
            self._open_outlets()
        except RuntimeError as error:
            log.error("Cannot open the LSL outlets (%s); MQTT goes on without them", error)

    async def stop(self) -> None:
        # pylsl closes an outlet only when it is collected.
        self._markers, self._loads, self._stimuli = None, [], None

    def publish(self, message: Message) -> None:
        if self._markers is None or timing_of(message) is None:
            return
        if self._markers.have_consumers():
            self._markers.push_sample([to_json(message)], message["t"])
        if has_load(message):
            self._places.update((name, n) for n, name in enumerate(self._load_models()))
            outlet, load = self._loads[self._places.get(message["model"], 0)], message["load"]
            if outlet.have_consumers():
                outlet.push_sample([math.nan if load is None else load], message["t"])

    def stimulus(self, marker: Marker) -> None:
        if self._stimuli is not None:
            self._stimuli.push_sample([marker.text], marker.time_s)

    def _open_outlets(self) -> None:
        pylsl = load_pylsl()
        markers_name, load_name = outlet_names(self._headset_id)
        # Both are irregular: estimates slow down without signal, and a reader that trusted a
        # nominal rate would smooth their timestamps wrongly.
        rate = pylsl.IRREGULAR_RATE
        markers = pylsl.StreamInfo(markers_name, "Markers", 1, rate, "string", markers_name)
        # Switching the model replaces all of its kind, so there are never more than at the start.
        for number, model in enumerate(self._load_models() or [""], 1):
            name = load_name if number == 1 else f"{load_name}-{number}"
            load = pylsl.StreamInfo(name, "Workload", 1, rate, "float32", name)
            load.set_channel_labels(["load"])
            self._loads.append(pylsl.StreamOutlet(load))
            if number > 1:
                log.info("The load of '%s' is on the LSL stream %s", model, name)
        self._markers = pylsl.StreamOutlet(markers)
        if self._with_stimuli:
            name = f"cogmeter-{self._headset_id}-stimuli"
            info = pylsl.StreamInfo(name, "Markers", 1, rate, "string", name)
            info.desc().append_child_value("process_id", str(os.getpid()))  # Demos share one name.
            self._stimuli = pylsl.StreamOutlet(info)
