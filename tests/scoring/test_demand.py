"""Reading a task's demand, and cutting it into ratings."""

import math

import pytest

from cogmeter.daemon.config import load_settings
from cogmeter.errors import UserError
from cogmeter.scoring.demand import DemandCutter, level_of, read_demand


def cut(values, timeout_s=math.inf):
    cutter = DemandCutter()
    return [x for time_s, level in values if (x := cutter.push(time_s, level, timeout_s))]


def test_a_regular_stream_and_one_of_changes_give_the_same_blocks():
    changes = [(0, 0.0), (20, 1.0), (45, 0.4), (48, 0.6), (70, None), (100, 1.0), (110, 0.0)]
    regular = [(n / 4, [x for t, x in changes if t <= n / 4][-1]) for n in range(441)]
    expected = [(20, "low/last/20"), (45, "high/last/25"), (70, "0.6/last/22")]
    assert cut(changes) == cut(regular, 5) == [*expected, (110, "high/last/10")]


def test_a_quick_demand_gives_its_mean():
    ratings = cut((5 * n, [0.5, 1.0][n % 2]) for n in range(13))
    assert ratings == [(30, "0.75/last/30"), (60, "0.75/last/30")]


def test_a_slow_climb_is_cut_as_it_moves():
    levels = [float(x.split("/")[0]) for _, x in cut((t, t / 180) for t in range(181))]
    assert levels == pytest.approx([0.15, 0.45, 0.75], abs=0.02)


def test_a_steady_shift_does_not_fill_the_evidence():
    times_s = [t for t, _ in cut((t, 1.0) for t in range(0, 4 * 3600, 5))]
    assert (times_s[:5], len(times_s)) == ([60, 180, 420, 900, 1500], 26)


def test_the_time_of_a_silent_sender_is_not_labelled():
    assert cut([(0, 1.0), (200, 0.0), (220, 1.0)], 120) == [(220, "low/last/20")]


@pytest.mark.parametrize(
    ("payload", "field", "demand"),
    [
        (b" 3\n", None, 3),
        (b"2,5", None, 2.5),
        (b'"4"', None, 4),
        (b'{"vehicles": 4}', None, 4),
        (b'{"t": 9, "demand": 4}', None, 4),
        (b'{"t": 9, "fleet": {"n": "4"}}', "fleet.n", 4),
        (b"", None, None),
        (b'{"vehicles": null}', None, None),
    ],
)
def test_a_demand_is_a_number_as_text_or_json(payload, field, demand):
    assert read_demand(payload, field) == demand


@pytest.mark.parametrize(
    "payload", [b"NaN", b"true", b"[1]", b"\xff", b'{"a": 1, "b": 2}', math.inf]
)
def test_anything_else_is_refused(payload):
    with pytest.raises(UserError, match=r"not a number|--demand-field one of its own: 'a', 'b'"):
        read_demand(payload)


def test_a_range_may_run_downwards_and_nothing_outside_it_counts():
    assert (level_of(2, 1, 6), level_of(2, 6, 1), level_of(6.0001, 1, 6)) == (0.2, 0.8, 1)
    with pytest.raises(UserError, match="7 is outside --demand-range 1,6"):
        level_of(7, 1, 6)


def test_the_settings_come_from_a_file_and_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("COGMETER_DEMAND_RANGE", "-1,6")
    tables = '[[headsets]]\nstream = "a"\n[[headsets]]\nstream = "b"\ndemand_range = [0, 2]\n'
    off = '[[headsets]]\nstream = "c"\ndemand = "off"\n'
    (path := tmp_path / "c.toml").write_text(f'demand = "sim/{{id}}"\n{tables}{off}')
    found = [(x.demand, x.demand_range) for x in load_settings(path).headsets]
    assert found == [("sim/{id}", (-1, 6)), ("sim/{id}", (0, 2)), (None, (-1, 6))]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"demand": "n"}, "has no range"),
        ({"demand_range": "1,6"}, "needs a demand"),
        ({"demand": "n", "demand_range": "3,3"}, "as in 1,6"),
        ({"demand": "n", "demand_range": "1,nan"}, "as in 1,6"),
        ({"demand": "sim/#", "demand_range": "1,6"}, "one topic"),
        ({"demand": "n", "demand_range": "1-6", "stream": "n"}, "both the EEG and the demand"),
    ],
)
def test_wrong_settings_are_refused(options, cause):
    with pytest.raises(UserError, match=cause):
        load_settings(**options)
