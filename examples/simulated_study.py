"""Writes a recording for each of four simulated people, to try out `cogmeter report`."""

import argparse
from pathlib import Path

import mne

# The simulator is not part of the public API, so do not build on it.
from cogmeter.sources.simulator import SimulatedWearer

CHANNELS = ["Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"]
RATE_HZ = 250
REST_S, BLOCK_S = 60, 30
HARD_LOADS = (0.9, 0.7, 1.0, 0.8)
"""One for each person, on the simulator's scale from 0 to 1."""


def blocks_of(person: int) -> list[str]:
    # Every second person begins with the hard task, so that the order cannot explain the result.
    return (["hard", "easy"] if person % 2 else ["easy", "hard"]) * 2


def write_person(path: Path, person: int) -> None:
    blocks = blocks_of(person)
    onsets_s = [REST_S + BLOCK_S * index for index in range(len(blocks))]

    def load(time_s: float) -> float:
        begun = [name for name, onset_s in zip(blocks, onsets_s, strict=True) if onset_s <= time_s]
        return HARD_LOADS[person] if begun[-1:] == ["hard"] else 0.0

    wearer = SimulatedWearer(CHANNELS, RATE_HZ, seed=person, load=load)
    samples_uv = wearer.read((onsets_s[-1] + BLOCK_S) * RATE_HZ)
    raw = mne.io.RawArray(samples_uv.T * 1e-6, mne.create_info(CHANNELS, RATE_HZ, "eeg"))
    raw.info["device_info"] = {"type": "simulated"}  # So that a report says so.
    raw.set_annotations(mne.Annotations([0, *onsets_s], 0, ["rest", *blocks]))
    raw.save(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder")
    folder = parser.parse_args().folder
    try:
        folder.mkdir(parents=True)
    except OSError as error:
        parser.error(f"cannot make {folder} ({error.strerror}). Name a new folder.")
    mne.set_log_level("ERROR")
    for person in range(len(HARD_LOADS)):
        path = folder / f"simulated-{person + 1}.fif"
        write_person(path, person)
        print(f"Wrote {path}")


if __name__ == "__main__":
    main()
