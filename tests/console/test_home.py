"""The sitting, the trend and the home view: their routes, and their use in real Chromium."""

import asyncio
import contextlib
import csv
import re

import numpy as np
import pytest
import trend as simulation
from playwright.sync_api import expect
from typer.testing import CliRunner

from cogmeter.cli.main import app
from cogmeter.demo import home as home_demo
from cogmeter.demo.rig import run_home_demo
from cogmeter.people.history import History
from cogmeter.process.liblsl import local_clock
from support.browser import TABLET, assert_fits_a_phone, chromium, open_page  # noqa: F401
from support.console import ask, in_background, running_console, sending
from support.home import fill
from support.lsl import unique_name
from support.rig import Amplifier, wait_for

# ruff: noqa: F811
TOKEN = "a-token-of-ample-length"
OTHER_PERSON = "<b>Bo</b> & co/.."
NOTE_THE_TONES = """() => {
  const start = OscillatorNode.prototype.start;
  window.tones = [];
  OscillatorNode.prototype.start = function (at) {
    if (this.context.state === "running") tones.push(this.frequency.value);
    start.call(this, at);
  };
  const resume = AudioContext.prototype.resume;
  AudioContext.prototype.resume = function () {
    return (window.audioStarted = resume.call(this));
  };
}"""


@pytest.fixture(autouse=True)
def history(tmp_path, monkeypatch):
    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path / "data"))
    history = History()
    slowed = simulation.Scenario(step_hz=1.5)
    fill(history, "Ann", simulation.simulate(np.random.default_rng(0), 240, slowed))
    return history


def test_the_routes_keep_the_access_rules_and_refuse_mistakes():
    with running_console(unique_name(), http_token=TOKEN, person="Eve") as console:

        def call(method, tail, body=None, **headers):
            return ask(console.daemon.http, method, console.path + tail, body, headers)

        bearer = {"Authorization": f"Bearer {TOKEN}"}
        reads = [("GET", x) for x in ("/sitters", "/trend", "/trend/report", "/trend/export")]
        for route in [*reads, ("DELETE", "/sitting"), ("POST", "/sitting")]:
            assert call(*route).status == 401
            assert call(*route, Origin="http://elsewhere.example", **bearer).status == 403
        assert [call(*route, **bearer).status for route in reads] == [200] * 4
        assert call("GET", "/trend", **bearer).json["state"] == "empty"
        assert call("GET", "/trend?person=ANN", **bearer).json["state"] == "flagged"
        assert call("GET", "/trend/export?person=Bob", **bearer).status == 404
        assert call("GET", "/trend?person=", **bearer).status == 400
        assert "'persn'" in call("POST", "/sitting", {"persn": "Bob"}, **bearer).json["error"]
        assert "no EEG stream" in call("POST", "/sitting", **bearer).json["error"]
        # No byte of the body is sent, so it is the declared length that is refused.
        for tail, limit in ("/restore", 512), ("/sittings/import?name=a.edf", 512), ("/notes", 1):
            answer = call("POST", tail, **bearer, **{"Content-Length": str(2 << 30)})
            assert (answer.status, f"over {limit} MB" in answer.json["error"]) == (413, True)
        assert "Not Allowed" in call("PUT", "/trend", **bearer).json["error"]


def test_a_sitting_fails_aloud_then_works_and_reaches_the_trend(open_page, history):
    name = unique_name()
    # On a busy machine its stamps fall behind, and a short pause would pass for a long silence.
    amplifier = Amplifier(name, clock=lambda: local_clock() + 120)
    with running_console(name, http_token=TOKEN, person="Ann") as console:
        with sending(amplifier):
            page = open_page(f"{console.url}/#token={TOKEN}", TABLET)
            page.evaluate(NOTE_THE_TONES)
            page.get_by_role("link", name="Sitting").click()
            title = page.locator("main h1")
            expect(page.get_by_text("The signal is good.")).to_be_visible()
            expect(page.get_by_text("diagnosis").filter(visible=True)).to_have_count(1)
            for button in ("Start", "Cancel", "Start"):
                page.get_by_role("button", name=button, exact=True).click()
            expect(title).to_have_text("Close your eyes")
            assert_fits_a_phone(page)
        page.evaluate("audioStarted")
        assert len(page.evaluate("tones.splice(0)")) == 2, "only Cancel has sounded"
        amplifier.send(65, lost_as=float("nan"))
        with sending(amplifier):
            expect(title).to_have_text("This sitting did not work")
            expect(page.get_by_text("30 s are needed")).to_be_visible()
            falling = page.evaluate("tones.splice(0)")
            assert falling[0] > falling[1]

            page.get_by_role("button", name="Try again").click()
            page.get_by_label("Who is sitting").select_option(label="Somebody else…")
            page.get_by_label("Their name").fill(OTHER_PERSON)
            page.keyboard.press("Enter")
            expect(title).to_have_text("Close your eyes")
            expect(page.get_by_text(f"Sitting for {OTHER_PERSON}")).to_be_visible()
        amplifier.send(200)
        expect(title).to_have_text("All done")
        expect(page.get_by_text(f"Sitting for {OTHER_PERSON}")).to_be_visible()
        expect(page.get_by_text("It counts in the trend.")).to_be_visible()
        rising = page.evaluate("tones")
        assert rising[0] < rising[1]
        ratio = history.last_sitting(OTHER_PERSON)["features"]["theta_alpha_ratio"]
        expect(page.get_by_text(f"{ratio:.2f}", exact=True)).to_be_visible()
        assert_fits_a_phone(page)

        def saved(button):
            with page.expect_download() as download:
                page.get_by_role("button", name=button).click()
            return download.value.path().read_text("utf-8-sig")

        page.get_by_role("button", name="See the trend").click()
        expect(title).to_have_text(OTHER_PERSON)
        expect(page.get_by_text("Learning the usual range")).to_be_visible()
        (row,) = csv.DictReader(saved("Export CSV").splitlines())
        assert (row["person"], float(row["theta_alpha_ratio"])) == (OTHER_PERSON, ratio)

        page.get_by_label("Person", exact=True).select_option("Ann")
        expect(page.get_by_text("towards slower rhythms")).to_be_visible()
        expect(page.get_by_role("img", name="Peak alpha frequency by day. Lower")).to_be_visible()
        assert_fits_a_phone(page)
        expect(page.get_by_text("diagnosis").filter(visible=True)).to_have_count(1)
        assert "towards slower rhythms" in saved("Save the report")


def test_a_carer_moves_a_sitting_adds_a_note_and_looks_after_the_history(open_page, history):
    def sittings(days, peak_hz=10.0, **options):
        return [
            simulation.sitting(x, [0.2, 0.15, 0.25, 0.25, 0.15], peak_hz, **options) for x in days
        ]

    fill(history, "Bo", sittings(range(45)))
    fill(history, "Cy", sittings(range(45)), ends_days_ago=30)
    new_device = {"profile": "muse", "electrodes": ["TP9", "AF7", "AF8", "TP10"]}
    fill(history, "Ann", sittings([0.01], device=new_device))
    ((kind, moment, fields, _),) = sittings([44.02], peak_hz=7.0)
    fill(history, "Bo", [simulation.Entry(kind, moment, {**fields, "history_status": "held"})])
    with running_console(unique_name(), person="Bo") as console:
        page = open_page(f"{console.url}/#/trend")
        finding, dialog = page.locator(".finding"), page.get_by_role("dialog")
        picker, is_green = page.get_by_label("Person", exact=True), re.compile(r"\bgood\b")
        chart = page.get_by_role("img", name="Peak alpha frequency by day")

        def press(name, within=page):
            within.get_by_role("button", name=name).first.click()

        expect(finding).to_contain_text("today.")
        expect(finding).not_to_have_class(is_green)
        expect(chart.locator(".held")).to_have_count(1)
        assert_fits_a_phone(page)
        press("Move")
        dialog.get_by_label("Move it to").select_option(label="Somebody else…")
        dialog.get_by_label("Their name").fill(OTHER_PERSON)
        press("Move the sitting", dialog)
        expect(page.get_by_text(f"now belongs to {OTHER_PERSON}")).to_be_focused()
        expect(finding).to_have_class(is_green)
        expect(chart.locator(".held")).to_have_count(0)

        page.get_by_label("Note", exact=True).fill("<i>new medication</i>")
        page.keyboard.press("Enter")
        expect(chart.locator(".note")).to_contain_text("<i>new medication</i>")
        expect(page.locator(".notes")).to_contain_text("<i>new medication</i>")

        page.get_by_text("Back up and restore").click()
        with page.expect_download() as backup:
            press("Download a backup")
        page.get_by_text("All sittings").click()
        rows = page.locator("details .rows > li")
        expect(rows).to_have_count(10)
        press("Older")
        press("Leave out", rows)
        expect(rows.first).to_contain_text("Left out")
        assert history.sittings("Bo")[-11].status == "left_out"
        press("Bring back", rows)
        expect(rows.first).to_contain_text("Confirmed")
        for answer, left in [("Cancel", 45), ("Delete the sitting", 44)]:
            press("Delete", rows)
            press(answer, dialog)
            expect(dialog).to_have_count(0)
            expect(page.get_by_text(f"11 to 20 of {left}")).to_be_visible()
        page.get_by_label("Backup to restore").set_input_files(backup.value.path())
        press("Restore…")
        expect(dialog).to_be_visible()
        assert len(history.sittings("Bo")) == 44
        press("Replace the history", dialog)
        expect(page.get_by_text("11 to 20 of 45")).to_be_visible()
        assert_fits_a_phone(page)

        picker.select_option(OTHER_PERSON)
        expect(chart.locator("circle")).to_have_count(1)
        expect(rows).to_contain_text(["Peak alpha 7.0 Hz"])
        expect(chart.locator(".note")).to_have_count(0)

        picker.select_option(label="Cy: no recent sittings")
        expect(finding).to_contain_text(re.compile("No recent sittings.*30 days ago"))
        expect(page.locator("main .good")).to_have_count(0)
        page.get_by_text("When to say").click()
        page.get_by_label("Days", exact=True).fill("30")
        page.keyboard.press("Enter")
        expect(finding).to_have_class(is_green)

        picker.select_option("Ann")
        expect(finding).to_contain_text("earlier device")
        press("Dismiss")
        press("Dismiss the warning", dialog)
        expect(finding).to_contain_text("Learning the usual range")


@contextlib.asynccontextmanager
async def running_home_demo():
    task = asyncio.create_task(run_home_demo(None, "embedded:0", "127.0.0.1:0"))
    try:
        yield
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


@pytest.mark.full
def test_the_home_demo_has_a_calm_page_and_a_history_that_its_sitting_continues(
    open_page, history, monkeypatch, capsys
):
    monkeypatch.setattr(home_demo, "SITTING_SPEED", 90.0)
    monkeypatch.setattr(home_demo, "PARTS", ["rest"])
    real_history = history.path.read_bytes()
    with in_background(running_home_demo()):
        banner = wait_for(lambda: capsys.readouterr().out)
        home_url, trend_url = re.findall(r"http://\S+", banner)
        # At full speed the sitting would be over in 2 s, before a busy browser is ready for it.
        monkeypatch.setattr(home_demo, "SITTING_SPEED", 1.0)
        page = open_page(home_url, TABLET, "dark")
        page.evaluate(NOTE_THE_TONES)
        title, main = page.locator("h1"), page.locator("main")
        expect(title).to_have_text("Sitting for Ann (simulated)")
        expect(main).to_contain_text("the past sittings are simulated")
        expect(main).to_contain_text("The last sitting was yesterday.")
        expect(main).to_contain_text("The headset is ready.")
        expect(page.locator("a, button, select, input").filter(visible=True)).to_have_text(
            ["Start"]
        )
        assert_fits_a_phone(page)
        page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        expect(page.get_by_role("progressbar")).to_be_visible()
        page.evaluate("audioStarted")
        monkeypatch.setattr(home_demo, "SITTING_SPEED", 90.0)
        expect(title).to_have_text("All done")
        expect(title).to_be_focused()
        rising = page.evaluate("tones")
        assert rising[0] < rising[1]
        assert not re.search(r"\d|change|confirm", page.locator("body").inner_text())
        page.get_by_role("button", name="Back to the start").click()
        expect(main).to_contain_text("The last sitting was today.")
        *_, yesterday, live = History().sittings(home_demo.PERSON)
        assert (live.status, live.fields["device"]) == ("counted", yesterday.fields["device"])

        carer = open_page(trend_url)
        expect(carer.locator(".finding.lasting")).to_contain_text("towards slower rhythms")
        expect(carer.locator(".notice", has_text="simulated")).to_be_visible()
        expect(carer.locator(".plot .note:not(.evoked *)")).to_have_count(2 * 6)
        expect(carer.locator(".evoked .plot")).to_have_count(3)
        with carer.expect_download() as report:
            carer.get_by_role("button", name="Save the report").click()
        assert "sittings are simulated" in report.value.path().read_text("utf-8")
        with carer.expect_download() as export:
            carer.get_by_role("button", name="Export CSV").click()
        rows = csv.DictReader(export.value.path().read_text("utf-8-sig").splitlines())
        assert {row["source"] for row in rows if row["kind"] == "rest"} == {"simulated"}

        carer.goto(home_url + "-absent")
        expect(carer.locator("main")).to_contain_text("The headset is off.")
        expect(carer.locator("a, button").filter(visible=True)).to_have_count(0)
    expect(main).to_contain_text("This page cannot reach the computer.")
    expect(page.get_by_role("button", name="Start")).to_be_disabled()
    assert history.path.read_bytes() == real_history


@pytest.mark.parametrize("options", [["--unresponsive"], ["--model", "rest"], ["--http", "off"]])
def test_the_home_demo_refuses_options_that_it_would_ignore(options):
    assert f"Leave out {options[0]}" in str(
        CliRunner().invoke(app, ["demo", "--home", *options]).exception
    )
