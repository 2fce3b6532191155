"""`/healthz` and Prometheus's `/metrics`. Both are computed on request, so scoring pays nothing."""

from collections.abc import Iterator
from dataclasses import asdict

from aiohttp import web
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from cogmeter.console.access import ACCESS
from cogmeter.control import Headsets, HeadsetStatus
from cogmeter.process.output_queue import dropped_log_lines
from cogmeter.scoring.levels import GRADES
from cogmeter.scoring.trust import CAUSES, TRUST_LEVELS

STALLED_S = 15.0
"""Even without signal a headset reports every second, so this much silence is our own fault."""

_WORKLOAD_GAUGES = {
    "load": "The newest load, 0 to 1; absent while it is withheld.",
    "quality": "The newest signal quality, 0 to 1.",
    "baseline": "How much of the baseline has been gathered, 0 to 1.",
    "drift": "How far the zero point is from the baseline, where 1 is from low to high.",
}
_LABEL_GAUGES = {
    "blocks": ("labelled_blocks", "Labelled blocks that count as evidence for the model."),
    "right": ("right_blocks", "Those of the labelled blocks that the model got right."),
    "unsaved_blocks": ("unsaved_blocks", "Those of the labelled blocks that are only in memory."),
}
_INPUT_COUNTERS = {
    "dropped_samples": "Samples never scored, because the daemon was too far behind.",
    "stale_messages": "Messages that were ready too late to be published.",
    "markers": "Markers received.",
    "dropped_markers": "Markers that were too long, or too many.",
}


def add_health_routes(app: web.Application, headsets: Headsets) -> None:
    """Adds `/healthz`, which gives details only to admitted requests, and `/metrics`."""
    registry = build_registry(headsets)

    async def health(request: web.Request) -> web.Response:
        # A missing amplifier or broker is reported but is not ill health: a restart won't fix it.
        statuses = [headset.status() for headset in headsets.values()]
        stalled = any(status.silent_s > STALLED_S for status in statuses)
        # Nor is a stopped recording, or a supervisor would interrupt the scoring over it.
        degraded = any(status.recording and status.recording.failure for status in statuses)
        degraded |= any(x.history_failure or x.save_failure or x.id_clash for x in statuses)
        body: dict[str, object] = {
            "status": "stalled" if stalled else "degraded" if degraded else "ok"
        }
        if app[ACCESS].admits(request):
            body["headsets"] = {status.id: _health_of(status) for status in statuses}
        return web.json_response(body, status=503 if stalled else 200)

    async def metrics(_: web.Request) -> web.Response:
        headers = {"Content-Type": CONTENT_TYPE_LATEST}
        return web.Response(body=generate_latest(registry), headers=headers)

    app.add_routes([web.get("/healthz", health), web.get("/metrics", metrics)])


def _health_of(headset: HeadsetStatus) -> dict[str, object]:
    recording = {"recording": asdict(headset.recording)} if headset.recording else {}
    links = {"stream": headset.stream, "mqtt_connected": headset.broker_connected}
    faults = {
        "mqtt_failure": headset.broker_failure,
        "history_failure": headset.history_failure,
        "save_failure": headset.save_failure,
        "id_clash": headset.id_clash,
    }
    return {**links, **asdict(headset.input), **recording, **{k: v for k, v in faults.items() if v}}


def build_registry(headsets: Headsets) -> CollectorRegistry:
    """A registry of its own, so that two daemons in one process do not clash."""
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_DaemonCollector(headsets))
    return registry


class _DaemonCollector(Collector):
    def __init__(self, headsets: Headsets) -> None:
        self._headsets = headsets

    def collect(self) -> Iterator[Metric]:
        estimates = _counter("estimates", "Estimates produced.", "kind", "state")
        dropped = _counter("mqtt_dropped", "Messages dropped while the broker was away or slow.")
        failures = _counter("sink_failures", "Messages that an output failed on.", "sink")
        attached = _gauge("stream_attached", "1 while an EEG stream is attached.")
        connected = _gauge("mqtt_connected", "1 while the broker is connected.")
        clash = _gauge("id_clash", "1 while another daemon publishes under this id.")
        recording = _gauge("recording", "1 while recording; 0 once a failure has stopped it.")
        unrecorded = _counter("recording_dropped", "Pieces left out because the disk was slow.")
        workload = {field: _gauge(field, text) for field, text in _WORKLOAD_GAUGES.items()}
        trust = _gauge("trust", "1 for the newest estimate's trust, 0 for the others.", "trust")
        rate = _gauge("measured_rate_hz", "The EEG's sampling rate by its stamps.")
        inputs = {field: _counter(field, text) for field, text in _INPUT_COUNTERS.items()}
        for headset in [each.status() for each in self._headsets.values()]:
            if headset.input.measured_rate_hz is not None:
                rate.add_metric([headset.id], headset.input.measured_rate_hz)
            for field, counter in inputs.items():
                counter.add_metric([headset.id], getattr(headset.input, field))
            for (kind, state), count in headset.estimates.items():
                estimates.add_metric([headset.id, kind, state], count)
            for sink, count in headset.sink_failures.items():
                failures.add_metric([headset.id, sink], count)
            dropped.add_metric([headset.id], headset.mqtt_dropped)
            attached.add_metric([headset.id], headset.stream is not None)
            connected.add_metric([headset.id], headset.broker_connected)
            clash.add_metric([headset.id], headset.id_clash)
            if headset.recording:
                recording.add_metric([headset.id], headset.recording.failure is None)
                unrecorded.add_metric([headset.id], headset.recording.dropped)
            for field, gauge in workload.items():
                if (value := headset.latest.get("workload", {}).get(field)) is not None:
                    gauge.add_metric([headset.id], value)
            if newest := headset.latest.get("workload", {}).get("trust"):
                for level in TRUST_LEVELS:
                    trust.add_metric([headset.id, level], level == newest)
        yield from (clash, recording, unrecorded)
        yield from (estimates, dropped, failures, attached, connected, *workload.values())
        yield from (trust, rate, *inputs.values())
        yield from self._evidence()
        yield from self._grades_and_demand()
        yield CounterMetricFamily(
            "cogmeter_log_lines_dropped",
            "Log lines dropped while standard error was blocked.",
            value=dropped_log_lines(),
        )

    def _grades_and_demand(self) -> Iterator[Metric]:
        grade = _gauge("grade", "1 for the newest estimate's grade; absent without one.", "grade")
        level = _gauge("demand_level", "The task's demand, 0 to 1; absent while it is unknown.")
        labelling = _gauge("demand_labelling", "1 while the demand labels the session.")
        for headset in [each.status() for each in self._headsets.values()]:
            if newest := headset.latest.get("workload", {}).get("grade"):
                for name in GRADES:
                    grade.add_metric([headset.id, name], name == newest)
            if demand := headset.demand:
                labelling.add_metric([headset.id], demand["is_labelling"])
                if demand["level"] is not None:
                    level.add_metric([headset.id], demand["level"])
        yield from (grade, level, labelling)

    def _evidence(self) -> Iterator[Metric]:
        for field, (name, text) in _LABEL_GAUGES.items():
            gauge = _gauge(name, text, "model")
            for headset in self._headsets.values():
                for model, evidence in headset.label_status().items():
                    gauge.add_metric([headset.id, model], evidence[field])
            yield gauge
        remedies = " ".join(f"{cause}: {text}" for cause, text in CAUSES.items())
        fallen = _gauge("trust_fallen", f"1 for why `works` fell. {remedies}", "model", "cause")
        for headset in self._headsets.values():
            for model, evidence in headset.label_status().items():
                for cause in CAUSES:
                    fallen.add_metric([headset.id, model, cause], evidence["cause"] == cause)
        yield fallen


def _counter(name: str, text: str, *labels: str) -> CounterMetricFamily:
    return CounterMetricFamily(f"cogmeter_{name}", text, labels=["id", *labels])


def _gauge(name: str, text: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"cogmeter_{name}", text, labels=["id", *labels])
