"""What the page does, in Chromium, when headsets or the daemon itself come and go."""

import copy
from dataclasses import replace
from pathlib import Path

import pytest
from playwright.sync_api import expect

from cogmeter.folders import DATA_DIR_VARIABLE
from cogmeter.process.liblsl import local_clock
from cogmeter.sources.recordings import open_recording
from cogmeter.training.datasets.manifest import read_manifest
from support.browser import assert_fits_a_phone, chromium, open_page  # noqa: F401
from support.console import running_console, sending
from support.lsl import unique_name
from support.processes import cogmeter, free_port
from support.rig import Amplifier, wait_for

# ruff: noqa: F811


class PunctualAmplifier(Amplifier):
    """Makes up for each delay, because a calibration times its blocks by the clock."""

    def send(self, seconds):
        behind_s = local_clock() - self.next_stamp_s if self.next_stamp_s else 0.0
        return super().send(max(seconds, behind_s))


@pytest.mark.full
def test_headsets_appear_and_vanish_without_a_reload(open_page):
    with running_console(unique_name()) as console:
        served = console.daemon.controls

        def arrive(headset_id, clashes=False):
            headset = copy.copy(console.control)
            headset.id = headset_id
            headset.status = lambda: replace(console.control.status(), id_clash=clashes)
            served[headset_id] = headset

        served.clear()
        page = open_page(console.url)
        waiting, alert = page.get_by_text("Waiting for a headset"), page.get_by_role("alert")
        expect(waiting).to_be_visible()
        expect(page.get_by_role("link")).to_have_text(["Overview"])
        page.evaluate("window.isFirstLoad = true")

        arrive("ann")
        expect(page.get_by_text("Mental load · ann")).to_be_visible()
        expect(page.get_by_text("Not attached")).to_be_visible()
        clash = page.get_by_text("Another cogmeter also publishes as “ann”")
        expect(clash).to_have_count(0)
        arrive("ann", clashes=True)  # It left and came back between two looks at the list.
        arrive("bo")
        expect(clash).to_be_visible()

        picker = page.get_by_label("Headset")
        expect(picker).to_be_visible()
        picker.press("ArrowDown")
        expect(page.get_by_text("Mental load · bo")).to_be_visible()
        expect(picker).to_be_focused()

        links = page.get_by_role("navigation").get_by_role("link")
        expect(links).to_have_count(8)
        for title in [*links.all_inner_texts(), "Live"]:
            links.get_by_text(title).click()
            view = page.locator(f"[data-view={title.split()[0].lower()}]")
            expect(view.locator(".card:visible, .notice:visible").first).to_be_visible()
            assert_fits_a_phone(page)

        del served["bo"]
        expect(page.get_by_text("There is no headset “bo”")).to_be_visible()
        expect(page.locator(".tile h2")).to_have_text(["ann"])
        expect(clash).to_be_visible()
        assert alert.is_hidden(), "the daemon is still there"
        served.clear()
        expect(waiting).to_be_visible()
        arrive("bo")
        expect(page.get_by_text("Mental load · bo")).to_be_visible()
        assert page.evaluate("window.isFirstLoad")


@pytest.mark.full
def test_a_killed_calibration_keeps_its_recording_and_says_where(open_page, monkeypatch, tmp_path):
    monkeypatch.setenv(DATA_DIR_VARIABLE, str(tmp_path))
    name, http = unique_name(), f"127.0.0.1:{free_port()}"
    options = "--markers", "off", "--mqtt", "embedded:0", "--baseline-seconds", 5
    amplifier = PunctualAmplifier(name)
    with cogmeter("run", "--stream", name, "--http", http, *options) as run, sending(amplifier):
        run.until_logged("Reading")
        page = open_page(f"http://{http}/?baseline_s=4#/calibrate")
        expect(page.get_by_label("Name")).to_be_focused()
        page.keyboard.type("Ann\n")
        expect(page.get_by_text("All 8 electrodes are good")).to_be_visible()
        expect(page.get_by_role("button", name="Start the baseline")).to_be_focused()
        page.keyboard.press("Enter")
        expect(page.get_by_role("button", name="Start the task")).to_be_focused()
        wait_for(lambda: list(tmp_path.rglob("manifest.csv")))
        run.process.kill()

    with running_console(name, http=http):
        expect(page.get_by_text("The calibration of Ann was interrupted")).to_be_visible()
        folder = Path(page.locator(".people code").inner_text())
    [baseline] = read_manifest(folder / "manifest.csv")
    assert open_recording(baseline.path).duration_s > baseline.stop_s - 1 > 3
