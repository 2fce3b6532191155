"""Offer one headset's estimates, and the console's stimuli, as LSL streams."""

import logging
import math
import os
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
    """Outlets for every estimate as JSON, for the load as a number, and for stimuli.

    Parameters
    ----------
    headset_id : str
        Goes into the names of the streams.
    with_stimuli : bool
        Whether to offer the markers of what the console presents, for other recorders.
    """

    name = "lsl"

    def __init__(self, headset_id: str, *, with_stimuli: bool = False) -> None:
        self._headset_id, self._with_stimuli = headset_id, with_stimuli
        self._markers: Any = None
        self._load: Any = None
        self._stimuli: Any = None

    async def start(self) -> None:
        try:
            self._open_outlets()
        except RuntimeError as error:
            log.error("Cannot open the LSL outlets (%s); MQTT goes on without them", error)

    async def stop(self) -> None:
        # pylsl closes an outlet only when it is collected.
        self._markers = self._load = self._stimuli = None

    def publish(self, message: Message) -> None:
        if self._markers is None or timing_of(message) is None:
            return
        if self._markers.have_consumers():
            self._markers.push_sample([to_json(message)], message["t"])
        if has_load(message) and self._load.have_consumers():
            load = message["load"]
            self._load.push_sample([math.nan if load is None else load], message["t"])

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
        load = pylsl.StreamInfo(load_name, "Workload", 1, rate, "float32", load_name)
        load.set_channel_labels(["load"])
        self._markers, self._load = pylsl.StreamOutlet(markers), pylsl.StreamOutlet(load)
        if self._with_stimuli:
            name = f"cogmeter-{self._headset_id}-stimuli"
            info = pylsl.StreamInfo(name, "Markers", 1, rate, "string", name)
            info.desc().append_child_value("process_id", str(os.getpid()))  # Demos share one name.
            self._stimuli = pylsl.StreamOutlet(info)
