"""Where the marks of the report's charts go. The template draws them as SVG, in per cent."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from cogmeter.eeg import Message
from cogmeter.review.comparisons import Comparisons, mean_and_interval
from cogmeter.review.figures import clock, shortened
from cogmeter.review.measures import Measure
from cogmeter.review.summary import RecordingSummary, Tally

_MOST_SPANS = 150
_MOST_TICKS = 8
_TICK_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600)
_MOST_DOTS = 200
_MOST_SCATTERED = 800
_MOST_STEPS, _N_BINS, _FEWEST_TO_BIN = 7, 4, 16


def load_chart(recording: RecordingSummary) -> Message:
    """The load over time, with its levels, withheld stretches, baselines, blocks and drift.

    However long the recording is, the chart has a bounded number of marks.
    """

    def span(start_s: float, stop_s: float) -> Message:
        left, right = (100 * min(max(x / recording.duration_s, 0), 1) for x in (start_s, stop_s))
        return {"x": round(left, 2), "width": round(right - left, 2)}

    point_s, step_s, states, index = recording.point_s, recording.step_s, [], 0
    for state, run in groupby(_states(recording.points)):
        first, index = index, index + len(list(run))
        if state:
            states.append({"state": state, **span(first * point_s, index * point_s)})
    blocks = sorted(recording.blocks, key=lambda x: -x.whole.n_estimates)[:_MOST_SPANS]
    least_s = recording.duration_s / _MOST_TICKS
    tick_s = next((x for x in _TICK_STEPS_S if x >= least_s), 3600 * math.ceil(least_s / 3600))
    return {
        "line": _line(recording, [x.mean_load for x in recording.points]),
        "tracking": _tracking(recording) if recording.is_tracked else None,
        "marks": "".join(
            f"M{span(x * point_s, 0)['x']} 0v3" for x in sorted(recording.marked_points)
        ),
        "states": states,
        "blocks": [{"name": x.condition, **span(x.start_s, x.stop_s + step_s)} for x in blocks],
        "n_blocks_left_out": sum(x.n_blocks for x in recording.conditions.values()) - len(blocks),
        "baselines": [span(x.start_s, x.stop_s) for x in recording.baselines[:_MOST_SPANS]],
        "ticks": [
            {"x": span(t, t)["x"], "text": clock(t)}
            for t in range(0, math.floor(recording.duration_s) + 1, tick_s)
        ],
    }


def _tracking(recording: RecordingSummary) -> Message:
    """The load on the fixed baseline, and the drift on a scale from `-limit` to `limit`."""
    drifts = [x.mean_drift for x in recording.points]
    limit = math.ceil(max([1.0, *(abs(x) for x in drifts if x is not None)]))
    return {
        "fixed_line": _line(recording, [x.mean_load for x in recording.fixed_points]),
        "drift_line": _line(recording, [x if x is None else (1 + x / limit) / 2 for x in drifts]),
        "limit": limit,
    }


def _line(recording: RecordingSummary, heights: Sequence[float | None]) -> str:
    """An SVG path through each point's height, from 0 to 1. None leaves a gap."""
    line, is_joined = [], False
    for index, height in enumerate(heights):
        if height is not None:
            x = min(100 * (index + 0.5) * recording.point_s / recording.duration_s, 100)
            place = f"{x:.2f} {100 - 100 * height:.1f}"
            line.append(f"L{place}" if is_joined else f"M{place}h0")
        is_joined = height is not None
    return "".join(line)


def _states(points: Sequence[Tally]) -> Iterator[str | None]:
    """What most of each point's estimates were. A gap in the signal counts as withheld."""
    filled = [index for index, point in enumerate(points) if point.n_estimates]
    for index, point in enumerate(points):
        if not filled[0] <= index <= filled[-1]:
            yield None
        elif 2 * point.n_scored <= point.n_estimates:
            yield "withheld"
        else:
            yield "high" if 2 * point.n_high > point.n_scored else "low"


def dot_chart(comparisons: Comparisons, conditions: Sequence[str]) -> list[Message]:
    """A row for each condition: a dot for each person or block, their mean, and its interval.

    A condition without a block that counts has no row.
    """
    rows = []
    for name in conditions:
        if loads := comparisons.loads(name):
            dots = [(shortened(who), load) for who, load in loads.items()][:_MOST_DOTS]
            rows.append({"name": name, "dots": dots, **mean_and_interval(list(loads.values()))})
    return rows


def measure_chart(measure: Measure) -> Message | None:
    """A dot for each block, and a line through the mean load at each value or in each quarter."""
    if not measure.result.blocks:
        return None
    values, loads, _ = np.hstack([np.array(x) for x in measure.people.values()])
    steps, groups = np.unique(values, return_inverse=True)
    has_steps = len(steps) <= _MOST_STEPS
    if not has_steps:
        groups = np.searchsorted(np.quantile(values, np.arange(1, _N_BINS) / _N_BINS), values)
    width = float(np.ptp(values))

    def across(value: float) -> float:
        return round(10 + 80 * float(value - steps[0]) / width, 1) if width else 50.0

    # Equal values are spread sideways, so that their dots do not hide each other.
    spread = 6.0 * (has_steps and len(steps) < len(values))
    rows = range(0, len(values), math.ceil(len(values) / _MOST_SCATTERED))
    means = [(values[groups == x].mean(), loads[groups == x].mean()) for x in np.unique(groups)]
    is_pooled = len(means) < len(values) and (has_steps or len(values) >= _FEWEST_TO_BIN)
    is_even = has_steps and np.all(np.diff(steps) > width / 9)
    ticks = steps if is_even else np.linspace(steps[0], steps[-1], 3)
    return {
        "dots": [(across(values[i]) + spread * (i * 0.618 % 1 - 0.5), loads[i]) for i in rows],
        "means": [(across(x), y) for x, y in means] if is_pooled else [],
        "ticks": [(across(x), f"{x:.0f}" if abs(x) >= 100 else f"{x:.3g}") for x in ticks],
    }
