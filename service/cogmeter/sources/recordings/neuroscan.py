"""The width and the count of a Neuroscan file's samples, where its header does not give them.

The format has no field for the width. MNE works it out from the count of samples, which many
writers leave at 0 or fill wrongly.
"""

import struct
from pathlib import Path
from typing import Any

import numpy as np

_SETUP_BYTES, _CHANNEL_BYTES = 900, 75
_N_CHANNELS_AT, _N_SAMPLES_AT, _EVENT_TABLE_AT = 370, 864, 886
_LARGEST_BYTES = 2e9
"""In a larger file, the place of the event table has overflowed."""
_INSPECTED_BYTES = 2**20


def sample_layout(path: Path) -> tuple[dict[str, Any], list[str]]:
    """The options that `mne.io.read_raw_cnt` needs for this file, and a note if it needs any.

    Raises `ValueError` if the header does not fit the file.
    """
    size_bytes = path.stat().st_size
    with path.open("rb") as file:
        setup = file.read(_SETUP_BYTES).ljust(_SETUP_BYTES, b"\0")
        (n_channels,) = struct.unpack_from("<H", setup, _N_CHANNELS_AT)
        (n_declared,) = struct.unpack_from("<i", setup, _N_SAMPLES_AT)
        (end,) = struct.unpack_from("<i", setup, _EVENT_TABLE_AT)
        start = _SETUP_BYTES + _CHANNEL_BYTES * n_channels
        if size_bytes >= _LARGEST_BYTES:
            return {}, []
        if not n_channels or not start < end <= size_bytes:
            raise ValueError("its header does not fit its length")
        if end - start in (2 * n_channels * n_declared, 4 * n_channels * n_declared):
            return {}, []
        # The middle is read, because a recording may begin with zeros.
        n_bytes = min(end - start, _INSPECTED_BYTES) // 4 * 4
        file.seek(start + (end - start - n_bytes) // 8 * 4)
        width = _width_bytes(file.read(n_bytes), n_channels)
    n_held = (end - start) // (width * n_channels)
    options: dict[str, Any] = {"data_format": f"int{8 * width}"}
    # Some files keep other data between their samples and their events.
    n_samples = n_declared if n_held / 2 < n_declared <= n_held else n_held
    if 0 < n_declared != n_samples:
        options["recompute_n_samples"] = True
    return options, [
        f"Its header declares {n_declared} samples, which does not fit its length. By their "
        f"values they have {8 * width} bits, and {n_samples} are read."
    ]


def _width_bytes(data: bytes, n_channels: int) -> int:
    """Two 16-bit samples that are read as one number move in steps of 65,536, as no EEG does."""
    values = np.frombuffer(data, "<i4").astype(float)
    steps = np.abs(values[n_channels:] - values[:-n_channels])
    return 4 if steps.any() and np.percentile(steps[steps > 0], 75) < 2**15 else 2
