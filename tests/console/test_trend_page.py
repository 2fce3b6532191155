"""The trend's page and its report, as a browser lays them out."""

import re
from datetime import date, datetime, timedelta

import numpy as np
import pytest
import trend as simulation
from playwright.sync_api import expect

from cogmeter.people.history import History
from cogmeter.people.notes import add_note, notes_of
from cogmeter.people.report import report_html
from cogmeter.people.trend_text import describe_trend
from support.browser import chromium, open_page  # noqa: F401
from support.console import running_console
from support.home import fill
from support.lsl import unique_name

# ruff: noqa: F811
pytestmark = pytest.mark.full

OVERLAPS = """() => [...document.querySelectorAll(".plot svg")].flatMap((chart) => {
  const texts = [...chart.querySelectorAll("text")].map((x) => [x.textContent, x.getBoundingClientRect()]);
  return texts.flatMap(([one, a], n) => texts.slice(0, n)
    .filter(([, b]) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom)
    .map(([other]) => [one, other]));
})"""  # noqa: E501


@pytest.fixture
def history(tmp_path, monkeypatch):
    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path / "data"))
    return History()


def test_no_label_of_a_chart_prints_over_another(open_page, history):
    rng, spans_days = np.random.default_rng(0), (20, 80, 150, 330, 1200)
    for n_days in spans_days:
        days = list(range(0, n_days, 1 + n_days // 150))
        rest = [simulation.sitting(x, rng.dirichlet([60] * 5).tolist(), 10) for x in days]
        fill(history, f"P{n_days}", rest + simulation.simulate_runs(rng, days, strength=2))
        for age in {*range(4), *rng.integers(0, n_days, 14).tolist()}:
            add_note(history, f"P{n_days}", "slept badly", date.today() - timedelta(age))
    with running_console(unique_name(), person="P20") as console:
        page, report = open_page(f"{console.url}/#/trend"), open_page("about:blank")
        page.set_viewport_size({"width": 360, "height": 740})
        for person in (f"P{n_days}" for n_days in spans_days):
            page.get_by_label("Person", exact=True).select_option(person)
            expect(page.locator("h1")).to_have_text(person)
            expect(page.locator(".evoked .plot")).to_have_count(3)
            report.set_content(report_html(describe_trend(history, person)))
            assert (page.evaluate(OVERLAPS), report.evaluate(OVERLAPS)) == ([], []), person


def test_a_report_with_sounds_prints_on_two_sheets_that_name_the_person(open_page, history):
    rng, days, name = np.random.default_rng(0), list(range(60)), 'Zoë "</style>'
    rest = [simulation.sitting(x, rng.dirichlet([60] * 5).tolist(), 10) for x in days]
    fill(history, name, rest + simulation.simulate_runs(rng, days, strength=2))
    report = open_page("about:blank")
    report.set_content(report_html(describe_trend(history, name)))
    assert len(re.findall(rb"/Type /Page\b", report.pdf(prefer_css_page_size=True))) == 2
    foot = report.evaluate("document.styleSheets[0].cssRules[0].cssRules[0].style.content")
    assert foot.startswith(r'"Zoë \"</style>, ')


def test_a_page_that_was_open_overnight_dates_a_note_today(open_page, history):
    def note(text):
        page.get_by_label("Note", exact=True).fill(text)
        page.keyboard.press("Enter")
        expect(page.locator(".notes")).to_contain_text(text)
        return next(x["date"] for x in notes_of(history, "Ann") if x["text"] == text)

    fill(history, "Ann", [simulation.sitting(0, [0.2] * 5, 10)])
    with running_console(unique_name(), person="Ann") as console:
        page = open_page(f"{console.url}/#/trend")
        page.clock.set_fixed_time(datetime.now() - timedelta(1))
        page.reload()
        day = page.get_by_label("Date", exact=True)
        expect(day).to_have_value(str(date.today() - timedelta(1)))
        page.clock.set_fixed_time(datetime.now())
        page.get_by_label("Note", exact=True).focus()
        expect(day).to_have_value(str(date.today()))
        assert note("in the morning") == str(date.today())
        day.fill("2024-03-05")
        assert (note("long ago"), note("now again")) == ("2024-03-05", str(date.today()))
