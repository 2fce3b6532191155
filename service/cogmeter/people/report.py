"""What leaves a history: a printable page for a clinician, and CSV for a spreadsheet.

The CSV is UTF-8 with a byte order mark. Its times are UTC, and `day` is the day that a row is of.
Columns such as `posterior_theta` are shares from 0 to 1. Text that a spreadsheet would run as a
formula gets a leading `'`. A run's `pooled_…` columns are its day's dot in the trend.
"""

import csv
import io
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, date, datetime, time

from cogmeter.eeg import Message
from cogmeter.features.resting import BANDS_HZ, REGIONS
from cogmeter.pages import render_page
from cogmeter.people import trend as trend_rules
from cogmeter.people.evoked import MEASURES, RESPONSE_P, evoked_trend
from cogmeter.people.history import RUN_KINDS, Entry, History
from cogmeter.people.notes import notes_of
from cogmeter.people.trend import Device, day_text, local_day, not_in_future
from cogmeter.scoring.stimuli import frequency_of

# The report to take to a clinician. It needs no other file, and prints on A4.


def report_html(description: Message) -> str:
    """Renders what `describe_trend` gives as the page to take to a clinician. It has no script."""
    values = {"rule": trend_rules, "today": day_text(date.today())}
    # Each printed sheet names the person. In a style sheet, only escaped characters are safe.
    values["css_person"] = "".join(f"\\{ord(x):06x}" for x in description["person"])
    return render_page("people/report.html.jinja", description | values)


# A person's history as CSV that a spreadsheet can open safely.

COLUMNS = (
    *("person", "time", "kind", "sitting_id", "headset", "model", "state", "reason", "quality"),
    *("profile", "electrodes", "clean_s", "theta_alpha_ratio", "peak_alpha_hz"),
    *(f"{region}_{band}" for region in ("all", *REGIONS) for band in BANDS_HZ),
    *("event", "trials", "electrode", "p300_amplitude_uv", "p300_latency_s"),
    *("frequency_hz", "phase_coherence", "snr", "amplitude_uv"),
    *("source", "history_status", "history_reason", "eyes_open_s", "drowsy_s", "note"),
    *("day", "latency_s", "p", "response", "targets", "standards"),
    *(f"pooled_{x.name}{part}" for x in MEASURES for part in ("", "_days", "_error", "_reliable")),
)
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def export_csv(history: History, person: str) -> bytes:
    """A person's history as CSV, with a row for each sitting, evoked response and note.

    It is UTF-8 with a byte order mark, which Excel needs.
    """
    return csv_header(COLUMNS) + csv_lines(COLUMNS, export_rows(history, person))


def csv_header(columns: Sequence[str]) -> bytes:
    return f"{','.join(columns)}\r\n".encode("utf-8-sig")


def csv_lines(columns: Sequence[str], rows: Iterable[Message]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([escape_formula(row.get(x)) for x in columns] for row in rows)
    return text.getvalue().encode()


def export_rows(history: History, person: str) -> Iterator[Message]:
    known = history.find(person)
    # At noon in UTC, a note keeps its date in the export.
    notes = [
        Entry("note", datetime.combine(date.fromisoformat(x["date"]), time(12), UTC), x)
        for x in notes_of(history, person)
    ]
    sittings = history.sittings(person, None)
    pooled = _pooled_cells(not_in_future(sittings))
    for entry in sorted(sittings + history.summaries(person) + notes, key=lambda x: x.time):
        common = {
            "person": known and known.name,
            "time": entry.time.isoformat(timespec="seconds").replace("+00:00", "Z"),
            "day": entry.fields["date"] if entry.kind == "note" else local_day(entry),
            "kind": entry.kind,
            "headset": None if entry.kind == "note" else entry.fields.get("id"),
        }
        for row in _rows(entry):
            if "response" in row and entry.is_usable:
                row |= pooled.get((entry.kind, Device.of(entry.fields), local_day(entry)), {})
            yield row | common


def _pooled_cells(sittings: Sequence[Entry]) -> dict[tuple[str, Device, date], Message]:
    cells: defaultdict[tuple[str, Device, date], Message] = defaultdict(dict)
    for kind in RUN_KINDS:
        for device, tracks in evoked_trend(sittings, kind).tracks.items():
            for track in tracks:
                name, pooling = f"pooled_{track.indicator.name}", track.pooling
                assert pooling
                for day, value in zip(track.days, track.values, strict=True):
                    cells[kind, device, day] |= {
                        name: round(value, 2),
                        f"{name}_days": pooling.days,
                        f"{name}_error": pooling.error and round(pooling.error, 2),
                        f"{name}_reliable": int(pooling.is_reliable),
                    }
    return cells


def _rows(entry: Entry) -> Iterator[Message]:
    fields = entry.fields
    if entry.kind == "note":
        yield {"note": fields["text"]}
        return
    if not entry.is_sitting:
        yield from (fields | response for response in fields.get("responses", ()))
        return
    features, device = fields.get("features") or {}, fields["device"]
    shares = {
        f"{region}_{band}": share
        for region, bands in features.get("relative_power", {}).items()
        for band, share in bands.items()
    }
    named = {"profile": device["profile"], "electrodes": " ".join(device["electrodes"])}
    left_out = fields.get("left_out") or {}
    row = fields | features | shares | named | left_out | {"history_status": entry.status}
    others = fields.get("responses", [])
    if is_tested := fields.get("p") is not None:
        yield row | {"response": int(fields["p"] < RESPONSE_P)}
    elif not others:
        yield row
    # An `assr` run also has a row for each other sound and frequency.
    for each in others:
        hz = fields.get("frequency_hz")
        if not (is_tested and each["frequency_hz"] == frequency_of(each["event"]) == hz):
            yield row | each | {"p": None}


def escape_formula(cell: object) -> object:
    """Makes untrusted text safe for a spreadsheet, which runs formulas. Other values pass."""
    if not isinstance(cell, str | list | dict):
        return cell
    text = "".join(each if each.isprintable() else " " for each in str(cell)).strip()
    # Where the list separator is a semicolon, what follows one becomes a cell of its own.
    parts = text.split(";")
    return ";".join(f"'{x}" if x.lstrip(' "').startswith(_FORMULA_STARTS) else x for x in parts)
