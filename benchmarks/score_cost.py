"""The CPU time of `cogmeter score` on half an hour of real EEG, beside another checkout's. Unix.

The EDF file is repeated to that length. The two take turns, each in a process of its own, with
start-up included and with no thread limits in the environment. A last run, with --fixed-baseline,
compares their loads.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import edfio
import numpy as np

_LENGTH_S = 1800
_HERE = Path(__file__).resolve().parents[1]


def repeated(source: Path, target: Path) -> None:
    signals = [
        edfio.EdfSignal(
            np.resize(x.data, round(_LENGTH_S * x.sampling_frequency)),
            x.sampling_frequency,
            label=x.label,
            physical_dimension=x.physical_dimension,
        )
        for x in edfio.read_edf(source).signals
    ]
    edfio.Edf(signals).write(target)


def score(checkout: Path, *arguments: str | Path) -> tuple[float, str]:
    """The CPU time in seconds, and the output."""
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    environment["PYTHONPATH"] = str(checkout.resolve() / "service")
    command = [sys.executable, "-m", "cogmeter", "score", *arguments]
    before_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before_s, done.stdout


def loads(output: str) -> list[float]:
    return [json.loads(line)["load"] for line in output.splitlines()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="an EDF file")
    parser.add_argument("before", type=Path, help="a checkout of commit 84baa24")
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="cogmeter-") as folder:
        path = Path(folder) / "half-hour.edf"
        repeated(options.file, path)
        pairs = [(score(_HERE, path), score(options.before, path)) for _ in range(options.runs)]
        _, fixed = score(_HERE, path, "--fixed-baseline")
    for (now_s, _), (before_s, _) in pairs:
        print(f"CPU: {now_s:.1f} s now, {before_s:.1f} s before, ratio {now_s / before_s:.2f}")
    print(f"Median ratio: {statistics.median(now[0] / before[0] for now, before in pairs):.2f}")
    new, old = (np.array(loads(x), float) for x in (fixed, pairs[0][1][1]))
    print(f"Withheld: {np.isnan(new).sum()} now and {np.isnan(old).sum()} before, of {len(new)}")
    print(f"Largest difference in load: {np.nanmax(np.abs(new - old)):.1g}")


if __name__ == "__main__":
    main()
