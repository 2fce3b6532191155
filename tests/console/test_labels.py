"""Labels, learning and learnt models, through the routes and in real Chromium."""

import re

import aiohttp
import pytest
from playwright.sync_api import expect

from cogmeter.models.bundle import load_model
from support.browser import assert_fits_a_phone, chromium, open_page  # noqa: F401
from support.console import ask, running_console, task  # noqa: F401
from support.lsl import open_inlet
from support.processes import PATIENCE_S, free_port

# ruff: noqa: F811
TOKEN = "a-token-of-ample-length"


def evidence(console):
    (found,) = console.control.label_status().values()
    return found


@pytest.mark.full
def test_labels_lead_to_works_and_the_model_is_found_after_a_restart(open_page, task, tmp_path):
    def label(act):
        with page.expect_response(lambda response: response.url.endswith("/label")) as answer:
            act()
        assert answer.value.ok

    def press(name):
        return page.get_by_role("button", name=name, exact=True).click

    settings = {"http": f"127.0.0.1:{free_port()}", "person": "Ann <b>"}
    with running_console(task.name, **settings) as console:
        task.work(console, "low", 10)
        page = open_page(console.url)
        trust, card = page.locator(".now .trust"), page.locator(".labels")
        page.get_by_role("switch", name="Learn from the labels").check()
        label(lambda: page.keyboard.press("h"))
        task.work(console, "high", 3)
        expect(card).to_contain_text(re.compile(r"High for 0:0[23]"))
        label(press("None"))
        task.work(console, "low", 2)
        expect(card).to_contain_text("The last high block does not count: it lasted 3.0 s")
        expect(card).to_contain_text("Still needed: At least 4 more changes")
        expect(trust).to_contain_text("Trust: untested.")

        for level in ["high", "low"] * 5:
            label(press(level.title()))
            task.work(console, level, 15)
        label(press("None"))
        task.work(console, "low", 2)
        expect(trust).to_contain_text("Trust: works.")
        expect(card).to_contain_text(f"Right on {evidence(console)['right']} of 10 blocks")
        label(press("Undo"))
        task.work(console, "low", 2)
        expect(card.locator(".marks li")).to_have_count(9)
        assert_fits_a_phone(page)
        metrics = ask(console.daemon.http, "GET", "/metrics").text
        assert re.search(r"^cogmeter_labelled_blocks\{.*\} 9\.0$", metrics, re.MULTILINE)
        right = evidence(console)["right"]
        assert re.search(rf"^cogmeter_right_blocks\{{.*\}} {right}\.0$", metrics, re.MULTILINE)

    with running_console(task.name, **settings) as console:
        task.work(console, "low", 10)
        expect(page.get_by_text("workload-learnt", exact=True)).to_be_visible()
        expect(trust).to_contain_text("Trust: weak.")
        expect(trust).to_contain_text(console.until_estimate(trust="weak")["trust_reason"])
        press("Do the one-minute check")()
        for level, word in [("low", "easy"), ("high", "hard")]:
            label(press(f"Start the {word} block"))
            label(lambda level=level: task.work(console, level, 31))  # The page ends the block.
            task.work(console, level, 2)
        expect(card).to_contain_text("The check is passed.")
        expect(trust).to_contain_text("Trust: works.")

        page.get_by_role("link", name="People").click()
        row = page.get_by_role("listitem").filter(has_text="Ann <b>")
        expect(row).to_contain_text("of 11 blocks")
        assert_fits_a_phone(page)
        with page.expect_download() as download:
            row.get_by_role("button", name="Export").click()
        download.value.save_as(path := tmp_path / "exported.cogmodel")
        layouts = load_model(path).manifest.layouts
        assert [len(x.learnt.blocks) for x in layouts if x.learnt] == [11]
        row.get_by_role("button", name="Erase").click()
        assert ask(console.daemon.http, "GET", "/api/learnt").json["learnt"], "it asks first"
        row.get_by_role("button", name="Erase permanently").click()
        expect(page.get_by_text("None yet.")).to_be_visible()
        assert (evidence(console)["blocks"], evidence(console)["trust"]) == (0, "untested")
    assert not list((tmp_path / "data").rglob("*.cogmodel"))


@pytest.mark.full
def test_medium_and_ratings_by_keyboard(open_page, task):
    def press(key):
        with page.expect_response(lambda response: response.url.endswith("/label")) as answer:
            page.keyboard.press(key)
        return answer.value.request.post_data_json

    with running_console(task.name) as console:
        task.work(console, "low", 10)
        page = open_page(console.url)
        card, prompt = page.locator(".labels"), page.get_by_role("dialog")
        rate = page.get_by_role("button", name="Rate", exact=True)
        expect(card).to_contain_text("For three grades, trust must be")
        assert press("m") == {"label": "medium"}
        task.work(console, "low", 12)
        expect(card).to_contain_text("Medium for 0:1")
        expect(rate).to_be_disabled()
        press("n")
        task.work(console, "high", 2)
        expect(rate).to_have_attribute("title", "A rating needs 8 s that have no label.")
        task.work(console, "high", 13)
        expect(rate).to_be_enabled()
        page.keyboard.press("r")
        expect(prompt).to_be_visible()
        assert_fits_a_phone(page)
        page.keyboard.press("h")  # It must not begin a block.
        sent = press("4")
        assert (sent["label"], 8 <= sent["last_s"] <= 16) == (0.75, True)  # Not the medium block.
        expect(prompt).to_be_hidden()
        expect(rate).to_be_disabled()

        page.get_by_label("Ask for a rating").select_option("1")
        task.work(console, "low", 63)
        expect(prompt).to_be_visible()
        sent = press("1")
        assert (sent["label"], 60 <= sent["last_s"] <= 80) == (0, True)
        task.work(console, "low", 2)
        expect(card.locator(".marks li")).to_have_text(
            [re.compile(f"{x}$") for x in ("medium", "0.75", "low")]
        )
        spans = page.evaluate(
            """async (markers) => (await import("/static/lib/levels.js")).labelledSpans(
                markers, { 11: "0.2" }).map(Object.values)""",
            list(enumerate(["11", "label/1/last/9", "label/none", "x", "label/0.75/last/60"])),
        )
        assert spans == [[0, 2, 0.2], [2, 4, 0.75]]

        expect(card).to_contain_text("Your last rating was 1")
        console.run(console.control.set_wearer("Bo"))
        task.work(console, "low", 2)
        expect(page.get_by_text("Your last rating was")).to_be_hidden()


def test_the_routes_and_the_socket_take_labels_only_with_the_token(task):
    def call(method, path, body=None):
        return ask(console.daemon.http, method, path, body, {"Authorization": f"Bearer {TOKEN}"})

    async def over_socket(*texts):
        async with (
            aiohttp.ClientSession(headers={"Authorization": f"Bearer {TOKEN}"}) as session,
            session.ws_connect(console.url + console.path + "/ws") as client,
        ):
            for text in texts:
                await client.send_str(text)
            answers = []
            while len(answers) < len(texts):
                if (message := await client.receive_json())["kind"] in ("label", "error"):
                    answers.append(message.get("label") or message["error"])
            return answers

    with running_console(task.name, id=task.name, http_token=TOKEN) as console:
        path, inlet = console.path, open_inlet(f"cogmeter-{task.name}-stimuli")
        task.work(console, "low", 10)
        for method, route, body, status, cause in [
            ("POST", f"{path}/label", {"label": "hard"}, 400, "low, medium, high, a number"),
            ("POST", f"{path}/label", {"label": 1.5}, 400, "1.5 is not from 0 to 1"),
            ("POST", f"{path}/label", {"label": True}, 400, "'True' is not a label"),
            ("POST", f"{path}/label", {"label": float("nan")}, 400, "'nan' is not a label"),
            ("POST", f"{path}/label", {"label": 1, "last_s": 601}, 400, "from 1 to 600"),
            ("POST", f"{path}/label", {"label": 1, "last_s": True}, 400, "from 1 to 600"),
            ("POST", f"{path}/markers", {"text": "label/1.5"}, 400, "1.5 is not from 0 to 1"),
            ("POST", f"{path}/label", {"label": "low", "t": 1}, 400, "'t'"),
            ("POST", f"{path}/learning", {"learn": "no"}, 400, "'learn'"),
            ("GET", f"{path}/learning/export?model=assr", None, 404, "'assr'"),
            ("DELETE", "/api/learnt?person=Ann", None, 400, "model="),
            ("GET", "/api/learnt/export?person=Ann&model=../x", None, 404, "no learnt model"),
        ]:
            assert ask(console.daemon.http, method, route, body).status == 401
            refusal = call(method, route, body)
            assert (refusal.status, cause in refusal.json["error"]) == (status, True), route

        status = call("POST", f"{path}/learning", {"learn": True}).json
        assert status["labels"]["workload"]["learning"] is True
        marker = {"text": "label/high", "t": task.amplifier.next_stamp_s}
        assert call("POST", f"{path}/markers", marker).status == 200
        task.work(console, "high", 12)
        refused = {"label/1.5": "from 0 to 1", '{"label": true}': "'True'", "[]": "not a label"}
        *errors, answer = console.run(over_socket(*refused, '{"label": 0}'))
        assert all(cause in x for cause, x in zip(refused.values(), errors, strict=True))
        assert answer == "low"
        task.work(console, "low", 12)
        assert console.run(over_socket("label/none")) == ["none"]
        task.work(console, "low", 12)
        assert call("POST", f"{path}/label", {"label": 0.25, "last_s": 60}).status == 200
        task.work(console, "low", 12)
        assert console.run(over_socket("label/0.5/last/10")) == ["medium/last/10"]
        task.work(console, "low", 2)
        found = call("GET", path).json["labels"]["workload"]
        assert [block["label"] for block in found["recent"]] == ["high", "low", "0.25", "medium"]
        assert found["learnt_blocks"] == 4
        sent = [inlet.pull_sample(PATIENCE_S)[0][0].removeprefix("label/") for _ in range(5)]
        assert sent == ["high", "low", "none", "0.25/last/60", "medium/last/10"]

        assert (
            call("HEAD", f"{path}/learning/export")
            .headers["Content-Disposition"]
            .endswith('"workload-learnt.cogmodel"')
        )
        assert call("POST", f"{path}/learning/reset").json["labels"]["workload"]["blocks"] == 0
