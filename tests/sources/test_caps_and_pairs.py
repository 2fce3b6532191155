"""Channels that are sockets of a standard cap, pairs of electrodes, or marked bad."""

import re

import mne
import numpy as np
import pytest

from cogmeter import UserError, open_recording
from cogmeter.sources.channel_plan import MontageNeeded, check_choices, plan_channels
from cogmeter.sources.profiles import StreamDescription, load_profile, split_names
from cogmeter.sources.standard_caps import STANDARD_CAPS
from support.caps import nearest_names
from support.signals import EIGHT, simulate, write_edf

BANANA = ["FP1-F7", "F7-T7", "T7-P7", "P7-O1", "FP1-F3", "F3-C3", "C3-P3", "T8-P8-0"]
EQUIDISTANT = split_names(
    "0Z 1Z 2Z 3Z 4Z 1L 1R 1LB 1RB 2L 2R 3L 3R 4L 4R 1LC 1RC 2LB 2RB 1LA 1RA 1LD 1RD 2LC 2RC 3LB "
    "3RB 3LC 3RC 2LD 2RD 3RD 3LD 9Z 8Z 7Z 6Z 10L 10R 9L 9R 8L 8R 7L 7R 6L 6R 5L 5R 4LD 4RD 5LC 5RC "
    "5LB 5RB 3LA 3RA 2LA 2RA 4LC 4RC 4LB 4RB BIP1 TRIG1"
)


def banks(letters):
    return [f"{bank}{number}" for bank in letters for number in range(1, 33)]


def net(size):
    return [f"E{number}" for number in range(1, size + 1)]


def plan(labels, montage=None, **fields):
    about = StreamDescription("x", "EEG", "", 250, len(labels), tuple(labels), **fields)
    return plan_channels(about, load_profile("generic"), montage)


@pytest.mark.parametrize("name", [x for x in STANDARD_CAPS if not re.search("65|129|257|wave", x)])
def test_the_caps_are_those_of_mne(name):
    cap = STANDARD_CAPS[name]
    assert cap.electrodes == nearest_names(name, ties=cap.electrodes.items())
    if not cap.is_exact:
        names = mne.channels.make_standard_montage(name).ch_names
        assert list(cap.sockets) == [x for x in names if x != "Cz"]


@pytest.mark.parametrize(
    ("labels", "cap", "known"),
    [
        (banks("AB"), "biosemi64", {"Fp1": "A1", "C3": "A13", "Cz": "B16"}),
        (["Trig1", *banks("A"), "EX1", "EX2"], "biosemi32", {"Fp1": "A1", "Cz": "A32"}),
        (banks("ABCD"), "biosemi128", {"Cz": "A1", "Pz": "A19", "Oz": "A23", "Fz": "C21"}),
        ([*net(128), "Cz"], "GSN-HydroCel-129", {"C3": "E36", "Oz": "E75", "Cz": "Cz"}),
        (net(129), "GSN-HydroCel-129", {"Fp1": "E22", "Pz": "E62"}),
        (net(128)[3:], "GSN-HydroCel-128", {"C4": "E104", "F3": "E24"}),
        (EQUIDISTANT, "waveguard-equidistant-64", {"Fp1": "1L", "Cz": "4Z", "T8": "3RC"}),
        (net(256), "GSN-HydroCel-256", {"C3": "E59", "Pz": "E101"}),
    ],
)
def test_the_cap_that_is_offered_works(labels, cap, known):
    with pytest.raises(MontageNeeded, match=f"--montage {cap} "):
        plan(labels)
    check_choices(None, cap.upper())
    found = plan(labels, cap)
    sockets = dict(zip(found.info.channels, (labels[x] for x in found.columns), strict=True))
    assert known.items() <= sockets.items()


def test_a_cap_whose_channel_order_is_unknown_names_no_bare_channels():
    with pytest.raises(UserError, match="needs channels with its own labels"):
        plan([""] * 64, "waveguard-equidistant-64")
    assert len(plan([""] * 64, "Fz Cz" + " -" * 62).columns) == 2


def test_a_cap_of_another_size_is_refused_and_unlabelled_channels_are_taken_in_order():
    with pytest.raises(UserError, match="Give --montage biosemi64"):
        plan(banks("AB"), "biosemi128")
    assert plan([""] * 32, "biosemi32").info.channels[-2:] == ("Fz", "Cz")


def test_files_with_sockets_open_with_the_cap_and_bipolar_files_never(tmp_path):
    random = np.random.default_rng(0)
    for labels, cap in ((banks("AB"), "biosemi64"), ([*net(128), "Cz"], "GSN-HydroCel-129")):
        path = tmp_path / f"{cap}.edf"
        write_edf(path, random.normal(0, 10, (500, len(labels))), labels)
        with pytest.raises(UserError, match=f"--montage {cap}"):
            open_recording(path)
        assert {"Fz", "Cz", "O1"} <= set(open_recording(path, montage=cap).info.channels)
    write_edf(tmp_path / "pairs.edf", simulate(2), BANANA)
    for montage in (None, EIGHT):
        with pytest.raises(UserError, match="are bipolar") as refusal:
            open_recording(tmp_path / "pairs.edf", montage=montage)
        assert "--montage" not in str(refusal.value)


@pytest.mark.parametrize("labels", [["EEG Fpz-Cz", "EEG Pz-Oz", "EOG"], ["F3:C3", "C3:P3", "Cz"]])
def test_other_spellings_of_pairs_are_bipolar(labels):
    with pytest.raises(UserError, match="are bipolar"):
        plan(labels)


@pytest.mark.parametrize("form", ["{}-A2", "EEG {}-REF", "{}-LE", "{}-Cz", "EEG {}-CPz"])
def test_one_common_reference_is_not_bipolar(form):
    names = ("Fp1", "Fz", "C3", "O2")
    assert plan([form.format(name) for name in names]).info.channels == names


def test_bad_channels_are_left_out_and_named():
    found = plan(["C3", "Cz", "C4"], bad_labels=("C4",))
    assert (found.info.channels, found.notes[0]) == (("C3", "Cz"), "Left out as marked bad: C4.")
    with pytest.raises(UserError, match="marked as bad"):
        plan(["C4"], bad_labels=("C4",))
