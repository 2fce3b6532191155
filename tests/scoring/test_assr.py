import json
from importlib.resources import files

import jsonschema
import numpy as np
import pytest

from cogmeter import Pipeline, load_model
from cogmeter.daemon.config import load_settings
from cogmeter.eeg import Chunk, Marker, SignalInfo
from cogmeter.errors import UserError
from cogmeter.features.trials import Group
from cogmeter.models.card import card
from cogmeter.scoring.assr import MOST_TEXTS, AssrScorer
from cogmeter.scoring.scorer import ScoringOptions
from cogmeter.scoring.stimuli import frequency_of
from support.signals import EIGHT, of_kind, simulate

FOUR = ("Fz", "Cz", "C3", "C4")
SCHEMA = json.loads((files("cogmeter.scoring") / "message.schema.json").read_text())


def listen(model, texts, tone_hz=40, tone_uv=3.0, jitter_s=0.0, interval_s=0.613):
    """Half a second of tone at Cz after each marker."""
    markers = [Marker(2 + index * interval_s, text) for index, text in enumerate(texts)]
    samples_uv = simulate(round(markers[-1].time_s) + 5, FOUR)
    times_s, rng = np.arange(len(samples_uv)) / 250, np.random.default_rng(0)
    for marker in markers:
        since_s = times_s - marker.time_s - jitter_s * rng.normal()
        during = (since_s >= 0) & (since_s < 0.5)
        samples_uv[during, 1] += tone_uv * np.sin(2 * np.pi * tone_hz * since_s[during])
    pipeline = Pipeline([load_model(model)])
    pipeline.begin(SignalInfo(FOUR, 250))
    messages = of_kind(pipeline.play([Chunk(samples_uv, times_s)], markers), "assr")
    for message in messages:
        jsonschema.validate(json.loads(json.dumps(message, allow_nan=False)), SCHEMA)
    return messages


def frequencies(message):
    return [entry["frequency_hz"] for entry in message["frequencies"]]


def test_a_locked_response_is_found_without_a_trained_model():
    first, last = listen("assr:40,30@0.5", ["click"] * 24)
    assert (first["trials"], last["trials"], first["event"]) == (15, 9, "click")
    assert first["probabilities"] is first["warning"] is None
    control, response = first["frequencies"]
    assert (response["frequency_hz"], response["electrode"]) == (40, "Cz")
    assert response["amplitude_uv"] == pytest.approx(3, rel=0.15)
    assert max(response["phase_p"], response["snr_p"]) < 1e-4
    assert min(control["phase_p"], control["snr_p"]) > 0.01


def test_a_message_has_the_time_of_its_newest_sample():
    (message,) = listen("assr@0.5", ["click"] * 15)
    assert 0.25 < message["t"] - (2 + 14 * 0.613 + 0.5) < 0.65  # blink removal looks a hop ahead


def test_a_group_does_not_mix_two_wearers():
    pipeline, samples_uv = Pipeline([load_model("assr@0.5")]), simulate(20, FOUR)
    pipeline.begin(SignalInfo(FOUR, 250))
    pipeline.push(samples_uv, np.arange(len(samples_uv)) / 250)
    for index in range(15):
        if index == 5:
            pipeline.retake_baseline()
        assert not pipeline.mark(Marker(2.0 + index, "click"))
    assert [x["trials"] for x in pipeline.finish()] == [10]


def test_jitter_gives_a_warning_that_is_logged_once(caplog):
    messages = listen("assr@0.5", ["45 Hz"] * 30, tone_hz=45, jitter_s=0.02)
    assert ["power at 45 Hz" in x["warning"] for x in messages] == [True, True]
    assert caplog.text.count("jitters") == 1


def test_markers_name_the_frequencies():
    messages = listen("assr@0.5", ["45Hz"] * 15 + ["beep"] * 15 + ["50Hz"] * 15)
    assert [frequencies(x) for x in messages[:2]] == [[45], [40, 45]]
    assert messages[2]["frequencies"] is None
    assert "mains" in messages[2]["reason"]


@pytest.mark.parametrize(
    ("text", "hz"), [("am_40.018hz", 40.018), ("37,5 HZ", 37.5), ("40", None), ("12345Hz", None)]
)
def test_the_frequency_in_a_marker(text, hz):
    assert frequency_of(text) == hz


@pytest.mark.parametrize("model", ["assr@0.5", "assr:40"])
def test_the_tones_of_an_oddball_are_no_40_hz_response(model):
    texts = ["oddball/easy", *["standard", "Target", "non-target"] * 15, *["40Hz"] * 15]
    assert [x["event"] for x in listen(model, texts)] == ["40Hz"]


def test_a_flood_of_texts_is_bounded_and_leaves_room_for_tones():
    scorer = AssrScorer(load_model("assr"), SignalInfo(FOUR, 250), ScoringOptions())
    texts = [f"trial {index}" for index in range(100)]
    for text in (*texts, "40Hz"):
        scorer.mark(Marker(0.0, text))
    assert sum(map(scorer.starts_trial, texts)) == MOST_TEXTS
    assert scorer.starts_trial("40Hz")


def test_trials_are_measured_without_overlap():
    assert listen("assr", ["click"] * 15)[0]["trial_s"] == pytest.approx(0.613, abs=0.004)
    assert "apart" in listen("assr", ["click"] * 15, tone_uv=0, interval_s=0.1)[0]["reason"]


def test_picking_among_electrodes_does_not_make_a_response():
    scorer = AssrScorer(load_model("assr:20,30,40@0.5"), SignalInfo(EIGHT, 250), ScoringOptions())
    rng = np.random.default_rng(0)
    groups = (Group(Marker(0.0, "x"), rng.normal(size=(15, 8, 128)), 1, 1) for _ in range(300))
    messages = [scorer.score(group) for group in groups]
    for key in ("phase_p", "snr_p"):
        p_values = np.array([x[key] for message in messages for x in message["frequencies"]])
        assert 0.01 < np.mean(p_values < 0.05) < 0.065


@pytest.mark.parametrize("name", ["assr:", "assr:x", "assr:nan", "assr:400", "assr@0", "assr:49"])
def test_a_wrong_name_is_refused(name):
    with pytest.raises(UserError, match=r"assr:40,45|away from 50"):
        load_model(name)


def test_a_frequency_that_the_device_lacks_is_refused():
    with pytest.raises(UserError, match="80 Hz"):
        Pipeline([load_model("assr:80")]).begin(SignalInfo(FOUR, 128))


def test_the_card_explains_the_built_in():
    assert "Frequencies: 40 Hz, 45 Hz." in card(load_model("assr:45,40").manifest)


def test_a_configuration_file_keeps_the_name_whole(tmp_path):
    (tmp_path / "a.toml").write_text('format = 1\nmodels = "assr:40.018,45@0.5, workload"\n')
    assert load_settings(tmp_path / "a.toml").models == ("assr:40.018,45@0.5", "workload")
