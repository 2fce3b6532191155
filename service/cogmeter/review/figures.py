"""The figures of a report, as its JSON holds them, and the sentences that sum them up.

The JSON (`v` is 1) has `conditions`, `comparisons`, `other_comparisons`, `labels`, `measures`,
`findings`, `warnings` and `grouping`, and under `recordings` each file's own conditions, blocks,
stretches and electrodes. A measure has the fields of `Correlation`, and `n` of its `unit`.

A condition's figures come from its rows of the CSV:

- `blocks`: the number of unbroken runs.
- `seconds`: the number of rows, times the 0.25 s between estimates.
- `share_withheld`: the share whose `state` is not `ok`.
- `mean_load`, `share_high`: the mean `load` of the other rows, and the share of them that is high.
- `fixed_baseline`: `mean_load` and `share_high` as they are with `--fixed-baseline`.
- `tested`: the mean on the fixed baseline, without the baseline itself, and without each block's
  first window and 0.5 s more. A block needs 2 s of other estimates.

`comparisons`, `other_comparisons` and `findings` rest on `tested`. `labels` judges the loads of the
CSV. `is_tracked` says whether a model tracked its zero point. A recording and each of its blocks
also have `fixed_baseline`, and `mean_drift`. A recording's `source` is `amplifier`, `replay` or
`simulated`.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import NamedTuple

from cogmeter.eeg import Message
from cogmeter.models.card import printable
from cogmeter.review.comparisons import Comparisons, label_figures, mean_and_interval
from cogmeter.review.measures import Measure, shown_measures
from cogmeter.review.study import Study
from cogmeter.review.summary import Baseline, RecordingSummary, Run, Tally
from cogmeter.scoring.events import SPLIT_REASONS
from cogmeter.scoring.levels import GRADES

FORMAT_VERSION = 1
_MOST_NAMES = 6
_LONGEST_NAME = 60
_MUCH_WITHHELD = 0.3
_STRAY_BASELINE_S = 5.0
"""A baseline that waits for clean signal may run this far into the next condition."""
_LEAST_REST_S = 10.0
_NAMED_BASELINE = (
    "It starts at the manifest’s baseline, and goes on until it has enough usable signal. Give a "
    "shorter --baseline-seconds, or move that row."
)
_SCALE_OR_RATE = re.compile(
    r"are multiplied by|where EEG moves by|--rate|lie outside the rec|If they are minutes"
)
"""Finds the notes of a reader that put every figure in doubt, if its guess was wrong."""


class _Remedies(NamedTuple):
    """What the page's reader can do about each warning."""

    unfinished_baseline: str
    mixed_baseline: str
    baseline_in_work: str
    no_conditions: str
    cut_blocks: str
    short_blocks: str


_WITH_OPTIONS = _Remedies(
    unfinished_baseline="Shorten it with --baseline-seconds.",
    mixed_baseline="End the baseline before it with --baseline-seconds.",
    baseline_in_work=(
        "Begin a recording with rest, or name a time of rest in the baseline row of a manifest."
    ),
    no_conditions=(
        "Mark the start of each condition while you record, or list its times in --events FILE or "
        "in a manifest."
    ),
    cut_blocks="If it is only an event, give --condition MARKER for each true condition.",
    short_blocks=(
        "Mark longer blocks, shorten the window with --window-seconds, or leave out mere events "
        "with --condition."
    ),
)
_IN_CONSOLE = _Remedies(
    unfinished_baseline="Next time, let the baseline finish before you start recording.",
    mixed_baseline="Next time, rest until the baseline is complete.",
    baseline_in_work="Next time, press “Retake baseline” at rest, before you start recording.",
    no_conditions="Next time, type the name of each condition as it begins, and press “Mark”.",
    cut_blocks="Next time, mark only the start of each condition.",
    short_blocks="Next time, mark longer blocks.",
)


def figures_of(
    study: Study,
    comparisons: Comparisons,
    measures: Mapping[str, Measure],
    *,
    for_console: bool = False,
) -> Message:
    """Everything that the report says, ready for strict JSON.

    `for_console` gives remedies that need no command line.
    """
    people: defaultdict[str, list[RecordingSummary]] = defaultdict(list)
    for recording in study.recordings:
        people[recording.person].append(recording)
    own = {person: _conditions(recordings) for person, recordings in people.items()}
    conditions = _across_people(own.values())
    for name, row in conditions.items():
        row["tested"] = mean_and_interval(list(comparisons.loads(name).values()))
    figures: Message = {
        "v": FORMAT_VERSION,
        "unit": comparisons.unit,
        "people": len(people),
        "grouping": study.grouping,
        "is_tracked": any(x.is_tracked for x in study.recordings),
        "conditions": conditions,
        "reference": comparisons.reference,
        "comparisons": comparisons.with_reference(),
        "other_comparisons": comparisons.among_others(),
        "labels": _labels(people),
        "measures": {
            name: x.result.as_json() | {"unscored_blocks": x.n_unscored, "same_as": x.same_as}
            for name, x in measures.items()
        },
        "recordings": [_recording(x) for x in study.recordings],
    }
    figures["findings"] = [
        *_findings(figures),
        *(x.result.describe(listed([name])) for name, x in shown_measures(measures).items()),
    ]
    remedies = _IN_CONSOLE if for_console else _WITH_OPTIONS
    figures["warnings"] = [
        *study.warnings,
        *_source_warnings(study.recordings),
        *_warnings(study.recordings, figures, comparisons, remedies),
    ]
    return figures


def clock(time_s: float) -> str:
    """Seconds as `m:ss`, or as `h:mm:ss` from one hour on."""
    minutes, seconds = divmod(max(round(time_s), 0), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"


def files_by_note(recordings: Sequence[RecordingSummary], *, grave: bool) -> dict[str, list[str]]:
    """The names of the files that have each note: the warnings if `grave`, or else the others."""
    found: defaultdict[str, list[str]] = defaultdict(list)
    for recording in recordings:
        for note in recording.notes:
            if bool(_SCALE_OR_RATE.search(note)) == grave:
                # So that the same note on each file's table is given once.
                own = rf"(?<= ){re.escape(Path(recording.name).stem)}(?=[-_]events\.)"
                is_shared = len(recordings) > 1 and not grave
                found[re.sub(own, "NAME", note) if is_shared else note].append(recording.name)
    return found


def shortened(text: str) -> str:
    """A user's text as one short line."""
    line = printable(text)
    return line if len(line) <= _LONGEST_NAME else line[: _LONGEST_NAME - 1] + "…"


def listed(texts: Iterable[str]) -> str:
    """The first few of a user's texts, quoted, as part of a sentence."""
    names = [f"“{shortened(text)}”" for text in texts]
    if len(names) > _MOST_NAMES:
        names[_MOST_NAMES - 1 :] = [f"{len(names) - _MOST_NAMES + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _conditions(recordings: Sequence[RecordingSummary]) -> dict[str, Message]:
    """One person's conditions, from all of their estimates."""
    found: dict[str, Message] = {}
    for name in dict.fromkeys(name for x in recordings for name in x.conditions):
        having = [x for x in recordings if name in x.conditions]
        tallies = [x.conditions[name] for x in having]
        n_scored = sum(x.n_scored for x in tallies)
        found[name] = {
            "blocks": sum(x.n_blocks for x in tallies),
            "seconds": sum(x.conditions[name].n_estimates * x.step_s for x in having),
            **_pooled_loads(tallies),
            "fixed_baseline": _pooled_loads([x.fixed_conditions[name] for x in having]),
            "share_withheld": 1 - n_scored / sum(x.n_estimates for x in tallies),
            "band_power_uv2": _mean_power([x.band_power.of(name) for x in having]),
        }
    return found


def _pooled_loads(tallies: Sequence[Tally]) -> Message:
    return Tally(
        n_scored=sum(x.n_scored for x in tallies),
        n_high=sum(x.n_high for x in tallies),
        load_sum=sum(x.load_sum for x in tallies),
    ).loads


def _across_people(people: Iterable[dict[str, Message]]) -> dict[str, Message]:
    rows: defaultdict[str, list[Message]] = defaultdict(list)
    for conditions in people:
        for name, row in conditions.items():
            rows[name].append(row)
    return {
        name: {
            **{key: sum(x[key] for x in own) for key in ("blocks", "seconds")},
            **{key: _mean(own, key) for key in ("mean_load", "share_high", "share_withheld")},
            "fixed_baseline": {
                key: _mean((x["fixed_baseline"] for x in own), key)
                for key in ("mean_load", "share_high")
            },
            "people": len(own),
            "band_power_uv2": _mean_power([x["band_power_uv2"] for x in own]),
        }
        for name, own in rows.items()
    }


def _mean(rows: Iterable[Message], key: str) -> float | None:
    values = [row[key] for row in rows if row[key] is not None]
    return fmean(values) if values else None


def _mean_power(powers_uv2: Sequence[dict[str, float]]) -> dict[str, float]:
    bands = dict.fromkeys(band for each in powers_uv2 for band in each)
    return {band: geometric_mean(x[band] for x in powers_uv2 if band in x) for band in bands}


def _labels(people: dict[str, list[RecordingSummary]]) -> Message | None:
    own = {who: found for who, x in people.items() if (found := label_figures(x))}
    if len(people) == 1 or not own:
        return next(iter(own.values()), None)
    rows, counts = own.values(), (*(f"{x}_blocks" for x in GRADES), "not_counted", "right")
    means = (*(f"mean_load_{x}" for x in GRADES), "balanced_accuracy", "auc")
    return {
        **{key: sum(x[key] for x in rows) for key in counts},
        **{key: _mean(rows, key) for key in means},
        "intervals": {
            key: mean_and_interval([x[key] for x in rows if x[key] is not None])["interval"]
            for key in ("balanced_accuracy", "auc")
        },
        "people": own,
    }


def _recording(recording: RecordingSummary) -> Message:
    def span(run: Run) -> Message:
        return {
            "start_s": run.start_s,
            "seconds": run.whole.n_estimates * recording.step_s,
            "condition": run.condition,
            "mean_load": run.whole.mean_load,
            "fixed_baseline": run.fixed.loads,
            "mean_drift": run.whole.mean_drift,
        }

    model, trust = list(recording.models.items())[-1]
    whole = recording.whole.figures(recording.step_s)
    return {
        "file": recording.name,
        "person": recording.person,
        "source": recording.origin,
        "model": model,
        "trust": trust.level,
        "trust_reason": trust.reason,
        "duration_s": recording.duration_s,
        **{key: whole[key] for key in ("mean_load", "share_high", "share_withheld")},
        "fixed_baseline": recording.fixed.loads,
        "mean_drift": recording.whole.mean_drift,
        "conditions": {
            name: x.figures(recording.step_s)
            | {"fixed_baseline": recording.fixed_conditions[name].loads}
            for name, x in recording.conditions.items()
        },
        "blocks": [span(x) for x in recording.blocks],
        "high_stretches": [span(x) for x in recording.high_stretches],
        "baselines": [
            {"start_s": x.start_s, "stop_s": x.stop_s, "conditions": _lay_in(recording, x)}
            for x in recording.baselines
        ],
        "withheld_reasons": dict(recording.reasons.most_common()),
        "electrodes": {name: x._asdict() for name, x in recording.electrodes.items()},
        "notes": recording.notes,
    }


def _findings(figures: Message) -> list[str]:
    """Which conditions differ from the reference, and which from each other, in words."""
    rows, groups = figures["comparisons"], defaultdict(list)
    for row in rows:
        if row["differs"]:
            groups["higher" if row["difference"] > 0 else "lower"].append(row["condition"])
        else:
            groups["untested" if row["differs"] is None else "unclear"].append(row["condition"])
    reference = listed([figures["reference"] or ""])
    needed = "three people with both" if figures["unit"] == "people" else "two blocks of each"
    sentences = {
        "higher": "The load was higher in {} than in {}.",
        "lower": "The load was lower in {} than in {}.",
        "unclear": "No difference is shown for {} against {}. That does not prove them equal.",
        "untested": "{} cannot be tested against {}: that takes "
        + needed
        + ", long enough and after the baseline.",
    }
    found = [
        text.format(listed(groups[x]), reference) for x, text in sentences.items() if groups[x]
    ]
    for row in (x for x in figures["other_comparisons"] if x["differs"]):
        text = sentences["higher" if row["difference"] > 0 else "lower"]
        found.append(text.format(listed([row["condition"]]), listed([row["reference"]])))
    return found


def _source_warnings(recordings: Sequence[RecordingSummary]) -> Iterable[str]:
    if simulated := [x for x in recordings if x.origin == "simulated"]:
        where = _where(simulated, recordings)
        yield f"The signal is simulated{where}, so it says nothing about accuracy."
    if replayed := [x for x in recordings if x.origin == "replay"]:
        yield (
            f"The signal is a replay of an earlier recording{_where(replayed, recordings)}. The "
            "date is that of the replay, and what was done or marked during it had no effect on "
            "the EEG."
        )
    for x in recordings:
        name = listed([x.name]) if len(recordings) > 1 else "This file"
        # Among several files, it is no news that one was full.
        for split in (each for each in x.splits if len(recordings) == 1 or each.cause != "size"):
            part, place = {
                "start": ("began", "What came before is in the previous file"),
                "end": ("ended", "Any later signal is in the next file"),
            }[split.side]
            yield f"{name} {part} because {SPLIT_REASONS[split.cause]}. {place} of the recording."


def _warnings(
    recordings: Sequence[RecordingSummary],
    figures: Message,
    comparisons: Comparisons,
    remedies: _Remedies,
) -> Iterable[str]:
    def where(some: Sequence[RecordingSummary]) -> str:
        return _where(some, recordings)

    def main_reason(some: Sequence[RecordingSummary]) -> str:
        return sum((x.reasons for x in some), Counter[str]()).most_common(1)[0][0]

    for note, names in files_by_note(recordings, grave=True).items():
        yield f"{listed(names)}: {note}"
    scored = [x for x in recordings if x.whole.n_scored]
    if silent := [x for x in recordings if not x.whole.n_scored]:
        yield (
            f"There is no usable signal{where(silent)}: every estimate was withheld. "
            f"The main reason: {main_reason(silent)}."
        )
    if poor := [x for x in scored if x.whole.n_scored < (1 - _MUCH_WITHHELD) * x.whole.n_estimates]:
        yield (
            f"Over {_MUCH_WITHHELD:.0%} of the estimates were withheld{where(poor)}, so the rest "
            f"may not be typical. The main reason: {main_reason(poor)}."
        )
    unfinished = [
        x
        for x in scored
        if sum(run.whole.n_estimates for run in x.baselines) == x.whole.n_estimates
    ]
    if unfinished:
        yield (
            f"The baseline was never complete{where(unfinished)}, so every estimate is "
            f"provisional. {remedies.unfinished_baseline}"
        )
    yield from _baseline_warnings([x for x in scored if x not in unfinished], recordings, remedies)
    yield from _block_warnings(recordings, remedies)
    if not (figures["conditions"] or figures["measures"]):
        has_markers = any(x.marked_points or x.timeline.markers for x in recordings)
        cause = "No estimate lies in a marked block" if has_markers else "There are no markers"
        yield f"{cause}, so there are no conditions to compare. {remedies.no_conditions}"
    elif figures["conditions"] and not comparisons.conditions and len(unfinished) < len(scored):
        yield ("No block has enough estimates of its own after the baseline, so none is compared.")
    rows = [*figures["comparisons"], *figures["other_comparisons"]]
    if pairs := [[x["reference"], x["condition"]] for x in rows if x["confounded_with_time"]]:
        more = f", and so for {len(pairs) - 1} more of the pairs" if len(pairs) > 1 else ""
        yield (
            f"Conditions are confounded with time. Of {listed(pairs[0])}, one came wholly or "
            f"mostly before the other{more}. Drift of the signal, practice or tiredness could "
            "make such a difference. Repeat the conditions in turn."
        )
    elif comparisons.has_fixed_order():
        yield (
            "Everyone met the conditions in the same order, so a condition is confounded with its "
            "place in that order. Vary the order between people."
        )


def _where(some: Sequence[RecordingSummary], recordings: Sequence[RecordingSummary]) -> str:
    return f" in {listed(x.name for x in some)}" if len(recordings) > 1 else ""


def _lay_in(recording: RecordingSummary, baseline: Baseline) -> list[str]:
    """The conditions in which a baseline was gathered."""
    least = min(_STRAY_BASELINE_S / recording.step_s, baseline.whole.n_scored / 2)
    return [name for name, n in baseline.conditions.items() if n >= least]


def _first_row_in_baseline_s(recording: RecordingSummary) -> float | None:
    """When the measures begin, if that is within the baseline and no condition says what it is."""
    if not recording.baselines or (baseline := recording.baselines[0]).conditions:
        return None
    first_s = min((x.start_s for y in recording.measures.values() for x in y), default=math.inf)
    is_within = first_s < baseline.stop_s - _STRAY_BASELINE_S and not baseline.is_retaken
    return max(first_s, 0) if is_within else None


def _baseline_warnings(
    scored: Sequence[RecordingSummary], recordings: Sequence[RecordingSummary], remedies: _Remedies
) -> Iterable[str]:
    mixed: dict[RecordingSummary, list[str]] = {}
    in_work: dict[RecordingSummary, list[str]] = {}
    for x in scored:
        names = _lay_in(x, x.baselines[0]) if x.baselines and not x.baselines[0].is_retaken else []
        if all(map(x.is_restful, names)):
            continue
        if len(names) > 1 and x.is_restful(names[0]):
            mixed[x] = names
        elif len(names) > 1 or not x.has_named_baseline:
            in_work[x] = names
    if mixed:
        yield (
            "The baseline is taken to be low load, but it ran through "
            f"{listed(next(iter(mixed.values())))}{_where([*mixed], recordings)}. If one of those "
            f"is work, the loads are too low. {remedies.mixed_baseline}"
        )
    if in_work:
        names = list(dict.fromkeys(name for each in in_work.values() for name in each))
        is_named = all(x.has_named_baseline for x in in_work)
        yield (
            f"The baseline is taken to be low load, but it lay in {listed(names)}"
            f"{_where([*in_work], recordings)}. If that is work, the loads are too low. "
            f"{_NAMED_BASELINE if is_named else remedies.baseline_in_work}"
        )
    for x in (x for x in scored if x not in mixed and x not in in_work):
        if not x.has_named_baseline and (first_s := _first_row_in_baseline_s(x)) is not None:
            has_rest = first_s > _LEAST_REST_S
            yield (
                "The baseline is taken to be low load, but it ran until "
                f"{clock(x.baselines[0].stop_s)}{_where([x], recordings)}, and the measures begin "
                f"at {clock(first_s)}. If that is work, the loads are too low. "
                f"{remedies.mixed_baseline if has_rest else remedies.baseline_in_work}"
            )
    for x in scored:
        if retaken := [each for each in x.baselines if each.is_retaken]:
            places = [
                f"{clock(each.start_s)} (during {listed(_lay_in(x, each)) or 'no condition'})"
                for each in retaken[:_MOST_NAMES]
            ] + ["later"] * (len(retaken) > _MOST_NAMES)
            yield (
                f"The baseline was retaken{_where([x], recordings)} at {' and '.join(places)}. "
                "Loads before and after that have different references, which can make or hide a "
                "difference between conditions. A baseline taken during work makes the later "
                "loads too low."
            )
    with_own = [x for x in scored if x.baselines and not x.baselines[0].is_retaken]
    if len(with_own) > 1 and len({x.person for x in recordings}) == 1:
        yield (
            f"{listed(x.name for x in with_own)} each have a baseline of their own, so their loads "
            "have different references. Have every condition in each file."
        )


def _block_warnings(recordings: Sequence[RecordingSummary], remedies: _Remedies) -> Iterable[str]:
    cut = {x: found for x in recordings if (found := x.timeline.interruptions(x.shortest_block_s))}
    if pairs := [pair for found in cut.values() for pair in found]:
        conditions, events = (dict.fromkeys(texts) for texts in zip(*pairs, strict=True))
        yield (
            f"Blocks of {listed(conditions)} seem cut short by {listed(events)}"
            f"{_where([*cut], recordings)}, because such a marker begins a condition. "
            f"{remedies.cut_blocks}"
        )
    if short := [x for x in recordings if x.too_short]:
        counts, first = sum((x.too_short for x in short), Counter[str]()), short[0]
        n_blocks = sum(x.n_blocks for each in recordings for x in each.conditions.values())
        yield (
            f"Too short to be tested: {counts.total()} of {n_blocks} blocks, of {listed(counts)}"
            f"{_where(short, recordings)}. An estimate rests on {first.window_s:g} s of signal, so "
            f"a block needs {first.shortest_block_s:g} s. {remedies.short_blocks}"
        )
