"""Adds a recording to a BIDS dataset, with its workload estimates as a derivative.

MNE-BIDS writes into an empty folder, and the files are then moved into the dataset. Writing there
directly would need its `overwrite` for a known subject, which also resets their age and sex.

Samples are BrainVision with 32-bit numbers, and a lost value is NaN. Markers are in `_events.tsv`,
at the nearest sample; the .vmrk file has only codes. A pause becomes zeros under `BAD_ACQ_SKIP`, up
to six hours in all. A model of the user's own is called `own-1`. In an existing dataset, only the
lists of participants and scans change, and a subject, session and task that it has is refused. So
is a label that it has in another letter case. Text that begins a formula or a quotation gets a `'`
before it, in both tables.
"""

import json
import logging
import re
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from cogmeter.eeg import Floats, Ints, Marker, Message
from cogmeter.errors import UserError
from cogmeter.models.bundle import shipped_models
from cogmeter.people.report import escape_formula
from cogmeter.review.conditions import SHORTEST_DURATION_S
from cogmeter.review.events import ValuedSpan
from cogmeter.review.export import COLUMNS
from cogmeter.scoring.learning import LEARNT_SUFFIX
from cogmeter.scoring.levels import LABEL_PREFIX
from cogmeter.sources.recordings import Recording

log = logging.getLogger(__name__)

PAUSE = "BAD_ACQ_SKIP"
"""MNE's name for a span that was not recorded. Its filters and epochs leave such spans out."""
_DERIVATIVE = Path("derivatives", "cogmeter")
_DESCRIPTION = "dataset_description.json"
_MOST_PAUSED_S = 6 * 3600
_MOST_DRIFT = 0.01
_PREFIXES = {"subject": "sub", "session": "ses", "task": "task"}


@dataclass(frozen=True)
class BidsTarget:
    """Where a recording goes: the dataset's folder, and its labels without `sub-` and the like."""

    root: Path
    subject: str
    session: str | None
    task: str

    @property
    def folder(self) -> Path:
        """The folder of the session, relative to the root."""
        return Path(f"sub-{self.subject}", f"ses-{self.session}" if self.session else "")

    @property
    def stem(self) -> str:
        return "_".join((*self.folder.parts, f"task-{self.task}"))

    def check(self) -> None:
        """Refuses, before any slow work, a bad label, a folder that is no dataset, or a repeat."""
        labels = {"subject": self.subject, "session": self.session, "task": self.task}
        for option, label in labels.items():
            if label is not None and not re.fullmatch(r"[A-Za-z0-9]{1,40}", label):
                raise UserError(
                    f"--{option} {label[:60]!r} is not a BIDS label. Use up to 40 letters from a "
                    f"to z and digits, as in --{option} 01."
                )
        with _explaining_failure(self.root):
            is_used = self.root.exists() and any(x.name[0] != "." for x in self.root.iterdir())
            if is_used and not (self.root / _DESCRIPTION).is_file():
                raise UserError(
                    f"{self.root} is not empty, and is not a BIDS dataset: it has no "
                    f"{_DESCRIPTION}. Give --bids a new folder, or the top folder of a dataset."
                )
            for option, label in labels.items():
                self._check_letter_case(option, label)
            if any((self.root / self.folder / "eeg").glob(f"{self.stem}_*")):
                raise UserError(
                    f"{self.root} already has {self.stem}, which was left as it is. "
                    "Give another --subject, --session or --task."
                )

    def _check_letter_case(self, option: str, label: str | None) -> None:
        """BIDS forbids such twins, because Windows and macOS take them for one file."""
        prefix = _PREFIXES[option]
        names = [x.name for depth in range(4) for x in self.root.glob("sub-*" + "/*" * depth)]
        if (people := self.root / "participants.tsv").is_file():
            names.append(people.read_text("utf-8", "replace"))
        used = set(re.findall(rf"(?<![A-Za-z0-9]){prefix}-([A-Za-z0-9]+)", " ".join(names)))
        twins = sorted(x for x in used if label and x.lower() == label.lower())
        if twins and label not in twins:
            raise UserError(
                f"{self.root} has {prefix}-{twins[0]}, and BIDS allows no {prefix}-{label} beside "
                f"it: they differ only in letter case. Give --{option} {twins[0]} if it is the "
                f"same {option}, or else another label."
            )


def write_bids(
    target: BidsTarget,
    recording: Recording,
    rows: Iterable[Message],
    mains_hz: int | None = None,
    measures: Mapping[str, Sequence[ValuedSpan]] | None = None,
) -> Path:
    """Writes the samples as BrainVision, markers and measures as events, and the `estimate_rows`.

    No file of an existing dataset is replaced, and its lists only gain a row. The recording is read
    into memory whole, and neither its name nor its header's text is written. Returns the path of
    its header in the dataset.
    """
    import mne_bids  # It is slow to import.

    target.check()
    with _explaining_failure(target.root):
        grid = _SampleGrid(recording)
        target.root.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=target.root) as folder:
            new = Path(folder)
            _write_estimates(new / _DERIVATIVE, target, rows, grid)
            _describe(new, "EEG exported by cogmeter", "raw")
            path = mne_bids.BIDSPath(
                target.subject, target.session, target.task, root=new, datatype="eeg"
            )
            raw = _as_raw(recording, grid, mains_hz)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Its advice is about its own arguments.
                mne_bids.write_raw_bids(
                    raw, path, format="BrainVision", allow_preload=True, verbose="critical"
                )
            _complete_sidecar(new / target.folder / "eeg" / f"{target.stem}_eeg.json")
            if measures:
                table = new / target.folder / "eeg" / f"{target.stem}_events.tsv"
                _add_measures(table, measures, grid)
            _move_into_dataset(new, target)
    return target.root / target.folder / "eeg" / f"{target.stem}_eeg.vhdr"


@contextmanager
def _explaining_failure(root: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(
            f"cannot write to {root}: {error.strerror}. Give --bids a folder that you can write "
            "to, with enough free space."
        ) from None
    except MemoryError:
        raise UserError(
            "The recording does not fit in memory, which MNE-BIDS needs. Export fewer electrodes "
            "with --montage, or use a machine with more memory."
        ) from None


class _SampleGrid:
    """Places the samples at even steps, as BIDS needs, with room for those that are missing.

    An amplifier's clock drifts from its nominal rate, so a time is placed by the samples around it.
    """

    def __init__(self, recording: Recording) -> None:
        self.rate_hz = recording.info.rate_hz
        self._times_s = np.concatenate([chunk.times_s for chunk in recording.chunks()])
        steps = np.maximum(np.rint(np.diff(self._times_s) * self.rate_hz), 1).astype(int)
        self.indices: Ints = np.concatenate([[0], np.cumsum(steps)])
        self.pauses = [
            Marker((self.indices[i] + 1) / self.rate_hz, PAUSE, (steps[i] - 1) / self.rate_hz)
            for i in np.flatnonzero(steps > 1)
        ]
        self.paused_s = sum(pause.duration_s for pause in self.pauses)
        if self.paused_s > _MOST_PAUSED_S:
            raise UserError(
                f"{recording.path} pauses for {self.paused_s / 3600:.1f} hours, which BIDS would "
                f"have to fill, and the limit is {_MOST_PAUSED_S // 3600}. Split the recording at "
                "its longest pause, and export each part as a --session."
            )
        self._onsets_s: Floats = self.indices / self.rate_hz
        exported_s = (self.indices[-1] + 1) / self.rate_hz
        if abs(exported_s / recording.duration_s - 1) > _MOST_DRIFT:
            log.warning(
                "The timestamps span %.1f s, but at the declared %g Hz the export lasts %.1f s. "
                "Events stay with their samples. Check the rate before you use the dataset.",
                *(recording.duration_s, self.rate_hz, exported_s),
            )

    def onset_s(self, time_s: float) -> float:
        """The time in the exported file. Beyond the samples, both clocks run alike."""
        within_s = min(max(time_s, self._times_s[0]), self._times_s[-1])
        return float(np.interp(within_s, self._times_s, self._onsets_s) + time_s - within_s)


def _as_raw(recording: Recording, grid: _SampleGrid, mains_hz: int | None) -> Any:
    import mne

    samples_v, start = np.zeros((len(recording.info.channels), grid.indices[-1] + 1)), 0
    for samples_uv, _ in recording.chunks():
        finite_uv = np.where(np.isfinite(samples_uv), samples_uv, np.nan).astype(float)
        samples_v[:, grid.indices[start : start + len(samples_uv)]] = finite_uv.T * 1e-6
        start += len(samples_uv)
    info = mne.create_info(list(recording.info.channels), grid.rate_hz, "eeg")
    info["line_freq"] = mains_hz
    raw = mne.io.RawArray(samples_v, info, verbose="critical")
    if recording.unix_start_s is not None:
        raw.set_meas_date(datetime.fromtimestamp(recording.unix_start_s, UTC))
    if grid.pauses:
        message = "Pauses: %d, of %.2f s in all. They are filled with zeros, and marked %s."
        log.warning(message, len(grid.pauses), grid.paused_s, PAUSE)
    if events := _events(recording.markers, grid) + grid.pauses:
        onsets_s, texts, durations_s = zip(*events, strict=True)
        raw.set_annotations(mne.Annotations(onsets_s, durations_s, texts), emit_warning=False)
    return raw


def _events(markers: Sequence[Marker], grid: _SampleGrid) -> list[Marker]:
    """The markers on the exported file's clock, each with text that fits in a cell of a TSV."""
    last_s = grid.indices[-1] / grid.rate_hz
    events, changed = [], {}
    for time_s, text, duration_s in markers:
        start_s, stop_s = max(grid.onset_s(time_s), 0), grid.onset_s(time_s + duration_s)
        cell = _cell(text)
        if cell not in ("", "n/a") and stop_s >= 0 and start_s < last_s + 1 / grid.rate_hz:
            events.append(Marker(min(start_s, last_s), cell, stop_s - start_s))
            if cell != text:
                changed[text] = cell
    if changed:
        log.warning(
            "Markers rewritten, so that tables and spreadsheets read them as text: %d, such as "
            "%r, which is now %r.",
            *(len(changed), *(x[:60] for x in next(iter(changed.items())))),
        )
    if n_left_out := len(markers) - len(events):
        log.warning("Markers left out, as outside the signal or without text: %d.", n_left_out)
    return events


def _add_measures(
    table: Path, measures: Mapping[str, Sequence[ValuedSpan]], grid: _SampleGrid
) -> None:
    """A column for each. A value goes in the row of its block's marker, or else in a new row."""
    text = table.read_text("utf-8-sig") if table.exists() else "onset\tduration\ttrial_type"
    names, *cells = (line.split("\t") for line in text.splitlines())
    rows = [dict(zip(names, x, strict=True)) for x in cells]
    at_sample: defaultdict[int, list[dict[str, str]]] = defaultdict(list)
    for row in rows:
        if not row["trial_type"].startswith((LABEL_PREFIX, PAUSE)):
            at_sample[round(float(row["onset"]) * grid.rate_hz)].append(row)
    described = table.with_suffix(".json")
    sidecar = json.loads(described.read_text("utf-8-sig")) if described.exists() else {}
    for typed, spans in measures.items():
        name = _cell(typed)
        while name in (*names, "value", "sample"):
            name += "_measure"
        names.append(name)
        sidecar[name] = {"Description": f"The measure {typed} of the study's table of events."}
        for start_s, stop_s, value in spans:
            onset_s = max(grid.onset_s(start_s), 0)
            length_s, sample = grid.onset_s(stop_s) - onset_s, round(onset_s * grid.rate_hz)
            near = (x for n in (sample, sample - 1, sample + 1) for x in at_sample[n])
            if (own := next((x for x in near if name not in x), None)) is None:
                rows.append(own := {"onset": f"{onset_s:.6f}", "duration": "0"})
                at_sample[sample].append(own)
            # Otherwise a reader would end the block at the next row, whatever that is.
            if float(own["duration"]) < SHORTEST_DURATION_S:
                own["duration"] = f"{length_s:.6f}"
            own[name] = f"{value:.15g}"
    rows.sort(key=lambda x: float(x["onset"]))
    lines = ["\t".join(names), *("\t".join(x.get(y, "n/a") for y in names) for x in rows)]
    table.write_text("\n".join(lines) + "\n", "utf-8", newline="\n")
    _write_json(described, sidecar)
    log.info("The events have a column for each measure: %s.", ", ".join(names[-len(measures) :]))


def _cell(text: str) -> str:
    """Text that every reader of a TSV takes alike. An event code such as -1 stays as it is.

    Quoting would not do: pandas takes quotation marks off, and MNE-BIDS leaves them on.
    """
    if re.fullmatch(r"[+-]?[0-9]+(\.[0-9]+)?", text):
        return text
    cell = str(escape_formula(text))
    return f"'{cell}" if cell.startswith('"') else cell


def _complete_sidecar(path: Path) -> None:
    """MNE-BIDS takes the maker of the file format for the maker of the amplifier."""
    _write_json(path, json.loads(path.read_text("utf-8")) | {"Manufacturer": "n/a"})


def _describe(root: Path, name: str, kind: str) -> None:
    import mne_bids

    made_by = [{"Name": "cogmeter", "Version": version("cogmeter")}]
    mne_bids.make_dataset_description(
        path=root, name=name, dataset_type=kind, generated_by=made_by, verbose="critical"
    )


def _write_estimates(
    root: Path, target: BidsTarget, rows: Iterable[Message], grid: _SampleGrid
) -> None:
    columns = {
        "onset": "Seconds from the first sample of the exported recording to the estimate.",
        "duration": "Zero. An estimate rests on the few seconds of signal before its onset.",
        **COLUMNS,
    }
    (folder := root / target.folder / "eeg").mkdir(parents=True)
    _describe(root, "Mental workload estimated by cogmeter", "derivative")
    table = folder / f"{target.stem}_desc-workload_events.tsv"
    sidecar = {name: {"Description": text} for name, text in columns.items()}
    for name in ("onset", "duration", "t"):
        sidecar[name]["Units"] = "s"
    _write_json(table.with_suffix(".json"), sidecar)
    # A model of one's own is often named after its wearer.
    names = {x + end: x + end for x in shipped_models() for end in ("", LEARNT_SUFFIX)}
    own_models: dict[str, str] = {}
    n_rows = 0
    with table.open("w", encoding="utf-8", newline="\n") as file:
        print(*columns, sep="\t", file=file)
        for row in rows:
            model = names.get(row["model"]) or own_models.setdefault(
                row["model"], f"own-{len(own_models) + 1}"
            )
            cells = [round(grid.onset_s(row["t"]), 6), 0, *(row | {"model": model}).values()]
            cells = [_cell(x) if isinstance(x, str) else x for x in cells]
            print(*("n/a" if x in (None, "") else x for x in cells), sep="\t", file=file)
            n_rows += 1
    for name, written in own_models.items():
        log.info("The model '%s' is called %s in the dataset.", name, written)
    if not n_rows:
        log.warning("There is no workload estimate, so the derivative's table is empty.")


def _write_json(path: Path, content: Message) -> None:
    path.write_text(json.dumps(content, indent=4) + "\n", "utf-8")


def _move_into_dataset(new: Path, target: BidsTarget) -> None:
    root = target.root
    files = sorted(x.relative_to(new) for x in new.rglob("*") if x.is_file())
    own = [x for x in files if x.name.startswith(f"{target.stem}_") and x.suffix != ".lock"]
    if taken := [x for x in own if (root / x).exists() or (root / x).is_symlink()]:
        raise UserError(
            f"{root / taken[0]} exists, so nothing was written. Move it away, or give another "
            "--subject, --session or --task."
        )
    (scans,) = (x for x in files if x.name.endswith("_scans.tsv"))
    participants = Path("participants.tsv")
    # A list that named only the new recording would be wrong about those that are there.
    shared = [_DERIVATIVE / _DESCRIPTION, Path(_DESCRIPTION)]
    shared += [] if (root / target.folder).exists() else [scans]
    shared += [] if any(root.glob("sub-*")) else [participants, Path("participants.json")]
    shared += [] if any(root.glob("README*")) else [Path("README")]
    for name in shared + own:
        if not (root / name).exists():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (new / name).rename(root / name)
    for name in (participants, scans):
        if (new / name).exists() and (root / name).exists():
            _add_row(root / name, new / name)


def _add_row(table: Path, source: Path) -> None:
    """Appends the one row of `source` in the columns of `table`, unless its key is there."""
    names, cells = (line.split("\t") for line in source.read_text("utf-8-sig").splitlines())
    row = dict(zip(names, cells, strict=True))
    text = table.read_bytes().decode("utf-8-sig", "replace")
    header, *rows = [line.split("\t") for line in text.splitlines()] or [[]]
    if names[0] not in header:
        log.warning("%s has no column %s, so %s was not added to it.", table, names[0], cells[0])
    elif not any(cells[0] in each for each in rows):
        end = "\r\n" if "\r\n" in text else "\n"
        line = "\t".join(row.get(name, "n/a") for name in header)
        with table.open("ab") as file:
            file.write((("" if text.endswith("\n") else end) + line + end).encode())
