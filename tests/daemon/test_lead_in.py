import io
import tempfile

import numpy as np
import pytest

from cogmeter.daemon.lead_in import LeadIn
from cogmeter.eeg import Chunk
from cogmeter.scoring import events
from cogmeter.scoring.events import Numbers

RATE_HZ = 1024


@pytest.fixture
def files(monkeypatch):
    opened, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(
        tempfile, "TemporaryFile", lambda **x: opened.append(make(**x)) or opened[-1]
    )
    return opened


def take_baseline(lead_in, seconds, n_channels=64, dtype=np.float32):
    rng, expected = np.random.default_rng(0), []
    for second in range(seconds):
        samples_uv = rng.normal(size=(RATE_HZ, n_channels)).astype(dtype)
        samples_uv[:100] = 0
        times_s = second + np.arange(RATE_HZ) / RATE_HZ
        lead_in.note(events.Pushed(Chunk(samples_uv, times_s), RATE_HZ, 0, True))
        expected.append(
            events.LeadIn(samples_uv=Numbers.of(samples_uv), times_s=Numbers.of(times_s))
        )
    return expected


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_large_baseline_comes_back_whole_from_a_file_that_shows_nothing(files, dtype):
    lead_in = LeadIn()
    expected = take_baseline(lead_in, 8, dtype=dtype)
    assert list(lead_in.as_events()) == expected
    [file] = files
    file.seek(0)
    content = file.read()
    assert len(content) > 1e6
    assert bytes(16) not in content


def test_a_new_baseline_closes_the_file_of_the_old_one(files):
    lead_in = LeadIn()
    expected = take_baseline(lead_in, 22, n_channels=16)
    lead_in.note(events.NewBaseline())
    assert [x.closed for x in files] == [True, False]
    assert [x for x in lead_in.as_events() if isinstance(x, events.LeadIn)][1:] == expected[3:]


def test_a_small_baseline_opens_no_file(files):
    take_baseline(LeadIn(), 15, n_channels=8)
    assert files == []


def test_without_a_temporary_folder_it_stays_in_memory(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    lead_in = LeadIn()
    expected = take_baseline(lead_in, 8)
    assert list(lead_in.as_events()) == expected


def test_when_the_disk_fills_the_rest_stays_in_memory(monkeypatch, tmp_path):
    class Small(io.FileIO):
        def write(self, content):
            return super().write(content[: 400_000 - self.tell()])

    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: Small(tmp_path / "file", "w+"))
    lead_in = LeadIn()
    expected = take_baseline(lead_in, 8)
    assert (tmp_path / "file").stat().st_size == 400_000
    assert list(lead_in.as_events()) == expected
