"""The home demo: a simulated wearer at rest, and the months of sittings that came before today."""

import time
from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime, timedelta
from itertools import count

import numpy as np

from cogmeter.demo.wearer import INFO
from cogmeter.eeg import Chunk, Floats, Message
from cogmeter.features.resting import BANDS_HZ
from cogmeter.kinds import timing_of
from cogmeter.models.bundle import load_model
from cogmeter.people.history import History
from cogmeter.people.notes import add_note
from cogmeter.scoring.pipeline import Pipeline
from cogmeter.sources.simulator import SimulatedWearer

PERSON = "Ann (simulated)"
SITTING_SPEED = 9.0
"""Seconds of signal for each second of a sitting, so that nobody waits three minutes."""

_CHUNK_SAMPLES = 50
_MEASURED_S = 60
_SLOWING = 1.12
"""The simulator's rhythms are slower by this factor, which puts alpha near 9 Hz."""

_DAYS = 330
_CHANGE_DAYS_AGO = (150, 115)
_FLU_DAYS_AGO = range(232, 240)
_NOTES = {_FLU_DAYS_AGO[-1]: "Had flu", 60: "New medication"}
_CHANGE_BY_BAND = np.array([0.15, 0.5, 0.0, -0.5, -0.2])
"""In the logarithm of each band's power, from before the change to after it."""
_CHANGE_HZ = -1.1
_DAILY_SD, _DAILY_SD_HZ = 0.07, 0.16
_MISSED_SHARE, _FAILED_SHARE = 0.15, 0.02
_FAILURE = "only 12 s of clean signal, and 30 s are needed (it was too short)"


def resting_chunks(is_sitting: Callable[[], bool]) -> Iterator[Chunk]:
    """The wearer's endless signal, in real time or, during a sitting, at `SITTING_SPEED`."""
    wearer, due_s = _wearer(seed=1), time.monotonic()
    for first in count(0, _CHUNK_SAMPLES):
        due_s += _CHUNK_SAMPLES / INFO.rate_hz / (SITTING_SPEED if is_sitting() else 1.0)
        time.sleep(max(due_s - time.monotonic(), 0.0))
        times_s = np.arange(first, first + _CHUNK_SAMPLES) / INFO.rate_hz
        yield Chunk(wearer.read(_CHUNK_SAMPLES), times_s)


def fill_history(history: History, headset_id: str) -> None:
    """Stores `PERSON`'s sittings up to yesterday, with a lasting change and two notes.

    One sitting of the wearer is scored, and the others are varied from it. So the history ends
    where a live sitting begins, on the same device.
    """
    measured = {**_score_a_sitting(), "id": headset_id, "source": "simulated"}
    rng, today, sittings = np.random.default_rng(0), date.today(), []
    for days_ago in range(_DAYS, 0, -1):
        luck = rng.random() if days_ago > 1 else 1.0
        if luck < _MISSED_SHARE:
            continue
        start = datetime.combine(today - timedelta(days_ago), datetime.min.time())
        start += timedelta(minutes=int(rng.integers(9 * 60, 11 * 60)))
        sitting = {**measured, "time": start.astimezone(UTC).isoformat()}
        if luck < _MISSED_SHARE + _FAILED_SHARE:
            sitting |= {"state": "poor_signal", "reason": _FAILURE, "features": None, "quality": 0}
        else:
            changed = np.interp(-days_ago, np.negative(_CHANGE_DAYS_AGO), (0, 1))
            to_come = 1 - float(changed) - 0.8 * (days_ago in _FLU_DAYS_AGO)
            sitting["features"] = _varied(measured["features"], to_come, rng)
        sittings.append(sitting)
    history.add_past_sittings(PERSON, sittings)
    for days_ago, text in _NOTES.items():
        add_note(history, PERSON, text, today - timedelta(days_ago))


def _wearer(seed: int) -> SimulatedWearer:
    rate_hz = INFO.rate_hz * _SLOWING  # It is played at the lower rate.
    return SimulatedWearer(INFO.channels, rate_hz, seed, lambda _: 0.4, blinks_per_minute=0)


def _score_a_sitting() -> Message:
    pipeline = Pipeline([load_model("rest")], sittings="once")
    pipeline.begin(INFO)
    samples_uv = _wearer(seed=0).read(round(_MEASURED_S * INFO.rate_hz))
    messages = pipeline.push(samples_uv, np.arange(len(samples_uv)) / INFO.rate_hz)
    return next(each for each in messages + pipeline.finish() if timing_of(each) == "sitting")


def _varied(features: Message, to_come: float, rng: np.random.Generator) -> Message:
    """The features of a day on which the share `to_come` of the change has not yet happened."""
    gains = np.exp(rng.normal(-to_come * _CHANGE_BY_BAND, _DAILY_SD))

    def shares(measured: dict[str, float]) -> dict[str, float]:
        power: Floats = gains * [measured[band] for band in BANDS_HZ]
        return dict(zip(BANDS_HZ, (power / power.sum()).round(4).tolist(), strict=True))

    by_region = {region: shares(each) for region, each in features["relative_power"].items()}
    overall = by_region["all"]
    peak_hz = rng.normal(features["peak_alpha_hz"] - to_come * _CHANGE_HZ, _DAILY_SD_HZ)
    return features | {
        "relative_power": by_region,
        "theta_alpha_ratio": round(overall["theta"] / (overall["alpha1"] + overall["alpha2"]), 4),
        "peak_alpha_hz": round(float(peak_hz), 2),
    }
