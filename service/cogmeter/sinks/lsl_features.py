"""Offers one headset's features as a numeric LSL stream, at a regular rate."""

import hashlib
import logging
import math
from typing import Any, NamedTuple

import numpy as np

from cogmeter.eeg import Message, SignalInfo
from cogmeter.process.liblsl import load_pylsl
from cogmeter.scoring.feature_options import FeatureOptions
from cogmeter.scoring.feature_stream import INDICES, KIND, feature_columns
from cogmeter.sinks.sink import Sink

log = logging.getLogger(__name__)

_LONGEST_FILLED_S = 60.0
_LONGEST_OVERLAP_S = 3.0
"""Signal that returns may be this much older than the last NaN. More is a step of the clock."""


class _Offer(NamedTuple):
    electrodes: list[str]
    outlet: Any
    nan_sample: list[float]


class FeatureOutlet(Sink):
    """Readers trust a regular rate, so each sample that has no measurement is sent as NaN.

    An outlet's channels are fixed, so other electrodes get a new outlet.
    """

    name = "lsl-features"

    def __init__(self, headset_id: str, options: FeatureOptions, rate_hz: int) -> None:
        self._stream_name = f"cogmeter-{headset_id}-features"
        self._options, self._rate_hz = options, rate_hz
        self._first_electrodes: list[str] | None = None
        self._offer: _Offer | None = None  # Replaced whole, as `begin` runs in another thread.
        self._last_s = -math.inf

    async def stop(self) -> None:
        self._offer = None  # pylsl closes an outlet only when it is collected.

    def begin(self, name: str, info: SignalInfo) -> None:
        electrodes = list(info.channels)
        if self._offer and self._offer.electrodes == electrodes:
            return
        self._offer, source_id = None, self._stream_name
        self._first_electrodes = self._first_electrodes or electrodes
        if electrodes != self._first_electrodes:
            # With the same source id, an inlet would reconnect and keep its old labels.
            source_id += "-" + hashlib.sha256(",".join(electrodes).encode()).hexdigest()[:6]
            log.info("The electrodes have changed: open %s again", self._stream_name)
        empty = self._options.withheld(electrodes, "no_signal", None)
        labels = list(feature_columns(empty, covariances=False))
        pylsl = load_pylsl()
        about = pylsl.StreamInfo(
            self._stream_name, "Features", len(labels), self._rate_hz, "float32", source_id
        )
        about.set_channel_labels(labels)
        units = dict.fromkeys(INDICES, "ratio") | {"blinks_per_minute": "per minute"}
        about.set_channel_units([units.get(label, "microvolts^2") for label in labels])
        self._offer = _Offer(electrodes, pylsl.StreamOutlet(about), [math.nan] * len(labels))

    def publish(self, message: Message) -> None:
        offer = self._offer
        if message["kind"] != KIND or offer is None or message["channels"] != offer.electrodes:
            return
        t, period_s = message["t"], 1 / self._rate_hz
        if not -_LONGEST_OVERLAP_S < t - self._last_s < _LONGEST_FILLED_S:
            self._last_s = t - period_s
        # `no_signal` has a pace of its own, so it only says how far to fill.
        has_sample = message["state"] != "no_signal"
        while t - self._last_s >= period_s * (1.5 if has_sample else 1):
            self._last_s += period_s
            offer.outlet.push_sample(offer.nan_sample, self._last_s)
        if has_sample and t - self._last_s >= period_s / 2:
            self._last_s = t
            if offer.outlet.have_consumers():
                values = list(feature_columns(message, covariances=False).values())
                offer.outlet.push_chunk(np.array([values], np.float32), t)
