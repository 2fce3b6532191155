"""The person stays the same from view to view, and a sitting's pages speak to a carer."""

import re
import time
from types import SimpleNamespace

import pytest
import trend as simulation
from playwright.sync_api import expect

from cogmeter.daemon import headset
from cogmeter.people.history import History
from cogmeter.process.liblsl import local_clock
from support.browser import TABLET, chromium, open_page  # noqa: F401
from support.console import running_console, sending
from support.home import fill
from support.lsl import unique_name
from support.rig import Amplifier, wait_for

# ruff: noqa: F811
pytestmark = pytest.mark.full
BO = "Bo?/ & co"


@pytest.fixture(autouse=True)
def history(tmp_path, monkeypatch):
    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path / "data"))
    history, sitting = History(), simulation.sitting(0, [0.2, 0.15, 0.25, 0.25, 0.15], 10.0)
    fill(history, "Ann", [sitting])
    fill(history, BO, [sitting], ends_days_ago=30)
    return history


def press(within, name):
    within.get_by_role("button", name=name).first.click()


def test_the_trend_keeps_its_person_and_a_note_stays_with_its_own(open_page):
    with running_console(unique_name(), person="Ann") as console:
        page = open_page(f"{console.url}/#/trend")
        title, note = page.locator("main h1"), page.get_by_label("Note", exact=True)
        note.fill("Ann has flu")
        page.get_by_label("Person", exact=True).select_option(BO)
        expect(title).to_have_text(BO)
        expect(note).to_have_value("")
        note.fill("Bo has flu")
        page.go_back()
        expect(title).to_have_text("Ann")
        expect(note).to_have_value("")
        page.go_forward()
        page.reload()
        expect(title).to_have_text(BO)
        press(page, "Take a sitting")
        expect(page.get_by_label("Who is sitting")).to_have_value(BO)
        page.go_back()
        expect(title).to_have_text(BO)

        page.get_by_text("All sittings").click()
        press(page.locator("details"), "Delete")
        press(page.get_by_role("dialog"), "Delete the sitting")
        expect(page.locator(".finding:visible")).to_contain_text("No sittings")
        expect(title).to_have_text(BO)
        page.get_by_role("link", name="Sitting").click()
        page.get_by_role("link", name="Open the home view").click()
        expect(title).to_have_text(f"Sitting for {BO}")


def test_a_new_name_reaches_the_home_view_and_outlasts_a_reload(open_page):
    with running_console(unique_name(), person="Ann") as console:
        page = open_page(f"{console.url}/#/sitting")
        page.get_by_label("Who is sitting").select_option(label="Somebody else…")
        page.get_by_role("link", name="Open the home view").click()
        expect(page.get_by_label("Their name")).to_be_focused()
        page.keyboard.type("Cy")
        page.get_by_role("link", name="Open the home view").click()
        expect(page.locator("main h1")).to_have_text("Sitting for Cy")
        page.go_back()
        page.reload()
        expect(page.get_by_label("Who is sitting")).to_have_value("Cy")


def test_a_second_tap_cancels_nothing_and_a_failed_sitting_is_tried_again_for_its_person(
    open_page, history, monkeypatch
):
    name = unique_name()
    amplifier = Amplifier(name, clock=lambda: local_clock() + 120)
    with running_console(name, person="Ann") as console, sending(amplifier):
        home = open_page(f"{console.url}/#/home", TABLET)
        carer = open_page(f"{console.url}/#/sitting")
        # The second tap comes as soon as there is something to land on, and as a first click.
        home.evaluate("""() => new MutationObserver((_, observer) => {
          const stop = document.querySelector(".running .minor .button");
          if (stop) observer.disconnect(), stop.click();
        }).observe(document.body, { subtree: true, childList: true })""")
        press(home, "Start")
        expect(home.get_by_role("button", name="Cancel")).to_be_enabled()
        assert console.control.sitting_progress is not None
        press(home, "Cancel")
        expect(home.get_by_text("You can open your eyes.")).to_be_visible()

        console.post("/sitting", {"person": BO})
        expect(home.get_by_text(f"Sitting for {BO}")).to_be_visible()
        awake = SimpleNamespace(time=lambda: time.time() + 120, monotonic=time.monotonic)
        monkeypatch.setattr(headset, "time", awake)  # LSL's clock stands still during a sleep.
        expect(carer.get_by_text("as when the computer sleeps")).to_be_visible()
        for page in (home, carer):
            press(page, "Try again")
            page.reload()
        expect(home.locator("h1")).to_have_text(f"Sitting for {BO}")
        expect(carer.get_by_label("Who is sitting")).to_have_value(BO)
        press(carer, "Start")
        wait_for(lambda: console.control.sitting_progress is not None)
        assert console.control.sitting_person == BO
        console.run(console.control.cancel_sitting())
    assert len(history.sittings("Ann")) == 1


def test_a_lost_stream_is_explained_without_its_name_or_advice_on_lsl(open_page, monkeypatch):
    name = unique_name()
    amplifier = Amplifier(name)
    with running_console(name, person="Ann") as console:
        page = open_page(f"{console.url}/#/sitting")
        with sending(amplifier):
            press(page, "Start")
            expect(page.locator("main h1")).to_have_text("Close your eyes")
        monkeypatch.setattr("cogmeter.scoring.rest._ENDING_SILENCE_S", 4.0)
        amplifier.outlet = None
        expect(page.get_by_text("The headset stopped sending.")).to_be_visible()
        stored = console.control.status().latest["rest"]["reason"]  # The trend shows it too.
        assert not re.search(f"{name}|LSL|stream", page.locator("main").inner_text() + stored)
