"""The demo's script through the pipeline, faster than real time. All of it is simulated."""

import pytest

from cogmeter.calibration.procedure import BASELINE, END
from cogmeter.demo.rig import BASELINE_S
from cogmeter.demo.wearer import INFO, DemoWearer
from cogmeter.models.bundle import load_model
from cogmeter.scoring.pipeline import Pipeline


@pytest.mark.parametrize(("responds", "seconds"), [(True, 170), (False, 330)])
def test_the_script_reaches_works_only_if_the_wearer_responds(responds, seconds):
    wearer, levels = DemoWearer(responds=responds), []
    pipeline = Pipeline([load_model("workload")], baseline_seconds=BASELINE_S)
    pipeline.begin(INFO)
    for samples_uv, times_s in wearer.chunks():
        levels += [x["trust"] for x in pipeline.push(samples_uv, times_s) if "trust" in x]
        for label in wearer.take_labels(times_s[-1]):
            pipeline.mark(label)
        if times_s[-1] > seconds:
            break
    assert (levels[0], levels[-1]) == ("untested", "works" if responds else "fails")
    assert ("works" in levels) == responds


@pytest.mark.parametrize(
    ("markers", "ending", "resumes_s"),
    [
        ({10: BASELINE, 420: END}, ["label/none"], 607),
        ({10: "40Hz"}, ["label/none"], 207),
        ({10: "label/undo"}, [], 207),
    ],
)
def test_the_script_sends_no_labels_while_the_console_has_taken_over(markers, ending, resumes_s):
    wearer, labels = DemoWearer(), []
    for time_s in range(resumes_s + 1):
        if time_s in markers:
            wearer.on_marker(time_s, markers[time_s])
        labels += wearer.take_labels(time_s)
    assert [x.text for x in labels] == ["label/high", *ending, "label/high"]
    assert [x.time_s for x in labels if x.time_s >= 10] == [resumes_s]


@pytest.mark.parametrize(("responds", "loads"), [(True, [0, 1]), (False, [0, 0])])
def test_the_wearer_follows_the_labels_of_the_user(responds, loads):
    wearer, found = DemoWearer(responds=responds), []
    for time_s, text in [(8, "label/low"), (20, "label/high")]:
        wearer.on_marker(time_s, text)
        found.append(wearer.load(time_s + 1))
    assert found == loads


def test_the_wearer_follows_a_demand_or_a_number_but_not_a_rating():
    wearer = DemoWearer()
    assert [x.text for x in wearer.take_labels(8)] == ["label/high"]
    wearer.on_demand(10, 0.4)
    wearer.on_marker(11, "label/high/last/20")
    assert (wearer.load(12), [x.text for x in wearer.take_labels(50)]) == (0.4, ["label/none"])
    wearer.on_marker(51, "label/medium")
    wearer.on_demand(51.5, 1.0)
    assert wearer.load(52) == 0.5
