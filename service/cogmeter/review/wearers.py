"""Who wore the headset, as far as the daemon's files say: nobody, or the same person in several."""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from cogmeter.sources.live import Origin
from cogmeter.sources.recordings.recording import Recording, is_of_replay

_HEADER_BYTES = 16_384
_DAEMON_NAME = re.compile(r"cogmeter-(?P<id>.+)-(?P<time>\d{8}T\d{6}Z)-(?P<number>\d+)\.xdf")
_GROUNDS = {
    "wearer": "name the same wearer",
    "run": "come from one run of the daemon that named no wearer",
    "series": "are numbered parts of one recording",
}


def origin_of(recording: Recording) -> Origin:
    """Where the signal came from. A file that does not say is taken to be of an amplifier."""
    stated = _header(recording.path).get("origin")
    if "simulated" in (stated, recording.info.device):
        return "simulated"
    return "replay" if stated == "replay" or is_of_replay(recording) else "amplifier"


def group_by_wearer(paths: Sequence[Path]) -> tuple[list[list[Path]], str]:
    """Each person's files in order of time, and a sentence on the grouping and how to overrule it.

    A recording that says nothing of its wearer counts as another person.
    """
    headers = {path: _header(path) for path in paths}
    series = _series(paths)
    groups: dict[tuple[str, object], list[Path]] = {}
    for path in paths:
        recorded = [(x, headers[path][x]) for x in ("wearer", "run") if x in headers[path]]
        groups.setdefault(recorded[0] if recorded else ("series", series[path]), []).append(path)
    used = {ground for (ground, _), group in groups.items() if len(group) > 1}
    if used:
        grounds = ", or ".join(text for ground, text in _GROUNDS.items() if ground in used)
        sentence = f"Files count as one person if they {grounds}."
    else:
        sentence = "Each file counts as another person, because none is known to share a wearer."
    return (
        [sorted(x, key=lambda path: headers[path].get("datetime", "")) for x in groups.values()],
        f"{sentence} If that is wrong, give a manifest, or --person NAME if all are of one person.",
    )


def _header(path: Path) -> dict[str, str]:
    """Some fields of the header of a file that the daemon wrote. The rest is not read."""
    try:
        if path.suffix.lower() != ".xdf" or not path.is_file():
            return {}
        with path.open("rb") as file:
            header = file.read(_HEADER_BYTES).partition(b"</info>")[0].decode("latin-1")
    except OSError:
        return {}  # Opening it as a recording says why.
    fields = re.findall(r"<(datetime|wearer|run|origin)>([^<]+)</", header)
    return dict(fields) if "<cogmeter>" in header else {}


def _series(paths: Sequence[Path]) -> dict[Path, Path]:
    """The first file of the recording that each is a part of. Older files have only their names."""
    firsts = {path: path for path in paths}
    named = sorted(
        (found["id"], found["time"], int(found["number"]), path)
        for path in firsts
        if (found := _DAEMON_NAME.fullmatch(path.name))
    )
    for before, (headset, _, number, path) in pairwise(named):
        if before[0] == headset and before[2] + 1 == number:
            firsts[path] = firsts[before[3]]
    return firsts
