"""The marker columns of a text export: which they are, and the events in them."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from cogmeter.eeg import Marker
from cogmeter.sources.recordings.samples import Rows
from cogmeter.sources.recordings.text_table import TextTable, is_missing, number_in, plain_name

# Of several columns that describe one event, such as MarkerType and MarkerValueInt, the first here.
_ASPECTS = (
    "valueint", "value", "code", "", "name", "label", "text", "channel", "column", "id", "type",
)  # fmt: skip
_NAME = (
    r"(?P<stem>(eeg|software|hardware|hw|lsl|event|stim)?"
    r"(marker|mark|event|trig|trigger|trg|ttl|stim|stimulus|stimulation|sti|annotation"
    r"|element|label|condition)s?(hardware)?\d*)"
    rf"(?P<aspect>{'|'.join(_ASPECTS)})s?"
)
_MUSE_DETECTIONS = ("/muse/elements/", "/muse/event/")
_IDLE_SHARE = 0.9
_OWN_STAMP_BEYOND_S = 0.5


def marker_columns(table: TextTable) -> list[int]:
    """Return the columns whose names say that they hold events. The table may have no header."""
    by_stem: dict[str, list[tuple[int, int]]] = {}
    for column, name in enumerate(table.header):
        if found := re.fullmatch(_NAME, plain_name(name)):
            by_stem.setdefault(found["stem"], []).append((_ASPECTS.index(found["aspect"]), column))
    return sorted(
        column for ranked in by_stem.values() for rank, column in ranked if rank == min(ranked)[0]
    )


class _Event(NamedTuple):
    sample: int
    column: int
    text: str
    stamp_s: float = math.nan
    """Its own time on the file's clock, if it has one."""
    duration_s: float = 0.0
    last_sample: int | None = None


class MarkerColumns:
    """Gathers the events of a table, row by row.

    `used` has the marker `columns`, and those that give the events' numbers, dates or durations.
    After `markers`, `notes` says what was left out or changed. Methods take a whole row as `cells`,
    and an index as `sample`.
    """

    def __init__(self, table: TextTable, columns: Sequence[int]) -> None:
        self._table = table
        self._held = dict.fromkeys(columns, "")
        self._cells = dict.fromkeys(columns, "")
        self._events: list[_Event] = []
        self._counts: Counter[str] = Counter()
        self._dated = [*table.find("eventid"), *table.find("eventdate")[:1]]
        """OpenViBE's code, date and duration."""
        if len(self._dated) == 2 and self._dated[0] in columns:
            self._dated += table.find("eventduration")[:1]
        else:
            self._dated = []
        self._numbered = [*table.find("markervalueint"), *table.find("markerindex")]
        """EmotivPRO's value and running number."""
        if len(self._numbered) != 2 or self._numbered[0] not in columns:
            self._numbered = []
        for column in (*self._dated[:1], *self._numbered[:1]):
            del self._held[column]
        self._open: dict[float, int] = {}
        self._n_ends = 0
        self._since = dict.fromkeys(self._held, 0)
        self._samples_held: Counter[tuple[int, str]] = Counter()
        self.used = [*columns, *self._dated, *self._numbered]
        self.notes: list[str] = []

    def read_sample(self, sample: int, cells: list[str], is_lost: bool) -> None:
        """Take the row of a sample. A code that is held for several rows is one event.

        A row that `is_lost` has no signal, so an empty cell in it does not end a code.
        """
        self.read_dated(sample, cells)
        if self._numbered and cells[self._numbered[0]]:
            self._read_numbered(sample, *(cells[column] for column in self._numbered))
        for column, held in self._held.items():
            cell = cells[column]
            if cell == self._cells[column] or (is_lost and is_missing(cell)):
                continue
            self._cells[column] = cell
            if (text := _marker_text(cell)) != held:
                self._release(column, sample)
                self._held[column] = text
                self._add(_Event(sample, column, text))

    def read_event_row(self, sample: int, cells: list[str], stamp_s: float) -> bool:
        """Take a row without signal, just before `sample`, and return whether it holds an event."""
        texts = {column: _marker_text(cells[column]) for column in self._held}
        new = {
            column: text for column, text in texts.items() if text and text != self._held[column]
        }
        for column, text in new.items():
            self._add(_Event(sample, column, text, stamp_s))
        return bool(new)

    def read_dated(self, sample: int, cells: list[str]) -> None:
        """Take OpenViBE's events near `sample`, which have their own times. Colons join several."""
        if self._dated and cells[self._dated[0]]:
            codes, dates, *rest = (cells[column].split(":") for column in self._dated)
            durations = rest[0] if rest else []
            for index, code in enumerate(codes):
                date_s, duration_s = (
                    number_in("".join(each[index : index + 1])) for each in (dates, durations)
                )
                duration_s = duration_s if 0 < duration_s < math.inf else 0.0
                self._add(_Event(sample, self._dated[0], _marker_text(code), date_s, duration_s))

    def _read_numbered(self, sample: int, value: str, index: str) -> None:
        """Each number is one event. A row that repeats it, with either sign, is where that ends."""
        number = abs(number_in(index))
        if number in self._open:
            at = self._open[number]
            is_same = self._events[at].text == (_marker_text(value).lstrip("-") or "0")
            if is_same or number_in(index) < 0:
                self._events[at] = self._events[at]._replace(last_sample=sample)
                self._n_ends += 1
                return
        text = _marker_text(value) or ("0" if number > 0 else "")
        if text:
            if number > 0:
                self._open[number] = len(self._events)
            self._events.append(_Event(sample, self._numbered[0], text))

    def _add(self, event: _Event) -> None:
        if event.text.lower().startswith(_MUSE_DETECTIONS):
            self._counts[event.text.split()[0].rpartition("/")[2][:40]] += 1
        elif event.text:
            self._events.append(event)

    def _release(self, column: int, sample: int) -> None:
        self._samples_held[column, self._held[column]] += sample - self._since[column]
        self._since[column] = sample

    def markers(self, times_s: Rows, stamps_s: Rows | None, stretch: float) -> list[Marker]:
        """Place the events, after the last row.

        `times_s` counts from the first sample, and `stamps_s` is on the file's clock; both are
        (n_samples,). `stretch` is the seconds of `times_s` in one second of the file's clock.
        """
        if self._counts:
            listed = ", ".join(f"{name} ({n})" for name, n in self._counts.most_common(10))
            self.notes.append(f"The headband's own reports are not taken as markers: {listed}.")
        if self._n_ends:
            self.notes.append(
                f"Rows that repeat a MarkerIndex, taken as the end of its marker: {self._n_ends}."
            )
        markers: dict[tuple[float, str], Marker] = {}
        end_s, n_outside = times_s.at(-1), 0
        events = self._without_idle_codes(len(times_s))
        for event in events:
            sample = min(event.sample, len(times_s) - 1)
            time_s, duration_s = times_s.at(sample), event.duration_s
            if event.last_sample is not None:
                duration_s = times_s.at(event.last_sample) - time_s
            if stamps_s is not None and math.isfinite(event.stamp_s):
                # A row's place is better than its time of arrival, except in a pause.
                ahead_s = (event.stamp_s - stamps_s.at(sample)) * stretch
                is_exact = event.column in self._dated
                time_s += ahead_s if abs(ahead_s) > _OWN_STAMP_BEYOND_S * (not is_exact) else 0
            n_outside += not -0.01 <= time_s <= end_s + 0.01
            marker = Marker(min(max(time_s, 0.0), end_s), event.text, duration_s)
            markers.setdefault((round(time_s, 6), event.text), marker)
        if n_twice := len(events) - len(markers):
            self.notes.append(f"Markers that the file gives twice, and that count once: {n_twice}.")
        if n_outside:
            self.notes.append(f"Markers outside the signal, moved to its nearer end: {n_outside}.")
        return sorted(markers.values())

    def _without_idle_codes(self, n_samples: int) -> list[_Event]:
        """A port may rest at -1 or 255, and each return to that is no event."""
        for column in self._held:
            self._release(column, n_samples)
        n_events = Counter((event.column, event.text) for event in self._events)
        idle, held = set(), {}
        for (column, text), count in self._samples_held.items():
            code = number_in(text)
            is_usual = count > (0.5 if code < 0 else _IDLE_SHARE) * n_samples
            is_returned_to = code < 0 or n_events[column, text] > 1
            if (
                is_usual
                and is_returned_to
                and not (math.isnan(code) or self._samples_held[column, ""])
            ):
                idle.add((column, text))
                self.notes.append(f"{self._name(column)} rests at {text}, which is not a marker.")
            elif count > n_events[column, text] > 0:
                held[column] = self._name(column)
        if held:
            names = ", ".join(held.values())
            self.notes.append(f"In {names}, a marker that is held for several rows counts once.")
        return [event for event in self._events if (event.column, event.text) not in idle]

    def _name(self, column: int) -> str:
        return "".join(self._table.header[column : column + 1]) or f"column {column + 1}"


def _marker_text(cell: str) -> str:
    """A code as an integer, however it was printed; nothing for zero."""
    text = cell.strip("[]' ")
    if math.isnan(code := number_in(text)):
        return "" if is_missing(text) or text.lower() == "false" else text
    return f"{code:.15g}" if code and math.isfinite(code) else ""
