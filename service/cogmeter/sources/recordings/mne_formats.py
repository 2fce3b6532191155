"""The formats that MNE reads: EDF, BDF, GDF, BrainVision, EEGLAB, FIF, EGI and both kinds of .cnt.

This is the one module that uses private names of MNE. tests/test_private_names.py fails if one of
them changes.
"""

import logging
import math
import re
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, time
from itertools import filterfalse
from pathlib import Path
from typing import Any

import numpy as np

from cogmeter.dsp.clock import GAP_S
from cogmeter.eeg import Floats, Marker
from cogmeter.errors import UserError
from cogmeter.sources.profiles import StreamDescription
from cogmeter.sources.recordings import neuroscan, segments
from cogmeter.sources.recordings.bids_sidecars import read_sidecars
from cogmeter.sources.recordings.pauses import SKIPPED, marks_pause, with_pauses
from cogmeter.sources.recordings.samples import RawFile, Rows

MNE_ENDINGS = (".edf", ".bdf", ".gdf", ".vhdr", ".ahdr", ".set", ".fif", ".fif.gz", ".cnt", ".mff")
RAW_PATH = Path("mne.io.Raw")
"""What messages call a recording that is no file."""
_FORMAT_NAMES = {
    ".raw": "MNE Raw",
    ".edf": "EDF",
    ".bdf": "BDF",
    ".gdf": "GDF",
    ".vhdr": "BrainVision",
    ".ahdr": "BrainVision",
    ".set": "EEGLAB",
    ".fif": "FIF",
    ".gz": "FIF",
    ".cnt": "Neuroscan",
    ".mff": "EGI MFF",
}
_SPELLINGS = {f"Comment/{x}": x for x in (SKIPPED, "BAD boundary", "EDGE boundary")}
"""MNE's names for pauses, as they come back from its export to BrainVision."""
_EEGLAB_BOUNDARIES = ("boundary", "-99", "-99.0")  # The number serves where all types are numbers.
_EDF = (".edf", ".bdf")
_CASE_SENSITIVE = (".vhdr", ".ahdr", ".set", ".fif", ".gz")
_COMPANIONS = (".eeg", ".dat", ".vmrk", ".amrk", ".fdt")
_QUIET = "critical"  # MNE logs to standard output, which belongs to the estimates.
_BDF_TRIGGER_CODES = 2**16  # The higher bits of BioSemi's Status channel are not event codes.


def read_with_mne(path: Path, rate_hz: float | None = None) -> RawFile:
    """Read the header at once, and the samples as they are asked for.

    The file has one of `MNE_ENDINGS`, in any letter case. All its channels come in volts wherever
    MNE knows the unit, with its annotations, its pauses and what its BIDS sidecars add. `rate_hz`
    replaces the declared rate, and markers stay with their samples. Raises `UserError` if the file
    is damaged, or another file or a package that it needs is missing.
    """
    ending = path.suffix.lower()
    with _explaining_failure(path), _caught_warnings() as warned:
        is_ant = ending == ".cnt" and _is_ant(path)
        if is_ant:
            _check_ant_information(path)
        listed = segments.ant_segments(path) if is_ant else []
        is_neuroscan = ending == ".cnt" and not is_ant
        options, notes = neuroscan.sample_layout(path) if is_neuroscan else ({}, [])
        raw = _open_neuroscan(path, options) if is_neuroscan else _open(path)
        omitted = (re.match(r"Omitted (\d+) annotation", str(x.message)) for x in warned)
        n_outside = max((int(found[1]) for found in omitted if found), default=0)
        if hasattr(raw, "events"):
            file, stamps_s = _from_epochs(path, raw)
        else:
            file, stamps_s = _from_continuous(path, raw)
        declared_hz, notes = file.description.rate_hz, [*notes, *file.notes]
        stretch = declared_hz / rate_hz if rate_hz else 1.0
        # These are times that the writer counted in samples; those below come from a clock.
        stamps_s = {first: time_s and time_s * stretch for first, time_s in stamps_s.items()}
        if ending in (".vhdr", ".ahdr"):
            stamps_s = segments.brainvision_stamps(path, file.n_samples, notes)
        elif is_ant:
            began_s = raw.info["meas_date"] and raw.info["meas_date"].timestamp()
            stamps_s = segments.ant_stamps(
                listed, began_s, file.markers, file.n_samples, declared_hz
            )
            file = replace(file, format_name="ANT")
    layout = [*filter(marks_pause, file.markers)]
    has_time_zone = not (is_neuroscan or ending in (*_EDF, ".gdf", ".vhdr", ".ahdr"))
    file = _with_sidecars(path, replace(file, notes=tuple(notes), has_time_zone=has_time_zone))
    # The times of EDF+D annotations already include the pauses.
    has_own_clock = bool(stamps_s) and ending in _EDF
    paused = _on_time_axis(file, stamps_s, layout, rate_hz, are_events_placed=has_own_clock)
    return _within_signal(paused, 0 if file.has_all_markers or has_own_clock else n_outside)


def from_raw(raw: Any, rate_hz: float | None = None) -> RawFile:
    """An `mne.io.Raw` as it is now, read as the FIF file that it would be saved as.

    It is copied, so that neither side sees the other's changes. One that is not preloaded stays on
    disk. Its original file is not looked at again, since the user may have cropped or mended it.
    """
    import mne

    if not isinstance(raw, mne.io.BaseRaw):
        raise UserError(
            f"A recording cannot be of the type {type(raw).__name__}. Give a path or an "
            "mne.io.Raw. For an array, make an mne.io.RawArray, in volts."
        )
    origin = Path(raw.filenames[0] or RAW_PATH) if raw.filenames else RAW_PATH
    file, _ = _from_continuous(RAW_PATH, raw.copy(), is_bdf=origin.suffix.lower() == ".bdf")
    file = replace(file, description=replace(file.description, name=origin.name))
    return _within_signal(_on_time_axis(file, {}, [], rate_hz), 0)


def _on_time_axis(
    file: RawFile,
    stamps_s: segments.Stamps,
    layout: list[Marker],
    rate_hz: float | None,
    *,
    are_events_placed: bool = False,
) -> RawFile:
    """At `rate_hz`, and with the pauses of the stamps and of `layout`, or else of its markers."""
    declared_hz = file.description.rate_hz
    stretch = declared_hz / rate_hz if rate_hz else 1.0
    layout = layout or [*filter(marks_pause, file.markers)]

    def stretched(markers: Iterable[Marker]) -> list[Marker]:
        return [Marker(x.time_s * stretch, x.text, x.duration_s * stretch) for x in markers]

    events = stretched(filterfalse(marks_pause, file.markers))
    description = replace(file.description, rate_hz=rate_hz or declared_hz)
    file = replace(file, description=description, markers=events, declared_rate_hz=declared_hz)
    paused = with_pauses(file, stamps_s, stretched(layout))
    return replace(paused, markers=events) if are_events_placed else paused


def _within_signal(file: RawFile, n_dropped: int) -> RawFile:
    """Leave out the markers that have no signal, and name them with those that MNE dropped."""
    if not file.n_samples or not file.description.channel_count:
        return file
    end_s = file.duration_s + GAP_S
    kept = [x for x in file.markers if -x.duration_s - GAP_S <= x.time_s <= end_s]
    if not (count := n_dropped + len(file.markers) - len(kept)):
        return file
    note = f"Markers before the start or after the end of the signal, which are left out: {count}."
    return replace(file, markers=kept, notes=(*file.notes, note))


@contextmanager
def _caught_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Most are about header fields that we do not use. MNE's log stays silent meanwhile."""

    def silence(_: logging.LogRecord) -> bool:
        return False

    logging.getLogger("mne").addFilter(silence)
    try:
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            yield warned
    finally:
        logging.getLogger("mne").removeFilter(silence)


def _from_continuous(
    path: Path, raw: Any, *, is_bdf: bool = False
) -> tuple[RawFile, segments.Stamps]:
    ending, description = path.suffix.lower(), _describe(path, raw)
    n_samples, rate_hz = int(raw.n_times), description.rate_hz
    is_bdf = is_bdf or ending == ".bdf"
    is_status = np.array([x == "stim" and is_bdf for x in description.channel_types])
    stored_rates_hz, margin = _stored_rates_hz(raw) if ending in (*_EDF, ".gdf") else ((), 0)

    def read(start: int, stop: int) -> Floats:
        first, last = start, stop
        if margin:  # Resampling needs whole records, and distorts the ends of what it is given.
            first = max(start // margin - 1, 0) * margin
            last = min((stop // margin + 2) * margin, n_samples)
        with _explaining_failure(path):
            samples: Floats = raw.get_data(start=first, stop=last, verbose=_QUIET).T
        samples[:, is_status] %= _BDF_TRIGGER_CODES
        return samples[start - first : stop - first]

    # A FIF file may begin after its measurement did, and counts time from the measurement.
    markers = _markers(raw.annotations, raw.first_time, rate_hz)
    format_name, stamps_s = _FORMAT_NAMES[ending], segments.Stamps()
    if ending in _EDF and raw.ch_names and segments.has_own_clock(path, markers):
        stamps_s, markers = segments.edf_annotations(path, n_samples)
        format_name += "+D"
    elif ending == ".set" and any(x.text in _EEGLAB_BOUNDARIES for x in markers):
        # MNE has cut each duration off at the end of the signal, but a boundary's lies outside it.
        markers = _eeglab_markers(path, rate_hz)
    elif ending == ".mff":  # MNE begins each pause half a sample early.
        markers = [
            x._replace(time_s=x.time_s + 0.5 / rate_hz) if x.text == SKIPPED else x for x in markers
        ]
    file = RawFile(
        description,
        n_samples,
        read,
        markers,
        _unix_start_s(raw.info["meas_date"], raw.first_time),
        notes=tuple(filter(None, [_check_length(path, raw)])),
        format_name=format_name,
        stored_rates_hz=stored_rates_hz,
        is_simulated=(raw.info["device_info"] or {}).get("type") == "simulated",
    )
    return file, stamps_s


def _from_epochs(path: Path, epochs: Any) -> tuple[RawFile, segments.Stamps]:
    """The epochs end to end. FIF gives the time of each, and EEGLAB only their order."""
    description, length = _describe(path, epochs), len(epochs.times)
    rate_hz, firsts = description.rate_hz, range(0, len(epochs) * length, length)
    samples = Rows.of(np.hstack(epochs.get_data(copy=False, verbose=_QUIET)).T)
    notes = [f"The file holds {len(epochs)} epochs of {length / rate_hz:.3g} s."]
    names = {code: name for name, code in epochs.event_id.items()}
    markers = [
        Marker(first / rate_hz - float(epochs.tmin), str(names[code]))
        for first, code in zip(firsts, epochs.events[:, 2], strict=True)
        if epochs.tmin <= 0 <= epochs.tmax
    ]
    stamps_s: segments.Stamps = dict.fromkeys(firsts)
    unix_start_s = None
    if path.suffix.lower() != ".set":
        # Events count samples at the rate from before any resampling.
        starts_s = epochs.events[:, 0] / np.ravel(epochs._raw_sfreq)[0] + epochs.tmin
        stamps_s = dict(zip(firsts, map(float, starts_s), strict=True))
        unix_start_s = _unix_start_s(epochs.info["meas_date"], starts_s[0])
        if n_overlaps := np.sum(np.diff(starts_s) < length / rate_hz - GAP_S):
            notes.append(
                f"{n_overlaps} of them overlap the one before, so some signal comes twice."
            )
    else:
        # An epoch may have several events, which MNE's epochs join into one.
        markers = _eeglab_markers(path, rate_hz)
    file = RawFile(
        description,
        len(samples),
        samples.read,
        markers,
        unix_start_s,
        notes=tuple(notes),
        format_name=f"{_FORMAT_NAMES[path.suffix.lower()]} epochs",
    )
    return file, stamps_s


def _describe(path: Path, raw: Any) -> StreamDescription:
    return StreamDescription(
        name=path.name,
        rate_hz=float(raw.info["sfreq"]),
        channel_count=len(raw.ch_names),
        labels=_labels(raw.ch_names),
        units=_units(raw, path),
        channel_types=tuple(raw.get_channel_types()) if raw.ch_names else (),
        is_calibrated=True,
        bad_labels=tuple(raw.info["bads"]),
        code_factors=_code_factors(raw, path),
    )


def _markers(annotations: Any, first_time_s: float, rate_hz: float) -> list[Marker]:
    # BrainVision gives an instant the length of one sample, and EEGLAB may give it NaN.
    return [
        Marker(
            float(onset_s - first_time_s),
            _SPELLINGS.get(text, str(text)),
            float(duration_s) if duration_s * rate_hz > 1.5 else 0.0,
        )
        for onset_s, duration_s, text in zip(
            annotations.onset, annotations.duration, annotations.description, strict=True
        )
    ]


def _eeglab_markers(path: Path, rate_hz: float) -> list[Marker]:
    import mne

    def read_link(folder: Path) -> Any:
        (folder / "events.set").symlink_to(path.resolve())
        return mne.read_annotations(folder / "events.set")

    found = mne.read_annotations(path) if path.suffix.islower() else _in_temporary_folder(read_link)
    return [
        marker._replace(text="boundary") if marker.text in _EEGLAB_BOUNDARIES else marker
        for marker in _markers(found, 0, rate_hz)
    ]


def _unix_start_s(began: datetime | None, first_time_s: float) -> float | None:
    if began is None or _is_placeholder(began):
        return None
    return float(began.timestamp() + first_time_s)


def _with_sidecars(path: Path, file: RawFile) -> RawFile:
    """The events of a dataset are curated, so they replace the file's own, as in MNE-BIDS."""
    found = read_sidecars(path, file.description)
    notes = [*file.notes, *found.notes]
    if n_events := sum(not marks_pause(each) for each in found.events):
        n_own = sum(not marks_pause(each) for each in file.markers)
        own = [f"the file's {n_own} annotations"] if n_own else []
        own += ["the trigger channel"] if "stim" in found.description.channel_types else []
        instead = f", in place of {' and '.join(own)}" if own else ""
        notes.append(f"The markers are the events of the BIDS events.tsv ({n_events}){instead}.")
    return replace(
        file,
        description=found.description,
        markers=found.events if n_events else [*file.markers, *found.events],
        has_all_markers=n_events > 0,
        mains_hz=found.mains_hz,
        notes=tuple(notes),
    )


def _open(path: Path) -> Any:
    import mne  # It is slow to import, and a live daemon never needs it.

    if path.suffix.lower() == ".cnt":
        return mne.io.read_raw_ant(path, verbose="warning")
    if path.suffix.lower() == ".mff":
        return _open_mff(path)
    if path.suffix.islower() or path.suffix.lower() not in _CASE_SENSITIVE:
        return _read_raw_or_epochs(path)
    lower = _with_lower_ending(path)
    if lower.exists() and lower.samefile(path):
        return _read_raw_or_epochs(lower)

    # MNE insists on lower-case endings for these, so it is shown links that have them.
    def open_links(folder: Path) -> Any:
        parts = [each for each in path.parent.iterdir() if each.suffix.lower() in _COMPANIONS]
        links = {_with_lower_ending(each).name: each for each in (*parts, path)}
        for name, target in (links | {each.name: each for each in parts}).items():
            (folder / name).symlink_to(target.resolve())
        return _read_raw_or_epochs(folder / lower.name)

    return _in_temporary_folder(open_links)


def _open_neuroscan(path: Path, options: dict[str, Any]) -> Any:
    import mne

    try:
        return mne.io.read_raw_cnt(path, **options, verbose="warning")
    except RuntimeError as error:  # MNE puts a traceback in its text, in place of the cause.
        raise error.__context__ or error from None


def _open_mff(path: Path) -> Any:
    import mne

    def open_link(folder: Path) -> Any:
        (folder / "link.mff").symlink_to(path.resolve(), target_is_directory=True)
        return _open_mff(folder / "link.mff")

    if path.suffix != ".mff":
        return _in_temporary_folder(open_link)
    raw = mne.io.read_raw_egi(path, exclude=[], events_as_annotations=True, verbose="warning")
    # MNE repeats each kind of event in a trigger channel, under a number of its own making.
    kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    return raw.drop_channels([name for name, kind in kinds if kind == "stim"])


def _read_raw_or_epochs(path: Path) -> Any:
    import mne

    def open_with_event_table(folder: Path) -> Any:
        with shutil.copyfile(path, folder / path.name).open("ab") as copy:
            copy.write(b"\0")  # This is a table of no known kind, which MNE passes over.
        return mne.io.read_raw(folder / path.name, verbose=_QUIET)

    ending = path.suffix.lower()
    try:
        return mne.io.read_raw(path, verbose="warning")
    except Exception as error:  # MNE has no error classes for these cases.
        if ending == ".gdf" and isinstance(error, IndexError):
            return _in_temporary_folder(open_with_event_table)  # In GDF 1 too, it is optional.
        if ending in _EDF and "encoding=" in str(error):
            return mne.io.read_raw(path, encoding="latin1", verbose="warning")
        if ending == ".set" and "number of trials" in str(error):
            return mne.read_epochs_eeglab(path, verbose=_QUIET)
        if ending in (".fif", ".gz") and "No raw data" in str(error):
            return mne.read_epochs(path, proj=False, verbose=_QUIET)
        raise


def _in_temporary_folder(open_in: Callable[[Path], Any]) -> Any:
    """The folder lasts as long as what was opened in it."""
    folder = Path(tempfile.mkdtemp(prefix="cogmeter-"))
    try:
        raw = open_in(folder)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    weakref.finalize(raw, shutil.rmtree, folder, ignore_errors=True)
    return raw


def _check_length(path: Path, raw: Any) -> str | None:
    n_samples, rate_hz = int(raw.n_times), float(raw.info["sfreq"])
    # An EDF of annotations alone has records, and no samples to miss.
    if path.suffix.lower() in _EDF and raw.ch_names:
        return _check_edf_length(path, n_samples / rate_hz)
    if path.suffix.lower() in (".vhdr", ".ahdr"):
        return _check_brainvision_length(path, Path(raw.filenames[0]), n_samples, rate_hz)
    return None


def _with_lower_ending(path: Path) -> Path:
    return path.with_name(re.sub(r"(?i)(\.fif)?\.\w+$", lambda end: end[0].lower(), path.name))


def _is_ant(path: Path) -> bool:
    """ANT and Neuroscan share the ending. ANT's reader is C, and must not meet half a file."""
    with path.open("rb") as file:
        head = file.read(12)
    size_field = {b"RIFF": head[4:8], b"RF64": head[4:12]}.get(head[:4])
    if size_field is None:
        return False
    if not 0 < int.from_bytes(size_field, "little") <= path.stat().st_size:
        raise ValueError("it is not as long as its header says")
    return True


def _check_ant_information(path: Path) -> None:
    """ANT's reader crashes the process on a file without the RIFF chunk `info`."""
    with path.open("rb") as file:
        width = 8 if file.read(4) == b"RF64" else 4
        start, size_bytes = 8 + width, path.stat().st_size
        while start < size_bytes:
            file.seek(start)
            if file.read(4) == b"info":
                return
            length = int.from_bytes(file.read(width), "little")
            start += 4 + width + length + length % 2
    raise UserError(
        f"{path} is an ANT file without recording information, which ANT's reader needs. "
        "Export it as BrainVision or EDF."
    )


@contextmanager
def _explaining_failure(path: Path) -> Iterator[None]:
    try:
        yield
    except UserError:
        raise
    except FileNotFoundError as error:
        raise UserError(
            f"{path} needs another file that is missing: {error.filename or error}. "
            "Keep the parts of a recording in one folder, under their original names."
        ) from error
    except Exception as error:  # MNE's parsers raise every kind of error on a damaged file.
        if package := _missing_package(path, error):
            raise UserError(
                f"Reading {path} needs the package {package}, which is not installed. "
                'In the clone of cogmeter, run: pip install ".[all]"'
            ) from error
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise UserError(
            f"Cannot read {path} as a {path.suffix} recording: it is damaged, cut short "
            f"or of another kind ({detail}). Copy or export it again."
        ) from error


def _missing_package(path: Path, error: Exception) -> str | None:
    """MNE reports a missing optional package as one of several errors, but always names it."""
    if isinstance(error, ImportError) and error.name:
        return error.name
    said = str(error).replace(str(path), "")
    is_about_import = isinstance(error, ImportError | RuntimeError | NotImplementedError)
    found = re.search("antio|pymatreader|h5py|mffpy|defusedxml", said) if is_about_import else None
    return found[0] if found else None


def _labels(names: list[str]) -> tuple[str, ...]:
    """The file's own labels, without the running numbers that MNE appends to duplicates."""
    stems = [re.sub(r"-\d+$", "", name) for name in names]
    return tuple(
        stem if f"{stem}-0" in names else name for stem, name in zip(stems, names, strict=True)
    )


def _units(raw: Any, path: Path) -> tuple[str, ...]:
    """MNE gives volts, except that it leaves EDF values as stored when it cannot read the unit."""
    if path.suffix.lower() not in _EDF:
        return ("V",) * len(raw.ch_names)
    # MNE has no public way to ask what it scaled.
    gains, stored = raw._raw_extras[0]["units"], raw._orig_units
    return tuple(
        "V" if gain != 1 else stored.get(name, "").replace("n/a", "")
        for name, gain in zip(raw.ch_names, gains, strict=False)
    )


def _code_factors(raw: Any, path: Path) -> tuple[float, ...]:
    """MNE turns codes into volts too, unless it knows their channel as a trigger channel."""
    ending, channels = path.suffix.lower(), raw.info["chs"]
    kinds = raw.get_channel_types() if channels else []
    if ending in (*_EDF, ".gdf"):
        gains = list(raw._raw_extras[0]["units"])
    elif ending in (".vhdr", ".ahdr"):
        gains = [channel["range"] for channel in channels]
    elif ending == ".set":
        return tuple(1 / channel["cal"] for channel in channels)
    else:
        gains = [1e-6 if kind == "eeg" else 1.0 for kind in kinds]
    return tuple(
        1.0 if kind == "stim" or not gain else 1 / float(gain)
        for kind, gain in zip(kinds, gains, strict=False)
    )


def _stored_rates_hz(raw: Any) -> tuple[tuple[float, ...], int]:
    """Each channel's own rate if they differ, and the samples in the records of a second."""
    extras, rate_hz = raw._raw_extras[0], float(raw.info["sfreq"])
    counts = np.asarray(extras["n_samps"])[extras["sel"]]
    if len(set(counts)) < 2:
        return (), 0
    most = int(extras["max_samp"])
    return tuple(map(float, counts / most * rate_hz)), most * math.ceil(rate_hz / most)


def _is_placeholder(began: datetime) -> bool:
    """Anonymisers write 1985 (EDF+), 1925 or earlier (BIDS), or midnight on a first of January."""
    return began.year <= 1985 or (began.month, began.day, began.time()) == (1, 1, time.min)


# MNE reads a file that is cut short as far as it goes, without a warning. These checks give a note.

_REMEDY = "Copy or export it again."


def _check_edf_length(path: Path, held_s: float) -> str | None:
    """EDF and BDF give their length in records, or -1 if the recorder never finished."""
    with path.open("rb") as file:
        header = file.read(256).replace(b"\0", b" ")
    try:
        declared_s = int(header[236:244]) * float(header[244:252])
    except ValueError:
        return None
    if held_s < declared_s - 1e-3:
        return _cut_short_note(path, held_s, f"its header declares {declared_s:g} s")
    return None


def _check_brainvision_length(
    path: Path, data_file: Path, n_samples: int, rate_hz: float
) -> str | None:
    """Few headers give a length. Without one, a cut shows only if it falls within a sample."""
    header = path.read_text("latin-1")

    def entry(key: str) -> str:
        return segments.brainvision_entry(header, key).upper()

    if entry("DataFormat") != "BINARY":
        return None
    points = entry("DataPoints")
    if points.isdecimal() and n_samples < int(points):
        evidence = f"its header declares {int(points) / rate_hz:g} s"
    elif n_samples and data_file.stat().st_size % n_samples:
        evidence = f"{data_file.name} ends within a sample"
    else:
        return None
    if entry("DataOrientation") == "VECTORIZED":
        raise UserError(
            f"{path} is cut short: {evidence}. It stores one channel after another, "
            f"so what is left cannot be used. {_REMEDY}"
        )
    return _cut_short_note(path, n_samples / rate_hz, evidence)


def _cut_short_note(path: Path, held_s: float, evidence: str) -> str:
    if not held_s:
        raise UserError(f"{path} is cut short: {evidence}, and it holds none. {_REMEDY}")
    return f"The file is cut short: {evidence}, and it holds {held_s:g} s. {_REMEDY}"
