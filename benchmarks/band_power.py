"""The feature stream's band power over that of `scipy.signal.welch`, on the public recordings.

For the first 90 s of each set's first two files, one window a second is compared. Windows with a
bad electrode are left out. SciPy has segments of 2 s, with its usual overlap of a half. It gets the
cleaned signal, or the file's own samples at the file's rate. A figure is the median over electrodes
of the ratio of the mean powers, in the file for which that is farthest from 1.

    python benchmarks/band_power.py ../shared/data
"""

import sys
from pathlib import Path

import numpy as np
from scipy.signal import welch

import cogmeter
from cogmeter.dsp.filters import WORKING_RATE_HZ
from cogmeter.scoring import events
from cogmeter.scoring.feature_options import BANDS_HZ

COMPARISONS = ("cleaned signal", "file, without blinks", "file, with blinks")
SETS = ("arithmetic", "screen-tasks", "nback-runs", "sequences", "dementia")


def scipy_power(samples_uv, rate_hz):
    hz, density = welch(samples_uv, rate_hz, nperseg=round(2 * rate_hz), axis=0)
    return [
        density[(low <= hz) & (hz < high)].sum(axis=0) * hz[1] for low, high in BANDS_HZ.values()
    ]


def ratios(path, seconds=90):
    """By band, for each of `COMPARISONS`."""
    recording = cogmeter.open_recording(path)
    samples_uv, times_s = map(np.concatenate, zip(*recording.chunks(0, seconds), strict=True))
    pipeline, hops = cogmeter.Pipeline([], features=True), []
    pipeline.listeners += (lambda x: isinstance(x, events.Preprocessed) and hops.append(x.hop),)
    pipeline.begin(recording.info)
    messages = pipeline.push(samples_uv, times_s)
    places = {round(hop.newest_time_s, 6): index for index, hop in enumerate(hops)}
    rows = []
    for message in [x for x in messages if x.get("power_uv2")][4::4]:
        window = hops[places[message["t"]] - 15 : places[message["t"]] + 1]
        inside = (times_s >= window[0].times_s[0]) & (times_s <= window[-1].times_s[-1] + 0.01)
        if all(hop.quality.score == 1 for hop in window):
            rows.append(
                (
                    np.array(list(message["power_uv2"].values()), float),
                    scipy_power(
                        np.concatenate([hop.samples_uv for hop in window]), WORKING_RATE_HZ
                    ),
                    scipy_power(samples_uv[inside], recording.info.rate_hz),
                    not any(hop.blinking for hop in window),
                )
            )
    ours, cleaned, raw, is_still = map(np.array, zip(*rows, strict=True))
    pairs = ((ours, cleaned), (ours[is_still], raw[is_still]), (ours, raw))
    return [np.median(a.sum(axis=0) / b.sum(axis=0), axis=1) for a, b in pairs]


if __name__ == "__main__":
    data = Path(sys.argv[1])
    print("set, SciPy's input:", *BANDS_HZ)
    for name in SETS:
        found = np.array([ratios(x) for x in sorted((data / name).glob("*.edf"))[:2]])
        worst = np.take_along_axis(found, np.nan_to_num(abs(found - 1)).argmax(axis=0)[None], 0)[0]
        for title, row in zip(COMPARISONS, worst, strict=True):
            print(f"{name}, {title}:", *(f"{x:.2f}" for x in row))
