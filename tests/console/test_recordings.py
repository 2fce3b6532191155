"""Recording, markers and reports, through the routes and in real Chromium."""

import asyncio
import json
import math
import re
from dataclasses import replace

import pytest
import pyxdf
from playwright.sync_api import expect

from cogmeter import open_recording
from cogmeter.cli.score import score
from cogmeter.console import recordings
from cogmeter.daemon import watchdog
from cogmeter.errors import UserError
from cogmeter.review.wearers import group_by_wearer
from support.browser import assert_fits_a_phone, chromium, open_page  # noqa: F401
from support.console import ask, running_console, task  # noqa: F401
from support.rig import wait_for

# ruff: noqa: F811
TOKEN = "a-token-of-ample-length"
HARD = "<b>hard</b> & fast"
HIDDEN_WIDTH = """Math.max(...[...document.querySelectorAll("html, .scroll")]
    .map((x) => x.scrollWidth - x.clientWidth))"""
FOURTH_HEADING = (
    "getComputedStyle(document.querySelector('#conditions td:nth-child(4)'), '::before').content"
)
YIELDING_MS = 300_000  # The report's process gives way to every other.


@pytest.mark.full
def test_a_recording_is_marked_and_reported_and_scores_as_it_was_published(
    open_page, task, tmp_path, capsys, monkeypatch
):
    def press(name, route):
        with page.expect_response(lambda response: response.url.endswith(route)) as answer:
            page.get_by_role("button", name=name, exact=True).click()
        assert answer.value.ok

    # The signal waits for the browser, so on a busy machine most of it would count as late.
    monkeypatch.setattr(watchdog, "STALE_S", math.inf)
    with running_console(task.name) as console:
        page = open_page(console.url)
        press("Start recording", "/recording")
        expect(page.get_by_text("The recording appears here when you stop it.")).to_be_visible()
        task.work(console, "low", 10)
        for text, level in [("easy", "low"), (HARD, "high")]:
            page.get_by_label("Marker", exact=True).fill(text)
            press("Mark", "/markers")
            task.work(console, level, 15)
        page.get_by_role("button", name="Retake baseline").click()
        press("Retake now", "/baseline")
        task.work(console, "high", 15)
        chart = page.locator(".lead .chart")
        marked = re.compile(re.escape(f"markers: easy, {HARD}.").replace("/", r"\/"))
        expect(chart).to_have_attribute("aria-label", marked)
        page.reload()
        expect(chart).to_have_attribute("aria-label", marked)
        press("easy", "/markers")
        task.work(console, "low", 10)
        press("Stop recording", "/recording")
        published = [x for x in console.control.load_history() if x.load is not None]

        press("Make the report", "/report")
        link = page.get_by_role("link", name="Open the report")
        expect(link).to_be_visible(timeout=YIELDING_MS)
        assert_fits_a_phone(page)
        # As a page of its own, any style that the policy refuses fails the test.
        report = open_page(link.get_attribute("href"))
        expect(report.get_by_role("table").filter(has_text=HARD).first).to_contain_text("easy")
        expect(report.locator("svg").first).to_be_visible()
        assert not re.search(r"--[a-z]", report.locator("body").inner_text()), "no option"
        assert report.evaluate("document.styleSheets.length") > 0
        report.set_viewport_size({"width": 390, "height": 800})
        assert report.evaluate(HIDDEN_WIDTH) == 0
        assert report.evaluate(FOURTH_HEADING) == '"Mean load"'
        with page.expect_download() as download:
            page.get_by_role("button", name="Download").click()
        download.value.save_as(path := tmp_path / download.value.suggested_filename)

    recorded = estimates_in(path)
    # The chart also has the estimates that came after the stop.
    charted = iter(x.load for x in published)
    assert len(recorded) > 150
    assert all(x["load"] in charted for x in recorded), "the same loads, in the same order"
    capsys.readouterr()
    score(path)
    scored = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    scored = [x for x in scored if x["load"] is not None]
    levels = {round(4 * x["t"]): x["level"] for x in scored}
    assert [levels[round(4 * x["t"])] for x in recorded] == [x["level"] for x in recorded]
    assert {x["level"] for x in scored} == {"low", "high"}
    assert any(x["baseline"] < 1 for x in scored if x["t"] > 40), "it follows the second baseline"


def test_the_console_says_that_a_change_of_montage_split_the_recording(
    open_page, task, monkeypatch
):
    monkeypatch.setattr(watchdog, "STALE_S", math.inf)
    with running_console(task.name) as console:
        page = open_page(console.url)
        page.get_by_role("button", name="Start recording").click()
        expect(page.get_by_role("button", name="Stop recording")).to_be_visible()
        task.work(console, "low", 5)
        sinks, info = console.control._headset.sinks, console.control.info
        sinks.begin(task.name, replace(info, channels=info.channels[::-1]))
        task.work(console, "low", 5)
        said = page.get_by_text("split, because the montage changed. Each of its 2 files")
        expect(said).to_be_visible()
        page.get_by_role("button", name="Stop recording").click()
        expect(page.get_by_role("button", name="Download")).to_have_count(2)
        expect(said).to_be_visible()


def estimates_in(path):
    """The scored ones, with `t` from the start of the file."""
    streams = {x["info"]["type"][0]: x for x in pyxdf.load_xdf(path, dejitter_timestamps=False)[0]}
    estimates = (json.loads(text) for (text,) in streams["Estimates"]["time_series"])
    start_s = streams["EEG"]["time_stamps"][0]
    return [x | {"t": x["t"] - start_s} for x in estimates if x["load"] is not None]


def test_the_routes_need_the_token_and_reach_only_listed_recordings(task, monkeypatch, tmp_path):
    def call(method, route, body=None):
        headers = {"Authorization": f"Bearer {TOKEN}"}
        assert ask(console.daemon.http, method, console.path + route, body).status == 401
        return ask(console.daemon.http, method, console.path + route, body, headers)

    async def write_report(recording):
        begun.append(recording.name)
        await may_end.wait()
        if len(begun) == 1:
            raise UserError(failure)
        recording.with_suffix(".report.html").write_text(recording.name)

    begun, may_end, names = [], asyncio.Event(), []
    failure = "The report failed: give --ignore-events."
    monkeypatch.setattr(recordings, "_write_report", write_report)
    with running_console(task.name, http_token=TOKEN) as console:
        assert call("DELETE", "/recording").status == 400
        assert call("POST", "/markers", {"text": "before"}).status == 200
        for _ in range(2):
            assert call("POST", "/recording").json["recording"]["failure"] is None
            assert call("POST", "/recording").status == 400
            task.work(console, "low", 5)
            names += call("DELETE", "/recording").json["recorded"]
        first, second = names
        for body in ({"text": "a", "time": 1}, {"text": "a", "t": None}):
            assert "'t'" in call("POST", "/markers", body).json["error"]

        for text, cause in [("  ", "blank"), ("label/bogus", "low, medium, high, a number")]:
            assert cause in call("POST", "/markers", {"text": text}).json["error"]

        (folder,) = {path.parent for path in tmp_path.rglob("*.xdf")}
        paths = [folder / first, folder / second]
        assert group_by_wearer(paths[::-1])[0] == [paths]
        carried = [[x.text for x in open_recording(x).markers if x.time_s < 1] for x in paths]
        assert ["before" in texts for texts in carried] == [True, False]
        (folder / "notes.txt").write_text("private")
        for name in ("notes.txt", f"..%2F{folder.name}%2F{first}"):
            assert call("GET", f"/recordings/{name}").status == 404
            assert call("POST", f"/recordings/{name}/report").status == 404

        for name in (first, second, first):
            assert call("POST", f"/recordings/{name}/report").json["report"] == "making"
        assert wait_for(lambda: begun) == [first], "one at a time"
        console.run(set_event(may_end))
        assert call("GET", f"/recordings/{second}/report").text == second
        listed = call("GET", "/recordings").json["recordings"]
        assert [(x["name"], x["report"], x["report_failure"]) for x in listed] == [
            (second, "ready", None),
            (first, None, f"{failure} {recordings._ABOUT_OPTIONS}"),
        ]
        for name in (second, first, first):
            assert call("GET", f"/recordings/{name}/report").text == name
        assert begun == [first, second, first], "a report is kept, and a failure is not"


async def set_event(event):
    event.set()
