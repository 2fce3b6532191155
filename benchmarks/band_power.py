"""The feature stream's band power over that of `scipy.signal.welch`, on the public recordings.

For the first 90 s of each set's first two files, one window a second is compared. SciPy has
segments of 2 s with its usual overlap of a half, and gets the file's own samples at the file's
rate. A figure is the median over electrodes of the ratio of the mean powers, in the file for which
that is farthest from 1. The stream removes blinks and SciPy does not, so windows with one are
counted apart.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.signal import welch

import cogmeter
from cogmeter.scoring import events
from cogmeter.scoring.feature_options import BANDS_HZ

SETS = ("arithmetic", "screen-tasks", "nback-runs", "sequences", "dementia")


def ratios(path, seconds=90):
    """By band, for all windows and for those without a blink."""
    recording = cogmeter.open_recording(path)
    samples_uv, times_s = map(np.concatenate, zip(*recording.chunks(0, seconds), strict=True))
    pipeline, hops, rate_hz = cogmeter.Pipeline([], features=True), [], recording.info.rate_hz
    pipeline.listeners += (lambda x: isinstance(x, events.Preprocessed) and hops.append(x.hop),)
    pipeline.begin(recording.info)
    messages = pipeline.push(samples_uv, times_s)
    places = {round(hop.newest_time_s, 6): index for index, hop in enumerate(hops)}
    ours, theirs, is_plain = [], [], []
    for message in [x for x in messages if x.get("power_uv2")][4::4]:
        window = hops[places[message["t"]] - 15 : places[message["t"]] + 1]
        inside = (times_s >= window[0].times_s[0]) & (times_s <= window[-1].times_s[-1] + 0.01)
        hz, density = welch(samples_uv[inside], rate_hz, nperseg=round(2 * rate_hz), axis=0)
        bins = [(low <= hz) & (hz < high) for low, high in BANDS_HZ.values()]
        theirs.append([density[x].sum(axis=0) * hz[1] for x in bins])
        ours.append(list(message["power_uv2"].values()))
        is_plain.append(not any(hop.blinking or hop.quality.score < 1 for hop in window))
    ours, theirs, is_plain = np.array(ours, float), np.array(theirs), np.array(is_plain)
    ours, theirs = (np.ma.masked_where(np.isnan(ours), x) for x in (ours, theirs))
    return [
        np.ma.median(ours[kept].sum(axis=0) / theirs[kept].sum(axis=0), axis=1).filled(np.nan)
        for kept in (slice(None), is_plain)
    ]


if __name__ == "__main__":
    data = Path(sys.argv[1])
    print("set, windows:", *BANDS_HZ)
    for name in SETS:
        found = np.array([ratios(x) for x in sorted((data / name).glob("*.edf"))[:2]])
        worst = np.take_along_axis(found, np.nan_to_num(abs(found - 1)).argmax(axis=0)[None], 0)[0]
        for title, row in zip(("all", "without blinks or faults"), worst, strict=True):
            print(f"{name}, {title}:", *(f"{x:.2f}" for x in row))
