"""The guided routine in real Chromium, on the home demo's simulated wearer."""

import asyncio
import contextlib
import re

import pytest
from playwright.sync_api import expect

from cogmeter.control import Pace
from cogmeter.daemon.routine import PARTS
from cogmeter.demo import home as home_demo
from cogmeter.demo import rig
from cogmeter.people.history import History
from support.browser import TABLET, assert_fits_a_phone, chromium, open_page  # noqa: F401
from support.console import in_background, running_console
from support.lsl import unique_name
from support.rig import wait_for

# ruff: noqa: F811
pytestmark = pytest.mark.full
# Trains that overlap would cancel each other's response now and then.
PACE = Pace(0.5, tones=70, tone_interval_s=0.1, trains=12, train_interval_s=0.6, train_jitter_s=0.1)
A_VOICE = """() => {
  window.spoken = [];
  window.SpeechSynthesisUtterance = class { constructor(text) { this.text = text; } };
  speechSynthesis.getVoices = () =>
    [{ localService: false, lang: "en-US" }, { localService: true, lang: "en-GB" }];
  speechSynthesis.speak = (each) => {
    spoken.push(`${each.voice.lang} ${each.text}`);
    setTimeout(each.onend);
  };
}"""
# At once, as a second tap on Start would, and again when the button is ready.
PRESS_LOUDER_TWICE = """() => new MutationObserver((_, observer) => {
  const louder = document.querySelector(".volume:not([hidden]) .button:last-child");
  if (!louder) return;
  if (!louder.ariaDisabled && window.hasPressed) observer.disconnect(), (window.isLouder = true);
  window.hasPressed = true;
  louder.click();
}).observe(document.querySelector(".volume"), {
  subtree: true, attributeFilter: ["hidden", "aria-disabled"] })"""


@contextlib.asynccontextmanager
async def running_demo():
    task = asyncio.create_task(rig.run_home_demo(None, "embedded:0", "127.0.0.1:0"))
    try:
        yield
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


@pytest.fixture
def demo(tmp_path, monkeypatch, capsys):
    """Starts a demo that has no past, and whose history outlasts it. Gives its address."""
    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path / "data"))
    monkeypatch.setattr(rig, "temporary_data_dir", contextlib.nullcontext)
    changes = {"fill_history": lambda *_: None, "SITTING_SPEED": 90.0, "PACE": PACE}
    for name, value in changes.items():
        monkeypatch.setattr(home_demo, name, value)

    @contextlib.contextmanager
    def start():
        with in_background(running_demo()):
            yield re.search(r"http://[\d.:]+", wait_for(lambda: capsys.readouterr().out))[0]

    return start


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def test_one_start_leads_through_three_parts_that_outlast_a_restart(demo, open_page):
    with demo() as url:
        page = open_page(f"{url}/#/home", TABLET)
        page.evaluate(A_VOICE)
        expect(page.get_by_text("It takes about 8 minutes.")).to_be_visible()
        carer = open_page(f"{url}/#/trend")
        press(page, "Start")
        expect(page.locator("h1")).to_have_text("All done")
        expect(carer.locator(".evoked h2")).to_contain_text(["P300", "40 Hz response"])
        carer.close()
        expect(page.locator(".parts .good")).to_have_count(3)
        assert not re.search(r"\d", page.locator("main").inner_text())
        assert_fits_a_phone(page)
        spoken = page.evaluate("spoken")
        said = ["Can you hear", "Close your eyes", "Count the high", "Listen to the buzzing"]
        for words, start in zip(spoken[:4], said, strict=True):
            assert words.startswith(f"en-GB {start}"), spoken

    rest, oddball, assr = (x.fields for x in History().sittings(home_demo.PERSON, None))
    assert [(x["kind"], x["state"]) for x in (rest, oddball, assr)] == [(x, "ok") for x in PARTS]
    assert rest["device"] == oddball["device"] == assr["device"]
    assert oddball["targets"] + oddball["standards"] <= PACE.tones
    assert (assr["frequency_hz"], assr["p"] < 0.01) == (40, True)

    with running_console(unique_name(), id=rig.HEADSET_ID, person=home_demo.PERSON) as console:
        assert console.get("/routine/parts").json == {"parts": list(PARTS)}
        carer = open_page(f"{console.url}/#/trend", TABLET)
        carer.get_by_text("All sittings").click()
        rows = carer.locator("details .rows > li")
        expect(rows).to_have_count(3)
        for words in ("Theta to alpha ratio", "P300 run", "40 Hz run"):
            expect(rows.filter(has_text=words)).to_have_count(1)
        expect(carer.locator(".evoked h2")).to_contain_text(["P300", "40 Hz response"])


def test_a_reload_starts_the_sounds_again_and_only_one_page_plays(demo, open_page, monkeypatch):
    monkeypatch.setattr(home_demo, "PACE", Pace(0.5, train_interval_s=0.3))
    with demo() as url:
        carer = open_page(f"{url}/#/sitting", TABLET)
        for part in ("Rest", "Beeps"):
            carer.get_by_label(f"{part}:").uncheck()
        expect(carer.get_by_text("Saved. It takes about 2 minutes.")).to_be_visible()
        page = open_page(f"{url}/#/home", TABLET)
        title, path = page.locator("h1"), f"{url}/api/headsets/{rig.HEADSET_ID}"

        def routine():
            return page.request.get(path).json()["routine"]

        expect(page.get_by_text("The headset is ready.")).to_be_visible()
        assert page.request.post(f"{path}/routine", data={"person": "Bob"}).ok  # As a hub asks.
        press(page, "Not now")
        expect(title).to_have_text(f"Sitting for {home_demo.PERSON}")
        assert page.request.post(f"{path}/routine", data={"person": "Bob"}).ok
        expect(title).to_have_text("Time for your sitting")
        page.evaluate(PRESS_LOUDER_TWICE)
        press(page, "Start")
        page.wait_for_function("() => window.isLouder")
        assert_fits_a_phone(page)
        page.set_viewport_size({"width": 1180, "height": 740})  # The tablet on its side.
        expect(page.get_by_role("button", name="Stop")).to_be_in_viewport(ratio=1)
        expect(carer.get_by_text("Another screen is guiding")).to_be_visible()
        expect(title).to_have_text("Listen to the buzzing")
        first = wait_for(lambda: (x := routine())["step"] == "measure" and x)
        expect(page.get_by_role("button", name="Stop")).to_be_in_viewport(ratio=1)

        page.reload()
        expect(page.get_by_text("Sitting for Bob")).to_be_visible()
        press(page, "Continue")
        expect(page.locator(".volume progress")).to_have_js_property("value", 24 + 4)
        second = wait_for(lambda: (x := routine())["turn"] > first["turn"] and x)
        assert (second["id"], second["results"]) == (first["id"], {})
        press(carer, "Stop")
        expect(title).to_have_text("Stopped")
        expect(page.locator(".parts")).to_have_text("Buzzing: not done")
    assert not History().people()


def test_a_wearer_is_told_which_parts_were_kept_when_the_daemon_goes(demo, open_page):
    with demo() as url:
        page = open_page(f"{url}/#/home", TABLET)
        press(page, "Start")
        expect(page.locator("h1")).to_have_text("Count the high beeps")
    expect(page.locator(".parts li").first).to_have_text("Rest: done")
    expect(page.locator(".parts li").last).to_have_text("Buzzing: not done")
    assert History().last_sitting(home_demo.PERSON)["state"] == "ok"
