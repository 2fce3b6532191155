"""A real oddball recording over real LSL, with markers that come early and late."""

import numpy as np
import pytest

import cogmeter
from cogmeter.process.liblsl import local_clock
from support.lsl import outlet
from support.processes import PATIENCE_S
from support.rig import Rig, marker_outlet, wait_for

PLAYED_S = 40


@pytest.mark.full
def test_each_marker_gets_one_message_with_the_score_of_the_file(shared_data, tmp_path, name):
    folder, bundle = shared_data / "p300-8ch", tmp_path / "erp.cogmodel"
    manifest = tmp_path / "manifest.csv"
    manifest.write_text(f"path,subject,session,label,start,stop\n{folder / 's1-a.edf'},s1,a,,,\n")
    cogmeter.train(manifest, "erp", validate=False).save(bundle)
    recording = cogmeter.open_recording(folder / "s1-b.edf")
    markers = [marker for marker in recording.markers if marker.time_s < PLAYED_S]
    pipeline = cogmeter.Pipeline([cogmeter.load_model(bundle)], baseline_seconds=5)
    pipeline.begin(recording.info)
    offline = [x for x in pipeline.play(recording.chunks(0, PLAYED_S), markers) if "event" in x]

    delays_s = np.random.default_rng(0).uniform(-2, 4, len(markers))
    due = sorted((x.time_s + delay_s, x) for x, delay_s in zip(markers, delays_s, strict=True))
    eeg, events = outlet(name, recording.info.channels), marker_outlet(f"{name}-markers")
    with Rig(name, models=[str(bundle)]) as rig:
        assert eeg.wait_for_consumers(PATIENCE_S)
        assert events.wait_for_consumers(PATIENCE_S)
        zero_s = local_clock()
        for second in range(PLAYED_S + 5):
            while due and due[0][0] < second + 1:
                marker = due.pop(0)[1]
                events.push_sample([marker.text], zero_s + marker.time_s)
            if second < PLAYED_S:
                [(samples_uv, times_s)] = recording.chunks(second, second + 1)
                eeg.push_chunk(
                    np.ascontiguousarray(samples_uv, "float32"), (zero_s + times_s).tolist()
                )
                wait_for(lambda second=second: rig.n_samples >= 250 * (second - 1))
        wait_for(lambda: sum("event" in x for x in list(rig.published)) >= len(markers))
    live = sorted((x for x in rig.published if "event" in x), key=lambda x: x["t"])

    assert len(live) == len(offline) == len(markers) > 150
    assert {x["state"] for x in offline} == {"ok", "no_signal"}
    for heard, expected in zip(live, offline, strict=True):
        assert heard["t"] - zero_s == pytest.approx(expected["t"], abs=0.001)
        assert (heard["event"], heard["state"]) == (expected["event"], expected["state"])
        assert heard["probabilities"] == pytest.approx(expected["probabilities"], abs=0.01)
