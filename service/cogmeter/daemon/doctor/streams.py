"""Checks liblsl, LSL on this machine, and the streams in sight.

A stream's name, type, source id, host and labels are free text, so none of them is shown.
"""

import secrets
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from cogmeter.daemon.doctor.check import Line, Setup, Skipped
from cogmeter.errors import UserError
from cogmeter.process.liblsl import load_pylsl

if TYPE_CHECKING:
    from cogmeter.daemon.settings import HeadsetSettings, Settings
    from cogmeter.sources.lsl.discovery import FoundStream

_STEP_TIMEOUT_S = 3.0
_LOOK_S = 1.5
_MOST_LISTED = 12
_FIREWALL = "Let Python through the firewall, on UDP 16571 and on TCP and UDP 16572 to 16604."


def check_liblsl(_: Setup) -> Iterator[Line]:
    """Whether it loads."""
    major, minor = divmod(load_pylsl().library_version(), 100)
    yield Line("ok", f"Version {major}.{minor} loads.")


def _pylsl() -> Any:
    try:
        return load_pylsl()
    except UserError:
        raise Skipped("It needs liblsl. Fix that first.") from None


def open_probe() -> Any:
    """A `pylsl.StreamOutlet` that every daemon passes over, as it does another's estimates."""
    pylsl = _pylsl()
    name = f"cogmeter-doctor-{secrets.token_hex(6)}-load"  # See FoundStream.is_our_output.
    return pylsl.StreamOutlet(pylsl.StreamInfo(name, "Test", 1, 0, "float32", name))


def check_round_trip(_: Setup) -> Iterator[Line]:
    """Whether a stream of our own is found, delivers a sample and answers time probes."""
    pylsl = _pylsl()
    trouble = (
        "A test stream could not be opened. Close some LSL programs to free their ports, and "
        "check the ports and addresses in lsl_api.cfg, if you have one."
    )
    try:
        outlet = open_probe()
        trouble = (
            f"A test stream on this machine was not found. {_FIREWALL} If a VPN is on, add "
            "127.0.0.1 to KnownPeers in lsl_api.cfg."
        )
        found = pylsl.resolve_byprop("name", outlet.get_info().name(), timeout=_STEP_TIMEOUT_S)
        inlet = pylsl.StreamInlet(found[0], recover=False)
        trouble = f"A test stream was found, but its sample did not arrive. {_FIREWALL}"
        inlet.open_stream(_STEP_TIMEOUT_S)
        sent_s = time.perf_counter()
        outlet.push_sample([1.0])
        if inlet.pull_sample(_STEP_TIMEOUT_S)[0] != [1.0]:
            raise TimeoutError
        delay_ms = 1000 * (time.perf_counter() - sent_s)
        trouble = f"A test stream delivers samples, but does not answer time probes. {_FIREWALL}"
        inlet.time_correction(_STEP_TIMEOUT_S)
    except (RuntimeError, IndexError, TimeoutError):  # All of pylsl's errors are RuntimeErrors.
        yield Line("FAIL", trouble)
    else:
        yield Line("ok", f"A test stream was found, and its sample arrived in {delay_ms:.1f} ms.")


def check_streams(setup: Setup) -> Iterator[Line]:
    """What each stream says of itself. Nothing subscribes, so no waiting sender is started."""
    _pylsl()
    from cogmeter.sources.lsl.discovery import list_streams

    found = [each for each in list_streams(_LOOK_S) if not each.is_our_output]
    yield from assess_streams(found, setup.settings_if_valid())


def assess_streams(found: "list[FoundStream]", settings: "Settings | None") -> Iterator[Line]:
    """A line for each stream, and advice if the daemon would not find its own among them.

    The streams must be fully described. Without `settings`, no profile, montage or rate is applied.
    """
    from cogmeter.sources.lsl.discovery import explain_absence

    headsets = [x for x in settings.headsets if not x.device] if settings else []
    if not found:
        if settings and not headsets and not settings.all_streams:
            yield Line("ok", "None is visible, and a device that is read directly needs none.")
        else:
            yield Line("note", explain_absence())
        return
    eeg = [each for each in found if each.is_eeg and not each.is_demo]
    takes_the_only = len(eeg) == 1 and any(x.stream is None for x in headsets)
    lines = []
    for stream in sorted(found, key=lambda each: not each.is_eeg):
        named = [x for x in headsets if x.stream in (stream.name, stream.description.source_id)]
        headset = named[0] if named else settings.defaults if settings else None
        is_wanted = bool(named) or (takes_the_only and stream in eeg)
        lines.append(_assess(stream, headset, is_named=bool(named), is_wanted=is_wanted))
    lines.sort(key=lambda line: line.status != "FAIL")
    yield from lines[:_MOST_LISTED]
    if len(lines) > _MOST_LISTED:
        yield Line("note", f"`cogmeter streams` lists {len(lines) - _MOST_LISTED} more.")

    names = {name for each in found for name in (each.name, each.description.source_id)}
    advice = "`cogmeter streams` lists the names."
    if absent := sum(x.stream is not None and x.stream not in names for x in headsets):
        fact = f"Configured streams that are not visible: {absent} of {len(headsets)}"
        yield Line("note", f"{fact}. Start the sender, or correct the name. {advice}")
    elif any(x.stream is None for x in headsets) and len(eeg) != 1:
        remedy = "Give `run` --stream NAME or --all-streams" if eeg else "Start the amplifier"
        aside = ", apart from a demo's" if any(each.is_demo for each in found) else ""
        yield Line("note", f"There are {len(eeg)} EEG streams{aside}. {remedy}. {advice}")


def _assess(
    stream: "FoundStream", headset: "HeadsetSettings | None", *, is_named: bool, is_wanted: bool
) -> Line:
    """Only the trouble of a stream that the daemon would take is a failure."""
    from cogmeter.sources.channel_plan import MontageNeeded
    from cogmeter.sources.lsl.discovery import NO_ANSWER
    from cogmeter.sources.lsl.reader import plan_stream

    count, rate_hz = stream.description.channel_count, stream.description.rate_hz
    rate = f"at {rate_hz:g} Hz" if rate_hz else "with no fixed rate"
    subject = f"A stream of {count} channel{'s' * (count != 1)} {rate}"
    if not stream.answered:
        return Line("FAIL" if is_wanted else "note", f"{subject} {NO_ANSWER}")
    if not stream.is_eeg and not is_named:
        return Line("ok", f"{subject} is not EEG.")
    choices = (headset.profile, headset.montage, headset.rate_hz) if headset else (None, None, None)
    try:
        electrodes = plan_stream(stream, *choices).info.channels
    except MontageNeeded:  # The console asks for one, so the daemon can start.
        remedy = "Give --montage with one for each channel, as in Fz,Cz,Pz."
        return Line("note", f"{subject} does not name its electrodes. {remedy}")
    except UserError:
        return Line(
            "FAIL" if is_wanted else "note",
            f"{subject} cannot be read: its channels or its rate do not fit. `cogmeter streams`, "
            "with any --profile and --montage of yours, says what to change.",
        )
    return Line("ok", f"{subject} can be read as EEG, with {len(electrodes)} electrodes.")
