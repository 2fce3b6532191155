"""Real LSL streams for tests, which run side by side and so must not see each other's."""

import os
import time
import uuid

import numpy as np

from cogmeter.eeg import Chunk
from cogmeter.process.liblsl import load_pylsl, loopback_config
from support.processes import LSL_PORTS, PATIENCE_S

ELECTRODES = ("Fz", "Cz", "Pz", "Oz")


def unique_name(stem="test"):
    return f"{stem}-{uuid.uuid4().hex[:8]}"


def own_session(folder):
    """An environment whose processes see only each other's streams."""
    path = folder / "lsl_api.cfg"
    path.write_text(loopback_config(unique_name(), LSL_PORTS), encoding="ascii")
    return {**os.environ, "LSLAPICFG": str(path)}


def outlet(
    name,
    labels=ELECTRODES,
    *,
    channel_count=None,
    rate_hz=250.0,
    stream_type="EEG",
    channel_format="float32",
    unit="microvolts",
    source_id=None,
):
    """An outlet as a bridge would make it. It closes when its last reference goes."""
    pylsl = load_pylsl()
    info = pylsl.StreamInfo(
        name,
        stream_type,
        channel_count or len(labels),
        rate_hz,
        channel_format,
        unique_name() if source_id is None else source_id,
    )
    channels = info.desc().append_child("channels")
    for label in labels:
        entry = channels.append_child("channel")
        entry.append_child_value("label", label)
        entry.append_child_value("unit", unit)
    return pylsl.StreamOutlet(info)


def until(condition):
    """The first true result of a condition that does its own waiting."""
    deadline_s = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "the condition never came true"
    return result


def open_inlet(name):
    """A plain pylsl inlet that is already subscribed."""
    pylsl = load_pylsl()
    (info,) = pylsl.resolve_byprop("name", name, timeout=PATIENCE_S)
    inlet = pylsl.StreamInlet(info, recover=False)
    inlet.open_stream(PATIENCE_S)
    return inlet


def open_reader(name, profile=None, montage=None):
    from cogmeter.sources.lsl.discovery import choose_eeg_stream
    from cogmeter.sources.lsl.reader import EegReader

    return EegReader(until(lambda: choose_eeg_stream(name, 0.7).stream), profile, montage)


def read_samples(reader, n_samples):
    """The next `n_samples` or more, as one chunk."""
    chunks = []
    while (missing := n_samples - sum(len(chunk.times_s) for chunk in chunks)) > 0:
        chunks.append(until(lambda: reader.read(missing, 0.2)))
    return joined(chunks)


def joined(chunks):
    return Chunk(*(np.concatenate(parts) for parts in zip(*chunks, strict=True)))


def simulated_recording(path, seconds, markers=()):
    """Save a short FIF file of simulated EEG, to be replayed."""
    import mne

    from cogmeter.sources.simulator import SimulatedWearer

    channels = ["Fp1", "Fp2", "Fz", "C3", "C4", "Pz", "O1", "O2"]
    samples_uv = SimulatedWearer(channels, 250.0).read(round(seconds * 250))
    raw = mne.io.RawArray(samples_uv.T / 1e6, mne.create_info(channels, 250, "eeg"), verbose=False)
    for time_s, text in markers:
        raw.annotations.append(time_s, 0, text)
    raw.save(path, verbose=False)
    return path
