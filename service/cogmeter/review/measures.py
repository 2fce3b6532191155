"""Each measure against the load, block by block.

A block's load is the mean `load` of the CSV's rows with `onset <= t < onset + duration`. The test
takes the rows half a window later, since those rest on the block's own signal. Otherwise short
blocks in turn could give a correlation with the wrong sign.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cogmeter.eeg import Floats
from cogmeter.review.summary import RecordingSummary

if TYPE_CHECKING:
    from cogmeter.training.evaluation.correlation import Blocks, Correlation

_MOST_SHOWN = 24


class Measure(NamedTuple):
    people: "dict[str, Blocks]"
    """The blocks that have both a value and a load."""
    result: "Correlation"
    n_unscored: int
    """How many more blocks have a value, and no estimate that was not withheld."""
    same_as: str | None = None
    """For the labels: the measure that has the same values in the same blocks, if one has."""


def measures_of(recordings: Sequence[RecordingSummary]) -> dict[str, Measure]:
    """By name, in any letter case between files. Graded labels and ratings are one too."""
    rows: defaultdict[str, defaultdict[str, list[Floats]]] = defaultdict(lambda: defaultdict(list))
    spellings: dict[str, str] = {}
    is_graded = any(0 < x.value < 1 for each in recordings for x in each.labels)
    for recording in recordings:
        labels = {"label": recording.labels} if is_graded else {}
        if labels and any("label" in x.measures for x in recordings):
            labels = {"label of the markers": recording.labels}
        times_s, loads = np.array(recording.scored_times_s), np.array(recording.scored_loads)
        for typed, spans in (labels | recording.measures).items():
            name = spellings.setdefault(typed.casefold(), typed)
            rows[typed if name in recording.measures else name][recording.person].append(
                block_loads(np.reshape(spans, (-1, 3)), times_s, loads, recording.window_s)
            )
    tables = {name: {who: np.vstack(x) for who, x in own.items()} for name, own in rows.items()}
    measures = {name: _measure(x) for name, x in tables.items()}
    if own := tables.get("label"):
        twins = (name for name, x in tables.items() if x is not own and _are_same(x, own))
        measures["label"] = measures["label"]._replace(same_as=next(twins, None))
    return measures


def _are_same(first: dict[str, Floats], second: dict[str, Floats]) -> bool:
    """Labels may be a scaled copy, and their times may be rounded in another way."""
    if [(who, len(x)) for who, x in first.items()] != [(who, len(x)) for who, x in second.items()]:
        return False
    a, b = (np.vstack([*x.values()]) for x in (first, second))
    ranks, others = (np.unique(x[:, 0], return_inverse=True)[1] for x in (a, b))
    return np.array_equal(ranks, others) and np.allclose(
        a[:, 1], b[:, 1], atol=0.01, equal_nan=True
    )


def shown_measures(measures: Mapping[str, Measure]) -> dict[str, Measure]:
    """Those that the page has room for, each once."""
    return dict([x for x in measures.items() if not x[1].same_as][:_MOST_SHOWN])


def block_loads(spans: Floats, times_s: Floats, loads: Floats, window_s: float) -> Floats:
    """From rows of start, stop and value to rows of value, load and delayed load, or NaN."""

    def means(delay_s: float) -> Floats:
        edges = np.searchsorted(times_s, spans[:, :2] + delay_s)
        return np.array([loads[a:b].mean() if a < b else np.nan for a, b in edges])

    plain, delayed = means(0), means(window_s / 2)
    return np.column_stack([spans[:, 2], plain, np.where(np.isnan(delayed), plain, delayed)])


def _measure(rows: dict[str, Floats]) -> Measure:
    # SciPy's statistics are slow to import, and most reports have no measure.
    from cogmeter.training.evaluation.correlation import Blocks, correlate

    people = {who: Blocks(*x[np.isfinite(x[:, 1])].T) for who, x in rows.items()}
    result = correlate(people)
    return Measure(people, result, sum(map(len, rows.values())) - result.blocks)
