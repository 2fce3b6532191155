"""Opens a recording with the reader for its format, and gives it as a live stream would.

Each reader returns a `RawFile`. `open_recording` applies a device profile to it, and the
`Recording` then yields named electrodes in µV.

Files are read 10 s at a time, except epochs and EEGLAB files without an .fdt, which are loaded
whole. XDF, text and GDF 1 without an event table are first copied into a private temporary file. An
XDF file's timestamps and markers pass through memory.

A declared rate gives way to steady timestamps that are over 1.5% off (in text, 5%, unless they are
exact or show a usual rate). A Muse's or Ganglion's somewhat lower rate is taken for lost packets.
With `--rate`, markers stay with their samples. A date in 1985 or before, or midnight on a first of
January, is taken for an anonymiser's placeholder.

A trigger channel is named like Trigger, Status, Stim, Marker or Event, in any unit, or is one of
EmotivPRO's marker channels; not if it changes like a signal or had to be resampled. A code that is
also an annotation counts once. Events outside the signal are left out, and so are markers of over
4,096 characters. BrainVision data shows that it was cut short only if its header has `DataPoints`
or it ends within a sample; in the vectorized layout it is then refused.
"""

import math
import os
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from cogmeter import limits
from cogmeter.dsp.filters import bandwidth_hz
from cogmeter.dsp.preprocessing import LARGEST_REAL_UV
from cogmeter.dsp.quality import SCALE_ADVICE
from cogmeter.eeg import Chunk, Floats, Marker
from cogmeter.errors import UserError
from cogmeter.sources.channel_plan import ChannelPlan, plan_channels
from cogmeter.sources.profiles import MarkerRules, Profile, load_profile, match_profile
from cogmeter.sources.recordings.bids_sidecars import recording_in
from cogmeter.sources.recordings.event_columns import is_events_table
from cogmeter.sources.recordings.mne_formats import MNE_ENDINGS, RAW_PATH, from_raw, read_with_mne
from cogmeter.sources.recordings.pauses import find_pauses, pause_notes
from cogmeter.sources.recordings.samples import RawFile, check_bounds, check_marker_rate
from cogmeter.sources.recordings.text_boards import check_device
from cogmeter.sources.recordings.text_exports import TEXT_ENDINGS, read_text_export
from cogmeter.sources.recordings.xdf import read_xdf
from cogmeter.sources.scale import amplitude_uv, check_scale, doubt_scale
from cogmeter.sources.triggers import DUPLICATE_NOTE, DuplicateFilter

if TYPE_CHECKING:
    from mne.io import BaseRaw

RecordingSource: TypeAlias = "str | Path | BaseRaw"

_PIECE_S = 10.0
_HEAD_START_S = 0.5
# Parts of a recording that are opened through its header file.
_HEADERS = {
    ".eeg": ".vhdr or .ahdr",
    ".vmrk": ".vhdr",
    ".amrk": ".ahdr",
    ".fdt": ".set",
    ".evt": ".cnt or .vhdr",
    ".seg": ".cnt",
    ".info": ".easy",
}


class Recording:
    """An EEG file, as named electrodes in µV and markers. `open_recording` makes one.

    Times are in seconds from the first sample. Samples are read as they are asked for, so a long
    recording need not fit in memory. Keep the file in place while you use it.

    Attributes
    ----------
    path : Path
        The file that was opened. For an `mne.io.Raw`, it is only a name.
    info : SignalInfo
        The electrode names (`channels`), the sampling rate (`rate_hz`) and the device.
    duration_s : float
        The time from the first sample to the end of the last, including any gaps.
    unix_start_s : float or None
        The Unix time of the first sample, or None if the file has no real date.
    has_time_zone : bool
        False if the file gives its start with no time zone, as EDF does. It is then taken as UTC.
    mains_hz : int or None
        The frequency of the mains, if a BIDS sidecar gives it.
    markers : list of Marker
        The events, in order of time. The first use reads the whole trigger channel, if there is
        one.
    notes : tuple of str
        Sentences that name what was assumed, corrected or left out. Show them to the user.
    """

    def __init__(self, path: Path, file: RawFile, plan: ChannelPlan, rules: MarkerRules) -> None:
        self.path = path
        self.info = plan.info
        self.mains_hz = file.mains_hz
        self.duration_s = file.duration_s
        self.unix_start_s, self.has_time_zone = file.unix_start_s, file.has_time_zone
        self._file, self._plan, self._rules = file, plan, rules

    @cached_property
    def markers(self) -> list[Marker]:
        """Annotations and trigger codes in order of time, after the profile's marker rules."""
        markers = self._merged[0]
        check_marker_rate(self.path, markers)
        return markers

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Sentences that name what was assumed, corrected or left out."""
        file = self._file
        notes = [*file.notes, *self._plan.notes, *pause_notes(find_pauses(file))]
        events = [self._rules.clean(marker.text) for marker in file.markers]
        if n_ignored := events.count(None):
            notes.append(
                f"Left out {n_ignored} markers that are empty, or that profile "
                f"'{self.info.device}' takes for no event."
            )
        if n_long := len(events) - n_ignored - len(self._annotations):
            longest = limits.MAX_MARKER_CHARACTERS
            notes.append(f"Left out {n_long} markers of over {longest} characters.")
        if self._annotations and self._merged[1]:
            notes.append(DUPLICATE_NOTE)
        if self._annotations and (latency_s := self._rules.latency_s):
            notes.append(f"Profile '{self.info.device}' moves each marker by {latency_s:+g} s.")
        return tuple(dict.fromkeys(notes))

    def chunks(
        self, start_s: float | None = None, stop_s: float | None = None, *, contact: bool = False
    ) -> Iterator[Chunk]:
        """Read the samples with `start_s <= time < stop_s`, up to ten seconds of them at a time.

        Parameters
        ----------
        start_s, stop_s : float, optional
            Seconds from the first sample. The defaults are the start and the end of the file.
        contact : bool
            Whether the device's reports of contact, `info.auxiliary`, follow the electrodes. With
            them, a `Pipeline` leaves out the electrodes that have none.

        Returns
        -------
        iterator of Chunk
            Each has `samples_uv`, shape (n_samples, n_electrodes), unfiltered, in µV and in the
            order of `info.channels`, and `times_s`, shape (n_samples,). Lost samples show as a jump
            in `times_s` or as NaN.

        Raises
        ------
        UserError
            If the span holds no sample or, while iterating, if the file proves to be damaged.
        """
        start = 0 if start_s is None else self._index_at(start_s)
        stop = self._file.n_samples if stop_s is None else self._index_at(stop_s)
        if start >= stop:
            end = "the end" if stop_s is None else f"{stop_s:g} s"
            raise UserError(
                f"{self.path} has no samples from {start_s or 0:g} s to {end}. "
                f"Give a start before the stop, within its {self.duration_s:g} s."
            )
        convert = self._plan.convert_all if contact else self._plan.convert
        return (Chunk(convert(raw), times_s) for raw, times_s in self._read(start, stop))

    def has_signal(self) -> bool:
        """Whether any electrode ever changes. This reads only as far as the first that does."""
        lowest = highest = np.full(len(self.info.channels), np.nan)
        for samples_uv, _ in self.chunks():
            lowest = np.fmin(lowest, np.fmin.reduce(samples_uv))
            highest = np.fmax(highest, np.fmax.reduce(samples_uv))
            if np.any(highest > lowest):
                return True
        return False

    def _index_at(self, time_s: float) -> int:
        if self._file.times_s is not None:
            return bisect_left(
                range(self._file.n_samples), time_s - 1e-9, key=self._file.times_s.at
            )
        index = min(max(time_s * self.info.rate_hz, 0), self._file.n_samples)
        return math.ceil(index - 1e-6)  # A sample's own time may round to just after it.

    def _read(self, start: int, stop: int) -> Iterator[tuple[Floats, Floats]]:
        step = math.ceil(_PIECE_S * self.info.rate_hz)
        for first in range(start, stop, step):
            last = min(first + step, stop)
            if self._file.times_s is None:
                times_s: Floats = np.arange(first, last) / self.info.rate_hz
            else:
                times_s = self._file.times_s[first:last]
            yield self._file.read(first, last), times_s

    def _events(self, markers: Sequence[Marker]) -> list[Marker]:
        return sorted(
            Marker(time_s + self._rules.latency_s, event, duration_s)
            for time_s, text, duration_s in markers
            if (event := self._rules.clean(text)) and len(event) <= limits.MAX_MARKER_CHARACTERS
        )

    @cached_property
    def _annotations(self) -> list[Marker]:
        return self._events(self._file.markers)

    @cached_property
    def _merged(self) -> tuple[list[Marker], bool]:
        """The annotations and the trigger codes, and whether any event was among both."""
        if self._file.has_all_markers or not (decode := self._plan.marker_decoder()):
            return self._annotations, False
        pieces = self._read(0, self._file.n_samples)
        triggers = self._events([marker for piece in pieces for marker in decode(*piece)])
        if not triggers or not self._annotations:
            return triggers or self._annotations, False
        # The filter keeps the first of a pair, and that must always be from the same side.
        lead_s = -_HEAD_START_S if self._file.are_markers_late else _HEAD_START_S
        queue = [(x.time_s - lead_s, x, "annotation") for x in self._annotations]
        queue += [(x.time_s, x, "trigger") for x in triggers]
        duplicates = DuplicateFilter()
        kept = sorted(x for _, x, way in sorted(queue) if not duplicates.is_duplicate(x, way))
        return kept, len(kept) < len(queue)


def recorded_changes(
    recording: Recording,
) -> tuple[Sequence[tuple[str, float]], Callable[[Floats], Floats], int]:
    """What is needed to follow the daemon's events, which it records from format 2 on.

    Returns `RawFile.changes`; a function from raw samples, (n_samples, n_columns), to the
    recording's electrodes in µV and its reports of contact; and n_columns.
    """
    file, plan = recording._file, recording._plan  # noqa: SLF001 (kept out of the public class)
    return file.changes, plan.convert_all, file.description.channel_count


def rate_stretch(recording: Recording) -> float:
    """What times on the file's declared rate must be multiplied by, to stay with their samples."""
    declared_hz = recording._file.declared_rate_hz  # noqa: SLF001 (kept out of the public class)
    return declared_hz / recording.info.rate_hz if declared_hz else 1.0


def is_of_replay(recording: Recording) -> bool:
    """Whether another program, such as LabRecorder, recorded it from `cogmeter replay`."""
    return recording._file.description.source_id.startswith("cogmeter-replay:")  # noqa: SLF001


def format_1_estimates(recording: Recording) -> Sequence[tuple[str, float]] | None:
    """`RawFile.format_1_estimates`."""
    return recording._file.format_1_estimates  # noqa: SLF001 (kept out of the public class)


def open_recording(
    path: RecordingSource,
    profile: str | None = None,
    montage: str | Sequence[str] | None = None,
    *,
    stream: str | None = None,
    rate_hz: float | None = None,
) -> Recording:
    """Open an EEG file, or an `mne.io.Raw`.

    The formats are EDF, BDF, GDF, BrainVision, EEGLAB, FIF, ANT and Neuroscan .cnt, EGI .mff, XDF,
    and text exports. Pauses keep their length, and a file in a BIDS dataset gets its sidecars.

    Parameters
    ----------
    path : str, Path or mne.io.Raw
        The file. For a recording in several parts, give its header (.vhdr, .ahdr or .set). A
        BIDS folder stands for its one recording. A `Raw` is copied, and is in volts. Its
        annotations and trigger codes become markers, with times from its first sample. Its bad
        channels and those of other types than EEG are left out.
    profile : str, optional
        The name of a device profile, or the path of its TOML file. The default is the profile that
        matches the file, or else `generic`. For a file that BrainFlow wrote, it may name the board.
    montage : str or sequence of str, optional
        Electrode names in channel order, such as "Fz,Cz,-,Pz", where `-` skips a channel; or the
        name of a cap. The default is to use the labels in the file.
    stream : str, optional
        The name, source id or number (from 1) of the EEG stream in an XDF file. It is needed only
        if the file has several, or declares its EEG as another type.
    rate_hz : float, optional
        The sampling rate, for a file that gives none or a wrong one. Markers stay with their
        samples. The default is the declared rate, unless steady timestamps clearly show another.

    Returns
    -------
    Recording
        The EEG electrodes in µV, and the markers. Its `notes` name any channel that was left out
        and any unit that was assumed or corrected.

    Raises
    ------
    UserError
        If the file is missing, damaged, in an unknown format or without signal, or if its
        electrodes cannot be named. The text gives the cause and the remedy.

    Examples
    --------
    >>> recording = cogmeter.open_recording("today.edf")
    >>> for samples_uv, times_s in recording.chunks(start_s=60, stop_s=120):
    ...     print(times_s[0], samples_uv.std(axis=0))
    """
    opened = read_file(path, profile, stream, rate_hz)
    return Recording(opened.path, opened.file, *plan_file(opened, montage))


class OpenedFile(NamedTuple):
    """A file as its reader gives it, before its electrodes are named."""

    path: Path
    file: RawFile
    profile: Profile | None
    """The one that the user named."""


def check_rate(rate_hz: float | None) -> None:
    """Refuse a `--rate` that no EEG has. None passes."""
    if rate_hz is not None and not limits.MIN_RATE_HZ <= rate_hz <= limits.MAX_RATE_HZ:
        raise UserError(
            f"--rate is {rate_hz:g}, and EEG must be at {limits.MIN_RATE_HZ} to "
            f"{limits.MAX_RATE_HZ} Hz. Give the samples in a second, such as --rate 250."
        )


def read_file(
    path: RecordingSource, profile: str | None, stream: str | None, rate_hz: float | None
) -> OpenedFile:
    """The first half of `open_recording`: read the file with the reader for its format."""
    check_rate(rate_hz)
    if not isinstance(path, str | os.PathLike):
        if stream is not None:
            raise UserError("A Raw has no streams, as an XDF file has. Leave out `stream`.")
        named = None if profile is None else load_profile(profile)
        return OpenedFile(RAW_PATH, _with_rate_note(from_raw(path, rate_hz), rate_hz), named)
    path = Path(path).expanduser()
    is_text = path.name.lower().endswith(TEXT_ENDINGS)
    try:
        named = None if profile is None else load_profile(profile)
    except UserError:
        if not (is_text and profile):
            raise
        check_device(profile)
        named = None
    path = _recording_at(path)
    name = path.name.lower()
    if name.endswith(".xdf"):
        file = read_xdf(path, named, stream, rate_hz)
    elif stream is not None:
        raise UserError(f"{path} is not an XDF file, so it has no streams. Leave out --stream.")
    elif name.endswith(MNE_ENDINGS):
        file = _with_rate_note(read_with_mne(path, rate_hz), rate_hz)
    elif is_text:
        if is_events_table(path):
            raise UserError(
                f"{path} is a table of events, and holds no EEG. Give it beside its recording: "
                f"cogmeter report RECORDING --events {path.name} -o report.html"
            )
        file = read_text_export(path, named.name if named else profile, rate_hz)
    else:
        raise _unknown_format(path)
    return OpenedFile(path, file, named)


def _with_rate_note(file: RawFile, rate_hz: float | None) -> RawFile:
    if not rate_hz or rate_hz == file.declared_rate_hz:
        return file
    note = f"It declares {file.declared_rate_hz:g} Hz, and is read at {rate_hz:g} Hz (--rate)."
    return replace(file, notes=(note, *file.notes))


def plan_file(
    opened: OpenedFile, montage: str | Sequence[str] | None
) -> tuple[ChannelPlan, MarkerRules]:
    """The second half of `open_recording`: name and scale the electrodes."""
    path, file, named = opened
    description = file.description
    if file.n_samples == 0 or description.channel_count == 0:
        raise UserError(f"{path} holds no signal: it has no samples. Give the file with the EEG.")
    check_bounds(path, description.channel_count, description.rate_hz)
    if file.prepared is not None and named is None:
        plan = _without_other_sensors(plan_channels(description, load_profile("generic"), montage))
        info = replace(file.prepared, channels=plan.info.channels, auxiliary=plan.info.auxiliary)
        plan = replace(plan, info=info)
        _with_signal(Recording(path, file, plan, MarkerRules()))
        return plan, MarkerRules()
    chosen = named or (load_profile(file.device) if file.device else match_profile(description))
    plan = _with_stored_rates(plan_channels(description, chosen, montage), file)
    plan = _without_analogue_triggers(_without_other_sensors(plan), file)
    if file.is_simulated:
        plan = replace(plan, info=replace(plan.info, device="simulated"))
    recording = _with_signal(Recording(path, file, plan, chosen.markers))
    has_scale = chosen.signal.uv_per_unit is not None
    # Where the unit is certain, an odd amplitude is bad contact and must be seen as that.
    if file.device or file.prepared:
        return plan, chosen.markers
    is_unit_set = has_scale and not description.is_calibrated
    if named and has_scale and chosen.match and description.is_calibrated:
        note = f"The file has its own scale, so that of profile '{named.name}' is not used."
        plan = replace(plan, notes=(*plan.notes, note))
    plan = _with_checked_scale(plan, recording, may_rescale=not is_unit_set)
    _check_size(Recording(path, file, plan, chosen.markers))
    return plan, chosen.markers


def _without_other_sensors(plan: ChannelPlan) -> ChannelPlan:
    """They are for recording, and a file has them already."""
    contacts = tuple(x for x in plan.info.auxiliary if x.electrode)
    return replace(plan, info=replace(plan.info, auxiliary=contacts))


def _with_stored_rates(plan: ChannelPlan, file: RawFile) -> ChannelPlan:
    """Resampling to the rate of the fastest channel adds nothing above an electrode's own band."""
    if not file.stored_rates_hz:
        return plan
    info, rates_hz = plan.info, np.take(file.stored_rates_hz, plan.columns)
    slower = np.compress(rates_hz < max(file.stored_rates_hz), info.channels)
    if not len(slower):
        return plan
    note = (
        f"Stored at a lower rate than other channels, down to {rates_hz.min():g} Hz, and "
        f"resampled: {', '.join(slower)}."
    )
    band_hz = bandwidth_hz(replace(info, rate_hz=max(float(rates_hz.min()), limits.MIN_RATE_HZ)))
    return replace(plan, info=replace(info, bandwidth_hz=band_hz), notes=(*plan.notes, note))


def _without_analogue_triggers(plan: ChannelPlan, file: RawFile) -> ChannelPlan:
    """A photodiode or a resampled channel may be named like a trigger channel too."""
    if not plan.triggers or file.has_all_markers:
        return plan
    raw = file.read(0, min(file.n_samples, math.ceil(_PIECE_S * plan.info.rate_hz)))
    kinds, rates_hz = file.description.channel_types, file.stored_rates_hz

    def is_analogue(column: int) -> bool:
        if "stim" in kinds[column : column + 1] and plan.code_factors[column : column + 1] == (1,):
            return False
        codes = plan.codes(raw, column)
        n_changes = np.count_nonzero(np.diff(np.rint(codes[np.isfinite(codes)])))
        is_resampled = bool(rates_hz) and rates_hz[column] < max(rates_hz)
        return bool(is_resampled or n_changes > len(raw) / 4)

    if not (left_out := {n: label for n, label in plan.triggers if is_analogue(n)}):
        return plan
    note = f"Left out as a signal, and not event codes: {', '.join(left_out.values())}."
    kept = tuple(each for each in plan.triggers if each[0] not in left_out)
    return replace(plan, triggers=kept, notes=(*plan.notes, note))


def _with_signal(recording: Recording) -> Recording:
    if not recording.has_signal():
        raise UserError(
            f"{recording.path} holds no signal: every electrode is constant from start to end. "
            "Check that the amplifier was connected, and record again."
        )
    return recording


def _with_checked_scale(plan: ChannelPlan, recording: Recording, may_rescale: bool) -> ChannelPlan:
    """The plan with its unit corrected or doubted, by the first piece that has signal."""
    rate_hz = plan.info.rate_hz
    pieces_uv = (chunk.samples_uv for chunk in recording.chunks())
    first_uv = next((each for each in pieces_uv if amplitude_uv(each, rate_hz)), None)
    if first_uv is None:
        return plan
    if may_rescale and (found := check_scale(first_uv, rate_hz)):
        first_uv = first_uv * found.factor
        scales, notes = plan.uv_per_unit * found.factor, (*plan.notes, found.note)
        plan = replace(plan, uv_per_unit=scales, notes=notes)
    doubt = doubt_scale(first_uv, rate_hz)
    return replace(plan, notes=(*plan.notes, doubt)) if doubt else plan


def _check_size(recording: Recording) -> None:
    """The pipeline takes values that no amplifier gives for lost ones, which would mislead."""
    if all(np.mean(np.abs(x) >= LARGEST_REAL_UV) > 0.5 for x, _ in recording.chunks()):
        raise UserError(
            f"Most values in {recording.path} would be over {LARGEST_REAL_UV / 1e6:g} V, which no "
            f"amplifier gives. They may be nanovolts (X = 0.001) or raw counts: {SCALE_ADVICE}."
        )


def _recording_at(path: Path) -> Path:
    """An EGI recording is a folder, and each of its parts stands for it."""
    if path.is_file() and path.parent.suffix.lower() == ".mff" and path.suffix in (".bin", ".xml"):
        return path.parent
    if path.suffix.lower() == ".mff" and path.is_file():
        raise UserError(f"{path} is a file, and an EGI recording is a folder. Unpack or copy that.")
    if path.suffix.lower() == ".mff" and path.is_dir():
        return path
    if path.is_dir():
        path = recording_in(path)
    _check_readable(path)
    return path


def _check_readable(path: Path) -> None:
    try:
        with path.open("rb") as file:
            is_empty = not file.read(1)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if is_empty:
        raise UserError(f"{path} is empty (0 bytes). Copy or export it again.")


def _unknown_format(path: Path) -> UserError:
    if header := _HEADERS.get(path.suffix.lower()):
        return UserError(f"{path} is one part of a recording. Give the {header} file beside it.")
    known = ", ".join((*MNE_ENDINGS, ".xdf", *TEXT_ENDINGS))
    return UserError(f"{path} is not in a format that cogmeter reads. Export it as one of {known}.")
