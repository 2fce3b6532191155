"""Where the marks of the report's charts go. The template draws them as SVG, in per cent."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

from cogmeter.eeg import Message
from cogmeter.review.comparisons import Comparisons, mean_and_interval
from cogmeter.review.figures import clock, shortened
from cogmeter.review.summary import RecordingSummary, Tally

_MOST_SPANS = 150
_MOST_TICKS = 8
_TICK_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600)
_MOST_DOTS = 200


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
