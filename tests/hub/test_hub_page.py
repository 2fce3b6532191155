"""The hub's console in real Chromium, with homes that share through real Mosquitto."""

import contextlib
import csv
import io
from types import SimpleNamespace

import pytest
import trend as simulation
from playwright.sync_api import expect

from cogmeter.console.address import parse_http
from cogmeter.errors import UserError
from cogmeter.hub.console import serve_hub_console
from cogmeter.hub.copies import standing
from cogmeter.people import notes
from cogmeter.people.history import History
from cogmeter.sinks.mqtt.hub import Commands
from support.browser import assert_fits_a_phone, chromium, open_page  # noqa: F401
from support.console import ask, in_background
from support.home import fill, rest_message
from support.hub import entry, history_of, hub_at, sharing, until_equal
from support.mosquitto import Mosquitto
from support.processes import eventually

TOKEN = "a-token-of-sixteen-or-more"
MARKUP = "<img src=x onerror=alert(1)>"
SHARES = [0.28, 0.17, 0.22, 0.15, 0.18]


class Wearer:
    """Stands for a home's routine: it accepts once, and is then busy."""

    n_asked = 0

    async def start_routine(self, person=None):
        self.n_asked += 1
        if self.n_asked > 1:
            raise UserError("A routine is running.")


def study_in(folder):
    slowing = simulation.Scenario(step_hz=2.0, onset_day=60)
    homes = {name: history_of(folder, name, 100) for name in ("ash", "away")}
    homes["held"] = history_of(folder, "held", 100, ends_days_ago=3)
    homes["slowed"] = history_of(folder, "slowed", 200, slowing)
    homes["stale"] = history_of(folder, "stale", 100, ends_days_ago=30)
    homes["unclear"] = history_of(folder, "unclear", 100, ends_days_ago=200)
    fill(homes["unclear"], "Ann", [simulation.sitting(0, SHARES, 9.6)])
    homes["held"].add_sitting("Ann", rest_message("held") | {"history_status": "held"})
    fill(homes["ash"], "Bo", [simulation.sitting(0, SHARES, 9.6)])
    fill(homes["ash"], "Cy", [simulation.sitting(0, SHARES, 9.6)], ends_days_ago=30)
    notes.add_note(homes["slowed"], "Ann", MARKUP)
    return homes


@contextlib.asynccontextmanager
async def running(url, homes, wearer):
    async with contextlib.AsyncExitStack() as stack:
        hub = await stack.enter_async_context(hub_at(url))
        for name, history in homes.items():
            handlers = [Commands("cogmeter/ash", wearer, None)] * (name == "ash")
            async with contextlib.AsyncExitStack() as brief:
                connection = sharing(url, name, history, *handlers)
                await (brief if name == "away" else stack).enter_async_context(connection)
                await until_equal(name, history)
                await eventually(lambda name=name: entry(hub, name)["people"])
        await eventually(lambda: not entry(hub, "away")["online"])
        async with serve_hub_console(parse_http("127.0.0.1:0"), hub, TOKEN) as address:
            yield address


@pytest.fixture
def study(tmp_path):
    homes, wearer = study_in(tmp_path), Wearer()
    with (
        Mosquitto(tmp_path) as broker,
        in_background(running(broker.url, homes, wearer)) as (address, _),
    ):
        url = f"{str(address).rstrip('/')}/#token={TOKEN}"
        yield SimpleNamespace(address=address, url=url, homes=homes, wearer=wearer, broker=broker)


def saved(page, button):
    with page.expect_download() as download:
        page.get_by_role("button", name=button).click()
    return download.value.path().read_text("utf-8-sig")


@pytest.mark.parametrize(
    ("ann_days", "bo_days", "days_ago", "is_visitor"),
    [(3, 2, 8, True), (3, 2, 7, False), (3, 3, 8, False), (2, 1, 8, False)],
)
def test_only_a_short_stay_beside_a_regular_wearer_is_a_visit(
    tmp_path, ann_days, bo_days, days_ago, is_visitor
):
    history = History(tmp_path / "history.sqlite3")
    for name, n_days in (("Ann", ann_days), ("Bo", bo_days)):
        fill(history, name, [simulation.sitting(x, SHARES, 9.6) for x in range(n_days)], days_ago)
    assert [x["past_visitor"] for x in standing(history)] == [False, is_visitor]


def test_homes_are_in_order_of_need_and_no_route_is_open_or_changes_a_copy(study):
    key = {"Authorization": f"Bearer {TOKEN}"}
    homes = ask(study.address, "GET", "/api/homes", headers=key).json["homes"]
    assert [(x["id"], x["attention"]) for x in homes] == [
        ("slowed", ["lasting", "change"]),
        ("stale", ["stale"]),
        ("held", ["held"]),
        ("unclear", ["unclear"]),
        ("away", ["offline"]),
        ("ash", []),
    ]
    for path in ("homes", "export", "headsets/ash/trend?person=Ann", "headsets/ash/sitters"):
        assert ask(study.address, "GET", f"/api/{path}").status == 401
    assert ask(study.address, "DELETE", "/api/homes/ash").status == 401
    note = ask(study.address, "POST", "/api/headsets/ash/notes?person=Ann", {"text": "a"}, key)
    assert note.status == 405
    refusal = ask(study.address, "POST", "/api/homes/away/routine", headers=key)
    assert (refusal.status, "not connected" in refusal.text) == (400, True)


@pytest.mark.full
def test_a_coordinator_goes_from_the_list_to_a_trend_and_its_report(study, open_page):  # noqa: F811
    page = open_page(study.url)
    in_order = ["slowed", "stale", "held", "unclear", "away", "ash"]
    expect(page.locator(".homes h3")).to_have_text(in_order)
    expect(page.locator("h2")).to_have_text(["Need attention (5)", "Nothing to do (1)"])
    expect(page.locator(".badge.good")).to_have_count(1)
    expect(page.locator("[data-home=away]")).to_contain_text("No lasting change")
    expect(page.locator("[data-home=ash] .person").last).to_contain_text("A past visitor")
    assert_fits_a_phone(page)
    rows = csv.DictReader(io.StringIO(saved(page, "Export everybody")))
    assert {x["home"] for x in rows} == set(in_order)

    page.locator("[data-home=slowed]").get_by_role("link", name="Ann").click()
    expect(page.locator(".finding.lasting")).to_be_visible()
    expect(page.get_by_text(MARKUP, exact=True)).to_be_visible()
    assert "&lt;img src=x" in saved(page, "Save the report")
    notes.add_note(study.homes["slowed"], "Ann", "A later note")
    expect(page.get_by_text("A later note", exact=True)).to_be_visible()
    assert_fits_a_phone(page)

    page.go_back()
    page.locator("[data-home=held]").get_by_role("link", name="Ann").click()
    expect(page.get_by_role("heading", name="Was this Ann?")).to_be_visible()
    offered = ["Remove the copy…", "Save the report", "Export CSV"]
    expect(page.locator("main button:visible")).to_have_text(offered)

    page.go_back()
    study.broker.process.kill()
    expect(page.locator("#link")).to_contain_text("not connected to its broker")
    expect(page.locator(".badge.good")).to_have_count(0)


@pytest.mark.full
def test_a_coordinator_asks_for_the_routine_and_removes_a_home(study, open_page):  # noqa: F811
    page = open_page(study.url)
    page.get_by_role("searchbox").fill("bo")
    expect(page.locator(".homes h3")).to_have_text(["ash"])
    page.get_by_role("link", name="Bo").click()
    expect(page.locator("h1")).to_have_text("Bo")
    dialog = page.get_by_role("dialog")
    for answer in ("The home has accepted", "A routine is running"):
        page.get_by_role("button", name="Ask for the routine…").press("Enter")
        dialog.get_by_role("button", name="Ask for the routine").press("Enter")
        expect(page.get_by_text(answer)).to_be_visible()
    assert study.wearer.n_asked == 2
    page.keyboard.press("Escape")

    page.go_back()
    page.get_by_role("link", name="away").press("Enter")
    expect(page.get_by_text("since the time of the copy is not shown")).to_be_visible()
    page.get_by_role("button", name="Remove the copy…").press("Enter")
    dialog.get_by_role("button", name="Remove the copy").press("Enter")
    expect(page.locator(".homes h3")).to_have_count(5)
