import pytest

from cogmeter.console.address import HttpAddress
from cogmeter.console.server import serve_console
from cogmeter.daemon.config import load_settings
from cogmeter.errors import UserError
from cogmeter.origins import AllowedOrigins, parse_origin
from support.console import ask, in_background

SITE, TOKEN = "http://localhost:5173", "a-token-of-ample-length"
PAGE = {"Origin": SITE, "Sec-Fetch-Site": "cross-site"}
BEARER = {"Authorization": f"Bearer {TOKEN}"}
PREFLIGHT = {"Access-Control-Request-Method": "DELETE"}


@pytest.fixture(scope="module")
def address():
    console = serve_console(HttpAddress("127.0.0.1", 0), {}, TOKEN, origins=[SITE])
    with in_background(console) as (in_use, _):
        yield in_use


@pytest.mark.parametrize(
    ("typed", "sent"),
    [
        (" HTTP://LocalHost:5173/ ", SITE),
        ("http://lab.invalid:80", "http://lab.invalid"),
        ("https://lab.invalid:443/", "https://lab.invalid"),
        ("https://lab.invalid:80", "https://lab.invalid:80"),
        ("http://[0:0::1]:3000", "http://[::1]:3000"),
        ("http://BÜRO.invalid", "http://xn--bro-hoa.invalid"),
    ],
)
def test_an_origin_is_spelt_as_browsers_send_it(typed, sent):
    assert parse_origin(typed) == sent


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("*", "wildcard"),
        ("https://*.lab.invalid", "wildcard"),
        ("null", "opened as a file"),
        ("file:///page.html", "opened as a file"),
        ("localhost:5173", "does not start with http"),
        ("", "does not start with http"),
        (f"{SITE}/app", f"has a path.*--allow-origin {SITE}$"),
        ("http://ann:secret@localhost:5173", "login"),
        ("http://", "host or port"),
        ("http://localhost:99999", "host or port"),
        ("http://a.invalid,b.invalid", "host or port"),
    ],
)
def test_a_bad_origin_gets_its_cause_and_a_remedy(typed, cause):
    with pytest.raises(UserError, match=cause) as refusal:
        load_settings(allow_origins=[typed])
    assert "--allow-origin http://" in str(refusal.value)
    assert "secret" not in str(refusal.value)


def test_origins_come_from_a_file_or_the_environment(tmp_path, monkeypatch):
    file = tmp_path / "station.toml"
    file.write_text(f'allow_origins = ["{SITE}/"]')
    assert load_settings(file).allow_origins == (SITE,)
    monkeypatch.setenv("COGMETER_ALLOW_ORIGINS", "http://a.invalid:80, https://b.invalid")
    assert load_settings(file).allow_origins == ("http://a.invalid", "https://b.invalid")


def test_a_preflight_needs_no_token(address):
    private = {"Access-Control-Request-Private-Network": "true"}
    answer = ask(address, "OPTIONS", "/api/learnt", headers=PAGE | PREFLIGHT | private)
    assert (answer.status, answer.headers["Access-Control-Allow-Origin"]) == (204, SITE)
    assert "DELETE" in answer.headers["Access-Control-Allow-Methods"]
    assert "Authorization" in answer.headers["Access-Control-Allow-Headers"]
    assert answer.headers["Access-Control-Allow-Private-Network"] == "true"
    assert ask(address, "GET", "/api/headsets", headers=PAGE | PREFLIGHT).status == 401


@pytest.mark.parametrize(
    ("path", "headers", "status"),
    [
        ("/api/headsets", BEARER, 200),
        ("/api/learnt/export", BEARER, 400),
        ("/api/headsets", {}, 401),
        ("/api/headsets", BEARER | {"Host": "site.invalid"}, 403),
        ("/api/headsets/ann", BEARER, 404),
        ("/no/such/route", BEARER, 404),
        ("/api/headsets/ann/baseline", BEARER, 405),
    ],
)
def test_an_allowed_page_can_read_errors_too(address, path, headers, status):
    answer = ask(address, "GET", path, headers=PAGE | headers)
    assert (answer.status, answer.headers["Access-Control-Allow-Origin"]) == (status, SITE)
    assert answer.headers["Vary"] == "Origin"


@pytest.mark.parametrize(
    "origin", ["http://localhost:5174", "https://localhost:5173", "http://127.0.0.1:5173", "null"]
)
def test_any_other_origin_is_refused_with_the_options_name(address, origin):
    for method in ("OPTIONS", "GET"):
        headers = {"Origin": origin} | BEARER | PREFLIGHT
        answer = ask(address, method, "/api/headsets", headers=headers)
        assert (answer.status, answer.headers["Vary"]) == (403, "Origin")
        assert "--allow-origin" in answer.json["error"]
        assert not [name for name in answer.headers if name.startswith("Access-Control")]


def test_refusals_cannot_flood_the_log(caplog):
    origins = AllowedOrigins()
    for number in range(100):
        assert origins.refusal(f"http://{number // 2}.invalid", "localhost")
    assert len(caplog.messages) == len(set(caplog.messages)) == 20
