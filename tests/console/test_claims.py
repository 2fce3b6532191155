"""In real Chromium: a page says only what is true now, and one press is one command."""

import contextlib
import re

import pytest
from playwright.sync_api import expect

from cogmeter.calibration import stimuli
from cogmeter.daemon import watchdog
from support.browser import (  # noqa: F401
    DESKTOP,
    PHONE,
    TABLET,
    assert_fits_a_phone,
    chromium,
    open_page,
)
from support.console import running_console, sending
from support.lsl import unique_name
from support.processes import cogmeter
from support.rig import Amplifier, wait_for
from support.signals import simulate, write_edf

# ruff: noqa: F811
NAME_SIZES_PX = """[...document.querySelectorAll(".scalp .name")].map(
    (name) => name.getAttribute("font-size") * name.getScreenCTM().a)"""
NOTE_THE_PLACES = """window.places = new Set();
(function note() {
  const button = document.querySelector("%s");
  if (button?.checkVisibility({ visibilityProperty: true })) places.add(button.offsetTop);
  requestAnimationFrame(note);
})()"""
FAIL_THEN_REPORT_SIGNAL = """async (state) => {
  const { clearFailuresOnChange, sayFailure } = await import("/static/lib/failures.js");
  const [handlers, node] = [{}, document.createElement("p")];
  const status = { signal: {}, latest: { workload: { state } } };
  clearFailuresOnChange({ status, hasSignal: true, on: (kind, run) => (handlers[kind] = run) });
  handlers.status();
  sayFailure(node, { message: "It failed." });
  handlers.quality();
  return node.textContent;
}"""
SHORT_ODDBALL = """import("/static/audio/plans.js").then(({ ODDBALL }) => Object.assign(
    ODDBALL, { blocks: 1, soundsPerBlock: 60, intervalS: 0.04, leadS: 0.5 }))"""


@pytest.fixture(scope="module")
def rig():
    """A console, and its amplifier, which is silent unless a test has it send."""
    amplifier = Amplifier(name := unique_name())
    with running_console(name, baseline_seconds=2) as console:
        yield console, amplifier


@contextlib.contextmanager
def with_signal(console, amplifier):
    """The amplifier sends from the present time on, and has been found silent at the end."""
    amplifier.next_stamp_s = None
    with sending(amplifier):
        console.until_estimate(state="ok")
        yield
    console.until_estimate(state="no_signal")


def press(page, name):
    page.get_by_role("button", name=name, exact=True).dblclick(delay=60)


def test_a_recording_says_what_is_written_and_takes_a_double_click_as_one(open_page, rig):
    console, _ = rig
    page = open_page(console.url)
    commands = []
    page.on("request", lambda x: x.url.endswith("/recording") and commands.append(x.method))
    state, failure = page.locator(".recording .badge"), page.locator(".recording .notice.bad")
    press(page, "Start recording")
    expect(state).to_have_text("Waiting for signal")
    press(page, "Stop recording")
    expect(failure.filter(has_text="No signal came")).to_be_visible()
    with with_signal(*rig):
        expect(failure.filter(has_text="No signal came")).to_have_count(0)
        press(page, "Start recording")
        expect(state).to_have_text(re.compile(r"Recording 0:\d\d"))
        page.get_by_label("Marker", exact=True).fill("landing")
        page.keyboard.press("Enter")
        page.keyboard.press("h")
        expect(page.get_by_label("Marker", exact=True)).to_have_value("")
        wait_for(lambda: len(console.control.marker_history()) == 2)
        assert {text for _, text in console.control.marker_history()} == {"landing", "label/high"}
    expect(state).to_contain_text("No signal")
    recording = console.get().json["recording"]
    assert 0 < recording["signal_s"] < recording["seconds"]
    expect(state).to_have_text(f"No signal · 0:{int(recording['signal_s']):02} saved")
    assert_fits_a_phone(page)
    press(page, "Stop recording")
    expect(state).to_have_text("Off")
    assert commands == ["POST", "DELETE"] * 2

    page.route("**/label", lambda route: route.abort(), times=1)
    page.keyboard.press("n")
    expect(page.get_by_text("cogmeter does not answer")).to_be_visible()
    expect(page.get_by_text("cogmeter does not answer")).to_be_hidden()


@pytest.mark.full
@pytest.mark.parametrize(
    ("view", "size", "button"),
    [
        ("live", DESKTOP, ".recording .button"),
        ("live", TABLET, ".recording .button"),
        ("stimuli", DESKTOP, ".stimuli .button"),
    ],
)
def test_a_button_stands_still_as_the_view_loads_and_signal_comes(
    open_page, rig, view, size, button
):
    console, _ = rig
    with with_signal(*rig):
        pass  # The advice for a stream that was never found is longer.
    page = open_page(f"{console.url}/healthz", size)
    page.add_init_script(NOTE_THE_PLACES % button)
    page.goto(f"{console.url}/#/{view}")
    no_signal = page.get_by_text(re.compile("is sending no samples|No EEG is coming in")).first
    expect(no_signal).to_be_visible()
    with with_signal(*rig):
        expect(no_signal).to_be_hidden()
        assert len(page.evaluate("[...places]")) == 1


@pytest.mark.parametrize(("first", "left"), [("no_signal", ""), ("ok", "It failed.")])
def test_a_failure_goes_when_signal_comes_before_any_report_of_none(open_page, rig, first, left):
    page = open_page(f"{rig[0].url}/#/overview")
    assert page.evaluate(FAIL_THEN_REPORT_SIGNAL, first) == left


@pytest.mark.full
def test_a_calibration_takes_a_new_baseline_after_a_long_absence(open_page, rig, monkeypatch):
    def go_on_until(step):
        """A busy machine may pause it."""
        while (now := view.get_attribute("data-step")) != step:
            assert now not in ("prepare", "block", "stopped")
            page.evaluate("document.querySelector('[data-step=paused] [data-focus]')?.click()")
            page.wait_for_function("x => !document.querySelector(`[data-step=${x}]`)", arg=now)

    console, _ = rig
    page = open_page(f"{console.url}/?task=nback&baseline_s=4#/calibrate")
    view = page.locator("[data-view=calibrate]")
    expect(page.get_by_label("Task")).to_have_value("nback")
    page.get_by_label("Name").fill("Ann")
    press(page, "Begin")
    page.get_by_role("button", name="Start the baseline").wait_for()
    expect(view.locator("> * > .notice.bad:visible")).to_have_count(0)
    assert console.get("/calibration").json["plan"]["task"] == "nback"
    press(page, "Start the baseline")
    expect(page.get_by_text("There is no signal")).to_be_visible()
    with with_signal(*rig):
        expect(page.get_by_text("There is no signal")).to_be_hidden()
        press(page, "Start the baseline")
        go_on_until("briefing")
    monkeypatch.setattr(watchdog, "LONGEST_ABSENCE_S", 0.5)
    with with_signal(*rig):
        expect(page.get_by_text("The baseline no longer holds")).to_be_visible()
        monkeypatch.undo()
        press(page, "Continue")
        expect(view).to_have_attribute("data-step", "baseline")
        page.evaluate("path => fetch(path, { method: 'DELETE' })", f"{console.path}/calibration")


def test_a_run_that_loses_its_signal_says_so(open_page, rig, monkeypatch):
    monkeypatch.setattr(stimuli, "_IN_TRANSIT_S", 0.0)
    console, amplifier = rig
    page = open_page(f"{console.url}/#/stimuli")
    page.evaluate(SHORT_ODDBALL)
    page.get_by_role("button", name="Left").click()
    press(page, "The volume is comfortable")
    page.get_by_label("Record the run").check()
    expect(page.get_by_text("No EEG is coming in")).to_be_visible()
    held = []
    page.route("**/api/clock", lambda route: held.append(route), times=1)
    with page.expect_request("**/api/clock"):  # The recording has begun, and the sounds wait.
        press(page, "Start the oddball")
    amplifier.next_stamp_s = None
    amplifier.send(0.25)
    wait_for(lambda: page.evaluate("1") and held)[0].continue_()
    expect(page.get_by_text(re.compile(r"signal was lost, so \d+ of 60 sounds"))).to_be_visible()
    expect(page.get_by_text("not enough to train on")).to_be_visible()
    expect(page.get_by_text("too few targets")).to_have_count(0)


@pytest.mark.full
def test_a_replay_without_names_gets_its_cap_in_the_fit_check(open_page, tmp_path):
    sockets, name = [f"{bank}{n + 1}" for bank in "AB" for n in range(32)], unique_name()
    eeg = write_edf(tmp_path / "cap.edf", simulate(10).repeat(8, axis=1), sockets)
    with cogmeter("replay", eeg, "--name", name, "--loop"), running_console(name) as console:
        page = open_page(f"{console.url}/#/fit", PHONE)
        expect(page.get_by_text("The stream has 64 channels")).to_be_visible()
        # The first cap loads MNE, which on a busy machine takes longer than the page waits.
        assert console.post("/montage", {"montage": "GSN-HydroCel-128"}).status == 400
        layouts = page.get_by_label("Start from a layout")
        layouts.select_option(label="GSN-HydroCel-128 (EGI)")
        press(page, "Use this montage")
        expect(page.get_by_text("do not fit the 64 EEG channels")).to_be_visible()
        layouts.select_option(label="biosemi64 (BioSemi)")
        expect(page.get_by_text("do not fit the 64 EEG channels")).to_be_hidden()
        page.get_by_role("button", name="Use this montage").click()
        expect(page.locator(".electrode:not(.unknown)")).to_have_count(64)
        page.reload()
        expect(page.locator("#source")).to_contain_text("Replay")
        expect(page.get_by_label("Electrodes in channel order")).to_have_value("biosemi64")
        expect(layouts).to_have_value("biosemi64")
        expect(page.locator(".electrode:not(.unknown)")).to_have_count(64)
        sizes_px = page.evaluate(NAME_SIZES_PX)
        assert len(sizes_px) > 48
        assert min(sizes_px) > 10.9
        assert_fits_a_phone(page)
