"""Folds the messages of one run of stimuli into what the history keeps of it."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

from cogmeter.eeg import Message
from cogmeter.scoring.assr import USUAL_HZ
from cogmeter.scoring.stimuli import frequency_of

_TRANSIENT_MEASURES = ("p300_amplitude_uv", "p300_latency_s")
_STEADY_STATE_MEASURES = ("phase_coherence", "snr", "amplitude_uv")


class _Response:
    """The mean measures of the response to one event and, if steady-state, at one frequency."""

    def __init__(self, measures: tuple[str, ...]) -> None:
        self._measures = measures
        self.trials = 0
        self._depth = 0
        self._electrodes: Counter[str] = Counter()
        self._sums: defaultdict[str, float] = defaultdict(float)
        self._weights: Counter[str] = Counter()

    def add(self, measured: Message, trials: int, depth: int = 0) -> None:
        """Adds the measures of one message, with their `electrode`, to the means.

        Their weight is the number of new `trials`. `depth` is the size of a running average. Only
        the largest averages count, as the peak of a few trials is mostly noise.
        """
        self.trials += trials
        if depth < self._depth:
            return
        if depth > self._depth:
            self._depth = depth
            self._sums.clear()
            self._weights.clear()
        self._electrodes[measured["electrode"]] += trials
        for name in self._measures:
            if measured[name] is not None:
                self._sums[name] += trials * measured[name]
                self._weights[name] += trials

    def fields(self) -> Message:
        means = {name: round(self._sums[name] / n, 3) for name, n in self._weights.items()}
        return {
            "trials": self.trials,
            "electrode": self._electrodes.most_common(1)[0][0],
            **{name: means.get(name) for name in self._measures},
        }


class RunSummary:
    """Summarises the messages of one model over one run of stimuli.

    Call `add` with each message. Then, if `fields` gives any, pass them to `History.add_summary`
    with `kind` and `time`.
    """

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.time: str | None = None
        """The time of the first message, in ISO 8601."""
        self._source: Message = {}
        self._withheld = 0
        self._responses: dict[tuple[str, float | None], _Response] = {}

    def add(self, message: Message) -> None:
        """Counts one marker-locked estimate. A withheld one is only counted.

        Its measures are in `running` (ERP) or `frequencies` (ASSR).
        """
        self.time = self.time or message["time"]
        self._source = {"id": message["id"], "model": message["model"]}
        if message["state"] != "ok":
            self._withheld += 1
        elif running := message.get("running"):
            key: tuple[str, float | None] = message["event"], None
            response = self._responses.setdefault(key, _Response(_TRANSIENT_MEASURES))
            response.add(running, 1, running["trials"])
        else:
            for each in message.get("frequencies", ()):
                key = message["event"], each["frequency_hz"]
                response = self._responses.setdefault(key, _Response(_STEADY_STATE_MEASURES))
                response.add(each, message["trials"])

    def fields(self) -> Message | None:
        """The summary to store, or None if nothing was measured."""
        if not self._responses:
            return None
        responses = [
            {"event": event, **({"frequency_hz": hz} if hz else {}), **response.fields()}
            for (event, hz), response in self._responses.items()
        ]
        return {**self._source, "withheld": self._withheld, "responses": responses}


def pooled_run(messages: Sequence[Message]) -> Message:
    """One message for a run: that of `oddball` as it is, or the groups of `assr` pooled.

    A pooled one has `responses`, as `RunSummary` gives them. Its `trials`, `electrode`,
    `phase_coherence`, `snr`, `amplitude_uv` and `p` are of the 40 Hz response. They are absent
    unless a marker names 40 Hz: any other sound is no test of that response.
    """
    if messages[-1]["kind"] != "assr":
        return messages[-1]
    scored = [x for x in messages if x["state"] == "ok"]
    summary, response = RunSummary("assr"), _Response(_STEADY_STATE_MEASURES)
    for message in messages:
        summary.add(message)
    groups = [
        (message["trials"], each)
        for message in scored
        for each in message["frequencies"]
        if each["frequency_hz"] == frequency_of(message["event"]) == USUAL_HZ
    ]
    last = (scored or messages)[-1]
    run = {
        name: last[name] for name in ("v", "id", "kind", "model", "t", "time", "state", "reason")
    }
    run["quality"] = round(sum(x["quality"] for x in messages) / len(messages), 3)
    if groups:
        for trials, each in groups:
            response.add(each, trials)
        # Power shows a response whose sound jitters, and phase a weak one. Two tests double p.
        p = 2 * min(combined_p([x[name] for _, x in groups]) for name in ("phase_p", "snr_p"))
        run |= {**response.fields(), "frequency_hz": USUAL_HZ, "p": float(f"{min(p, 1):.3g}")}
    return run | (summary.fields() or {"responses": []})


def combined_p(p_values: Sequence[float]) -> float:
    """Fisher's p for one or more independent tests of the same question."""
    half = -sum(math.log(max(p, 1e-300)) for p in p_values)
    if half <= 0:
        return 1.0
    terms = (k * math.log(half) - math.lgamma(k + 1) - half for k in range(len(p_values)))
    return min(sum(map(math.exp, terms)), 1.0)
