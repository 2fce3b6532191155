"""How a recording is read, as facts for `cogmeter inspect`."""

from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cogmeter.eeg import Marker
from cogmeter.errors import UserError
from cogmeter.sources.channel_plan import ChannelPlan
from cogmeter.sources.recordings.pauses import find_pauses, pause_notes
from cogmeter.sources.recordings.recording import Recording, plan_file, read_file
from cogmeter.sources.recordings.samples import RawFile
from cogmeter.sources.scale import amplitude_uv


def inspect_recording(
    path: Path, profile: str | None, montage: str | None, stream: str | None, rate_hz: float | None
) -> dict[str, Any]:
    """Open a recording as every command does, and keep what is learnt on the way.

    The arguments are as in `open_recording`, and the result is ready for JSON. If the file is
    refused, `refused` has the cause, and the keys that were not yet known are missing.
    """
    facts: dict[str, Any] = {"v": 1, "path": str(path)}
    try:
        opened = read_file(path, profile, stream, rate_hz)
        facts |= {"path": str(opened.path), **_as_stored(opened.file)}
        plan, rules = plan_file(opened, montage)
        recording = Recording(opened.path, opened.file, plan, rules)
        amplitudes_uv = (amplitude_uv(x, plan.info.rate_hz) for x, _ in recording.chunks())
        facts |= {
            "profile": plan.info.device,
            "electrodes": list(plan.info.channels),
            "scale": _scale(opened.file, plan),
            "amplitude_uv": next(filter(None, amplitudes_uv), None),
            "notes": list(recording.notes),
        }
        facts["markers"] = _counted(recording.markers)
    except UserError as error:
        return facts | {"refused": str(error)}
    return facts | {"refused": None}


def _as_stored(file: RawFile) -> dict[str, Any]:
    about = file.description
    has_signal = file.n_samples > 0 and about.channel_count > 0 and about.rate_hz > 0
    pauses = find_pauses(file) if has_signal else []
    began = file.unix_start_s
    return {
        "format": file.format_name,
        "rate_hz": about.rate_hz,
        "declared_rate_hz": file.declared_rate_hz,
        "duration_s": round(file.duration_s, 6) if has_signal else 0.0,
        "n_samples": file.n_samples if has_signal else 0,
        "start": None if began is None else _iso(began),
        "mains_hz": file.mains_hz,
        "pauses": [
            {
                "start_s": round(pause.start_s, 6),
                "duration_s": round(pause.duration_s, 6) if pause.is_known else None,
            }
            for pause in pauses
        ],
        "n_channels": about.channel_count,
        "labels": list(about.labels),
        "markers": _counted(file.markers),
        "notes": [*file.notes, *pause_notes(pauses)],
    }


def _scale(file: RawFile, plan: ChannelPlan) -> str:
    def said(column: int, uv_per_unit: float) -> str:
        # MNE gives volts, whatever unit the header has.
        if file.description.is_calibrated and file.description.units[column : column + 1] == ("V",):
            factor = uv_per_unit / 1e6
            return "as the file declares" + ("" if factor == 1 else f", times {factor:.6g}")
        return f"a value of 1 is {uv_per_unit:.7g} µV"

    return "; or ".join(dict.fromkeys(map(said, plan.columns, plan.uv_per_unit)))


def _iso(unix_s: float) -> str | None:
    try:
        return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="seconds")
    except (OverflowError, OSError, ValueError):
        return None


def _counted(markers: Sequence[Marker]) -> list[dict[str, Any]]:
    first_s = {marker.text: marker.time_s for marker in sorted(markers, reverse=True)}
    counts = Counter(marker.text for marker in sorted(markers))
    return [
        {"text": text, "count": count, "first_s": round(first_s[text], 6)}
        for text, count in counts.most_common()
    ]
