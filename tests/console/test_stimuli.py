"""The stimuli page in real Chromium, on a daemon: from the volume check to a trained model."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

from cogmeter.console.stimuli import MarkerGate
from cogmeter.eeg import Marker
from cogmeter.errors import UserError
from cogmeter.limits import MAX_MARKER_CHARACTERS, MAX_MARKERS_PER_SECOND
from cogmeter.training.datasets.manifest import read_manifest
from cogmeter.training.datasets.sessions import ReadOptions
from cogmeter.training.datasets.trials import TrialDataset
from support.browser import assert_fits_a_phone, chromium, open_page  # noqa: F401
from support.lsl import open_inlet, unique_name, until
from support.processes import cogmeter
from support.signals import simulate, write_edf

SHORTEN = """async () => {
  const { ODDBALL, CLICKS } = await import("/static/audio/plans.js");
  Object.assign(ODDBALL, { blocks: 2, soundsPerBlock: 60, intervalS: 0.04, restS: 0.1, leadS: 1 });
  Object.assign(CLICKS, { trains: 400, intervalS: 0.3, jitterS: 0, leadS: 1 });
}"""
CHANNELS = ("Fp1", "Fp2", "Fz", "C3", "C4", "Pz", "O1", "O2")
YIELDING_MS = 400_000  # Training gives way to everything else on the machine.


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    """The console's address, and its headset's id."""
    name = unique_name()
    # Without blinks: one would spoil half of a shortened block, wherever it happened to fall.
    eeg = write_edf(tmp_path_factory.mktemp("eeg") / "wearer.edf", simulate(60, CHANNELS), CHANNELS)
    outputs = "--mqtt", "embedded:0", "--http", "127.0.0.1:0"
    with (
        cogmeter("replay", eeg, "--name", name, "--loop"),
        cogmeter("run", "--stream", name, "--markers", "off", "--id", name, *outputs) as run,
    ):
        yield re.search(r"http://[\d.:]+", run.until_logged("Console at"))[0], name


@pytest.fixture
def page(daemon, open_page):  # noqa: F811
    url, name = daemon
    page = open_page(f"{url}/#/stimuli/{name}")
    until(lambda: page.request.get(f"{url}/api/headsets/{name}").json()["stream"])
    return page


def pass_the_volume_check(page):
    page.evaluate(SHORTEN)
    onward = page.get_by_role("button", name="The volume is comfortable")
    expect(onward).to_be_disabled()
    assert int(page.get_by_role("slider").input_value()) <= -40
    page.get_by_role("button", name="Left").click()
    onward.click()


def pull(inlet, is_enough):
    texts, times_s = [], []

    def more():
        sample, time_s = inlet.pull_sample(0.2)
        if sample:
            texts.append(sample[0])
            times_s.append(time_s)
        return is_enough(texts)

    until(more)
    return texts, times_s


def stop_once_scored(page, daemon, **fields):
    """And go on to the response, by the keyboard."""
    history = "{}/api/headsets/{}/history".format(*daemon)

    def is_scored():
        return any(fields.items() <= x.items() for x in page.request.get(history).json()["results"])

    until(is_scored)
    page.keyboard.press("Escape")
    expect(page.get_by_role("button", name="See the response")).to_be_focused()
    title = page.get_by_role("heading", name="The run").inner_text()
    page.keyboard.press("Enter")
    return title


@pytest.mark.parametrize("trains_both", [False, pytest.param(True, marks=pytest.mark.full)])
@pytest.mark.full
def test_a_recorded_oddball_reaches_lsl_and_its_model_reaches_the_live_view(
    page, daemon, trains_both
):
    inlet = open_inlet(f"cogmeter-{daemon[1]}-stimuli")
    pass_the_volume_check(page)
    page.get_by_label("Record the run").check()
    page.get_by_label("name or code").fill("Ann, <b>")
    assert_fits_a_phone(page)
    page.get_by_role("button", name="Start the oddball").click()
    expect(page.get_by_role("heading", name="The run is complete")).to_be_visible()

    texts, times_s = pull(inlet, lambda texts: texts.count("oddball/end") == 2)
    assert {texts[0], texts[62]} == {"oddball/easy", "oddball/hard"}
    assert texts.count("target") + texts.count("standard") == 120
    expect(page.locator(".facts")).to_contain_text(f"{texts[:62].count('target')} from the right")
    # The median, since a starved sound device does slip, and the markers then say so.
    assert np.median(np.abs(np.diff(times_s[1:61]) - 0.04)) < 0.001

    commands = page.locator(".command code").all_text_contents()
    targets, load = (shlex.split(x.replace("\\", "/"))[1:] for x in commands)
    rows = read_manifest(load[1])
    labels = ["low", "high"] if texts[0] == "oddball/easy" else ["high", "low"]
    assert [(x.subject, x.label, x.event) for x in rows] == [
        ("Ann, <b>", label, "target") for label in labels
    ]
    assert rows[0].stop_s - rows[0].start_s == pytest.approx(times_s[61] - times_s[0], abs=0.001)
    model = page.get_by_role("group", name="Easy against hard").first
    model.get_by_role("button", name="Train").press("Enter")
    by_marker = TrialDataset.open(targets[1], ReadOptions(), targets[-3].split(","))
    assert by_marker.classes == ("standard", "target")
    assert sum(len(block.markers) for block in by_marker.blocks) == 120
    expect(model).to_contain_text("do not act on its probabilities", timeout=YIELDING_MS)
    assert Path(load[-1]).is_file(), "the button does what the command says"
    page.keyboard.press("Enter")
    expect(model).to_contain_text("The model is live")
    assert_fits_a_phone(page)

    page.get_by_role("link", name="Live", exact=True).click()
    expect(page.locator(".now")).to_be_visible()
    page.get_by_role("link", name="Stimuli").click()
    expect(model).to_contain_text("The model is live")
    if trains_both:
        other = page.get_by_role("group", name="Target against standard").first
        other.get_by_role("button", name="Train").dblclick()
        other.get_by_role("button", name="Use this model").click(timeout=YIELDING_MS)
        expect(other).to_contain_text("The model is live")
        expect(page.get_by_text("The model is live")).to_have_count(1)

    pass_the_volume_check(page)
    page.get_by_role("button", name="Start the oddball").click()
    stop_once_scored(page, daemon, kind="erp", event="target")
    expect(page.get_by_role("cell", name="target")).to_be_in_viewport()


def test_clicks_reach_the_live_view_and_escape_stops_them(page, daemon):
    inlet = open_inlet(f"cogmeter-{daemon[1]}-stimuli")
    pass_the_volume_check(page)
    page.get_by_role("button", name="Start the clicks").click()
    texts, _ = pull(inlet, lambda texts: len(texts) == 2)
    assert texts == ["40Hz"] * 2
    assert stop_once_scored(page, daemon, kind="assr") == "The run was stopped"
    expect(page.get_by_role("cell", name="15 trials")).to_be_in_viewport()


def test_stopping_closes_the_block_and_keeps_the_recording(page, daemon):
    inlet = open_inlet(f"cogmeter-{daemon[1]}-stimuli")
    pass_the_volume_check(page)
    page.evaluate("import('/static/audio/plans.js').then((x) => (x.ODDBALL.intervalS = 60))")
    page.get_by_label("Record the run").check()
    page.get_by_role("button", name="Start the oddball").dblclick()
    expect(page.get_by_role("heading", name="Block 1 of 2")).to_be_visible()
    page.get_by_role("button", name="Stop").click()
    expect(page.get_by_text("too few targets")).to_be_visible()
    assert pull(inlet, lambda texts: len(texts) == 2)[0][1] == "oddball/end"
    assert list(Path(page.locator("code").text_content()).glob("*.xdf"))
    page.get_by_role("button", name="Another run").click()
    expect(page.get_by_role("button", name="Start the oddball")).to_be_visible()


def test_bad_markers_are_refused_with_their_cause(page, daemon):
    url, name = daemon
    now_s = page.request.get(f"{url}/api/clock").json()["t"]
    for text, time_s, cause in [
        ("", now_s, "'text'"),
        ("x" * (MAX_MARKER_CHARACTERS + 1), now_s, "'text'"),
        ("a\0b", now_s, "control character"),
        ("target", float("nan"), "'t'"),
        ("target", now_s + 3600, "/api/clock"),
        ("target", now_s - 3600, "/api/clock"),
    ]:
        answer = page.request.post(
            f"{url}/api/headsets/{name}/markers",
            data=json.dumps({"text": text, "t": time_s}).encode(),
            headers={"Content-Type": "application/json", "Origin": url},
        )
        assert answer.status == 400
        assert cause in answer.json()["error"]


def test_markers_beyond_the_rate_are_refused_until_a_second_has_passed():
    gate, marker = MarkerGate(), Marker(5.0, "target")
    for _ in range(MAX_MARKERS_PER_SECOND):
        gate.check(marker, 5.0)
    with pytest.raises(UserError, match="Too many markers"):
        gate.check(marker, 5.9)
    gate.check(marker, 6.0)
