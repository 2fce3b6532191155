"""The console's pages in real Chromium, on a real daemon."""

import re

import numpy as np
from playwright.sync_api import expect

from cogmeter.eeg import Marker
from support.browser import TABLET, assert_fits_a_phone, chromium, open_page  # noqa: F401
from support.console import running_console, sending
from support.lsl import outlet, unique_name
from support.processes import free_port
from support.rig import ELECTRODES, Amplifier

# ruff: noqa: F811
FIGURE = re.compile(r"^[01]\.\d\d$")
TOKEN = "a-token-of-ample-length"


def test_live_values_outlast_a_reload_go_stale_and_come_back(open_page):
    name = unique_name("<img src=x onerror=alert(1)>")
    amplifier, http = Amplifier(name), f"127.0.0.1:{free_port()}"
    with running_console(name, http=http) as console:
        assert console.post("/model", {"model": "assr"}).status == 200
        start_s = amplifier.send(5)[-1]
        console.until_estimate(state="ok")
        for trial in range(40):
            console.control.mark(Marker(start_s + 1 + 0.75 * trial, "<b>40Hz</b>"))
        amplifier.send(35)
        with sending(amplifier):
            console.until_estimate(state="ok", baseline=1)
            page = open_page(console.url)
            value, history = page.locator(".now .value"), page.locator(".lead .chart")
            expect(value).to_have_text(FIGURE)
            expect(page.locator(".now .trust")).to_contain_text("Trust: untested.")
            expect(page.locator(".now .drift")).to_contain_text(re.compile(r"Drift [+−]?\d\.\d\d"))
            expect(page.get_by_text("and is then tracked")).to_be_visible()
            expect(page.get_by_text(name, exact=True)).to_be_visible()
            expect(page.locator("main img, main b")).to_have_count(0)
            expect(page.locator(".bands .figure").first).to_have_text(re.compile(r"\d"))
            page.reload()
            # It came before the page did, so it shows that the history has been fetched.
            expect(page.get_by_role("cell", name="<b>40Hz</b>")).to_be_visible()
            assert int(re.search(r"(\d+) s", history.get_attribute("aria-label"))[1]) > 20
            # Other views' style sheets stay loaded, and must leave this one alone.
            page.get_by_role("link", name="Calibrate").click()
            expect(page.get_by_label("Name")).to_be_visible()
            page.get_by_role("link", name="Live").click()
            expect(page.locator("main table")).to_have_css("display", "table")
            assert_fits_a_phone(page)
            expect(value).to_have_text(FIGURE)

    expect(page.get_by_role("alert")).to_contain_text("No connection")
    expect(page.locator(".now .word")).to_have_text("Out of date")
    expect(value).not_to_have_text(FIGURE)

    with running_console(name, http=http):
        amplifier.send(6)
        with sending(amplifier):
            expect(value).to_have_text(FIGURE)
            expect(page.get_by_role("alert")).to_be_hidden()

            laid_out = page.evaluate(
                "import('./static/views/live/history.js').then((history) => history.layOut("
                "[[0, .1], [1, null], [2, .2], [3, .3], [9, .4]], 10))"
            )
    assert laid_out["columns"][1] == [0.1, None, 0.2, 0.3, None, 0.4]
    assert laid_out["gaps"] == [[-10, -8], [-7, -1]]


def test_an_unlabelled_stream_is_named_in_the_fit_check_behind_a_token(open_page, caplog):
    name = unique_name()
    amplifier = Amplifier(unique_name())
    amplifier.outlet = outlet(name, (), channel_count=len(ELECTRODES))
    without_pz = np.array([electrode != "Pz" for electrode in ELECTRODES])
    with running_console(name, http_token=TOKEN) as console:
        page = open_page(f"{console.url}/#/fit/default", TABLET)
        page.get_by_label("Token").fill(TOKEN)
        page.keyboard.press("Enter")
        expect(page.get_by_text("The stream has 8 channels")).to_be_visible()
        page.get_by_label("Start from a layout").select_option(label="unicorn, 8 channels")
        expect(page.get_by_label("Electrodes in channel order")).to_have_value(
            re.compile("^Fz,C3,")
        )
        for montage, answer in [("Fz Qq", "'Qq'"), (",".join(ELECTRODES), 'montage = "F3,Fz,')]:
            page.get_by_label("Electrodes in channel order").fill(montage)
            page.keyboard.press("Enter")
            expect(page.get_by_text(answer)).to_be_visible()
        with sending(amplifier, gain=without_pz):
            expect(page.get_by_text("Pz is flat: add gel")).to_be_visible()
            expect(page.get_by_role("img", name="Pz: bad")).to_be_visible()
            expect(page.get_by_role("img", name="Cz: good")).to_be_visible()
            assert_fits_a_phone(page)

            linked = open_page(f"{console.url}/#token={TOKEN}")
            expect(linked.get_by_text("7 of 8 good")).to_be_visible()
            assert TOKEN not in linked.url
            linked.goto(f"{console.url}/#/live/nobody")
            expect(linked.get_by_text("There is no headset “nobody”")).to_be_visible()
            expect(linked.locator(".tile")).to_contain_text(name)
            expect(linked.locator(".tile .trust")).to_contain_text("Trust: untested.")
            expect(linked.locator(".tile")).to_contain_text("Drift")
    (message,) = [line for line in caplog.messages if "--montage" in line]
    assert console.url in message
