"""The demo's simulated wearer, who labels a script, and follows the console's tasks and stimuli."""

import contextlib
import itertools
import math
import os
import threading
from collections.abc import Iterator

import numpy as np

from cogmeter.calibration.procedure import ABANDONED_S, BASELINE, BLOCK, DONE, END, PREFIX, VOID
from cogmeter.eeg import Chunk, Marker, SignalInfo
from cogmeter.errors import UserError
from cogmeter.process.liblsl import load_pylsl
from cogmeter.scoring.levels import LABEL_PREFIX, is_rating, load_of
from cogmeter.sources.live import StreamLost
from cogmeter.sources.lsl.discovery import WAIT_S, from_resolved
from cogmeter.sources.lsl.markers import MarkerInlet
from cogmeter.sources.simulator import Responses, SimulatedWearer

INFO = SignalInfo(("Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"), 250.0, "simulated")
FIRST_BLOCK_S = 7.0
BLOCK_S = 20.0
"""The load takes about 10 s to settle. In a shorter block it would peak as the next one begins."""
_CHUNK_SAMPLES = 5
"""Chunks are short, since a stimulus cannot change samples that were made before it."""
_RESPONSES = Responses(gain=2.5)
"""Responses are larger than real ones, so that they show in the average of a few trials."""
_READ_S = 0.3
_TASK_TIMEOUT_S = 180.0
"""A task whose page was closed may never say that it has ended."""
_ENDS = (END, "oddball/end")
_LOADS = {
    BASELINE: 0.0,
    BLOCK["low"]: 0.0,
    BLOCK["high"]: 1.0,
    DONE: 0.0,
    VOID: 0.0,
    "oddball/easy": 0.0,
    "oddball/hard": 1.0,
}


def _block_at(time_s: float) -> int:
    """The script's block, from 0. Before the first, during the baseline, it is -1."""
    return max(math.floor((time_s - FIRST_BLOCK_S) / BLOCK_S), -1)


class DemoWearer:
    """A simulated wearer who follows a script and labels it, until the console takes over.

    The console takes over with a task, with stimuli, or with labels of the user's own. So does
    a demand.

    Its times are in seconds from the first sample. Unless it `responds`, the load changes at every
    second block, whatever the block asks. The order is counterbalanced, so no luck can make that
    look like a response.
    """

    def __init__(self, *, responds: bool = True) -> None:
        self._responds = responds
        self._task_load: float | None = None
        self._labelled_load: float | None = None
        self._has_label = False
        """Whether a label of the user's is in force, which a demand gives way to."""
        self._last_marker_s = -math.inf
        self._blocks_done = 0
        self._in_block = False
        self._script_block = -1
        self._is_labelling = False
        self._unlabelled_until_s = -math.inf
        self._labels: list[Marker] = []
        self._lock = threading.Lock()
        self._simulator = SimulatedWearer(
            INFO.channels, INFO.rate_hz, seed=0, load=self.load, responses=_RESPONSES
        )

    def load(self, time_s: float) -> float:
        """The true load, 0 (low) to 1 (high): the task's, else the user's, else the script's."""
        load = self._labelled_load if self._task_load is None else self._task_load
        if load is None or time_s > self._last_marker_s + _TASK_TIMEOUT_S:
            return float(_block_at(time_s) % 2 == 0)
        return load

    def chunks(self) -> Iterator[Chunk]:
        for first in itertools.count(0, _CHUNK_SAMPLES):
            times_s = np.arange(first, first + _CHUNK_SAMPLES) / INFO.rate_hz
            yield Chunk(self._simulator.read(_CHUNK_SAMPLES), times_s)

    def take_labels(self, time_s: float) -> list[Marker]:
        """The script's labels that have become due."""
        with self._lock:
            if (block := _block_at(time_s)) != self._script_block:
                self._script_block, start_s = block, FIRST_BLOCK_S + block * BLOCK_S
                if start_s > self._unlabelled_until_s:
                    # An unresponsive wearer's load agrees with every second label only.
                    is_high = (block if self._responds else block // 2) % 2 == 0
                    level = "high" if is_high else "low"
                    self._labels.append(Marker(start_s, LABEL_PREFIX + level))
                    self._is_labelling = True
            labels, self._labels = self._labels, []
        return labels

    def on_marker(self, time_s: float, text: str) -> None:
        """Follows a task's level or a label, or adds the evoked response to a stimulus."""
        if is_rating(text):  # It is about the past.
            return
        self._last_marker_s = time_s
        self._stop_labelling(time_s, text)
        if text.startswith(LABEL_PREFIX):
            load = load_of(text.removeprefix(LABEL_PREFIX))
            self._has_label = load is not None
            self._labelled_load = (load.level if load else None) if self._responds else 0.0
        elif text in _ENDS:
            self._task_load = self._labelled_load = None
        elif text in _LOADS:
            self._task_load = _LOADS[text] if self._responds else self._own_load(text)
        elif self._responds:
            self._simulator.stimulate(time_s, text)

    def on_demand(self, time_s: float, level: float) -> None:
        """Follows a demand, from 0 to 1, which then does the labelling."""
        self._last_marker_s = time_s
        if not self._has_label:
            self._labelled_load = level if self._responds else 0.0
        self._stop_labelling(time_s, "demand")

    def _stop_labelling(self, time_s: float, text: str) -> None:
        with self._lock:
            is_label = text.startswith(LABEL_PREFIX)
            if self._is_labelling and not is_label:
                # Just before, so that it cannot end a block that the task labels at the same time.
                self._labels.append(Marker(time_s - 0.1, f"{LABEL_PREFIX}none"))
            self._is_labelling = False
            # A calibration may wait long for its wearer between two blocks.
            is_calibrating = text.startswith(PREFIX) and text != END
            until_s = time_s + (ABANDONED_S if is_calibrating else _TASK_TIMEOUT_S)
            self._unlabelled_until_s = (
                until_s if text == END else max(until_s, self._unlabelled_until_s)
            )

    def _own_load(self, text: str) -> float:
        self._blocks_done += self._in_block and text == DONE
        self._in_block = text in BLOCK.values()
        return float(self._in_block and self._blocks_done // 2 % 2)


def read_markers(name: str, stop: threading.Event) -> Iterator[tuple[float, str]]:
    """Reads a marker stream of this process, and finds it again if it is lost.

    Yields each marker's time on the LSL clock, in seconds, and its text, until `stop` is set.
    """
    pylsl = load_pylsl()
    ours = f"name='{name}' and desc/process_id='{os.getpid()}'"
    while not stop.is_set():
        for handle in pylsl.resolve_bypred(ours, timeout=WAIT_S):
            with contextlib.suppress(StreamLost, UserError):
                reader = MarkerInlet(from_resolved(handle))
                while not stop.is_set():
                    for marker in reader.read(_READ_S):
                        yield marker.stamp_s, marker.text
