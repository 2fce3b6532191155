"""The home demo: a simulated wearer, and the months of sittings that came before today."""

import time
from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime, timedelta

import numpy as np

from cogmeter.control import Pace
from cogmeter.daemon import routine
from cogmeter.demo.wearer import INFO
from cogmeter.eeg import Chunk, Floats, Marker, Message
from cogmeter.features.resting import BANDS_HZ
from cogmeter.kinds import timing_of
from cogmeter.models.bundle import load_model
from cogmeter.people.history import History
from cogmeter.people.notes import add_note
from cogmeter.people.summaries import pooled_run
from cogmeter.scoring.pipeline import Pipeline
from cogmeter.sources.simulator import EvokedResponses, Responses, SimulatedWearer

PERSON = "Ann (simulated)"
SITTING_SPEED = 9.0
"""Seconds of signal for each second of a sitting, so that nobody waits three minutes."""
PARTS = routine.PARTS
PACE = Pace(instruction_s=6, tones=70, tone_interval_s=0.6, trains=30, train_interval_s=0.7)
"""Sounds cannot be played faster, so there are fewer."""

_CHUNK_SAMPLES = 50
_LATE_S = 0.2
"""The signal is made this late, so that a sound's marker has come before its response is due."""
_RESPONSES = Responses(gain=2.0)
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
_SOUNDS_DAYS_AGO = 130
_MEASURED_SOUNDS = {"oddball": (["standard"] * 4 + ["target"]) * 20, "assr": ["40Hz"] * 30}
_MEASURED_INTERVAL_S = 0.7
_DAILY_SD_RESPONSE = 0.1
_MISSED_SHARE, _FAILED_SHARE = 0.15, 0.02
_FAILURE = "only 12 s of clean signal, and 30 s are needed (it was too short)"


class HomeWearer:
    """Rests, and responds to the routine's sounds. Its times are in seconds from its start."""

    def __init__(self, seed: int = 1) -> None:
        self._resting = _wearer(seed)
        # They are added apart from the rhythms, which are slowed, so that 40 Hz stays 40 Hz.
        rng = np.random.default_rng(seed)
        self._evoked = EvokedResponses(INFO.channels, rng, lambda _: 0.0, _RESPONSES)

    def on_marker(self, time_s: float, text: str) -> None:
        self._evoked.add(time_s, text, None)

    def read(self, times_s: Floats) -> Chunk:
        return Chunk(self._evoked.add_to(self._resting.read(len(times_s)), times_s), times_s)

    def chunks(self, is_sitting: Callable[[], bool]) -> Iterator[Chunk]:
        """The endless signal, in real time or, during a sitting, at `SITTING_SPEED`."""
        started_s, due_s, next_s = time.monotonic(), _LATE_S, 0.0
        chunk_s = _CHUNK_SAMPLES / INFO.rate_hz
        while True:
            speed = SITTING_SPEED if is_sitting() else 1.0
            if speed == 1 and next_s > due_s + 1:  # Sounds are marked on the clock.
                next_s = due_s - _LATE_S
            due_s += chunk_s / speed
            time.sleep(max(started_s + due_s - time.monotonic(), 0.0))
            yield self.read(next_s + np.arange(_CHUNK_SAMPLES) / INFO.rate_hz)
            next_s += chunk_s


def fill_history(history: History, headset_id: str) -> None:
    """Stores `PERSON`'s sittings up to yesterday, with a lasting change and two notes.

    One routine of the wearer is scored, and the others are varied from it. So the history ends
    where a live one begins, on the same device. The responses to sounds do not change.
    """
    origin: Message = {"id": headset_id, "source": "simulated"}
    measured = _score_a_sitting() | origin
    runs = [_score_a_run(x) | origin | {"device": measured["device"]} for x in _MEASURED_SOUNDS]
    rng, runs_rng = np.random.default_rng(0), np.random.default_rng(1)
    today, sittings = date.today(), []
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
        for run in runs if days_ago <= _SOUNDS_DAYS_AGO else ():
            start += timedelta(minutes=3)
            sittings.append(
                _varied_run(run, runs_rng) | {"time": start.astimezone(UTC).isoformat()}
            )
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


def _score_a_run(kind: str) -> Message:
    pipeline, wearer = Pipeline([load_model(routine.MODELS[kind])]), HomeWearer(seed=0)
    pipeline.begin(INFO)
    n_samples, messages = round(_MEASURED_INTERVAL_S * INFO.rate_hz), []
    for index, text in enumerate(["", "", "", *_MEASURED_SOUNDS[kind], "", ""]):
        times_s = (index * n_samples + np.arange(n_samples)) / INFO.rate_hz
        if text:
            wearer.on_marker(times_s[0], text)
            messages += pipeline.mark(Marker(times_s[0], text))
        messages += pipeline.push(*wearer.read(times_s))
    return pooled_run([each for each in messages + pipeline.finish() if each["kind"] == kind])


def _varied_run(run: Message, rng: np.random.Generator) -> Message:
    gain = float(np.exp(rng.normal(0, _DAILY_SD_RESPONSE)))
    if run["kind"] == "assr":
        return run | {"snr": round(run["snr"] * gain**2, 2)}
    wave = run["difference"]
    waves_uv = {
        name: rng.normal(gain * np.array(wave_uv), wave["error_uv"][name]).round(2).tolist()
        for name, wave_uv in wave["uv"].items()
    }
    amplitude_uv = round(run["amplitude_uv"] * gain, 2)
    return run | {"amplitude_uv": amplitude_uv, "difference": wave | {"uv": waves_uv}}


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
