"""What users install and deploy, away from the checkout and in an environment of its own."""

import asyncio
import json
import os
import shutil
import sys
import zipfile
from pathlib import Path

import aiomqtt
import psutil
import pytest

from cogmeter.people.history import History
from support.containers import CHECKOUT, Containers, heard, listen, publish, run
from support.home import rest_message
from support.lsl import own_session, simulated_recording
from support.processes import Child, cogmeter
from support.requirements import require
from support.rig import wait_for

ESTIMATE, COMMAND = "cogmeter/default/workload", "cogmeter/default/command"


@pytest.fixture
def containers(tmp_path):
    containers = Containers(tmp_path)
    with containers.start_broker() as broker:
        broker.until_logged(" running")
        yield containers


def test_the_broker_gives_each_user_only_their_own_part(containers):
    daemon, subscriber, hub = map(containers.login, ("cogmeter", "subscriber", "hub"))
    anonymous, mistaken = daemon[:4], [*daemon[:-1], hub[-1]]
    for login in (subscriber, hub, anonymous, mistaken):
        assert not publish(login, ESTIMATE, "forged")
    assert not publish(subscriber, COMMAND, "start_sitting")
    assert not publish(hub, f"{COMMAND}/reply", "forged")
    assert publish(hub, "homeassistant/status", "online")
    assert publish(daemon, "cogmeter/default/rest", "private")
    with listen(containers, "subscriber") as listener:
        # Retained messages come at once, so the second of these is behind every one of them.
        for count, payload in enumerate(("first", "second"), start=1):
            assert publish(daemon, ESTIMATE, payload)
            listener.until(lambda count=count: len(listener.out) >= count)
    assert listener.out == [f"{ESTIMATE} first", f"{ESTIMATE} second"]


def test_websockets_are_on_loopback_under_the_same_login_and_access_list(containers):
    port, marker = containers.ports["9001"], "cogmeter/default/marker"
    listeners = [x.laddr for x in psutil.net_connections("tcp") if x.status == "LISTEN"]
    assert [x.ip for x in listeners if x.port == port] == ["127.0.0.1"]
    for topic in ("cogmeter/default/rest", marker):
        assert publish(containers.login("cogmeter"), topic, "retained")

    async def first_topic(**login):
        async with aiomqtt.Client("127.0.0.1", port, transport="websockets", **login) as client:
            await client.subscribe("cogmeter/default/rest")
            await client.subscribe(marker)
            return str((await anext(client.messages)).topic)

    password = containers.login("subscriber")[-1]
    assert asyncio.run(first_topic(username="subscriber", password=password)) == marker
    with pytest.raises(aiomqtt.MqttError):
        asyncio.run(first_topic())


@pytest.mark.full
def test_a_sitting_outlasts_a_refused_user_and_then_a_killed_broker(tmp_path, monkeypatch):
    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path / "data"))
    history, containers = History(), Containers(tmp_path)
    sitting = history.add_sitting("Ann", rest_message("den"))
    port = containers.ports["1883"]

    def daemon(user):
        password = containers.project / "secrets" / user
        options = f"--id den --stream absent --http off --no-lsl-out --mqtt mqtt://127.0.0.1:{port}"
        return cogmeter(
            "run", *options.split(), "--mqtt-user", user, "--mqtt-password-file", password
        )

    def hub():
        login = {"MQTT_USER": "hub", "MQTT_PASSWORD": containers.login("hub")[-1]}
        example = (sys.executable, CHECKOUT / "examples" / "home_hub.py", tmp_path / "hub.sqlite3")
        return Child(*example, "127.0.0.1", port, env={**os.environ, **login})

    with containers.start_broker() as broker:
        broker.until_logged(" running")
        with hub() as first_visit:
            first_visit.until_logged("Waiting for sittings")
        with daemon("hub") as mistaken:
            mistaken.until_logged("did not send our status back")
            mistaken.until_logged("It is kept for the next connection")
        assert history.undelivered("den") == [sitting]
        with daemon("cogmeter") as corrected:
            wait_for(lambda: not history.undelivered("den"))
            broker.until_logged("Saving", times=broker.log.count("Saving") + 1)
        assert "did not send" not in corrected.log
    with containers.start_broker(), hub() as second_visit:
        second_visit.until(lambda: any("Ann: theta to alpha" in line for line in second_visit.out))


def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    require(shutil.which("systemd-analyze"), "systemd is not installed")
    unit = tmp_path / "cogmeter.service"
    text = (CHECKOUT / "systemd" / unit.name).read_text()
    unit.write_text(text.replace("/opt/cogmeter/bin", str(Path(sys.executable).parent)))
    with Child("systemd-analyze", "verify", unit) as check:
        assert check.finish() == 0, check.log
    assert unit.name not in check.log  # An unknown key is only a warning.

    (drop_ins := tmp_path / f"{unit.name}.d").mkdir()
    shutil.copy(CHECKOUT / "systemd" / "device.conf", drop_ins)
    with Child("systemd-analyze", "verify", unit) as check:
        assert check.finish() == 0, check.log
    assert unit.name not in check.log
    with Child("systemd-analyze", "security", "--offline=yes", "--json=short", unit) as check:
        assert check.finish() == 0, check.log
    is_restricted = {x["json_field"]: x["set"] for x in json.loads("".join(check.out))}
    assert not is_restricted["PrivateDevices"]
    assert not is_restricted["RestrictAddressFamilies_OTHER"]
    assert not is_restricted["RestrictAddressFamilies_AF_INET_INET6"]
    assert is_restricted["RestrictAddressFamilies_AF_PACKET"]


@pytest.mark.installs
@pytest.mark.timeout(900)
def test_the_image_serves_its_broker_and_a_git_url_runs_the_demo(containers, tmp_path):
    """One test, so that parallel workers do not each make an installation."""
    containers.build()
    check_wheel(*(containers.root / "src" / "dist").glob("*.whl"))
    shutil.rmtree(containers.root / "src")
    python = containers.root / "opt" / "cogmeter" / "bin" / "python"
    pip = (sys.executable, "-m", "pip", "--python", python)
    assert "torch" not in run(*pip, "freeze")
    assert containers.image["USER"].split(":")[0] not in ("0", "root")
    lsl = {"LSLAPICFG": own_session(tmp_path)["LSLAPICFG"]}
    check_service(containers, simulated_recording(tmp_path / "a_raw.fif", 30), lsl)

    require((CHECKOUT / ".git").exists(), "this is not a git checkout")
    run(*pip, "install", "--no-deps", "--force-reinstall", f"git+{CHECKOUT.as_uri()}")
    options = ("--mqtt", "embedded:0", "--http", "off")
    with containers.execute("cogmeter", "demo", *options, **lsl) as demo:
        demo.until(lambda: sum("load 0." in line for line in demo.out) >= 2)


def check_wheel(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    source = CHECKOUT / "service"
    static = (source / "cogmeter" / "console" / "static").rglob("*.*")
    assert {x.relative_to(source).as_posix() for x in (*static, *source.rglob("*.jinja"))} <= names
    assert {x.split("/")[0] for x in names if ".dist-info/" not in x} == {"cogmeter"}


def check_service(containers, recording, lsl):
    def health(**variables):
        with containers.execute(*containers.image["HEALTHCHECK"], **variables) as check:
            return check.finish()

    def estimates(listener):
        return [x for x in map(json.loads, heard(listener, ESTIMATE)) if x["state"] == "ok"]

    switches = {"COGMETER_HOME_ASSISTANT": "true", "COGMETER_SHARE_HISTORY": "true"}
    assert health() == 1
    with (
        Child(sys.executable, "-m", "cogmeter", "replay", recording, "--loop", env=lsl),
        listen(containers, "subscriber") as subscriber,
        listen(containers, "hub") as hub,
        containers.start_daemon(**switches, **lsl) as daemon,
    ):
        daemon.until_logged("Publishing cogmeter/default/#")
        subscriber.until(lambda: estimates(subscriber))
        assert health() == 0
        hub.until(lambda: any(line.startswith("homeassistant/device/") for line in hub.out))

        forged = json.dumps({"state": "ok", "model": "forged"})
        assert not publish(containers.login("subscriber"), ESTIMATE, forged)
        assert publish(containers.login("hub"), COMMAND, "cancel_sitting")
        hub.until(lambda: heard(hub, f"{COMMAND}/reply"))
        assert {x["model"] for x in estimates(hub)} == {"workload"}

        with containers.start_daemon("hub") as service:
            service.until_logged("The copy of default is up to date")
            assert health(COGMETER_HTTP=containers.moved("127.0.0.1:8751")) == 0

        daemon.process.terminate()
        assert daemon.finish() == 0, daemon.log
        subscriber.until(lambda: heard(subscriber, "cogmeter/default/status")[-1] == "offline")
