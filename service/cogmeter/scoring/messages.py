"""The fields that all messages share, and the quality report."""

from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import compress

import numpy as np

from cogmeter.dsp.quality import FAULTS, HopQuality
from cogmeter.eeg import Message

SCHEMA_VERSION = 1


class MessageHeaders:
    """Adds the fields that all of one headset's messages share."""

    def __init__(self, headset_id: str) -> None:
        self._headset_id = headset_id
        self._sent: Counter[str] = Counter()

    def restart(self) -> None:
        self._sent.clear()

    def wrap(self, kind: str, t: float, unix_offset_s: float | None, fields: Message) -> Message:
        """Makes a whole message. Each `kind`, a key of `KINDS` or `quality`, has its own `seq`.

        `t` is in seconds on the samples' clock. `unix_offset_s` is Unix time at t = 0; with None,
        the message's `time` is null.
        """
        seq = self._sent[kind]
        self._sent[kind] += 1
        return {
            "v": SCHEMA_VERSION,
            "id": self._headset_id,
            "kind": kind,
            "seq": seq,
            "t": round(t, 6),
            "time": None if unix_offset_s is None else iso_time(t + unix_offset_s),
            **fields,
        }


def iso_time(unix_s: float) -> str | None:
    try:
        instant = datetime.fromtimestamp(unix_s, UTC)
    except (OverflowError, OSError, ValueError):
        return None
    return instant.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def quality_report(channels: Sequence[str], qualities: Sequence[HopQuality]) -> Message:
    """Sums up a second of hops. An electrode's quality is the share of them it was good in.

    `channels` are in the order of the data, and `qualities` has one for each hop, oldest first.
    """
    n_good = np.add.reduce([quality.usable for quality in qualities]).tolist()
    faults = np.logical_or.reduce([quality.faults for quality in qualities])
    electrodes: dict[str, Message] = {name: {"quality": 1.0, "reasons": []} for name in channels}
    for column in np.logical_or.reduce(faults).nonzero()[0]:
        electrodes[channels[column]] = {
            "quality": round(n_good[column] / len(qualities), 2),
            "reasons": list(compress(FAULTS, faults[:, column])),
        }
    problems = [quality.problem for quality in qualities if quality.problem]
    is_poor = len(problems) >= len(qualities) / 2
    return {
        "state": "poor_signal" if is_poor else "ok",
        "reason": problems[-1] if is_poor else None,
        "quality": round(sum(quality.score for quality in qualities) / len(qualities), 3),
        "channels": electrodes,
    }
