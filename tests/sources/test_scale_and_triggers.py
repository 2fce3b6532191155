import numpy as np
import pytest

from cogmeter import open_recording
from cogmeter.eeg import Marker
from cogmeter.sources.scale import ScaleMonitor, check_scale, doubt_scale
from cogmeter.sources.triggers import DuplicateFilter, ReleaseFilter, TriggerDecoder, code_column
from support.signals import EIGHT, eyes_closed, messages_for, of_kind, shipped, simulate, write_edf

RATE_HZ = 250
EEG_UV = np.random.default_rng(0).normal(0, 10, (2 * RATE_HZ, 4)) + 150_000


@pytest.mark.parametrize("factor", [1e6, 1e3, 1e-3, 1e-6])
def test_a_wrong_unit_is_found_despite_offsets_and_dead_channels(factor):
    samples = EEG_UV / factor
    samples[:, 0], samples[:, 1] = 0, np.nan
    assert check_scale(samples, RATE_HZ).factor == factor


def test_right_units_flat_signal_and_loose_electrodes_are_left_alone():
    hum_uv = 30_000 * np.sin(2 * np.pi * 50 * np.arange(len(EEG_UV)) / RATE_HZ)[:, None]
    for samples_uv in (EEG_UV, np.full_like(EEG_UV, 0.1), EEG_UV + hum_uv, EEG_UV[:0]):
        assert check_scale(samples_uv, RATE_HZ) is None


def factor_after(monitor, *pieces):
    for piece in pieces:
        for chunk in np.array_split(piece, 8):
            monitor.observe(chunk)
    return monitor.rescaling.factor if monitor.rescaling else 1


NOISE_UV = np.random.default_rng(0).normal(0, 0.02, (2 * RATE_HZ, 8))


@pytest.mark.parametrize("factor", [1e6, 1e3, 1, 1e-3, 1e-6])
def test_a_settled_scale_outlasts_a_loose_cap_quiet_noise_and_a_reconnection(factor):
    eeg, first = simulate(3) / factor, ScaleMonitor(RATE_HZ)
    assert factor_after(first, eeg) == factor
    for monitor in (first, ScaleMonitor(RATE_HZ, last=first)):
        for bad in (400 * eeg, 2000 * eeg, eeg[:-100], NOISE_UV / factor):
            assert factor_after(monitor, bad) == factor


@pytest.mark.parametrize(
    ("before_uv", "factor"), [(1000 * simulate(2), 1), (1000 * simulate(2), 1e6), (NOISE_UV, 1)]
)
def test_a_guess_from_before_the_cap_was_on_gives_way_to_eeg(before_uv, factor):
    monitor = ScaleMonitor(RATE_HZ)
    assert factor_after(monitor, before_uv / factor) != factor
    assert factor_after(monitor, simulate(3) / factor) == factor


def test_a_known_unit_is_overruled_only_by_a_million():
    assert factor_after(ScaleMonitor(RATE_HZ, is_unit_known=True), 1000 * simulate(2)) == 1
    assert factor_after(ScaleMonitor(RATE_HZ, is_unit_known=True), 1e6 * simulate(2)) == 1e-6


@pytest.mark.parametrize("size", [1, 3, 9])
def test_triggers_fire_once_per_change_whatever_the_chunks(size):
    codes, times_s = np.array([4, 4, 0, 7, np.nan, 7, 2, -1, 7]), np.arange(9.0)
    decoder = TriggerDecoder()
    markers = decoder.push(codes[:0], times_s[:0])
    for start in range(0, 9, size):
        markers += decoder.push(codes[start : start + size], times_s[start : start + size])
    assert markers == [Marker(3, "7"), Marker(6, "2"), Marker(8, "7")]


@pytest.mark.parametrize("idle", [0, -8_192_000, -8_126_720, 1_835_008, 65_280, -32_768, -1000])
def test_codes_are_read_above_any_idle_level(idle):
    codes = np.repeat([0, 3, 0, 200, 0, 3, 0], 5) + float(idle)
    markers = TriggerDecoder().push(codes, np.arange(len(codes)) / 10)
    assert [marker.text for marker in markers] == ["3", "200", "3"]


@pytest.mark.parametrize(
    ("values", "step_s", "has_status_bits", "texts"),
    [
        ([0, 65_536, 65_541, 5, 0, 2**20], 1, True, ["5"]),
        ([0, 100_000, 0], 1, False, ["100000"]),
        ([-1, 4, -1, 0, -1, 4, -1], 0.01, False, ["4", "4"]),
        ([255, 12, 255, 13, 255], 0.01, False, ["12", "13"]),
        ([1, 2, 1, 2], 1, False, ["2", "1", "2"]),
    ],
    ids=["status changes", "large code", "-1 unless changed", "idles high", "held codes"],
)
def test_only_codes_are_markers(values, step_s, has_status_bits, texts):
    times_s = np.arange(len(values)) * step_s
    markers = TriggerDecoder(has_status_bits).push(np.array(values, float), times_s)
    assert [marker.text for marker in markers] == texts


@pytest.mark.parametrize(
    ("name", "sent", "step_s", "kept"),
    [
        ("cues", "7 0 8 0", 0.05, "7 8"),
        ("actiCHampMarkers-1", "0 7 0 8 0", 3, "7 8"),
        ("cues", "1 0 1 0", 2, "1 0 1 0"),
        ("cues", "0 0 1 0", 0.2, "0 0 1 0"),
        ("cues", "start 0", 0.05, "start 0"),
    ],
)
def test_a_release_is_told_from_the_code_zero(name, sent, step_s, kept):
    releases = ReleaseFilter(name)
    texts = [x for n, x in enumerate(sent.split()) if not releases.is_release(n * step_s, x)]
    assert texts == kept.split()


def test_a_code_counts_once_for_each_time_that_it_happened():
    duplicates = DuplicateFilter()
    sent = [(0, "7", "a"), (0.1, "7", "a"), (0.02, "S  7", "b"), (0.12, "7.0", "b"), (1, "7", "b")]
    found = [duplicates.is_duplicate(Marker(t, text), way) for t, text, way in sent]
    assert found == [False, False, True, True, False]


def test_the_event_is_found_among_a_marker_streams_channels():
    assert code_column(["MarkerTime", "MarkerValue", "TimeSent"], [5.0, 3.0, 6.0]) == 1
    assert code_column([], [1.7e9, 512.25, 3.0]) == 2
    assert code_column([], ["go", "left"]) == 0


@pytest.mark.parametrize("gain", [1 / 0.022, 20, 1 / 300])
def test_a_wrong_scale_is_not_blamed_on_the_wearer(gain):
    samples_uv = simulate(8) * gain
    messages = messages_for(samples_uv)
    for last in (of_kind(messages)[-1], of_kind(messages, "quality")[-1]):
        assert "the unit or the scale is the likely cause" in last["reason"]
    assert "scale" in doubt_scale(samples_uv, RATE_HZ)


def test_a_jaw_that_is_clenched_from_the_start_is_still_muscle():
    samples_uv = simulate(8) + np.random.default_rng(0).normal(0, 50, (2000, 8))
    assert "relax the jaw" in of_kind(messages_for(samples_uv))[-1]["reason"]
    assert doubt_scale(samples_uv, RATE_HZ) is None


@pytest.mark.parametrize(("gain", "uv_per_unit"), [(45, 1 / 45), (1000, 0.001), (1, 0.001)])
def test_a_profiles_scale_fixes_a_file_and_spoils_no_good_one(gain, uv_per_unit, tmp_path):
    true_uv, profile = simulate(4), tmp_path / "mine.toml"
    write_edf(tmp_path / "x.edf", true_uv * gain, EIGHT)
    profile.write_text(f"format = 1\nsignal.uv_per_unit = {uv_per_unit}")
    read_uv = next(open_recording(tmp_path / "x.edf", str(profile)).chunks()).samples_uv
    np.testing.assert_allclose(read_uv, true_uv, atol=0.2)


@pytest.mark.parametrize("model", [shipped, eyes_closed])
@pytest.mark.parametrize("flat_from_s", [0, 12])
@pytest.mark.parametrize("level_uv", [0.0, 37.5])
def test_one_live_electrode_of_eight_is_never_ok(model, flat_from_s, level_uv):
    samples_uv = simulate(20)
    samples_uv[flat_from_s * 250 :, 1:] = level_uv
    after = of_kind(messages_for(samples_uv, model=model()), start_s=flat_from_s + 1.5)
    assert {message["state"] for message in after} == {"poor_signal"}
