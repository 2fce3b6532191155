"""The hub of docker/, and the access list that keeps each home to itself, on real Mosquitto."""

import os
import re
import sys

import pytest
import trustme

from cogmeter.hub.copies import Copy
from support.containers import Containers, heard, listen, publish, run
from support.hub import contents, history_of
from support.processes import Child, cogmeter

SHARED = ("history/index", "history/part", "status", "rest", "command/reply")


@pytest.fixture
def containers(tmp_path):
    containers = Containers(tmp_path)
    run(containers.project / "make-secrets.sh", "--homes", "elm", "oak")
    return containers


def test_a_home_has_only_its_own_topics(containers):
    elm, oak, hub = map(containers.login, ("elm", "oak", "hub"))
    with containers.start_broker() as broker:
        broker.until_logged(" running")
        for topic in (*SHARED, "history/request", "command"):
            assert not publish(elm, f"cogmeter/oak/{topic}", "forged")
        assert not publish(elm, "cogmeter/elm2/history/index", "another home")
        assert not publish(elm, "homeassistant/device/oak/config", "forged")
        assert all(publish(oak, f"cogmeter/oak/{topic}", "private") for topic in SHARED)
        assert publish(hub, "cogmeter/oak/history/request", "index")
        assert not publish(hub, "cogmeter/oak/history/part", "forged")
        for user in ("hub", "subscriber"):
            assert not publish(containers.login(user), f"cogmeter/{user}/history/index", "a home")

        for user in ("elm", "subscriber"):
            assert publish(elm, "cogmeter/elm/workload", "first")
            with listen(containers, user) as listener:
                # Retained messages come at once, so the second is behind every one of them.
                listener.until(lambda: heard(listener, "cogmeter/elm/workload"))
                assert publish(elm, "cogmeter/elm/workload", "second")
                listener.until(lambda: "second" in heard(listener, "cogmeter/elm/workload"))
            others = [x for x in listener.out if not x.startswith("cogmeter/elm/")]
            assert others == ([] if user == "elm" else ["cogmeter/oak/status private"])


@pytest.mark.parametrize("home", ["cogmeter", "hub", "../elm", "a b", "elm+", "", "-elm"])
def test_a_home_cannot_be_given_a_bad_id_or_another_users_name(containers, home):
    with Child(containers.project / "make-secrets.sh", "--homes", "ash", home) as script:
        assert script.finish() == 2
    assert f"'{home}'" in script.log
    assert {x.name for x in (containers.project / "secrets/homes").iterdir()} == {"elm", "oak"}


@pytest.mark.full
def test_a_home_reaches_the_composed_hub_over_tls(containers, tmp_path):
    authority, secrets = trustme.CA(), containers.project / "secrets"
    issued = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    issued.cert_chain_pems[0].write_to_path(secrets / "tls/broker.pem")
    issued.private_key_pem.write_to_path(secrets / "tls/broker.key")
    config = containers.project / "mosquitto/mosquitto.conf"
    text = re.sub(r"(?m)^#(?=\w)", "", config.read_text())
    assert "listener 8883\n" in text
    config.write_text(text.replace("listener 8883\n", "listener 8883 127.0.0.1\n"))

    history = history_of(tmp_path, "elm")
    options = (
        f"--id elm --share-history --stream absent --http off --no-lsl-out --mqtt-user elm "
        f"--mqtt mqtts://127.0.0.1:{containers.ports['8883']}"
    ).split()
    options += ["--mqtt-ca", tmp_path / "ca.pem", "--mqtt-password-file", secrets / "homes/elm"]
    at_home = {**os.environ, "COGMETER_DATA_DIR": str(history.path.parent)}
    arguments, variables = containers.prepare("hub", "10001:10001")
    with (
        containers.start_broker(),
        cogmeter(*arguments, env=os.environ | variables) as hub,
        cogmeter("run", *options, env=at_home),
    ):
        hub.until_logged("The copy of elm is up to date")
        assert contents(Copy("elm").history) == contents(history)
        hub.until_logged(variables["COGMETER_HTTP"])
        script = containers.project / "healthcheck.py"
        assert '"ok"' in run(sys.executable, script, env=os.environ | variables)
