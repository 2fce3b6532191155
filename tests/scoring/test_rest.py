"""The life of a resting sitting, and its message."""

import json
import math
from functools import cache
from importlib.resources import files

import jsonschema
import numpy as np
import pytest

from cogmeter.cli.score import score
from cogmeter.daemon.headset import build_pipeline
from cogmeter.daemon.settings import HeadsetSettings
from cogmeter.eeg import Marker, SignalInfo
from cogmeter.electrodes import distances_deg
from cogmeter.errors import UserError
from cogmeter.models.bundle import load_model
from cogmeter.models.card import card
from cogmeter.scoring.pipeline import Pipeline
from cogmeter.scoring.rest import RestScorer
from cogmeter.scoring.scorer import ScoringOptions
from support.resting import blinking, hops_of, resting
from support.signals import EIGHT, of_kind, write_edf

model = cache(lambda: load_model("rest"))


class Wearer:
    """Drives a scorer in simulated time. Each method gives the messages' fields, with `t`."""

    def __init__(self, start="wearing", channels=EIGHT, screening=False):
        self.scorer = RestScorer(
            model(), SignalInfo(channels, 256), ScoringOptions(sittings=start, screening=screening)
        )
        self.now_s, self._signal, self._is_first = 100.0, resting(10, channels), True
        self._blinks = False

    def sends(self, seconds, **quality):
        samples = np.resize(self._signal, (256 * seconds, self._signal.shape[1]))
        hops = hops_of(samples, self.now_s, is_first=self._is_first, **quality)
        hops = blinking(hops) if self._blinks else hops
        self.now_s, self._is_first = self.now_s + seconds, False
        return [{"t": x.t, **x.fields} for hop in hops for x in self.scorer.push(hop)]

    def has(self, alpha_hz, *, blinks=False):
        """Changes the rhythm of what is sent from now on."""
        self._signal, self._blinks = resting(10, alpha_hz=alpha_hz), blinks
        return self

    def is_silent(self, seconds, *, is_reported=True):
        times_s = self.now_s + np.arange(seconds * is_reported)
        self.now_s, self._is_first = self.now_s + seconds, True
        return [{"t": x.t, **x.fields} for t in times_s for x in self.scorer.give_up(t, "lost")]

    def finishes(self):
        return [x.fields for x in self.scorer.give_up(math.inf, "the signal ended")]


def test_a_sitting_ends_at_enough_clean_signal():
    wearer = Wearer()
    assert not wearer.sends(91) + wearer.sends(20, problem="muscle")
    assert wearer.scorer.sitting_progress == 0.5
    (message,) = wearer.sends(120)
    assert (message["state"], message["features"]["clean_s"]) == ("ok", 180)
    assert message["t"] == pytest.approx(100 + 91 + 20 + 91, abs=0.3)
    assert message["quality"] == pytest.approx(0.9, abs=0.01)
    assert wearer.scorer.sitting_progress is None


def test_too_little_signal_names_the_fault_of_the_sitting_and_not_of_the_shelf():
    wearer = Wearer()
    assert not wearer.sends(400, problem="flat") + wearer.sends(11)
    (message,) = [x for _ in range(10) for x in wearer.sends(30, problem="jaw") + wearer.sends(1)]
    assert (message["state"], message["features"]) == ("poor_signal", None)
    assert message["reason"] == "only 10 s of clean signal, and 30 s are needed (jaw)"


def test_a_sitting_makes_up_for_open_eyes_says_so_and_never_steps_back():
    wearer, messages, progress = Wearer(), [], []
    for alpha_hz in [None] * 4 + [10.0] * 17:
        messages += wearer.has(alpha_hz).sends(10)
        progress.append(wearer.scorer.sitting_progress)
    assert not messages
    assert progress == sorted(progress)
    (message,) = wearer.sends(20)
    seconds = message["left_out"]["eyes_open_s"]
    assert (message["features"]["clean_s"], seconds) == (180, pytest.approx(39, abs=1))
    assert message["advice"].startswith(f"{seconds} seconds were left out because your eyes")


@pytest.mark.parametrize(
    ("alpha_hz", "blinks", "says"), [(None, True, "keep them closed"), (5.0, False, "drowsy")]
)
def test_too_little_wakeful_signal_names_the_cause_and_the_remedy_works(alpha_hz, blinks, says):
    wearer = Wearer("once")
    wearer.sends(22)
    wearer.has(alpha_hz, blinks=blinks).sends(60)
    (failed,) = wearer.finishes()
    assert (failed["state"], failed["features"]) == ("poor_signal", None)
    assert says in failed["reason"]
    assert "left out" in failed["advice"]
    wearer.scorer.start_sitting()
    wearer.has(10.0).sends(40)
    assert [(x["state"], x["advice"]) for x in wearer.finishes()] == [("ok", None)]


def test_a_sitting_without_alpha_or_blinks_counts_and_says_what_it_cannot_tell():
    wearer = Wearer("once")
    wearer._signal = resting(60, alpha_hz=None)
    wearer.sends(60)
    (message,) = wearer.finishes()
    assert (message["state"], message["features"]["clean_s"]) == ("ok", 59)
    assert "does not show whether your eyes were closed" in message["advice"]


def test_a_short_file_is_called_short_despite_a_glitch():
    wearer = Wearer("once")
    assert not wearer.sends(15) + wearer.sends(1, problem="jaw") + wearer.sends(5)
    assert wearer.finishes()[0]["reason"].endswith("(it was too short)")


def test_a_short_dropout_goes_on():
    wearer = Wearer()
    assert not wearer.sends(100) + wearer.is_silent(6)
    assert [x["features"]["clean_s"] for x in wearer.sends(90)] == [180]


@pytest.mark.parametrize(("worn_s", "state"), [(10, "no_signal"), (40, "ok")])
def test_a_long_silence_ends_it_at_the_last_sample(worn_s, state):
    wearer = Wearer()
    (message,) = wearer.sends(worn_s) + wearer.is_silent(20) + wearer.sends(1)
    assert (message["state"], message["t"]) == (state, pytest.approx(100 + worn_s, abs=0.01))


@pytest.mark.parametrize("seen_in", ["the stamps", "the silence", "the wall clock"])
@pytest.mark.parametrize(
    ("worn_s", "slept_s", "states"),
    [(36, 120, ["poor_signal"]), (100, 120, ["ok"]), (36, 8 * 3600, ["poor_signal", "ok"])],
)
def test_a_sleeping_computer_makes_no_short_sitting_and_no_second(seen_in, worn_s, slept_s, states):
    wearer = Wearer()
    messages = wearer.sends(worn_s)
    if seen_in == "the wall clock":
        messages += [x.fields for x in wearer.scorer.after_sleep(slept_s)]
    else:
        wearer.is_silent(slept_s, is_reported=False)
    messages += wearer.is_silent(15 if seen_in != "the stamps" else 0) + wearer.sends(185)
    assert [x["state"] for x in messages] == states
    assert states[0] == "ok" or f"for {slept_s} s, as when the computer" in messages[0]["reason"]


@pytest.mark.parametrize(
    ("texts", "is_rest"),
    [
        (["standard"], False),
        (["40Hz"] * 2, False),
        (list("1112111211"), False),
        (["sync"] * 30, True),
        (["notch 50 Hz", "eyes closed", *map(str, range(20))], True),
    ],
)
@pytest.mark.parametrize("start", ["wearing", "request", "once"])
def test_a_run_of_stimuli_is_no_rest(start, texts, is_rest):
    wearer = Wearer(start)
    if start == "request":
        wearer.scorer.start_sitting()
    for index, text in enumerate(texts):  # They may come before their signal.
        wearer.scorer.mark(Marker(wearer.now_s + 40 + index, text))
    assert not wearer.sends(39)
    messages = wearer.sends(150) + wearer.finishes()
    failed = [] if start == "wearing" else ["poor_signal"]
    assert [x["state"] for x in messages] == (["ok"] if is_rest else failed)
    assert is_rest or all("by sounds" in x["reason"] for x in messages)


def test_a_silence_ends_it_though_the_stamps_ran_ahead_of_the_clock():
    wearer = Wearer()
    wearer.sends(170)
    wearer.now_s -= 165
    assert not wearer.is_silent(6)
    assert [x["state"] for x in wearer.is_silent(4)] == ["ok"]


def test_taking_the_headset_off_ends_it_so_that_two_sessions_are_never_mixed():
    wearer = Wearer()
    messages = wearer.sends(41) + wearer.sends(60, problem="flat") + wearer.sends(181)
    assert [x["features"]["clean_s"] for x in messages] == [40, 180]


@pytest.mark.parametrize("is_silence", [True, False])
@pytest.mark.parametrize(
    ("start", "off_s", "again"),
    [("wearing", 70, True), ("wearing", 40, False), ("once", 70, False)],
)
def test_it_starts_again_only_after_the_headset_was_off(start, off_s, again, is_silence):
    wearer = Wearer(start)
    assert len(wearer.sends(185)) == 1
    assert not (wearer.is_silent(off_s) if is_silence else wearer.sends(off_s, problem="flat"))
    wearer.sends(5)
    assert (wearer.scorer.sitting_progress is not None) == again


def test_on_request_nothing_starts_unasked_and_a_cancelled_sitting_says_nothing():
    wearer = Wearer("request")
    assert not wearer.sends(70, problem="flat") + wearer.sends(190)
    wearer.scorer.start_sitting()
    wearer.sends(40)
    wearer.scorer.cancel_sitting()
    assert not wearer.sends(150) + wearer.finishes()


def test_a_headset_that_lay_idle_has_had_no_sitting():
    wearer = Wearer()
    assert not wearer.sends(20, problem="flat") + wearer.is_silent(20) + wearer.finishes()


def test_a_request_during_a_long_silence_is_answered_with_its_own_time():
    wearer = Wearer("request")
    assert not wearer.sends(5) + wearer.is_silent(3600)
    asked_s = wearer.now_s
    wearer.scorer.start_sitting()
    (message,) = wearer.is_silent(30)
    assert (message["state"], message["t"]) == ("no_signal", asked_s)


def test_a_sitting_that_a_new_source_ended_is_not_lost_at_the_end():
    pipeline, samples = Pipeline([model()], sittings="once"), np.tile(resting(10), (9, 1))
    pipeline.begin(SignalInfo(EIGHT, 256))
    assert not of_kind(pipeline.push(samples, np.arange(len(samples)) / 256), "rest")
    pipeline.begin(SignalInfo(EIGHT[::-1], 256))
    assert of_kind(pipeline.finish(), "rest")[0]["state"] == "ok"


def test_a_request_before_any_headset_is_refused():
    with pytest.raises(UserError, match="needs a headset"):
        Pipeline([model()]).start_sitting()


@pytest.mark.parametrize(
    ("channels", "screening", "bad", "says"),
    [
        (EIGHT, True, [], "not a diagnosis"),
        (EIGHT, False, [], "off"),
        (EIGHT, True, [0, 1], "were bad"),
        (("TP9", "AF7", "AF8", "TP10"), True, [], "never on this headset"),
        (("Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"), True, [], "never on this headset"),
        (("F3", "F4", "C3", "C4"), True, [], "not validated"),
    ],
)
def test_probabilities_need_screening_and_a_validated_montage(channels, screening, bad, says):
    (message,) = Wearer("once", channels, screening).sends(181, bad=bad)
    assert message["features"]
    assert says in message["screening"]
    if says in ("not a diagnosis", "never on this headset"):
        assert list(message["probabilities"]) == ["control", "alzheimer"]
    else:
        assert message["probabilities"] is None


@pytest.mark.parametrize("eyes", ["open", "closed"])
def test_a_real_rest_that_is_mostly_drift_is_measured_and_not_screened(shared_data, capsys, eyes):
    score(shared_data / "formats" / f"unicorn-eyes-{eyes}.xdf", ["rest"], screening=True)
    message = json.loads(capsys.readouterr().out)
    assert (message["state"], message["probabilities"]) == ("ok", None)
    assert message["features"]["relative_power"]["all"]["delta"] > 0.8
    assert "over 80% of the power lies under 4 Hz" in message["screening"]


def test_chunk_sizes_change_nothing():
    samples, times_s = resting(34, rate_hz=128), np.arange(34 * 128) / 128

    def played(cuts):
        pipeline = Pipeline([model()], sittings="once", screening=True)
        pipeline.begin(SignalInfo(EIGHT, 128))
        chunks = zip(np.split(samples, cuts), np.split(times_s, cuts), strict=True)
        return of_kind(pipeline.play(chunks), "rest")

    whole = played([])
    assert [x["state"] for x in whole] == ["ok"]
    assert played(np.cumsum([0, 1, *np.random.default_rng(0).integers(90, size=80)])) == whole


def test_a_file_too_short_for_one_hop_is_answered_too():
    assert [x["state"] for x in Wearer("once").finishes()] == ["poor_signal"]


@pytest.mark.parametrize(("seconds", "state"), [(3, "poor_signal"), (36, "ok")])
def test_score_prints_one_message_under_the_schema(tmp_path, capsys, seconds, state):
    file = write_edf(tmp_path / "rest.edf", resting(seconds, alpha_hz=9.3), rate_hz=256)
    score(file, ["rest"], screening=True)
    (message,) = map(json.loads, capsys.readouterr().out.splitlines())
    schema = json.loads((files("cogmeter.scoring") / "message.schema.json").read_text())
    jsonschema.Draft202012Validator(schema).validate(message)
    assert (message["kind"], message["state"]) == ("rest", state)
    if state == "ok":
        assert message["features"]["peak_alpha_hz"] == pytest.approx(9.3, abs=0.1)


@pytest.mark.parametrize("models", [(), ("rest",)])
def test_screening_without_a_resting_model_gets_a_hint(tmp_path, caplog, models):
    build_pipeline(HeadsetSettings(models=models or ("workload",), screening=True))
    score(write_edf(tmp_path / "a.edf", resting(5), rate_hz=256), [*models], screening=True)
    assert caplog.text.count("Add --model rest") == (0 if models else 2)


def test_a_home_headset_is_screened_as_its_nearest_electrodes_are():
    layouts = {x.name: x for x in model().manifest.layouts}
    for own, nearest in (("muse", "headband-4"), ("unicorn", "midline-8")):
        assert layouts[own].onnx == layouts[nearest].onnx
        assert distances_deg(layouts[own].channels, layouts[nearest].channels).diagonal().max() < 26


def test_the_card_says_once_that_it_is_not_a_diagnosis():
    manifest = model().manifest
    for notes in (manifest.notes, ()):
        assert card(manifest.model_copy(update={"notes": notes})).count("not a diagnosis") == 1
