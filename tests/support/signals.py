"""Simulated signal, and shortcuts for running it through the pipeline."""

from dataclasses import replace
from functools import cache

import edfio
import numpy as np

from cogmeter.eeg import SignalInfo
from cogmeter.models.bundle import load_model
from cogmeter.scoring.pipeline import Pipeline
from cogmeter.sources.simulator import SimulatedWearer

EIGHT = ("Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2")


def simulate(seconds, channels=EIGHT, rate_hz=250, seed=0, load=lambda t: 0.0, **options):
    options.setdefault("blinks_per_minute", 0)
    wearer = SimulatedWearer(channels, rate_hz, seed, load, **options)
    return wearer.read(round(seconds * rate_hz)).copy()


@cache
def shipped(name="workload"):
    return load_model(name)


@cache
def untracked():
    """The shipped model on a fixed baseline, whose load rests on a flat window alone."""
    return replace(shipped(), manifest=shipped().manifest.model_copy(update={"tracking": None}))


def eyes_closed():
    """The simulator has the large alpha of closed eyes, so only this model reads it decisively."""
    return shipped("workload-eyes-closed")


def started(channels=EIGHT, rate_hz=250, baseline_seconds=10, model=None, **info):
    pipeline = Pipeline([model or shipped()], baseline_seconds=baseline_seconds)
    pipeline.begin(SignalInfo(tuple(channels), rate_hz, **info))
    return pipeline


def messages_for(samples_uv, channels=EIGHT, rate_hz=250, times_s=None, **options):
    times_s = np.arange(len(samples_uv)) / rate_hz if times_s is None else times_s
    return started(channels, rate_hz, **options).push(samples_uv, times_s)


def of_kind(messages, kind="workload", start_s=-np.inf, stop_s=np.inf):
    return [m for m in messages if m["kind"] == kind and start_s <= m["t"] < stop_s]


def loads(messages, start_s=-np.inf, stop_s=np.inf):
    """NaN where withheld."""
    return np.array([m["load"] for m in of_kind(messages, "workload", start_s, stop_s)], float)


def write_edf(path, samples_uv, channels=EIGHT, rate_hz=250, annotations=()):
    signals = [
        edfio.EdfSignal(column, rate_hz, label=name, physical_dimension="uV")
        for name, column in zip(channels, samples_uv.T, strict=True)
    ]
    notes = [edfio.EdfAnnotation(*annotation) for annotation in annotations]
    edfio.Edf(signals, annotations=notes or None).write(path)
    return path


def write_study(folder, people=1, sessions=2, levels=("low", "high") * 2, responds=True):
    """Simulated wearings, each a 12 s baseline and 20 s blocks. Returns the manifest's path."""
    strength = {"low": 0.0, "medium": 0.5, "high": 1.0}
    script = [0.0, *(strength[level] * responds for level in levels), 0.0]
    rows = ["path,subject,session,label,start,stop"]
    for person in range(people):
        for session in range(sessions):
            name, who = f"p{person}-{session}.edf", f"p{person},{session}"
            samples = simulate(
                12 + 20 * len(levels),
                seed=100 * person + session,
                load=lambda t: script[max(int((t + 8) // 20), 0)],
            )
            write_edf(folder / name, samples)
            rows.append(f"{name},{who},baseline,0,12")
            rows += [f"{name},{who},{x},{12 + 20 * i},{32 + 20 * i}" for i, x in enumerate(levels)]
    (folder / "manifest.csv").write_text("\n".join(rows) + "\n")
    return folder / "manifest.csv"
