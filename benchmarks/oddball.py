"""What `oddball` finds in the public recordings, and how well runs and days agree, as Markdown.

python benchmarks/oddball.py DATA    (the folder with p300-8ch/, p300-muse/ and p300-auditory/)

Every run goes through the pipeline of `cogmeter score`. For the shuffled rows, the same trials are
measured again with their markers in a random order. Waves are compared from 0 to 0.8 s, over all
electrodes, by Pearson's correlation. The second table pools each day's runs as the trend does.
"""

import logging
import sys
from collections import defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime
from itertools import combinations
from pathlib import Path
from unittest.mock import patch

import numpy as np

import cogmeter
from cogmeter.eeg import Message
from cogmeter.features.oddball import TIMES_S, measure
from cogmeter.people.evoked import Finding, latest_finding
from cogmeter.people.history import Entry

SHUFFLES = 50


def measure_run(path: Path, rng: np.random.Generator) -> tuple[Message, list[Message]]:
    """The run's message, and the `p` and `difference` of each shuffle."""
    with patch("cogmeter.scoring.oddball.measure", wraps=measure) as measured:
        (run,) = [x for x in cogmeter.score(path, model="oddball") if x["kind"] == "oddball"]
    trials_uv, usable, is_target, channels = measured.call_args.args
    found = (
        measure(trials_uv, usable, rng.permutation(is_target), channels) for _ in range(SHUFFLES)
    )
    return run, [
        {
            "p": x.p,
            "difference": {
                "times_s": TIMES_S.tolist(),
                "uv": dict(zip(x.electrodes, x.wave_uv, strict=True)),
                "error_uv": dict(zip(x.electrodes, x.error_uv, strict=True)),
            },
        }
        for x in found
        if x
    ]


def pooled(runs: Iterable[Message]) -> Finding:
    same = {"state": "ok", "device": {"profile": None, "electrodes": []}}
    entries = [Entry("oddball", datetime(2026, 1, 1, tzinfo=UTC), x | same) for x in runs]
    return latest_finding(entries, "oddball")


def agreement(first: list[Message], second: list[Message]) -> float:
    """The correlation between the mean waves of two sets of runs."""
    electrodes = sorted(set.intersection(*(set(x["difference"]["uv"]) for x in first + second)))
    waves = [
        np.mean([[x["difference"]["uv"][name] for name in electrodes] for x in runs], axis=0)
        for runs in (first, second)
    ]
    return float(np.corrcoef([x[:, TIMES_S >= 0].ravel() for x in waves])[0, 1])


def main(data: Path) -> None:
    logging.disable(logging.WARNING)
    rng, shuffled, pooled_rows, false_pools = np.random.default_rng(0), [], [], []
    print("| Person | Runs with p < 0.01 | Amplitude (µV) | Latency (s) | Two runs | Two days |")
    print("|---|---|---|---|---|---|")
    for folder in ("p300-8ch", "p300-muse", "p300-auditory"):
        people: dict[str, dict[str, list[Message]]] = defaultdict(lambda: defaultdict(list))
        for path in sorted((data / folder).glob("*.edf")):
            run, shuffles = measure_run(path, rng)
            run["shuffles"] = shuffles
            person, day, *_ = path.stem.split("-")
            people[person][day if day.startswith("day") else ""].append(run)
            shuffled += [x["p"] for x in shuffles]
        for person, days in people.items():
            runs = [x for day in days.values() for x in day]
            clear = [x for x in runs if x["p"] < 0.01]
            spreads = [
                f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1):.{digits}f}"
                if clear[1:]
                else ""
                for field, digits in (("amplitude_uv", 1), ("latency_s", 2))
                for values in [[x[field] for x in clear]]
            ]
            pairs = [agreement([a], [b]) for day in days.values() for a, b in combinations(day, 2)]
            between = f"{agreement(*days.values()):.2f}" if len(days) == 2 else ""
            cells = [f"{folder} {person}", f"{len(clear)} of {len(runs)}", *spreads]
            print(f"| {' | '.join(cells)} | {np.median(pairs):.2f} | {between} |")
            for day, own in days.items():
                found = pooled(own)
                cells = [f"{folder} {person} {day}", str(len(own)), found.text, f"{found.p:.1g}"]
                pooled_rows.append(f"| {' | '.join(cells)} |")
                pools = zip(*(x["shuffles"] for x in own), strict=True)
                false_pools += [pooled(each).has_response for each in pools]
    print(f"\nShuffled markers: p < 0.01 in {np.sum(np.less(shuffled, 0.01))} of {len(shuffled)}.")
    print("\n| Day | Runs | Pooled | p |", "|---|---|---|---|", *pooled_rows, sep="\n")
    print(f"\nShuffled markers: a response in {sum(false_pools)} of {len(false_pools)} pools.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
