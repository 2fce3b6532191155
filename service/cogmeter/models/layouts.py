"""Matches a model's electrode layouts to a device, and lists the layouts that training fits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cogmeter.eeg import Floats
from cogmeter.electrodes import distances_deg
from cogmeter.features.extractor import Features

_WHOLE_HEAD = 19
"""A layout this large that a device has in full beats a larger one with stand-ins. More electrodes
add little accuracy, which was not measured with stand-ins, and cost much processor time."""
_NEAR_DEG = 35.0
"""About the spacing of the 10-20 system. An electrode this far off counts for and against alike."""


class Placement(NamedTuple):
    """How a device's electrodes stand in for a layout's."""

    columns: tuple[int | None, ...]
    """For each electrode of the layout, the device's column; None where it has none."""
    offsets_deg: tuple[float, ...]
    """How far each stand-in is from its place; infinite where there is none."""
    wanted: tuple[str, ...]
    """The layout's electrodes."""

    @property
    def fit(self) -> float:
        """+1 for each electrode in its place, falling to -1 for one far off or absent."""
        return float(np.sum(2 * _closeness(np.array(self.offsets_deg)) - 1))

    @property
    def is_close(self) -> bool:
        return bool(np.mean(np.array(self.offsets_deg) <= _NEAR_DEG) >= 0.75)

    @property
    def missing(self) -> list[str]:
        """The layout's electrodes that the device does not have itself."""
        return [x for x, deg in zip(self.wanted, self.offsets_deg, strict=True) if deg >= 1]

    def suited(self, features: Features) -> "Placement":
        """Without the stand-ins, if these features take none."""
        if features.takes_stand_ins:
            return self
        pairs = zip(self.columns, self.offsets_deg, strict=True)
        columns, offsets_deg = zip(*(x if x[1] < 1 else (None, np.inf) for x in pairs), strict=True)
        return Placement(columns, offsets_deg, self.wanted)


def place(wanted: Sequence[str], available: Sequence[str]) -> Placement:
    """Gives each of a layout's electrodes its own nearest one among a device's columns."""
    distances = distances_deg(wanted, available)
    # Distance alone would shift a whole row along to fill a hole; the bonus pins exact matches.
    gain = _closeness(distances) + (distances < 1) - distances / 1000
    found = _assign(gain)
    near = {
        row: column for row, column in found.items() if distances[row, column] <= 1.5 * _NEAR_DEG
    }
    if len(near) >= 0.75 * min(len(wanted), len(available)):
        found = near
    return Placement(
        tuple(found.get(row) for row in range(len(wanted))),
        tuple(distances[row, found[row]] if row in found else np.inf for row in range(len(wanted))),
        tuple(wanted),
    )


def _assign(gain: Floats) -> dict[int, int]:
    """The column for each row, none twice, with the largest total gain."""
    if len(gain) > len(gain.T):
        return dict(sorted((row, column) for column, row in _assign(gain.T).items()))
    best_columns = gain.argmax(axis=1).tolist()
    if len(set(best_columns)) == len(best_columns):
        return dict(enumerate(best_columns))
    from scipy.optimize import linear_sum_assignment

    return dict(enumerate(linear_sum_assignment(gain, maximize=True)[1].tolist()))


def best_layout(
    layouts: Sequence[Sequence[str]], available: Sequence[str]
) -> tuple[int, Placement]:
    """The index of the layout that a device's columns fit best, and how. The first wins a tie."""
    whole = [n for n, x in enumerate(layouts) if len(x) >= _WHOLE_HEAD and set(x) <= set(available)]
    if whole:
        best = max(whole, key=lambda index: len(layouts[index]))
        return best, place(layouts[best], available)
    bounds = [_highest_fit(wanted, available) for wanted in layouts]
    placements: dict[int, Placement] = {}
    # Placing a layout that cannot win would often import SciPy, a third of the daemon's memory.
    for index in sorted(range(len(layouts)), key=lambda x: -bounds[x]):
        if all(bounds[index] >= x.fit - 1e-9 for x in placements.values()):
            placements[index] = place(layouts[index], available)
    best = max(sorted(placements), key=lambda index: placements[index].fit)
    return best, placements[best]


def _highest_fit(wanted: Sequence[str], available: Sequence[str]) -> float:
    """The fit if no two electrodes had to compete for one stand-in."""
    closeness = _closeness(distances_deg(wanted, available))
    return float(2 * min(closeness.max(axis=x).sum() for x in (0, 1)) - len(wanted))


def _closeness(distances: np.typing.ArrayLike) -> np.typing.NDArray[np.float64]:
    return np.asarray(0.5 ** ((np.asarray(distances) / _NEAR_DEG) ** 2))


# A population model also gets a classifier for each common smaller set of electrodes. One that
# is fitted for few electrodes does much better on them than a large one with holes.

ALL = "all"
_COMMON_LAYOUTS = {
    "standard-19": "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2",
    "spread-16": "Fp1 Fp2 C3 C4 P7 P8 O1 O2 F7 F8 F3 F4 T7 T8 P3 P4",  # OpenBCI with a Daisy
    "rim-14": "Fp1 Fp2 F7 F3 F4 F8 FC5 FC6 T7 T8 P7 P8 O1 O2",  # Emotiv EPOC
    "rim-12": "Fp1 Fp2 F7 F3 F4 F8 T7 T8 P7 P8 O1 O2",
    "midline-8": "Fz C3 Cz C4 Pz P7 Oz P8",  # Unicorn
    "central-8": "Fz C3 Cz C4 Pz O1 O2 P3",
    "spread-8": "Fp1 Fp2 C3 C4 P7 P8 O1 O2",  # OpenBCI
    "inner-8": "F3 Fz F4 C3 C4 P3 Pz P4",
    "headband-4": "Fp1 Fp2 T7 T8",  # Muse
    "square-4": "F3 F4 P3 P4",
    "poles-4": "Fp1 Fp2 O1 O2",
    "midline-4": "Fz Cz Pz O1",
    "rear-4": "C3 C4 O1 O2",
    "front-4": "F7 F3 F4 F8",
}


def population_layouts(channels: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """Electrodes by layout: all `channels`, then each common layout that they can stand in for."""
    layouts = {ALL: tuple(channels)}
    for name, wanted in _COMMON_LAYOUTS.items():
        placement = place(wanted.split(), channels)
        found = tuple(channels[column] for column in placement.columns if column is not None)
        is_new = all(set(found) != set(other) for other in layouts.values())
        if placement.is_close and None not in placement.columns and is_new:
            layouts[name] = found
    return layouts
