"""A returning person's models in real Chromium, across restarts. The wearer is simulated."""

import errno
import math
import os
import shutil
from pathlib import Path
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from cogmeter.calibration import procedure, runner
from cogmeter.people import person as people
from cogmeter.people.catalogue import models_of
from cogmeter.people.learnt import learnt_files, learnt_path
from support.browser import assert_fits_a_phone, chromium, open_page  # noqa: F401
from support.console import Task, ask, running_console
from support.lsl import open_inlet
from support.processes import PATIENCE_S, free_port
from support.rig import wait_for

# ruff: noqa: F811
STORED_PERSON = Path(__file__).parents[1] / "stored" / "format-2" / "person"
CALIBRATED = "personal-20261224T114457Z-9664"
LEARNT = f"{CALIBRATED}-learnt"


@pytest.fixture
def task(monkeypatch, tmp_path):
    """Ann has a calibration that works. A check runs on her signal's clock, and not the page's."""
    task = Task(monkeypatch, tmp_path / "data", ("Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"))
    shutil.copytree(STORED_PERSON, people.folder_of("Ann"))
    monkeypatch.setattr(runner, "local_clock", lambda: task.amplifier.next_stamp_s)
    for limit in ("PAGE_TIMEOUT_S", "ABANDONED_S", "_PAGE_PRESENT_S"):
        monkeypatch.setattr(procedure, limit, math.inf)
    return task


def label_blocks(task, console, n_pairs):
    for level in ["low", "high"] * n_pairs + ["none"]:
        assert console.post("/label", {"label": level}).status == 200
        task.work(console, level, 2 if level == "none" else 14)
    console.run(console.control.wait_until_saved())


def full(_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def stored():
    return {x.name: x.blocks for x in models_of("Ann")}


def do_the_check(task, console, page):
    """Goes on whenever asked, which includes any pause that a busy machine causes."""
    while (state := console.get("/calibration").json)["step"] != "live":
        assert state["step"] != "stopped", state["notice"]
        task.work(console, (state.get("block") or {}).get("level"), 1)
        if state["step"] in ("fit", "briefing", "paused"):
            asked = f"[data-view][data-step={state['step']}] [data-focus]"
            page.evaluate(f"document.querySelector('{asked}')?.click()")


def test_a_returning_person_goes_on_from_all_their_blocks(open_page, task):
    learnt, http = f"{CALIBRATED}-learnt", f"127.0.0.1:{free_port()}"
    n_calibrated = stored()[CALIBRATED]
    with running_console(task.name, http=http, person="Ann", learn=True) as console:
        task.work(console, "low", 10)
        label_blocks(task, console, 3)
    assert stored() == {learnt: n_calibrated + 6, CALIBRATED: n_calibrated}

    with running_console(task.name, http=http) as console:
        task.work(console, "low", 10)
        page = open_page(f"{console.url}/?block_s=12&prepare_s=1&baseline_s=6#/calibrate")
        expect(page.locator(".people")).to_contain_text(f"of {n_calibrated + 6} blocks")
        page.get_by_role("button", name="Take a new baseline").click()
        do_the_check(task, console, page)
        page.get_by_role("button", name="See the live load").click()
        card = page.locator(".labels")
        expect(card).to_contain_text(f"of {n_calibrated + 8} blocks")
        page.get_by_role("switch", name="Learn from the labels").check()
        expect(card).to_contain_text("What it learns is kept for Ann.")
        label_blocks(task, console, 1)
        assert stored()[learnt] == n_calibrated + 10

        choice = page.get_by_label("Model to use")
        choice.select_option(
            choice.locator(f"[value$='{CALIBRATED}.cogmodel']").get_attribute("value")
        )
        page.get_by_role("button", name="Use", exact=True).click()
        expect(page.get_by_text("with what it has learnt from Ann")).to_be_visible()
        label_blocks(task, console, 1)

    with running_console(task.name, http=http, person="Ann") as console:
        task.work(console, "low", 10)
        expect(card).to_contain_text(f"of {n_calibrated + 12} blocks")
        page.get_by_role("link", name="People").click()
        row = page.get_by_role("listitem").filter(has_text="Runs next time")
        expect(row).to_contain_text(f"of {n_calibrated + 12} blocks")


def test_reset_says_what_it_deletes_and_a_calibration_can_be_erased(open_page, task):
    settings = {"http": f"127.0.0.1:{free_port()}", "person": "Ann"}
    with running_console(task.name, learn=True, **settings) as console:
        task.work(console, "low", 10)
        page = open_page(f"{console.url}/#/people")
        reset = page.get_by_role("button", name="Reset", exact=True)
        expect(page.get_by_text("there is nothing to reset")).to_be_visible()
        expect(reset).to_be_hidden()
        (running,) = console.control.models
        console.post("/learning/reset")
        assert console.control.models[0] is running, "so its session and its trust go on"
        label_blocks(task, console, 1)

    with running_console(task.name, **settings) as console:
        task.work(console, "low", 10)
        expect(page.get_by_role("listitem")).to_have_count(2)
        reset.click()
        expect(
            page.get_by_text("since the calibration and what was learnt from them")
        ).to_be_visible()
        page.get_by_role("button", name="Reset permanently").click()
        expect(page.get_by_text("The model is as its calibration left it.")).to_be_visible()
        expect(page.get_by_role("listitem")).to_have_count(1)
        assert list(stored()) == [CALIBRATED]

    with running_console(task.name, learn=True, **settings) as console:
        task.work(console, "low", 10)
        label_blocks(task, console, 1)
        expect(page.get_by_role("listitem")).to_have_count(2)
        row = page.get_by_role("listitem").filter(has_text="Calibration of")
        row.get_by_role("button", name="Erase").click()
        assert_fits_a_phone(page)
        row.get_by_role("button", name="Erase permanently").click()
        expect(page.get_by_text("None yet.")).to_be_visible()
        wait_for(lambda: [x.name for x in console.control.models] == ["workload"])
        page.get_by_role("link", name="Calibrate").click()
        expect(page.get_by_text("Nobody is calibrated yet.")).to_be_visible()
    left = [x.name for x in people.folder_of("Ann").rglob("*") if x.is_file()]
    assert left == ["person.json"]


def test_a_full_disk_shows_until_the_blocks_are_stored(open_page, task, monkeypatch):
    def health():
        return ask(console.daemon.http, "GET", "/healthz").json["status"]

    monkeypatch.setattr("cogmeter.people.saving.RETRY_S", 0.1)
    with running_console(task.name, person="Ann", learn=True) as console:
        task.work(console, "low", 10)
        card = open_page(console.url).locator(".labels")
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", full)
            label_blocks(task, console, 1)
            expect(card).to_contain_text("Not stored, and lost at a restart: 2 blocks.")
            expect(card).to_contain_text("Free some space")
            expect(card).not_to_contain_text("is kept")
            assert (health(), list(stored())) == ("degraded", [CALIBRATED])
        expect(card).to_contain_text("is kept for Ann")
        assert (health(), len(stored())) == ("ok", 2)


def test_each_workload_model_has_a_load_stream_of_its_own(task):
    names = ("workload", "workload-eyes-closed")
    with running_console(task.name, id=task.name, models=names) as console:
        inlets = [open_inlet(f"cogmeter-{task.name}-load{x}") for x in ("", "-2")]
        task.work(console, "low", 10)
        wait_for(lambda: len(console.control.load_history()) > 40)
        for name, inlet in zip(names, inlets, strict=True):
            published = {x.t: x.load for x in console.control.load_history() if x.model == name}
            samples = [inlet.pull_sample(PATIENCE_S) for _ in range(20)]
            loads = {t: load for (load,), t in samples if not math.isnan(load)}
            assert len(loads) > 10
            assert loads == pytest.approx({t: published[t] for t in loads}, abs=1e-6)
        assert console.control.status().latest["workload"]["model"] == "workload"


def erase(console, route, **query):
    return ask(console.daemon.http, "DELETE", f"/api/{route}?{urlencode(query)}")


def start_the_check(task, console):
    """Takes Ann's check as far as its briefing, by when her model has been loaded."""
    plan = {"block_s": 12, "prepare_s": 1, "baseline_s": 6}
    console.post("/calibration/returning", {"name": "Ann", "plan": plan, "check": True})
    go_on_until(task, console, "briefing")


def go_on_until(task, console, step):
    while (state := console.get("/calibration").json)["step"] != step:
        assert state["step"] != "stopped", state["notice"]
        task.work(console, (state.get("block") or {}).get("level"), 1)
        if state["step"] in ("fit", "briefing", "paused"):
            console.post("/calibration/next", {"page": "test", "turn": state["turn"]})


def test_a_check_cannot_bring_back_what_was_erased_during_it(task):
    with running_console(task.name, person="Ann", learn=True) as console:
        task.work(console, "low", 10)
        label_blocks(task, console, 1)
        before = stored()
        start_the_check(task, console)
        for answer in (
            erase(console, "learnt", person="ann", model=LEARNT),
            console.post("/learning/reset"),
        ):
            assert "Finish or stop it" in answer.json.get("error", "")
        assert stored() == before
        ask(console.daemon.http, "DELETE", f"{console.path}/calibration")
        assert erase(console, "learnt", person="ann", model=LEARNT).status == 200
    assert list(stored()) == [CALIBRATED]


def test_undo_after_a_check_stores_nothing_until_learning_is_on(task):
    def undo():
        console.post("/label", {"label": "undo"})
        task.work(console, "low", 2)
        console.run(console.control.wait_until_saved())

    before = stored()
    with running_console(task.name) as console:
        task.work(console, "low", 10)
        start_the_check(task, console)
        go_on_until(task, console, "live")
        undo()
        assert stored() == before
        console.post("/learning", {"learn": True})
        console.post("/learning", {"learn": False})
        console.run(console.control.wait_until_saved())
        assert stored()[LEARNT] == before[CALIBRATED] + 1
        undo()
        assert stored()[LEARNT] == before[CALIBRATED], "a wrong label must not stay on the disk"


@pytest.mark.parametrize("erased", ["learnt", "people/calibration"])
def test_erasing_stops_a_model_on_another_wearer_and_leaves_their_blocks(task, erased):
    with running_console(task.name, person="Ann", learn=True) as console:
        task.work(console, "low", 10)
        label_blocks(task, console, 1)
    with running_console(task.name, person="Ann", learn=True) as console:
        console.run(console.control.set_wearer("Bob"))
        task.work(console, "low", 10)
        label_blocks(task, console, 1)
        which = {"model": LEARNT, "calibration": CALIBRATED.removeprefix("personal-")}
        assert erase(console, erased, person="Ann", **which).status == 200
        assert LEARNT not in stored()
        assert [x.blocks for x in models_of("Bob")] == [2]
        assert [x.manifest.made_for.id for x in console.control.models] == [people.person_id("Bob")]
        task.work(console, "low", 10)
        label_blocks(task, console, 1)
        assert [x.blocks for x in models_of("Bob")] == [4]


def test_erasing_a_calibration_takes_its_damaged_and_set_aside_copies(task):
    path = learnt_path("Ann", LEARNT)
    for copy in (path, path.parent / "kept" / path.stem / "1.cogmodel"):
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(b"damaged")
    with running_console(task.name) as console:
        calibration = CALIBRATED.removeprefix("personal-")
        erase(console, "people/calibration", person="Ann", calibration=calibration)
    assert not learnt_files("Ann")


def test_reset_deletes_only_the_model_that_the_page_names(open_page, task):
    names = ("workload", "workload-eyes-closed")
    with running_console(task.name, person="Bob", learn=True, models=names) as console:
        task.work(console, "low", 10)
        label_blocks(task, console, 1)
        page = open_page(f"{console.url}/#/people")
        reset = page.get_by_role("button", name="Reset", exact=True)
        reset.click()
        page.get_by_role("button", name="Reset permanently").click()
        expect(page.get_by_text("as it was before any label")).to_be_visible()
        assert [x.name for x in models_of("Bob")] == ["workload-eyes-closed-learnt"]
        expect(reset).to_be_hidden()


def test_a_write_that_waits_for_the_disk_cannot_bring_back_a_calibration(task, monkeypatch):
    with running_console(task.name, person="Ann", learn=True) as console:
        task.work(console, "low", 10)
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", full)
            label_blocks(task, console, 1)
            console.run(console.control.use_model("workload"))
            calibration = CALIBRATED.removeprefix("personal-")
            erase(console, "people/calibration", person="Ann", calibration=calibration)
    assert stored() == {}
