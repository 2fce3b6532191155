"""Each guide, followed with the page's own commands, addresses and names of buttons."""

import csv
import re
from statistics import mean

import pytest
from playwright.sync_api import expect

from support.browser import chromium, open_page  # noqa: F401
from support.guides import Guide, press, until_printed
from support.mosquitto import Subscriber

pytestmark = pytest.mark.full

SPEED = 12
# Both at one moment, since the panel changes every second at this speed.
SHOWS = """([mode, details]) => document.getElementById("mode").textContent.includes(mode) &&
    [...document.querySelectorAll(".detail")].filter(
        (each) => each.checkVisibility({visibilityProperty: true})).length === details"""


def test_a_console_adapts_to_its_operator(chromium, open_page, tmp_path):  # noqa: F811
    with Guide("adaptive-console", tmp_path, SPEED) as guide:
        demo, panel, site = guide.start(), guide.start(), guide.start()
        panel_url, page_url = guide.addresses
        until_printed(demo, "Console")
        until_printed(site, "Serving")
        panel.until_logged("Panel at")
        # The wearer's own labels earn the trust: at this speed, the panel's could come too late.
        own_page = guide.enter_context(chromium.new_page())
        own_page.goto(page_url)
        expect(own_page.locator("#trust")).to_have_text("works")

        page = open_page(panel_url)
        page.wait_for_function("() => document.body.innerText.includes('6 of 6 in the air')")
        for mode, n_details in ("Essentials only", 0), ("Full detail", 6):
            page.wait_for_function(SHOWS, arg=[guide.bold(mode), n_details])
        page.close()

        for label, load in ("high", r"^(0\.[6-9]|1)"), ("low", r"^0\.[0-4]"):
            press(guide, own_page, label)
            expect(own_page.locator("#label")).to_have_text(label)
            expect(own_page.locator("#load")).to_have_text(re.compile(load))
        assert not guide.commands


def test_a_study_is_recorded_and_reviewed(open_page, tmp_path):  # noqa: F811
    with Guide("workload-study", tmp_path) as guide:
        demo, simulation = guide.start(), guide.start()
        until_printed(demo, "Console")
        page = open_page(*guide.addresses)
        press(guide, page, "Start recording")
        expect(page.get_by_text(re.compile(r"^Recording \d"))).to_be_visible()
        for condition in "easy", "hard":
            page.get_by_label("Marker", exact=True).fill(condition)
            press(guide, page, "Mark")
            expect(page.get_by_label("Marker", exact=True)).to_be_empty()
        press(guide, page, "Stop recording")
        # That report takes long at its low priority, and tests/console makes one already.
        expect(page.get_by_role("button", name=guide.bold("Make the report"))).to_be_visible()
        assert list(tmp_path.rglob("*.xdf"))
        demo.process.terminate()
        assert demo.finish() == 0
        assert not list(tmp_path.rglob("*.xdf"))

        assert simulation.finish() == 0, simulation.log
        promised = re.search(r"```text\n(.*)\n```", guide.text)[1]
        assert promised in guide.run()
        review = (tmp_path / "study" / "report.html").read_text("utf-8")
        assert promised in review
        assert "is simulated" in review

        guide.run()
        rows = list(csv.DictReader((tmp_path / "study/load-1.csv").read_text().splitlines()))
        easy, hard = (
            mean(float(x["load"]) for x in rows if (x["state"], x["condition"]) == ("ok", name))
            for name in ("easy", "hard")
        )
        assert easy < hard - 0.1
        assert not guide.commands


def test_a_network_is_trained_imported_and_run_live(open_page, tmp_path):  # noqa: F811
    with Guide("own-model", tmp_path, SPEED) as guide:
        assert guide.run()[0].startswith("cogmeter ")
        assert guide.commands.pop(0).endswith('".[all]"')  # The tests' own extra holds it.
        training = guide.start()
        assert training.finish() == 0, training.log
        assert re.search(r"```text\n(.*)\n```", guide.text)[1] in guide.run()
        assert "net, tested as it is" in "\n".join(guide.run())
        demo = guide.start()
        until_printed(demo, "Console")
        page = open_page(*guide.addresses)
        expect(page.locator("body")).to_contain_text(re.compile(r"\bnet\b"))
        with Subscriber(guide.mqtt_port) as subscriber:
            for level in "high", "low":
                subscriber.until(lambda x=level: x in {m["level"] for m in subscriber.messages()})
            assert {message["model"] for message in subscriber.messages()} == {"net"}
        assert not guide.commands


def test_a_home_is_monitored_and_the_real_history_stays_empty(open_page, tmp_path):  # noqa: F811
    with Guide("home-monitoring", tmp_path, SPEED) as guide:
        until_printed(guide.start(), "Trend")
        home_url, trend_url = guide.addresses
        page = open_page(home_url)
        expect(page.locator("main")).to_contain_text("The last sitting was yesterday.")
        press(guide, page, "Start")
        expect(page.locator("h1")).to_have_text(guide.bold("All done"))

        page.goto(trend_url)
        expect(page.locator(".finding.lasting")).to_contain_text("towards slower rhythms")
        expect(page.locator(".evoked .plot")).to_have_count(3)
        page.get_by_label("Note", exact=True).fill("Slept badly")
        press(guide, page, "Add the note")
        expect(page.locator(".plot").first.locator(".note")).to_have_count(3)
        with page.expect_download() as report:
            press(guide, page, "Save the report")
        assert "Slept badly" in report.value.path().read_text("utf-8")
        page.get_by_text(guide.bold("All sittings")).click()
        expect(page.get_by_role("button", name="Move").first).to_be_visible()
        assert not guide.commands
    assert not list((tmp_path / "data").rglob("*.sqlite3"))
