"""examples/web_page in Chromium, from an origin that is allowed and from one that is not."""

import contextlib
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
