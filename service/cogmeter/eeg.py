"""The values that every layer passes around."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Ints: TypeAlias = NDArray[np.integer[Any]]

Message: TypeAlias = dict[str, Any]
"""An estimate or a quality report, ready for strict JSON. `kind` names its topic."""


class AuxiliaryChannel(NamedTuple):
    """A channel beside the EEG that is not scored: another sensor, or a report of contact."""

    label: str
    type: str
    """`ECG`, `EOG`, `EMG` or `AUX`; or a measure of contact in `dsp.contact.CONTACT_RANGES`."""
    unit: str = ""
    electrode: str | None = None
    """The electrode whose contact it reports."""


@dataclass(frozen=True)
class SignalInfo:
    """What a source delivers, once its profile has picked and named the electrodes.

    Parameters
    ----------
    channels
        Electrode names, one for each column of a chunk, and none twice. They may be spelt as in
        files, such as `EEG FP1-REF` or `T3`. Messages have the standard names, `Fp1` and `T7`.
    rate_hz
        The nominal sampling rate.
    device
        The name of the device profile. Another device starts a new baseline.
    rail_uv
        The magnitude in µV at which the amplifier clips, where known.
    bandwidth_hz
        The highest frequency that the device passes, where that is below what its rate allows.
    auxiliary
        The channels that are not EEG. A chunk may have a column for each, after the electrodes.
    """

    channels: tuple[str, ...]
    rate_hz: float
    device: str = "generic"
    rail_uv: float | None = None
    bandwidth_hz: float | None = None
    auxiliary: tuple[AuxiliaryChannel, ...] = ()

    @property
    def n_columns(self) -> int:
        """The electrodes and the auxiliary channels together."""
        return len(self.channels) + len(self.auxiliary)


class Chunk(NamedTuple):
    """Consecutive samples. A lost value is NaN; lost samples show as a step in `times_s`.

    Parameters
    ----------
    samples_uv
        (n_samples, n_channels) in µV, with columns in the order of `SignalInfo.channels`. Those of
        `SignalInfo.auxiliary` may follow, in their own units.
    times_s
        (n_samples,) in seconds, as float64 and free of packet jitter. Any origin will do.
    """

    samples_uv: Floats
    times_s: Floats


class Marker(NamedTuple):
    """An event, such as a stimulus or the start of a block.

    Parameters
    ----------
    time_s
        When it happened, in seconds on the same clock as the samples.
    text
        Its label. A model's `events` say which labels start a trial.
    duration_s
        Above zero for a file's annotation that covers a span of time.
    """

    time_s: float
    text: str
    duration_s: float = 0.0
