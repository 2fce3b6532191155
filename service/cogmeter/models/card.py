"""A model's card: what it was trained on, what it scored, and where it does not work."""

import re

from pydantic import JsonValue

from cogmeter.dsp.filters import WORKING_RATE_HZ
from cogmeter.features.oddball import OddballSettings
from cogmeter.features.raw import FILTER_ORDER, RawSignal
from cogmeter.features.trials import TrialSettings
from cogmeter.kinds import KINDS
from cogmeter.models.manifest import Manifest
from cogmeter.models.validation import Validation

_LEFT_OUT = {"subject": "each person", "session": "each session", "block": "whole blocks"}
_FIGURES = ("balanced_accuracy", "auc", "sensitivity", "specificity", "withheld")
_BRIEF_FIGURES = ("balanced_accuracy", "auc", "brier", "withheld")
_INTRODUCTIONS = {
    "checks": (
        "## Checks",
        "",
        "The recipe, fitted again without the signal that the eyes disturb most. Plain code is the",
        "recipe `plain`, fitted and tested in the same way: balanced accuracy / AUC / Brier.",
    ),
    "other_tasks": (
        "## On other tasks",
        "",
        "Every workload set that it was tested on, failures included. A coin has a balanced",
        "accuracy and an AUC of 0.5, and a Brier score of 0.25; a higher Brier score means that",
        "the model is wrong with confidence. Plain code is the recipe `plain`, trained on the same",
        "people and tested in the same way: balanced accuracy / AUC / Brier.",
    ),
}
_TRACKED = (
    "- Its zero point is tracked. The figures below are those of `--fixed-baseline`: they show how",
    "  well the classifier tells the levels apart, and leave out what tracking adds.",
)
_ODDBALL = """\
Built in. It measures the P300 in each run of the markers `{}` and `{}`, and is not trained.

- It finds the clearest difference between them from 0.25 to 0.6 s, on any electrode.
- `oddball:2,1` names other markers: first the target's, and then the standard's.

## Limits

- `p` allows for the choice of time and electrode. Unless it is small, the amplitude and the
  latency are those of noise.
- One run is noisy, and often shows no response on a headband. Pool several.
- The earphones or the wearer's attention can also be why there is no response.
- Its output is a measurement of EEG: not a hearing test, and not a diagnosis.
"""
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Makes untrusted text one line, without control codes or changes of writing direction."""
    return _UNPRINTABLE.sub("?", re.sub(r"[\t\r\n]+", " ", text))


def card(manifest: Manifest) -> str:
    """Writes a model's card in Markdown."""
    if not manifest.layouts:
        return "\n".join(map(printable, _untrained(manifest))) + "\n"
    output = "an estimate from EEG, and not a diagnosis"
    if KINDS[manifest.kind].timing == "sitting":
        output = "a research indicator, not a diagnosis"
    provenance = [
        f"{k} {v}" for k, v in manifest.provenance.items() if not isinstance(v, list | dict)
    ]
    made = "Imported" if isinstance(manifest.features, RawSignal) else "Trained"
    lines = [
        f"# Model `{manifest.name}`",
        "",
        f"- Kind `{manifest.kind}`, recipe `{manifest.recipe}`, bundle format {manifest.format}.",
        *_classes_and_features(manifest),
        *_raw_input(manifest),
        f"- {made} with: {', '.join(provenance)}.",
        "",
        "## Accuracy",
        "",
        *([] if manifest.conclusion is None else [manifest.conclusion, ""]),
        *_accuracy(manifest),
        *_further_table(manifest, "checks", "Check"),
        *_further_table(manifest, "other_tasks", "Set"),
        "",
        "## Data and limits",
        "",
        *(f"- {note}" for note in manifest.notes),
    ]
    if not any("diagnosis" in note for note in manifest.notes):
        lines.append(f"- Its output is {output}.")
    return "\n".join(map(printable, lines)) + "\n"


def _untrained(manifest: Manifest) -> list[str]:
    features = manifest.features
    if isinstance(features, OddballSettings):
        return [f"# Model `{manifest.name}`", "", *_ODDBALL.format(*manifest.events).splitlines()]
    assert isinstance(features, TrialSettings)
    named = ", ".join(f"{hz:g} Hz" for hz in manifest.frequencies_hz)
    return [
        f"# Model `{manifest.name}`",
        "",
        "Built in. It measures steady-state responses, and is not trained: `probabilities` is",
        "null. For classes, train the recipe `assr`.",
        "",
        f"- Frequencies: {named or 'those that markers name (`40Hz`, `45 Hz`), else 40 Hz'}.",
        f"- A trial is {features.start_s:g} to {features.stop_s:g} s after a marker. A message "
        f"follows every {features.n_trials} clean trials with the same text, or "
        f"{features.fewest_trials} when the signal stops.",
        "- `assr:40,45` names the frequencies, and `assr:40@0.5` a trial's length in seconds too.",
        "- For each frequency, at the best of the 15 electrodes nearest to Cz: phase coherence and",
        "  signal-to-noise ratio with their p-values, and the amplitude of the coherent average.",
        "",
        "## Limits",
        "",
        "- P-values allow for the choice of electrode, but not for many frequencies or messages.",
        "- Jitter between marker and stimulus destroys phase coherence; `warning` says so.",
        "- Electrical pickup from earphones looks like a response.",
        "- Its output is a measurement of EEG: not a hearing test, and not a diagnosis.",
    ]


def _classes_and_features(manifest: Manifest) -> list[str]:
    features, classes = manifest.features, ", ".join(manifest.classes)
    bands = ", ".join(f"{low:g}-{high:g}" for low, high in features.bands_hz)
    if isinstance(features, TrialSettings):
        return [
            f"- Classes: {classes}. Markers: {', '.join(manifest.events)}.",
            f"- Features: `{features.type}` in {bands} Hz, from {features.start_s:g} to "
            f"{features.stop_s:g} s after the marker. Trials per estimate: {features.n_trials}.",
        ]
    if KINDS[manifest.kind].timing == "sitting":
        return [
            f"- Classes: {classes}. Their probabilities are given only with `--screening`, on a "
            "device that has every electrode of a layout, and as if the classes were equally "
            "common.",
            f"- Features: `{features.type}` in {bands} Hz, over a resting sitting.",
        ]
    over_window = f"- Features: `{features.type}` in {bands} Hz, over {manifest.window_s:g} s."
    if not KINDS[manifest.kind].measures_load:
        return [f"- Classes: {classes}.", over_window]
    return [
        f"- Classes, from the lowest load to the highest: {classes}.",
        over_window,
        f"- An expected level of {manifest.threshold:.3g} is published as a load of 0.5.",
        *(_TRACKED if manifest.tracking else ()),
    ]


def _raw_input(manifest: Manifest) -> list[str]:
    features = manifest.features
    if not isinstance(features, RawSignal):
        return []
    n_channels, n_samples = features.shape(manifest.layouts[0].channels)
    unit = "standardised" if features.scale == "standardised" else f"in {features.scale}"
    lines = [
        f"- Input: {n_channels} electrodes by {n_samples} samples at {features.rate_hz:g} Hz, "
        f"{unit}, in the amplifier's reference.",
        "- Filters: a high-pass at 0.5 Hz, the mains notch and blink removal, and then a causal "
        f"Butterworth band-pass of order {FILTER_ORDER}.",
        "- Up to a quarter of the electrodes may be bad or absent, and are then filled in from the "
        "others. With more, the estimate is withheld.",
    ]
    if features.margin_samples and not isinstance(features, TrialSettings):
        delay_s = features.margin_samples / WORKING_RATE_HZ
        lines.append(f"- Resampling delays the window by {delay_s:.2f} s.")
    return lines


def _accuracy(manifest: Manifest) -> list[str]:
    validations = [manifest.validation(layout) for layout in manifest.layouts]
    if all(getattr(x, figure) is None for x in validations for figure in _FIGURES):
        return [f"Not measured. Its electrodes are {' '.join(manifest.layouts[0].channels)}."]
    rows = []
    timing = KINDS[manifest.kind].timing
    unit = "one estimate a second" if timing == "window" else "every estimate"
    for layout, validation in zip(manifest.layouts, validations, strict=True):
        cells = [
            layout.name,
            " ".join(layout.channels),
            _left_out(validation),
            *(_number(getattr(validation, key)) for key in _FIGURES),
        ]
        rows.append("| " + " | ".join(cells) + " |")
    subject = "One sitting for each row" if timing == "sitting" else f"Means over people, of {unit}"
    return [
        f"{subject} through the live pipeline, on signal left",
        "out of fitting. A withheld estimate counts as a coin toss. A device gets the layout that",
        "its electrodes fit best.",
        *_counting(manifest),
        "",
        "| Layout | Electrodes | Left out | Balanced accuracy | AUC | Sensitivity | Specificity "
        "| Withheld |",
        "|---|---|---|---|---|---|---|---|",
        *rows,
    ]


def _counting(manifest: Manifest) -> list[str]:
    if KINDS[manifest.kind].timing != "window":
        return []
    from_s = manifest.validation().counted_from_s
    if from_s is None:
        return ["Each block was played on its own, so `score` gives slightly different figures."]
    return [
        f"Files are played unbroken, as by `score`, and estimates count from {from_s:g} s into",
        "each block. A block under 14 s counts from 3.5 s, on a window that starts with it.",
    ]


def _further_table(manifest: Manifest, key: str, heading: str) -> list[str]:
    """`evaluation[key]` lists rows: `name`, `people`, `tested`, figures, and those of `plain`."""
    rows = manifest.evaluation.get(key)
    if not isinstance(rows, list):
        return []
    lines = [
        "",
        *_INTRODUCTIONS[key],
        "",
        f"| {heading} | People | How tested | Balanced accuracy | AUC | Brier | Withheld "
        "| Plain code |",
        "|---|---|---|---|---|---|---|---|",
    ]
    for row in (x for x in rows if isinstance(x, dict)):
        plain, beside = row.get("plain"), "-"
        if isinstance(plain, dict):
            beside = " / ".join(_number(plain.get(x)) for x in _BRIEF_FIGURES[:3])
        cells = [str(row.get(x, "-")) for x in ("name", "people", "tested")]
        cells += [*(_number(row.get(x)) for x in _BRIEF_FIGURES), beside]
        lines.append("| " + " | ".join(cells) + " |")
    return lines


def _left_out(validation: Validation) -> str:
    what = _LEFT_OUT[validation.split] if validation.split else "not measured"
    return what if validation.folds is None else f"{what}, in {validation.folds} folds"


def _number(value: JsonValue) -> str:
    return f"{value:.3f}" if isinstance(value, int | float) else "-"
