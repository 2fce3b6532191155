"""examples/web_page in Chromium, from an origin that is allowed and from one that is not."""

import contextlib
import json
import logging
import re
from pathlib import Path

from aiohttp import web
from aiohttp.test_utils import TestServer as Server
from playwright.sync_api import expect

from support.browser import chromium  # noqa: F401
from support.console import in_background, running_console, sending
from support.lsl import unique_name
from support.rig import Amplifier, wait_for

FOLDER = Path(__file__).resolve().parents[2] / "examples" / "web_page"
# JSON and Authorization each make the browser send a preflight.
POST = """url => fetch(url, {
    method: "POST", body: '{"label": "wrong"}',
    headers: {"Content-Type": "application/json", Authorization: "Bearer unused"},
}).then(answer => answer.status, () => "blocked")"""
# CONNECT as the client "a", and SUBSCRIBE to "#".
SUBSCRIBE = """url => new Promise(resolve => {
    const socket = new WebSocket(url, "mqtt");
    socket.onopen = () => socket.send(new Uint8Array(
        [16, 13, 0, 4, 77, 81, 84, 84, 4, 2, 0, 0, 0, 1, 97, 130, 6, 0, 1, 0, 1, 35, 0]));
    socket.onmessage = async ({data}) =>
        (await data.text()).includes("cogmeter/default/workload") && resolve("estimate");
    socket.onclose = () => resolve("blocked");
})"""


def test_it_adapts_only_to_estimates_that_are_trusted_and_still_coming(chromium):  # noqa: F811
    usual = {"kind": "workload", "state": "ok", "baseline": 1, "trust": "works", "drift": 0.1}
    high, sockets = {**usual, "load": 0.8, "level": "high"}, []

    def shows(mode, why="", estimate=None):
        if estimate:
            sockets[0].send(json.dumps(estimate))
        expect(page.get_by_role("status")).to_have_text(f"{mode}. {why}")
        assert page.locator("#detail").is_visible() == (mode != "Essentials only")

    with chromium.new_page() as page:
        page.route("**/*", lambda x: x.fulfill(path=FOLDER / x.request.url.rpartition("/")[2]))
        page.route_web_socket("**/ws", lambda socket: sockets.append(socket))
        page.clock.install(time=0)
        page.clock.pause_at(3600)
        page.goto("http://127.0.0.1:5173/index.html")
        wait_for(lambda: page.title() and sockets)
        for change, *shown in [
            ({"load": 0.2, "level": "low"}, "Full detail"),
            ({"trust": "weak", "trust_reason": "Drifted."}, "Not adapting", "Drifted."),
            ({"baseline": 0.5}, "Not adapting", "The baseline is not complete."),
            ({"state": "poor_signal", "load": None, "reason": "Flat."}, "Not adapting", "Flat."),
        ]:
            shows("Essentials only", estimate=high)
            shows(*shown, estimate=high | change)
        shows("Essentials only", estimate=high)
        page.clock.run_for(2900)
        shows("Essentials only")
        page.clock.run_for(200)
        shows("Not adapting", "The estimates have stopped.")
        assert page.locator("#load, #drift, #trust").all_inner_texts() == ["unknown"] * 3
        shows("Essentials only", estimate=high)
        sockets[0].close()
        shows("Not adapting", "There is no connection.")


def test_it_shows_the_load_and_labels_only_from_an_allowed_origin(chromium, caplog):  # noqa: F811
    caplog.set_level(logging.INFO, "cogmeter")
    app = web.Application()
    app.router.add_static("/", FOLDER)
    amplifier = Amplifier(stream := unique_name())
    with contextlib.ExitStack() as stack:
        site, _ = stack.enter_context(in_background(Server(app, host="127.0.0.1")))
        allowed, other = f"http://localhost:{site.port}", f"http://127.0.0.1:{site.port}"
        console = stack.enter_context(running_console(stream, allow_origins=[allowed]))
        broker = re.search(r"ws://\S+", caplog.text)[0]
        label_url = f"{console.url}{console.path}/label"
        amplifier.send(6)
        stack.enter_context(sending(amplifier))
        page = stack.enter_context(chromium.new_page())

        page.goto(f"{allowed}/index.html?port={console.daemon.http.port}")
        expect(page.locator("#load")).to_have_text(re.compile(r"^[01]\.\d\d$"))
        expect(page.locator("#trust")).to_have_text("untested")
        expect(page.locator("#why")).to_contain_text("label")
        expect(page.locator("#mode")).to_have_text("Not adapting")
        expect(page.locator("#drift")).to_contain_text("0.")
        page.get_by_role("button", name="high").click()
        expect(page.locator("#label")).to_have_text("high")
        wait_for(lambda: console.get().json["labels"]["workload"]["label"] == "high")
        assert page.evaluate(POST, label_url) == 400
        assert page.evaluate(SUBSCRIBE, broker) == "estimate"

        page.goto(f"{other}/index.html?port={console.daemon.http.port}")
        expect(page.locator("#load")).to_contain_text(f"--allow-origin {other}")
        assert page.evaluate(POST, label_url) == page.evaluate(SUBSCRIBE, broker) == "blocked"
        assert f"--allow-origin {other}" in caplog.text
