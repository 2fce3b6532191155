"""What the feature stream measures, read from the forms that options, files and Python give."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cogmeter.dsp.filters import HOPS_PER_SECOND, WORKING_RATE_HZ, passband_hz
from cogmeter.eeg import Message
from cogmeter.errors import UserError
from cogmeter.features.extractor import Band

BANDS_HZ: dict[str, Band] = {
    "delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45),
}  # fmt: skip
EXTRAS = {"wsst": "wsst_power_uv2", "covariance": "covariance_uv2"}
"""Each measure that comes on request, and its field."""
_WINDOW_S = 4.0
_SHORTEST_WINDOW_S, _LONGEST_WINDOW_S = 1, 30
_MOST_BANDS = 16
_LOWEST_HZ, _HIGHEST_HZ = 0.5, passband_hz(WORKING_RATE_HZ)
_LISTS = (list, tuple, np.ndarray)
_EDGE = r"\s*(\d+\.?\d*|\.\d+)\s*"
_BAND = re.compile(rf"([A-Za-z]\w{{0,31}})(?:\s*[=:]{_EDGE}[-–]{_EDGE})?", re.ASCII)

GivenBands = str | Sequence[str] | Mapping[str, str | Sequence[float]]


@dataclass(frozen=True)
class FeatureOptions:
    bands_hz: Mapping[str, Band]
    window_s: float
    extras: tuple[str, ...]

    def withheld(self, channels: Sequence[str], state: str, reason: str | None) -> Message:
        """All the fields of a message, with no measurement in them."""
        return {
            "model": "features",
            "state": state,
            "reason": reason,
            "quality": 0.0,
            "probabilities": None,
            "window_s": self.window_s,
            "channels": list(channels),
            "bands_hz": {name: list(band) for name, band in self.bands_hz.items()},
            "power_uv2": None,
            "indices": None,
            **{EXTRAS[name]: None for name in self.extras},
        }


def feature_options(
    is_wanted: bool | None,
    bands: GivenBands | None,
    window_seconds: float | None,
    extras: str | Sequence[str],
    model_window_seconds: float | None = None,
) -> FeatureOptions | None:
    """None if the stream is off. Unless `is_wanted` decides, any of its settings turns it on."""
    chosen = parse_bands(bands) if bands else BANDS_HZ
    names = parse_extras(extras)
    window_s = (model_window_seconds or _WINDOW_S) if window_seconds is None else window_seconds
    if not _SHORTEST_WINDOW_S <= window_s <= _LONGEST_WINDOW_S:
        raise UserError(
            f"the features' window cannot last {window_s:g} s. "
            f"Give from {_SHORTEST_WINDOW_S} to {_LONGEST_WINDOW_S}."
        )
    if is_wanted is None:
        is_wanted = bool(bands or names or window_seconds)
    window_s = round(window_s * HOPS_PER_SECOND) / HOPS_PER_SECOND
    return FeatureOptions(chosen, window_s, names) if is_wanted else None


def parse_bands(given: GivenBands) -> dict[str, Band]:
    """Reads `theta,mu=8-12`, a list of such items, or a table from names to edges."""
    bands_hz: dict[str, Band] = {}
    for item in _items(given):
        found = _BAND.fullmatch(item)
        if not found or not (found[2] or found[1].lower() in BANDS_HZ):
            raise UserError(
                f"{item!r} is not a band. Write NAME=LOW-HIGH in Hz, such as mu=8-12, or one of "
                f"{', '.join(BANDS_HZ)}. A name has only letters, digits and _, as in low_alpha."
            )
        # The indices find their bands by these names.
        name = found[1].lower() if found[1].lower() in BANDS_HZ else found[1]
        low_hz, high_hz = (float(found[2]), float(found[3])) if found[2] else BANDS_HZ[name]
        # A narrower band could lie between two frequencies of a short window's spectrum.
        is_wide = high_hz - low_hz > 1 or math.isclose(high_hz - low_hz, 1)
        if not (is_wide and low_hz >= _LOWEST_HZ and high_hz <= _HIGHEST_HZ):
            raise UserError(
                f"the band {item!r} cannot be measured. Give one that is at least 1 Hz wide, "
                f"from low to high, within {_LOWEST_HZ:g} to {_HIGHEST_HZ:g} Hz."
            )
        if name in bands_hz:
            raise UserError(f"two bands are called {name!r}. Give each its own name.")
        bands_hz[name] = (low_hz, high_hz)
    if not 0 < len(bands_hz) <= _MOST_BANDS:
        raise UserError(f"{len(bands_hz)} bands are given. Give from 1 to {_MOST_BANDS}.")
    return bands_hz


def parse_extras(given: str | Sequence[str]) -> tuple[str, ...]:
    names = [item.lower() for item in _items(given)]
    if unknown := [name for name in names if name not in EXTRAS]:
        raise UserError(f"{unknown[0]!r} is no extra feature. Give {' or '.join(EXTRAS)}, or both.")
    return tuple(name for name in EXTRAS if name in names)


def _items(given: GivenBands) -> list[str]:
    if isinstance(given, Mapping):
        return [
            f"{name}={'-'.join(map(str, edges)) if isinstance(edges, _LISTS) else edges}"
            for name, edges in given.items()
        ]
    text = ",".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
    return [item.strip() for item in text.split(",") if item.strip()]
