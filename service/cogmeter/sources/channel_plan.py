"""Turns the raw columns of a source into named electrodes in microvolts, and into markers.

`plan_channels` decides once which column is which electrode and in what unit. Its `ChannelPlan`
converts each chunk, and decodes the columns of event codes, if there are any.

Values are scaled by their declared unit and scaling factor. Channels that are not electrodes, and
repeats, are not scored; other sensors and reports of contact go along as auxiliary channels. A
stream of type ExG, Data, Signal or Raw counts as EEG if its labels name electrodes.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cogmeter.eeg import AuxiliaryChannel, Floats, Ints, Marker, SignalInfo
from cogmeter.electrodes import electrode_pair, standard_name
from cogmeter.errors import UserError
from cogmeter.sources.profiles import (
    SKIP,
    Profile,
    StreamDescription,
    all_profiles,
    is_other_sensor,
    load_profile,
    matches_any,
    parse_electrodes,
    split_names,
)
from cogmeter.sources.standard_caps import STANDARD_CAPS, fitting_caps, socket_name
from cogmeter.sources.triggers import DuplicateFilter, TriggerDecoder

_UV_PER_UNIT = {
    spelling: factor
    # The numbers are powers of ten of a volt, which is how MNE-LSL declares units.
    for factor, spellings in {
        1e6: ("v", "volt", "0"),
        1e3: ("mv", "millivolt", "-3"),
        1.0: ("uv", "\N{MICRO SIGN}v", "\N{GREEK SMALL LETTER MU}v", "microvolt", "-6"),
        1e-3: ("nv", "nanovolt", "-9"),
    }.items()
    for spelling in spellings
}
_TRIGGER_TYPES = ("stim", "trigger", "trg", "markers", "marker", "triggers", "trig")
_TRIGGER_LABEL = re.compile(r".*trigger(?!.?out).*|trig\d*", re.IGNORECASE)
_STATUS_LABELS = ("status", "trig1")
"""BioSemi's names for its trigger channel, in files and on LSL."""
_SUM_LABELS = ("sti 014", "sti014", "sti101")
"""Neuromag's channel of whole codes, beside which each line has a channel too."""
_FEWEST_NAMED = 4
_OTHER_TYPES = ("eog", "ecg", "emg", "aux", "mag", "grad", "accelerometer", *_TRIGGER_TYPES)
_SENSOR_TYPES = ("eog", "ecg", "emg", "aux", "resp", "gsr", "eda", "bio", "bip", "ppg")
_CONTACT_LABELS = {
    "CQ": re.compile(r"CQ[ ._:-](.+)|(.+)[ ._:-]CQ", re.IGNORECASE),
    "HSI": re.compile(r"HSI[ ._:-](.+)", re.IGNORECASE),
    "Impedance": re.compile(
        r"(?:Imp(?:edance)?|Z)[ ._:-](.+)|(.+)[ ._:-](?:Imp(?:edance)?|Z)", re.IGNORECASE
    ),
}
_KOHM_PER_UNIT = {"ohm": 1e-3, "kohm": 1.0, "kiloohm": 1.0, "mohm": 1e3, "megaohm": 1e3}


UNNAMED = ("unnamed",)
"""As a montage, it keeps the EEG channels under their own labels, for a daemon to name."""


class MontageNeeded(UserError):
    """Nothing says where a source's electrodes are."""


@dataclass(frozen=True, eq=False)
class ChannelPlan:
    """Turns a source's raw columns into named electrodes in microvolts."""

    info: SignalInfo
    columns: Ints
    """The raw column of each electrode."""
    uv_per_unit: Floats
    """The scale of each electrode."""
    triggers: tuple[tuple[int, str], ...]
    """The raw column and the label of each trigger channel."""
    notes: tuple[str, ...]
    """What was assumed or left out."""
    code_factors: tuple[float, ...] = ()
    """As in `StreamDescription`."""
    auxiliary_sources: dict[AuxiliaryChannel, tuple[int, float]] = field(default_factory=dict)
    """For each of `info.auxiliary`, its raw column and the factor that gives its unit."""

    def codes(self, raw: NDArray[Any], column: int) -> Floats:
        """The numbers, (n_samples,), in one of the `triggers` of (n_samples, n_raw_channels)."""
        values = raw[:, column]
        if not self.code_factors:
            return values
        # Whole volts are codes that a converter did not scale.
        is_code = np.isclose(values, np.rint(values), atol=0) & (self.code_factors[column] > 1e5)
        return np.where(is_code, values, values * self.code_factors[column])

    def convert(self, raw: NDArray[Any]) -> Floats:
        """Pick the electrodes from (n_samples, n_raw_channels) of any numeric type, and scale them.

        The result is a new float64 array in µV, with columns in the order of `info.channels`.
        """
        samples_uv: Floats = raw.take(self.columns, axis=1).astype(np.float64, copy=False)
        samples_uv *= self.uv_per_unit
        return samples_uv

    def convert_compactly(self, raw: NDArray[Any]) -> Floats:
        """As `convert`, but float32 in µV stays float32, since the daemon keeps minutes of it."""
        if raw.dtype == np.float32 and (self.uv_per_unit == 1).all():
            return raw.take(self.columns, axis=1)
        return self.convert(raw)

    def convert_all(self, raw: NDArray[Any]) -> Floats:
        """As `convert`, with the auxiliary channels."""
        return self.with_auxiliary(self.convert(raw), raw)

    def with_auxiliary(self, samples_uv: Floats, raw: NDArray[Any]) -> Floats:
        """Put the auxiliary channels of `raw` after the electrodes that were converted from it."""
        if not self.info.auxiliary:
            return samples_uv
        columns, factors = zip(
            *(self.auxiliary_sources[x] for x in self.info.auxiliary), strict=True
        )
        with np.errstate(over="ignore", invalid="ignore"):
            auxiliary = raw.take(columns, axis=1) * factors
            return np.hstack([samples_uv, auxiliary], dtype=samples_uv.dtype)

    def marker_decoder(self) -> Callable[[NDArray[Any], Floats], list[Marker]] | None:
        """A new decoder of the trigger channels, or None if there are none.

        It takes each chunk in turn, as raw values (n_samples, n_raw_channels) and times
        (n_samples,).
        """
        if not self.triggers:
            return None
        decoders = {n: TriggerDecoder(matches_any(x, _STATUS_LABELS)) for n, x in self.triggers}
        duplicates = DuplicateFilter()

        def decode(raw: NDArray[Any], times_s: Floats) -> list[Marker]:
            found = [
                (marker, column)
                for column, decoder in decoders.items()
                for marker in decoder.push(self.codes(raw, column), times_s)
            ]
            if len(decoders) == 1:
                return [marker for marker, _ in found]
            return [x for x, column in sorted(found) if not duplicates.is_duplicate(x, column)]

        return decode


class _Channel(NamedTuple):
    column: int
    label: str
    unit: str
    type: str

    def __str__(self) -> str:
        return self.label or f"channel {self.column + 1}"


def plan_channels(
    description: StreamDescription, profile: Profile, montage: str | Sequence[str] | None = None
) -> ChannelPlan:
    """Name the electrodes by the montage, else by their labels, else by the device's usual cap.

    A montage is electrode names in channel order (`-` skips a channel), or the name of a cap. The
    plan's `notes` name whatever was assumed or left out. Raises `MontageNeeded` if nothing says
    where the electrodes are, and `UserError` if the source is not EEG, its channels are bipolar, or
    the montage does not fit it.
    """
    if not description.is_numeric or not 0 < description.rate_hz < np.inf:
        raise UserError(
            f"{description.name!r} is not EEG: it does not hold numbers at a regular rate. "
            "Choose another stream; `cogmeter streams` lists them."
        )
    notes: list[str] = []
    channels = _channels(description, profile, notes)
    triggers = [channel for channel in channels if _is_trigger(channel, profile)]
    candidates = _eeg_candidates(channels, profile)
    referred, bipolar = _pairs(candidates)
    if montage is UNNAMED:
        labels = [channel.label for channel in candidates]
        is_distinct = all(labels) and len(set(labels)) == len(labels)
        named = {x.label if is_distinct else f"Ch{x.column + 1}": x for x in candidates}
    elif montage is not None:
        named = _by_montage(description, channels, candidates, montage, profile, notes)
    else:
        named = _by_label(candidates)
        named |= {name: channel for name, channel in referred.items() if name not in named}
        if len(named) < _FEWEST_NAMED and _fitting_caps(candidates):
            named = {}  # A net of numbered sensors may still name its reference.
        elif not named and not bipolar:
            named = _by_usual_cap(description, candidates, profile, notes)
    if any(x in bipolar for x in named.values()) or len(named) < min(len(bipolar), _FEWEST_NAMED):
        raise UserError(
            f"The channels of {description.name!r} are bipolar ({_listed(bipolar, most=4)}): each "
            "is the difference between two electrodes, and the models need single electrodes. "
            "Export or send the EEG against one common reference."
        )
    # A montage written for the whole amplifier may cover a slot that now carries a count or codes.
    named = {
        electrode: channel
        for electrode, channel in named.items()
        if channel not in triggers and channel.label.lower() != "counter"
    }
    if not named:
        raise _ask_for_montage(description, candidates, profile)
    bad = [channel for channel in named.values() if channel.label in description.bad_labels]
    named = {electrode: channel for electrode, channel in named.items() if channel not in bad}
    if not named:
        raise UserError(
            f"Every electrode of {description.name!r} is marked as bad. "
            "Remove the mark from those that can be used."
        )
    used = list(named.values())
    triggers = [x for x in triggers if matches_any(x.label, _SUM_LABELS)] or triggers
    for left_out, why in ((bad, " as marked bad"), (bipolar, " as bipolar")):
        if left_out:
            notes.append(f"Left out{why}: {_listed(left_out)}.")
    signal, accounted = profile.signal, {*used, *triggers, *bad}
    others = [channel for channel in channels if channel not in accounted]
    contacts = {} if signal.ignore_contact else _contact_channels(description, named, others)
    if contacts:
        notes.append(f"The device reports contact in {_listed(list(contacts), most=4)}.")
    others = [channel for channel in others if channel not in contacts]
    if left_out := [channel for channel in others if channel not in bipolar]:
        notes.append(f"Left out: {_listed(left_out)}.")
    given = _given_names(montage, profile, channels, candidates)
    auxiliary = dict(contacts.values()) | _other_sensors(description, others, given, profile)
    info = SignalInfo(
        tuple(named), description.rate_hz, profile.name, signal.rail_uv, signal.bandwidth_hz
    )
    return ChannelPlan(
        replace(info, auxiliary=tuple(auxiliary)),
        columns=np.array([channel.column for channel in used]),
        uv_per_unit=_scales(description, used, profile, notes),
        triggers=tuple((channel.column, str(channel)) for channel in triggers),
        notes=tuple(notes),
        code_factors=description.code_factors,
        auxiliary_sources=auxiliary,
    )


def check_choices(profile: str | None, montage: str | None) -> None:
    """Refuse a profile or a montage that no source could fit, before a source is sought."""
    named = load_profile(profile or "generic")
    if montage is not None and not _standard_cap(montage, named):
        _read_montage(montage, named)


def _channels(description: StreamDescription, profile: Profile, notes: list[str]) -> list[_Channel]:
    def entry(texts: tuple[str, ...], index: int) -> str:
        return texts[index].strip() if index < len(texts) else ""

    count, labels = description.channel_count, description.labels
    entries = list(range(count))
    if labels and len(labels) != count:
        notes.append(f"It has {count} channels but {len(labels)} labels; matched from the first.")
        # The V-Amp bridge appends its trigger's label to a full list, but sends the codes last.
        if 0 < count < len(labels) and matches_any(labels[-1], profile.markers.trigger_labels):
            entries[-1] = len(labels) - 1
    return [
        _Channel(
            column,
            entry(labels, index),
            entry(description.units, index),
            entry(description.channel_types, index).lower(),
        )
        for column, index in enumerate(entries)
    ]


def _is_trigger(channel: _Channel, profile: Profile) -> bool:
    patterns = profile.markers.trigger_labels
    return (
        channel.type in _TRIGGER_TYPES
        or matches_any(channel.label, patterns)
        # Early LiveAmp connectors give the name as the type, and no label.
        or any(map(_TRIGGER_LABEL.fullmatch, (channel.label, channel.type)))
    )


def _eeg_candidates(channels: list[_Channel], profile: Profile) -> list[_Channel]:
    """The channels that nothing marks as being other than EEG."""
    candidates: list[_Channel] = []
    after_other = False
    for channel in channels[: profile.signal.max_eeg_channels]:
        # An unlabelled channel goes with the one before it: bridges put their extras last.
        after_other = (
            (after_other and not channel.label)
            or channel.type in _OTHER_TYPES
            or is_other_sensor(channel.label)
            or channel.type == "impedance"
            or reported_contact(channel.label) is not None
            or _is_trigger(channel, profile)
            or matches_any(channel.label, profile.signal.other_labels)
        )
        if not after_other:
            candidates.append(channel)
    return candidates


def reported_contact(label: str) -> tuple[str, str] | None:
    """The measure and the electrode of a label such as `CQ.AF3`, `HSI_TP9` or `Fz Impedance`."""
    for measure, pattern in _CONTACT_LABELS.items():
        found = pattern.fullmatch(label.strip())
        if found and (electrode := standard_name(found[found.lastindex or 0])):
            return measure, electrode
    return None


def contact_channel(measure: str, electrode: str) -> AuxiliaryChannel:
    """A report of contact, under a label that `reported_contact` reads."""
    unit = "kohms" if measure == "Impedance" else ""
    return AuxiliaryChannel(f"{measure}_{electrode}", measure, unit, electrode)


def _contact_channels(
    description: StreamDescription, named: dict[str, _Channel], others: list[_Channel]
) -> dict[_Channel, tuple[AuxiliaryChannel, tuple[int, float]]]:
    """A report follows its channel's label, also where a montage has given that another place."""
    places = {standard_name(channel.label): name for name, channel in named.items()}
    found = {}
    for channel in others:
        label = f"Z {channel.label}" if channel.type == "impedance" else channel.label
        report = reported_contact(channel.label) or reported_contact(label)
        if report is None or report[1] not in places:
            continue
        # A reader of files may have taken the grades for microvolts, and given volts.
        factor = dict(enumerate(description.code_factors)).get(channel.column, 1.0)
        if report[0] == "Impedance":
            spelt = channel.unit.lower().replace("\N{GREEK SMALL LETTER OMEGA}", "ohm")
            # With the unit guessed, good electrodes could be a thousand times over the limit.
            if (kohm_per_unit := _KOHM_PER_UNIT.get(spelt.removesuffix("s"))) is None:
                continue
            factor = kohm_per_unit
        found[channel] = contact_channel(report[0], places[report[1]]), (channel.column, factor)
    return found


def _given_names(
    montage: str | Sequence[str] | None,
    profile: Profile,
    channels: list[_Channel],
    candidates: list[_Channel],
) -> dict[_Channel, str]:
    """Each channel's entry in a montage, which may name a sensor such as `ECG`."""
    names = _montage_entries(montage, profile) if montage else []
    covered = next((x for x in (channels, candidates) if len(x) == len(names)), [])
    return dict(zip(covered, names, strict=False))


def _other_sensors(
    description: StreamDescription,
    others: list[_Channel],
    given: dict[_Channel, str],
    profile: Profile,
) -> dict[AuxiliaryChannel, tuple[int, float]]:
    """Their values stay in the declared unit, unless the profile knows that to be wrong."""
    forced = None if description.is_calibrated else profile.signal.uv_per_unit
    stated = dict(enumerate(description.scaling_factors))
    found: dict[AuxiliaryChannel, tuple[int, float]] = {}
    for channel in others:
        label = given[channel] if is_other_sensor(given.get(channel, "")) else str(channel)
        if not is_other_sensor(label) and channel.type not in _SENSOR_TYPES:
            continue
        # The label and the unit go into XML, and a recording's labels have to differ.
        label, unit = ("".join(filter(str.isprintable, x[:40])) for x in (label, channel.unit))
        if standard_name(label) or any(x.label == label for x in found):
            label = f"AUX{channel.column + 1} {label}"
        kind = re.search("EOG|ECG|EMG", f"{channel.type} {label}".upper().replace("EKG", "ECG"))
        sensor = AuxiliaryChannel(
            label, kind[0] if kind else "AUX", "microvolts" if forced else unit
        )
        found[sensor] = channel.column, forced or stated.get(channel.column, 1.0)
    return found


def _by_label(candidates: list[_Channel]) -> dict[str, _Channel]:
    # In banks numbered A1 to A32, B1 and on (BioSemi), A1 and C3 are sockets and not places.
    if {"A3", "A4"} <= {channel.label.upper() for channel in candidates}:
        return {}
    named: dict[str, _Channel] = {}
    for channel in candidates:
        if electrode := standard_name(channel.label):
            named.setdefault(electrode, channel)
    return named


def _pairs(candidates: list[_Channel]) -> tuple[dict[str, _Channel], list[_Channel]]:
    """Of the channels labelled as pairs: those against one common reference, and the bipolar."""
    pairs = {channel: pair for channel in candidates if (pair := electrode_pair(channel.label))}
    for reference, count in Counter(second for _, second in pairs.values()).most_common(1):
        if count >= max(2, 0.75 * len(pairs)):
            referred = {pair[0]: x for x, pair in pairs.items() if pair[1] == reference}
            return referred, [x for x, pair in pairs.items() if pair[1] != reference]
    return {}, list(pairs)


def _fitting_caps(candidates: list[_Channel]) -> list[str]:
    return fitting_caps([channel.label for channel in candidates])


def _standard_cap(montage: str | Sequence[str], profile: Profile) -> str | None:
    names = [name.lower() for name in split_names(montage)]
    found = next((cap for cap in STANDARD_CAPS if [cap.lower()] == names), None)
    return None if found is None or found.lower() in _caps(profile) else found


def _by_standard_cap(
    description: StreamDescription, candidates: list[_Channel], name: str, notes: list[str]
) -> dict[str, _Channel]:
    cap, fitting = STANDARD_CAPS[name], _fitting_caps(candidates)
    if name in fitting:
        sockets = [socket_name(channel.label) for channel in candidates]
    elif not cap.has_known_order:
        raise UserError(
            f"The cap {name} needs channels with its own labels, such as {cap.sockets[0]}, and "
            f"{description.name!r} has too few. Give its electrodes in channel order."
        )
    elif not fitting and len(candidates) - len(cap.sockets) in (0, cap.has_reference):
        sockets = [*cap.sockets, "Cz"]
    else:
        remedy = f"--montage {fitting[0]}" if fitting else "its electrodes in channel order"
        raise UserError(
            f"The cap {name} has {len(cap.sockets)} electrodes, which do not fit the "
            f"{len(candidates)} EEG channels of {description.name!r}. Give {remedy}."
        )
    if not cap.is_exact:
        notes.append(f"Of the cap {name}, the electrode nearest to each 10-10 position is used.")
    names = cap.electrodes | ({"Cz": "Cz"} if cap.has_reference else {})
    return {names[x]: each for x, each in zip(sockets, candidates, strict=False) if x in names}


def _by_usual_cap(
    description: StreamDescription, candidates: list[_Channel], profile: Profile, notes: list[str]
) -> dict[str, _Channel]:
    for cap in profile.caps:
        electrodes = parse_electrodes(cap.electrodes)
        is_usual = description.channel_count in cap.usual_for_channel_counts
        if is_usual and len(electrodes) == len(candidates):
            notes.append(
                f"It names no electrodes, so the usual cap '{cap.name}' is assumed "
                f"({_listed([name or SKIP for name in electrodes])}). "
                "If yours differs, give --montage."
            )
            return _paired(electrodes, candidates)
    return {}


def _by_montage(
    description: StreamDescription,
    channels: list[_Channel],
    candidates: list[_Channel],
    montage: str | Sequence[str],
    profile: Profile,
    notes: list[str],
) -> dict[str, _Channel]:
    if cap := _standard_cap(montage, profile):
        return _by_standard_cap(description, candidates, cap, notes)
    electrodes = _read_montage(montage, profile)
    in_cap = [x for x in candidates if socket_name(x.label)] if _fitting_caps(candidates) else []
    # Any other length is refused, because one forgotten name would shift all that follow it.
    for covered in (channels, candidates, in_cap):
        if len(electrodes) == len(covered):
            return _paired(electrodes, covered)
    in_all = f" ({len(channels)} channels in all)" if len(channels) != len(candidates) else ""
    raise UserError(
        f"The montage has {len(electrodes)} entries, but {description.name!r} has "
        f"{len(candidates)} EEG channels{in_all}. Give one entry for each, in channel order, "
        f"with {SKIP} for a channel that is not in use."
    )


def _montage_entries(montage: str | Sequence[str], profile: Profile) -> list[str]:
    names, caps = split_names(montage), _caps(profile)
    is_cap = len(names) == 1 and names[0].lower() in caps
    return split_names(caps[names[0].lower()]) if is_cap else names


def _read_montage(montage: str | Sequence[str], profile: Profile) -> tuple[str | None, ...]:
    names, caps = _montage_entries(montage, profile), _caps(profile)
    try:
        return parse_electrodes(names)
    except ValueError as error:
        known = ", ".join([*sorted(caps), *STANDARD_CAPS])
        layouts = f" The named layouts are {known}." if len(names) == 1 else ""
        raise UserError(f"The montage is wrong: {error}.{layouts}") from error


def _paired(electrodes: Sequence[str | None], channels: list[_Channel]) -> dict[str, _Channel]:
    return {name: channel for name, channel in zip(electrodes, channels, strict=True) if name}


def _caps(profile: Profile) -> dict[str, str]:
    profiles = (*all_profiles().values(), profile)
    return {cap.name.lower(): cap.electrodes for each in profiles for cap in each.caps}


def _ask_for_montage(
    description: StreamDescription, candidates: list[_Channel], profile: Profile
) -> UserError:
    if not candidates:
        return UserError(
            f"{description.name!r} has no EEG channels. "
            "If it does hold EEG, name the electrode of every channel with --montage Fz,Cz,..."
        )
    labels = [repr(channel.label) for channel in candidates if channel.label]
    found = f"are labelled {_listed(labels, most=4)}" if labels else "have no labels"
    if fitting := _fitting_caps(candidates):
        return MontageNeeded(
            f"Cannot tell where the electrodes of {description.name!r} are: its EEG channels "
            f"{found}, as on a standard {STANDARD_CAPS[fitting[0]].maker} cap. If that is your "
            f"cap, give --montage {fitting[0]} or, in the configuration file, montage = "
            f'"{fitting[0]}". If not, give the electrode of each channel in order, as in Fz,Cz,Pz.'
        )
    return MontageNeeded(
        f"Cannot tell where the electrodes of {description.name!r} are: its {len(candidates)} EEG "
        f"channels {found}. Name them in channel order, with {SKIP} for one that is not in use: "
        '--montage Fz,Cz,Pz,... or, in the configuration file, montage = "Fz,Cz,Pz,...". '
        f"The name of a layout also serves: {', '.join(sorted(_caps(profile)))}."
    )


def _scales(
    description: StreamDescription, used: list[_Channel], profile: Profile, notes: list[str]
) -> Floats:
    forced = profile.signal.uv_per_unit
    if forced is not None and not description.is_calibrated:
        notes.append(f"Profile '{profile.name}' sets the scale: one unit is {forced:.10g} µV.")
        return np.full(len(used), forced)
    declared = [channel.unit for channel in used]
    if len(description.units) == 1:
        declared = [description.units[0].strip()] * len(used)
    scales = [_UV_PER_UNIT.get(unit.lower().removesuffix("s")) for unit in declared]
    if unknown := {unit for unit, scale in zip(declared, scales, strict=True) if scale is None}:
        spelt = _listed([repr(unit) for unit in sorted(unknown) if unit])
        cause = f"The unit {spelt} is not known" if spelt else "No unit is declared"
        notes.append(f"{cause}; microvolts are assumed.")
    stated = dict(enumerate(description.scaling_factors))
    factors = np.array([stated.get(channel.column, 1.0) for channel in used])
    if (factors != 1).any():
        spelt = _listed([f"{factor:g}" for factor in np.unique(factors)])
        notes.append(f"Its values are multiplied by the scaling factor that it declares, {spelt}.")
    # A profile without rules was chosen by hand for this file, and is not about a bridge's fault.
    if forced is not None and not profile.match:
        notes.append(f"Profile '{profile.name}' multiplies the file's microvolts by {forced:.10g}.")
        factors *= forced
    return np.asarray(factors * [scale or 1.0 for scale in scales])


def _listed(items: Sequence[object], most: int = 10) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(str(item) for item in items[:most]) + more
