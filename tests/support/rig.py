"""A headset scoring real LSL inside the test's own process, and an amplifier to feed it."""

import asyncio
import contextlib
import threading
import time

import numpy as np

from cogmeter.daemon.headset import Headset
from cogmeter.daemon.settings import HeadsetSettings
from cogmeter.process.liblsl import local_clock
from cogmeter.sinks.sink import Sink
from cogmeter.sources.simulator import SimulatedWearer
from support.lsl import outlet
from support.processes import PATIENCE_S

ELECTRODES = ("F3", "Fz", "F4", "Cz", "P3", "Pz", "P4", "Oz")


def wait_for(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "the condition never came true"
        time.sleep(0.01)
    return result


class Rig(Sink):
    """Runs a `Headset` for the length of a `with` block, and is one of its sinks."""

    def __init__(self, stream, sinks=(), **settings):
        self.headset = Headset(HeadsetSettings(stream=stream, baseline_seconds=5, **settings))
        self.published, self.begun, self.chunks, self.markers = [], [], [], []
        for sink in (*sinks, self):
            self.headset.sinks.add(sink)

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self._task = self._loop.create_task(self.headset.run(self.published.extend))
        self._thread = threading.Thread(target=self._run)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()
        self._loop.close()

    def _run(self):
        with contextlib.suppress(asyncio.CancelledError):
            self._loop.run_until_complete(self._task)
        self._loop.run_until_complete(self._loop.shutdown_default_executor())

    def begin(self, name, info):
        self.begun.append(info)

    def chunk(self, chunk):
        self.chunks.append(chunk)

    def marker(self, marker):
        self.markers.append(marker)

    @property
    def n_samples(self):
        return sum(len(chunk.times_s) for chunk in list(self.chunks))

    @property
    def times_s(self):
        return np.concatenate([chunk.times_s for chunk in list(self.chunks)])

    def estimates(self, **fields):
        workload = [m for m in list(self.published) if m["kind"] == "workload"]
        return [m for m in workload if all(m[name] == value for name, value in fields.items())]

    def until_ok(self, **fields):
        return wait_for(lambda: self.estimates(state="ok", **fields))

    def until_no_signal(self, cause):
        def found():
            return [m for m in self.estimates(state="no_signal") if cause in m["reason"]]

        return wait_for(found)[0]

    def until_markers(self, count):
        wait_for(lambda: len(self.markers) >= count)
        return [marker.text for marker in self.markers]


class Amplifier:
    """Sends simulated EEG as fast as it can, stamped in signal time from its first send."""

    def __init__(self, name, electrodes=ELECTRODES, rate_hz=250.0, clock=local_clock, **options):
        extra = options.pop("extra_labels", ())
        self.outlet = outlet(name, (*electrodes, *extra), rate_hz=rate_hz, **options)
        self.rate_hz, self.next_stamp_s, self._clock = rate_hz, None, clock
        self._wearer = SimulatedWearer(electrodes, rate_hz, load=lambda _: 0.0)

    def send(
        self, seconds, *, gain=1.0, lost_as=None, extra=None, restamp=lambda stamps_s: stamps_s
    ):
        """Returns the regular stamps, before `restamp` has changed them."""
        assert self.outlet.wait_for_consumers(PATIENCE_S)
        if self.next_stamp_s is None:
            self.next_stamp_s = self._clock()
        samples = gain * self._wearer.read(round(seconds * self.rate_hz))
        if lost_as is not None:
            samples[:] = lost_as
        stamps_s = self.next_stamp_s + np.arange(len(samples)) / self.rate_hz
        self.next_stamp_s += len(samples) / self.rate_hz
        if extra is not None:
            samples = np.column_stack([samples, extra])
        self.outlet.push_chunk(np.ascontiguousarray(samples, "float32"), restamp(stamps_s).tolist())
        return stamps_s


def marker_outlet(name, channel_format="string", rate_hz=0.0, **options):
    options.setdefault("stream_type", "Markers")
    return outlet(name, ["event"], channel_format=channel_format, rate_hz=rate_hz, **options)
