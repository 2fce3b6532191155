"""From `cogmeter demo` through a shortened calibration, in Chromium. The wearer is simulated."""

import contextlib
import json
import os
import re
import urllib.request
from pathlib import Path

import pytest
from playwright.sync_api import expect

from cogmeter.calibration.procedure import BASELINE, BLOCK, DONE
from cogmeter.daemon.outputs import build_recorder
from cogmeter.demo.wearer import INFO, DemoWearer
from cogmeter.models.bundle import load_model
from cogmeter.people.calibrations import CalibrationPlan, RecordedSpan, StoredCalibration, lay_out
from cogmeter.people.person import enrol, person_id
from cogmeter.training.datasets.manifest import read_manifest
from support.browser import assert_fits_a_phone, chromium, open_page  # noqa: F401
from support.lsl import joined
from support.processes import cogmeter

SHORT = "?blocks={}&block_s={}&prepare_s=0.5&baseline_s=5&seed=1#/calibrate"
YIELDING_MS = 400_000  # Training gives way to everything else on the machine.
NAME = "<b>Ann</b>"
SPACE = "dispatchEvent(new KeyboardEvent('keydown', { code: 'Space' }))"
TOUCH = "document.querySelector('.answer')?.dispatchEvent(new PointerEvent('pointerdown'))"
# Without a graphics card, the sliding figures would take more processor time than all the rest.
STILL = "void (Element.prototype.animate = () => new Animation())"


def demo(*options):
    return cogmeter("demo", "--mqtt", "embedded:0", "--http", "127.0.0.1:0", *options)


def address_of(run):
    return run.until(lambda: re.search(r"http://127\.0\.0\.1:\d+", "\n".join(run.out)))[0]


def get(url):
    with urllib.request.urlopen(url) as answer:
        return json.load(answer)


def history(url):
    return get(f"{url}/api/headsets/demo/history")["workload"]


def reach(page, step):
    view = page.locator("[data-view=calibrate]")
    expect(view).to_have_attribute("data-step", re.compile(f"{step}|stopped"), timeout=YIELDING_MS)
    assert view.get_attribute("data-step") == step, view.inner_text()


def take_part(page, answer):
    """Answers, and goes on whenever asked, which includes any pause that a busy machine causes."""
    asked = "[data-view]:is([data-step=fit], [data-step=briefing], [data-step=paused]) [data-focus]"
    page.evaluate(f"setInterval(() => document.querySelector('{asked}')?.click(), 200)")
    page.evaluate(f"setInterval(() => {answer}, 1000)")


def answers(calibration):
    counts = calibration["performance"].values()
    return [each.get("hit", 0) + each.get("false_alarm", 0) for each in counts]


@pytest.fixture
def begin(open_page):  # noqa: F811
    """Starts the demo and a calibration in it, and gives the address and the page."""
    with contextlib.ExitStack() as stack:

        def begin(task, n_blocks, block_s, answer, *options):
            url = address_of(stack.enter_context(demo(*options)))
            page = open_page(f"{url}/{SHORT.format(n_blocks, block_s)}")
            page.add_init_script(STILL)
            page.evaluate(STILL)
            expect(page.get_by_text("changes the usual plan")).to_be_visible()
            assert page.get_by_text("could be chance").is_visible() == (block_s < 8)
            page.get_by_label("Task").select_option(task)
            page.get_by_label("Name").fill(NAME)
            page.keyboard.press("Enter")
            take_part(page, answer)
            return url, page

        yield begin


def store_unresponsive_blocks(plan):
    """Stores the whole of a calibration but its verdict, with the same samples in every run.

    The verdict is a statistical test. On live signal, where timing decides which samples fall in
    which block, it would now and then find a response by luck.
    """
    stored = StoredCalibration.begin(enrol(NAME), plan, list(INFO.channels), is_simulated=True)
    wearer, end_s = DemoWearer(responds=False), 0.0
    chunks = wearer.chunks()
    with build_recorder(stored.folder, "demo") as recorder:
        recorder.begin("simulated", INFO)

        def play(marker, seconds):
            nonlocal end_s
            wearer.on_marker(end_s, marker)
            end_s += seconds
            parts = [next(chunks)]
            while parts[-1].times_s[-1] < end_s:
                parts.append(next(chunks))
            recorder.chunk(joined(parts))

        spans = [("baseline", 0.0, plan.baseline_s)]
        play(BASELINE, plan.baseline_s)
        for block in lay_out(plan):
            play(DONE, plan.prepare_s)
            spans.append((block.level, end_s, end_s + plan.block_s))
            play(BLOCK[block.level], plan.block_s)
        play(DONE, plan.prepare_s)
    (path,) = recorder.paths
    for label, start_s, stop_s in spans:
        stored.add(RecordedSpan(label=label, file=path.name, start_s=start_s, stop_s=stop_s))


@pytest.mark.full
def test_a_calibration_ends_in_live_estimates_from_the_new_model(begin):
    # It usually stops after half of these blocks, and the others make up for bad luck. Blocks of
    # 8 s would be shorter than the model's window, and would often fail.
    url, page = begin("sequence", 16, 11, SPACE)
    reach(page, "block")
    page.reload()
    reach(page, "paused")
    take_part(page, SPACE)
    reach(page, "verdict")
    expect(page.locator("h1")).to_have_text(re.compile(f"(Works|Weak) for {NAME}"))
    expect(page.get_by_text(re.compile(r"^Right on \d+ of \d+ blocks"))).to_be_visible()
    expect(page.get_by_text("how much they blink")).to_be_visible()
    assert_fits_a_phone(page)
    page.get_by_role("button", name="Use this model now").click()
    expect(page.locator("h1")).to_have_text(f"The model of {NAME} is live")

    [person] = get(f"{url}/api/people")["people"]
    [calibration] = person["calibrations"]
    model = f"personal-{person['kept']}"
    while not (scored := [x for x in history(url) if x[3] == model and x[1] is not None]):
        page.wait_for_event("requestfinished")
    assert not scored[0][2], "it keeps the baseline, so it is not provisional"
    status = get(f"{url}/api/headsets/demo")
    assert status["wearer"] == NAME
    assert status["latest"]["workload"]["trust"] == calibration["result"]["outcome"]
    made_for = load_model(Path(calibration["folder"]) / f"{model}.cogmodel").manifest.person
    assert (made_for.id, made_for.name) == (person_id(NAME), None)
    rows = read_manifest(Path(calibration["folder"]) / "manifest.csv")
    assert calibration["blocks_done"] == len(rows) - 1 > 4
    assert not (Path(calibration["folder"]) / "training.log").exists()
    assert calibration["is_simulated"]
    assert all(answers(calibration))
    assert not Path(calibration["folder"]).is_relative_to(os.environ["COGMETER_DATA_DIR"])

    page.get_by_role("button", name="Done").click()
    expect(page.get_by_role("button", name="Take a new baseline")).to_be_visible()
    assert_fits_a_phone(page)


@pytest.mark.full
def test_a_wearer_who_does_not_respond_is_told_so(begin, monkeypatch):
    url, page = begin("nback", 12, 5.5, TOUCH, "--unresponsive")
    expect(page.locator("h1")).to_have_text(re.compile(r"Block [3-9] of 12"))
    page.request.delete(f"{url}/api/headsets/demo/calibration")
    reach(page, "stopped")
    [begun] = get(f"{url}/api/people")["people"][0]["calibrations"]
    assert all(answers(begun))

    monkeypatch.setenv("COGMETER_DATA_DIR", begun["folder"].rpartition("people")[0])
    store_unresponsive_blocks(CalibrationPlan(**begun["plan"]))
    page.get_by_role("button", name="Start again").click()
    page.get_by_role("button", name="Train from 12 blocks").click()
    reach(page, "verdict")
    assert page.locator("h1").inner_text() == f"Does not work for {NAME}"
    assert page.get_by_text("What to try: Try the sequence task").is_visible()
    assert not page.get_by_role("button", name="Use this model now").count()
    refusal = page.request.post(f"{url}/api/headsets/demo/calibration/live", data={})
    assert "cannot go live" in refusal.json()["error"]
    [person] = get(f"{url}/api/people")["people"]
    assert person["kept"] is None
    assert history(url)[-1][3] == "workload"
    assert not any("personal" in x for x in get(f"{url}/api/headsets/demo/models")["models"])
