"""`cogmeter score` on a recording and on one ten times longer: time and peak memory. Linux.

Each file repeats a simulated minute of 16 electrodes at 250 Hz. `score` runs in a process of its
own, with start-up included, and every estimate is counted. The exit status is 1 if the longer file
takes over ten times the CPU time or over 1.25 times the memory.
"""

import argparse
import gzip
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import edfio
import mne
import numpy as np

from cogmeter.eeg import Floats
from cogmeter.sinks.xdf import XdfWriter
from cogmeter.sources.simulator import SimulatedWearer

CHANNELS = (
    *("Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2"),
    *("F7", "F8", "F3", "F4", "T7", "T8", "P3", "P4"),
)
RATE_HZ = 250
_LONGER = 10
_MOST_MEMORY_RATIO = 1.25
_UNIX_S = 1_700_000_000
# The kernel's figure for a child, ru_maxrss, begins at its parent's size. VmHWM does not.
_SCORE_AND_TELL = """
import atexit, re, sys, time
from cogmeter.__main__ import main

def tell():
    peak_kib = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
    print(time.process_time(), peak_kib, file=sys.stderr)

atexit.register(tell)
main()
"""


def write_edf(path: Path, samples_uv: Floats) -> None:
    is_bdf = path.suffix == ".bdf"
    file, signal = (edfio.Bdf, edfio.BdfSignal) if is_bdf else (edfio.Edf, edfio.EdfSignal)
    columns = zip(CHANNELS, samples_uv.T, strict=True)
    file([signal(x, RATE_HZ, label=name, physical_dimension="uV") for name, x in columns]).write(
        path
    )


def write_brainvision(path: Path, samples_uv: Floats) -> None:
    samples_uv.astype("<f4").tofile(path.with_suffix(".eeg"))
    path.write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nCodepage=UTF-8\n"
        f"DataFile={path.stem}.eeg\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\n"
        f"NumberOfChannels={len(CHANNELS)}\nSamplingInterval={1e6 / RATE_HZ:g}\n"
        "[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\n"
        + "".join(f"Ch{n}={name},,1,µV\n" for n, name in enumerate(CHANNELS, start=1)),
        encoding="utf-8",
    )


def write_fif(path: Path, samples_uv: Floats) -> None:
    info = mne.create_info(list(CHANNELS), RATE_HZ, "eeg")
    mne.io.RawArray(samples_uv.T * 1e-6, info, verbose="error").save(path, verbose="error")


def write_xdf(path: Path, samples_uv: Floats) -> None:
    """In chunks of half a second, as LabRecorder writes."""
    writer = XdfWriter(path, datetime.fromtimestamp(_UNIX_S, UTC))
    labels = "".join(f"<channel><label>{name}</label></channel>" for name in CHANNELS)
    shape = {"channel_count": len(CHANNELS), "nominal_srate": RATE_HZ, "channel_format": "float32"}
    desc = f"<desc><channels>{labels}</channels></desc>"
    stream = writer.add_stream(0, desc, name="amplifier", type="EEG", **shape)
    for start in range(0, len(samples_uv), RATE_HZ // 2):
        chunk_uv = samples_uv[start : start + RATE_HZ // 2].astype(np.float32)
        writer.write_numbers(stream, chunk_uv, (start + np.arange(len(chunk_uv))) / RATE_HZ)
    writer.close()


def write_openbci(path: Path, samples_uv: Floats) -> None:
    index = np.arange(len(samples_uv))
    names = ["Sample Index", *(f"EXG Channel {n}" for n in range(len(CHANNELS))), "Timestamp"]
    header = f"%OpenBCI Raw EEG Data\n%Sample Rate = {RATE_HZ} Hz\n{', '.join(names)}"
    table = np.column_stack([index % 256, samples_uv, _UNIX_S + index / RATE_HZ])
    np.savetxt(path, table, "%.3f", ", ", header=header, comments="")


def write_dated(path: Path, samples_uv: Floats) -> None:
    """The costliest text to read: a date in each row, 5 markers a second, and gzip."""
    start = datetime.fromtimestamp(_UNIX_S, UTC)
    with gzip.open(path, "wt", 1) as file:
        file.write(f"Timestamp,{','.join(CHANNELS)},Marker\n")
        for index, row_uv in enumerate(samples_uv):
            stamp = (start + timedelta(seconds=index / RATE_HZ)).isoformat()
            cells = ",".join(f"{value:.3f}" for value in row_uv.tolist())
            file.write(f"{stamp},{cells},{'' if index % 50 else 1 + index % 7}\n")


FORMATS: dict[str, Callable[[Path, Floats], None]] = {
    "edf": write_edf,
    "bdf": write_edf,
    "vhdr": write_brainvision,
    "fif": write_fif,
    "xdf": write_xdf,
    "txt": write_openbci,
    "csv.gz": write_dated,
}


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float


def measure(ending: str, minute_uv: Floats, minutes: int) -> Cost:
    with tempfile.TemporaryDirectory(prefix="cogmeter-") as folder:
        path = Path(folder) / f"simulated_raw.{ending}"
        FORMATS[ending](path, np.tile(minute_uv, (minutes, 1)))
        started_s = time.monotonic()
        command = [sys.executable, "-c", _SCORE_AND_TELL, "score", path]
        done = subprocess.run(command, capture_output=True, text=True)
        wall_s = time.monotonic() - started_s
    n_ok, n_hops = done.stdout.count('"state": "ok"'), 4 * 60 * minutes
    if done.returncode or n_ok < 0.9 * n_hops:
        sys.exit(f"{path.name} gave {n_ok} estimates for {n_hops} hops.\n{done.stderr}")
    cpu_s, peak_kib = map(float, done.stderr.split()[-2:])
    return Cost(wall_s, cpu_s, peak_kib * 1024 / 1e6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=10, help="of the shorter recording")
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=list(FORMATS))
    options = parser.parse_args()
    if not 1 <= options.minutes <= 60:
        parser.error("give --minutes from 1 to 60")
    minute_uv = SimulatedWearer(CHANNELS, RATE_HZ, 0).read(60 * RATE_HZ)
    lengths = (options.minutes, _LONGER * options.minutes)
    print(f"{len(CHANNELS)} electrodes at {RATE_HZ} Hz: {lengths[0]} → {lengths[1]} minutes.\n")
    print("| Format | Wall time, s | Ratio | CPU time, s | Ratio | Peak memory, MB | Ratio |")
    print("| --- " * 7 + "|")
    has_failed = False
    for ending in options.formats:
        short, long = (measure(ending, minute_uv, minutes) for minutes in lengths)
        cells = (f"{a:.1f} → {b:.1f} | {b / a:.2f}" for a, b in zip(short, long, strict=True))
        print(f"| .{ending} | {' | '.join(cells)} |", flush=True)
        has_failed |= long.cpu_s > _LONGER * short.cpu_s
        has_failed |= long.peak_mb > _MOST_MEMORY_RATIO * short.peak_mb
    sys.exit(has_failed)


if __name__ == "__main__":
    main()
