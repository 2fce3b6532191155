from unittest.mock import patch

import pytest

from cogmeter.sources.lsl import marker_choice
from cogmeter.sources.lsl.discovery import FoundStream
from cogmeter.sources.lsl.marker_choice import choose_marker_stream, choose_second_stream
from cogmeter.sources.profiles import StreamDescription, match_profile

VAMP = ("VAmp-*-Sampled-Markers", "VAmp-*-Markers")


def stream(name, kind="Markers", source_id=""):
    return FoundStream(StreamDescription(name, kind, source_id), "host", name + source_id, None)


EEG, OTHER_EEG = stream("VAmp-1-EEG", "EEG"), stream("VAmp-12-EEG", "EEG")
OURS = stream("cogmeter-ann-markers", source_id="cogmeter-ann-markers")


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["cues", "VAmp-1-Markers", "VAmp-1-Sampled-Markers"], "VAmp-1-Sampled-Markers"),
        (["VAmp-12-Sampled-Markers", "VAmp-1-Markers"], "VAmp-1-Markers"),
        (["cues", "VAmp-1-EEG-markers"], "VAmp-1-EEG-markers"),
        (["cues", "VAmp-12-Markers"], "cues"),
        (["cues", "keys"], None),
        ([], None),
    ],
)
def test_the_devices_own_stream_or_else_the_only_one_is_chosen(names, expected):
    visible = [EEG, OTHER_EEG, OURS, *map(stream, names)]
    chosen = choose_marker_stream(visible, None, EEG, VAMP).stream
    assert (chosen and chosen.name) == expected


@pytest.mark.parametrize(
    ("eeg_name", "own_name"),
    [
        ("g.USBamp-0", "gUSBamp-0Markers"),
        ("g.USBamp-0", "gHIamp-0Markers"),
        ("g.HIamp-0", "gHIamp-0Markers"),
        ("g.HIamp", "g.HIamp-Markers"),
    ],
)
def test_a_tasks_stream_is_read_beside_that_of_a_gtec_bridge(eeg_name, own_name):
    eeg, own, task = (
        stream(eeg_name, "EEG"),
        stream(own_name),
        stream("Unity", "LSL_Marker_Strings"),
    )
    patterns = match_profile(eeg.description).markers.streams
    first = choose_marker_stream([eeg, own, task], None, eeg, patterns)
    assert (first.stream, first.is_devices_own) == (own, True)
    second = choose_second_stream([eeg, own, task], own, eeg, patterns)
    assert (second.stream, second.is_for_labels, second.unread) == (task, False, [])


def test_a_stream_of_texts_holds_markers_whatever_its_type():
    texts = FoundStream(StreamDescription("x", "", channel_count=1, is_numeric=False), "", "", None)
    assert choose_marker_stream([EEG, texts], None, EEG).stream == texts
    assert choose_marker_stream([EEG, texts, stream("cues")], None, EEG).stream.name == "cues"


def test_a_shared_name_is_refused_with_the_candidates_and_a_source_id_settles_it():
    visible = [stream("cues", source_id="left"), stream("cues", source_id="right")]
    refusal = choose_marker_stream(visible, "cues", EEG)
    assert refusal.stream is None
    assert all(text in refusal.why for text in ("left", "right", "--markers"))
    assert choose_marker_stream(visible, "right", EEG).stream == visible[1]


def test_our_own_estimates_are_never_markers():
    assert choose_marker_stream([OURS], OURS.name, EEG).stream is None


def test_in_a_full_room_each_gets_its_own_and_no_name_is_read_once_per_neighbour():
    eegs = [stream(f"VAmp-{number}-EEG", "EEG") for number in range(120)]
    markers = [stream(f"VAmp-{number}-Markers") for number in range(120)]
    visible = [*eegs, *markers]
    assert [choose_marker_stream(visible, None, x, VAMP).stream for x in eegs] == markers
    with patch.object(marker_choice, "_letters", wraps=marker_choice._letters) as reading:
        choose_marker_stream(visible, None, eegs[1], VAMP)
    assert 0 < reading.call_count <= 2 * len(visible)
