import contextlib
import logging
import re
import socket

import aiohttp
import pytest
from aiohttp import web

from cogmeter.console import access, server
from cogmeter.console.address import HttpAddress, read_token
from cogmeter.console.application import ROUTE_GROUPS, add_page_routes
from cogmeter.errors import UserError
from support.console import ask, in_background

TOKEN = "a-token-of-ample-length"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
ADMITTED = 404  # These consoles have no headset, which only an admitted request finds out.


@contextlib.contextmanager
def console(token=None, names=()):
    with in_background(server.serve_console(HttpAddress("127.0.0.1", 0), {}, token, names)) as both:
        yield both


async def handshake(address, **options):
    async with aiohttp.ClientSession() as session:
        with pytest.raises(aiohttp.WSServerHandshakeError) as refusal:
            await session.ws_connect(f"{address}/api/headsets/ann/ws", **options)
    return refusal.value.status


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:9"}, ADMITTED),
        ({"Host": "[::1]"}, ADMITTED),
        ({"Host": "localhost:9", "Origin": "http://localhost:9"}, ADMITTED),
        ({"Host": "127.0.0.1.invalid"}, 403),
        ({"Host": "site.invalid", "Origin": "http://site.invalid"}, 403),
        ({"Host": "["}, 403),
        ({"Host": ""}, 403),
        ({"Origin": "http://site.invalid"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "localhost:9", "Origin": "http://localhost:10"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
    ],
)
def test_another_site_can_neither_read_nor_command(headers, status):
    with console() as (address, run):
        assert ask(address, "GET", "/api/headsets/ann", headers=headers).status == status
        assert ask(address, "POST", "/api/headsets/ann/baseline", headers=headers).status == status
        assert run(handshake(address, headers=headers)) == status


def test_the_page_may_be_linked_to_but_not_framed():
    link = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
    with console() as (address, _):
        page = ask(address, "GET", "/", headers=link)
        frame = ask(address, "GET", "/", headers={**link, "Sec-Fetch-Dest": "iframe"})
        assert ask(address, "GET", "/static/../server.py").status == 404
    assert (page.status, frame.status) == (200, 403)
    assert "frame-ancestors 'none'" in page.headers["Content-Security-Policy"]
    assert "Access-Control-Allow-Origin" not in page.headers


def test_a_token_guards_all_data():
    with console(TOKEN) as (address, run):
        for path in ("/api/headsets", "/metrics"):
            assert ask(address, "GET", path).status == 401
            assert ask(address, "GET", path, headers={"Authorization": "Bearer é"}).status == 401
            assert ask(address, "GET", path, headers=BEARER).status == 200
        assert ask(address, "GET", "/healthz").json == {"status": "ok"}
        assert "headsets" in ask(address, "GET", "/healthz", headers=BEARER).json
        assert run(handshake(address, protocols=["cogmeter", f"bearer.{TOKEN}x"])) == 401
        assert run(handshake(address, protocols=["cogmeter", f"bearer.{TOKEN}"])) == ADMITTED


def test_every_route_is_guarded():
    app = web.Application()
    add_page_routes(app, "index.html")
    for add_routes in ROUTE_GROUPS:
        add_routes(app, {})
    routes = {(route.method, route.resource.canonical) for route in app.router.routes()}
    routes = {(method, pattern) for method, pattern in routes if method != "HEAD"}
    assert {"calibration", "stimuli", "ws", "signal"} <= {
        x for _, y in routes for x in y.split("/")
    }
    with console(TOKEN) as (address, _):
        for method, pattern in routes:
            path = re.sub(r"\{\w+\}", "app.js", pattern)
            for foreign in ({"Host": "site.invalid"}, {"Origin": "http://site.invalid"}):
                assert ask(address, method, path, headers=BEARER | foreign).status == 403, path
            is_open = path in ("/", "/static/app.js", "/healthz")
            assert ask(address, method, path).status == (200 if is_open else 401), path


def test_beyond_loopback_a_token_is_made_up_and_shown_once(monkeypatch, capsys, caplog):
    for module in (server, access):  # Tests open no outside port.
        monkeypatch.setattr(module, "is_loopback", lambda _: False)
    caplog.set_level(logging.DEBUG)
    with console(names=["lab.invalid"]) as (address, _):
        (token,) = re.findall(r"#token=(\S+)", capsys.readouterr().err)

        def status(host, given=token):
            headers = {"Host": host, "Authorization": f"Bearer {given}"}
            return ask(address, "GET", "/api/headsets", headers=headers).status

        assert status("192.0.2.1:8750") == status("lab.invalid") == 200
        assert status("site.invalid") == 403
        assert status("lab.invalid", given="") == 401
        with socket.create_connection((address.host, address.port)) as garbled:
            garbled.sendall(f"GET / HTTP/1.1\r\nAuthorization : Bearer {token}\r\n\r\n".encode())
            assert b" 400 " in garbled.recv(100)
    assert "no TLS" in caplog.text
    assert token not in caplog.text


def test_a_token_file_is_read_and_a_weak_token_refused(tmp_path):
    file = tmp_path / "token"
    with pytest.raises(UserError, match="Cannot read"):
        read_token(None, file)
    file.write_text(f"\ufeff{TOKEN}\r\n", "utf-8")
    assert read_token(None, file) == TOKEN
    with pytest.raises(UserError, match="Keep one"):
        read_token(TOKEN, file)
    with pytest.raises(UserError, match="16 to 256"):
        read_token("1234", None)
