"""A recording's workload estimates as a table: one row each, with its marker and its label.

`marker` is the latest marker at or before `t`, `condition` is the one that the report counts the
estimate in, and `label` is `low` or `high` within a labelled block. The other columns are the
estimate's fields, and a missing value is an empty cell. The CSV is UTF-8. If a marker is not plain
ASCII, it begins with a byte order mark, which Excel needs; in R, give `fileEncoding = "UTF-8-BOM"`.
Text that begins with `=`, `+`, `-` or `@` gets a `'` before it, so that no spreadsheet runs it.
"""

import codecs
import csv
import io
from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import BinaryIO

from cogmeter.eeg import Marker, Message
from cogmeter.kinds import has_load
from cogmeter.people.report import escape_formula
from cogmeter.review.conditions import ConditionTimeline, undone_markers
from cogmeter.scoring.labels import LabelRules

COLUMNS = {
    "seq": "The number of the estimate, from 0.",
    "t": "Seconds from the start of the recording to the newest sample that was used.",
    "time": "The same instant in ISO 8601 UTC, if the recording has a date.",
    "state": "ok, poor_signal or no_signal. Unless it is ok, the estimate is withheld.",
    "load": "Mental workload from 0 to 1, where 0.5 divides low from high.",
    "level": "low or high, with hysteresis.",
    "trust": "What is known of this model on this wearer: untested, works, weak or fails.",
    "marker": "The text of the latest marker at or before the estimate.",
    "condition": "The condition that a report counts the estimate in.",
    "label": "low or high within a labelled block.",
    "quality": "Signal quality from 0 to 1.",
    "baseline": "The share of the baseline that was gathered. Below 1 the estimate is provisional.",
    "reason": "Why the estimate was withheld.",
    "model": "The model that made the estimate.",
    "drift": "How far the zero point is from the baseline. 1 is the distance from low to high.",
    "trust_reason": "Why the trust is what it is.",
}
"""Each column's name and meaning. A reader that keeps a byte order mark spoils only `seq`."""


def estimate_rows(
    messages: Iterable[Message],
    markers: Sequence[Marker],
    rules: LabelRules,
    chosen: Collection[str] = (),
) -> Iterator[Message]:
    """Makes a row of each workload estimate, with the keys of `COLUMNS` and None for no value.

    `markers` and `chosen` are as for `ConditionTimeline`. A block whose label was undone has none.
    """
    marker_times_s, texts = [x.time_s for x in markers], [None, *(x.text for x in markers)]
    conditions, undone = ConditionTimeline(markers, chosen, rules), undone_markers(markers, rules)
    label_times_s: list[float] = []
    labels: list[str | None] = [None]
    for marker in markers:
        if label := rules.label_of(marker.text):
            label_times_s.append(marker.time_s)
            labels.append(label if label in ("low", "high") and marker not in undone else None)
    for message in messages:
        if has_load(message):
            yield {name: message.get(name) for name in COLUMNS} | {
                "marker": texts[bisect_right(marker_times_s, message["t"])],
                "condition": conditions.at(message["t"]),
                "label": labels[bisect_right(label_times_s, message["t"])],
            }


def write_csv(
    messages: Iterable[Message],
    markers: Sequence[Marker],
    rules: LabelRules,
    file: BinaryIO,
    chosen: Collection[str] = (),
) -> None:
    """Writes `estimate_rows` as they come, as UTF-8 CSV with no formula. `file` stays open."""
    # Excel needs the mark to show other letters, and plain readers are better off without it.
    if not all(marker.text.isascii() for marker in markers):
        file.write(codecs.BOM_UTF8)
    file.write(_line(COLUMNS))
    for row in estimate_rows(messages, markers, rules, chosen):
        file.write(_line(map(escape_formula, row.values())))
    file.flush()


def _line(cells: Iterable[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()
