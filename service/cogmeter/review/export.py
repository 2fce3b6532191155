"""A recording's workload estimates as a table: one row each, with its marker and its label.

`marker` is the latest marker at or before `t`, `condition` is the one that the report counts the
estimate in, and `label` is the level of the labelled or rated block. The other columns are the
estimate's fields, and a missing value is an empty cell. The CSV is UTF-8. If a marker is not plain
ASCII, it begins with a byte order mark, which Excel needs; in R, give `fileEncoding = "UTF-8-BOM"`.
Text that begins with `=`, `+`, `-` or `@` gets a `'` before it, so that no spreadsheet runs it.
"""

import codecs
import csv
import io
from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import filterfalse, groupby
from operator import itemgetter
from typing import BinaryIO, NamedTuple

from cogmeter.eeg import Marker, Message
from cogmeter.errors import UserError
from cogmeter.kinds import KINDS, has_load
from cogmeter.people.report import escape_formula
from cogmeter.review.conditions import ConditionTimeline, labelled_spans
from cogmeter.review.playback import Playback
from cogmeter.scoring import feature_stream
from cogmeter.scoring.feature_stream import feature_columns
from cogmeter.scoring.labels import LabelRules
from cogmeter.scoring.levels import level_text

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
    "label": "Within a labelled or rated block: low, medium, high, or a number from 0 to 1.",
    "quality": "Signal quality from 0 to 1.",
    "baseline": "The share of the baseline that was gathered. Below 1 the estimate is provisional.",
    "reason": "Why the estimate was withheld.",
    "model": "The model that made the estimate.",
    "drift": "How far the zero point is from the baseline. 1 is the distance from low to high.",
    "trust_reason": "Why the trust is what it is.",
    "grade": "low, medium or high, once the model has told three levels apart on this wearer.",
}
"""Each column's name and meaning. A reader that keeps a byte order mark spoils only `seq`."""


class MarkerColumns:
    """`markers` and `chosen` are as for `ConditionTimeline`. An undone block has no label."""

    def __init__(
        self, markers: Sequence[Marker], rules: LabelRules, chosen: Collection[str] = ()
    ) -> None:
        self._times_s = [x.time_s for x in markers]
        self._texts = [None, *(x.text for x in markers)]
        self._conditions = ConditionTimeline(markers, chosen, rules)
        self._labelled = [x for x in labelled_spans(markers, rules) if not x.is_undone]

    def at(self, t: float) -> Message:
        index = bisect_right(self._labelled, t, key=lambda x: x.start_s)
        block = self._labelled[index - 1] if index else None
        return {
            "marker": self._texts[bisect_right(self._times_s, t)],
            "condition": self._conditions.at(t),
            "label": level_text(block.level) if block and t < block.stop_s else None,
        }

    def row(self, estimate: Message) -> Message:
        """With the keys of `COLUMNS`, and None for no value."""
        return {name: estimate.get(name) for name in COLUMNS} | self.at(estimate["t"])


def estimate_rows(
    messages: Iterable[Message],
    markers: Sequence[Marker],
    rules: LabelRules,
    chosen: Collection[str] = (),
) -> Iterator[Message]:
    """`MarkerColumns.row` of each workload estimate."""
    return map(MarkerColumns(markers, rules, chosen).row, filter(has_load, messages))


class Table(NamedTuple):
    columns: list[str]
    feature_columns: list[str]
    rows: Iterator[Message]
    is_ascii: bool


def csv_table(playback: Playback, messages: Iterable[Message], chosen: Collection[str]) -> Table:
    """A row for each workload estimate, with any features of that instant beside it.

    With no workload model, a row for each `features` message. Rows are made as they are read.
    """
    markers, features = playback.recording.markers, playback.pipeline.options.features
    chosen = chosen or playback.conditions
    has_workload = any(KINDS[x.kind].measures_load for x in playback.pipeline.models)
    if not (has_workload or features):
        raise UserError(
            "CSV holds workload estimates, and no workload model runs. Add --model workload or "
            "--features, or give --format json."
        )
    is_ascii = all(marker.text.isascii() for marker in markers)
    if not features:
        rows = estimate_rows(messages, markers, playback.label_rules, chosen)
        return Table([*COLUMNS], [], rows, is_ascii)
    columns = MarkerColumns(markers, playback.label_rules, chosen)
    absent = features.withheld(playback.recording.info.channels, "poor_signal", "gathering signal")

    def with_features() -> Iterator[Message]:
        wanted = (x for x in messages if has_load(x) or x["kind"] == feature_stream.KIND)
        for _, group in groupby(wanted, itemgetter("t")):
            together = list(group)
            measured = next(filterfalse(has_load, together), absent)
            cells = {"features_state": measured["state"], **feature_columns(measured)}
            for estimate in filter(has_load, together) if has_workload else together:
                yield columns.row(estimate) | cells

    names = list(feature_columns(absent))
    return Table([*COLUMNS, "features_state", *names], names, with_features(), is_ascii)


def write_csv(table: Table, file: BinaryIO) -> None:
    """Writes the rows as they come, as UTF-8 CSV with no formula. `file` stays open."""
    # Excel needs the mark to show other letters, and plain readers are better off without it.
    if not table.is_ascii:
        file.write(codecs.BOM_UTF8)
    file.write(_line(table.columns))
    for row in table.rows:
        file.write(_line(map(escape_formula, row.values())))
    file.flush()


def _line(cells: Iterable[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()
