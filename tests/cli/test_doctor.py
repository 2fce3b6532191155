"""`cogmeter doctor`. Every private text that is planted here holds `zq`, and no output may."""

import asyncio
import re
import shutil
import socket
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from typer.testing import CliRunner

from cogmeter.cli.main import app
from cogmeter.daemon.doctor import network, runner, software, storage, streams
from cogmeter.daemon.doctor.check import Setup
from cogmeter.daemon.doctor.redaction import private_texts, redact
from cogmeter.daemon.doctor.worker import CHECKS, run_check
from cogmeter.daemon.service import Daemon
from cogmeter.daemon.settings import Settings
from cogmeter.people.history import History
from cogmeter.process.liblsl import load_pylsl
from cogmeter.sources.lsl.discovery import describe, from_resolved
from cogmeter.sources.lsl.marker_choice import choose_marker_stream, choose_second_stream
from support.lsl import outlet, own_session, unique_name
from support.mosquitto import Mosquitto
from support.processes import PATIENCE_S, free_port


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    folder = tmp_path / "Łucja zq O'Zq"
    folder.mkdir()
    monkeypatch.setenv("COGMETER_DATA_DIR", str(folder / "data"))
    return folder


def shown(lines):
    text = "\n".join(f"{line.status} {line.text}" for line in lines)
    assert "zq" not in text.lower()
    assert text.isascii()
    return text


def said(check, **options):
    return shown(run_check(check, Setup({key: str(value) for key, value in options.items()})))


def resolved(sender):
    name = sender.get_info().name()
    (handle,) = load_pylsl().resolve_byprop("name", name, timeout=PATIENCE_S)
    return describe(from_resolved(handle))


@contextmanager
def web_server():
    class Quiet(BaseHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def handle(self):
            self.request.recv(4096)
            self.wfile.write(b'HTTP/1.0 200 OK\r\n\r\n{"status": "ok"}')

    with HTTPServer(("127.0.0.1", 0), Quiet) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


def test_the_command_reports_a_library_that_crashes_and_checks_the_rest(home):
    (home / "onnxruntime.py").write_text("import os; print(__file__); os._exit(77)")
    config = home / "zq.toml"
    config.write_text('person = "Ann Zq"\nid = "zq"\nhttp = "off"\nrecord = "zq"')
    env = own_session(home.parent) | {"PYTHONPATH": str(home), "COGMETER_MQTT_WEBSOCKET": "off"}
    port, before = free_port(), set(home.iterdir())
    arguments = ["doctor", "--config", str(config), "--mqtt", f"embedded:{port}"]
    result = CliRunner(charset="cp1252").invoke(app, arguments, env=env)

    assert result.exit_code == 1, result.output
    rows = [(x[:5].strip(), x[6:21].strip()) for x in result.output.splitlines()[:-2]]
    assert {topic for _, topic in rows} == {"Versions"}.union(*CHECKS.values())
    not_ok = [row for row in rows if row[0] != "ok"]
    assert not_ok == [("FAIL", "ONNX Runtime"), ("FAIL", "Models"), ("note", "Streams")]
    for fact in ("crashed, with status 77", f"port {port}", "The console is off", "recordings"):
        assert fact in result.output
    assert "zq" not in result.output.lower()
    assert socket.gethostname() not in result.output.split()
    assert {x.name for x in set(home.iterdir()) - before} <= {"__pycache__"}


def test_advice_is_not_a_failure(monkeypatch):
    lines = [("Streams", line) for line in streams.assess_streams([], Settings())]
    monkeypatch.setattr(runner, "run_checks", lambda _: lines)
    result = CliRunner().invoke(app, ["doctor"])
    assert (result.exit_code, result.output[:4]) == (0, "note")


def test_a_check_that_hangs_leaves_the_lines_of_the_others(monkeypatch):
    script = (
        'import sys, time; print(\'["liblsl", [["ok", "Loads."]]]\', flush=True);'
        "print(file=sys.stderr, flush=True); time.sleep(600)"
    )
    monkeypatch.setattr(runner, "TIMEOUT_S", 0.05)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-Sc", script], **pipes) as process:
        process.stderr.readline()
        lines = [line for _, line in runner._collect(process, "lsl", {})]
    assert [line.status for line in lines] == ["ok", "FAIL", "FAIL"]
    assert "did not finish" in lines[1].text


def test_an_unforeseen_error_or_a_missing_library_is_a_line(monkeypatch):
    assert "FAIL The check stopped with KeyError" in said(lambda _: {}["zq"])
    assert "No module named 'absent_library'" in said(lambda _: __import__("absent_library"))
    monkeypatch.setattr(streams, "load_pylsl", load_pylsl.__wrapped__)
    monkeypatch.setenv("LSLAPICFG", "Ann zq.cfg")
    assert said(streams.check_liblsl).startswith("FAIL LSLAPICFG names <hidden>, which is not")
    assert said(streams.check_round_trip).startswith("skip")


def test_the_shipped_model_scores_and_a_configured_one_must_load(home):
    assert said(software.check_onnx_runtime).startswith("ok")
    assert said(software.check_models, models="rest,workload").endswith("rest, workload.")
    (home / "zq.cogmodel").write_text("zq")
    assert "is not a usable model" in said(software.check_models, models=home / "zq.cogmodel")
    assert "FAIL unknown model" in said(software.check_models, models="Ann O'Zq")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "Cannot read the configuration file <hidden>: No such file"),
        ("mqtt_password = zq", "line 1 (mqtt_password): Invalid value. Put text in quotes"),
        ("[labels]\nzq = high", "not valid TOML at line 2"),
        ("[zq]\n[zq]", "not valid TOML at line 2"),
        ('"Ann O\'Zq" = 1', "Unknown setting <hidden>"),
        ("mqtt_pasword = 'zq'", "Did you mean 'mqtt_password'?"),
        ("format = 'zq'", "reads format = 1"),
        ("id = 'Ann zq'", "The setting 'id'"),
        ("http = 'zq.example'", "Write HOST:PORT"),
        ("mqtt = 'mqtt://zq:z/zq@zq'", "Write mqtt://HOST[:PORT], mqtts://HOST[:PORT] for TLS"),
        ("allow_origins = 'https://zq.example/zq'", "--allow-origin https://<host>"),
        ("labels = 'Ann zq=zq'", "Give low, medium, high"),
        ("device = 'zq'\nstream = \"O'Zq's \\\"zq\\\" zq\"", "Leave one out"),
        ("[[headsets]]\nstream = 'zq a'\n[[headsets]]\nstream = 'zq a'", "Give each its own"),
        ("http_token_file = 'a zq\\b zq.txt'", "Cannot read the token file <hidden>: No such"),
        ("http_token = 'zq'", "must be 16 to 256 letters"),
        ("profile = 'zq'", "There is no device profile"),
        ("profile = 'a zq.toml'", "The device profile <hidden> is wrong"),
        ("montage = 'Fz,zq'", "is not a standard electrode name"),
    ],
)
def test_a_broken_configuration_gives_its_cause_and_nothing_private(home, content, cause):
    (home / "a zq.toml").write_text("format = 1\n[caps]\nzq = 3")
    if content:
        (home / "zq.toml").write_text(content)
    text = said(software.check_configuration, config=home / "zq.toml")
    assert text.startswith("FAIL")
    assert cause in text


def test_what_needs_a_broken_configuration_is_skipped(monkeypatch):
    monkeypatch.setenv("COGMETER_ZQ", "zq")
    assert "in the environment" in said(software.check_configuration)
    assert said(network.check_console_port, http="off").startswith("skip")
    assert said(storage.check_folders).startswith("ok")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (r"Cannot read C:\Users\Ann van Zq\ca.pem: denied.", "Cannot read <hidden>: denied."),
        (r"Cannot read \\zq\share\x.pem.", "Cannot read <hidden>."),
        ("(The cause: /home/zq/lib.so: no file)", "(The cause: <hidden>: no file)"),
        ("at wss://zq.example:443/zq is", "at wss://<host>:443/<path> is"),
        ("at mqtt://[2001:db8::1]:1883.", "at mqtt://<host>:1883."),
        ("is not valid for 'zq.local'.", "is not valid for <hidden>."),
        ("at mqtt://127.0.0.1:1883 read <prefix>/<id>/#, the broker's log", None),
        ("from https://aka.ms/vs/17/release/vc_redist.x64.exe (see docs/security.md)", None),
    ],
)
def test_paths_and_hosts_are_hidden_and_remedies_stay(text, expected, monkeypatch):
    monkeypatch.setenv("USERPROFILE", r"C:\Users\Ann van Zq")
    assert redact(text, private_texts({})) == (expected or text)


def test_streams_are_judged_without_names_and_the_probe_is_passed_over():
    senders = [
        outlet(unique_name("zq"), source_id="zq"),
        outlet(unique_name("zq"), ["zq1", "zq2", "zq3"]),
        outlet(unique_name("zq"), ["Fp1-F7", "F7-T7", "T7-P7"]),
        outlet(unique_name("zq"), ["zq"], stream_type="zq", channel_format="string", rate_hz=0),
        streams.open_probe(),
    ]
    good, bare, bipolar, text, probe = map(resolved, senders)

    def judged(found, **settings):
        return shown(streams.assess_streams(found, Settings(**settings)))

    assert re.fullmatch(r"ok .* with 4 electrodes.\nok .* is not EEG.", judged([text, good]))
    assert "--montage" in judged([bare])
    assert judged([bare], montage="Fz,Cz,Pz").startswith("ok")
    assert judged([bipolar]).startswith("FAIL")
    assert "There are 2 EEG streams" in judged([good, bipolar])
    assert "FAIL" not in judged([good, bipolar], stream=good.name)
    assert "not visible: 1 of 1" in judged([good], stream="zq2")
    assert not any(sender.have_consumers() for sender in senders)

    assert probe.is_our_output
    assert not probe.is_eeg
    assert choose_marker_stream([good, probe], None, good).stream is None
    assert choose_second_stream([good, probe], None, good).stream is None


def test_a_running_daemon_is_recognised_and_stays_connected():
    async def scenario():
        port = free_port()
        settings = Settings(
            id="zq",
            stream=unique_name(),
            mqtt="embedded:0",
            mqtt_websocket=port,
            http="127.0.0.1:0",
            lsl_out=False,
        )
        async with Daemon(settings) as daemon:
            options = {"id": "zq", "mqtt": f"embedded:{daemon.broker.port}", "mqtt_websocket": port}
            options["http"] = f"127.0.0.1:{daemon.http.port}"
            checks = network.check_console_port, network.check_websocket_port, network.check_mqtt
            texts = await asyncio.gather(*(asyncio.to_thread(said, x, **options) for x in checks))
            assert daemon.status()[0].broker_connected
            return texts

    console, websocket, broker = asyncio.run(scenario())
    assert re.match("ok .* held by a running cogmeter", console)
    assert re.match("ok .* held by a running cogmeter", websocket)
    assert re.fullmatch("ok A broker already listens.*\nok .*\nok .* published and read.", broker)


def test_a_port_that_is_held_names_its_holder_and_another_port_passes(tmp_path):
    with web_server() as port:
        text = said(network.check_console_port, http=f"127.0.0.1:{port}")
        assert text.startswith(f"FAIL Port {port} is held by another program")
        text = said(network.check_websocket_port, mqtt="embedded:0", mqtt_websocket=port)
        assert text.startswith("note")
    assert said(network.check_console_port, http=f"127.0.0.1:{port}").endswith("is free.")
    with Mosquitto(tmp_path, allow_anonymous=False) as broker:
        assert network.port_state("127.0.0.1", broker.port) == "broker"
        text = said(network.check_mqtt, mqtt=f"embedded:{broker.port}")
        assert re.search("FAIL .*no login was given", text)
        text = said(network.check_mqtt, mqtt=f"mqtt://zq:zq@127.0.0.1:{broker.port}", id="zq")
        assert re.match("FAIL .*user and password", text)
    text = said(network.check_mqtt, mqtt=broker.url, mqtt_user="zq", mqtt_password_file="a zq")
    assert text.startswith("FAIL Cannot read <hidden>: No such file")


def test_a_data_folder_that_is_blocked_or_full_fails(home, monkeypatch):
    (home / "data").write_text("")
    assert re.match("FAIL .* cannot be written to", said(storage.check_folders))
    monkeypatch.setenv("COGMETER_DATA_DIR", str(home))
    assert said(storage.check_folders).startswith("ok")
    assert [x.name for x in home.iterdir()] == ["data"]
    usage = shutil.disk_usage(home)._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert re.match("FAIL .* only 1 MB free", said(storage.check_folders))


def test_the_history_is_only_read_and_shows_a_clock_that_went_back(monkeypatch):
    history = History()
    history.add_sitting("Ann Zq", {"id": "zq", "time": "2040-01-02T00:00:00Z", "state": "ok"})
    history.path.chmod(0o644)
    before = history.path.read_bytes(), history.path.stat().st_mode
    assert said(storage.check_history).startswith("ok It opens")
    assert (history.path.read_bytes(), history.path.stat().st_mode) == before

    for now_s, expected in ((0, "FAIL"), (2_208_988_800, "note .* 24 h before"), (2.3e9, "ok")):
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda now_s=now_s: now_s)
            assert re.match(expected, said(storage.check_clock))

    with closing(sqlite3.connect(history.path)) as db:
        db.execute("PRAGMA user_version = 99")
    assert re.match("FAIL .* version 99", said(storage.check_history))
    history.path.write_text("zq" * 100)
    assert re.match("FAIL .* damaged .* move it away", said(storage.check_history))
    history.path.rename(history.path.with_suffix(".old"))
    assert said(storage.check_history).startswith("ok")


def test_a_write_that_was_cut_short_is_advice_whose_remedy_works(home):
    source, history = History(home / "source"), History()
    source.add_sitting("Ann", {"id": "a", "time": "2026-01-02T00:00:00Z", "state": "ok"})
    history.path.parent.mkdir()
    with closing(sqlite3.connect(source.path)) as db:
        db.execute("PRAGMA cache_size = 1")  # So that the file changes before the commit.
        db.execute("INSERT INTO people VALUES ('b', zeroblob(500000))")
        for suffix in ("", "-journal"):
            shutil.copy(f"{source.path}{suffix}", f"{history.path}{suffix}")
    assert re.match("note .*`cogmeter history list`", said(storage.check_history))
    assert CliRunner().invoke(app, ["history", "list"]).exit_code == 0
    assert said(storage.check_history).startswith("ok")
