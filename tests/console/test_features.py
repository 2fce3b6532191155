"""The feature stream of a live daemon, as LSL, MQTT, a recording and the page give it."""

import re
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

import cogmeter
from cogmeter.scoring.feature_options import feature_options
from cogmeter.sinks.lsl_features import FeatureOutlet
from support.browser import assert_fits_a_phone, chromium, open_page  # noqa: F401
from support.console import ask, running_console, sending
from support.lsl import open_inlet, unique_name, until
from support.mosquitto import Mosquitto, Subscriber
from support.rig import Amplifier, wait_for

# ruff: noqa: F811


def test_one_electrode_reaches_lsl_and_mqtt(tmp_path):
    name = unique_name()
    amplifier = Amplifier(name, ("Oz",))
    with Mosquitto(tmp_path) as broker, Subscriber(broker.port) as subscriber:
        mqtt = f"mqtt://127.0.0.1:{broker.port}"
        with running_console(name, id=name, mqtt=mqtt, features=True) as console:
            inlet = open_inlet(f"cogmeter-{name}-features")
            info = inlet.info()
            assert (info.nominal_srate(), info.source_id()) == (4, info.name())
            wait_for(lambda: console.control.status().broker_connected)
            amplifier.send(6)
            with sending(amplifier):
                message = wait_for(lambda: subscriber.messages("features", state="ok"))[-1]
                sample = until(lambda: (x := inlet.pull_sample(1))[1] == message["t"] and x[0])
                assert (
                    "at least 4 electrodes" in console.until_estimate(state="poor_signal")["reason"]
                )
            values = dict(zip(info.get_channel_labels(), sample, strict=True))
            assert values["Oz_alpha"] == pytest.approx(message["power_uv2"]["alpha"][0])
            assert np.isnan(values["blinks_per_minute"])
            metrics = ask(console.daemon.http, "GET", "/metrics").text
            assert 'kind="features",state="ok"' in metrics
            assert "cogmeter_load{" not in metrics


def test_the_outlet_keeps_its_rate_and_follows_the_montage():
    name, options = unique_name(), feature_options(True, "alpha", None, ())
    outlet, source_ids = FeatureOutlet(name, options, 4), set()
    for start_s, electrode in ((100, "Oz"), (200, "Cz")):
        outlet.begin("eeg", cogmeter.SignalInfo((electrode,), 250))
        inlet = open_inlet(f"cogmeter-{name}-features")
        assert inlet.info().get_channel_labels()[:2] == [
            f"{electrode}_alpha",
            "frontal_theta_parietal_alpha",
        ]
        source_ids.add(inlet.info().source_id())
        for t, state in (
            (0, "ok"),
            (1.3, "no_signal"),
            (1.8, "no_signal"),
            (1.5, "ok"),
            (2.5, "ok"),
        ):
            fields = options.withheld([electrode], state, None)
            outlet.publish({"kind": "features", "t": start_s + t, **fields})
        stamps_s = [until(lambda inlet=inlet: inlet.pull_sample(1)[1]) for _ in range(11)]
        assert stamps_s == pytest.approx(start_s + np.arange(11) / 4)
        inlet.close_stream()
    assert len(source_ids) == 2


@pytest.mark.full
def test_the_page_and_the_recording_with_no_model(open_page, tmp_path):
    name = unique_name()
    amplifier = Amplifier(name)
    with running_console(name, models=["none"], features=True, record=tmp_path) as console:
        amplifier.send(14)
        with sending(amplifier):
            page = open_page(console.url)
            expect(page.locator(".now .word")).to_have_text("No model")
            expect(page.locator(".features .index")).to_have_count(3)
            expect(page.get_by_text("one on the forehead")).to_be_visible()
            expect(page.locator(".features .electrode.shaded")).to_have_count(8)
            page.get_by_label("Band on the scalp map").select_option("gamma")
            expect(page.get_by_role("img", name=re.compile(r"^Oz: \d\.\d+ µV²"))).to_be_visible()
            assert_fits_a_phone(page)
        expect(page.locator(".features .electrode.shaded")).to_have_count(0)
    (file,) = tmp_path.glob("*.xdf")
    assert {x["kind"] for x in cogmeter.score(file)} == {"features"}
    assert not cogmeter.open_recording(file).markers


@pytest.mark.full
def test_the_page_follows_a_restart_with_other_settings(open_page):
    name = unique_name()
    amplifier = Amplifier(name, ("Fz", "Cz", "Pz", "Oz"))
    network = Path(__file__).parents[1] / "stored" / "format-3" / "imported.cogmodel"
    with sending(amplifier):
        with running_console(name, features=True) as console:
            page, http = open_page(console.url), f"127.0.0.1:{console.daemon.http.port}"
            page.get_by_label("Band on the scalp map").select_option("theta")
        with running_console(name, http=http, feature_bands="mu=8-12,theta"):
            expect(page.locator(".features option")).to_have_count(2)
            expect(page.get_by_label("Band on the scalp map")).to_have_value("theta")
        with running_console(name, http=http, models=[str(network)]):
            expect(page.get_by_text("serves only to clean the signal")).to_be_visible()
            expect(page.locator(".features")).to_be_hidden()
