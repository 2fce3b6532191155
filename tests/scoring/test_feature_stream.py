import csv
import io
import json
from importlib.resources import files

import jsonschema
import numpy as np
import pytest
from scipy.signal import find_peaks
from typer.testing import CliRunner

from cogmeter import Pipeline, SignalInfo, UserError
from cogmeter.cli.main import app
from cogmeter.daemon.config import load_settings
from cogmeter.daemon.headset import build_pipeline
from cogmeter.scoring.feature_options import parse_bands
from support.signals import EIGHT, of_kind, shipped, simulate, write_edf

SCHEMA = json.loads(files("cogmeter.scoring").joinpath("message.schema.json").read_text("utf-8"))
FOUR = ("Fz", "Cz", "Pz", "Oz")


def features(samples_uv, channels=EIGHT, rate_hz=250, step=None, **options):
    pipeline = Pipeline([], features=True, **options)
    pipeline.begin(SignalInfo(channels, rate_hz))
    times_s, step = np.arange(len(samples_uv)) / rate_hz, step or len(samples_uv)
    chunks = [
        (samples_uv[x : x + step], times_s[x : x + step]) for x in range(0, len(times_s), step)
    ]
    return of_kind(pipeline.play(chunks), "features")


def tones(seconds, rate_hz=250):
    """Theta is 50 µV² at Fz and 8 elsewhere, alpha 200 at Pz and 18 elsewhere, and beta 2."""
    phases = 2 * np.pi * np.arange(seconds * rate_hz)[:, None] / rate_hz
    theta, alpha = [10, 4, 4, 4] * np.sin(6 * phases), [6, 6, 20, 6] * np.sin(10 * phases)
    return theta + alpha + 2 * np.sin(20 * phases) + 500


def test_power_and_indices_of_known_tones():
    last = features(tones(7), FOUR, feature_extras="wsst,covariance")[-1]
    jsonschema.validate(last, SCHEMA)
    assert last["power_uv2"]["theta"] == pytest.approx([50, 8, 8, 8], rel=0.01)
    assert last["wsst_power_uv2"]["alpha"] == pytest.approx([18, 18, 200, 18], rel=0.1)
    assert last["wsst_power_uv2"]["delta"] == [None] * 4
    assert last["covariance_uv2"]["alpha"][2] == pytest.approx([60, 60, 200, 60], rel=0.01)
    expected = {"frontal_theta_parietal_alpha": 0.25, "engagement": 2 / 82, "fatigue": 41}
    assert last["indices"].pop("blinks_per_minute") is None
    assert last["indices"] == pytest.approx(expected, rel=0.01)


def test_power_is_scipys_on_a_real_recording(shared_data):
    from band_power import ratios

    for found in ratios(shared_data / "arithmetic" / "s00-task.edf", 40):
        assert found == pytest.approx(1, abs=0.1)


def test_bands_can_be_set_and_those_beyond_the_source_are_null(caplog):
    options = {"feature_bands": "mu=9-11,gamma", "feature_window_seconds": 1}
    first, *_, last = features(tones(3, 80), FOUR, 80, **options)
    assert first["t"] < 1.5
    assert (last["window_s"], last["bands_hz"]) == (1, {"mu": [9, 11], "gamma": [30, 45]})
    assert last["power_uv2"]["gamma"] == [None] * 4
    assert last["indices"]["fatigue"] == pytest.approx(41, rel=0.02)
    assert "null: gamma" in caplog.text


def test_a_bad_electrode_is_null_and_a_bad_headset_is_withheld():
    samples_uv = tones(18)
    samples_uv[5 * 250 :, 0] = 500
    samples_uv[9 * 250 :, 1] = 500
    samples_uv[15 * 250 :] = 500
    messages = features(samples_uv, FOUR)
    one, two, every = (of_kind(messages, "features", t)[0] for t in (8.5, 14.5, 17))
    assert one["power_uv2"]["theta"] == [None, *[pytest.approx(8, rel=0.01)] * 3]
    assert one["indices"]["frontal_theta_parietal_alpha"] is None
    assert two["power_uv2"]["theta"] == [None, None, *[pytest.approx(8, rel=0.01)] * 2]
    assert (every["state"], every["power_uv2"], every["indices"]) == ("poor_signal", None, None)
    assert "flat" in every["reason"]
    (absent,) = of_kind(Pipeline([], features=True).no_signal(1, "Gone."), "features")
    for message in (one, every, absent):
        jsonschema.validate(json.loads(json.dumps(message, allow_nan=False)), SCHEMA)


def test_chunks_do_not_matter_and_features_keep_step_with_workload():
    samples_uv = simulate(12, blinks_per_minute=30)
    assert features(samples_uv) == features(samples_uv, step=37)
    pipeline = Pipeline([shipped()], features=True, estimates_per_second=2)
    pipeline.begin(SignalInfo(EIGHT, 250))
    messages = pipeline.push(samples_uv, np.arange(len(samples_uv)) / 250)
    assert [x["t"] for x in of_kind(messages)] == [x["t"] for x in of_kind(messages, "features")]


@pytest.mark.parametrize("polarity", [1, -1])
def test_blinks_are_counted(polarity):
    samples_uv = simulate(59, blinks_per_minute=20)
    peaks, _ = find_peaks((samples_uv - simulate(59))[:, 0], height=40, distance=60)
    assert len(peaks) > 10
    last = features(polarity * samples_uv)[-1]
    assert last["indices"]["blinks_per_minute"] == pytest.approx(len(peaks), abs=1.5)


def test_blinks_are_null_far_from_the_eyes():
    back = ("Fz", "Pz", "O1", "O2")
    last = features(simulate(12, back, blinks_per_minute=20), back)[-1]
    assert (last["state"], last["indices"]["blinks_per_minute"]) == ("ok", None)


def test_one_electrode_is_enough_for_the_command(tmp_path):
    file = str(write_edf(tmp_path / "one.edf", simulate(6, ("Oz",)), ("Oz",)))

    def score(*options):
        return CliRunner().invoke(app, ["score", file, *options], catch_exceptions=False).stdout

    messages = [json.loads(line) for line in score("--features").splitlines()]
    assert of_kind(messages, "features")[-1]["power_uv2"]["alpha"][0] > 1
    assert "at least 4 electrodes" in of_kind(messages)[-1]["reason"]
    for options in ((), ("--model", "none")):
        *_, row = csv.DictReader(io.StringIO(score("--features", "--format", "csv", *options)))
        assert (row["features_state"], row["load"]) == ("ok", "")
        assert float(row["Oz_alpha"]) == of_kind(messages, "features")[-1]["power_uv2"]["alpha"][0]


def test_file_environment_and_options_agree(tmp_path, monkeypatch):
    (file := tmp_path / "a.toml").write_text(
        'models = ["none"]\nfeature_bands = { theta = [4, 8], mu = [8, 12.5] }\n'
        'feature_extras = ["wsst"]\nfeature_window_seconds = 2'
    )
    text = {"feature_bands": "theta,mu=8-12.5", "feature_extras": "wsst", "models": "none"}
    text |= {"feature_window_seconds": "2", "features": "true"}
    settings = [load_settings(file), load_settings(**text)]
    for key, value in text.items():
        monkeypatch.setenv(f"COGMETER_{key.upper()}", value)
    for each in (*settings, load_settings()):
        found = build_pipeline(each.defaults).options.features
        assert found.bands_hz == {"theta": (4, 8), "mu": (8, 12.5)}
        assert (found.window_s, found.extras) == (2, ("wsst",))
    with pytest.raises(UserError, match="Add --features"):
        build_pipeline(load_settings(features=False).defaults)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ({"feature_bands": "mu"}, "NAME=LOW-HIGH"),
        ({"feature_bands": "low-alpha=8-10"}, "only letters"),
        ({"feature_bands": "mu=12-8"}, "from low to high"),
        ({"feature_bands": "theta,theta=3-7"}, "two bands"),
        ({"feature_extras": "entropy"}, "wsst or covariance"),
        ({"feature_window_seconds": float("nan")}, "window"),
    ],
)
def test_a_wrong_setting_is_explained(setting, cause):
    with pytest.raises(UserError, match=cause):
        Pipeline([], **setting)
    with pytest.raises(UserError, match=cause):
        load_settings(**setting)


def test_bands_are_read_as_people_write_them():
    wanted = {"delta": (0.5, 4), "theta": (4, 8), "SMR": (12, 15)}
    assert parse_bands("Delta = .5-4, Theta, SMR=12-15") == wanted
    assert parse_bands({"Alpha": np.array([7.5, 12])}) == {"alpha": (7.5, 12)}
