"""Drawing workload estimates in the terminal."""

import logging
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from cogmeter.eeg import Message

Show: TypeAlias = Callable[[Message, float | None, Message | None], None]
"""Shows an estimate, with the scripted load and the evidence from labels if there are any."""

_BAR_WIDTH = 40
_PLAIN_BAR_WIDTH = 20
_PLAIN_INTERVAL_S = 0.9
_BLOCKS = "▁▂▃▄▅▆▇█"
_ASCII_BLOCKS = "_.-=+*#@"
_TRUST_ADVICE = {
    "untested": ("take it as a hint only", "dim"),
    "works": ("tested on this wearer", "green"),
    "weak": ("do not act on it alone", "yellow"),
    "fails": ("ignore it", "red"),
}


@contextmanager
def open_meter() -> Iterator[Show]:
    """A meter that redraws itself on a terminal; elsewhere, one plain line a second."""
    console = Console()
    # Rich redraws an old Windows console by system calls, which no queue can hold.
    if not console.is_terminal or console.is_dumb_terminal or console.legacy_windows:
        yield _PlainMeter().show
        return
    if sys.platform == "win32":
        console.size = console.size  # Fixed, so that drawing never asks a console that is blocked.
    stderr = sys.stderr
    waiting = Text("Gathering the first seconds of signal...", style="dim")
    with Live(
        waiting, console=console, auto_refresh=False, redirect_stderr=stderr.isatty()
    ) as live:
        # Rich has replaced standard error, to print above the meter. Logs must follow it there.
        handlers = [
            handler
            for handler in logging.getLogger().handlers
            if isinstance(handler, logging.StreamHandler) and handler.stream is stderr
        ]
        for handler in handlers:
            handler.setStream(sys.stderr)
        try:
            yield _LiveMeter(live).show
        finally:
            for handler in handlers:
                handler.setStream(stderr)


class _PlainMeter:
    def __init__(self) -> None:
        self._shown_s: float | None = None

    def show(self, estimate: Message, scripted: float | None, evidence: Message | None) -> None:
        if self._shown_s is not None and abs(estimate["t"] - self._shown_s) < _PLAIN_INTERVAL_S:
            return
        self._shown_s = estimate["t"]
        parts = []
        if (load := estimate["load"]) is not None:
            bar = "#" * round(load * _PLAIN_BAR_WIDTH)
            parts.append(f"load {load:.2f} [{bar:.<{_PLAIN_BAR_WIDTH}}] {estimate['level']:<4}")
        if scripted is not None:
            parts.append(f"scripted {scripted:.2f}")
        parts.append(f"trust {estimate['trust']}")
        if labels := _labels(evidence):
            parts.append(f"({labels})")
        print(*parts, _state(estimate), sep="  ", flush=True)


class _LiveMeter:
    def __init__(self, live: Live) -> None:
        self._live = live
        self._blocks = _ASCII_BLOCKS if live.console.options.ascii_only else _BLOCKS
        self._history: deque[str] = deque(maxlen=_BAR_WIDTH)
        self._second: int | None = None

    def show(self, estimate: Message, scripted: float | None, evidence: Message | None) -> None:
        load = estimate["load"]
        if int(estimate["t"]) != self._second:
            self._second = int(estimate["t"])
            top = len(self._blocks) - 1
            self._history.append(" " if load is None else self._blocks[round(load * top)])

        grid = Table.grid(padding=(0, 2))
        colour = "yellow" if estimate["level"] == "high" else "cyan"
        label = (
            "withheld"
            if load is None
            else f"{load:.2f} {estimate.get('grade') or estimate['level']}"
        )
        grid.add_row("Measured load", _bar(load or 0.0, colour), Text(label, style="bold"))
        if scripted is not None:
            grid.add_row("Scripted load", _bar(scripted, "white"), f"{scripted:.2f}")
        grid.add_row(f"Last {_BAR_WIDTH} s", Text("".join(self._history), style="cyan"))
        grid.add_row("Signal", Text(_state(estimate)))
        if labels := _labels(evidence):
            grid.add_row("Labels", Text(labels))
        advice, style = _TRUST_ADVICE[estimate["trust"]]
        grid.add_row("Trust", Text(f"{estimate['trust']}: {advice}", style=style))
        self._live.update(grid, refresh=True)


def _bar(fraction: float, colour: str) -> ProgressBar:
    return ProgressBar(1.0, fraction, _BAR_WIDTH, complete_style=colour, finished_style=colour)


def _labels(evidence: Message | None) -> str:
    parts = []
    if evidence and evidence["label"]:
        parts.append(f"label {evidence['label']}")
    if evidence and evidence["blocks"]:
        parts.append(f"{evidence['right']} of {evidence['blocks']} blocks right")
    return ", ".join(parts)


def _state(estimate: Message) -> str:
    if estimate["state"] != "ok":
        return f"{estimate['state']}: {estimate['reason']}"
    if estimate["baseline"] < 1:
        return f"provisional, baseline {estimate['baseline']:.0%}"
    return f"quality {estimate['quality']:.2f}"
