"""`write_report`: recordings as one HTML page that needs no other file, and as JSON.

The page runs no script, uses the first workload model, and shows at most 24 conditions. It warns if
blocks seem cut short, if one condition came mostly before another, and if everyone had the same
order. It also warns of a retaken baseline, and of one in a condition that may be work: one that is
not labelled low, and has no name such as `rest`, `baseline` or `easy`. The end of a file ends its
last labelled block.
"""

import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from statistics import fmean

from cogmeter.eeg import Message
from cogmeter.errors import UserError
from cogmeter.pages import render_page
from cogmeter.review.charts import dot_chart, load_chart, measure_chart
from cogmeter.review.comparisons import Comparisons
from cogmeter.review.figures import (
    clock,
    figures_of,
    files_by_note,
    listed,
    shortened,
)
from cogmeter.review.measures import measures_of, shown_measures
from cogmeter.review.playback import PlaybackOptions
from cogmeter.review.study import Study, read_study
from cogmeter.review.summary import BANDS_HZ, LEAST_TESTED_S, Electrode, RecordingSummary

# These keep the page under 5 MB. The JSON has everything.
_MOST_CONDITIONS = 24
_MOST_CHARTS = 30
_MOST_RECORDINGS = 500
_MOST_NOTES = 80
_N_COLOURS = 8


def write_report(
    files: Sequence[Path],
    options: PlaybackOptions,
    page_path: Path,
    json_path: Path | None = None,
    conditions: Sequence[str] = (),
    *,
    for_console: bool = False,
) -> Message:
    """Scores recordings or a manifest, writes their report, and returns what the JSON holds.

    The caller checks that the two files may be replaced. `conditions` are the texts of
    `--condition`. The reader of a page `for_console` can give no option, so it names none.
    """
    study = read_study(files, options, conditions)
    for recording in study.recordings if for_console else ():
        recording.notes = [*filter(None, map(_without_options, recording.notes))]
    comparisons = Comparisons(study.recordings)
    measures = measures_of(study.recordings)
    figures = figures_of(study, comparisons, measures, for_console=for_console)
    title = Path(files[0]).name if len(files) == 1 else f"{len(study.recordings)} recordings"
    plots = {name: measure_chart(x) for name, x in shown_measures(measures).items()}
    left_out: dict[tuple[str, ...], list[str]] = {}
    for name, x in ((name, measures[name].result) for name in plots):
        people = tuple(who for who, own in x.people.items() if own.correlation is None)
        if people and not x.is_between_people:
            left_out.setdefault(people, []).append(name)
    shown = figures | {"has_options": not for_console, "plots": plots, "left_out": left_out}
    _write(page_path, _html(title, study, comparisons, shown))
    if json_path:
        _write(json_path, json.dumps(figures, indent=1, allow_nan=False) + "\n")
    return figures


def _without_options(note: str) -> str:
    return " ".join(x for x in re.split(r"(?<=\.) ", note) if not re.search(r"--[a-z]", x))


def _write(path: Path, text: str) -> None:
    try:
        path.write_text(text, "utf-8", "replace")
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}. Name another file.") from None


def _html(title: str, study: Study, comparisons: Comparisons, figures: Message) -> str:
    recordings, conditions, reference = (
        study.recordings,
        figures["conditions"],
        figures["reference"],
    )
    longest = sorted(conditions, key=lambda x: (x != reference, -conditions[x]["seconds"]))
    kept = set(longest[:_MOST_CONDITIONS])
    shown = [name for name in conditions if name in kept]
    filters: dict[str, Callable[..., object]] = {
        "short": shortened,
        "listed": listed,
        "clock": clock,
        "date": _date,
        "load": lambda x: "–" if x is None else f"{x:.2f}",
        "signed": _signed,
        "share": lambda x: "–" if x is None else "<1%" if 0 < x < 0.005 else f"{x:.0%}",
        "p": lambda x: "–" if x is None else "<0.001" if x < 0.001 else f"{x:.3f}",
        "decibels": lambda ratio: 10 * math.log10(ratio),
    }
    values = {
        "title": title,
        "summaries": recordings,
        "recordings": figures["recordings"][:_MOST_RECORDINGS],
        "models": study.models,
        "trust_counts": Counter(x["trust"] for x in figures["recordings"]),
        "shown": shown,
        "colours": {name: f"c{index}" for index, name in enumerate(shown[:_N_COLOURS])},
        "charts": [load_chart(x) for x in recordings[:_MOST_CHARTS]],
        "dots": dot_chart(comparisons, shown),
        "passed_over": list(dict.fromkeys(x for r in recordings for x in r.timeline.passed_over)),
        "n_undone": sum(len(x.timeline.undone) for x in recordings),
        "electrodes": _electrodes(recordings),
        "reasons": sum((x.reasons for x in recordings), Counter[str]()).most_common(3),
        "n_estimates": sum(x.whole.n_estimates for x in recordings),
        "notes": list(files_by_note(recordings, grave=False).items())[:_MOST_NOTES],
        "bands_hz": BANDS_HZ,
        "least_tested_s": LEAST_TESTED_S,
        "window_s": max(x.window_s for x in recordings),
    }
    return render_page("review/report.html.jinja", figures | values, filters)


def _signed(value: float | None, n_decimals: int = 2) -> str:
    if value is None:
        return "–"
    text = f"{value:+.{n_decimals}f}"
    return text.replace("-", "−") if float(text) else text[1:]


def _date(unix_s: float) -> str:
    try:
        return f"{datetime.fromtimestamp(unix_s, UTC):%Y-%m-%d %H:%M} UTC"
    except (OverflowError, OSError, ValueError):
        return "no date"


def _electrodes(recordings: Sequence[RecordingSummary]) -> dict[str, Electrode]:
    """Each electrode's mean over the recordings that have it."""
    found: defaultdict[str, list[Electrode]] = defaultdict(list)
    for recording in recordings:
        for name, electrode in recording.electrodes.items():
            found[name].append(electrode)
    means = {}
    for name, each in found.items():
        kinds = dict.fromkeys(fault for x in each for fault in x.faults)
        faults = {fault: fmean(x.faults.get(fault, 0.0) for x in each) for fault in kinds}
        commonest = dict(sorted(faults.items(), key=lambda item: -item[1]))
        means[name] = Electrode(fmean(x.share_usable for x in each), commonest)
    return means
