"""The signal that a model needs when it joins a running pipeline."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cogmeter.dsp.filters import HOPS_PER_SECOND
from cogmeter.dsp.preprocessing import Hop

_RECENT_HOPS = 11 * HOPS_PER_SECOND
_MOST_BASELINE_HOPS = 300 * HOPS_PER_SECOND


class ReplayBuffer:
    """Keeps the baseline's hops and the latest ones, so that a new model can score at once."""

    def __init__(self) -> None:
        self.recent: deque[Hop] = deque(maxlen=_RECENT_HOPS)
        self._baseline: deque[Hop] = deque(maxlen=_MOST_BASELINE_HOPS)
        """The baseline's hops that are too old for `recent`, in float32 to halve their memory."""
        self._is_contiguous = False

    def add(self, hop: Hop) -> None:
        """Keeps a hop, and drops the oldest unless it is part of the baseline."""
        if len(self.recent) == _RECENT_HOPS:
            oldest = self.recent[0]
            if oldest.in_baseline:
                is_first = oldest.is_first or not self._is_contiguous
                compact_uv = oldest.samples_uv.astype(np.float32)
                self._baseline.append(replace(oldest, samples_uv=compact_uv, is_first=is_first))
            self._is_contiguous = oldest.in_baseline
        self.recent.append(hop)

    def forget_baseline(self) -> None:
        self._baseline.clear()
        self._is_contiguous = False
        self.recent = deque((replace(x, in_baseline=False) for x in self.recent), _RECENT_HOPS)

    def replay(self) -> Iterator[Hop]:
        """The kept hops in order. Each that follows a dropped one is marked `is_first`."""
        yield from (replace(x, samples_uv=x.samples_uv.astype(float)) for x in self._baseline)
        for index, hop in enumerate(self.recent):
            yield hop if index or self._is_contiguous else replace(hop, is_first=True)
