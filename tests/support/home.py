"""Sittings for tests of the home: real results, and a hub's publisher."""

import functools
import time
from datetime import date, timedelta

import numpy as np

from cogmeter.eeg import SignalInfo
from cogmeter.models.bundle import load_model
from cogmeter.scoring.pipeline import Pipeline
from cogmeter.sources.simulator import SimulatedWearer
from support.mosquitto import _program
from support.processes import Child
from support.rig import ELECTRODES


@functools.cache
def _scored(seconds):
    pipeline = Pipeline([load_model("rest")], sittings="once")
    pipeline.unix_offset_s = time.time() - 3600
    pipeline.begin(SignalInfo(ELECTRODES, 250.0))
    samples_uv = SimulatedWearer(ELECTRODES, 250.0, load=lambda _: 0.0).read(250 * seconds)
    messages = pipeline.push(samples_uv, np.arange(len(samples_uv)) / 250) + pipeline.finish()
    return next(message for message in messages if message["kind"] == "rest")


def rest_message(headset_id, seconds=40):
    """As the pipeline gives it. Under 30 s, the sitting has failed."""
    return {**_scored(seconds), "id": headset_id}


def fill(history, person, entries, ends_days_ago=0):
    """Stores sittings of `benchmarks/trend.py` at one go, moved so that the last is that old."""
    shift = date.today() - timedelta(ends_days_ago) - entries[-1].time.astimezone().date()
    messages = [
        {
            **fields,
            "time": (moment + shift).isoformat(),
            "reason": None if fields["state"] == "ok" else "simulated",
        }
        for _, moment, fields, _ in entries
    ]
    return history.add_past_sittings(person, messages)


def send(port, topic, payload, *options):
    target = ["-h", "127.0.0.1", "-p", port, "-q", 1, "-t", topic]
    with Child(_program("mosquitto_pub"), *target, "-m", payload, *options) as publisher:
        assert publisher.finish() == 0, publisher.log
